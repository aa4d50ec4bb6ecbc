"""Least squares on subsets of a few rows' columns, and the effect of adding or dropping some."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from linmod.linalg.triangle import invert, norms
from linmod.types import Floats, Ints


@dataclass(frozen=True, eq=False)
class Columns:
    """Candidate columns of unit length or zero, and a response."""

    matrix: Floats
    response: Floats
    #: A column nearer than this to the span of others depends on them.
    tolerance: float


class Submodel:
    """The regression on some columns."""

    def __init__(self, columns: Columns, chosen: Ints) -> None:
        self._columns, self._chosen = columns, chosen
        self.basis, self._triangle = _span(columns.matrix[:, chosen], columns.tolerance)
        self._effects = columns.response @ self.basis
        self.residuals = columns.response - self.basis @ self._effects
        self.ssr, self.rank = float(self.residuals @ self.residuals), self.basis.shape[1]

    @cached_property
    def loadings(self) -> Floats | None:
        """A row of loadings for each coefficient; None if the columns are dependent."""
        return None if self._triangle is None else invert(self._triangle)

    def adding(self, groups: Sequence[Ints]) -> tuple[Floats, Ints]:
        """The ssr and rank with each group of columns added in turn."""
        ssr, ranks = np.empty(len(groups)), np.full(len(groups), self.rank)
        if not groups:
            return ssr, ranks
        added = self._columns.matrix[:, np.concatenate(groups)]
        for _ in range(2):
            added = added - self.basis @ (self.basis.T @ added)
        widths = np.array([len(group) for group in groups])
        starts, is_single = np.cumsum(widths) - widths, widths == 1
        singles = added[:, starts[is_single]]
        lengths = norms(singles)
        is_new = lengths > self._columns.tolerance
        singles = singles / np.where(is_new, lengths, np.inf)
        left = self.residuals[:, None] - singles * (self.residuals @ singles)
        ssr[is_single] = np.square(left).sum(axis=0)
        ranks[is_single] += is_new
        for place in np.flatnonzero(~is_single):
            basis = _span(
                added[:, starts[place] : starts[place] + widths[place]], self._columns.tolerance
            )[0]
            ssr[place] = np.square(self.residuals - basis @ (self.residuals @ basis)).sum()
            ranks[place] += basis.shape[1]
        return ssr, ranks

    def dropping(self, groups: Sequence[Ints]) -> tuple[Floats, Ints]:
        """The ssr and rank with each group of chosen columns dropped in turn."""
        loadings = self.loadings
        if loadings is None:
            smaller = [
                Submodel(self._columns, self._chosen[~np.isin(self._chosen, g)]) for g in groups
            ]
            return np.array([m.ssr for m in smaller]), np.array(
                [m.rank for m in smaller], dtype=int
            )
        places = np.empty(self._columns.matrix.shape[1], dtype=np.intp)
        places[self._chosen] = np.arange(self.rank)
        singles = np.square(loadings @ self._effects) / np.square(loadings).sum(axis=1)
        costs = [
            singles[places[group[0]]]
            if len(group) == 1
            else np.square(self._effects @ np.linalg.qr(loadings[places[group]].T)[0]).sum()
            for group in groups
        ]
        return self.ssr + np.array(costs), self.rank - np.array([len(g) for g in groups], dtype=int)


def _span(matrix: Floats, tolerance: float) -> tuple[Floats, Floats | None]:
    """An orthonormal basis of the columns, and their triangular factor if they are independent."""
    if not matrix.size:
        return np.empty((len(matrix), 0)), np.empty((0, 0))
    if matrix.shape[1] <= len(matrix):
        basis, triangle = np.linalg.qr(matrix)
        if np.abs(np.diag(triangle)).min() > tolerance:
            return basis, triangle
    left, singular, _ = np.linalg.svd(matrix, full_matrices=False)
    return np.asarray(left[:, singular > tolerance]), None
