"""ACE and AVAS: from a formula to its estimated transformations."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from linmod.base.model import Model
from linmod.base.specification import RowOptions, Specification
from linmod.core.fit import LeastSquaresFit
from linmod.core.solver import solve
from linmod.design.matrix import Design
from linmod.design.sample import Sample
from linmod.errors import (
    ConvergenceWarning,
    DataError,
    FormulaError,
    OptionError,
    counted,
    did_you_mean,
    listing,
    show,
    warn,
)
from linmod.estimators.alternating.backfitting import (
    Backfit,
    Smoothing,
    Stabilizer,
    Update,
    alternate,
)
from linmod.estimators.alternating.curves import Curve
from linmod.estimators.alternating.results import AlternatingResults, AlternatingState, TermEstimate
from linmod.estimators.alternating.supersmoother import Weights
from linmod.options import checked, choose, positive, whole_number
from linmod.report.summary import alias_notes
from linmod.smoothers import LocalLinear, NearestNeighbours, Smoother, Spline
from linmod.types import Floats

Names = str | Sequence[str]

_SMOOTHERS = {kind.name: kind for kind in (Spline, LocalLinear, NearestNeighbours)}


class AlternatingModel(Model):
    """The formula, the data and the options of the iteration."""

    def __init__(
        self,
        formula: Any,
        data: Any,
        rows: RowOptions,
        eval_env: Any,
        smoother: Any,
        tol: float,
        maxiter: int,
    ) -> None:
        self._specify(formula, data, rows, eval_env)
        if not isinstance(smoother, Smoother):
            name = choose("smoother", smoother, ("supersmoother", *_SMOOTHERS))
            smoother = _SMOOTHERS[name]() if name in _SMOOTHERS else None
        self._smoother: Smoother | None = smoother
        self._tol, self._maxiter = positive("tol", tol), whole_number("maxiter", maxiter, 1)

    def _fit(self, monotone: Names, linear: Names) -> AlternatingResults:
        sample, whitener = self._specification.sample, self._specification.whitener
        kinds, fit = _kinds(sample, monotone, linear), _linear_fit(self._specification)
        name, ones = sample.response_name, np.ones(len(sample.rows))
        masses = ones if whitener.weights is None else whitener.weights
        weights = Weights(masses / masses.sum(), self.freq_weights)

        backfit = Backfit(fit, weights, kinds, self._smoother)
        smoothing = Smoothing(name, sample.response, weights, self._smoother, kinds[name])
        grid = smoothing.grid
        update: Update = smoothing.expectation
        if isinstance(self, AVAS) and kinds[name] != "linear":
            kinds[name], update = "monotone", Stabilizer(grid)
        at_knots, iterations, converged = alternate(grid, backfit, update, self._tol, self._maxiter)

        response = grid.curve(at_knots, kinds[name] == "linear")
        values = response(sample.response)
        centre, deviation = weights.mean(values), weights.variance(values) ** 0.5
        response = replace(response, values=(response.values - centre) / deviation)
        terms, total = [], np.zeros(len(values))
        for term in fit.layout.terms:
            curve, part = backfit.curve(term)
            spread = weights.variance(part) ** 0.5
            terms.append(TermEstimate(term.label, kinds[term.label], curve, spread))
            total += part
        state = AlternatingState(
            response=TermEstimate(name, kinds[name], response, 1.0),
            terms=tuple(terms),
            mean=_mean_curve(total, sample.response, weights, kinds[name]),
            rsquared=1 - weights.variance(values / deviation - total),
            smoother="supersmoother" if self._smoother is None else self._smoother.name,
            iterations=iterations,
            converged=converged,
        )
        if note := state.convergence_note():
            warn(note, ConvergenceWarning)
        return AlternatingResults(self, state)


class ACE(AlternatingModel):
    """The formula and data of a call to `ace`."""


class AVAS(AlternatingModel):
    """The formula and data of a call to `avas`."""


def _kinds(sample: Sample, monotone: Names, linear: Names) -> dict[str, str]:
    """How the response and each term are transformed."""
    kinds = {sample.response_name: "smooth"}
    for term in sample.design.layout.terms:
        if len(term.variables) > 1 or len(term.blocks) > 1:
            raise FormulaError(
                f"Each term gets one transformation, so it must be one variable, but {term.label} "
                "is not. Give x in place of poly(x, 2), I(x * z) for a product, and "
                "interaction(a, b) for a pair of factors."
            )
        kinds[term.label] = "factor" if term.blocks[0].factors else "smooth"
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


@checked
def ace(
    formula: Any,
    data: Any,
    *,
    monotone: Names = (),
    linear: Names = (),
    smoother: Any = "supersmoother",
    weights: Any = None,
    freq_weights: Any = None,
    subset: Any = None,
    missing: str = "drop",
    tol: float = 1e-5,
    maxiter: int = 200,
    eval_env: Mapping[str, Any] | int | None = None,
) -> AlternatingResults:
    """Find the transformations of the response and the predictors that give the highest R².

    This is ACE, or alternating conditional expectations. It fits
    `θ(y) = φ₁(x₁) + φ₂(x₂) + ... + ε`. Here θ is a curve of the response, each φ is a curve of one
    predictor, and ε is the error.

    Parameters
    ----------
    formula, data, weights, freq_weights, subset, missing, eval_env
        As for `WLS`. Each term is one numeric variable or one factor.
    monotone, linear : str or list of str
        The terms, or the response, whose transformations must be monotone, or straight lines.
    smoother : {"supersmoother", "spline", "loess", "knn"} or Smoother
        Friedman's supersmoother, or one from `linmod.smoothers`, such as `Spline(df=4)`.
    tol : float
        The iteration stops once R² has moved by no more than this over three rounds.
    maxiter : int
        The greatest number of rounds.

    Returns
    -------
    AlternatingResults
        Its `plot()` draws the curves, and its `transformations` holds them as functions.

    See Also
    --------
    avas : Also makes the variance of the errors constant.
    boxcox, Additive

    Examples
    --------
    >>> import linmod
    >>> wages = linmod.datasets.load("wages")
    >>> fit = linmod.ace("wage ~ education + age + gender", wages, monotone="wage")
    >>> round(fit.rsquared, 2)
    0.32
    >>> fit.transformations["age"]([20, 40, 60]).round(1)
    array([-0.7,  0.2,  0.3])
    """
    options = RowOptions(subset, missing, weights, freq_weights)
    return ACE(formula, data, options, eval_env, smoother, tol, maxiter)._fit(monotone, linear)


@checked
def avas(
    formula: Any,
    data: Any,
    *,
    monotone: Names = (),
    linear: Names = (),
    smoother: Any = "supersmoother",
    weights: Any = None,
    freq_weights: Any = None,
    subset: Any = None,
    missing: str = "drop",
    tol: float = 1e-5,
    maxiter: int = 200,
    eval_env: Mapping[str, Any] | int | None = None,
) -> AlternatingResults:
    """Find transformations that make a model additive, with errors of equal variance.

    This is AVAS, or additivity and variance stabilization. It fits
    `θ(y) = φ₁(x₁) + φ₂(x₂) + ... + ε`. Here θ is an increasing curve of the response, chosen so
    that the error ε has a constant variance. Each φ is a curve of one predictor.

    Parameters
    ----------
    formula, data, weights, freq_weights, subset, missing, eval_env
        As for `WLS`. Each term is one numeric variable or one factor.
    monotone, linear, tol, maxiter
        As for `ace`.
    smoother : str or Smoother
        As for `ace`, but it smooths only the predictors.

    Returns
    -------
    AlternatingResults
        Its `plot()` draws the curves, and its `transformations` holds them as functions.

    See Also
    --------
    ace, stabilize_variance

    Examples
    --------
    >>> import linmod
    >>> fit = linmod.avas("wage ~ education + age + gender", linmod.datasets.load("wages"))
    >>> fit.transformations["wage"]([5, 10, 20]).round(1)
    array([-0.9,  0.6,  1.6])
    """
    options = RowOptions(subset, missing, weights, freq_weights)
    return AVAS(formula, data, options, eval_env, smoother, tol, maxiter)._fit(monotone, linear)
