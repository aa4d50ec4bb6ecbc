"""All that takes a fit gives what the fit with dummies gives, or says why it cannot."""

import inspect
import pickle
from collections.abc import Sequence

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

import linmod
from linmod import diagnostics, plots
from tests.absorbing.panels import close, fitted, panel, quietly

DATA, NEW = panel(0), panel(1).head(12)
DATA.loc[5, "z"] = np.nan
TERMS = ["x", "z", "a"]
NAMES = ["x", "z", "a[T.q]", "a[T.r]"]
SETTINGS = {
    "plain": {},
    "weighted": {"weights": "w", "cov_type": "HC3"},
}


@pytest.fixture(scope="module", params=SETTINGS)
def fits(request):
    formulas = "y ~ x + z + a | worker + firm", "y ~ C(worker) + firm + x + z + a"
    return [fitted(formula, DATA, **SETTINGS[request.param]) for formula in formulas]


def without_z(fit):
    return fit.update(". ~ . - z", subset="z == z")


def block(fit, matrix):
    return pd.DataFrame(matrix, fit.params.index, fit.params.index)


def by_influence(fit):
    influence = fit.get_influence()
    found = {"frame": influence.summary_frame(), "table": influence.summary_table()}
    for name in (name for name in dir(influence) if name[0] != "_" and "summary" not in name):
        value = getattr(influence, name)
        value = value() if callable(value) else value
        is_by_coefficient = (
            np.shape(value) == (fit.nobs, len(fit.params)) if name[:3] in ("dfb", "par") else False
        )
        found[name] = pd.DataFrame(value, columns=fit.params.index) if is_by_coefficient else value
    return found


def by_means(fit):
    means = [fit.marginal_means(name) for name in ("a", "firm")]
    means.append(fit.marginal_means("a", at={"worker": [3, 4]}, weights="proportional"))
    return [[each.table, each.pairwise("holm")] for each in means]


#: How to use each member that needs arguments, or whose value must be rearranged to be compared.
CALLS = {
    "add1": lambda fit: fit.get_robustcov_results("nonrobust").add1(["v", "x:a"]),
    "anova": lambda fit: [
        fit.anova(k, effect_size=True).loc[[*TERMS, "Residual"]] for k in (1, 2, 3)
    ],
    "average_predictions": lambda fit: fit.average_predictions("a").table,
    "comparisons": lambda fit: [fit.comparisons(name).table for name in ("a", "firm", "z")],
    "compare_f_test": lambda fit: fit.compare_f_test(without_z(fit)),
    "compare_lm_test": lambda fit: (f := fit.get_robustcov_results("nonrobust")).compare_lm_test(
        without_z(f)
    ),
    "compare_lr_test": lambda fit: (f := fit.get_robustcov_results("nonrobust")).compare_lr_test(
        without_z(f)
    ),
    "confidence_region": lambda fit: fit.confidence_region(["x", "z"]).boundary(),
    **{f"cov_HC{k}": lambda fit, k=k: block(fit, getattr(fit, f"cov_HC{k}")) for k in range(4)},
    "delta_method": lambda fit: fit.delta_method("z / x", "fieller").table,
    "diagnose": lambda fit: fit.diagnose().table.drop(["interactions", "collinearity"])[
        ["status", "p_value", "size"]
    ],
    "f_test": lambda fit: fit.f_test("x = 1, z = 0"),
    "get_influence": by_influence,
    "get_prediction": lambda fit: [
        fit.get_prediction(rows).summary_frame(adjust="scheffe") for rows in (NEW, None)
    ],
    "get_robustcov_results": lambda fit: fit.get_robustcov_results("HC4").tidy(),
    "glance": lambda fit: fit.glance().drop(columns="rsquared_within", errors="ignore"),
    "is_estimable": lambda fit: fit.is_estimable("x - z"),
    "lr_test": lambda fit: fit.get_robustcov_results("nonrobust").lr_test("z = 0"),
    "marginal_means": by_means,
    "permutation_test": lambda fit: fit.get_robustcov_results("nonrobust").permutation_test(
        "z", draws=199, seed=1
    ),
    "power": lambda fit: fit.power("z = 0", 0.1),
    "predict": lambda fit: fit.predict(NEW),
    "residuals": lambda fit: [fit.residuals(k) for k in ("studentized", "deleted", "jackknife")],
    "restrict": lambda fit: [
        (held.tidy(), held.llf, held.rsquared, held.press, held.get_prediction(NEW).summary_frame())
        for held in (fit.restrict("x + z = 1"), fit.restrict("z = 0"))
    ],
    "sample_size": lambda fit: fit.sample_size("z = 0", 0.1),
    "scale_conf_int": lambda fit: fit.get_robustcov_results("nonrobust").scale_conf_int(),
    "score": lambda fit: fit.score(NEW),
    "slopes": lambda fit: fit.slopes("x", by="firm").table,
    "smoother_weights": lambda fit: fit.smoother_weights(NEW),
    "summary": lambda fit: [fit.summary().tables[2][row] for row in (0, 1, -1)],
    "summary2": lambda fit: fit.summary2().tables[1],
    "t_test": lambda fit: fit.t_test("x = 1"),
    "t_test_pairwise": lambda fit: fit.t_test_pairwise("a").result_frame,
    "terms": lambda fit: fit.terms[-3:],
    "update": lambda fit: fit.update(". ~ . + v", subset="t > 1.1").tidy(),
    "wald_test": lambda fit: fit.wald_test("x = 1, z = 0"),
    "wald_test_terms": lambda fit: fit.wald_test_terms().table,
    "wild_test": lambda fit: fit.wild_test("z = 0", draws=199, seed=1),
}
#: What has tests of its own, since the dummy fit has no such thing or describes it otherwise.
APART = {"absorbed_effects", "rsquared_within", "formula", "method", "plot", "save"}
REFUSED = {"collinearity", "condition_number", "eigenvals", "orthogonalize", "white"}
REFUSED_IF_ROBUST = {"fvalue", "f_pvalue"}


