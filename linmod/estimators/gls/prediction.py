"""The errors of new observations, under an estimated structure."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, cast

import numpy as np

from linmod.base.prediction import error_variances
from linmod.core.estimate import Covariance
from linmod.design.data.frames import Frame
from linmod.errors import InferenceWarning, warn
from linmod.estimators.gls.estimation import (
    StructureCovariance,
)
from linmod.estimators.gls.specification import StructuredSpecification
from linmod.estimators.gls.structures import Structure, VarByGroup, VarPower
from linmod.estimators.gls.variances import new_variances, read_in, variance_terms
from linmod.inference.estimates import NewErrors
from linmod.types import Floats


def structured_errors(
    specification: StructuredSpecification,
    covariance: Covariance,
    structures: Sequence[Structure],
    frame: Frame | None,
    weights: Any,
    means: Floats,
) -> NewErrors:
    """`weights` stands for the known weights, which the structure's variances multiply."""
    known = specification.known
    variances = error_variances(replace(specification, whitener=known), frame, weights)
    has_own_df = isinstance(covariance, StructureCovariance) and covariance.uses_t
    factors = (
        specification.whitener.variances / known.variances if frame is None else np.ones(len(frame))
    )
    terms = []
    for place, structure in enumerate(structures):
        if not isinstance(structure, VarPower | VarByGroup):
            continue
        if frame is not None:
            found = variance_terms(structure, read_in(structure, frame), means)
            factors = factors * new_variances(structure, *found, means)
            terms.append((place, *found))
        elif has_own_df:
            part = specification.parts[place].within(specification.sample.rows)
            terms.append((place, *variance_terms(structure, part, means)))
    if structures and variances is None:
        variances = 1.0
        warn(
            "The known weights of the new rows are not given, so intervals for new observations "
            "assume a weight of 1. Pass weights= to get_prediction().",
            InferenceWarning,
        )
    errors = NewErrors(covariance.scale, None if variances is None else variances * factors)
    if has_own_df:
        return replace(errors, df=cast(StructureCovariance, covariance).df_of_variances(terms))
    return errors
