"""Each structure against its whole covariance matrix, and the reading of its variables."""

import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest

import linmod
from linmod import AR, AR1, GLS, Exchangeable, VarByGroup, VarPower
from tests.gls import dense
from tests.support import close

FORMULA = "y ~ x + a"
SERIES = {"time": "t", "groups": "g"}


def assert_same_fit(fit, other, rtol=1e-9):
    close(fit.params, other.params, rtol)
    close(fit.bse, other.bse, rtol)
    close(fit.llf, other.llf, rtol)


def given_structures(data):
    ratios = {"p": 1.0, "q": 3.0, "r": 0.5}
    for phi in [(0.7,), (-0.5,), (0.0, 0.0), (1.2, -0.5), (0.0, 0.6), (0.3, -0.2, 0.1, 0.4)]:
        yield AR(len(phi), phi, **SERIES), dense.serial(data, phi)
    yield Exchangeable(-0.05, "g"), dense.exchangeable(data, -0.05)
    yield (
        [AR1(0.4, **SERIES) * VarPower(0.8, "v"), "w"],
        dense.scaled(dense.serial(data, [0.4]), data.v**0.8 * data.w**0.5),
    )
    yield (
        (VarByGroup(ratios, "a"), Exchangeable(0.6, "g")),
        dense.scaled(dense.exchangeable(data, 0.6), data.a.map(ratios)),
    )


@pytest.mark.parametrize(("seed", "kept"), [(0, 0.95), (2, 0.5)])
def test_given_structures_equal_their_matrices(seed, kept):
    data = dense.panel(seed, kept=kept)
    for structure, matrix in given_structures(data):
        fit, known = (GLS(FORMULA, data, sigma).fit() for sigma in (structure, matrix))
        assert_same_fit(fit, known)
        close(fit.aic, known.aic)
        whitener = fit._estimate.whitener
        root = whitener.whiten(np.eye(len(data)))
        close(root @ matrix @ root.T, np.eye(len(data)), atol=1e-10)
        close(whitener.whiten_transposed(np.eye(len(data))), root.T, atol=1e-10)
        close(whitener.correlation.precisions, np.diag(np.linalg.inv(matrix)))
        close(whitener.variances, np.diag(matrix))


def test_a_long_series_that_never_has_enough_neighbours():
    data = dense.panel(3, n_groups=1, length=400, kept=1).query("t % 3 > 0 and not 90 < t < 150")
    phi = (0.9, -0.4, 0.45)
    fit, known = (GLS(FORMULA, data, s).fit() for s in (AR(3, phi, "t"), dense.serial(data, phi)))
    assert_same_fit(fit, known)
    close(fit.press, known.press)


@pytest.mark.parametrize(
    ("structure", "matrix", "reml"),
    [
        (AR(2, **SERIES), dense.serial, True),
        (Exchangeable(groups="g"), lambda d, values: dense.exchangeable(d, values[0]), False),
        (
            AR1(**SERIES) * VarPower(covariate="v"),
            lambda d, values: dense.scaled(dense.serial(d, values[:1]), d.v ** values[1]),
            True,
        ),
    ],
)
def test_estimates_and_errors_are_the_peak_and_curvature_of_the_likelihood(structure, matrix, reml):
    data = dense.panel(4, n_groups=8, power=0.5)
    fit = GLS(FORMULA, data, structure).fit(reml=reml)
    table = fit.sigma_conf_int().iloc[:-1]

    def llf(shift):
        return dense.log_likelihood(fit, matrix(data, table.estimate.to_numpy() + shift), reml)

    steps = 1e-4 * np.eye(len(table))
    close(fit.llf, llf(0), 1e-12)
    close([(llf(s) - llf(-s)) / 2e-4 for s in steps], 0, atol=1e-4)
    bends = [[llf(s + t) - llf(s - t) - llf(t - s) + llf(-s - t) for s in steps] for t in steps]
    close(table.std_error, np.sqrt(np.diag(np.linalg.inv(-np.array(bends) / 4e-8))), 1e-4)
    assert_same_fit(fit, GLS(FORMULA, data, fit.sigma).fit(reml=reml))


