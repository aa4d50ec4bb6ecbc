"""Each format is read back by a real parser or compiler, and must give the same text."""

import csv
import io
import shutil
import subprocess
from html.parser import HTMLParser

import numpy as np
import pandas as pd
import pytest

import linmod
from linmod.display.latex_text import escaped

LABELS = [
    "<script>alert('&')</script>",
    "&amp; &#60;",
    "_a_ b_c __d__",
    "5% $x$ | y",
    "\\input #1 ~~s~~ ^u^ {z}",
    "[link](x) ![i](y)",
    "*one* **two** `code`",
    "a\\|b \\",
    "a:x:b @c",
    "µ é χ² − ≤ Å ß",
    "中文 ą",
    "1. first",
    "- item -- ,, ''",
    "> quote",
    'a, "b"',
    "1e-05",
]


def awkward_table():
    values = np.arange(len(LABELS)) - 3.5
    frame = pd.DataFrame({"<x_1|$>": values, "words": LABELS}, LABELS)
    return linmod.Table(frame, title="*A* & <b>", notes=LABELS)


class Page(HTMLParser):
    """The cells of the rows, and the paragraphs."""

    def __init__(self, html):
        super().__init__()
        self.tags, self.rows, self.paragraphs, self._open = set(), [], [], None
        self.feed(html)

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        if tag == "tr":
            self.rows.append([])
        elif tag in ("td", "th", "p"):
            self._open = self.paragraphs if tag == "p" else self.rows[-1]
            self._open.append("")

    def handle_endtag(self, tag):
        if tag in ("td", "th", "p"):
            self._open = None

    def handle_data(self, data):
        if self._open is not None:
            self._open[-1] += data


def markdown_as_html(table):
    parser = pytest.importorskip("markdown_it").MarkdownIt("commonmark")
    return parser.enable(["table", "strikethrough"]).render(table.as_markdown())


EXPECTED = [["", "<x_1|$>", "words"], *([w, str(k - 3.5), w] for k, w in enumerate(LABELS))]


@pytest.mark.parametrize("render", [linmod.Table.as_html, markdown_as_html])
def test_text_stays_text_on_a_page(render):
    page = Page(render(awkward_table()))
    assert page.rows == EXPECTED
    assert page.paragraphs == ["*A* & <b>", *LABELS]
    layout = {"div", "style", "p", "strong", "table", "thead", "tbody", "tr", "th", "td", "span"}
    assert page.tags <= layout


def test_text_stays_text_in_csv():
    rows = list(csv.reader(io.StringIO(awkward_table().as_csv())))
    expected = [["*A* & <b>"], [], *EXPECTED, [], *([label] for label in LABELS)]
    assert rows == [[f"'{c}" if c.startswith("- ") else c for c in row] for row in expected]


def test_a_line_break_in_a_label_breaks_no_row():
    table = linmod.Table({"x": [1]}, ["two\nlines"])
    for text in (table.as_text(), table.as_html(), table.as_latex()):
        assert "two\nlines" not in text
    assert Page(markdown_as_html(table)).rows[1] == ["two\\nlines", "1"]


def test_latex_spells_letters_without_a_package():
    assert escaped("χ² e\u0301 µ−") == r"$\chi$\textsuperscript{2} \'{e} $\mu$$-$"
    assert escaped("[a]--b") == "{}[a]-{}-b"
    with pytest.raises(linmod.OptionError, match="label must be a key"):
        awkward_table().as_latex(label="a}b")


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="pdflatex is not installed")
def test_latex_compiles_and_stays_on_the_page(tmp_path):
    wages, long = linmod.datasets.load("wages"), "a_very_long_name" * 8
    data = wages.assign(g=np.resize([*LABELS, "two\nlines"], len(wages)), **{long: wages.age * 1e9})
    fit = linmod.OLS(f"wage ~ g + {long} + education * occupation", data).fit()
    tall = linmod.OLS("wage ~ C(age)", wages).fit()
    every_letter = " ".join(map(chr, [*range(33, 0x250), *range(0x370, 0x400)]))
    reports = [
        awkward_table().as_latex(label="tab:a_1"),
        linmod.Table({"x": [np.inf, -np.inf, 1234.5]}, notes=every_letter).as_latex(),
        fit.summary().as_latex(),
        fit.summary().as_latex(caption=" ".join(LABELS), label="tab:b"),
        fit.anova(2, effect_size=True).as_latex(),
        fit.t_test("education").as_latex(),
        tall.summary().as_latex(),
        r"\clearpage",
        linmod.compare([tall] * 2, stars=True).as_latex(caption="Tall"),
        linmod.compare([fit] * 12, keep=[long], beneath="conf_int", stars=True).as_latex(),
        linmod.compare([fit] * 2, keep=[long], beneath="p_value", stars=True).as_latex(),
        r"\noindent" + linmod.OLS("wage ~ 1", wages).fit().summary().tables[0].as_latex_tabular(),
    ]
    preamble = r"\documentclass{article}\usepackage{booktabs,graphicx}\begin{document}"
    (tmp_path / "a.tex").write_text("\n".join([preamble, *reports, r"\end{document}"]), "utf-8")
    command = ["pdflatex", "-interaction=nonstopmode", "-halt-on-error", "a.tex"]
    finished = subprocess.run(command, cwd=tmp_path, capture_output=True, timeout=120)
    log = (tmp_path / "a.log").read_text("latin-1")
    assert finished.returncode == 0, log[-2000:]
    for fault in ("Overfull", "Float too large", "Missing character"):
        assert fault not in log, log[log.index(fault) :][:500]
    assert r"\newlabel{tab:a_1}{{1}" in (tmp_path / "a.aux").read_text("latin-1")
