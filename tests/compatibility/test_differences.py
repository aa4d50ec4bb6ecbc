"""Each difference in docs/reference/differences.md: what statsmodels gives, and what we do."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import linmod
from tests.compatibility.scripts import OURS, RTOL, assert_same, both, run, under_statsmodels
from tests.support import autoregressive, close, random_frame, with_empty_cell

DATA = random_frame(2, 40)
GAPS = DATA.assign(x=DATA.x.mask(DATA.index.isin([3, 9])))


def theirs(script, **names):
    return under_statsmodels(script, data=DATA, **names)[-1][1]


@pytest.mark.parametrize(
    ("script", "message"),
    [
        ("anova_lm(smf.ols('y ~ x', data).fit(), smf.ols('y ~ z + t', data).fit())", "not nested"),
        ("smf.ols('y ~ np.log(x)', data).fit()", "log"),
        ("smf.ols('y ~ s', data.assign(s=[*map(str, range(39)), '?'])).fit()", "'\\?'"),
        ("v = data['z'].to_numpy()\nsmf.ols('y ~ v', data).fit()", "no column 'v'"),
        ("smf.ols('y ~ x', data, weights=data['w']).fit()", "no option 'weights'"),
        ("smf.ols('y ~ x', data).fit(cov_typ='HC3')", "cov_type"),
        ("smf.ols('y ~ 0 + x', data, hasconst=True).fit()", "hasconst"),
        ("anova_lm(smf.ols('y ~ x', data).fit(), scale=2.0)", "fixed scale"),
        ("fit = smf.ols('y ~ x', data).fit('qr', 'HC1')\nfit.compare_lr_test(fit)", "classical"),
    ],
)
def test_what_statsmodels_answers_and_we_refuse(script, message):
    assert theirs(script) is not None
    with pytest.raises(linmod.LinmodError, match=message):
        run(script, OURS | {"data": DATA})


def test_rank_ignores_the_origin():
    data = DATA.assign(time=1.7e9 + np.arange(40.0))
    old, new = both("smf.ols('y ~ time', data).fit().df_model", data=data)
    assert (old, new) == (0, 1)


def test_an_aliased_coefficient_is_nan():
    script = "smf.ols('y ~ x + I(2 * x)', data).fit({}).params"
    with pytest.warns(linmod.RankWarning):
        old, new = both(script.format(""), data=DATA)
    assert old.notna().all() and new.isna().tolist() == [False, False, True]
    with pytest.warns(linmod.RankWarning):
        assert_same(both(script.format("method='pinv'"), data=DATA)[1], old)


def test_a_prediction_for_an_empty_cell_is_nan():
    with pytest.warns(linmod.RankWarning):
        old, new = both(
            "smf.ols('y ~ a * b', data).fit().predict({'a': ['p', 'q'], 'b': ['v', 'v']})",
            data=with_empty_cell(),
        )
    assert np.isfinite(old[0]) and np.isnan(new[0])
    close(new[1], old[1])


def test_a_perfect_fit_has_no_tests():
    with pytest.warns(linmod.InferenceWarning):
        old, new = both("smf.ols('I(0.1 * x + 0.3) ~ x + z', data).fit().tvalues", data=DATA)
    assert np.isfinite(old).all() and np.isnan(new).all()


@pytest.mark.parametrize(("cov", "df"), [("'HC1'", 38), ("'cluster', {'groups': data['i']}", 3)])
def test_robust_tests_use_t(cov, df):
    old, new = both(f"smf.ols('y ~ x', data).fit('qr', {cov})", data=DATA)
    close(old.pvalues, 2 * stats.norm.sf(np.abs(new.tvalues)))
    close(new.pvalues, 2 * stats.t.sf(np.abs(old.tvalues), df), rtol=RTOL)


def test_tables_and_comparisons_follow_a_robust_covariance():
    script = """
        small, fit = (smf.ols(f, data).fit(cov_type="HC1") for f in ("y ~ x", "y ~ x + z"))
        fit.compare_f_test(small)[0], anova_lm(fit).loc["z", "F"]
    """
    old, new = both(script, data=DATA)
    fit = linmod.OLS("y ~ x + z", DATA).fit()
    close(old, [fit.tvalues["z"] ** 2] * 2)
    close(new, [(fit.params / fit.HC1_se)["z"] ** 2] * 2)


def test_robust_tables_keep_the_sums_of_squares():
    script = "anova_lm(smf.ols('y ~ a + x', data).fit(), typ=2, robust={})['sum_sq']"
    old, new = both(script.format("'hc3'"), data=DATA)
    assert_same(new, theirs(script.format(None)))
    assert not np.allclose(old, new)


def test_type_one_uses_the_weights():
    old, new = both("anova_lm(smf.wls('y ~ a + x', data, weights=data['w']).fit())", data=DATA)
    total = theirs("smf.wls('y ~ 1', data, weights=data['w']).fit().ssr")
    close(new["sum_sq"].sum(), total)
    assert not np.isclose(old["sum_sq"].sum(), total)


def test_type_three_ignores_the_coding_and_has_no_intercept():
    old, new = both("anova_lm(smf.ols('y ~ a * b', data).fit(), typ=3)", data=DATA)
    summed = theirs("anova_lm(smf.ols('y ~ C(a, Sum) * C(b, Sum)', data).fit(), typ=3)")
    close(new["F"], summed["F"].iloc[1:])
    assert not np.isclose(old.loc["a", "F"], new.loc["a", "F"])
    assert list(old) == ["sum_sq", "df", "F", "PR(>F)"]
    assert list(new) == ["df", "sum_sq", "mean_sq", "F", "PR(>F)"]


def test_a_sequence_of_models_is_tested_on_the_df_of_the_largest():
    script = "anova_lm(*(smf.ols(f, data).fit() for f in ('y ~ x', 'y ~ x + t', 'y ~ x + t + a')))"
    old, new = both(script, data=DATA)
    close(old["Pr(>F)"][1], stats.f.sf(new["F"][1], 1, 37))
    close(new["Pr(>F)"][1], stats.f.sf(old["F"][1], 1, 35))


def test_terms_keep_the_order_they_are_written_in():
    old, new = both("smf.ols('y ~ x + b', data).fit().params", data=DATA)
    assert list(old.index) == ["Intercept", "b[T.v]", "x"]
    assert_same(new, old[["Intercept", "x", "b[T.v]"]])


@pytest.mark.parametrize(
    ("term", "patsy_label", "label"),
    [
        ("C(a, Poly)", "C(a, Poly).Linear", "C(a, Poly)[.L]"),
        ("C(a, Diff)", "C(a, Diff)[D.p]", "C(a, Diff)[D.q]"),
        ("bs(x, df=4)", "bs(x, df=4)[0]", "bs(x, df=4)[1]"),
        ('Q("x")', 'Q("x")', "Q('x')"),
    ],
)
def test_some_labels_differ(term, patsy_label, label):
    old, new = both("smf.ols(formula, data).fit().params", formula=f"y ~ {term}", data=DATA)
    assert (old.index[1], new.index[1]) == (patsy_label, label)
    close(new, old, rtol=RTOL)


def test_a_first_factor_without_an_intercept_has_indicators():
    old, new = both("smf.ols('y ~ 0 + C(a, Sum)', data).fit().params", data=DATA)
    close(new, DATA.groupby("a").y.mean())
    close(old.iloc[0], new.mean())


def test_scale_divides_by_n_less_one():
    old, new = both("smf.ols('y ~ scale(z)', data).fit().params.iloc[1]", data=DATA)
    close(new / old, np.sqrt(40 / 39))


def test_a_level_without_rows_has_no_column():
    data = DATA.assign(b=pd.Categorical(DATA.b, ["u", "v", "w"]))
    old, new = both("smf.ols('y ~ b', data).fit().params", data=data)
    assert_same(new, old.drop("b[T.w]"))


def test_rows_of_weight_zero_do_not_count():
    weights = np.where(DATA.index < 5, 0.0, DATA.w)
    old, new = both("smf.wls('y ~ x', data, weights=w).fit()", data=DATA, w=weights)
    assert (old.df_resid, new.df_resid) == (38, 33)
    assert_same(new.bse, theirs("smf.wls('y ~ x', data[5:], weights=data['w'][5:]).fit().bse"))


def test_a_series_of_weights_is_matched_by_index():
    script = "smf.wls('y ~ x', data, weights=w).fit().params"
    old, new = both(script, data=DATA, w=DATA.w[::-1])
    assert_same(new, theirs(script, w=DATA.w))
    assert_same(old, theirs(script, w=DATA.w[::-1].to_numpy()))


def test_missing_values_are_dropped_from_arrays():
    old, new = both("sm.OLS(data['x'], data[['z']]).fit().params", data=GAPS)
    assert old.isna().all()
    assert_same(new, both("sm.OLS(data['x'], data[['z']]).fit().params", data=GAPS.dropna())[0])


def test_dropped_rows_leave_sigma():
    script = "sm.GLS(data['y'], data[['x', 'z']], sigma=sigma, missing='drop').fit().params"
    sigma, kept = autoregressive(40), GAPS.x.notna().to_numpy()
    old, new = both(script, data=GAPS, sigma=sigma)
    assert_same(new, both(script, data=GAPS[kept], sigma=sigma[np.ix_(kept, kept)])[0])
    assert not np.allclose(old, new)


def test_intervals_keep_incomplete_rows():
    script = "smf.ols('y ~ x', data).fit().get_prediction(data[:5]).summary_frame()"
    old, new = both(script, data=GAPS)
    assert len(new) == 5 and new.loc[3].isna().all()
    close(new.dropna(), old)


@pytest.mark.parametrize(
    ("model", "new_rows"),
    [("wls('y ~ x', data, weights=data['w'])", "data"), ("gls('y ~ x', data, sigma=v)", "")],
)
def test_prediction_intervals_use_each_rows_variance(model, new_rows):
    script = f"smf.{model}.fit().get_prediction({new_rows}).se_obs"
    old, new = both(script, data=DATA, v=1 / DATA.w.to_numpy())
    weighted = "smf.wls('y ~ x', data, weights=data['w']).fit().get_prediction().se_obs"
    close(new, theirs(weighted))
    assert not np.allclose(old, new)


@pytest.mark.parametrize(
    "result", ["predict()", "resid_pearson", "get_robustcov_results('HC1').bse"]
)
def test_labels_are_kept(result):
    old, new = both(f"smf.ols('y ~ x', data).fit().{result}", data=DATA)
    assert isinstance(new, pd.Series)
    assert_same(new.to_numpy(), old)


def test_a_t_test_is_a_number_and_names_its_rows():
    old, new = both("smf.ols('y ~ x', data).fit().t_test('x = 1')", data=DATA)
    assert_same(new.statistic, old.statistic[0, 0])
    assert (old.summary_frame().index[0], new.summary_frame().index[0]) == ("c0", "x")


def test_pairwise_limits_follow_alpha():
    script = "smf.ols('y ~ b', data).fit().t_test_pairwise('b', alpha=0.01).result_frame"
    old, new = both(script, data=DATA)
    fit, limits = linmod.OLS("y ~ b", DATA).fit(), ["Conf. Int. Low", "Conf. Int. Upp."]
    close(old[limits], fit.conf_int(0.05).iloc[1], rtol=RTOL)
    close(new[limits], fit.conf_int(0.01).iloc[1])


def test_counts_are_integers():
    old, new = both("smf.ols('y ~ x', data).fit().nobs", data=DATA)
    assert old == new and isinstance(old, float) and isinstance(new, int)


def test_ordered_outliers_of_arrays_keep_their_row_numbers():
    script = "sm.OLS(data['y'].to_numpy(), np.ones(40)).fit().outlier_test(order=True)"
    old, new = both(script, data=DATA)
    assert_same(new.to_numpy(), old)
    assert new.index[0] == (DATA.y - DATA.y.mean()).abs().idxmax()


def test_a_matrix_from_patsy_is_an_array():
    script = "import patsy\nsm.OLS(*patsy.dmatrices('y ~ z', data)).exog_names"
    assert both(script, data=DATA) == (["Intercept", "z"], ["const", "x1"])


def test_the_table_of_influence_is_a_frame():
    old, new = both("smf.ols('y ~ x', data[:12]).fit().get_influence().summary_table()", data=DATA)
    close(new, np.array(old.data[2:])[:, 1:])
