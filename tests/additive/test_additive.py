import pickle

import matplotlib
import numpy as np
import pandas as pd
import polars as pl
import pytest
from matplotlib import pyplot
from scipy.interpolate import CubicSpline
from scipy.optimize import brentq

import linmod
from linmod import OLS, WLS, Additive
from linmod.smoothers import LocalLinear, NearestNeighbours, Spline
from tests.support import close, random_frame, reference

matplotlib.use("Agg")
MIXED = "y ~ a + s(x) + s(z, smoother='loess', span=0.5) + s(t, smoother='knn', k=20)"


def curved(seed, n=70):
    data = random_frame(seed, n)
    return data.assign(y=data.y + 2 * np.sin(2 * data.x) + np.cos(data.z))


def same(first, second, rtol=1e-7):
    for name in ("params", "bse", "edf", "gcv", "aic", "rsquared_adj"):
        close(getattr(first, name), getattr(second, name), rtol)
    close(first.smooth_tests(), second.smooth_tests(), 100 * rtol)


@pytest.mark.parametrize("case", reference("additive"), ids=lambda case: case["formula"][:24])
def test_against_mgcv(case):
    data = linmod.datasets.load(case["data"])
    fit = Additive(case["formula"], data, weights=case.get("weights")).fit()
    # GCV is flat at its minimum: where the scores agree to 8 digits, the df agree to about 5.
    close(fit.gcv, case["gcv"], 1e-8)
    expected, tests = np.reshape(case["smooths"], (-1, 4)), fit.smooth_tests()
    close(tests[["edf", "df"]], expected[:, :2], 5e-5)
    for name in ("params", "bse", "scale", "df_resid", "rsquared"):
        close(getattr(fit, name), case[name], 1e-5)
    # mgcv counts the variance as a parameter.
    close(fit.aic + 2, case["aic"], 1e-7)
    close(fit.anova().F[fit.terms[-len(tests) - 1]], np.ravel(case["parametric_f"])[-1], 1e-5)
    # mgcv's F has a cross term of arbitrary sign for the fractional df, which is left out here.
    close(tests.statistic, expected[:, 2], 0.08)
    close(tests.p_value, expected[:, 3], 0, 0.003)

    new = data.iloc[case["rows"]]
    close(fit.predict(new), case["mean"], 1e-6)
    close(fit.get_prediction(new).se_mean, case["mean_se"], 1e-5)
    close(fit.predict_terms(new)[tests.index], case["terms"], 0, 1e-5 * fit.scale**0.5)
    term = fit.terms[-1]
    x = new.eval(fit.component(term).index.name)
    close(fit.component(term, x).std_error, np.array(case["terms_se"])[:, -1], 2e-5)
    # mgcv's concurvity ignores weights, and uses the whole of a basis of more than 10 knots.
    if "weights" not in case:
        close(fit.concurvity().T, case["concurvity"], 1e-5)


def test_local_smoothers_solve_the_backfitting_equations():
    data = curved(0)
    formula = (
        "y ~ a + s(z, smoother='loess', span=0.5) + s(t, smoother='knn', k=20) + s(x, df=4, k=70)"
    )
    fit = Additive(formula, data, weights="w").fit()
    roots, n = np.sqrt(data.w.to_numpy()), len(data)

    def projection(columns):
        return columns @ np.linalg.pinv(columns * roots[:, None]) * roots

    def hat_matrix(df):
        smoothers = {"z": LocalLinear(span=0.5), "t": NearestNeighbours(k=20), "x": Spline(df=df)}
        bends = [
            (np.eye(n) - projection(np.column_stack([np.ones(n), data[name]])))
            @ smoother.fit(data[name], data.y, weights=data.w).smoother_weights(data[name])
            for name, smoother in smoothers.items()
        ]
        linear, parts = projection(OLS("y ~ a + z + t + x", data).exog), np.zeros((4, n, n))
        for _ in range(60):
            for place, smoother in enumerate([linear, *bends]):
                parts[place] = smoother @ (np.eye(n) - parts.sum(axis=0) + parts[place])
        return parts.sum(axis=0)

    # The spline's own df differ from those that it has beside the other terms.
    hat = hat_matrix(brentq(lambda df: np.trace(hat_matrix(df)) - fit.edf_total, 4.5, 6.5))
    close(fit.fittedvalues, hat @ data.y, 1e-8)
    close(fit.edf.iloc[2], 4, 1e-7)
    variances = hat**2 @ (1 / data.w.to_numpy())
    close(fit._details.df_for_tests, 2 * np.trace(hat) - data.w @ variances, 1e-6)
    # Bands hold the exact variance, and an allowance for bias.
    ratios = fit.get_prediction().var_pred_mean / (fit.scale * variances)
    assert ratios.min() > 1 and ratios.mean() < 1.5


