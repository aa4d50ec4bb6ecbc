"""Reading the formula and the groups once, and handing out the rows, wherever they are."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any, Protocol, TypeVar

import numpy as np

from linmod.base.specification import RowOptions, Specification, specify_parsed
from linmod.design.data.frames import Frame
from linmod.design.groups import read_groups
from linmod.design.matrix import Design
from linmod.design.rows import Rows, choose_rows
from linmod.design.sample import Sample, columns_in, formula_for
from linmod.design.store import InMemory
from linmod.design.whitening import Whitener
from linmod.estimators.grouped.keys import Keys, has_group
from linmod.estimators.grouped.stacks import GroupedRows, Members
from linmod.types import Floats, Ints

T = TypeVar("T")


class GroupedData(Protocol):
    @property
    def specification(self) -> Specification:
        """That of all the groups together."""

    @property
    def keys(self) -> Keys: ...

    def total(self, function: Callable[[GroupedRows], T], merge: Callable[[T, T], T]) -> T:
        """One pass: `function` of the rows, or of each partition with the results merged."""

    def alone(self, groups: Ints, counts: Ints) -> Iterator[Specification]:
        """The model of each of these groups, which have so many rows, in memory."""

    def by_row(self, function: Callable[[GroupedRows], Floats]) -> Any:
        """The function's values, labelled as the rows used are."""


def sample_of(whole: Sample, places: Ints, rows: Rows) -> Sample:
    """Some rows of a sample, with the same columns, about an origin of their own."""
    taken = whole.design.take(places)
    design = Design.centred(taken.layout, taken.vectors, taken.codes, taken.n_rows)
    return replace(
        whole,
        design=design,
        response=whole.response[places],
        offset=None if whole.offset is None else whole.offset[places],
        rows=rows,
        occupied_cells=design.occupied_cells(),
        store=InMemory(),
    )


@dataclass(frozen=True, eq=False)
class GroupsInMemory:
    specification: Specification
    keys: Keys
    rows: GroupedRows
    #: The group of every row of the data; -1 outside the subset.
    all_codes: Ints

    @classmethod
    def of(
        cls, text: str, data: Any, by: Any, options: RowOptions, scope: Mapping[str, Any]
    ) -> "GroupsInMemory":
        frame = Frame(data)
        Rows(frame.labels).require_some()
        groups = read_groups(by, frame, scope, option="by")
        variables = [each.variable for each in groups.variables if each.variable is not None]
        formula = formula_for(text, frame, [n for v in variables for n in columns_in(v, frame)])
        is_known = has_group(groups)
        if not is_known.all():
            options = replace(options, present={groups.title: is_known})
        specification = specify_parsed(formula, text, frame, options, scope)
        sample = specification.sample

        # A group is listed even if missing values or zero weights take all of its rows.
        listed = choose_rows(frame, options.subset, {}, scope)
        listed = listed.narrowed(listed.pick(is_known))
        keys, codes = Keys.of(groups.within(listed))
        if keys.index.inferred_type == "string":
            groups.warn_of_look_alikes()
        all_codes: Ints = np.full(len(frame), -1, dtype=np.min_scalar_type(-len(keys) - 1))
        all_codes[slice(None) if listed.positions is None else listed.positions] = codes
        codes = sample.rows.pick(all_codes).astype(np.intp)
        weights = specification.whitener.weights
        rows = GroupedRows(sample, weights, codes, Members.of(codes, len(keys)))
        return cls(specification, keys, rows, all_codes)

    def total(self, function: Callable[[GroupedRows], T], merge: Callable[[T, T], T]) -> T:
        return function(self.rows)

    def alone(self, groups: Ints, counts: Ints) -> Iterator[Specification]:
        whole, weights = self.specification, self.rows.weights
        whole.sample.check_unchanged()
        used = whole.sample.rows
        for group in groups:
            places, is_member = self.rows.members[group], self.all_codes == int(group)
            size = int(np.count_nonzero(is_member))
            n_zero = 0
            if weights is not None and size > len(places):
                n_zero = int((whole.row_values["weights"].values[is_member] == 0).sum())
            rows = Rows(
                used.all_labels,
                places if used.positions is None else used.positions[places],
                n_outside_subset=len(is_member) - size,
                n_zero_weight=n_zero,
                n_missing=size - n_zero - len(places),
            )
            # A refit with another subset must still keep to the group.
            present = {f"other groups of {self.keys.title}": is_member}
            yield replace(
                whole,
                sample=sample_of(whole.sample, places, rows),
                whitener=Whitener(None if weights is None else weights[places]),
                options=replace(whole.options, subset=is_member, present=present),
            )

    def by_row(self, function: Callable[[GroupedRows], Floats]) -> Any:
        sample = self.specification.sample
        sample.check_unchanged()
        return self.specification.labelled(function(self.rows), sample.rows.labels)
