import copy
import csv
import io
import pickle

import pandas as pd
import pytest

import linmod
from tests.support import random_frame

FORMULAS = ["=1+1", "+a", "-a", "@SUM(A1)", " =a", "\t=a", "-1+1", "\uff1da", '=a,"b"', "+1"]


def cells(report):
    return [cell for row in csv.reader(io.StringIO(report.as_csv(), newline="")) for cell in row]


@pytest.mark.parametrize("text", FORMULAS)
def test_text_is_never_a_formula_in_a_spreadsheet(text):
    frame = pd.DataFrame({text: [text]}, pd.Index([text], name=text))
    found = cells(linmod.Table(frame, title=text, notes=text))
    assert len(found) == 6 and set(found) <= {f"'{text}", f"'{text.strip()}"}


def test_a_break_in_a_cell_does_not_start_another():
    texts = ["a\r=1", "a\n=1", "a;=1", "a\t=1"]
    table = linmod.Table({"k": texts})
    assert cells(table)[3::2] == texts
    assert all(f'"{text}"' in table.as_csv() for text in texts)


def test_numbers_stay_numbers():
    table = linmod.Table({"v": [-1.5, -2e-9, -float("inf")], "n": [-1234567, 0, 1]}, [-1, -2, -3])
    read = pd.read_csv(io.StringIO(table.as_csv()), index_col=0)
    pd.testing.assert_frame_equal(read, table.as_frame())


def test_summaries_and_comparisons():
    data = random_frame(0).assign(k=lambda d: "=" + d.a, **{"@x": lambda d: -d.x})
    fit = linmod.OLS("y ~ `@x` + k", data).fit()
    for report in (fit.summary(), fit.summary().tables[1], linmod.compare([fit], stars=True)):
        assert "'@x" in cells(report)
        assert all(float(cell) < 0 for cell in cells(report) if cell.startswith(tuple("=+-@")))
    assert "'=p" in cells(fit.marginal_means("k"))
    assert fit.summary().tables[1].data[2][0] == "@x"


@pytest.mark.parametrize(
    "again", [copy.copy, copy.deepcopy, lambda t: pickle.loads(pickle.dumps(t))]
)
def test_a_copy_of_a_table_is_a_table(again):
    fit = linmod.OLS("y ~ x + a", random_frame(0)).fit()
    for table in (fit.anova(), linmod.Table(fit.tidy(), title="T", notes="n", digits=2)):
        made, text = again(table), str(table)
        assert (type(made), str(made)) == (type(table), text)
        made.iloc[0, 1] = 99.0
        made.attrs["notes"].append("more")
        assert str(table) == text
