"""From a DataFrame to the predictions of a regression on ten components."""

import numpy as np
from sklearn.cross_decomposition import PLSRegression
from sklearn.decomposition import PCA
from sklearn.linear_model import LinearRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import linmod
from benchmarks.harness import against_peers, race, time_in_r
from benchmarks.selection import sparse_frame


def _against(kind, peer, targets):
    data = sparse_frame(100_000, 200)
    X = data.drop(columns="y")
    contestants = {
        "linmod": lambda: kind("y ~ .", data).fit(10).predict(X[:5]),
        "scikit-learn": lambda: peer.fit(X, data.y).predict(X[:5]),
    }
    return against_peers(f"{kind.__name__}, 100,000 × 200", race(contestants, 3), targets)


def pls():
    return _against(linmod.PLS, PLSRegression(10), {"scikit-learn": 5})


def pcr():
    return _against(linmod.PCR, make_pipeline(StandardScaler(), PCA(10), LinearRegression()), {})


def pls_cv():
    """linmod tries all 200 numbers of components, and R the first ten."""
    data = sparse_frame(10_000, 200)
    folds = np.arange(len(data)) % 10
    timings = race({"linmod": lambda: linmod.PLS("y ~ .", data).fit(folds=folds).tuning.cv[1:11]})
    call = """pls::plsr(y ~ ., 10, data = d, scale = TRUE, validation = "CV",
        segments = split(1:nrow(d), 1:nrow(d) %% 10))$validation$PRESS / nrow(d)"""
    timings |= time_in_r(data, call, 1)
    return against_peers("PLS, 10-fold CV, 10,000 × 200", timings, {})
