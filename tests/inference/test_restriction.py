import pickle

import numpy as np
import pytest
from scipy import linalg

import linmod
from linmod import OLS, InferenceError
from tests.support import ESTIMATORS, close, make, random_frame

pytestmark = pytest.mark.filterwarnings("ignore::linmod.RankWarning")


def frame(seed=0):
    data = random_frame(seed)
    return data.assign(**{level: 1 * (data.a == level) for level in "pqr"})


@pytest.mark.parametrize("cov_type", ["nonrobust", "HC3"])
@pytest.mark.parametrize("estimator", ESTIMATORS)
@pytest.mark.parametrize(
    ("hypothesis", "equivalent"),
    [
        ("x = t", "I(x + t) + z"),
        ("t = 0", "x + z"),
        ("Intercept = 0", "0 + x + t + z"),
        ("x + t = 1, z = 0.3", "I(x - t) + offset(t + 0.3*z)"),
        ("Intercept = 20, x = 1, t = 0, z = 0.3", "0 + offset(20 + x + 0.3*z)"),
    ],
)
def test_it_equals_the_reparametrized_model(estimator, hypothesis, equivalent, cov_type):
    data = frame()
    whole = make(estimator, "y ~ x + t + z", data).fit(cov_type=cov_type)
    fit, expected = (
        whole.restrict(hypothesis),
        make(estimator, f"y ~ {equivalent}", data).fit(cov_type=cov_type),
    )
    for name in ("fittedvalues", "wresid", "ssr", "df_resid", "scale", "llf", "aic", "press"):
        close(getattr(fit, name), getattr(expected, name))
    if "offset" not in equivalent:
        close(fit.glance(), expected.glance())
    close(*(f.get_prediction(data[:5], weights=1).summary_frame() for f in (fit, expected)))
    close(whole.compare_f_test(fit)[0], whole.f_test(hypothesis).fvalue)
    assert "Constraints" in str(fit.summary())


@pytest.mark.parametrize("seed", range(12))
def test_random_constraints_by_the_null_space(seed):
    rng = np.random.default_rng(seed)
    terms = ["t*a + x", "p + q + r + t", "0 + t + a + p + x"][seed % 3]
    model = make(ESTIMATORS[seed // 3 % 3], f"y ~ {terms}", frame(seed))
    matrix, values = rng.normal(size=(2, len(model.exog_names))), rng.normal(size=2)
    fit = model.fit().restrict((matrix, values))
    start, free = np.linalg.pinv(matrix) @ values, linalg.null_space(matrix)
    inverse = free @ np.linalg.pinv(model.wexog @ free)
    close(fit.params, start + inverse @ (model.wendog - model.wexog @ start), rtol=1e-8)
    close(fit.cov_params(), fit.scale * inverse @ inverse.T, rtol=1e-8)
    assert (fit.rank, fit.aliased) == (free.shape[1], {})
    stepwise = model.fit().restrict((matrix[:1], values[:1])).restrict((matrix[1:], values[1:]))
    close(stepwise.tidy(), fit.tidy(), rtol=1e-8)


@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_identifiability_constraints(estimator):
    whole = make(estimator, "y ~ p + q + r + t", frame()).fit()
    fit, summed = (
        whole.restrict("p + q + r = 0"),
        make(estimator, "y ~ C(a, Sum) + t", frame()).fit(),
    )
    close(fit.tidy().drop("r"), summed.tidy())
    close(fit.glance(), whole.glance())
    close(fit.anova(1), whole.anova(1))
    close(fit.f_test("p = q = r = 0").fvalue, summed.anova(3).F.iloc[0])
    assert fit.is_estimable("p")
    close(whole.restrict("Intercept = 5").glance(), whole.glance())


def test_aliasing_that_the_constraints_leave():
    data = frame().assign(u=lambda d: 2 * d.x)
    whole = OLS("y ~ p + q + r + x + u", data).fit()
    assert whole.restrict("p = 0").aliased == {"u": ["x"]}
    fit = whole.restrict("p = q")
    assert fit.aliased == {"r": ["Intercept", "p", "q"], "u": ["x"]}
    close(
        fit.params,
        OLS("y ~ I(p + q) + x", data).fit().params.to_numpy()[[0, 1, 1, 0, 2, 0]]
        * [1, 1, 1, np.nan, 1, np.nan],
    )
    with pytest.warns(linmod.RankWarning):
        assert fit.predict(data.assign(u=0)).isna().all()


def test_questions_to_a_restricted_fit():
    whole = OLS("y ~ x + t + z", frame()).fit()
    fit = pickle.loads(pickle.dumps(whole.restrict("z = 0.3")))
    assert (fit.params["z"], fit.bse["z"]) == (0.3, 0)
    assert "fixed" in str(fit.summary())
    expected = OLS("y ~ x + t + offset(0.3*z)", frame()).fit()
    close(fit.f_test("x = 1, z = 0.3, t + z = 0.3").fvalue, expected.f_test("x = 1, t = 0").fvalue)
    close(fit.rsquared, 1 - fit.ssr / whole.centered_tss)
    for call, message in [
        (lambda: fit.f_test("z = 0"), "contradictory"),
        (lambda: fit.restrict("z = 0"), "contradictory"),
        (lambda: fit.f_test("z = 0.3"), "nothing to test"),
        (fit.anova, "restricted fit"),
        (fit.update, "then restrict"),
        (lambda: linmod.anova_lm(OLS("y ~ x", frame()).fit(), fit), "not nested"),
    ]:
        with pytest.raises(InferenceError, match=message):
            call()


def test_a_constraint_that_was_imposed_is_never_rejected():
    fit = OLS("y ~ x + t + s", frame().assign(s=lambda d: d.x + d.t)).fit().restrict("x = 0, s = 0")
    assert np.isnan(fit.t_test("s = 0").pvalue)


def test_the_clusters_are_those_of_the_fit():
    data = frame()
    fit = OLS("y ~ x + t", data).fit(cov_type="cluster", cov_kwds={"groups": "g"})
    before = fit.restrict("t = 0").tidy()
    data["g"] = data.b
    close(fit.restrict("t = 0").tidy(), before)
