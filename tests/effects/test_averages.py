"""Averages equal those of predictions, for every estimator and wherever the rows are."""

import numpy as np
import pandas as pd
import pytest

import linmod
from linmod import OLS, WLS, DataError, InferenceError, OptionError, RankWarning
from tests.estimators import ESTIMATORS, frame
from tests.support import close, random_frame, with_empty_cell

DATA = random_frame(5, 120)
CALLS = [
    lambda fit, **more: fit.slopes("z", by="a", **more),
    lambda fit, **more: fit.slopes("x", at={"z": [2, 5]}, **more),
    lambda fit, **more: fit.comparisons("a", by="b", **more),
    lambda fit, **more: fit.comparisons("z", **more),
    lambda fit, **more: fit.average_predictions(["b", "c"], {"x": 1}, **more),
]


def same(first, second, rtol=1e-9):
    assert first.index.equals(second.index)
    close(first, second, rtol=rtol, atol=1e-12)


@pytest.mark.filterwarnings("ignore::linmod.LinmodWarning")
@pytest.mark.parametrize("name", ESTIMATORS)
def test_every_estimator(name, tmp_path):
    data = frame()
    fit = ESTIMATORS[name]("y ~ x + scale(z) + a + I(2*x) + offset(t / 50)", data)
    if not hasattr(type(fit), "cov_params"):
        assert not hasattr(type(fit), "slopes")
        return
    data = data.dropna()
    linear = getattr(fit, "transformed", fit)
    options = {"random_effects": False} if isinstance(fit, linmod.MixedLMResults) else {}
    counts = data.f if name == "WLS" else None

    def average(**values):
        return np.average(linear.predict(data.assign(**values), **options), weights=counts)

    close(fit.average_predictions().table.estimate, average())
    if counts is None:
        close(fit.average_predictions("b").table, fit.average_predictions("b", data=data).table)
    close(fit.comparisons("z", [2, 6]).table.estimate, average(z=6) - average(z=2))
    own = fit.tidy().drop(columns=["statistic", "p_value"])
    close(fit.comparisons("a").table[own.columns].iloc[1], own.loc["a[T.r]"])
    close(fit.delta_method("a[T.r]").table[own.columns], own.loc["a[T.r]"])
    close(fit.slopes("x").table.estimate, average(x=1) - average(x=0))
    close(fit.slopes("x").table.std_error, fit.t_test("x + 2 * I(2*x)").sd)
    row = data.iloc[[7]]
    if name != "both sides":
        expected = linear.get_prediction(row, **options).se_mean
        close(fit.average_predictions(data=row).table.std_error, expected)
    assert fit.comparisons("a").contrast("control", "dunnett").p_value.notna().all()

    fit.save(tmp_path / "fit.json")
    same(
        linmod.load(tmp_path / "fit.json").slopes("z", "a", data=data).table,
        fit.slopes("z", "a", data=data).table,
    )


def test_errors_are_those_of_the_averaged_rows():
    fit = WLS("y ~ x * z * a + I(z^2)", DATA, "w").fit(cov_type="CR2", cov_kwds={"groups": "g"})

    def rows(**values):
        return OLS("y ~ x * z * a + I(z^2)", pd.concat([DATA.assign(**values), DATA])).exog[:120]

    for found, matrix in [
        (fit.slopes("z", by="b"), (rows(z=DATA.z + 1) - rows(z=DATA.z - 1)) / 2),
        (fit.comparisons("a", ["r", "q"], by="b"), rows(a="q") - rows(a="r")),
        (fit.comparisons("z", by="b"), rows(z=DATA.z + 1) - rows()),
    ]:
        averages = pd.DataFrame(np.asarray(matrix)).groupby(DATA.b).mean().to_numpy()
        expected = fit.t_test(averages)
        close(
            found.table[["estimate", "std_error", "p_value"]].T,
            [expected.effect, expected.sd, expected.pvalue],
        )
        close(found.pairwise().p_value, fit.t_test(averages[0] - averages[1]).pvalue)


@pytest.mark.parametrize("call", CALLS)
def test_frequencies_partitions_and_given_rows(call):
    formula = "y ~ log(z) * a + x * ns(z, knots=5, Boundary.knots=c(0, 11))"
    data = DATA.assign(x=DATA.x.mask(DATA.index == 4)).sort_values("c", ascending=False)
    repeated = data.loc[data.index.repeat(data.f)]
    expected = call(OLS(formula, repeated, subset="t > 49").fit()).table
    chunks = linmod.Chunks(lambda: (data.iloc[k : k + 50] for k in (0, 50, 100)))
    for source in (data, chunks):
        fit = OLS(formula, source, freq_weights="f", subset="t > 49").fit()
        same(call(fit).table, expected)
    same(call(fit, data=repeated[repeated.t > 49].dropna()).table, expected)


