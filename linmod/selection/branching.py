"""Exact best subsets by branch and bound.

A node is a model, some of whose terms are free; it stands for every model that drops free terms.
Its children take the free terms from the most to the least useful: each drops one, and fixes
those before it. Dropping d terms adds at least the d-th smallest of their single costs to the
ssr, and at least the sum of the d smallest of their floors (see `_Downdating`). Both bounds are
weakest for dropping all the free terms, so that cost may be found exactly. A node is passed over if
its bounds beat no model of any size found so far.
"""

import math
from bisect import insort
from collections.abc import Callable
from dataclasses import dataclass
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np

from linmod.display.progress import Progress
from linmod.inference.candidates import Candidates
from linmod.linalg.submodels import Columns, Submodel
from linmod.linalg.triangle import norm
from linmod.types import Floats, Ints, Mask

#: Counts some models as visited, and raises `_OutOfTime` once the budget is spent.
Tick = Callable[[int], None]

_MOST_LISTED = 20_000
# To drop fewer terms than this, one at a time costs less than all at once.
_LONG_CHAIN = 4
# Downdating the inverse cross-product loses twice the digits of the condition.
_WELL_CONDITIONED = 3000.0


class Found(NamedTuple):
    """A model as the search scored it. Its ssr may have only nine digits."""

    n_terms: int
    ssr: float
    #: The bytes of its mask over the terms.
    key: bytes
    rank: int

    @property
    def model(self) -> Mask:
        return np.frombuffer(self.key, dtype=bool)


class _OutOfTime(Exception):
    """Ends a search from any depth."""


class Leaders:
    """The models of least ssr at each size, and the best of any size by a criterion."""

    def __init__(
        self, candidates: Candidates, most_terms: int, n_best: int, criterion: str | None
    ) -> None:
        self._candidates, self._n_best, self.criterion = candidates, n_best, criterion
        self._by_size: list[list[Found]] = [[] for _ in range(most_terms + 1)]
        self._keys: set[bytes] = set()
        #: The ssr to beat at each size; sizes that are not wanted cannot be beaten.
        self.to_beat = np.full(len(candidates.groups) + 1, -np.inf)
        self.to_beat[: most_terms + 1] = np.inf
        self.least_cost = np.inf
        self._best: Found | None = None

    def offer(self, models: Mask, ssr: Floats, ranks: Ints) -> None:
        """Keep those that beat a leader. Each model must have the margins of its terms."""
        sizes = models.sum(axis=1)

        def found(place: np.intp) -> Found:
            key = models[place].tobytes()
            return Found(int(sizes[place]), float(ssr[place]), key, int(ranks[place]))

        for new in map(found, np.flatnonzero(ssr < self.to_beat[sizes])):
            size, leaders = new.n_terms, self._by_size[new.n_terms]
            if new.ssr < self.to_beat[size] and new.key not in self._keys:
                insort(leaders, new)
                self._keys.add(new.key)
                if len(leaders) > self._n_best:
                    self._keys.remove(leaders.pop().key)
                self.to_beat[size] = leaders[-1].ssr if len(leaders) == self._n_best else np.inf
        if self.criterion is not None and len(models):
            costs = self.costs(ssr, sizes, ranks)
            if (least := float(costs.min())) < self.least_cost:
                self.least_cost, self._best = least, found(costs.argmin())

    def costs(self, ssr: Floats, sizes: Ints, ranks: Ints) -> Floats:
        """The criterion, turned so that less is better; infinite for sizes that are not wanted."""
        costs = self._candidates.cost(str(self.criterion), ssr, ranks)
        return np.where(sizes < len(self._by_size), costs, np.inf)

    def listed(self) -> list[Found]:
        """In order of size, and then of ssr."""
        found = [each for leaders in self._by_size for each in leaders]
        if self._best is not None and self._best.key not in self._keys:
            insort(found, self._best)
        return found


