"""Reading the `Error()` term of a formula."""

import ast
from itertools import accumulate

from linmod.design.formula.spelling import lexemes
from linmod.design.formula.terms import read_formula
from linmod.design.formula.variables import Variable, called_name, column_named_by
from linmod.errors import FormulaError, shorten

#: The columns whose combinations are the units of one stratum.
Stratum = tuple[str, ...]


def split_off_error(source: str) -> tuple[str, tuple[Stratum, ...]]:
    """The formula without its `Error()`, and the strata that it names, by degree."""
    found = lexemes(source)
    words = [lexeme[0] for lexeme in found]
    depths = list(accumulate((word == "(") - (word == ")") for word in words))
    starts = [k for k in range(len(words)) if words[k : k + 2] == ["Error", "("]]
    if not starts:
        return source, ()
    start = starts[0]
    stop = next((k for k in range(start + 1, len(words)) if depths[k] == depths[start]), None)
    is_added = start and words[start - 1] in ("+", "~") and not depths[start]
    if stop is None or starts[1:] or not is_added or words[stop + 1 : stop + 2] not in ([], ["+"]):
        raise FormulaError(
            f"{shorten(source)!r} must add one Error() to its other terms, as in "
            "'y ~ a*b + Error(id/b)'. Several strata go inside it, as in Error(row + column)."
        )
    inside = source[found[start + 1].end() : found[stop].start()]
    if not inside.strip():
        raise FormulaError("Error() is empty. Name the subjects or the blocks, as in Error(id).")
    terms = read_formula(f"I(0) ~ {inside}", lambda _: ()).terms
    strata = tuple(tuple(map(_column_in_error, term)) for term in terms)
    before, after = source[: found[start - 1].start()].rstrip(), source[found[stop].end() :]
    return before + (" ~ 1" if words[start - 1] == "~" else "") + after, strata


def factor_column(variable: Variable) -> str | None:
    """The column, if the variable is that column alone or made a factor."""
    tree = variable.tree
    if isinstance(tree, ast.Call) and called_name(tree) in ("C", "factor", "as.factor", "ordered"):
        return column_named_by(tree.args[0]) if tree.args else None
    return variable.column_name


def _column_in_error(variable: Variable) -> str:
    if (name := factor_column(variable)) is None:
        raise FormulaError(
            f"Error() takes the names of columns, not {shorten(variable.label)}. Make it a column "
            "of the data. For a combination of two, write a:b."
        )
    return name
