"""Plots of robust and quantile fits."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from linmod import canvas
from linmod.types import Floats


def residuals(
    ax: Any,
    fitted: Floats,
    values: Floats,
    labels: "pd.Index[Any]",
    titles: tuple[str, str],
    cutoffs: Sequence[float] = (),
) -> Any:
    ax = canvas.new_axes(ax)
    canvas.reference(ax, 0)
    canvas.reference(ax, *cutoffs, *(-cutoff for cutoff in cutoffs), dashed=True)
    canvas.labelled_scatter(ax, fitted, values, np.abs(values), labels)
    return canvas.finish(ax, "Residuals against fitted values", *titles)


def weights(ax: Any, values: Floats, labels: "pd.Index[Any]") -> Any:
    ax = canvas.new_axes(ax)
    ax.set_ylim(-0.05, 1.05)
    ax.xaxis.get_major_locator().set_params(integer=True)
    places = np.arange(len(values), dtype=np.float64)
    canvas.labelled_scatter(ax, places, values, np.where(values < 1, -values, np.nan), labels)
    return canvas.finish(ax, "Robustness weights", "Position among the rows used", "Weight")
