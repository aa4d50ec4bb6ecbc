"""How every partition's rows become rows of one design."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from linmod.design.encoder import Encoder, FittedVariable
from linmod.design.formula.learning import codes_among
from linmod.design.formula.outcomes import Evaluated, Factor, Numeric
from linmod.design.formula.terms import Formula
from linmod.design.formula.variables import Variable
from linmod.design.matrix import Design
from linmod.design.origin import central_values, choose_origin, choose_shifts
from linmod.design.rows import Rows
from linmod.design.sample import Sample, units_of
from linmod.design.screening import Screen, check_levels
from linmod.design.store import InMemory, Part
from linmod.design.structure import InterceptColumn, build_layout, flatten
from linmod.design.whitening import Whitener
from linmod.errors import DataError
from linmod.partitions.dtypes import PartitionFrame
from linmod.partitions.partitions import Partition
from linmod.partitions.plan import Plan, Reading, Role, roles_in
from linmod.types import Floats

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
        cls,
        plan: Plan,
        few_rows: Reading,
        levels: Mapping[Variable, list[object]],
        unshifted: frozenset[int],
    ) -> "Coding":
        """From a few rows, which give the recipes and an origin near the data.

        `levels` replaces a factor's own, and the vectors in `unshifted` stay as they are.
        """
        formula = plan.formula
        found = outcomes_of(few_rows, roles_in(formula))
        outcomes = {variable: found[variable, None][1] for variable in formula.predictors}
        for variable, outcome in outcomes.items():
            if isinstance(outcome, Factor):
                outcomes[variable] = replace(outcome, levels=levels.get(variable, outcome.levels))
                check_levels(variable.label, levels.get(variable, outcome.levels))
        layout = build_layout(formula, outcomes, InterceptColumn())
        shifts = choose_shifts(layout, list(map(_filled, flatten(list(outcomes.values()))[0])))
        shifts[list(unshifted)] = 0.0
        origin = choose_origin(layout, shifts)
        response, offset = _amounts(formula, found)
        with np.errstate(invalid="ignore"):
            target = _filled(response if offset is None else response - offset)
        encoder = Encoder(
            tuple(FittedVariable.of(found[v, None][0], o) for v, o in outcomes.items()),
            tuple(FittedVariable.of(*found[v, "an offset"]) for v in formula.offsets),
            found[formula.response, "the response"][0].recipe,
            few_rows.frame.snapshot(),
            few_rows.candidates.positions,
        )
        return cls(
            plan,
            Design(layout, origin, (), (), 0),
            encoder,
            0.0 if origin.constant is None else float(central_values([target])[0]),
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
        kept = slice(None) if complete is None else np.flatnonzero(complete)
        outcomes = [found[variable, None][1] for variable in plan.formula.predictors]
        for fitted, outcome in zip(self.encoder.predictors, outcomes, strict=True):
            if fitted.n_vectors != (0 if isinstance(outcome, Factor) else len(outcome.vectors)):
                raise _changed_type(fitted.label)
        vectors = flatten(outcomes)[0]
        codes = []
        for variable in self.factors:
            own = found[variable.recipe.variable, None][1]
            assert isinstance(own, Factor) and variable.levels is not None
            codes.append(codes_among(own.codes[kept], own.levels, variable.levels, variable.label))
        design = replace(
            self.design,
            vectors=tuple(v[kept] for v in vectors),
            codes=tuple(codes),
            n_rows=len(rows),
        )
        for name in columns:
            frame.column(name)
        response, offset = _amounts(plan.formula, found)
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
        )
        used = {option: rows.pick(values) for option, values in weights.items()}
        return rows, Part(sample, Whitener(used.get("weights"), used.get("freq_weights")), start)


def _amounts(formula: Formula, found: Outcomes) -> tuple[Floats, Floats | None]:
    """The response, and the sum of the offsets."""
    response, *offsets = flatten([found[role][1] for role in roles_in(formula) if role[1]])[0]
    return response, np.sum(offsets, axis=0) if offsets else None


def _filled(vector: Floats) -> Floats:
    """With its finite values, repeated, in place of the others."""
    return np.resize(vector[np.isfinite(vector)], len(vector))
