"""Keeping the values of columns out of a file, unless they are levels of the model's factors."""

import ast
from collections.abc import Iterable, Iterator, Mapping, Set
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from linmod.design.data.columns import Kind
from linmod.design.data.matching import ColumnType
from linmod.design.encoder import FittedVariable
from linmod.design.formula.evaluation import Recipe
from linmod.design.formula.functions import FUNCTIONS
from linmod.design.formula.scope import Kept
from linmod.design.formula.variables import called_name, column_named_by

_TAKE_LABELS = ("factor", "as.factor", "ordered", "as.ordered")
_TAKE_RANKS = ("as.numeric", "as.double", "as.integer")
#: What gives the same for text as for categories.
_TEXT_METHODS = ("str", "astype", "eq", "ne", "isin", "isna", "isnull", "notna", "notnull")
_COLLECTIONS = (list, tuple, Set, np.ndarray, pd.Index, pd.api.extensions.ExtensionArray)


def public_values(variables: Iterable[FittedVariable], recipes: Iterable[Recipe]) -> set[Any]:
    """The levels of the model's factors, and the constants that its author wrote."""
    found = {level for variable in variables for level in variable.levels or ()}
    for recipe in recipes:
        for node in _nodes(recipe):
            kept = recipe.frozen.get(node)
            if kept is not None and kept.name not in recipe.summaries:
                found.update(_items(kept.value))
            elif kept is None and isinstance(node, ast.Constant):
                found.add(node.value)
    return found


def without_unused_levels(variable: FittedVariable) -> Recipe:
    """A factor's memory has stand-ins for the levels that no fitted row has, to keep the places."""
    recipe = variable.recipe
    if variable.levels is None or not _makes_factor(recipe.variable.tree):
        return recipe
    memories, frozen = dict(recipe.memories), dict(recipe.frozen)

    def prune(call: Any, used: set[Any]) -> None:
        name, memory = called_name(call), memories.get(call, {})
        if name == "interaction":
            cells = "\n".join(map(str, used))
            parts = {k: [v for v in m["levels"] if str(v) in cells] for k, m in memory.items()}
            memories[call] = {k: _hiding(memory[k], set(parts[k])) for k in memory}
            sources = [(node, set(parts.get(str(k), ()))) for k, node in enumerate(call.args)]
        else:
            if name in _TAKE_LABELS and (labels := _setting(recipe, call, 2, "labels")) is not None:
                pairs = zip(memory["levels"], labels, strict=True)
                used = {level for level, label in pairs if label in used}
            if name == "relevel":
                used = used | set(_items(_setting(recipe, call, 1, "ref")))
            elif (given := _argument(call, 2 if name == "C" else 1, "levels")) is not None:
                # The memory has taken their place.
                frozen[given] = Kept("levels", None)
            memories[call] = _hiding(memory, used)
            sources = [(_argument(call, 0, "data" if name == "C" else "x"), used)]
        for node, levels in sources:
            if _makes_factor(node):
                prune(node, levels)

    prune(recipe.variable.tree, set(variable.levels))
    return replace(recipe, memories=memories, frozen=frozen)


def without_learnt_values(recipe: Recipe, public: set[Any], *, is_factor: bool) -> Recipe | None:
    """None if the expression cannot do without values that it took from the data."""
    own = list(_factor_calls(recipe.variable.tree)) if is_factor else []
    memories = dict(recipe.memories)
    for node in _nodes(recipe):
        if (kept := recipe.frozen.get(node)) is not None:
            if kept.name in recipe.summaries and not public.issuperset(_labels(kept.value)):
                return None
        elif node not in own and not public.issuperset(_remembered(memories.get(node, {}))):
            if _ranked_column(node) not in recipe.columns:
                return None
            # The new column must bring the same categories, which give the same ranks.
            del memories[node]
    return replace(recipe, memories=memories)


def type_to_save(
    name: str, fitted: ColumnType, users: list[Recipe], public: set[Any]
) -> ColumnType:
    """`users` are the expressions that compute with the column."""
    if fitted.is_withheld or public.issuperset(fitted.levels):
        return fitted
    reduced = replace(fitted, levels=tuple(level for level in fitted.levels if level in public))
    if fitted.kind is Kind.TEXT:
        return reduced
    if fitted.is_ordered or any(_ranked_column(n) == name for r in users for n in _nodes(r)):
        return fitted.withheld()
    if all(recipe.is_rowwise for recipe in users):
        return reduced
    is_text = all(isinstance(level, str) for level in fitted.levels)
    if is_text and all(_is_used_as_text(name, recipe) for recipe in users):
        return replace(reduced, kind=Kind.TEXT)
    return fitted.withheld()


