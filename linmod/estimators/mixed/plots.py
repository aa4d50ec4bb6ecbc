"""Plots of a mixed model's predicted random effects."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from linmod import canvas
from linmod.options import choose

if TYPE_CHECKING:
    from linmod.canvas import Figure

_MOST_NAMED = 30
# More effects than this cannot be told apart. Evenly spaced ranks keep the shape and both ends.
_MOST_DRAWN = 2000


def caterpillars(
    table: pd.DataFrame, group: str | None, term: str | None, alpha: float, ax: Any
) -> "Figure":
    """A panel for each effect of each factor, from the table of `tidy_random_effects`."""
    for option, name in (("group", group), ("term", term)):
        if name is not None:
            table = table[table[option] == choose(option, name, table[option].unique())]
    panels = [rows for _, rows in table.groupby(["group", "term"], sort=False)]
    named = max((len(rows) for rows in panels if len(rows) <= _MOST_NAMED), default=0)
    size = 4.2, max(3.4, 0.17 * named)
    return canvas.facets(panels, ax, lambda rows, ax: _caterpillar(rows, alpha, ax), size)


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
