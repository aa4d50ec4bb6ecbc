"""A file holds the levels of the model's own factors, and no other value of a column."""

import re

import numpy as np
import pandas as pd
import pytest

import linmod
from linmod import OLS
from tests.estimators import ESTIMATORS
from tests.support import close, random_frame

pytestmark = pytest.mark.filterwarnings("ignore::linmod.LinmodWarning")

ADDRESSES = [f"person{k}@{'ab'[k % 2]}.org" for k in range(300)]
SITES = ["east", "hidden1", "north", "hidden2", "west", "hidden3", "hidden4"]
TYPES = {
    "text": lambda values, _: list(values),
    "categories": lambda values, known: pd.Categorical(values, known),
    "ordered": lambda values, known: pd.Categorical(values, known, ordered=True),
}


def people(kind, n_addresses=100):
    """Of the hidden sites, one is never used, and the others in rows that a model leaves out."""
    data = random_frame(0, 100)
    sites = np.resize(["east", "north", "west"], 100).astype(object)
    sites[:3], data.loc[0, "y"], data.loc[1, "w"], data.loc[2, "t"] = SITES[1::2], np.nan, 0, -1
    emails = np.resize(ADDRESSES[:n_addresses], 100)
    return data.assign(email=TYPES[kind](emails, ADDRESSES), site=TYPES[kind](sites, SITES))


def fit_to(formula, data):
    return linmod.WLS(formula, data, "w", subset="t > 0").fit()


@pytest.fixture
def saved(tmp_path):
    def save_and_load(fit):
        for _ in range(2):
            fit.save(path := tmp_path / "model.json")
            assert not re.findall(r"person\d+|hidden\d", path.read_text())
            fit = linmod.load(path)
        return fit

    return save_and_load


@pytest.mark.parametrize("kind", TYPES)
@pytest.mark.parametrize(
    "formula",
    [
        "y ~ email.str.endswith('a.org') + site",
        "y ~ C(email.str[-5:]) + C(site) + x:I(site == 'east')",
        "y ~ relevel(site, 'west') + offset(email.str.len())",
        "y ~ interaction(site, b) + I(x * (site != 'west'))",
        "y ~ C(factor(site), Sum) + email.str.len()",
        "I(y + email.str.len()) ~ ordered(site)",
    ],
)
def test_predictions_need_no_other_values(formula, kind, saved):
    data = people(kind, 6)
    fit, new = fit_to(formula, data), data[3:]
    loaded = saved(fit)
    assert str(loaded.summary()) == str(fit.summary())
    close(loaded.predict(new), fit.predict(new), 0)
    if kind != "ordered":
        close(loaded.predict(new.astype({"email": str, "site": str})), fit.predict(new), 0)
    with pytest.raises(linmod.DataError, match="hidden1"):
        loaded.predict(data[:1])


@pytest.mark.parametrize("name", ESTIMATORS)
def test_every_estimator(name, saved):
    data = people("categories", 40)[3:].assign(y=lambda d: d.y + 10)
    fit = ESTIMATORS[name]("y ~ x + a + site + email.str.endswith('a.org')", data)
    close(saved(fit).predict(data), fit.predict(data), 0)


@pytest.mark.parametrize("kind", ["text", "categories"])
def test_groups_weights_and_partitions(kind, saved):
    data = people(kind, 10)
    rows, used = {"subset": "t > 0", "weights": "w"}, data[3:]
    for fit in [
        linmod.MixedLM("y ~ x + (1 | site)", data, **rows).fit(),
        linmod.MixedLM("y ~ x + (1 | C(site):b)", data, **rows).fit(),
        linmod.MixedLM("y ~ (0 + email.str.len() + x || site)", data, **rows).fit(),
        linmod.MixedLM("y ~ x + (1 | email.str.slice(-5))", data, **rows).fit(),
        linmod.GLS("y ~ x", data, linmod.VarByGroup(groups="site"), **rows).fit(),
        linmod.GLS("y ~ x", data, linmod.Exchangeable(groups="email"), **rows).fit(),
        linmod.WLS("y ~ x", used, "ifelse(site == 'east', 1, 2)").fit(),
        linmod.WLS("y ~ x", used, "as.numeric(factor(email))").fit(),
        OLS("y ~ x", used).fit(cov_type="CR2", cov_kwds={"groups": "email"}),
        fit_to(
            "y ~ C(site) + email.str.endswith('a.org')",
            linmod.Chunks(lambda: [data[:50], data[50:]]),
        ),
    ]:
        close(saved(fit).predict(used), fit.predict(used), 0)


