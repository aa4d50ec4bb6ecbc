"""The record of a sample: its formula, encoding and columns, and counts in place of its rows."""

import ast
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from linmod.design.cell_counts import CellCounts
from linmod.design.data.matching import ColumnType
from linmod.design.encoder import Encoder, FittedVariable
from linmod.design.formula.bars import AbsorbedTerm
from linmod.design.formula.evaluation import Recipe
from linmod.design.formula.terms import Formula
from linmod.design.formula.variables import Variable
from linmod.design.layout import (
    AbsorbedColumns,
    Coding,
    ColumnBlock,
    Layout,
    TermColumns,
    constant_block,
)
from linmod.design.limits import MAX_CELLS, MAX_COLUMNS
from linmod.design.matrix import Design
from linmod.design.origin import Origin
from linmod.design.records.expressions import Functions, as_json, as_tree, check_recipe
from linmod.design.records.privacy import cell_counts_to_save, public_encoder, public_recipe
from linmod.design.rows import Rows, RowValues
from linmod.design.sample import Sample
from linmod.design.store import NOT_SAVED, NotKept, absent
from linmod.records.typed import Json, are_within, require
from linmod.types import Floats, Ints, Mask


@dataclass(frozen=True)
class Spelling:
    """A variable's label, and its other spellings where they differ."""

    label: str
    code: str | None = None
    key: str | None = None

    @staticmethod
    def of(variable: Variable) -> "Spelling":
        label, code, key = variable.label, variable.code, variable.key
        return Spelling(label, None if code == label else code, None if key == label else key)

    def variable(self, tree: ast.expr | None = None) -> Variable:
        """Only a recipe is ever evaluated, so other variables need no tree."""
        code = self.code or self.label
        return Variable(self.key or self.label, self.label, code, tree or ast.Name(code))


@dataclass(frozen=True, kw_only=True)
class VariableRecord(Spelling):
    expression: Json
    columns: set[str]
    label_columns: set[str] = field(default_factory=set)
    is_rowwise: bool = True
    is_repeatable: bool = True
    levels: list[Any] | None = None
    n_vectors: int = 0

    @classmethod
    def of_fitted(cls, variable: FittedVariable) -> "VariableRecord":
        recipe = variable.recipe
        return cls(
            **vars(Spelling.of(recipe.variable)),
            expression=as_json(recipe.variable.tree, recipe),
            columns=recipe.columns,
            label_columns=recipe.label_columns,
            is_rowwise=recipe.is_rowwise,
            is_repeatable=variable.fitted_values,
            levels=variable.levels,
            n_vectors=variable.n_vectors,
        )

    def fitted(self, functions: Functions) -> FittedVariable:
        recipe = Recipe(self.variable(), self.columns, self.label_columns)
        recipe.variable = self.variable(as_tree(self.expression, recipe, functions))
        recipe.is_rowwise = self.is_rowwise
        check_recipe(recipe)
        return FittedVariable(recipe, self.levels, self.n_vectors, self.is_repeatable)


@dataclass(frozen=True, kw_only=True)
class EncodingRecord:
    response: VariableRecord
    predictors: tuple[VariableRecord, ...] = ()
    offsets: tuple[VariableRecord, ...] = ()
    column_types: dict[str, ColumnType] = field(default_factory=dict)

    @classmethod
    def of(cls, public: Encoder) -> "EncodingRecord":
        """From what `public_encoder` gives."""
        return cls(
            response=VariableRecord.of_fitted(FittedVariable(public.response)),
            predictors=tuple(map(VariableRecord.of_fitted, public.predictors)),
            offsets=tuple(map(VariableRecord.of_fitted, public.offsets)),
            column_types=dict(public.known_types),
        )

    def encoder(self, functions: Functions) -> Encoder:
        return Encoder(
            tuple(variable.fitted(functions) for variable in self.predictors),
            tuple(variable.fitted(functions) for variable in self.offsets),
            self.response.fitted(functions).recipe,
            absent(NOT_SAVED),
            absent(NOT_SAVED),
            dict(self.column_types),
        )


@dataclass(frozen=True)
class _BlockRecord:
    columns: Ints
    vectors: tuple[int, ...] = ()
    factors: tuple[int, ...] = ()
    #: For each factor, a place among the contrasts.
    contrasts: tuple[int, ...] = ()
    #: Which combinations of the factors' levels have rows, where the tests of terms ask.
    occupied: Mask | None = None


@dataclass(frozen=True)
class _Term:
    label: str
    variables: frozenset[str]
    blocks: tuple[_BlockRecord, ...]


