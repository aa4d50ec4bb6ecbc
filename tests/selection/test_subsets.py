from itertools import combinations

import numpy as np
import pandas as pd
import pytest

import linmod
from linmod import OLS, WLS, best_subsets, cross_validate
from linmod.display import progress
from linmod.inference.candidates import Candidates
from tests.inference.test_anova import indicators
from tests.support import ESTIMATORS, close, make, random_frame, reference, ssr_and_rank, whitening

pytestmark = pytest.mark.filterwarnings("ignore::linmod.RankWarning")


@pytest.mark.parametrize("case", reference("subsets"), ids=lambda case: case["data"])
def test_against_leaps(case):
    table = best_subsets(OLS(case["formula"], linmod.datasets.load(case["data"])), n_best=3).table[
        1:
    ]
    for name in ("ssr", "cp", "adj_r2"):
        close(table[name], case[name], rtol=1e-8)


@pytest.mark.parametrize("seed", range(48))
def test_against_brute_force(seed):
    """Factors, hierarchy, aliased columns, forced terms and models without an intercept."""
    rng, estimator = np.random.default_rng(seed), ESTIMATORS[seed % 3]
    data = random_frame(seed, 70).assign(
        u=lambda d: d.x - 2 * d.z, y=lambda d: d.y + 3 * rng.normal(size=70)
    )
    pool = [*"xztiwfabcg", *(["u"] if seed % 2 else []), "xa", "ab", "bc", "zt", "xb", "ac"]
    terms = sorted((tuple(pool[k]) for k in rng.choice(len(pool), 8, replace=False)), key=len)
    constant, keep = [()] * (seed % 8 != 7), terms[:1] * (seed % 5 == 0)
    most, n_best, criterion = [8, 8, 3][seed // 3 % 3], 1 + seed % 4, ["aic", "bic"][seed // 2 % 2]
    model = make(estimator, f"y ~ {len(constant)} + " + " + ".join(map(":".join, terms)), data)
    found = best_subsets(model, criterion, most, n_best, [":".join(term) for term in keep])

    whiten, records = whitening(estimator, data), []
    columns = {term: whiten @ indicators(data, term) for term in (*constant, *terms)}
    for subset in (s for size in range(most + 1) for s in combinations(terms, size)):
        needed = {other for term in subset for other in terms if set(other) < set(term)}
        if needed | set(keep) <= set(subset):
            matrix = np.hstack(
                [np.empty((70, 0)), *(columns[term] for term in (*constant, *subset))]
            )
            records.append((len(subset), *ssr_and_rank(matrix, whiten @ data.y)))
    every = pd.DataFrame(records, columns=["size", "ssr", "rank"]).sort_values(["size", "ssr"])
    close(found.table.groupby("n_terms").head(n_best).ssr, every.groupby("size").head(n_best).ssr)
    costs = 70 * np.log(every.ssr) + every["rank"] * {"aic": 2, "bic": np.log(70)}[criterion]
    close([found.best.ssr, found.best.rank], every.loc[costs.idxmin(), ["ssr", "rank"]])
    assert found.is_exact


def noise(n_rows, n_columns):
    values = np.random.default_rng(0).normal(size=(n_rows, n_columns + 1))
    return pd.DataFrame(values, columns=["y", *(f"x{k}" for k in range(n_columns))])


@pytest.mark.parametrize("correlation", [0.0, 0.5, 0.95])
def test_the_bounds_pass_over_no_best_model(correlation):
    data = noise(60, 11)
    data.iloc[:, 1:] += np.sqrt(correlation / (1 - correlation)) * data[["x10"]].to_numpy()
    values = (data - data.mean()).to_numpy()
    expected = [
        sorted(
            np.linalg.lstsq(values[:, subset], values[:, 0], rcond=None)[1][0]
            for subset in combinations(range(1, 12), size)
        )[:3]
        for size in range(1, 11)
    ]
    close(best_subsets(OLS("y ~ .", data), n_best=3).table.ssr[1:-1], np.ravel(expected))


def test_the_budget_holds_for_the_first_greedy_models_too():
    with pytest.warns(linmod.ConvergenceWarning, match="not proven best"):
        found = best_subsets(OLS("y ~ .", noise(200, 60)), max_seconds=1e-9)
    assert found.table.n_terms.tolist() == [0, 1]


def test_listed_models_are_fitted_only_when_they_are_asked_for(monkeypatch):
    calls, submodel = [], Candidates.submodel
    monkeypatch.setattr(Candidates, "submodel", lambda *given: calls.append(1) or submodel(*given))
    found = best_subsets(OLS("y ~ .", noise(60, 10)), n_best=300)
    assert len(calls) < 30
    assert len(found.table) == 2**10
    close(found.best.aic, found.table.aic.min())


def test_press_is_found_for_as_many_models_as_the_budget_allows(monkeypatch):
    model, counts, press = OLS("y ~ .", noise(60, 8)), [], Candidates.press

    def slowly(candidates, models):
        counts.append(len(models))
        return press(candidates, models)

    monkeypatch.setattr(Candidates, "press", slowly)
    # On this clock, the PRESS of a model takes a second and nothing else takes any time.
    monkeypatch.setattr(progress.Progress, "seconds", property(lambda _: float(sum(counts))))
    with pytest.warns(linmod.ConvergenceWarning, match="not proven best"):
        stopped = best_subsets(model, "press", n_best=100, max_seconds=80)
    assert sum(counts) == 80
    assert not stopped.is_exact
    counts.clear()
    whole = best_subsets(model, "press", n_best=100, max_seconds=1000)
    assert whole.is_exact
    close(whole.best.press, whole.table.press.min())
    assert sum(counts) == 2**8
    assert stopped.best.terms == whole.best.terms


def test_strong_correlated_predictors_against_all_subsets():
    """Here the exact cost of dropping all the free terms does most of the pruning."""
    rng = np.random.default_rng(0)
    x = rng.normal(size=(80, 12)) + rng.normal(size=(80, 1))
    y = x[:, :6].sum(axis=1) + rng.normal(size=80)
    model = OLS("y ~ .", pd.DataFrame(x).add_prefix("x").assign(y=y))
    columns = model.exog
    expected = [
        sorted(ssr_and_rank(columns[:, [0, *c]], y)[0] for c in combinations(range(1, 13), size))
        for size in range(1, 6)
    ]
    found = best_subsets(model, n_best=2, max_terms=5)
    close(found.table.ssr[1:], np.ravel([each[:2] for each in expected]))


def test_more_columns_than_rows():
    model = OLS("y ~ .", noise(15, 25))
    pairs = [
        ssr_and_rank(model.exog[:, [0, *pair]], model.endog)[0]
        for pair in combinations(range(1, 26), 2)
    ]
    close(best_subsets(model, max_terms=2).table.ssr.iloc[-1], min(pairs))
    with pytest.raises(linmod.OptionError, match="max_terms"):
        best_subsets(model)


def test_the_table_holds_what_results_give():
    found = best_subsets(make("GLS", "y ~ x*a + z + b", random_frame(1)), "press", n_best=2)
    table = found.table
    for row in (0, 3, len(table) - 1):
        fit = found.results(row)
        assert tuple(fit.terms) == table.terms[row]
        close(
            table.loc[row, ["aic", "aicc", "bic", "press", "gcv"]],
            [fit.aic, fit.aicc, fit.bic, fit.press, fit.gcv],
        )
    close(found.best.press, table.press.min())
    assert "Chosen" in str(found)


def test_a_long_search_shows_progress_and_stops_at_its_budget(capsys, monkeypatch):
    best_subsets(OLS("y ~ .", noise(50, 6)))
    assert not capsys.readouterr().err
    monkeypatch.setattr(progress, "SILENT_SECONDS", 0.0)
    with pytest.warns(linmod.ConvergenceWarning, match="not proven best"):
        found = best_subsets(OLS("y ~ .", noise(200, 60)), max_seconds=1e-9)
    assert not found.is_exact
    for shown in (found, found.table, found.best.summary(), found.results(0).summary()):
        assert "not proven best" in " ".join(str(shown).split())
    assert "Best subsets" in capsys.readouterr().err


def test_validation_repeats_the_search_in_each_fold():
    data = random_frame(2, 90).assign(fold=np.arange(90) % 3)
    formula, errors = "y ~ x + z + t + a + c", 0
    for fold in range(3):
        inner, held = (
            best_subsets(WLS(formula, data[data.fold != fold], "w")),
            data[data.fold == fold],
        )
        errors += np.array(
            [inner.results(size).score(held, weights="w").sse[0] for size in range(6)]
        )
    found = best_subsets(WLS(formula, data, "w"))
    close(found.validate(folds="fold").validation, errors / data.w.sum())
    close(found.validate(data[:9]).validation[2], found.results(2).score(data[:9]).mse)


@pytest.mark.parametrize("formula", ["y ~ t*a + x + I(2*x) + offset(z)", "y ~ g + x"])
def test_cross_validation_equals_refitting(formula):
    data = random_frame(3, 200).assign(fold=np.arange(200) % 7)
    table = cross_validate(WLS(formula, data, "w", freq_weights="f"), "fold")
    for fold, held in data.groupby("fold"):
        fit = WLS(formula, data[data.fold != fold], "w", freq_weights="f").fit()
        close(table.loc[fold, ["sse", "mse"]], fit.score(held, weights="w * f")[["sse", "mse"]])
    fit = WLS(formula, data, "w").fit()
    close(cross_validate(fit, 200).sse.sum(), fit.press)


def test_folds_are_seeded_and_keep_groups_together():
    model = OLS("y ~ x + g", random_frame(4, 150))
    assert cross_validate(model, 5, seed=1).equals(cross_validate(model, 5, seed=1))
    assert not cross_validate(model, 5, seed=1).equals(cross_validate(model, 5, seed=2))
    with pytest.warns(linmod.RankWarning, match="no other fold"):
        table = cross_validate(model, 5, groups="g")
    assert table.nobs.tolist() == [30] * 5
    assert table.sse.isna().all()


def test_score(small):
    fit, new = OLS("log(y) ~ x", small[:8]).fit(), small[8:].assign(x=[9, 10, 11, None])
    errors = (np.log(new.y) - fit.predict(new)).dropna()
    close(
        fit.score(new)[["nobs", "n_missing", "sse", "mae"]],
        [3, 1, errors @ errors, errors.abs().mean()],
    )


@pytest.mark.parametrize("estimator", ESTIMATORS)
@pytest.mark.parametrize(
    ("formula", "terms"), [("y ~ a/x", "x + z"), ("y ~ a:b", "a + x"), ("y ~ x:z", "x + a")]
)
def test_adding_a_margin_of_a_present_term(estimator, formula, terms):
    fit = make(estimator, formula, random_frame(1, 70)).fit()
    table = fit.add1(terms)
    refits = [fit, *(fit.update(f". ~ . + {term}") for term in table.index[1:])]
    close(table.ssr, [each.ssr for each in refits], rtol=1e-10)
    assert table.df.iloc[1:].tolist() == [fit.df_resid - each.df_resid for each in refits[1:]]


@pytest.mark.parametrize(
    ("formula", "terms"), [("y ~ x", "offset(z) + a"), ("y ~ 0 + x", "y ~ 1 + z")]
)
def test_add1_leaves_the_model_itself_alone(formula, terms):
    with pytest.raises(linmod.LinmodError, match="intercept or the offset"):
        OLS(formula, random_frame(1, 70)).fit().add1(terms)


@pytest.mark.parametrize("origin", [1e4, 1e7, 1e9])
def test_a_distant_variable_without_its_margins(origin):
    data = random_frame(2, 200).assign(
        t=lambda d: origin + d.z, c=lambda d: d.b.where(d.a != d.a.iloc[0], d.b.iloc[0])
    )
    model, folds = OLS("y ~ a:b + b:c + t:a", data), np.arange(200) % 4
    found = best_subsets(model)
    close(found.table.ssr.iloc[-1], model.fit().ssr, rtol=1e-14 * origin)
    close(
        found.validate(folds=folds).validation.iloc[-1],
        cross_validate(model, folds).sse.sum() / 200,
        rtol=1e-14 * origin,
    )


@pytest.mark.parametrize("level", ["AAA", "zzz"])
def test_validation_does_not_guess_at_a_level_in_one_fold(level):
    data = random_frame(3, 70).assign(a=lambda d: d.a.astype(str).mask(d.index == 0, level))
    with pytest.warns(linmod.RankWarning, match="validation error"):
        errors = best_subsets(OLS("y ~ a + x", data)).validate(folds=4).validation
    assert np.isfinite(errors[0]) and np.isnan(errors[2])


@pytest.mark.parametrize("criterion", ["bic", "press"])
def test_rounding_selects_no_term(criterion):
    model = OLS("q ~ x + z + a + b", random_frame(4, 70).assign(q=lambda d: 1e6 + 2 * d.x))
    with pytest.warns(linmod.LinmodWarning):
        assert best_subsets(model, criterion).best.terms == ["x"]
