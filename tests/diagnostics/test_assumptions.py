import numpy as np
import pandas as pd
import pytest
from scipy import stats
from statsmodels.sandbox.stats.runs import runstest_1samp

import linmod
from linmod import OLS, WLS, InferenceError, diagnostics
from linmod.diagnostics.independence import _chance_of_negative
from tests.support import ESTIMATORS, close, make, random_frame

NORMALITY = ["shapiro_wilk", "anderson_darling", "lilliefors", "pearson_chi2", "jarque_bera"]
INDEPENDENCE = ["durbin_watson", "runs_test", "ljung_box", "breusch_godfrey"]
OTHERS = ["breusch_pagan", "white", "cook_weisberg", "reset"]


def outcome(name, fit, **options):
    test = getattr(diagnostics, name)(fit, **options)
    assert isinstance(test, linmod.HypothesisTest)
    return [test.statistic, test.pvalue]


@pytest.mark.filterwarnings("ignore::linmod.RankWarning")
@pytest.mark.parametrize("estimator", ESTIMATORS)
@pytest.mark.parametrize("name", NORMALITY + INDEPENDENCE + OTHERS)
def test_only_the_model_matters_not_its_units_or_coding(name, estimator):
    data = random_frame(0).assign(t=lambda d: np.round(d.x * 64), y=lambda d: np.round(d.y * 64))
    other = data.assign(t=data.t + 1e9, z=data.z * 1e-12, y=(data.y + 1e6) * 2.0**100)
    expected = outcome(name, make(estimator, "y ~ t*b + z", data).fit())
    close(
        outcome(name, make(estimator, "y ~ 0 + C(b, Sum)*t + z + I(2*z)", other).fit()),
        expected,
        1e-6,
    )


@pytest.mark.parametrize("name", NORMALITY + INDEPENDENCE)
def test_generalized_fits_are_tested_on_the_whitened_model(name):
    model = make("GLS", "y ~ x + a", random_frame(1, 120))
    close(outcome(name, model.fit()), outcome(name, OLS(model.wendog, model.wexog).fit()), 1e-7)


@pytest.mark.parametrize("name", NORMALITY + OTHERS)
def test_frequency_weights_repeat_rows(name):
    data = random_frame(2)
    repeated = WLS("y ~ x + a", data.loc[data.index.repeat(data.f)], "w").fit()
    close(
        outcome(name, WLS("y ~ x + a", data, "w", freq_weights="f").fit()), outcome(name, repeated)
    )


@pytest.mark.parametrize("n", [60, 20_000])
@pytest.mark.parametrize("name", INDEPENDENCE)
def test_rows_can_be_put_in_order(name, n):
    data = random_frame(3, n)
    expected = outcome(name, OLS("y ~ x + a", data.sort_values("t")).fit())
    close(outcome(name, OLS("y ~ x + a", data).fit(), order_by="t"), expected)


def test_against_other_packages():
    fit = OLS("y ~ x + a", random_frame(4)).fit()
    close(outcome("jarque_bera", fit), tuple(stats.jarque_bera(fit.resid)))
    close(outcome("runs_test", fit), runstest_1samp(fit.resid, cutoff=0, correction=False))


@pytest.mark.parametrize(("first", "second"), [(1, 1), (1, 2), (3, 40), (50, 45)])
@pytest.mark.parametrize("ratio", [0.5, 1e-2, 1e-6])
def test_the_exact_tail_of_a_quadratic_form(first, second, ratio):
    weights = np.append(np.full(first, 1 / first), np.full(second, -ratio / second))
    close(_chance_of_negative(weights), stats.f.cdf(ratio, first, second), rtol=1e-8)


def test_the_variance_can_depend_on_other_terms():
    data = random_frame(5).assign(y=lambda d: d.y.where(d.index > 2))
    fit = OLS("y ~ x", data).fit()
    auxiliary = OLS("e ~ log(z) + a", data.assign(e=fit.resid**2 / fit.scale_ml)).fit()
    close(diagnostics.breusch_pagan(fit, "log(z) + a").statistic, 77 * auxiliary.rsquared)
    close(diagnostics.cook_weisberg(fit, "~ log(z) + a").statistic, auxiliary.ess / 2)
    assert diagnostics.breusch_pagan(OLS("y ~ 0 + z", data).fit()).df == 1


