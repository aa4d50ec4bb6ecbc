import pickle
from decimal import Decimal, localcontext

import numpy as np
import pandas as pd
import polars
import pytest
from scipy import special, stats

import linmod
from linmod.estimators.transform.functions import Power, power_derivatives
from tests import support
from tests.support import close


def skewed(seed=0, n=80, lmbda=0.3):
    data = support.random_frame(seed, n)
    return data.assign(y=special.inv_boxcox((data.y - 14) / 2, lmbda))


@pytest.mark.parametrize("case", support.reference("boxcox"), ids=lambda case: case["formula"])
def test_agrees_with_r(case):
    data = linmod.datasets.load(case["data"])
    found = linmod.boxcox(linmod.WLS(case["formula"], data, case.get("weights")).fit())
    # R's searches use values alone, which place a maximum only to the root of their rounding.
    close(found.lmbda, case["lmbda"], 0, 5e-7)
    close(found.conf_int(), case["limits"], 0, 1e-8)
    # MASS leaves a constant out of the log-likelihood.
    gaps = found.loglike(case["grid"]) - case["profile"]
    close(gaps, gaps[0] if "car" in case else 0, 0, 1e-9)
    if car := case.get("car"):
        close(found.lmbda, car["lmbda"], 0, 1e-6)
        close(found.std_error, car["std_error"], 2e-6)
        close([found.test(0).statistic, found.test(1).statistic], car["tests"], 1e-8)


@pytest.mark.parametrize(
    ("estimator", "formula"),
    [("OLS", "y ~ 0 + g + x"), ("WLS", "y ~ 0 + z + t"), ("GLS", "y ~ x + z + a")],
)
def test_profile_is_the_likelihood_of_each_refit(estimator, formula):
    data = skewed()
    fit = support.make(estimator, formula, data).fit()
    found = linmod.boxcox(fit, shift=0.5)
    for lmbda in (-1, 1e-9, found.lmbda):
        direct = support.make(
            estimator, formula, data.assign(y=special.boxcox(data.y + 0.5, lmbda))
        )
        direct, refit = direct.fit(), found.refit(lmbda)
        close(found.loglike(lmbda), direct.llf + (lmbda - 1) * np.log(data.y + 0.5).sum())
        close(refit.tidy(), direct.tidy(), 1e-7)
    close(refit.anova(2), direct.anova(2), 1e-7)
    close(refit.drop1(), direct.drop1(), 1e-7)
    close(refit.residuals(), direct.resid, 1e-7)
    close(refit.get_influence().cooks_distance[0], direct.get_influence().cooks_distance[0], 1e-7)
    close([found.test(limit).pvalue for limit in found.conf_int(0.1)], 0.1, 1e-7)
    assert found.llf > found.loglike(found.lmbda + np.array([-1e-5, 1e-5])).max()


def test_no_transformation_has_the_likelihood_of_the_fit():
    fit = support.make("GLS", "y ~ x + a", skewed()).fit()
    close(linmod.boxcox(fit).loglike(1), fit.llf)


@pytest.mark.parametrize("lmbda", [-0.2, 0, 0.5, 2])
def test_recovers_a_planted_power(lmbda):
    rng = np.random.default_rng(1)
    x = rng.uniform(1, 3, 3000)
    y = special.inv_boxcox(x + rng.normal(0, 0.1, len(x)), lmbda)
    found = linmod.boxcox(linmod.OLS("y ~ x", {"x": x, "y": y}).fit())
    assert abs(found.lmbda - lmbda) < 3 * found.std_error < 0.2


@pytest.mark.parametrize("factor", [1e-100, 1e120])
def test_units_do_not_matter(factor):
    data = skewed()
    plain, scaled = (
        linmod.boxcox(linmod.OLS("y ~ x + z", data.assign(y=data.y * k)).fit()) for k in (1, factor)
    )
    close([scaled.lmbda, *scaled.conf_int()], [plain.lmbda, *plain.conf_int()], 0, 1e-8)
    for lmbda in (-0.4, 1e-12, 0.5):
        first, second = plain.refit(lmbda), scaled.refit(lmbda)
        close(second.tvalues[1:], first.tvalues[1:], 1e-9)
        frames = [each.get_prediction(data[:3]).summary_frame() for each in (first, second)]
        close(frames[1] / factor, frames[0], 1e-8)


def test_a_divisor_is_stated():
    data = skewed()
    refit = linmod.boxcox(linmod.OLS("y ~ x", data.assign(y=data.y * 1e12)).fit()).refit(-2)
    assert "((y / 10000000000000)^-2 - 1) / -2" in refit.summary().as_text()


