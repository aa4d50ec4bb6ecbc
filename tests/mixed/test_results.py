"""Predictions, tests, comparisons and displays."""

import matplotlib
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import linmod
from tests.mixed.cases import fitted, grouped
from tests.support import close

pytestmark = pytest.mark.usefixtures("one_search")

DATA = grouped()


@pytest.fixture(scope="module")
def slopes():
    return fitted("y ~ x + a + (x | g)", DATA)


@pytest.fixture(scope="module")
def nested():
    return fitted("y ~ x + (1 | g/h)", DATA)


def test_known_new_and_missing_groups(slopes):
    new = pd.DataFrame({"x": 2.0, "a": "p", "g": ["g03", "other", None]}, index=[7, 8, 9])
    mean = slopes.params["Intercept"] + 2 * slopes.params["x"]
    own = mean + slopes.random_effects["g03"] @ [1, 2]
    with pytest.warns(linmod.DataWarning, match="did not see, 'other', in 1 row"):
        predictions = slopes.predict(new)
    assert predictions.index.equals(new.index)
    close(predictions, [own, mean, np.nan])
    close(slopes.predict(new, new_groups="nan"), [own, np.nan, np.nan])
    close(slopes.predict(new.drop(columns="g"), random_effects=False), [mean] * 3)
    with pytest.raises(linmod.DataError, match="did not see"):
        slopes.predict(new, new_groups="raise")

    between = np.array([1, 2]) @ slopes.cov_re.to_numpy() @ [1, 2]
    fixed = slopes.t_test("Intercept + 2*x")
    population = slopes.get_prediction(new, random_effects=False)
    close(population.conf_int()[0], fixed.conf_int())
    close(population.se_obs**2, fixed.sd.item() ** 2 + between + slopes.scale)
    unseen = slopes.get_prediction(new, new_groups="zero")
    close(unseen.var_pred_mean[1:], [fixed.sd.item() ** 2 + between, np.nan])
    close(unseen.se_obs[1], population.se_obs[1])
    close(slopes.score(DATA).sse, np.square(slopes.resid).sum())


def test_predicting_by_some_factors(nested):
    effects, mean = nested.random_effects, nested.params["Intercept"]
    new = {"x": [0, 0], "g": ["g03", "g03"], "h": [1.0, 17.0]}
    outer = mean + effects["g", "g03"].item()
    close(
        nested.predict(new, new_groups="zero"), [outer + effects["g:h", ("g03", 1)].item(), outer]
    )
    close(nested.predict(new, random_effects="g"), [outer, outer])
    # A new inner group is one that is left out.
    close(
        nested.get_prediction(new, new_groups="zero").se_obs[1],
        nested.get_prediction(new, random_effects=["g"]).se_obs[1],
    )
    with pytest.raises(linmod.OptionError, match="'g', 'g:h'"):
        nested.predict(new, random_effects="h")
    with pytest.raises(linmod.OptionError, match="takes True, False, or names"):
        nested.predict(new, random_effects=None)


def test_the_tests_agree_with_each_other(slopes):
    t, f = slopes.t_test("x = 1"), slopes.f_test("x = 1")
    close([t.statistic**2, t.df, t.pvalue], [f.statistic, f.df_denom, f.pvalue])
    assert np.isinf(slopes.t_test("x", use_t=False).df)
    joint = slopes.f_test("a[T.q] = a[T.r] = 0")
    close(slopes.wald_test("a[T.q] = a[T.r] = 0", use_f=False).statistic, 2 * joint.statistic)
    close(linmod.anova_lm(slopes).loc["a", "F"], joint.statistic)
    region = slopes.confidence_region(["a[T.q]", "a[T.r]"], slopes.anova().loc["a", "PR(>F)"])
    centre = region.center.to_numpy()
    assert region.contains([1e-6 * centre, -1e-6 * centre]).tolist() == [True, False]
    with pytest.raises(linmod.OptionError, match="applies to least squares"):
        slopes.t_test("x", scale=1.0)
    with pytest.raises(linmod.OptionError, match="no sums of squares"):
        slopes.anova("overall")


