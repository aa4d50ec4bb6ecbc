"""Each solver, on graphs that are small enough for dense least squares."""

import numpy as np
import pandas as pd
import pytest

import linmod
from linmod.absorbing import equations, solvers
from linmod.absorbing.dummies import Grouping
from linmod.absorbing.projection import Projection
from tests.absorbing.panels import close

N_ROWS = 900
ROWS, RNG = np.arange(N_ROWS), np.random.default_rng(0)
WORKER, YEAR = ROWS // 5, ROWS % 5
GRAPHS = {
    "random": [WORKER, RNG.integers(60, size=N_ROWS), YEAR],
    "ring": [WORKER, ROWS % 91],
    "chain": [ROWS // 3, (ROWS + 1) // 4],
    "local": [WORKER, (WORKER // 2 + RNG.integers(9, size=N_ROWS)), YEAR],
    "islands": [WORKER, WORKER // 20 * 8 + RNG.integers(8, size=N_ROWS)],
    # Age is the year less the cohort, a dependency that connected sets do not show.
    "cohorts": [WORKER, YEAR + WORKER % 50, YEAR],
}


def projection_on(factors, weights=None):
    codes = [pd.factorize(factor)[0] for factor in factors]
    return Projection.of([Grouping(each, int(each.max()) + 1) for each in codes], weights)


@pytest.fixture
def few_are_dense(monkeypatch):
    for module in (solvers, equations):
        monkeypatch.setattr(module, "MOST_DENSE", 8)
    return monkeypatch


@pytest.fixture(scope="module", params=GRAPHS)
def case(request):
    factors, weights = GRAPHS[request.param], np.random.default_rng(1).uniform(0.2, 5, N_ROWS)
    dense = np.hstack([pd.get_dummies(factor).to_numpy(float) for factor in factors])
    left, singular, _ = np.linalg.svd(dense * np.sqrt(weights)[:, None], full_matrices=False)
    return factors, weights, left[:, singular > 1e-9]


ROUTES = {
    "gradients on the rows": {(equations, "_TRIAL_STEPS"): 5000, (equations, "MOST_INVERTED"): 8},
    "elimination": {(equations, "_TRIAL_STEPS"): 1},
    "band": {(equations, "_TRIAL_STEPS"): 1, (solvers, "_MOST_NEIGHBOURS"): -1},
    "gradients": {(equations, "_TRIAL_STEPS"): 1, (solvers, "_MOST_BAND_WORK"): 0},
}


@pytest.mark.parametrize("route", ROUTES)
def test_each_route_gives_the_projection_and_the_rank(case, route, few_are_dense):
    for (module, name), value in ROUTES[route].items():
        few_are_dense.setattr(module, name, value)
    factors, weights, basis = case
    projection, roots = projection_on(factors, weights), np.sqrt(weights)[:, None]
    values = np.random.default_rng(2).normal(size=(N_ROWS, 2)) + factors[1][:, None]
    whitened = roots * values
    close(roots * projection.sweep(values), whitened - basis @ (basis.T @ whitened), 1e-10)
    assert (projection.rank, projection.equations.is_bound) == (basis.shape[1], False)
    some = projection.dummies.matrix()[:20]
    close(projection.equations.quadratic_forms(some) * weights[:20], (basis[:20] ** 2).sum(axis=1))
    assert projection.equations.are_estimable(some).all()


def frame(factors):
    data = pd.DataFrame(dict(zip("abc", factors, strict=False)))
    return data.assign(y=np.sin(ROWS**2), x=np.cos(ROWS**2))


def test_a_solver_that_has_not_converged_gives_no_numbers(few_are_dense):
    few_are_dense.setattr(equations, "_TRIAL_STEPS", 1)
    for name, value in {"_MOST_NEIGHBOURS": -1, "_MOST_BAND_WORK": 0, "_MOST_STEPS": 3}.items():
        few_are_dense.setattr(solvers, name, value)
    with pytest.raises(linmod.InferenceError, match="could not be solved"):
        linmod.OLS("y ~ x | a + b", frame(GRAPHS["ring"])).fit()


def test_too_many_dependencies_to_count_give_a_stated_bound(few_are_dense):
    few_are_dense.setattr(equations, "_TRIAL_STEPS", 5000)
    # Each of 50 blocks has ages, periods and cohorts of its own, with a rank of 8.
    block, age, cohort = 5 * (ROWS // 18), ROWS % 3, ROWS // 3 % 3
    model = linmod.OLS(
        "y ~ x | a + b + c", frame([block + age, block + cohort, block + age + cohort])
    )
    bounded = model.fit()
    few_are_dense.undo()
    exact = model.fit()
    assert "upper bound" in str(bounded.summary()) and "upper bound" not in str(exact.summary())
    assert bounded.df_resid < exact.df_resid == N_ROWS - 401
    close(bounded.params, exact.params)


def test_leverages_that_are_too_dear_are_refused_with_their_size(monkeypatch):
    monkeypatch.setattr(equations, "MOST_INVERTED", 50)
    fit = linmod.OLS("y ~ x | a + b", frame(GRAPHS["ring"])).fit()
    with pytest.raises(linmod.InferenceError, match="the 90 absorbed levels"):
        fit.get_robustcov_results("HC3")
    assert fit.diagnose().checks["influence"].status == "not applicable"


@pytest.mark.parametrize("n_factors", [2, 3])
def test_a_link_of_almost_no_weight_is_counted_or_refused(n_factors):
    factors = [each.copy() for each in (*GRAPHS["islands"], YEAR)][:n_factors]
    factors[1][0] = factors[1][-1]
    expected = projection_on(factors).rank
    assert projection_on(factors, np.where(ROWS == 0, 1e-6, 1.0)).rank == expected
    with pytest.raises(linmod.InferenceError, match="almost no weight"):
        projection_on(factors, np.where(ROWS == 0, 1e-18, 1.0))


@pytest.mark.parametrize("graph", ["chain", "local"])
def test_an_absorbed_column_does_not_survive_the_iterations(graph, few_are_dense):
    few_are_dense.setattr(equations, "_TRIAL_STEPS", 5000)
    data = frame(GRAPHS[graph]).eval("wave = 1e6 * (sin(b / 30) - a / 100)")
    with pytest.warns(linmod.RankWarning, match="wave is absorbed by the effects of a, b"):
        fit = linmod.OLS("y ~ wave + x | a + b", data, singletons="keep").fit()
    close(fit.bse["x"], fit.update(". ~ x").bse["x"])
