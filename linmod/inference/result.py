"""The one type that every test returns."""

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from linmod.display import numbers
from linmod.display.document import Cells, Document, Facts
from linmod.display.printable import Printable
from linmod.errors import InferenceError, OptionError
from linmod.inference.estimates import WaldEstimates, estimates_table
from linmod.options import checked, probability
from linmod.types import Floats


@dataclass(frozen=True, eq=False, repr=False)
class HypothesisTest(Printable):
    """The outcome of a test.

    Attributes
    ----------
    name : str
        What test it is.
    null : str
        The null hypothesis, in words or as equations.
    statistic, pvalue : float
        Arrays where `t_test` was given several constraints.
    distribution : str
        The statistic's name or null distribution, such as "t", "norm", "F" or "chi2".
    df : float, pair of floats or None
        Its degrees of freedom.
    alternative : str or None
        "two-sided", "greater" or "less", for a test that has sides.
    """

    name: str
    null: str
    statistic: Any
    pvalue: Any
    distribution: str
    df: Any = None
    alternative: str | None = None
    _facts: tuple[tuple[str, str], ...] = ()
    _estimates: WaldEstimates | None = None
    _labels: list[str] = field(default_factory=list)

    @property
    def df_num(self) -> Any:
        """The degrees of freedom of χ², or of the numerator of F."""
        if self.distribution == "F":
            return self.df[0]
        return self.df if self.distribution == "chi2" else None

    @property
    def df_denom(self) -> Any:
        """The degrees of freedom of t, or of the denominator of F. As in statsmodels, χ²'s too."""
        return self.df[1] if self.distribution == "F" else self.df

    @property
    def fvalue(self) -> Any:
        """The statistic of an F test."""
        if self.distribution != "F":
            raise AttributeError(f"A {self.name} has no fvalue; use .statistic.")
        return self.statistic

    @property
    def effect(self) -> Floats:
        """The estimate of each left side, `A @ params`."""
        return self._combinations.values.copy()

    @property
    def sd(self) -> Floats:
        """The standard error of each left side; 1 × 1 for a single one, as in statsmodels."""
        return _as_statsmodels(self._combinations.standard_errors)

    @property
    def tvalue(self) -> Floats:
        """The statistics of a t test, shaped as `sd` is."""
        if self.distribution not in ("t", "norm"):
            raise AttributeError(f"A {self.name} has no tvalue; use .statistic.")
        return _as_statsmodels(np.atleast_1d(self.statistic))

    @property
    def _combinations(self) -> WaldEstimates:
        if self._estimates is None:
            raise _NoEstimates(f"The {self.name} has no estimates; see .statistic and .pvalue.")
        return self._estimates

    @checked
    def conf_int(self, alpha: float = 0.05, *, adjust: str | None = None) -> Floats:
        """Limits for each left side: one-sided if the test is, simultaneous with `adjust`.

        Parameters
        ----------
        adjust : {None, "bonferroni", "scheffe"}
            Scheffé's intervals hold for every linear combination of the constraints.
        """
        if self.alternative not in ("greater", "less"):
            return np.column_stack(self._combinations.limits(alpha, adjust))
        if probability("alpha", alpha) >= 0.5 or str(adjust).lower() == "scheffe":
            raise OptionError("One-sided limits need alpha below 0.5, and cannot be Scheffe's.")
        limits = np.column_stack(self._combinations.limits(2 * alpha, adjust))
        is_greater = self.alternative == "greater"
        limits[:, int(is_greater)] = np.inf if is_greater else -np.inf
        return limits

    @checked
    def tidy(self, alpha: float = 0.05) -> pd.DataFrame:
        """The test as a frame: a row for each constraint of a t test, or else one row."""
        if self._is_by_constraint:
            return pd.DataFrame(self._columns(alpha), index=self._labels)
        is_f = self.distribution == "F"
        df = {"df": self.df_num, "df_denom": self.df_denom} if is_f else {"df": self.df}
        row = {"statistic": self.statistic, **df, "p_value": self.pvalue}
        return pd.DataFrame(row, index=[self.name], dtype=float)

    @checked
    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """`tidy()`, with statsmodels' column names for a t test."""
        if not self._is_by_constraint:
            return self.tidy(alpha)
        letter = "t" if self.distribution == "t" else "z"
        names = ["coef", "std err", letter, f"P>|{letter}|", "Conf. Int. Low", "Conf. Int. Upp."]
        return self.tidy(alpha).drop(columns="df").set_axis(names, axis=1)

    def summary(self) -> "HypothesisTest":
        """The test itself, which prints as a summary."""
        return self

    def as_frame(self) -> pd.DataFrame:
        """The numbers of the test at full precision, as `tidy()` gives them."""
        return self.tidy()

    @property
    def _is_by_constraint(self) -> bool:
        return self._estimates is not None and self.distribution in ("t", "norm")

    def _columns(self, alpha: float) -> dict[str, Floats]:
        lower, upper = self.conf_int(alpha).T
        tests = {"statistic": np.atleast_1d(self.statistic), "p_value": np.atleast_1d(self.pvalue)}
        return self._combinations.columns(alpha) | tests | {"lower": lower, "upper": upper}

    def _document(self) -> Document:
        facts = [("Null hypothesis", self.null), *self._facts]
        if self.alternative is not None:
            facts.insert(1, ("Alternative", self.alternative))
        if not self._is_by_constraint:
            return Document(self.name, [Facts([*facts, ("Result", self.evidence())])])
        if np.ndim(self.df) == 0 and self.distribution == "t":
            facts.append(("Degrees of freedom", numbers.degrees(self.df)))
        table: Cells = estimates_table(self._labels, self._columns(0.05), 0.05)
        return Document(self.name, [Facts(facts), table])

    def evidence(self) -> str:
        """The statistic, its degrees of freedom and the p-value, as a paper would give them."""
        symbol = {"chi2": "chi-squared", "norm": "z"}.get(self.distribution, self.distribution)
        is_plain = self.distribution in ("t", "norm", "F", "chi2")
        dfs = [] if self.df is None else [df for df in np.ravel(self.df) if not math.isinf(df)]
        has_df = dfs and np.size(self.pvalue) == 1
        on = f" on {' and '.join(map(numbers.degrees, dfs))} df" if has_df else ""
        return "; ".join(
            f"{symbol} = {numbers.fixed(s) if is_plain else numbers.significant(s)}{on}, "
            + numbers.p_statement(p)
            for s, p in zip(np.ravel(self.statistic), np.ravel(self.pvalue), strict=True)
        )


class _NoEstimates(InferenceError, AttributeError):
    """Also an AttributeError, so that `hasattr` works."""


def _as_statsmodels(values: Floats) -> Floats:
    return values.reshape(1, 1).copy() if len(values) == 1 else values.copy()
