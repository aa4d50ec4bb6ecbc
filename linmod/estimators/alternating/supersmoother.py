"""Friedman's variable-span smoother, built on running lines through rows gathered at knots.

J. H. Friedman (1984), A variable span smoother, Stanford LCS technical report 5.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from linmod.design.matrix import row_blocks
from linmod.estimators.alternating.curves import Curve
from linmod.types import Floats, Ints

#: With no more distinct values than this, each is a knot. Otherwise knots are means of bins.
MOST_KNOTS = 600
_KEPT_KNOTS = 200
#: The report's tweeter, midrange and woofer: shares of the observations in a window.
SPANS = (0.05, 0.2, 0.5)
# The report's tone control, from 0 to 10. Alternating smooths overfit without it.
_BASS = 5


@dataclass(frozen=True, eq=False)
class Weights:
    #: What multiplies each row's squared residual. They add up to 1.
    masses: Floats
    #: How many observations each row stands for.
    counts: Floats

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


class RunningLines:
    """At each knot, the least-squares line through the observations nearest in rank.

    A window keeps its size at the ends. Tied rows are alike: one that a window's edge divides
    counts in part, so the order of the rows does not matter.
    """

    def __init__(self, grid: Grid, span: float) -> None:
        self._grid, self._edges = grid, np.append(0.0, np.cumsum(grid.counts))
        total = self._edges[-1]
        width = min(2 * max(np.floor(span * total / 2 + 0.5), 2) + 1, total)
        starts = np.clip(self._edges[1:] - (grid.counts + width) / 2, 0, total - width)
        self._bounds = np.array([starts, starts + width])
        # Sums run outward from the middle, so a far tail costs the other windows no digits.
        self._middle = int(np.searchsorted(self._edges, total / 2)) - 1
        self._x = (grid.knots - grid.knots[self._middle]) / np.ptp(grid.knots)
        self._mass = self._sums(grid.masses)
        self._centres = self._sums(grid.masses * self._x) / self._mass
        squares = self._sums(grid.masses * self._x**2)
        spread = squares - self._mass * self._centres**2
        has_spread = spread > 1e-11 * squares
        self._levers = has_spread * (self._x - self._centres) / np.where(has_spread, spread, 1.0)

    def _sums(self, values: Floats) -> Floats:
        below, above = values[: self._middle], values[self._middle :]
        running = np.concatenate([-np.cumsum(below[::-1])[::-1], [0.0], np.cumsum(above)])
        lower, upper = np.interp(self._bounds, self._edges, running)
        return np.asarray(upper - lower)

    def __call__(self, means: Floats) -> Floats:
        """The smooth at each knot, from the mean at each."""
        weighted = self._grid.masses * means
        totals = self._sums(weighted)
        products = self._sums(weighted * self._x) - self._centres * totals
        return np.asarray(totals / self._mass + self._levers * products)

    @cached_property
    def _inflations(self) -> Floats:
        """`1 / (1 - leverage)` for an observation in each row."""
        grid, weights = self._grid, self._grid.weights
        per_mass = 1 / self._mass + self._levers * (self._x - self._centres)
        leverages = per_mass[grid.bins] * (weights.masses / weights.counts)
        return np.asarray(1 / np.maximum(1 - leverages, 1e-6))

    def errors(self, values: Floats, smooth: Floats, rows: slice = slice(None)) -> Floats:
        """The size of the error in predicting each row from the others in its window."""
        errors = self._grid.in_block(smooth, rows)
        errors -= values[rows]
        errors *= self._inflations[rows]
        return np.abs(errors, out=errors)


class Supersmoother:
    """Running lines whose span is chosen, place by place, by cross-validation."""

    def __init__(self, grid: Grid) -> None:
        self._grid = grid
        self._lines = [RunningLines(grid, span) for span in SPANS]
        self._shares = np.empty((len(SPANS), 0))

    def __call__(self, values: Floats, adapt: bool = True) -> Floats:
        """The smooth of the rows' values at each knot. Without `adapt`, the last spans stay."""
        grid, (tweeter, midrange, _) = self._grid, self._lines
        means = grid.means(values)
        smooths = [lines(means) for lines in self._lines]
        if adapt:
            pairs = zip(self._lines, smooths, strict=True)
            sizes = (grid.means_of(partial(lines.errors, values, own)) for lines, own in pairs)
            errors = np.array([midrange(each) for each in sizes])
            # Where rounding alone tells the spans apart, the narrowest is taken.
            least, slack = errors.min(axis=0), 1e-10 * np.abs(means).max()
            spans = np.take(SPANS, (errors <= least + slack).argmax(axis=0))
            # Spans move towards the widest, the more so the less it would cost.
            ratios = np.where(least > slack, least / np.maximum(errors[-1], slack or 1.0), 0.0)
            spans = midrange(spans + (SPANS[-1] - spans) * ratios ** (10 - _BASS))
            self._shares = np.array([np.interp(spans, SPANS, own) for own in np.eye(len(SPANS))])
        return tweeter((self._shares * smooths).sum(axis=0))
