"""From a DataFrame and a formula to the estimated transformation."""

import numpy as np
import pandas as pd

import linmod
from benchmarks.harness import against_peers, race, time_in_r


def skewed_frame(n_rows, n_columns):
    """Positive predictors, two of them with curved effects, and a log-normal response."""
    rng = np.random.default_rng(0)
    x = rng.uniform(0.5, 3, (n_columns, n_rows))
    signal = 2 * np.sqrt(x[0]) - 1 / x[1] + 0.1 * x[2:].sum(axis=0)
    columns = {f"x{k + 1}": values for k, values in enumerate(x)}
    return pd.DataFrame({"y": np.exp(signal + rng.normal(0, 0.3, n_rows)), **columns})


def _fit(data, response="y"):
    return linmod.OLS(f"{response} ~ .", data).fit()


def box_cox():
    data = skewed_frame(200_000, 10)
    timings = race({"linmod": lambda: linmod.boxcox(_fit(data)).lmbda}, 3)
    timings |= time_in_r(data, "car::powerTransform(lm(y ~ ., d))$lambda", 1)
    return against_peers("Box-Cox, 200,000 × 10", timings, {}, atol=1e-4)


def box_tidwell():
    data = skewed_frame(200_000, 10)
    call = "car::boxTidwell(log(d$y), as.matrix(d[2:3]), as.matrix(d[-(1:3)]))$result[, 1]"
    timings = race(
        {"linmod": lambda: linmod.box_tidwell(_fit(data, "log(y)"), ["x1", "x2"]).powers}, 3
    )
    timings |= time_in_r(data, call, 1)
    return against_peers("Box-Tidwell, 200,000 × 10", timings, {}, atol=1e-3)


def alternating():
    data, figures = skewed_frame(5000, 5), []
    for name in ("ace", "avas"):
        method = getattr(linmod, name)
        timings = race({"linmod": lambda method=method: method("y ~ .", data).rsquared}, 3)
        timings |= time_in_r(data, f"acepack::{name}(as.matrix(d[-1]), d$y, delrsq = 1e-5)$rsq", 1)
        figures += against_peers(f"{name.upper()}, 5,000 × 5", timings, {}, atol=2e-3)
    return figures
