"""linmod's own plain text is ASCII, so that any console or log can take it."""

import ast
import contextlib
import inspect
import re
import warnings
from pathlib import Path

import pytest

import linmod
from tests.estimators import ESTIMATORS, FORMULA, frame

SOURCE = Path(linmod.__file__).parent


def test_the_strings_in_the_source():
    found = []
    for path in SOURCE.rglob("*.py"):
        name = path.relative_to(SOURCE).as_posix()
        if name.startswith(("plots/", "display/latex", "display/html")):
            continue
        nodes = list(ast.walk(ast.parse(path.read_text(encoding="utf-8"))))
        docstrings = {node.value for node in nodes if isinstance(node, ast.Expr)}
        plots = [n for n in nodes if isinstance(n, ast.FunctionDef) and n.name.startswith("plot")]
        others = docstrings | {node for plot in plots for node in ast.walk(plot)}
        texts = [n.value for n in nodes if isinstance(n, ast.Constant) and n not in others]
        for text in (text for text in texts if isinstance(text, str) and not text.isascii()):
            # The readers of data also have patterns, for the signs that they look for.
            if not name.startswith("design/data/") or re.search("[a-z]{2} [a-z]{2}", text):
                found.append((name, text))
    assert not found


def printed(owner):
    """The text of each attribute, and of each method that needs no arguments."""
    yield repr(owner)
    for name in (name for name in dir(owner) if not name.startswith(("_", "plot"))):
        try:
            value = getattr(owner, name)
            if inspect.ismethod(value):
                with contextlib.suppress(TypeError):
                    value = value()
            yield str(value)
        except linmod.LinmodError as error:
            yield str(error)


@pytest.mark.parametrize("name", ESTIMATORS)
def test_all_that_an_estimator_prints(name):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        fit = ESTIMATORS[name](FORMULA, frame())
        reports = [fit.summary(), linmod.compare([fit, linmod.OLS("y ~ 0 + x", frame()).fit()])]
        with contextlib.suppress(AttributeError, linmod.LinmodError):
            means = fit.marginal_means("a")
            reports += [means.pairwise(adjust=method) for method in ("scheffe", "sidak")]
        texts = [*printed(fit), repr(fit.model), *(str(warning.message) for warning in caught)]
    for report in reports:
        texts += [report.as_text(), report.as_csv(), report.as_markdown()]
    assert [text for text in texts if not text.isascii()] == []


def test_the_users_own_names_stay():
    fit = linmod.OLS("y ~ größe", frame().rename(columns={"x": "größe"})).fit()
    assert "größe" in str(fit.summary()) and "größe" in str(linmod.compare([fit]))
