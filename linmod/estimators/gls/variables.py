"""Reading the times, groups and covariates that structures name."""

import copy
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any

from linmod.design.data.frames import Frame
from linmod.design.groups import Groups, RowVariable, read_groups, read_variable
from linmod.design.rows import Rows
from linmod.errors import OptionError
from linmod.estimators.gls.base import ROW_OPTIONS, Structure
from linmod.records.typed import recorded
from linmod.types import Mask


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


def read_parts(
    structures: Iterable[Structure], frame: Frame, scope: Mapping[str, Any]
) -> tuple[Part, ...]:
    return tuple(Part.read(structure, frame, scope) for structure in structures)


def presence(parts: tuple[Part, ...]) -> dict[str, Mask]:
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
