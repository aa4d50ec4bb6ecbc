"""Marginal means against R's emmeans (see reference/inference.R) and against plain averages."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import linmod
from linmod import OLS, RankWarning
from linmod.inference.studentized import largest_critical, largest_p_values, tukey_tail
from tests.support import ESTIMATORS, close, make, random_frame, reference, with_empty_cell


@pytest.mark.filterwarnings("ignore::linmod.RankWarning")
@pytest.mark.parametrize("case", reference("means"), ids=lambda case: case["formula"])
def test_against_emmeans(case):
    fit = linmod.WLS(case["formula"], linmod.datasets.load(case["data"]), case["weights"]).fit()
    means = fit.marginal_means(case["factor"], case["by"], case["at"], weights=case["weighting"])
    close(means.table.dropna(), pd.DataFrame(case["means"]).dropna())
    for adjust, rows in case["pairs"].items():
        table = means.pairwise(adjust)[["estimate", "std_error", "p_value", "lower", "upper"]]
        # R's studentized range is good to about 1e-8, and its quantile to 1e-4 or better.
        # Its Sidak p-value is 1 - (1 - p)**m, which has no digits below 1e-15.
        rtol, atol = {"tukey": (1e-5, 1e-6), "sidak": (1e-9, 1e-14)}.get(adjust, (1e-9, 0))
        close(table, rows, rtol, atol)


@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_means_are_averages_of_predictions(estimator):
    data = random_frame(0, 150).assign(d=lambda d: 1 * (d.z > 6))
    fit = make(estimator, "y ~ C(a, Sum)*b*t + C(i) + d*log(z) + g", data).fit(cov_type="HC1")
    levels = {name: sorted(set(data[name])) for name in "abidg"}
    grid = pd.MultiIndex.from_product(levels.values(), names=levels).to_frame(index=False)
    grid = grid.assign(t=data.t.mean(), z=data.z.mean())
    means = fit.marginal_means("C(a, Sum)", by="b")
    close(means.table.estimate, fit.predict(grid).groupby([grid.b, grid.a]).mean())
    rows = OLS("z ~ C(a, Sum)*b*t + C(i) + d*log(z) + g", grid).exog
    test = fit.t_test(pd.DataFrame(rows).groupby([grid.b, grid.a]).mean().to_numpy())
    close(means.table[["lower", "upper"]], test.conf_int())
    assert means.table.index.names == ["b", "a"]
    assert "Averaged over i, d, g" in str(means)


def test_many_other_factors_cost_little():
    rng = np.random.default_rng(1)
    data = (
        pd.DataFrame(rng.choice(list("uvw"), (300, 30)))
        .add_prefix("f")
        .assign(y=rng.normal(size=300))
    )
    fit = OLS("y ~ .", data).fit()
    close(fit.marginal_means("f0").pairwise().estimate[:2], -fit.params[1:3])


def test_custom_contrasts():
    fit = OLS("y ~ a + x", random_frame(2)).fit()
    means = fit.marginal_means("a")
    expected = fit.t_test("a[T.q]/2 + a[T.r]/2, a[T.q] - a[T.r]")
    for contrasts in (
        {"rest": [-1, 0.5, 0.5], "within": {"q": 1, "r": -1}},
        [[-1, 0.5, 0.5], [0, 1, -1]],
    ):
        close(means.contrast(contrasts), expected.tidy())
        close(
            means.contrast(contrasts, "scheffe")[["lower", "upper"]],
            expected.conf_int(adjust="scheffe"),
        )


def test_an_empty_cell():
    with pytest.warns(RankWarning):
        fit = OLS("y ~ a*b", with_empty_cell()).fit()
    with pytest.warns(RankWarning, match=r"1 mean \('p'\)"):
        means = fit.marginal_means("a")
    assert means.table.estimate.isna().tolist() == [True, False, False]
    assert means.pairwise().p_value.isna().tolist() == [True, True, False]


@pytest.mark.filterwarnings("ignore::linmod.RankWarning")
@pytest.mark.parametrize("terms", ["a/g", "a + g"])
def test_a_nested_factor_is_averaged_within_its_parent(terms):
    data = random_frame(3, 150)
    data["a"] = np.select([data.g < "g02", data.g < "g07"], ["p", "q"], "r")
    fit, cells = OLS(f"y ~ {terms}", data).fit(), data.groupby(["a", "g"]).y.mean()
    close(fit.marginal_means("a").table.estimate, cells.groupby("a").mean())
    close(fit.marginal_means("g", by="a").table.estimate, cells)
    close(fit.marginal_means("g").table.estimate, cells)


def tukey_p_value(statistic, count, df):
    return largest_p_values(tukey_tail(count), np.array([statistic]), np.array([df]))[0]


@pytest.mark.parametrize("count", [3, 10, 50])
def test_studentized_range(count):
    each_df = np.array([1, 7.5, 60, 2000, np.inf])
    statistics, df = (values.ravel() for values in np.meshgrid([0, 0.3, -2, 4], each_df))
    expected = stats.studentized_range.sf(abs(statistics) * np.sqrt(2), count, df)
    close(largest_p_values(tukey_tail(count), statistics, df), expected, rtol=1e-7)
    critical = largest_critical(tukey_tail(count), count * (count - 1) // 2, 0.05, each_df)
    close(stats.studentized_range.sf(critical * np.sqrt(2), count, each_df), [0.05] * 5, 1e-7)


def test_a_p_value_does_not_depend_on_the_others_found_with_it():
    rng = np.random.default_rng(0)
    statistics, df = rng.normal(0, 4, 2500), rng.uniform(3, 900, 2500)
    statistics[0] = np.nan
    alone = [tukey_p_value(t, 30, own) for t, own in zip(statistics[::99], df[::99], strict=True)]
    close(largest_p_values(tukey_tail(30), statistics, df)[::99], alone, rtol=1e-13)


def test_the_far_tail_approaches_bonferronis_bound():
    close(tukey_p_value(20, 5, np.inf), 10 * 2 * stats.norm.sf(20), rtol=1e-10)
    assert 0.9 < tukey_p_value(20, 5, 1000) / (10 * 2 * stats.t.sf(20, 1000)) <= 1 + 1e-10


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda fit: fit.marginal_means("aa"), "no predictor 'aa'.*'a'"),
        (lambda fit: fit.marginal_means("a", by="a"), "twice"),
        (lambda fit: fit.marginal_means("a", at={"z": 1}), "no predictor 'z'"),
        (lambda fit: fit.marginal_means("a", at={"a": ["p", "s"]}), "level 's'"),
        (lambda fit: fit.marginal_means("a", at={"x": "high"}), "held numbers"),
        (lambda fit: fit.marginal_means("x").pairwise(), "at="),
        (lambda fit: fit.marginal_means("a").pairwise("fdr"), "not known"),
        (lambda fit: fit.marginal_means("a").contrast([1, -1]), "a number for each"),
        (lambda fit: fit.marginal_means("a").contrast([1, -1, 0], "tukey"), "pairwise"),
    ],
)
def test_bad_requests(small, call, message):
    with pytest.raises(linmod.LinmodError, match=message):
        call(OLS("y ~ a + x", small).fit())


def test_choosing_levels_does_not_change_their_contrast():
    fit = OLS("body_mass_g ~ species + island", linmod.datasets.load("penguins")).fit()
    chosen = fit.marginal_means("species", at={"species": ["Chinstrap", "Gentoo"]})
    close(chosen.pairwise("none"), fit.marginal_means("species").pairwise("none")[2:])


def test_a_factor_made_from_numbers_takes_its_levels():
    data = random_frame(4).assign(high=lambda d: d.z > 4)
    made, plain = (OLS(f"y ~ {term}*a", data).fit() for term in ("C(z > 4)", "high"))
    close(made.marginal_means("a").table, plain.marginal_means("a").table)
    assert made.marginal_means("C(z > 4)").table.index.tolist() == [False, True]
