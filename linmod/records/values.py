"""Plain values, arrays and pandas objects as JSON. An object with one key is a tagged value."""

import base64
import datetime
import decimal
import math
import re
from collections.abc import Callable, Mapping
from enum import Enum
from importlib import import_module
from importlib.util import find_spec
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

Convert = Callable[[Any], Any]

#: Longer arrays are written as bytes, which take half the room and load far more quickly.
MOST_READABLE = 200
NUMBERS = re.compile(r"bool|u?int(8|16|32|64)|float(32|64)")
# An array with no values can claim any shape, and what is made from it would fill the memory.
_LONGEST_EMPTY = 100_000
# Bounds on what takes far less room in a file than in memory.
_LONGEST_RANGE, _LARGEST_SPARSE = 1_000_000, 100_000
_DTYPES = re.compile(rf"{NUMBERS.pattern}|U?Int(8|16|32|64)|boolean|object|(date|time).*")
_ZONES = re.compile(r"[A-Z][\w+-]*(/[A-Z][\w+-]*){0,2}")


class Unwritable(Exception):
    """A value of a type that the format does not have."""


def write_value(value: Any, inner: Convert) -> Any:
    """`inner` writes the values that this one holds."""
    if isinstance(value, np.datetime64 | np.timedelta64):
        value = pd.Timestamp(value) if isinstance(value, np.datetime64) else pd.Timedelta(value)
    value = value.item() if isinstance(value, np.generic) else value
    if isinstance(value, Enum):
        raise Unwritable(value)
    if value is None or isinstance(value, bool | int | str):
        return value
    if isinstance(value, float):
        return value if math.isfinite(value) else {"float": str(value)}
    if value is pd.NA or value is pd.NaT:
        return None
    if isinstance(value, list):
        return list(map(inner, value))
    for kind, tag, parts in _COMPOSITES:
        if isinstance(value, kind):
            return {tag: list(map(inner, parts(value)))}
    if isinstance(value, np.ndarray):
        return {"array": write_array(value, inner)}
    if isinstance(value, Mapping) and all(type(key) is str for key in value):
        return {"dict": {key: inner(item) for key, item in value.items()}}
    if isinstance(value, Mapping):
        return {"pairs": [[inner(key), inner(item)] for key, item in value.items()]}
    raise Unwritable(value)


def read_value(given: Any, inner: Convert) -> Any:
    if isinstance(given, list):
        return list(map(inner, given))
    if not isinstance(given, dict):
        return given
    [(tag, parts)] = given.items()
    match tag:
        case "float":
            return {"nan": math.nan, "inf": math.inf, "-inf": -math.inf}[parts]
        case "array":
            return read_array(parts, inner)
        case "dict":
            return {key: inner(item) for key, item in parts.items()}
        case "pairs":
            return {inner(key): inner(item) for key, item in parts}
    return _MAKERS[tag](*map(inner, parts))


def _column_parts(values: Any) -> tuple[Any, ...]:
    """Of a Series or an Index: its type, its values and, for categories, theirs."""
    dtype = values.dtype
    if isinstance(dtype, pd.CategoricalDtype):
        return "category", np.asarray(values.array.codes), dtype.categories.tolist(), dtype.ordered
    if NUMBERS.fullmatch(str(dtype)):
        return str(dtype), values.to_numpy()
    name = "str" if isinstance(dtype, pd.StringDtype) else str(dtype)
    return name if name == "str" or _DTYPES.fullmatch(name) else "object", values.tolist()


def _column(name: str, values: Any, categories: Any = None, is_ordered: bool = False) -> Any:
    if name == "category":
        levels = pd.Index(categories, dtype=object, tupleize_cols=False)
        return pd.Series(pd.Categorical.from_codes(values, levels, is_ordered))
    if name == "str":
        return pd.Series(values, dtype=None if values else object)
    if not _DTYPES.fullmatch(name):
        raise ValueError(f"a column cannot be of {name}")
    return pd.Series(values, dtype=None if name.startswith(("date", "time")) else name)


