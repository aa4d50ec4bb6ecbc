"""Seeded properties of random formulas on random frames."""

import warnings

import formulaic
import numpy as np
import polars as pl
import pyarrow as pa
import pytest

import linmod
from linmod import OLS
from tests.support import close, random_frame

pytestmark = pytest.mark.filterwarnings("ignore::linmod.LinmodWarning")

SHARED_WITH_FORMULAIC = [
    ["x", "scale(x)", "I(x ** 2)", "poly(x, 2)", "{x + 1}"],
    ["z", "log(z)", "bs(z, df=4)", "center(z)", "poly(z, 2, raw=True)"],
    ["t", "np.sqrt(t)"],
    ["a", "C(a)", "C(a, contr.sum)", "C(a, contr.poly)", "C(a, Treatment('q'))"],
    ["b", "C(b, Helmert)"],
    ["c", "C(c, contr.diff)", "C(i)", "g"],
]
OWN = [["ns(x, 2)", "cut(z, 3)", "I(t - t.mean())"], ["I(i > 2)", "relevel(factor(i), '2')"]]


def random_formula(rng, families):
    variables = [str(rng.choice(family)) for family in families]

    def grow(depth):
        if not depth or rng.random() < 0.25:
            return str(rng.choice(variables))
        if depth == 2 and rng.random() < 0.15:
            return f"({grow(0)} + {grow(0)} + {grow(0)})**2"
        return f"({grow(depth - 1)} {rng.choice(list('++*:/'))} {grow(depth - 1)})"

    return f"y ~ {grow(2)} + {grow(1)} + {grow(0)}" + str(rng.choice(["", "", " - 1"]))


@pytest.mark.parametrize("seed", range(120))
def test_the_design_is_formulaics(seed):
    rng = np.random.default_rng(seed)
    formula, data = random_formula(rng, SHARED_WITH_FORMULAIC), random_frame(seed, 40)
    expected = formulaic.model_matrix(formula, data, context={}).rhs
    model = OLS(formula, data)
    assert model.exog_names == list(expected.columns)
    close(model.exog, expected, atol=1e-12)


@pytest.mark.parametrize("seed", range(50))
def test_fitted_rows_predict_their_fitted_values(seed):
    rng = np.random.default_rng(seed)
    data = random_frame(seed, 150)
    data.loc[rng.choice(150, 5), ["x", "a"]] = None
    fit = OLS(random_formula(rng, SHARED_WITH_FORMULAIC + OWN), data).fit()
    for size in (1, 7, fit.nobs):
        rows = rng.choice(fit.resid.index, size, replace=False)
        close(fit.predict(data.loc[rows]), fit.fittedvalues[rows], rtol=1e-8)


DISGUISES = {
    "nullable": lambda d: d.convert_dtypes(),
    "arrow dtypes": lambda d: d.convert_dtypes(dtype_backend="pyarrow"),
    "objects": lambda d: d.astype(object),
    "categories": lambda d: d.astype(dict.fromkeys("abcg", "category")),
    "narrow": lambda d: d.astype({"i": "uint8", "z": "float32"}),
    "polars": pl.from_pandas,
    "polars categories": lambda d: pl.from_pandas(d).cast(dict.fromkeys("abcg", pl.Categorical)),
    "arrow": pa.Table.from_pandas,
    "arrow dictionaries": lambda d: pa.table(
        {k: pa.array(v).dictionary_encode() if k in "abcg" else pa.array(v) for k, v in d.items()}
    ),
    "lists": lambda d: d.to_dict("list"),
    "arrays": lambda d: {name: column.to_numpy() for name, column in d.items()},
    "shuffled series": lambda d: {name: column.sample(frac=1) for name, column in d.items()},
    "repeated labels": lambda d: d.set_axis(["k"] * len(d)),
    "multi-index": lambda d: d.set_index(["b", "c"], drop=False),
    "shuffled": lambda d: d.sample(frac=1, random_state=0),
}


@pytest.mark.parametrize("disguise", DISGUISES)
@pytest.mark.parametrize("seed", range(6))
def test_dtype_backend_index_and_order_do_not_matter(seed, disguise):
    rng = np.random.default_rng(seed)
    data = random_frame(seed, 200).assign(z=lambda d: np.round(d.z * 64) / 64)
    data.loc[[3, 50], "x"], data.loc[[7], "a"] = np.nan, None
    formula = random_formula(rng, SHARED_WITH_FORMULAIC + OWN)
    expected = linmod.WLS(formula, data, "w").fit()
    fit = linmod.WLS(formula, DISGUISES[disguise](data), "w").fit()
    assert fit.params.index.equals(expected.params.index)
    close(fit.params, expected.params, rtol=1e-7)
    close(fit.ssr, expected.ssr, rtol=1e-10)
    new = DISGUISES[disguise](data.loc[expected.resid.index])
    close(np.sort(expected.predict(new)), np.sort(expected.fittedvalues), rtol=1e-8)


FRAGMENTS = [
    *"~+-*/:^()[]{}`'\",.=|&!%<>$@\\ 019_µ\n\0",
    *["**", "%in%", "I(", "C(", "y", "a", "1e308", "lambda", "not ", " if ", "None", "NA", "TRUE"],
    *["offset(", "Q(", "c(", "cut(", "df=", "Sum", ".mean()", "[0]", "np.", "9**9**9", "()"],
]


@pytest.mark.parametrize("seed", range(20))
def test_a_mangled_formula_gives_a_fit_or_a_linmod_error(seed):
    rng, data = np.random.default_rng(seed), random_frame(seed, 30)
    outcomes = set()
    for _ in range(60):
        text = random_formula(rng, (SHARED_WITH_FORMULAIC + OWN)[seed % 4 :: 2])
        for _ in range(rng.integers(1, 3)):
            start = rng.integers(len(text) + 1)
            insert = FRAGMENTS[rng.integers(len(FRAGMENTS))] if rng.random() < 0.7 else ""
            text = text[:start] + insert + text[start + rng.integers(4) :]
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                fit = OLS(text, data, eval_env={}).fit()
                fit.summary().as_text(), fit.predict(data)
            outcomes.add("fit")
        except linmod.LinmodError:
            outcomes.add("error")
    assert "error" in outcomes
