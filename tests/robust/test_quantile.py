from itertools import combinations

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy.optimize import linprog

import linmod
from linmod.estimators.quantile import simplex
from tests.support import close, random_frame, reference

quietly = pytest.mark.filterwarnings(
    "ignore::linmod.InferenceWarning", "ignore::linmod.RankWarning"
)


@pytest.mark.parametrize("vcov", ["nid", "iid", "ker"])
@pytest.mark.parametrize("case", reference("rq"))
def test_agrees_with_quantreg(case, vcov):
    data = linmod.datasets.load(case["data"])
    model = linmod.QuantReg(case["formula"], data, weights=case.get("weights"))
    fit = model.fit(case["q"], vcov, bandwidth=case["bandwidth"])
    assert fit.is_unique and fit.converged
    close(fit.params, case["params"], 1e-11)
    # For "nid", R's own errors drift by up to 1e-5 as the units of y change.
    close(fit.bse, case[vcov], 1e-5 if vcov == "nid" else 1e-10)


@pytest.mark.parametrize(
    ("vcov", "kernel", "bandwidth"),
    [
        ("robust", "epa", "hsheather"),
        ("robust", "biw", "bofinger"),
        ("robust", "cos", "chamberlain"),
        ("iid", "gau", "hsheather"),
        ("iid", "par", "hsheather"),
    ],
)
def test_statsmodels_scripts_run_and_agree(vcov, kernel, bandwidth):
    data = random_frame(2, 201)
    options = {"q": 0.5 if vcov == "robust" else 0.3, "max_iter": 5000, "p_tol": 1e-10}
    options |= {"vcov": vcov, "kernel": kernel, "bandwidth": bandwidth}
    ours, theirs = (each.quantreg("y ~ x + z", data).fit(**options) for each in (linmod, smf))
    # statsmodels smooths the loss within 1e-6 of zero, and interpolates its constant quantile.
    close(ours.params, theirs.params, 1e-4)
    close(ours.bse, theirs.bse, 1e-4)
    close(ours.prsquared, theirs.prsquared, 1e-4)
    assert ours.q == options["q"]


def test_robust_errors_away_from_the_median():
    fit = linmod.QuantReg("y ~ x", random_frame(2, 201)).fit(0.3, "robust")
    matrix, plain = fit.model.exog, fit.model.fit(0.3, "iid", "epa").cov_params().to_numpy()
    middle = matrix.T * np.where(fit.resid > 1e-12, 0.09, 0.49) @ matrix
    close(fit.cov_params(), plain @ middle @ np.linalg.inv(matrix.T @ matrix) / 0.21)


def test_a_shifted_predictor_keeps_its_slope(small):
    for shift in (0, 20_000, 1e12):
        close(
            linmod.QuantReg("y ~ x", small.assign(x=small.x + shift)).fit(0.8).params.x, 1.32, 1e-14
        )


def tied_frame(seed, n):
    rng = np.random.default_rng(seed)
    columns = {
        "x": rng.integers(0, 4, n) / 10,
        "z": rng.integers(0, 3, n),
        "b": np.arange(n) % 2 > 0,
    }
    y = rng.integers(0, 4, n) / 10 + rng.integers(2) * columns["x"]
    return pd.DataFrame({**columns, "y": y, "w": rng.choice([0.1, 0.2, 0.3], n)})


@quietly
@pytest.mark.parametrize("seed", range(45))
def test_ties_against_every_vertex(seed):
    data, q = tied_frame(seed, 10), [0.5, 0.2, 0.9][seed % 3]
    formula = ["y ~ x", "y ~ x + b", "y ~ x + z", "y ~ b", "y ~ x + z - 1"][seed % 5]
    weights = data.w.to_numpy() if seed % 2 else np.ones(10)
    fit = linmod.QuantReg(formula, data, weights=weights).fit(q, "ker")
    matrix, y = fit.model.exog[:, fit.params.notna()], data.y.to_numpy()
    rows = np.array(list(combinations(range(10), fit.rank)))
    rows = rows[abs(np.linalg.det(matrix[rows])) > 1e-9]
    planes = np.linalg.solve(matrix[rows], y[rows, None])[..., 0] @ matrix.T
    losses = (y - planes) * (q - (y < planes)) @ weights
    best = planes[losses < losses.min() + 1e-12]
    assert fit.converged and fit.is_unique == (np.ptp(best, axis=0).max() < 1e-9)
    close(fit.loss, losses.min(), 1e-12)
    assert abs(best - fit.fittedvalues.to_numpy()).max(axis=1).min() < 1e-12
    close(fit.fittedvalues @ weights, (best @ weights).min(), 0, 1e-12)

    if "- 1" not in formula:
        moved = data.assign(y=(data.y + 1e5) * 1e-9, x=(data.x + 2000) * 1e7)
        other = linmod.QuantReg(formula, moved[::-1], weights=weights[::-1]).fit(q, "ker")
        assert other.is_unique == fit.is_unique
        close(other.resid[::-1] * 1e9, fit.resid, 0, 1e-9)


def assert_optimal(fit, weights=1.0):
    """Zero is a subgradient: rows on the plane can balance the pull of all the others."""
    matrix = (fit.model.exog.T * weights).T
    residuals, q = fit.resid.to_numpy(), fit.q
    on_plane = abs(residuals) < 1e-11
    pull = (q - (residuals[~on_plane] < 0)) @ matrix[~on_plane]
    rows, counts = np.unique(matrix[on_plane], axis=0, return_counts=True)
    bounds = np.outer(counts, [q - 1, q])
    assert fit.converged and np.linalg.matrix_rank(rows) == fit.rank
    assert linprog(np.zeros(len(rows)), A_eq=rows.T, b_eq=-pull, bounds=bounds).status == 0