@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_lack_of_fit_is_the_comparison_with_cell_means(estimator):
    fit = make(estimator, "y ~ log(i) + b", random_frame(6)).fit()
    close(outcome("lack_of_fit", fit), fit.update(". ~ C(i)*b").compare_f_test(fit)[:2])


@pytest.mark.parametrize(
    ("name", "formula", "options", "message"),
    [
        ("lack_of_fit", "y ~ x", {}, "no pure error"),
        ("lack_of_fit", "y ~ a", {}, "its own mean"),
        ("reset", "y ~ a", {}, "add nothing"),
        ("reset", "y ~ 1", {}, "add nothing"),
        ("breusch_pagan", "y ~ 1", {}, "no predictor"),
        ("white", "y ~ x + z + w + b", {}, "fitted exactly"),
        ("durbin_watson", "y ~ x", {"freq_weights": "w"}, "no order"),
        ("anderson_darling", "y ~ x", {"subset": "x < 7"}, "at least 8"),
        ("shapiro_wilk", "y ~ x", {"freq_weights": 1000}, "5,000"),
    ],
)
def test_a_test_that_cannot_apply_says_why(small, name, formula, options, message):
    with pytest.raises(InferenceError, match=message):
        getattr(diagnostics, name)(OLS(formula, small, **options).fit())


@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_vif_is_one_over_the_unexplained_share(estimator):
    data = random_frame(7).assign(u=lambda d: d.x + d.z / 3 + d.t / 9)
    table = make(estimator, "y ~ x + z + u + a", data).fit().vif()
    close(table.vif["u"], 1 / (1 - make(estimator, "u ~ x + z + a", data).fit().rsquared))
    close(table.adjusted, table.vif ** (0.5 / table.df))
    for terms in ("0 + x + I(z + 1e6) + u + a", "x + z + u + C(a, Helmert)"):
        other = make(estimator, f"y ~ {terms}", data).fit().vif()
        close(other, table, rtol=1e-7)


@pytest.mark.filterwarnings("ignore::linmod.RankWarning")
def test_vif_with_exact_dependencies(small):
    table = OLS("y ~ x + z + I(2*z)", small).fit().vif()
    close(table.vif, [OLS("y ~ x + z", small).fit().vif().vif["x"], np.inf, np.inf])
    with pytest.warns(linmod.InferenceWarning, match="no constant"):
        OLS("y ~ 0 + x + z", small).fit().vif()


def test_condition_indices_and_components():
    data = linmod.datasets.load("longley")
    fit = OLS("employed ~ .", data).fit()
    found, predictors = fit.collinearity(), data.drop(columns="employed")
    scaled = fit.model.exog / np.linalg.norm(fit.model.exog, axis=0)
    _, singular, axes = np.linalg.svd(scaled)
    close(found.condition_indices, singular[0] / singular)
    close(
        found.variance_proportions,
        (axes.T / singular).T ** 2 / np.diag(np.linalg.inv(scaled.T @ scaled)),
        1e-5,
    )
    pd.testing.assert_frame_equal(found.correlations, predictors.corr())
    values = found.principal_components.eigenvalue
    close((found.loadings * values) @ found.loadings.T, predictors.corr())
    close(fit.collinearity(center=True).condition_indices, np.sqrt(values[1] / values))
    assert "near dependency among Intercept" in " ".join(str(found).split())


def test_levene_counts_frequencies_and_needs_groups():
    data = random_frame(2)
    counted = diagnostics.levene(OLS("y ~ x + a", data, freq_weights="f").fit(), ["a", "b"])
    repeated = OLS("y ~ x + a", data.loc[data.index.repeat(data.f)]).fit()
    close(counted.statistic, diagnostics.levene(repeated, ["a", "b"]).statistic)
    with pytest.raises(linmod.InferenceError, match="no factor"):
        diagnostics.levene(OLS("y ~ x", data).fit())
    with pytest.raises(linmod.InferenceError, match="three or more rows"):
        diagnostics.levene(OLS("y ~ x", data).fit(), data.index // 2)
