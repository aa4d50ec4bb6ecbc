"""Where to start the search for Box and Tidwell's powers, whose ssr can have several minima."""

from collections.abc import Sequence
from itertools import combinations

import numpy as np

from linmod.linalg.triangle import norms
from linmod.types import Floats, Ints

# Up to this many variables, every combination of their powers is tried. Beyond it, every pair's.
_MOST_CROSSED = 3
_MOST_ROWS, _SAMPLED_ROWS, _TAIL_ROWS = 20_000, 4000, 200
# Keeps two columns that are alike to rounding from seeming to fit anything.
_RIDGE = 1e-13


def low_points(reduced: Floats, grids: Floats, held: Floats) -> list[Floats]:
    """The powers on a lattice that fit better than their neighbours, with the best first.

    `reduced` has a column for each variable at its `held` power, then one for each derivative
    there, one for each power in `grids`, which has a row for each variable, and the response.
    """
    from scipy.ndimage import minimum_filter

    count, found = len(held), []
    for group in map(list, combinations(range(count), count if count <= _MOST_CROSSED else 2)):
        # With their derivatives in the fit, the held powers follow the group's to first order.
        others = np.setdiff1d(np.arange(count), group)
        basis = np.linalg.qr(reduced[:, np.append(others, count + others)])[0]
        columns = 2 * count + np.arange(grids.size).reshape(grids.shape)[group]
        rest = reduced[:, np.append(columns, -1)]
        ssr = _lattice_ssr(rest - basis @ (basis.T @ rest), len(group))
        for places in np.argwhere(ssr == minimum_filter(ssr, 3, mode="nearest")):
            powers = held.copy()
            powers[group] = grids[group, places]
            if (powers != held).any():
                found.append((float(ssr[tuple(places)]), powers))
    return [powers for _, powers in sorted(found, key=lambda pair: pair[0])]


def _lattice_ssr(matrix: Floats, count: int) -> Floats:
    """The ssr of the last column on one column from each of `count` equal runs of the others."""
    size, lengths = (matrix.shape[1] - 1) // count, norms(matrix[:, :-1])
    units = matrix[:, :-1] / np.where(lengths > 0, lengths, 1.0)
    cross, pulls = units.T @ units + _RIDGE * np.eye(len(lengths)), matrix[:, -1] @ units
    chosen = np.indices([size] * count).reshape(count, -1).T + size * np.arange(count)
    slopes = np.linalg.solve(cross[chosen[:, :, None], chosen[:, None]], pulls[chosen, None])
    explained = (slopes[:, :, 0] * pulls[chosen]).sum(axis=1)
    return np.reshape(matrix[:, -1] @ matrix[:, -1] - explained, [size] * count)


def representative_rows(keys: Sequence[Floats]) -> tuple[Ints, Floats] | None:
    """Some of many rows, and how many each stands for. None if the rows are few.

    A large power fits the most extreme rows alone, so both tails of each key are kept whole.
    """
    if (n_rows := len(keys[0])) <= _MOST_ROWS:
        return None
    is_tail = np.zeros(n_rows, dtype=bool)
    for key in keys:
        order = np.argpartition(key, [_TAIL_ROWS, -_TAIL_ROWS])
        is_tail[order[:_TAIL_ROWS]] = is_tail[order[-_TAIL_ROWS:]] = True
    tails, others = np.flatnonzero(is_tail), np.flatnonzero(~is_tail)
    drawn = np.random.default_rng(0).choice(others, min(_SAMPLED_ROWS, len(others)), replace=False)
    multiples = np.repeat([1.0, len(others) / len(drawn)], [len(tails), len(drawn)])
    return np.append(tails, drawn), multiples
