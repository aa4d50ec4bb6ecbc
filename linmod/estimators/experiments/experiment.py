"""The rows of an experiment, and how its factors lie among its units."""

import ast
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from linmod.base.specification import RowOptions, Specification, specify_parsed
from linmod.design.data.columns import factorize
from linmod.design.data.frames import Frame
from linmod.design.formula.terms import Formula, Term
from linmod.design.formula.variables import Variable
from linmod.design.sample import Sample, formula_for
from linmod.errors import DataError, FormulaError, holding_warnings
from linmod.estimators.experiments.notation import Stratum, split_off_error
from linmod.types import Floats, Ints

_RESPONSE = "(response)"


def _with_factors(terms: Iterable[Term], names: list[str]) -> tuple[Term, ...]:
    """These columns become factors, even if their levels are numbers. They keep their labels."""

    def coded(variable: Variable) -> Variable:
        if variable.column_name not in names:
            return variable
        return replace(variable, tree=ast.Call(ast.Name("C"), [variable.tree], []))

    return tuple(tuple(map(coded, term)) for term in terms)


@dataclass(frozen=True, eq=False)
class Experiment:
    #: The terms outside `Error()`, on the complete rows.
    sample: Sample
    strata: tuple[Stratum, ...]
    #: The columns that the terms and the strata use, in those rows.
    columns: pd.DataFrame

    @classmethod
    def read(cls, text: str, data: Any, subset: Any, scope: Mapping[str, Any]) -> "Experiment":
        (text, strata), frame = split_off_error(text), Frame(data)
        names = list(dict.fromkeys(name for stratum in strata for name in stratum))
        present = {name: frame.column(name).notna().to_numpy() for name in names}
        formula = formula_for(text, frame, names)
        if not formula.has_intercept or formula.offsets:
            raise FormulaError(
                "aov() needs an intercept, and takes no offset. Leave out '0' or '- 1', and "
                "subtract an offset on the left side, as in 'y - z ~ a'."
            )
        formula = replace(formula, terms=_with_factors(formula.terms, names))
        options = RowOptions(subset, present=present)
        sample = specify_parsed(formula, text, frame, options, scope).sample
        used = dict.fromkeys([*sample.encoder.predictor_columns, *names])
        columns = pd.DataFrame(
            {name: sample.column(name) for name in used}, range(len(sample.rows))
        )
        for name in names:
            if columns[name].nunique() < 2:
                raise DataError(
                    f"{name} has only one level in the rows used. Remove it from Error()."
                )
        return cls(sample, strata, columns)

    @property
    def formula(self) -> Formula:
        return self.sample.formula

    @property
    def error_columns(self) -> list[str]:
        return list(dict.fromkeys(name for stratum in self.strata for name in stratum))

    @property
    def within(self) -> list[str]:
        """The columns of `Error()` other than the subject's."""
        return self.error_columns[len(self.strata[0]) :]

    @property
    def subject(self) -> str:
        return ":".join(self.strata[0])

    def columns_of(self, variable: Variable) -> set[str]:
        encoder = self.sample.encoder
        return next(v.recipe.columns for v in encoder.predictors if v.recipe.variable == variable)

    def units(self, names: Iterable[str]) -> Ints:
        """A number from 0 for each row's combination of these columns."""
        codes = np.zeros(len(self.columns), dtype=np.intp)
        for name in names:
            own, levels = factorize(self.columns[name])
            codes = np.unique(codes * len(levels) + own, return_inverse=True)[1]
        return codes

    def count(self, names: Iterable[str]) -> int:
        """How many combinations of these columns occur."""
        return int(self.units(names).max()) + 1

    def varies(self, name: str, within: Iterable[str]) -> bool:
        return self.count([*within, name]) > self.count(within)

    def specification(self, terms: Iterable[Term], rows: Ints, response: Floats) -> Specification:
        """Other terms on some of the rows, with these values for the response."""
        # A column of two numbers fits as a factor does, and type III must average over both.
        factors = [name for name, column in self.columns.items() if column.nunique() == 2]
        coded = _with_factors(sorted(terms, key=len), [*self.error_columns, *map(str, factors)])
        formula = Formula(Variable.of_column(_RESPONSE), coded, True, ())
        columns = self.columns.take(rows).reset_index(drop=True).assign(**{_RESPONSE: response})
        scope = self.sample.encoder.kept_names()
        with holding_warnings():
            made = specify_parsed(formula, formula.text, Frame(columns), RowOptions(), scope)
        sample = replace(
            made.sample,
            formula=replace(formula, response=self.formula.response),
            encoder=replace(made.sample.encoder, response=self.sample.encoder.response),
        )
        return replace(made, sample=sample, text=sample.formula.text)
