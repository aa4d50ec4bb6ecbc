import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import stats

import linmod
from linmod import OLS, InferenceError, RankWarning
from tests.support import ESTIMATORS, close, make, random_frame

FORMULA = "y ~ x*a + z + I(z**2)"


@pytest.fixture
def fit():
    return OLS(FORMULA, random_frame(0)).fit()


@pytest.fixture
def trapped():
    data = random_frame(1).assign(m=lambda d: 1 * (d.b == "u"), f=lambda d: 1 - d.m)
    with pytest.warns(RankWarning):
        return OLS("y ~ m + f + t", data).fit()


@pytest.mark.parametrize(
    ("text", "rows", "values"),
    [
        ("x = -1", [{"x": 1}], [-1]),
        ("x = 1e-3", [{"x": 1}], [1e-3]),
        ("x:a[T.q] = 0", [{"x:a[T.q]": 1}], [0]),
        ("x = z = 0", [{"x": 1}, {"z": 1}], [0, 0]),
        ("x = 2*z, a[T.q] == -1E-3", [{"x": 1, "z": -2}, {"a[T.q]": 1}], [0, -1e-3]),
        ("(x = 1), (z)", [{"x": 1}, {"z": 1}], [1, 0]),
        (["x - 1", "2 z = .5"], [{"x": 1}, {"z": 2}], [1, 0.5]),
        ("(x + a[T.r])/2 = -(z - 3)", [{"x": 0.5, "a[T.r]": 0.5, "z": 1}], [3]),
        ("I(z^2) + `I(z ** 2)`=(Intercept)", [{"I(z ** 2)": 2, "Intercept": -1}], [0]),
    ],
)
def test_text_means_its_matrix(fit, text, rows, values):
    matrix = pd.DataFrame(rows, columns=fit.params.index).fillna(0.0)
    gap = matrix.to_numpy() @ fit.params.to_numpy() - values
    covariance = matrix.to_numpy() @ fit.cov_params().to_numpy() @ matrix.to_numpy().T
    for hypothesis in (text, (matrix.to_numpy(), values), (matrix.iloc[:, ::-1], values)):
        close(fit.f_test(hypothesis).fvalue, gap @ np.linalg.solve(covariance, gap) / len(rows))
        close(fit.t_test(hypothesis).statistic, gap / np.sqrt(np.diag(covariance)))


def test_names_may_hold_any_signs(small):
    data = small.assign(a=small.a.replace({"q": "x = 1, z", "r": "z-1"}))
    fit = OLS("y ~ a + bs(x, df=3) + C(b, Treatment('v'))", data).fit()
    for name in fit.params.index:
        close(fit.t_test(name).pvalue, fit.pvalues[name])
    assert fit.f_test(fit.params.index[1:]).df == (6, 5)
    close(fit.t_test('C(b,Treatment("v"))[T.u]').effect, fit.params["C(b, Treatment('v'))[T.u]"])


@pytest.mark.parametrize("estimator", ESTIMATORS)
@pytest.mark.parametrize("terms", ["t*a + z", "0 + t + a + z:t"])
def test_against_statsmodels(estimator, terms):
    model, rng = make(estimator, f"y ~ {terms}", random_frame(2)), np.random.default_rng(0)
    fit, expected = model.fit(), sm.OLS(model.wendog, model.wexog).fit()
    for matrix in (rng.normal(size=(3, fit.rank)), np.eye(fit.rank)[1:], np.eye(fit.rank)[:1]):
        hypothesis = matrix, rng.normal(size=len(matrix))
        for name in ("effect", "sd", "tvalue", "pvalue", "df_denom"):
            found, wanted = (getattr(f.t_test(hypothesis), name) for f in (fit, expected))
            assert np.shape(found) == np.shape(wanted)
            close(found, wanted, rtol=1e-7)
        close(*(f.t_test(hypothesis).summary_frame() for f in (fit, expected)), rtol=1e-7)
        close(*(f.f_test(hypothesis).fvalue for f in (fit, expected)), rtol=1e-7)
        close(
            *(f.wald_test(hypothesis, use_f=False, scalar=True).pvalue for f in (fit, expected)),
            rtol=1e-5,
        )


def test_joint_tests_far_from_the_origin():
    near = random_frame(3).assign(t=lambda d: np.round(d.x * 64))
    fits = [OLS("y ~ t*b", near.assign(t=near.t + shift)).fit() for shift in (0, 2.0**40)]
    close(*(f.f_test("b[T.v] = 0.5, t:b[T.v] = 0").fvalue for f in fits), rtol=1e-11)
    means = [([[1, s + 1, 0, 0], [1, s + 2, 0, 0]], [20, 21]) for s in (0, 2.0**40)]
    close(*(f.f_test(h).fvalue for f, h in zip(fits, means, strict=True)), rtol=1e-3)


