"""Putting rows in order of time, and counting the steps between them on a scale or a calendar."""

import datetime
import re
from typing import Any

import numpy as np
import pandas as pd

from linmod.design.data.columns import Column, Kind, factorize, kind_of, numbers
from linmod.design.data.text import not_numbers
from linmod.design.rows import Rows
from linmod.errors import DataError, OptionError, counted, listing, show
from linmod.options import is_number, positive
from linmod.types import EPSILON, Floats, Ints, Mask

_MONTHS = {"year": 12, "quarter": 3, "month": 1}
_NANOSECONDS = {
    "week": 604_800 * 10**9,
    "day": 86_400 * 10**9,
    "hour": 3600 * 10**9,
    "minute": 60 * 10**9,
    "second": 10**9,
    "millisecond": 10**6,
    "microsecond": 10**3,
    "nanosecond": 1,
}
_WEEK, _DAY, _HOUR = (_NANOSECONDS[unit] for unit in ("week", "day", "hour"))
_UNITS = (*_MONTHS, *_NANOSECONDS, "business day", "half month")
_STEP = re.compile(rf"([1-9][\d,]*)? ?({'|'.join(_UNITS)})s?")
# Dates whose typical gap is more than this many of their common divisor lie on no grid.
_MOST_STEPS = 100
# The days over which a date can wander and still keep a schedule. A month's third Friday takes
# about 8, and the end of a quarter of 13 weeks takes more.
_HALF_MONTHLY_DRIFT, _MONTHLY_DRIFT, _QUARTERLY_DRIFT = 5.0, 9.0, 14.0
_DAYS_IN_MONTH = 30.44
# At least this share of the gaps are regular, where holidays or summer time upset the others.
_REGULAR_SHARE = 2 / 3
# A lack of weekends says nothing unless the dates pass over this many.
_FEWEST_WEEKENDS = 2


