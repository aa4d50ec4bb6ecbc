"""What is to be computed in every partition, and the passes that learn what that needs.

They settle the columns' types, the factors' levels and the transforms' state.
"""

import ast
import operator
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from linmod.design.data.columns import Column, Kind, kind_of
from linmod.design.data.frames import Frame
from linmod.design.encoder import Encoder, FittedVariable
from linmod.design.formula.evaluation import Recipe
from linmod.design.formula.functions.factors import SHORT_CONTRAST_NAMES
from linmod.design.formula.learning import ColumnSummary, answering
from linmod.design.formula.outcomes import Evaluated, Evaluator, Factor, Numeric
from linmod.design.formula.scope import look_up
from linmod.design.formula.spelling import unquote
from linmod.design.formula.syntax import variable_in
from linmod.design.formula.terms import Formula
from linmod.design.formula.values import plain
from linmod.design.formula.variables import Variable
from linmod.design.rows import (
    Rows,
    RowValues,
    choose_rows,
    condition_mask,
    evaluate_option,
    read_numbers,
)
from linmod.design.sample import columns_in
from linmod.design.screening import warn_of_identifiers
from linmod.errors import FormulaError, LinmodError, holding_warnings, shorten
from linmod.partitions.dtypes import SeenType, SettledType
from linmod.partitions.fingerprints import CheckedPartitions
from linmod.partitions.partitions import Partition, PartitionFrame, conformed
from linmod.types import Ints

#: A variable, and what takes it as numbers; None for a predictor.
Role = tuple[Variable, str | None]


class NotByPartition(FormulaError):
    """A variable that cannot be computed one partition at a time."""


@dataclass(frozen=True, eq=False)
class Plan:
    formula: Formula
    #: Variables of a larger model, which the rows must have values for too.
    also_needed: tuple[Role, ...]
    #: subset, weights and freq_weights, each an expression or a number.
    options: Mapping[str, Any]
    missing: str
    #: The caller's names that the expressions use.
    scope: Mapping[str, Any]
    #: The columns that each expression reads.
    columns: Mapping[Variable, set[str]]
    #: False if some name is neither a column nor known, so that an error is certain.
    is_resolved: bool
    types: Mapping[str, SettledType] = field(default_factory=dict)
    summaries: Mapping[Role, tuple[ColumnSummary, ...]] = field(default_factory=dict)

    @classmethod
    def of(
        cls,
        formula: Formula,
        also_needed: tuple[Role, ...],
        options: Mapping[str, Any],
        missing: str,
        header: Frame,
        scope: Mapping[str, Any],
    ) -> "Plan":
        variables = [variable for variable, _ in (*roles_in(formula), *also_needed)]
        variables += [variable_in(o, header) for o in options.values() if isinstance(o, str)]
        names = {name for v in variables for name in _prefixes(v)}
        columns = {variable: columns_in(variable, header) for variable in variables}

        def is_known(name: str) -> bool:
            return name in header or name in SHORT_CONTRAST_NAMES or look_up(name, scope)[0]

        is_resolved = all(any(map(is_known, _heads(n))) for v in variables for n in v.names())
        kept = {name: scope[name] for name in names if name in scope and name not in header}
        return cls(formula, also_needed, options, missing, kept, columns, is_resolved)

    @property
    def roles(self) -> list[Role]:
        return list(dict.fromkeys([*roles_in(self.formula), *self.also_needed]))

    @property
    def all_columns(self) -> list[str]:
        return sorted({name for names in self.columns.values() for name in names})

    def columns_to_read(self, more: Iterable[str] = ()) -> list[str] | None:
        """None, for all, if an error is going to list them."""
        return sorted({*self.all_columns, *more}) if self.is_resolved else None


def roles_in(formula: Formula) -> list[Role]:
    amounts = [(variable, "the response") for variable in formula.responses]
    amounts += [(variable, "an offset") for variable in formula.offsets]
    return [*amounts, *((variable, None) for variable in formula.predictors)]


