"""The few kinds of column that linmod knows, and conversions between them.

A clean column is a pandas Series whose dtype tells its kind. Every backend and dtype is brought
to one of these before a formula sees it.
"""

from enum import Enum
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
import pandas as pd
from pandas.api import types

from linmod.design.data.arrow import from_arrow
from linmod.design.limits import MAX_CELLS
from linmod.errors import DataError, listing
from linmod.types import Floats, Ints

if TYPE_CHECKING:
    Column: TypeAlias = pd.Series[Any]
else:
    Column = pd.Series


class Kind(Enum):
    NUMBER = "numbers"
    LOGICAL = "True and False"
    TEXT = "text"
    CATEGORY = "categories"
    DATE = "dates"
    DURATION = "durations"


_BY_LETTER = {
    **dict.fromkeys("fiu", Kind.NUMBER),
    "b": Kind.LOGICAL,
    "M": Kind.DATE,
    "m": Kind.DURATION,
}


def kind_of(column: Column) -> Kind:
    if isinstance(column.dtype, pd.CategoricalDtype):
        return Kind.CATEGORY
    return _BY_LETTER.get(column.dtype.kind, Kind.TEXT)


def clean(column: Column, name: str) -> Column:
    """The column in a dtype that tells its kind: float64 and int64 pass untouched."""
    dtype = column.dtype
    if isinstance(dtype, pd.CategoricalDtype | pd.StringDtype | pd.DatetimeTZDtype):
        return column
    if isinstance(dtype, pd.SparseDtype):
        return clean(pd.Series(np.asarray(column), column.index), name)
    if isinstance(dtype, pd.PeriodDtype):
        return pd.Series(column.dt.to_timestamp())
    if isinstance(dtype, pd.ArrowDtype):
        converted = from_arrow(column.array.__arrow_array__())  # type: ignore[attr-defined]
        return clean(converted.set_axis(column.index), name)
    if dtype.kind == "f":
        # float32 stays as it is for comparisons and levels, where 0.2 must still be 0.2.
        # Unlike to_numpy(), astype() keeps a view of a nullable column under copy-on-write.
        wanted = np.float32 if dtype.type is np.float32 else np.float64
        return column if dtype == wanted else column.astype(wanted)
    if dtype.kind in "iubMm":
        is_masked = not isinstance(dtype, np.dtype)
        return column.astype(dtype.type) if is_masked and not column.hasnans else column
    if isinstance(dtype, pd.IntervalDtype):
        return column.astype("category")
    return _from_objects(column.astype(object), name)


def _from_objects(column: Column, name: str) -> Column:
    found = types.infer_dtype(column, skipna=True)
    if found == "string":
        return column
    missing = column.isna()
    present = column[~missing]
    found = types.infer_dtype(present)
    if found == "mixed" and all(map(_is_real, present)):
        found = "floating"
    if found == "integer" and max(map(abs, present)) < 2**63:
        return clean(column.where(~missing, None).astype("Int64"), name)
    if found in ("integer", "floating", "mixed-integer-float", "decimal", "empty") or (
        found == "mixed-integer" and all(map(_is_real, present))
    ):
        return pd.Series(
            [_as_float(value) for value in column.where(~missing, np.nan)], column.index, float
        )
    if found == "boolean":
        return clean(column.where(~missing, None).astype("boolean"), name)
    if found in ("date", "datetime", "datetime64"):
        is_aware = getattr(present.iloc[0], "tzinfo", None) is not None
        return pd.to_datetime(column, utc=is_aware)
    if found in ("timedelta", "timedelta64"):
        return pd.to_timedelta(column)
    if found == "complex" or any(types.is_list_like(value) for value in present):
        raise DataError(
            f"Column {name!r} holds {listing(present, 2)}, which a model cannot use. Each row "
            "needs one real number, date or label."
        )
    text = [
        value.decode(errors="replace") if isinstance(value, bytes) else str(value)
        for value in column
    ]
    return pd.Series(text, index=column.index, dtype=object).where(~missing, None)


def _as_float(value: Any) -> float:
    try:
        return float(value)
    except OverflowError:
        return np.inf if value > 0 else -np.inf


def _is_real(value: object) -> bool:
    return types.is_number(value) and not isinstance(value, complex)


def numbers(column: Column) -> Floats:
    """A column that is not text or categories as float64, NaN where missing; times in days."""
    kind = kind_of(column)
    if kind is Kind.DATE:
        column = column.dt.tz_convert(None) if column.dt.tz is not None else column
    if kind in (Kind.DATE, Kind.DURATION):
        times = column.to_numpy()
        per_day = np.timedelta64(1, "D").astype(f"m8[{np.datetime_data(times.dtype)[0]}]")
        days, rest = np.divmod(times.view(np.int64), per_day.astype(np.int64))
        return np.where(np.isnat(times), np.nan, days + rest / per_day.astype(np.int64))
    if isinstance(column.dtype, np.dtype):
        return np.asarray(column.to_numpy(), dtype=np.float64)
    return np.asarray(column.to_numpy(dtype=np.float64, na_value=np.nan))


def factorize(column: Column) -> tuple[Ints, list[Any]]:
    """Codes, -1 where missing, and levels: in their given order for categories, else sorted."""
    if kind_of(column) is Kind.CATEGORY:
        categorical = column.array
        assert isinstance(categorical, pd.Categorical)
        return categorical.codes, categorical.categories.tolist()
    # A Series would wrap its levels in an Index, which costs more than factorizing a short one.
    is_plain = isinstance(column.dtype, np.dtype) and column.dtype.kind not in "Mm"
    codes, levels = pd.factorize(column.to_numpy()) if is_plain else column.array.factorize()
    found = levels.tolist()
    if len(found) > MAX_CELLS:
        # Too many for any model, so spare the sort on the way to saying so.
        return codes, found
    if column.dtype == np.float32:
        found = [float(str(level)) for level in levels]
    order = sorted(range(len(found)), key=found.__getitem__)
    return recode(codes, np.array(order, dtype=np.intp).argsort()), [found[code] for code in order]


def categorical(codes: Ints, levels: list[Any], *, ordered: bool = False) -> Column:
    categories = pd.Index(levels, dtype=object, tupleize_cols=False)
    return pd.Series(pd.Categorical.from_codes(codes, categories, ordered))


def recode(codes: Ints, new_codes: list[int] | Ints) -> Ints:
    """Give each level its new code, in the smallest dtype that holds them. -1 stays -1."""
    table = np.concatenate([np.asarray(new_codes, dtype=np.intp), [-1]])
    return table.astype(np.min_scalar_type(-int(table.max()) - 2))[codes]


def without_unused(
    codes: Ints, levels: list[Any], counts: Ints | None = None
) -> tuple[Ints, list[Any]]:
    """`counts` tells which levels are in use, where these codes are only some of the rows."""
    is_used = np.zeros(len(levels) + 1, dtype=bool)
    is_used[codes if counts is None else np.flatnonzero(counts)] = True
    is_used = is_used[:-1]
    if is_used.all():
        return codes.copy(), levels
    kept = [level for level, used in zip(levels, is_used, strict=True) if used]
    return recode(codes, np.where(is_used, np.cumsum(is_used) - 1, -1)), kept


def as_text(column: Column) -> Column:
    """Numbers as a file most likely spelt them."""
    if kind_of(column) is Kind.TEXT:
        return column
    codes, levels = pd.factorize(column)
    texts = [str(level).removesuffix(".0") for level in levels]
    return pd.Series(np.array([*texts, None], dtype=object)[codes], dtype="string")
