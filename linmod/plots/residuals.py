"""Plots of the residuals' size and shape."""

from typing import Any

import numpy as np
from scipy import special

from linmod import canvas
from linmod.base.inference import InferenceResults
from linmod.core.fit import LeastSquaresFit
from linmod.diagnostics.common import fit_with_residuals, for_each_observation
from linmod.diagnostics.deletion import Deletion
from linmod.diagnostics.envelope import envelope
from linmod.inference.distributions import t_critical
from linmod.options import checked, probability
from linmod.smoothers import Smoother
from linmod.types import Floats

JACKKNIFE = "Jackknife residual"


def deletion_of(results: InferenceResults) -> Deletion:
    return Deletion.of(fit_with_residuals(results))


def t_bands(ax: Any, fit: LeastSquaresFit, alpha: float = 0.05) -> None:
    limit = float(t_critical(probability("alpha", alpha) / 2, fit.df_resid - 1))
    canvas.reference(ax, 0)
    canvas.reference(ax, -limit, limit, dashed=True)


@checked
def residuals_vs_fitted(
    fit: InferenceResults,
    ax: Any = None,
    *,
    alpha: float = 0.05,
    smoother: Smoother | str | None = "loess",
) -> Any:
    """Jackknife residuals against fitted values, with a smooth and the central `1 - alpha` of t.

    A curve in the smooth shows a wrong form; a funnel shows unequal variance. `smoother` is
    "loess", "spline", "knn", one of `linmod.smoothers` with its own settings, or None.
    """
    deletion, chosen, ax = deletion_of(fit), canvas.read_smoother(smoother), canvas.new_axes(ax)
    solved, values = deletion.fit, deletion.external
    t_bands(ax, solved, alpha)
    canvas.labelled_scatter(ax, solved.fitted, values, np.abs(values), solved.sample.rows.labels)
    canvas.smooth(ax, solved.fitted, values, solved.whitener.frequencies, chosen)
    return canvas.finish(
        ax, "Residuals against fitted values", f"Fitted {solved.sample.response_name}", JACKKNIFE
    )


@checked
def scale_location(
    fit: InferenceResults, ax: Any = None, *, smoother: Smoother | str | None = "loess"
) -> Any:
    """The root of each studentized residual's size. The smooth is level if variances are equal.

    `smoother` is as for `residuals_vs_fitted`.
    """
    deletion, chosen, ax = deletion_of(fit), canvas.read_smoother(smoother), canvas.new_axes(ax)
    solved, values = deletion.fit, np.sqrt(np.abs(deletion.internal))
    canvas.labelled_scatter(ax, solved.fitted, values, values, solved.sample.rows.labels)
    canvas.smooth(ax, solved.fitted, values, solved.whitener.frequencies, chosen)
    ax.set_ylim(bottom=0)
    return canvas.finish(
        ax, "Scale and location", f"Fitted {solved.sample.response_name}", "√|studentized residual|"
    )


def _observed(deletion: Deletion) -> Floats:
    values = for_each_observation(deletion.fit, deletion.external)
    return values[np.isfinite(values)]


@checked
def qq(fit: InferenceResults, ax: Any = None, *, alpha: float = 0.05, seed: int = 0) -> Any:
    """A normal Q-Q plot of the jackknife residuals, in a simulated pointwise envelope."""
    deletion, ax = deletion_of(fit), canvas.new_axes(ax)
    values = np.sort(_observed(deletion))
    ranks, lower, upper = envelope(deletion, len(values), probability("alpha", alpha), seed)

    def scores(places: Any) -> Floats:
        return np.asarray(special.ndtri((places + 0.625) / (len(values) + 0.25)))

    ax.fill_between(scores(ranks), lower, upper, color=canvas.GREY, alpha=0.22, linewidth=0)
    ax.axline((0, 0), slope=1, color=canvas.GREY, linewidth=0.8)
    canvas.points(ax, scores(ranks), values[ranks])
    rows = canvas.most_extreme(np.abs(deletion.external))
    extremes = deletion.external[rows]
    labels = deletion.fit.sample.rows.labels[rows].tolist()
    canvas.name_rows(ax, scores(np.searchsorted(values, extremes)), extremes, labels)
    return canvas.finish(
        ax, f"Normal Q-Q, with a {100 * (1 - alpha):.10g}% envelope", "Normal quantile", JACKKNIFE
    )


@checked
def histogram(fit: InferenceResults, ax: Any = None, *, bins: Any = None) -> Any:
    """A histogram of the jackknife residuals, under the t density that they should have."""
    deletion, ax = deletion_of(fit), canvas.new_axes(ax)
    values, df = _observed(deletion), deletion.fit.df_resid - 1
    bins = int(np.clip(2.5 * len(values) ** (1 / 3), 5, 100)) if bins is None else bins
    heights, edges = np.histogram(values, bins, density=True)
    ax.bar(
        edges[:-1],
        heights,
        np.diff(edges),
        align="edge",
        color=canvas.SKY,
        edgecolor="white",
        linewidth=0.4,
    )
    grid = np.union1d(np.linspace(-3.5, 3.5, 200), np.linspace(edges[0], edges[-1], 200))
    density = np.exp(
        -special.betaln(df / 2, 0.5) - (df + 1) / 2 * np.log1p(grid**2 / df)
    ) / np.sqrt(df)
    ax.plot(grid, density, color=canvas.VERMILION, linewidth=1.8)
    return canvas.finish(ax, "Distribution of the residuals", JACKKNIFE, "Density")
