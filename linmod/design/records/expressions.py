"""Expressions as JSON, and the check that they can do nothing but compute.

A stored expression is a tree of columns, operators, linmod's functions and a few methods of
columns. All else in it was settled by the fit, and is stored as a value or as a function's name.
"""

import ast
from collections.abc import Collection, Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd

from linmod.design.formula.evaluation import Recipe
from linmod.design.formula.functions import FUNCTIONS
from linmod.design.formula.scope import Kept
from linmod.design.formula.spelling import unquote
from linmod.design.formula.variables import called_name, quoted_name
from linmod.design.store import NOT_SAVED, Absent, absent
from linmod.errors import ModelFileError, shorten
from linmod.records.typed import read_any, write_any
from linmod.records.values import Unwritable

#: The user's own functions, by the names that the formula has for them.
Functions = Mapping[str, Any]

_NUMPY = {name: value for name, value in vars(np).items() if isinstance(value, np.ufunc)}
_NUMPY |= {
    name: getattr(np, name)
    for name in """
    around clip column_stack digitize interp isclose isin nan_to_num polyval round select sinc
    """.split()  # noqa: SIM905
}
_OTHERS: dict[str, Any] = {kind.__name__: kind for kind in (bool, float, int, str)}
_OTHERS |= {f"np.{name}": getattr(np, name) for name in ("float32", "float64", "int32", "int64")}
_OTHERS |= {
    f"pd.{name}": getattr(pd, name)
    for name in ("cut", "isna", "notna", "to_datetime", "to_numeric", "to_timedelta")
}
#: The functions that a file may name, beside linmod's own.
KNOWN_FUNCTIONS = {f"np.{name}": value for name, value in _NUMPY.items()} | _OTHERS

#: Attributes of a column that neither reach outside it nor call a method by its name.
ATTRIBUTES = frozenset(
    """
    abs add array astype between clip div eq fillna floordiv ge gt isin isna isnull le lt map mask
    mod mul ne notna notnull pow replace round sub to_numpy truediv values where cat codes
    str capitalize casefold contains endswith get len lower lstrip rstrip slice split startswith
    block title upper dt date day day_name day_of_week day_of_year dayofweek dayofyear days hour
    minute month month_name normalize quarter second seconds strftime total_seconds weekday year
    days_in_month floor is_leap_year is_month_end is_month_start is_quarter_end is_quarter_start
    is_year_end is_year_start isocalendar to_period tz_convert tz_localize week
    extract fullmatch isalpha isdigit match removeprefix removesuffix zfill
    """.split()  # noqa: SIM905
)
_FIELDS = {
    "Constant": ("value",),
    "Name": ("id",),
    "Call": ("func", "args", "keywords"),
    "keyword": ("arg", "value"),
    "BinOp": ("left", "op", "right"),
    "UnaryOp": ("op", "operand"),
    "Compare": ("left", "ops", "comparators"),
    "IfExp": ("test", "body", "orelse"),
    "Attribute": ("value", "attr"),
    "Subscript": ("value", "slice"),
    "Slice": ("lower", "upper", "step"),
    "List": ("elts",),
    "Tuple": ("elts",),
    "Set": ("elts",),
    "Dict": ("keys", "values"),
    **dict.fromkeys("Add Sub Mult Div FloorDiv Mod Pow MatMult BitAnd BitOr".split(), ()),  # noqa: SIM905
    **dict.fromkeys("Invert UAdd USub Eq NotEq Lt LtE Gt GtE In NotIn".split(), ()),  # noqa: SIM905
}


def as_json(node: Any, recipe: Recipe) -> Any:
    """A node is an object with its kind, its parts, and anything that it learnt from the data."""
    if isinstance(node, list):
        return [as_json(item, recipe) for item in node]
    if not isinstance(node, ast.AST):
        return write_any(node)
    if node in recipe.frozen:
        return _settled(recipe.frozen[node])
    memory = recipe.memories.get(node) or None
    if called_name(node) == "C":
        node, memory = _without_contrasts(node), memory or {}
    kind = type(node).__name__
    if kind not in _FIELDS:
        raise refusal(recipe.variable.label, kind)
    parts = [as_json(getattr(node, field), recipe) for field in _FIELDS[kind]]
    learnt = {} if memory is None else {"learnt": write_any(memory)}
    return {"node": kind, "parts": parts, **learnt}


