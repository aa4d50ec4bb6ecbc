"""The sums that clustered covariances need, from rows in memory or in partitions."""

import operator
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Protocol

import numpy as np
import pandas as pd
from scipy import sparse

from linmod.core.fit import LeastSquaresFit
from linmod.design.data.columns import Column, Kind, as_text, kind_of
from linmod.design.data.frames import Frame
from linmod.design.data.text import require_plain_spelling
from linmod.design.groups import (
    Groups,
    RowVariable,
    crossed,
    read_ways,
    split_items,
    terms_in,
)
from linmod.design.rows import Rows
from linmod.design.sample import Sample
from linmod.design.store import Stream
from linmod.errors import DataError, OptionError
from linmod.inference import sandwich
from linmod.inference.satterthwaite import ClusterSpectra
from linmod.types import Floats, Ints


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


class Clusters(Protocol):
    """Each method takes the cluster of every unit: of each row, or of each cell of `ways`."""

    @property
    def ways(self) -> list[Clustering]: ...

    def outer_products(self, codes: Ints) -> Floats: ...

    def bias_reduced(self, codes: Ints) -> tuple[Floats, ClusterSpectra]: ...


@dataclass(frozen=True, eq=False)
class ClusteredRows:
    fit: LeastSquaresFit
    ways: list[Clustering]

    def outer_products(self, codes: Ints) -> Floats:
        return sandwich.clustered(self.fit, codes)

    def bias_reduced(self, codes: Ints) -> tuple[Floats, ClusterSpectra]:
        return sandwich.bias_reduced(self.fit, codes)


@dataclass(frozen=True, eq=False)
class ClusteredCells:
    """Total scores by cluster or, for two ways, by pair of clusters. They take one pass."""

    labels: dict[str, Column]
    #: A row for each cell: its total score, and then for CR2 the entries of its `Q_g'Q_g`.
    sums: Floats
    rank: int
    #: The labels that some partition did not hold as text.
    not_text: frozenset[str]
    #: For each way, the names of its labels.
    names: tuple[tuple[str, ...], ...]

    @classmethod
    def of(
        cls, fit: LeastSquaresFit, stream: Stream, groups: Any, with_spectra: bool
    ) -> "ClusteredCells":
        needed, read = groups_of_partitions(stream, groups)

        def of_part(part: LeastSquaresFit) -> ClusteredCells:
            ways = read(part.sample)
            _check_ways(len(ways))
            names = tuple(tuple(each.title for each in way.variables) for way in ways)
            columns = {each.title: each.column for way in ways for each in way.variables}
            cells, labels = _cells(columns)
            count = int(cells.max()) + 1
            sums = [np.vstack(list(sandwich.cluster_totals(part, cells)))[:count]]
            if with_spectra:
                sandwich.check_spectral_size(count * fit.rank, count, fit.rank)
                sums.append(
                    np.array([(f.T @ f).ravel() for f in sandwich.cluster_factors(part, cells)])
                )
            not_text = frozenset(n for n in labels if kind_of(labels[n]) is not Kind.TEXT)
            return cls(labels, np.hstack(sums), fit.rank, not_text, names)

        found: ClusteredCells = fit.total(of_part, operator.add, needed)
        for name in found.not_text:
            if kind_of(found.labels[name]) is Kind.TEXT:
                require_plain_spelling(name, found.labels[name])
        return found

    def __add__(self, other: "ClusteredCells") -> "ClusteredCells":
        pairs = {name: (own, other.labels[name]) for name, own in self.labels.items()}
        cells, labels = _cells({name: _joined(pair) for name, pair in pairs.items()})
        if self.sums.shape[1] > self.rank:
            sandwich.check_spectral_size(
                (int(cells.max()) + 1) * self.rank, int(cells.max()) + 1, self.rank
            )
        sums = _added(np.vstack([self.sums, other.sums]), cells)
        return ClusteredCells(labels, sums, self.rank, self.not_text | other.not_text, self.names)

    @cached_property
    def ways(self) -> list[Clustering]:
        return [
            Clustering.of(Groups(tuple(RowVariable(name, self.labels[name]) for name in way)))
            for way in self.names
        ]

    def outer_products(self, codes: Ints) -> Floats:
        totals = _added(self.sums[:, : self.rank], codes)
        return totals.T @ totals

    def bias_reduced(self, codes: Ints) -> tuple[Floats, ClusterSpectra]:
        totals, crosses = np.split(_added(self.sums, codes), [self.rank], axis=1)
        shares, axes = np.linalg.eigh(crosses.reshape(-1, self.rank, self.rank))
        factors = np.sqrt(np.maximum(shares, 0.0))[:, :, None] * axes.transpose(0, 2, 1)
        return sandwich.adjusted_for_bias(totals, factors)


def _cells(columns: dict[str, Column]) -> tuple[Ints, dict[str, Column]]:
    """The cell of each entry, and the labels of each cell."""
    cells = crossed(*(pd.factorize(column)[0] for column in columns.values()))
    members = np.empty(int(cells.max()) + 1, dtype=np.intp)
    members[cells] = np.arange(len(cells))
    labels = {name: column.take(members) for name, column in columns.items()}
    return cells, {
        name: column.astype(column.cat.categories.dtype)
        if kind_of(column) is Kind.CATEGORY
        else column
        for name, column in labels.items()
    }


def _joined(parts: Sequence[Column]) -> Column:
    """Labels that were read as numbers in one partition and as text in another are the same."""
    if any(kind_of(part) is Kind.TEXT for part in parts):
        parts = [as_text(part) for part in parts]
    return pd.concat(parts, ignore_index=True)


def _added(rows: Floats, codes: Ints) -> Floats:
    return np.asarray(
        sparse.csc_array((np.ones(len(codes)), codes, np.arange(len(codes) + 1))) @ rows
    )
