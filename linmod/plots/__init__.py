"""Plots of a fit. Each returns its matplotlib figure, draws on `ax` if given, and shows nothing.

They need matplotlib, which is linmod's `plot` extra.
"""

from linmod.plots.estimates import coefficients, correlations, effect, ellipse
from linmod.plots.influence import cooks_distance, leverage
from linmod.plots.panel import panel
from linmod.plots.residuals import histogram, qq, residuals_vs_fitted, scale_location
from linmod.plots.sequence import acf, lag, order
from linmod.plots.terms import added_variable, partial_residual

__all__ = [
    "acf",
    "added_variable",
    "coefficients",
    "cooks_distance",
    "correlations",
    "effect",
    "ellipse",
    "histogram",
    "lag",
    "leverage",
    "order",
    "panel",
    "partial_residual",
    "qq",
    "residuals_vs_fitted",
    "scale_location",
]
