"""The results of a mixed model."""

from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any, Self, cast

import numpy as np

from linmod.base.inference import InferenceMethods
from linmod.base.model import Model
from linmod.base.records import SavedModel
from linmod.core.fit import Fit
from linmod.design.records.expressions import Functions
from linmod.display import numbers
from linmod.display.document import Cells, Document, Facts
from linmod.display.frame import Table
from linmod.errors import (
    ArgumentError,
    ConvergenceWarning,
    InferenceError,
    InferenceWarning,
    OptionError,
    warn,
)
from linmod.estimators.linear.results import RegressionResults
from linmod.estimators.mixed import comparison, report
from linmod.estimators.mixed.plotting import PlotMethods
from linmod.estimators.mixed.record import MixedDetails
from linmod.estimators.mixed.satterthwaite import MixedCovariance, term_table
from linmod.estimators.mixed.state import MixedState
from linmod.inference.covariance import Covariance
from linmod.inference.result import HypothesisTest
from linmod.options import checked
from linmod.records.typed import read, require, write
from linmod.report.notes import alias_notes, unit_notes, warn_about
from linmod.report.summary import Summary, describe_observations

if TYPE_CHECKING:
    from linmod.estimators.mixed.model import MixedLM


class MixedLMResults(PlotMethods, InferenceMethods):
    """A fitted mixed model.

    `params`, `bse`, `pvalues`, `conf_int()`, `cov_params()` and `tidy()` describe the fixed effects
    alone, and tests have Satterthwaite's degrees of freedom. For the variances see `cov_re`,
    `scale` and `variance_components()`. `fittedvalues` and `resid` include the random effects.

    Attributes
    ----------
    model : MixedLM
        The model that was fitted.
    """

    _GLANCE = "nobs rank n_params scale llf aic bic reml converged singular"
    _COMPARISONS = ("Chisq", "LRT")

    def __init__(
        self, model: "MixedLM", fit: Fit, covariance: MixedCovariance, state: MixedState
    ) -> None:
        super().__init__(model, fit, covariance)
        self._state = state

    def _record(self) -> SavedModel:
        return replace(super()._record(), details=write(MixedDetails.of(self._state, self._joint)))

    @classmethod
    def _from_record(cls, model: Model, saved: SavedModel, functions: Functions) -> Self:
        fit, covariance = saved.fit(model._specification, functions)
        model, details = cast("MixedLM", model), read(MixedDetails, saved.details)
        details.check(model._factors, fit.rank)
        require(isinstance(covariance, MixedCovariance), "the model and its covariance")
        results = cls(model, fit, cast(MixedCovariance, covariance), details.estimates)
        results._joint = details.joint_effects()
        return results

    def _warn(self) -> None:
        warn_about(self._fit)
        if notes := report.doubts(self._pairs, self._state):
            warn(" ".join(notes), InferenceWarning if self.converged else ConvergenceWarning)

    @property
    def fe_params(self) -> Any:
        """The fixed effects, as `params`."""
        return self.params

    @property
    def bse_fe(self) -> Any:
        """Their standard errors, as `bse`."""
        return self.bse

    @property
    def k_fe(self) -> int:
        """The number of fixed effects, with any that are aliased."""
        return self._fit.layout.n_columns

    @property
    def k_re(self) -> int:
        """The number of rows of `cov_re`."""
        return len(self.cov_re)

    @property
    def reml(self) -> bool:
        """Whether the restricted likelihood was maximized."""
        return self._state.reml

    @property
    def method(self) -> str:
        """Either "REML" or "ML"."""
        return "REML" if self.reml else "ML"

    @property
    def converged(self) -> bool:
        """Whether the search ended at a maximum, which may be on the boundary; see `singular`."""
        return self._state.converged

    @property
    def llf(self) -> float:
        """The log-likelihood, which for REML is the restricted one."""
        return self._state.llf

    @property
    def n_params(self) -> int:
        """The number of fixed effects, variances and covariances, with the residual variance."""
        return self._candidate.n_params

    @property
    def aic(self) -> float:
        """`2 n_params - 2 llf`. For REML it compares only REML fits with the same fixed terms.

        As in lme4 and statsmodels it counts the residual variance, which the `aic` of an OLS or
        GLS fit does not: add 2 to that one. `anova_lm(ols, mixed)` counts alike for both.
        """
        return 2 * self.n_params - 2 * self.llf

    @property
    def bic(self) -> float:
        """`log(nobs) n_params - 2 llf`. Add `log(nobs)` to that of an OLS fit; see `aic`."""
        return float(np.log(self.nobs)) * self.n_params - 2 * self.llf

    @checked
    def summary(
        self,
        yname: str | None = None,
        xname_fe: Sequence[str] | None = None,
        *,
        title: str | None = None,
        alpha: float = 0.05,
    ) -> Summary:
        """The fixed effects, the variances and the likelihood, for a terminal or a notebook.

        Parameters
        ----------
        yname, xname_fe, title : optional
            Other names to show for the response, the fixed effects and the summary.
        alpha : float
            The intervals have confidence `1 - alpha`.
        """
        fit, state, pairs = self._fit, self._state, self._pairs
        title, names, setting = self._labels(yname, xname_fe, title)
        setting += [
            ("Observations", describe_observations(fit.sample.rows, fit.whitener)),
            ("Groups", report.describe_groups(pairs)),
            *self._specification.describe_weighting(),
            ("Method", f"{self.method}; t tests on Satterthwaite's df"),
        ]
        criteria = f"AIC {numbers.fixed(self.aic)}, BIC {numbers.fixed(self.bic)}"
        kind = "Restricted log-likelihood" if self.reml else "Log-likelihood"
        parts: list[Cells | Facts] = [
            Facts(setting),
            *([report.fixed_table(names, self._estimates, alpha)] if names else []),
            report.variance_table(pairs, self.scale),
            Facts([(kind, f"{numbers.fixed(self.llf)} ({criteria})")]),
        ]
        notes = [*report.doubts(pairs, state), *alias_notes(fit, names)]
        samples = [fit.sample, *(t.specification.sample for f, _ in pairs for t in f.terms)]
        notes += dict.fromkeys(note for sample in samples for note in unit_notes(sample))
        notes.append(report.criteria_note(self.reml))
        return Summary(Document(title, parts, notes))

    def _covariance_for_test(self, use_t: bool | None, scale: float | None) -> Covariance:
        if scale is not None:
            raise OptionError(
                "scale= does not apply to a mixed model, which has several variances."
            )
        return super()._covariance_for_test(use_t, None)

    @checked
    def anova(self, typ: int | str = 3) -> Table:
        """An F test of each fixed term, on Satterthwaite's df: df, df_denom, F and PR(>F).

        Parameters
        ----------
        typ : {3, "partial", 2, 1, "sequential"}
            The hypotheses, as for `RegressionResults.anova`. The default is lmerTest's.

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
        return term_table(self._fit, self._covariance, typ)

    @checked
    def update(self, formula: str | None = None, data: Any = None) -> "MixedLMResults":
        """Fit a changed model with the same options.

        Parameters
        ----------
        formula : str, optional
            A dot stands for that side of the present formula, as in ". ~ . + z - (1 | g)".
        data : frame, optional
            Other data to fit.
        """
        return self.model._updated(formula, data).fit(self.reml)

    @property
    def _candidate(self) -> comparison.Candidate:
        return comparison.Candidate(self.model._title(), self._fit, self.model, self._state)

    @checked
    def lr_test(self, restricted: Any) -> HypothesisTest:
        """The likelihood-ratio test against a smaller mixed, OLS or WLS fit that is nested in this.

        REML fits with the same fixed terms are compared by their restricted likelihoods. Other
        REML fits are refitted by ML, with a warning. `anova_lm` compares several.

        Examples
        --------
        >>> import linmod
        >>> firms = linmod.datasets.load("grunfeld")
        >>> fit = linmod.MixedLM("log(invest) ~ log(value) + (1 | firm)", firms).fit()
        >>> fit.lr_test(linmod.OLS("log(invest) ~ log(value)", firms).fit()).evidence()
        'chi-squared = 259.47 on 1 df, p = 2.2e-58'
        """
        return comparison.ratio_test(_candidate(restricted), self._candidate)

    @checked
    def compare_lr_test(self, restricted: Any) -> tuple[float, float, float]:
        """The χ², p-value and df of `lr_test`."""
        test = self.lr_test(restricted)
        return float(test.statistic), float(test.pvalue), float(test.df)

    @staticmethod
    def _compared(fits: Sequence[Any]) -> Table:
        return comparison.compare([_candidate(each) for each in fits])


def _candidate(results: Any) -> comparison.Candidate:
    if isinstance(results, MixedLMResults):
        return results._candidate
    if not isinstance(results, RegressionResults):
        remedy = "To test a hypothesis, use f_test()."
        remedy = "Call .fit() on it first." if hasattr(results, "fit") else remedy
        raise ArgumentError(
            "A mixed model is compared with a fitted MixedLM, OLS or WLS model, not with "
            f"{type(results).__name__}. {remedy}"
        )
    fit = results._fit
    if results.cov_type != "nonrobust" or fit is not fit.unrestricted:
        raise InferenceError(
            "A mixed model can be compared with a least-squares fit only if that has classical "
            "errors and no constraints."
        )
    return comparison.Candidate(results.model._title(), fit)
