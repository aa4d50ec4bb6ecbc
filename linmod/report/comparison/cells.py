"""Writing the estimates and the statistics of a comparison."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from linmod.display import numbers

#: What can stand beneath an estimate: its columns in `tidy()`, and what the legend calls it.
BENEATH: dict[str | None, tuple[tuple[str, ...], str]] = {
    "std_error": (("std_error",), "Standard errors"),
    "conf_int": (("lower", "upper"), "confidence intervals"),
    "p_value": (("p_value",), "p-values"),
    "statistic": (("statistic",), "Test statistics"),
    None: ((), ""),
}
TITLES = {
    "nobs": "N",
    "q": "Quantile",
    "alpha": "Penalty",
    "lmbda": "Power",
    "rsquared": "R-squared",
    "rsquared_adj": "Adjusted R-squared",
    "prsquared": "Pseudo R-squared",
    "aic": "AIC",
    "aicc": "AICc",
    "bic": "BIC",
    "llf": "Log-likelihood",
    "fvalue": "F",
    "f_pvalue": "p-value of F",
    "df_model": "Model df",
    "df_resid": "Residual df",
    "df": "Effective df",
    "edf_total": "Total effective df",
    "n_params": "Parameters",
    "residual_sd": "Residual SD",
    "ssr": "SSR",
    "gcv": "GCV",
    "reml": "REML",
}
_USUAL_DECIMALS, _MOST_DECIMALS = 3, 6


@dataclass(frozen=True)
class Style:
    beneath: str | None
    #: The p-value below which each further star is given.
    stars: tuple[float, ...]
    digits: int | None
    alpha: float

    @property
    def quantities(self) -> list[str]:
        """The columns of `tidy()` that are shown."""
        tests = ["p_value"] if self.stars else []
        return list(dict.fromkeys(["estimate", *BENEATH[self.beneath][0], *tests]))

    @property
    def _decimals(self) -> int:
        return _USUAL_DECIMALS if self.digits is None else self.digits

    def estimate(self, values: dict[str, float]) -> str:
        if math.isnan(values["estimate"]):
            return "aliased"
        stars = sum(values.get("p_value", math.nan) < level for level in self.stars)
        return self._like_estimate(values, "estimate") + "*" * stars

    def uncertainty(self, values: dict[str, float]) -> str:
        if math.isnan(values["estimate"]) or "std_error" not in values:
            return ""
        if self.beneath == "conf_int":
            lower, upper = (self._like_estimate(values, name) for name in ("lower", "upper"))
            return f"[{lower}, {upper}]"
        if self.beneath == "p_value":
            return f"({numbers.bounded_p(values['p_value'], self._decimals)})"
        if self.beneath == "statistic":
            return f"({numbers.decimal(values['statistic'], min(self._decimals, 2))})"
        return f"({self._like_estimate(values, 'std_error')})"

    def _like_estimate(self, values: dict[str, float], name: str) -> str:
        """By default with the decimals that give two digits of the standard error."""
        value, error = values[name], values.get("std_error", math.nan)
        if value == 0:
            return "0"
        decimals = self._decimals
        unit = error if 0 < error < math.inf else abs(values["estimate"])
        if self.digits is None and 0 < unit < math.inf:
            decimals = max(decimals, 1 - math.floor(math.log10(unit)))
        if abs(value) >= 1e9 or (self.digits is None and decimals > _MOST_DECIMALS):
            return numbers.significant(value, numbers.digits_to_resolve(value, error, least=2))
        return numbers.decimal(value, decimals)

    def statistic(self, name: str, value: Any) -> str:
        if isinstance(value, bool | np.bool_):
            return "yes" if value else "no"
        if isinstance(value, int | np.integer) or name in ("df_resid", "df_model"):
            return numbers.degrees(float(value))
        if name == "q":
            return f"{value:.15g}"
        if name == "f_pvalue":
            return numbers.bounded_p(value, self._decimals)
        if name in ("aic", "aicc", "bic", "llf", "fvalue", "df", "edf_total"):
            return numbers.decimal(value, 2)
        if "rsquared" not in name:
            return numbers.significant(value)
        is_near_one = value != 1 and round(value, self._decimals) == 1
        return numbers.proportion(value) if is_near_one else numbers.decimal(value, self._decimals)

    def legend(self) -> str:
        sentences = []
        if self.beneath == "conf_int":
            level = f"{100 * (1 - self.alpha):.10g}%"
            sentences.append(f"{level} {BENEATH[self.beneath][1]} are in brackets.")
        elif self.beneath is not None:
            sentences.append(f"{BENEATH[self.beneath][1]} are in parentheses.")
        if self.stars:
            marks = (f"{'*' * n} p < {level:g}" for n, level in enumerate(self.stars, start=1))
            sentences.append(f"{', '.join(marks)}.")
        return " ".join(sentences)
