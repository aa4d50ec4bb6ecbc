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
