"""Text that looks like numbers, dates or other levels. Each piece of advice is followed."""

import io
import re
import warnings

import numpy as np
import pandas as pd
import pytest

import linmod
from linmod import OLS, DataError, DataWarning
from tests.partitions.partitioning import as_chunks
from tests.support import close, random_frame, real, six_digits

DATA = random_frame(0, 60).assign(x=lambda d: (1500 * d.x).round(2))
EXPECTED = OLS("y ~ x", DATA).fit().params


def refusal(data, formula="y ~ x"):
    with pytest.raises(DataError) as caught:
        OLS(formula, data)
    return str(caught.value)


def following(message, data):
    """The data after the line of code that ends the message."""
    names = {"df": data.copy(), "pd": pd}
    exec(message.split(" with: ")[1], names)
    return names["df"]


def written(negative, positive="{}", digits="{:.2f}".format):
    return [(negative if v < 0 else positive).format(digits(abs(v))) for v in DATA.x]


def grouped(thousands, decimal):
    return lambda v: f"{v:,.2f}".translate({ord(","): thousands, ord("."): decimal})


@pytest.mark.parametrize("dtype", [object, "string[python]", "string[pyarrow]"])
@pytest.mark.parametrize(
    "text",
    [
        *(written(dash + "{}") for dash in "\u2212\u2010\u2011\u2012\u2013\u2014\ufe63\uff0d▲"),
        written("- {}", "+ {}"),
        written("\u200e\u2212{}"),
        written("{}-"),
        written("{}\u2212", "{}+"),
        written("({})", "{} "),
        written("<{}>"),
        written("(${})", "${}", grouped(",", ".")),
        written("$ ({})", "$ {}", grouped(",", ".")),
        written("\u2212£{}", "£{}"),
        written("R$ -{}", "R$ {}", grouped(".", ",")),
        written("Rs. -{}", "Rs. {}"),
        written("{}- €", "{} €", grouped("\u202f", ",")),
        written("{} EUR-", "{} EUR", grouped(".", ",")),
        written("CHF \u2013{}", "CHF {}", grouped("’", ".")),
        written("({}%)", "{}%"),
        written("({}) kg", "{} kg"),
        written("\u2212{} kWh", "{} kWh"),
        written("\u2212{} m2", "{} m2"),
        written("\u2212{}°C", "{}°C"),
        written("{} CR"),
        written("{} Cr", "{} Dr"),
        written("{}°S", "{}°N"),
        written("{} W", "{} E"),
        written('="-{}"', '="{}"'),
        written("\u2212{}", digits=lambda v: f"{v * 1000:.0f}e\u22123"),
        written("-{}", digits=lambda v: f"{v:.8e}".replace("e", "D")),
        written("-{}", digits=grouped("", ",")),
    ],
    ids=lambda text: ascii(text[1]),
)
def test_advice_keeps_every_way_of_writing_a_sign(text, dtype):
    data = DATA.assign(x=pd.Series(text, dtype=dtype))
    close(OLS("y ~ x", following(refusal(data), data)).fit().params, EXPECTED)


@pytest.mark.parametrize(
    "write",
    ["{},-".format, "{}.\u2013 CHF".format, "{} W".format],
)
def test_what_only_looks_like_a_sign(write):
    whole = DATA.x.abs().astype(int)
    data = DATA.assign(x=whole.map(write))
    close(following(refusal(data), data).x, whole)


@pytest.mark.parametrize(
    "text",
    [
        written("{} g", "{} kg"),
        written("{}K", "{}"),
        written("{} neg", "{}"),
        written("${}", "€{}"),
        written("{}%", "{}"),
        written("<{}"),
        [*written("-{}")[:-1], "12K"],
        [*written("-{}")[:-1], "3,5"],
    ],
)
def test_no_code_is_given_where_the_meaning_is_unknown(text):
    assert "to_numeric" not in refusal(DATA.assign(x=text))


def test_advice_suits_the_rarest_value_of_a_long_column():
    x = np.arange(9000) / 8
    x[4321] = -7.5
    data = pd.DataFrame({"y": x, "x": [f"${v}" if v >= 0 else f"(${-v})" for v in x]})
    close(following(refusal(data), data).x, x)


def test_advice_keeps_the_numbers_among_objects():
    data = DATA.assign(x=[v if v > 0 else f"\u2212{-v}" for v in DATA.x])
    data.loc[3, "x"], data.loc[4, "x"] = "?", None
    close(following(refusal(data), data).x, DATA.x.mask(DATA.index.isin([3, 4])))


@pytest.mark.parametrize("digits", [grouped("", "."), grouped(",", "."), grouped(".", ",")])
@pytest.mark.parametrize("mark", ["?", ".", " N/A", "#DIV/0!", "refused"])
def test_the_options_advised_for_reading_the_file(digits, mark):
    text = DATA.assign(x=[mark, *written("-{}", digits=digits)[1:]], y=DATA.f).to_csv()
    data = pd.read_csv(io.StringIO(text))
    options = re.search("Read the file with (.*), or", message := refusal(data))[1]
    for mended in following(message, data), eval(f"pd.read_csv(io.StringIO(text), {options})"):
        close(mended.x, [np.nan, *DATA.x[1:]])


