"""The additive model."""

import copy
from collections.abc import Mapping
from typing import Any, Self

from linmod.base.model import Model
from linmod.base.records import SavedModel
from linmod.base.refit import Change
from linmod.base.specification import RowOptions, specify_parsed
from linmod.design.data.frames import Frame
from linmod.design.formula.scope import caller_scope
from linmod.design.model_specs import formula_text
from linmod.design.records.expressions import Functions
from linmod.design.sample import formula_for
from linmod.design.store import NOT_SAVED, absent
from linmod.errors import ArgumentError
from linmod.estimators.additive.fitting import fit_additive
from linmod.estimators.additive.report import warn_about_additive
from linmod.estimators.additive.results import AdditiveResults
from linmod.estimators.additive.terms import SmoothTerm, read_smooths, without_smooth_columns
from linmod.options import checked, whole_number


class Additive(Model):
    """A model whose mean is a sum of smooth functions of single variables, and of linear terms.

    Parameters
    ----------
    formula : str
        As for `OLS`, with terms `s(x, smoother="spline", df=None, ...)` of any expression x.
        `df` is the term's effective degrees of freedom, from 1 for a straight line; without it,
        generalized cross-validation chooses. A "spline" also takes `k`, its number of knots,
        which is 10 by default. "loess" takes `span`, and "knn" takes `k` neighbours, in place of
        `df`.
    data, weights, freq_weights, subset, missing, eval_env
        As for `WLS`.

    Examples
    --------
    >>> import linmod
    >>> wages = linmod.datasets.load("wages")
    >>> fit = linmod.Additive("log(wage) ~ s(age) + s(education, df=3) + gender", wages).fit()
    >>> fit.edf.round(2).to_dict()
    {'s(age)': 2.97, 's(education, df=3)': 3.0}
    """

    _smooths: tuple[SmoothTerm, ...]

    @checked
    def __init__(
        self,
        formula: str,
        data: Any,
        *,
        weights: Any = None,
        freq_weights: Any = None,
        subset: Any = None,
        missing: str = "drop",
        eval_env: Mapping[str, Any] | int | None = None,
    ) -> None:
        if not isinstance(formula := formula_text(formula), str):
            raise ArgumentError(
                "Additive needs a formula to say which terms are smooth, as in "
                "Additive('y ~ s(x) + z', df). Put the arrays in a frame or a dict."
            )
        frame, options = Frame(data), RowOptions(subset, missing, weights, freq_weights)
        scope = caller_scope(eval_env)
        parsed, self._smooths = read_smooths(formula_for(formula, frame), scope)
        made = specify_parsed(parsed, formula, frame, options, scope)
        self._specification = without_smooth_columns(made, self._smooths)

    @classmethod
    def _from_record(cls, saved: SavedModel, functions: Functions) -> Self:
        model = super()._from_record(saved, functions)
        model._smooths = absent(NOT_SAVED)
        return model

    def _restated(self, change: Change) -> Model:
        old, model = self._specification, copy.copy(self)
        scope = change.scope_for(old.sample.encoder)
        formula, model._smooths = read_smooths(change.formula_for(old)[0], scope, self._smooths)
        text = formula.text if change.formula else str(old.text)
        frame = change.frame_for(old, formula)
        made = specify_parsed(formula, text, frame, change.options_for(old), scope)
        model._specification = without_smooth_columns(made, model._smooths)
        return model

    @checked
    def fit(self, *, maxiter: int = 200) -> AdditiveResults:
        """Choose the smoothness of all the terms together, and fit them.

        Parameters
        ----------
        maxiter : int
            The most rounds in which each term's smoothness is set, given the others'.
        """
        specification, maxiter = self._specification, whole_number("maxiter", maxiter, 1, 100_000)
        fit, state = fit_additive(
            specification.sample, specification.whitener, self._smooths, maxiter
        )
        warn_about_additive(fit, state)
        return AdditiveResults(self, fit, state)
