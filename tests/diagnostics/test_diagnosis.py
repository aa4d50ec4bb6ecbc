import pickle
import re
from collections import Counter

import numpy as np
import pandas as pd
import pytest
from scipy import signal

import linmod
from linmod import OLS
from tests.support import ESTIMATORS, close, error_covariance, make, random_frame, real

FORMULA = "y ~ x + z + a"


def sound(seed, n):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(
        {"x": rng.normal(size=n), "z": rng.uniform(1, 5, n), "e": rng.normal(size=n)}
    )
    data["a"] = pd.Categorical.from_codes(rng.integers(0, 3, n), list("pqr"))
    return data.assign(mean=10 + 2 * data.x + data.z + (data.a == "q")), rng


def diagnose(data, errors, **options):
    return OLS(FORMULA, data.assign(y=data["mean"] + errors)).fit(**options).diagnose()


PLANTED = {
    "curve": ("linearity", lambda d, rng: (d, d.e + d.x**2)),
    "curve in a weak predictor": ("linearity", lambda d, rng: (d, d.e + (d.z - 3) ** 2)),
    "funnel": ("equal variance", lambda d, rng: (d, d.e * d.z)),
    "spread by group": ("equal variance", lambda d, rng: (d, d.e * np.where(d.a == "q", 3, 1))),
    "spread with the mean": ("equal variance", lambda d, rng: (d, d.e * np.exp(d["mean"] / 5 - 3))),
    "spread in a rare group": (
        "equal variance",
        lambda d, rng: (
            d.assign(a=np.where(d.index % 12, d.a, "s"), mean=d.x),
            d.e * np.where(d.index % 12, 1, 3),
        ),
    ),
    "spread at both ends": ("equal variance", lambda d, rng: (d, d.e * (0.3 + abs(d.z - 3)))),
    "cubic": ("linearity", lambda d, rng: (d, d.e + (d.z - 3) ** 3)),
    "interaction": ("interactions", lambda d, rng: (d, d.e + (d.z - 3) * (d.a == "r"))),
    "autoregression": ("independence", lambda d, rng: (d, signal.lfilter([1], [1, -0.7], d.e))),
    "skew": ("normality", lambda d, rng: (d, rng.exponential(size=len(d)))),
    "heavy tails": ("normality", lambda d, rng: (d, rng.laplace(size=len(d)))),
    "outlier": ("outliers", lambda d, rng: (d, d.e + 9 * (d.index == 7))),
    "three outliers": ("outliers", lambda d, rng: (d, d.e + 9 * (d.index % 150 == 7))),
    "far row": ("influence", lambda d, rng: (d.assign(x=d.x.mask(d.index == 7, 15)), d.e)),
    "near copy": ("collinearity", lambda d, rng: (d.assign(z=d.x + d.z / 20, mean=d.x), d.e)),
}


def test_it_stays_quiet_on_fifty_sound_rows():
    alarms = [
        diagnose(data, data.e).concerns for data, _ in (sound(seed, 50) for seed in range(150))
    ]
    assert sum(map(bool, alarms)) <= 6, Counter(map(tuple, alarms))


def test_it_stays_quiet_on_many_rows_even_with_slight_faults():
    data, _ = sound(0, 300_000)
    assert diagnose(data, data.e).concerns == []
    errors = (
        signal.lfilter([1], [1, -0.02], data.e + 0.02 * data.e**2) * (1 + data.z / 50)
        + 0.02 * data.x**2
    )
    table = diagnose(data, errors).table
    assert set(table.status) == {"ok"}
    slight = table.reading[["linearity", "equal variance", "independence", "normality"]]
    assert slight.str.contains("too slight to matter").all()


@pytest.mark.parametrize("fault", PLANTED)
def test_it_names_the_planted_fault(fault):
    name, plant = PLANTED[fault]
    found = [diagnose(*plant(*sound(seed, 400))).concerns for seed in range(10)]
    assert sum(name in concerns for concerns in found) >= 9, found
    # An influential row is often an outlier too.
    assert sum(set(concerns) <= {name, "outliers"} for concerns in found) >= 8, found


@pytest.mark.parametrize("estimator", ["WLS", "GLS"])
def test_the_right_weights_or_covariance_leave_nothing_to_find(estimator):
    data = random_frame(1, 300)
    errors = np.linalg.cholesky(error_covariance(estimator, data)) @ np.random.default_rng(
        9
    ).normal(size=300)
    data["y"] = data.x + errors
    assert make(estimator, FORMULA, data).fit().diagnose().concerns == []
    assert OLS(FORMULA, data).fit().diagnose().concerns


