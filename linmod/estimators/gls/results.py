"""The results of GLS with a structure of the errors."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, Self, cast

import numpy as np
import pandas as pd

from linmod.base import prediction
from linmod.base.coefficients import CoefficientResults
from linmod.base.model import Model
from linmod.base.records import SavedModel
from linmod.base.specification import Specification
from linmod.core.fit import Fit
from linmod.core.solver import solve
from linmod.core.whitening import Whitener
from linmod.design.absent import NOT_SAVED, absent
from linmod.design.data.frames import Frame
from linmod.design.records.expressions import Functions
from linmod.errors import InferenceError, InferenceWarning, OptionError, warn
from linmod.estimators.gls import comparison, report, single_terms
from linmod.estimators.gls.base import Combined
from linmod.estimators.gls.estimation import ErrorEstimate, Estimation, estimate
from linmod.estimators.gls.record import GLSDetails, without_rows
from linmod.estimators.gls.satterthwaite import StructureCovariance, StructuredPredictions
from linmod.estimators.gls.specification import StructuredSpecification
from linmod.estimators.gls.structures import VarByGroup, VarPower
from linmod.estimators.gls.variables import Part
from linmod.estimators.gls.variances import follows_mean, new_variances, read_in, variance_terms
from linmod.estimators.linear.least_squares import LinearModel
from linmod.estimators.linear.results import FitOptions, RegressionResults, require_results
from linmod.inference import goodness
from linmod.inference.anova import kind_of_table
from linmod.inference.comparison import _difference, compare_models
from linmod.inference.covariance import Covariance
from linmod.inference.covariance_types import without_df
from linmod.inference.distributions import f_upper_tail
from linmod.inference.hypotheses import imposed_on
from linmod.inference.restriction import restrict
from linmod.inference.result import HypothesisTest
from linmod.options import checked
from linmod.records.typed import read, require, write
from linmod.report.summary import Summary
from linmod.types import Floats, Mask


class GLSResults(RegressionResults):
    """A GLS fit with a structure of the errors. It has all that `RegressionResults` has.

    Standard errors and diagnostics treat the estimated structure as known. So do the degrees of
    freedom, unless they are Satterthwaite's; see `GLS.fit`. `update` and `restrict` estimate the
    structure afresh.

    Examples
    --------
    >>> import linmod
    >>> economy = linmod.datasets.load("longley")
    >>> fit = linmod.GLS("employed ~ gnp", economy, sigma=linmod.AR1(time="year")).fit()
    >>> fit.compare_lr_test(linmod.OLS("employed ~ gnp", economy).fit())[2]
    1.0
    """

    _specification: StructuredSpecification
    #: The classical covariance with Satterthwaite's df, if those apply. A file does not keep it.
    _classical: StructureCovariance | None = None
    _GLANCE = f"{RegressionResults._GLANCE} reml converged"

    def __init__(
        self, model: LinearModel, fit: Fit, covariance: Covariance, state: ErrorEstimate
    ) -> None:
        CoefficientResults.__init__(self, model, fit, covariance)
        self._state = state

    def _record(self) -> SavedModel:
        details = GLSDetails(FitOptions.of(*self._fit_options), without_rows(self._state))
        return replace(super()._record(), details=write(details))

    @classmethod
    def _from_record(cls, model: Model, saved: SavedModel, functions: Functions) -> Self:
        require(isinstance(model._specification, StructuredSpecification), "the model and results")
        details = read(GLSDetails, saved.details)
        results = cls(
            cast(LinearModel, model), *saved.fit(model._specification, functions), details.errors
        )
        results._fit_options, results._clusters = details.fit_options.arguments(), absent(NOT_SAVED)
        return results

    @classmethod
    def _of(
        cls, plain: RegressionResults, state: ErrorEstimate, classical: StructureCovariance | None
    ) -> "GLSResults":
        if plain.cov_type == "HAC" and plain._fit.whitener.order is not None:
            raise OptionError(
                "HAC takes the rows as they lie, but they are not in the structure's order. Sort "
                "the data by group and time, or cluster on the groups."
            )
        covariance = plain._covariance
        if classical is not None and plain.cov_type == "nonrobust":
            covariance = classical if plain.use_t else without_df(classical)
        results = cls(plain.model, plain._fit, covariance, state)
        results._classical = classical
        results._fit_options, results._clusters = plain._fit_options, plain._clusters
        return results

    @property
    def sigma(self) -> Any:
        """The structure with its estimates, as in `.sigma.rho`; as a `sigma=` they are held."""
        structures = self._state.structures
        return Combined(structures) if len(structures) > 1 else next(iter(structures), None)

    @property
    def reml(self) -> bool:
        """Whether the likelihood is the restricted one."""
        return self._state.is_reml

    @property
    def converged(self) -> bool:
        """Whether the search for the structure finished."""
        return self._state.is_converged

    @property
    def on_boundary(self) -> bool:
        """Whether a parameter of the structure is at an end of its range."""
        return any(parameter.is_on_boundary for parameter in self._state.parameters)

    @property
    def _follows_mean(self) -> bool:
        return any(map(follows_mean, self._state.structures))

    @property
    def _has_own_df(self) -> bool:
        return isinstance(self._covariance, StructureCovariance) and self.use_t

    @property
    def llf(self) -> float:
        """The log-likelihood at its maximum: the restricted one for REML."""
        return self._state.llf

    @property
    def _criteria(self) -> goodness.Criteria:
        count = self.rank + len(self._state.parameters)
        return goodness.criteria(self.llf, count, self.df_resid if self.reml else self.nobs)

    @property
    def aic(self) -> float:
        """`-2 llf + 2k`, where k is the rank plus the estimated parameters of the structure."""
        return self._criteria.aic

    @property
    def aicc(self) -> float:
        """`aic + 2(k + 1)(k + 2) / (n - k - 2)`, with k and n as for `bic`."""
        return self._criteria.aicc

    @property
    def bic(self) -> float:
        """`-2 llf + k log(n)`, with k as for `aic`. n is `nobs`, or for REML `df_resid`."""
        return self._criteria.bic

    @checked
    def sigma_conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """A row for each estimated parameter of the errors, and for σ, with Wald limits.

        The columns are estimate, std_error, lower and upper. The limits stay within each
        parameter's range, and are NaN on its boundary.

        Examples
        --------
        >>> import linmod
        >>> economy = linmod.datasets.load("longley")
        >>> fit = linmod.GLS("employed ~ gnp", economy, sigma=linmod.AR1()).fit()
        >>> fit.sigma_conf_int().index.tolist()
        ['rho', 'residual_sd']
        """
        return report.intervals(self._state, alpha)

    @checked
    def scale_conf_int(self, alpha: float = 0.05) -> tuple[float, float]:
        """Limits for σ², which allow for the estimated structure; see `sigma_conf_int`."""
        if not self._state.parameters or self.cov_type != "nonrobust":
            return super().scale_conf_int(alpha)
        low, high = self.sigma_conf_int(alpha)[["lower", "upper"]].iloc[-1] ** 2
        return float(low), float(high)

    @checked
    def summary(
        self,
        yname: str | None = None,
        xname: Sequence[str] | None = None,
        title: str | None = None,
        alpha: float = 0.05,
        slim: bool = False,
    ) -> Summary:
        """As `RegressionResults.summary`, with the structure of the errors."""
        plain = super().summary(yname, xname, title, alpha, slim)._document()
        return Summary(report.with_structure(plain, self._state, self.aic, self.bic, alpha))

    def get_robustcov_results(
        self, cov_type: str = "HC1", use_t: bool | None = None, **cov_kwds: Any
    ) -> "GLSResults":
        """The same fit with a sandwich of the whitened rows; see `RegressionResults`.

        Clustering on the structure's groups gives errors that hold even if it is wrong.
        """
        options = self._fit_options[0], cov_type, cov_kwds, use_t
        plain, classical = RegressionResults(self.model, self._fit, *options), self._classical
        if isinstance(self._covariance, StructureCovariance):
            classical = classical or replace(self._covariance, df=self.df_resid)
        is_lost = (
            classical is None and not self._fit.sample.has_rows and self.cov_type != "nonrobust"
        )
        if is_lost and plain.cov_type == "nonrobust" and _has_ratios(self._state):
            raise InferenceError(
                f"A saved fit with cov_type={self.cov_type!r} does not hold what Satterthwaite's "
                "df need. Fit the model again."
            )
        return self._of(plain, self._state, classical)

    @checked
    def anova(self, typ: int | str = 1, *, effect_size: bool = False) -> pd.DataFrame:
        """As `RegressionResults.anova`. With Satterthwaite's df, each F has its own `df_denom`."""
        table = super().anova(typ, effect_size=effect_size)
        if self._has_own_df:
            kind = kind_of_table(typ)
            fit = self._fit if kind == "overall" else self._fit.unrestricted
            df = single_terms.denominator_df(fit, self._covariance, kind)
            table.insert(1, "df_denom", np.append(df, [np.nan] * (len(table) - len(df))))
            table.attrs["notes"] = [*table.attrs["notes"], "df_denom is Satterthwaite's."]
        return table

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
        """As `RegressionResults.get_prediction`. A new row has the variance of its structure."""
        found = super().get_prediction(exog, transform, weights, row_labels, unseen=unseen)
        if exog is not None and self._has_own_df and self._is_design(exog, transform, unseen):
            # Columns of the design are not those of the data, so they cannot give variances.
            return self._with_df_of_variances(found, pd.DataFrame(index=found.row_labels))
        return self._with_df_of_variances(found, exog)

    def _with_df_of_variances(self, found: Any, exog: Any) -> Any:
        """Predictions whose limits for new observations allow for their estimated variances."""
        if not (self._has_own_df and isinstance(found, prediction.PredictionResults)):
            return found
        specification, means, terms = self._specification, found.predicted_mean, []
        for place, structure in enumerate(self._state.structures):
            if isinstance(structure, VarPower | VarByGroup):
                part: Part | None
                if exog is None:
                    part = specification.parts[place].within(specification.sample.rows)
                else:
                    part = read_in(structure, specification.new_frame(exog))
                terms.append((place, *variance_terms(structure, part, means)))
        assert isinstance(self._covariance, StructureCovariance)
        return StructuredPredictions._of(found, self._covariance.df_of_variances(terms))

    @checked
    def restrict(self, hypothesis: Any) -> "GLSResults":
        """The fit under the constraints `A β = d`, with the structure estimated under them."""
        constraints = imposed_on(restrict(self._fit, self._constraints(hypothesis)))

        method = self._fit_options[0].replace("pinv", "svd")

        def constrained(whitener: Whitener) -> Fit:
            return restrict(solve(self._fit.sample, whitener, method), constraints)

        model, found = _estimated(self.model, constrained)
        fit = constrained(found.whitener)
        return _finished(RegressionResults(model, fit, *self._fit_options, self._clusters), found)

    @checked
    def compare_f_test(self, restricted: RegressionResults) -> tuple[float, float, float]:
        """F, its p-value and df against fewer fixed effects, under this model's structure."""
        self._check_is_larger(restricted)
        small, large = _contender(restricted), _contender(self)
        if small.n_estimated != large.n_estimated:
            raise InferenceError(
                "An F test compares fixed effects under one structure of the errors, but these "
                "models have different ones. Use compare_lr_test()."
            )
        held = comparison.under_same_errors(small, large, "The two models")
        row = compare_models([held, self._fit], [restricted._covariance, self._covariance]).iloc[1]
        statistic, p_value, df = float(row["F"]), float(row["Pr(>F)"]), float(row["df_diff"])
        if self._has_own_df and df:
            df_denom = self._covariance.f_statistic(_difference(held, self._fit, self._fit))[1]
            p_value = float(f_upper_tail(statistic, df, df_denom))
        return statistic, p_value, df

    @checked
    def lr_test(self, hypothesis: Any) -> HypothesisTest:
        """The likelihood-ratio test of a hypothesis (see `f_test`), or of a smaller fit.

        The smaller fit may have a simpler structure or none and, under ML, fewer fixed effects.
        """
        if not self._state.parameters and self.cov_type == "fixed scale":
            return super().lr_test(hypothesis)
        if isinstance(hypothesis, RegressionResults):
            smaller, null, title = hypothesis, "The smaller model holds", "The two models"
        else:
            smaller, title = self.restrict(hypothesis), "The model and the hypothesis"
            null = ", ".join(self._constraints(hypothesis).statements())
        small, large = _contender(smaller), _contender(self)
        if small.n_parameters > large.n_parameters:
            raise InferenceError(
                "The restricted model has more parameters than this one. Call the test on the "
                "larger model, and pass the smaller."
            )
        return comparison.likelihood_ratio_test(small, large, title, null)

    def _likelihood_table(self, fits: Sequence[RegressionResults]) -> pd.DataFrame | None:
        if not self._state.parameters:
            return None
        return comparison.likelihood_table([_contender(each) for each in fits])

    @checked
    def drop1(self) -> pd.DataFrame:
        """As `RegressionResults.drop1`. F is under this model's structure; aic and bic are ML's.

        For those two, each model has the structure estimated afresh, by ML.
        """
        if self._fit is not self._fit.unrestricted:
            raise InferenceError(
                "drop1() refits models that the constraints may not suit. Use anova(2)."
            )
        table = super().drop1()
        if self._has_own_df:
            df = single_terms.denominator_df(self._fit, self._covariance, "hierarchical")
            labels = [term.label for term in self._fit.layout.terms]
            table.insert(1, "df_denom", pd.Series(df, labels).reindex(table.index))
        return single_terms.with_refitted_criteria(self._specification, table)

    def _additions(self, larger: Specification, present: Mask) -> pd.DataFrame:
        assert isinstance(larger, StructuredSpecification)
        return single_terms.additions(larger, present, self._covariance)

    def _new_variances(self, frame: Frame, weights: Any) -> Floats | float | None:
        """`weights` stands for the known weights, which the structure's variances multiply."""
        specification, structures = self._specification, self._state.structures
        known = replace(specification, whitener=specification.known)
        variances = prediction.new_variances(known, frame, weights)
        if not structures:
            return variances
        if frame.role == "fitted data":
            factors = self._fit.whitener.variances / specification.known.variances
        else:
            factors = self._structured_variances(frame)
        if variances is None:
            warn(
                "The known weights of the new rows are not given, so intervals for new "
                "observations assume a weight of 1. Pass weights= to get_prediction().",
                InferenceWarning,
            )
        return factors if variances is None else variances * factors

    def _structured_variances(self, frame: Frame) -> Floats:
        structures, means = self._state.structures, np.zeros(len(frame))
        if self._follows_mean:
            means = self._predicted(frame, "nan")
        factors = np.ones(len(frame))
        for structure in structures:
            own = new_variances(structure, frame, means)
            if (np.isnan(own) & ~np.isnan(means)).any():
                warn(
                    f"Some new rows lack a value, or a fitted level, of what {structure!r} needs, "
                    "so intervals for new observations are NaN there. It must be a column of "
                    "both the data and the new data.",
                    InferenceWarning,
                )
            factors *= own
        return factors


