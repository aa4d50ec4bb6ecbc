"""The two ways of declaring random effects.

lme4's way puts terms such as `(1 + x | g)` in the formula. statsmodels' way uses the arguments
`groups`, `re_formula`, `vc_formula` and `exog_re`. Both give a list of `Declared` terms.
"""

import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import accumulate
from typing import Any

import numpy as np
import pandas as pd

from linmod.design.arrays import ArrayColumns, array_model
from linmod.design.data.columns import Column
from linmod.design.data.frames import Frame
from linmod.design.formula.outcomes import Evaluator, Factor
from linmod.design.formula.spelling import lexemes, mask
from linmod.design.formula.terms import Formula, Term, read_formula, update_formula
from linmod.design.formula.variables import Variable
from linmod.design.groups import Groups, read_ways
from linmod.design.sample import columns_in
from linmod.design.structure import InterceptColumn
from linmod.errors import DataError, FormulaError, OptionError, counted, shorten, show

#: Stands for groups that were given as values, and are no column of the data.
GIVEN_GROUPS = "groups="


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
    source = _bracketed(source)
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


def _bracketed(source: str) -> str:
    """`y ~ 1 | g` as `y ~ (1 | g)`. Any longer formula without brackets could mean two things."""
    tokens = lexemes(source)
    depths = accumulate((token[0] in "([{") - (token[0] in ")]}") for token in tokens)
    outer = [token for token, depth in zip(tokens, depths, strict=True) if not depth]
    words = [token[0] for token in outer]
    if "~" not in words:
        return source
    start = words.index("~") + 1
    if words[start : start + 2] != ["1", "|"] or {"+", "-", "|"} & set(words[start + 2 :]):
        return source
    return f"{source[: outer[start].start()]}({source[outer[start].start() :]})"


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
        "own and is added with '+', as in 'y ~ x + (1 + x | g)'. Write a condition inside I(...). "
        "For fixed effects after a bar, use OLS or WLS."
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


@dataclass(frozen=True, eq=False)
class Declared:
    """A random term with what statsmodels' arguments add to it."""

    term: RandomTerm
    #: Names for the factor and for the intercept, in place of the usual ones.
    label: str | None = None
    intercept_name: str | None = None
    #: Whether it comes from `vc_formula`.
    is_component: bool = False
    #: Where its effects come from `exog_re`: what `array_model` made of that.
    arrays: tuple[Frame, InterceptColumn, ArrayColumns] | None = None


@dataclass(frozen=True, eq=False)
class Arguments:
    groups: Any = None
    re_formula: Any = None
    vc_formula: Any = None
    exog_re: Any = None

    def read_groups(self, frame: Frame, scope: Mapping[str, Any]) -> tuple[Term, dict[str, Column]]:
        """The variables that make the groups, and the columns that those need."""
        ways = read_ways(self.groups, frame, scope)
        groups = Groups.of_all(ways)
        text = self.groups if isinstance(self.groups, str) and len(groups.variables) > 1 else ""
        if text and (len(ways) > 1 or any(token[0] == "/" for token in lexemes(text))):
            raise OptionError(
                f"groups= takes one set of groups, but {show(text)} names several. Put terms "
                "such as (1 | a/b) or (1 | a) + (1 | b) in the formula. For a group for each "
                "combination, write groups='a:b'."
            )
        variables, columns = [], {}
        for place, each in enumerate(groups.variables):
            if each.variable is None:
                name = f"{GIVEN_GROUPS}{place or ''}"
                variables.append(Variable.of_column(name, label=name.replace("=", "")))
                columns[name] = each.column
            else:
                variables.append(each.variable)
                columns |= {name: frame.column(name) for name in columns_in(each.variable, frame)}
        return tuple(variables), columns

    def declare(
        self, group: Term, response: Variable, frame: Frame, scope: Mapping[str, Any]
    ) -> list[Declared]:
        """The random terms, for the groups that these variables make."""
        label = self.groups if isinstance(self.groups, str) else "Group"
        if not isinstance(self.vc_formula, Mapping | None):
            raise OptionError("vc_formula must be a dict, such as {'class': '0 + C(class)'}.")
        declared = []
        if self.exog_re is not None:
            declared.append(self._from_arrays(group, label, frame))
        elif not self.vc_formula or self.re_formula is not None:
            text = "1" if self.re_formula is None else self.re_formula
            effects = _effects("re_formula", text, response)
            if effects.terms or effects.has_intercept:
                declared.append(Declared(RandomTerm(effects, group, True), label, label))
            elif not self.vc_formula:
                raise FormulaError(
                    f"re_formula={text!r} has no effects. For intercepts leave it out, or give "
                    "variance components in vc_formula."
                )
        for key, text in sorted((self.vc_formula or {}).items()):
            effects = _effects("vc_formula", text, response)
            term = _component(effects, group, Evaluator(frame, None, scope))
            declared.append(Declared(term, str(key), is_component=True))
        return declared

    def _from_arrays(self, group: Term, label: str, frame: Frame) -> Declared:
        if self.re_formula is not None:
            raise OptionError("exog_re and re_formula say the same thing. Give one of them.")
        if (count := len(np.atleast_1d(self.exog_re))) != len(frame):
            raise DataError(
                f"exog_re has {counted(count, 'row')}, but the data has "
                f"{len(frame):,}. Give a row for each."
            )
        # A stand-in for the response carries the labels that exog_re is matched to.
        zeros = np.zeros(len(frame))
        stand_in = pd.Series(zeros, frame.labels) if frame.has_labels else zeros
        effects, own, intercept, arrays = array_model(stand_in, self.exog_re)
        return Declared(RandomTerm(effects, group, True), label, arrays=(own, intercept, arrays))


def _effects(option: str, text: Any, response: Variable) -> Formula:
    if not isinstance(text, str):
        raise OptionError(f"{option} takes text such as '~ x' or '0 + C(a)', not {show(text)}.")
    return read_side(text.strip().removeprefix("~"), response, f"{option}={text!r}")


def _component(effects: Formula, group: Term, evaluate: Evaluator) -> RandomTerm:
    """Columns that share a variance are one effect within finer groups."""
    if not effects.has_intercept and len(effects.terms) == 1:
        outcomes = {variable: evaluate(variable).as_predictor() for variable in effects.terms[0]}
        factors = [v for v, outcome in outcomes.items() if isinstance(outcome, Factor)]
        slope = tuple(variable for variable in outcomes if variable not in factors)
        if all(isinstance(o, Factor) or len(o.vectors) == 1 for o in outcomes.values()):
            formula = Formula(effects.response, (slope,) if slope else (), not slope, ())
            return RandomTerm(formula, (*group, *factors), True)
    raise FormulaError(
        "Each entry of vc_formula must be one term without an intercept: '0 + C(a)', '0 + x' or "
        "'0 + C(a):x'. Give other terms entries of their own."
    )


def read_fixed(
    text: str, response: Variable, declared: Sequence[Declared], frame: Frame
) -> Formula:
    """The fixed terms. A dot stands for the columns that are neither the response nor groups."""
    taken = [response, *(variable for each in declared for variable in each.term.grouping)]
    used = {name for variable in taken for name in columns_in(variable, frame)}
    formula = read_formula(text, lambda _: [name for name in frame.names if name not in used])
    if not any(token[0] == "." for token in lexemes(text)):
        return formula
    # Subtracting the groups from the dot is needless, but no mistake.
    idle = tuple(v for v in formula.removed_idly if v.column_name not in used)
    return replace(formula, removed_idly=idle)
