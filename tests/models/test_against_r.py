"""Real models against R's lm, car and nlme; see reference/models.R."""

import warnings

import numpy as np
import pytest

import linmod
from tests.support import close, make, reference

TABLE = ["df", "sum_sq", "F", "PR(>F)"]


@pytest.fixture(params=reference("models"), ids=lambda case: case["formula"])
def case(request):
    return request.param


@pytest.fixture(params=["auto", "qr"])
def fit(case, request):
    data = linmod.datasets.load(case["data"])
    with warnings.catch_warnings():
        if None in case["params"]:
            warnings.simplefilter("ignore", linmod.RankWarning)
        return linmod.WLS(case["formula"], data, weights=case["weights"]).fit(request.param)


def test_coefficients(case, fit):
    close(fit.params, case["params"])
    close(fit.tidy()[["std_error", "statistic", "p_value"]].dropna(), case["tests"])
    close(fit.conf_int(), case["limits"])


def test_statistics(case, fit):
    assert fit.nobs == case["nobs"]
    close(np.sqrt(fit.scale), case["sigma"])
    # R counts the variance as a parameter.
    close([fit.llf, fit.aic + 2], [case["llf"], case["aic"]])
    close(fit.bic + np.log(fit.nobs), case["bic"])
    if case["quality"]:
        close([fit.rsquared, fit.rsquared_adj, fit.fvalue], case["quality"])


def test_anova(case, fit):
    # R leaves out a term with no df, or shows it as NA.
    for typ, key in [(1, "sequential"), (2, "hierarchical"), (3, "partial")]:
        if case[key]:
            table = fit.anova(typ)
            close(table.loc[table.df > 0, TABLE], [row for row in case[key] if row[0]])


def test_intervals(case, fit):
    new = linmod.datasets.load(case["data"]).iloc[case["rows"]]
    table = fit.get_prediction(new).summary_frame(alpha=0.1)
    close(table[["mean", "mean_ci_lower", "mean_ci_upper"]], case["confidence"])
    close(table[["mean", "obs_ci_lower", "obs_ci_upper"]], case["prediction"])


@pytest.mark.parametrize("expected", reference("generalized"), ids=lambda case: case["data"])
def test_generalized_least_squares(expected):
    fit = make("GLS", expected["formula"], linmod.datasets.load(expected["data"])).fit()
    close(fit.tidy()[["estimate", "std_error", "statistic", "p_value"]], expected["coefficients"])
    close(fit.anova(1).F[:-1], expected["f"])
    close(fit.llf, expected["llf"])