def fit_structured(model: LinearModel, options: tuple[Any, ...]) -> GLSResults:
    sample = model._specification.sample
    fitted, found = _estimated(model, lambda whitener: solve(sample, whitener, "auto"))
    return _finished(LinearModel.fit(fitted, *options), found)


def _estimated(
    model: LinearModel, solver: Callable[[Whitener], Fit]
) -> tuple[LinearModel, Estimation]:
    specification = model._specification
    assert isinstance(specification, StructuredSpecification)
    found = estimate(specification, solver)
    return model._with(replace(specification, whitener=found.whitener)), found


def _finished(plain: RegressionResults, found: Estimation) -> GLSResults:
    state = found.record(plain._fit)
    report.warn_about(state)
    specification = plain._specification
    assert isinstance(specification, StructuredSpecification)
    df = specification.df or ("satterthwaite" if _has_ratios(state) else "residual")
    classical = StructureCovariance.of(plain._fit, found) if df == "satterthwaite" else None
    return GLSResults._of(plain, state, classical)


def _has_ratios(state: ErrorEstimate) -> bool:
    """Whether groups have variances of their own, each of which may rest on few rows."""
    return any(parameter.name.startswith("ratio[") for parameter in state.parameters)


def _contender(results: RegressionResults) -> comparison.Contender:
    results = require_results(results)
    state = results._state if isinstance(results, GLSResults) else None
    return comparison.Contender(results._specification, results._fit, results.cov_type, state)
