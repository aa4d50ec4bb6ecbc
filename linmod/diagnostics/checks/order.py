"""The check of independence, in the order of the rows."""

import numpy as np

from linmod.diagnostics import independence
from linmod.diagnostics.checks.examination import ALPHA, Examination, Finding, cited, quiet
from linmod.display.numbers import fixed

_LEAST_AUTOCORRELATION = 0.1


def check_independence(exam: Examination) -> Finding:
    fit, order = independence.in_order(exam.results, None)
    errors, n_lags = exam.errors[order], fit.whitener.n_estimated_lags
    test, mean = independence.breusch_godfrey_of(fit, exam.errors, order, 1), 2.0
    statistic = float(np.square(np.diff(errors)).sum() / (errors @ errors))
    # Durbin and Watson's test does not allow for an autoregression that was estimated.
    # Absorbed effects make neighbouring residuals correlate, which only that test allows for.
    if (len(order) * fit.rank**2 < 5e9 or fit.absorbed) and not n_lags:
        test, mean = independence.durbin_watson_of(
            fit, exam.errors, order, "two-sided", len(order) < 100
        )
    size, p_value = (mean - statistic) / 2, float(test.pvalue)
    basis = "the order of the rows" if fit.whitener.order is None else "order of time"
    evidence = f"In {basis}: {cited(test)}; neighbours correlate about {fixed(size)}."
    if not (p_value < ALPHA and abs(size) >= _LEAST_AUTOCORRELATION):
        return Finding(False, evidence, quiet(p_value, "autocorrelation"), "", p_value, size)
    exam.errors = exam.errors.copy()
    exam.errors[order] = np.append(
        errors[0] * np.sqrt(max(1 - size**2, 0)), errors[1:] - size * errors[:-1]
    )
    if (kind := exam.fit.covariance.name) in ("HAC", "cluster", "CR2", "hac-panel", "hac-groupsum"):
        reading = (
            f"Neighbouring rows are correlated, which the {kind} standard errors are meant to "
            "allow for."
        )
        return Finding(False, evidence, reading, "", p_value, size)
    reading = (
        "Neighbouring rows are correlated, so standard errors are wrong. If the rows were "
        "sorted by the response, this is an artefact."
    )
    return Finding(True, evidence, reading, _remedy(exam), p_value, size)


def _remedy(exam: Examination) -> str:
    whitener = exam.fit.whitener
    grouped = "linmod.MixedLM with (1 | group) for grouped rows"
    if n_lags := whitener.n_estimated_lags:
        return exam.with_other_estimator(
            f"A longer autoregression, where times are whole steps: sigma=linmod.AR({n_lags + 1}), "
            f"with the same time and groups. Or {grouped}."
        )
    # HAC takes the rows as they lie.
    hac = "fit.get_robustcov_results('HAC') or " if whitener.order is None else ""
    return exam.with_other_estimator(
        f"linmod.GLS(formula, data, sigma=linmod.AR1()) for a time series, or {grouped}. To mend "
        f"the standard errors alone, {hac}fit.get_robustcov_results('cluster', groups=...)."
    )
