"""PCR and PLS, against R's pls package and against their definitions."""

import numpy as np
import pandas as pd
import pytest
from sklearn.model_selection import TimeSeriesSplit

import linmod
from linmod import OLS, PCR, PLS
from tests.partitions.partitioning import as_chunks, as_dask, split
from tests.support import autoregressive, close, random_frame, real, reference

FORMULA = "y ~ x * a + z + t"
both = pytest.mark.parametrize("kind", [PCR, PLS])


@pytest.mark.parametrize(
    "case", reference("components"), ids=lambda c: f"{c['data']}-{c['method']}-{c['standardize']}"
)
def test_against_r(case):
    name = case["data"]
    is_own = name in ("longley", "wages", "penguins")
    data = (linmod.datasets.load(name) if is_own else real(name)).dropna()
    model = getattr(linmod, case["method"])(case["formula"], data, case["standardize"])
    fit = model.fit(4)
    close(fit.params.iloc[1:], case["slopes"])
    close(np.transpose([model.fit(k).fittedvalues[:3] for k in (1, 2, 3, 4)]), case["fitted"])
    close(model.fit(folds=np.arange(len(data)) % 5).tuning.cv.loc[1:4], case["cv"])
    close(fit.explained, np.transpose([case["predictors"], case["response"]]))
    # The sign of a principal component is a convention.
    signs = np.sign(fit.scores.iloc[0] * case["scores"][0]) if case["method"] == "PCR" else 1
    close(fit.scores[:3] * signs, case["scores"])
    close(fit.loadings[:3] * signs, case["loadings"], atol=1e-13)


def by_definition(kind, matrix, response, covariance, count):
    """The intercept and slopes, by generalized least squares on a basis of the components."""
    root = np.linalg.inv(np.linalg.cholesky(covariance))
    ones = root.sum(axis=1)
    means, mean = (ones @ root @ values / (ones @ ones) for values in (matrix, response))
    columns, target = root @ (matrix - means), root @ (response - mean)
    scales = np.linalg.norm(columns, axis=0)
    cross, pull = (columns / scales).T @ (columns / scales), target @ columns / scales
    basis = np.linalg.eigh(cross)[1][:, ::-1][:, :count]
    if kind is PLS:
        basis = np.transpose([np.linalg.matrix_power(cross, k) @ pull for k in range(count)])
    slopes = basis @ np.linalg.lstsq(columns / scales @ basis, target, rcond=None)[0] / scales
    return [mean - means @ slopes, *slopes]


@both
@pytest.mark.parametrize("option", ["weights", "sigma"])
def test_weights_and_correlated_errors(kind, option):
    data = random_frame(1)
    covariance = np.diag(1 / data.w) if option == "weights" else autoregressive(len(data))
    model = kind(FORMULA, data, **{option: "w" if option == "weights" else covariance})
    expected = by_definition(kind, model.exog[:, 1:], model.endog, covariance, 3)
    close(model.fit(3).params, expected)
    close(model.fit(7).params, linmod.GLS(FORMULA, data, covariance).fit().params)


@both
def test_frequencies_are_repeated_rows(kind):
    data = random_frame(2)
    fit = kind(FORMULA, data, freq_weights="f").fit(folds="c")
    repeated = kind(FORMULA, data.loc[data.index.repeat(data.f)]).fit(folds="c")
    close(fit.tuning, repeated.tuning)
    close(fit.glance(), repeated.glance())
    close(fit.scores, repeated.scores.groupby(level=0).first())


@both
@pytest.mark.parametrize("standardize", [True, False])
@pytest.mark.parametrize("formula", [FORMULA, "y ~ 0 + a + x", "y ~ I(1e9*x) + I(z/1e9) + t + i"])
def test_all_components_give_least_squares(kind, standardize, formula):
    data = random_frame(3)
    exact, model = OLS(formula, data).fit(), kind(formula, data, standardize)
    fit = model.fit(exact.rank - ("0 +" not in formula))
    close(fit.params, exact.params)
    close(fit.ssr, exact.ssr)
    close(fit.explained.iloc[-1], [1, fit.rsquared])
    assert "those of least squares" in " ".join(str(fit.summary()).split())


