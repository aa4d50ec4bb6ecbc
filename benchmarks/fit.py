"""From a DataFrame and a formula to coefficients, standard errors and R²."""

from functools import partial

import numpy as np
import polars as pl
import polars_ds
import pyfixest
import statsmodels.formula.api as smf

import linmod
from benchmarks.harness import (
    Figure,
    against_peers,
    duration,
    race,
    regression_frame,
    time_in_r,
    with_gaps,
    with_integers,
)


def _fit(package, formula, data, **options):
    fit = package.ols(formula, data).fit(**options)
    return fit.params["x1"], fit.bse["x1"], fit.rsquared


def _compare(workload, shape, targets, rounds=3):
    data, formula = regression_frame(*shape)
    slopes = [name for name in data if name.startswith("x")]
    has_factor = "g" in data

    def by_pyfixest():
        fit = pyfixest.feols(formula.replace("+ g", "| g"), data, vcov="iid")
        return fit.coef()["x1"], fit.se()["x1"], fit._r2

    def by_polars_ds():
        expression = polars_ds.lin_reg_report(*slopes, target="y", add_bias=True)
        row = pl.from_pandas(data).select(expression).unnest(pl.all()).row(0, named=True)
        return row["beta"], row["std_err"], row["r2"]

    contestants = {
        "linmod": lambda: _fit(linmod, formula, data),
        "statsmodels": lambda: _fit(smf, formula, data),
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
    return _compare("Fit, 1,000,000 × 20", (1_000_000, 20), {"statsmodels": 30, "polars-ds": 1}, 5)


def wide():
    return _compare("Fit, 100,000 × 300", (100_000, 300), {"statsmodels": 15})


def factor():
    targets = {"statsmodels": 200, "pyfixest": 1}
    return _compare("Fit, 200,000 × 5 + 500 levels", (200_000, 5, 500), targets, 2)


def small():
    return _compare("Fit, 200 × 4 + 3 levels", (200, 4, 3), {"statsmodels": 7}, 5)


def _against_cross_product(shape):
    """The bare X'X of a ready float64 matrix is the least that any fit must compute."""
    data, formula = regression_frame(*shape)
    matrix = np.asfortranarray(data)
    cases = {
        "complete": (data, None),
        "3% incomplete": (with_gaps(data.copy()), 2.5),
        "int64": (with_integers(data), 2.5),
        "correlated 0.9999": (regression_frame(*shape, correlation=0.9999)[0], 4),
    }
    contestants = {name: partial(_fit, linmod, formula, case[0]) for name, case in cases.items()}
    timings = race({**contestants, "X'X": lambda: matrix.T @ matrix}, 3)
    bare = timings["X'X"].seconds
    for name, (frame, target) in cases.items():
        own, by_qr = timings[name], _fit(linmod, formula, frame.dropna().astype(float), method="qr")
        np.testing.assert_allclose(own.answer, by_qr, rtol=1e-10, err_msg=name)
        measured = (
            f"{duration(own.seconds)}; X'X {duration(bare)}: {own.seconds / bare:.1f}× as long"
        )
        goal = () if target is None else (f"≤ {target:g}×", own.seconds <= target * bare)
        yield Figure(f"Fit, {shape[0]:,} × {shape[1]}, {name}", measured, *goal)


def tall_untidy():
    return _against_cross_product((1_000_000, 20))


def wide_untidy():
    return _against_cross_product((100_000, 300))
