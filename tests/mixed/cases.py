"""Grouped frames, and the mixed model worked out with n × n matrices."""

import warnings

import numpy as np
import pandas as pd
from scipy.linalg import block_diag

import linmod
from tests.support import REFERENCE


def real(name, gap=None):
    path = REFERENCE / "data" / f"{name}.csv"
    data = pd.read_csv(path) if path.exists() else linmod.datasets.load(name)
    return data if gap is None else data[np.arange(1, len(data) + 1) % gap != 0]


def grouped(seed=0, n=150, n_groups=12):
    """Unbalanced groups g, with h and then i nested in them and k crossed."""
    rng = np.random.default_rng(seed)
    g = rng.choice(n_groups, n, p=rng.dirichlet(np.full(n_groups, 3.0)))
    h, i, k = rng.integers(3, size=n), rng.integers(2, size=n), rng.integers(7, size=n)
    x, z = rng.normal(size=(2, n))
    y = 2 + x + 0.7 * rng.normal(size=n) + rng.normal(size=(n_groups, 3))[g, h]
    y += rng.normal(size=(n_groups, 3, 2))[g, h, i]
    for codes, slope in ((g, x), (k, z)):
        y += 1.5 * rng.normal(size=n_groups)[codes] + rng.normal(size=n_groups)[codes] * slope
    columns = {"y": y, "x": x, "z": z, "g": [f"g{code:02}" for code in g], "h": h, "i": i, "k": k}
    extras = {"a": rng.choice(list("pqr"), n), "w": rng.uniform(0.5, 3, n)}
    return pd.DataFrame(columns | extras | {"f": rng.integers(1, 4, n)})


def fitted(formula, data, reml=True, df="satterthwaite", **options):
    """The fit, with no warning if it is singular."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The fit is singular")
        return linmod.MixedLM(formula, data, **options).fit(reml, df=df)


class Dense:
    """`y ~ x` with random terms that are lists of grouping columns and of slopes, "1" for ones."""

    def __init__(self, data, terms, reml, weights=None):
        self.reml, self.y = reml, data.y.to_numpy()
        self.x = np.column_stack([np.ones(len(data)), data.x])
        self.r = np.diag(np.ones(len(data)) if weights is None else 1 / data[weights].to_numpy())
        self.parts = []
        for groups, slopes in terms:
            indicators = pd.get_dummies(data.groupby(groups).ngroup()).to_numpy(float)
            values = data.assign(**{"1": 1.0})[slopes].to_numpy()
            self.parts.append((indicators[:, :, None] * values[:, None]).reshape(len(data), -1))
        self.z = np.hstack(self.parts)

    def g(self, covariances):
        pairs = zip(self.parts, covariances, strict=True)
        return block_diag(*(np.kron(np.eye(z.shape[1] // len(c)), c) for z, c in pairs))

    def v(self, covariances, scale):
        return self.z @ self.g(covariances) @ self.z.T + scale * self.r

    def gls(self, covariances, scale):
        weighted = np.linalg.solve(self.v(covariances, scale), self.x)
        covariance = np.linalg.inv(self.x.T @ weighted)
        return covariance @ weighted.T @ self.y, covariance

    def llf(self, covariances, scale):
        v, (beta, covariance) = self.v(covariances, scale), self.gls(covariances, scale)
        residuals, df = self.y - self.x @ beta, len(self.y) - 2 * self.reml
        total = np.linalg.slogdet(v)[1] + residuals @ np.linalg.solve(v, residuals)
        return -(total + df * np.log(2 * np.pi) - self.reml * np.linalg.slogdet(covariance)[1]) / 2

    def profiled(self, ratios):
        """The likelihood at the best scale."""
        residuals = self.y - self.x @ self.gls(ratios, 1.0)[0]
        scale = residuals @ np.linalg.solve(self.v(ratios, 1.0), residuals)
        scale /= len(self.y) - 2 * self.reml
        return self.llf([scale * ratio for ratio in ratios], scale)


def covariances_of(fit):
    matrix = fit.cov_re
    if matrix.index.nlevels == 1:
        return [matrix.to_numpy()]
    groups = matrix.index.get_level_values("group")
    return [matrix.loc[groups == group, groups == group].to_numpy() for group in groups.unique()]
