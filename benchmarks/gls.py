"""From a DataFrame and a formula to the coefficients, their errors and the estimated structure."""

import numpy as np
from scipy import signal

import linmod
from benchmarks.harness import against_peers, race, regression_frame, time_in_r


def series(n_rows):
    """Four predictors and AR(1) errors, with a time t."""
    data, formula = regression_frame(n_rows, 4)
    rng = np.random.default_rng(1)
    data["y"] += signal.lfilter([1], [1, -0.8], rng.standard_normal(n_rows))
    return data.assign(t=np.arange(n_rows)), formula


def fitted(formula, data, sigma):
    fit = linmod.GLS(formula, data, sigma=sigma).fit()
    return [*fit.params, *fit.bse, fit.sigma_conf_int().estimate.iloc[0]]


def autoregression():
    data, formula = series(2000)
    timings = race({"linmod": lambda: fitted(formula, data, linmod.AR1(time="t"))})
    call = f"""
        fit <- nlme::gls({formula}, d, nlme::corAR1(form = ~t))
        c(coef(fit), sqrt(diag(vcov(fit))), coef(fit$modelStruct$corStruct, FALSE))
    """
    timings |= time_in_r(data, call, 1)
    return against_peers("AR(1) GLS, 2,000 × 4", timings, {"R": 30}, atol=1e-6)
