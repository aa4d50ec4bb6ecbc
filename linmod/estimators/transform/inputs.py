"""What a fit and its data must be like before they can be transformed."""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from linmod.base.inference import InferenceResults, estimate_of
from linmod.base.model import restate, specification_of, with_specification
from linmod.base.refit import Change
from linmod.base.results import Results
from linmod.core.fit import LeastSquaresFit, RestrictedFit
from linmod.design.formula.terms import Formula
from linmod.design.sample import Sample
from linmod.errors import (
    ArgumentError,
    DataError,
    DataWarning,
    InferenceError,
    OptionError,
    counted,
    holding_warnings,
    listing,
    show,
    warn,
)
from linmod.estimators.gls.estimation import ErrorEstimate
from linmod.estimators.gls.report import warn_about
from linmod.estimators.gls.results import errors_of
from linmod.estimators.linear.results import RegressionResults, least_squares_fit, require_results
from linmod.inference.absorbed import refuse_absorbed
from linmod.options import is_number
from linmod.report.summary import describe_observations
from linmod.types import Floats

if TYPE_CHECKING:
    from linmod.estimators.linear.models import LinearModel

#: Below this many rows, a search takes more starts: they cost little, and second optima are common.
FEW_ROWS = 5000


def least_squares(value: object, call: str) -> RegressionResults:
    """The results of an unrestricted least-squares fit that still has its rows."""
    if isinstance(value, Results) and not isinstance(value, RegressionResults):
        instead = "Pass the least-squares fit of the same formula."
        if isinstance(value, InferenceResults) and isinstance(estimate_of(value), LeastSquaresFit):
            instead = "Pass the original fit, or .transformed to work on the new scale."
        raise ArgumentError(
            f"{call}() starts from an OLS, WLS or GLS fit, not {type(value).__name__}. {instead}"
        )
    results = require_results(value)
    if isinstance(estimate_of(results), RestrictedFit):
        raise InferenceError(
            f"Constraints do not carry over to another scale. Call {call}() on the fit without "
            "them, and restrict the refit."
        )
    refuse_absorbed(estimate_of(results), f"{call}()")
    least_squares_fit(results).sample.check_unchanged()
    return results


def held_structure_notes(results: RegressionResults) -> list[str]:
    errors = errors_of(results)
    if errors is None or not errors.parameters:
        return []
    return [
        "The structure of the errors is held at the fit's estimate; refit() estimates it again.",
        *structure_doubts(errors),
    ]


def structure_doubts(errors: ErrorEstimate) -> list[str]:
    with holding_warnings() as held:
        warn_about(errors)
    return [message for message, _ in held]


def check_response_can_change(results: RegressionResults, call: str) -> None:
    """Refuse what is stated in the units of the response."""
    if least_squares_fit(results).sample.offset is not None:
        raise InferenceError(
            f"An offset is in the units of the response, so it has no meaning once {call}() has "
            "changed them. Make it an ordinary term, move it to the left side of the formula, "
            "or use transform_both_sides()."
        )
    if estimate_of(results).whitener.follows_mean:
        raise InferenceError(
            f"The fit's variance is a power of its mean, which is what {call}() would remove. Use "
            "one remedy or the other: pass the fit without VarPower()."
        )
    if estimate_of(results).covariance.has_known_scale:
        raise InferenceError(
            f"A known error variance does not hold once {call}() has changed the response. Use "
            'the fit with cov_type="nonrobust".'
        )


def finite_number(option: str, value: Any) -> float:
    if not (is_number(value) and math.isfinite(value)):
        raise OptionError(f"{option} must be a finite number, not {show(value)}.")
    return float(value)


def shifted_response(sample: Sample, shift: float, *, allow_zero: bool = False) -> Floats:
    """The response plus the shift, which a power needs to be positive."""
    values, name = sample.response + shift, sample.response_name
    if (wrong := values < 0 if allow_zero else values <= 0).any():
        needed = "values that are not negative" if allow_zero else "positive values"
        raise DataError(
            f"This power transformation needs {needed}, but {name}{f' + {shift:g}' * bool(shift)} "
            f"is {listing(values[wrong], 3)} in {sample.rows.describe(wrong)}. Pass a shift= "
            f"above {0.0 - sample.response.min():.15g}, which is added to {name}, or exclude "
            "those rows."
        )
    return values


def check_power_is_determined(
    fit: LeastSquaresFit, name: str, values: Floats, n_powers: int = 1
) -> None:
    if not ((values > values.min()) & (values < values.max())).any():
        raise DataError(
            f"{name} has fewer than three distinct values, so every power of it fits alike. "
            "Leave it as it is."
        )
    if fit.df_resid <= n_powers:
        raise InferenceError(
            f"{counted(fit.nobs, 'observation')} are too few for {counted(fit.rank, 'coefficient')}"
            f", {counted(n_powers, 'power')} and a variance. Use fewer terms or more rows."
        )


def geometric_mean(fit: LeastSquaresFit, values: Floats) -> float:
    return float(np.exp(np.average(np.log(values), weights=fit.whitener.frequencies)))


def rewritten(
    model: "LinearModel", formula: Formula, remark: str, scope: Mapping[str, Any] | None = None
) -> "LinearModel":
    """The model with transformed variables, and its own account of the rows left out."""
    old = specification_of(model)
    remark = " ".join(filter(None, [old.remark, remark]))
    with holding_warnings() as held:
        change = Change(formula=formula, keeps_rows=True, remark=remark, scope=scope or {})
        new = specification_of(restate(model, change))
    for message, category in held:
        # The transformation need not be defined in rows that were dropped anyway.
        if category is not DataWarning:
            warn(message, category)
    if len(new.sample.rows) != len(old.sample.rows):
        raise DataError(
            f"{formula.text} is undefined in some rows of the fit. Rescale the data, or choose "
            "a power nearer to 1."
        )
    sample = replace(new.sample, rows=old.sample.rows)
    return with_specification(model, replace(new, sample=sample, options=old.options))


def describe_rows(results: RegressionResults) -> list[tuple[str, str]]:
    """The first lines of a report on a fit: its observations and their weights."""
    fit, weighting = estimate_of(results), specification_of(results.model).describe_weighting()
    return [("Observations", describe_observations(fit.sample.rows, fit.whitener)), *weighting]