def factor_columns(variable: FittedVariable) -> set[str | None]:
    """The columns whose values are a factor's levels, perhaps under other labels."""
    tree = variable.recipe.variable.tree
    sources = [tree, *(node for call in _factor_calls(tree) for node in _sources(call))]
    return set(map(column_named_by, sources)) if variable.levels else set()


def _nodes(recipe: Recipe) -> Iterator[ast.AST]:
    """Those that a file holds, which are none within a frozen one and no setting of `C`."""
    pending: list[ast.AST] = [recipe.variable.tree]
    while pending:
        yield (node := pending.pop())
        if node not in recipe.frozen:
            pending += _sources(node) if called_name(node) == "C" else ast.iter_child_nodes(node)


def _makes_factor(node: Any) -> bool:
    function = FUNCTIONS.get(called_name(node) or "")
    return function is not None and function.makes_levels


def _factor_calls(node: Any) -> Iterator[ast.Call]:
    """The calls whose levels become those of the whole, as both do in `C(relevel(g, 'a'))`."""
    if _makes_factor(node):
        yield node
        for source in _sources(node):
            yield from _factor_calls(source)


def _sources(call: Any) -> list[ast.expr]:
    if called_name(call) == "interaction":
        return list(call.args)
    return call.args[:1] or [k.value for k in call.keywords if k.arg in ("data", "x")]


def _argument(call: ast.Call, place: int, name: str) -> ast.expr | None:
    """As in R, the name may be abbreviated."""
    named = (k.value for k in call.keywords if name.startswith(str(k.arg)))
    return call.args[place] if place < len(call.args) else next(named, None)


def _setting(recipe: Recipe, call: ast.Call, place: int, name: str) -> Any:
    node = _argument(call, place, name)
    return recipe.frozen[node].value if node in recipe.frozen else getattr(node, "value", None)


def _hiding(memory: Mapping[str, Any], used: set[Any]) -> dict[str, Any]:
    levels = enumerate(memory["levels"])
    return {**memory, "levels": [v if v in used else f"(unused level {k})" for k, v in levels]}


def _ranked_column(node: ast.AST) -> str | None:
    is_ranking = isinstance(node, ast.Call) and called_name(node) in _TAKE_RANKS
    return column_named_by(_sources(node)[0]) if is_ranking else None


def _is_used_as_text(name: str, recipe: Recipe) -> bool:
    allowed: list[ast.AST] = []
    for node in _nodes(recipe):
        if isinstance(node, ast.Compare) or getattr(node, "attr", None) in _TEXT_METHODS:
            allowed += ast.iter_child_nodes(node)
        if node in allowed or node in recipe.frozen or not isinstance(node, ast.expr):
            continue
        used = column_named_by(node) or ""
        method = used.removeprefix(name).split(".")[1:2] if used.startswith(f"{name}.") else None
        if used == name or (method and method[0] not in _TEXT_METHODS):
            return False
    return True


def _remembered(memory: Mapping[str, Any]) -> Iterator[Any]:
    for key, value in memory.items():
        if isinstance(value, Mapping):
            yield from _remembered(value)
        else:
            yield from _items(value) if key == "levels" else _labels(value)


def _labels(summary: Any) -> Iterator[Any]:
    """The values of a column in a summary of it: any text, and the keys of a table by group."""
    if isinstance(summary, pd.Series | pd.DataFrame) and any(summary.index.names):
        yield from summary.index
    elif isinstance(summary, Mapping):
        yield from summary
    yield from (item for item in _items(summary) if isinstance(item, str))


def _items(value: Any) -> Iterator[Any]:
    if isinstance(value, pd.Series | pd.DataFrame):
        value = [value.index, value.to_numpy()]
    if isinstance(value, Mapping):
        value = list(value.items())
    if isinstance(value, _COLLECTIONS):
        for item in value.ravel().tolist() if isinstance(value, np.ndarray) else value:
            yield from _items(item)
    elif pd.api.types.is_scalar(value):
        yield value
