"""The results of a least-squares fit. Each method calls an analysis of the `LeastSquaresFit`."""

import copy
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from importlib import import_module
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple, cast

import numpy as np
import pandas as pd

from linmod.base.inference import SQUARES, InferenceResults
from linmod.base.model import Model, restate, with_specification
from linmod.base.prediction import PredictionResults
from linmod.base.refit import Change
from linmod.base.results import ColumnFacts, Nesting, not_results
from linmod.base.specification import Specification
from linmod.base.summary import SummaryParts
from linmod.core.estimate import Estimate
from linmod.core.fit import LeastSquaresFit
from linmod.core.within import solve_within
from linmod.design.sample import Source
from linmod.design.store import NOT_SAVED, NotKept, absent
from linmod.errors import InferenceError, OptionError
from linmod.estimators.linear import compatibility, effects, report
from linmod.estimators.linear.compatibility import PairwiseTests, TermTests, read_design_rows
from linmod.estimators.linear.single_terms import add_table, drop_table, with_added_terms
from linmod.inference import anova, comparison, geometry, leverage
from linmod.inference.absorbed import refuse_absorbed
from linmod.inference.anova import model_test
from linmod.inference.candidates import Candidates
from linmod.inference.covariance_types import (
    FitOptions,
    hc_covariance,
    known_scale,
    with_covariance,
)
from linmod.inference.distributions import chi2_limits, chi2_upper_tail
from linmod.inference.estimates import Predictions, coefficient_covariance, coefficient_estimates
from linmod.inference.hypotheses import (
    hypothesis_subspace,
    likelihood_ratio_test,
    power_curve,
    restrict,
)
from linmod.inference.likelihood import Likelihood
from linmod.inference.multiplicity import SINGLE_STEP, STEPWISE
from linmod.inference.result import HypothesisTest
from linmod.options import checked, choose, flag, probability, whole_number
from linmod.partitions.sources import is_partitioned
from linmod.records.typed import require
from linmod.report.summary import Summary
from linmod.types import Floats, Mask, ratio

if TYPE_CHECKING:
    from linmod.diagnostics import Collinearity, Diagnosis, Influence
    from linmod.estimators.linear.models import LinearModel


_RESIDUALS = {
    "studentized": "resid_studentized_internal",
    "deleted": "resid_press",
    "jackknife": "resid_studentized_external",
    "internal": "resid_studentized_internal",
    "external": "resid_studentized_external",
}

RESIDUAL_KINDS = ("raw", "whitened", "standardized", *_RESIDUALS)


class Orthogonalization(NamedTuple):
    """`X = Z @ gamma`, with orthogonal columns in Z and ones on the diagonal of gamma."""

    Z: pd.DataFrame
    gamma: pd.DataFrame


def _hc_errors(variant: int) -> Any:
    def errors(results: "RegressionResults") -> Any:
        found = coefficient_estimates(results._with_hc(variant)).standard_errors
        return results._specification.labelled(found, results._names)

    return property(errors, doc=f'`get_robustcov_results("HC{variant}").bse`.')


def _hc_matrix(variant: int) -> Any:
    doc = f'`get_robustcov_results("HC{variant}").cov_params()`, as an array.'
    return property(lambda results: coefficient_covariance(results._with_hc(variant)), doc=doc)


