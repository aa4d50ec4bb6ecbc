"""The methods of results that weigh other models, or other data."""

import numpy as np
import pandas as pd

from linmod.base.coefficients import CoefficientResults
from linmod.base.specification import Specification
from linmod.core.solver import solve
from linmod.design.formula.scope import caller_scope
from linmod.design.formula.terms import update_formula
from linmod.errors import ArgumentError, DataWarning, InferenceError, counted, warn
from linmod.inference.candidates import Candidates
from linmod.inference.covariance import Sandwich
from linmod.inference.single_terms import add_table, drop_table
from linmod.options import checked
from linmod.types import Mask


class SelectionMethods(CoefficientResults):
    """The methods of `RegressionResults` that help to choose a model."""

    @checked
    def drop1(self) -> pd.DataFrame:
        """What dropping each term would do, for the terms that no other contains.

        The columns are df, sum_sq, ssr, aic, bic, F and PR(>F). The first row is the model itself.
        """
        return drop_table(self._fit, self._covariance)

    @checked
    def add1(self, terms: str | list[str]) -> pd.DataFrame:
        """What adding each of some terms would do, for those whose margins are in the model.

        Parameters
        ----------
        terms : str or list of str
            Such as "z + a", or ".^2" for the interactions of the present terms.

        Examples
        --------
        >>> import linmod
        >>> fit = linmod.OLS("stack_loss ~ air_flow", linmod.datasets.load("stackloss")).fit()
        >>> fit.add1("water_temp + acid_conc")["F"].round(2).tolist()
        [nan, 12.42, 0.58]
        """
        fit, texts = self._fit, [terms] if isinstance(terms, str) else terms
        if (
            self.formula is None
            or not isinstance(texts, list | tuple)
            or not all(isinstance(t, str) for t in texts)
        ):
            raise ArgumentError("add1() needs a model made from a formula, and terms as text.")
        if isinstance(self._covariance, Sandwich) or fit is not fit.unrestricted:
            raise InferenceError(
                "add1() gives classical tests of unrestricted models. Use update(), and then "
                "compare_f_test()."
            )
        added = (f"({text.rpartition('~')[2]})" for text in texts)
        before = fit.sample.formula
        formula = update_formula(before, " + ".join([". ~ .", *added]))
        if (formula.has_intercept, formula.offsets) != (before.has_intercept, before.offsets):
            raise ArgumentError(
                f"add1() adds terms, but {terms!r} changes the intercept or the offset. "
                "Use update() for that."
            )
        larger = self._specification.on_same_rows(formula, None, caller_scope())
        if lost := len(fit.sample.rows) - len(larger.sample.rows):
            warn(
                f"The new terms are missing in {counted(lost, 'row')}, so every model in the "
                "table, "
                "this one too, is fitted without them.",
                DataWarning,
            )
        own = set(map(frozenset, before.terms))
        present = np.array([frozenset(term) in own for term in formula.terms], dtype=bool)
        return self._additions(larger, present)

    def _additions(self, larger: Specification, present: Mask) -> pd.DataFrame:
        candidates = Candidates(solve(larger.sample, larger.whitener, "auto"), present)
        return add_table(candidates, present, self._covariance)
