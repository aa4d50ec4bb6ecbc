"""Every route to the factor, against slow arithmetic and against each other."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest

import linmod
from linmod import OLS, WLS
from linmod.core import solver
from linmod.core.problem import Problem
from linmod.design.whitening import Whitener
from tests.support import ESTIMATORS, close, exact_least_squares, make, random_frame, whitening

FORMULAS = [
    "y ~ x + z*t + a",
    "y ~ g + x",
    "y ~ t + C(g, Sum)*z + b",
    "y ~ 0 + g + t:g + C(a, Poly):x",
    "y ~ g + h + x",
    "y ~ g*b + h:t",
    "y ~ 0 + x:g + z",
]


def wide_frame(seed, n):
    return (
        random_frame(seed, n)
        .assign(h=np.random.default_rng(seed).integers(0, 16, n))
        .astype({"h": "category"})
    )


@pytest.mark.parametrize("method", ["auto", "cholesky", "qr", "svd"])
@pytest.mark.parametrize("estimator", ESTIMATORS)
@pytest.mark.parametrize("formula", FORMULAS)
def test_against_dense_arithmetic(formula, estimator, method):
    data = wide_frame(0, 400).assign(t=lambda d: d.t - 47)
    model = make(estimator, formula, data)
    fit, whiten = model.fit(method), whitening(estimator, data)
    inverse = np.linalg.pinv(whiten @ model.exog)
    close(fit.params, inverse @ whiten @ data.y)
    close(fit.resid, data.y - model.exog @ fit.params, atol=1e-11)
    close(fit.wresid, whiten @ fit.resid, atol=1e-11)
    close(fit.cov_params(), fit.ssr / fit.df_resid * inverse @ inverse.T, atol=1e-12)
    close(fit.ssr, np.sum(fit.wresid**2))
    close(fit.condition_number, np.linalg.cond(whiten @ model.exog))
    assert method in ("auto", fit.method)


@pytest.mark.parametrize("weights", [None, "w"])
@pytest.mark.parametrize("formula", FORMULAS)
def test_across_many_blocks(formula, weights):
    data = wide_frame(1, 30_000)
    model = WLS(formula, data, weights)
    inverse = np.linalg.pinv(model.wexog)
    for method in ("auto", "qr"):
        fit = model.fit(method)
        close(fit.params, inverse @ model.wendog, atol=1e-11)
        close(fit.bse, np.sqrt(fit.scale) * np.linalg.norm(inverse, axis=1), rtol=1e-10)
        close(fit.ssr, np.sum(fit.wresid**2), rtol=1e-12)


@pytest.mark.parametrize("noise", [1, 1e-3, 1e-9])
@pytest.mark.parametrize("closeness", [1, 1e-1, 2e-2, 1e-3, 1e-6, 1e-9])
def test_auto_agrees_with_qr_whatever_the_conditioning(closeness, noise):
    rng = np.random.default_rng(5)
    common = rng.normal(size=(60_000, 1))
    matrix = linmod.add_constant(3 + common + closeness * rng.normal(size=(60_000, 5)))
    model = OLS(matrix @ [0.5, 1, -2, 0, 1e-3, 3] + noise * rng.normal(size=60_000), matrix)
    auto, qr = model.fit(), model.fit("qr")
    close(auto.params, qr.params, rtol=1e-10)
    close(auto.bse, qr.bse, rtol=1e-10)
    assert (auto.method == "cholesky") == (closeness >= 2e-2)


@pytest.mark.parametrize("n_levels", [3, 14])
def test_a_rare_reference_level_with_equal_weights(n_levels):
    rng = np.random.default_rng(6)
    levels = np.append([0] * 40, rng.integers(1, n_levels, 400_000))
    data = pd.DataFrame({"g": levels, "y": levels / 10 + rng.normal(size=len(levels))})
    fit = WLS("y ~ C(g)", data, weights=0.1).fit()
    cells = data.groupby("g").y
    close(fit.params[1:], (cells.mean() - cells.mean()[0])[1:], rtol=1e-10)
    close(fit.bse[1:], np.sqrt(10 * fit.scale * (1 / cells.size()[1:] + 1 / 40)), rtol=1e-10)


@pytest.mark.parametrize("seed", range(8))
def test_refinement_reaches_the_exact_solution(seed):
    rng = np.random.default_rng(seed)
    data = random_frame(seed, 60).assign(u=lambda d: d.z + 10.0 ** -rng.integers(2, 9) * d.x)
    model = WLS(f"y ~ poly(z, 5, raw=True) + u + t + {'g' if seed % 2 else 'a'}", data, "w")
    params, ssr = exact_least_squares(model.exog, model.endog, data.w)
    fit = model.fit()
    close(fit.params, params, rtol=1e-15)
    close(fit.ssr, ssr, rtol=1e-14)


def test_cholesky_gives_way_when_it_would_lose_digits(small):
    model = OLS("y ~ t + I(t**2) + I(t**3)", small.assign(t=2000 + small.x))
    with pytest.warns(linmod.InferenceWarning, match="QR was used"):
        fit = model.fit("cholesky")
    assert fit.method == "qr"
    close(fit.params, model.fit().params, rtol=1e-15)


@pytest.mark.parametrize("method", ["auto", "qr"])
def test_no_dense_matrix_is_built(method):
    rng = np.random.default_rng(7)
    n, n_levels = 200_000, 200
    data = pd.DataFrame({"y": rng.normal(size=n), "x": rng.normal(size=n)})
    data["g"] = pd.Categorical(rng.integers(0, n_levels, n))
    tracemalloc.start()
    fit = OLS("y ~ x + g", data).fit(method)
    fit.anova(3), fit.resid, fit.summary()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < n * n_levels * 8 / 10


def test_the_search_for_a_constant_leaves_the_factor_whole():
    data = random_frame(0, 200)
    fit = linmod.OLS("y ~ 0 + x + z", data).fit("qr")._estimate
    columns, triangle = data[["x", "z"]].to_numpy(), fit.factorization.split.triangle
    close(triangle.T @ triangle, columns.T @ columns, 1e-12)
    close(triangle.T @ fit.effects, columns.T @ data.y, 1e-12)


def nearly_collinear(n_rows, n_columns):
    rng = np.random.default_rng(8)
    values = rng.normal(size=(n_rows, 1)) + 3e-3 * rng.normal(size=(n_rows, n_columns))
    data = pd.DataFrame(values + np.arange(n_columns)).add_prefix("x")
    return data.assign(y=values.sum(axis=1) + rng.normal(size=n_rows))


@pytest.mark.parametrize(
    ("shape", "formula"),
    [
        ((200_000, 4), "y ~ ."),
        ((30_000, 60), "y ~ ."),
        ((6000, 60), "y ~ ."),
        ((60_000, 4), "y ~ 0 + ."),
        ((40_000, 4), "y ~ x0 + x1 + C(x2 > 2):poly(x3, 2)"),
    ],
)
def test_the_preconditioned_route_is_as_accurate_as_qr(shape, formula, monkeypatch):
    data = nearly_collinear(*shape)
    model = WLS(formula, data, np.linspace(1, 3, len(data)))
    qr = model.fit("qr")
    monkeypatch.delattr(solver, "householder_triangle")
    auto = model.fit()
    assert auto.method == "qr"
    close(auto.params, qr.params, rtol=1e-10)
    close(auto.bse, qr.bse, rtol=1e-12)
    close(auto.anova(1).sum_sq, qr.anova(1).sum_sq, rtol=1e-10)


@pytest.mark.parametrize("usual", [0, 1])
def test_rows_that_the_sample_misses_cost_no_digits(usual):
    data = nearly_collinear(60_000, 4)
    data["a"], data["b"] = usual * np.random.default_rng(9).normal(size=(2, len(data)))
    data.loc[1, ["a", "b"]], data.loc[2, "b"] = 1e6, 300.0
    auto, qr = map(OLS("y ~ .", data).fit, ("auto", "qr"))
    close(auto.params, qr.params, rtol=1e-10)
    close(auto.bse, qr.bse, rtol=1e-11)


@pytest.mark.parametrize("dtype", ["float64", "float32", "int64", "uint8"])
@pytest.mark.parametrize("n_rows", [300, 60_000])
def test_stored_types_and_gaps_give_the_fit_of_a_clean_copy(dtype, n_rows):
    data = wide_frame(2, n_rows)
    data["t"] = np.random.default_rng(3).uniform(100, 250, n_rows).astype(dtype)
    data.loc[::7, "x"], data.loc[::11, "y"] = np.nan, np.nan
    clean = data.dropna(subset=["x", "y"]).astype({"t": float})
    found, right = (OLS("y ~ x*t + h:t + a", frame).fit(cov_type="HC3") for frame in (data, clean))
    close(found.params, right.params, rtol=1e-13)
    close(found.bse, right.bse, rtol=1e-13)
    close(found.resid, right.resid, atol=1e-13)


@pytest.mark.parametrize("in_chunks", [False, True])
@pytest.mark.parametrize("mean", [0, 1e3, 1e8])
def test_the_total_about_the_mean_keeps_its_digits_without_a_constant(mean, in_chunks):
    data = random_frame(0, 90).assign(y=lambda d: mean + d.z)
    given = linmod.Chunks(lambda: (data[:40], data[40:])) if in_chunks else data
    expected = linmod.WLS("y ~ 1", data, "w").fit().ssr
    close(linmod.WLS("y ~ 0 + x", given, "w").fit().centered_tss, expected, 1e-11)


def test_a_level_of_a_wide_factor_that_reweighting_leaves_no_weight():
    data = wide_frame(3, 400)
    model = OLS("y ~ x + h", data)
    weights = np.where(data.h == 5, 0.0, data.w)
    problem = Problem.of(model._specification.sample, Whitener(weights))
    triangle, matrix = solver.triangle_of(problem, "qr")[0], problem.whitened_matrix()
    close(triangle.T @ triangle, matrix.T @ matrix, atol=1e-9)
