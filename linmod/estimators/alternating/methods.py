"""The calls `ace` and `avas`."""

from collections.abc import Mapping
from typing import Any

from linmod.base.specification import RowOptions
from linmod.estimators.alternating.estimation import ACE, AVAS, Names
from linmod.estimators.alternating.results import AlternatingResults
from linmod.options import checked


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
    """Alternating conditional expectations: the θ and φ that maximize the R² of `θ(y) ~ Σ φ(x)`.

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
        The most rounds.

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
    return ACE((formula, data), options, eval_env, smoother, tol, maxiter)._fit(monotone, linear)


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
    """Additivity and variance stabilization: `θ(y) = Σ φ(x) + ε`, with errors of equal variance.

    θ is increasing. The parameters are those of `ace`; `smoother` serves the predictors.

    Examples
    --------
    >>> import linmod
    >>> fit = linmod.avas("wage ~ education + age + gender", linmod.datasets.load("wages"))
    >>> fit.transformations["wage"]([5, 10, 20]).round(1)
    array([-0.9,  0.6,  1.6])
    """
    options = RowOptions(subset, missing, weights, freq_weights)
    return AVAS((formula, data), options, eval_env, smoother, tol, maxiter)._fit(monotone, linear)
