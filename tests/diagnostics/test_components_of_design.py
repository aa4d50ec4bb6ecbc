"""The scores of principal components, the perturbation check, and the grades of VIFs."""

import numpy as np
import pytest

import linmod
from linmod import OLS
from tests.support import ESTIMATORS, close, make, random_frame


def test_scores_are_the_standardized_columns_times_the_loadings():
    data = linmod.datasets.load("longley").set_index("year", drop=False)
    found, columns = OLS("employed ~ .", data).fit().collinearity(), data.drop(columns="employed")
    close(found.scores, (columns - columns.mean()) / columns.std() @ found.loadings, 1e-8)
    close(found.scores.var(), found.principal_components.eigenvalue)
    assert found.scores.index.equals(data.index)


def test_weighted_scores_are_those_of_pcr():
    data, formula = random_frame(0), "y ~ x * t + a"
    data.loc[3, "x"] = np.nan
    options = {"weights": "w", "freq_weights": "f"}
    scores = linmod.WLS(formula, data, **options).fit().collinearity().scores
    close(scores, linmod.PCR(formula, data, **options).fit(5).scores, 1e-8)


@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_perturbation_is_refitting_to_noisy_columns(estimator):
    data, formula = random_frame(1), "y ~ x * a + I(x^2) + log(z) + C(i) + offset(t)"
    fit, generator = make(estimator, formula, data).fit(), np.random.default_rng(4)

    def noisy(name):
        return generator.normal(data[name], 0.05 * data[name].std())

    frames = [data.assign(x=noisy("x"), z=noisy("z")) for _ in range(5)]
    refits = np.array([make(estimator, formula, frame).fit().params for frame in frames])
    table = fit.collinearity().perturb(noise=0.05, draws=5, seed=4)
    spread = refits.mean(axis=0), refits.std(axis=0, ddof=1), refits.min(axis=0), refits.max(axis=0)
    changes = (refits * fit.params.to_numpy() < 0).mean(axis=0)
    close(table, np.transpose([fit.params, *spread, changes]), 1e-8)
    sizes = {name: 0.05 * data[name].std() for name in "zx"}
    close(fit.collinearity().perturb(sizes, 5, 4), table)


@pytest.mark.filterwarnings("ignore::linmod.RankWarning")
def test_aliased_columns_stay_out_of_the_perturbed_fits():
    data = random_frame(2).assign(total=lambda d: d.x + d.z)
    table = OLS("y ~ x + z + total", data).fit().collinearity().perturb({"x": 0.1}, 5)
    close(table[:3], OLS("y ~ x + z", data).fit().collinearity().perturb({"x": 0.1}, 5))
    assert table.loc["total"].isna().all()


def test_what_cannot_be_perturbed():
    data = random_frame(3)
    found = OLS("y ~ log(z) + C(i)", data).fit().collinearity()
    for options in ({"noise": 0}, {"noise": {}}, {"noise": {"z": -1}}, {"draws": 1}, {"seed": 0.5}):
        with pytest.raises(linmod.OptionError, match=next(iter(options))):
            found.perturb(**options)
    with pytest.raises(linmod.OptionError, match="names 'i'.*can take noise are: 'z'"):
        found.perturb({"i": 0.1})
    with pytest.raises(linmod.DataError, match="leaves a term undefined"):
        found.perturb(noise=2)
    with pytest.raises(linmod.InferenceError, match="nothing to perturb"):
        OLS("y ~ a + u", data.assign(u=data.i % 2)).fit().collinearity().perturb()
    found = OLS("y ~ x + z", linmod.Chunks(lambda: [data])).fit().collinearity()
    for ask in (found.perturb, lambda: found.scores):
        with pytest.raises(linmod.InferenceError, match="in partitions"):
            ask()


@pytest.mark.filterwarnings("ignore::linmod.RankWarning")
@pytest.mark.parametrize(
    ("vif", "grade"), [(4.9, "low"), (5.1, "moderate"), (10.1, "high"), (np.inf, "aliased")]
)
def test_grades_of_vifs(vif, grade):
    data = random_frame(4)
    first, second = np.linalg.qr(OLS("y ~ x + z", data).exog)[0].T[1:]
    data = data.assign(x=first, z=first + second / np.sqrt(vif - 1))
    fit = OLS("y ~ x + z", data).fit()
    assert fit.collinearity().grades.tolist() == [grade, grade]
    assert (f"{grade.capitalize()} (" in str(fit.vif())) == (grade != "low")


def test_a_factor_is_graded_by_its_vif_per_df():
    data = random_frame(5).assign(x=lambda d: (d.a == "p") + d.x / 8)
    fit = OLS("y ~ x + a", data).fit()
    assert 10 < fit.vif().vif["a"] < 25 and fit.collinearity().grades.tolist() == ["high", "low"]
