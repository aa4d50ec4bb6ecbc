"""Rank decisions, and fits that are degenerate."""

import math

import numpy as np
import pandas as pd
import pytest

import linmod
from linmod import OLS, InferenceWarning, RankWarning
from tests.support import ESTIMATORS, close, exact_least_squares, make, random_frame, six_digits

METHODS = ["auto", "qr", "svd"]
UNITS = {
    "epoch seconds": lambda x: 1.7e9 + x,
    "huge": lambda x: x * 1e15,
    "tiny": lambda x: x * 1e-16,
    "epoch milliseconds": lambda x: 1_700_000_000_000 + x,
    "epoch microseconds": lambda x: 1_700_000_000_000_000 + x,
    "near overflow": lambda x: x * 1e200,
    "near underflow": lambda x: x * 1e-200,
}


@pytest.fixture
def sexes(small):
    return small.assign(m=(small.b == "u") * 1, f=(small.b == "v") * 1)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("units", UNITS)
def test_units_and_origin_do_not_matter(small, units, method):
    fit = OLS("y ~ t", small.assign(t=UNITS[units](small.x))).fit(method)
    six_digits(fit.rsquared, 0.876599)
    close(fit.tvalues["t"], OLS("y ~ x", small).fit().tvalues["x"], rtol=1e-13)


@pytest.mark.parametrize("estimator", ESTIMATORS)
@pytest.mark.parametrize(
    "terms", ["t*a", "t*s", "a/t", "t*s*b", "0 + t + a", "0 + b + t*a", "t*C(a, Sum)", "t*g"]
)
def test_origin_does_not_matter_in_interactions(terms, estimator):
    near = random_frame(0).assign(t=lambda d: np.round(d.x * 64), s=lambda d: np.round(d.z * 64))
    far = near.assign(t=near.t + 1.7e12, s=near.s - 3e11)
    expected, fit = (make(estimator, f"y ~ {terms}", data).fit() for data in (near, far))
    close([fit.ssr, fit.fvalue], [expected.ssr, expected.fvalue], rtol=1e-11)
    last = [term for term in fit.terms if "t" in term][-1]
    close(fit.anova(2).loc[last], expected.anova(2).loc[last], rtol=1e-10)
    if not terms.startswith("0"):
        close(fit.anova(1), expected.anova(1), rtol=1e-10)
        close(fit.anova(2), expected.anova(2), rtol=1e-10)
    predictions = (f.get_prediction(d, weights=1) for f, d in ((fit, far), (expected, near)))
    close(*(each.summary_frame() for each in predictions), rtol=1e-11)


def test_raw_cubic_in_years(small):
    fit = OLS("y ~ t + I(t**2) + I(t**3)", small.assign(t=2000 + small.x)).fit()
    six_digits(fit.ssr, 21.0651)
    close(fit.ssr, OLS("y ~ poly(x, 3)", small).fit().ssr, rtol=1e-13)


@pytest.mark.parametrize("method", ["auto", "cholesky", "qr"])
def test_dummy_trap(sexes, method):
    with pytest.warns(RankWarning, match="f is aliased.*Intercept, m") as caught:
        fit = OLS("y ~ m + f", sexes).fit(method)
    assert [warning.filename for warning in caught] == [__file__]
    six_digits(fit.params, [11.3167, -4.56667, np.nan])
    assert fit.aliased == {"f": ["Intercept", "m"]}
    assert (fit.rank, fit.df_model, fit.df_resid) == (2, 1, 10)
    assert fit.tidy().loc["f"].drop("df").isna().all()
    close(fit.cov_params().iloc[:2, :2], OLS("y ~ m", sexes).fit().cov_params())


@pytest.mark.parametrize("method", ["svd", "pinv"])
def test_minimum_norm_solution_tests_only_what_is_estimable(sexes, method):
    model = OLS("y ~ m + f + z + I(x + 100)", sexes)
    with pytest.warns(RankWarning):
        fit = model.fit(method)
    close(fit.params, np.linalg.pinv(model.exog) @ model.endog)
    assert fit.bse.isna().tolist() == [True, True, True, False, False]
    close(fit.bse[3:], OLS("y ~ m + z + x", sexes).fit().bse[2:])


@pytest.mark.parametrize("n", [20, 200_000])
@pytest.mark.parametrize("mean", [0, 1e3, 1e9, 1e12])
def test_a_computed_column_is_aliased_despite_rounding(n, mean):
    data = random_frame(1, n).assign(u=lambda d: d.x + mean, v=lambda d: 0.1 * d.u + 0.7 * d.z)
    with pytest.warns(RankWarning):
        fit = OLS("y ~ u + t + z + v + a", data).fit()
    assert fit.aliased == {"v": ["u", "z"]}
    close(fit.params.drop("v"), OLS("y ~ u + t + z + a", data).fit().params, rtol=1e-8)