@dataclass(frozen=True)
class ColumnsRecord:
    names: tuple[str, ...]
    #: The place of the column of ones.
    intercept: int | None = None
    terms: tuple[_Term, ...] = ()
    contrasts: tuple[Coding, ...] = ()
    #: For a matrix that formulaic built: the same columns, by the factors behind them.
    coded_terms: tuple[_Term, ...] | None = None
    absorbed: tuple[AbsorbedColumns, ...] = ()

    @classmethod
    def of(cls, layout: Layout, occupied: Mapping[ColumnBlock, Mask]) -> "ColumnsRecord":
        places: dict[Coding, int] = {}

        def record_of(block: ColumnBlock) -> _BlockRecord:
            contrasts = tuple(places.setdefault(each, len(places)) for each in block.codings)
            return _BlockRecord(
                block.columns, block.vectors, block.factors, contrasts, occupied.get(block)
            )

        def terms(of: Layout) -> tuple[_Term, ...]:
            return tuple(
                _Term(t.label, t.variables, tuple(map(record_of, t.blocks))) for t in of.terms
            )

        own, coded = terms(layout), None if layout.coded is None else terms(layout.coded)
        intercept = None if layout.intercept is None else int(layout.intercept.columns[0])
        return cls(layout.names, intercept, own, tuple(places), coded, layout.absorbed)

    def layout(self, n_vectors: int, n_levels: list[int]) -> tuple[Layout, dict[ColumnBlock, Mask]]:
        """With the occupied cells. The arguments say what the variables give."""
        occupied: dict[ColumnBlock, Mask] = {}
        layout = self._layout(self.terms, occupied)
        for block in layout.blocks:
            require(
                all(0 <= vector < n_vectors for vector in block.vectors)
                and all(0 <= factor < len(n_levels) for factor in block.factors)
                and block.shape == tuple(n_levels[factor] for factor in block.factors),
                "the terms and the variables",
            )
        for term in self.absorbed:
            require(
                len(term.factors) == len(term.factor_labels) > 0
                and (term.cells is None) == (len(term.factors) == 1)
                and len(term.vectors) == len(term.slope_labels)
                and are_within(term.vectors, n_vectors)
                and are_within(term.factors, len(n_levels))
                and term.shape == tuple(n_levels[factor] for factor in term.factors)
                and (term.cells is None or are_within(term.cells, math.prod(term.shape))),
                "the absorbed terms and the variables",
            )
        if self.coded_terms is not None:
            layout = replace(layout, coded=self._layout(self.coded_terms, occupied))
        return layout, occupied

    def _layout(self, terms: tuple[_Term, ...], occupied: dict[ColumnBlock, Mask]) -> Layout:
        def block_of(saved: _BlockRecord) -> ColumnBlock:
            own = tuple(self.contrasts[place] for place in saved.contrasts)
            made = ColumnBlock(saved.vectors, saved.factors, own, saved.columns)
            require(
                len(own) == len(saved.factors)
                and made.n_cells <= MAX_CELLS
                and saved.columns.shape == (math.prod(each.matrix.shape[1] for each in own),)
                and (saved.occupied is None or saved.occupied.size == made.n_cells),
                "a term's columns and its contrasts",
            )
            if saved.occupied is not None:
                occupied[made] = saved.occupied
            return made

        made = tuple(
            TermColumns(t.label, t.variables, tuple(map(block_of, t.blocks))) for t in terms
        )
        intercept = None if self.intercept is None else constant_block(self.intercept)
        layout = Layout(self.names, made, intercept, absorbed=self.absorbed)
        used = np.sort(np.concatenate([np.arange(0), *(each.columns for each in layout.blocks)]))
        require(
            len(used) <= MAX_COLUMNS and np.array_equal(used, np.arange(layout.n_columns)),
            "the terms and the names of the columns",
        )
        return layout


def checked_origin(origin: Origin, layout: Layout) -> Origin:
    count = layout.n_columns
    vectors = [vector for block in layout.blocks for vector in block.vectors]
    require(
        origin.shifts.ndim == 1
        and (not origin.shifted or are_within(vectors, len(origin.shifts)))
        and (origin.constant is None or origin.constant.shape == (count,))
        and all(
            move.margins.shape == move.sources.shape == move.weights.shape
            and are_within(move.margins, count)
            and are_within(move.sources, count)
            for move in origin.moves
        ),
        "the origin and the columns",
    )
    return origin


