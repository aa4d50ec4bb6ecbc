import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import linalg

import linmod
from linmod.estimators.alternating.curves import Curve
from linmod.estimators.alternating.supersmoother import Grid, RunningLines, Supersmoother, Weights
from tests import support
from tests.support import close

METHODS = [linmod.ace, linmod.avas]


def planted(n=2000, seed=0):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame({"x": rng.uniform(0, 6, n), "z": rng.uniform(-1, 1, n)})
    data["a"], data["w"] = rng.choice(list("pqr"), n), rng.uniform(0.5, 2, n)
    data["signal"] = np.sin(data.x) + data.z**2 + 0.5 * (data.a == "q")
    return data.assign(y=np.exp(data.signal + rng.normal(0, 0.25, n)))


def correlation(first, second):
    return np.corrcoef(first, second)[0, 1]


@pytest.mark.parametrize("case", support.reference("supersmoother"), ids=lambda case: case["data"])
def test_supersmoother_agrees_with_r(case):
    data = linmod.datasets.load(case["data"]).dropna().drop_duplicates(case["x"])
    x, y, w = (data[case[role]].to_numpy(dtype=float) for role in "xyw")
    smooth = Supersmoother(Grid.of(x, Weights(w / w.sum(), np.ones(len(x)))))(y)
    # The method is the same, and the largest gap is under 1e-9.
    close(smooth, case["smooth"], 1e-8)


def test_running_lines_are_least_squares_in_each_window():
    rng = np.random.default_rng(0)
    x, y, w = (
        np.append(np.sort(rng.normal(size=39)), 1e7),
        rng.normal(size=40),
        rng.uniform(1, 3, 40),
    )
    smooth = RunningLines(Grid.of(x, Weights(w / w.sum(), np.ones(40))), 0.2)(y)
    for row in range(40):
        window = slice(start := min(max(row - 4, 0), 31), start + 9)
        close(
            smooth[row], np.polyfit(x[window] - x[row], y[window], 1, w=w[window] ** 0.5)[1], 1e-6
        )


@pytest.mark.parametrize("case", support.reference("alternating"), ids=lambda case: case["method"])
def test_agrees_with_acepack(case):
    data = linmod.datasets.load(case["data"])[[case["y"], *case["x"]]].dropna()
    for name, prime in zip(data, (2, 3, 5, 7, 11), strict=False):
        if case["untied"] and data[name].dtype.kind in "if":
            data[name] = data[name] + np.arange(1, len(data) + 1) * prime**0.5 % 1 / 20
    options = {name: case[name] for name in ("weights", "monotone", "linear") if name in case}
    fit = getattr(linmod, case["method"])(f"{case['y']} ~ .", data, **options)
    gaps = fit.transformed.to_numpy()[case["rows"]] - case["transformed"]
    # In SDs of θ. Without ties the smoothers are the same, but the iterations stop at different
    # places, most so in 21 rows. With ties, shuffling the rows moves acepack's own R² by 0.003.
    is_like = case["untied"] and len(data) > 100
    close(fit.rsquared, case["rsquared"], 0, 0.002 if is_like else 0.005)
    close(np.sqrt(np.mean(gaps**2, axis=0)), 0, 0, 0.03 if is_like else 0.12)


@pytest.mark.parametrize("method", METHODS)
def test_recovers_planted_transformations(method):
    data, new = planted(), planted(500, 1).query("0.1 < x < 5.9 and abs(z) < 0.98")
    fit = method("y ~ x + z + a", data, monotone="y")
    found, scale = fit.transformations, np.log(data.y).std()
    # acepack's correlations on these rows are from 0.9949 up.
    assert correlation(found["y"](data.y), np.log(data.y)) > 0.99
    assert correlation(found["x"](data.x), np.sin(data.x)) > 0.995
    assert correlation(found["z"](data.z), data.z**2) > 0.99
    close((found["a"]("q") - found["a"](["p", "r"])) * scale, 0.5, 0, 0.04)
    close(fit.rsquared, 1 - 0.25**2 / scale**2, 0, 0.01)
    for which, bias in (("median", 0), ("mean", 0.25**2 / 2)):
        errors = np.log(fit.predict(new, which=which)) - new.signal - bias
        assert abs(errors.mean()) < 0.02 and errors.std() < 0.25 / 2


def test_avas_stabilizes_the_variance_that_weights_leave():
    data = planted()
    data["w"] = np.exp(-2 * data.signal)
    errors = np.random.default_rng(5).normal(0, 0.02, len(data)) / np.sqrt(data.w)
    data["y"] = np.exp(data.signal + errors)
    fit = linmod.avas("y ~ signal", data, weights="w")
    assert correlation(fit.transformed.y, np.log(data.y)) > 0.995


