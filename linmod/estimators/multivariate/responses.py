"""The responses of `cbind(y1, y2) ~ x`: reading them, and taking one of them alone."""

import ast
from collections import Counter
from dataclasses import replace
from typing import TYPE_CHECKING, cast

from linmod.base.specification import Specification, specify_stream
from linmod.design.formula.terms import Formula
from linmod.design.formula.variables import Variable, called_name
from linmod.design.store import InPartitions
from linmod.errors import FormulaError, holding_warnings, listing, shorten

if TYPE_CHECKING:
    from linmod.partitions.stream import PartitionStream


def unbound(formula: Formula) -> Formula:
    """The formula with each argument of its `cbind` as a response."""
    tree = formula.response.tree
    if not (isinstance(tree, ast.Call) and called_name(tree) == "cbind" and tree.args[1:]):
        raise FormulaError(
            f"The left side, {shorten(formula.response.label)}, does not list several responses. "
            "Write them without names, as in 'cbind(y1, log(y2)) ~ x'. For one response, use OLS."
        )
    if tree.keywords:
        raise FormulaError(
            f"cbind() takes no names, such as {tree.keywords[0].arg}=. A response is called as it "
            "is written, so to rename one, make it a column of the data."
        )
    responses = [Variable.of(argument) for argument in tree.args]
    if repeated := [v.label for v, count in Counter(responses).items() if count > 1]:
        raise FormulaError(f"cbind() lists {listing(repeated)} more than once. List each once.")
    terms = set(formula.terms)
    if both := [response.label for response in responses if (response,) in terms]:
        raise FormulaError(
            f"{listing(both)} is both a response and a term. Keep it on one side of the formula."
        )
    return replace(formula, response=responses[0], other_responses=tuple(responses[1:]))


def bound(formula: Formula) -> Formula:
    """The inverse of `unbound`."""
    return replace(formula, response=Variable.of(formula.left_side), other_responses=())


def for_one_response(whole: Specification, place: int) -> Specification:
    """The model of one response, on the same rows. Data in partitions are read again."""
    sample = whole.sample
    recipe = (sample.encoder.response, *sample.encoder.other_responses)[place]
    formula = replace(sample.formula, response=recipe.variable, other_responses=())
    if isinstance(sample.store, InPartitions):
        with holding_warnings():
            stream = cast("PartitionStream", sample.store.stream).on_same_rows(formula, {})
        return specify_stream(stream, formula.text, None)
    own = replace(
        sample,
        formula=formula,
        response=(sample.response, *sample.other_responses)[place if sample.has_rows else 0],
        encoder=replace(sample.encoder, response=recipe, other_responses=()),
        other_responses=(),
    )
    return replace(whole, sample=own, text=formula.text)
