"""The normal equations `D'WD a = b` of the absorbed terms. They need none of the rows.

The widest term's columns are orthogonal, so it is removed exactly. That leaves a sparse Schur
complement on the other terms' columns, scaled to a unit diagonal, for one of the solvers.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from linmod.absorbing.dummies import TermCoding
from linmod.absorbing.solvers import (
    MOST_DENSE,
    Dense,
    Iterative,
    Solver,
    TooSlow,
    not_converged,
    solver_for,
)
from linmod.display.progress import shown
from linmod.errors import InferenceError
from linmod.types import Floats, Ints, Mask

#: Exact leverages invert a dense matrix on the levels outside the widest term.
MOST_INVERTED = 6000
# Beyond that, each of a few rows takes a solve of its own.
_MOST_SOLVED = 200
# Well connected levels take some 20 steps, which is quicker than forming their Schur complement.
_TRIAL_STEPS = 35
# A complement that could have more entries than this is never formed.
_MOST_FORMED = 500_000_000
_ENTRIES_AT_ONCE = 4_000_000


@dataclass(frozen=True, eq=False)
class CrossProduct:
    """`D'WD`: its diagonal, and the part above it."""

    terms: tuple[TermCoding, ...]
    diagonal: Floats
    upper: sparse.csr_array

    def __add__(self, other: "CrossProduct") -> "CrossProduct":
        return CrossProduct(self.terms, self.diagonal + other.diagonal, self.upper + other.upper)

    def times(self, values: Floats) -> Floats:
        off_diagonal = self.upper @ values + self.upper.T @ values
        return np.asarray(self.diagonal[:, None] * values + off_diagonal)

    def of_terms(self, places: Sequence[int]) -> "CrossProduct":
        """The cross-product of only the terms at these places."""
        kept = sorted((self.terms[place] for place in places), key=lambda term: term.start)
        columns = np.concatenate([np.arange(term.start, term.stop) for term in kept])
        terms = tuple(replace(t, start=int(np.searchsorted(columns, t.start))) for t in kept)
        return CrossProduct(terms, self.diagonal[columns], self.upper[columns][:, columns])

    def components(self, first: TermCoding, second: TermCoding) -> tuple[Ints, Ints]:
        """For the levels of each of two terms, the connected set that they lie in."""
        from scipy.sparse.csgraph import connected_components

        if first.start > second.start:
            return self.components(second, first)[::-1]
        links = self.upper[first.indicators, second.indicators]
        # Linking each level of the second term to the next in its row keeps the graph small.
        is_inside = np.ones(links.nnz, dtype=bool)
        is_inside[links.indptr[1:] - 1] = False
        ends = links.indices[is_inside], links.indices[1:][is_inside[:-1]]
        graph = sparse.csr_array((np.ones(len(ends[0]), dtype=bool), ends), (second.n_levels,) * 2)
        labels = connected_components(graph, directed=False)[1].astype(np.intp)
        return labels[links.indices[links.indptr[:-1]]], labels

    def most_divided(
        self, term: TermCoding, earlier: Sequence[TermCoding]
    ) -> tuple[TermCoding, Ints, Ints]:
        """The earlier term that leaves the most connected sets, and the labels of `components`."""
        found = [(other, *self.components(other, term)) for other in earlier]
        return max(found, key=lambda each: int(each[2].max()))

    def normalized(self, coefficients: Floats) -> Floats:
        """The same fit, with each later term zero at the first level of each connected set."""
        result = coefficients.copy()
        for place, term in reversed(list(enumerate(self.terms))[1:]):
            other, theirs, own = self.most_divided(term, self.terms[:place])
            firsts = np.unique(own, return_index=True)[1]
            shifts = term.user_coefficients(result)[0, firsts]
            result[term.indicators] -= shifts[own]
            result[other.indicators] += shifts[theirs]
        return result


class NormalEquations:
    def __init__(self, cross: CrossProduct) -> None:
        self.cross, terms = cross, sorted(cross.terms, key=lambda term: term.start)
        self._split = split = terms[0].stop
        is_used = cross.diagonal > 0
        for place, term in enumerate(terms[1:], start=1):
            # The indicators of two terms add up to the same in each connected set, so one can go.
            labels = cross.most_divided(term, terms[:place])[2]
            heaviest_first = np.argsort(-cross.diagonal[term.indicators], kind="stable")
            spare = heaviest_first[np.unique(labels[heaviest_first], return_index=True)[1]]
            is_used[term.start + spare] = False
        #: Whether the connected sets account for every dependency, so that rounding decides none.
        self.is_counted = len(terms) == 1 or (len(terms) == 2 and not any(t.slopes for t in terms))
        self._floor = 1e-14 if self.is_counted else 1e-10
        self._scales = np.divide(1, np.sqrt(cross.diagonal), np.zeros(len(is_used)), where=is_used)
        self._rest = rest = split + np.flatnonzero(is_used[split:])
        self._links = self._scaled(cross.upper[:split][:, rest], slice(split), rest)
        among = self._scaled(cross.upper[rest][:, rest], rest, rest)
        self._among = sparse.csr_array(among + among.T + sparse.identity(len(rest)))
        self._solver = self._chosen_solver()
        if self.is_counted and self._solver.rank < len(rest):
            raise not_converged()
        self.rank = int(is_used[:split].sum()) + self._solver.rank
        #: Whether the true rank may be less.
        self.is_bound = self._solver.is_bound

    def __reduce__(self) -> tuple[type, tuple[CrossProduct]]:
        # A sparse factorization cannot be pickled.
        return NormalEquations, (self.cross,)

    def _scaled(
        self, part: sparse.csr_array, rows: slice | Ints, columns: Ints
    ) -> sparse.csr_array:
        part.data *= self._scales[columns][part.indices]
        part.data *= np.repeat(self._scales[rows], np.diff(part.indptr))
        return part

    def _complement(self) -> sparse.csr_array:
        return sparse.csr_array(self._among - sparse.csr_array(self._links.T) @ self._links)

    def _complement_times(self, values: Floats) -> Floats:
        return np.asarray(self._among @ values - self._links.T @ (self._links @ values))

    def _chosen_solver(self) -> Solver:
        links = self._links
        if len(self._rest) > MOST_DENSE:
            diagonal = np.ones(len(self._rest))
            diagonal -= np.bincount(links.indices, links.data**2, len(self._rest))
            n_pairs = min(np.square(np.diff(links.indptr), dtype=float).sum(), len(diagonal) ** 2)
            if n_pairs > _MOST_FORMED:
                return Iterative(self._complement_times, diagonal, self._floor)
            try:
                return Iterative(self._complement_times, diagonal, self._floor, _TRIAL_STEPS)
            except TooSlow:
                pass
        return solver_for(self._complement(), self._floor)

    def solve(self, right: Floats, tolerances: Floats | None = None) -> Floats:
        """A solution for each column. `tolerances` bound the residuals of the scaled equations."""
        scaled, solution = right * self._scales[:, None], np.zeros_like(right)
        if tolerances is None:
            tolerances = 1e-13 * np.linalg.norm(scaled, axis=0)
        first = scaled[: self._split]
        rest = self._solver.solve(scaled[self._rest] - self._links.T @ first, tolerances)
        solution[: self._split], solution[self._rest] = first - self._links @ rest, rest
        solution *= self._scales[:, None]
        return solution

    @cached_property
    def _null_probes(self) -> Floats:
        """Two random vectors of the null space, whose entries are about 1 where they are not 0."""
        probes = np.random.default_rng(0).standard_normal((len(self._scales), 2))
        return probes - self.solve(self.cross.times(probes))

    def are_estimable(self, rows: sparse.csr_array) -> Mask:
        """Whether each row is a combination of the rows of D."""
        sizes = np.asarray(abs(rows).sum(axis=1)).reshape(-1, 1)
        return np.asarray((np.abs(rows @ self._null_probes) <= 1e-7 * sizes).all(axis=1))

    @cached_property
    def _inverse(self) -> Floats:
        if isinstance(self._solver, Dense):
            return self._solver.inverse()
        return Dense(self._complement().toarray(), self._floor).inverse()

    def quadratic_forms(self, rows: sparse.csr_array) -> Floats:
        """`d (D'WD)⁻ d'` for each estimable row d."""
        n_rows, size = rows.shape[0], len(self._rest)
        if size > MOST_INVERTED and n_rows > _MOST_SOLVED:
            raise InferenceError(
                f"This needs exact leverages, and so the inverse of a matrix on the {size:,} "
                f"absorbed levels outside the largest factor. The limit is {MOST_INVERTED:,}. "
                'Use cov_type="HC1" or "cluster", which need none, and ask for the intervals of '
                f"at most {_MOST_SOLVED} predictions at a time."
            )
        scaled = sparse.csr_array(rows.multiply(self._scales))
        first, rest = scaled[:, : self._split], scaled[:, self._rest]
        forms = np.asarray(first.multiply(first).sum(axis=1), dtype=np.float64).ravel()
        step = max(_ENTRIES_AT_ONCE // max(size, 1), 1)
        for start in shown("Absorbed effects", range(0, n_rows if size else 0, step), "batches"):
            part = slice(start, start + step)
            left = sparse.csr_array(rest[part] - first[part] @ self._links)
            if size > MOST_INVERTED:
                right = left.T.toarray()
                solved = self._solver.solve(right, 1e-13 * np.linalg.norm(right, axis=0)).T
            else:
                solved = left @ self._inverse
            forms[part] += np.asarray(left.multiply(solved).sum(axis=1)).ravel()
        return forms
