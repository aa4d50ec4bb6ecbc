"""What the results of a structured fit can be asked."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import linmod
from linmod import AR, AR1, GLS, OLS, Exchangeable, VarByGroup, VarPower, diagnostics
from tests.gls import dense
from tests.support import close

DATA = dense.panel(20, n_groups=8, power=0.5)
FORMULA = "y ~ x + a"
SERIAL = AR1(time="t", groups="g")
BOTH = SERIAL * VarPower(covariate="v")


def fitted(sigma, formula=FORMULA, data=DATA, **options):
    return GLS(formula, data, sigma).fit(**options)


@pytest.fixture(scope="module")
def fit():
    return fitted(BOTH)


@pytest.fixture(scope="module")
def ml():
    return fitted(BOTH, reml=False)


@pytest.fixture(scope="module")
def known(fit):
    return fitted(dense.scaled(dense.serial(DATA, [fit.sigma.rho]), DATA.v**fit.sigma.power))


@pytest.mark.parametrize(
    "answer",
    [
        lambda f: f.anova(3),
        lambda f: f.f_test("x = 3").pvalue,
        lambda f: f.marginal_means("a").pairwise(),
        lambda f: f.get_influence().summary_frame(),
        lambda f: f.get_prediction().summary_frame(),
        lambda f: f.get_robustcov_results("cluster", groups="g").bse,
        lambda f: f.get_robustcov_results("CR2", groups="g").tidy(),
        lambda f: f.drop1().drop(columns=["aic", "bic"]),
        lambda f: diagnostics.reset(f).pvalue,
    ],
)
def test_answers_are_those_for_the_estimate_as_a_known_matrix(fit, known, answer):
    close(answer(fit), answer(known), 1e-8)


def test_summary_and_glance(fit):
    text = str(fit.summary())
    for part in ("AR(1) in t within g (8 groups), with", "a power of v", "by REML (AIC"):
        assert part in text
    assert f"{fit.llf:.2f}" in text and f"{fit.aic:.2f}" in text
    close(fit.aic, -2 * fit.llf + 2 * 6)
    assert fit.glance().reml.item() and isinstance(fit, linmod.GLSResults)
    assert isinstance(fit.get_robustcov_results("HC3"), linmod.GLSResults)
    assert repr(BOTH) == "AR1(time='t', groups='g') * VarPower(covariate='v')"
    close(np.sqrt(fit.scale_conf_int()), fit.sigma_conf_int().iloc[-1, 2:])


def test_prediction_intervals_use_the_variance_of_each_new_row():
    sigma = SERIAL * VarPower() * VarByGroup(groups="a")
    fit = GLS(FORMULA, DATA, sigma, weights="w").fit()
    new = pd.DataFrame({"x": [0.0, 2.0], "a": ["r", "q"], "w": [1.0, 4.0]})
    found = fit.get_prediction(new)
    deviations = found.predicted_mean**fit.sigma.power * new.a.map(dict(fit.sigma.ratios))
    close(found.se_obs**2 - found.var_pred_mean, fit.scale * deviations**2 / new.w)
    close(fit.get_prediction(new.drop(columns="w"), weights=[1, 4]).se_obs, found.se_obs)
    for again in (fit.get_prediction(DATA), fit.get_prediction(weights=DATA.w)):
        close(again.se_obs, fit.get_prediction().se_obs, 1e-6)


def test_new_rows_without_the_covariate_get_no_interval(fit):
    with pytest.warns(linmod.InferenceWarning, match="NaN there"):
        table = fit.get_prediction(DATA.drop(columns="v")).summary_frame()
    assert table.obs_ci_lower.isna().all() and table.mean_ci_lower.notna().all()
    serial = fitted(SERIAL)
    found = serial.get_prediction({"x": [1.0], "a": ["p"]})
    close(found.se_obs**2 - found.var_pred_mean, serial.scale)


def test_update_estimates_afresh_in_the_same_way(ml):
    close(ml.update(". ~ . + z").llf, fitted(BOTH, "y ~ x + a + z", reml=False).llf)
    other = dense.panel(21)
    other.iloc[:2, 0] = None
    close(ml.update(data=other).llf, fitted(BOTH, data=other.dropna(), reml=False).llf)
    with pytest.raises(linmod.OptionError, match="time was given by position"):
        fitted(AR1(time=np.arange(len(DATA)))).update(data=other)


@pytest.mark.parametrize("reml", [True, False])
def test_restrict_estimates_under_the_constraints(reml):
    restricted = fitted(SERIAL, reml=reml).restrict("x = 2.5")
    direct = fitted(SERIAL, "y ~ a + offset(2.5 * x)", reml=reml)
    close([restricted.llf, restricted.bic], [direct.llf, direct.bic])
    close(restricted.sigma_conf_int(), direct.sigma_conf_int(), 1e-6)
    close(restricted.bse.drop("x"), direct.bse, 1e-7)


def test_likelihood_ratios_between_structures(fit):
    plain, serial = OLS(FORMULA, DATA).fit(), fitted(SERIAL)
    table = linmod.anova_lm(plain, serial, fit)
    llf = [dense.log_likelihood(plain, np.eye(len(DATA)), True), serial.llf, fit.llf]
    close(table.llf, llf)
    close(table.llf[0], fitted(None, reml=True).llf)
    close(table["Pr(>Chisq)"][1:], stats.chi2.sf(2 * np.diff(llf), 1))
    close(table.bic[2], fit.bic)
    assert fit.compare_lr_test(plain)[2] == 2
    assert fit.compare_lr_test(linmod.WLS(FORMULA, DATA, weights="1 / v").fit())[2] == 2
    assert fit.compare_lr_test(fitted(AR1(0.3, "t", "g") * VarPower(covariate="v")))[2] == 1
    assert fitted(AR(2, time="t", groups="g")).compare_lr_test(serial)[2] == 1


def test_likelihood_ratios_between_fixed_effects(ml):
    small = ml.update(". ~ . - a")
    statistic = 2 * (ml.llf - small.llf)
    close(ml.compare_lr_test(small), [statistic, stats.chi2.sf(statistic, 2), 2])
    close(ml.lr_test("a[T.q] = a[T.r] = 0").statistic, statistic)
    close(linmod.anova_lm(small, ml).LR[1], statistic)


def test_f_tests_use_the_structure_of_the_larger_model(fit):
    close(fit.compare_f_test(fit.update(". ~ . - a"))[0], fit.f_test("a[T.q] = a[T.r] = 0").fvalue)
    with pytest.raises(linmod.InferenceError, match="different ones"):
        fit.compare_f_test(OLS("y ~ x", DATA).fit())
    with pytest.raises(linmod.InferenceError, match="different weights or sigma"):
        OLS("y ~ x + a + z", DATA).fit().compare_f_test(fit)


@pytest.mark.parametrize(
    ("other", "message"),
    [
        (lambda: fitted(BOTH, "y ~ x"), "different fixed effects"),
        (lambda: fitted(SERIAL, "y ~ z + a"), "not nested"),
        (lambda: fitted(SERIAL, "y ~ I(2 * x) + a"), "code their fixed effects differently"),
        (lambda: fitted(SERIAL, reml=False), "same reml="),
        (lambda: fitted(Exchangeable(groups="g")), "not nested"),
        (lambda: fitted(AR1(groups="g")), "not nested"),
        (lambda: fitted(VarPower(covariate="w")), "not nested"),
        (lambda: linmod.WLS(FORMULA, DATA, weights="w").fit(), "not nested"),
        (lambda: fitted(SERIAL, data=DATA[1:]), "different rows"),
        (lambda: fitted(SERIAL, cov_type="HC1"), "follow the covariance"),
    ],
)
def test_comparisons_that_would_mislead_are_refused(fit, other, message):
    with pytest.raises(linmod.InferenceError, match=message):
        linmod.anova_lm(other(), fit)


def test_a_pseudo_likelihood_cannot_test_coefficients():
    with pytest.raises(linmod.InferenceError, match="follows the fitted mean"):
        fitted(VarPower(), reml=False).lr_test("a[T.q] = 0")


def test_single_terms_have_the_criteria_of_refits():
    fit, ml = fitted(SERIAL), fitted(SERIAL, reml=False)
    close(fit.drop1().aic, [ml.aic, *(ml.update(f". ~ . - {term}").aic for term in "xa")])
    data = DATA.assign(z=DATA.z.where(DATA.t != 3))
    with pytest.warns(linmod.DataWarning, match="missing"):
        table = fitted(SERIAL, data=data).add1("z + w")
    for term in "zw":
        larger = fitted(SERIAL, f"{FORMULA} + {term}", data.dropna())
        close(table.loc[term, "PR(>F)"], larger.pvalues[term], 1e-7)
        close(table.loc[term, "bic"], larger.model.fit(reml=False).bic)
    close(table.aic.iloc[0], fitted(SERIAL, data=data.dropna(), reml=False).aic)


def test_searches_hold_the_structure_of_the_largest_model_and_say_so():
    model = GLS("y ~ x + a + z + w", DATA, SERIAL)
    held = GLS("y ~ x + a + z + w", DATA, model.fit().sigma)
    found = linmod.stepwise(model)
    pd.testing.assert_frame_equal(found.steps, linmod.stepwise(held).steps)
    assert "held the structure" in str(found.best.summary())
    close(found.best.llf, fitted(SERIAL, found.best.formula).llf)
    tables = [linmod.best_subsets(each, singly=True).table.ssr for each in (model, held)]
    close(*tables)
    with pytest.warns(linmod.InferenceWarning, match="held at its estimate"):
        close(linmod.cross_validate(model), linmod.cross_validate(held))


def test_residuals_are_examined_in_order_of_time(fit):
    ordered = fitted(BOTH, data=DATA.sort_values(["g", "t"]))
    for test in (diagnostics.ljung_box, diagnostics.breusch_godfrey):
        close(test(fit).pvalue, test(ordered).pvalue, 1e-6)
    close(fit.diagnose().table.p_value, ordered.diagnose().table.p_value, 1e-5)
    assert diagnostics.ljung_box(fit, 5).df == 4
    for test in (diagnostics.durbin_watson, diagnostics.runs_test):
        with pytest.raises(linmod.InferenceError, match="already taken out"):
            test(fit)
    assert ordered.get_robustcov_results("HAC").cov_type == "HAC"
    with pytest.raises(linmod.OptionError, match="Sort the data"):
        fit.get_robustcov_results("HAC")


def test_breusch_godfrey_after_an_autoregression_tests_the_next_order():
    data = dense.panel(22, n_groups=1, length=3000, phi=(0.5, 0.05), kept=1)
    first, second = (fitted(AR(p, time="t"), data=data, reml=False) for p in (1, 2))
    close(diagnostics.breusch_godfrey(first).statistic, second.lr_test(first).statistic, 0.03)


def test_tests_of_variance_allow_for_what_was_estimated(fit):
    data = DATA.assign(square=fit.wresid**2)
    small, large = (OLS(f"square ~ log(v){more}", data).fit() for more in ("", " + v + x"))
    test = diagnostics.breusch_pagan(fit, on="log(v) + v + x")
    close([test.statistic, test.df], [len(data) * (1 - large.ssr / small.ssr), 2])
    large = small.update(". ~ . + (x + I(x ** 2)) + x * a")
    test = diagnostics.white(fit)
    close([test.statistic, test.df], [len(data) * (1 - large.ssr / small.ssr), 6])
    with pytest.raises(linmod.InferenceError, match="nothing is left to test"):
        diagnostics.breusch_pagan(fitted(VarByGroup(groups="a"), "y ~ a"))
