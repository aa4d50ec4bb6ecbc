"""The arithmetic and logical operators, on each kind of value.

Times add and subtract as times, and labels join with `+`. All other arithmetic is on numbers in
float64, where a truth value is 0 or 1, a duration is days, and a date is days since 1970.
A missing value stays missing.
"""

import ast
import operator
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from linmod.design.data.columns import Kind
from linmod.design.formula.values import (
    AMOUNTS,
    LABELS,
    as_column,
    as_duration,
    as_texts,
    described,
    has_words,
    is_long,
    kind,
    level_kind,
    logical,
    plain,
    real,
    refuse_numbers_as_text,
    refuse_paired_lists,
    require_one_clock,
    side_by_side,
    truth_of,
)
from linmod.errors import FormulaError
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
        return connect(left, right, decisive=symbol is ast.BitOr)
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


def connect(left: Any, right: Any, *, decisive: bool) -> Any:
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
