"""Exact best subsets by branch and bound.

A node is a model, some of whose terms are free; it stands for every model that drops free terms.
Its children take the free terms from the most to the least useful: each drops one, and fixes
those before it. Dropping d terms adds at least the d-th smallest of their single costs to the
ssr, so a node is passed over if that beats no model of any size found so far.
"""

import math
from bisect import insort
from dataclasses import dataclass
from itertools import combinations
from typing import Any

import numpy as np

from linmod.display.progress import Progress
from linmod.inference.candidates import Candidates
from linmod.linalg.submodels import Columns
from linmod.selection.nodes import dropper_for
from linmod.types import Floats, Ints, Mask

_MOST_LISTED = 20_000


class Leaders:
    """The models of least ssr at each size, and the best of any size by a criterion."""

    def __init__(
        self, candidates: Candidates, most_terms: int, n_best: int, criterion: str | None
    ) -> None:
        self._candidates, self._n_best, self.criterion = candidates, n_best, criterion
        self._by_size: list[list[tuple[float, bytes]]] = [[] for _ in range(most_terms + 1)]
        #: The ssr to beat at each size; sizes that are not wanted cannot be beaten.
        self.to_beat = np.where(
            np.arange(len(candidates.groups) + 1) <= most_terms, np.inf, -np.inf
        )
        self.least_cost, self._champion = np.inf, b""

    def offer(self, models: Mask, ssr: Floats, ranks: Ints) -> None:
        """For valid models."""
        sizes = models.sum(axis=1)
        for place in np.flatnonzero(ssr < self.to_beat[sizes]):
            leaders, key = self._by_size[sizes[place]], models[place].tobytes()
            if ssr[place] < self.to_beat[sizes[place]] and all(
                key != other for _, other in leaders
            ):
                insort(leaders, (float(ssr[place]), key))
                del leaders[self._n_best :]
                self.to_beat[sizes[place]] = (
                    leaders[-1][0] if len(leaders) == self._n_best else np.inf
                )
        if self.criterion is not None and len(models):
            costs = np.where(
                sizes < len(self._by_size),
                self._candidates.cost(self.criterion, ssr, ranks),
                np.inf,
            )
            if costs.min() < self.least_cost:
                self.least_cost, self._champion = (
                    float(costs.min()),
                    models[costs.argmin()].tobytes(),
                )

    def could_win(self, ssr: Floats, sizes: Ints, ranks: Ints) -> Mask:
        """Whether models of these sizes, with at least this ssr and rank, might be best of all."""
        costs = self._candidates.cost(str(self.criterion), ssr, ranks)
        return np.asarray((costs < self.least_cost) & (sizes < len(self._by_size)))

    def models(self) -> list[Mask]:
        keys = [key for leaders in self._by_size for _, key in leaders]
        keys += [self._champion] if self._champion and self._champion not in keys else []
        return [np.frombuffer(key, dtype=bool) for key in keys]


@dataclass(frozen=True)
class _Pending:
    """Children that have yet to be worked out, and the states of their parents."""

    states: Any
    parents: Ints
    dropped: Ints
    models: Mask
    free: Mask
    ssr: Floats

    def take(self, rows: slice | Mask) -> "_Pending":
        return _Pending(
            self.states,
            self.parents[rows],
            self.dropped[rows],
            self.models[rows],
            self.free[rows],
            self.ssr[rows],
        )


