"""The bootstrap, against fits to frames that are resampled by hand."""

import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from threadpoolctl import threadpool_limits

import linmod
from linmod.resampling import squares
from tests.estimators import ESTIMATORS, FORMULA, frame
from tests.resampling.frames import clustered, drawn_frames, panel
from tests.support import autoregressive, close

pytestmark = pytest.mark.filterwarnings("ignore::linmod.RankWarning")
F = "y ~ x + z + offset(w)"


def coefficients(fit):
    return fit.params


def with_errors(fit):
    return [*fit.params, *fit.bse]


#: Each takes a frame and the name of its groups.
GROUPED = {
    "cluster": lambda d, g: clustered(linmod.WLS(F, d, "w", freq_weights="f"), groups=g),
    "by position": lambda d, g: clustered(linmod.OLS(F, d), "CR2", d[g].dropna().to_numpy()),
    "absorbed": lambda d, g: clustered(linmod.OLS(f"{F} | {g} + a", d), groups=g),
    "hac-panel": lambda d, g: linmod.OLS(F, d).fit("auto", "hac-panel", {"groups": g, "time": "t"}),
    "AR1": lambda d, g: linmod.GLS(F, d, linmod.AR1(groups=g, time="t")).fit(),
    "exchangeable": lambda d, g: linmod.GLS(
        F, d, linmod.Exchangeable(groups=g) * linmod.VarByGroup(groups="a")
    ).fit(),
    "mixed": lambda d, g: linmod.MixedLM(f"{F} + (1 | {g})", d, weights="w").fit(),
    "nested": lambda d, g: linmod.MixedLM(f"{F} + (1 | {g}/a) + (0 + x | {g})", d).fit(),
    "IV": lambda d, g: clustered(linmod.IV(f"y ~ w | {g} | x ~ z", d), groups=g),
}


@pytest.mark.filterwarnings("ignore::linmod.InferenceWarning")
@pytest.mark.parametrize("name", GROUPED)
def test_a_cluster_that_is_drawn_twice_is_two_clusters(name):
    data, make = panel(8), GROUPED[name]
    data.loc[4, "x"] = np.nan
    expected = [with_errors(make(each, "copy")) for each in drawn_frames(data, "g", 2, 3)]
    fit = make(data, "g")
    close(linmod.bootstrap(fit, draws=2, seed=3, statistic=with_errors).draws, expected, 1e-5)
    found = linmod.bootstrap(fit, draws=2, seed=3).draws
    close(found, np.array(expected)[:, : len(fit.params)], 1e-5)


@pytest.mark.parametrize(
    "make",
    [
        lambda d: linmod.WLS("y ~ x * a", d, d.w.to_numpy(), subset="t >= 0").fit(),
        lambda d: linmod.OLS(d.y.to_numpy(), d[["x", "z"]].to_numpy()).fit(),
        lambda d: linmod.OLS("y ~ x | g + t", d, singletons="keep").fit(),
        lambda d: linmod.OLS("y ~ x + z", d).fit().restrict("x + z = 1"),
        lambda d: linmod.RLM(F, d).fit(),
        lambda d: linmod.QuantReg(F, d, weights="w").fit(0.3),
        lambda d: linmod.Lasso(F, d).fit(0.05),
        lambda d: linmod.PLS(F, d).fit(1),
        lambda d: linmod.IV("y ~ w | x ~ z", d).fit(),
    ],
)
def test_rows_are_drawn_with_all_that_belongs_to_them(make):
    data = panel()
    expected = [make(each).params for each in drawn_frames(data, None, 3, 0)]
    close(linmod.bootstrap(make(data), draws=3).draws, expected, 1e-7)


