"""The model that holds the terms which `add1` tries."""

import numpy as np

from linmod.base.model import Model, restate, specification_of
from linmod.base.refit import Change
from linmod.base.specification import Specification
from linmod.core.fit import LeastSquaresFit
from linmod.design.formula.scope import caller_scope
from linmod.design.formula.terms import update_formula
from linmod.errors import ArgumentError, DataWarning, InferenceError, counted, warn
from linmod.inference.covariance import Sandwich
from linmod.types import Mask


def with_added_terms(
    model: Model, fit: LeastSquaresFit, terms: str | list[str]
) -> tuple[Specification, Mask]:
    """The larger model on the same rows, and which of its terms the fit has already."""
    texts = [terms] if isinstance(terms, str) else terms
    if (
        model.formula is None
        or not isinstance(texts, list | tuple)
        or not all(isinstance(t, str) for t in texts)
    ):
        raise ArgumentError("add1() needs a model made from a formula, and terms as text.")
    if isinstance(fit.covariance, Sandwich) or fit is not fit.unrestricted:
        raise InferenceError(
            "add1() gives classical tests of unrestricted models. Use update(), and then "
            "compare_f_test()."
        )
    added = (f"({text.rpartition('~')[2]})" for text in texts)
    before = fit.sample.formula
    formula = update_formula(before, " + ".join([". ~ .", *added]))
    if (formula.has_intercept, formula.offsets) != (before.has_intercept, before.offsets):
        raise ArgumentError(
            f"add1() adds terms, but {terms!r} changes the intercept or the offset. "
            "Use update() for that."
        )
    larger = specification_of(
        restate(model, Change(formula=formula, keeps_rows=True, scope=caller_scope()))
    )
    if lost := len(fit.sample.rows) - len(larger.sample.rows):
        warn(
            f"The new terms are missing in {counted(lost, 'row')}, so every model in the "
            "table, "
            "this one too, is fitted without them.",
            DataWarning,
        )
    own = set(map(frozenset, before.terms))
    present = np.array([frozenset(term) in own for term in formula.terms], dtype=bool)
    return larger, present
