"""Summaries of how well a model fits."""

import numpy as np
from scipy import linalg

from linmod.core.fit import Fit
from linmod.inference.distributions import ratio


def total_sum_of_squares(fit: Fit) -> float:
    """About the mean if the model spans the constant, and otherwise about zero."""
    return fit.ess + fit.ssr


def r_squared(fit: Fit) -> float:
    return float(ratio(fit.ess, total_sum_of_squares(fit)))


def mean_square_total(fit: Fit) -> float:
    return float(ratio(total_sum_of_squares(fit), fit.df_model + fit.df_resid))


def adjusted_r_squared(fit: Fit) -> float:
    return 1 - float(ratio(fit.scale, mean_square_total(fit)))


def log_likelihood(fit: Fit) -> float:
    """The Gaussian log-likelihood at its maximum, which is unbounded for a perfect fit."""
    if not fit.ssr:
        return np.inf
    per_observation = np.log(2 * np.pi * fit.ssr / fit.nobs) + 1
    return float(-(fit.nobs * per_observation + fit.whitener.log_determinant) / 2)


def aic(fit: Fit) -> float:
    return -2 * log_likelihood(fit) + 2 * fit.rank


def bic(fit: Fit) -> float:
    return -2 * log_likelihood(fit) + float(np.log(float(fit.nobs))) * fit.rank


def aicc(fit: Fit) -> float:
    """AIC plus Hurvich and Tsai's correction, in which the variance counts as a parameter."""
    count = fit.rank + 1
    spare = fit.nobs - count - 1
    return aic(fit) + 2 * count * (count + 1) / spare if spare > 0 else np.nan


def gcv(fit: Fit) -> float:
    return float(ratio(fit.nobs * fit.ssr, fit.df_resid**2))


def condition_number(fit: Fit) -> float:
    """Of the whitened design in the user's own units, as statsmodels defines it."""
    fit = fit.unrestricted
    if fit.aliasing or not fit.rank:
        return np.inf if fit.aliasing else np.nan
    # The smallest singular value is only accurate as the reciprocal of the inverse's largest.
    factor = fit.origin.to_working(fit.split.triangle, sign=-1.0)
    return float(linalg.svdvals(factor)[0]) * float(linalg.svdvals(fit.loadings)[0])
