"""formulaic's `Formula`, its matrices and its `C`, which must work as a formula's text does."""

import pickle

import formulaic
import numpy as np
import pandas as pd
import pytest
from formulaic.transforms import contrasts

import linmod
from linmod import OLS, ArgumentError, DataError, FormulaError
from tests.support import close, random_frame

FORMULAS = [
    "y ~ x + a",
    "y ~ x*a + b",
    "np.log(y) ~ a*b + a:z",
    "y ~ 0 + a + b:x",
    "y ~ a/b + x:z",
    "y ~ C(a, contr.sum)*poly(z, 2) + C(i)",
    "y ~ C(i, contr.treatment(base=2))*b + i:x + center(t) + bs(z, df=4)",
    "y ~ `a b` + {x*z}:c",
]


@pytest.fixture(scope="module")
def data():
    return random_frame(3, 150).assign(**{"a b": lambda frame: frame.w})


@pytest.mark.parametrize("output", ["pandas", "numpy"])
@pytest.mark.parametrize("text", FORMULAS)
def test_a_matrix_keeps_its_terms(data, text, output):
    y, X = formulaic.model_matrix(text, data, output=output)
    fit, expected = linmod.WLS(y, X, data.w).fit(), linmod.WLS(text, data, "w").fit()
    assert len(fit.terms) == len(expected.terms)
    close(fit.params, expected.params)
    for typ in (1, 2, 3):
        close(fit.anova(typ), expected.anova(typ))
    if "0 +" not in text:
        close(fit.drop1(), expected.drop1())
    for rows in (slice(5, 6), slice(None, None, -7)):
        close(fit.predict(data[rows]), expected.predict(data[rows]))
        close(fit.predict(np.asarray(X)[rows]), expected.predict(data[rows]))
    close(pickle.loads(pickle.dumps(fit)).predict(data[:3]), expected.fittedvalues[:3])


@pytest.mark.parametrize("estimator", [linmod.RLM, linmod.QuantReg, linmod.GLS])
def test_other_estimators_take_the_terms(data, estimator):
    text = "y ~ x*a + b"
    fit = estimator(*formulaic.model_matrix(text, data)).fit()
    expected = estimator(text, data).fit()
    assert fit.terms == expected.terms
    close(fit.predict(data[:9]), expected.predict(data[:9]), rtol=1e-7)


def test_a_search_moves_whole_terms(data):
    text = "y ~ x*a + b*c + z"
    found = linmod.stepwise(OLS(*formulaic.model_matrix(text, data)).fit()).best
    expected = linmod.stepwise(OLS(text, data).fit()).best
    pd.testing.assert_series_equal(found.params, expected.params)
    close(found.anova(3), expected.anova(3))
    close(found.predict(data[:4]), expected.fittedvalues[:4])


def test_new_rows_of_a_matrix_model(data):
    y, X = formulaic.model_matrix("y ~ x + a + C(i)", data)
    fit = OLS(y, X).fit()
    new = data[:4].assign(x=[0, np.nan, 1, 2], a=["p", "q", None, "r"]).set_axis(list("ABCD"))
    expected = OLS("y ~ x + a + C(i)", data).fit().predict(new)
    pd.testing.assert_series_equal(fit.predict(new), expected)
    close(fit.predict(new.astype({"i": str})), expected)
    close(fit.predict(X.mean()), y.mean())
    with pytest.raises(DataError, match="'s', which the fit did not see"):
        fit.predict(new.assign(a="s"))
    with pytest.raises(DataError, match="no column 'x'"):
        fit.predict(new.drop(columns="x"))


@pytest.mark.parametrize("term", ["I(x - x.mean())", "I(x / np.max(x))", "x.rank()"])
def test_a_matrix_that_formulaic_cannot_repeat(data, term):
    fit = OLS(*formulaic.model_matrix(f"y ~ a + {{{term}}}", data)).fit()
    for rows in (1, 20):
        with pytest.raises(FormulaError, match="depend on the other rows"):
            fit.predict(data[:rows])


