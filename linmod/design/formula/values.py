"""The values that flow through a formula's expressions, and arithmetic on them.

A value with one entry per row is a Series, a DataFrame for several columns, or
a `Coded` factor. Arithmetic is always in float64, and a missing value stays missing in logic.
"""

import ast
import operator
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from linmod.design.data.columns import Column, Kind, kind_of, numbers
from linmod.design.data.text import not_numbers, warn_of_near_matches
from linmod.errors import FormulaError, listing, show
from linmod.types import Floats, Mask


def raised(base: Floats, exponent: Floats | int) -> Floats:
    """The C library's power. With AVX-512, NumPy's own can miss a whole result by its last bit."""
    is_square = np.ndim(exponent) == 0 and exponent == 2
    return np.asarray(np.square(base) if is_square else np.float_power(base, exponent))


_ARITHMETIC: dict[type, Callable[[Any, Any], Any]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.FloorDiv: operator.floordiv,
    ast.Mod: operator.mod,
    ast.Pow: raised,
    ast.MatMult: operator.matmul,
}
_COMPARISONS: dict[type, Callable[[Any, Any], Any]] = {
    ast.Eq: operator.eq,
    ast.NotEq: operator.ne,
    ast.Lt: operator.lt,
    ast.LtE: operator.le,
    ast.Gt: operator.gt,
    ast.GtE: operator.ge,
}
_LABELS = (Kind.TEXT, Kind.CATEGORY)
_TIMES = (Kind.DATE, Kind.DURATION)


@dataclass(frozen=True)
class Coded:
    """A column declared to be a factor, with the contrasts asked for, if any."""

    column: Column
    contrasts: Any = None


def plain(value: Any) -> Any:
    return value.column if isinstance(value, Coded) else value


def has_kind(value: Any, kinds: tuple[Kind, ...]) -> bool:
    return isinstance(value, pd.Series) and kind_of(value) in kinds


def in_floats(value: Any) -> Any:
    """A column of numbers as float64, in which no product or power can overflow unseen."""
    if has_kind(value, (Kind.NUMBER,)) and value.dtype != np.float64:
        return pd.Series(numbers(value), value.index, name=value.name, copy=False)
    return value


def real(value: Any) -> Floats:
    """Any numeric value as a float64 array."""
    value = plain(value)
    if isinstance(value, pd.Series):
        if kind_of(value) in _LABELS:
            raise not_numbers(str(value.name or "The value"), value, "arithmetic needs numbers")
        return numbers(value)
    if isinstance(value, pd.Timestamp | pd.Timedelta):
        return np.asarray(numbers(pd.Series([value]))[0])
    if isinstance(value, str) or value is None:
        raise FormulaError(f"arithmetic needs numbers, not {show(value)}")
    return np.asarray(value, dtype=np.float64)


def logical(truth: Any, missing: Any) -> Any:
    truth, missing = np.broadcast_arrays(np.asarray(truth, dtype=bool), missing)
    if not truth.ndim:
        return np.nan if missing else bool(truth)
    if truth.ndim > 1:
        return np.where(missing, np.nan, truth)
    return pd.Series(pd.arrays.BooleanArray(truth, missing, copy=True) if missing.any() else truth)


def truth_of(value: Any) -> tuple[Mask, Mask]:
    """Where a condition is true, and where it is missing."""
    values = real(value)
    missing = np.isnan(values)
    if (strays := values[~missing & (values != 0) & (values != 1)]).size:
        raise FormulaError(
            f"a condition must be True or False, not {listing(strays, 3)}. Compare the values "
            "with something, as in x > 0"
        )
    return values == 1, missing


def binary(operation: ast.operator, left: Any, right: Any) -> Any:
    left, right = plain(left), plain(right)
    if isinstance(operation, ast.BitAnd | ast.BitOr):
        return connect(left, right, decisive=isinstance(operation, ast.BitOr))
    if type(operation) not in _ARITHMETIC:
        raise FormulaError("bit shifts have no meaning in a formula")
    apply = _ARITHMETIC[type(operation)]
    if not isinstance(operation, ast.MatMult):
        _check_shapes(left, right)
    if any(
        has_kind(v, _TIMES) or isinstance(v, pd.Timestamp | pd.Timedelta) for v in (left, right)
    ):
        try:
            return apply(left, right)
        except TypeError:
            # Mixed with plain numbers, times count in days.
            pass
    is_text = [isinstance(v, str) or has_kind(v, _LABELS) for v in (left, right)]
    if all(is_text) and isinstance(operation, ast.Add):
        return _joined_text(left, right)
    first, second = _side_by_side(real(left), real(right), operation)
    result = apply(first, second)
    if isinstance(operation, ast.Pow):
        # NumPy takes nan**0 and 1**nan to be 1.
        result = np.where(np.isnan(first) | np.isnan(second), np.nan, result)
    if type(left) is int and type(right) is int and abs(result) < 2**53 and result % 1 == 0:
        return int(result)
    return result[()]


