"""Figures, colours and marks that the plots share."""

import math
import textwrap
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from itertools import product
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np
import pandas as pd

from linmod.display.progress import shown
from linmod.errors import DependencyError, OptionError, shorten
from linmod.options import choose
from linmod.smoothers import LocalLinear, NearestNeighbours, Smoother, Spline
from linmod.types import Floats, Ints

if TYPE_CHECKING:
    from matplotlib.figure import Figure as Figure

T = TypeVar("T")

# Okabe and Ito's colours stay distinct under the common kinds of colour blindness.
BLUE, VERMILION, SKY = "#0072B2", "#D55E00", "#56B4E9"
PALETTE = BLUE, VERMILION, "#009E73", "#E69F00", "#CC79A7", SKY
GREY = "#777777"
#: Users' text must not be read as mathematics.
PLAIN: dict[str, Any] = {"parse_math": False, "usetex": False}
#: Past this many points, their density is drawn.
MOST_POINTS = 5000
_MOST_PANELS = 16
#: Where a label may stand, in points from its row, nearest first.
_OFFSETS = [
    (across * reach, up * reach)
    for reach in (8, 14, 22, 32, 44, 58, 74, 92, 112)
    for across, up in ((1, 0), (-1, 0), *product((0.7, -0.7), repeat=2), (0, 1.2), (0, -1.2))
]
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


def figure_of(ax: Any) -> "Figure":
    figure: Figure = ax.figure.figure
    return figure


def facets(
    items: Sequence[T],
    ax: Any,
    draw: Callable[[T, Any], None],
    size: tuple[float, float] = (4.2, 3.4),
) -> "Figure":
    """One panel for each item; on a given `ax`, the first alone."""
    if not items:
        raise OptionError("The model has no term that this plot can show.")
    if ax is not None or len(items) == 1:
        draw(items[0], ax := new_axes(ax, (size[0] + 1.4, size[1] + 0.8)))
        return figure_of(ax)
    count = min(len(items), _MOST_PANELS)
    across = 2 if count in (2, 4) else 3 if count <= 12 else 4
    down = math.ceil(count / across)
    figure: Figure = matplotlib().pyplot.figure(
        figsize=(size[0] * across, size[1] * down), layout="constrained"
    )
    for place in shown("Plotting", range(count), "panels"):
        draw(items[place], figure.add_subplot(down, across, place + 1))
    if count < len(items):
        figure.suptitle(
            f"The first {count} of {len(items)}; name another to see it", fontsize="medium"
        )
    return figure


def _extent(ax: Any) -> Floats:
    """The width and height of the axes, in points."""
    return np.asarray(ax.bbox.size * 72 / ax.figure.dpi)


def _wrapped(text: str, length: float, size: float) -> str:
    """Text of this font size, in lines no longer than this many points."""
    return textwrap.fill(text, max(int(length / (0.56 * size)), 16), break_on_hyphens=False)


def finish(ax: Any, title: str, xlabel: str, ylabel: str, notes: Sequence[str] = ()) -> "Figure":
    """Title and label the axes, with any notes in small type beneath."""
    width, height = _extent(ax)
    # Long names at the left will take some of the width.
    lines = (line for label in ax.get_yticklabels() for line in label.get_text().split("\n"))
    width -= 5 * max(max(map(len, lines), default=0) - 12, 0)
    ax.set_title(
        _wrapped(title, width, 11), loc="left", fontsize="medium", fontweight="bold", **PLAIN
    )
    ax.set_xlabel(_wrapped(xlabel, width, 10), **PLAIN)
    ax.set_ylabel(_wrapped(ylabel, height, 10), **PLAIN)
    ax.spines[["top", "right"]].set_visible(False)
    if notes:
        # In three dimensions, some ticks stand lower than the label.
        above = "axes fraction" if ax.name == "3d" else ax.xaxis.label
        place = {"xycoords": ("axes fraction", above), "textcoords": "offset points"}
        style = {"va": "top", "fontsize": 8, "color": "#555555", "annotation_clip": False}
        ax.annotate(_wrapped(" ".join(notes), width, 8), (0, 0), (0, -5), **place, **style, **PLAIN)
    return figure_of(ax)


