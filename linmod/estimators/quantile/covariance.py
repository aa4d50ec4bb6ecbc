"""The covariance of a quantile fit.

Each fills in a `blank`, which has its name and df and a scale of NaN, or returns it if it cannot.
"""

from dataclasses import replace

import numpy as np

from linmod.core.covariance import Covariance
from linmod.estimators.quantile.sparsity import Densities
from linmod.inference.covariance import Sandwich
from linmod.types import Floats

#: A curvature this small beside the largest is rounding.
_SINGULAR = 1e-10


def inverse_and_null(curvature: Floats) -> tuple[Floats, Floats]:
    """The inverse over the directions of positive curvature, and the other directions as rows."""
    values, vectors = np.linalg.eigh(curvature)
    is_known = values > _SINGULAR * values.max(initial=0.0)
    return vectors[:, is_known] / values[is_known] @ vectors[:, is_known].T, vectors.T[~is_known]


def with_meat(blank: Covariance, meat: Floats, unknown_directions: Floats) -> Covariance:
    if len(unknown_directions) == len(meat):
        return blank
    covariance = Sandwich(**vars(blank), meat=meat, unknown_directions=unknown_directions)
    return replace(covariance, scale=float(np.diag(meat).mean()))


def _gram(densities: Densities, by_row: Floats) -> Floats:
    """`Q' diag(by_row) Q`."""
    weights = densities.fit.whitener.weights
    return densities.program.columns.gram(by_row if weights is None else by_row * weights)


def with_densities(densities: Densities, by_row: Floats, blank: Covariance) -> Covariance:
    """The sandwich `q (1 - q) H⁻¹ Q'Q H⁻¹`, where H weighs each row by its density."""
    inverse, unknown_directions = inverse_and_null(_gram(densities, by_row))
    meat = densities.q * (1 - densities.q) * inverse @ inverse
    return with_meat(blank, meat, unknown_directions)


def without_refitting(densities: Densities, kernel: str | None, blank: Covariance) -> Covariance:
    fit, q = densities.fit, densities.q
    if kernel is None:
        density = densities.by_order_statistics()
    elif blank.name == "ker":
        return with_densities(densities, densities.by_kernel(kernel), blank)
    else:
        target = densities.program.columns.target
        centred = target - np.average(target, weights=fit.whitener.weights)
        by_row = densities.by_kernel(kernel, fit.whitener.whiten_each(centred))
        density = float(np.average(by_row, weights=fit.whitener.frequencies))
    if not (density**2):
        return blank
    if blank.name == "iid":
        return replace(blank, scale=q * (1 - q) / density**2)
    meat = _gram(densities, np.where(densities.vertex.residuals > 0, q, 1 - q) ** 2) / density**2
    return with_meat(blank, meat, np.empty((0, fit.rank)))
