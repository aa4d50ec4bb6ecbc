"""The false alarms of diagnose(), its power against each fault, and its speed."""

import time
import warnings

import numpy as np
import pandas as pd
from scipy import signal

import linmod
from benchmarks.harness import Figure, duration, regression_frame

FORMULA = "y ~ x + z + a"
#: A design with few terms, one with many and skewed predictors, and one of factors alone.
SOUND = (FORMULA, "y ~ x", "y ~ x + z + u + v + w + a", "y ~ a + b")


def _rows(rng, n):
    data = pd.DataFrame({name: rng.normal(size=n) for name in "xue"})
    data = data.assign(z=rng.uniform(1, 5, n), v=rng.lognormal(0, 0.5, n))
    data["w"] = 0.6 * data.x + 0.8 * rng.normal(size=n)
    for name, count in (("a", 3), ("b", 2)):
        data[name] = pd.Categorical.from_codes(rng.permutation(n) % count, list("pqr")[:count])
    return data


def _mean(data, formula=FORMULA):
    parts = {"x": 2 * data.x, "z": data.z, "a": data.a == "q"}
    return 20 + sum(part for name, part in parts.items() if name in formula)


def _share(flags):
    return f"{np.mean(flags):.1%}"


def _rates(title, reports):
    concerns, cautions = ([bool(getattr(r, k)) for r in reports] for k in ("concerns", "cautions"))
    is_met = np.mean(concerns) <= 0.05 and np.mean(cautions) <= 0.3
    measured = f"concern {_share(concerns)}, caution {_share(cautions)}, of {len(reports)}"
    return Figure(f"False alarms, {title}", measured, "5%, 30%", is_met)


def false_alarms():
    rng = np.random.default_rng(0)
    for n, count in ((20, 600), (50, 400), (200, 400), (1000, 200), (5000, 200)):
        reports = []
        for draw in range(count):
            data, formula = _rows(rng, n), SOUND[draw % len(SOUND)]
            fit = linmod.OLS(formula, data.assign(y=_mean(data, formula) + data.e)).fit()
            reports.append(fit.diagnose())
        yield _rates(f"{n:,} rows", reports)


def other_estimators():
    rng = np.random.default_rng(1)
    models = {
        "robust": lambda d: linmod.RLM(FORMULA, d),
        "quantile": lambda d: linmod.QuantReg(FORMULA, d),
        "additive": lambda d: linmod.Additive("y ~ s(x) + z + a", d.assign(y=d.y + np.sin(d.x))),
        "mixed": lambda d: linmod.MixedLM(
            f"{FORMULA} + (1 | g)",
            d.assign(g=d.index // 5, y=d.y + rng.normal(size=len(d))[d.index // 5]),
        ),
    }
    for name, model in models.items():
        samples = [_rows(rng, n) for n in (40, 200) * 75]
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", linmod.LinmodWarning)
            reports = [model(d.assign(y=_mean(d) + d.e)).fit().diagnose() for d in samples]
        yield _rates(f"{name} fits", reports)


def _far(data, count, distance):
    return data.assign(x=data.x.mask(data.index < count, distance + data.x / 10))


#: The check that should speak, and from the rows, the data as recorded and their errors.
FAULTS = {
    "a curve": ("linearity", lambda d, rng: (d, d.e + 0.5 * d.x**2)),
    "a curve in a weak predictor": ("linearity", lambda d, rng: (d, d.e + 0.5 * (d.z - 3) ** 2)),
    "an interaction": ("interactions", lambda d, rng: (d, d.e + 0.5 * d.x * d.z)),
    "a funnel": ("equal variance", lambda d, rng: (d, d.e * np.exp(0.5 * d.x))),
    "a group with 3 times the SD": (
        "equal variance",
        lambda d, rng: (d, d.e * (1 + 2 * (d.a == "q"))),
    ),
    "autocorrelation of 0.5": (
        "independence",
        lambda d, rng: (d, signal.lfilter([1], [1, -0.5], d.e)),
    ),
    "exponential errors": ("normality", lambda d, rng: (d, rng.exponential(size=len(d)))),
    "Laplace errors": ("normality", lambda d, rng: (d, rng.laplace(size=len(d)))),
    "an outlier of 6 SD": ("outliers", lambda d, rng: (d, d.e + 6 * (d.index == 0))),
    "a tenth of the rows 8 SD out": ("outliers", lambda d, rng: (d, d.e + 8 * (d.index % 10 == 0))),
    "three rows far out together": ("influence", lambda d, rng: (_far(d, 3, 6), d.e)),
    "a near copy": ("collinearity", lambda d, rng: (d.assign(z=d.x + d.z / 5), d.e)),
    "a floor under a fifth": ("response", lambda d, rng: (d, np.maximum(d.e, 21.2 - _mean(d)))),
}


def power():
    """The share of reports in which the right check is a concern, and then either grade."""
    rng = np.random.default_rng(2)
    for fault, (check, plant) in FAULTS.items():
        cells = []
        for n in (50, 200):
            reports = []
            for _ in range(50):
                recorded, errors = plant(data := _rows(rng, n), rng)
                y = (_mean(data) + errors).round(9)
                reports.append(linmod.OLS(FORMULA, recorded.assign(y=y)).fit().diagnose())
            strong = np.mean([check in r.concerns for r in reports])
            either = np.mean([check in r.concerns + r.cautions for r in reports])
            cells.append(f"{n} rows: {strong:.0%} ({either:.0%})")
        yield Figure(f"Power: {fault}", ", ".join(cells))


def speed():
    for n in (1000, 1_000_000):
        data, formula = regression_frame(n, 5, 4)
        for title, y in (
            ("sound", data.y),
            ("faulty", np.exp((data.y - data.y.mean()) / data.y.std())),
        ):
            fit = linmod.OLS(formula, data.assign(y=y)).fit()
            start = time.process_time()
            fit.diagnose().as_text()
            seconds = time.process_time() - start
            yield Figure(f"diagnose(), {n:,} rows, {title}", f"{duration(seconds)} of CPU time")
