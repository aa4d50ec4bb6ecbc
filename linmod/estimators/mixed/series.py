"""Placing the series of correlated errors within the groups of the random effects."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, cast

import numpy as np

from linmod.base.specification import Specification
from linmod.design.data.columns import Column
from linmod.design.data.frames import Frame
from linmod.design.formula.outcomes import Evaluator
from linmod.design.groups import Groups, RowVariable, values_of
from linmod.design.rows import Rows
from linmod.errors import DataError, OptionError, listing
from linmod.estimators.gls.family import NotKept, Part
from linmod.estimators.gls.specification import StructuredSpecification
from linmod.estimators.gls.structures import AR, AR1, Exchangeable
from linmod.estimators.mixed.notation import GIVEN_GROUPS
from linmod.estimators.mixed.structure import RandomFactor
from linmod.types import Ints, Mask


def with_structures(
    fixed: Specification,
    parts: Sequence[Part],
    factors: Sequence[RandomFactor],
    labels: Frame,
    scope: Mapping[str, Any],
) -> Specification:
    """`labels` has the columns that name the groups of the random effects."""
    if fixed.whitener.correlation is not None:
        raise OptionError(
            "A mixed model cannot take a whole matrix as sigma, since that can join the rows of "
            "different groups. Give a structure such as AR1(), or a variance for each row."
        )
    if not parts:
        return fixed
    parts = list(parts)
    for place, part in enumerate(parts):
        if isinstance(part.structure, AR1 | AR) and part.groups is None:
            parts[place] = part = _in_finest_groups(part, factors, labels, scope)
        if isinstance(part.structure, AR1 | AR | Exchangeable):
            _check_within(part, factors, fixed.sample.rows)
    return StructuredSpecification.of(fixed, tuple(parts))


def _straddles(codes: Ints, factor: RandomFactor) -> Mask:
    """Which rows are in a set, by `codes`, that has rows from several of the factor's groups."""
    one_of = np.empty(int(codes.max()) + 1, dtype=np.intp)
    one_of[codes] = factor.grouping.codes
    return np.isin(codes, codes[one_of[codes] != factor.grouping.codes])


def _in_finest_groups(
    part: Part, factors: Sequence[RandomFactor], labels: Frame, scope: Mapping[str, Any]
) -> Part:
    """Each of the smallest groups is a series, as in nlme."""
    finest = max((factor.grouping for factor in factors), key=lambda each: each.n_groups)
    if crossed := [f.label for f in factors if _straddles(finest.codes, f).any()]:
        raise OptionError(
            f"{finest.label} is crossed with {listing(crossed)}, so {part.structure!r} has no "
            "smallest groups to take as its series. Give it groups= that each lie within one "
            "group of every random term, or remove a crossed term."
        )
    evaluate, variables = Evaluator(labels, None, scope), []
    for each in finest.encoder.predictors:
        variable = each.recipe.variable
        is_given = (variable.column_name or "").startswith(GIVEN_GROUPS)
        code = None if is_given else variable.column_name or variable.code
        column = cast(Column, values_of(evaluate(variable)))
        variables.append(RowVariable(variable.label, column, variable, code))
    groups = Groups(tuple(variables))
    structure = replace(cast(AR1, part.structure), groups=groups.code or NotKept(groups.title))
    return Part(structure, {**part.variables, "groups": groups})


def _check_within(part: Part, factors: Sequence[RandomFactor], rows: Rows) -> None:
    assert part.groups is not None
    codes, title = part.groups.within(rows).codes, part.groups.title
    for factor in factors:
        if (is_split := _straddles(codes, factor)).any():
            first = codes == codes[is_split.argmax()]
            raise DataError(
                f"The groups of {part.structure!r} cross the random effects: one group of {title}, "
                f"in {rows.describe(first)}, lies in several groups of {factor.label}. Errors can "
                "be correlated only within a group of every random term. Make groups= the "
                f"combinations of {title} and {factor.label}, or remove that random term."
            )
