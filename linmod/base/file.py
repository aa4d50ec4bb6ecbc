"""The file around a saved model: its version, its checksum, and writing it in one step."""

import contextlib
import datetime
import hashlib
import json
import os
import shutil
import stat
import sys
import uuid
from collections.abc import Callable
from typing import Any

from linmod.base.records import SavedModel
from linmod.design.records.expressions import Functions, own_functions
from linmod.errors import ArgumentError, ModelFileError, holding_warnings, show
from linmod.records.typed import read, write
from linmod.records.values import Unwritable
from linmod.version import __version__

FORMAT, VERSION = "linmod model", 2
#: The keys of a file that are not those of the model.
ENVELOPE = ("format", "version", "written_by", "description", "functions", "sha256")
_OPEN_FILES = ("/dev/stdout", "/dev/stderr", "/dev/fd/", "/proc/")


def save(
    record: Callable[[], SavedModel],
    rebuild: Callable[[SavedModel, Functions], object],
    description: str,
    path: str | os.PathLike[str],
) -> None:
    """Write a record, once `rebuild` has shown that it will load."""
    path = as_path(path)
    try:
        model: Any = write(record())
    except Unwritable as error:
        raise _cannot_hold(*error.args) from None
    functions = own_functions(model)
    with holding_warnings():
        rebuild(read(SavedModel, model), dict.fromkeys(functions))
    document = {
        "format": FORMAT,
        "version": VERSION,
        "written_by": f"linmod {__version__}",
        "description": description,
        "functions": functions,
        **model,
        "sha256": checksum(model),
    }
    lines = (f"{json.dumps(key)}: {_compact(value)}" for key, value in document.items())
    _write(path, ("{\n" + ",\n".join(lines) + "\n}\n").encode("ascii"))


def _cannot_hold(value: Any) -> ModelFileError:
    if isinstance(value, datetime.tzinfo):
        return ModelFileError(
            f"The time zone {show(value)} cannot be saved, since it has neither a standard "
            "name nor a fixed offset. Convert the times, as in "
            ".dt.tz_convert('Europe/Oslo'), and fit again."
        )
    return ModelFileError(
        f"The model holds {show(value)}, of type {type(value).__name__}, which cannot be "
        "saved. Levels and labels must be text, numbers or dates; convert them, and fit again."
    )


def name_in_files(cls: type) -> str:
    if not cls.__module__.startswith("linmod."):
        raise ModelFileError(
            f"{cls.__name__} is not one of linmod's own classes, so load() could not make it "
            "again. Fit the model with the class that it extends, or use pickle."
        )
    return cls.__name__


def as_path(path: Any) -> str:
    if not isinstance(path, str | os.PathLike):
        raise ArgumentError(f"Give the path of a file, not a {type(path).__name__}.")
    return os.path.expanduser(os.fsdecode(path))


def _compact(value: Any) -> str:
    return json.dumps(value, separators=(",", ":"), allow_nan=False)


def checksum(model: Any) -> str:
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
    if sys.platform != "win32":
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
