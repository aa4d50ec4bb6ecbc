"""Reading `y ~ controls | endogenous ~ instruments`, and checking that its parts are distinct."""

from collections.abc import Iterable
from dataclasses import dataclass, fields, replace
from functools import cached_property

from linmod.design.data.frames import Frame
from linmod.design.formula.bars import split_at_bars
from linmod.design.formula.spelling import lexemes, mask
from linmod.design.formula.syntax import parse
from linmod.design.formula.terms import Formula, Term, term_label, update_formula
from linmod.design.formula.variables import Variable
from linmod.design.sample import Sample, check_removals, columns_in, formula_for
from linmod.errors import FormulaError, FormulaWarning, shorten, warn

_FORM = (
    "Write 'y ~ controls | endogenous ~ instruments', with 1 if there are no controls. Any "
    "absorbed effects go between, as in 'y ~ w | firm | x ~ z'."
)


@dataclass(frozen=True)
class _Joint(Formula):
    """The structural equation's variables come first, so its design can share their numbers."""

    leading: tuple[Variable, ...] = ()

    @cached_property
    def predictors(self) -> list[Variable]:
        return list(dict.fromkeys([*self.leading, *(v for term in self.terms for v in term)]))


@dataclass(frozen=True)
class Equations:
    """The parts of a formula. The response, any offsets and any effects go with the controls."""

    controls: Formula
    endogenous: tuple[Term, ...]
    instruments: tuple[Term, ...]

    @property
    def joint(self) -> Formula:
        """Every term. Those of the structural equation come first."""
        structural = self.structural
        parts = {each.name: getattr(structural, each.name) for each in fields(Formula)}
        parts["terms"] += self.instruments
        return _Joint(**parts, leading=tuple(structural.predictors))

    @property
    def structural(self) -> Formula:
        return replace(self.controls, terms=(*self.controls.terms, *self.endogenous))

    def first_stage(self, response: Variable) -> Formula:
        terms = (*self.controls.terms, *self.instruments)
        return replace(
            self.controls, response=response, terms=terms, offsets=(), removed=(), removed_idly=()
        )

    @property
    def text(self) -> str:
        return f"{self.controls.text} | {_spelt(self.endogenous)} ~ {_spelt(self.instruments)}"


def read_equations(source: str, frame: Frame) -> Equations:
    main, endogenous, instruments = _split(source)
    if endogenous is None or instruments is None:
        raise FormulaError(f"{shorten(source)!r} names no instruments. {_FORM}")
    # Without a response, it is `formula_for` that raises the error.
    response = (
        parse(split_at_bars(main)[0]).response or formula_for(main, frame, absorbs=True).response
    )
    sides = [_terms(text, response, (), frame) for text in (endogenous, instruments)]
    named = {name for terms in sides for term in terms for name in _columns(term, frame)}
    return _checked(Equations(formula_for(main, frame, leaving=named, absorbs=True), *sides), frame)


def updated_equations(old: Equations, change: str | Formula | None, frame: Frame) -> Equations:
    """A dot stands for that part of the old formula, and a part that is left out stays."""
    if change is None:
        return old
    if isinstance(change, Formula):
        kept = tuple(term for term in change.terms if term not in old.endogenous)
        found = tuple(term for term in change.terms if term in old.endogenous)
        return _checked(Equations(replace(change, terms=kept), found, old.instruments), frame)
    main, endogenous, instruments = _split(change)
    controls = update_formula(old.controls, main, absorbs=True)
    sides = [
        _terms(text or ".", controls.response, terms, frame)
        for text, terms in ((endogenous, old.endogenous), (instruments, old.instruments))
    ]
    return _checked(Equations(controls, *sides), frame)


def _split(source: str) -> tuple[str, str | None, str | None]:
    """The formula of the controls, and any text on each side of the second tilde."""
    mask(source)  # It reports brackets that do not match.
    opened: list[int] = []
    bar = closing = previous = tilde = None
    for token in lexemes(source):
        if token[0] in ("(", "[", "{"):
            opened.append(token.start())
        elif token[0] in (")", "]", "}"):
            if opened.pop() == previous and closing is None:
                closing = token.end()
        elif token[0] == "|" and not opened and tilde is None:
            bar = token.start()
        elif token[0] == "~" and tilde is None:
            if len(opened) == 1 and source[opened[0]] == "[":
                previous, tilde = opened[0], token.start()
            elif not opened and bar is not None:
                previous, tilde = bar, token.start()
    if previous is None or tilde is None:
        return source, None, None
    if closing is None:
        return source[:previous], source[previous + 1 : tilde], source[tilde + 1 :]
    before, after = source[:previous].rstrip(), source[closing:].lstrip()
    if before[-1:] not in ("~", "+") or after[:1] not in ("", "+", "-", "|"):
        raise FormulaError(
            f"The square brackets in {shorten(source)!r} must be added as one term, as in "
            "'y ~ w + [x + x:w ~ z + z:w]'."
        )
    before = f"{before} 1" if before.endswith("~") else before[:-1]
    return f"{before} {after}", source[previous + 1 : tilde], source[tilde + 1 : closing - 1]


