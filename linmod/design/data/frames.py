"""One view of pandas, polars and Arrow frames and dicts, which touches only the columns used."""

import re
from collections.abc import Hashable, Iterable, Iterator, Mapping, Sized
from functools import cached_property
from typing import Any, Protocol, runtime_checkable

import narwhals.stable.v1 as nw
import numpy as np
import pandas as pd
from numpy.typing import NDArray

from linmod.design.data.arrow import ArrowRows, from_arrow, is_arrow_array, is_arrow_table
from linmod.design.data.checksums import address, checksums, edited
from linmod.design.data.columns import Column, Kind, categorical, clean, kind_of, numbers
from linmod.errors import DataError, DataWarning, counted, did_you_mean, listing, show, warn
from linmod.types import Floats, Ints

# Shorter columns are always copied, which costs next to nothing.
SHARE_FROM_ROWS = 50_000
# polars and Arrow may wrap the memory of a pandas frame, whose copy-on-write does not know of
# them. So their columns are copied until that many bytes have been.
_BYTES_WORTH_COPYING = 4_000_000
_BULK_FROM_COLUMNS = 12


@runtime_checkable
class _InPartitions(Protocol):
    """A Dask collection, or `Chunks`, which a higher layer defines."""

    def compute(self) -> Any: ...


def copies_on_write() -> bool:
    return int(pd.__version__.split(".")[0]) >= 3 or pd.get_option("mode.copy_on_write") is True


