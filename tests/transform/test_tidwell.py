import numpy as np
import pytest
from scipy import optimize

import linmod
from tests import support
from tests.support import close


def curved(seed=0, n=80):
    data = support.random_frame(seed, n)
    data = data.assign(u=np.random.default_rng(seed + 1).lognormal(size=n))
    return data.assign(y=data.y - 12 / np.sqrt(data.z) + 3 * np.sqrt(data.u))


@pytest.mark.parametrize("case", support.reference("tidwell"), ids=lambda case: case["data"])
def test_agrees_with_car(case):
    formula = f"{case['response']} ~ {' + '.join(case['variables'])} + {case['others']}"
    fit = linmod.OLS(formula, linmod.datasets.load(case["data"]).dropna()).fit()
    found = linmod.box_tidwell(fit, case["variables"])
    # car stopped at a relative change of 1e-9, and nls takes numerical derivatives.
    close(found.powers, case["powers"], 1e-8)
    close(found.bse, case["errors"], 1e-6)
    close(found.score_tests().statistic, case["scores"], 1e-10)
    close(found.refit().ssr, case["ssr"], 1e-12)


@pytest.mark.parametrize(
    ("estimator", "others"), [("OLS", "0 + g"), ("WLS", "0 + t"), ("GLS", "x + a")]
)
def test_matches_a_general_optimizer(estimator, others):
    data = curved()
    found = linmod.box_tidwell(
        support.make(estimator, f"y ~ z + u + {others}", data).fit(), ["z", "u"]
    )
    whiten = support.whitening(estimator, data)
    rest, x = linmod.OLS(f"y ~ {others}", data).exog, data[["z", "u"]].to_numpy()

    def residuals(powers):
        matrix, target = whiten @ np.hstack([rest, x**powers]), whiten @ data.y
        return target - matrix @ np.linalg.lstsq(matrix, target, rcond=None)[0]

    ends = [
        optimize.least_squares(residuals, start, "3-point", xtol=1e-14, ftol=None, gtol=None)
        for start in ([-0.4, 0.4], [-0.4, 0.05])
    ]
    best = min(ends, key=lambda end: end.cost)
    close(found.powers, best.x, 1e-5)
    close(found.refit().ssr, 2 * best.cost, 1e-11)


def test_score_tests_follow_the_covariance():
    data, options = curved(), {"cov_type": "cluster", "cov_kwds": {"groups": "g"}}
    found = linmod.box_tidwell(linmod.OLS("y ~ z + u", data).fit(**options), "z")
    added = linmod.OLS("y ~ z + u + I(z*log(z))", data).fit(**options).tidy().iloc[-1]
    close(found.score_tests(), added[["statistic", "df", "p_value"]])
    assert found.refit().cov_type == "cluster"


@pytest.mark.parametrize("power", [-2, 0, 0.5, 3])
def test_recovers_a_planted_power(power):
    rng = np.random.default_rng(2)
    x = rng.uniform(1, 4, 2000)
    signal = x**power if power else np.log(x)
    data = {"x": x, "y": signal / signal.std() + rng.normal(0, 0.2, len(x))}
    found = linmod.box_tidwell(linmod.OLS("y ~ x", data).fit(), "x")
    assert abs(found.powers["x"] - power) < 3 * found.bse["x"] < 0.2


def test_an_exact_logarithm_is_found():
    x = np.arange(1.0, 20.0)
    with pytest.warns(linmod.InferenceWarning, match="perfect"):
        found = linmod.box_tidwell(linmod.OLS("y ~ x", {"x": x, "y": np.log(x)}).fit(), "x")
        assert found.refit().formula == "y ~ log(x)"


@pytest.mark.parametrize("factor", [1e-100, 1e100])
def test_units_do_not_matter(factor):
    data = curved()
    other = data.assign(z=data.z * factor, y=data.y / factor, x=data.x + 1e9)
    plain, scaled = (
        linmod.box_tidwell(linmod.OLS("y ~ z + x", d).fit(), "z") for d in (data, other)
    )
    close(scaled.tidy(), plain.tidy(), 1e-5)
    close(scaled.refit({"z": 4}).predict(other) * factor, plain.refit({"z": 4}).fittedvalues, 1e-6)


def test_row_options_combine():
    data = curved()
    data.loc[3, ["x", "z"]] = np.nan, 0.0
    with pytest.warns(linmod.RankWarning):
        fit = linmod.OLS("y ~ x + I(2*x) + z + offset(u)", data, freq_weights="f").fit()
    found = linmod.box_tidwell(fit, "z")
    repeated = data.loc[data.index.repeat(data.f)].dropna()
    expected = linmod.box_tidwell(linmod.OLS("y - u ~ x + z", repeated).fit(), "z")
    close(found.tidy(), expected.tidy(), 1e-7)
    with pytest.warns(linmod.RankWarning):
        close(found.refit({"z": -1}).bse.dropna(), expected.refit({"z": -1}).bse)


def test_arrays():
    data = curved()
    matrix = linmod.add_constant(data[["x", "z"]].to_numpy())
    refit = linmod.box_tidwell(linmod.OLS(data.y.to_numpy(), matrix).fit(), "x2").refit()
    expected = linmod.box_tidwell(linmod.OLS("y ~ x + z", data).fit(), "z").refit()
    close(refit.predict(matrix), expected.fittedvalues)
    assert "x2 enters as I(x2 **" in refit.summary().as_text()


def test_non_convergence_is_reported():
    x = np.arange(1.0, 21.0)
    spike = linmod.OLS("y ~ x", {"x": x, "y": 9.0 * (x == 20) - (x == 19) + np.sin(x) / 9}).fit()
    for fit, options in [(spike, {}), (linmod.OLS("y ~ z", curved()).fit(), {"maxiter": 1})]:
        with pytest.warns(linmod.ConvergenceWarning):
            found = linmod.box_tidwell(fit, fit.terms, **options)
        assert not found.converged and found.bse.isna().all()
        assert (
            "NOT CONVERGED" in found.as_text()
            and "NOT CONVERGED" in found.refit().summary().as_text()
        )


@pytest.mark.parametrize(
    ("formula", "variables", "message"),
    [
        ("y ~ I(x - 2)", "I(x - 2)", r"is -1.0, 0.0 in 2 rows \(labelled 0, 1\). Add a constant"),
        ("y ~ x*a", "x", "also in 'x:a'"),
        ("y ~ x + a", "a", "not a single numeric column"),
        ("y ~ x", "X", "Did you mean 'x'"),
        ("y ~ x", ["x", "x"], "distinct"),
        ("y ~ x", [], "one term"),
        ("y ~ x + I(x*log(x))", "x", "not determined"),
    ],
)
def test_bad_input(small, formula, variables, message):
    with pytest.raises(linmod.LinmodError, match=message):
        linmod.box_tidwell(linmod.OLS(formula, small).fit(), variables)