def assert_same(found, expected):
    """Labelled values are compared where the absorbed fit has them."""
    if isinstance(found, linmod.HypothesisTest):
        found, expected = ((t.statistic, t.pvalue, t.df) for t in (found, expected))
    if isinstance(found, pd.DataFrame):
        for name in found:
            assert_same(found[name], expected[name])
    elif isinstance(found, pd.Series):
        assert len(found) and (found.index.equals(expected.index) or len(found) < len(expected))
        assert_same(found.to_numpy(), expected.loc[found.index].to_numpy())
    elif isinstance(found, dict):
        assert found.keys() == expected.keys()
        assert_same(list(found.values()), list(expected.values()))
    elif isinstance(found, Sequence) and not isinstance(found, str):
        for pair in zip(found, expected, strict=True):
            assert_same(*pair)
    elif np.asarray(found).dtype.kind in "fiu":
        close(found, expected, 1e-8)
    else:
        assert np.array_equal(found, expected)


def check(name, use, fits):
    absorbed, dummies = fits
    if name in REFUSED or (name in REFUSED_IF_ROBUST and absorbed.cov_type != "nonrobust"):
        with pytest.raises(linmod.LinmodError, match="absorb"):
            use(absorbed)
    else:
        assert_same(quietly(use, absorbed), quietly(use, dummies))


MEMBERS = [name for name in dir(linmod.RegressionResults) if name[0] != "_" and name not in APART]


@pytest.mark.parametrize("name", MEMBERS)
def test_each_member_of_the_results(fits, name):
    def plainly(fit):
        value = getattr(fit, name)
        return value() if inspect.ismethod(value) else value

    check(name, CALLS.get(name, plainly), fits)


DIAGNOSTICS = {
    "breusch_pagan": lambda fit: [diagnostics.breusch_pagan(fit, on) for on in (None, "t")],
    "durbin_watson": lambda fit: [diagnostics.durbin_watson(fit, exact=e) for e in (True, False)],
    "lack_of_fit": lambda fit: diagnostics.lack_of_fit(fit.update(". ~ . - x - z")),
}


@pytest.mark.parametrize("name", [name for name in diagnostics.__all__ if name.islower()])
def test_each_diagnostic(fits, name):
    check(name, DIAGNOSTICS.get(name, getattr(diagnostics, name)), fits)


PLOTS = {
    "added_variable": ("z",),
    "dfbetas": ("x",),
    "effect": ("x",),
    "residuals_vs_predictor": ("x",),
    "surface": ("x", "z"),
    "fit": ("x",),
    "ellipse": (["x", "z"],),
    "partial_residual": ("x",),
}


