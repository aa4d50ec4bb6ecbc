"""Choosing alpha."""

from collections.abc import Callable, Sequence

import numpy as np
import pandas as pd

from linmod.core.folds import Reduced, training_sets
from linmod.display.progress import Progress
from linmod.errors import InferenceError
from linmod.estimators.penalized.penalties import Penalty, Solutions
from linmod.estimators.penalized.standardized import Standardized
from linmod.types import Floats


def cross_validated(
    penalty: Penalty,
    alphas: Floats,
    folds: Sequence[Reduced],
    standardize: Callable[[Reduced], Standardized],
) -> tuple[dict[str, Floats], bool]:
    """The mean squared error at each alpha with its standard error, and whether all converged."""
    errors, converged = [], True
    with Progress("Cross-validation", len(folds), "folds") as progress:
        for held, rest in zip(folds, training_sets(folds), strict=True):
            data = standardize(rest)
            solutions = penalty.solve(data, alphas)
            residuals = held.matrix[:, -1:] - held.matrix[:, :-1] @ data.working_coefficients(
                solutions.coefficients
            )
            errors.append(np.square(residuals).sum(axis=0) / held.mass)
            converged &= solutions.converged
            progress.show(len(errors))
    masses = [fold.mass for fold in folds]
    means = np.average(errors, axis=0, weights=masses)
    variances = np.average(np.square(errors - means), axis=0, weights=masses) / (len(folds) - 1)
    return {"cv": means, "std_error": np.sqrt(variances)}, converged


def information(
    name: str, data: Standardized, solutions: Solutions, df: Floats, is_sparse: bool
) -> Floats:
    """GCV or BIC, with the effective df, intercept included, for the number of coefficients."""
    n, ssr = data.rows.nobs, data.ssr(solutions.coefficients)
    # Near interpolation these would reward fitting the noise. Ridge's GCV alone stays sound.
    is_wide = len(data.columns) >= n - 1 and (is_sparse or name == "bic")
    spare = np.where(df < (n / 2 if is_wide else n), n - df, np.nan)
    if name == "gcv":
        return np.asarray(n * ssr / spare**2)
    with np.errstate(divide="ignore"):
        deviance = n * (np.log(2 * np.pi * ssr / n) + 1) + data.problem.whitener.log_determinant
    return np.asarray(deviance + df * np.log(float(n)) + 0 * spare)


def chosen_row(table: pd.DataFrame, name: str, rule: str) -> int:
    """Of alphas that do equally well, the largest."""
    values = table[name].to_numpy()
    if np.isnan(values).all():
        raise InferenceError(f"There are too few rows for {name} to choose alpha. Give a number.")
    best = int(np.nanargmin(values))
    return (
        best
        if rule == "min"
        else int(np.argmax(values <= values[best] + table["std_error"].iloc[best]))
    )
