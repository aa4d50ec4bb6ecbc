"""Structures of the errors: against nlme (see reference/lme.R), and against n × n algebra."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import linmod
from linmod import AR, AR1, Exchangeable, VarByGroup, VarPower
from tests.mixed.cases import Dense, covariances_of, fitted, grouped, real
from tests.mixed.test_against_r import some
from tests.support import close, reference

pytestmark = pytest.mark.usefixtures("one_search")
STRUCTURES = {each.__name__: each for each in (AR, AR1, Exchangeable, VarByGroup, VarPower)}


def serial(seed=0, n=120):
    """Errors that are AR(1) within g and h, with gaps in time, and a spread that grows with v."""
    data, rng = grouped(seed, n, 8), np.random.default_rng(seed)
    data["t"] = data.assign(t=rng.choice([1, 1, 1, 2], n)).groupby(["g", "h"]).t.cumsum()
    data["v"] = rng.uniform(5, 20, n)
    errors = np.linalg.cholesky(covariance_of(data, 0.6, 1.0)) @ rng.normal(size=n)
    return data.assign(y=data.y + errors / 4).sample(frac=1, random_state=1)


def covariance_of(data, rho, power):
    g, h, t = (pd.factorize(data.g)[0], data.h.to_numpy(), data.t.to_numpy())
    deviations, series = data.v.to_numpy() ** power, 3 * g + h
    correlations = (series[:, None] == series) * rho ** np.abs(t[:, None] - t)
    return correlations * np.outer(deviations, deviations)


FORMULA, TERMS = "y ~ x + (1 | g) + (1 | g:h)", [(["g"], ["1"]), (["g", "h"], ["1"])]
SIGMA = AR1(time="t") * VarPower(covariate="v")


@pytest.fixture(scope="module")
def fit():
    return fitted(FORMULA, serial(), sigma=SIGMA, weights="w")


def weighted_covariance(data, rho, power):
    return covariance_of(data, rho, power) / np.sqrt(np.outer(data.w, data.w))


@pytest.mark.parametrize("case", reference("lme"), ids=lambda case: case["sigma"])
def test_against_nlme(case):
    sigma = eval(case["sigma"], STRUCTURES)
    fit = fitted(case["formula"], real(case["data"]), case["reml"], sigma=sigma)
    assert fit.converged
    close([fit.llf, fit.aic / 2], [case["llf"], case["aic"] / 2], 0, 1e-6)
    close([fit.params, fit.bse], [case["estimates"], case["errors"]], 2e-5)
    close(some(fit.fittedvalues), case["fitted"], 2e-5)
    table = fit.sigma_conf_int()
    close(table.estimate, case["parameters"], 1e-4)
    # nlme's Hessian is rough; the next test has a fine one.
    close(table.iloc[-1, 2:], case["limits"], 0.03)


@pytest.mark.parametrize("reml", [True, False])
def test_the_maximum_and_its_curvature(reml):
    data = serial()
    fit = fitted(FORMULA, data, reml, sigma=SIGMA, weights="w")
    dense, variances = Dense(data, TERMS, reml), [each.item() for each in covariances_of(fit)]
    best = np.array([fit.sigma.rho, fit.sigma.power, np.sqrt(fit.scale), *variances])

    def measures(at):
        dense.r, given = weighted_covariance(data, *at[:2]), (at[3:, None, None], at[2] ** 2)
        return np.array([dense.llf(*given), *np.diag(dense.gls(*given)[1])])

    steps = np.diag(1e-4 * best)

    def slopes(at):
        return np.array([(measures(at + s) - measures(at - s)) / (2 * s.sum()) for s in steps])

    hessian = [(slopes(best + s) - slopes(best - s))[:, 0] / (2 * s.sum()) for s in steps]
    covariance, gradient = -np.linalg.inv(hessian), slopes(best)
    errors = np.sqrt(np.diag(covariance))
    close(measures(best), [fit.llf, *fit.bse**2], 1e-10)
    close(gradient[:, 0] * errors, np.zeros(5), 0, 1e-5)
    close([*fit.sigma_conf_int().std_error, *fit.bse_re], errors, 1e-3)
    spread = np.einsum("ik,ij,jk->k", gradient[:, 1:], covariance, gradient[:, 1:])
    close(fit.tidy().df, 2 * fit.bse**4 / spread, 1e-3)


def test_effects_residuals_and_predictions(fit, tmp_path):
    data = serial()
    dense = Dense(data, TERMS, True)
    dense.r = weighted_covariance(data, fit.sigma.rho, fit.sigma.power)
    both, r = np.hstack([dense.x, dense.z]), fit.scale * dense.r
    precision = both.T @ np.linalg.solve(r, both)
    precision[2:, 2:] += np.linalg.inv(dense.g(covariances_of(fit)))
    joint = both @ np.linalg.solve(precision, both.T)
    close(fit.fittedvalues, joint @ np.linalg.solve(r, dense.y))
    conditional = np.diag(np.linalg.inv(precision[2:, 2:]))
    close(fit.tidy_random_effects().std_error ** 2, conditional)

    order = np.lexsort((data.t, data.h, data.g))
    root = np.linalg.cholesky(dense.r[np.ix_(order, order)])
    close(fit.wresid.iloc[order], np.linalg.solve(root, fit.resid.iloc[order]))
    fit.save(tmp_path / "fit.json")
    loaded = linmod.load(tmp_path / "fit.json")
    for found in (fit.get_prediction(), fit.get_prediction(data), loaded.get_prediction(data)):
        close(found.var_pred_mean, np.diag(joint))
        close(found.se_obs**2, np.diag(joint + r))
    assert str(loaded.summary()) == str(fit.summary())
    assert repr(loaded.sigma) == repr(fit.sigma)
    with pytest.warns(linmod.InferenceWarning, match="lack a value"):
        assert np.isnan(fit.get_prediction(data.drop(columns="v")).se_obs).all()


def test_held_parameters_give_the_same_fit(fit):
    held = fitted(FORMULA, serial(), sigma=fit.sigma, weights="w")
    close([held.llf, held.scale, *held.bse], [fit.llf, fit.scale, *fit.bse], 1e-7)
    assert held.n_params == fit.n_params - 2
    assert fit.compare_lr_test(held) == pytest.approx((0, 1, 2), abs=1e-6)


def test_units_of_a_covariate_change_only_the_scale(fit):
    data = serial()
    other = fit.update(data=data.assign(v=data.v * 1e6))
    close(other.tidy().iloc[:, :4], fit.tidy().iloc[:, :4], 1e-5)
    close(other.scale * 1e6 ** (2 * other.sigma.power), fit.scale, 1e-5)


def test_a_variance_that_follows_the_mean_has_the_random_effects_in_it():
    data = real("bodyweight")
    fit = fitted("weight ~ time + (1 | rat)", data, sigma=VarPower())
    given = VarPower(covariate=fit.fittedvalues)
    close(fitted(fit.formula, data, sigma=given).llf, fit.llf, 0, 1e-6)
    found = fit.get_prediction(data)
    expected = fit.scale * fit.fittedvalues ** (2 * fit.sigma.power)
    close(found.se_obs**2 - found.var_pred_mean, expected)
    with pytest.raises(linmod.InferenceError, match="follows the fitted mean"):
        fit.update(". ~ . + (0 + time | rat)").lr_test(fit)


def test_exchangeable_errors_are_a_further_intercept():
    data = grouped()
    fit, twin = (
        fitted("y ~ x + (1 | g)", data, sigma=Exchangeable(groups="g:h")),
        fitted(FORMULA, data),
    )
    close(fit.llf, twin.llf, 0, 1e-8)
    close(fit.tidy().iloc[:, :4], twin.tidy().iloc[:, :4], 1e-5)


def test_crossed_terms_frequencies_and_known_variances():
    data, formula = grouped(), "y ~ x + (1 | g) + (1 | k)"
    sigma = [VarByGroup(groups="a"), "w"]
    counted = fitted(formula, data, sigma=sigma, freq_weights="f")
    repeated = data.loc[data.index.repeat(data.f)]
    whole = fitted(formula, repeated, sigma=sigma[0], weights="1 / w")
    close(counted.llf, whole.llf, 0, 1e-8)
    close(counted.tidy().iloc[:, :4], whole.tidy().iloc[:, :4], 1e-5)
    ratios = whole.sigma.ratios
    # No nearby ratio does better, which checks the gradient where factors are crossed.
    for change in (0.999, 1.001):
        near = VarByGroup({**ratios, "q": ratios["q"] * change}, groups="a")
        assert fitted(formula, repeated, sigma=near, weights="1 / w").llf < whole.llf
    close(fitted(formula, data, sigma="w").llf, fitted(formula, data, weights="1 / w").llf)


def test_series_default_to_the_smallest_groups():
    data = serial().sort_values("t")
    data.loc[data.index[:40:9], "x"] = np.nan
    named = fitted("y ~ x + (1 | g)", data, sigma=AR1(groups="g"))
    codes = data.g.str[1:].astype(int)
    alike = [
        fitted("y ~ x + (1 | g)", data, sigma=AR1()),
        fitted("y ~ x + (1 | I(n + 1))", data.assign(n=codes), sigma=AR1()),
        fitted("y ~ x", data, groups=data.g.to_numpy(), sigma=AR1()),
        fitted(data.y.to_numpy(), np.c_[np.ones(len(data)), data.x], groups=[*codes], sigma=AR1()),
    ]
    close([each.llf for each in alike], [named.llf] * 4, 0, 1e-8)
    assert alike[0].update(". ~ . + (1 | g:h)").sigma.groups == "g:h"


def test_update_reads_the_structure_again(fit):
    data = serial(1)
    data.loc[data.index[:3], "v"] = np.nan
    new = fit.update(". ~ . + z", data)
    assert new.nobs == len(data) - 3
    close(new.llf, fitted(FORMULA + " + z", data.dropna(), sigma=SIGMA, weights="w").llf, 0, 1e-8)
    assert new.update(subset="k > 0").nobs == (data.dropna().k > 0).sum()
    by_position = fitted("y ~ x + (1 | g)", data, sigma=VarPower(1, np.arange(1.0, 121)))
    with pytest.raises(linmod.OptionError, match="by position"):
        by_position.update(data=data)


def test_likelihood_ratios():
    data, formula = real("orthodont"), "distance ~ age + sex"
    sigma, mixed = VarByGroup(groups="sex"), formula + " + (1 | subject)"
    large, plain = fitted(mixed, data, sigma=sigma), fitted(mixed, data)
    gls = linmod.GLS(formula, data, sigma).fit()
    for small, on_boundary in ((plain, False), (gls, True)):
        table = linmod.anova_lm(small, large)
        statistic = 2 * (large.llf - small.llf)
        close(table.iloc[1][["LR", "Pr(>Chisq)"]], [statistic, stats.chi2.sf(statistic, 1)])
        assert table.on_boundary[1] == on_boundary
    recoded = linmod.GLS("distance ~ I(10*age) + sex", data, sigma).fit()
    close(large.compare_lr_test(recoded), large.compare_lr_test(gls), 1e-7)
    fewer = linmod.GLS("distance ~ age", data, sigma)
    with pytest.warns(linmod.InferenceWarning, match="refitted by ML"):
        found = large.compare_lr_test(fewer.fit())
    close(found[::2], [2 * (large.model.fit(False).llf - fewer.fit(reml=False).llf), 2])
    for other in (fitted(mixed, data, sigma=AR1()), linmod.GLS(formula, data, AR1()).fit()):
        with pytest.raises(linmod.InferenceError, match="errors of the smaller are not"):
            large.lr_test(other)


@pytest.mark.parametrize(
    ("random", "sigma", "message"),
    [
        ("(1 | g)", AR1(groups="k"), "cross the random effects: one group of k"),
        ("(1 | g/h)", Exchangeable(groups="g"), "several groups of g:h"),
        ("(1 | g) + (1 | k)", AR1(groups="g"), "several groups of k"),
        ("(1 | g) + (1 | k)", AR1(), "g is crossed with 'k'"),
        ("(1 | g)", Exchangeable(groups="g"), "cannot tell 'rho' in sigma from .* by g"),
        ("(1 | pair)", AR1(), "cannot tell 'rho'"),
        ("(1 | g)", AR1() * Exchangeable(groups="g"), "one structure of correlation"),
        ("(1 | g)", np.eye(150), "whole matrix"),
        ("(1 | g)", AR1(time="h"), "h repeats"),
        ("(1 | g)", AR1, "Call it"),
    ],
)
def test_bad_structures(random, sigma, message):
    with pytest.raises(linmod.LinmodError, match=message):
        fitted(f"y ~ x + {random}", grouped().assign(pair=np.arange(150) // 2), sigma=sigma)


def test_a_perfect_fit_is_refused():
    with pytest.raises(linmod.DataError, match="fit k perfectly"):
        fitted("k ~ x + (1 | k2)", grouped().assign(k2=lambda d: d.k), sigma=AR1())


def test_the_advice_on_crossed_groups_works():
    assert fitted("y ~ x + (1 | g) + (1 | k)", grouped(), sigma=AR1(groups="g:k")).converged


def test_a_search_that_is_cut_short_says_so():
    with pytest.warns(linmod.ConvergenceWarning, match="NOT CONVERGED"):
        fit = linmod.MixedLM(FORMULA, serial(), sigma=SIGMA).fit(maxiter=1)
    assert not fit.converged
    assert str(fit.summary()).count("NOT CONVERGED") == 1


def test_without_a_structure():
    fit = fitted("y ~ x + (1 | g)", grouped())
    assert fit.sigma is None
    with pytest.raises(linmod.InferenceError, match="no structure"):
        fit.sigma_conf_int()
