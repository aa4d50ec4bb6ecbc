"""Each row's pull on the fit, from one blockwise pass."""

from collections.abc import Iterator

import numpy as np

from linmod.core.fit import Fit
from linmod.types import Floats

# A row this close to leverage 1 is fitted exactly, whatever its response.
_FULL_LEVERAGE = 1 - 1e-10


def basis_blocks(fit: Fit) -> Iterator[tuple[slice, Floats]]:
    """Transposed blocks of Q's rows before whitening: the loadings of the fitted values."""
    return fit.design.times_in_blocks(fit.basis)


def leverages(fit: Fit) -> Floats:
    """The share of its own residual that deleting one observation gives back.

    For independent rows this is the diagonal of the hat matrix. For correlated rows it is
    `1 - Pᵢᵢ / (Σ⁻¹)ᵢᵢ`, with P the matrix that takes y to `Σ⁻¹r`.
    """
    whitener = fit.whitener
    if whitener.correlation is not None:
        weighted = whitener.weigh(fit.design.times(fit.basis))
        values = np.einsum("ij,ij->i", weighted, weighted) / whitener.correlation.precisions
    else:
        values = np.empty(fit.problem.design.n_rows)
        for rows, block in basis_blocks(fit):
            np.einsum("ji,ji->i", block, block, out=values[rows])
        if whitener.precisions is not None:
            values *= whitener.precisions
    return np.where(values > _FULL_LEVERAGE, 1.0, values)


def press(fit: Fit, leverage: Floats) -> float:
    """The weighted sum of squared errors in predicting each observation from all the others."""
    whitener = fit.whitener
    remaining = np.where(leverage < 1, 1 - leverage, np.nan)
    if whitener.correlation is None:
        return float(np.square(whitener.whiten(fit.residuals) / remaining).sum())
    scores = whitener.weigh(fit.residuals) / remaining
    return float((scores**2 / whitener.correlation.precisions).sum())
