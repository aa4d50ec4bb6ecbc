"""A least-squares fit: what analysis of variance, diagnostics and selection start from."""

from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any, Self

import numpy as np

from linmod.core.covariance import Covariance
from linmod.core.estimate import Estimate
from linmod.linalg.triangle import norm
from linmod.types import EPSILON, ratio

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
        if self.has_constant:
            direction = ones / norm(ones)
            effects = effects - direction * (direction @ effects)
        return float(effects @ effects)

    @cached_property
    def response_size(self) -> float:
        return norm(self.raw_effects) + 2 * self.problem.offset_size

    @cached_property
    def is_flat(self) -> bool:
        """Whether the target has nothing to explain: it is constant, to within rounding."""
        return bool(np.sqrt(self._explained + self.computed_ssr) <= EPSILON * self.response_size)

    @cached_property
    def is_perfect(self) -> bool:
        """Whether the residuals are no more than the rounding of the data."""
        if self.is_flat or not self.df_resid:
            return True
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
        return float(np.square(self.raw_effects).sum()) + self.ssr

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

    def without_sums_of_squares(self, covariance: Covariance) -> Estimate:
        """For a method that ends in this fit, but has a covariance and residual df of its own."""
        shared: dict[str, Any] = {each.name: getattr(self, each.name) for each in fields(Estimate)}
        shared.update(covariance=covariance, df_resid=covariance.t_df or covariance.df)
        return Estimate(**shared)
