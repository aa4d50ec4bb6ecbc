"""Figures, colours and marks that the plots share."""

import math
import textwrap
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from linmod.errors import DependencyError, OptionError
from linmod.options import choose
from linmod.smoothers import LocalLinear, NearestNeighbours, Smoother, Spline
from linmod.types import Floats, Ints

T = TypeVar("T")

# Okabe and Ito's colours stay distinct under the common kinds of colour blindness.
BLUE, VERMILION, GREEN, ORANGE, PURPLE, SKY = PALETTE = (
    "#0072B2",
    "#D55E00",
    "#009E73",
    "#E69F00",
    "#CC79A7",
    "#56B4E9",
)
GREY = "#777777"
#: Users' text must not be read as mathematics.
PLAIN: dict[str, Any] = {"parse_math": False, "usetex": False}
#: Past this many points, their density is drawn.
MOST_POINTS = 5000
_MOST_PANELS = 9
# GCV would chase the noise of residuals that hold no pattern, so each has a set smoothness.
_SMOOTHERS = {
    smoother.name: smoother
    for smoother in (LocalLinear(span=0.75), Spline(df=4, k=20), NearestNeighbours(df=4))
}


def matplotlib() -> Any:
    try:
        import matplotlib.pyplot
    except ImportError as error:
        raise DependencyError(
            "Plots need matplotlib. Install it with: pip install matplotlib"
        ) from error
    return matplotlib


def new_axes(ax: Any, size: tuple[float, float] = (5.6, 4.2)) -> Any:
    if ax is None:
        return matplotlib().pyplot.subplots(figsize=size, layout="constrained")[1]
    if not isinstance(ax, matplotlib().axes.Axes):
        raise OptionError(f"ax must be a matplotlib Axes, not {type(ax).__name__}.")
    return ax


def figure_of(ax: Any) -> Any:
    return ax.figure.figure


def facets(items: Sequence[T], ax: Any, draw: Callable[[T, Any], None]) -> Any:
    """One panel for each item; on a given `ax`, the first alone."""
    if not items:
        raise OptionError("The model has no term that this plot can show.")
    if ax is not None or len(items) == 1:
        draw(items[0], ax := new_axes(ax))
        return figure_of(ax)
    count = min(len(items), _MOST_PANELS)
    across = 2 if count in (2, 4) else 3
    down = math.ceil(count / across)
    figure = matplotlib().pyplot.figure(figsize=(4.2 * across, 3.4 * down), layout="constrained")
    for place in range(count):
        draw(items[place], figure.add_subplot(down, across, place + 1))
    if count < len(items):
        figure.suptitle(
            f"The first {count} of {len(items)}; name another to see it", fontsize="medium"
        )
    return figure


def finish(ax: Any, title: str, xlabel: str, ylabel: str) -> Any:
    ax.set_title(
        textwrap.fill(title, 48), loc="left", fontsize="medium", fontweight="bold", **PLAIN
    )
    ax.set_xlabel(textwrap.fill(xlabel, 50), **PLAIN)
    ax.set_ylabel(textwrap.fill(ylabel, 38), **PLAIN)
    ax.spines[["top", "right"]].set_visible(False)
    return figure_of(ax)


def legend(ax: Any, **options: Any) -> None:
    """Beside the axes, where it hides no data and needs no search for a free corner."""
    handles, labels = ax.get_legend_handles_labels()
    place = {"loc": "upper left", "bbox_to_anchor": (1, 1), "borderaxespad": 0.2}
    box = ax.legend(handles, labels, frameon=False, fontsize="small", **place, **options)
    for text in (*box.get_texts(), box.get_title()):
        text.set(**PLAIN)


def reference(ax: Any, *heights: float, dashed: bool = False, label: str | None = None) -> None:
    for place, height in enumerate(heights):
        style = {"linestyle": "--" if dashed else "-", "label": None if place else label}
        ax.axhline(height, color="#444444", linewidth=0.8, zorder=1.5, **style)


