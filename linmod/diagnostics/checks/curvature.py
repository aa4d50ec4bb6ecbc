"""The check of the form of the mean."""

from collections import defaultdict
from dataclasses import dataclass

import numpy as np
import pandas as pd

from linmod.core.fit import LeastSquaresFit
from linmod.design.data.columns import Kind, kind_of, numbers
from linmod.design.formula.spelling import quote
from linmod.design.formula.variables import Variable
from linmod.diagnostics import linearity
from linmod.diagnostics.checks.examination import (
    ALPHA,
    MOST_PREDICTORS,
    Examination,
    Finding,
    quiet,
    unit_range,
)
from linmod.diagnostics.common import residualized, span_of
from linmod.errors import InferenceError
from linmod.inference.distributions import f_upper_tail
from linmod.inference.grid import fitted_column
from linmod.types import Floats

_LEAST_SHARE = 0.02


@dataclass(frozen=True)
class _Omission:
    """Columns that the model may lack, and the update that would supply them."""

    name: str
    columns: Floats
    change: str | None


def check_linearity(exam: Examination) -> Finding:
    fit, roots = exam.fit, exam.roots
    errors, df = exam.errors * roots, fit.df_resid - len(exam.set_aside)
    tried = []
    for omission in _omissions(fit):
        span = span_of(exam.aside(residualized(fit, fit.whitener.whiten(omission.columns))))
        if 0 < span.shape[1] < df:
            tried.append((linearity.added_columns_test(errors, span, df), omission, span))
    if not tried:
        raise InferenceError("The model has no numeric trend that could be curved.")
    tried.sort(key=lambda each: (each[0].pvalue, -each[0].statistic))
    test, omission, span = tried[0]
    along, p_value = errors @ span, min(float(test.pvalue) * len(tried), 1.0)
    share = float(along @ along / (errors @ errors))
    evidence = (
        f"Adding {omission.name}: {test.evidence()}"
        + (f", the strongest of {len(tried)}" if len(tried) > 1 else "")
        + f"; it explains {share:.1%} of the residual variance."
    )
    # Unequal variances can pass for curvature, so a test that is robust to them must agree.
    remaining = 1 - exam.deletion.leverage - np.square(span).sum(axis=1) / roots**2
    scores = span * ((errors - span @ along) / roots / np.maximum(remaining, 1e-8))[:, None]
    robust = along @ np.linalg.pinv(scores.T @ scores) @ along / len(along)
    is_confirmed = f_upper_tail(robust, *test.df) < 0.05 / len(tried) or share > 0.999
    if not (p_value < ALPHA and share >= _LEAST_SHARE and is_confirmed):
        reading = quiet(p_value if is_confirmed else max(p_value, ALPHA), "curvature")
        return Finding(False, evidence, reading, "", p_value, share)

    every = span_of(np.hstack([s for each, _, s in tried if each.pvalue < 0.05]))
    every = every if every.shape[1] < df / 3 else span
    exam.errors = (errors - every @ (errors @ every)) / roots
    cure = next((o for each, o, _ in tried if o.change and each.pvalue < ALPHA), None)
    reading = "The residuals follow a trend, so predictions are biased in parts of the range."
    return Finding(True, evidence, reading, _remedy(exam, cure, omission), p_value, share)


def _remedy(exam: Examination, cure: _Omission | None, strongest: _Omission) -> str:
    if cure is not None:
        remedy = exam.update(str(cure.change), f"Add {cure.name} to the model") + "."
        remedy += "" if strongest.change else " If a trend remains, try an interaction."
    elif exam.can_take_power:
        remedy = "Try an interaction, or a transformed response: linmod.boxcox(fit).refit()."
    else:
        remedy = "Try an interaction."
    if not exam.fit.has_constant:
        return remedy
    remedy += " To let the data choose the curves, use linmod.avas(formula, data)"
    if exam.fit is exam.fit.unrestricted:
        remedy += f", linmod.box_tidwell({exam.plain_name}, variables)"
    return exam.with_other_estimator(f"{remedy} or s(...) terms in linmod.Additive.")


def _omissions(fit: LeastSquaresFit) -> list[_Omission]:
    found = []
    if not fit.has_constant and fit.contains_null_model:
        found.append(_Omission("an intercept", np.ones((len(fit.residuals), 1)), ". ~ . + 1"))
    found.append(
        _Omission("powers of the fitted values (RESET)", linearity.fitted_powers(fit, [2, 3]), None)
    )
    by_column: dict[str, list[Variable]] = defaultdict(list)
    for fitted in fit.sample.encoder.predictors:
        if fitted.levels is None and fitted.recipe.is_rowwise and len(fitted.recipe.columns) == 1:
            by_column[min(fitted.recipe.columns)].append(fitted.recipe.variable)
    for name, variables in list(by_column.items())[:MOST_PREDICTORS]:
        column = fitted_column(fit, name)
        if (
            kind_of(column) in (Kind.NUMBER, Kind.DATE)
            and np.isfinite(values := numbers(column)).all()
        ):
            scaled = unit_range(values)
            powers = np.array([scaled, scaled**2, scaled**3]).T
            found.append(
                _Omission(f"a cubic in {name}", powers, _bending(fit, name, variables, values))
            )
    return found


def _bending(fit: LeastSquaresFit, name: str, variables: list[Variable], values: Floats) -> str:
    """The update that lets the effect of a column bend."""
    code, terms = quote(name), fit.sample.formula.terms
    if any(len(term) > 1 and set(term) & set(variables) for term in terms):
        powers = [f"I({code} ** {power})" for power in (2, 3)]
        return ". ~ . + " + " + ".join(powers)
    keys = {variable.key for variable in variables}
    width = sum(len(term.columns) for term in fit.layout.terms if term.variables <= keys)
    removals = "".join(f" - {variable.code}" for variable in variables)
    if len(pd.unique(values)) <= width + 4:
        return f". ~ .{removals} + C({code})"
    has_ties = np.isin(
        np.quantile(values, [1 / (width + 3), 1 - 1 / (width + 3)]), [values.min(), values.max()]
    ).any()
    return f". ~ .{removals} + " + (f"poly({code}, 3)" if has_ties else f"ns({code}, {width + 3})")
