"""Making NumPy's and pandas' functions mean in a formula what linmod's own operators mean."""

import ast
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from linmod.design.data.columns import Kind
from linmod.design.formula.values import TIMES, has_kind, in_floats, kind, real
from linmod.errors import FormulaError, LinmodError

#: Their names for the operators, as in `np.add(x, z)` and `x.add(z)`.
OPERATORS: dict[str, ast.operator | ast.cmpop] = {
    "add": ast.Add(),
    "isin": ast.In(),
    **dict.fromkeys(("sub", "subtract"), ast.Sub()),
    **dict.fromkeys(("mul", "multiply"), ast.Mult()),
    **dict.fromkeys(("div", "truediv", "divide"), ast.Div()),
    **dict.fromkeys(("floordiv", "floor_divide"), ast.FloorDiv()),
    **dict.fromkeys(("mod", "remainder"), ast.Mod()),
    **dict.fromkeys(("pow", "power"), ast.Pow()),
    **dict.fromkeys(("eq", "equal"), ast.Eq()),
    **dict.fromkeys(("ne", "not_equal"), ast.NotEq()),
    **dict.fromkeys(("lt", "less"), ast.Lt()),
    **dict.fromkeys(("le", "less_equal"), ast.LtE()),
    **dict.fromkeys(("gt", "greater"), ast.Gt()),
    **dict.fromkeys(("ge", "greater_equal"), ast.GtE()),
}
#: These test values against limits or keys, so a float32 0.1 must reach them as 0.1.
_TEST_VALUES = {"between", "cut", "digitize", "searchsorted", "map", "replace", "isin"}
#: pandas' functions that set a column beside amounts. Beside a number, a duration is days.
_TAKE_AMOUNTS = {"between", "clip", "combine_first", "cut", "fillna", "mask", "replace", "where"}
_TAKE_AMOUNTS |= {*OPERATORS, "rdiv", "rtruediv", "rfloordiv", "rmod"}
#: These would give a time as a count of the ticks in which it happens to be stored.
_CASTS = {"astype", "view", "to_numpy", "to_numeric", "array", "asarray", "int64", "float64"}
#: NumPy's functions that get durations as they are. All its others get days.
_KEEP_DURATIONS = {"absolute", "negative", "isnat", *_CASTS}


def package_of(function: Any) -> str | None:
    """Which of "numpy" and "pandas" a function or a method belongs to, if either."""
    owner = getattr(function, "__self__", None)
    owner = function if owner is None else owner
    module = getattr(owner, "__module__", None) or type(owner).__module__
    package = "numpy" if isinstance(owner, np.ufunc) else module.partition(".")[0]
    return package if package in ("numpy", "pandas") else None


def converter(function: Any, name: str, values: list[Any]) -> Callable[[Any], Any]:
    """What prepares each of the values that the function is about to get."""
    if isinstance(function, np.ufunc):
        convert = _for_arithmetic
    else:
        convert = as_printed if name in _TEST_VALUES else in_floats
    if not _holds(values, Kind.DURATION) or _holds(values, Kind.DATE):
        return convert
    if package_of(function) == "numpy":
        counts_days = name not in _KEEP_DURATIONS
    else:
        # The single number that cut() takes is a count of bins.
        amounts = [value for value in values if name != "cut" or np.ndim(value)]
        counts_days = name == "round" or (name in _TAKE_AMOUNTS and _holds(amounts, Kind.NUMBER))
    return partial(_in_days, convert) if counts_days else convert


def _holds(value: Any, wanted: Kind) -> bool:
    if type(value) in (list, tuple):
        return any(_holds(item, wanted) for item in value)
    try:
        return kind(value) is wanted
    except LinmodError:
        return False


def _in_days(otherwise: Callable[[Any], Any], value: Any) -> Any:
    if not _holds(value, Kind.DURATION):
        return otherwise(value)
    if type(value) in (list, tuple):
        return [_in_days(otherwise, item) for item in value]
    return pd.Series(real(value), value.index) if isinstance(value, pd.Series) else real(value)[()]


def _for_arithmetic(value: Any) -> Any:
    is_amounts = isinstance(value, pd.Series) and not has_kind(value, TIMES)
    return pd.Series(real(value), value.index) if is_amounts else value


def as_printed(value: Any) -> Any:
    """As `in_floats`, but a float32 becomes the short decimal that it stands for."""
    if not (isinstance(value, pd.Series) and value.dtype == np.float32):
        return in_floats(value)
    distinct, places = np.unique(value.to_numpy(), return_inverse=True)
    return pd.Series(distinct.astype(str).astype(float)[places], value.index, name=value.name)


def refuse_ticks(name: str, source: Any, result: Any) -> None:
    is_numbers = name in _CASTS and np.asarray(result).dtype.kind in "iuf"
    if is_numbers and any(_holds(source, time) for time in TIMES):
        raise FormulaError(
            f"{name} counts time in seconds, microseconds or whatever else the column happens to "
            "be stored in. For days, use as.numeric()"
        )
