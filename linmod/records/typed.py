"""Frozen dataclasses as JSON objects, written and checked by their annotations.

A field's name is its key. A renamed field keeps the old one by `field(metadata={"key": ...})`.
A new field needs a default, which older files then get. A field is left out while it has an empty
default, so that older releases can still open the files that do not use it.
"""

import dataclasses
import numbers
import types
import typing
from collections.abc import Callable, Mapping
from enum import Enum
from functools import cache
from typing import Any, Literal, NewType, TypeVar

import numpy as np
import pandas as pd
from scipy import sparse

from linmod.records.values import (
    MOST_READABLE,
    Unwritable,
    read_array,
    read_value,
    write_array,
    write_value,
)
from linmod.types import Floats, Ints, Mask

T = TypeVar("T")

#: JSON that passes through as it is, for its owner to write and read.
Json = NewType("Json", object)

#: For each annotation of an array, the type that it is read as, and the kinds that may be given.
_ARRAYS: dict[Any, tuple[Any, str]] = {
    Floats: (np.float64, "fiub"),
    Ints: (np.intp, "iu"),
    Mask: (np.bool_, "b"),
}
_COLLECTIONS = (tuple, list, set, frozenset)
_UNIONS = (typing.Union, types.UnionType)
_CLASSES: dict[str, type] = {}
_NAMES: dict[type, str] = {}


def recorded(name: str) -> Callable[[type[T]], type[T]]:
    """Give a dataclass a "type" in files, so it can stand for a base class or be a constant."""

    def register(cls: type[T]) -> type[T]:
        _CLASSES[name], _NAMES[cls] = cls, name
        return cls

    return register


def require(condition: Any, subject: str) -> None:
    """For checking that the parts of a file suit each other."""
    if not condition:
        raise ValueError(f"{subject} do not agree")


def are_within(places: Any, count: int) -> bool:
    """Whether these are places in a sequence of that length."""
    places = np.asarray(places)
    return places.ndim == 1 and bool(np.all((places >= 0) & (places < count)))


def write(record: Any) -> Json:
    """The JSON of a dataclass."""
    cls: Any = type(record)
    written: dict[str, Any] = {"type": _NAMES[cls]} if cls in _NAMES else {}
    for key, field in _fields(cls).items():
        value, default = getattr(record, field.name), _default(field)
        is_empty = not default and type(value) is type(default) and value == default
        if not is_empty:
            written[key] = _write(value, field.type)
    return Json(written)


def read(cls: type[T], given: Any) -> T:
    """A dataclass from its JSON, by its constructor. What does not suit it raises an error."""
    if not isinstance(given, dict):
        raise TypeError("a record is of the wrong type")
    given = dict(given)
    kind: Any = _CLASSES[given.pop("type")] if "type" in given else cls
    if cls not in kind.__mro__:
        raise TypeError("a record is of the wrong type")
    fields, values = _fields(kind), {}
    for key, value in given.items():
        if key not in fields:
            raise ValueError(f"the key {key!r} is unknown, and may be from a newer linmod")
        try:
            values[fields[key].name] = _read(value, fields[key].type)
        except TypeError:
            raise ValueError(f"the value of {key!r} is of the wrong type") from None
    for key in fields.keys() - given.keys():
        if _default(fields[key]) is dataclasses.MISSING:
            raise KeyError(key)
    record: T = kind(**values)
    return record


def write_any(value: Any) -> Any:
    """A value whose type no annotation gives, such as a level or a constant in a formula."""
    return {"object": write(value)} if type(value) in _NAMES else write_value(value, write_any)


def read_any(given: Any) -> Any:
    if isinstance(given, dict) and given.keys() == {"object"}:
        return read(_CLASSES[given["object"]["type"]], given["object"])
    return read_value(given, read_any)


@cache
def _fields(cls: Any) -> dict[str, dataclasses.Field[Any]]:
    return {field.metadata.get("key", field.name): field for field in dataclasses.fields(cls)}


def _default(field: dataclasses.Field[Any]) -> Any:
    factory = field.default_factory
    return field.default if factory is dataclasses.MISSING else factory()