class RegressionResults(InferenceResults):
    """A fitted OLS, WLS or GLS model. It never changes, whatever happens to the data.

    Attributes
    ----------
    model : OLS, WLS or GLS
        The model that was fitted.
    """

    model: "LinearModel"
    _estimate: LeastSquaresFit
    _GLANCE: ClassVar[tuple[str, ...]] = (
        *InferenceResults._GLANCE,
        *SQUARES,
        *("fvalue", "f_pvalue", "llf", "aic", "aicc", "bic"),
    )
    _DETAILS: ClassVar[type[Any]] = FitOptions
    _HAS_ERROR_VARIANCE = True
    _REMEDIES = compatibility.RESULTS_REMEDIES

    def __init__(
        self, model: Model, estimate: Estimate, details: Any, source: Source | None = None
    ) -> None:
        """`source` has the columns of any clusters too, as they were when they were read."""
        require(isinstance(estimate, LeastSquaresFit), "the results and the estimate")
        super().__init__(model, estimate, details)
        self._source = self._specification.source if source is None else source

    @property
    def _options(self) -> FitOptions:
        return cast(FitOptions, self._details)

    def _details_to_save(self) -> Any:
        return self._options.with_groups(None)

    def _summary_parts(self, names: Sequence[str], alpha: float) -> SummaryParts:
        return report.summary_parts(self._estimate, self._coefficients, names, alpha)

    def _column_facts(self) -> ColumnFacts:
        return replace(super()._column_facts(), remarks=report.column_remarks(self._estimate))

    @property
    def _glanced(self) -> tuple[str, ...]:
        if self._estimate.absorbed is None:
            return self._GLANCE
        names = [name for name in self._GLANCE if name not in ("fvalue", "f_pvalue")]
        names.insert(names.index("rsquared_adj") + 1, "rsquared_within")
        return tuple(names)

    def _nesting(self) -> Nesting:
        return Nesting(results=self, compare=compare_results, precedence=0)

    def _refit(self, change: Change) -> "RegressionResults":
        if self._estimate is not self._estimate.unrestricted:
            raise InferenceError(
                "Constraints may not suit another model. Update first, then restrict."
            )
        model = restate(model_with_clusters(self), change)
        for option, value in self._options.by_row.items():
            change.check_carried(option, value, self._specification)
        return model.fit(**vars(self._options))

    def _covaried(self, fit: LeastSquaresFit, options: FitOptions) -> "RegressionResults":
        """The results of another fit to these rows, or of this one with another covariance."""
        fit, source = with_covariance(fit, options, self._source)
        return type(self)(self.model, fit, options, source)

    # The size and quality of the fit.

    @cached_property
    def _likelihood(self) -> Likelihood:
        return Likelihood.of(self._estimate)

    @cached_property
    def _model_test(self) -> tuple[float, float, float]:
        fit = self._estimate
        if fit.absorbed is not None and fit.contains_null_model:
            return anova.absorbed_test(fit, fit.df_model, fit.ess)
        return model_test(fit)

    @property
    def method(self) -> str:
        """The route that the fit took: "cholesky", "qr" or "svd"."""
        return self._estimate.method

    @property
    def ssr(self) -> float:
        """The sum of squared whitened residuals."""
        return self._estimate.ssr

    @property
    def ess(self) -> float:
        """The explained sum of squares: about the mean if the model has a constant, else zero."""
        return self._estimate.ess

    @property
    def centered_tss(self) -> float:
        """The whitened sum of squares of the response about its mean."""
        return self._estimate.centered_tss

    @property
    def uncentered_tss(self) -> float:
        """The whitened sum of squares of the response."""
        return self._estimate.uncentered_tss

    @property
    def scale(self) -> float:
        """The unbiased estimate of the error variance, `ssr / df_resid`."""
        return self._estimate.scale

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
        return self._estimate.scale

    @property
    def mse_total(self) -> float:
        """`(ess + ssr) / (df_model + df_resid)`."""
        return float(ratio(self._estimate.tss, self.df_model + self.df_resid))

    @property
    def rsquared(self) -> float:
        """`ess / (ess + ssr)`."""
        return self._estimate.r_squared

    @property
    def rsquared_adj(self) -> float:
        """`1 - mse_resid / mse_total`."""
        return self._estimate.adjusted_r_squared

    @property
    def rsquared_within(self) -> float:
        """The share of the variation left by the absorbed effects that the other terms explain.

        It is `1 - ssr / ssr0`, where `ssr0` is that of the absorbed effects alone.

        Examples
        --------
        >>> import linmod
        >>> fit = linmod.OLS("wage ~ education | union", linmod.datasets.load("wages")).fit()
        >>> round(fit.rsquared_within, 3), round(fit.rsquared, 3)
        (0.153, 0.175)
        """
        return effects.within_r_squared(self._estimate)

    @property
    def absorbed_effects(self) -> "dict[str, pd.Series[float]]":
        """The estimated effects of the terms after the bar.

        Returns
        -------
        dict of Series
            One for each term, indexed by its levels. `id[t]` gives the intercepts as "id" and the
            slopes as "id[t]". The first term holds the constant, and each later one is zero at
            its first level in each connected set of levels. Only sums and differences that
            `predict` can give are determined by the data.

        Examples
        --------
        >>> import linmod
        >>> fit = linmod.OLS("wage ~ education | union", linmod.datasets.load("wages")).fit()
        >>> fit.absorbed_effects["union"].round(2).to_dict()
        {'no': -1.26, 'yes': 1.02}
        """
        return effects.absorbed_effects(self._estimate)

    @property
    def fvalue(self) -> float:
        """The F statistic for all terms but the constant, under the chosen covariance.

        It tests any absorbed effects too, and then needs classical errors.
        """
        return self._model_test[0]

    @property
    def f_pvalue(self) -> float:
        """The p-value of `fvalue`."""
        return self._model_test[2]

    @property
    def llf(self) -> float:
        """The Gaussian log-likelihood at its maximum."""
        return self._likelihood.value

    @property
    def aic(self) -> float:
        """`-2 llf + 2 rank`. R's is larger by 2, since it counts the variance."""
        return self._likelihood.aic

    @property
    def aicc(self) -> float:
        """`aic + 2k(k + 1) / (nobs - k - 1)`, where k is the rank plus one for the variance."""
        return self._likelihood.aicc

    @property
    def bic(self) -> float:
        """`-2 llf + rank · log(nobs)`."""
        return self._likelihood.bic

    @property
    def gcv(self) -> float:
        """The generalized cross-validation score, `nobs · ssr / df_resid²`."""
        return float(ratio(self.nobs * self.ssr, self.df_resid**2))

    @property
    def press(self) -> float:
        """The weighted sum of squared leave-one-out errors; NaN if a row has leverage 1."""
        return leverage.press(self._estimate, leverage.leverages_and_errors(self._estimate)[0])

    @cached_property
    def condition_number(self) -> float:
        """The largest singular value of the whitened design over the smallest."""
        return geometry.condition_number(self._estimate)

    @property
    def standardized_params(self) -> Any:
        """The coefficients if every column and the response had standard deviation 1."""
        values = geometry.standardized_coefficients(self._estimate, self._coefficients.values)
        return self._specification.labelled(values, self._names)

    @checked
    def summary(
        self,
        yname: str | None = None,
        xname: Sequence[str] | None = None,
        title: str | None = None,
        alpha: float = 0.05,
        slim: bool = False,
    ) -> Summary:
        """The coefficients and the quality of the fit, for a terminal or a notebook.

        Parameters
        ----------
        yname, xname, title : optional
            Other names to show for the response, the coefficients and the summary.
        alpha : float
            The intervals have confidence `1 - alpha`.
        slim : bool
            Leave out the likelihood, AIC and BIC.
        """
        return self._summary(yname, xname, title, alpha, flag("slim", slim))

    # Tests and intervals.

    def get_robustcov_results(
        self, cov_type: str = "HC1", use_t: bool | None = None, **cov_kwds: Any
    ) -> "RegressionResults":
        """The same fit with another covariance, which its tests and intervals then follow.

        Parameters
        ----------
        cov_type : str
            "nonrobust"; "HC0" to "HC4", for unequal variances; "cluster"; "CR2", for few
            clusters; "HAC", Newey-West; "hac-panel", Newey-West within each group; "hac-groupsum",
            Driscoll and Kraay's; or "fixed scale", for a known variance.
        use_t : bool, optional
            False gives z and χ² tests. By default they are t and F, on G - 1 df for G clusters.
        groups : str, array or Series, or a pair of them
            For "cluster", "CR2" and "hac-panel". "a:b" or a MultiIndex makes a cluster of each
            combination. A pair clusters in two ways, which only "cluster" can.
        time : str, array or Series
            For "hac-panel" and "hac-groupsum": numbers or dates. Each distinct value is a period.
        use_correction : bool or {"hac", "cluster"}
            Correct for the sample's size. On by default for "cluster", and off for "HAC". The
            default is "hac" for "hac-panel" and "cluster" for "hac-groupsum"; False is none.
        df_correction : bool
            For "cluster" and the panel covariances. False tests on the residual df.
        count_absorbed : {"unnested", "all"}
            For "cluster": the absorbed effects that the correction counts. By default it leaves
            out a factor that is nested in the clusters. "all" gives what dummies would.
        maxlags : int, optional
            For T periods, by default `4 (T / 100) ** (2 / 9)`, rounded down.
        kernel : {"bartlett", "uniform"}
            How the lags are weighted.
        scale : float
            For "fixed scale": the error variance, by default 1.

        Examples
        --------
        >>> import linmod
        >>> fit = linmod.OLS("log(wage) ~ education", linmod.datasets.load("wages")).fit()
        >>> fit.get_robustcov_results("cluster", groups="occupation").tidy().df.tolist()
        [5.0, 5.0]
        """
        options = FitOptions(self._options.method, cov_type, copy.deepcopy(cov_kwds), use_t)
        return self._covaried(self._estimate, options)

    @checked
    def restrict(self, hypothesis: Any) -> "RegressionResults":
        """Least squares under the constraints `A β = d`; see `f_test` for their forms.

        Constraints that are not estimable do not change the fit. They choose among its equally
        good coefficients, and so identify an over-parameterized model.

        Examples
        --------
        >>> import linmod
        >>> plant = linmod.datasets.load("stackloss")
        >>> fit = linmod.OLS("stack_loss ~ air_flow + water_temp", plant).fit()
        >>> fit.restrict("air_flow + water_temp = 2").params.iloc[1:].sum().round(12).item()
        2.0
        """
        options = self._options
        if isinstance(self._estimate.sample.store, NotKept):
            options = options.with_groups(absent(NOT_SAVED))
        return self._covaried(restrict(self._estimate, self._constraints(hypothesis)), options)

    @checked
    def anova(self, typ: int | str = 1, *, effect_size: bool = False) -> pd.DataFrame:
        """An analysis of variance table.

        Parameters
        ----------
        typ : {1, "sequential", 2, 3, "partial", "overall"}
            1 tests each term after those before it, 2 after all that do not contain it, and 3
            after all others, as with sum-to-zero contrasts whatever the coding. "overall" has
            the rows Model, Residual and Total.
        effect_size : bool
            Add η², partial η² and ω², as `eta_sq`, `partial_eta_sq` and `omega_sq`.

        Examples
        --------
        >>> import linmod
        >>> fit = linmod.OLS("log(wage) ~ education + union", linmod.datasets.load("wages")).fit()
        >>> fit.anova("sequential")[["df", "sum_sq", "F"]].round(2)
                      df  sum_sq      F
        education    1.0   21.48  ...
        """
        return anova.anova(self._estimate, typ, effect_size)

    @checked
    def compare_f_test(self, restricted: "RegressionResults") -> tuple[float, float, float]:
        """The F statistic, p-value and df of this model against a smaller one nested in it."""
        self._check_is_larger(restricted)
        row = compare_results([restricted, self]).iloc[1]
        return float(row["F"]), float(row["Pr(>F)"]), float(row["df_diff"])

    @checked
    def compare_lr_test(self, restricted: "RegressionResults") -> tuple[float, float, float]:
        """The likelihood-ratio χ², p-value and df against a smaller model nested in this one."""
        self._check_is_larger(restricted)
        test = self.lr_test(restricted)
        return float(test.statistic), float(test.pvalue), float(test.df)

    @checked
    def compare_lm_test(self, restricted: "RegressionResults") -> tuple[float, float, float]:
        """The score (Lagrange multiplier) χ², p-value and df against a smaller nested model."""
        if not self._estimate.covariance.is_classical or self._estimate.whitener.estimated:
            raise InferenceError(
                "This score test assumes classical errors, with any weights or sigma known. Use "
                "compare_f_test(), which follows the covariance."
            )
        self._check_is_larger(restricted)
        row = compare_results([restricted, self]).iloc[1]
        statistic, df = float(self.nobs * ratio(row["ss_diff"], restricted.ssr)), row["df_diff"]
        return statistic, float(chi2_upper_tail(statistic, df or np.nan)), float(df)

    @checked
    def lr_test(self, hypothesis: Any) -> HypothesisTest:
        """The likelihood-ratio test of a hypothesis (see `f_test`), or of a smaller fit."""
        if isinstance(hypothesis, RegressionResults):
            self._check_is_larger(hypothesis)
            small = hypothesis._estimate
            comparison.check_nested(small, self._estimate, "The two models")
            null, df = "The smaller model holds", self.rank - small.n_parameters
            squares = comparison.extra_sum_of_squares(small, self._estimate)
        else:
            constraints = self._constraints(hypothesis)
            subspace = hypothesis_subspace(self._estimate, constraints)
            null, df = ", ".join(constraints.statements()), subspace.df
            squares = subspace.sum_of_squares
        return likelihood_ratio_test(self._estimate, null, squares, df)

    def _check_is_larger(self, restricted: "RegressionResults") -> None:
        if require_results(restricted).rank > self.rank:
            raise InferenceError(
                "The restricted model has more coefficients than this one. Call the test on the "
                "larger model, and pass the smaller."
            )

    @checked
    def scale_conf_int(self, alpha: float = 0.05) -> tuple[float, float]:
        """Limits for the error variance σ², from χ². They depend heavily on normal errors."""
        if not self._estimate.covariance.is_classical:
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
        curve = power_curve(self._estimate, constraints, effect, scale, alpha)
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
        return power_curve(self._estimate, constraints, effect, scale, alpha).nobs_for(power)

    # Predictions.

    @checked
    def predict(self, exog: Any = None, transform: bool = True, *, unseen: str = "raise") -> Any:
        """The predicted mean for each row of new data, or the fitted values.

        Parameters
        ----------
        exog : frame or array, optional
            The columns that the formula's right side uses, or rows like those of X.
        transform : bool
            If False, `exog` holds rows of the design matrix, as `model.exog` does.
        unseen : {"raise", "nan"}
            What to do with a level that the fit did not see.

        Rows with missing values get NaN, as do rows that are not estimable, with a warning.
        """
        if not self._is_design(exog, transform, unseen):
            return super().predict(exog, unseen=unseen)
        rows = read_design_rows(self._specification, exog)
        values = rows.means(self._estimate)[0].values
        return pd.Series(values, rows.frame.labels) if rows.frame.has_labels else values

    @checked
    def get_prediction(
        self,
        exog: Any = None,
        transform: bool = True,
        weights: Any = None,
        row_labels: Any = None,
        *,
        unseen: str = "raise",
    ) -> Any:
        """Predictions with confidence and prediction intervals; see `.summary_frame()`.

        Parameters
        ----------
        exog, transform, unseen
            As for `predict`.
        weights : number, str, array or Series, optional
            Inverse variances of the new observations, on the scale of the fitted ones. By
            default they come from the model's weights column, if the new data has it.
        row_labels : sequence, optional
            A label for each row, in place of its own.
        """
        if self._is_design(exog, transform, unseen):
            rows = read_design_rows(self._specification, exog)
            means, is_estimable = rows.means(self._estimate)
            # Columns of the design are not those of the data, so they cannot give weights.
            errors = self._new_errors(rows.frame.holding({}), weights, means.values)
            found = Predictions(
                means=means, is_estimable=is_estimable, errors=errors, labels=rows.frame.labels
            )
            return PredictionResults(found.relabelled(row_labels))
        if row_labels is not None and is_partitioned(exog):
            raise OptionError("Data in partitions keep their own labels. Leave out row_labels.")
        unseen = choose("unseen", unseen, ("raise", "nan"))
        return self._prediction_results(
            exog, lambda frame: self._predictions(frame, weights, unseen).relabelled(row_labels)
        )

    def _is_design(self, exog: Any, transform: bool, unseen: str) -> bool:
        """Whether new data bypass a formula. A model from arrays has none to bypass."""
        choose("unseen", unseen, ("raise", "nan"))
        return not flag("transform", transform) and exog is not None and self.formula is not None

    @checked
    def smoother_weights(self, exog: Any) -> Any:
        """A row w(x) for each new row, such that its prediction is `w(x) @ y`.

        With an offset, y is the response less the offset, and the new row's offset is added.
        """
        new = self._encode(self._specification.new_frame(exog), "raise")
        weights = geometry.smoother_weights(self._estimate, new)
        labels = self._estimate.sample.rows.labels
        return self._specification.labelled(weights, new.frame.labels, labels.copy())

    # Other models.

    @checked
    def drop1(self) -> pd.DataFrame:
        """What dropping each term would do, for the terms that no other contains.

        The columns are df, sum_sq, ssr, aic, bic, F and PR(>F). The first row is the model itself.
        """
        return drop_table(self._estimate)

    @checked
    def add1(self, terms: str | list[str]) -> pd.DataFrame:
        """What adding each of some terms would do, for those whose margins are in the model.

        Parameters
        ----------
        terms : str or list of str
            Such as "z + a", or ".^2" for the interactions of the present terms.

        Examples
        --------
        >>> import linmod
        >>> fit = linmod.OLS("stack_loss ~ air_flow", linmod.datasets.load("stackloss")).fit()
        >>> fit.add1("water_temp + acid_conc")["F"].round(2).tolist()
        [nan, 12.42, 0.58]
        """
        return self._additions(*with_added_terms(self.model, self._estimate, terms))

    def _additions(self, larger: Specification, present: Mask) -> pd.DataFrame:
        candidates = Candidates(solve_within(larger.sample, larger.whitener, "auto"), present)
        return add_table(candidates, present, self._estimate.covariance)

    # Diagnostics. Their modules are imported on first use.

    @checked
    def get_influence(self) -> "Influence":
        """Leverage, and what deleting each observation would do. Nothing is refitted.

        Examples
        --------
        >>> import linmod
        >>> fit = linmod.OLS("stack_loss ~ .", linmod.datasets.load("stackloss")).fit()
        >>> fit.get_influence().flagged()["reason"].to_dict()
        {16: 'outlying in x', 20: 'outlying in y'}
        """
        from linmod.diagnostics.deletion import Deletion
        from linmod.diagnostics.influence import Influence

        return Influence(Deletion.of(self._estimate))

    @checked
    def residuals(self, kind: str = "raw") -> Any:
        """Residuals of one kind.

        Parameters
        ----------
        kind : {"raw", "whitened", "standardized", "internal", "external", "deleted"}
            Standardized residuals are the whitened ones over the residual SD. Internally
            studentized ones (R's rstandard; also "studentized") allow for leverage too. Deleted
            (PRESS) ones are errors in predicting each row from the others. Externally studentized
            ones (R's rstudent; also "jackknife") are those errors over their standard errors.
        """
        kind = choose("kind", kind, RESIDUAL_KINDS)
        if kind in _RESIDUALS:
            return self._by_row(getattr(self.get_influence(), _RESIDUALS[kind]))
        if kind == "standardized":
            return self._by_row(ratio(self.wresid, np.sqrt(self._estimate.scale)))
        return self.resid if kind == "raw" else self.wresid

    @property
    def resid_pearson(self) -> Any:
        """statsmodels' name for the standardized residuals."""
        return self.residuals("standardized")

    @checked
    def partial_residuals(self) -> pd.DataFrame:
        """For each term, the residuals plus its contribution, centred if there is an intercept."""
        from linmod.diagnostics.partial import term_contribution

        fit = self._estimate
        columns = {t.label: term_contribution(fit, t) + fit.residuals for t in fit.layout.terms}
        return pd.DataFrame(columns, fit.sample.rows.labels.copy())

    @checked
    def outlier_test(
        self,
        method: str = "bonf",
        alpha: float = 0.05,
        *,
        order: bool = False,
        cutoff: float | None = None,
    ) -> Any:
        """Test each jackknife residual, allowing for the number of observations.

        A model of plain arrays gives a plain array, unless rows are reordered or left out.

        Parameters
        ----------
        method : {"bonf", "sidak", "holm", "holm-sidak", "fdr_bh"}
            The last controls the false discovery rate, as Benjamini and Hochberg do.
        alpha : float
            As in statsmodels, it does not change these adjusted p-values; see `cutoff`.
        order : bool
            Put the most extreme rows first.
        cutoff : float, optional
            Keep only rows whose adjusted p-value is below this.
        """
        from linmod.diagnostics.deletion import Deletion
        from linmod.diagnostics.outliers import outlier_table

        probability("alpha", alpha)
        table = outlier_table(Deletion.of(self._estimate), method, order, cutoff)
        if order or cutoff is not None:
            return table
        return self._specification.labelled(table.to_numpy(), table.index, table.columns)

    @checked
    def augment(self, data: Any = None) -> pd.DataFrame:
        """Rows of data, with their fitted values, residuals and main measures of influence.

        Parameters
        ----------
        data : frame, optional
            Rows to keep with all their columns: the model's data, or new rows. By default, the
            rows and columns that the fit used.

        Returns
        -------
        The rows, with the columns fitted, resid, hat_diag, standard_resid, student_resid and
        cooks_d. A row that the fit did not use has its prediction as fitted, a resid if it has a
        response, and no measures of influence. An added column whose name the data already has
        gets a trailing underscore.

        Examples
        --------
        >>> import linmod
        >>> wages = linmod.datasets.load("wages")
        >>> table = linmod.OLS("wage ~ education", wages).fit().augment(data=wages)
        >>> table.groupby("gender")["resid"].mean().round(2).to_dict()
        {'female': -1.15, 'male': 0.97}
        """
        from linmod.diagnostics.augmentation import augmented

        return augmented(self, data)

    @checked
    def vif(self) -> pd.DataFrame:
        """Variance inflation by term: `vif` (generalized where `df` > 1) and `adjusted`.

        `adjusted` is `vif ** (1 / (2 df))`, the factor by which a term's standard errors grow. A
        term in an exact dependency has an infinite VIF. The notes name the terms whose VIF is
        moderate or high; see `Collinearity.grades`.
        """
        from linmod.diagnostics.collinearity import vif_table

        return vif_table(self._estimate)

    @checked
    def collinearity(self, center: bool = False) -> "Collinearity":
        """Condition indices with variance proportions, principal components and correlations.

        Parameters
        ----------
        center : bool
            Centre the columns for the condition indices. Belsley's, the default, are not centred.
        """
        from linmod.diagnostics.collinearity import Collinearity

        return Collinearity(self._estimate, flag("center", center))

    @checked
    def diagnose(self, *, order_by: Any = None) -> "Diagnosis":
        """Check the model's assumptions, and try the remedies for any faults.

        Parameters
        ----------
        order_by : str, array or Series, optional
            The time of each row, for the check of independence; by default, the rows' own order.

        Returns
        -------
        A report to print. Its `concerns` and `cautions` name the checks that found something,
        `table` has a row for each check, and `remedies` a row for each remedy that was tried.

        Examples
        --------
        >>> import linmod
        >>> linmod.OLS("employed ~ .", linmod.datasets.load("longley")).fit().diagnose().concerns
        ['collinearity']
        """
        from linmod.diagnostics import Diagnosis
        from linmod.diagnostics.checks import subjects

        # A remedy is tried through the same public names that it is printed with.
        return Diagnosis(subjects.least_squares(self, order_by, import_module("linmod")))

    @checked
    def plot(self) -> Any:
        """The standard panel of diagnostic plots, as a matplotlib figure; see `linmod.plots`."""
        from linmod.plots import panel

        return panel(self)

    @checked
    def orthogonalize(self) -> Orthogonalization:
        """Successive orthogonalization (Gram-Schmidt) of the design's columns.

        Each column of Z is that of X less its regression on the earlier ones, with the model's
        weights; gamma holds those regressions. Z has no column for an aliased one.
        """
        z, gamma = geometry.orthogonalization(self._estimate)
        kept = self._names.delete(self._estimate.unrestricted.aliasing.columns)
        return Orthogonalization(
            pd.DataFrame(z, self._estimate.sample.rows.labels.copy(), kept),
            pd.DataFrame(gamma, kept.copy(), self._names.copy()),
        )

    # What statsmodels' scripts ask for, where linmod also has a way of its own.

    @property
    def _results(self) -> compatibility.Unlabelled:
        """statsmodels' plots and `OLSInfluence` look for this, and then index by position."""
        fit = self._estimate
        refuse_absorbed(fit, "A function of statsmodels")
        if fit is not fit.unrestricted or fit.whitener.frequencies is not None:
            raise InferenceError(
                "statsmodels' functions know nothing of constraints or frequency weights. Use "
                "get_influence(), get_robustcov_results() or linmod.plots."
            )
        return compatibility.Unlabelled(self)

    def _with_hc(self, variant: int) -> LeastSquaresFit:
        fit, is_own = self._estimate, self.cov_type == f"HC{variant}"
        return fit if is_own else fit.with_covariance(hc_covariance(fit, variant))

    HC0_se, HC1_se, HC2_se, HC3_se = map(_hc_errors, range(4))
    cov_HC0, cov_HC1, cov_HC2, cov_HC3 = map(_hc_matrix, range(4))

    @property
    def normalized_cov_params(self) -> Any:
        """The inverse of the whitened `X'X`: the classical covariance over the error variance."""
        matrix = coefficient_covariance(self._estimate.with_covariance(known_scale(1.0)))
        return self._specification.labelled(matrix, self._names, self._names.copy())

    @property
    def eigenvals(self) -> Floats:
        """The eigenvalues of the whitened `X'X`, largest first; zero for each aliased column."""
        return geometry.eigenvalues(self._estimate)

    @checked
    def wald_test_terms(
        self,
        skip_single: bool = False,
        *,
        combine_terms: str | Sequence[str] | None = None,
        scalar: bool = True,
    ) -> TermTests:
        """Test that each term's coefficients are zero; see `.table`.

        For a term within an interaction, the hypothesis depends on how the other factors are
        coded. That of `anova(3)` does not.

        Parameters
        ----------
        skip_single : bool
            Leave out the terms that have one column.
        combine_terms : str or list of str, optional
            For each text, also test all the coefficients whose labels contain it.
        scalar
            As for `wald_test`.

        Examples
        --------
        >>> import linmod
        >>> fit = linmod.OLS("wage ~ occupation + age", linmod.datasets.load("wages")).fit()
        >>> fit.wald_test_terms().table["df_constraint"].to_dict()
        {'Intercept': 1, 'occupation': 5, 'age': 1}
        """
        texts = [] if combine_terms is None else [str(text) for text in np.ravel(combine_terms)]
        terms = compatibility.term_columns(self._estimate, texts, flag("skip_single", skip_single))
        identity = np.eye(len(self._names))
        tests = {
            label: self.wald_test(identity[columns], scalar=scalar)
            for label, columns in terms.items()
        }
        return compatibility.term_tests(tests, "F" if self.use_t else "chi2")

    @checked
    def t_test_pairwise(
        self, term_name: str, method: str | Sequence[str] = "hs", alpha: float = 0.05
    ) -> PairwiseTests:
        """Compare each pair of a factor's levels by its own coefficients; see `.result_frame`.

        If the factor is in an interaction, this compares the levels where the other columns of
        that are zero. `marginal_means(factor).pairwise()` averages over them.

        Parameters
        ----------
        term_name : str
            The factor, as in `.terms`.
        method : {"hs", "holm", "bonferroni", "sidak", "fdr_bh"}, or a list of them
            How to adjust the p-values. "hs" is Holm's method with Šidák's bound.

        Examples
        --------
        >>> import linmod
        >>> fit = linmod.OLS("body_mass_g ~ species", linmod.datasets.load("penguins")).fit()
        >>> fit.t_test_pairwise("species").result_frame["reject-hs"].to_dict()
        {'Chinstrap-Adelie': False, 'Gentoo-Adelie': True, 'Gentoo-Chinstrap': True}
        """
        given = method if isinstance(method, list | tuple) else [method]
        methods = [choose("method", each, (*SINGLE_STEP, *STEPWISE)) for each in given]
        labels, contrasts = compatibility.level_differences(self._estimate, term_name)
        frame = compatibility.pairwise_frame(self.t_test(contrasts), labels, methods, alpha)
        return PairwiseTests(frame, contrasts)

    @checked
    def summary2(
        self,
        yname: str | None = None,
        xname: Sequence[str] | None = None,
        title: str | None = None,
        alpha: float = 0.05,
    ) -> report.FrameSummary:
        """`summary`, with the coefficients as a frame in `.tables[1]`, as statsmodels has them."""
        summary = self.summary(yname, xname, title, alpha)
        names = list(self._estimate.layout.names if xname is None else xname)
        return report.FrameSummary(summary, self.tidy(alpha).set_axis(names), alpha)


def require_results(value: object) -> RegressionResults:
    if not isinstance(value, RegressionResults):
        raise not_results(value, "the results of OLS, WLS or GLS")
    return value


def least_squares_fit(results: object) -> LeastSquaresFit:
    return require_results(results)._estimate


def compare_results(results: Sequence[RegressionResults]) -> pd.DataFrame:
    return comparison.f_table([least_squares_fit(each) for each in results])


def options_of(results: RegressionResults) -> FitOptions:
    return results._options


def model_with_clusters(results: RegressionResults) -> "LinearModel":
    """The model for refits to start from, so that they see the clusters that this fit saw."""
    return with_specification(
        results.model, replace(results._specification, source=results._source)
    )
