"""The results of ACE and AVAS."""

import copy
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd

from linmod.base.model import Model, restate, specification_of
from linmod.base.records import SavedModel
from linmod.base.refit import Change
from linmod.base.results import ColumnFacts, Results
from linmod.base.summary import SummaryParts
from linmod.design.data.frames import Frame
from linmod.design.matrix import Design
from linmod.design.records.expressions import Functions
from linmod.design.rows import Rows
from linmod.display import numbers
from linmod.display.document import Cells
from linmod.errors import InferenceWarning, OptionError, counted, listing, show, warn
from linmod.estimators.alternating.curves import Curve, LevelScores, term_values
from linmod.options import checked, choose
from linmod.records.typed import require
from linmod.types import Floats

if TYPE_CHECKING:
    from linmod.estimators.alternating.model import AlternatingModel


@dataclass(frozen=True, eq=False)
class TermEstimate:
    label: str
    #: "smooth", "monotone", "linear" or "factor".
    kind: str
    #: For a factor, a function of the position of its level.
    curve: Curve
    deviation: float


@dataclass(frozen=True, eq=False)
class AlternatingState:
    response: TermEstimate
    terms: tuple[TermEstimate, ...]
    #: The mean of the response, as a function of the sum of the terms' transformations.
    mean: Curve
    rsquared: float
    smoother: str
    iterations: int
    converged: bool

    def convergence_note(self) -> str | None:
        if self.converged:
            return None
        rounds = counted(self.iterations, "round")
        return f"NOT CONVERGED: R-squared was still changing after {rounds}. Raise maxiter."


