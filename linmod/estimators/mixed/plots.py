"""Plots of a mixed model's conditional residuals and of its predicted random effects."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from linmod import canvas
from linmod.core.estimate import Estimate
from linmod.options import choose
from linmod.smoothers import Smoother
from linmod.types import Floats

_SCALED = "Conditional residual / its error's SD"
_MOST_NAMED = 30
# More effects than this cannot be told apart. Evenly spaced ranks keep the shape and both ends.
_MOST_DRAWN = 2000


def against_fitted(
    fit: Estimate, fitted: Floats, scaled: Floats, smoother: Smoother | None, ax: Any
) -> None:
    canvas.reference(ax, 0)
    canvas.labelled_scatter(ax, fitted, scaled, np.abs(scaled), fit.sample.rows.labels)
    canvas.smooth(ax, fitted, scaled, fit.whitener.frequencies, smoother)
    xlabel = f"Fitted {fit.sample.response_name}"
    canvas.finish(ax, "Residuals against fitted values", xlabel, _SCALED)


def normal_qq(fit: Estimate, scaled: Floats, ax: Any) -> None:
    order, frequencies = np.argsort(scaled, kind="stable"), fit.whitener.frequencies
    values = scaled[order]
    counts = np.ones(len(order)) if frequencies is None else frequencies[order]
    # A row stands at the middle rank of its copies.
    ranks = np.cumsum(counts) - (counts - 1) / 2
    scores = special.ndtri((ranks - 0.375) / (counts.sum() + 0.25))
    # The predicted effects absorb part of each error, so the line's slope is less than 1.
    quartile = special.ndtri(0.75)
    low, high = np.interp([-quartile, quartile], scores, values)
    ax.axline((-quartile, low), (quartile, high), color=canvas.GREY, linewidth=0.8)
    canvas.labelled_scatter(ax, scores, values, np.abs(values), fit.sample.rows.labels[order])
    canvas.finish(ax, "Normal Q-Q, with the quartiles' line", "Normal quantile", _SCALED)


def caterpillars(
    table: pd.DataFrame, group: str | None, term: str | None, alpha: float, ax: Any
) -> Any:
    """A panel for each effect of each factor, from the table of `tidy_random_effects`."""
    for option, name in (("group", group), ("term", term)):
        if name is not None:
            table = table[table[option] == choose(option, name, table[option].unique())]
    panels = [rows for _, rows in table.groupby(["group", "term"], sort=False)]
    return canvas.facets(panels, ax, lambda rows, ax: _caterpillar(rows, alpha, ax))


def _caterpillar(effects: pd.DataFrame, alpha: float, ax: Any) -> None:
    count, is_named = len(effects), len(effects) <= _MOST_NAMED
    ranks = np.linspace(0, count - 1, min(count, _MOST_DRAWN)).round().astype(int)
    shown = effects.sort_values("estimate", kind="stable").iloc[ranks]
    estimates, lower, upper = shown[["estimate", "lower", "upper"]].to_numpy().T
    places = ranks if is_named else ranks + 1
    colour, width, size = (canvas.BLUE, 1.4, 4) if is_named else (canvas.SKY, 0.6, 2)
    ax.axvline(0, color=canvas.GREY, linewidth=0.8)
    ax.hlines(places, lower, upper, color=colour, linewidth=width)
    ax.plot(estimates, places, "o", color=canvas.BLUE, markersize=size)
    if is_named:
        names = [":".join(map(str, v)) if isinstance(v, tuple) else v for v in shown["level"]]
        canvas.name_ticks(ax.yaxis, names)
    canvas.finish(
        ax,
        f"{shown['term'].iloc[0]} by {shown['group'].iloc[0]}",
        f"Predicted effect and {100 * (1 - alpha):.10g}% interval",
        "" if is_named else f"Rank among {count:,} groups",
    )
