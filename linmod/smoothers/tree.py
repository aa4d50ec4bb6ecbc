"""Means of the nearest neighbours in several dimensions, found with a k-d tree."""

import math
from collections.abc import Iterator
from functools import cache, cached_property

import numpy as np

from linmod.smoothers.base import Observations, Smooth
from linmod.smoothers.points import blocks
from linmod.smoothers.search import least, log_gcv
from linmod.types import EPSILON, Floats, Ints

_ENTRIES = 200_000
# GCV is compared at no more than this many places, and for neighbourhoods up to this size.
_SEARCHED_PLACES, _LARGEST_SEARCHED = 2000, 500


class Places:
    """The distinct rows of x, and what the observations at each add up to."""

    def __init__(self, data: Observations) -> None:
        from scipy.spatial import KDTree

        points = data.points
        (self.x, self.owners), self.nobs = points.distinct_rows, points.nobs
        self.counts = np.bincount(self.owners, points.counts)
        self.weights = np.bincount(self.owners, points.weights)
        self.means = np.bincount(self.owners, points.weights * data.standard) / self.weights
        # A power of two keeps squared distances in range, and changes no ties.
        self._unit = 2.0 ** math.frexp(np.ptp(self.x, axis=0).max())[1]
        self._tree = KDTree(self.x / self._unit)

    def shares(self, x: Floats, size: float) -> Iterator[tuple[Ints, Ints, Floats]]:
        """Some positions in x at a time, with their nearest places and the share that each has."""
        pending, width = np.arange(len(x)), math.ceil(size) + 1
        while len(pending):
            width, unfinished = min(width, len(self.x)), []
            for part in blocks(len(pending), max(_ENTRIES // width, 1)):
                rows = pending[part]
                targets = x[rows] / self._unit
                distances, near = map(np.asarray, self._tree.query(targets, width))
                counts = self.counts[near]
                last = (counts.cumsum(axis=1) >= min(size, self.nobs) - 1e-9).argmax(axis=1)
                reach = np.take_along_axis(distances, last[:, None], axis=1)
                # Distances that are equal but for the rounding of x are ties.
                rounding = 4 * EPSILON * np.abs(targets).sum(axis=1, keepdims=True)
                slack = 8 * EPSILON * reach + np.minimum(rounding, 1e-6 * reach)
                is_inside, is_tied = distances < reach - slack, np.abs(distances - reach) <= slack
                left = size - (counts * is_inside).sum(axis=1)
                edge = left / (counts * is_tied).sum(axis=1)
                shares = (is_inside + is_tied * edge[:, None]) * self.weights[near]
                # If the farthest place found is tied, more may lie beyond it.
                is_done = ~is_tied[:, -1] | (width == len(self.x))
                unfinished.append(rows[~is_done])
                shares = shares[is_done]
                yield rows[is_done], near[is_done], shares / shares.sum(axis=1, keepdims=True)
            pending, width = np.concatenate(unfinished), 2 * width

    def at_own(self, chosen: Ints, size: float) -> tuple[Floats, float]:
        """The smooth at some of the places themselves, and their part of the trace."""
        values, trace = np.empty(len(chosen)), 0.0
        for rows, near, shares in self.shares(self.x[chosen], size):
            values[rows] = np.einsum("ij,ij->i", shares, self.means[near])
            trace += float(shares[near == chosen[rows, None]].sum())
        return values, trace

    def trace(self, size: float) -> float:
        return self.at_own(np.arange(len(self.x)), size)[1]


class TreeMeans(Smooth):
    """A surface over several predictors."""

    def __init__(self, data: Observations, places: Places, size: float) -> None:
        super().__init__(data)
        self._places, self._size = places, size

    @property
    def k(self) -> float:
        """The number of observations in a neighbourhood."""
        return self._size

    @cached_property
    def _trace(self) -> float:
        return self._places.trace(self._size)

    @property
    def df(self) -> float:
        return self._trace

    def _standard_curve(self, x: Floats) -> Floats:
        values = np.empty(len(x))
        for rows, near, shares in self._places.shares(x, self._size):
            values[rows] = np.einsum("ij,ij->i", shares, self._places.means[near])
        return values

    def _weights(self, x: Floats) -> Floats:
        places = self._places
        matrix = np.zeros((len(x), len(places.x)))
        for rows, near, shares in places.shares(x, self._size):
            matrix[rows[:, None], near] = shares
        return np.asarray((matrix / places.weights)[:, places.owners] * self._data.points.weights)


def size_by_gcv(data: Observations, places: Places) -> float:
    """The whole number of neighbours with the least GCV."""
    chosen = np.arange(0, len(places.x), math.ceil(len(places.x) / _SEARCHED_PLACES))
    weights, means = places.weights[chosen], places.means[chosen]
    deviations = data.standard - places.means[places.owners]
    within = np.bincount(places.owners, data.points.weights * deviations**2)[chosen].sum()
    total = float(within + weights @ means**2) or 1.0
    share = places.counts[chosen].sum() / places.nobs

    @cache
    def criterion(size: int) -> float:
        values, trace = places.at_own(chosen, size)
        ssr = float(within + weights @ np.square(means - values))
        return log_gcv(1 - ssr / total, trace / share - 1, places.nobs - 1)

    bounds = 0.0, math.log(min(places.nobs, _LARGEST_SEARCHED))
    return float(round(math.exp(least(lambda level: criterion(round(math.exp(level))), bounds))))
