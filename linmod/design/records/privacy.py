"""Keeping the values of columns out of a file, unless they are levels of the model's factors."""

import ast
from collections.abc import Iterable, Iterator, Mapping, Sequence, Set
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from linmod.design.cell_counts import CellCounts
from linmod.design.data.columns import Column, Kind, categorical, kind_of
from linmod.design.data.frames import Frame
from linmod.design.data.matching import ColumnType
from linmod.design.encoder import Encoder, FittedVariable
from linmod.design.formula.evaluation import Recipe
from linmod.design.formula.functions import FUNCTIONS
from linmod.design.formula.scope import Kept
from linmod.design.formula.values import plain
from linmod.design.formula.variables import called_name, column_named_by
from linmod.design.records.expressions import check_recipe
from linmod.design.rows import RowValues
from linmod.design.store import NOT_SAVED, Absent, absent
from linmod.errors import LinmodError, ModelFileError, holding_warnings

_TAKE_LABELS = ("factor", "as.factor", "ordered", "as.ordered")
_TAKE_RANKS = ("as.numeric", "as.double", "as.integer")
#: What gives the same for text as for categories.
_TEXT_METHODS = ("str", "astype", "eq", "ne", "isin", "isna", "isnull", "notna", "notnull")
_COLLECTIONS = (list, tuple, Set, np.ndarray, pd.Index, pd.api.extensions.ExtensionArray)


def public_encoder(encoder: Encoder, for_weights: Sequence[Recipe] = ()) -> Encoder:
    """An encoder that holds no value of the data which a file may not."""
    variables = [_settled(encoder, each) for each in (*encoder.predictors, *encoder.offsets)]
    response = encoder.response if _is_safe(encoder.response) else _blocked(encoder.response)
    known = encoder.known_types if isinstance(encoder.columns, Absent) else encoder.columns
    others = [recipe for recipe in for_weights if all(name in known for name in recipe.columns)]
    public = _public_values(variables, [response, *others, *(v.recipe for v in variables)])
    types: dict[str, ColumnType] = {}
    for place, variable in enumerate(variables):
        recipe = _without_learnt_values(variable.recipe, public, is_factor=bool(variable.levels))
        if recipe is None:
            # The types of its columns will tell why there are no predictions.
            recipe = replace(_blocked(variable.recipe), is_rowwise=True)
            types |= dict.fromkeys(recipe.columns, ColumnType(Kind.TEXT).withheld())
        variables[place] = replace(variable, recipe=recipe)
    # The response of a grouping is its first variable.
    first = next((v for v in variables if v.recipe.variable is response.variable), None)
    saved = _without_learnt_values(response, public, is_factor=False)
    response = first.recipe if first and first.levels else saved or _blocked(response)
    recipes = [response, *others, *(variable.recipe for variable in variables)]
    computed = [recipe for recipe in recipes if recipe.variable.column_name not in recipe.columns]
    for name in sorted({name for recipe in recipes for name in recipe.columns} - set(types)):
        found = encoder.column_type(name)
        users = [recipe for recipe in computed if name in recipe.columns - recipe.label_columns]
        types[name] = _type_to_save(name, found, users, public)
    count = len(encoder.predictors)
    predictors, offsets = tuple(variables[:count]), tuple(variables[count:])
    return Encoder(predictors, offsets, response, encoder.columns, encoder.positions, types)


def _settled(encoder: Encoder, variable: FittedVariable) -> FittedVariable:
    with holding_warnings():
        is_repeatable = encoder.is_repeatable(variable)
    recipe = _without_unused_levels(variable) if is_repeatable else _blocked(variable.recipe)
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


def public_recipe(given: RowValues) -> Recipe | None:
    if given.recipe is None or not given.recipe.is_rowwise:
        return None
    return _without_learnt_values(given.recipe, _public_values((), [given.recipe]), is_factor=False)


def _public_values(variables: Iterable[FittedVariable], recipes: Iterable[Recipe]) -> set[Any]:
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


def _without_unused_levels(variable: FittedVariable) -> Recipe:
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


def _without_learnt_values(recipe: Recipe, public: set[Any], *, is_factor: bool) -> Recipe | None:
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


def _type_to_save(
    name: str, fitted: ColumnType, users: list[Recipe], public: set[Any]
) -> ColumnType:
    """`users` are the expressions that compute with the column."""
    if not users:
        return replace(fitted, levels=())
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


def _factor_columns(variable: FittedVariable) -> set[str | None]:
    """The columns whose values are a factor's levels, perhaps under other labels."""
    tree = variable.recipe.variable.tree
    sources = [tree, *(node for call in _factor_calls(tree) for node in _sources(call))]
    return set(map(column_named_by, sources)) if variable.levels else set()


def _nodes(recipe: Recipe) -> Iterator[ast.AST]:
    """The nodes that a file holds: all but the insides of frozen nodes and `C`'s settings."""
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


_MOST_TEXTS_TRIED = 20
# A column with more values may have one for each row, and its cells would be the rows.
_MOST_WITHHELD = 50


