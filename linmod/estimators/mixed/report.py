"""The tables and notes of a mixed fit, and its random effects in statsmodels' forms."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy.linalg import block_diag

from linmod.display import numbers
from linmod.display.document import Cells
from linmod.errors import InferenceError, counted, listing
from linmod.estimators.mixed.state import FactorState, MixedState, Pairs
from linmod.estimators.mixed.structure import RandomFactor, blocks_of
from linmod.inference.distributions import t_critical
from linmod.inference.estimates import WaldEstimates, estimates_table, mark_rows
from linmod.types import Floats, ratio

#: The values of `df=`, each as it reads in a note.
DF_METHODS = {"satterthwaite": "Satterthwaite's", "kenward-roger": "Kenward and Roger's"}
_RIDGE_NOTE = (
    "The likelihood is all but flat, so other variances fit as well as these. Centre the "
    "variable of any uncorrelated slope, or simplify the random terms."
)


def entries(factor: RandomFactor) -> Iterator[tuple[int, int]]:
    """The places of a factor's free variances and covariances, in the lower triangle by rows."""
    for block in blocks_of([factor]):
        span = range(block.start, block.stop)
        yield from ((row, column) for row in span for column in span if column <= row)


def _correlations(state: FactorState) -> Floats:
    deviations = np.sqrt(np.diag(state.covariance))
    return np.clip(ratio(ratio(state.covariance, deviations), deviations[:, None]), -1.0, 1.0)


def components_frame(pairs: Pairs, scale: float) -> pd.DataFrame:
    records: list[tuple[Any, ...]] = []
    for factor, state in pairs:
        names, covariance, correlations = factor.names, state.covariance, _correlations(state)
        for row, column in sorted(entries(factor), key=lambda pair: (pair[0] != pair[1], pair[1])):
            value = covariance[row, column]
            deviation = np.sqrt(value) if row == column else np.nan
            correlation = np.nan if row == column else correlations[row, column]
            records.append((factor.label, names[column], names[row], value, deviation, correlation))
    records.append(("Residual", "", "", scale, np.sqrt(scale), np.nan))
    return pd.DataFrame(
        records, columns=["group", "term", "other", "estimate", "std_dev", "correlation"]
    )


def effects_frame(pairs: Pairs, alpha: float) -> pd.DataFrame:
    frames = []
    for factor, state in pairs:
        variances = np.einsum("gaa->ag", state.user_conditional).ravel()
        values, errors = state.user_effects.T.ravel(), np.sqrt(np.maximum(variances, 0.0))
        margins = t_critical(alpha / 2, np.inf) * errors
        columns = {
            "group": factor.label,
            "term": np.repeat(factor.names, factor.grouping.n_groups),
            "level": pd.Series(factor.grouping.levels * len(factor.names), dtype=object),
            "estimate": values,
            "std_error": errors,
            "lower": values - margins,
            "upper": values + margins,
        }
        frames.append(pd.DataFrame(columns))
    return pd.concat(frames, ignore_index=True).infer_objects()


def variance_table(pairs: Pairs, scale: float) -> Cells:
    rows = []
    for factor, state in pairs:
        correlations, free = _correlations(state), list(entries(factor))
        for place, name in enumerate(factor.names):
            earlier = [correlations[row, column] for row, column in free if column < row == place]
            rows.append([f"{factor.label}: {name}", *(numbers.fixed(each, 3) for each in earlier)])
    rows.append(["Residual"])
    variances = np.concatenate([*(np.diag(state.covariance) for _, state in pairs), [scale]])
    sizes = map(numbers.column, (variances, np.sqrt(variances)))
    for row, *cells in zip(rows, *sizes, strict=True):
        row[1:1] = cells
    width = max(map(len, rows))
    header = ["Random effects", "Variance", "Std. dev.", "Correlation", *[""] * width][:width]
    exact = {"estimate": variances, "std_dev": np.sqrt(variances)}
    return Cells(header, [row + [""] * (width - len(row)) for row in rows], exact)


