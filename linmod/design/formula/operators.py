"""The arithmetic, logical and comparison operators, on each kind of value.

Times add and subtract as times, and labels join with `+`. All other arithmetic is on numbers in
float64, where a truth value is 0 or 1, a duration is days, and a date is days since 1970.
A missing value stays missing.

`_keys` turns two sides into arrays that NumPy compares rightly, or refuses them. `==`, `<` and
`%in%` all go through it, so they cannot disagree.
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
    as_duration,
    as_texts,
    described,
    has_kind,
    has_words,
    is_long,
    kind,
    level_kind,
    logical,
    plain,
    read_time,
    real,
    refuse_numbers_as_text,
    refuse_paired_lists,
    require_one_clock,
    side_by_side,
    truth_of,
)
from linmod.errors import DataWarning, FormulaError, holding_warnings, listing, warn
from linmod.types import Floats


def raised(base: Floats, exponent: Floats | int) -> Floats:
    """The C library's power. With AVX-512, NumPy's own can miss a whole result by its last bit."""
    is_square = np.ndim(exponent) == 0 and exponent == 2
    return np.asarray(np.square(base) if is_square else np.float_power(base, exponent))


_OPERATORS: dict[type, Callable[[Any, Any], Any]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.FloorDiv: operator.floordiv,
    ast.Mod: operator.mod,
    ast.Pow: operator.pow,
}
#: What pandas does exactly, on the ticks in which it stores times.
_BETWEEN_TIMES = {
    (Kind.DATE, Kind.DATE): (ast.Sub,),
    (Kind.DATE, Kind.DURATION): (ast.Add, ast.Sub),
    (Kind.DURATION, Kind.DATE): (ast.Add,),
    (Kind.DURATION, Kind.DURATION): (ast.Add, ast.Sub, ast.Div, ast.FloorDiv, ast.Mod),
}
#: What picks the last digits out of a long whole number, which float64 would have lost.
_NEEDS_EVERY_DIGIT = (ast.Add, ast.Sub, ast.FloorDiv, ast.Mod)


def binary(operation: ast.operator, left: Any, right: Any) -> Any:
    left, right, symbol = plain(left), plain(right), type(operation)
    if symbol in (ast.BitAnd, ast.BitOr):
        return _connect(left, right, decisive=symbol is ast.BitOr)
    if symbol is ast.MatMult:
        return real(left) @ real(right)
    if symbol not in _OPERATORS:
        raise FormulaError("bit shifts have no meaning in a formula")
    if isinstance(right, pd.offsets.BaseOffset) and symbol in (ast.Add, ast.Sub):
        return _OPERATORS[symbol](_for_pandas(left), right)
    refuse_paired_lists(left, right)
    kinds = kind(left), kind(right)
    require_one_clock(left, right)
    if symbol in _BETWEEN_TIMES.get(kinds, ()):
        first, second = _for_pandas(left), _for_pandas(right)
        # NumPy's own `//` makes 0 of a division by no time at all.
        is_floored = symbol is ast.FloorDiv
        return np.floor(first / second) if is_floored else _OPERATORS[symbol](first, second)
    if symbol is ast.Add and kinds[0] in LABELS and kinds[1] in LABELS:
        return _joined(left, right)
    if symbol in _NEEDS_EVERY_DIGIT and _is_whole(left) and _is_whole(right):
        has_rows = isinstance(left, pd.Series) or isinstance(right, pd.Series)
        if has_rows and (is_long(left) or is_long(right)):
            return _in_whole_numbers(_OPERATORS[symbol], left, right)
    result = _in_float64(symbol, left, right)
    # Rows stay in days, which a duration would round.
    is_constant = np.ndim(result) == 0 and not np.isnan(result)
    return as_duration(result) if is_constant and is_scaling(operation, *kinds) else result


def is_scaling(operation: ast.operator, left: Kind, right: Kind) -> bool:
    """Whether the result is a multiple of a duration, as in `2 * week`."""
    if isinstance(operation, ast.Mult) and right is Kind.DURATION:
        left, right = right, left
    return isinstance(operation, ast.Mult | ast.Div) and left is Kind.DURATION and right in AMOUNTS


def _in_float64(symbol: type, left: Any, right: Any) -> Any:
    first, second = side_by_side(real(left), real(right))
    if symbol is ast.Pow:
        # NumPy takes nan**0 and 1**nan to be 1.
        result = np.where(np.isnan(first) | np.isnan(second), np.nan, raised(first, second))
    else:
        result = _OPERATORS[symbol](first, second)
    if type(left) is int and type(right) is int and result % 1 == 0:
        # Whole constants stay whole, to serve as degrees and to equal long identifiers.
        return int(_OPERATORS[symbol](left, right))
    return result[()]


def _for_pandas(time: Any) -> Any:
    if isinstance(time, pd.Series):
        return time
    values = as_column(time).array
    return values[0] if len(values) == 1 else values


def _is_whole(value: Any) -> bool:
    return type(value) is int or (isinstance(value, pd.Series) and value.dtype.kind in "iu")


def _in_whole_numbers(apply: Callable[[Any, Any], Any], left: Any, right: Any) -> Any:
    first, second = (
        v.fillna(1).to_numpy().astype(object) if isinstance(v, pd.Series) else v
        for v in (left, right)
    )
    missing = np.asarray(pd.isna(left)) | np.asarray(pd.isna(right))
    return pd.Series(apply(first, second), dtype=object).mask(missing)


def _joined(left: Any, right: Any) -> Any:
    if not (has_words(left) or has_words(right)):
        refuse_numbers_as_text(left)
        refuse_numbers_as_text(right)
    if level_kind(left) is level_kind(right) is Kind.NUMBER:
        raise FormulaError(
            f"{described(left)} and {described(right)} are factors, which cannot be added. Add "
            "their levels with .astype(float), or cross them with interaction()"
        )
    return as_texts(left) + as_texts(right)


def _connect(left: Any, right: Any, *, decisive: bool) -> Any:
    """`or` if True is decisive and `and` if False is. A decisive side outweighs a missing one."""
    refuse_paired_lists(left, right)
    sides = [truth_of(left), truth_of(right)]
    first, second = ((truth == decisive) & ~missing for truth, missing in sides)
    decided = first | second
    return logical(decided == decisive, ~decided & (sides[0][1] | sides[1][1]))


def unary(operation: ast.unaryop, value: Any) -> Any:
    if isinstance(operation, ast.Invert):
        truth, missing = truth_of(value)
        return logical(~truth, missing)
    if kind(value) is Kind.DURATION:
        value = _for_pandas(value)
    elif type(value) is not int:
        value = real(value)[()]
    return -value if isinstance(operation, ast.USub) else value


_ORDERINGS = {ast.Lt: operator.lt, ast.LtE: operator.le, ast.Gt: operator.gt, ast.GtE: operator.ge}
_COMPARISONS: dict[type, Callable[[Any, Any], Any]] = {ast.Eq: operator.eq, ast.NotEq: operator.ne}
_COMPARISONS.update(_ORDERINGS.items())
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
    if type(operation) not in _COMPARISONS:
        raise FormulaError(f"'is' does not compare rows. Use == or !=. {_FINDING_MISSING}")
    refuse_paired_lists(left, right)
    apply = _COMPARISONS[type(operation)]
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
        return _object_keys(first.column, second.column, "")
    raise _incomparable(first, second)


def _incomparable(first: _Side, second: _Side) -> Exception:
    if first.kind in AMOUNTS and not second.is_constant:
        name = str(second.column.name or "The value")
        return not_numbers(name, second.column, "it is compared with a number")
    if first.kind in AMOUNTS:
        remedy = "Leave out the quotes"
    elif second.kind is Kind.TEXT:
        reader = "to_datetime" if first.kind is Kind.DATE else "to_timedelta"
        remedy = f"Convert it with pandas.{reader}"
    elif first.kind is Kind.DATE:
        remedy = "Compare a date with a date, such as '2020-01-31', or take its year with .dt.year"
    else:
        remedy = "Compare a duration with a duration, or with a number of days"
    return FormulaError(f"{first} cannot be compared with {second}. {remedy}")


def _object_keys(first: Column, second: Column, gap: Any) -> _Keys:
    return first.to_numpy(object, na_value=gap), second.to_numpy(object, na_value=gap)


def _number_keys(first: Column, second: Column) -> _Keys:
    if is_long(first) or is_long(second):
        # Python compares its own integers exactly, with each other and with floats.
        return _object_keys(first, second, 0)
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
    is_sought = other.is_constant and not is_ordering
    is_named = is_sought and {level_kind(factor.column), other.kind} & set(LABELS)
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
