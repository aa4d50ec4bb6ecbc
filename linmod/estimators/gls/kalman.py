"""The Kalman filter for the rows of an AR(p) series that closely follow a gap.

Such a row's prediction reaches back to the last p rows in unbroken succession, so the filter runs
on stretches that begin there. The state is the last p values, seen or not. Nothing loops over the
rows: the covariances come from a prefix scan, as in Särkkä and García-Fernández (2021), and the
means from one banded triangular solve.
"""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from scipy.linalg import lapack, toeplitz

from linmod.estimators.gls.autoregression import predictors_of
from linmod.types import Floats, Ints, Mask

_Maps = tuple[Floats, ...]


@dataclass(frozen=True, eq=False)
class Stretches:
    """The rows that the filter visits. Stretches with the same gaps share their arithmetic."""

    rows: Ints
    #: Which of them it whitens. The others only tell it the state.
    is_wanted: Mask
    #: The place of each among the rows of the distinct stretches.
    places: Ints
    #: For the rows of the distinct stretches, indices into `gaps`.
    gap_codes: Ints
    gaps: Floats

    @classmethod
    def of(cls, gaps: Floats, is_wanted: Mask, order: int) -> "Stretches":
        is_visited, is_leading, follows = is_wanted.copy(), is_wanted, np.isfinite(gaps)
        for _ in range(order):
            is_leading = np.append((is_leading & follows)[1:], False)
            is_visited |= is_leading
        rows = np.flatnonzero(is_visited)
        own = np.where(np.diff(rows, prepend=-2) == 1, gaps[rows], np.inf)
        edges = np.append(np.flatnonzero(np.isinf(own)), len(rows))
        firsts: dict[bytes, int] = {}
        twins = [firsts.setdefault(own[a:b].tobytes(), a) for a, b in pairwise(edges.tolist())]
        twin_rows = np.arange(len(rows)) + np.repeat(twins - edges[:-1], np.diff(edges))
        distinct, places = np.unique(twin_rows, return_inverse=True)
        levels, codes = np.unique(own[distinct], return_inverse=True)
        return cls(rows, is_wanted[rows], places, codes, levels)


class GapFilter:
    """With m the state given the rows so far, `m[i] = carries[i] m[i-1] + gains[i] e[i]`."""

    def __init__(self, stretches: Stretches, partials: Floats) -> None:
        moves, noises = (each[stretches.gap_codes] for each in _jumps(partials, stretches.gaps))
        predicted = noises.copy()
        predicted[1:] += _around(moves[1:], _filtered_covariances(moves, noises)[:-1])
        variances = predicted[:, 0, 0]
        gains = predicted[:, 0] / variances[:, None]
        self.rows, self._places = stretches.rows, stretches.places
        self._carries = moves - gains[:, :, None] * moves[:, None, 0]
        self._gains, self._forecasts = gains[self._places], moves[:, 0][self._places]
        self._scales = stretches.is_wanted / np.sqrt(variances)[self._places]
        self.log_determinant = float(np.log(variances)[self._places[stretches.is_wanted]].sum())

    def _states(self, inputs: Floats, trans: str) -> Floats:
        """Solve the recursion of the states, or its transpose."""
        size = self._gains.shape[1]
        patterns = np.zeros((len(self._carries), size, 2 * size))
        for column in range(size):
            patterns[:, column, size - column : 2 * size - column] = -self._carries[:, :, column]
        # A stretch's first row carries nothing over, so that suits the very last row too.
        band = patterns[np.roll(self._places, -1)].reshape(-1, 2 * size).T
        columns = inputs.reshape(-1, band.shape[1]).T
        if not columns.size:
            return inputs
        solved = lapack.dtbtrs(band, columns, uplo="L", trans=trans, diag="U", overwrite_b=1)[0]
        return np.asarray(solved.T.reshape(inputs.shape))

    def whiten(self, values: Floats) -> Floats:
        states = self._states(values[..., None] * self._gains, "N")
        result = values.copy()
        result[..., 1:] -= np.einsum("...ij,ij->...i", states[..., :-1, :], self._forecasts[1:])
        return np.asarray(result * self._scales)

    def whiten_transposed(self, values: Floats) -> Floats:
        scaled = values * self._scales
        later = self._states(np.roll(scaled[..., None] * self._forecasts, -1, axis=-2), "T")
        return np.asarray(scaled - np.einsum("...ij,ij->...i", later, self._gains))

    def precisions(self) -> Floats:
        """The sum of the squares of each row's multipliers in the whitened rows."""
        reach = self._forecasts * self._scales[:, None]
        backward = self._carries[self._places].swapaxes(1, 2), _outer(reach, reach)
        later = _scan(tuple(np.roll(each, -1, axis=0)[::-1] for each in backward), _chain)[1][::-1]
        return np.asarray(
            self._scales**2 + np.einsum("ij,ijk,ik->i", self._gains, later, self._gains)
        )


