"""The ways to reduce a problem's rows: cross-products and QR."""

from collections.abc import Callable, Iterator
from itertools import combinations_with_replacement

import numpy as np
import pandas as pd

from linmod.core.problem import Problem
from linmod.design.layout import ColumnBlock
from linmod.design.matrix import Design, Panel
from linmod.linalg.doubledouble import unbiased_group_sums
from linmod.linalg.threads import gram, in_threads, lower_product, product, segments
from linmod.linalg.triangle import from_blocks
from linmod.types import Floats, Ints

#: The cell of each row of a block, and its whitened value there; None stands for ones.
_Entries = tuple[Ints, Floats | None]

_MOST_GROUPS = 200_000


def cross_product(problem: Problem) -> Floats:
    if problem.whitener.correlation is not None:
        matrix = problem.whitened_matrix()
        return matrix.T @ matrix
    return _summed(_of_independent_rows, problem)


def _summed(function: Callable[[Problem], Floats], problem: Problem) -> Floats:
    """A sum over independent rows, which threads may share."""
    parts = segments(problem.design.n_rows, problem.design.n_columns + 1)
    if len(parts) == 1:
        return function(problem)
    sums = in_threads(lambda rows: function(problem.take(rows)), parts)
    return sum(sums[1:], start=sums[0])


def preconditioned_cross_product(problem: Problem, inverse: Floats) -> Floats:
    """The cross-product of the whitened `[W y]` times an upper triangle, for a dense problem."""
    lower = np.ascontiguousarray(inverse.T)

    def of_rows(part: Problem) -> Floats:
        panel, cross = part.design.narrow, np.zeros_like(lower)
        columns = np.append(panel.columns, part.design.n_columns)
        for _, block in part.whitened_blocks(panel):
            cross += gram(lower_product(lower, _in_order(block, columns)))
        return cross

    return _summed(of_rows, problem)


def residual_products(problem: Problem, coefficients: Floats) -> Floats:
    """`[W r]'Σ⁻¹r`, for the residuals r of these working coefficients."""
    if not problem.is_dense:
        residuals = problem.design.times(-coefficients)
        residuals += problem.target - problem.centre
        weighted = problem.whitener.weigh(residuals)
        return np.append(problem.design.transposed_times(weighted), (residuals * weighted).sum())

    def of_rows(part: Problem) -> Floats:
        # Writing a block costs more than both of its products, so it is written once.
        panel, weights = part.design.narrow, part.whitener.weights
        leading, sums = coefficients[None, panel.columns], np.zeros(panel.width + 1)
        for rows, block in part.blocks(panel):
            block[-1] -= product(leading, block[:-1])[0]
            weighted = block[-1] if weights is None else block[-1] * weights[rows]
            sums[panel.columns] += block[:-1] @ weighted
            sums[-1] += (block[-1] * weighted).sum()
        return sums

    return _summed(of_rows, problem)


def _of_independent_rows(problem: Problem) -> Floats:
    """Narrow blocks of columns are multiplied densely; wide ones are summed cell by cell."""
    design, narrow = problem.design, problem.design.narrow
    dense_columns = np.append(narrow.columns, design.n_columns)
    dense = np.zeros((len(dense_columns),) * 2)
    with_dense = [np.zeros((len(dense_columns), wide.n_cells)) for wide in design.wide]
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
            (design.cells(wide, rows), _times(design.product(wide, rows), roots))
            for wide in design.wide
        ]
        for sums, (cells, values) in zip(with_dense, entries, strict=True):
            for place, column in enumerate(block if values is None else block * values):
                sums[place] += unbiased_group_sums(cells, column, sums.shape[1])
        for (first, second), pair in pairs.items():
            pair.add(entries[first], entries[second])

    cross = np.empty((design.n_columns + 1,) * 2)
    cross[dense_columns[:, None], dense_columns] = dense
    for wide, sums in zip(design.wide, with_dense, strict=True):
        _place(cross, wide.columns, dense_columns, wide.matrix.T @ sums.T)
    for pair in pairs.values():
        _place(cross, pair.first.columns, pair.second.columns, pair.coded())
    return cross