@pytest.mark.parametrize("name", plots.__all__)
def test_each_plot(fits, name):
    def drawn(fit):
        quietly(getattr(plots, name), fit, *PLOTS.get(name, ()))
        figure = plt.gcf()
        plt.close("all")
        marks = [line.get_xydata() for ax in figure.axes for line in ax.lines]
        for each in (each for ax in figure.axes for each in ax.collections):
            marks += [np.asarray(each.get_offsets()), *(path.vertices for path in each.get_paths())]
        assert marks or figure.axes[0].patches
        return marks

    if name == "coefficients":
        assert drawn(fits[0])
    elif fits[0].cov_type != "nonrobust":
        check("collinearity" if name == "correlations" else name, drawn, fits)


def on_dummies(fit):
    return None if "|" in fit.formula else "C(worker) + firm"


def chosen_subsets(fit):
    table = linmod.best_subsets(fit.update(". ~ . + v"), keep=on_dummies(fit)).table
    # The extended BIC counts the candidate columns, and absorbed effects are none of them.
    return table.drop(columns=["terms", "n_terms", "ebic"]).reset_index(drop=True)


def chosen_stepwise(fit, criterion):
    found = linmod.stepwise(fit.update(". ~ . + v"), criterion=criterion, keep=on_dummies(fit))
    return found.best.tidy(), found.steps.drop(columns=["action", "term"])


FUNCTIONS = {
    "anova_lm": lambda fit: linmod.anova_lm(without_z(fit), fit),
    "best_subsets": chosen_subsets,
    "bootstrap": lambda fit: linmod.bootstrap(fit, "wild", draws=50, seed=1).bse,
    "stepwise": lambda fit: [
        part for each in ("bic", "pvalue", "press") for part in chosen_stepwise(fit, each)
    ],
}
REFUSING = {
    "box_tidwell": ("x",),
    "boxcox": (),
    "cross_validate": (),
    "stabilize_variance": (),
    "transform_both_sides": (),
}
#: They take no fit.
OTHERS = {"ace", "add_constant", "aov", "avas", "compare", "fit_by", "load"}


@pytest.mark.parametrize(
    "name",
    [n for n in linmod.__all__ if inspect.isfunction(getattr(linmod, n)) and n not in OTHERS],
)
def test_each_function(fits, name):
    fits = [fit.get_robustcov_results("nonrobust") for fit in fits]
    if name in FUNCTIONS:
        check(name, FUNCTIONS[name], fits)
    else:
        with pytest.raises(linmod.LinmodError, match="absorb"):
            getattr(linmod, name)(fits[0], *REFUSING[name])


ESTIMATORS = [
    name
    for name in linmod.__all__
    if inspect.isclass(kind := getattr(linmod, name)) and "from_formula" in dir(kind)
]


@pytest.mark.parametrize("name", sorted({*ESTIMATORS, "ace", "avas"} - {"OLS", "WLS", "IV"}))
def test_other_estimators_refuse_a_bar(name):
    with pytest.raises(linmod.FormulaError, match="OLS"):
        getattr(linmod, name)("y ~ x | firm", DATA)


def test_other_estimators_refuse_a_bar_in_an_update():
    with pytest.raises(linmod.FormulaError, match="OLS"):
        linmod.RLM("y ~ x", DATA).fit().update(". ~ . | firm")


def test_saving_and_pickling(fits, tmp_path):
    fit = fits[0]
    fit.save(tmp_path / "fit.json")
    loaded, unpickled = linmod.load(tmp_path / "fit.json"), pickle.loads(pickle.dumps(fit))
    is_classical = fit.cov_type == "nonrobust"
    for other in (loaded, unpickled):
        assert str(other.summary()) == str(fit.summary())
        assert_same(
            *([f.predict(NEW), f.absorbed_effects, f.anova(), f.glance()] for f in (other, fit))
        )
        if is_classical or other is unpickled:
            assert_same(*(each.marginal_means("a").table for each in (other, fit)))
    if is_classical:
        assert_same(*(each.get_prediction(NEW).summary_frame() for each in (loaded, fit)))
    else:
        with pytest.raises(linmod.InferenceError, match="needs the rows"):
            loaded.get_prediction(NEW)


def test_the_functions_of_a_formula_refuse_a_bar():
    for call in (linmod.aov, lambda *given: linmod.fit_by(*given, by="a")):
        with pytest.raises(linmod.FormulaError, match="OLS"):
            call("y ~ x | firm", DATA)
