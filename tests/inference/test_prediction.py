import numpy as np
import pandas as pd
import pytest

import linmod
from linmod import GLS, OLS, WLS, DataError, FormulaError, RankWarning
from tests.support import (
    ESTIMATORS,
    close,
    error_covariance,
    make,
    random_frame,
    six_digits,
    with_empty_cell,
)


@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_standard_errors_by_matrix_algebra(estimator):
    data = random_frame(0)
    fit = make(estimator, "y ~ t*a + g", data).fit()
    variances = np.diag(fit.model.exog @ fit.cov_params() @ fit.model.exog.T)
    own = np.diag(error_covariance(estimator, data))
    for prediction in (fit.get_prediction(), fit.get_prediction(data, weights=1 / own)):
        close(prediction.predicted_mean, fit.fittedvalues)
        close(prediction.var_pred_mean, variances)
        close(prediction.se_obs**2, variances + fit.scale * own)


@pytest.mark.parametrize(
    "term", ["a", "C(a)", "relevel(factor(a), 'q')", "interaction(a, b)", "x:ordered(a)"]
)
def test_an_unseen_level(small, term):
    fit = OLS(f"y ~ {term}", small).fit()
    new = small.head(2).assign(a=["p", "s"])
    with pytest.raises(DataError, match="level 's.*unseen="):
        fit.predict(new)
    close(fit.predict(new, unseen="nan"), [fit.fittedvalues[0], np.nan])


def test_a_level_that_was_dropped_is_unseen(small):
    fit = OLS("y ~ a", small.assign(y=small.y.where(small.a != "p"))).fit()
    with pytest.raises(DataError, match="level 'p'"):
        fit.predict(small)


@pytest.mark.parametrize("fitted_as", [int, float, str, "category"])
@pytest.mark.parametrize("given_as", [int, float, str, "category", "Int8"])
def test_levels_are_matched_by_label(small, fitted_as, given_as):
    fit = OLS("y ~ C(w)", small.astype({"w": fitted_as})).fit()
    close(fit.predict(small[5:].astype({"w": given_as})), fit.fittedvalues[5:])


def test_values_that_cannot_be_matched(small):
    with pytest.raises(DataError, match="level 1"):
        OLS("y ~ a", small).fit().predict({"a": [1]})
    with pytest.raises(DataError, match="could be the level '01' or '1'"):
        OLS("y ~ C(a)", small.assign(a=["1", "01"] * 6)).fit().predict({"a": [1]})
    for formula in ("y ~ x", "y ~ log(x)", "y ~ I(x == 3)"):
        with pytest.raises(DataError, match="'x' held numbers"):
            OLS(formula, small).fit().predict({"x": ["3"]})


def test_a_logical_factor_takes_numbers_and_text(small):
    fit = OLS("y ~ big", small.assign(big=small.x > 6)).fit()
    for given in ([False, True], [0, 1], ["False", "TRUE"]):
        close(fit.predict({"big": given}), fit.fittedvalues[[0, 11]])


def test_the_order_of_categories_comes_from_the_fit(small):
    data = small.assign(a=pd.Categorical(small.a, list("rpq"), ordered=True))
    for formula in ("y ~ a", "y ~ I(a > 'p')", "y ~ as.numeric(a)", "y ~ I(a.cat.codes)"):
        fit = OLS(formula, data).fit()
        close(fit.predict(small[6:]), fit.fittedvalues[6:])


def test_one_output_row_for_each_input_row(small):
    fit = OLS("y ~ ns(x, 2) + a + offset(z)", small).fit()
    new = pd.DataFrame(
        {"x": [1, None, 1, 1], "a": ["p", "p", None, "p"], "z": [2, 2, 2, None]}, list("kkmn")
    )
    table = fit.get_prediction(new).summary_frame()
    assert table.index.tolist() == list("kkmn")
    assert table.isna().sum(axis=1).tolist() == [0, 6, 6, 6]
    assert fit.predict(new[:0]).empty
    assert fit.predict({"x": [None], "a": [None], "z": [None]}).isna().all()


def test_one_row_in_any_form(small):
    fit = OLS("y ~ x + a", small).fit()
    for new in (small.iloc[4], {"x": 5, "a": "q"}, {"x": [5], "a": "q"}, [{"x": 5, "a": "q"}]):
        close(fit.predict(new), fit.fittedvalues[4])


@pytest.mark.parametrize("method", ["auto", "svd"])
@pytest.mark.parametrize("formula", ["y ~ a*b", "y ~ C(a, Sum)*b + I(x + 1e9)", "y ~ 0 + a:b"])
def test_an_empty_cell_is_not_estimable(small, formula, method):
    with pytest.warns(RankWarning):
        fit = OLS(formula, with_empty_cell()).fit(method)
    with pytest.warns(RankWarning, match=r"not estimable in 1 row \(labelled 3\)"):
        prediction = fit.get_prediction(small)
    assert prediction.estimable.tolist() == [row != 3 for row in range(12)]
    assert prediction.summary_frame().loc[3].isna().all()
    close(prediction.summary_frame().drop(3), fit.get_prediction().summary_frame())


