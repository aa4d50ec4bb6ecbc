"""Solving many groups at once: a stacked QR, and then one step of refinement.

The batch settles only the groups about which there is no doubt. It leaves to the ordinary solver
any group that is near to being aliased or perfect, or might lose the eleventh digit of a result.
The first axis of every array is the group.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from linmod.core.solver import rounding_noise
from linmod.errors import listing
from linmod.estimators.grouped.stacks import Census, GroupedRows, Origins
from linmod.estimators.grouped.table import FitTable
from linmod.linalg.triangle import norms
from linmod.types import EPSILON, Floats, Ints, Mask, ratio

#: The covariances that the batch knows, with the number of each HC variant.
VARIANTS = {"nonrobust": None, **{f"hc{variant}": variant for variant in range(5)}}
#: One pass over the rows: a function of them, and how to merge its results.
Total = Callable[[Callable[[GroupedRows], Any], Callable[[Any, Any], Any]], Any]

# A group's own origin differs a little from the batch's, so a decision must be this clear.
_MARGIN = 100.0
# The most by which any step may magnify rounding: the condition, the signal over the residual,
# the range of a sandwich's variances, and 1 / (1 - leverage).
_MOST_GROWTH = 1e4
_ACCURACY = 1e-11
# Outside this range, products of lengths could overflow or underflow.
_SAFE_LENGTHS = (1e-60, 1e60)


@dataclass(frozen=True, eq=False)
class Batch:
    """A run of groups after the batch, and what their predictions need."""

    groups: slice
    origins: Origins
    is_solved: Mask
    working: Floats
    #: The columns that are zero in every row of a group, as for a level that it lacks.
    is_empty: Mask


@dataclass(frozen=True, eq=False)
class _Factors:
    """Each group's R and its inverse. The rows and columns of empty columns are zero."""

    triangle: Floats
    inverse: Floats
    effects: Floats
    is_empty: Mask
    lengths: Floats
    magnitudes: Floats
    #: Whether all the other columns are plainly independent.
    is_clear: Mask


@dataclass(frozen=True, eq=False)
class _Sums:
    """`Q'r` and `r'r` for the residuals r; for a sandwich, its meat and the largest leverage."""

    movement: Floats
    squares: Floats
    meat: Floats
    leverage: Floats

    def __add__(self, other: "_Sums") -> "_Sums":
        return _Sums(
            self.movement + other.movement,
            self.squares + other.squares,
            self.meat + other.meat,
            np.maximum(self.leverage, other.leverage),
        )


def solve_batch(
    total: Total,
    census: Census,
    groups: slice,
    origins: Origins,
    variant: int | None,
    table: FitTable,
) -> Batch:
    """Fit these groups in two passes, and enter in the table those that come out accurate."""
    nobs, (mass, _, offset_squares) = census.counts[groups], census.sums[:, groups]
    to_user, constant = origins.to_user(), origins.pattern.constant
    factors = _factors(total(partial(_triangles, groups, origins), _merged), to_user)
    inverse, rank = factors.inverse, (~factors.is_empty).sum(axis=1)
    working = _times(inverse, factors.effects)
    sizes = np.column_stack([nobs, rank]).astype(np.float64)
    sums: _Sums = total(
        partial(_sums, groups, origins, inverse, working, variant, sizes), _Sums.__add__
    )
    working = working + _times(inverse, sums.movement)
    ssr = sums.squares - _dot(sums.movement, sums.movement)
    values, loadings = _times(to_user, working), to_user @ inverse
    explained = _times(factors.triangle, working)
    ones = np.zeros_like(explained)
    if constant is not None:
        values += origins.centres[:, None] * constant
        ones = _directions(factors.triangle @ constant)
        explained -= ones * _dot(ones, explained)[:, None]

    residual, signal = np.sqrt(ssr), _dot(factors.lengths, np.abs(working))
    as_given = _dot(factors.magnitudes, np.abs(working)) + 2 * np.sqrt(offset_squares)
    as_given += np.abs(origins.centres) * np.sqrt(mass)
    errors = _times(np.abs(to_user), _rounding_errors(factors, working, residual, nobs))
    is_solved = (
        factors.is_clear
        & (nobs > rank)
        & (rank > 0)
        & _is_safe(residual)
        & (signal < _MOST_GROWTH * residual)
        & (residual > _MARGIN * EPSILON * as_given)
        & ((errors <= _ACCURACY * np.abs(values)) | factors.is_empty).all(axis=1)
    )

    scale, ess = ssr / (nobs - rank), _dot(explained, explained)
    variances, wald = scale[:, None], ess / scale
    if variant is not None:
        meat, is_solved = _usable_meat(sums, scale, factors.is_empty, is_solved)
        directions = _directions(loadings)
        variances = _dot(directions @ meat, directions)
        wald[is_solved] = _wald(meat[is_solved], explained[is_solved], ones[is_solved])
    df_model = rank - (constant is not None)
    standard_errors = norms(loadings, axis=2) * np.sqrt(variances)
    for whole, found in (
        (table.values, np.where(factors.is_empty, np.nan, values)),
        (table.standard_errors, np.where(factors.is_empty, np.nan, standard_errors)),
        (table.df, (nobs - rank)[:, None]),
        (table.rank, rank),
        (table.df_model, df_model),
        (table.ssr, ssr),
        (table.ess, np.where(df_model, ess, 0.0)),
        (table.fvalue, ratio(wald, df_model)),
        (table.f_df, nobs - rank),
    ):
        whole[groups][is_solved] = found[is_solved]
    names = np.array(origins.layout.names, dtype=object)
    for place in np.flatnonzero(is_solved & factors.is_empty.any(axis=1)).tolist():
        empty = names[factors.is_empty[place]]
        verb = "is" if len(empty) == 1 else "are"
        table.failures[groups.start + place] = f"{listing(empty)} {verb} zero in every row."
    return Batch(groups, origins, is_solved, working, factors.is_empty)


