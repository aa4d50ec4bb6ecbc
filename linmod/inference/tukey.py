"""The studentized range distribution.

SciPy's takes one minus a distribution function, which leaves no digits in a small p-value, and
it needs seconds for the pairs of a few dozen means. Both integrands here are smooth and vanish
at the ends, so the trapezoid rule is accurate to rounding.
"""

from functools import lru_cache

import numpy as np

from linmod.inference.distributions import t_critical, t_two_sided
from linmod.types import Floats

_STEP = 0.1
_GRID = np.arange(-10, 10, _STEP)


def _range_tail(widths: Floats, count: int) -> Floats:
    """The chance that the range of `count` standard normal values exceeds each width."""
    from scipy import special

    largest = widths[:, None] / 2 + _GRID
    below = special.log_ndtr(largest)
    share = np.exp(np.minimum(special.log_ndtr(largest - widths[:, None]) - below, 0.0))
    with np.errstate(divide="ignore"):
        some_far = -np.expm1((count - 1) * np.log1p(-share))
    density = count * np.exp((count - 1) * below - largest**2 / 2) / np.sqrt(2 * np.pi)
    return np.asarray((density * some_far).sum(axis=1) * _STEP)


def tukey_p_value(statistic: float, count: int, df: float) -> float:
    """For the t statistic of one of the differences among `count` means."""
    unadjusted = float(t_two_sided(statistic, df))
    if count <= 2 or not unadjusted > 0:
        return unadjusted
    width = abs(statistic) * np.sqrt(2)
    if df > 1e12:
        return min(float(_range_tail(np.array([width]), count)[0]), 1.0)
    # Average over the log of s, the estimated standard deviation over the true one.
    spread = 1 / np.sqrt(2 * df)
    lowest = -np.log1p(width**2 / (2 * df)) / 2 - 40 / df - 10 * spread
    logs = np.arange(lowest, np.log1p(12 * spread), min(0.04, spread / 2))
    weights = np.exp(df * (logs - np.expm1(2 * logs) / 2))
    return min(float(weights @ _range_tail(width * np.exp(logs), count) / weights.sum()), 1.0)


@lru_cache(maxsize=256)
def tukey_critical(alpha: float, count: int, df: float) -> float:
    """The multiple of a standard error that covers all the differences at once."""
    from scipy import optimize

    single = float(t_critical(alpha / 2, df))
    if count <= 2 or np.isnan(single):
        return single
    bonferroni = float(t_critical(alpha / (count * (count - 1)), df))
    return float(
        optimize.brentq(
            lambda t: tukey_p_value(t, count, df) - alpha, single, 1.001 * bonferroni, xtol=1e-13
        )
    )
