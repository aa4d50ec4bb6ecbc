"""Marginal means with very many predictors, and with columns named as linmod's own are."""

import numpy as np
import pandas as pd
import pytest

import linmod
from tests import support
from tests.support import close


@pytest.mark.parametrize(
    ("weights", "n_numbers", "n_factors"),
    [("equal", 70, 2), ("equal", 0, 64), ("proportional", 2, 70)],
)
def test_more_predictors_than_an_array_has_dimensions(weights, n_numbers, n_factors):
    rng, n = np.random.default_rng(0), 300
    columns = {f"x{k}": rng.normal(size=n) for k in range(n_numbers)}
    columns |= {f"f{k}": rng.choice(list("uv"), n) for k in range(n_factors)}
    data = pd.DataFrame({"y": rng.normal(size=n), "g": rng.choice(list("pqr"), n), **columns})
    fit = linmod.OLS("y ~ .", data).fit()
    row = pd.Series(fit.model.exog.mean(axis=0), fit.params.index)
    if weights == "equal":
        row[row.index.str.startswith("f")] = 0.5
    row[["g[T.q]", "g[T.r]"]] = 0.0
    expected = row @ fit.params + np.array([0, *fit.params[["g[T.q]", "g[T.r]"]]])
    close(fit.marginal_means("g", weights=weights).table.estimate, expected)


@pytest.mark.parametrize("name", ["contrast", "estimate", "df", "lower", "p_value", "Total"])
def test_any_column_name_works(name):
    data = support.random_frame(0)
    plain = linmod.OLS("y ~ a*b", data).fit().marginal_means("a", by="b")
    data = data.rename(columns={"b": name})
    means = linmod.OLS(f"y ~ a*{name}", data).fit().marginal_means("a", by=name)
    for make in (lambda m: m.table, lambda m: m.pairwise(), lambda m: m.contrast([1, 0, -1])):
        table, expected = make(means), make(plain)
        close(table, expected, 0)
        assert table.index.tolist() == expected.index.tolist()
        assert table.index.names[0] == name and len(set(table.index.names)) == 2
        assert [line.split() for line in str(table).splitlines() if line.startswith("v ")] == [
            line.split() for line in str(expected).splitlines() if line.startswith("v ")
        ]
    for typ in (1, 2):
        assert name in linmod.RLM(f"y ~ a + {name}", data).fit().anova(typ).index
