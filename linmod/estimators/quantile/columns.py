"""For methods that pass over the rows many times: the columns written out, and order statistics.

In those, `counts` says how many observations each row stands for; None means one apiece.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse

from linmod.core.fit import LeastSquaresFit
from linmod.design.matrix import Design, row_blocks
from linmod.linalg.triangle import norms
from linmod.types import EPSILON, Floats, Ints, Mask

# Below this condition, a cross-product of the working columns keeps ten digits.
_WELL_CONDITIONED = 1000.0
_BLOCK_ENTRIES = 50_000
# Values far from zero may be exact, so at most this share of their spread is put down to rounding.
_MOST_ROUNDING = 1e-8


@dataclass(frozen=True, eq=False)
class Columns:
    """The kept working columns W, not whitened, and the centred target."""

    #: A dense array, or a sparse one if there are wide factors.
    values: Any
    target: Floats
    #: The least-squares factor R, and its inverse, which makes the whitened columns orthonormal.
    triangle: Floats
    basis: Floats
    #: Whether cross-products may be taken before the change of basis.
    is_stable: bool
    #: The root mean square of each column.
    sizes: Floats
    #: The rounding that entries had at their own origin, before they were centred.
    data_rounding: Floats
    target_rounding: float

    @classmethod
    def of(cls, fit: LeastSquaresFit) -> "Columns":
        design, split, problem = fit.design, fit.factorization.split, fit.problem
        values = _sparse(design) if design.wide else design.dense()
        weights, offset = fit.whitener.weights, fit.sample.offset
        sizes = norms(split.triangle) / np.sqrt(design.n_rows if weights is None else weights.sum())
        shifts = fit.origin.magnitudes(split.padded(sizes))[split.kept] - sizes
        target = problem.target - problem.centre
        removed = abs(problem.centre) + (0.0 if offset is None else np.abs(offset).mean())
        is_in_range = np.all(np.abs(np.log10(sizes)) < 50)
        return cls(
            values=values[:, split.kept] if split.aliased.size else values,
            target=target,
            triangle=split.triangle,
            basis=split.inverse,
            is_stable=bool(fit.factorization.condition <= _WELL_CONDITIONED and is_in_range),
            sizes=sizes,
            data_rounding=np.minimum(EPSILON * shifts, _MOST_ROUNDING * sizes),
            target_rounding=float(min(EPSILON * removed, _MOST_ROUNDING * np.abs(target).mean())),
        )

    @property
    def rank(self) -> int:
        return len(self.basis)

    @property
    def _is_sparse(self) -> bool:
        return not isinstance(self.values, np.ndarray)

    def times(self, coefficients: Floats) -> Floats:
        return np.asarray(self.values @ coefficients)

    def transposed_times(self, by_row: Floats) -> Floats:
        return np.asarray(self.values.T @ by_row)

    def residuals(self, coefficients: Floats) -> Floats:
        fitted = self.times(coefficients)
        return np.subtract(self.target, fitted, out=fitted)

    def gram(self, weights: Floats) -> Floats:
        """`W' diag(weights) W`, in the orthonormal basis. Weights may be negative."""
        if self.is_stable and self._is_sparse:
            total = (self.values.T @ self.values.multiply(weights[:, None])).toarray()
        else:
            total = np.zeros((self.rank, self.rank))
            for rows in row_blocks(len(weights), self.rank, _BLOCK_ENTRIES):
                block = self.values[rows] if self.is_stable else self.values[rows] @ self.basis
                total += (block.T * weights[rows]) @ block
        return np.asarray(self.basis.T @ total @ self.basis if self.is_stable else total)

    def rows(self, chosen: Ints) -> Floats:
        """A few rows, as a dense array."""
        rows = self.values[chosen]
        return np.asarray(rows.toarray() if self._is_sparse else rows)

    def take(self, chosen: Ints) -> "Columns":
        values = self.values[chosen] if self._is_sparse else self.values.T.take(chosen, axis=1).T
        return replace(self, values=values, target=self.target[chosen])

    def extended(self, rows: Floats, targets: Floats) -> "Columns":
        if self._is_sparse:
            values: Any = sparse.vstack([self.values, sparse.csr_array(rows)], format="csr")
        else:
            values = np.hstack([self.values.T, rows.T]).T
        return replace(self, values=values, target=np.append(self.target, targets))

    def input_rounding(self, coefficients: Floats) -> float:
        """How far the data's rounding at their own origin can move a residual."""
        return self.target_rounding + float(self.data_rounding @ np.abs(coefficients))

    def rounding(self, coefficients: Floats) -> float:
        """The rounding error of a typical small residual."""
        arithmetic = 4 * EPSILON * float(self.sizes @ np.abs(coefficients))
        return arithmetic + self.input_rounding(coefficients)


def _sparse(design: Design) -> Any:
    narrow, everything = design.narrow, slice(0, design.n_rows)
    written = np.empty((narrow.width, design.n_rows))
    narrow.write(everything, written)
    parts = [sparse.csr_array(written.T)]
    for block in design.wide:
        part = block.matrix[design.cells(block, everything)]
        product = design.product(block, everything)
        parts.append(sparse.csr_array(part if product is None else part.multiply(product[:, None])))
    order = np.concatenate([narrow.columns, *(block.columns for block in design.wide)])
    return sparse.csr_array(sparse.hstack(parts, format="csr"))[:, np.argsort(order)]


def quantile(values: Floats, share: float, counts: Floats | None) -> float:
    """What `numpy.quantile` would give if each row were repeated by its count."""
    place = share * ((len(values) if counts is None else counts.sum()) - 1)
    before = int(place)
    if counts is None:
        parted = np.partition(values, before)
        low = parted[before]
        high = parted[before + 1 :].min() if place > before else low
    else:
        low, high = values[rows_at(values, np.array([before, np.ceil(place)]), counts)]
    return float(low + (place - before) * (high - low))


def rows_at(values: Floats, places: Floats, counts: Floats | None) -> Ints:
    """The row that holds the observation at each of these places in order, counted from 0."""
    order = smallest(values, int(places.max()) + 1)
    if counts is None:
        return order[places.astype(np.intp)]
    return order[np.searchsorted(np.cumsum(counts[order]), places, side="right")]


def smallest(values: Floats, count: int) -> Ints:
    """The rows of the smallest values, in order."""
    if 2 * count >= len(values):
        return np.argsort(values)[:count]
    rows = np.argpartition(values, count)[:count]
    return rows[np.argsort(values[rows])]


def typical_size(values: Floats) -> float:
    """Roughly the median size of the values that are not zero; zero if all are."""
    sizes = np.abs(values if values.all() else values[values != 0])
    sample = sizes[:: len(sizes) // 1000 + 1]
    return float(np.partition(sample, len(sample) // 2)[len(sample) // 2]) if len(sample) else 0.0


def count_of(chosen: Mask, counts: Floats | None) -> int:
    """The number of observations in some of the rows."""
    return int(np.count_nonzero(chosen) if counts is None else counts @ chosen)
