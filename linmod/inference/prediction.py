"""Predicted means and their standard errors."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from linmod.core.estimate import Estimate
from linmod.design.encoder import NewRows
from linmod.design.exact import exact_product
from linmod.design.matrix import Design
from linmod.design.rows import Rows
from linmod.errors import InferenceError, InferenceWarning, OptionError, RankWarning, warn
from linmod.inference.estimates import WaldEstimates
from linmod.types import Floats, Mask, ratio

# Past this, the last few digits are not worth the time of an exact product.
_MOST_EXACT_ROWS = 100_000


@dataclass(frozen=True, eq=False)
class Means:
    values: Floats
    #: False where the fitted rows do not determine the mean, which is then NaN.
    is_estimable: Mask


def predicted_means(fit: Estimate, new: NewRows) -> Means:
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


def _estimable_rows(fit: Estimate, design: Design) -> Mask:
    is_estimable = np.ones(design.n_rows, dtype=bool)
    if fit.aliasing:
        for rows, block in design.times_in_blocks(fit.aliasing.probes):
            is_estimable[rows] = fit.aliasing.are_estimable(block.T)
    return is_estimable


def mean_estimates(fit: Estimate, design: Design, means: Floats) -> WaldEstimates:
    errors, df = np.empty(design.n_rows), np.empty(design.n_rows)
    for rows, block in design.times_in_blocks(fit.basis):
        errors[rows] = fit.covariance.standard_errors(block.T)
        df[rows] = fit.covariance.degrees_of_freedom(block.T)
    return WaldEstimates(means, np.where(np.isnan(means), np.nan, errors), df, fit.rank)


@dataclass(frozen=True, eq=False)
class NewErrors:
    """The errors of new observations, which a prediction interval adds to that of the mean."""

    #: The variance of an error of weight 1.
    scale: float
    #: Each row's variance in units of the scale; None if it is not known, and is taken to be 1.
    variances: Floats | float | None
    #: The degrees of freedom of each row's variance, if they are not those of its mean.
    df: Floats | None = None
    #: What else adds to each row's variance, such as random effects that were left out.
    more_variance: Floats | float = 0.0

    def deviations(self) -> Floats:
        if self.variances is None:
            warn(
                "The model's errors have unequal variances, and those of the new rows are not "
                "known, so intervals for new observations assume a weight of 1. Pass weights= to "
                "get_prediction(), or give the new data the weights column.",
                InferenceWarning,
            )
        variances = 1.0 if self.variances is None else self.variances
        return np.asarray(np.sqrt(self.scale * variances + self.more_variance))


@dataclass(frozen=True, eq=False, kw_only=True)
class Predictions:
    """The predictions for some rows, and all that their intervals need."""

    means: WaldEstimates
    is_estimable: Mask
    #: None if the model does not say how the errors are distributed.
    errors: NewErrors | None
    labels: "pd.Index[Any]"

    def observations(self) -> WaldEstimates:
        """The same values, with the errors of predicting one new observation at each row."""
        if self.errors is None:
            raise InferenceError(
                "This model does not say how the errors are distributed, so it has no interval for "
                "a new observation. For one, predict from QuantReg at q=0.025 and q=0.975."
            )
        means, df = self.means, self.means.df
        errors = np.hypot(means.standard_errors, self.errors.deviations())
        if self.errors.df is not None:
            # The errors of the two variances are taken to move together. They do for a group's own
            # mean, and otherwise this errs towards fewer df.
            share = ratio(means.standard_errors, errors) ** 2
            of_mean = np.where(share > 0, share / np.sqrt(df), 0.0)
            df = (of_mean + (1 - share) / np.sqrt(self.errors.df)) ** -2
        # Each new observation brings an error of its own, and so a dimension.
        return WaldEstimates(means.values, errors, df, int(np.count_nonzero(errors > 0)))

    def limits(self, obs: bool, alpha: float, adjust: str | None) -> tuple[Floats, Floats]:
        return (self.observations() if obs else self.means).limits(alpha, adjust)

    def relabelled(self, labels: Any) -> "Predictions":
        if labels is None:
            return self
        if not pd.api.types.is_list_like(labels) or len(labels) != len(self.labels):
            raise OptionError(
                f"row_labels must have a label for each of the {len(self.labels):,} rows."
            )
        return replace(
            self, labels=labels.copy() if isinstance(labels, pd.Index) else pd.Index(labels)
        )
