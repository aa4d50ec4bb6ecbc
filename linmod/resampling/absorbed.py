"""What absorbed effects take out of resampled residuals, from sums by level."""

import numpy as np
from scipy import sparse

from linmod.core.fit import LeastSquaresFit
from linmod.types import Floats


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
