"""Smoothers that work from the observations nearest to each point, and their fitted curves."""

import math
from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, cached_property
from typing import ClassVar

import numpy as np

from linmod.errors import OptionError
from linmod.linalg.triangle import solve
from linmod.options import checked, positive
from linmod.smoothers.base import Family, Observations, Smooth, Smoother, check_df
from linmod.smoothers.neighbourhoods import (
    Bins,
    Kernel,
    Nearest,
    nearest_means,
    tricube_lines,
    written_out,
)
from linmod.smoothers.points import Points
from linmod.smoothers.search import least, level_for, log_gcv
from linmod.smoothers.tree import Places, TreeMeans, size_by_gcv
from linmod.types import Floats

# Up to this many distinct values, local lines are fitted to the rows themselves.
_MOST_EXACT = 1000
_KNOTS, _KNOTS_IN_A_MODEL, _MOST_KNOTS_IN_A_MODEL = 400, 80, 800
# How many knots of a grid a neighbourhood should hold, and the fewest that a search tries.
_WINDOW, _WINDOW_IN_A_MODEL, _LEAST_WINDOW = 60, 10, 4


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
                knot = own[rows]
                trace += shares[rows, columns[rows]] @ (band[knot] / bins.weights[knot + step])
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


@dataclass(frozen=True, eq=False)
class _LocalFamily(Family):
    """The level is the log of the size of a neighbourhood."""

    bins: Bins
    kernel: Kernel

    @cached_property
    def _sums(self) -> Floats:
        return self.gram @ self.directions[:, 1:]

    def rounded(self, level: float) -> float:
        return math.log(round(math.exp(level)))

    def shrinkage(self, level: float) -> Floats:
        knots, sums = self.bins.knots, self._sums
        shares = written_out(self.kernel(self.bins, knots, math.exp(level)), len(knots), len(knots))
        return np.asarray(sums.T @ (shares / self.bins.weights) @ sums)


