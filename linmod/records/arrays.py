"""Arrays as JSON: exact, and with only half of a triangular or symmetric matrix."""

import base64
import math
import re
from collections.abc import Callable
from typing import Any

import numpy as np

Convert = Callable[[Any], Any]

#: Longer arrays are written as bytes, which take half the room and load far more quickly.
MOST_READABLE = 200
NUMBERS = re.compile(r"bool|u?int(8|16|32|64)|float(32|64)")
# An array with no values can claim any shape, and what is made from it would fill the memory.
_LONGEST_EMPTY = 100_000


def write_array(array: Any, inner: Convert) -> dict[str, Any]:
    """`inner` writes one value."""
    dtype = array.dtype.name if NUMBERS.fullmatch(array.dtype.name) else "object"
    written = {"dtype": dtype, "shape": list(array.shape)}
    # The order in memory decides that of BLAS's sums, and so the last digit of what follows.
    written["order"] = order = order_of(array)
    if packing := _packing(array):
        written["packing"], flat = packing, array[..., _upper(array.shape[-1])].ravel()
    else:
        flat = array.ravel(order)
    if dtype == "object":
        return written | {"values": list(map(inner, flat))}
    if flat.size <= MOST_READABLE:
        return written | {"values": list(map(inner, flat.tolist()))}
    content = flat.astype(flat.dtype.newbyteorder("<"), copy=False).tobytes()
    return written | {"values": base64.b64encode(content).decode("ascii")}


def read_array(given: dict[str, Any], inner: Convert) -> Any:
    dtype, shape, order, values = (given[key] for key in ("dtype", "shape", "order", "values"))
    if dtype != "object" and not NUMBERS.fullmatch(dtype):
        raise ValueError(f"an array cannot be of {dtype}")
    if isinstance(values, str):
        content = base64.b64decode(values, validate=True)
        flat = np.frombuffer(content, np.dtype(dtype).newbyteorder("<")).astype(dtype)
    else:
        flat = np.fromiter(map(inner, values), dtype, len(values))
    if not all(type(n) is int and 0 <= n <= max(flat.size, _LONGEST_EMPTY) for n in shape):
        raise ValueError("an array's shape does not suit its values")
    if "packing" not in given:
        return flat.reshape(shape, order=order)
    *stack, size, width = shape
    if size != width or not 0 < flat.size == math.prod(stack) * size * (size + 1) // 2:
        raise ValueError("a packed array's shape does not suit its values")
    array, upper = np.zeros(shape, dtype, order), _upper(size)
    array[..., upper] = half = flat.reshape(*stack, -1)
    if {"upper": False, "symmetric": True}[given["packing"]]:
        array.swapaxes(-1, -2)[..., upper] = half
    return array


def order_of(array: Any) -> Any:
    return "F" if array.ndim > 1 and abs(array.strides[0]) < abs(array.strides[-1]) else "C"


def _packing(array: Any) -> str | None:
    if array.dtype.kind != "f" or array.ndim < 2 or not array.size:
        return None
    if not array.shape[-2] == array.shape[-1] > 1:
        return None
    if not np.tril(array, -1).any():
        return "upper"
    return "symmetric" if np.array_equal(array, array.swapaxes(-1, -2)) else None


def _upper(size: int) -> Any:
    return ~np.tri(size, k=-1, dtype=bool)
