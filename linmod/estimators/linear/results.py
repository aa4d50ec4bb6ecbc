"""The results of a least-squares fit. Each method delegates to an analysis of the `Fit`."""

import copy
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, Self, cast

import numpy as np
import pandas as pd

from linmod.base.model import Model
from linmod.base.records import SavedModel
from linmod.base.specification import refuse_by_position
from linmod.core.fit import Fit
from linmod.design.absent import NOT_SAVED, absent
from linmod.design.groups import frame_for_option
from linmod.design.records.expressions import Functions
from linmod.design.source import Source
from linmod.errors import ArgumentError, InferenceError
from linmod.estimators.linear.compatibility import CompatibilityMethods
from linmod.estimators.linear.diagnostics import DiagnosticMethods
from linmod.estimators.linear.selection import SelectionMethods
from linmod.estimators.linear.statistics import LeastSquaresStatistics
from linmod.estimators.linear.summaries import FrameSummary, slimmed
from linmod.inference import anova, comparison
from linmod.inference.clustering import Clustering, read_clusters
from linmod.inference.covariance import Covariance, Sandwich
from linmod.inference.covariance_types import make_covariance
from linmod.inference.distributions import chi2_upper_tail, ratio
from linmod.inference.geometry import smoother_weights
from linmod.inference.hypotheses import (
    hypothesis_subspace,
    likelihood_ratio_test,
    warn_if_undefined,
)
from linmod.inference.restriction import restrict
from linmod.inference.result import HypothesisTest
from linmod.options import checked, flag
from linmod.records.typed import read, write
from linmod.report.summary import Summary, summarize

if TYPE_CHECKING:
    from linmod.estimators.linear.least_squares import LinearModel


@dataclass(frozen=True)
class FitOptions:
    """The arguments of `fit`, as a saved model holds them: without the clusters of the rows."""

    method: str
    cov_type: str
    cov_kwds: dict[str, Any] | None = None
    use_t: bool | None = None

    @classmethod
    def of(cls, method: str, cov_type: str, cov_kwds: Any, use_t: bool | None) -> "FitOptions":
        return cls(method, cov_type, _with_groups(cov_kwds, None), use_t)

    def arguments(self) -> tuple[str, str, Any, bool | None]:
        cov_kwds = _with_groups(self.cov_kwds, absent(NOT_SAVED))
        return self.method, self.cov_type, cov_kwds, self.use_t


def _with_groups(cov_kwds: Any, groups: Any) -> Any:
    return cov_kwds and {key: groups if key == "groups" else v for key, v in cov_kwds.items()}


