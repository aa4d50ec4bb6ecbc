"""The record of a sample: its formula, encoding and columns, and counts in place of its rows."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from linmod.design.absent import NOT_SAVED, absent
from linmod.design.cell_counts import CellCounts
from linmod.design.formula.evaluation import Recipe
from linmod.design.formula.terms import Formula
from linmod.design.matrix import Design
from linmod.design.origin import Origin
from linmod.design.records.columns import ColumnsRecord, checked_origin
from linmod.design.records.encoding import EncodingRecord, Spelling, VariableRecord, public_encoder
from linmod.design.records.expressions import Functions
from linmod.design.records.privacy import public_values, without_learnt_values
from linmod.design.records.stand_ins import cell_counts_to_save
from linmod.design.rows import Rows, RowValues
from linmod.design.sample import Sample
from linmod.design.store import NotKept
from linmod.records.typed import are_within, require
from linmod.types import Floats


@dataclass(frozen=True)
class _Formula:
    response: Spelling
    terms: tuple[tuple[Spelling, ...], ...] = ()
    has_intercept: bool = False
    offsets: tuple[Spelling, ...] = ()

    @classmethod
    def of(cls, formula: Formula) -> "_Formula":
        terms = tuple(tuple(map(Spelling.of, term)) for term in formula.terms)
        offsets = tuple(map(Spelling.of, formula.offsets))
        return cls(Spelling.of(formula.response), terms, formula.has_intercept, offsets)

    def formula(self) -> Formula:
        terms = tuple(tuple(each.variable() for each in term) for term in self.terms)
        offsets = tuple(each.variable() for each in self.offsets)
        return Formula(self.response.variable(), terms, self.has_intercept, offsets)


@dataclass(frozen=True)
class _RowCounts:
    n_used: int
    n_outside_subset: int = 0
    n_zero_weight: int = 0
    n_missing: int = 0
    missing_by_variable: dict[str, int] = field(default_factory=dict)

    @classmethod
    def of(cls, rows: Rows) -> "_RowCounts":
        left_out = rows.n_outside_subset, rows.n_zero_weight, rows.n_missing
        return cls(len(rows), *left_out, dict(rows.missing_by_variable))

    def rows(self) -> Rows:
        left_out = self.n_outside_subset, self.n_zero_weight, self.n_missing
        require(self.n_used > 0 and min(left_out) >= 0, "the counts of rows")
        gone = absent(NOT_SAVED)
        return Rows(gone, gone, *left_out, self.missing_by_variable, int(self.n_used))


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
        """It has no rows, and says so if they are asked for."""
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
    for predictor in cells.predictors.values():
        codes = predictor.codes
        require(
            codes is None
            or (
                codes.shape == cells.counts.shape
                and are_within(codes + 1, len(predictor.values) + 1)
            ),
            "the cells and their counts",
        )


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
        variable = None if recipe is None else VariableRecord.of_recipe(recipe)
        return cls(given.label, variable, float(given.values[0]) if given.is_constant else None)

    def row_values(self, functions: Functions) -> RowValues:
        recipe = None if self.variable is None else self.variable.recipe(functions)
        values = absent(NOT_SAVED) if self.constant is None else np.array([float(self.constant)])
        return RowValues(values, recipe, self.label, self.constant is not None)


def public_recipe(given: RowValues) -> Recipe | None:
    if given.recipe is None or not given.recipe.is_rowwise:
        return None
    return without_learnt_values(given.recipe, public_values((), [given.recipe]), is_factor=False)
