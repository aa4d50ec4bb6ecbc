"""Smoothers and additive models, from arrays or a DataFrame to the chosen fit."""

import numpy as np
import pandas as pd

import linmod
from benchmarks.harness import Figure, against_peers, duration, race, regression_frame, time_in_r
from linmod.smoothers import LocalLinear, NearestNeighbours, Spline

FORMULA = "y ~ g + v + s(x1, bs='cr') + s(x2, bs='cr') + s(x3, bs='cr')"


def curved_frame(n_rows):
    """Correlated predictors with means of 0 to 50, of which three act through curves."""
    data = regression_frame(n_rows, 4)[0].rename(columns={"x4": "v"})
    rng = np.random.default_rng(1)
    codes, z = rng.integers(5, size=n_rows), data - data.mean()
    mean = np.sin(2 * z.x1) + np.exp(z.x2 / 2) + z.x3**3 / 5 + data.v + codes
    return data.assign(y=mean + rng.normal(size=n_rows), g=pd.Categorical(codes))


def additive():
    for n_rows, call in ((1000, "gam"), (100_000, "gam"), (1_000_000, "bam")):
        data = curved_frame(n_rows)
        timings = race({"linmod": lambda data=data: linmod.Additive(FORMULA, data).fit().scale}, 3)
        fit = f"{call}({FORMULA}, data = d, method = 'GCV.Cp', knots = knots)$sig2"
        # bam would place its knots from a sample of the rows, and so fit another model.
        knots = "lapply(d[paste0('x', 1:3)], quantile, 0:9 / 9)" if call == "bam" else "NULL"
        setup = f"suppressMessages(library(mgcv)); knots <- {knots}"
        timings |= time_in_r(data, fit, 15 if n_rows == 1000 else 1, setup)
        targets = {"R": 1} if n_rows == 1000 else {}
        yield from against_peers(f"Additive, {n_rows:,} × 3 smooths; {call}", timings, targets)


def smoothers():
    frames = {n_rows: curved_frame(n_rows) for n_rows in (100_000, 1_000_000)}
    calls = {
        "Spline by GCV": lambda data: Spline().fit(data.x1, data.y).df,
        "Local lines by GCV": lambda data: LocalLinear().fit(data.x1, data.y).df,
        "Nearest neighbours by GCV": lambda data: NearestNeighbours().fit(data.x1, data.y).df,
        "Additive, splines": lambda data: linmod.Additive(FORMULA, data).fit().gcv,
        "Additive, loess": lambda data: (
            linmod.Additive(FORMULA.replace("bs='cr'", "smoother='loess'"), data).fit().gcv
        ),
    }
    for name, call in calls.items():
        contestants = {n: lambda call=call, data=data: call(data) for n, data in frames.items()}
        small, large = (timing.seconds for timing in race(contestants, 2).values())
        measured = f"{duration(small)} to {duration(large)}: {large / small:.1f}×"
        yield Figure(f"{name}, 10⁵ to 10⁶ rows", measured, "≤ 12×", large <= 12 * small)
