"""The main calls at a usual size, and at ten times its rows, columns, levels and groups.

Each is timed from the DataFrame, so its time includes that of the fit it needs.
"""

import math
import tempfile
import time
import warnings
from functools import cache
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from scipy import signal

import linmod
from benchmarks.harness import Figure, duration, regression_frame
from linmod import GLS, OLS, plots

USUAL = {"columns": 8, "levels": 10, "groups": 100}


@cache
def frame(rows, columns, levels, groups):
    """The factor g has the levels, and `id` the groups. The errors are AR(1) in the time t."""
    data, formula = regression_frame(rows, columns, levels)
    rng, t = np.random.default_rng(1), np.arange(rows)
    ids, (z, noise), v = t * groups // rows, rng.normal(size=(2, rows)), rng.uniform(1, 5, rows)
    y = data.y + signal.lfilter([1], [1, -0.8], noise) + rng.normal(size=groups)[ids] + np.log(v)
    # The transformations need a positive response.
    y = 5 + np.exp((y - y.mean()) / y.std() / 4)
    return data.assign(y=y, t=t, id=ids, firm=t % 37, z=z, e=z + noise, v=v), formula


def of_fit(call, more="", **options):
    return lambda f, d: call(OLS(f + more, d).fit(**options))


def gls(sigma):
    return lambda f, d: GLS(f, d, sigma=sigma).fit().sigma_conf_int()


def drawn(plot, *arguments):
    return of_fit(lambda fit: plt.close(plot(fit, *arguments)))


def several_responses(formula, data):
    return linmod.MultivariateOLS(formula.replace("y", "cbind(y, e, v)"), data).fit().manova()


def saved_and_loaded(fit):
    with tempfile.TemporaryDirectory() as folder:
        fit.save(path := Path(folder) / "fit.json")
        return linmod.load(path)


CLUSTERED = {"cov_type": "cluster", "cov_kwds": {"groups": "id"}}
#: By the usual number of rows, which is smaller for the calls that take longer.
CALLS = {
    100_000: {
        "Fit": of_fit(lambda fit: fit.bse),
        "Fit by QR": of_fit(lambda fit: fit.bse, method="qr"),
        "ANOVA I, II and III": of_fit(lambda fit: [fit.anova(typ) for typ in (1, 2, 3)]),
        "HC3": of_fit(lambda fit: fit.bse, cov_type="HC3"),
        "Clustered errors": of_fit(lambda fit: fit.bse, **CLUSTERED),
        "Residuals": of_fit(lambda fit: fit.resid),
        "Predictions": lambda f, d: OLS(f, d).fit().get_prediction(d).summary_frame(),
        "Summary as HTML": of_fit(lambda fit: fit.summary().as_html()),
        "Save and load": of_fit(saved_and_loaded),
        "Slopes by group": of_fit(lambda fit: fit.slopes("x1", by="id")),
        "Comparisons": of_fit(lambda fit: fit.comparisons("g")),
        "Pairs of means": of_fit(lambda fit: fit.marginal_means("g").pairwise()),
        "Wild cluster test": of_fit(lambda fit: fit.wild_test("x1 = 0", draws=999), **CLUSTERED),
        "Cross-validation": lambda f, d: linmod.cross_validate(OLS(f, d)),
        "Box-Cox": of_fit(lambda fit: linmod.boxcox(fit).refit()),
    },
    20_000: {
        "CR2": of_fit(lambda fit: fit.tidy(), cov_type="CR2", cov_kwds={"groups": "id"}),
        "Absorbed effects": of_fit(lambda fit: fit.bse, " | id + firm"),
        "Instruments": lambda f, d: linmod.IV(f + " | e ~ z", d).fit().summary(),
        "Several responses": several_responses,
        "aov with strata": lambda f, d: linmod.aov("y ~ g + Error(id)", d),
        "fit_by": lambda f, d: linmod.fit_by("y ~ x1 + x2", d, "id").tidy(),
        "GLS, AR(1)": gls(linmod.AR1(time="t")),
        "GLS, AR(2)": gls(linmod.AR(2, time="t")),
        "GLS, exchangeable": gls(linmod.Exchangeable(groups="id")),
        "Mixed model": lambda f, d: linmod.MixedLM(f + " + (1 | id)", d).fit().summary(),
        "Additive model": lambda f, d: linmod.Additive(f + " + s(v)", d).fit(),
        "Huber": lambda f, d: linmod.RLM(f, d).fit(),
        "Median regression": lambda f, d: linmod.QuantReg(f, d).fit(),
        "Ridge": lambda f, d: linmod.Ridge(f, d).fit(),
        "Lasso": lambda f, d: linmod.Lasso(f, d).fit(),
        "PLS": lambda f, d: linmod.PLS(f, d).fit(),
        "Stepwise": lambda f, d: linmod.stepwise(OLS(f, d)),
        "Influence": of_fit(lambda fit: fit.get_influence().summary_frame()),
        "Permutation test": of_fit(lambda fit: fit.permutation_test("g", draws=99)),
        "Box-Tidwell": of_fit(lambda fit: linmod.box_tidwell(fit, "v"), " + v"),
        "Residual plots": drawn(plots.panel),
        "Plot of the fit": drawn(plots.fit, "x1"),
    },
    5000: {
        "GLS, AR(1) × power": gls(linmod.AR1(groups="id") * linmod.VarPower(covariate="v")),
        "MM-estimate": lambda f, d: linmod.RLM(f, d, "mm").fit(),
        "Pairs bootstrap": of_fit(lambda fit: linmod.bootstrap(fit, draws=200)),
        "diagnose()": of_fit(lambda fit: fit.diagnose().table),
        "Both sides": of_fit(linmod.transform_both_sides),
        "Variance power": of_fit(linmod.stabilize_variance),
        "ACE": linmod.ace,
        "AVAS": linmod.avas,
    },
}


def seconds(call, size):
    """The least of three times, or of as many as begin within half a second."""
    data, formula = frame(**size)
    least, deadline = math.inf, time.perf_counter() + 0.5
    for _ in range(3):
        if (start := time.perf_counter()) < deadline:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", linmod.LinmodWarning)
                call(formula, data)
            least = min(least, time.perf_counter() - start)
    return least


def tenfold():
    for rows, calls in CALLS.items():
        usual = {"rows": rows, **USUAL}
        for name, call in calls.items():
            # A first call pays for imports.
            seconds(call, usual | {"rows": 1000})
            base = seconds(call, usual)
            ratios = {k: seconds(call, usual | {k: 10 * n}) / base for k, n in usual.items()}
            growth = ", ".join(f"{k} {ratio:.1f}×" for k, ratio in ratios.items())
            workload = f"{name}, {rows:,} rows: {duration(base)}"
            yield Figure(workload, f"{growth:<58}", "rows ≤ 12×", ratios["rows"] <= 12)
        frame.cache_clear()
