"""Opening a file, and asking the classes that it names to rebuild themselves."""

import json
import os
from collections.abc import Iterator, Mapping
from typing import Any, TypeVar

import numpy as np

from linmod.base.file import ENVELOPE, FORMAT, VERSION, as_path, checksum
from linmod.base.model import Model
from linmod.base.records import SavedModel
from linmod.base.results import Results, restored_results
from linmod.design.formula.scope import caller_scope
from linmod.design.records.expressions import Functions, objects_in, own_functions
from linmod.errors import ArgumentError, ModelFileError, holding_warnings, listing, shorten, show
from linmod.estimators.exports import exported, import_all
from linmod.loading.inert import Sanitizer
from linmod.loading.version_1 import as_version_2
from linmod.options import checked, whole_number
from linmod.records.typed import read

T = TypeVar("T")

MOST_BYTES = 256 * 2**20


@checked
def load(
    path: str | os.PathLike[str],
    functions: Mapping[str, Any] | None = None,
    *,
    max_bytes: int = MOST_BYTES,
) -> Results:
    """Open results that were saved with `.save(path)`.

    No code in the file is run.

    Parameters
    ----------
    path : str or path
        The file to read.
    functions : dict, optional
        Your own functions that the formula calls, by the names that it has for them.
    max_bytes : int
        The size of the largest file to accept.

    Returns
    -------
    Results
        Results of the class that was saved. They give the same summary, tests, ANOVA, predictions
        and intervals. Anything that needs the rows of data, such as `resid`, raises an error.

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
    # The error for a missing function shows ... where it goes, and that may be pasted as it is.
    functions = {name: each for name, each in (functions or {}).items() if each is not ...}
    path = as_path(path)
    document = _read(path, whole_number("max_bytes", max_bytes, 1))
    # A file can be wrong in any way at all, and so can fail with any error.
    try:
        with holding_warnings(), np.errstate(all="ignore"):
            results = _rebuilt(_contents(document), functions)
            results.tidy()
    except ModelFileError:
        raise
    except Exception as error:
        raise _damaged(path, error) from None
    return results


def _contents(document: dict[str, Any]) -> Any:
    """The saved model without the file's envelope, converted to the present version."""
    is_first = document["version"] == 1
    contents = {key: value for key, value in document.items() if key not in ENVELOPE}
    model = document["model"] if is_first else contents
    if checksum(model) != document["sha256"]:
        raise ValueError("its contents do not match its checksum")
    return as_version_2(model) if is_first else model


def _rebuilt(contents: Any, functions: Functions) -> Results:
    if lacking := [name for name in own_functions(contents) if name not in functions]:
        example = ", ".join(f"{shorten(name)!r}: ..." for name in lacking)
        raise ModelFileError(
            f"The model's formula uses {listing(lacking)}, which a file cannot hold. "
            f"Pass the same again by name: load(path, functions={{{example}}})."
        )
    # Naming a class imports its package, which declares the types of record that it has.
    results = _named(contents["results"], Results)  # type: ignore[type-abstract]
    model = _named(contents["estimator"], Model)
    if any(each.keys() == {"object"} for each in objects_in(contents)):
        # A formula may hold a function that any estimator made, such as a transformation.
        import_all()
    saved = read(SavedModel, Sanitizer(contents, functions, caller_scope())(contents))
    return restored_results(results, model, saved, functions)


def _named(name: str, base: type[T]) -> type[T]:
    if (found := exported(name)) is None:
        # The model behind a function such as ace() has no public name.
        import_all()
        found = {cls.__name__: cls for cls in _subclasses(Model)}[name]
    if not (isinstance(found, type) and issubclass(found, base)):
        raise ValueError(f"{name} is unknown as an estimator or its results")
    return found


def _subclasses(base: type[Model]) -> Iterator[type[Model]]:
    for cls in base.__subclasses__():
        if cls.__module__.startswith("linmod."):
            yield cls
            yield from _subclasses(cls)


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    """Programs differ over which of two values for a key counts."""
    if len(found := dict(pairs)) < len(pairs):
        raise ValueError("a key is given twice")
    return found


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
        document = json.loads(content, object_pairs_hook=_without_repeats)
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
