"""Choosing a level of smoothing: a number that grows as the curve gets smoother."""

import math
from collections.abc import Callable

import numpy as np

_TRIALS = 28
# How closely the best level is found.
_TOLERANCE = 1e-6
# Newton's method takes its derivatives from differences over this distance.
_NEWTON_STEPS, _DIFFERENCE = 6, 3e-4
# A residual sum of squares that is found by subtraction is rounding below this share of the total.
_RESOLVED = 1e-14
# As a fit nears interpolation GCV tends to 0 / 0, and often has a false minimum there.
_MOST_USED = 0.75


def log_gcv(explained: float, used: float, free: float) -> float:
    """The log of GCV's ratio to that of a smaller model, which has `free` residual df.

    The fit explains a share of that model's residual sum of squares, and uses more df.
    """
    share = used / max(free, 1.0)
    excess = max(share - _MOST_USED, 0.0)
    fit = math.log1p(-min(explained, 1 - _RESOLVED))
    return fit - 2 * math.log1p(excess - share) + 1000 * excess


def least(
    criterion: Callable[[float], float],
    bounds: tuple[float, float],
    scan: Callable[[list[float]], list[float]] | None = None,
    guess: float | None = None,
) -> float:
    """The level with the least criterion: a scan, since it may have several dips, then a search.

    `scan` gives the criterion at many levels, if that is quicker than one by one. With a `guess`,
    the criterion must be differentiable.
    """
    from scipy.optimize import minimize_scalar

    # Scanning from the smooth end settles ties in its favour.
    levels = np.linspace(bounds[1], bounds[0], _TRIALS).tolist()
    scan = scan or (lambda many: [criterion(level) for level in many])
    values = scan(levels)
    best = int(np.argmin(values))
    around = levels[min(best + 1, _TRIALS - 1)], levels[max(best - 1, 0)]
    if guess is not None:
        start = guess if around[0] < guess < around[1] else levels[best]
        if (level := _by_newton(scan, start, around, values[best])) is not None:
            return level
    found = minimize_scalar(
        criterion, bounds=around, method="bounded", options={"xatol": _TOLERANCE}
    )
    return float(found.x) if found.fun < values[best] else float(levels[best])


def _by_newton(
    scan: Callable[[list[float]], list[float]],
    level: float,
    bounds: tuple[float, float],
    to_beat: float,
) -> float | None:
    """The least from a start; None unless it soon settles within the bounds, and beats a value."""
    for _ in range(_NEWTON_STEPS):
        if not bounds[0] < level < bounds[1]:
            break
        below, here, above = scan([level - _DIFFERENCE, level, level + _DIFFERENCE])
        if not (bend := below - 2 * here + above) > 0:
            break
        level += (step := _DIFFERENCE * (below - above) / (2 * bend))
        # What is left after a step is about its square.
        if step * step < _TOLERANCE / 10:
            return level if here <= to_beat else None
    return None


def level_for(
    df: float, df_at: Callable[[float], float], bounds: tuple[float, float], guess: float
) -> float:
    """The level that gives these degrees of freedom, or the bound that comes nearest."""
    from scipy.optimize import brentq

    level = min(max(guess, bounds[0]), bounds[1])
    if abs(excess := df_at(level) - df) < 1e-11:
        return level
    step = math.copysign(min(2 * abs(excess) / df, 0.5), excess)
    while (further := min(max(level + step, bounds[0]), bounds[1])) != level:
        if (df_at(further) - df) * excess <= 0:
            return float(brentq(lambda at: df_at(at) - df, level, further, xtol=1e-11))
        level, step = further, 3 * step
    return level