@pytest.mark.filterwarnings("ignore::linmod.InferenceWarning")
@pytest.mark.parametrize("name", ESTIMATORS)
def test_every_estimator_is_resampled_or_refused(name):
    fit = ESTIMATORS[name](FORMULA, frame())
    refused = {
        "pairs": "GLS, AR, boxcox of AR1, crossed, Kenward-Roger",
        "wild": "QuantReg, IV, crossed, Kenward-Roger, both sides, ace, avas",
        "residual": "clustered, IV, MixedLM, crossed, lme, Kenward-Roger, both sides, ace, avas",
    }
    for method, names in refused.items():
        if name in names.split(", "):
            with pytest.raises(linmod.InferenceError, match="Use "):
                linmod.bootstrap(fit, method)
            continue
        found = linmod.bootstrap(fit, method, draws=2)
        assert found.draws.columns.equals(fit.params.index) and not found.n_failed
        assert found.bse.isna().equals(fit.params.isna()) and found.bse.max() > 0
        if isinstance(fit, linmod.RegressionResults | linmod.TransformedResults):
            refits = linmod.bootstrap(fit, method, draws=2, statistic=coefficients)
            close(found.draws, refits.draws, 1e-7)


@pytest.mark.filterwarnings("ignore::linmod.InferenceWarning")
def test_each_copy_of_a_group_has_effects_of_its_own():
    data = panel(8)
    mixed, absorbed = linmod.MixedLM("y ~ x + (1 | g)", data), linmod.OLS("y ~ x | g", data)
    for fit, statistic in [
        (mixed.fit(), lambda f: [len(f.random_effects), f.predict(data).count()]),
        (clustered(absorbed), lambda f: [f.absorbed_effects["g"].index.nunique(), len(data)]),
    ]:
        found = linmod.bootstrap(fit, draws=2, statistic=statistic)
        close(found.draws, [[8, len(data)]] * 2)


@pytest.mark.filterwarnings("ignore::linmod.InferenceWarning")
def test_several_responses_are_drawn_together():
    data = panel().assign(a=lambda d: np.where(d.index < 1, "first", d.a))
    found = linmod.bootstrap(linmod.MultivariateOLS("cbind(y, z) ~ x + a", data).fit(), draws=8)
    for name in "yz":
        alone = linmod.bootstrap(linmod.OLS(f"{name} ~ x + a", data).fit(), draws=8)
        close(found.draws[name], alone.draws)
    assert found.n_failed == alone.n_failed > 0 and "z, x" in str(found)


def test_one_group_of_fit_by_is_resampled_alone():
    data = panel()
    fits = linmod.fit_by("y ~ x", data, by="a")["q"], linmod.OLS("y ~ x", data[data.a == "q"]).fit()
    for statistic in (None, coefficients):
        close(*(linmod.bootstrap(fit, draws=3, statistic=statistic).draws for fit in fits))


def test_wide_designs_take_another_route_to_the_same_draws(monkeypatch):
    fit = linmod.WLS("y ~ x + a", panel(), "w").fit()
    usual = [linmod.bootstrap(fit, draws=5, groups=groups).draws for groups in (None, "g")]
    monkeypatch.setattr(squares, "_MOST_PRODUCTS", 0)
    close([linmod.bootstrap(fit, draws=5, groups=groups).draws for groups in (None, "g")], usual)


def test_standard_errors_approach_their_formulas():
    data = panel(30)
    fit = linmod.WLS("y ~ x + a", data, "w", freq_weights="f").fit()
    plain = fit.get_robustcov_results("cluster", groups="g", use_correction=False)
    series = linmod.GLS("y ~ x", data, autoregressive(len(data))).fit()
    for results, method, expected in [
        (fit, "residual", fit.bse),
        (fit, "wild", fit.HC1_se),
        (fit, "pairs", fit.HC1_se),
        (plain, "wild", plain.bse * np.sqrt(30 / 29)),
        (series, "residual", series.bse),
    ]:
        found = linmod.bootstrap(results, method, draws=4000)
        close(found.bse / expected, np.ones(len(expected)), 0.04)
        assert (abs(found.draws.mean() - results.params) < 0.1 * expected).all()


