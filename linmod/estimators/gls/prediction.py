"""The errors of new observations, under an estimated structure."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from linmod.base.prediction import error_variances
from linmod.base.specification import Specification
from linmod.core.estimate import Estimate
from linmod.design.data.frames import Frame
from linmod.errors import InferenceWarning, warn
from linmod.estimators.gls.base import Structure
from linmod.estimators.gls.satterthwaite import StructureCovariance
from linmod.estimators.gls.specification import StructuredSpecification
from linmod.estimators.gls.structures import VarByGroup, VarPower
from linmod.estimators.gls.variances import new_variances, read_in, variance_terms
from linmod.inference.prediction import NewErrors
from linmod.types import Floats


def new_errors(
    specification: Specification,
    fit: Estimate,
    structures: Sequence[Structure],
    frame: Frame | None,
    weights: Any,
    means: Floats,
) -> NewErrors:
    """`weights` stands for the known weights, which the structure's variances multiply."""
    assert isinstance(specification, StructuredSpecification)
    known, covariance = specification.known, fit.covariance
    variances = error_variances(replace(specification, whitener=known), frame, weights)
    if frame is None:
        factors = fit.whitener.variances / known.variances
    else:
        factors = _variance_factors(structures, frame, means)
    if structures and variances is None:
        variances = 1.0
        warn(
            "The known weights of the new rows are not given, so intervals for new observations "
            "assume a weight of 1. Pass weights= to get_prediction().",
            InferenceWarning,
        )
    errors = NewErrors(covariance.scale, None if variances is None else variances * factors)
    if not (isinstance(covariance, StructureCovariance) and covariance.uses_t):
        return errors
    terms = []
    for place, structure in enumerate(structures):
        if isinstance(structure, VarPower | VarByGroup):
            rows, own = specification.sample.rows, specification.parts[place]
            part = own.within(rows) if frame is None else read_in(structure, frame)
            terms.append((place, *variance_terms(structure, part, means)))
    return replace(errors, df=covariance.df_of_variances(terms))


def _variance_factors(structures: Sequence[Structure], frame: Frame, means: Floats) -> Floats:
    factors = np.ones(len(frame))
    for structure in structures:
        own = new_variances(structure, frame, means)
        if (np.isnan(own) & ~np.isnan(means)).any():
            warn(
                f"Some new rows lack a value, or a fitted level, of what {structure!r} needs, so "
                "intervals for new observations are NaN there. It must be a column of both the "
                "data and the new data.",
                InferenceWarning,
            )
        factors *= own
    return factors
