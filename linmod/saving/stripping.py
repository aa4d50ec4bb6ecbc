"""Taking the rows out of what is about to be saved, and keeping their totals."""

import ast
from dataclasses import fields, replace
from typing import Any

from linmod.base.results import Results
from linmod.base.specification import Specification
from linmod.base.streamed import StreamedSpecification
from linmod.core.streaming import CountedWhitener, mass_of
from linmod.core.whitening import Whitener
from linmod.design.absent import Absent, CountedRows, absent
from linmod.design.data.columns import Kind
from linmod.design.data.matching import ColumnType
from linmod.design.encoder import Encoder, FittedVariable
from linmod.design.formula.evaluation import Recipe
from linmod.design.formula.scope import Kept
from linmod.design.rows import Rows, RowValues
from linmod.design.sample import Sample
from linmod.errors import ModelFileError, holding_warnings
from linmod.estimators.gls.base import ROW_OPTIONS, Structure
from linmod.estimators.gls.variables import NotKept
from linmod.estimators.linear.results import RegressionResults
from linmod.estimators.mixed.joint import JointEffects
from linmod.saving.census import census_to_save
from linmod.saving.expressions import check_recipe
from linmod.saving.privacy import (
    public_values,
    type_to_save,
    without_learnt_values,
    without_unused_levels,
)

NOT_SAVED = "This needs the rows of data, which a saved model does not hold. Fit the model again."


class Stripper:
    """For each object of some results, the one to save in its place."""

    def __init__(self, results: Results) -> None:
        specification = results._specification
        self._n_rows, self._frequencies = (
            len(specification.sample.rows),
            specification.whitener.frequencies,
        )
        recipes = (_row_values(given).recipe for given in specification.row_values.values())
        self._for_weights = [recipe for recipe in recipes if recipe is not None]

    def __call__(self, value: Any) -> Any:
        match value:
            case Rows():
                return CountedRows.of(value, NOT_SAVED)
            case Whitener():
                return self._whitener(value)
            case Sample():
                return self._sample(value)
            case Encoder():
                return _encoder(value, self._for_weights)
            case RowValues():
                return _row_values(value)
            case StreamedSpecification():
                return Specification(*(getattr(value, each.name) for each in fields(Specification)))
            case Structure():
                return _structure(value)
            case JointEffects(holds_rows=True):
                return replace(value, cells=absent(NOT_SAVED))
            case RegressionResults():
                return _results(value)
        return value

    def _whitener(self, whitener: Whitener) -> CountedWhitener:
        parts = {field.name: getattr(whitener, field.name) for field in fields(Whitener)}
        gone: dict[str, Any] = {
            name: absent(NOT_SAVED) for name, v in parts.items() if v is not None
        }
        return CountedWhitener(
            **gone,
            nobs=whitener.count(self._n_rows),
            known_log_determinant=whitener.log_determinant,
            known_mass=mass_of(whitener, self._n_rows),
        )

    def _sample(self, sample: Sample) -> Sample:
        parts = {field.name: getattr(sample, field.name) for field in fields(Sample)}
        parts["offset"] = None if sample.offset is None else absent(NOT_SAVED)
        parts["census"] = None
        if sample.has_rows or sample.census is not None:
            census, saved = sample.take_census(self._frequencies), self(sample.encoder)
            parts["census"] = census_to_save(census, sample.encoder, saved)
        return Sample(**parts)


def _encoder(encoder: Encoder, for_weights: list[Recipe]) -> Encoder:
    variables = [_settled(encoder, each) for each in (*encoder.predictors, *encoder.offsets)]
    response = encoder.response if _is_safe(encoder.response) else _blocked(encoder.response)
    known = encoder._types if isinstance(encoder.columns, Absent) else encoder.columns
    others = [recipe for recipe in for_weights if all(name in known for name in recipe.columns)]
    public = public_values(variables, [response, *others, *(v.recipe for v in variables)])
    types: dict[str, ColumnType] = {}
    for place, variable in enumerate(variables):
        recipe = without_learnt_values(variable.recipe, public, is_factor=bool(variable.levels))
        if recipe is None:
            # The types of its columns will tell why there are no predictions.
            recipe = replace(_blocked(variable.recipe), is_rowwise=True)
            types |= dict.fromkeys(recipe.columns, ColumnType(Kind.TEXT).withheld())
        variables[place] = replace(variable, recipe=recipe)
    # The response of a grouping is its first variable.
    first = next((v for v in variables if v.recipe.variable is response.variable), None)
    saved = without_learnt_values(response, public, is_factor=False)
    response = first.recipe if first and first.levels else saved or _blocked(response)
    recipes = [response, *others, *(variable.recipe for variable in variables)]
    computed = [recipe for recipe in recipes if recipe.variable.column_name not in recipe.columns]
    for name in sorted({name for recipe in recipes for name in recipe.columns} - set(types)):
        found = encoder.column_type(name)
        users = [recipe for recipe in computed if name in recipe.columns - recipe.label_columns]
        types[name] = (
            type_to_save(name, found, users, public) if users else replace(found, levels=())
        )
    count = len(encoder.predictors)
    predictors, offsets = tuple(variables[:count]), tuple(variables[count:])
    return replace(encoder, predictors=predictors, offsets=offsets, response=response, _types=types)


def _settled(encoder: Encoder, variable: FittedVariable) -> FittedVariable:
    with holding_warnings():
        is_repeatable = encoder.is_repeatable(variable)
    recipe = without_unused_levels(variable) if is_repeatable else _blocked(variable.recipe)
    return replace(variable, recipe=recipe, fitted_values=is_repeatable)


def _is_safe(recipe: Recipe) -> bool:
    try:
        check_recipe(recipe)
    except ModelFileError:
        return False
    return True


def _blocked(recipe: Recipe) -> Recipe:
    """For what cannot be repeated on new rows. Its expression is left out."""
    tree = ast.Constant(None)
    frozen: dict[ast.AST, Kept] = {tree: Kept(recipe.variable.label, absent(NOT_SAVED))}
    return Recipe(
        replace(recipe.variable, tree=tree), recipe.columns, frozen=frozen, is_rowwise=False
    )


def _row_values(given: RowValues) -> RowValues:
    values = given.values[:1] if given.is_constant else absent(NOT_SAVED)
    recipe = given.recipe if given.recipe is not None and given.recipe.is_rowwise else None
    if recipe is not None:
        recipe = without_learnt_values(recipe, public_values((), [recipe]), is_factor=False)
    return replace(given, values=values, recipe=recipe)


def _structure(structure: Structure) -> Structure:
    given = {option: vars(structure).get(option) for option in ROW_OPTIONS}
    by_row: dict[str, Any] = {
        option: NotKept(option)
        for option, v in given.items()
        if not isinstance(v, str | NotKept | None)
    }
    return replace(structure, **by_row) if by_row else structure


def _results(results: RegressionResults) -> RegressionResults:
    method, cov_type, options, use_t = results._fit_options
    if options is not None:
        options = {
            name: absent(NOT_SAVED) if name == "groups" else v for name, v in options.items()
        }
    plain = object.__new__(RegressionResults if results._fit.problem.streamed else type(results))
    vars(plain).update(vars(results), _fit_options=(method, cov_type, options, use_t))
    return plain
