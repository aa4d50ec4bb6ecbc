"""Reading Parquet files a batch of rows at a time."""

import glob
import os
import re
from collections.abc import Iterator, Sequence
from fnmatch import fnmatch
from importlib import import_module
from pathlib import Path
from typing import Any

import pandas as pd

from linmod.design.data.arrow import ArrowRows, stored_range
from linmod.errors import ArgumentError, DataError, DependencyError, show

#: How the names of writers' notes and unfinished files start, as _SUCCESS and _temporary do.
_HIDDEN = ("_", ".")


class ParquetFiles:
    """Called, it gives pandas frames. Rows without a stored index are numbered throughout."""

    def __init__(self, path: Any, rows: int) -> None:
        try:
            import_module("pyarrow")
        except ImportError as error:
            raise DependencyError(
                "Parquet files need pyarrow. Install it with: pip install pyarrow"
            ) from error
        paths = path if isinstance(path, list | tuple) else [path]
        if not paths or not all(isinstance(each, str | os.PathLike) for each in paths):
            raise ArgumentError(
                f"from_parquet() takes a path or a list of paths, not {show(path)}."
            )
        #: Each file, with the columns that its folders give.
        self._files = _discover([os.fspath(each) for each in paths])
        self._rows = rows

    def header(self) -> pd.DataFrame:
        path, keys = self._files[0]
        with _opened(path) as file:
            return _as_frame(file.schema_arrow.empty_table(), keys, pd.RangeIndex(0))

    def __call__(self, columns: Sequence[str] | None = None) -> Iterator[pd.DataFrame]:
        start = 0
        for path, keys in self._files:
            with _opened(path) as file:
                names = file.schema_arrow.names
                wanted = [name for name in names if columns is None or name in columns]
                # A file that lacks a column is read whole, so that the error can list the rest.
                if columns is not None and not {*names, *keys} >= set(columns):
                    wanted = names
                labels = self._numbering(file, start)
                start += len(labels)
                for batch in file.iter_batches(
                    self._rows, columns=wanted or names[:1], use_pandas_metadata=True
                ):
                    yield _as_frame(batch, keys, labels[: len(batch)])
                    labels = labels[len(batch) :]

    def _numbering(self, file: Any, start: int) -> "pd.Index[int]":
        """The labels of a file's rows, unless it holds them as a column."""
        n_rows = file.metadata.num_rows
        labels = stored_range(file.schema_arrow, n_rows)
        # Among several files, a range without a name mostly starts afresh in each.
        if labels is not None and (labels.name is not None or len(self._files) == 1):
            return labels
        return pd.RangeIndex(start, start + n_rows)


def _as_frame(batch: Any, keys: dict[str, Any], numbering: "pd.Index[int]") -> pd.DataFrame:
    rows = ArrowRows(batch)
    columns: dict[str, Any] = {name: rows.column(name) for name in rows.columns}
    columns |= {key: value for key, value in keys.items() if key not in columns}
    frame = pd.DataFrame(columns, pd.RangeIndex(len(batch)), copy=False)
    labels = rows.labels() if rows.index_fields else None
    frame.index = numbering if labels is None else labels
    return frame


def _opened(path: str) -> Any:
    try:
        return import_module("pyarrow.parquet").ParquetFile(path, buffer_size=1 << 20)
    except FileNotFoundError:
        raise DataError(
            f"{path} has been removed since from_parquet() found it. Call from_parquet() again, "
            "and make the model again."
        ) from None
    except ValueError as error:
        raise DataError(
            f"{path} is not a Parquet file ({str(error).rstrip('.')}). Name the others with a "
            "pattern, such as 'data/**/*.parquet'."
        ) from None


def _discover(paths: list[str]) -> list[tuple[str, dict[str, Any]]]:
    """The files, and the keys of the folders in which their paths can differ."""
    ds, pyarrow = import_module("pyarrow.dataset"), import_module("pyarrow")
    bases, files = [], []
    for path in paths:
        base, found = _files_at(os.path.abspath(os.path.expanduser(path)))
        if not found:
            raise DataError(
                f"There is no Parquet file at {path}. Check the path, which must be local. Names "
                "that start with '_' or '.' are left out, unless a pattern has that character too."
            )
        bases.append(base)
        files += [file.replace(os.sep, "/") for file in sorted(found, key=_natural_order)]
    base = os.path.commonpath(bases).replace(os.sep, "/")
    factory = ds.FileSystemDatasetFactory(
        import_module("pyarrow.fs").LocalFileSystem(),
        files,
        ds.ParquetFileFormat(),
        ds.FileSystemFactoryOptions(base, ds.HivePartitioning.discover()),
    )
    try:
        # The keys come last. They are kept apart, as a file may hold one too, in another type.
        schema = factory.inspect_schemas()[-1]
    except pyarrow.ArrowInvalid as error:
        for file in files:
            _opened(file).close()
        raise DataError(
            f"The folders of {base} cannot be read as keys ({error}). Name a folder below them."
        ) from None
    keys = {
        fragment.path: ds.get_partition_keys(fragment.partition_expression)
        for fragment in factory.finish(schema).get_fragments()
    }
    return [(file, {name: keys[file].get(name) for name in schema.names}) for file in files]


def _files_at(path: str) -> tuple[str, list[str]]:
    """The folder that a file, a folder or a pattern lies in, and the files that it means."""
    if os.path.isfile(path):
        return os.path.dirname(path), [path]
    if os.path.isdir(path):
        # With a schema given, no file is opened.
        nothing = import_module("pyarrow").schema([])
        return path, import_module("pyarrow.dataset").dataset(path, nothing, "parquet").files
    # pyarrow takes no patterns, so its rule for hidden names is applied to what a wildcard finds.
    base = os.path.dirname(re.split(r"[*?[]", path)[0])
    asked_for = [step for step in path[len(base) :].split(os.sep) if step.startswith(_HIDDEN)]
    matches = [
        match
        for match in set(glob.glob(path, recursive=True))
        if all(
            not step.startswith(_HIDDEN) or any(fnmatch(step, each) for each in asked_for)
            for step in match[len(base) :].split(os.sep)
        )
    ]
    # A folder stands for all its files, unless the pattern chooses among them.
    entered = {folder for match in matches for folder in Path(match).parents}
    leaves = [match for match in matches if os.path.exists(match) and Path(match) not in entered]
    return base, list({file for leaf in leaves for file in _files_at(leaf)[1]})


def _natural_order(file: str) -> list[Any]:
    """Puts part.2 before part.10."""
    return [int(part) if k % 2 else part for k, part in enumerate(re.split("([0-9]+)", file))]