def _in_words(length: int, units: dict[str, int]) -> str:
    unit = next(unit for unit, size in units.items() if length % size == 0)
    return counted(length // units[unit], unit)


def _ticks(times: Column) -> Any:
    """Dates or durations as whole numbers of their own resolution."""
    is_zoned = isinstance(times.dtype, pd.DatetimeTZDtype)
    return (times.dt.tz_convert(None) if is_zoned else times).to_numpy().view(np.int64)


def _tick_length(times: Column) -> int:
    return {"s": 10**9, "ms": 10**6, "us": 10**3, "ns": 1}[times.dt.unit]


def _calendar_units(times: Column, unit: str) -> Any:
    return times.dt.tz_localize(None).to_numpy().astype(f"M8[{unit}]")


def _gaps(times: Column, follows: Mask) -> Any:
    """In ticks. On the wall clock, if summer time is all that makes them uneven."""
    gaps = np.diff(_ticks(times))
    if isinstance(times.dtype, pd.DatetimeTZDtype):
        local = np.diff(_ticks(times.dt.tz_localize(None)))
        if np.gcd.reduce(local[follows]) > max(
            np.gcd.reduce(gaps[follows]), _HOUR // _tick_length(times)
        ):
            return local
    return gaps


def _natural_step(times: Column, follows: Mask) -> str:
    """The longest step that suits every gap; for irregular times, the nearest plain unit.

    `follows` tells whether each time after the first is in the series of the one before it.
    """
    all_gaps, tick = _gaps(times, follows), _tick_length(times)
    follows = follows & (all_gaps > 0)
    if not (gaps := all_gaps[follows]).size:
        return "1 day"
    common, least = int(np.gcd.reduce(gaps)) * tick, int(gaps.min()) * tick
    if kind_of(times) is Kind.DATE:
        if step := _calendar_step(times, follows, common, least):
            return step
        # An order statistic is itself one of the gaps.
        usual = int(np.quantile(gaps, 0.3, method="lower")) * tick
        if common < usual and _is_nearly_regular(gaps, usual, tick):
            return _in_words(usual, _NANOSECONDS)
    if (typical := float(np.median(gaps)) * tick) <= _MOST_STEPS * common:
        return _in_words(common, _NANOSECONDS)
    return next(f"1 {u}" for u, size in _NANOSECONDS.items() if size <= typical and u != "week")


def _calendar_step(times: Column, follows: Mask, common: int, least: int) -> str | None:
    """A step whose length varies, if the dates follow one."""
    if least == _DAY == common:
        days = _calendar_units(times, "D")
        weeks = (days.view(np.int64) + 3) // 7
        has_weekends = np.count_nonzero(np.diff(weeks)[follows]) >= _FEWEST_WEEKENDS
        return "business day" if has_weekends and np.is_busday(days).all() else None
    if least < 10 * _DAY:
        return None
    days, is_last = times.dt.day.to_numpy(), times.dt.is_month_end.to_numpy()
    moves = np.diff(days)
    keeps_day = ((moves == 0) | (moves > 0) & is_last[:-1] | (moves < 0) & is_last[1:])[follows]
    if least == common and not keeps_day.all():
        return None
    months, drift = _periods(times, 1)
    keeps_schedule = drift <= (_QUARTERLY_DRIFT if least > 80 * _DAY else _MONTHLY_DRIFT)
    if (keeps_day.all() or keeps_schedule) and (gaps := np.diff(months)[follows]).all():
        return _in_words(int(np.gcd.reduce(gaps)), _MONTHS)
    halves, drift = _periods(times, 2)
    is_half_monthly = drift <= _HALF_MONTHLY_DRIFT and np.diff(halves)[follows].min() == 1
    return "half month" if is_half_monthly else None


def _periods(times: Column, per_month: int) -> tuple[Any, float]:
    """The number of each date's month or half month, and the range of its place there, in days.

    Dates near one place are numbered by that, since a holiday can push one over the month's end.
    """
    within = ((times.dt.day - 0.5) / times.dt.days_in_month).to_numpy()
    places = per_month * (_calendar_units(times, "M").view(np.int64) + within)
    usual = np.angle(np.exp(2j * np.pi * places).sum()) / (2 * np.pi)
    nearest = np.rint(places - usual)
    spread = float(np.ptp(places - nearest))
    numbers = nearest if spread < 0.5 else np.floor(places)
    return numbers.astype(np.int64), spread / per_month * _DAYS_IN_MONTH


def _is_nearly_regular(gaps: Any, length: int, tick: int) -> bool:
    """Whether the gaps are whole steps, but for a few with a likely cause.

    A holiday moves a weekly date by a day or two, and summer time moves a time in UTC by an hour.
    """
    if length % _HOUR or length < 4 * _HOUR:
        return False
    size = length // tick
    misses = np.abs(gaps - np.maximum((gaps + size // 2) // size, 1) * size)
    allowed = (0, _HOUR, *((_DAY, 2 * _DAY) if length % _WEEK == 0 else ()))
    is_explained = np.isin(misses, [miss // tick for miss in allowed]).all()
    return bool(is_explained and np.mean(misses == 0) >= _REGULAR_SHARE)


def _steps_between(times: Column, follows: Mask, step: str, title: str) -> Floats:
    """From each time to the next."""
    match = _STEP.fullmatch(step)
    assert match is not None
    count, unit = int((match[1] or "1").replace(",", "")), match[2]
    if unit in _NANOSECONDS:
        gaps, length, tick = _gaps(times, follows), count * _NANOSECONDS[unit], _tick_length(times)
        steps: Floats = gaps / (length / tick)
        is_uneven = kind_of(times) is Kind.DATE and (steps != np.rint(steps))[follows].any()
        is_rounded = is_uneven and _is_nearly_regular(gaps[follows], length, tick)
        return np.rint(steps) if is_rounded else steps
    if kind_of(times) is not Kind.DATE:
        raise OptionError(
            f"{title} holds durations, which have no {unit}s. Give the step in days, as in "
            "step='30 days'."
        )
    if unit != "business day":
        periods = _periods(times, 1 if unit in _MONTHS else 2)[0]
        return np.asarray(np.diff(periods) / (count * _MONTHS.get(unit, 1)))
    days = _calendar_units(times, "D")
    if (is_weekend := ~np.is_busday(days)).any():
        raise DataError(
            f"{title} holds {listing(days[is_weekend], 3)}, which fall on a weekend. Use "
            "step='1 day', or leave those rows out."
        )
    return np.asarray(np.diff(np.busday_count(days.min(), days)) / count)


def read_step(step: Any, time: Any) -> float | str | None:
    """A step as a number, or as a text that `_STEP` matches."""
    if step is None:
        return None
    if time is None:
        raise OptionError("step= is the distance between values of time=. Give that too.")
    if isinstance(step, datetime.timedelta | np.timedelta64):
        step = _in_words(pd.Timedelta(step).value, _NANOSECONDS)
    if is_number(step):
        return positive("step", step)
    if not isinstance(step, str) or not _STEP.fullmatch(step.strip().lower()):
        raise OptionError(
            f"step={show(step)} is not known. Give a number, a Timedelta, or a text such as "
            "'1 month', '2 weeks', 'business day' or '15 minutes'."
        )
    return step.strip().lower()


def timeline(
    times: Column, groups: Ints | None, step: float | str | None, title: str, rows: Rows
) -> tuple[Ints | None, Floats, float | str | None]:
    """The `order` and `gaps` of a `CorrelationFamily`, and the step, for the rows in use."""
    is_clock = kind_of(times) in (Kind.DATE, Kind.DURATION)
    if step is not None and isinstance(step, str) != is_clock:
        example = "a text such as '1 day'" if is_clock else "a number"
        raise OptionError(
            f"{title} holds {kind_of(times).value}, so step must be {example}, not {show(step)}."
        )
    keys = _ticks(times) if is_clock else _plain_times(times, title, rows)
    groups = np.zeros(len(keys), dtype=np.int8) if groups is None else groups
    order = None
    if np.any((groups[1:] < groups[:-1]) | (groups[1:] == groups[:-1]) & (keys[1:] < keys[:-1])):
        order = np.lexsort((keys, groups))
        keys, groups, times = keys[order], groups[order], times.take(order)
    follows = groups[1:] == groups[:-1]
    if is_clock:
        step = step or _natural_step(times, follows)
        steps = _steps_between(times, follows, str(step), title)
    else:
        steps = _steps_between_numbers(keys, float(step or 1))
    gaps = np.append(np.inf, np.where(follows, steps, np.inf))
    if (is_repeat := gaps <= 0).any():
        chosen = np.zeros(len(gaps), dtype=bool)
        chosen[is_repeat if order is None else order[is_repeat]] = True
        repeated = times[is_repeat].drop_duplicates()
        raise DataError(
            f"{title} repeats {listing(repeated, 3)} within one series, in "
            f"{rows.describe(chosen)}, and rows at the same step would be perfectly correlated. "
            "Name the separate series with groups=, or average the repeats."
        )
    return order, gaps, step


def _plain_times(times: Column, title: str, rows: Rows) -> Any:
    if kind_of(times) is Kind.CATEGORY and times.cat.ordered:
        return factorize(times)[0].astype(np.int64)
    if kind_of(times) is not Kind.NUMBER:
        raise not_numbers(title, times, "times must be numbers, dates or ordered categories")
    if times.dtype.kind in "iu":
        return times.to_numpy(dtype=np.int64)
    values = numbers(times)
    if (is_infinite := np.isinf(values)).any():
        raise DataError(f"{title} is infinite in {rows.describe(is_infinite)}. Correct it.")
    return values


def _steps_between_numbers(keys: Any, length: float) -> Floats:
    """A distance within rounding of a whole number of steps is that number."""
    steps: Floats = np.diff(keys) / length
    if keys.dtype.kind != "f" and not length % 1:
        return steps
    size, whole = np.abs(keys).max() if keys.dtype.kind == "f" else 0, np.rint(steps)
    return np.where(abs(steps - whole) <= 1e-8 + 4 * EPSILON * size / length, whole, steps)
