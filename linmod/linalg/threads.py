"""Sharing passes over tall, narrow data between threads.

BLAS gains little from its own threads on a product with a few dozen columns, so such a pass is
split by rows instead, and each product is kept small enough for BLAS to do it on one thread.
"""

import os
import sys
import threading
from collections.abc import Callable, Sequence
from itertools import pairwise
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

from linmod.types import Floats

A = TypeVar("A")
T = TypeVar("T")

_NARROW = 48
# Up to this width, OpenBLAS's general product can be twice as quick as its symmetric one.
_THIN = 24
_LEAST_ROWS = 200_000
# The split does not depend on the number of threads, and so neither does the rounding.
_SEGMENTS = 4
# OpenBLAS starts its threads for a product of more than about this many multiplications.
_ONE_THREAD = 416_000
# Pieces shorter than this mean a matrix large enough to be worth those threads.
_LEAST_PIECE = 16
# More bands of a triangle would skip more zeros, but be too thin for BLAS to run at full speed.
_BANDS = 4


def segments(n_rows: int, width: int) -> list[slice]:
    """Ranges of rows worth a thread each."""
    is_worth_it = n_rows >= _LEAST_ROWS and width <= _NARROW
    return _split(n_rows, _SEGMENTS) if is_worth_it else [slice(0, n_rows)]


def _split(length: int, count: int) -> list[slice]:
    return [slice(*ends) for ends in pairwise(length * k // count for k in range(count + 1))]


def in_threads(function: Callable[[A], T], items: Sequence[A]) -> list[T]:
    """`function` of each item, in order. OMP_NUM_THREADS limits the threads, as it does BLAS's."""
    if len(items) == 1:
        return [function(items[0])]
    cores = len(os.sched_getaffinity(0)) if sys.platform == "linux" else os.cpu_count()
    limit = os.environ.get("OMP_NUM_THREADS", "")
    workers = min(len(items), cores or 1, int(limit) if limit.isdigit() else _SEGMENTS)
    if workers <= 1:
        return [function(item) for item in items]
    settings, places = np.geterr(), iter(range(len(items)))
    results: dict[int, T] = {}
    errors: dict[int, BaseException] = {}

    def work() -> None:
        with np.errstate(**settings):
            while not errors and (place := next(places, None)) is not None:
                try:
                    results[place] = function(items[place])
                except BaseException as error:
                    errors[place] = error

    # A pool of concurrent.futures takes no work once the main thread has ended.
    started = []
    for _ in range(workers - 1):
        thread = threading.Thread(target=work)
        try:
            thread.start()
        except RuntimeError:
            # Python is shutting down, or has no threads to spare. This one does their share.
            break
        started.append(thread)
    work()
    for thread in started:
        thread.join()
    if errors:
        raise errors[min(errors)]
    return [results[place] for place in range(len(items))]


def product(matrix: Floats, block: Floats) -> Floats:
    """`matrix @ block`, for a long block."""
    return matrix @ block if max(matrix.shape) > _NARROW else unthreaded_product(matrix, block)


def lower_product(lower: Floats, block: Floats) -> Floats:
    """`lower @ block`, for a lower triangle and a long block, which may be overwritten."""
    if len(lower) <= _NARROW:
        return unthreaded_product(lower, block)
    # Bands skip most of the zeros. The last goes first, since it reads the rows of the others.
    for band in reversed(_split(len(lower), _BANDS)):
        block[band] = lower[band, : band.stop] @ block[: band.stop]
    return block


def unthreaded_product(matrix: NDArray[Any], block: NDArray[Any]) -> NDArray[Any]:
    """`matrix @ block` on this thread alone, unless `matrix` is large enough to need the others."""
    length = block.shape[1]
    piece = _ONE_THREAD // (2 * matrix.size or 1)
    if piece < _LEAST_PIECE or length < 2 * piece or not matrix.size:
        return np.asarray(matrix @ block)
    whole = length - length % piece
    result = np.empty((len(matrix), length), np.result_type(matrix, block))
    np.matmul(matrix, _pieces(block, whole, piece), out=_pieces(result, whole, piece))
    result[:, whole:] = matrix @ block[:, whole:]
    return result


def inner_products(rows: Floats, columns: Floats) -> Floats:
    """`rows @ columns` for long rows, summed in an order that the number of threads cannot change.

    That holds for up to a few hundred columns. More are worth BLAS's threads.
    """
    (length, width), height = columns.shape, _LEAST_PIECE
    if (piece := _ONE_THREAD // (2 * height * width or 1)) < _LEAST_PIECE:
        return rows @ columns
    whole = length - length % piece
    stacked = columns[:whole].reshape(whole // piece, piece, width)
    parts = (rows[start : start + height] for start in range(0, len(rows), height))
    return np.vstack(
        [
            (_pieces(part, whole, piece) @ stacked).sum(axis=0) + part[:, whole:] @ columns[whole:]
            for part in parts
        ]
    )


def _pieces(block: Floats, whole: int, piece: int) -> Floats:
    return block[:, :whole].reshape(len(block), whole // piece, piece).swapaxes(0, 1)


def gram(block: Floats) -> Floats:
    """`block @ block.T`."""
    width, length = block.shape
    piece = _ONE_THREAD // (width * (width + 1) or 1)
    if width > _NARROW or length < 2 * piece:
        return block @ block.T
    whole = length - length % piece
    pieces, rest = _pieces(block, whole, piece), block[:, whole:]
    if width > _THIN:
        return np.asarray((pieces @ pieces.swapaxes(1, 2)).sum(axis=0) + rest @ rest.T)
    # With a row left off one side, NumPy calls the general product and not the symmetric one.
    upper = np.zeros((width, width))
    upper[:-1] = np.triu((pieces[:, :-1] @ pieces.swapaxes(1, 2)).sum(axis=0))
    upper[-1, -1] = np.square(block[-1, :whole]).sum()
    return np.asarray(upper + np.triu(upper, 1).T + rest @ rest.T)
