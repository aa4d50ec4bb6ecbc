"""A local linear smoother for residual plots."""

import numpy as np

from linmod.linalg.doubledouble import group_sums
from linmod.types import Floats

_BINS, _POINTS = 2000, 100


def local_linear(
    x: Floats, y: Floats, counts: Floats | None = None, span: float = 0.75
) -> tuple[Floats, Floats]:
    """A curve through (x, y): at each point, a tricube-weighted line on the nearest `span` of rows.

    Many rows are first pooled in narrow bins, so the cost is one pass.
    """
    low, width = x.min(), np.ptp(x)
    counts = np.ones(len(x)) if counts is None else counts
    if not width:
        return np.array([low]), np.array([np.average(y, weights=counts)])
    x = (x - low) / width
    if len(x) > _BINS:
        # Bins of equal counts stay narrow where the rows are, however far a few of them stray.
        edges = np.unique(
            np.quantile(x[:: len(x) // (10 * _BINS) + 1], np.linspace(0, 1, _BINS // 8))
        )
        bins = np.searchsorted(edges, x)
        sizes, x, y = (group_sums(bins, counts * values, len(edges) + 1) for values in (1.0, x, y))
        x, y, counts = (
            x[sizes > 0] / sizes[sizes > 0],
            y[sizes > 0] / sizes[sizes > 0],
            sizes[sizes > 0],
        )
    grid = np.linspace(x.min(), x.max(), _POINTS)
    gaps = x - grid[:, None]
    order = np.argsort(np.abs(gaps), axis=1)
    last = (np.cumsum(counts[order], axis=1) >= span * counts.sum()).argmax(axis=1)
    reach = np.abs(gaps)[np.arange(_POINTS), order[np.arange(_POINTS), last]]
    weights = (
        counts * np.maximum(1 - (np.abs(gaps) / (1.001 * reach[:, None] + 1e-12)) ** 3, 0) ** 3
    )
    weights /= weights.sum(axis=1, keepdims=True)
    centres = (weights * gaps).sum(axis=1)
    deviations = gaps - centres[:, None]
    slopes = (weights * deviations) @ y / ((weights * deviations**2).sum(axis=1) + 1e-12)
    return low + width * grid, weights @ y - slopes * centres
