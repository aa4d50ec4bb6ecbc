"""Plots of the data for one term or coefficient, with the others allowed for."""

from typing import TYPE_CHECKING, Any, cast

import numpy as np

from linmod import canvas
from linmod.base.model import specification_of
from linmod.base.results import Results
from linmod.core.fit import LeastSquaresFit
from linmod.design.data.columns import Kind, kind_of, numbers
from linmod.design.layout import TermColumns
from linmod.diagnostics import partial
from linmod.errors import InferenceError, OptionError, did_you_mean, listing, show
from linmod.linalg.doubledouble import group_sums
from linmod.options import checked
from linmod.plots.scaled import Residuals, least_squares_of, residuals_of
from linmod.smoothers import Smoother
from linmod.types import Floats

if TYPE_CHECKING:
    from linmod.canvas import Figure


def _unknown(name: Any, known: list[str], noun: str) -> OptionError:
    hint = did_you_mean(str(name), known) or f" It has {listing(known, 12) or 'none'}."
    return OptionError(f"The model has no {noun} {show(name)}.{hint}")


def columns_named(fit: LeastSquaresFit, name: str | None) -> list[int]:
    """The estimated columns of a term or a coefficient; by default, those of all the terms."""
    layout = fit.layout
    is_free = fit.aliasing.is_testable & fit.factorization.loadings.any(axis=1)
    by_name = {each.label: each.columns.tolist() for each in layout.terms}
    every = [column for columns in by_name.values() for column in columns]
    by_name |= {label: [column] for column, label in enumerate(layout.names)}
    if name is not None and name not in by_name:
        raise _unknown(name, list(by_name), "term or coefficient")
    columns = [column for column in (every if name is None else by_name[name]) if is_free[column]]
    if name is not None and not columns:
        raise InferenceError(f"{name} is aliased or fixed. Choose another.")
    return columns


@checked
def partial_residual(
    fit: Results,
    term: str | None = None,
    *,
    ax: Any = None,
    smoother: Smoother | str | None = "loess",
) -> "Figure":
    """A term's contribution plus the residuals, to show the form that the term should have.

    Where the smooth leaves the dashed contribution, the term has the wrong form.

    Parameters
    ----------
    fit : results
        Of a least-squares, mixed, robust, quantile or additive fit.
    term : str, optional
        A term's label. By default each main effect gets a panel. For the smooths of an additive
        fit, use its own `plot()`.
    ax : matplotlib Axes, optional
        Where to draw the first panel.
    smoother : {"loess", "spline", "knn"}, Smoother or None
        The curve through the points. None leaves it out.

    Returns
    -------
    matplotlib Figure

    Examples
    --------
    >>> import linmod
    >>> data = linmod.datasets.load("stackloss")
    >>> fit = linmod.OLS("stack_loss ~ air_flow + water_temp", data).fit()
    >>> figure = linmod.plots.partial_residual(fit, "air_flow")
    """
    residuals, method = residuals_of(fit), canvas.read_smoother(smoother)
    errors = np.asarray(fit.resid) if residuals.deletion is None else residuals.fit.residuals
    terms = {each.label: each for each in residuals.fit.layout.terms}
    if term not in terms and (term in fit.terms or (fit.terms and not terms)):
        raise OptionError("For the partial residuals of a smooth, use the fit's own .plot().")
    if term is not None and term not in terms:
        raise _unknown(term, list(terms), "term")
    mains = [each for each in terms.values() if len(each.variables) == 1] or list(terms.values())
    chosen = mains if term is None else [terms[term]]
    # A mixed fit keeps its estimated variances in the model, and not in the estimate.
    own = specification_of(fit.model) if residuals.facts.has_groups else residuals.fit
    precisions = own.whitener.precisions
    return canvas.facets(
        chosen,
        ax,
        lambda each, axes: _draw_partial(residuals, errors, precisions, each, method, axes),
    )


