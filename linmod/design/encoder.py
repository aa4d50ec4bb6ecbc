"""Turning new data into rows of a fitted design."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from linmod.design.data.columns import Column
from linmod.design.data.frames import Frame
from linmod.design.data.matching import ColumnType, match_levels, unseen_levels
from linmod.design.formula.evaluation import Evaluation, Recipe
from linmod.design.formula.neighbours import agree, is_missing
from linmod.design.formula.outcomes import Evaluated, Factor, Numeric, by_position, numeric_outcome
from linmod.design.formula.values import LABELS, plain
from linmod.design.matrix import Design, Panel
from linmod.design.rows import Rows
from linmod.design.structure import flatten
from linmod.errors import DataError, DataWarning, FormulaError, LinmodError, holding_warnings, warn
from linmod.types import Floats, Ints, Mask


@dataclass(eq=False, slots=True)
class FittedVariable:
    recipe: Recipe
    #: The levels in the fit, for a factor.
    levels: list[Any] | None = None
    n_vectors: int = 0
    #: Its values on the fitted rows, where they are needed to see whether it can be repeated; or
    #: True or False, once that is known and the rows are gone.
    fitted_values: Any = True

    @classmethod
    def of(cls, evaluated: Evaluated, outcome: Numeric | Factor) -> "FittedVariable":
        values = None if evaluated.recipe.is_rowwise else plain(evaluated.value)
        if isinstance(outcome, Factor):
            return cls(evaluated.recipe, outcome.levels, 0, values)
        return cls(evaluated.recipe, None, len(outcome.vectors), values)

    @property
    def label(self) -> str:
        return self.recipe.variable.label


@dataclass(frozen=True, eq=False)
class NewRows:
    """New data as a design, with one row for each row given."""

    design: Design
    offset: Floats | None
    #: The design holds zeros for the values that are missing.
    is_complete: Mask
    frame: Frame
    #: The vectors and codes before those zeros were put in.
    as_evaluated: tuple[list[Floats], list[Ints]]

    def gaps_in(self, panel: Panel, rows: slice) -> Mask:
        """Which of these rows lack a value that the panel needs."""
        vectors, codes = self.as_evaluated
        gaps = np.zeros(rows.stop - rows.start, dtype=bool)
        for block, _ in panel.places:
            for vector in block.vectors:
                gaps |= np.isnan(vectors[vector][rows])
            for factor in block.factors:
                gaps |= codes[factor][rows] < 0
        return gaps


@dataclass(frozen=True, eq=False)
class Encoder:
    predictors: tuple[FittedVariable, ...]
    offsets: tuple[FittedVariable, ...]
    response: Recipe
    #: The columns that the model read.
    columns: Frame
    #: The rows that the recipes learnt from; None for all.
    positions: Ints | None
    #: The types of the columns that have been asked about. A saved model has every column's.
    known_types: dict[str, ColumnType] = field(default_factory=dict, repr=False)
    other_responses: tuple[Recipe, ...] = ()

    @property
    def predictor_columns(self) -> list[str]:
        """The columns that new rows must have."""
        recipes = [variable.recipe for variable in (*self.predictors, *self.offsets)]
        return list(dict.fromkeys(name for recipe in recipes for name in sorted(recipe.columns)))

    def kept_names(self) -> dict[str, Any]:
        """The caller's names that the formula used."""
        recipes = [self.response, *self.other_responses]
        recipes += [variable.recipe for variable in (*self.predictors, *self.offsets)]
        kept = {name: value for recipe in recipes for name, value in recipe.kept.items()}
        return {name: k.value for name, k in kept.items() if k is not None and not k.is_lost}

    def encode(self, frame: Frame, fitted: Design, unseen: str) -> NewRows:
        outcomes = [self.outcome(v, frame, unseen) for v in (*self.predictors, *self.offsets)]
        rows = Rows(frame.labels)
        is_complete = np.ones(len(rows), dtype=bool)
        for variable, outcome in zip((*self.predictors, *self.offsets), outcomes, strict=True):
            if isinstance(outcome, Factor):
                is_complete &= outcome.codes >= 0
                continue
            for vector in outcome.vectors:
                if (infinite := np.isinf(vector)).any():
                    raise DataError(
                        f"{variable.label} is infinite in {rows.describe(infinite)} of the new "
                        "data. Correct or remove those rows."
                    )
                is_complete &= ~np.isnan(vector)
        vectors, codes = as_evaluated = flatten(outcomes[: len(self.predictors)])
        if not is_complete.all():
            vectors = [np.nan_to_num(vector) for vector in vectors]
            codes = [np.maximum(code, 0) for code in codes]
        offsets = flatten(outcomes[len(self.predictors) :])[0]
        design = Design(fitted.layout, fitted.origin, tuple(vectors), tuple(codes), len(rows))
        offset = np.sum(offsets, axis=0) if offsets else None
        return NewRows(design, offset, is_complete, frame, as_evaluated)

    def repeat(self, recipe: Recipe, frame: Frame) -> Any:
        """A recipe's value on new data."""
        value, undefined = _replay(recipe, self.inputs(recipe, frame))
        if (undefined := undefined & is_missing(value)).any():
            warn(
                f"{recipe.variable.label} is undefined in {Rows(frame.labels).describe(undefined)} "
                "of the new data, which get NaN.",
                DataWarning,
            )
        return value

    def inputs(self, recipe: Recipe, frame: Frame) -> dict[str, Column]:
        """The columns of new data that a recipe uses, in the types that it was fitted with."""
        return {name: self._new_column(name, recipe, frame) for name in sorted(recipe.columns)}

    def column_type(self, name: str) -> ColumnType:
        if name not in self.known_types:
            self.known_types[name] = ColumnType.of(self.columns.column(name))
        return self.known_types[name]

    def _new_column(self, name: str, recipe: Recipe, frame: Frame) -> Column:
        column = frame.column(name)
        fitted = self.column_type(name)
        is_bare_factor = recipe.variable.column_name == name and fitted.kind in LABELS
        if not (is_bare_factor or name in recipe.label_columns):
            column = fitted.conform(column, name, is_opaque=not recipe.is_rowwise)
        return by_position(column, name)

    def outcome(self, variable: FittedVariable, frame: Frame, unseen: str) -> Numeric | Factor:
        if not self.is_repeatable(variable):
            raise _not_repeatable(variable.label)
        value = self.repeat(variable.recipe, frame)
        if variable.levels is None:
            outcome = numeric_outcome(value, variable.label)
            if len(outcome.vectors) != variable.n_vectors:
                raise _not_repeatable(variable.label)
            return outcome
        codes, levels = match_levels(plain(value), variable.levels, variable.label)
        n_fitted = len(variable.levels)
        if len(levels) > n_fitted and unseen == "raise":
            raise unseen_levels(variable.label, levels[n_fitted:], variable.levels)
        return Factor(np.where(codes < n_fitted, codes, -1), variable.levels)

    def is_repeatable(self, variable: FittedVariable) -> bool:
        """Fitted rows, alone and in other company, must get the values that they had."""
        recipe, fitted = variable.recipe, variable.fitted_values
        if recipe.is_rowwise or isinstance(fitted, bool):
            return recipe.is_rowwise or fitted
        columns = {
            name: by_position(self.columns.column(name), name, self.positions)
            for name in recipe.columns
        }
        for rows in _telling_rows(columns.values(), len(fitted)):
            chosen = {name: by_position(column, name, rows) for name, column in columns.items()}
            try:
                with holding_warnings():
                    repeated = plain(_replay(recipe, chosen)[0])
            except LinmodError:
                if any(kept.is_lost for kept in recipe.frozen.values()):
                    raise
                return False
            if not agree(repeated, fitted, rows):
                return False
        return True


