"""Several responses: against R, against separate fits, in partitions and in files."""

import re

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import linmod
from linmod import MultivariateOLS
from tests.support import close, random_frame, real, reference, six_digits

TESTS = ["pillai", "wilks", "hotelling", "roy"]
RESPONSES = ["y", "far", "log(w)"]
LEFT = f"cbind({', '.join(RESPONSES)})"
TERMS = [
    "x + a * b",
    "0 + x + z",
    "0 + a + x:a",
    "x + I(2 * x) + scale(z) + offset(t / 50)",
    "I(x + 1.7e9) * a",
    "I(x + 2000) + I((x + 2000)**2) + I((x + 2000)**3)",
    "0 + I(1.0 * (b == 'u')) + I(1.0 * (b != 'u')) + x",
    "g + x",
    "1",
]


def frame(seed=0):
    data = random_frame(seed, 90)
    data["far"] = 1e8 + data.x + np.random.default_rng(seed + 100).normal(size=90)
    data.loc[3, "far"] = data.loc[7, "y"] = np.nan
    return data


def in_chunks(data):
    return linmod.Chunks(lambda: (data[start : start + 25] for start in range(0, len(data), 25)))


@pytest.mark.parametrize("case", reference("multivariate"), ids=lambda case: case["data"])
def test_manova_agrees_with_r_and_car(case):
    data = real(case["data"])
    fit = MultivariateOLS(case["formula"], data).fit()
    for test in TESTS:
        for typ, expected in enumerate(case[test], start=1):
            close(fit.manova(typ, test), expected)
    coded = re.sub(r"factor\((\w+)\)", r"\1", case["formula"].partition("~")[2])
    for name in set(re.findall(r"[\w.]+", coded)) & set(data):
        if data[name].dtype.kind not in "if" or f"factor({name})" in case["formula"]:
            coded = re.sub(rf"\b{name}\b", f"C({name}, Sum)", coded)
    fit = fit.update(f". ~ {coded}")
    L, M = np.eye(len(fit.params))[[0, -1]], np.diff(np.eye(len(fit.responses)))
    found = fit.test(L, M, test="wilks")
    close([found.statistic, *found.df], case["general"][2:5])
    close(np.log(found.pvalue), np.log(case["general"][5]))


def test_weights_count_as_repeated_rows_do():
    data, formula = frame(), f"{LEFT} ~ x + a * b"
    repeated = MultivariateOLS(formula, data.loc[data.index.repeat(data.f)]).fit().manova()
    close(MultivariateOLS(formula, data, freq_weights="f").fit().manova(), repeated, 1e-7)
    weighted = MultivariateOLS(formula, data, weights="f").fit().manova()
    close(weighted.statistic, repeated.statistic, 1e-7)


def test_the_pottery_of_four_sites():
    fit = MultivariateOLS("cbind(Al, Fe, Mg, Ca, Na) ~ Site", real("carData::Pottery")).fit()
    found = [fit.manova(test=test).loc["Site", "statistic"] for test in TESTS]
    six_digits(found, [1.5539362, 0.01230091, 35.438753, 34.161114])
    assert "0.01230" in str(fit.manova(test="wilks"))


@pytest.mark.filterwarnings("ignore::linmod.RankWarning")
@pytest.mark.parametrize("seed", range(len(TERMS)))
@pytest.mark.parametrize("source", ["memory", "partitions", "file"])
def test_each_response_equals_its_own_fit(seed, source, tmp_path):
    data, terms = frame(seed), TERMS[seed]
    options = [{}, {"weights": "w"}, {"weights": "w", "freq_weights": "f", "subset": "t > 3"}]
    options = options[(seed + len(source)) % 3]
    given = in_chunks(data) if source == "partitions" else data
    fit = MultivariateOLS(f"{LEFT} ~ {terms}", given, **options).fit()
    if source == "file":
        fit.save(tmp_path / "fit.json")
        before, fit = fit, linmod.load(tmp_path / "fit.json")
        close(fit.manova(), before.manova(), 1e-12)
    # scale() learns from the rows that lack a response too.
    complete = data.assign(**{n: data[n].where(data.y.notna() & data.far.notna()) for n in "yw"})
    complete = complete.assign(far=data.far.where(data.y.notna()))
    tolerance = 1e-5 if "**3" in terms else 1e-9
    for name in fit.responses:
        own = linmod.WLS(f"{name} ~ {terms}", complete, **options).fit()
        one, rows = fit[name], data.loc[own.resid.index]
        assert one.nobs == fit.nobs == own.nobs
        close(fit.tidy().loc[name], own.tidy(), tolerance)
        close(one.tidy(), own.tidy(), tolerance)
        close(one.glance(), own.glance(), tolerance)
        values, weights = own.model.endog - ("offset" in terms) * rows.t / 50, own.model.weights
        weights = weights * own.model.freq_weights
        close(one.centered_tss, weights @ (values - np.average(values, weights=weights)) ** 2, 1e-7)
        close(fit.glance().loc[name], own.glance()[list(fit.glance())], tolerance)
        close(fit.predict(data[:9])[name], own.predict(data[:9]), tolerance)
        # Without terms R² is zero, which has no relative error.
        close(fit.score(complete).loc[name], own.score(complete), 1e-7, 1e-15)
        for typ in (1, 2, 3) if fit.terms else ():
            close(fit.anova(typ).loc[name].F, own.anova(typ).F[:-1], tolerance)
        if source != "file":
            residuals = fit.resid if source == "memory" else fit.resid.compute()
            close(residuals[name], own.resid, 1e-6, 1e-7)
            close(one.HC3_se, own.HC3_se, tolerance)


