"""Plots of what a fit predicts: curves, means and surfaces."""

from collections.abc import Mapping
from dataclasses import dataclass
from itertools import product
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
import pandas as pd

from linmod import canvas
from linmod.base.inference import InferenceResults
from linmod.base.results import Results
from linmod.errors import OptionError, listing
from linmod.options import checked, choose, probability
from linmod.plots.grid import Predictors, axis_label, bands_over, positions, value_label
from linmod.types import Floats, Ints

if TYPE_CHECKING:
    from linmod.canvas import Figure

_CURVE_POINTS, _SURFACE_POINTS = 100, 50
#: With more curves than these, the bands hide each other, and then the legend is too long.
_MOST_BANDS, _MOST_KEYS = 6, 12
_PANEL = (5.2, 3.8)


@dataclass(frozen=True)
class _View:
    """One panel: the predictor along it, the one that splits it, and values for any others."""

    x: str
    by: str | None
    at: dict[str, list[Any]]
    #: What sets it apart from other panels of the same two predictors.
    given: str = ""


@checked
def fit(
    fit: Results,
    x: str | None = None,
    by: str | Literal[False] | None = None,
    *,
    at: Mapping[str, Any] | None = None,
    alpha: float = 0.05,
    ax: Any = None,
) -> "Figure":
    """The rows of the data with the fitted curves, and their confidence and prediction bands.

    A model of one number and one factor needs no options, and gets a curve for each level. Any
    other predictors are treated as in `effect`. The rows are drawn as they are, so they also
    scatter because of those predictors; `partial_residual` takes that scatter out.

    Parameters
    ----------
    fit : results
        Of any estimator. One without standard errors, such as the lasso, has no bands.
    x : str, optional
        The predictor along the horizontal axis. By default each numeric one gets a panel.
    by : str or False, optional
        The predictor that gets a curve and a colour for each level. By default it is one that
        interacts with `x`, or else the model's only factor. False draws a single curve.
    at : dict, optional
        Values for some predictors, as for `effect`. Rows at a factor's other levels are left out.
    alpha : float
        The bands have confidence `1 - alpha` at each point.
    ax : matplotlib Axes, optional
        Where to draw the first panel.

    Returns
    -------
    matplotlib Figure

    Examples
    --------
    >>> import linmod
    >>> penguins = linmod.datasets.load("penguins")
    >>> fit = linmod.OLS("body_mass_g ~ flipper_length_mm * species", penguins).fit()
    >>> figure = linmod.plots.fit(fit)
    """
    return _draw_views(fit, x, by, at, alpha, ax, with_rows=True)


@checked
def effect(
    fit: Results,
    term: str | None = None,
    *,
    by: str | Literal[False] | None = None,
    at: Mapping[str, Any] | None = None,
    alpha: float = 0.05,
    ax: Any = None,
) -> "Figure":
    """The predicted response along one predictor, with a curve for each value of another.

    Other numbers stand at their means, and other factors are averaged with equal weights, as in
    `marginal_means`. An additive fit, or one without standard errors, holds other factors at their
    most frequent level instead. A note beneath the plot says which was done.

    No single observation belongs to an average over groups, so an average has no prediction band.
    To get one, choose a level of each other factor with `at`. A mixed model's curve is always an
    average, over its random effects.

    Parameters
    ----------
    fit : results
        Of any estimator. One without standard errors, such as the lasso, has no bands.
    term : str, optional
        The predictor along the horizontal axis. By default each interaction gets a panel, and so
        does each predictor that is in none.
    by : str or False, optional
        The predictor that gets a curve for each level or, if it is numeric, for its 10th, 50th and
        90th percentiles. By default it is one that interacts with `term`. False draws one curve.
    at : dict, optional
        A value, or a list of values, for some predictors. These can include `term` and `by`.
    alpha : float
        The bands have confidence `1 - alpha` at each point.
    ax : matplotlib Axes, optional
        Where to draw the first panel.

    Returns
    -------
    matplotlib Figure

    Examples
    --------
    >>> import linmod
    >>> fit = linmod.OLS("body_mass_g ~ species * sex", linmod.datasets.load("penguins")).fit()
    >>> figure = linmod.plots.effect(fit)
    """
    return _draw_views(fit, term, by, at, alpha, ax, with_rows=False)


def _draw_views(
    results: Results, x: Any, by: Any, at: Any, alpha: float, ax: Any, *, with_rows: bool
) -> "Figure":
    predictors, alpha = Predictors(results), probability("alpha", alpha)
    views = _views(predictors, x, by, predictors.settings(at), with_rows=with_rows)
    figure = canvas.facets(
        views,
        ax,
        lambda view, axes: _draw(results, predictors, view, alpha, axes, with_rows),
        _PANEL,
    )
    if ax is None:
        # On one scale, the sizes of the effects can be compared.
        limits = np.array([axes.get_ylim() for axes in figure.axes])
        for axes in figure.axes:
            axes.set_ylim(limits.min(), limits.max())
    return figure


