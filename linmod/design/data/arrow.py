"""Arrow data as pandas columns and labels. Tables, ArrowDtype columns and Parquet all come here."""

import sys
from functools import cached_property
from importlib import import_module
from typing import Any

import numpy as np
import pandas as pd

from linmod.errors import DataError

# Dask stores an index that has no name under this one.
_DASK_INDEX = "__null_dask_index__"


def is_arrow_table(value: Any) -> bool:
    # pyarrow is optional, and no value can be one of its own before it has been imported.
    arrow = sys.modules.get("pyarrow")
    return arrow is not None and isinstance(value, arrow.Table | arrow.RecordBatch)


def is_arrow_array(value: Any) -> bool:
    arrow = sys.modules.get("pyarrow")
    return arrow is not None and isinstance(value, arrow.Array | arrow.ChunkedArray)


class ArrowRows:
    """A table or a record batch, read as its pandas metadata describe it."""

    def __init__(self, table: Any) -> None:
        self._table = table
        self._notes = table.schema.pandas_metadata or {}

    @cached_property
    def index_fields(self) -> list[str]:
        """The fields that hold the rows' labels."""
        stored = self._notes.get("index_columns", [])
        return [
            name for name in stored if isinstance(name, str) and name in self._table.schema.names
        ]

    def __len__(self) -> int:
        return int(self._table.num_rows)

    @property
    def columns(self) -> list[str]:
        return [name for name in self._table.schema.names if name not in self.index_fields]

    def labels(self) -> "pd.Index[Any] | None":
        """The stored index; None if there is none, or it only counts the rows from 0."""
        if not self.index_fields:
            return stored_range(self._table.schema, len(self))
        index: pd.Index[Any] = self._table.select(self.index_fields).to_pandas().index
        return index.rename(None) if index.name == _DASK_INDEX else index

    @cached_property
    def _categoricals(self) -> set[str]:
        columns = self._notes.get("columns", [])
        return {
            c.get("field_name", c["name"]) for c in columns if c["pandas_type"] == "categorical"
        }

    def column(self, name: str) -> "pd.Series[Any]":
        if (count := len(self._table.schema.get_all_field_indices(name))) > 1:
            raise DataError(
                f"The table has {count} columns named {name!r}. Give each column a name of its own."
            )
        # Older versions of polars mark an Enum only thus, and not as ordered.
        is_enum = b"_PL_ENUM_VALUES" in (self._table.schema.field(name).metadata or {})
        return from_arrow(self._table[name], keep_order=is_enum or name in self._categoricals)


def stored_range(schema: Any, n_rows: int) -> "pd.Index[int] | None":
    """Labels that are stored as a range. A filter or a slice leaves one of the wrong length."""
    match (schema.pandas_metadata or {}).get("index_columns"):
        case [dict(stored)]:
            labels = pd.RangeIndex(
                stored["start"], stored["stop"], stored["step"], name=stored["name"]
            )
            if len(labels) == n_rows and not labels.identical(pd.RangeIndex(n_rows)):
                return labels
    return None


def from_arrow(array: Any, *, keep_order: bool = False) -> "pd.Series[Any]":
    """An Arrow array as a Series. An unordered dictionary is only a way of storing text."""
    types = import_module("pyarrow").types
    if types.is_dictionary(array.type):
        return _from_dictionary(array, keep_order or array.type.ordered)
    nullable = {}
    if array.null_count and types.is_integer(array.type):
        # As floats, long identifiers would run together.
        name = str(array.type).title().replace("Ui", "UI")
        nullable[array.type] = pd.api.types.pandas_dtype(name)
    column: pd.Series[Any] = array.to_pandas(types_mapper=nullable.get)
    return column


def _from_dictionary(array: Any, keep_order: bool) -> "pd.Series[Any]":
    """Each chunk has a dictionary of its own, which may hold nulls and repeat its values."""
    chunks = getattr(array, "chunks", [array])
    values = import_module("pyarrow").chunked_array(
        [chunk.dictionary for chunk in chunks], array.type.value_type
    )
    places, levels = pd.factorize(from_arrow(values), sort=not keep_order)
    codes, start = [places[:0]], 0
    for chunk in chunks:
        own = np.append(places[start : start + len(chunk.dictionary)], -1)
        codes.append(own[chunk.indices.cast("int64").fill_null(-1).to_numpy()])
        start += len(chunk.dictionary)
    return pd.Series(pd.Categorical.from_codes(np.concatenate(codes), levels, array.type.ordered))