def test_straight_smooths_and_no_smooths_are_least_squares():
    data = curved(1)
    expected = WLS("y ~ a*b + x + z", data, weights="w").fit()
    for smooths in ("s(x, df=1) + s(z, df=1, smoother='knn')", "x + z"):
        fit = Additive(f"y ~ a*b + {smooths}", data, weights="w").fit()
        close(
            fit.get_prediction(data).summary_frame(), expected.get_prediction(data).summary_frame()
        )
        close(fit.anova().loc[["a", "b", "a:b"]], expected.anova(2).loc[["a", "b", "a:b"]])
        close(
            [fit.aic, fit.bic, fit.rsquared_adj],
            [expected.aic, expected.bic, expected.rsquared_adj],
        )
        close(fit.marginal_means("a").table, expected.marginal_means("a").table)
        assert "Effective df" in fit.summary().as_text()
    straight = Additive("y ~ a*b + z + s(x, df=1)", data, weights="w").fit()
    close(straight.smooth_tests().p_value, expected.pvalues["x"])


def test_the_nonlinear_test_is_the_f_test_of_the_basis():
    data = curved(2)
    knots = np.quantile(data.z, np.linspace(0, 1, 10))
    basis = CubicSpline(knots, np.eye(10), bc_type="natural")(data.z)
    linear = OLS("y ~ x + z", data).fit()
    wide = OLS(data.y, np.column_stack([basis, data.x])).fit()
    fit = Additive("y ~ x + s(z)", data).fit()
    tests = fit.smooth_tests().iloc[0]
    close(tests.nonlinear_statistic * tests.nonlinear_df * fit.scale, linear.ssr - wide.ssr)
    unpenalized = Additive("y ~ x + s(z, df=9, k=10)", data).fit()
    close(unpenalized.compare_f_test(linear), wide.compare_f_test(linear), 1e-6)


def test_frequencies_are_repeats_and_zero_weights_are_deletions():
    data = curved(3).assign(w=lambda d: d.w * (d.index % 9 > 0))
    repeated = data.loc[data.index.repeat(data.f)].query("w > 0")
    fit = Additive(MIXED, data, weights="w", freq_weights="f").fit()
    same(fit, Additive(MIXED, repeated, weights="w").fit(), 1e-5)


def test_units_origin_offsets_and_polars():
    data = curved(4)
    fit = Additive(MIXED, data).fit()
    moved = data.assign(x=1e6 + data.x, z=-1e-120 * data.z, t=1e120 * data.t, y=data.y + data.i)
    other = Additive(MIXED + " + offset(i)", pl.from_pandas(moved)).fit()
    close(other.fittedvalues - data.i, fit.fittedvalues, 1e-6)
    close(other.edf, fit.edf, 1e-5)
    close(other.predict_terms(moved).sum(axis=1), other.fittedvalues)
    close(other.predict_terms(), other.predict_terms(moved), atol=1e-12)
    steep = Additive(MIXED, data.assign(y=data.y + 1e8 * data.x)).fit()
    close(steep.resid, fit.resid, 0, 1e-4)
    cells = Additive(MIXED.replace("~", "~ 0 +"), data).fit()
    close(cells.get_prediction().summary_frame(), fit.get_prediction().summary_frame(), 1e-6)


