"""Published values, the spelling of absorbed terms, and bad input."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import linmod
from tests.absorbing.panels import close, fitted, panel

DATA = panel(0)


def published(name):
    return pd.read_csv(Path(__file__).parents[1] / "reference" / "data" / f"{name}.csv")


def assert_row(fit, name, estimate, error, digits):
    assert [fit.params[name], fit.bse[name]] == pytest.approx(
        [estimate, error], abs=0.6 / 10**digits
    )


def test_a_factor_nested_in_the_clusters_does_not_count():
    data = linmod.datasets.load("grunfeld").query("firm != 'American Steel'")
    fit = fitted("invest ~ capital | firm + year", data, "cluster", {"groups": "firm"})
    assert_row(fit, "capital", 0.4138018346, 0.06328129, 8)
    counted = fit.get_robustcov_results("cluster", groups="firm", count_absorbed="all")
    assert_row(counted, "capital", 0.4138018346, 0.06493478, 8)


@pytest.mark.parametrize(
    ("effects", "estimate", "error", "df"),
    [
        ("state + region:year", 0.07356434, 0.02891413, 620),
        ("state[year]", -0.17332300, 0.03029909, 716),
    ],
)
def test_the_states_production(effects, estimate, error, df):
    formula = f"log(gsp) ~ log(pcap) + log(pc) + log(emp) + unemp | {effects}"
    fit = linmod.OLS(formula, published("produc")).fit()
    assert_row(fit, "log(pcap)", estimate, error, 8)
    assert fit.df_resid == df


def test_experience_is_absorbed_by_two_factors_together():
    formula = "lwage ~ exper + educ + I(exper**2) + married + union | nr + year"
    with pytest.warns(linmod.RankWarning, match="exper is absorbed by the effects of nr, year"):
        fit = linmod.OLS(formula, published("wagepan")).fit()
    assert_row(fit, "union", 0.080002, 0.019310, 6)
    assert fit.aliased == {"exper": ["nr", "year"], "educ": ["nr"]}


@pytest.mark.parametrize(
    "formula",
    [
        "y ~ x | C(firm) + region^year",
        "y ~ 0 + x | firm + year:region + firm",
        "y ~ . | firm + region:year",
        "y~x|`firm`+interaction(region, year)",
    ],
)
def test_spellings(formula):
    data = DATA[["y", "x", "firm", "region", "year"]]
    close(fitted(formula, data).tidy(), fitted("y ~ x | firm + region:year", data).tidy())


def test_a_bar_inside_brackets_is_a_condition():
    fit = fitted("y ~ I(x > 11 | z > 1) + year | firm + I(year > 2002)", DATA)
    expected = fitted("y ~ firm + I(year > 2002) + I(x > 11 | z > 1) + year", DATA)
    close(fit.params, expected.params[fit.params.index])


def test_updates_keep_or_change_the_effects():
    fit = fitted("y ~ x | firm[t] + year", DATA)
    assert fit.update(". ~ . + z").formula == "y ~ x + z | firm[t] + year"
    assert fit.update(". ~ . | . - year + worker").formula == "y ~ x | firm[t] + worker"
    assert fit.update(". ~ . | 0").params.index.tolist() == ["Intercept", "x"]
    assert fitted("y ~ x", DATA).update(". ~ . | firm").formula == "y ~ x | firm"


def test_any_type_of_column_gives_levels():
    expected = fitted("y ~ x | worker", DATA).bse
    dates = pd.Timestamp("2020-01-01") + pd.to_timedelta(DATA.worker, "D")
    for levels in (2**60 + DATA.worker, dates, DATA.worker.astype(str), DATA.worker / 7):
        fit = fitted("y ~ x | worker", data := DATA.assign(worker=levels))
        close(fit.bse, expected)
        close(fit.predict(data), fit.fittedvalues)


def test_a_response_that_the_effects_explain_is_a_perfect_fit():
    with pytest.warns(linmod.InferenceWarning, match="perfect"):
        fit = linmod.OLS("I(school + year / 7) ~ x | worker + year", DATA).fit()
    assert fit.ssr == 0 and np.isnan(fit.rsquared_within)


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ x |", "Nothing follows the bar"),
        ("y ~ x | firm | year", "Join those with"),
        ("y ~ x | z ~ v", "use IV"),
        ("y ~ x | frim", "firm"),
        ("y ~ x | firm[a]", "one column of numbers"),
        ("y ~ x | firm[[t]]", r"Write id\[t\]"),
        ("y ~ x | firm[t][z]", r"Write id\[t\]"),
        ("y ~ x | poly(t, 2)", "one level for each row"),
        ("y ~ x | offset(t)", "before the bar"),
        ("y ~ x | .", "Name the factors"),
        ("y ~ x | t", "No rows are left: all 150 are alone"),
    ],
)
def test_bad_formulas(formula, message):
    with pytest.raises(linmod.LinmodError, match=message):
        linmod.OLS(formula, DATA)


def test_bad_options():
    with pytest.raises(linmod.OptionError, match="singletons"):
        linmod.OLS("y ~ x | firm", DATA, singletons=True)
    with pytest.raises(linmod.OptionError, match="count_absorbed"):
        fitted("y ~ x | firm", DATA, "cluster", {"groups": "firm", "count_absorbed": "none"})
    with pytest.raises(linmod.InferenceError, match="no absorbed effects"):
        _ = fitted("y ~ x", DATA).absorbed_effects
    with pytest.raises(linmod.OptionError, match="lack the absorbed effects"):
        fitted("y ~ x | firm", DATA).predict([[1.0]], transform=False)


def test_the_error_for_an_oversized_factor_suggests_the_bar():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"y": rng.normal(size=24_000), "id": np.arange(24_000) // 2})
    with pytest.raises(linmod.FormulaError, match="after a bar"):
        linmod.OLS("y ~ C(id)", data)
    assert linmod.OLS("y ~ 1 | id", data).fit().df_resid == 12_000


def test_what_partitions_cannot_absorb():
    data = DATA.assign(id=np.minimum(np.arange(150), 2))
    chunks = linmod.Chunks(lambda: [data[:70], data[70:]])
    with pytest.raises(linmod.OptionError, match="add a column that numbers it"):
        linmod.OLS("y ~ x | firm:year", chunks)
    with pytest.raises(linmod.OptionError, match='singletons="keep"'):
        linmod.OLS("y ~ x | id", chunks)
    kept = fitted("y ~ x | id", chunks, singletons="keep")
    close(kept.tidy(), fitted("y ~ x | id", data).tidy())
    with pytest.raises(linmod.InferenceError, match="CR2"):
        kept.get_robustcov_results("CR2", groups="firm")


def test_too_many_columns_to_sweep_are_refused(monkeypatch):
    monkeypatch.setattr("linmod.core.within._MOST_ENTRIES", 1000)
    with pytest.raises(linmod.FormulaError, match=r"C\(worker\) makes 15"):
        linmod.OLS("y ~ x + C(worker) | firm", DATA).fit()


def test_a_misspelt_level_gets_a_warning_although_it_is_a_singleton():
    data = published("produc")
    data.loc[0, "state"] = data.loc[0, "state"].lower()
    with pytest.warns(linmod.DataWarning, match="'alabama'"):
        fit = linmod.OLS("gsp ~ emp | state", data).fit()
    assert fit.nobs == len(data) - 1
