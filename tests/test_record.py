"""What users see of every estimator, held to a record so that it never changes by accident.

After a change that is meant, write the record again with `python -m tests.test_record`, and read
the difference. Names of estimators may follow, to write only their records.
"""

import inspect
import json
import re
import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import linmod
from tests.estimators import ESTIMATORS, FORMULA, frame

RECORD = Path(__file__).parent / "record"
_NUMBER = re.compile(r"-?\d+\.?\d*(?:e[-+]?\d+)?")
_NOT_ASKED = ("model", "plot", "save", "transformed")


def questions(fit):
    """Every attribute, every method that needs no argument, and some that do."""
    for name in dir(type(fit)):
        member = getattr(type(fit), name)
        if name.startswith(("_", *_NOT_ASKED)):
            continue
        if not inspect.isfunction(member):
            yield name, lambda name=name: getattr(fit, name)
        elif all(
            parameter.default is not parameter.empty or parameter.kind is parameter.VAR_KEYWORD
            for parameter in list(inspect.signature(member).parameters.values())[1:]
        ):
            yield f"{name}()", getattr(fit, name)
    new = frame()[:8]
    yield "repr", lambda: repr(fit)
    yield "predict(new)", lambda: fit.predict(new)
    yield "score(new)", lambda: fit.score(new)
    yield "compare", lambda: linmod.compare([fit])
    yield "anova_lm(fit)", lambda: linmod.anova_lm(fit)
    for name, ask in {
        "get_prediction": lambda: fit.get_prediction(new),
        "t_test": lambda: fit.t_test("scale(z) = 1", use_t=True),
        "f_test": lambda: fit.f_test("scale(z) = a[T.r] = 0"),
        "marginal_means": lambda: fit.marginal_means("a").pairwise(),
        "anova": lambda: fit.anova(3),
        "update": lambda: linmod.anova_lm(fit.update(". ~ . - scale(z)"), fit),
        "lr_test": lambda: fit.lr_test(fit.update(". ~ . - scale(z)")),
    }.items():
        if hasattr(type(fit), name):
            yield f"{name}(...)", ask


def digest(answer):
    """An answer as lines of text. Of a long array it keeps the first values and the sum."""
    if hasattr(type(answer), "summary_frame"):
        return digest(answer.summary_frame())
    if hasattr(type(answer), "glance"):
        return digest(answer.summary())
    if isinstance(answer, pd.DataFrame):
        lines = [f"{name}: {digest(column)[0]}" for name, column in answer.items()]
        return [str(list(answer.index[:8])), *lines, str(answer.attrs)]
    if isinstance(answer, dict):
        return [f"{name}: {line}" for name, part in answer.items() for line in digest(part)]
    if isinstance(answer, tuple):
        return [line for part in answer for line in digest(part)]
    if isinstance(answer, pd.Series | np.ndarray | float) and np.asarray(answer).dtype.kind == "f":
        values = np.ravel(answer)
        shown = values if len(values) <= 8 else [*values[:3], np.nansum(np.abs(values))]
        return [" ".join(f"{value:.9g}" for value in shown)]
    if isinstance(answer, pd.Series | np.ndarray):
        return [str(np.ravel(answer)[:8].tolist())]
    return re.sub(r" at 0x\w+", "", str(answer)).splitlines()


def answers(fit):
    found = {}
    for name, ask in questions(fit):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            try:
                lines = digest(ask())
            except linmod.LinmodError as refusal:
                lines = [f"{type(refusal).__name__}: {refusal}"]
        found[name] = lines + sorted({f"{w.category.__name__}: {w.message}" for w in caught})
    return found


def answers_of(name):
    with warnings.catch_warnings(action="ignore"):
        return answers(ESTIMATORS[name](FORMULA, frame()))


def is_same(line, recorded):
    """The words must be the same. A number may differ in its last digit, or by 1e-6 of itself."""
    words = [" ".join(_NUMBER.sub("#", text).split()) for text in (line, recorded)]
    if words[0] != words[1]:
        return False
    for text, expected in zip(_NUMBER.findall(line), _NUMBER.findall(recorded), strict=True):
        digits, _, exponent = expected.partition("e")
        last_digit = 10.0 ** (int(exponent or 0) - len(digits.partition(".")[2])) * ("." in digits)
        if float(text) != pytest.approx(float(expected), 1e-6, max(1.01 * last_digit, 1e-9)):
            return False
    return True


@pytest.mark.parametrize("name", sorted(path.stem for path in RECORD.glob("*.json")))
def test_the_answers_are_those_recorded(name):
    found = answers_of(name.replace("_of_", " of ").replace("both_", "both "))
    recorded = json.loads((RECORD / f"{name}.json").read_text(encoding="utf-8"))
    changed = {
        question: (found.get(question), lines)
        for question, lines in recorded.items()
        if len(found.get(question, ())) != len(lines)
        or not all(map(is_same, found.get(question, ()), lines))
    }
    assert not changed


def write_record(path, found):
    """A line that still agrees is kept, so that the difference shows only real changes."""
    recorded = json.loads(path.read_text(encoding="utf-8")) if path.exists() else {}
    for question, lines in found.items():
        if len(old := recorded.get(question, ())) == len(lines):
            found[question] = [b if is_same(a, b) else a for a, b in zip(lines, old, strict=True)]
    path.write_text(json.dumps(found, indent=1, ensure_ascii=False) + "\n", encoding="utf-8")


if __name__ == "__main__":
    RECORD.mkdir(exist_ok=True)
    for estimator in sys.argv[1:] or ESTIMATORS:
        write_record(RECORD / f"{estimator.replace(' ', '_')}.json", answers_of(estimator))