def _views(
    predictors: Predictors, x: Any, by: Any, at: dict[str, list[Any]], *, with_rows: bool
) -> list[_View]:
    """A panel for each interaction, and for each predictor that is in none."""
    x = None if x is None else predictors.named(x)
    group = None if by is None or by is False else predictors.named(by)
    if x is not None and x == group:
        raise OptionError(f"by= needs another predictor than {x!r}, which is along the axis.")
    free = [name for name in predictors.varying if len(at.get(name, ())) != 1 or name == x]
    if x is not None and not predictors.sample.has_rows:
        # Without the rows, a quantity has no percentiles to draw curves at.
        free = [name for name in free if name in (x, *at) or predictors.levels(name)]
    factors = [name for name in free if predictors.levels(name)]
    if with_rows and x is None:
        others = [name for name in free if name != group]
        along = [name for name in others if name not in factors] or others
    else:
        along = [name for name in free if name != group] if x is None else [x]
    if by is not None:
        return [_View(name, group, at) for name in along]

    def rank(name: str) -> tuple[bool, bool, int]:
        """Along the axis goes a quantity, or else the factor with the most levels."""
        return name != x, name in factors, -len(predictors.levels(name) or ())

    sets = []
    for name in along:
        together = [
            [n for n in free if n in each] for each in predictors.interactions if name in each
        ]
        alone = [name]
        if with_rows:
            others = [other for other in factors if other != name]
            alone += others if len(others) == 1 else []
        sets += [frozenset(each) for each in together if len(each) > 1] or [frozenset(alone)]
    views = []
    for each in dict.fromkeys(sets):
        first, *rest = sorted(sorted(each, key=[*free, x].index), key=rank)
        values = [at.get(name) or predictors.few(name) for name in rest[1:]]
        for chosen in product(*values):
            fixed = {name: [value] for name, value in zip(rest[1:], chosen, strict=True)}
            given = "".join(f", {name} = {value_label(fixed[name][0])}" for name in fixed)
            views.append(_View(first, rest[0] if rest else None, at | fixed, given))
    return views


def _draw(
    results: Results, predictors: Predictors, view: _View, alpha: float, ax: Any, with_rows: bool
) -> None:
    name, by, at, sample = view.x, view.by, view.at, predictors.sample
    is_factor = predictors.levels(name) is not None
    values = at.get(name) or predictors.span(name, _CURVE_POINTS)
    groups = [None] if by is None else at.get(by) or predictors.few(by)
    row_groups = _row_groups(predictors, view, groups) if with_rows else None
    reach = None
    if row_groups is not None and not is_factor and name not in at and by and predictors.levels(by):
        # Each level's curve covers that level's own rows, and no more.
        is_shown = row_groups >= 0
        reach = sample.column(name)[is_shown].groupby(row_groups[is_shown]).agg(["min", "max"])
        # The grid would otherwise grow as the square of the levels.
        if len(groups) <= _MOST_KEYS:
            values = [*dict.fromkeys([*values, *reach["min"], *reach["max"]])]
    values = values if is_factor else sorted(values)
    axes = {name: values} | ({} if by is None else {by: groups})
    bands = bands_over(results, predictors, axes, at, alpha if len(groups) <= _MOST_BANDS else None)
    column, count, notes = pd.Series(values), len(groups), bands.notes
    x = np.arange(len(values), dtype=np.float64) if is_factor else positions(ax.xaxis, column)
    shifts = (np.arange(count) - (count - 1) / 2) * is_factor * (0.8 if with_rows else 0.3) / count
    if row_groups is not None:
        _draw_rows(predictors, name, values, row_groups, shifts, ax)
        if by is not None and not predictors.levels(by):
            notes = [*notes, f"Each row has the colour of the nearest value of {by}."]
        if any(
            n not in axes and not (n in at and predictors.levels(n)) for n in predictors.varying
        ):
            notes = [*notes, "The rows are not adjusted for other predictors."]

    keys, band_keys, curves = {}, {}, bands.estimate.reshape(len(x), count)
    spans = None if reach is None else reach.apply(lambda end: positions(ax.xaxis, end))
    for place, group in enumerate(groups):
        colour, line, marker = canvas.style(place if count <= _MOST_KEYS else 0)
        own: Any = slice(None)
        if reach is not None and place in reach.index:
            own = column.between(*reach.loc[place]).to_numpy()
        across, heights = x[own] + shifts[place], curves[own, place]
        if spans is not None and count > _MOST_KEYS and place in spans.index:
            across = np.unique(np.clip(x, *spans.loc[place]))
            heights = np.interp(across, x, curves[:, place])
        for kind, limits in bands.limits.items():
            label, ends = (
                f"{canvas.level(alpha)}\n{kind}",
                limits.reshape(len(x), count, 2)[own, place],
            )
            band_keys[label] = _draw_band(ax, across, ends, kind, colour, is_factor, count)
        (keys[value_label(group)],) = ax.plot(
            across,
            heights,
            color=colour,
            linestyle=line,
            linewidth=1.8 if count <= _MOST_KEYS else 0.7,
            marker=marker if is_factor or len(across) == 1 else None,
            markeredgecolor="white",
            markersize=8 if len(values) * count <= 30 else 5,
            zorder=3,
        )
    if is_factor:
        canvas.name_ticks(ax.xaxis, values, rotate=True)
        ax.set_xlim(-0.5, len(values) - 0.5)
    if count > _MOST_KEYS:
        notes = [f"A curve for each of {count} values of {by}.", *notes]
    if count > _MOST_BANDS and isinstance(results, InferenceResults):
        notes = [*notes, f"For bands, choose up to {_MOST_BANDS} curves with at=."]
    if keys := (keys if by is not None and count <= _MOST_KEYS else {}) | band_keys:
        canvas.legend(ax, keys, title=by)
    title = f"{bands.response} against {name}" if with_rows else f"Effect of {name}"
    response = sample.response_name if with_rows else bands.response
    canvas.finish(
        ax, title + view.given, name if is_factor else axis_label(name, column), response, notes
    )