def test_an_edited_matrix_is_only_columns(data):
    y, X = formulaic.model_matrix("y ~ a", data)
    X["z"] = data.z
    assert OLS(y, X).fit().terms == ["a[T.q]", "a[T.r]", "z"]


@pytest.mark.parametrize("text", [*FORMULAS, "y ~ 1", "y ~ x - 1", "I(y/z) ~ (a + b + x)**2"])
def test_a_formula_works_as_its_text(data, text):
    fit, expected = OLS(formulaic.Formula(text), data).fit(), OLS(text, data).fit()
    pd.testing.assert_series_equal(fit.params, expected.params)
    close(fit.update(". ~ . + w:t").params, expected.update(". ~ . + w:t").params)


@pytest.mark.parametrize(
    "make",
    [
        lambda f, d: linmod.GLS(f, d, linmod.AR1()),
        lambda f, d: linmod.MixedLM(f, d, groups="g"),
        linmod.Additive,
        linmod.RLM,
    ],
)
@pytest.mark.filterwarnings("ignore::linmod.InferenceWarning")
def test_every_estimator_takes_a_formula(data, make):
    text = "y ~ x + a"
    close(make(formulaic.Formula(text), data).fit().params, make(text, data).fit().params)


@pytest.mark.parametrize("text", ["x + z", "y + t ~ x", "y ~ x | z"])
def test_a_formula_of_another_shape(data, text):
    with pytest.raises(FormulaError, match="one response"):
        OLS(formulaic.Formula(text), data)


def test_a_model_spec_is_not_a_formula(data):
    spec = formulaic.model_matrix("y ~ x + a", data).model_spec
    with pytest.raises(ArgumentError, match=r"OLS\(\*spec.get_model_matrix\(df\)\)"):
        OLS(spec, data)
    close(OLS(*spec.get_model_matrix(data)).fit().params, OLS("y ~ x + a", data).fit().params)


def sum_coded(column):
    return contrasts.C(column, contrasts.SumContrasts(), levels=["p", "q", "r"])


@pytest.mark.parametrize(
    "term",
    [
        "formulaic.transforms.C(a, contrasts.SumContrasts())",
        "contrasts.C(a, contrasts=contrasts.SumContrasts)",
        "contrasts.C(a, contr.sum)",
        "sum_coded(a)",
    ],
)
def test_formulaics_own_c_keeps_its_coding(data, term):
    fit = OLS(f"y ~ {term}", data).fit()
    close(fit.params, OLS("y ~ C(a, Sum)", data).fit().params)
    close(fit.predict(data[:1]), fit.fittedvalues[:1])


def test_a_coding_that_only_formulaic_has(data):
    with pytest.raises(FormulaError, match=r"Use C\(\)"):
        OLS("y ~ formulaic.transforms.hashed(g, levels=4)", data)


@pytest.mark.parametrize(
    ("coding", "levels", "reference"),
    [
        ("contr.SAS(base=3)", [3, 5, 9], 3),
        ("contr.SAS(5)", [3, 5, 9], 5),
        ("contr.SAS(3)", [1, 2, 3], 3),
        ("contr.SAS(3)", [4, 5, 9], 9),
        ("contr.SAS(base='q')", ["p", "q", "r"], "q"),
        ("contr.treatment(base=5)", [3, 5, 9], 5),
        ("contr.treatment(3)", [4, 5, 9], 4),
    ],
)
def test_the_reference_level(small, coding, levels, reference):
    frame = small.assign(k=np.repeat(levels, 4))
    intercept = OLS(f"y ~ C(k, {coding})", frame).fit().params.iloc[0]
    close(intercept, frame.y[frame.k == reference].mean())


@pytest.mark.parametrize("coding", ["contr.SAS(3)", "contr.SAS(2)", "contr.treatment(2)"])
def test_a_number_that_is_neither_a_level_nor_their_count_or_is_both(small, coding):
    with pytest.raises(FormulaError, match=r"Treatment\(level\)"):
        OLS(f"y ~ C(k, {coding})", small.assign(k=np.repeat([3, 5, 9], 4)))
