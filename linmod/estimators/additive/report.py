"""The tables, notes and warnings of an additive fit."""

import math

import numpy as np
import pandas as pd

from linmod.core.estimate import Covariance, Estimate
from linmod.display import numbers
from linmod.display.document import Cells
from linmod.display.frame import Table
from linmod.errors import ConvergenceWarning, InferenceWarning, RankWarning, warn
from linmod.estimators.additive.smooths import AdditiveState, Component
from linmod.inference.distributions import f_upper_tail
from linmod.report.summary import alias_notes
from linmod.types import ratio

_NOT_CONVERGED = (
    "NOT CONVERGED: the terms' smoothness was still changing. Raise maxiter, or give some terms "
    "their df."
)
# Above these shares, the other terms all but reproduce a smooth: worth a note, and a warning.
_HIGH_CONCURVITY, _FULL_CONCURVITY = 0.9, 0.999


def smooth_table(state: AdditiveState, covariance: Covariance) -> Table:
    components = state.components
    columns = {"edf": np.array([each.edf for each in components])}
    whole, nonlinear = [each.whole for each in components], [each.nonlinear for each in components]
    for prefix, tests in (("", whole), ("nonlinear_", nonlinear)):
        df = np.array([test.df for test in tests])
        statistics = ratio([test.squares for test in tests], df * covariance.scale)
        columns[f"{prefix}df"], columns[f"{prefix}statistic"] = df, statistics
        columns[f"{prefix}p_value"] = f_upper_tail(statistics, df, covariance.df)
    index = pd.Index([each.label for each in components], name="term")
    return Table(columns, index, title="Tests of the smooths")


def shown_smooths(state: AdditiveState, covariance: Covariance) -> Cells:
    header = ["", "Set by", "Effective df", "Test df", "F", "p-value", "Nonlinear p"]
    rows, table = [], smooth_table(state, covariance)
    for each, row in zip(state.components, table.to_numpy(), strict=True):
        cells = [*map(numbers.fixed, row[:3]), numbers.p_value(row[3])]
        cells.append(numbers.p_value(row[6]) if each.nonlinear.df else "")
        shown = cells if each.whole.df else ["aliased", "", "", "", ""]
        rows.append([each.label, each.set_by, *shown])
    exact = {str(name): column.to_numpy() for name, column in table.items()}
    return Cells(header, rows, exact, text_columns=(0, 1))


def _degeneracy_note(fit: Estimate, state: AdditiveState) -> str | None:
    if not state.centered_tss:
        return f"The response {fit.sample.response_name} is constant, so tests are undefined."
    if not state.ssr:
        return (
            "The fit is perfect: the residuals are zero to within rounding, so tests are undefined."
        )
    return None


def _overlap_note(each: Component, least: float) -> str | None:
    if not each.directions.size:
        return f"{each.label} is aliased: the other terms span all its curves. Remove it or them."
    if (observed := each.concurvity[1]) > least:
        return (
            f"The other terms can reproduce {math.floor(1000 * observed) / 10:g}% of {each.label}, "
            "so its shape and tests are unreliable, though predictions are not. See .concurvity()."
        )
    return None


def doubts(fit: Estimate, state: AdditiveState) -> list[str | None]:
    return [None if state.converged else _NOT_CONVERGED, _degeneracy_note(fit, state)]


def notes(fit: Estimate, state: AdditiveState) -> list[str | None]:
    found = []
    for each in state.components:
        found.append(_overlap_note(each, _HIGH_CONCURVITY))
        if each.directions.size and not each.has_line:
            found.append(
                f"Other terms span the straight line in {each.argument}, so {each.label} is only "
                "the departure from it, with 1 df fewer."
            )
        if each.is_cramped:
            count = len(each.basis.knots)
            found.append(
                f"{each.label} uses nearly all the df of its {count} knots, so it may be too "
                f"smooth. Try k={2 * count}."
            )
        # A local smoother can all but join up many points. A spline has too few knots for that.
        most = max(0.75 * each.directions.shape[1], 10)
        if each.set_by == "GCV" and not each.basis.is_cubic and each.edf > most:
            found.append(
                f"GCV gave {each.label} nearly a df for each value of {each.argument}, so it may "
                "be following noise. Set its df."
            )
    if fit.sample.formula.offsets:
        found.append("R-squared describes the response less the offset.")
    if state.components:
        found.append("Each smooth has a mean of zero over the observations. Tests are approximate.")
    return found


def warn_about_additive(fit: Estimate, state: AdditiveState) -> None:
    if not state.converged:
        warn(_NOT_CONVERGED, ConvergenceWarning)
    overlaps = [_overlap_note(each, _FULL_CONCURVITY) for each in state.components]
    if aliasing := [*alias_notes(fit, fit.layout.names, most=3), *filter(None, overlaps)]:
        warn(" ".join(aliasing), RankWarning)
    if degeneracy := _degeneracy_note(fit, state):
        warn(degeneracy, InferenceWarning)
