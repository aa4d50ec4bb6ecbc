"""The other forms that statsmodels gives a summary."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from linmod.display.document import Document, Facts
from linmod.report.summary import Summary


class FrameSummary(Summary):
    """What `summary2` returns: the summary, with `tables` that are frames."""

    def __init__(self, document: Document, tidy: pd.DataFrame, alpha: float) -> None:
        super().__init__(document)
        letter = "z" if np.isinf(tidy["df"]).all() else "t"
        limits = [f"[{alpha / 2:.10g}", f"{1 - alpha / 2:.10g}]"]
        names = ["Coef.", "Std.Err.", letter, f"P>|{letter}|", *limits]
        self._coefficients = tidy.drop(columns="df").set_axis(names, axis=1)

    @property
    def tables(self) -> list[Any]:
        """The setting as text, the coefficients at full precision, and the fit as text."""
        first, *others = (
            pd.Series(dict(part.pairs)).to_frame("value")
            for part in self._content.parts
            if isinstance(part, Facts)
        )
        return [first, self._coefficients.copy(), *others]


def slimmed(summary: Summary) -> Summary:
    """Without the likelihood and the criteria that come from it."""
    document = summary._document()
    parts = [
        replace(part, pairs=[pair for pair in part.pairs if pair[0] != "Log-likelihood"])
        if isinstance(part, Facts)
        else part
        for part in document.parts
    ]
    return Summary(replace(document, parts=parts))
