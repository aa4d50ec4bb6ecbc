"""Hypotheses about terms that do not depend on how the factors are coded.

A model is a sum of pure effects, each named by a product of vectors and a set of factors: the
interaction contrasts of those factors, averaged over the levels of all others. A term brings in
the pure effects that no earlier term has, and implies those of all subsets of its factors.
"""

from collections import defaultdict
from collections.abc import Iterable
from functools import cached_property
from itertools import chain, combinations

import numpy as np

from linmod.core.estimate import Estimate
from linmod.design.layout import ColumnBlock, TermColumns, spread_axes
from linmod.linalg.subspaces import independent_rows
from linmod.types import Floats

#: The vectors and the factors of a pure effect.
Effect = tuple[frozenset[int], frozenset[int]]


def _subsets(items: Iterable[int]) -> Iterable[frozenset[int]]:
    pool = tuple(items)
    sizes = range(len(pool) + 1)
    return map(frozenset, chain.from_iterable(combinations(pool, size) for size in sizes))


def _introduced_by(strip: ColumnBlock) -> set[Effect]:
    full = {f for f, coding in zip(strip.factors, strip.codings, strict=True) if coding.is_full}
    return {(frozenset(strip.vectors), frozenset(strip.factors) - part) for part in _subsets(full)}


def introduced(term: TermColumns) -> set[Effect]:
    return {effect for strip in term.blocks for effect in _introduced_by(strip)}


def implied(term: TermColumns) -> set[Effect]:
    return {(frozenset(s.vectors), part) for s in term.blocks for part in _subsets(s.factors)}


class PureEffects:
    """The pure effects of one fit, as combinations of its coefficients."""

    def __init__(self, fit: Estimate) -> None:
        self._fit, self.layout = fit, fit.layout.coded or fit.layout
        self._strips: dict[frozenset[int], list[ColumnBlock]] = defaultdict(list)
        self._n_levels: dict[int, int] = {}
        for strip in self.layout.blocks:
            self._strips[frozenset(strip.vectors)].append(strip)
            self._n_levels.update(zip(strip.factors, strip.shape, strict=True))
        self._has_partial_contrasts = any(
            coding.matrix.shape[1] != coding.matrix.shape[0] - (not coding.is_full)
            for strip in self.layout.blocks
            for coding in strip.codings
        )
        self._cache: dict[Effect, Floats] = {}

    def rows(self, effects: Iterable[Effect]) -> Floats:
        """Independent rows of the hypothesis that these effects are zero."""
        ordered = sorted(effects, key=lambda effect: (sorted(effect[0]), sorted(effect[1])))
        for effect in ordered:
            if effect not in self._cache:
                self._cache[effect] = self._rows_of(effect)
        empty = np.empty((0, self._fit.layout.n_columns))
        rows = np.vstack([empty, *(self._cache[effect] for effect in ordered)])
        return rows[independent_rows(rows)] if self._has_partial_contrasts else rows

    def _rows_of(self, effect: Effect) -> Floats:
        vectors, contrasted = effect[0], sorted(effect[1])
        shape = [self._n_levels[factor] - 1 for factor in contrasted]
        rows = np.zeros((int(np.prod(shape)), self._fit.layout.n_columns))
        for strip in self._strips[vectors]:
            nested = [self._nesting[f] for f in strip.factors if f in self._nesting]
            factors = sorted({*strip.factors, *(f for grid, _ in nested for f in grid)})
            if not effect[1] <= set(factors):
                continue
            values = strip.on_grid(factors)
            averaged = [factor for factor in factors if factor not in contrasted]
            for factor in averaged:
                if factor in self._nesting:
                    grid, shares = self._nesting[factor]
                    values = values * spread_axes(shares[..., None], grid, factors)
                else:
                    values = values / self._n_levels[factor]
            full_shape = [*(self._n_levels[factor] for factor in factors), len(strip.columns)]
            size = np.abs(values).max()
            values = np.broadcast_to(values, full_shape).sum(
                axis=tuple(map(factors.index, averaged))
            )
            for axis in range(len(contrasted)):
                values = np.delete(values, 0, axis) - values.take([0], axis)
            values = np.where(np.abs(values) > 1e-12 * size, values, 0.0)
            rows[:, strip.columns] = values.reshape(len(rows), -1)
        return rows

    @cached_property
    def _nesting(self) -> dict[int, tuple[tuple[int, ...], Floats]]:
        """For each factor that appears only within others: a grid, and its levels' shares there.

        A nested factor is averaged over the levels that each parent has, so it makes no
        difference whether its labels are reused from one parent to the next.
        """
        layout = self.layout
        sets = [frozenset(f for s in term.blocks for f in s.factors) for term in layout.terms]
        always_with = {
            factor: frozenset.intersection(*(factors for factors in sets if factor in factors))
            for factor in self._n_levels
        }
        nesting = {}
        for factor, companions in always_with.items():
            parents = {other for other in companions if factor not in always_with[other]}
            occupancy = self._fit.sample.occupied_cells
            strip = next((s for s in occupancy if parents | {factor} <= set(s.factors)), None)
            if not parents or strip is None:
                continue
            grid = tuple(f for f in strip.factors if f in parents or f == factor)
            others = tuple(axis for axis, f in enumerate(strip.factors) if f not in grid)
            occupied = np.array(occupancy[strip].any(axis=others))
            axis = grid.index(factor)
            occupied |= ~occupied.any(axis=axis, keepdims=True)
            nesting[factor] = grid, occupied / occupied.sum(axis=axis, keepdims=True)
        return nesting
