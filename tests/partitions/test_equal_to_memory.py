import numpy as np
import pandas as pd
import pytest

import linmod
from linmod import OLS, WLS
from tests.partitions.partitioning import as_chunks, as_dask, assert_same_fit, split
from tests.support import close, random_frame

FORMULAS = [
    "y ~ x + z + t",
    "log(y) ~ x*a + C(i) + offset(z / 10)",
    "y ~ 0 + a + b + t",
    "y ~ 0 + x + z",
    "y ~ poly(z, 3) + scale(t) + center(x):b",
    "y ~ poly(x, z, degree=2) + g",
    "scale(y) ~ a/b + I(x > 0) + cut(z, 3)",
    "y ~ C(a, Sum)*C(b, Helmert) + relevel(c, 'j') + I(2*x) + x",
    "y ~ bs(z, knots=[4, 6]) + ns(x, knots=[0]) + interaction(a, b)",
    "y ~ scale(poly(scale(t), 2)) + ifelse(x > 0, a, 'none') + C(i // 2) + a.str.upper():x",
    "y ~ 1",
]


def frame(seed):
    data = random_frame(seed, 150)
    rng = np.random.default_rng(seed)
    for name in ("x", "a", "y", "w"):
        data.loc[rng.choice(150, 3), name] = np.nan
    data.loc[rng.choice(150, 4), "w"] = 0
    return data.sort_values(["a", "z", "g", "t", "i"][seed % 5])


@pytest.mark.filterwarnings("ignore::linmod.RankWarning")
@pytest.mark.parametrize("seed", range(3 * len(FORMULAS)))
def test_any_partitioning_gives_the_fit_in_memory(seed):
    data, formula = frame(seed), FORMULAS[seed % len(FORMULAS)]
    options = [{}, {"weights": "w"}, {"freq_weights": "f", "subset": "z < 8.5"}][seed % 3]
    parts = split(data, seed)
    expected = WLS(formula, data, **options).fit()
    fit = WLS(formula, (as_dask if seed % 4 == 0 else as_chunks)(parts), **options).fit()
    assert_same_fit(fit, expected)
    for typ in (1, 2, 3):
        close(fit.anova(typ), expected.anova(typ), 1e-10, 1e-12)
    new = data.dropna().loc[lambda d: (d.w > 0) & (d.z < 8.5)].head(9)
    close(
        fit.get_prediction(new).summary_frame(), expected.get_prediction(new).summary_frame(), 1e-10
    )
    pd.testing.assert_series_equal(
        fit.resid.compute(), expected.resid, atol=1e-11, check_index_type=False
    )


@pytest.fixture(scope="module", params=[as_chunks, as_dask])
def pair(request):
    data, formula = frame(0), "y ~ x*b + a + z + i"
    parts = request.param(split(data, 5))
    return WLS(formula, parts, "w").fit(), WLS(formula, data, "w").fit()


COVARIANCES = [
    *((f"HC{k}", {}) for k in range(5)),
    ("cluster", {"groups": "g"}),
    ("cluster", {"groups": ["g", "i"]}),
    ("CR2", {"groups": "g"}),
    ("HAC", {"maxlags": 0}),
    ("HAC", {"maxlags": 40}),
]


@pytest.mark.filterwarnings("ignore:Some tests are undefined")
@pytest.mark.parametrize(("name", "options"), COVARIANCES)
def test_robust_covariances(pair, name, options):
    fit, expected = (each.get_robustcov_results(name, **options) for each in pair)
    assert_same_fit(fit, expected)


ANALYSES = {
    "hypotheses": lambda fit: fit.f_test("x = z = 0").statistic,
    "restriction": lambda fit: fit.restrict("x + z = 1").tidy(),
    "means": lambda fit: fit.marginal_means("a", by="b", at={"x": [0, 1]}).pairwise(),
    "proportional means": lambda fit: fit.marginal_means("a", weights="proportional").table,
    "vif": lambda fit: fit.vif(),
    "collinearity": lambda fit: fit.collinearity().condition_indices,
    "drop1": lambda fit: fit.drop1(),
    "add1": lambda fit: fit.add1("t + c + a:b"),
    "Cook's limits": lambda fit: fit.get_influence().cooks_reference(0.1),
    "press": lambda fit: fit.press,
    "update": lambda fit: fit.update(". ~ . - a - x - x:b + c").tidy(),
    "comparison": lambda fit: linmod.anova_lm(fit.update(". ~ . - z - i"), fit),
    "robust comparison": lambda fit: linmod.anova_lm(
        fit.restrict("x = 1, z = 0"), fit.restrict("x = 1"), fit, robust="hc1"
    ),
    "restricted comparison": lambda fit: fit.compare_lr_test(fit.restrict("x = 1")),
    "stepwise": lambda fit: linmod.stepwise(fit).best.tidy(),
    "stepwise singly": lambda fit: linmod.stepwise(fit, singly=True).best.tidy(),
    "stepwise by press": lambda fit: linmod.stepwise(fit, criterion="press").steps.press,
    "subsets": lambda fit: linmod.best_subsets(fit).best.marginal_means([]).table,
    "validation": lambda fit: linmod.best_subsets(fit).validate(folds=3),
    "folds": lambda fit: linmod.cross_validate(fit, 4, seed=3),
    "named folds": lambda fit: linmod.cross_validate(fit, "c"),
}


