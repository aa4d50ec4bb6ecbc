"""Increasing transformations of a response, each with its inverse."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from linmod.design.formula.inversion import Inverse
from linmod.records.typed import recorded
from linmod.types import Floats

# Closed forms for the derivatives in λ cancel where λ·log y is small; a series takes over.
_SERIES_BELOW, _SERIES_TERMS = 0.1, 10


def power_of_logs(logs: Floats, lmbda: float) -> Floats:
    """`(y^λ - 1) / λ` from `log y`, accurate however near λ is to 0."""
    if abs(lmbda) < 1e-100:
        return logs.copy()
    result = np.asarray(lmbda * logs)
    return np.divide(np.expm1(result, out=result), lmbda, out=result)


def power_derivatives(logs: Floats, lmbda: float, order: int) -> list[Floats]:
    """`power_of_logs` and its derivatives in λ, up to this order."""
    found = [power_of_logs(logs, lmbda)]
    if abs(lmbda) * max(logs.max(), -logs.min()) < _SERIES_BELOW:
        for k in range(1, order + 1):
            series = [1 / (math.factorial(j) * (k + j + 1)) for j in range(_SERIES_TERMS)]
            found.append(_polynomial(series, lmbda * logs) * logs ** (k + 1))
        return found
    leading = lmbda * found[0] + 1
    for k in range(1, order + 1):
        leading *= logs
        found.append((leading - k * found[-1]) / lmbda)
    return found


def _polynomial(coefficients: list[float], values: Floats) -> Floats:
    """Horner's rule in place: `polyval` makes a new array for each coefficient."""
    result = np.full(values.shape, coefficients[-1])
    for coefficient in reversed(coefficients[:-1]):
        result *= values
        result += coefficient
    return result


def log_ratio(values: Floats, centre: float) -> Floats:
    """`log(values / centre)`, with all its digits when the values are all near the centre."""
    if centre / 2 < values.min() and values.max() < 2 * centre:
        return np.log1p((values - centre) / centre)
    return np.log(values / centre)


class Transformation(ABC):
    """An increasing function h of the response. Call it on values; outside its domain it is NaN."""

    def __call__(self, values: ArrayLike) -> Floats:
        """h of each value."""
        with np.errstate(all="ignore"):
            return self._forward(np.asarray(values, dtype=np.float64))[()]

    def inverse(self, values: ArrayLike) -> Floats:
        """Convert transformed values back to the original scale.

        Parameters
        ----------
        values : number or array
            Values of h.

        Returns
        -------
        ndarray
            The y for which `h(y)` equals each value. A value beyond `range` gives the nearer end of
            h's domain.
        """
        with np.errstate(all="ignore"):
            return self._backward(np.clip(np.asarray(values, dtype=np.float64), *self.range))[()]

    @property
    @abstractmethod
    def range(self) -> tuple[float, float]:
        """The least and the greatest value of the transformation. Either may be infinite."""

    @abstractmethod
    def _forward(self, values: Floats) -> Floats: ...

    @abstractmethod
    def _backward(self, values: Floats) -> Floats: ...

    @abstractmethod
    def _inverse_slope(self, values: Floats) -> Floats:
        """`1 / h'(y)` at each y."""

    @abstractmethod
    def describe(self, name: str = "y") -> str:
        """The transformation, written as a formula.

        Parameters
        ----------
        name : str
            What to call the variable.

        Returns
        -------
        str
            Text such as "log(y)" or "(y^0.5 - 1) / 0.5".
        """