def _draw_partial(
    residuals: Residuals,
    errors: Floats,
    precisions: Floats | None,
    term: TermColumns,
    smoother: Smoother | None,
    ax: Any,
) -> None:
    fit = residuals.fit
    contribution = partial.term_contribution(cast(LeastSquaresFit, fit), term)
    values, design, strip = contribution + errors, fit.design, term.blocks[0]
    variable = next(
        v for v in fit.sample.encoder.predictors if v.recipe.variable.key in term.variables
    )
    x, xlabel = contribution, f"Contribution of {term.label}"
    is_factor = len(term.variables) == 1 and variable.levels is not None
    if is_factor and variable.levels is not None:
        codes, places = design.codes[strip.factors[0]], np.arange(len(variable.levels))
        x, xlabel = canvas.jittered(codes), term.label
        means = group_sums(codes, contribution, len(places)) / np.bincount(codes)
        ax.hlines(
            means,
            places - 0.35,
            places + 0.35,
            color="black",
            linestyle="--",
            linewidth=1.2,
            zorder=3,
        )
        canvas.name_ticks(ax.xaxis, variable.levels, rotate=True)
    elif len(term.variables) == len(term.columns) == 1:
        x, xlabel = design.vectors[strip.vectors[0]], term.label
    elif len(term.variables) == len(variable.recipe.columns) == 1 and variable.recipe.is_rowwise:
        column = fit.sample.column(name := min(variable.recipe.columns))
        if kind_of(column) not in (Kind.TEXT, Kind.CATEGORY):
            x, xlabel = numbers(column), name
    measures = [values] if is_factor else [x, values]
    canvas.labelled_scatter(ax, x, values, np.abs(errors), fit.sample.rows.labels, *measures)
    if not is_factor:
        sample = np.append(np.arange(0, len(x), len(x) // 2000 + 1), [x.argmin(), x.argmax()])
        sample = sample[np.argsort(x[sample])]
        ax.plot(
            x[sample], contribution[sample], color="black", linestyle="--", linewidth=1.2, zorder=3
        )
        counts = fit.whitener.frequencies
        canvas.smooth(ax, x, values, counts, smoother, precisions, residuals.quantile)
    if unit := fit.sample.units.get(xlabel):
        xlabel += f" ({unit})"
    canvas.finish(
        ax, f"Partial residuals: {term.label}", xlabel, f"Partial {fit.sample.response_name}"
    )


@checked
def added_variable(fit: Results, term: str | None = None, *, ax: Any = None) -> "Figure":
    """The response against one column, both adjusted for all the other columns.

    The slope is the column's coefficient, so the plot shows which rows the coefficient rests on.

    Parameters
    ----------
    fit : results
        Of a least-squares fit: OLS, WLS or GLS.
    term : str, optional
        A coefficient or a term. By default each coefficient but the intercept gets a panel.
    ax : matplotlib Axes, optional
        Where to draw the first panel.

    Returns
    -------
    matplotlib Figure

    Examples
    --------
    >>> import linmod
    >>> data = linmod.datasets.load("stackloss")
    >>> fit = linmod.OLS("stack_loss ~ air_flow + water_temp", data).fit()
    >>> figure = linmod.plots.added_variable(fit, "water_temp")
    """
    solved = least_squares_of(fit, "The slope of the adjusted values is the coefficient")

    def draw(column: int, axes: Any) -> None:
        (x, y), name = partial.added_variable(solved, column), solved.layout.names[column]
        slope, ends = solved.coefficients[column], np.array([x.min(), x.max()])
        pulls = np.abs(x * (y - slope * x))
        canvas.labelled_scatter(axes, x, y, pulls, solved.sample.rows.labels, x, y)
        axes.plot(ends, slope * ends, color=canvas.VERMILION, linewidth=1.8, zorder=3)
        response = solved.sample.response_name
        canvas.finish(
            axes,
            f"Added variable: slope {slope:.4g}",
            f"{name}, given the others",
            f"{response}, given the others",
        )

    return canvas.facets(columns_named(solved, term), ax, draw)
