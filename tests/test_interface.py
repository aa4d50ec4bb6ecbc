"""The public interface, which programs may rely on in every later release.

`interface.txt` lists it. A line may be added, or gain an optional argument; nothing else may
change. To list it afresh, run `python -m tests.test_interface > tests/interface.txt`.
"""

import ast
import dataclasses
import inspect
import re
from pathlib import Path
from typing import Any

import pytest

import linmod
from linmod.estimators import exports


def public_objects(module=linmod):
    for name in sorted(module.__all__):
        value = getattr(module, name)
        if inspect.ismodule(value):
            yield from public_objects(value)
        else:
            yield f"{module.__name__}.{name}", value


def signature(function):
    found = inspect.signature(function)
    parameters = [
        parameter.replace(annotation=parameter.empty)
        for name, parameter in found.parameters.items()
        if name not in ("self", "cls")
    ]
    return str(found.replace(parameters=parameters, return_annotation=found.empty))


def members(cls):
    """What linmod defines. The rest is pandas', or Python's."""
    own = [base for base in cls.__mro__ if base.__module__.startswith("linmod")]
    names = {name for base in own for name in (*vars(base), *inspect.get_annotations(base))}
    section = (cls.__doc__ or "").partition("Attributes\n")[2].partition("Examples\n")[0]
    for listed in re.findall(r"^ *(\w+(?:, \w+)*) : ", section, re.MULTILINE):
        names |= set(listed.split(", "))
    if hasattr(cls, "_fields"):
        names = set(cls._fields)
    return {name: getattr(cls, name, None) for name in sorted(names) if name[0] != "_"}


def is_made_by_users(cls):
    from linmod.base.model import Model
    from linmod.estimators.gls.structures import Structure

    makes = (Model, Structure, linmod.smoothers.Smoother, linmod.Chunks, linmod.Table)
    makes += (linmod.FormulaRegressor,)
    return issubclass(cls, makes) and not inspect.isabstract(cls)


def only_returned():
    """Programs use the members of these, and have no need of their names."""
    from linmod.estimators.alternating.curves import Curve, LevelScores
    from linmod.estimators.linear.compatibility import ModelData
    from linmod.report.summary import SummaryTable

    return [(f"({cls.__name__})", cls) for cls in (Curve, LevelScores, ModelData, SummaryTable)]


def interface():
    for name, value in (*public_objects(), *only_returned()):
        if not inspect.isclass(value):
            yield name + signature(value)
        elif issubclass(value, BaseException):
            yield f"{name}: {', '.join(base.__name__ for base in value.__bases__)}"
        else:
            yield name + (signature(value.__init__) if is_made_by_users(value) else "")
            for member, attribute in members(value).items():
                is_method = inspect.isfunction(attribute) or inspect.ismethod(attribute)
                yield f"{name}.{member}" + (signature(attribute) if is_method else "")


def test_names_and_signatures_are_those_listed():
    listed = (Path(__file__).parent / "interface.txt").read_text(encoding="utf-8").splitlines()
    assert list(interface()) == listed


def test_every_public_object_is_documented():
    lacking = [name for name, value in public_objects() if not inspect.getdoc(value)]
    for name, value in public_objects():
        if inspect.isclass(value) and not dataclasses.is_dataclass(value):
            described = {
                k: v for k, v in members(value).items() if callable(v) or hasattr(v, "__get__")
            }
            lacking += [f"{name}.{k}" for k, v in described.items() if not inspect.getdoc(v)]
    assert not lacking


def public_calls():
    """Each function, method and constructor, with the text that describes it."""
    for name, value in (*public_objects(), *only_returned()):
        if not inspect.isclass(value):
            yield name, value, inspect.getdoc(value)
            continue
        if is_made_by_users(value):
            yield name, value.__init__, f"{inspect.getdoc(value)}\n{inspect.getdoc(value.__init__)}"
        for member, attribute in members(value).items():
            # scikit-learn adds methods of its own to FormulaRegressor.
            is_method = inspect.isfunction(attribute) or inspect.ismethod(attribute)
            if is_method and attribute.__module__.startswith("linmod"):
                yield f"{name}.{member}", attribute, inspect.getdoc(attribute)


def test_every_public_call_names_its_parameters_and_says_what_it_returns():
    faults = []
    for name, function, text in public_calls():
        found = inspect.signature(function)
        section = text.partition("Parameters\n---")[2]
        entries = re.findall(r"^([*\w]+(?:, [*\w]+)*)(?: : .*)?\n +\S", section, re.MULTILINE)
        described = {"self", *re.findall(r"\w+", " ".join(entries))}
        faults += [f"{name} leaves out {each}" for each in found.parameters.keys() - described]
        if found.return_annotation in (Any, "Any"):
            faults.append(f"{name} is annotated -> Any")
        if found.return_annotation is not None and "Returns\n---" not in text:
            faults.append(f"{name} does not say what it returns")
    assert not faults


def test_nothing_else_is_offered():
    assert set(dir(linmod)) == {*linmod.__all__, "__version__"}


@pytest.mark.parametrize("module", [linmod, exports])
def test_type_checkers_and_the_layer_check_see_each_name_that_loads_lazily(module):
    imported = {
        (node.module.removeprefix("linmod."), alias.asname)
        for block in ast.parse(inspect.getsource(module)).body
        if isinstance(block, ast.If)
        for node in block.body
        for alias in node.names
        if alias.asname and node.module != "linmod"
    }
    lazy = {(where, name) for where, names in linmod._EXPORTS.items() for name in names}
    assert imported == {
        pair for pair in lazy if pair[0].startswith("estimators") == (module is exports)
    }


if __name__ == "__main__":
    print("\n".join(interface()))
