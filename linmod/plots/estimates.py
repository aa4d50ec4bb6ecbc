"""Plots of what a fit estimates."""

from collections.abc import Mapping
from dataclasses import replace
from itertools import cycle
from typing import Any

import numpy as np
import pandas as pd

from linmod import canvas
from linmod.base.inference import InferenceResults, estimate_of
from linmod.core.fit import LeastSquaresFit
from linmod.design.data.columns import Kind, kind_of
from linmod.diagnostics.collinearity import Collinearity
from linmod.diagnostics.common import fit_of
from linmod.errors import OptionError
from linmod.inference.estimates import WaldEstimates, coefficient_estimates
from linmod.inference.grid import column_for, fitted_column, predictor_columns
from linmod.inference.marginal import MarginalMeans
from linmod.options import checked, flag

_GRID_POINTS = 60


def _level(alpha: float) -> str:
    return f"{100 * (1 - alpha):.10g}%"


@checked
def coefficients(
    fit: InferenceResults, ax: Any = None, *, alpha: float = 0.05, intercept: bool = False
) -> Any:
    """The coefficients with their confidence intervals, under the fit's covariance."""
    solved = estimate_of(fit)
    estimates, constant = coefficient_estimates(solved), solved.layout.intercept
    shown = np.arange(solved.layout.n_columns)
    if constant is not None and not flag("intercept", intercept) and len(shown) > 1:
        shown = np.setdiff1d(shown, constant.columns)
    if not len(shown):
        raise OptionError("The model has no coefficients to plot.")
    lower, upper = estimates.limits(alpha)
    ax, places = canvas.new_axes(ax, (6, min(1.6 + 0.28 * len(shown), 10))), np.arange(len(shown))
    ax.axvline(0, color=canvas.GREY, linewidth=0.8)
    ax.hlines(
        places,
        lower[shown],
        upper[shown],
        color=canvas.BLUE,
        linewidth=1.6 if len(shown) < 80 else 0.6,
    )
    ax.plot(
        estimates.values[shown],
        places,
        "o",
        color=canvas.BLUE,
        markersize=5 if len(shown) < 80 else 2,
    )
    names = [
        solved.layout.names[c] + (" (aliased)" if np.isnan(estimates.values[c]) else "")
        for c in shown
    ]
    canvas.name_ticks(ax.yaxis, names)
    ax.set_ylim(len(shown) - 0.4, -0.6)
    return canvas.finish(
        ax,
        f"Coefficients for {solved.sample.response_name}",
        f"Estimate and {_level(alpha)} interval",
        "",
    )


@checked
def correlations(fit: InferenceResults, ax: Any = None) -> Any:
    """A map of the correlations among the design's columns."""
    table = Collinearity(fit_of(fit), center=True).correlations
    matrix, side = table.to_numpy(), float(np.clip(3.5 + 0.35 * len(table), 4.5, 10))
    ax = canvas.new_axes(ax, (side + 1, side))
    image = ax.imshow(matrix, cmap="RdBu", vmin=-1, vmax=1)
    if len(matrix) <= 12:
        for (row, column), value in np.ndenumerate(matrix):
            colour = "white" if abs(value) > 0.6 else "black"
            ax.text(
                column,
                row,
                f"{round(value, 2) + 0.0:.2f}",
                ha="center",
                va="center",
                color=colour,
                fontsize="small",
            )
    canvas.name_ticks(ax.xaxis, table.columns.tolist(), rotate=True)
    canvas.name_ticks(ax.yaxis, table.index.tolist())
    ax.figure.colorbar(image, ax=ax, shrink=0.75)
    ax.spines[:].set_visible(False)
    return canvas.finish(ax, "Correlations of the predictors", "", "")


@checked
def effect(
    fit: InferenceResults,
    term: str | None = None,
    *,
    by: str | None = None,
    at: Mapping[str, Any] | None = None,
    alpha: float = 0.05,
    ax: Any = None,
) -> Any:
    """The response along one predictor, with confidence and prediction bands; by default, each.

    Other predictors are averaged or held as in `marginal_means`, which `at` adjusts. `by` names
    a predictor that gets a curve for each value. In a weighted or generalized fit, the prediction
    band is for an observation of median variance.
    """
    solved = fit_of(fit)
    group = None if by is None else column_for(solved, by)
    names = (
        [n for n in predictor_columns(solved) if n != group]
        if term is None
        else [column_for(solved, term)]
    )
    return canvas.facets(
        names, ax, lambda name, axes: _draw_effect(fit, name, group, dict(at or {}), alpha, axes)
    )


