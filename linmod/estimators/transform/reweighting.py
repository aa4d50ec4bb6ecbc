"""Fits whose rows are reweighted by their own fitted values, which must stay positive.

One of them estimates the power p in `Var(y) = σ² μ^p`, by pseudo-likelihood.
"""

from dataclasses import dataclass, replace

import numpy as np

from linmod.core.fit import LeastSquaresFit
from linmod.core.problem import Problem
from linmod.core.solver import triangle_of
from linmod.design.whitening import Correlation, Whitener
from linmod.display.progress import shown_steps
from linmod.errors import DataError, InferenceError
from linmod.estimators.transform.functions import log_ratio
from linmod.estimators.transform.inputs import FEW_ROWS
from linmod.types import EPSILON, Floats


@dataclass(frozen=True, eq=False)
class _ScaledCorrelation:
    """The covariance of errors that have the given one once they are multiplied by `factors`."""

    given: Correlation
    factors: Floats

    def whiten(self, values: Floats) -> Floats:
        return self.given.whiten((values.T * self.factors).T)

    def whiten_transposed(self, values: Floats) -> Floats:
        return (self.given.whiten_transposed(values).T * self.factors).T

    @property
    def log_determinant(self) -> float:
        return self.given.log_determinant - 2 * float(np.log(self.factors).sum())

    @property
    def variances(self) -> Floats:
        return self.given.variances / self.factors**2

    @property
    def precisions(self) -> Floats:
        return self.given.precisions * self.factors**2


def scaled_whitener(whitener: Whitener, factors: Floats) -> Whitener:
    """The whitener that first multiplies each row by its factor."""
    if whitener.correlation is not None:
        return Whitener(correlation=_ScaledCorrelation(whitener.correlation, factors))
    given = 1.0 if whitener.precisions is None else whitener.precisions
    return replace(whitener, precisions=given * factors**2)


def _reduced(fit: LeastSquaresFit, problem: Problem) -> tuple[Floats, Floats]:
    """A few rows with the inner products of the whitened basis and target."""
    triangle = triangle_of(problem, "auto")[0]
    return triangle[:, :-1] @ fit.basis, triangle[:, -1]


def newton_step(
    fit: LeastSquaresFit,
    target: Floats,
    factors: Floats,
    bends: Floats | None = None,
    enough: float = 0.0,
) -> tuple[Floats, float]:
    """A step in the working coefficients, and the sum of squares that Gauss-Newton's would gain.

    Gauss-Newton's regresses the target on the fit's columns, with rows scaled by the factors.
    Newton's takes `X' diag(bends) X` from the Hessian of that regression, unless the gain is
    already no more than `enough`.
    """
    whitener = scaled_whitener(fit.whitener, factors)
    problem = replace(fit.problem, target=target, centre=0.0, whitener=whitener)
    columns, values = _reduced(fit, problem)
    left, sizes, right = np.linalg.svd(columns, full_matrices=False)
    is_kept = sizes > EPSILON * sizes.max(initial=0.0)
    effects, axes = values @ left[:, is_kept], right[is_kept].T / sizes[is_kept]
    hessian, gain = np.eye(len(effects)), float(effects @ effects)
    if bends is not None and gain > enough:
        for sign in (1, -1):
            if (rows := np.flatnonzero(sign * bends > 0)).size:
                bent = replace(problem, whitener=Whitener(sign * bends)).take(rows)
                part = _reduced(fit, bent)[0] @ axes
                hessian -= sign * (part.T @ part)
    # Far from a minimum the Hessian need not be positive, but the step must still go downhill.
    curvatures, turns = np.linalg.eigh(hessian)
    step = turns @ (effects @ turns / np.maximum(np.abs(curvatures), 0.01))
    return fit.basis @ (axes @ step), gain


def positive_start(fit: LeastSquaresFit, shift: float) -> Floats:
    """A change in the working coefficients that makes every fitted value plus shift positive."""
    values = fit.sample.response + shift
    fitted, low = fit.fitted + shift, float(values[values > 0].min())
    if fitted.min() > 1e-6 * low:
        return np.zeros(fit.layout.n_columns)
    # Small responses, given the most weight, pull the lowest fitted values up to themselves.
    floored = np.maximum(values, low)
    change = newton_step(fit, floored - fitted, low / floored)[0]
    fitted = fitted + fit.design.times(change)
    if fitted.min() > 1e-6 * low:
        return change
    if fit.has_constant:
        constant = fit.basis @ fit.factorization.constant_effects
        return np.asarray(change + (low - fitted.min()) * constant)
    raise DataError(
        f"The fitted values of {fit.sample.response_name} must be positive to have a power, but "
        f"they are not in {fit.sample.rows.describe(fitted <= 1e-6 * low)}. Give the model an "
        "intercept, or pass a shift=."
    )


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
    moved = fit.design.times(positive_start(fit, shift))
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
    for _ in shown_steps("Variance power", maxiter):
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
            return VariancePower(power, error, converged=True, scale=scale)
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
    return VariancePower(power, np.nan, converged=False)
