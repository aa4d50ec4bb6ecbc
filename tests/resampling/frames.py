"""Small panels, and least squares on plain arrays, for checks by brute force."""

import numpy as np
import pandas as pd


def panel(n_clusters=6, size=7, seed=0):
    """Clusters g of unequal sizes, with halves h; periods t and the factor a cross them."""
    rng = np.random.default_rng(seed)
    g = np.repeat(np.arange(n_clusters), size + np.arange(n_clusters) % 3)
    n = len(g)
    data = pd.DataFrame({"g": g, "w": rng.uniform(0.3, 3, n), "f": rng.integers(1, 4, n)})
    data["t"] = data.groupby("g").cumcount()
    data["h"] = 2 * g + data.t % 2
    data["a"] = rng.permutation(np.resize(list("pqr"), n))
    data["x"] = rng.normal(size=n) + rng.normal(size=n_clusters)[g]
    data["z"] = rng.normal(size=n) + 0.5 * data.x
    data["y"] = 0.3 * data.x + rng.normal(size=n) * (1 + data.z.abs()) + rng.normal(size=n)[g]
    return data


def clustered(model, cov_type="cluster", groups="g"):
    return model.fit(cov_type=cov_type, cov_kwds={"groups": groups})


def residuals(x, y):
    return y - x @ np.linalg.lstsq(x, y, rcond=None)[0]


def drawn_frames(data, clusters, draws, seed):
    """The frames that a bootstrap of pairs stands for, with `copy` numbering repeated clusters."""
    rng = np.random.default_rng(seed)
    codes = np.arange(len(data)) if clusters is None else pd.factorize(data[clusters])[0]
    for _ in range(draws):
        chosen = rng.integers(codes.max() + 1, size=codes.max() + 1)
        parts = [np.flatnonzero(codes == code) for code in chosen]
        copy = np.repeat(np.arange(len(parts)), list(map(len, parts)))
        yield data.iloc[np.concatenate(parts)].assign(copy=copy).reset_index(drop=True)
