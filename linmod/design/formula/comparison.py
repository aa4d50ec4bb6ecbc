"""Comparisons and membership, on each kind of value.

`_keys` is the table: it turns two sides into arrays that NumPy compares rightly, or refuses them.
`==`, `<` and `%in%` all go through it, so they cannot disagree.
"""

import ast
import difflib
import operator
from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from linmod.design.data.columns import Column, Kind, factorize, kind_of, numbers
from linmod.design.data.matching import match_levels
from linmod.design.data.text import not_numbers, warn_of_near_matches
from linmod.design.formula.learning import is_in_partition
from linmod.design.formula.values import (
    AMOUNTS,
    LABELS,
    TIMES,
    as_column,
    described,
    has_kind,
    is_long,
    kind,
    level_kind,
    logical,
    plain,
    read_time,
    real,
    refuse_paired_lists,
    require_one_clock,
    side_by_side,
)
from linmod.errors import DataWarning, FormulaError, holding_warnings, listing, warn

_ORDERINGS = {ast.Lt: operator.lt, ast.LtE: operator.le, ast.Gt: operator.gt, ast.GtE: operator.ge}
_OPERATORS: dict[type, Callable[[Any, Any], Any]] = {ast.Eq: operator.eq, ast.NotEq: operator.ne}
_OPERATORS.update(_ORDERINGS.items())
#: Of two kinds, the earlier says how the other is read.
_PRECEDENCE = (Kind.CATEGORY, Kind.DATE, Kind.DURATION, Kind.NUMBER, Kind.LOGICAL, Kind.TEXT)
#: Nanoseconds in an int64 reach a little past this many days.
_REACH_OF_NANOSECONDS = 100_000
_FINDING_MISSING = "Write is.na(x) for the rows where x is missing, and !is.na(x) for the others"

_Keys = tuple[np.ndarray[Any, Any], np.ndarray[Any, Any]]


@dataclass(frozen=True)
class _Side:
    column: Column
    is_constant: bool

    @classmethod
    def of(cls, value: Any) -> "_Side":
        return cls(as_column(value), not isinstance(value, pd.Series))

    @property
    def kind(self) -> Kind:
        return kind_of(self.column)

    @property
    def is_ordered(self) -> bool:
        return self.kind is Kind.CATEGORY and bool(self.column.cat.ordered)

    def __str__(self) -> str:
        return listing(self.column) if self.is_constant else described(self.column)


def compare(operation: ast.cmpop, left: Any, right: Any) -> Any:
    left, right = plain(left), plain(right)
    if isinstance(operation, ast.In | ast.NotIn):
        found, missing = _membership(left, right)
        return logical(_shaped(found == isinstance(operation, ast.In), left), missing)
    if type(operation) not in _OPERATORS:
        raise FormulaError(f"'is' does not compare rows. Use == or !=. {_FINDING_MISSING}")
    refuse_paired_lists(left, right)
    apply = _OPERATORS[type(operation)]
    if np.ndim(left) > 1 or np.ndim(right) > 1:
        first, second = side_by_side(real(left), real(right))
        return logical(apply(first, second), np.isnan(first) | np.isnan(second))
    if any(np.ndim(value) == 0 and pd.isna(value) for value in (left, right)):
        raise FormulaError(f"nothing can be compared with a missing value. {_FINDING_MISSING}")
    truth = apply(*_keys(_Side.of(left), _Side.of(right), type(operation) in _ORDERINGS))
    missing = np.asarray(pd.isna(left)) | np.asarray(pd.isna(right))
    return logical(_shaped(truth, missing), missing)


def _shaped(truth: Any, like: Any) -> Any:
    return np.reshape(truth, np.shape(like))


def _choices(given: Any) -> tuple[list[_Side], bool]:
    """The values that are not missing, in a list for each type; and whether any is missing."""
    items: Any = pd.unique(given) if isinstance(given, pd.Series) else given
    by_type: dict[type, list[Any]] = defaultdict(list)
    has_missing = False
    for item in items if pd.api.types.is_list_like(items) else [items]:
        if np.ndim(item):
            raise FormulaError("%in% needs a flat list of values, as in c(1, 2)")
        if pd.isna(item):
            has_missing = not isinstance(given, pd.Series)
        else:
            by_type[type(item)].append(item)
    return [_Side.of(group) for group in by_type.values()], has_missing


