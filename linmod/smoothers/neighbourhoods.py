"""Weights on the observations near a point, once those are binned at the knots of a grid."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import TypeAlias

import numpy as np

from linmod.smoothers.basis import Basis, BasisRows
from linmod.smoothers.points import Points, blocks
from linmod.types import EPSILON, Floats, Ints

_ENTRIES = 60_000


@dataclass(frozen=True, eq=False)
class Bins:
    """Linear binning: each row is shared between the knots on either side of it."""

    points: Points
    rows: BasisRows
    #: The mean x of what each knot holds, from `origin`.
    places: Floats
    origin: float
    weights: Floats
    #: The weighted product of the shares of each knot and the next.
    overlaps: Floats

    @classmethod
    def of(cls, points: Points, n_knots: int) -> "Bins":
        knots = points.grid(n_knots)
        rows = Basis(knots, is_cubic=False).at(points.x)
        weights = rows.totals(points.weights)
        shared = points.weights * rows.entries[0] * rows.entries[1]
        overlaps = np.asarray(np.bincount(rows.pieces, shared, rows.n_pieces), dtype=np.float64)
        origin, pulls = float(knots[len(knots) // 2]), overlaps * np.diff(knots)
        places = knots - origin + np.diff(pulls, prepend=0.0, append=0.0) / weights
        return cls(points, rows, places, origin, weights, overlaps)

    @property
    def is_exact(self) -> bool:
        """Whether every row is at a knot."""
        return len(self.places) == len(self.points.distinct)

    @property
    def knots(self) -> Floats:
        return self.rows.basis.knots

    @cached_property
    def running_counts(self) -> Floats:
        return np.append(0.0, np.cumsum(self.rows.totals(self.points.counts)))

    @property
    def nobs(self) -> float:
        return self.points.nobs

    @cached_property
    def bands(self) -> tuple[Floats, Floats, Floats]:
        """The weighted cross-product of `rows` for each knot with the last, itself and the next."""
        before, after = np.append(0, self.overlaps), np.append(self.overlaps, 0)
        return before, self.weights - before - after, after

    @cached_property
    def marks(self) -> tuple[Floats, Floats]:
        """Places and running counts from which to find distances, finer than the grid."""
        if self.is_exact:
            return self.places, self.running_counts
        places, running = self.points.marks(50 * len(self.places))
        return places - self.origin, running


def _reach(targets: Floats, places: Floats, running: Floats, size: float) -> Floats:
    """The least distance from each target within which there are `size` observations."""
    lasts = np.searchsorted(running[1:], running[:-1] + min(size, running[-1]) - 1e-6)
    lasts = np.maximum(lasts, np.arange(len(lasts)))
    lasts = lasts[lasts < len(places)]
    return _shortest(targets, places[: len(lasts)], places[lasts])


def _shortest(targets: Floats, starts: Floats, ends: Floats) -> Floats:
    """The least distance from each target that takes in one of these ordered runs."""
    after = np.searchsorted((starts + ends) / 2, targets)
    first, second = (
        np.maximum(targets - starts[run], ends[run] - targets)
        for run in (np.maximum(after - 1, 0), np.minimum(after, len(starts) - 1))
    )
    return np.asarray(np.minimum(first, second))


#: For some of the targets: the knots in each one's window, and its weights on their means.
Windows: TypeAlias = Iterator[tuple[slice, Ints, Floats]]
Kernel: TypeAlias = Callable[[Bins, Floats, float], Windows]


def _windows(starts: Ints, stops: Ints, n_knots: int) -> Iterator[tuple[slice, Ints]]:
    """Runs of one length that hold each window, for a few targets at a time."""
    width = int((stops - starts).max(initial=1))
    starts = np.minimum(starts, n_knots - width)
    for part in blocks(len(starts), max(_ENTRIES // width, 1)):
        yield part, starts[part, None] + np.arange(width)


def tricube_lines(bins: Bins, x: Floats, size: float) -> Windows:
    """The value at x of a line fitted with weights that vanish at the `size`-th nearest row."""
    targets, places, whole = x - bins.origin, bins.places, np.floor(size)
    reach = _reach(targets, *bins.marks, whole) * max(size / bins.nobs, 1.0)
    if whole < size < bins.nobs:
        reach += (size - whole) * (_reach(targets, *bins.marks, whole + 1) - reach)
    # A line needs two places with weight, however many rows are tied at the nearest.
    reach = np.maximum(reach, 1.001 * _shortest(targets, places[:-1], places[1:]))
    starts, stops = (np.searchsorted(places, targets + side * reach) for side in (-1, 1))
    for part, knots in _windows(starts, stops, len(places)):
        gaps = (places[knots] - targets[part, None]) / reach[part, None]
        shares = np.maximum(1 - np.abs(gaps * gaps * gaps), 0.0)
        shares *= shares * shares * bins.weights[knots]
        shares /= shares.sum(axis=1, keepdims=True)
        centres = np.zeros((len(gaps), 1))
        # Centring twice keeps the slope right when one place has nearly all the weight.
        for _ in range(2):
            centres += (shift := np.einsum("ij,ij->i", shares, gaps)[:, None])
            gaps -= shift
        tilts = shares * gaps
        tilts *= centres / np.einsum("ij,ij->i", tilts, gaps)[:, None]
        yield part, knots, shares - tilts


@dataclass(frozen=True, eq=False)
class Nearest:
    """The knots that hold the nearest observations. Those tied for last place count in part."""

    outer: tuple[Ints, Ints]
    inner: tuple[Ints, Ints]
    #: How much the knots in the outer run but not in the inner one count.
    edge: Floats

    @classmethod
    def of(cls, bins: Bins, x: Floats, size: float) -> "Nearest":
        places, running = bins.places, bins.running_counts
        targets = np.clip(x - bins.origin, places[0], places[-1])
        reach = _reach(targets, places, running, size)
        # Distances that are equal but for the rounding of x are ties.
        slack = 4 * EPSILON * (np.abs(targets) + reach)
        slack += np.minimum(4 * EPSILON * abs(bins.origin), 1e-6 * reach)
        wide, narrow = reach + slack, reach - slack
        outer = places.searchsorted(targets - wide), places.searchsorted(targets + wide, "right")
        start = places.searchsorted(targets - narrow, "right")
        inner = start, np.maximum(places.searchsorted(targets + narrow), start)
        inside = running[inner[1]] - running[inner[0]]
        tied = running[outer[1]] - running[outer[0]] - inside
        return cls(outer, inner, np.minimum((size - inside) / tied, 1.0))

    def totals(self, values: Floats) -> Floats:
        """The sum over each neighbourhood of a value at each knot."""
        running = np.append(0.0, np.cumsum(values))
        # What each addition lost is summed too, so a huge value does not blur the later windows.
        added = np.diff(running)
        lost = np.append(0.0, np.cumsum((values - added) + (running[:-1] - (running[1:] - added))))
        outer, inner = (
            (running[stop] - running[start]) + (lost[stop] - lost[start])
            for start, stop in (self.outer, self.inner)
        )
        return np.asarray(self.edge * outer + (1 - self.edge) * inner)

    def parts(self, knots: Ints, part: slice = slice(None)) -> Floats:
        """How much each target counts the knots in its row of `knots`."""
        is_outer, is_inner = (
            (knots >= start[part, None]) & (knots < stop[part, None])
            for start, stop in (self.outer, self.inner)
        )
        return np.where(is_inner, 1.0, is_outer * self.edge[part, None])


def nearest_means(bins: Bins, x: Floats, size: float) -> Windows:
    """The weighted mean of the `size` observations nearest to x."""
    nearest = Nearest.of(bins, x, size)
    for part, knots in _windows(*nearest.outer, len(bins.places)):
        shares = nearest.parts(knots, part) * bins.weights[knots]
        yield part, knots, shares / shares.sum(axis=1, keepdims=True)


def written_out(windows: Windows, n_targets: int, n_knots: int) -> Floats:
    """The weights on the knots' means as a dense matrix, a row for each target."""
    matrix = np.zeros((n_targets, n_knots))
    for part, knots, shares in windows:
        np.put_along_axis(matrix[part], knots, shares, axis=1)
    return matrix
