"""From a DataFrame and a formula to the coefficients, standard errors and R² of two stages."""

import numpy as np
import pandas as pd
import pyfixest
from linearmodels.iv import IV2SLS

import linmod
from benchmarks.harness import Figure, against_peers, duration, race


def _frame(n_rows, n_controls, n_instruments):
    """Columns that are correlated and far from zero. x is endogenous."""
    rng = np.random.default_rng(0)
    common, hidden = rng.normal(size=(2, n_rows))
    names = [f"w{k}" for k in range(n_controls)] + [f"z{k}" for k in range(n_instruments)]
    data = {name: rng.uniform(0, 50) + common + rng.normal(size=n_rows) for name in names}
    data["x"] = sum(0.2 * data[name] for name in names) + hidden + rng.normal(size=n_rows)
    data["y"] = sum(data[name] for name in [*names[:n_controls], "x"]) + 2 * hidden
    data["y"] += rng.normal(size=n_rows)
    return pd.DataFrame(data), " + ".join(names[:n_controls]), " + ".join(names[n_controls:])


def two_stages():
    data, controls, instruments = _frame(1_000_000, 19, 2)

    def own(model):
        fit = model.fit()
        return fit.params["x"], fit.bse["x"], fit.rsquared

    def with_linearmodels():
        model = IV2SLS.from_formula(f"y ~ 1 + {controls} + [x ~ {instruments}]", data)
        fit = model.fit(cov_type="unadjusted", debiased=True)
        return fit.params["x"], fit.std_errors["x"], fit.rsquared

    def with_pyfixest():
        fit = pyfixest.feols(formula, data, vcov="iid")
        return fit.coef()["x"], fit.se()["x"], 1 - np.var(fit.resid()) / np.var(data.y)

    formula, title = f"y ~ {controls} | x ~ {instruments}", "2SLS, 1,000,000 × 20"
    contestants = {
        "linmod": lambda: own(linmod.IV(formula, data)),
        "OLS": lambda: own(linmod.OLS(f"y ~ {controls} + x", data)),
        "linearmodels": with_linearmodels,
        "pyfixest": with_pyfixest,
    }
    timings = race(contestants, rounds=2)
    plain, seconds = timings.pop("OLS").seconds, timings["linmod"].seconds
    measured = f"{duration(seconds)}; OLS {duration(plain)}: {seconds / plain:.2f} times as long"
    return [
        Figure(title, measured, "≤ 2×", seconds <= 2 * plain),
        *against_peers(title, timings, {"linearmodels": 10}),
    ]
