"""Covariances of the effects that allow for unequal variances, clusters or autocorrelation.

Each is a sum of outer products of scores: rows of Q times their whitened residuals.
"""

import math
import operator
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from linmod.core.estimate import Estimate
from linmod.core.fit import LeastSquaresFit
from linmod.core.reduction import cross_product
from linmod.design.data.columns import Column, Kind, as_text, kind_of
from linmod.design.data.frames import Frame
from linmod.design.data.text import require_plain_spelling
from linmod.design.groups import (
    Groups,
    RowVariable,
    crossed,
    members_of,
    read_ways,
    split_items,
    terms_in,
)
from linmod.design.rows import Rows
from linmod.design.sample import Sample
from linmod.design.store import Stream
from linmod.design.whitening import Whitener
from linmod.display.progress import Progress, shown
from linmod.errors import DataError, InferenceError, OptionError
from linmod.inference.absorbed import nested_in_partitions, nested_terms, refuse_absorbed, spelt_out
from linmod.inference.covariance import ClusterSpectra
from linmod.inference.leverage import (
    Blocks,
    basis_blocks,
    hat_diagonal,
    over_basis_blocks,
    prefers_cells,
    snapped,
)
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
    # The blocks of Q lack the absorbed part of each leverage.
    whole = hat_diagonal(fit) if variant > 1 and fit.absorbed else None

    def inflated(rows: slice, leverage: Floats | None) -> Floats:
        if leverage is None:
            return residuals[rows] * math.sqrt(fit.nobs / fit.df_resid if variant else 1.0)
        is_pinned[rows] = leverage == 1
        remaining = np.where(leverage < 1, 1 - leverage, np.inf)
        if variant == 4:
            remaining **= np.minimum(2, leverage * fit.nobs / fit.n_parameters / 2)
        return np.asarray(residuals[rows] / (np.sqrt(remaining) if variant == 2 else remaining))

    def total(blocks: Blocks) -> Floats:
        meat = np.zeros((fit.rank, fit.rank))
        for rows, block in blocks:
            leverage = None if whole is None else whole[rows]
            if variant > 1 and whole is None:
                leverage = snapped(fit, np.einsum("ji,ji->i", block, block))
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


