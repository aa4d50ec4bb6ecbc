"""linmod's errors and warnings, and helpers for wording them."""

import difflib
import functools
import os
import sys
import warnings
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from itertools import islice
from types import FrameType
from typing import Any

_OWN_FILES = (os.path.dirname(__file__) + os.sep, functools.__file__)


class LinmodError(Exception):
    """The base class of linmod's errors. Catch it to catch any of them."""


class FormulaError(LinmodError, ValueError):
    """A formula cannot be read or evaluated."""


class DataError(LinmodError, ValueError):
    """The data cannot be used as they are."""


class OptionError(LinmodError, ValueError):
    """An option has a value that is unknown or does not apply."""


class ArgumentError(LinmodError, TypeError):
    """A call has an unknown argument, or lacks one that it needs."""


class InferenceError(LinmodError, ValueError):
    """The fit cannot give what was asked, such as a test of a hypothesis that is not estimable."""


class ModelFileError(LinmodError, ValueError):
    """A model cannot be saved, or a file cannot be loaded as one."""


class DependencyError(LinmodError, ImportError):
    """An optional package is needed, but not installed."""


class LinmodWarning(UserWarning):
    """The base class of linmod's warnings. Filter it to filter all of them."""


class FormulaWarning(LinmodWarning):
    """A formula is valid, but probably does not say what was meant."""


class DataWarning(LinmodWarning):
    """The data are usable, but look like a mistake."""


class RankWarning(LinmodWarning):
    """The data do not determine some coefficients, tests or predictions."""


class InferenceWarning(LinmodWarning):
    """A result is undefined, or rests on an assumption that was not stated."""


class ConvergenceWarning(LinmodWarning):
    """An iteration or a search stopped before it had finished."""


HeldWarning = tuple[str, type[LinmodWarning]]
_HELD: ContextVar[list[HeldWarning] | None] = ContextVar("held warnings", default=None)


def user_frame() -> tuple[FrameType, int]:
    """The nearest stack frame outside linmod, and how far above the caller it is."""
    frame, distance = sys._getframe(1), 0
    while frame.f_back is not None and frame.f_code.co_filename.startswith(_OWN_FILES):
        frame, distance = frame.f_back, distance + 1
    return frame, distance


def warn(message: str, category: type[LinmodWarning]) -> None:
    """Give a warning that points at the user's own line."""
    if (held := _HELD.get()) is not None:
        held.append((message, category))
    else:
        warnings.warn(message, category, stacklevel=user_frame()[1] + 1)


@contextmanager
def holding_warnings() -> Iterator[list[HeldWarning]]:
    """Collect linmod's warnings in place of giving them. Other threads are not affected."""
    held: list[HeldWarning] = []
    token = _HELD.set(held)
    try:
        yield held
    finally:
        _HELD.reset(token)


def shorten(text: str, limit: int = 80) -> str:
    """Text cut to a length that suits a message."""
    return text if len(text) <= limit else f"{text[: limit - 25]} ... {text[-20:]}"


def show(value: object) -> str:
    """A value as users would type it, without NumPy's type wrappers."""
    return shorten(repr(str(value)) if isinstance(value, str) else str(value))


def listing(values: Iterable[object], most: int = 5) -> str:
    """The first few values, for a message."""
    first = [show(value) for value in islice(values, most + 1)]
    return ", ".join(first[:most]) + (", ..." if len(first) > most else "")


def counted(count: int, noun: str) -> str:
    """A count with its noun, such as '1 row' or '1,200 rows'."""
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def did_you_mean(name: str, known: Iterable[str]) -> str:
    """A sentence that offers the nearest known names, or nothing if none is near."""
    by_folded: dict[str, list[str]] = {}
    for candidate in known:
        by_folded.setdefault(candidate.casefold(), []).append(candidate)
    near = difflib.get_close_matches(name.casefold(), by_folded, n=3, cutoff=0.6)
    matches = [repr(candidate) for folded in near for candidate in by_folded[folded]]
    return f" Did you mean {' or '.join(matches)}?" if matches else ""


class _Omitted(LinmodError, AttributeError):
    """Also an AttributeError, so that `hasattr` works."""


def look_up(owner: object, name: str, remedies: Mapping[str, str]) -> Any:
    """Get an attribute for a `__getattr__`, or raise an error that says what to use instead.

    Each key of `remedies` holds one or more names, separated by spaces.
    """
    for names, remedy in remedies.items():
        if name in names.split():
            raise _Omitted(f"{type(owner).__name__} has no attribute {name!r}. {remedy}")
    # This raises Python's own error, or that of a property which failed.
    return object.__getattribute__(owner, name)
