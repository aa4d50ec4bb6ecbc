"""The results of an additive fit."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd

from linmod import canvas
from linmod.base.inference import LIKELIHOOD, SQUARES, InferenceResults
from linmod.base.model import Model, restate
from linmod.base.records import SavedModel
from linmod.base.refit import Change
from linmod.base.results import Nesting, PlotFacts
from linmod.base.sampling import Errors, Sampling
from linmod.base.summary import SummaryParts
from linmod.design.encoder import NewRows
from linmod.design.matrix import Design
from linmod.design.records.expressions import Functions
from linmod.display import numbers
from linmod.display.frame import Table
from linmod.effects.marginal import MarginalMeans
from linmod.errors import ArgumentError, InferenceError
from linmod.estimators.additive import comparison, report, smooths
from linmod.estimators.additive.effects import AdditivePredictor
from linmod.estimators.additive.smooths import AdditiveState
from linmod.estimators.linear.results import RegressionResults, least_squares_fit
from linmod.inference.anova import title_of_table, wald_tests
from linmod.inference.estimates import Means, WaldEstimates
from linmod.inference.grid import column_for
from linmod.inference.likelihood import Likelihood, profiled
from linmod.options import checked, choose, flag, probability
from linmod.records.typed import require
from linmod.report.summary import likelihood_line
from linmod.types import Floats, ratio

if TYPE_CHECKING:
    from linmod.canvas import Figure
    from linmod.diagnostics import Diagnosis
    from linmod.estimators.additive.model import Additive


class AdditiveResults(InferenceResults):
    """A fitted additive model.

    `params`, `bse`, `tidy()`, `t_test()` and the like concern the parametric terms, and allow for
    the smooths' uncertainty. Each smooth has a mean of zero over the observations.

    Attributes
    ----------
    model : Additive
        The model that was fitted.

    Examples
    --------
    `update` adds and removes smooths as it does other terms.

    >>> import linmod
    >>> fit = linmod.Additive("wage ~ s(age) + gender", linmod.datasets.load("wages")).fit()
    >>> fit.update(". ~ . - s(age) + age").formula
    'wage ~ gender + age'
    """

    model: "Additive"
    _GLANCE = ("nobs", "edf_total", "df_resid", *SQUARES, "gcv", *LIKELIHOOD, "converged")
    _DETAILS = AdditiveState
    _details: AdditiveState
    _HAS_ERROR_VARIANCE = True

    @classmethod
    def _from_record(cls, model: Model, saved: SavedModel, functions: Functions) -> Self:
        results = super()._from_record(model, saved, functions)
        require(results._details.suits(results.rank), "the smooths and their coefficients")
        return results

    def _nesting(self) -> Nesting:
        return Nesting(results=self, compare=_compared)

    def _plot_facts(self) -> PlotFacts:
        return PlotFacts(residual="Residual / SD", deviation=math.sqrt(self.scale))

    def _sampling(self) -> Sampling:
        whitener = self._specification.whitener
        return Sampling(
            errors=Errors(self._fitted, self._residuals, whitener, self.nobs - self.edf_total)
        )

    def _refit(self, change: Change) -> "AdditiveResults":
        return restate(self.model, change).fit()

    @property
    def _likelihood(self) -> Likelihood:
        value = profiled(self.ssr, self.nobs, self._estimate.whitener.log_determinant)
        return Likelihood(value=float(value), n_parameters=self.edf_total, nobs=self.nobs)

    @property
    def terms(self) -> list[str]:
        """The names of the parametric terms, without the intercept, and then of the smooths."""
        return [*super().terms, *(component.label for component in self._details.components)]

    @property
    def converged(self) -> bool:
        """Whether the search for each term's smoothness finished within `maxiter` rounds."""
        return self._details.converged

    @property
    def edf(self) -> "pd.Series[float]":
        """The effective degrees of freedom of each smooth: 1 for a line, more for a curve."""
        return self.smooth_tests()["edf"]

    @property
    def edf_total(self) -> float:
        """The effective degrees of freedom of the whole model, parametric terms included.

        This is the trace of the hat matrix, which turns the response into the fitted values.
        """
        return self._details.edf

    @property
    def df_model(self) -> float:  # type: ignore[override]
        """The model's degrees of freedom: `edf_total - 1`."""
        return self.edf_total - 1

    @property
    def df_resid(self) -> float:  # type: ignore[override]
        """The residual degrees of freedom: `nobs - edf_total`."""
        return self._estimate.df_resid

    @property
    def ssr(self) -> float:
        """The sum of the squared residuals, each multiplied by its weight."""
        return self._details.ssr

    @property
    def scale(self) -> float:
        """The estimated variance of an error of weight 1: `ssr / df_resid`."""
        return self._estimate.covariance.scale

    @property
    def rsquared(self) -> float:
        """R²: the share of the response's variation about its mean that the model explains."""
        return 1 - float(ratio(self.ssr, self._details.centered_tss))

    @property
    def rsquared_adj(self) -> float:
        """Adjusted R²: `1 - (1 - rsquared) (nobs - 1) / df_resid`."""
        return 1 - (1 - self.rsquared) * (self.nobs - 1) / self.df_resid

    @property
    def gcv(self) -> float:
        """The generalized cross-validation score, `nobs ssr / df_resid²`. Lower is better."""
        return self.nobs * self.ssr / self.df_resid**2

    @property
    def llf(self) -> float:
        """The log-likelihood for normal errors, without the smooths' penalty."""
        return self._likelihood.value

    @property
    def aic(self) -> float:
        """Akaike's information criterion, `-2 llf + 2 edf_total`. Lower is better."""
        return self._likelihood.aic

    @property
    def bic(self) -> float:
        """The Bayesian information criterion, `-2 llf + edf_total log(nobs)`. Lower is better."""
        return self._likelihood.bic

    @checked
    def smooth_tests(self) -> Table:
        """Test whether each smooth is zero, and whether it is a straight line.

        Both are approximate F tests, which the reference page on additive models defines.

        Returns
        -------
        Table
            A row for each smooth, with these columns:

            - `edf`: its effective degrees of freedom.
            - `df`, `statistic`, `p_value`: the test that it is zero.
            - `nonlinear_df`, `nonlinear_statistic`, `nonlinear_p_value`: the test that it is
              straight.

        See Also
        --------
        anova, compare_f_test

        Examples
        --------
        >>> import linmod
        >>> fit = linmod.Additive("wage ~ s(age)", linmod.datasets.load("wages")).fit()
        >>> fit.smooth_tests()[["edf", "statistic", "nonlinear_statistic"]].round(1)
                edf  statistic  nonlinear_statistic
        term
        s(age)  2.7       11.0                  3.5
        """
        return report.smooth_table(self._details, self._estimate.covariance)

    @checked
    def concurvity(self) -> pd.DataFrame:
        """How far the other terms could reproduce each smooth. This is collinearity for curves.

        Returns
        -------
        DataFrame
            A row for each smooth, with shares of its variance from 0 to 1. Near 1, the smooth
            cannot be told apart from the other terms.

            - `worst`: the greatest share for any curve that the smooth could take.
            - `observed`: the share for the fitted curve.

        Examples
        --------
        >>> import linmod
        >>> wages = linmod.datasets.load("wages")
        >>> linmod.Additive("wage ~ s(age) + education", wages).fit().concurvity().round(2)
                worst  observed
        term
        s(age)   0.09      0.01
        """
        shares = np.reshape([each.concurvity for each in self._details.components], (-1, 2))
        return pd.DataFrame(shares, self.edf.index, ["worst", "observed"])

    @checked
    def anova(self, typ: int | str = 2) -> Table:
        """Test each parametric term and each smooth, given the other terms.

        Parameters
        ----------
        typ : {2, 3}
            Whether a parametric term is tested without or with the interactions that contain it.

        Returns
        -------
        Table
            A row for each term and one for the residuals, with the columns `df`, `sum_sq`,
            `mean_sq`, `F` and `PR(>F)`, which is the p-value. The tests are Wald's, and a term's
            `sum_sq` is `F df scale`. So the sums of squares do not add up to a total.

        See Also
        --------
        smooth_tests

        Examples
        --------
        >>> import linmod
        >>> fit = linmod.Additive("wage ~ s(age) + gender", linmod.datasets.load("wages")).fit()
        >>> fit.anova()["F"].round(1).to_dict()
        {'gender': 28.9, 's(age)': 12.7, 'Residual': nan}
        """
        choose("typ", typ, (2, 3, "II", "III", "partial"))
        parametric = wald_tests(self._estimate, typ)
        names = {"df": "df", "statistic": "F", "p_value": "PR(>F)"}
        tests = self.smooth_tests()[list(names)].rename(columns=names)
        table = pd.concat([parametric.iloc[:-1], tests, parametric.iloc[-1:]]).rename_axis(None)
        mean_squares = np.append(table["F"].iloc[:-1], 1.0) * self.scale
        table.insert(1, "sum_sq", mean_squares * table["df"].to_numpy())
        table.insert(2, "mean_sq", mean_squares)
        title = title_of_table(self._estimate, typ)
        return Table(table, title=title, notes=parametric.attrs["notes"])

    @checked
    def compare_f_test(self, restricted: Any) -> tuple[float, float, float]:
        """Test this fit against a smaller model, by an approximate F test.

        Parameters
        ----------
        restricted : AdditiveResults or RegressionResults
            The smaller model, fitted to the same rows. If the two differ in a smooth whose df were
            chosen from the data, this test rejects too often. `smooth_tests` is then better.

        Returns
        -------
        tuple of float
            The F statistic, its p-value, and the difference in degrees of freedom.

        See Also
        --------
        smooth_tests, anova_lm

        Examples
        --------
        >>> import linmod
        >>> wages = linmod.datasets.load("wages")
        >>> curved = linmod.Additive("log(wage) ~ s(age, df=4)", wages).fit()
        >>> [round(v, 2) for v in curved.compare_f_test(linmod.OLS("log(wage) ~ age", wages).fit())]
        [11.92, 0.0, 3.93]
        """
        table = _compared([restricted, self])
        statistic, p_value, df = table[["F", "Pr(>F)", "df_diff"]].iloc[1].tolist()
        return statistic, p_value, df

    @checked
    def marginal_means(
        self,
        factor: Any,
        by: Any = None,
        at: Mapping[str, Any] | None = None,
        *,
        weights: str = "equal",
        back_transform: bool = False,
        alpha: float = 0.05,
    ) -> MarginalMeans:
        """The predicted mean at each level of a factor, with each smooth held at its average.

        Parameters
        ----------
        factor, by, at, weights, back_transform, alpha
            As for `RegressionResults.marginal_means`. They cannot name a variable that is in a
            smooth.

        Returns
        -------
        MarginalMeans
            Its `table` holds the means. Its `pairwise()` and `contrast()` compare them.
        """
        variables = self._estimate.sample.encoder.predictors
        smoothed = variables[len(variables) - len(self._details.components) :]
        for given in (factor, by, at):
            names: Any = given if pd.api.types.is_list_like(given) else [given]
            for name in (
                column_for(self._estimate.sample, name) for name in names if name is not None
            ):
                if any(name in smooth.recipe.columns for smooth in smoothed):
                    raise InferenceError(
                        f"Marginal means average over the smooths, so {name!r} cannot be set. "
                        "For means at chosen values of it, use average_predictions(at=...)."
                    )
        return super().marginal_means(
            factor, by, at, weights=weights, back_transform=back_transform, alpha=alpha
        )

    def _summary_parts(self, names: Sequence[str], alpha: float) -> SummaryParts:
        fit, state, usual = self._estimate, self._details, self._usual_parts(names, alpha)
        plain, adjusted = map(numbers.proportion, (self.rsquared, self.rsquared_adj))
        deviation = numbers.significant(math.sqrt(self.scale))
        shown = [report.shown_smooths(state, fit.covariance)] if state.components else []
        return replace(
            usual,
            tables=[*usual.tables, *shown],
            quality=[
                ("Residual SD", f"{deviation} on {numbers.degrees(self.df_resid)} df"),
                ("R-squared", f"{plain} (adjusted {adjusted})"),
                ("Effective df", numbers.fixed(self.edf_total)),
                ("GCV", numbers.significant(self.gcv)),
            ],
            likelihood=likelihood_line(self._likelihood),
            doubts=report.doubts(fit, state),
            notes=report.notes(fit, state),
        )

    def _linear_form(self) -> AdditivePredictor:
        return AdditivePredictor(self._estimate, self._details)

    def _means(self, new: NewRows) -> Means:
        return smooths.means(self._estimate, self._details, new)

    def _mean_estimates(self, design: Design, means: Floats) -> WaldEstimates:
        unit_errors = self._details.unit_errors(self._estimate, design)
        return smooths.with_errors(self._estimate, self._details, means, unit_errors)

    @checked
    def predict_terms(self, exog: Any = None, *, unseen: str = "raise") -> pd.DataFrame:
        """Split each prediction into the contributions of the terms.

        Parameters
        ----------
        exog, unseen
            As for `predict`.

        Returns
        -------
        DataFrame
            A row for each prediction, and a column for the intercept and for each term. Each row
            adds up to the value that `predict` gives.

        Examples
        --------
        >>> import linmod
        >>> fit = linmod.Additive("wage ~ s(age) + gender", linmod.datasets.load("wages")).fit()
        >>> fit.predict_terms({"age": [40], "gender": ["male"]}).round(2)
           Intercept  gender  s(age)
        0        7.8    2.27    1.16
        """
        unseen = choose("unseen", unseen, ("raise", "nan"))
        fit, state, sample = self._estimate, self._details, self._specification.sample
        if exog is None:
            return smooths.by_term(fit, state, fit.design, sample.offset, sample.rows.labels.copy())
        new = self._encode(self._specification.new_frame(exog), unseen)
        table = smooths.by_term(fit, state, new.design, new.offset, new.frame.labels)
        table.loc[np.isnan(self._means(new).values)] = np.nan
        return table

    @checked
    def component(self, term: str, x: Any = None, *, alpha: float = 0.05) -> pd.DataFrame:
        """The values of one smooth, with a confidence interval at each point.

        Parameters
        ----------
        term : str
            The smooth, such as "s(age)", or the variable inside it.
        x : array, optional
            Where to evaluate the smooth. For `s(log(x))`, give values of log(x). By default, a grid
            over the variable's range. Dates and durations may be given as they are, and the index
            then holds them as days.
        alpha : float
            The intervals have confidence `1 - alpha`, so 0.05 gives 95%.

        Returns
        -------
        DataFrame
            A row for each x, with the columns `estimate`, `std_error`, `lower` and `upper`.

        Examples
        --------
        >>> import linmod
        >>> fit = linmod.Additive("wage ~ s(age)", linmod.datasets.load("wages")).fit()
        >>> fit.component("age", [20, 40]).round(2)
              estimate  std_error  lower  upper
        age
        20.0     -2.98       0.52   -4.0  -1.95
        40.0      1.15       0.28    0.6   1.70
        """
        smooth = smooths.named(self._details, term)
        return smooths.band(self._estimate, self._details, smooth, x, alpha)

    @checked
    def diagnose(self, *, order_by: Any = None) -> "Diagnosis":
        """Check the model's assumptions, including concurvity. Influence is not checked.

        Parameters
        ----------
        order_by : str, array or Series, optional
            The time of each row, if the rows are not in order.

        Returns
        -------
        Diagnosis
            A report to print, as from `RegressionResults.diagnose`.
        """
        from linmod.diagnostics import Diagnosis
        from linmod.diagnostics.checks import subjects

        concurvity = self.concurvity()["observed"]
        return Diagnosis(subjects.additive(self, order_by, self.scale, concurvity))

    @checked
    def plot(
        self,
        term: str | None = None,
        *,
        ax: Any = None,
        alpha: float = 0.05,
        residuals: bool = True,
    ) -> "Figure":
        """Draw each smooth, with its confidence band.

        Parameters
        ----------
        term : str, optional
            One smooth, or the variable inside it. By default each smooth gets a panel.
        ax : matplotlib Axes, optional
            Where to draw a single smooth. By default a new figure is made.
        alpha : float
            The intervals have confidence `1 - alpha`, so 0.05 gives 95%.
        residuals : bool
            Whether to show the partial residuals: the smooth plus the residual, in each row.

        Returns
        -------
        matplotlib Figure
            The figure that holds the panels.

        Examples
        --------
        >>> import linmod
        >>> fit = linmod.Additive("wage ~ s(age)", linmod.datasets.load("wages")).fit()
        >>> figure = fit.plot()
        """
        fit, state, residuals = self._estimate, self._details, flag("residuals", residuals)
        chosen = state.components if term is None else [smooths.named(state, term)]
        # Refuse what cannot be drawn before a figure is opened.
        alpha = probability("alpha", alpha)
        if residuals and chosen:
            fit.sample.check_unchanged()
        return canvas.facets(
            chosen, ax, lambda each, ax: smooths.draw_smooth(fit, state, each, alpha, residuals, ax)
        )


def _compared_fit(results: Any) -> comparison.ComparedFit:
    if isinstance(results, AdditiveResults):
        fit, state = results._estimate, results._details
        return comparison.ComparedFit(
            fit, state.ssr, state.df_for_tests, state.arguments(fit.design)
        )
    if not isinstance(results, RegressionResults):
        raise ArgumentError(
            "An additive fit can be compared with a fitted Additive, OLS or WLS model, not with "
            f"{type(results).__name__}."
        )
    if not least_squares_fit(results).covariance.is_classical:
        raise InferenceError(
            f"An additive fit has no {results.cov_type} covariance for the test to use. Compare "
            "it with a fit that has classical errors."
        )
    return comparison.ComparedFit(least_squares_fit(results), results.ssr, results.rank)


def _compared(fits: Sequence[Any]) -> pd.DataFrame:
    return comparison.f_table([_compared_fit(each) for each in fits])
