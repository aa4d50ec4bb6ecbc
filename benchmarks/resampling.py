"""The bootstrap of pairs and the wild cluster test, each from a fitted model."""

import numpy as np

import linmod
from benchmarks.harness import Figure, against_peers, duration, race, regression_frame, time_in_r


def pairs():
    data, formula = regression_frame(10_000, 10)
    fit = linmod.OLS(formula, data).fit()
    timings = race({"linmod": lambda: np.log(linmod.bootstrap(fit, draws=2000).bse)}, rounds=3)
    call = "log(diag(sandwich::vcovBS(fit, R = 2000))) / 2"
    timings |= time_in_r(data, call, 1, "fit <- lm(y ~ ., d); set.seed(1)")
    # The two take different draws, so the logs of their standard errors differ by about 0.02.
    return against_peers("Pairs bootstrap, 10,000 × 10, 2,000 draws", timings, {"R": 20}, atol=0.1)


def wild():
    data, formula = regression_frame(1_000_000, 10)
    data["firm"] = np.random.default_rng(1).integers(50, size=len(data))

    def clustered():
        return linmod.OLS(formula, data).fit(cov_type="cluster", cov_kwds={"groups": "firm"})

    fit = clustered()
    timings = race({"fit": lambda: clustered().bse, "test": lambda: fit.wild_test("x1").pvalue})
    plain, seconds = timings["fit"].seconds, timings["test"].seconds
    measured = f"{duration(seconds)}; fit {duration(plain)}: {seconds / plain:.2f} times as long"
    return [
        Figure("Wild test, 1,000,000 rows, 50 clusters", measured, "≤ 2×", seconds <= 2 * plain)
    ]
