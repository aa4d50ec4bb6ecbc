"""The loss functions of M-estimation, as functions of a residual u in units of the scale."""

from abc import ABC, abstractmethod
from typing import Any, ClassVar

import numpy as np

from linmod.errors import OptionError, show
from linmod.options import choose, positive
from linmod.types import Floats

#: The bisquare's constant for which a 50% breakdown scale is the SD of normal errors.
S_TUNING = 1.54764


class Norm(ABC):
    """A loss ρ, whose derivative ψ is constant or zero past the last tuning constant."""

    title: ClassVar[str]
    defaults: ClassVar[tuple[float, ...]]
    is_convex: ClassVar[bool] = False

    def __init__(self, tuning: tuple[float, ...]) -> None:
        self.tuning = tuning

    @abstractmethod
    def rho(self, u: Floats) -> Floats: ...

    @abstractmethod
    def weights(self, u: Floats) -> Floats:
        """ψ(u) / u."""

    @abstractmethod
    def slopes(self, u: Floats) -> Floats:
        """ψ'(u)."""

    def psi(self, u: Floats) -> Floats:
        return u * self.weights(u)


class Huber(Norm):
    title, defaults, is_convex = "Huber", (1.345,), True

    def rho(self, u: Floats) -> Floats:
        psi = self.psi(u)
        return psi * (u - 0.5 * psi)

    def psi(self, u: Floats) -> Floats:
        return np.clip(u, -self.tuning[0], self.tuning[0])

    def weights(self, u: Floats) -> Floats:
        return self.tuning[0] / np.maximum(np.abs(u), self.tuning[0])

    def slopes(self, u: Floats) -> Floats:
        return (np.abs(u) <= self.tuning[0]).astype(np.float64)


class Bisquare(Norm):
    title, defaults = "Tukey's bisquare", (4.685,)

    def _squares(self, u: Floats) -> Floats:
        return np.square(np.clip(u / self.tuning[0], -1.0, 1.0))

    def rho(self, u: Floats) -> Floats:
        squares = self._squares(u)
        return self.tuning[0] ** 2 / 6 * squares * (3 - squares * (3 - squares))

    def weights(self, u: Floats) -> Floats:
        return np.square(1 - self._squares(u))

    def slopes(self, u: Floats) -> Floats:
        squares = self._squares(u)
        return (1 - squares) * (1 - 5 * squares)


class MM(Bisquare):
    """The second stage of an MM-estimate. Its constant is that of R's `lmrob`."""

    title, defaults = "MM, bisquare", (4.685061,)


class Hampel(Norm):
    title, defaults = "Hampel", (2.0, 4.0, 8.0)

    def rho(self, u: Floats) -> Floats:
        a, b, c = self.tuning
        sizes = np.minimum(np.abs(u), c)
        inner, outer = np.minimum(sizes, a), np.maximum(sizes - b, 0.0)
        return np.asarray(inner * (sizes - inner / 2) - a / (c - b) / 2 * outer**2)

    def weights(self, u: Floats) -> Floats:
        a, b, c = self.tuning
        sizes = np.abs(u)
        return np.asarray(a / np.maximum(sizes, a) * np.clip((c - sizes) / (c - b), 0.0, 1.0))

    def slopes(self, u: Floats) -> Floats:
        a, b, c = self.tuning
        sizes = np.abs(u)
        return np.asarray((sizes <= a) - a / (c - b) * ((sizes > b) & (sizes <= c)))


NORMS: dict[str, type[Norm]] = {"huber": Huber, "bisquare": Bisquare, "hampel": Hampel, "mm": MM}
#: statsmodels' classes, each with its name here and the attributes that hold its constants.
_FOREIGN = {
    "HuberT": ("huber", "t"),
    "TukeyBiweight": ("bisquare", "c"),
    "Hampel": ("hampel", "abc"),
}


def is_from_statsmodels(value: object) -> bool:
    return type(value).__module__.partition(".")[0] == "statsmodels"


def read_norm(norm: Any, tuning: Any) -> tuple[str, tuple[float, ...]]:
    """A norm's name and its constants, from a name or from one of statsmodels' objects."""
    if not isinstance(norm, str):
        kind = type(norm).__name__
        if not (is_from_statsmodels(norm) and kind in _FOREIGN):
            raise OptionError(
                f"A norm of type {kind} is not supported. Give 'huber', 'bisquare', 'hampel' or "
                "'mm', or statsmodels' HuberT(), TukeyBiweight() or Hampel()."
            )
        if tuning is not None:
            raise OptionError(f"{kind}() holds its own constants. Leave out tuning=.")
        norm, tuning = _FOREIGN[kind][0], [getattr(norm, name) for name in _FOREIGN[kind][1]]
    name = choose("norm", norm, NORMS)
    defaults = NORMS[name].defaults
    if tuning is None:
        return name, defaults
    given = tuning if np.iterable(tuning) and not isinstance(tuning, str) else [tuning]
    constants = tuple(positive("tuning", value) for value in given)
    has_all = len(constants) == len(defaults)
    if not has_all or (name == "hampel" and not constants[0] <= constants[1] < constants[2]):
        form = "three numbers a <= b < c, such as (2, 4, 8)" if name == "hampel" else "one number"
        raise OptionError(f"For norm={name!r}, tuning must be {form}, not {show(tuning)}.")
    if name == "mm" and constants[0] < S_TUNING:
        raise OptionError(
            f"For norm='mm', tuning must be at least {S_TUNING}, the constant of its first stage, "
            f"not {show(tuning)}. 3.44 gives 85% efficiency, and the default gives 95%."
        )
    return name, constants
