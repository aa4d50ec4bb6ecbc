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
    """The Shapiro-Wilk test of whether the errors are normal.

    The statistic W is close to the squared correlation in a normal Q-Q plot of the residuals. So it
    is near 1 for normal errors.

    Parameters
    ----------
    fit : results
        A fitted model of at most 5,000 observations.

    Returns
    -------
    HypothesisTest
        A small `pvalue` is evidence that the errors are not normal.

    See Also
    --------
    anderson_darling : Has no limit on the observations.
    linmod.plots.qq

    Examples
    --------
    >>> import linmod
    >>> fit = linmod.OLS("stack_loss ~ air_flow", linmod.datasets.load("stackloss")).fit()
    >>> linmod.diagnostics.shapiro_wilk(fit).evidence()
    'W = 0.8823, p = 0.0161'
    """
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
    """The Anderson-Darling test of whether the errors are normal.

    The statistic is `n ∫ (G - F)² / (F (1 - F)) dF`, where G is the distribution function of the n
    residuals and F is the fitted normal one. It gives extra weight to the tails.

    Parameters
    ----------
    fit : results
        A fitted OLS, WLS or GLS model. Its whitened residuals, `wresid`, are examined.

    Returns
    -------
    HypothesisTest
        A small `pvalue` is evidence that the errors are not normal. It is approximate, and never
        falls below about 4e-24.

    See Also
    --------
    shapiro_wilk, lilliefors

    Examples
    --------
    >>> import linmod
    >>> fit = linmod.OLS("stack_loss ~ air_flow", linmod.datasets.load("stackloss")).fit()
    >>> linmod.diagnostics.anderson_darling(fit).evidence()
    'A = 0.9329, p = 0.0145'
    """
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
    """Lilliefors' test of whether the errors are normal.

    This is the Kolmogorov-Smirnov test with an estimated mean and variance. The statistic is
    `max |G - F|`, where G is the distribution function of the residuals and F is the fitted normal
    one.

    Parameters
    ----------
    fit : results
        A fitted OLS, WLS or GLS model. Its whitened residuals, `wresid`, are examined.

    Returns
    -------
    HypothesisTest
        A small `pvalue` is evidence that the errors are not normal. It is Dallal and Wilkinson's
        approximation up to 0.1, and Stephens's above that.

    See Also
    --------
    anderson_darling, shapiro_wilk

    Examples
    --------
    >>> import linmod
    >>> fit = linmod.OLS("stack_loss ~ air_flow", linmod.datasets.load("stackloss")).fit()
    >>> linmod.diagnostics.lilliefors(fit).evidence()
    'D = 0.1984, p = 0.0303'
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
    """Pearson's χ² test of whether the errors are normal.

    The residuals are counted in classes that are equally likely under the fitted normal
    distribution. The statistic is `Σ (observed - expected)² / expected`, on `classes - 3` df.

    Parameters
    ----------
    fit : results
        A fitted OLS, WLS or GLS model. Its whitened residuals, `wresid`, are examined.
    classes : int, optional
        The number of classes. By default `2 n^0.4` rounded up, for n observations.

    Returns
    -------
    HypothesisTest
        A small `pvalue` is evidence that the errors are not normal.

    See Also
    --------
    shapiro_wilk

    Examples
    --------
    >>> import linmod
    >>> fit = linmod.OLS("stack_loss ~ air_flow", linmod.datasets.load("stackloss")).fit()
    >>> linmod.diagnostics.pearson_chi2(fit).evidence()
    'chi-squared = 9.33 on 4 df, p = 0.0533'
    """
    below = special.ndtr(_z_scores(fit, 5))
    n = len(below)
    classes = whole_number("classes", math.ceil(2 * n**0.4) if classes is None else classes, 4, n)
    counts = np.bincount(np.minimum((below * classes).astype(int), classes - 1), minlength=classes)
    statistic = np.square(counts - n / classes).sum() / (n / classes)
    return chi2_result("Pearson's chi-squared test", _NULL, statistic, classes - 3)


@checked
def jarque_bera(fit: InferenceResults) -> HypothesisTest:
    """The Jarque-Bera test of whether the errors are normal, for large samples.

    The statistic is `n (S² + K² / 4) / 6`, where S is the skewness of the n residuals and K is
    their excess kurtosis. It is compared with χ² on 2 df.

    Parameters
    ----------
    fit : results
        A fitted OLS, WLS or GLS model. Its whitened residuals, `wresid`, are examined.

    Returns
    -------
    HypothesisTest
        A small `pvalue` is evidence that the errors are not normal.

    See Also
    --------
    shapiro_wilk : Better for small samples.

    Examples
    --------
    >>> import linmod
    >>> fit = linmod.OLS("log(wage) ~ education + age", linmod.datasets.load("wages")).fit()
    >>> linmod.diagnostics.jarque_bera(fit).evidence()
    'chi-squared = 4.41 on 2 df, p = 0.1102'
    """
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
