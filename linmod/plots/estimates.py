"""Plots of a fit's coefficients and columns."""

from collections.abc import Mapping
from itertools import islice
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from linmod import canvas
from linmod.base.inference import InferenceResults, estimate_of
from linmod.base.model import specification_of
from linmod.base.results import Results, not_results
from linmod.core.fit import LeastSquaresFit
from linmod.diagnostics.collinearity import Collinearity
from linmod.diagnostics.common import fit_of
from linmod.errors import InferenceError, OptionError, counted
from linmod.inference.geometry import standardized_coefficients
from linmod.options import checked, flag, probability
from linmod.types import Floats, ratio

if TYPE_CHECKING:
    from linmod.canvas import Figure

#: Past this many coefficients, those that a penalty has set to zero are left out.
_MOST_WITH_ZEROS = 40


@checked
def coefficients(
    fit: Results | Mapping[Any, Results],
    ax: Any = None,
    *,
    alpha: float = 0.05,
    intercept: bool = False,
    standardized: bool = False,
) -> "Figure":
    """The coefficients with their confidence intervals, of one fit or of several side by side.

    The intervals follow each fit's own covariance. A penalized fit has none.

    Parameters
    ----------
    fit : results or dict
        One fit, or a name for each of several.
    ax : matplotlib Axes, optional
        Where to draw.
    alpha : float
        The intervals have confidence `1 - alpha`.
    intercept : bool
        Show the intercept too.
    standardized : bool
        Multiply each coefficient and its limits by its column's standard deviation over that of the
        response, as `standardized_params` does. The standard deviations are taken as known.

    Returns
    -------
    matplotlib Figure

    Examples
    --------
    >>> import linmod
    >>> data = linmod.datasets.load("stackloss")
    >>> fit = linmod.OLS("stack_loss ~ air_flow + water_temp", data).fit()
    >>> robust = linmod.RLM(fit.formula, data).fit()
    >>> figure = linmod.plots.coefficients({"OLS": fit, "Robust": robust}, standardized=True)
    """
    alpha, standardized = probability("alpha", alpha), flag("standardized", standardized)
    if flag("intercept", intercept) and standardized:
        raise OptionError("Standardized coefficients have no intercept. Leave out intercept=True.")
    fits = (
        {str(name): each for name, each in fit.items()} if isinstance(fit, Mapping) else {"": fit}
    )
    tables = {name: _estimates(each, alpha, intercept, standardized) for name, each in fits.items()}
    terms = list(dict.fromkeys(term for table in tables.values() for term in table.index))
    notes = []
    if len(terms) > _MOST_WITH_ZEROS:
        kept = {term for table in tables.values() for term in table.index[table["estimate"] != 0]}
        if kept and len(kept) < len(terms):
            notes.append(f"Not shown: {counted(len(terms) - len(kept), 'coefficient')} of zero.")
            terms = [term for term in terms if term in kept]
    if not terms:
        raise OptionError("There are no coefficients to plot.")
    aliased = {term for table in tables.values() for term in table.index[table["estimate"].isna()]}
    names = [f"{term} (aliased)" if term in aliased else term for term in terms]
    series = {name: table.reindex(terms).to_numpy() for name, table in tables.items()}
    responses = dict.fromkeys(_response(each) for each in fits.values())
    label = "Standardized estimate" if standardized else "Estimate"
    if any(table["lower"].notna().any() for table in tables.values()):
        label += f" and {canvas.level(alpha)} interval"
    title = f"Coefficients for {' and '.join(responses)}"
    return canvas.finish(canvas.intervals(ax, names, series), title, label, "", notes)


def _response(results: Results) -> str:
    """The response on the scale of the coefficients."""
    if isinstance(results, InferenceResults):
        return estimate_of(results).sample.response_name
    return results.model.endog_names


def _estimates(results: Results, alpha: float, intercept: bool, standardized: bool) -> pd.DataFrame:
    if not isinstance(results, Results):
        raise not_results(results, "a fitted linmod model, or a dict of them by name")
    layout = specification_of(results.model).sample.design.layout
    table = results.tidy(alpha) if isinstance(results, InferenceResults) else results.tidy()
    if len(table) != layout.n_columns:
        raise InferenceError(
            f"{type(results).__name__} has transformations in place of coefficients. Use its "
            ".plot(), or plots.effect()."
        )
    table = table.reindex(columns=["estimate", "lower", "upper"]).set_axis(list(layout.names))
    if standardized:
        table = table.mul(_standard_units(results), axis=0)
    if layout.intercept is None or intercept or (len(table) == 1 and not standardized):
        return table
    return table.drop(table.index[layout.intercept.columns])