@pytest.mark.parametrize(
    "form", ["%Y-%m-%d", "%d/%m/%Y", "%m/%d/%y %H:%M", "%d.%m.%Y", "%Y-%m-%dT%H:%M", "%b %d, %Y"]
)
def test_advice_on_dates_finds_the_order_of_day_and_month(form):
    days = pd.Series(pd.date_range("2021-02-01", periods=60))
    data = DATA.assign(x=days.dt.strftime(form))
    assert following(refusal(data), data).x.tolist() == days.tolist()


def test_classes_with_a_unit_are_a_factor():
    six_digits(
        OLS("bdi.2m ~ bdi.pre + length", real("HSAUR::BtheB")).fit().params.iloc[2], 0.9835984
    )
    assert OLS("n ~ age + period", real("aod::cohorts")).fit().rank == 13


@pytest.mark.parametrize(
    "form", ["{}", "{}.5", "{} mg", "{}%", "${},000", "\u2212{}", "2020-01-0{}"]
)
@pytest.mark.parametrize("in_chunks", [False, True])
def test_a_few_repeated_values_are_a_factor(form, in_chunks):
    data = DATA.assign(k=DATA.i.map(form.format))
    given = as_chunks([data[:7], data[7:]]) if in_chunks else data
    with pytest.warns(DataWarning, match=r"taken as a factor.*C\(k\)") as caught:
        fit = OLS("y ~ k", given).fit()
    assert len(caught) == 1
    close(fit.params, OLS("y ~ C(k)", given).fit().params)
    close(fit.params, OLS("y ~ C(i)", data).fit().params)
    as_numbers = OLS("y ~ k", following(str(caught[0].message), data)).fit()
    close(as_numbers.ssr, OLS("y ~ i", data).fit().ssr)


def test_codes_with_leading_zeros_may_be_many():
    with pytest.warns(DataWarning, match="taken as a factor"):
        assert OLS("y ~ k", DATA.assign(k=[f"{k % 30:03}" for k in range(60)])).fit().rank == 30


@pytest.mark.parametrize(
    "text",
    [
        [str(k % 30) for k in range(60)],
        [f"{k % 30} kg" for k in range(60)],
        ["?", *DATA.i.astype(str)[1:]],
        [f"{k},5" for k in DATA.i],
        ["a b", *DATA.i.astype(str)[1:]],
    ],
)
def test_many_numbers_and_misread_files_are_refused(text):
    data = DATA.assign(**{"a b": text})
    declared = re.search(r"write (C\(.*?\))\. ", refusal(data, "y ~ `a b`"))[1]
    with warnings.catch_warnings(action="ignore", category=DataWarning):
        assert OLS(f"y ~ {declared}", data).fit().rank == len(set(text))


TWINS = [
    *("O'Ne\u200bil-Ré", "\ufeffO'Neil-Ré", "ï»¿O'Neil-Ré", "O'Neil-Ré\u200e", "O'Ne\u00adil-Ré"),
    *("O’Neil-Ré", "O´Neil-Ré", "O`Neil-Ré", "O'Neil\u2013Ré", "O'Neil-Re\u0301", "\u041e'Neil-Ré"),
    *("o'neil-ré", "O'Neil-Ré\u00a0", "O'Neil-Ré.", "O'Neil-Ré\ufe0f", "O'Neil-Ré\x1a"),
]


@pytest.mark.parametrize("dtype", [object, "string[pyarrow]", "category"])
@pytest.mark.parametrize("twins", [*([twin] for twin in TWINS), TWINS], ids=ascii)
def test_advice_merges_levels_that_look_alike(twins, dtype):
    names = DATA.a.replace("p", "O'Neil-Ré")
    names[np.flatnonzero(DATA.a == "p")[: len(twins)]] = twins
    data = DATA.assign(a=names.astype(dtype))
    for term in ("a", 'I(a == "O\'Neil-Ré")'):
        with pytest.warns(DataWarning, match="hard to see") as caught:
            OLS(f"y ~ {term}", data)
        merged = eval("data.a" + str(caught[0].message).split("on the column: ")[1])
        expected = OLS("y ~ a" if term == "a" else "y ~ I(a == 'p')", DATA).fit()
        close(OLS(f"y ~ {term}", data.assign(a=merged)).fit().fittedvalues, expected.fittedvalues)


def test_an_identifier_is_warned_of_before_any_work():
    data = random_frame(0, 9000)[["y", "x"]].assign(id=[f"p{k}" for k in range(9000)])
    for given in (data, as_chunks([data[:4000], data[4000:]])):
        # Warnings are errors in the tests, so the long fit never starts.
        with pytest.raises(DataWarning, match=r"9,000 levels in 9,000 rows.*\(\. - id\)"):
            OLS("y ~ .", given)
        close(OLS("y ~ . - id", given).fit().params, OLS("y ~ x", data).fit().params)


def test_pairs_and_tables_of_counts_are_no_identifiers():
    data = random_frame(0, 120).assign(pair=np.arange(120) // 2, cell=np.arange(120), f=5)
    assert OLS("y ~ C(pair) + x", data).fit().rank == 61
    assert linmod.WLS("y ~ C(cell)", data, freq_weights="f").nobs == 600
