"""Carroll and Ruppert's model, in which the response and its linear predictor share a power."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from linmod.base.inference import LIKELIHOOD, InferenceResults, estimate_of
from linmod.base.model import restate
from linmod.base.refit import Change
from linmod.base.results import ColumnFacts, PlotFacts, Results
from linmod.base.summary import SummaryParts
from linmod.core.estimate import Covariance
from linmod.core.fit import LeastSquaresFit
from linmod.core.solver import solve
from linmod.display import numbers
from linmod.errors import ConvergenceWarning, InferenceError, InferenceWarning, counted, warn
from linmod.estimators.gls.results import GLSResults
from linmod.estimators.linear.results import RegressionResults, least_squares_fit
from linmod.estimators.transform import inputs
from linmod.estimators.transform.functions import Power, log_ratio, power_derivatives, power_of_logs
from linmod.estimators.transform.prediction import (
    LinearMedians,
    Smearing,
    TransformedPrediction,
    in_memory,
    wants_median,
)
from linmod.estimators.transform.profile import Peak, Profile, Solution, rounding
from linmod.estimators.transform.reweighting import newton_step, positive_start, scaled_whitener
from linmod.inference.covariance import Sandwich
from linmod.inference.likelihood import Likelihood
from linmod.inference.result import HypothesisTest
from linmod.options import checked, choose, whole_number
from linmod.report.summary import Summary, likelihood_line
from linmod.types import Floats, Vector

if TYPE_CHECKING:
    from linmod.canvas import Figure
    from linmod.estimators.linear.models import LinearModel


_HALVINGS = 40


@dataclass(frozen=True, eq=False)
class _Trial:
    #: The working coefficients, less those of least squares.
    change: Floats
    #: Fitted values plus the shift, over the profile's centre.
    medians: Floats
    residuals: Floats
    ssr: float
    converged: bool = False


class BothSidesProfile(Profile):
    """The likelihood of `h(y, λ) = h(Xβ, λ) + ε`, maximized over β by Newton's method.

    For λ > 0 a median may be negative, with `sign(m) |m|^λ` as its power. That makes
    λ = 1 exactly the least-squares fit, whatever its fitted values.
    """

    def __init__(self, fit: LeastSquaresFit, shift: float, maxiter: int) -> None:
        super().__init__(fit, shift, may_rescale=True)
        # Squares of h' weight the rows, and their range must leave every column some digits.
        self.reach = max(self.reach / 10, min(self.reach, 2.0))
        self._start, self._maxiter = positive_start(fit, shift), maxiter
        self._changes = {1.0: np.zeros_like(self._start)}

    def _trial(self, change: Floats, lmbda: float, target: Floats) -> _Trial:
        fitted = self.fit.fitted + self.shift + self.fit.design.times(change)
        with np.errstate(all="ignore"):
            powers = power_of_logs(log_ratio(np.abs(fitted), self.centre), lmbda)
            if (is_negative := fitted < 0).any():
                powers[is_negative] = -2 / lmbda - powers[is_negative] if lmbda > 0 else np.nan
            residuals = target - powers
            whitened = self.fit.whitener.whiten(residuals)
            ssr = float(whitened @ whitened)
        is_valid = np.isfinite(ssr) and fitted.all()
        return _Trial(change, fitted / self.centre, residuals, ssr if is_valid else np.inf)

    def _first_trial(self, lmbda: float, target: Floats) -> _Trial:
        """The best of the positive start and of what the nearest solutions suggest."""
        near, *others = sorted(self._changes, key=lambda known: abs(known - lmbda))[:2]
        guesses = [self._start, self._changes[near]]
        for other in others:
            share = (lmbda - near) / (other - near)
            guesses.append(guesses[1] + share * (self._changes[other] - guesses[1]))
        # Of guesses that rounding cannot tell apart, the last is the nearest.
        trials = [self._trial(guess, lmbda, target) for guess in reversed(guesses)]
        least = min(trial.ssr for trial in trials)
        return next(trial for trial in trials if trial.ssr <= least * (1 + 1e-13))

    def _solve(self, lmbda: float) -> _Trial:
        target, whitener = power_of_logs(self.logs, lmbda), self.fit.whitener
        trial = self._first_trial(lmbda, target)
        noise = rounding(target, lmbda, whitener)
        for _ in range(self._maxiter):
            slopes = np.abs(trial.medians) ** (lmbda - 1)
            bends = (lmbda - 1) * whitener.weigh(trial.residuals) * slopes / trial.medians
            enough = 1e-20 * trial.ssr + noise**2
            step, gain = newton_step(self.fit, trial.residuals / slopes, slopes, bends, enough)
            if gain <= enough:
                trial = replace(trial, converged=True)
                break
            step *= self.centre
            allowed = trial.ssr + 2 * noise * trial.ssr**0.5
            for _ in range(_HALVINGS):
                if (following := self._trial(trial.change + step, lmbda, target)).ssr <= allowed:
                    break
                step = step / 2
            else:
                break
            trial = following
        self._changes[lmbda] = trial.change
        return trial

    def _solution(self, lmbda: float) -> Solution:
        trial = self._solve(lmbda)
        target, target_change = power_derivatives(self.logs, lmbda, 1)
        change = power_derivatives(np.log(np.abs(trial.medians)), lmbda, 1)[1]
        if (is_negative := trial.medians < 0).any():
            change[is_negative] = 2 / lmbda**2 - change[is_negative]
        change = target_change - change
        return Solution(trial.residuals, change, target, self.fit.whitener, trial.converged)

    def drift(self, lmbda: float, step: float) -> Floats:
        """The derivative of the best working coefficients in λ."""
        return (self._solve(lmbda + step).change - self._solve(lmbda - step).change) / (2 * step)

    def linearized(self, lmbda: float) -> tuple[LeastSquaresFit, Floats | None]:
        """The weighted fit that matches the model to first order at its solution.

        Its whitened residuals are those of h, scaled so that h has slope 1 at the centre.
        """
        fit, trial = self.fit, self._solve(lmbda)
        slopes = np.abs(trial.medians) ** (lmbda - 1)
        response = fit.fitted + fit.design.times(trial.change)
        response += self.centre * trial.residuals / slopes
        sample = replace(fit.sample, design=fit.design, response=response)
        method = "svd" if fit.method == "svd" else "auto"
        linear = solve(sample, scaled_whitener(fit.whitener, slopes), method)
        if trial.converged:
            return linear, None
        working = fit.working.high + trial.change
        if fit.origin.constant is not None:
            working += (fit.problem.centre - linear.problem.centre) * fit.origin.constant
        return linear, working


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


class BothSidesResults(InferenceResults):
    """A fit with the same power on both sides. Returned by `transform_both_sides`.

    The model is `h(y) = h(Xβ) + ε`, where h is the Box-Cox transformation with power λ. So Xβ is
    the median of y, and the coefficients, fitted values and `resid` are in the units of y. `wresid`
    holds the estimates of the errors ε, rescaled to have the variance `scale`.

    Attributes
    ----------
    model : OLS, WLS or GLS
        The model of the original fit.
    """

    _GLANCE = (*InferenceResults._GLANCE, "lmbda", "scale", *LIKELIHOOD, "converged")
    _DETAILS = BothSidesState
    _details: BothSidesState
    _HAS_ERROR_VARIANCE = True
    model: "LinearModel"

    def _nesting(self) -> None:
        """Each fit has a working response of its own, so Wald's test between two does not apply."""

    def _column_facts(self) -> ColumnFacts:
        remark = "Both sides are transformed, so the coefficients describe the median."
        return replace(super()._column_facts(), reading=remark)

    def _plot_facts(self) -> PlotFacts:
        return PlotFacts(quantile=0.5)

    def _refit(self, change: Change) -> "BothSidesResults":
        state, method = self._details, "svd" if self._estimate.aliasing.minimum_norm else "auto"
        return transform_both_sides(
            restate(self.model, change).fit(method, use_t=self.use_t),
            lmbda=None if state.is_estimated else self.lmbda,
            shift=state.transformation.shift,
            maxiter=state.maxiter,
        )

    @property
    def _likelihood(self) -> Likelihood:
        count = self.nobs - self.df_resid
        return Likelihood(value=self._details.peak.llf, n_parameters=count, nobs=self.nobs)

    # Residuals are reported in the units of y, but the estimate holds linearized ones.
    _residuals = Results._residuals

    @property
    def lmbda(self) -> float:
        """The power λ of both sides: the estimate, or the value that was given."""
        return self._details.peak.lmbda

    @property
    def lmbda_std_error(self) -> float:
        """The standard error of λ, from the curvature of the profile likelihood."""
        return self._details.peak.std_error

    @property
    def converged(self) -> bool:
        """Whether the search found a maximum of the likelihood."""
        return self._details.peak.converged

    @property
    def scale(self) -> float:
        """The approximate variance of y in a row whose median is g, the geometric mean of y.

        In a row whose median is m, the variance is about `scale (m / g)^(2 - 2λ)`.
        """
        return self._estimate.covariance.scale

    @property
    def llf(self) -> float:
        """The log-likelihood. It can be compared with the original fit's `llf`."""
        return self._details.peak.llf

    @property
    def aic(self) -> float:
        """Akaike's criterion, `-2 llf + 2k`, where k counts the coefficients and an estimated λ."""
        return self._likelihood.aic

    @property
    def bic(self) -> float:
        """The Bayesian information criterion, `-2 llf + k log(nobs)`, with k as in `aic`."""
        return self._likelihood.bic

    @property
    def _estimated_peak(self) -> Peak:
        if not self._details.is_estimated:
            raise InferenceError("lmbda was given, not estimated. Fit again without lmbda=.")
        return self._details.peak

    @cached_property
    def _profile(self) -> BothSidesProfile:
        sample, state = self._specification.sample, self._details
        sample.check_unchanged()
        fit = solve(sample, self._specification.whitener, "auto")
        profile = BothSidesProfile(fit, state.transformation.shift, state.maxiter)
        profile.at(self.lmbda)
        return profile

    @checked
    def lmbda_conf_int(self, alpha: float = 0.05) -> tuple[float, float]:
        """A confidence interval for the power λ: the values that `lmbda_test` does not reject.

        Parameters
        ----------
        alpha : float
            The intervals have confidence `1 - alpha`, so 0.05 gives 95%.

        Returns
        -------
        tuple of float
            The lower and upper limits. A limit is infinite if the data give no bound on that side.
        """
        peak = self._estimated_peak
        return self._details.limits if alpha == 0.05 else self._profile.limits(peak, alpha)

    @checked
    def lmbda_test(self, lmbda: float = 1.0) -> HypothesisTest:
        """Test a value of the power λ, by the likelihood ratio.

        The statistic is twice the fall in the log-likelihood when λ is held at that value. It is
        compared with χ² on 1 df.

        Parameters
        ----------
        lmbda : float
            The value to test: 1 for least squares, or 0 for logarithms.

        Returns
        -------
        HypothesisTest
            A small `pvalue` is evidence against that power.

        See Also
        --------
        lmbda_conf_int

        Examples
        --------
        >>> import linmod
        >>> fit = linmod.OLS("food ~ income", linmod.datasets.load("engel")).fit()
        >>> linmod.transform_both_sides(fit).lmbda_test(0).evidence()
        'chi-squared = 9.08 on 1 df, p = 0.0026'
        """
        peak, lmbda = self._estimated_peak, inputs.finite_number("lmbda", lmbda)
        known = {0.0: self._details.llf_at_0, 1.0: self._details.llf_at_1}
        return peak.test(lmbda, known[lmbda] if lmbda in known else self._profile.llf(lmbda))

    @checked
    def plot(self, ax: Any = None, *, alpha: float = 0.05) -> "Figure":
        """Draw the profile log-likelihood against λ, with the estimate and its interval.

        Parameters
        ----------
        ax : matplotlib Axes, optional
            Where to draw. By default a new figure is made.
        alpha : float
            The intervals have confidence `1 - alpha`, so 0.05 gives 95%.

        Returns
        -------
        matplotlib Figure
            The figure that holds the plot.
        """
        return self._profile.plot(self._estimated_peak, alpha, "Transforming both sides", ax)

    def _notes(self) -> list[str]:
        notes = self._details.peak.notes()
        if not (self.converged or self._details.is_estimated):
            notes = ["NOT CONVERGED: the coefficients had not settled. Raise maxiter."]
        if count := self._details.n_not_positive:
            notes.append(
                f"The fitted median is not positive in {counted(count, 'row')}, although the "
                "response is. The linear predictor suits those rows poorly."
            )
        return notes

    def _summary_parts(self, names: Sequence[str], alpha: float) -> SummaryParts:
        state, response = self._details, self.model.endog_names
        power = replace(state.transformation, divisor=1.0)
        deviation = numbers.significant(math.sqrt(self.scale))
        level = numbers.significant(state.transformation.divisor - power.shift)
        quality = [("Residual SD", f"{deviation} at a median of {level}, on {self.df_resid:,} df")]
        if state.is_estimated:
            quality[:0] = state.peak.facts(state.limits, state.llf_at_0, state.llf_at_1)
        return replace(
            self._usual_parts(names, alpha, ("Transformation", power.describe(response))),
            title=f"Both sides transformed: {self._specification.describe()}",
            quality=quality,
            likelihood=likelihood_line(self._likelihood),
            doubts=self._notes(),
            notes=[f"The coefficients describe the median of {response}."],
        )

    @checked
    def summary(self, alpha: float = 0.05) -> Summary:  # type: ignore[override]
        """A report of the coefficients, the power λ with its interval and tests, and the fit.

        Parameters
        ----------
        alpha : float
            The intervals have confidence `1 - alpha`, so 0.05 gives 95%.

        Returns
        -------
        Summary
            Print it, or export it with a method such as `as_latex()`.
        """
        return self._summary(None, None, None, alpha)

    @checked
    def get_prediction(  # type: ignore[override]
        self, exog: Any = None, *, weights: Any = None, unseen: str = "raise"
    ) -> TransformedPrediction:
        """Predicted medians with their intervals, in the units of the response.

        Parameters
        ----------
        exog, weights, unseen
            As for `TransformedResults.get_prediction`.

        Returns
        -------
        TransformedPrediction
            Its `summary_frame()` has a row for each prediction.
        """
        frame = in_memory(self._specification, exog)
        linear = self._predictions(frame, weights, choose("unseen", unseen, ("raise", "nan")))
        return LinearMedians(linear, self._details.transformation, self._details.smearing)

    @checked
    def predict(
        self, exog: Any = None, *, which: str = "median", weights: Any = None, unseen: str = "raise"
    ) -> Vector:
        """The predicted median or mean of the response.

        Parameters
        ----------
        exog, which, weights, unseen
            As for `TransformedResults.predict`.

        Returns
        -------
        Series
            A prediction for each row, or an array for a model made from arrays.
        """
        if wants_median(which, weights):
            return super().predict(exog, unseen=unseen)
        return self._for_rows(
            exog,
            lambda frame: self.get_prediction(frame, weights=weights, unseen=unseen).predicted_mean,
        )