def points(ax: Any, x: Floats, y: Floats, colour: str = BLUE) -> None:
    """The rows as points or, when they are many, as a density in which lone rows still show."""
    is_finite = np.isfinite(x) & np.isfinite(y)
    x, y = x[is_finite], y[is_finite]
    if len(x) <= MOST_POINTS:
        size, alpha = (22, 0.75) if len(x) < 200 else (12, 0.5) if len(x) < 1500 else (6, 0.35)
        ax.scatter(x, y, s=size, color=colour, alpha=alpha, linewidths=0)
        return
    shape, cells, edges = (150, 110), 0, []
    for values, count in zip((x, y), shape, strict=True):
        low, width = values.min(), np.ptp(values) or 1.0
        cells = cells * count + np.minimum(
            ((values - low) * (count / width)).astype(np.intp), count - 1
        )
        edges.append(np.linspace(low, low + width, count + 1))
    counts = np.bincount(cells, minlength=math.prod(shape)).reshape(shape)
    colours = matplotlib().colors
    shades = colours.LinearSegmentedColormap.from_list("density", ["#A9CFE8", BLUE])
    scale = colours.LogNorm(1, max(counts.max(), 2))
    ax.pcolormesh(*edges, np.ma.masked_equal(counts.T, 0), cmap=shades, norm=scale, rasterized=True)
    ax.use_sticky_edges = False
    ax.margins(0.04)


def read_smoother(smoother: Smoother | str | None) -> Smoother | None:
    if isinstance(smoother, Smoother):
        return smoother
    name = choose("smoother", smoother, (*_SMOOTHERS, None))
    return None if name is None else _SMOOTHERS[name]


def smooth(
    ax: Any,
    x: Floats,
    y: Floats,
    counts: Floats | None = None,
    smoother: Smoother | None = _SMOOTHERS["loess"],
    precisions: Floats | None = None,
) -> None:
    if smoother is None:
        return
    is_finite = np.isfinite(x) & np.isfinite(y)
    x, y, stride = x[is_finite], y[is_finite], len(x) // MOST_POINTS + 1
    # A curve through a few distinct values would only suggest what lies between them.
    if len(x) < 8 or len(pd.unique(np.round((x[::stride] - x.min()) / (np.ptp(x) or 1.0), 9))) < 5:
        return
    # One wild row must not bend it.
    low, high = np.quantile(y[::stride], [0.1, 0.9], method="nearest")
    tamed = np.clip(y, low - 3 * (high - low), high + 3 * (high - low))
    weights, counts = (None if v is None else v[is_finite] for v in (precisions, counts))
    curve = smoother.fit(x, tamed, weights=weights, freq_weights=counts)
    grid = np.linspace(x.min(), x.max(), 200)
    ax.plot(grid, curve.predict(grid), color=VERMILION, linewidth=1.8, zorder=3)


def most_extreme(sizes: Floats, count: int = 3) -> Ints:
    sizes = np.where(np.isfinite(sizes), sizes, -np.inf)
    top = np.argpartition(-sizes, min(count, len(sizes) - 1))[:count]
    top = top[np.argsort(-sizes[top])]
    return top[np.isfinite(sizes[top])]


def name_rows(ax: Any, x: Floats, y: Floats, names: Sequence[Any]) -> None:
    """Label a few points, on the side nearer the middle, and step labels that would overlap."""
    (left, right), (bottom, top) = ax.get_xlim(), ax.get_ylim()
    placed: list[tuple[float, float]] = []
    for across, up, name in zip(x, y, names, strict=True):
        u, v = (across - left) / (right - left), (up - bottom) / (top - bottom)
        steps, direction = 0, -1 if v > 0.5 else 1
        while any(
            abs(u - a) < 0.12 and abs(v + direction * steps * 0.05 - b) < 0.045 for a, b in placed
        ):
            steps += 1
        placed.append((u, v + direction * steps * 0.05))
        ax.annotate(
            textwrap.shorten(str(name), 30, placeholder="...") if " " in str(name) else str(name),
            (across, up),
            xytext=(-9 if u > 0.5 else 9, direction * steps * 11),
            textcoords="offset points",
            ha="right" if u > 0.5 else "left",
            va="center",
            fontsize="small",
            arrowprops={"arrowstyle": "-", "color": GREY, "linewidth": 0.5} if steps else None,
            **PLAIN,
        )


def labelled_scatter(ax: Any, x: Floats, y: Floats, sizes: Floats, labels: "pd.Index[Any]") -> None:
    points(ax, x, y)
    rows = most_extreme(np.where(np.isfinite(x) & np.isfinite(y), sizes, np.nan))
    name_rows(ax, x[rows], y[rows], labels[rows].tolist())


def name_ticks(axis: Any, names: Sequence[Any], *, rotate: bool = False) -> None:
    """Name the positions 0, 1, ...; if they are crowded, every so many."""
    places = range(0, len(names), math.ceil(len(names) / (25 if rotate else 60)))
    texts = [str(names[place]) for place in places]
    is_slanted = rotate and sum(map(len, texts)) > 30
    style = {"rotation": 40, "ha": "right", "rotation_mode": "anchor"} if is_slanted else {}
    axis.set_ticks(
        list(places), texts, fontsize="small" if len(texts) < 25 else "x-small", **style, **PLAIN
    )
