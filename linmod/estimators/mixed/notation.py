"""Taking the random terms, such as `(1 + x | g)`, out of a formula."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from linmod.design.formula.spelling import lexemes, mask
from linmod.design.formula.terms import Formula, Term, read_formula, update_formula
from linmod.design.formula.variables import Variable
from linmod.errors import FormulaError, shorten


@dataclass(frozen=True)
class Bar:
    """A random term as it was written."""

    left: str
    right: str
    is_correlated: bool = True
    #: Whether it follows a minus sign, which only an update allows.
    is_removed: bool = False

    @property
    def text(self) -> str:
        return f"({self.left} {'|' if self.is_correlated else '||'} {self.right})"


@dataclass(frozen=True)
class RandomTerm:
    """Effects that vary between the groups which some variables form."""

    effects: Formula
    grouping: Term
    is_correlated: bool

    @property
    def variables(self) -> list[Variable]:
        return [*self.effects.predictors, *self.grouping]

    @property
    def key(self) -> tuple[object, ...]:
        """What two spellings of one term share."""
        terms = frozenset(map(frozenset, self.effects.terms))
        return terms, self.effects.has_intercept, frozenset(self.grouping), self.is_correlated

    @property
    def bar(self) -> Bar:
        terms = [":".join(v.code for v in term) for term in (*self.effects.terms, self.grouping)]
        left = " + ".join([str(int(self.effects.has_intercept)), *terms[:-1]])
        return Bar(left, terms[-1], self.is_correlated)


def split_bars(source: str) -> tuple[str, list[Bar]]:
    """The formula without its random terms, and those terms."""
    mask(source)  # Refuses unmatched brackets and quotation marks.
    tokens = lexemes(source)
    pieces, bars, end = [], [], 0
    for opening, marks, closing in _bracketed_bars(source, tokens):
        before = tokens[opening - 1] if opening else None
        sign = "~" if before is None else before[0]
        after = tokens[closing + 1][0] if closing + 1 < len(tokens) else "+"
        first, last = tokens[marks[0]], tokens[marks[-1]]
        left = source[tokens[opening].end() : first.start()].strip()
        right = source[last.end() : tokens[closing].start()].strip()
        is_one_bar = source[first.start() : last.end()] in ("|", "||")
        if sign not in ("+", "-", "~") or after not in ("+", "-"):
            raise _misplaced(source)
        if not (left and right and is_one_bar):
            written = source[tokens[opening].start() : tokens[closing].end()]
            raise FormulaError(
                f"{shorten(written)} needs effects, one '|' or '||', and then groups, as in "
                "(1 + x | g). Write a condition inside I(...)."
            )
        bars.append(Bar(left, right, len(marks) == 1, sign == "-"))
        if before is None or sign == "~":
            pieces.append(source[end : tokens[opening].start()] + "1")
        else:
            is_first = opening == 1 or tokens[opening - 2][0] == "~"
            pieces.append(source[end : before.start()] + "1" * is_first)
        end = tokens[closing].end()
    return "".join([*pieces, source[end:]]), bars


def _bracketed_bars(
    source: str, tokens: list[re.Match[str]]
) -> Iterator[tuple[int, list[int], int]]:
    """The places of each random term's opening bracket, bars and closing bracket."""
    # For each open bracket, whether it opens a call or lies within one.
    in_call: list[bool] = []
    marks: list[int] = []
    opening = 0
    for place, token in enumerate(tokens):
        if token[0] in ("(", "[", "{"):
            previous = tokens[place - 1]
            follows_operand = place > 0 and (previous.lastgroup != "symbol" or previous[0] in ")]")
            opening = opening if in_call else place
            in_call.append(token[0] != "(" or follows_operand or any(in_call))
        elif token[0] in (")", "]", "}"):
            in_call.pop()
            if marks and not in_call:
                yield opening, marks, place
                marks = []
        elif token[0] == "|" and not any(in_call):
            if len(in_call) != 1:
                raise _misplaced(source)
            marks.append(place)


def _misplaced(source: str) -> FormulaError:
    return FormulaError(
        f"A '|' is out of place in {shorten(source)!r}. Each random term stands in brackets of its "
        "own and is added with '+', as in 'y ~ x + (1 + x | g)'. Write a condition inside I(...)."
    )


def read_side(text: str, response: Variable, title: str) -> Formula:
    """The terms on one side of a bar."""

    def refuse_dot(_: Variable) -> list[str]:
        raise FormulaError(f"A dot cannot stand in {shorten(title)}. Name the columns.")

    side = read_formula(f"{response.code} ~ {text}", refuse_dot)
    if side.offsets:
        raise FormulaError(f"An offset cannot be in {shorten(title)}. Add it as its own term.")
    return side


def read_bar(bar: Bar, response: Variable) -> list[RandomTerm]:
    """A term for each grouping on the right of the bar: `a/b` gives `a` and `a:b`."""
    effects, groups = (read_side(side, response, bar.text) for side in (bar.left, bar.right))
    if not (effects.terms or effects.has_intercept):
        raise FormulaError(f"{shorten(bar.text)} has no effects. For intercepts write (1 | g).")
    if not groups.terms:
        raise FormulaError(f"{shorten(bar.text)} has no groups. Name a column after the bar.")
    return [RandomTerm(effects, grouping, bar.is_correlated) for grouping in groups.terms]


def update_terms(
    formula: Formula, bars: Sequence[Bar], change: str
) -> tuple[Formula, list[RandomTerm]]:
    """The fixed and the random terms after a change, in which a dot stands for both."""
    fixed, changes = split_bars(change)
    updated, words = update_formula(formula, fixed), [m[0] for m in lexemes(fixed)]
    has_dot = "." in words[words.index("~") if "~" in words else 0 :]
    terms: dict[object, RandomTerm] = {}
    for bar in [*(bars if has_dot else []), *changes]:
        for term in read_bar(bar, updated.response):
            if not bar.is_removed:
                terms[term.key] = term
            elif terms.pop(term.key, None) is None:
                raise FormulaError(f"The model has no random term {term.bar.text} to remove.")
    return updated, list(terms.values())
