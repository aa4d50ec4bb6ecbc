import re

import pytest

import linmod
from docs.examples import PAGES, ROOT, agree, refreshed
from linmod.__main__ import main

TEXTS = {page: page.read_text(encoding="utf-8") for page in PAGES}


@pytest.mark.parametrize(
    "page",
    [page for page in PAGES if "```python" in TEXTS[page]],
    ids=lambda page: page.relative_to(ROOT).as_posix(),
)
def test_the_page_shows_what_its_examples_print(page):
    if not agree(TEXTS[page], now := refreshed(page)):
        assert TEXTS[page] == now, "Run python docs/examples.py, and read the page again."


def test_output_may_differ_only_in_a_last_digit():
    old = "x   0.1299  1.2e-09  on 12 df\n-----"
    assert agree(old, "x  0.1300   1.3e-09  on 12 df\n------")
    for before, after in [
        ("0.1299", "0.1301"),
        ("0.1299", "-0.1299"),
        ("0.1299", "0.12990"),
        ("e-09", "e-08"),
        ("12 df", "13 df"),
        ("x", "z"),
        ("df", "df 0.5"),
    ]:
        assert not agree(old, old.replace(before, after))


def test_the_figures_are_those_that_the_pages_show():
    shown = {
        (page.parent / path).resolve()
        for page, text in TEXTS.items()
        for path in re.findall(r"^!\[[^\]]*\]\((.*)\)", text, re.MULTILINE)
    }
    assert shown == set((ROOT / "docs" / "figures").glob("*.png"))


def test_the_command_line_example(capsys):
    main()
    assert "Analysis of variance of log(wage): type III" in capsys.readouterr().out


@pytest.mark.parametrize("name", linmod.datasets.names())
def test_each_data_set_has_its_source_and_terms(name):
    assert len(linmod.datasets.load(name)) > 10
    assert re.search("Source:.*Terms:", linmod.datasets.describe(name), re.DOTALL)


def test_the_example_of_a_new_estimator():
    page = (ROOT / "docs" / "internals.md").read_text(encoding="utf-8")
    exec(re.search(r"```\{\.python .*?\n(.*?)```", page, re.DOTALL)[1], names := {})
    wages = linmod.datasets.load("wages")
    fit, plain = (
        model("wage ~ education + union", wages).fit() for model in (names["Shrunk"], linmod.OLS)
    )
    assert fit.params[1:].tolist() == pytest.approx(0.9 * plain.params[1:])
    assert fit.bse[1:].tolist() == pytest.approx(0.9 * plain.bse[1:])
    assert "Share kept" in str(fit.update(". ~ . + age", subset="age < 50").summary())
