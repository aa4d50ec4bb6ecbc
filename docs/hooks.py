"""The site's pages that are made from the README and the docstrings."""

import html
import inspect
import json
import re
from pathlib import Path

from latex2mathml.converter import convert
from mkdocs.structure.files import File
from pygments.formatters import HtmlFormatter

import linmod

DOCS = Path(__file__).parent
#: Each page of the reference, with the packages whose public names it holds.
REFERENCE = {
    "least-squares": (
        "Least squares",
        "base linear multivariate experiments instrumental grouped inference effects resampling",
    ),
    "diagnostics": ("Diagnostics and plots", "diagnostics plots"),
    "selection": ("Selection and shrinkage", "selection penalized components scikit_learn"),
    "remedies": ("Remedies", "transform alternating gls mixed robust quantile additive smoothers"),
    "other": (
        "Tables, data, files and errors",
        "report display design datasets partitions loading errors",
    ),
}


def on_files(files, config):
    readme = (DOCS.parent / "README.md").read_text(encoding="utf-8")
    made = {"index.md": readme.replace("](docs/", "]("), "code.css": _code_colours()}
    made |= _reference()
    for name, content in made.items():
        files.append(File.generated(config, name, content=content))
    return files


def on_page_content(content, **_):
    """Equations become MathML, so that the site needs no script from elsewhere."""

    def typeset(match):
        display = "block" if match[1] == "div" else "inline"
        return convert(html.unescape(match[2]), display=display)

    # A bar in a table's code needs a backslash on GitHub, which this Markdown would show.
    content = re.sub(r"<td>.*?</td>", lambda cell: cell[0].replace("\\|", "|"), content)
    pattern = r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>'
    return re.sub(pattern, typeset, content, flags=re.DOTALL)


def _code_colours():
    themes = {"light": "default", "dark": "github-dark"}
    return "\n".join(
        line
        for theme, style in themes.items()
        for line in HtmlFormatter(style=style).get_token_style_defs(
            f"[data-bs-theme={theme}] .highlight"
        )
    )


def _public_objects(module):
    for name in module.__all__:
        value = getattr(module, name)
        if inspect.ismodule(value):
            yield from _public_objects(value)
        # A bound method is statsmodels' spelling of a constructor.
        elif not inspect.ismethod(value):
            yield f"{module.__name__}.{name}", value


def _own_members(cls):
    """The members to describe, and a note of those that are described under least squares."""
    members = {
        name: inspect.getattr_static(cls, name)
        for base in cls.__mro__
        if base.__module__.startswith("linmod")
        for name in vars(base)
        if not name.startswith("_")
    }
    for first in (linmod.OLS, linmod.RegressionResults):
        shared = [n for n, v in members.items() if v is inspect.getattr_static(first, n, members)]
        if shared and cls is not first:
            listed = ", ".join(f"`{name}`" for name in sorted(shared))
            return sorted(members.keys() - shared), f"As in `{first.__name__}`: {listed}."
    return sorted(members), ""


def _reference():
    homes = {package: page for page, (_, text) in REFERENCE.items() for package in text.split()}
    pages = {page: [f"# {title}"] for page, (title, _) in REFERENCE.items()}
    for name, value in _public_objects(linmod):
        options = {"heading": name, "toc_label": name.partition(".")[2]}
        note = ""
        if inspect.isclass(value):
            options["members"], note = _own_members(value)
        lines = [f"::: {value.__module__}.{value.__qualname__}", "    options:"]
        lines += [f"      {option}: {json.dumps(given)}" for option, given in options.items()]
        package = value.__module__.replace(".estimators", "").split(".")[1]
        # A new estimator needs no entry here.
        pages[homes.get(package, "remedies")] += ["\n".join(lines), note]
    return {f"api-{page}.md": "\n\n".join(blocks) for page, blocks in pages.items()}
