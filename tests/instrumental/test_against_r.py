"""Two-stage least squares against AER and estimatr, and on the textbook examples."""

import numpy as np
import pytest

import linmod
from tests.support import close, real, reference, six_digits


@pytest.mark.parametrize("case", reference("instruments"), ids=lambda case: case["instruments"])
def test_against_aer_and_estimatr(case):
    women = linmod.datasets.load("mroz")
    formula = "log(wage) ~ {controls} | {endogenous} ~ {instruments}".format(**case)
    fit = linmod.IV(formula, women, weights=case["weights"]).fit()
    robust = fit.get_robustcov_results
    close(fit.tidy()[["estimate", "std_error", "statistic", "p_value"]], case["coefficients"])
    close([fit.rsquared, fit.rsquared_adj, fit.scale**0.5], [*case["rsquared"], case["sigma"]])
    close([fit.fvalue, fit.f_pvalue], case["overall"])
    close(fit.predict(women[:3]), case["predictions"])
    for name, errors in case["errors"].items():
        close(robust(name).bse, errors)
    close(robust("cluster", groups="age").bse, case["cluster"])
    close(robust("HAC", maxlags=3).bse, case["newey_west"])
    if case["weights"] is None:
        # estimatr weights CR2 by another working model.
        close(robust("CR2", groups="age").tidy()[["std_error", "df"]], case["cr2"])
    for each, (*first, endogeneity, _) in ((fit, case["tests"]), (robust(), case["robust_tests"])):
        close(each.weak_instruments()[["df", "df_denom", "statistic", "p_value"]], first)
        close(each.wu_hausman().tidy()[["df", "df_denom", "statistic", "p_value"]], endogeneity)
    df, _, statistic, p_value = case["tests"][-1]
    if df:
        close(fit.sargan().tidy(), [statistic, df, p_value])


def test_the_return_to_schooling_of_married_women():
    formula = "lwage ~ exper + expersq | educ ~ motheduc + fatheduc"
    fit = linmod.IV(formula, real("wooldridge::mroz")).fit()
    close([fit.params["educ"], fit.bse["educ"]], [0.06139663, 0.03143670], 2e-7)
    tests = fit.weak_instruments().statistic["educ"], fit.wu_hausman().statistic
    six_digits([*tests, fit.sargan().statistic], [55.4003, 2.792592, 0.378071])
    six_digits(fit.get_robustcov_results("HC1").weak_instruments().effective_f, 54.7506)
    assert "WEAK" not in str(fit.summary()) and "Anderson" not in str(fit.summary())


def test_a_nearby_two_year_college_is_a_weak_instrument():
    regions = " + ".join(f"reg66{k}" for k in range(2, 10))
    formula = f"lwage ~ exper + expersq + black + smsa + south + smsa66 + {regions} | educ ~ nearc2"
    fit = linmod.IV(formula, real("wooldridge::card")).fit()
    close(fit.anderson_rubin().intervals, [(-np.inf, -0.677643), (0.052135, np.inf)], 0, 5e-7)
    text = " ".join(str(fit.summary()).split())
    assert "WEAK INSTRUMENTS" in text and "up to -0.6776, or from 0.05214 upwards" in text
    assert "WEAK INSTRUMENTS" in str(linmod.compare([fit]))