def _membership(value: Any, given: Any) -> tuple[Any, Any]:
    """Which values are among those given, and for which that is not known."""
    side, (groups, has_missing) = _Side.of(value), _choices(given)
    found = np.zeros(len(side.column), dtype=bool)
    for group in groups:
        found |= _is_among(*_keys(side, group, False))
    missing = side.column.isna().to_numpy()
    return np.where(missing, has_missing, found), _shaped(missing & (not has_missing), value)


def _is_among(values: Any, choices: Any) -> Any:
    return pd.Series(values, dtype=values.dtype).isin(choices).to_numpy()


def _keys(first: _Side, second: _Side, is_ordering: bool) -> _Keys:
    """The two sides as arrays of one type. A missing value's key means nothing."""
    ranks = [(_PRECEDENCE.index(side.kind), not side.is_ordered) for side in (first, second)]
    if ranks[1] < ranks[0]:
        return _keys(second, first, is_ordering)[::-1]
    if first.kind is Kind.CATEGORY:
        return _factor_keys(first, second, is_ordering)
    if first.kind in TIMES and second.kind is Kind.TEXT and second.is_constant:
        times = [read_time(text, first.column) for text in second.column]
        second = _Side.of(times)
    if first.kind in TIMES and second.kind is first.kind:
        return _time_keys(first.column, second.column)
    if first.kind in TIMES and second.kind is Kind.NUMBER:
        # `t + 7` counts days since 1970, but 2020, or a column of years, was not meant to.
        is_computed = not second.is_constant and second.column.name is None
        if first.kind is Kind.DURATION or is_computed:
            return numbers(first.column), numbers(second.column)
    if first.kind in AMOUNTS and second.kind in AMOUNTS:
        return _number_keys(first.column, second.column)
    if first.kind is Kind.TEXT:
        return first.column.to_numpy(object, na_value=""), second.column.to_numpy(
            object, na_value=""
        )
    raise _incomparable(first, second)


def _incomparable(first: _Side, second: _Side) -> Exception:
    if first.kind in AMOUNTS and not second.is_constant:
        name = str(second.column.name or "The value")
        return not_numbers(name, second.column, "it is compared with a number")
    if first.kind in AMOUNTS:
        remedy = "Leave out the quotes"
    elif second.kind is Kind.TEXT:
        remedy = (
            f"Convert it with pandas.to_{'datetime' if first.kind is Kind.DATE else 'timedelta'}"
        )
    elif first.kind is Kind.DATE:
        remedy = "Compare a date with a date, such as '2020-01-31', or take its year with .dt.year"
    else:
        remedy = "Compare a duration with a duration, or with a number of days"
    return FormulaError(f"{first} cannot be compared with {second}. {remedy}")


def _number_keys(first: Column, second: Column) -> _Keys:
    if is_long(first) or is_long(second):
        # Python compares its own integers exactly, with each other and with floats.
        return first.to_numpy(object, na_value=0), second.to_numpy(object, na_value=0)
    # A float32 column's 0.2 is the float32 nearest to 0.2.
    is_short = np.float32 in (first.dtype, second.dtype) and first.dtype.kind == second.dtype.kind
    dtype = np.float32 if is_short else np.float64
    return numbers(first).astype(dtype, copy=False), numbers(second).astype(dtype, copy=False)


def _time_keys(first: Column, second: Column) -> _Keys:
    require_one_clock(first, second)
    days = numbers(first), numbers(second)
    if any((np.abs(each) > _REACH_OF_NANOSECONDS).any() for each in days):
        return days
    unit = "M8[ns]" if kind_of(first) is Kind.DATE else "m8[ns]"
    return first.to_numpy(unit).view(np.int64), second.to_numpy(unit).view(np.int64)


