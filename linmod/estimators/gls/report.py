"""What a summary and the warnings say of an estimated structure."""

from dataclasses import replace

import numpy as np
import pandas as pd

from linmod.base.summary import SummaryParts
from linmod.display import numbers
from linmod.display.document import Cells, Facts
from linmod.display.frame import Table
from linmod.errors import ConvergenceWarning, InferenceWarning, listing, warn
from linmod.estimators.gls.estimation import ErrorEstimate
from linmod.inference.distributions import t_critical
from linmod.inference.estimates import estimates_table, mark_rows
from linmod.inference.likelihood import Likelihood
from linmod.options import probability

_NOT_CONVERGED = (
    "NOT CONVERGED: the search for the structure of the errors stopped short of the greatest "
    "likelihood, so no figure here can be trusted. Raise maxiter, or simplify the structure."
)


def intervals(estimate: ErrorEstimate, alpha: float) -> Table:
    multiple = float(t_critical(probability("alpha", alpha) / 2, float("inf")))
    parameters = [*estimate.parameters, estimate.residual_sd]
    frame = pd.DataFrame(
        [
            (p.estimate, p.std_error, *p.range.limits(p.estimate, multiple * p.std_error))
            for p in parameters
        ],
        pd.Index([p.name for p in parameters], name="parameter"),
        ["estimate", "std_error", "lower", "upper"],
    )
    return Table(frame, title=f"The errors' parameters, with {100 * (1 - alpha):.10g}% limits")


def _boundary_note(estimate: ErrorEstimate) -> str | None:
    if not (names := [p.name for p in estimate.parameters if p.is_on_boundary]):
        return None
    return (
        f"The estimate of {listing(names)} is on the boundary of its range, where it has no "
        "interval and tests are unreliable. The structure may not suit these data."
    )


def doubts(estimate: ErrorEstimate) -> str:
    """All that deserves a warning, if anything does."""
    first = _boundary_note(estimate) if estimate.is_converged else _NOT_CONVERGED
    return " ".join(filter(None, [first, *estimate.doubts]))


def warn_about(estimate: ErrorEstimate) -> None:
    """At most one warning for a structure."""
    if text := doubts(estimate):
        warn(text, InferenceWarning if estimate.is_converged else ConvergenceWarning)


def with_structure(
    plain: SummaryParts, estimate: ErrorEstimate, likelihood: Likelihood, alpha: float
) -> SummaryParts:
    """The summary of the fit under a known sigma, amended for one that was estimated."""
    method, tables = "REML" if estimate.is_reml else "ML", list(plain.tables)
    notes = list(plain.notes)
    if estimate.facts:
        heading = f"Errors, estimated by {method}" if estimate.parameters else "Errors"
        tables.append(Facts(list(estimate.facts), heading))
    if estimate.parameters:
        tables.append(_table(estimate, alpha))
        notes.append("Standard errors treat the estimated structure as known.")
    value, aic, bic = map(numbers.fixed, (likelihood.value, likelihood.aic, likelihood.bic))
    first = None if estimate.is_converged else _NOT_CONVERGED, _boundary_note(estimate)
    return replace(
        plain,
        tables=tables,
        likelihood=("Log-likelihood", f"{value} by {method} (AIC {aic}, BIC {bic})"),
        doubts=[*first, *estimate.doubts, *estimate.notes, *plain.doubts],
        notes=notes,
    )


def _table(estimate: ErrorEstimate, alpha: float) -> Cells:
    frame = intervals(estimate, alpha).iloc[:-1]
    columns = {str(name): column.to_numpy() for name, column in frame.assign(df=0.0).items()}
    table = estimates_table(list(frame.index), columns, alpha)
    del table.values["df"]
    mark_rows(table, np.array([each.is_on_boundary for each in estimate.parameters]), "boundary")
    return table
