"""Searches for rows that hide each other. They work on Q, the model's orthonormal columns."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from linmod.inference.distributions import t_critical, t_two_sided
from linmod.types import Floats, Ints, Mask

_STEPS, _DRAWS = 8, 999
#: Outliers stand apart if the nearest of them is this many times as far out as any other row.
_GAP = 1.5


@dataclass(frozen=True)
class Outlying:
    rows: Ints
    #: By how many standard errors the fit to the agreeing rows misses the nearest of them.
    distance: float
    p_value: float
    agrees: Mask


def _fit_to(basis: Floats, errors: Floats, is_in: Mask) -> tuple[Floats, Floats]:
    """All the residuals from a fit to some rows, and the inverse of those rows' cross-product."""
    kept = basis[is_in]
    # The ridge leaves a coefficient as it was if none of these rows bears on it.
    inverse: Any = np.linalg.inv(kept.T @ kept + 1e-9 * np.eye(basis.shape[1]))
    return errors - basis @ (inverse @ (errors[is_in] @ kept)), inverse


def _smallest(values: Floats, count: int) -> Mask:
    """Rows that tie are taken together, so that their order does not matter."""
    return np.asarray(values <= np.partition(values, count - 1)[count - 1] * (1 + 1e-9) + 1e-12)


def outlying_group(basis: Floats, errors: Floats, starts: list[Floats]) -> Outlying | None:
    """Rows that stand apart from a fit to the rest.

    Least trimmed squares finds a core of the rows, beginning with those that each of `starts` puts
    lowest. The core then takes in every row that it predicts well enough.
    """
    n, p = basis.shape
    size, cores = int(0.6 * n + 0.4 * p) + 1, []
    for sizes in starts:
        for _ in range(_STEPS):
            sizes = np.abs(_fit_to(basis, errors, _smallest(sizes, size))[0])
        cores.append((float(np.square(np.sort(sizes)[:size]).sum()), _smallest(sizes, size)))
    agrees = min(cores, key=lambda core: core[0])[1]
    while True:
        residuals, inverse = _fit_to(basis, errors, agrees)
        df, leverage = int(agrees.sum()) - p, np.einsum("ij,ij->i", basis @ inverse, basis)
        scale = np.square(residuals[agrees]).sum() / df
        if agrees.all() or scale < 1e-14:
            return None
        distances = np.abs(residuals) / np.sqrt(scale * np.where(agrees, 1.0, 1 + leverage))
        if not (joining := ~agrees & (distances < t_critical(0.05 / n, df))).any():
            break
        agrees = agrees | joining
    order, count = np.argsort(-distances), int((~agrees).sum())
    gaps = distances[order[:count]] / distances[order[1 : count + 1]]
    last = int(gaps.argmax())
    if gaps[last] < _GAP:
        return None
    nearest = float(distances[order[last]])
    return Outlying(order[: last + 1], nearest, float(n * t_two_sided(nearest, df)), agrees)


def _deletion_paths(basis: Floats, errors: Floats, length: int) -> tuple[Ints, Floats]:
    """For each set of residuals, rows deleted in turn so as to move the estimates furthest.

    With them comes Cook's distance for all the rows deleted so far.
    """
    (count, n), p = errors.shape, basis.shape[1]
    each, unit = np.arange(count), p * np.square(errors).sum(axis=1) / (n - p)
    pulls, shifts = np.tile(basis, (count, 1, 1)), np.zeros((count, p))
    is_in, rows, distances = np.ones((count, n), dtype=bool), [], []
    for _ in range(length):
        remaining = 1 - np.einsum("dij,ij->di", pulls, basis)
        # A row that some coefficient rests on cannot be deleted.
        remaining[~is_in | (remaining < 1e-6)] = np.inf
        steps = (errors + shifts @ basis.T) / remaining
        gains = steps * np.einsum("dij,dij->di", pulls, pulls)
        gains = steps * (gains + 2 * np.einsum("dij,dj->di", pulls, shifts))
        row = np.where(is_in, gains, -np.inf).argmax(axis=1)
        pull = pulls[each, row]
        shifts = shifts + pull * steps[each, row, None]
        pulls += (pull @ basis.T / remaining[each, row, None])[:, :, None] * pull[:, None, :]
        is_in[each, row] = False
        rows.append(row)
        distances.append(np.square(shifts).sum(axis=1) / unit)
    return np.array(rows).T, np.array(distances).T


def influential_group(
    basis: Floats, errors: Floats, most: int, large: float
) -> tuple[Ints, float, float] | None:
    """A few rows whose joint Cook's distance is large, that distance, and its p-value.

    The p-value comes from making the same search on normal errors with this design.
    """
    rows, distances = (each[0] for each in _deletion_paths(basis, errors[None], most))
    if distances.max() <= large:
        return None
    # The draws go to the rows in an order of their own, so that the data's does not matter.
    leverage = np.square(basis).sum(axis=1)
    basis = basis[np.lexsort((errors.round(9), leverage.round(9)))]
    draws = np.random.default_rng(0).standard_normal((_DRAWS, len(errors)))
    logs = np.log(_deletion_paths(basis, draws - draws @ basis @ basis.T, most)[1] + 1e-300)
    centre, spread = logs.mean(axis=0), logs.std(axis=0) + 1e-12
    scores = np.where(distances > large, (np.log(distances) - centre) / spread, -np.inf)
    last = int(scores.argmax())
    exceeding = int((((logs - centre) / spread).max(axis=1) >= scores[last]).sum())
    # Rows that add little to the distance are not named.
    last = int(np.argmax((distances > large) & (distances >= 2 / 3 * distances[last])))
    return rows[: last + 1], float(distances[last]), (1 + exceeding) / (1 + _DRAWS)
