"""Files as people save them, read by plain `read_csv`: the clean fit, or the cause by name."""

import io

import pandas as pd
import pytest

import linmod
from tests import support

FORMULA = "y ~ x + z + a"
DATA = support.with_missing().assign(x=lambda d: d.x * 250)[["y", "x", "a", "z"]]
CLEAN = DATA.to_csv(index=False, lineterminator="\n")
HEADER, BODY = CLEAN.split("\n", 1)


def save(data=DATA, **options):
    return data.to_csv(index=False, lineterminator="\n", **options)


def fit(text):
    return linmod.OLS(FORMULA, pd.read_csv(io.BytesIO(text.encode()))).fit()


@pytest.mark.parametrize(
    "text",
    [
        "\ufeff" + CLEAN,
        CLEAN.replace("\n", "\r\n"),
        save(na_rep="N/A"),
        save(quoting=1),
        CLEAN + ",,,\n,,,\n",
        CLEAN + "Source: a survey,,,\n".replace("Source: a survey,,", ",,Source: a survey"),
        HEADER + ",\n" + BODY.replace("\n", ",\n"),
        DATA.to_csv(),
    ],
)
def test_files_that_give_the_clean_fit(text):
    support.close(fit(text).params, fit(CLEAN).params, rtol=1e-14)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (save(sep=";"), "sep=';'"),
        (save(sep=";", decimal=","), "sep=';'"),
        (save(sep="\t"), r"sep='\\t'"),
        (save(decimal=","), 'decimal=","'),
        (save(DATA.assign(x=DATA.x.map("{:,}".format))), 'thousands=","'),
        (save(DATA.assign(x=DATA.x.map("{:_}".format))).replace("_", " "), "replace\\(' ', ''"),
        (CLEAN.replace(",", ", "), "stray spaces"),
        (save(na_rep=" N/A"), "na_values"),
        (save(na_rep="-"), "na_values"),
        (save(na_rep="#DIV/0!"), "na_values"),
        (CLEAN.replace(",q,", ",q ,", 1), "case or spaces"),
        ("Survey of 2020,,,\n" + CLEAN, "skiprows"),
        ("Survey of 2020\n" + CLEAN, "skiprows"),
        ("sep=,\n" + CLEAN, "skiprows"),
        (CLEAN + CLEAN, "header is repeated"),
        (CLEAN + "Source: a survey,,,\n", "'Source: a survey'"),
        (HEADER + "\n" + BODY.replace("\n", ",\n"), "index_col=False"),
        (CLEAN + f"{DATA.y.sum()},{DATA.x.sum()},Total,{DATA.z.sum()}\n", "row of totals"),
    ],
)
def test_files_whose_fault_is_named(text, cause):
    with pytest.raises((linmod.DataError, linmod.DataWarning), match=cause):
        fit(text)