def cluster_totals(
    fit: LeastSquaresFit, clusters: Ints, values: Floats | None = None
) -> Iterator[Floats]:
    """`Q_g'` times the whitened residuals, or other values, for a batch of clusters at a time."""
    values = fit.residuals if values is None else values
    n_clusters, design = int(clusters.max()) + 1, fit.design
    if fit.whitener.correlation is not None:
        scores = next(basis_blocks(fit, design))[1] * fit.whitener.whiten(values)
        yield np.column_stack([group_sums(clusters, score, n_clusters) for score in scores])
        return
    weighted = fit.whitener.weigh(values)
    batch = min(_CLUSTERS_AT_ONCE, _ENTRIES_AT_ONCE // design.n_columns)
    if n_clusters <= batch:
        parts = in_threads(
            lambda rows: design.take(rows).group_totals(weighted[rows], clusters[rows], n_clusters),
            segments(design.n_rows, design.n_columns),
        )
        yield np.sum(parts, axis=0) @ fit.basis
        return
    # The totals of many small clusters would be nearly as large as the dense design.
    for rows in shown("Clusters", members_of(clusters // batch), "batches"):
        totals = design.take(rows).group_totals(weighted[rows], clusters[rows] % batch, batch)
        yield totals @ fit.basis


def check_spectral_size(n_vectors: int, n_clusters: int, rank: int) -> None:
    if n_vectors * rank > _MOST_SPECTRAL_ENTRIES:
        raise InferenceError(
            f"CR2 would need too much memory for {n_clusters:,} clusters and {rank:,} "
            'coefficients. With many clusters, cov_type="cluster" gives nearly the same.'
        )


def cluster_factors(fit: LeastSquaresFit, clusters: Ints) -> Iterator[Floats]:
    """For each cluster, a few rows with the cross-product `Q_g'Q_g`."""
    order, sizes = np.argsort(clusters, kind="stable"), np.bincount(clusters)
    ends, most = np.cumsum(sizes), max(_ENTRIES_AT_ONCE // max(fit.rank, 1), 1)
    if fit.whitener.correlation is not None:
        yield from np.split(basis_rows(fit, order), ends[:-1])
        return
    first = 0
    while first < len(sizes):
        # Small clusters share one product with the basis, and a large one is reduced in pieces.
        start, stop = ends[first] - sizes[first], first + 1
        if sizes[first] > most:
            pieces = np.array_split(order[start : ends[first]], 1 + sizes[first] // most)
            yield from_blocks((basis_rows(fit, piece) for piece in pieces), fit.rank)
        else:
            stop = int(np.searchsorted(ends, start + most, side="right"))
            block = basis_rows(fit, order[start : ends[stop - 1]])
            yield from np.split(block, ends[first : stop - 1] - start)
        first = stop


def adjusted_for_bias(totals: Floats, factors: Iterable[Floats]) -> tuple[Floats, ClusterSpectra]:
    adjusted, vectors, values = [], [], []
    for block, total in zip(factors, shown("CR2", totals, "clusters"), strict=False):
        _, singular, axes = np.linalg.svd(block, full_matrices=False)
        shares = singular**2
        is_free = shares < 1 - 1e-10
        if is_free.any():
            # A cluster's rows often span few directions, and the others hold only rounding.
            is_free &= shares >= min(1e-26, shares[is_free][0])
            vectors.append(axes[is_free])
            values.append(shares[is_free])
            adjusted.append((vectors[-1] @ total / np.sqrt(1 - values[-1])) @ vectors[-1])
    if not vectors:
        raise InferenceError(
            "The model fits each cluster separately, so clusters say nothing of the variance. "
            "Use larger clusters, or terms that they share."
        )
    starts = np.cumsum([0, *map(len, values[:-1])])
    scores = np.array(adjusted)
    return scores.T @ scores, ClusterSpectra(np.vstack(vectors), np.concatenate(values), starts)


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

    def runs(part: LeastSquaresFit) -> Iterator[_Run]:
        residuals = part.whitener.whiten(part.residuals)
        with Progress("HAC", len(residuals), "rows") as progress:
            for rows, block in basis_blocks(part, part.design):
                scores = block * residuals[rows]
                yield _Run(scores @ lagged(scores[:, :0], scores), scores[:, :lags], last(scores))
                progress.show(rows.stop)

    half = fit.total(lambda part: reduce(joined, runs(part)), joined).half
    return half + half.T


@dataclass(frozen=True, eq=False)
class Clustering:
    label: str
    #: The cluster of each row in use, numbered from 0.
    codes: Ints
    count: int

    @classmethod
    def of(cls, groups: Groups) -> "Clustering":
        if (count := int(groups.codes.max()) + 1) < 2:
            raise DataError(
                f"{groups.title} has only one cluster in the rows used. Use finer groups."
            )
        groups.warn_of_look_alikes()
        return cls(groups.title, groups.codes, count)


def read_clusters(given: Any, frame: Frame, rows: Rows) -> list[Clustering]:
    """One clustering or, from a list, a table or "a + b", two."""
    ways = read_ways(given, frame, {}, rows)
    _check_ways(len(ways))
    for way in ways:
        way.require_complete(rows)
    return [Clustering.of(way) for way in ways]


def _check_ways(count: int) -> None:
    if count > 2:
        raise OptionError(
            f"groups has {count} columns. Cluster in one way or in two. For a cluster for each "
            "combination, join the names as in 'a:b:c'."
        )


def groups_of_partitions(
    stream: Any, given: Any, option: str = "groups"
) -> tuple[list[str], Callable[[Sample], list[Groups]]]:
    """The columns that groups need, and what reads their ways from a partition's rows."""
    header = Frame(stream.partitions.header())
    texts = [stream.column_named_by(option, item) for item in split_items(given, 1_000)]
    variables = [v for text in texts for term in terms_in(text, header) for v in term]
    if computed := [v.label for v in variables if v.column_name is None]:
        # One partition cannot tell whether arithmetic merges groups, or depends on other rows.
        raise OptionError(
            f"With data in partitions, {option} must name columns, as 'a' and 'a:b' do. Add "
            f"{computed[0]} to the data as a column."
        )
    needed = list(dict.fromkeys(str(v.column_name) for v in variables))

    def read(sample: Sample) -> list[Groups]:
        frame = Frame({name: sample.column(name) for name in needed})
        ways = [way for text in texts for way in read_ways(text, frame, {}, option=option)]
        for way in ways:
            way.require_complete(sample.rows)
        return ways

    return needed, read


@dataclass(frozen=True, eq=False)
class ClusteredRows:
    """Clusters of rows in memory. Each method takes the cluster of every row, numbered from 0."""

    fit: LeastSquaresFit
    ways: list[Clustering]

    def outer_products(self, codes: Ints) -> Floats:
        """CR0: those of each cluster's total score."""
        meat = np.zeros((self.fit.rank, self.fit.rank))
        for totals in cluster_totals(self.fit, codes):
            meat += totals.T @ totals
        return meat

    def bias_reduced(self, codes: Ints) -> tuple[Floats, ClusterSpectra]:
        """CR2, in which each cluster's residuals are multiplied by `(I - H_gg)^(-1/2)`.

        That equals multiplying its total score by `(I - Q_g'Q_g)^(-1/2)`, which is only p × p. An
        eigenvalue of 1, as from the cluster's own indicator, has no residual and is left out.
        """
        fit, sizes = self.fit, np.bincount(codes)
        if fit.absorbed is not None:
            # Effects that lie within one cluster have eigenvalues of 1, which CR2 leaves out.
            remedy = 'With many clusters, cov_type="cluster" gives nearly the same.'
            whole = spelt_out(fit.spanning, "CR2", remedy, self.nested_terms())
            meat, spectra = ClusteredRows(whole, self.ways).bias_reduced(codes)
            every = np.arange(len(codes))
            own = basis_rows(whole, every).T @ basis_rows(fit, every)
            return own.T @ meat @ own, replace(spectra, embedding=own)
        check_spectral_size(int(np.minimum(sizes, fit.rank).sum()), len(sizes), fit.rank)
        totals = np.vstack(list(cluster_totals(fit, codes)))
        return adjusted_for_bias(totals, cluster_factors(fit, codes))

    def nested_terms(self) -> list[int]:
        """The absorbed terms that are nested in the clusters."""
        return nested_terms(self.fit.spanning.design, [way.codes for way in self.ways])


@dataclass(frozen=True, eq=False)
class ClusteredCells:
    """Total scores by cluster or, for two ways, by pair of clusters. They take one pass.

    Its methods are those of `ClusteredRows`, but take the cluster of every cell.
    """

    labels: dict[str, Column]
    #: A row for each cell: its total score, and then for CR2 the entries of its `Q_g'Q_g`.
    sums: Floats
    rank: int
    #: The labels that some partition did not hold as text.
    not_text: frozenset[str]
    #: For each way, the names of its labels.
    names: tuple[tuple[str, ...], ...]
    #: The absorbed terms that are nested in the clusters.
    nested: Sequence[int] = ()

    @classmethod
    def of(
        cls, fit: LeastSquaresFit, stream: Stream, groups: Any, with_spectra: bool
    ) -> "ClusteredCells":
        needed, read = groups_of_partitions(stream, groups)
        if with_spectra:
            refuse_absorbed(fit, "With data in partitions, CR2")

        def of_part(part: LeastSquaresFit) -> ClusteredCells:
            ways = read(part.sample)
            _check_ways(len(ways))
            names = tuple(tuple(each.title for each in way.variables) for way in ways)
            columns = {each.title: each.column for way in ways for each in way.variables}
            cells, labels = _cells(columns)
            count = int(cells.max()) + 1
            sums = [np.vstack(list(cluster_totals(part, cells)))[:count]]
            if with_spectra:
                check_spectral_size(count * fit.rank, count, fit.rank)
                sums.append(np.array([(f.T @ f).ravel() for f in cluster_factors(part, cells)]))
            not_text = frozenset(n for n in labels if kind_of(labels[n]) is not Kind.TEXT)
            return cls(labels, np.hstack(sums), fit.rank, not_text, names)

        found: ClusteredCells = fit.total(of_part, operator.add, needed)
        for name in found.not_text:
            if kind_of(found.labels[name]) is Kind.TEXT:
                require_plain_spelling(name, found.labels[name])
        return (
            replace(found, nested=nested_in_partitions(fit, needed, read))
            if fit.absorbed
            else found
        )

    def nested_terms(self) -> list[int]:
        return list(self.nested)

    def __add__(self, other: "ClusteredCells") -> "ClusteredCells":
        pairs = {name: (own, other.labels[name]) for name, own in self.labels.items()}
        cells, labels = _cells({name: _joined(pair) for name, pair in pairs.items()})
        if self.sums.shape[1] > self.rank:
            count = int(cells.max()) + 1
            check_spectral_size(count * self.rank, count, self.rank)
        sums = _added(np.vstack([self.sums, other.sums]), cells)
        return ClusteredCells(labels, sums, self.rank, self.not_text | other.not_text, self.names)

    @property
    def groups(self) -> list[Groups]:
        return [Groups(tuple(RowVariable(n, self.labels[n]) for n in way)) for way in self.names]

    @cached_property
    def ways(self) -> list[Clustering]:
        return [Clustering.of(groups) for groups in self.groups]

    def outer_products(self, codes: Ints) -> Floats:
        totals = _added(self.sums[:, : self.rank], codes)
        return totals.T @ totals

    def bias_reduced(self, codes: Ints) -> tuple[Floats, ClusterSpectra]:
        totals, crosses = np.split(_added(self.sums, codes), [self.rank], axis=1)
        shares, axes = np.linalg.eigh(crosses.reshape(-1, self.rank, self.rank))
        factors = np.sqrt(np.maximum(shares, 0.0))[:, :, None] * axes.transpose(0, 2, 1)
        return adjusted_for_bias(totals, factors)


def _cells(columns: dict[str, Column]) -> tuple[Ints, dict[str, Column]]:
    """The cell of each entry, and the labels of each cell."""
    cells = crossed(*(pd.factorize(column)[0] for column in columns.values()))
    members = np.empty(int(cells.max()) + 1, dtype=np.intp)
    members[cells] = np.arange(len(cells))
    labels = {name: column.take(members) for name, column in columns.items()}
    for name, column in labels.items():
        if kind_of(column) is Kind.CATEGORY:
            labels[name] = column.astype(column.cat.categories.dtype)
    return cells, labels


def _joined(parts: Sequence[Column]) -> Column:
    """Labels that were read as numbers in one partition and as text in another are the same."""
    if any(kind_of(part) is Kind.TEXT for part in parts):
        parts = [as_text(part) for part in parts]
    return pd.concat(parts, ignore_index=True)


def _added(rows: Floats, codes: Ints) -> Floats:
    return np.asarray(
        sparse.csc_array((np.ones(len(codes)), codes, np.arange(len(codes) + 1))) @ rows
    )
