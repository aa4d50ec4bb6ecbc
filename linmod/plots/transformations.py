"""Plots of estimated transformations, which their results draw through `.plot()`."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from linmod import canvas
from linmod.types import Floats


@dataclass(frozen=True, eq=False)
class Panel:
    """A line, or a mark for each level, over any points."""

    title: str
    xlabel: str
    ylabel: str
    x: Floats
    y: Floats
    points: tuple[Floats, Floats] | None = None
    levels: Sequence[Any] | None = None


def curves(panels: Sequence[Panel], ax: Any) -> Any:
    def draw(panel: Panel, axes: Any) -> None:
        if panel.points is not None:
            canvas.points(axes, *panel.points)
        if panel.levels is None:
            axes.plot(panel.x, panel.y, color=canvas.VERMILION, linewidth=1.8, zorder=3)
        else:
            axes.hlines(panel.y, panel.x - 0.3, panel.x + 0.3, canvas.VERMILION, linewidth=2.2)
            canvas.name_ticks(axes.xaxis, panel.levels, rotate=True)
        canvas.finish(axes, panel.title, panel.xlabel, panel.ylabel)

    return canvas.facets(panels, ax, draw)


def profile_likelihood(
    grid: Floats,
    values: Floats,
    estimate: float,
    limits: tuple[float, float],
    cutoff: float,
    alpha: float,
    title: str,
    ax: Any,
) -> Any:
    ax = canvas.new_axes(ax, (6.6, 4.2))
    ax.plot(grid, values, color=canvas.BLUE, linewidth=1.8)
    ax.axvline(estimate, color=canvas.VERMILION, linewidth=1.2, label=f"λ = {estimate:.3g}")
    if not np.isnan(limits).any():
        lower, upper = np.clip(limits, grid[0], grid[-1])
        label = f"{100 * (1 - alpha):.10g}% interval\n{limits[0]:.3g} to {limits[1]:.3g}"
        ax.axvspan(lower, upper, color=canvas.BLUE, alpha=0.12, linewidth=0, label=label)
        canvas.reference(ax, cutoff, dashed=True)
    ax.ticklabel_format(axis="y", useOffset=False)
    canvas.legend(ax)
    return canvas.finish(ax, title, "λ", "Log-likelihood")