def _terms(text: str, response: Variable, old: tuple[Term, ...], frame: Frame) -> tuple[Term, ...]:
    """The endogenous terms or the instruments."""
    symbols = {token[0] for token in lexemes(text)}
    if (
        not symbols
        or symbols & {"~"}
        or len(split_at_bars(f"~ {text}")) > 1
        or ("." in symbols and not old)
    ):
        raise FormulaError(
            f"Name the endogenous terms, and after one '~' the instruments, not {text.strip()!r}. "
            f"{_FORM}"
        )
    if response in parse(f"~ {text}").variables.values():
        raise FormulaError(
            f"{response.label} is the response, so it cannot be endogenous or an instrument too. "
            "Take it out of that part of the formula."
        )
    found = update_formula(Formula(response, old, True, ()), f". ~ {text}")
    if found.offsets or not found.has_intercept:
        raise FormulaError(
            f"An offset, or the removal of the intercept, goes with the controls, and not in "
            f"{shorten(text.strip())!r}. Move it before the bar."
        )
    check_removals(found, frame)
    return found.terms


def _checked(equations: Equations, frame: Frame) -> Equations:
    controls = equations.controls.terms
    if not equations.endogenous or not equations.instruments:
        raise FormulaError(f"IV needs an endogenous term and an instrument. {_FORM}")
    for term in equations.instruments:
        if set(term) in map(set, controls):
            raise FormulaError(
                f"{term_label(term)} is both a control and an instrument. Every control is its own "
                "instrument already, so name it once: as a control if it affects the response."
            )
    for role, terms in (("a control", controls), ("an instrument", equations.instruments)):
        for term in terms:
            for endogenous in equations.endogenous:
                _check_is_exogenous(term, role, endogenous, frame)
    return equations


def _check_is_exogenous(term: Term, role: str, endogenous: Term, frame: Frame) -> None:
    label, own = term_label(term), term_label(endogenous)
    if set(endogenous) == set(term):
        raise FormulaError(f"{label} is both endogenous and {role}. Name it only once.")
    if set(endogenous) < set(term):
        raise FormulaError(
            f"{label} is {role}, but {own} is endogenous, and so is any product with it. Make "
            f"{label} endogenous too, with its own instrument, as in 'y ~ w | x + x:w ~ z + z:w'."
        )
    if (needed := _columns(endogenous, frame)) and needed <= _columns(term, frame):
        warn(
            f"{label} is {role}, but it is computed from the same columns as {own}, which is "
            "endogenous. If it is correlated with the errors too, the estimates are biased.",
            FormulaWarning,
        )


def check_margins(equations: Equations, sample: Sample) -> None:
    """A column that an endogenous term and an instrument both imply would be coded only once."""
    predictors = sample.encoder.predictors
    factors = {each.recipe.variable for each in predictors if each.levels is not None}
    controls = [set(term) for term in equations.controls.terms]
    controls += [set()] * equations.controls.has_intercept
    for endogenous in equations.endogenous:
        for instrument in equations.instruments:
            shared = set(endogenous) & set(instrument)
            if set(endogenous) ^ set(instrument) <= factors and not any(
                shared <= control and control - shared <= factors for control in controls
            ):
                margin = term_label(tuple(v for v in endogenous if v in shared)) or "the intercept"
                raise FormulaError(
                    f"{term_label(endogenous)} and its instrument {term_label(instrument)} both "
                    f"include {margin}, which is then not endogenous. Add {margin} to the controls."
                )


def _columns(term: Term, frame: Frame) -> set[str]:
    return {name for variable in term for name in columns_in(variable, frame)}


def _spelt(terms: Iterable[Term]) -> str:
    return " + ".join(":".join(variable.code for variable in term) for term in terms)