def _telling_rows(columns: Iterable[Column], n_rows: int) -> list[Ints]:
    """Sets of rows on which a function that looks at the other rows is likely to show it."""
    picks = np.unique(np.linspace(0, n_rows - 1, 7).astype(int)).tolist()
    pairs = []
    for column in columns:
        is_present = column.notna().to_numpy()
        if column.dtype.kind in "fiu" and is_present.any():
            picks += [int(column.argmin()), int(column.argmax())]
        if is_present.any() and not is_present.all():
            # A gap may be filled from the other rows. Alone, it would lose its column's type.
            others = column[is_present].iloc[:1000].drop_duplicates().index[:2]
            pairs += [np.array([gap, row]) for gap in _ends(~is_present) for row in others]
    scattered = np.random.default_rng(0).integers(n_rows, size=200)
    return [*(np.array([pick]) for pick in dict.fromkeys(picks)), *pairs, scattered]


def _ends(chosen: Mask) -> Ints:
    return np.unique(np.flatnonzero(chosen)[[0, -1]])


def _replay(recipe: Recipe, columns: Mapping[str, Column]) -> tuple[Any, Mask | bool]:
    if (name := recipe.variable.column_name) in columns:
        return columns[str(name)], False
    evaluation = Evaluation(recipe, columns.__getitem__, next(iter(columns.values())).index)
    return evaluation.run(), evaluation.undefined


def _not_repeatable(label: str) -> FormulaError:
    return FormulaError(
        f"{label} cannot be computed for new rows: its value in a row depends on the other rows, "
        "or on something that has changed since the fit. Make it a column of both the data and "
        "the new data, or use center(), scale(), poly() or cut(), which remember the fitted rows."
    )
