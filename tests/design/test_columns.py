import datetime
from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import linmod
from linmod import OLS, DataError, DataWarning
from tests.support import close, random_frame, six_digits, with_missing


def params(formula, data):
    return OLS(formula, data).fit().params


@pytest.mark.parametrize("dtype", ["int8", "uint8", "Int8", "int8[pyarrow]", "float16"])
def test_small_integers_do_not_overflow(small, dtype):
    data = small.assign(i=10 * small.x, j=10 * small.w).astype({"i": dtype, "j": dtype})
    for term in ("i:j", "I(i*j)", "np.multiply(i, j)", "I(i.mul(j))", "I(i.astype('int8')*j)"):
        six_digits(params(f"y ~ {term}", data), [6.23393, 0.00167964])
    close(params("y ~ I(j - i)", data), params("y ~ I(10.0*w - 10*x)", data))


@pytest.mark.parametrize("dtype", ["int32", "int64"])
def test_powers_of_integers_do_not_overflow(small, dtype):
    data = small.assign(i=(small.x * 10**8).astype(dtype))
    for term in ("I(i**3)", "np.power(i, 3)", "I(I(i)^3)"):
        close(params(f"y ~ {term}", data), params("y ~ I(x**3)", data) / [1, 1e24])


def test_integer_levels_keep_their_labels(small):
    data = small.assign(id=2**60 + small.x % 2, k=small.x.astype("Int64").where(small.x > 1))
    assert OLS("y ~ C(id)", data).exog_names[1] == f"C(id)[T.{2**60 + 1}]"
    assert OLS("y ~ C(k // 7)", data).exog_names[1] == "C(k // 7)[T.1]"
    close(params(f"y ~ I(id == {2**60})", data), params("y ~ I(x %% 2 == 0)", data))


def test_polars_nan_and_enum(small):
    data = pl.from_pandas(small).with_columns(
        pl.col("a").cast(pl.Enum(["r", "unused", "p", "q"])),
        z=pl.Series(with_missing().z.to_numpy()),
    )
    expected = params("y ~ z + C(a, levels=['r', 'p', 'q'])", with_missing())
    for frame in (data, data.to_arrow(), data.to_pandas()):
        found = params("y ~ z + a", frame)
        assert found.index[2:].tolist() == ["a[T.p]", "a[T.q]"]
        close(found, expected)


@pytest.mark.parametrize(
    "convert", [float, Decimal, lambda v: int(v) if v % 1 == 0 else Decimal(v)]
)
def test_objects_that_are_numbers(convert):
    data = with_missing()
    objects = data.assign(
        z=pd.Series([None if np.isnan(v) else convert(v) for v in data.z], dtype=object)
    )
    close(params("y ~ z", objects), params("y ~ z", data))


def test_decimal_columns_of_other_backends(small):
    data = small.assign(z=small.z.map(lambda value: Decimal(f"{value:.1f}")))
    table = pa.Table.from_pandas(data)
    for frame in (table, pl.from_arrow(table), table.to_pandas(types_mapper=pd.ArrowDtype)):
        close(params("y ~ z", frame), params("y ~ z", small))


@pytest.mark.parametrize(
    ("write", "shown", "remedy"),
    [
        (lambda v: f"{v:.1f}".replace(".", ","), "'1,5'", 'decimal=","'),
        (lambda v: f"{v * 1000:,.0f}", "'1,500'", 'thousands=","'),
        (lambda v: f" {v} ", "' 1.5 '", "to_numeric"),
        (lambda v: f"{v}%", "'1.5%'", "Remove '%'"),
        (lambda v: f"${v}", r"'\$1.5'", r"Remove '\$'"),
        (lambda v: f"{v * 1000:,.0f} €".replace(",", "\u00a0"), "500 €", "Remove '€'"),
        (lambda v: f"{v} kWh", "'1.5 kWh'", "Remove 'kWh'"),
        (lambda v: f"{v}K", "'1.5K'", "Remove 'K'"),
        (lambda v: f"Jan-{int(v * 2) + 10}", "Jan-13", "to_datetime"),
        (lambda v: f"({v})", r"'\(1.5\)'", "read as a minus sign"),
        (lambda v: "?" if v == 5 else str(v), r"'\?'", "na_values="),
        (lambda v: "refused" if v == 5 else v, "'refused'", "na_values="),
        (lambda v: "." if v < 7 else str(v), r"'\.'", "na_values="),
        (lambda v: f"2020-01-{int(v * 2):02}", "'2020-01-03'", "to_datetime"),
        (lambda v: f"{int(v * 2)}/3/2020 10:30", "10:30", "to_datetime"),
        (lambda v: f"Jan {int(v * 2)}, 2020", "Jan 1", "to_datetime"),
    ],
)
def test_text_that_is_numbers_or_dates(small, write, shown, remedy):
    data = small.assign(z=[write(value) for value in small.z])
    for formula in (
        "y ~ z",
        "y ~ x:z",
        "z ~ x",
        "y ~ log(z)",
        "y ~ np.log(z)",
        "y ~ I(z * 2)",
        "y ~ I(z > 3)",
        "y ~ poly(z, 2)",
    ):
        with pytest.raises(DataError, match=f"'z'.*{shown}.*{remedy}"):
            OLS(formula, data)
    with pytest.raises(DataError, match=r"C\(z\)"):
        OLS("y ~ z", data)


