"""formulaic's own objects: a `Formula` in place of text, and the `ModelSpec` behind a matrix."""

import ast
import re
from dataclasses import dataclass, replace
from typing import Any

import formulaic
import numpy as np
import pandas as pd
from formulaic.errors import FormulaicError
from formulaic.parser.types import Factor as SpecFactor

from linmod.design.data.columns import Column, categorical
from linmod.design.data.frames import Frame
from linmod.design.data.matching import match_levels, unseen_levels
from linmod.design.formula.outcomes import Evaluator, Factor, Numeric
from linmod.design.formula.scope import caller_scope
from linmod.design.formula.spelling import quote
from linmod.design.formula.syntax import parse_variable
from linmod.design.formula.terms import Formula, Term
from linmod.design.formula.values import plain
from linmod.design.formula.variables import Variable, called_name
from linmod.design.layout import Layout, constant_block
from linmod.design.sample import columns_in
from linmod.design.structure import InterceptColumn, build_layout
from linmod.errors import ArgumentError, DataError, FormulaError, LinmodError
from linmod.types import Floats


def formula_text(given: Any) -> Any:
    """The text of a `formulaic.Formula`. Anything else is returned as it is."""
    if isinstance(given, formulaic.ModelSpec | formulaic.ModelSpecs):
        # A single ModelSpec holds one side of a formula, and so gives one matrix.
        response = "y, " if isinstance(given, formulaic.ModelSpec) else "*"
        raise ArgumentError(
            "A ModelSpec cannot stand for the formula. Pass the formula with the data, or the "
            f"matrices alone, as in OLS({response}spec.get_model_matrix(df))."
        )
    if not isinstance(given, formulaic.Formula):
        return given
    left: Any = getattr(given, "lhs", ())
    right = getattr(given, "rhs", None)
    if not isinstance(right, formulaic.SimpleFormula) or [len(t.factors) for t in left] != [1]:
        raise FormulaError(
            "This Formula must have one response, and one sum of terms after '~', as in "
            "'y ~ x1 + x2'. Put arithmetic on the response inside I(...)."
        )
    terms = [":".join(_variable(factor).code for factor in t.factors) for t in right if t != "1"]
    terms = terms if any(term == "1" for term in right) else ["0", *terms]
    return f"{_variable(left[0].factors[0]).code.strip('{}')} ~ {' + '.join(terms) or '1'}"


def _variable(factor: SpecFactor) -> Variable:
    if factor.eval_method is SpecFactor.EvalMethod.LOOKUP:
        return Variable.of_column(factor.expr)
    return parse_variable(factor.expr)


