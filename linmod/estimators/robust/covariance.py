"""The covariance of an M-estimate.

Each fills in a `blank`, which has its name and df and a scale of NaN, or returns it if it cannot.
"""

from dataclasses import replace

import numpy as np

from linmod.core.covariance import Covariance
from linmod.core.fit import LeastSquaresFit
from linmod.estimators.quantile.covariance import inverse_and_null, with_meat
from linmod.estimators.robust.descent import Descent, MEstimate
from linmod.estimators.robust.norms import Norm


def huber_covariance(
    fit: LeastSquaresFit, descent: Descent, norm: Norm, found: MEstimate, blank: Covariance
) -> tuple[Covariance, int]:
    """Huber's covariance, and the number of directions in which the loss has no curvature."""
    scale, counts, nobs = found.scale, fit.whitener.frequencies, fit.nobs
    if not (scale and fit.df_resid):
        return blank, 0
    u = found.residuals / scale
    slopes = norm.slopes(u)
    inverse, free = inverse_and_null(descent.gram(slopes))
    mean_slope = float(np.average(slopes, weights=counts))
    if not mean_slope > 0:
        return blank, fit.rank
    spread = (
        float(np.average(np.square(slopes - mean_slope), weights=counts)) * nobs / max(nobs - 1, 1)
    )
    correction = 1 + fit.rank / nobs * spread / mean_slope**2
    variance = scale**2 * float(np.average(norm.psi(u) ** 2, weights=counts)) * nobs / fit.df_resid
    if variance <= (4 * descent.rounding(found.coefficients)) ** 2:
        return blank, len(free)
    if blank.name == "H1":
        variance *= (correction / mean_slope) ** 2
        return replace(blank, scale=variance), len(free)
    meat = (
        inverse * correction / mean_slope if blank.name == "H2" else inverse @ inverse / correction
    )
    return with_meat(blank, variance * meat, free), len(free)
