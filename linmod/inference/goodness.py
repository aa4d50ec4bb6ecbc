"""Summaries of how well a model fits."""

import numpy as np
from scipy import linalg

from linmod.core.fit import LeastSquaresFit
from linmod.types import Floats, ratio


def total_sum_of_squares(fit: LeastSquaresFit) -> float:
    """About the mean if the model spans the constant, and otherwise about zero."""
    return fit.ess + fit.ssr


def r_squared(fit: LeastSquaresFit) -> float:
    return float(ratio(fit.ess, total_sum_of_squares(fit)))


def mean_square_total(fit: LeastSquaresFit) -> float:
    return float(ratio(total_sum_of_squares(fit), fit.df_model + fit.df_resid))


def adjusted_r_squared(fit: LeastSquaresFit) -> float:
    return 1 - float(ratio(fit.scale, mean_square_total(fit)))


def gcv(fit: LeastSquaresFit) -> float:
    return float(ratio(fit.nobs * fit.ssr, fit.df_resid**2))


def condition_number(fit: LeastSquaresFit) -> float:
    """Of the whitened design in the user's own units, as statsmodels defines it."""
    fit = fit.unrestricted
    if fit.aliasing or not fit.rank:
        return np.inf if fit.aliasing else np.nan
    # The smallest singular value is only accurate as the reciprocal of the inverse's largest.
    factor = fit.origin.to_working(fit.factorization.split.triangle, sign=-1.0)
    return float(linalg.svdvals(factor)[0]) * float(linalg.svdvals(fit.factorization.loadings)[0])


def eigenvalues(fit: LeastSquaresFit) -> Floats:
    """Those of the whitened `X'X`, largest first."""
    fit = fit.unrestricted
    split, values = fit.factorization.split, np.zeros(fit.layout.n_columns)
    if fit.rank:
        factor = split.padded(split.triangle.T).T.copy()
        factor[:, split.aliased] = split.triangle @ split.dependencies
        values[: fit.rank] = linalg.svdvals(fit.origin.to_working(factor, sign=-1.0)) ** 2
    return values
