"""From a DataFrame and a formula to coefficients, standard errors and R²."""

import numpy as np
import polars as pl
import polars_ds
import pyfixest
import statsmodels.formula.api as smf

import linmod
from benchmarks.harness import against_peers, race, regression_frame, time_in_r


def _compare(workload, shape, targets, rounds=3):
    data, formula = regression_frame(*shape)
    slopes = [name for name in data if name.startswith("x")]
    has_factor = "g" in data

    def by_statsmodels_names(package):
        fit = package.ols(formula, data).fit()
        return fit.params["x1"], fit.bse["x1"], fit.rsquared

    def by_pyfixest():
        fit = pyfixest.feols(formula.replace("+ g", "| g"), data, vcov="iid")
        return fit.coef()["x1"], fit.se()["x1"], fit._r2

    def by_polars_ds():
        expression = polars_ds.lin_reg_report(*slopes, target="y", add_bias=True)
        row = pl.from_pandas(data).select(expression).unnest(pl.all()).row(0, named=True)
        return row["beta"], row["std_err"], row["r2"]

    contestants = {
        "linmod": lambda: by_statsmodels_names(linmod),
        "statsmodels": lambda: by_statsmodels_names(smf),
        "pyfixest": by_pyfixest,
    }
    if not has_factor:
        contestants["polars-ds"] = by_polars_ds
    timings = race(contestants, rounds)
    call = f's <- summary(lm({formula}, d)); c(s$coefficients["x1", 1:2], s$r.squared)'
    timings |= time_in_r(
        data, call, repeats=int(np.clip(2 / timings["statsmodels"].seconds, 1, 200))
    )
    return against_peers(workload, timings, targets)


def tall():
    return _compare("Fit, 1,000,000 × 20", (1_000_000, 20), {"statsmodels": 25, "polars-ds": 1}, 5)


def wide():
    return _compare("Fit, 100,000 × 300", (100_000, 300), {"statsmodels": 15})


def factor():
    targets = {"statsmodels": 200, "pyfixest": 1}
    return _compare("Fit, 200,000 × 5 + 500 levels", (200_000, 5, 500), targets, 2)


def small():
    return _compare("Fit, 200 × 4 + 3 levels", (200, 4, 3), {"statsmodels": 3}, 5)
