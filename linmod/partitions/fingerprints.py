"""Making sure that every pass over the partitions reads the same rows."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, TypeVar

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from linmod.design.data.columns import Column, Kind, kind_of, numbers
from linmod.design.store import Merge
from linmod.errors import DataError, listing
from linmod.partitions.partitions import Names, Partition, Partitions, Task, merge_present

T = TypeVar("T")
Words = NDArray[np.uint64]

# Odd, so that a product loses no bits, and with its own bits well spread.
_MULTIPLIER = np.uint64(0x9E3779B97F4A7C15)
_REVERSED = np.dtype(np.uint64).newbyteorder()
_ROWS_IN_CACHE = 65_536
_REMEDY = (
    "They must be the same each time that they are read. Make the model again. If the source is "
    "random or still being written, first save the rows to files, or use Dask's .persist()."
)


def fingerprint(partition: Partition, first: Sequence[str], later: Sequence[str]) -> Words:
    """The number of rows, then a sum of hashes for each column, which wraps around.

    A hash covers a row's value and its values in the earlier of the `first` columns. So the
    fingerprints of partitions add up, and neither the rows' order nor their division matters.
    """
    columns = [_words(partition.frame.column(name)) for name in (*first, *later)]
    n_rows = len(partition.frame)
    sums = np.zeros((-(-n_rows // _ROWS_IN_CACHE), len(columns)), np.uint64)
    for block, start in enumerate(range(0, n_rows, _ROWS_IN_CACHE)):
        hashes = np.full(min(_ROWS_IN_CACHE, n_rows - start), _MULTIPLIER)
        for place, words in enumerate(columns):
            own = hashes if place < len(first) else hashes.copy()
            _mix(own, words[start : start + len(own)])
            # After fewer than three rounds, changes to two rows can cancel in the sum. The columns
            # that follow give those rounds, and the last ones need their own.
            for _ in range(2 if place >= len(first) - 1 else 0):
                _mix(own, _MULTIPLIER)
            sums[block, place] = np.add.reduce(own)
    return np.append(np.uint64(n_rows), sums.sum(axis=0))


def _mix(hashes: Words, words: Words | np.uint64) -> None:
    """A product carries changes only upwards, so the bytes are first reversed."""
    hashes ^= words
    # This is quicker than `byteswap`.
    np.copyto(hashes, hashes.view(_REVERSED))
    hashes *= _MULTIPLIER


def _words(column: Column) -> Words:
    """64 bits for each value, which are the same in every process."""
    if kind_of(column) in (Kind.TEXT, Kind.CATEGORY):
        codes, levels = pd.factorize(column)
        hashes = pd.util.hash_array(np.asarray(levels, dtype=object), categorize=False)
        return np.append(hashes, np.float64("nan").view(np.uint64))[codes]
    values = numbers(column)
    if column.dtype.kind in "iu" and (np.abs(values) >= 2**53).any():
        # As floats, long identifiers would run together.
        return column.to_numpy(f"{column.dtype.kind}8", na_value=0).view(np.uint64)
    return values.view(np.uint64)


@dataclass(frozen=True, eq=False)
class Expected:
    """What a lazy pass must find. It is small enough to go with each of Dask's tasks."""

    first: Sequence[str]
    later: Sequence[str]
    #: The running total of `digest` over the partitions that had rows, from 0.
    totals: Words

    def digest(self, partition: Partition) -> int:
        return int(fingerprint(partition, self.first, self.later).sum())

    def has_run(self, digest: int) -> bool:
        """Whether some consecutive partitions had these rows. Dask may join small ones."""
        return bool(np.isin(self.totals + np.uint64(digest), self.totals).any())

    @property
    def n_partitions(self) -> int:
        return len(self.totals) - 1

    def is_total(self, digest: int) -> bool:
        return digest % 2**64 == int(self.totals[-1])

    def error(self) -> DataError:
        return DataError(
            "The data now give other rows than the model was made from, in the columns "
            f"{listing([*self.first, *self.later])}. {_REMEDY}"
        )


#: What a lazy pass must find, and a whole pass that checks rows which are divided in another way.
Watch = tuple[Expected, Callable[[], object]]


class CheckedPartitions:
    """Partitions that remember each column as it was first read, and refuse any change."""

    def __init__(self, partitions: Partitions) -> None:
        self._partitions = partitions
        #: The columns of the first pass. Every later pass reads them too, to identify the rows.
        self._first: list[str] = []
        self._n_rows: int | None = None
        self._sums: dict[str, int] = {}
        self._expected: dict[tuple[str, ...], Expected] = {}

    def header(self) -> Any:
        return self._partitions.header()

    def total(self, function: Task[T], merge: Merge[T], columns: Names) -> T | None:
        if columns is None:
            # All the columns are read only on the way to an error that lists them.
            return self._partitions.total(function, merge, None)
        first = self._first = self._first or list(columns)
        later = self._later(columns)
        found = self._partitions.total(
            lambda partition: ([fingerprint(partition, first, later)], function(partition)),
            lambda one, other: (one[0] + other[0], merge_present(merge, one[1], other[1])),
            [*first, *later],
        )
        prints, result = found or ([], None)
        table = np.array([np.zeros(1 + len(first) + len(later), np.uint64), *prints])
        self._require_same([*first, *later], *table.sum(axis=0).tolist())
        self._expected[later] = Expected(first, later, table.sum(axis=1).cumsum())
        return result

    def _later(self, columns: Sequence[str]) -> tuple[str, ...]:
        return tuple(sorted(set(columns) - set(self._first)))

    def _require_same(self, names: list[str], n_rows: int, *sums: int) -> None:
        if self._n_rows not in (None, n_rows):
            raise DataError(
                f"The data gave {self._n_rows:,} rows at first, but {n_rows:,} now. {_REMEDY}"
            )
        self._n_rows = n_rows
        for name, total in zip(names, sums, strict=True):
            if self._sums.setdefault(name, total) != total:
                raise DataError(
                    f"The data now give other values of {name!r} than they did at first. {_REMEDY}"
                )

    def lazily(self, function: Task[Any], empty: Any, columns: Sequence[str]) -> Any:
        later = self._later(columns)
        check_all = partial(self.total, lambda partition: None, max, columns)
        watch = self._expected[later], check_all
        return self._partitions.lazily(function, empty, [*self._first, *later], watch)

    def with_column(self, values: Any, option: str) -> tuple["CheckedPartitions", str] | None:
        named = self._partitions.with_column(values, option)
        if named is None:
            return None
        return self if named[0] is self._partitions else CheckedPartitions(named[0]), named[1]
