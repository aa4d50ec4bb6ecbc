"""Whitening correlated errors: exchangeable within groups, or autoregressive.

Every array holds rows along its last axis, by group and then by time. An autoregression whitens
each row by its prediction from the earlier ones.

In an AR(p) series, the prediction of a row that closely follows a gap reaches back to the last p
rows in unbroken succession. A Kalman filter runs on stretches that begin there. Its state is the
last p values, seen or not. Nothing loops over the rows: the covariances come from a prefix scan, as
in Särkkä and García-Fernández (2021), and the means from one banded triangular solve.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple, Protocol

import numpy as np
from scipy.linalg import lapack, toeplitz

from linmod.design.matrix import row_blocks
from linmod.linalg.triangle import from_blocks
from linmod.types import Floats, Ints, Mask


def cached_blocks(n_rows: int, width: int) -> Iterator[slice]:
    """Ranges of rows short enough to stay in the processor's cache with their temporaries."""
    return row_blocks(n_rows, width, 50_000)


class Condensed(NamedTuple):
    #: Rows that stand for all those of one kind, and the kind of each.
    rows: Floats
    kinds: Ints
    #: The remaining rows, which have no kind.
    rest: Floats


def condense_by_kind(
    kinds: Ints, counts: Ints, width: int, gather: Callable[[Ints], Floats]
) -> tuple[Floats, Ints]:
    """Rows of a kind are all whitened alike, so a triangular factor serves for many of them."""
    is_common = counts > 4 * width
    rare = np.flatnonzero((~is_common & (counts > 0))[kinds])
    pieces, labels = [gather(rare)], [kinds[rare]]
    by_kind, ends = np.argsort(kinds, kind="stable"), np.cumsum(np.bincount(kinds))
    for kind in np.flatnonzero(is_common):
        own = by_kind[ends[kind] - counts[kind] : ends[kind]]
        blocks = (gather(own[part]).T for part in cached_blocks(len(own), width))
        pieces.append(from_blocks(blocks, width).T)
        labels.append(np.full(width, kind))
    return np.hstack(pieces), np.concatenate(labels)


class Process(Protocol):
    """A correlation matrix `L L'`. Rows lie along the last axis, by group and then by time."""

    def whiten(self, values: Floats) -> Floats:
        """`L⁻¹ values`."""

    def whiten_transposed(self, values: Floats) -> Floats:
        """`L⁻ᵀ values`."""

    @property
    def log_determinant(self) -> float: ...

    def precisions(self) -> Floats:
        """The diagonal of its inverse."""

    def condense(self, values: Floats) -> Condensed:
        """Few rows that stand for all, whatever the parameters of the process."""

    def whiten_condensed(self, condensed: Condensed) -> Floats:
        """Rows with the same cross-product as the whitened values."""


@dataclass(frozen=True, eq=False)
class CompoundSymmetry:
    """L is the symmetric root, so the order of the rows within a group does not matter."""

    sizes: Ints
    #: The eigenvalue of contrasts within a group, `1 - rho`.
    within: float
    #: The eigenvalue of each group's mean, `1 + (size - 1) rho`.
    between: Floats

    def _means(self, values: Floats) -> Floats:
        starts = np.cumsum(self.sizes) - self.sizes
        return np.asarray(np.add.reduceat(values, starts, axis=-1) / self.sizes)

    def _less(self, values: Floats, by_group: Floats) -> Floats:
        result = np.repeat(by_group, self.sizes, axis=-1)
        return np.subtract(values, result, out=result)

    def condense(self, values: Floats) -> Condensed:
        """A group's kind is the first group of its size."""
        means, width = self._means(values), len(values)
        contrasts = self._less(values, means)
        blocks = (contrasts[:, part].T for part in cached_blocks(values.shape[1], width))
        _, firsts, kinds = np.unique(self.sizes, return_index=True, return_inverse=True)
        totals = means * np.sqrt(self.sizes)
        rows, kept = condense_by_kind(kinds, np.bincount(kinds), width, lambda own: totals[:, own])
        return Condensed(rows, firsts[kept], from_blocks(blocks, width).T)

    def whiten_condensed(self, condensed: Condensed) -> Floats:
        rows, kinds, rest = condensed
        return np.hstack([rows / np.sqrt(self.between[kinds]), rest / np.sqrt(self.within)])

    def whiten(self, values: Floats) -> Floats:
        shares = 1 - np.sqrt(self.within / self.between)
        result = self._less(values, self._means(values) * shares)
        result /= np.sqrt(self.within)
        return result

    def whiten_transposed(self, values: Floats) -> Floats:
        return self.whiten(values)

    @property
    def log_determinant(self) -> float:
        return float((self.sizes - 1).sum() * np.log(self.within) + np.log(self.between).sum())

    def precisions(self) -> Floats:
        each = ((self.sizes - 1) / self.within + 1 / self.between) / self.sizes
        return np.repeat(each, self.sizes)


