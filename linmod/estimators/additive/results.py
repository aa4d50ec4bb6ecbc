"""The results of an additive fit."""

import math
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from linmod.display import numbers
from linmod.display.document import Cells, Document, Facts
from linmod.display.frame import Table
from linmod.errors import ArgumentError, InferenceError
from linmod.estimators.additive import comparison, report
from linmod.estimators.additive.prediction import AdditivePredictions
from linmod.estimators.linear.results import RegressionResults
from linmod.inference import goodness
from linmod.inference.anova import anova
from linmod.inference.distributions import ratio
from linmod.inference.estimates import coefficient_table
from linmod.inference.grid import column_for
from linmod.inference.marginal import MarginalMeans
from linmod.options import checked, choose
from linmod.report.summary import Summary, describe_observations

if TYPE_CHECKING:
    from linmod.estimators.additive.model import Additive


class AdditiveResults(AdditivePredictions):
    """A fitted additive model.

    `params`, `bse`, `tidy()`, `t_test()` and the like concern the parametric terms, and allow for
    the smooths' uncertainty. Each smooth has a mean of zero over the observations.
    """

    model: "Additive"
    _GLANCE = "nobs edf_total df_resid rsquared rsquared_adj scale ssr gcv llf aic bic converged"

    @property
    def terms(self) -> list[str]:
        """The labels of the parametric terms, without the intercept, and then of the smooths."""
        return [*super().terms, *(component.label for component in self._state.components)]

    @property
    def converged(self) -> bool:
        """Whether the terms' smoothness settled."""
        return self._state.converged

    @property
    def edf(self) -> "pd.Series[float]":
        """The effective degrees of freedom of each smooth: 1 for a straight line."""
        return self.smooth_tests()["edf"]

    @property
    def edf_total(self) -> float:
        """The effective degrees of freedom of the whole model: the trace of its hat matrix."""
        return self._state.edf

    @property
    def df_model(self) -> float:  # type: ignore[override]
        """`edf_total`, less one for the constant."""
        return self.edf_total - 1

    @property
    def df_resid(self) -> float:  # type: ignore[override]
        """The observations less `edf_total`."""
        return self._covariance.df

    @property
    def ssr(self) -> float:
        """The weighted sum of squared residuals."""
        return self._state.ssr

    @property
    def scale(self) -> float:
        """The estimated variance of an error of weight 1: `ssr / df_resid`."""
        return self._covariance.scale

    @property
    def rsquared(self) -> float:
        """The share of the weighted sum of squares about the mean that the model explains."""
        return 1 - float(ratio(self.ssr, self._state.centered_tss))

    @property
    def rsquared_adj(self) -> float:
        """R², adjusted for `edf_total`."""
        return 1 - (1 - self.rsquared) * (self.nobs - 1) / self.df_resid

    @property
    def gcv(self) -> float:
        """The generalized cross-validation score, `n ssr / df_resid²`."""
        return self.nobs * self.ssr / self.df_resid**2

    @property
    def llf(self) -> float:
        """The Gaussian log-likelihood of the fitted values, without the penalty."""
        return goodness.log_likelihood(self._fit) if self.ssr else math.inf

    @property
    def aic(self) -> float:
        """Akaike's criterion, with `edf_total` for the number of coefficients."""
        return -2 * self.llf + 2 * self.edf_total

    @property
    def bic(self) -> float:
        """Schwarz's criterion, with `edf_total` for the number of coefficients."""
        return -2 * self.llf + math.log(self.nobs) * self.edf_total

    @checked
    def smooth_tests(self) -> Table:
        """A row for each smooth: its edf, and approximate F tests that it is zero or straight.

        The columns are edf; df, statistic and p_value; and those three again after "nonlinear_".
        """
        return Table(
            report.smooth_table(self._state, self._covariance), title="Tests of the smooths"
        )

    @checked
    def concurvity(self) -> pd.DataFrame:
        """The share of each smooth's variance that the other terms could reproduce.

        "worst" is the most for any curve that it could take, and "observed" is for the fitted one.
        """
        shares = np.reshape([each.concurvity for each in self._state.components], (-1, 2))
        return pd.DataFrame(shares, self.edf.index, ["worst", "observed"])

    @checked
    def anova(self, typ: int | str = 2) -> Table:
        """An F test of each term, given the others: df, sum_sq, mean_sq, F and PR(>F).

        The tests are Wald's, and sum_sq is F times df times the scale, so they add up to no total.

        Parameters
        ----------
        typ : {2, 3}
            Whether a parametric term is tested without or with the interactions that contain it.
        """
        choose("typ", typ, (2, 3, "II", "III", "partial"))
        parametric = anova(self._fit, self._covariance, typ, effect_size=False)
        names = {"df": "df", "statistic": "F", "p_value": "PR(>F)"}
        smooths = self.smooth_tests()[list(names)].rename(columns=names)
        labels = [*parametric.index[:-1], *smooths.index, "Residual"]
        closing = [self.df_resid, np.nan, np.nan]
        values = np.vstack([parametric[smooths.columns].iloc[:-1], smooths, closing])
        table = pd.DataFrame(values, labels, smooths.columns)
        mean_squares = np.append(values[:-1, 1], 1.0) * self.scale
        table.insert(1, "sum_sq", mean_squares * values[:, 0])
        table.insert(2, "mean_sq", mean_squares)
        return Table(table, title=parametric.attrs["title"], notes=parametric.attrs["notes"])

    @checked
    def compare_f_test(self, restricted: Any) -> tuple[float, float, float]:
        """An approximate F test against a smaller model: the statistic, p-value and df.

        Parameters
        ----------
        restricted : AdditiveResults or RegressionResults
            Fitted to the same rows. Where GCV chose a term that the two differ in, the test
            rejects too often; `smooth_tests` allows for that better.

        Examples
        --------
        >>> import linmod
        >>> wages = linmod.datasets.load("wages")
        >>> curved = linmod.Additive("log(wage) ~ s(age, df=4)", wages).fit()
        >>> [round(v, 2) for v in curved.compare_f_test(linmod.OLS("log(wage) ~ age", wages).fit())]
        [11.92, 0.0, 3.93]
        """
        table = comparison.f_table([_candidate(restricted), _candidate(self)], self._covariance)
        statistic, p_value, df = table[["F", "Pr(>F)", "df_diff"]].iloc[1].tolist()
        return statistic, p_value, df

    _COMPARISONS = ("F",)

    def _compared(self, fits: Sequence[Any]) -> pd.DataFrame:
        """What `anova_lm` gives when such a fit is among several."""
        return comparison.f_table([_candidate(each) for each in fits], fits[-1]._covariance)

    @checked
    def update(self, formula: str | None = None, data: Any = None) -> "AdditiveResults":
        """Fit again, with a changed formula such as ". ~ . - s(x) + x", or to other data."""
        return self.model._updated(formula, data).fit()

    @checked
    def marginal_means(
        self,
        factor: Any,
        by: Any = None,
        at: Mapping[str, Any] | None = None,
        *,
        weights: str = "equal",
        alpha: float = 0.05,
    ) -> MarginalMeans:
        """As `RegressionResults.marginal_means`, with each smooth at its mean over the rows."""
        variables = self._fit.sample.encoder.predictors
        smooths = variables[len(variables) - len(self._state.components) :]
        for given in (factor, by, at):
            names: Any = given if pd.api.types.is_list_like(given) else [given]
            for name in (column_for(self._fit, name) for name in names if name is not None):
                if any(name in smooth.recipe.columns for smooth in smooths):
                    raise InferenceError(
                        f"Marginal means average over the smooths, so {name!r} cannot be set. "
                        "For means at chosen values of it, use get_prediction()."
                    )
        return super().marginal_means(factor, by, at, weights=weights, alpha=alpha)

    @checked
    def summary(
        self,
        yname: str | None = None,
        xname: Sequence[str] | None = None,
        title: str | None = None,
        alpha: float = 0.05,
    ) -> Summary:
        """The parametric coefficients, the smooths and the quality of the fit."""
        fit, state, covariance = self._fit, self._state, self._covariance
        title, names, facts = self._labels(yname, xname, title)
        setting = [
            *facts,
            ("Observations", describe_observations(fit.sample.rows, fit.whitener)),
            *self._specification.describe_weighting(),
            ("Covariance", covariance.description),
        ]
        table = coefficient_table(names, self._estimates, alpha)
        plain, adjusted = map(numbers.proportion, (self.rsquared, self.rsquared_adj))
        deviation = numbers.significant(math.sqrt(self.scale))
        criteria = f"AIC {numbers.fixed(self.aic)}, BIC {numbers.fixed(self.bic)}"
        quality = [
            ("Residual SD", f"{deviation} on {numbers.degrees(self.df_resid)} df"),
            ("R-squared", f"{plain} (adjusted {adjusted})"),
            ("Effective df", numbers.fixed(self.edf_total)),
            ("GCV", numbers.significant(self.gcv)),
            ("Log-likelihood", f"{numbers.fixed(self.llf)} ({criteria})"),
        ]
        smooths = [report.shown_smooths(state, covariance)] if state.components else []
        parts: list[Cells | Facts] = [Facts(setting), table, *smooths, Facts(quality)]
        return Summary(Document(title, parts, report.notes(fit, state)))


def _candidate(results: Any) -> comparison.Candidate:
    if isinstance(results, AdditiveResults):
        fit, state = results._fit, results._state
        return comparison.Candidate(
            fit, state.ssr, results.df_resid, state.df_for_tests, state.arguments(fit.design)
        )
    if not isinstance(results, RegressionResults):
        raise ArgumentError(
            "An additive fit can be compared with a fitted Additive, OLS or WLS model, not with "
            f"{type(results).__name__}."
        )
    if results.cov_type != "nonrobust":
        raise InferenceError(
            f"An additive fit has no {results.cov_type} covariance for the test to use. Compare "
            "it with a fit that has classical errors."
        )
    return comparison.Candidate(results._fit, results.ssr, results.df_resid, results.rank)
