import os
import pickle
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm

import linmod
from linmod import OLS, WLS, ArgumentError, DataError, OptionError
from tests.support import ESTIMATORS, close, error_covariance, make, random_frame, with_missing

STATSMODELS_NAMES = """params bse tvalues pvalues fittedvalues resid wresid nobs df_model df_resid
ssr ess centered_tss uncentered_tss scale mse_model mse_resid mse_total rsquared rsquared_adj fvalue
f_pvalue llf aic bic condition_number k_constant"""


@pytest.mark.parametrize("labelled", [False, True])
@pytest.mark.parametrize("constant", ["first", "last", None])
@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_arrays_give_what_statsmodels_gives(estimator, constant, labelled):
    data = random_frame(0)
    y, matrix = data.y, data[["x", "z", "t"]]
    if not labelled:
        y, matrix = y.to_numpy(), matrix.to_numpy()
    matrix = linmod.add_constant(matrix, constant == "first") if constant else matrix
    extra = {"OLS": [], "WLS": [data.w], "GLS": [error_covariance("GLS", data)]}[estimator]
    fit, expected = (
        getattr(package, estimator)(y, matrix, *extra).fit() for package in (linmod, sm)
    )
    assert fit.model.exog_names == expected.model.exog_names
    for name in STATSMODELS_NAMES.split():
        if constant or name != "centered_tss":
            close(getattr(fit, name), getattr(expected, name), rtol=1e-8)
    for call in (
        lambda f: f.params,
        lambda f: f.conf_int(0.1),
        lambda f: f.cov_params(),
        lambda f: f.predict(matrix[:3]),
    ):
        assert type(call(fit)) is type(call(expected))
        close(call(fit), call(expected), rtol=1e-8)


def test_rows_and_columns_of_arrays_are_matched_by_label(small):
    matrix = linmod.add_constant(small[["x", "z"]])
    fit = OLS(small.y, matrix[::-1]).fit()
    close(fit.params, OLS("y ~ x + z", small).fit().params)
    for new in (matrix[["z", "const", "x"]], small, matrix.to_numpy()):
        close(fit.predict(new), fit.fittedvalues)
    close(fit.predict([1, 1, 2.0]), fit.fittedvalues[0])
    close(OLS(endog=small[["y"]], exog=matrix).fit().params, fit.params)


def test_arrays_that_cannot_be_used(small):
    fit = OLS(small.y.to_numpy(), linmod.add_constant(small.x.to_numpy())).fit()
    for call, message in [
        (lambda: OLS(small.y[1:], small.x), "11 values.*12 rows"),
        (lambda: OLS(small.y, small[["x", "a"]]), "'a' holds text"),
        (lambda: OLS(small[["y", "z"]], small.x), "2 columns"),
        (lambda: OLS(small.y, small[["x", "x"]]), "several columns named 'x'"),
        (lambda: OLS(small.y, np.ones((12, 2, 2))), "dense array"),
        (lambda: fit.predict(np.ones((3, 1))), "1 column, but X had 2"),
        (lambda: fit.predict([[5, 1]]), "must be 1"),
    ]:
        with pytest.raises(DataError, match=message):
            call()


def test_add_constant(small):
    assert linmod.add_constant(small.x).columns.tolist() == ["const", "x"]
    assert linmod.add_constant(small[["x"]].assign(k=2)).shape == (12, 2)
    assert linmod.add_constant([[2.0, 3.0]]).tolist() == [[1, 2, 3]]
    with pytest.raises(DataError, match="already constant"):
        linmod.add_constant(np.ones((3, 1)), has_constant="raise")


def test_linmods_own_statistics(small):
    fit = OLS("y ~ x + z", small).fit()
    close(fit.scale_ml, np.mean(fit.resid**2))
    close(fit.gcv, np.mean((fit.resid / (1 - 3 / 12)) ** 2))
    close(fit.aicc + 2, -2 * fit.llf + 2 * 4 * 12 / (12 - 4 - 1))
    assert list(fit.tidy()) == [
        "estimate",
        "std_error",
        "statistic",
        "df",
        "p_value",
        "lower",
        "upper",
    ]
    assert fit.glance().loc[0, "rsquared"] == fit.rsquared


def test_z_tests_on_request(small):
    model = OLS("y ~ x + z", small)
    fit, expected = model.fit(use_t=False), sm.OLS(model.endog, model.exog).fit(use_t=False)
    close(fit.pvalues, expected.pvalues)
    close(fit.conf_int(), expected.conf_int())


