from itertools import combinations

import numpy as np
import pandas as pd
import pytest
from scipy import optimize

import linmod
from linmod.estimators.robust.norms import S_TUNING
from linmod.estimators.robust.subsamples import MScale
from tests.support import close, random_frame, real, reference


def mm(formula, data, **options):
    return linmod.RLM(formula, data, "mm", **options)


def m_scale(residuals, df):
    def excess(scale):
        return np.sum(1 - np.clip(1 - (residuals / scale / S_TUNING) ** 2, 0, 1) ** 3) - df / 2

    return optimize.brentq(excess, 1e-9, 1e9, xtol=1e-300)


def with_bad_leverage(n, share, far=8.0):
    rng = np.random.default_rng(n)
    data = pd.DataFrame(rng.normal(size=(n, 3)), columns=["x", "z", "y"])
    data["y"] += 2 * data.x - data.z
    data.loc[: int(share * n) - 1, ["x", "z"]] += [far, far / 4]
    return data


@pytest.mark.parametrize("case", reference("lmrob"), ids=lambda case: case["data"])
def test_agrees_with_lmrob(case):
    options = {"weights": case["weights"], "tuning": case["tuning"]}
    fit = mm(case["formula"], real(case["data"]), **options).fit()
    # lmrob's scale is good to about eight digits.
    close(fit.scale, case["scale"], 1e-6)
    close((fit.params - case["params"]) / fit.bse, np.zeros(fit.rank), 0, 1e-6)
    close(fit.bse, case["bse"], 1e-6)
    close(fit.weights[:15], case["first_weights"], 0, 1e-6)


def test_the_scale_solves_its_equation():
    rng = np.random.default_rng(0)
    residuals = rng.standard_cauchy((20, 31)) * 10.0 ** rng.integers(-5, 5, (20, 1))
    rule = MScale(np.ones(31), 28)
    close(rule.of_each(residuals), [m_scale(row, 28) for row in residuals], 1e-11)
    assert rule(np.r_[np.zeros(17), np.ones(14)]) == 0 < rule(np.r_[np.zeros(16), np.ones(15)])


def test_no_line_through_two_rows_has_a_smaller_scale():
    stars = real("robustbase::starsCYG").to_numpy()
    (x, y), fit = stars.T, mm(stars[:, 1], np.c_[np.ones(47), stars[:, 0]]).fit()
    pairs = [(i, j) for i, j in combinations(range(47), 2) if x[i] != x[j]]
    scales = [m_scale(y - y[i] - (x - x[i]) * (y[j] - y[i]) / (x[j] - x[i]), 45) for i, j in pairs]
    assert 0.99 * min(scales) < fit.scale <= min(scales)


@pytest.mark.parametrize("n", [200, 5000])
def test_survives_a_quarter_of_the_rows_at_high_leverage(n):
    data = with_bad_leverage(n, 1 / 4, far=20.0)
    close(mm("y ~ x + z", data).fit().params, [0, 2, -1], 0, 4 / np.sqrt(n))
    assert linmod.RLM("y ~ x + z", data, "bisquare").fit().params["x"] < 1


@pytest.mark.parametrize("cov", ["sandwich", "H1"])
@pytest.mark.parametrize("column", ["x", "y"])
def test_the_size_of_a_rejected_value_does_not_matter(column, cov):
    data = random_frame(2, 120)
    near, far = (
        mm("y ~ x * a + z", data.assign(**{column: data[column].mask(data.index == 7, value)}))
        for value in (90.0, 1e9)
    )
    near, far = near.fit(cov=cov), far.fit(cov=cov)
    assert near.weights[7] == far.weights[7] == 0
    close(far.params, near.params, 1e-7)
    close(far.bse, near.bse, 1e-7)
    close(far.anova().F[:-1], near.anova().F[:-1], 1e-6)


def test_units_and_origins_do_not_matter():
    data = with_bad_leverage(100, 0.2)
    fit = mm("y ~ x + z", data).fit()
    moved = mm("I(1e-30 * y) ~ I(1e6 + x) + I(1e20 * z)", data).fit()
    close(moved.tvalues[1:], fit.tvalues[1:], 1e-7)
    close(moved.scale, 1e-30 * fit.scale, 1e-7)


@pytest.mark.parametrize("cov", ["sandwich", "H1"])
def test_frequencies_repeat_rows(cov):
    data = random_frame(3, 150)
    counted = mm("y ~ x + a", data, weights="w", freq_weights="f").fit(cov=cov)
    repeated = mm("y ~ x + a", data.loc[data.index.repeat(data.f)], weights="w").fit(cov=cov)
    close(counted.params, repeated.params, 1e-7)
    close(counted.bse, repeated.bse, 1e-7)


