"""The cross-product of the whitened `[W y]`, in one pass over the rows."""

from itertools import combinations_with_replacement

import numpy as np
import pandas as pd

from linmod.core.problem import Problem
from linmod.design.layout import ColumnBlock
from linmod.linalg.doubledouble import unbiased_group_sums
from linmod.linalg.threads import gram, in_threads, segments
from linmod.types import Floats, Ints

#: The cell of each row of a block, and its whitened value there; None stands for ones.
_Entries = tuple[Ints, Floats | None]


def cross_product(problem: Problem) -> Floats:
    if problem.whitener.correlation is not None:
        matrix = problem.whitened_matrix()
        return matrix.T @ matrix
    parts = segments(problem.design.n_rows, problem.design.n_columns + 1)
    products = in_threads(lambda rows: _of_independent_rows(problem.take(rows)), parts)
    return sum(products[1:], start=products[0])


def _of_independent_rows(problem: Problem) -> Floats:
    """Narrow strips are multiplied as dense blocks; wide ones are summed cell by cell."""
    design, narrow = problem.design, problem.design.narrow
    dense_columns = np.append(narrow.columns, design.n_columns)
    dense = np.zeros((len(dense_columns),) * 2)
    with_dense = [np.zeros((len(dense_columns), strip.n_cells)) for strip in design.wide]
    pairs = {
        (first, second): _PairSums(design.wide[first], design.wide[second])
        for first, second in combinations_with_replacement(range(len(design.wide)), 2)
    }
    for rows, block in problem.whitened_blocks(narrow):
        dense += gram(block)
        if not design.wide:
            continue
        roots = problem.root_weights(rows)
        entries = [
            (design.cells(strip, rows), _times(design.product(strip, rows), roots))
            for strip in design.wide
        ]
        for sums, (cells, values) in zip(with_dense, entries, strict=True):
            for place, column in enumerate(block if values is None else block * values):
                sums[place] += unbiased_group_sums(cells, column, sums.shape[1])
        for (first, second), pair in pairs.items():
            pair.add(entries[first], entries[second])

    cross = np.empty((design.n_columns + 1,) * 2)
    cross[np.ix_(dense_columns, dense_columns)] = dense
    for strip, sums in zip(design.wide, with_dense, strict=True):
        _place(cross, strip.columns, dense_columns, strip.matrix.T @ sums.T)
    for pair in pairs.values():
        _place(cross, pair.first.columns, pair.second.columns, pair.coded())
    return cross


class _PairSums:
    """Sums of products of two wide strips, for each pair of their cells."""

    def __init__(self, first: ColumnBlock, second: ColumnBlock) -> None:
        self.first, self.second = first, second
        self._is_diagonal = first.factors == second.factors
        self._sums = np.zeros(first.n_cells * (1 if self._is_diagonal else second.n_cells))

    def add(self, first: _Entries, second: _Entries) -> None:
        values = _times(first[1], second[1])
        places = first[0] if self._is_diagonal else first[0] * self.second.n_cells + second[0]
        if values is None:
            np.add.at(self._sums, places, 1.0)
        elif self._is_diagonal:
            self._sums += unbiased_group_sums(places, values, len(self._sums))
        else:
            groups, occupied = pd.factorize(places)
            self._sums[occupied] += unbiased_group_sums(groups, values, len(occupied))

    def coded(self) -> Floats:
        left, right = self.first.matrix.T, self.second.matrix
        if self._is_diagonal:
            return np.asarray((left @ right.multiply(self._sums[:, None])).toarray())
        return np.asarray(left @ self._sums.reshape(self.first.n_cells, -1) @ right)


def _times(first: Floats | None, second: Floats | None) -> Floats | None:
    if first is None or second is None:
        return second if first is None else first
    return first * second


def _place(cross: Floats, rows: Ints, columns: Ints, values: Floats) -> None:
    cross[np.ix_(rows, columns)] = values
    if rows is not columns:
        cross[np.ix_(columns, rows)] = values.T