@dataclass(frozen=True)
class _Formula:
    response: Spelling
    terms: tuple[tuple[Spelling, ...], ...] = ()
    has_intercept: bool = False
    offsets: tuple[Spelling, ...] = ()
    #: The factors of each absorbed term, and then the variables that have slopes.
    absorbed: tuple[tuple[Spelling, ...], ...] = ()

    @classmethod
    def of(cls, formula: Formula) -> "_Formula":
        terms = tuple(tuple(map(Spelling.of, term)) for term in formula.terms)
        offsets = tuple(map(Spelling.of, formula.offsets))
        absorbed = tuple(tuple(map(Spelling.of, t.factors + t.slopes)) for t in formula.absorbed)
        return cls(Spelling.of(formula.response), terms, formula.has_intercept, offsets, absorbed)

    def formula(self) -> Formula:
        terms = tuple(tuple(each.variable() for each in term) for term in self.terms)
        offsets = tuple(each.variable() for each in self.offsets)
        absorbed = tuple(
            AbsorbedTerm(
                tuple(v for v in term if v.is_absorbed), tuple(v for v in term if not v.is_absorbed)
            )
            for term in ([each.variable() for each in term] for term in self.absorbed)
        )
        return Formula(self.response.variable(), terms, self.has_intercept, offsets).absorbing(
            absorbed
        )


@dataclass(frozen=True)
class _RowCounts:
    n_used: int
    n_outside_subset: int = 0
    n_zero_weight: int = 0
    n_missing: int = 0
    missing_by_variable: dict[str, int] = field(default_factory=dict)
    n_singletons: int = 0

    @classmethod
    def of(cls, rows: Rows) -> "_RowCounts":
        left_out = rows.n_outside_subset, rows.n_zero_weight, rows.n_missing
        return cls(len(rows), *left_out, dict(rows.missing_by_variable), rows.n_singletons)

    def rows(self) -> Rows:
        left_out = self.n_outside_subset, self.n_zero_weight, self.n_missing
        require(self.n_used > 0 and min(left_out) >= 0, "the counts of rows")
        gone = absent(NOT_SAVED)
        return Rows(
            gone, gone, *left_out, self.missing_by_variable, int(self.n_used), self.n_singletons
        )


@dataclass(frozen=True, kw_only=True)
class SampleRecord:
    formula: _Formula
    encoding: EncodingRecord
    matrix: ColumnsRecord
    origin: Origin
    rows: _RowCounts
    has_offset: bool = False
    units: dict[str, str] = field(default_factory=dict)
    cell_counts: CellCounts | None = None

    @classmethod
    def of(
        cls, sample: Sample, frequencies: Floats | None, for_weights: Sequence[Recipe] = ()
    ) -> "SampleRecord":
        encoder, counts = public_encoder(sample.encoder, for_weights), None
        if sample.has_rows or sample.cell_counts is not None:
            counts = cell_counts_to_save(sample.count_cells(frequencies), sample.encoder, encoder)
        return cls(
            formula=_Formula.of(sample.formula),
            encoding=EncodingRecord.of(encoder),
            matrix=ColumnsRecord.of(sample.design.layout, sample.occupied_cells),
            origin=sample.design.origin,
            rows=_RowCounts.of(sample.rows),
            has_offset=sample.offset is not None,
            units=dict(sample.units),
            cell_counts=counts,
        )

    def sample(self, functions: Functions) -> Sample:
        """The sample of a loaded model. Asking it for its rows raises."""
        predictors, rows, gone = self.encoding.predictors, self.rows.rows(), absent(NOT_SAVED)
        layout, occupied = self.matrix.layout(
            sum(variable.n_vectors for variable in predictors),
            [len(variable.levels) for variable in predictors if variable.levels is not None],
        )
        if self.cell_counts is not None:
            _check_cells(self.cell_counts)
        return Sample(
            self.formula.formula(),
            Design(layout, checked_origin(self.origin, layout), gone, gone, len(rows)),
            gone,
            gone if self.has_offset else None,
            rows,
            self.encoding.encoder(functions),
            self.units,
            occupied,
            NotKept(),
            self.cell_counts,
        )


def _check_cells(cells: CellCounts) -> None:
    for name, codes in cells.codes.items():
        is_known = are_within(codes + 1, len(cells.predictors[name].values) + 1)
        require(codes.shape == cells.counts.shape and is_known, "the cells and their counts")


@dataclass(frozen=True)
class WeightsRecord:
    """How to find weights, frequencies or variances for new rows."""

    label: str | None = None
    variable: VariableRecord | None = None
    #: The value of every row, if one number was given.
    constant: float | None = None

    @classmethod
    def of(cls, given: RowValues) -> "WeightsRecord":
        recipe = public_recipe(given)
        variable = None if recipe is None else VariableRecord.of_fitted(FittedVariable(recipe))
        return cls(given.label, variable, float(given.values[0]) if given.is_constant else None)

    def row_values(self, functions: Functions) -> RowValues:
        recipe = None if self.variable is None else self.variable.fitted(functions).recipe
        values = absent(NOT_SAVED) if self.constant is None else np.array([float(self.constant)])
        return RowValues(values, recipe, self.label, self.constant is not None)
