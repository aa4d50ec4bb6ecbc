"""Plots of the residuals' size and shape."""

from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, Any, cast

import numpy as np
import pandas as pd
from scipy import special

from linmod import canvas
from linmod.base.results import Results
from linmod.design.data.columns import Kind, factorize, kind_of
from linmod.diagnostics.envelope import envelope
from linmod.errors import counted
from linmod.options import checked, probability
from linmod.plots.deletions import leverage
from linmod.plots.grid import Predictors, axis_label, positions
from linmod.plots.scaled import (
    Residuals,
    column_of,
    normal_residuals_of,
    pinned_notes,
    residuals_of,
)
from linmod.smoothers import Smoother
from linmod.types import Floats, Ints

if TYPE_CHECKING:
    from linmod.canvas import Figure


def _fitted_label(residuals: Residuals) -> str:
    q, response = residuals.facts.quantile, residuals.fit.sample.response_name
    return f"Fitted {response}" if q is None else f"Fitted {q:.12g} quantile of {response}"


@checked
def residuals_vs_fitted(
    fit: Results,
    ax: Any = None,
    *,
    alpha: float = 0.05,
    smoother: Smoother | str | None = "loess",
) -> "Figure":
    """The residuals against the fitted values, to check the model's form and variance.

    A bend in the smooth shows a wrong form, and a funnel shows unequal variance.

    Least squares shows jackknife residuals. Other fits show each residual over the errors' standard
    deviation, and a mixed model's residuals and fitted values include its random effects. A
    quantile fit shows the residuals themselves. The smooth follows the residuals' mean, but their
    median for a robust fit, and the fitted quantile for a quantile fit.

    Parameters
    ----------
    fit : results
        Of a least-squares, mixed, robust, quantile or additive fit.
    ax : matplotlib Axes, optional
        Where to draw.
    alpha : float
        The dashed lines hold `1 - alpha` of the residuals of a correct model.
    smoother : {"loess", "spline", "knn"}, Smoother or None
        The curve through the points. None leaves it out.

    Returns
    -------
    matplotlib Figure

    Examples
    --------
    >>> import linmod
    >>> data = linmod.datasets.load("stackloss")
    >>> fit = linmod.OLS("stack_loss ~ air_flow + water_temp", data).fit()
    >>> figure = linmod.plots.residuals_vs_fitted(fit)
    """
    residuals, chosen, ax = residuals_of(fit), canvas.read_smoother(smoother), canvas.new_axes(ax)
    residuals.draw_limits(ax, alpha)
    residuals.draw(ax, residuals.fitted, residuals.values, chosen)
    title, notes = "Residuals against fitted values", pinned_notes(residuals.deletion)
    return canvas.finish(ax, title, _fitted_label(residuals), residuals.name, notes)


@checked
def residuals_vs_predictor(
    fit: Results,
    x: str | None = None,
    *,
    ax: Any = None,
    alpha: float = 0.05,
    smoother: Smoother | str | None = "loess",
) -> "Figure":
    """The residuals against each predictor, to find the one that has the wrong form.

    The residuals and the smooth are those of `residuals_vs_fitted`. For a factor, a bar at each
    level takes the place of the smooth.

    Parameters
    ----------
    fit : results
        Of a least-squares, mixed, robust, quantile or additive fit.
    x : str, optional
        A predictor, or a column of the data that the model leaves out. By default each predictor
        gets a panel.
    ax : matplotlib Axes, optional
        Where to draw the first panel.
    alpha : float
        The dashed lines hold `1 - alpha` of the residuals of a correct model.
    smoother : {"loess", "spline", "knn"}, Smoother or None
        The curve through the points. None leaves it out.

    Returns
    -------
    matplotlib Figure

    Examples
    --------
    >>> import linmod
    >>> data = linmod.datasets.load("stackloss")
    >>> fit = linmod.OLS("stack_loss ~ air_flow + water_temp", data).fit()
    >>> figure = linmod.plots.residuals_vs_predictor(fit, "water_temp")
    """
    residuals, chosen, predictors = (
        residuals_of(fit),
        canvas.read_smoother(smoother),
        Predictors(fit),
    )
    sample, values = predictors.sample, residuals.values

    def draw(name: Any, axes: Any) -> None:
        if isinstance(name, str) and name in predictors.cells.predictors:
            column, is_factor = sample.column(name), predictors.levels(name) is not None
        else:
            column = column_of(fit, "x", name)
            is_factor = kind_of(column) in (Kind.TEXT, Kind.CATEGORY, Kind.LOGICAL)
            name = name if isinstance(name, str) else "x"
        residuals.draw_limits(axes, alpha)
        if is_factor:
            codes, levels = factorize(column)
            places = np.where(codes < 0, np.nan, canvas.jittered(codes))
            canvas.labelled_scatter(axes, places, values, np.abs(values), sample.rows.labels)
            _draw_centres(axes, residuals, codes)
            canvas.name_ticks(axes.xaxis, levels, rotate=True)
        else:
            residuals.draw(axes, positions(axes.xaxis, column), values, chosen)
        notes = pinned_notes(residuals.deletion)
        if gaps := int(column.isna().sum()):
            notes.append(f"{name} is missing in {counted(gaps, 'row')}.")
        label = name if is_factor else axis_label(name, column)
        canvas.finish(axes, f"Residuals against {name}", label, residuals.name, notes)

    return canvas.facets(predictors.varying if x is None else [x], ax, draw)


