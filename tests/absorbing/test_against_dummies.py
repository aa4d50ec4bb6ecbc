"""On random panels, absorbing gives the numbers of the fit with dummies."""

import numpy as np
import pandas as pd
import pytest

import linmod
from tests.absorbing.panels import close, fitted, panel, quietly

#: Absorbed terms, and the same as dummies.
EFFECTS = {
    "worker": "C(worker)",
    "worker + firm": "C(worker) + firm",
    "region + firm + year": "C(region) + firm + C(year)",
    "year + firm + worker": "C(year) + firm + C(worker)",
    "firm + region^year": "firm + C(region):C(year)",
    "firm[t] + worker": "firm + firm:t + C(worker)",
    "firm[year, t] + year": "firm + firm:year + firm:t + C(year)",
}
WEIGHTINGS = [{}, {"weights": "w"}, {"freq_weights": "n"}, {"weights": "w", "freq_weights": "n"}]
COVARIANCES = [
    ("nonrobust", None),
    *((f"HC{variant}", None) for variant in range(5)),
    ("cluster", {"groups": "region", "count_absorbed": "all"}),
    ("cluster", {"groups": "batch + worker", "count_absorbed": "all"}),
    ("CR2", {"groups": "worker"}),
    ("CR2", {"groups": "batch"}),
]
STATISTICS = "nobs rank df_model df_resid ssr ess centered_tss uncentered_tss rsquared_adj aic bic"


def pair(effects, data, terms="x + z + a + offset(v)", **options):
    absorbed = fitted(f"y ~ {terms} | {effects}", data, singletons="keep", **options)
    return absorbed, fitted(f"y ~ {EFFECTS[effects]} + {terms}", data, **options)


def assert_same_tests(absorbed, dummies):
    found = absorbed.tidy()
    expected = dummies.tidy().loc[found.index]
    for name in ("estimate", "std_error", "statistic", "df"):
        np.testing.assert_allclose(found[name], expected[name], rtol=1e-9)


@pytest.mark.parametrize("is_disconnected", [False, True])
@pytest.mark.parametrize(("seed", "effects"), list(enumerate(EFFECTS)))
def test_every_statistic(seed, effects, is_disconnected):
    data = panel(seed, is_disconnected=is_disconnected)
    units = 10.0 ** np.random.default_rng(seed).integers(-12, 13, 4)
    data[["x", "z", "t", "w"]] *= units
    data.loc[60, "x"], data.loc[61, "firm"], data.loc[62, "w"] = np.nan, None, 0.0
    new = data.head(8).assign(
        firm=data.firm.to_numpy()[70:78], region=data.region.to_numpy()[70:78]
    )
    fits = pair(effects, data, **WEIGHTINGS[(seed + is_disconnected) % 4])
    for name in [*STATISTICS.split(), "fvalue", "press", "resid", "fittedvalues"]:
        close(*(getattr(fit, name) for fit in fits))
    close(*(quietly(fit.get_influence).hat_matrix_diag for fit in fits))
    for cov_type, options in COVARIANCES:
        robust = [quietly(fit.get_robustcov_results, cov_type, **options or {}) for fit in fits]
        assert_same_tests(*robust)
        close(*(quietly(lambda f=f: f.get_prediction(new).summary_frame()) for f in robust))


@pytest.mark.parametrize(
    ("cov_type", "options"),
    [("HAC", {"maxlags": 2}), ("hac-groupsum", {"time": "batch", "maxlags": 1})],
)
def test_autocorrelated_errors(cov_type, options):
    fits = pair("worker + firm", panel(1), cov_type=cov_type, cov_kwds=options)
    assert_same_tests(*fits)
    close(*(fit.get_prediction(panel(2).head()).summary_frame() for fit in fits))


@pytest.mark.parametrize("effects", ["firm + region^year", "firm[t] + worker"])
def test_marginal_means_average_over_combinations_and_slopes(effects):
    fits = pair(effects, panel(3, 400), "x*a", cov_type="CR2", cov_kwds={"groups": "batch"})
    means = [fit.marginal_means("a", by="firm").table for fit in fits]
    assert means[0].notna().all(axis=None)
    close(*means)
    close(*(quietly(fit.anova, 3).loc[["x", "a", "x:a"]] for fit in fits))


def test_an_origin_far_from_zero_loses_nothing():
    data = panel(4)
    data[["x", "t", "y"]] = (data[["x", "t", "y"]] * 1024).round() / 1024
    far = data.assign(x=data.x + 1.7e9, t=data.t + 1.7e9, y=data.y + 1e8)
    fits = [fitted("y ~ x + x:a + a | firm[t] + worker", each) for each in (data, far)]
    close(*(fit.resid for fit in fits))
    close(*(fit.tidy().filter(like="x", axis=0) for fit in fits))


