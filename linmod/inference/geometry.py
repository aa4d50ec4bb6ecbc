"""The geometry of a design's columns, from its triangle."""

from dataclasses import replace

import numpy as np
from scipy import linalg

from linmod.core.estimate import Estimate
from linmod.core.fit import LeastSquaresFit
from linmod.core.problem import Problem
from linmod.core.solver import triangle_of
from linmod.design.absorbed import origin_beside_constant
from linmod.design.encoder import NewRows
from linmod.errors import InferenceError
from linmod.inference.absorbed import AbsorbedRows, refuse_absorbed
from linmod.inference.estimates import predicted_means
from linmod.linalg.triangle import from_blocks, norm, norms
from linmod.memory import require_matrices, require_memory
from linmod.types import Floats, ratio


def condition_number(fit: LeastSquaresFit) -> float:
    """Of the whitened design in the user's own units, as statsmodels defines it."""
    refuse_absorbed(fit, "The condition number")
    fit = fit.unrestricted
    if fit.aliasing or not fit.rank:
        return np.inf if fit.aliasing else np.nan
    # The smallest singular value is only accurate as the reciprocal of the inverse's largest.
    factor = fit.origin.to_working(fit.factorization.split.triangle, sign=-1.0)
    return float(linalg.svdvals(factor)[0]) * float(linalg.svdvals(fit.factorization.loadings)[0])


def eigenvalues(fit: LeastSquaresFit) -> Floats:
    """The eigenvalues of the whitened `X'X`, largest first."""
    refuse_absorbed(fit, "Finding the eigenvalues")
    fit = fit.unrestricted
    values = np.zeros(fit.layout.n_columns)
    if fit.rank:
        values[: fit.rank] = linalg.svdvals(column_effects(fit)) ** 2
    return values


def column_effects(fit: Estimate) -> Floats:
    """`Q'X` for the user's own columns and the Q of the unrestricted fit."""
    refuse_absorbed(fit, "This")
    split = fit.factorization.split
    working = np.zeros((len(split.kept), fit.layout.n_columns))
    working[:, split.kept] = split.triangle
    working[:, split.aliased] = split.triangle @ split.dependencies
    return fit.origin.to_working(working, sign=-1.0)


def centred_column_effects(fit: LeastSquaresFit) -> Floats:
    """`column_effects` less each column's mean, if the model spans the constant."""
    fit = fit.unrestricted
    if fit.absorbed is not None:
        return _centred_before_sweeping(fit)
    effects = column_effects(fit)
    if fit.has_constant:
        direction = fit.factorization.constant_effects / norm(fit.factorization.constant_effects)
        for _ in range(2):
            effects -= np.outer(direction, direction @ effects)
    return effects


def _centred_before_sweeping(fit: LeastSquaresFit) -> Floats:
    """Rows with the cross-product of the centred columns, which takes a pass over the data."""
    design, count = fit.design.unswept(), fit.layout.n_columns
    layout, origin = design.layout.with_last_constant(), origin_beside_constant(design)
    problem = Problem(
        replace(design, layout=layout, origin=origin), fit.residuals, 0.0, fit.whitener
    )
    ones_first = np.roll(triangle_of(problem, "auto")[0][:, :-1], 1, axis=1)
    centred = from_blocks([np.asfortranarray(ones_first)], count + 1)[1:, 1:]
    return fit.origin.to_working(centred, sign=-1.0)


def standardized_coefficients(fit: LeastSquaresFit, coefficients: Floats) -> Floats:
    """Each coefficient times the spread of its column over that of the response."""
    whole = fit.unrestricted
    spreads = norms(centred_column_effects(fit))
    if fit.layout.intercept is not None:
        spreads[fit.layout.intercept.columns] = 0.0
    return ratio(coefficients * spreads, np.sqrt(whole.ess + whole.ssr)) + 0.0


def orthogonalization(fit: LeastSquaresFit) -> tuple[Floats, Floats]:
    """Z and Γ with `X = Z Γ`. Each column of Z is a kept column less its fit on earlier ones."""
    refuse_absorbed(fit, "Orthogonalizing")
    fit = fit.unrestricted
    require_matrices(2, fit.design.n_rows, fit.rank, "Orthogonalizing", "Use fewer rows or terms.")
    factor, basis = column_effects(fit), fit.basis
    kept = np.delete(np.arange(fit.layout.n_columns), fit.aliasing.columns)
    if not fit.origin.keeps_order:
        rotation = np.linalg.qr(factor[:, kept])[0]
        factor, basis = rotation.T @ factor, basis @ rotation
        factor[:, kept] = np.triu(factor[:, kept])
    pivots = np.diag(factor[:, kept])
    return fit.design.times(basis * pivots), factor / pivots[:, None] + 0.0


def smoother_weights(fit: LeastSquaresFit, new: NewRows) -> Floats:
    """For each new row, the multiples of the fitted responses that add up to its prediction."""
    if not fit.contains_null_model:
        raise InferenceError(
            "Under constraints with nonzero values, a prediction is not a weighted sum of the "
            "responses alone. Use the fit without them."
        )
    n_new, n_rows = new.design.n_rows, fit.design.n_rows
    work = f"Weights on {n_rows:,} rows for {n_new:,} predictions"
    require_memory(2 * n_new * n_rows, work, "Ask for fewer rows at a time.")
    is_known = ~np.isnan(predicted_means(fit, new).values)
    if fit.absorbed is None:
        columns = fit.design.times(fit.basis @ new.design.times(fit.basis).T)
    else:
        columns = AbsorbedRows.of_design(fit, new.design).influence()
    return np.where(is_known[:, None], fit.whitener.weigh(columns).T, np.nan)