def test_avas_finds_a_spread_that_rises_and_falls():
    rng = np.random.default_rng(0)
    x = rng.uniform(-3, 3, 2000)
    logits = x + rng.normal(0, 0.3, len(x))
    fit = linmod.avas("y ~ x", {"x": x, "y": 1 / (1 + np.exp(-logits))})
    # The response as given has a correlation of 0.989.
    assert correlation(fit.transformed.y, logits) > 0.997


@pytest.mark.parametrize("method", METHODS)
def test_all_linear_is_least_squares(method):
    data = support.random_frame(0)
    fit = method("y ~ x + z + a", data, linear=["y", "x", "z"], weights="w")
    expected, new = linmod.WLS("y ~ x + z + a", data, "w").fit(), data.assign(x=data.x * 10)
    close(fit.rsquared, expected.rsquared)
    close(fit.params["x"], expected.standardized_params["x"])
    for which in ("mean", "median"):
        close(fit.predict(new, which=which), expected.predict(new))


def test_ace_of_two_tied_variables_is_their_first_canonical_correlation():
    rng = np.random.default_rng(3)
    levels = rng.integers(4, size=600)
    y = (levels**2 + rng.integers(2, size=600)) % 3
    table = pd.crosstab(levels, y).to_numpy()
    scaled = table / np.sqrt(np.outer(table.sum(axis=1), table.sum(axis=0)))
    # A spline with a df for each value of y gives plain means.
    fit = linmod.ace(
        "y ~ C(g)", {"y": y, "g": levels}, smoother=linmod.smoothers.Spline(df=3), tol=1e-12
    )
    close(fit.rsquared, linalg.svdvals(scaled)[1] ** 2, 1e-6)


@pytest.mark.parametrize("method", METHODS)
def test_order_units_and_repetition_do_not_matter(method):
    data = support.random_frame(2)
    data.loc[3, "x"], data.loc[4, "f"] = np.nan, 0
    fit = method("y ~ x + i + a", data, freq_weights="f", weights="w", subset="z < 8")
    other = data.loc[data.index.repeat(data.f)].query("z < 8").sample(frac=1, random_state=0)

    def rescaled(frame):
        return frame.assign(y=frame.y * 1e60, x=frame.x * 1e-70, i=frame.i + 1e9, w=frame.w * 1e9)

    expected = method("y ~ x + i + a", rescaled(other), weights="w")
    close(fit.rsquared, expected.rsquared, 1e-7)
    used = data.loc[fit.fittedvalues.index]
    close(fit.predict(used) * 1e60, expected.predict(rescaled(used)), 1e-7)


@pytest.mark.parametrize("method", METHODS)
def test_common_interface(method):
    data = planted(150)
    fit = method("y ~ x + z + a", data, monotone="x")
    parts = fit.transformed
    close([parts.y.std(ddof=0), *parts.mean()], [1, 0, 0, 0, 0], 1e-9, 1e-12)
    close(fit.params, parts.iloc[:, 1:].std(ddof=0))
    close(fit.predict(which="linear"), parts.iloc[:, 1:].sum(axis=1))
    close(fit.glance().rsquared, 1 - (parts.y - fit.predict(which="linear")).var(ddof=0))
    close(fit.predict(data), data.y - fit.resid)
    close(fit.score(data).sse, (fit.resid**2).sum())
    assert fit.tidy().kind.tolist() == ["monotone", "smooth", "factor"]
    assert (np.diff(fit.transformations["x"].values) <= 0).all()
    assert np.isin(fit.transformations["z"].knots, data.z).sum() == 2
    copy = pickle.loads(pickle.dumps(fit))
    assert copy.summary().as_text() == fit.summary().as_text()
    new = data[:3].assign(a=["p", "s", "q"], x=[np.nan, 1, 99])
    with pytest.warns(linmod.InferenceWarning, match="x is outside its fitted range.* 1 row"):
        assert copy.predict(new, unseen="nan").isna().tolist() == [True, True, False]
    with pytest.raises(linmod.DataError, match="'s'"):
        fit.transformations["a"]("s")
    with pytest.raises(linmod.InferenceError, match="not monotone"):
        fit.transformations["z"].inverse(0)


@pytest.mark.parametrize("sign", [1, -1])
def test_inverse_of_a_curve_with_a_flat_stretch(sign):
    curve = Curve(np.array([0.0, 1, 2, 6]), sign * np.array([0.0, 2, 3, 3]))
    close(curve.inverse(sign * np.array([-1, 1, 2.9, 3, 9, np.nan])), [0, 0.5, 1.9, 4, 4, np.nan])


