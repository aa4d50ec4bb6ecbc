"""The pass that codes each partition as rows of one design, and merges their triangular factors."""

import math
import operator
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import compress

import numpy as np

from linmod.core.problem import Problem
from linmod.core.solver import Factored, merged_triangles, triangle_of
from linmod.design.absorbed import absorbing, layout_for
from linmod.design.cell_counts import CellCounts
from linmod.design.encoder import Encoder, FittedVariable
from linmod.design.formula.learning import codes_among
from linmod.design.formula.outcomes import Evaluated, Factor, Numeric
from linmod.design.formula.terms import Formula
from linmod.design.formula.variables import Variable
from linmod.design.matrix import Design
from linmod.design.origin import central_values, choose_origin, choose_shifts, erased_by_shifts
from linmod.design.rows import Rows
from linmod.design.sample import Sample, units_of
from linmod.design.screening import Screen, check_levels
from linmod.design.store import NEEDS_ROWS, InMemory, Part
from linmod.design.structure import InterceptColumn, flatten
from linmod.design.whitening import Whitener
from linmod.errors import DataError, HeldWarning, holding_warnings, warn
from linmod.linalg.triangle import norm
from linmod.partitions.fingerprints import CheckedPartitions
from linmod.partitions.partitions import Partition, PartitionFrame, merge_present
from linmod.partitions.plan import Plan, Reading, Role, roles_in
from linmod.types import Floats, Mask

#: The levels that some factors are to have, in place of their own.
Levels = dict[Variable, list[object]]
Outcomes = Mapping[Role, tuple[Evaluated, Numeric | Factor]]


def _changed_type(label: str) -> DataError:
    return DataError(
        f"{label} does not have the same type and width in every partition, or in every pass over "
        "the data. Make it a column of the data, and read that with one dtype."
    )


def outcomes_of(reading: Reading, roles: Sequence[Role]) -> Outcomes:
    outcomes = {}
    for role in roles:
        if not isinstance(found := reading.outcome(role), tuple):
            raise _changed_type(role[0].label)
        outcomes[role] = found
    return outcomes


@dataclass(frozen=True, eq=False)
class Coding:
    plan: Plan
    #: It has no rows.
    design: Design
    encoder: Encoder
    centre: float
    units: Mapping[str, str]

    @classmethod
    def of(
        cls, plan: Plan, few_rows: Reading, levels: Levels, unshifted: frozenset[int]
    ) -> "Coding":
        """From a few rows, which give the recipes and an origin near the data.

        The vectors in `unshifted` stay as they are.
        """
        formula = plan.formula
        found = outcomes_of(few_rows, roles_in(formula))
        outcomes = {variable: found[variable, None][1] for variable in formula.predictors}
        for variable, outcome in outcomes.items():
            if isinstance(outcome, Factor):
                outcomes[variable] = replace(outcome, levels=levels.get(variable, outcome.levels))
                check_levels(variable, levels.get(variable, outcome.levels))
        layout = layout_for(formula, outcomes, InterceptColumn())
        shifts = choose_shifts(layout, list(map(_filled, flatten(list(outcomes.values()))[0])))
        shifts[list(unshifted)] = 0.0
        design = absorbing(
            Design(layout, choose_origin(layout, shifts), (), (), 0), formula, outcomes
        )
        encoder = Encoder(
            tuple(FittedVariable.of(found[v, None][0], o) for v, o in outcomes.items()),
            tuple(FittedVariable.of(*found[v, "an offset"]) for v in formula.offsets),
            found[formula.response, "the response"][0].recipe,
            few_rows.frame.snapshot(),
            few_rows.candidates.positions,
            other_responses=tuple(
                found[variable, "the response"][0].recipe for variable in formula.other_responses
            ),
        )
        return cls(
            plan,
            design,
            encoder,
            0.0 if design.origin.constant is None else float(centres_of(formula, few_rows)[0]),
            units_of((variable, outcome) for (variable, _), (_, outcome) in found.items()),
        )

    @property
    def factors(self) -> list[FittedVariable]:
        return [variable for variable in self.encoder.predictors if variable.levels is not None]

    def read(
        self, partition: Partition, start: int = 0, columns: Sequence[str] = ()
    ) -> tuple[Rows, Part | None]:
        """The partition's rows in use and, if there are any, their part of the design."""
        plan, frame = self.plan, PartitionFrame(partition, self.plan.types)
        reading = Reading(plan, frame)
        if not len(rows := reading.candidates):
            return rows, None
        found = outcomes_of(reading, plan.roles)
        weights = {option: given.values for option, given in reading.weights.items()}
        screen = Screen(rows, reading.evaluator, found.values(), weights)
        rows, complete = screen.complete_rows(plan.missing)
        if not len(rows):
            return rows, None
        kept = slice(None) if complete is None else complete
        outcomes = [found[variable, None][1] for variable in plan.formula.predictors]
        codes = []
        for fitted, own in zip(self.encoder.predictors, outcomes, strict=True):
            if fitted.n_vectors != (0 if isinstance(own, Factor) else len(own.vectors)):
                raise _changed_type(fitted.label)
            if isinstance(own, Factor) and fitted.levels is not None:
                codes.append(codes_among(own.codes[kept], own.levels, fitted.levels, fitted.label))
        vectors = tuple(vector[kept] for vector in flatten(outcomes)[0])
        design = replace(self.design, vectors=vectors, codes=tuple(codes), n_rows=len(rows))
        for name in columns:
            frame.column(name)
        (response, *others), offset = _amounts(plan.formula, found)
        sample = Sample(
            plan.formula,
            design,
            response[kept],
            None if offset is None else offset[kept],
            rows,
            replace(self.encoder, columns=frame, positions=reading.candidates.positions),
            self.units,
            {},
            InMemory(),
            other_responses=tuple(other[kept] for other in others),
        )
        used = {option: rows.pick(values) for option, values in weights.items()}
        return rows, Part(sample, Whitener(used.get("weights"), used.get("freq_weights")), start)


def _amounts(formula: Formula, found: Outcomes) -> tuple[list[Floats], Floats | None]:
    """The responses, and the sum of the offsets."""
    vectors = flatten([found[role][1] for role in roles_in(formula) if role[1]])[0]
    count = len(formula.responses)
    return vectors[:count], np.sum(vectors[count:], axis=0) if formula.offsets else None


def centres_of(formula: Formula, few_rows: Reading) -> Floats:
    """A value from the middle of each response, less any offset."""
    responses, offset = _amounts(formula, outcomes_of(few_rows, roles_in(formula)))
    with np.errstate(invalid="ignore"):
        return central_values([_filled(y if offset is None else y - offset) for y in responses])


def _filled(vector: Floats) -> Floats:
    """With its finite values, repeated, in place of the others."""
    return np.resize(vector[np.isfinite(vector)], len(vector))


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
        factors = zip(design.codes, coding.factors, strict=True)
        return cls(
            (triangle, None, route),
            whitener.count(design.n_rows),
            whitener.log_determinant,
            whitener.mass(design.n_rows),
            0.0 if sample.offset is None else norm(whitener.whiten(sample.offset)),
            sample.count_cells(whitener.frequencies).condensed(),
            [np.bincount(codes, minlength=len(f.levels or ())) > 0 for codes, f in factors],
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
    levels: Levels = {}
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
