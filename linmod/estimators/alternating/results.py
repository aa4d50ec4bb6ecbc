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
from linmod.types import Floats, Vector

if TYPE_CHECKING:
    from linmod.canvas import Figure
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
    """Estimated transformations of the response and the terms. Returned by `ace` and `avas`.

    The model is `θ(y) ≈ Σ φ(x)`. The curve θ of the response has mean 0 and variance 1, and each
    term's curve φ has mean 0. Fitted values, residuals and predictions are on the original scale of
    y.

    Attributes
    ----------
    model : Model
        The formula and data that were fitted.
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
        """R² on the transformed scale: the share of θ(y)'s variance that the terms explain."""
        return self._details.rsquared

    @property
    def converged(self) -> bool:
        """Whether R² stopped changing within `maxiter` rounds."""
        return self._details.converged

    @property
    def iterations(self) -> int:
        """The number of rounds that were run. Each round updates every transformation."""
        return self._details.iterations

    @property
    def params(self) -> Vector:
        """The standard deviation of each term's transformation. It is a size, and not a slope."""
        deviations = np.array([term.deviation for term in self._details.terms])
        return self._specification.labelled(deviations, pd.Index(self.terms))

    @property
    def transformations(self) -> dict[str, Curve | LevelScores]:
        """Each transformation as a function, under the name of its term or of the response."""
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
        """The transformed data: a column for the response and each term, in the fitted rows."""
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
    def predict(self, exog: Any = None, *, which: str = "mean", unseen: str = "raise") -> Vector:
        """The predicted response for each row of new data.

        Parameters
        ----------
        exog : frame or dict, optional
            New rows, with the columns that the formula's right side uses. By default, the fitted
            rows.
        which : {"mean", "median", "linear"}
            "linear" is the sum of the terms' transformations. "mean" is a smooth of y against that
            sum. "median" is the y whose transformation equals the sum, so the response's
            transformation must be monotone.
        unseen : {"raise", "nan"}
            Whether a level of a factor that the fit did not see raises an error or gives NaN.

        Returns
        -------
        Series
            A prediction for each row, or an array for a model made from arrays.

        Examples
        --------
        >>> import linmod
        >>> fit = linmod.ace("food ~ income", linmod.datasets.load("engel"))
        >>> fit.predict({"income": [1000]}).round(-1).tolist()
        [670.0]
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
        """The size and kind of each term's transformation, as a frame.

        Returns
        -------
        DataFrame
            A row for each term. `estimate` is the standard deviation of its transformation, and
            `kind` is "smooth", "monotone", "linear" or "factor".
        """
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
    def plot(self, variable: str | None = None, ax: Any = None) -> "Figure":
        """Draw each transformation against its variable.

        Parameters
        ----------
        variable : str, optional
            The name of one term, or of the response. By default each gets a panel.
        ax : matplotlib Axes, optional
            Where to draw a single transformation. By default a new figure is made.

        Returns
        -------
        matplotlib Figure
            The figure that holds the panels.

        Examples
        --------
        >>> import linmod
        >>> figure = linmod.ace("food ~ income", linmod.datasets.load("engel")).plot()
        """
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