@pytest.mark.parametrize("cov_type", ["nonrobust", "HC3", "CR2"])
@pytest.mark.parametrize(
    ("effects", "dummies"), [("g + c", "g + c"), ("g[z] + c[x, z]", "g * z + c * (x + z)")]
)
@pytest.mark.filterwarnings("ignore::linmod.RankWarning")
def test_absorbed_effects_equal_dummies(effects, dummies, cov_type):
    options = {"cov_type": cov_type, "cov_kwds": {"groups": "i"} if cov_type == "CR2" else None}
    absorbed, full = (
        WLS(f"y ~ x * a + x:z + I(z^2) {rest}", DATA, "w").fit(**options)
        for rest in (f"| {effects}", f"+ {dummies}")
    )
    for call in [*CALLS, lambda fit: fit.comparisons("c"), lambda fit: fit.slopes("z", by="c")]:
        same(call(absorbed).table, call(full).table, 1e-7)
    ours, theirs = (
        fit.average_predictions("c").contrast("control", "dunnett") for fit in (absorbed, full)
    )
    same(ours, theirs, 1e-6)


@pytest.mark.parametrize("cov_type", ["nonrobust", "HC1"])
def test_instruments_with_absorbed_effects(cov_type):
    data = DATA.assign(u=DATA.z + DATA.t)
    absorbed, full = (
        linmod.IV(f"y ~ x * a + b {rest} | z + z:x ~ u + u:x", data).fit(cov_type=cov_type)
        for rest in ("| c", "+ c")
    )
    for call in CALLS:
        same(call(absorbed).table, call(full).table)
    close(full.slopes("z").table.T, full.delta_method(f"z + {data.x.mean()} * z:x").table.T)
    same(*(fit.average_predictions("c").pairwise("single-step") for fit in (absorbed, full)), 1e-6)


@pytest.mark.parametrize("smooth", ["s(z)", "s(log(z), df=4)", "s(z, smoother='loess')"])
def test_smooths(smooth):
    data = DATA.assign(y=DATA.y + np.sin(DATA.z))
    fit, step = linmod.Additive(f"y ~ x + a + {smooth}", data).fit(), 1e-5
    slopes = fit.slopes("z", at={"z": [2.5, 6.5]}).table[["estimate", "std_error"]]
    for z, found in slopes.iterrows():
        change = fit.comparisons("z", [z - step, z + step]).table[["estimate", "std_error"]]
        close(found, change / (2 * step), rtol=1e-6)
    close(fit.average_predictions("a").table.estimate, fit.fittedvalues.groupby(data.a).mean())
    assert fit.average_predictions(at={"z": [2, 4, 6]}).pairwise("single-step").p_value.min() < 0.01


def test_what_is_compared_by_default():
    data = DATA.assign(d=1 * (DATA.b == "v"), flag=DATA.x > 0)
    fit = OLS(
        "y ~ C(a, Treatment('q')) + C(i) + log(d + 1) + flag + cut(z, c(0, 4, 9))", data
    ).fit()
    for name, labels in {
        "a": ["p - q", "r - q"],
        "i": ["2 - 1", "3 - 1", "4 - 1"],
        "flag": ["True - False"],
        "z": ["(4,9] - (0,4]"],
        "d": ["1 - 0"],
    }.items():
        assert [text.replace(", ", ",") for text in fit.comparisons(name).table.index] == labels
    close(fit.comparisons("a").table.estimate, fit.params.filter(like="C(a"))


def test_groups():
    data = DATA.assign(
        k=pd.Categorical(DATA.c, ["k", "none", "j", "h"]), m=DATA.b.mask(DATA.i == 1)
    )
    fit = OLS("y ~ x * z + cut(t, 2)", data).fit()
    assert fit.slopes("x", by="k").table.index.tolist() == ["k", "j", "h"]
    assert len(fit.slopes("x", by="cut(t, 2)").table) == 2
    found = fit.average_predictions("m")
    close(found.table.estimate, fit.fittedvalues.groupby(data.m).mean())
    assert f"missing m: {(DATA.i == 1).sum()} rows" in found.as_text()
    # Slopes that the model makes equal must differ by nothing, and not by rounding.
    pairs = fit.slopes("x", by="k", at={"z": 2.3}).pairwise()
    assert not pairs.estimate.any() and pairs.p_value.isna().all()


