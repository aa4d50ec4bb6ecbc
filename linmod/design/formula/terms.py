"""Expanding a syntax tree into the terms of a model, within stated limits."""

import ast
import copy
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

from formulaic.parser.types import ASTNode, Token

from linmod.design.formula.bars import AbsorbedTerm, absorbed_terms, split_at_bars, with_colons
from linmod.design.formula.spelling import lexemes
from linmod.design.formula.syntax import DOT, Node, Syntax, parse
from linmod.design.formula.variables import Variable
from linmod.design.limits import MAX_PRODUCTS, MAX_TERMS
from linmod.errors import FormulaError, FormulaWarning, shorten, warn

Term = tuple[Variable, ...]
#: An ordered set of terms, in which `a:b` and `b:a` are one.
_Terms = dict[frozenset[Variable], Term]


@dataclass(frozen=True)
class Formula:
    """A formula with its operators worked out."""

    response: Variable
    #: Ordered by degree, then as written.
    terms: tuple[Term, ...]
    has_intercept: bool
    offsets: tuple[Variable, ...]
    #: Variables that were only subtracted; they must still exist, or a typo would go unseen.
    removed: tuple[Variable, ...] = ()
    #: Among `removed`, the variables that were not in the formula to be subtracted.
    removed_idly: tuple[Variable, ...] = ()
    #: The terms after a bar. They span the constant, so the formula then has an intercept.
    absorbed: tuple[AbsorbedTerm, ...] = ()
    #: Those that follow the first in `cbind(y1, y2, ...)`. A row must have them all.
    other_responses: tuple[Variable, ...] = ()

    @property
    def responses(self) -> tuple[Variable, ...]:
        return self.response, *self.other_responses

    @property
    def left_side(self) -> ast.expr:
        trees = [response.tree for response in self.responses]
        return ast.Call(ast.Name("cbind"), trees, []) if self.other_responses else trees[0]

    @cached_property
    def predictors(self) -> list[Variable]:
        found: dict[str, Variable] = {}
        for term in (*self.terms, *(each.factors + each.slopes for each in self.absorbed)):
            for variable in term:
                found.setdefault(variable.key, variable)
        return list(found.values())

    @property
    def text(self) -> str:
        """A spelling that reads back as this formula."""
        parts = [":".join(variable.code for variable in term) for term in self.terms]
        parts += [offset.code for offset in self.offsets]
        if not self.has_intercept:
            parts.insert(0, "0")
        response = ast.unparse(self.left_side)
        effects = " + ".join(term.code for term in self.absorbed)
        return f"{response} ~ {' + '.join(parts) or '1'}" + (f" | {effects}" if effects else "")

    def absorbing(self, absorbed: tuple[AbsorbedTerm, ...]) -> "Formula":
        return replace(self, absorbed=absorbed, has_intercept=True) if absorbed else self


def term_label(term: Term) -> str:
    return ":".join(variable.label for variable in term)


def read_formula(
    source: str, other_columns: Callable[[Variable], Iterable[str]], *, absorbs: bool = False
) -> Formula:
    """`other_columns` gives the columns that a response does not use, for the dot."""
    own, absorbed = _split_off_absorbed(source, ()) if absorbs else (source, ())
    syntax = parse(own)
    response = syntax.response
    if response is None:
        raise FormulaError(f"{shorten(source)!r} has no response. Name one, as in 'y ~ x'.")

    def dot() -> list[Term]:
        taken = {factor.column_name for term in absorbed for factor in term.factors}
        return [(Variable.of_column(n),) for n in other_columns(response) if n not in taken]

    return _Expansion(syntax, dot, None).formula(response).absorbing(absorbed)


def update_formula(formula: Formula, change: str, *, absorbs: bool = False) -> Formula:
    """Read `change`, in which a dot stands for that side of `formula`."""
    change, absorbed = change if "~" in change else f". ~ {change}", formula.absorbed
    if absorbs:
        change, absorbed = _split_off_absorbed(change, absorbed)
    syntax = parse(change)
    response = formula.response
    if syntax.response is not None:
        response = Variable.of(_DotReplacer(response).visit(copy.deepcopy(syntax.response.tree)))
    old_terms = [*formula.terms, *((offset,) for offset in formula.offsets)]
    expansion = _Expansion(syntax, lambda: old_terms, formula.has_intercept)
    return expansion.formula(response).absorbing(absorbed)