@pytest.mark.parametrize("unit", [1e-15, 1.0, 1e15])
def test_absorbed_columns_are_named_whatever_their_units(unit):
    data = panel(5)
    data = data.assign(school=data.school * unit, age=(data.year - data.school) * unit)
    data = data.assign(near=(data.worker + 1e-8 * data.v) * unit, twin=data.x + data.region)
    with pytest.warns(linmod.RankWarning, match="school is absorbed by the effects of worker"):
        fit = linmod.OLS("y ~ school + age + near + x + twin | worker + year + firm", data).fit()
    assert fit.aliased == {"school": ["worker"], "age": ["worker", "year"], "twin": ["x", "firm"]}
    expected = fitted("y ~ v + x | worker + year + firm", data)
    close(fit.params["near"] * unit * 1e-8, expected.params["v"], 1e-5)
    assert fit.df_resid == expected.df_resid
    close(fit.predict(data), fit.fittedvalues, 1e-6)
    with pytest.warns(linmod.RankWarning, match="not estimable"):
        assert fit.predict(data.assign(school=data.school * 1.01)).isna().all()
    with pytest.raises(linmod.InferenceError, match="school is a combination of 'worker'"):
        fit.t_test("school = 0")


def test_the_effects_are_the_dummies_coefficients():
    data = panel(6)
    absorbed = fitted("y ~ x*z | firm[t] + worker", data)
    params, effects = (
        fitted("y ~ 0 + firm + firm:t + C(worker) + x*z", data).params,
        absorbed.absorbed_effects,
    )
    assert list(effects) == ["firm", "firm[t]", "worker"]
    close(effects["firm"], params[[f"firm[{level}]" for level in effects["firm"].index]])
    close(effects["firm[t]"], params.filter(like=":t"))
    close(effects["worker"], [0, *params.filter(like="worker")])
    alone = fitted("y ~ 1 | firm[t] + worker", data)
    close(absorbed.rsquared_within, 1 - absorbed.ssr / alone.ssr)
    close(absorbed.anova().sum_sq.sum(), absorbed.centered_tss)


def test_the_effects_of_disconnected_combinations_add_up_to_the_fit():
    data = panel(7, is_disconnected=True)
    fit = fitted("y ~ x | region:year + worker", data, singletons="keep")
    cells, workers = fit.absorbed_effects.values()
    own = cells[pd.MultiIndex.from_frame(data[["region", "year"]])].to_numpy()
    close(fit.params["x"] * data.x + own + workers[data.worker].to_numpy(), fit.fittedvalues)
    assert (workers[[0, 8]] == 0).all()


def test_a_prediction_across_components_is_not_estimable():
    fit = fitted("y ~ x | worker + firm", panel(0, is_disconnected=True))
    new = pd.DataFrame({"x": 1.0, "worker": [0, 0, 99], "firm": ["a", "h", "a"]})
    with pytest.raises(linmod.DataError, match="99"):
        fit.predict(new)
    with pytest.warns(linmod.RankWarning, match="no chain of rows connects"):
        assert fit.predict(new, unseen="nan").isna().tolist() == [False, True, True]


def test_fits_with_other_effects_are_compared():
    data = panel(8)
    small, large = pair("worker", data), pair("worker + firm", data)
    pooled = fitted("y ~ x + offset(v)", data)
    expected = linmod.anova_lm(pooled, small[1], large[1])
    close(linmod.anova_lm(pooled, small[0], large[0]), expected)
    close(linmod.anova_lm(pooled, small[0], large[1]), expected)
    close(linmod.anova_lm(pooled, small[1], large[0]), expected)
    close(large[0].anova("overall"), large[1].anova("overall"))
    with pytest.raises(linmod.InferenceError, match="not nested"):
        linmod.anova_lm(small[0], small[0].update(". ~ . | firm"))
    with pytest.raises(linmod.InferenceError, match="absorb"):
        linmod.anova_lm(small[0], large[0], robust="HC1")
    rows = [line.split() for line in str(linmod.compare([pooled, small[0], large[0]])).splitlines()]
    assert ["Absorbed:", "worker", "no", "yes", "yes"] in rows
    assert ["Absorbed:", "firm", "no", "no", "yes"] in rows


def test_singletons_are_dropped_until_none_is_left():
    data = panel(9)
    chain = data.head(3).assign(worker=[90, 91, 91], firm=["y", "y", "a"], n=[1, 1, 1])
    both = pd.concat([data, chain], ignore_index=True)
    fit = fitted("y ~ x | worker + firm", both)
    assert "150; 3 singletons dropped" in str(fit.summary())
    assert_same_tests(fit, fitted("y ~ x + C(worker) + firm", data))
    assert_same_tests(*pair("worker + firm", both, cov_type="HC3"))
    assert fitted("y ~ x | worker + firm", both.assign(n=2), freq_weights="n").nobs == 306


@pytest.mark.parametrize(
    ("cov_type", "options"),
    [("nonrobust", None), ("HC3", None), ("cluster", {"groups": "region"})],
)
def test_data_in_partitions(cov_type, options):
    data = panel(10).sort_values("firm").assign(y=lambda d: d.y + 1e6)
    chunks = linmod.Chunks(lambda: (data[start : start + 40] for start in range(0, 150, 40)))
    formula = "y ~ x*a + school | worker + firm + year"
    found, expected = (fitted(formula, d, cov_type, options, weights="w") for d in (chunks, data))
    close(found.tidy(), expected.tidy(), 1e-8)
    close(found.glance(), expected.glance())
    close(pd.concat(found.resid), expected.resid, 1e-8)
    close(found.predict(data), expected.fittedvalues)
    assert found.aliased == {"school": ["worker"]}
    close(quietly(found.update, ". ~ x").params, quietly(expected.update, ". ~ x").params)
