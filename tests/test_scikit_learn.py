"""`FormulaRegressor` in scikit-learn's tools, and linmod without that package."""

import pickle
import subprocess
import sys

import numpy as np
import pandas as pd
import polars
import pyarrow
import pytest
from sklearn.base import clone
from sklearn.model_selection import GridSearchCV, KFold, cross_val_predict
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils import estimator_checks

import linmod
from linmod import OLS, FormulaRegressor
from tests.support import close, random_frame


@pytest.fixture
def data():
    return random_frame(0).set_axis(range(180, 100, -1))


# The checks' data are made to be degenerate, and linmod says so.
@pytest.mark.filterwarnings("ignore::linmod.LinmodWarning")
@estimator_checks.parametrize_with_checks([FormulaRegressor("y ~ .")])
def test_scikit_learns_checks(estimator, check):
    check(estimator)


def test_scikit_learns_check_of_column_names():
    regressor = FormulaRegressor("y ~ .")
    estimator_checks.check_dataframe_column_names_consistency("FormulaRegressor", regressor)


@pytest.mark.parametrize(
    ("name", "terms", "options", "fit_options"),
    [
        ("WLS", "x + a", {"freq_weights": "f"}, {"cov_type": "HC3"}),
        ("GLS", "x + a", {"sigma": linmod.AR1()}, {"reml": False}),
        ("ElasticNet", "x * a", {"l1_ratio": 0.2}, {"alpha": 0.1}),
        ("PLS", "x * a", {"standardize": False}, {"n_components": 2}),
        ("IV", "a | x ~ z + t", {}, {}),
        ("RLM", "x + a", {"norm": "bisquare"}, {}),
        ("QuantReg", "x + z", {}, {"q": 0.3}),
        ("MixedLM", "x + (1 | a)", {}, {}),
        ("Additive", "s(x, df=3) + a", {}, {}),
    ],
)
def test_each_estimator_gets_its_options(data, tmp_path, name, terms, options, fit_options):
    kind, X = getattr(linmod, name), data.drop(columns="y")
    expected = kind(f"y ~ {terms}", data, weights="w", **options).fit(**fit_options).predict(data)
    # With instruments, the left side cannot be left out.
    formula = f"y ~ {terms}" if name == "IV" else terms
    regressor = clone(FormulaRegressor(formula, kind, **options, **fit_options))
    regressor.fit(X, data.y, data.w).results_.save(tmp_path / "fit.json")
    for each in (
        regressor,
        pickle.loads(pickle.dumps(regressor)),
        linmod.load(tmp_path / "fit.json"),
    ):
        close(each.predict(X), expected)
    with pytest.raises(linmod.FormulaError, match="cannot be a predictor too"):
        regressor.set_params(formula=f"y ~ {terms.replace('x', 'log(y)')}").fit(X, data.y)


def test_knots_are_learnt_in_each_fold(data):
    formula, expected = "y ~ ns(z, df=4) + a", []
    for old, new in KFold(4).split(data):
        expected += list(OLS(formula, data.iloc[old]).fit().predict(data.iloc[new]))
    close(cross_val_predict(FormulaRegressor(formula), data, data.y, cv=4), expected)


@pytest.mark.parametrize("output", ["default", "pandas", "polars"])
def test_a_search_sets_options_within_a_pipeline(data, output):
    steps = make_pipeline(StandardScaler(), FormulaRegressor("y ~ .", linmod.Ridge))
    grid, X = {"formularegressor__alpha": [0.001, 0.1, 10]}, data[["x", "z"]]
    search = GridSearchCV(
        steps.set_output(transform=output), grid, cv=4, scoring="neg_mean_squared_error"
    ).fit(X, data.y)
    own = linmod.Ridge("y ~ x + z", data).fit(folds=KFold(4), alphas=[0.001, 0.1, 10])
    close(-search.cv_results_["mean_test_score"], own.tuning.cv.sort_index())
    close(search.predict(X), own.fittedvalues)


@pytest.mark.parametrize("convert", [pd.DataFrame.copy, polars.from_pandas, pyarrow.table])
def test_y_is_the_response_and_is_matched_by_position(data, convert):
    X = convert(data[["x", "a", "y"]].reset_index(drop=True))
    regressor = FormulaRegressor("y ~ .").fit(X, data.z, data.w)
    close(regressor.predict(X), linmod.WLS("z ~ x + a", data, "w").fit().fittedvalues)
    close(regressor.predict(data[["x", "a"]]), regressor.predict(X))
    close(X["y"], data.y, 0)
    # Without a left side, a column named y is a predictor like any other.
    fit = FormulaRegressor("~ .").fit(X, data.z).results_
    close(fit.params, OLS("z ~ x + a + y", data).fit().params)


