"""How each kind of fit is put before the checks.

A fit that is not least squares is examined through a least-squares fit that has the same fitted
values, and whose residuals are those that its own equations balance. F tests of that fit are then
score tests of the real one.
"""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from linmod.base.inference import InferenceResults, estimate_of
from linmod.base.model import specification_of
from linmod.core.solver import solve
from linmod.diagnostics.checks.code import Names
from linmod.diagnostics.checks.subject import Subject
from linmod.diagnostics.common import fit_of
from linmod.types import Floats, Ints, ratio

_ALL = (
    *("response", "linearity", "interactions", "equal variance", "independence", "normality"),
    *("outliers", "influence", "collinearity"),
)


def _all_but(*names: str) -> tuple[str, ...]:
    return tuple(name for name in _ALL if name not in names)


def least_squares(
    results: InferenceResults, order_by: Any, estimators: Any = None, is_transformed: bool = False
) -> Subject:
    fit = fit_of(results)
    fit.sample.check_unchanged()
    notes = ["The checks are of the transformed response."] * is_transformed
    if fit.whitener.precisions is not None or fit.whitener.correlation is not None:
        notes.append(
            "The checks are of the whitened residuals, which allow for the weights or sigma."
        )
    if fit.whitener.frequencies is not None or fit.absorbed is not None:
        cause = "frequency weights" if fit.absorbed is None else "absorbed effects"
        notes.append(f"With {cause}, there is no search for outliers that hide each other.")
    return Subject(
        results=results,
        fit=fit,
        checks=_all_but("response") if is_transformed else _ALL,
        names=Names.in_use(results),
        order_by=order_by,
        note=" ".join(notes),
        estimators=estimators,
        is_transformed=is_transformed,
    )


def _stand_in(
    results: InferenceResults, errors: Floats, scale: float | None, residuals: str, **fields: Any
) -> Subject:
    """`scale` is the variance of the errors, for a fit that takes more df than it has columns."""
    own, fitted = estimate_of(results), np.asarray(results.fittedvalues)
    response, whitener = fitted + errors, specification_of(results.model).whitener
    offset = fitted - own.design.times(own.working.high)
    fit = solve(replace(own.sample, response=response, offset=offset), whitener, "auto")
    if scale:
        fit = replace(fit, df_resid=min(round(fit.ssr / scale), fit.df_resid))
    note = f"The tests are of {residuals}, so their p-values are approximate."
    return Subject(results=results, fit=fit, names=Names.in_use(results), note=note, **fields)


def _residuals(results: InferenceResults) -> Floats:
    estimate_of(results).sample.check_unchanged()
    return np.asarray(results.resid)


def robust(results: InferenceResults, order_by: Any, weights: Floats, scale: float) -> Subject:
    errors = _residuals(results)
    return _stand_in(
        results,
        errors * weights,
        None,
        "the residuals times their robust weights",
        checks=_all_but("normality"),
        order_by=order_by,
        resists_outliers=True,
        scaled_residuals=ratio(estimate_of(results).whitener.whiten_each(errors), scale),
    )


def quantile(results: InferenceResults, order_by: Any, q: float) -> Subject:
    deviations = np.sqrt(estimate_of(results).whitener.variances)
    errors = _residuals(results) / deviations
    size = float(np.abs(errors).mean())
    # The rows that the fit passes through are on neither side of it.
    sides = np.where(np.abs(errors) > 1e-9 * size, q - (errors < 0), 0.0)
    return _stand_in(
        results,
        size * sides * deviations,
        None,
        "the signs of the residuals",
        checks=_all_but("equal variance", "normality", "outliers"),
        order_by=order_by,
        resists_outliers=True,
    )


def additive(
    results: InferenceResults, order_by: Any, scale: float, concurvity: "pd.Series[float]"
) -> Subject:
    return _stand_in(
        results,
        _residuals(results),
        scale,
        "the residuals with the smooths held fixed",
        checks=_all_but("influence"),
        order_by=order_by,
        is_shrunk=True,
        concurvity=concurvity,
    )


def mixed(
    results: InferenceResults,
    order_by: Any,
    scale: float,
    groups: Ints,
    effects: pd.DataFrame,
    components: pd.DataFrame,
) -> Subject:
    """The frames are those of `tidy_random_effects` and `variance_components`."""
    own = components[components["term"] == components["other"]]
    variances: dict[Any, Any] = {(row.group, row.term): row.estimate for row in own.itertuples()}
    standardized = {}
    for (group, term), rows in effects.groupby(["group", "term"], sort=False):
        # The effects of small groups are shrunk most, so they vary least.
        spreads = np.sqrt(np.maximum(variances[group, term] - rows["std_error"].to_numpy() ** 2, 0))
        values = pd.Series(ratio(rows["estimate"].to_numpy(), spreads), rows["level"].to_numpy())
        standardized[f"{term} by {group}"] = values[np.isfinite(values)]
    return _stand_in(
        results,
        _residuals(results),
        scale,
        "the conditional residuals, with the random effects held fixed",
        checks=(*_all_but("influence"), "random effects"),
        order_by=order_by,
        is_shrunk=True,
        groups=groups,
        random_effects=standardized,
    )