@dataclass(frozen=True, eq=False)
class StructuredCovariance:
    """`D R D` as a `Correlation`. Each whitened value stays in the place of its own row."""

    process: Process
    order: Ints | None
    deviations: Floats | float
    n_rows: int

    def _sorted(self, values: Floats) -> Floats:
        return values if self.order is None else values.take(self.order, axis=-1)

    def _unsorted(self, values: Floats) -> Floats:
        return values if self._places is None else values.take(self._places, axis=-1)

    @cached_property
    def _places(self) -> Ints | None:
        if self.order is None:
            return None
        places = np.empty_like(self.order)
        places[self.order] = np.arange(self.n_rows)
        return places

    def whiten(self, values: Floats) -> Floats:
        if np.ndim(self.deviations) == 0 and self.deviations == 1:
            scaled = np.ascontiguousarray(values.T, dtype=np.float64)
        else:
            scaled = np.divide(values.T, self.deviations, order="C")
        return self._unsorted(self.process.whiten(self._sorted(scaled))).T

    def whiten_transposed(self, values: Floats) -> Floats:
        whitened = self._unsorted(self.process.whiten_transposed(self._sorted(values.T)))
        return (whitened / self.deviations).T

    @property
    def log_determinant(self) -> float:
        return self.process.log_determinant + float(np.log(self.variances).sum())

    @property
    def variances(self) -> Floats:
        return np.full(self.n_rows, np.square(self.deviations))

    @cached_property
    def precisions(self) -> Floats:
        return self._unsorted(self.process.precisions()) / self.variances


def predictors_of(partials: Floats) -> Floats:
    """Row k has the best coefficients on k earlier values (Durbin and Levinson's recursion)."""
    table = np.zeros((len(partials) + 1, len(partials)))
    for lag, partial in enumerate(partials):
        earlier = table[lag, :lag]
        table[lag + 1, : lag + 1] = *(earlier - partial * earlier[::-1]), partial
    return table


def partials_of(phi: Floats) -> Floats:
    """The partial autocorrelations, which all lie within 1 of zero only if phi is stationary."""
    partials = np.empty(len(phi))
    with np.errstate(all="ignore"):
        for lag in reversed(range(len(phi))):
            partials[lag] = last = phi[lag]
            phi = (phi[:lag] + last * phi[:lag][::-1]) / (1 - last**2)
    return partials


def filters_of(partials: Floats) -> Floats:
    """Column k whitens a value from itself and the k before it, for a series of variance 1."""
    variances = np.cumprod(np.append(1.0, (1 - partials) * (1 + partials)))
    filters = np.vstack([np.ones(len(variances)), -predictors_of(partials).T])
    return np.asarray(filters / np.sqrt(variances))


def first_order_filters(log_size: float, sign: float, gaps: Floats) -> Floats:
    """A filter for each gap, where rho is `sign * exp(log_size)`. Gaps may be infinite."""
    logs = log_size * gaps
    scales = 1 / np.sqrt(-np.expm1(2 * logs))
    correlations = np.exp(logs) if sign > 0 else sign**gaps * np.exp(logs)
    return np.array([scales, -correlations * scales])


@dataclass(frozen=True, eq=False)
class Autoregression:
    """Most rows need only a few earlier ones, and a filter that they share with many others."""

    #: A column for each kind of row: the multipliers of its own value, and of each one before.
    filters: Floats
    kinds: Ints
    counts: Ints
    #: The rows just after a gap, in a series of higher order. Their column of `filters` is zero.
    after_gaps: "GapFilter | None" = None

    def whiten(self, values: Floats) -> Floats:
        result = np.zeros(values.shape)
        for part in cached_blocks(len(self.kinds), math.prod(values.shape[:-1])):
            for lag, multipliers in enumerate(self.filters[: part.stop]):
                own = slice(max(part.start, lag), part.stop)
                earlier = values[..., own.start - lag : own.stop - lag]
                result[..., own] += multipliers.take(self.kinds[own]) * earlier
        if self.after_gaps is not None:
            rows = self.after_gaps.rows
            result[..., rows] += self.after_gaps.whiten(values[..., rows])
        return result

    def whiten_transposed(self, values: Floats) -> Floats:
        result = self._spread(self.filters, values)
        if self.after_gaps is not None:
            rows = self.after_gaps.rows
            result[..., rows] += self.after_gaps.whiten_transposed(values[..., rows])
        return result

    def condense(self, values: Floats) -> Condensed:
        """Each row is stacked with those before it."""
        lags = np.arange(len(self.filters))

        def stacked(rows: Ints) -> Floats:
            return np.vstack([values.take(rows - lag, axis=1, mode="clip") for lag in lags])

        counts = np.where(self.filters[0] > 0, self.counts, 0)
        rows, kinds = condense_by_kind(self.kinds, counts, len(lags) * len(values), stacked)
        rest = values[:, :0] if self.after_gaps is None else values[:, self.after_gaps.rows]
        return Condensed(
            rows.reshape(len(lags), len(values), -1), kinds, np.ascontiguousarray(rest)
        )

    def whiten_condensed(self, condensed: Condensed) -> Floats:
        rows, kinds, rest = condensed
        result: Floats = np.einsum("lkn,ln->kn", rows, self.filters.take(kinds, axis=1))
        if self.after_gaps is None:
            return result
        return np.hstack([result, self.after_gaps.whiten(rest)])

    def _spread(self, filters: Floats, values: Floats) -> Floats:
        result: Floats = values * filters[0][self.kinds]
        for lag in range(1, len(filters)):
            result[..., :-lag] += filters[lag][self.kinds[lag:]] * values[..., lag:]
        return result

    @property
    def log_determinant(self) -> float:
        is_used = self.filters[0] > 0
        own = -2 * float(self.counts[is_used] @ np.log(self.filters[0, is_used]))
        return own if self.after_gaps is None else own + self.after_gaps.log_determinant

    def precisions(self) -> Floats:
        result = self._spread(self.filters**2, np.ones(len(self.kinds)))
        if self.after_gaps is not None:
            result[self.after_gaps.rows] += self.after_gaps.precisions()
        return result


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
