"""statsmodels' way of declaring random effects: `groups`, `re_formula`, `vc_formula`, `exog_re`."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from linmod.design.arrays import array_model
from linmod.design.data.columns import Column
from linmod.design.data.frames import Frame
from linmod.design.formula.outcomes import Evaluator, Factor
from linmod.design.formula.spelling import lexemes
from linmod.design.formula.terms import Formula, Term
from linmod.design.formula.variables import Variable
from linmod.design.groups import Groups, read_ways
from linmod.design.sample import columns_in
from linmod.errors import DataError, FormulaError, OptionError, counted, show
from linmod.estimators.mixed.notation import RandomTerm, read_side
from linmod.estimators.mixed.structure import Declared

#: Stands for groups that were given as values, and are no column of the data.
GIVEN_GROUPS = "groups="


@dataclass(frozen=True, eq=False)
class Arguments:
    groups: Any = None
    re_formula: Any = None
    vc_formula: Any = None
    exog_re: Any = None

    def given(self) -> list[str]:
        return [name for name, value in vars(self).items() if value is not None]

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
        elif not self.vc_formula or _has_effects(self.re_formula, response):
            text = "1" if self.re_formula is None else self.re_formula
            effects = _effects("re_formula", text, response)
            if not (effects.terms or effects.has_intercept):
                raise FormulaError(
                    f"re_formula={text!r} has no effects. For intercepts leave it out, or give "
                    "variance components in vc_formula."
                )
            declared.append(Declared(RandomTerm(effects, group, True), label, label))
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


def _has_effects(re_formula: Any, response: Variable) -> bool:
    effects = None if re_formula is None else _effects("re_formula", re_formula, response)
    return effects is not None and (bool(effects.terms) or effects.has_intercept)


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