def _joined_text(left: Any, right: Any) -> Any:
    for value in (left, right):
        if isinstance(value, pd.Series) and kind_of(value) is Kind.TEXT:
            text = value.dropna().astype(str).head(100)
            if len(text) and text.str.fullmatch(r"[-+\d\s.,]+").all() and value.name:
                raise not_numbers(str(value.name), value, "arithmetic needs numbers")
    first, second = (v.astype("string") if isinstance(v, pd.Series) else v for v in (left, right))
    return first + second


def _side_by_side(first: Floats, second: Floats, operation: ast.operator) -> tuple[Floats, Floats]:
    """A column meets a matrix row by row."""
    if {first.ndim, second.ndim} != {1, 2} or isinstance(operation, ast.MatMult):
        return first, second
    return (first[:, None], second) if first.ndim == 1 else (first, second[:, None])


def _check_shapes(left: Any, right: Any) -> None:
    for rows, other in ((left, right), (right, left)):
        is_list = isinstance(other, list | tuple | np.ndarray) and np.size(other) != 1
        if isinstance(rows, pd.Series) and is_list:
            raise FormulaError(
                "a list cannot be paired with the rows. Make it a column of the data, or test "
                "for membership with %in%"
            )


def connect(left: Any, right: Any, *, decisive: bool) -> Any:
    """`or` if True is decisive and `and` if False is. A decisive side outweighs a missing one."""
    sides = [truth_of(left), truth_of(right)]
    first, second = ((truth == decisive) & ~missing for truth, missing in sides)
    decided = first | second
    return logical(decided == decisive, ~decided & (sides[0][1] | sides[1][1]))


def unary(operation: ast.unaryop, value: Any) -> Any:
    if isinstance(operation, ast.Invert):
        truth, missing = truth_of(value)
        return logical(~truth, missing)
    value = value if type(value) is int else real(value)[()]
    return -value if isinstance(operation, ast.USub) else value


def compare(operation: ast.cmpop, left: Any, right: Any) -> Any:
    left, right = plain(left), plain(right)
    if isinstance(operation, ast.In | ast.NotIn):
        choices = list(right) if pd.api.types.is_list_like(right) else [right]
        for choice in choices:
            _check_comparable(left, choice)
        choices = [_for_comparison(c, left) if isinstance(c, float) else c for c in choices]
        found = left.isin(choices) if isinstance(left, pd.Series) else left in choices
        return logical(np.asarray(found) == isinstance(operation, ast.In), pd.isna(left))
    if type(operation) not in _COMPARISONS:
        raise FormulaError("'is' does not compare rows. Use ==, or is.na(x)")
    _check_shapes(left, right)
    _check_comparable(left, right)
    _check_comparable(right, left)
    apply = _COMPARISONS[type(operation)]
    missing = np.asarray(pd.isna(left)) | np.asarray(pd.isna(right))
    if not any(has_kind(v, _LABELS + _TIMES) or isinstance(v, str) for v in (left, right)):
        first, second = _for_comparison(left, right), _for_comparison(right, left)
        return logical(apply(first, second), missing)
    is_ordered = any(has_kind(v, (Kind.CATEGORY,)) and v.cat.ordered for v in (left, right))
    if not is_ordered or isinstance(operation, ast.Eq | ast.NotEq):
        left, right = (v.astype(object) if has_kind(v, _LABELS) else v for v in (left, right))
    left, right = (v[~missing] if isinstance(v, pd.Series) else v for v in (left, right))
    truth = np.zeros(missing.shape, dtype=bool)
    truth[~missing] = np.asarray(apply(left, right), dtype=bool)
    return logical(truth, missing)


def _for_comparison(value: Any, other: Any) -> Any:
    """Integers stay integers, since float64 would merge long identifiers."""
    if isinstance(value, float) and getattr(other, "dtype", None) == np.float32:
        # The column's 0.2 is the float32 nearest to it.
        return float(np.float32(value))
    if isinstance(value, pd.Series) and value.dtype.kind in "iu":
        return value.fillna(0).to_numpy()
    return value if type(value) is int else real(value)


def _check_comparable(column: Any, other: Any) -> None:
    """Text never equals a number, which would make the condition false in every row."""
    is_number = has_kind(other, (Kind.NUMBER,)) or (
        isinstance(other, int | float) and not pd.isna(other)
    )
    if not isinstance(column, pd.Series):
        return
    name, kind = str(column.name or "The value"), kind_of(column)
    if kind is Kind.CATEGORY:
        is_text = all(isinstance(level, str) for level in column.cat.categories)
        kind = Kind.TEXT if is_text else kind
    if kind is Kind.TEXT and isinstance(other, str):
        warn_of_near_matches(name, other, column.dropna().unique())
    if kind is Kind.TEXT and is_number:
        raise not_numbers(name, column, "it is compared with a number")
    if kind in (Kind.NUMBER, Kind.LOGICAL) and isinstance(other, str):
        raise FormulaError(
            f"{name} holds {kind.value}, but is compared with the text {other!r}. Leave out "
            "the quotes"
        )
