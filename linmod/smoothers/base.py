"""What all smoothers have in common, before and after fitting."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from linmod.errors import DataError, OptionError, counted, listing, show
from linmod.memory import require_memory
from linmod.options import checked, is_number
from linmod.smoothers.basis import BasisRows
from linmod.smoothers.points import Points, read_columns, read_vector, read_weights, shape_of
from linmod.types import Floats, Mask

_MOST_WEIGHTS = 200_000_000


@dataclass(frozen=True, eq=False)
class Family(ABC):
    """A smoother at every level of smoothing, as it acts on a bounded set of curves."""

    rows: BasisRows
    #: The weighted cross-product of `rows`.
    gram: Floats
    #: Coefficients of curves that are orthonormal on the rows, and orthogonal to a constant. The
    #: first is the straight line, and the others follow from smooth to rough.
    directions: Floats
    #: The roughest and the smoothest level.
    bounds: tuple[float, float]
    #: A level that leaves a few degrees of freedom, from which to search.
    start: float
    #: Whether the smoother changes smoothly with the level. Neighbourhoods change in jumps.
    is_differentiable: ClassVar[bool] = False

    @abstractmethod
    def shrinkage(self, level: float) -> Floats:
        """The smoother's matrix on the directions after the first."""

    def rounded(self, level: float) -> float:
        """The nearest level that GCV may choose."""
        return level


class Smoother(ABC):
    """The base class of the smoothers, which fit a curve to a scatter of points.

    Unless you set the smoothness, generalized cross-validation (GCV) chooses it.

    Attributes
    ----------
    name : str
        The smoother's name in options and formulas: "spline", "loess" or "knn".
    df : float or None
        The effective degrees of freedom that were asked for, if any.
    """

    #: What formulas and plots call it.
    name: ClassVar[str]
    #: The trace of the smoother's matrix, which counts the constant; None if it is not set.
    df: float | None
    _takes_columns: ClassVar[bool] = False

    @checked
    def fit(self, x: Any, y: Any, *, weights: Any = None, freq_weights: Any = None) -> "Smooth":
        """Fit a smooth curve to y as a function of x.

        Parameters
        ----------
        x, y : array
            Finite numbers, matched by position. x may have ties, and needs no order. For
            `NearestNeighbours`, x may be a frame or matrix with a column for each predictor.
        weights : array, optional
            Inverse variances. A row of weight zero is left out.
        freq_weights : array, optional
            How many observations each row stands for.

        Returns
        -------
        Smooth
            The fitted curve, with `predict` and `fittedvalues`.
        """
        labels = list(x.columns) if isinstance(x, pd.DataFrame) else None
        has_columns = self._takes_columns and len(shape := shape_of(x)) == 2 and shape[1]
        x, y = read_columns(x) if has_columns else read_vector("x", x), read_vector("y", y)
        if len(x) != len(y):
            raise DataError(f"x has {len(x):,} values but y has {len(y):,}. Give one each.")
        row_weights = np.ones(len(x))
        if weights is not None:
            row_weights = read_weights("weights", weights, len(x))
        counts = None
        if freq_weights is not None:
            counts = read_weights("freq_weights", freq_weights, len(x))
            row_weights *= counts
        is_used = row_weights > 0
        kept = slice(None) if is_used.all() else is_used
        points = Points(x[kept], row_weights[kept], None if counts is None else counts[kept])
        n_distinct = points.n_distinct if is_used.any() else 0
        if n_distinct < 2:
            raise DataError("A smoother needs at least two distinct values of x, with weight.")
        if self.df is not None and self.df > n_distinct:
            raise OptionError(
                f"df={self.df:g} is more than the {counted(n_distinct, 'distinct value')} of x. "
                "Lower it."
            )
        return self._fit(Observations(points, y[kept], x, is_used, labels))

    @abstractmethod
    def _fit(self, data: "Observations") -> "Smooth": ...

    @abstractmethod
    def _family(self, points: Points) -> Family:
        """This smoother for a term of an additive model."""

    def _fixed_level(self, points: Points) -> float | None:
        """The level that a setting other than df fixes."""
        return None


def check_df(df: Any, least: int, **others: Any) -> None:
    if df is not None and not (is_number(df) and least <= df < np.inf):
        raise OptionError(f"df must be a number of at least {least}, not {show(df)}.")
    for option, value in others.items():
        if df is not None and value is not None:
            raise OptionError(f"df and {option} both set the smoothness. Give one of them.")