def test_arrays():
    data = planted(100)
    matrix = data[["x", "z"]].to_numpy()
    expected = linmod.ace("y ~ x + z", data, linear="z").fittedvalues
    for given in (matrix, linmod.add_constant(matrix)):
        close(linmod.ace(data.y.to_numpy(), given, linear="x2").predict(given), expected)


@pytest.mark.parametrize("smoother", ["spline", "loess", "knn"])
def test_other_smoothers(smoother):
    data = planted(80)
    fit = linmod.avas("y ~ x", data, smoother=smoother, tol=0.01)
    assert correlation(fit.transformed.x, np.sin(data.x)) > 0.95
    assert smoother in fit.summary().as_text()


@pytest.mark.parametrize("method", METHODS)
def test_perfect_and_empty_relations(method):
    x = np.arange(12.0)
    perfect = method("y ~ x", {"x": x, "y": 2 * x})
    close([perfect.rsquared, *perfect.fittedvalues], [1, *(2 * x)], 0, 1e-10)
    empty = method("y ~ g", {"g": list("ab") * 6, "y": x // 2})
    close([empty.rsquared, *empty.fittedvalues], [0, *[2.5] * 12], 0, 1e-10)


def test_non_convergence_is_reported():
    with pytest.warns(linmod.ConvergenceWarning):
        fit = linmod.ace("y ~ x", planted(50), maxiter=2)
    assert not fit.converged and "NOT CONVERGED" in fit.summary().as_text()


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("y ~ x*z", {}, "x:z is not"),
        ("y ~ poly(x, 2)", {}, "one variable"),
        ("y ~ 0 + x", {}, "intercept"),
        ("y ~ 1", {}, "no predictor"),
        ("y ~ x + offset(z)", {}, "offset"),
        ("y ~ x + I(2*x)", {}, "aliased"),
        ("I(0*y) ~ x", {}, "constant"),
        ("y ~ x", {"linear": "X"}, "Did you mean 'x'"),
        ("y ~ a", {"monotone": "a"}, "it is a factor"),
        ("y ~ x", {"monotone": "x", "linear": "x"}, "it is monotone"),
        ("y ~ x", {"smoother": "lowess"}, "Did you mean 'loess'"),
        ("y ~ w", {"smoother": linmod.smoothers.Spline(df=9)}, "does not suit w"),
    ],
)
def test_bad_input(small, formula, options, message):
    with pytest.raises(linmod.LinmodError, match=message):
        linmod.ace(formula, small, **options)


def test_plot_draws_each_transformation():
    pyplot = pytest.importorskip("matplotlib.pyplot")
    fit = linmod.ace("y ~ x + a", planted(100))
    axes = fit.plot().axes
    x, y = axes[1].lines[0].get_data()
    close(y, fit.transformations["x"](x))
    assert [label.get_text() for label in axes[2].get_xticklabels()] == list("pqr")
    assert fit.plot("a", ax=axes[0]) is axes[0].figure
    pyplot.close("all")


@pytest.mark.parametrize(
    ("method", "name", "formula"),
    [
        (linmod.avas, "Stat2Data::ClintonSanders", "AfAmPercent ~ PopularVote + Delegates"),
        (linmod.avas, "Stat2Data::GrinnellHouses", "YearBuilt ~ DaySold + OrigPrice + SalePrice"),
        (linmod.avas, "lattice::environmental", "wind ~ temperature + radiation + ozone"),
        (linmod.avas, "DAAG::nihills", "dist ~ timef + time + climb"),
        (linmod.avas, "stevedata::DCE12", "tpop ~ adultpop + youthpop + area"),
        (linmod.ace, "wooldridge::jtrain2", "mosinex ~ educ + age + agesq"),
        (linmod.ace, "wooldridge::htv", "educ ~ lwage + expersq + exper"),
    ],
)
def test_related_predictors_and_a_stubborn_spread_still_settle(method, name, formula):
    data = support.real(name)
    fit = method(formula, data)
    assert fit.converged and method(formula, data, maxiter=5000).rsquared == fit.rsquared
    # AVAS may give up a little of the straight lines' fit to even the spread.
    assert fit.rsquared > linmod.OLS(formula, data).fit().rsquared - 0.06
    # The φ have not grown into large curves that cancel.
    assert fit.predict(which="linear").var(ddof=0) < 1.02


def test_raising_maxiter_settles_a_slow_fit():
    data, formula = support.real("boot::downs.bc"), "r ~ m + age"
    with pytest.warns(linmod.ConvergenceWarning, match="Raise maxiter"):
        early = linmod.avas(formula, data, maxiter=20)
    late = linmod.avas(formula, data, maxiter=2000)
    assert late.converged and late.rsquared > early.rsquared - 0.05
