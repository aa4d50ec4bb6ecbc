"""statsmodels' names on the fits that statsmodels cannot make, and those that are left out."""

import pickle

import numpy as np
import pandas as pd
import patsy
import pytest

import linmod
from tests.support import close, random_frame, small, with_empty_cell

DATA = random_frame(4, 40)


def without_rows_of_data(fit):
    return [
        fit.normalized_cov_params,
        fit.eigenvals,
        fit.HC1_se,
        fit.cov_HC1,
        fit.summary2().tables[1],
        fit.wald_test_terms().table,
        fit.t_test_pairwise("a").result_frame,
        fit.cov_params("x + Intercept"),
        fit.predict([[1, 0, 1, 2.5]], transform=False),
    ]


def test_results_without_rows_give_the_same(tmp_path):
    fit = linmod.OLS("y ~ a + x", DATA).fit(cov_type="HC1")
    fit.save(tmp_path / "fit.json")
    loaded = linmod.load(tmp_path / "fit.json")
    chunks = linmod.Chunks(lambda: iter([DATA[:25], DATA[25:]]))
    parted = linmod.OLS("y ~ a + x", chunks).fit(cov_type="HC1")
    for other in (loaded, parted, pickle.loads(pickle.dumps(fit))):
        for pair in zip(without_rows_of_data(other), without_rows_of_data(fit), strict=True):
            close(*pair)
    close(parted.HC3_se, fit.HC3_se)
    assert parted.model.df_resid == 36
    for name in ("HC3_se", "model.df_resid", "model.data.frame", "model.pinv_wexog"):
        with pytest.raises(linmod.InferenceError, match="rows"):
            eval(f"loaded.{name}")


def test_frequencies_stand_for_repeated_rows():
    fits = [
        [linmod.OLS(formula, data, **options).fit("qr") for formula in ("y ~ a + x", "y ~ x")]
        for data, options in [
            (DATA, {"freq_weights": "f"}),
            (DATA.loc[DATA.index.repeat(DATA.f)], {}),
        ]
    ]
    for pair in zip(*(without_rows_of_data(fit) for fit, _ in fits), strict=True):
        close(*pair)
    close(*(fit.compare_lm_test(smaller) for fit, smaller in fits))


def test_rows_of_the_design_keep_their_digits_far_from_the_origin():
    data = DATA.assign(x=1e9 + DATA.x)
    fit = linmod.OLS("y ~ a + x", data).fit()
    close(fit.predict(fit.model.exog, transform=False), fit.fittedvalues, rtol=1e-13)


def test_rows_of_the_design_are_matched_by_name():
    fit = linmod.OLS("y ~ x + a", DATA).fit()
    for kind in ("matrix", "dataframe"):
        rows = patsy.dmatrix("x + a", DATA, return_type=kind)
        close(fit.predict(rows, transform=False), fit.fittedvalues)
    close(fit.model.predict(fit.params[::-1]), fit.fittedvalues)
    with pytest.raises(linmod.DataError, match="no column 'Intercept'"):
        fit.predict(DATA, transform=False)


def test_rows_of_the_design_can_be_missing_or_not_estimable():
    with pytest.warns(linmod.RankWarning):
        fit = linmod.OLS("y ~ a * b", with_empty_cell()).fit()
    rows = np.array([fit.model.exog[0], [1, 0, 0, 1, 0, 0], [1, np.nan, 0, 0, 0, 0]])
    with pytest.warns(linmod.RankWarning, match="not estimable"):
        close(fit.predict(rows, transform=False), [fit.fittedvalues[0], np.nan, np.nan])
    design = fit.model.exog
    close(fit.eigenvals, np.linalg.eigvalsh(design.T @ design)[::-1], atol=1e-12)
    close(fit.model.pinv_wexog, np.linalg.pinv(design), atol=1e-12)


def test_some_of_the_covariance():
    fit = linmod.OLS("y ~ x + z", DATA).fit()
    whole = fit.cov_params()
    pd.testing.assert_frame_equal(fit.cov_params(column=["z", 0]), whole.iloc[[2, 0], [2, 0]])
    assert fit.cov_params(column="x") == whole.loc["x", "x"]
    close(fit.cov_params("x - z"), fit.t_test("x - z").sd ** 2)


def test_the_frame_of_a_model_is_a_copy():
    data = small()
    model = linmod.OLS("y ~ x", data)
    frame = model.data.frame
    frame.loc[0, "y"] = 0.0
    assert data.equals(small()) and model.data.frame.equals(small())


@pytest.mark.parametrize(
    ("call", "message"),
    [
        ("fit.remove_data()", "save"),
        ("fit.info_criteria('hqic')", "aicc"),
        ("fit.model.fit_regularized()", "Lasso"),
        ("fit.model.summary()", "fit"),
        ("fit.model.data.design_info", "linmod.anova_lm"),
        ("fit.get_influence().plot_influence()", "leverage"),
        ("fit.model.predict(data)", "new data"),
        ("fit.t_test_pairwise('x')", "not a factor"),
        ("fit.t_test_pairwise('a', 'tukey')", "not known"),
        ("fit.wald_test_terms(combine_terms='age')", "No coefficient"),
        ("fit.cov_params(column='q')", "not known"),
        ("fit.cov_params('x', 1)", "not both"),
        ("fit.get_robustcov_results().compare_lm_test(fit)", "compare_f_test"),
        ("fit.update('. ~ . + offset(z)').predict(fit.model.exog, False)", "offset"),
        ("fit.restrict('x = 1')._results", "constraints"),
        ("linmod.WLS('y ~ x', data, 'w').pinv_wexog", "get_influence"),
    ],
)
def test_a_refusal_says_what_to_do(call, message):
    names = {"fit": linmod.OLS("y ~ a + x", DATA).fit(), "data": DATA, "linmod": linmod}
    with pytest.raises(linmod.LinmodError, match=message):
        eval(call, names)


def test_unknown_names_are_still_attribute_errors():
    fit = linmod.OLS("y ~ x", DATA).fit()
    assert not hasattr(fit, "remove_data")
    with pytest.raises(AttributeError, match="'RegressionResults' object has no attribute 'slope'"):
        _ = fit.slope
