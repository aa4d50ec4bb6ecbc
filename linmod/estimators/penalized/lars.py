"""The exact lasso path, by least angle regression (Efron, Hastie, Johnstone and Tibshirani)."""

import copy
import math
from collections.abc import Iterator
from itertools import islice
from typing import NamedTuple

import numpy as np
from scipy import linalg
from scipy.linalg import lapack

from linmod.linalg.threads import unthreaded_product
from linmod.linalg.triangle import norms
from linmod.types import Floats, Ints, Mask

# A column this near the span of the active ones adds nothing that they cannot.
_DEPENDENT = 1e-9
_ROUNDING = 1e-13
# Knots this near each other, relatively, are one.
_TIED = 1e-12
# Among many columns, the path is followed this many steps at a time on the likeliest few.
_STEPS, _WATCHED = 24, 200


class _ActiveSet:
    """Active columns with their signs, and the QR factors of those columns."""

    def __init__(self, matrix: Floats, size: int) -> None:
        self._matrix, self.columns, self.signs = matrix, np.arange(0), np.empty(0)
        self._basis = np.zeros((len(matrix), size), order="F")
        self._triangle = np.zeros((size, size), order="F")
        self._pulls = np.zeros(size)

    def add(self, column: int, sign: float) -> bool:
        count, values = len(self.columns), self._matrix[:, column]
        basis = self.basis
        overlap = values @ basis
        remainder = values - basis @ overlap
        again = remainder @ basis
        remainder, overlap = remainder - basis @ again, overlap + again
        length = math.sqrt(remainder @ remainder)
        if length <= _DEPENDENT * math.sqrt(values @ values):
            return False
        self._basis[:, count] = remainder / length
        self._triangle[:count, count], self._triangle[count, count] = overlap, length
        self._pulls[count] = (sign - overlap @ self.pulls) / length
        self.columns = np.concatenate([self.columns, [column]])
        self.signs = np.concatenate([self.signs, [sign]])
        return True

    @property
    def is_full(self) -> bool:
        return len(self.columns) == len(self._pulls)

    def spans(self, matrix: Floats) -> Mask:
        """Which of its columns depend on the active ones."""
        remainders = matrix - self.basis @ (self.basis.T @ matrix)
        return np.asarray(norms(remainders) <= _DEPENDENT * norms(matrix))

    def copy(self) -> "_ActiveSet":
        other = copy.copy(self)
        other._basis, other._triangle = self._basis.copy("F"), self._triangle.copy("F")
        other._pulls = self._pulls.copy()
        return other

    def residuals(self, response: Floats) -> tuple[Floats, Floats]:
        """The residuals at alpha = 0, and what they gain for each unit of alpha."""
        return response - self.basis @ (response @ self.basis), self.basis @ self.pulls

    def drop(self, place: int) -> None:
        count = len(self.columns)
        is_kept = np.arange(count) != place
        self.columns, self.signs = self.columns[is_kept], self.signs[is_kept]
        if count == 1:
            return
        factors = self._basis[:, :count], self._triangle[:count, :count]
        basis, smaller = linalg.qr_delete(
            *factors, place, which="col", overwrite_qr=True, check_finite=False
        )
        count -= 1
        # This copies nothing where SciPy has worked in place.
        self._basis[:, :count], self._triangle[:count, :count] = basis[:, :count], smaller[:count]
        self._pulls[:count] = self.solve(self.signs, trans=1)

    @property
    def basis(self) -> Floats:
        return self._basis[:, : len(self.columns)]

    @property
    def pulls(self) -> Floats:
        """How the fitted values move, in `basis`, as alpha falls by 1."""
        return self._pulls[: len(self.columns)]

    def solve(self, values: Floats, trans: int = 0) -> Floats:
        """`R⁻¹ values` for the triangle R or, with `trans=1`, for its transpose."""
        if not len(values):
            return values
        # Whole columns are contiguous, so LAPACK takes their leading rows without a copy.
        return np.asarray(lapack.dtrtrs(self._triangle[:, : len(values)], values, trans=trans)[0])


class _Knot(NamedTuple):
    alpha: float
    columns: Ints
    values: Floats
    residuals: Floats


def _follow(
    matrix: Floats,
    response: Floats,
    watched: Ints,
    lengths: Floats,
    active: _ActiveSet,
    alphas: tuple[float, float],
) -> Iterator[_Knot]:
    """The knots between two alphas if only the watched columns could enter. It updates `active`.

    Each stretch is described from its own end at alpha = 0, where it is least squares on the
    active columns. So small alphas keep their digits, however large the first one was.
    """
    alpha, lowest = alphas
    part = matrix if len(watched) == matrix.shape[1] else matrix[:, watched]
    noise, is_stale = _ROUNDING * np.sqrt(response @ response), True
    while alpha > lowest:
        columns = active.columns
        if is_stale:
            # The correlations with the residuals are `ends + alpha * slopes`.
            remainder, drift = active.residuals(response)
            ends, slopes, effects = remainder @ part, drift @ part, response @ active.basis
            thresholds, is_stale = noise * lengths[watched], False
            thresholds[np.searchsorted(watched, columns)] = np.inf
        final, rates = active.solve(effects), active.solve(active.pulls)
        entries, floors = _entries(ends, slopes, thresholds), noise / lengths[columns]
        exits = np.abs(final / np.where(final * active.signs < -floors, rates, np.inf))
        if active.is_full:
            entries[:] = 0.0
        events = np.concatenate([entries, exits])
        event = int(events.argmax())
        if events[event] >= (level := alpha * (1 - _TIED)):
            # Many columns can tie, and taking the first of them is what stops a cycle (Murty).
            tied = np.flatnonzero(events >= level)
            event = int(tied[np.concatenate([watched, columns])[tied].argmin()])
        alpha = min(alpha, max(events[event], lowest))
        values, residuals = final - alpha * rates, remainder + alpha * drift
        least = np.maximum(_ROUNDING * np.abs(final), floors)
        values[values * active.signs <= least] = 0.0
        if alpha > lowest and event < len(watched):
            thresholds[event] = np.inf
            if not active.add(int(watched[event]), np.sign(ends[event])):
                thresholds[active.spans(part)] = np.inf
                continue
            direction, pull = active.basis[:, -1], active.pulls[-1]
            effect, overlaps = direction @ response, direction @ part
            effects = np.concatenate([effects, [effect]])
            remainder -= effect * direction
            drift += pull * direction
            ends -= effect * overlaps
            slopes += pull * overlaps
        elif alpha > lowest:
            values[event - len(watched)] = 0.0
            active.drop(event - len(watched))
            is_stale = True
        yield _Knot(alpha, columns, values, residuals)