def level(alpha: float) -> str:
    return f"{100 * (1 - alpha):.10g}%"


def style(place: int) -> tuple[str, str, str]:
    """The colour, line and marker of one series among several, which also differ in grey."""
    return PALETTE[place % 6], ("-", "--", "-.", ":")[place % 4], "osD^v"[place % 5]


def legend(ax: Any, keys: Mapping[str, Any] | None = None, **options: Any) -> None:
    """Beside the axes, where it hides no data. `keys` has the artist for each label."""
    handles, labels = ax.get_legend_handles_labels()
    if keys is not None:
        handles, labels = list(keys.values()), list(keys)
    place = {"loc": "upper left", "bbox_to_anchor": (1, 1), "borderaxespad": 0.2}
    # The texts are set afterwards, since matplotlib hides one that starts with an underscore.
    box = ax.legend(
        handles, [" "] * len(labels), frameon=False, fontsize="small", **place, **options
    )
    for text, label in zip(box.get_texts(), labels, strict=True):
        text.set(text=label if "\n" in label else textwrap.fill(label, 22), **PLAIN)
    title = box.get_title()
    title.set(text=textwrap.fill(title.get_text(), 22), fontsize="small", **PLAIN)


def reference(ax: Any, *heights: float, dashed: bool = False, label: str | None = None) -> None:
    for place, height in enumerate(heights):
        style = {"linestyle": "--" if dashed else "-", "label": None if place else label}
        ax.axhline(height, color="#444444", linewidth=0.8, zorder=1.5, **style)


def points(ax: Any, x: Floats, y: Floats, colour: str = BLUE, marker: str = "o") -> None:
    """The rows as points or, when they are many, as a density in which lone rows still show."""
    is_finite = np.isfinite(x) & np.isfinite(y)
    x, y = x[is_finite], y[is_finite]
    if len(x) <= MOST_POINTS:
        size, alpha = (22, 0.75) if len(x) < 200 else (12, 0.5) if len(x) < 1500 else (6, 0.35)
        ax.scatter(x, y, s=size, color=colour, marker=marker, alpha=alpha, linewidths=0)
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
    shades = colours.LinearSegmentedColormap.from_list("density", [f"{colour}55", colour])
    scale = colours.LogNorm(1, max(counts.max(), 2))
    ax.pcolormesh(*edges, np.ma.masked_equal(counts.T, 0), cmap=shades, norm=scale, rasterized=True)
    ax.use_sticky_edges = False
    ax.margins(0.04)


def jittered(codes: Ints, width: float = 0.4) -> Floats:
    """Positions spread about those of the levels, and the same in every drawing."""
    return codes + np.random.default_rng(0).uniform(-width / 2, width / 2, len(codes))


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
    quantile: float | None = None,
) -> None:
    """A curve through the mean of y, or through one of its quantiles."""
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
    if quantile is not None and high > low:
        # Least squares with these weights minimizes the check loss, once the weights settle.
        own, values = x[::stride], y[::stride]
        for _ in range(30):
            gaps = values - curve.predict(own)
            pulls = np.abs(quantile - (gaps < 0)) / np.maximum(np.abs(gaps), (high - low) / 100)
            pulls *= 1.0 if weights is None else weights[::stride]
            repeats = None if counts is None else counts[::stride]
            curve = smoother.fit(own, values, weights=pulls, freq_weights=repeats)
    # A local fit can swing where there are no rows, so a straight line crosses any gap.
    seen = np.sort(np.append(x[::stride], [x.min(), x.max()]))
    grid = np.unique(seen[np.searchsorted(seen, np.linspace(seen[0], seen[-1], 200))])
    ax.plot(grid, curve.predict(grid), color=VERMILION, linewidth=1.8, zorder=3)


def most_extreme(sizes: Floats, count: int = 3) -> Ints:
    sizes = np.where(np.isfinite(sizes), sizes, -np.inf)
    top = np.argpartition(-sizes, min(count, len(sizes) - 1))[:count]
    top = top[np.argsort(-sizes[top])]
    return top[np.isfinite(sizes[top])]


