"""The likelihood of `h(y, λ) = h(Xβ, λ) + ε`, maximized over β by Newton's method."""

from dataclasses import dataclass, replace

import numpy as np

from linmod.core.fit import LeastSquaresFit
from linmod.core.solver import solve
from linmod.estimators.transform import inputs
from linmod.estimators.transform.functions import log_ratio, power_derivatives, power_of_logs
from linmod.estimators.transform.profile import Profile, Solution, rounding
from linmod.estimators.transform.reweighting import newton_step, positive_start, scaled_whitener
from linmod.types import Floats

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
    """For λ > 0 a median may be negative, with `sign(m) |m|^λ` as its power.

    That makes λ = 1 exactly the least-squares fit, whatever its fitted values.
    """

    def __init__(self, fit: LeastSquaresFit, shift: float, maxiter: int) -> None:
        values = inputs.shifted_response(fit.sample, shift)
        inputs.check_power_is_determined(fit, fit.sample.response_name, values)
        super().__init__(fit, values, inputs.geometric_mean(fit, values))
        # Squares of h' weight the rows, and their range must leave every column some digits.
        self.reach = max(self.reach / 10, min(self.reach, 2.0))
        self._shift, self._maxiter = shift, maxiter
        self._start = positive_start(fit, values, shift)
        self._changes = {1.0: np.zeros_like(self._start)}

    def _trial(self, change: Floats, lmbda: float, target: Floats) -> _Trial:
        fitted = self.fit.fitted + self._shift + self.fit.design.times(change)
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
        return Solution(
            trial.residuals, target_change - change, target, self.fit.whitener, trial.converged
        )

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