def _times(matrices: Floats, vectors: Floats) -> Floats:
    return np.asarray(np.einsum("gij,gj->gi", matrices, vectors))


def _dot(first: Floats, second: Floats) -> Floats:
    return np.asarray(np.einsum("...i,...i->...", first, second))


def _directions(vectors: Floats) -> Floats:
    return vectors / np.sqrt(_dot(vectors, vectors))[..., None]


def _is_safe(lengths: Floats) -> Mask:
    return (lengths > _SAFE_LENGTHS[0]) & (lengths < _SAFE_LENGTHS[1])


def _triangles(groups: slice, origins: Origins, rows: GroupedRows) -> Floats:
    width = origins.layout.n_columns + 1 + (origins.pattern.constant is None)
    triangles = np.zeros((len(origins.shifts), width, width))
    with np.errstate(all="ignore"):
        for some, stack in rows.stacks(groups, origins):
            found = np.zeros((len(some), width, width))
            found[:, : stack.shape[2]] = np.linalg.qr(stack.swapaxes(1, 2), mode="r")
            triangles[some] = _merged(triangles[some], found)
    return triangles


def _merged(first: Floats, second: Floats) -> Floats:
    """The factors of two sets of rows together. A group with no rows has zeros."""
    triangles, in_both = first + second, first.any(axis=(1, 2)) & second.any(axis=(1, 2))
    if in_both.any():
        triangles[in_both] = np.linalg.qr(np.hstack([first[in_both], second[in_both]]), mode="r")
    return triangles


def _factors(triangles: Floats, to_user: Floats) -> _Factors:
    """Apply the rule for aliasing to every column, and to any trial column of ones."""
    size, n_columns = triangles.shape[1] - 1, to_user.shape[1]
    own, diagonal = slice(n_columns), np.arange(size)
    lengths = norms(triangles[:, :, :-1], axis=1)
    magnitudes = lengths.copy()
    magnitudes[:, own] = _times(np.abs(to_user).swapaxes(1, 2), lengths[:, own])
    is_empty = magnitudes == 0
    # An empty column gets a made-up row of its own, which leaves the other columns as they are.
    made_up = np.zeros_like(triangles)
    made_up[:, diagonal, diagonal] = is_empty
    triangles = _merged(triangles, made_up)
    is_kept = ~(is_empty[:, :, None] | is_empty[:, None, :])
    triangle = triangles[:, :-1, :-1] * is_kept
    inverse = _inverted(triangle + made_up[:, :-1, :-1]) * is_kept
    reach = _times(np.abs(inverse).swapaxes(1, 2), rounding_noise(magnitudes, lengths))
    inflation = lengths * norms(inverse, axis=2)
    is_clear = ((reach < 1 / _MARGIN) & (_is_safe(lengths) | is_empty)).all(axis=1)
    is_clear &= _dot(inflation, inflation) < _MOST_GROWTH**2
    return _Factors(
        triangle[:, own, own],
        inverse[:, own, own],
        triangles[:, own, -1],
        is_empty[:, own],
        lengths[:, own],
        magnitudes[:, own],
        is_clear,
    )