class RegressionResults(
    CompatibilityMethods, LeastSquaresStatistics, DiagnosticMethods, SelectionMethods
):
    """A fitted OLS, WLS or GLS model. It never changes, whatever happens to the data.

    Attributes
    ----------
    model : OLS, WLS or GLS
        The model that was fitted.
    """

    model: "LinearModel"
    #: The model's columns and those of the clusters, as they were read, for `update`.
    _source_with_groups: Source | None = None
    _GLANCE = (
        "nobs rank df_model df_resid rsquared rsquared_adj scale ssr fvalue f_pvalue llf aic aicc "
        "bic"
    )

    def __init__(
        self,
        model: "LinearModel",
        fit: Fit,
        method: str,
        cov_type: str,
        cov_kwds: Mapping[str, Any] | None,
        use_t: bool | None,
        clusters: list[Clustering] | None = None,
        covariance: Covariance | None = None,
    ) -> None:
        specification, self._clusters = model._specification, clusters

        def read_groups(groups: Any) -> list[Clustering]:
            if not self._clusters:
                frame = frame_for_option(groups, specification.source)
                self._clusters = read_clusters(groups, frame, specification.sample.rows)
                self._source_with_groups = Source(frame)
            return self._clusters

        covariance = covariance or make_covariance(fit, cov_type, cov_kwds, use_t, read_groups)
        super().__init__(model, fit, covariance)
        self._fit_options = (method, cov_type, copy.deepcopy(cov_kwds), use_t)
        if isinstance(covariance, Sandwich) and not len(covariance.blind):
            warn_if_undefined(covariance, np.isnan(self.bse[fit.aliasing.is_testable]).any())

    def _record(self) -> SavedModel:
        return replace(super()._record(), details=write(FitOptions.of(*self._fit_options)))

    @classmethod
    def _from_record(cls, model: Model, saved: SavedModel, functions: Functions) -> Self:
        fit, covariance = saved.fit(model._specification, functions)
        options = read(FitOptions, saved.details).arguments()
        return cls(cast("LinearModel", model), fit, *options, absent(NOT_SAVED), covariance)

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
        title, names, facts = self._labels(yname, xname, title)
        summary = summarize(
            self._fit,
            self._covariance,
            self._estimates,
            title=title,
            names=names,
            weighting=[*facts, *self._specification.describe_weighting()],
            remark=self._specification.remark,
            alpha=alpha,
        )
        return slimmed(summary) if flag("slim", slim) else summary

    @checked
    def summary2(
        self,
        yname: str | None = None,
        xname: Sequence[str] | None = None,
        title: str | None = None,
        alpha: float = 0.05,
    ) -> FrameSummary:
        """`summary`, with the coefficients as a frame in `.tables[1]`, as statsmodels has them."""
        document = self.summary(yname, xname, title, alpha)._document()
        names = list(self._fit.layout.names if xname is None else xname)
        return FrameSummary(document, self.tidy(alpha).set_axis(names), alpha)

    def get_robustcov_results(
        self, cov_type: str = "HC1", use_t: bool | None = None, **cov_kwds: Any
    ) -> "RegressionResults":
        """The same fit with another covariance, which its tests and intervals then follow.

        Parameters
        ----------
        cov_type : str
            "nonrobust"; "HC0" to "HC4", for unequal variances; "cluster"; "CR2", for few
            clusters; "HAC", Newey-West; or "fixed scale", for a known variance.
        use_t : bool, optional
            False gives z and χ² tests. By default they are t and F, on G - 1 df for G clusters.
        groups : str, array or Series, or a pair of them
            For "cluster" and "CR2". "a:b" or a MultiIndex makes a cluster of each combination.
            A pair clusters in two ways, which only "cluster" can.
        use_correction : bool
            Correct for the sample's size. On by default for "cluster", and off for "HAC".
        df_correction : bool
            For "cluster". False tests on the residual df.
        maxlags : int, optional
            For "HAC"; by default `4 (n / 100) ** (2 / 9)`, rounded down.
        kernel : {"bartlett", "uniform"}
            For "HAC".
        scale : float
            For "fixed scale": the error variance, by default 1.

        Examples
        --------
        >>> import linmod
        >>> fit = linmod.OLS("log(wage) ~ education", linmod.datasets.load("wages")).fit()
        >>> fit.get_robustcov_results("cluster", groups="occupation").tidy().df.tolist()
        [5.0, 5.0]
        """
        method = self._fit_options[0]
        return type(self)(self.model, self._fit, method, cov_type, cov_kwds, use_t)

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
        fit = restrict(self._fit, self._constraints(hypothesis))
        return type(self)(self.model, fit, *self._fit_options, self._clusters)

    @checked
    def update(self, formula: str | None = None, data: Any = None) -> "RegressionResults":
        """Fit a changed model with the same options.

        Parameters
        ----------
        formula : str, optional
            A dot stands for that side of the present formula, as in ". ~ . + z".
        data : frame, optional
            Other data to fit.

        Examples
        --------
        >>> import linmod
        >>> fit = linmod.OLS("wage ~ education + age", linmod.datasets.load("wages")).fit()
        >>> fit.update("log(.) ~ . - age + union").formula
        'log(wage) ~ education + union'
        """
        if self._fit is not self._fit.unrestricted:
            raise InferenceError(
                "Constraints may not suit another model. Update first, then restrict."
            )
        if data is not None:
            refuse_by_position("groups", (self._fit_options[2] or {}).get("groups"))
        model = self.model
        if self._source_with_groups is not None:
            model = model._with(replace(self._specification, source=self._source_with_groups))
        return model._updated(formula, data).fit(*self._fit_options)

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
        return anova.anova(self._fit, self._covariance, typ, effect_size)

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
        if self.cov_type != "nonrobust" or self._fit.whitener.estimated:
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
            small = hypothesis._fit
            comparison.check_nested(small, self._fit, "The two models")
            null, df = "The smaller model holds", self.rank - small.rank
            squares = comparison.extra_sum_of_squares(small, self._fit)
        else:
            constraints = self._constraints(hypothesis)
            subspace = hypothesis_subspace(self._fit, constraints)
            null, df, squares = (
                ", ".join(constraints.statements()),
                subspace.df,
                subspace.sum_of_squares,
            )
        return likelihood_ratio_test(self._fit, self._covariance, null, squares, df)

    def _likelihood_table(self, fits: Sequence["RegressionResults"]) -> pd.DataFrame | None:
        """A comparison of fits, where this one's sums of squares do not compare with others'."""
        return None

    def _check_is_larger(self, restricted: "RegressionResults") -> None:
        if require_results(restricted).rank > self.rank:
            raise InferenceError(
                "The restricted model has more coefficients than this one. Call the test on the "
                "larger model, and pass the smaller."
            )

    @checked
    def smoother_weights(self, exog: Any) -> Any:
        """A row w(x) for each new row, such that its prediction is `w(x) @ y`.

        With an offset, y is the response less the offset, and the new row's offset is added.
        """
        new = self._encode(self._specification.new_frame(exog), "raise")
        return self._specification.labelled(
            smoother_weights(self._fit, new), new.frame.labels, self._fit.sample.rows.labels.copy()
        )


def require_results(value: object) -> RegressionResults:
    if not isinstance(value, RegressionResults):
        hint = " Call .fit() on it first." if hasattr(value, "fit") else ""
        raise ArgumentError(
            f"Expected the results of OLS, WLS or GLS, not {type(value).__name__}.{hint}"
        )
    return value


def compare_results(results: Sequence[RegressionResults]) -> pd.DataFrame:
    fits = [require_results(each)._fit for each in results]
    return comparison.compare_models(fits, [each._covariance for each in results])