def _entries(ends: Floats, slopes: Floats, thresholds: Floats) -> Floats:
    """The alpha at which each correlation would reach it; zero for those under a threshold."""
    sizes = np.abs(ends)
    return np.asarray(sizes / np.maximum(1 - np.sign(ends) * slopes, 1e-11) * (sizes > thresholds))


def _knots(
    matrix: Floats, response: Floats, most_active: int, alpha: float, lowest: float
) -> Iterator[_Knot]:
    """Every knot below `alpha`. A run of steps is kept once one product shows that it is right."""
    everything, lengths = np.arange(matrix.shape[1]), norms(matrix)
    active = _ActiveSet(matrix, min(most_active, len(everything)))
    is_watched = np.zeros(len(everything), dtype=bool)
    if is_wide := len(everything) > 3 * _WATCHED + 2 * most_active:
        screen = _Screen(matrix, lengths)
        nearness = np.abs(response @ matrix)
    while is_wide and alpha > lowest:
        nearest = np.argpartition(np.where(is_watched, 0.0, -nearness), _WATCHED)
        is_watched[nearest[:_WATCHED]] = True
        trial, watched = active.copy(), np.flatnonzero(is_watched)
        steps = _follow(matrix, response, watched, lengths, trial, (alpha, lowest))
        run = list(islice(steps, _STEPS))
        if run[-1].alpha == 0 and not trial.is_full:
            # The residuals that are left may still let in some other column.
            break
        may_enter, nearness = screen.scan(run)
        if (may_enter & ~is_watched).any():
            is_watched |= may_enter
            continue
        yield from run
        active, alpha = trial, run[-1].alpha
        is_watched[:] = False
        is_watched[active.columns] = True
    yield from _follow(matrix, response, everything, lengths, active, (alpha, lowest))


class _Screen:
    """Checks every column in single precision, which is enough to rule most of them out."""

    def __init__(self, matrix: Floats, lengths: Floats) -> None:
        self._lengths = lengths
        self._directions = np.empty_like(matrix, np.float32)
        np.divide(matrix, np.where(lengths > 0, lengths, 1.0), out=self._directions)
        self._rounding = (len(matrix) + 4) * float(np.finfo(np.float32).eps)

    def scan(self, run: list[_Knot]) -> tuple[Mask, Floats]:
        """The columns that may reach entry during a run, and how near each will come next."""
        # A column enters when its product with `residuals / alpha` reaches 1.
        duals = np.array([knot.residuals / (knot.alpha or np.inf) for knot in run])
        size = norms(duals, axis=1).max() or 1.0
        products = unthreaded_product((duals / size).astype(np.float32), self._directions)
        ahead = np.abs(2 * products[-1] - products[len(run) // 2])
        largest = np.abs(products, out=products).max(axis=0).astype(float) + self._rounding
        return largest * self._lengths * size >= 1, np.maximum(ahead, products[-1]) * self._lengths


def lasso_knots(
    matrix: Floats, response: Floats, most_active: int, lowest: float = 0.0
) -> tuple[Floats, Floats, bool]:
    """The alphas at which the path bends, the solution at each, and whether it reached `lowest`."""
    highest = float(np.abs(response @ matrix).max(initial=0.0))
    kept = [_Knot(highest, np.arange(0), np.empty(0), response)]
    most_steps = 50 * min(matrix.shape) + matrix.shape[1] + 10
    for knot in islice(_knots(matrix, response, most_active, highest, lowest), most_steps):
        if knot.alpha < kept[-1].alpha * (1 - _TIED) or knot.alpha <= lowest:
            kept.append(knot)
    solutions = np.zeros((len(kept), matrix.shape[1]))
    for solution, knot in zip(solutions, kept, strict=True):
        solution[knot.columns] = knot.values
    return np.array([knot.alpha for knot in kept]), solutions, bool(kept[-1].alpha <= lowest)


def interpolated(knots: Floats, solutions: Floats, alphas: Floats) -> Floats:
    """The path is straight between its knots."""
    places = np.interp(-alphas, -knots, np.arange(len(knots)))
    before = places.astype(int)
    after, shares = np.minimum(before + 1, len(knots) - 1), (places - before)[:, None]
    return np.asarray((1 - shares) * solutions[before] + shares * solutions[after])