@dataclass(frozen=True, eq=False)
class MatrixTerms:
    """The terms of a matrix that formulaic built. The model's data are the matrix's columns."""

    spec: formulaic.ModelSpec
    #: The matrix described by its factors, under the model's names for its columns.
    coded: Layout

    @classmethod
    def of(cls, matrix: Any, names: tuple[str, ...], constant: str | None) -> "MatrixTerms | None":
        """None for any other matrix, and for one that linmod's own rules would not have built."""
        spec = matrix.model_spec if isinstance(matrix, formulaic.ModelMatrix) else None
        if spec is None or spec.structure is None:
            return None
        try:
            coded = _layout_of(spec)
        except LinmodError:
            return None
        given = tuple(getattr(matrix, "columns", coded.names))
        is_intact = len(names) == len(given) and given == coded.names == tuple(spec.column_names)
        if not is_intact or constant != (names[0] if coded.intercept else None):
            return None
        return cls(spec, replace(coded, names=names))

    @property
    def terms(self) -> tuple[Term, ...]:
        """Each term as one variable that binds its columns together."""
        terms = []
        for term in self.coded.terms:
            parts = [Variable.of_column(self.coded.names[place]).tree for place in term.columns]
            tree = parts[0] if len(parts) == 1 else ast.Call(ast.Name("cbind"), [*parts], [])
            terms.append((Variable(term.label, term.label, quote(term.label), tree),))
        return tuple(terms)

    def described(self, layout: Layout) -> Layout:
        """The layout of all the terms or of some, with their columns' names and their factors."""
        by_label = {term.label: term for term in self.coded.terms}
        if not all(term.label in by_label for term in layout.terms):
            return layout
        own = [by_label[term.label] for term in layout.terms]
        intercept = layout.intercept and constant_block(0)
        kept = np.concatenate([np.arange(int(bool(intercept))), *(term.columns for term in own)])
        names = tuple(self.coded.names[place] for place in kept)
        places = np.zeros(self.coded.n_columns, dtype=np.intp)
        places[kept] = np.arange(len(kept))
        coded = tuple(
            replace(term, blocks=tuple(replace(s, columns=places[s.columns]) for s in term.blocks))
            for term in own
        )
        # A term names the terms within it, so that searches drop an interaction first.
        terms = tuple(
            replace(term, variables=frozenset(t.label for t in own if t.variables <= it.variables))
            for term, it in zip(layout.terms, own, strict=True)
        )
        return Layout(names, terms, layout.intercept, Layout(names, coded, intercept))

    def can_build_from(self, frame: Frame) -> bool:
        return all(columns_in(_variable(factor), frame) for factor in _factors(self.spec))

    def new_rows(self, frame: Frame) -> pd.DataFrame:
        """Rows of the matrix for new data, one for each row given."""
        data = pd.DataFrame(self._columns(frame))
        matrix = self._built(data)
        for row in np.flatnonzero(~np.isnan(matrix).any(axis=1))[-1:]:
            self._require_rowwise(data.iloc[[row]], matrix[row])
        return pd.DataFrame(matrix, frame.labels, list(self.coded.names))

    def _columns(self, frame: Frame) -> dict[str, Column]:
        """formulaic would take a level that it has not seen for the reference level."""
        evaluate, columns = Evaluator(frame, None, caller_scope()), dict[str, Column]()
        levels_of = {factor: state.levels for factor, state in self.spec.factor_contrasts.items()}
        for factor in _factors(self.spec):
            variable = _variable(factor)
            for name in columns_in(variable, frame) or variable.names():
                columns.setdefault(name, frame.column(name).reset_index(drop=True))
            if factor in levels_of:
                if isinstance(tree := variable.tree, ast.Call) and called_name(tree) == "C":
                    variable = Variable.of(tree.args[0]) if tree.args else variable
                known = list(levels_of[factor])
                codes, levels = match_levels(plain(evaluate(variable).value), known, factor.expr)
                if len(levels) > len(known):
                    raise unseen_levels(factor.expr, levels[len(known) :], known, can_skip=False)
                if variable.column_name is not None:
                    labels = categorical(codes, known).astype(object)
                    is_declared = variable.tree is not tree
                    # A bare column is a factor only by its type, but C(x) may stand beside x.
                    columns[variable.column_name] = (
                        labels.infer_objects() if is_declared else labels.astype("category")
                    )
        return columns

    def _built(self, data: pd.DataFrame) -> Floats:
        dropped: set[int] = set()
        spec = self.spec.update(materializer="pandas", output="numpy", na_action="drop")
        try:
            built = spec.get_model_matrix(data, context=caller_scope(), drop_rows=dropped)
        except (FormulaicError, TypeError, ValueError) as error:
            raise DataError(
                f"formulaic cannot build the rows for the new data: {error} Give each column the "
                "type that it had in the fit."
            ) from None
        matrix = np.full((len(data), self.coded.n_columns), np.nan)
        matrix[~np.isin(np.arange(len(data)), list(dropped))] = built
        return matrix

    def _require_rowwise(self, row: pd.DataFrame, expected: Floats) -> None:
        """formulaic works out `x.mean()` afresh on new rows. Another row beside one shows that."""
        of_factors = {n for f in self.spec.factor_contrasts for n in _variable(f).names()}
        amounts = [str(n) for n in row if row[n].dtype.kind in "fiu" and n not in of_factors]
        for step in (-1e-4, 1e-4):
            moved = row.assign(**{n: row[n] + step * (1 + row[n].abs()) for n in amounts})
            try:
                with np.errstate(all="ignore"):
                    found = self._built(pd.concat([moved, row], ignore_index=True))[-1]
            except DataError:
                # The other row fell outside the bounds of a spline.
                continue
            if not (is_same := np.isclose(found, expected, rtol=1e-11, atol=1e-14)).all():
                raise FormulaError(
                    f"{self.spec.column_names[is_same.argmin()]} cannot be computed for new rows: "
                    "formulaic makes its value in a row depend on the other rows. Give linmod "
                    "the formula and the data, as in OLS(formula, df)."
                )


def _factors(spec: formulaic.ModelSpec) -> list[SpecFactor]:
    return list(dict.fromkeys(f for term in spec.terms if term != "1" for f in term.factors))


def _layout_of(spec: formulaic.ModelSpec) -> Layout:
    """The layout that linmod would give these terms, which needs no rows."""
    variables = {f: Variable.of_column(f.expr, label=f.expr) for f in _factors(spec)}
    terms = tuple(tuple(variables[f] for f in term.factors) for term in spec.terms if term != "1")
    contrasts, outcomes = spec.factor_contrasts, dict[Variable, Numeric | Factor]()
    for factor, variable in variables.items():
        if (state := contrasts.get(factor)) is not None:
            outcomes[variable] = Factor(np.arange(0), list(state.levels), state.contrasts)
            continue
        term = min(spec.factor_terms[factor], key=lambda term: len(term.factors))
        pattern = re.compile(rf"(?:^|:){re.escape(factor.expr)}(\[[^\]]*\])?(?::|$)")
        found = (pattern.search(spec.column_names[place]) for place in spec.term_indices[term])
        suffixes = tuple(dict.fromkeys(match[1] or "" for match in found if match))
        outcomes[variable] = Numeric((np.empty(0),) * len(suffixes), suffixes)
    formula = Formula(Variable.of_column("y"), terms, len(terms) < len(spec.terms), ())
    return build_layout(formula, outcomes, InterceptColumn())
