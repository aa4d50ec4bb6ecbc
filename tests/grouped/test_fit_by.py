"""Each group of `fit_by` against its own separate fit."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import linmod
from linmod.errors import DataError, InferenceError, InferenceWarning, OptionError, RankWarning
from linmod.estimators.grouped import fitting, partitioned, stacks

quietly = pytest.mark.filterwarnings("ignore::linmod.errors.LinmodWarning")

FORMULAS = [
    "y ~ x + z",
    "y ~ x * z",
    "y ~ x * a + z",
    "y ~ 0 + x + z",
    "y ~ 0 + a + x",
    "y ~ x + I(x^2) + offset(o)",
    "y ~ x:a + z",
    "y ~ 1",
]
COVARIANCES = ["nonrobust", "HC0", "HC1", "HC2", "HC3", "HC4"]


def awkward(seed):
    """Groups that differ in size, origin, units and noise. Some are collinear or lack a level."""
    rng, frames = np.random.default_rng(seed), []
    for group in range(10):
        size = rng.choice([7, 12, 13, 30, 150])
        x, z, noise, o = rng.normal(size=(4, size))
        y = x + rng.choice([0, 1]) * z + rng.choice([1, 1, 1, 1e-3, 1e-9]) * noise
        z = [z, z, z, z, z, 2 * x, x + 1e-7 * z, np.ones(size), 0 * z][rng.integers(9)]
        x_unit, y_unit = rng.choice([1, 1, 1, 1e-16, 1e15, 1e-70], size=2)
        columns = {
            "x": (x + rng.choice([0, 0, 2000, 1.7e9])) * x_unit,
            "z": z + rng.choice([0, 0, 50]),
            "y": (y + rng.choice([0, 1e6])) * y_unit,
            "o": o * y_unit,
            "a": np.resize(list(rng.choice(["pqr", "pqr", "pq", "pr"])), size),
            "w": rng.lognormal(size=size),
        }
        frames.append(pd.DataFrame(columns).assign(g=f"g{group}"))
    data = pd.concat(frames, ignore_index=True).sample(frac=1, random_state=seed)
    data.loc[data.index[:2], "y"] = np.nan
    return data


@pytest.fixture
def plain():
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(240, 3)), columns=["y", "x", "z"])
    return data.assign(
        g=np.repeat(list("ABCD"), 60),
        a=np.tile(list("pqr"), 80),
        c=np.tile(np.arange(10), 24),
        w=rng.lognormal(size=240),
    )


def assert_each_is_its_own_fit(fits, formula, data, weights=None, **covariance):
    tidy, glance, fitted = fits.tidy(), fits.glance(), fits.predict()
    for key, rows in data.groupby("g"):
        single = linmod.WLS(formula, rows, weights).fit(**covariance)
        expected, found = single.tidy(), tidy.loc[key]
        assert found["estimate"].drop(expected.index).isna().all()
        # Coefficients are refined, but any fit's standard errors lose the condition's digits.
        loss = max(1e-11, 1e-14 * single._estimate.factorization.condition)
        for column, tolerance in (
            ("estimate", 1e-11),
            ("std_error", loss),
            ("p_value", 1e3 * loss),
        ):
            found_column = found.loc[expected.index, column]
            assert_allclose(found_column, expected[column], rtol=tolerance, err_msg=key)
        assert list(glance) == list(single.glance())
        assert_allclose(glance.loc[key], single.glance().iloc[0], rtol=1e3 * loss, atol=1e-300)
        own = single.fittedvalues
        assert_allclose(fitted[own.index], own, rtol=1e-14, atol=1e-6 * rows["y"].std())
        assert (key in fits.failures) == bool(found["p_value"].isna().any())


@quietly
@pytest.mark.parametrize("seed", range(48))
def test_each_group_equals_its_separate_fit(seed):
    formula, cov_type = FORMULAS[seed % 8], COVARIANCES[seed // 8 % 6]
    data, weights = awkward(seed), "w" if seed % 3 == 0 else None
    fits = linmod.fit_by(formula, data, by="g", weights=weights, cov_type=cov_type)
    assert_each_is_its_own_fit(fits, formula, data, weights, cov_type=cov_type)


@quietly
@pytest.mark.parametrize("cov_type", ["nonrobust", "HC3"])
def test_the_batch_takes_distant_origins_and_lacking_levels(plain, monkeypatch, cov_type):
    plain["x"] += np.repeat([0, 1e3, 1.7e9, -1e6], 60)
    plain = plain[(plain.g != "B") | (plain.a != "q")]
    with monkeypatch.context() as patch:
        patch.delattr(fitting, "solve")
        patch.setattr(fitting, "_BATCH_ENTRIES", 250)
        patch.setattr(stacks, "_STACK_ENTRIES", 200)
        fits = linmod.fit_by("y ~ x * a + z", plain, by="g", cov_type=cov_type)
    assert_each_is_its_own_fit(fits, "y ~ x * a + z", plain, cov_type=cov_type)


@pytest.mark.parametrize(
    ("cov_type", "cov_kwds"),
    [("cluster", {"groups": "c"}), ("CR2", {"groups": "c"}), ("HAC", {"maxlags": 2})],
)
def test_other_covariances(plain, cov_type, cov_kwds):
    covariance = {"cov_type": cov_type, "cov_kwds": cov_kwds}
    fits = linmod.fit_by("y ~ x", plain, by="g", weights="w", **covariance)
    assert_each_is_its_own_fit(fits, "y ~ x", plain, "w", **covariance)


def test_a_covariance_that_fails_in_one_group_leaves_its_coefficients(plain):
    plain.loc[plain.g == "B", "c"] = 0
    with pytest.warns(InferenceWarning, match="only one cluster"):
        fits = linmod.fit_by("y ~ x", plain, "g", cov_type="cluster", cov_kwds={"groups": "c"})
    assert fits.params.notna().all(axis=None)
    assert fits.bse["x"].isna().tolist() == [False, True, False, False]


def test_bad_groups_do_not_stop_the_rest(plain):
    plain.loc[plain.g == "A", "y"] = np.nan
    plain.loc[plain.g == "B", "z"] = 2 * plain.x
    plain.loc[238:, "g"] = "E"
    with pytest.warns(InferenceWarning, match="3 of 5 groups") as caught:
        fits = linmod.fit_by("y ~ x + z", plain, by="g")
    assert len(caught) == 1 and list(fits.failures.index) == ["A", "B", "E"]
    assert "No rows" in fits.failures["A"] and "z is aliased" in fits.failures["B"]
    assert fits.failures["E"] == "Too few rows: 2 observations for 3 coefficients."
    assert fits.params.notna().sum(axis=1).tolist() == [0, 2, 3, 3, 0]
    assert fits.glance()["nobs"].tolist() == [0, 60, 60, 58, 2]
    with pytest.raises(InferenceError, match="No rows are left"):
        fits["A"]
    with pytest.warns(RankWarning, match="not estimable in 2 rows"):
        found = fits.predict({"g": list("ABBC"), "x": [1] * 4, "z": [2, 2, 3, 3]})
    assert found.isna().tolist() == [True, False, True, False]


@quietly
def test_a_group_without_the_reference_level_gets_no_coefficients_of_another_meaning(plain):
    plain = plain[~(plain.g + plain.a).isin(["Bp", "Cr"])]
    fits = linmod.fit_by("y ~ x + a", plain, by="g")
    single = linmod.OLS("y ~ x + a", plain[plain.g == "B"]).fit()
    assert fits.params.loc["B"].dropna().to_dict() == pytest.approx({"x": single.params["x"]})
    assert "a lacks the level 'p'" in fits.failures["B"]
    found = fits.predict({"g": list("BBCC"), "x": [1] * 4, "a": list("pqqr")})
    assert found.isna().tolist() == [True, False, False, True]
    assert found[1] == pytest.approx(single.predict({"x": [1], "a": ["q"]})[0])


def test_knots_are_shared(plain):
    fits = linmod.fit_by("y ~ bs(x, df=5)", plain, by="g")
    columns, is_own = linmod.OLS("y ~ bs(x, df=5)", plain).exog, plain.g == "C"
    expected = np.linalg.lstsq(columns[is_own], plain.y[is_own], rcond=None)[0]
    assert_allclose(fits.params.loc["C"], expected, rtol=1e-9)
    assert_allclose(fits["C"].params, expected, rtol=1e-9)
    assert_allclose(fits.predict(plain), fits.predict(), atol=1e-12)


def test_one_group_gives_ordinary_results(plain, tmp_path):
    plain.loc[70, "x"] = np.nan
    fit = linmod.fit_by("y ~ x + a", plain, by="g", weights="w")["B"]
    single = linmod.WLS("y ~ x + a", plain[plain.g == "B"], "w").fit()
    pd.testing.assert_series_equal(fit.resid, single.resid)
    assert_allclose(fit.anova(2), single.anova(2))
    assert_allclose(fit.update(". ~ . - x").params, single.update(". ~ . - x").params)
    assert_allclose(fit.update(subset="z > 0").params, single.update(subset="z > 0").params)
    assert_allclose(fit.marginal_means("a").table, single.marginal_means("a").table)
    fit.save(tmp_path / "b.json")
    assert_allclose(linmod.load(tmp_path / "b.json").predict(plain), single.predict(plain))


def test_several_columns_a_subset_and_missing_groups(plain):
    plain.loc[0, "a"] = None
    fits = linmod.fit_by("y ~ .", plain[["y", "x", "g", "a"]], ["g", "a"], subset="g != 'D'")
    assert list(fits.params) == ["Intercept", "x"] and len(fits) == 9
    assert ("A", "p") in fits and "A" not in fits and next(iter(fits)) == ("A", "p")
    assert fits.tidy().index.names == ["g", "a", "term"]
    assert fits["A", "p"].nobs == 19 and "missing" in str(fits.summary())
    found = pickle.loads(pickle.dumps(fits)).predict(plain, unseen="nan")
    assert_allclose(found.dropna(), fits.predict())
    with pytest.raises(DataError, match=r"g:a is \('D', 'p'\).*no such group"):
        fits.predict(plain)
    with pytest.raises(KeyError, match="No group has the key 'A'"):
        fits["A"]


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"by": "gg"}, linmod.errors.LinmodError, "gg"),
        ({"by": "g", "cov_type": "HC9"}, OptionError, "not known"),
        ({"by": "g", "cov_type": "cluster"}, OptionError, "needs groups"),
        ({"by": "g", "cov_kwds": {"groups": "c"}}, OptionError, "has no option"),
        ({"by": "g", "weights": "x"}, DataError, "negative"),
        ({"by": [None, *[1] * 239], "missing": "raise"}, DataError, "by is missing"),
    ],
)
def test_bad_input(plain, options, error, message):
    with pytest.raises(error, match=message):
        linmod.fit_by("y ~ x", plain, **options)


def in_chunks(data, size):
    return linmod.Chunks(lambda: (data.iloc[k : k + size] for k in range(0, len(data), size)))


@quietly
@pytest.mark.parametrize("seed", range(7))
def test_partitions_give_the_same_fits(seed, monkeypatch):
    monkeypatch.setattr(partitioned, "_MOST_GATHERED", 2_000)
    data = awkward(seed)
    data.loc[data.index[5], "g"] = None
    data.loc[data.g == "g3", "y"] = np.nan
    options = {"by": "g", "weights": "w", "cov_type": COVARIANCES[seed % 6], "subset": "g != 'g4'"}
    whole = linmod.fit_by(FORMULAS[seed], data, **options)
    fits = linmod.fit_by(FORMULAS[seed], in_chunks(data, 130), **options)
    columns = ["estimate", "std_error", "df"]
    pd.testing.assert_frame_equal(fits.tidy()[columns], whole.tidy()[columns], rtol=1e-10, atol=0)
    pd.testing.assert_frame_equal(fits.glance(), whole.glance(), rtol=1e-8, atol=0)
    assert fits.failures.index.equals(whole.failures.index)


def test_dask_with_clusters_predictions_and_one_group(plain):
    dask = pytest.importorskip("dask.dataframe")
    options = {"by": ["g", "a"], "cov_type": "cluster", "cov_kwds": {"groups": "c"}}
    lazy = dask.from_pandas(plain, npartitions=3)
    whole, fits = (linmod.fit_by("y ~ scale(x)", data, **options) for data in (plain, lazy))
    assert_allclose(fits.tidy(), whole.tidy(), rtol=1e-9)
    assert_allclose(fits.predict().compute(), whole.predict(), rtol=1e-9)
    assert_allclose(fits.predict(lazy).compute(), whole.predict(), rtol=1e-9)
    assert_allclose(fits["B", "q"].predict(plain), whole["B", "q"].predict(plain), rtol=1e-9)
    pd.testing.assert_series_equal(fits["B", "q"].resid, whole["B", "q"].resid)