def _span(fit: LeastSquaresFit, name: str, count: int) -> list[Any] | None:
    """Evenly spaced values of a numeric column, or None for one that the grid takes as levels."""
    if fit.sample.count_cells(fit.whitener.frequencies).predictors[name].codes is not None:
        return None
    column = fitted_column(fit, name)
    low, high = column.min(), column.max()
    if count == 3:
        return list(dict.fromkeys(column.quantile([0.1, 0.5, 0.9])))
    if kind_of(column) is Kind.NUMBER:
        return list(np.linspace(float(low), float(high), count))
    return list(
        dict.fromkeys([*(low + (high - low) * k / (count - 1) for k in range(count - 1)), high])
    )


def _draw_effect(
    results: InferenceResults, name: str, by: str | None, at: dict[str, Any], alpha: float, ax: Any
) -> None:
    fit = fit_of(results)
    span = _span(fit, name, _GRID_POINTS)
    defaults = {name: span} | ({} if by is None else {by: _span(fit, by, 3)})
    at = {column: values for column, values in defaults.items() if values is not None} | at
    table = MarginalMeans(fit, name, by, at, "equal", alpha).table
    means = WaldEstimates(
        table["estimate"].to_numpy(), table["std_error"].to_numpy(), table["df"].to_numpy(), 1
    )
    variance = fit.covariance.scale * np.median(fit.whitener.variances)
    wider = replace(means, standard_errors=np.hypot(means.standard_errors, np.sqrt(variance)))
    table["low"], table["high"] = wider.limits(alpha)
    levels = table.index.get_level_values(name).unique()
    groups = [(None, table)] if by is None else list(table.groupby(level=by, sort=False))
    styles = zip(cycle(canvas.PALETTE), cycle(["-", "--", "-.", ":"]), cycle("osD^v"))
    for place, ((value, rows), (colour, line, marker)) in enumerate(
        zip(groups, styles, strict=False)
    ):
        x: Any = rows.index.get_level_values(name)
        label = None if by is None else f"{value:.4g}" if isinstance(value, float) else f" {value}"
        inner, outer = (
            f"{_level(alpha)}\n{kind}" if by is None else None
            for kind in ("confidence", "prediction")
        )
        if span is None:
            x = levels.get_indexer(x) + (place - (len(groups) - 1) / 2) * 0.6 / len(groups)
            ax.vlines(
                x, rows["lower"], rows["upper"], color=colour, linewidth=4, alpha=0.55, label=inner
            )
            ax.vlines(
                x, rows["low"], rows["high"], color=colour, linewidth=1, alpha=0.55, label=outer
            )
            ax.plot(x, rows["estimate"], marker, color=colour, label=label)
        else:
            ax.fill_between(
                x, rows["lower"], rows["upper"], color=colour, alpha=0.3, linewidth=0, label=inner
            )
            ax.fill_between(
                x, rows["low"], rows["high"], color=colour, alpha=0.1, linewidth=0, label=outer
            )
            ax.plot(x, rows["estimate"], line, color=colour, linewidth=1.8, label=label)
    if span is None:
        canvas.name_ticks(ax.xaxis, levels.tolist(), rotate=True)
        ax.set_xlim(-0.5, len(levels) - 0.5)
    elif isinstance(levels, pd.DatetimeIndex):
        ax.xaxis.set_major_formatter(
            canvas.matplotlib().dates.ConciseDateFormatter(ax.xaxis.get_major_locator())
        )
    canvas.legend(ax, title=by)
    canvas.finish(ax, f"Effect of {name}", name, fit.sample.response_name)


@checked
def ellipse(fit: Any, names: Any = None, *, alpha: float = 0.05, ax: Any = None) -> Any:
    """The joint confidence region of two coefficients; by default, the first two slopes."""
    if names is None:
        solved = estimate_of(fit)
        columns = [
            c
            for term in solved.layout.terms
            for c in term.columns
            if solved.aliasing.is_testable[c] and solved.factorization.loadings[c].any()
        ]
        names = np.eye(solved.layout.n_columns)[columns[:2] if len(columns) > 1 else slice(2)]
    return fit.confidence_region(names, alpha).plot(ax)
