"""The heading of each column of a printed table, and the style of its numbers."""

import math
from typing import Any

import numpy as np
import pandas as pd

from linmod.display import numbers
from linmod.types import Floats

#: By the names that frames have for them.
_HEADINGS = {
    "Estimate": "estimate",
    "Std. error": "std_error mean_se",
    "Std. dev.": "std_dev",
    "Statistic": "statistic",
    "p-value": "p_value pvalue PR(>F) Pr(>F) Pr(>Chisq) unadj_p",
    "Lower": "lower",
    "Upper": "upper",
    "Residual df": "df_resid",
    "Model df": "df_model",
    "Error df": "df_denom den_df",
    "Numerator df": "num_df",
    "Adjusted p": "adjusted_p_value",
    "Added df": "df_diff",
    "Effective df": "edf",
    "Sum of sq.": "sum_sq ss_diff",
    "Mean sq.": "mean_sq",
    "Residual SS": "ssr",
    "Error SS": "sse",
    "Rows": "nobs",
    "Parameters": "n_params",
    "Log-likelihood": "llf",
    "Chi-squared": "LR",
    "On boundary": "on_boundary",
    "R-squared": "rsquared",
    "Adj. R-squared": "rsquared_adj adj_r2",
    "Eta sq.": "eta_sq",
    "Partial eta sq.": "partial_eta_sq",
    "Gen. eta sq.": "generalized_eta_sq",
    "Stratum": "stratum",
    "GG epsilon": "gg_epsilon",
    "GG p": "gg_p_value",
    "HF epsilon": "hf_epsilon",
    "HF p": "hf_p_value",
    "Omega sq.": "omega_sq",
    "Nonlinear df": "nonlinear_df",
    "Nonlinear F": "nonlinear_statistic",
    "Nonlinear p": "nonlinear_p_value",
    "Mean": "mean",
    "Lower (mean)": "mean_ci_lower",
    "Upper (mean)": "mean_ci_upper",
    "Lower (new row)": "obs_ci_lower",
    "Upper (new row)": "obs_ci_upper",
    "Correlation": "correlation",
    "Adjusted": "adjusted",
    "SD": "sd",
    "Min": "min",
    "Max": "max",
    "Sign changes": "sign_changes",
    "AICc": "aicc",
    "Cp": "cp",
    **{name.upper(): name for name in ("aic", "bic", "gcv", "mse", "press", "vif")},
}
_BY_NAME = {name: heading for heading, names in _HEADINGS.items() for name in names.split()}
_P_VALUES = (
    "p_value pvalue p-value f_pvalue nonlinear_p_value pr(>f) pr(>chisq) p>|t| p>|z| unadj_p "
    "bonf(p) adjusted_p_value gg_p_value hf_p_value"
)
_STATISTICS = "f fvalue statistic nonlinear_statistic lr llf aic aicc bic cp vif edf"
_DEGREES = "df df_resid df_model df_denom df_diff nonlinear_df num_df den_df"
_PROPORTIONS = (
    "rsquared rsquared_adj prsquared adj_r2 eta_sq partial_eta_sq omega_sq generalized_eta_sq "
    "gg_epsilon hf_epsilon"
)
_SQUARES = "ssr sse sum_sq ss_diff mean_sq press"
# These are read against the standard error beside them, and a gap among them is not by design.
_ESTIMATES = ("estimate", "lower", "upper")
_FEW_DECIMALS = 4


def heading(name: str) -> str:
    return _BY_NAME.get(name, name)


def holds_numbers(column: "pd.Series[Any]") -> bool:
    return column.dtype.kind in "fiu"


def as_words(value: Any) -> str:
    """A label, or a cell that is not in a column of numbers."""
    if isinstance(value, list | tuple):
        return ", ".join(map(as_words, value))
    if pd.isna(value) is True:
        return ""
    return f"{value:.15g}" if isinstance(value, float) else str(value)


def written(
    column: "pd.Series[Any]", errors: Floats | None = None, digits: int | None = None
) -> list[str]:
    """The cells of a column. `errors` are the standard errors of the rows, if they have any."""
    if column.dtype.kind != "f":
        return [as_words(value) for value in column]
    name, values = str(column.name).casefold(), column.to_numpy(float, na_value=np.nan)
    cells = _numbers(name, values, errors, digits)
    gap = numbers.UNDEFINED if name in _ESTIMATES else ""
    return [gap if math.isnan(value) else cell for value, cell in zip(values, cells, strict=True)]


def _numbers(name: str, values: Floats, errors: Floats | None, digits: int | None) -> list[str]:
    exact, is_p_value = _exact_decimals(values), name in _P_VALUES.split()
    if name in _DEGREES.split():
        return [numbers.fixed(value, 0 if exact == 0 else 1) for value in values]
    if digits is not None:
        return [
            numbers.bounded_p(value, digits)
            if is_p_value and value > 0
            else numbers.decimal(value, digits)
            for value in values
        ]
    if exact is not None:
        return [numbers.fixed(value, exact) for value in values]
    if is_p_value:
        # A zero may have been rounded, so it says nothing of how small the p-value is.
        return [numbers.p_value(value) if value else "0" for value in values]
    if name in _STATISTICS.split():
        return list(map(numbers.fixed, values))
    if name in _PROPORTIONS.split():
        return _proportions(values)
    if name in _SQUARES.split() and (positive := values[(values > 0) & (values < np.inf)]).size:
        # Sums of squares are read by their differences, so the largest gets six digits.
        return numbers.column(values, max(4, 6 - int(np.ptp(np.floor(np.log10(positive))))))
    return numbers.column(values, errors=errors if name in _ESTIMATES else None)


def _proportions(values: Floats) -> list[str]:
    """Four decimals, or as many as keep each value from being shown as 1."""
    near_one = values[(values > 0.999) & (values < 1)]
    decimals = min(1 - math.floor(math.log10(1 - near_one.max())), 15) if near_one.size else 4
    return [numbers.fixed(value, max(decimals, 4)) for value in values]


def _exact_decimals(values: Floats) -> int | None:
    """The few decimals that show every value whole, as for counts or what was rounded before."""
    finite = values[np.isfinite(values)]
    if (np.abs(finite) >= 1e9).any():
        return None
    return next((d for d in range(_FEW_DECIMALS + 1) if (finite.round(d) == finite).all()), None)
