"""Plots of a mixed model's predicted random effects."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from linmod import canvas
from linmod.types import Floats

_MOST_NAMED = 30
_MOST_DRAWN = 2000


@dataclass(frozen=True, eq=False)
class Caterpillar:
    """One effect in each group of a factor."""

    group: str
    term: str
    levels: Sequence[Any]
    estimates: Floats
    lower: Floats
    upper: Floats


def caterpillars(panels: Sequence[Caterpillar], alpha: float, ax: Any) -> Any:
    def draw(panel: Caterpillar, ax: Any) -> None:
        order, count = np.argsort(panel.estimates, kind="stable"), len(panel.estimates)
        # More than this cannot be told apart. Evenly spaced ranks keep the shape and both ends.
        ranks = np.linspace(0, count - 1, min(count, _MOST_DRAWN)).round().astype(int)
        shown, is_named = order[ranks], count <= _MOST_NAMED
        places = ranks if is_named else ranks + 1
        ax.axvline(0, color=canvas.GREY, linewidth=0.8)
        style = (
            {"color": canvas.BLUE, "linewidth": 1.4}
            if is_named
            else {"color": canvas.SKY, "linewidth": 0.6}
        )
        ax.hlines(places, panel.lower[shown], panel.upper[shown], **style)
        ax.plot(
            panel.estimates[shown], places, "o", color=canvas.BLUE, markersize=4 if is_named else 2
        )
        if is_named:
            canvas.name_ticks(ax.yaxis, [_name(panel.levels[place]) for place in order])
        canvas.finish(
            ax,
            f"{panel.term} by {panel.group}",
            f"Predicted effect and {100 * (1 - alpha):.10g}% interval",
            "" if is_named else f"Rank among {count:,} groups",
        )

    return canvas.facets(panels, ax, draw)


def _name(level: Any) -> str:
    return ":".join(map(str, level)) if isinstance(level, tuple) else str(level)
