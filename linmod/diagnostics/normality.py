"""Tests of whether the errors are normal."""

import math
from collections.abc import Mapping

import numpy as np
from numpy.polynomial.polynomial import polyval
from scipy import special

from linmod.base.inference import InferenceResults
from linmod.diagnostics.common import (
    chi2_result,
    fit_with_residuals,
    for_each_observation,
    whitened_residuals,
)
from linmod.errors import InferenceError
from linmod.inference.result import HypothesisTest
from linmod.options import checked, whole_number
from linmod.types import Floats

_NULL = "The errors are normal"
MOST_FOR_SHAPIRO_WILK = 5000

# Stephens's approximations, by the upper end of each range of the modified statistic.
_ANDERSON_DARLING_LOGS = {
    0.2: (-13.436, 101.14, -223.73),
    0.34: (-8.318, 42.796, -59.938),
    0.6: (0.9177, -4.279, -1.38),
    math.inf: (1.2937, -5.709, 0.0186),
}
_LILLIEFORS = {
    0.302: (1.0,),
    0.5: (2.76773, -19.828315, 80.709644, -138.55152, 81.218052),
    0.9: (-4.901232, 40.662806, -97.490286, 94.029866, -32.355711),
    1.31: (6.198765, -19.558097, 23.186922, -12.234627, 2.423045),
    math.inf: (0.0,),
}


def _z_scores(results: InferenceResults, least: int) -> Floats:
    fit = fit_with_residuals(results, least)
    values = for_each_observation(fit, whitened_residuals(fit))
    if (spread := values.std(ddof=1)) < 1e-12:
        raise InferenceError("The residuals are all equal. Give the model an intercept.")
    return np.asarray((values - values.mean()) / spread)


def _piecewise(pieces: Mapping[float, tuple[float, ...]], value: float) -> float:
    return float(polyval(value, next(piece for end, piece in pieces.items() if value < end)))


@checked
def shapiro_wilk(fit: InferenceResults) -> HypothesisTest:
    """The Shapiro-Wilk test, for up to 5,000 observations."""
    return shapiro_wilk_of(_z_scores(fit, 3))


def shapiro_wilk_of(values: Floats) -> HypothesisTest:
    from scipy import stats

    if len(values) > MOST_FOR_SHAPIRO_WILK:
        raise InferenceError(
            f"The Shapiro-Wilk p-value holds for up to {MOST_FOR_SHAPIRO_WILK:,} observations, not "
            f"{len(values):,}. Use anderson_darling or jarque_bera."
        )
    statistic, p_value = map(np.float64, stats.shapiro(values))
    return HypothesisTest("Shapiro-Wilk test", _NULL, statistic, p_value, "W")


@checked
def anderson_darling(fit: InferenceResults) -> HypothesisTest:
    """The Anderson-Darling test. Its p-value is approximate, and never falls below 3.8e-24."""
    scores = np.sort(_z_scores(fit, 8))
    n = len(scores)
    logs = special.log_ndtr(scores) + special.log_ndtr(-scores[::-1])
    statistic = -np.sum((2 * np.arange(n) + 1) / n * logs + 1)
    modified = min(statistic * (1 + 0.75 / n + 2.25 / n**2), 10.0)
    logarithm = _piecewise(_ANDERSON_DARLING_LOGS, modified)
    p_value = -np.expm1(logarithm) if modified < 0.34 else np.exp(logarithm)
    return HypothesisTest("Anderson-Darling test", _NULL, statistic, p_value, "A")


@checked
def lilliefors(fit: InferenceResults) -> HypothesisTest:
    """The Kolmogorov-Smirnov test with estimated mean and variance.

    The p-value is Dallal and Wilkinson's approximation up to 0.1, and Stephens's above.
    """
    below = special.ndtr(np.sort(_z_scores(fit, 5)))
    n = len(below)
    gaps = below - np.arange(n) / n
    statistic = np.float64(max(gaps.max(), 1 / n - gaps.min()))
    size = min(n, 100)
    scaled = statistic * (n / size) ** 0.49 * math.sqrt(size + 2.78019)
    constant = -0.122119 + 0.974598 / math.sqrt(size) + 1.67997 / size
    p_value = np.exp(constant + 2.99587 * scaled - 7.01256 * scaled**2)
    if p_value > 0.1:
        p_value = _piecewise(_LILLIEFORS, statistic * (math.sqrt(n) - 0.01 + 0.85 / math.sqrt(n)))
    return HypothesisTest("Lilliefors test", _NULL, statistic, np.float64(p_value), "D")


@checked
def pearson_chi2(fit: InferenceResults, classes: int | None = None) -> HypothesisTest:
    """Pearson's χ² on equally likely classes, by default `2 n**0.4` of them rounded up."""
    below = special.ndtr(_z_scores(fit, 5))
    n = len(below)
    classes = whole_number("classes", math.ceil(2 * n**0.4) if classes is None else classes, 4, n)
    counts = np.bincount(np.minimum((below * classes).astype(int), classes - 1), minlength=classes)
    statistic = np.square(counts - n / classes).sum() / (n / classes)
    return chi2_result("Pearson's chi-squared test", _NULL, statistic, classes - 3)


@checked
def jarque_bera(fit: InferenceResults) -> HypothesisTest:
    """The Jarque-Bera test of skewness and kurtosis, for large samples."""
    return jarque_bera_of(_z_scores(fit, 3))


def jarque_bera_of(values: Floats) -> HypothesisTest:
    skewness, excess = shape_of(values)
    return chi2_result(
        "Jarque-Bera test", _NULL, len(values) * (skewness**2 / 6 + excess**2 / 24), 2
    )


def shape_of(values: Floats) -> tuple[float, float]:
    """Skewness and excess kurtosis."""
    scores = (values - values.mean()) / values.std()
    squares = scores * scores
    return float(np.mean(squares * scores)), float(np.mean(squares * squares) - 3)
