"""Functions that are not linear: the delta method, Fieller's interval and the original scale."""

import numpy as np
import pytest

import linmod
from linmod import OLS, InferenceError, InferenceWarning, OptionError, RankWarning
from tests.support import close, random_frame

DATA = random_frame(8)
FIT = OLS("y ~ x + z + a + t + log(w)", DATA).fit(cov_type="HC3")


def test_several_functions_and_their_tests():
    found = FIT.delta_method({"ratio": "x / z = 3", "gap": "x = 2 z", "log": "exp(log(w))"}).table
    close(found.statistic["ratio"], (found.estimate["ratio"] - 3) / found.std_error["ratio"])
    close(found.p_value["gap"], FIT.t_test("x = 2 z").pvalue)
    close(found.estimate["log"], np.exp(FIT.params["log(w)"]))
    both = FIT.delta_method("x / z, a[T.q]^2")
    assert both.table.index.tolist() == ["x / z", "a[T.q] ** 2"]
    close(both.pairwise(), FIT.delta_method("x / z - a[T.q]^2").table)


@pytest.mark.parametrize(
    ("text", "top", "bottom"),
    [
        ("x / z", "x", "z"),
        ("x / (-2 * z)", "x", "-2 * z"),
        ("100 * (a[T.q] / x - 1)", "100 * a[T.q] - 100 * x", "x"),
        ("(21 - Intercept) / (z + x)", "21 - Intercept", "z + x"),
    ],
)
def test_fiellers_limits_are_just_rejected(text, top, bottom):
    found = FIT.delta_method(text, "fieller", alpha=0.1).table.iloc[0]
    assert found.lower < found.estimate < found.upper and found.statistic * found.estimate > 0
    for limit in (found.lower, found.upper):
        close(FIT.t_test(f"{top} = ({limit}) * ({bottom})").pvalue, 0.1)
        close(FIT.delta_method(f"{text} = {limit}", "fieller").table.p_value, 0.1)


def test_fiellers_interval_may_be_unbounded():
    for text, words in (("x / t", "only the values of x / t from"), ("log(w) / t", "no value")):
        with pytest.warns(InferenceWarning, match=words):
            table = FIT.delta_method(text, "fieller").table
        assert table[["lower", "upper"]].to_numpy().tolist() == [[-np.inf, np.inf]]


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("x / zz", "no coefficient 'zz'"),
        ("a / x", r"a\[T.q\]"),
        ("print(x)", "The functions are"),
        ("x.real", "no coefficient"),
        ("x(z)", "Cannot read|no coefficient"),
        ("exp(x, z)", "one argument"),
        ("x /", "Cannot read the function"),
        ("", "Cannot read the function"),
        ("log(-x)", "no finite value"),
        ("x = z = 1", "one equals sign"),
        ("+".join(["x"] * 3000), "Cannot read"),
    ],
    ids=lambda text: text[:20],
)
def test_bad_functions(text, words):
    with pytest.raises(InferenceError, match=words):
        FIT.delta_method(text)


def test_what_does_not_apply():
    for text in ("exp(x) / z", "x * t / z", "x / z + 1 / t"):
        with pytest.raises(OptionError, match="ratio of two linear"):
            FIT.delta_method(text, "fieller")
    with pytest.warns(RankWarning):
        fit = OLS("y ~ x + z + I(2 * x)", DATA).fit()
    for text in ("x / z", "z / I(2 * x)"):
        with pytest.raises(InferenceError, match="not estimable"):
            fit.delta_method(text)
    expected = OLS("y ~ x + z", DATA).fit().delta_method("x / z").table
    close(fit.delta_method("(x + 2 * I(2 * x)) / z").table, expected)


@pytest.mark.parametrize(
    "left",
    [
        *("sqrt(y)", "1 / y", "log1p(y)", "y^(1/3)", "y^-0.5", "scale(log(y))", "qlogis(y / 40)"),
        *("log(y, 2)", "-100 * log(y / 7)", "y / 1000", "scale(y)", "log(y - DATA.y.min() / 2)"),
    ],
)
def test_a_saturated_model_gives_back_its_response(left):
    data = DATA.assign(y=DATA.y.groupby(DATA.a).transform("mean"))
    with pytest.warns(InferenceWarning):
        fit = OLS(f"{left} ~ a", data).fit()
    means = fit.average_predictions("a", back_transform=True)
    close(means.table.estimate, expected := data.y.groupby(data.a).mean(), rtol=1e-12)
    change = fit.comparisons("a", back_transform=True).table.estimate
    is_ratio = left in ("scale(log(y))", "log(y, 2)", "-100 * log(y / 7)")
    close(change, expected[1:] / expected.p if is_ratio else expected[1:] - expected.p)
    assert ("the mean of y" in means.as_text()) == (left in ("y / 1000", "scale(y)"))


def test_changes_after_a_root_follow_the_delta_method():
    fit, mean = OLS("sqrt(y) ~ z + x", DATA).fit(), f"Intercept + {DATA.x.mean()} * x"
    slope = fit.slopes("z", at={"z": 3}, back_transform=True).table
    close(slope, fit.delta_method(f"2 * ({mean} + 3 z) * z").table, rtol=1e-10)
    change = fit.comparisons("z", [3, 8], back_transform=True).table
    close(change, fit.delta_method(f"({mean} + 8 z)^2 - ({mean} + 3 z)^2").table, rtol=1e-10)


@pytest.mark.parametrize(("power", "left"), [(0, "log(y)"), (0.5, "sqrt(y)"), (-1, "1 / y")])
def test_box_cox_equals_the_formula(power, left):
    fit = linmod.boxcox(OLS("y ~ z * a", DATA).fit()).refit(power)
    plain = OLS(f"{left} ~ z * a", DATA).fit()
    for call in (
        lambda fit: fit.marginal_means("a", back_transform=True).table,
        lambda fit: fit.marginal_means("a", back_transform=True).pairwise(),
        lambda fit: fit.slopes("z", "a", back_transform=True).table,
        lambda fit: fit.comparisons("a", back_transform=True).table,
    ):
        close(call(fit), call(plain), rtol=1e-8)


def test_the_words_say_what_is_turned_back():
    def words(fit):
        return " ".join(fit.marginal_means("a", back_transform=True).table.attrs["notes"])

    assert "geometric mean of y / z" in words(OLS("log(y / z) ~ a", DATA).fit())
    assert "median of y if" in words(OLS("sqrt(y) ~ a", DATA).fit())
    assert "0.8 quantile of y" in words(linmod.QuantReg("1 / y ~ a + x", DATA).fit(0.2))


def test_values_that_the_transformation_cannot_give():
    fit = OLS("sqrt(y) ~ z", DATA).fit()
    with pytest.warns(InferenceWarning, match="No value of y"):
        table = fit.average_predictions(at={"z": [-1e4, 2]}, back_transform=True).table
    assert table.estimate.isna().tolist() == [True, False]
    means = OLS("log(y) ~ a", DATA).fit().marginal_means("a", back_transform=True)
    with pytest.raises(OptionError, match="not a ratio"):
        means.contrast([1, 1, 0])
