"""Clusters, structures, mixed models and folds all read groups in one way."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import linmod
from linmod import AR1, GLS, OLS, Exchangeable, MixedLM, VarByGroup
from tests.support import close, random_frame, six_digits


def coded(n=48):
    i = np.arange(n)
    data = pd.DataFrame({"sex": i % 2, "trt": i // 2 % 2, "x": np.cos(0.7 * i)})
    data["cell"] = 2 * data.sex + data.trt
    data["y"] = data.x + np.sin(i**2) * np.array([1, 4, 0.3, 2])[data.cell]
    return data.assign(z=data.y + 2 * data.cell).set_axis(i[::-1] + 100)


def clustered(data, groups, name="cluster", **options):
    return OLS("z ~ x", data, **options).fit(cov_type=name, cov_kwds={"groups": groups})


USES = {
    "variances": lambda d, g: GLS("z ~ x + C(cell)", d, VarByGroup(groups=g)).fit().bse,
    "exchangeable": lambda d, g: GLS("z ~ x", d, Exchangeable(groups=g)).fit().bse,
    "series": lambda d, g: GLS("z ~ x", d, AR1(groups=g)).fit().bse,
    "mixed": lambda d, g: MixedLM("z ~ x", d, groups=g).fit().bse,
    "kept together": lambda d, g: linmod.cross_validate(OLS("z ~ x", d), 2, groups=g).sse,
    "folds": lambda d, g: linmod.cross_validate(OLS("z ~ x", d), g).sse,
    "clusters": lambda d, g: clustered(d, g).bse,
    "CR2": lambda d, g: clustered(d, g, "CR2").bse,
}
COMBINED = [
    lambda d: "sex:trt",
    lambda d: "sex*trt",
    lambda d: "C(sex) : factor(trt)",
    lambda d: "(sex > 0) * (trt == 1)",
    lambda d: "2*sex + trt",
    lambda d: ["sex:trt"],
    lambda d: pd.MultiIndex.from_frame(d[["sex", "trt"]]),
    lambda d: pd.MultiIndex.from_arrays([d.sex.to_numpy(), d.trt.to_numpy()]),
    lambda d: list(zip(d.sex, d.trt, strict=True)),
    lambda d: d[["sex", "trt"]].apply(tuple, axis=1)[::-1],
    lambda d: d[["cell"]],
    lambda d: [10**30 + cell for cell in d.cell],
]
LISTED = [
    lambda d: ["sex", "trt"],
    lambda d: (d.sex[::-1], "trt"),
    lambda d: d[["sex", "trt"]][::-1],
    lambda d: d[["sex", "trt"]].to_numpy(),
    lambda d: pl.DataFrame(d[["sex", "trt"]].to_dict("list")),
    lambda d: pa.table(d[["sex", "trt"]].to_dict("list")),
]


def test_a_product_of_codes_is_their_combinations():
    fit = GLS("y ~ x", coded(), VarByGroup(groups="sex*trt")).fit()
    six_digits([fit.bse.x, fit.llf], [0.0790036, -65.76692])
    assert list(fit.sigma.ratios) == [(0, 0), (0, 1), (1, 0), (1, 1)]
    assert "ratio[1:0]" in str(fit.summary())


@pytest.mark.parametrize("use", USES)
def test_every_spelling_gives_the_same_groups(use):
    data = coded()
    expected = USES[use](data, "cell")
    spellings = COMBINED + LISTED * (use not in ("clusters", "CR2"))
    spellings += [lambda d: "trt %in% sex"] + [lambda d: "sex/trt"] * (use != "mixed")
    # The slower uses share the spellings between them, since all have one reader.
    slower = ["variances", "exchangeable", "series", "mixed"]
    for spelling in spellings[slower.index(use) % 2 :: 2] if use in slower else spellings:
        close(USES[use](data, spelling(data)), expected, 1e-6)


def test_a_list_clusters_in_two_ways():
    data = coded()
    fits = [clustered(data, groups, subset="x < 0.9") for groups in ("sex", "trt", "cell")]
    expected = fits[0].cov_params() + fits[1].cov_params() - fits[2].cov_params()
    for spelling in [*LISTED, lambda d: "sex + trt"]:
        close(clustered(data, spelling(data), subset="x < 0.9").cov_params(), expected)


@pytest.mark.parametrize("use", USES)
@pytest.mark.parametrize("text", ["sex - trt", "sex + trt + 1", "C(sex - trt)", "(sex + 1) ** trt"])
def test_arithmetic_that_merges_groups_is_refused(use, text):
    with pytest.raises(linmod.OptionError, match="merges 4 combinations.*'a:b'.*inside I"):
        USES[use](coded(), text)


def test_groups_can_be_merged_on_purpose():
    data = coded()
    for text, values in [("I(sex - trt)", data.sex - data.trt), ("cell // 2", data.sex)]:
        for use in USES.values():
            close(use(data, text), use(data, values), 1e-6)


def test_joined_labels_stay_apart():
    data = coded()
    data["a"], data["b"] = np.where(data.sex, "1:1", "1"), np.where(data.trt, "1:1", "1")
    for use in USES.values():
        close(use(data, "a:b"), use(data, "cell"), 1e-6)


def test_a_column_named_like_a_formula_is_that_column():
    data = coded().assign(**{"sex:trt": lambda d: d.sex, "the arm": lambda d: d.trt})
    for use in USES.values():
        close(use(data, "sex:trt"), use(data, "sex"))
        close(use(data, "sex:`the arm`"), use(data, "cell"), 1e-6)


def test_a_missing_part_leaves_no_group():
    data = coded().astype({"trt": float, "cell": float})
    data.iloc[[3, 8], [1, 3]] = np.nan
    for use in ("exchangeable", "series", "mixed"):
        close(USES[use](data, "sex:trt"), USES[use](data, "cell"), 1e-6)
    for use in ("clusters", "folds", "kept together"):
        with pytest.raises(linmod.DataError, match="trt is missing in 2 rows.*subset="):
            USES[use](data, "sex:trt")
    close(clustered(data, "sex:trt", subset="trt >= 0").bse, clustered(data.dropna(), "cell").bse)


@pytest.mark.parametrize("spelling", [COMBINED[k] for k in (1, 3, 6)] + LISTED[1:2])
def test_combinations_carry_to_other_rows(spelling, tmp_path):
    data = coded()
    fit, plain = (GLS("y ~ x", data, VarByGroup(groups=g)).fit() for g in (spelling(data), "cell"))
    fit.save(tmp_path / "fit")
    for each in (fit, linmod.load(tmp_path / "fit")):
        close(each.get_prediction(data[:9]).se_obs, plain.get_prediction(data[:9]).se_obs, 1e-6)
        close(GLS("y ~ x", data, each.sigma).fit().bse, plain.bse, 1e-6)
    close(fit.update(data=data[:30]).bse, plain.update(data=data[:30]).bse, 1e-6)

    fit, plain = (MixedLM("z ~ x", data, groups=g).fit() for g in (spelling(data), "cell"))
    fit.save(tmp_path / "mixed")
    for each in (fit, linmod.load(tmp_path / "mixed")):
        close(each.predict(data[:9]), plain.predict(data[:9]), 1e-6)
    close(fit.update(data=data[:30]).bse, plain.update(data=data[:30]).bse, 1e-6)
    close(fit.update(". ~ 1 + .").bse, plain.bse, 1e-6)


def test_a_mixed_model_predicts_for_combinations_given_as_values():
    data = coded()
    groups = data[["sex", "trt"]].to_numpy()
    fit = MixedLM("z ~ x", data, groups=groups).fit()
    close(fit.predict(data[["x"]], groups=groups), fit.fittedvalues)
    with pytest.raises(linmod.OptionError, match="have 2 variables"):
        fit.predict(data, groups=data.cell)


def test_ratios_of_combinations_are_named_by_tuples():
    data = coded()
    fit = GLS("y ~ x", data, VarByGroup({(1, 0): 0.5}, "sex:trt")).fit()
    close(fit.llf, GLS("y ~ x", data, VarByGroup({2: 0.5}, "cell")).fit().llf)
    with pytest.raises(linmod.OptionError, match=r"are like \(0, 0\)"):
        GLS("y ~ x", data, VarByGroup({"1:0": 0.5}, "sex:trt")).fit()


@pytest.mark.parametrize("groups", ["sex:trt", "sex*trt", "sex + trt", ["sex:trt", "k"]])
def test_partitions_agree(groups):
    data = coded().assign(k=np.arange(48) // 5)
    chunks = linmod.Chunks(lambda: (data[start : start + 7] for start in range(0, 48, 7)))
    close(clustered(chunks, groups).cov_params(), clustered(data, groups).cov_params())
    close(USES["folds"](chunks, groups), USES["folds"](data, groups))
    with pytest.raises(linmod.OptionError, match="Add sex - trt to the data"):
        clustered(chunks, "sex - trt")


@pytest.mark.parametrize("groups", ["sex:mark(trt)", ["sex", "mark(trt)"], ["mark(trt)"]])
def test_text_that_a_file_could_not_check_is_never_run(groups):
    calls = []
    with pytest.raises(linmod.DataError, match="Join expressions in one text"):
        GLS("y ~ x", coded(), VarByGroup(groups=groups), eval_env={"mark": calls.append})
    assert not calls


def test_mistakes_are_named():
    data = coded()
    for use in USES.values():
        for groups in ("sex:tr", "sex*tr", ["sex", "tr"]):
            with pytest.raises(linmod.LinmodError, match="'tr'.*'trt'"):
                use(data, groups)
    for groups in ("sex/trt", "sex + trt"):
        with pytest.raises(linmod.OptionError, match="names several"):
            USES["mixed"](data, groups)


def test_subtracting_the_groups_from_the_dot_is_no_mistake():
    data = random_frame(1)[["y", "x", "g"]]
    data["y"] += 2 * pd.factorize(data.g)[0]
    expected = MixedLM("y ~ x + (1 | g)", data).fit().params
    close(MixedLM("y ~ . - g + (1 | g)", data).fit().update().params, expected)
    close(MixedLM("y ~ . - g", data, groups="g").fit().params, expected)
    with pytest.warns(linmod.FormulaWarning, match="removes nothing"):
        MixedLM("y ~ x - g + (1 | g)", data)


@pytest.mark.parametrize("re_formula", ["0", "~0", "-1", None])
def test_crossed_components_within_a_single_group(re_formula):
    data = random_frame(2).assign(one=1)
    data["y"] += 2 * (data.a == "p") + pd.factorize(data.g)[0] % 4
    expected = MixedLM("y ~ 1 + (1 | a) + (1 | g)", data).fit()
    components = {"a": "0 + C(a)", "g": "0 + C(g)"}
    for groups in ("one", np.ones(len(data))):
        fit = linmod.mixedlm("y ~ 1", data, re_formula, components, groups=groups).fit()
        close(
            [fit.llf, *fit.bse, *fit.vcomp],
            [expected.llf, *expected.bse, *np.diag(expected.cov_re)],
            1e-6,
        )
        close(fit.predict(data), expected.fittedvalues, 1e-6)
        assert "a" in str(fit.summary()) and len(fit.random_effects) == 1
    with pytest.raises(linmod.FormulaError, match="has no effects"):
        linmod.mixedlm("y ~ 1", data, "0", groups="g")
