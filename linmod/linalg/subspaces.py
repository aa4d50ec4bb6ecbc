"""Row spaces and null spaces of small matrices whose entries are exact or nearly so."""

from dataclasses import dataclass

import numpy as np
from scipy import linalg

from linmod.linalg.triangle import norms
from linmod.types import Floats, Ints

_TOLERANCE = 1e-9


@dataclass(frozen=True, eq=False)
class Subspace:
    """The directions that a hypothesis takes out of the model."""

    #: Orthonormal columns, one for each degree of freedom.
    basis: Floats
    #: How far the fit lies from the hypothesis along each.
    departures: Floats
    #: How many leading columns belong to a hypothesis that is assumed, not tested.
    given: int = 0
    #: The loadings of the constraints as they were stated, a row apiece, where they are known.
    stated: Floats | None = None

    @property
    def df(self) -> int:
        return len(self.departures) - self.given

    @property
    def tested(self) -> "Subspace":
        return Subspace(self.basis[:, self.given :], self.departures[self.given :])

    @property
    def sum_of_squares(self) -> float:
        return float(np.square(self.tested.departures).sum())


def clean_product(left: Floats, right: Floats) -> Floats:
    """A matrix product in which entries that cancel are exactly zero."""
    product = left @ right
    return np.where(np.abs(product) > _TOLERANCE * (np.abs(left) @ np.abs(right)), product, 0.0)


def independent_rows(matrix: Floats) -> Ints:
    """A largest set of linearly independent rows, whatever the scale of each row and column."""
    if not matrix.size:
        return np.arange(0)
    triangle, order = linalg.qr(_balanced(matrix)[0].T, mode="r", pivoting=True)
    return np.sort(order[: np.count_nonzero(np.abs(np.diag(triangle)) > _TOLERANCE)])


def leading_independent_rows(matrix: Floats) -> Ints:
    """The earliest rows that span all of them."""
    balanced, chosen = _balanced(matrix)[0], list[int]()
    basis = np.empty((min(matrix.shape), matrix.shape[1]))
    for place in np.flatnonzero(balanced.any(axis=1)):
        remainder, found = balanced[place], basis[: len(chosen)]
        for _ in range(2):
            remainder = remainder - (found @ remainder) @ found
        if len(chosen) < len(basis) and (length := np.linalg.norm(remainder)) > _TOLERANCE:
            basis[len(chosen)] = remainder / length
            chosen.append(int(place))
    return np.array(chosen, dtype=np.intp)


def vanishing_combinations(matrix: Floats) -> Floats:
    """A basis, as rows, of the c with `c @ matrix = 0`."""
    balanced, row_scales = _balanced(matrix)
    is_zero = ~balanced.any(axis=1)
    combinations = np.eye(len(matrix))[is_zero]
    if is_zero.all():
        return combinations
    left, singular, _ = linalg.svd(balanced[~is_zero][:, balanced.any(axis=0)])
    null = left[:, np.count_nonzero(singular > _TOLERANCE) :].T
    mixed = np.zeros((len(null), len(matrix)))
    mixed[:, ~is_zero] = np.where(np.abs(null) > 1e-14, null, 0.0)
    return np.vstack([combinations, mixed / row_scales])


def _balanced(matrix: Floats) -> tuple[Floats, Floats]:
    """The matrix with rows, columns and rows again scaled to unit length, and the rows' scales."""
    first = _lengths(matrix, axis=1)
    scaled = matrix / first[:, None]
    scaled /= _lengths(scaled, axis=0)
    second = _lengths(scaled, axis=1)
    return scaled / second[:, None], first * second


def _lengths(matrix: Floats, axis: int) -> Floats:
    lengths = norms(matrix, axis=axis)
    return np.where(lengths > 0, lengths, 1.0)
