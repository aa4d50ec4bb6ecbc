"""Degrees of freedom that allow for an estimated structure."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import linmod
from linmod import AR, AR1, GLS, Exchangeable, MixedLM, VarByGroup, VarPower
from linmod.estimators.gls import structures
from tests.gls import dense
from tests.support import close, reference

BY_GROUP = VarByGroup(groups="g")


def unequal():
    rng = np.random.default_rng(0)
    y = np.concatenate([[-5.1, 0.3, 2.2, 6.6], rng.normal(size=20), rng.normal(1, 2, 20)])
    return pd.DataFrame(
        {"y": y, "g": np.repeat(list("abc"), [4, 20, 20]), "x": rng.normal(size=44)}
    )


def test_each_group_has_its_own_t_intervals(tmp_path):
    data = unequal()
    fit = GLS("y ~ g", data, BY_GROUP).fit()
    close(fit.conf_int().iloc[0], [-6.71, 8.71], 0, 0.005)
    groups = data.groupby("g").y
    multiples = stats.t.ppf(0.975, groups.size() - 1) * groups.std()
    fit.save(tmp_path / "fit")
    for each in (fit, fit.update(), fit.update(data=data), linmod.load(tmp_path / "fit")):
        close(each.marginal_means("g").as_frame().df, [3, 19, 19], 1e-5)
        new = each.get_prediction({"g": list("abc")}).summary_frame()
        close(new.mean_ci_upper - new["mean"], multiples / groups.size() ** 0.5, 1e-5)
        close(new.obs_ci_upper - new["mean"], multiples * (1 + 1 / groups.size()) ** 0.5, 1e-5)
        assert "Satterthwaite" in str(each.summary())
    close(fit.get_prediction().summary_frame(), fit.get_prediction(data).summary_frame())
    with pytest.warns(linmod.InferenceWarning, match="lack a value"):
        rows = fit.get_prediction(fit.model.exog[:1], transform=False).summary_frame()
    close(rows.iloc[0], [*fit.get_prediction().summary_frame().iloc[0, :4], np.nan, np.nan])


def test_every_test_of_two_groups_is_welchs():
    data = unequal().query("g != 'c'")
    welch = stats.ttest_ind(data.y[4:], data.y[:4], equal_var=False)
    fit, null = (GLS(formula, data, BY_GROUP).fit() for formula in ("y ~ g", "y ~ 1"))
    pair, row = fit.marginal_means("g").pairwise().iloc[0], fit.tidy().iloc[1]
    tables = [*map(fit.anova, (1, 2, 3, "overall")), fit.drop1()[1:], null.add1("g")[1:]]
    for df, p_value in [
        (row.df, row.p_value),
        (pair.df, pair.p_value),
        (fit.t_test("g[T.b] = 0").df, fit.t_test("g[T.b] = 0").pvalue),
        (fit.f_test("g[T.b] = 0").df[1], fit.f_pvalue),
        (welch.df, fit.compare_f_test(null)[1]),
        *(table[["df_denom", "PR(>F)"]].iloc[0] for table in tables),
    ]:
        close([df, p_value], [welch.df, welch.pvalue], 1e-5)


def test_a_joint_test_does_not_depend_on_how_it_is_stated():
    data = unequal()
    fit = GLS("y ~ g", data, BY_GROUP).fit()
    # Welch's measure of the imbalance in a one-way analysis.
    groups = data.groupby("g").y
    weights = groups.size() / groups.var()
    expected = 2 / ((1 - weights / weights.sum()) ** 2 / (groups.size() - 1)).sum()
    recoded = fit.update("y ~ C(g, Sum)").anova(3).df_denom.iloc[0]
    stated = fit.f_test("g[T.b] = g[T.c], 100*g[T.c] = 0").df[1]
    close([fit.anova().df_denom.g, recoded, stated], expected, 1e-5)


@pytest.mark.parametrize("case", reference("gls_means"), ids=lambda case: case["sigma"])
def test_against_emmeans(case):
    data = linmod.datasets.load("penguins").iloc[case["rows"]]
    sigma = eval(case["sigma"], dict(vars(structures)))
    means = GLS(case["formula"], data, sigma).fit(df="satterthwaite").marginal_means("species")
    found = pd.concat([means.as_frame(), means.pairwise()])
    expected = np.array(case["means"])
    close(found[["estimate", "std_error"]], expected[:, :2], 1e-4)
    # emmeans takes nlme's Hessian, which is good to about two digits.
    close(found.df, expected[:, 2], 0.02)


def test_an_exchangeable_correlation_has_the_df_of_random_intercepts():
    data = dense.panel(3, phi=(0.9,))
    fit = GLS("y ~ x + a", data, Exchangeable(groups="g")).fit(df="satterthwaite")
    close(fit.tidy().df, MixedLM("y ~ x + a + (1 | g)", data).fit().tidy().df, 1e-4)


def test_against_whole_matrices():
    data = dense.panel(4, power=0.5)
    sigma = VarPower(covariate="v") * AR(2, time="t", groups="g") * VarByGroup(groups="a == 'q'")
    fit = GLS("y ~ x + a", data, sigma, weights="w").fit()
    x, y, new = fit.model.exog, fit.model.endog, data.iloc[:1]

    def at(point):
        """The REML deviance, the coefficients' variances and the first row's own."""
        deviations = (
            np.exp(point[0]) * data.v ** point[1] * point[2] ** (data.a == "q") / data.w**0.5
        )
        matrix = dense.scaled(dense.serial(data, point[3:]), deviations)
        inverse = np.linalg.inv(matrix)
        covariance = np.linalg.inv(x.T @ inverse @ x)
        residuals = y - x @ covariance @ x.T @ inverse @ y
        logs = np.linalg.slogdet(matrix)[1] - np.linalg.slogdet(covariance)[1]
        return np.array(
            [logs + residuals @ inverse @ residuals, *np.diag(covariance), matrix[0, 0]]
        )

    point = np.array(
        [np.log(fit.scale) / 2, fit.sigma.power, fit.sigma.ratios[True], *fit.sigma.phi]
    )
    steps = 1e-3 * np.eye(len(point))

    def gradient(centre):
        return np.array([at(centre + step) - at(centre - step) for step in steps]) / 2e-3

    hessian = np.array([(gradient(point + s) - gradient(point - s))[:, 0] for s in steps]) / 2e-3
    slopes, variances = gradient(point)[:, 1:], at(point)[1:]
    df = variances**2 / np.sum(slopes * np.linalg.solve(hessian, slopes), axis=0)
    close(fit.tidy().df, df[:-1], 1e-3)
    # With a tiny weight, a new row's own variance is all that counts.
    found = fit.get_prediction(new, weights=1e-9)
    close(np.ptp(found.conf_int(obs=True)) / 2 / found.se_obs, stats.t.ppf(0.975, df[-1]), 1e-4)


def test_the_choice_of_df_is_kept():
    data, serial = unequal(), AR1(groups="g")
    plain = GLS("y ~ g + x", data, BY_GROUP).fit(df="residual")
    assert set(plain.tidy().df) == {40} and set(plain.update(". ~ g").tidy().df) == {41}
    assert "df_denom" not in plain.anova() and "Satterthwaite" not in str(plain.summary())
    assert set(GLS("y ~ g + x", data, serial).fit().tidy().df) == {40}
    fit = GLS("y ~ g + x", data, serial).fit(df="satterthwaite")
    expected = GLS("y ~ g", data, serial).fit(df="satterthwaite").tidy().df
    close(fit.update(". ~ g").tidy().df, expected)
    close(fit.restrict("x = 0").tidy().df[:3], expected, 1e-4)
    assert expected.max() < 30
    for known in (plain.sigma, np.ones(44), None):
        assert set(GLS("y ~ g + x", data, known).fit(df="satterthwaite").tidy().df) == {40}


def test_other_options_combine(tmp_path):
    data = unequal().assign(f=np.resize([1, 2, 3], 44))
    model = GLS("y ~ g + x", data, BY_GROUP)
    fit, robust = model.fit(), model.fit(cov_type="HC3")
    assert set(robust.tidy().df) == {40} and np.isinf(model.fit(use_t=False).tidy().df).all()
    close(robust.get_robustcov_results("nonrobust").tidy(), fit.tidy())
    close(model.fit(use_t=False).t_test("x = 0", use_t=True).df, fit.tidy().df.x)
    close(model.fit("svd").tidy(), fit.tidy())
    close(fit.restrict("x = 0").tidy().df.Intercept, 3, 1e-5)
    with pytest.warns(linmod.RankWarning):
        close(fit.update(". ~ . + I(2*x)").tidy().df[:3], fit.tidy().df[:3], 1e-5)
    weighted = GLS("y ~ g + x", data, BY_GROUP, freq_weights="f").fit()
    close(weighted.tidy(), fit.update(data=data.loc[data.index.repeat(data.f)]).tidy(), 1e-5)
    assert GLS("y ~ 0", data, BY_GROUP).fit().get_prediction(data).conf_int(True)[0, 1] > 0
    for options in ({"cov_type": "HC3"}, {"use_t": False}):
        with pytest.raises(linmod.OptionError, match="Leave out one of the two"):
            model.fit(df="satterthwaite", **options)
    with pytest.raises(linmod.OptionError, match="'satterthwaite'"):
        model.fit(df="satterthwait")
    robust.save(tmp_path / "fit")
    with pytest.raises(linmod.InferenceError, match="Fit the model again"):
        linmod.load(tmp_path / "fit").get_robustcov_results("nonrobust")
