import numpy as np
import pandas as pd
import pytest
from scipy import optimize

import linmod
from tests.support import close, random_frame

POWERS = [(linmod.Lasso, 1), (linmod.Ridge, 2)]


@pytest.mark.parametrize("standardize", [True, False])
@pytest.mark.parametrize(("kind", "power"), POWERS)
def test_agrees_with_a_constrained_minimizer(kind, power, standardize):
    data = random_frame(0)
    fit = kind("y ~ x + z + a", data, standardize, weights="w").fit(bound=0.4)
    w = data.w.to_numpy() / data.w.sum()
    columns = np.c_[fit.model.exog[:, 1:], data.y]
    columns -= w @ columns
    units = np.sqrt(w @ columns[:, :-1] ** 2) if standardize else 1.0
    # Each coefficient is the difference of two positive parts, so that the constraint is smooth.
    both = np.kron([1, -1], columns[:, :-1] / units)
    found = optimize.minimize(
        lambda parts: w @ (columns[:, -1] - both @ parts) ** 2,
        np.full(both.shape[1], 0.01),
        bounds=[(0, None)] * both.shape[1],
        constraints={"type": "ineq", "fun": lambda parts: 0.4 - np.sum(parts**power)},
        tol=1e-14,
    )
    close(fit.params[1:] * units, np.subtract(*found.x.reshape(2, -1)), 0, 1e-5)
    close(np.sum(np.abs(fit.params[1:] * units) ** power), 0.4, 1e-12)
    close(fit.model.fit(fit.alpha).params, fit.params, 1e-12)


@pytest.mark.parametrize(("kind", "power"), POWERS)
def test_more_columns_than_rows(kind, power):
    data = pd.DataFrame(np.random.default_rng(1).normal(size=(20, 51))).add_prefix("x")
    model = kind("x0 ~ .", data, standardize=False)
    close(np.sum(np.abs(model.fit(bound=0.1).params[1:]) ** power), 0.1, 1e-12)
    close(model.fit(bound=1e6).rsquared, 1)


@pytest.mark.parametrize("kind", [linmod.Lasso, linmod.Ridge])
def test_the_ends_and_refits(kind, tmp_path):
    data = random_frame(2)
    model = kind("y ~ x + z", data, standardize=False)
    loose, tight = model.fit(bound=1e6), model.fit(bound=0)
    close(loose.params, linmod.OLS("y ~ x + z", data).fit().params)
    assert "nothing is shrunk" in str(loose.summary())
    close(tight.params, [data.y.mean(), 0, 0])
    tight.save(tmp_path / "fit.json")
    assert "from the bound 0" in str(linmod.load(tmp_path / "fit.json").summary())
    close(model.fit(bound=0.01).update("y ~ x").params["x"], 0.01 if kind is linmod.Lasso else 0.1)


@pytest.mark.parametrize(
    ("kind", "options", "message"),
    [
        (linmod.Lasso, {"bound": -1}, "not negative"),
        (linmod.Lasso, {"bound": "1"}, "not negative"),
        (linmod.Ridge, {"bound": np.nan}, "finite"),
        (linmod.Lasso, {"bound": 1, "alpha": "cv"}, "Give one of them"),
        (linmod.Lasso, {"bound": 1, "folds": 5}, '"cv" only'),
        (linmod.SCAD, {"bound": 1}, "Only Lasso and Ridge"),
        (linmod.ElasticNet, {"bound": 1}, "Only Lasso and Ridge"),
    ],
)
def test_bad_bounds(kind, options, message):
    with pytest.raises(linmod.OptionError, match=message):
        kind("y ~ x", random_frame(0)).fit(**options)
