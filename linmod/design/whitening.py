"""The error structure of a model, as the map that makes its errors independent and alike."""

from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import numpy as np
from scipy import sparse
from scipy.linalg import lapack

from linmod.design.draws import Draw
from linmod.errors import DataError
from linmod.linalg.triangle import solve
from linmod.types import EPSILON, Floats, Ints


class Correlation(Protocol):
    """A covariance `Σ = L L'` between rows. Rows are the first axis of every argument."""

    def whiten(self, values: Floats) -> Floats:
        """`L⁻¹ values`."""

    def whiten_transposed(self, values: Floats) -> Floats:
        """`L⁻ᵀ values`."""

    @property
    def log_determinant(self) -> float: ...

    @property
    def variances(self) -> Floats:
        """The diagonal of Σ."""

    @property
    def precisions(self) -> Floats:
        """The diagonal of Σ⁻¹."""


@dataclass(frozen=True, eq=False)
class DenseCovariance:
    """A covariance matrix given in full, held as its upper Cholesky factor."""

    factor: Floats

    @classmethod
    def of(cls, sigma: Floats) -> "DenseCovariance":
        remedy = "A covariance matrix is symmetric and positive definite; check how it was built."
        if not np.isfinite(sigma).all():
            raise DataError(f"sigma has missing or infinite entries. {remedy}")
        variances = np.diag(sigma)
        if variances.min() <= 0:
            raise DataError(
                f"sigma is not positive definite: its diagonal holds {variances.min():g}. {remedy}"
            )
        deviations = np.sqrt(variances)
        asymmetry = np.abs(sigma - sigma.T) / deviations / deviations[:, None]
        if asymmetry.max() > 1e-8:
            row, column = np.unravel_index(asymmetry.argmax(), sigma.shape)
            raise DataError(
                f"sigma is not symmetric: entry [{row}, {column}] is {sigma[row, column]:g} but "
                f"[{column}, {row}] is {sigma[column, row]:g}. {remedy}"
            )
        factor, failed_at = lapack.dpotrf((sigma + sigma.T) / 2)
        unexplained = (np.diag(factor) / deviations) ** 2
        if failed_at or unexplained.min() < 100 * len(sigma) * EPSILON:
            size = failed_at or int(unexplained.argmin()) + 1
            raise DataError(
                f"sigma is not positive definite: its first {size} rows and columns give some "
                f"combination of the errors a variance of zero or less. {remedy}"
            )
        return cls(factor)

    def whiten(self, values: Floats) -> Floats:
        return solve(self.factor, values, transposed=True)

    def whiten_transposed(self, values: Floats) -> Floats:
        return solve(self.factor, values)

    @property
    def log_determinant(self) -> float:
        return 2 * float(np.log(np.diag(self.factor)).sum())

    @property
    def variances(self) -> Floats:
        return np.asarray(np.square(self.factor).sum(axis=0))

    @cached_property
    def precisions(self) -> Floats:
        return np.asarray(np.square(lapack.dtrtri(self.factor)[0]).sum(axis=1))


@dataclass(frozen=True, eq=False)
class Estimated:
    """What was fitted to the residuals, which tests of them must allow for."""

    #: The order of an estimated autoregression, or 0.
    n_lags: int
    #: A column for each estimated parameter of the log variances, which are linear in them.
    variance_terms: sparse.csr_array


@dataclass(frozen=True)
class WeightTotals:
    """What is known of weights whose rows are absent."""

    nobs: int
    mass: float
    log_determinant: float


@dataclass(frozen=True, eq=False)
class Whitener:
    """Precision weights, frequency weights or a correlation. OLS has none of them."""

    precisions: Floats | None = None
    frequencies: Floats | None = None
    correlation: Correlation | None = None
    #: The rows by series and then by time, if a correlation puts them in another order.
    order: Ints | None = None
    #: In that order, the series that each row belongs to, if an autoregression has several.
    series: Ints | None = None
    estimated: Estimated | None = None
    #: Whether the variances are a power of the fitted mean.
    follows_mean: bool = False
    totals: WeightTotals | None = None

    @property
    def n_estimated_lags(self) -> int:
        return 0 if self.estimated is None else self.estimated.n_lags

    @cached_property
    def weights(self) -> Floats | None:
        """What multiplies each row's squared residual, where rows are independent."""
        if self.precisions is None or self.frequencies is None:
            return self.frequencies if self.precisions is None else self.precisions
        return self.precisions * self.frequencies

    def whiten(self, values: Floats) -> Floats:
        """Values whose sum of squares is the one that the fit minimizes."""
        if self.correlation is not None:
            return self.correlation.whiten(values)
        return values if self.weights is None else (values.T * np.sqrt(self.weights)).T

    def whiten_transposed(self, values: Floats) -> Floats:
        """The transpose of `whiten`."""
        if self.correlation is not None:
            return self.correlation.whiten_transposed(values)
        return self.whiten(values)

    def whiten_each(self, values: Floats) -> Floats:
        """Whitened values of single observations: a row is not scaled by its frequency."""
        return Whitener(self.precisions, None, self.correlation).whiten(values)

    def condition(self, values: Floats) -> Floats:
        """Each observation's value given all the others, in units of its standard deviation."""
        if self.correlation is None:
            return self.whiten_each(values)
        return (self.weigh(values).T / np.sqrt(self.correlation.precisions)).T

    def weigh(self, values: Floats) -> Floats:
        """`Σ⁻¹ values`, with each row counted by its frequency."""
        if self.correlation is not None:
            return self.correlation.whiten_transposed(self.correlation.whiten(values))
        return values if self.weights is None else (values.T * self.weights).T

    def drawn(self, draw: Draw) -> "Whitener":
        """That of a bootstrap draw. Only independent rows can change places."""
        if draw.places is None:
            return self
        assert self.correlation is None
        frequencies = None if draw.spells_out else draw.pick(self.frequencies)
        return Whitener(draw.pick(self.precisions), frequencies)

    def count(self, n_rows: int) -> int:
        """The number of observations that the rows stand for."""
        if self.totals is not None:
            return self.totals.nobs
        return n_rows if self.frequencies is None else int(self.frequencies.sum())

    @cached_property
    def log_determinant(self) -> float:
        """The log determinant of the errors' covariance, over all observations."""
        if self.totals is not None:
            return self.totals.log_determinant
        if self.correlation is not None:
            return self.correlation.log_determinant
        if self.precisions is None:
            return 0.0
        logs = np.log(self.precisions)
        return -float((logs if self.frequencies is None else logs * self.frequencies).sum())

    @property
    def variances(self) -> Floats | float:
        """The variance of each row's error, in units of the scale."""
        if self.correlation is not None:
            return self.correlation.variances
        return 1.0 if self.precisions is None else 1 / self.precisions

    def mass(self, n_rows: int) -> float:
        """The squared length of the whitened column of ones: for WLS, the sum of the weights."""
        if self.totals is not None:
            return self.totals.mass
        if self.correlation is None:
            return n_rows if self.weights is None else float(self.weights.sum())
        return float(np.square(self.whiten(np.ones(n_rows))).sum())
