"""Laying out the summary of any estimator."""

from collections.abc import Sequence
from dataclasses import dataclass

import pandas as pd

from linmod.base.model import Model, specification_of, title_of
from linmod.design.absorbed import describe_absorbed
from linmod.display.document import Cells, Document, Facts
from linmod.report.summary import Summary, describe_observations, unit_notes

Pairs = Sequence[tuple[str, str]]


@dataclass(frozen=True, kw_only=True)
class SummaryParts:
    """What an estimator has to say. The layout adds all that estimators have in common.

    The fields are in the order in which they are shown. A note that is None is left out.
    """

    #: In place of the model's name and formula.
    title: str | None = None
    #: Lines to stand before the count of observations, after it, and after the weights.
    first: Pairs = ()
    rows: Pairs = ()
    method: Pairs = ()
    #: The table of coefficients, and any others.
    tables: Sequence[Cells | Facts] = ()
    quality: Pairs = ()
    #: The line for the likelihood, which a slim summary leaves out.
    likelihood: tuple[str, str] | None = None
    #: Notes to read first, such as that the fit did not converge.
    doubts: Sequence[str | None] = ()
    #: In place of the remark that the model carries.
    remark: str | None = None
    notes: Sequence[str | None] = ()
    #: The numbers that `as_frame` gives, if they are not those of the first table.
    frame: pd.DataFrame | None = None


def lay_out(
    model: Model, parts: SummaryParts, labels: Pairs = (), aliasing: Sequence[str] = ()
) -> Summary:
    """`labels` are the lines that the user's own names call for."""
    specification = specification_of(model)
    sample, layout = specification.sample, specification.sample.design.layout
    setting = [
        *parts.first,
        ("Observations", describe_observations(sample.rows, specification.whitener)),
        *labels,
        *parts.rows,
        *([("Absorbed", describe_absorbed(layout))] if layout.absorbed else []),
        *specification.describe_weighting(),
        *parts.method,
    ]
    quality = [*parts.quality, *filter(None, [parts.likelihood])]
    remark = parts.remark or specification.remark
    notes = [*parts.doubts, remark, *aliasing, *unit_notes(sample), *parts.notes]
    body = [Facts(setting), *parts.tables, *([Facts(quality)] if quality else [])]
    title = parts.title or title_of(model)
    return Summary(Document(title, body, list(filter(None, notes)), parts.frame))
