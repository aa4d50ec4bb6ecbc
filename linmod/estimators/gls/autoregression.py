"""Whitening autoregressive series, each row by its prediction from the earlier ones.

Every array holds rows in order of time along its last axis.
"""

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from linmod.estimators.gls.processes import Condensed, cached_blocks, condense_by_kind
from linmod.types import Floats, Ints

if TYPE_CHECKING:
    from linmod.estimators.gls.kalman import GapFilter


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
    """A filter for each gap, where rho is `sign * exp(log_size)`."""
    logs = np.full(len(gaps), -np.inf)
    is_finite = np.isfinite(gaps)
    logs[is_finite] = log_size * gaps[is_finite]
    correlations = np.exp(logs)
    if sign < 0:
        correlations[is_finite] *= 1 - 2 * (gaps[is_finite] % 2)
    return np.asarray([np.ones(len(gaps)), -correlations] / np.sqrt(-np.expm1(2 * logs)))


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
                result[..., own] += multipliers[self.kinds[own]] * earlier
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
