"""The checks of distributions: of the response, of the errors and of any random effects."""

import numpy as np

from linmod.base.inference import estimate_of
from linmod.diagnostics import normality
from linmod.diagnostics.checks.finding import (
    CAUTION,
    CONCERN,
    OK,
    Finding,
    among,
    cited,
    doubt,
    grade,
    passed,
)
from linmod.diagnostics.checks.subject import LEAST_ROWS, Subject
from linmod.diagnostics.common import for_each_observation
from linmod.display.numbers import fixed
from linmod.errors import InferenceError, counted, show
from linmod.inference.result import HypothesisTest
from linmod.types import Floats

LARGE_SKEWNESS, _LARGE_KURTOSIS = 0.5, 1.0
_SMALL_COUNT = 15


def check_response(subject: Subject) -> Finding:
    """Whether the response is of a kind that a linear model with normal errors cannot describe."""
    own = estimate_of(subject.results)
    values, name = subject.as_given.response, subject.as_given.response_name
    levels, codes = np.unique(values, return_inverse=True)
    counts = np.bincount(codes, own.whitener.frequencies).astype(np.int64)
    if len(levels) < 2 or own.nobs < LEAST_ROWS:
        raise InferenceError("The response has too few values to judge.")
    low, high, fitted = levels[0], levels[-1], np.asarray(subject.results.fittedvalues)

    def beyond(least: float, most: float) -> str:
        slack = 1e-9 * (high - low)
        count = int(((fitted < least - slack) | (fitted > most + slack)).sum())
        bound = f"below {least:g}" if most == np.inf else f"outside {least:g} to {most:g}"
        return f" The fit is {bound} in {counted(count, 'row')}." if count else ""

    if subject.is_binary:
        is_robust = subject.is_own and own.covariance.name not in ("nonrobust", "fixed scale")
        return Finding(
            CAUTION if is_robust else CONCERN,
            "The response is binary, so the errors cannot be normal, and their variance follows "
            "the mean. Prediction intervals have no meaning.",
            f"{name} takes only the values {low:g} and {high:g}.{beyond(low, high)}",
            advice="Logistic regression suits such a response; linmod does not fit it. For average "
            "effects, a linear model serves if its standard errors are robust.",
            size=len(levels),
        )
    end = 0 if counts[0] >= counts[-1] else -1
    share = float(counts[end] / own.nobs)
    evidence = (
        f"{name} runs from {low:g} to {high:g}, and is {levels[end]:g} in {share:.1%} of rows."
    )
    if low >= 0 and (levels % 1 == 0).all() and low <= 1 and np.median(values) <= _SMALL_COUNT:
        return Finding(
            CONCERN if share >= 0.25 else CAUTION,
            "The response looks like a count or a score. Its errors are seldom normal with one "
            "variance, so prediction intervals may mislead.",
            f"{evidence} Its values are whole numbers.{beyond(0, np.inf)}",
            advice="Poisson or negative binomial regression suits a count, and ordinal regression "
            "a score; linmod fits neither.",
            size=len(levels),
        )
    # Rounding makes ties everywhere, so a pile must stand well above the values next to it.
    nearby = counts[1:6] if end == 0 else counts[-6:-1]
    if counts[end] >= max(5, 0.02 * own.nobs, 3 * nearby.max()):
        return Finding(
            CONCERN if share >= 0.1 else CAUTION,
            f"The response piles up at {levels[end]:g}, as if it were cut off there. That tends to "
            "flatten the slopes.",
            evidence + (beyond(low, np.inf) if end == 0 else ""),
            advice="Find out why. A Tobit or two-part model may suit; linmod fits neither.",
            size=len(levels),
        )
    top = 1 if high <= 1 else 100 if 90 <= high <= 100 else np.inf
    if low >= 0 and (crossings := beyond(0, top)):
        kind = "never negative" if top == np.inf else f"between 0 and {top}, like a share"
        return Finding(
            CAUTION,
            f"The response is {kind}, but some fitted values are not.",
            f"{name} runs from {low:g} to {high:g}.{crossings}",
            advice=f"If such values are impossible, a {'log' if top == np.inf else 'logit'} of the "
            "response keeps predictions in range.",
            size=len(levels),
        )
    return Finding(
        OK, "Not binary, a small count or cut off at a bound.", evidence, size=len(levels)
    )


