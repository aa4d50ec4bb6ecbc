"""Designed experiments, against afex, R's aov and emmeans."""

import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import linmod
from linmod import aov
from tests.support import close, real, reference, six_digits

CORRECTIONS = ["gg_epsilon", "gg_p_value", "hf_epsilon", "hf_p_value"]
MIXED = "score ~ treatment * phase * hour + Error(id/(phase * hour))"


def long():
    return real("carData::OBrienKaiserLong")


def oats():
    return real("MASS::oats").astype({"N": "category"})


def quietly(case, typ):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", linmod.LinmodWarning)
        return aov(case["formula"], real(case["data"]), typ, subset=case.get("subset"))


def as_set(label):
    return frozenset(label.replace("factor(", "").replace(")", "").split(":"))


def check_means(found, expected):
    means = found.marginal_means(expected["factor"], expected.get("by"))
    close(means.table[["estimate", "std_error", "df"]], expected["table"])
    close(means.pairwise()[["estimate", "std_error", "df"]], expected["pairs"], atol=1e-11)


@pytest.mark.parametrize("case", reference("repeated"), ids=lambda case: case["formula"])
def test_repeated_measures_agree_with_afex(case):
    for typ, expected in case["tables"].items():
        found = quietly(case, int(typ))
        labels = {as_set(label): label for label in found.table.index}
        terms, corrected = (
            [labels[as_set(t)] for t in expected[k] or []] for k in ("terms", "corrected")
        )
        assert len(terms) == len(labels)
        table = found.table.loc[terms]
        close(table[["df", "df_denom", "F", "PR(>F)", "generalized_eta_sq"]], expected["values"])
        close(table.sum_sq, expected["squares"])
        if corrected:
            close(table.loc[corrected, CORRECTIONS], expected["corrections"])
            close(found.sphericity.loc[corrected], expected["mauchly"], 1e-8)
    check_means(found, case["means"])


@pytest.mark.parametrize("case", reference("strata"), ids=lambda case: case["formula"])
def test_type_one_agrees_with_r(case):
    found = quietly(case, 1)
    assert list(map(as_set, found.table.index)) == list(map(as_set, case["terms"]))
    close(found.table[["df", "sum_sq", "F", "PR(>F)"]], case["values"])
    if "means" in case:
        check_means(found, case["means"])


def test_the_classic_examples():
    found = aov("score ~ treatment * gender + Error(id/(phase * hour))", long())
    hour = found.table.loc["hour", ["F", "gg_epsilon", "hf_epsilon"]]
    six_digits(
        [*hour, found.sphericity.statistic["hour"]], [16.68567, 0.4602815, 0.5592802, 0.0660663]
    )
    for typ in 1, 2, 3:
        table = aov("Y ~ N * V + Error(B/V)", oats(), typ).table
        six_digits(
            table.loc[["V", "N"], ["df", "df_denom", "F"]], [[2, 10, 1.48534], [3, 45, 37.68565]]
        )
        table = aov("yield ~ N * P * K + Error(block)", real("npk"), typ).table
        row = table.loc["N:P:K"]
        six_digits(table.F["N"], 12.25873)
        assert (row.stratum, row.df, row.df_denom) == ("block", 1, 4)
        six_digits(row.F, 0.4832187)


@pytest.mark.parametrize("typ", [1, 2, 3])
def test_the_two_analyses_agree_where_both_apply(typ):
    data = long().query("hour == 1")
    terms = "score ~ treatment * gender * phase"
    repeated, strata = (aov(f"{terms} + Error({e})", data, typ).table for e in ("id/phase", "id"))
    columns = ["df", "sum_sq", "df_denom", "F", "generalized_eta_sq"]
    close(strata.loc[repeated.index, columns], repeated[columns])
    close(aov(terms, data, typ).table.F, linmod.OLS(terms, data).fit().anova(typ).F[:-1])


def test_neither_order_nor_origin_nor_coding_matters():
    data = long()
    expected = aov(MIXED, data).table.drop(columns="stratum")
    moved = data.assign(score=data.score + 1e9).sample(frac=1, random_state=0)
    formula = MIXED.replace("treatment", "C(treatment, Helmert)").replace("* hour +", "* C(hour) +")
    close(aov(formula, moved).table.drop(columns="stratum"), expected)


def test_two_levels_give_the_paired_t_test():
    data = real("sleep")
    found, paired = (
        aov("extra ~ Error(ID/group)", data),
        stats.ttest_rel(*np.reshape(data.extra.to_numpy(), (2, 10))),
    )
    close(found.table.loc["group", ["PR(>F)", "gg_p_value", "hf_p_value"]], [paired.pvalue] * 3)
    assert found.sphericity.empty and "Mauchly" in str(found.sphericity)


def test_a_covariate_is_tested_as_in_the_regression_of_the_subjects():
    data = long().assign(age=lambda d: 20 + d.id * 7 % 11)
    with pytest.warns(linmod.InferenceWarning, match=r"center\(age\)"):
        aov("score ~ age + gender + Error(id/phase)", data)
    table = aov(
        "score ~ center(age) + gender + Error(id/phase)", data, subset="phase != 'fup'"
    ).table
    wide = data.pivot_table("score", ["id", "age", "gender"], "phase").reset_index()
    mean = linmod.OLS("pre + post ~ age + gender", wide).fit()
    change = linmod.OLS("post - pre ~ center(age) + C(gender, Sum)", wide).fit()
    close(table.F[["center(age)", "gender"]], mean.anova(3).F[:2])
    close(table.F[["phase", "center(age):phase", "gender:phase"]], change.tvalues**2)


