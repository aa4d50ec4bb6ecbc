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


def f_critical(upper_tail: float, df_num: float, df_denom: ArrayLike) -> Floats:
    """The value that leaves this probability above it."""
    special, df_denom = _special(), _floats(df_denom)
    half = np.where(np.isinf(df_denom) | (df_denom <= 0), np.nan, df_denom) / 2
    # The two shares add up to 1, but each is inverted on its own so that neither loses digits.
    odds = special.betainccinv(df_num / 2, half, upper_tail)
    odds /= special.betaincinv(half, df_num / 2, upper_tail)
    limit = special.chdtri(df_num, upper_tail) / df_num
    return _floats(np.where(np.isinf(df_denom), limit, odds * 2 * half / df_num))


def chi2_limits(alpha: float, df: float) -> tuple[float, float]:
    """The values that leave `alpha / 2` below and above."""
    special = _special()
    return 2 * float(special.gammaincinv(df / 2, alpha / 2)), float(special.chdtri(df, alpha / 2))


def chi2_upper_tail(statistic: ArrayLike, df: ArrayLike) -> Floats:
    return _floats(_special().chdtrc(df, statistic))
