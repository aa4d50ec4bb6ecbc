"""From a DataFrame and a formula to a mixed model's coefficients and standard errors."""

import numpy as np
import pandas as pd
from scipy import signal

import linmod
from benchmarks.harness import Figure, against_peers, duration, race, time_in_r


def lines_by_group(g, rng):
    """Correlated predictors x and z, far from zero, and a mean y with each group's line in x."""
    x, z = np.array([[1, 0], [0.5, np.sqrt(0.75)]]) @ rng.normal(size=(2, len(g)))
    effects = (rng.normal(size=(g.max() + 1, 2)) @ [[1, 0.2], [0, 0.5]])[g]
    y = 1 + 2 * x - z + effects[:, 0] + effects[:, 1] * x
    return pd.DataFrame({"y": y, "x": x + 10, "z": z + 50, "g": g})


def grouped_frame(n_rows, n_groups, n_crossed=1):
    """Correlated intercepts and slopes by g, which is nested in s and crossed with h."""
    rng = np.random.default_rng(0)
    g, h = rng.integers(n_groups, size=n_rows), rng.integers(n_crossed, size=n_rows)
    data = lines_by_group(g, rng)
    errors = rng.normal(size=n_rows) + rng.normal(size=n_crossed)[h]
    return data.assign(y=data.y + errors + rng.normal(size=n_groups)[g // 10], h=h, s=g // 10)


def against_lmer(workload, formula, data, target=None):
    def own():
        fit = linmod.MixedLM(formula, data).fit()
        return [*fit.fe_params, *fit.bse_fe]

    timings = race({"linmod": own}, 3)
    setup = 'suppressMessages(library(lme4)); for (k in c("g", "h", "s")) d[[k]] <- factor(d[[k]])'
    timings |= time_in_r(
        data, f"c(coef(summary(lmer({formula}, d)))[, 1:2])", 3 if target else 1, setup
    )
    # lmer stops at a looser tolerance.
    return against_peers(workload, timings, {"R": target}, atol=1e-5)


def slopes():
    data = grouped_frame(100_000, 2000)
    return against_lmer(
        "Random slopes, 100,000 in 2,000 groups", "y ~ x + z + (1 + x | g)", data, 3
    )


def nested():
    data = grouped_frame(200_000, 40_000)
    return against_lmer("Nested, 200,000 in 40,000 and 4,000", "y ~ x + z + (1 | s/g)", data)


def crossed():
    data = grouped_frame(30_000, 2000, 500)
    return against_lmer("Crossed, 30,000 in 2,000 × 500", "y ~ x + z + (1 | g) + (1 | h)", data, 2)


def serial_frame(n_groups, size):
    """Groups of equal size, whose errors are AR(1) and spread more in the odd groups."""
    rng = np.random.default_rng(0)
    g = np.repeat(np.arange(n_groups), size)
    errors = signal.lfilter([1], [1, -0.5], rng.normal(size=(n_groups, size))).ravel()
    data = lines_by_group(g, rng)
    return data.assign(y=data.y + errors * (1 + g % 2), odd=g % 2)


def against_lme(workload, data, sigma, arguments, target=None):
    def own():
        fit = linmod.MixedLM("y ~ x + z + (1 + x | g)", data, sigma=sigma).fit()
        return [*fit.fe_params, *fit.bse_fe, fit.llf]

    call = f"""f <- nlme::lme(y ~ x + z, d, ~ x | g, {arguments})
        c(coef(summary(f))[, 1:2], logLik(f))"""
    timings = race({"linmod": own}, 3) | time_in_r(data, call, 1)
    return against_peers(workload, timings, {"R": target}, atol=1e-5)


def serial():
    workload, arguments = "Slopes and AR(1), 50,000 in 1,000 groups", "nlme::corAR1()"
    return against_lme(workload, serial_frame(1000, 50), linmod.AR1(), arguments, 10)


def variances():
    workload = "Slopes, AR(1) and two variances, 20,000 in 2,000 groups"
    sigma = linmod.AR1() * linmod.VarByGroup(groups="odd")
    arguments = "nlme::corAR1(), nlme::varIdent(form = ~ 1 | odd)"
    return against_lme(workload, serial_frame(2000, 10), sigma, arguments, 10)


def kenward_roger():
    formula = "y ~ x + z + (1 + x | g)"

    def own(data):
        table = linmod.MixedLM(formula, data).fit(df="kenward-roger").tidy()
        return [*table.std_error, *table.df]

    data, large = grouped_frame(2000, 50), grouped_frame(100_000, 2000)
    call = f"""tight <- lme4::lmerControl("bobyqa", optCtrl = list(rhoend = 1e-10))
        f <- lme4::lmer({formula}, d, control = tight); v <- pbkrtest::vcovAdj(f)
        c(sqrt(Matrix::diag(v)), apply(diag(3), 1, pbkrtest::Lb_ddf, V0 = vcov(f), Vadj = v))"""
    timings = race({"linmod": lambda: own(data)}, 3) | time_in_r(data, call, 1)
    seconds = race({"linmod": lambda: own(large)}, 3)["linmod"].seconds
    return [
        *against_peers("Kenward-Roger, 2,000 in 50 groups", timings, {"R": 10}, atol=1e-4),
        Figure("Kenward-Roger, 100,000 in 2,000 groups", duration(seconds)),
    ]
