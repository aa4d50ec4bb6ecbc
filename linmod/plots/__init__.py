"""Plots of a fit. Each returns its matplotlib figure, draws on `ax` if given, and shows nothing.

They need matplotlib, which is linmod's `plot` extra.
"""

from typing import TYPE_CHECKING

from linmod.errors import did_you_mean
from linmod.plots.assumptions import (
    histogram,
    panel,
    qq,
    residuals_vs_fitted,
    residuals_vs_predictor,
    scale_location,
)
from linmod.plots.deletions import cooks_distance, dfbetas, dffits, leverage
from linmod.plots.estimates import coefficients, correlations, ellipse
from linmod.plots.predictions import effect, fit, surface
from linmod.plots.sequence import acf, lag, order
from linmod.plots.terms import added_variable, partial_residual

__all__ = [
    "acf",
    "added_variable",
    "coefficients",
    "cooks_distance",
    "correlations",
    "dfbetas",
    "dffits",
    "effect",
    "ellipse",
    "fit",
    "histogram",
    "lag",
    "leverage",
    "order",
    "panel",
    "partial_residual",
    "qq",
    "residuals_vs_fitted",
    "residuals_vs_predictor",
    "scale_location",
    "surface",
]

if not TYPE_CHECKING:

    def __dir__() -> list[str]:
        return __all__

    def __getattr__(name: str) -> object:
        hint = did_you_mean(name, __all__) or f" Its plots are {', '.join(__all__)}."
        raise AttributeError(f"module 'linmod.plots' has no attribute {name!r}.{hint}")
