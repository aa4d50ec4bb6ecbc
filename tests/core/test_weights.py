import numpy as np
import pandas as pd
import pytest
from scipy import stats

import linmod
from linmod import GLS, OLS, WLS, DataError
from tests.support import (
    ESTIMATORS,
    autoregressive,
    close,
    error_covariance,
    make,
    random_frame,
    six_digits,
    with_missing,
)


def assert_same_analysis(fit, expected):
    close(fit.tidy(), expected.tidy())
    close(fit.glance(), expected.glance())
    close([fit.press, fit.gcv, fit.scale_ml], [expected.press, expected.gcv, expected.scale_ml])
    for typ in (1, 2, 3, "overall"):
        close(fit.anova(typ, effect_size=True), expected.anova(typ, effect_size=True))


def test_zero_weights(small):
    small.loc[:3, "w"] = 0
    fit = WLS("y ~ x", small, weights="w").fit()
    assert (fit.df_resid, fit.nobs) == (6, 8)
    six_digits([fit.bse["x"], fit.llf], [0.301586, -15.7947])
    assert "4 rows dropped for zero weight" in str(fit.summary())


@pytest.mark.parametrize("option", ["weights", "freq_weights"])
def test_a_zero_weight_deletes_the_row_everywhere(option):
    data = random_frame(0).assign(f=lambda d: d.f.where((d.a != "p") & (d.z > 2), 0))
    data.loc[data.f == 0, "t"] = np.inf
    formula = "y ~ scale(t)*a + bs(z, df=4)"
    fit, expected = (WLS(formula, d, **{option: "f"}).fit() for d in (data, data[data.f > 0]))
    assert_same_analysis(fit, expected)
    pd.testing.assert_series_equal(fit.resid, expected.resid)


@pytest.mark.parametrize("weights", [None, "w"])
@pytest.mark.parametrize("formula", ["y ~ x*a + b", "y ~ center(x)*b + ns(z, 3) + I(t - t.mean())"])
def test_frequency_weights_repeat_rows(formula, weights):
    data = random_frame(1)
    repeated = data.loc[data.index.repeat(data.f)]
    fit = WLS(formula, data, weights, freq_weights="f").fit()
    expected = WLS(formula, repeated, weights).fit()
    assert_same_analysis(fit, expected)
    close(fit.wresid, expected.wresid.groupby(level=0).first())
    close(fit.get_prediction(data).summary_frame(), expected.get_prediction(data).summary_frame())


def test_every_way_of_giving_weights(small):
    small.index = list("abcdefghijkl")
    shuffled = small.w.sample(frac=1, random_state=0)
    for weights in (
        "w",
        "w * 1",
        shuffled,
        small.w.to_numpy(),
        small.w.tolist(),
        small[["w"]].to_numpy(),
    ):
        six_digits(WLS("y ~ x", small, weights=weights).fit().params, [2.18758, 1.17674])
    six_digits(
        WLS("y ~ x", small[1:], shuffled).fit().params, WLS("y ~ x", small[1:], "w").fit().params
    )


def test_one_code_path():
    data = random_frame(2)
    expected = WLS("y ~ x*a", data, "w").fit()
    for sigma in (1 / data.w, "1 / w", np.diag(1 / data.w)):
        assert_same_analysis(GLS("y ~ x*a", data, sigma=sigma).fit(), expected)
    assert_same_analysis(GLS("y ~ x*a", data).fit(), OLS("y ~ x*a", data).fit())


@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_likelihood_and_press_by_brute_force(estimator):
    data = random_frame(3, 30)
    model = make(estimator, "y ~ x + a", data)
    fit, sigma = model.fit(), error_covariance(estimator, data)
    close(fit.llf, stats.multivariate_normal(fit.fittedvalues, fit.scale_ml * sigma).logpdf(data.y))
    errors = []
    for row in data.index:
        rest = data.index != row
        refit = GLS("y ~ x + a", data, sigma, subset=rest).fit()
        carried = np.linalg.solve(sigma[np.ix_(rest, rest)], sigma[rest, row])
        error = data.y[row] - refit.predict(data.loc[[row]]).item() - carried @ refit.resid
        errors.append(error**2 / (sigma[row, row] - carried @ sigma[rest, row]))
    close(fit.press, sum(errors))


def test_sigma_loses_the_rows_that_are_dropped():
    data, sigma = with_missing(), autoregressive(12)
    keep = data.z.notna().to_numpy()
    expected = GLS("y ~ z", data[keep], sigma[np.ix_(keep, keep)]).fit()
    assert_same_analysis(GLS("y ~ z", data, sigma).fit(), expected)
    order = np.random.default_rng(0).permutation(12)
    assert_same_analysis(
        GLS("y ~ z", data, pd.DataFrame(sigma).iloc[order, order[::-1]]).fit(), expected
    )


def test_a_missing_weight_drops_the_row_and_says_so(small):
    fit = WLS("y ~ x", small, small.w.where(small.x > 1)).fit()
    assert "1 row dropped for missing values (weights: 1)" in str(fit.summary())


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"weights": [1, -2] + [1] * 10}, r"negative value -2.0 in 1 row \(labelled 1\)"),
        ({"weights": [np.inf] + [1] * 11}, "inf"),
        ({"weights": [1, 2]}, "2 values.*12 rows"),
        ({"weights": np.zeros(12)}, "every weight is zero"),
        ({"weights": "a"}, "text"),
        ({"weights": "ww"}, "no column 'ww'.*'w'"),
        ({"weights": pd.Series(1.0, range(1, 13))}, "no value for the rows labelled 0"),
        ({"weights": pd.Series(1.0, [0] * 12)}, "labels repeat"),
        ({"weights": np.ones((12, 2))}, "shape"),
        ({"freq_weights": "z"}, "1.5.*whole numbers"),
    ],
)
def test_bad_weights(small, options, message):
    with pytest.raises(DataError, match=message):
        WLS("y ~ x", small, **options)


@pytest.mark.parametrize(
    ("sigma", "message"),
    [
        (np.ones((12, 12)), "not positive definite"),
        (np.eye(12) - 0.5, "not positive definite"),
        (-np.eye(12), "not positive definite"),
        (np.eye(12) - 1 / 12, "not positive definite"),
        (np.triu(autoregressive(12)), "not symmetric"),
        (np.eye(11), r"shape \(11, 11\)"),
        (np.eye(12) * np.nan, "missing"),
        (np.arange(12), "must be positive"),
    ],
)
def test_bad_sigma(small, sigma, message):
    with pytest.raises(DataError, match=message):
        GLS("y ~ x", small, sigma)


def test_frequencies_cannot_go_with_correlation(small):
    with pytest.raises(linmod.OptionError, match="freq_weights"):
        GLS("y ~ x", small, np.eye(12), freq_weights="w")