def test_powers_and_interactions_are_not_collinearity():
    data, _ = sound(3, 200)
    fit = OLS(
        "y ~ t*z + I(t^2) + x",
        data.assign(t=data.z.sample(frac=1, random_state=0).to_numpy() + 100, y=data.e),
    ).fit()
    assert fit.vif().vif.max() > 1000
    assert fit.diagnose().concerns == []


@pytest.mark.filterwarnings("ignore::linmod.LinmodWarning")
@pytest.mark.parametrize("estimator", ESTIMATORS)
@pytest.mark.parametrize(
    "formula",
    [
        "y ~ 1",
        "y ~ 0",
        "y ~ a",
        "y ~ 0 + x",
        "x ~ I(2*x)",
        "y ~ x + I(2*x)",
        "y ~ C(x)",
        "y ~ g*b",
        "y > 8 ~ x",
        "y ~ . - g",
    ],
)
def test_awkward_fits_get_a_report_with_reasons(small, formula, estimator):
    diagnosis = make(estimator, formula, small).fit().diagnose()
    assert len(diagnosis.table) == 9
    assert all(check.reading for check in diagnosis.checks.values())
    assert all(diagnosis.checks[name].remedy for name in diagnosis.concerns)
    assert "Collinearity" in diagnosis.as_html()
    assert isinstance(diagnosis, linmod.diagnostics.Diagnosis)


def test_wrong_weights_are_found_and_rarely_pass_for_curvature():
    found = []
    for seed in range(30):
        data, _ = sound(seed, 400)
        data = data.assign(y=data["mean"] + data.e, w=np.exp(1.5 * data.x))
        found += linmod.WLS(FORMULA, data, "w").fit().diagnose().concerns
    assert found.count("equal variance") == 30
    # The confirming test has a level of 5%.
    assert found.count("linearity") <= 2