@pytest.mark.parametrize(
    "levels",
    [
        ["g1", "g2", "g3"],
        ["18-25", "26-40", "41+"],
        ["1st", "2nd", "3rd"],
        ["1 low", "2 mid", "3 high"],
        ["1A", "1B", "2A"],
        ["0", "some", "many"],
        ["+", "-", "+"],
        ["EU", "NA", "SA"],
    ],
)
def test_ordinary_labels_pass_quietly(small, levels):
    assert len(params("y ~ a", small.assign(a=np.repeat(levels, 4)))) == len(set(levels))


def test_numbers_as_text_can_be_declared_a_factor(small):
    data = small.astype({"w": str})
    close(params("y ~ C(w)", data), params("y ~ C(w)", small))
    close(params("y ~ w", data.astype({"w": "category"})), params("y ~ C(w)", small))


@pytest.mark.parametrize("term", ["a", "C(a)", "I(a == 'p')"])
@pytest.mark.parametrize("twin", ["P", "p ", "ｐ", "\u00a0p"])
def test_levels_typed_unevenly(small, term, twin):
    small.loc[0, "a"] = twin
    with pytest.warns(DataWarning, match="case or spaces") as caught:
        OLS(f"y ~ {term}", small)
    assert repr(twin) in str(caught[0].message)


def test_a_level_that_looks_missing(small):
    small.loc[0, "a"] = "?"
    with pytest.warns(DataWarning, match="na_values"):
        OLS("y ~ a", small)


@pytest.mark.parametrize("header", [" x", "x ", "\ufeffx", "ï»¿x", "X"])
def test_a_header_that_nearly_matches(small, header):
    with pytest.raises(DataError, match="no column 'x'") as caught:
        OLS("y ~ x", small.rename(columns={"x": header}))
    assert repr(header) in str(caught.value)


DAYS = pd.date_range("2021-03-01", periods=12)


@pytest.mark.parametrize(
    "times",
    [
        *(DAYS.as_unit(unit) for unit in ("s", "ms", "ns")),
        DAYS.tz_localize("Asia/Tokyo"),
        DAYS.date,
        DAYS.to_period("D"),
        DAYS - DAYS[0],
        [datetime.timedelta(days=k) for k in range(12)],
        pd.Series(DAYS).astype("timestamp[us][pyarrow]"),
        pd.Series(DAYS).astype("date32[pyarrow]"),
    ],
)
def test_times_count_in_days(small, times):
    data = small.assign(t=times)
    is_period = isinstance(data.t.dtype, pd.PeriodDtype)
    for frame in [data] if is_period else [data, pl.from_pandas(data), pa.Table.from_pandas(data)]:
        fit = OLS("y ~ t", frame).fit()
        six_digits(fit.params["t"], 1.03706)
        assert "t is measured in days" in str(fit.summary())
        close(fit.predict(data[5:]), fit.fittedvalues[5:])


def test_expressions_of_dates(small):
    data = small.assign(t=DAYS)
    for term, same in [
        ("I(t - t.min())", "I(x - 1)"),
        ("t.dt.day", "x"),
        ("poly(t, 2)", "poly(x, 2)"),
        ("I(t > '2021-03-05')", "I(x > 5)"),
    ]:
        fit = OLS(f"y ~ {term}", data).fit()
        close(fit.params, params(f"y ~ {same}", data))
        close(fit.predict({"t": ["2021-03-08"]}), fit.fittedvalues[7])
    assert OLS("y ~ t", data.assign(t=data.t.where(data.x > 1))).nobs == 11


def test_booleans(small):
    data = small.assign(big=small.x > 6)
    for frame in (data, pl.from_pandas(data), data.astype({"big": object}), data.convert_dtypes()):
        assert OLS("y ~ big", frame).exog_names == ["Intercept", "big[T.True]"]
        assert OLS("y ~ 0 + big", frame).exog_names == ["big[False]", "big[True]"]
        close(params("big ~ z", frame), params("I(1.0 * (x > 6)) ~ z", small))