@pytest.mark.parametrize("lmbda", [1e-14, -1e-6, 0.02, 0.05, -1.5])
def test_power_and_derivatives_to_sixty_digits(lmbda):
    logs = np.array([-3.0, -0.2, 0.7, 2.5])
    with localcontext(prec=90):
        power, rows = Decimal(lmbda), []
        for u in map(Decimal, logs):
            grown = (power * u).exp()
            value = (grown - 1) / power
            first = (u * grown - value) / power
            rows.append([value, first, (u * u * grown - 2 * first) / power])
    close(np.transpose(power_derivatives(logs, lmbda, 2)), rows, 1e-13, 1e-13)
    close(Power(lmbda)(np.exp(logs)), [row[0] for row in rows], 1e-14)
    close(Power(lmbda).inverse([float(row[0]) for row in rows]), np.exp(logs), 1e-13)


def test_row_options_combine():
    data = skewed()
    data.loc[3, ["z", "y"]] = np.nan, -1.0
    data.loc[5, ["f", "y"]] = 0, 0.0
    with pytest.warns(linmod.RankWarning):
        fit = linmod.WLS("y ~ x + z + I(2*x)", data, "w", freq_weights="f", subset="i < 4").fit()
    found = linmod.boxcox(fit)
    with pytest.warns(linmod.RankWarning):
        refit = found.refit()
    repeated = data.loc[data.index.repeat(data.f)].query("i < 4").dropna()
    expected = linmod.boxcox(linmod.WLS("y ~ x + z", repeated, "w").fit())
    close([found.lmbda, *found.conf_int()], [expected.lmbda, *expected.conf_int()], 1e-8)
    close(refit.bse.dropna(), expected.refit().bse, 1e-8)
    new = data[:3]
    close(refit.predict(new, which="mean"), expected.refit().predict(new, which="mean"), 1e-8)
    assert refit.summary().as_text().splitlines()[2].split() == (
        fit.summary().as_text().splitlines()[2].split()
    )


def test_arrays_and_polars():
    data = skewed()
    expected = linmod.boxcox(linmod.OLS("y ~ x + z", data).fit()).refit()
    matrix = linmod.add_constant(data[["x", "z"]].to_numpy())
    refit = linmod.boxcox(linmod.OLS(data.y.to_numpy(), matrix).fit()).refit()
    assert isinstance(refit.predict(matrix, which="mean"), np.ndarray)
    close(refit.predict(matrix), expected.fittedvalues)
    other = linmod.OLS("y ~ x + z", polars.from_pandas(data[["x", "y", "z"]])).fit()
    close(linmod.boxcox(other).refit().params, expected.params)


def test_predictions_come_back_on_the_original_scale():
    data = skewed()
    refit = linmod.boxcox(linmod.WLS("y ~ x + a", data, "w").fit(), shift=2).refit(0)
    logged = linmod.WLS("log(y + 2) ~ x + a", data, "w").fit()
    new = data[:4].assign(x=[0, 1, np.nan, -1])
    expected = logged.get_prediction(new).summary_frame(0.1, adjust="bonferroni")
    found = refit.get_prediction(new).summary_frame(0.1, adjust="bonferroni")
    close(found.drop(columns="median_se"), np.exp(expected.drop(columns="mean_se")) - 2)
    close(found.median_se, expected.mean_se * np.exp(expected["mean"]))
    close(refit.predict(data), refit.fittedvalues)
    close(refit.fittedvalues + refit.resid, data.y)
    close(refit.score(data).sse, (refit.resid**2).sum())
    close(refit.transformed.predict(new), expected["mean"])
    copy = pickle.loads(pickle.dumps(refit))
    pd.testing.assert_frame_equal(
        copy.get_prediction(new).summary_frame(0.1, adjust="bonferroni"), found
    )
    assert "medians" in refit.summary().as_text()


@pytest.mark.parametrize("estimator", support.ESTIMATORS)
@pytest.mark.parametrize("n", [6, 200])
def test_smearing_matches_the_average_over_all_residuals(estimator, n):
    data = skewed(n=n)
    deviations = np.sqrt(np.diag(support.error_covariance(estimator, data)))
    found = linmod.boxcox(support.make(estimator, "y ~ x", data).fit())
    for lmbda in (0, 0.3):
        refit = found.refit(lmbda)
        errors = np.outer(deviations, refit.residuals() / deviations)
        values = special.inv_boxcox(
            refit.transformed.fittedvalues.to_numpy()[:, None] + errors, lmbda
        )
        close(refit.predict(which="mean"), np.nan_to_num(values).mean(axis=1), 1e-8)


def test_limits_beyond_the_range_are_its_ends():
    found = linmod.boxcox(linmod.OLS("y ~ x", skewed()).fit())
    with pytest.warns(linmod.InferenceWarning, match="1 row .* reported as 0"):
        limits = found.refit(1).get_prediction({"x": [-3.5, 9]}).conf_int(obs=True)
    assert limits[0, 0] == 0 < limits[1, 0]
    with pytest.warns(linmod.InferenceWarning, match="reported as inf"):
        assert found.refit(-1).get_prediction({"x": [3]}).conf_int(obs=True)[0, 1] == np.inf
    with pytest.warns(linmod.InferenceWarning, match="mean is infinite"):
        assert found.refit(-1).predict({"x": [6]}, which="mean")[0] == np.inf


