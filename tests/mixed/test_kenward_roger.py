"""Kenward and Roger's method: against pbkrtest (see reference/lme.R), n × n algebra and ANOVA."""

import numpy as np
import pytest

import linmod
from tests.mixed.cases import Dense, covariances_of, fitted, grouped, real
from tests.support import close, reference

pytestmark = pytest.mark.usefixtures("one_search")
KR = "kenward-roger"


@pytest.mark.parametrize("case", reference("kenward_roger"), ids=lambda case: case["formula"])
def test_against_pbkrtest(case):
    fit = fitted(case["formula"], real(case["data"], case["gap"]), df=KR)
    close(fit.cov_params(), case["covariance"], 1e-5)
    close(fit.tidy().df, case["df"], 1e-5)
    test = fit.f_test(np.eye(fit.k_fe)[1:])
    close([test.statistic, test.df_denom, test.pvalue], case["joint"], 1e-5)
    close(fit.anova(), case["anova"], 1e-5)
    if "means" in case:
        close(fit.marginal_means(case["means"]["factor"]).table, case["means"]["table"], 1e-5)


def test_with_weights_and_a_held_correlation():
    data = grouped().sort_values("g")
    fit = fitted("y ~ x + (1 + x | g)", data, df=KR, weights="w", sigma=linmod.AR1(0.4))
    dense, g, t = Dense(data, [(["g"], ["1", "x"])], True), data.g.to_numpy(), np.arange(len(data))
    dense.r = (g[:, None] == g) * 0.4 ** np.abs(t[:, None] - t) / np.sqrt(np.outer(data.w, data.w))
    inverse = np.linalg.inv(dense.v(covariances_of(fit), fit.scale))
    weighted, plain = inverse @ dense.x, dense.gls(covariances_of(fit), fit.scale)[1]
    p = inverse - weighted @ plain @ weighted.T
    units = np.array([[[1, 0], [0, 0]], [[0, 1], [1, 0]], [[0, 0], [0, 1]]])
    parts = np.array([*(dense.v([unit], 0) for unit in units), dense.r])
    w = np.linalg.inv(np.einsum("iab,jba->ij", p @ parts, p @ parts) / 2)
    moved = parts @ weighted @ plain
    close(fit.cov_params(), plain + 2 * np.einsum("ij,iak,jal->kl", w, moved, p @ moved), 1e-7)
    slopes = np.einsum("ak,iak->ik", weighted @ plain, moved)
    close(fit.tidy().df, 2 * np.diag(plain) ** 2 / np.diag(slopes.T @ w @ slopes), 1e-7)


@pytest.mark.parametrize("n_blocks", [2, 3, 6])
def test_a_balanced_split_plot_has_its_exact_tests(n_blocks):
    """Two and three blocks give 2 and 4 df, at which the general formulas divide by zero."""
    data = real("oats").head(12 * n_blocks)
    fit = fitted("yield ~ block + variety*factor(nitro) + (1 | block:variety)", data, df=KR)
    plots = data.groupby(["block", "variety"], as_index=False)["yield"].mean()
    exact = linmod.OLS("yield ~ block + variety", plots).fit().anova(2).loc["variety"]
    assert not fit.singular
    close(fit.anova().loc["variety"], [2, 2 * n_blocks - 2, exact["F"], exact["PR(>F)"]], 1e-6)


def test_frequencies_aliasing_update_and_saving(tmp_path):
    data, formula = grouped(), "y ~ x + a + (1 | g) + (1 | k)"
    fit = fitted(formula, data, df=KR, freq_weights="f")
    whole = fitted(formula, data.loc[data.index.repeat(data.f)], df=KR)
    close(fit.anova(), whole.anova(), 1e-6)
    with pytest.warns(linmod.RankWarning):
        aliased = fit.update(". ~ . + I(2*x)")
    close(aliased.tidy().iloc[2:4], fit.tidy().iloc[2:4], 1e-6)
    fit.save(tmp_path / "fit.json")
    loaded = linmod.load(tmp_path / "fit.json")
    close(loaded.anova(), fit.anova(), 0)
    assert "Kenward and Roger's df" in str(loaded.summary())


def test_tests_regions_and_predictions_agree():
    fit = fitted("y ~ x + a + (1 + x | g)", grouped(), df=KR)
    one = fit.f_test("x = 0")
    close([one.statistic, one.pvalue], [fit.tvalues["x"] ** 2, fit.pvalues["x"]])
    found = fit.get_prediction({"x": [0], "a": ["p"]}, random_effects=False)
    close(found.conf_int()[0], fit.conf_int().iloc[0])
    alpha = fit.f_test("Intercept = 2, x = 0").pvalue
    for share, is_in in ((0.99, True), (1.01, False)):
        assert fit.confidence_region(["Intercept", "x"], share * alpha).contains([2, 0]) == is_in


def test_a_model_with_no_fixed_effects():
    assert fitted("y ~ 0 + (1 | g)", grouped(), df=KR).params.empty


@pytest.mark.parametrize(
    ("sigma", "options", "message"),
    [
        (None, {"df": KR, "reml": False}, "cannot go with reml=False"),
        (linmod.AR1(), {"df": KR}, "sigma has 'rho' to estimate"),
        (None, {"df": "kr"}, "'kenward-roger'"),
    ],
)
def test_bad_options(sigma, options, message):
    with pytest.raises(linmod.OptionError, match=message):
        linmod.MixedLM("y ~ x + (1 | g)", grouped(), sigma=sigma).fit(**options)


def test_a_singular_fit_warns_of_narrow_intervals():
    data = grouped().assign(y=lambda d: d.z - d.groupby("g").z.transform("mean"))
    with pytest.warns(linmod.InferenceWarning, match="group means and effects are then too narrow"):
        linmod.MixedLM("y ~ 1 | g", data).fit(df=KR)


def test_an_f_test_with_negative_df_is_refused():
    data, formula, hypothesis = grouped(0, 20), "y ~ x + z + (1 + x | h)", np.eye(3)
    fit = fitted(formula, data, df=KR)
    with pytest.raises(linmod.InferenceError, match="too few groups"):
        fit.f_test(hypothesis)
    assert (fit.t_test(hypothesis).df > 0).all()
    assert fitted(formula, data).f_test(hypothesis).df_denom > 0
