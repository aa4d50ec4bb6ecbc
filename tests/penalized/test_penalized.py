import pickle

import numpy as np
import pandas as pd
import pytest

import linmod
from linmod import OLS, SCAD, ElasticNet, Lasso, Ridge
from linmod.estimators.penalized import lars, penalties
from linmod.estimators.penalized.lars import lasso_knots
from tests.support import autoregressive, close, random_frame, reference, six_digits

KINDS = [Ridge, Lasso, ElasticNet, SCAD]


@pytest.mark.parametrize("case", reference("penalized"), ids=lambda case: case["formula"])
def test_against_glmnet_and_mass(case):
    response, terms = case["formula"].split("~")
    arguments = (
        f"I({response} / {case['spread']!r}) ~ {terms}",
        linmod.datasets.load(case["data"]).dropna(),
        case["standardize"],
    )
    alphas, lasso = case["alphas"], Lasso(*arguments, weights=case["weights"])
    # glmnet's coordinate descent stops at about eight digits.
    close(lasso.path(alphas).params, case["lasso"], rtol=1e-6, atol=1e-8)
    elastic = ElasticNet(*arguments, l1_ratio=0.4, weights=case["weights"])
    close([elastic.fit(alpha).params for alpha in alphas], case["elastic"], rtol=1e-6, atol=1e-8)
    if case["ridge"]:
        close(Ridge(*arguments).path(alphas).params, case["ridge"])
    tuned = lasso.fit("cv", folds=np.arange(len(arguments[1])) % 5, alphas=alphas, rule="1se")
    close(tuned.tuning[["cv", "std_error"]].T, [case["cv"], case["cv_error"]], rtol=1e-6)
    close(tuned.alpha, case["one_se"])


def test_the_intercept_is_free(small):
    six_digits(
        Lasso("y ~ x + z", small, standardize=False).fit(alpha=0.5).params, [2.56515, 0.995105, 0]
    )


def problem(seed):
    """Tall or wide, with correlated, duplicated, constant and far-off columns and a factor."""
    rng = np.random.default_rng(seed)
    n, p = [(60, 8), (30, 70), (25, 24)][seed % 3]
    values = rng.normal(size=(n, p)) + rng.normal(size=(n, 1))
    data = pd.DataFrame(values * 10.0 ** rng.integers(-1, 2, p)).add_prefix("x")
    data = data.assign(
        copy=data.x0, total=data.x1 + data.x2, one=1.0, far=1000 + rng.normal(size=n)
    )
    data["a"] = np.resize(list("pqr"), n)
    data["y"] = values[:, :3] @ [3, -2, 1] + rng.normal(size=n)
    options = [{}, {"weights": rng.uniform(0.5, 2, n)}, {"sigma": autoregressive(n)}, {}][seed % 4]
    return (
        "y ~ . + x3:a" + " - 1" * (seed % 7 == 6),
        data,
        {"standardize": seed % 5 != 4, **options},
    )


def assert_optimal(kind, formula, data, options, alpha, params):
    sigma = options.get("sigma", np.diag(1 / options.get("weights", np.ones(len(data)))))
    model, precision = OLS(formula, data), np.linalg.inv(sigma)
    precision /= precision.sum()
    matrix, residuals = model.exog, model.endog - model.exog @ params
    if model.exog_names[0] == "Intercept":
        assert abs(precision.sum(axis=0) @ residuals) < 1e-8
        matrix, params = (matrix - precision.sum(axis=0) @ matrix)[:, 1:], params[1:]
    spreads = np.sqrt(np.diag(matrix.T @ precision @ matrix))
    scales = (
        np.where(spreads > 1e-9, spreads, 1) if options["standardize"] else np.ones(len(params))
    )
    pull, b = matrix.T @ precision @ residuals / scales, params * scales
    ratio = {Ridge: 0, ElasticNet: 0.5}.get(kind, 1)
    slopes = np.clip((3.7 * alpha - abs(b)) / 2.7, 0, alpha) if kind is SCAD else alpha * ratio
    pull -= alpha * (1 - ratio) * b
    excess = np.where(b == 0, abs(pull) - slopes, abs(pull - slopes * np.sign(b)))
    assert (excess / np.maximum(spreads / scales, 1)).max() < 1e-8


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("seed", range(14))
def test_the_conditions_for_a_minimum(seed, kind):
    formula, data, options = problem(seed)
    model = kind(formula, data, **options)
    for alpha in (1.0, 0.05):
        fit = model.fit(alpha)
        assert_optimal(kind, formula, data, options, alpha, fit.params.to_numpy())
        close(fit.fittedvalues, OLS(formula, data).exog @ fit.params, atol=1e-9)
        close(fit.predict(data[:3]), fit.fittedvalues[:3], atol=1e-9)