def test_many_levels_and_rare_ones_in_many_rows():
    rng = np.random.default_rng(4)
    codes = np.r_[rng.integers(30, size=4000), np.repeat([30, 31, 32], 5)]
    effects, x = 30 * rng.normal(size=33), rng.normal(size=len(codes))
    y = effects[codes] + x + rng.normal(size=len(x)) + 500 * (np.arange(len(x)) % 5 == 0)
    fit = mm("y ~ 0 + C(g) + x", pd.DataFrame({"y": y, "x": x, "g": codes})).fit(subsamples=100)
    close(fit.params, [*effects, 1], 0, 1.5)


def test_a_level_with_one_row_has_no_sandwich_error():
    data = random_frame(5)
    data.loc[0, "a"] = "zz"
    with pytest.warns(linmod.InferenceWarning, match="rests on a single row"):
        fit = mm("y ~ x + a", data).fit()
    assert fit.bse.index[fit.bse.isna()].tolist() == ["a[T.zz]"]


def test_h1_weights_the_cross_product():
    data = with_bad_leverage(60, 0.1)
    fit = mm("y ~ x + z", data).fit(cov="H1")
    matrix, u, w = fit.model.exog, fit.sresid.to_numpy(), fit.weights.to_numpy()
    slopes = np.sqrt(w) * (1 - 5 * (u / 4.685061) ** 2)
    correction = 1 + 3 / 60 * slopes.var(ddof=1) / slopes.mean() ** 2
    variance = (correction * fit.scale / slopes.mean()) ** 2 * np.sum((u * w) ** 2) / 57
    close(fit.cov_params(), variance * np.linalg.inv(matrix.T * w @ matrix / w.mean()))
    assert "cov='H1'" in str(fit.model.fit().summary())
    assert "cov='H1'" not in str(fit.summary())


def test_an_exact_fit_to_most_rows():
    data = pd.DataFrame({"x": np.arange(20.0), "y": 0.1 * np.arange(20.0) + 3})
    data.loc[:6, "x"] += 100
    with pytest.warns(linmod.InferenceWarning, match="scale is zero: 13 of 20"):
        fit = mm("y ~ x", data).fit()
    close(fit.params, [3, 0.1])
    assert fit.scale == 0
    assert fit.bse.isna().all()


def test_the_seed_is_kept_and_settles_the_fit():
    data = real("MASS::UScrime")
    fit, again, other = (mm("y ~ .", data).fit(seed=seed, subsamples=3) for seed in (1, 1, 2))
    assert fit.scale == again.scale == fit.update("y ~ .").scale != other.scale


def test_too_few_steps():
    with pytest.warns(linmod.ConvergenceWarning, match=r"Raise maxiter\.$"):
        assert not mm("y ~ x + z", with_bad_leverage(100, 0.2)).fit(maxiter=1).converged


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"scale_est": "mad"}, "Leave out scale_est="),
        ({"update_scale": False}, "Leave out update_scale="),
        ({"start_params": [0, 0]}, "Leave out start_params="),
        ({"start_scale": 1}, "Leave out start_scale="),
        ({"cov": "H2"}, "sandwich"),
        ({"seed": -1}, "seed"),
        ({"subsamples": 0}, "subsamples"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(linmod.OptionError, match=message):
        mm("y ~ x", random_frame(0)).fit(**options)


def test_options_that_belong_to_another_norm():
    with pytest.raises(linmod.OptionError, match=r"at least 1\.54764"):
        mm("y ~ x", random_frame(0), tuning=0.95)
    with pytest.raises(linmod.OptionError, match="go with norm='mm'"):
        linmod.RLM("y ~ x", random_frame(0)).fit(seed=1)


def test_a_fit_that_depends_on_the_seed_says_so():
    model = mm("inv ~ value + capital + C(firm) + C(year)", real("plm::Grunfeld"))
    with pytest.warns(linmod.InferenceWarning, match="may depend on the seed"):
        first = model.fit(seed=0)
    with pytest.warns(linmod.InferenceWarning, match="may depend on the seed"):
        second = model.fit(seed=3)
    assert np.abs(first.fittedvalues - second.fittedvalues).max() > 2 * first.scale
    assert "different fit" in " ".join(str(first.summary()).split())
