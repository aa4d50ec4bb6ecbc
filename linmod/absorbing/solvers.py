"""Solvers of a sparse positive semidefinite system that began with a unit diagonal.

Each gives one solution for every column of a consistent right side, and knows the system's rank.
"""

from collections.abc import Callable
from typing import Protocol

import numpy as np
from scipy import linalg, sparse
from scipy.linalg import lapack

from linmod.errors import InferenceError
from linmod.types import Floats, Ints

#: Up to this many unknowns, a dense factorization takes no longer than the alternatives.
MOST_DENSE = 1200
# Eliminating an unknown links all its neighbours, so it pays only while they are few.
_MOST_NEIGHBOURS = 12
# A smaller pivot would magnify rounding, and is left for a solver that can choose its pivots.
_LEAST_PIVOT = 1e-4
# A factorization within the band is worth this many multiplications.
_MOST_BAND_WORK = 2e9
# Random vectors show the dimension of the null space, if it is well below their number.
_PROBES, _MOST_NULL = 32, 24
_MOST_STEPS = 20_000


class Solver(Protocol):
    rank: int
    #: Whether the true rank may be less.
    is_bound: bool

    def solve(self, right: Floats, tolerances: Floats) -> Floats:
        """An iterative solver stops once each column's residual is within its tolerance."""


def not_converged() -> InferenceError:
    return InferenceError(
        "The absorbed effects could not be solved for to full accuracy, so there are no results. "
        "That happens when levels are linked only by rows of almost no weight, or by very long "
        "chains of rows. Leave out the rows of least weight, or absorb fewer factors."
    )


def solver_for(matrix: sparse.csr_array, floor: float) -> Solver:
    """The quickest solver. A pivot below `floor` is taken for zero."""
    if matrix.shape[0] <= MOST_DENSE:
        return Dense(matrix.toarray(), floor)
    chosen = _independent_set(matrix)
    if len(chosen) > matrix.shape[0] // 50:
        return Elimination(matrix, chosen, floor)
    return Banded.attempt(matrix) or Iterative(matrix.__matmul__, matrix.diagonal(), floor)


class Dense:
    """Cholesky's factorization with pivoting."""

    is_bound = False

    def __init__(self, matrix: Floats, floor: float) -> None:
        self.rank, self._factor, self._kept = 0, np.empty((0, 0)), np.arange(0)
        if matrix.diagonal().max(initial=0.0) > floor:
            factor, pivots, rank, _ = lapack.dpstrf(matrix, tol=floor)
            self.rank, self._kept = int(rank), pivots[:rank].astype(np.intp) - 1
            self._factor = np.asfortranarray(factor[:rank, :rank])
        self._size = len(matrix)

    def solve(self, right: Floats, tolerances: Floats) -> Floats:
        solution = np.zeros_like(right)
        if self.rank:
            factored = self._factor, False
            solution[self._kept] = linalg.cho_solve(factored, right[self._kept], check_finite=False)
        return solution

    def inverse(self) -> Floats:
        """A generalized inverse."""
        inverse = np.zeros((self._size, self._size))
        if self.rank:
            upper = np.triu(lapack.dpotri(self._factor)[0])
            inverse[np.ix_(self._kept, self._kept)] = upper + np.triu(upper, 1).T
        return inverse


def _independent_set(matrix: sparse.csr_array) -> Ints:
    """Unknowns with few neighbours, of which no two are linked."""
    size, degrees = matrix.shape[0], np.diff(matrix.indptr)
    is_eligible = (degrees <= _MOST_NEIGHBOURS + 1) & (matrix.diagonal() > _LEAST_PIVOT)
    # Ties are broken at random, since along a chain their order would leave a single winner.
    keys = np.where(is_eligible, degrees + np.random.default_rng(0).random(size), np.inf)
    least = np.full(size, np.inf)
    least[degrees > 0] = np.minimum.reduceat(keys[matrix.indices], matrix.indptr[:-1][degrees > 0])
    return np.flatnonzero(is_eligible & (keys == least))


class Elimination:
    """Some unlinked unknowns are removed exactly, and another solver takes the rest."""

    def __init__(self, matrix: sparse.csr_array, chosen: Ints, floor: float) -> None:
        self._chosen, self._rest = chosen, np.delete(np.arange(matrix.shape[0]), chosen)
        self._pivots = matrix.diagonal()[chosen, None]
        links = matrix[chosen][:, self._rest]
        self._multiples = sparse.csr_array(links.multiply(1 / self._pivots))
        remaining = matrix[self._rest][:, self._rest] - links.T @ self._multiples
        self._next = solver_for(sparse.csr_array(remaining), floor)
        self.rank, self.is_bound = len(chosen) + self._next.rank, self._next.is_bound

    def solve(self, right: Floats, tolerances: Floats) -> Floats:
        own, solution = right[self._chosen], np.empty_like(right)
        rest = self._next.solve(right[self._rest] - self._multiples.T @ own, tolerances)
        solution[self._rest] = rest
        solution[self._chosen] = own / self._pivots - self._multiples @ rest
        return solution


