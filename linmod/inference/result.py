"""The one type that every test returns."""

import math
from dataclasses import dataclass, field
from typing import Any, cast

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
    def df_num(self) -> float | None:
        """The degrees of freedom of χ², or of the numerator of F. None for other tests."""
        if self.distribution not in ("F", "chi2"):
            return None
        return cast(float, self.df[0] if self.distribution == "F" else self.df)

    @property
    def df_denom(self) -> float | Floats | None:
        """The degrees of freedom of t or χ², or of the denominator of F, as in statsmodels."""
        return cast("float | Floats | None", self.df[1] if self.distribution == "F" else self.df)

    @property
    def fvalue(self) -> float:
        """The statistic of an F test. Other tests have only `statistic`."""
        if self.distribution != "F":
            raise AttributeError(f"A {self.name} has no fvalue; use .statistic.")
        return cast(float, self.statistic)

    @property
    def effect(self) -> Floats:
        """The estimate of each constraint's left side: `A @ params`, for `Aβ = d`."""
        return self._combinations.values.copy()

    @property
    def sd(self) -> Floats:
        """The standard error of each `effect`. As in statsmodels, a single one is a 1 × 1 array."""
        return _as_statsmodels(self._combinations.standard_errors)

    @property
    def tvalue(self) -> Floats:
        """The t or z statistic of each constraint. A single one is a 1 × 1 array."""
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
        """A confidence interval for the left side of each constraint.

        Parameters
        ----------
        alpha : float
            The intervals have confidence `1 - alpha`, so 0.05 gives 95%.
        adjust : {None, "bonferroni", "scheffe"}
            Widen the intervals so that they all hold at once. Scheffé's hold for every linear
            combination of the constraints.

        Returns
        -------
        ndarray
            A row for each constraint, with its lower and upper limits. For a one-sided test, one
            limit is infinite.

        Examples
        --------
        >>> import linmod
        >>> fit = linmod.OLS("log(wage) ~ education + age", linmod.datasets.load("wages")).fit()
        >>> fit.t_test("education - age = 0").conf_int().round(3)
        array([[0.058, 0.088]])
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
        """The numbers of the test, as a frame.

        Parameters
        ----------
        alpha : float
            The intervals have confidence `1 - alpha`, so 0.05 gives 95%.

        Returns
        -------
        DataFrame
            A t test of coefficients has a row for each constraint, with `estimate`, `std_error`,
            `statistic`, `df`, `p_value`, `lower` and `upper`. Any other test has one row, with
            `statistic`, `df` and `p_value`. An F test also has `df_denom`.

        Examples
        --------
        >>> import linmod
        >>> fit = linmod.OLS("stack_loss ~ air_flow", linmod.datasets.load("stackloss")).fit()
        >>> fit.f_test("air_flow = 1").tidy().round(2)
                statistic   df  df_denom  p_value
        F test       0.04  1.0      19.0     0.84
        """
        if self._is_by_constraint:
            return pd.DataFrame(self._columns(alpha), index=self._labels)
        is_f = self.distribution == "F"
        df = {"df": self.df_num, "df_denom": self.df_denom} if is_f else {"df": self.df}
        row = {"statistic": self.statistic, **df, "p_value": self.pvalue}
        return pd.DataFrame(row, index=[self.name], dtype=float)

    @checked
    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """The numbers of the test, under statsmodels' column names.

        Parameters
        ----------
        alpha : float
            The intervals have confidence `1 - alpha`, so 0.05 gives 95%.

        Returns
        -------
        DataFrame
            A t test of coefficients has the columns `coef`, `std err`, `t`, `P>|t|`,
            `Conf. Int. Low` and `Conf. Int. Upp.`, with z in place of t for a z test. Any other
            test gives `tidy()`.
        """
        if not self._is_by_constraint:
            return self.tidy(alpha)
        letter = "t" if self.distribution == "t" else "z"
        names = ["coef", "std err", letter, f"P>|{letter}|", "Conf. Int. Low", "Conf. Int. Upp."]
        return self.tidy(alpha).drop(columns="df").set_axis(names, axis=1)

    def summary(self) -> "HypothesisTest":
        """The test, ready to print. This method is for scripts written for statsmodels.

        Returns
        -------
        HypothesisTest
            This same object.
        """
        return self

    def as_frame(self) -> pd.DataFrame:
        """The numbers of the test, at full precision.

        Returns
        -------
        DataFrame
            The same as `tidy()`.
        """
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
        """The result in one line, as a paper would give it.

        Returns
        -------
        str
            The statistic, its degrees of freedom and the p-value.

        Examples
        --------
        >>> import linmod
        >>> fit = linmod.OLS("stack_loss ~ air_flow", linmod.datasets.load("stackloss")).fit()
        >>> fit.f_test("air_flow = 1").evidence()
        'F = 0.04 on 1 and 19 df, p = 0.8411'
        """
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
