"""Products with a design in double-double arithmetic, for refinement."""

from collections.abc import Iterator

import numpy as np

from linmod.design.layout import ColumnBlock
from linmod.design.matrix import Design, Panel, row_blocks
from linmod.linalg.doubledouble import DoubleDouble
from linmod.types import Ints

# Each operation makes several temporaries, and they should all stay in cache.
_BLOCK_ENTRIES = 16_000


class ExactRows:
    """A block of working rows, free of the rounding of shifts and products."""

    def __init__(self, design: Design, narrow: Panel, rows: slice) -> None:
        self._design, self._rows = design, rows
        shape = (narrow.width, rows.stop - rows.start)
        self.narrow = DoubleDouble(np.empty(shape), np.zeros(shape))
        narrow.write(rows, self.narrow.high)
        for block, start in narrow.places:
            is_rounded = len(block.vectors) + bool(block.factors) > 1 or any(
                design.origin.shifts_of(block)
            )
            if is_rounded and (product := self._product(block)) is not None:
                if block.factors:
                    product = product * block.table[:, design.cells(block, rows)]
                self.narrow[start : start + len(block.columns)] = product
        self.wide: list[tuple[Ints, DoubleDouble | None]] = [
            (design.cells(block, rows), self._product(block)) for block in design.wide
        ]

    def _product(self, block: ColumnBlock) -> DoubleDouble | None:
        product = None
        for vector, shift in zip(block.vectors, self._design.origin.shifts_of(block), strict=True):
            values = DoubleDouble.sum_of(self._design.reader.read(vector, self._rows), -shift)
            product = values if product is None else product * values
        return product


class ExactProducts:
    """`W @ coefficients` block by block, and a running total of `W.T @ values`."""

    def __init__(self, design: Design, coefficients: DoubleDouble) -> None:
        self._design, self._narrow = design, design.narrow
        self._leading = coefficients[self._narrow.columns, None]
        self._by_cell = [
            _coded(block, coefficients[block.columns], transposed=False) for block in design.wide
        ]
        self._narrow_sums = DoubleDouble.of(np.zeros(self._narrow.width))
        self._cell_sums = [DoubleDouble.of(np.zeros(block.n_cells)) for block in design.wide]

    def blocks(self) -> Iterator[tuple[slice, ExactRows]]:
        for rows in row_blocks(self._design.n_rows, self._narrow.width, _BLOCK_ENTRIES):
            yield rows, ExactRows(self._design, self._narrow, rows)

    def times(self, part: ExactRows) -> DoubleDouble:
        result = (part.narrow * self._leading).total(axis=0)
        for (cells, product), values in zip(part.wide, self._by_cell, strict=True):
            result += values[cells] if product is None else values[cells] * product
        return result

    def accumulate(self, part: ExactRows, values: DoubleDouble) -> None:
        self._narrow_sums += (part.narrow * values).total()
        for place, (cells, product) in enumerate(part.wide):
            scaled = values if product is None else values * product
            self._cell_sums[place] += scaled.group_totals(cells, self._design.wide[place].n_cells)

    def totals(self) -> DoubleDouble:
        totals = DoubleDouble.of(np.empty(self._design.n_columns))
        totals[self._narrow.columns] = self._narrow_sums
        for block, sums in zip(self._design.wide, self._cell_sums, strict=True):
            totals[block.columns] = _coded(block, sums, transposed=True)
        return totals


def exact_product(design: Design, coefficients: DoubleDouble, constant: float) -> DoubleDouble:
    """`W @ coefficients + constant`."""
    products = ExactProducts(design, coefficients)
    result = DoubleDouble.of(np.empty(design.n_rows))
    for rows, part in products.blocks():
        result[rows] = products.times(part) + DoubleDouble.of(np.array([constant]))
    return result


def _coded(block: ColumnBlock, values: DoubleDouble, *, transposed: bool) -> DoubleDouble:
    """The product of a block's coding, or of its transpose, with a vector."""
    entries = (block.matrix.T if transposed else block.matrix).tocoo()
    return (values[entries.col] * entries.data).group_totals(entries.row, entries.shape[0])
