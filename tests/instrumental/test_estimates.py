"""Two-stage least squares against its definition, and with every option."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest

import linmod
from tests.instrumental.cases import COVARIANCES, assert_same, frame
from tests.support import close, exact_least_squares

FORMULA = "y ~ x + a | d ~ z + u + v"


def by_definition(data, regressors, exogenous):
    """The weighted coefficients and their classical covariance."""
    x, z = (linmod.WLS(f"y ~ {terms}", data, "w").wexog for terms in (regressors, exogenous))
    y = data.y.to_numpy() * np.sqrt(data.w.to_numpy())
    pull = np.linalg.pinv(z @ np.linalg.lstsq(z, x, rcond=None)[0])
    residuals = y - x @ pull @ y
    return pull @ y, pull @ pull.T * (residuals @ residuals) / (len(y) - x.shape[1])


@pytest.mark.parametrize(
    ("controls", "endogenous", "instruments"),
    [
        ("1", "d", "u"),
        ("0", "d", "z"),
        ("0 + t", "d", "a + u"),
        ("0 + t", "b", "u + z"),
        ("0 + a + t", "d", "z"),
        ("0 + I(1 * (b == 'u')) + I(1 * (b == 'v')) + t", "d", "z"),
        ("t", "d + d:t", "z + z:t"),
        ("a", "d + d:a", "u + u:a"),
        ("1", "d + d:t", "t + z + u"),
        ("t:z", "I(d * e):t", "t + z + u"),
        ("g", "poly(d, 2) + b:e", "bs(z, df=4) + u*v + c"),
    ],
)
def test_any_terms_are_coded_as_in_their_own_equation(controls, endogenous, instruments):
    data = frame()
    fit = linmod.IV(f"y ~ {controls} | {endogenous} ~ {instruments}", data, weights="w").fit()
    params, covariance = by_definition(
        data, f"{controls} + {endogenous}", f"{controls} + {instruments}"
    )
    plain = linmod.WLS(f"y ~ {controls} + {endogenous}", data, "w").fit()
    names = plain.params.index
    close(fit.params[names], params, 1e-8)
    close(fit.cov_params().loc[names, names], covariance, 1e-7)
    close(fit.predict(data), plain.model.exog @ params, 1e-8)
    close(fit.ssr / (1 - fit.rsquared), plain.ssr / (1 - plain.rsquared))
    assert fit.k_constant == plain.k_constant


@pytest.mark.parametrize(("name", "options"), [*COVARIANCES, ("fixed scale", {"scale": 2})])
def test_each_covariance_is_that_of_the_second_stage_with_structural_residuals(name, options):
    data = frame()
    fit = linmod.IV(FORMULA, data, weights="w").fit(cov_type=name, cov_kwds=options)
    predicted = linmod.WLS("d ~ x + a + z + u + v", data, "w").fit().fittedvalues
    second = data.assign(d=predicted, y=fit.predict(data.assign(d=predicted)) + fit.resid)
    expected = linmod.WLS("y ~ x + a + d", second, "w").fit(cov_type=name, cov_kwds=options)
    close(fit.tidy(), expected.tidy().loc[fit.params.index])
    close(fit.anova().F["a"], expected.anova(2).F["a"])
    close(fit.marginal_means("a").pairwise(), expected.marginal_means("a").pairwise())
    close(fit.get_prediction(data).summary_frame(), expected.get_prediction(data).summary_frame())


@pytest.mark.parametrize(("name", "options"), COVARIANCES)
def test_partitions_and_files_give_the_same(name, options, tmp_path):
    data = frame().assign(u=lambda d: d.u.where(d.index != 7))
    chunks = linmod.Chunks(lambda: (data[:60], data[60:]))
    whole, parted = (
        linmod.IV(FORMULA, each, weights="w").fit(cov_type=name, cov_kwds=options)
        for each in (data, chunks)
    )
    assert_same(parted, whole)
    parted.save(tmp_path / "fit.json")
    assert_same(linmod.load(tmp_path / "fit.json"), whole)


def test_dask_gives_lazy_rows_first_stages_and_updates():
    data = frame()
    whole, parted = (linmod.IV(FORMULA, d).fit() for d in (data, dd.from_pandas(data, 2)))
    for name in ("resid", "fittedvalues", "wresid"):
        close(getattr(parted, name).compute(), getattr(whole, name))
    close(parted.first_stage["d"].tidy(), whole.first_stage["d"].tidy())
    close(parted.marginal_means("a").table, whole.marginal_means("a").table)
    assert_same(parted.update(". ~ . + t"), whole.update(". ~ . + t"))


def test_frequencies_subsets_offsets_and_missing_instruments():
    data = frame()
    repeated = linmod.IV(FORMULA, data.loc[data.index.repeat(data.f)]).fit(cov_type="HC3")
    assert_same(linmod.IV(FORMULA, data, freq_weights="f").fit(cov_type="HC3"), repeated)
    gappy = linmod.IV(FORMULA, data.assign(u=data.u.where(data.i > 1))).fit()
    assert_same(gappy, linmod.IV(FORMULA, data, subset="i > 1").fit())
    assert gappy.first_stage["d"].nobs == gappy.nobs == (data.i > 1).sum()
    offset = linmod.IV("y ~ x + a + offset(t) | d ~ z + u + v", data).fit()
    assert_same(offset, linmod.IV(FORMULA, data.assign(y=data.y - data.t)).fit())
    close(offset.predict(data[["x", "a", "t", "d"]]) + offset.resid, data.y)


def test_units_and_origins_do_not_matter():
    data = frame().round(3).assign(z=lambda d: np.round(d.z * 64), d=lambda d: np.round(d.d * 64))
    moved = data.assign(z=data.z + 1.7e12, u=data.u * 1e-16, d=(data.d + 2**40) * 2**50)
    fit, expected = (linmod.IV(FORMULA, each).fit(cov_type="HC3") for each in (moved, data))
    close(fit.tvalues[1:], expected.tvalues[1:])
    close(fit.weak_instruments(), expected.weak_instruments())
    close(np.multiply(fit.anderson_rubin().intervals, 2**50), expected.anderson_rubin().intervals)
    close(fit.sargan().statistic, expected.sargan().statistic)


def test_longleys_collinear_columns_keep_their_digits():
    data = linmod.datasets.load("longley")
    response, endogenous, *controls = data.columns
    formula = f"{response} ~ {' + '.join(controls)} | {endogenous} ~ copy"
    fit = linmod.IV(formula, data.assign(copy=data[endogenous])).fit()
    matrix = np.column_stack([np.ones(16), data[[*controls, endogenous]]])
    close(fit.params, exact_least_squares(matrix, data[response].to_numpy(float))[0], 1e-11)
    assert np.isinf(fit.weak_instruments().statistic.item())
    close(fit.anderson_rubin().intervals, fit.conf_int().loc[endogenous])
    with pytest.raises(linmod.InferenceError, match="that of least squares"):
        fit.wu_hausman()


def test_aliased_columns_are_left_out_with_a_warning():
    data, expected = frame(), linmod.IV(FORMULA, frame()).fit()
    with pytest.warns(linmod.RankWarning, match=r"I\(2 \* x\) is aliased"):
        fit = linmod.IV("y ~ x + I(2*x) + a | d + I(d + x) ~ z + u + v", data).fit()
    assert list(fit.aliased) == ["I(2 * x)", "I(d + x)"]
    close(fit.tidy().dropna(), expected.tidy())
    close(fit.weak_instruments(), expected.weak_instruments())
    with pytest.warns(linmod.RankWarning, match=r"determine 'I\(x - u\)' exactly"):
        assert_same(linmod.IV(f"{FORMULA} + I(x - u)", data).fit(), expected)


@pytest.mark.parametrize("response", ["I(0 * x + 3)", "I(x + 2 * d)"])
def test_a_perfect_fit_has_no_tests(response):
    with pytest.warns(linmod.InferenceWarning, match="The fit is perfect"):
        fit = linmod.IV(f"{response} ~ x | d ~ u + v", frame()).fit(cov_type="HC1")
    assert fit.pvalues.isna().all() and "The fit is perfect" in str(fit.summary())
    assert np.isnan([fit.sargan().pvalue, fit.wu_hausman().pvalue]).all()
    with pytest.raises(linmod.InferenceError, match="The fit is perfect"):
        fit.anderson_rubin()


@pytest.mark.parametrize(
    "formula",
    [
        "y ~ x + a + [d ~ z + u + v]",
        "y ~ [d ~ z + u + v] + x + a",
        "y ~ 1 + x + [d ~ z + u + v] + a",
        "y ~ . | d ~ z + u + v",
        "y ~ x + a | (d) ~ (z + u + v)",
    ],
)
def test_spellings(formula):
    data = frame()[["y", "x", "a", "d", "z", "u", "v"]]
    pd.testing.assert_frame_equal(
        linmod.IV(formula, data).fit().tidy(), linmod.IV(FORMULA, data).fit().tidy()
    )


@pytest.mark.parametrize(
    ("change", "formula"),
    [
        (". ~ . - a + t", "y ~ x + t | d ~ z + u + v"),
        ("log(.) ~ .", "log(y) ~ x + a | d ~ z + u + v"),
        (". ~ . | . + e ~ .", "y ~ x + a | d + e ~ z + u + v"),
        (". ~ . + z | . ~ . - z", "y ~ x + a + z | d ~ u + v"),
    ],
)
def test_update_changes_each_part(change, formula):
    options = {"cov_type": "cluster", "cov_kwds": {"groups": "g"}}
    fit = linmod.IV(FORMULA, frame()).fit(**options).update(change)
    assert fit.formula == formula
    assert_same(fit, linmod.IV(formula, frame()).fit(**options))


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ x + d", "names no instruments"),
        ("y ~ x + d | x + z", "names no instruments"),
        ("y ~ x | d ~", "Name the endogenous terms"),
        ("y ~ x | d ~ z ~ u", "Name the endogenous terms"),
        ("y ~ x | d ~ .", "Name the endogenous terms"),
        ("y ~ x | d ~ 1", "needs an endogenous term and an instrument"),
        ("y ~ x | d ~ z - 1", "goes with the controls"),
        ("y ~ x | d ~ z - uu", "no column 'uu'"),
        ("y ~ x * [d ~ z]", "must be added as one term"),
        ("~ x | d ~ z", "has no response"),
        ("y ~ x + d | d ~ z", "d is both endogenous and a control"),
        ("y ~ x | d ~ d + z", "d is both endogenous and an instrument"),
        ("y ~ x | d ~ x + z", "x is both a control and an instrument"),
        ("y ~ x | d ~ y + z", "y is the response"),
        ("y ~ x + x:d | d ~ z", "Make x:d endogenous too"),
        ("y ~ 0 + x | b ~ a", "Add the intercept to the controls"),
        ("y ~ 1 | x:b ~ x:a", "Add x to the controls"),
        ("y ~ x | d + e ~ z", "too few instruments: 1 column for 2 endogenous columns"),
        ("y ~ x | a ~ z", "too few instruments: 1 column for 2"),
        ("y ~ x | d ~ I(2*x)", r"too few instruments: 0 columns.*determine 'I\(2 \* x\)'"),
        ("y ~ x | twice ~ z", "The controls and any effects determine 'twice' exactly"),
        ("y ~ x | d ~ unrelated", "The coefficient of 'd' is not identified"),
    ],
)
def test_mistakes(formula, message):
    data = frame().assign(twice=lambda d: 2 * d.x)
    data["unrelated"] = linmod.OLS("u ~ x + d", data).fit().resid
    with pytest.raises(linmod.LinmodError, match=message):
        linmod.IV(formula, data).fit()


def test_a_control_that_is_computed_from_an_endogenous_column_gets_a_warning():
    with pytest.warns(linmod.FormulaWarning, match="computed from the same columns as d"):
        linmod.IV("y ~ I(d^2) | d ~ z", frame())


def test_what_needs_the_rows_is_refused(tmp_path):
    fit = linmod.IV(FORMULA, frame()).fit()
    fit.save(tmp_path / "fit.json")
    loaded = linmod.load(tmp_path / "fit.json")
    calls = loaded.update, loaded.get_robustcov_results, loaded.model.fit
    for call in (*calls, lambda: loaded.first_stage):
        with pytest.raises(linmod.InferenceError, match="saved model does not hold"):
            call()


@pytest.mark.parametrize("effects", ["", "| g"])
@pytest.mark.parametrize("cov_type", ["nonrobust", "HC1"])
def test_nested_fits_are_compared_by_walds_test(effects, cov_type):
    def fit(controls):
        model = linmod.IV(f"y ~ {controls} {effects} | d ~ z + u + v", frame(), weights="w")
        return model.fit(cov_type=cov_type)

    large = fit("x + a")
    for controls, hypothesis in [("x", "a[T.q] = a[T.r] = 0"), ("a + offset(2*x)", "x = 2")]:
        test, row = large.f_test(hypothesis), linmod.anova_lm(fit(controls), large).iloc[1]
        close(row[["F", "Pr(>F)"]], [test.statistic, test.pvalue])
    with pytest.raises(linmod.InferenceError, match="not nested"):
        linmod.anova_lm(fit("I(x**2)"), large)
    with pytest.raises(linmod.InferenceError, match="only with other IV"):
        linmod.anova_lm(linmod.OLS("y ~ x + d", frame()).fit(), large)