@dataclass(frozen=True)
class _Pending:
    """Children that have yet to be worked out, and the states of their parents."""

    states: Any
    parents: Ints
    dropped: Ints
    models: Mask
    free: Mask
    ssr: Floats

    def take(self, rows: slice | Ints) -> "_Pending":
        by_child: tuple[Any, ...] = self.parents, self.dropped, self.models, self.free, self.ssr
        return _Pending(self.states, *(values[rows] for values in by_child))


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
        #: A row for each term, with a 1 for each of its margins; None if no term has any.
        self._needs = None
        if any(candidates.margins):
            self._needs = np.zeros((count, count), dtype=np.float32)
            for term, margins in enumerate(candidates.margins):
                self._needs[term, margins] = 1

    def run(self, progress: Progress, seconds: float) -> bool:
        """Search, and tell whether that was finished in time."""
        visited = 0

        def tick(count: int) -> None:
            nonlocal visited
            progress.show(visited := visited + count)
            if progress.seconds > seconds:
                raise _OutOfTime

        try:
            self._offer_greedy(tick)
            self._search(tick)
        except _OutOfTime:
            return False
        return True

    def _search(self, tick: Tick) -> None:
        n_free, room = int((~self._forced).sum()), self._most_terms - int(self._forced.sum())
        # With more columns than rows, no bound bites until all the spare columns have been dropped.
        is_wide = not self._candidates.fit.df_resid and room <= self._deficiency
        if is_wide or (
            self._deficiency and sum(math.comb(n_free, k) for k in range(room)) <= _MOST_LISTED
        ):
            return self._list_all(tick, room)
        dropper: _Refactoring | _Downdating = _Refactoring(self._candidates, self._columns, tick)
        loadings = self._largest.loadings
        if loadings is not None and norm(loadings.ravel()) <= _WELL_CONDITIONED:
            dropper = _Downdating(self._candidates, self._columns, self._largest)
        states: Any = dropper.root
        free, ssr = ~self._forced[None], np.array([self._largest.ssr])
        models, stack = np.ones_like(free), []
        while True:
            free = free & ~self._margins_of(models & ~free)
            costs, floors, ranks = dropper.costs(states, models, free)
            is_valid = ~(self._margins_of(models) & ~models).any(axis=1)
            self.leaders.offer(models[is_valid], ssr[is_valid], ranks[is_valid])
            limits = self._limits(models, free, _bounds(free, ssr, costs, floors))
            if len(rows := np.flatnonzero((limits > -np.inf).any(axis=1))):
                states = dropper.take(states, rows)
                nodes = models[rows], free[rows], ssr[rows], costs[rows], limits[rows]
                children = self._children(dropper, states, *nodes)
                stack += [children] if len(children.ssr) else []
            if not stack:
                return None
            tick(len(models))
            pending = stack.pop()
            if len(pending.ssr) > dropper.batch:
                stack.append(pending.take(slice(dropper.batch, None)))
                pending = pending.take(slice(dropper.batch))
            states = dropper.without(pending.states, pending.parents, pending.dropped)
            models, free, ssr = pending.models, pending.free, pending.ssr

    def _margins_of(self, models: Mask) -> Mask:
        if self._needs is None:
            return np.zeros_like(models)
        return models.astype(np.float32) @ self._needs > 0

    def _limits(self, models: Mask, free: Mask, bounds: Floats) -> Floats:
        """The ssr to beat after dropping 1, 2, ... terms; -inf where the bounds rule that out."""
        n_free, places = free.sum(axis=1), np.arange(bounds.shape[1])
        sizes = np.maximum(models.sum(axis=1)[:, None] - 1 - places, 0)
        limits = self.leaders.to_beat[sizes]
        is_useful = bounds < limits
        if self.leaders.criterion is not None:
            fixed = (models & ~free) @ self._widths + len(self._candidates.fixed_columns)
            from_free = (n_free[:, None] - 1 - places) * self._widths.min(initial=1)
            least_ranks = np.maximum(fixed[:, None] - self._deficiency + from_free, 0)
            least_costs = self.leaders.costs(bounds, sizes, least_ranks)
            if self.leaders.criterion == "ebic":
                # Its penalty is concave in the rank, and so may be least at either end.
                most = models @ self._widths + len(self._candidates.fixed_columns)
                most = np.minimum(most, min(self._largest.rank, self._candidates.fit.nobs - 1))
                least_costs = np.minimum(
                    least_costs, self.leaders.costs(bounds, sizes, most[:, None])
                )
            could_win = least_costs < self.leaders.least_cost
            is_useful, limits = is_useful | could_win, np.where(could_win, np.inf, limits)
        return np.where((places < n_free[:, None]) & is_useful, limits, -np.inf)

    def _children(
        self,
        dropper: "_Downdating | _Refactoring",
        states: Any,
        models: Mask,
        free: Mask,
        ssr: Floats,
        costs: Floats,
        limits: Floats,
    ) -> _Pending:
        # A term whose margin is gone must go too, so it is decided first.
        priority = costs
        if self._needs is not None:
            priority = np.where((~models).astype(np.float32) @ self._needs.T > 0, np.inf, costs)
        order = np.argsort(np.where(free, -priority, np.inf), axis=1)
        # Child k can drop up to n_free - k terms, one of which is the k-th in order.
        later = free.sum(axis=1)[:, None] - 1 - np.arange(models.shape[1])
        reach = np.maximum.accumulate(limits, axis=1)
        reach = np.take_along_axis(reach, np.maximum(later, 0), axis=1)
        child_ssr = ssr[:, None] + np.take_along_axis(costs, order, axis=1)
        is_wanted = (later >= 0) & (child_ssr < reach)
        # A first child that can win only by dropping all the free terms would start a long chain.
        if len(own := np.flatnonzero(is_wanted[:, 0] & (later[:, 0] >= _LONG_CHAIN))):
            own = own[child_ssr[own, 0] >= reach[own, 1]]
            is_wanted[own, 0] = dropper.smallest_ssr(states, own, models, free, ssr) < reach[own, 0]
        parents, turns = np.nonzero(is_wanted)
        dropped, child_models = order[parents, turns], models[parents]
        child_models[np.arange(len(parents)), dropped] = False
        child_free = free[parents] & (np.argsort(order, axis=1)[parents] > turns[:, None])
        lacks_margin = self._margins_of(child_models & ~child_free) & ~child_models
        child_ssr = child_ssr[parents, turns]
        children = _Pending(states, parents, dropped, child_models, child_free, child_ssr)
        return children.take(np.flatnonzero(~lacks_margin.any(axis=1)))

    def _offer_neighbours(self, model: Mask, terms: Ints, is_added: bool) -> Mask | None:
        """Offer the models one step away, and return the best of them."""
        if not len(terms):
            return None
        fitted = self._candidates.submodel(model, self._columns)
        groups = [self._candidates.groups[term] for term in terms]
        ssr, ranks = fitted.adding(groups) if is_added else fitted.dropping(groups)
        order = np.argsort(ssr)[: 200 if len(terms) > 1000 else None]
        models = np.tile(model, (len(order), 1))
        models[np.arange(len(order)), terms[order]] = is_added
        self.leaders.offer(models, ssr[order], ranks[order])
        return np.asarray(models[0])

    def _offer_greedy(self, tick: Tick) -> None:
        """Offer good models, so that the bounds bite at once."""
        candidates = self._candidates
        smallest = candidates.submodel(self._forced, self._columns)
        self.leaders.offer(self._forced[None], np.array([smallest.ssr]), np.array([smallest.rank]))
        model: Mask | None = self._forced
        while model is not None and model.sum() < self._most_terms:
            model = self._offer_neighbours(model, candidates.addable(model), is_added=True)
            tick(1)
        model = None if self._deficiency else np.ones_like(self._forced)
        while model is not None:
            terms = candidates.droppable(model)
            model = self._offer_neighbours(model, terms[~self._forced[terms]], is_added=False)
            tick(1)

    def _list_all(self, tick: Tick, room: int) -> None:
        """With dependent columns the bounds are weak, and a few small models are quicker listed."""
        free = np.flatnonzero(~self._forced).tolist()
        subsets = (subset for size in range(room) for subset in combinations(free, size))
        for subset in subsets:
            model = self._forced.copy()
            model[list(subset)] = True
            if np.array_equal(self._candidates.with_margins(model), model):
                # Terms are ordered by degree, so a model's last term is never another's margin.
                later = self._candidates.addable(model)
                self._offer_neighbours(model, later[later > max(subset, default=-1)], is_added=True)
            tick(1)