def test_the_passes_over_partitions_do_not_grow_with_the_responses():
    data, passes = frame(), []

    def read():
        passes[-1] += 1
        return data[:50], data[50:]

    for left in "cbind(y, z)", "cbind(y, z, w, far, t, f)":
        passes.append(0)
        fit = MultivariateOLS(f"{left} ~ x + a", linmod.Chunks(read)).fit()
    assert passes[0] == passes[1]
    close(fit.manova(), MultivariateOLS(f"{left} ~ x + a", data).fit().manova())


def test_rows_that_lack_any_response_are_dropped_and_counted():
    fit = MultivariateOLS(f"{LEFT} ~ x", frame()).fit()
    for results in fit, fit["log(w)"]:
        assert "2 rows dropped for missing values (y: 1, far: 1)" in str(results.summary())
    close(fit.fittedvalues + fit.resid, fit.model.endog)
    close(fit.summary().as_frame(), fit.tidy())
    close(fit.cov_resid, fit.resid.T @ fit.resid / fit.df_resid)
    assert fit.update(". ~ . + a", subset="t > 3").params.shape == (4, 3)
    assert fit.update("cbind(z, w) ~ .").nobs == 90


def test_many_responses_have_p_values_adjusted_across_them():
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(12, 2000))).add_prefix("gene").assign(gene5=3.0)
    formula = f"cbind({', '.join(data)}) ~ ."
    with pytest.warns(linmod.InferenceWarning, match="gene5"):
        fit = MultivariateOLS(formula, data.assign(x=rng.normal(size=12))).fit()
    slopes = fit.tidy(adjust="BH").xs("x", level="term").drop("gene5")
    close(slopes.adjusted_p_value, stats.false_discovery_control(slopes.p_value))
    holm = fit.anova(adjust="holm").adjusted_p_value
    close(holm.min(), min(1999 * slopes.p_value.min(), 1))
    with pytest.raises(linmod.InferenceError, match=r"2,000 responses needs .* has 10\."):
        fit.manova()
    difference = linmod.OLS("gene1 - gene2 ~ x", data.assign(x=fit.model.exog[:, 1])).fit()
    for M in "gene1 - gene2", {"gene2": -1, "gene1": 1}:
        close(fit.test("x = 0.3", M).pvalue, difference.f_test("x = 0.3").pvalue)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda d: linmod.OLS("cbind(y, z) ~ x", d), "MultivariateOLS"),
        (lambda d: MultivariateOLS("y + z ~ x", d), "cbind"),
        (lambda d: MultivariateOLS("cbind(y, y) ~ x", d), "more than once"),
        (lambda d: MultivariateOLS("cbind(y, x) ~ x", d), "both a response and a term"),
        (lambda d: MultivariateOLS("cbind(y, z, u=w) ~ x", d), "no names"),
        (lambda d: MultivariateOLS("cbind(y, a) ~ x", d), "must be numbers"),
        (lambda d: MultivariateOLS("cbind(y, zz) ~ x", d), "no column 'zz'"),
        (lambda d: MultivariateOLS("cbind(y, z * 1e200) ~ x", d).fit(), "Rescale"),
        (lambda d: MultivariateOLS("cbind(y, z, 100 - y - z) ~ x", d).fit().manova(), "100 - y"),
        (lambda d: MultivariateOLS("cbind(y, z) ~ x", d).fit()["w"], "not one of the responses"),
        (lambda d: MultivariateOLS("cbind(y, z) ~ x", d).fit().test("x", [1, 2, 3]), "M needs"),
        (lambda d: MultivariateOLS("cbind(y, z) ~ x", d).fit().augment(), "one response"),
        (lambda d: MultivariateOLS("cbind(y, z) ~ x", d).fit().augment(d), "one response"),
        (lambda d: linmod.compare(MultivariateOLS("cbind(y, z) ~ x", d).fit()), r"fit\['y'\]"),
    ],
)
def test_bad_input_gets_a_clear_error(call, message):
    with pytest.raises(linmod.LinmodError, match=message):
        call(frame())