def _index_parts(index: "pd.Index[Any]") -> tuple[Any, ...]:
    if isinstance(index, pd.RangeIndex):
        return index.name, "range", range(index.start, index.stop, index.step)
    return index.name, *_column_parts(index)


def _index(name: Any, *parts: Any) -> Any:
    values = parts[1] if parts[0] == "range" else _column(*parts)
    return pd.Index(values, name=name, tupleize_cols=False)


def _range(start: int, stop: int, step: int) -> range:
    if len(values := range(start, stop, step)) > _LONGEST_RANGE:
        raise ValueError("a range is too long")
    return values


def _zone_parts(zone: datetime.tzinfo) -> tuple[Any, ...]:
    """A name in the time zone database and its library; or an offset in seconds and its name.

    The libraries differ before 1900 and after 2037. The name of an offset may be anything, even
    that of a zone with summer time.
    """
    library = type(zone).__module__.partition(".")[0]
    attribute = {"zoneinfo": "key", "pytz": "zone", "dateutil": "_filename"}.get(library, "")
    name = str(getattr(zone, attribute, None) or "").rpartition("zoneinfo/")[2]
    if _ZONES.fullmatch(name):
        return name, library
    if (offset := zone.utcoffset(None)) is None:
        raise Unwritable(zone)
    return int(offset.total_seconds()), zone.tzname(None)


def _zone(given: str | int, detail: str | None = None) -> Any:
    if isinstance(given, int):
        plain = datetime.timezone(offset := datetime.timedelta(seconds=given))
        return plain if detail in (None, str(plain)) else datetime.timezone(offset, str(detail))
    if not _ZONES.fullmatch(given):
        raise ValueError(f"{given} is no time zone")
    if detail == "pytz" and find_spec("pytz"):
        return import_module("pytz").timezone(given)
    if detail == "zoneinfo":
        return import_module("zoneinfo").ZoneInfo(given)
    zone = pd.Timestamp(0, tz=f"dateutil/{given}" if detail == "dateutil" else given).tz
    if zone is None:
        raise ValueError(f"{given} is no time zone")
    return zone


def _timestamp(text: str, unit: Any, zone: Any) -> pd.Timestamp:
    time = pd.Timestamp(text).as_unit(unit)
    return time if zone is None else time.tz_convert(zone)


def _sparse_parts(matrix: Any) -> tuple[Any, ...]:
    entries = matrix.tocoo()
    return *matrix.shape, entries.row, entries.col, entries.data


def _sparse(height: int, width: int, rows: Any, columns: Any, values: Any) -> sparse.csr_array:
    if max(height, width) > _LARGEST_SPARSE:
        raise ValueError("a sparse matrix is too large")
    # This constructor checks every index, which compiled code would otherwise trust.
    return sparse.csr_array(sparse.coo_array((values, (rows, columns)), shape=(height, width)))


def _timestamp_parts(value: datetime.datetime) -> tuple[Any, ...]:
    time = pd.Timestamp(value)
    # pandas cannot read back an offset that has seconds, as those before 1900 do.
    return (time if time.tz is None else time.tz_convert("UTC")).isoformat(), time.unit, time.tz


def _duration_parts(value: datetime.timedelta) -> tuple[Any, ...]:
    duration = pd.Timedelta(value)
    return int(duration.to_timedelta64().astype(np.int64)), duration.unit