def _bounds(free: Mask, ssr: Floats, costs: Floats, floors: Floats) -> Floats:
    """The least ssr that dropping 1, 2, ... free terms can leave; 0 past the number of them."""
    most = free.sum(axis=1).max()
    costs, floors = (
        np.sort(np.where(free, each, np.inf), axis=1)[:, :most] for each in (costs, floors)
    )
    return np.where(costs < np.inf, ssr[:, None] + np.maximum(costs, floors.cumsum(axis=1)), 0.0)


@dataclass(frozen=True)
class _Deferred:
    """States not yet downdated. Most models have no children, and need only their diagonals."""

    states: Floats
    parents: Ints
    terms: Ints

    def marginals(self) -> tuple[Floats, Floats]:
        """The coefficients and their variances."""
        rows = self.states[self.parents, self.terms]
        shares = rows[:, :-1] / rows[np.arange(len(rows)), self.terms][:, None]
        variances = np.diagonal(self.states, axis1=1, axis2=2)[self.parents] - shares * rows[:, :-1]
        coefficients = self.states[self.parents, :, -1] - shares * rows[:, -1:]
        return coefficients, variances


class _Downdating:
    """Finds the cost of dropping each term, for up to `batch` models at once.

    A model's state is its inverse cross-product, bordered by its coefficients. Dropping some terms
    costs `b'V⁻¹b`, for their coefficients b and their block V of that inverse. V only shrinks as
    other terms go, so the cost is at least `b'b` over the largest eigenvalue of the largest model's
    inverse. A term's part of that sum is its floor.
    """

    def __init__(self, candidates: Candidates, columns: Columns, largest: Submodel) -> None:
        assert largest.loadings is not None
        self._n_fixed = len(candidates.fixed_columns)
        self._widths = np.array([len(group) for group in candidates.groups], dtype=int)
        self._starts = np.cumsum(self._widths) - self._widths
        # Recoding a term changes no cost, and unit variances keep the eigenvalue small.
        loadings = largest.loadings[self._n_fixed :].copy()
        for start, width in zip(self._starts, self._widths, strict=True):
            loadings[start : start + width] = np.linalg.qr(loadings[start : start + width].T)[0].T
        #: The state of the largest model, as a batch of one.
        self.root = (loadings @ np.vstack([loadings, columns.response @ largest.basis]).T)[None]
        self._eigenvalue = np.linalg.eigvalsh(self.root[0, :, :-1]).max(initial=1.0)
        self.batch = int(np.clip(1_500_000 // max(self.root.size, 1), 1, 1000))

    def without(self, states: Floats, parents: Ints, terms: Ints) -> "Floats | _Deferred":
        """The states of some parents, each less one term."""
        if self._widths.max() == 1:
            return _Deferred(states, parents, terms)
        return self._downdated(states, parents, terms)

    def take(self, states: "Floats | _Deferred", rows: Ints) -> Floats:
        """Some of those states, ready to be parents."""
        if isinstance(states, _Deferred):
            return self._downdated(states.states, states.parents[rows], states.terms[rows])
        return states[rows]

    def _downdated(self, states: Floats, parents: Ints, terms: Ints) -> Floats:
        states = states[parents]
        for offset in range(int(self._widths[terms].max(initial=0))):
            own = np.flatnonzero(self._widths[terms] > offset)
            pivots = self._starts[terms[own]] + offset
            rows = states[own, pivots]
            shares = rows[:, :-1] / rows[np.arange(len(own)), pivots][:, None]
            change = np.einsum("ki,kj->kij", shares, rows)
            states[slice(None) if len(own) == len(states) else own] -= change
        return states

    def costs(
        self, states: "Floats | _Deferred", models: Mask, free: Mask
    ) -> tuple[Floats, Floats, Ints]:
        """For each model: the ssr that dropping each free term would add, its floor, the rank."""
        ranks = self._n_fixed + models @ self._widths
        if isinstance(states, _Deferred):
            coefficients, variances = states.marginals()
            squares = coefficients**2
            return squares / np.where(free, variances, np.inf), squares / self._eigenvalue, ranks
        coefficients, starts = states[:, :, -1], self._starts
        costs = coefficients[:, starts] ** 2 / np.where(free, states[:, starts, starts], np.inf)
        for term in np.flatnonzero(self._widths > 1):
            own = np.flatnonzero(free[:, term])
            span = slice(starts[term], starts[term] + self._widths[term])
            values = coefficients[own, span]
            solved = np.linalg.solve(states[own, span, span], values[..., None])[..., 0]
            costs[own, term] = (values * solved).sum(axis=1)
        return costs, np.add.reduceat(coefficients**2, starts, axis=1) / self._eigenvalue, ranks

    def smallest_ssr(
        self, states: Floats, rows: Ints, models: Mask, free: Mask, ssr: Floats
    ) -> Floats:
        """For some of the models, the ssr once all their free terms are dropped."""
        is_free = np.repeat(free[rows], self._widths, axis=1)
        # The free columns come first, and an identity pads each block to the size of the largest.
        columns = np.argsort(~is_free, axis=1)[:, : is_free.sum(axis=1).max(initial=0)]
        is_used, owners = np.take_along_axis(is_free, columns, axis=1), rows[:, None]
        blocks = states[owners[..., None], columns[..., None], columns[:, None]]
        blocks = np.where(is_used[..., None] & is_used[:, None], blocks, np.eye(columns.shape[1]))
        coefficients = states[owners, columns, -1] * is_used
        solved = np.linalg.solve(blocks, coefficients[..., None])[..., 0]
        return np.asarray(ssr[rows] + (coefficients * solved).sum(axis=1))


class _Refactoring:
    """The same for aliased or ill-conditioned columns: each model is refitted, and has no state."""

    batch, root = 20, None

    def __init__(self, candidates: Candidates, columns: Columns, tick: Tick) -> None:
        self._candidates, self._columns, self._tick = candidates, columns, tick

    def without(self, states: None, parents: Ints, terms: Ints) -> None:
        return None

    def take(self, states: None, rows: Ints) -> None:
        return None

    def costs(self, states: None, models: Mask, free: Mask) -> tuple[Floats, Floats, Ints]:
        costs, ranks = np.zeros(models.shape), np.empty(len(models), dtype=int)
        for place, (model, terms) in enumerate(zip(models, map(np.flatnonzero, free), strict=True)):
            fitted = self._candidates.submodel(model, self._columns)
            ranks[place] = fitted.rank
            # With dependent columns each term takes a fit, so the clock is read after each.
            for part in [terms] if fitted.loadings is not None else terms[:, None]:
                ssr = fitted.dropping([self._candidates.groups[term] for term in part])[0]
                costs[place, part] = np.maximum(ssr - fitted.ssr, 0.0)
                self._tick(0)
        return costs, np.zeros_like(costs), ranks

    def smallest_ssr(
        self, states: None, rows: Ints, models: Mask, free: Mask, ssr: Floats
    ) -> Floats:
        smallest = (models & ~free)[rows]
        return np.array([self._candidates.submodel(model, self._columns).ssr for model in smallest])
