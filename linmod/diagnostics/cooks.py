"""Reference values for Cook's distance."""

from functools import lru_cache

import numpy as np
import pandas as pd
from scipy import special

from linmod.core.estimate import Estimate
from linmod.inference.distributions import f_critical
from linmod.options import probability


def f_median(rank: int, df_resid: int) -> float:
    """The distance that moves the estimates to the edge of their 50% confidence region."""
    return float(f_critical(0.5, rank, df_resid)) if rank and df_resid else np.nan


@lru_cache(maxsize=64)
def muller_mok(nobs: int, rank: int, has_constant: bool, alpha: float) -> float:
    """The distance that any of `nobs` exceeds with chance at most alpha, for normal predictors.

    As Muller and Mok (1997) show, the leverage and the squared studentized residual are then
    independent, and each is a multiple of a beta variable.
    """
    from scipy import integrate, optimize

    df, predictors, least = nobs - rank, rank - has_constant, has_constant / nobs
    if df < 2 or not rank:
        return np.nan
    tail = alpha / nobs

    def given_leverage(leverage: float, distance: float) -> float:
        share = distance * rank * (1 - leverage) / (leverage * df)
        return float(special.betaincc(0.5, (df - 1) / 2, min(share, 1.0)))

    def chance(distance: float) -> float:
        if not predictors:
            return given_leverage(least, distance)
        # Below this leverage, no residual is large enough.
        lowest = max((distance * rank / (distance * rank + df) - least) / (1 - least), 0.0)
        reach = special.betaincc(predictors / 2, df / 2, lowest)
        if reach < 1e-3 * tail:
            return 0.0

        def at(log_chance: float) -> float:
            share = float(special.betainccinv(predictors / 2, df / 2, np.exp(log_chance)))
            return float(np.exp(log_chance)) * given_leverage(least + (1 - least) * share, distance)

        return integrate.quad(at, np.log(tail) - 20, np.log(reach), epsabs=1e-8 * tail, limit=200)[
            0
        ]

    return float(
        np.exp(optimize.brentq(lambda v: chance(np.exp(v)) / tail - 1, -40, 40, xtol=1e-9))
    )


def reference_limits(fit: Estimate, alpha: float) -> "pd.Series[float]":
    alpha = probability("alpha", alpha)
    critical = muller_mok(fit.nobs, fit.n_parameters, fit.has_constant, alpha)
    median = f_median(fit.n_parameters, fit.df_resid)
    return pd.Series({"one": 1.0, "f_median": median, "muller_mok": critical})
