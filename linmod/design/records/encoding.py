"""The record of a model's variables: their expressions, levels and learnt values."""

import ast
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

from linmod.design.absent import NOT_SAVED, Absent, absent
from linmod.design.data.columns import Kind
from linmod.design.data.matching import ColumnType
from linmod.design.encoder import Encoder, FittedVariable
from linmod.design.formula.evaluation import Recipe
from linmod.design.formula.scope import Kept
from linmod.design.formula.variables import Variable
from linmod.design.records.expressions import Functions, as_json, as_tree, check_recipe
from linmod.design.records.privacy import (
    public_values,
    type_to_save,
    without_learnt_values,
    without_unused_levels,
)
from linmod.errors import ModelFileError, holding_warnings
from linmod.records.typed import Json


@dataclass(frozen=True)
class Spelling:
    """A variable's label, and its other spellings where they differ."""

    label: str
    code: str | None = None
    key: str | None = None

    @staticmethod
    def of(variable: Variable) -> "Spelling":
        others = (
            None if text == variable.label else text for text in (variable.code, variable.key)
        )
        return Spelling(variable.label, *others)

    def variable(self, tree: ast.expr | None = None) -> Variable:
        """Only a recipe is ever evaluated, so other variables need no tree."""
        code = self.code or self.label
        return Variable(self.key or self.label, self.label, code, tree or ast.Name(code))


@dataclass(frozen=True, kw_only=True)
class VariableRecord(Spelling):
    expression: Json
    columns: set[str]
    label_columns: set[str] = field(default_factory=set)
    is_rowwise: bool = True
    is_repeatable: bool = True
    levels: list[Any] | None = None
    n_vectors: int = 0

    @classmethod
    def of_recipe(cls, recipe: Recipe, **others: Any) -> "VariableRecord":
        return cls(
            **vars(Spelling.of(recipe.variable)),
            expression=as_json(recipe.variable.tree, recipe),
            columns=recipe.columns,
            label_columns=recipe.label_columns,
            is_rowwise=recipe.is_rowwise,
            **others,
        )

    @classmethod
    def of_fitted(cls, variable: FittedVariable) -> "VariableRecord":
        return cls.of_recipe(
            variable.recipe,
            is_repeatable=variable.fitted_values,
            levels=variable.levels,
            n_vectors=variable.n_vectors,
        )

    def recipe(self, functions: Functions) -> Recipe:
        frozen: dict[ast.AST, Kept] = {}
        memories: dict[ast.AST, Any] = {}
        recipe = Recipe(
            self.variable(as_tree(self.expression, frozen, memories, functions)),
            self.columns,
            self.label_columns,
            frozen=frozen,
            memories=memories,
            is_rowwise=self.is_rowwise,
        )
        check_recipe(recipe)
        return recipe

    def fitted(self, functions: Functions) -> FittedVariable:
        recipe = self.recipe(functions)
        return FittedVariable(recipe, self.levels, self.n_vectors, self.is_repeatable)


@dataclass(frozen=True, kw_only=True)
class EncodingRecord:
    response: VariableRecord
    predictors: tuple[VariableRecord, ...] = ()
    offsets: tuple[VariableRecord, ...] = ()
    column_types: dict[str, ColumnType] = field(default_factory=dict)

    @classmethod
    def of(cls, public: Encoder) -> "EncodingRecord":
        """From what `public_encoder` gives."""
        return cls(
            response=VariableRecord.of_recipe(public.response),
            predictors=tuple(map(VariableRecord.of_fitted, public.predictors)),
            offsets=tuple(map(VariableRecord.of_fitted, public.offsets)),
            column_types=dict(public.known_types),
        )

    def encoder(self, functions: Functions) -> Encoder:
        return Encoder(
            tuple(variable.fitted(functions) for variable in self.predictors),
            tuple(variable.fitted(functions) for variable in self.offsets),
            self.response.recipe(functions),
            absent(NOT_SAVED),
            absent(NOT_SAVED),
            dict(self.column_types),
        )


def public_encoder(encoder: Encoder, for_weights: Sequence[Recipe] = ()) -> Encoder:
    """An encoder that holds no value of the data which a file may not."""
    variables = [_settled(encoder, each) for each in (*encoder.predictors, *encoder.offsets)]
    response = encoder.response if _is_safe(encoder.response) else _blocked(encoder.response)
    known = encoder.known_types if isinstance(encoder.columns, Absent) else encoder.columns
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
    return Encoder(predictors, offsets, response, encoder.columns, encoder.positions, types)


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
