"""Running the checks, and telling faults from their symptoms."""

from collections.abc import Callable
from dataclasses import replace

from linmod.diagnostics.checks import columns, mean, order, rows, shape, spread
from linmod.diagnostics.checks.finding import CAUTION, CONCERN, NOT_APPLICABLE, OK, SOME, Finding
from linmod.diagnostics.checks.subject import Subject
from linmod.display.progress import shown
from linmod.errors import InferenceError, holding_warnings

_CHECKS: dict[str, Callable[[Subject], Finding]] = {
    "response": shape.check_response,
    "linearity": mean.check_linearity,
    "interactions": mean.check_interactions,
    "equal variance": spread.check_equal_variance,
    "independence": order.check_independence,
    "normality": shape.check_normality,
    "outliers": rows.check_outliers,
    "influence": rows.check_influence,
    "collinearity": columns.check_collinearity,
    "random effects": shape.check_random_effects,
}
_ROWS, _ERRORS = ("outliers", "influence"), ("equal variance", "normality", "independence")
#: Each fault and the checks that it can trip, in the order in which the faults are suspected.
_SYMPTOMS = (
    ("outliers", ("linearity", "interactions")),
    ("influence", ("linearity", "interactions")),
    ("linearity", ("interactions", *_ERRORS, *_ROWS)),
    ("interactions", (*_ERRORS, *_ROWS)),
    ("outliers", _ERRORS),
    ("influence", _ERRORS),
    ("equal variance", ("linearity", "interactions", "normality", *_ROWS)),
)


def examine(subject: Subject) -> dict[str, Finding]:
    # The user has had the fit's own warnings, and those of a check's refits would only confuse.
    with holding_warnings():
        findings = {
            name: _run(name, subject) for name in shown("Diagnosis", subject.checks, "checks")
        }
        for name in ("equal variance", "normality", "outliers") if subject.is_binary else ():
            if name in findings and findings[name].is_flagged:
                findings[name] = _explained(findings[name], "A binary response causes that.")
        for fault, names in _SYMPTOMS if subject.can_refit else ():
            if (found := findings.get(fault)) and (found.status == CONCERN or found.is_covered):
                suspected = [name for name in names if _may_follow(name, fault, findings)]
                findings |= _symptoms(fault, suspected, findings)
    return findings


def _run(name: str, subject: Subject) -> Finding:
    try:
        return _CHECKS[name](subject)
    except InferenceError as reason:
        return Finding(NOT_APPLICABLE, str(reason))


def _may_follow(name: str, fault: str, findings: dict[str, Finding]) -> bool:
    found = findings.get(name)
    if found is None or not found.is_flagged or found.is_explained or found.is_remote:
        return False
    # A row that alone moves the estimates this far matters, however large its variance.
    if (fault, name) == ("equal variance", "influence") and found.size > 1:
        return False
    # A curve and an interaction can each pass for the other, so the stronger is believed.
    is_rival = (fault, name) == ("linearity", "interactions")
    return not is_rival or found.p_value > findings[fault].p_value


def _symptoms(fault: str, names: list[str], findings: dict[str, Finding]) -> dict[str, Finding]:
    """Among the named checks, the findings that fade once the fault is allowed for."""
    if not names or (cause := findings[fault].cause) is None:
        return {}
    adjusted, symptoms = cause.adjusted(), {}
    # Deleting rows weakens any sign, so ordinary rows are blamed only if they leave nothing.
    may_linger = fault not in _ROWS or findings[fault].is_remote
    for name in names:
        found, again = findings[name], _run(name, adjusted)
        is_weaker = (found.status, again.status) == (CONCERN, CAUTION)
        is_weaker &= may_linger or name == "normality"
        if again.status == OK or is_weaker or adjusted.fit.is_perfect:
            verb = "weakens" if is_weaker or again.p_value < SOME else "disappears"
            symptoms[name] = _explained(found, f"The sign {verb} {cause.condition}.")
    return symptoms


def _explained(found: Finding, reason: str) -> Finding:
    reading = f"{found.sign}. {reason}"
    return replace(
        found, status=CAUTION, reading=reading, advice="", is_explained=True, is_covered=False
    )
