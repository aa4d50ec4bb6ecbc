"""From terms to columns: which factors get contrasts in which term, and the columns' names."""

import ast
import math
from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache
from itertools import combinations, product
from operator import add
from typing import Any

import numpy as np
import pandas as pd
from formulaic import model_matrix

from linmod.design.formula.functions.factors import reduced_coding
from linmod.design.formula.outcomes import Factor, Numeric
from linmod.design.formula.terms import Formula, Term, term_label
from linmod.design.formula.variables import Variable, called_name
from linmod.design.layout import Coding, ColumnBlock, Layout, TermColumns, constant_block
from linmod.design.limits import MAX_CELLS, MAX_COLUMNS, MAX_UNLISTED_MARGINS
from linmod.errors import FormulaError, LinmodError, listing, shorten
from linmod.types import Floats, Ints

#: One way that a term's factors appear: each factor used, with whether it has all its indicators.
_Scope = tuple[tuple[int, bool], ...]


@dataclass(frozen=True)
class InterceptColumn:
    name: str = "Intercept"
    #: How many terms stand before it.
    position: int = 0


def build_layout(
    formula: Formula, outcomes: Mapping[Variable, Numeric | Factor], intercept: InterceptColumn
) -> Layout:
    """The outcomes are the predictors', in order, and numbered as `flatten` lists them."""
    builder = _Builder(outcomes)
    _check_size(formula, outcomes, None)
    scopes: Sequence[Sequence[_Scope]] = [((),)] * len(formula.terms)
    if builder.factor_ids:
        scopes = _scopes(formula, builder.factor_ids)
        _check_size(formula, outcomes, scopes)
    terms, constant = [], None
    for place in range(len(formula.terms) + 1):
        if formula.has_intercept and place == intercept.position:
            constant = constant_block(len(builder.names))
            builder.names.append(intercept.name)
        if place < len(formula.terms):
            terms.append(builder.add(formula.terms[place], scopes[place]))
    if repeated := [name for name, count in Counter(builder.names).items() if count > 1]:
        raise FormulaError(
            f"Two columns of the model would be named {listing(repeated)}. Rename the column or "
            "the level that causes it."
        )
    return Layout(tuple(builder.names), tuple(terms), constant)


def flatten(outcomes: Sequence[Numeric | Factor]) -> tuple[list[Floats], list[Ints]]:
    """The vectors and the factor codes of a design."""
    vectors = [v for outcome in outcomes if isinstance(outcome, Numeric) for v in outcome.vectors]
    return vectors, [outcome.codes for outcome in outcomes if isinstance(outcome, Factor)]


class _Builder:
    def __init__(self, outcomes: Mapping[Variable, Numeric | Factor]) -> None:
        self.names: list[str] = []
        self.factor_ids: dict[Variable, int] = {}
        self._outcomes = outcomes
        self._first_vector: dict[str, int] = {}
        self._plain: set[str] = set()
        self._codings: dict[tuple[Variable, bool], Coding] = {}
        n_vectors = 0
        for variable, outcome in outcomes.items():
            if isinstance(outcome, Factor):
                self.factor_ids[variable] = len(self.factor_ids)
            else:
                self._first_vector[variable.key] = n_vectors
                if outcome.suffixes == ("",):
                    self._plain.add(variable.key)
                n_vectors += len(outcome.vectors)

    def add(self, term: Term, scopes: Sequence[_Scope]) -> TermColumns:
        if len(term) == 1 and (key := term[0].key) in self._plain:
            # Most terms of a wide model are one plain column.
            block = ColumnBlock((self._first_vector[key],), (), (), np.array([len(self.names)]))
            self.names.append(term[0].label)
            return TermColumns(term[0].label, frozenset([key]), (block,))
        blocks = [block for scope in scopes for block in self._blocks(term, dict(scope))]
        return TermColumns(term_label(term), frozenset(v.key for v in term), tuple(blocks))

    def _blocks(self, term: Term, is_full: dict[int, bool]) -> list[ColumnBlock]:
        variables = [v for v in term if v not in self.factor_ids or self.factor_ids[v] in is_full]
        factors = [v for v in variables if v in self.factor_ids]
        numerics = [v for v in variables if v not in self.factor_ids]
        codings = {v: self._coding(v, is_full[self.factor_ids[v]]) for v in factors}
        labels = []
        for variable in variables:
            outcome = self._outcomes[variable]
            parts = outcome if isinstance(outcome, Numeric) else codings[variable]
            labels.append([variable.label + suffix for suffix in parts.suffixes])
        shape, first = [len(part) for part in labels], len(self.names)
        self.names += [":".join(reversed(parts)) for parts in product(*reversed(labels))]
        columns = np.arange(first, len(self.names)).reshape(shape, order="F")
        columns = columns.transpose([variables.index(v) for v in (*numerics, *factors)])
        firsts = [self._first_vector[v.key] for v in numerics]
        ids, own = tuple(self.factor_ids[v] for v in factors), tuple(codings.values())
        return [
            ColumnBlock(tuple(map(add, firsts, parts)), ids, own, np.ravel(columns[parts], "F"))
            for parts in product(*map(range, columns.shape[: len(numerics)]))
        ]

    def _coding(self, variable: Variable, is_full: bool) -> Coding:
        if (variable, is_full) not in self._codings:
            factor = self._outcomes[variable]
            assert isinstance(factor, Factor)
            try:
                # Contrasts are checked even where the term has no use for them.
                if factor.contrasts is not None or not is_full:
                    self._codings[variable, False] = reduced_coding(factor.contrasts, factor.levels)
            except (LinmodError, ValueError, TypeError) as error:
                raise FormulaError(f"Cannot code {variable.label}: {error}.") from None
            if is_full:
                self._codings[variable, True] = Coding.full(factor.levels)
        return self._codings[variable, is_full]


