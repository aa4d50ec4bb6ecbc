"""The absorbed terms of a design: their levels, and the rows that are alone in a level."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from linmod.absorbing.dummies import Grouping, without_singletons
from linmod.design.draws import Draw
from linmod.design.formula.bars import AbsorbedTerm
from linmod.design.formula.outcomes import Factor, Numeric
from linmod.design.formula.terms import Formula
from linmod.design.formula.variables import Variable
from linmod.design.layout import AbsorbedColumns, ColumnBlock, Layout
from linmod.design.matrix import Design, Panel
from linmod.design.origin import Move, Origin, choose_origin
from linmod.design.structure import InterceptColumn, build_layout
from linmod.errors import FormulaError, counted
from linmod.types import Floats, Ints

Outcomes = Mapping[Variable, Numeric | Factor]


def layout_for(formula: Formula, outcomes: Outcomes, intercept: InterceptColumn) -> Layout:
    """With absorbed terms, the intercept goes last, for `absorbing` to take away."""
    if formula.absorbed:
        intercept = InterceptColumn(position=len(formula.terms))
    return build_layout(formula, outcomes, intercept)


def absorbing(design: Design, formula: Formula, outcomes: Outcomes) -> Design:
    """The design with its absorbed terms, whose effects then hold the intercept.

    The other columns stay coded and shifted as if the intercept were still beside them.
    """
    if not formula.absorbed:
        return design
    absorbed = tuple(_columns_of(term, outcomes) for term in formula.absorbed)
    layout = Layout(design.layout.names[:-1], design.layout.terms, None, absorbed=absorbed)
    return replace(design, layout=layout, origin=without_constant(design.origin, layout.n_columns))


def without_constant(origin: Origin, column: int) -> Origin:
    moves = []
    for move in origin.moves:
        if (kept := move.margins != column).any():
            parts = move.margins[kept], move.sources[kept], move.weights[kept]
            moves.append(Move(move.shift, *parts))
    return Origin(origin.shifts, origin.shifted - {column}, tuple(moves), None)


def origin_beside_constant(design: Design) -> Origin:
    """The origin of this design's working columns, with a column of ones added last."""
    return choose_origin(design.layout.with_last_constant(), design.origin.shifts)


def _columns_of(term: AbsorbedTerm, outcomes: Outcomes) -> AbsorbedColumns:
    factors = [v for v, outcome in outcomes.items() if isinstance(outcome, Factor)]
    vectors = [v for v, o in outcomes.items() if isinstance(o, Numeric) for _ in o.vectors]
    for variable in term.slopes:
        if vectors.count(variable) != 1:
            raise FormulaError(
                f"In {term.code}, {variable.label} has a slope, so it must be one column of "
                "numbers. To combine two factors write a:b, and for two slopes id[t, s]."
            )
    codes, shape = _codes_and_shape(term, outcomes)
    return AbsorbedColumns(
        tuple(variable.label for variable in term.factors),
        tuple(map(factors.index, term.factors)),
        shape,
        None if len(codes) == 1 else np.sort(pd.unique(_cells(codes, shape))),
        tuple(variable.label for variable in term.slopes),
        tuple(map(vectors.index, term.slopes)),
    )


def _codes_and_shape(term: AbsorbedTerm, outcomes: Outcomes) -> tuple[list[Ints], tuple[int, ...]]:
    factors = [o for variable in term.factors if isinstance(o := outcomes[variable], Factor)]
    shape = tuple(len(factor.levels) for factor in factors)
    if math.prod(shape) > 2**62:
        raise FormulaError(
            f"{term.code} has too many possible combinations to number. Make one column of them, "
            "as with data.groupby([...]).ngroup(), and absorb that."
        )
    return [factor.codes for factor in factors], shape


def _cells(codes: Sequence[Ints], shape: tuple[int, ...]) -> Ints:
    return codes[0] if len(codes) == 1 else np.asarray(np.ravel_multi_index(tuple(codes), shape))


def rows_beside_singletons(
    formula: Formula, outcomes: Outcomes, rows: Ints | None, frequencies: Floats | None
) -> Ints | None:
    """Of these rows, the places of those that stay; None if all do. `frequencies` are theirs."""
    factors = []
    for term in formula.absorbed:
        codes, shape = _codes_and_shape(term, outcomes)
        cells = _cells(codes if rows is None else [each[rows] for each in codes], shape)
        factors.append(cells if len(codes) == 1 else pd.factorize(cells)[0])
    return without_singletons(factors, frequencies)


def groupings_of(design: Design) -> list[Grouping]:
    """A row whose combination of levels the fit did not have gets the code -1."""
    groupings = []
    for term in design.layout.absorbed:
        codes = _cells([design.codes[factor] for factor in term.factors], term.shape)
        if term.cells is not None:
            codes = pd.Index(term.cells).get_indexer(pd.Index(codes))
        slopes = tuple(design.vectors[vector] for vector in term.vectors)
        groupings.append(Grouping(codes, term.n_levels, slopes))
    return groupings


def regrouped(
    design: Design, drawn: Design, draw: Draw
) -> tuple[Design, dict[int, tuple[Ints, Ints]]]:
    """The drawn design with just the absorbed levels that it holds, and new ones for copies.

    For each absorbed factor, it also gives each new level's old code and its number as a copy.
    """
    codes, levels = list(drawn.codes), {}
    for factor in {factor for term in design.layout.absorbed for factor in term.factors}:
        codes[factor], old, copies = draw.groups(design.codes[factor])
        levels[factor] = old, copies
    terms = []
    for term in design.layout.absorbed:
        shape = tuple(len(levels[factor][0]) for factor in term.factors)
        cells = _cells([codes[factor] for factor in term.factors], shape)
        kept = None if term.cells is None else np.unique(cells)
        terms.append(replace(term, shape=shape, cells=kept))
    layout = replace(design.layout, absorbed=tuple(terms))
    return replace(drawn, layout=layout, codes=tuple(codes)), levels


def describe_absorbed(layout: Layout) -> str:
    return ", ".join(f"{t.label} ({counted(t.n_levels, 'level')})" for t in layout.absorbed)


@dataclass(frozen=True, eq=False)
class SweptDesign(Design):
    """A design that computes with its working columns minus their fit on the absorbed terms."""

    #: A plain design whose columns are those residuals.
    swept: Design

    @classmethod
    def of(cls, design: Design, swept: Design) -> "SweptDesign":
        return cls(design.layout, design.origin, design.vectors, design.codes, design.n_rows, swept)

    def unswept(self) -> Design:
        return Design(self.layout, self.origin, self.vectors, self.codes, self.n_rows)

    def operands(self) -> Design:
        return self.swept

    def unshifted(self) -> Design:
        return self.unswept().unshifted()

    def take(self, rows: Ints | slice) -> "SweptDesign":
        return self.of(super().take(rows), self.swept.take(rows))

    @property
    def narrow(self) -> Panel:
        return self.swept.narrow

    @property
    def wide(self) -> list[ColumnBlock]:
        return []

    def whole(self) -> Panel:
        return self.swept.whole()
