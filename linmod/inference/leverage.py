"""Each row's pull on the fit, from one blockwise pass."""

from collections.abc import Callable, Iterator
from typing import TypeVar
from weakref import WeakKeyDictionary

import numpy as np

from linmod.core.fit import LeastSquaresFit
from linmod.design.matrix import Design
from linmod.linalg.threads import in_threads, segments
from linmod.types import EPSILON, Floats

T = TypeVar("T")
_KNOWN: WeakKeyDictionary[LeastSquaresFit, tuple[Floats, Floats]] = WeakKeyDictionary()
Blocks = Iterator[tuple[slice, Floats]]

# Below this condition, a quadratic form in the working columns keeps ten digits.
_WELL_CONDITIONED = 1000.0


def basis_blocks(fit: LeastSquaresFit, design: Design, start: int = 0) -> Blocks:
    """Transposed blocks of Q, for the fitted rows from `start` on, which `design` holds.

    A row is whitened as one observation, whatever its frequency.
    """
    whitener = fit.whitener
    if whitener.correlation is not None:
        yield slice(0, design.n_rows), whitener.whiten(design.times(fit.basis)).T
        return
    for within, block in design.times_in_blocks(fit.basis):
        rows = slice(start + within.start, start + within.stop)
        if whitener.precisions is not None:
            block *= np.sqrt(whitener.precisions[rows])
        yield rows, block


def over_basis_blocks(fit: LeastSquaresFit, consume: Callable[[Blocks], T]) -> list[T]:
    """Run `consume` on the blocks of each of a few ranges of rows, side by side."""
    design = fit.design
    parts = segments(design.n_rows, design.n_columns)
    if fit.whitener.correlation is not None:
        parts = [slice(0, design.n_rows)]
    return in_threads(lambda rows: consume(basis_blocks(fit, design.take(rows), rows.start)), parts)


def prefers_cells(fit: LeastSquaresFit) -> bool:
    """Whether to work through a wide factor's cells, and not through rows of Q as long as p."""
    has_cells = bool(fit.problem.design.wide) and fit.whitener.correlation is None
    return has_cells and fit.factorization.condition <= _WELL_CONDITIONED


def hat_diagonal(fit: LeastSquaresFit) -> Floats:
    """The squared length of each row of Q."""
    fit = fit.spanning
    if prefers_cells(fit):
        design, precisions = fit.design, fit.whitener.precisions
        values = design.quadratic_forms(fit.basis @ fit.basis.T)
        # Near 1, every digit counts.
        high = np.flatnonzero(values * (1 if precisions is None else precisions) > 0.99)
        values[high] = np.square(design.take(high).times(fit.basis)).sum(axis=1)
        return snapped(fit, values if precisions is None else values * precisions)
    values = np.empty(fit.problem.design.n_rows)

    def fill(blocks: Blocks) -> None:
        for rows, block in blocks:
            np.einsum("ji,ji->i", block, block, out=values[rows])

    over_basis_blocks(fit, fill)
    if fit.absorbed is not None:
        values += fit.absorbed.projection.variances / fit.whitener.variances
        # The absorbed part comes from normal equations, which lose more digits.
        values[values > 1 - 1e-10] = 1.0
    return snapped(fit, values)


def snapped(fit: LeastSquaresFit, leverage: Floats) -> Floats:
    """Leverages, with those that are 1 to within rounding made exactly 1."""
    leverage[leverage > 1 - 100 * EPSILON * max(fit.factorization.condition, 10.0)] = 1.0
    return leverage


def leverages(fit: LeastSquaresFit) -> Floats:
    """The share of an observation's leave-one-out error that including it removes.

    For independent rows this is the diagonal of the hat matrix. For correlated rows it is
    `1 - Pᵢᵢ / (Σ⁻¹)ᵢᵢ`, with P the matrix that takes y to `Σ⁻¹r`.
    """
    correlation = fit.whitener.correlation
    if correlation is None:
        return hat_diagonal(fit)
    weighted = fit.whitener.weigh(fit.design.times(fit.basis))
    return snapped(fit, np.einsum("ij,ij->i", weighted, weighted) / correlation.precisions)


def leverages_and_errors(fit: LeastSquaresFit) -> tuple[Floats, Floats]:
    """`_leverages_and_errors`, computed once for each fit however many diagnostics ask."""
    if (known := _KNOWN.get(fit)) is None:
        known = _KNOWN[fit] = _leverages_and_errors(fit)
    return known


def _leverages_and_errors(fit: LeastSquaresFit) -> tuple[Floats, Floats]:
    """With each residual given the others, over its error's SD. Mostly one pass gives both."""
    whitener, problem = fit.whitener, fit.problem
    if fit.is_exact or whitener.correlation is not None or prefers_cells(fit) or fit.absorbed:
        return leverages(fit), whitener.condition(fit.residuals)
    design, both = fit.design, np.column_stack([fit.basis, fit.working.high])
    values, residuals = np.empty(design.n_rows), problem.target - problem.centre

    def fill(part: slice) -> None:
        for rows, block in design.take(part).times_in_blocks(both):
            residuals[part][rows] -= block[-1]
            if whitener.precisions is not None:
                block *= np.sqrt(whitener.precisions[part][rows])
            np.einsum("ji,ji->i", block[:-1], block[:-1], out=values[part][rows])

    in_threads(fill, segments(design.n_rows, design.n_columns))
    return snapped(fit, values), whitener.condition(residuals)


def press(fit: LeastSquaresFit, leverage: Floats) -> float:
    """The weighted sum of squared errors in predicting each observation from all the others."""
    whitener = fit.whitener
    remaining = np.where(leverage < 1, 1 - leverage, np.nan)
    if whitener.correlation is None:
        return float(np.square(whitener.whiten(fit.residuals) / remaining).sum())
    scores = whitener.weigh(fit.residuals) / remaining
    return float((scores**2 / whitener.correlation.precisions).sum())