def _heads(name: str) -> list[str]:
    parts = name.split(".")
    return [".".join(parts[: length + 1]) for length in range(len(parts))]


def _prefixes(variable: Variable) -> set[str]:
    """Whatever in an expression could be one of the caller's names."""
    found = (node.id for node in ast.walk(variable.tree) if isinstance(node, ast.Name))
    return {head for name in found for head in _heads(unquote(name))}


class Reading:
    """A plan at work on the rows of one partition."""

    def __init__(self, plan: Plan, frame: Frame) -> None:
        self._plan, self.frame = plan, frame
        self.weights: dict[str, RowValues] = {}
        subset = None
        for option, given in plan.options.items():
            with answering((), None) as answers:
                if option == "subset":
                    column, recipe = evaluate_option(option, given, frame, plan.scope)
                    subset = condition_mask(column, given)
                else:
                    self.weights[option] = found = read_numbers(option, given, frame, plan.scope)
                    column, recipe = pd.Series(found.values, copy=False), found.recipe
            if answers.wanted is not None:
                raise _depends_on_other_rows(f"{option}={given!r}")
            if recipe is not None:
                self._require_rowwise(recipe, column, None)
        self.candidates = choose_rows(frame, subset, self.weights, {})
        self._frequencies = None
        if (counts := self.weights.get("freq_weights")) is not None:
            self._frequencies = np.nan_to_num(self.candidates.pick(counts.values), nan=1.0)
        self.evaluator = Evaluator(frame, self.candidates.positions, plan.scope)

    def outcome(self, role: Role) -> tuple[Evaluated, Numeric | Factor] | ColumnSummary:
        """The variable's value, or else this partition's part of what must first be learnt."""
        variable, use = role
        with answering(self._plan.summaries.get(role, ()), self._frequencies) as answers:
            evaluated = self.evaluator(variable)
            self._require_rowwise(evaluated.recipe, evaluated.value, self.candidates.positions)
            return evaluated, evaluated.as_predictor() if use is None else evaluated.as_numbers(use)
        assert answers.wanted is not None
        return answers.wanted

    def _require_rowwise(self, recipe: Recipe, value: Any, positions: Ints | None) -> None:
        label = shorten(recipe.variable.label)
        if recipe.summaries:
            raise NotByPartition(
                f"In {label}, {recipe.summaries[0]} would summarize each partition, and not all "
                "the data. Use center(), scale() or poly(), which are exact, or compute it first "
                "and put the number in its place."
            )
        variable = FittedVariable(recipe, fitted_values=plain(value))
        if not Encoder((), (), recipe, self.frame, positions).is_repeatable(variable):
            raise _depends_on_other_rows(label)


def _depends_on_other_rows(label: str) -> NotByPartition:
    return NotByPartition(
        f"{label} cannot be computed one partition at a time: its value in a row depends on the "
        "other rows. Make it a column of the data first, or use center(), scale(), poly() or "
        "cut(), which learn from all the partitions."
    )


K = TypeVar("K")

_ROWS_OF_A_PIECE, _MOST_PIECES = 32, 16


@dataclass(frozen=True, eq=False)
class _Findings:
    types: Mapping[str, SeenType]
    wanted: Mapping[Role, ColumnSummary]
    #: The first error of each variable, and under None that of the options. A column that was read
    #: as the wrong type may have caused it, so it waits until the types are known.
    errors: Mapping[Role | None, LinmodError]
    rows: Rows
    #: A few of the rows that the model may use, as an array for each column.
    pieces: list[dict[str, Any]]

    def __add__(self, other: "_Findings") -> "_Findings":
        pieces = self.pieces + other.pieces
        return _Findings(
            _added(self.types, other.types),
            _added(self.wanted, other.wanted),
            {**other.errors, **self.errors},
            self.rows + other.rows,
            pieces[:: 1 + (len(pieces) > _MOST_PIECES)],
        )


