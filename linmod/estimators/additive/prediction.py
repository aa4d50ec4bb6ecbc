"""Predictions from an additive fit: whole, by term, and as plots."""

from dataclasses import replace
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd

from linmod.base.inference import InferenceMethods
from linmod.base.model import Model
from linmod.base.records import SavedModel
from linmod.core.fit import Fit
from linmod.design.data.columns import Kind, clean, kind_of, numbers
from linmod.design.encoder import NewRows
from linmod.design.matrix import Design, row_blocks
from linmod.design.records.expressions import Functions
from linmod.design.rows import Rows
from linmod.errors import DataWarning, OptionError, RankWarning, did_you_mean, listing, show, warn
from linmod.estimators.additive.state import AdditiveState, Component
from linmod.inference.covariance import Covariance
from linmod.inference.estimates import Estimates
from linmod.inference.prediction import Means, predicted_means
from linmod.linalg.triangle import norms
from linmod.options import checked, choose, flag
from linmod.records.typed import read, require, write
from linmod.smoothers.points import read_vector
from linmod.types import Floats, Mask

if TYPE_CHECKING:
    from linmod.plots.components import Drawing

_GRID_POINTS = 200


class AdditivePredictions(InferenceMethods):
    """The methods that evaluate the smooths."""

    def __init__(
        self, model: Model, fit: Fit, covariance: Covariance, state: AdditiveState
    ) -> None:
        super().__init__(model, fit, covariance)
        self._state = state

    def _record(self) -> SavedModel:
        return replace(super()._record(), details=write(self._state))

    @classmethod
    def _from_record(cls, model: Model, saved: SavedModel, functions: Functions) -> Self:
        fit, covariance = saved.fit(model._specification, functions)
        state = read(AdditiveState, saved.details)
        require(state.suits(fit.rank), "the smooths and their coefficients")
        return cls(model, fit, covariance, state)

    def _means(self, new: NewRows) -> Means:
        state, rows = self._state, Rows(new.frame.labels)
        for component, x in zip(state.components, state.arguments(new.design), strict=True):
            _warn_of_extrapolation(component, x, new.is_complete, rows)
        parametric = predicted_means(self._fit, new)
        keeps_ties = state.keeps_ties(self._fit, new.design) | ~new.is_complete
        if (broken := parametric.is_estimable & ~keeps_ties).any():
            warn(
                f"The prediction is not estimable in {rows.describe(broken)} and is NaN there: in "
                "the fitted rows a smooth's variable is a linear combination of other terms, and "
                "in these it is not.",
                RankWarning,
            )
        values = np.where(keeps_ties, parametric.values + state.total(new.design), np.nan)
        return Means(values, parametric.is_estimable & keeps_ties)

    def _mean_estimates(self, design: Design, means: Floats) -> Estimates:
        return self._with_errors(means, self._state.unit_errors(self._fit, design))

    def _with_errors(self, values: Floats, unit_errors: Floats) -> Estimates:
        errors = np.where(np.isnan(values), np.nan, np.sqrt(self._covariance.scale) * unit_errors)
        dimension = self._fit.rank + len(self._state.coefficients)
        return Estimates(values, errors, np.full(len(values), self._covariance.df), dimension)

    @checked
    def predict_terms(self, exog: Any = None, *, unseen: str = "raise") -> pd.DataFrame:
        """Each term's part of the prediction, a column apiece. A row adds up to `predict`'s.

        Examples
        --------
        >>> import linmod
        >>> fit = linmod.Additive("wage ~ s(age) + gender", linmod.datasets.load("wages")).fit()
        >>> fit.predict_terms({"age": [40], "gender": ["male"]}).round(2)
           Intercept  gender  s(age)
        0        7.8    2.27    1.16
        """
        unseen = choose("unseen", unseen, ("raise", "nan"))
        if exog is None:
            sample = self._specification.sample
            return self._by_term(self._fit.design, sample.offset, sample.rows.labels.copy())
        new = self._encode(self._specification.new_frame(exog), unseen)
        table = self._by_term(new.design, new.offset, new.frame.labels)
        table.loc[np.isnan(self._means(new).values)] = np.nan
        return table

    def _by_term(self, design: Design, offset: Floats | None, labels: Any) -> pd.DataFrame:
        fit, state, layout = self._fit, self._state, self._fit.layout
        places = {term.label: term.columns for term in layout.terms}
        if layout.intercept is not None:
            places = {"Intercept": layout.intercept.columns, **places}
        coefficients = np.zeros((layout.n_columns, len(places)))
        for place, own in enumerate(places.values()):
            coefficients[own, place] = fit.coefficients[own]
        columns = dict(zip(places, design.unshifted().times(coefficients).T, strict=True))
        for component, x in zip(state.components, state.arguments(design), strict=True):
            columns[component.label] = state.curve(component, x)
        return pd.DataFrame(columns | ({} if offset is None else {"(offset)": offset}), labels)

    def _named(self, term: str) -> Component:
        known = {c.argument: c for c in self._state.components}
        known |= {f"s({name})": c for name, c in known.items()}
        known |= {c.label: c for c in self._state.components}
        if not isinstance(term, str) or term not in known:
            labels = [component.label for component in self._state.components]
            hint = did_you_mean(str(term), labels) or f" It has {listing(labels, 12) or 'none'}."
            raise OptionError(f"The model has no smooth term {show(term)}.{hint}")
        return known[term]

    @checked
    def component(self, term: str, x: Any = None, *, alpha: float = 0.05) -> pd.DataFrame:
        """A smooth and its pointwise band: estimate, std_error, lower and upper, indexed by x.

        Parameters
        ----------
        term : str
            The term, or the variable inside it.
        x : array, optional
            Values of that variable: of log(x) for s(log(x)). By default, a grid over its range.
            Dates and durations may be given as such; the index then holds them as days.
        """
        component, state = self._named(term), self._state
        low, high = component.basis.knots[[0, -1]]
        if x is not None and component.label in self._fit.sample.units:
            x = _in_days(x)
        x = np.linspace(low, high, _GRID_POINTS) if x is None else read_vector("x", x)
        _warn_of_extrapolation(component, x, np.ones(len(x), dtype=bool), Rows(pd.Index(x)))
        errors = np.empty(len(x))
        for rows in row_blocks(len(x), len(state.root)):
            errors[rows] = norms(component.rows(x[rows]) @ state.root[component.own], axis=1)
        values = state.curve(component, x) if component.directions.size else np.full(len(x), np.nan)
        table = pd.DataFrame(self._with_errors(values, errors).columns(alpha))
        table.index = pd.Index(x, name=component.argument)
        return table[["estimate", "std_error", "lower", "upper"]]

    @checked
    def plot(
        self,
        term: str | None = None,
        *,
        ax: Any = None,
        alpha: float = 0.05,
        residuals: bool = True,
    ) -> Any:
        """A smooth with its pointwise band and partial residuals; by default, each smooth."""
        from linmod.plots.components import draw_components

        chosen = self._state.components if term is None else [self._named(term)]
        drawings = [self._drawing(each, alpha, flag("residuals", residuals)) for each in chosen]
        return draw_components(drawings, ax)

    def _drawing(self, component: Component, alpha: float, with_residuals: bool) -> "Drawing":
        from linmod.plots.components import Drawing

        fit, state, partial = self._fit, self._state, None
        if with_residuals:
            x = state.arguments(fit.design)[state.components.index(component)]
            partial = x, state.curve(component, x) + fit.residuals
        table, unit = (
            self.component(component.label, alpha=alpha),
            fit.sample.units.get(component.label),
        )
        return Drawing(
            f"s({component.argument}): {component.edf:.1f} df, {100 * (1 - alpha):.10g}% band",
            component.argument + (f" ({unit})" if unit else ""),
            f"Partial {fit.sample.response_name}",
            table.index.to_numpy(),
            table[["estimate", "lower", "upper"]].to_numpy().T,
            partial,
        )


def _in_days(x: Any) -> Any:
    """Dates and durations as the numbers that a formula makes of them; anything else as it is."""
    if getattr(x, "ndim", 1) != 1:
        return x
    column = clean(pd.Series(x if pd.api.types.is_list_like(x) else [x]), "x")
    return numbers(column) if kind_of(column) in (Kind.DATE, Kind.DURATION) else x


def _warn_of_extrapolation(component: Component, x: Floats, is_used: Mask, rows: Rows) -> None:
    low, high = component.basis.knots[[0, -1]]
    slack = 1e-9 * (high - low)
    if (is_beyond := is_used & ((x < low - slack) | (x > high + slack))).any():
        warn(
            f"{component.argument} is outside its fitted range, {low:.8g} to {high:.8g}, in "
            f"{rows.describe(is_beyond)}. {component.label} goes on there as a straight line, "
            "which may be far off.",
            DataWarning,
        )
