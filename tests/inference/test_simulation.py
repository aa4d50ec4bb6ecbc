"""Size and coverage in seeded simulations. Each rate is held to 3.5 binomial standard errors."""

import numpy as np
import pandas as pd
import pytest

from linmod import OLS
from tests.support import ESTIMATORS, error_covariance, make, random_frame

ALPHA, RUNS = 0.2, 400
MARGIN = 3.5 * np.sqrt(ALPHA * (1 - ALPHA) / RUNS)


def misses(limits, truth):
    lower, upper = np.asarray(limits).T
    return bool(np.any((truth < lower) | (truth > upper)))


@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_exact_procedures(estimator):
    rng, data = np.random.default_rng(0), random_frame(1, 18)
    root = np.linalg.cholesky(error_covariance(estimator, data))
    new, truth = pd.DataFrame({"x": [-2, 0, 1, 3], "a": list("pqrp")}), np.array([1, 0, 0, 2])
    records = []
    for _ in range(RUNS):
        y = 1 + 2 * data.x + root @ rng.normal(size=18)
        fit = make(estimator, "y ~ a + x", data.assign(y=y)).fit()
        prediction, means = fit.get_prediction(new, weights=1), 1 + 2 * new.x
        fresh = means + rng.normal(size=4)
        record = {
            "t": fit.t_test("x = 2", alternative="less").pvalue < ALPHA,
            "F": fit.f_test("a[T.q] = a[T.r] = 0, x = 2").pvalue < ALPHA,
            "known variance": fit.wald_test("x = 2, Intercept = 1", scale=1).pvalue < ALPHA,
            "ellipsoid": not fit.confidence_region(alpha=ALPHA).contains(truth),
            "variance": misses(fit.scale_conf_int(ALPHA), 1),
            "one new row": misses(prediction.conf_int(True, ALPHA)[0], fresh[0]),
            "power": fit.f_test("x = 1.8").pvalue < ALPHA,
        }
        for adjust in ("bonferroni", "scheffe"):
            record[adjust, "coefficients"] = misses(fit.conf_int(ALPHA, adjust=adjust), truth)
            record[adjust, "means"] = misses(
                prediction.conf_int(False, ALPHA, adjust=adjust), means
            )
            record[adjust, "new rows"] = misses(
                prediction.conf_int(True, ALPHA, adjust=adjust), fresh
            )
        records.append(record)
    rates = pd.DataFrame(records).mean()
    power = fit.power("x = 1.8", effect=0.2, scale=1, alpha=ALPHA)
    assert abs(rates.pop("power") - power) < 3.5 * np.sqrt(power * (1 - power) / RUNS)
    for name, rate in rates.items():
        # Simultaneous intervals are conservative.
        assert (0 if isinstance(name, tuple) else ALPHA - MARGIN) < rate < ALPHA + MARGIN, name


def test_tukeys_intervals():
    rng, data = np.random.default_rng(1), pd.DataFrame({"a": list("pqrs") * 4})
    fits = (OLS("y ~ a", data.assign(y=rng.normal(size=16))).fit() for _ in range(RUNS))
    tables = [fit.marginal_means("a").pairwise(alpha=ALPHA) for fit in fits]
    missed = [misses(table[["lower", "upper"]], 0) for table in tables]
    assert missed == [table.p_value.min() < ALPHA for table in tables]
    assert abs(np.mean(missed) - ALPHA) < MARGIN


@pytest.mark.parametrize(
    ("cov_type", "n_groups"), [("HC3", None), ("HAC", None), ("cluster", 50), ("CR2", 8)]
)
def test_robust_tests_hold_their_size_where_the_classical_one_fails(cov_type, n_groups):
    rng, rejections = np.random.default_rng(2), []
    groups = np.arange(400) % (n_groups or 1)

    def draw():
        values = rng.normal(size=402)
        if n_groups:
            return values[2:] + rng.normal(size=n_groups)[groups]
        return np.convolve(values, np.ones(3), "valid") if cov_type == "HAC" else values[2:]

    options = {"groups": groups} if n_groups else {"maxlags": 10} if cov_type == "HAC" else {}
    for _ in range(RUNS):
        x = draw()
        fit = OLS("y ~ x", {"x": x, "y": draw() * (x if cov_type == "HC3" else 1)}).fit()
        rejections.append(
            [f.pvalues["x"] < ALPHA for f in (fit, fit.get_robustcov_results(cov_type, **options))]
        )
    classical, robust = np.mean(rejections, axis=0)
    assert abs(robust - ALPHA) < MARGIN < classical - ALPHA
