"""The exact lasso path, by least angle regression (Efron, Hastie, Johnstone and Tibshirani)."""

import numpy as np
from scipy import linalg
from scipy.linalg import blas

from linmod.linalg.triangle import norms
from linmod.types import Floats, Mask

# A column this near the span of the active ones adds nothing that they cannot.
_DEPENDENT = 1e-9
_ROUNDING = 1e-13


class _ActiveSet:
    """Active columns with their signs, and the QR factors of those columns."""

    def __init__(self, matrix: Floats, size: int) -> None:
        self._matrix, self.columns, self.signs = matrix, np.arange(0), np.empty(0)
        self._basis = np.zeros((len(matrix), size), order="F")
        # Packed by columns, so that a new column extends it in place.
        self._packed = np.zeros(size * (size + 1) // 2)
        self._pulls = np.zeros(size)

    def add(self, column: int, sign: float) -> bool:
        count, values = len(self.columns), self._matrix[:, column]
        basis = self.basis
        overlap = values @ basis
        remainder = values - basis @ overlap
        again = remainder @ basis
        remainder, overlap = remainder - basis @ again, overlap + again
        length = np.sqrt(remainder @ remainder)
        if length <= _DEPENDENT * np.sqrt(values @ values):
            return False
        start = count * (count + 1) // 2
        self._basis[:, count] = remainder / length
        self._packed[start : start + count], self._packed[start + count] = overlap, length
        self._pulls[count] = (sign - overlap @ self.pulls) / length
        self.columns, self.signs = np.append(self.columns, column), np.append(self.signs, sign)
        return True

    @property
    def is_full(self) -> bool:
        return len(self.columns) == len(self._pulls)

    def spans(self) -> Mask:
        """Which columns depend on the active ones."""
        remainders = self._matrix - self.basis @ (self.basis.T @ self._matrix)
        return np.asarray(norms(remainders) <= _DEPENDENT * norms(self._matrix))

    def drop(self, place: int) -> None:
        count = len(self.columns)
        self.columns, self.signs = np.delete(self.columns, place), np.delete(self.signs, place)
        if count == 1:
            return
        triangle = np.zeros((count, count), order="F")
        triangle.T[np.tri(count, dtype=bool)] = self._packed[: count * (count + 1) // 2]
        basis, smaller = linalg.qr_delete(
            self._basis[:, :count], triangle, place, which="col", check_finite=False
        )
        count -= 1
        self._basis[:, :count] = basis[:, :count]
        self._packed[: count * (count + 1) // 2] = smaller[:count].T[np.tri(count, dtype=bool)]
        self._pulls[:count] = blas.dtpsv(count, self._packed, self.signs, trans=1)

    @property
    def basis(self) -> Floats:
        return self._basis[:, : len(self.columns)]

    @property
    def pulls(self) -> Floats:
        """How the fitted values move, in `basis`, as alpha falls by 1."""
        return self._pulls[: len(self.columns)]

    def coefficients(self, effects: Floats) -> Floats:
        count = len(self.columns)
        return np.asarray(blas.dtpsv(count, self._packed, effects)) if count else effects


def lasso_knots(
    matrix: Floats, response: Floats, most_active: int, lowest: float = 0.0
) -> tuple[Floats, Floats, bool]:
    """The alphas at which the path bends, the solution at each, and whether it reached `lowest`.

    Each stretch is described from its own end at alpha = 0, where it is least squares on the
    active columns. So small alphas keep their digits, however large the first one was.
    """
    # The correlations with the residuals are `ends + alpha * slopes`.
    ends, slopes = response @ matrix, np.zeros(matrix.shape[1])
    alpha = float(np.abs(ends).max(initial=0.0))
    active = _ActiveSet(matrix, min(most_active, matrix.shape[1]))
    alphas, solutions = [alpha], [np.zeros(len(ends))]
    lengths, noise = norms(matrix), _ROUNDING * np.sqrt(response @ response)
    thresholds = noise * lengths
    for _ in range(50 * min(matrix.shape) + matrix.shape[1] + 10):
        if alpha <= lowest:
            return np.array(alphas), np.array(solutions), True
        columns, sizes = active.columns, np.abs(ends)
        final, rates = map(active.coefficients, (response @ active.basis, active.pulls))
        entries = sizes / np.maximum(1 - np.sign(ends) * slopes, 1e-11)
        entries *= sizes > thresholds
        is_leaving = final * active.signs * lengths[columns] < -noise
        exits = np.abs(final / np.where(is_leaving, rates, np.inf))
        entering = int(entries.argmax())
        entry, departure = 0.0 if active.is_full else entries[entering], exits.max(initial=0.0)
        alpha = min(alpha, max(entry, departure, lowest))
        values = final - alpha * rates
        least = np.maximum(_ROUNDING * np.abs(final), noise / lengths[columns])
        values[values * active.signs <= least] = 0.0
        if alpha > lowest and entry >= departure:
            thresholds[entering] = np.inf
            if not active.add(entering, np.sign(ends[entering])):
                thresholds[active.spans()] = np.inf
                continue
            direction = active.basis[:, -1]
            overlaps = direction @ matrix
            ends -= (direction @ response) * overlaps
            slopes += active.pulls[-1] * overlaps
        elif alpha > lowest:
            values[exits.argmax()] = 0.0
            active.drop(int(exits.argmax()))
            ends = (response - active.basis @ (response @ active.basis)) @ matrix
            slopes, thresholds = (active.basis @ active.pulls) @ matrix, noise * lengths
            thresholds[active.columns] = np.inf
        if alpha < alphas[-1] * (1 - 1e-12) or alpha <= lowest:
            alphas.append(alpha)
            solutions.append(np.zeros(len(ends)))
            solutions[-1][columns] = values
    return np.array(alphas), np.array(solutions), False


def interpolated(knots: Floats, solutions: Floats, alphas: Floats) -> Floats:
    """The path is straight between its knots."""
    places = np.interp(-alphas, -knots, np.arange(len(knots)))
    before = places.astype(int)
    shares = (places - before)[:, None]
    return np.asarray(
        (1 - shares) * solutions[before]
        + shares * solutions[np.minimum(before + 1, len(knots) - 1)]
    )