def _split_off_absorbed(
    source: str, old: tuple[AbsorbedTerm, ...]
) -> tuple[str, tuple[AbsorbedTerm, ...]]:
    """The text before any bar, and the terms after it. Without a bar they are the old ones."""
    own, *others = split_at_bars(source)
    if len(others) > 1 or (others and "~" in (lexeme[0] for lexeme in lexemes(others[0]))):
        raise FormulaError(
            f"{shorten(source)!r} has more after its bar than absorbed effects. Join those with "
            "'+', as in 'y ~ x | firm + year'. For instruments, use IV."
        )
    return own, read_absorbed(others[0], old) if others else old


def read_absorbed(source: str, old: tuple[AbsorbedTerm, ...] = ()) -> tuple[AbsorbedTerm, ...]:
    """The terms after a bar, in the order written. A dot stands for the old ones."""
    if not source.strip():
        raise FormulaError("Nothing follows the bar. Name the factors, as in 'y ~ x | firm'.")

    def written(text: str) -> list[Term]:
        return list(_Expansion(parse(f"~ {with_colons(text)}"), dot, None).walk().values())

    def dot() -> list[Term]:
        if not old:
            raise FormulaError("A dot after the bar stands for nothing here. Name the factors.")
        return written(" + ".join(term.code for term in old))

    return absorbed_terms(written(source))


class _DotReplacer(ast.NodeTransformer):
    def __init__(self, response: Variable) -> None:
        self._response = response

    def visit_Name(self, node: ast.Name) -> ast.expr:
        return self._response.tree if node.id == DOT else node


