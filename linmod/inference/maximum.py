"""The largest in size of some correlated normal values, as Dunnett's and single-step tests need.

Write each of the values Z as its regression on one of them, `Z_k = r Z_j + w_k`. Then Z_j is the
largest in size just when `|Z_j|` exceeds a threshold that depends only on the remainders w, and so
is independent of Z_j. The chance that the largest exceeds x is therefore

    the sum over j of the mean of P(|Z| > max(x, threshold_j)).

Only the thresholds are integrated numerically, over a fixed set of Sobol's points. One set serves
every x, and a tiny tail keeps its relative accuracy. The correlations may be singular.
"""

from collections.abc import Callable, Iterator

import numpy as np

from linmod.display.progress import shown
from linmod.errors import OptionError
from linmod.types import Floats

_MOST_VALUES = 500
#: The points are as many as this much arithmetic allows, within these powers of two.
_WORK, _POWERS = 2**26, (10, 17)
_STEP, _N_STEPS = 1 / 1024, 40 * 1024


def maximum_tail(covariance: Floats) -> Callable[[Floats], Floats]:
    """The chance that some standardized value is larger in size than each x."""
    from scipy import special

    correlations = _distinct(covariance)
    if len(correlations) > _MOST_VALUES:
        raise OptionError(
            f"The single-step method takes at most {_MOST_VALUES} contrasts in a group, not "
            f'{len(correlations):,}. Use "holm", or "tukey" for all pairs.'
        )
    # Each threshold is shared between its two neighbours on a grid, which keeps its mean.
    mass, grid = np.zeros(_N_STEPS + 1), np.arange(_N_STEPS + 1) * _STEP
    for thresholds in _thresholds(correlations):
        places = np.minimum(thresholds / _STEP, _N_STEPS - 1)
        below = places.astype(np.intp)
        mass += np.bincount(below, (below + 1 - places) / len(places), len(mass))
        mass += np.bincount(below + 1, (places - below) / len(places), len(mass))
    single = np.maximum(2 * special.ndtr(-grid), np.finfo(float).tiny)
    beyond = np.cumsum((mass * single)[::-1])[::-1]
    # How many times the tail of a single value the whole tail is.
    multiples = np.maximum(np.cumsum(mass) - mass + beyond / single, 1.0)

    def tail(x: Floats) -> Floats:
        return np.asarray(np.minimum(np.interp(x, grid, multiples) * 2 * special.ndtr(-x), 1.0))

    return tail


def _distinct(covariance: Floats) -> Floats:
    """The correlations of the values, less each one that is a multiple of an earlier one."""
    deviations = np.sqrt(np.diag(covariance))
    correlations = covariance / np.outer(deviations, deviations)
    is_new = ~np.tril(np.abs(correlations) > 1 - 1e-10, -1).any(axis=1)
    return np.asarray(correlations[np.ix_(is_new, is_new)])


def _thresholds(correlations: Floats) -> Iterator[Floats]:
    """For each value, the size that makes it the largest, at each of the points."""
    from scipy import special
    from scipy.stats import qmc

    count = len(correlations)
    if count < 2:
        yield np.zeros(1)
        return
    power = int(np.clip(np.log2(_WORK / count**2), *_POWERS))
    rank = int(np.linalg.matrix_rank(correlations, hermitian=True))
    points = qmc.Sobol(max(rank - 1, 1), seed=0).random_base2(power)
    normal = np.ascontiguousarray(special.ndtri(points + 2.0**-31).T)
    for place in shown("Adjusting", range(count), "contrasts"):
        others = np.delete(np.arange(count), place)
        r = correlations[others, place, None]
        variances, axes = np.linalg.eigh(correlations[np.ix_(others, others)] - r @ r.T)
        # The first coordinates of the points are the most even, so they go to the longest axes.
        root = (axes * np.sqrt(np.maximum(variances, 0.0)))[:, ::-1][:, : len(normal)]
        remainders = root @ normal
        yield np.maximum(remainders / (1 - r), remainders / (-1 - r)).max(axis=0)
