"""Integrating out a chain of nested factors, finest first, with a small matrix for each group.

With `S = Z'Z` and G the covariance of the effects over the error variance, `V = I + Z G Z'` has
`Z'V⁻¹ = (I + S G)⁻¹ Z'`. Nothing here inverts G, so it all holds on the boundary too.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any, TypeAlias

import numpy as np
from scipy import sparse

from linmod.estimators.mixed.reduction import Grouped, group_sums, rows_at
from linmod.types import Floats, Ints

#: A dense array or a sparse one.
Matrix: TypeAlias = Any
# With no more effects than this, making a sparse matrix costs more than multiplying a dense one.
_FEW_EFFECTS = 200


def parents_of(fine: Grouped, coarse: Grouped) -> Ints | None:
    """The coarse group that holds each fine one; None if they are not nested."""
    parents = np.zeros(fine.n_groups, dtype=np.intp)
    parents[fine.codes] = coarse.codes
    return parents if np.array_equal(parents[fine.codes], coarse.codes) else None


def blocks_times(blocks: Floats, matrix: Matrix, n_groups: int) -> Matrix:
    """A block-diagonal matrix times another. One block stands for the same in each group."""
    width = blocks.shape[-1]
    if isinstance(matrix, np.ndarray):
        return times(blocks, matrix.reshape(n_groups, width, matrix.shape[1])).reshape(matrix.shape)
    values = np.broadcast_to(blocks, (n_groups, width, width)).reshape(-1, width)
    return Grouped(np.repeat(np.arange(n_groups), width), n_groups, values).matrix @ matrix


def times(left: Floats, right: Floats) -> Floats:
    """`left @ right` for stacks of small matrices, by the quickest route for their shapes."""
    if left.shape[-1] == 1:
        return left * right
    if right.ndim == 2:
        return (left.reshape(-1, len(right)) @ right).reshape(*left.shape[:-1], -1)
    return left @ right


def transposed(blocks: Floats) -> Floats:
    return blocks.swapaxes(-1, -2)


class Chain:
    """The cross-products of factors that are each nested in the next."""

    def __init__(self, factors: Sequence[Grouped]) -> None:
        self.factors = factors
        self.parents: list[Any] = [parents_of(*pair) for pair in pairwise(factors)]
        finest, values = factors[0], np.hstack([factor.values for factor in factors])
        by_column = [values * column[:, None] for column in values.T]
        #: For each finest group, those of its own columns and then of all its ancestors'.
        self.products = np.stack(
            [group_sums(part, finest.codes, finest.n_groups) for part in by_column], axis=1
        )
        #: For each group of each factor, where its ancestors' effects lie among the later factors'.
        self.ancestors: list[Ints] = [np.empty((factors[-1].n_groups, 0), dtype=np.intp)]
        for factor, parents in zip(factors[:0:-1], self.parents[::-1], strict=True):
            own = np.arange(factor.size).reshape(factor.n_groups, factor.width)
            self.ancestors.insert(0, np.hstack([own, factor.size + self.ancestors[0]])[parents])

    def links(self, place: int, blocks: Floats) -> Matrix:
        """A factor's blocks with its ancestors, as rows against all the later factors' effects."""
        factor, sizes = self.factors[place], [each.size for each in self.factors]
        values, n_later = blocks.reshape(factor.size, -1), sum(sizes[place + 1 :])
        places = np.repeat(self.ancestors[place], factor.width, axis=0)
        if sum(sizes) > _FEW_EFFECTS:
            return rows_at(values, places, n_later)
        dense = np.zeros((factor.size, n_later))
        dense[np.arange(factor.size)[:, None], places] = values
        return dense


@dataclass(frozen=True, eq=False)
class _Level:
    """One factor once the finer ones are integrated out, with a block for each group."""

    ratios: Floats
    own: Floats
    with_ancestors: Floats
    #: `(I + own @ ratios)⁻¹`.
    inverse: Floats
    #: `with_ancestors` as one matrix; None for the coarsest factor.
    links: Matrix


class ChainSystem:
    """`I + S G` for a chain, factorized."""

    def __init__(self, chain: Chain, ratios: Sequence[Floats]) -> None:
        self._chain, self.log_determinant = chain, 0.0
        self._levels: list[_Level] = []
        products = chain.products
        for place, (factor, ratio) in enumerate(zip(chain.factors, ratios, strict=True)):
            width = factor.width
            own, across = products[:, :width, :width], products[:, :width, width:]
            inverse, log_determinant = _inverted(np.eye(width) + times(own, ratio))
            self.log_determinant += log_determinant
            links = None
            if place < len(chain.parents):
                links = chain.links(place, across)
                explained = times(times(transposed(across), ratio), times(inverse, across))
                rest = products[:, width:, width:] - explained
                products = group_sums(rest, chain.parents[place], chain.factors[place + 1].n_groups)
            self._levels.append(_Level(ratio, own, across, inverse, links))

    def solve(self, right: Matrix, first: int = 0) -> tuple[Matrix, Matrix]:
        """`u = (I + S G)⁻¹ right` and `G u`, for the factors from `first` on."""
        level, factor = self._levels[first], self._chain.factors[first]
        count = factor.n_groups
        if level.links is None:
            scores = blocks_times(level.inverse, right, count)
            return scores, blocks_times(level.ratios, scores, count)
        own, rest = right[: factor.size], right[factor.size :]
        alone = blocks_times(times(level.ratios, level.inverse), own, count)
        later_scores, later_effects = self.solve(rest - level.links.T @ alone, first + 1)
        scores = blocks_times(level.inverse, own - level.links @ later_effects, count)
        effects = blocks_times(level.ratios, scores, count)
        return _stacked(scores, later_scores), _stacked(effects, later_effects)

    def diagonal_blocks(self) -> tuple[list[Floats], list[Floats]]:
        """Each group's block of `Z'V⁻¹Z`, and of the conditional covariance `G (I + S G)⁻¹`."""
        top = self._levels[-1]
        # The conditional covariance of each group's effects together with its ancestors'.
        joint = times(top.ratios, top.inverse)
        precisions, covariances = [times(top.inverse, top.own)], [joint]
        for level, parents in zip(self._levels[-2::-1], self._chain.parents[::-1], strict=True):
            above, reach = joint[parents], times(level.inverse, level.with_ancestors)
            carried = times(reach, above)
            shared = times(carried, transposed(reach))
            own = times(level.ratios, level.inverse + times(shared, level.ratios))
            if level is not self._levels[0]:
                across = -times(level.ratios, carried)
                joint = np.block([[own, across], [transposed(across), above]])
            precisions.insert(0, times(level.inverse, level.own) - shared)
            covariances.insert(0, own)
        return precisions, covariances


def _inverted(blocks: Floats) -> tuple[Floats, float]:
    """The inverse of each block, and the sum of their log determinants."""
    # LAPACK's cost for each call outweighs the arithmetic of the commonest sizes.
    if blocks.shape[1] == 1:
        return 1 / blocks, float(np.log(blocks).sum())
    if blocks.shape[1] == 2:
        determinants = blocks[:, 0, 0] * blocks[:, 1, 1] - blocks[:, 0, 1] * blocks[:, 1, 0]
        adjugates = transposed(blocks[:, ::-1, ::-1]) * np.array([[1, -1], [-1, 1]])
        return adjugates / determinants[:, None, None], float(np.log(determinants).sum())
    return np.asarray(np.linalg.inv(blocks)), float(np.linalg.slogdet(blocks)[1].sum())


def _stacked(upper: Matrix, lower: Matrix) -> Matrix:
    if isinstance(upper, np.ndarray):
        return np.vstack([upper, lower])
    return sparse.csr_array(sparse.vstack([upper, lower], format="csr"))
