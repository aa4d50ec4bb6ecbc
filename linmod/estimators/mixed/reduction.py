"""Reducing the rows, once, to the few that the likelihood depends on.

Rows that share all their groups form a cell. An orthogonal map of a cell's rows leaves one row for
each random column that is independent there. The others are free of the random effects, and those
of all the cells merge into one triangle.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from scipy import sparse

from linmod.core.estimate import Estimate
from linmod.linalg import triangle
from linmod.types import Floats, Ints

# A column with less than this share of its length left in a cell depends on the others there.
_DEPENDENT = 1e-13


@dataclass(frozen=True, eq=False)
class FactorDesign:
    """The part of Z that belongs to one grouping factor."""

    #: The group of each row.
    codes: Ints
    n_groups: int
    #: A column for each effect that a group has.
    values: Floats

    @property
    def width(self) -> int:
        return int(self.values.shape[1])

    @property
    def size(self) -> int:
        return self.n_groups * self.width

    @cached_property
    def matrix(self) -> sparse.csr_array:
        """Z, with the effects of each group side by side."""
        places = self.codes.astype(np.intp)[:, None] * self.width + np.arange(self.width)
        return rows_at(self.values, places, self.size)


@dataclass(frozen=True)
class Block:
    """Effects of one factor that may be correlated. They are independent of all others."""

    factor: int
    start: int
    stop: int

    @property
    def span(self) -> slice:
        return slice(self.start, self.stop)

    @property
    def width(self) -> int:
        return self.stop - self.start

    @property
    def n_parameters(self) -> int:
        return self.width * (self.width + 1) // 2


def rows_at(values: Floats, places: Ints, n_columns: int) -> sparse.csr_array:
    """A sparse matrix whose rows hold these values in these columns."""
    n_rows, width = values.shape
    pointers = np.arange(n_rows + 1) * width
    return sparse.csr_array((values.ravel(), places.ravel(), pointers), (n_rows, n_columns))


def group_sums(values: Floats, codes: Ints, n_groups: int) -> Floats:
    """Totals over the first axis within each group."""
    columns = values.reshape(len(values), -1).T
    sums = np.array([np.bincount(codes, column, n_groups) for column in columns], dtype=float)
    return sums.T.reshape(n_groups, *values.shape[1:])


@dataclass(frozen=True, eq=False)
class Reduced:
    """Whitened rows with the same cross-products as `[Z Q e]`.

    Q is the orthonormal basis of the fixed effects, and e the least-squares residual, of length 1.
    """

    factors: tuple[FactorDesign, ...]
    #: `[Q e]` in the rows of the factors.
    data: Floats
    #: `[Q e]` in further rows, where Z is zero.
    within: Floats
    nobs: int


def reduce_rows(fit: Estimate, factors: Sequence[FactorDesign], ssr: float = 1.0) -> Reduced:
    """The fixed effects' residuals are scaled by their `ssr`. The factors are not yet whitened."""
    columns = fit.whitener.whiten(np.hstack([factor.values for factor in factors]))
    cells, n_cells = factors[0].codes, factors[0].n_groups
    for factor in factors[1:]:
        cells, found = pd.factorize(cells.astype(np.int64) * factor.n_groups + factor.codes)
        n_cells = len(found)
    width = fit.rank + 1
    if 2 * n_cells > len(cells):
        rows, within = np.arange(len(cells)), np.empty((0, width))
        data = np.vstack([block for _, block in _data_blocks(fit, ssr)])
    else:
        basis, cell_of_row = _cell_bases(columns, cells, n_cells)
        members = np.empty(n_cells, dtype=np.intp)
        members[cells] = np.arange(len(cells))
        rows, columns = members[cell_of_row], basis.T @ columns
        data = np.zeros((len(rows), width))
        for part, block in _data_blocks(fit, ssr):
            data += basis[part].T @ block
        rests = (
            np.asfortranarray(block - basis[part] @ data) for part, block in _data_blocks(fit, ssr)
        )
        within = triangle.from_blocks(rests, width)
    parts = np.split(columns, np.cumsum([factor.width for factor in factors[:-1]]), axis=1)
    reduced = [
        FactorDesign(factor.codes[rows], factor.n_groups, np.ascontiguousarray(values))
        for factor, values in zip(factors, parts, strict=True)
    ]
    return Reduced(tuple(reduced), data, within, fit.nobs)


def _data_blocks(fit: Estimate, ssr: float) -> Iterator[tuple[slice, Floats]]:
    residuals = fit.residuals / np.sqrt(ssr)
    for rows, block in fit.design.times_in_blocks(fit.basis):
        data, roots = np.column_stack([block.T, residuals[rows]]), fit.problem.root_weights(rows)
        yield rows, data if roots is None else data * roots[:, None]


def _cell_bases(columns: Floats, cells: Ints, n_cells: int) -> tuple[sparse.csr_array, Ints]:
    """Orthonormal vectors that span the columns within each cell, and the cell of each."""
    vectors: list[Floats] = []
    is_kept = []
    for column in columns.T:
        rest = column.copy()
        # Gram-Schmidt keeps its vectors orthogonal only if it is done twice.
        for vector in 2 * vectors:
            rest -= vector * np.bincount(cells, vector * rest, n_cells)[cells]
        before, after = (np.sqrt(np.bincount(cells, v * v, n_cells)) for v in (column, rest))
        if (is_new := after > _DEPENDENT * before).any():
            vectors.append(rest / np.where(is_new, after, np.inf)[cells])
            is_kept.append(is_new)
    basis = FactorDesign(cells, n_cells, np.column_stack(vectors)).matrix
    kept = np.flatnonzero(np.column_stack(is_kept))
    return basis if len(kept) == basis.shape[1] else basis[:, kept], kept // len(vectors)