def test_one_sided_tests(fit):
    both, above, below = (
        fit.t_test("x = 0.5", alternative=side) for side in ("two-sided", "greater", "less")
    )
    close([above.pvalue, below.pvalue], [both.pvalue / 2, 1 - both.pvalue / 2])
    close(above.conf_int(above.pvalue), [0.5, np.inf])
    close(below.conf_int(0.05), [-np.inf, both.conf_int(0.1)[0, 1]])


def test_a_known_variance(fit):
    z = (fit.params["x"] - 1) / fit.bse["x"] * np.sqrt(fit.scale / 2)
    known = fit.get_robustcov_results("fixed scale", scale=2)
    tests = [
        fit.t_test("x = 1", scale=2),
        fit.wald_test("x = 1", scale=2),
        known.f_test("x = 1"),
        known.lr_test("x = 1"),
    ]
    assert [test.distribution for test in tests] == ["norm", "chi2", "F", "chi2"]
    close([test.pvalue for test in tests], 2 * stats.norm.sf(abs(z)))
    close(fit.t_test("x", use_t=False).pvalue, 2 * stats.norm.sf(abs(fit.tvalues["x"])))


def test_likelihood_ratio(fit):
    smaller = fit.update(". ~ . - x:a")
    for hypothesis in ("x:a[T.q] = x:a[T.r] = 0", smaller):
        test = fit.lr_test(hypothesis)
        close([test.statistic, test.df], [2 * (fit.llf - smaller.llf), 2])
    with pytest.raises(InferenceError, match="classical"):
        fit.get_robustcov_results("HC1").lr_test("x = 0")


def test_redundant_constraints_do_not_count(fit):
    test = fit.f_test("x = 1, z = 2, x + z = 3, 2*x = 2")
    assert test.df_num == 2
    close(test.fvalue, fit.f_test("x = 1, z = 2").fvalue)
    assert "2 of the constraints" in str(test)


@pytest.mark.parametrize(
    ("hypothesis", "message"),
    [
        ("x = 1, z = 0, x + z = 2", r"contradictory.*'x \+ z = 2'"),
        ("x - x = 1", "contradictory"),
        ("x = x", "nothing to test"),
        ("x*z = 0", "linear"),
        ("x > 0", "alternative="),
        ("xx = 0", "no coefficient 'xx'.*'x'"),
        ("a = 0", r"'a\[T.q\]', 'a\[T.r\]'"),
        ("x = ", "Cannot read"),
        ("", "Cannot read"),
        ("x = 1/0", "infinite"),
        ([1, 0], "each of the 8 coefficients"),
        ((np.eye(8)[:2], [1, 2, 3]), "3 values"),
        (None, "shape"),
    ],
)
def test_hypotheses_that_cannot_be_tested(fit, hypothesis, message):
    with pytest.raises(InferenceError, match=message):
        fit.f_test(hypothesis)


def test_estimability(trapped):
    verdicts = {"m": False, "Intercept": False, "m - f": True, "Intercept + f": True, "t, m": False}
    assert {text: trapped.is_estimable(text) for text in verdicts} == verdicts
    close(trapped.t_test("m = f").pvalue, trapped.pvalues["m"])
    for method in (trapped.t_test, trapped.f_test, trapped.power, trapped.confidence_region):
        with pytest.raises(
            InferenceError, match="m is not estimable: f is a combination of 'Intercept', 'm'"
        ):
            method("m = 0")


@pytest.mark.filterwarnings("ignore::linmod.RankWarning")
@pytest.mark.parametrize("seed", range(10))
def test_estimable_means_in_the_row_space(seed):
    rng = np.random.default_rng(seed)
    fit = OLS("y ~ a*c*b + t*C(a, Sum) + I(0.1*t + 0.7*z) + z", random_frame(seed, 40)).fit()
    inside = rng.normal(size=40) @ fit.model.exog
    assert fit.is_estimable(inside)
    assert not fit.is_estimable(inside + 1e-4 * (fit.params.index == "z"))