@quietly
@pytest.mark.parametrize("q", [0.5, 0.97])
@pytest.mark.parametrize("kind", ["smooth", "tied", "wild", "wide", "rare"])
def test_long_data_is_solved_exactly(kind, q):
    rng, data = np.random.default_rng(0), random_frame(0, 9000)
    formula = "y ~ g + x" if kind == "wide" else "y ~ x + z + a"
    if kind == "tied":
        data = data.round().assign(w=data.f)
    if kind == "wild":
        data["y"] += np.exp(2 * data.x) * rng.standard_cauchy(9000) + 1e15 * (data.t > 52.5)
    if kind == "rare":
        data.loc[:2, "a"] = ["s", "s", "t"]
    fit = linmod.QuantReg(formula, data, weights="w").fit(q, "ker")
    assert_optimal(fit, data.w.to_numpy())


@quietly
@pytest.mark.parametrize("seed", range(6))
def test_the_simplex_needs_no_good_start(seed, monkeypatch):
    data = tied_frame(seed, 400) if seed % 2 else random_frame(seed, 400)
    model = linmod.QuantReg("y ~ x*b + z", data)
    expected = model.fit(0.25, "ker")
    monkeypatch.setattr(simplex, "approach", lambda program, q, start: start + 50)
    fit = model.fit(0.25, "ker")
    assert_optimal(fit)
    assert fit.iterations > 1 and fit.is_unique == expected.is_unique
    close(fit.params, expected.params, 0, 1e-12)
    with pytest.warns(linmod.ConvergenceWarning, match="after 1 pivot"):
        stopped = model.fit(0.25, "ker", max_iter=1)
    assert not stopped.converged and "NOT CONVERGED" in str(stopped.summary())


def test_a_median_between_two_values_is_reported():
    with pytest.warns(linmod.InferenceWarning, match="Intercept, for one, is 2.000 here and 4.000"):
        fit = linmod.QuantReg("y ~ 1", {"y": [1, 2, 4, 8]}).fit()
    assert not fit.is_unique and "not unique" in str(fit.summary())
    assert linmod.QuantReg("y ~ 1", {"y": [1, 2, 2, 8]}).fit().is_unique


def test_solutions_that_hardly_differ_get_no_warning():
    fit = linmod.QuantReg("y ~ 1", {"y": np.arange(2000.0)}).fit()
    assert fit.params.item() == 999 and "not unique" in str(fit.summary())


@pytest.mark.parametrize("vcov", ["nid", "ker", "iid", "robust"])
def test_no_density_gives_no_standard_error(vcov):
    with pytest.warns(linmod.InferenceWarning, match="undefined"):
        fit = linmod.QuantReg("y ~ 1", {"y": [0.1] * 90 + [1.1] * 11}).fit(vcov=vcov)
    assert fit.params.item() == 0.1 and np.isnan(fit.bse.item())
    with pytest.warns(linmod.InferenceWarning, match="perfect"):
        fit = linmod.QuantReg("I(0.1 + x / 3) ~ x", random_frame(0)).fit(vcov=vcov)
    assert fit.bse.isna().all() and fit.prsquared == 1


def test_a_group_of_one_row_alone_loses_its_standard_error():
    data = random_frame(0).assign(lone=np.arange(80) == 0)
    with pytest.warns(linmod.InferenceWarning, match="undefined"):
        fit = linmod.QuantReg("y ~ x + lone", data).fit()
    assert fit.bse.isna().to_dict() == {"Intercept": False, "lone[T.True]": True, "x": False}


@pytest.mark.parametrize("vcov", ["nid", "ker"])
def test_a_planted_truth_with_unequal_spread(vcov):
    rng = np.random.default_rng(0)
    x = rng.uniform(0, 4, 20_000)
    fit = linmod.QuantReg("y ~ x", {"x": x, "y": x + (1 + x) * rng.logistic(size=len(x))}).fit(
        0.8, vcov
    )
    matrix = fit.model.exog
    inverse = np.linalg.inv(matrix.T * (0.16 / (1 + x)) @ matrix)
    errors = np.sqrt(np.diag(0.16 * inverse @ matrix.T @ matrix @ inverse))
    assert (abs(fit.params - [np.log(4), 1 + np.log(4)]) < 3 * errors).all()
    # The density rests on some 900 rows, which leaves it an error of about 5%.
    close(fit.bse, errors, 0.15)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"q": 1}, "between 0 and 1"),
        ({"q": [0.1, 0.9]}, "between 0 and 1"),
        ({"vcov": "boot"}, "nid"),
        ({"kernel": "gau"}, "uses no kernel"),
        ({"vcov": "ker", "kernel": "box"}, "epa"),
        ({"bandwidth": 0.1}, "hsheather"),
        ({"tau": 0.5}, "no option 'tau'"),
    ],
)
def test_bad_options(small, options, message):
    with pytest.raises(linmod.LinmodError, match=message):
        linmod.QuantReg("y ~ x", small).fit(**options)


def test_weights_out_of_range(small):
    with pytest.raises(linmod.DataError, match="weights run from"):
        linmod.QuantReg("y ~ x", small, weights=small.w * 1e200).fit()
