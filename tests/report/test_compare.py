import csv
import io
import pickle
import re

import numpy as np
import pandas as pd
import pytest

import linmod
from linmod import OLS, compare
from linmod.report.comparison import Style
from tests.support import random_frame

DATA = random_frame(0)


def fitted(*formulas, data=DATA):
    return [OLS(formula, data).fit() for formula in formulas]


def rows(comparison):
    return list(csv.reader(io.StringIO(comparison.as_csv().split("\n\n")[0])))


def labels(fits, **options):
    return [row[0] for row in rows(compare(fits, beneath=None, statistics=[], **options))[1:]]


def words(comparison):
    return " ".join(str(comparison).split())


def test_every_estimator_gives_its_own_numbers():
    formula, plain = "y ~ x + z", OLS("y ~ x + z", DATA).fit()
    fits = {
        "robust": OLS(formula, DATA).fit(cov_type="HC3"),
        "weighted": linmod.WLS(formula, DATA, "w").fit(),
        "serial": linmod.GLS(formula, DATA, sigma=linmod.AR1()).fit(),
        "huber": linmod.RLM(formula, DATA).fit(),
        "quartile": linmod.QuantReg(formula, DATA).fit(q=0.25),
        "lasso": linmod.Lasso(formula, DATA).fit(alpha=0.1),
        "mixed": linmod.MixedLM("y ~ x + z + (1 | a)", DATA).fit(),
        "smooth": linmod.Additive("y ~ x + s(z)", DATA).fit(),
        "logged": linmod.boxcox(plain).refit(0),
        "ace": linmod.ace(formula, DATA),
    }
    table = compare(fits, beneath="conf_int", alpha=0.1)
    frame = table.as_frame()
    for name, fit in fits.items():
        assert frame.loc[("x", "estimate"), name] == fit.params["x"]
        assert frame.loc[("(model)", "nobs"), name] == 80
        limit = fit.conf_int(0.1).loc["x", 0] if hasattr(fit, "conf_int") else np.nan
        np.testing.assert_equal(frame.loc[("x", "lower"), name], limit)
    for expected in (
        "90% confidence intervals",
        "in robust: HC3",
        "in lasso, ace: none",
        "in weighted: weights w",
        "in logged: log(y)",
        "different responses",
        "REML: serial, mixed.",
        "BIC of mixed count the residual variance",
        "not shown: s(z)",
        "mixed: The random effects",
        "Quantile 0.25",
    ):
        assert expected in words(table)
    assert pickle.loads(pickle.dumps(table)).as_latex() == table.as_latex()


def test_a_model_without_rows_can_be_compared():
    chunks = linmod.Chunks(lambda: iter([DATA.iloc[:40], DATA.iloc[40:]]))
    table = compare([OLS("y ~ x", chunks).fit(), *fitted("y ~ x")])
    assert all(row[1] == row[2] for row in rows(table)[1:])
    assert "different" not in words(table)


def test_terms_are_united_and_ordered():
    fits = fitted("y ~ 0 + x + x:b", "y ~ b * x + a")
    assert labels(fits) == ["Intercept", "x", "b[T.v]", "a[T.q]", "a[T.r]", "x:b[T.v]"]
    shared = compare(fits).as_frame().loc[("x:b[T.v]", "estimate")]
    assert shared.tolist() == [fits[0].params["x:b[T.v]"], fits[1].params["b[T.v]:x"]]
    assert labels(fits, keep=["a", "x"]) == ["a[T.q]", "a[T.r]", "x"]
    assert labels(fits, drop=[re.compile("b"), "a[T.q]"], order="a") == ["a[T.r]", "Intercept", "x"]
    assert labels(fits, keep="b[T.v]:x", rename={"b[T.v]:x": "Slope"}) == ["Slope"]


def test_renaming_joins_rows_of_different_models():
    fits = [OLS(DATA.y, linmod.add_constant(DATA[["x"]])).fit(), *fitted("y ~ x")]
    assert labels(fits, rename={"const": "Intercept"}, order="const") == ["Intercept", "x"]
    with pytest.raises(linmod.OptionError, match="would share the row"):
        compare(fits, rename={"x": "Intercept"})
    unlabelled = OLS(DATA.y, pd.DataFrame(DATA[["x", "z"]].to_numpy())).fit()
    assert labels(unlabelled, keep=1, rename={1: "z"}) == ["z"]


def test_stars_follow_the_p_values():
    (fit,) = fitted("y ~ x + z + t + a + b + c")
    table = compare(fit, stars=[0.01, 0.5], beneath=None, statistics=[])
    expected = (fit.pvalues < 0.5).astype(int) + (fit.pvalues < 0.01)
    assert set(expected) == {0, 1, 2}
    assert [row[1].count("*") for row in rows(table)[1:]] == expected.tolist()
    assert "* p < 0.5, ** p < 0.01." in words(table)
    assert "*" not in str(compare(fit))


