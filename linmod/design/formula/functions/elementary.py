"""Mathematical functions, conversions, summaries and choices, under R's names."""

import ast
from collections.abc import Callable
from functools import reduce
from typing import Any

import numpy as np
import pandas as pd

from linmod.design.data.columns import Column, Kind, clean, factorize, kind_of
from linmod.design.data.matching import match_levels, unseen_levels
from linmod.design.data.text import FEW_LEVELS
from linmod.design.formula.functions.registry import Memory, builtin
from linmod.design.formula.operators import binary
from linmod.design.formula.values import (
    AMOUNTS,
    LABELS,
    TIMES,
    Coded,
    as_column,
    as_duration,
    as_texts,
    described,
    has_kind,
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
    truth_of,
)
from linmod.design.limits import MAX_CELLS
from linmod.errors import FormulaError
from linmod.options import whole_number
from linmod.types import Floats, Mask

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
