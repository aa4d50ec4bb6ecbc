"""Each row of the manual's maps from R and statsmodels runs, and gives the peer's numbers."""

import json
import re
import warnings
from pathlib import Path

import matplotlib
import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot

import linmod

ROOT = Path(__file__).parents[1]
PAGES = {
    peer: (ROOT / "docs" / f"from-{peer}.md").read_text(encoding="utf-8")
    for peer in ("r", "statsmodels")
}
SETUP = {"r": "python", "statsmodels": "py"}
ANSWERS = json.loads((ROOT / "tests" / "reference" / "map.json").read_text(encoding="utf-8"))


def rows(peer, *, compared):
    """The peer's call, linmod's call and the section's title, for each row of the map."""
    for section in PAGES[peer].split("\n## ")[1:]:
        title = section.partition("\n")[0]
        if compared != (title == "Calls with the same purpose"):
            for line in re.findall(r"^\| `.*", section, re.MULTILINE):
                theirs, ours = (c.strip(" `").replace("\\|", "|") for c in line.split(" |")[:2])
                theirs = theirs.lstrip("| `")
                yield pytest.param(theirs, ours, title, id=theirs)


@pytest.fixture(scope="module")
def names():
    matplotlib.use("Agg")
    found = {peer: {} for peer in PAGES}
    for peer, page in PAGES.items():
        exec(re.search(f"```{SETUP[peer]}\n(.*?)```", page, re.DOTALL)[1], found[peer])
    return found


def numbers(value):
    if hasattr(value, "pvalue"):
        value = [value.statistic, value.pvalue]
    elif hasattr(value, "params"):
        value = value.params
    elif isinstance(value, linmod.MarginalMeans):
        value = value.table
    if isinstance(value, pd.DataFrame):
        value = value.select_dtypes("number")
    # R lists a matrix by columns.
    return np.asarray(value, dtype=float).ravel(order="F")


def check(ours, theirs, tolerance):
    """A vector or a matrix must match in order. A peer's table or test may hold more numbers."""
    values = numbers(ours)
    if isinstance(ours, pd.Series | np.ndarray) and len(values) == len(theirs):
        np.testing.assert_allclose(values, theirs, rtol=tolerance, atol=1e-12)
        return
    # A zero in a table of differences is a blank in R.
    values = values[np.isfinite(values) & (values != 0)]
    assert len(values)
    found = np.isclose(values[:, None], theirs, rtol=tolerance, atol=0).any(axis=1)
    assert found.all(), f"{values[~found]} are not among {theirs}"


@pytest.mark.parametrize(("theirs", "ours", "title"), list(rows("r", compared=True)))
def test_the_numbers_are_those_of_r(names, theirs, ours, title):
    stored = {case["call"]: case["numbers"] for case in ANSWERS}
    assert theirs in stored, "Run Rscript tests/reference/map.R."
    tolerance = 1e-3 if title == "Other estimators" else 1e-6
    check(eval(ours, names["r"]), np.array(stored[theirs], dtype=float), tolerance)


@pytest.mark.parametrize(("theirs", "ours", "title"), list(rows("statsmodels", compared=True)))
def test_the_numbers_are_those_of_statsmodels(names, theirs, ours, title):
    with warnings.catch_warnings(action="ignore", category=FutureWarning):
        expected = numbers(eval(theirs, names["statsmodels"]))
    check(eval(ours, names["statsmodels"]), expected, 1e-7)


@pytest.mark.parametrize(
    ("peer", "ours"),
    [(peer, row.values[1]) for peer in PAGES for row in rows(peer, compared=False)],
)
def test_a_call_with_the_same_purpose_runs(names, peer, ours, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert eval(ours, names[peer]) is not None
    pyplot.close("all")


def test_the_names_listed_as_absent_are_only_in_statsmodels(names):
    sm, res, fit = (names["statsmodels"][name] for name in ("sm", "res", "fit"))
    owners = {
        "The package": (sm, linmod),
        "Results": (res, fit),
        "A model": (res.model, fit.model),
        "Influence": (res.get_influence(), fit.get_influence()),
    }
    listed = re.findall(r"^\| ([A-Z][\w ]+) \| (`.*?) \|", PAGES["statsmodels"], re.MULTILINE)
    assert {owner for owner, _ in listed} == set(owners)
    for owner, cell in listed:
        theirs, ours = owners[owner]
        for name in re.findall(r"`(\w+)`", cell):
            assert name in dir(theirs)
            assert not hasattr(ours, name)