def _inverted(triangles: Floats) -> Floats:
    """By substitution, so that a singular triangle spoils only its own inverse."""
    inverses = np.zeros_like(triangles)
    for row in reversed(range(triangles.shape[1])):
        later = slice(row + 1, None)
        inverses[:, row] = -(triangles[:, row, None, later] @ inverses[:, later])[:, 0]
        inverses[:, row, row] = 1.0
        inverses[:, row] /= triangles[:, row, row, None]
    return inverses


def _sums(
    groups: slice,
    origins: Origins,
    inverse: Floats,
    working: Floats,
    variant: int | None,
    sizes: Floats,
    rows: GroupedRows,
) -> _Sums:
    """`sizes` has each group's number of observations and its rank."""
    n_groups, n_columns = working.shape
    gradient, (squares, largest) = np.zeros_like(working), np.zeros((2, n_groups))
    meat = np.zeros(0 if variant is None else inverse.shape)
    with np.errstate(all="ignore"):
        for some, stack in rows.stacks(groups, origins):
            columns = stack[:, :n_columns]
            residuals = stack[:, -1] - (working[some, None] @ columns)[:, 0]
            gradient[some] += _times(columns, residuals)
            squares[some] += _dot(residuals, residuals)
            if variant is None:
                continue
            scores = inverse[some].swapaxes(1, 2) @ columns
            nobs, rank = sizes[some].T[:, :, None]
            if variant == 1:
                residuals *= np.sqrt(nobs / (nobs - rank))
            elif variant > 1:
                leverage = np.einsum("gji,gji->gi", scores, scores)
                largest[some] = np.maximum(largest[some], leverage.max(axis=1))
                power = (
                    np.minimum(2, leverage * nobs / rank / 2) if variant == 4 else variant / 2 - 0.5
                )
                residuals /= (1 - leverage) ** power
            scores *= residuals[:, None]
            meat[some] += scores @ scores.swapaxes(1, 2)
        return _Sums(_times(inverse.swapaxes(1, 2), gradient), squares, meat, largest)


def _rounding_errors(factors: _Factors, working: Floats, residual: Floats, nobs: Ints) -> Floats:
    """How far rounding may have left each working coefficient, after the refinement.

    The errors of the residuals and of the columns differ from row to row, and so partly cancel.
    """
    inverse, signal = np.abs(factors.inverse), _dot(factors.lengths, np.abs(working))
    from_residuals = norms(inverse, axis=2) * (signal + residual)[:, None]
    from_columns = _times(inverse, _times(inverse.swapaxes(1, 2), factors.lengths))
    by_row = (from_residuals + from_columns * residual[:, None]) * 2 / np.sqrt(nobs)[:, None]
    return np.asarray(EPSILON * (by_row + np.abs(working)))


def _usable_meat(
    sums: _Sums, scale: Floats, is_empty: Mask, is_solved: Mask
) -> tuple[Floats, Mask]:
    """The meats, made safe to invert, and the groups whose own is far from singular."""
    identity = np.eye(is_empty.shape[1])
    meat = sums.meat + identity * (scale[:, None] * is_empty)[:, None]
    is_solved = is_solved & (sums.leverage < 1 - 1 / _MOST_GROWTH)
    is_solved &= np.isfinite(meat).all(axis=(1, 2))
    variances = np.linalg.eigvalsh(np.where(is_solved[:, None, None], meat, identity))
    largest = np.maximum(variances.max(axis=1, initial=0.0), scale)
    is_solved &= _MOST_GROWTH * variances.min(axis=1, initial=np.inf) > largest
    return np.where(is_solved[:, None, None], meat, identity), is_solved


def _wald(meat: Floats, effects: Floats, ones: Floats) -> Floats:
    """Wald's χ² for the effects in every direction but that of `ones`, which may be zero."""
    along = ones[:, :, None] * ones[:, None, :]
    across = np.eye(ones.shape[1]) - along
    size = np.trace(meat, axis1=1, axis2=2)[:, None, None]
    tested = across @ meat @ across + size * along
    return _dot(effects, np.linalg.solve(tested, effects[:, :, None])[:, :, 0])
