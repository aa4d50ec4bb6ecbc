"""A Dask DataFrame as partitions. Dask's own schedulers run every task."""

import io
import pickle
import uuid
from collections.abc import Callable
from importlib import import_module
from typing import Any, TypeVar

import pandas as pd

from linmod.design.formula.scope import Kept
from linmod.design.store import Merge
from linmod.partitions.fingerprints import Expected, Watch
from linmod.partitions.partitions import Names, Partition, Task, merge_present

T = TypeVar("T")

_FAN_IN = 4


class DaskPartitions:
    def __init__(self, data: Any, given: Any = None) -> None:
        # Assigning a column changes a Dask frame in place.
        self._data = data.copy()
        self._given = self._data if given is None else given

    def header(self) -> Any:
        return import_module("dask.dataframe.utils").make_meta(self._data)

    def _narrowed(self, columns: Names) -> Any:
        if columns is None:
            return self._data
        return self._data[[key for key in self._data.columns if str(key) in columns]]

    def total(self, function: Task[T], merge: Merge[T], columns: Names) -> T | None:
        delayed = import_module("dask").delayed
        on_partition, on_pair = _shared(function), _shared(merge)
        results = [
            delayed(_reduce)(on_partition, data, number)
            for number, data in enumerate(self._narrowed(columns).to_delayed())
        ]
        while len(results) > 1:
            groups = [results[start : start + _FAN_IN] for start in range(0, len(results), _FAN_IN)]
            results = [delayed(_merge)(on_pair, *group) for group in groups]
        total: T | None = results[0].compute().value if results else None
        return total

    def lazily(self, function: Task[Any], empty: Any, columns: Names, watch: Watch | None) -> Any:
        data, empty = self._narrowed(columns), empty.set_axis(self.header().index)
        if watch is not None and not _keeps_its_partitions(data):
            # No partition can be recognized, so each waits for a check of the whole. It is a
            # scalar, since older versions of Dask would pass a Delayed on without running it.
            from_map = import_module("dask.dataframe").from_map
            check = from_map(_call, [_Sealed(watch[1])], meta=pd.Series(dtype=float)).sum()
            task = _Sealed((function, empty, None, True))
        else:
            expected = None if watch is None else watch[0]
            may_be_empty = expected is None or expected.n_partitions < data.npartitions
            check, task = None, _Sealed((function, empty, expected, may_be_empty))
        return data.map_partitions(_per_row, task, check, meta=empty, enforce_metadata=False)

    def with_column(self, values: Any, option: str) -> tuple["DaskPartitions", str] | None:
        if not isinstance(values, import_module("dask.dataframe").Series):
            return None
        tokenize, given = import_module("dask.base").tokenize, self._given
        if values.name in given.columns and tokenize(given[values.name]) == tokenize(values):
            return self, str(values.name)
        wider = self._data.assign(**{f"({option})": values})
        return DaskPartitions(wider, self._given), f"({option})"


def _keeps_its_partitions(data: Any) -> bool:
    """Whether every use of the data sees the same partitions, or consecutive ones joined.

    Dask joins Parquet files as suits the columns that a computation needs. After a filter, a
    shuffle or a repartition, the rows may then be divided in any way.
    """
    steps = [" ".join(kind.__name__ for kind in type(step).__mro__) for step in data.expr.walk()]
    return not any("Parquet" in step for step in steps) or (
        all("Parquet" in step or "Elemwise" in step for step in steps)
        and data.optimize().npartitions == data.npartitions
    )


class _Sealed:
    """A value that Dask is not to look inside, and that travels with the user's own functions."""

    def __init__(self, value: Any, token: str = "") -> None:
        self.value, self._token = value, token or uuid.uuid4().hex

    def __dask_tokenize__(self) -> str:
        return self._token

    def __reduce__(self) -> tuple[Callable[[bytes, str], "_Sealed"], tuple[bytes, str]]:
        def by_value(kept: Kept) -> tuple[type, tuple[str, Any]]:
            return Kept, (kept.name, kept.value)

        buffer, cloudpickle = io.BytesIO(), import_module("cloudpickle")
        table = {**cloudpickle.Pickler.dispatch_table, Kept: by_value}
        type("Pickler", (cloudpickle.Pickler,), {"dispatch_table": table})(buffer).dump(self.value)
        return _unsealed, (buffer.getvalue(), self._token)


def _unsealed(payload: bytes, token: str) -> _Sealed:
    return _Sealed(pickle.loads(payload), token)


def _shared(function: Callable[..., Any]) -> Any:
    """One key for a function, so that it is sent to each worker once and not with each task."""
    return import_module("dask").delayed(_Sealed(function), traverse=False)


def _reduce(function: _Sealed, data: Any, number: int) -> _Sealed:
    return _Sealed(function.value(Partition(data, number)) if len(data) else None)


def _merge(merge: _Sealed, *results: _Sealed) -> _Sealed:
    return _Sealed(merge_present(merge.value, *(result.value for result in results)))


def _call(function: _Sealed) -> "pd.Series[float]":
    function.value()
    return pd.Series(dtype=float)


def _per_row(data: Any, task: _Sealed, check: object, partition_info: Any = None) -> Any:
    expected: Expected | None
    function, empty, expected, may_be_empty = task.value
    partition = Partition(data, partition_info["number"])
    if expected is not None and not (
        expected.has_run(expected.digest(partition)) if len(data) else may_be_empty
    ):
        raise expected.error()
    result = function(partition) if len(data) else None
    return empty if result is None else result
