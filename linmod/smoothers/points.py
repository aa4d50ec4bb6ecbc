"""The places and weights of the observations that a smoother is given."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from linmod.errors import DataError
from linmod.types import EPSILON, Floats, Ints

_BLOCK = 65_000


def blocks(length: int, step: int = _BLOCK) -> Iterator[slice]:
    """Slices that cover a length, each short enough to work on in cache."""
    return (slice(start, min(start + step, length)) for start in range(0, length, step))


@dataclass(frozen=True, eq=False)
class Points:
    """Rows of positive weight."""

    #: A vector; or a matrix, for nearest neighbours on several predictors.
    x: Floats
    #: What multiplies each row's squared residual: its precision times its frequency.
    weights: Floats
    #: How many observations each row stands for; None for one apiece.
    counts: Floats | None = None

    @cached_property
    def nobs(self) -> float:
        return float(len(self.x) if self.counts is None else self.counts.sum())

    @cached_property
    def _ordered(self) -> Floats:
        return np.sort(self.x)

    def marks(self, count: int) -> tuple[Floats, Floats]:
        """The x of observations evenly spaced in rank, and how many lie up to each, after a 0."""
        ranks = np.unique(np.linspace(1, self.nobs, min(count, int(self.nobs))).round())
        if self.counts is None:
            places = ranks.astype(np.intp) - 1
        else:
            places = np.searchsorted(np.cumsum(self.counts[np.argsort(self.x)]), ranks)
        return self._ordered[places], np.append(0.0, ranks)

    @cached_property
    def distinct(self) -> Floats:
        """The values of x in order. Those that differ by rounding alone count as one."""
        values = self._ordered
        gaps = np.diff(values)
        is_new = gaps > 0
        near = np.flatnonzero(is_new & (gaps <= 1e-9 * (values[-1] - values[0])))
        # A value near zero may be what is left of typical ones, and carry their rounding.
        typical = np.median(np.abs(self.marks(9)[0])) if near.size else 0.0
        is_new[near] = gaps[near] > 8 * EPSILON * np.maximum(np.abs(values[near]), typical)
        return np.asarray(values[np.append(True, is_new)])

    @property
    def n_distinct(self) -> int:
        return len(self.distinct if self.x.ndim == 1 else self.distinct_rows[0])

    @cached_property
    def distinct_rows(self) -> tuple[Floats, Ints]:
        """The distinct rows of a matrix x, and for each row its position among them."""
        rows, owners = np.unique(self.x, axis=0, return_inverse=True)
        return rows, owners.ravel()

    def quantile_knots(self, count: int) -> Floats:
        """Evenly spaced quantiles of the distinct values; all of them, if they are no more."""
        values = self.distinct
        if len(values) <= count:
            return values
        places = np.linspace(0, len(values) - 1, count)
        below = np.minimum(places.astype(np.intp), len(values) - 2)
        knots = values[below] + (places - below) * (values[below + 1] - values[below])
        return np.unique(np.append(knots[:-1], values[-1]))

    def spread_knots(self, count: int) -> Floats:
        """Distinct values evenly spaced in rank, but for a quarter that halve the widest gaps."""
        values = self.distinct
        if len(values) <= count:
            return values
        places = np.linspace(0, len(values) - 1, count - count // 4).round().astype(np.intp)
        while len(places) < count:
            gap = int(np.argmax(np.diff(values[places]) * (np.diff(places) > 1)))
            low, high = places[gap : gap + 2]
            middle = np.searchsorted(values, (values[low] + values[high]) / 2)
            places = np.insert(places, gap + 1, np.clip(middle, low + 1, high - 1))
        return np.asarray(values[places])

    def grid(self, count: int) -> Floats:
        """At most `count` of the distinct values, close both where rows crowd and in the tails."""
        values = self.distinct
        if len(values) <= count:
            return values
        crowded = self.marks(count - count // 4)[0]
        even = np.linspace(values[0], values[-1], count // 4)
        places = np.searchsorted(values, np.append(crowded, even))
        return np.asarray(values[np.unique(np.minimum(places, len(values) - 1))])


def read_vector(name: str, values: Any, *, may_be_missing: bool = False) -> Floats:
    """A copy of the values as a vector of finite numbers."""
    try:
        if np.asarray(values).dtype.kind in "cmMSU":
            raise TypeError
        vector = np.array(values, dtype=np.float64, ndmin=1)
    except (TypeError, ValueError):
        raise DataError(f"{name} must be real numbers. Convert it to floats.") from None
    if vector.ndim != 1:
        raise DataError(f"{name} has shape {vector.shape}. Give one column of numbers.")
    is_bad = np.isinf(vector) if may_be_missing else ~np.isfinite(vector)
    if is_bad.any():
        place = int(is_bad.argmax())
        raise DataError(f"{name} is {vector[place]} at position {place}. Leave such rows out.")
    return vector


def read_columns(values: Any, *, may_be_missing: bool = False) -> Floats:
    """A copy of a frame or matrix x, as finite numbers."""
    if isinstance(values, pd.DataFrame):
        columns = [(f"Column {label!r} of x", column) for label, column in values.items()]
    else:
        columns = [(f"Column {k} of x", column) for k, column in enumerate(np.asarray(values).T)]
    vectors = [read_vector(*column, may_be_missing=may_be_missing) for column in columns]
    return np.column_stack(vectors)


def shape_of(values: Any) -> tuple[int, ...]:
    try:
        return tuple(np.shape(values))
    except ValueError:
        raise DataError("The rows of x differ in length. Give real numbers for each.") from None


def read_weights(name: str, values: Any, length: int) -> Floats:
    vector = read_vector(name, values)
    if len(vector) != length:
        raise DataError(f"{name} has {len(vector):,} values but x has {length:,}. Give one each.")
    is_bad = (vector < 0) | (vector % 1 != 0 if name == "freq_weights" else False)
    if is_bad.any():
        kind = "whole numbers" if name == "freq_weights" else "numbers"
        place = int(is_bad.argmax())
        raise DataError(f"{name} is {vector[place]:g} at position {place}. Give {kind} from 0 up.")
    return vector
