"""Functions that choose, in each row, one of their arguments."""

from functools import reduce
from typing import Any

import numpy as np
import pandas as pd

from linmod.design.data.columns import Column, Kind, clean, kind_of
from linmod.design.data.text import FEW_LEVELS
from linmod.design.formula.functions.registry import builtin
from linmod.design.formula.values import (
    AMOUNTS,
    LABELS,
    TIMES,
    as_column,
    as_texts,
    described,
    has_kind,
    kind,
    level_kind,
    plain,
    read_time,
    real,
    refuse_numbers_as_text,
    refuse_paired_lists,
    require_one_clock,
    truth_of,
)
from linmod.errors import FormulaError
from linmod.types import Floats, Mask


def _on_one_scale(*values: Any) -> list[Floats]:
    """The values as numbers, which beside times are days."""
    refuse_paired_lists(*values)
    require_one_clock(*values)
    by_kind = {kind(value): plain(value) for value in values}
    if by_kind.keys() >= set(TIMES):
        raise FormulaError(
            f"{described(by_kind[Kind.DATE])} and {described(by_kind[Kind.DURATION])} do not go "
            "in one column. Subtract a starting date from the first"
        )
    return [real(value) for value in values]


@builtin("pmin")
def pmin(*values: Any, na_rm: bool = False) -> Any:
    return reduce(np.fmin if na_rm else np.minimum, _on_one_scale(*values))


@builtin("pmax")
def pmax(*values: Any, na_rm: bool = False) -> Any:
    return reduce(np.fmax if na_rm else np.maximum, _on_one_scale(*values))


@builtin("ifelse", "np.where", "numpy.where")
def ifelse(test: Any, yes: Any, no: Any) -> Any:
    """Two values of one kind give that kind. Of two kinds, both must be amounts or both labels."""
    truth, missing = truth_of(test)
    if not truth.ndim:
        return np.nan if missing else plain(yes if truth else no)
    yes, no = _as_time(plain(yes), plain(no)), _as_time(plain(no), plain(yes))
    refuse_paired_lists(plain(test), yes, no)
    yes, no = _as_codes(yes, truth, no), _as_codes(no, ~truth, yes)
    given = [value for value in (yes, no) if np.ndim(value) or not pd.isna(value)]
    kinds = {kind(value) for value in given}
    if not kinds.intersection(LABELS) and (len(kinds) != 1 or Kind.NUMBER in kinds):
        first, second = _on_one_scale(*(np.nan if v is None else v for v in (yes, no)))
        if len({truth.ndim, first.ndim, second.ndim} - {0}) > 1:
            raise FormulaError("ifelse() chooses between single columns")
        return np.where(missing, np.nan, np.where(truth, first, second))
    require_one_clock(*given)
    if kinds.intersection(LABELS):
        _check_labels(given)
    if any(level_kind(value) in LABELS for value in given):
        yes, no = as_texts(yes), as_texts(no)
    chosen = _chosen(truth, missing, as_column(yes), as_column(no))
    # The levels of a factor stay labels, even where they are numbers.
    is_factor = Kind.CATEGORY in kinds and kind_of(chosen) is not Kind.TEXT
    return chosen.astype("category") if is_factor else chosen


def _as_time(value: Any, other: Any) -> Any:
    is_time = isinstance(value, str) and np.ndim(other) < 2 and kind(other) in TIMES
    return read_time(value, as_column(other)) if is_time else value


def _as_codes(value: Any, is_chosen: Mask, other: Any) -> Any:
    """Beside text, a few whole numbers are labels, as in `ifelse(children > 2, '3+', children)`."""
    if not (has_kind(value, (Kind.NUMBER,)) and isinstance(other, str)):
        return value
    codes = value.where(is_chosen)
    are_codes = codes.nunique() <= FEW_LEVELS and not (codes % 1).any()
    return codes.astype("Int64").astype("category") if are_codes else value


def _check_labels(values: list[Any]) -> None:
    """One number can serve as a label, but a column of amounts would make a level of each."""
    for value in values:
        if kind(value) in TIMES or (np.ndim(value) and not has_kind(value, LABELS)):
            raise FormulaError(
                f"{described(value)} and labels do not go in one column. Write NA for a missing "
                "value, or make labels of it with as.character()"
            )
    if any(kind(value) in AMOUNTS for value in values):
        for value in values:
            refuse_numbers_as_text(value)


def _chosen(truth: Mask, missing: Mask, yes: Column, no: Column) -> Column:
    chosen = np.where(truth, yes.to_numpy(dtype=object), no.to_numpy(dtype=object))
    chosen[missing] = None
    column = clean(pd.Series(chosen, dtype=object), "ifelse()")
    zones = [each.dt.tz for each in (yes, no) if kind_of(each) is Kind.DATE and each.count()]
    return column.dt.tz_convert(zones[0]) if getattr(column.dtype, "tz", None) else column