class Brancher:
    """One search, on the columns of all the rows or of a training set."""

    def __init__(
        self,
        candidates: Candidates,
        columns: Columns,
        forced: Mask,
        most_terms: int,
        n_best: int,
        criterion: str | None,
    ) -> None:
        self._candidates, self._columns = candidates, columns
        self._forced, self._most_terms, count = forced, most_terms, len(forced)
        self._largest = candidates.submodel(np.ones(count, dtype=bool), columns)
        self._widths = np.array([len(group) for group in candidates.groups], dtype=int)
        self._deficiency = len(candidates.fixed_columns) + self._widths.sum() - self._largest.rank
        # If size settles rank, the best by any criterion is among those of least ssr.
        is_settled = not self._deficiency and np.all(self._widths[~forced] == 1)
        self.leaders = Leaders(candidates, most_terms, n_best, None if is_settled else criterion)
        self._needs = (
            np.zeros((count, count), dtype=np.float32) if any(candidates.margins) else None
        )
        for term, margins in enumerate(candidates.margins):
            if self._needs is not None:
                self._needs[term, margins] = 1

    def run(self, progress: Progress, seconds: float) -> bool:
        """Search, and tell whether that was finished in time."""
        n_free, room = int((~self._forced).sum()), self._most_terms - int(self._forced.sum())
        self._offer_greedy_models()
        if self._deficiency and sum(math.comb(n_free, k) for k in range(room)) <= _MOST_LISTED:
            return self._list_all(progress, seconds, room)
        dropper, everything = (
            dropper_for(self._candidates, self._columns),
            np.ones((1, len(self._forced)), bool),
        )
        stack, visited = [], 0
        states, models, free, ssr = (
            dropper.root(),
            everything,
            ~self._forced[None],
            np.array([self._largest.ssr]),
        )
        while True:
            free = free & ~self._margins_of(models & ~free)
            costs, ranks = dropper.costs(states, models, free)
            is_valid = ~(self._margins_of(models) & ~models).any(axis=1)
            self.leaders.offer(models[is_valid], ssr[is_valid], ranks[is_valid])
            limits = self._limits(models, free, ssr, costs)
            if len(
                rows := np.flatnonzero(limits[:, -1] > -np.inf) if limits.size else np.arange(0)
            ):
                parents = dropper.take(states, rows)
                children = self._children(
                    parents, models[rows], free[rows], ssr[rows], costs[rows], limits[rows]
                )
                stack += [children] if len(children.ssr) else []
            progress.show(visited := visited + len(models))
            if not stack or progress.seconds > seconds:
                return not stack
            pending = stack.pop()
            if len(pending.ssr) > dropper.batch:
                stack.append(pending.take(slice(dropper.batch, None)))
                pending = pending.take(slice(dropper.batch))
            states = dropper.without(pending.states, pending.parents, pending.dropped)
            models, free, ssr = pending.models, pending.free, pending.ssr

    def _margins_of(self, models: Mask) -> Mask:
        return (
            np.zeros_like(models)
            if self._needs is None
            else models.astype(np.float32) @ self._needs > 0
        )

    def _limits(self, models: Mask, free: Mask, ssr: Floats, costs: Floats) -> Floats:
        """The ssr below which a child is worth a visit, if it may drop up to 1, 2, ... terms."""
        n_free, places = free.sum(axis=1), np.arange(free.sum(axis=1).max())
        is_possible = places < n_free[:, None]
        ascending = np.sort(np.where(free, costs, np.inf), axis=1)[:, : len(places)]
        bounds = np.where(is_possible, ssr[:, None] + ascending, 0.0)
        sizes = np.maximum(models.sum(axis=1)[:, None] - 1 - places, 0)
        limits = self.leaders.to_beat[sizes]
        is_useful = bounds < limits
        if self.leaders.criterion is not None:
            fixed = (models & ~free) @ self._widths + len(self._candidates.fixed_columns)
            ranks = (
                fixed[:, None]
                - self._deficiency
                + (n_free[:, None] - 1 - places) * self._widths.min(initial=1)
            )
            could_win = self.leaders.could_win(bounds, sizes, np.maximum(ranks, 0))
            is_useful, limits = is_useful | could_win, np.where(could_win, np.inf, limits)
        return np.maximum.accumulate(np.where(is_possible & is_useful, limits, -np.inf), axis=1)

    def _children(
        self, states: Any, models: Mask, free: Mask, ssr: Floats, costs: Floats, limits: Floats
    ) -> _Pending:
        # A term whose margin is gone must go too, so it is decided first.
        priority = costs
        if self._needs is not None:
            priority = np.where((~models).astype(np.float32) @ self._needs.T > 0, np.inf, costs)
        order = np.argsort(np.where(free, -priority, np.inf), axis=1)
        # Child k can drop up to n_free - k terms, one of which is the k-th in order.
        later = free.sum(axis=1)[:, None] - 1 - np.arange(models.shape[1])
        is_possible, reach = later >= 0, np.take_along_axis(limits, np.maximum(later, 0), axis=1)
        child_ssr = ssr[:, None] + np.take_along_axis(costs, order, axis=1)
        parents, turns = np.nonzero(is_possible & (child_ssr < reach))
        dropped, child_models = order[parents, turns], models[parents]
        child_models[np.arange(len(parents)), dropped] = False
        child_free = free[parents] & (np.argsort(order, axis=1)[parents] > turns[:, None])
        is_feasible = ~(self._margins_of(child_models & ~child_free) & ~child_models).any(axis=1)
        return _Pending(
            states, parents, dropped, child_models, child_free, child_ssr[parents, turns]
        ).take(np.asarray(is_feasible))

    def _offer_neighbours(self, model: Mask, terms: Ints, is_added: bool) -> Mask | None:
        """Offer the models one step away, and return the best of them."""
        if not len(terms):
            return None
        fitted = self._candidates.submodel(model, self._columns)
        ssr, ranks = (fitted.adding if is_added else fitted.dropping)(
            [self._candidates.groups[t] for t in terms]
        )
        order = np.argsort(ssr)[: 200 if len(terms) > 1000 else None]
        models = np.tile(model, (len(order), 1))
        models[np.arange(len(order)), terms[order]] = is_added
        self.leaders.offer(models, ssr[order], ranks[order])
        return np.asarray(models[0])

    def _offer_greedy_models(self) -> None:
        """Good models from the start make the bounds bite at once."""
        candidates, smallest = (
            self._candidates,
            self._candidates.submodel(self._forced, self._columns),
        )
        self.leaders.offer(self._forced[None], np.array([smallest.ssr]), np.array([smallest.rank]))
        model: Mask | None = self._forced
        while model is not None and model.sum() < self._most_terms:
            model = self._offer_neighbours(model, candidates.addable(model), True)
        model = None if self._deficiency else np.ones_like(self._forced)
        while model is not None:
            model = self._offer_neighbours(
                model,
                np.setdiff1d(candidates.droppable(model), np.flatnonzero(self._forced)),
                False,
            )

    def _list_all(self, progress: Progress, seconds: float, room: int) -> bool:
        """With dependent columns the bounds are weak, and a few small models are quicker listed."""
        free = np.flatnonzero(~self._forced).tolist()
        subsets = (subset for size in range(room) for subset in combinations(free, size))
        for count, subset in enumerate(subsets):
            model = self._forced.copy()
            model[list(subset)] = True
            if np.array_equal(self._candidates.with_margins(model), model):
                # Terms are ordered by degree, so a model's last term is never another's margin.
                later = self._candidates.addable(model)
                self._offer_neighbours(model, later[later > max(subset, default=-1)], True)
            progress.show(count)
            if progress.seconds > seconds:
                return False
        return True