@pytest.mark.parametrize("n", [30, 100_000])
def test_constant_columns_are_aliased(n):
    data = random_frame(2, n).assign(five=5, zero=0, one=lambda d: (d.z / 10 + 0.3) - d.z / 10)
    with pytest.warns(RankWarning):
        fit = OLS("y ~ five + x + zero + one", data).fit()
    assert fit.aliased == {"five": ["Intercept"], "zero": [], "one": ["Intercept"]}


def test_the_later_column_is_aliased_without_an_intercept(small):
    data = small.assign(t=np.where(small.a == "r", 0, 1000.0))
    with pytest.warns(RankWarning):
        assert OLS("y ~ 0 + t + a", data).fit().aliased == {"a[q]": ["t", "a[p]"]}


def test_an_interaction_outlives_its_aliased_margin(sexes):
    data = sexes.assign(t=sexes.x + 1000)
    with pytest.warns(RankWarning):
        fit = OLS("y ~ m + f + t + f:t", data).fit()
    expected = OLS("y ~ m + t + I(f*t)", data).fit()
    close(fit.tidy().dropna(), expected.tidy())


@pytest.mark.parametrize("weights", [None, "w"])
def test_a_covariate_that_is_constant_within_a_wide_factor(weights):
    data = random_frame(3, 150_000)
    data["level"] = data.g.map({g: 0.1 * np.sqrt(k + 2) for k, g in enumerate(set(data.g))})
    with pytest.warns(RankWarning):
        fit = linmod.WLS("y ~ g + level + x", data, weights).fit()
    assert list(fit.aliased) == ["level"]
    close(
        fit.tidy().dropna()[["estimate", "std_error"]].loc["x"],
        linmod.WLS("y ~ g + x", data, weights).fit().tidy().loc["x"][:2],
    )


@pytest.mark.parametrize("value", [0.0, 0.1, 1e9 / 7])
@pytest.mark.parametrize("formula", ["y ~ x + a", "y ~ 0 + a"])
def test_constant_response(small, value, formula):
    with pytest.warns(InferenceWarning, match="constant") as caught:
        fit = OLS(formula, small.assign(y=value)).fit()
    assert len(caught) == 1
    close(fit.fittedvalues, value, rtol=1e-15)
    assert np.isnan([fit.rsquared, fit.rsquared_adj, fit.fvalue, *fit.pvalues]).all()
    assert "constant" in str(fit.summary())


@pytest.mark.parametrize("n", [12, 100_000])
def test_perfect_fit(n):
    data = random_frame(4, n).assign(y=lambda d: 0.3 + 0.1 * d.x + 0.7 * d.t)
    with pytest.warns(InferenceWarning, match="perfect"):
        fit = OLS("y ~ x + t + z", data).fit()
    close(fit.params, [0.3, 0.1, 0.7, 0], atol=1e-12)
    assert (fit.rsquared, fit.ssr) == (1, 0)
    assert fit.pvalues.isna().all()
    assert fit.anova(3).F.isna().all()


@pytest.mark.parametrize("n", [1, 2, 3, 4])
def test_no_more_rows_than_columns(small, n):
    with pytest.warns(linmod.LinmodWarning, match="No residual degrees") as caught:
        fit = OLS("y ~ x + z + w", small.head(n)).fit()
    assert len(caught) == 1
    assert (fit.rank, fit.df_resid) == (n, 0)
    close(fit.fittedvalues, small.y.head(n))
    assert np.isnan([fit.scale, fit.fvalue, fit.rsquared_adj, *fit.bse]).all()
    assert "No residual" in str(fit.summary())


def test_the_mean_alone(small):
    fit = OLS("y ~ 1", small).fit()
    close([*fit.params, *fit.bse], [small.y.mean(), small.y.sem()])
    assert (fit.rsquared, fit.rsquared_adj, fit.df_model) == (0, 0, 0)
    assert np.isnan(fit.fvalue)
    assert fit.anova(2).index.tolist() == ["Residual"]


def test_the_empty_model(small):
    fit = OLS("y ~ 0", small).fit()
    assert fit.params.empty
    assert fit.tidy().empty
    close([fit.ssr, fit.centered_tss], [(small.y**2).sum(), small.y.var() * 11])
    close(fit.get_prediction(small).summary_frame()["mean_se"], 0)
    assert "12 df" in str(fit.summary())