_COMPOSITES: list[tuple[Any, str, Callable[[Any], Any]]] = [
    (tuple, "tuple", iter),
    (frozenset, "frozenset", lambda items: sorted(items, key=repr)),
    (set, "set", lambda items: sorted(items, key=repr)),
    (range, "range", lambda value: (value.start, value.stop, value.step)),
    (slice, "slice", lambda value: (value.start, value.stop, value.step)),
    (decimal.Decimal, "decimal", lambda value: (str(value),)),
    (datetime.datetime, "timestamp", _timestamp_parts),
    (datetime.date, "date", lambda value: (value.isoformat(),)),
    (datetime.timedelta, "duration", _duration_parts),
    (datetime.tzinfo, "zone", _zone_parts),
    (pd.Period, "period", lambda value: (value.ordinal, value.freqstr)),
    (pd.Interval, "interval", lambda value: (value.left, value.right, value.closed)),
    (pd.Index, "index", _index_parts),
    (pd.Series, "series", lambda value: (value.index, *_column_parts(value))),
    (pd.DataFrame, "frame", lambda value: (value.index, value.columns, value.to_numpy(float))),
    (sparse.csr_array, "sparse", _sparse_parts),
]
_MAKERS: dict[str, Callable[..., Any]] = {
    "tuple": lambda *items: items,
    "frozenset": lambda *items: frozenset(items),
    "set": lambda *items: set(items),
    "range": _range,
    "slice": slice,
    "decimal": decimal.Decimal,
    "timestamp": _timestamp,
    "date": datetime.date.fromisoformat,
    "duration": lambda count, unit: pd.Timedelta(np.timedelta64(count, unit)),
    "zone": _zone,
    "period": lambda ordinal, frequency: pd.Period(ordinal=ordinal, freq=frequency),
    "interval": pd.Interval,
    "index": _index,
    "series": lambda index, *parts: _column(*parts).set_axis(index),
    "frame": lambda index, columns, values: pd.DataFrame(values, index, columns),
    "sparse": _sparse,
}
#: The keys that mark a value, and not a record.
TAGS = frozenset({*_MAKERS, "float", "array", "dict", "pairs", "object"})


def write_array(array: Any, inner: Convert) -> dict[str, Any]:
    """Exactly, and only half of a triangular or symmetric matrix. `inner` writes one value."""
    dtype = array.dtype.name if NUMBERS.fullmatch(array.dtype.name) else "object"
    written = {"dtype": dtype, "shape": list(array.shape)}
    # The order in memory decides that of BLAS's sums, and so the last digit of what follows.
    written["order"] = order = order_of(array)
    if packing := _packing(array):
        written["packing"], flat = packing, array[..., _upper(array.shape[-1])].ravel()
    else:
        flat = array.ravel(order)
    if dtype == "object":
        return written | {"values": list(map(inner, flat))}
    if flat.size <= MOST_READABLE:
        return written | {"values": list(map(inner, flat.tolist()))}
    content = flat.astype(flat.dtype.newbyteorder("<"), copy=False).tobytes()
    return written | {"values": base64.b64encode(content).decode("ascii")}


def read_array(given: dict[str, Any], inner: Convert) -> Any:
    dtype, shape, order, values = (given[key] for key in ("dtype", "shape", "order", "values"))
    if dtype != "object" and not NUMBERS.fullmatch(dtype):
        raise ValueError(f"an array cannot be of {dtype}")
    if isinstance(values, str):
        content = base64.b64decode(values, validate=True)
        flat = np.frombuffer(content, np.dtype(dtype).newbyteorder("<")).astype(dtype)
    else:
        flat = np.fromiter(map(inner, values), dtype, len(values))
    if not all(type(n) is int and 0 <= n <= max(flat.size, _LONGEST_EMPTY) for n in shape):
        raise ValueError("an array's shape does not suit its values")
    if "packing" not in given:
        return flat.reshape(shape, order=order)
    *stack, size, width = shape
    if size != width or not 0 < flat.size == math.prod(stack) * size * (size + 1) // 2:
        raise ValueError("a packed array's shape does not suit its values")
    array, upper = np.zeros(shape, dtype, order), _upper(size)
    array[..., upper] = half = flat.reshape(*stack, -1)
    if {"upper": False, "symmetric": True}[given["packing"]]:
        array.swapaxes(-1, -2)[..., upper] = half
    return array


def order_of(array: Any) -> Any:
    return "F" if array.ndim > 1 and abs(array.strides[0]) < abs(array.strides[-1]) else "C"


def _packing(array: Any) -> str | None:
    if array.dtype.kind != "f" or array.ndim < 2 or not array.size:
        return None
    if not array.shape[-2] == array.shape[-1] > 1:
        return None
    if not np.tril(array, -1).any():
        return "upper"
    return "symmetric" if np.array_equal(array, array.swapaxes(-1, -2)) else None


def _upper(size: int) -> Any:
    return ~np.tri(size, k=-1, dtype=bool)
