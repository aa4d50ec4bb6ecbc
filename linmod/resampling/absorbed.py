"""What absorbed effects take out of resampled residuals, from sums by level."""

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from linmod.core.fit import LeastSquaresFit
from linmod.types import Floats, Ints

_MOST_ENTRIES = 4_000_000


def whitened_dummies(fit: LeastSquaresFit) -> sparse.csr_array:
    """The transpose of the whitened dummies D."""
    assert fit.absorbed is not None
    dummies = fit.absorbed.projection.dummies.matrix()
    roots = fit.whitener.whiten(np.ones(dummies.shape[0]))
    return sparse.csr_array(dummies.multiply(roots[:, None]).T)


def level_effects(fit: LeastSquaresFit, sums: Floats, size: float) -> Floats:
    """The coefficients on D of vectors of about this length, from a column `D'v` for each."""
    assert fit.absorbed is not None
    # Sums that are all rounding need not be consistent, so the tolerance cannot follow them.
    return size * fit.absorbed.equations.solve(sums / size, np.full(sums.shape[1], 1e-13))


class AbsorbedScores:
    """`B_h' P (v x)` for each cluster h, where P projects on D and v multiplies each cluster."""

    def __init__(self, fit: LeastSquaresFit, codes: Ints, vectors: Sequence[Floats]) -> None:
        """x is any one of the vectors, and B is all of them but the first."""
        dummies, starts = whitened_dummies(fit), np.arange(len(codes) + 1)
        whitened = [fit.whitener.whiten(each) for each in vectors]
        self._fit, self._sizes = fit, [float(np.linalg.norm(each)) for each in whitened]
        self._sums = [dummies @ sparse.csr_array((each, codes, starts)) for each in whitened]
        # The scores are linear in v, so with few clusters one solution for each serves every draw.
        count, self._tables = int(codes.max()) + 1, None
        if count**2 <= _MOST_ENTRIES // len(vectors):
            self._tables = [self._solved(place, np.eye(count)) for place in range(len(vectors))]

    def of(self, place: int, multipliers: Floats) -> Floats:
        """For one vector, and a column of v for each draw: directions by clusters by draws."""
        if self._tables is None:
            return self._solved(place, multipliers)
        return self._tables[place] @ multipliers

    def _solved(self, place: int, multipliers: Floats) -> Floats:
        sums, parts = self._sums[place], []
        step = max(_MOST_ENTRIES // sums.shape[0], 1)
        for start in range(0, multipliers.shape[1], step):
            right = sums @ multipliers[:, start : start + step]
            effects = level_effects(self._fit, right, self._sizes[place])
            parts.append([each.T @ effects for each in self._sums[1:]])
        return np.concatenate(parts, axis=2)