def test_planted_truths_are_recovered():
    data = dense.panel(5, n_groups=30, length=100, phi=(0.9, -0.4), power=0.7, kept=1)
    fit = GLS(FORMULA, data, AR(2, **SERIES) * VarPower(covariate="v")).fit()
    table = fit.sigma_conf_int().iloc[:3]
    assert np.all(np.abs(table.estimate - [0.9, -0.4, 0.7]) < 3 * table.std_error)
    assert table.std_error.max() < 0.03

    rng = np.random.default_rng(6)
    x, g = rng.uniform(1, 9, 3000), rng.integers(300, size=3000)
    errors = 0.6 * rng.normal(size=300)[g] + 0.8 * rng.normal(size=3000)
    data = {"x": x, "g": g, "a": x > 5, "y": 2 * x + 0.1 * (2 * x) ** 0.9 * errors}
    sigma = GLS("y ~ x", data, [Exchangeable(groups="g"), VarPower()]).fit().sigma
    close([sigma.rho, sigma.power], [0.36, 0.9], atol=0.06)


def test_a_long_random_walk_converges():
    walk = np.random.default_rng(0).normal(size=100_000).cumsum()
    fit = GLS("y ~ 1", {"y": walk}, AR1()).fit(reml=False)
    assert fit.converged and 1 - 1e-3 < fit.sigma.rho < 1
    close(fit.scale * (1 - fit.sigma.rho**2), 1, 0.01)


def test_a_variance_for_each_group_gives_welchs_error():
    data = dense.panel(7, power=1).query("a != 'r'")
    fit = GLS("y ~ a", data, VarByGroup(groups="a")).fit()
    groups = data.groupby("a").y
    close(fit.sigma.ratios["q"], groups.std()["q"] / groups.std()["p"], 1e-8)
    close(fit.bse.iloc[1], np.sqrt((groups.var() / groups.size()).sum()), 1e-8)


def test_given_ratios_are_held_and_the_rest_estimated():
    fit = GLS(FORMULA, dense.panel(7), VarByGroup({"q": 2}, "a")).fit()
    assert (fit.sigma.ratios["p"], fit.sigma.ratios["q"]) == (1, 2)
    assert fit.sigma_conf_int().index.tolist() == ["ratio[r]", "residual_sd"]


def test_a_power_of_the_mean_is_the_power_of_its_own_fitted_values():
    wages = linmod.datasets.load("wages")
    # Plain iteration swings to and fro here, as some means are near zero.
    fit = GLS("wage ~ education + age", wages, VarPower()).fit()
    held = GLS("wage ~ education + age", wages, VarPower(covariate=fit.fittedvalues)).fit()
    assert_same_fit(fit, held, 1e-6)


def test_a_covariate_of_both_signs_is_doubted():
    with pytest.warns(linmod.InferenceWarning, match="both signs"):
        GLS(FORMULA, dense.panel(7), VarPower(covariate="z")).fit()


def test_units_and_origins_do_not_matter():
    data = dense.panel(8, power=0.5)
    moved = data.assign(x=1.7e9 + 1e3 * data.x, y=1e-9 * data.y + 1e-3, v=1e200 * data.v)
    moved["t"] += 10**15
    sigma = AR1(**SERIES) * VarPower(covariate="v")
    fit, other = (GLS(FORMULA, each, sigma).fit() for each in (data, moved))
    close(other.sigma_conf_int().iloc[:2], fit.sigma_conf_int().iloc[:2], 1e-6)
    close(other.tvalues[1:], fit.tvalues[1:], 1e-6)
    widths = [f.get_prediction(d).se_obs for f, d in ((fit, data), (other, moved))]
    close(widths[1], 1e-9 * widths[0], 1e-6)


