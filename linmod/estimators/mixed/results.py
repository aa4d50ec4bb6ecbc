"""The results of a mixed model."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, Self, cast

import numpy as np
import pandas as pd

from linmod import canvas
from linmod.base.inference import LIKELIHOOD, InferenceResults
from linmod.base.model import Model, restate, specification_of, title_of
from linmod.base.prediction import PredictionResults, error_variances
from linmod.base.records import SavedModel
from linmod.base.refit import Change
from linmod.base.results import ColumnFacts, Nesting, PlotFacts
from linmod.base.sampling import Errors, Sampling
from linmod.base.summary import SummaryParts
from linmod.design.data.frames import Frame
from linmod.design.records.expressions import Functions
from linmod.design.store import NOT_SAVED, absent
from linmod.design.whitening import Whitener
from linmod.display.frame import Table
from linmod.errors import ArgumentError, InferenceError, OptionError
from linmod.estimators.gls import report as error_report
from linmod.estimators.gls.prediction import structured_errors
from linmod.estimators.gls.results import errors_of, without_rows
from linmod.estimators.gls.specification import StructuredSpecification
from linmod.estimators.gls.structures import Structure
from linmod.estimators.linear.results import RegressionResults, least_squares_fit
from linmod.estimators.mixed import comparison, plots, report
from linmod.estimators.mixed.comparison import ComparedFit
from linmod.estimators.mixed.prediction import Predictor, mean_estimates
from linmod.estimators.mixed.state import (
    JointEffects,
    MixedCovariance,
    MixedDetails,
    MixedState,
    Pairs,
)
from linmod.inference.estimates import NewErrors, Predictions
from linmod.inference.likelihood import Likelihood
from linmod.inference.result import HypothesisTest
from linmod.inference.sandwich import Clustering
from linmod.options import checked, choose, probability
from linmod.partitions.sources import is_partitioned
from linmod.records.typed import read, require
from linmod.report.summary import Summary, likelihood_line, unit_notes
from linmod.smoothers import Smoother
from linmod.types import Floats, Vector

if TYPE_CHECKING:
    from linmod.canvas import Figure
    from linmod.diagnostics import Diagnosis
    from linmod.estimators.mixed.model import MixedLM

_PLOTS = ("residuals", "qq")


class MixedLMResults(InferenceResults):
    """A fitted mixed model.

    `params`, `bse`, `pvalues`, `conf_int()`, `cov_params()` and `tidy()` describe the fixed effects
    alone, and tests have the degrees of freedom that `fit(df=)` chose. For the variances see
    `cov_re`, `scale`, `variance_components()` and `sigma`. `fittedvalues` and `resid` include the
    random effects.

    Attributes
    ----------
    model : MixedLM
        The model that was fitted.

    Examples
    --------
    `update` adds and removes random terms as it does fixed ones.

    >>> import linmod
    >>> firms = linmod.datasets.load("grunfeld")
    >>> fit = linmod.MixedLM("invest ~ value + (1 | firm)", firms).fit()
    >>> both = fit.update(". ~ . + (1 | year)")
    >>> both.formula
    'invest ~ value + (1 | firm) + (1 | year)'
    >>> both.update(". ~ . - (1 | year)").formula
    'invest ~ value + (1 | firm)'
    """

    _GLANCE = ("nobs", "rank", "n_params", "scale", *LIKELIHOOD, "reml", "converged", "singular")
    _HAS_ERROR_VARIANCE = True
    model: "MixedLM"
    _details: MixedState

    def _details_to_save(self) -> MixedDetails:
        errors = self._details.errors
        state = replace(self._details, errors=errors and without_rows(errors))
        return MixedDetails(state, self._joint and self._joint.with_rows_as(()))

    def _nesting(self) -> Nesting:
        def compare(fits: Sequence[Any]) -> Table:
            return comparison.compare([_compared_fit(each) for each in fits])

        return Nesting(results=self, compare=compare, tests=("Chisq", "LRT"))

    def _column_facts(self) -> ColumnFacts:
        return replace(super()._column_facts(), reading="The random effects are not shown.")

    def _plot_facts(self) -> PlotFacts:
        deviation = 0.0 if self._details.has_no_residual else self.scale**0.5
        is_correlated = self._specification.whitener.correlation is not None
        name = "Whitened conditional residual" if is_correlated else "Conditional residual / SD"
        return PlotFacts(residual=name, deviation=deviation, has_groups=True)

    def _sampling(self) -> Sampling:
        fit, groupings = self._estimate, [factor.grouping for factor in self.model._factors]
        # These residuals hold the random effects too, so they can only be drawn by whole groups.
        errors = Errors(fit.fitted, fit.residuals, Whitener())
        groups = [Clustering(each.label, each.codes, each.n_groups) for each in groupings]
        return Sampling(errors=errors, groups=groups)

    def _refit(self, change: Change) -> "MixedLMResults":
        return restate(self.model, change).fit(self.reml, df=self._df_method)

    def _summary_parts(self, names: Sequence[str], alpha: float) -> SummaryParts:
        pairs, fixed = self._pairs, unit_notes(self._estimate.sample)
        samples = [term.specification.sample for factor, _ in pairs for term in factor.terms]
        units = dict.fromkeys(note for s in samples for note in unit_notes(s) if note not in fixed)
        tables = [report.fixed_table(names, self._coefficients, alpha)] if names else []
        parts = SummaryParts(
            rows=[("Groups", report.describe_groups(pairs))],
            method=[
                ("Method", f"{self.method}; t tests on {report.DF_METHODS[self._df_method]} df")
            ],
            tables=[*tables, report.variance_table(pairs, self.scale)],
            likelihood=likelihood_line(self._likelihood),
            doubts=report.doubts(pairs, self._details),
            notes=[*units, report.criteria_note(self.reml)],
        )
        if (errors := self._details.errors) is None:
            return parts
        whole = error_report.with_structure(parts, errors, self._likelihood, alpha)
        return replace(whole, likelihood=parts.likelihood)

    def _new_errors(self, frame: Frame | None, weights: Any, means: Floats) -> NewErrors:
        given, errors = self._specification, self._details.errors
        if errors is None or not isinstance(given, StructuredSpecification):
            return NewErrors(self.scale, error_variances(given, frame, weights))
        covariance = self._estimate.covariance
        return structured_errors(given, covariance, errors.structures, frame, weights, means)

    @property
    def _df_method(self) -> str:
        return cast(MixedCovariance, self._estimate.covariance).df_method

    @property
    def _likelihood(self) -> Likelihood:
        return _compared_fit(self).likelihood(self.reml)

    @classmethod
    def _from_record(cls, model: Model, saved: SavedModel, functions: Functions) -> Self:
        fit = saved.restored_estimate(specification_of(model), functions)
        details = read(MixedDetails, saved.details)
        details.check(cast("MixedLM", model)._factors, fit.rank)
        require(isinstance(fit.covariance, MixedCovariance), "the model and its covariance")
        is_structured = isinstance(specification_of(model), StructuredSpecification)
        require(is_structured == bool(details.estimates.errors), "the model and its errors")
        results = cls(model, fit, details.estimates)
        results._joint = details.joint and details.joint.with_rows_as(absent(NOT_SAVED))
        return results

    @property
    def fe_params(self) -> Vector:
        """The fixed effects. This is statsmodels' name for `params`."""
        return self.params

    @property
    def bse_fe(self) -> Vector:
        """The standard errors of the fixed effects. This is statsmodels' name for `bse`."""
        return self.bse

    @property
    def k_fe(self) -> int:
        """The number of fixed effects, including any that are aliased."""
        return self._estimate.layout.n_columns

    @property
    def k_re(self) -> int:
        """The number of random effects that a group has: the rows of `cov_re`."""
        return len(self.cov_re)

    @property
    def reml(self) -> bool:
        """True if the fit used restricted maximum likelihood (REML), and False for ordinary ML."""
        return self._details.reml

    @property
    def method(self) -> str:
        """How the variances were estimated: "REML" or "ML"."""
        return "REML" if self.reml else "ML"

    @property
    def converged(self) -> bool:
        """Whether the search ended at a maximum, which may be on the boundary; see `singular`."""
        return self._details.converged

    @property
    def llf(self) -> float:
        """The log-likelihood, which for REML is the restricted one."""
        return self._details.llf

    @property
    def n_params(self) -> int:
        """The number of estimated parameters, as `aic` and `bic` count them.

        They are the fixed effects, the variances and covariances of the random effects, any
        parameters of `sigma`, and the residual variance.
        """
        return _compared_fit(self).n_params

    @property
    def aic(self) -> float:
        """Akaike's information criterion, `-2 llf + 2 n_params`. Lower is better.

        Compare REML fits only with other REML fits that have the same fixed terms.

        As in lme4 and statsmodels, it counts the residual variance. The `aic` of an OLS or GLS fit
        does not, so add 2 to that one. `anova_lm(ols, mixed)` counts alike for both.
        """
        return self._likelihood.aic

    @property
    def bic(self) -> float:
        """The Bayesian information criterion, `-2 llf + n_params log(nobs)`. Lower is better.

        The cautions under `aic` apply. To compare with an OLS fit, add `log(nobs)` to its `bic`.
        """
        return self._likelihood.bic

    @checked
    def summary(  # type: ignore[override]
        self,
        yname: str | None = None,
        xname_fe: Sequence[str] | None = None,
        *,
        title: str | None = None,
        alpha: float = 0.05,
    ) -> Summary:
        """A report of the fixed effects, the variances and the likelihood.

        Parameters
        ----------
        yname, xname_fe, title : optional
            Other names to show for the response, the fixed effects and the summary.
        alpha : float
            The intervals have confidence `1 - alpha`, so 0.05 gives 95%.

        Returns
        -------
        Summary
            Print it, or export it with a method such as `as_latex()`.
        """
        return self._summary(yname, xname_fe, title, alpha)

    @checked
    def anova(self, typ: int | str = 3) -> Table:
        """Test each fixed term as a whole, by Wald's F test.

        Parameters
        ----------
        typ : {3, "partial", 2, 1, "sequential"}
            The hypotheses, as for `RegressionResults.anova`. The default is lmerTest's.

        Returns
        -------
        Table
            A row for each term, with the columns `df`, `df_denom`, `F` and `PR(>F)`, which is the
            p-value. `df_denom` comes from the method that `fit(df=)` chose.

        See Also
        --------
        f_test : Gives the equation.
        lr_test : Also tests random terms.

        Examples
        --------
        >>> import linmod
        >>> firms = linmod.datasets.load("grunfeld")
        >>> fit = linmod.MixedLM("invest ~ value + capital + (1 | firm)", firms).fit()
        >>> fit.anova()[["df", "df_denom", "F"]].round(1)
                  df  df_denom      F
        value    1.0     129.3  119.9
        capital  1.0     213.2  354.6
        """
        return comparison.term_table(self._estimate, typ, self._df_method)

    @checked
    def lr_test(self, restricted: Any) -> HypothesisTest:
        """Test this fit against a smaller model, by the likelihood ratio.

        The statistic is twice the difference between the two log-likelihoods. It is compared with
        χ², whose df count the parameters that are removed.

        REML fits with the same fixed terms are compared by their restricted likelihoods. Other REML
        fits are refitted by maximum likelihood, with a warning.

        Parameters
        ----------
        restricted : results of MixedLM, OLS, WLS or GLS
            A model that is nested in this one, fitted to the same rows.

        Returns
        -------
        HypothesisTest
            It has the `statistic`, its `df`, and the `pvalue`.

        See Also
        --------
        anova_lm : Compares several fits.

        Examples
        --------
        >>> import linmod
        >>> firms = linmod.datasets.load("grunfeld")
        >>> fit = linmod.MixedLM("log(invest) ~ log(value) + (1 | firm)", firms).fit()
        >>> fit.lr_test(linmod.OLS("log(invest) ~ log(value)", firms).fit()).evidence()
        'chi-squared = 259.47 on 1 df, p = 2.2e-58'
        """
        return comparison.ratio_test(_compared_fit(restricted), _compared_fit(self))

    @checked
    def compare_lr_test(self, restricted: Any) -> tuple[float, float, float]:
        """The numbers of `lr_test`, in the form that statsmodels uses.

        Parameters
        ----------
        restricted
            As for `lr_test`.

        Returns
        -------
        tuple of float
            The χ² statistic, its p-value, and its degrees of freedom.
        """
        test = self.lr_test(restricted)
        return float(test.statistic), float(test.pvalue), float(test.df)

    @property
    def _pairs(self) -> Pairs:
        return list(zip(self.model._factors, self._details.factors, strict=True))

    @property
    def scale(self) -> float:
        """The residual variance σ². Weights, or variances in `sigma`, rescale it for each row."""
        return float(self._estimate.covariance.scale)

    @property
    def sigma(self) -> Structure | None:
        """The structure of the errors with its estimates, as in `fit.sigma.rho`, or else None."""
        return None if self._details.errors is None else self._details.errors.sigma

    @checked
    def sigma_conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Confidence intervals for the parameters of `sigma`, and for the residual SD σ.

        Parameters
        ----------
        alpha : float
            The intervals have confidence `1 - alpha`.

        Returns
        -------
        DataFrame
            A row for each parameter, with the columns estimate, std_error, lower and upper. The
            limits stay within each parameter's range, and are NaN on its boundary.

        Examples
        --------
        >>> import linmod
        >>> firms = linmod.datasets.load("grunfeld")
        >>> model = linmod.MixedLM("log(invest) ~ year + (1 | firm)", firms, sigma=linmod.AR1())
        >>> model.fit().sigma_conf_int().loc["rho", ["lower", "upper"]].round(2).tolist()
        [0.47, 0.73]
        """
        if self._details.errors is None:
            raise InferenceError(
                "The model has no structure of the errors. Give it one with sigma=, or see bse_re "
                "for the variances of the random effects."
            )
        return error_report.intervals(self._details.errors, alpha)

    @property
    def singular(self) -> bool:
        """Whether the fit is on the boundary: a variance is zero, or a correlation is perfect."""
        state = self._details
        return state.has_no_residual or any(each.rank < len(each.root) for each in state.factors)

    @property
    def cov_re(self) -> pd.DataFrame:
        """The covariance matrix of one group's random effects.

        With several grouping factors it is block diagonal, and labelled by factor and term. Then
        `cov_re.loc["g", "g"]` is the block for the factor g.
        """
        return report.covariance_frame(self._pairs)

    @property
    def cov_re_unscaled(self) -> pd.DataFrame:
        """The covariance of the random effects relative to the errors: `cov_re / scale`."""
        return self.cov_re / self.scale

    @property
    def bse_re(self) -> "pd.Series[float]":
        """The standard errors of the variances and covariances of the random effects.

        They are approximations for large samples, and are NaN on the boundary; see `singular`.
        """
        return report.covariance_errors(self._pairs)

    @property
    def vcomp(self) -> Floats:
        """The variance of each component of `vc_formula`, in the order of their names."""
        return np.array([s.covariance[0, 0] for factor, s in self._pairs if factor.is_component])

    @checked
    def variance_components(self) -> Table:
        """The estimated variances and covariances of the random effects and the errors.

        Returns
        -------
        Table
            A row for each variance and covariance, and a last row for the residual variance.

            - `group`: the grouping factor.
            - `term`, `other`: the two effects. For a variance they are the same.
            - `estimate`: the variance or covariance.
            - `std_dev`, `correlation`: the same, as a standard deviation or a correlation.

        Examples
        --------
        >>> import linmod
        >>> firms = linmod.datasets.load("grunfeld")
        >>> fit = linmod.MixedLM("log(invest) ~ log(value) + (1 | firm) + (1 | year)", firms).fit()
        >>> fit.variance_components().set_index("group")["std_dev"].round(3).to_dict()
        {'firm': 0.866, 'year': 0.275, 'Residual': 0.259}
        """
        title = f"Variance components, by {self.method}"
        headings = {"group": "Group", "term": "Term", "other": "With", "estimate": "(Co)variance"}
        return Table(report.components_frame(self._pairs, self.scale), title=title, rename=headings)

    @property
    def random_effects(self) -> "dict[Any, pd.Series[float]]":
        """The predicted random effects of each group, in a dict keyed by the group's level.

        With several grouping factors, the keys are pairs of factor and level.
        `tidy_random_effects()` gives the same values as one frame.
        """
        return report.by_group(self._pairs)

    @property
    def random_effects_cov(self) -> dict[Any, pd.DataFrame]:
        """The covariance of each group's effects given the data, by the group's level.

        It treats the fixed effects and the variances as known.
        """
        return report.conditional_covariances(self._pairs)

    @checked
    def tidy_random_effects(self, alpha: float = 0.05) -> pd.DataFrame:
        """The predicted random effects with their intervals, as a frame.

        Parameters
        ----------
        alpha : float
            The intervals have confidence `1 - alpha`, so 0.05 gives 95%.

        Returns
        -------
        DataFrame
            A row for each effect of each group, with these columns:

            - `group`, `term`, `level`: the grouping factor, the effect, and the group's label.
            - `estimate`, `std_error`: the predicted effect, and its standard deviation from
              `random_effects_cov`.
            - `lower`, `upper`: the limits of its interval.

        Examples
        --------
        >>> import linmod
        >>> firms = linmod.datasets.load("grunfeld")
        >>> fit = linmod.MixedLM("invest ~ value + (1 | firm)", firms).fit()
        >>> fit.tidy_random_effects()[["level", "estimate", "std_error"]].head(2).round(1)
                       level  estimate  std_error
        0     American Steel      28.4       18.0
        1  Atlantic Refining      52.9       18.0
        """
        return report.effects_frame(self._pairs, probability("alpha", alpha))

    @cached_property
    def _joint(self) -> JointEffects | None:
        if len(self._pairs) == 1:
            return None
        return JointEffects.of(self._specification.whitener, self.scale, self._pairs)

    @cached_property
    def _random_part(self) -> Floats:
        return Predictor(self._pairs).means(None)

    @property
    def _fitted(self) -> Floats:
        return self._estimate.fitted + self._random_part

    @property
    def _residuals(self) -> Floats:
        return self._estimate.residuals - self._random_part

    @property
    def wresid(self) -> Vector:
        """The residuals, rescaled for any weights and `sigma` to be alike and uncorrelated.

        `wresid / sqrt(scale)` gives the "normalized" residuals of R's nlme.
        """
        return self._by_row(self._specification.whitener.whiten_each(self._residuals))

    def _predicted(self, frame: Frame, unseen: str) -> Floats:
        return super()._predicted(frame, unseen) + Predictor(self._pairs, unseen=unseen).means(
            frame
        )

    def _predictor(
        self,
        exog: Any,
        random_effects: Any,
        unseen: str,
        new_groups: str,
        groups: Any,
        exog_re: Any,
    ) -> Predictor:
        """Check the options of `predict` and `get_prediction`."""
        unseen = choose("unseen", unseen, ("raise", "nan"))
        new_groups = choose("new_groups", new_groups, ("warn", "zero", "nan", "raise"))
        names, terms = self.model._group_columns, self.model._factors[0].terms
        if is_partitioned(exog) and (groups is not None or exog_re is not None):
            raise OptionError("groups= and exog_re= cannot be matched to new data in partitions.")
        if groups is not None and (exog is None or not names):
            raise OptionError(
                "groups= goes with new data, for a model whose groups= gave values or columns."
            )
        if exog_re is not None and (exog is None or terms[0].specification.arrays is None):
            raise OptionError("exog_re= goes with new data, for a model that was given exog_re=.")
        given = (names, groups) if names and groups is not None else None
        return Predictor(self._pairs, random_effects, unseen, new_groups, given, exog_re)

    @checked
    def predict(
        self,
        exog: Any = None,
        *,
        random_effects: Any = True,
        new_groups: str = "warn",
        unseen: str = "raise",
        groups: Any = None,
        exog_re: Any = None,
    ) -> Vector:
        """The predicted mean for each row of new data, or of the fitted data.

        Parameters
        ----------
        exog : frame or array, optional
            The columns that the formula's right side uses, or rows like those of X. A grouping
            factor whose column is absent is left out, with a warning.
        random_effects : bool, str or list of str
            False gives the mean over all groups. Names include only those grouping factors.
        new_groups : {"warn", "zero", "nan", "raise"}
            What to do with a group that the fit did not see. Its best predicted effects are zero,
            which "warn" and "zero" both use.
        unseen : {"raise", "nan"}
            What to do with a new level of any other factor.
        groups, exog_re : array, optional
            The groups and random-effect columns of the new rows, if the model was given its own as
            arrays.

        Returns
        -------
        Series
            A prediction for each row, or an array for a model made from arrays.

        Examples
        --------
        >>> import linmod
        >>> firms = linmod.datasets.load("grunfeld")
        >>> fit = linmod.MixedLM("invest ~ value + (1 | firm)", firms).fit()
        >>> new = {"value": [500], "firm": ["IBM"]}
        >>> [fit.predict(new, random_effects=each).round(1).item() for each in (True, False)]
        [68.0, 51.3]
        """
        random = self._predictor(exog, random_effects, unseen, new_groups, groups, exog_re)

        def means(frame: Frame | None) -> Floats:
            return self._linear_predictor(frame, random.unseen)[1].values + random.means(frame)

        return self._for_rows(exog, means)

    @checked
    def get_prediction(
        self,
        exog: Any = None,
        *,
        random_effects: Any = True,
        new_groups: str = "warn",
        weights: Any = None,
        unseen: str = "raise",
        groups: Any = None,
        exog_re: Any = None,
    ) -> PredictionResults:
        """Predictions with their standard errors and intervals.

        The interval for a mean allows for the error in the fixed effects and in the predicted
        random effects. For a new group, it allows for the whole variance of that group's effects.

        The interval for a new observation adds the residual variance, and the variance of each
        grouping factor that is left out. The new error has the variance that `sigma` gives it, and
        is independent of the fitted rows' errors.

        Both intervals treat the variances as known, except that they use the degrees of freedom of
        the row's fixed part.

        Parameters
        ----------
        exog, random_effects, new_groups, unseen, groups, exog_re
            As for `predict`.
        weights
            As for `RegressionResults.get_prediction`.

        Returns
        -------
        PredictionResults
            Its `summary_frame()` has a row for each prediction.

        Examples
        --------
        >>> import linmod
        >>> firms = linmod.datasets.load("grunfeld")
        >>> fit = linmod.MixedLM("invest ~ value + (1 | firm)", firms).fit()
        >>> fit.get_prediction({"value": [500], "firm": ["IBM"]}).conf_int().round()
        array([[ 27., 109.]])
        """
        random = self._predictor(exog, random_effects, unseen, new_groups, groups, exog_re)

        def predictions(frame: Frame | None) -> Predictions:
            contributions = list(random.contributions(frame, with_left_out=True))
            design, fixed, labels = self._linear_predictor(frame, random.unseen)
            means = fixed.values + sum(each.means for each in contributions)
            # New observations also vary by the factors that were left out.
            spread = sum(each.population_variances for each in contributions if each.codes is None)
            return Predictions(
                means=mean_estimates(
                    self._estimate, lambda: self._joint, contributions, design, means
                ),
                is_estimable=fixed.is_estimable,
                errors=replace(self._new_errors(frame, weights, means), more_variance=spread),
                labels=labels,
            )

        return self._prediction_results(exog, predictions)

    @checked
    def diagnose(self, *, order_by: Any = None) -> "Diagnosis":
        """Check the model's assumptions, including the random effects. Influence is not checked.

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

        groups = self._pairs[0][0].grouping.codes
        tables = self.tidy_random_effects(), self.variance_components()
        return Diagnosis(subjects.mixed(self, order_by, self.scale, groups, *tables))

    @checked
    def plot(
        self, ax: Any = None, *, kind: str | None = None, smoother: Smoother | str | None = "loess"
    ) -> "Figure":
        """Draw the residuals against the fitted values, and their normal Q-Q plot.

        The fitted values include the random effects. Each residual is divided by its error's
        standard deviation, and any correlation in `sigma` is removed. With small groups, an upward
        tilt is expected, because the random effects are shrunk towards zero.

        Parameters
        ----------
        ax : matplotlib Axes, optional
            Where to draw the first panel.
        kind : {"residuals", "qq"}, optional
            Show only this panel.
        smoother
            As for `linmod.plots.residuals_vs_fitted`.

        Returns
        -------
        matplotlib Figure
            The figure that holds the panels.
        """
        from linmod.plots import qq, residuals_vs_fitted

        kinds = _PLOTS if kind is None else [choose("kind", kind, _PLOTS)]
        if self._details.has_no_residual:
            raise InferenceError(
                "The residual variance is zero, so there are no residuals to examine. See "
                "plot_random_effects()."
            )
        curve = canvas.read_smoother(smoother)

        def draw(kind: str, ax: Any) -> None:
            if kind == "qq":
                qq(self, ax)
            else:
                residuals_vs_fitted(self, ax, smoother=curve)

        return canvas.facets(kinds, ax, draw)

    @checked
    def plot_random_effects(
        self,
        group: str | None = None,
        term: str | None = None,
        ax: Any = None,
        *,
        alpha: float = 0.05,
    ) -> "Figure":
        """Draw the predicted random effects in order of size, with their intervals.

        Parameters
        ----------
        group, term : str, optional
            Show only this grouping factor, or this effect. By default each gets a panel.
        ax : matplotlib Axes, optional
            Where to draw the first panel.
        alpha : float
            The intervals have confidence `1 - alpha`, so 0.05 gives 95%.

        Returns
        -------
        matplotlib Figure
            The figure that holds the panels.

        Examples
        --------
        >>> import linmod
        >>> firms = linmod.datasets.load("grunfeld")
        >>> fit = linmod.MixedLM("invest ~ value + (1 | firm)", firms).fit()
        >>> figure = fit.plot_random_effects()
        """
        return plots.caterpillars(self.tidy_random_effects(alpha), group, term, alpha, ax)


def _compared_fit(results: Any) -> ComparedFit:
    if isinstance(results, MixedLMResults):
        fit, pairs, state = results._estimate, results._pairs, results._details
        errors = state.errors
    elif isinstance(results, RegressionResults):
        fit, pairs, state, errors = least_squares_fit(results), (), None, errors_of(results)
        if not fit.covariance.is_classical or fit is not fit.unrestricted:
            raise InferenceError(
                "A mixed model can be compared with a least-squares fit only if that has classical "
                "errors and no constraints."
            )
    else:
        remedy = "To test a hypothesis, use f_test()."
        remedy = "Call .fit() on it first." if isinstance(results, Model) else remedy
        raise ArgumentError(
            "A mixed model is compared with a fitted MixedLM, OLS, WLS or GLS model, not with "
            f"{type(results).__name__}. {remedy}"
        )
    model: Any = results.model

    def by_ml() -> ComparedFit:
        return _compared_fit(model.fit(reml=False))

    title, given = title_of(model), specification_of(model)
    if isinstance(given, StructuredSpecification) and given.parts:
        title += f", with {given.describe_errors()}"
    return ComparedFit(title, given, fit, pairs, state, errors, by_ml)
