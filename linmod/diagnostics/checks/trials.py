"""Trying the remedies, and putting them in order."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from linmod.base.inference import InferenceResults, estimate_of
from linmod.base.model import specification_of
from linmod.core.fit import LeastSquaresFit
from linmod.diagnostics.checks.finding import CAUTION, CONCERN, NOT_APPLICABLE, OK, Finding
from linmod.diagnostics.checks.remedies import OF_THE_MEAN, Remedy, suggested
from linmod.diagnostics.checks.subject import Subject
from linmod.display.progress import shown
from linmod.errors import ConvergenceWarning, LinmodError, holding_warnings

_SEVERITY = {OK: 0, NOT_APPLICABLE: 0, CAUTION: 1, CONCERN: 2}
_ORDER = "independence"
#: A new formula must raise the log-likelihood this much. One that fits no better can pass the
#: checks merely because its faults drown in its errors.
_LEAST_GAIN, _GREAT_GAIN = 1.5, 10.0
#: Where rows cannot be sampled, the refits would take too long past this many.
_MOST_UNSAMPLED = 100_000
Grades = dict[str, str]


@dataclass(frozen=True)
class Trial:
    remedy: Remedy
    code: str
    #: The checks whose grade it improves, and those of them that it was meant for.
    clears: list[str]
    mends: list[str]
    #: The grades of the new fit's own diagnosis.
    concerns: list[str]
    cautions: list[str]
    #: How many concerns it leaves or merely avoids, and how many of the other findings.
    left: tuple[int, int]
    gain: float
    is_useful: bool

    @property
    def is_for_order(self) -> bool:
        return self.remedy.aims == (_ORDER,)


def try_remedies(
    subject: Subject, findings: dict[str, Finding], grades: Callable[[Any], Grades]
) -> list[Trial]:
    """The best first. `grades` gives the grade of each check of some other results."""
    if subject.in_sample is None and len(subject.fit.residuals) > _MOST_UNSAMPLED:
        return []
    before, trials = {name: found.status for name, found in findings.items()}, []
    with holding_warnings(), np.errstate(all="ignore"):
        remedies, results, seen = suggested(subject, findings), subject.results, before
        if remedies and subject.in_sample is not None:
            try:
                seen = grades(results := subject.refit_on(subject.in_sample))
            except LinmodError:
                return []
        # A sample cannot tell whether a fault that it does not show has been mended.
        unseen = {
            k: status for k, status in before.items() if _SEVERITY[status] > _SEVERITY[seen[k]]
        }
        for remedy in shown("Remedies", remedies, "fits"):
            if outcome := _outcome(remedy, results, grades):
                code, after, gain = outcome
                trials.append(_trial(remedy, code, findings, after | unseen, gain))
    concerns = [name for name in before if before[name] == CONCERN]
    # Rows that may have no order in time must not put a model for time series first.
    is_order_first = concerns == [_ORDER] or (_ORDER in concerns and subject.order_by is not None)
    return _in_order(trials, concerns, is_order_first)


def _outcome(
    remedy: Remedy, results: InferenceResults, grades: Callable[[Any], Grades]
) -> tuple[str, Grades, float] | None:
    """The code, the new grades and the gain in log-likelihood; None if the refit is no good."""
    try:
        with holding_warnings() as held:
            new, code = remedy.apply(results)
        if new.nobs != results.nobs or any(kind is ConvergenceWarning for _, kind in held):
            return None
        if remedy.log_slope is None:
            return code, grades(new), 0.0
        own = estimate_of(results)
        slope = np.average(remedy.log_slope(results.model.endog), weights=own.whitener.frequencies)
        gain = float(own.nobs * (slope + np.log(_spread(results) / _spread(new))))
        return (code, grades(new), gain) if gain > _LEAST_GAIN else None
    except LinmodError:
        return None


def _spread(results: InferenceResults) -> Any:
    """The size of the errors on the scale of the fit, whatever the scale of the weights."""
    own = estimate_of(results)
    whitener, residuals = own.whitener, own.residuals
    if not isinstance(own, LeastSquaresFit):
        whitener, residuals = specification_of(results.model).whitener, np.asarray(results.resid)
    size = np.linalg.norm(whitener.whiten(residuals))
    return size * np.exp(whitener.log_determinant / (2 * own.nobs))


def _trial(
    remedy: Remedy, code: str, findings: dict[str, Finding], after: Grades, gain: float
) -> Trial:
    concerns, cautions = ([k for k in after if after[k] == grade] for grade in (CONCERN, CAUTION))
    old = {name: _SEVERITY[found.status] for name, found in findings.items()}
    new = {name: _SEVERITY[status] for name, status in after.items()}
    # A check that another estimator does not make has been avoided, and not passed.
    for name in old.keys() - new.keys():
        new[name] = min(old[name], 1) if name in remedy.aims else old[name]
    clears = [name for name in old if new[name] < old[name]]
    # A robust fit mutes the signs of a wrong mean or variance, and earns no rank by that.
    for name in (*OF_THE_MEAN, "equal variance"):
        if remedy.log_slope is None and old.get(name) == 2 and name not in remedy.aims:
            new[name] = old[name]
    mends = [name for name in clears if name in remedy.aims and not findings[name].is_explained]
    # The order of the rows must not sway the advice on anything else.
    judged = [name for name in new if (name == _ORDER) == (_ORDER in remedy.aims)]
    n_before, n_after = (sum(each.get(name) == 2 for name in judged) for each in (old, new))
    left = n_after, sum(new[name] == 1 and old.get(name, 0) > 0 for name in judged)
    is_useful = bool(mends) and n_after < max(n_before, 1)
    # A robust fit that the influential rows have captured only hides them.
    is_useful &= remedy.log_slope is not None or "influence" not in set(concerns) & set(remedy.aims)
    # What takes out most of a curve is a step forward, though a trace of the curve may stay.
    is_curved = any(old.get(name) == 2 for name in OF_THE_MEAN)
    is_useful |= is_curved and n_after <= n_before and gain > _GREAT_GAIN
    return Trial(remedy, code, clears, mends, concerns, cautions, left, gain, is_useful)


def _in_order(trials: list[Trial], concerns: list[str], is_order_first: bool) -> list[Trial]:
    """The simplest of those that leave least, unless another of them fits far better."""

    def key(trial: Trial) -> tuple[object, ...]:
        best = max(other.gain for other in trials if other.left == trial.left)
        is_far_behind = trial.gain < best - max(4.0, 0.3 * best)
        # Little else can be judged until the mean is right, or as nearly right as it can be.
        is_beside = any(name in concerns and name not in trial.remedy.aims for name in OF_THE_MEAN)
        is_curved = any(name in concerns and name in trial.concerns for name in OF_THE_MEAN)
        shortfall = -trial.gain if is_curved else -np.inf
        is_later = trial.is_for_order != is_order_first
        rank = not trial.is_useful, is_beside, is_later, shortfall, trial.left, is_far_behind
        return *rank, trial.remedy.cost, -trial.gain

    return sorted(trials, key=key)
