"""Plots of the smooth terms of an additive model."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from linmod import canvas
from linmod.types import Floats


@dataclass(frozen=True, eq=False)
class Drawing:
    title: str
    xlabel: str
    ylabel: str
    grid: Floats
    #: The curve, and its lower and upper limits, a row apiece.
    band: Floats
    #: Each row's x and partial residual.
    partial: tuple[Floats, Floats] | None


def draw_components(drawings: Sequence[Drawing], ax: Any) -> Any:
    return canvas.facets(drawings, ax, _draw)


def _draw(drawing: Drawing, ax: Any) -> None:
    curve, lower, upper = drawing.band
    canvas.reference(ax, 0)
    if drawing.partial is not None:
        canvas.points(ax, *drawing.partial)
    style = {"color": canvas.VERMILION, "zorder": 3}
    ax.fill_between(drawing.grid, lower, upper, alpha=0.25, linewidth=0, **style)
    ax.plot(drawing.grid, curve, linewidth=1.8, **style)
    canvas.finish(ax, drawing.title, drawing.xlabel, drawing.ylabel)
