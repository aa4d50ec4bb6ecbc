"""From a DataFrame to the coefficients of many responses on one design."""

import numpy as np
import pandas as pd

import linmod
from benchmarks.harness import against_peers, race, time_in_r


def responses():
    """R is given its responses as one matrix, and is not asked for standard errors."""
    rng = np.random.default_rng(0)
    X = rng.normal(size=(10_000, 20)) + rng.normal(size=(10_000, 1)) + rng.uniform(0, 50, 20)
    Y = X @ rng.normal(0, 0.2, (20, 1000)) + rng.normal(size=(10_000, 1000))
    ys, xs = [f"y{k}" for k in range(1000)], [f"x{k}" for k in range(20)]
    data = pd.DataFrame(np.hstack([Y, X]), columns=[*ys, *xs])
    terms = " + ".join(xs)

    def ours():
        fit = linmod.MultivariateOLS(f"cbind({', '.join(ys)}) ~ {terms}", data).fit()
        return (fit.params, fit.bse, fit.rsquared)[0].loc["x0"]

    timings = race({"linmod": ours}, 3)
    call = f'coef(lm(Y ~ {terms}, d))["x0", ]'
    timings |= time_in_r(data, call, setup="Y <- as.matrix(d[1:1000])")
    return against_peers("1,000 responses, 10,000 × 20", timings, {"R": 1})