@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_scheffe_bonferroni_and_the_ellipsoid(estimator):
    data = random_frame(4)
    fit = make(estimator, "y ~ x + t", data).fit()
    scheffe, bonferroni = np.sqrt(3 * stats.f.isf(0.1, 3, 77)), stats.t.isf(0.1 / 6, 77)
    for adjust, multiple in (("scheffe", scheffe), ("bonferroni", bonferroni)):
        close(fit.conf_int(0.1, adjust=adjust)[1], fit.params + multiple * fit.bse)
    close(fit.confidence_region(alpha=0.1).bounds, fit.conf_int(0.1, adjust="scheffe"))

    region = fit.confidence_region(["Intercept", "t"])
    close(region.bounds, fit.t_test("Intercept, t").conf_int(adjust="scheffe"))
    edge = region.boundary(9)
    close([fit.f_test((np.eye(3)[::2], point)).pvalue for point in edge.to_numpy()], 0.05)
    assert region.contains(region.center + 0.999 * (edge - region.center)).all()
    assert not region.contains(region.center + 1.001 * (edge - region.center)).any()

    prediction = fit.get_prediction(data[:5], weights=1)
    table = prediction.summary_frame(0.1, adjust="scheffe")
    close(table.mean_ci_upper - table["mean"], scheffe * prediction.se_mean)
    close(
        table.obs_ci_upper - table["mean"], np.sqrt(5 * stats.f.isf(0.1, 5, 77)) * prediction.se_obs
    )
    close(prediction.summary_frame(0.1, adjust="bonferroni"), prediction.summary_frame(0.02))
    close(fit.scale_conf_int(), fit.ssr / stats.chi2.ppf([0.975, 0.025], 77))


def test_power_is_that_of_the_two_sample_t_test():
    from statsmodels.stats.power import TTestIndPower

    fit = OLS("y ~ b", random_frame(5)).fit()
    for nobs in (80, 30):
        expected = TTestIndPower().power(0.5, nobs / 2, 0.05)
        close(fit.power("b[T.v] = 3", effect=1.0, scale=4, nobs=nobs), expected, rtol=1e-7)
    close(fit.power("b[T.v]", effect=0), 0.05)
    close(fit.power("b[T.v]"), fit.power("b[T.v]", effect=fit.params["b[T.v]"]))


@pytest.mark.parametrize(
    "options", [{}, {"use_t": False}, {"cov_type": "cluster", "cov_kwds": {"groups": "g"}}]
)
def test_sample_size_is_the_least_that_is_enough(options):
    fit = OLS(FORMULA, random_frame(6)).fit(**options)
    needed = fit.sample_size("x:a[T.q], x:a[T.r]", [0.2, -0.1], power=0.9)
    powers = [fit.power("x:a[T.q], x:a[T.r]", [0.2, -0.1], nobs=n) for n in (needed - 1, needed)]
    assert powers[0] < 0.9 <= powers[1]
    with pytest.raises(InferenceError, match="effect is zero"):
        fit.sample_size("x", effect=0)


@pytest.mark.filterwarnings("ignore::linmod.RankWarning")
@pytest.mark.parametrize("estimator", ESTIMATORS)
@pytest.mark.parametrize("terms", ["x + t*a", "0 + t + a + x", "x + I(2*x) + t"])
def test_geometry(estimator, terms):
    data = random_frame(7)
    fit = make(estimator, f"y ~ {terms}", data).fit()
    whiten = fit._estimate.whitener.whiten
    z, gamma = fit.orthogonalize()
    close(z @ gamma, fit.model.exog, atol=1e-10)
    products = whiten(z.to_numpy()).T @ whiten(z.to_numpy())
    close(products, np.diag(np.diag(products)), atol=1e-7)
    close(np.tril(gamma[z.columns]), np.eye(fit.rank), atol=1e-12)
    close(fit.smoother_weights(data[:4]) @ data.y, fit.predict(data[:4]))
    close(fit.corr_params(), fit.cov_params() / np.outer(fit.bse, fit.bse), atol=1e-12)
    spread_x, spread_y = (make(estimator, f"{v} ~ 1", data).fit().ssr for v in "xy")
    close(fit.standardized_params["x"], fit.params["x"] * np.sqrt(spread_x / spread_y))


def test_tests_print_and_tidy(fit):
    text = str(fit.t_test("x = 2*z, -a[T.q] = 1"))
    assert "x - 2*z = 0, -a[T.q] = 1" in text
    assert fit.t_test("x").tidy().columns.equals(fit.tidy().columns)
    assert fit.f_test("x").tidy().columns.tolist() == ["statistic", "df", "df_denom", "p_value"]
    assert isinstance(fit.lr_test("x"), linmod.HypothesisTest)
    assert "on 1 and 72 df" in fit.f_test("x")._repr_html_()
