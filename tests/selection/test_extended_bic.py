import math
from itertools import combinations

import numpy as np
import pandas as pd
import pytest

import linmod
from tests.support import close, random_frame


@pytest.fixture(scope="module")
def wide():
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(60, 200))).add_prefix("x")
    return data.assign(y=2 * data.x0 - 2 * data.x1 + 1.5 * data.x2 + rng.normal(size=60))


def ebic(fit, n_candidates):
    return fit.bic + 2 * math.log(math.comb(n_candidates, fit.rank - 1))


def test_the_advice_on_a_runaway_search_finds_the_true_terms(wide):
    model = linmod.OLS("y ~ .", wide)
    with pytest.warns(linmod.InferenceWarning, match='Use criterion="ebic"'):
        assert len(linmod.stepwise(model, "forward", "bic").best.terms) > 50
    search = linmod.stepwise(model, "forward", "ebic")
    assert search.best.terms == ["x0", "x1", "x2"]
    close(search.steps["ebic"].iloc[-1], ebic(search.best, 200))
    assert linmod.best_subsets(model, "ebic", 4, keep="x0 + x1").best.terms == ["x0", "x1", "x2"]


@pytest.mark.parametrize("seed", range(4))
def test_best_subsets_with_factors_against_every_model(seed):
    data, terms = random_frame(seed, 24), ["x", "z", "a", "b", "c"]
    subsets = [subset for size in range(6) for subset in combinations(terms, size)]
    fits = [linmod.WLS(" + ".join(["y ~ 1", *subset]), data, "w").fit() for subset in subsets]
    values = [ebic(fit, fits[-1].rank - 1) for fit in fits]
    found = linmod.best_subsets(fits[-1], "ebic")
    assert tuple(found.best.terms) == subsets[np.argmin(values)]
    close(found.table["ebic"].min(), min(values))


@pytest.mark.parametrize("screen", [False, 20])
def test_the_lasso_counts_every_candidate(wide, screen):
    fit = linmod.Lasso("y ~ .", wide, screen=screen).fit("ebic")
    k = len(fit.selected)
    bic = 60 * (math.log(2 * math.pi * fit.ssr / 60) + 1) + (k + 1) * math.log(60)
    close(fit.tuning["ebic"].min(), bic + 2 * math.log(math.comb(200, k)))
    assert {"x0", "x1", "x2"} <= set(fit.selected)
    assert k < 8


def test_ridge_chooses_no_columns(wide):
    with pytest.raises(linmod.OptionError, match="ridge keeps all"):
        linmod.Ridge("y ~ .", wide).fit("ebic")