class _Expansion:
    """One walk over a tree, left to right. As in R, the last 0 or 1 decides the intercept."""

    def __init__(
        self, syntax: Syntax, dot: Callable[[], list[Term]], dot_intercept: bool | None
    ) -> None:
        self._syntax, self._dot, self._dot_intercept = syntax, dot, dot_intercept
        self._source = shorten(syntax.source)
        self._has_intercept = True
        self._products = 0
        self._idle_removals: list[Term] = []

    def formula(self, response: Variable) -> Formula:
        terms = sorted(self.walk().values(), key=len)
        # Crossing the dot of an update leaves the old offsets as they were.
        written = set(self._syntax.variables.values())
        terms = [
            t for t in terms if len(t) == 1 or not any(v.is_offset and v not in written for v in t)
        ]
        for term in terms:
            if len(term) > 1 and any(variable.is_offset for variable in term):
                raise FormulaError(
                    f"An offset cannot be in an interaction, as in {term_label(term)}. Add it "
                    "as a term of its own."
                )
        if any(len(term) == 1 and term[0].key == response.key for term in terms):
            terms.remove((response,))
            warn(f"{response.label} is the response, so it is not used as a term.", FormulaWarning)
        if offsets := tuple(term[0] for term in terms if term[0].is_offset):
            terms = [term for term in terms if not term[0].is_offset]
        formula = Formula(response, tuple(terms), self._has_intercept, offsets)
        used = {variable.key for variable in (*formula.predictors, *formula.offsets, response)}
        removed = tuple(v for v in self._syntax.variables.values() if v.key not in used)
        idle = tuple(
            term[0]
            for term in self._idle_removals
            if len(term) == 1 and term[0] in removed and term[0].names() - response.names()
        )
        return replace(formula, removed=removed, removed_idly=idle) if removed else formula

    def walk(self) -> _Terms:
        # A sum of thousands of terms is a tree that deep, so the walk keeps its own stack.
        pending: list[tuple[Node, bool, bool]] = [(self._syntax.tree, True, False)]
        values: list[_Terms] = []
        while pending:
            node, is_added, is_ready = pending.pop()
            if isinstance(node, Token):
                values.append(self._leaf(node, is_added))
                continue
            symbol, operands = node.operator.symbol, list(node.args)
            if symbol in ("^", "**"):
                operands = operands[:1]
            if is_ready:
                arguments = [values.pop() for _ in operands][::-1]
                values.append(self._bounded(self._apply(node, arguments)))
                continue
            pending.append((node, is_added, True))
            for place, operand in reversed(list(enumerate(operands))):
                is_subtracted = symbol == "-" and place == len(operands) - 1
                pending.append((operand, is_added != is_subtracted, False))
        return values[0]

    def _leaf(self, token: Token, is_added: bool) -> _Terms:
        if token.kind is Token.Kind.NAME:
            return _ordered_set([(self._syntax.variables[token.token],)])
        if token.token == DOT:
            if self._dot_intercept is not None and is_added:
                self._has_intercept &= self._dot_intercept
            return self._bounded(_ordered_set(self._dot()))
        if token.token not in ("0", "1"):
            raise FormulaError(
                f"The number {token.token} cannot be a term in {self._source!r}; only 0 and 1 "
                f"can. Put arithmetic inside I(...), as in I({token.token} * x), and backticks "
                "around a column whose name is a number."
            )
        self._has_intercept = (token.token == "1") == is_added
        return {}

    def _apply(self, node: ASTNode[Any], arguments: list[_Terms]) -> _Terms:
        symbol, left, right = node.operator.symbol, arguments[0], arguments[-1]
        if symbol in ("^", "**"):
            return self._power(left, list(node.args)[1])
        if symbol == "+":
            return _extended(left, right)
        if symbol == "-":
            kept = left if len(arguments) == 2 else {}
            if len(right) == 1 and not right.keys() & kept.keys():
                self._idle_removals += right.values()
            for key in right:
                kept.pop(key, None)
            return kept
        if not left or not right or (symbol == ":" and any(map(_has_number, node.args))):
            raise FormulaError(
                f"'{symbol}' needs terms on both sides, not 0 or 1, in {self._source!r}. Put "
                "arithmetic inside I(...), as in I(1 / x)."
            )
        if len(left) == 1 and left.keys() == right.keys():
            self._warn_of_power(left, 2)
        if symbol == ":":
            return self._crossed(left, right)
        if symbol == "*":
            crossed = self._crossed(left, right)
            return _extended(_extended(left, right), crossed)
        if symbol == "/":
            return _extended(left, self._crossed(_joined(left), right))
        return self._crossed(_joined(right), left)

    def _power(self, base: _Terms, exponent: Node) -> _Terms:
        text = exponent.token if isinstance(exponent, Token) else ""
        if not (text.isascii() and text.isdigit() and len(text) < 10 and int(text)):
            raise FormulaError(
                f"In {self._source!r}, '^' crosses terms and needs a positive whole number. For "
                "a power of a column write I(x**0.5)."
            )
        if len(base) == 1 and int(text) > 1:
            self._warn_of_power(base, int(text))
        result = base
        for _ in range(min(int(text), len(base)) - 1):
            result = self._crossed(result, base)
        return result

    def _warn_of_power(self, base: _Terms, exponent: int) -> None:
        term = next(iter(base.values()))
        if len(term) == 1:
            code = term[0].operand
            warn(
                f"A term crossed with itself is the same term, so {self._source!r} has no power "
                f"of {code}. For one, write I({code}**{exponent}).",
                FormulaWarning,
            )

    def _crossed(self, left: _Terms, right: _Terms) -> _Terms:
        self._products += len(left) * len(right)
        if self._products > MAX_PRODUCTS:
            raise self._too_large(_joined(_extended(dict(left), right)))
        crossed: _Terms = {}
        for left_key, first in left.items():
            for right_key, second in right.items():
                if (key := left_key | right_key) not in crossed:
                    crossed[key] = (*first, *(v for v in second if v not in left_key))
            self._bounded(crossed)
        return crossed

    def _bounded(self, terms: _Terms) -> _Terms:
        if len(terms) > MAX_TERMS:
            raise self._too_large(terms)
        return terms

    def _too_large(self, terms: _Terms) -> FormulaError:
        culprit = shorten(term_label(next(reversed(terms.values()))))
        return FormulaError(
            f"{self._source!r} expands past the limit of {MAX_TERMS:,} terms, at {culprit}. Name "
            "fewer variables, or limit the order of interaction, as in (a + b + c)^2."
        )


def _ordered_set(terms: Iterable[Term]) -> _Terms:
    return {frozenset(term): term for term in terms}


def _extended(terms: _Terms, more: _Terms) -> _Terms:
    for key, term in list(more.items()):
        terms.setdefault(key, term)
    return terms


def _joined(terms: _Terms) -> _Terms:
    """The one term that holds every variable of the given ones."""
    return _ordered_set([tuple(dict.fromkeys(v for term in terms.values() for v in term))])


def _has_number(tree: Node) -> bool:
    """Whether a sum adds 0 or 1. R and patsy disagree on what crossing such a sum means."""
    pending = [tree]
    while pending:
        node = pending.pop()
        if isinstance(node, Token):
            if node.kind is Token.Kind.VALUE and node.token != DOT:
                return True
        elif node.operator.symbol == "+":
            pending += node.args
    return False
