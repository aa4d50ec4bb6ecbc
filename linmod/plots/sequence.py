"""Plots of the residuals in their order."""

from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from linmod import canvas
from linmod.base.inference import InferenceResults
from linmod.base.model import specification_of
from linmod.diagnostics import independence
from linmod.diagnostics.common import whitened_residuals
from linmod.errors import InferenceError
from linmod.inference.distributions import t_critical
from linmod.options import checked, probability, whole_number
from linmod.plots.scaled import Residuals, least_squares_of, residuals_of
from linmod.smoothers import Smoother
from linmod.types import Ints

if TYPE_CHECKING:
    from linmod.canvas import Figure


def _in_order(fit: InferenceResults, order_by: Any) -> tuple[Residuals, Ints]:
    """Residuals that are independent if the model is right, and the rows in order of time."""
    residuals = residuals_of(fit)
    if residuals.deletion is not None:
        solved, rows = independence.in_order(fit, order_by)
        values = whitened_residuals(solved)
        return replace(residuals, name="Standardized residual", values=values), rows
    return residuals, independence.order_of(fit, specification_of(fit.model), order_by)


@checked
def order(
    fit: InferenceResults,
    ax: Any = None,
    *,
    order_by: Any = None,
    smoother: Smoother | str | None = "loess",
) -> "Figure":
    """The residuals in the order of the rows, to show drift or runs over time.

    Parameters
    ----------
    fit : results
        Of a least-squares, mixed, robust, quantile or additive fit.
    ax : matplotlib Axes, optional
        Where to draw.
    order_by : str, array or Series, optional
        The time of each row. By default the rows are in the order of the model's
        autoregression, or else of the data.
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
    >>> figure = linmod.plots.order(fit)
    """
    (residuals, rows), ax = _in_order(fit, order_by), canvas.new_axes(ax)
    values, places = residuals.values[rows], np.arange(1.0, len(rows) + 1)
    residuals.draw_limits(ax)
    if len(rows) <= 300:
        ax.plot(places, values, color=canvas.BLUE, linewidth=0.6, alpha=0.5)
    canvas.labelled_scatter(
        ax, places, values, np.abs(values), residuals.fit.sample.rows.labels[rows]
    )
    canvas.smooth(
        ax, places, values, smoother=canvas.read_smoother(smoother), quantile=residuals.quantile
    )
    ax.locator_params(axis="x", integer=True)
    sorted_by = f", in order of {order_by}" if isinstance(order_by, str) else ""
    return canvas.finish(ax, "Residuals in order", f"Position{sorted_by}", residuals.name)


@checked
def lag(
    fit: InferenceResults,
    ax: Any = None,
    *,
    lag: int = 1,
    order_by: Any = None,
    smoother: Smoother | str | None = "loess",
) -> "Figure":
    """Each residual against an earlier one. A slope shows that neighbours are correlated.

    Parameters
    ----------
    fit : results
        Of a least-squares, robust, quantile or additive fit.
    ax : matplotlib Axes, optional
        Where to draw.
    lag : int
        How many rows earlier the other residual is.
    order_by : str, array or Series, optional
        The time of each row. By default the rows are in the order of the model's
        autoregression, or else of the data.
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
    >>> figure = linmod.plots.lag(fit)
    """
    residuals, rows = _in_order(fit, order_by)
    if residuals.facts.has_groups:
        raise InferenceError(
            "A group's conditional residuals are negatively correlated even if its errors are "
            "independent, so this plot would mislead for a mixed model. Use plots.order()."
        )
    values, lag = residuals.values[rows], whole_number("lag", lag, 1, len(rows) - 2)
    earlier, later, ax = values[:-lag], values[lag:], canvas.new_axes(ax)
    canvas.reference(ax, 0)
    ax.axvline(0, color=canvas.GREY, linewidth=0.8, zorder=1.5)
    labels = residuals.fit.sample.rows.labels[rows[lag:]]
    canvas.labelled_scatter(ax, earlier, later, np.abs(later), labels, earlier)
    canvas.smooth(
        ax, earlier, later, smoother=canvas.read_smoother(smoother), quantile=residuals.quantile
    )
    return canvas.finish(
        ax, f"Residuals against those at lag {lag}", "Earlier residual", residuals.name
    )


@checked
def acf(
    fit: InferenceResults,
    ax: Any = None,
    *,
    lags: int | None = None,
    alpha: float = 0.05,
    order_by: Any = None,
) -> "Figure":
    """The residuals' autocorrelation at each lag, with the limits for independent errors.

    Parameters
    ----------
    fit : results
        Of a least-squares fit: OLS, WLS or GLS.
    ax : matplotlib Axes, optional
        Where to draw.
    lags : int, optional
        The number of lags; by default, `10 log10(n)` for n rows.
    alpha : float
        With independent errors, each lag passes the dashed lines with chance alpha.
    order_by : str, array or Series, optional
        The time of each row. By default the rows are in the order of the model's
        autoregression, or else of the data.

    Returns
    -------
    matplotlib Figure

    Examples
    --------
    >>> import linmod
    >>> data = linmod.datasets.load("stackloss")
    >>> fit = linmod.OLS("stack_loss ~ air_flow + water_temp", data).fit()
    >>> figure = linmod.plots.acf(fit, lags=6)
    """
    least_squares_of(fit, "The limits for autocorrelations hold")
    table, ax = independence.acf(fit, lags, order_by=order_by), canvas.new_axes(ax)
    limit = float(t_critical(probability("alpha", alpha) / 2, np.inf) * table["std_error"].iloc[0])
    canvas.reference(ax, 0)
    canvas.reference(ax, -limit, limit, dashed=True)
    ax.vlines(table.index, 0, table["estimate"], color=canvas.BLUE, linewidth=1.4)
    ax.plot(table.index, table["estimate"], "o", color=canvas.BLUE, markersize=3.5)
    ax.locator_params(axis="x", integer=True)
    return canvas.finish(ax, "Autocorrelation of the residuals", "Lag", "Autocorrelation")
