"""One pass over the rows, which adds something up within the groups of `by`."""

import math
import operator
from collections import Counter
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from linmod.design.data.columns import Kind, factorize, kind_of
from linmod.design.formula.learning import LevelCounts
from linmod.effects.predictor import Summer
from linmod.effects.rows import Scenario, places_of
from linmod.errors import DataError, HeldWarning, OptionError, holding_warnings, listing
from linmod.types import Floats, Ints

_MOST_ENTRIES = 50_000_000
#: Gives arrays with a row for each group, and remarks on how they were found.
Adder = Callable[[Scenario, Summer], tuple[list[Floats], list[str]]]


@dataclass(frozen=True, eq=False)
class Totals:
    #: By the levels of a group: its count of observations, and its row of each array.
    counts: dict[tuple[Any, ...], float]
    sums: dict[tuple[Any, ...], Floats]
    levels: list[LevelCounts]
    #: The rows that lack a value for the model, and those that lack one for `by`.
    n_incomplete: int
    n_ungrouped: int
    remarks: list[str]
    warnings: list[HeldWarning]

    @classmethod
    def of(
        cls, rows: Scenario, by: Sequence[str], set_columns: Collection[str], add: Adder, size: int
    ) -> "Totals":
        """`size` is about how many numbers `add` gives for each group."""
        factors = [_factor(rows, name, set_columns) for name in by]
        groups, keys = _crossed(factors, by)
        if len(keys) * size > _MOST_ENTRIES:
            raise OptionError(
                f"{len(keys):,} groups with these values are too many for one table. Choose "
                "fewer groups with by=, or fewer values with at= and values=."
            )
        n_rows, n_ungrouped = rows.design.n_rows, 0
        weights = np.ones(n_rows) if rows.frequencies is None else rows.frequencies
        if groups is not None and (n_ungrouped := int(np.count_nonzero(groups < 0))):
            weights, groups = np.where(groups < 0, 0.0, weights), np.maximum(groups, 0)
        summer = Summer(weights, groups, max(len(keys), 1))
        with holding_warnings() as held:
            arrays, remarks = add(rows, summer)
        counts = summer.of_vector(np.ones(n_rows))
        return cls(
            dict(zip(keys, counts.tolist(), strict=False)),
            dict(zip(keys, np.stack(arrays, axis=1), strict=False)),
            [levels for _, levels in factors],
            rows.n_incomplete,
            n_ungrouped,
            remarks,
            held,
        )

    def __add__(self, other: "Totals") -> "Totals":
        counts, sums = Counter(self.counts), dict(self.sums)
        counts.update(other.counts)
        for key, values in other.sums.items():
            sums[key] = sums[key] + values if key in sums else values
        return Totals(
            dict(counts),
            sums,
            list(map(operator.add, self.levels, other.levels)),
            self.n_incomplete + other.n_incomplete,
            self.n_ungrouped + other.n_ungrouped,
            list(dict.fromkeys(self.remarks + other.remarks)),
            self.warnings or other.warnings,
        )

    def averages(self, by: Sequence[str]) -> tuple[list[tuple[Any, ...]], Floats]:
        """The groups in level order, and the averages by group, array and column."""
        if not self.sums:
            raise DataError(f"No row has a value of {listing(by)}. Choose other columns for by=.")
        ranks = [{level: k for k, level in enumerate(each.levels)} for each in self.levels]
        keys = sorted(self.sums, key=lambda key: list(map(operator.getitem, ranks, key)))
        return keys, np.array([self.sums[key] / self.counts[key] for key in keys])


def _factor(rows: Scenario, name: str, set_columns: Collection[str]) -> tuple[Ints, LevelCounts]:
    """The model's own factor of this name, or else the distinct values of a column."""
    for variable, place in places_of(rows.encoder):
        is_as_observed = variable.recipe.columns.isdisjoint(set_columns) or not rows.is_new
        if variable.label == name and variable.levels is not None and is_as_observed:
            return rows.design.codes[place], LevelCounts(dict.fromkeys(variable.levels, 0), True)
    codes, levels = factorize(column := rows.column(name))
    return codes, LevelCounts(dict.fromkeys(levels, 0), kind_of(column) is Kind.CATEGORY)


def _crossed(
    factors: list[tuple[Ints, LevelCounts]], by: Sequence[str]
) -> tuple[Ints | None, list[tuple[Any, ...]]]:
    """Each row's group, or -1 if it has none; and the levels of each group that has rows."""
    if not factors:
        return None, [()]
    levels = [list(each.counts) for _, each in factors]
    if math.prod(shape := [len(each) + 1 for each in levels]) > 2**62:
        raise OptionError(f"{listing(by)} have too many combinations. Choose fewer for by=.")
    shifted = tuple(codes.astype(np.intp) + 1 for codes, _ in factors)
    groups, cells = pd.factorize(
        shifted[0] if len(by) == 1 else np.ravel_multi_index(shifted, shape)
    )
    places = np.column_stack(np.unravel_index(cells, shape)) - 1
    is_whole = (places >= 0).all(axis=1)
    if not is_whole.all():
        groups = np.where(is_whole, np.cumsum(is_whole) - 1, -1)[groups]
    return groups, [tuple(map(operator.getitem, levels, row)) for row in places[is_whole]]
