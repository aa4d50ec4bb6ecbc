"""The exact lasso path, by least angle regression (Efron, Hastie, Johnstone and Tibshirani)."""

import numpy as np
from scipy import linalg
from scipy.linalg import blas

from linmod.linalg.triangle import norms
from linmod.types import Floats, Mask

# A column this near the span of the active ones adds nothing that they cannot.
_DEPENDENT = 1e-9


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
        basis = self._basis[:, :count]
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
        self._pulls[count] = (sign - overlap @ self._pulls[:count]) / length
        self.columns, self.signs = np.append(self.columns, column), np.append(self.signs, sign)
        return True

    @property
    def is_full(self) -> bool:
        return len(self.columns) == len(self._pulls)

    def spans(self) -> Mask:
        """Which columns depend on the active ones."""
        basis = self._basis[:, : len(self.columns)]
        remainders = self._matrix - basis @ (basis.T @ self._matrix)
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

    def direction(self) -> tuple[Floats, Floats]:
        """How the active coefficients and the fitted values move as alpha falls by 1."""
        count = len(self.columns)
        pulls = self._pulls[:count]
        return blas.dtpsv(count, self._packed, pulls) if count else pulls, self._basis[
            :, :count
        ] @ pulls


def lasso_knots(
    matrix: Floats, response: Floats, most_active: int, lowest: float = 0.0
) -> tuple[Floats, Floats, bool]:
    """The alphas at which the path bends, the solution at each, and whether it reached `lowest`."""
    correlations = response @ matrix
    alpha = float(np.abs(correlations).max(initial=0.0))
    active, solution = (
        _ActiveSet(matrix, min(most_active, matrix.shape[1])),
        np.zeros(matrix.shape[1]),
    )
    alphas, solutions = [alpha], [solution.copy()]
    is_barred, negligible = np.zeros(len(solution), dtype=bool), 1e-13 * alpha
    for _ in range(50 * min(matrix.shape) + matrix.shape[1] + 10):
        if alpha <= lowest:
            return np.array(alphas), np.array(solutions), True
        rates, movement = active.direction()
        slopes = movement @ matrix
        with np.errstate(divide="ignore", invalid="ignore"):
            # The reciprocal of the step at which each correlation reaches alpha or -alpha.
            rising = (1 - slopes - 1e-11) / np.maximum(alpha - correlations, 1e-3 * negligible)
            falling = (1 + slopes - 1e-11) / np.maximum(alpha + correlations, 1e-3 * negligible)
            urgency = np.maximum(rising, falling)
            urgency[is_barred] = 0.0
            is_shrinking = rates * active.signs < 0
            exits = np.where(is_shrinking, np.abs(solution[active.columns] / rates), np.inf)
        entering = int(urgency.argmax())
        entry = 1 / urgency[entering] if urgency[entering] > 0 and not active.is_full else np.inf
        step = min(entry, exits.min(initial=np.inf))
        is_last = step >= alpha - max(lowest, negligible)
        step = alpha - lowest if is_last else step
        solution[active.columns] += step * rates
        correlations -= step * slopes
        alpha, is_knot = lowest if is_last else alpha - step, is_last
        if not is_last and entry <= step:
            is_barred[entering] = True
            is_knot = active.add(entering, 1.0 if rising[entering] >= falling[entering] else -1.0)
            if not is_knot:
                is_barred |= active.spans()
        elif not is_last:
            solution[active.columns[int(exits.argmin())]] = 0.0
            active.drop(int(exits.argmin()))
            is_barred[:], is_knot = False, True
            is_barred[active.columns] = True
        if is_knot and (alphas[-1] - alpha > negligible or is_last):
            alphas.append(alpha)
            solutions.append(solution.copy())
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
