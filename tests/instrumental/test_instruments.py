"""The tests of the instruments, against the regressions that define them."""

import numpy as np
import pytest

import linmod
from tests.instrumental.cases import COVARIANCES, frame
from tests.support import close

INSTRUMENTS = "z = u = v = 0"


def fitted(formula, data, name="nonrobust", options=None):
    kind = linmod.IV if "|" in formula else linmod.WLS
    return kind(formula, data, weights="w").fit(cov_type=name, cov_kwds=options)


def whitened(terms, data):
    return linmod.WLS(f"y ~ {terms}", data, "w").wexog


@pytest.mark.parametrize(("name", "options"), COVARIANCES)
def test_the_first_stage_and_wu_hausman_are_wald_tests(name, options):
    data = frame()
    fit = fitted("y ~ x + a | d + e ~ z + u + v", data, name, options)
    table, added = fit.weak_instruments(), {}
    controls, z = whitened("x + a", data), whitened("0 + z + u + v", data)
    z = z - controls @ np.linalg.lstsq(controls, z, rcond=None)[0]
    for column, other in ("de", "ed"):
        first, row = fitted(f"{column} ~ x + a + z + u + v", data, name, options), table.loc[column]
        close(fit.first_stage[column].tidy(), first.tidy())
        close(row[:4], first.f_test(INSTRUMENTS).tidy())
        pi, variance = first.params[-3:].to_numpy(), first.cov_params().to_numpy()[-3:, -3:]
        close(row.effective_f, pi @ z.T @ z @ pi / np.trace(variance @ z.T @ z))
        close(row.partial_r2, 1 - first.ssr / fitted(f"{column} ~ x + a", data).ssr)
        rest = fitted(f"{column} ~ x + a | {other} ~ z + u + v", data).resid
        conditional = fitted("rest ~ x + a + z + u + v", data.assign(rest=rest), name, options)
        close(row.conditional_f, conditional.f_test(INSTRUMENTS).statistic * 3 / 2)
        added[f"r{column}"] = first.resid
    control = fitted("y ~ x + a + d + e + rd + re", data.assign(**added), name, options)
    close(fit.wu_hausman().tidy(), control.f_test("rd = re = 0").tidy())


@pytest.mark.parametrize("name", ["HC3", "cluster", "CR2"])
def test_hansens_j_is_the_minimum_of_two_step_gmm(name):
    data = frame()
    fit = fitted("y ~ x | d ~ z + u + v", data, name, None if name == "HC3" else {"groups": "g"})
    x, z, y = whitened("x + d", data), whitened("x + z + u + v", data), fit.model.wendog
    scores = z * fit.wresid.to_numpy()[:, None]
    scores = scores if name == "HC3" else whitened("0 + g", data).astype(bool).T @ scores
    root = np.linalg.inv(np.linalg.cholesky(scores.T @ scores))
    close(fit.sargan().statistic, np.linalg.lstsq(root @ z.T @ x, root @ z.T @ y, rcond=None)[1][0])
    assert (fit.sargan().name, fit.sargan().df) == ("Hansen's J test", 2)


def p_value_at(value, data, name, options):
    rest = data.assign(y=data.y - value * data.d)
    return fitted("y ~ x + z + u + v", rest, name, options).f_test(INSTRUMENTS).pvalue


@pytest.mark.parametrize("strength", [1, 0.1])
@pytest.mark.parametrize(("name", "options"), COVARIANCES)
def test_the_anderson_rubin_set_holds_the_values_that_are_not_rejected(name, options, strength):
    data = frame(strength=strength)
    found = fitted("y ~ x | d ~ z + u + v", data, name, options).anderson_rubin(0.1)
    for limit in filter(np.isfinite, np.ravel(found.intervals)):
        close(p_value_at(limit, data, name, options), 0.1, 1e-8)
    for value in (-1e4, -2, 1, 2, 3, 6, 1e4):
        assert (value in found) == (p_value_at(value, data, name, options) >= 0.1)


def test_the_set_can_be_empty_or_the_whole_line():
    invalid = fitted("y ~ x | d ~ u + v", frame().assign(y=lambda d: d.y + 3 * d.v))
    assert invalid.anderson_rubin().intervals == [] and invalid.sargan().pvalue < 1e-6
    assert "is empty" in str(invalid.anderson_rubin())
    useless = fitted("y ~ x | d ~ t", frame())
    assert useless.anderson_rubin().intervals == [(-np.inf, np.inf)]
    assert "every value" in str(useless.summary())


def test_instruments_that_predict_two_columns_alike_are_weak():
    data = frame().assign(twin=lambda d: d.d + d.t)
    fit = fitted("y ~ x | d + twin ~ u + z", data)
    assert fit.weak_instruments().statistic.min() > 20
    assert "twin (conditional F" in " ".join(str(fit.summary()).split())
    with pytest.raises(linmod.InferenceError, match="for one endogenous column"):
        fit.anderson_rubin()
    with pytest.raises(linmod.InferenceError, match="more instruments than"):
        fit.sargan()


def test_dependent_first_stage_residuals_are_counted_once():
    data = frame().assign(rest=lambda d: d.z - d.d)
    fit = fitted("y ~ x | d + rest ~ u + z + v", data)
    close(fit.wu_hausman().tidy(), fitted("y ~ x + z | d ~ u + v", data).wu_hausman().tidy())


def test_more_instruments_than_clusters_leave_the_tests_undefined():
    fit = fitted("y ~ x | d ~ z + u + v", frame(), "cluster", {"groups": "a"})
    assert "first-stage F is undefined" in str(fit.summary())
    with pytest.raises(linmod.InferenceError, match="test is undefined"):
        fit.anderson_rubin()


def test_a_two_way_covariance_that_is_negative_at_some_value_gives_no_set():
    fit = fitted("y ~ x | d ~ z + u + v", frame(1), "cluster", {"groups": ["g", "year"]})
    with pytest.raises(linmod.InferenceError, match="test is undefined"):
        fit.anderson_rubin()


def test_each_column_of_a_factor_or_product_has_a_first_stage(tmp_path):
    data = frame().assign(u=lambda d: d.u.where(d.index != 3))
    fit = fitted("y ~ x | b + d:x ~ u + v + z", data, "cluster", {"groups": "g"})
    assert list(fit.first_stage) == ["b[T.v]", "d:x"]
    for first, response in zip(fit.first_stage.values(), ["I(b == 'v')", "I(d * x)"], strict=True):
        expected = fitted(f"{response} ~ x + u + v + z", data, "cluster", {"groups": "g"})
        close(first.tidy(), expected.tidy())
    fit.save(tmp_path / "fit.json")
    assert str(linmod.load(tmp_path / "fit.json").summary()) == str(fit.summary())
