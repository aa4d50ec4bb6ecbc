"""The fitted curves of local smoothers."""

from functools import cached_property
from typing import ClassVar

import numpy as np

from linmod.smoothers.base import Observations, Smooth
from linmod.smoothers.neighbourhoods import (
    Bins,
    Kernel,
    Nearest,
    nearest_means,
    tricube_lines,
    written_out,
)
from linmod.types import Floats


class LocalSmooth(Smooth):
    """A curve from neighbourhoods of `size` observations, which need not be a whole number."""

    _kernel: ClassVar[Kernel]

    def __init__(self, data: Observations, bins: Bins, sums: Floats, size: float) -> None:
        super().__init__(data)
        self._bins, self._sums, self._size = bins, sums, size

    @property
    def k(self) -> float:
        """The number of observations in a neighbourhood."""
        return self._size

    @property
    def span(self) -> float:
        """The share of the observations in a neighbourhood."""
        return self._size / self._bins.nobs

    def _directly(self, x: Floats) -> Floats:
        distinct, places = np.unique(x, return_inverse=True)
        values, means = np.empty(len(distinct)), self._sums / self._bins.weights
        for part, knots, shares in type(self)._kernel(self._bins, distinct, self._size):
            values[part] = np.einsum("ij,ij->i", shares, means[knots])
        return values[places]

    @cached_property
    def _on_grid(self) -> tuple[Floats, float]:
        """The curve at the knots, and the trace."""
        bins, trace = self._bins, 0.0
        values, means = np.empty(len(bins.knots)), self._sums / bins.weights
        for part, knots, shares in type(self)._kernel(bins, bins.knots, self._size):
            values[part] = np.einsum("ij,ij->i", shares, means[knots])
            own = np.arange(part.start, part.stop)
            for step, band in enumerate(bins.bands, -1):
                columns = own + step - knots[:, 0]
                rows = np.flatnonzero((columns >= 0) & (columns < knots.shape[1]))
                trace += shares[rows, columns[rows]] @ (
                    band[own[rows]] / bins.weights[own[rows] + step]
                )
        return values, float(trace)

    @property
    def df(self) -> float:
        return self._on_grid[1]

    def _explained(self) -> float:
        """The fall in the residual sum of squares from that about the mean."""
        values, bins = self._on_grid[0], self._bins
        squares = bins.bands[1] @ values**2 + 2 * bins.overlaps @ (values[1:] * values[:-1])
        return float(2 * values @ self._sums - squares)

    def _standard_curve(self, x: Floats) -> Floats:
        bins = self._bins
        if bins.is_exact:
            return self._directly(x)
        values = bins.rows.basis.curve(self._on_grid[0], x)
        is_beyond = (x < bins.knots[0]) | (x > bins.knots[-1])
        values[is_beyond] = self._directly(x[is_beyond])
        return values

    def _weights(self, x: Floats) -> Floats:
        bins = self._bins

        def at(targets: Floats) -> Floats:
            windows = type(self)._kernel(bins, targets, self._size)
            return written_out(windows, len(targets), len(bins.knots))

        shares = at(x)
        if not bins.is_exact:
            is_within = (x >= bins.knots[0]) & (x <= bins.knots[-1])
            rows = bins.rows.basis.at(x[is_within])
            shares[is_within] = sum(
                entry[:, None] * at(bins.knots[rows.pieces + step])
                for step, entry in enumerate(rows.entries)
            )
        weights = (bins.rows.matrix @ (shares / bins.weights).T).T
        return np.asarray(weights * self._data.points.weights)


class LocalLines(LocalSmooth):
    _kernel = tricube_lines


class LocalMeans(LocalSmooth):
    """Running sums make the cost independent of the size of a neighbourhood."""

    _kernel = nearest_means

    def _directly(self, x: Floats) -> Floats:
        # Searches among a million knots are far quicker in order.
        distinct, places = np.unique(x, return_inverse=True)
        nearest = Nearest.of(self._bins, distinct, self._size)
        return np.asarray((nearest.totals(self._sums) / nearest.totals(self._bins.weights))[places])

    @cached_property
    def _on_grid(self) -> tuple[Floats, float]:
        bins = self._bins
        nearest = Nearest.of(bins, bins.knots, self._size)
        totals, own = nearest.totals(bins.weights), np.arange(len(bins.knots))[:, None]
        trace = sum(
            nearest.parts(own + step)[:, 0] @ (band / totals)
            for step, band in enumerate(bins.bands, -1)
            if band.any()
        )
        return nearest.totals(self._sums) / totals, float(trace)
