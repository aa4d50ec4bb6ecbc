"""Choosing among fits that run from the simplest to the most flexible."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from linmod import canvas
from linmod.base.folds import Folds, Reduced, read_folds
from linmod.base.specification import Specification
from linmod.core.problem import Problem
from linmod.display.progress import Progress
from linmod.errors import InferenceError, OptionError
from linmod.types import Floats

# Criteria that agree to this share differ only by rounding.
_TIE = 1e-10


@dataclass(frozen=True, eq=False)
class Tuning:
    criterion: str
    description: str
    table: pd.DataFrame
    converged: bool

    def best_row(self, rule: str) -> int:
        """Of fits that do equally well, the simplest."""
        name, values = self.criterion, self.table[self.criterion].to_numpy()
        if np.isnan(values).all():
            raise InferenceError(
                f"There are too few rows for {name} to choose alpha. Give a number."
            )
        best = int(np.nanargmin(values))
        slack = self.table["std_error"].iloc[best] if rule == "1se" else 0.0
        return int(np.argmax(values <= values[best] + slack + _TIE * abs(values[best])))


def folds_for_tuning(
    specification: Specification, problem: Problem, folds: Any, seed: int | None, groups: Any
) -> Folds:
    """By default 10 folds, with seed 0."""
    count = min(10, len(specification.sample.rows)) if folds is None else folds
    return read_folds(specification, problem, count, seed or 0, groups)


def cross_validated(
    folds: Folds, candidates: pd.DataFrame, rule: str, fit: Callable[[Reduced], tuple[Floats, bool]]
) -> Tuning:
    """Add the error of each candidate to its row.

    `fit` gives working coefficients, a column for each candidate, and whether they converged.
    """
    if rule == "1se" and len(folds) < 2:
        raise OptionError('One split gives no standard error. Use more splits, or rule="min".')
    errors, converged = [], True
    with Progress("Cross-validation", len(folds), "folds") as progress:
        for held, rest in folds:
            working, is_exact = fit(rest)
            residuals = held.matrix[:, -1:] - held.matrix[:, :-1] @ working
            errors.append(np.square(residuals).sum(axis=0) / held.mass)
            converged &= is_exact
            progress.show(len(errors))
    means = np.average(errors, axis=0, weights=folds.masses)
    spread = np.average(np.square(errors - means), axis=0, weights=folds.masses)
    table = candidates.assign(cv=means, std_error=np.sqrt(spread / (len(folds) - 1 or np.nan)))
    description = folds.describe() + (", within one standard error" if rule == "1se" else "")
    return Tuning("cv", description, table, converged)


def draw_criterion(ax: Any, table: pd.DataFrame, name: str, chosen: float) -> str:
    """Draw a criterion against the table's index, and ring the choice. Returns its label."""
    if name == "cv":
        band = table[name] - table["std_error"], table[name] + table["std_error"]
        ax.fill_between(table.index, *band, color=canvas.BLUE, alpha=0.2, linewidth=0)
    ax.plot(table.index, table[name], color=canvas.BLUE, linewidth=1.6)
    ring = {"markersize": 11, "markerfacecolor": "none", "markeredgewidth": 1.6}
    ax.plot(chosen, table[name].loc[chosen], "o", color=canvas.VERMILION, **ring)
    return "Cross-validated error" if name == "cv" else name.upper()