class Banded:
    """A sparse factorization, for unknowns that can be lined up with all their links short."""

    is_bound = False

    def __init__(self, solve: Callable[[Floats], Floats], order: Ints) -> None:
        self._solve, self._order, self.rank = solve, order, len(order)

    @classmethod
    def attempt(cls, matrix: sparse.csr_array) -> "Banded | None":
        """None if the factor would fill in, or if the matrix may be singular."""
        from scipy.sparse.csgraph import reverse_cuthill_mckee
        from scipy.sparse.linalg import splu

        size, degrees = matrix.shape[0], np.diff(matrix.indptr)
        if matrix.diagonal().min() <= 0 or matrix.nnz**2 / size > _MOST_BAND_WORK:
            return None
        # A level that is linked to very many, such as a year, goes last.
        is_hub = degrees > 10 * np.median(degrees)
        others = np.flatnonzero(~is_hub)
        lined_up = others[reverse_cuthill_mckee(matrix[others][:, others], symmetric_mode=True)]
        order = np.append(lined_up, np.flatnonzero(is_hub))
        ordered = matrix[order][:, order]
        widths = np.arange(size) - np.minimum.reduceat(ordered.indices, ordered.indptr[:-1])
        n_hubs = size - len(others)
        if np.square(widths[: len(others)] + float(n_hubs)).sum() + n_hubs**3 > _MOST_BAND_WORK:
            return None
        try:
            factor = splu(sparse.csc_array(ordered), "NATURAL", diag_pivot_thresh=0.0)
        except RuntimeError:
            return None
        # Without pivoting, rounding can leave a zero pivot far larger than the usual floor.
        return cls(factor.solve, order) if factor.U.diagonal().min() > 1e-7 else None

    def solve(self, right: Floats, tolerances: Floats) -> Floats:
        solution = np.empty_like(right)
        solution[self._order] = self._solve(right[self._order])
        return solution


class TooSlow(Exception):
    """Conjugate gradients did not finish within the steps that they were given on trial."""


class Iterative:
    """Conjugate gradients, with the diagonal as the preconditioner."""

    def __init__(
        self,
        times: Callable[[Floats], Floats],
        diagonal: Floats,
        floor: float,
        trial_steps: int | None = None,
    ) -> None:
        is_used = diagonal > floor
        self._times = times
        self._reciprocals = np.divide(1, diagonal, np.zeros_like(diagonal), where=is_used)[:, None]
        n_null = 0
        if np.linalg.norm(self._null_vectors(1, trial_steps)) > 1e-6:
            n_null = int((linalg.svdvals(self._null_vectors(_PROBES, None)) > 1e-2).sum())
        self.rank, self.is_bound = int(is_used.sum()) - n_null, n_null > _MOST_NULL

    def _null_vectors(self, count: int, trial_steps: int | None) -> Floats:
        """What solving fails to recover of some random vectors."""
        probes = np.random.default_rng(0).standard_normal((len(self._reciprocals), count))
        probes *= self._reciprocals > 0
        right = self._times(probes)
        return probes - self.solve(right, 1e-13 * np.linalg.norm(right, axis=0), trial_steps)

    def solve(self, right: Floats, tolerances: Floats, trial_steps: int | None = None) -> Floats:
        solution, active = np.zeros_like(right), np.arange(right.shape[1])
        is_used = self._reciprocals > 0
        residuals, directions, previous = (
            right * is_used,
            np.zeros_like(right),
            np.ones(len(active)),
        )
        for _ in range(trial_steps or _MOST_STEPS):
            is_open = ~(np.einsum("ij,ij->j", residuals, residuals) <= tolerances[active] ** 2)
            if not is_open.any():
                return solution
            if not is_open.all():
                active, previous = active[is_open], previous[is_open]
                residuals, directions = residuals[:, is_open], directions[:, is_open]
            steepest = residuals * self._reciprocals
            current = np.einsum("ij,ij->j", residuals, steepest)
            directions = steepest + directions * (current / previous)
            images = self._times(directions) * is_used
            curvatures = np.einsum("ij,ij->j", directions, images)
            if not (curvatures > 0).all():
                break
            solution[:, active] += directions * (current / curvatures)
            residuals, previous = residuals - images * (current / curvatures), current
        raise TooSlow if trial_steps else not_converged()
