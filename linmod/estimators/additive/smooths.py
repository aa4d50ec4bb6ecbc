"""The fitted smooths of an additive model: their values, errors, bands and plots.

Nothing that they hold grows with the rows.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from linmod import canvas
from linmod.core.estimate import Estimate
from linmod.design.data.columns import Kind, clean, kind_of, numbers
from linmod.design.encoder import NewRows
from linmod.design.matrix import Design, row_blocks
from linmod.design.rows import Rows
from linmod.errors import DataWarning, OptionError, RankWarning, did_you_mean, listing, show, warn
from linmod.inference.estimates import Means, WaldEstimates, predicted_means
from linmod.linalg.triangle import norms
from linmod.smoothers.basis import Basis
from linmod.smoothers.points import read_vector
from linmod.types import Floats, Mask

_GRID_POINTS = 200


@dataclass(frozen=True)
class TermTest:
    """An F statistic, as a sum of squares that is still to be divided by df and the scale."""

    squares: float
    df: float


@dataclass(frozen=True, eq=False)
class Component:
    """A fitted smooth term."""

    label: str
    #: The label of its x.
    argument: str
    smoother: str
    #: How its smoothness was set: "GCV", "df", or the "size" of its neighbourhoods.
    set_by: str
    basis: Basis
    #: The coefficients in `basis` of its curves, a column apiece. Each has a mean of zero.
    directions: Floats
    #: Its straight line, of length 1 on the fitted rows.
    line: Floats
    #: Where its coefficients start among those of all the smooths.
    start: int
    #: False if the terms before it span its straight line, which it then leaves to them.
    has_line: bool
    edf: float
    #: Whether more knots would let it bend more, and it uses nearly all that it has.
    is_cramped: bool
    whole: TermTest
    nonlinear: TermTest
    #: The worst and the observed concurvity.
    concurvity: tuple[float, float]

    @property
    def own(self) -> slice:
        return slice(self.start, self.start + self.directions.shape[1])

    def rows(self, x: Floats) -> Floats:
        return np.asarray(self.basis.at(x).matrix @ self.directions)


@dataclass(frozen=True, eq=False)
class AdditiveState:
    components: tuple[Component, ...]
    coefficients: Floats
    #: Times its own transpose, the covariance of the coefficients in units of the scale.
    root: Floats
    #: The curves in the orthonormal basis of the parametric columns.
    overlap: Floats
    #: Linear dependencies in the fitted rows: multiples of that basis, then of each `line`.
    ties: Floats
    edf: float
    #: `2 tr S - tr SS'`, by which the expected residual sum of squares falls short of n.
    df_for_tests: float
    ssr: float
    centered_tss: float
    converged: bool

    def arguments(self, design: Design) -> Sequence[Floats]:
        """Each smooth's x in the rows of a design."""
        return design.vectors[len(design.vectors) - len(self.components) :]

    def curve(self, component: Component, x: Floats) -> Floats:
        return component.basis.curve(component.directions @ self.coefficients[component.own], x)

    def unit_errors(self, fit: Estimate, design: Design) -> Floats:
        """The standard error of each row's mean, for a scale of 1."""
        errors, both = np.empty(design.n_rows), np.hstack([fit.basis, fit.basis @ self.overlap])
        for rows, block in design.times_in_blocks(both):
            # The rows' loadings on the parametric effects, and on the smooths' coefficients.
            effects, curves = block[: fit.rank].T, -block[fit.rank :].T
            for component, x in zip(self.components, self.arguments(design), strict=True):
                curves[:, component.own] += component.rows(x[rows])
            errors[rows] = np.hypot(norms(effects, axis=1), norms(curves @ self.root, axis=1))
        return errors

    def is_estimable(self, fit: Estimate, design: Design) -> Mask:
        """Whether each row has the linear dependencies that the fitted rows have."""
        keeps = np.ones(design.n_rows, dtype=bool)
        if not self.ties.size:
            return keeps
        pairs = list(zip(self.components, self.arguments(design), strict=True))
        for rows, block in design.times_in_blocks(fit.basis):
            lines = [each.basis.curve(each.line, x[rows]) for each, x in pairs]
            keeps[rows] = self.keeps_ties(np.vstack([block, *lines]).T)
        return keeps

    def keeps_ties(self, values: Floats) -> Mask:
        """For rows of the parametric columns' orthonormal basis, and then of each `line`."""
        allowed = 1e-4 * np.outer(norms(values, axis=1), norms(self.ties))
        return np.asarray((np.abs(values @ self.ties) <= allowed).all(axis=1))

    def suits(self, rank: int) -> bool:
        """Whether its shapes agree, with so many parametric effects. A file's may not."""
        size = sum(each.directions.shape[1] for each in self.components)
        return (
            self.coefficients.shape == self.root.shape[:1] == (size,)
            and self.overlap.shape == (rank, size)
            and all(len(each.directions) == each.basis.size for each in self.components)
            and all(0 <= each.start <= each.own.stop <= size for each in self.components)
        )


