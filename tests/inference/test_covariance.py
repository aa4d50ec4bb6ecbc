"""Robust covariances against R (see reference/inference.R) and against their definitions."""

import numpy as np
import pandas as pd
import pytest
from scipy import linalg

import linmod
from linmod import OLS, WLS, InferenceWarning
from tests.support import (
    ESTIMATORS,
    close,
    make,
    random_frame,
    reference,
    six_digits,
    with_missing,
)

KINDS = [
    *((f"HC{variant}", {}) for variant in range(5)),
    ("cluster", {"groups": "g"}),
    ("cluster", {"groups": ["g", "k"]}),
    ("CR2", {"groups": "g"}),
    ("HAC", {"maxlags": 3}),
]


def frame(seed, n=120):
    return random_frame(seed, n).assign(k=np.arange(n) % 29, h=[f"h{k % 14}" for k in range(n)])


@pytest.mark.parametrize("case", reference("covariances"), ids=lambda case: case["formula"])
def test_against_r(case):
    fit = WLS(case["formula"], linmod.datasets.load("wages"), case["weights"]).fit()
    robust = fit.get_robustcov_results
    for name, errors in case["errors"].items():
        close(robust(name).bse, errors)
    close(robust("cluster", groups="age").bse, case["one_way"])
    close(robust("cluster", groups=["age", "education"]).bse, case["two_way"])
    close(robust("HAC", maxlags=4).bse, case["newey_west"])
    for groups, expected in case["cr2"].items():
        reduced = robust("CR2", groups=groups)
        close(reduced.tidy()[["std_error", "df", "p_value"]], expected["each"], rtol=1e-7)
        joint = reduced.f_test(np.eye(fit.rank)[1:3])
        close([joint.fvalue, joint.df_denom, joint.pvalue], expected["joint"], rtol=1e-7)
    for results, key in ((fit, "classical"), (robust("HC3"), "robust")):
        test = results.f_test((case["rows"], [0.05, 0.1]))
        close([test.fvalue, test.pvalue], case[key])
    close(linmod.anova_lm(fit, typ=2, robust="hc3")[["F", "PR(>F)"]][:-1], case["robust_anova"])


def test_clusters_use_t_on_one_df_fewer(small):
    fit = OLS("y ~ z", small).fit(cov_type="cluster", cov_kwds={"groups": "g"})
    six_digits([fit.bse["z"], fit.pvalues["z"]], [0.453606, 0.0653951])
    assert "clustered by g (4 clusters); t on 3 df" in str(fit.summary())
    data = with_missing()
    for groups in (
        "g",
        data.g,
        data.g[::-1],
        data.g.tolist(),
        data.dropna().g,
        data.dropna().g.to_numpy(),
        data[["g"]],
    ):
        fit = OLS("y ~ z", data).fit(cov_type="cluster", cov_kwds={"groups": groups})
        six_digits(fit.bse["z"], 0.532359)


def by_definition(model, residuals, name, options, data):
    matrix = model.wexog
    n, p = matrix.shape
    inverse = np.linalg.pinv(matrix)
    hat = matrix @ inverse
    h = np.diag(hat)

    def clustered(codes):
        size = len(set(codes))
        return np.equal.outer(codes, codes) * size / (size - 1) * (n - 1) / (n - p)

    if name == "cluster":
        ways = [pd.factorize(data[way])[0] for way in np.atleast_1d(options["groups"])]
        links = sum(map(clustered, ways))
        links = links - clustered(ways[0] * n + ways[1]) if len(ways) == 2 else links
    elif name == "CR2":
        links = np.equal.outer(*[data.g.to_numpy()] * 2)
        residuals = linalg.fractional_matrix_power((np.eye(n) - hat) * links, -0.5).real @ residuals
    elif name == "HAC":
        links = linalg.toeplitz(np.maximum(1 - np.arange(n) / 4, 0))
    else:
        powers = [0, 0, 1, 2, np.minimum(4, n * h / p)][int(name[-1])]
        links = np.diag((1 - h) ** -powers) * (n / (n - p) if name == "HC1" else 1)
    return inverse @ (np.outer(residuals, residuals) * links) @ inverse.T


@pytest.mark.filterwarnings("ignore:Some tests are undefined:linmod.InferenceWarning")
@pytest.mark.parametrize(("name", "options"), KINDS)
@pytest.mark.parametrize("formula", ["y ~ t*a + z", "y ~ z + h*x"])
@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_against_the_definition(estimator, formula, name, options):
    data = frame(0)
    fit = make(estimator, formula, data).fit(cov_type=name, cov_kwds=options)
    expected = by_definition(fit.model, fit.wresid.to_numpy(), name, options, data)
    close(fit.cov_params(), expected, rtol=1e-7, atol=1e-9)


