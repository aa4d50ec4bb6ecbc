"""The likelihood of θ, with the coefficients and the scale at their best for it."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from scipy import sparse
from scipy.linalg import lapack

from linmod.core.fit import LeastSquaresFit
from linmod.design.groups import crossed
from linmod.design.whitening import Estimated, Whitener
from linmod.estimators.gls.correlations import CorrelationFamily
from linmod.estimators.gls.family import Family
from linmod.estimators.gls.processes import Process, StructuredCovariance, condense_by_kind
from linmod.estimators.gls.variances import VarianceFamily
from linmod.linalg import triangle as triangles
from linmod.linalg.threads import gram
from linmod.memory import require_matrices, require_memory
from linmod.types import Floats, Ints

# Central differences over this step leave about nine digits of θ.
FINE_STEP = 5e-5
# A pivot below this share of its column's length has lost too many digits in the cross-product.
_LEAST_PIVOT = 0.1


@dataclass(frozen=True, eq=False)
class ErrorModel:
    """Every structure of a model, on its rows. The correlation's θ comes first."""

    known: Whitener
    correlation: CorrelationFamily | None
    variances: Sequence[VarianceFamily]
    n_rows: int

    @property
    def families(self) -> list[Family]:
        return [*([self.correlation] if self.correlation else []), *self.variances]

    @property
    def names(self) -> list[str]:
        """The parameters' names. One that two structures share gets its structure's number too."""
        pairs = [(name, place) for place, f in enumerate(self.families) for name in f.names]
        names = [name for name, _ in pairs]
        return [n if names.count(n) == 1 else f"{n} ({place + 1})" for n, place in pairs]

    @property
    def n_correlations(self) -> int:
        return len(self.correlation.names) if self.correlation else 0

    def split(self, theta: Floats) -> list[tuple[Family, Floats]]:
        ends = np.cumsum([len(family.names) for family in self.families], dtype=np.intp)
        return list(zip(self.families, np.split(theta, ends), strict=False))

    def for_each_parameter(self, attribute: str) -> Floats:
        return np.array([getattr(f, attribute) for f in self.families for _ in f.names])

    def variance_terms(self) -> sparse.csr_array:
        blocks = [family.terms for family in self.variances]
        if len(blocks) < 2:
            return blocks[0] if blocks else sparse.csr_array((self.n_rows, 0))
        return sparse.csr_array(sparse.hstack(blocks, format="csr"))

    def level(self, theta: Floats) -> tuple[float, Floats]:
        """The constant in the log standard deviations, and its gradient in θ."""
        levels = [
            family.level(own) if isinstance(family, VarianceFamily) else (0.0, 0 * own)
            for family, own in self.split(theta)
        ]
        slopes = np.concatenate([np.empty(0), *(each for _, each in levels)])
        return sum(value for value, _ in levels), slopes

    def whitener(self, theta: Floats) -> Whitener:
        known, correlation = self.known, self.correlation
        if not self.families:
            return known
        precisions = known.precisions
        for family, own in self.split(theta):
            if isinstance(family, VarianceFamily):
                factors = np.exp(-2 * family.log_deviations(own))
                precisions = factors if precisions is None else precisions * factors
        n_lags = correlation.n_lags if correlation and correlation.names else 0
        estimated = Estimated(n_lags, self.variance_terms()) if len(theta) else None
        if correlation is None:
            return Whitener(precisions, known.frequencies, estimated=estimated)
        covariance = StructuredCovariance(
            correlation.process(theta[: self.n_correlations]),
            correlation.order,
            1.0 if precisions is None else 1 / np.sqrt(precisions),
            self.n_rows,
        )
        if not correlation.n_lags:
            return Whitener(None, None, covariance, estimated=estimated)
        series = np.cumsum(np.isinf(correlation.gaps))
        return Whitener(
            None, None, covariance, correlation.order, series if series[-1] > 1 else None, estimated
        )