def test_unused_levels_are_dropped(small):
    data = small.astype({"a": "category"})
    for frame in (data[data.a != "p"], data.assign(y=data.y.where(data.a != "p"))):
        for term in ("a", "C(a)", "factor(a)"):
            close(params(f"y ~ {term}", frame), [9.2, 3.65])
    close(OLS("y ~ a", data, subset="a != 'p'").fit().params, [9.2, 3.65])


def test_ordered_categories_get_treatment_coding(small):
    data = small.assign(a=pd.Categorical(small.a, list("rpq"), ordered=True))
    assert OLS("y ~ a", data).exog_names == ["Intercept", "a[T.p]", "a[T.q]"]


@pytest.mark.parametrize(
    ("formula", "changes", "message"),
    [
        ("y ~ a", {"a": "p"}, "a has only one level, 'p'"),
        ("y ~ I(x > 0)", {}, "only one level, True"),
        ("a ~ x", {}, "'a' holds text.*response"),
        ("C(w) ~ x", {}, "categories.*response"),
        ("y ~ log(x - 1)", {}, r"log\(x - 1\) is infinite .* 1 row \(labelled 0\)"),
        ("y ~ sqrt(x - 3)", {}, "undefined .* 2 rows"),
        ("y ~ I((x - 1) / (x - 1))", {}, "undefined"),
        ("y ~ scale(np.log(x - 1.5))", {}, "undefined"),
        ("y ~ x", {"y": [np.inf] + [1] * 11}, "y is infinite"),
        ("y ~ x + z", {"z": np.nan}, "No rows are left.*z in 12 rows"),
        ("y ~ x", {"x": 1j}, "cannot use"),
        ("y ~ x", {"x": [[1]] * 12}, "cannot use"),
        ("y ~ C(a, levels=['p', 'q'])", {}, "holds 'r'"),
    ],
)
def test_data_that_cannot_be_used(small, formula, changes, message):
    with pytest.raises(DataError, match=message):
        OLS(formula, small.assign(**changes))


def test_frames_that_cannot_be_used(small):
    for data, message in [
        (small[:0], "no rows"),
        (pd.concat([small, small.x], axis=1), "2 columns named 'x'"),
        ({"y": [1, 2, 3], "x": [1, 2]}, "2 values.*3 rows"),
        (small.to_numpy(), "not ndarray"),
        (pl.from_pandas(small).lazy(), "collect"),
        (small.set_index("x"), "reset_index"),
    ]:
        with pytest.raises(DataError, match=message):
            OLS("y ~ x", data)


@pytest.mark.parametrize(
    "term",
    [
        *(
            "scale(z)",
            "center(z)",
            "poly(z, 2)",
            "bs(z, df=4)",
            "ns(z, 2)",
            "cut(z, 2)",
            "C(z > 3)",
        ),
        *("I(z > 3)", "I(!(z > 3))", "I(z > 3 & x > 0)", "I(z %in% c(2, 3))", "I(z^0 * x)"),
        *("ifelse(z > 3, 1, 0)", "np.where(z > 3, 1, 0)", "pmax(z, 3)", "np.greater(z, 3)"),
        *("I((z > 3).astype(int))", "z.between(2, 5)", "I(k == 'p')", "I(k != 'p')"),
        *(
            "k.str.startswith('p')",
            "k.isin(['p'])",
            "I(k + b)",
            "interaction(k, b)",
            "C(np.digitize(z, [3, 6]))",
            "pd.get_dummies(k, drop_first=True)",
        ),
    ],
)
def test_a_missing_value_stays_missing(term):
    data = with_missing().assign(k=lambda d: d.a.where(d.z.notna()))
    fit = OLS(f"y ~ {term}", data).fit()
    assert fit.nobs == 11
    close(fit.params, params(f"y ~ {term}", data.dropna()))


@pytest.mark.parametrize(
    "term",
    [
        "is.na(z)",
        "z.fillna(0)",
        "ifelse(is.na(z), 0, z)",
        "I(z > 3 | x > 9)",
        "ifelse(x < 5, log(5 - x), 0)",
    ],
)
def test_a_missing_value_can_be_dealt_with(term):
    assert OLS(f"y ~ {term}", with_missing()).nobs == 12


def test_rows_that_a_transform_loses(small):
    with pytest.warns(DataWarning, match="missing in 2 rows"):
        assert OLS("y ~ cut(x, c(0, 5, 10))", small).nobs == 10
    assert OLS("y ~ lag(x)", small).nobs == 11


def test_missing_can_raise():
    with pytest.raises(DataError, match=r"z is missing in 1 row \(labelled 10\)"):
        OLS("y ~ z", with_missing(), missing="raise")


