"""A hypothesis `L β = d` as a subspace of the effects."""

import numpy as np
from scipy import linalg

from linmod.core.estimate import Estimate
from linmod.linalg.subspaces import (
    Subspace,
    clean_product,
    independent_rows,
    vanishing_combinations,
)
from linmod.linalg.triangle import norms, solve
from linmod.types import Floats


def testable_part(fit: Estimate, rows: Floats, values: Floats | None = None) -> Subspace:
    """The estimable part of `rows @ β = values`, for independent rows."""
    working, targets = working_constraints(fit, rows, values)
    if fit.aliasing and len(rows):
        estimable = vanishing_combinations(clean_product(working, fit.aliasing.working_null))
        working, targets = estimable @ working, estimable @ targets
    loadings = working @ fit.basis
    if not loadings.size:
        return Subspace(np.empty((fit.rank, 0)), np.empty(0))
    basis, triangle = np.linalg.qr(loadings.T)
    distances = solve(triangle, targets - working @ fit.anchor, transposed=True)
    return Subspace(basis, fit.effects @ basis - distances, stated=loadings)


def beyond(larger: Subspace, smaller: Subspace) -> Subspace:
    """What a hypothesis adds to one that it implies."""
    if not smaller.df:
        return larger
    rotation = linalg.qr(larger.basis.T @ smaller.basis)[0]
    return Subspace(larger.basis @ rotation, larger.departures @ rotation, smaller.df)


def working_constraints(
    fit: Estimate, rows: Floats, values: Floats | None
) -> tuple[Floats, Floats]:
    """The same hypothesis, stated about the working coefficients.

    A move of the origin that maps the rows' span onto itself is applied to the values instead:
    applied to the rows it would make them nearly parallel, and cost digits.
    """
    targets = np.zeros(len(rows)) if values is None else values
    if fit.origin.constant is not None:
        targets = targets - fit.problem.centre * clean_product(rows, fit.origin.constant)
    if values is not None and fit.origin.moves and len(rows):
        # Rows that are predictions far from zero are the other way about: the moves part them.
        direct = fit.origin.to_working(rows)
        if _independence(fit, direct) > _independence(fit, rows):
            return direct, targets
    working = rows
    for move in fit.origin.moves:
        lifted = move.lift(rows)
        moved = lifted[lifted.any(axis=1)]
        if not len(moved):
            continue
        if len(independent_rows(np.vstack([rows, moved]))) > len(rows):
            working = working - move.shift * move.lift(working)
        elif targets.any():
            point = np.linalg.lstsq(rows, targets, rcond=0)[0]
            targets = targets + move.shift * (lifted @ point)
    return working, targets


def _independence(fit: Estimate, rows: Floats) -> float:
    """How far the rows are from being dependent, in the units of the working columns."""
    lengths = fit.factorization.split.padded(norms(fit.factorization.split.triangle))
    scaled = rows / np.where(lengths > 0, lengths, 1.0)
    return float(linalg.svdvals(scaled / norms(scaled, axis=1)[:, None])[-1])
