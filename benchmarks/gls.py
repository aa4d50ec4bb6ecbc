"""From a DataFrame and a formula to the coefficients, their errors and the estimated structure."""

import numpy as np
from scipy import signal

import linmod
from benchmarks.harness import Figure, against_peers, duration, race, regression_frame, time_in_r


def series(n_rows):
    """Four predictors and AR(1) errors, with a time t, groups g of ten rows and a positive v."""
    data, formula = regression_frame(n_rows, 4)
    rng = np.random.default_rng(1)
    data["y"] += signal.lfilter([1], [1, -0.8], rng.standard_normal(n_rows))
    places = np.arange(n_rows)
    return data.assign(t=places, g=places // 10, v=rng.uniform(1, 5, n_rows)), formula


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


def growth():
    structures = {
        "AR(1)": linmod.AR1(time="t"),
        "AR(2)": linmod.AR(2, time="t"),
        "Exchangeable": linmod.Exchangeable(groups="g"),
        "AR(1) × power": linmod.AR1(groups="g") * linmod.VarPower(covariate="v"),
    }
    (small, formula), (large, _) = series(100_000), series(1_000_000)
    figures = []
    for name, sigma in structures.items():
        calls = {len(d): lambda d=d, s=sigma: fitted(formula, d, s) for d in (small, large)}
        short, long = (timing.seconds for timing in race(calls).values())
        measured = f"{duration(short)} to {duration(long)}: {long / short:.1f}×"
        figures.append(Figure(f"{name}, 10⁵ to 10⁶ rows", measured, "≤ 12×", long <= 12 * short))
    return figures
