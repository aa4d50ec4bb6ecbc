"""Friedman's variable-span smoother, built on running lines.

J. H. Friedman (1984), A variable span smoother, Stanford LCS technical report 5.
"""

from functools import cached_property, partial

import numpy as np

from linmod.estimators.alternating.grid import Grid
from linmod.types import Floats

#: The report's tweeter, midrange and woofer: shares of the observations in a window.
SPANS = (0.05, 0.2, 0.5)
# The report's tone control, from 0 to 10. Alternating smooths overfit without it.
_BASS = 5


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
