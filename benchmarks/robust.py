"""From a DataFrame and a formula to the coefficients and standard errors of a robust fit."""

import linmod
from benchmarks.harness import against_peers, race, regression_frame, time_in_r


def _estimates(fit):
    return [*fit.params, *fit.bse]


def huber():
    data, formula = regression_frame(200_000, 10)
    timings = race({"linmod": lambda: _estimates(linmod.RLM(formula, data).fit())[1:]})
    timings |= time_in_r(data, "summary(MASS::rlm(y ~ ., d))$coefficients[, 1:2][-1]")
    # rlm stops once the residuals change by less than 1e-4. Its intercept is left out, since the
    # predictors' means multiply the slopes' errors in it.
    return against_peers("Huber, 200,000 × 10", timings, {"R": 1}, atol=1e-5)


def mm():
    """A tenth of the rows are outliers in both x1 and y."""
    figures = []
    for n_rows, n_numeric, n_levels in [
        (100, 5, 0),
        (1000, 10, 0),
        (1000, 5, 10),
        (100_000, 10, 0),
    ]:
        data, formula = regression_frame(n_rows, n_numeric, n_levels)
        data.loc[::10, ["y", "x1"]] += [30, 5]

        def fit(data=data, formula=formula):
            return linmod.RLM(formula, data, "mm").fit().tidy().estimate

        timings = race({"linmod": fit}, rounds=3)
        # lmrob works out its standard errors as it fits.
        call = "coef(robustbase::lmrob(y ~ ., d))"
        timings |= time_in_r(data, call, 3 if n_rows > 1000 else 15, "set.seed(1)")
        workload = f"MM, {n_rows:,} × {n_numeric}" + f" and {n_levels} levels" * bool(n_levels)
        figures += against_peers(workload, timings, {"R": 1}, atol=1e-5)
    return figures


def median():
    """linmod's time includes the two further fits behind its standard errors; R's does not."""
    data, formula = regression_frame(200_000, 10)
    timings = race({"linmod": lambda: linmod.QuantReg(formula, data).fit().tidy().estimate})
    timings |= time_in_r(data, "coef(quantreg::rq(y ~ ., data = d, method = 'fn'))")
    return against_peers("Median regression, 200,000 × 10", timings, {"R": 1}, atol=1e-7)


def median_with_errors():
    data, formula = regression_frame(200_000, 10)
    timings = race({"linmod": lambda: _estimates(linmod.QuantReg(formula, data).fit())})
    call = "summary(quantreg::rq(y ~ ., data = d, method = 'fn'), se = 'nid')$coefficients[, 1:2]"
    timings |= time_in_r(data, call, 1)
    return against_peers("Median with errors, 200,000 × 10", timings, {"R": 1}, atol=1e-7)
