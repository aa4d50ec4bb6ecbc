"""One report on all of a fit's assumptions."""

import copy
from dataclasses import asdict, dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from linmod.diagnostics.checks.examination import examine
from linmod.diagnostics.checks.finding import CAUTION, CONCERN, NOT_APPLICABLE, OK, Finding
from linmod.diagnostics.checks.subject import SAMPLE_ROWS, Subject, joined
from linmod.diagnostics.checks.trials import Trial, try_remedies
from linmod.display.document import Cells, Document, Facts
from linmod.display.printable import Printable

_TONES = {CONCERN: "bad", CAUTION: "doubtful", OK: "good", NOT_APPLICABLE: "idle"}


@dataclass(frozen=True)
class Check:
    """What one check found.

    Attributes
    ----------
    status : {"ok", "worth a look", "concern", "not applicable"}
        The verdict.
    evidence, reading, remedy : str
        The figures, what they mean, and what to do if the status is not "ok".
    p_value, size : float
        The strength of the evidence, allowing for the tests tried, and the size of the departure.
    call : str
        Code that gives the figures of the evidence, where one call does.
    name : str
        What was checked, such as "linearity".
    """

    name: str
    status: str
    evidence: str
    reading: str
    remedy: str = ""
    p_value: float = np.nan
    size: float = np.nan
    call: str = ""


class Diagnosis(Printable):
    """Every check of a fit, and the remedies that were tried; see `RegressionResults.diagnose`."""

    def __init__(self, subject: Subject) -> None:
        self._subject, self._findings = subject, examine(subject)
        self._grades = {name: found.status for name, found in self._findings.items()}

    def __getstate__(self) -> dict[str, Any]:
        # The report is worth pickling, and the rows behind it are not.
        return {name: getattr(self, name) for name in ("_grades", "_rows", "checks", "_report")}

    @property
    def concerns(self) -> list[str]:
        """The names of the checks that found strong evidence of a fault that matters."""
        return [name for name, status in self._grades.items() if status == CONCERN]

    @property
    def cautions(self) -> list[str]:
        """The names of the checks that are worth a look: weak signs, or symptoms of a concern."""
        return [name for name, status in self._grades.items() if status == CAUTION]

    @cached_property
    def checks(self) -> dict[str, Check]:
        """What each check found, by its name."""
        checks = {}
        for name, found in self._findings.items():
            trial = self._mending(name)
            remedy = [f"{trial.remedy.title}: {trial.code}."] if trial else []
            remedy += [found.advice] if found.is_flagged else []
            texts = found.evidence, found.reading, " ".join(filter(None, remedy))
            checks[name] = Check(name, found.status, *texts, found.p_value, found.size, found.call)
        return checks

    @property
    def table(self) -> pd.DataFrame:
        """A row for each check, with the attributes of its `Check` as columns."""
        return pd.DataFrame(map(asdict, self.checks.values())).set_index("name")

    def as_frame(self) -> pd.DataFrame:
        """The checks as a frame.

        Returns
        -------
        DataFrame
            The same as `table`.
        """
        return self.table

    @property
    def remedies(self) -> pd.DataFrame:
        """A row for each remedy that was tried, the best first.

        The columns are remedy, code, and three lists of checks: those that it `clears` or eases,
        and the `concerns` and `cautions` that are left after it.
        """
        columns = ["remedy", "code", "clears", "concerns", "cautions"]
        return pd.DataFrame(copy.deepcopy(self._rows), columns=columns)

    @cached_property
    def _rows(self) -> list[tuple[object, ...]]:
        return [(t.remedy.title, t.code, t.clears, t.concerns, t.cautions) for t in self._trials]

    @cached_property
    def _trials(self) -> list[Trial]:
        """The remedies, each refitted. This is lazy, so asking only for the grades is quick."""

        def grades(results: Any) -> dict[str, str]:
            other: Diagnosis = results.diagnose(order_by=self._subject.order_by)
            return dict(other._grades)

        return try_remedies(self._subject, self._findings, grades)

    def _mending(self, name: str) -> Trial | None:
        """The best trial that was meant for this check, or the best of all if that clears it."""
        useful = [
            t for t in self._trials if t.is_useful and (name in t.mends or not t.is_for_order)
        ]
        return next((t for t in useful if name in (t.clears if t is useful[0] else t.mends)), None)

    def _document(self) -> Document:
        return self._report

    @cached_property
    def _report(self) -> Document:
        verdict = [("Concerns", ", ".join(self.concerns) or "none found")]
        verdict += [("Worth a look", ", ".join(self.cautions))] if self.cautions else []
        parts: list[Cells | Facts] = [Facts(verdict)]
        lead = next((trial for trial in self._trials if trial.is_useful), None)
        said: list[object] = [lead]
        for name in [*self.concerns, *self.cautions]:
            found, trial = self._findings[name], self._mending(name)
            # What has been said of one check is not said again.
            advice = "" if found.advice in said else found.advice
            parts.append(_section(name, found, None if trial in said else trial, advice))
            said += [trial, advice]
        if lead is not None:
            # A response of the wrong kind comes before any remedy that keeps the model linear.
            is_unsuited = self._grades.get("response") == CONCERN
            heading = "Try first" if self.concerns else "You might try"
            heading = "If you keep a linear model, try" if is_unsuited else heading
            parts.insert(1 + is_unsuited, _lead(lead, heading))
        for status, heading in ((OK, "Ok"), (NOT_APPLICABLE, "Not applicable")):
            lines = [
                (k.capitalize(), f.reading) for k, f in self._findings.items() if f.status == status
            ]
            parts += [Facts(lines, heading, tone=_TONES[status])] if lines else []
        subject = self._subject
        title = subject.results.formula or subject.fit.sample.response_name
        return Document(f"Diagnosis of {title}", parts, self._notes(lead))

    def _notes(self, lead: Trial | None) -> list[str]:
        subject, count = self._subject, len(self._trials)
        notes = [subject.note]
        if count:
            where = "" if subject.in_sample is None else f", on a sample of {SAMPLE_ROWS:,} rows"
            tried = f"{count} remedies were" if count > 1 else "One remedy was"
            notes.append(
                f"{tried} tried{where}; see .remedies. "
                + (
                    "Tests and intervals are optimistic for a model chosen by such a search."
                    if lead
                    else "None helps enough to recommend."
                )
            )
        if (self.concerns or self.cautions) and not subject.names.are_known:
            names = subject.names
            notes.append(
                f"The code calls these results {names.fit}, and the package {names.package}."
            )
        notes.append(
            "No check can find a missing variable or a biased sample. .table has all figures."
        )
        return list(filter(None, notes))


