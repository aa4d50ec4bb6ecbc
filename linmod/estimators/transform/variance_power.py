"""The power p in `Var(y) = σ² μ^p`, by pseudo-likelihood."""

from dataclasses import dataclass

import numpy as np

from linmod.core.fit import LeastSquaresFit
from linmod.errors import InferenceError
from linmod.estimators.transform.functions import log_ratio
from linmod.estimators.transform.inputs import FEW_ROWS
from linmod.estimators.transform.reweighting import newton_step, positive_start
from linmod.types import Floats


@dataclass(frozen=True, eq=False)
class VariancePower:
    power: float
    std_error: float
    converged: bool
    #: The error variance at the means' geometric mean. The least has the greatest likelihood.
    scale: float = np.inf


def estimate_power(
    fit: LeastSquaresFit, values: Floats, shift: float, maxiter: int
) -> VariancePower:
    """The p at which the weighted squared residuals are uncorrelated with log μ.

    On few rows the means follow p so freely that there can be several. The likeliest is taken.
    """
    if fit.is_perfect or fit.df_resid < 2 or np.ptp(fit.fitted) <= 1e-12 * np.abs(values).max():
        raise InferenceError(
            f"The fit needs residuals, and fitted values that differ, to show how the variance of "
            f"{fit.sample.response_name} changes with its mean. Give the relation as variance=."
        )
    moved = fit.design.times(positive_start(fit, values, shift))
    span = float(np.ptp(np.log(values[values > 0])))
    others = (2.0, 5 / span, -5 / span) if span and len(values) < FEW_ROWS else ()
    best = _solved_from(0.0, moved, fit, values, shift, maxiter)
    for start in others:
        found = _solved_from(start, moved, fit, values, shift, maxiter)
        best = found if found.scale < (1 - 1e-7) * best.scale else best
    return best


def _solved_from(
    power: float, moved: Floats, fit: LeastSquaresFit, values: Floats, shift: float, maxiter: int
) -> VariancePower:
    """Find the quasi-likelihood means for each p, and move p by secant steps."""
    whitener, start, last = fit.whitener, fit.fitted + shift, None
    counts = np.ones(len(values)) if whitener.frequencies is None else whitener.frequencies
    for _ in range(maxiter):
        means, residuals = start + moved, fit.residuals - moved
        logs = log_ratio(means, float(means.max()))
        logs -= np.average(logs, weights=counts)
        if abs(power) * np.ptp(logs) > 100 or means.min() < 1e-12 * values[values > 0].min():
            break
        factors = np.exp(-power * logs / 2)
        weighted = factors * whitener.weigh(residuals * factors)
        scale = float(residuals @ weighted) / fit.nobs
        shares = residuals * weighted / scale
        score, information = float(shares @ logs), float(counts @ logs**2)
        step, gain = newton_step(fit, residuals, factors, -power * weighted / means)
        # Each is the square of the distance from its solution, in standard errors.
        means_gap, power_gap = gain / scale, score**2 / information
        if max(means_gap, power_gap) < 1e-18 * fit.nobs:
            scatter = float(counts @ (logs * (shares / counts - 1)) ** 2)
            error = scatter**0.5 / information if whitener.correlation is None else np.nan
            return VariancePower(power, error, True, scale)
        if (last is None and not power) or means_gap < 1e-3 * power_gap:
            slope = max(information, float(np.abs(shares) @ logs**2))
            if last is not None and power != last[0]:
                # The secant allows for how the means follow p. No step is over twice the last.
                change = power - last[0]
                slope = max((last[1] - score) / change, abs(score / change) / 2)
            last, power = (power, score), power + score / slope
        # No mean may fall by more than half in one step.
        moves = fit.design.times(step)
        moved = moved + moves / max(1.0, 2 * float((-moves / means).max()))
    return VariancePower(power, np.nan, False)