def test_refit_keeps_the_covariance_and_can_be_updated():
    data = skewed()
    options = {"cov_type": "cluster", "cov_kwds": {"groups": "g"}}
    with pytest.warns(linmod.InferenceWarning, match="do not follow cov_type"):
        refit = linmod.boxcox(linmod.OLS("y ~ x", data).fit(**options)).refit(0)
    larger, expected = refit.update(". ~ . + z"), linmod.OLS("log(y) ~ x + z", data).fit(**options)
    close(larger.bse, expected.bse)
    close(larger.predict(data), np.exp(expected.fittedvalues))
    close(larger.get_robustcov_results("HC3").bse, expected.get_robustcov_results("HC3").bse)
    close(refit.transformed.update(". ~ . + z").bse, expected.bse)
    close(linmod.anova_lm(refit, larger).F[1], expected.tvalues["z"] ** 2)
    with pytest.raises(linmod.InferenceError, match="another response"):
        refit.update("sqrt(.) ~ .")
    with pytest.raises(linmod.DataError, match="log.y. is undefined or infinite in 80 rows"):
        refit.update(data=data.assign(y=-data.y))


def test_a_function_of_the_same_name_is_not_confused():
    data = skewed()
    fit = linmod.OLS("boxcox(y) ~ x", data, eval_env={"boxcox": np.sqrt}).fit()
    close(linmod.boxcox(fit).refit(0).params, linmod.OLS("log(y) / 2 ~ x", data).fit().params)


def test_a_perfect_fit_is_reported():
    x = np.linspace(1, 3, 20)
    with pytest.warns(linmod.InferenceWarning, match="perfect at lambda"):
        found = linmod.boxcox(linmod.OLS("y ~ x", {"x": x, "y": x ** (1 / 0.37)}).fit())
    close(found.lmbda, 0.37, 1e-12)
    assert np.isnan([*found.conf_int(), found.test(1).pvalue]).all()


def test_a_likelihood_without_a_maximum_is_reported():
    data = {"g": list("aaabbb"), "y": [1.0, 2.0, 3.0, 50.0, 50.0, 50.0]}
    with pytest.warns(linmod.LinmodWarning, match="NOT CONVERGED|perfect"):
        found = linmod.boxcox(linmod.OLS("y ~ g", data).fit())
    assert np.isnan(found.conf_int()).all()


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y - 4 ~ x", r"y - 4 is -0.8.*, 0.0 in 2 rows \(labelled 0, 1\). Pass a shift= above 0.9"),
        ("y ~ x + offset(z)", "offset"),
        ("I(1 + (y > 8)) ~ x", "three distinct"),
        ("y ~ poly(x, 10)", "too few"),
    ],
)
def test_bad_input(small, formula, message):
    with pytest.raises(linmod.LinmodError, match=message):
        linmod.boxcox(linmod.OLS(formula, small).fit())


def test_bad_calls(small):
    fit = linmod.OLS("y ~ x + z", small).fit()
    for call, message in [
        (lambda: linmod.boxcox(fit.model), r"Call .fit\(\)"),
        (lambda: linmod.boxcox(fit.restrict("x = z")), "Constraints"),
        (lambda: linmod.boxcox(fit.get_robustcov_results("fixed scale")), "known error variance"),
        (lambda: linmod.boxcox(fit, shift="1"), "finite number"),
        (lambda: linmod.boxcox(fit).test(1e6), "out of the range"),
        (lambda: linmod.boxcox(fit).conf_int(95), "between 0 and 1"),
        (lambda: linmod.boxcox(fit).refit().predict(small, weights=2), "median"),
    ]:
        with pytest.raises(linmod.LinmodError, match=message):
            call()


def test_plot_shows_the_profile():
    pyplot = pytest.importorskip("matplotlib.pyplot")
    found = linmod.boxcox(linmod.OLS("y ~ x", skewed()).fit())
    figure = found.plot()
    curve, _, cutoff = figure.axes[0].lines
    close(curve.get_ydata(), found.loglike(curve.get_xdata()))
    close(cutoff.get_ydata(), found.llf - stats.chi2.ppf(0.95, 1) / 2)
    pyplot.close(figure)


def test_augment_stays_on_the_original_scale(small):
    refit = linmod.boxcox(linmod.OLS("y ~ x", small).fit()).refit(0)
    table = refit.augment()
    close(table.fitted + table.resid, small.y)
    close(table.cooks_d, refit.transformed.augment().cooks_d)
