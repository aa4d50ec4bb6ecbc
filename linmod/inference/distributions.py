"""Tail probabilities and quantiles. Infinite degrees of freedom give the normal and χ² limits.

Tails come from survival functions, so that a tiny p-value keeps its digits.
"""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from linmod.types import Floats


def _special() -> Any:
    # Importing it here keeps `import linmod` quick.
    from scipy import special

    return special


def _floats(values: ArrayLike) -> Floats:
    return np.asarray(values, dtype=np.float64)


def t_upper_tail(statistic: ArrayLike, df: ArrayLike) -> Floats:
    statistic, df, special = _floats(statistic), _floats(df), _special()
    return _floats(np.where(np.isinf(df), special.ndtr(-statistic), special.stdtr(df, -statistic)))


def t_two_sided(statistic: ArrayLike, df: ArrayLike) -> Floats:
    return 2 * t_upper_tail(np.abs(statistic), df)


def t_critical(upper_tail: float, df: ArrayLike) -> Floats:
    """The value that leaves this probability above it."""
    special, df = _special(), _floats(df)
    finite = np.where(np.isinf(df) | (df <= 0), np.nan, df)
    guess = -special.stdtrit(finite, upper_tail)
    # Older SciPy inverts to about ten digits; a Newton step restores the rest.
    log_density = -special.betaln(finite / 2, 0.5) - (finite + 1) / 2 * np.log1p(guess**2 / finite)
    with np.errstate(all="ignore"):
        step = (special.stdtr(finite, -guess) - upper_tail) / np.exp(log_density) * np.sqrt(finite)
    return _floats(np.where(np.isinf(df), -special.ndtri(upper_tail), guess + np.nan_to_num(step)))


def f_upper_tail(statistic: ArrayLike, df_num: ArrayLike, df_denom: ArrayLike) -> Floats:
    statistic, df_num, df_denom = _floats(statistic), _floats(df_num), _floats(df_denom)
    limit = chi2_upper_tail(statistic * df_num, df_num)
    return np.where(np.isinf(df_denom), limit, _special().fdtrc(df_num, df_denom, statistic))


def chi2_upper_tail(statistic: ArrayLike, df: ArrayLike) -> Floats:
    return _floats(_special().chdtrc(df, statistic))


def ratio(numerator: ArrayLike, denominator: ArrayLike) -> Floats:
    """A quotient that is NaN where the denominator is zero."""
    denominator = _floats(denominator)
    return _floats(numerator) / np.where(denominator == 0, np.nan, denominator)
