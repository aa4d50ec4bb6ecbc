"""Covariances of the effects that allow for unequal variances, clusters or autocorrelation.

Each is a sum of outer products of scores: rows of Q times their whitened residuals.
"""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import reduce

import numpy as np

from linmod.core.crossproduct import cross_product
from linmod.core.estimate import Estimate
from linmod.core.fit import LeastSquaresFit
from linmod.design.whitening import Whitener
from linmod.errors import InferenceError
from linmod.inference.leverage import (
    Blocks,
    basis_blocks,
    hat_diagonal,
    over_basis_blocks,
    prefers_cells,
    snapped,
)
from linmod.inference.satterthwaite import ClusterSpectra
from linmod.linalg.doubledouble import group_sums
from linmod.linalg.threads import gram, in_threads, segments
from linmod.linalg.triangle import from_blocks
from linmod.types import Floats, Ints, Mask

_CLUSTERS_AT_ONCE = 16_384
_ENTRIES_AT_ONCE = 4_000_000
_MOST_SPECTRAL_ENTRIES = 50_000_000


def heteroskedastic(fit: LeastSquaresFit, variant: int) -> tuple[Floats, Mask]:
    """HC0 to HC4, and the rows of leverage 1, which the variants from 2 on cannot correct."""
    whitener = fit.whitener
    residuals = whitener.whiten(fit.residuals)
    is_pinned = np.zeros(len(residuals), dtype=bool)

    def inflated(rows: slice, leverage: Floats | None) -> Floats:
        if leverage is None:
            return residuals[rows] * math.sqrt(fit.nobs / fit.df_resid if variant else 1.0)
        is_pinned[rows] = leverage == 1
        remaining = np.where(leverage < 1, 1 - leverage, np.inf)
        if variant == 4:
            remaining **= np.minimum(2, leverage * fit.nobs / fit.rank / 2)
        return np.asarray(residuals[rows] / (np.sqrt(remaining) if variant == 2 else remaining))

    def total(blocks: Blocks) -> Floats:
        meat = np.zeros((fit.rank, fit.rank))
        for rows, block in blocks:
            leverage = snapped(fit, np.einsum("ji,ji->i", block, block)) if variant > 1 else None
            block *= inflated(rows, leverage)
            meat += gram(block)
        return meat

    if not prefers_cells(fit):
        return np.sum(over_basis_blocks(fit, total), axis=0), is_pinned
    squares = inflated(slice(None), hat_diagonal(fit) if variant > 1 else None) ** 2
    weights = squares if whitener.precisions is None else squares * whitener.precisions
    cross = cross_product(replace(fit.problem, whitener=Whitener(weights)))[:-1, :-1]
    return fit.basis.T @ cross @ fit.basis, is_pinned


def basis_rows(fit: Estimate, rows: Ints) -> Floats:
    """Some rows of Q, each scaled by the root of its frequency."""
    design, whitener = fit.problem.design, fit.whitener
    if whitener.correlation is not None:
        return whitener.whiten(design.times(fit.basis))[rows]
    values = design.take(rows).times(fit.basis)
    return values if whitener.weights is None else values * np.sqrt(whitener.weights[rows, None])


def clustered(fit: LeastSquaresFit, clusters: Ints) -> Floats:
    """CR0: the outer products of each cluster's total score. Clusters are numbered from 0."""
    meat = np.zeros((fit.rank, fit.rank))
    for totals in cluster_totals(fit, clusters):
        meat += totals.T @ totals
    return meat


