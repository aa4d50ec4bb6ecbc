"""The estimates, against dense algebra, closed forms, invariances and a planted truth."""

import numpy as np
import pandas as pd
import pytest
from scipy.linalg import block_diag

import linmod
from linmod.estimators.mixed import system
from tests.mixed.cases import Dense, covariances_of, fitted, grouped, real
from tests.support import close

STRUCTURES = {
    "(x + z | g)": [(["g"], ["1", "x", "z"])],
    "(x | g) + (1 | g:h) + (1 | g:h:i)": [
        (["g"], ["1", "x"]),
        (["g", "h"], ["1"]),
        (["g", "h", "i"], ["1"]),
    ],
    "(z | k) + (x | g)": [(["k"], ["1", "z"]), (["g"], ["1", "x"])],
    "(1 | g/h) + (z || k) + (1 | a)": [
        (["g"], ["1"]),
        (["g", "h"], ["1"]),
        (["k"], ["1", "z"]),
        (["a"], ["1"]),
    ],
}


@pytest.mark.parametrize(("terms", "reml"), list(zip(STRUCTURES, [True, False] * 2, strict=True)))
@pytest.mark.usefixtures("one_search")
def test_against_dense_algebra(terms, reml):
    data = grouped()
    fit = fitted(f"y ~ x + {terms}", data, reml, weights="w")
    dense, covariances = Dense(data, STRUCTURES[terms], reml, "w"), covariances_of(fit)
    close(fit.llf, dense.llf(covariances, fit.scale), 1e-12)
    beta, covariance = dense.gls(covariances, fit.scale)
    close(fit.params, beta)
    close(fit.cov_params(), covariance)

    g, v = dense.g(covariances), dense.v(covariances, fit.scale)
    gain = np.linalg.solve(v, dense.z @ g).T
    effects, conditional = gain @ (dense.y - dense.x @ beta), g - gain @ dense.z @ g
    close(np.concatenate(list(fit.random_effects.values())), effects, atol=1e-10)
    blocks = block_diag(*fit.random_effects_cov.values())
    close(blocks, np.where(blocks != 0, conditional, 0), atol=1e-12)
    close(np.diag(blocks), np.diag(conditional), atol=1e-12)
    close(fit.resid, dense.y - dense.x @ beta - dense.z @ effects, atol=1e-10)

    # Henderson's error of prediction.
    left = dense.x - dense.z @ gain @ dense.x
    variances = np.diag(left @ covariance @ left.T + dense.z @ conditional @ dense.z.T)
    close(fit.get_prediction().var_pred_mean, variances)
    close(fit.get_prediction(data.head(20)).se_obs ** 2, (variances + fit.scale / data.w)[:20])

    # No nearby covariance does better, on the boundary or off it.
    rng = np.random.default_rng(0)
    for _ in range(6):
        moved = []
        for matrix in covariances:
            noise = 1e-3 * rng.normal(size=matrix.shape)
            noise *= np.eye(len(matrix)) if "||" in terms else 1
            stretch = np.eye(len(matrix)) + noise
            moved.append(stretch @ matrix @ stretch.T + noise @ noise.T)
        assert dense.llf(moved, fit.scale * (1 + 1e-4 * rng.normal())) < fit.llf


@pytest.mark.usefixtures("one_search")
def test_sparse_and_dense_links_agree(monkeypatch):
    data, formula = grouped(1, 400, 70), "y ~ x + (x | g) + (1 | g:h) + (1 | k)"
    monkeypatch.setattr("linmod.estimators.mixed.system._FEW_EFFECTS", 1000)
    dense = fitted(formula, data)
    monkeypatch.setattr(system, "_SMALL", 0)
    monkeypatch.setattr(system, "_FULL", 2)
    monkeypatch.setattr("linmod.estimators.mixed.system._FEW_EFFECTS", 0)
    sparse = fitted(formula, data)
    close(sparse.tidy(), dense.tidy(), 1e-6)
    close(*(fit.tidy_random_effects().std_error for fit in (sparse, dense)), 1e-7)
    close(*(fit.get_prediction().se_mean for fit in (sparse, dense)), 1e-7)


