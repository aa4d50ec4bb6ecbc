"""The values that flow through a formula's expressions, and the kind of each.

A value with one entry per row is a Series, a DataFrame for several columns, or a `Coded` factor.
Anything else is a constant or a list of constants. Every operator and function asks for the
`kind` of its operands and refuses the kinds that it does not know, so that NumPy and pandas never
get to answer a question other than the one asked.
"""

import datetime
import re
from dataclasses import dataclass
from decimal import Decimal
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from linmod.design.data.columns import Column, Kind, clean, factorize, kind_of, numbers
from linmod.design.data.text import not_numbers
from linmod.errors import FormulaError, FormulaWarning, listing, show, warn
from linmod.types import Floats, Mask

AMOUNTS = (Kind.NUMBER, Kind.LOGICAL)
LABELS = (Kind.TEXT, Kind.CATEGORY)
TIMES = (Kind.DATE, Kind.DURATION)
VECTORS = (np.ndarray, pd.Series, pd.Index, pd.api.extensions.ExtensionArray)

#: float64 holds every whole number up to here.
LONGEST_EXACT = 2**53

_CONSTANTS = (Real, Decimal, str, np.generic, pd.Period, pd.Interval, type(pd.NA), type(None))
_TIME_CONSTANTS = (datetime.date, datetime.time, datetime.timedelta)
_DAY_AND_MONTH = re.compile(r"\s*(\d\d?)[-/. ](\d\d?)[-/. ]\d")
_MICROSECONDS_A_DAY = 86_400_000_000


@dataclass(frozen=True)
class Coded:
    """A column declared to be a factor, with the contrasts asked for, if any."""

    column: Column
    contrasts: Any = None


def plain(value: Any) -> Any:
    return value.column if isinstance(value, Coded) else value


def as_column(value: Any) -> Column:
    """A column as it is; a constant, or a list or matrix of them, as a clean column."""
    value = plain(value)
    if isinstance(value, pd.Series):
        return value
    if isinstance(value, (*_CONSTANTS, *_TIME_CONSTANTS)):
        return clean(pd.Series([value]), show(value))
    if isinstance(value, dict) or not (np.ndim(value) or isinstance(value, np.ndarray)):
        raise FormulaError(f"{show(value)} is not a number, a label or a time")
    is_flat = np.ndim(value) == 1
    return clean(pd.Series(value if is_flat else np.ravel(np.asarray(value))), "the list")


def kind(value: Any) -> Kind:
    if type(value) in (int, float):
        return Kind.NUMBER
    if isinstance(value, str):
        return Kind.TEXT
    if isinstance(value, pd.DataFrame) and all(dtype.kind in "fiub" for dtype in value.dtypes):
        return Kind.NUMBER
    return kind_of(as_column(value))


def has_kind(value: Any, kinds: tuple[Kind, ...]) -> bool:
    """Whether it is a column of one of these kinds."""
    return isinstance(value, pd.Series) and kind_of(value) in kinds


def as_texts(value: Any) -> Any:
    """Labels as text. Each level is spelt once, so a gap cannot turn 1 into 1.0."""
    if not isinstance(value, pd.Series):
        return None if pd.isna(value) else str(value)
    codes, levels = factorize(value)
    return pd.Series(np.array([*map(str, levels), None], dtype=object)[codes], dtype="string")


def level_kind(value: Any) -> Kind:
    """As `kind`, but for a factor it is the kind of its levels."""
    return kind(value.cat.categories if has_kind(value, (Kind.CATEGORY,)) else value)


def described(value: Any) -> str:
    """An operand and its kind, for a message."""
    if isinstance(value, pd.Series):
        return f"{value.name or 'a column'} ({kind_of(value).value})"
    return show(value)


def is_long(value: Any) -> bool:
    """Whether it holds whole numbers that float64 would round, as identifiers can be."""
    if isinstance(value, pd.Series) and value.dtype.kind in "iu" and value.count():
        return max(int(value.max()), -int(value.min())) > LONGEST_EXACT
    return type(value) is int and abs(value) > LONGEST_EXACT


def in_floats(value: Any) -> Any:
    """A column of numbers as float64, in which no product or power can overflow unseen."""
    if has_kind(value, (Kind.NUMBER,)) and value.dtype != np.float64:
        return pd.Series(numbers(value), value.index, name=value.name, copy=False)
    return value


def real(value: Any) -> Floats:
    """Any value but a label as a float64 array. Durations are days, and dates days since 1970."""
    value = plain(value)
    if isinstance(value, pd.Series):
        if kind_of(value) in LABELS:
            raise not_numbers(str(value.name or "The value"), value, "arithmetic needs numbers")
        return numbers(value)
    if isinstance(value, pd.DataFrame) and kind(value) is not Kind.NUMBER:
        return np.column_stack([real(clean(part, str(name))) for name, part in value.items()])
    if isinstance(value, pd.DataFrame) or np.asarray(value).dtype.kind in "fiub":
        return np.asarray(value, dtype=np.float64)
    if np.ndim(value):
        return np.array([real(item) for item in value])
    if value is None or kind(value) in LABELS:
        raise FormulaError(f"arithmetic needs numbers, not {show(value)}")
    return np.asarray(numbers(as_column(value))[0])


