"""Noticing that a long column, which is shared and not copied, has been edited."""

import math
import zlib
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

from linmod.errors import DataError
from linmod.linalg.threads import in_threads

T = TypeVar("T")

# Rows this far apart are added together. It is prime, so that no common cycle of rows divides it.
_PERIOD = 1021
_VALUES_WORTH_THREADS = 2_000_000


def checksums(vectors: Sequence[NDArray[Any]]) -> list[int]:
    return of_each(checksum, vectors)


def of_each(function: Callable[[NDArray[Any]], T], vectors: Sequence[NDArray[Any]]) -> list[T]:
    """`function` of each vector, in threads if there is enough to share."""
    if sum(map(len, vectors)) < _VALUES_WORTH_THREADS:
        return list(map(function, vectors))
    return in_threads(function, vectors)


def checksum(values: NDArray[Any]) -> int:
    """A number that an edit changes; negative if a value may not be finite."""
    if values.dtype == np.float64:
        with np.errstate(over="ignore", invalid="ignore"):
            folded = _folded(values)
            if math.isfinite(folded.sum()):
                return zlib.crc32(folded.data)
    # One NaN would hide every other value of a sum, so the bits are added as integers.
    return ~zlib.crc32(_folded(values.view(f"u{values.itemsize}")).data)


def _folded(values: NDArray[Any]) -> NDArray[Any]:
    """As quick as one sum, which would miss rows that have changed places."""
    whole = len(values) - len(values) % _PERIOD
    return np.concatenate([values[:whole].reshape(-1, _PERIOD).sum(axis=0), values[whole:]])


def address(values: NDArray[Any]) -> tuple[Any, ...]:
    """Equal for two arrays that are the same memory, read in the same way."""
    return values.__array_interface__["data"][0], values.shape, values.strides, values.dtype


def edited(name: str) -> DataError:
    return DataError(
        f"The array behind column {name!r} was edited after the model was made. Make the model "
        "again, and give it a copy of any data that you will edit."
    )
