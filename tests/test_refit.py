"""Estimators that read more from the data follow the same rules of refitting as the others."""

import numpy as np
import pandas as pd
import pytest

import linmod
from linmod.base.model import specification_of
from linmod.base.refit import Change, with_terms
from linmod.base.results import refit


@pytest.fixture
def data():
    rng, g = np.random.default_rng(0), np.repeat(np.arange(10), 6)
    x, z, noise = rng.normal(size=(3, 60))
    y = x + rng.normal(size=10)[g] + noise
    return pd.DataFrame({"y": y, "x": x, "z": np.where(np.arange(60) % 12, z, np.nan), "g": g})


@pytest.mark.parametrize(
    ("model", "smaller"), [(linmod.MixedLM, "y ~ x + (1 | g)"), (linmod.Additive, "y ~ s(x)")]
)
@pytest.mark.parametrize("as_text", [True, False])
def test_a_change_keeps_the_rows_and_its_remark(data, model, smaller, as_text):
    fit = model(f"{smaller} + z", data).fit()
    formula = specification_of(fit.model).sample.formula
    is_kept = [term[0].label != "z" for term in formula.terms]
    formula = ". ~ . - z" if as_text else with_terms(formula, is_kept)
    found = refit(fit, Change(formula=formula, keeps_rows=True, remark="Chosen by eye."))
    np.testing.assert_allclose(found.fittedvalues, model(smaller, data.dropna()).fit().fittedvalues)
    for each in (found, found.update()):
        assert each.nobs == 55 and "Chosen by eye." in str(each.summary())
    other = found.update(data=data)
    assert other.nobs == 60 and "Chosen by eye." not in str(other.summary())


@pytest.mark.parametrize(
    "make",
    [
        lambda data, groups: linmod.MixedLM("y ~ x", data, groups=groups),
        lambda data, groups: linmod.GLS("y ~ x", data, sigma=linmod.Exchangeable(groups=groups)),
    ],
)
def test_groups_in_a_series_warn_when_the_rows_are_renumbered(data, make):
    fit = make(data, pd.Series(data["g"].to_numpy(copy=True))).fit()
    with pytest.warns(linmod.DataWarning, match="groups was given as a Series"):
        fit.update(data=data[::-1].reset_index(drop=True))
