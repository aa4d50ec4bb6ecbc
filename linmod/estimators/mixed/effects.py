"""The random effects and their covariances, in the forms that statsmodels gives them."""

from typing import Any

import numpy as np
import pandas as pd
from scipy.linalg import block_diag

from linmod.errors import InferenceError
from linmod.estimators.mixed import report
from linmod.estimators.mixed.report import Pairs
from linmod.estimators.mixed.structure import RandomFactor


def covariance_frame(pairs: Pairs) -> pd.DataFrame:
    pairs = _main(pairs)
    index = pd.MultiIndex.from_tuples(
        [(factor.label, name) for factor, _ in pairs for name in factor.statsmodels_names],
        names=["group", "term"],
    )
    labels = index if len(pairs) > 1 else index.get_level_values(1).rename(None)
    matrix = block_diag(np.empty((0, 0)), *(state.covariance for _, state in pairs))
    return pd.DataFrame(matrix, labels, labels.copy())


def covariance_errors(pairs: Pairs) -> "pd.Series[float]":
    errors = {}
    for factor, state in pairs:
        names, prefix = (
            factor.statsmodels_names,
            f"{factor.label}: " * (len(_main(pairs)) > 1),
        )
        for row, column in report.entries(factor):
            name = f"{names[row]} Var" if row == column else f"{names[column]} x {names[row]} Cov"
            name = f"{factor.label} Var" if factor.is_component else prefix + name
            errors[name] = state.covariance_errors[row, column]
    return pd.Series(errors, dtype=float)


def _main(pairs: Pairs) -> Pairs:
    """Without the components of `vc_formula`, which statsmodels keeps apart."""
    return [pair for pair in pairs if not pair[0].is_component]


def _keys(pairs: Pairs, factor: RandomFactor) -> list[Any]:
    levels = factor.grouping.levels
    return levels if len(pairs) == 1 else [(factor.label, level) for level in levels]


def by_group(pairs: Pairs) -> "dict[Any, pd.Series[float]]":
    if len(_main(pairs)) < len(pairs):
        return _by_outer_group(pairs)
    effects: dict[Any, pd.Series[float]] = {}
    for factor, state in pairs:
        names, rows = pd.Index(factor.statsmodels_names), state.user_effects
        effects |= {
            k: pd.Series(row, names) for k, row in zip(_keys(pairs, factor), rows, strict=True)
        }
    return effects


def _by_outer_group(pairs: Pairs) -> "dict[Any, pd.Series[float]]":
    """As statsmodels lists variance components: within each of `groups`."""
    found: dict[Any, dict[str, float]] = {}
    for factor, state in pairs:
        variables = [variable.label for variable in factor.grouping.encoder.predictors[1:]]
        for level, row in zip(factor.grouping.levels, state.user_effects, strict=True):
            outer, *inner = level if variables else [level]
            names = factor.statsmodels_names
            if factor.is_component:
                parts = [f"{name}[{part}]" for name, part in zip(variables, inner, strict=True)]
                parts += [name for name in names if name != "Intercept"]
                names = [f"{factor.label}[{':'.join(parts)}]"]
            found.setdefault(outer, {}).update(zip(names, row, strict=True))
    return {outer: pd.Series(effects) for outer, effects in found.items()}


def conditional_covariances(pairs: Pairs) -> dict[Any, pd.DataFrame]:
    if len(_main(pairs)) < len(pairs):
        raise InferenceError(
            "Covariances between variance components are not kept. For the standard error of "
            "each effect, use tidy_random_effects()."
        )
    covariances: dict[Any, pd.DataFrame] = {}
    for factor, state in pairs:
        names = pd.Index(factor.statsmodels_names)
        matrices = zip(_keys(pairs, factor), state.user_conditional, strict=True)
        covariances |= {key: pd.DataFrame(matrix, names, names) for key, matrix in matrices}
    return covariances