def _row_groups(predictors: Predictors, view: _View, groups: list[Any]) -> Ints:
    """The curve that each row goes with; -1 for a row at a level that is not shown."""
    predictors.sample.check_unchanged()
    places: Ints = np.zeros(len(predictors.sample.rows), dtype=np.intp)
    if view.by is not None:
        places = predictors.places(view.by, groups)
    for name, values in view.at.items():
        if predictors.levels(name):
            places = np.where(predictors.places(name, values) < 0, -1, places)
    return places


def _draw_rows(
    predictors: Predictors, name: str, values: list[Any], groups: Ints, shifts: Floats, ax: Any
) -> None:
    sample, count = predictors.sample, len(shifts)
    if predictors.levels(name):
        # The rows stand to the left of their mean, clear of its bars.
        x = canvas.jittered(predictors.places(name, values), 0.2 / count)
        x += shifts[groups] - 0.24 / count
    else:
        x = positions(ax.xaxis, sample.column(name))
    if count > _MOST_KEYS or np.count_nonzero(groups >= 0) > canvas.MOST_POINTS:
        canvas.points(ax, x[groups >= 0], sample.response[groups >= 0], canvas.GREY)
        return
    for place in range(count):
        colour, _, marker = canvas.style(place)
        canvas.points(ax, x[groups == place], sample.response[groups == place], colour, marker)


def _draw_band(
    ax: Any, x: Floats, limits: Floats, kind: str, colour: str, is_factor: bool, count: int
) -> Any:
    """One band, or a bar at each level. This returns its key for the legend."""
    is_inner, key_colour = kind == "confidence", colour if count == 1 else canvas.GREY
    if is_factor or len(x) == 1:
        style = {"linewidth": 4 if is_inner else 1, "alpha": 0.55}
        ax.vlines(x, *limits.T, color=colour, label=kind, zorder=2.5, **style)
        return canvas.matplotlib().lines.Line2D([], [], color=key_colour, **style)
    style = {"linewidth": 0, "alpha": 0.28 if is_inner else 0.1}
    ax.fill_between(x, *limits.T, color=colour, label=kind, zorder=0.9, **style)
    return canvas.matplotlib().patches.Patch(color=key_colour, **style)


