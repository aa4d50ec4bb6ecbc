"""Upper triangular factors: making, growing, inverting and solving with them."""

import math
from collections.abc import Iterable

import numpy as np
from scipy.linalg import blas, lapack

from linmod.types import Floats, Mask

# Squares outside this range have lost digits to underflow, or are about to overflow.
_SAFE_SQUARES = (1e-250, 1e250)
# Up to this length a running sum is as good as a pairwise one, and needs no copy.
_SHORT = 256


def norms(matrix: Floats, axis: int = 0) -> Floats:
    """Euclidean norms along an axis, free of overflow and underflow."""
    if matrix.ndim == 2 and matrix.shape[axis] <= _SHORT:
        squares = np.einsum("ij,ij->i" if axis else "ij,ij->j", matrix, matrix)
    else:
        with np.errstate(over="ignore", under="ignore"):
            squares = np.square(matrix).sum(axis=axis)
    if (is_safe := _is_safe(squares)).all():
        return np.asarray(np.sqrt(squares))
    if matrix.ndim == 2 and is_safe.any():
        found = np.sqrt(squares)
        found[~is_safe] = norms(matrix.compress(~is_safe, axis=1 - axis % 2), axis)
        return np.asarray(found)
    largest = np.abs(matrix).max(axis=axis, keepdims=True, initial=0.0)
    scaled = matrix / np.where(largest > 0, largest, 1.0)
    return np.asarray(np.sqrt(np.square(scaled).sum(axis=axis)) * largest.squeeze(axis))


def norm(vector: Floats) -> float:
    """The Euclidean norm of a vector, free of overflow and underflow."""
    return math.hypot(*vector.tolist()) if len(vector) <= _SHORT else float(norms(vector))


def _is_safe(squares: Floats) -> Mask:
    return (squares > _SAFE_SQUARES[0]) & (squares < _SAFE_SQUARES[1])


def from_cross_product(cross: Floats) -> Floats | None:
    """The factor of `[X y]` from its cross-product, or None if X is not plainly of full rank.

    The last column may depend on the others, as it does in a perfect fit.
    """
    if not _is_safe(np.diag(cross)).all():
        return None
    try:
        leading = np.asarray(np.linalg.cholesky(cross[:-1, :-1].T).T, dtype=np.float64)
    except np.linalg.LinAlgError:
        return None
    triangle = np.zeros_like(cross)
    triangle[:-1, :-1] = leading
    effects = triangle[:-1, -1] = solve(leading, cross[:-1, -1], transposed=True)
    triangle[-1, -1] = np.sqrt(max(cross[-1, -1] - effects @ effects, 0.0))
    return triangle


def from_blocks(blocks: Iterable[Floats], n_columns: int) -> Floats:
    """The factor of blocks of rows stacked, by Householder QR. The blocks are overwritten."""
    triangle = np.zeros((n_columns, n_columns), order="F")
    panel = min(n_columns, 4 if n_columns < 64 else 32)
    for block in blocks:
        triangle = lapack.dtpqrt(0, panel, triangle, block, overwrite_a=1, overwrite_b=1)[0]
    return triangle * np.where(np.diag(triangle) < 0, -1.0, 1.0)[:, None]


def merged(first: Floats, second: Floats) -> Floats:
    """The factor of two sets of rows together, from the factor of each."""
    if (size := len(first)) < 200:
        # SciPy's BLAS would wake threads of its own, which costs far more than this little work.
        triangle = np.asarray(np.linalg.qr(np.vstack([first, second]), mode="r"))
    else:
        triangle = lapack.dtpqrt(size, 32, first, second)[0]
    return np.asarray(triangle * np.where(np.diag(triangle) < 0, -1.0, 1.0)[:, None])


def invert(triangle: Floats, *, stably: bool = False) -> Floats | None:
    """The inverse of an upper triangle, or None if it is singular.

    `stably` keeps `triangle @ inverse` near the identity however ill conditioned it is.
    """
    if not triangle.size:
        return triangle
    if not np.diag(triangle).all():
        return None
    inverse = np.zeros(triangle.shape)
    with np.errstate(over="ignore", invalid="ignore"):
        if stably:
            inverse = solve(triangle, np.eye(len(triangle)))
        else:
            _invert_into(triangle, inverse)
    return inverse if np.isfinite(inverse).all() else None


def _invert_into(triangle: Floats, inverse: Floats) -> None:
    # NumPy and SciPy each have a BLAS whose idle threads spin, so alternating large calls between
    # them is slow. Halving leaves SciPy only pieces too small to wake its threads.
    if len(triangle) <= 64:
        inverse[:] = lapack.dtrtri(triangle)[0]
        return
    top, rest = slice(len(triangle) // 2), slice(len(triangle) // 2, None)
    _invert_into(triangle[top, top], inverse[top, top])
    _invert_into(triangle[rest, rest], inverse[rest, rest])
    inverse[top, rest] = -(inverse[top, top] @ triangle[top, rest]) @ inverse[rest, rest]


def solve(triangle: Floats, right: Floats, *, transposed: bool = False) -> Floats:
    """Solve `R x = b`, or `R' x = b`."""
    if not right.size:
        return np.zeros(right.shape)
    if not triangle.diagonal().all():
        raise np.linalg.LinAlgError("The triangle is singular.")
    # On a small system, SciPy's solve_triangular spends most of its time on its arguments. It also
    # wakes LAPACK's threads, which then spin and slow everything else. Plain BLAS does neither.
    is_lower = not triangle.flags.f_contiguous
    stored, trans = (triangle.T, not transposed) if is_lower else (triangle, transposed)
    if right.ndim == 1:
        return np.asarray(blas.dtrsv(stored, right, lower=is_lower, trans=trans))
    return np.asarray(blas.dtrsm(1.0, stored, right, lower=is_lower, trans_a=trans))


def condition(triangle: Floats, inverse: Floats) -> float:
    """The norm of the inverse once columns have unit length.

    Its square is the sum of the columns' variance inflation factors. Rounding errors grow by
    about this factor in QR, and by its square in Cholesky.
    """
    return norm(norms(triangle) * norms(inverse, axis=1))