def side_by_side(first: Floats, second: Floats) -> tuple[Floats, Floats]:
    """A column meets a matrix row by row."""
    if {first.ndim, second.ndim} != {1, 2}:
        return first, second
    return (first[:, None], second) if first.ndim == 1 else (first, second[:, None])


def refuse_paired_lists(*values: Any) -> None:
    is_list = any(
        not isinstance(value, pd.Series) and np.ndim(value) == 1 and len(value) != 1
        for value in values
    )
    if is_list and any(isinstance(value, pd.Series) for value in values):
        raise FormulaError(
            "a list cannot be paired with the rows. Make it a column of the data, or test "
            "for membership with %in%"
        )


def refuse_numbers_as_text(value: Any) -> None:
    """For where labels would do, but numbers that were read as text were surely not meant."""
    if has_kind(value, (Kind.TEXT,)) and value.name and value.count() and not has_words(value):
        raise not_numbers(str(value.name), value, "arithmetic needs numbers")


def has_words(labels: Any) -> bool:
    """Whether its first labels show that they are not numbers."""
    text = as_column(labels).dropna().head(100).astype(str)
    return not text.str.fullmatch(r"[-+\s.,]*\d[-+\d\s.,]*").all()


def logical(truth: Any, missing: Any) -> Any:
    truth, missing = np.broadcast_arrays(np.asarray(truth, dtype=bool), missing)
    if not truth.ndim:
        return np.nan if missing else bool(truth)
    if truth.ndim > 1:
        return np.where(missing, np.nan, truth)
    return pd.Series(pd.arrays.BooleanArray(truth, missing, copy=True) if missing.any() else truth)


def truth_of(value: Any) -> tuple[Mask, Mask]:
    """Where a condition is true, and where it is missing. 1 and 0 will do for True and False."""
    remedy = "Compare the values with something, as in x > 0 or a == 'yes'"
    if kind(value) not in AMOUNTS:
        raise FormulaError(
            f"a condition must be True or False, not {described(plain(value))}. {remedy}"
        )
    values = real(value)
    missing = np.isnan(values)
    if (strays := values[~missing & (values != 0) & (values != 1)]).size:
        raise FormulaError(f"a condition must be True or False, not {listing(strays, 3)}. {remedy}")
    return values == 1, missing


def read_time(text: str, like: Column) -> Any:
    """Text as a time of the column's kind. A date without a zone is in the column's."""
    if kind_of(like) is Kind.DURATION:
        # pandas would take a bare number for nanoseconds.
        if re.search(r"[a-zA-Z:]", re.sub(r"\d[eE][-+]?\d", "", text)):
            return _parsed(pd.Timedelta, text, "a duration, such as '7 days' or '90 min'")
        raise FormulaError(f"{text!r} has no unit. Write '7 days', or a number of days unquoted")
    date: pd.Timestamp = _parsed(pd.Timestamp, text, "a date, such as '2020-01-31'")
    if (match := _DAY_AND_MONTH.match(text)) and date.day <= 12 and int(match[1]) != int(match[2]):
        warn(
            f"{text!r} could have its day or its month first, and is read as {date:%Y-%m-%d}. "
            "Write a date with its year first.",
            FormulaWarning,
        )
    return date.tz_localize(like.dt.tz) if date.tz is None else date


def _parsed(reader: Any, text: str, wanted: str) -> Any:
    try:
        time = reader(text)
    except ValueError:
        time = pd.NaT
    if time is pd.NaT:
        raise FormulaError(f"{text!r} is not {wanted}")
    return time


def require_one_clock(*values: Any) -> None:
    """Dates with a time zone and dates without one cannot be set against each other."""
    dates = {as_column(v).dt.tz is None: v for v in values if kind(v) is Kind.DATE}
    if len(dates) > 1:
        raise FormulaError(
            f"{described(dates[False])} has a time zone, but {described(dates[True])} has none. "
            "Give it one with tz_localize"
        )


def as_duration(days: Any) -> Any:
    """Days to the nearest microsecond, or as they are if no duration can hold them."""
    ticks = np.rint(np.atleast_1d(days) * _MICROSECONDS_A_DAY)
    if ticks.ndim > 1 or (np.abs(ticks) > 2**62).any():
        return days
    whole = np.where(np.isnan(ticks), np.iinfo(np.int64).min, ticks).astype(np.int64)
    durations = pd.Series(whole.view("m8[us]"), days.index if isinstance(days, pd.Series) else None)
    return durations if np.ndim(days) else durations[0]
