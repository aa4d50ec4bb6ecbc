"""Making the columns of new data mean what the fitted ones meant."""

import hashlib
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from linmod.design.data.columns import (
    Column,
    Kind,
    categorical,
    factorize,
    kind_of,
    numbers,
    recode,
)
from linmod.errors import DataError, listing, show
from linmod.types import Ints

_TRUTH = {"true": 1, "false": 0}
_CHECKSUM = "withheld, sha256 "


def match_levels(column: Column, levels: Sequence[Any], name: str) -> tuple[Ints, list[Any]]:
    """Codes into `levels`, followed by any values that match none of them.

    A value matches the level that it equals, or else the one level that reads the same across
    text and numbers, as 2, 2.0 and "2" do.
    """
    codes, values = factorize(column)
    exact = {level: code for code, level in enumerate(levels)}
    used = np.bincount(codes[codes >= 0], minlength=len(values)) > 0
    extended, new_codes = list(levels), []
    by_reading: dict[Any, list[int]] | None = None
    for value, is_used in zip(values, used, strict=True):
        if value in exact or not is_used:
            new_codes.append(exact.get(value, -1))
            continue
        if by_reading is None:
            by_reading = {}
            for code, level in enumerate(levels):
                by_reading.setdefault((isinstance(level, str), _reading(level)), []).append(code)
        found = by_reading.get((not isinstance(value, str), _reading(value)), [])
        if len(found) > 1:
            raise DataError(
                f"The value {show(value)} of {name!r} could be the level "
                f"{' or '.join(show(levels[code]) for code in found)}. Give it as it was fitted."
            )
        new_codes.append(found[0] if found else len(extended))
        extended += [] if found else [value]
    return recode(codes, new_codes), extended


def _reading(value: Any) -> Any:
    if isinstance(value, int | float):
        return value
    text = str(value).strip().removesuffix(" 00:00:00")
    for read in (int, float):
        try:
            return read(text)
        except ValueError:
            continue
    return _TRUTH.get(text.casefold(), text)


@dataclass(frozen=True)
class ColumnType:
    """What a fitted column was, without its rows."""

    kind: Kind
    levels: tuple[Any, ...] = ()
    is_ordered: bool = False
    time_zone: Any = None

    @classmethod
    def of(cls, column: Column) -> "ColumnType":
        kind = kind_of(column)
        if kind in (Kind.TEXT, Kind.CATEGORY):
            is_ordered = kind is Kind.CATEGORY and bool(column.cat.ordered)
            return cls(kind, tuple(factorize(column)[1]), is_ordered)
        return cls(kind, time_zone=column.dt.tz if kind is Kind.DATE else None)

    def withheld(self) -> "ColumnType":
        """For a saved model: one checksum of all the categories, in place of their values."""
        digest = hashlib.sha256(ascii([str(level) for level in self.levels]).encode()).hexdigest()
        return replace(self, levels=(_CHECKSUM + digest,))

    @property
    def is_withheld(self) -> bool:
        return len(self.levels) == 1 and str(self.levels[0]).startswith(_CHECKSUM)

    def conform(self, column: Column, name: str, *, is_opaque: bool) -> Column:
        """A new column as this type, where that can mean only one thing.

        An unseen category has no rank or code, which an opaque expression may be using.
        """
        if self.is_withheld:
            return self._with_same_categories(column, name)
        kind = kind_of(column)
        if self.kind in (Kind.TEXT, Kind.CATEGORY):
            codes, levels = match_levels(column, self.levels, name)
            needs_rank = self.is_ordered or (is_opaque and self.kind is Kind.CATEGORY)
            if needs_rank and len(levels) > len(self.levels):
                raise unseen_levels(name, levels[len(self.levels) :], self.levels, can_skip=False)
            matched = categorical(codes, levels, ordered=self.is_ordered)
            return matched if self.kind is Kind.CATEGORY else matched.astype(object)
        if kind is not self.kind and column.isna().all():
            dtype = {Kind.DATE: "M8[s]", Kind.DURATION: "m8[s]", Kind.LOGICAL: "boolean"}
            empty: Column = pd.Series([None] * len(column), dtype=dtype.get(self.kind, "float64"))
            return empty.dt.tz_localize(self.time_zone) if self.kind is Kind.DATE else empty
        if self.kind is Kind.LOGICAL and kind is not Kind.LOGICAL:
            codes, levels = match_levels(column, [False, True], name)
            if len(levels) == 2:
                return pd.Series(pd.arrays.BooleanArray(codes == 1, codes < 0))
        if self.kind is Kind.NUMBER and kind is Kind.LOGICAL:
            return pd.Series(numbers(column))
        if self.kind is Kind.DATE and kind in (Kind.TEXT, Kind.DATE):
            return self._conform_dates(column, name)
        if kind is not self.kind:
            raise self._mismatch(column, name)
        return column

    def _with_same_categories(self, column: Column, name: str) -> Column:
        if self.kind is not Kind.CATEGORY:
            raise DataError(
                f"The formula needs values that it took from column {name!r}, and a saved model "
                "holds only the levels of its factors. Compute that term as a column of the data, "
                "and fit again."
            )
        is_category = kind_of(column) is Kind.CATEGORY
        if not is_category or ColumnType.of(column).withheld().levels != self.levels:
            raise DataError(
                f"The formula depends on the categories of {name!r} and their order, and a saved "
                "model holds only the levels of its factors. Give the column the fitted "
                f"categories, in their order: pandas.Categorical(new[{name!r}], categories)."
            )
        return categorical(*factorize(column), ordered=self.is_ordered)

    def _conform_dates(self, column: Column, name: str) -> Column:
        try:
            dates: Column = pd.to_datetime(column, format="ISO8601")
        except ValueError:
            raise self._mismatch(column, name) from None
        if (dates.dt.tz is None) != (self.time_zone is None):
            raise DataError(
                f"Column {name!r} was fitted with the time zone {self.time_zone}, but now has "
                f"{dates.dt.tz}. Make them agree with .dt.tz_localize."
            )
        return dates if self.time_zone is None else dates.dt.tz_convert(self.time_zone)

    def _mismatch(self, column: Column, name: str) -> DataError:
        return DataError(
            f"Column {name!r} held {self.kind.value} when the model was fitted, but now holds "
            f"{kind_of(column).value}: {listing(column.dropna(), 3)}. Convert it to "
            f"{self.kind.value}."
        )


def unseen_levels(
    name: str, unseen: Sequence[Any], known: Sequence[Any], *, can_skip: bool = True
) -> DataError:
    skip = ', or pass unseen="nan" to get NaN for them' if can_skip else ""
    return DataError(
        f"{name} has the level {listing(unseen)}, which the fit did not see; it knows "
        f"{listing(known, 10)}. Correct or remove those rows{skip}."
    )
