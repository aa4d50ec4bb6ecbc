"""The design matrix, held as numeric vectors and factor codes and expanded a few rows at a time."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import accumulate

import numpy as np
from scipy import sparse

from linmod.design.layout import Coding, ColumnBlock, Layout, TermColumns, constant_block
from linmod.design.limits import FEWER_COLUMNS
from linmod.design.origin import Origin, choose_origin, choose_shifts
from linmod.design.vectors import Vectors
from linmod.linalg import threads
from linmod.memory import require_matrices
from linmod.types import Floats, Ints, Mask

# A few rows more than a power of two, so that the rows of a block fall in different cache sets.
_MOST_ROWS = 16_440
_LEAST_ROWS = 520
_BLOCK_ENTRIES = 2_500_000


def row_blocks(n_rows: int, width: int, entries: int = _BLOCK_ENTRIES) -> Iterator[slice]:
    """Slices that cover the rows, each short enough for a block of this width to stay small."""
    step = min(_MOST_ROWS, max(_LEAST_ROWS, entries // max(width, 1)))
    return (slice(start, min(start + step, n_rows)) for start in range(0, n_rows, step))


class Panel:
    """Some column blocks of a design, to be written out side by side.

    They are written transposed, with a row for each column, so that each is filled contiguously.
    """

    def __init__(self, design: "Design", blocks: Sequence[ColumnBlock]) -> None:
        columns = [block.columns for block in blocks]
        self.columns = np.concatenate([np.arange(0), *columns])
        self.width = len(self.columns)
        self.places = list(zip(blocks, accumulate(map(len, columns), initial=0), strict=False))
        self._design = design
        self._plain: list[tuple[int, int, float]] = []
        self._others: list[tuple[ColumnBlock, int]] = []
        for block, start in self.places:
            if len(block.vectors) == 1 and not block.factors:
                shift = design.origin.shifts_of(block)[0]
                self._plain.append((start, block.vectors[0], shift))
            else:
                self._others.append((block, start))

    def write(self, rows: slice, out: Floats) -> None:
        """Fill the leading rows of `out`."""
        reader = self._design.reader
        for start, vector, shift in self._plain:
            reader.write(vector, rows, shift, out[start])
        for block, start in self._others:
            target = out[start : start + len(block.columns)]
            product = self._design.product(block, rows)
            if not block.factors:
                target[:] = 1.0 if product is None else product
                continue
            cells = self._design.cells(block, rows)
            if block.is_wide:
                target[:] = block.matrix[cells].toarray().T
            else:
                block.table.take(cells, axis=1, out=target, mode="clip")
            if product is not None:
                target *= product

    def blocks(self, spare_rows: int = 0, least_width: int = 0) -> Iterator[tuple[slice, Floats]]:
        """Each block of rows in turn, in one reused buffer with spare rows at its end.

        The blocks are short enough for what is made of them to have `least_width` columns.
        """
        height = self.width + spare_rows
        buffer = np.empty((height, 0))
        for rows in row_blocks(self._design.n_rows, max(height, least_width)):
            if buffer.shape[1] != rows.stop - rows.start:
                buffer = np.empty((height, rows.stop - rows.start))
            self.write(rows, buffer)
            yield rows, buffer


@dataclass(frozen=True, eq=False)
class Design:
    """The rows of a design. Its arithmetic is on the working columns W; see `Origin`."""

    layout: Layout
    origin: Origin
    vectors: Sequence[Floats]
    codes: tuple[Ints, ...]
    n_rows: int

    @classmethod
    def centred(
        cls, layout: Layout, vectors: Sequence[Floats], codes: Sequence[Ints], n_rows: int
    ) -> "Design":
        origin = choose_origin(layout, choose_shifts(layout, vectors))
        return cls(layout, origin, vectors, tuple(codes), n_rows)

    @cached_property
    def reader(self) -> Vectors:
        """The vectors, for reading some of their rows."""
        return Vectors.of(self.vectors)

    def centred_on(self, constant: Floats) -> "Design":
        """The design shifted with the help of coefficients that are known to give ones."""
        shifts = self.origin.shifts.copy()
        for block in self.layout.blocks:
            if constant[block.columns].any():
                shifts[list(block.vectors)] = 0.0
        return replace(self, origin=choose_origin(self.layout, shifts, constant))

    def unshifted(self) -> "Design":
        """The design whose working columns are the user's own."""
        return replace(self, origin=choose_origin(self.layout, np.zeros_like(self.origin.shifts)))

    def unswept(self) -> "Design":
        """The design with any absorbed effects left in its columns."""
        return self

    def operands(self) -> "Design":
        """A design with the same arithmetic, whose own vectors and codes give its columns."""
        return self

    def take(self, rows: Ints | slice) -> "Design":
        vectors = self.reader.take(rows)
        codes = tuple(code[rows] for code in self.codes)
        n_rows = len(range(self.n_rows)[rows] if isinstance(rows, slice) else rows)
        return Design(self.layout, self.origin, vectors, codes, n_rows)

    @property
    def n_columns(self) -> int:
        return self.layout.n_columns

    @property
    def narrow(self) -> Panel:
        """The blocks that are quickest written out."""
        return Panel(self, [block for block in self.layout.blocks if not block.is_wide])

    @property
    def wide(self) -> list[ColumnBlock]:
        """The blocks that are quickest handled through their cells."""
        return self.layout.wide

    def cells(self, block: ColumnBlock, rows: slice) -> Ints:
        """The cell of a block that each row lies in."""
        cells = self.codes[block.factors[-1]][rows].astype(np.intp)
        for factor, n_levels in zip(block.factors[-2::-1], block.shape[-2::-1], strict=True):
            cells *= n_levels
            cells += self.codes[factor][rows]
        return cells

    def product(self, block: ColumnBlock, rows: slice) -> Floats | None:
        """The product of a block's shifted vectors, or None if it has none."""
        if not block.vectors:
            return None
        product = None
        for vector, shift in zip(block.vectors, self.origin.shifts_of(block), strict=True):
            values = self.reader.read(vector, rows) - shift
            product = values if product is None else product * values
        return product

    def times_in_blocks(self, coefficients: Floats) -> Iterator[tuple[slice, Floats]]:
        """`(W @ coefficients).T` for a matrix of coefficients, a block of rows at a time."""
        narrow = self.narrow
        leading = np.ascontiguousarray(coefficients[narrow.columns].T)
        by_cell = [block.matrix @ coefficients[block.columns] for block in self.wide]
        for rows, dense in narrow.blocks(least_width=coefficients.shape[1]):
            result = threads.product(leading, dense)
            for block, values in zip(self.wide, by_cell, strict=True):
                part = values[self.cells(block, rows)].T
                product = self.product(block, rows)
                result += part if product is None else part * product
            yield rows, result

    def times(self, coefficients: Floats) -> Floats:
        """`W @ coefficients`, for a vector or a matrix."""
        matrix = coefficients[:, None] if coefficients.ndim == 1 else coefficients
        result = np.empty((matrix.shape[1], self.n_rows))

        def fill(part: slice) -> None:
            for rows, values in self.take(part).times_in_blocks(matrix):
                result[:, part][:, rows] = values

        threads.in_threads(fill, threads.segments(self.n_rows, self.n_columns))
        return result[0] if coefficients.ndim == 1 else result.T

    def transposed_times(self, values: Floats) -> Floats:
        """`W.T @ values`, for a vector."""
        return self.group_totals(values, None, 1).ravel()

    def group_totals(self, values: Floats, groups: Ints | None, n_groups: int) -> Floats:
        """`W.T @ values` within each group of rows, a row for each group."""
        narrow = self.narrow
        totals = np.zeros((self.n_columns, n_groups))
        by_cell = [np.zeros((block.n_cells, n_groups)) for block in self.wide]
        for rows, dense in narrow.blocks():
            if groups is None:
                totals[narrow.columns, 0] += dense @ values[rows]
            else:
                pointers = np.arange(dense.shape[1] + 1)
                shape = n_groups, dense.shape[1]
                summer = sparse.csc_array((values[rows], groups[rows], pointers), shape)
                totals[narrow.columns] += (summer @ dense.T).T
            for block, sums in zip(self.wide, by_cell, strict=True):
                product = self.product(block, rows)
                scaled = values[rows] if product is None else values[rows] * product
                own = 0 if groups is None else groups[rows]
                np.add.at(sums.ravel(), self.cells(block, rows) * n_groups + own, scaled)
        for block, sums in zip(self.wide, by_cell, strict=True):
            totals[block.columns] = block.matrix.T @ sums
        return totals.T

    def quadratic_forms(self, matrix: Floats) -> Floats:
        """`w @ matrix @ w` for each row w, at a cost that does not grow with the levels."""
        narrow, wide = self.narrow, self.wide
        leading = matrix[np.ix_(narrow.columns, narrow.columns)]
        by_cell = [block.matrix @ matrix[block.columns] for block in wide]
        with_narrow = [np.ascontiguousarray(rows[:, narrow.columns]) for rows in by_cell]
        with_wide = [[s.matrix @ rows[:, s.columns].T for s in wide] for rows in by_cell]
        result = np.empty(self.n_rows)
        for rows, dense in narrow.blocks():
            total = np.einsum("ji,ji->i", leading @ dense, dense)
            cells = [self.cells(block, rows) for block in wide]
            scales = [1.0 if (p := self.product(block, rows)) is None else p for block in wide]
            for first, (own, scale) in enumerate(zip(cells, scales, strict=True)):
                total += 2 * scale * np.einsum("ij,ji->i", with_narrow[first][own], dense)
                for pairs, other, other_scale in zip(with_wide[first], cells, scales, strict=True):
                    total += scale * other_scale * pairs[other, own]
            result[rows] = total
        return result

    def whole(self) -> Panel:
        """Every block, narrow or wide."""
        return Panel(self, self.layout.blocks)

    def dense(self) -> Floats:
        """W as an n × p array."""
        require_matrices(1, self.n_rows, self.n_columns, "The design matrix", FEWER_COLUMNS)
        panel = self.whole()
        transposed = np.empty((self.n_columns, self.n_rows))
        for rows, dense in panel.blocks():
            transposed[panel.columns, rows] = dense
        return transposed.T

    def occupied_cells(self) -> dict[ColumnBlock, Mask]:
        """Which cells hold a row, an axis per factor, in each block that can show a nesting."""
        occupancy = {}
        for block in self.layout.blocks:
            if len(block.factors) > 1 and any(coding.is_full for coding in block.codings):
                occupied = np.zeros(block.n_cells, dtype=bool)
                for rows in row_blocks(self.n_rows, 1):
                    occupied[self.cells(block, rows)] = True
                occupancy[block] = occupied.reshape(block.shape, order="F")
        return occupancy


