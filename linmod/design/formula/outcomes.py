"""The outcome of evaluating a variable: numeric vectors, or a factor."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from linmod.design.data.columns import (
    Column,
    Kind,
    clean,
    factorize,
    kind_of,
    numbers,
    without_unused,
)
from linmod.design.data.frames import Frame
from linmod.design.data.text import not_numbers, refuse_misread_text
from linmod.design.formula.evaluation import Evaluation, Recipe
from linmod.design.formula.functions import FUNCTIONS
from linmod.design.formula.learning import levels_of
from linmod.design.formula.neighbours import rows_at
from linmod.design.formula.scope import Scope
from linmod.design.formula.values import Coded
from linmod.design.formula.variables import Variable, called_name
from linmod.design.limits import MAX_CELLS, too_many_levels
from linmod.errors import DataError, FormulaError, shorten
from linmod.types import Floats, Ints, Mask

_MOST_REPEATED_ROWS = 50_000_000
_UNITS = {Kind.DATE: "days since 1970-01-01", Kind.DURATION: "days"}


@dataclass(slots=True)
class Numeric:
    vectors: tuple[Floats, ...]
    #: What each vector adds to the variable's label.
    suffixes: tuple[str, ...] = ("",)
    unit: str | None = None

    def take(self, rows: Ints) -> "Numeric":
        return replace(self, vectors=tuple(vector[rows] for vector in self.vectors))


@dataclass(frozen=True)
class Factor:
    codes: Ints
    levels: list[Any]
    contrasts: Any = None

    def take(self, rows: Ints | slice) -> "Factor":
        """The factor in these rows, with only the levels that they use."""
        return Factor(*without_unused(self.codes[rows], self.levels), self.contrasts)


@dataclass(slots=True)
class Evaluated:
    """A variable on the rows that a model may use."""

    recipe: Recipe
    value: Column | pd.DataFrame | Coded | Numeric
    #: Rows where its arithmetic had no answer.
    undefined: Mask | bool

    def as_predictor(self) -> Numeric | Factor:
        value, variable = self.value, self.recipe.variable
        if variable.is_absorbed:
            return self._as_absorbed()
        assert not isinstance(value, Numeric)
        # linmod's own functions have settled their levels already.
        is_settled = called_name(variable.tree) in FUNCTIONS
        if isinstance(value, Coded):
            found = factorize(value.column) if is_settled else levels_of(value.column)[:2]
            return Factor(*found, value.contrasts)
        if isinstance(value, pd.DataFrame) or kind_of(value) in (Kind.NUMBER, *_UNITS):
            return numeric_outcome(value, variable.label)
        if (kind := kind_of(value)) is Kind.LOGICAL:
            return Factor(np.nan_to_num(numbers(value), nan=-1).astype(np.int8), [False, True])
        if is_settled and kind is Kind.CATEGORY:
            return Factor(*factorize(value))
        codes, levels, counts = levels_of(value)
        if kind is Kind.TEXT:
            if (name := variable.column_name or str(value.name)) in self.recipe.columns:
                refuse_misread_text(name, codes, levels, counts)
            if len(levels) > MAX_CELLS:
                raise too_many_levels(variable.label, len(levels))
        if counts is not None:
            codes, levels = without_unused(codes, levels, counts)
        return Factor(codes, levels)

    def as_stored(self) -> Numeric | Factor:
        """As a predictor, but a column of numbers keeps its own type, for `Vectors` to read."""
        value = self.value
        if isinstance(value, Numeric):
            return value
        if isinstance(value, pd.Series) and not self.recipe.variable.is_absorbed:
            dtype = value.dtype
            if isinstance(dtype, np.dtype) and dtype.kind in "fiu":
                return Numeric((value.to_numpy(),))
        return self.as_predictor()

    def _as_absorbed(self) -> Factor:
        """Whatever its type, and however many levels it has."""
        column = self.value.column if isinstance(self.value, Coded) else self.value
        if not isinstance(column, pd.Series):
            raise FormulaError(
                f"{self.recipe.variable.label} stands after the bar, so it must give one level "
                "for each row. Put it before the bar."
            )
        is_settled = called_name(self.recipe.variable.tree) in FUNCTIONS
        codes, levels, counts = (*factorize(column), None) if is_settled else levels_of(column)
        return Factor(
            *((codes, levels) if counts is None else without_unused(codes, levels, counts))
        )

    def as_numbers(self, role: str) -> Numeric:
        """For a role that takes one column of numbers; True and False become 1 and 0."""
        label = self.recipe.variable.label
        if isinstance(self.value, Numeric):
            return Numeric((np.asarray(self.value.vectors[0], np.float64),))
        outcome = numeric_outcome(self.value, label, f"{role} must be numbers")
        if len(outcome.vectors) != 1:
            raise FormulaError(
                f"{shorten(label)} has {len(outcome.vectors)} columns, but {role} must have one."
                + " For several responses, use MultivariateOLS('cbind(y1, y2) ~ x', data)."
                * (role == "the response")
            )
        return outcome


def numeric_outcome(
    value: Column | pd.DataFrame | Coded, label: str, need: str = "numbers are needed"
) -> Numeric:
    if isinstance(value, pd.DataFrame):
        if not value.shape[1]:
            raise DataError(f"{label} has no columns. Remove it from the formula.")
        parts = [numeric_outcome(clean(column, label), label) for _, column in value.items()]
        vectors = tuple(np.ascontiguousarray(part.vectors[0]) for part in parts)
        return Numeric(vectors, tuple(f"[{name}]" for name in value.columns))
    column = value.column if isinstance(value, Coded) else value
    if kind_of(column) in (Kind.TEXT, Kind.CATEGORY):
        raise not_numbers(label, column, need)
    return Numeric((numbers(column),), unit=_UNITS.get(kind_of(column)))


class Evaluator:
    """Evaluates variables on some rows of a frame, learning a recipe for each."""

    def __init__(
        self, frame: Frame, positions: Ints | None, scope: Scope, frequencies: Floats | None = None
    ) -> None:
        self._frame, self._positions, self._scope = frame, positions, scope
        self._frequencies = frequencies
        self._columns: dict[str, Column] = {}

    @cached_property
    def _labels(self) -> "pd.Index[Any]":
        """The rows' own labels, which users' functions may align on, unless some repeat."""
        labels, rows = self._frame.labels, self._positions
        labels = labels if rows is None else labels[rows]
        return labels if labels.is_unique else pd.RangeIndex(len(labels))

    def column(self, name: str) -> Column:
        if name not in self._columns:
            self._columns[name] = by_position(self._frame.column(name), name, self._positions)
            self._columns[name].index = self._labels
        return self._columns[name]

    def as_stored(self, variable: Variable) -> Evaluated:
        """As a call, but a column that the frame holds as an array is not made a Series."""
        name, rows = variable.column_name, self._positions
        if name is None or variable.is_absorbed or name not in self._frame:
            return self(variable)
        if not isinstance(values := self._frame.stored(name), np.ndarray):
            return self(variable)
        outcome = Numeric((values if rows is None else values[rows],))
        return Evaluated(Recipe.of_column(variable, name), outcome, False)

    def __call__(self, variable: Variable) -> Evaluated:
        if (name := variable.column_name) is not None and name in self._frame:
            recipe, rows = Recipe.of_column(variable, name), self._positions
            if variable.is_absorbed:
                recipe.label_columns = {name}
            column = self._frame.column(name)
            return Evaluated(recipe, column if rows is None else column.take(rows), False)
        recipe = Recipe(variable)
        evaluation = Evaluation(
            recipe, self.column, self._labels, self._frame, self._scope, self._positions
        )
        evaluated = Evaluated(recipe, evaluation.run(), evaluation.undefined)
        if self._frequencies is not None and (recipe.has_learnt or not recipe.is_rowwise):
            return self._on_repeated_rows(variable, self._frequencies)
        return evaluated

    def _on_repeated_rows(self, variable: Variable, frequencies: Floats) -> Evaluated:
        """A mean or a knot must count each row as often as its frequency says."""
        counts = np.nan_to_num(frequencies, nan=1.0)
        if counts.sum() > _MOST_REPEATED_ROWS:
            raise FormulaError(
                f"{variable.label} depends on all the observations, and the frequency weights make "
                f"more than {_MOST_REPEATED_ROWS:,}. Give its centre or knots as numbers."
            )
        repeats = counts.astype(np.intp)
        rows = np.arange(len(repeats)) if self._positions is None else self._positions
        whole = Evaluator(self._frame, np.repeat(rows, repeats), self._scope)(variable)
        firsts = np.cumsum(repeats) - repeats
        undefined = np.broadcast_to(whole.undefined, repeats.sum())[firsts]
        return Evaluated(whole.recipe, rows_at(whole.value, firsts), undefined)


def by_position(column: Column, name: str, positions: Ints | None = None) -> Column:
    """The chosen rows of a column under its name, on a range index."""
    column = column.copy(deep=False) if positions is None else column.take(positions)
    column.index, column.name = pd.RangeIndex(len(column)), name
    return column
