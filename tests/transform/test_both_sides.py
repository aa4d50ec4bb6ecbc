import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, special, stats

import linmod
from tests import support
from tests.support import close


def planted(lmbda=0.3, n=80, seed=0, noise=0.15):
    data = support.random_frame(seed, n)
    medians = 3 + 2 * data.z + (data.a == "q")
    errors = np.random.default_rng(seed + 1).normal(0, noise * 10**lmbda, n)
    return data.assign(y=special.inv_boxcox(special.boxcox(medians, lmbda) + errors, lmbda))


@pytest.mark.parametrize("case", support.reference("both_sides"), ids=lambda case: case["formula"])
def test_agrees_with_nls(case):
    fit = linmod.WLS(case["formula"], linmod.datasets.load(case["data"]), case.get("weights")).fit()
    found = linmod.transform_both_sides(fit)
    # nls cannot be run past a relative offset of 2e-7, which likelihoods feel only as its square.
    close(found.lmbda, case["lmbda"], 0, 5e-7)
    close(found.params, case["params"], 5e-6)
    close(found.llf, case["llf"], 1e-12)
    close(found.lmbda_conf_int(), case["limits"], 0, 1e-8)
    close(found.lmbda_test(0).statistic, 2 * (case["llf"] - case["llf_at_0"]), 0, 1e-9)
    close(found.lmbda_test(1).statistic, 2 * (case["llf"] - fit.llf))
    close(found.lmbda_std_error, case["observed_errors"][0], 1e-5)
    moved = np.multiply(case["drift"], case["observed_errors"][0])
    at_lmbda = np.multiply(case["cov_at_lmbda"], fit.df_resid / found.df_resid)
    close(found.cov_params(), at_lmbda + np.outer(moved, moved), 5e-5)
    close(
        linmod.transform_both_sides(fit, lmbda=case["lmbda"]).cov_params(),
        case["cov_at_lmbda"],
        5e-5,
    )


def test_gls_matches_a_general_optimizer():
    data = planted(n=40)
    fit = support.make("GLS", "y ~ z + a + offset(x / 9)", data).fit()
    found = linmod.transform_both_sides(fit, shift=1)
    whiten, matrix, y = support.whitening("GLS", data), fit.model.exog, data.y.to_numpy() + 1
    offset, centre = data.x.to_numpy() / 9 + 1, stats.gmean(y)

    def residuals(values):
        medians = matrix @ values[1:] + offset
        gaps = special.boxcox(y, values[0]) - special.boxcox(medians, values[0])
        return whiten @ gaps * centre ** (1 - values[0])

    best = optimize.least_squares(
        residuals, [1, *fit.params], "3-point", xtol=1e-14, ftol=None, gtol=None
    )
    close([found.lmbda, *found.params], best.x, 1e-5)
    close(found.wresid, best.fun, 0, 1e-5)
    close(found.scale, 2 * best.cost / found.df_resid)


@pytest.mark.parametrize("estimator", support.ESTIMATORS)
def test_a_power_of_one_is_least_squares(estimator):
    data = planted()
    fit = support.make(estimator, "y ~ z + a", data).fit()
    found = linmod.transform_both_sides(fit, lmbda=1, shift=100)
    close(found.tidy(), fit.tidy(), 1e-7)
    close([found.llf, found.aic, found.bic, found.scale], [fit.llf, fit.aic, fit.bic, fit.scale])
    close(found.get_prediction().summary_frame(), fit.get_prediction().summary_frame())
    close(found.f_test("a[T.q] = a[T.r] = 0").pvalue, fit.f_test("a[T.q] = a[T.r] = 0").pvalue)
    with pytest.raises(linmod.InferenceError, match="given, not estimated"):
        found.lmbda_conf_int()


def test_recovers_a_planted_model_and_covers_new_rows():
    lmbda = -0.5
    data = planted(lmbda, 3000)
    found = linmod.transform_both_sides(linmod.OLS("y ~ z + a", data[:1500]).fit())
    assert abs(found.lmbda - lmbda) < 3 * found.lmbda_std_error < 0.2
    assert (np.abs(found.params - [3, 2, 1, 0]) < 3.5 * found.bse).all()
    for new in (data[1500:].query("z < 5"), data[1500:].query("z >= 5")):
        limits = found.get_prediction(new).conf_int(obs=True, alpha=0.2)
        close([(new.y < limits[:, 0]).mean(), (new.y > limits[:, 1]).mean()], 0.1, 0, 0.04)


