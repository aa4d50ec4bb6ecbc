"""The covariances of M-estimates and quantile fits.

Each fills in a `blank`, which has its name and df and a scale of NaN, or returns it if it cannot.
"""

from dataclasses import replace

import numpy as np

from linmod.core.fit import Fit
from linmod.estimators.robust.descent import Descent, Estimate
from linmod.estimators.robust.norms import Norm
from linmod.estimators.robust.sparsity import Densities
from linmod.inference.covariance import Covariance, Sandwich
from linmod.types import Floats

#: A curvature this small beside the largest is rounding.
_SINGULAR = 1e-10


def _inverse_and_null(curvature: Floats) -> tuple[Floats, Floats]:
    """The inverse over the directions of positive curvature, and the other directions as rows."""
    values, vectors = np.linalg.eigh(curvature)
    is_known = values > _SINGULAR * values.max(initial=0.0)
    return vectors[:, is_known] / values[is_known] @ vectors[:, is_known].T, vectors.T[~is_known]


def _sandwich(blank: Covariance, middle: Floats, blind: Floats) -> Covariance:
    if len(blind) == len(middle):
        return blank
    scale = float(np.diag(middle).mean())
    return Sandwich(blank.name, blank.description, scale, blank.df, middle, blind)


def huber_covariance(
    fit: Fit, descent: Descent, norm: Norm, found: Estimate, blank: Covariance
) -> tuple[Covariance, int]:
    """Huber's covariance, and the number of directions in which the loss has no curvature."""
    scale, counts, nobs = found.scale, fit.whitener.frequencies, fit.nobs
    if not (scale and fit.df_resid):
        return blank, 0
    u = found.residuals / scale
    slopes = norm.slopes(u)
    inverse, free = _inverse_and_null(descent.gram(slopes))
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
    middle = (
        inverse * correction / mean_slope if blank.name == "H2" else inverse @ inverse / correction
    )
    return _sandwich(blank, variance * middle, free), len(free)


def _gram(densities: Densities, by_row: Floats) -> Floats:
    """`Q' diag(by_row) Q`."""
    weights = densities.fit.whitener.weights
    return densities.programme.columns.gram(by_row if weights is None else by_row * weights)


def with_densities(densities: Densities, by_row: Floats, blank: Covariance) -> Covariance:
    """The sandwich `q (1 - q) H⁻¹ Q'Q H⁻¹`, where H weighs each row by its density."""
    inverse, blind = _inverse_and_null(_gram(densities, by_row))
    middle = densities.q * (1 - densities.q) * inverse @ inverse
    return _sandwich(blank, middle, blind)


def without_refitting(densities: Densities, kernel: str | None, blank: Covariance) -> Covariance:
    fit, q = densities.fit, densities.q
    if kernel is None:
        density = densities.by_order_statistics()
    elif blank.name == "ker":
        return with_densities(densities, densities.by_kernel(kernel), blank)
    else:
        target = densities.programme.columns.target
        centred = target - np.average(target, weights=fit.whitener.weights)
        by_row = densities.by_kernel(kernel, fit.whitener.whiten_each(centred))
        density = float(np.average(by_row, weights=fit.whitener.frequencies))
    if not (density**2):
        return blank
    if blank.name == "iid":
        return replace(blank, scale=q * (1 - q) / density**2)
    middle = _gram(densities, np.where(densities.vertex.residuals > 0, q, 1 - q) ** 2) / density**2
    return _sandwich(blank, middle, np.empty((0, fit.rank)))