@pytest.mark.parametrize("name", ANALYSES)
def test_analyses(pair, name):
    close(*map(ANALYSES[name], pair), 1e-9, 1e-12)


PER_ROW = {
    "fitted": lambda fit: fit.predict(),
    "jackknife": lambda fit: fit.residuals("jackknife"),
    "influence": lambda fit: fit.get_influence().summary_frame(),
    "table": lambda fit: fit.get_influence().summary_table(),
    "leverage": lambda fit: fit.get_influence().hat_matrix_diag,
    "cook": lambda fit: fit.get_influence().cooks_distance[0],
    "dfbetas": lambda fit: fit.get_influence().dfbetas,
    "outliers": lambda fit: fit.outlier_test(),
    "intervals": lambda fit: fit.get_prediction().summary_frame(),
}


@pytest.mark.parametrize("name", PER_ROW)
def test_results_for_each_row_are_lazy(pair, name):
    lazy, expected = map(PER_ROW[name], pair)
    close(lazy.compute(), expected, 1e-9, 1e-12)


def test_flagged_rows_keep_their_labels(pair):
    lazy, expected = (fit.get_influence().flagged() for fit in pair)
    assert lazy.compute().reason.to_dict() == expected.reason.to_dict()


@pytest.mark.parametrize("wrap", [as_chunks, as_dask])
def test_any_fit_predicts_for_new_data_in_partitions(wrap):
    data = frame(1)
    fit, new = OLS("y ~ poly(x, 2) + a", data).fit(), wrap(split(data, 2))
    pd.testing.assert_series_equal(fit.predict(new).compute(), fit.predict(data))
    close(fit.score(new, weights="w"), fit.score(data, weights="w"), 1e-12)
    close(
        fit.get_prediction(new).summary_frame(0.1).compute(),
        fit.get_prediction(data).summary_frame(0.1),
    )


@pytest.mark.parametrize("estimator", ["Ridge", "Lasso", "ElasticNet", "SCAD"])
@pytest.mark.parametrize(
    ("formula", "alpha"), [("y ~ x*a + t + z", "cv"), ("y ~ 0 + a + t", "bic")]
)
def test_penalized_fits(estimator, formula, alpha):
    data, make = frame(2), getattr(linmod, estimator)
    options = {"alphas": [1, 0.1, 0.01], "folds": 3 if alpha == "cv" else None}
    fit, expected = (
        make(formula, given, weights="w").fit(alpha, **options)
        for given in (as_chunks(split(data, 1)), data)
    )
    close(fit.params, expected.params, 1e-9, 1e-12)
    close(fit.tuning, expected.tuning)
    close(fit.resid.compute(), expected.resid, atol=1e-10)
    assert_same_fit(fit.refit(), expected.refit())


def test_a_lasso_with_more_columns_than_rows():
    data = pd.DataFrame(np.random.default_rng(0).normal(size=(12, 30))).add_prefix("x")
    paths = [linmod.Lasso("x0 ~ .", given).path() for given in (as_chunks(split(data, 0)), data)]
    close(paths[0].params, paths[1].params, atol=1e-10)


@pytest.mark.parametrize(
    "formula",
    [
        "y ~ I(1.7e9 + x)*a",
        "y ~ poly(2000 + z, 4, raw=True)",
        "I(1e6*x + y) ~ x",
        "y ~ 0 + I(0 + (b == 'u')) + I(0 + (b == 'v')) + I(1e12 + i)",
    ],
)
def test_hard_problems_keep_their_digits(formula):
    data = random_frame(4, 150).sort_values("x")
    fit, expected = (OLS(formula, given).fit() for given in (as_chunks(split(data, 3)), data))
    close(fit.params, expected.params, 1e-10)
    close(fit.ssr, expected.ssr, 1e-10)