def _lead(trial: Trial, heading: str) -> Facts:
    left = [f"{joined(trial.concerns)} (concern)"] if trial.concerns else []
    left += [f"{joined(trial.cautions)} (worth a look)"] if trial.cautions else []
    gone = [name for name in trial.clears if name not in trial.cautions]
    eased = [name for name in trial.clears if name in trial.cautions]
    pairs = [("Remedy", f"{trial.remedy.title}."), ("Code", trial.code)]
    pairs += [("Clears", joined(gone)), ("Eases", joined(eased))]
    pairs += [("Leaves", "; ".join(left) or "nothing that these checks find")]
    return Facts([pair for pair in pairs if pair[1]], heading, code=("Code",), tone="advice")


def _section(name: str, found: Finding, trial: Trial | None, advice: str) -> Facts:
    pairs = [("Reading", found.reading), ("Evidence", found.evidence)]
    pairs += [] if found.is_explained else [("Source", found.call)]
    if trial is not None:
        pairs += [("Remedy", f"{trial.remedy.title}."), ("Code", trial.code)]
    pairs += [("Advice", advice)]
    status = found.status.upper() if found.status == CONCERN else found.status
    return Facts(
        [pair for pair in pairs if pair[1]],
        f"{name.capitalize()}: {status}",
        code=("Source", "Code"),
        tone=_TONES[found.status],
    )
