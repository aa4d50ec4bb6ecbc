"""Newey-West within groups and Driscoll-Kraay, against plm, statsmodels and the definitions."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

import linmod
from tests.support import ESTIMATORS, close, make, random_frame, reference, whitening

FORMULA = "invest ~ value + capital"
WHERE = {"hac-panel": {"groups": "g", "time": "year"}, "hac-groupsum": {"time": "year"}}


def scattered():
    """Unsorted, with gaps, some periods twice in a group, and two years between periods."""
    return random_frame(3, 120).assign(
        year=1990 + 2 * np.random.default_rng(0).integers(9, size=120)
    )


@pytest.mark.parametrize("case", reference("panels"), ids=lambda case: case["subset"])
def test_against_plm(case):
    fit = linmod.OLS(FORMULA, linmod.datasets.load("grunfeld"), subset=case["subset"]).fit()
    options = {"time": "year", "maxlags": 3, "use_correction": False}
    close(fit.get_robustcov_results("hac-panel", groups="firm", **options).bse, case["within"])
    close(fit.get_robustcov_results("hac-groupsum", **options).bse, case["between"])


@pytest.mark.parametrize("correction", [{}, *({"use_correction": c} for c in ("hac", "cluster"))])
@pytest.mark.parametrize(
    ("name", "option"), [("hac-panel", "groups"), ("hac-panel", "time"), ("hac-groupsum", "time")]
)
def test_against_statsmodels(name, option, correction):
    data = linmod.datasets.load("grunfeld")
    values = pd.factorize(data.firm if option == "groups" else data.year)[0]
    options = {"cov_type": name, "cov_kwds": {option: values, "maxlags": 2, **correction}}
    fit = linmod.OLS(FORMULA, data).fit(**options)
    close(fit.cov_params(), smf.ols(FORMULA, data).fit(**options).cov_params())
    assert set(fit.tidy().df) == {10 if name == "hac-panel" else 19}


@pytest.mark.parametrize("estimator", ESTIMATORS)
@pytest.mark.parametrize("name", WHERE)
def test_against_the_definition(estimator, name):
    data = scattered()
    options = {**WHERE[name], "maxlags": 3, "use_correction": False}
    fit = make(estimator, "y ~ x + a + t", data).fit(cov_type=name, cov_kwds=options)
    root = whitening(estimator, data)
    pull = np.linalg.pinv(root @ fit.model.exog) * (root @ fit.resid)
    year, group = data.year.to_numpy(), data.g.to_numpy(str)
    kernel = np.maximum(1 - np.abs(year - year[:, None]) / 2 / 4, 0)
    kernel *= (group == group[:, None]) | (name == "hac-groupsum")
    close(fit.cov_params(), pull @ kernel @ pull.T, 1e-8)


def test_a_long_panel_is_summed_in_batches():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"g": np.arange(40_000) // 5, "x": rng.normal(size=40_000)})
    fit = linmod.OLS("y ~ x", data.assign(y=rng.normal(size=40_000))).fit()
    options = {"groups": "g", "maxlags": 4, "kernel": "uniform", "use_correction": "cluster"}
    expected = fit.get_robustcov_results("cluster", groups="g")
    close(fit.get_robustcov_results("hac-panel", **options).tidy(), expected.tidy())


@pytest.mark.parametrize("name", WHERE)
def test_partitions_dates_frequencies_and_files_give_the_same(name, tmp_path):
    def fitted(data, **options):
        return linmod.WLS("y ~ x + a", data, "w", **options).fit(
            cov_type=name, cov_kwds=WHERE[name]
        )

    data = scattered()
    expected = fitted(data)
    close(fitted(linmod.Chunks(lambda: (data[:50], data[50:]))).tidy(), expected.tidy())
    for year in (pd.to_datetime(data.year.astype(str), format="%Y"), data.year.astype("category")):
        close(fitted(data.assign(year=year)).tidy(), expected.tidy())
    close(fitted(data, freq_weights="f").tidy(), fitted(data.loc[data.index.repeat(data.f)]).tidy())
    close(expected.update(data=data[:90]).tidy(), fitted(data[:90]).tidy())
    given = expected.get_robustcov_results(name, **{**WHERE[name], "time": data.year.to_numpy()})
    given.save(tmp_path / "fit.json")
    assert "1992" not in (tmp_path / "fit.json").read_text().split('"details"')[1].split("\n")[0]
    assert str(linmod.load(tmp_path / "fit.json").summary()) == str(given.summary())
    with pytest.raises(linmod.OptionError, match="time was given by position"):
        given.update(data=data[::-1])


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("hac-panel", {}, "needs groups and time"),
        ("hac-groupsum", {"maxlags": 1}, "needs time"),
        ("hac-groupsum", {"time": "year", "groups": "g"}, "no option 'groups'"),
        ("hac-groupsum", {"time": "a"}, "a holds text"),
        ("hac-groupsum", {"time": "year:i"}, "must be one column"),
        ("hac-groupsum", {"time": "0 * year"}, "only one period"),
        ("hac-groupsum", {"time": "gappy"}, "gappy is missing"),
        ("hac-groupsum", {"time": "year", "maxlags": 9}, "from 0 to 8"),
        ("hac-groupsum", {"time": "year", "use_correction": True}, "'hac', 'cluster'"),
        ("hac-panel", {"time": "year"}, "Give groups too"),
    ],
)
def test_mistakes(name, options, message):
    data = scattered().assign(gappy=lambda d: d.year.where(d.index > 0))
    with pytest.raises(linmod.LinmodError, match=message):
        linmod.OLS("y ~ x", data).fit(cov_type=name, cov_kwds=options)
