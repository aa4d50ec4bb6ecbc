"""The rows of one variable, gathered at a bounded number of knots."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from linmod.design.matrix import row_blocks
from linmod.estimators.alternating.curves import Curve
from linmod.types import Floats, Ints

#: With no more distinct values than this, each is a knot. Otherwise knots are means of bins.
MOST_KNOTS = 600
_KEPT_KNOTS = 200


@dataclass(frozen=True, eq=False)
class Weights:
    #: What multiplies each row's squared residual. They add up to 1.
    masses: Floats
    #: How many observations each row stands for.
    counts: Floats

    def unweighted(self) -> "Weights":
        return Weights(self.counts / self.counts.sum(), self.counts)

    def mean(self, values: Floats) -> float:
        return float(self.masses @ values)

    def variance(self, values: Floats) -> float:
        return self.mean(np.square(values - self.mean(values)))


@dataclass(frozen=True, eq=False)
class Grid:
    """A function of the variable is its values at the knots, joined by straight lines."""

    knots: Floats
    #: The knot that each row is counted at.
    bins: Ints
    #: The total mass and count at each knot.
    masses: Floats
    counts: Floats
    weights: Weights
    #: The knot below each row, and its share of the way to the next; None if rows lie on knots.
    between: tuple[Ints, Floats] | None

    @classmethod
    def of(cls, x: Floats, weights: Weights) -> "Grid":
        distinct, repeats = np.unique(x, return_counts=True)
        starts = distinct
        if is_binned := len(distinct) > MOST_KNOTS:
            # Ranking the rows costs far more than sorting them, and only frequencies need it.
            is_plain = (weights.counts == 1).all()
            totals = repeats if is_plain else _totals(np.searchsorted(distinct, x), weights.counts)
            starts = _bin_starts(distinct, totals.astype(np.float64))
        bins = np.searchsorted(starts, x, side="right") - 1
        knots, between = starts, None
        if is_binned:
            gaps = _totals(bins, weights.masses * (x - starts[bins]))
            knots = starts + gaps / _totals(bins, weights.masses)
            knots[:-1] = np.minimum(knots[:-1], np.nextafter(starts[1:], -np.inf))
            below = np.clip(bins - (x < knots[bins]), 0, len(knots) - 2)
            between = below, (x - knots[below]) / np.diff(knots)[below]
        masses, counts = _totals(bins, weights.masses), _totals(bins, weights.counts)
        return cls(knots, bins, masses, counts, weights, between)

    def means(self, values: Floats) -> Floats:
        """The weighted mean of the rows at each knot."""
        return self.means_of(lambda rows: values[rows])

    def means_of(self, values_in: Callable[[slice], Floats]) -> Floats:
        """`means` of values that are made a block of rows at a time, and so stay in the cache."""
        totals, masses = np.zeros(len(self.knots)), self.weights.masses
        for rows in row_blocks(len(masses), 1):
            totals += np.bincount(self.bins[rows], masses[rows] * values_in(rows), len(totals))
        return totals / self.masses

    def deviation(self, values: Floats) -> float:
        """The SD of a function, with each row taken at its knot."""
        return math.sqrt(Weights(self.masses, self.counts).variance(values))

    def at_rows(self, values: Floats) -> Floats:
        """A function's value in each row."""
        result = np.empty(len(self.bins))
        for rows in row_blocks(len(result), 1):
            result[rows] = self.in_block(values, rows)
        return result

    def in_block(self, values: Floats, rows: slice) -> Floats:
        """`at_rows`, in some of the rows."""
        if self.between is None:
            return values.take(self.bins[rows])
        below, shares = self.between
        result = (values[1:] - values[:-1]).take(below[rows])
        result *= shares[rows]
        result += values.take(below[rows])
        return result

    def curve(self, values: Floats, is_line: bool = False) -> Curve:
        """The function to keep, whose knots are not the data unless those are a few tied values."""
        knots = self.knots
        if is_line:
            return Curve(knots[[0, -1]], values[[0, -1]], is_line)
        if len(knots) > min(_KEPT_KNOTS, self.counts.sum() / 2):
            places = _places(knots, np.linspace(0, 1, len(knots)))
            inner = np.interp((np.arange(_KEPT_KNOTS) + 0.5) / _KEPT_KNOTS, places, knots)
            knots = np.union1d(inner, knots[[0, -1]])
        return Curve(knots, np.interp(knots, self.knots, values))


def _totals(bins: Ints, values: Floats) -> Floats:
    return np.asarray(np.bincount(bins, values), dtype=np.float64)


def _places(values: Floats, ranks: Floats) -> Floats:
    """A scale from 0 to 1 whose even steps hold few rows and are narrow, so tails are followed."""
    return np.asarray(0.8 * ranks + 0.2 * (values - values[0]) / (values[-1] - values[0]))


def _bin_starts(distinct: Floats, counts: Floats) -> Floats:
    """The least value in each bin. Each extreme has its own."""
    ranks = (np.cumsum(counts) - counts / 2) / counts.sum()
    cells = np.floor(_places(distinct, ranks) * (MOST_KNOTS - 2))
    cells[[0, -1]] = -1, MOST_KNOTS
    return distinct[np.diff(cells, prepend=-2) > 0]
