"""Plots of searches and penalized paths, which their results draw through `.plot()`."""

from collections.abc import Mapping
from itertools import cycle
from typing import Any

import numpy as np
import pandas as pd

from linmod import canvas
from linmod.types import Floats, Ints

_TITLES = {
    "adj_r2": "Adjusted R²",
    "cp": "Mallows' Cp",
    "aicc": "AICc",
    "cv": "Cross-validated error",
}
_MOST_NAMED = 10


def _title(criterion: str) -> str:
    return _TITLES.get(criterion, criterion.upper())


def _ring(ax: Any, x: float, y: float) -> None:
    ax.plot(
        x,
        y,
        "o",
        markersize=11,
        markerfacecolor="none",
        markeredgecolor=canvas.VERMILION,
        markeredgewidth=1.6,
    )


def criteria_by_size(sizes: Ints, ranks: Ints, criteria: Mapping[str, Floats], ax: Any) -> Any:
    def draw(name: str, axes: Any) -> None:
        values, x = criteria[name], ranks if name == "cp" else sizes
        costs = pd.Series(-values if name == "adj_r2" else values).dropna()
        leaders = costs.groupby(x[costs.index]).idxmin().to_numpy()
        canvas.points(axes, x.astype(np.float64), values)
        axes.plot(x[leaders], values[leaders], color=canvas.BLUE, linewidth=1.2)
        best = costs.index[int(costs.argmin())]
        _ring(axes, x[best], values[best])
        if name == "cp":
            # A model without bias has Cp near its number of coefficients.
            line = np.arange(x.min(), x.max() + 1)
            axes.plot(line, line, color=canvas.GREY, linestyle="--", linewidth=0.8)
            axes.set_yscale(
                "log" if np.nanmin(values) > 0 and np.nanmax(values) > 10 * x.max() else "linear"
            )
        axes.locator_params(axis="x", integer=True)
        canvas.finish(axes, _title(name), "Coefficients" if name == "cp" else "Terms", _title(name))

    return canvas.facets(list(criteria), ax, draw)


def errors_by_size(table: pd.DataFrame, ax: Any) -> Any:
    ax = canvas.new_axes(ax, (6.4, 4.2))
    ax.plot(
        table.index, table["training"], "o--", color=canvas.BLUE, markersize=4, label="Training"
    )
    ax.plot(
        table.index,
        table["validation"],
        "s-",
        color=canvas.VERMILION,
        markersize=4,
        label="Validation",
    )
    ax.locator_params(axis="x", integer=True)
    canvas.legend(ax)
    return canvas.finish(ax, "Error by model size", "Terms", "Mean squared error")


def _alpha_axis(ax: Any, chosen: float | None) -> None:
    ax.set_xscale("log")
    ax.invert_xaxis()
    if chosen:
        ax.axvline(chosen, color=canvas.GREY, linestyle="--", linewidth=1)


def coefficient_path(scaled: pd.DataFrame, title: str, chosen: float | None, ax: Any) -> Any:
    """`scaled` has a row for each positive alpha, and coefficients per standard deviation."""
    ax, sizes = canvas.new_axes(ax, (7, 4.4)), scaled.abs().max().to_numpy()
    order = np.argsort(-sizes)[: np.count_nonzero(sizes)]
    canvas.reference(ax, 0)
    if len(order) > _MOST_NAMED:
        ax.plot(
            scaled.index, scaled.iloc[:, order[_MOST_NAMED:500]], color="#BBBBBB", linewidth=0.6
        )
    styles = cycle([(colour, line) for line in ("-", "--") for colour in canvas.PALETTE])
    for column, (colour, line) in zip(order[:_MOST_NAMED], styles, strict=False):
        ax.plot(
            scaled.index,
            scaled.iloc[:, column],
            line,
            color=colour,
            linewidth=1.5,
            label=f" {scaled.columns[column]}",
        )
    _alpha_axis(ax, chosen)
    canvas.legend(ax)
    return canvas.finish(ax, title, "alpha", "Coefficient per SD of its column")


def tuning_curve(table: pd.DataFrame, criterion: str, chosen: float, ax: Any) -> Any:
    ax, values = canvas.new_axes(ax), table[criterion]
    if "std_error" in table:
        ax.fill_between(
            table.index,
            values - table["std_error"],
            values + table["std_error"],
            color=canvas.BLUE,
            alpha=0.2,
            linewidth=0,
        )
    ax.plot(table.index, values, color=canvas.BLUE, linewidth=1.6)
    _ring(ax, chosen, values.loc[chosen])
    _alpha_axis(ax, chosen)
    return canvas.finish(ax, f"Choice of alpha: {chosen:.3g}", "alpha", _title(criterion))
