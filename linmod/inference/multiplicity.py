"""Adjusting a family of tests and intervals for their number."""

from collections.abc import Callable

import numpy as np

from linmod.inference.distributions import f_upper_tail
from linmod.inference.estimates import WaldEstimates
from linmod.inference.maximum import maximum_tail
from linmod.inference.studentized import largest_critical, largest_p_values, tukey_tail
from linmod.types import Floats, Mask

ADJUSTMENTS = (
    *(None, "none", "tukey", "dunnett", "single-step"),
    *("scheffe", "bonferroni", "holm", "sidak"),
)


def adjusted_columns(
    estimates: WaldEstimates,
    adjust: str | None,
    alpha: float,
    n_means: int,
    covariance_of: Callable[[Mask], Floats],
) -> dict[str, Floats]:
    """The columns of a tidy frame. Holm's method has no intervals, so it gets Bonferroni's.

    As in emmeans, a member of the family that is not estimable still counts, except in the
    single-step method, which needs its correlations.
    """
    columns, count = estimates.columns(alpha), len(estimates.values)
    p_values, statistics = estimates.p_values, estimates.statistics
    limits = columns["lower"], columns["upper"]
    is_tested, df = estimates.standard_errors > 0, estimates.df
    if adjust == "tukey" or (adjust in ("dunnett", "single-step") and is_tested.any()):
        if adjust == "tukey":
            tail = tukey_tail(n_means)
        else:
            tail, count = maximum_tail(covariance_of(is_tested)), int(is_tested.sum())
        p_values = largest_p_values(tail, statistics, df) if count > 1 else p_values
        limits = estimates.within(largest_critical(tail, count, alpha, df))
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
