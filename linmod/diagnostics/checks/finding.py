"""What a check finds, and how it is graded."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from linmod.diagnostics.checks.subject import Predictor, Subject
from linmod.inference.result import HypothesisTest

OK, CAUTION, CONCERN, NOT_APPLICABLE = "ok", "worth a look", "concern", "not applicable"
#: The p-values that each grade needs. All the checks together then seldom raise a false concern.
STRONG, SOME = 0.005, 0.05
#: The share of those chances that goes to a check's usual test. Its other tests divide the rest.
_USUAL_SHARE = 0.7


@dataclass(frozen=True)
class Cause:
    """A fault that can pass for others, and the fit with that fault allowed for."""

    #: It completes "The sign disappears ...".
    condition: str
    adjusted: Callable[[], Subject]


@dataclass(frozen=True)
class Finding:
    status: str
    reading: str
    evidence: str = ""
    #: The public call that gives the evidence.
    call: str = ""
    #: What to do that needs no trial, or that no trial can stand in for.
    advice: str = ""
    p_value: float = np.nan
    size: float = np.nan
    #: The predictors that the fault goes with, the likeliest first. An interaction has two.
    suspects: tuple[tuple[Predictor, ...], ...] = ()
    cause: Cause | None = None
    #: Whether it follows from another finding, and so needs no remedy of its own.
    is_explained: bool = False
    #: Whether it would be a concern, but for standard errors that allow for it.
    is_covered: bool = False
    #: Whether it is of rows so far out in the predictors that any curve would bend to meet them.
    is_remote: bool = False

    @property
    def sign(self) -> str:
        """What was seen, which a reading states in its first sentence."""
        return self.reading.partition(". ")[0].removesuffix(".")

    @property
    def is_flagged(self) -> bool:
        return self.status in (CAUTION, CONCERN)


def grade(p_value: float, size: float, large: float, some: float = SOME) -> str:
    """A concern needs strong evidence and a large departure; a caution, half that departure."""
    if p_value < STRONG and size >= large:
        return CONCERN
    return CAUTION if p_value < some and size >= large / 2 else OK


def multiplier(is_usual: bool, has_usual: bool, n_others: int) -> float:
    """What multiplies a p-value to allow for a check's other tests (weighted Bonferroni)."""
    if is_usual:
        return 1 / _USUAL_SHARE if n_others else 1.0
    return n_others / (1 - _USUAL_SHARE) if has_usual else n_others


def passed(fault: str, p_value: float, least_p_value: float, some: float = SOME) -> str:
    """The reading of a check that is ok. It never denies what one of its tests would suggest."""
    if p_value < some:
        return f"Detectable {fault}, but too slight to matter."
    if least_p_value < 0.1:
        return f"Weak signs of {fault}, as chance often gives."
    return f"The tests find no {fault}."


def doubt(p_value: float) -> str:
    """Why a finding is only worth a look."""
    return "The departure is mild." if p_value < STRONG else "The evidence is not strong."


def cited(test: HypothesisTest) -> str:
    return f"{test.name.removesuffix(' test')} {test.evidence()}"


def among(count: int) -> str:
    return f" (one of {count} tests)" if count > 1 else ""
