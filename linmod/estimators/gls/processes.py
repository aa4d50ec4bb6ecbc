"""Correlations among rows, and the covariance that one makes with standard deviations."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Protocol

import numpy as np

from linmod.design.matrix import row_blocks
from linmod.linalg.triangle import from_blocks
from linmod.types import Floats, Ints


def cached_blocks(n_rows: int, width: int) -> Iterator[slice]:
    """Ranges of rows short enough to stay in the processor's cache with their temporaries."""
    return row_blocks(n_rows, width, 50_000)


class Condensed(NamedTuple):
    #: Rows that stand for all those of one kind, and the kind of each.
    rows: Floats
    kinds: Ints
    #: What is not told by kind.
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