def test_comparisons(slopes, nested):
    ordinary, recoded = linmod.OLS("y ~ x + a", DATA).fit(), fitted("y ~ I(9*x) + a + (1|g)", DATA)
    table = linmod.anova_lm(ordinary, recoded, slopes)
    assert table.df_diff.tolist() == [0, 1, 2]
    assert table.on_boundary.tolist() == [False, True, True]
    close(table.LR[2], 2 * (slopes.llf - fitted("y ~ x + a + (1 | g)", DATA).llf))
    assert "on the boundary" in " ".join(str(slopes.lr_test(ordinary)).split())
    full = slopes.model.fit(reml=False)
    close(full.lr_test(ordinary).statistic, 2 * (full.llf - ordinary.llf))
    close(linmod.anova_lm(ordinary, full).aic, [ordinary.aic + 2, full.aic])
    assert "AIC and BIC count the residual variance" in str(full.summary())
    assert "Row 1 is MixedLM: y ~ I(9*x)" in str(table)
    for each in (table, slopes.anova(), slopes.variance_components()):
        assert isinstance(each, linmod.Table)
    with pytest.raises(linmod.ArgumentError, match=r"Call \.fit"):
        slopes.lr_test(ordinary.model)

    refusals = [
        (nested, "random effects that the larger lacks"),
        (linmod.OLS("y ~ z", DATA).fit(), "not nested"),
        (linmod.OLS("y ~ x", DATA.iloc[1:]).fit(), "different rows"),
        (linmod.WLS("y ~ x", DATA, weights="w").fit(), "different weights"),
        (ordinary.get_robustcov_results(), "classical errors"),
    ]
    for other, message in refusals:
        with pytest.raises(linmod.InferenceError, match=message):
            linmod.anova_lm(other, slopes)
    with pytest.raises(linmod.InferenceError, match="more parameters"):
        recoded.lr_test(slopes)


def test_frames_and_summary(slopes, nested):
    components, covariance = slopes.variance_components(), slopes.cov_re.to_numpy()
    assert components.iloc[:, :3].to_numpy().tolist() == [
        ["g", "Intercept", "Intercept"],
        ["g", "x", "x"],
        ["g", "Intercept", "x"],
        ["Residual", "", ""],
    ]
    close(components.correlation[2], covariance[0, 1] / components.std_dev[:2].prod())
    assert nested.cov_re.loc["g:h", "g:h"].shape == (1, 1)
    assert slopes.glance().loc[0, "n_params"] == 8
    text = " ".join(str(slopes.summary()).split())
    assert f"g: x {covariance[1, 1]:.4g}" in text
    assert "g: 12 groups of" in text


def test_the_plot(slopes):
    matplotlib.use("Agg")
    figure = slopes.plot_random_effects()
    effects = slopes.tidy_random_effects().query("term == 'x'").sort_values("estimate")
    close(figure.axes[1].lines[-1].get_xdata(), effects.estimate)
    assert [tick.get_text() for tick in figure.axes[1].get_yticklabels()] == effects.level.tolist()
    assert slopes.plot_random_effects(term="x", ax=figure.axes[0]) is figure
    matplotlib.pyplot.close(figure)


def test_the_residual_plots():
    matplotlib.use("Agg")
    fit = fitted("y ~ x + (1 | g)", DATA, weights="w", freq_weights="f")
    figure, scaled = fit.plot(), fit.resid * np.sqrt(DATA.w / fit.scale)
    against_fitted, normal = (ax.collections[0].get_offsets().data for ax in figure.axes)
    close(against_fitted, np.column_stack([fit.fittedvalues, scaled]))
    scores = stats.norm.ppf((np.arange(1, fit.nobs + 1) - 3 / 8) / (fit.nobs + 1 / 4))
    close(normal, np.column_stack([scores, np.sort(scaled.repeat(DATA.f))]))
    assert fit.plot(figure.axes[0], kind="qq") is figure
    assert figure.axes[0].get_xlabel() == "Normal quantile"
    matplotlib.pyplot.close(figure)


def test_a_ratio_test_says_which_likelihood_it_used():
    data = grouped(3)
    test = fitted("y ~ x + (1 | g)", data).lr_test(linmod.OLS("y ~ x", data).fit())
    assert ["Likelihood", "REML"] in [
        line.replace(":", "").split() for line in str(test).split("\n")
    ]
