"""A structure on given rows, as a function of unconstrained parameters θ."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from linmod.estimators.gls.base import Structure
from linmod.estimators.gls.variables import Part
from linmod.types import Floats


@dataclass(frozen=True)
class Range:
    """Where a parameter lies, which sets the scale on which its interval is symmetric."""

    low: float = -np.inf
    high: float = np.inf
    #: Whether it is `exp(-rate)`. An interval for the log rate is the same in any unit of time.
    is_decay: bool = False

    def limits(self, estimate: float, margin: float) -> tuple[float, float]:
        """The interval whose half-width would be `margin`, were the scale not bent."""
        if np.isnan(margin):
            return np.nan, np.nan
        signs, above, below = np.array([-1.0, 1.0]), estimate - self.low, self.high - estimate
        with np.errstate(over="ignore"):
            if self.is_decay:
                ends = estimate ** np.exp(signs * margin / (estimate * np.log(estimate)))
            elif np.isinf(above):
                ends = estimate + signs * margin
            elif np.isinf(below):
                ends = self.low + above * np.exp(signs * margin / above)
            else:
                odds = below / above * np.exp(-signs * margin * (1 / above + 1 / below))
                ends = self.low + (self.high - self.low) / (1 + odds)
        return float(ends[0]), float(ends[1])


def widening_grid(low: float, high: float, count: int, width: float = 1.0) -> Floats:
    """Steps that are shortest within `width` of zero, where the peaks are sharpest."""
    ends = np.arcsinh(low / width), np.arcsinh(high / width)
    return np.asarray(width * np.sinh(np.linspace(ends[0], ends[1], count)))


class Family(ABC):
    """A unit of θ is a large change. The parameters that were given are not part of it."""

    #: The name of each estimated parameter.
    names: Sequence[str] = ()
    range = Range()
    #: The least and greatest θ, at which the structure is as good as degenerate.
    bounds: tuple[float, float]
    #: A moderate θ.
    centre = 0.0

    def __init__(self, part: Part) -> None:
        self.part = part

    @abstractmethod
    def values(self, theta: Floats) -> Floats:
        """The estimated parameters."""

    @abstractmethod
    def structure(self, theta: Floats) -> Structure:
        """The structure with every parameter given."""

    @abstractmethod
    def describe(self, theta: Floats) -> str:
        """The structure in words, for a summary."""

    @abstractmethod
    def grid(self, is_fine: bool) -> Floats:
        """Values of each θ to scan, since the likelihood may have several peaks."""

    def extremes(self) -> Floats:
        """Far starts for a climb, as rows, whose peaks a scan of one θ at a time can miss."""
        return np.empty((0, len(self.names)))

    def notes(self, theta: Floats) -> list[str]:
        """What a reader of the estimates needs to be told."""
        return []

    def doubts(self, theta: Floats) -> list[str]:
        """Notes that deserve a warning too."""
        return []