@recorded("power")
@dataclass(frozen=True)
class Power(Transformation):
    """`(u^λ - 1) / λ`, or `log u` at λ = 0, where `u = (y + shift) / divisor`."""

    lmbda: float
    shift: float = 0.0
    divisor: float = 1.0
    #: Whether the 1 is left out, as in `2 sqrt(y)`.
    is_plain: bool = False

    @property
    def range(self) -> tuple[float, float]:
        if not self.lmbda:
            return -np.inf, np.inf
        end = 0.0 if self.is_plain else -1 / self.lmbda
        return (end, np.inf) if self.lmbda > 0 else (-np.inf, end)

    def _forward(self, values: Floats) -> Floats:
        scaled = (values + self.shift) / self.divisor
        powers = np.where(scaled < 0, np.nan, scaled**self.lmbda)
        if self.is_plain:
            return powers / self.lmbda
        near_one = power_of_logs(np.log(scaled), self.lmbda)
        return np.where(np.abs(powers - 1) > 0.5, (powers - 1) / self.lmbda, near_one)

    def _backward(self, values: Floats) -> Floats:
        if abs(self.lmbda) < 1e-100:
            scaled = np.exp(values)
        elif self.is_plain:
            scaled = np.abs(self.lmbda * values) ** (1 / self.lmbda)
        else:
            # At the finite end of the range, the product must be -1 exactly.
            is_end = np.isin(values, self.range) & np.isfinite(values)
            scaled = np.exp(np.log1p(np.where(is_end, -1, self.lmbda * values)) / self.lmbda)
        return np.asarray(scaled * self.divisor - self.shift)

    def _inverse_slope(self, values: Floats) -> Floats:
        with np.errstate(all="ignore"):
            return self.divisor * ((values + self.shift) / self.divisor) ** (1 - self.lmbda)

    def describe(self, name: str = "y") -> str:
        inner = name if name.isidentifier() or not (self.shift or self.lmbda) else f"({name})"
        if self.shift:
            inner = f"{inner} {'+' if self.shift > 0 else '-'} {abs(self.shift):.15g}"
        if self.divisor != 1:
            inner = f"{f'({inner})' if self.shift else inner} / {self.divisor:.15g}"
        if not self.lmbda:
            return f"log({inner})"
        power = f"{f'({inner})' if self.shift or self.divisor != 1 else inner}^{self.lmbda:.6g}"
        return f"{power if self.is_plain else f'({power} - 1)'} / {self.lmbda:.6g}"


@recorded("arcsine")
@dataclass(frozen=True)
class Arcsine(Transformation):
    """`2 asin(sqrt(y))`, for proportions."""

    @property
    def range(self) -> tuple[float, float]:
        return 0.0, math.pi

    def _forward(self, values: Floats) -> Floats:
        return np.asarray(2 * np.arctan2(np.sqrt(values), np.sqrt(1 - values)))

    def _backward(self, values: Floats) -> Floats:
        return np.asarray(np.sin(values / 2) ** 2)

    def _inverse_slope(self, values: Floats) -> Floats:
        return np.sqrt(values * (1 - values))

    def describe(self, name: str = "y") -> str:
        return f"2 asin(sqrt({name}))"


def accurate_power(lmbda: float, shift: float, centre: float) -> Power:
    """The Box-Cox transformation, in other units if values near `centre` would lose digits.

    Where `y^λ` is tiny, subtracting 1 rounds it away. A divisor changes the transformation only
    by a linear map, which a model with a constant absorbs.
    """
    if -math.log(1e6) < lmbda * math.log(centre) < math.log(1e60):
        return Power(lmbda, shift)
    roundings = [10.0 ** round(math.log10(centre)), *(float(f"{centre:.{k}e}") for k in range(17))]
    return Power(lmbda, shift, next(c for c in roundings if abs(lmbda * math.log(centre / c)) < 5))


def inverse_of(transformation: Transformation, name: str) -> Inverse:
    def slope(values: Floats) -> Floats:
        low, high = transformation.range
        slopes = transformation._inverse_slope(transformation.inverse(values))
        return np.where((values > low) & (values < high), slopes, np.nan)

    if not isinstance(transformation, Power):
        return Inverse(name, transformation.inverse, slope)
    is_log = transformation.lmbda == 0 and transformation.shift == 0
    return Inverse(name, transformation.inverse, slope, 1.0 if is_log else None)
