"""Carroll and Ruppert's model, in which the response and its linear predictor share a power."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from linmod.base.model import Model
from linmod.base.prediction import PredictionResults
from linmod.base.records import SavedModel
from linmod.core.fit import Fit
from linmod.core.solver import solve
from linmod.design.records.expressions import Functions
from linmod.display import numbers
from linmod.display.document import Cells, Document, Facts
from linmod.errors import ConvergenceWarning, InferenceError, InferenceWarning, counted, warn
from linmod.estimators.gls.results import GLSResults
from linmod.estimators.linear.results import RegressionResults
from linmod.estimators.transform import inputs
from linmod.estimators.transform.both_sides_profile import BothSidesProfile
from linmod.estimators.transform.functions import Power
from linmod.estimators.transform.medians import MedianResults
from linmod.estimators.transform.prediction import LinearMedians, TransformedPrediction
from linmod.estimators.transform.profile import Peak
from linmod.estimators.transform.smearing import Smearing
from linmod.inference.covariance import Covariance, Sandwich
from linmod.inference.covariance_types import without_df
from linmod.inference.estimates import coefficient_table
from linmod.inference.result import HypothesisTest
from linmod.options import checked, flag, whole_number
from linmod.records.typed import read, write
from linmod.report.notes import alias_notes, unit_notes
from linmod.report.summary import Summary, describe_observations


@dataclass(frozen=True, eq=False)
class BothSidesState:
    #: Its divisor is the geometric mean of the shifted response.
    transformation: Power
    smearing: Smearing
    peak: Peak
    is_estimated: bool
    #: What the summary shows of the profile: the 95% limits, and its values at 0 and 1.
    limits: tuple[float, float]
    llf_at_0: float
    llf_at_1: float
    maxiter: int
    n_not_positive: int


class BothSidesResults(MedianResults):
    """A fit of `h(y, λ) = h(Xβ, λ) + ε`. Returned by `transform_both_sides`.

    Xβ is the median of y, so coefficients, fitted values and `resid` are in the units of y.
    `wresid` holds the residuals of h, scaled as `scale` is.
    """

    _GLANCE = "nobs rank df_model df_resid lmbda scale llf aic bic converged"

    def __init__(
        self, model: Model, fit: Fit, covariance: Covariance, state: BothSidesState
    ) -> None:
        super().__init__(model, fit, covariance)
        self._state = state

    def _record(self) -> SavedModel:
        return replace(super()._record(), details=write(self._state))

    @classmethod
    def _from_record(cls, model: Model, saved: SavedModel, functions: Functions) -> Self:
        return cls(
            model, *saved.fit(model._specification, functions), read(BothSidesState, saved.details)
        )

    @property
    def lmbda(self) -> float:
        """The power of both sides."""
        return self._state.peak.lmbda

    @property
    def lmbda_std_error(self) -> float:
        """The standard error of λ, from the curvature of the profile likelihood."""
        return self._state.peak.std_error

    @property
    def converged(self) -> bool:
        """Whether a maximum was found."""
        return self._state.peak.converged

    @property
    def df_resid(self) -> int:
        """The observations less the rank, and less one for an estimated λ."""
        return self._fit.df_resid - self._state.is_estimated

    @property
    def scale(self) -> float:
        """The variance of y, to first order, where its median is its geometric mean g.

        At a median m it is `scale · (m / g)^(2 - 2λ)`.
        """
        return self._covariance.scale

    @property
    def llf(self) -> float:
        """The log-likelihood of the response as given, to compare with that of least squares."""
        return self._state.peak.llf

    @property
    def aic(self) -> float:
        """`-2 llf + 2k`, where k counts the coefficients and an estimated λ."""
        return -2 * self.llf + 2 * (self.nobs - self.df_resid)

    @property
    def bic(self) -> float:
        """`-2 llf + k log(nobs)`."""
        return -2 * self.llf + math.log(self.nobs) * (self.nobs - self.df_resid)

    @property
    def _estimated_peak(self) -> Peak:
        if not self._state.is_estimated:
            raise InferenceError("lmbda was given, not estimated. Fit again without lmbda=.")
        return self._state.peak

    @cached_property
    def _profile(self) -> BothSidesProfile:
        sample, state = self._specification.sample, self._state
        sample.check_unchanged()
        fit = solve(sample, self._specification.whitener, "auto")
        profile = BothSidesProfile(fit, state.transformation.shift, state.maxiter)
        profile.at(self.lmbda)
        return profile

    @checked
    def lmbda_conf_int(self, alpha: float = 0.05) -> tuple[float, float]:
        """The profile-likelihood interval for λ. A side that the data leave open is infinite."""
        peak = self._estimated_peak
        return self._state.limits if alpha == 0.05 else self._profile.limits(peak, alpha)

    @checked
    def lmbda_test(self, lmbda: float = 1.0) -> HypothesisTest:
        """The likelihood-ratio test of a value of λ: 1 for least squares, 0 for logarithms."""
        peak, lmbda = self._estimated_peak, inputs.finite_number("lmbda", lmbda)
        known = {0.0: self._state.llf_at_0, 1.0: self._state.llf_at_1}
        return peak.test(lmbda, known[lmbda] if lmbda in known else self._profile.llf(lmbda))

    @checked
    def plot(self, ax: Any = None, *, alpha: float = 0.05) -> Any:
        """The profile log-likelihood of λ, with the estimate and its interval."""
        return self._profile.plot(self._estimated_peak, alpha, "Transforming both sides", ax)

    def _covariance_for_test(self, use_t: bool | None, scale: float | None) -> Covariance:
        if scale is not None:
            raise InferenceError("The error variance depends on lambda, so scale= cannot fix it.")
        if use_t is None:
            return self._covariance
        return replace(self._covariance, df=self.df_resid if flag("use_t", use_t) else np.inf)

    def _prediction(
        self, linear: PredictionResults, has_fitted_weights: bool
    ) -> TransformedPrediction:
        # The weights of the linearized fit include h', which the transformation supplies here.
        variances = (
            self._specification.whitener.variances if has_fitted_weights else linear._variances
        )
        return LinearMedians(linear, variances, self._state.transformation, self._state.smearing)

    def _notes(self) -> list[str]:
        notes = self._state.peak.notes()
        if not (self.converged or self._state.is_estimated):
            notes = ["NOT CONVERGED: the coefficients had not settled. Raise maxiter."]
        if count := self._state.n_not_positive:
            notes.append(
                f"The fitted median is not positive in {counted(count, 'row')}, although the "
                "response is. The linear predictor suits those rows poorly."
            )
        return notes

    @checked
    def summary(self, alpha: float = 0.05) -> Summary:
        """The coefficients, λ with its interval and tests, and the likelihood."""
        state, fit, specification = self._state, self._fit, self._specification
        observations = describe_observations(specification.sample.rows, specification.whitener)
        power = replace(state.transformation, divisor=1.0)
        setting = [
            ("Observations", observations),
            *specification.describe_weighting(),
            ("Transformation", power.describe(self.model.endog_names)),
            ("Covariance", self._covariance.description),
        ]
        table = coefficient_table(fit.layout.names, self._estimates, alpha)
        deviation = numbers.significant(math.sqrt(self.scale))
        level = numbers.significant(state.transformation.divisor - power.shift)
        criteria = f"AIC {numbers.fixed(self.aic)}, BIC {numbers.fixed(self.bic)}"
        quality = [
            ("Residual SD", f"{deviation} at a median of {level}, on {self.df_resid:,} df"),
            ("Log-likelihood", f"{numbers.fixed(self.llf)} ({criteria})"),
        ]
        if state.is_estimated:
            quality[:0] = state.peak.facts(state.limits, state.llf_at_0, state.llf_at_1)
        notes = [*self._notes(), *filter(None, [specification.remark])]
        notes += alias_notes(fit, fit.layout.names)
        notes += unit_notes(fit.sample)
        notes.append(f"The coefficients describe the median of {self.model.endog_names}.")
        parts: list[Cells | Facts] = [Facts(setting), table, Facts(quality)]
        return Summary(
            Document(f"Both sides transformed: {specification.describe()}", parts, notes)
        )


def _covariance(profile: BothSidesProfile, fit: Fit, peak: Peak, is_estimated: bool) -> Covariance:
    """Gauss-Newton's at this λ, plus the share of λ's variance that moves the coefficients."""
    df = fit.df_resid - is_estimated
    scale = 0.0 if peak.is_perfect else fit.ssr / df
    if np.isnan(peak.std_error):
        return Covariance("nonrobust", "classical, taking lambda as known", scale, df)
    drift = profile.drift(peak.lmbda, 1e-3 * min(peak.std_error, profile.unit))
    moved = fit.split.triangle @ drift[fit.split.kept] * peak.std_error
    middle = scale * np.eye(fit.rank) + np.outer(moved, moved)
    description = "classical, allowing for the estimation of lambda"
    return Sandwich("nonrobust", description, scale, df, middle, np.empty((0, fit.rank)))


@checked
def transform_both_sides(
    fit: RegressionResults, *, lmbda: float | None = None, shift: float = 0.0, maxiter: int = 100
) -> BothSidesResults:
    """Fit `h(y, λ) = h(Xβ, λ) + ε` by maximum likelihood, where h is the Box-Cox power.

    The relation of y to the predictors stays linear, while skewness and a variance that changes
    with the level of y are removed.

    Parameters
    ----------
    fit : RegressionResults
        An OLS, WLS or GLS fit. Its weights or sigma are taken to hold for ε.
    lmbda : float, optional
        A power to use, in place of the estimate.
    shift : float
        Added to both sides first. The response must then be positive.
    maxiter : int
        The most steps for β at any one λ.

    Examples
    --------
    >>> import linmod
    >>> fit = linmod.OLS("wage ~ education + experience", linmod.datasets.load("wages")).fit()
    >>> both = linmod.transform_both_sides(fit)
    >>> round(both.lmbda, 2), both.params.round(2).tolist()
    (-0.01, [-1.18, 0.59, 0.09])
    """
    results = inputs.least_squares(fit, "transform_both_sides")
    if results.cov_type != "nonrobust":
        raise InferenceError(
            f"transform_both_sides() rests on a likelihood, so it cannot follow "
            f'cov_type={results.cov_type!r}. Pass the fit with cov_type="nonrobust".'
        )
    if isinstance(results, GLSResults) and results.sigma is not None:
        raise InferenceError(
            "transform_both_sides() cannot estimate or carry a structure of the errors. Give "
            "them as known weights or a matrix sigma, or use boxcox(), which can."
        )
    shift, maxiter = inputs.finite_number("shift", shift), whole_number("maxiter", maxiter, 1)
    profile = BothSidesProfile(results._fit, shift, maxiter)
    if lmbda is None:
        peak = profile.peak((0.0, 1.0))
        shown = profile.limits(peak, 0.05), profile.at(0.0).settled_llf, profile.at(1.0).settled_llf
    else:
        point = profile.at(lmbda := profile.usable(lmbda))
        llf = np.inf if point.is_perfect else point.llf
        peak = Peak(lmbda, llf, np.nan, point.converged, point.is_perfect)
        shown = (np.nan, np.nan), np.nan, np.nan
    linear = profile.linearized(peak.lmbda)
    covariance = _covariance(profile, linear, peak, lmbda is None)
    medians = (linear.fitted + shift) / profile.centre
    errors = linear.residuals * np.abs(medians) ** (peak.lmbda - 1) / profile.centre
    state = BothSidesState(
        Power(peak.lmbda, shift, profile.centre),
        Smearing.of(errors, results._fit.whitener),
        peak,
        lmbda is None,
        *shown,
        maxiter,
        int((medians <= 0).sum()),
    )
    covariance = covariance if results.use_t else without_df(covariance)
    found = BothSidesResults(results.model, linear, covariance, state)
    if notes := found._notes():
        warn(" ".join(notes), InferenceWarning if peak.converged else ConvergenceWarning)
    return found