@checked
def surface(
    fit: Results,
    x: str | None = None,
    y: str | None = None,
    *,
    at: Mapping[str, Any] | None = None,
    kind: str | None = None,
    ax: Any = None,
) -> "Figure":
    """The predicted response over two numeric predictors, with the rows of the data.

    Trust the surface only where there are rows. Other predictors are treated as in `effect`.

    Parameters
    ----------
    fit : results
        Of any estimator.
    x, y : str, optional
        The two predictors. By default they are two that interact, or else the first two.
    at : dict, optional
        Values for some predictors, as for `effect`.
    kind : {"contour", "3d"}, optional
        A contour map, on which each row has the colour of its response, or a view in perspective.
        The default is a map, unless `ax` has three dimensions.
    ax : matplotlib Axes, optional
        Where to draw.

    Returns
    -------
    matplotlib Figure

    Examples
    --------
    >>> import linmod
    >>> data = linmod.datasets.load("stackloss")
    >>> fit = linmod.OLS("stack_loss ~ air_flow * water_temp", data).fit()
    >>> figure = linmod.plots.surface(fit)
    """
    predictors, kind = Predictors(fit), choose("kind", kind, ("contour", "3d", None))
    settings, sample = predictors.settings(at), predictors.sample
    x, y = _plane(predictors, x, y, settings)
    axes = {n: sorted(settings.get(n) or predictors.span(n, _SURFACE_POINTS)) for n in (x, y)}
    bands = bands_over(fit, predictors, axes, settings, None)
    is_shown = _row_groups(predictors, _View(x, None, settings), []) >= 0
    rows = np.flatnonzero(is_shown)[:: np.count_nonzero(is_shown) // 2000 + 1]
    notes = bands.notes + [f"{len(rows):,} of the rows are shown."] * int(
        len(rows) < is_shown.sum()
    )

    if ax is None and kind == "3d":
        # The margins are fixed, since matplotlib up to 3.10 cannot measure the ticks of such axes.
        figure = canvas.matplotlib().pyplot.figure(figsize=(6.4, 5.4), layout="none")
        ax = figure.add_axes((0.05, 0.1, 0.9, 0.83), projection="3d")
    ax = canvas.new_axes(ax, (6.4, 4.8))
    if kind is not None and (kind == "3d") != (ax.name == "3d"):
        raise OptionError('Give ax the projection "3d" for kind="3d" only, or leave out kind.')
    pairs = list(zip((ax.xaxis, ax.yaxis), axes, strict=True))
    across, up = (positions(axis, pd.Series(axes[name])) for axis, name in pairs)
    places = [positions(axis, sample.column(name))[rows] for axis, name in pairs]
    heights, observed = bands.estimate.T, sample.response[rows]
    style = {"s": 26 if len(rows) < 200 else 9, "linewidths": 0.5, "zorder": 3}
    if ax.name == "3d":
        mesh = np.meshgrid(across, up)
        sheet = {"rcount": 16, "ccount": 16, "edgecolor": canvas.BLUE, "linewidth": 0.3}
        ax.plot_surface(*mesh, heights, color=canvas.SKY, alpha=0.3, shade=False, **sheet)
        ax.scatter(*places, observed, color=canvas.VERMILION, **style)
        if len(rows) < 200:
            from scipy.interpolate import interpn

            feet = interpn((across, up), heights.T, np.transpose(places), bounds_error=False)
            for u, v, *ends in zip(*places, observed, feet, strict=True):
                ax.plot([u, u], [v, v], ends, color=canvas.GREY, linewidth=0.7)
        ax.set_zlabel(sample.response_name, labelpad=10, **canvas.PLAIN)
        ax.set_box_aspect(None, zoom=0.88)
        ax.locator_params(nbins=5)
    else:
        filled = ax.contourf(across, up, heights, 12, cmap="viridis", alpha=0.8)
        ax.scatter(
            *places, c=observed, cmap=filled.cmap, norm=filled.norm, edgecolors="black", **style
        )
        ax.figure.colorbar(filled, ax=ax).set_label(bands.response, **canvas.PLAIN)
        ax.use_sticky_edges = False
        ax.margins(0.02)
        notes = ["Each point has the colour of its observed response.", *notes]
    xlabel, ylabel = (axis_label(name, sample.column(name)) for name in (x, y))
    return canvas.finish(ax, f"Fitted surface of {sample.response_name}", xlabel, ylabel, notes)


def _plane(predictors: Predictors, x: Any, y: Any, at: dict[str, list[Any]]) -> tuple[str, str]:
    """The two predictors of a surface."""
    given = [None if name is None else predictors.named(name) for name in (x, y)]
    numeric = [
        name
        for name in dict.fromkeys([*predictors.varying, *filter(None, given)])
        if predictors.levels(name) is None and len(at.get(name, ())) != 1
    ]
    pairs = [
        (first, second)
        for first, second in product(numeric, numeric)
        if first != second and given[0] in (None, first) and given[1] in (None, second)
    ]
    if not pairs:
        raise OptionError(
            "A surface needs two different numeric predictors that vary, and this model has "
            f"{listing(numeric) or 'none'}. For a factor, use plots.fit() or plots.effect()."
        )
    return max(pairs, key=lambda pair: any(set(pair) <= each for each in predictors.interactions))
