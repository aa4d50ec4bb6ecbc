"""One report on all of a fit's assumptions."""

from collections.abc import Callable
from dataclasses import asdict, dataclass

import numpy as np
import pandas as pd

from linmod.base.inference import InferenceResults
from linmod.diagnostics.checks import columns, curvature, order, rows, spread
from linmod.diagnostics.checks.examination import Examination, Finding
from linmod.display.document import Cells, Document, Facts
from linmod.display.printable import Printable
from linmod.errors import InferenceError


@dataclass(frozen=True)
class Check:
    """What one check found.

    Attributes
    ----------
    status : {"ok", "concern", "not applicable"}
    evidence, reading, remedy : str
        The figures, what they mean, and for a concern what to do.
    p_value, size : float
        The strength of the evidence, allowing for the tests tried, and the size of the departure.
    """

    name: str
    status: str
    evidence: str
    reading: str
    remedy: str = ""
    p_value: float = np.nan
    size: float = np.nan


class Diagnosis(Printable):
    """Every check of a fit; see `RegressionResults.diagnose`.

    Attributes
    ----------
    checks : dict of Check
        By name: linearity, equal variance, independence, normality, outliers, influence and
        collinearity.
    """

    def __init__(self, results: InferenceResults, *, is_transformed: bool) -> None:
        exam = Examination(results, is_transformed)
        exam.fit.sample.check_unchanged()
        self._title = results.formula or exam.fit.sample.response_name
        tails = rows.Tails(exam)
        checks = {
            "linearity": lambda: curvature.check_linearity(exam),
            "equal variance": lambda: spread.check_equal_variance(exam),
            "independence": lambda: order.check_independence(exam),
            "normality": tails.normality,
            "outliers": tails.outliers,
            "influence": lambda: rows.check_influence(exam),
            "collinearity": lambda: columns.check_collinearity(exam),
        }
        self.checks = {name: _run(name, check) for name, check in checks.items()}

    @property
    def concerns(self) -> list[str]:
        """The names of the checks that found something that matters."""
        return [name for name, check in self.checks.items() if check.status == "concern"]

    @property
    def table(self) -> pd.DataFrame:
        """A row for each check."""
        return pd.DataFrame(map(asdict, self.checks.values())).set_index("name")

    def as_frame(self) -> pd.DataFrame:
        """The same frame as `table`."""
        return self.table

    def _document(self) -> Document:
        verdict = ", ".join(self.concerns) or "none found"
        parts: list[Cells | Facts] = [Facts([("Concerns", verdict)])]
        for check in sorted(self.checks.values(), key=lambda check: check.status != "concern"):
            pairs = [
                ("Reading", check.reading),
                ("Evidence", check.evidence),
                ("Remedy", check.remedy),
            ]
            status = check.status.upper() if check.status == "concern" else check.status
            parts.append(
                Facts([pair for pair in pairs if pair[1]], f"{check.name.capitalize()}: {status}")
            )
        return Document(f"Diagnosis of {self._title}", parts)


def _run(name: str, check: Callable[[], Finding]) -> Check:
    try:
        found = check()
    except InferenceError as reason:
        return Check(name, "not applicable", "", str(reason))
    status = "concern" if found.is_concern else "ok"
    return Check(
        name, status, found.evidence, found.reading, found.remedy, found.p_value, found.size
    )
