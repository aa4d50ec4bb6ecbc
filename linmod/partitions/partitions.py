"""What a source of partitions must offer, and how one is recognized."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any, Protocol, TypeVar

from linmod.design.data.frames import Frame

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
        """Its columns, in the types that they were read as."""
        return Frame(self.data, f"data's partition {self.number + 1:,}")


class Partitions(Protocol):
    """In each method, `columns` are the only ones that need be read; None stands for all."""

    def header(self) -> Any:
        """A frame with the data's column names."""

    def total(
        self,
        function: Callable[[Partition], T | None],
        merge: Callable[[T, T], T],
        columns: Sequence[str] | None,
    ) -> T | None:
        """One pass: the results that are not None, merged in order in a tree."""

    def lazily(
        self,
        function: Callable[[Partition], Any],
        empty: Any,
        columns: Sequence[str] | None,
        watch: "Watch | None" = None,
    ) -> Any:
        """A lazy collection of Series or frames shaped as `empty`, which stands in for None."""

    def with_column(self, values: Any, option: str) -> tuple["Partitions", str] | None:
        """The data with a column that holds these values, and its name; None if they cannot be."""


def merge_present(merge: Callable[[T, T], T], *results: T | None) -> T | None:
    total = None
    for result in results:
        if result is not None:
            total = result if total is None else merge(total, result)
    return total


def is_partitioned(data: Any) -> bool:
    """Whether it is `Chunks` or a Dask DataFrame. Neither module is imported to find out."""
    return hasattr(type(data), "_open_partitions") or (
        hasattr(type(data), "map_partitions") and getattr(data, "ndim", None) == 2
    )


def open_partitions(data: Any) -> Partitions:
    if hasattr(type(data), "_open_partitions"):
        opened: Partitions = data._open_partitions()
        return opened
    from linmod.partitions.dask import DaskPartitions

    return DaskPartitions(data)