def test_missing_rows_play_no_part_in_the_knots():
    data = curved(5)
    gaps = data.assign(z=data.z.mask(data.x > 1))
    fit = Additive(MIXED, gaps, subset="i < 4").fit()
    same(fit, Additive(MIXED, gaps.dropna().query("i < 4")).fit())
    with pytest.warns(linmod.DataWarning, match="outside its fitted range"):
        assert fit.predict(gaps).isna().equals(gaps.z.isna())


def test_a_linear_term_takes_the_line_from_its_smooth():
    data = curved(6)
    alone, both = (Additive(f"y ~ {more} z + s(x)", data).fit() for more in ("", "x +"))
    close(both.get_prediction(data).summary_frame(), alone.get_prediction().summary_frame(), 1e-6)
    close(both.edf + 1, alone.edf, 1e-5)
    close(both.smooth_tests().p_value, alone.smooth_tests().nonlinear_p_value, 1e-4)
    assert "only the departure" in " ".join(both.summary().as_text().split())


def test_aliased_columns_and_smooths():
    data = curved(7).assign(twice=lambda d: 2 * d.z)
    with pytest.warns(linmod.RankWarning, match="twice is aliased"):
        fit = Additive("y ~ z + twice + s(x)", data).fit()
    close(fit.bse[:2], Additive("y ~ z + s(x)", data).fit().bse)
    with pytest.warns(linmod.RankWarning, match=r"s\(i\) is aliased"):
        fit = Additive("y ~ C(i) + s(i)", data).fit()
    close(fit.fittedvalues, OLS("y ~ C(i)", data).fit().fittedvalues)
    assert "aliased" in fit.summary().as_text()
    with pytest.warns(linmod.RankWarning, match="can reproduce"):
        fit = Additive("y ~ s(z, df=3) + s(twice, df=3)", data).fit()
    close(fit.predict(data), fit.fittedvalues)
    with pytest.warns(linmod.RankWarning, match="not estimable"):
        predicted = fit.predict({"z": [3, 3], "twice": [6, 7]})
    assert predicted.isna().tolist() == [False, True]


@pytest.mark.parametrize("smoother", ["spline", "loess", "knn"])
@pytest.mark.parametrize("n_values", [2, 3, 4])
def test_few_distinct_values(smoother, n_values):
    data = curved(8).assign(i=lambda d: d.i.clip(upper=n_values))
    fit = Additive(
        "y ~ x + s(i, df=most, smoother=smoother)",
        data,
        eval_env={"most": n_values - 1, "smoother": smoother},
    ).fit()
    close(fit.fittedvalues, OLS("y ~ x + C(i)", data).fit().fittedvalues, 1e-7)


def test_extrapolation_is_straight_and_warns():
    fit = Additive("y ~ s(log(z))", curved(9)).fit()
    with pytest.warns(linmod.DataWarning, match=r"log\(z\) is outside its fitted range"):
        values = fit.predict({"z": np.exp([3.0, 4.0, 5.0])})
    top = fit.component("log(z)").index[-1]
    slope = np.diff(fit.component("s(log(z))", [top - 1e-6, top]).estimate) / 1e-6
    close(np.diff(values), slope[0], 1e-6)


def test_perfect_and_constant_responses():
    data = curved(10)
    for y, message in ((3 * data.x - data.z, "perfect"), (0.1, "constant")):
        with pytest.warns(linmod.InferenceWarning, match=message):
            fit = Additive("y ~ z + s(x)", data.assign(y=y)).fit()
        close(fit.edf, 1)
        assert fit.smooth_tests().p_value.isna().all() and message in fit.summary().as_text()