def cluster_totals(fit: LeastSquaresFit, clusters: Ints) -> Iterator[Floats]:
    n_clusters, design = int(clusters.max()) + 1, fit.design
    if fit.whitener.correlation is not None:
        scores = next(basis_blocks(fit, design))[1] * fit.whitener.whiten(fit.residuals)
        yield np.column_stack([group_sums(clusters, score, n_clusters) for score in scores])
        return
    weighted = fit.whitener.weigh(fit.residuals)
    batch = min(_CLUSTERS_AT_ONCE, _ENTRIES_AT_ONCE // design.n_columns)
    if n_clusters <= batch:
        parts = in_threads(
            lambda rows: design.take(rows).group_totals(weighted[rows], clusters[rows], n_clusters),
            segments(design.n_rows, design.n_columns),
        )
        yield np.sum(parts, axis=0) @ fit.basis
        return
    # The totals of many small clusters would be nearly as large as the dense design.
    order = np.argsort(clusters // batch, kind="stable")
    for rows in np.split(order, np.cumsum(np.bincount(clusters // batch))[:-1]):
        yield (
            design.take(rows).group_totals(weighted[rows], clusters[rows] % batch, batch)
            @ fit.basis
        )


def bias_reduced(fit: LeastSquaresFit, clusters: Ints) -> tuple[Floats, ClusterSpectra]:
    """CR2, in which each cluster's residuals are multiplied by `(I - H_gg)^(-1/2)`.

    That equals multiplying its total score by `(I - Q_g'Q_g)^(-1/2)`, which is only p × p. An
    eigenvalue of 1, as from the cluster's own indicator, has no residual and is left out.
    """
    sizes = np.bincount(clusters)
    check_spectral_size(int(np.minimum(sizes, fit.rank).sum()), len(sizes), fit.rank)
    totals = np.vstack(list(cluster_totals(fit, clusters)))
    return adjusted_for_bias(totals, cluster_factors(fit, clusters))


def check_spectral_size(n_vectors: int, n_clusters: int, rank: int) -> None:
    if n_vectors * rank > _MOST_SPECTRAL_ENTRIES:
        raise InferenceError(
            f"CR2 would need too much memory for {n_clusters:,} clusters and {rank:,} "
            'coefficients. With many clusters, cov_type="cluster" gives nearly the same.'
        )


def cluster_factors(fit: LeastSquaresFit, clusters: Ints) -> Iterator[Floats]:
    """For each cluster, a few rows with the cross-product `Q_g'Q_g`."""
    members = np.split(np.argsort(clusters, kind="stable"), np.cumsum(np.bincount(clusters))[:-1])
    whole = None if fit.whitener.correlation is None else basis_rows(fit, np.arange(len(clusters)))
    for rows in members:
        pieces = np.array_split(rows, 1 + len(rows) * fit.rank // _ENTRIES_AT_ONCE)
        blocks = (basis_rows(fit, piece) if whole is None else whole[piece] for piece in pieces)
        yield next(blocks) if len(pieces) == 1 else from_blocks(blocks, fit.rank)


def adjusted_for_bias(totals: Floats, factors: Iterable[Floats]) -> tuple[Floats, ClusterSpectra]:
    meat, vectors, values = np.zeros((totals.shape[1],) * 2), [], []
    for block, total in zip(factors, totals, strict=False):
        _, singular, axes = np.linalg.svd(block, full_matrices=False)
        shares = singular**2
        is_free = shares < 1 - 1e-10
        if is_free.any():
            vectors.append(axes[is_free])
            values.append(shares[is_free])
            adjusted = (vectors[-1] @ total / np.sqrt(1 - values[-1])) @ vectors[-1]
            meat += np.outer(adjusted, adjusted)
    if not vectors:
        raise InferenceError(
            "The model fits each cluster separately, so clusters say nothing of the variance. "
            "Use larger clusters, or terms that they share."
        )
    starts = np.cumsum([0, *map(len, values[:-1])])
    return meat, ClusterSpectra(np.vstack(vectors), np.concatenate(values), starts)


@dataclass(frozen=True, eq=False)
class _Run:
    """Half of the sum for a run of rows, with the scores at its ends, a column for each row."""

    half: Floats
    head: Floats
    tail: Floats


def autocorrelated(fit: LeastSquaresFit, lag_weights: Floats) -> Floats:
    """Newey-West, for rows in order of time. `lag_weights` starts at lag 1."""
    kernel, lags = np.append(0.5, lag_weights), len(lag_weights)

    def lagged(earlier: Floats, scores: Floats) -> Floats:
        extended = np.hstack([np.zeros((len(scores), lags - earlier.shape[1])), earlier, scores])
        return np.array([np.convolve(row, kernel, "valid") for row in extended]).T

    def last(scores: Floats) -> Floats:
        return scores[:, max(scores.shape[1] - lags, 0) :]

    def joined(first: _Run, second: _Run) -> _Run:
        half = first.half + second.half
        if lags:
            half += second.head @ lagged(first.tail, 0 * second.head)
        head = np.hstack([first.head, second.head])[:, :lags]
        return _Run(half, head, last(np.hstack([first.tail, second.tail])))

    def of_rows(part: LeastSquaresFit) -> _Run:
        residuals = part.whitener.whiten(part.residuals)
        blocks = (block * residuals[rows] for rows, block in basis_blocks(part, part.design))
        return reduce(joined, (_Run(s @ lagged(s[:, :0], s), s[:, :lags], last(s)) for s in blocks))

    half = fit.total(of_rows, joined).half
    return half + half.T