@pytest.mark.parametrize(
    ("formula", "change", "expected"),
    [
        ("y ~ x", ". ~ . + z", "y ~ x + z"),
        ("y ~ x", "~ . + z", "y ~ x + z"),
        ("y ~ x*a", ". - x:a", "y ~ x + a"),
        ("y - w ~ x + z", "sqrt(.) ~ .^2", "sqrt(y - w) ~ x + z + x:z"),
        ("y ~ 0 + x + offset(z)", ". ~ . + {w + 1}", "y ~ 0 + x + {w + 1} + offset(z)"),
        ("y ~ x + offset(z)", ". ~ .*b", "y ~ x + b + x:b + offset(z)"),
        ("y ~ x - 1", ". ~ . + 1", "y ~ x"),
        ("y ~ x", "z ~ . - x", "z ~ 1"),
        ("y ~ . - g - a - b", ". ~ . - w", "y ~ x + z"),
    ],
)
def test_update(small, formula, change, expected):
    fit = WLS(formula, small, "w", subset="x > 1").fit("qr").update(change)
    assert (fit.formula, fit.method) == (expected, "qr")
    close(fit.params, WLS(expected, small[1:], "w").fit().params)


def test_update_and_the_data():
    data = with_missing()
    fit = OLS("y ~ x + z", data).fit()
    assert fit.update(". ~ . - z").nobs == 12
    assert fit.update(data=data[:6]).nobs == 6
    data["later"] = data.w
    assert fit.update(". ~ . + later").terms == ["x", "z", "later"]
    data.loc[:, :] = data.sort_values("w", ignore_index=True)
    with pytest.raises(DataError, match="edited since the fit"):
        fit.update(". ~ . + w")


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda d: OLS("y ~ x", d).fit(covtype="HC3"), ArgumentError, "'covtype'.*'cov_type'"),
        (lambda d: OLS("y ~ x", d, weights="w"), ArgumentError, "no option 'weights'"),
        (lambda d: linmod.ols("y ~ x", d, mising="drop"), ArgumentError, "'missing'"),
        (lambda d: OLS("y ~ x"), ArgumentError, "needs a formula and its data"),
        (lambda d: OLS(d, "y ~ x"), ArgumentError, "comes first"),
        (lambda d: OLS(d.y, d.x).fit().update(". ~ ."), ArgumentError, "arrays"),
        (lambda d: OLS("y ~ x", d).fit("lu"), OptionError, "'lu'.*'qr'"),
        (lambda d: OLS("y ~ x", d, missing="keep"), OptionError, "'keep'"),
        (lambda d: OLS("y ~ x", d).fit().conf_int(95), OptionError, "alpha=0.05"),
        (lambda d: OLS("y ~ x", d).fit(use_t="no"), OptionError, "True or False"),
        (lambda d: linmod.datasets.load("wage"), OptionError, "'wages'"),
    ],
)
def test_bad_options(small, call, error, message):
    with pytest.raises(error, match=message):
        call(small)


@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_results_work_in_another_process(estimator, tmp_path):
    knot = 4  # noqa: F841
    data = random_frame(1).assign(secret="do not store me")
    formula = "y ~ ns(x, 2)*C(a, Sum) + cut(t, 2) + np.log(pmax(z, knot)) + I(i - i.mean())"
    fit = make(estimator, formula, data, eval_env=1).fit()
    assert b"do not store me" not in pickle.dumps(fit)
    (tmp_path / "fit").write_bytes(pickle.dumps((fit, data[:3])))
    script = (
        "import pickle; fit, new = pickle.load(open('fit', 'rb'));"
        "print(fit.summary(), fit.predict(new).tolist(), fit.update('. ~ . - cut(t, 2)').rank)"
    )
    environment = os.environ | {
        "PYTHONPATH": os.path.dirname(linmod.__path__[0]),
        "PYTHONUTF8": "1",
    }
    printed = subprocess.check_output([sys.executable, "-c", script], cwd=tmp_path, env=environment)
    expected = f"{fit.summary()} {fit.predict(data[:3]).tolist()} {fit.rank - 1}"
    assert printed.decode().splitlines() == expected.splitlines()


def test_a_function_that_cannot_be_pickled_spoils_only_prediction(small):
    fit = OLS("y ~ twice(x)", small, eval_env={"twice": lambda values: 2 * values}).fit()
    restored = pickle.loads(pickle.dumps(fit))
    pd.testing.assert_series_equal(restored.resid, fit.resid)
    with pytest.raises(linmod.FormulaError, match="twice did not survive pickling"):
        restored.predict(small)


def test_update_matches_weights_to_other_data(small):
    other = small[::-1].assign(w=small.z).reset_index(drop=True)
    close(
        WLS("y ~ x", small, small.w).fit().update(data=other).params,
        WLS("y ~ x", other, "w").fit().params,
    )
    with pytest.raises(OptionError, match="weights was given by position"):
        WLS("y ~ x", small, small.w.to_numpy()).fit().update(data=other)


def test_arrays_keep_their_labels_and_their_constant(small):
    matrix = linmod.add_constant(pd.DataFrame(small[["x", "z"]].to_numpy())).reindex(range(13))
    fit = OLS(small.y.reindex(range(13)), matrix).fit()
    assert (fit.params.index.tolist(), fit.terms) == (["const", 0, 1], ["0", "1"])
    assert fit.predict(matrix).isna().tolist() == [False] * 12 + [True]
