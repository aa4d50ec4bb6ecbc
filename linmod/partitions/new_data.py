"""Per-row results for new data in partitions."""

import operator
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import pandas as pd

from linmod.design.data.frames import Frame
from linmod.partitions.dtypes import PartitionFrame
from linmod.partitions.partitions import open_partitions


def empty_result(columns: Iterable[str] | None) -> Any:
    """A Series without rows, or a frame. Its columns hold numbers unless a dict gives dtypes."""
    if columns is None:
        return pd.Series(dtype=float)
    empty = pd.DataFrame(columns=list(columns), dtype=float)
    return empty.astype(columns) if isinstance(columns, dict) else empty


def over_new_data(
    data: Any, function: Callable[[Frame], Any], columns: Sequence[str] | None
) -> Any:
    return open_partitions(data).lazily(
        lambda partition: function(PartitionFrame(partition, {})), empty_result(columns), None
    )


def total_of_new_data(data: Any, function: Callable[[Frame], Any]) -> Any:
    """One pass: the sum of what `function` gives for each partition; None if there are no rows."""
    return open_partitions(data).total(
        lambda partition: function(PartitionFrame(partition, {})), operator.add, None
    )
