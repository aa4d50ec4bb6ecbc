"""Putting rows in order of time, and counting the steps between them."""

import datetime
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from linmod.design.data.columns import Column, Kind, factorize, kind_of, numbers
from linmod.design.data.text import not_numbers
from linmod.design.rows import Rows
from linmod.errors import DataError, OptionError, listing, show
from linmod.estimators.gls import calendars
from linmod.options import is_number, positive
from linmod.types import EPSILON, Floats, Ints


@dataclass(frozen=True, eq=False)
class Timeline:
    #: The rows by group and then by time; None if they are in that order.
    order: Ints | None
    #: In that order, the steps since the row before; infinite where a series starts.
    gaps: Floats
    step: float | str | None


def read_step(step: Any, time: Any) -> float | str | None:
    """A step as a number, or as a text that `calendars.STEP` matches."""
    if step is None:
        return None
    if time is None:
        raise OptionError("step= is the distance between values of time=. Give that too.")
    if isinstance(step, datetime.timedelta | np.timedelta64):
        step = calendars.in_words(pd.Timedelta(step).value, calendars.NANOSECONDS)
    if is_number(step):
        return positive("step", step)
    if not isinstance(step, str) or not calendars.STEP.fullmatch(step.strip().lower()):
        raise OptionError(
            f"step={show(step)} is not known. Give a number, a Timedelta, or a text such as "
            "'1 month', '2 weeks', 'business day' or '15 minutes'."
        )
    return step.strip().lower()


def timeline(
    times: Column, groups: Ints | None, step: float | str | None, title: str, rows: Rows
) -> Timeline:
    """For the times and the groups of the rows in use."""
    is_clock = kind_of(times) in (Kind.DATE, Kind.DURATION)
    if step is not None and isinstance(step, str) != is_clock:
        example = "a text such as '1 day'" if is_clock else "a number"
        raise OptionError(
            f"{title} holds {kind_of(times).value}, so step must be {example}, not {show(step)}."
        )
    keys = calendars.ticks(times) if is_clock else _plain_times(times, title, rows)
    groups = np.zeros(len(keys), dtype=np.int8) if groups is None else groups
    order = None
    if np.any((groups[1:] < groups[:-1]) | (groups[1:] == groups[:-1]) & (keys[1:] < keys[:-1])):
        order = np.lexsort((keys, groups))
        keys, groups, times = keys[order], groups[order], times.take(order)
    follows = groups[1:] == groups[:-1]
    if is_clock:
        step = step or calendars.natural_step(times, follows)
        steps = calendars.steps_between(times, follows, str(step), title)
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
    return Timeline(order, gaps, step)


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
