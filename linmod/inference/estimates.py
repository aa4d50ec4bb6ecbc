"""Estimates with their standard errors, tests and intervals."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from linmod.core.estimate import Estimate
from linmod.display import numbers
from linmod.display.document import Cells
from linmod.inference.distributions import f_critical, t_critical, t_two_sided
from linmod.options import choose, probability
from linmod.types import Floats, Mask, ratio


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
        pairs = zip(columns[name], errors, strict=True)
        return [numbers.significant(v, numbers.digits_to_resolve(v, error)) for v, error in pairs]

    cells = {"Estimate": resolved("estimate"), "Std. error": list(map(numbers.significant, errors))}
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
