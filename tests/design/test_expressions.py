"""Expressions whose types once gave a wrong answer, and the advice given for those refused."""

import threading
import warnings

import numpy as np
import pandas as pd
import polars as pl
import pytest

import linmod
from linmod import OLS, DataError, DataWarning, FormulaError, FormulaWarning, LinmodError
from tests.support import close, random_frame


def column(term, data, **options):
    """The values of a term that makes one column."""
    model = OLS(f"y ~ {term}", data, eval_env=1, **options)
    assert len(model.exog_names) == 2
    return model.exog[:, 1]


def rows_kept(subset, data):
    return OLS("y ~ 1", data, subset=subset, eval_env=1).fit().resid.index.tolist()


@pytest.fixture
def timed():
    days = np.array([1, 3, 6, 8, 13, 15, 20, 22, 27, 30])
    return pd.DataFrame(
        {
            "days": days,
            "wait": pd.to_timedelta(days, "D"),
            "t": pd.date_range("2020-01-01", periods=10),
            "y": 5 + 2.0 * (days // 7),
        }
    )


@pytest.mark.parametrize("unit", ["s", "us", "ns"])
@pytest.mark.parametrize(
    "term",
    [
        *("I(A // 7)", "I(A %% 7)", "I(A / 365.25)", "I(7 / A)", "I(A > 7)", "I(A %in% c(3, 8))"),
        *("floor(A / 7)", "np.floor(A / 7)", "A.floordiv(7)", "np.mod(A, 7)", "np.log(A)"),
        *("A.clip(2, 14)", "A.where(days > 7, 0)", "A.between(3, 8)", "np.minimum(A, 14)"),
        *("np.select([days > 7], [A], 0)", "pd.cut(A, [0, 7, 40])", "np.interp(A, [0, 9], [0, 1])"),
        *("ifelse(A > 7, A, 0)", "I(A - np.mean(A))", "np.round(A / 7)", "I(-A)"),
    ],
)
def test_a_duration_is_days(timed, term, unit):
    timed["wait"] = timed.wait.dt.as_unit(unit)
    close(column(term.replace("A", "wait"), timed), column(term.replace("A", "days"), timed), 1e-14)


def test_whole_weeks(timed):
    timed["y"] += 1e-9 * np.sin(timed.days)
    for term in ("I(wait // 7)", "I((wait / 7).dt.days)", "I(wait // pd.Timedelta('7D'))"):
        fit = OLS(f"y ~ {term}", timed).fit()
        close(fit.params, [5, 2], rtol=1e-8)
        close(fit.predict({"wait": pd.to_timedelta([14], "D")}), 9, rtol=1e-8)


def test_the_time_since_a_date(timed):
    start = pd.Timestamp("2020-01-04")  # noqa: F841
    expected = np.maximum(np.arange(10) - 3, 0)
    for term in (
        "ifelse(t > start, t - start, 0)",
        "pmax(t - start, 0)",
        "I(ifelse(t > start, t, '2020-01-04') - start)",
        "I((t - start) * (t > start))",
        "I(pmax(t, start) - start)",
    ):
        close(column(term, timed), expected)
    close(column("I(t > median(t))", timed), np.arange(10) > 4)
    close(column("I(t + 2*wait > start + pd.Timedelta('9D'))", timed), np.arange(10) > 1)
    close(column("cut(t, c(-Inf, mean(t), Inf))", timed), np.arange(10) > 4)


@pytest.mark.parametrize("zone", [None, "Asia/Tokyo"])
@pytest.mark.parametrize(
    "subset",
    [
        "!(t %in% c('2020-01-03', '2020-01-06'))",
        "t not in ['2020-01-03', '2020-01-06']",
        "~t.isin(['2020-01-03', '2020-01-06'])",
        "t != '2020-01-03' & t != 'Jan 6, 2020'",
    ],
)
def test_dates_are_dropped_by_their_text(timed, subset, zone):
    timed["t"] = timed.t.dt.tz_localize(zone)
    assert rows_kept(subset, timed) == [0, 1, 3, 4, 6, 7, 8, 9]


@pytest.mark.parametrize("levels", [[1, 2, 3], [1.0, 2.0, 3.0], ["1", "2", "3"]])
@pytest.mark.parametrize(
    "subset", ["dose != '2'", "dose != 2", "dose not in ['2']", "dose.ne(2.0)"]
)
def test_a_level_is_matched_however_it_is_spelt(small, subset, levels):
    small["dose"] = pd.Categorical(levels * 4)
    assert rows_kept(subset, small) == [row for row in range(12) if row % 3 != 1]


@pytest.mark.parametrize(
    "subset",
    [
        "a not in ['r']",
        "a in ('p', 'q') and not x > 7",
        "x not in [1, 2] or a == 'p'",
        "2 < x <= 9",
    ],
)
def test_a_subset_reads_as_a_query(small, subset):
    assert rows_kept(subset, small) == small.query(subset).index.tolist()


def test_a_label_that_no_row_has(small):
    with pytest.warns(DataWarning, match="no level 'rr'.*'p', 'q', 'r'"):
        assert len(rows_kept("a != 'rr'", small)) == 12
    with pytest.warns(DataWarning, match="no level 'qq'"):
        assert len(rows_kept("a in ['p', 'qq']", small)) == 4
    assert len(rows_kept("a in ['p', 'other']", small)) == 4
    fit = OLS("y ~ I(a == 'r')", small.astype({"a": "category"})).fit()
    close(fit.predict({"a": ["p"]}), fit.fittedvalues[0])


@pytest.mark.parametrize(
    "term",
    [
        *("cut(A, c(0, 0.1, 1))", "cut(A, c(0.05, 0.7, 1), right=False)", "pd.cut(A, [0, 0.1, 1])"),
        *("A.between(0.1, 0.7)", "I(A %in% c(0.1, 0.7))", "A.le(0.1)", "np.greater(A, 0.1)"),
        *(
            "A.map({0.05: 1, 0.1: 2, 0.7: 3, 0.8: 5})",
            "is_high(A)",
            "I(I(A) > 0.1)",
        ),
        *("I(abs(A) > 0.1)", "I(-A < -0.1)", "I(A.shift() > 0.1)", "I(0.1 < A.fillna(0))"),
        *(
            "cut(pmax(A, 0), c(0, 0.1, 1))",
            "I(ifelse(x > 3, A, 0) %in% c(0.1, 0.7))",
        ),
    ],
)
def test_a_float32_is_on_the_limit_that_it_prints_as(small, term):
    def is_high(values):
        return values > 0.1

    small["full"] = [0.05, 0.1, 0.1, 0.7, 0.8, 0.7] * 2
    small["dose"] = small.full.astype("float32")
    assert len(rows_kept("dose == full", small)) == 12
    close(column(term.replace("A", "dose"), small), column(term.replace("A", "full"), small))


@pytest.mark.parametrize("zone", [None, "Asia/Tokyo"])
@pytest.mark.parametrize(
    "term",
    [
        *("t > start + 0.5 * week", "t > start + week / 2", "t.between(start, start + week * 0.5)"),
        *("(t + 2 * week).dt.day", "(t - wait / 2).dt.hour", "(days * week + t).dt.month"),
        *("(t + wait * 3 / 2).dt.day", "hours(wait * 2)", "t > start + wait.mean() / 3"),
    ],
)
def test_a_multiple_of_a_duration_moves_a_date(timed, term, zone, tmp_path):
    def hours(wait):
        return wait.dt.total_seconds() / 3600

    timed["t"] = timed.t.dt.tz_localize(zone)
    names = {"start": timed.t[0], "week": pd.Timedelta(days=7), "hours": hours}
    fit = OLS(f"y ~ I({term})", timed, eval_env=names).fit()
    close(fit.model.exog[:, 1], eval(term, {**names, **timed}))
    fit.save(path := tmp_path / "fit")
    functions = {"hours": hours} if "hours" in term else {}
    close(linmod.load(path, functions=functions).predict(timed[2:5]), fit.fittedvalues[2:5])


@pytest.mark.parametrize(
    ("term", "same"),
    [
        ("ifelse(w > 2, '3+', w)", "C(pmin(w, 3))"),
        ("np.where(w < 3, w, 'many')", "C(pmin(w, 3))"),
        ("I(b + (w > 2).astype(int).astype(str))", "interaction(b, w > 2)"),
        ("I(b + '_' + w.astype(str))", "interaction(b, w)"),
    ],
)
def test_codes_serve_as_labels(term, same):
    data = random_frame(0).assign(w=np.arange(80) % 5)
    fit = OLS(f"y ~ {term}", data).fit()
    close(fit.fittedvalues, OLS(f"y ~ {same}", data).fit().fittedvalues)
    close(fit.predict(data[:2].assign(w=[0, 1])), fit.fittedvalues[:2])
    with pytest.raises(FormulaError, match="do not go in one column"):
        OLS("y ~ ifelse(n > 0, n, 'none')", data.assign(n=np.arange(80)))


def test_long_identifiers_keep_their_last_digits(small):
    small["id"] = 2**60 + small.x
    for term, same in [("I(id %% 2)", "I(x %% 2)"), ("I(id - min(id))", "I(x - 1)")]:
        close(column(term, small), column(same, small))
    assert rows_kept("id == 2^60 + 3 | id == max(id)", small.assign(y=small.z)) == [2, 11]
    with pytest.raises(FormulaError, match="too long"):
        OLS("y ~ C(id * 2)", small)


#: What is refused, a part of the message, and what that advises, with the value that it must have.
ADVICE = [
    ("I(dose != '4')", "no level '4'; it has 1, 2, 3", "I(dose != '3')", "I(i != 3)"),
    ("I(dose %in% c('low'))", "no level 'low'", "I(dose %in% c(1))", "I(i == 1)"),
    ("I(dose + dose)", r"\.astype\(float\)", "I(dose.astype(float) * 2)", "I(2 * i)"),
    ("I(i == '3')", "Leave out the quotes", "I(i == 3)", "I(dose == 3)"),
    ("I(z == NA)", r"is\.na\(x\)", "is.na(lag(z))", "I(x == 1)"),
    ("I(t > 2020)", r"\.dt\.year", "I(t.dt.year > 2020)", "I(x > 6)"),
    ("I(t > x)", "such as '2020-01-31'", "I(t > '2020-12-31')", "I(x > 6)"),
    ("I(t > 'soon')", "not a date", "I(t > '2020-12-31')", "I(x > 6)"),
    ("I(t > day)", "to_datetime", "I(t > pd.to_datetime(day))", "I(x > 6)"),
    ("I(t > zoned)", "tz_localize", "I(t.dt.tz_localize('UTC') > zoned)", "I(x > 6)"),
    ("I(t - zoned)", "tz_localize", "I(t.dt.tz_localize('UTC') - zoned)", "I(x - 6)"),
    ("I(wait > '7')", "no unit", "I(wait > '7 days')", "I(x > 7)"),
    ("I(wait > t)", "with a date", "I(wait > 7)", "I(x > 7)"),
    ("wait.astype(int)", r"as\.numeric", "as.numeric(wait)", "x"),
    ("pd.to_numeric(t)", r"as\.numeric", "I(as.numeric(t) - 18621)", "x"),
    ("t.values.astype(float)", r"as\.numeric", "I(as.numeric(t) - 18621)", "x"),
    ("ifelse(x > 6, t, wait)", "starting date", "ifelse(x > 6, t - min(t), wait - 1)", "I(x - 1)"),
    ("ifelse(x > 6, z, 'none')", "Write NA", "ifelse(x > 0, z, NA)", "z"),
    ("z.where(x > 6, 'none')", "one kind", "z.where(x > 6, 0)", "I(z * (x > 6))"),
    ("ifelse(a, 1, 0)", "a == 'yes'", "ifelse(a == 'p', 1, 0)", "I(x < 5)"),
    ("I(size > 'low')", "as_ordered", "I(size.cat.as_ordered() > 'low')", "I(i > 1)"),
    ("I(size.cat.as_ordered() > 'big')", "no place", "I(size != 'low')", "I(i > 1)"),
    ("I(digits > '9')", "to_numeric", "I(pd.to_numeric(digits) > 9)", "I(x > 9)"),
    ("cut(wait, max(wait))", "their limits", "cut(wait, c(0, 6, max(wait)))", "I(x > 6)"),
    ("I(x > @limit)", "without '@'", "I(x > limit)", "I(x > 6)"),
    ("I(x * c(1, 2))", "column of the data", "I(x * i)", "x:i"),
]


@pytest.mark.parametrize(("term", "message", "mended", "same"), ADVICE)
def test_the_advice_gives_the_right_column(small, term, message, mended, same):
    limit = 6  # noqa: F841
    data = small.assign(
        i=[1, 2, 3] * 4,
        dose=pd.Categorical([1, 2, 3] * 4),
        size=pd.Categorical(["low", "mid", "high"] * 4, ["low", "mid", "high"]),
        t=pd.date_range("2020-12-26", periods=12),
        zoned=pd.Timestamp("2020-12-31", tz="UTC"),
        day="2020-12-31",
        wait=pd.to_timedelta(small.x, "D"),
        digits=small.x.astype(str),
    )
    with pytest.raises(LinmodError, match=message):
        column(term, data)
    close(column(mended, data), column(same, data))


def test_a_date_that_could_be_read_in_two_ways(timed):
    with pytest.warns(FormulaWarning, match="read as 2020-01-05"):
        assert len(rows_kept("t > '01/05/2020'", timed)) == 5


def test_a_choice_between_levels_is_a_factor(small):
    small["dose"] = pd.Categorical([1, 2, 3] * 4)
    fit = OLS("y ~ ifelse(dose == 3, 2, dose)", small).fit()
    close(fit.params, OLS("y ~ I(dose != 1)", small).fit().params)
    close(fit.predict({"dose": [3]}), fit.fittedvalues[2])


def test_membership_in_a_column_cannot_be_repeated(small):
    fit = OLS("y ~ I(x %in% w)", small).fit()
    with pytest.raises(FormulaError, match="other rows"):
        fit.predict(small[:2])


def test_a_lag_sees_the_rows_left_out():
    x = pd.Series([3, 1, 4, 1, 5, 9, 2, 6, 5, 3])
    keep = ~x.index.isin([3, 6])
    data = pd.DataFrame({"x": x, "y": 1 + 2 * x.shift() + 1e-9 * np.sin(x), "w": 1 * keep})
    for model in (
        OLS("y ~ lag(x)", data, subset=keep),
        linmod.WLS("y ~ lag(x)", data, "w"),
        OLS("y ~ lag(x)", data, freq_weights=2 * data.w),
    ):
        close(model.fit().params, [1, 2], rtol=1e-8)


def previous(values, times):
    return values[times.sort_values().index].shift()


def standardized(values):
    return (values - values.mean()) / values.std()


@pytest.mark.parametrize("subset", ["i != 2", "t > 50 & x < 1"])
@pytest.mark.parametrize(
    ("term", "on_all_rows", "then"),
    [
        ("lag(x, -2)", lambda d: d.x.shift(-2), "v"),
        ("log(z).diff()", lambda d: np.log(d.z).diff(), "v"),
        ("x.rolling(3, center=True).mean()", lambda d: d.x.rolling(3, center=True).mean(), "v"),
        ("np.cumsum(z)", lambda d: d.z.cumsum(), "v"),
        ("x.groupby(g).shift()", lambda d: d.x.groupby(d.g).shift(), "v"),
        ("previous(x, w)", lambda d: previous(d.x, d.w), "v"),
        ("lag(C(a, Sum))", lambda d: d.a.shift(), "C(v, Sum)"),
        ("ns(lag(x), df=3)", lambda d: d.x.shift(), "ns(v, df=3)"),
        ("I(x.diff() - x.diff().mean())", lambda d: d.x.diff(), "center(v)"),
        ("lag(center(x))", lambda d: d.x.shift(), "I(v - mean(x))"),
        ("standardized(x)", lambda d: d.x, "scale(v)"),
        ("x.rank()", lambda d: d.x, "v.rank()"),
    ],
)
def test_neighbours_are_all_the_rows_and_scaling_is_the_rows_kept(term, on_all_rows, then, subset):
    data = random_frame(1, 120).set_axis(np.arange(120)[::-1] * 2)
    expected = OLS(f"y ~ {then}", data.assign(v=on_all_rows(data)).query(subset)).fit()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "previous")
        fit = OLS(f"y ~ {term}", data, subset=subset).fit()
    close(fit.params, expected.params)


def test_a_function_need_not_take_the_rows_left_out(small):
    small["text"] = small.z.astype(str).where(small.x > 1, "n/a")
    close(column("text.astype(float)", small, subset="x > 1"), small.z[1:])


def test_a_series_named_for_the_predictor_is_a_column(small):
    for fit in (OLS("y ~ log(x)", small).fit(), OLS(small.y, linmod.add_constant(small.x)).fit()):
        pd.testing.assert_series_equal(fit.predict(small.x), fit.fittedvalues)
    fit = OLS("y ~ x", small).fit()
    close(fit.get_prediction(pl.from_pandas(small)["x"]).predicted_mean, fit.fittedvalues)
    close(fit.predict(small.iloc[3].rename("x")), fit.fittedvalues[3])
    with pytest.raises(DataError, match="no column 'z'"):
        OLS("y ~ x + z", small).fit().predict(small.x)


def test_trying_a_function_leaves_the_warning_filters_alone(small):
    seen = []

    def doubled(values):
        seen.append(warnings.filters)
        return 2 * values

    assert threading.current_thread() is threading.main_thread()
    OLS("y ~ doubled(x)", small)
    assert len(seen) > 1
    assert all(filters is warnings.filters for filters in seen)