def test_rows_left_out_leave_gaps_and_the_first_row_is_kept():
    data = dense.panel(9, kept=1, shuffled=False).sort_values("t", kind="stable")
    data.loc[[3, 4, 30], "y"], data.loc[50, "w"] = np.nan, 0
    options = {"weights": "w", "subset": "t != 9"}
    fit = GLS(FORMULA, data, AR1(groups="g"), **options).fit()
    assert fit.nobs == len(data) - 4 - 6 and 0 in fit.resid.index
    assert_same_fit(fit, GLS(FORMULA, data.loc[fit.resid.index], AR1(**SERIES), weights="w").fit())


def test_missing_groups_and_times_drop_their_rows():
    data = dense.panel(10, kept=1).astype({"t": float})
    data.loc[2, "g"], data.loc[[5, 6], "t"] = None, np.nan
    fit = GLS(FORMULA, data, AR1(**SERIES)).fit()
    assert_same_fit(fit, GLS(FORMULA, data.dropna(), AR1(**SERIES)).fit())
    assert "3 rows dropped for missing values (t: 2, g: 1)" in str(fit.summary())
    with pytest.raises(linmod.DataError, match="missing"):
        GLS(FORMULA, data, AR1(**SERIES), missing="raise")


@pytest.mark.parametrize(
    ("times", "step", "found"),
    [
        (pd.date_range("2020-01-31", periods=14, freq="ME"), None, "1 month"),
        (pd.period_range("2019Q3", periods=14, freq="Q"), None, "1 quarter"),
        (pd.date_range("1999-01-01", periods=14, freq="YS").date, None, "1 year"),
        (pd.date_range("2021-03-22 09:00", periods=14, tz="Europe/Paris"), None, "1 day"),
        (pd.date_range("2021-10-30 20:00", periods=14, freq="h", tz="CET"), None, "1 hour"),
        (pd.date_range("2021-01-04", periods=14, freq="14D"), None, "2 weeks"),
        (pd.bdate_range("2021-01-06", periods=14), "business day", "business day"),
        (pd.to_timedelta(np.arange(14) * 15, "min"), pd.Timedelta("15min"), "15 minutes"),
        (2000 + np.arange(14) / 12, 1 / 12, 1 / 12),
        (pd.Categorical(list("zyxwvutsrqponm"), list("zyxwvutsrqponm"), True), None, None),
    ],
)
def test_kinds_of_time(times, step, found):
    data = dense.panel(11, phi=(-0.5,))
    dated = data.assign(t=pd.Series(times).take(data.t).set_axis(data.index))
    fit = GLS(FORMULA, dated, AR1(**SERIES, step=step)).fit()
    assert fit.sigma.step == found
    assert_same_fit(fit, GLS(FORMULA, data, AR1(**SERIES)).fit())


def test_irregular_times_are_continuous_in_any_unit():
    data = dense.panel(12)
    days = data.t + data.v / 7
    stamps = pd.Timestamp("2024-01-01") + pd.to_timedelta(days, "D")
    by_day = GLS(FORMULA, data, AR1(time=days, groups="g")).fit()
    by_hour = GLS(FORMULA, data, AR1(time=stamps, groups="g", step="hour")).fit()
    close(
        by_hour.sigma_conf_int().iloc[0, [0, 2, 3]] ** 24,
        by_day.sigma_conf_int().iloc[0, [0, 2, 3]],
        1e-6,
    )
    close(GLS(FORMULA, data, AR1(time=stamps, groups="g")).fit().llf, by_day.llf)
    lags = np.abs(np.subtract.outer(days.to_numpy(), days.to_numpy()))
    matrix = by_day.sigma.rho**lags * dense.same_group(data)
    close(by_day.llf, dense.log_likelihood(by_day, matrix, True))


def test_times_with_no_neighbours_do_not_stick_at_zero():
    data = dense.panel(13)
    fit, wide = (GLS(FORMULA, d, AR1(**SERIES)).fit() for d in (data, data.assign(t=10 * data.t)))
    close(wide.sigma.rho**10, fit.sigma.rho, 1e-6)
    assert "No two rows are one step apart" in str(wide.summary())


