"""Adjusting a family of tests and intervals for their number."""

from functools import lru_cache

import numpy as np

from linmod.inference.distributions import f_upper_tail, t_critical, t_two_sided
from linmod.inference.estimates import WaldEstimates
from linmod.types import Floats

ADJUSTMENTS = (None, "none", "tukey", "scheffe", "bonferroni", "holm", "sidak")


def adjusted_columns(
    estimates: WaldEstimates, adjust: str | None, alpha: float, n_means: int
) -> dict[str, Floats]:
    """The columns of a tidy frame. Holm's method has no intervals, so it gets Bonferroni's.

    As in emmeans, a member of the family that is not estimable still counts.
    """
    columns, count = estimates.columns(alpha), len(estimates.values)
    p_values, statistics = estimates.p_values, estimates.statistics
    limits = columns["lower"], columns["upper"]
    if adjust == "tukey":
        pairs = zip(statistics, estimates.df, strict=True)
        p_values = np.array([tukey_p_value(statistic, n_means, df) for statistic, df in pairs])
        distinct, places = np.unique(estimates.df, return_inverse=True)
        limits = estimates.within(
            np.array([tukey_critical(alpha, n_means, df) for df in distinct])[places]
        )
    elif adjust == "scheffe":
        dimension = max(estimates.dimension, 1)
        p_values = f_upper_tail(statistics**2 / dimension, dimension, estimates.df)
        limits = estimates.limits(alpha, "scheffe")
    elif adjust in ("sidak", "bonferroni", "holm"):
        p_values = adjusted_p_values(p_values, adjust, count)
        each = -np.expm1(np.log1p(-alpha) / count) if adjust == "sidak" else alpha / count
        limits = estimates.limits(each)
    return columns | {"p_value": p_values, "lower": limits[0], "upper": limits[1]}


def _holm(p_values: Floats, count: int) -> Floats:
    """Step-down p-values, not yet capped at 1. NaN stays NaN."""
    order = np.argsort(p_values)
    remaining = count - np.arange(len(order))
    adjusted = np.empty_like(p_values)
    adjusted[order] = np.maximum.accumulate(remaining * p_values[order])
    return adjusted


#: The methods that treat each test on its own, and those that go by its rank among the others.
SINGLE_STEP = ("bonf", "bonferroni", "sidak")
STEPWISE = ("holm", "hs", "holm-sidak", "fdr_bh")


def adjusted_p_values(p_values: Floats, method: str, count: int) -> Floats:
    """For a family of `count` tests. NaN stays NaN."""
    if method in ("bonf", "bonferroni"):
        adjusted = count * p_values
    elif method == "holm":
        adjusted = _holm(p_values, count)
    elif method == "fdr_bh":
        adjusted = _benjamini_hochberg(p_values, count)
    else:
        # Šidák's bound is Bonferroni's, on the scale of -log(1 - p).
        with np.errstate(divide="ignore"):
            hazards = -np.log1p(-p_values)
        adjusted = -np.expm1(-(count * hazards if method == "sidak" else _holm(hazards, count)))
    return np.minimum(adjusted, 1.0)


def _benjamini_hochberg(p_values: Floats, count: int) -> Floats:
    order = np.argsort(p_values)
    bounds = p_values[order] * count / np.arange(1, len(order) + 1)
    adjusted = np.empty_like(p_values)
    adjusted[order] = np.fmin.accumulate(bounds[::-1])[::-1]
    return adjusted


# The studentized range. SciPy's takes one minus a distribution function, which leaves no digits in
# a small p-value, and it needs seconds for the pairs of a few dozen means. Both integrands here are
# smooth and vanish at the ends, so the trapezoid rule is accurate to rounding.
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