def test_prediction_by_hand():
    data = planted()
    found = linmod.transform_both_sides(linmod.WLS("y ~ z", data, "w").fit(), lmbda=0)
    errors = np.log(data.y / found.fittedvalues) * np.sqrt(data.w)
    prediction = found.get_prediction(data)
    spread = np.hypot(
        prediction.se_median / found.fittedvalues, np.sqrt(errors @ errors / 78 / data.w)
    )
    close(
        prediction.conf_int(obs=True)[:, 1],
        found.fittedvalues * np.exp(stats.t.ppf(0.975, 78) * spread),
    )
    close(found.get_prediction().summary_frame(), prediction.summary_frame())
    close(
        found.predict(data, which="mean"),
        found.predict(data) * np.exp(np.outer(data.w**-0.5, errors)).mean(axis=1),
    )
    close(found.resid, data.y - found.fittedvalues)
    with pytest.warns(linmod.InferenceWarning, match="too low"):
        frame = found.get_prediction({"z": [-9], "w": [1]}).summary_frame()
    assert frame["median"][0] < 0 and frame.obs_ci_upper.isna().all()


def test_units_and_row_options_do_not_matter():
    data = planted()
    data.loc[3, "z"] = np.nan
    expected = linmod.transform_both_sides(
        linmod.OLS("y ~ z", data.loc[data.index.repeat(data.f)]).fit()
    )
    other = data.assign(y=data.y * 1e80, z=data.z + 1e6)
    with pytest.warns(linmod.RankWarning):
        fit = linmod.OLS("y ~ z + I(2*z)", other, freq_weights="f").fit()
    found = linmod.transform_both_sides(fit)
    close(
        [found.lmbda, *found.lmbda_conf_int(0.1)],
        [expected.lmbda, *expected.lmbda_conf_int(0.1)],
        1e-7,
    )
    close(found.bse["z"] / 1e80, expected.bse["z"], 1e-7)
    frames = (
        found.get_prediction(other).summary_frame(),
        expected.get_prediction(data).summary_frame(),
    )
    close(frames[0] / 1e80, frames[1], 1e-7)
    assert "aliased" in found.summary().as_text()
    copy = pickle.loads(pickle.dumps(found))
    assert copy.summary().as_text() == found.summary().as_text()
    close(copy.lmbda_test(0.5).pvalue, expected.lmbda_test(0.5).pvalue, 1e-7)


def test_non_convergence_is_reported():
    with pytest.warns(linmod.ConvergenceWarning):
        found = linmod.transform_both_sides(
            linmod.OLS("y ~ z", planted()).fit(), lmbda=0, maxiter=1
        )
    assert not found.converged and "NOT CONVERGED" in found.summary().as_text()


def test_a_power_that_swamps_all_rows_but_one_is_no_perfect_fit():
    data = {"y": [15.9, 33.9, 29.1, 37.7, 30.0], "x": [140, 200, 172, 172, 208]}
    with pytest.warns(linmod.ConvergenceWarning, match="NOT CONVERGED"):
        both = linmod.transform_both_sides(linmod.OLS("y ~ x", data).fit())
    assert not both.converged and np.isfinite(both.llf)


def test_other_results_are_told_what_to_pass(small):
    with pytest.raises(linmod.LinmodError, match=r"not RLMResults\. Pass the least-squares fit"):
        linmod.transform_both_sides(linmod.RLM("y ~ x", small).fit())
    refit = linmod.boxcox(linmod.OLS("y ~ x", small).fit()).refit(0)
    with pytest.raises(linmod.LinmodError, match=r"or \.transformed"):
        linmod.box_tidwell(refit, "x")


def test_bad_input(small):
    for formula, options, message in [
        ("y - 4 ~ x", {}, r"2 rows \(labelled 0, 1\). Pass a shift="),
        ("y ~ x", {"cov_type": "HC1"}, "cannot follow"),
        ("y ~ 0 + I(x - 3)", {}, "Give the model an intercept"),
    ]:
        with pytest.raises(linmod.LinmodError, match=message):
            linmod.transform_both_sides(linmod.OLS(formula, small).fit(**options))


@pytest.mark.parametrize(
    "power_of",
    [
        lambda fit: linmod.transform_both_sides(fit).lmbda,
        lambda fit: linmod.stabilize_variance(fit).power,
    ],
)
def test_a_level_of_a_wide_factor_may_have_residuals_of_one_sign(power_of):
    rng, codes = np.random.default_rng(0), np.append(np.arange(200) % 14, 14)
    x = rng.uniform(1, 5, len(codes))
    data = pd.DataFrame({"x": x, "g": codes, "y": (3 + x + codes) * rng.lognormal(0, 0.1, len(x))})
    dummies = pd.get_dummies(data, columns=["g"], drop_first=True, dtype=float)
    expected = power_of(linmod.OLS("y ~ .", dummies).fit())
    assert power_of(linmod.OLS("y ~ x + C(g)", data).fit()) == pytest.approx(expected, rel=1e-7)
