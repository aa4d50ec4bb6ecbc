"""From a DataFrame and a formula to every group's coefficients and standard errors."""

import numpy as np
import statsmodels.formula.api as smf

import linmod
from benchmarks.harness import against_peers, race, regression_frame


def _race(title, cov_type, targets):
    data, formula = regression_frame(200_000, 3)
    data["store"] = np.random.default_rng(1).permutation(len(data)) % 2_000

    def own():
        fits = linmod.fit_by(formula, data, by="store", cov_type=cov_type)
        return np.hstack([fits.params, fits.bse])

    def with_statsmodels():
        fits = (smf.ols(formula, rows).fit(cov_type=cov_type) for _, rows in data.groupby("store"))
        return [[*fit.params, *fit.bse] for fit in fits]

    timings = race({"linmod": own, "statsmodels": with_statsmodels}, rounds=1)
    return against_peers(title, timings, targets)


def classical():
    return _race("fit_by, 2,000 groups of 100 × 3", "nonrobust", {"statsmodels": 100})


def robust():
    return _race("fit_by with HC3, 2,000 groups of 100 × 3", "HC3", {})
