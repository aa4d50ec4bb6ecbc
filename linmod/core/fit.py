"""A least-squares fit, free or under constraints: what ANOVA and diagnostics start from."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from linmod.core.estimate import Covariance, Estimate
from linmod.core.factorization import Aliasing, Factorization
from linmod.linalg.subspaces import vanishing_combinations
from linmod.linalg.triangle import norm, norms
from linmod.types import EPSILON, Floats, Mask, ratio

#: What a fit is made with, until `classical` can work out its scale.
NO_COVARIANCE = Covariance("none", "none", np.nan, np.nan)


@dataclass(frozen=True, eq=False, kw_only=True)
class LeastSquaresFit(Estimate):
    """An estimate that minimizes the whitened residuals, and its sums of squares."""

    #: The route taken: "cholesky", "qr" or "svd".
    method: str
    computed_ssr: float
    #: The target's sum of squares about its mean, if the model does not span the constant.
    tss_about_mean: float | None

    def classical(self) -> Self:
        """The fit with the covariance that holds if the errors are as the model says."""
        return self.with_covariance(Covariance("nonrobust", "classical", self.scale, self.df_resid))

    @cached_property
    def _explained(self) -> float:
        effects, ones = self.explained_effects, self.factorization.constant_effects
        if not self.df_model:
            return 0.0
        if self.absorbed is not None:
            return self.absorbed.between + float(effects @ effects)
        if self.has_constant:
            direction = ones / norm(ones)
            effects = effects - direction * (direction @ effects)
        return float(effects @ effects)

    @cached_property
    def response_size(self) -> float:
        return (
            math.hypot(norm(self.raw_effects), self._absorbed_size) + 2 * self.problem.offset_size
        )

    @property
    def _absorbed_size(self) -> float:
        """The length of what the absorbed effects fit of the target."""
        absorbed = self.absorbed
        return 0.0 if absorbed is None else math.sqrt(absorbed.mean_squares + absorbed.between)

    @cached_property
    def is_flat(self) -> bool:
        """Whether the target has nothing to explain: it is constant, to within rounding."""
        return bool(np.sqrt(self._explained + self.computed_ssr) <= EPSILON * self.response_size)

    @cached_property
    def is_perfect(self) -> bool:
        """Whether the residuals are no more than the rounding of the data."""
        if self.is_flat or not self.df_resid:
            return True
        if self.absorbed is not None:
            noise = self.absorbed.noise @ np.append(np.abs(self.working.high), 1.0)
            return bool(np.sqrt(self.computed_ssr) <= noise)
        if self.computed_ssr > 1e-10 * self._explained:
            return False
        size = self.factorization.magnitude(self.working.high) + self.response_size
        return bool(np.sqrt(self.computed_ssr) <= EPSILON * size)

    @property
    def ssr(self) -> float:
        return 0.0 if self.is_perfect else self.computed_ssr

    @property
    def ess(self) -> float:
        """The explained sum of squares: about the mean if the model spans the constant."""
        return 0.0 if self.is_flat else self._explained

    @property
    def centered_tss(self) -> float:
        return self.ess + self.ssr if self.tss_about_mean is None else self.tss_about_mean

    @property
    def uncentered_tss(self) -> float:
        return float(np.square(self.raw_effects).sum()) + self._absorbed_size**2 + self.ssr

    @property
    def scale(self) -> float:
        """The unbiased estimate of the error variance."""
        return self.ssr / self.df_resid if self.df_resid else np.nan

    @property
    def tss(self) -> float:
        """The total: about the mean if the model spans the constant, and otherwise about zero."""
        return self.ess + self.ssr

    @property
    def r_squared(self) -> float:
        return float(ratio(self.ess, self.tss))

    @property
    def adjusted_r_squared(self) -> float:
        return 1 - float(ratio(self.scale, ratio(self.tss, self.df_model + self.df_resid)))

    @property
    def spanning(self) -> "LeastSquaresFit":
        """The fit whose leverages hold for these residuals."""
        return self

    def without_sums_of_squares(self, covariance: Covariance) -> Estimate:
        """For a method that ends in this fit, but has a covariance and residual df of its own."""
        return self._plain(covariance=covariance, df_resid=covariance.t_df or covariance.df)


@dataclass(frozen=True, eq=False, kw_only=True)
class RestrictedFactorization(Factorization):
    """A constrained factorization. Its Q is the parent's Q times `freedom`.

    `split` and `constant` remain the parent's.
    """

    parent: Factorization
    #: The left sides of the constraints `rows @ β = values`, which are independent.
    rows: Floats
    #: Orthonormal columns: the directions of the parent's effects that stay free.
    freedom: Floats
    free_basis: Floats
    #: The size of what each of its rows was computed from.
    row_sizes: Floats
    remaining_aliasing: Aliasing

    @property
    def rank(self) -> int:
        return int(self.freedom.shape[1])

    @property
    def basis(self) -> Floats:
        return self.free_basis

    @cached_property
    def aliasing(self) -> Aliasing:
        return self.remaining_aliasing

    @cached_property
    def constant_effects(self) -> Floats:
        return self.parent.constant_effects @ self.freedom

    @property
    def has_constant(self) -> bool:
        ones = self.parent.constant_effects
        lost = norm(ones - self.freedom @ self.constant_effects)
        return self.parent.has_constant and lost <= 1e-13 * self.parent.condition * norm(ones)

    @cached_property
    def is_fixed(self) -> Mask:
        """Which coefficients the constraints alone determine."""
        return np.asarray(~vanishing_combinations(self.rows.T).any(axis=0))

    @cached_property
    def loadings(self) -> Floats:
        loadings = self.aliasing.identify(self.origin.to_user(self.basis))
        return np.where(self.is_fixed[:, None], 0.0, loadings)

    def loadings_of(self, working: Floats) -> Floats:
        loadings = working @ self.basis
        # Combinations that the constraints fix would otherwise get a standard error of 1e-17.
        sizes = np.abs(working) @ self.row_sizes
        return np.where((norms(loadings, axis=1) <= 1e-14 * sizes)[:, None], 0.0, loadings)


@dataclass(frozen=True, eq=False, kw_only=True)
class RestrictedFit(LeastSquaresFit):
    factorization: RestrictedFactorization
    parent: LeastSquaresFit
    #: The right sides of the constraints.
    values: Floats
    #: Whether zero coefficients, up to aliasing, obey the constraints.
    allows_zero: bool

    @property
    def only_identifies(self) -> bool:
        """Whether the constraints merely choose among the parent's equally good solutions."""
        return self.rank == self.parent.rank

    @cached_property
    def effects(self) -> Floats:
        return self.parent.effects @ self.factorization.freedom

    @cached_property
    def anchor(self) -> Floats:
        return self.working.high - self.basis @ self.effects

    @property
    def unrestricted(self) -> LeastSquaresFit:  # type: ignore[override]
        return self.parent

    @property
    def contains_null_model(self) -> bool:
        return self.allows_zero

    @cached_property
    def is_flat(self) -> bool:
        return self.parent.is_flat and self.is_perfect

    @cached_property
    def is_perfect(self) -> bool:
        added = self.computed_ssr - self.parent.ssr
        return self.parent.is_perfect and np.sqrt(added) <= 1e-14 * norm(self.parent.raw_effects)

    @property
    def centered_tss(self) -> float:
        return self.parent.centered_tss

    @property
    def uncentered_tss(self) -> float:
        return self.parent.uncentered_tss

    @property
    def ess(self) -> float:
        """What is left of the total; negative if the constraints fit worse than the mean."""
        if self.allows_zero:
            return super().ess
        return (self.centered_tss if self.has_constant else self.uncentered_tss) - self.ssr

    @cached_property
    def coefficients(self) -> Floats:
        coefficients, matrix = self.reported(self.working), self.factorization.rows
        # What was set by hand should read as it was typed.
        simple = np.count_nonzero(matrix, axis=1) == 1
        rows, columns = np.nonzero(matrix[simple])
        coefficients[columns] = self.values[simple][rows] / matrix[simple][rows, columns] + 0.0
        return coefficients


@dataclass(frozen=True, eq=False, kw_only=True)
class TwoStageFit(Estimate):
    """An estimate by instruments. Its triangle is that of the design's projection on them."""

    #: The fit whose Q is that projection's, with these residuals. It gives the covariance.
    spanning: LeastSquaresFit
