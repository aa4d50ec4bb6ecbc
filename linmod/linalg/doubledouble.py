"""Arrays of about 32 digits, each number held as the unevaluated sum of two float64 values.

`numpy.longdouble` cannot serve: it is plain float64 on Windows and on Apple silicon.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from linmod.types import Floats, Ints

_SPLITTER = 2.0**27 + 1


@dataclass(slots=True)
class DoubleDouble:
    """The values `high + low`, where `high` is their rounding to float64."""

    high: Floats
    low: Floats

    @classmethod
    def of(cls, values: Floats) -> "DoubleDouble":
        return cls(values, np.zeros(values.shape))

    @classmethod
    def sum_of(cls, first: Floats, second: Floats | float) -> "DoubleDouble":
        """The exact sum of two float64 arrays (Knuth's two-sum)."""
        high = first + second
        second_part = high - first
        return cls(high, (first - (high - second_part)) + (second - second_part))

    def __getitem__(self, index: Any) -> "DoubleDouble":
        return DoubleDouble(self.high[index], self.low[index])

    def __setitem__(self, index: Any, values: "DoubleDouble") -> None:
        self.high[index], self.low[index] = values.high, values.low

    def __neg__(self) -> "DoubleDouble":
        return DoubleDouble(-self.high, -self.low)

    def __add__(self, other: "DoubleDouble") -> "DoubleDouble":
        leading = DoubleDouble.sum_of(self.high, other.high)
        return DoubleDouble.sum_of(leading.high, leading.low + (self.low + other.low))

    def __sub__(self, other: "DoubleDouble") -> "DoubleDouble":
        return self + -other

    def __mul__(self, other: "DoubleDouble | Floats") -> "DoubleDouble":
        factor = other.high if isinstance(other, DoubleDouble) else other
        high = self.high * factor
        (a_top, a_rest), (b_top, b_rest) = _halves(self.high), _halves(factor)
        # Dekker's product: the halves multiply without rounding.
        low = a_top * b_top - high
        low += a_top * b_rest
        low += a_rest * b_top
        low += a_rest * b_rest
        low += self.low * factor
        if isinstance(other, DoubleDouble):
            low += self.high * other.low
        return DoubleDouble(high, low)

    def total(self, axis: int = -1) -> "DoubleDouble":
        """Sums along an axis."""
        grid = 4 * np.abs(self.high).sum(axis=axis, keepdims=True)
        coarse, fine = self._on_grid(grid)
        return DoubleDouble.sum_of(coarse.sum(axis=axis), fine.sum(axis=axis))

    def group_totals(self, groups: Ints, n_groups: int) -> "DoubleDouble":
        """Sums within each group."""
        grid = 4 * group_sums(groups, np.abs(self.high), n_groups)
        coarse, fine = self._on_grid(grid[groups])
        return DoubleDouble.sum_of(
            group_sums(groups, coarse, n_groups), group_sums(groups, fine, n_groups)
        )

    def _on_grid(self, grid: Floats) -> tuple[Floats, Floats]:
        # Adding and removing a number larger than any partial sum leaves multiples of its last
        # bit. Those add up exactly, in any order.
        coarse = (self.high + grid) - grid
        return coarse, (self.high - coarse) + self.low


def group_sums(groups: Ints, values: Floats, n_groups: int) -> Floats:
    """Plain float64 sums within each group."""
    return np.bincount(groups, values, n_groups).astype(np.float64, copy=False)


def unbiased_group_sums(groups: Ints, values: Floats, n_groups: int) -> Floats:
    """Sums within each group, free of the drift that adding many equal values one by one has."""
    grid = 4 * np.abs(values).sum()
    coarse = (values + grid) - grid
    return group_sums(groups, coarse, n_groups) + group_sums(groups, values - coarse, n_groups)


def _halves(values: Floats) -> tuple[Floats, Floats]:
    scaled = _SPLITTER * values
    top = scaled - (scaled - values)
    return top, values - top