def _jumps(partials: Floats, gaps: Floats) -> _Maps:
    """For each gap, what multiplies the state, and the covariance of what is added to it."""
    size, predictors = len(partials), predictors_of(partials)
    correlations = np.ones(size)
    for lag in range(1, size):
        correlations[lag] = predictors[lag, :lag] @ correlations[:lag][::-1]
    move, noise = np.eye(size, k=-1), np.zeros((size, size))
    move[0], noise[0, 0] = predictors[-1], np.prod((1 - partials) * (1 + partials))
    is_start = np.isinf(gaps)
    moves = np.where(is_start[:, None, None], 0.0, np.eye(size))
    noises = np.where(is_start[:, None, None], toeplitz(correlations), 0.0)
    left: Floats = np.where(is_start, 0.0, gaps)
    doubled: _Maps = (move, noise)
    while left.any():
        left, odd = np.divmod(left, 2)
        moves[odd > 0], noises[odd > 0] = _chain((moves[odd > 0], noises[odd > 0]), doubled)
        doubled = _chain(doubled, doubled)
    return moves, noises


def _filtered_covariances(moves: Floats, noises: Floats) -> Floats:
    """Each row takes the covariance P before it to `A (I + P J)⁻¹ P A' + C`."""
    forecasts, variances = moves[:, 0], noises[:, 0, :1]
    gains = noises[:, 0] / variances
    maps = (
        moves - _outer(gains, forecasts),
        noises - _outer(gains, noises[:, 0]),
        _outer(forecasts, forecasts / variances),
    )
    return _scan(maps, _chain_with_information)[1]


def _chain(first: _Maps, second: _Maps) -> _Maps:
    """Of two maps `P → A P A' + C`."""
    return second[0] @ first[0], _around(second[0], first[1]) + second[1]


def _chain_with_information(first: _Maps, second: _Maps) -> _Maps:
    (a1, c1, j1), (a2, c2, j2) = first, second
    damping = np.linalg.inv(np.eye(a1.shape[-1]) + c1 @ j2)
    carried = damping @ a1
    return a2 @ carried, _around(a2, damping @ c1) + c2, carried.swapaxes(1, 2) @ j2 @ a1 + j1


def _scan(maps: _Maps, chain: Callable[[_Maps, _Maps], _Maps]) -> _Maps:
    """Each map chained after all those before it, in linear time and logarithmic depth."""

    def part(stacks: _Maps, places: slice) -> _Maps:
        return tuple(stack[places] for stack in stacks)

    count = len(maps[0])
    if count < 2:
        return maps
    odd = _scan(chain(part(maps, slice(0, count - 1, 2)), part(maps, slice(1, count, 2))), chain)
    even = chain(part(odd, slice((count - 1) // 2)), part(maps, slice(2, count, 2)))
    result = tuple(stack.copy() for stack in maps)
    for stack, odds, evens in zip(result, odd, even, strict=True):
        stack[1::2], stack[2::2] = odds, evens
    return result


def _outer(left: Floats, right: Floats) -> Floats:
    return left[:, :, None] * right[:, None, :]


def _around(outer: Floats, inner: Floats) -> Floats:
    return outer @ inner @ outer.swapaxes(-1, -2)