def farthest(values: Floats) -> Ints:
    """The row that lies farthest from the mean, unless another lies at the same place."""
    if not (is_finite := np.isfinite(values)).any():
        return np.empty(0, dtype=np.intp)
    distances = np.abs(values - values[is_finite].mean())
    row = most_extreme(distances, 1)
    return row[: int(np.count_nonzero(np.abs(values - values[row]) <= 1e-9 * distances[row]) == 1)]


def name_rows(ax: Any, x: Floats, y: Floats, names: Sequence[Any]) -> None:
    """Label a few points. The labels find their places each time that the axes are drawn."""
    options = {"textcoords": "offset points", "va": "center", "fontsize": "small", "zorder": 5}
    labels = [
        ax.annotate(shorten(row_name(name), 40), place, _OFFSETS[0], **options, **PLAIN)
        for *place, name in zip(x, y, names, strict=True)
    ]
    # Only then are the limits, the layout and the size of the text known.
    placer = matplotlib().artist.Artist()
    placer.draw = partial(_place_labels, ax, labels)
    for artist in (*labels, ax.add_artist(placer)):
        artist.set_in_layout(False)
    placer.set_zorder(4)


def row_name(label: Any) -> str:
    """A row's label or a level, as a reader would write it."""
    if isinstance(label, tuple):
        return ", ".join(map(row_name, label))
    if isinstance(label, float):
        return f"{label:.12g}"
    return str(label).removesuffix(" 00:00:00") if isinstance(label, pd.Timestamp) else str(label)


def _marks(ax: Any, unit: float) -> Floats:
    """Where the scattered points are, in pixels. A bubble adds some places on its rim."""
    found, turns = [np.empty((0, 2))], np.linspace(0, 2 * np.pi, 12, endpoint=False)
    for scatter in ax.findobj(matplotlib().collections.PathCollection):
        centres = ax.transData.transform(scatter.get_offsets())
        radii = np.resize(np.sqrt(scatter.get_sizes()) / 2, len(centres))
        rims = radii[radii > 4, None, None] * unit * np.transpose([np.cos(turns), np.sin(turns)])
        found += [centres, (centres[radii > 4, None] + rims).reshape(-1, 2)]
    return np.vstack(found)


def _place_labels(ax: Any, labels: list[Any], renderer: Any) -> None:
    """Put each label where it is clear of the others, inside the axes, near, and hides little."""
    unit, frame = renderer.points_to_pixels(1.0), ax.bbox
    marks = _marks(ax, unit)
    anchors = [ax.transData.transform(label.xy) for label in labels]
    paths = [line.get_transform().transform_path(line.get_path()) for line in ax.lines]
    for stems in ax.findobj(matplotlib().collections.LineCollection):
        whole = matplotlib().path.Path.make_compound_path(*stems.get_paths())
        paths.append(ax.transData.transform_path(whole))
    taken: list[Any] = []

    def cost(box: Any, offset: tuple[float, float]) -> tuple[int, bool, float]:
        is_outside = bool((box.min < frame.min).any() or (box.max > frame.max).any())
        hidden = min(box.count_contains(marks), 4) + 4 * box.count_contains(anchors)
        hidden += sum(path.intersects_bbox(box, filled=False) for path in paths)
        return box.count_overlaps(taken), is_outside, math.hypot(*offset) + 12 * hidden

    for label, anchor in zip(labels, anchors, strict=True):
        if not label.get_visible() or label.axes is None:
            continue
        label.set(position=(0, 0), ha="left")
        own = label.get_window_extent(renderer)
        boxes = {
            (u, v): own.translated(u * unit - own.width * (1 - np.sign(u)) / 2, v * unit).padded(
                unit
            )
            for u, v in _OFFSETS
        }
        best = min(boxes, key=lambda offset: cost(boxes[offset], offset))
        label.set(position=best, ha=("center", "left", "right")[int(np.sign(best[0]))])
        taken.append(boxes[best])
        if math.hypot(*best) > 10:
            ends = (
                anchor
                + np.outer([0.15, 1 - (2 if best[0] else 5) / math.hypot(*best)], best) * unit
            )
            leader = matplotlib().lines.Line2D(*ends.T, color=GREY, linewidth=0.6)
            leader.set_figure(ax.figure)
            leader.draw(renderer)