class Profile:
    """The deviance, which is -2 times the log-likelihood, up to a constant.

    It works on an orthonormal basis of the design and the residuals of a first fit, so the units
    and the origins of the data play no part.
    """

    def __init__(self, errors: ErrorModel, columns: Floats, is_reml: bool) -> None:
        self._correlation, self._split = errors.correlation, errors.n_correlations
        self._is_reml, self._columns = is_reml, columns
        self.nobs = errors.known.count(errors.n_rows)
        self.df = self.nobs - is_reml * (len(columns) - 1)
        self._terms, self._counts = errors.variance_terms(), errors.known.frequencies
        if errors.variances:
            self._columns = columns * np.exp(-sum(family.offset for family in errors.variances))
        if errors.correlation and (order := errors.correlation.order) is not None:
            self._columns, self._terms = self._columns.take(order, axis=1), self._terms[order]
        counts = np.ones(errors.n_rows) if self._counts is None else self._counts
        self._totals = counts @ self._terms
        self.step = FINE_STEP
        self._condensed = None
        # With no variance to estimate, the search need not pass over the rows again.
        if errors.correlation and not len(self._totals):
            process = errors.correlation.process(errors.for_each_parameter("centre"))
            self._condensed = process.condense(self._columns)
        codes = [family.codes for family in errors.variances if family.names]
        if not errors.correlation and all(each is not None for each in codes):
            self._condense_groups(crossed(*(each for each in codes if each is not None)))

    def _condense_groups(self, kinds: Ints) -> None:
        """Rows that always share a variance count only through their cross-product."""
        columns, member = self._columns, np.empty(int(kinds.max()) + 1, dtype=np.intp)
        member[kinds] = np.arange(len(kinds))
        self._columns, kinds = condense_by_kind(
            kinds, np.bincount(kinds), len(columns), lambda rows: columns[:, rows]
        )
        self._terms = self._terms[member[kinds]]

    def _scaled(self, theta: Floats) -> Floats:
        if len(theta) == self._split:
            return self._columns
        return np.asarray(self._columns * np.exp(-(self._terms @ theta[self._split :])))

    def _process(self, theta: Floats) -> Process | None:
        return self._correlation.process(theta[: self._split]) if self._correlation else None

    def _whitened(self, process: Process | None, scaled: Floats) -> Floats:
        if process is None:
            return scaled
        condensed = self._condensed
        return process.whiten(scaled) if condensed is None else process.whiten_condensed(condensed)

    def _value(self, theta: Floats, scaled: Floats) -> Floats:
        """The deviance, and the log of the residual sum of squares."""
        deviance = 2 * self._totals @ theta[self._split :]
        if process := self._process(theta):
            deviance += process.log_determinant
        logs = 2 * np.log(_factor(self._whitened(process, scaled)).diagonal())
        deviance += self.df * logs[-1] + self._is_reml * logs[:-1].sum()
        return np.array([deviance, logs[-1]])

    def deviance(self, theta: Floats) -> float:
        """Infinite where the arithmetic breaks down."""
        try:
            with np.errstate(all="ignore"):
                value = float(self._value(theta, self._scaled(theta))[0])
        except np.linalg.LinAlgError:
            return np.inf
        return value if np.isfinite(value) else np.inf

    def share_refitted(self, theta: Floats) -> float:
        """The share of the first fit's sum of squares, whitened at θ, that refitting removes."""
        last = _factor(self._whitened(self._process(theta), self._scaled(theta)))[:, -1]
        return float(1 - last[-1] ** 2 / (last @ last))

    def gradient(self, theta: Floats) -> Floats:
        return np.asarray(self.gradients(theta)[0])

    def gradients(self, theta: Floats) -> Floats:
        """Of the deviance, and of the log of the residual sum of squares, as two rows."""
        gradients = np.empty((2, len(theta)))
        try:
            with np.errstate(all="ignore"):
                scaled = self._scaled(theta)
                for place, step in enumerate(self.step * np.eye(self._split, len(theta))):
                    rise = self._value(theta + step, scaled) - self._value(theta - step, scaled)
                    gradients[:, place] = rise / (2 * self.step)
                if len(theta) > self._split:
                    gradients[:, self._split :] = self._variance_gradients(theta, scaled)
        except np.linalg.LinAlgError:
            gradients[:] = np.nan
        return gradients

    def _variance_gradients(self, theta: Floats, scaled: Floats) -> Floats:
        """From each row's share of the residual sum of squares, and of the hat matrix's trace."""
        process = self._process(theta)
        whitened = process.whiten(scaled) if process else scaled
        inverse = np.linalg.inv(_factor(whitened)).T
        inverse = inverse if self._is_reml else inverse[-1:]
        shares = inverse @ scaled
        shares *= process.whiten_transposed(inverse @ whitened) if process else shares
        of_ssr, of_trace = shares[-1] @ self._terms, shares[:-1].sum(axis=0) @ self._terms
        return np.array([2 * (self._totals - self.df * of_ssr - of_trace), -2 * of_ssr])

    def hessian(self, theta: Floats) -> Floats | None:
        """For variances alone. The deviance is a sum of logs of determinants of cross-products."""
        if self._correlation:
            return None
        try:
            with np.errstate(all="ignore"):
                scaled = self._scaled(theta)
                basis = np.linalg.inv(_factor(scaled)).T @ scaled
        except np.linalg.LinAlgError:
            return np.full((len(theta),) * 2, np.nan)
        products = np.array(list(self._products_by_term(basis, basis)))
        with_residuals, of_design = products[:, -1], products[:, :-1, :-1].reshape(len(theta), -1)
        masses = self.df * basis[-1] ** 2 + self._is_reml * np.square(basis[:-1]).sum(axis=0)
        hessian = (self._terms.T @ self._terms.multiply(masses[:, None])).toarray()
        hessian -= 2 * self.df * with_residuals @ with_residuals.T
        hessian += self.df * np.outer(with_residuals[:, -1], with_residuals[:, -1])
        return np.asarray(4 * (hessian - self._is_reml * (of_design @ of_design.T)))

    def _products_by_term(self, left: Floats, right: Floats) -> Iterator[Floats]:
        """`left @ right.T`, with the rows weighted by each term of the variance in turn."""
        terms = self._terms.tocsc()
        work = f"Estimating {terms.shape[1]:,} variances beside {len(left) - 1:,} columns"
        require_memory(3 * terms.shape[1] * len(left) ** 2, work, "Use fewer groups or terms.")
        for start, stop in pairwise(terms.indptr):
            rows = terms.indices[start:stop]
            yield (left[:, rows] * terms.data[start:stop]) @ right[:, rows].T

    def cross_product_slopes(self, theta: Floats) -> Floats:
        """For each θ, the derivative of the whitened cross-product over its last entry."""
        scaled, process, slopes = self._scaled(theta), self._process(theta), []
        for step in FINE_STEP * np.eye(self._split, len(theta)):
            above, below = (
                gram(self._whitened(self._process(theta + s), scaled)) for s in (step, -step)
            )
            slopes.append((above - below) / (2 * FINE_STEP))
        whitened = self._whitened(process, scaled)
        if len(theta) > self._split:
            weighted = process.whiten_transposed(whitened) if process else scaled
            slopes += [-half - half.T for half in self._products_by_term(scaled, weighted)]
        return np.asarray(np.array(slopes) / (whitened[-1] @ whitened[-1]))


def working_columns(fit: LeastSquaresFit, known: Whitener) -> Floats:
    """The basis of a fit and then its unit residuals, as rows, whitened by what is known."""
    require_matrices(4, len(fit.sample.rows), fit.rank, "Estimating sigma", "Use fewer terms.")
    columns = np.empty((fit.rank + 1, len(fit.sample.rows)))
    columns[:-1] = fit.design.times(fit.basis).T
    columns[-1] = fit.residuals / np.sqrt(fit.ssr)
    return known.whiten(columns.T).T


def _factor(rows: Floats) -> Floats:
    """The triangular factor of the columns that these rows hold."""
    cross = gram(rows)
    factor, failed_at = lapack.dpotrf(cross)
    if not failed_at and (factor.diagonal() ** 2 > _LEAST_PIVOT**2 * cross.diagonal()).all():
        return np.asarray(factor)
    return triangles.from_blocks([np.array(rows.T, order="F")], len(rows))