def test_residuals_of_a_time_series_are_given_their_correlation_again():
    rng = np.random.default_rng(0)
    data = pd.DataFrame(
        {
            "y": np.linalg.cholesky(0.8 ** abs(np.subtract.outer(*[range(150)] * 2)))
            @ rng.normal(size=150)
        }
    )
    fit = linmod.GLS("y ~ 1", data, linmod.AR1()).fit()
    found = linmod.bootstrap(fit, "residual", draws=20, statistic=lambda f: f.sigma.rho)
    assert abs(found.draws.mean().item() - fit.sigma.rho) < 0.06 and 0.02 < found.bse.item() < 0.1


def test_columns_keep_their_meaning():
    data = panel()
    raw = linmod.bootstrap(linmod.RLM("y ~ x", data).fit(), draws=3).draws
    scaled = linmod.bootstrap(linmod.RLM("y ~ scale(x)", data).fit(), draws=3).draws
    close(scaled["scale(x)"], raw.x * data.x.std(), 1e-7)


def test_frequencies_stand_for_rows():
    data = panel()
    counted = linmod.OLS("y ~ x", data, freq_weights="f").fit()
    repeated = linmod.OLS("y ~ x", data.loc[data.index.repeat(data.f)]).fit()
    for method in ("pairs", "residual", "wild"):
        close(*(linmod.bootstrap(fit, method, draws=5).draws for fit in (counted, repeated)))


@pytest.mark.parametrize("estimator", [linmod.OLS, linmod.RLM])
def test_a_draw_that_loses_the_reference_level_loses_every_contrast(estimator):
    data = panel().assign(a=lambda d: np.where(d.index < 2, "first", d.a))
    fit = estimator("y ~ x + a", data).fit()
    is_lost = [not (each.a == "first").any() for each in drawn_frames(data, None, 60, 0)]
    with pytest.warns(linmod.InferenceWarning, match=f"{sum(is_lost)} of 60 draws failed"):
        found = linmod.bootstrap(fit, draws=60)
    assert found.n_failed == sum(is_lost) > 0 and found.draws.x.notna().all()
    assert found.draws.drop(columns="x").isna().eq(is_lost, axis=0).all(axis=None)
    with pytest.warns(linmod.InferenceWarning, match="lack a level"):
        found = linmod.bootstrap(fit, draws=60, statistic=lambda f: f.params["a[T.p]"])
    assert found.draws.statistic.isna().tolist() == is_lost


def test_dummies_of_the_clusters_get_no_standard_errors():
    dummies, absorbed = (clustered(linmod.OLS(f"y ~ x {g}", panel())) for g in ("+ C(g)", "| g"))
    with pytest.warns(linmod.InferenceWarning, match="Too many failed"):
        found = linmod.bootstrap(dummies, draws=60)
    assert found.bse.dropna().index.tolist() == ["x"]
    close(found.draws.x, linmod.bootstrap(absorbed, draws=60).draws.x)


def test_copies_of_a_row_share_a_fold():
    """Otherwise they would predict each other, and pure noise would seem worth fitting."""
    values = np.random.default_rng(0).normal(size=(30, 41))
    fit = linmod.Ridge(values[:, 0], linmod.add_constant(values[:, 1:])).fit("cv")
    found = linmod.bootstrap(fit, draws=5, statistic=lambda f: f.tuning.iloc[:, 1].min())
    assert found.draws.mean().item() > 0.65 * values[:, 0].var()


def test_a_statistic_can_refit_its_draw():
    data = panel()
    fit = linmod.OLS("y ~ x + z", data).fit()
    found = linmod.bootstrap(fit, draws=3, statistic=lambda f: f.update(". ~ . - z + w").params)
    close(found.draws, linmod.bootstrap(linmod.OLS("y ~ x + w", data).fit(), draws=3).draws)
    with pytest.raises(linmod.InferenceError, match="same rows"):
        linmod.bootstrap(fit, draws=3, statistic=lambda f: f.update(subset="t > 0").params)


