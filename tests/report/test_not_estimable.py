"""A coefficient whose value depends on which aliased column was left out is named."""

import numpy as np
import pytest

import linmod
from tests import support
from tests.estimators import ESTIMATORS, FORMULA, frame


def words(value):
    return " ".join(str(value).split())


def test_a_trait_of_the_person_beside_a_dummy_for_each_person():
    data = support.real("wooldridge::wagepan")
    with pytest.warns(linmod.RankWarning, match=r"black and \d+ coefficients of C\(nr\) are not e"):
        fit = linmod.OLS("lwage ~ black + married + C(nr)", data).fit()
    assert round(fit.params["black"], 3) == 0.935 and fit.pvalues["black"] < 1e-6
    for text in (words(fit.summary()), fit.tidy().attrs["notes"][0]):
        assert "black and 62 coefficients of C(nr) are not estimable" in text


@pytest.mark.parametrize("method", ["auto", "svd"])
@pytest.mark.parametrize(
    "formula", ["x + z + I(x + z) + t", "a + I(a == 'q') + x", "a*b", "x + I(0*x)"]
)
def test_the_names_are_those_outside_the_row_space(formula, method):
    data = support.random_frame(0).query("not (a == 'p' and b == 'u')")
    with pytest.warns(linmod.RankWarning):
        fit = linmod.OLS(f"y ~ {formula}", data).fit(method)
    is_outside = np.diag(np.linalg.pinv(fit.model.exog, 1e-10) @ fit.model.exog) < 1 - 1e-8
    expected = fit.params[is_outside].dropna().index.tolist()
    said = "".join(fit.tidy().attrs.get("notes", [])).rsplit(" not estimable")[0]
    named = said.rpartition(" ")[0].replace(" and ", ", ").split(", ") if said else []
    assert named == expected


@pytest.mark.filterwarnings("ignore::linmod.InferenceWarning")
@pytest.mark.parametrize(
    "name",
    ["WLS", "restricted", "AR1", "RLM", "QuantReg", "MixedLM", "Additive", "boxcox", "both sides"],
)
def test_every_estimator_says_so(name):
    with pytest.warns(linmod.RankWarning, match="x is not estimable"):
        fit = ESTIMATORS[name](FORMULA, frame())
    assert "x is not estimable: its value depends on which column was left out" in words(
        fit.summary()
    )


def test_hundreds_are_counted():
    rng = np.random.default_rng(0)
    matrix = rng.normal(size=(300, 200))
    matrix = np.column_stack([matrix, matrix.sum(axis=1)])
    with pytest.warns(linmod.RankWarning, match="x9 and others in .aliased are not estimable"):
        fit = linmod.OLS(rng.normal(size=300), matrix).fit()
    assert len(fit.aliased["x201"]) == 200
