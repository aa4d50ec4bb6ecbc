"""What deleting each observation does to a fit, in closed form.

Deleting observation i moves the effects by `-q e / (1 - h)`, for a pull q of squared length h and
an error e. With independent rows these are row i of Q and its whitened residual. With correlated
rows they are row i of `Σ⁻¹X` and of `Σ⁻¹r`, over the root of `(Σ⁻¹)ᵢᵢ`, so that it is a row of the
original data that is deleted.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from linmod.core.fit import LeastSquaresFit
from linmod.inference.leverage import leverages_and_errors
from linmod.linalg.triangle import norm, norms
from linmod.memory import require_matrices
from linmod.types import Floats, ratio

_MOST_RECOMPUTED = 20


@dataclass(frozen=True, eq=False)
class Deletion:
    fit: LeastSquaresFit
    leverage: Floats
    errors: Floats

    @classmethod
    def of(cls, fit: LeastSquaresFit) -> "Deletion":
        return cls(fit, *leverages_and_errors(fit))

    def pulls(self, directions: Floats) -> Floats:
        """Each observation's q along some directions of the effects, given as columns."""
        return self.fit.whitener.condition(self.fit.design.times(self.fit.basis @ directions))

    @cached_property
    def remaining(self) -> Floats:
        """`1 - h`; NaN for an observation that the model cannot be fitted without."""
        remaining = 1 - self.leverage
        remaining[remaining <= 0] = np.nan
        return remaining

    @cached_property
    def _savings(self) -> Floats:
        """How much less the ssr is without each observation."""
        savings = np.square(self.errors)
        savings /= self.remaining
        return savings

    @cached_property
    def internal(self) -> Floats:
        return ratio(self.errors, np.sqrt(self.fit.scale * self.remaining))

    @cached_property
    def scales(self) -> Floats:
        """The estimate of the error variance without each observation."""
        fit = self.fit
        if fit.df_resid < 2 or fit.is_perfect:
            return np.full(len(self.leverage), np.nan if fit.df_resid < 2 else 0.0)
        squares = fit.ssr - self._savings
        # Without a gross outlier so little is left that the difference has lost its digits.
        for row in np.flatnonzero(squares < 1e-4 * fit.ssr)[:_MOST_RECOMPUTED]:
            squares[row] = self._ssr_without(int(row))
        np.maximum(squares, 0.0, out=squares)
        squares /= fit.df_resid - 1
        return squares

    def _ssr_without(self, row: int) -> float:
        """Deleting a row is fitting it exactly, by an indicator of its own."""
        fit, whitener = self.fit, self.fit.whitener
        if whitener.count(len(self.leverage)) != fit.nobs:
            # These are one partition's rows, so a difference that has lost its digits is unknown.
            squares = fit.ssr - float(self._savings[row])
            return squares if squares > 1e-10 * fit.ssr else np.nan
        indicator = np.zeros(len(self.leverage))
        indicator[row] = 1.0
        if fit.absorbed is not None:
            indicator = fit.absorbed.projection.sweep(indicator)
        effects = fit.design.transposed_times(whitener.weigh(indicator)) @ fit.basis
        added = whitener.whiten(indicator - fit.design.times(fit.basis @ effects))
        residuals = whitener.whiten(fit.residuals)
        return norm(residuals - added * (added @ residuals) / (added @ added)) ** 2

    @cached_property
    def external(self) -> Floats:
        if self.fit.is_perfect:
            return np.full(len(self.leverage), np.nan)
        values = self.scales * self.remaining
        with np.errstate(divide="ignore"):
            return np.asarray(np.divide(self.errors, np.sqrt(values, out=values), out=values))

    @cached_property
    def cooks(self) -> Floats:
        distances = ratio(self._savings, self.fit.scale * self.fit.n_parameters)
        distances *= self.leverage
        distances /= self.remaining
        return distances

    def coefficient_changes(self, chosen: slice = slice(None)) -> Floats:
        """The coefficients less those without each observation, a row apiece."""
        loadings = self.fit.factorization.loadings[chosen]
        remedy = "Use cooks_distance, or plots.dfbetas() for one coefficient at a time."
        require_matrices(3, len(self.errors), len(loadings), "DFBETA", remedy)
        changes = self.pulls(loadings.T)
        changes *= (self.errors / self.remaining)[:, None]
        changes[:, ~self.fit.aliasing.is_testable[chosen]] = np.nan
        return changes

    def scaled_changes(self, chosen: slice = slice(None)) -> Floats:
        """Those changes over their coefficients' standard errors without the observation."""
        lengths = norms(self.fit.factorization.loadings[chosen], axis=1)
        return ratio(self.coefficient_changes(chosen), np.outer(np.sqrt(self.scales), lengths))

    @cached_property
    def _own_rows(self) -> tuple[Floats, Floats]:
        """For each row's fitted value: its variance over the scale, and its loadings times q."""
        whitener = self.fit.whitener
        if whitener.correlation is None:
            variances = self.leverage * whitener.variances
            return variances, np.asarray(self.leverage * np.sqrt(whitener.variances))
        loadings = self.fit.design.times(self.fit.basis)
        return np.square(loadings).sum(axis=1), (
            loadings * self.fit.whitener.condition(loadings)
        ).sum(axis=1)

    @property
    def fitted_variances(self) -> Floats:
        return self._own_rows[0]

    @cached_property
    def fitted_changes(self) -> Floats:
        """Each row's fitted value less its prediction from all the other observations."""
        return self._own_rows[1] * self.errors / self.remaining

    def measures(self) -> dict[str, Floats]:
        """The main ones, by their names in `augment`."""
        return {
            "hat_diag": self.leverage,
            "standard_resid": self.internal,
            "student_resid": self.external,
            "cooks_d": self.cooks,
        }
