"""From terms to columns: which factors get contrasts in which term, and the columns' names."""

import math
from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache
from itertools import product

import numpy as np
import pandas as pd
from formulaic import model_matrix

from linmod.design.formula.functions.contrasts import full_coding, reduced_coding
from linmod.design.formula.outcomes import Factor, Numeric
from linmod.design.formula.terms import Formula, Term, term_label
from linmod.design.formula.variables import Variable
from linmod.design.layout import Coding, Layout, Strip, TermColumns, constant_strip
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
    """Vectors and factors are numbered as `flatten` lists them."""
    builder = _Builder(formula, outcomes)
    _check_size(formula, outcomes, None)
    scopes = _scopes(formula, builder.factor_ids)
    _check_size(formula, outcomes, scopes)
    terms, constant = [], None
    for place in range(len(formula.terms) + 1):
        if formula.has_intercept and place == intercept.position:
            constant = constant_strip(len(builder.names))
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
    def __init__(self, formula: Formula, outcomes: Mapping[Variable, Numeric | Factor]) -> None:
        self.names: list[str] = []
        self.factor_ids: dict[Variable, int] = {}
        self._outcomes = outcomes
        self._first_vector: dict[Variable, int] = {}
        self._codings: dict[tuple[Variable, bool], Coding] = {}
        n_vectors = 0
        for variable in formula.predictors:
            if isinstance(outcome := outcomes[variable], Factor):
                self.factor_ids[variable] = len(self.factor_ids)
            else:
                self._first_vector[variable] = n_vectors
                n_vectors += len(outcome.vectors)

    def add(self, term: Term, scopes: Sequence[_Scope]) -> TermColumns:
        strips = [strip for scope in scopes for strip in self._strips(term, dict(scope))]
        return TermColumns(term_label(term), frozenset(v.key for v in term), tuple(strips))

    def _strips(self, term: Term, is_full: dict[int, bool]) -> list[Strip]:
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
        return [
            Strip(
                tuple(
                    self._first_vector[v] + part for v, part in zip(numerics, parts, strict=True)
                ),
                tuple(self.factor_ids[v] for v in factors),
                tuple(codings.values()),
                np.ravel(columns[parts], order="F"),
            )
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
                self._codings[variable, True] = full_coding(factor.levels)
        return self._codings[variable, is_full]


def _scopes(formula: Formula, factor_ids: Mapping[Variable, int]) -> list[tuple[_Scope, ...]]:
    """Only terms with the same numeric variables bear on each other's coding."""
    families: dict[frozenset[Variable], list[int]] = defaultdict(list)
    for place, term in enumerate(formula.terms):
        families[frozenset(v for v in term if v not in factor_ids)].append(place)
    scopes: dict[int, tuple[_Scope, ...]] = {}
    for numerics, places in families.items():
        sets = [tuple(factor_ids[v] for v in formula.terms[p] if v in factor_ids) for p in places]
        leading = [()] if formula.has_intercept and not numerics else []
        present = {frozenset(factors) for factors in (*leading, *sets)}
        if all(factors - {factor} in present for factors in present for factor in factors):
            found: Sequence[tuple[_Scope, ...]] = [(tuple((f, False) for f in s),) for s in sets]
        else:
            _check_margins(present, formula.terms[places[-1]])
            found = _scopes_from_formulaic((*leading, *sets))[len(leading) :]
        scopes.update(zip(places, found, strict=True))
    return [scopes[place] for place in range(len(formula.terms))]


@lru_cache(maxsize=256)
def _scopes_from_formulaic(terms: tuple[tuple[int, ...], ...]) -> tuple[tuple[_Scope, ...], ...]:
    """Ask formulaic how it codes these terms, on a stand-in frame of two rows."""
    stand_in = pd.DataFrame({f"f{f}": pd.Categorical(["a", "b"]) for term in terms for f in term})
    spelt = [":".join(f"f{factor}" for factor in term) or "1" for term in terms]
    matrix = model_matrix(" + ".join(["0", *spelt]), stand_in, context={}, output="numpy")
    return tuple(
        tuple(
            tuple((int(part.factor.expr[1:]), not part.reduced) for part in scoped.factors)
            for scoped in encoded.scoped_terms
        )
        for encoded in matrix.model_spec.structure  # type: ignore[union-attr]
    )


def _check_margins(present: set[frozenset[int]], last: Term) -> None:
    # formulaic's work grows with the cube of the number of lower-order terms that are implied.
    implied = sum(2 ** len(factors) for factors in present if len(factors) > 3)
    if max(map(len, present)) > MAX_UNLISTED_MARGINS or implied > 20_000:
        raise FormulaError(
            f"{shorten(term_label(last))} crosses too many factors without all their lower-order "
            f"terms; the limit is {MAX_UNLISTED_MARGINS}. Cross them with '*', or make one factor "
            "of them with interaction(a, b, ...)."
        )


def _check_size(
    formula: Formula,
    outcomes: Mapping[Variable, Numeric | Factor],
    scopes: Sequence[Sequence[_Scope]] | None,
) -> None:
    """Count the columns: at the least, before the scopes are known, and then exactly."""
    n_levels = [len(o.levels) for v in formula.predictors if isinstance(o := outcomes[v], Factor)]
    widths = []
    for place, term in enumerate(formula.terms):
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
        sizes = [
            f"{v.label} has {len(o.levels):,} levels"
            for v in widest
            if isinstance(o := outcomes[v], Factor)
        ]
        cause = f" ({shorten(', '.join(sizes), 200)})" if sizes else ""
        raise FormulaError(
            f"The model would have over {sum(widths):,} columns, and the limit is {MAX_COLUMNS:,}. "
            f"The term {shorten(term_label(widest))} makes {max(widths):,}{cause}. Leave out a "
            "factor that identifies rows, merge levels, or cross fewer terms."
        )