def test_intervals_equal_scipys_on_the_same_draws():
    y = np.random.default_rng(0).lognormal(size=40)
    found = linmod.bootstrap(linmod.OLS("y ~ 1", {"y": y}).fit(), draws=19_999)
    ordered = np.sort(found.draws.Intercept)
    close(found.conf_int().iloc[0], ordered[[499, 19_499]])
    draws = type("Draws", (), {"bootstrap_distribution": ordered})
    theirs = stats.bootstrap((y,), np.mean, n_resamples=0, bootstrap_result=draws, method="BCa")
    close(found.conf_int(method="bca").iloc[0], list(theirs.confidence_interval), 1e-3)
    close(pickle.loads(pickle.dumps(found)).tidy(method="bca"), found.tidy(method="bca"))


def test_intervals_cover():
    rng, covered = np.random.default_rng(0), []
    for seed in range(100):
        x = rng.uniform(-2, 2, 80)
        fit = linmod.OLS(x + rng.normal(size=80) * abs(x), linmod.add_constant(x)).fit()
        pairs, wild = (linmod.bootstrap(fit, m, draws=199, seed=seed) for m in ("pairs", "wild"))
        limits = pairs.conf_int(0.1), pairs.conf_int(0.1, method="bca"), wild.conf_int(0.1)
        covered.append([each.loc["x1", 0] < 1 < each.loc["x1", 1] for each in limits])
    assert (abs(np.mean(covered, axis=0) - 0.9) < 0.075).all()


def test_threads_change_no_draw():
    fit, found = linmod.OLS("y ~ x + z + a", panel(600)).fit(), []
    for count in (1, 2):
        with threadpool_limits(count):
            found.append(linmod.bootstrap(fit, draws=200, seed=5).draws)
    close(*found, 0)
    assert not linmod.bootstrap(fit, draws=200, seed=6).draws.equals(found[0])


def test_what_users_see():
    found = linmod.bootstrap(clustered(linmod.OLS("y ~ x", panel())), draws=30)
    assert "pairs, on 6 clusters of g" in str(found) and "too narrow" in str(found)
    with pytest.warns(linmod.InferenceWarning) as caught:
        close(found.as_frame(), found.tidy())
    assert "only 6 clusters" in str(caught[0].message) and "too few" in str(caught[1].message)
    assert [ax.get_title("left") for ax in found.plot().axes] == ["Intercept", "x"]
    assert sum(bar.get_height() for bar in found.plot("x").axes[0].patches) == 30
    with pytest.raises(linmod.OptionError, match="no draws of 'w'"):
        found.plot("w")


def test_refusals():
    data = panel()
    fit = linmod.OLS("y ~ x", data).fit()
    series = fit.get_robustcov_results("HAC")
    with pytest.warns(linmod.InferenceWarning, match="perfect"):
        perfect = linmod.OLS("I(2*x) ~ x", data).fit()
    for results, options, message in [
        (fit.model, {}, "Call .fit"),
        (perfect, {}, "perfect"),
        (fit, {"method": "wild", "statistic": lambda f: f.augment().y.mean()}, "new response"),
        (fit, {"method": "block"}, "not known"),
        (fit, {"draws": 1}, "at least 2"),
        (fit, {"groups": "firm"}, "no column 'firm'"),
        (fit, {"groups": ["g", "t"]}, "one set"),
        (fit, {"statistic": "rsquared"}, "function"),
        (fit, {"statistic": lambda f: f.tidy()}, "a number"),
        (fit, {"statistic": lambda f: np.unique(f.resid)}, "same quantities"),
        (fit, {"statistic": lambda f: np.nan}, "missing"),
        (fit, {"method": "residual", "groups": "g"}, "within groups"),
        (series, {"method": "wild"}, "time series"),
        (linmod.GLS("y ~ x", data, linmod.AR1(groups="g")).fit(), {"groups": "h"}, "split"),
    ]:
        with pytest.raises(linmod.LinmodError, match=message):
            linmod.bootstrap(results, **{"draws": 3, **options})
    blocks = linmod.bootstrap(series, draws=5, groups="g")
    close(blocks.draws, linmod.bootstrap(clustered(fit.model), draws=5).draws)
