"""The check of independence, which alone depends on the order of the rows."""

from dataclasses import replace

import numpy as np
import pandas as pd

from linmod.diagnostics import independence
from linmod.diagnostics.checks.finding import (
    CAUTION,
    CONCERN,
    OK,
    Finding,
    cited,
    doubt,
    grade,
    passed,
)
from linmod.diagnostics.checks.subject import Predictor, Subject
from linmod.display.numbers import fixed
from linmod.types import Floats, Ints

_LARGE_CORRELATION = 0.1
_ALLOW_FOR_IT = ("HAC", "cluster", "CR2", "hac-panel", "hac-groupsum")
#: Rows that are not known to be in order of time need evidence this many times as strong.
_DOUBT_OF_ORDER = 4


def check_independence(subject: Subject) -> Finding:
    fit, order_by = subject.fit, subject.order_by
    order = independence.order_of(subject.results, fit, order_by)
    unit, are_tied = panel_unit(subject), _repeated_times(subject) is not None
    if (groups := subject.groups if unit is None else unit.codes) is not None:
        order = order[np.argsort(groups[order], kind="stable")]
    errors = subject.errors
    # Durbin and Watson's test does not allow for an estimated autoregression, or for shrinkage.
    # But it alone allows for the correlation that absorbed effects give to neighbours.
    is_affordable = len(order) * fit.rank**2 < 5e7 or fit.absorbed is not None
    if is_affordable and not (fit.whitener.n_estimated_lags or subject.is_shrunk):
        test = independence.durbin_watson_of(fit, errors, order, "two-sided", len(order) < 100)
        call: tuple[str, ...] = "durbin_watson", '"two-sided"'
    else:
        test, call = independence.breusch_godfrey_of(fit, errors, order, 1), ("breusch_godfrey",)
    centred = errors[order] - errors.mean()
    size, p_value = float(centred[1:] @ centred[:-1] / (centred @ centred or 1)), float(test.pvalue)
    is_time = order_by is not None or fit.whitener.order is not None
    is_time |= bool(fit.whitener.n_estimated_lags)
    basis = order_by if isinstance(order_by, str) else "time" if is_time else "the rows"
    within = "" if subject.groups is None else ", group by group"
    within = within if unit is None else f", within each level of {unit.label}"
    is_public = isinstance(order_by, str | None) and unit is None
    discounted = p_value if is_time else p_value * _DOUBT_OF_ORDER
    found = Finding(
        grade(discounted, abs(size), _LARGE_CORRELATION),
        passed("autocorrelation", discounted, p_value),
        f"In the order of {basis}{within}: {cited(test)}. Neighbouring residuals correlate at "
        f"{fixed(size)}.",
        subject.test_call(*call, order_by=order_by) if is_public else "",
        p_value=p_value,
        size=size,
    )
    sign = "Neighbouring rows are correlated"
    if subject.is_shrunk and size < 0:
        return replace(found, status=OK, reading="The test finds no positive autocorrelation.")
    if found.status == OK and are_tied and unit is None:
        caveat = "But the times repeat. If the rows hold several series, none was checked alone."
        return replace(found, reading=f"{found.reading} {caveat}")
    if found.status == OK:
        return found
    if subject.is_own and (kind := fit.covariance.name) in _ALLOW_FOR_IT:
        reading = f"{sign}, which {kind} standard errors are meant to allow for."
        return replace(found, status=OK, reading=reading)
    if not is_time and _is_sorted(subject, order):
        reading = f"{sign}, but they are sorted by the response, which can cause that."
        advice = "If the rows have an order in time, give it as diagnose(order_by=...)."
        return replace(found, status=CAUTION, reading=reading, advice=advice, is_explained=True)
    harm = "That" if is_time else "Unless it comes from how they were sorted, that"
    harm = f"{harm} makes standard errors wrong." if found.status == CONCERN else doubt(discounted)
    return replace(found, reading=f"{sign}. {harm}", advice=_advice(subject, unit))


def _repeated_times(subject: Subject) -> Floats | Ints | None:
    """The times of `order_by`, if some rows share one and no groups are known to part them."""
    if subject.order_by is None or subject.groups is not None:
        return None
    times = independence.times_of(subject.results, subject.fit, subject.order_by)
    return times if len(pd.unique(times)) < len(times) else None


def panel_unit(subject: Subject) -> Predictor | None:
    """Where times repeat, the factor of the model that has one series in each of its levels."""
    if (times := _repeated_times(subject)) is None:
        return None
    units = [
        each
        for each in subject.predictors
        if each.codes is not None and pd.MultiIndex.from_arrays([each.codes, times]).is_unique
    ]
    return min(units, key=lambda each: each.n_levels, default=None)


def _is_sorted(subject: Subject, order: Ints) -> bool:
    steps = np.diff(subject.results.model.endog[order])
    return bool((steps >= 0).all() or (steps <= 0).all())


def _advice(subject: Subject, unit: Predictor | None) -> str:
    if n_lags := subject.fit.whitener.n_estimated_lags:
        return f"Try a longer autoregression, AR({n_lags + 1}), or look for a missing trend."
    if subject.groups is not None:
        return (
            "Look for a trend within the groups that the model lacks, or model the correlation "
            "with MixedLM(..., sigma=AR1())."
        )
    if unit is not None:
        return "Use clustered standard errors or, for a few long series, cov_type='hac-panel'."
    if subject.fit.absorbed is not None:
        return (
            "If neighbours belong to one group, such as a subject or a place, use clustered "
            "standard errors. If each group is a time series, give diagnose(order_by=...)."
        )
    return (
        "If neighbours belong to one group, such as a subject or a place, use MixedLM or clustered "
        "standard errors. For a time series, use GLS with AR1."
    )
