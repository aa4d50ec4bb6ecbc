"""Predicted means and their standard errors."""

from dataclasses import dataclass

import numpy as np

from linmod.core.fit import Fit
from linmod.design.encoder import NewRows
from linmod.design.exact import exact_product
from linmod.design.matrix import Design
from linmod.design.rows import Rows
from linmod.errors import RankWarning, warn
from linmod.inference.covariance import Covariance
from linmod.inference.estimates import Estimates
from linmod.types import Floats, Mask

# Past this, the last few digits are not worth the time of an exact product.
_MOST_EXACT_ROWS = 100_000


@dataclass(frozen=True, eq=False)
class Means:
    values: Floats
    #: False where the fitted rows do not determine the mean, which is then NaN.
    is_estimable: Mask


def predicted_means(fit: Fit, new: NewRows) -> Means:
    design, centre = new.design, fit.problem.centre
    values = None
    if fit.is_exact and (design.n_rows <= _MOST_EXACT_ROWS):
        with np.errstate(over="ignore", invalid="ignore"):
            values = exact_product(design, fit.working, centre).high
    if values is None or not np.isfinite(values).all():
        values = design.times(fit.working.high) + centre
    if new.offset is not None:
        values += new.offset
    is_estimable = _estimable_rows(fit, design) | ~new.is_complete
    if not is_estimable.all():
        warn(
            f"The prediction is not estimable in {Rows(new.frame.labels).describe(~is_estimable)} "
            "and is NaN there: the fitted rows do not determine it, as for an empty cell. See "
            ".aliased for the dependencies that these rows break.",
            RankWarning,
        )
    return Means(np.where(is_estimable & new.is_complete, values, np.nan), is_estimable)


def _estimable_rows(fit: Fit, design: Design) -> Mask:
    is_estimable = np.ones(design.n_rows, dtype=bool)
    if fit.aliasing:
        for rows, block in design.times_in_blocks(fit.aliasing.probes):
            is_estimable[rows] = fit.aliasing.are_estimable(block.T)
    return is_estimable


def mean_estimates(fit: Fit, covariance: Covariance, design: Design, means: Floats) -> Estimates:
    errors, df = np.empty(design.n_rows), np.empty(design.n_rows)
    for rows, block in design.times_in_blocks(fit.basis):
        errors[rows] = covariance.standard_errors(block.T)
        df[rows] = covariance.degrees_of_freedom(block.T)
    return Estimates(means, np.where(np.isnan(means), np.nan, errors), df, fit.rank)
