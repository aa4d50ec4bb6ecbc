"""Plots of a mixed model's conditional residuals."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from linmod import canvas
from linmod.smoothers import Smoother
from linmod.types import Floats

_SCALED = "Conditional residual / its error's SD"


@dataclass(frozen=True, eq=False)
class Residuals:
    response: str
    labels: "pd.Index[Any]"
    fitted: Floats
    scaled: Floats
    #: The number of observations in each row, if not 1.
    counts: Floats | None


def draw(residuals: Residuals, kinds: Sequence[str], smoother: Smoother | None, ax: Any) -> Any:
    def draw_one(kind: str, ax: Any) -> None:
        if kind == "qq":
            _normal(residuals, ax)
        else:
            _against_fitted(residuals, smoother, ax)

    return canvas.facets(kinds, ax, draw_one)


def _against_fitted(residuals: Residuals, smoother: Smoother | None, ax: Any) -> None:
    fitted, values = residuals.fitted, residuals.scaled
    canvas.reference(ax, 0)
    canvas.labelled_scatter(ax, fitted, values, np.abs(values), residuals.labels)
    canvas.smooth(ax, fitted, values, residuals.counts, smoother)
    canvas.finish(ax, "Residuals against fitted values", f"Fitted {residuals.response}", _SCALED)


def _normal(residuals: Residuals, ax: Any) -> None:
    order = np.argsort(residuals.scaled, kind="stable")
    values = residuals.scaled[order]
    counts = np.ones(len(order)) if residuals.counts is None else residuals.counts[order]
    # A row stands at the middle rank of its copies.
    ranks = np.cumsum(counts) - (counts - 1) / 2
    scores = special.ndtri((ranks - 0.375) / (counts.sum() + 0.25))
    # The predicted effects absorb part of each error, so the line's slope is less than 1.
    quartile = special.ndtri(0.75)
    low, high = np.interp([-quartile, quartile], scores, values)
    ax.axline((-quartile, low), (quartile, high), color=canvas.GREY, linewidth=0.8)
    canvas.labelled_scatter(ax, scores, values, np.abs(values), residuals.labels[order])
    canvas.finish(ax, "Normal Q-Q, with the quartiles' line", "Normal quantile", _SCALED)
