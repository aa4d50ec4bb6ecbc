import re
from pathlib import Path

import matplotlib
import pytest
from matplotlib import pyplot

import linmod
from linmod.__main__ import main

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
EXAMPLES = {
    page.name: "".join(blocks)
    for page in PAGES
    if (blocks := re.findall(r"```python\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL))
}


@pytest.mark.parametrize("page", EXAMPLES)
def test_the_example_runs(page):
    matplotlib.use("Agg")
    names = {}
    exec(EXAMPLES[page], names)
    pyplot.close("all")
    assert names["linmod"] is linmod


def test_the_command_line_example(capsys):
    main()
    assert "Analysis of variance of log(wage): type III" in capsys.readouterr().out


@pytest.mark.parametrize("name", linmod.datasets.names())
def test_each_data_set_has_its_source_and_terms(name):
    assert len(linmod.datasets.load(name)) > 10
    assert re.search("Source:.*Terms:", linmod.datasets.describe(name), re.DOTALL)


def test_the_readme_shows_the_real_summary(capsys):
    matplotlib.use("Agg")
    exec(EXAMPLES["README.md"], {})
    pyplot.close("all")
    assert f"```text\n{capsys.readouterr().out}```" in PAGES[0].read_text(encoding="utf-8")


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