def design_of_vectors(vectors: Sequence[Floats]) -> Design:
    """An intercept and these columns."""
    blocks = [ColumnBlock((k,), (), (), np.array([k + 1])) for k in range(len(vectors))]
    terms = tuple(_term_of(f"x{place}", block) for place, block in enumerate(blocks))
    layout = Layout(("Intercept", *(term.label for term in terms)), terms, constant_block(0))
    return Design.centred(layout, vectors, (), len(vectors[0]))


def design_of_columns(names: Sequence[str], columns: Sequence[Floats], n_rows: int) -> Design:
    """Just these columns, as they are."""
    blocks = [ColumnBlock((k,), (), (), np.array([k])) for k in range(len(names))]
    layout = Layout(tuple(names), tuple(map(_term_of, names, blocks)), None)
    return Design(layout, choose_origin(layout, np.zeros(len(names))), tuple(columns), (), n_rows)


def design_of_factor(codes: Ints, n_levels: int) -> Design:
    """An indicator for each level."""
    coding = Coding.full(range(n_levels))
    term = _term_of("levels", ColumnBlock((), (0,), (coding,), np.arange(n_levels)))
    return Design.centred(Layout(coding.suffixes, (term,), None), (), [codes], len(codes))


def _term_of(name: str, block: ColumnBlock) -> TermColumns:
    return TermColumns(name, frozenset([name]), (block,))
