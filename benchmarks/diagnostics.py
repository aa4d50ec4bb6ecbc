"""Influence measures and plots, timed from a fit that has not yet been asked for anything."""

import copy
import io
import time

import matplotlib
import matplotlib.pyplot as plt
import statsmodels.formula.api as smf

import linmod
from benchmarks.harness import Figure, against_peers, duration, race, regression_frame, time_in_r


def _unused(results):
    """A copy of fresh results, with none of the row-wise values that they would cache."""
    clone = copy.copy(results)
    clone._estimate = copy.copy(results._estimate)
    return clone


def influence():
    data, formula = regression_frame(1_000_000, 20)
    fit = linmod.OLS(formula, data).fit()

    def measures():
        found = _unused(fit).get_influence()
        return (
            found.hat_matrix_diag[0],
            found.resid_studentized_external[0],
            found.cooks_distance[0][0],
        )

    call = """i <- lm.influence(fit, do.coef = FALSE)
        unname(c(i$hat[1], rstudent(fit, i)[1], cooks.distance(fit, i)[1]))"""
    timings = race({"linmod": measures}) | time_in_r(data, call, 5, f"fit <- lm({formula}, d)")
    return against_peers("Influence, 1,000,000 × 20", timings, {"R": 3})


def influence_frame():
    data, formula = regression_frame(2000, 10)
    own, peer = linmod.OLS(formula, data).fit(), smf.ols(formula, data).fit()
    contestants = {
        "linmod": lambda: _unused(own).get_influence().summary_frame(),
        "statsmodels": lambda: peer.get_influence().summary_frame(),
    }
    return against_peers(
        "Influence frame, 2,000 × 10", race(contestants, 3), {"statsmodels": 100}, atol=1e-10
    )


def plots():
    matplotlib.use("Agg")
    data, formula = regression_frame(1_000_000, 5, 4)
    fit, seconds = linmod.OLS(formula, data).fit(), {}
    for name in linmod.plots.__all__:
        term = ["x1"] if name in ("added_variable", "partial_residual", "effect", "fit") else []
        term = [["x1", "x2"]] if name == "ellipse" else term
        for _ in range(2):
            start = time.perf_counter()
            figure = getattr(linmod.plots, name)(_unused(fit), *term)
            figure.savefig(io.BytesIO(), format="png")
            seconds[name] = time.perf_counter() - start
            plt.close(figure)
    yield Figure("The panel of plots, 1,000,000 rows", duration(seconds["panel"]))
    for name in sorted(seconds, key=seconds.get)[-2:]:
        yield Figure(
            f"Slowest plots, 1,000,000 rows: {name}",
            duration(seconds[name]),
            "< 3 s",
            seconds[name] < 3,
        )