def test_repeated_index_labels():
    data = with_missing().set_axis(np.arange(12) // 2)
    fit = OLS("y ~ z", data).fit()
    six_digits(fit.params, [3.52047, 1.10051])
    assert fit.resid.index.tolist() == [0, 0, 1, 1, 2, 2, 3, 3, 4, 4, 5]
    assert linmod.WLS("y ~ I(z * x) + C(a)", data, data.w, subset=data.x > 1).nobs == 10


def test_every_way_of_giving_a_subset(small):
    small.index += 100
    expected = params("y ~ scale(x)", small[small.x > 3])
    chosen = small.x > 3
    for subset in (
        "x > 3",
        chosen[::-1],
        chosen.tolist(),
        small.index[3:],
        range(103, 112),
        slice(103, None),
    ):
        close(OLS("y ~ scale(x)", small, subset=subset).fit().params, expected)
    for subset in ("x", [0, 1], chosen.astype(int), "x > 99"):
        with pytest.raises(linmod.LinmodError, match="subset"):
            OLS("y ~ x", small, subset=subset)


def test_only_the_columns_used_are_read(small):
    class Untouchable(dict):
        def __getitem__(self, name):
            assert name in ("y", "x", "a")
            return super().__getitem__(name)

    close(params("y ~ log(x) + a", Untouchable(small.items())), params("y ~ log(x) + a", small))


@pytest.mark.parametrize("n", [30, 60_000])
def test_results_never_change(n):
    data = random_frame(0, n).astype({"a": "category"})
    original, weights = data.copy(), data.w.to_numpy(copy=True)
    fit = linmod.WLS("y ~ x*a + log(z)", data, weights).fit()
    pd.testing.assert_frame_equal(data, original)
    data.loc[:9, ["y", "x", "z"]] = 99.0
    data.loc[:9, "a"], data.index.name, weights[:] = "p", "edited", 1
    edited = fit.params
    edited[:] = 0
    expected = linmod.WLS("y ~ x*a + log(z)", original, "w").fit()
    pd.testing.assert_series_equal(fit.wresid, expected.wresid)
    assert (fit.press, fit.params.tolist()) == (expected.press, expected.params.tolist())
    close(fit.update(". ~ . - x:a").params, expected.update(". ~ . - x:a").params)


@pytest.mark.parametrize("n", [30, 60_000])
def test_editing_the_array_behind_the_data(n):
    values = np.asfortranarray(np.random.default_rng(0).normal(size=(n, 2)))
    expected = OLS(values[:, 0].copy(), values[:, 1].copy()).fit().resid
    copied = [
        OLS(values[:, 0], values[:, 1:]),
        OLS("y ~ 0 + x", {"y": values[:, 0], "x": values[:, 1]}),
    ]
    fits = [model.fit() for model in copied]
    shared = OLS("y ~ 0 + x", pd.DataFrame(values, columns=["y", "x"], copy=False)).fit()
    values[0] = 99
    for fit in fits:
        close(fit.resid, expected)
    if n > 50_000 and pd.__version__ >= "3":
        with pytest.raises(DataError, match="edited"):
            _ = shared.resid
    else:
        close(shared.resid, expected)


def test_float32_values_mean_what_they_print(small):
    data = small.assign(c=np.float32([0.1, 0.2, 0.3] * 4))
    assert OLS("y ~ I(c <= 0.2)", data).exog[:3, 1].tolist() == [1, 1, 0]
    fit = OLS("y ~ C(c)", data).fit()
    close(fit.predict({"c": [0.2]}), fit.fittedvalues[1])


def test_unusual_containers(small):
    expected = params("y ~ x + a", small)
    wide = pl.from_pandas(small).cast({"x": pl.Int128})
    for data in (pa.RecordBatch.from_pandas(small), small.to_dict(), wide):
        close(params("y ~ x + a", data), expected)
    with pytest.raises(DataError, match="infinite"):
        OLS("y ~ x", small.assign(x=pd.Series([10**400] + [1] * 11, dtype=object)))


def test_many_columns_are_read_in_bulk_and_still_copied():
    values = np.random.default_rng(0).normal(size=(40, 16))
    data = pd.DataFrame(values, copy=False).add_prefix("x").assign(i=range(40), a=list("pq") * 20)
    data.loc[3, "x5"] = np.nan
    fit, expected = (
        OLS("x0 ~ . + log(abs(x1))", data).fit(),
        params("x0 ~ . + log(abs(x1))", data.to_dict("list")),
    )
    new = data.dropna().copy()
    values[:] = 0
    close(fit.params, expected)
    close(fit.predict(new), fit.fittedvalues)