@dataclass(frozen=True, eq=False)
class Observations:
    points: Points
    y: Floats
    #: The x of every row given, and whether the row has weight.
    all_x: Floats
    is_used: Mask
    #: The names of the columns of x, if it was a frame.
    labels: list[Any] | None = None

    def read_like(self, x: Any, *, may_be_missing: bool = False) -> Floats:
        """New points, with the columns that the fitted ones have."""
        if self.all_x.ndim == 1:
            return read_vector("x", x, may_be_missing=may_be_missing)
        x = pd.DataFrame(x) if isinstance(x, Mapping) else x
        if isinstance(x, pd.DataFrame) and self.labels and list(x.columns) != self.labels:
            if lacking := [label for label in self.labels if label not in x.columns]:
                raise DataError(f"x lacks {listing(lacking)}. Give every column that was fitted.")
            x = x[self.labels]
        if (shape := shape_of(x))[1:] != self.all_x.shape[1:]:
            raise DataError(
                f"x has shape {shape}. Give a row for each point, with "
                f"{counted(self.all_x.shape[1], 'column')}."
            )
        return read_columns(x, may_be_missing=may_be_missing)

    @cached_property
    def mean(self) -> float:
        weights = self.points.weights
        return float(self.y[0] + weights @ (self.y - self.y[0]) / weights.sum())

    @cached_property
    def unit(self) -> float:
        return float(np.abs(self.y - self.mean).max()) or 1.0

    @cached_property
    def standard(self) -> Floats:
        """y about its mean, in a unit that keeps squares in range."""
        return (self.y - self.mean) / self.unit


class Smooth(ABC):
    """A fitted curve. Returned by a smoother's `fit`."""

    def __init__(self, data: Observations) -> None:
        self._data = data

    @property
    @abstractmethod
    def df(self) -> float:
        """The effective degrees of freedom: 2 for a straight line, and more for a rougher curve.

        This is the trace of the matrix that turns y into the fitted values.
        """

    @abstractmethod
    def _standard_curve(self, x: Floats) -> Floats:
        """The smooth of `Observations.standard`."""

    @abstractmethod
    def _weights(self, x: Floats) -> Floats:
        """w(x) for the rows that have weight."""

    @checked
    def predict(self, x: Any) -> Floats:
        """The height of the curve at any points.

        Parameters
        ----------
        x : number or array
            The points. If the curve has several predictors, give a row for each point.

        Returns
        -------
        ndarray
            A value for each point. It is NaN where x is missing.

        Examples
        --------
        >>> import linmod
        >>> linmod.smoothers.Spline(df=2).fit([1, 2, 3, 4], [2, 4, 6, 8]).predict([2.5]).round(2)
        array([5.])
        """
        x = self._data.read_like(x, may_be_missing=True)
        values, is_known = np.full(len(x), np.nan), ~np.isnan(x).any(axis=tuple(range(1, x.ndim)))
        values[is_known] = self._standard_curve(x[is_known])
        return np.asarray(self._data.mean + self._data.unit * values)

    @checked
    def smoother_weights(self, x: Any) -> Floats:
        """How much each observation contributes to the curve at some points.

        Parameters
        ----------
        x : number or array
            The points, as for `predict`.

        Returns
        -------
        ndarray
            A matrix W, with a row for each point and a column for each observation. The curve at
            those points is `W @ y`.

        Examples
        --------
        >>> import linmod
        >>> curve = linmod.smoothers.NearestNeighbours(k=2).fit([1, 2, 4, 8], [10, 20, 30, 50])
        >>> curve.smoother_weights([3])
        array([[0. , 0.5, 0.5, 0. ]])
        """
        x, is_used = self._data.read_like(x), self._data.is_used
        work = f"Weights on {len(is_used):,} rows for {len(x):,} points"
        remedy = "Ask for fewer points at a time."
        if len(x) * len(is_used) > _MOST_WEIGHTS:
            raise OptionError(f"{work} are too many to hold. {remedy}")
        require_memory(5 * len(x) * len(is_used), work, remedy)
        weights = np.zeros((len(x), len(is_used)))
        weights[:, is_used] = self._weights(x)
        return weights

    @property
    def fittedvalues(self) -> Floats:
        """The height of the curve at each observation."""
        return self.predict(self._data.all_x)

    @cached_property
    def gcv(self) -> float:
        """The generalized cross-validation score, `n ssr / (n - df)²`. Lower is better.

        Here n counts the observations, and ssr is the weighted sum of the squared residuals.
        """
        data, points = self._data, self._data.points
        ssr = points.weights @ np.square(data.standard - self._standard_curve(points.x))
        left = points.nobs - self.df
        return float(points.nobs * ssr / left**2 * data.unit * data.unit) if left > 1e-6 else np.nan

    def __repr__(self) -> str:
        return f"<Smooth of {counted(len(self._data.y), 'row')}, with {self.df:.2f} df>"