def _scopes(formula: Formula, factor_ids: Mapping[Variable, int]) -> list[tuple[_Scope, ...]]:
    """A term's coding depends only on which of its own margins the earlier terms span."""
    spanned: dict[frozenset[Variable], set[frozenset[int]]] = defaultdict(set)
    if formula.has_intercept:
        spanned[frozenset()].add(frozenset())
    scopes: list[tuple[_Scope, ...]] = []
    for term in formula.terms:
        if len(term) == 1 and term[0] not in factor_ids:
            spanned[frozenset(term)].add(frozenset())
            scopes.append(((),))
            continue
        factors = tuple(factor_ids[v] for v in term if v in factor_ids)
        earlier = spanned[frozenset(v for v in term if v not in factor_ids)]
        own = frozenset(factors)
        if all(own - {factor} in earlier for factor in factors):
            scopes.append((tuple((factor, False) for factor in factors),))
            earlier.add(own)
            continue
        if len(factors) > MAX_UNLISTED_MARGINS:
            raise FormulaError(
                f"{shorten(term_label(term))} crosses too many factors without all their "
                f"lower-order terms; the limit is {MAX_UNLISTED_MARGINS}. Add those terms, or make "
                "one factor of them with interaction(a, b, ...)."
            )
        places = tuple(range(len(factors)))
        parts = {
            part: frozenset(factors[place] for place in part)
            for size in range(len(factors) + 1)
            for part in combinations(places, size)
        }
        present = [part for part, members in parts.items() if members in earlier]
        largest = [p for p in present if not any(set(p) < set(other) for other in present)]
        found = _scopes_from_formulaic((*largest, places))
        scopes.append(tuple(tuple((factors[place], full) for place, full in s) for s in found))
        earlier.update(parts.values())
    return scopes


@lru_cache(maxsize=256)
def _scopes_from_formulaic(terms: tuple[tuple[int, ...], ...]) -> tuple[_Scope, ...]:
    """Ask formulaic how it codes the last of these terms, on a stand-in frame of two rows."""
    stand_in = pd.DataFrame({f"f{factor}": pd.Categorical(["a", "b"]) for factor in terms[-1]})
    spelt = [":".join(f"f{factor}" for factor in term) or "1" for term in terms]
    matrix: Any = model_matrix(" + ".join(["0", *spelt]), stand_in, context={}, output="numpy")
    return tuple(
        tuple((int(part.factor.expr[1:]), not part.reduced) for part in scoped.factors)
        for scoped in matrix.model_spec.structure[-1].scoped_terms
    )


def check_declared_size(formula: Formula) -> None:
    """Refuse products of bases that the formula shows to be too wide, before any is built."""
    if not any(isinstance(variable.tree, ast.Call) for variable in formula.predictors):
        return
    widths = [math.prod(map(_declared_width, term)) for term in formula.terms]
    if sum(widths) > MAX_COLUMNS:
        widest = term_label(formula.terms[widths.index(max(widths))])
        raise FormulaError(
            f"The model would have over {MAX_COLUMNS:,} columns, which is the limit. The term "
            f"{shorten(widest)} makes {max(widths):,}. Lower its degree or df."
        )


def _declared_width(variable: Variable) -> int:
    tree, name = variable.tree, called_name(variable.tree)
    if not isinstance(tree, ast.Call) or name not in ("poly", "bs", "ns", "cr", "cc"):
        return 1
    option = "degree" if name == "poly" else "df"
    sizes = [*tree.args[1:2], *(given.value for given in tree.keywords if given.arg == option)]
    values = [size.value for size in sizes if isinstance(size, ast.Constant)]
    return max([1, *(value for value in values if isinstance(value, int))])


def _check_size(
    formula: Formula,
    outcomes: Mapping[Variable, Numeric | Factor],
    scopes: Sequence[Sequence[_Scope]] | None,
) -> None:
    """Count the columns: at the least, before the scopes are known, and then exactly."""
    n_levels = [len(o.levels) for o in outcomes.values() if isinstance(o, Factor)]
    widths = []
    for place, term in enumerate(formula.terms):
        if len(term) == 1 and isinstance(only := outcomes[term[0]], Numeric):
            widths.append(len(only.vectors))
            continue
        parts = [outcomes[variable] for variable in term]
        levels = [len(part.levels) for part in parts if isinstance(part, Factor)]
        width = math.prod(count - 1 for count in levels)
        if scopes is not None:
            width = sum(math.prod(n_levels[f] - (not full) for f, full in s) for s in scopes[place])
        if math.prod(levels) > MAX_CELLS:
            width = math.prod(levels)
        widths.append(width * math.prod(len(p.vectors) for p in parts if isinstance(p, Numeric)))
    if sum(widths) + formula.has_intercept > MAX_COLUMNS:
        widest = formula.terms[widths.index(max(widths))]
        factors = [(v.label, o) for v in widest if isinstance(o := outcomes[v], Factor)]
        sizes = [f"{label} has {len(factor.levels):,} levels" for label, factor in factors]
        cause = f" ({shorten(', '.join(sizes), 200)})" if sizes else ""
        raise FormulaError(
            f"The model would have over {sum(widths):,} columns, and the limit is {MAX_COLUMNS:,}. "
            f"The term {shorten(term_label(widest))} makes {max(widths):,}{cause}. Leave out a "
            "factor that identifies rows, merge levels, or cross fewer terms."
            + " OLS and WLS can absorb a large factor after a bar, as in 'y ~ x | firm'."
            * bool(sizes)
        )
