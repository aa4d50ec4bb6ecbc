"""What is to be computed in every partition, and computing it in one."""

import ast
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from linmod.design.data.frames import Frame
from linmod.design.encoder import Encoder, FittedVariable
from linmod.design.formula.evaluation import Recipe
from linmod.design.formula.functions.contrasts import SHORT_CONTRAST_NAMES
from linmod.design.formula.learning import ColumnSummary, PartitionSummaries
from linmod.design.formula.outcomes import Evaluated, Evaluator, Factor, Numeric
from linmod.design.formula.scope import look_up
from linmod.design.formula.spelling import unquote
from linmod.design.formula.syntax import parse_variable
from linmod.design.formula.terms import Formula
from linmod.design.formula.values import plain
from linmod.design.formula.variables import Variable
from linmod.design.rows import RowValues, choose_rows, condition_mask, evaluate_option, read_numbers
from linmod.design.sample import columns_in
from linmod.errors import FormulaError, LinmodError, shorten
from linmod.partitions.dtypes import SettledType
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
        variables += [
            Variable.of_column(given) if given in header else parse_variable(given)
            for given in options.values()
            if isinstance(given, str)
        ]
        names = {name for v in variables for name in _prefixes(v)}
        columns = {variable: columns_in(variable, header) for variable in variables}
        is_resolved = all(
            any(
                p in header or p in SHORT_CONTRAST_NAMES or look_up(p, scope)[0]
                for p in _heads(name)
            )
            for variable in variables
            for name in variable.names()
        )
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
    amounts = [(formula.response, "the response"), *((v, "an offset") for v in formula.offsets)]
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
            with (summaries := PartitionSummaries((), None)).answering():
                try:
                    if option == "subset":
                        column, recipe = evaluate_option(option, given, frame, plan.scope)
                        subset = condition_mask(column, given)
                    else:
                        found = self.weights[option] = read_numbers(
                            option, given, frame, plan.scope
                        )
                        column, recipe = pd.Series(found.values, copy=False), found.recipe
                except LinmodError:
                    if summaries.wanted is None:
                        raise
                    raise _depends_on_other_rows(f"{option}={given!r}") from None
            if recipe is not None:
                self._require_rowwise(recipe, column, None)
        self.candidates = choose_rows(frame, subset, self.weights, {})
        counts = self.weights.get("freq_weights")
        self._frequencies = (
            None if counts is None else np.nan_to_num(self.candidates.pick(counts.values), nan=1.0)
        )
        self.evaluator = Evaluator(frame, self.candidates.positions, plan.scope)

    def outcome(self, role: Role) -> tuple[Evaluated, Numeric | Factor] | ColumnSummary:
        """The variable's value, or else this partition's part of what must first be learnt."""
        variable, use = role
        with (
            summaries := PartitionSummaries(self._plan.summaries.get(role, ()), self._frequencies)
        ).answering():
            try:
                evaluated = self.evaluator(variable)
                self._require_rowwise(evaluated.recipe, evaluated.value, self.candidates.positions)
                outcome = evaluated.as_predictor() if use is None else evaluated.as_numbers(use)
            except LinmodError:
                if summaries.wanted is None:
                    raise
                return summaries.wanted
        return evaluated, outcome

    def _require_rowwise(self, recipe: Recipe, value: Any, positions: Ints | None) -> None:
        label = shorten(recipe.variable.label)
        if recipe.summaries:
            raise NotByPartition(
                f"In {label}, {recipe.summaries[0]} would summarize each partition, and not all "
                "the data. Use center(), scale() or poly(), which are exact, or compute it first "
                "and put the number in its place."
            )
        variable = FittedVariable(recipe, None, 0, plain(value))
        if not Encoder((), (), recipe, self.frame, positions).is_repeatable(variable):
            raise _depends_on_other_rows(label)


def _depends_on_other_rows(label: str) -> NotByPartition:
    return NotByPartition(
        f"{label} cannot be computed one partition at a time: its value in a row depends on the "
        "other rows. Make it a column of the data first, or use center(), scale(), poly() or "
        "cut(), which learn from all the partitions."
    )
