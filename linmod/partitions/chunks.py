"""Data that are read one piece at a time, in this process."""

import os
from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import chain
from typing import Any, TypeVar

import pandas as pd

from linmod.design.data.frames import Frame, is_table
from linmod.design.store import Merge
from linmod.display.progress import Progress
from linmod.errors import ArgumentError, DataError
from linmod.options import checked, whole_number
from linmod.partitions.fingerprints import Watch
from linmod.partitions.parquet import ParquetFiles
from linmod.partitions.partitions import ChunkSource, Names, Partition, Task, merge_present

T = TypeVar("T")

_EXAMPLE = "Chunks(lambda: pandas.read_csv(path, chunksize=100_000))"


class Chunks(ChunkSource):
    """Data that are too large for memory, as frames that are read one after another.

    `OLS`, `WLS`, `PCR`, `PLS` and the penalized models take them as `data`. The residuals and
    predictions of such data are `Chunks` too: loop over them, or call `compute`.

    Parameters
    ----------
    source : function
        Called without arguments for each pass over the data. It returns a fresh iterator of
        pandas, polars or Arrow frames, with the same rows each time.

    Examples
    --------
    >>> import linmod
    >>> wages = linmod.datasets.load("wages")
    >>> chunks = linmod.Chunks(lambda: (wages[k : k + 100] for k in range(0, 534, 100)))
    >>> fit = linmod.OLS("log(wage) ~ education + experience", data=chunks).fit()
    >>> round(fit.rsquared, 4), len(fit.resid.compute())
    (0.2115, 534)
    """

    @checked
    def __init__(self, source: Callable[[], Iterable[Any]]) -> None:
        if not callable(source):
            raise ArgumentError(
                f"The data are read more than once, so Chunks takes a function that opens them "
                f"afresh, and not a {type(source).__name__}. Write {_EXAMPLE}."
            )
        self._source = source

    @classmethod
    @checked
    def from_parquet(
        cls, path: str | os.PathLike[str] | Sequence[str | os.PathLike[str]], rows: int = 250_000
    ) -> "Chunks":
        """Read Parquet files in chunks. This needs pyarrow.

        Only the columns that a model uses are read.

        Parameters
        ----------
        path : str, path or list of them
            A file, a folder or a pattern such as "data/*.parquet". Folders named `key=value`
            give a column. Files and folders whose names start with "_" or "." are left out.
        rows : int
            The most rows in a chunk.

        Returns
        -------
        Chunks
            Data to give to a model as `data=`.

        Examples
        --------
        >>> import linmod
        >>> import pathlib, tempfile
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     linmod.datasets.load("wages").to_parquet(path := pathlib.Path(folder, "w.parquet"))
        ...     linmod.OLS("wage ~ age", linmod.Chunks.from_parquet(path, rows=300)).fit().nobs
        534
        """
        return cls(ParquetFiles(path, whole_number("rows", rows, 1)))

    def __iter__(self) -> Iterator[Any]:
        return _read(self._source, None)

    def compute(self) -> "pd.DataFrame | pd.Series[Any]":
        """Read all the chunks into memory.

        Returns
        -------
        DataFrame or Series
            The chunks, joined end to end.
        """
        parts = [p if isinstance(p, pd.Series | pd.DataFrame) else _as_pandas(p) for p in self]
        return pd.concat([part for part in parts if len(part)] or parts or [pd.DataFrame()])

    def __partitions__(self) -> "_ChunkReader":
        return _ChunkReader(self._source)

    def __repr__(self) -> str:
        return "<Chunks; loop over them, or call .compute()>"


def _read(source: Callable[[], Iterable[Any]], columns: Names) -> Iterator[Any]:
    chunks = source(columns) if isinstance(source, ParquetFiles) else source()
    is_one_frame = isinstance(chunks, dict | pd.DataFrame) or is_table(chunks)
    if is_one_frame or isinstance(chunks, str) or not isinstance(chunks, Iterable):
        raise ArgumentError(
            f"The source of Chunks returned a {type(chunks).__name__}, where an iterator of "
            f"frames is needed. Write {_EXAMPLE}."
        )
    iterator = iter(chunks)
    try:
        yield from iterator
    finally:
        # A pass that stops early must not leave a file open.
        getattr(iterator, "close", lambda: None)()


