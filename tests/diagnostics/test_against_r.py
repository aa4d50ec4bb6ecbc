"""Diagnostics of real models against R; see reference/diagnostics.R."""

import numpy as np
import pytest

import linmod
from linmod import diagnostics
from tests.support import close, reference


@pytest.fixture(params=reference("diagnostics"), ids=lambda case: case["formula"])
def case(request):
    return request.param


@pytest.fixture
def fit(case):
    return linmod.WLS(case["formula"], linmod.datasets.load(case["data"]), case["weights"]).fit()


def test_influence(case, fit):
    found, rows = fit.get_influence(), case["rows"]
    measures = [
        found.hat_matrix_diag,
        found.resid_studentized_internal,
        found.resid_studentized_external,
        found.cooks_distance[0],
        found.dffits[0],
        found.cov_ratio,
    ]
    close(np.transpose(measures)[rows], case["influence"])
    close(found.dfbeta[rows], case["dfbeta"], rtol=1e-7)
    close(found.dfbetas[rows], case["dfbetas"], rtol=1e-7)
    close(fit.partial_residuals().iloc[rows], case["partial"])
    close(fit.outlier_test()["bonf(p)"].min(), case["outlier"])


def test_assumption_tests(case, fit):
    for name, expected in case["tests"].items():
        if name == "pearson_chi2" and fit.resid_pearson.max() > 8.3:
            # nortest loses a value whose normal probability rounds to 1.
            continue
        test, expected = getattr(diagnostics, name)(fit), np.atleast_1d(expected)
        # R's floor for this p-value is 3.7e-24, rounded from the value at the end of its range.
        atol = 1e-25 if name == "anderson_darling" else 0
        # SciPy's Shapiro-Wilk has normal scores of about seven digits.
        rtol = 1e-5 if name == "shapiro_wilk" else 1e-8
        close([test.statistic, test.pvalue][: len(expected)], expected, rtol, atol)
        assert test.null in str(test)


def test_options_of_the_tests(case, fit):
    close(diagnostics.ljung_box(fit, 3).statistic, case["ljung_box"])
    close(diagnostics.acf(fit, 3).estimate, case["acf"])
    third = diagnostics.breusch_godfrey(fit, 3)
    close([third.statistic, third.pvalue], case["third_order"])
    close(diagnostics.durbin_watson(fit, "two-sided", exact=False).pvalue, case["two_sided"])


def test_variance_inflation(case, fit):
    close(fit.vif().vif, case["vif"])


@pytest.mark.parametrize("given", reference("levene"), ids=lambda given: given["formula"])
def test_levene(given):
    fit = linmod.OLS(given["formula"], linmod.datasets.load(given["data"])).fit()
    test = diagnostics.levene(fit, groups=given["groups"])
    close([test.statistic, test.pvalue, *test.df], [given["F"], given["p"], *given["df"]])
