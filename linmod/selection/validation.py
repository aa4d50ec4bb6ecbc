"""Cross-validation of one model."""

from typing import Any

import numpy as np
import pandas as pd

from linmod.base.folds import held_out_ssr, read_folds
from linmod.base.model import specification_of
from linmod.core.problem import Problem
from linmod.core.solver import column_noise
from linmod.design.store import InPartitions
from linmod.display.frame import Table
from linmod.display.numbers import significant
from linmod.display.progress import Progress
from linmod.errors import InferenceWarning, RankWarning, listing, warn
from linmod.linalg.triangle import norms
from linmod.options import checked
from linmod.selection.search import largest_model


def warn_of_lone_levels(subject: str) -> None:
    warn(
        f"{subject} is NaN: a fold holds a level or cell that no other fold in its training set "
        "has, or that set has too few rows. Merge rare levels, or choose other folds.",
        RankWarning,
    )


@checked
def cross_validate(
    model: Any, folds: Any = 10, seed: int = 0, *, groups: Any = None
) -> pd.DataFrame:
    """Estimate how well a model predicts, by predicting each fold of the rows from the rest.

    Parameters
    ----------
    model : OLS, WLS, GLS or their results
        The model to assess.
    folds : int, the fold of each row, or a splitter
        A number of random folds; a column's name, an array or a Series; or a splitter of
        scikit-learn's, such as `TimeSeriesSplit()`, which divides the rows that the model uses.
    seed : int
        It fixes the random folds: the same seed gives the same folds.
    groups : str, array or Series, optional
        Rows that must stay in one fold together. "a:b" or a list of columns makes a group of
        each combination. A splitter such as `GroupKFold()` is given these groups.

    Returns
    -------
    Table
        A row for each fold, with these columns:

        - `nobs`: the number of observations in the fold.
        - `sse`: the sum of their squared prediction errors, with any weights.
        - `mse`: `sse` divided by `nobs`, or by the sum of the weights.

    See Also
    --------
    RegressionResults.press : The sum of squared errors when each row is a fold.
    RegressionResults.score : The errors in separate test data.

    Examples
    --------
    >>> import linmod
    >>> model = linmod.OLS("stack_loss ~ air_flow", linmod.datasets.load("stackloss"))
    >>> linmod.cross_validate(model, folds=3)["nobs"].tolist()
    [7, 7, 7]
    """
    specification = specification_of(largest_model(model))
    sample = specification.sample
    if not isinstance(sample.store, InPartitions):
        sample.check_unchanged()
    if specification.whitener.estimated is not None:
        warn(
            "The structure of the errors is held at its estimate from all the rows, and the errors "
            "are whitened by it. To compare models, give each the same: sigma=fit.sigma.",
            InferenceWarning,
        )
    problem = Problem.of(sample, specification.whitener)
    parts = read_folds(specification, problem, folds, seed, groups)
    noise = column_noise(sample.design, norms(parts.whole.matrix[:, :-1]))
    errors = []
    with Progress("Cross-validation", len(parts), "folds") as progress:
        for held, rest in parts:
            errors.append(held_out_ssr(rest.matrix, held.matrix, noise))
            progress.show(len(errors))
    if (lost := np.flatnonzero(np.isnan(errors))).size:
        warn_of_lone_levels(f"The error of fold {listing(lost)}")
    mse = np.array(errors) / parts.masses
    columns = {"nobs": [part.nobs for part in parts.held], "sse": errors, "mse": mse}
    overall = sum(errors) / sum(parts.masses)
    shown, root = significant(overall), significant(overall**0.5)
    return Table(
        pd.DataFrame(columns).rename_axis("fold"),
        title=f"{len(errors)}-fold cross-validation of {specification.describe()}",
        notes=f"Over all folds, the mean squared error is {shown}, and its root is {root}.",
    )