def _factor_keys(factor: _Side, other: _Side, is_ordering: bool) -> _Keys:
    codes, levels = factorize(factor.column)
    is_ranked = is_ordering and factor.is_ordered
    is_named = (
        other.is_constant
        and not is_ordering
        and {level_kind(factor.column), other.kind} & set(LABELS)
    )
    if not (is_ranked or is_named):
        return _keys(replace(factor, column=_labels_of(factor.column)), other, is_ordering)
    other_codes, extended = match_levels(other.column, levels, str(factor.column.name))
    if is_ranked and len(extended) > len(levels):
        raise FormulaError(
            f"{listing(extended[len(levels) :])} has no place in the order of {factor}, whose "
            f"levels are {listing(levels, 10)}. Compare it with one of those"
        )
    if is_ranked and other.is_ordered and factorize(other.column)[1] != levels:
        raise FormulaError(f"{factor} and {other} order different levels. Give them the same")
    return codes, other_codes


def _labels_of(factor: Column) -> Column:
    """Each row's level, as the number, text or time that it is."""
    codes, levels = factorize(factor)
    values = as_column(factor.cat.categories)
    if kind_of(values) is Kind.CATEGORY:
        values = as_column([str(level) for level in levels])
    elif values.dtype.kind in "iub":
        values = values.convert_dtypes()
    return pd.Series(values.array.take(codes, allow_fill=True), name=factor.name)


def check_comparison(operation: ast.cmpop, left: Any, right: Any) -> None:
    """Judge a comparison of labels by the fitted data. New rows may well lack the level named."""
    left, right = plain(left), plain(right)
    for column, other in ((left, right), (right, left)):
        if not has_kind(column, LABELS):
            continue
        if type(operation) in _ORDERINGS:
            _check_order(column, other)
        elif not isinstance(other, pd.Series):
            _check_matches(column, other)


def _check_matches(column: Column, given: Any) -> None:
    name, is_factor = str(column.name or "the value"), kind_of(column) is Kind.CATEGORY
    levels = column.cat.categories if is_factor else pd.Index(column.dropna().unique())
    distinct = _Side(pd.Series(pd.Categorical(levels, levels) if is_factor else levels), False)
    groups, has_missing = _choices(given)
    with holding_warnings() as held:
        for text in (value for group in groups for value in group.column):
            if isinstance(text, str) and level_kind(column) is Kind.TEXT:
                warn_of_near_matches(name, text, levels)
    absent = [
        value
        for group in groups
        for value in group.column[~_is_among(*_keys(distinct, group, False)[::-1])]
        # Another partition may have the level, if it is of the right kind.
        if not is_in_partition() or _is_of_another_kind(value, levels)
    ]
    matches_none = bool(absent) and len(absent) == sum(len(group.column) for group in groups)
    problem = f"{name} has no level {listing(absent)}; it has {listing(levels, 10)}"
    if is_factor and matches_none and not has_missing:
        raise FormulaError(f"{problem}. Name one of those")
    for message, category in held:
        warn(message, category)
    # A long list may name more than the data hold, so only a likely slip in it is worth a word.
    if not held and (matches_none or any(_is_likely_slip(value, levels) for value in absent[:20])):
        warn(f"{problem}. No row matches it, so check its spelling.", DataWarning)


def _is_of_another_kind(value: Any, levels: "pd.Index[Any]") -> bool:
    is_word = isinstance(value, str) and not any(map(str.isdigit, value))
    return is_word and len(levels) > 0 and kind(levels) is Kind.NUMBER


def _is_likely_slip(value: Any, levels: "pd.Index[Any]") -> bool:
    if kind(value) is not kind(levels):
        return True
    return isinstance(value, str) and bool(difflib.get_close_matches(value, levels[:1000], 1))


def _check_order(column: Column, other: Any) -> None:
    """Text is compared alphabetically, which is refused where another order is plain to see."""
    if kind_of(column) is Kind.CATEGORY:
        if column.cat.ordered or level_kind(column) is not Kind.TEXT:
            return
        levels = factorize(column)[1]
        if levels != sorted(levels, key=str):
            raise FormulaError(
                f"the levels of {described(column)} have no order: {listing(levels, 10)}. To "
                "compare them in that order, use .cat.as_ordered()"
            )
    labels = pd.concat([column.drop_duplicates().astype(object), as_column(other).astype(object)])
    values = pd.to_numeric(labels.dropna().astype(str).sort_values(), errors="coerce").dropna()
    if not values.is_monotonic_increasing:
        raise FormulaError(
            f"{described(column)} holds numbers as text, in which '10' comes before '9'. Convert "
            "it with pandas.to_numeric, and compare it with a number"
        )
