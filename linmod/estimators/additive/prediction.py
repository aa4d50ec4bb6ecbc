"""Evaluating the smooths of an additive fit: whole, by term, and for plots."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from linmod.core.estimate import Estimate
from linmod.design.data.columns import Kind, clean, kind_of, numbers
from linmod.design.encoder import NewRows
from linmod.design.matrix import Design, row_blocks
from linmod.design.rows import Rows
from linmod.errors import DataWarning, OptionError, RankWarning, did_you_mean, listing, show, warn
from linmod.estimators.additive.state import AdditiveState, Component
from linmod.inference.estimates import WaldEstimates
from linmod.inference.prediction import Means, predicted_means
from linmod.linalg.triangle import norms
from linmod.smoothers.points import read_vector
from linmod.types import Floats, Mask

if TYPE_CHECKING:
    from linmod.plots.components import Drawing

_GRID_POINTS = 200


def means(fit: Estimate, state: AdditiveState, new: NewRows) -> Means:
    rows = Rows(new.frame.labels)
    for component, x in zip(state.components, state.arguments(new.design), strict=True):
        _warn_of_extrapolation(component, x, new.is_complete, rows)
    parametric = predicted_means(fit, new)
    keeps_ties = state.keeps_ties(fit, new.design) | ~new.is_complete
    if (broken := parametric.is_estimable & ~keeps_ties).any():
        warn(
            f"The prediction is not estimable in {rows.describe(broken)} and is NaN there: in "
            "the fitted rows a smooth's variable is a linear combination of other terms, and "
            "in these it is not.",
            RankWarning,
        )
    values = np.where(keeps_ties, parametric.values + state.total(new.design), np.nan)
    return Means(values, parametric.is_estimable & keeps_ties)


def with_errors(
    fit: Estimate, state: AdditiveState, values: Floats, unit_errors: Floats
) -> WaldEstimates:
    errors = np.where(np.isnan(values), np.nan, np.sqrt(fit.covariance.scale) * unit_errors)
    dimension = fit.rank + len(state.coefficients)
    return WaldEstimates(values, errors, np.full(len(values), fit.covariance.df), dimension)


def by_term(
    fit: Estimate, state: AdditiveState, design: Design, offset: Floats | None, labels: Any
) -> pd.DataFrame:
    layout = fit.layout
    places = {term.label: term.columns for term in layout.terms}
    if layout.intercept is not None:
        places = {"Intercept": layout.intercept.columns, **places}
    coefficients = np.zeros((layout.n_columns, len(places)))
    for place, own in enumerate(places.values()):
        coefficients[own, place] = fit.coefficients[own]
    columns = dict(zip(places, design.unshifted().times(coefficients).T, strict=True))
    for component, x in zip(state.components, state.arguments(design), strict=True):
        columns[component.label] = state.curve(component, x)
    return pd.DataFrame(columns | ({} if offset is None else {"(offset)": offset}), labels)


def named(state: AdditiveState, term: str) -> Component:
    known = {c.argument: c for c in state.components}
    known |= {f"s({name})": c for name, c in known.items()}
    known |= {c.label: c for c in state.components}
    if not isinstance(term, str) or term not in known:
        labels = [component.label for component in state.components]
        hint = did_you_mean(str(term), labels) or f" It has {listing(labels, 12) or 'none'}."
        raise OptionError(f"The model has no smooth term {show(term)}.{hint}")
    return known[term]


def band(
    fit: Estimate, state: AdditiveState, component: Component, x: Any, alpha: float
) -> pd.DataFrame:
    low, high = component.basis.knots[[0, -1]]
    if x is not None and component.label in fit.sample.units:
        x = _in_days(x)
    x = np.linspace(low, high, _GRID_POINTS) if x is None else read_vector("x", x)
    _warn_of_extrapolation(component, x, np.ones(len(x), dtype=bool), Rows(pd.Index(x)))
    errors = np.empty(len(x))
    for rows in row_blocks(len(x), len(state.root)):
        errors[rows] = norms(component.rows(x[rows]) @ state.root[component.own], axis=1)
    values = state.curve(component, x) if component.directions.size else np.full(len(x), np.nan)
    table = pd.DataFrame(with_errors(fit, state, values, errors).columns(alpha))
    table.index = pd.Index(x, name=component.argument)
    return table[["estimate", "std_error", "lower", "upper"]]


def drawing(
    fit: Estimate, state: AdditiveState, component: Component, alpha: float, with_residuals: bool
) -> "Drawing":
    from linmod.plots.components import Drawing

    partial = None
    if with_residuals:
        x = state.arguments(fit.design)[state.components.index(component)]
        partial = x, state.curve(component, x) + fit.residuals
    table, unit = (
        band(fit, state, component, None, alpha),
        fit.sample.units.get(component.label),
    )
    return Drawing(
        f"s({component.argument}): {component.edf:.1f} df, {100 * (1 - alpha):.10g}% band",
        component.argument + (f" ({unit})" if unit else ""),
        f"Partial {fit.sample.response_name}",
        table.index.to_numpy(),
        table[["estimate", "lower", "upper"]].to_numpy().T,
        partial,
    )


def _in_days(x: Any) -> Any:
    """Dates and durations as the numbers that a formula makes of them; anything else as it is."""
    if getattr(x, "ndim", 1) != 1:
        return x
    column = clean(pd.Series(x if pd.api.types.is_list_like(x) else [x]), "x")
    return numbers(column) if kind_of(column) in (Kind.DATE, Kind.DURATION) else x


def _warn_of_extrapolation(component: Component, x: Floats, is_used: Mask, rows: Rows) -> None:
    low, high = component.basis.knots[[0, -1]]
    slack = 1e-9 * (high - low)
    if (is_beyond := is_used & ((x < low - slack) | (x > high + slack))).any():
        warn(
            f"{component.argument} is outside its fitted range, {low:.8g} to {high:.8g}, in "
            f"{rows.describe(is_beyond)}. {component.label} goes on there as a straight line, "
            "which may be far off.",
            DataWarning,
        )
