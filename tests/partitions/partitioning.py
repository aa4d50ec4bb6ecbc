"""Cutting frames into partitions."""

import uuid
from itertools import pairwise

import numpy as np

import linmod
from tests.support import close


def split(data, seed, most=6):
    """Pieces of random lengths, one of them empty and one a single row."""
    cuts = np.random.default_rng(seed).integers(0, len(data), 1 + seed % (most - 2))
    ends = sorted([0, *cuts, cuts[0], cuts[0] + 1, len(data)])
    return [data.iloc[start:stop] for start, stop in pairwise(ends)]


def as_chunks(parts):
    return linmod.Chunks(lambda: iter(parts))


def as_dask(parts):
    import dask.dataframe

    meta = parts[0].iloc[:0]
    # Without a name of its own, Dask would reuse an earlier frame that was made of equal parts.
    return dask.dataframe.from_map(
        lambda k, name: parts[k],
        range(len(parts)),
        args=[uuid.uuid4().hex],
        meta=meta,
        enforce_metadata=False,
    )


def assert_same_fit(fit, expected):
    assert list(fit.params.index) == list(expected.params.index)
    close(fit.params, expected.params, 1e-10, 1e-13)
    close(fit.cov_params(), expected.cov_params(), 1e-10, 1e-13 * np.nanmax(expected.bse) ** 2)
    close(fit.glance(), expected.glance(), 1e-10)
    assert str(fit.summary()) == str(expected.summary())
