"""Settling one type for each column, whatever it was read as in each partition."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import pandas as pd

from linmod.design.data.columns import Column, Kind, as_text, clean, factorize, kind_of, numbers
from linmod.design.data.matching import ColumnType
from linmod.design.data.text import require_plain_spelling
from linmod.errors import DataError, listing

_FLOATS = {"float32", "float64"}


@dataclass(frozen=True)
class SeenType:
    """What a column has been in some partitions."""

    #: For each kind, a value that shows it.
    examples: Mapping[Kind, Any] = field(default_factory=dict)
    #: The dtypes of numbers, and "empty" for partitions in which every value is missing.
    forms: frozenset[str] = frozenset()
    #: The longest list of categories, if the others are parts of it; else all of them, sorted.
    categories: tuple[Any, ...] = ()
    is_ordered: bool = False
    categories_differ: bool = False
    is_order_lost: bool = False
    time_zones: tuple[Any, ...] = ()

    @classmethod
    def of(cls, column: Column) -> "SeenType":
        kind, first = kind_of(column), column.iloc[0]
        if pd.isna(first):
            if not (present := column.notna().to_numpy()).any():
                return cls(forms=frozenset(["empty"]))
            first = column.iloc[int(present.argmax())]
        if kind is Kind.CATEGORY:
            categories = tuple(factorize(column)[1])
            return cls({kind: first}, frozenset(), categories, bool(column.cat.ordered))
        forms = frozenset([str(column.dtype)] if kind is Kind.NUMBER else [])
        return cls({kind: first}, forms, time_zones=(column.dt.tz,) if kind is Kind.DATE else ())

    def __add__(self, other: "SeenType") -> "SeenType":
        short, long = sorted((self.categories, other.categories), key=len)
        members = set(short)
        is_part = short == long or short == tuple(level for level in long if level in members)
        is_lost = self.is_order_lost or other.is_order_lost or not is_part
        every = {*short, *long}
        return SeenType(
            {**other.examples, **self.examples},
            self.forms | other.forms,
            tuple(sorted(every, key=lambda v: (isinstance(v, str), v))) if is_lost else long,
            self.is_ordered or other.is_ordered,
            self.categories_differ or other.categories_differ or bool(short and short != long),
            is_lost,
            tuple({str(zone): zone for zone in self.time_zones + other.time_zones}.values()),
        )

    def settled(self, name: str) -> "SettledType | None":
        """What every partition's column must become; None if they agree as they are."""
        kinds, forms = set(self.examples), self.forms
        is_mixed = len(kinds) > 1 or "empty" in forms or self.categories_differ
        is_mixed |= len(self.time_zones) > 1 or (len(forms) > 1 and bool(forms & _FLOATS))
        if not is_mixed or not kinds:
            return None
        if kinds == {Kind.CATEGORY}:
            if self.is_ordered and self.is_order_lost:
                raise DataError(
                    f"The ordered categories of {name!r} differ between partitions, so their order "
                    f"is not known: {listing(self.categories)}. Give every partition the same."
                )
            return SettledType(ColumnType(Kind.CATEGORY, self.categories, self.is_ordered))
        if Kind.CATEGORY in kinds:
            kinds = kinds - {Kind.CATEGORY} | {kind_of(clean(pd.Series(self.categories), name))}
        if kinds in ({Kind.LOGICAL}, {Kind.DURATION}):
            return SettledType(ColumnType(kinds.pop()))
        if kinds <= {Kind.NUMBER, Kind.LOGICAL}:
            # A reader turns integers into floats for a missing value, unless they are nullable.
            is_nullable = any(form[0].isupper() for form in forms) and not forms & _FLOATS
            dtype = "float32" if forms - {"empty"} == {"float32"} else "float64"
            return SettledType(ColumnType(Kind.NUMBER), "Int64" if is_nullable else dtype)
        if kinds <= {Kind.NUMBER, Kind.LOGICAL, Kind.TEXT}:
            return SettledType(ColumnType(Kind.TEXT), is_respelt=kinds != {Kind.TEXT})
        zones = self.time_zones
        if kinds <= {Kind.DATE, Kind.TEXT} and zones and (len(zones) == 1 or None not in zones):
            return SettledType(ColumnType(Kind.DATE, time_zone=zones[0]))
        found = " and ".join(f"{k.value} ({listing([v])})" for k, v in self.examples.items())
        found = "dates with and without a time zone" if kinds == {Kind.DATE} else found
        raise DataError(
            f"Column {name!r} holds {found} in different partitions. Give it one type as it is "
            "read, with dtype= or parse_dates=."
        )


@dataclass(frozen=True)
class SettledType:
    column_type: ColumnType
    #: For numbers.
    dtype: str | None = None
    #: For text, whether some partitions had it as numbers.
    is_respelt: bool = False

    def conform(self, column: Column, name: str) -> Column:
        wanted = self.column_type.kind
        if kind_of(column) is Kind.CATEGORY and wanted is not Kind.CATEGORY:
            column = clean(column.astype(object), name)
        if wanted is Kind.TEXT:
            if self.is_respelt and kind_of(column) is Kind.TEXT:
                require_plain_spelling(name, column)
            return as_text(column)
        if self.dtype in _FLOATS and kind_of(column) in (Kind.NUMBER, Kind.LOGICAL):
            return pd.Series(numbers(column).astype(self.dtype, copy=False), copy=False)
        column = self.column_type.conform(column, name, is_opaque=False)
        return (
            column if self.dtype is None else column.astype(pd.api.types.pandas_dtype(self.dtype))
        )