@pytest.mark.parametrize("ratio", [1.0, 1e3, 1e6])
def test_a_balanced_layout_gives_the_analysis_of_variance(ratio):
    rng = np.random.default_rng(1)
    y = 5 + ratio * rng.normal(size=(9, 1)) + rng.normal(size=(9, 4))
    within, between = y.var(axis=1, ddof=1).mean(), 4 * y.mean(axis=1).var(ddof=1)
    fit = fitted("y ~ (1 | g)", {"y": y.ravel(), "g": np.arange(36) // 4})
    close([fit.scale, fit.cov_re.iloc[0, 0]], [within, (between - within) / 4], 1e-8)
    close(fit.bse, np.sqrt(between / 36), 1e-8)
    # These come from a Hessian by differences.
    close(fit.tidy().df, 8, 1e-5)
    close(fit.bse_re, np.sqrt(2 * between**2 / 8 + 2 * within**2 / 27) / 4, 1e-5)


@pytest.mark.parametrize(("shift", "unit", "size"), [(1.7e9, 86400, 1e-60), (-3e-40, 1e-44, 1e70)])
@pytest.mark.usefixtures("one_search")
def test_units_and_origins_do_not_matter(shift, unit, size):
    data, formula = real("sleepstudy", 7), "Reaction ~ Days + (Days | Subject)"
    moved = data.assign(Days=shift + unit * data.Days, Reaction=size * (data.Reaction + 1e5))
    plain, fit = fitted(formula, data, False), fitted(formula, moved, False)
    close(fit.llf + fit.nobs * np.log(size), plain.llf, 1e-11)
    close(fit.tidy().iloc[1][["statistic", "df"]], plain.tidy().iloc[1][["statistic", "df"]], 1e-7)
    close(fit.cov_re.iloc[1, 1] * (unit / size) ** 2, plain.cov_re.iloc[1, 1], 1e-7)
    close(fit.resid / size, plain.resid, atol=1e-6)
    close(fit.get_prediction(moved).se_mean / size, plain.get_prediction().se_mean, 1e-7)


def test_a_zero_variance_gives_least_squares():
    data = grouped()
    data["y"] -= data.groupby("g").y.transform("mean")
    with pytest.warns(linmod.InferenceWarning, match="variance of 'Intercept' by g is zero"):
        fit = linmod.MixedLM("y ~ z + (1 | g)", data).fit()
    assert fit.converged
    assert fit.singular
    assert fit.cov_re.iloc[0, 0] == 0
    assert fit.bse_re.isna().all()
    close(fit.tidy(), linmod.OLS("y ~ z", data).fit().tidy(), 1e-8)
    assert "on the boundary" in str(fit.summary())


def test_a_perfect_correlation_is_reported():
    fit = fitted("angle ~ temp + (0 + recipe | replicate)", real("cake", 7))
    assert np.linalg.matrix_rank(fit.cov_re) < 3
    assert "perfectly correlated" in " ".join(str(fit.summary()).split())


def test_the_higher_of_two_maxima_is_found():
    # Two large groups that agree favour a zero variance, and a lone row far away a large one.
    rng = np.random.default_rng(0)
    g = np.repeat(np.arange(3), [30, 30, 1])
    x, errors = rng.normal(size=(2, 61))
    errors -= (np.bincount(g, errors) / np.bincount(g))[g]
    found = []
    for distance in (3.6, 4.6):
        data = pd.DataFrame({"y": errors + distance * (g == 2), "x": x, "g": g})
        fit, dense = fitted("y ~ x + (1 | g)", data, False), Dense(data, [(["g"], ["1"])], False)
        profile = np.array([dense.profiled([np.array([[ratio]])]) for ratio in (0, 0.05, 1, 2, 4)])
        assert profile[1] < min(profile[0], profile[2:].max())
        assert fit.llf >= profile.max() - 1e-9
        found.append(fit.singular)
    assert found == [True, False]


@pytest.mark.usefixtures("one_search")
def test_no_residual_variance():
    rng = np.random.default_rng(2)
    g, x = np.arange(60) // 2, rng.normal(size=60)
    y = rng.normal(size=30)[g] + rng.normal(size=30)[g] * x
    with pytest.warns(linmod.InferenceWarning, match="residual variance is zero"):
        fit = linmod.MixedLM("y ~ x + (x | g)", {"y": y, "x": x, "g": g}).fit()
    assert fit.singular
    with pytest.raises(linmod.DataError, match="constant within groups"):
        linmod.MixedLM("y ~ x + (1 | g)", {"y": np.sin(g), "x": x, "g": g}).fit()


@pytest.mark.usefixtures("one_search")
def test_ratios_beyond_float64_are_refused():
    data = grouped()
    data["y"] += 1e9 * (np.sin(data.k) + np.cos(data.h))
    with pytest.raises(linmod.DataError, match="lost in rounding"):
        linmod.MixedLM("y ~ x + (1 | k) + (1 | h)", data).fit()


def test_a_ridge_is_reported():
    # So far from zero, an uncorrelated slope is a second intercept.
    with pytest.warns(linmod.InferenceWarning, match="all but flat"):
        fit = linmod.MixedLM("y ~ x + (I(x + 1e8) || g)", grouped()).fit()
    assert fit.bse_re.isna().all()


def test_stopping_early_is_reported():
    with pytest.warns(linmod.ConvergenceWarning, match="NOT CONVERGED"):
        fit = linmod.MixedLM("y ~ x + (x + z + a | g)", grouped()).fit(maxiter=1)
    assert not fit.converged
    assert "NOT CONVERGED" in str(fit.summary())


def test_a_planted_truth_is_recovered():
    rng, n, m = np.random.default_rng(0), 20_000, 2000
    truth = np.array([[4.0, -0.6], [-0.6, 0.25]])
    g, x = rng.integers(m, size=n), rng.normal(size=n)
    effects = rng.normal(size=(m, 2)) @ np.linalg.cholesky(truth).T
    y = 1 + 2 * x + effects[g, 0] + effects[g, 1] * x + 0.5 * rng.normal(size=n)
    fit = fitted("y ~ x + (x | g)", {"y": y, "x": x, "g": g})
    assert (np.abs(fit.params - [1, 2]) < 3 * fit.bse).all()
    assert (np.abs((fit.cov_re.to_numpy() - truth)[np.tril_indices(2)]) < 3 * fit.bse_re).all()
    close(fit.scale, 0.25, 0.03)
    limits, means = fit.get_prediction().conf_int(), 1 + effects[g, 0] + (2 + effects[g, 1]) * x
    close(np.mean((limits[:, 0] < means) & (means < limits[:, 1])), 0.95, 0.01)


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ x + (1 | row)", "only one observation"),
        ("y ~ x + (1 | one)", "only one group"),
        ("y ~ g + (1 | g)", "fixed terms already fit"),
        ("y ~ x + (half | g)", "does not vary"),
        ("y ~ x + (1 | g) + (1 | twin)", "stand in for each other"),
        ("y ~ x + (1 | g) + (0 + a | g)", "stand in for each other"),
        ("y ~ x + (time | pair)", "told from the residual variance"),
        ("y ~ x + (x + I(2*x) | g)", "combination of the others"),
        ("y ~ x + (0 + I(0*x) | g)", "zero in every row"),
        ("I(2*x) ~ x + (1 | g)", "perfect"),
    ],
)
def test_unidentifiable_structures(formula, message):
    data, row = grouped(), np.arange(150)
    data = data.assign(row=row, one=1, twin=data.g + "!", half=data.g < "g06")
    with pytest.raises(linmod.DataError, match=message):
        linmod.MixedLM(formula, data.assign(time=row % 2, pair=row // 2)).fit()
