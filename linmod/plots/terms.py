"""Plots of the data for one term or coefficient, with the others allowed for."""

from typing import Any

import numpy as np

from linmod import canvas
from linmod.base.inference import InferenceResults
from linmod.core.fit import LeastSquaresFit
from linmod.design.data.columns import Kind, kind_of, numbers
from linmod.design.layout import TermColumns
from linmod.diagnostics import partial
from linmod.diagnostics.common import fit_with_residuals
from linmod.errors import OptionError, did_you_mean, listing, show
from linmod.inference.grid import fitted_column
from linmod.linalg.doubledouble import group_sums
from linmod.options import checked
from linmod.smoothers import Smoother


def _unknown(name: Any, known: list[str], noun: str) -> OptionError:
    hint = did_you_mean(str(name), known) or f" It has {listing(known, 12) or 'none'}."
    return OptionError(f"The model has no {noun} {show(name)}.{hint}")


@checked
def partial_residual(
    fit: InferenceResults,
    term: str | None = None,
    *,
    ax: Any = None,
    smoother: Smoother | str | None = "loess",
) -> Any:
    """A term's contribution plus the residuals; by default, for each main effect.

    Where the smooth leaves the dashed contribution, the term has the wrong form. `smoother` is as
    for `residuals_vs_fitted`.
    """
    solved, method = fit_with_residuals(fit), canvas.read_smoother(smoother)
    terms = {each.label: each for each in solved.layout.terms}
    if term is not None and term not in terms:
        raise _unknown(term, list(terms), "term")
    mains = [each for each in terms.values() if len(each.variables) == 1] or list(terms.values())
    chosen = mains if term is None else [terms[term]]
    return canvas.facets(chosen, ax, lambda each, axes: _draw_partial(solved, each, method, axes))


def _draw_partial(
    fit: LeastSquaresFit, term: TermColumns, smoother: Smoother | None, ax: Any
) -> None:
    contribution = partial.term_contribution(fit, term)
    values, design, strip = contribution + fit.residuals, fit.design, term.blocks[0]
    variable = next(
        v for v in fit.sample.encoder.predictors if v.recipe.variable.key in term.variables
    )
    x, xlabel = contribution, f"Contribution of {term.label}"
    is_factor = len(term.variables) == 1 and variable.levels is not None
    if is_factor and variable.levels is not None:
        codes, places = design.codes[strip.factors[0]], np.arange(len(variable.levels))
        x, xlabel = codes + np.random.default_rng(0).uniform(-0.25, 0.25, len(codes)), term.label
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
        column = fitted_column(fit, name := min(variable.recipe.columns))
        if kind_of(column) not in (Kind.TEXT, Kind.CATEGORY):
            x, xlabel = numbers(column), name
    canvas.labelled_scatter(ax, x, values, np.abs(fit.residuals), fit.sample.rows.labels)
    if not is_factor:
        sample = np.append(np.arange(0, len(x), len(x) // 2000 + 1), [x.argmin(), x.argmax()])
        sample = sample[np.argsort(x[sample])]
        ax.plot(
            x[sample], contribution[sample], color="black", linestyle="--", linewidth=1.2, zorder=3
        )
        canvas.smooth(ax, x, values, fit.whitener.frequencies, smoother, fit.whitener.precisions)
    if unit := fit.sample.units.get(xlabel):
        xlabel += f" ({unit})"
    canvas.finish(
        ax, f"Partial residuals: {term.label}", xlabel, f"Partial {fit.sample.response_name}"
    )


@checked
def added_variable(fit: InferenceResults, term: str | None = None, *, ax: Any = None) -> Any:
    """The response against a column, both adjusted for the others; by default, for each column.

    The slope is the coefficient, so the plot shows which rows it rests on. `term` names a
    coefficient or a term.
    """
    solved = fit_with_residuals(fit)
    layout = solved.layout
    is_free = solved.aliasing.is_testable & solved.factorization.loadings.any(axis=1)
    by_name = {each.label: each.columns[is_free[each.columns]].tolist() for each in layout.terms}
    every = [column for columns in by_name.values() for column in columns]
    by_name |= {name: [column] for column, name in enumerate(layout.names)}
    if term is not None and term not in by_name:
        raise _unknown(term, list(by_name), "term or coefficient")

    def draw(column: int, axes: Any) -> None:
        (x, y), name = partial.added_variable(solved, column), layout.names[column]
        slope, ends = solved.coefficients[column], np.array([x.min(), x.max()])
        canvas.labelled_scatter(axes, x, y, np.abs(x * (y - slope * x)), solved.sample.rows.labels)
        axes.plot(ends, slope * ends, color=canvas.VERMILION, linewidth=1.8, zorder=3)
        response = solved.sample.response_name
        canvas.finish(
            axes,
            f"Added variable: slope {slope:.3g}",
            f"{name}, given the others",
            f"{response}, given the others",
        )

    return canvas.facets(every if term is None else by_name[term], ax, draw)
