"""The random search for an S-estimate: the plane whose residuals have the least M-scale.

Many planes are handled at once. Their coefficients, residuals and weights have a row apiece.
"""

from dataclasses import dataclass

import numpy as np

from linmod.display.progress import shown
from linmod.estimators.quantile.columns import typical_size
from linmod.estimators.robust.norms import S_TUNING
from linmod.linalg.triangle import norms
from linmod.types import EPSILON, Floats

# In each round, this many of the best planes take this many more steps.
_ROUNDS = ((100, 3), (10, 12))
_BLOCK_ENTRIES = 60_000
# A unit row this far from the span of the rows already drawn is independent of them.
_INDEPENDENT = 1e-6


@dataclass(frozen=True, eq=False)
class MScale:
    """The s for which `Σ χ(r / s) = df / 2`, where χ is the bisquare loss with a maximum of 1."""

    counts: Floats
    df_resid: float

    def __call__(self, residuals: Floats) -> float:
        return float(self.of_each(residuals[None])[0])

    def of_each(self, residuals: Floats, tol: float = 1e-8) -> Floats:
        """Newton's method in 1 / s², in which the sum is concave. The error is about `tol`²."""
        sizes = np.abs(residuals) / S_TUNING
        scales = np.array(sizes.max(axis=1))
        some = sizes[:, :: sizes.shape[1] // 100 + 1]
        rough = np.partition(some, place := some.shape[1] * 3 // 4, axis=1)[:, place]
        scales[rough > 0] = rough[rough > 0]
        # If exactly df / 2 residuals are not zero, any small scale is a root. Zero is the least.
        target, active = self.df_resid / 2 * (1 + 1e-13), np.flatnonzero(scales)
        for _ in range(500):
            if not active.size:
                break
            at = scales[active, None]
            squares = np.square(np.minimum(sizes[active], at) / at)
            rest = 1 - squares
            weights = rest * rest
            lack = target - (1 - weights * rest) @ self.counts
            slope = 3 * (weights * squares) @ self.counts
            with np.errstate(divide="ignore", over="ignore"):
                step = np.maximum(lack / slope, -0.99)
            scales[active] /= np.sqrt(1 + step)
            active = active[(np.abs(step) > tol) & (scales[active] > 0)]
        return scales


@dataclass(frozen=True, eq=False)
class Rows:
    """Whitened rows, in a basis in which the bulk of them are well conditioned."""

    #: Transposed: a column for each row of the data.
    matrix: Floats
    target: Floats
    scale: MScale

    def residuals(self, planes: Floats) -> Floats:
        return np.asarray(self.target - planes @ self.matrix)

    def reweighted(self, planes: Floats, residuals: Floats, weights: Floats) -> Floats:
        """The planes after a step of weighted least squares."""
        weights, (rank, n_rows) = weights * self.scale.counts, self.matrix.shape
        grams = np.empty((len(planes), rank, rank))
        for some in _batches(len(planes), rank * n_rows, _BLOCK_ENTRIES):
            np.matmul(self.matrix * weights[some, None], self.matrix.T, out=grams[some])
        # The damping holds still whatever the rows with weight leave free.
        diagonals = np.einsum("kii->ki", grams)
        diagonals += 1e-12 * diagonals + rank * EPSILON * diagonals.max(axis=1)[:, None] + 1e-100
        pulls = (weights * residuals) @ self.matrix.T
        return np.asarray(planes + np.linalg.solve(grams, pulls[..., None])[..., 0])

    def improved(self, planes: Floats, n_steps: int) -> tuple[Floats, Floats]:
        """The planes after some steps, each of which lowers the scale; and their scales."""
        planes, scales = planes.copy(), np.empty(len(planes))
        batches = _batches(len(planes), len(self.target), _BLOCK_ENTRIES // 3)
        for some in shown("Robust search", batches, "batches"):
            residuals = self.residuals(planes[some])
            for _ in range(n_steps):
                limits = S_TUNING * self.scale.of_each(residuals, tol=0.5)[:, None] + 1e-300
                weights = np.square(1 - np.square(np.minimum(np.abs(residuals), limits) / limits))
                planes[some] = self.reweighted(planes[some], residuals, weights)
                residuals = self.residuals(planes[some])
            scales[some] = self.scale.of_each(residuals, tol=0.1 if n_steps == 1 else 1e-4)
        return planes, scales


def best_planes(rows: Rows, n_subsamples: int, rng: np.random.Generator) -> Floats:
    """A few planes near the deepest minima of the scale, the best first."""
    starts = np.vstack([_median_plane(rows), _elemental_planes(rows, n_subsamples, rng)])
    planes, scales = rows.improved(starts, 1)
    for n_kept, n_steps in _ROUNDS:
        planes, scales = rows.improved(planes[np.argsort(scales)[:n_kept]], n_steps)
    return planes[np.argsort(scales)]


def _median_plane(rows: Rows) -> Floats:
    """Roughly a median regression, in which long rows count less.

    With many levels of a factor, nearly every subsample has an outlier for one of them. This start
    does not.
    """
    plane, sizes = np.zeros((1, len(rows.matrix))), norms(rows.matrix)
    sizes = np.maximum(sizes, typical_size(sizes))
    for _ in range(12):
        residuals = rows.residuals(plane)
        unit = 0.1 * typical_size(residuals[0]) or 1.0
        weights = unit / np.maximum(np.abs(residuals), unit) / sizes
        plane = rows.reweighted(plane, residuals, weights)
    return plane


def _elemental_planes(rows: Rows, count: int, rng: np.random.Generator) -> Floats:
    """Planes through random rows, each row drawn from those independent of the earlier ones."""
    lengths, rank = norms(rows.matrix), len(rows.matrix)
    used = np.flatnonzero(lengths)
    units, targets = (rows.matrix[:, used] / lengths[used]).T, rows.target[used] / lengths[used]
    chances = rows.scale.counts[used] / rows.scale.counts[used].sum()
    planes, draws = np.zeros((count, rank)), rng.choice(len(used), (rank, count), p=chances)
    for some in shown("Subsamples", _batches(count, rank * rank, 4 * _BLOCK_ENTRIES), "batches"):
        plane = planes[some]
        spans = np.zeros((len(plane), rank, rank))
        for step, drawn in enumerate(draws[:, some]):
            new = _beyond(spans[:, :step], units[drawn])
            if (stuck := np.flatnonzero(norms(new, axis=1) < _INDEPENDENT)).size:
                # The rows that are independent of a span are those not at right angles to a random
                # direction outside it. So one product finds even a level with a single row.
                outside = _beyond(spans[stuck, :step], rng.normal(size=(len(stuck), rank)))
                reach = np.abs(outside @ units.T)
                is_new = reach >= _INDEPENDENT * reach.max(axis=1, keepdims=True)
                running = np.cumsum(is_new * chances, axis=1)
                drawn[stuck] = (running > rng.random((len(stuck), 1)) * running[:, -1:]).argmax(1)
                new[stuck] = _beyond(spans[stuck, :step], units[drawn[stuck]])
            distances = np.maximum(norms(new, axis=1), EPSILON)
            spans[:, step] = new / distances[:, None]
            misses = targets[drawn] - np.einsum("ij,ij->i", plane, units[drawn])
            plane += spans[:, step] * (misses / distances)[:, None]
    return planes


def _beyond(spans: Floats, vectors: Floats) -> Floats:
    """The part of each vector at right angles to its own orthonormal rows."""
    return np.asarray(vectors - ((spans @ vectors[..., None]).transpose(0, 2, 1) @ spans)[:, 0])


def _batches(count: int, size: int, entries: int) -> list[slice]:
    """Slices of the planes, each few enough that arrays of this size apiece stay in cache."""
    step = max(entries // size, 1)
    return [slice(start, start + step) for start in range(0, count, step)]