def test_a_constant_in_the_span_centres_r_squared(sexes):
    six_digits(OLS("y ~ 0 + a", sexes).fit().rsquared, 0.694494)
    expected = OLS("y ~ m + x", sexes).fit()
    dummies = pd.get_dummies(sexes[["x", "b"]])
    for model in (OLS("y ~ 0 + m + x + f", sexes), OLS(sexes.y, dummies)):
        close(model.fit().glance(), expected.glance())


def test_without_a_constant_r_squared_is_about_zero(small):
    fit = OLS("y ~ 0 + x", small).fit()
    close(fit.rsquared, 1 - fit.ssr / (small.y**2).sum())
    close(fit.centered_tss, small.y.var() * 11)
    assert "no constant" in str(fit.summary())


def test_values_beyond_float64_are_refused(small):
    with pytest.raises(linmod.DataError, match="x:z.*Rescale"):
        OLS("y ~ x:z", small.assign(x=small.x * 1e200, z=small.z * 1e200)).fit()
    with pytest.raises(linmod.DataError, match="Rescale"):
        OLS("y ~ x", small.assign(y=small.y * 1e200)).fit()


@pytest.mark.parametrize(
    ("terms", "aliased"),
    [
        ("s + t*c", {"c": ["s", "t"]}),
        ("t + c + s + t:c", {"s": ["t", "c"]}),
        ("later + t*c", {"t": ["Intercept", "later"]}),
        ("t*u + m + f", {"f": ["Intercept", "m"]}),
        ("0 + t*u + b + m", {"m": ["b[u]"]}),
    ],
)
def test_dependencies_among_columns_far_from_zero(terms, aliased):
    rng = np.random.default_rng(0)
    data = random_frame(0, 30).assign(c=rng.integers(0, 30, 30), t=1.7e9 + rng.integers(0, 30, 30))
    data = data.assign(
        s=data.t + data.c, later=data.t + 3600, u=1e8 + data.c, m=1 * (data.b == "u")
    )
    data["f"] = 1 - data.m
    with pytest.warns(RankWarning):
        fit = OLS(f"y ~ {terms}", data).fit()
    assert fit.aliased == aliased
    # The products must be exact too, as they are in the fit.
    matrix = [
        [
            math.prod(int(data.eval(part)[row]) for part in _as_expression(name))
            for name in fit.params.dropna().index
        ]
        for row in data.index
    ]
    close(fit.params.dropna(), exact_least_squares(matrix, data.y)[0], rtol=1e-7)


def _as_expression(name):
    spelt = {"Intercept": "m + f", "b[u]": "m", "b[v]": "f"}
    return [spelt.get(part, part) for part in name.split(":")]


def test_a_constant_that_only_the_data_span_still_frees_the_origin(sexes):
    expected = OLS("y ~ m + x", sexes).fit()
    fit = OLS(sexes.y, sexes[["m", "f"]].assign(t=1.7e12 + sexes.x)).fit()
    close([fit.rsquared, fit.bse["t"]], [expected.rsquared, expected.bse["x"]], rtol=1e-13)


def test_a_cell_on_a_much_smaller_scale_keeps_its_slope():
    data = random_frame(5, 30).assign(x=lambda d: d.z * np.where(d.a == "p", 1e-9, 1e3))
    alone = OLS("y ~ x", data[data.a == "p"]).fit()
    close(OLS("y ~ a/x", data).fit().params["a[p]:x"], alone.params["x"], rtol=1e-13)


def test_prediction_errors_of_an_ill_conditioned_design():
    data = random_frame(6, 30).assign(x=2000 + np.arange(30) % 20, m=[0, 1] * 15, f=[1, 0] * 15)
    raw = OLS("y ~ 0 + poly(x, 4, raw=TRUE) + m + f", data).fit()
    orthogonal = OLS("y ~ poly(x, 4) + m", data).fit()
    close(raw.get_prediction().se_mean, orthogonal.get_prediction().se_mean, rtol=1e-4)
    close(raw.press, orthogonal.press, rtol=1e-4)


def test_a_response_that_is_its_offset_plus_a_constant(small):
    with pytest.warns(InferenceWarning, match="constant"):
        fit = OLS("I(x/7 + 0.1) ~ z + offset(x/7)", small).fit()
    assert np.isnan(fit.rsquared)
    assert fit.anova(3, effect_size=True).partial_eta_sq.isna().all()
