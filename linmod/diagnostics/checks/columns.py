"""The check of collinearity."""

import numpy as np

from linmod.core.fit import LeastSquaresFit
from linmod.diagnostics.checks.examination import Examination, Finding
from linmod.diagnostics.collinearity import inflation_among, user_constant
from linmod.display.numbers import significant
from linmod.errors import InferenceError, listing
from linmod.inference.geometry import centred_column_effects
from linmod.types import Ints

_LEAST_VIF = 10.0


def check_collinearity(exam: Examination) -> Finding:
    fit = exam.fit.unrestricted
    names = fit.layout.names
    if aliased := [
        names[c] for c, others in exam.fit.aliasing.dependencies().items() if len(others)
    ]:
        reading = (
            "Some columns are exact combinations of others, so their effects cannot be told apart."
        )
        return Finding(
            True,
            f"Aliased: {listing(aliased)}.",
            reading,
            f"See fit.aliased, and remove a term or use {exam.plain_name}.restrict(...).",
            size=np.inf,
        )
    groups = _main_effect_groups(fit)
    if len(groups) < 2:
        raise InferenceError("There are not two predictors that could be collinear.")
    values = inflation_among(centred_column_effects(fit), list(groups.values()))
    each = {
        label: value ** (1 / len(groups[label]))
        for label, value in zip(groups, values, strict=True)
    }
    worst = max(each, key=each.__getitem__)
    evidence = (
        f"Among the main effects, the largest VIF per df is {significant(each[worst], 3)}, for "
        f"{worst}."
    )
    if not (high := [label for label, value in each.items() if value >= _LEAST_VIF]):
        return Finding(
            False, evidence, "The predictors carry distinct information.", size=each[worst]
        )
    reading = (
        f"Collinear predictors: {listing(high)}. Their standard errors are up to "
        f"{significant(np.sqrt(each[worst]), 2)} times as large as without the overlap; "
        "predictions do not suffer."
    )
    remedy = (
        "fit.collinearity() shows which overlap. Drop or combine them, or test them together "
        "with fit.f_test(...). For prediction, shrink them with linmod.Ridge(formula, data).fit()."
    )
    return Finding(True, evidence, reading, exam.with_other_estimator(remedy), size=each[worst])


def _main_effect_groups(fit: LeastSquaresFit) -> dict[str, Ints]:
    """The columns of the main effects, pooled by the data column that they come from.

    A variable overlaps with its own powers and interactions by construction, which does no harm.
    """
    sources = {v.recipe.variable.key: v.recipe.columns for v in fit.sample.encoder.predictors}
    idle = [*fit.aliasing.columns, *np.flatnonzero(user_constant(fit))[-1:]]
    mains = [term for term in fit.layout.terms if len(term.variables) == 1]
    alone = {min(s) for term in mains if len(s := sources[min(term.variables)]) == 1}
    groups: dict[str, Ints] = {}
    for term in mains:
        columns, own = sources[min(term.variables)], np.setdiff1d(term.columns, idle)
        if len(own) and (len(columns) == 1 or not columns & alone):
            label = min(columns) if len(columns) == 1 else term.label
            groups[label] = np.append(groups.get(label, np.arange(0)), own)
    return groups