class AlternatingResults(Results):
    """Estimates of θ and the φ in `θ(y) ≈ Σ φ(x)`. Returned by `ace` and `avas`.

    θ has mean 0 and variance 1, and each φ has mean 0. Fitted values, residuals and predictions
    are on the original scale of y.
    """

    model: "AlternatingModel"
    _GLANCE = ("nobs", "rsquared", "iterations", "converged")
    _DETAILS = AlternatingState
    _details: AlternatingState

    def _refit(self, change: Change) -> "AlternatingResults":
        model, state = restate(self.model, change), self._details
        kinds = {term.label: term.kind for term in state.terms}
        kinds[model.endog_names] = state.response.kind
        terms = specification_of(model).sample.design.layout.terms
        labels = [model.endog_names, *(term.label for term in terms)]
        return model._fit(
            monotone=[label for label in labels if kinds.get(label) == "monotone"],
            linear=[label for label in labels if kinds.get(label) == "linear"],
        )

    def _column_facts(self) -> ColumnFacts:
        remark = "Each figure is the SD of a term's transformation, and not a slope."
        return replace(super()._column_facts(), reading=remark)

    @classmethod
    def _from_record(cls, model: Model, saved: SavedModel, functions: Functions) -> Self:
        results = super()._from_record(model, saved, functions)
        state = results._details
        curves = state.mean, state.response.curve, *(term.curve for term in state.terms)
        require(all(c.knots.shape == c.values.shape for c in curves), "the knots and the values")
        return results

    @property
    def rsquared(self) -> float:
        """The share of the variance of θ(y) that the sum of the φ explains, in the fitted rows."""
        return self._details.rsquared

    @property
    def converged(self) -> bool:
        """Whether R² settled."""
        return self._details.converged

    @property
    def iterations(self) -> int:
        """The number of rounds."""
        return self._details.iterations

    @property
    def params(self) -> Any:
        """The SD of each φ, which is its coefficient once it is scaled to variance 1."""
        deviations = np.array([term.deviation for term in self._details.terms])
        return self._specification.labelled(deviations, pd.Index(self.terms))

    @property
    def transformations(self) -> dict[str, Curve | LevelScores]:
        """θ and each φ as a function, by the label of the response or the term."""
        levels = self._levels
        return {
            term.label: LevelScores(term.label, levels[term.label], term.curve.values)
            if term.kind == "factor"
            else copy.deepcopy(term.curve)
            for term in (self._details.response, *self._details.terms)
        }

    @property
    def _levels(self) -> dict[str, list[Any]]:
        variables = self._specification.sample.encoder.predictors
        return {v.label: v.levels for v in variables if v.levels is not None}

    @property
    def _design(self) -> Design:
        self._specification.sample.check_unchanged()
        return self._specification.sample.design

    @property
    def transformed(self) -> pd.DataFrame:
        """θ(y) and each φ(x) in the fitted rows, a column apiece."""
        state, sample = self._details, self._specification.sample
        columns = {term.label: term.curve(x) for term, x in self._with_values(self._design)}
        columns = {state.response.label: state.response.curve(sample.response), **columns}
        return pd.DataFrame(columns, sample.rows.labels.copy())

    def _with_values(self, design: Design) -> Iterator[tuple[TermEstimate, Floats]]:
        values = (term_values(design, term) for term in design.layout.terms)
        return zip(self._details.terms, values, strict=True)

    def _total(self, design: Design) -> Floats:
        parts = (term.curve(x) for term, x in self._with_values(design))
        return sum(parts, np.zeros(design.n_rows))

    def _new_total(self, frame: Frame, unseen: str) -> Floats:
        sample = self._specification.sample
        new = sample.encoder.encode(frame, sample.design, unseen)
        for term, x in self._with_values(new.design):
            low, high = term.curve.knots[[0, -1]]
            is_out = ((x < low) | (x > high)) & new.is_complete
            if is_out.any() and not term.curve.is_line:
                warn(
                    f"{term.label} is outside its fitted range, {low:g} to {high:g}, in "
                    f"{Rows(frame.labels).describe(is_out)}. Its transformation is not known "
                    "there, and is taken from the nearer end.",
                    InferenceWarning,
                )
        return np.where(new.is_complete, self._total(new.design), np.nan)

    @property
    def _fitted(self) -> Floats:
        return self._details.mean(self._total(self._design))

    def _predicted(self, frame: Frame, unseen: str) -> Floats:
        return self._details.mean(self._new_total(frame, unseen))

    @checked
    def predict(self, exog: Any = None, *, which: str = "mean", unseen: str = "raise") -> Any:
        """A prediction for each new row, or for the fitted ones.

        Parameters
        ----------
        exog : frame or array, optional
            The columns that the formula's right side uses.
        which : {"mean", "median", "linear"}
            The mean is a smooth of y against Σ φ(x). The median is the inverse of θ at that
            sum, and needs θ to be monotone. "linear" is the sum itself.
        unseen : {"raise", "nan"}
            What to do with a level that the fit did not see.
        """
        which = choose("which", which, ("mean", "median", "linear"))
        unseen = choose("unseen", unseen, ("raise", "nan"))
        state = self._details

        def values(frame: Frame | None) -> Floats:
            total = self._total(self._design) if frame is None else self._new_total(frame, unseen)
            if which == "linear":
                return total
            return state.mean(total) if which == "mean" else state.response.curve.inverse(total)

        return self._for_rows(exog, values)

    @checked
    def tidy(self) -> pd.DataFrame:
        """A row for each term: the SD of its transformation as `estimate`, and its `kind`."""
        terms = self._details.terms
        columns = {"estimate": [t.deviation for t in terms], "kind": [t.kind for t in terms]}
        return pd.DataFrame(columns, pd.Index(self.terms, name="term"))

    def _summary_parts(self, names: Sequence[str], alpha: float) -> SummaryParts:
        state = self._details
        terms = state.response, *state.terms
        exact = {"estimate": [term.deviation for term in terms]}
        sizes = zip(terms, numbers.column(exact["estimate"]), strict=True)
        rows = [[term.label, term.kind, _shape(term), size] for term, size in sizes]
        return SummaryParts(
            method=[("Smoother", state.smoother)],
            tables=[Cells(["", "Kind", "Shape", "SD"], rows, exact, text_columns=(0, 1, 2))],
            quality=[
                ("R-squared", numbers.proportion(self.rsquared)),
                ("Rounds", f"{self.iterations}"),
            ],
            doubts=[state.convergence_note()],
            notes=[
                "R-squared is on the transformed scale. It is optimistic, since the same rows "
                "chose the transformations; see .plot() for them."
            ],
        )

    @checked
    def plot(self, variable: str | None = None, ax: Any = None) -> Any:
        """The transformations, a panel apiece; or that of one term, or of the response."""
        from linmod import canvas

        terms, levels = [self._details.response, *self._details.terms], self._levels
        if variable is not None:
            labels = [term.label for term in terms]
            if variable not in labels:
                raise OptionError(
                    f"{show(variable)} is not in the model. Choose from {listing(labels, 10)}."
                )
            terms = [terms[labels.index(variable)]]

        def draw(term: TermEstimate, axes: Any) -> None:
            x, y = term.curve.knots, term.curve.values
            if term.label in levels:
                axes.hlines(y, x - 0.3, x + 0.3, canvas.VERMILION, linewidth=2.2)
                canvas.name_ticks(axes.xaxis, levels[term.label], rotate=True)
            else:
                axes.plot(x, y, color=canvas.VERMILION, linewidth=1.8, zorder=3)
            role = "Response" if term is self._details.response else "Term"
            canvas.finish(axes, f"{role}: {term.label}", term.label, "Transformed")

        return canvas.facets(terms, ax, draw)


def _shape(term: TermEstimate) -> str:
    values = term.curve.values
    if term.kind == "factor":
        return counted(len(values), "level")
    rise, fall = (float(np.maximum(sign * np.diff(values), 0).sum()) for sign in (1, -1))
    if min(rise, fall) > 0.1 * max(rise, fall):
        return "rises and falls"
    trend = "rises" if rise > fall else "falls" if fall else "flat"
    return f"mostly {trend}" if min(rise, fall) else trend