def _covariance(
    profile: BothSidesProfile, fit: LeastSquaresFit, peak: Peak, is_estimated: bool
) -> Covariance:
    """Gauss-Newton's at this λ, plus the share of λ's variance that moves the coefficients."""
    df = fit.df_resid - is_estimated
    scale = 0.0 if peak.is_perfect else fit.ssr / df
    if np.isnan(peak.std_error):
        return Covariance("nonrobust", "classical, taking lambda as known", scale, df)
    drift = profile.drift(peak.lmbda, 1e-3 * min(peak.std_error, profile.unit))
    moved = fit.factorization.split.triangle @ drift[fit.factorization.split.kept] * peak.std_error
    meat = scale * np.eye(fit.rank) + np.outer(moved, moved)
    description = "classical, allowing for the estimation of lambda"
    return Sandwich("nonrobust", description, scale, df, meat, np.empty((0, fit.rank)))


@checked
def transform_both_sides(
    fit: RegressionResults, *, lmbda: float | None = None, shift: float = 0.0, maxiter: int = 100
) -> BothSidesResults:
    """Fit a model with the same power applied to the response and to its prediction.

    The model is `h(y) = h(Xβ) + ε`, where `h(y) = (y^λ - 1) / λ` and the errors ε are normal. The
    coefficients β and the power λ are estimated by maximum likelihood. Use it when y is linear in
    the predictors, but the errors are skewed or grow with y.

    Parameters
    ----------
    fit : RegressionResults
        An OLS, WLS or GLS fit. Its weights or sigma are taken to hold for ε.
    lmbda : float, optional
        A power to use, in place of the estimate.
    shift : float
        Added to both sides first. The response must then be positive.
    maxiter : int
        The greatest number of steps in finding β, at any one λ.

    Returns
    -------
    BothSidesResults
        Its coefficients describe the median of y, in the units of y.

    See Also
    --------
    boxcox : Transforms the response alone, which changes the shape of the relation.

    Examples
    --------
    >>> import linmod
    >>> fit = linmod.OLS("wage ~ education + experience", linmod.datasets.load("wages")).fit()
    >>> both = linmod.transform_both_sides(fit)
    >>> round(both.lmbda, 2), both.params.round(2).tolist()
    (-0.01, [-1.18, 0.59, 0.09])
    """
    results = inputs.least_squares(fit, "transform_both_sides")
    if not estimate_of(results).covariance.is_classical:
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
    profile = BothSidesProfile(least_squares_fit(results), shift, maxiter)
    if lmbda is None:
        peak = profile.peak((0.0, 1.0))
        limits = profile.limits(peak, 0.05)
        llf_at_0, llf_at_1 = profile.at(0.0).settled_llf, profile.at(1.0).settled_llf
    else:
        point = profile.at(lmbda := profile.usable(lmbda))
        llf = np.inf if point.is_perfect else point.llf
        peak = Peak(lmbda, llf, np.nan, point.converged, point.is_perfect)
        limits, llf_at_0, llf_at_1 = (np.nan, np.nan), np.nan, np.nan
    linearized, working = profile.linearized(peak.lmbda)
    covariance = _covariance(profile, linearized, peak, lmbda is None)
    covariance = covariance if results.use_t else covariance.for_z_tests()
    linear = linearized.without_sums_of_squares(covariance)
    linear = linear if working is None else linear.moved_to(working, covariance)
    medians = (linear.fitted + shift) / profile.centre
    errors = linear.residuals * np.abs(medians) ** (peak.lmbda - 1) / profile.centre
    state = BothSidesState(
        transformation=Power(peak.lmbda, shift, profile.centre),
        smearing=Smearing.of(errors, profile.fit.whitener),
        peak=peak,
        is_estimated=lmbda is None,
        limits=limits,
        llf_at_0=llf_at_0,
        llf_at_1=llf_at_1,
        maxiter=maxiter,
        n_not_positive=int((medians <= 0).sum()),
    )
    found = BothSidesResults(results.model, linear, state)
    if notes := found._notes():
        warn(" ".join(notes), InferenceWarning if peak.converged else ConvergenceWarning)
    return found
