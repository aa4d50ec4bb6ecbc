"""A partition, and what a source of partitions must offer."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any, Protocol, TypeVar

import pandas as pd

from linmod.design.data.columns import Column, clean
from linmod.design.data.frames import Frame
from linmod.design.store import Merge
from linmod.partitions.dtypes import SettledType

if TYPE_CHECKING:
    from linmod.partitions.fingerprints import Watch

T = TypeVar("T")


@dataclass(frozen=True, eq=False)
class Partition:
    data: Any
    #: Its place among the partitions, from 0.
    number: int
    #: The number of rows before it, where that is known and its rows have no labels.
    first_row: int = 0

    @cached_property
    def frame(self) -> Frame:
        """The partition's columns, in the types that they were read as."""
        return Frame(self.data, f"data's partition {self.number + 1:,}")


class PartitionFrame(Frame):
    """A partition, whose columns have the types that were settled for all."""

    is_partition = True

    def __init__(self, partition: Partition, types: Mapping[str, SettledType]) -> None:
        super().__init__(partition.data, partition.frame.role)
        self._as_read, self._types, first = partition.frame, types, partition.first_row
        self.has_labels, self.index = self._as_read.has_labels, self._as_read.labels
        if not self.has_labels:
            self.index = pd.RangeIndex(first, first + len(self._as_read))

    def _clean_column(self, name: str) -> Column:
        return conformed(self._as_read.column(name), name, self._types)


def conformed(column: Column, name: str, types: Mapping[str, SettledType]) -> Column:
    """A clean column in the type that was settled for it, if there is one."""
    return clean(types[name].conform(column, name), name) if name in types else column


#: What a pass does with each partition. It gives None if it finds no rows to use.
Task = Callable[[Partition], T | None]
#: The only columns that need be read; None stands for all.
Names = Sequence[str] | None


class Partitions(Protocol):
    """Rows that can be gone over any number of times."""

    def header(self) -> Any:
        """A frame with the data's column names."""

    def total(self, function: Task[T], merge: Merge[T], columns: Names) -> T | None:
        """One pass: the results that are not None, merged in order in a tree."""

    def lazily(self, function: Task[Any], empty: Any, columns: Names, watch: "Watch | None") -> Any:
        """A lazy collection of Series or frames shaped as `empty`, which stands in for None."""

    def with_column(self, values: Any, option: str) -> tuple["Partitions", str] | None:
        """The data with a column that holds these values, and its name; None if they cannot be."""


def merge_present(merge: Merge[T], *results: T | None) -> T | None:
    total = None
    for result in results:
        if result is not None:
            total = result if total is None else merge(total, result)
    return total


class ChunkSource(ABC):
    """The base of `Chunks`, by which it is recognized without importing its readers."""

    @abstractmethod
    def __partitions__(self) -> Partitions:
        """A new reader. It is named as `__array__` is, to stay out of the user's way."""


def empty_result(columns: Iterable[str] | None) -> Any:
    """A Series without rows, or a frame. Its columns hold numbers unless a dict gives dtypes."""
    if columns is None:
        return pd.Series(dtype=float)
    empty = pd.DataFrame(columns=list(columns), dtype=float)
    return empty.astype(columns) if isinstance(columns, dict) else empty