def _standard_units(results: Results) -> Floats:
    """The standard deviation of each column over that of the response."""
    if isinstance(results, InferenceResults) and isinstance(
        fit := estimate_of(results), LeastSquaresFit
    ):
        return standardized_coefficients(fit, np.ones(fit.layout.n_columns))
    specification = specification_of(results.model)
    values = np.column_stack([results.model.exog, specification.sample.target()])
    weights = specification.whitener.weights
    if specification.sample.design.origin.constant is not None:
        values -= np.average(values, axis=0, weights=weights)
    spreads = np.sqrt(np.average(values**2, axis=0, weights=weights))
    return ratio(spreads[:-1], spreads[-1])


@checked
def correlations(fit: InferenceResults, ax: Any = None) -> "Figure":
    """A map of the correlations among the design's columns, to show which are collinear.

    Parameters
    ----------
    fit : results
        Of a least-squares fit: OLS, WLS or GLS.
    ax : matplotlib Axes, optional
        Where to draw.

    Returns
    -------
    matplotlib Figure

    Examples
    --------
    >>> import linmod
    >>> data = linmod.datasets.load("stackloss")
    >>> fit = linmod.OLS("stack_loss ~ air_flow + water_temp", data).fit()
    >>> figure = linmod.plots.correlations(fit)
    """
    table = Collinearity(fit_of(fit), center=True).correlations
    matrix, side = table.to_numpy(), float(np.clip(3.5 + 0.35 * len(table), 4.5, 10))
    names, longest = table.index.tolist(), max((len(str(n)) for n in table.index), default=0)
    ax = canvas.new_axes(ax, (side + 0.8 + 0.06 * min(longest, 50), side))
    image = ax.imshow(matrix, cmap="RdBu", vmin=-1, vmax=1, aspect="auto")
    if len(matrix) <= 12:
        for (row, column), value in np.ndenumerate(matrix):
            colour = "white" if abs(value) > 0.6 else "black"
            ax.text(
                column,
                row,
                f"{round(value, 2) + 0.0:.2f}",
                ha="center",
                va="center",
                color=colour,
                fontsize="small",
            )
    # Long names are written once, and their numbers stand for them along the bottom.
    numbers = [f"({place})" for place in range(1, len(names) + 1)]
    numbered = [f"{name} {number}" for name, number in zip(names, numbers, strict=True)]
    canvas.name_ticks(ax.xaxis, numbers if longest > 20 else names, rotate=True)
    canvas.name_ticks(ax.yaxis, numbered if longest > 20 else names)
    ax.figure.colorbar(image, ax=ax, shrink=0.75)
    ax.spines[:].set_visible(False)
    return canvas.finish(ax, "Correlations of the predictors", "", "")


@checked
def ellipse(
    fit: InferenceResults, names: Any = None, *, alpha: float = 0.05, ax: Any = None
) -> "Figure":
    """The joint confidence region of two coefficients.

    Parameters
    ----------
    fit : results
        Of any estimator that gives standard errors.
    names : list of str, optional
        Two coefficients or combinations, as for `confidence_region`. By default they are the first
        two slopes.
    alpha : float
        The region has confidence `1 - alpha`.
    ax : matplotlib Axes, optional
        Where to draw.

    Returns
    -------
    matplotlib Figure

    Examples
    --------
    >>> import linmod
    >>> data = linmod.datasets.load("stackloss")
    >>> fit = linmod.OLS("stack_loss ~ air_flow + water_temp", data).fit()
    >>> figure = linmod.plots.ellipse(fit)
    """
    if not isinstance(fit, InferenceResults):
        raise not_results(fit, "a fitted linmod model with standard errors")
    if names is None:
        solved = estimate_of(fit)
        rows, loadings = np.eye(solved.layout.n_columns), solved.factorization.loadings
        slopes = (c for term in solved.layout.terms for c in term.columns)
        free = list(
            islice((c for c in slopes if loadings[c].any() and fit.is_estimable(rows[c])), 2)
        )
        names = rows[free] if len(free) == 2 else rows[:2]
    return fit.confidence_region(names, alpha).plot(ax)