def means(fit: Estimate, state: AdditiveState, new: NewRows) -> Means:
    rows, total = Rows(new.frame.labels), np.zeros(new.design.n_rows)
    for component, x in zip(state.components, state.arguments(new.design), strict=True):
        warn_of_extrapolation(component, x, new.is_complete, rows)
        total += state.curve(component, x)
    parametric = predicted_means(fit, new)
    is_consistent = state.is_estimable(fit, new.design) | ~new.is_complete
    if (broken := parametric.is_estimable & ~is_consistent).any():
        warn(
            f"The prediction is not estimable in {rows.describe(broken)} and is NaN there: in "
            "the fitted rows a smooth's variable is a linear combination of other terms, and "
            "in these it is not.",
            RankWarning,
        )
    values = np.where(is_consistent, parametric.values + total, np.nan)
    return Means(values, parametric.is_estimable & is_consistent)


def with_errors(
    fit: Estimate, state: AdditiveState, values: Floats, unit_errors: Floats
) -> WaldEstimates:
    errors = np.where(np.isnan(values), np.nan, np.sqrt(fit.covariance.scale) * unit_errors)
    dimension = fit.rank + len(state.coefficients)
    return WaldEstimates(values, errors, np.full(len(values), fit.covariance.df), dimension)


def by_term(
    fit: Estimate, state: AdditiveState, design: Design, offset: Floats | None, labels: Any
) -> pd.DataFrame:
    layout = fit.layout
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


def named(state: AdditiveState, term: str) -> Component:
    known = {c.argument: c for c in state.components}
    known |= {f"s({name})": c for name, c in known.items()}
    known |= {c.label: c for c in state.components}
    if not isinstance(term, str) or term not in known:
        labels = [component.label for component in state.components]
        hint = did_you_mean(str(term), labels) or f" It has {listing(labels, 12) or 'none'}."
        raise OptionError(f"The model has no smooth term {show(term)}.{hint}")
    return known[term]


def band(
    fit: Estimate, state: AdditiveState, component: Component, x: Any, alpha: float
) -> pd.DataFrame:
    low, high = component.basis.knots[[0, -1]]
    if x is not None and component.label in fit.sample.units:
        x = _in_days(x)
    x = np.linspace(low, high, _GRID_POINTS) if x is None else read_vector("x", x)
    warn_of_extrapolation(component, x, np.ones(len(x), dtype=bool), Rows(pd.Index(x)))
    errors = np.empty(len(x))
    for rows in row_blocks(len(x), len(state.root)):
        errors[rows] = norms(component.rows(x[rows]) @ state.root[component.own], axis=1)
    values = state.curve(component, x) if component.directions.size else np.full(len(x), np.nan)
    table = pd.DataFrame(with_errors(fit, state, values, errors).columns(alpha))
    table.index = pd.Index(x, name=component.argument)
    return table[["estimate", "std_error", "lower", "upper"]]


def draw_smooth(
    fit: Estimate, state: AdditiveState, smooth: Component, alpha: float, residuals: bool, ax: Any
) -> None:
    """The smooth with its band and, if asked for, each row's partial residual."""
    table, unit = band(fit, state, smooth, None, alpha), fit.sample.units.get(smooth.label)
    curve, lower, upper = table[["estimate", "lower", "upper"]].to_numpy().T
    canvas.reference(ax, 0)
    if residuals:
        x = state.arguments(fit.design)[state.components.index(smooth)]
        canvas.points(ax, x, state.curve(smooth, x) + fit.residuals)
    style = {"color": canvas.VERMILION, "zorder": 3}
    ax.fill_between(table.index, lower, upper, alpha=0.25, linewidth=0, **style)
    ax.plot(table.index, curve, linewidth=1.8, **style)
    title = f"s({smooth.argument}): {smooth.edf:.1f} df, {100 * (1 - alpha):.10g}% band"
    xlabel = smooth.argument + (f" ({unit})" if unit else "")
    canvas.finish(ax, title, xlabel, f"Partial {fit.sample.response_name}")


def _in_days(x: Any) -> Any:
    """Dates and durations as the numbers that a formula makes of them; anything else as it is."""
    if getattr(x, "ndim", 1) != 1:
        return x
    column = clean(pd.Series(x if pd.api.types.is_list_like(x) else [x]), "x")
    return numbers(column) if kind_of(column) in (Kind.DATE, Kind.DURATION) else x


def warn_of_extrapolation(component: Component, x: Floats, is_used: Mask, rows: Rows) -> None:
    low, high = component.basis.knots[[0, -1]]
    slack = 1e-9 * (high - low)
    if (is_beyond := is_used & ((x < low - slack) | (x > high + slack))).any():
        warn(
            f"{component.argument} is outside its fitted range, {low:.8g} to {high:.8g}, in "
            f"{rows.describe(is_beyond)}. {component.label} goes on there as a straight line, "
            "which may be far off.",
            DataWarning,
        )