@pytest.mark.parametrize("seed", range(9))
def test_the_lasso_path_is_exact_at_and_between_its_knots(seed):
    formula, data, options = problem(seed)
    path = Lasso(formula, data, **options).path()
    alphas, params = path.alphas, path.params.to_numpy()
    assert alphas[-1] == 0
    assert (np.diff(alphas) < 0).all()
    for k in range(0, len(alphas) - 1, 4):
        assert_optimal(Lasso, formula, data, options, alphas[k], params[k])
        assert_optimal(
            Lasso, formula, data, options, alphas[k : k + 2].mean(), params[k : k + 2].mean(axis=0)
        )


def test_ties_on_a_balanced_design():
    data = pd.DataFrame(np.indices((2, 2, 2)).reshape(3, -1).T * 2.0 - 1, columns=list("uvw"))
    fit = Lasso("I(u - v + 0.5*w) ~ u*v*w", data).fit(0.25)
    close(fit.params, [0, 0.75, -0.75, 0.25, 0, 0, 0, 0], atol=1e-14)


@pytest.mark.parametrize("kind", KINDS)
def test_limits_of_alpha_and_frequency_weights(kind):
    data, formula = random_frame(0), "y ~ x*b + t + offset(z)"
    close(kind(formula, data).fit(0).params, OLS(formula, data).fit().params, rtol=1e-8)
    close(kind(formula, data).fit(1e12).params[1:], 0, atol=1e-10)
    repeated = kind(formula, data.loc[data.index.repeat(data.f)]).fit("bic")
    close(kind(formula, data, freq_weights="f").fit("bic").glance(), repeated.glance())


@pytest.mark.parametrize("screen", [False, 5])
@pytest.mark.parametrize("kind", KINDS)
def test_each_fold_is_standardized_and_screened_on_its_own_rows(kind, screen):
    data = random_frame(1, 90).assign(fold=np.arange(90) % 3)
    formula, alphas, errors = "y ~ x*a + t + z + c", [0.5, 0.1], np.zeros(2)
    for fold, held in data.groupby("fold"):
        model = kind(formula, data[data.fold != fold], weights="w", screen=screen)
        errors += [model.fit(alpha).score(held, weights="w").sse[0] for alpha in alphas]
    tuned = kind(formula, data, weights="w", screen=screen).fit("cv", folds="fold", alphas=alphas)
    close(tuned.tuning.cv, errors / data.w.sum())


def test_effective_df_and_gcv_of_ridge():
    data = random_frame(2)
    fit = Ridge("y ~ x + z + t", data).fit("gcv")
    columns = data[["x", "z", "t"]].to_numpy()
    columns = (columns - columns.mean(axis=0)) / columns.std(axis=0)
    df = 1 + np.trace(
        columns @ np.linalg.solve(columns.T @ columns + 80 * fit.alpha * np.eye(3), columns.T)
    )
    close([fit.df, fit.tuning.gcv.min()], [df, 80 * np.sum(fit.resid**2) / (80 - df) ** 2])


@pytest.mark.parametrize("kind", [Lasso, SCAD])
def test_a_sparse_truth_among_many_columns(kind):
    rng = np.random.default_rng(3)
    data = pd.DataFrame(rng.normal(size=(80, 400))).add_prefix("x")
    data["y"] = 3 * data.x5 - 3 * data.x300 + rng.normal(size=80)
    fit = kind("y ~ .", data, screen=True).fit("cv", rule="1se")
    assert {"x5", "x300"} <= set(fit.selected)
    assert len(fit.selected) < 18
    refit = fit.refit()
    close(refit.params, OLS(refit.formula, data).fit().params)
    assert "optimistic" in str(refit.summary())


def test_the_summary_and_pickling():
    fit = pickle.loads(pickle.dumps(Lasso("y ~ x + t + a", random_frame(4)).fit(0.3)))
    assert "p-value" not in str(fit.summary())
    assert "of exactly zero" in fit.summary().as_html()
    assert fit.tidy().columns.tolist() == ["estimate"]
    assert fit.predict({"x": [np.nan, 1], "t": 50, "a": "p"}).isna().tolist() == [True, False]


def test_non_convergence_warns_and_shows(monkeypatch):
    monkeypatch.setattr(penalties, "MOST_ITERATIONS", 1)
    with pytest.warns(linmod.ConvergenceWarning):
        fit = ElasticNet("y ~ x + z + a", random_frame(5)).fit(0.01)
    assert not fit.converged
    assert "NOT CONVERGED" in str(fit.summary())
    assert "NOT CONVERGED" in " ".join(str(fit.refit().summary()).split())


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda d: Lasso("y ~ x", d).fit(-1), "not negative"),
        (lambda d: Lasso("y ~ x", d).fit("aic"), "not known"),
        (lambda d: Lasso("y ~ x", d).fit(0.1, folds=5), "only"),
        (lambda d: Lasso("y ~ x", d).fit(0.1).tuning, "not tuned"),
        (lambda d: Lasso("y ~ x", d).fit(folds=13), "from 2 to 12"),
        (lambda d: ElasticNet("y ~ x", d, l1_ratio=2), "0 to 1"),
        (lambda d: SCAD("y ~ x", d, a=2), "above 2"),
        (lambda d: SCAD("y ~ x", d, weight="w"), "'weights'"),
    ],
)
def test_bad_options(small, call, message):
    with pytest.raises(linmod.LinmodError, match=message):
        call(small)