def test_faults_of_the_model_itself():
    data, _ = sound(4, 400)
    data = data.assign(y=data["mean"] + data.e, pair=data.index // 2)
    assert OLS("y ~ x + z + a + C(pair)", data).fit().diagnose().concerns == []
    fit = OLS("y ~ 0 + x + e", data).fit()
    assert fit.diagnose().remedies.code[0] == 'fit.update("y ~ x + e")'


def test_an_outlier_among_correlated_rows_accuses_no_neighbour():
    data = random_frame(5, 100)
    errors = np.linalg.cholesky(error_covariance("GLS", data)) @ np.random.default_rng(0).normal(
        size=100
    )
    diagnosis = (
        make("GLS", FORMULA, data.assign(y=errors + 12 * (data.index == 50))).fit().diagnose()
    )
    assert diagnosis.concerns == ["outliers"]
    assert diagnosis.checks["outliers"].reading.startswith("Row 50 is")


def _widening():
    data, _ = sound(7, 200)
    return data.assign(y=np.exp(data["mean"] / 4 + data.x**2 / 8 + data.z * data.e / 6))


def test_the_variance_check_does_not_test_again_what_was_estimated():
    data, _ = sound(9, 300)
    data["y"] = data.e * (1 + (data.a == "q"))
    fit = linmod.GLS("y ~ a", data, sigma=linmod.VarByGroup(groups="a")).fit()
    assert fit.diagnose().checks["equal variance"].status == "not applicable"


FITS = {
    "plain": lambda data: OLS(FORMULA, data).fit(),
    "weighted": lambda data: linmod.WLS(FORMULA, data, "1 / z").fit(),
    "subset": lambda data: OLS(FORMULA, data, subset="z < 4.5").fit(),
    "missing rows": lambda data: OLS(FORMULA, data.assign(x=data.x.mask(data.index < 9))).fit(),
    "frequencies": lambda data: OLS(
        FORMULA, data.assign(f=1 + data.index % 2), freq_weights="f"
    ).fit(),
    "HC3": lambda data: OLS(FORMULA, data).fit(cov_type="HC3"),
    "odd names": lambda data: OLS("y ~ `x 1` + z + a", data.rename(columns={"x": "x 1"})).fit(),
    "absorbed": lambda data: OLS("y ~ x + z | a + g", data.assign(g=data.index % 20)).fit(),
    "transformed": lambda data: linmod.boxcox(OLS(FORMULA, data).fit()).refit(0.5),
    "offset": lambda data: OLS(f"{FORMULA} + offset(z)", data).fit(),
    "restricted": lambda data: OLS(FORMULA, data).fit().restrict("z = 10"),
    "arrays": lambda data: OLS(
        data.y.to_numpy(), linmod.add_constant(data[["x", "z"]].to_numpy())
    ).fit(),
    "power of the mean": lambda data: linmod.GLS(FORMULA, data, sigma=linmod.VarPower(0.1)).fit(),
    "robust": lambda data: linmod.RLM(FORMULA, data).fit(),
    "mixed with AR(1)": lambda data: linmod.MixedLM(
        f"{FORMULA} + (1 | g)", data.assign(g=data.index // 10), sigma=linmod.AR1(groups="g")
    ).fit(),
    "quantile": lambda data: linmod.QuantReg(FORMULA, data).fit(0.4),
    "additive": lambda data: linmod.Additive("y ~ x + s(z) + a", data).fit(),
    "mixed": lambda data: linmod.MixedLM(
        f"{FORMULA} + (1 | g)", data.assign(g=data.index % 20)
    ).fit(),
}


@pytest.mark.filterwarnings("ignore::linmod.LinmodWarning")
@pytest.mark.parametrize("kind", FITS)
def test_each_remedy_runs_and_leaves_what_it_says(kind):
    rows = _widening()
    mine = FITS[kind](rows)
    report, names = mine.diagnose(), {"linmod": linmod, "mine": mine, "rows": rows}
    assert "linearity" in report.concerns + report.cautions
    assert len(report.remedies)
    for remedy in report.remedies.itertuples():
        after = eval(remedy.code, names).diagnose()
        assert (after.concerns, after.cautions) == (remedy.concerns, remedy.cautions), remedy.code


@pytest.mark.filterwarnings("ignore::linmod.LinmodWarning")
@pytest.mark.parametrize("kind", list(FITS)[:13])
def test_each_call_gives_the_figure_beside_it(kind):
    fit = FITS[kind](_widening())
    tests = {k: c for k, c in fit.diagnose().checks.items() if c.call.startswith("linmod.")}
    assert len(tests) >= 2
    for check in tests.values():
        found = eval(check.call, {"linmod": linmod, "fit": fit})
        if isinstance(found, pd.DataFrame):
            assert f"F = {found['F'].iloc[-1]:.2f} " in check.evidence
        else:
            assert found.evidence() in check.evidence


@pytest.mark.parametrize("n", [40, 25_000])
def test_the_order_of_the_rows_affects_only_independence(n):
    data, _ = sound(10, n)
    data["y"] = np.exp((data["mean"] + data.e) / 3) + 300 * (data.index < 2)
    reports = [OLS(FORMULA, data).fit().diagnose()]
    data = data.sort_values("e")
    reports.append(OLS(FORMULA, data).fit().diagnose())
    first, second = (report.table.drop("independence") for report in reports)
    pd.testing.assert_frame_equal(first, second, rtol=1e-6)
    assert reports[0].remedies.code[0] == reports[1].remedies.code[0]
    assert reports[0].checks["independence"].size < reports[1].checks["independence"].size


def test_order_by_finds_the_autocorrelation_of_shuffled_rows():
    data, _ = sound(11, 200)
    data = data.assign(y=data["mean"] + signal.lfilter([1], [1, -0.7], data.e), t=data.index)
    fit = OLS(FORMULA, data.sample(frac=1, random_state=0)).fit()
    assert "independence" not in fit.diagnose().concerns
    report = fit.diagnose(order_by="t")
    close(
        report.checks["independence"].p_value,
        OLS(FORMULA, data).fit().diagnose().table.p_value["independence"],
    )
    assert "independence" not in eval(report.remedies.code[0]).diagnose().concerns
    with pytest.raises(linmod.DataError, match="no column 'when'"):
        fit.diagnose(order_by="when")


def test_remedies_for_many_rows_are_tried_on_a_sample():
    data, _ = sound(12, 30_000)
    report = diagnose(data, data.e + data.x**2)
    assert report.remedies.code[0].endswith('update("y ~ x + z + a + I(x ** 2)")')
    assert "on a sample of 10,000 rows" in " ".join(report.as_text().split())


@pytest.mark.parametrize(
    ("spread", "structure"),
    [("z ** 1.5", 'VarPower(covariate="z")'), ("1 + 3 * (k == 1)", 'VarByGroup(groups="k")')],
)
def test_the_remedy_names_the_variance_that_cures(spread, structure):
    data, _ = sound(8, 400)
    data["k"] = data.a.cat.codes
    data["y"] = 10 * data.x + data.e * data.eval(spread)
    fit = OLS("y ~ x + z + C(k)", data).fit()
    code = f'linmod.GLS("y ~ x + z + C(k)", data, sigma=linmod.{structure}).fit()'
    assert code in fit.diagnose().checks["equal variance"].remedy
    assert not eval(code).diagnose().concerns
    assert not fit.get_robustcov_results("HC3").diagnose().concerns


def test_a_ratio_that_another_column_repeats_is_collinear():
    data, rng = sound(13, 100)
    data = data.assign(c=data.x / data.z + rng.normal(0, 0.003, 100), y=data.e)
    fit = OLS("y ~ I(x/z) + z + c", data).fit()
    check = fit.diagnose().checks["collinearity"]
    assert check.status == "concern"
    assert f"{fit.vif().vif.max():.0f}" in check.evidence


@pytest.mark.filterwarnings("ignore::linmod.LinmodWarning")
@pytest.mark.parametrize(
    ("kind", "lacks"),
    [
        ("robust", "normality"),
        ("quantile", "outliers"),
        ("additive", "influence"),
        ("mixed", "influence"),
    ],
)
def test_other_estimators_get_the_checks_that_have_a_meaning(kind, lacks):
    data, _ = sound(14, 400)
    plain = FITS[kind](data.assign(y=data["mean"] + data.e)).diagnose()
    assert plain.concerns == []
    assert lacks not in plain.checks
    assert "approximate" in plain.as_text()
    crossed = FITS[kind](data.assign(y=data["mean"] + data.e + data.x * data.z)).diagnose()
    assert "interactions" in crossed.concerns
    assert "x:z" in crossed.remedies.code[0]


@pytest.mark.parametrize("kind", ["robust", "quantile", "additive"])
def test_other_estimators_are_offered_the_log_of_their_own_response(kind):
    data, _ = sound(16, 200)
    report = FITS[kind](data.assign(y=np.exp((data["mean"] + data.e) / 3))).diagnose()
    assert 'update("log(y) ~' in report.remedies.code[0]


def test_a_group_that_stands_out_among_the_random_effects():
    data, rng = sound(15, 400)
    effects = rng.normal(size=20) + 12 * (np.arange(20) == 3)
    fit = FITS["mixed"](data.assign(y=data["mean"] + data.e + effects[data.index % 20]))
    report = fit.diagnose()
    assert report.concerns == ["random effects"]
    assert report.checks["random effects"].evidence.endswith("furthest out is 3.")


def test_the_notebook_form_sets_code_as_code_and_keeps_labels_as_text():
    data = _widening().rename(columns={"x": "<b>x"})
    report = OLS("y ~ `<b>x` + z + a", data).fit().diagnose()
    html = report.as_html()
    assert "<b>" not in html
    assert re.search(r"<code>fit.update\(&quot;.*?</code>", html)
    assert html.count('class="verdict bad"') == len(report.concerns)
    assert report.remedies.code[0] in report.as_text()
    copy = pickle.loads(pickle.dumps(report))
    assert (copy.as_html(), copy.concerns) == (html, report.concerns)
    assert copy.remedies.equals(report.remedies)


@pytest.mark.parametrize("effects", ["| firm + year", "+ C(firm) + C(year)"])
def test_a_panel_is_checked_for_correlation_within_its_units(effects):
    data, formula = real("plm::Grunfeld"), f"log(inv) ~ log(value) {effects}"
    fit = OLS(formula, data.sample(frac=1, random_state=0)).fit()
    report = fit.diagnose(order_by="year")
    assert "independence" in report.concerns
    # The data come sorted by firm and then by year.
    test = linmod.diagnostics.durbin_watson(OLS(formula, data).fit(), "two-sided")
    close(report.table.loc["independence", "p_value"], test.pvalue, 1e-6)
    assert 'fit.get_robustcov_results("cluster", groups="firm")' in set(report.remedies["code"])


def test_the_report_says_what_it_could_not_check():
    data = real("plm::Grunfeld").assign(f=2)
    table = OLS("log(inv) ~ log(value)", data).fit().diagnose(order_by="year").table
    assert "the times repeat" in table.loc["independence", "reading"]
    text = " ".join(str(OLS("inv ~ value", data, freq_weights="f").fit().diagnose()).split())
    assert "With frequency weights, there is no search for outliers" in text
