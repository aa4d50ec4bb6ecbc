"""The check of independence, in the order of the rows."""

import numpy as np

from linmod.diagnostics import independence
from linmod.diagnostics.checks.examination import (
    ALPHA,
    Examination,
    Finding,
    cited,
    quiet,
)
from linmod.display.numbers import fixed

_LEAST_AUTOCORRELATION = 0.1


def check_independence(exam: Examination) -> Finding:
    errors = exam.errors
    fit, order = independence.in_order(exam.results, None)
    test, mean = independence.breusch_godfrey_of(fit, errors, order, 1), 2.0
    statistic = float(np.square(np.diff(errors)).sum() / (errors @ errors))
    if len(order) * fit.rank**2 < 5e9:
        test, mean = independence.durbin_watson_of(
            fit, errors, order, "two-sided", len(order) < 100
        )
    size, p_value = (mean - statistic) / 2, float(test.pvalue)
    evidence = f"In the order of the rows: {cited(test)}; neighbours correlate about {fixed(size)}."
    if not (p_value < ALPHA and abs(size) >= _LEAST_AUTOCORRELATION):
        return Finding(False, evidence, quiet(p_value, "autocorrelation"), "", p_value, size)
    exam.errors = np.append(
        errors[0] * np.sqrt(max(1 - size**2, 0)), errors[1:] - size * errors[:-1]
    )
    if (kind := exam.results._covariance.name) in ("HAC", "cluster", "CR2"):
        reading = (
            f"Neighbouring rows are correlated, which the {kind} standard errors are meant to "
            "allow for."
        )
        return Finding(False, evidence, reading, "", p_value, size)
    reading = (
        "Neighbouring rows are correlated, so standard errors are wrong. If the rows were "
        "sorted by the response, this is an artefact."
    )
    remedy = (
        "fit.get_robustcov_results('HAC') for a time series, or "
        "fit.get_robustcov_results('cluster', groups=...) for grouped rows."
    )
    return Finding(True, evidence, reading, remedy, p_value, size)
