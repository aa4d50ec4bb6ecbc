"""A sample made from partitions, which can go over them again."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import accumulate
from typing import Any, TypeVar

import numpy as np

from linmod.design.cell_counts import use_as_factor
from linmod.design.data.frames import Frame
from linmod.design.formula.terms import Formula
from linmod.design.layout import ColumnBlock
from linmod.design.rows import RowValues, not_a_column
from linmod.design.sample import Sample, check_removals
from linmod.design.store import NEEDS_ROWS, InPartitions, Merge, Part, absent
from linmod.design.structure import check_declared_size
from linmod.design.whitening import WeightTotals, Whitener
from linmod.errors import holding_warnings
from linmod.linalg.triangle import from_blocks
from linmod.options import is_number
from linmod.partitions.fingerprints import CheckedPartitions
from linmod.partitions.partitions import Partition, Partitions, Task
from linmod.partitions.plan import Plan, Reading, Role, roles_in, survey
from linmod.partitions.reduction import Coding, Reduction, Totals, reduce_all

T = TypeVar("T")

_PICKLED = "This needs the data, which a pickled model leaves behind. Fit the model again."


@dataclass(frozen=True, eq=False)
class PartitionStream:
    partitions: CheckedPartitions
    coding: Coding
    few_rows: Reading
    reduction: Reduction

    def __reduce__(self) -> tuple[Callable[[str], Any], tuple[str]]:
        # A fit is sent to the workers for each further pass, and the data must not go with it.
        return absent, (_PICKLED,)

    def __deepcopy__(self, memo: dict[int, Any]) -> "PartitionStream":
        return self

    def _applying(self, function: Callable[[Part], T], columns: Sequence[str]) -> Task[T]:
        coding, counts = self.coding, self.reduction.counts
        starts = dict(zip(counts, accumulate(counts.values(), initial=0), strict=False))

        def apply(partition: Partition) -> T | None:
            with holding_warnings():
                part = coding.read(partition, starts.get(partition.number, 0), columns)[1]
            return None if part is None else function(part)

        return apply

    def total(
        self, function: Callable[[Part], T], merge: Merge[T], columns: Sequence[str] = ()
    ) -> T:
        header = Frame(self.partitions.header())
        for name in columns:
            if name not in header:
                raise header.missing_column(name)
        to_read = self.coding.plan.columns_to_read(columns)
        found = self.partitions.total(self._applying(function, columns), merge, to_read)
        assert found is not None
        return found

    def lazily(
        self, function: Callable[[Part], Any], empty: Any, columns: Sequence[str] = ()
    ) -> Any:
        to_read = sorted({*self.coding.plan.all_columns, *columns})
        return self.partitions.lazily(self._applying(function, columns), empty, to_read)

    def column_named_by(self, option: str, given: Any) -> str:
        named = None if isinstance(given, str) else self.partitions.with_column(given, option)
        if not isinstance(given, str) and (named is None or named[0] is not self.partitions):
            raise not_a_column(option, given)
        return str(given) if named is None else named[1]

    @property
    def totals(self) -> Totals:
        assert self.reduction.totals is not None
        return self.reduction.totals

    def sample(self) -> Sample:
        coding, totals, gone = self.coding, self.totals, absent(NEEDS_ROWS)
        formula, blocks = coding.plan.formula, coding.design.layout.blocks
        store = InPartitions(
            stream=self,
            origin=coding.design.origin,
            centre=coding.centre,
            offset_size=totals.offset_size,
            triangle=totals.factored[0],
            route=totals.factored[2],
        )
        return Sample(
            formula,
            replace(coding.design, vectors=gone, codes=gone, n_rows=len(self.reduction.rows)),
            gone,
            gone if formula.offsets else None,
            self.reduction.rows,
            coding.encoder,
            coding.units,
            {s: totals.cells[k] for s in blocks if (k := int(s.columns[0])) in totals.cells},
            store,
            totals.cell_counts,
        )

    def whitener(self) -> Whitener:
        given, totals = self.coding.plan.options, self.totals
        return Whitener(
            absent(NEEDS_ROWS) if "weights" in given else None,
            absent(NEEDS_ROWS) if "freq_weights" in given else None,
            totals=WeightTotals(totals.nobs, totals.mass, totals.log_determinant),
        )

    def row_values(self) -> dict[str, RowValues]:
        """How the weights were given. One value is kept, for where they are all the same."""
        return {
            option: RowValues(given.values[:1], None, None)
            if given.label == f"({option})"
            else replace(given, values=given.values[:1])
            for option, given in self.few_rows.weights.items()
        }

    def on_same_rows(self, formula: Formula, scope: Mapping[str, Any]) -> "PartitionStream":
        """Another formula, on no row that this one lacks a value in."""
        old = self.coding.plan
        if not set(roles_in(formula)) <= set(old.roles):
            scope, roles = {**scope, **old.scope}, tuple(old.roles)
            return open_stream(self.partitions, formula, old.options, old.missing, scope, roles)
        plan = replace(old, formula=formula, also_needed=tuple(old.roles))
        levels = {f.recipe.variable: list(f.levels or ()) for f in self.coding.factors}
        with holding_warnings():
            coding = Coding.of(plan, self.few_rows, levels, frozenset())
            totals = _narrowed(self.totals, self.coding, coding)
            if totals is None:
                coding, reduction = reduce_all(self.partitions, plan, self.few_rows)
            else:
                reduction = replace(self.reduction, totals=totals)
        return PartitionStream(self.partitions, coding, self.few_rows, reduction)


def _narrowed(totals: Totals, larger: Coding, smaller: Coding) -> Totals | None:
    """The totals of a smaller model without a pass, if its working columns are all at hand."""
    known = {_signature(larger, block): block for block in larger.design.layout.blocks}
    layout = smaller.design.layout
    twins = [known.get(_signature(smaller, block)) for block in layout.blocks]
    names = smaller.encoder.predictor_columns
    if None in twins or _setting(larger, names) != _setting(smaller, names):
        return None
    columns, cells = np.empty(layout.n_columns, dtype=np.intp), {}
    for block, twin in zip(layout.blocks, twins, strict=True):
        assert twin is not None
        columns[block.columns] = twin.columns
        if int(twin.columns[0]) in totals.cells:
            cells[int(block.columns[0])] = totals.cells[int(twin.columns[0])]
    triangle, _, route = totals.factored
    columns = np.append(columns, np.arange(larger.design.n_columns, len(triangle)))
    triangle = from_blocks([np.asfortranarray(triangle[:, columns])], len(columns))
    predictors = {name: totals.cell_counts.predictors[name] for name in names}
    cell_counts = replace(totals.cell_counts, predictors=predictors)
    return replace(totals, factored=(triangle, None, route), cells=cells, cell_counts=cell_counts)


def _signature(coding: Coding, block: ColumnBlock) -> tuple[Any, ...]:
    """Blocks with the same signature have the same working columns."""
    design = coding.design
    names = tuple(design.layout.names[column] for column in block.columns)
    return names, tuple(design.origin.shifts_of(block))


def _setting(coding: Coding, columns: Sequence[str]) -> tuple[Any, ...]:
    """What else two models must share: the target, a constant, and how they take these columns."""
    formula, uses = coding.plan.formula, [use_as_factor(coding.encoder, name) for name in columns]
    return formula.response, formula.offsets, coding.design.origin.constant is None, uses


def open_stream(
    partitions: Partitions | CheckedPartitions,
    formula: Formula,
    options: Mapping[str, Any],
    missing: str,
    scope: Mapping[str, Any],
    also_needed: tuple[Role, ...] = (),
) -> PartitionStream:
    """Go over the data to learn what the formula needs, and again to reduce them."""
    if not isinstance(partitions, CheckedPartitions):
        partitions = CheckedPartitions(partitions)
    options = dict(options)
    for option, given in options.items():
        if not isinstance(given, str) and (option == "subset" or not is_number(given)):
            if (named := partitions.with_column(given, option)) is None:
                raise not_a_column(option, given)
            partitions, options[option] = named
    header = Frame(partitions.header())
    check_removals(formula, header)
    check_declared_size(formula)
    plan = Plan.of(formula, also_needed, options, missing, header, scope)
    plan, few_rows = survey(partitions, plan)
    coding, reduction = reduce_all(partitions, plan, few_rows)
    return PartitionStream(partitions, coding, few_rows, reduction)
