"""The groups that rows belong to, in the fitted data and in new data."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from linmod.design.data.columns import Kind, factorize, kind_of, numbers
from linmod.design.data.frames import Frame
from linmod.design.data.matching import match_levels
from linmod.design.data.text import warn_of_uneven_levels
from linmod.design.encoder import Encoder, FittedVariable
from linmod.design.formula.outcomes import Evaluated, Factor
from linmod.design.formula.values import plain
from linmod.design.groups import find_cells, sorted_cells, values_of
from linmod.errors import DataError, FormulaError
from linmod.types import Ints

#: The codes of a row that lacks its group, and of one in a group that the fit did not see.
MISSING, UNSEEN = -1, -2


def as_labels(evaluated: Evaluated) -> Factor:
    """A variable of any type as a factor."""
    label = evaluated.recipe.variable.label
    if (column := values_of(evaluated)) is None:
        raise FormulaError(f"{label} has several columns, so it cannot name groups.")
    if kind_of(column) is Kind.NUMBER and np.isinf(numbers(column)).any():
        raise DataError(f"{label} names groups, but is infinite in some rows. Correct those rows.")
    return Factor(*factorize(column))


@dataclass(frozen=True, eq=False)
class Grouping:
    """Each combination of some variables' levels that occurs is a group."""

    label: str
    #: Its predictors are the variables.
    encoder: Encoder
    #: For each variable, its level in each group.
    members: tuple[Ints, ...]
    #: The group of each row used.
    codes: Ints

    @classmethod
    def of(
        cls,
        label: str,
        variables: Sequence[tuple[Evaluated, Factor]],
        frame: Frame,
        positions: Ints | None,
    ) -> "Grouping":
        factors = [factor for _, factor in variables]
        codes, members = sorted_cells([factor.codes for factor in factors])
        fitted = tuple(FittedVariable.of(*pair) for pair in variables)
        for variable, factor in zip(fitted, factors, strict=True):
            if len(factor.levels) <= 10_000:
                warn_of_uneven_levels(variable.label, factor.levels)
        encoder = Encoder(fitted, (), fitted[0].recipe, frame.snapshot(), positions)
        return cls(label, encoder, tuple(members), codes)

    @property
    def n_groups(self) -> int:
        return len(self.members[0])

    @property
    def columns(self) -> set[str]:
        """Those that new data needs."""
        return set(self.encoder.predictor_columns)

    @cached_property
    def levels(self) -> list[Any]:
        """The label of each group: a tuple where there are several variables."""
        parts = [
            [(variable.levels or [])[code] for code in codes.tolist()]
            for variable, codes in zip(self.encoder.predictors, self.members, strict=True)
        ]
        return parts[0] if len(parts) == 1 else list(zip(*parts, strict=True))

    def find(self, frame: Frame) -> Ints:
        """The group of each new row, or MISSING or UNSEEN."""
        found = []
        for variable in self.encoder.predictors:
            if not self.encoder.is_repeatable(variable):
                raise FormulaError(
                    f"The groups {variable.label} cannot be found for new rows, since they depend "
                    "on the other rows. Make them a column of both the data and the new data."
                )
            column = plain(self.encoder.repeat(variable.recipe, frame))
            found.append(match_levels(column, variable.levels or [], variable.label)[0])
        codes = find_cells(self.members, found)
        return np.where(np.min(found, axis=0) < 0, MISSING, np.where(codes < 0, UNSEEN, codes))