@both
def test_no_components_give_the_mean(kind):
    data = random_frame(3)
    for fit in (kind(FORMULA, data).fit(0), kind("y ~ 1", data).fit()):
        close(fit.fittedvalues, data.y.mean())
        assert fit.scores.shape == (80, 0) and "0 of" in str(fit.summary())
    close(kind(FORMULA, data.assign(y=3.0)).fit().fittedvalues, 3)


@both
def test_rounding_is_not_a_component(kind):
    data = random_frame(4).assign(x=lambda d: d.x + 1e7, total=lambda d: d.x + d.z, one=1.0)
    model = kind("y ~ x + z + total + one", data)
    close(model.fit(2).fittedvalues, OLS("y ~ x + z", data).fit().fittedvalues, 1e-8)
    text = " ".join(str(model.fit(2).summary()).split())
    assert "share their coefficients" in text and "coefficient of zero: 'one'" in text
    with pytest.raises(linmod.OptionError, match="rank of the predictors, which is 2.*at most 2"):
        model.fit(3)


@both
def test_more_columns_than_rows(kind):
    data = pd.DataFrame(np.random.default_rng(0).normal(size=(12, 41))).add_prefix("x")
    for given in (data, as_chunks([data[:5], data[5:]])):
        model = kind("x0 ~ .", given)
        close(model.fit(11).predict(data), data.x0)
        assert model.fit().tuning.index.tolist() == list(range(12))
        with pytest.raises(linmod.OptionError, match=r"is 11 \(40 columns, 12 observations\)"):
            model.fit(12)


def test_orthogonal_columns_tie_for_pcr_and_need_one_component_of_pls():
    data, formula = real("npk"), "Q('yield') ~ N + P + K"
    with pytest.warns(linmod.InferenceWarning, match="1 and 2 have the same variance"):
        assert "arbitrary" in str(PCR(formula, data).fit(1).summary())
    for count in (1, 2, 3):
        fit = PLS(formula, data).fit(count)
        close(fit.params, OLS(formula, data).fit().params)
        close(fit.scores.cov(), np.eye(count), atol=1e-12)


@both
def test_tuning_is_that_of_refits(kind):
    data, splitter = random_frame(5), TimeSeriesSplit(3, test_size=10)
    fit = kind(FORMULA, data).fit(folds=splitter, rule="1se")
    errors = [
        [kind(FORMULA, data.iloc[old]).fit(k).score(data.iloc[new]).mse.item() for k in range(8)]
        for old, new in splitter.split(data)
    ]
    means, std_errors = np.mean(errors, axis=0), np.std(errors, axis=0, ddof=1) / 3**0.5
    close(fit.tuning, np.transpose([means, std_errors]))
    assert fit.n_components == np.argmax(means <= means.min() + std_errors[means.argmin()])
    close(fit.params, fit.model.fit(fit.n_components).params)
    close(fit.plot_tuning().axes[0].lines[0].get_ydata(), means)


@both
@pytest.mark.parametrize("collection", [as_chunks, as_dask])
def test_partitions_give_the_fit_in_memory(kind, collection):
    data = random_frame(6)
    whole, parted = (
        kind(FORMULA, d, weights="w").fit() for d in (data, collection(split(data, 1)))
    )
    close(parted.tuning, whole.tuning)
    assert str(parted.summary()) == str(whole.summary())
    pd.testing.assert_frame_equal(parted.scores.compute(), whole.scores)
    close(parted.resid.compute(), whole.resid)


@both
def test_bad_options(kind):
    model = kind(FORMULA, random_frame(7))
    for count in (-1, 1.5, True, None, "gcv"):
        with pytest.raises(linmod.OptionError, match="n_components"):
            model.fit(count)
    with pytest.raises(linmod.OptionError, match='apply to n_components="cv" only'):
        model.fit(2, folds=5)
    with pytest.raises(linmod.InferenceError, match="given, not tuned"):
        model.fit(2).plot_tuning()