class _PairSums:
    """Sums of products of two wide blocks of columns, for each pair of their cells."""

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


def householder_triangle(problem: Problem) -> Floats:
    design = problem.design
    if design.n_rows < design.n_columns // 2:
        short = np.linalg.qr(problem.whitened_matrix(), mode="r")
        return np.pad(short, [(0, design.n_columns + 1 - len(short)), (0, 0)])
    if problem.whitener.correlation is not None:
        blocks: Iterator[Floats] = iter([problem.whitened_matrix()])
    elif (groups := _groups_of_wide_factors(design)) is not None:
        blocks = _within_and_between(problem, groups)
    else:
        panel = design.whole()
        columns = np.append(panel.columns, design.n_columns)
        blocks = (_in_order(block, columns).T for _, block in problem.whitened_blocks(panel))
    return from_blocks(blocks, design.n_columns + 1)


def _in_order(block: Floats, columns: Ints) -> Floats:
    return block if np.all(np.diff(columns) > 0) else block[np.argsort(columns)]


def _groups_of_wide_factors(design: Design) -> Ints | None:
    """Number the sets of rows that agree on every wide block without vectors, if they are few."""
    groups = None
    for block in design.wide:
        if not block.vectors:
            cells = design.cells(block, slice(None))
            groups = pd.factorize(cells if groups is None else groups * block.n_cells + cells)[0]
    if groups is None or groups.max() >= min(design.n_rows // 2, _MOST_GROUPS):
        return None
    return groups


def _within_and_between(problem: Problem, groups: Ints) -> Iterator[Floats]:
    """Few rows with the same cross-product as all of them.

    Rotating the rows of a group leaves one row of weighted means, and deviations from them that
    are zero in the wide factors' columns. So those columns cost by the group, not by the row.
    """
    design = problem.design
    varying = Panel(design, [s for s in design.layout.blocks if s.vectors or not s.is_wide])
    columns = np.append(varying.columns, design.n_columns)
    n_groups = int(groups.max()) + 1
    member = np.empty(n_groups, dtype=np.intp)
    member[groups] = np.arange(design.n_rows)
    members = problem.take(member)
    whole = members.design.whole()

    # Measuring from one member of each group keeps a column that is constant in it exact.
    anchors = np.empty((len(columns), n_groups))
    for rows, block in members.blocks(Panel(members.design, [s for s, _ in varying.places])):
        anchors[:, rows] = block
    weights = problem.whitener.weights
    sizes, offsets = np.zeros(n_groups), np.zeros_like(anchors)
    for rows, block in problem.blocks(varying):
        block -= anchors[:, groups[rows]]
        if weights is not None:
            block *= weights[rows]
        masses = np.ones(block.shape[1]) if weights is None else weights[rows]
        sizes += unbiased_group_sums(groups[rows], masses, n_groups)
        for place, column in enumerate(block):
            offsets[place] += unbiased_group_sums(groups[rows], column, n_groups)
    # A method that reweights can give a whole group no weight.
    offsets /= np.where(sizes > 0, sizes, 1.0)

    def deviations() -> Iterator[Floats]:
        for rows, block in problem.blocks(varying):
            block -= anchors[:, groups[rows]]
            block -= offsets[:, groups[rows]]
            yield (block if weights is None else block * np.sqrt(weights[rows])).T

    within = np.zeros((len(columns), design.n_columns + 1), order="F")
    within[:, columns] = from_blocks(deviations(), len(columns))
    yield within
    for rows, block in members.blocks(whole):
        means = _in_order(block, np.append(whole.columns, design.n_columns))
        means[columns] += offsets[:, rows]
        means *= np.sqrt(sizes[rows])
        yield means.T
