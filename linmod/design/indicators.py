"""Rewriting a formula so that each indicator of a factor is a variable of its own."""

import ast
from dataclasses import replace
from itertools import product
from typing import Any

import numpy as np

from linmod.design.formula.terms import Formula, Term
from linmod.design.formula.variables import Variable
from linmod.design.layout import Coding
from linmod.design.sample import Sample
from linmod.errors import OptionError

_Key = frozenset[Variable]


def with_indicators(sample: Sample) -> tuple[Formula, dict[_Key, list[_Key]]]:
    """The same model, and the terms that each of its terms has become."""
    factors = [v for v in sample.encoder.predictors if v.levels is not None]
    variables = {fitted.recipe.variable for fitted in factors}
    parts: dict[_Key, dict[_Key, Term]] = {}
    for term, columns in zip(sample.formula.terms, sample.design.layout.terms, strict=True):
        own = parts[frozenset(term)] = {}
        for block in columns.blocks:
            choices = {
                factors[k].recipe.variable: _indicators(
                    factors[k].recipe.variable, factors[k].levels or [], coding
                )
                for k, coding in zip(block.factors, block.codings, strict=True)
            }
            options = [choices.get(v, [v]) for v in term if v in choices or v not in variables]
            own.update({frozenset(new): new[::-1] for new in product(*options[::-1]) if new})
    terms = sorted((new for own in parts.values() for new in own.values()), key=len)
    formula = replace(sample.formula, terms=tuple(terms), removed=(), removed_idly=())
    return formula, {key: list(own) for key, own in parts.items()}


def _indicators(variable: Variable, levels: list[Any], coding: Coding) -> list[Variable]:
    entries = coding.matrix.tocoo()
    is_treatment = entries.nnz == entries.shape[1] and np.all(entries.data == 1)
    if not is_treatment or not all(isinstance(level, str | int | float) for level in levels):
        raise OptionError(
            f"The columns of {variable.label} can move singly only with treatment contrasts, and "
            "levels that are text or numbers. Recode it, or leave out singly=True."
        )
    tests = (
        ast.Compare(variable.tree, [ast.Eq()], [ast.Constant(levels[row])])
        for row in entries.row[np.argsort(entries.col)]
    )
    return [Variable.of(ast.Call(ast.Name("as.numeric"), [test], [])) for test in tests]
