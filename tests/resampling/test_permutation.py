"""The permutation test, against a refit for every shuffle."""

from itertools import combinations

import numpy as np
import pandas as pd
import pytest

import linmod
from tests.resampling.frames import clustered, panel, residuals
from tests.support import close


@pytest.mark.parametrize(
    ("formula", "dense", "term"),
    [
        ("y ~ x + z", "y ~ x + z", "z"),
        ("y ~ 0 + x + z", "y ~ 0 + x + z", "z"),
        ("y ~ x * a", "y ~ x * a", "x:a"),
        ("y ~ x + a | g + t", "y ~ x + a + C(g) + C(t)", "a"),
    ],
)
def test_it_equals_refits(formula, dense, term):
    data = panel()
    fit, model = linmod.WLS(formula, data, "w").fit(), linmod.WLS(dense, data, "w")
    x, y = model.wexog, model.wendog
    rest = linmod.WLS(f"{dense} - {term}", data, "w").wexog

    def gain(response):
        return np.sum(residuals(rest, response) ** 2) / np.sum(residuals(x, response) ** 2)

    rng, u = np.random.default_rng(4), residuals(rest, y)
    count = sum(gain(y - u + rng.permutation(u)) >= gain(y) for _ in range(199))
    test = fit.permutation_test(term, draws=199, seed=4)
    assert test.pvalue == (1 + count) / 200 and 0 < count < 199
    close(test.statistic, fit.anova(2).loc[term, "F"])


def test_two_groups_with_ties_give_fishers_p_value():
    data = pd.DataFrame({"y": [0.1, 0.2, 0.2, 0.4, 0.2, 0.4, 0.7, 0.7], "a": list("ppppqqqq")})
    gaps = [abs(2 * sum(half) - data.y.sum()) for half in combinations(data.y, 4)]
    exact = np.mean(np.array(gaps) >= gaps[0] - 1e-12)
    assert abs(linmod.OLS("y ~ a", data).fit().permutation_test("a").pvalue - exact) < 0.012


def test_frequencies_stand_for_rows_and_terms_may_be_respelt():
    data = panel()
    counted = linmod.OLS("y ~ x * a", data, freq_weights="f").fit()
    repeated = linmod.OLS("y ~ x * a", data.loc[data.index.repeat(data.f)]).fit()
    close(counted.permutation_test("a : x").tidy(), repeated.permutation_test("x:a").tidy())


def test_it_holds_its_size_with_skewed_errors():
    rng, x = np.random.default_rng(0), linmod.add_constant(panel()[["x", "z"]].to_numpy()[:15])
    fits = (linmod.OLS(3 * x[:, 1] + rng.lognormal(size=15), x).fit() for _ in range(300))
    p_values = [fit.permutation_test("x2", draws=99, seed=k).pvalue for k, fit in enumerate(fits)]
    assert 0.06 < np.mean(np.array(p_values) <= 0.1) < 0.14


@pytest.mark.filterwarnings("ignore::linmod.RankWarning")
def test_refusals():
    data = panel()
    model = linmod.OLS("y ~ x + z", data)
    for fit, message in [
        (clustered(model), "wild_test"),
        (model.fit(cov_type="HC3"), "wild_test"),
        (linmod.GLS("y ~ x", data, linmod.AR1()).fit(), "correlation"),
        (model.fit().restrict("x = z"), "Constraints"),
        (linmod.OLS("y ~ x + I(2*x)", data).fit(), "not estimable"),
    ]:
        with pytest.raises(linmod.InferenceError, match=message):
            fit.permutation_test("x")
    with pytest.raises(linmod.OptionError, match="no term 'X'. Did you mean 'x'"):
        model.fit().permutation_test("X")