@pytest.mark.parametrize(("name", "options"), KINDS[:-1])
def test_frequency_weights_repeat_rows(name, options):
    data = frame(1)
    fit = WLS("y ~ x + a", data, "w", freq_weights="f").fit(cov_type=name, cov_kwds=options)
    repeated = WLS("y ~ x + a", data.loc[data.index.repeat(data.f)], "w")
    close(fit.tidy(), repeated.fit(cov_type=name, cov_kwds=options).tidy())


@pytest.mark.parametrize(("name", "options"), KINDS)
def test_the_covariance_flows_everywhere(name, options):
    data = frame(2, 300).assign(twice=lambda d: 2 * d.x, t=lambda d: 1e9 + np.round(d.t * 64))
    with pytest.warns(linmod.RankWarning):
        fit = OLS("y ~ x + twice + t + a", data).fit().get_robustcov_results(name, **options)
    plain = OLS("y ~ x + I(t - 1e9) + a", data).fit(cov_type=name, cov_kwds=options)
    close(fit.tidy().dropna()[1:], plain.tidy()[1:], rtol=1e-8)
    joint = plain.f_test("a[T.q] = a[T.r] = 0")
    for typ in (1, 2, 3):
        close(plain.anova(typ).loc["a"][-2:], [joint.fvalue, joint.pvalue])
    close(plain.compare_f_test(plain.update(". ~ . - a"))[:2], [joint.fvalue, joint.pvalue])
    close(plain.f_pvalue, plain.f_test(np.eye(5)[1:]).pvalue)
    row = plain.model.exog[:1]
    close(fit.get_prediction(data[:1]).conf_int(), plain.t_test(row).conf_int(), rtol=1e-8)
    assert plain._estimate.covariance.describe() in " ".join(str(plain.summary()).split())


@pytest.mark.parametrize(
    ("name", "groups"), [("HC3", None), ("cluster", 50), ("cluster", 40_000), ("HAC", None)]
)
def test_many_blocks(name, groups):
    import statsmodels.api as sm

    model = WLS("y ~ x + t + a", random_frame(3, 210_000), "w")
    options = {"groups": np.arange(210_000) * 7919 % groups} if groups else {}
    options = {"maxlags": 5} if name == "HAC" else options
    expected = sm.OLS(model.wendog, model.wexog).fit(cov_type=name, cov_kwds=options or None)
    close(model.fit(cov_type=name, cov_kwds=options).bse, expected.bse)


@pytest.mark.parametrize("name", ["HC2", "HC3", "HC4"])
@pytest.mark.parametrize("factor", ["a", "h"])
def test_a_row_with_leverage_one(name, factor):
    data = frame(4)
    data.loc[7, factor] = "z"
    with pytest.warns(InferenceWarning, match=r"Leverage is 1 in 1 row \(labelled 7\)"):
        fit = OLS(f"y ~ x + {factor}", data).fit(cov_type=name)
    assert fit.bse.index[fit.bse.isna()].tolist() == [f"{factor}[T.z]"]
    assert np.isnan(fit.fvalue)
    if name != "HC4":
        close(fit.bse.dropna(), OLS(f"y ~ x + {factor}", data.drop(7)).fit(cov_type=name).bse)


def test_more_constraints_than_clusters_can_test():
    fit = OLS("y ~ x + z + t", frame(5)).fit(cov_type="cluster", cov_kwds={"groups": "a"})
    assert np.isnan(fit.fvalue)
    assert "more constraints than clusters" in " ".join(str(fit.summary()).split())
    with pytest.warns(InferenceWarning, match="undefined"):
        assert np.isnan(fit.f_test("x = z = t = 0").pvalue)
    with pytest.warns(InferenceWarning, match="undefined"):
        assert (
            OLS("y ~ g", frame(5))
            .fit(cov_type="cluster", cov_kwds={"groups": "g"})
            .bse.isna()
            .all()
        )


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("HC5", {}, "not known"),
        ("HC3", {"groups": "g"}, "goes with cov_type='cluster'"),
        ("cluster", {}, "needs groups"),
        ("cluster", {"groups": "gg"}, "no column 'gg'"),
        ("cluster", {"groups": [1] * 12}, "only one cluster"),
        ("cluster", {"groups": [1, 2, 3]}, "3 values"),
        ("cluster", {"groups": [None] + [1, 2] * 5 + [1]}, "missing in 1 row"),
        ("cluster", {"groups": ["a", "b", "g"]}, "one way or in two"),
        ("CR2", {"groups": ["a", "g"]}, "one set of groups"),
        ("HAC", {"maxlag": 2}, "'maxlags'"),
        ("HAC", {"maxlags": 12}, "from 0 to 11"),
        ("fixed scale", {"scale": 0}, "positive"),
    ],
)
def test_bad_options(small, name, options, message):
    with pytest.raises(linmod.LinmodError, match=message):
        OLS("y ~ x", small).fit(cov_type=name, cov_kwds=options)
