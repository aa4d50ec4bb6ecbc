"""Calling a function that is not linmod's: the user's own, NumPy's or a method of a column."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from linmod.design.data.columns import Kind
from linmod.design.formula.functions.registry import Memory
from linmod.design.formula.values import Coded, has_kind, logical, real

#: These answer a question about missing values, so their answer is never missing.
_TESTS_OF_PRESENCE = {"isna", "isnull", "notna", "notnull", "isnan", "isfinite", "fillna"}


def call_foreign(
    function: Callable[..., Any],
    arguments: list[Any],
    options: dict[str, Any],
    memory: Memory,
    n_rows: int,
) -> Any:
    name = getattr(function, "__name__", "")
    owner: Any = getattr(function, "__self__", None)
    if name == "astype" and isinstance(owner, pd.Series):
        # Some types cannot hold a missing value, and text would spell it out.
        return owner.dropna().astype(*arguments, **options).reindex(owner.index)
    if isinstance(function, np.ufunc):
        labels = (Kind.TEXT, Kind.CATEGORY, Kind.LOGICAL)
        arguments = [pd.Series(real(a)) if has_kind(a, labels) else a for a in arguments]
    else:
        # A function that edits its argument must not reach the columns of the model.
        arguments = [a.copy() if isinstance(a, pd.Series | np.ndarray) else a for a in arguments]
    if getattr(function, "__is_stateful_transform__", False):
        options = {**options, "_state": memory}
    result = _unwrapped(function(*arguments, **options), n_rows)

    is_truth = getattr(getattr(result, "dtype", None), "kind", "") == "b"
    if is_truth and np.shape(result) == (n_rows,) and name not in _TESTS_OF_PRESENCE:
        if type(owner).__name__ == "StringMethods":
            owner = owner.len()
        columns = [v for v in (owner, *arguments, result) if np.shape(v) == (n_rows,)]
        missing = np.any([np.asarray(pd.isna(column)) for column in columns], axis=0)
        return logical(pd.Series(result).fillna(False), missing)
    return result


def _unwrapped(result: Any, n_rows: int) -> Any:
    """Plain arrays from formulaic's wrappers, lists of values and dicts of columns."""
    metadata = getattr(result, "__formulaic_metadata__", None)
    if metadata is not None:
        result = result.__wrapped__
        if metadata.kind.value == "categorical":
            return Coded(pd.Series(result).reset_index(drop=True).astype("category"))
        if metadata.column_names and np.ndim(result) == 2:
            return pd.DataFrame(np.asarray(result), columns=list(metadata.column_names))
    if isinstance(result, list) and len(result) == n_rows:
        return np.asarray(result) if np.ndim(result) == 2 else pd.Series(result)
    if isinstance(result, dict) and all(np.shape(v) == (n_rows,) for v in result.values()):
        return pd.DataFrame({key: np.asarray(values) for key, values in result.items()})
    return result
