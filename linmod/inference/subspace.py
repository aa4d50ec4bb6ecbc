"""A hypothesis `L β = 0` as a subspace of the effects."""

from dataclasses import dataclass

import numpy as np
from scipy import linalg

from linmod.core.fit import Fit
from linmod.design.origin import Origin
from linmod.linalg.subspaces import (
    clean_product,
    independent_rows,
    orthonormal_columns,
    vanishing_combinations,
)
from linmod.types import Floats


@dataclass(frozen=True, eq=False)
class Subspace:
    """The directions that a hypothesis takes out of the model."""

    #: Orthonormal columns, one for each degree of freedom.
    basis: Floats
    #: The target's length along each.
    departures: Floats
    #: How many leading columns belong to a hypothesis that is assumed, not tested.
    given: int = 0

    @property
    def df(self) -> int:
        return len(self.departures) - self.given

    @property
    def sum_of_squares(self) -> float:
        return float(np.square(self.departures[self.given :]).sum())


def testable_part(fit: Fit, rows: Floats) -> Subspace:
    """The estimable part of `rows @ β = 0`, for independent rows."""
    working = _working_rows(fit.origin, rows)
    if fit.split.aliased.size and len(rows):
        working = (
            vanishing_combinations(clean_product(working, fit.aliasing.working_null)) @ working
        )
    basis = orthonormal_columns((working @ fit.basis).T)
    constant = fit.origin.constant
    keeps_constant = constant is None or not clean_product(rows, constant).any()
    return Subspace(basis, (fit.effects if keeps_constant else fit.raw_effects) @ basis)


def beyond(larger: Subspace, smaller: Subspace) -> Subspace:
    """What a hypothesis adds to one that it implies."""
    if not smaller.df:
        return larger
    rotation = linalg.qr(larger.basis.T @ smaller.basis)[0]
    return Subspace(larger.basis @ rotation, larger.departures @ rotation, smaller.df)


def _working_rows(origin: Origin, rows: Floats) -> Floats:
    """Rows that state the same hypothesis about the working coefficients.

    A move of the origin that maps the hypothesis onto itself is skipped: it would only make the
    rows nearly parallel, and cost digits.
    """
    working = rows
    for move in origin.moves:
        lifted = move.lift(rows)
        lifted = lifted[np.abs(lifted).max(axis=1, initial=0.0) > 1e-12]
        if len(lifted) and len(independent_rows(np.vstack([rows, lifted]))) > len(rows):
            working = working - move.shift * move.lift(working)
    return working