@pytest.mark.parametrize("scale", [1e6, 1e12, 1e14])
@pytest.mark.parametrize("model", [linmod.Lasso, linmod.Ridge])
def test_unstandardized_columns_of_very_unequal_scales(model, scale):
    data = random_frame(1, 60).assign(big=lambda d: scale * (5 + d.z))
    for formula in ("y ~ big + x + b", "y ~ x + b + big"):
        unpenalized = model(formula, data, standardize=False).fit(0)
        close(unpenalized.params, linmod.OLS(formula, data).fit().params, rtol=1e-9)
        fit = model(formula, data, standardize=False).fit(0.01)
        slope = fit.params["x"] if model is linmod.Ridge else np.sign(fit.params["x"])
        close(np.mean(data.x * (data.y - fit.predict(data))), 0.01 * slope, rtol=1e-8)


@pytest.mark.parametrize("model", [linmod.ElasticNet, linmod.SCAD, linmod.Lasso])
def test_a_constant_response_has_no_slopes(model):
    fit = model("k ~ x + z", random_frame(1, 30).assign(k=2.5)).fit(0.1)
    assert fit.params.tolist() == [2.5, 0, 0]


def test_the_lasso_path_through_ties_holds_no_coefficient_of_mere_rounding():
    rng = np.random.default_rng(0)
    for _ in range(400):
        matrix, response = rng.integers(0, 2, (7, 25)), rng.integers(0, 3, 7)
        matrix, response = matrix - matrix.mean(axis=0), response - response.mean()
        alphas, path, converged = lasso_knots(matrix, response, 6)
        alphas, path = (alphas[1:] + alphas[:-1])[:, None] / 2, (path[1:] + path[:-1]) / 2
        pulls = (response - path @ matrix.T) @ matrix
        excess = np.where(path == 0, abs(pulls) - alphas, abs(pulls - alphas * np.sign(path)))
        assert converged and excess.max(initial=0) < 1e-10


@pytest.mark.parametrize("seed", range(12))
def test_watching_a_few_columns_gives_the_path_of_watching_all(seed, monkeypatch):
    rng = np.random.default_rng(seed)
    matrix = rng.normal(size=(25, 150)) + seed % 3 * rng.normal(size=(25, 1))
    if seed % 4 == 1:
        matrix *= 10.0 ** rng.integers(-3, 4, 150)
    if seed % 4 == 2:
        matrix = matrix[:, :12] @ rng.normal(size=(12, 150))
    response = matrix[:, :3].sum(axis=1) + (seed % 5 > 0) * rng.normal(size=25)
    lowest = 0.05 * (seed % 2)
    expected = lars.lasso_knots(matrix, response, 25, lowest)
    monkeypatch.setattr(lars, "_WATCHED", 4)
    monkeypatch.setattr(lars, "_STEPS", 5)
    alphas, solutions, converged = lars.lasso_knots(matrix, response, 25, lowest)
    assert converged
    # Correlations are updated from the first, and carry its rounding.
    close(alphas, expected[0], atol=1e-15 * alphas[0])
    close(solutions @ matrix.T, expected[1] @ matrix.T, atol=1e-9 * np.abs(response).max())


@pytest.mark.parametrize("seed", [508, 589, 1185])
def test_lasso_path_does_not_cycle_among_tied_indicators(seed):
    rng = np.random.default_rng(seed)
    shape = rng.integers(5, 25), rng.choice([30, 200, 1200])
    matrix = 1.0 * (rng.normal(size=shape) > rng.choice([0, 0.5, 1]))
    response = matrix[:, :3].sum(axis=1) + seed % 2 * rng.integers(0, 2, len(matrix))
    if is_centred := seed % 3 > 0:
        matrix, response = matrix - matrix.mean(axis=0), response - response.mean()
    alphas, solutions, converged = lars.lasso_knots(
        np.asfortranarray(matrix), response, len(matrix) - is_centred
    )
    assert converged
    pulls = (response - solutions @ matrix.T) @ matrix
    assert (np.abs(pulls) <= alphas[:, None] + 1e-11).all()
    is_used = solutions != 0
    close(pulls[is_used], (alphas[:, None] * np.sign(solutions))[is_used], atol=1e-11)
