"""The record of a design's columns: which variables and contrasts make each."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from linmod.design.layout import Coding, ColumnBlock, Layout, TermColumns, constant_block
from linmod.design.limits import MAX_CELLS, MAX_COLUMNS
from linmod.design.origin import Origin
from linmod.records.typed import are_within, require
from linmod.types import Ints, Mask


@dataclass(frozen=True)
class _Contrasts:
    matrix: sparse.csr_array
    suffixes: tuple[str, ...]
    is_full: bool = False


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
    contrasts: tuple[_Contrasts, ...] = ()
    #: For a matrix that formulaic built: the same columns, by the factors behind them.
    coded_terms: tuple[_Term, ...] | None = None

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
        contrasts = tuple(_Contrasts(each.matrix, each.suffixes, each.is_full) for each in places)
        return cls(layout.names, intercept, own, contrasts, coded)

    def layout(self, n_vectors: int, n_levels: list[int]) -> tuple[Layout, dict[ColumnBlock, Mask]]:
        """With the occupied cells. The arguments say what the variables give."""
        codings = [Coding(each.matrix, each.suffixes, each.is_full) for each in self.contrasts]
        occupied: dict[ColumnBlock, Mask] = {}
        layout = self._layout(self.terms, codings, occupied)
        for block in layout.blocks:
            require(
                all(0 <= vector < n_vectors for vector in block.vectors)
                and all(0 <= factor < len(n_levels) for factor in block.factors)
                and block.shape == tuple(n_levels[factor] for factor in block.factors),
                "the terms and the variables",
            )
        if self.coded_terms is not None:
            layout = replace(layout, coded=self._layout(self.coded_terms, codings, occupied))
        return layout, occupied

    def _layout(
        self, terms: tuple[_Term, ...], codings: list[Coding], occupied: dict[ColumnBlock, Mask]
    ) -> Layout:
        def block_of(saved: _BlockRecord) -> ColumnBlock:
            own = tuple(codings[place] for place in saved.contrasts)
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
        layout = Layout(self.names, made, intercept)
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
