"""Estimates with their standard errors, tests and intervals."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from linmod.core.fit import Fit
from linmod.inference.covariance import Covariance
from linmod.inference.distributions import ratio, t_critical, t_two_sided
from linmod.options import probability
from linmod.types import Floats


@dataclass(frozen=True, eq=False)
class Estimates:
    values: Floats
    standard_errors: Floats
    df: Floats

    @property
    def statistics(self) -> Floats:
        return ratio(self.values, self.standard_errors)

    @cached_property
    def p_values(self) -> Floats:
        return t_two_sided(self.statistics, self.df)

    def limits(self, alpha: float) -> tuple[Floats, Floats]:
        is_shared = bool(np.all(self.df == self.df[:1]))
        critical = t_critical(
            probability("alpha", alpha) / 2, self.df[:1] if is_shared else self.df
        )
        margins = critical * self.standard_errors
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


def coefficient_estimates(fit: Fit, covariance: Covariance) -> Estimates:
    values = fit.coefficients.copy()
    if not fit.aliasing.minimum_norm:
        values[fit.split.aliased] = np.nan
    errors = np.where(fit.aliasing.is_testable, covariance.standard_errors(fit.loadings), np.nan)
    return Estimates(values, errors, covariance.degrees_of_freedom(fit.loadings))


def coefficient_covariance(fit: Fit, covariance: Covariance) -> Floats:
    testable = fit.aliasing.is_testable
    return np.where(np.outer(testable, testable), covariance.matrix(fit.loadings), np.nan)
