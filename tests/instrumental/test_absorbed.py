"""Absorbing effects is only a faster way to two-stage least squares with dummies."""

import numpy as np
import pytest

import linmod
from tests.absorbing.panels import panel, quietly
from tests.instrumental.cases import assert_same
from tests.support import close

#: Each absorbed term, and the same as dummies.
EFFECTS = [
    ("worker", "C(worker)"),
    ("worker + firm + region", "C(worker) + firm + C(region)"),
    ("firm + region:year", "firm + C(region):C(year)"),
    ("firm[t] + year", "firm*t + C(year)"),
]
COVARIANCES = [
    ("nonrobust", {}),
    *((f"HC{variant}", {}) for variant in (1, 2, 4)),
    ("cluster", {"groups": "batch"}),
    ("cluster", {"groups": "worker", "count_absorbed": "all"}),
    ("CR2", {"groups": "worker"}),
    ("hac-groupsum", {"time": "batch"}),
]


def frame(seed=0):
    data, rng = panel(seed, is_disconnected=bool(seed % 2)), np.random.default_rng(seed + 50)
    u, hidden = rng.normal(size=(2, len(data)))
    d = 30 + data.z + data.v + np.sin(data.worker) + hidden
    return data.assign(u=u + 8, d=d, y=data.y + 2 * d + hidden)


def both(controls, effects, rest, data, name="nonrobust", options=None, **given):
    formulas = f"y ~ {controls} | {effects[0]} | {rest}", f"y ~ {controls} + {effects[1]} | {rest}"
    return [
        quietly(linmod.IV(formula, data, **given).fit, cov_type=name, cov_kwds=options)
        for formula in formulas
    ]


@pytest.mark.parametrize(("name", "options"), COVARIANCES)
@pytest.mark.parametrize("seed", range(len(EFFECTS)))
def test_every_statistic_is_that_of_the_fit_with_dummies(seed, name, options):
    data = frame(seed)
    data = data.assign(x=data.x * 1e-12, z=data.z * 1e14, d=data.d * 1e9)
    weights = {"weights": "w"} if (seed + len(name)) % 2 else {}
    fit, expected = both("x + a", EFFECTS[seed], "d ~ z + v + u", data, name, options, **weights)
    assert_same(fit, expected)
    close(fit.resid, expected.resid, atol=1e-11)
    close(fit.anova().F["a"], quietly(expected.anova).F["a"])
    close(*(each.get_prediction(data[:5]).summary_frame() for each in (fit, expected)))


@pytest.mark.parametrize(
    ("controls", "rest"),
    [("1", "d ~ z + v"), ("x", "d + d:x ~ z + z:x + v"), ("x:u", "d + d:t ~ x + u + z + t")],
)
def test_any_terms_with_the_effects_means_and_first_stage(controls, rest):
    data = frame()
    fit, expected = both(controls, ("firm", "0 + firm"), rest, data, freq_weights="n")
    assert_same(fit, expected)
    close(fit.absorbed_effects["firm"], expected.params.filter(like="firm["))
    close([fit.fvalue, fit.f_pvalue, fit.rank], [expected.fvalue, expected.f_pvalue, expected.rank])
    close(fit.marginal_means("firm").table, expected.marginal_means("firm").table)
    first = fit.first_stage["d"]
    close(first.tidy(), expected.first_stage["d"].tidy().loc[first.params.index])
    alone = linmod.OLS("y ~ firm", data, freq_weights="n").fit()
    close(fit.rsquared_within, 1 - fit.ssr / alone.ssr)


@pytest.mark.parametrize(
    ("name", "options"), [("nonrobust", {}), ("cluster", {"groups": "worker"})]
)
def test_partitions_files_brackets_and_updates(name, options, tmp_path):
    def fitted(formula, data):
        return linmod.IV(formula, data, weights="w").fit(cov_type=name, cov_kwds=options)

    data, formula = frame(), "y ~ x | worker + firm | d ~ z + v"
    fit, parted = (
        fitted(formula, data),
        fitted(formula, linmod.Chunks(lambda: (data[:70], data[70:]))),
    )
    assert_same(parted, fit)
    close(parted.fittedvalues.compute(), fit.fittedvalues)
    close(parted.first_stage["d"].tidy(), fit.first_stage["d"].tidy())
    fit.save(tmp_path / "fit.json")
    loaded = linmod.load(tmp_path / "fit.json")
    assert str(loaded.summary()) == str(fit.summary())
    close(loaded.predict(data[["x", "d", "worker", "firm"]]), fit.fittedvalues)
    assert_same(fitted("y ~ x + [d ~ z + v] | worker + firm", data), fit)
    updated = fitted("y ~ x | worker | d ~ z + v", data).update(". ~ . | . + firm")
    assert updated.formula == formula and "Absorbed: firm" in str(linmod.compare([updated]))
    assert_same(updated, fit)


def test_effects_within_the_clusters_do_not_count_in_the_correction():
    fit, dummies = both("x", EFFECTS[0], "d ~ z + v", frame(), "cluster", {"groups": "worker"})
    close(fit.bse**2 * (150 - 3), dummies.bse[["x", "d"]] ** 2 * dummies.df_resid)


def test_singletons_are_dropped_from_both_stages():
    data, formula = frame(), "y ~ x | worker | d ~ z + v"
    data.loc[60, "worker"] = 99
    fit = linmod.IV(formula, data).fit()
    assert "1 singleton dropped" in str(fit.summary()) and fit.first_stage["d"].nobs == 149
    assert_same(fit, linmod.IV(formula, data.drop(index=60)).fit())
    assert linmod.IV(formula, data, singletons="keep").fit().nobs == 150
    with pytest.raises(linmod.DataError, match="all 150 are alone"):
        linmod.IV(formula, data.assign(worker=np.arange(150)))


@pytest.mark.parametrize("unit", [1e-14, 1, 1e14])
def test_what_the_effects_absorb(unit):
    data = frame().assign(school=lambda d: d.school * unit)
    for rest, role in (("d ~ z + school", "instrument"), ("school ~ z", "endogenous term")):
        with pytest.raises(linmod.DataError, match=f"{role} school is absorbed by .* of worker,"):
            linmod.IV(f"y ~ x | firm + worker | {rest}", data).fit()
    with pytest.warns(linmod.RankWarning, match="school is absorbed by the effects of worker"):
        fit = linmod.IV("y ~ x + school | firm + worker | d ~ z + v", data).fit()
    close(fit.tidy().dropna(), linmod.IV("y ~ x | firm + worker | d ~ z + v", data).fit().tidy())
