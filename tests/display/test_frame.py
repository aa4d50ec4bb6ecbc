import pickle

import numpy as np
import pandas as pd
import pytest

import linmod
from linmod import OLS, Table
from tests.support import random_frame


def cells(table):
    lines = table.as_text().splitlines()
    first, last = (place for place, line in enumerate(lines) if line.startswith("---"))
    return [line.split() for line in lines[first + 1 : last]]


def test_columns_are_written_as_their_names_suggest():
    columns = {
        "df": [2.0, 1234.0],
        "F": [123.456789, 1.23456e-5],
        "PR(>F)": [3.21e-20, np.nan],
        "other": [0.000123456, 98765.4321],
        "estimate": [1.000012345, np.nan],
        "std_error": [1.23456e-7, np.nan],
    }
    assert cells(Table(columns, ["a", "b"])) == [
        ["a", "2", "123.46", "3.2e-20", "0.0001235", "1.00001235", "0.0000001235"],
        ["b", "1234", "0.00", "98765", "NaN"],
    ]


def test_rounding_is_not_passed_off_as_precision():
    frame = pd.DataFrame({"x": [0.123456, 0.00004], "p_value": [1e-9, 0.0123456]})
    assert cells(Table(frame.round(2))) == [["0", "0.12", "0.00"], ["1", "0.00", "0.01"]]
    assert cells(Table(frame.round(6)))[0][2] == "0"
    assert cells(Table(frame, digits=2)) == [["0", "0.12", "<0.01"], ["1", "4.0e-05", "0.01"]]


def test_a_table_is_a_frame_that_keeps_its_notes():
    table = OLS("y ~ x + a", random_frame(0)).fit(cov_type="HC3").anova(2)
    assert "type II" in str(table)
    assert "HC3" in table._repr_html_()
    restored = pickle.loads(pickle.dumps(table))
    assert type(restored) is Table
    assert restored.as_latex() == table.as_latex()
    for derived in (table.round(2), table.T, table[["F"]], table.as_frame(), table * 2):
        assert type(derived) is pd.DataFrame
    assert "HC3" in Table(table.iloc[:1]).as_markdown()
    assert "type II" not in table.as_latex(caption="Mine")


def test_wrapping_leaves_the_users_frame_alone():
    frame = pd.DataFrame({"title": [1.0], "notes": [2.0]})
    frame.attrs["notes"] = ["mine"]
    table = Table(frame, title="T")
    table.iloc[0, 0] = 5.0
    table.attrs["notes"].append("more")
    assert frame.attrs == {"notes": ["mine"]}
    assert (frame.title[0], table.title[0]) == (1.0, 5.0)


def test_any_frame_can_be_wrapped():
    odd = pd.DataFrame(
        {
            "count": pd.array([1, None], "Int64"),
            "share": pd.array([0.5, None], "Float64"),
            "level": pd.Categorical(["u", None]),
            "day": pd.to_datetime(["2020-01-02", None]),
            "terms": [("a", "b"), ()],
            "flag": [True, False],
        },
        pd.MultiIndex.from_tuples([("p", 1.5), ("q", 2.0)], names=["a", "b"]),
    )
    assert Table(odd).as_csv().splitlines() == [
        "a,b,count,share,level,day,terms,flag",
        'p,1.5,1,0.5,u,2020-01-02 00:00:00,"a, b",True',
        "q,2,,,,,,False",
    ]
    twice = pd.DataFrame([[1, 2]], columns=["x", "x"])
    for frame in (odd.T, odd.iloc[:0], odd[[]], pd.DataFrame(), twice, twice.x.iloc[0]):
        table = Table(frame)
        assert "toprule" in table.as_latex()
        assert all([str(table), table.as_html(), table.as_markdown(), table.as_csv()])


def test_only_the_display_of_a_long_table_is_cut():
    table = Table({"x": np.arange(1000)})
    with pd.option_context("display.max_rows", 4):
        assert "4 of 1,000 rows" in repr(table)
        assert "500" not in repr(table)
        assert len(cells(table)) == 1000


def test_renaming_keeps_the_formats():
    table = Table({"p_value": [1.234e-9]}, ["x"], rename={"p_value": "P", "x": "Dose"})
    assert table.as_csv() == ",P\nDose,1.2e-09\n"
    assert list(table.columns) == ["p_value"]
    with pytest.raises(linmod.OptionError, match="Did you mean 'p_value'"):
        Table(table, rename={"pvalue": "P"})


def test_results_give_tables_and_exact_frames():
    fit = OLS("y ~ x + a + b", random_frame(1)).fit()
    means, steps = fit.marginal_means("a", by="b"), linmod.stepwise(fit)
    for table in (fit.drop1(), fit.add1("z"), fit.vif(), means.table, steps.steps):
        assert table.attrs["title"] in table.as_markdown()
    assert "Holm" in str(means.pairwise("holm", alpha=0.1))
    assert "90% confidence" in str(means.pairwise("holm", alpha=0.1))
    assert "Nothing is adjusted" in str(means.contrast([1, -1, 0]))
    test, collinearity = fit.f_test("x"), fit.collinearity()
    assert test.as_frame()["p_value"].item() == test.pvalue
    assert means.as_frame().equals(means.table)
    assert steps.as_frame()["ssr"].iloc[0] == pytest.approx(fit.ssr, rel=1e-12)
    assert collinearity.as_frame()["condition_index"].equals(collinearity.condition_indices)
