"""The labels of the groups, and finding the group of any row."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from linmod.design.data.columns import Column
from linmod.design.data.frames import Frame
from linmod.design.data.matching import match_levels
from linmod.design.groups import Groups, find_cells, read_groups
from linmod.design.rows import Rows
from linmod.errors import DataError, OptionError, listing
from linmod.types import Ints, Mask


@dataclass(frozen=True, eq=False)
class Keys:
    index: "pd.Index[Any]"
    title: str
    #: The text that gives the groups of other rows, if one does.
    code: str | None

    @classmethod
    def of(cls, groups: Groups) -> tuple["Keys", Ints]:
        """With the group of each row. No value may be missing."""
        if not len(groups.variables[0].column):
            raise DataError(f"{groups.title} is missing in every row. Group by another column.")
        codes, levels = groups.in_order()
        names = [variable.title for variable in groups.variables]
        index = (
            pd.MultiIndex.from_tuples(levels, names=names)
            if len(names) > 1
            else pd.Index(levels, name=names[0])
        )
        return cls(index, groups.title, groups.code), codes.astype(np.intp)

    def __len__(self) -> int:
        return len(self.index)

    @cached_property
    def _levels(self) -> list[tuple[Ints, list[Any]]]:
        found = (self.index.get_level_values(k).factorize() for k in range(self.index.nlevels))
        return [(codes, levels.tolist()) for codes, levels in found]

    def codes_of(self, columns: Sequence[Column]) -> Ints:
        """The group of each row; -1 if a value is missing or new."""
        matched = [
            match_levels(column, levels, self.title)[0].astype(np.intp)
            for column, (_, levels) in zip(columns, self._levels, strict=True)
        ]
        if len(matched) == 1:
            return np.where(matched[0] < len(self), matched[0], -1)
        return find_cells([codes for codes, _ in self._levels], matched)

    def of_new_rows(self, frame: Frame, unseen: str) -> Ints:
        if self.code is None:
            raise OptionError(
                "The groups of new rows are unknown, since by= did not name columns. Add the "
                "groups to the data as a column, and fit again with its name."
            )
        groups = read_groups(self.code, frame, {}, option="by")
        columns = [variable.column for variable in groups.variables]
        codes = self.codes_of(columns)
        if unseen == "raise" and (is_new := (codes < 0) & has_group(groups)).any():
            labels = zip(*(column[is_new].tolist() for column in columns), strict=True)
            new = dict.fromkeys(label if len(label) > 1 else label[0] for label in labels)
            raise DataError(
                f"{self.title} is {listing(new)} in {Rows(frame.labels).describe(is_new)}, and no "
                'such group was fitted. Correct or remove those rows, or pass unseen="nan" to get '
                "NaN for them."
            )
        return codes


def has_group(groups: Groups) -> Mask:
    return np.asarray(np.all([each.column.notna() for each in groups.variables], axis=0))