def test_other_options_combine():
    data = dense.panel(14, power=0.5).reset_index(drop=True)
    sigma = AR1(**SERIES) * VarPower(covariate="v")
    fit = GLS("y ~ x + z", data, sigma).fit()
    assert_same_fit(fit, GLS("y ~ x + z", pl.DataFrame(data.to_dict("list")), sigma).fit())
    assert_same_fit(fit, GLS("I(y + w) ~ x + z + offset(w)", data, sigma).fit(), 1e-7)
    backwards = data[::-1]
    aligned = AR1(time=backwards.t, groups=backwards.g) * VarPower(covariate=backwards.v)
    assert_same_fit(fit, GLS("y ~ x + z", data, aligned).fit())
    plain = AR1(time=data.t.to_numpy(), groups=list(data.g)) * VarPower(covariate=data.v.values)
    assert_same_fit(fit, GLS(data.y.to_numpy(), fit.model.exog, plain).fit(), 1e-7)
    with pytest.warns(linmod.RankWarning) as caught:
        aliased = GLS("y ~ x + z + I(x - z)", data, sigma).fit()
    assert len(caught) == 1
    close([aliased.llf, aliased.aic, *aliased.bse[:3]], [fit.llf, fit.aic, *fit.bse], 1e-7)
    assert GLS("I(y - 30) ~ 0", data, sigma).fit().converged

    counts, sigma = 1 + data.t % 3, VarPower() * VarByGroup(groups="a")
    weighted = GLS(FORMULA, data, sigma, freq_weights=counts).fit()
    repeated = GLS(FORMULA, data.loc[data.index.repeat(counts)], sigma).fit()
    assert_same_fit(weighted, repeated, 1e-6)
    close(weighted.sigma_conf_int(), repeated.sigma_conf_int(), 1e-5)


def test_results_pickle_and_outlive_edits():
    data = dense.panel(15)
    times = data.t.to_numpy().copy()
    model = GLS(FORMULA, data, AR1(time=times, groups="g") * VarByGroup(groups="a"))
    fit = model.fit()
    times[:], data["g"] = 0, "one"
    copy = pickle.loads(pickle.dumps(fit))
    assert str(copy.summary()) == str(fit.summary()) and copy.press == fit.press
    assert_same_fit(copy.update(), fit)
    assert len(pickle.dumps(fit._details)) < 2000
    with pytest.raises(linmod.OptionError, match="does not keep the values of time"):
        GLS(FORMULA, data, fit.sigma)


@pytest.mark.parametrize(
    ("formula", "sigma", "reml", "estimate"),
    [
        ("I(t ** 2) ~ x", AR1(**SERIES), True, None),
        ("y ~ x + g", Exchangeable(groups="g"), False, -1 / 13),
        ("I(x + t % 2 * 9) ~ z", AR1(time="2 * t", groups="g"), True, 0.0),
        ("ifelse(a == 'q', 1, y) ~ a", VarByGroup(groups="a"), True, 0.0),
    ],
)
def test_estimates_on_the_boundary_are_reported(formula, sigma, reml, estimate):
    data = dense.panel(16, n_groups=1 if estimate is None else 6, kept=1)
    with pytest.warns(linmod.InferenceWarning, match="on the boundary"):
        fit = GLS(formula, data, sigma).fit(reml=reml)
    row = fit.sigma_conf_int().iloc[0]
    close(row.estimate, 1.0 if estimate is None else estimate, 0, 1e-6)
    assert fit.on_boundary and fit.converged and row[1:].isna().all()
    assert "boundary" in str(fit.summary())


