"""Data with two endogenous columns, and the covariances to try on them."""

import numpy as np

from tests.support import close, random_frame

COVARIANCES = [
    ("nonrobust", {}),
    *((f"HC{variant}", {}) for variant in (0, 1, 3, 4)),
    ("cluster", {"groups": "g"}),
    ("cluster", {"groups": ["plant", "shift"]}),
    ("CR2", {"groups": "g"}),
    ("HAC", {"maxlags": 3}),
    ("hac-panel", {"groups": "g", "time": "year"}),
    ("hac-groupsum", {"time": "year"}),
]


def frame(seed=0, n=150, strength=1.0):
    """d and e are endogenous, and z, u and v are instruments."""
    data, rng = random_frame(seed, n), np.random.default_rng(seed + 100)
    u, v, shared, own = rng.normal(size=(4, n))
    d = 5 + strength * (u + 0.3 * data.z - 0.5 * v) + data.x + shared
    e = strength * (v + 0.2 * u) + 0.5 * shared + own
    y = 20 + data.x + (data.a == "q") + 2 * d + (shared + rng.normal(size=n)) * (1 + 0.3 * abs(u))
    year, plant, shift = rng.integers(2000, 2020, n), *rng.integers(n // 2, size=(2, n))
    return data.assign(y=y, d=d, e=e, u=u, v=v, year=year, plant=plant, shift=shift)


def assert_same(fit, expected, rtol=1e-9):
    """Every statistic of the fit, for the coefficients that it has."""
    close(fit.tidy(), expected.tidy().loc[fit.params.index], rtol)
    close(fit.weak_instruments(), expected.weak_instruments(), rtol)
    close(fit.wu_hausman().tidy(), expected.wu_hausman().tidy(), rtol)
    close(fit.sargan().tidy(), expected.sargan().tidy(), rtol)
    for name in ("nobs", "df_resid", "rsquared", "rsquared_adj", "scale"):
        close(getattr(fit, name), getattr(expected, name), rtol)
    if len(fit.weak_instruments()) == 1:
        close(fit.anderson_rubin().intervals, expected.anderson_rubin().intervals, rtol)
