"""The tables of a mixed fit, its notes and its summary."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd

from linmod.display import numbers
from linmod.display.document import Cells
from linmod.errors import counted, listing
from linmod.estimators.mixed.state import FactorState, MixedState
from linmod.estimators.mixed.structure import RandomFactor
from linmod.inference.distributions import t_critical
from linmod.inference.estimates import WaldEstimates, estimates_table, mark_rows
from linmod.types import Floats, ratio

Pairs = Sequence[tuple[RandomFactor, FactorState]]


def entries(factor: RandomFactor) -> Iterator[tuple[int, int]]:
    """The places of a factor's free variances and covariances, in the lower triangle by rows."""
    start = 0
    for width in factor.widths:
        span = range(start, start := start + width)
        yield from ((row, column) for row in span for column in span if column <= row)


def _correlations(state: FactorState) -> Floats:
    deviations = np.sqrt(np.diag(state.covariance))
    return np.clip(ratio(ratio(state.covariance, deviations), deviations[:, None]), -1.0, 1.0)


def components_frame(pairs: Pairs, scale: float) -> pd.DataFrame:
    records: list[tuple[Any, ...]] = []
    for factor, state in pairs:
        names, covariance, correlations = factor.names, state.covariance, _correlations(state)
        for row, column in sorted(entries(factor), key=lambda pair: (pair[0] != pair[1], pair[1])):
            value = covariance[row, column]
            scaled = (
                (np.sqrt(value), np.nan) if row == column else (np.nan, correlations[row, column])
            )
            records.append((factor.label, names[column], names[row], value, *scaled))
    records.append(("Residual", "", "", scale, np.sqrt(scale), np.nan))
    return pd.DataFrame(
        records, columns=["group", "term", "other", "estimate", "std_dev", "correlation"]
    )


def effects_frame(pairs: Pairs, alpha: float) -> pd.DataFrame:
    frames = []
    for factor, state in pairs:
        values, errors = state.user_effects.T.ravel(), state.user_deviations.T.ravel()
        margins = t_critical(alpha / 2, np.inf) * errors
        columns = {
            "group": factor.label,
            "term": np.repeat(factor.names, factor.grouping.n_groups),
            "level": pd.Series(factor.grouping.levels * len(factor.names), dtype=object),
            "estimate": values,
            "std_error": errors,
        }
        frames.append(
            pd.DataFrame(columns | {"lower": values - margins, "upper": values + margins})
        )
    return pd.concat(frames, ignore_index=True).infer_objects()


def variance_table(pairs: Pairs, scale: float) -> Cells:
    rows = []
    for factor, state in pairs:
        correlations, free = _correlations(state), list(entries(factor))
        for place, (name, variance) in enumerate(
            zip(factor.names, np.diag(state.covariance), strict=True)
        ):
            earlier = [correlations[row, column] for row, column in free if column < row == place]
            rows.append(_variance_row(f"{factor.label}: {name}", variance, earlier))
    rows.append(_variance_row("Residual", scale, []))
    width = max(map(len, rows))
    header = ["Random effects", "Variance", "Std. dev.", "Correlation", *[""] * width][:width]
    variances = np.concatenate([*(np.diag(state.covariance) for _, state in pairs), [scale]])
    exact = {"estimate": variances, "std_dev": np.sqrt(variances)}
    return Cells(header, [row + [""] * (width - len(row)) for row in rows], exact)


def _variance_row(label: str, variance: float, correlations: Sequence[float]) -> list[str]:
    sizes = map(numbers.significant, (variance, np.sqrt(variance)))
    return [label, *sizes, *(numbers.fixed(value, 3) for value in correlations)]


def describe_groups(pairs: Pairs) -> str:
    parts = []
    for factor, state in pairs:
        sizes = " to ".join(f"{size:,}" for size in dict.fromkeys(state.sizes))
        parts.append(f"{factor.label}: {counted(factor.grouping.n_groups, 'group')} of {sizes}")
    return "; ".join(parts)


def criteria_note(reml: bool) -> str:
    note = "AIC and BIC count the residual variance as a parameter; those of OLS and GLS do not."
    return note + " By REML they compare only REML fits with the same fixed terms." * reml


def _convergence_note(state: MixedState) -> str | None:
    if state.converged:
        return None
    return (
        f"NOT CONVERGED after {counted(state.n_iterations, 'iteration')}: the estimates may not "
        "maximize the likelihood. Raise maxiter, or simplify the random terms."
    )


def _ridge_note(state: MixedState) -> str | None:
    if not state.is_flat or state.has_no_residual:
        return None
    return (
        "The likelihood is all but flat, so other variances fit as well as these. Centre the "
        "variable of any uncorrelated slope, or simplify the random terms."
    )


def doubts(pairs: Pairs, state: MixedState) -> list[str]:
    """What is unusual about the maximum, for the fit's warning and its summary."""
    if note := _convergence_note(state):
        return [note]
    return [*filter(None, [_boundary_note(pairs, state), _ridge_note(state)])]


def _boundary_note(pairs: Pairs, state: MixedState) -> str | None:
    causes = ["the residual variance is zero"] if state.has_no_residual else []
    for factor, own in pairs:
        variances = np.diag(own.covariance)
        zeros = [name for name, value in zip(factor.names, variances, strict=True) if not value]
        if zeros:
            causes.append(f"the variance of {listing(zeros)} by {factor.label} is zero")
        if own.rank < len(variances) - len(zeros):
            causes.append(f"some effects of {factor.label} are perfectly correlated")
    if not causes:
        return None
    return (
        f"The fit is singular, on the boundary: {', and '.join(causes)}. The estimates do maximize "
        "the likelihood, but tests take the boundary as known. Consider simpler random terms."
    )


def fixed_table(names: Sequence[str], estimates: WaldEstimates, alpha: float) -> Cells:
    table = estimates_table(names, estimates.columns(alpha), alpha)
    if "df" not in table.header:
        table.header.insert(3, "df")
        for row, df in zip(table.rows, estimates.df, strict=True):
            row.insert(3, numbers.fixed(df, 1))
    mark_rows(table, np.isnan(estimates.values), "aliased")
    table.header[0] = "Fixed effects"
    return table
