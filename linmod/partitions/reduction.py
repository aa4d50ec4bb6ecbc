"""The pass that reduces each partition to its triangular factor, and merges them."""

import math
import operator
from dataclasses import dataclass, replace
from functools import partial
from itertools import compress

import numpy as np

from linmod.core.problem import Problem
from linmod.core.solver import Factored, merged_triangles, triangle_of
from linmod.design.absent import NEEDS_ROWS
from linmod.design.cell_counts import CellCounts
from linmod.design.formula.variables import Variable
from linmod.design.origin import erased_by_shifts
from linmod.design.rows import Rows
from linmod.design.store import Part
from linmod.errors import HeldWarning, holding_warnings, warn
from linmod.linalg.triangle import norm
from linmod.partitions.coding import Coding
from linmod.partitions.fingerprints import CheckedPartitions
from linmod.partitions.partitions import Partition, merge_present
from linmod.partitions.plan import Plan, Reading
from linmod.types import Ints, Mask


@dataclass(frozen=True, eq=False)
class Totals:
    """All that a model keeps of some rows."""

    factored: Factored
    nobs: int
    log_determinant: float
    mass: float
    offset_size: float
    cell_counts: CellCounts
    #: Which levels of each factor have a row, and which cells of the blocks that can show nesting.
    levels: list[Mask]
    cells: dict[int, Mask]
    #: The vectors with values that their shift would erase.
    erased: frozenset[int]

    @classmethod
    def of(cls, part: Part, coding: Coding) -> "Totals":
        sample, whitener, design = part.sample, part.whitener, part.sample.design
        widened = design
        if design.origin.constant is None:
            widened = replace(design, layout=design.layout.with_last_constant())
        with np.errstate(over="ignore", invalid="ignore"):
            problem = Problem(widened, sample.target(), coding.centre, whitener)
            triangle, _, route = triangle_of(problem, "auto")
        return cls(
            (triangle, None, route),
            whitener.count(design.n_rows),
            whitener.log_determinant,
            whitener.mass(design.n_rows),
            0.0 if sample.offset is None else norm(whitener.whiten(sample.offset)),
            sample.count_cells(whitener.frequencies).condensed(),
            [
                _in_use(codes, len(f.levels or ()))
                for codes, f in zip(design.codes, coding.factors, strict=True)
            ],
            {int(block.columns[0]): cells for block, cells in design.occupied_cells().items()},
            frozenset(erased_by_shifts(design.layout, design.vectors, design.origin.shifts)),
        )

    def __add__(self, other: "Totals") -> "Totals":
        return Totals(
            merged_triangles(self.factored, other.factored),
            self.nobs + other.nobs,
            self.log_determinant + other.log_determinant,
            self.mass + other.mass,
            math.hypot(self.offset_size, other.offset_size),
            self.cell_counts + other.cell_counts,
            [mine | theirs for mine, theirs in zip(self.levels, other.levels, strict=True)],
            {column: cells | other.cells[column] for column, cells in self.cells.items()},
            self.erased | other.erased,
        )


def _in_use(codes: Ints, n_levels: int) -> Mask:
    is_used = np.zeros(n_levels, dtype=bool)
    is_used[codes] = True
    return is_used


@dataclass(frozen=True, eq=False)
class Reduction:
    rows: Rows
    #: The number of rows in use in each partition.
    counts: dict[int, int]
    totals: Totals | None
    warnings: list[HeldWarning]

    def __add__(self, other: "Reduction") -> "Reduction":
        return Reduction(
            self.rows + other.rows,
            self.counts | other.counts,
            merge_present(operator.add, self.totals, other.totals),
            _distinct(self.warnings + other.warnings),
        )


def _distinct(warnings: list[HeldWarning]) -> list[HeldWarning]:
    """Warnings that differ only in the rows or the values that they cite are one."""
    found: dict[str, HeldWarning] = {}
    for warning in warnings:
        found.setdefault(warning[0][-40:] + warning[0].split()[0], warning)
    return list(found.values())


def _reduce(coding: Coding, partition: Partition) -> Reduction:
    with holding_warnings() as held:
        rows, part = coding.read(partition)
        if part is not None and not partition.number:
            part.sample.encoder.columns.warn_if_shifted()
    totals = None if part is None else Totals.of(part, coding)
    return Reduction(rows.counts_only(NEEDS_ROWS), {partition.number: len(rows)}, totals, held)


def reduce_all(
    partitions: CheckedPartitions, plan: Plan, few_rows: Reading
) -> tuple[Coding, Reduction]:
    """One pass; or another, if a level turns out to have no complete row, or a shift to do harm."""
    levels: dict[Variable, list[object]] = {}
    unshifted: frozenset[int] = frozenset()
    while True:
        with holding_warnings() as held:
            coding = Coding.of(plan, few_rows, levels, unshifted)
        reduction = partitions.total(partial(_reduce, coding), operator.add, plan.columns_to_read())
        assert reduction is not None
        reduction.rows.require_some()
        totals = reduction.totals
        assert totals is not None
        if not totals.erased and all(is_used.all() for is_used in totals.levels):
            break
        unshifted |= totals.erased
        for factor, is_used in zip(coding.factors, totals.levels, strict=True):
            levels[factor.recipe.variable] = list(compress(factor.levels or (), is_used))
    for message, category in _distinct(reduction.warnings + held):
        warn(message, category)
    causes = reduction.rows.missing_by_variable
    labels = [*(variable.label for variable, _ in plan.roles), *plan.options]
    in_order = {label: causes[label] for label in labels if label in causes}
    return coding, replace(reduction, rows=replace(reduction.rows, missing_by_variable=in_order))
