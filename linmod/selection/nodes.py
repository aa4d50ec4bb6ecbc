"""Batches of models in a branch-and-bound search, and two ways to drop a term from each."""

from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from linmod.inference.candidates import Candidates
from linmod.linalg.submodels import Columns, Submodel
from linmod.linalg.triangle import norm
from linmod.types import Floats, Ints, Mask

# Downdating the inverse cross-product loses twice the digits of the condition.
_WELL_CONDITIONED = 3000.0


class Dropper(Protocol):
    """Gives models' rank, and the ssr that dropping each of their terms would add."""

    #: How many models to take at once.
    batch: int

    def root(self) -> Any:
        """The state of the largest model, as a batch of one."""

    def without(self, states: Any, parents: Ints, terms: Ints) -> Any:
        """The states of some parents, each less one term."""

    def take(self, states: Any, rows: Ints) -> Any:
        """Some of those states, ready to be parents."""

    def costs(self, states: Any, models: Mask, free: Mask) -> tuple[Floats, Ints]:
        """For each model: the cost of dropping each free term, and its rank."""


def dropper_for(candidates: Candidates, columns: Columns) -> Dropper:
    largest = candidates.submodel(np.ones(len(candidates.groups), dtype=bool), columns)
    if largest.loadings is not None and norm(largest.loadings.ravel()) <= _WELL_CONDITIONED:
        return _Downdating(candidates, columns, largest)
    return _Refactoring(candidates, columns)


@dataclass(frozen=True)
class _Deferred:
    """States not yet downdated. Most models have no children, and need only their diagonals."""

    states: Floats
    parents: Ints
    terms: Ints

    def costs(self, free: Mask) -> Floats:
        rows = self.states[self.parents, self.terms]
        shares = rows[:, :-1] / rows[np.arange(len(rows)), self.terms][:, None]
        variances = np.diagonal(self.states, axis1=1, axis2=2)[self.parents] - shares * rows[:, :-1]
        coefficients = self.states[self.parents, :, -1] - shares * rows[:, -1:]
        return np.asarray(coefficients**2 / np.where(free, variances, np.inf))


class _Downdating:
    """A state is the inverse cross-product, bordered by the coefficients."""

    def __init__(self, candidates: Candidates, columns: Columns, largest: Submodel) -> None:
        assert largest.loadings is not None
        self._n_fixed = len(candidates.fixed_columns)
        loadings = largest.loadings[self._n_fixed :]
        self._root = (loadings @ np.vstack([loadings, columns.response @ largest.basis]).T)[None]
        self._widths = np.array([len(group) for group in candidates.groups], dtype=int)
        self._starts = np.cumsum(self._widths) - self._widths
        self.batch = int(np.clip(1_500_000 // max(self._root.size, 1), 1, 1000))

    def root(self) -> Floats:
        return np.asarray(self._root)

    def without(self, states: Floats, parents: Ints, terms: Ints) -> "Floats | _Deferred":
        if self._widths.max() == 1:
            return _Deferred(states, parents, terms)
        return self._downdated(states, parents, terms)

    def take(self, states: "Floats | _Deferred", rows: Ints) -> Floats:
        if isinstance(states, _Deferred):
            return self._downdated(states.states, states.parents[rows], states.terms[rows])
        return states[rows]

    def _downdated(self, states: Floats, parents: Ints, terms: Ints) -> Floats:
        states = states[parents]
        for offset in range(int(self._widths[terms].max(initial=0))):
            own = np.flatnonzero(self._widths[terms] > offset)
            pivots = self._starts[terms[own]] + offset
            rows = states[own, pivots]
            change = (rows[:, :-1] / rows[np.arange(len(own)), pivots][:, None])[:, :, None] * rows[
                :, None
            ]
            states[slice(None) if len(own) == len(states) else own] -= change
        return states

    def costs(self, states: "Floats | _Deferred", models: Mask, free: Mask) -> tuple[Floats, Ints]:
        ranks = self._n_fixed + models @ self._widths
        if isinstance(states, _Deferred):
            return states.costs(free), ranks
        coefficients, starts = states[:, :, -1], self._starts
        costs = coefficients[:, starts] ** 2 / np.where(free, states[:, starts, starts], np.inf)
        for term in np.flatnonzero(self._widths > 1):
            own, span = (
                np.flatnonzero(free[:, term]),
                slice(starts[term], starts[term] + self._widths[term]),
            )
            values = coefficients[own, span]
            costs[own, term] = (
                values * np.linalg.solve(states[own, span, span], values[..., None])[..., 0]
            ).sum(axis=1)
        return costs, ranks


class _Refactoring:
    """For aliased or ill-conditioned columns, each model gets a factor of its own."""

    batch = 20

    def __init__(self, candidates: Candidates, columns: Columns) -> None:
        self._candidates, self._columns = candidates, columns

    def root(self) -> None:
        return None

    def without(self, states: None, parents: Ints, terms: Ints) -> None:
        return None

    def take(self, states: None, rows: Ints) -> None:
        return None

    def costs(self, states: None, models: Mask, free: Mask) -> tuple[Floats, Ints]:
        costs, ranks = np.zeros(models.shape), np.empty(len(models), dtype=int)
        for place, (model, terms) in enumerate(zip(models, map(np.flatnonzero, free), strict=True)):
            fitted = self._candidates.submodel(model, self._columns)
            ssr = fitted.dropping([self._candidates.groups[term] for term in terms])[0]
            costs[place, terms], ranks[place] = np.maximum(ssr - fitted.ssr, 0.0), fitted.rank
        return costs, ranks
