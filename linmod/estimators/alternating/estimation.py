"""From a model to its estimated transformations."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from linmod.base.model import Model, specification_of
from linmod.base.specification import RowOptions, Specification
from linmod.core.fit import LeastSquaresFit
from linmod.core.solver import solve
from linmod.design.matrix import Design
from linmod.design.sample import Sample
from linmod.errors import DataError, FormulaError, OptionError, counted, did_you_mean, listing, show
from linmod.estimators.alternating.backfitting import Backfit, Smoothing
from linmod.estimators.alternating.curves import Curve
from linmod.estimators.alternating.grid import Weights
from linmod.estimators.alternating.iteration import Stabilizer, alternate, expected
from linmod.estimators.alternating.results import AlternatingResults, AlternatingState, TermEstimate
from linmod.options import choose, positive, whole_number
from linmod.report.notes import alias_notes
from linmod.smoothers import LocalLinear, NearestNeighbours, Smoother, Spline
from linmod.types import Floats

Names = str | Sequence[str]

_SMOOTHERS = {kind.name: kind for kind in (Spline, LocalLinear, NearestNeighbours)}


class AlternatingModel(Model):
    """The formula, the data and the options of the iteration."""

    def __init__(
        self,
        arguments: tuple[Any, Any],
        rows: RowOptions,
        eval_env: Any,
        smoother: Any,
        tol: float,
        maxiter: int,
    ) -> None:
        self._specify(*arguments, rows, eval_env)
        self._options = (
            _read_smoother(smoother),
            positive("tol", tol),
            whole_number("maxiter", maxiter, 1),
        )

    def _fit(self, monotone: Names, linear: Names) -> AlternatingResults:
        return _estimate(self, monotone, linear, *self._options)


class ACE(AlternatingModel):
    """The formula and data of a call to `ace`."""


class AVAS(AlternatingModel):
    """The formula and data of a call to `avas`."""


def _kinds(sample: Sample, monotone: Names, linear: Names) -> dict[str, str]:
    """How the response and each term are transformed."""
    kinds = {sample.response_name: "smooth"}
    for term in sample.design.layout.terms:
        strip = term.blocks[0]
        if len(term.variables) > 1 or len(term.blocks) > 1:
            raise FormulaError(
                f"Each term gets one transformation, so it must be one variable, but {term.label} "
                "is not. Give x in place of poly(x, 2), I(x * z) for a product, and "
                "interaction(a, b) for a pair of factors."
            )
        kinds[term.label] = "factor" if strip.factors else "smooth"
    for option, given in (("monotone", monotone), ("linear", linear)):
        for name in given if np.iterable(given) and not isinstance(given, str) else [given]:
            if not isinstance(name, str) or name not in kinds:
                raise OptionError(
                    f"{option} names {show(name)}, which is not the response or a term."
                    f"{did_you_mean(str(name), kinds)} Choose from {listing(kinds, 10)}."
                )
            if kinds[name] not in ("smooth", option):
                kind = "a factor" if kinds[name] == "factor" else kinds[name]
                raise OptionError(
                    f"{name} cannot be {option}, since it is {kind}. Leave it out of {option}."
                )
            kinds[name] = option
    return kinds


def _linear_fit(specification: Specification) -> LeastSquaresFit:
    """The fit with a constant, which starts the iteration and serves factors and linear terms."""
    sample, design = specification.sample, specification.sample.design
    name = sample.response_name
    if sample.offset is not None:
        raise FormulaError(
            f"An offset is in the units of {name}, which its transformation changes. Make it a "
            "term, and name that in linear=."
        )
    if not design.layout.terms:
        raise FormulaError(f"There is no predictor to transform. Name one, as in '{name} ~ x'.")
    if design.layout.intercept is None:
        if specification.arrays is None:
            raise FormulaError(
                "The transformations are centred, so the intercept cannot be left out. Remove "
                "the 0 or -1 from the formula."
            )
        layout = design.layout.with_last_constant()
        sample = replace(sample, design=Design.centred(layout, design.vectors, (), design.n_rows))
    fit = solve(sample, specification.whitener, "auto")
    if fit.is_flat:
        raise DataError(f"{name} is constant, so it has no transformation. Check the data.")
    if fit.df_resid < 2:
        raise DataError(
            f"{counted(fit.nobs, 'observation')} are too few to transform {name} and "
            f"{counted(fit.layout.n_columns - 1, 'column')}. Use fewer terms or more rows."
        )
    if fit.aliasing:
        raise DataError(
            f"{alias_notes(fit, fit.layout.names, 1)[0]} So the terms' transformations cannot be "
            "told apart. Remove one of them."
        )
    return fit


def _read_smoother(smoother: Any) -> Smoother | None:
    if isinstance(smoother, Smoother):
        return smoother
    name = choose("smoother", smoother, ("supersmoother", *_SMOOTHERS))
    return _SMOOTHERS[name]() if name in _SMOOTHERS else None


def _estimate(
    model: Model,
    monotone: Names,
    linear: Names,
    smoother: Smoother | None,
    tol: float,
    maxiter: int,
) -> AlternatingResults:
    specification = specification_of(model)
    sample, whitener = specification.sample, specification.whitener
    kinds, fit = _kinds(sample, monotone, linear), _linear_fit(specification)
    name, ones = sample.response_name, np.ones(len(sample.rows))
    masses = ones if whitener.weights is None else whitener.weights
    weights = Weights(
        masses / masses.sum(), ones if whitener.frequencies is None else whitener.frequencies
    )

    backfit = Backfit(fit, weights, kinds, smoother)
    expectation = Smoothing(name, sample.response, weights, smoother, kinds[name])
    grid = expectation.grid
    if isinstance(model, AVAS) and kinds[name] != "linear":
        kinds[name] = "monotone"
        outcome = alternate(grid, backfit, Stabilizer(grid), tol, maxiter)
    else:
        outcome = alternate(grid, backfit, partial(expected, expectation), tol, maxiter)

    response = grid.curve(outcome.response, kinds[name] == "linear")
    values = response(sample.response)
    centre, deviation = weights.mean(values), weights.variance(values) ** 0.5
    response = replace(response, values=(response.values - centre) / deviation)
    terms, total = [], np.zeros(len(values))
    for term in fit.layout.terms:
        curve, part = backfit.curve(term)
        terms.append(
            TermEstimate(term.label, kinds[term.label], curve, weights.variance(part) ** 0.5)
        )
        total += part
    state = AlternatingState(
        TermEstimate(name, kinds[name], response, 1.0),
        tuple(terms),
        _mean_curve(total, sample.response, weights, kinds[name]),
        1 - weights.variance(values / deviation - total),
        "supersmoother" if smoother is None else smoother.name,
        outcome.iterations,
        outcome.converged,
    )
    results = AlternatingResults(model, state)
    results._warn()
    return results


def _mean_curve(total: Floats, response: Floats, weights: Weights, kind: str) -> Curve:
    """The mean of the response against the sum of the φ, restricted as θ is."""
    if np.ptp(total) < 1e-10:
        return Curve(np.array([0.0, 1.0]), np.full(2, weights.mean(response)))
    smoothing, centre = Smoothing("the sum", total, weights, None, kind), weights.mean(response)
    first = smoothing.grid.at_rows(smoothing(response - centre))
    # Adding back the residuals (Tukey's twicing) removes most of the bias on a convex curve.
    means = centre + smoothing(2 * (response - centre) - first, adapt=False)
    if kind != "linear":
        means = np.clip(means, response.min(), response.max())
    return smoothing.grid.curve(means, kind == "linear")
