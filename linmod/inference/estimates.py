"""Estimates and predicted means, with their standard errors, tests and intervals."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from linmod.core.estimate import Estimate
from linmod.design.encoder import NewRows
from linmod.design.exact import exact_product
from linmod.design.matrix import Design
from linmod.design.rows import Rows
from linmod.display import numbers
from linmod.display.document import Cells
from linmod.errors import InferenceError, InferenceWarning, OptionError, RankWarning, warn
from linmod.inference.absorbed import AbsorbedRows
from linmod.inference.distributions import f_critical, t_critical, t_two_sided
from linmod.options import choose, probability
from linmod.types import Floats, Mask, ratio

# Past this, the last few digits are not worth the time of an exact product.
_MOST_EXACT_ROWS = 100_000


@dataclass(frozen=True, eq=False)
class WaldEstimates:
    values: Floats
    standard_errors: Floats
    df: Floats
    #: The dimension of the space that Scheffé's intervals cover.
    dimension: int

    @property
    def statistics(self) -> Floats:
        return ratio(self.values, self.standard_errors)

    @cached_property
    def p_values(self) -> Floats:
        return t_two_sided(self.statistics, self.df)

    @property
    def count(self) -> int:
        """How many of the estimates are uncertain, and so count towards a family."""
        return max(int(np.count_nonzero(self.standard_errors > 0)), 1)

    def limits(self, alpha: float, adjust: str | None = None) -> tuple[Floats, Floats]:
        """Confidence limits: one at a time or, with `adjust`, for all at once."""
        alpha = probability("alpha", alpha)
        adjust = choose("adjust", adjust, (None, "none", "bonferroni", "scheffe"))
        df = self.df[:1] if np.all(self.df == self.df[:1]) else self.df
        if adjust == "scheffe":
            dimension = max(self.dimension, 1)
            return self.within(np.sqrt(dimension * f_critical(alpha, dimension, df)))
        return self.within(
            t_critical(alpha / 2 / (self.count if adjust == "bonferroni" else 1), df)
        )

    def within(self, multiples: Floats) -> tuple[Floats, Floats]:
        margins = multiples * self.standard_errors
        margins[self.standard_errors == 0] = 0.0
        return self.values - margins, self.values + margins

    def columns(self, alpha: float) -> dict[str, Floats]:
        """The columns of a tidy frame."""
        lower, upper = self.limits(alpha)
        return {
            "estimate": self.values,
            "std_error": self.standard_errors,
            "statistic": self.statistics,
            "df": self.df,
            "p_value": self.p_values,
            "lower": lower,
            "upper": upper,
        }


def estimates_table(labels: Sequence[str], columns: dict[str, Floats], alpha: float) -> Cells:
    """The columns of a tidy frame, for display. The df are shown if they differ."""
    df, errors = columns["df"], columns["std_error"]

    def resolved(name: str) -> list[str]:
        return numbers.column(columns[name], errors=errors)

    cells = {"Estimate": resolved("estimate"), "Std. error": numbers.column(errors)}
    if len(np.unique(df[np.isfinite(df)])) > 1:
        cells["df"] = [numbers.fixed(value, 1) for value in df]
    if "statistic" in columns:
        cells["z" if np.isinf(df).all() else "t"] = list(map(numbers.fixed, columns["statistic"]))
        cells["p-value"] = list(map(numbers.p_value, columns["p_value"]))
    level = f"{100 * (1 - alpha):.10g}%"
    cells |= {f"Lower {level}": resolved("lower"), f"Upper {level}": resolved("upper")}
    rows = [list(row) for row in zip(labels, *cells.values(), strict=True)]
    return Cells(["", *cells], rows, dict(columns))


def coefficient_table(names: Sequence[str], estimates: WaldEstimates, alpha: float) -> Cells:
    table = estimates_table(names, estimates.columns(alpha), alpha)
    mark_rows(table, np.isnan(estimates.values), "aliased")
    return table


def mark_rows(table: Cells, chosen: Mask, word: str) -> None:
    """Put a word in place of all that follows the estimate."""
    for row in np.flatnonzero(chosen):
        table.rows[row][2:] = [word, *[""] * (len(table.header) - 3)]


def coefficient_estimates(fit: Estimate) -> WaldEstimates:
    values = fit.coefficients.copy()
    if not fit.aliasing.minimum_norm:
        values[fit.aliasing.columns] = np.nan
    covariance, loadings = fit.covariance, fit.factorization.loadings
    errors = np.where(fit.aliasing.is_testable, covariance.standard_errors(loadings), np.nan)
    return WaldEstimates(values, errors, covariance.degrees_of_freedom(loadings), fit.rank)


def coefficient_covariance(fit: Estimate) -> Floats:
    testable, matrix = fit.aliasing.is_testable, fit.covariance.matrix(fit.factorization.loadings)
    return np.where(np.outer(testable, testable), matrix, np.nan)


def combination_estimates(
    fit: Estimate, working: Floats, constants: Floats, dimension: int
) -> WaldEstimates:
    """Of `working @ coefficients + constants`, for estimable rows."""
    values = (fit.working * working).total().high + constants
    loadings = fit.factorization.loadings_of(working)
    errors = fit.covariance.standard_errors(loadings)
    return WaldEstimates(values, errors, fit.covariance.degrees_of_freedom(loadings), dimension)


@dataclass(frozen=True, eq=False)
class Means:
    values: Floats
    #: False where the fitted rows do not determine the mean, which is then NaN.
    is_estimable: Mask


def predicted_means(fit: Estimate, new: NewRows) -> Means:
    design, centre = new.design, fit.problem.centre
    values, rows = None, None
    if fit.absorbed is not None:
        rows = AbsorbedRows.of_design(fit, design)
        values = rows.values()
    elif fit.is_exact and (design.n_rows <= _MOST_EXACT_ROWS):
        with np.errstate(over="ignore", invalid="ignore"):
            values = exact_product(design, fit.working, centre).high
    if values is None or not np.isfinite(values).all():
        values = design.times(fit.working.high) + centre
    if new.offset is not None:
        values += new.offset
    is_estimable = rows.are_estimable() if rows else _estimable_rows(fit, design)
    is_estimable |= ~new.is_complete
    if not is_estimable.all():
        warn(
            f"The prediction is not estimable in {Rows(new.frame.labels).describe(~is_estimable)} "
            "and is NaN there: the fitted rows do not determine it, as for an empty cell"
            + (", or for absorbed levels that no chain of rows connects" if rows else "")
            + ". See .aliased for the dependencies that these rows break.",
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
    if fit.absorbed is not None:
        found = AbsorbedRows.of_design(fit, design).errors_and_df(~np.isnan(means))
        return WaldEstimates(means, *found, fit.n_parameters)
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
    #: What is predicted, if not the mean: "0.9 quantile".
    quantity: str | None = None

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
