"""The results of two-stage least squares."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, cast

import pandas as pd

from linmod.base.inference import SQUARES, InferenceResults
from linmod.base.model import Model, restate, with_specification
from linmod.base.refit import Change
from linmod.base.results import ColumnFacts, Nesting
from linmod.base.sampling import Sampling
from linmod.base.summary import SummaryParts
from linmod.core.estimate import Estimate
from linmod.design.sample import Source
from linmod.design.store import NOT_SAVED, InPartitions, Part, absent
from linmod.display import numbers
from linmod.display.frame import Table
from linmod.errors import InferenceError, listing
from linmod.estimators.instrumental import report
from linmod.estimators.instrumental.anderson_rubin import (
    AndersonRubin,
    TestCurve,
    in_words,
    reading_of,
)
from linmod.estimators.instrumental.first_stage import first_stage
from linmod.estimators.instrumental.instruments import InstrumentTests, Tester, instrument_tests
from linmod.estimators.instrumental.stages import Stages
from linmod.estimators.linear import effects
from linmod.estimators.linear.results import RegressionResults
from linmod.inference.anova import absorbed_test, model_subspace, model_test
from linmod.inference.comparison import projected_wald, wald_table
from linmod.inference.covariance_types import FitOptions, with_covariance
from linmod.inference.distributions import f_upper_tail
from linmod.inference.result import HypothesisTest
from linmod.linalg.triangle import norm
from linmod.options import checked, probability
from linmod.partitions.partitions import empty_result
from linmod.report.summary import degeneracy_note, overall_test
from linmod.types import Floats, Vector, ratio

if TYPE_CHECKING:
    from linmod.estimators.instrumental.model import IV


@dataclass(frozen=True, kw_only=True)
class IVDetails:
    options: FitOptions
    ssr: float
    #: It leaves out what any absorbed effects explain.
    tss: float
    #: Under a robust covariance these take passes over the rows, so only a file holds them here.
    tests: InstrumentTests | None = None
    curve: TestCurve | None = None


class IVResults(InferenceResults):
    """A fitted `IV` model: the estimates of its structural equation, and tests of its instruments.

    Fitted values, residuals and predictions use the endogenous columns themselves, and not what
    the first stage predicts of them. So new data need no instruments.

    Attributes
    ----------
    model : IV
        The model that was fitted.
    """

    model: "IV"
    _GLANCE = (*InferenceResults._GLANCE, *SQUARES, "fvalue", "f_pvalue")
    _DETAILS = IVDetails
    _details: IVDetails
    _HAS_ERROR_VARIANCE = True

    def __init__(
        self, model: Model, estimate: Estimate, details: IVDetails, tester: Tester | None = None
    ) -> None:
        super().__init__(model, estimate, details)
        self._tester: Tester = tester or absent(NOT_SAVED)

    @cached_property
    def _tests(self) -> InstrumentTests:
        return self._details.tests or instrument_tests(self._tester)

    @cached_property
    def _curve(self) -> TestCurve | None:
        if self._details.tests or len(self._endogenous_columns) > 1:
            return self._details.curve
        return TestCurve.of(self._tester)

    @property
    def _endogenous_columns(self) -> list[str]:
        layout = self._estimate.layout
        return list(layout.names[layout.terms[-len(self.model._options.endogenous)].columns[0] :])

    @property
    def _tss(self) -> float:
        absorbed = self._estimate.absorbed
        return self._details.tss + (0.0 if absorbed is None else absorbed.between)

    @property
    def _model_test(self) -> tuple[float, float, float]:
        if (fit := self._estimate).absorbed is None:
            return model_test(fit)
        return absorbed_test(fit, fit.df_model, fit.absorbed.between + norm(fit.effects) ** 2)

    @property
    def _glanced(self) -> tuple[str, ...]:
        if self._estimate.absorbed is None:
            return self._GLANCE
        return (*InferenceResults._GLANCE, *SQUARES[:2], "rsquared_within", *SQUARES[2:])

    def _details_to_save(self) -> IVDetails:
        options = self._details.options.with_groups(None)
        return replace(self._details, options=options, tests=self._tests, curve=self._curve)

    def _sampling(self) -> Sampling:
        return Sampling(options=self._details.options, source=self._tester.source)

    def _refit(self, change: Change) -> "IVResults":
        model, options = self.model, self._details.options
        if self._details.tests is None:
            # The source holds the clusters as this fit saw them.
            seen = replace(self._specification, source=self._tester.source)
            model = with_specification(model, seen)
        model = restate(model, change)
        for option, value in options.by_row.items():
            change.check_carried(option, value, self._specification)
        return model.fit(cov_type=options.cov_type, cov_kwds=options.cov_kwds, use_t=options.use_t)

    def _nesting(self) -> Nesting:
        def compare(fits: Sequence[Any]) -> pd.DataFrame:
            if not all(isinstance(each, IVResults) for each in fits):
                raise InferenceError(
                    "An IV fit can be compared only with other IV fits. To test it against least "
                    "squares, use its wu_hausman()."
                )
            return wald_table([each._estimate for each in fits], projected_wald)

        return Nesting(results=self, compare=compare, precedence=9)

    def _degeneracy_note(self) -> str | None:
        if self.df_resid and not self.ssr:
            return (
                "The fit is perfect: the residuals are zero to within rounding, so tests are "
                "undefined. Check whether the response is constant, or a term was computed from it."
            )
        return degeneracy_note(self._estimate)

    def _summary_parts(self, names: Sequence[str], alpha: float) -> SummaryParts:
        fit, roles, tests = self._estimate, self.model._options, self._tests
        plain, adjusted = numbers.proportion(self.rsquared), numbers.proportion(self.rsquared_adj)
        deviation = numbers.significant(math.sqrt(self.scale))
        quality = [
            ("Residual SD", f"{deviation} on {self.df_resid:,} df"),
            ("R-squared", f"{plain} (adjusted {adjusted})"),
        ]
        if fit.absorbed is not None:
            statistic, df = fit.covariance.f_statistic(model_subspace(fit))
            test = statistic, df, float(f_upper_tail(statistic, fit.rank, df))
            quality.append(("Within R-squared", numbers.proportion(self.rsquared_within)))
            quality.append(("Test of the terms", overall_test(fit, test)[1]))
        elif self.df_model:
            quality.append(overall_test(fit, model_test(fit)))
        quality += report.lines_of(tests, fit.covariance)
        notes = [effects.bound_note(fit)]
        intervals = self._curve.intervals(alpha) if report.are_weak(tests) and self._curve else None
        if intervals is not None:
            quality.append((f"Anderson-Rubin {100 * (1 - alpha):.10g}%", in_words(intervals)))
            notes.append(reading_of(intervals))
        if self.ssr > self._details.tss:
            notes.append("R-squared can be negative, since IV does not minimize the residuals.")
        if not fit.has_constant:
            notes.append("The model has no constant, so R-squared and F compare it with zero.")
        if fit.sample.offset is not None:
            notes.append("R-squared and F describe the response less the offset.")
        method = [("Endogenous", ", ".join(roles.endogenous))]
        method.append(("Instruments", ", ".join(roles.instruments)))
        doubts = [self._degeneracy_note() or report.weakness(tests, intervals is not None)]
        parts = self._usual_parts(names, alpha, *method)
        return replace(parts, quality=quality, doubts=doubts, notes=notes)

    def _column_facts(self) -> ColumnFacts:
        roles = self.model._options
        remarks = [
            f"Instruments for {', '.join(roles.endogenous)}: {', '.join(roles.instruments)}.",
            self._degeneracy_note() or report.weakness(self._tests),
            effects.bound_note(self._estimate),
        ]
        return replace(super()._column_facts(), remarks=remarks)

    def _each_row(self, values: Callable[[Estimate], Floats]) -> Vector:
        """A value for each row used; lazy for data in partitions."""
        fit = self._estimate
        if not isinstance(store := fit.sample.store, InPartitions):
            return self._by_row(values(fit))

        def of_part(part: Part) -> "pd.Series[float]":
            return pd.Series(values(fit.on_part(part)), part.sample.rows.labels)

        return cast(Vector, store.stream.lazily(of_part, empty_result(None)))

    @property
    def fittedvalues(self) -> Vector:
        """The model's prediction for each row used in the fit. It includes any offset."""
        return self._each_row(lambda fit: fit.fitted)

    @property
    def resid(self) -> Vector:
        """The residual of each row used: the response minus the fitted value, with no weighting."""
        return self._each_row(lambda fit: fit.residuals)

    @property
    def wresid(self) -> Vector:
        """The residuals, each multiplied by the square root of its weight."""
        return self._each_row(lambda fit: fit.whitener.whiten_each(fit.residuals))

    @property
    def ssr(self) -> float:
        """The sum of the squared residuals, each multiplied by its weight."""
        return self._details.ssr

    @property
    def scale(self) -> float:
        """The estimate of the error variance, `ssr / df_resid`."""
        return float(ratio(self.ssr, self.df_resid))

    @property
    def rsquared(self) -> float:
        """R²: `1 - ssr / tss`, where tss is the total sum of squares. For IV it can be negative."""
        return 1 - float(ratio(self.ssr, self._tss))

    @property
    def rsquared_adj(self) -> float:
        """Adjusted R²: `1 - (1 - rsquared) (nobs - k_constant) / df_resid`."""
        return 1 - float(ratio(self.scale * (self.nobs - self.k_constant), self._tss))

    @property
    def rsquared_within(self) -> float:
        """`1 - ssr / ssr0`, where ssr0 is the `ssr` of a fit of the absorbed effects alone.

        For IV it can be negative.
        """
        effects.absorbed_of(self._estimate)
        return 1 - float(ratio(self.ssr, self._details.tss))

    @property
    def absorbed_effects(self) -> "dict[str, pd.Series[float]]":
        """The effects of the absorbed terms; see `RegressionResults.absorbed_effects`."""
        return effects.absorbed_effects(self._estimate)

    @property
    def fvalue(self) -> float:
        """Wald's F statistic for all terms but the constant, under the chosen covariance."""
        return self._model_test[0]

    @property
    def f_pvalue(self) -> float:
        """The p-value of `fvalue`."""
        return self._model_test[2]

    def get_robustcov_results(
        self, cov_type: str = "HC1", use_t: bool | None = None, **cov_kwds: Any
    ) -> "IVResults":
        """The same fit, with standard errors from another covariance.

        Parameters
        ----------
        cov_type, use_t, **cov_kwds
            As for `RegressionResults.get_robustcov_results`.

        Returns
        -------
        IVResults
            New results with the same coefficients. The tests of the instruments follow the new
            covariance too.
        """
        options = FitOptions.of("auto", cov_type, cov_kwds, use_t)
        return results_of(self.model, self._tester.stages, options, self._tester.source)

    @property
    def first_stage(self) -> dict[str, RegressionResults]:
        """For each endogenous column, its regression on the controls and the instruments.

        These fits have the rows, weights and covariance of this one.
        """
        return dict(self._first_stage)

    @cached_property
    def _first_stage(self) -> dict[str, RegressionResults]:
        tester, model, source = self._tester, self.model, self._tester.source
        joint = replace(model._joint, source=source)
        return {
            name: first_stage(model._equations, joint, name, tester.options)
            for name in tester.stages.endogenous_names
        }

    @checked
    def weak_instruments(self) -> Table:
        """How strongly the instruments predict each endogenous column.

        The instruments are called weak if `effective_f` or `conditional_f` is below 10.

        Returns
        -------
        Table
            A row for each endogenous column, with these columns.

            - `statistic`, `df`, `df_denom`, `p_value`: the F test of the instruments in the first
              stage, under the fit's covariance.
            - `effective_f`: Montiel Olea and Pflueger's `π'Z'Zπ / trace(V Z'Z)`. Z holds the
              instruments with the controls partialled out, π their coefficients and V the
              covariance of π. It equals `statistic` for classical errors or one instrument.
            - `conditional_f`: Sanderson and Windmeijer's F, for what the instruments predict of
              this column beyond the other endogenous columns. With no others it is `statistic`.
            - `partial_r2`: the R² of the instruments, once the controls are partialled out.

        See Also
        --------
        anderson_rubin : A confidence set that weak instruments do not spoil.

        Examples
        --------
        >>> import linmod
        >>> women = linmod.datasets.load("mroz")
        >>> fit = linmod.IV("log(wage) ~ 1 | education ~ father_education", women).fit()
        >>> fit.weak_instruments().statistic.round(1).to_dict()
        {'education': 88.8}
        """
        return report.strength_table(self._tests)

    @checked
    def wu_hausman(self) -> HypothesisTest:
        """Test whether the endogenous columns are correlated with the errors at all.

        It is the F test of γ = 0 in `y = Xβ + Vγ + ε`, where V holds the first stage's residuals,
        under the fit's covariance. A small p-value says that least squares is biased, provided
        that the instruments are valid.

        Returns
        -------
        HypothesisTest
            It has the `statistic` F, its pair of `df`, and the `pvalue`.

        See Also
        --------
        sargan : A test of the instruments themselves.

        Examples
        --------
        >>> import linmod
        >>> women = linmod.datasets.load("mroz")
        >>> fit = linmod.IV("log(wage) ~ 1 | education ~ father_education", women).fit()
        >>> round(fit.wu_hausman().pvalue, 3)
        0.117
        """
        if not self._tests.endogeneity.df:
            raise InferenceError(
                "The instruments predict the endogenous columns exactly, so this fit is that of "
                "least squares, and there is no difference to test."
            )
        return report.wu_hausman(self._tests)

    @checked
    def sargan(self) -> HypothesisTest:
        """Test whether the instruments agree with each other.

        It needs more instruments than endogenous columns, and the difference is the df of its χ².
        For classical errors it is Sargan's `n e'Pe / e'e`, where e holds the residuals and P
        projects on the instruments and controls. Under a robust covariance it is Hansen's J. A
        small p-value casts doubt on some instrument. A large one does not show that they are valid.

        Returns
        -------
        HypothesisTest
            It has the `statistic`, its `df`, and the `pvalue`.

        See Also
        --------
        wu_hausman, weak_instruments

        Examples
        --------
        >>> import linmod
        >>> formula = "log(wage) ~ 1 | education ~ father_education + mother_education"
        >>> round(linmod.IV(formula, linmod.datasets.load("mroz")).fit().sargan().pvalue, 3)
        0.551
        """
        if not self._tests.overidentification.df:
            raise InferenceError(
                "Sargan's test needs more instruments than endogenous columns. With as many of "
                "each, the data cannot tell whether the instruments are valid."
            )
        return report.sargan(self._tests, self._estimate.covariance)

    @checked
    def anderson_rubin(self, alpha: float = 0.05) -> AndersonRubin:
        """A confidence set for the endogenous coefficient that allows for weak instruments.

        It holds each b for which the instruments do not predict `y - b x`, by the F test under the
        fit's covariance. The model must have one endogenous column, x.

        Parameters
        ----------
        alpha : float
            The level of the test: 0.05 gives a 95% set.

        Returns
        -------
        AndersonRubin
            Its `.intervals` are one interval, two rays, the whole line or none. With several
            instruments and a robust covariance there can be more parts.

        See Also
        --------
        weak_instruments, conf_int

        Examples
        --------
        >>> import linmod
        >>> women = linmod.datasets.load("mroz")
        >>> fit = linmod.IV("log(wage) ~ 1 | education ~ father_education", women).fit()
        >>> [round(limit, 3) for limit in fit.anderson_rubin().intervals[0]]
        [-0.014, 0.127]
        """
        alpha, names = probability("alpha", alpha), self._endogenous_columns
        if len(names) > 1:
            raise InferenceError(
                f"The Anderson-Rubin set is for one endogenous column, and this model has "
                f"{listing(names)}. See weak_instruments() for whether conf_int() can be trusted."
            )
        if (intervals := self._curve.intervals(alpha) if self._curve else None) is None:
            raise InferenceError(
                self._degeneracy_note()
                or f"The Anderson-Rubin test is undefined, since the {self.cov_type} covariance of "
                "the instruments is singular, unknown or negative. Use fewer instruments, or "
                "another covariance."
            )
        return AndersonRubin(names[0], alpha, intervals)


def results_of(model: "IV", stages: Stages, options: FitOptions, source: Source) -> IVResults:
    estimate, source = with_covariance(stages.estimate, options, source)
    stages, covariance = replace(stages, estimate=estimate), estimate.covariance
    details = IVDetails(options=options, ssr=norm(stages.residuals) ** 2, tss=stages.tss)
    # A known variance is that of the structural errors, and says nothing of the first stage's.
    tester = Tester(stages, FitOptions() if covariance.has_known_scale else options, source)
    return IVResults(model, stages.estimate, details, tester)
