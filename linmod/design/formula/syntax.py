"""From formula text to formulaic's syntax tree."""

import ast
import re
from collections.abc import Container, Generator, Iterable
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

from formulaic.errors import FormulaicError
from formulaic.parser import DefaultOperatorResolver
from formulaic.parser.algos import tokenize, tokens_to_ast
from formulaic.parser.types import ASTNode, Operator, Token

from linmod.design.formula.spelling import MaskedText, mask
from linmod.design.formula.variables import Variable
from linmod.errors import FormulaError, shorten

DOT = "."

Node = ASTNode[Any] | Token


@dataclass(frozen=True)
class Syntax:
    """Both sides of a formula. The tree's leaves are numbers, dots and keys of `variables`."""

    source: str
    response: Variable | None
    tree: Node
    variables: dict[str, Variable]


class _Operators(DefaultOperatorResolver):
    """formulaic's operators on terms, with R's precedence for `%in%`."""

    @property
    def operators(self) -> list[Operator]:
        kept = [o for o in super().operators if o.symbol in ("+", "-", "*", "/", ":", "**", "^")]
        return [*kept, Operator("in", arity=2, precedence=250, associativity="left")]

    def resolve(self, token: Token) -> Generator[tuple[Token, Iterable[Operator]], None, None]:
        symbol = token.token
        if set(symbol) <= {"+", "-"}:
            symbol = "-" if symbol.count("-") % 2 else "+"
        if symbol not in self.operator_table:
            raise FormulaError(_explain_operator(symbol))
        yield token, self.operator_table[symbol]


_OPERATORS = _Operators()


def _explain_operator(symbol: str) -> str:
    if "|" in symbol:
        return (
            "'|' marks random or absorbed effects, which this model does not take here. Use "
            "MixedLM for 'y ~ x + (1 | g)' and OLS or WLS for 'y ~ x | g', add the factor as a "
            "term, C(g), or write a condition inside I(...)."
        )
    return (
        f"{symbol!r} is not an operator on terms; those are + - * / : ^ and %in%. Put arithmetic "
        "and conditions inside I(...), and backticks around a name with spaces or signs."
    )


def sides_of(masked: MaskedText) -> tuple[Variable | None, str]:
    """The response, if there is one, and the masked text of the terms."""
    left, right = _split_at_tilde(masked)
    return Variable.of(masked.parse_expression(_unbraced(left))) if left.strip() else None, right


@lru_cache(maxsize=128)
def parse(source: str) -> Syntax:
    masked = mask(source)
    response, right = sides_of(masked)
    if any(masked.restore(name) == "Error" for name in re.findall(r"(\w+)\(", right)):
        raise FormulaError(
            "Error() marks the strata of an experiment, which this model does not take. Use "
            "linmod.aov(formula, data), or MixedLM with a term such as (1 | id)."
        )
    variables: dict[str, Variable] = {}
    try:
        tokens = [
            _leaf(token, masked, variables) for token in _chained(tokenize(_with_conditions(right)))
        ]
        _check_neighbours(tokens, source)
        tree = tokens_to_ast(tokens, _OPERATORS)
    except (FormulaicError, RecursionError):
        raise FormulaError(
            f"Cannot read the terms in {shorten(source)!r}: an operator or a bracket is out of "
            "place. A formula looks like 'y ~ x1 + x2'."
        ) from None
    if tree is None:
        raise FormulaError(
            f"{shorten(source)!r} has nothing after '~'. For the mean alone write 'y ~ 1'."
        )
    return Syntax(source, response, tree, variables)


def parse_variable(source: str) -> Variable:
    """One expression, such as the value of `subset=` or `weights=`."""
    masked = mask(source)
    return Variable.of(masked.parse_expression(masked.text))


def variable_in(text: str, columns: Container[str]) -> Variable:
    """The column of that name if there is one, and otherwise an expression."""
    return Variable.of_column(text) if text in columns else parse_variable(text)


def _split_at_tilde(masked: MaskedText) -> tuple[str, str]:
    depth, tildes = 0, []
    for match in re.finditer(r"[(\[{}\])~]", masked.text):
        depth += (match[0] in "([{") - (match[0] in ")]}")
        if match[0] == "~" and not depth:
            tildes.append(match.start())
    if len(tildes) != 1:
        raise FormulaError(
            f"{shorten(masked.source)!r} needs exactly one '~', between the response and the "
            "terms, as in 'y ~ x1 + x2'."
        )
    return masked.text[: tildes[0]], masked.text[tildes[0] + 1 :]


def _unbraced(text: str) -> str:
    match = re.fullmatch(r"\s*\{([^{}]*)\}\s*", text)
    return match[1] if match else text


def _with_conditions(text: str) -> str:
    """As in R, a condition in brackets is a variable: `x*(x > 5)` is `x*I(x > 5)`."""
    # Each open bracket, or None if it opens a call or lies within one.
    groups: list[int | None] = []
    conditions = set()
    for match in re.finditer(r"[(\[{}\])<>&!]|==", text):
        start = match.start()
        if match[0] in "([{":
            is_call = match[0] != "(" or bool(re.match(r"[\w)\]]", text[start - 1 : start]))
            groups.append(None if is_call or groups[-1:] == [None] else start)
        elif match[0] in ")]}":
            groups = groups[:-1]
        elif groups and groups[-1] is not None:
            conditions.add(groups[-1])
    for start in sorted(conditions, reverse=True):
        text = f"{text[:start]}I{text[start:]}"
    return text


def _chained(tokens: Iterable[Token]) -> list[Token]:
    """formulaic ends a call at its bracket, but `log(x).diff()` is one expression."""
    chained: list[Token] = []
    for token in tokens:
        if chained and chained[-1].kind is Token.Kind.PYTHON and re.match(r"\.\D", token.token):
            chained[-1] = Token(chained[-1].token + token.token, kind="python")
        else:
            chained.append(token)
    return chained


def _leaf(token: Token, masked: MaskedText, variables: dict[str, Variable]) -> Token:
    if token.kind not in (Token.Kind.NAME, Token.Kind.PYTHON):
        return token
    if masked.names.get(token.token) == DOT:
        return Token(DOT, kind="value")
    if token.token in masked.names:
        tree: ast.expr = ast.Name(masked.names[token.token])
    else:
        tree = masked.parse_expression(token.token)
    if isinstance(tree, ast.Constant):
        raise FormulaError(
            f"{masked.restore(token.token)} is a constant, not a term. To name a column, put it "
            "in backticks."
        )
    variable = Variable.of(tree)
    variables.setdefault(variable.key, variable)
    return Token(variable.key, kind="name")


def _check_neighbours(tokens: list[Token], source: str) -> None:
    """Operands and operators must alternate."""
    previous = None
    for token in tokens:
        is_bracket = token.kind is Token.Kind.CONTEXT
        starts = token.token in "([" if is_bracket else token.kind is not Token.Kind.OPERATOR
        if starts and previous is not None:
            raise FormulaError(
                f"An operator is missing between {previous!r} and {token.token!r} in "
                f"{shorten(source)!r}. Join terms with '+', and put backticks around a name "
                "with spaces."
            )
        ends = token.token in ")]" if is_bracket else starts
        previous = token.token if ends else None