def test_not_converging_is_reported():
    with pytest.warns(linmod.ConvergenceWarning):
        fit = Additive("y ~ s(x) + s(z)", curved(11)).fit(maxiter=1)
    assert not fit.converged and "NOT CONVERGED" in fit.summary().as_text()


def test_update_comparison_and_pickling():
    data = curved(12)
    large = Additive("y ~ a + s(x, df=4) + s(z, df=3)", data).fit()
    small = large.update(". ~ . - s(x, df=4) + x")
    same(small, Additive("y ~ a + x + s(z, df=3)", data).fit())
    same(
        small.update(". ~ . - x + s(x, df=4)").update(data=data[:50]).update(". ~ . - a"),
        Additive("y ~ s(z, df=3) + s(x, df=4)", data[:50]).fit(),
        1e-6,
    )
    assert large.compare_f_test(small)[1] < 1e-4
    for other, message in [
        (large.update(". ~ . + t"), "not nested"),
        (large.update(data=data[:50]), "different rows"),
        (large.update(". ~ . + offset(t)"), "offsets"),
        (large.update(". ~ . - s(z, df=3) + s(z, df=8)"), "more df"),
    ]:
        with pytest.raises(linmod.InferenceError, match=message):
            large.compare_f_test(other)
    with pytest.raises(linmod.InferenceError, match="only the one given as smaller has t"):
        large.update(". ~ . + t:w").compare_f_test(large.update(". ~ . + t"))
    copy = pickle.loads(pickle.dumps(large))
    assert copy.summary().as_text() == large.summary().as_text()
    close(copy.predict(data), large.fittedvalues)
    with pytest.raises(linmod.InferenceError, match="'x' cannot be set"):
        large.marginal_means("a", at={"x": 0})


def test_comparisons_check_weights_and_nesting_by_value():
    data = curved(12)
    large = Additive("y ~ C(a) + poly(t, 2) + s(x*z, df=4)", data).fit()
    small, smallest = (OLS(f"y ~ a + {more}", data).fit() for more in ("t + x:z", "1"))
    table = linmod.anova_lm(smallest, small, large)
    close(table[["F", "Pr(>F)", "df_diff"]].iloc[2], large.compare_f_test(small))
    close(table.F[1], (smallest.ssr - small.ssr) / 2 / large.scale)
    assert linmod.anova_lm(large).equals(large.anova())
    for other, message in [
        (WLS("y ~ a", data, weights="w").fit(), "different weights"),
        (OLS("y ~ I(x/z)", data).fit(), "not nested"),
        (small.get_robustcov_results("HC3"), "classical errors"),
        (linmod.RLM("y ~ a", data).fit(), "not with RLMResults"),
    ]:
        with pytest.raises(linmod.LinmodError, match=message):
            large.compare_f_test(other)


def test_a_component_takes_dates():
    days = np.arange(70)
    data = curved(16).assign(day=pd.Timestamp("1970-01-01") + pd.to_timedelta(days, "D"))
    fit = Additive("y ~ s(day, df=3)", data).fit()
    assert fit.component("day", data.day).equals(fit.component("day", days))
    assert fit.component("day", data.day[3].date()).equals(fit.component("day", 3))


def test_a_local_smoother_that_joins_up_the_points_is_noted():
    x = np.arange(60) // 3
    data = {"x": x, "y": x % 2 + np.random.default_rng(0).normal(0, 0.1, 60)}
    assert "GCV gave" in Additive("y ~ s(x, smoother='knn')", data).fit().summary().as_text()


def test_the_state_does_not_grow_with_the_rows():
    formula = "y ~ s(x, df=3) + s(z, smoother='loess', span=0.5)"
    sizes = [
        len(pickle.dumps(Additive(formula, curved(13, n)).fit()._details)) for n in (500, 20_000)
    ]
    assert sizes[1] < 1.3 * sizes[0]