def test_the_callers_functions_work_and_results_can_be_pickled():
    half = np.sqrt
    found = aov("half(score) ~ gender + Error(id/phase)", long())
    again = pickle.loads(pickle.dumps(found))
    close(
        again.table.F,
        aov("y ~ gender + Error(id/phase)", long().assign(y=half(long().score))).table.F,
    )
    close(again.marginal_means("phase").table, found.marginal_means("phase").table)


def test_crossed_strata_give_the_means_of_the_mixed_model():
    data, terms = real("OrchardSprays"), "decrease ~ treatment"
    mixed = linmod.MixedLM(f"{terms} + (1 | rowpos) + (1 | colpos)", data).fit()
    found = aov(f"{terms} + Error(rowpos + colpos)", data)
    # Here no variance is estimated at zero, so REML equals the analysis of variance.
    close(found.marginal_means("treatment").table, mixed.marginal_means("treatment").table, 1e-4)


def test_the_means_of_a_logarithm_turn_back_to_geometric_means():
    data = long()
    found = aov("log(score) ~ Error(id/phase)", data).marginal_means("phase", back_transform=True)
    close(found.table.estimate, data.groupby("phase").score.agg(stats.gmean))


def test_replicates_are_averaged_and_the_table_says_so():
    data = long().drop(index=[0, 1, 40])
    found = aov("score ~ gender + Error(id/phase)", data)
    means = data.groupby(["id", "gender", "phase"]).score.mean().reset_index()
    close(found.table.F, aov("score ~ gender + Error(id/phase)", means).table.F)
    assert "Replicates were averaged" in str(found) and "Replicates" in str(found.table)


def test_subjects_with_missing_cells_are_counted():
    data = long().astype({"score": float}).drop(index=20)
    data.loc[3, "score"] = np.nan
    with pytest.warns(linmod.DataWarning, match="2 subjects .*MixedLM"):
        found = aov(MIXED, data)
    assert "14; 2 dropped for missing cells" in str(found)
    close(found.table.F, aov(MIXED, data, subset="id > 2").table.F)
    with pytest.warns(linmod.InferenceWarning, match="2 of the 16 levels of id .*MixedLM"):
        found = aov("score ~ phase + Error(id)", data)
    with pytest.raises(linmod.InferenceError, match="MixedLM"):
        found.marginal_means("phase")


@pytest.mark.parametrize("name", ["id", "rat"])
@pytest.mark.parametrize("terms", ["treatment", "treatment * phase * hour"])
def test_labels_reused_across_groups_are_refused_and_the_advice_works(name, terms):
    data = long()
    data[name] = data.groupby("treatment").id.rank(method="dense")
    with pytest.raises(linmod.DataError, match=f"write treatment:{name} in place of {name}"):
        aov(f"score ~ {terms} + Error({name}/(phase * hour))", data)
    mended = aov(f"score ~ {terms} + Error(treatment:{name}/(phase * hour))", data)
    close(mended.table.F, aov(MIXED, long()).table.F)


def test_equal_groups_that_reuse_labels_are_told_from_a_split_plot_by_name():
    data = oats().rename(columns={"B": "subject"})
    with pytest.raises(linmod.DataError, match="typ=1"):
        aov("Y ~ N * V + Error(subject/V)", data)
    with pytest.warns(linmod.DataWarning, match="reuse"):
        six_digits(aov("Y ~ N * V + Error(subject/V)", data, 1).table.F["V"], 1.48534)


def test_plots_may_have_labels_of_their_own():
    data = oats().assign(plot=lambda d: d.B + d.V)
    expected = aov("Y ~ N * V + Error(B/V)", data).table.F
    for error in "B/plot", "B + plot":
        close(aov(f"Y ~ N * V + Error({error})", data).table.F, expected)


def test_a_stratum_without_error_has_no_tests():
    with pytest.warns(linmod.InferenceWarning, match="No error is left in the stratum 'B'"):
        found = aov("Y ~ B + V + N + Error(B/V)", oats())
    assert pd.isna(found.table.F["B"])
    assert found.marginal_means("V").pairwise().df.eq(10).all()


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("score ~ gender + Error(id/gender)", "gender never varies within one id"),
        ("score ~ phase + Error(idd/phase)", "no column 'idd'"),
        ("score ~ phase * Error(id)", "must add one Error"),
        ("score ~ phase + Error(id) + Error(hour)", "must add one Error"),
        ("score ~ phase + Error()", "is empty"),
        ("score ~ phase + Error(log(id))", "names of columns"),
        ("score ~ 0 + phase + Error(id/phase)", "needs an intercept"),
        ("score ~ C(id) + Error(id/phase)", "No error df"),
        ("score ~ Error(id/score)", "need.* complete subjects.*MixedLM"),
    ],
)
def test_bad_input_gets_a_clear_error(formula, message):
    with pytest.raises(linmod.LinmodError, match=message):
        aov(formula, long())


@pytest.mark.parametrize("error", ["id", "id/phase", "gender:id"])
def test_least_squares_points_to_aov(error):
    with pytest.raises(linmod.FormulaError, match=r"linmod\.aov"):
        linmod.OLS(f"score ~ phase + Error({error})", long())