def test_levels_and_labels_that_were_given_and_not_used(saved):
    data, labels = people("text"), ["A", "B", "C", "D"]
    for term in ("C(site, levels=SITES)", "factor(site, SITES)", "factor(site, labels=labels)"):
        fit = linmod.WLS(f"y ~ {term}", data, "w", subset="t > 0").fit()
        close(saved(fit).predict(data[3:]), fit.predict(data[3:]), 0)
    assert len(fit.params) == len(labels) - 1


@pytest.mark.parametrize("term", ["as.numeric(site)", "I(site > 'north')", "site.cat.codes"])
def test_ranks_need_the_same_categories_again(term, saved):
    data = people("ordered")[3:]
    fit = fit_to(f"y ~ {term}", data)
    loaded, text = saved(fit), data.astype({"site": str})
    for wrong in (text.site, text.site.astype("category"), pd.Categorical(text.site, SITES[::-1])):
        with pytest.raises(linmod.DataError, match=r"Categorical\(new\['site'\], categories\)"):
            loaded.predict(data.assign(site=wrong))
    close(loaded.predict(text.assign(site=pd.Categorical(text.site, SITES))), fit.predict(data), 0)


@pytest.mark.parametrize(
    "term",
    ["as.numeric(factor(email))", "email.map(x.groupby(email).mean())", "I(email == email.max())"],
)
def test_a_term_that_learnt_the_values_says_so(term, saved):
    data = people("text", 10)[3:]
    fit = fit_to(f"y ~ {term}", data)
    close(saved(fit).bse, fit.bse, 0)
    with pytest.raises(linmod.DataError, match="took from column 'email'.*as a column"):
        saved(fit).predict(data)
    data = data.assign(made=fit.model.exog[:, 1])
    close(saved(fit_to("y ~ made", data)).predict(data), fit.fittedvalues)


@pytest.mark.parametrize("kind", ["text", "categories"])
def test_marginal_means_average_over_values_that_are_withheld(kind, saved):
    fit = fit_to("y ~ a*email.str.endswith('a.org') + I(site == 'east')", people(kind, 7))
    close(saved(fit).marginal_means("a").pairwise(), fit.marginal_means("a").pairwise())
    assert "withheld" in str(saved(fit).marginal_means("site"))


def test_no_row_stands_for_a_level_that_is_computed(saved, tmp_path):
    data = random_frame(0, 100)
    data["born"] = pd.date_range("1971-03-17 11:00", periods=100, freq="41D", tz="Europe/Oslo")
    data["number"] = 70_123_457 + 1009 * np.arange(100)
    formula = "y ~ a + cut(z, 3) + C(born.dt.quarter) + I(number > 70200000)"
    fit = OLS(formula, data).fit()
    loaded = saved(fit)
    for name in ("a", "z", "born"):
        close(loaded.marginal_means(name).pairwise(), fit.marginal_means(name).pairwise())
    text = (tmp_path / "model.json").read_text()
    values = [*map(repr, data.z), *map(str, data.number), *data.born.dt.strftime("%Y-%m-%d")]
    assert not [value for value in values if value in text]


def test_a_selected_model_forgets_the_factors_that_it_dropped(saved):
    data = people("categories", 10)[3:]
    for source in (data, linmod.Chunks(lambda: [data[:50], data[50:]])):
        full = OLS("y ~ x + z + email", source).fit()
        for fit in (linmod.stepwise(full, criterion="bic").best, full.update(". ~ . - email")):
            close(saved(fit).predict(data), fit.predict(data), 0)
