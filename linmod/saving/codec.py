"""Results to plain JSON values and back. Nothing is made but values and the listed records."""

import ast
import dataclasses
import math
from collections.abc import Mapping
from typing import Any

from linmod.base.results import Results
from linmod.design.absent import Absent, absent
from linmod.design.formula.evaluation import Recipe
from linmod.design.formula.scope import Kept, caller_scope
from linmod.design.formula.variables import Variable
from linmod.design.layout import Strip
from linmod.design.limits import MAX_CELLS
from linmod.errors import ModelFileError, listing, shorten
from linmod.estimators.mixed.reduction import Grouped
from linmod.saving.annotations import fits
from linmod.saving.expressions import (
    KNOWN_FUNCTIONS,
    Named,
    as_lists,
    as_tree,
    check_recipe,
)
from linmod.saving.inert import Disarmer
from linmod.saving.records import KINDS, RecordKind
from linmod.saving.stripping import NOT_SAVED, Stripper
from linmod.saving.values import Unwritable, read_value, write_value

_BY_PATH = {f"linmod.{kind.path}": kind for kind in KINDS.values()}


def _kind_of(value: Any) -> RecordKind | None:
    return _BY_PATH.get(f"{type(value).__module__}:{type(value).__name__}")


class Writer:
    """A record that is used twice is written once, with an "id" for {"same": id} to refer to."""

    def __init__(self, results: Results) -> None:
        self._strip = Stripper(results)
        #: Each object is held, so that no other can take its identity.
        self._written: dict[int, tuple[Any, dict[str, Any]]] = {}
        self._n_shared = 0
        #: The user's own functions, which loading will need.
        self.functions: dict[str, Any] = {}

    def __call__(self, value: Any) -> Any:
        if isinstance(value, Absent):
            return {"absent": None}
        if isinstance(value, Kept):
            return self._settled(value)
        if id(value) in self._written:
            record = self._written[id(value)][1]
            if "id" not in record:
                record["id"] = self._n_shared = self._n_shared + 1
            return {"same": record["id"]}
        stripped = self._strip(value)
        if (kind := _kind_of(stripped)) is None:
            return write_value(value, self)
        record = {"record": kind.name}
        for name, attribute in kind.fields.items():
            is_tree = isinstance(stripped, Recipe) and name == "expression"
            record[name] = self(
                as_lists(stripped.variable.tree, stripped)
                if is_tree
                else getattr(stripped, attribute)
            )
        self._written[id(value)] = value, record
        return record

    def _settled(self, kept: Kept) -> Any:
        if isinstance(kept.value, Absent) or _kind_of(kept.value):
            return self(kept.value)
        try:
            return _plain(kept.value)
        except (Unwritable, TypeError, ValueError):
            named = Named.of(kept.name, kept.value)
            self.functions |= {named.name: kept.value} if named.is_users else {}
            return self(named)


def _plain(value: Any) -> Any:
    return write_value(value, _plain)


class Reader:
    def __init__(self, functions: Mapping[str, Any]) -> None:
        self._functions = functions
        self._shared: dict[int, Any] = {}
        self._lacking: dict[str, None] = {}

    def results(self, given: Any) -> Results:
        results = self(Disarmer(given, self._functions, caller_scope())(given))
        if not isinstance(results, Results):
            raise TypeError("it holds no results")
        if self._lacking:
            example = ", ".join(f"{shorten(name)!r}: ..." for name in self._lacking)
            raise ModelFileError(
                f"The model's formula uses {listing(self._lacking)}, which a file cannot hold. "
                f"Pass the same again by name: load(path, functions={{{example}}})."
            )
        return results

    def __call__(self, given: Any) -> Any:
        if not isinstance(given, dict):
            return read_value(given, self)
        if "record" in given:
            made = self._record(KINDS[given["record"]], given)
            if "id" in given:
                self._shared[given["id"]] = made
            return made
        if "absent" in given:
            return absent(NOT_SAVED)
        return self._shared[given["same"]] if "same" in given else read_value(given, self)

    def _record(self, kind: RecordKind, given: dict[str, Any]) -> Any:
        if given.keys() - {"record", "id"} != kind.fields.keys():
            raise ValueError(f"a {kind.name} has the wrong fields")
        values = {attribute: self(given[name]) for name, attribute in kind.fields.items()}
        for field in dataclasses.fields(kind.cls) if dataclasses.is_dataclass(kind.cls) else ():
            if field.name in values and not fits(values[field.name], field.type):
                raise TypeError(f"the {field.name} of a {kind.name} is of the wrong type")
        if kind.cls is Named:
            return self._function(Named(**values))
        if kind.cls is Variable:
            # Only a recipe is ever evaluated, and it has a tree of its own.
            return Variable(**values, tree=ast.Name(values["code"]))
        if kind.cls is Recipe:
            return _recipe(**values)
        made: Any = object.__new__(kind.cls)
        values |= dict.fromkeys(kind.absent.split(), absent(NOT_SAVED))
        for field in dataclasses.fields(made) if dataclasses.is_dataclass(made) else ():
            values.setdefault(field.name, field.default)
            assert values[field.name] is not dataclasses.MISSING, f"{kind.name} has no {field.name}"
        for attribute, value in values.items():
            object.__setattr__(made, attribute, value)
        _check(made)
        return made

    def _function(self, named: Named) -> Any:
        if not named.is_users:
            return KNOWN_FUNCTIONS[named.name]
        if named.name not in self._functions:
            self._lacking[named.name] = None
        return self._functions.get(named.name)


def _recipe(variable: Variable, expression: Any, **others: Any) -> Recipe:
    frozen: dict[ast.AST, Kept] = {}
    memories: dict[ast.AST, Any] = {}
    variable = dataclasses.replace(variable, tree=as_tree(expression, frozen, memories))
    recipe = Recipe(variable, **others, frozen=frozen, memories=memories)
    check_recipe(recipe)
    return recipe


def _check(made: Any) -> None:
    if isinstance(made, Strip) and math.prod(made.shape) > MAX_CELLS:
        raise ValueError("a term has too many cells")
    # SciPy's sparse products do not check their indices.
    if isinstance(made, Grouped) and (
        made.codes.shape != made.values.shape[:1]
        or not ((made.codes >= 0) & (made.codes < made.n_groups)).all()
    ):
        raise ValueError("a group is out of range")
