"""From a DataFrame and a formula to robust standard errors; and tables after a fit."""

from functools import partial

import numpy as np
import statsmodels.formula.api as smf

import linmod
from benchmarks.harness import Figure, against_peers, duration, race, regression_frame


def robust():
    data, formula = regression_frame(1_000_000, 20)
    data["firm"] = np.random.default_rng(1).integers(1000, size=len(data))

    def errors(package, options):
        return package.ols(formula, data).fit(**options).bse

    for name, options in {
        "HC3": {"cov_type": "HC3"},
        "Clustered": {"cov_type": "cluster", "cov_kwds": {"groups": data.firm}},
    }.items():
        packages = {"linmod": linmod, "statsmodels": smf}
        timings = race({k: partial(errors, package, options) for k, package in packages.items()}, 3)
        yield from against_peers(f"{name}, 1,000,000 × 20", timings, {"statsmodels": 10})


def tables():
    def all_types(fit):
        return [fit.anova(typ).F.iloc[0] for typ in (1, 2, 3)]

    frames = [regression_frame(n_rows, 10, 20) for n_rows in (1000, 1_000_000)]
    calls = {len(d): partial(all_types, linmod.OLS(formula, d).fit()) for d, formula in frames}
    fewer, more = (timing.seconds for timing in race(calls).values())
    measured = f"{duration(fewer)} at 1,000 rows, {duration(more)} at 1,000,000"
    return [Figure("ANOVA I, II and III after a fit", measured, "no pass", more < 2 * fewer)]


def wide_tables():
    data, formula = regression_frame(5000, 2000)
    data += np.random.default_rng(1).uniform(0, 50, data.shape[1])
    fit = linmod.OLS(formula, data).fit()
    calls = {f"Type {typ}": lambda typ=typ: fit.anova(typ).F.iloc[0] for typ in ("II", "III")}
    timings = race(calls | {"fit": lambda: linmod.OLS(formula, data).fit().bse.iloc[1]}, 2)
    limit = timings.pop("fit").seconds
    for name, timing in timings.items():
        measured = f"{duration(timing.seconds)}; the fit {duration(limit)}"
        yield Figure(f"{name} table, 2,000 terms", measured, "< the fit", timing.seconds < limit)


def small_sample_clusters():
    def summarize(data):
        fit = linmod.OLS("y ~ x1 + g", data).fit(cov_type="CR2", cov_kwds={"groups": "g"})
        return len(str(fit.summary()))

    calls = {n: partial(summarize, regression_frame(20 * n, 1, n)[0]) for n in (100, 400)}
    fewer, more = (timing.seconds for timing in race(calls, 3).values())
    growth = f"{duration(fewer)} to {duration(more)}: {more / fewer:.1f}×"
    return [
        Figure("CR2 with effects of 400 clusters", duration(more), "< 0.95 s", more < 0.95),
        Figure("CR2, from 100 clusters to 400", growth, "≤ 16×", more <= 16 * fewer),
    ]


def tukey():
    means = linmod.OLS("y ~ g", regression_frame(4000, 0, 200)[0]).fit().marginal_means("g")
    seconds = race({"linmod": lambda: means.pairwise().p_value}, 3)["linmod"].seconds
    return [Figure("Tukey's pairs of 200 means", duration(seconds), "< 1.7 s", seconds < 1.7)]
