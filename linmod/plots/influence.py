"""Plots of each row's influence."""

from typing import Any

import numpy as np

from linmod import canvas
from linmod.base.inference import InferenceResults
from linmod.diagnostics import cooks
from linmod.options import checked
from linmod.plots.residuals import JACKKNIFE, deletion_of, t_bands

_MOST_BUBBLES, _MOST_STEMS = 12, 2000


@checked
def leverage(fit: InferenceResults, ax: Any = None) -> Any:
    """Jackknife residuals against leverage. A bubble's area is its Cook's distance.

    The dashed lines mark twice the mean leverage and the central 95% of t.
    """
    deletion, ax = deletion_of(fit), canvas.new_axes(ax)
    solved, x, y, distances = deletion.fit, deletion.leverage, deletion.external, deletion.cooks
    t_bands(ax, solved)
    ax.axvline(2 * solved.rank / solved.nobs, color=canvas.GREY, linewidth=0.8, linestyle="--")
    is_crowded = len(x) > canvas.MOST_POINTS
    if is_crowded:
        canvas.points(ax, x, y)
    rows = canvas.most_extreme(
        np.where(np.isfinite(y), distances, np.nan), _MOST_BUBBLES if is_crowded else len(x)
    )
    largest = float(distances[rows].max(initial=0.0))
    areas = 4 + 250 * distances[rows] / (largest or 1.0)
    colour = canvas.VERMILION if is_crowded else canvas.BLUE
    ax.scatter(
        x[rows],
        y[rows],
        s=areas,
        facecolors=f"{colour}44",
        edgecolors=colour,
        linewidths=0.6,
        zorder=2,
    )
    ax.margins(0.07)
    canvas.name_rows(ax, x[rows[:3]], y[rows[:3]], solved.sample.rows.labels[rows[:3]].tolist())
    pinned = int(np.count_nonzero(x == 1))
    xlabel = "Leverage" + (f" ({pinned} of leverage 1 not shown)" if pinned else "")
    return canvas.finish(ax, f"Influence (area: Cook's D, up to {largest:.2g})", xlabel, JACKKNIFE)


@checked
def cooks_distance(fit: InferenceResults, ax: Any = None) -> Any:
    """Cook's distance for each row, with the reference values that are within reach."""
    deletion, ax = deletion_of(fit), canvas.new_axes(ax)
    solved, distances = deletion.fit, np.nan_to_num(deletion.cooks)
    # Of rows too close together to draw apart, the tallest stands for them all.
    starts = np.arange(0, len(distances), len(distances) // _MOST_STEMS + 1)
    ax.vlines(
        starts + 1,
        0,
        np.maximum.reduceat(distances, starts),
        color=canvas.BLUE,
        linewidth=2 if len(starts) < 80 else 0.8,
    )
    critical = cooks.muller_mok(solved.nobs, solved.rank, solved.has_constant, 0.05)
    lines = {
        "Muller-\nMok 5%": (critical, "--"),
        "F median": (cooks.f_median(solved.rank, solved.df_resid), "-."),
        "1": (1.0, ":"),
    }
    lowest = np.fmin.reduce([height for height, _ in lines.values()])
    for name, (height, style) in lines.items():
        if height <= max(2 * distances.max(), lowest):
            ax.axhline(height, color=canvas.VERMILION, linewidth=1, linestyle=style, label=name)
    ax.set_ylim(bottom=0)
    ax.locator_params(axis="x", integer=True)
    rows = canvas.most_extreme(deletion.cooks)
    canvas.name_rows(
        ax, rows.astype(np.float64) + 1, distances[rows], solved.sample.rows.labels[rows].tolist()
    )
    canvas.legend(ax)
    return canvas.finish(ax, "Cook's distance", "Position", "Cook's distance")