@pytest.mark.parametrize("sigma", [AR(2, **SERIES), VarPower(2)])
def test_an_unfinished_search_is_reported(sigma):
    with pytest.warns(linmod.ConvergenceWarning):
        fit = GLS(FORMULA, dense.panel(17), sigma).fit(maxiter=1)
    assert not fit.converged and "NOT CONVERGED" in str(fit.summary())


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda d: AR1(1.0), "between -1 and 1"),
        (lambda d: AR1("t"), "write time="),
        (lambda d: AR1(group="g"), "Did you mean 'groups'"),
        (lambda d: AR1(step=2), "Give that too"),
        (lambda d: AR1(time="t", step="fortnight"), "is not known"),
        (lambda d: AR(0), "whole number"),
        (lambda d: AR(2, [0.5]), "each of the 2 lags"),
        (lambda d: AR(2, [0.5, 0.5]), "not stationary"),
        (lambda d: Exchangeable(), "needs its groups"),
        (lambda d: VarByGroup("a"), "write groups="),
        (lambda d: VarByGroup({"p": 0}, "a"), "positive"),
        (lambda d: AR1() * 2, "Only two structures"),
        (lambda d: GLS(FORMULA, d, AR1), "Call it"),
        (lambda d: GLS(FORMULA, d, AR1() * Exchangeable(groups="g")), "one structure of corr"),
        (lambda d: GLS(FORMULA, d, [VarPower(), np.eye(len(d))]), "whole matrix"),
        (lambda d: GLS(FORMULA, d, [AR1(), "v"], weights="w"), "both give the variances"),
        (lambda d: GLS(FORMULA, d, AR1(), freq_weights="t"), "copies of a row"),
        (lambda d: GLS(FORMULA, d, AR1(time="tt")), "no column 'tt'"),
        (lambda d: GLS(FORMULA, d, "v").fit(maxiter=5), "sigma is known"),
        (lambda d: GLS(FORMULA, d, AR1()).wexog, "not known until"),
        (lambda d: linmod.Lasso(FORMULA, d, sigma=AR1()), "only the sigma= of linmod.GLS"),
        (lambda d: linmod.Ridge(FORMULA, d, sigma=[AR1(), "v"]), "only the sigma= of"),
    ],
)
def test_bad_options(call, message):
    with pytest.raises(linmod.LinmodError, match=message):
        call(dense.panel(18))


@pytest.mark.parametrize(
    ("formula", "sigma", "message"),
    [
        (FORMULA, AR1(time="t"), "t repeats 0"),
        (FORMULA, AR1(time="a"), "numbers, dates or ordered"),
        (FORMULA, AR1(time="t", groups="g", step="1 day"), "step must be a number"),
        (FORMULA, AR1(time="t * 1e9", groups="g"), "Give step="),
        (FORMULA, AR1(-0.5, time="v"), "no fractional powers"),
        (FORMULA, AR(2, time="v"), "whole steps"),
        (FORMULA, AR(2, time="2 * t", groups="g"), "some of them one step"),
        (FORMULA, AR1(groups="v"), "No two rows share a group"),
        (FORMULA, Exchangeable(-0.5, "g"), "must exceed"),
        (FORMULA, VarPower(covariate="t"), "which is 0"),
        (FORMULA, VarByGroup({"Q": 2}, "a"), "ratios names 'Q'"),
        (FORMULA, VarByGroup(groups="v"), "Use more rows"),
        ("y ~ 1", VarPower(), "same in every row"),
        ("I(2 * x) ~ x", AR1(), "fit is perfect"),
        ("y ~ x + g", Exchangeable(groups="g"), "say nothing of 'rho'"),
        ("y ~ x", Exchangeable(groups="v > 0"), "say nothing of 'rho'"),
        (FORMULA, VarByGroup(groups="x > 0") * VarPower(covariate="1 + (x > 0)"), "say nothing"),
    ],
)
def test_structures_that_do_not_suit_the_data(formula, sigma, message):
    with pytest.raises(linmod.LinmodError, match=message):
        GLS(formula, dense.panel(18), sigma).fit()


def test_few_rows_give_the_higher_of_two_peaks():
    data = dense.panel(14, n_groups=1, length=22, phi=(0.1,), kept=0.55)
    lower, higher = (-1.198, -0.837), (0.944, -0.882)
    fit = GLS("y ~ x", data, sigma=AR(2, time="t")).fit(reml=False)
    low, high = (dense.log_likelihood(fit, dense.serial(data, p), False) for p in (lower, higher))
    assert low + 2 < high <= fit.llf < high + 1e-3
