import functools
import inspect
import re

import formulaic
import numpy as np
import pandas as pd
import pytest

import linmod
from linmod import OLS
from tests.estimators import ESTIMATORS, FORMULA, frame
from tests.partitions.partitioning import as_chunks, split
from tests.saving.answers import answers
from tests.saving.formulas import FORMULAS, fit_formula, varied
from tests.support import close, random_frame

pytestmark = pytest.mark.filterwarnings("ignore::linmod.LinmodWarning")


@pytest.fixture
def again(tmp_path):
    def save_and_load(fit, **options):
        fit.save(tmp_path / "model.json")
        return linmod.load(tmp_path / "model.json", **options)

    return save_and_load


def assert_identical(first, second):
    assert first.keys() == second.keys()
    for name, value in first.items():
        np.testing.assert_equal(value, second[name], err_msg=name)


@functools.cache
def fitted(name):
    return ESTIMATORS[name](FORMULA, frame())


@pytest.mark.parametrize("name", ESTIMATORS)
def test_every_estimator_comes_back_exactly_and_without_its_rows(name, again, tmp_path):
    data, fit = frame(), fitted(name)
    loaded, expected = again(fit), answers(fit, data)
    text = (tmp_path / "model.json").read_text()
    assert type(loaded) is type(fit)
    assert_identical(answers(loaded, data), expected)
    assert not re.search(r"secret|person|row \d", text)
    for column in "xyztw":
        assert sum(repr(value) in text for value in data[column].dropna().tolist()) <= 3
    for attribute in ("resid", "fittedvalues"):
        with pytest.raises(linmod.InferenceError, match="saved model does not hold"):
            getattr(loaded, attribute)
    assert_identical(answers(again(loaded), data), expected)


@pytest.mark.parametrize("name", ESTIMATORS)
def test_all_else_gives_the_same_or_says_that_it_needs_the_rows(name, again):
    fit = fitted(name)
    loaded = again(fit)
    for owner, original in ((loaded, fit), (loaded.model, fit.model)):
        for attribute in dir(original):
            if attribute.startswith(("_", "plot")):
                continue
            try:
                found = getattr(owner, attribute)
                found = found() if callable(found) and not _takes_arguments(found) else found
            except linmod.LinmodError:
                continue
            if isinstance(found, pd.Series | pd.DataFrame | np.ndarray | float | str):
                expected = getattr(original, attribute)
                expected = expected() if callable(expected) else expected
                assert repr(found) == repr(expected), attribute


def _takes_arguments(method):
    parameters = inspect.signature(method).parameters.values()
    return any(p.default is p.empty and p.kind is not p.VAR_KEYWORD for p in parameters)


@pytest.mark.parametrize("name", ["OLS", "WLS", "Lasso", "RLM", "AR1", "MixedLM"])
def test_the_size_of_the_file_does_not_grow_with_the_rows(name, tmp_path):
    sizes = []
    for n_rows in (300, 3000):
        ESTIMATORS[name](FORMULA, random_frame(0, n_rows)).save(tmp_path / "model.json")
        sizes.append((tmp_path / "model.json").stat().st_size)
    assert sizes[1] < 1.1 * sizes[0]


@pytest.mark.parametrize("formula", FORMULAS)
def test_formulas(formula, again):
    data = varied(random_frame(3, 120))
    fit = fit_formula(formula, data)
    assert_identical(answers(again(fit), data), answers(fit, data))


@pytest.mark.parametrize("covariate", ["Weight (kg)", "log(Sepal.Length)", "`µ g` * pi + z.abs()"])
def test_options_that_are_kept_as_text(covariate, again):
    data = varied(random_frame(3, 120)).assign(**{"Weight (kg)": lambda d: d.z})
    fit = linmod.GLS("y ~ x", data, linmod.VarPower(0.5, covariate=covariate)).fit()
    close(again(fit).get_prediction(data).se_obs, fit.get_prediction(data).se_obs, 0)


def test_arrays_partitions_and_selected_models(again):
    data = random_frame(0)
    for y, matrix in [
        (data.y, data[["x", "z"]].set_axis([0, 1], axis=1)),
        (data.y.to_numpy(), data[["x"]].to_numpy()),
    ]:
        fit = linmod.WLS(y, linmod.add_constant(matrix), 2.0).fit("svd")
        new = linmod.add_constant(matrix)
        assert_identical(answers(again(fit), new), answers(fit, new))
    fit = linmod.WLS("y ~ poly(x, 2) + a + t + w", as_chunks(split(data, 1)), "w").fit()
    for each in (
        fit,
        linmod.stepwise(fit).best,
        linmod.stepwise(OLS("y ~ .", data), singly=True).best,
    ):
        assert_identical(answers(again(each), data), answers(each, data))


def test_loaded_fits_can_be_compared_and_restricted(again):
    data = random_frame(0)
    fits = [OLS(formula, data).fit() for formula in ("y ~ x", "y ~ x + a", "y ~ x*a + z")]
    loaded = list(map(again, fits))
    close(linmod.anova_lm(*loaded), linmod.anova_lm(*fits))
    close(loaded[2].restrict("z = 1").tidy(), fits[2].restrict("z = 1").tidy())
    with pytest.raises(linmod.InferenceError, match="different rows"):
        linmod.anova_lm(again(OLS("y ~ x", data.assign(y=data.y + data.w)).fit()), loaded[1])
    with pytest.raises(linmod.InferenceError, match="saved model"):
        loaded[0].update(data=data)


def test_what_could_not_be_predicted_is_still_saved(again):
    data = random_frame(0)
    fit = OLS("y.diff() ~ lag(x) + z.rolling(3).mean()", data).fit()
    assert str(again(fit).summary()) == str(fit.summary())
    with pytest.raises(linmod.FormulaError, match="cannot be computed for new rows"):
        again(fit).predict(data)


def test_a_matrix_that_formulaic_built(again):
    data = random_frame(0)
    y, matrix = formulaic.model_matrix("y ~ a*b + x:a + z", data)
    fit = OLS(y, matrix).fit()
    loaded = again(fit)
    assert loaded.terms == fit.terms
    close(loaded.predict(matrix), fit.predict(matrix), 0)
    for kind in (1, 2, 3):
        close(loaded.anova(kind), fit.anova(kind), 0)


def test_functions_that_other_fits_made_are_stored_as_values(again):
    data = random_frame(0)
    names = {
        "h": linmod.boxcox(OLS("y ~ x", data).fit()).refit().transformation,
        "phi": linmod.ace("y ~ z", data).transformations["z"],
    }
    fit = OLS("y ~ h(t) + phi(z)", data, eval_env=names).fit()
    close(again(fit).predict(data), fit.predict(data), 0)


@pytest.mark.parametrize("method", ["cholesky", "qr"])
@pytest.mark.parametrize("kind", ["constant", "no constant", "aliased"])
def test_a_wide_model_takes_the_room_of_one_triangle(method, kind, again, tmp_path):
    rng, size = np.random.default_rng(0), 400
    matrix = rng.normal(size=(3 * size, size))
    matrix[:, 0] = {"constant": 1.0, "no constant": matrix[:, 0], "aliased": matrix[:, 1]}[kind]
    fit = OLS(rng.normal(size=3 * size), matrix).fit(method)
    np.testing.assert_array_equal(again(fit).bse, fit.bse)
    # Base 64 takes four characters for three bytes.
    triangle = size * (size + 1) / 2 * 8 * 4 / 3
    assert (tmp_path / "model.json").stat().st_size < 1.5 * triangle
