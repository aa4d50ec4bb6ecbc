"""Errors of prediction that involve several factors."""

import numpy as np
import pandas as pd
import pytest

import linmod
from linmod.estimators.mixed import state
from tests.mixed.cases import Dense, covariances_of, fitted, grouped
from tests.support import close

pytestmark = pytest.mark.usefixtures("one_search")

MODELS = {
    "(x | g) + (1 | k)": [(["g"], ["1", "x"]), (["k"], ["1"])],
    "(1 | g/h)": [(["g"], ["1"]), (["g", "h"], ["1"])],
}


@pytest.mark.parametrize("terms", MODELS)
def test_known_and_new_groups_against_dense_algebra(terms, monkeypatch):
    data = grouped(3)
    new = data.head(6).assign(x=2.5)
    new.loc[:1, "g"], new.loc[1:2, "k"], new.loc[3, "h"] = "other", 99, 99
    fit = fitted(f"y ~ x + {terms}", data, weights="w")
    old, both = len(data), Dense(pd.concat([data, new]), MODELS[terms], True, "w")
    v = both.v(covariances_of(fit), fit.scale)
    gains = np.linalg.solve(v[:old, :old], v[:old, old:]).T
    left = both.x[old:] - gains @ both.x[:old]
    expected = v[old:, old:] - gains @ v[:old, old:] + left @ fit.cov_params().to_numpy() @ left.T

    for most_dense in (1000, 0):
        monkeypatch.setattr(state, "_MOST_DENSE", most_dense)
        vars(fit).pop("_joint", None)
        found = fit.get_prediction(new, weights="w", new_groups="zero")
        assert (fit._joint.whole is None) == (most_dense == 0)
        close(found.se_obs**2, np.diag(expected), 1e-10)


def test_a_saved_file_does_not_grow_as_the_square_of_the_groups(tmp_path):
    data = grouped(1, 400, 40)
    fit = fitted("y ~ x + (1 | g/h)", data)
    fit.save(path := tmp_path / "fit.json")
    assert path.stat().st_size < 100_000
    new = data.head()
    close(linmod.load(path).get_prediction(new).se_mean, fit.get_prediction(new).se_mean)


def test_a_saved_file_holds_no_rows_for_the_sake_of_intervals(tmp_path, monkeypatch):
    monkeypatch.setattr(state, "_MOST_DENSE", 0)
    data = grouped(3).drop_duplicates(["g", "k"])
    fit = fitted("y ~ x + (1 | g) + (1 | k)", data)
    fit.save(path := tmp_path / "fit.json")
    loaded = linmod.load(path)
    close(loaded.predict(data), fit.predict(data), 0)
    with pytest.raises(linmod.InferenceError, match="saved model does not hold"):
        loaded.get_prediction(data)