class Frame:
    """Clean columns by name. Each is read once, and later edits to the source do not reach it."""

    #: Whether it is one of many, so that values for all the rows cannot be matched to its own.
    is_partition = False

    def __init__(self, data: Any, role: str = "data") -> None:
        self.role = role
        #: Added to the message for a missing column.
        self.note = ""
        #: A short column of numbers stays a plain array until a Series is wanted.
        self._columns: dict[str, Column | NDArray[Any]] = {}
        #: For each long column, since a model was first made from it.
        self._checksums: dict[str, int] = {}
        self._bytes_copied = 0
        self._source: Any = _opened(data, role)
        self.has_labels = isinstance(self._source, pd.DataFrame)
        self.index: pd.Index[Any] | None = None
        if self.has_labels:
            self.index = self._source.index.copy()
        elif isinstance(self._source, ArrowRows) and (labels := self._source.labels()) is not None:
            self.has_labels, self.index = True, labels.copy(deep=True)
        elif not isinstance(self._source, Mapping):
            self.index = pd.RangeIndex(len(self._source))

    @cached_property
    def _keys(self) -> dict[str, Hashable]:
        source = self._source
        keys = source if isinstance(source, Mapping) else source.columns
        return {str(key): key for key in (keys.tolist() if isinstance(keys, pd.Index) else keys)}

    @property
    def names(self) -> list[str]:
        return list(self._keys)

    @property
    def labels(self) -> "pd.Index[Any]":
        """The label of each row. Those of a dict are settled by the first column read."""
        if self.index is None:
            sized = (n for n, k in self._keys.items() if pd.api.types.is_list_like(self._source[k]))
            if (first := next(sized, None)) is None:
                self.index = pd.RangeIndex(1)
            else:
                self.column(first)
        assert self.index is not None
        return self.index

    def __len__(self) -> int:
        return len(self.labels)

    def __contains__(self, name: Any) -> bool:
        return name in self._columns or self._key(name) is not None

    def _key(self, name: str) -> Hashable | None:
        if isinstance(self._source, pd.DataFrame) and name in self._source.columns:
            return name
        if isinstance(self._source, ArrowRows) and name in self._source.index_fields:
            # A table shows its index among its columns, so it may be asked for by name.
            return name
        return self._keys.get(name)

    def stored(self, name: str) -> Column | NDArray[Any]:
        """A clean column, which may be a plain array if it holds numbers."""
        if (found := self._columns.get(name)) is None:
            found = self._columns[name] = self._clean_column(name)
        return found

    def column(self, name: str) -> Column:
        """A clean column. Its index means nothing: rows are matched by position."""
        if isinstance(found := self.stored(name), np.ndarray):
            found = self._columns[name] = pd.Series(found, name=name, copy=False)
        return found

    def _clean_column(self, name: str) -> Column | NDArray[Any]:
        if (key := self._key(name)) is None:
            raise self.missing_column(name)
        column = self._read(key, name)
        if _is_plain_number(column.dtype) and len(column) < SHARE_FROM_ROWS:
            return column.to_numpy(copy=True)
        column = clean(column, name)
        if _can_be_shared(column) and self._shares(column):
            return column
        self._bytes_copied += 8 * len(column)
        return column.copy()

    def read_in_bulk(self, names: list[str]) -> None:
        """Copy many short columns of numbers at once; pandas is slow to give them one by one."""
        source = self._source
        if len(names) < _BULK_FROM_COLUMNS or not isinstance(source, pd.DataFrame):
            return
        has_plain_names = source.columns.nlevels == 1 and source.columns.is_unique
        if len(source) >= SHARE_FROM_ROWS or not has_plain_names:
            return
        unread = np.array([name for name in names if name not in self._columns], dtype=object)
        places = source.columns.get_indexer(pd.Index(unread, dtype=object))
        unread, places = unread[places >= 0], places[places >= 0]
        dtypes = source.dtypes.to_numpy()[places]
        for dtype in filter(_is_plain_number, dict.fromkeys(dtypes)):
            is_alike = dtypes == dtype
            block = np.array(source.take(places[is_alike], axis=1).to_numpy().T, order="C")
            self._columns.update(zip(unread[is_alike], block, strict=True))

    def _shares(self, column: Column) -> bool:
        if isinstance(self._source, pd.DataFrame):
            return copies_on_write()
        is_large = self._bytes_copied + 8 * len(column) > _BYTES_WORTH_COPYING
        return is_large and not isinstance(self._source, Mapping)

    def long_arrays(self) -> dict[str, NDArray[Any]]:
        """The columns read so far that may be the user's own memory."""
        if len(self) < SHARE_FROM_ROWS:
            return {}
        return {name: c.to_numpy() for name, c in self.read_columns() if _can_be_shared(c)}

    def seal(self, known: Mapping[tuple[Any, ...], int]) -> None:
        """Take a checksum of each long column, and raise if it had another before.

        `known` holds those that have just been computed, by the address of their array.
        """
        arrays = self.long_arrays()
        unknown = {address(a): a for a in arrays.values() if address(a) not in known}
        found = {**known, **dict(zip(unknown, checksums(list(unknown.values())), strict=True))}
        for name, values in arrays.items():
            if self._checksums.setdefault(name, now := found[address(values)]) != now:
                raise edited(name)

    def check(self, names: Iterable[str]) -> None:
        """Raise if one of these columns has been edited since it was sealed."""
        sealed = [name for name in names if name in self._checksums]
        found = checksums([self.column(name).to_numpy() for name in sealed])
        for name, now in zip(sealed, found, strict=True):
            if now != self._checksums[name]:
                raise edited(name)

    def _read(self, key: Hashable, name: str) -> Column:
        if isinstance(self._source, ArrowRows):
            return self._source.column(name)
        if isinstance(self._source, nw.DataFrame):
            return _from_narwhals(self._source.get_column(name))
        values = self._source[key]
        if isinstance(self._source, pd.DataFrame):
            if isinstance(values, pd.DataFrame):
                if self._source.columns.nlevels > 1:
                    raise DataError(
                        f"The {self.role} has several levels of column names. Flatten them, as "
                        "with: df.columns = ['_'.join(map(str, c)).strip('_') for c in df.columns]"
                    )
                raise DataError(
                    f"The {self.role} has {values.shape[1]} columns named {name!r}. Give each "
                    "column a name of its own."
                )
            return as_series(values, name)
        if isinstance(values, Mapping):
            values = pd.Series(dict(values))
        elif not pd.api.types.is_list_like(values):
            values = [values[()] if isinstance(values, np.ndarray) else values] * len(self)
        elif not isinstance(values, Sized):
            values = list(values)
        if self.index is None:
            self.has_labels = isinstance(values, pd.Series)
            self.index = values.index if self.has_labels else pd.RangeIndex(len(values))
        return self.align(values, f"Column {name!r}")

    def align(self, values: Any, title: str) -> Column:
        """Values for each row: a Series by label if the rows have labels, else by position."""
        column = as_series(values, title)
        if isinstance(values, pd.Series) and self.has_labels and not self._is_own(values, title):
            order = self.positions_in(values.index, title)
            return column if order is None else column.take(order)
        if len(column) != len(self):
            raise DataError(
                f"{title} has {counted(len(column), 'value')}, but the {self.role} has "
                f"{counted(len(self), 'row')}. Give one value for each row."
            )
        return column

    def _is_own(self, values: Column, title: str) -> bool:
        """Whether it may be a column of an Arrow table, which `to_pandas` numbers afresh."""
        index = values.index
        if not (isinstance(self._source, ArrowRows) and isinstance(index, pd.RangeIndex)):
            return False
        if not index.equals(pd.RangeIndex(len(self))) or index.equals(self.labels):
            return False
        if self.labels.isin(index).all():
            warn(
                f"{title} is matched to the table's rows by position, though its index would match "
                "their labels in another order. Make it a column of the table, and give its name.",
                DataWarning,
            )
        return True

    def positions_in(self, index: "pd.Index[Any]", title: str) -> Ints | None:
        """Where each row's label stands in another index; None if the two are the same."""
        if index.equals(self.labels):
            return None
        by_position = "To match by position, pass .to_numpy()."
        if not (index.is_unique and self.labels.is_unique):
            raise DataError(
                f"{title} cannot be matched to the rows: its index differs from the "
                f"{self.role}'s, and labels repeat. {by_position}"
            )
        order = index.get_indexer(self.labels)
        if (order < 0).any():
            raise DataError(
                f"{title} has no value for the rows labelled {listing(self.labels[order < 0])}. "
                f"It is matched to the {self.role} by index. {by_position}"
            )
        return order

    def read_columns(self) -> Iterator[tuple[str, Column]]:
        """The columns read so far."""
        return ((name, self.column(name)) for name in list(self._columns))

    def read_numbers(self) -> Iterator[tuple[str, Floats]]:
        """Those of them that hold numbers."""
        for name, column in self._columns.items():
            if isinstance(column, np.ndarray):
                yield name, np.asarray(column, np.float64)
            elif kind_of(column) is Kind.NUMBER:
                yield name, numbers(column)

    def snapshot(self) -> "Frame":
        kept = self.holding(self._columns)
        kept._checksums = dict(self._checksums)
        return kept

    def holding(self, columns: Mapping[str, Column | NDArray[Any]]) -> "Frame":
        """A frame of these clean columns on the same rows, which refers to nothing else."""
        kept = Frame({}, self.role)
        kept._columns, kept.index = dict(columns), self.labels
        kept._keys, kept.has_labels = {name: name for name in columns}, self.has_labels
        return kept

    def reopened(self) -> "Frame":
        """A new view of the source as it is now."""
        frame = Frame(self._source, self.role)
        frame.note = self.note
        return frame

    def adopt(self, earlier: "Frame") -> None:
        """Take the columns of an earlier view of the same rows, with their checksums."""
        self._columns |= earlier._columns
        self._checksums |= earlier._checksums

    def missing_column(self, name: str, note: str = "") -> DataError:
        names = self.names
        hint = _reading_hint(name, names, self._first_cells()) or did_you_mean(name, names)
        if name in self.labels.names:
            hint = " That is the index; make it a column with .reset_index()."
        hint = hint or f" Its columns are {listing(names, 12) or 'none'}."
        return DataError(f"The {self.role} has no column {show(name)}.{hint}{note or self.note}")

    def _first_cells(self) -> set[str]:
        """Where the true header is, if a file had a title above it."""
        if not isinstance(self._source, pd.DataFrame):
            return set()
        rows = self._source.iloc[:10, :3].itertuples(name=None)
        return {
            str(cell)
            for label, *cells in rows
            for cell in (*np.ravel(np.array(label, dtype=object)), *cells)
        }

    def warn_if_shifted(self) -> None:
        """Rows that end in a separator make `read_csv` move every column under the wrong name."""
        source = self._source
        if not isinstance(source, pd.DataFrame):
            return
        if isinstance(source.index, pd.RangeIndex) and source.index.start == 0:
            return
        if source.index.names[0] is not None or not source.size:
            return
        last = source.iloc[:, -1]
        if last.dtype == np.float64 and np.isnan(last.iloc[0]) and last.isna().all():
            warn(
                f"The last column, {show(source.columns[-1])}, is empty and the index holds "
                f"{listing(source.index, 3)}. If the rows of the file end in a separator, every "
                "column is under the wrong name: read it with index_col=False.",
                DataWarning,
            )


