"""Calling a function that is not linmod's: the user's own, NumPy's or a method of a column.

Such a function gets pandas Series, as it would from statsmodels. What is guarded here is what
pandas would let pass: integer overflow, missing values that count as False, and reordered rows.
NumPy's and pandas' own functions are also made to mean what linmod's operators mean.
"""

import ast
import datetime
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from formulaic import ModelSpec, SimpleFormula, transforms

from linmod.design.data.columns import Kind, clean, kind_of
from linmod.design.formula.functions.factors import with_contrasts
from linmod.design.formula.functions.registry import Memory
from linmod.design.formula.neighbours import is_missing
from linmod.design.formula.values import (
    TIMES,
    VECTORS,
    Coded,
    has_kind,
    in_floats,
    kind,
    logical,
    real,
)
from linmod.errors import DataWarning, FormulaError, LinmodError, counted, show, warn
from linmod.types import Mask

#: NumPy's and pandas' names for the operators, as in `np.add(x, z)` and `x.add(z)`.
_OPERATORS: dict[str, ast.operator | ast.cmpop] = {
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
_TAKE_AMOUNTS |= {*_OPERATORS, "rdiv", "rtruediv", "rfloordiv", "rmod"}
#: These would give a time as a count of the ticks in which it happens to be stored.
_CASTS = {"astype", "view", "to_numpy", "to_numeric", "array", "asarray", "int64", "float64"}
#: NumPy's functions that get durations as they are. All its others get days.
_KEEP_DURATIONS = {"absolute", "negative", "isnat", *_CASTS}
#: These deal with missing values themselves.
_HANDLE_MISSING = {"isna", "isnull", "notna", "notnull", "isnan", "isnat", "isfinite", "nan_to_num"}
_HANDLE_MISSING |= {"fillna", "ffill", "bfill", "interpolate", "fmin", "fmax", "combine_first"}
#: Library functions that turn a missing value into an ordinary one.
_HIDE_MISSING = {"digitize", "searchsorted", "get_dummies", "select", "piecewise", "heaviside"}
_HIDE_MISSING |= {"maximum", "minimum"}


@dataclass(frozen=True)
class ForeignCall:
    function: Callable[..., Any]
    arguments: list[Any]
    options: dict[str, Any]
    memory: Memory
    labels: "pd.Index[Any]"

    @property
    def name(self) -> str:
        return str(getattr(self.function, "__name__", "the function"))

    @property
    def is_users(self) -> bool:
        return package_of(self.function) is None

    @property
    def owner(self) -> Any:
        """The object whose method is called, if it is a method."""
        return getattr(self.function, "__self__", None)

    @property
    def operands(self) -> list[Any]:
        is_of_rows = isinstance(self.owner, pd.Series | np.ndarray)
        return [self.owner, *self.arguments] if is_of_rows else self.arguments

    @property
    def operation(self) -> ast.operator | ast.cmpop | None:
        """The operator that the call only spells out, if it does."""
        is_plain = len(self.operands) == 2 and not self.options and not self.is_users
        return _OPERATORS.get(self.name) if is_plain else None

    def result(self) -> Any:
        if self.function is transforms.C:
            return with_contrasts(*self.arguments, **self.options, memory=self.memory)
        if self.name == "astype" and isinstance(self.owner, pd.Series):
            # Some types cannot hold a missing value, and text would spell it out.
            present = self.owner.dropna().astype(*self.arguments, **self.options)
            _refuse_ticks(self.name, self.owner, present)
            # Under its old name, a message would take it for the column itself.
            return present.reindex(self.owner.index).rename(None)
        result = self._call_users() if self.is_users else self._call_library()
        _refuse_mixed_kinds(self.name, result)
        return self._keeping_missing(result, self.owner)

    def _call_library(self) -> Any:
        values = [*self.operands, *self.options.values()]
        result = self._call(_converter(self.function, self.name, values))
        _refuse_ticks(self.name, values[:1], result)
        return result

    def _call_users(self) -> Any:
        has_integers = any(map(_is_integer, self.arguments))
        result = self._call_with_integers() if has_integers else self._call(in_floats)
        has_float32 = any(getattr(a, "dtype", None) == np.float32 for a in self.arguments)
        if has_float32 and _is_vector(result) and result.dtype.kind != "f":
            # Truth values, labels and counts come of testing the values against limits.
            return self._call(lambda a: a if _is_integer(a) else _as_printed(a))
        return result

    def _call(self, convert: Callable[[Any], Any]) -> Any:
        function = self.function
        if isinstance(self.owner, pd.Series):
            function = getattr(convert(self.owner), self.name)
        # A function that edits its argument must not reach the columns of the model.
        arguments = [
            a.copy() if isinstance(a, pd.Series) else a for a in map(convert, self.arguments)
        ]
        options = {name: convert(value) for name, value in self.options.items()}
        if getattr(function, "__is_stateful_transform__", False):
            options["_state"] = self.memory
        result = _unwrapped(function(*arguments, **options), len(self.labels), self.memory)
        return self._in_row_order(result)

    def _attempt(self, convert: Callable[[Any], Any]) -> Any:
        """The result for other dtypes, or None if the function cannot take them."""
        try:
            return self._call(convert)
        except Exception:
            return None

    def _call_with_integers(self) -> Any:
        """A function may need integers, to index or to print them; but they can overflow."""

        def cast(dtype: Any) -> Callable[[Any], Any]:
            return lambda a: a.astype(dtype) if _is_integer(a) else in_floats(a)

        in_integers = self._attempt(cast(np.int64))
        if in_integers is None:
            return self._call(in_floats)
        in_reals = self._attempt(in_floats)
        if in_reals is None or _are_alike(in_integers, in_reals):
            return in_integers
        # Python's own integers cannot overflow, so they settle it.
        unbounded = self._attempt(cast(object))
        is_exact = unbounded is not None and _are_alike(unbounded, in_integers)
        return in_integers if is_exact else in_reals

    def _in_row_order(self, result: Any) -> Any:
        if not isinstance(result, pd.Series | pd.DataFrame) or len(result) != len(self.labels):
            return result
        index: Any = result.index
        if index.nlevels > self.labels.nlevels:
            # groupby().apply() puts the group's key before each row's label.
            index = index.droplevel(list(range(index.nlevels - self.labels.nlevels)))
        if index.equals(self.labels) or not index.is_unique or not index.isin(self.labels).all():
            return result
        if index.equals(pd.RangeIndex(len(index))):
            raise FormulaError(
                f"{self.name} returned its rows under a new index, which could mean labels or "
                "positions. Keep the index of its argument, or return an array"
            )
        return result.take(index.get_indexer(self.labels))

    def _is_per_row(self, result: Any) -> bool:
        is_array = isinstance(result, (*VECTORS, pd.DataFrame))
        return is_array and result.shape[:1] == (len(self.labels),)

    def _keeping_missing(self, result: Any, owner: Any) -> Any:
        shape = (len(self.labels),)
        if not self._is_per_row(result) or self.name in _HANDLE_MISSING or "na" in self.options:
            return result
        if type(owner).__name__ == "StringMethods":
            owner = owner.len()
        inputs = [
            v for v in (owner, *self.arguments) if isinstance(v, pd.Series) and v.shape == shape
        ]
        hidden = np.any([np.zeros(shape, bool), *(v.isna().to_numpy() for v in inputs)], axis=0)
        hidden &= ~is_missing(result)
        is_truth = result.ndim == 1 and result.dtype.kind == "b"
        if hidden.any() and self.is_users:
            hidden &= self._missing_if_it_knew(hidden)
        elif not (is_truth or self.name in _HIDE_MISSING):
            return result
        if not hidden.any():
            return result
        if is_truth:
            return logical(pd.Series(result).fillna(False), hidden | is_missing(result))
        if result.ndim == 1:
            return pd.Series(result).mask(hidden)
        cells = np.broadcast_to(hidden[:, None], result.shape)
        return pd.DataFrame(result).astype(float).mask(cells)

    def _missing_if_it_knew(self, hidden: Mask) -> Mask:
        """With pandas' nullable dtypes, missing stays missing unless the function fills it in."""
        result = self._attempt(_nullable)
        if self._is_per_row(result):
            return is_missing(result)
        warn(
            f"{self.name} gave values for {counted(int(hidden.sum()), 'row')} where its argument "
            "is missing, and they are used. If it is not meant to, drop those rows first; if it "
            "is, use .fillna() in it.",
            DataWarning,
        )
        return np.zeros_like(hidden)


def _nullable(value: Any) -> Any:
    if has_kind(value, (Kind.NUMBER,)):
        return value.astype("Float64")
    return value.astype("string") if has_kind(value, (Kind.TEXT,)) else value


def _is_vector(value: Any) -> bool:
    return isinstance(value, pd.Series | np.ndarray) and value.ndim == 1


def _is_integer(value: Any) -> bool:
    dtype = value.dtype if isinstance(value, pd.Series) else None
    return isinstance(dtype, np.dtype) and dtype.kind in "iu"


def _refuse_mixed_kinds(name: str, result: Any) -> None:
    """Amounts among values of another kind would each become a level of a factor."""
    if not _is_vector(result) or result.dtype != object:
        return
    column = pd.Series(result).dropna()
    is_all_text = pd.api.types.infer_dtype(column) == "string"
    if is_all_text or kind_of(clean(column, name)) is not Kind.TEXT:
        return
    for value in column.unique():
        is_fraction = isinstance(value, float) and not value.is_integer()
        if is_fraction or isinstance(value, datetime.date | datetime.timedelta):
            other = next(each for each in column if type(each) is not type(value))
            raise FormulaError(
                f"{name} gave both {show(value)} and {show(other)}, which do not go in one "
                "column. Give values of one kind, and NA for a missing one"
            )


def _are_alike(first: Any, second: Any) -> bool:
    try:
        pair = [np.asarray(value, dtype=np.float64) for value in (first, second)]
    except (TypeError, ValueError, OverflowError):
        # Results that are not numbers cannot have overflowed.
        return True
    return pair[0].shape == pair[1].shape and bool(
        np.allclose(pair[0], pair[1], rtol=1e-12, atol=0, equal_nan=True)
    )


def _unwrapped(result: Any, n_rows: int, memory: Memory) -> Any:
    """Plain arrays from formulaic's wrappers, lists of values and dicts of columns."""
    metadata = getattr(result, "__formulaic_metadata__", None)
    if metadata is not None:
        result = result.__wrapped__
        if metadata.kind.value == "categorical":
            return _coded(pd.Series(result), metadata, memory)
        if metadata.column_names and np.ndim(result) == 2:
            return pd.DataFrame(np.asarray(result), columns=list(metadata.column_names))
    if isinstance(result, list) and len(result) == n_rows:
        return np.asarray(result) if np.ndim(result) == 2 else pd.Series(result).array
    if isinstance(result, dict) and all(np.shape(v) == (n_rows,) for v in result.values()):
        return pd.DataFrame({key: np.asarray(values) for key, values in result.items()})
    return result


def _coded(values: "pd.Series[Any]", metadata: Any, memory: Memory) -> Coded:
    """What formulaic marked as a factor. Only its encoder knows the levels and the contrasts."""
    if metadata.encoder is None:
        return Coded(values.astype("category"))
    if memory.get("levels") is not None:
        return with_contrasts(values, memory=memory)
    state: dict[str, Any] = {}
    distinct = values.dropna().drop_duplicates()
    metadata.encoder(distinct, True, [], state, ModelSpec(SimpleFormula([]), output="numpy"))
    if "contrasts" not in state or not metadata.spans_intercept:
        raise FormulaError("formulaic codes this factor in a way that linmod cannot. Use C()")
    return with_contrasts(values, state["contrasts"].contrasts, state["categories"], memory=memory)


def package_of(function: Any) -> str | None:
    """Which of "numpy" and "pandas" a function or a method belongs to, if either."""
    owner = getattr(function, "__self__", None)
    owner = function if owner is None else owner
    module = getattr(owner, "__module__", None) or type(owner).__module__
    package = "numpy" if isinstance(owner, np.ufunc) else module.partition(".")[0]
    return package if package in ("numpy", "pandas") else None


def _converter(function: Any, name: str, values: list[Any]) -> Callable[[Any], Any]:
    """What prepares each of the values that the function is about to get."""
    if isinstance(function, np.ufunc):
        convert = _for_arithmetic
    else:
        convert = _as_printed if name in _TEST_VALUES else in_floats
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


def _as_printed(value: Any) -> Any:
    """As `in_floats`, but a float32 becomes the short decimal that it stands for."""
    if not (isinstance(value, pd.Series) and value.dtype == np.float32):
        return in_floats(value)
    distinct, places = np.unique(value.to_numpy(), return_inverse=True)
    return pd.Series(distinct.astype(str).astype(float)[places], value.index, name=value.name)


def _refuse_ticks(name: str, source: Any, result: Any) -> None:
    is_numbers = name in _CASTS and np.asarray(result).dtype.kind in "iuf"
    if is_numbers and any(_holds(source, time) for time in TIMES):
        raise FormulaError(
            f"{name} counts time in seconds, microseconds or whatever else the column happens to "
            "be stored in. For days, use as.numeric()"
        )
