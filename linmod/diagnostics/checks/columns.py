"""The check of collinearity."""

from dataclasses import replace

import numpy as np

from linmod.core.fit import LeastSquaresFit
from linmod.diagnostics.checks.finding import CAUTION, CONCERN, OK, Finding
from linmod.diagnostics.checks.subject import Subject, joined
from linmod.diagnostics.collinearity import inflation_among, user_constant, vif_table
from linmod.display.numbers import significant
from linmod.errors import InferenceError, listing
from linmod.inference.geometry import centred_column_effects
from linmod.types import Ints

_LARGE_VIF = 10.0


def check_collinearity(subject: Subject) -> Finding:
    fit, names = subject.fit.unrestricted, subject.fit.layout.names
    dependencies = subject.fit.aliasing.dependencies()
    if aliased := [names[column] for column, others in dependencies.items() if len(others)]:
        return Finding(
            CONCERN,
            "Some columns are exact combinations of others, so their effects cannot be told apart.",
            f"Aliased: {listing(aliased)}.",
            f"{subject.names.fit}.aliased",
            "Remove one of the terms involved. The fitted values will not change.",
            size=np.inf,
        )
    if subject.concurvity is not None and len(subject.concurvity):
        return _concurvity(subject, fit)
    inflations = _distinct_inflations(fit)
    if len(inflations) < 2:
        raise InferenceError("The model does not have two predictors.")
    table = vif_table(fit)
    whole, worst = str(table["adjusted"].idxmax()), max(inflations, key=inflations.__getitem__)
    evidence = f"The largest VIF is {significant(table['vif'][whole], 3)}, for {whole}"
    evidence += f" on {df:.0f} df." if (df := table["df"][whole]) > 1 else "."
    found = _graded(inflations, evidence, subject.method_call("vif()"))
    if (overall := table["adjusted"][whole] ** 2) > 1.5 * inflations[worst]:
        evidence += (
            " Without interactions, and with terms of one column pooled, it is "
            f"{significant(inflations[worst], 3)} per df, for {worst}."
        )
        if found.status == OK and overall >= _LARGE_VIF / 2:
            found = replace(found, reading="Only terms made from the same columns overlap much.")
    return replace(found, evidence=evidence)


def _graded(inflations: dict[str, float], evidence: str, call: str) -> Finding:
    size = max(inflations.values())
    if size < _LARGE_VIF / 2:
        return Finding(OK, "The predictors carry distinct information.", evidence, call, size=size)
    status = CONCERN if size >= _LARGE_VIF else CAUTION
    limit = _LARGE_VIF if status == CONCERN else _LARGE_VIF / 2
    high = sorted((k for k in inflations if inflations[k] >= limit), key=lambda k: -inflations[k])
    high = high if len(high) <= 6 else [*high[:5], f"{len(high) - 5} more"]
    reading = (
        f"The other predictors nearly determine {joined(high)}. Standard errors are up to "
        f"{significant(np.sqrt(size), 2)} times as large for that, but they are not wrong, and "
        "predictions for similar rows do not suffer."
    )
    advice = "If their separate effects matter, combine the predictors or test them together."
    return Finding(status, reading, evidence, call, advice, size=size)


def _concurvity(subject: Subject, fit: LeastSquaresFit) -> Finding:
    shares = subject.concurvity
    assert shares is not None
    evidence = f"The other terms could reproduce {shares.max():.0%} of {shares.idxmax()}."
    inflations = {str(label): 1 / max(1 - share, 1e-12) for label, share in shares.items()}
    if parametric := _distinct_inflations(fit):
        evidence += f" Among the linear terms, the largest VIF is {max(parametric.values()):.3g}."
    return _graded(inflations | parametric, evidence, f"{subject.names.fit}.concurvity()")


def _distinct_inflations(fit: LeastSquaresFit) -> dict[str, float]:
    """The VIF per df of each main effect, among those that share no column of the data with it.

    A variable overlaps with its own powers and products by construction, which does no harm.
    """
    sources = {v.recipe.variable.key: v.recipe.columns for v in fit.sample.encoder.predictors}
    idle = [*fit.aliasing.columns, *np.flatnonzero(user_constant(fit))[-1:]]
    groups: dict[frozenset[str], Ints] = {}
    labels: dict[frozenset[str], str] = {}
    for term in fit.layout.terms:
        if len(term.variables) == 1 and len(own := np.setdiff1d(term.columns, idle)):
            key = frozenset(sources[min(term.variables)] or [term.label])
            labels[key] = min(key) if key in groups and len(key) == 1 else term.label
            groups[key] = np.append(groups.get(key, np.arange(0)), own)
    if len(groups) < 2:
        return {}
    effects = centred_column_effects(fit)
    values = dict(zip(groups, inflation_among(effects, list(groups.values())), strict=True))
    for key in groups if any(len(key) > 1 for key in groups) else ():
        others = [columns for other, columns in groups.items() if not key & other]
        if len(others) < len(groups) - 1:
            values[key] = inflation_among(effects, [groups[key], *others])[0]
    return {labels[key]: value ** (1 / len(groups[key])) for key, value in values.items()}