def _draw_centres(ax: Any, residuals: Residuals, codes: Ints) -> None:
    """A bar at each level's mean residual, or at the quantile that should be zero."""
    values, levels = (residuals.repeated(v) for v in (residuals.values, codes.astype(float)))
    is_known = np.isfinite(values) & (levels >= 0)
    groups = pd.Series(values[is_known]).groupby(levels[is_known])
    centres = groups.mean() if residuals.quantile is None else groups.quantile(residuals.quantile)
    ax.hlines(centres, centres.index - 0.3, centres.index + 0.3, color=canvas.VERMILION, zorder=3)


@checked
def scale_location(
    fit: Results, ax: Any = None, *, smoother: Smoother | str | None = "loess"
) -> "Figure":
    """The root of each residual's size against the fitted values, to check the variance.

    The smooth is level if the variances are equal. Least squares shows internally studentized
    residuals, and other fits those of `residuals_vs_fitted`.

    Parameters
    ----------
    fit : results
        Of a least-squares, mixed, robust or additive fit.
    ax : matplotlib Axes, optional
        Where to draw.
    smoother : {"loess", "spline", "knn"}, Smoother or None
        The curve through the points. None leaves it out.

    Returns
    -------
    matplotlib Figure

    Examples
    --------
    >>> import linmod
    >>> data = linmod.datasets.load("stackloss")
    >>> fit = linmod.OLS("stack_loss ~ air_flow + water_temp", data).fit()
    >>> figure = linmod.plots.scale_location(fit)
    """
    residuals, chosen = normal_residuals_of(fit), canvas.read_smoother(smoother)
    values, name, ax = residuals.values, residuals.name, canvas.new_axes(ax)
    if residuals.deletion is not None:
        values, name = residuals.deletion.internal, "Studentized residual"
    residuals.draw(ax, residuals.fitted, np.sqrt(np.abs(values)), chosen)
    ax.set_ylim(bottom=0)
    return canvas.finish(ax, "Scale and location", _fitted_label(residuals), f"√|{name}|")


def _observed(residuals: Residuals) -> Floats:
    values = residuals.repeated(residuals.values)
    return values[np.isfinite(values)]


@checked
def qq(fit: Results, ax: Any = None, *, alpha: float = 0.05, seed: int = 0) -> "Figure":
    """A normal Q-Q plot of the residuals, to check that the errors are normal.

    Least squares shows jackknife residuals, in an envelope simulated from the model. Other fits
    show the residuals of `residuals_vs_fitted`, and have no envelope.

    Parameters
    ----------
    fit : results
        Of a least-squares, mixed, robust or additive fit.
    ax : matplotlib Axes, optional
        Where to draw.
    alpha : float
        The envelope holds each point of a correct model with chance `1 - alpha`.
    seed : int
        The seed of the simulation.

    Returns
    -------
    matplotlib Figure

    Examples
    --------
    >>> import linmod
    >>> data = linmod.datasets.load("stackloss")
    >>> fit = linmod.OLS("stack_loss ~ air_flow + water_temp", data).fit()
    >>> figure = linmod.plots.qq(fit)
    """
    residuals, alpha, ax = (
        normal_residuals_of(fit),
        probability("alpha", alpha),
        canvas.new_axes(ax),
    )
    values = np.sort(_observed(residuals))

    def scores(places: Any) -> Floats:
        return np.asarray(special.ndtri((places + 0.625) / (len(values) + 0.25)))

    ranks: Ints = np.arange(len(values))
    title, notes = "Normal Q-Q", []
    low, high = (0.0, 0.0), (1.0, 1.0)
    if residuals.deletion is not None:
        ranks, lower, upper = envelope(residuals.deletion, len(values), alpha, seed)
        ax.fill_between(scores(ranks), lower, upper, color=canvas.GREY, alpha=0.22, linewidth=0)
        title += f", with a {canvas.level(alpha)} envelope"
    elif residuals.facts.has_groups:
        # Predicted random effects take up part of each error, so the slope is less than 1.
        low, high = zip(special.ndtri([0.25, 0.75]), np.quantile(values, [0.25, 0.75]), strict=True)
        notes = ["The line joins the quartiles."]
    ax.axline(low, high, color=canvas.GREY, linewidth=0.8)
    canvas.points(ax, scores(ranks), values[ranks])
    rows = canvas.most_extreme(np.abs(residuals.values))
    extremes, labels = residuals.values[rows], residuals.fit.sample.rows.labels[rows].tolist()
    canvas.name_rows(ax, scores(np.searchsorted(values, extremes)), extremes, labels)
    return canvas.finish(ax, title, "Normal quantile", residuals.name, notes)


