"""A structure on given rows: the variables that it names, and its unconstrained parameters θ."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from linmod.design.data.frames import Frame
from linmod.design.groups import Groups, RowVariable, read_groups, read_variable
from linmod.design.rows import Rows
from linmod.errors import OptionError
from linmod.estimators.gls.structures import ROW_OPTIONS, Structure
from linmod.records.typed import recorded
from linmod.types import Floats, Mask


@recorded("not kept")
@dataclass(frozen=True)
class NotKept:
    """Stands in an estimated structure for values that no column of the data gives again."""

    title: str


@dataclass(frozen=True, eq=False)
class Part:
    """A structure, with the variables that it names."""

    structure: Structure
    #: By option, for every row of the data.
    variables: Mapping[str, RowVariable | Groups]

    @classmethod
    def read(cls, structure: Structure, frame: Frame, scope: Mapping[str, Any]) -> "Part":
        variables = {
            option: _read(option, given, frame, scope)
            for option in ROW_OPTIONS
            if (given := getattr(structure, option, None)) is not None
        }
        # The copies are safe from later edits to the user's arrays.
        copies = {
            option: variable.code or copy.deepcopy(given)
            for option, variable in variables.items()
            if not isinstance(given := getattr(structure, option), str)
        }
        return cls(replace(structure, **copies), variables)

    @property
    def groups(self) -> Groups | None:
        return found if isinstance(found := self.variables.get("groups"), Groups) else None

    @property
    def variable(self) -> RowVariable | None:
        """The time or the covariate."""
        return next((v for v in self.variables.values() if isinstance(v, RowVariable)), None)

    def within(self, rows: Rows) -> "Part":
        return replace(self, variables={k: v.within(rows) for k, v in self.variables.items()})

    def with_values(self, **values: Any) -> Structure:
        """The structure with these parameters, and with nothing the size of the rows."""
        names = {option: v.code or NotKept(v.title) for option, v in self.variables.items()}
        return replace(self.structure, **names, **values)


def presence(parts: Iterable[Part]) -> dict[str, Mask]:
    """Which rows have each variable that some rows lack."""
    present: dict[str, Mask] = {}
    for part in parts:
        for each in filter(None, [part.variable, *(part.groups.variables if part.groups else ())]):
            if each.column.hasnans:
                # Values that are not columns can share a title.
                present[each.title] = each.column.notna().to_numpy() & present.get(each.title, True)
    return present


def _read(option: str, given: Any, frame: Frame, scope: Mapping[str, Any]) -> RowVariable | Groups:
    if isinstance(given, NotKept):
        raise OptionError(
            f"This structure came from a fit, which does not keep the values of {given.title}. "
            f"Make the structure again, with its parameters and with {option}=."
        )
    if option != "groups":
        return read_variable(option, given, frame, scope)
    groups = read_groups(given, frame, scope)
    groups.warn_of_look_alikes()
    return groups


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


def as_saved(structure: Structure) -> Structure:
    """Without any values that were given for each row."""
    by_row: dict[str, Any] = {
        option: NotKept(option)
        for option in ROW_OPTIONS
        if not isinstance(vars(structure).get(option), str | NotKept | None)
    }
    return replace(structure, **by_row) if by_row else structure