@pytest.mark.parametrize("scale", [1e-12, 1, 1e12])
def test_rows_must_keep_the_dependency_of_the_fitted_ones(scale):
    def frame(seed):
        return random_frame(seed).assign(v=lambda d: scale * (0.1 * d.t + 0.7 * d.z))

    with pytest.warns(RankWarning):
        fit = OLS("y ~ t + z + v", frame(1)).fit()
    new = frame(2)
    close(fit.predict(new), OLS("y ~ t + z", frame(1)).fit().predict(new))
    with pytest.warns(RankWarning):
        assert fit.predict(new.assign(v=new.v * (1 + 1e-7))).isna().all()


@pytest.mark.parametrize(
    "term",
    [
        "I(x - x.mean())",
        "I(center(x)*center(x))",
        "I((x - np.mean(x)) / np.std(x))",
        "I(x / max(x)) + I(z > median(z))",
        "scale(x - min(x)):scale(z)",
        "cut(x, quantile(x, c(0, .5, 1)), include.lowest=TRUE)",
        "I(x.clip(upper=x.quantile(0.7)))",
        "I(x - x[0])",
        "I(x / len(x))",
        "I(a.map(y.groupby(a).mean()))",
        "poly(x, 3)[:, 1]",
        "cr(x, df=3, constraints='center')",
    ],
)
def test_a_fitted_row_predicts_its_fitted_value(small, term):
    term = f"I({term})" if term.endswith("]") else term
    fit = OLS(f"y ~ {term}", small).fit()
    for rows in ([4], [11, 0], list(range(12))):
        close(fit.predict(small.drop(columns="y").iloc[rows]), fit.fittedvalues[rows])


@pytest.mark.parametrize(
    "term",
    [
        "lag(x)",
        "I(x.rank())",
        "np.cumsum(x)",
        "zscore(x)",
        "winsorize(x)",
        "pd.qcut(x, 2)",
        "I(x.shift(1))",
    ],
)
def test_a_term_that_needs_the_other_rows_is_refused(small, term):
    def zscore(values):
        return (values - values.mean()) / values.std()

    def winsorize(values):
        return values.clip(upper=values.quantile(0.95))

    with pytest.raises(FormulaError, match="cannot be computed for new rows"):
        OLS(f"y ~ {term}", small).fit().predict(small[:3])


def test_the_callers_names_are_frozen(small):
    settings = {"power": 2}
    knots = [4, 8]

    def raised(values):
        return values ** settings["power"]

    fit = OLS("y ~ bs(x, knots=knots) + I(z**settings['power'])", small).fit()
    changing = OLS("y ~ raised(x)", small).fit()
    settings["power"], knots[0] = 3, 2
    close(fit.predict(small), fit.fittedvalues)
    with pytest.raises(FormulaError, match="changed since the fit"):
        changing.predict(small)


def test_a_column_absent_from_the_new_data(small):
    z = small.z
    for formula in ("y ~ x + z", "y ~ x + log(z)"):
        with pytest.raises(DataError, match="new data has no column 'z'"):
            OLS(formula, small).fit().predict({"x": z})


def test_a_spline_outside_its_range(small):
    fit = OLS("y ~ bs(x, df=4)", small).fit()
    with pytest.warns(linmod.DataWarning, match="13.0, outside 1 to 12"):
        six_digits(fit.predict({"x": [13]}), 13.4705)


def test_impossible_values_in_new_rows(small):
    fit = OLS("y ~ log(x)", small).fit()
    with pytest.raises(DataError, match=r"log\(x\) is infinite"):
        fit.predict({"x": [0]})
    with pytest.warns(linmod.DataWarning, match="undefined"):
        assert fit.predict({"x": [-1, 1]}).isna().tolist() == [True, False]


def test_weights_of_new_rows(small):
    expected = WLS("y ~ x", small, "w").fit().get_prediction().summary_frame()
    for model in (
        WLS("y ~ x", small, small.w),
        WLS("y ~ x", small, "1000*w"),
        GLS("y ~ x", small, "1/w"),
    ):
        close(model.fit().get_prediction(small).summary_frame(), expected)
    fit = WLS("y ~ x", small, small.w.to_numpy()).fit()
    for weights in ("w", small.w[::-1], small.w.tolist()):
        close(fit.get_prediction(small, weights=weights).summary_frame(), expected)


def test_unknown_weights_of_new_rows_give_a_warning(small):
    for model, new in [
        (WLS("y ~ x", small, "w"), small[["x"]]),
        (WLS("y ~ x", small, 1 / small.w), small),
        (make("GLS", "y ~ x", small), small),
    ]:
        prediction = model.fit().get_prediction(new)
        assert np.isfinite(prediction.conf_int()).all()
        with pytest.warns(linmod.InferenceWarning, match="weights="):
            prediction.summary_frame()


@pytest.mark.parametrize("term", ["as.numeric(a)", "as.numeric(factor(a))", "a.cat.codes"])
def test_an_unseen_level_has_no_rank(small, term):
    with pytest.raises(DataError, match="level 's'"):
        OLS(f"y ~ {term}", small.astype({"a": "category"})).fit().predict({"a": ["r", "s"]})
