"""Recognizing data in partitions, opening them, and passes over new data."""

import operator
import sys
from collections.abc import Callable
from typing import Any

from linmod.design.data.frames import Frame
from linmod.partitions.partitions import (
    ChunkSource,
    Names,
    PartitionFrame,
    Partitions,
    Task,
    empty_result,
)


def is_partitioned(data: Any) -> bool:
    """Whether it is `Chunks` or a Dask DataFrame, which it cannot be before Dask is imported."""
    dask_frame = getattr(sys.modules.get("dask.dataframe"), "DataFrame", ())
    return isinstance(data, (ChunkSource, dask_frame))


def open_partitions(data: Any) -> Partitions:
    if isinstance(data, ChunkSource):
        return data.__partitions__()
    from linmod.partitions.dask import DaskPartitions

    return DaskPartitions(data)


def over_new_data(data: Any, function: Callable[[Frame], Any], columns: Names) -> Any:
    task, empty = _on_frame(function), empty_result(columns)
    return open_partitions(data).lazily(task, empty, None, None)


def total_of_new_data(data: Any, function: Callable[[Frame], Any]) -> Any:
    """One pass: the sum of what `function` gives for each partition; None if there are no rows."""
    return open_partitions(data).total(_on_frame(function), operator.add, None)


def _on_frame(function: Callable[[Frame], Any]) -> Task[Any]:
    return lambda partition: function(PartitionFrame(partition, {}))
