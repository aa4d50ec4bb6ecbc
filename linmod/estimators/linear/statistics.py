"""The numbers that describe a fit, under statsmodels' names."""

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from linmod.base.coefficients import CoefficientResults
from linmod.errors import InferenceError
from linmod.inference import geometry, goodness, leverage
from linmod.inference.anova import model_test
from linmod.inference.distributions import chi2_limits, ratio
from linmod.inference.power import power_curve
from linmod.options import checked, probability, whole_number


class Orthogonalization(NamedTuple):
    """`X = Z @ gamma`, with orthogonal columns in Z and ones on the diagonal of gamma."""

    Z: pd.DataFrame
    gamma: pd.DataFrame


class LeastSquaresStatistics(CoefficientResults):
    """The attributes and methods of `RegressionResults` that rest on its sums of squares."""

    @cached_property
    def _model_test(self) -> tuple[float, float, float]:
        return model_test(self._fit, self._covariance)

    @property
    def method(self) -> str:
        """The route that the fit took: "cholesky", "qr" or "svd"."""
        return self._fit.method

    @property
    def ssr(self) -> float:
        """The sum of squared whitened residuals."""
        return self._fit.ssr

    @property
    def ess(self) -> float:
        """The explained sum of squares: about the mean if the model has a constant, else zero."""
        return self._fit.ess

    @property
    def centered_tss(self) -> float:
        """The whitened sum of squares of the response about its mean."""
        return self._fit.centered_tss

    @property
    def uncentered_tss(self) -> float:
        """The whitened sum of squares of the response."""
        return self._fit.uncentered_tss

    @property
    def scale(self) -> float:
        """The unbiased estimate of the error variance, `ssr / df_resid`."""
        return self._fit.scale

    @property
    def scale_ml(self) -> float:
        """The maximum-likelihood estimate of the error variance, `ssr / nobs`."""
        return self.ssr / self.nobs

    @property
    def mse_model(self) -> float:
        """`ess / df_model`."""
        return float(ratio(self.ess, self.df_model))

    @property
    def mse_resid(self) -> float:
        """`ssr / df_resid`."""
        return self._fit.scale

    @property
    def mse_total(self) -> float:
        """`(ess + ssr) / (df_model + df_resid)`."""
        return goodness.mean_square_total(self._fit)

    @property
    def rsquared(self) -> float:
        """`ess / (ess + ssr)`."""
        return goodness.r_squared(self._fit)

    @property
    def rsquared_adj(self) -> float:
        """`1 - mse_resid / mse_total`."""
        return goodness.adjusted_r_squared(self._fit)

    @property
    def fvalue(self) -> float:
        """The F statistic for all terms but the constant, under the chosen covariance."""
        return self._model_test[0]

    @property
    def f_pvalue(self) -> float:
        """The p-value of `fvalue`."""
        return self._model_test[2]

    @property
    def llf(self) -> float:
        """The Gaussian log-likelihood at its maximum."""
        return goodness.log_likelihood(self._fit)

    @property
    def aic(self) -> float:
        """`-2 llf + 2 rank`. R's is larger by 2, since it counts the variance."""
        return goodness.aic(self._fit)

    @property
    def aicc(self) -> float:
        """`aic + 2k(k + 1) / (nobs - k - 1)`, where k is the rank plus one for the variance."""
        return goodness.aicc(self._fit)

    @property
    def bic(self) -> float:
        """`-2 llf + rank · log(nobs)`."""
        return goodness.bic(self._fit)

    @property
    def gcv(self) -> float:
        """The generalized cross-validation score, `nobs · ssr / df_resid²`."""
        return goodness.gcv(self._fit)

    @property
    def press(self) -> float:
        """The weighted sum of squared leave-one-out errors; NaN if a row has leverage 1."""
        return leverage.press(self._fit, self._leverages_and_errors[0])

    @cached_property
    def condition_number(self) -> float:
        """The largest singular value of the whitened design over the smallest."""
        return goodness.condition_number(self._fit)

    @property
    def standardized_params(self) -> Any:
        """The coefficients if every column and the response had standard deviation 1."""
        values = geometry.standardized_coefficients(self._fit, self._estimates.values)
        return self._specification.labelled(values, self._names)

    @checked
    def scale_conf_int(self, alpha: float = 0.05) -> tuple[float, float]:
        """Limits for the error variance σ², from χ². They depend heavily on normal errors."""
        if self.cov_type != "nonrobust":
            raise InferenceError(
                f"With cov_type={self.cov_type!r} there is no one unknown error variance. Use the "
                'fit with cov_type="nonrobust".'
            )
        low, high = chi2_limits(probability("alpha", alpha), self.df_resid or np.nan)
        return self.ssr / high, self.ssr / low

    @checked
    def power(
        self,
        hypothesis: Any,
        effect: Any = None,
        *,
        nobs: int | None = None,
        scale: float | None = None,
        alpha: float = 0.05,
    ) -> float:
        """The chance that `f_test` rejects a hypothesis.

        Parameters
        ----------
        effect : number or array, optional
            The true `A β - d`. The default, its estimate, only restates the p-value unless
            `nobs` is given too.
        nobs : int, optional
            The size of a study with predictors distributed as these are.
        scale : float, optional
            The true error variance; by default, its estimate.
        """
        constraints = self._constraints(hypothesis)
        curve = power_curve(self._fit, self._covariance, constraints, effect, scale, alpha)
        return curve.at(whole_number("nobs", self.nobs if nobs is None else nobs, curve.least_nobs))

    @checked
    def sample_size(
        self,
        hypothesis: Any,
        effect: Any = None,
        *,
        power: float = 0.8,
        scale: float | None = None,
        alpha: float = 0.05,
    ) -> int:
        """The fewest observations at which `f_test` has this power; see `power`.

        Examples
        --------
        >>> import linmod
        >>> groups = {"g": ["a", "a", "b", "b"], "y": [1.0, 2.0, 2.0, 4.0]}
        >>> linmod.OLS("y ~ g", groups).fit().sample_size("g[T.b]", effect=0.5, scale=1)
        128
        """
        constraints = self._constraints(hypothesis)
        return power_curve(self._fit, self._covariance, constraints, effect, scale, alpha).nobs_for(
            power
        )

    @checked
    def orthogonalize(self) -> Orthogonalization:
        """Successive orthogonalization (Gram-Schmidt) of the design's columns.

        Each column of Z is that of X less its regression on the earlier ones, with the model's
        weights; gamma holds those regressions. Z has no column for an aliased one.
        """
        z, gamma = geometry.orthogonalization(self._fit)
        kept = self._names.delete(self._fit.unrestricted.aliasing.columns)
        return Orthogonalization(
            pd.DataFrame(z, self._fit.sample.rows.labels.copy(), kept),
            pd.DataFrame(gamma, kept.copy(), self._names.copy()),
        )
