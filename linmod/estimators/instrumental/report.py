"""What the tests of the instruments look like, on their own and in a summary."""

import math

import numpy as np

from linmod.core.estimate import Covariance
from linmod.display import numbers
from linmod.display.frame import Table
from linmod.estimators.instrumental.instruments import WEAK_BELOW, InstrumentTests, Wald
from linmod.inference.distributions import f_upper_tail
from linmod.inference.result import HypothesisTest


def _p_value(test: Wald) -> float:
    return float(f_upper_tail(test.statistic, test.df, test.df_denom))


def _as_test(name: str, null: str, test: Wald) -> HypothesisTest:
    if math.isinf(test.df_denom):
        return HypothesisTest(name, null, test.statistic * test.df, _p_value(test), "chi2", test.df)
    return HypothesisTest(name, null, test.statistic, _p_value(test), "F", (test.df, test.df_denom))


def wu_hausman(tests: InstrumentTests) -> HypothesisTest:
    null = f"The errors are uncorrelated with {', '.join(tests.names)}"
    return _as_test("Wu-Hausman test", null, tests.endogeneity)


def sargan(tests: InstrumentTests, covariance: Covariance) -> HypothesisTest:
    name = "Sargan test" if covariance.trusts_model else "Hansen's J test"
    null = "Every instrument is uncorrelated with the errors"
    return _as_test(name, null, tests.overidentification)


def strength_table(tests: InstrumentTests) -> Table:
    rows = [
        {
            "statistic": each.test.statistic,
            "df": each.test.df,
            "df_denom": each.test.df_denom,
            "p_value": _p_value(each.test),
            "effective_f": each.effective_f,
            "conditional_f": each.conditional_f,
            "partial_r2": each.partial_r2,
        }
        for each in tests.strengths
    ]
    title = "Strength of the instruments in the first stage"
    return Table(rows, list(tests.names), title=title, notes=filter(None, [weakness(tests)]))


def are_weak(tests: InstrumentTests) -> bool:
    return any(each.least_f < WEAK_BELOW for each in tests.strengths)


def weakness(tests: InstrumentTests, has_set: bool = False) -> str | None:
    """The note to give if the instruments are weak, or if that cannot be told."""
    weak = [
        f"{name} ({'effective' if each.least_f == each.effective_f else 'conditional'} "
        f"F = {numbers.fixed(each.least_f)})"
        for name, each in zip(tests.names, tests.strengths, strict=True)
        if each.least_f < WEAK_BELOW
    ]
    if weak:
        remedy = " Use the Anderson-Rubin set." if has_set else ""
        return (
            f"WEAK INSTRUMENTS: F is below {WEAK_BELOW} for {', '.join(weak)}. The estimates may "
            f"be biased, and their tests and intervals are not reliable.{remedy}"
        )
    if any(np.isnan(each.test.statistic) for each in tests.strengths):
        return (
            "The first-stage F is undefined, since its covariance is singular or unknown. That "
            "happens with more instruments than clusters, and with one that singles out a row."
        )
    return None


def lines_of(tests: InstrumentTests, covariance: Covariance) -> list[tuple[str, str]]:
    lines = []
    for name, each in zip(tests.names, tests.strengths, strict=True):
        df = [numbers.degrees(d) for d in (each.test.df, each.test.df_denom) if not math.isinf(d)]
        text = f"F = {numbers.fixed(each.test.statistic)} on {' and '.join(df)} df"
        if each.test.df > 1 and not covariance.trusts_model:
            text += f", effective {numbers.fixed(each.effective_f)}"
        if len(tests.strengths) > 1:
            text = f"{name}: {text}, conditional {numbers.fixed(each.conditional_f)}"
        lines.append(("First stage", text))
    for test in (wu_hausman(tests), sargan(tests, covariance)):
        if test.df_num:
            lines.append((test.name, test.evidence()))
    return lines
