"""Order statistics of rows that may each stand for several observations."""

import numpy as np

from linmod.types import Floats, Ints, Mask


def quantile(values: Floats, share: float, counts: Floats | None) -> float:
    """What `numpy.quantile` would give if each row were repeated by its count."""
    place = share * ((len(values) if counts is None else counts.sum()) - 1)
    before = int(place)
    if counts is None:
        parted = np.partition(values, before)
        low = parted[before]
        high = parted[before + 1 :].min() if place > before else low
    else:
        low, high = values[rows_at(values, np.array([before, np.ceil(place)]), counts)]
    return float(low + (place - before) * (high - low))


def rows_at(values: Floats, places: Floats, counts: Floats | None) -> Ints:
    """The row that holds the observation at each of these places in order, counted from 0."""
    order = smallest(values, int(places.max()) + 1)
    if counts is None:
        return order[places.astype(np.intp)]
    return order[np.searchsorted(np.cumsum(counts[order]), places, side="right")]


def smallest(values: Floats, count: int) -> Ints:
    """The rows of the smallest values, in order."""
    if 2 * count >= len(values):
        return np.argsort(values)[:count]
    rows = np.argpartition(values, count)[:count]
    return rows[np.argsort(values[rows])]


def typical_size(values: Floats) -> float:
    """Roughly the median size of the values that are not zero; zero if all are."""
    sizes = np.abs(values if values.all() else values[values != 0])
    sample = sizes[:: len(sizes) // 1000 + 1]
    return float(np.partition(sample, len(sample) // 2)[len(sample) // 2]) if len(sample) else 0.0


def count_of(chosen: Mask, counts: Floats | None) -> int:
    """The number of observations in some of the rows."""
    return int(np.count_nonzero(chosen) if counts is None else counts @ chosen)
