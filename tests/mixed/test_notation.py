"""Reading random terms."""

import pytest

import linmod
from linmod.base.model import restate
from linmod.base.refit import Change
from linmod.estimators.mixed.notation import split_bars
from tests.mixed.cases import fitted, grouped
from tests.support import close

pytestmark = pytest.mark.usefixtures("one_search")


def terms(formula, data):
    return {f.label: (f.names, f.widths) for f in linmod.MixedLM(formula, data)._factors}


@pytest.mark.parametrize(
    ("source", "fixed", "bars"),
    [
        ("y ~ (1|g) + x", "y ~ 1 + x", ["(1 | g)"]),
        ("y~x+(x||g)-1", "y~x-1", ["(x || g)"]),
        ("y ~ I(a | b) + (1 | g)", "y ~ I(a | b) ", ["(1 | g)"]),
        ("y ~ I ((a | b)) + {a | b} + (1 | g)", "y ~ I ((a | b)) + {a | b} ", ["(1 | g)"]),
        ("y ~ `(a|b)` + (`c|d` | Q('e|)'))", "y ~ `(a|b)` ", ["(`c|d` | Q('e|)'))"]),
        ("y ~ (a + b)^2 + (I(a | b) | g)", "y ~ (a + b)^2 ", ["(I(a | b) | g)"]),
    ],
)
def test_bars_are_split_off(source, fixed, bars):
    found = split_bars(source)
    assert (found[0], [bar.text for bar in found[1]]) == (fixed, bars)


def test_what_the_terms_mean():
    data = grouped()
    one = (["Intercept"], [1])
    assert terms("y ~ (1 | g/h/i)", data) == {"g": one, "g:h": one, "g:h:i": one}
    assert terms("y ~ (1 | g:h) + (0 + x | h:g)", data) == {"g:h": (["Intercept", "x"], [1, 1])}
    assert terms("y ~ (a || g)", data) == {"g": (["Intercept", "a[T.q]", "a[T.r]"], [1, 1, 1])}
    assert terms("y ~ (log(w) - 1 | I(k // 2))", data) == {"I(k // 2)": (["log(w)"], [1])}
    assert linmod.MixedLM("y ~ . + (1 | g)", data[["y", "x", "g"]]).exog_names == ["Intercept", "x"]


@pytest.mark.parametrize("groups", ["g", "g/h", "factor(k + 1)"])
def test_a_lone_intercept_needs_no_brackets(groups):
    bare, whole = (fitted(f, grouped()) for f in (f"y ~ 1 | {groups}", f"y ~ (1 | {groups})"))
    assert bare.llf == whole.llf
    assert bare.update(". ~ . + x").formula == whole.update(". ~ . + x").formula


def test_awkward_names():
    data = grouped()
    renamed = data.rename(columns={"y": "y (cm)", "x": "a|b", "g": "class"})
    fit = fitted("`y (cm)` / 1 ~ `a|b` + (0 + `a|b` | class)", renamed)
    close(fit.llf, fitted("y ~ x + (0 + x | g)", data).llf)
    close(fit.update().predict(renamed), fit.fittedvalues)


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ x", "no random effects"),
        ("y ~ x + 1 | g", "out of place"),
        ("y ~ x | g", "out of place"),
        ("y ~ 1 | g + x", "out of place"),
        ("y ~ 1 |", "needs effects"),
        ("y ~ x*(1 | g)", "out of place"),
        ("y ~ (1 | g):x", "out of place"),
        ("y ~ (x + (1 | g))", "out of place"),
        ("(y | g) ~ x", "out of place"),
        ("~ (1 | g)", "no response"),
        ("y ~ (1 | g", "never closed"),
        ("y ~ (| g)", "needs effects"),
        ("y ~ (1 | g | h)", "needs effects"),
        ("y ~ (0 | g)", "no effects"),
        ("y ~ (x | 1)", "no groups"),
        ("y ~ (. | g)", "dot cannot"),
        ("y ~ x - (1 | g)", "cannot be subtracted"),
        ("y ~ (offset(x) | g)", "offset cannot"),
        ("y ~ (1 | g) + (x | g)", "given twice"),
        ("y ~ (1 | poly(x, 2))", "several columns"),
        ("y ~ (g:a | k)", "the limit is 300"),
        ("y ~ (1 | gg)", "no column 'gg'"),
        ("y ~ (log(x) | g)", "undefined"),
    ],
)
def test_errors(formula, message):
    with pytest.raises(linmod.LinmodError, match=message):
        linmod.MixedLM(formula, grouped())


def test_update():
    data = grouped()
    model = linmod.MixedLM("y ~ x + (1 | g/h)", data, weights="w")
    changes = {
        ". ~ . + z - (1 | h:g)": "y ~ x + z + (1 | g)",
        "+ . + (0 + x | g)": "y ~ x + (1 | g) + (1 | g:h) + (0 + x | g)",
        "exp(.) ~ z + (z || k)": "exp(y) ~ z + (1 + z || k)",
    }
    assert {change: restate(model, Change(formula=change)).formula for change in changes} == changes
    with pytest.raises(linmod.FormulaError, match="no random term"):
        restate(model, Change(formula=". ~ . - (1 | k)"))
    fit = linmod.mixedlm("y ~ x", data, groups=data.g, weights=data.w).fit(reml=False)
    other = grouped(1)
    close(
        fit.update(". ~ . + z", other).llf,
        fitted("y ~ x + z + (1|g)", other, False, weights="w").llf,
    )
