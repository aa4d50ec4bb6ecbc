"""Run the manual's examples, and write their output and figures into its pages.

`python docs/examples.py` does every page. To do only some, give their paths.
"""

import contextlib
import io
import re
import sys
import tempfile
import textwrap
import warnings
from decimal import Decimal
from pathlib import Path

import matplotlib
import pandas as pd
from matplotlib import pyplot
from PIL import Image

from linmod import LinmodWarning

ROOT = Path(__file__).resolve().parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]

#: A block of code, then any block of output, then an image for each figure that the code draws.
EXAMPLE = re.compile(
    r"(?P<block>^```python\n(?P<code>.*?)^```\n)"
    r"(?:\n```text\n.*?^```\n)?"
    r"(?P<images>(?:\n!\[[^\]]*\]\([^)]*\)\n)*)",
    re.DOTALL | re.MULTILINE,
)
NUMBER = re.compile(r"(-?\d+\.\d+(?:e[-+]?\d+)?)")


def refreshed(page, *, draw=False):
    """The page's text with the output that its examples give now. `draw` writes the figures too."""
    matplotlib.use("Agg")
    names = {}

    def run(example):
        output = _output(example["code"], names, page)
        figures = [pyplot.figure(number) for number in pyplot.get_fignums()]
        pyplot.close("all")
        paths = re.findall(r"\]\((.*)\)", example["images"])
        if len(figures) != len(paths):
            raise ValueError(
                f"{page.name}: this code draws {len(figures)} figures, but {len(paths)} images "
                f"follow it. Write ![what it shows](path.png) for each.\n{example['code']}"
            )
        if draw:
            for figure, path in zip(figures, paths, strict=True):
                _save(figure, page.parent / path)
        shown = f"\n```text\n{output}\n```\n" if output else ""
        return example["block"] + shown + example["images"]

    # An example may write files.
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        return EXAMPLE.sub(run, page.read_text(encoding="utf-8"))


def _output(code, names, page):
    with (
        contextlib.redirect_stdout(io.StringIO()) as printed,
        pd.option_context("display.width", 100, "display.max_columns", 30),
        warnings.catch_warnings(),
    ):
        warnings.simplefilter("error")
        warnings.simplefilter("always", LinmodWarning)
        warnings.showwarning = lambda text, kind, *_: print(
            textwrap.fill(f"{kind.__name__}: {text}", 80)
        )
        exec(compile(code, f"<{page.name}>", "exec"), names)
    return "\n".join(line.rstrip() for line in printed.getvalue().rstrip().splitlines())


def _save(figure, path):
    figure.savefig(full := io.BytesIO(), format="png", dpi=90)
    # A palette makes the file about a quarter of the size.
    picture = Image.open(full).convert("RGB").quantize(128, Image.Quantize.MAXCOVERAGE)
    picture.save(path, optimize=True)


def agree(old, new):
    """Whether two texts differ at most in spacing, and by one in the last digit of decimals."""
    olds, news = (NUMBER.split(re.sub("---+", "---", text)) for text in (old, new))
    if [words.split() for words in olds[::2]] != [words.split() for words in news[::2]]:
        return False
    return all(
        abs(a - b) <= Decimal(1).scaleb(a.as_tuple().exponent)
        and a.as_tuple().exponent == b.as_tuple().exponent
        for a, b in zip(map(Decimal, olds[1::2]), map(Decimal, news[1::2]), strict=True)
    )


if __name__ == "__main__":
    for page in [Path(name).resolve() for name in sys.argv[1:]] or PAGES:
        if (text := refreshed(page, draw=True)) != page.read_text(encoding="utf-8"):
            page.write_text(text, encoding="utf-8", newline="\n")
            print(f"Rewrote {page.relative_to(ROOT)}. Check that its prose still fits the output.")