def cell_counts_to_save(cells: CellCounts, fitted: Encoder, saved: Encoder) -> CellCounts | None:
    """With stand-ins for values that are not levels of a factor; None if there are no good ones.

    Marginal means evaluate the formula at these values, so a stand-in must give what its value did.
    """
    variables = (*saved.predictors, *saved.offsets)
    own = {name for variable in variables for name in _factor_columns(variable)}
    public = _public_values(variables, (variable.recipe for variable in variables))
    predictors = dict(cells.predictors)
    for name, predictor in predictors.items():
        values, kind = predictor.values, kind_of(predictor.values)
        is_named = predictor.is_factor and kind is not Kind.LOGICAL and name not in own
        if is_named and not public.issuperset(values):
            if (names := _other_names(name, values, public, fitted, saved)) is None:
                return None
            values = categorical(np.arange(len(names)), names)
        elif kind is Kind.CATEGORY:
            values = values.cat.remove_unused_categories()
        elif predictor.levels is not None:
            values = _rounder(name, values, fitted)
        predictors[name] = replace(predictor, values=values)
    cells = replace(cells, predictors=predictors).condensed()
    # Cells of a few rows each would be little short of the rows themselves.
    is_coarse = len(cells.counts) <= min(cells.counts.sum() / 2, 1000)
    return cells if is_coarse else cells.by_family()


def _outcomes(name: str, values: Column, encoder: Encoder) -> list[str] | None:
    """What the formula makes of each value; None if that cannot be told from this column alone."""
    users = [v for v in (*encoder.predictors, *encoder.offsets) if name in v.recipe.columns]
    try:
        with holding_warnings():
            frame = Frame(values.reset_index(drop=True).to_frame(name))
            made = [pd.DataFrame(plain(encoder.repeat(v.recipe, frame))) for v in users]
    except LinmodError:
        return None
    return list(map(repr, zip(*(part.to_numpy(object).tolist() for part in made), strict=True)))


def _other_names(
    name: str, values: Column, public: set[Any], fitted: Encoder, saved: Encoder
) -> list[Any] | None:
    """A name such as "(withheld 1)" for each value, with any text that the formula looks for."""
    if len(values) > _MOST_WITHHELD or (wanted := _outcomes(name, values, fitted)) is None:
        return None
    names = {k: value for k, value in enumerate(values) if value in public}
    texts = sorted(value for value in public if isinstance(value, str))[:_MOST_TEXTS_TRIED]
    blanks = [f"(withheld {k + 1})" for k in range(len(values))]
    trials = [blanks, *([blank + text for blank in blanks] for text in texts)]
    trials += [[text + blank for blank in blanks] for text in texts]
    trials += [[text] * len(values) for text in texts]
    for trial in trials:
        if len(names) == len(values):
            break
        taken = set(names.values())
        for k, outcome in enumerate(_outcomes(name, pd.Series(trial), saved) or ()):
            if k not in names and outcome == wanted[k] and trial[k] not in taken:
                names[k] = trial[k]
                taken.add(trial[k])
    return [names[k] for k in sorted(names)] if len(names) == len(values) else None


def _rounder(name: str, values: Column, encoder: Encoder) -> Column:
    """A row's value stands for each level of `cut(x, 3)`. Any other in that level does as well."""
    trials = pd.concat([*(near.dropna() for near in _roundings(values)), values])
    outcomes, wanted = (_outcomes(name, each, encoder) or [] for each in (trials, values))
    firsts = {outcome: place for place, outcome in reversed(list(enumerate(outcomes)))}
    if not (wanted and firsts.keys() >= set(wanted)):
        return values
    return pd.Series(trials.take([firsts[outcome] for outcome in wanted]).array)


def _roundings(values: Column) -> Iterator[Column]:
    """Values of the same type near these, the roundest first."""
    if kind_of(values) is Kind.DATE:
        # The first days of a leap year give every weekday, and its days every day of the year.
        start = pd.Timestamp("2000-01-01", tz=values.dt.tz)
        days = values.dt.tz_localize(None).dropna()
        starts = (days.dt.to_period(unit).dt.start_time for unit in "YM")
        for step, count in (("MS", 12), ("D", 366), ("h", 24)):
            yield pd.Series(pd.date_range(start, periods=count, freq=step))
        for each in starts:
            yield each.dt.tz_localize(values.dt.tz, ambiguous="NaT", nonexistent="NaT")
    elif values.dtype.kind in "fiu" and (largest := float(values.abs().max())) > 0:
        top = int(np.log10(min(largest, 1e300)))
        for power in range(top, top - 6 if values.dtype.kind == "f" else -1, -1):
            for rounded in (np.floor, np.ceil):
                multiples = rounded(values.astype(float) / 10.0**power)
                near: Any = (multiples * 10.0**power).round(-power)
                yield near if values.dtype.kind == "f" else near[near.abs() < 2**53].astype("int64")
