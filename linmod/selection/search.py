"""What every search over terms starts from, and how it hands back its choice."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from linmod.base.model import restate, specification_of
from linmod.base.refit import Change, with_terms
from linmod.core.fit import RestrictedFit
from linmod.core.within import solve_within
from linmod.design.formula.terms import update_formula
from linmod.design.indicators import with_indicators
from linmod.errors import ArgumentError, InferenceError, OptionError, did_you_mean, show
from linmod.estimators.linear.models import LinearModel
from linmod.estimators.linear.results import (
    RegressionResults,
    least_squares_fit,
    model_with_clusters,
    options_of,
)
from linmod.inference.candidates import Candidates
from linmod.inference.covariance_types import FitOptions
from linmod.options import flag
from linmod.report.summary import SELECTION_NOTE
from linmod.types import Mask


def largest_model(given: Any) -> LinearModel:
    if isinstance(given, RegressionResults):
        if isinstance(least_squares_fit(given), RestrictedFit):
            raise InferenceError(
                "Constraints may not suit other models. Select first, then restrict."
            )
        return model_with_clusters(given)
    if not isinstance(given, LinearModel):
        raise ArgumentError(
            f"Expected an OLS, WLS or GLS model, fitted or not, but got {type(given).__name__}. "
            'Ridge, the lasso, PCR and PLS cross-validate themselves: see fit("cv").tuning. For '
            "any other estimator, use FormulaRegressor with scikit-learn's cross_val_score."
        )
    return given if specification_of(given).knows_errors else given.fit().model


class Search:
    """The largest model, whose rows every candidate shares."""

    def __init__(self, given: Any, keep: Any, singly: bool) -> None:
        self.model = largest_model(given)
        is_fitted = isinstance(given, RegressionResults)
        self.options = options_of(given) if is_fitted else FitOptions()
        sample = specification_of(self.model).sample
        self._written = sample.formula
        #: With `singly`, the indicators' terms that stand for each term as it was written.
        self._parts: dict[frozenset[Any], list[frozenset[Any]]] = {}
        if flag("singly", singly) and self.model.formula is not None:
            formula, self._parts = with_indicators(sample)
            self.model = restate(self.model, Change(formula=formula, keeps_rows=True))
        specification = specification_of(self.model)
        if is_fitted and not singly:
            fit = least_squares_fit(given)
        else:
            fit = solve_within(specification.sample, specification.whitener, "auto")
        self.formula, self.candidates = specification.sample.formula, Candidates(fit)
        self.forced = self.model_of("keep", keep)

    def model_of(self, option: str, terms: Any) -> Mask:
        """Terms given as labels or as formula text, with their margins."""
        labels = self.candidates.labels
        model = np.zeros(len(labels), dtype=bool)
        places = {frozenset(term): place for place, term in enumerate(self.formula.terms)}
        terms = [] if terms is None else terms
        for text in terms if isinstance(terms, list | tuple | set) else [terms]:
            if str(text) in labels:
                model[labels.index(str(text))] = True
                continue
            if not isinstance(text, str):
                raise OptionError(
                    f"{option} takes terms as text, such as 'x + a', not {show(text)}."
                )
            for term in update_formula(self._written, text).terms:
                parts = self._parts.get(frozenset(term), [frozenset(term)])
                if not all(part in places for part in parts):
                    name = ":".join(variable.label for variable in term)
                    raise OptionError(
                        f"{option} names {name!r}, which is not a term of the largest model."
                        + did_you_mean(name, labels)
                    )
                model[[places[part] for part in parts]] = True
        return self.candidates.with_margins(model)

    def labels_of(self, model: Mask) -> tuple[str, ...]:
        return tuple(self.candidates.labels[term] for term in np.flatnonzero(model))

    def results(self, model: Mask, doubts: Sequence[str] = ()) -> RegressionResults:
        notes = [SELECTION_NOTE, *doubts]
        if specification_of(self.model).whitener.estimated:
            notes.append(
                "The search held the structure of the errors at the largest model's estimate."
            )
        formula = with_terms(self.formula, model)
        change = Change(formula=formula, keeps_rows=True, remark=" ".join(notes))
        return restate(self.model, change).fit(**vars(self.options))
