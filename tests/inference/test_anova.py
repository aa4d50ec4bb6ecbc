from itertools import combinations

import numpy as np
import pandas as pd
import pytest

import linmod
from linmod import OLS, WLS, InferenceError, RankWarning, anova_lm
from tests.support import (
    ESTIMATORS,
    close,
    make,
    random_frame,
    six_digits,
    ssr_and_rank,
    whitening,
    with_empty_cell,
    with_missing,
)

CODINGS = ["{}", "C({}, Sum)", "C({}, Helmert)", "C({}, Poly)", "C({}, contr.SAS)", "C({}, Diff)"]
ignore_rank = pytest.mark.filterwarnings("ignore::linmod.RankWarning")


def test_sequential_keeps_the_order_of_terms(small):
    table = OLS("y ~ x + a", small).fit().anova("sequential")
    assert table.index.tolist() == ["x", "a", "Residual"]
    assert table.columns.tolist() == ["df", "sum_sq", "mean_sq", "F", "PR(>F)"]
    six_digits(table.sum_sq, [153.796, 4.8669, 16.7833])


def test_sequential_with_weights(small):
    six_digits(anova_lm(WLS("y ~ a + x", small, "w").fit()).sum_sq, [307.857, 107.025, 35.3767])


@ignore_rank
def test_type_2_with_an_empty_cell():
    table = OLS("y ~ a*b", with_empty_cell()).fit().anova(2)
    six_digits(table.sum_sq[:3], [81.7564, 25.6514, 0.121905])
    assert table.df.tolist() == [2, 1, 1, 6]


@pytest.mark.parametrize("coding", CODINGS)
def test_type_3_ignores_the_coding(small, coding):
    fit = OLS(f"y ~ {coding.format('a')}*{coding.format('b')}", small).fit()
    six_digits(fit.anova("partial").sum_sq[:3], [86.8523, 36.2776, 0.122333])


@pytest.mark.parametrize("coding", CODINGS)
def test_type_3_with_an_empty_cell_tests_what_is_estimable(coding):
    data = with_empty_cell()
    with pytest.warns(RankWarning):
        fit = OLS(f"y ~ {coding.format('a')}*b", data).fit()
    with pytest.warns(RankWarning, match=r"1 of 2 df.*b \(0 of 1 df"):
        table = fit.anova(3)
    assert table.df.tolist() == [1, 0, 1, 6]
    # Only q and r have both cells, so only they can be compared.
    close(table.sum_sq.iloc[0], OLS("y ~ a*b", data[data.a != "p"]).fit().anova(3).sum_sq["a"])
    assert table.iloc[1, 1:].isna().all()
    assert "estimable" in table.attrs["notes"][0]


def indicators(data, term):
    """Every column that a term implies."""
    matrix = np.ones((len(data), 1))
    for name in term:
        is_factor = name in "abcg"
        part = pd.get_dummies(data[name]).to_numpy(float) if is_factor else data[[name]].to_numpy()
        matrix = (matrix[:, :, None] * part[:, None, :]).reshape(len(data), -1)
    return matrix


def random_terms(rng):
    pool = [term for size in (1, 2, 3) for term in combinations("abcxz", size)]
    chosen = rng.choice(len(pool), rng.integers(2, 7), replace=False)
    return sorted((pool[place] for place in chosen), key=len)


@ignore_rank
@pytest.mark.parametrize("seed", range(60))
def test_tables_equal_comparisons_of_models(seed):
    """Any terms, marginal or not, with any coding; small frames leave cells empty."""
    rng = np.random.default_rng(seed)
    data, estimator = random_frame(seed, int(rng.choice([45, 120]))), ESTIMATORS[seed % 3]
    terms, constant = random_terms(rng), [()] if seed % 4 else []
    whiten = whitening(estimator, data)

    def formula(codings):
        spelt = [":".join(codings.get(name, "{}").format(name) for name in term) for term in terms]
        return f"y ~ {len(constant)} + {' + '.join(spelt)}"

    def residual(model):
        matrix = np.hstack([np.empty((len(data), 0)), *(indicators(data, term) for term in model)])
        return np.array(ssr_and_rank(whiten @ matrix, whiten @ data.y)) * [1, -1]

    fit = make(estimator, formula({name: rng.choice(CODINGS) for name in "abc"}), data).fit()
    first, second = [], []
    for place, term in enumerate(terms):
        earlier = constant + terms[:place]
        others = constant + [other for other in terms if not set(term) <= set(other)]
        first.append(residual(earlier) - residual([*earlier, term]))
        second.append(residual(others) - residual([*others, term]))
    close(fit.anova(1)[["sum_sq", "df"]][:-1], first, rtol=1e-8, atol=1e-8)
    close(fit.anova(2)[["sum_sq", "df"]][:-1], second, rtol=1e-8, atol=1e-8)

    summed = make(estimator, formula(dict.fromkeys("abc", "C({}, Sum)")), data)
    close(fit.anova(3), summed.fit().anova(3), rtol=1e-8, atol=1e-8)
    if not fit.aliased:
        matrix, third = summed.wexog, []
        for term in summed._specification.sample.design.layout.terms:
            third.append(
                ssr_and_rank(np.delete(matrix, term.columns, 1), summed.wendog)[0] - fit.ssr
            )
        close(fit.anova(3).sum_sq[:-1], third, rtol=1e-8, atol=1e-8)