def _is_plain_number(dtype: Any) -> bool:
    """Whether `clean` would leave it as it is, in an array of NumPy's."""
    return isinstance(dtype, np.dtype) and (dtype.kind in "iu" or dtype == np.float64)


def _can_be_shared(column: Column) -> bool:
    """Only plain arrays are worth it, and only they have a checksum."""
    dtype = column.dtype
    return len(column) >= SHARE_FROM_ROWS and isinstance(dtype, np.dtype) and dtype.kind != "O"


def _opened(data: Any, role: str) -> Any:
    if isinstance(data, pd.DataFrame | Mapping | ArrowRows):
        return data
    if is_arrow_table(data):
        return ArrowRows(data)
    frame = nw.from_native(data, eager_only=True, pass_through=True)
    return frame if isinstance(frame, nw.DataFrame) else _from_records(data, role)


def is_table(value: Any) -> bool:
    """Whether it is a frame of any library."""
    return is_arrow_table(value) or isinstance(
        nw.from_native(value, pass_through=True), nw.DataFrame | nw.LazyFrame
    )


def as_series(values: Any, title: str) -> Column:
    """One value for each row, from any array-like."""
    if isinstance(values, pd.Series):
        return values
    if isinstance(values, np.ma.MaskedArray):
        values = np.where(np.ma.getmaskarray(values), None, values.data.astype(object))  # type: ignore[call-overload]
    if is_arrow_array(values):
        return from_arrow(values)
    series = nw.from_native(values, series_only=True, pass_through=True)
    if isinstance(series, nw.Series):
        return _from_narwhals(series)
    if not isinstance(values, list | tuple | pd.Index | pd.api.extensions.ExtensionArray):
        values = np.asarray(values)
        values = values[:, 0] if values.shape[1:] == (1,) else values
        if values.ndim != 1:
            raise DataError(f"{title} must have one value for each row, not shape {values.shape}.")
        if not values.dtype.isnative:
            values = values.astype(values.dtype.newbyteorder("="))
    return pd.Series(values)