def label_extremes(
    ax: Any, x: Floats, y: Floats, sizes: Floats, labels: "pd.Index[Any]", *measures: Floats
) -> None:
    """Label the three rows of greatest size, and the farthest row on each of some measures."""
    is_drawn = np.isfinite(x) & np.isfinite(y)
    ends = [farthest(np.where(is_drawn, values, np.nan)) for values in measures]
    rows = pd.unique(np.concatenate([most_extreme(np.where(is_drawn, sizes, np.nan)), *ends]))
    name_rows(ax, x[rows], y[rows], labels[rows].tolist())


def labelled_scatter(
    ax: Any, x: Floats, y: Floats, sizes: Floats, labels: "pd.Index[Any]", *measures: Floats
) -> None:
    points(ax, x, y)
    label_extremes(ax, x, y, sizes, labels, *measures)


def _in_two_lines(text: str) -> str:
    """Broken after the space or colon that is nearest to the middle."""
    breaks = [place + 1 for place, mark in enumerate(text[:-1]) if mark in " :"]
    cut = min(breaks, key=lambda place: abs(2 * place - len(text)), default=len(text) // 2)
    return f"{text[:cut].rstrip()}\n{text[cut:]}"


def name_ticks(axis: Any, names: Sequence[Any], *, rotate: bool = False) -> None:
    """Name the positions 0, 1, ...; if they are too crowded even in small type, every so many."""
    texts = [shorten(row_name(name), 100) for name in names]
    room = _extent(axis.axes)[0 if rotate else 1] / len(texts)
    options: dict[str, Any] = {}
    if rotate:
        # A legend may yet take some of the width.
        room *= 0.8
        texts = [textwrap.fill(t, max(int(room / 5), 1), break_long_words=False) for t in texts]
        lines = [text.split("\n") for text in texts]
        if any(len(each) > 3 or 5 * max(map(len, each)) > room for each in lines):
            texts, room = [shorten(row_name(name), 32) for name in names], room * 0.7
            options = {"rotation": 45, "ha": "right", "rotation_mode": "anchor"}
    elif room > 22:
        texts = [_in_two_lines(text) if len(text) > 40 else text for text in texts]
    else:
        texts = [shorten(text, 60) for text in texts]
    size = float(np.clip(room / 1.25, 6, 9))
    places = range(0, len(texts), math.ceil(7.5 / room))
    axis.set_ticks(list(places), [texts[p] for p in places], fontsize=size, **options, **PLAIN)


def intervals(
    ax: Any,
    names: Sequence[Any],
    series: Mapping[str, Floats],
    *,
    title: str | None = None,
    zero: bool = True,
) -> Any:
    """A line for each name. Each series has rows of an estimate and its two limits."""
    count, is_one = len(series), list(series) == [""]
    longest = max(len(str(name)) for name in names)
    height = min(1.7 + len(names) * max(0.16 + 0.12 * count, 0.42 * (longest > 40)), 12)
    width = 5.4 + 0.06 * min(longest, 60) + 1.2 * (not is_one)
    ax, keys, is_crowded = new_axes(ax, (width, max(height, 0.25 * count))), {}, len(names) >= 80
    if zero:
        ax.axvline(0, color=GREY, linewidth=0.8)
    for place, (name, values) in enumerate(series.items()):
        colour, _, marker = style(place)
        places = np.arange(len(names)) + (place - (count - 1) / 2) * 0.7 / count
        ax.hlines(places, *values.T[1:], color=colour, linewidth=0.6 if is_crowded else 1.6)
        size = 2 if is_crowded else 5
        (keys[name],) = ax.plot(values[:, 0], places, marker, color=colour, markersize=size)
    if not is_one:
        legend(ax, keys, title=title)
        for place in range(1, len(names), 2):
            ax.axhspan(place - 0.5, place + 0.5, color=GREY, alpha=0.08, linewidth=0)
    name_ticks(ax.yaxis, names)
    ax.set_ylim(len(names) - 0.5, -0.5)
    ax.locator_params(axis="x", nbins=6)
    return ax
