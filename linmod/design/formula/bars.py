"""The parts of a formula that bars divide, and the spelling of absorbed terms."""

import ast
import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

from linmod.design.formula.spelling import lexemes
from linmod.design.formula.variables import Variable, called_name
from linmod.errors import FormulaError, shorten


@dataclass(frozen=True)
class AbsorbedTerm:
    """An intercept for each combination of the factors' levels, and there a slope of each kind."""

    factors: tuple[Variable, ...]
    slopes: tuple[Variable, ...] = ()

    @property
    def code(self) -> str:
        slopes = ", ".join(ast.unparse(variable.tree) for variable in self.slopes)
        return ":".join(v.code for v in self.factors) + (f"[{slopes}]" if slopes else "")


def _outside_brackets(source: str) -> Iterator[re.Match[str]]:
    depth = 0
    for lexeme in lexemes(source):
        depth += (lexeme[0] in ("(", "[", "{")) - (lexeme[0] in (")", "]", "}"))
        if not depth:
            yield lexeme


def split_at_bars(source: str) -> list[str]:
    """The parts between the bars that stand outside brackets, quotes and the response."""
    if "|" not in source:
        return [source]
    found = list(_outside_brackets(source))
    first = next((each.start() for each in found if each[0] == "~"), -1)
    bars = [each.start() for each in found if each[0] == "|" and each.start() > first]
    edges = zip([-1, *bars], [*bars, len(source)], strict=True)
    return [source[start + 1 : stop].strip() for start, stop in edges]


def with_colons(source: str) -> str:
    """fixest writes the combination of two factors as `a^b`."""
    letters = list(source)
    for lexeme in _outside_brackets(source):
        if lexeme[0] == "^":
            letters[lexeme.start()] = ":"
    return "".join(letters)


def absorbed_terms(written: Iterable[tuple[Variable, ...]]) -> tuple[AbsorbedTerm, ...]:
    """From the terms after a bar. Those on the same factors become one."""
    found: dict[frozenset[Variable], AbsorbedTerm] = {}
    for term in written:
        parts = [_factor_and_slopes(variable) for variable in term]
        factors = tuple(dict.fromkeys(factor for factor, _ in parts))
        earlier = found.get(frozenset(factors), AbsorbedTerm(factors))
        slopes = dict.fromkeys([*earlier.slopes, *(v for _, own in parts for v in own)])
        found[frozenset(factors)] = AbsorbedTerm(earlier.factors, tuple(slopes))
    return tuple(found.values())


def _factor_and_slopes(variable: Variable) -> tuple[Variable, list[Variable]]:
    tree, slopes = variable.tree, []
    if variable.is_offset:
        raise FormulaError(f"{variable.label} is not a factor. Put it before the bar.")
    if isinstance(tree, ast.Subscript):
        slopes = tree.slice.elts if isinstance(tree.slice, ast.Tuple) else [tree.slice]
        is_repeated = isinstance(tree.value, ast.Subscript)
        if is_repeated or any(
            isinstance(each, ast.List | ast.Slice | ast.Constant) for each in slopes
        ):
            raise FormulaError(
                f"Cannot read the absorbed term {shorten(variable.label)}. Write id[t] for an "
                "intercept and a slope in t for each id, or id[t, s] for two slopes."
            )
        tree = tree.value
    is_wrapper = called_name(tree) in ("C", "factor", "as.factor")
    if isinstance(tree, ast.Call) and is_wrapper and len(tree.args) == 1 and not tree.keywords:
        tree = tree.args[0]
    return Variable.of(tree).as_absorbed(), [Variable.of(each) for each in slopes]
