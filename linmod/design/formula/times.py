"""Dates and durations in expressions: reading them from text, and keeping their zones apart."""

import re
from typing import Any

import numpy as np
import pandas as pd

from linmod.design.data.columns import Column, Kind, kind_of
from linmod.design.formula.values import as_column, described, kind
from linmod.errors import FormulaError, FormulaWarning, warn

_DAY_AND_MONTH = re.compile(r"\s*(\d\d?)[-/. ](\d\d?)[-/. ]\d")
_MICROSECONDS_A_DAY = 86_400_000_000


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
