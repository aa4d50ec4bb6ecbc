"""Formulas copied from R give R's answers; see reference/formulas.R."""

import pandas as pd
import pytest

import linmod
from tests.support import close, reference

NEW = pd.DataFrame(
    {"x": [2.5, 11, 13], "z": [8, 2.2, 4], "a": list("rpq"), "b": list("uvv"), "w": [2, 1, 5]}
)


@pytest.mark.filterwarnings("ignore:bs.. was given:linmod.DataWarning")
@pytest.mark.filterwarnings("ignore:'- z' removes nothing:linmod.FormulaWarning")
@pytest.mark.parametrize("case", reference("formulas"), ids=lambda case: case["formula"])
def test_formula(small, case):
    fit = linmod.OLS(case["formula"], small.drop(columns="g")).fit()
    close(fit.params, case["params"], atol=1e-12)
    close(fit.fittedvalues, case["fitted"], atol=1e-12)
    close(fit.predict(small.iloc[[7]]), case["fitted"][7], atol=1e-12)
    if case["predicted"]:
        close(fit.predict(NEW), case["predicted"], atol=1e-12)
    assert fit.update(". ~ .").params.equals(fit.params)
