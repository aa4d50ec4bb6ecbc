"""The largest t statistic of a family, of which Tukey's studentized range is one case.

SciPy's studentized range takes one minus a distribution function, which leaves no digits in a small
p-value, and it needs seconds for the pairs of a few dozen means. Both integrands here are smooth
and vanish at the ends, so the trapezoid rule is accurate to rounding wherever its nodes lie.
"""

from collections.abc import Callable
from functools import partial

import numpy as np

from linmod.inference.distributions import t_critical, t_two_sided
from linmod.types import Floats

#: The chance that the largest in size of some standard normal values exceeds each x.
Tail = Callable[[Floats], Floats]
_STEP = 0.1
_GRID = np.arange(-10, 10, _STEP)
_AT_ONCE = 1000


def tukey_tail(n_means: int) -> Tail:
    """For the z statistics of all the differences among independent means."""
    return partial(_range_tail, n_means)


def _range_tail(count: int, sizes: Floats) -> Floats:
    from scipy import special

    widths = np.sqrt(2) * sizes[:, None]
    largest = widths / 2 + _GRID
    below = special.log_ndtr(largest)
    share = np.exp(np.minimum(special.log_ndtr(largest - widths) - below, 0.0))
    with np.errstate(divide="ignore"):
        some_far = -np.expm1((count - 1) * np.log1p(-share))
    density = count * np.exp((count - 1) * below - largest**2 / 2) / np.sqrt(2 * np.pi)
    return np.asarray((density * some_far).sum(axis=1) * _STEP)


def largest_p_values(tail: Tail, statistics: Floats, df: Floats) -> Floats:
    """The chance that the largest t of a family is as large as each of these."""
    sizes, p_values = np.abs(statistics), t_two_sided(statistics, df)
    # An unadjusted p-value of 0, 1 or NaN stays as it is.
    places = np.flatnonzero((p_values > 0) & (p_values < 1))
    places = places[np.argsort(sizes[places])]
    for batch in np.array_split(places, 1 + len(places) // _AT_ONCE):
        is_normal = df[batch] > 1e12
        if len(own := batch[is_normal]):
            p_values[own] = tail(sizes[own])
        if len(own := batch[~is_normal]):
            p_values[own] = _over_scale(tail, sizes[own], df[own])
    return np.minimum(p_values, 1.0)


def _over_scale(tail: Tail, sizes: Floats, df: Floats) -> Floats:
    """The mean of `tail(size * s)`, where s is the estimated standard deviation over the true one.

    The nodes are those of one lattice of `log(size * s)`, so the statistics share their tails.
    """
    spreads, centres = 1 / np.sqrt(2 * df), np.log(sizes)
    steps = 0.04 / 2 ** np.maximum(np.ceil(np.log2(0.08 / spreads)), 0)
    lowest = centres - np.log1p(sizes**2 / df) / 2 - 40 / df - 10 * spreads
    firsts = np.floor(lowest / steps)
    counts = (np.ceil((centres + np.log1p(12 * spreads)) / steps) - firsts).astype(np.intp)
    owners, starts = np.repeat(np.arange(len(sizes)), counts), np.cumsum(counts) - counts
    nodes = (np.arange(len(owners)) + (firsts - starts)[owners]) * steps[owners]
    logs = nodes - centres[owners]
    weights = np.exp(df[owners] * (logs - np.expm1(2 * logs) / 2))
    distinct, places = np.unique(nodes, return_inverse=True)
    tails = tail(np.exp(distinct))[places]
    return np.asarray(np.bincount(owners, weights * tails) / np.bincount(owners, weights))


def largest_critical(tail: Tail, n_tests: int, alpha: float, df: Floats) -> Floats:
    """For each df, the t that the largest of the family exceeds with chance `alpha`."""
    df, places = np.unique(df, return_inverse=True)
    if n_tests <= 1:
        return t_critical(alpha / 2, df)[places]

    def excess(log_sizes: Floats, df: Floats) -> Floats:
        return np.log(largest_p_values(tail, np.exp(log_sizes), df) / alpha)

    # False position, between the value for one test and Bonferroni's, for all the df at once.
    old = np.log(0.999 * t_critical(alpha / 2, df))
    new = np.log(1.001 * t_critical(alpha / (2 * n_tests), df))
    at_old, at_new = excess(old, df), excess(new, df)
    while len(own := np.flatnonzero((np.abs(at_new) > 1e-13) & (np.abs(new - old) > 1e-14))):
        guess = new[own] - at_new[own] * (new - old)[own] / (at_new - at_old)[own]
        at_guess = excess(guess, df[own])
        # Halving the excess at an end that stays makes it move soon: the Illinois rule.
        stays = at_guess * at_new[own] > 0
        old[own] = np.where(stays, old[own], new[own])
        at_old[own] = np.where(stays, at_old[own] / 2, at_new[own])
        new[own], at_new[own] = guess, at_guess
    return np.asarray(np.exp(new)[places])
