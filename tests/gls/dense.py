"""Data with structured errors, and their covariances and likelihoods as whole matrices."""

import numpy as np
import pandas as pd
from scipy import linalg, signal


def autocorrelations(phi, count):
    """From the weights of the moving average that the autoregression equals."""
    weights = signal.lfilter([1], np.append(1, -np.array(phi)), np.eye(1, 4000)[0])
    return np.array([weights[lag:] @ weights[: 4000 - lag] for lag in range(count)]) / (
        weights @ weights
    )


def same_group(data):
    return np.equal.outer(data.g.to_numpy(), data.g.to_numpy())


def serial(data, phi):
    lags = np.abs(np.subtract.outer(data.t.to_numpy(), data.t.to_numpy()))
    return autocorrelations(phi, lags.max() + 1)[lags] * same_group(data)


def exchangeable(data, rho):
    return rho * same_group(data) + (1 - rho) * np.eye(len(data))


def scaled(correlation, deviations):
    return correlation * np.outer(deviations, deviations)


def log_likelihood(fit, sigma, reml):
    factor = np.linalg.cholesky(sigma)
    x, y = (
        linalg.solve_triangular(factor, v, lower=True) for v in (fit.model.exog, fit.model.endog)
    )
    df = len(y) - reml * x.shape[1]
    ssr = np.linalg.lstsq(x, y, rcond=None)[1][0]
    deviance = df * (np.log(2 * np.pi * ssr / df) + 1) + np.linalg.slogdet(sigma)[1]
    return -(deviance + reml * np.linalg.slogdet(x.T @ x)[1]) / 2


def panel(seed, n_groups=6, length=14, phi=(0.6,), power=0.0, kept=0.8, shuffled=True):
    """Series g in time t, with gaps, whose errors have a standard deviation of `v ** power`."""
    rng = np.random.default_rng(seed)
    noise = rng.normal(size=(n_groups, length + 100))
    errors = signal.lfilter([1], np.append(1, -np.array(phi)), noise)[:, 100:].ravel()
    n = len(errors)
    data = pd.DataFrame(
        {
            "g": np.repeat([f"g{k}" for k in range(n_groups)], length),
            "t": np.tile(np.arange(length), n_groups),
            "x": rng.normal(size=n),
            "z": rng.normal(size=n),
            "v": rng.uniform(1, 6, n),
            "w": rng.uniform(0.5, 2, n),
            "a": rng.choice(list("pqr"), n),
        }
    )
    data["y"] = 30 + 3 * data.x + (data.a == "q") + errors * data.v**power
    data = data[rng.random(n) < kept]
    return data.sample(frac=1, random_state=seed) if shuffled else data