def test_rows_given():
    fit = OLS("y ~ x * a + z", DATA).fit()
    found = fit.comparisons("a", data=pd.DataFrame({"x": [1, np.nan, 3], "z": 1}))
    same(found.table, fit.comparisons("a", at={"x": 2}).table.droplevel("x"))
    assert "over the 2" in found.as_text() and "missing values: 1 row" in found.as_text()
    plain = OLS(DATA.y.to_numpy(), linmod.add_constant(DATA[["x", "z"]].to_numpy())).fit()
    close(plain.slopes("x2").table.estimate, plain.params[2])


def test_what_is_not_estimable():
    with pytest.warns(RankWarning):
        fit, twice = (
            OLS(f, with_empty_cell().eval("u = 2 * x")).fit() for f in ("y ~ a*b", "y ~ x + u")
        )
    with pytest.raises(InferenceError, match="changing b is not estimable"):
        fit.comparisons("b")
    with pytest.warns(RankWarning, match="1 comparison"):
        assert fit.comparisons("b", by="a").table.estimate.isna().tolist() == [True, False, False]
    with pytest.raises(InferenceError, match="slope in x is not estimable"):
        twice.slopes("x")


@pytest.mark.parametrize(
    ("call", "error", "words"),
    [
        (lambda fit: fit.slopes("zz"), OptionError, "no predictor 'zz'"),
        (lambda fit: fit.slopes("a"), InferenceError, r"comparisons\('a'\)"),
        (lambda fit: fit.slopes("log(z)"), OptionError, "Name 'z'"),
        (lambda fit: fit.marginal_means("a", at={"log(z)": 1}), OptionError, "Name 'z'"),
        (lambda fit: fit.slopes("z", by="nothing"), DataError, "no column 'nothing'"),
        (lambda fit: fit.slopes("z", by=DATA.a), OptionError, "by must name"),
        (lambda fit: fit.slopes("z", at=[1]), OptionError, "at must be a dict"),
        (lambda fit: fit.slopes("x", at={"z": -1}), InferenceError, "undefined.*z = -1"),
        (
            lambda fit: fit.slopes("x", data=DATA.assign(z=DATA.x)),
            DataError,
            "undefined in 72 rows",
        ),
        (lambda fit: fit.slopes("x", data=DATA[:0]), DataError, "No row"),
        (lambda fit: fit.slopes("z", back_transform=True), OptionError, "no transformation"),
        (lambda fit: fit.comparisons("a", ["p", "s"]), DataError, "'s'"),
        (lambda fit: fit.comparisons("z", 2), OptionError, "values must list"),
        (lambda fit: fit.comparisons("z", [2, 2]), OptionError, "values= needs distinct"),
        (lambda fit: fit.comparisons("z", ["low", "high"]), DataError, "z"),
        (lambda fit: fit.comparisons("a", at={"a": "p"}), OptionError, "being compared"),
    ],
)
@pytest.mark.filterwarnings("ignore::linmod.DataWarning")
def test_bad_input(call, error, words):
    with pytest.raises(error, match=words):
        call(OLS("y ~ x + log(z) + a", DATA).fit())


def test_a_loaded_model_asks_for_rows(tmp_path):
    fit = OLS("y ~ x * a", DATA).fit()
    fit.save(tmp_path / "fit.json")
    loaded = linmod.load(tmp_path / "fit.json")
    with pytest.raises(InferenceError, match="saved model.*data="):
        loaded.slopes("x")
    same(loaded.comparisons("a", data=DATA).table, fit.comparisons("a").table)


def test_plots():
    fit = OLS("log(y) ~ poly(z, 2) * a", DATA).fit()
    curves = fit.slopes("z", by="a", at={"z": np.linspace(2, 8, 9)})
    close(curves.plot().axes[0].lines[1].get_ydata(), curves.table.estimate["p"])
    ratios = fit.comparisons("a", back_transform=True)
    lines = ratios.plot().axes[0].lines
    close(lines[0].get_xdata(), ratios.table.estimate)
    close(lines[1].get_xdata(), [1, 1])


@pytest.mark.parametrize(
    "terms", ["a + x", "a * b + x", "a * x", "a + I(x * (a == 'q'))", "x | a:c + b", "x | a[z]"]
)
def test_many_levels_are_compared_as_each_is_alone(terms):
    fit = OLS(f"y ~ {terms}", DATA, freq_weights="f").fit()
    first, *others = sorted(set(DATA.a))
    alone = [fit.comparisons("a", [first, level], by="c").table for level in others]
    close(fit.comparisons("a", by="c").table, pd.concat(alone), atol=1e-12)