def _shape(values: Floats) -> tuple[HypothesisTest, float, float, str]:
    """A test of normality, the skewness, the excess kurtosis and a word for them."""
    if np.ptp(values) < 1e-9 * np.abs(values).max():
        raise InferenceError("The residuals are all equal.")
    is_small = len(values) <= normality.MOST_FOR_SHAPIRO_WILK
    test = normality.shapiro_wilk_of(values) if is_small else normality.jarque_bera_of(values)
    skewness, excess = normality.shape_of(values)
    if abs(skewness) >= LARGE_SKEWNESS / 2 and skewness**2 > abs(excess) / 4:
        return test, skewness, excess, f"skewed to the {'right' if skewness > 0 else 'left'}"
    return test, skewness, excess, "heavy-tailed" if excess > 0 else "light-tailed or in clumps"


def _departure(skewness: float, excess: float) -> float:
    return max(abs(skewness) / LARGE_SKEWNESS, abs(excess) / _LARGE_KURTOSIS)


def check_normality(subject: Subject) -> Finding:
    values = for_each_observation(subject.fit, subject.errors)
    test, skewness, excess, shape = _shape(values)
    evidence = f"{cited(test)}. Skewness {fixed(skewness)}, excess kurtosis {fixed(excess)}."
    is_small = len(values) <= normality.MOST_FOR_SHAPIRO_WILK
    call = subject.test_call("shapiro_wilk" if is_small else "jarque_bera")
    p_value = float(test.pvalue)
    status = grade(p_value, _departure(skewness, excess), 1.0)
    reading = f"The residuals are {shape}. {doubt(p_value)}"
    if status == OK:
        reading = passed("departure from normality", p_value, p_value)
    elif status == CONCERN:
        tests = "With this many rows, tests of coefficients suffer little."
        tests = tests if subject.fit.df_resid >= 100 else "Tests are only approximate."
        reading = f"The residuals are {shape}. That makes prediction intervals wrong. {tests}"
    names = subject.names
    plot = f"{names.package}.plots.qq({names.fit})" if subject.is_own else "a Q-Q plot"
    advice = f"Look at {plot}." + (" Clumps suggest a missing factor." if excess < 0 else "")
    return Finding(status, reading, evidence, call, advice, p_value, skewness)


def check_random_effects(subject: Subject) -> Finding:
    tried = [
        (*_shape(np.asarray(effects, dtype=np.float64)), title, effects)
        for title, effects in subject.random_effects.items()
        if len(effects) >= LEAST_ROWS and np.ptp(effects) > 1e-6
    ]
    if not tried:
        raise InferenceError(f"No effect varies over {LEAST_ROWS} or more groups.")
    test, skewness, excess, shape, title, effects = min(tried, key=lambda each: each[0].pvalue)
    p_value = min(float(test.pvalue) * len(tried), 1.0)
    evidence = (
        f"For {title}: {cited(test)}{among(len(tried))}. The group furthest out is "
        f"{show((effects - effects.median()).abs().idxmax())}."
    )
    status = grade(p_value, _departure(skewness, excess), 1.0)
    reading = (
        passed("departure from normality", p_value, float(test.pvalue))
        if status == OK
        else f"The predicted effects of {title} are {shape}. Fixed effects suffer little, but "
        "predictions for groups may be poor."
    )
    advice = f"Look at {subject.names.fit}.plot_random_effects() for groups that differ in kind."
    return Finding(status, reading, evidence, "", advice, p_value, skewness)