def test_plots_show_the_band_and_the_partial_residuals():
    data = curved(14).rename(columns={"z": r"$\oops$"})
    fit = Additive(r"y ~ a + s(x) + s(`$\oops$`, df=3)", data).fit()
    figure = fit.plot()
    figure.canvas.draw()
    ax, partial = figure.axes[0], fit.resid + fit.predict_terms()["s(x)"]
    close(ax.lines[-1].get_ydata(), fit.component("x").estimate)
    close(ax.collections[0].get_offsets(), np.transpose([data.x, partial]))
    assert len(figure.axes) == 2
    assert len(fit.plot("x", residuals=False).axes[0].collections) == 1
    pyplot.close("all")


def planted(rng, n):
    x = rng.uniform(size=n)
    data = pd.DataFrame({"x": x, "z": 0.4 * x + rng.uniform(size=n), "v": x + rng.normal(size=n)})
    return data.assign(y=np.sin(6 * x) + data.v + rng.normal(0, 0.5, n)), np.sin(6 * x)


@pytest.mark.parametrize("smoother", ["spline", "loess", "knn"])
def test_a_planted_truth_is_recovered(smoother):
    data, truth = planted(np.random.default_rng(0), 5000)
    fit = Additive(f"y ~ v + s(x, smoother={smoother!r}) + s(z)", data).fit()
    parts = fit.predict_terms()
    assert np.std(parts.iloc[:, 2] - truth) < 0.05 and np.std(parts["s(z)"]) < 0.02
    assert abs(fit.params["v"] - 1) < 3 * fit.bse["v"] and abs(fit.scale - 0.25) < 0.015


def test_coverage_of_bands_and_size_of_tests():
    rng, records = np.random.default_rng(1), []
    for _ in range(40):
        data, truth = planted(rng, 60)
        fit = Additive("y ~ v + s(x, df=6) + s(z)", data).fit()
        band, null = fit.component("x", data.x), fit.smooth_tests().iloc[1]
        is_covered = np.abs(band.estimate - (truth - truth.mean())) < band.upper - band.estimate
        records.append([is_covered.mean(), null.p_value, null.nonlinear_p_value])
    coverage, *p_values = np.transpose(records)
    assert 0.91 < coverage.mean() < 0.985
    for values in p_values:
        # Of 40 uniform p-values, these bounds fail about one time in a hundred.
        assert np.sum(values < 0.05) <= 6 and 0.38 < values.mean() < 0.62


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ s(a)", "a is a factor"),
        ("y ~ s(poly(x, 2))", "2 columns"),
        ("y ~ s(x, z)", "one variable"),
        ("y ~ s(x):a", "interaction"),
        ("y ~ s(x, by=a)", "between groups"),
        ("y ~ s(x, fx=TRUE)", "no option 'fx'"),
        ("y ~ exp(s(x))", "term of its own"),
        ("s(y) ~ x", "term of its own"),
        ("y ~ s(x) + s(x, df=3)", "same variable"),
        ("y ~ s(x, dof=3)", "Did you mean 'df'"),
        ("y ~ s(x, span=0.5)", "no option 'span'"),
        ("y ~ s(x, bs='tp')", "Choose from 'cr'"),
        ("y ~ s(x, df=0.5)", "at least 1"),
        ("y ~ s(x, df=z)", "Cannot read z"),
        ("y ~ s(x, df=5, k=5)", "too few"),
        ("y ~ s(x, smoother='knn', k=500)", r"In s\(x.*more than the 70"),
        ("y ~ s(i, df=4)", "at most df=3"),
        ("y ~ I(i == 2) + s(i, df=3)", "cannot have that many"),
        ("y ~ s(0*x)", "constant"),
        ("y ~ s(xx)", "xx"),
        ("y ~ 0 + s(x)", "needs a constant"),
        ("y ~ s(x, df=69)", "leaves none"),
        (np.ones(70), "needs a formula"),
    ],
)
def test_bad_input(formula, message):
    with pytest.raises(linmod.LinmodError, match=message):
        Additive(formula, curved(15)).fit()
