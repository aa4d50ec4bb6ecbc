"""The shape of the deviance about a point: for Newton's steps, and for the sampling error."""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from linmod.estimators.mixed.likelihood import Point, ProfiledDeviance
from linmod.linalg import triangle
from linmod.types import EPSILON, Floats

# The residual variance is zero if it has fewer effective df than this.
NO_RESIDUAL = 1e-3
# Curvatures are about 1, and one below this is rounding.
_FLAT = 1e-8


def rounding(point: Point) -> float:
    """The most relative error that the variance ratios let into a group's sums."""
    return EPSILON * (1 + max(float(np.square(root).sum()) for root in point.roots))


class Chart:
    """Coordinates about a point, in which the deviance is well scaled whatever the units.

    In each block the root is `axes @ (diag(shares) + X)`, for a lower triangle X of coordinates.
    A unit along an axis is the sampling deviation of a typical group's effect. The shares fall from
    at most 1, so that zeros come last, where a triangle can leave them in any direction.
    """

    def __init__(self, likelihood: ProfiledDeviance, point: Point) -> None:
        self.likelihood, self.point = likelihood, point
        self.axes: list[Floats] = []
        self.shares: list[Floats] = []
        self._places = [np.nonzero(np.tri(block.width)) for block in likelihood.blocks]
        for block, root, total in zip(
            likelihood.blocks, point.roots, point.precisions, strict=True
        ):
            values, vectors = np.linalg.eigh(total / likelihood.n_groups(block))
            values = np.abs(values)
            deviations = 1 / np.sqrt(np.maximum(values, EPSILON * values.max()))
            rotation, shares, _ = np.linalg.svd((vectors / deviations).T @ root)
            self.axes.append(vectors * deviations @ rotation)
            self.shares.append(shares)
        counts = [len(rows) for rows, _ in self._places]
        self.size = sum(counts)
        #: About the standard error of each coordinate.
        self.errors = np.repeat([likelihood.n_groups(b) ** -0.5 for b in likelihood.blocks], counts)

    @property
    def could_grow(self) -> bool:
        """Whether more variance in some direction would lower the deviance, as at a saddle."""
        parts = zip(self.likelihood.blocks, self.axes, self.point.gradients, strict=True)
        return any(
            np.linalg.eigvalsh(axes.T @ slope @ axes)[0] < -1e-6 * self.likelihood.n_groups(block)
            for block, axes, slope in parts
        )

    @cached_property
    def noise(self) -> float:
        """The relative rounding error of the gradient. Where it could matter, it is measured."""
        if (bound := rounding(self.point)) < 1e-12:
            return bound
        steps = np.outer([0, 1, -2], np.full(self.size, 1e-14))
        gradients = [self.gradient(self.at(step), step) * self.errors**2 for step in steps]
        return float(np.ptp(gradients, axis=0).max())

    def _triangles(self, step: Floats) -> list[Floats]:
        triangles, start = [np.diag(shares) for shares in self.shares], 0
        for lower, places in zip(triangles, self._places, strict=True):
            lower[places] += step[start : (start := start + len(places[0]))]
        return triangles

    def roots(self, step: Floats) -> list[Floats]:
        return [axes @ lower for axes, lower in zip(self.axes, self._triangles(step), strict=True)]

    def at(self, step: Floats) -> Point:
        return self.likelihood.at(self.roots(step))

    def gradient(self, point: Point, step: Floats) -> Floats:
        """At the point that the step leads to."""
        parts = zip(self.axes, point.gradients, self._triangles(step), self._places, strict=True)
        return np.concatenate([2 * (a.T @ g @ a @ t)[places] for a, g, t, places in parts])

    def hessian(self, gradient: Floats) -> Floats:
        """By forward differences of the exact gradient."""
        length = float(np.clip(np.sqrt(self.noise), 1e-6, 1e-2))
        moved = np.array([self.gradient(self.at(s), s) for s in length * np.eye(self.size)])
        hessian = (moved - gradient) / length
        if self.point.residual_df < NO_RESIDUAL:
            # Only the ratios between the variances still matter, so hold their common size.
            size = np.concatenate(
                [np.diag(s)[p] for s, p in zip(self.shares, self._places, strict=True)]
            )
            hessian += np.outer(size / self.errors, size / self.errors)
        return np.asarray((hessian + hessian.T) / 2)

    def curvatures(self, hessian: Floats) -> tuple[Floats, Floats]:
        """Rising, with their directions as columns. Few groups count for as much as many."""
        values, vectors = np.linalg.eigh(hessian * np.outer(self.errors, self.errors))
        return values, vectors * self.errors[:, None]

    def newton_step(self, hessian: Floats, gradient: Floats) -> tuple[Floats, float]:
        """A step downhill, and twice the fall that it promises; infinite at a saddle."""
        curvatures, directions = self.curvatures(hessian)
        slopes = gradient @ directions
        moves = -slopes / np.maximum(np.abs(curvatures), _FLAT)
        decrement = float(-slopes @ moves)
        if curvatures[0] < -1000 * _FLAT:
            least = 0.1 / np.abs(directions[:, 0]).max()
            moves[0], decrement = np.copysign(max(abs(moves[0]), least), moves[0]), np.inf
        step = directions @ moves
        return step / max(1.0, np.abs(step).max()), decrement


class Deviations(NamedTuple):
    """How estimates change with each independent source of error in the variance parameters.

    Sums of squares over the first axis are variances, by the delta method.
    """

    #: In the covariance of β, in coordinates where that is the identity.
    fixed: Floats
    #: In each block's covariance.
    random: list[Floats]
    #: Whether some direction has no curvature, and so is left out.
    is_flat: bool


def sampling_deviations(likelihood: ProfiledDeviance, point: Point) -> Deviations:
    """From the observed information, by central differences."""
    chart, leading = Chart(likelihood, point), point.triangle[:-1, :-1]
    length = float(np.clip(np.cbrt(chart.noise), 2e-5, 1e-2))

    def measures(step: Floats) -> list[Floats]:
        moved = chart.at(step) if step.any() else point
        relative = triangle.solve(moved.triangle[:-1, :-1], leading.T, transposed=True)
        covariances = [moved.scale * root @ root.T for root in moved.roots]
        fixed = moved.scale / point.scale * relative.T @ relative
        return [chart.gradient(moved, step), fixed, *covariances]

    differences = [
        [(up - down) / (2 * length) for up, down in zip(measures(s), measures(-s), strict=True)]
        for s in length * np.eye(chart.size)
    ]
    hessian, *derivatives = map(np.array, zip(*differences, strict=True))
    curvatures, directions = chart.curvatures((hessian + hessian.T) / 2)
    is_curved = curvatures > 10 * _FLAT
    sources = (directions[:, is_curved] * np.sqrt(2 / curvatures[is_curved])).T
    # The last source is the profiled scale, whose logarithm has variance 2 / df.
    fixed, *covariances = (
        np.concatenate([np.tensordot(sources, slopes, 1), [np.sqrt(2 / likelihood.df) * value]])
        for slopes, value in zip(derivatives, measures(np.zeros(chart.size))[1:], strict=True)
    )
    return Deviations(fixed, covariances, not is_curved.all())