def _from_records(data: Any, role: str) -> pd.DataFrame:
    if isinstance(data, pd.Series):
        return pd.DataFrame([data.to_dict()], index=[0 if data.name is None else data.name])
    is_structured = isinstance(data, np.ndarray) and data.dtype.names
    if is_structured or (isinstance(data, list) and all(isinstance(r, Mapping) for r in data)):
        return pd.DataFrame(data)
    if isinstance(data, _InPartitions):
        raise DataError(
            f"The {role} are in partitions. Those can be given to predict() and score(), and "
            "fitted by only OLS, WLS, MultivariateOLS, IV, PCR, PLS and the penalized models. "
            "Here, call .compute() "
            "on them, or on a sample, to bring them into memory."
        )
    hint = " Call .collect() on it first." if "Frame" in type(data).__name__ else ""
    if isinstance(data, Iterator):
        hint = " To read it in pieces, give linmod.Chunks a function that opens it afresh."
    raise DataError(
        f"The {role} must be a pandas, polars or Arrow frame or a dict of columns, not "
        f"{type(data).__name__}.{hint}"
    )


def _from_narwhals(series: Any) -> Column:
    dtype = series.dtype
    if dtype == nw.Enum:
        levels = series.cat.get_categories().to_list()
        codes = pd.Index(levels, dtype=object).get_indexer(series.cast(nw.String).to_numpy())
        return categorical(codes, levels, ordered=True)
    if dtype == nw.Categorical:
        text = pd.Series(series.cast(nw.String).to_numpy(), dtype=object)
        return text.astype("category")
    if dtype.is_integer() and (series.null_count() or "128" in str(dtype)):
        return pd.Series(series.to_list(), dtype=object)
    column: Column = pd.Series(
        list(values) if (values := series.to_numpy()).ndim > 1 else values, copy=False
    )
    if zone := getattr(dtype, "time_zone", None):
        return column.dt.tz_localize("UTC").dt.tz_convert(zone)
    return column


def _reading_hint(name: str, names: list[str], cells: set[str]) -> str:
    """Why a column may be missing from a frame that was read from a file with the wrong options."""
    for candidate in names:
        if re.sub(r"^(?:\ufeff|ï»¿|ÿþ)|[\"'\u200b]", "", candidate).strip() == name:
            is_padded = candidate.strip() == name
            names_for = "str.strip" if is_padded else repr({candidate: name})
            return (
                f" It has {candidate!r}, with stray spaces, quotes or a byte-order mark. Mend "
                f"that with .rename(columns={names_for})."
            )
    for candidate in names[:5]:
        for separator in ";\t|, ":
            parts = [part.strip().strip('"\ufeff') for part in candidate.split(separator)]
            if len(parts) > 1 and name in parts and (separator != " " or len(names) == 1):
                return (
                    f" It has the single name {show(candidate)}; read the file with "
                    f"sep={separator!r}."
                )
    unnamed = sum(candidate.startswith("Unnamed: ") for candidate in names)
    if unnamed > 1 or (len(names) - unnamed == 1 and name in cells):
        return (
            f" Its columns are {listing(names, 4)}. If the file has a title or blank cells above "
            "the header, read it with skiprows=."
        )
    return ""