def describe_groups(pairs: Pairs) -> str:
    parts = []
    for factor, state in pairs:
        sizes = " to ".join(f"{size:,}" for size in dict.fromkeys(state.sizes))
        parts.append(f"{factor.label}: {counted(factor.grouping.n_groups, 'group')} of {sizes}")
    return "; ".join(parts)


def criteria_note(reml: bool) -> str:
    note = "AIC and BIC count the residual variance as a parameter; those of OLS and GLS do not."
    return note + " By REML they compare only REML fits with the same fixed terms." * reml


def doubts(pairs: Pairs, state: MixedState) -> list[str]:
    """What is unusual about the maximum, for the fit's warning and its summary."""
    if state.errors is not None and not state.errors.is_converged:
        # The structure's own report says so.
        return []
    if not state.converged:
        return [
            f"NOT CONVERGED after {counted(state.n_iterations, 'iteration')}: the estimates may "
            "not maximize the likelihood. Raise maxiter, or simplify the random terms."
        ]
    ridge = _RIDGE_NOTE if state.is_flat and not state.has_no_residual else None
    return [*filter(None, [_boundary_note(pairs, state), ridge])]


def _boundary_note(pairs: Pairs, state: MixedState) -> str | None:
    causes = ["the residual variance is zero"] if state.has_no_residual else []
    for factor, own in pairs:
        variances = np.diag(own.covariance)
        zeros = [name for name, value in zip(factor.names, variances, strict=True) if not value]
        if zeros:
            causes.append(f"the variance of {listing(zeros)} by {factor.label} is zero")
        if own.rank < len(variances) - len(zeros):
            causes.append(f"some effects of {factor.label} are perfectly correlated")
    if not causes:
        return None
    narrow = (
        " Intervals for group means and effects are then too narrow: in simulations, those of 95% "
        "covered only 50 to 60% of the true means."
        if any(own.rank < len(own.root) for _, own in pairs)
        else ""
    )
    return (
        f"The fit is singular, on the boundary: {', and '.join(causes)}. The estimates do maximize "
        f"the likelihood, but they take the boundary as known.{narrow} Consider simpler random "
        "terms, or fixed effects if the groups themselves are of interest."
    )


def fixed_table(names: Sequence[str], estimates: WaldEstimates, alpha: float) -> Cells:
    table = estimates_table(names, estimates.columns(alpha), alpha)
    if "df" not in table.header:
        table.header.insert(3, "df")
        for row, df in zip(table.rows, estimates.df, strict=True):
            row.insert(3, numbers.fixed(df, 1))
    mark_rows(table, np.isnan(estimates.values), "aliased")
    table.header[0] = "Fixed effects"
    return table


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
        names = factor.statsmodels_names
        prefix = f"{factor.label}: " if len(_main(pairs)) > 1 else ""
        for row, column in entries(factor):
            name = f"{names[row]} Var" if row == column else f"{names[column]} x {names[row]} Cov"
            name = f"{factor.label} Var" if factor.is_component else prefix + name
            errors[name] = state.covariance_errors[row, column]
    return pd.Series(errors, dtype=float)


def _main(pairs: Pairs) -> Pairs:
    """Without the components of `vc_formula`, which statsmodels keeps apart."""
    return [pair for pair in pairs if not pair[0].is_component]


def _each_group(
    pairs: Pairs, part: Callable[[FactorState], Floats]
) -> Iterator[tuple[Any, Any, Any]]:
    """Each group's key in statsmodels' dicts, its share of an array, and the effects' names."""
    for factor, state in pairs:
        names = pd.Index(factor.statsmodels_names)
        for level, values in zip(factor.grouping.levels, part(state), strict=True):
            yield level if len(pairs) == 1 else (factor.label, level), values, names


def by_group(pairs: Pairs) -> "dict[Any, pd.Series[float]]":
    if len(_main(pairs)) < len(pairs):
        return _by_outer_group(pairs)
    groups = _each_group(pairs, lambda state: state.user_effects)
    return {key: pd.Series(row, names) for key, row, names in groups}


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
    groups = _each_group(pairs, lambda state: state.user_conditional)
    return {key: pd.DataFrame(matrix, names, names) for key, matrix, names in groups}
