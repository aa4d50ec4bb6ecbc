"""The equations for all the random effects.

With `S = Z'Z` and G the covariance of the effects over the error variance, `V = I + Z G Z'` has
`Z'V⁻¹ = (I + S G)⁻¹ Z'`. Nothing here inverts G, so it all holds on the boundary too.

The largest factor and those that it is nested in form a chain. They are integrated out finest
first, with a small matrix for each group. Any factors crossed with them share one dense matrix.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import accumulate, pairwise
from typing import Any, TypeAlias

import numpy as np
from scipy import sparse
from scipy.linalg import lapack

from linmod.design.matrix import row_blocks
from linmod.errors import DataError
from linmod.estimators.mixed.reduction import FactorDesign, group_sums, rows_at
from linmod.memory import require_memory
from linmod.types import Floats, Ints

#: A dense array or a sparse one.
Matrix: TypeAlias = Any
# With no more effects than this, making a sparse matrix costs more than multiplying a dense one.
_FEW_EFFECTS = 200
MOST_CROSSED = 12_000
# How many matrices of the size of the dense one are held at once.
_COPIES = 8
# Listing this many pairs of links takes about 250 MB for a moment, and 60 MB for good.
_MOST_PAIRS = 4_000_000
# Dense products are quicker for a matrix this small, or this full.
_SMALL, _FULL = 50_000, 0.04
# Blocks whose product takes no more multiplications are multiplied entry by entry, all at once.
_FEW_PRODUCTS = 200


def parents_of(fine: FactorDesign, coarse: FactorDesign) -> Ints | None:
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
    return FactorDesign(np.repeat(np.arange(n_groups), width), n_groups, values).matrix @ matrix


def times(left: Floats, right: Floats) -> Floats:
    """`left @ right` for stacks of small matrices, by the quickest route for their shapes."""
    if left.shape[-1] == 1:
        return left * right
    if (
        left.shape[-2] * left.shape[-1] * right.shape[-1] > _FEW_PRODUCTS
        or left.ndim + right.ndim < 5
    ):
        return left @ right
    if right.ndim == 2:
        product = right.T @ _groups_last(left)
    elif left.ndim == 2:
        product = (left @ _groups_last(right).reshape(right.shape[1], -1)).reshape(
            len(left), -1, len(right)
        )
    else:
        product = np.einsum("abg,bcg->acg", _groups_last(left), _groups_last(right))
    return np.asarray(product.transpose(2, 0, 1))


def _groups_last(blocks: Floats) -> Floats:
    """Arithmetic is quickest along the longest axis. The results of `times` need no copy."""
    return np.ascontiguousarray(blocks.transpose(1, 2, 0))


def summed_products(left: Floats, right: Floats) -> Floats:
    """The sum over two stacks of `left @ right.T`."""
    first, second = (
        blocks.transpose(1, 2, 0).reshape(blocks.shape[1], -1) for blocks in (left, right)
    )
    return first @ second.T


def transposed(blocks: Floats) -> Floats:
    return blocks.swapaxes(-1, -2)


class Chain:
    """The cross-products of factors that are each nested in the next."""

    def __init__(self, factors: Sequence[FactorDesign]) -> None:
        self.factors = factors
        self.parents: list[Any] = [parents_of(*pair) for pair in pairwise(factors)]
        finest, values = factors[0], np.hstack([factor.values for factor in factors])
        by_column = [values * column[:, None] for column in values.T]
        #: For each finest group, the cross-product of its own columns and its ancestors'.
        self.products = np.array(
            [group_sums(part, finest.codes, finest.n_groups).T for part in by_column]
        ).transpose(2, 0, 1)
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
            inverse, log_determinant = _inverted_blocks(np.eye(width) + times(own, ratio))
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

    @property
    def finest(self) -> _Level:
        return self._levels[0]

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


def _inverted_blocks(blocks: Floats) -> tuple[Floats, float]:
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


def elimination_order(factors: Sequence[FactorDesign]) -> tuple[list[int], list[int]]:
    """The places of the factors in the chain, and of the others."""
    by_size = sorted(range(len(factors)), key=lambda place: -factors[place].size)

    def chain_from(first: int) -> list[int]:
        chain = [first]
        for place in sorted(by_size, key=lambda place: -factors[place].n_groups):
            if place != first and parents_of(factors[chain[-1]], factors[place]) is not None:
                chain.append(place)
        return chain

    chain = max(map(chain_from, by_size), key=lambda places: sum(factors[p].size for p in places))
    n_crossed = sum(factors[place].size for place in by_size if place not in chain)
    # A few coarse groups would link every crossed effect to all their members.
    while len(chain) > 1 and 4 * factors[chain[-1]].size < n_crossed:
        chain.pop()
    return chain, [place for place in by_size if place not in chain]


class Products:
    """`Z'Z`, in the parts that the elimination needs. Its first `n_nested` factors are a chain."""

    def __init__(self, factors: Sequence[FactorDesign], n_nested: int) -> None:
        self.factors, self.n_nested = factors, n_nested
        ends = list(accumulate((factor.size for factor in factors), initial=0))
        #: Where each factor's effects lie.
        self.spans = [slice(*pair) for pair in pairwise(ends)]
        self.split, self.n_crossed = ends[n_nested], ends[-1] - ends[n_nested]
        remedy = (
            "If one factor is nested in another, write (1 | a/b); otherwise use fewer groups or "
            "fewer slopes."
        )
        if self.n_crossed > MOST_CROSSED:
            raise DataError(
                f"Beside the largest factor, the crossed ones have {self.n_crossed:,} random "
                f"effects, and the limit is {MOST_CROSSED:,}. {remedy}"
            )
        work = f"Crossing {self.split:,} random effects with {self.n_crossed:,} others"
        require_memory(_COPIES * self.n_crossed**2, work, remedy)
        self.chain = Chain(factors[:n_nested])
        self.matrix = side_by_side(factors)
        if self.n_crossed:
            nested, crossed = side_by_side(factors[:n_nested]), side_by_side(factors[n_nested:])
            self.crossed = (crossed.T @ crossed).toarray()
            links = sparse.csr_array(nested.T @ crossed)
            entries = self.split * self.n_crossed
            is_dense = entries <= _SMALL or links.nnz >= _FULL * entries
            self.links: Matrix = links.toarray() if is_dense else links
            #: With one factor in the chain, sums over its groups are products with this matrix.
            self.pairs = None if is_dense or n_nested > 1 else _pairs_of(links, factors[0].width)

    def by_group(self, values: Floats) -> list[Floats]:
        """Rows for all the effects, as an array by group and effect for each factor."""
        return [
            values[span].reshape(factor.n_groups, factor.width, values.shape[1])
            for factor, span in zip(self.factors, self.spans, strict=True)
        ]

    def crossed_spans(self) -> list[tuple[FactorDesign, slice]]:
        """The crossed factors, each with its place in the dense matrix."""
        pairs = list(zip(self.factors, self.spans, strict=True))[self.n_nested :]
        return [(factor, slice(s.start - self.split, s.stop - self.split)) for factor, s in pairs]


def _pairs_of(links: sparse.csr_array, width: int) -> sparse.csr_array | None:
    """The flat outer product of every two rows of a group; None if they would be too large."""
    rows = np.arange(links.shape[0]).reshape(-1, width)
    left, right = np.repeat(rows, width), np.tile(rows, width).ravel()
    lengths = np.diff(links.indptr).astype(np.intp)
    if lengths[left] @ lengths[right] > _MOST_PAIRS:
        return None
    # Each entry of a left row scales a copy of the right row.
    entries, copies = links[left], links[np.repeat(right, lengths[left])]
    counts, size = np.diff(copies.indptr), links.shape[1]
    values = np.repeat(entries.data, counts) * copies.data
    places = np.repeat(entries.indices.astype(np.intp) * size, counts) + copies.indices
    return sparse.csr_array((values, places, copies.indptr[entries.indptr]), (len(left), size**2))


def side_by_side(factors: Sequence[FactorDesign]) -> sparse.csr_array:
    if len(factors) == 1:
        return factors[0].matrix
    return sparse.csr_array(sparse.hstack([factor.matrix for factor in factors], format="csr"))


class System:
    """`I + Z'Z G`, factorized, for G with these blocks: a covariance ratio for each factor."""

    def __init__(self, products: Products, ratios: Sequence[Floats]) -> None:
        self._products, self._ratios = products, ratios
        self._chain = ChainSystem(products.chain, ratios[: products.n_nested])
        self.log_determinant = self._chain.log_determinant
        if not products.n_crossed:
            return
        if products.pairs is None:
            explained = _dense(products.links.T @ self._following[1])
        else:
            blocks = times(self._chain.finest.ratios, self._chain.finest.inverse)
            explained = (blocks.ravel() @ products.pairs).reshape(products.crossed.shape)
        self._remaining = np.subtract(products.crossed, explained, out=explained)
        # With G = Λ Λ', `(I + S G)⁻¹` is `Λ⁻ᵀ (I + Λ'S Λ)⁻¹ Λ'`, and Cholesky's method applies.
        roots = [_invertible_root(ratio) for ratio in ratios[products.n_nested :]]
        lifts = [root.T for root in roots]
        matrix = self._crossed_times(lifts, self._crossed_times(lifts, self._remaining).T)
        matrix[np.diag_indices_from(matrix)] += 1.0
        inverse, log_determinant = _inverted(matrix)
        half = self._crossed_times(roots, inverse).T
        duals = [root / np.square(root).sum(axis=0) for root in roots]
        self._inverse = self._crossed_times(duals, half)
        self._covariance = self._crossed_times(roots, half)
        self.log_determinant += log_determinant

    @cached_property
    def _following(self) -> tuple[Matrix, Matrix]:
        """How the chain's scores, and its effects, follow the crossed effects."""
        return self._chain.solve(self._products.links)

    def _crossed_times(self, blocks: Sequence[Floats], rows: Floats) -> Floats:
        """A matrix with a block for each crossed factor, times rows for all their effects."""
        pairs = zip(self._products.crossed_spans(), blocks, strict=True)
        parts = [blocks_times(block, rows[span], f.n_groups) for (f, span), block in pairs]
        return np.asarray(parts[0]) if len(parts) == 1 else np.vstack(parts)

    def solve(self, right: Floats) -> Floats:
        """`Z'V⁻¹ v`, given `Z'v`. G times it gives the predicted effects."""
        products = self._products
        scores, effects = self._chain.solve(right[: products.split])
        if not products.n_crossed:
            return np.asarray(scores)
        crossed = self._inverse @ (right[products.split :] - products.links.T @ effects)
        effects = self._crossed_times(self._ratios[products.n_nested :], crossed)
        return np.vstack([scores - self._chain.solve(products.links @ effects)[0], crossed])

    def precision_totals(self) -> list[Floats]:
        """For each factor, the sum of its groups' blocks of `Z'V⁻¹Z`."""
        products = self._products
        totals = [blocks.sum(axis=0) for blocks in self._chain.diagonal_blocks()[0]]
        if not products.n_crossed:
            return totals
        if products.pairs is None:
            for total, span in zip(totals, products.spans, strict=False):
                total -= _summed_forms(self._following[0][span], self._covariance, len(total))
        else:
            inverse = self._chain.finest.inverse
            forms = (products.pairs @ self._covariance.ravel()).reshape(inverse.shape)
            totals[0] -= times(times(inverse, forms), transposed(inverse)).sum(axis=0)
        for factor, span in products.crossed_spans():
            shape = factor.n_groups, factor.width, products.n_crossed
            left, right = self._inverse[span].reshape(shape), self._remaining[span].reshape(shape)
            totals.append(np.einsum("gak,gbk->ab", left, right))
        return totals

    def conditional_covariances(self) -> list[Floats]:
        """The covariance of each group's effects given the data and β, over the error variance."""
        products, covariances = self._products, self._chain.diagonal_blocks()[1]
        if not products.n_crossed:
            return covariances
        for blocks, span in zip(covariances, products.spans, strict=False):
            effects, width = self._following[1][span], blocks.shape[1]
            for groups in row_blocks(len(blocks), width * products.n_crossed):
                rows = effects[groups.start * width : groups.stop * width]
                shape = -1, width, products.n_crossed
                left, right = (rows @ self._covariance).reshape(shape), _dense(rows).reshape(shape)
                blocks[groups] += np.einsum("gak,gbk->gab", left, right)
        for factor, span in products.crossed_spans():
            square = self._covariance[span, span].reshape(2 * (factor.n_groups, factor.width))
            covariances.append(np.einsum("gagb->gab", square).copy())
        return covariances

    def conditional_products(self, rows: sparse.csr_array, others: sparse.csr_array) -> Floats:
        """The conditional covariance of two combinations of the effects, for each pair of rows."""
        products, found = self._products, np.empty(rows.shape[0])
        # A row reaches every effect within its coarsest nested group.
        n_families = products.factors[products.n_nested - 1].n_groups
        for part in row_blocks(rows.shape[0], products.n_crossed + products.split // n_families):
            pair = rows[part], others[part]
            left, right = (each[:, : products.split] for each in pair)
            effects = self._chain.solve(sparse.csr_array(right.T))[1]
            found[part] = np.ravel(left.multiply(effects.T).sum(axis=1))
            if products.n_crossed:
                first, second = (
                    each[:, products.split :].toarray() - _dense(nested @ self._following[1])
                    for each, nested in zip(pair, (left, right), strict=True)
                )
                found[part] += np.einsum("ij,ij->i", first @ self._covariance, second)
        return found


def _dense(matrix: Matrix) -> Floats:
    return matrix if isinstance(matrix, np.ndarray) else np.asarray(matrix.toarray())


def _summed_forms(rows: Matrix, inner: Floats, width: int) -> Floats:
    """The sum over groups of `R @ inner @ R.T`, where R is a group's rows."""
    if isinstance(rows, np.ndarray):
        left, right = (each.reshape(-1, width, len(inner)) for each in (rows @ inner, rows))
        return np.asarray(np.einsum("gak,gbk->ab", left, right))
    by_effect, total = [rows[effect::width] for effect in range(width)], np.empty((width, width))
    for a, b in zip(*np.tril_indices(width), strict=True):
        total[a, b] = total[b, a] = np.vdot(_dense(by_effect[a].T @ by_effect[b]), inner.T)
    return total


def _invertible_root(ratio: Floats) -> Floats:
    """A root with orthogonal columns. A column's scale cancels, so a zero one can be made tiny."""
    values, vectors = np.linalg.eigh(ratio)
    return np.asarray(vectors * np.sqrt(np.maximum(values, 1e-60)))


def _inverted(matrix: Floats) -> tuple[Floats, float]:
    """The inverse and the log determinant of a positive definite matrix, which is overwritten."""
    factor, failed_at = lapack.dpotrf(
        matrix if matrix.flags.f_contiguous else matrix.T, overwrite_a=True
    )
    if failed_at:
        raise np.linalg.LinAlgError
    log_determinant = 2 * float(np.log(np.diag(factor)).sum())
    upper = lapack.dpotri(factor, overwrite_c=True)[0]
    inverse = upper + upper.T
    inverse[np.diag_indices_from(inverse)] /= 2
    return inverse, log_determinant