class _LocalSmoother(Smoother):
    _smooth: ClassVar[type[LocalSmooth]]
    #: The fewest observations in a neighbourhood, and the widest span.
    _limits: ClassVar[tuple[float, float]]
    #: The size of the grid on which GCV is compared.
    _search_knots: ClassVar[int]

    @abstractmethod
    def _given_size(self, nobs: float) -> float | None: ...

    @abstractmethod
    def _n_knots(self, points: Points, size: float) -> int:
        """How fine a grid the fitted curve needs."""

    def _fixed_level(self, points: Points) -> float | None:
        size = self._given_size(points.nobs)
        return None if size is None else math.log(size)

    def _bounds(self, bins: Bins) -> tuple[float, float]:
        fewest, widest = self._limits
        if not bins.is_exact:
            fewest = max(fewest, _LEAST_WINDOW * bins.nobs / len(bins.knots))
        return math.log(fewest), math.log(widest * bins.nobs)

    def _fit(self, data: Observations) -> Smooth:
        points, weighted = data.points, data.points.weights * data.standard
        size = self._given_size(points.nobs)
        if size is None and self.df is None:
            size = self._size_by_gcv(data)
        bins = Bins.of(points, self._n_knots(points, size or points.nobs / (self.df or 1)))
        sums = bins.rows.totals(weighted)
        if size is None:
            size = self._size_for_df(
                lambda size: self._smooth(data, bins, sums, size).df, self._bounds(bins), bins.nobs
            )
        return self._smooth(data, bins, sums, size)

    def _size_for_df(
        self, trace: Callable[[float], float], bounds: tuple[float, float], nobs: float
    ) -> float:
        @cache
        def df_at(level: float) -> float:
            return trace(math.exp(level))

        assert self.df is not None
        # This is the answer for a running mean of equal weights, and near it otherwise.
        level = level_for(self.df, df_at, bounds, math.log(nobs / self.df))
        if abs((reached := df_at(level)) - self.df) > 1e-3:
            raise OptionError(
                f"df={self.df:g} is out of this smoother's reach on these values of x: it comes "
                f"to {reached:.4g}. Choose another df, or a spline."
            )
        return math.exp(level)

    def _size_by_gcv(self, data: Observations) -> float:
        bins = Bins.of(data.points, self._search_knots)
        weighted = data.points.weights * data.standard
        sums, total = bins.rows.totals(weighted), float(weighted @ data.standard) or 1.0

        def criterion(size: float) -> float:
            smooth = self._smooth(data, bins, sums, size)
            return log_gcv(smooth._explained() / total, smooth.df - 1, bins.nobs - 1)

        size = math.exp(least(lambda level: criterion(math.exp(level)), self._bounds(bins)))
        return float(min(math.ceil(size - 1e-9), math.floor(size + 1e-9), key=criterion))

    def _family(self, points: Points) -> Family:
        size = self._given_size(points.nobs) or points.nobs / (self.df or 1)
        wanted = max(_KNOTS_IN_A_MODEL, math.ceil(_WINDOW_IN_A_MODEL * points.nobs / size))
        if min(wanted, len(points.distinct)) > _MOST_KNOTS_IN_A_MODEL:
            share = _WINDOW_IN_A_MODEL / _MOST_KNOTS_IN_A_MODEL
            raise OptionError(
                f"A neighbourhood in a model needs at least {share:.2%} of the observations. "
                "Widen it, or use a spline with many knots."
            )
        bins = Bins.of(points, wanted)
        gram, count = bins.rows.gram(points.weights), len(bins.knots)
        # Cosines in the knots' ranks complete the lines to a basis, from smooth to rough.
        waves = np.cos(np.outer(np.arange(count) + 0.5, np.arange(2, count)) * np.pi / count)
        factor = np.asarray(np.linalg.cholesky(gram).T, dtype=np.float64)
        orthonormal = np.linalg.qr(factor @ np.hstack([bins.rows.basis.lines, waves]))[0]
        directions = solve(factor, np.asarray(orthonormal[:, 1:], dtype=np.float64))
        return _LocalFamily(
            rows=bins.rows,
            gram=gram,
            directions=directions,
            bounds=self._bounds(bins),
            start=math.log(max(bins.nobs // 3, 2)),
            bins=bins,
            kernel=self._smooth._kernel,
        )


@dataclass(frozen=True, init=False)
class LocalLinear(_LocalSmoother):
    """A smoother that fits a straight line to the observations near each point.

    This is loess of degree 1. An observation at distance d gets the weight `(1 - (d / h)³)³`, where
    h is the radius of the neighbourhood. With more than 1,000 distinct values of x, the rows are
    first binned on a fine grid. The fitted curve also has `span`.

    Parameters
    ----------
    span : float, optional
        The share of the observations in each neighbourhood. Above 1, the radius is `span` times the
        distance to the farthest observation.
    df : float, optional
        The effective degrees of freedom, from 2 for a straight line. With neither `span` nor `df`,
        generalized cross-validation chooses.

    See Also
    --------
    Spline, NearestNeighbours

    Examples
    --------
    >>> import linmod
    >>> wages = linmod.datasets.load("wages")
    >>> linmod.smoothers.LocalLinear(span=0.5).fit(wages.age, wages.wage).predict(40).round(2)
    array([10.08])
    """

    name: ClassVar[str] = "loess"
    _smooth = LocalLines
    _limits = (2.0, 1000.0)
    _search_knots = _KNOTS
    span: float | None
    df: float | None

    @checked
    def __init__(self, *, span: float | None = None, df: float | None = None) -> None:
        check_df(df, 2, span=span)
        vars(self).update(span=None if span is None else positive("span", span), df=df)

    def _given_size(self, nobs: float) -> float | None:
        if self.span is None:
            return None
        size = self.span * nobs if self.span > 1 else math.floor(self.span * nobs + 1e-6)
        if size < 2:
            raise OptionError(
                f"span={self.span:g} takes in fewer than 2 of the {nobs:,.0f} observations. "
                "Raise it."
            )
        return size

    def _n_knots(self, points: Points, size: float) -> int:
        if len(points.distinct) <= _MOST_EXACT:
            return _MOST_EXACT
        return max(_KNOTS, math.ceil(_WINDOW * points.nobs / size))


@dataclass(frozen=True, init=False)
class NearestNeighbours(_LocalSmoother):
    """At each point, the weighted mean of the k nearest observations.

    Observations that tie for the last places share them equally, so the order of the rows does
    not matter. The fitted curve also has `k`.

    x may be a frame or matrix with a column for each predictor. Distance is then Euclidean, in the
    columns' own units. If those differ, divide each column by its standard deviation first.

    Parameters
    ----------
    k : float, optional
        The number of neighbours. A fraction counts the last one in part.
    df : float, optional
        The effective degrees of freedom, which are about n / k for n observations. With neither `k`
        nor `df`, generalized cross-validation chooses.

    See Also
    --------
    LocalLinear, Spline

    Examples
    --------
    >>> import linmod
    >>> curve = linmod.smoothers.NearestNeighbours(k=2).fit([1, 2, 4, 8], [10, 20, 30, 50])
    >>> curve.fittedvalues
    array([15., 15., 25., 40.])
    >>> corners = [[0, 0], [0, 1], [3, 0], [3, 1]]
    >>> linmod.smoothers.NearestNeighbours(k=2).fit(corners, [10, 20, 30, 50]).predict([[2, 0]])
    array([40.])
    """

    name: ClassVar[str] = "knn"
    _smooth = LocalMeans
    _limits = (1.0, 1.0)
    _search_knots = 10_000
    _takes_columns = True
    k: float | None
    df: float | None

    @checked
    def __init__(self, *, k: float | None = None, df: float | None = None) -> None:
        check_df(df, 1, k=k)
        if k is not None and positive("k", k) < 1:
            raise OptionError(f"k counts neighbours, so it must be at least 1, not {k:g}.")
        vars(self).update(k=k, df=df)

    def _given_size(self, nobs: float) -> float | None:
        if self.k is not None and self.k > nobs:
            raise OptionError(f"k={self.k:g} is more than the {nobs:,.0f} observations. Lower it.")
        return self.k

    def _n_knots(self, points: Points, size: float) -> int:
        return len(points.distinct)

    def _fit(self, data: Observations) -> Smooth:
        if data.points.x.ndim == 1:
            return super()._fit(data)
        places, size = Places(data), self._given_size(data.points.nobs)
        if self.df is not None:
            size = self._size_for_df(places.trace, (0.0, math.log(places.nobs)), places.nobs)
        return TreeMeans(data, places, size or size_by_gcv(data, places))
