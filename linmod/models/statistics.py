"""The numbers that describe a fit, under statsmodels' names."""

from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from linmod.core.fit import Fit
from linmod.design.encoder import NewRows
from linmod.inference import goodness, leverage
from linmod.inference.anova import model_test
from linmod.inference.covariance import Covariance
from linmod.inference.distributions import ratio
from linmod.inference.estimates import Estimates, coefficient_estimates
from linmod.models.specification import Specification
from linmod.types import Floats


class FitStatistics:
    """The attributes of `RegressionResults`. Each access returns a copy that is safe to edit."""

    def __init__(self, specification: Specification, fit: Fit, covariance: Covariance) -> None:
        self._specification, self._fit, self._covariance = specification, fit, covariance

    @property
    def _names(self) -> "pd.Index[Any]":
        return self._specification.column_labels

    @cached_property
    def _estimates(self) -> Estimates:
        return coefficient_estimates(self._fit, self._covariance)

    @cached_property
    def _model_test(self) -> tuple[float, float, float]:
        return model_test(self._fit, self._covariance)

    @cached_property
    def _leverages(self) -> Floats:
        return leverage.leverages(self._fit)

    def _encode(self, data: Any, unseen: str) -> NewRows:
        frame = self._specification.new_frame(data)
        return self._fit.sample.encoder.encode(frame, self._fit.problem.design, unseen)

    def _by_row(self, values: Floats) -> Any:
        return self._specification.labelled(values, self._fit.sample.rows.labels)

    @property
    def params(self) -> Any:
        """The coefficients. An aliased one is NaN."""
        return self._specification.labelled(self._estimates.values, self._names)

    @property
    def bse(self) -> Any:
        """The standard errors of the coefficients."""
        return self._specification.labelled(self._estimates.standard_errors, self._names)

    @property
    def tvalues(self) -> Any:
        """Each coefficient over its standard error."""
        return self._specification.labelled(self._estimates.statistics, self._names)

    @property
    def pvalues(self) -> Any:
        """The two-sided p-values of the coefficients."""
        return self._specification.labelled(self._estimates.p_values, self._names)

    @property
    def fittedvalues(self) -> Any:
        """The fitted value of each row used, with any offset."""
        return self._by_row(self._fit.fitted)

    @property
    def resid(self) -> Any:
        """The response less the fitted value."""
        return self._by_row(self._fit.residuals)

    @property
    def wresid(self) -> Any:
        """The whitened residuals, which are independent and alike if the model is right."""
        return self._by_row(self._fit.whitener.whiten_each(self._fit.residuals))

    @property
    def formula(self) -> str | None:
        """The formula; None for a model made from arrays."""
        return self._specification.text

    @property
    def terms(self) -> list[str]:
        """The labels of the terms, without the intercept."""
        return [term.label for term in self._fit.layout.terms]

    @property
    def aliased(self) -> dict[str, list[str]]:
        """Each aliased column, with the earlier columns that it is a combination of."""
        names = self._fit.layout.names
        dependencies = self._fit.aliasing.dependencies()
        return {
            names[column]: [names[i] for i in others] for column, others in dependencies.items()
        }

    @property
    def method(self) -> str:
        """The route that the fit took: "cholesky", "qr" or "svd"."""
        return self._fit.method

    @property
    def cov_type(self) -> str:
        """The kind of covariance behind the standard errors and tests."""
        return self._covariance.name

    @property
    def use_t(self) -> bool:
        """Whether tests use t and F, and not z and χ²."""
        return not np.isinf(self._covariance.df)

    @property
    def nobs(self) -> int:
        """The number of observations: the rows used, or the sum of their frequency weights."""
        return self._fit.nobs

    @property
    def rank(self) -> int:
        """The number of columns that are not aliased."""
        return self._fit.rank

    @property
    def k_constant(self) -> int:
        """1 if some combination of the columns is constant, else 0."""
        return int(self._fit.has_constant)

    @property
    def df_model(self) -> int:
        """The rank, less one for a constant."""
        return self._fit.df_model

    @property
    def df_resid(self) -> int:
        """The observations less the rank."""
        return self._fit.df_resid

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
        return leverage.press(self._fit, self._leverages)

    @cached_property
    def condition_number(self) -> float:
        """The largest singular value of the whitened design over the smallest."""
        return goodness.condition_number(self._fit)
