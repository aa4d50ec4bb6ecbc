"""From a DataFrame and a formula to the chosen model, or to the path."""

import numpy as np
import pandas as pd
from sklearn.linear_model import LassoCV, lars_path
from sklearn.model_selection import PredefinedSplit

import linmod
from benchmarks.harness import against_peers, race, time_in_r


def sparse_frame(n_rows, n_columns, correlation=0.2):
    """Equally correlated predictors with means of 0 to 50. The first ten have coefficient 1."""
    rng = np.random.default_rng(0)
    values = np.sqrt(1 - correlation) * rng.standard_normal((n_rows, n_columns))
    values += np.sqrt(correlation) * rng.standard_normal((n_rows, 1))
    values += np.linspace(0, 50, n_columns)
    response = values[:, :10].sum(axis=1) + 3 * rng.standard_normal(n_rows)
    names = [f"x{k}" for k in range(1, n_columns + 1)]
    return pd.DataFrame(np.column_stack([response, values]), columns=["y", *names])


def standardized(data):
    values = data.drop(columns="y").to_numpy()
    return (values - values.mean(axis=0)) / values.std(axis=0), (data.y - data.y.mean()).to_numpy()


def stepwise():
    data = sparse_frame(20_000, 40)
    timings = race({"linmod": lambda: linmod.stepwise(linmod.OLS("y ~ .", data)).best.ssr})
    timings |= time_in_r(data, "deviance(step(lm(y ~ ., d), trace = 0))", 1)
    return against_peers("Stepwise by AIC, 20,000 × 40", timings, {"R": 100})


def subsets():
    data = sparse_frame(2000, 40)
    timings = race({"linmod": lambda: linmod.best_subsets(linmod.OLS("y ~ .", data)).table.ssr[1:]})
    timings |= time_in_r(data, "summary(leaps::regsubsets(y ~ ., d, nvmax = 40))$rss")
    return against_peers("Best subsets, 2,000 × 40", timings, {"R": 3})


def lasso_cv():
    data = sparse_frame(100_000, 200)
    folds = np.arange(len(data)) % 10

    def by_scikit_learn():
        return (
            LassoCV(cv=PredefinedSplit(folds)).fit(*standardized(data)).mse_path_.mean(axis=1).min()
        )

    timings = race(
        {
            "linmod": lambda: linmod.Lasso("y ~ .", data).fit("cv", folds=folds).tuning.cv.min(),
            "scikit-learn": by_scikit_learn,
        },
        3,
    )
    call = "min(glmnet::cv.glmnet(as.matrix(d[-1]), d$y, foldid = 0:(nrow(d) - 1) %% 10 + 1)$cvm)"
    timings |= time_in_r(data, call, 1)
    # The peers stop at looser tolerances, on their own grids of alpha.
    return against_peers(
        "Lasso, 10-fold CV, 100,000 × 200", timings, {"R": 10, "scikit-learn": 1}, atol=1e-3
    )


def lasso_path():
    data = sparse_frame(200, 5000)
    contestants = {
        "linmod": lambda: linmod.Lasso("y ~ .", data).path().params.index[:100],
        "scikit-learn": lambda: lars_path(*standardized(data), method="lasso")[0][:100],
    }
    return against_peers("Lasso path, 200 × 5,000", race(contestants, 15), {"scikit-learn": 1})
