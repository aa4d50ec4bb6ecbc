"""Steps for linear predictors that must stay positive, on rows reweighted by their values."""

from dataclasses import dataclass, replace

import numpy as np

from linmod.core.fit import LeastSquaresFit
from linmod.core.solver import triangle_of
from linmod.design.whitening import Correlation, Whitener
from linmod.errors import DataError
from linmod.types import EPSILON, Floats


@dataclass(frozen=True, eq=False)
class _ScaledCorrelation:
    """The covariance of errors that have the given one once they are multiplied by `factors`."""

    given: Correlation
    factors: Floats

    def whiten(self, values: Floats) -> Floats:
        return self.given.whiten((values.T * self.factors).T)

    def whiten_transposed(self, values: Floats) -> Floats:
        return (self.given.whiten_transposed(values).T * self.factors).T

    @property
    def log_determinant(self) -> float:
        return self.given.log_determinant - 2 * float(np.log(self.factors).sum())

    @property
    def variances(self) -> Floats:
        return self.given.variances / self.factors**2

    @property
    def precisions(self) -> Floats:
        return self.given.precisions * self.factors**2


def scaled_whitener(whitener: Whitener, factors: Floats) -> Whitener:
    """The whitener that first multiplies each row by its factor."""
    if whitener.correlation is not None:
        return Whitener(correlation=_ScaledCorrelation(whitener.correlation, factors))
    given = 1.0 if whitener.precisions is None else whitener.precisions
    return replace(whitener, precisions=given * factors**2)


def _reduced(fit: LeastSquaresFit, target: Floats, whitener: Whitener) -> tuple[Floats, Floats]:
    """A few rows with the inner products of the whitened basis and target."""
    problem = replace(fit.problem, target=target, centre=0.0, whitener=whitener)
    triangle = triangle_of(problem, "auto")[0]
    return triangle[:, :-1] @ fit.basis, triangle[:, -1]


def newton_step(
    fit: LeastSquaresFit,
    target: Floats,
    factors: Floats,
    bends: Floats | None = None,
    enough: float = 0.0,
) -> tuple[Floats, float]:
    """A step in the working coefficients, and the sum of squares that Gauss-Newton's would gain.

    Gauss-Newton's regresses the target on the fit's columns, with rows scaled by the factors.
    Newton's takes `X' diag(bends) X` from the Hessian of that regression, unless the gain is
    already no more than `enough`.
    """
    columns, values = _reduced(fit, target, scaled_whitener(fit.whitener, factors))
    left, sizes, right = np.linalg.svd(columns, full_matrices=False)
    is_kept = sizes > EPSILON * sizes.max(initial=0.0)
    effects, axes = values @ left[:, is_kept], right[is_kept].T / sizes[is_kept]
    hessian, gain = np.eye(len(effects)), float(effects @ effects)
    if bends is not None and gain > enough:
        for sign in (1, -1):
            part = _reduced(fit, target, Whitener(np.maximum(sign * bends, 0.0)))[0] @ axes
            hessian -= sign * (part.T @ part)
    # Far from a minimum the Hessian need not be positive, but the step must still go downhill.
    curvatures, turns = np.linalg.eigh(hessian)
    step = turns @ (effects @ turns / np.maximum(np.abs(curvatures), 0.01))
    return fit.basis @ (axes @ step), gain


def positive_start(fit: LeastSquaresFit, values: Floats, shift: float) -> Floats:
    """A change in the working coefficients that makes every fitted value plus shift positive."""
    fitted, low = fit.fitted + shift, float(values[values > 0].min())
    if fitted.min() > 1e-6 * low:
        return np.zeros(fit.layout.n_columns)
    # Small responses, given the most weight, pull the lowest fitted values up to themselves.
    floored = np.maximum(values, low)
    change = newton_step(fit, floored - fitted, low / floored)[0]
    fitted = fitted + fit.design.times(change)
    if fitted.min() > 1e-6 * low:
        return change
    if fit.has_constant:
        return np.asarray(
            change + (low - fitted.min()) * (fit.basis @ fit.factorization.constant_effects)
        )
    raise DataError(
        f"The fitted values of {fit.sample.response_name} must be positive to have a power, but "
        f"they are not in {fit.sample.rows.describe(fitted <= 1e-6 * low)}. Give the model an "
        "intercept, or pass a shift=."
    )
