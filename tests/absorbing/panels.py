"""Random panels, and their fits with dummies."""

import warnings

import numpy as np
import pandas as pd

import linmod


def panel(seed, n_rows=150, *, is_disconnected=False):
    """Unbalanced workers and firms. Firms are nested in regions, and `school` is a worker's own."""
    rng = np.random.default_rng(seed)
    worker = np.append(np.arange(48) // 3, rng.integers(16, size=n_rows - 48))
    firm = rng.integers(8, size=n_rows)
    if is_disconnected:
        firm = firm // 2 + 4 * (worker >= 8)
    data = pd.DataFrame(
        {
            "worker": worker,
            "firm": np.array(list("abcdefgh"))[firm],
            "region": firm // 2,
            "year": 2001 + rng.integers(4, size=n_rows),
            "t": rng.uniform(1, 5, n_rows),
            "x": rng.normal(10, size=n_rows) + worker / 8,
            "z": rng.normal(size=n_rows) + firm / 4,
            "v": rng.normal(size=n_rows),
            "a": rng.choice(list("pqr"), n_rows),
            "w": rng.uniform(0.3, 3, n_rows),
            "n": rng.integers(1, 4, n_rows),
            "school": rng.normal(12, size=16)[worker],
            "batch": rng.integers(12, size=n_rows),
        }
    )
    errors = rng.normal(size=n_rows) * data.t / 3
    return data.assign(y=20 + data.x - 0.5 * data.z + np.sin(worker) + np.cos(firm) + errors)


def quietly(call, *arguments, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", linmod.LinmodWarning)
        return call(*arguments, **options)


def fitted(formula, data, cov_type="nonrobust", cov_kwds=None, **options):
    estimator = linmod.WLS if "weights" in options else linmod.OLS
    return quietly(lambda: estimator(formula, data, **options).fit("auto", cov_type, cov_kwds))


def close(found, expected, rtol=1e-9):
    """Entries are judged beside the largest in their column."""
    found, expected = np.asarray(found, dtype=float), np.asarray(expected, dtype=float)
    assert found.shape == expected.shape
    sizes = np.abs(np.where(np.isfinite(expected), expected, 0)).max(axis=0 if found.ndim else None)
    sizes = np.where(sizes > 0, sizes, 1.0)
    np.testing.assert_allclose(found / sizes, expected / sizes, rtol=0, atol=rtol)