@checked
def histogram(fit: Results, ax: Any = None, *, bins: Any = None) -> "Figure":
    """A histogram of the residuals, under the density that normal errors would give.

    For least squares these are jackknife residuals and their t density. For other fits they are the
    residuals of `residuals_vs_fitted`, and a normal density.

    Parameters
    ----------
    fit : results
        Of a least-squares, mixed, robust or additive fit.
    ax : matplotlib Axes, optional
        Where to draw.
    bins : int, array or str, optional
        As for `numpy.histogram`.

    Returns
    -------
    matplotlib Figure

    Examples
    --------
    >>> import linmod
    >>> data = linmod.datasets.load("stackloss")
    >>> fit = linmod.OLS("stack_loss ~ air_flow + water_temp", data).fit()
    >>> figure = linmod.plots.histogram(fit)
    """
    from scipy import stats

    residuals, ax = normal_residuals_of(fit), canvas.new_axes(ax)
    values = _observed(residuals)
    bins = int(np.clip(2.5 * len(values) ** (1 / 3), 5, 100)) if bins is None else bins
    heights, edges = np.histogram(values, bins, density=True)
    style = {"color": canvas.SKY, "edgecolor": "white", "linewidth": 0.4}
    ax.bar(edges[:-1], heights, np.diff(edges), align="edge", **style)
    grid = np.union1d(np.linspace(-3.5, 3.5, 200), np.linspace(edges[0], edges[-1], 200))
    # Predicted random effects take up part of each error, which narrows the residuals.
    spread = float(np.std(values)) if residuals.facts.has_groups else 1.0
    density = stats.t.pdf(grid, residuals.df, scale=spread)
    ax.plot(grid, density, color=canvas.VERMILION, linewidth=1.8)
    return canvas.finish(ax, "Distribution of the residuals", residuals.name, "Density")


@checked
def panel(fit: Results, ax: Any = None, *, smoother: Smoother | str | None = "loess") -> "Figure":
    """The four standard plots: residuals against fitted values, Q-Q, scale-location and influence.

    A mixed, robust or additive fit gets the first three, and a quantile fit the first alone.

    Parameters
    ----------
    fit : results
        Of a least-squares, mixed, robust, quantile or additive fit.
    ax : matplotlib Axes, optional
        The panels take the place of these axes.
    smoother : {"loess", "spline", "knn"}, Smoother or None
        The curve through the points. None leaves it out.

    Returns
    -------
    matplotlib Figure

    Examples
    --------
    >>> import linmod
    >>> data = linmod.datasets.load("stackloss")
    >>> fit = linmod.OLS("stack_loss ~ air_flow + water_temp", data).fit()
    >>> figure = linmod.plots.panel(fit)
    """
    residuals = residuals_of(fit)
    if residuals.facts.quantile is not None:
        return residuals_vs_fitted(fit, ax, smoother=smoother)
    plots: list[Callable[[Results, Any], Any]] = [
        partial(residuals_vs_fitted, smoother=smoother),
        qq,
        partial(scale_location, smoother=smoother),
        *([] if residuals.deletion is None else [leverage]),
    ]
    shape, size = ((1, 3), (12.6, 3.9)) if residuals.deletion is None else ((2, 2), (10, 7.6))
    whole = canvas.new_axes(ax, size)
    figure, grid = whole.figure, whole.get_subplotspec().subgridspec(*shape)
    whole.remove()
    for place, plot in enumerate(plots):
        plot(fit, figure.add_subplot(grid[place]))
    return cast("Figure", figure.figure)
