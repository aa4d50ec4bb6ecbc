"""An average slope with its standard error, beside the fit that it comes from."""

import numpy as np
import pandas as pd

import linmod
from benchmarks.harness import Figure, duration, race

_FORMULAS = {
    "product": "y ~ x * z + g",
    "log": "y ~ x + I(x**2) + log(x):z + z + g",
    "spline": "y ~ ns(x, df=5) * g + z",
}


def _frame(n_rows):
    """Columns that are correlated and far from zero."""
    rng = np.random.default_rng(0)
    x = rng.uniform(10, 50, n_rows)
    z, g = 30 + x / 4 + rng.normal(size=n_rows), rng.integers(5, size=n_rows)
    y = np.log(x) * z + g * np.sin(x / 10) + rng.normal(size=n_rows)
    return pd.DataFrame({"y": y, "x": x, "z": z, "g": pd.Categorical(g)})


def _slope(name, formula, data):
    def fitted():
        fit = linmod.OLS(formula, data).fit()
        return fit.params.iloc[1], fit.bse.iloc[1], fit.rsquared

    fit = linmod.OLS(formula, data).fit()
    timings = race({"fit": fitted, "slope": lambda: fit.slopes("x").table}, rounds=5)
    above, below = (fit.predict(data.assign(x=data.x + step)) for step in (1e-4, -1e-4))
    np.testing.assert_allclose(fit.slopes("x").table.estimate, (above - below).mean() / 2e-4, 1e-7)
    plain, seconds = timings["fit"].seconds, timings["slope"].seconds
    measured = f"{duration(seconds)}; fit {duration(plain)}: {seconds / plain:.2f} times as long"
    return Figure(f"Average slope, 1,000,000 rows, {name}", measured, "≤ 3×", seconds <= 3 * plain)


def slopes():
    data = _frame(1_000_000)
    return [_slope(name, formula, data) for name, formula in _FORMULAS.items()]
