"""Reducing the rows, once, to the few that the likelihood depends on.

Rows that share all their groups form a cell. An orthogonal map of a cell's rows leaves one row for
each random column that is independent there. The others are free of the random effects, and those
of all the cells merge into one triangle.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from scipy import sparse

from linmod.core.fit import LeastSquaresFit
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
        places = np.arange(self.size).reshape(-1, self.width).take(self.codes, axis=0)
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
    #: The log-determinant of the errors' covariance, without the part from known weights.
    log_determinant: float = 0.0


class Cells:
    """The cell of each row. The factors are not whitened."""

    def __init__(self, factors: Sequence[FactorDesign]) -> None:
        self.factors, self.values = factors, np.hstack([factor.values for factor in factors])
        codes, count = factors[0].codes, factors[0].n_groups
        for factor in factors[1:]:
            codes, found = pd.factorize(codes.astype(np.int64) * factor.n_groups + factor.codes)
            count = len(found)
        self._codes, self._members = codes, np.empty(count, dtype=np.intp)
        self._members[codes] = np.arange(len(codes))

    def designs(
        self, columns: Floats, rows: Ints | slice = slice(None)
    ) -> tuple[FactorDesign, ...]:
        """The factors with other values, in the groups of these rows."""
        parts = np.split(columns, np.cumsum([each.width for each in self.factors[:-1]]), axis=1)
        return tuple(
            FactorDesign(factor.codes[rows], factor.n_groups, np.ascontiguousarray(values))
            for factor, values in zip(self.factors, parts, strict=True)
        )

    def rotate(self, columns: Floats) -> tuple[tuple[FactorDesign, ...], sparse.csr_array | None]:
        """The reduced rows of the whitened Z, and the map to them; None if it would save little."""
        if 2 * len(self._members) > len(self._codes):
            return self.designs(columns), None
        basis, cell_of_row = _cell_bases(columns, self._codes, len(self._members))
        return self.designs(basis.T @ columns, self._members[cell_of_row]), basis

    def reduce(
        self, columns: Floats, blocks: Callable[[], Iterable[tuple[slice, Floats]]], nobs: int
    ) -> Reduced:
        """From the whitened values of Z, and of `[Q e]` in blocks of rows."""
        factors, basis = self.rotate(columns)
        if basis is None:
            data = np.vstack([block for _, block in blocks()])
            return Reduced(factors, data, data[:0], nobs)

        def mapped() -> Iterator[tuple[sparse.csr_array, Floats]]:
            for part, block in blocks():
                yield basis if len(block) == len(columns) else basis[part], block

        data = np.asarray(sum(own.T @ block for own, block in mapped()))
        rests = (np.asfortranarray(block - own @ data) for own, block in mapped())
        return Reduced(factors, data, triangle.from_blocks(rests, data.shape[1]), nobs)


def reduce_rows(fit: LeastSquaresFit, cells: Cells) -> Reduced:
    """For independent errors."""
    return cells.reduce(fit.whitener.whiten(cells.values), lambda: _data_blocks(fit), fit.nobs)


def _data_blocks(fit: LeastSquaresFit) -> Iterator[tuple[slice, Floats]]:
    residuals = fit.residuals / np.sqrt(fit.ssr)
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