@ignore_rank
@pytest.mark.parametrize("typ", [1, 2, 3])
@pytest.mark.parametrize("formula", ["y ~ a/b", "y ~ x + a/b/c", "y ~ (a/b)*x", "y ~ a/b/t"])
def test_labels_of_a_nested_factor_do_not_matter(formula, typ):
    reused = random_frame(1, 200)
    unique = reused.assign(b=reused.a + reused.b, c=reused.a + reused.b + reused.c)
    close(*(OLS(formula, data).fit().anova(typ) for data in (unique, reused)))


@ignore_rank
def test_type_3_averages_over_the_levels_nested_in_each_parent():
    data = random_frame(2, 150)
    data["a"] = np.select([data.g < "g02", data.g < "g07"], ["p", "q"], "r")
    cells = data.groupby(["a", "g"]).y
    means = cells.mean().groupby("a").mean()
    precisions = cells.size().groupby("a").agg(lambda n: len(n) ** 2 / (1 / n).sum())
    expected = (precisions * (means - np.average(means, weights=precisions)) ** 2).sum()
    table = OLS("y ~ a/g", data).fit().anova(3)
    assert table.df[:2].tolist() == [2, 12]
    close(table.sum_sq["a"], expected)


def test_contrasts_with_fewer_columns_than_levels(small):
    fit = OLS("y ~ C(a, [[-1], [0], [1]]) + z", small).fit()
    expected = OLS("y ~ s + z", small.assign(s=small.a.map({"p": -1, "q": 0, "r": 1}))).fit()
    for typ in (1, 2, 3):
        close(fit.anova(typ), expected.anova(typ))


@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_overall_table_and_effect_sizes(estimator):
    fit = make(estimator, "y ~ x + a", random_frame(3)).fit()
    total = make(estimator, "y ~ 1", random_frame(3)).fit().ssr
    overall = fit.anova("overall")
    assert overall.index.tolist() == ["Model", "Residual", "Total"]
    close(overall.sum_sq, [total - fit.ssr, fit.ssr, total])
    close(overall.iloc[0, 3:], [fit.fvalue, fit.f_pvalue])
    row = fit.anova(2, effect_size=True).loc["a"]
    close(row.eta_sq, row.sum_sq / total)
    close(row.partial_eta_sq, row.F * 2 / (row.F * 2 + fit.df_resid))
    close(row.omega_sq, (row.sum_sq - 2 * fit.scale) / (total + fit.scale))


def test_arrays_with_the_constant_last(small):
    matrix = linmod.add_constant(small[["x", "z"]] + 100, prepend=False)
    for typ in (1, 2, 3, "overall"):
        close(OLS(small.y, matrix).fit().anova(typ), OLS("y ~ x + z", small).fit().anova(typ))


def test_tables_make_no_pass_over_the_rows(small, monkeypatch):
    fit = OLS("y ~ x + a/b", small).fit()
    monkeypatch.setattr("linmod.design.matrix.row_blocks", None)
    assert all(len(fit.anova(typ)) == 4 for typ in (1, 2, 3))


def test_comparison_of_nested_models(small):
    fits = [OLS(f"y ~ {terms}", small).fit() for terms in ("1", "z", "z + x", "z + x + a*b")]
    table = anova_lm(*fits)
    assert table.columns.tolist() == ["df_resid", "ssr", "df_diff", "ss_diff", "F", "Pr(>F)"]
    six_digits(table["Pr(>F)"], [np.nan, 0.00471591, 0.0183689, 0.784807])
    close(anova_lm(*fits[::-1])["F"][1:], table["F"][:0:-1])


@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_comparison_equals_the_table(estimator):
    data = random_frame(4)
    smaller, larger = (make(estimator, f, data).fit() for f in ("y ~ I(x + t)", "y ~ x + t + a"))
    statistic = (smaller.ssr - larger.ssr) / 3 / larger.scale
    close(larger.compare_f_test(smaller)[::2], [statistic, 3])
    close(larger.compare_lr_test(smaller)[::2], [2 * (larger.llf - smaller.llf), 3])


def test_an_offset_is_nested_in_its_term(small):
    fixed, free = (OLS(f, small).fit() for f in ("y ~ x + offset(z)", "y ~ x + z"))
    close(free.compare_f_test(fixed)[0], ((free.params["z"] - 1) / free.bse["z"]) ** 2)


def test_comparisons_that_mean_nothing_are_refused(small):
    larger = OLS("y ~ x + z", small).fit()
    for other, message in [
        (OLS("y ~ z", with_missing()), "different rows"),
        (OLS("log(y) ~ x", small), "different responses"),
        (WLS("y ~ x", small, "w"), "different weights"),
        (make("GLS", "y ~ x", small), "different weights or sigma"),
        (OLS("y ~ w", small), "not nested"),
        (OLS("y ~ x + offset(w)", small), "not nested"),
        (OLS("y ~ x", small.assign(x=small.x**2)), "not nested"),
        (OLS("y ~ I(1e9 + w)", small), "not nested"),
    ]:
        with pytest.raises(InferenceError, match=message):
            anova_lm(other.fit(), larger)
    with pytest.raises(InferenceError, match="larger model"):
        OLS("y ~ x", small).fit().compare_f_test(larger)


def test_options_that_would_be_ignored_raise(small):
    fit = OLS("y ~ x", small).fit()
    with pytest.raises(linmod.ArgumentError, match="'type'.*'typ'"):
        anova_lm(fit, type=3)
    with pytest.raises(linmod.OptionError, match="typ=4"):
        fit.anova(4)
    with pytest.raises(linmod.OptionError, match="one fit"):
        anova_lm(fit, fit, typ=3)
    with pytest.raises(linmod.ArgumentError, match=r"\.fit\(\)"):
        anova_lm(fit.model)
