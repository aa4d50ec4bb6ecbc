"""Mathematical functions, conversions and summaries, under R's names."""

import ast
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from linmod.design.data.columns import Kind, factorize
from linmod.design.data.matching import match_levels, unseen_levels
from linmod.design.formula.arithmetic import binary
from linmod.design.formula.functions.registry import Memory, builtin
from linmod.design.formula.values import (
    TIMES,
    Coded,
    as_duration,
    has_kind,
    is_long,
    logical,
    plain,
    real,
)
from linmod.design.limits import MAX_CELLS
from linmod.errors import FormulaError
from linmod.options import whole_number
from linmod.types import Floats

_ELEMENTWISE: dict[str, Callable[[Floats], Any]] = {
    name: getattr(np, name)
    for name in "sqrt exp exp2 expm1 log2 log10 log1p abs sign floor ceil trunc".split()  # noqa: SIM905
}
_ELEMENTWISE |= {"sin": np.sin, "cos": np.cos, "tan": np.tan, "ceiling": np.ceil}
_ELEMENTWISE |= {"asin": np.arcsin, "acos": np.arccos, "atan": np.arctan}
_ELEMENTWISE |= {"sinh": np.sinh, "cosh": np.cosh, "tanh": np.tanh}
_ELEMENTWISE |= {"asinh": np.arcsinh, "acosh": np.arccosh, "atanh": np.arctanh}
_ELEMENTWISE |= {
    "exp10": lambda x: 10.0**x,
    "qlogis": lambda p: np.log(p / (1 - p)),
    "plogis": lambda x: 1 / (1 + np.exp(-x)),
}

_SUMMARIES: dict[str, Callable[[Floats], Any]] = {
    "mean": np.mean,
    "median": np.median,
    "sum": np.sum,
    "sd": lambda x: np.std(x, ddof=1),
    "var": lambda x: np.var(x, ddof=1),
}


def _register_elementwise(name: str, function: Callable[[Floats], Any]) -> None:
    def apply(x: Any) -> Any:
        return function(real(x))

    builtin(name, is_arithmetic=True)(apply)


def _register_summary(name: str, function: Callable[[Floats], Any]) -> None:
    def apply(x: Any, *, na_rm: bool = True) -> Any:
        if name in ("mean", "median") and has_kind(x, (Kind.DATE,)):
            return x.min() + as_duration(function(_present(x - x.min(), na_rm)))
        return float(function(_present(x, na_rm)))

    builtin(name)(apply)


for _name, _function in _ELEMENTWISE.items():
    _register_elementwise(_name, _function)
for _name, _function in _SUMMARIES.items():
    _register_summary(_name, _function)


def _present(x: Any, skip_missing: bool) -> Floats:
    values = real(x).ravel()
    return values[~np.isnan(values)] if skip_missing else values


@builtin("I", "offset")
def identity(x: Any) -> Any:
    return x


@builtin("log", is_arithmetic=True)
def log(x: Any, base: Any = None) -> Any:
    if base is None:
        return np.log(real(x))
    exact = {2: np.log2, 10: np.log10}.get(base) if np.ndim(base) == 0 else None
    return exact(real(x)) if exact else np.log(real(x)) / np.log(real(base))


@builtin("round")
def round_(x: Any, digits: int = 0) -> Any:
    return np.round(real(x), whole_number("digits", digits, -300, 300))


def _extreme(name: str, values: tuple[Any, ...], na_rm: bool) -> Any:
    if len(values) > 1 and any(isinstance(value, pd.Series) for value in values):
        raise FormulaError(
            f"{name}() gives one number for all rows. For each row's own, use p{name}()"
        )
    if len(values) == 1 and has_kind(values[0], TIMES):
        return getattr(values[0], name)(skipna=na_rm)
    if len(values) == 1 and is_long(values[0]) and na_rm:
        return int(getattr(values[0], name)())
    return float(getattr(np, name)(np.concatenate([_present(value, na_rm) for value in values])))


@builtin("min")
def min_(*values: Any, na_rm: bool = True) -> Any:
    return _extreme("min", values, na_rm)


@builtin("max")
def max_(*values: Any, na_rm: bool = True) -> Any:
    return _extreme("max", values, na_rm)


@builtin("quantile")
def quantile(x: Any, probs: Any = (0, 0.25, 0.5, 0.75, 1), *, na_rm: bool = True) -> Any:
    if has_kind(x, (Kind.DATE,)):
        days = quantile(x - x.min(), probs, na_rm=na_rm)
        dates = [x.min() + as_duration(each) for each in np.atleast_1d(days)]
        return dates if np.ndim(days) else dates[0]
    return np.quantile(_present(x, na_rm), real(probs)).tolist()


@builtin("is.na")
def is_na(x: Any) -> Any:
    return logical(pd.isna(plain(x)), False)


@builtin("as.numeric", "as.double", learns=True)
def as_numeric(x: Any, *, memory: Memory) -> Any:
    """As in R, the numbers of a factor are the ranks of its levels."""
    x = plain(x)
    if not has_kind(x, (Kind.CATEGORY,)):
        return real(pd.to_numeric(x) if has_kind(x, (Kind.TEXT,)) else x)
    known = memory.setdefault("levels", factorize(x)[1])
    codes, levels = match_levels(x, known, "the factor")
    if len(levels) > len(known):
        raise unseen_levels("as.numeric()'s factor", levels[len(known) :], known, can_skip=False)
    return np.where(codes < 0, np.nan, codes + 1.0)


@builtin("as.integer", learns=True)
def as_integer(x: Any, *, memory: Memory) -> Any:
    return np.trunc(as_numeric(x, memory=memory))


@builtin("as.character")
def as_character(x: Any) -> Any:
    codes, levels = factorize(plain(x))
    texts = [f"{level:.15g}" if isinstance(level, float) else str(level) for level in levels]
    return pd.Series(np.array([*texts, None], dtype=object)[codes], dtype=object)


@builtin("pow", is_arithmetic=True)
def power(base: Any, exponent: Any) -> Any:
    return binary(ast.Pow(), base, exponent)


@builtin("c")
def combine(*values: Any) -> list[Any]:
    if any(isinstance(plain(value), pd.Series) for value in values):
        raise FormulaError("c() makes a list of constants. For a factor write C(x)")
    return [item for v in values for item in (list(v) if np.ndim(v) else [v])]


@builtin("seq")
def sequence(
    start: float, to: float, by: float | None = None, *, length_out: int | None = None
) -> list[Any]:
    if any(type(value) not in (int, type(None)) for value in (start, to, by)):
        start, to, by = float(real(start)), float(real(to)), by and float(real(by))
    if length_out is not None:
        return list(np.linspace(start, to, whole_number("length.out", length_out, 1, MAX_CELLS)))
    step = by if by is not None else 1 if to >= start else -1
    steps = whole_number("the length of seq()", np.floor((to - start) / step + 1e-10), 0, MAX_CELLS)
    return [start + count * step for count in range(steps + 1)]


@builtin("cbind")
def cbind(*columns: Any) -> Floats:
    return np.column_stack([real(column) for column in columns])


@builtin("lag", is_rowwise=False)
def lag(x: Any, k: int = 1) -> Any:
    if isinstance(x, Coded):
        return Coded(lag(x.column, k), x.contrasts)
    # Making room for the gap must not round long whole numbers.
    rows = x.convert_dtypes() if is_long(x) else x
    return rows.shift(whole_number("k", k, -(2**31), 2**31))
