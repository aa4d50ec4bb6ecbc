"""Simulated limits for the ordered jackknife residuals of a correct model."""

import numpy as np
from scipy import special

from linmod.core.fit import LeastSquaresFit
from linmod.diagnostics.common import residualized
from linmod.diagnostics.deletion import Deletion
from linmod.linalg.triangle import norm
from linmod.options import whole_number
from linmod.types import Floats, Ints

_DRAWS, _MOST_RANKS, _MOST_PROJECTED = 999, 600, 2000


def envelope(
    deletion: Deletion, count: int, alpha: float, seed: int
) -> tuple[Ints, Floats, Floats]:
    """Ranks, thinned in the middle when there are many, and pointwise limits at each."""
    fit, generator = deletion.fit, np.random.default_rng(whole_number("seed", seed, 0))
    ranks: Ints = np.arange(count)
    if count <= _MOST_PROJECTED and fit.whitener.frequencies is None:
        draws = np.sort(
            _jackknife_draws(deletion, generator)[np.isfinite(deletion.external)], axis=0
        )
    else:
        # With many rows the residuals are as good as independent, and their order statistics
        # come from the gaps between uniform ones.
        if count > _MOST_RANKS:
            reach = -special.ndtri(0.5 / count)
            middle = (special.ndtr(np.linspace(-reach, reach, _MOST_RANKS)) * count).astype(int)
            ranks = np.unique(np.concatenate([ranks[:50], middle, ranks[-50:]]))
        gaps = np.cumsum(
            generator.gamma(np.diff([-1, *ranks, count])[:, None], size=(len(ranks) + 1, _DRAWS)),
            axis=0,
        )
        draws = _standardized(fit, special.ndtri(gaps[:-1] / gaps[-1]), ranks, count)
        # To first order in 1 / df, this gives the tails of t.
        draws *= 1 + (draws**2 + 1) / (4 * fit.df_resid)
    lower, upper = np.quantile(draws, [alpha / 2, 1 - alpha / 2], axis=1)
    return ranks, lower, upper


def _standardized(fit: LeastSquaresFit, draws: Floats, ranks: Ints, count: int) -> Floats:
    """Residuals have their scale, and much of their mean, fixed by the fit, which narrows them."""
    shares = np.diff([-0.5, *(ranks[1:] + ranks[:-1]) / 2, count - 0.5]) / count
    frequencies = fit.whitener.frequencies
    ones = np.ones(len(fit.sample.rows)) if frequencies is None else np.sqrt(frequencies)
    free = norm(residualized(fit, ones[:, None])[:, 0]) / norm(ones)
    draws = draws - (1 - free) * (shares @ draws)
    return np.asarray(draws / np.sqrt(shares @ draws**2))


def _jackknife_draws(deletion: Deletion, generator: np.random.Generator) -> Floats:
    """The jackknife residuals of this design for responses drawn from the model (Atkinson)."""
    fit, whitener = deletion.fit, deletion.fit.whitener
    basis = whitener.whiten(fit.design.times(fit.basis))
    residuals = generator.standard_normal((len(basis), _DRAWS))
    residuals -= basis @ (basis.T @ residuals)
    if fit.absorbed is not None:
        residuals = residualized(fit, residuals)
    errors = residuals
    if whitener.correlation is not None:
        errors = (
            whitener.whiten_transposed(residuals)
            / np.sqrt(whitener.correlation.precisions)[:, None]
        )
    internal = errors / np.sqrt(deletion.remaining[:, None] * np.square(residuals).sum(axis=0))
    return np.asarray(internal * np.sqrt((fit.df_resid - 1) / np.maximum(1 - internal**2, 1e-16)))