@cache
def _parsed(annotation: Any) -> tuple[Any, tuple[Any, ...]]:
    """What kind of thing an annotation stands for, and its parts."""
    if annotation in _ARRAYS:
        return np.ndarray, _ARRAYS[annotation]
    if isinstance(annotation, str | typing.ForwardRef):
        # Only pandas' classes are annotated in quotes, since they take no subscript at run time.
        return pd.Series, ()
    return typing.get_origin(annotation) or annotation, typing.get_args(annotation)


def _item_types(kind: type, parts: tuple[Any, ...], count: int) -> tuple[Any, ...]:
    return parts if kind is tuple and ... not in parts else parts[:1] * count


def _write(value: Any, annotation: Any) -> Any:
    kind, parts = _parsed(annotation)
    if kind is Json or value is None:
        return value
    if kind in _UNIONS:
        # The first member serves for all but a tuple among them.
        is_tuple = isinstance(value, tuple)
        return _write(value, next((p for p in parts if is_tuple and _parsed(p)[1]), parts[0]))
    if kind is np.ndarray:
        array = np.asarray(value, parts[0])
        is_short = array.ndim == 1 and array.size <= MOST_READABLE
        return write_any(array.tolist()) if is_short else write_array(array, write_any)
    if kind in _COLLECTIONS:
        items = sorted(value) if kind in (set, frozenset) else value
        pairs = zip(items, _item_types(kind, parts, len(items)), strict=True)
        return [_write(item, part) for item, part in pairs]
    if kind in (dict, Mapping):
        return {key: _write(item, parts[1]) for key, item in value.items()}
    if kind in (bool, int, float):
        number = np.asarray(value).item()
        return write_any(bool(number) if kind is bool else number)
    if kind is not Any and isinstance(value, Enum):
        return value.name.lower()
    if not dataclasses.is_dataclass(kind) and not (kind is not Any and type(value) in _NAMES):
        return write_any(value)
    if type(value) is not kind and type(value) not in _NAMES:
        raise Unwritable(value)
    return write(value)


def _read(given: Any, annotation: Any) -> Any:
    """Read a value as the annotated type. A value of another kind raises TypeError."""
    kind, parts = _parsed(annotation)
    if kind is Json or (given is None and type(None) in parts):
        return given
    if kind in _UNIONS:
        return _read(given, next((p for p in parts if _is_listed(given, p)), parts[0]))
    if kind is np.ndarray:
        return _read_array(given, *parts)
    if kind in _COLLECTIONS and isinstance(given, list):
        pairs = zip(given, _item_types(kind, parts, len(given)), strict=True)
        return kind(_read(item, part) for item, part in pairs)
    if kind in (dict, Mapping) and isinstance(given, dict):
        return {_read(key, parts[0]): _read(item, parts[1]) for key, item in given.items()}
    if kind is Literal and given in parts:
        return given
    if kind in (Any, bool, int, float, str, pd.Series, pd.DataFrame, sparse.csr_array):
        return _checked(read_any(given), kind)
    if issubclass(kind, Enum) and isinstance(given, str):
        return kind[given.upper()]
    return read(kind, given)


def _is_listed(given: Any, annotation: Any) -> bool:
    return isinstance(given, list) and _parsed(annotation)[0] is tuple


def _checked(value: Any, kind: Any) -> Any:
    if kind in (int, float):
        # Counts are sums of frequency weights, and so may be whole floats.
        is_right = isinstance(value, numbers.Real) and (kind is float or value % 1 == 0)
        is_right = is_right and (isinstance(value, float) or abs(value) < 2**63)
    else:
        is_right = kind is Any or isinstance(value, (kind, pd.Index) if kind is pd.Series else kind)
    if not is_right:
        raise TypeError
    return value


def _read_array(given: Any, dtype: Any, kinds: str) -> Any:
    if isinstance(given, list):
        array = np.array(read_any(given), None if given else dtype)
    else:
        array = read_array(given, read_any)
    if array.dtype.kind not in kinds or not array.ndim:
        raise TypeError
    return array.astype(dtype, copy=False)
