"""Rules of the design that the layer check cannot state."""

import ast
import graphlib
import re
from pathlib import Path

import linmod
from linmod.base.results import Results
from linmod.estimators.exports import import_all

ROOT = Path(linmod.__file__).parent
TREES = {
    ".".join(("linmod", *path.relative_to(ROOT).with_suffix("").parts)).removesuffix(
        ".__init__"
    ): ast.parse(path.read_text(encoding="utf-8"))
    for path in ROOT.rglob("*.py")
}


def imported(node):
    """The modules that are imported at run time, also within functions."""
    if isinstance(node, ast.ImportFrom):
        for alias in node.names:
            whole = f"{node.module}.{alias.name}"
            yield whole if whole in TREES else node.module
    is_for_types = isinstance(node, ast.If) and ast.unparse(node.test) == "TYPE_CHECKING"
    for child in node.orelse if is_for_types else ast.iter_child_nodes(node):
        yield from imported(child)


def test_no_modules_import_each_other():
    graph = {name: set(imported(tree)) & TREES.keys() for name, tree in TREES.items()}
    assert set(graphlib.TopologicalSorter(graph).static_order()) == TREES.keys()


def test_only_public_names_are_looked_up_by_name():
    by_name = {
        name
        for name, tree in TREES.items()
        for node in ast.walk(tree)
        if isinstance(node, ast.Call)
        and re.match(r"\S*import_module\(f?'linmod", ast.unparse(node))
    }
    # diagnose() tries each remedy by the public names that it prints, as the user would.
    assert by_name == {"linmod", "linmod.estimators.exports", "linmod.estimators.linear.results"}


def test_each_results_class_has_one_base():
    import_all()
    classes = [Results]
    for cls in classes:
        classes += cls.__subclasses__()
    assert len(classes) > 10 and all(len(cls.__bases__) == 1 for cls in classes)