def _added(first: Mapping[K, Any], second: Mapping[K, Any]) -> dict[K, Any]:
    # Summaries of two kinds come of mixed types, and are thrown away once those are settled.
    both = {k: first[k] + v for k, v in second.items() if type(first.get(k)) is type(v)}
    return {**second, **first, **both}


def _examine(plan: Plan, partition: Partition) -> _Findings:
    frame = PartitionFrame(partition, plan.types)
    columns = {name: frame.column(name) for name in plan.all_columns}
    wanted: dict[Role, ColumnSummary] = {}
    errors: dict[Role | None, LinmodError] = {}
    rows = Rows(frame.labels)
    with holding_warnings():
        roles: list[Role | None] = [None, *plan.roles]
        for role in roles:
            try:
                if role is None:
                    reading = Reading(plan, frame)
                    rows = reading.candidates
                elif len(rows) and not isinstance(found := reading.outcome(role), tuple):
                    wanted[role] = found
            except LinmodError as error:
                if isinstance(error, NotByPartition) or not plan.is_resolved:
                    raise
                errors[role] = error.with_traceback(None)
                if role is None:
                    break
    spaced = np.linspace(0, len(rows) - 1, min(len(rows), _ROWS_OF_A_PIECE)).astype(np.intp)
    places = spaced if rows.positions is None else rows.positions[spaced]
    piece: dict[str, Any] = {name: column.array.take(places) for name, column in columns.items()}
    # Only this dtype stays text when the values that were picked are all missing.
    piece |= {n: piece[n].astype("string") for n, c in columns.items() if kind_of(c) is Kind.TEXT}
    return _Findings(
        {name: SeenType.of(column) for name, column in columns.items()},
        wanted,
        errors,
        rows.counts_only(""),
        [piece] if len(rows) else [],
    )


def survey(partitions: CheckedPartitions, plan: Plan) -> tuple[Plan, Reading]:
    """The plan with all that it must know, and its reading of a few of the rows."""
    while True:
        examine = partial(_examine, plan)
        found = partitions.total(examine, operator.add, plan.columns_to_read())
        if found is None:
            Rows(pd.RangeIndex(0)).require_some()
        assert found is not None
        settled = {name: seen.settled(name) for name, seen in found.types.items()}
        mixed = {name: each for name, each in settled.items() if each and name not in plan.types}
        plan = replace(plan, types={**plan.types, **mixed})
        if _is_spoilt(plan, found, set(mixed)):
            continue
        if found.errors:
            raise next(found.errors[role] for role in (None, *plan.roles) if role in found.errors)
        found.rows.require_some()
        learnt = {role: (*plan.summaries.get(role, ()), new) for role, new in found.wanted.items()}
        plan = replace(plan, summaries={**plan.summaries, **learnt})
        with holding_warnings():
            reading = Reading(plan, _joined(found.pieces, plan))
            outcomes = [reading.outcome(role) for role in plan.roles]
        known = [outcome for outcome in outcomes if isinstance(outcome, tuple)]
        if len(known) == len(outcomes):
            if "freq_weights" not in plan.options:
                warn_of_identifiers(((e.recipe.variable, o) for e, o in known), len(found.rows))
            return plan, reading


def _is_spoilt(plan: Plan, found: _Findings, mixed: set[str]) -> bool:
    """Whether something was learnt, or went wrong, with a column whose type has since changed."""
    involved = {role[0] for role in (*found.wanted, *found.errors) if role is not None}
    involved |= plan.columns.keys() - {variable for variable, _ in plan.roles}
    is_any_suspect = None in found.errors and bool(mixed)
    return is_any_suspect or any(plan.columns[variable] & mixed for variable in involved)


def _joined(pieces: list[dict[str, Any]], plan: Plan) -> Frame:
    def column(name: str) -> Column:
        parts = [conformed(pd.Series(piece[name]), name, plan.types) for piece in pieces]
        return pd.concat(parts, ignore_index=True)

    return Frame(pd.DataFrame({name: column(name) for name in plan.all_columns}))
