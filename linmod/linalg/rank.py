"""Deciding which columns of a triangular factor depend on earlier ones."""

from dataclasses import dataclass, fields, replace

import numpy as np

from linmod.linalg.triangle import invert, norm, solve
from linmod.memory import require_memory
from linmod.types import Floats, Ints

#: A bound on the error that factorizing leaves in a column, relative to its length.
FACTOR_NOISE = 1e-13


@dataclass(frozen=True)
class RankSplit:
    """The factor of X once its dependent columns are set aside."""

    kept: Ints
    aliased: Ints
    triangle: Floats
    inverse: Floats
    #: Each aliased column as a combination of the kept ones, a column apiece.
    dependencies: Floats
    #: How far rounding alone could move each aliased column from that combination.
    tolerances: Floats
    #: How far from it each one is.
    distances: Floats

    def __post_init__(self) -> None:
        # BLAS sums a slice in another order than a copy, and a saved fit must give the same digits.
        for name in ("triangle", "inverse", "dependencies"):
            if not (values := getattr(self, name)).flags.forc:
                object.__setattr__(self, name, values.copy(order="K"))

    def padded(self, kept_rows: Floats) -> Floats:
        """A row for every column: the given ones for those kept, and zeros for the aliased."""
        if not self.aliased.size:
            return kept_rows
        result = np.zeros((len(self.kept) + len(self.aliased), *kept_rows.shape[1:]))
        result[self.kept] = kept_rows
        return result


@dataclass(frozen=True, eq=False)
class Reduction(RankSplit):
    """The factor of `[X y]`: that of X, and what it makes of y."""

    #: The response in the orthonormal basis of the kept columns.
    effects: Floats
    residual_norm: float

    def without_response(self) -> RankSplit:
        return RankSplit(*(getattr(self, field.name) for field in fields(RankSplit)))

    def without_last_column(self) -> "Reduction":
        """The split that X would have had without its last column."""
        if self.aliased.size and (not self.kept.size or self.aliased[-1] > self.kept[-1]):
            return replace(
                self,
                aliased=self.aliased[:-1],
                dependencies=self.dependencies[:, :-1],
                tolerances=self.tolerances[:-1],
                distances=self.distances[:-1],
            )
        return replace(
            self,
            kept=self.kept[:-1],
            triangle=self.triangle[:-1, :-1],
            inverse=self.inverse[:-1, :-1],
            dependencies=self.dependencies[:-1],
            effects=self.effects[:-1],
            residual_norm=float(np.hypot(self.residual_norm, self.effects[-1])),
        )


def split_rank(
    triangle: Floats, noise: Floats, max_rank: int, inverse: Floats | None = None
) -> Reduction:
    """Split the columns of X, in order, given the factor of `[X y]`.

    `noise[j]` is the length of the rounding error that column j may carry. A column is aliased
    when its distance from the earlier ones is no more than their errors and its own can explain:
    `noise[j] + |c| @ noise`, for c its coefficients on them. Units cancel from this rule.
    """
    n_columns = len(noise)
    leading = triangle[:-1, :-1]
    inverse = invert(leading, stably=True) if inverse is None else inverse
    # Column j of the inverse is (-c, 1) over that distance, so one product tests every column.
    if inverse is not None and n_columns <= max_rank and np.all(noise @ np.abs(inverse) < 1):
        return Reduction(
            np.arange(n_columns),
            np.arange(0),
            leading,
            inverse,
            np.empty((n_columns, 0)),
            np.empty(0),
            np.empty(0),
            np.ascontiguousarray(triangle[:-1, -1]),
            abs(float(triangle[-1, -1])),
        )
    work = f"Finding the aliased columns among {n_columns:,}"
    require_memory(6 * n_columns**2, work, "Leave out the terms that repeat others.")
    return _split_column_by_column(triangle.copy(), noise, max_rank)


def _split_column_by_column(work: Floats, noise: Floats, max_rank: int) -> Reduction:
    n_columns = len(noise)
    is_kept = np.zeros(n_columns, dtype=bool)
    tolerances, distances = np.empty(n_columns), np.empty(n_columns)
    inverse = np.zeros((min(n_columns, max_rank),) * 2, order="F")
    rank = 0
    for column in range(n_columns):
        coefficients = inverse[:rank, :rank] @ work[:rank, column]
        tolerances[column] = noise[column] + np.abs(coefficients) @ noise[is_kept]
        distance = distances[column] = norm(work[rank : column + 1, column])
        if distance <= tolerances[column] or rank == max_rank:
            work[rank:, column] = 0.0
            continue
        _reflect_onto_first_row(work[rank : column + 1, column:], distance)
        inverse[:rank, rank] = -coefficients / distance
        inverse[rank, rank] = 1 / distance
        is_kept[column] = True
        rank += 1
    kept, aliased = np.flatnonzero(is_kept), np.flatnonzero(~is_kept)
    triangle = work[:rank, kept]
    return Reduction(
        kept,
        aliased,
        triangle,
        solve(triangle, np.eye(rank)),
        solve(triangle, work[:rank, aliased]),
        tolerances[aliased],
        distances[aliased],
        work[:rank, -1].copy(),
        norm(work[rank:, -1]),
    )


def _reflect_onto_first_row(rows: Floats, length: float) -> None:
    """Turn the first column into (length, 0, ...) by an orthogonal map of the rows, in place."""
    if len(rows) > 1:
        mirror = rows[:, 0] / length
        mirror[0] += np.copysign(1.0, mirror[0])
        rows -= np.outer(mirror, (mirror @ rows) / abs(mirror[0]))
    if rows[0, 0] < 0:
        rows[0] *= -1
    rows[:, 0] = 0.0
    rows[0, 0] = length
