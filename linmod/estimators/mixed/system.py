"""The equations for all the random effects.

The largest factor, and those that it is nested in, are integrated out group by group. What that
leaves of the factors crossed with them is one dense matrix.
"""

from collections.abc import Sequence
from itertools import accumulate, pairwise

import numpy as np
from scipy import sparse
from scipy.linalg import lapack

from linmod.design.matrix import row_blocks
from linmod.errors import DataError
from linmod.estimators.mixed.nested import Chain, ChainSystem, Matrix, blocks_times, parents_of
from linmod.estimators.mixed.reduction import Grouped
from linmod.types import Floats

#: The dense matrix and its working copies then take about 5 GB.
MOST_CROSSED = 12_000
# Dense products are quicker for a matrix this small, or this full.
_SMALL, _FULL = 50_000, 0.04


def elimination_order(factors: Sequence[Grouped]) -> tuple[list[int], list[int]]:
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

    def __init__(self, factors: Sequence[Grouped], n_nested: int) -> None:
        self.factors, self.n_nested = factors, n_nested
        ends = list(accumulate((factor.size for factor in factors), initial=0))
        #: Where each factor's effects lie.
        self.spans = [slice(*pair) for pair in pairwise(ends)]
        self.split, self.n_crossed = ends[n_nested], ends[-1] - ends[n_nested]
        if self.n_crossed > MOST_CROSSED:
            raise DataError(
                f"Beside the largest factor, the crossed ones have {self.n_crossed:,} random "
                f"effects, and the limit is {MOST_CROSSED:,}. If one factor is nested in another, "
                "write (1 | a/b); otherwise use fewer groups or fewer slopes."
            )
        self.chain = Chain(factors[:n_nested])
        self.matrix = side_by_side(factors)
        if self.n_crossed:
            nested, crossed = side_by_side(factors[:n_nested]), side_by_side(factors[n_nested:])
            self.crossed = (crossed.T @ crossed).toarray()
            links = sparse.csr_array(nested.T @ crossed)
            entries = self.split * self.n_crossed
            is_dense = entries <= _SMALL or links.nnz >= _FULL * entries
            self.links: Matrix = links.toarray() if is_dense else links

    def by_group(self, values: Floats) -> list[Floats]:
        """Rows for all the effects, as an array by group and effect for each factor."""
        return [
            values[span].reshape(factor.n_groups, factor.width, values.shape[1])
            for factor, span in zip(self.factors, self.spans, strict=True)
        ]

    def crossed_spans(self) -> list[tuple[Grouped, slice]]:
        """The crossed factors, each with its place in the dense matrix."""
        pairs = list(zip(self.factors, self.spans, strict=True))[self.n_nested :]
        return [(factor, slice(s.start - self.split, s.stop - self.split)) for factor, s in pairs]


def side_by_side(factors: Sequence[Grouped]) -> sparse.csr_array:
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
        # How the chain's scores and effects follow the crossed effects.
        self._scores, self._effects = self._chain.solve(products.links)
        self._remaining = products.crossed - _dense(products.links.T @ self._effects)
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
        return np.vstack([scores - self._scores @ effects, crossed])

    def precision_totals(self) -> list[Floats]:
        """For each factor, the sum of its groups' blocks of `Z'V⁻¹Z`."""
        products = self._products
        totals = [blocks.sum(axis=0) for blocks in self._chain.diagonal_blocks()[0]]
        if not products.n_crossed:
            return totals
        for total, span in zip(totals, products.spans, strict=False):
            total -= _summed_forms(self._scores[span], self._covariance, len(total))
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
            effects, width = self._effects[span], blocks.shape[1]
            for groups in row_blocks(len(blocks), width * products.n_crossed):
                rows = effects[groups.start * width : groups.stop * width]
                shape = -1, width, products.n_crossed
                left, right = (rows @ self._covariance).reshape(shape), _dense(rows).reshape(shape)
                blocks[groups] += np.einsum("gak,gbk->gab", left, right)
        for factor, span in products.crossed_spans():
            square = self._covariance[span, span].reshape(2 * (factor.n_groups, factor.width))
            covariances.append(np.einsum("gagb->gab", square).copy())
        return covariances

    def conditional_variances(self, rows: sparse.csr_array) -> Floats:
        """Those of combinations of the effects, a row apiece."""
        products, variances = self._products, np.empty(rows.shape[0])
        # A row reaches every effect within its coarsest nested group.
        n_families = products.factors[products.n_nested - 1].n_groups
        for part in row_blocks(rows.shape[0], products.n_crossed + products.split // n_families):
            nested = rows[part][:, : products.split]
            effects = self._chain.solve(sparse.csr_array(nested.T))[1]
            variances[part] = np.ravel(nested.multiply(effects.T).sum(axis=1))
            if products.n_crossed:
                crossed = rows[part][:, products.split :].toarray() - _dense(nested @ self._effects)
                variances[part] += np.einsum("ij,ij->i", crossed @ self._covariance, crossed)
        return variances


def _dense(matrix: Matrix) -> Floats:
    return matrix if isinstance(matrix, np.ndarray) else np.asarray(matrix.toarray())


def _summed_forms(rows: Matrix, middle: Floats, width: int) -> Floats:
    """The sum over groups of `R @ middle @ R.T`, where R is a group's rows."""
    if isinstance(rows, np.ndarray):
        shape = -1, width, len(middle)
        return np.asarray(
            np.einsum("gak,gbk->ab", (rows @ middle).reshape(shape), rows.reshape(shape))
        )
    by_effect, total = [rows[effect::width] for effect in range(width)], np.empty((width, width))
    for a, b in zip(*np.tril_indices(width), strict=True):
        total[a, b] = total[b, a] = np.vdot(_dense(by_effect[a].T @ by_effect[b]), middle.T)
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