@pytest.mark.parametrize("digits", [None, 0, 3])
def test_no_magnitude_is_lost(digits):
    rng, style = np.random.default_rng(0), Style("std_error", (), digits, 0.05)
    for size in 10.0 ** rng.uniform(-14, 14, 500):
        values = {"estimate": size * rng.normal(), "std_error": size * 10 ** rng.uniform(-6, 2)}
        shown = float(style.estimate(values)), float(style.uncertainty(values).strip("()"))
        for number, exact in zip(shown, values.values(), strict=True):
            assert number != 0
            # Two digits of the standard error are right to a twentieth of it.
            allowed = 0.0501 * values["std_error"]
            allowed = allowed if digits is None else max(allowed, 0.501 * 10.0**-digits)
            assert abs(number - exact) <= allowed


def test_notes_warn_of_what_cannot_be_compared():
    (fit,) = fitted("y ~ x + a")
    for data, cause in [
        (DATA.iloc[1:], "different rows,"),
        (DATA.set_axis(DATA.index + 1), "different rows,"),
        (DATA.assign(y=2 * DATA.y), "different responses,"),
        (DATA.assign(a=pd.Categorical(DATA.a, list("qpr"))), "The columns of a differ"),
    ]:
        assert cause in words(compare([fit, fit.update(data=data)]))
    assert "differ" not in words(compare([fit, fit.update(data=DATA.iloc[::-1])]))
    with pytest.warns(linmod.RankWarning):
        assert ["I(2 * x)", "aliased"] in rows(compare(fit.update("y ~ x + I(2 * x)")))
    assert "(2): There is no constant" in words(compare([fit, fit.update("y ~ 0 + x")]))
    assert "There is an offset" in words(compare(fit.update("y ~ x + offset(z)")))
    assert "selec" in words(compare(linmod.stepwise(fit.update("y ~ x + t + c")).best))


def test_statistics_and_rows_of_ones_own():
    fits = fitted("y ~ x", "y ~ x + a")
    options = {"extra": {"Controls": ["no", "yes"]}, "rename": {"nobs": "Rows"}, "notes": "Mine."}
    table = compare(fits, keep=[], statistics=["nobs", "residual_sd"], **options)
    deviations = [f"{np.sqrt(fit.scale):#.4g}" for fit in fits]
    assert rows(table) == [
        ["", "(1)", "(2)"],
        ["Controls", "no", "yes"],
        ["Rows", "80", "80"],
        ["Residual SD", *deviations],
    ]
    assert str(table).endswith("Mine.")
    assert Style(None, (), 2, 0.05).statistic("rsquared", 0.99996) == "0.999960"


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"keep": "xx"}, "Did you mean 'x'"),
        ({"drop": re.compile("^q")}, "matches no coefficient"),
        ({"rename": {"z": "Z"}}, "not in the table"),
        ({"statistics": ["r_squared"]}, "Did you mean 'rsquared'"),
        ({"stars": [5]}, "between 0 and 1"),
        ({"digits": -1}, "whole number"),
        ({"extra": {"FE": "y"}}, "one for each model"),
        ({"fits": []}, "at least one"),
        ({"fits": [OLS("y ~ x", DATA)]}, r"Call \.fit\(\)"),
    ],
)
def test_bad_options_are_explained(options, message):
    with pytest.raises(linmod.LinmodError, match=message):
        compare(**{"fits": fitted("y ~ x"), **options})


def test_saved_models_compare_as_they_did(tmp_path):
    (plain,) = fitted("y ~ x + a")
    fits = [plain, linmod.boxcox(plain).refit(0), linmod.Lasso("y ~ x + z", DATA).fit(0.1)]
    for number, fit in enumerate(fits):
        fit.save(tmp_path / f"{number}.json")
    loaded = [linmod.load(tmp_path / f"{number}.json") for number in range(len(fits))]
    assert str(compare(loaded, stars=True)) == str(compare(fits, stars=True))


def test_transforming_both_sides_keeps_the_response():
    plain = OLS("y ~ x + z", DATA).fit()
    assert "different responses" not in words(compare([plain, linmod.transform_both_sides(plain)]))


def test_a_name_with_a_comma_is_quoted_in_the_notes():
    fits = dict(zip(["a, b", "c", "d"], fitted("y ~ x", "y ~ z", "z ~ x"), strict=True))
    assert 'Response in "a, b", c: y; in d: z.' in words(compare(fits))
