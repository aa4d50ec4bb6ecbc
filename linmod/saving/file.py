"""The file around a saved model: its version, its checksum, and writing it in one step."""

import contextlib
import datetime
import hashlib
import json
import os
import shutil
import stat
import uuid
from collections.abc import Callable, Mapping
from importlib import import_module
from typing import Any

from linmod.base.results import Results
from linmod.errors import (
    ArgumentError,
    ModelFileError,
    holding_warnings,
    shorten,
    show,
)
from linmod.options import checked, whole_number
from linmod.saving.codec import Reader, Writer
from linmod.saving.values import Unwritable

FORMAT, VERSION = "linmod model", 1
#: For each earlier version, what turns its "model" into that of the next.
MIGRATIONS: dict[int, Callable[[Any], Any]] = {}
MOST_BYTES = 256 * 2**20
_OPEN_FILES = ("/dev/stdout", "/dev/stderr", "/dev/fd/", "/proc/")


def save(results: Results, path: str | os.PathLike[str]) -> None:
    path, writer = _as_path(path), Writer(results)
    try:
        model = writer(results)
    except Unwritable as error:
        [value] = error.args
        if isinstance(value, datetime.tzinfo):
            raise ModelFileError(
                f"The time zone {show(value)} cannot be saved, since it has neither a standard "
                "name nor a fixed offset. Convert the times, as in "
                ".dt.tz_convert('Europe/Oslo'), and fit again."
            ) from None
        raise ModelFileError(
            f"The model holds {show(value)}, of type {type(value).__name__}, which cannot be "
            "saved. Levels and labels must be text, numbers or dates; convert them, and fit again."
        ) from None
    # What would not load must not be saved.
    Reader(writer.functions).results(model)
    document = {
        "format": FORMAT,
        "version": VERSION,
        "written_by": f"linmod {import_module('linmod').__version__}",
        "description": results.model._title(),
        "functions": sorted(writer.functions),
        "sha256": _checksum(model),
        "model": model,
    }
    lines = (f"{json.dumps(key)}: {_compact(value)}" for key, value in document.items())
    _write(path, ("{\n" + ",\n".join(lines) + "\n}\n").encode("ascii"))


@checked
def load(
    path: str | os.PathLike[str],
    functions: Mapping[str, Any] | None = None,
    *,
    max_bytes: int = MOST_BYTES,
) -> Any:
    """Results that were saved with `.save(path)`. No code in the file is run.

    They give the same summary, tests, ANOVA, predictions and intervals. What needs the rows of
    data, such as residuals, raises an error.

    Parameters
    ----------
    path : str or path
    functions : dict, optional
        Your own functions that the formula calls, by the names that it has for them.
    max_bytes : int
        A larger file is refused.

    Examples
    --------
    >>> import linmod, pathlib, tempfile
    >>> fit = linmod.OLS("stack_loss ~ log(air_flow)", linmod.datasets.load("stackloss")).fit()
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     fit.save(path := pathlib.Path(folder, "plant.json"))
    ...     loaded = linmod.load(path)
    >>> loaded.predict({"air_flow": [60]}).equals(fit.predict({"air_flow": [60]}))
    True
    """
    if not isinstance(functions, Mapping | None):
        raise ArgumentError(f"functions must be a dict, such as {{'f': f}}, not {show(functions)}.")
    path = _as_path(path)
    document = _read(path, whole_number("max_bytes", max_bytes, 1))
    # A file can be wrong in any way at all, and so can fail with any error.
    try:
        model = document["model"]
        if _checksum(model) != document["sha256"]:
            raise ValueError("its contents do not match its checksum")
        for version in range(document["version"], VERSION):
            model = MIGRATIONS[version](model)
        results = Reader(functions or {}).results(model)
        with holding_warnings():
            results.tidy()
    except ModelFileError:
        raise
    except Exception as error:
        raise _damaged(path, error) from None
    return results


def _read(path: str, max_bytes: int) -> dict[str, Any]:
    with open(path, "rb") as file:
        size = os.fstat(file.fileno()).st_size
        # A device or a pipe has no size, and may have no end.
        content = b"" if size > max_bytes else file.read(size + 1 if size else max_bytes + 1)
    if max(size, len(content)) > max_bytes:
        raise ModelFileError(
            f"{path} is larger than the limit of {max_bytes:,} bytes. If it is a model with "
            "thousands of columns, raise max_bytes."
        )
    if content.startswith(b"\x80"):
        raise ModelFileError(
            f"{path} is a pickle, which load() never opens. Use .save() to write it."
        )
    try:
        document = json.loads(content)
    except (ValueError, RecursionError) as error:
        if FORMAT.encode() in content[:100]:
            raise _damaged(path, error) from None
        document = None
    if not isinstance(document, dict) or document.get("format") != FORMAT:
        raise ModelFileError(f"{path} is not a saved linmod model. Those are written by .save().")
    version = document.get("version")
    if type(version) is not int or version < 1:
        raise _damaged(path, ValueError("it has no version"))
    if version > VERSION:
        raise ModelFileError(
            f"{path} has version {version} of the format, which is newer than this linmod's, "
            f"{VERSION}. Upgrade linmod to load it."
        )
    return document


def _damaged(path: str, error: Exception) -> ModelFileError:
    cause = f"{error} is lacking or unknown" if isinstance(error, KeyError) else str(error)
    return ModelFileError(
        f"{path} is damaged: {shorten(cause, 200).rstrip('.')}. Restore it, or save the model "
        "again."
    )


def _as_path(path: Any) -> str:
    if not isinstance(path, str | os.PathLike):
        raise ArgumentError(f"Give the path of a file, not a {type(path).__name__}.")
    return os.path.expanduser(os.fsdecode(path))


def _compact(value: Any) -> str:
    return json.dumps(value, separators=(",", ":"), allow_nan=False)


def _checksum(model: Any) -> str:
    return hashlib.sha256(_compact(model).encode("ascii")).hexdigest()


def _write(path: str, content: bytes) -> None:
    try:
        is_file = stat.S_ISREG(os.stat(path).st_mode)
    except FileNotFoundError:
        is_file = bool(os.path.basename(path))
    if is_file and not os.path.abspath(path).startswith(_OPEN_FILES):
        _write_in_one_step(path, content)
        return
    # A pipe, a device or a file that is open already must be written to, and never replaced.
    with open(path, "wb") as file:
        file.write(content)


def _take_permissions(draft: str, target: str) -> None:
    # Replacing needs only the right to write to the folder, so the file's own is tried first.
    os.close(os.open(target, os.O_WRONLY))
    if hasattr(os, "chown"):
        old = os.stat(target)
        for owner, group in ((-1, old.st_gid), (old.st_uid, -1)):
            with contextlib.suppress(OSError):
                os.chown(draft, owner, group)
    shutil.copystat(target, draft)


def _write_in_one_step(path: str, content: bytes) -> None:
    """A failure leaves the old file whole, and nothing else behind."""
    target = os.path.realpath(path)
    draft = os.path.join(os.path.dirname(target), f".{uuid.uuid4().hex}.tmp")
    try:
        with open(draft, "xb") as file:
            with contextlib.suppress(FileNotFoundError):
                _take_permissions(draft, target)
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        os.replace(draft, target)
    except OSError as error:
        if error.filename == draft:
            error.filename, error.filename2 = path, None
        raise
    finally:
        with contextlib.suppress(FileNotFoundError):
            os.remove(draft)