@pytest.mark.parametrize(
    "left",
    [
        *("log(v)", "np.log10(v + 1)", "log(v, 3)", "log2(2 * v)", "log1p(v / 4)", "sqrt(v - 1)"),
        *("I(-1 / v)", "100 - v", "-log(`a b`)", "3 + Q('a b') * 2"),
    ],
)
def test_predictions_are_on_the_scale_of_y(data, left):
    X, y = data[["a"]], data.a.map({"p": 2.0, "q": 5.0, "r": 11.0})
    with pytest.warns(linmod.InferenceWarning, match="perfect"):
        close(FormulaRegressor(f"{left} ~ a").fit(X, y).predict(X), y)


def test_missing_values_raise_unless_they_are_to_be_dropped(data):
    holed = data.assign(x=data.x.mask(data.index == 175), i=np.nan)
    with pytest.raises(linmod.DataError, match="missing"):
        FormulaRegressor("y ~ x").fit(holed, data.y)
    with pytest.raises(linmod.DataError, match="missing values in 'x'"):
        FormulaRegressor("y ~ x").fit(holed.dropna(subset="x"), data.y.drop(175)).predict(holed)
    regressor = FormulaRegressor("y ~ x", missing="drop").fit(holed, data.y)
    close(regressor.predict(holed), OLS("y ~ x", holed).fit().predict(holed))


def test_own_functions_come_from_eval_env(data):
    regressor = clone(FormulaRegressor("y ~ f(x)", eval_env={"f": np.tanh})).fit(data, data.y)
    close(regressor.predict(data), OLS("y ~ np.tanh(x)", data).fit().fittedvalues)


@pytest.mark.parametrize(
    ("regressor", "message"),
    [
        (FormulaRegressor("scale(y) ~ x"), "cannot be turned back"),
        (FormulaRegressor("y / z ~ x"), "cannot be turned back"),
        (FormulaRegressor("y ~ X"), "no column 'X'"),
        (FormulaRegressor(None), "formula must be text"),
        (FormulaRegressor("y ~ x", "Ridge"), "one of linmod's classes"),
        (
            FormulaRegressor("y ~ x", linmod.Ridge, alhpa=1),
            "no option 'alhpa'. Did you mean 'alpha'",
        ),
        (FormulaRegressor("y ~ x", weights="w"), "both given"),
    ],
)
def test_mistakes(data, regressor, message):
    with pytest.raises(linmod.LinmodError, match=message):
        regressor.fit(data, data.y, data.w)


def test_data_of_the_wrong_kind(data):
    with pytest.raises(linmod.DataError, match="y must hold a finite number.*'[pqr]'"):
        FormulaRegressor("y ~ x").fit(data, data.a)
    with pytest.raises(linmod.DataError, match=r"pandas.DataFrame\(X\)"):
        FormulaRegressor("y ~ x").fit({"x": data.x}, data.y)


def test_a_response_that_is_transformed_twice(data):
    with pytest.warns(linmod.DataWarning, match="transformed already"):
        FormulaRegressor("log(y) ~ x").fit(data, np.log(data.y))


def test_all_else_works_without_scikit_learn(tmp_path):
    script = """
import sys
sys.modules["sklearn"] = None
import linmod
from linmod import *
assert all(hasattr(linmod, name) for name in dir(linmod))
PLS("employed ~ .", datasets.load("longley")).fit().save(sys.argv[1])
load(sys.argv[1])
try:
    FormulaRegressor("y ~ x")
except DependencyError as error:
    print(error)
"""
    printed = subprocess.check_output([sys.executable, "-c", script, tmp_path / "f"], text=True)
    assert "pip install --upgrade scikit-learn" in printed


def test_the_advice_on_an_unseen_level_can_be_followed():
    data = random_frame(0)
    old, model = data[data.a != "r"], FormulaRegressor("y ~ x | a")
    with pytest.raises(linmod.DataError, match='unseen="nan"'):
        model.fit(old, old.y).predict(data)
    values = model.set_params(unseen="nan").fit(old, old.y).predict(data)
    assert np.array_equal(np.isnan(values), data.a == "r")
