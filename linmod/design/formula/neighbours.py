"""Expressions such as `lag(x)` and `x.cumsum()`, when a model uses only some of the rows.

Such an expression must see the rows that are left out too, or the wrong rows become neighbours.
One that only learns from the rows together, such as a rank or a group's mean, must not. Any
function could be either, so each is tried: the first kind depends on the order of the rows.
"""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from linmod.design.data.columns import Column
from linmod.design.formula.values import Coded, plain
from linmod.errors import holding_warnings
from linmod.types import Ints, Mask

Columns = Mapping[str, Column]


def seeing_neighbours(
    on_kept_rows: Any, evaluate: Callable[[Columns], Any], columns: Columns, kept: Ints
) -> Any:
    """The right value for the rows kept. `columns` hold all the rows."""
    with holding_warnings():
        try:
            on_all_rows = evaluate(columns)
        # A row may have been left out just because the function cannot take it.
        except Exception:
            if _depends_on_order(on_kept_rows, evaluate, _rows_of(columns, kept)):
                raise
            return on_kept_rows
        if agree(on_kept_rows, on_all_rows, kept):
            return on_kept_rows
        # A function that sorts by time first hides its order, but still has no value at the start.
        is_complete = np.all([column.notna() for column in columns.values()], axis=0)
        leaves_gaps = (is_missing(on_all_rows) & is_complete).any()
        if leaves_gaps or _depends_on_order(on_all_rows, evaluate, columns):
            return rows_at(on_all_rows, kept)
    return on_kept_rows


def _depends_on_order(value: Any, evaluate: Callable[[Columns], Any], columns: Columns) -> bool:
    n_rows = len(plain(value))
    # Reversing moves even two rows, and shuffling catches a window that is symmetric.
    orders = np.arange(n_rows)[::-1], np.random.default_rng(0).permutation(n_rows)
    return not all(agree(evaluate(_rows_of(columns, order)), value, order) for order in orders)


def _rows_of(columns: Columns, rows: Ints) -> Columns:
    return {
        name: part.take(rows).set_axis(part.index[: len(rows)]) for name, part in columns.items()
    }


def rows_at(value: Any, rows: Ints) -> Any:
    if isinstance(value, Coded):
        return Coded(value.column.take(rows), value.contrasts)
    return value.take(rows)


def is_missing(value: Any) -> Mask:
    """The rows that lack the value, or any of its columns."""
    missing = np.asarray(pd.isna(plain(value)))
    return missing if missing.ndim == 1 else np.asarray(missing.any(axis=1))


def agree(part: Any, whole: Any, rows: Ints) -> bool:
    """Whether `part` is those rows of `whole`, to rounding."""
    part, whole = plain(part), plain(whole)
    expected = whole.take(rows)
    if part.shape != expected.shape or not np.array_equal(part.isna(), expected.isna()):
        return False
    first, second = (values[~is_missing(values)].to_numpy() for values in (part, expected))
    if first.dtype.kind == "f" and second.dtype.kind == "f" and second.size:
        values = whole.to_numpy(dtype=np.float64, na_value=np.nan)
        finite = values[np.isfinite(values)]
        spread = float(np.ptp(finite)) if finite.size else 0.0
        return bool(np.allclose(first, second, rtol=1e-14, atol=1e-11 * spread))
    return bool(np.array_equal(first.astype(object), second.astype(object)))