def _as_pandas(data: Any) -> pd.DataFrame:
    frame = Frame(data)
    return pd.DataFrame({name: frame.column(name).array for name in frame.names}, frame.labels)


class _ChunkReader:
    """The source of some `Chunks`, as partitions."""

    def __init__(self, source: Callable[[], Iterable[Any]]) -> None:
        self._source, self._n_passes = source, 0
        self._n_rows: int | None = None
        #: The pass that `header` began, which the first `total` finishes.
        self._begun: Iterator[Any] | None = None
        self._header: pd.DataFrame | None = None

    def header(self) -> Any:
        if isinstance(self._source, ParquetFiles):
            return self._source.header()
        if self._header is None:
            chunks = _read(self._source, None)
            first = next((chunk for chunk in chunks if _length(chunk)), None)
            if first is None:
                raise DataError(
                    "The source of Chunks gave no rows. It must open the data afresh each time "
                    f"that it is called, as in {_EXAMPLE}."
                )
            self._begun = chain([first], chunks)
            self._header = pd.DataFrame(columns=Frame(first).names)
        return self._header

    def _partitions(self, columns: Names) -> Iterator[tuple[Partition, int]]:
        """Each chunk that has rows, and the number of rows so far."""
        chunks, self._begun = self._begun or _read(self._source, columns), None
        number = n_rows = 0
        for chunk in chunks:
            if length := _length(chunk):
                yield Partition(chunk, number, n_rows), n_rows + length
                number, n_rows = number + 1, n_rows + length
            # Only one chunk is to be in memory while the next is read.
            del chunk
        if self._n_rows not in (None, n_rows):
            raise DataError(
                f"The source of Chunks gave {self._n_rows:,} rows at first, but {n_rows:,} now. It "
                f"must open the same data afresh each time that it is called, as in {_EXAMPLE}."
            )
        self._n_rows = n_rows

    def total(self, function: Task[T], merge: Merge[T], columns: Names) -> T | None:
        self._n_passes += 1
        # Merging results of equal depth keeps the rounding error, and the memory, logarithmic.
        stack: list[tuple[int, T | None]] = []
        with Progress(f"Pass {self._n_passes}", self._n_rows, "rows") as progress:
            for partition, n_rows in self._partitions(columns):
                depth, result = 0, function(partition)
                del partition
                while stack and stack[-1][0] == depth:
                    depth, result = depth + 1, merge_present(merge, stack.pop()[1], result)
                stack.append((depth, result))
                progress.show(n_rows)
        return merge_present(merge, *(result for _, result in stack))

    def lazily(
        self, function: Task[Any], empty: Any, columns: Names, watch: Watch | None
    ) -> Chunks:
        def results() -> Iterator[Any]:
            partitions = (partition for partition, _ in self._partitions(columns))
            is_empty = True
            for partition in partitions if watch is None else _watched(partitions, watch):
                if (result := function(partition)) is not None:
                    is_empty = False
                    yield result
            if is_empty:
                yield empty

        return Chunks(results)

    def with_column(self, values: Any, option: str) -> None:
        return None


def _watched(partitions: Iterator[Partition], watch: Watch) -> Iterator[Partition]:
    """A chunk is checked before its results are given, since a loop may stop early."""
    (expected, check_all), total, is_checked = watch, 0, False
    for partition in partitions:
        total += (digest := expected.digest(partition))
        if not (is_checked or expected.has_run(digest)):
            check_all()
            is_checked = True
        yield partition
    if not expected.is_total(total):
        raise expected.error()


def _length(chunk: Any) -> int:
    return 0 if isinstance(chunk, dict) and not chunk else len(Frame(chunk, "chunk"))