def _settled(kept: Kept) -> dict[str, Any]:
    """What is not data is stored by name."""
    if isinstance(kept.value, Absent):
        return {"node": "Withheld", "parts": [kept.name]}
    try:
        return {"node": "Value", "parts": [kept.name, write_any(kept.value)]}
    except (Unwritable, TypeError, ValueError):
        known = next((name for name, each in KNOWN_FUNCTIONS.items() if each is kept.value), None)
    if known is None:
        return {"node": "OwnFunction", "parts": [kept.name]}
    return {"node": "Function", "parts": [kept.name, known]}


def objects_in(given: Any) -> Iterator[dict[str, Any]]:
    """Every object within some JSON."""
    pending = [given]
    while pending:
        if isinstance(item := pending.pop(), dict):
            yield item
            pending += item.values()
        elif isinstance(item, list):
            pending += item


def own_functions(given: Any) -> list[str]:
    """The names of the user's functions that the expressions within some JSON need."""
    nodes = (each for each in objects_in(given) if each.get("node") == "OwnFunction")
    return sorted({node["parts"][0] for node in nodes})


def _without_contrasts(call: Any) -> ast.Call:
    """The layout holds the contrasts and the memory the levels, so only the column is needed."""
    column = call.args[0] if call.args else next(k.value for k in call.keywords if k.arg == "data")
    return ast.Call(ast.Name("as.factor"), [column], [])


def as_tree(given: Any, recipe: Recipe, functions: Functions) -> Any:
    """Rebuild a saved expression, and put its frozen and learnt values in the recipe."""
    if isinstance(given, list):
        return [as_tree(item, recipe, functions) for item in given]
    if not (isinstance(given, dict) and "node" in given):
        return read_any(given)
    kind, parts = given["node"], given["parts"]
    if kind not in _FIELDS:
        # A placeholder that no name of a column or a function can equal.
        recipe.frozen[node := ast.Name(f"({parts[0]})")] = Kept(parts[0], _value(given, functions))
        return node
    fields = zip(_FIELDS[kind], as_tree(parts, recipe, functions), strict=True)
    node = getattr(ast, kind)(**dict(fields))
    if "learnt" in given:
        recipe.memories[node] = dict(read_any(given["learnt"]))
    return node


def _value(settled: dict[str, Any], functions: Functions) -> Any:
    match settled["node"], *settled["parts"]:
        case "Value", str(), value:
            return read_any(value)
        case "Function", str(), str(name):
            return KNOWN_FUNCTIONS[name]
        case "OwnFunction", str(name):
            return functions[name]
        case "Withheld", str():
            return absent(NOT_SAVED)
    raise ValueError("an expression has a part that is unknown")


def check_recipe(recipe: Recipe) -> None:
    _check(recipe.variable.tree, recipe.columns, recipe.frozen, recipe.variable.label)


def _check(node: Any, columns: Collection[str], settled: Mapping[Any, Any], label: str) -> None:
    if node in settled or quoted_name(node) in columns:
        return
    children = list(ast.iter_child_nodes(node))
    if type(node).__name__ not in (*_FIELDS, "Load"):
        raise refusal(label, type(node).__name__)
    if isinstance(node, ast.Call) and called_name(node) in FUNCTIONS:
        children.remove(node.func)
    elif isinstance(node, ast.Call) and node.func not in settled:
        name = getattr(node.func, "id", "a computed function")
        if not (isinstance(node.func, ast.Attribute) or _last_is_safe(name)):
            raise refusal(label, name)
    elif isinstance(node, ast.Attribute) and node.attr not in ATTRIBUTES:
        raise refusal(label, f".{node.attr}")
    elif isinstance(node, ast.Name) and not _is_of_a_column(node.id, columns):
        raise refusal(label, node.id)
    for child in children:
        _check(child, columns, settled, label)


def _last_is_safe(name: str) -> bool:
    return "." in name and name.rpartition(".")[2] in ATTRIBUTES


def _is_of_a_column(name: str, columns: Collection[str]) -> bool:
    """Whether every way to read a name as a column and its attributes is a safe one."""
    parts = [unquote(name)] if name.startswith("`") else name.split(".")
    lengths = [k for k in range(1, len(parts) + 1) if ".".join(parts[:k]) in columns]
    return bool(lengths) and (
        all(part in ATTRIBUTES for part in parts[lengths[0] :])
        or (lengths[-1] == len(parts) and not _last_is_safe(name))
    )


def refusal(label: str, culprit: str) -> ModelFileError:
    return ModelFileError(
        f"{shorten(label)} uses {shorten(culprit)}, which a saved model may not run. Put that step "
        "in a function of your own and use it in the formula, or make it a column of the data."
    )
