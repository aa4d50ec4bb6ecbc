"""Plots of what deleting each row would do."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from linmod import canvas
from linmod.base.results import Results
from linmod.diagnostics import cooks
from linmod.diagnostics.deletion import Deletion
from linmod.diagnostics.influence import Influence
from linmod.options import checked
from linmod.plots.scaled import least_squares_of, pinned_notes, residuals_of
from linmod.plots.terms import columns_named
from linmod.types import Floats

if TYPE_CHECKING:
    from linmod.canvas import Figure

_MOST_BUBBLES, _MOST_STEMS = 12, 2000


def _deletion(results: Results) -> Deletion:
    return Deletion.of(least_squares_of(results, "The formulas for deleting a row hold"))


@checked
def leverage(fit: Results, ax: Any = None) -> "Figure":
    """Jackknife residuals against leverage, with each row's Cook's distance as a bubble's area.

    The dashed lines mark twice the mean leverage, and the central 95% of t. Labels go to the three
    largest distances, the highest leverage and the largest residual.

    Parameters
    ----------
    fit : results
        Of a least-squares fit: OLS, WLS or GLS.
    ax : matplotlib Axes, optional
        Where to draw.

    Returns
    -------
    matplotlib Figure

    Examples
    --------
    >>> import linmod
    >>> data = linmod.datasets.load("stackloss")
    >>> fit = linmod.OLS("stack_loss ~ air_flow + water_temp", data).fit()
    >>> figure = linmod.plots.leverage(fit)
    """
    deletion, ax = _deletion(fit), canvas.new_axes(ax)
    solved, x, y, distances = deletion.fit, deletion.leverage, deletion.external, deletion.cooks
    residuals = residuals_of(fit)
    residuals.draw_limits(ax)
    ax.axvline(
        2 * solved.n_parameters / solved.nobs, color=canvas.GREY, linewidth=0.8, linestyle="--"
    )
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
    ax.margins(0.08, 0.12)
    ends = [canvas.most_extreme(np.where(np.isfinite(y), v, np.nan), 1) for v in (x, np.abs(y))]
    if np.count_nonzero(np.isclose(x, x[ends[0]], rtol=1e-9, atol=0)) > 1:
        ends = ends[1:]
    rows = pd.unique(np.concatenate([rows[:3], *ends]))
    canvas.name_rows(ax, x[rows], y[rows], solved.sample.rows.labels[rows].tolist())
    title = f"Influence (area: Cook's D, up to {largest:.2g})"
    return canvas.finish(ax, title, "Leverage", residuals.name, pinned_notes(deletion))


def _draw_stems(ax: Any, deletion: Deletion, values: Floats, title: str, ylabel: str) -> "Figure":
    """A stem for each row. Of rows too close together to draw apart, the longest stand for all."""
    heights = np.where(np.isfinite(values), values, 0.0)
    starts = np.arange(0, len(values), len(values) // _MOST_STEMS + 1)
    ax.vlines(
        starts + 1,
        np.minimum(np.minimum.reduceat(heights, starts), 0),
        np.maximum(np.maximum.reduceat(heights, starts), 0),
        color=canvas.BLUE,
        linewidth=2 if len(starts) < 80 else 0.8,
    )
    ax.locator_params(axis="x", integer=True)
    places = np.arange(1.0, len(values) + 1)
    canvas.label_extremes(ax, places, values, np.abs(values), deletion.fit.sample.rows.labels)
    return canvas.finish(ax, title, "Position among the rows", ylabel, pinned_notes(deletion))


@checked
def cooks_distance(fit: Results, ax: Any = None) -> "Figure":
    """Cook's distance for each row: how far deleting the row moves all the coefficients.

    The lines are those values of `get_influence().cooks_reference()` that are within reach.

    Parameters
    ----------
    fit : results
        Of a least-squares fit: OLS, WLS or GLS.
    ax : matplotlib Axes, optional
        Where to draw.

    Returns
    -------
    matplotlib Figure

    Examples
    --------
    >>> import linmod
    >>> data = linmod.datasets.load("stackloss")
    >>> fit = linmod.OLS("stack_loss ~ air_flow + water_temp", data).fit()
    >>> figure = linmod.plots.cooks_distance(fit)
    """
    deletion, ax = _deletion(fit), canvas.new_axes(ax, (6.4, 4.2))
    limits = cooks.reference_limits(deletion.fit, 0.05)
    lines = {
        "muller_mok": ("Muller-Mok 5%", "--"),
        "f_median": ("Median of F", "-."),
        "one": ("1", ":"),
    }
    for key, (name, style) in lines.items():
        if limits[key] <= max(2 * np.nan_to_num(deletion.cooks).max(), limits.min()):
            ax.axhline(
                limits[key], color=canvas.VERMILION, linewidth=1, linestyle=style, label=name
            )
    canvas.legend(ax)
    figure = _draw_stems(ax, deletion, deletion.cooks, "Cook's distance", "Cook's distance")
    ax.set_ylim(bottom=0)
    return figure


def _draw_changes(
    ax: Any, deletion: Deletion, values: Floats, limit: float, *texts: str
) -> "Figure":
    canvas.reference(ax, 0)
    canvas.reference(ax, -limit, limit, dashed=True)
    return _draw_stems(ax, deletion, values, *texts)


@checked
def dffits(fit: Results, ax: Any = None) -> "Figure":
    """DFFITS for each row: how far the row moves its own fitted value, in standard errors.

    The dashed lines are the usual cut-off, ±2√(p/n), for p coefficients and n observations.

    Parameters
    ----------
    fit : results
        Of a least-squares fit: OLS, WLS or GLS.
    ax : matplotlib Axes, optional
        Where to draw.

    Returns
    -------
    matplotlib Figure

    Examples
    --------
    >>> import linmod
    >>> data = linmod.datasets.load("stackloss")
    >>> fit = linmod.OLS("stack_loss ~ air_flow + water_temp", data).fit()
    >>> figure = linmod.plots.dffits(fit)
    """
    deletion, title = _deletion(fit), "Influence on each row's own fitted value"
    values, limit = Influence(deletion).dffits
    return _draw_changes(canvas.new_axes(ax), deletion, values, limit, title, "DFFITS")


@checked
def dfbetas(fit: Results, term: str | None = None, *, ax: Any = None) -> "Figure":
    """DFBETAS for each row: how far the row moves one coefficient, in standard errors.

    A positive value means that the row raises the coefficient. The dashed lines are the usual cut-
    off, ±2/√n, for n observations.

    Parameters
    ----------
    fit : results
        Of a least-squares fit: OLS, WLS or GLS.
    term : str, optional
        A coefficient or a term. By default each coefficient but the intercept gets a panel.
    ax : matplotlib Axes, optional
        Where to draw the first panel.

    Returns
    -------
    matplotlib Figure

    Examples
    --------
    >>> import linmod
    >>> data = linmod.datasets.load("stackloss")
    >>> fit = linmod.OLS("stack_loss ~ air_flow + water_temp", data).fit()
    >>> figure = linmod.plots.dfbetas(fit, "air_flow")
    """
    deletion = _deletion(fit)
    solved = deletion.fit

    def draw(column: int, axes: Any) -> None:
        title, limit = f"Influence on {solved.layout.names[column]}", 2 / solved.nobs**0.5
        values = deletion.scaled_changes(slice(column, column + 1))[:, 0]
        _draw_changes(axes, deletion, values, limit, title, "DFBETAS")

    return canvas.facets(columns_named(solved, term), ax, draw)
