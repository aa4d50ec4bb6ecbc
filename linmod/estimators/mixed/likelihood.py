"""The deviance with β and the error variance profiled out: its gradient, minimum and curvature.

Each covariance is `root @ root.T`, so no bounds are needed: a zero variance is an ordinary minimum
in the root if the boundary is best, and otherwise a saddle that negative curvature leads away from.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from linmod.display.progress import shown_steps
from linmod.estimators.mixed.reduction import Block, Reduced
from linmod.estimators.mixed.system import Products, System, summed_products, times
from linmod.linalg import triangle
from linmod.types import EPSILON, Floats

# The residual variance is zero if it has fewer effective df than this.
_NO_RESIDUAL = 1e-3
# Curvatures are about 1, and one below this is rounding.
_FLAT = 1e-8
# Newton's decrement is twice the fall in deviance that is left. One more step follows.
_SETTLED = 1e-13
# This is near enough to see that a further search has found nothing better.
_ROUGH = 1e-3
# Where rounding stops progress, this leaves the estimates within 0.001 standard errors.
_NEAR = 2e-6
# With more rounding than this in the gradient, a search can settle anywhere.
_MOST_NOISE = 1e-3
# A direction whose share of a group's variance is below the square of this has none.
_ZERO = 1e-4
# With few groups the likelihood can have several maxima, and further searches cost little.
_FEW_GROUPS, _FEW_EFFECTS = 60, 3000


@dataclass(frozen=True, eq=False)
class Point:
    """The likelihood where each block's covariance is `scale * root @ root.T`."""

    roots: Sequence[Floats]
    #: The deviance less that of the model without random effects.
    deviance: float
    scale: float
    #: The triangular factor of `[Q e]' V⁻¹ [Q e]`.
    triangle: Floats
    #: For each block, the derivative of the log determinants by its covariance ratio.
    precisions: list[Floats]
    #: For each block, the derivative of the deviance by the same ratio.
    gradients: list[Floats]
    #: For each factor, the effects predicted from each column of `[Q e]`.
    effects: list[Floats]
    #: The df of the likelihood, less the effective number of random effects.
    residual_df: float

    @property
    def coefficients(self) -> Floats:
        """The coefficients of e on Q, by generalized least squares."""
        return triangle.solve(self.triangle[:-1, :-1], self.triangle[:-1, -1])


class ProfiledDeviance:
    """`log|V| + df log(e'Pe)`, and for REML `log|Q'V⁻¹Q|` too."""

    def __init__(self, rows: Reduced, n_nested: int, blocks: Sequence[Block], reml: bool) -> None:
        self.rows, self.blocks, self.reml = rows, blocks, reml
        self.df = rows.nobs - reml * (rows.data.shape[1] - 1)
        self.products = Products(rows.factors, n_nested)
        self._totals = self.products.matrix.T @ rows.data

    def n_groups(self, block: Block) -> int:
        return self.rows.factors[block.factor].n_groups

    def factor_roots(self, roots: Sequence[Floats]) -> list[Floats]:
        """The blocks' roots, joined into one for each factor."""
        joined = [np.zeros((factor.width, factor.width)) for factor in self.rows.factors]
        for block, root in zip(self.blocks, roots, strict=True):
            joined[block.factor][block.span, block.span] = root
        return joined

    def system(self, roots: Sequence[Floats]) -> System:
        return System(self.products, [root @ root.T for root in self.factor_roots(roots)])

    def scores(self, system: System) -> list[Floats]:
        """`Z'V⁻¹ [Q e]`, by group and effect for each factor."""
        return self.products.by_group(system.solve(self._totals))

    def at(self, roots: Sequence[Floats]) -> Point:
        system = self.system(roots)
        scores = self.scores(system)
        factor, effects = self._penalized_fit(self.factor_roots(roots), scores)
        pivots = np.diag(factor)
        deviance = self.rows.log_determinant + system.log_determinant
        deviance += 2 * self.df * np.log(pivots[-1])
        if self.reml:
            deviance += 2 * np.log(pivots[:-1]).sum()
        # These columns give an orthonormal basis of the whitened Q, and then the unit residual.
        orthonormal = triangle.invert(factor)
        if orthonormal is None:
            raise np.linalg.LinAlgError
        precisions, gradients = [], []
        for total, own in zip(system.precision_totals(), scores, strict=True):
            own = times(own, orthonormal)
            if self.reml:
                total = total - summed_products(own[..., :-1], own[..., :-1])
            precisions.append((total + total.T) / 2)
            gradients.append(precisions[-1] - self.df * own[..., -1].T @ own[..., -1])
        precisions, gradients = self._by_block(precisions), self._by_block(gradients)
        used = sum(
            np.vdot(root, total @ root) for root, total in zip(roots, precisions, strict=True)
        )
        scale, left = float(pivots[-1] ** 2 / self.df), float(self.df - used)
        return Point(roots, float(deviance), scale, factor, precisions, gradients, effects, left)

    def _by_block(self, by_factor: Sequence[Floats]) -> list[Floats]:
        return [by_factor[block.factor][block.span, block.span] for block in self.blocks]

    def _penalized_fit(
        self, roots: Sequence[Floats], scores: Sequence[Floats]
    ) -> tuple[Floats, list[Floats]]:
        """The triangle comes from residuals and penalties, since a difference would lose digits."""
        width = self.rows.data.shape[1]
        spherical = [times(root.T, own) for root, own in zip(roots, scores, strict=True)]
        effects = [times(root, own) for root, own in zip(roots, spherical, strict=True)]
        fitted = self.products.matrix @ np.vstack([own.reshape(-1, width) for own in effects])
        parts = [self.rows.within, self.rows.data - fitted, *spherical]
        stacked = np.empty((sum(part.size for part in parts) // width, width), order="F")
        np.concatenate([part.T.reshape(width, -1) for part in parts], axis=1, out=stacked.T)
        return triangle.from_blocks([stacked], width), effects


def rounding(point: Point) -> float:
    """The most relative error that the variance ratios let into a group's sums."""
    return EPSILON * (1 + max(float(np.square(root).sum()) for root in point.roots))


class LocalCoordinates:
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
        if self.point.residual_df < _NO_RESIDUAL:
            # Only the ratios between the variances still matter, so hold their common size.
            size = np.concatenate(
                [np.diag(s)[p] for s, p in zip(self.shares, self._places, strict=True)]
            )
            hessian += np.outer(size / self.errors, size / self.errors)
        return np.asarray((hessian + hessian.T) / 2)

    def curvatures(self, hessian: Floats) -> tuple[Floats, Floats]:
        """The eigenvalues, least first, and their directions as columns, in standard errors."""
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


class SamplingErrors(NamedTuple):
    """How estimates change with each independent source of error in the variance parameters.

    Sums of squares over the first axis are variances, by the delta method.
    """

    #: In the covariance of β, in coordinates where that is the identity.
    fixed: Floats
    #: In the log of the scale.
    log_scale: Floats
    #: In each block's covariance.
    random: list[Floats]
    #: Whether some direction has no curvature, and so is left out.
    is_flat: bool


class Move(NamedTuple):
    """The likelihoods on each side of the estimated structure of the errors, along one source."""

    up: ProfiledDeviance
    down: ProfiledDeviance
    #: The distance between them, in standard errors.
    length: float


def sampling_errors(
    likelihood: ProfiledDeviance, point: Point, moves: Iterable[Move] = ()
) -> SamplingErrors:
    """From the observed information, by central differences. The moves' sources come first."""
    local, leading = LocalCoordinates(likelihood, point), point.triangle[:-1, :-1]
    length, here = float(np.clip(np.cbrt(local.noise), 2e-5, 1e-2)), np.zeros(local.size)

    def measures(moved: Point, step: Floats) -> list[Floats]:
        relative = triangle.solve(moved.triangle[:-1, :-1], leading.T, transposed=True)
        covariances = [moved.scale * root @ root.T for root in moved.roots]
        growth = np.asarray(moved.scale / point.scale)
        return [local.gradient(moved, step), growth * relative.T @ relative, growth, *covariances]

    def slopes(above: list[Floats], below: list[Floats], distance: float) -> list[Floats]:
        return [(up - down) / distance for up, down in zip(above, below, strict=True)]

    differences = [
        slopes(measures(local.at(s), s), measures(local.at(-s), -s), 2 * length)
        for s in length * np.eye(local.size)
    ]
    hessian, *derivatives = map(np.array, zip(*differences, strict=True))
    curvatures, directions = local.curvatures((hessian + hessian.T) / 2)
    is_curved = curvatures > 10 * _FLAT
    sources = (directions[:, is_curved] * np.sqrt(2 / curvatures[is_curved])).T
    errors = [np.tensordot(sources, each, 1) for each in derivatives]
    by_move = []
    for up, down, distance in moves:
        above, below = (measures(each.at(point.roots), here) for each in (up, down))
        pull, *direct = slopes(above, below, distance)
        # The variances follow the structure, so as to keep their own gradient at zero.
        following = -sources @ pull / 2
        by_move.append(
            [d + np.tensordot(following, e, 1) for d, e in zip(direct, errors, strict=True)]
        )
    # The last source is the profiled scale, whose logarithm has variance 2 / df.
    last = [np.sqrt(2 / likelihood.df) * value for value in measures(point, here)[1:]]
    fixed, log_scale, *covariances = (
        np.array([*first, *own, of_scale])
        for *first, own, of_scale in zip(*by_move, errors, last, strict=True)
    )
    return SamplingErrors(fixed, log_scale, covariances, not is_curved.all())


@dataclass(frozen=True, eq=False)
class Optimum:
    point: Point
    converged: bool
    n_iterations: int
    # The rest is judged only for the best of the searches.
    #: Whether the residual variance has vanished. The deviance may or may not have a limit there.
    has_no_residual: bool = False
    #: The rank of each block's covariance.
    ranks: tuple[int, ...] = ()


def minimum_near(
    likelihood: ProfiledDeviance, most_steps: int, roots: Sequence[Floats] | None
) -> Optimum:
    """One search: from these roots, or afresh if there are none or they lead to no minimum."""
    if roots is None or (start := _lower(likelihood, roots, np.inf)) is None:
        return _search(likelihood, _start(likelihood, 1.0), most_steps)
    found = _search(likelihood, start, most_steps)
    if found.converged and found.point.residual_df >= _NO_RESIDUAL:
        return found
    afresh = minimum_near(likelihood, most_steps, None)
    return min(found, afresh, key=lambda each: each.point.deviance)


def minimize(
    likelihood: ProfiledDeviance, most_steps: int, roots: Sequence[Floats] | None = None
) -> Optimum:
    """The best of the searches, with variances that are zero made exactly so."""
    factors = likelihood.rows.factors
    best = minimum_near(likelihood, most_steps, roots)
    has_few_groups = min(factor.n_groups / factor.width for factor in factors) <= _FEW_GROUPS
    if has_few_groups and sum(factor.size for factor in factors) <= _FEW_EFFECTS:
        for size in (0.03, 30.0):
            known = best.point if best.converged else None
            other = _search(likelihood, _start(likelihood, size), most_steps, known)
            # A tie goes to a search that converged, and then to the earlier one.
            margin = -1e-7 if other.converged > best.converged else 1e-7
            best = other if other.point.deviance < best.point.deviance - margin else best
    point = best.point
    local = LocalCoordinates(likelihood, point)
    is_sound = local.noise < _MOST_NOISE
    converged = best.converged and is_sound
    kept = [np.where(shares > _ZERO, shares, 0.0) for shares in local.shares]
    if not all(shares.all() for shares in kept):
        point = likelihood.at([axes * own for axes, own in zip(local.axes, kept, strict=True)])
    ranks = tuple(int(np.count_nonzero(shares)) for shares in kept)
    is_swamped = not is_sound or (not converged and rounding(point) > 1e-7)
    has_no_residual = is_swamped or point.residual_df < _NO_RESIDUAL
    return Optimum(point, converged, best.n_iterations, has_no_residual, ranks)


def _start(likelihood: ProfiledDeviance, size: float) -> Point:
    """EM steps, for as long as they move fast. They find each variance's order of magnitude."""
    point = likelihood.at([size * np.eye(block.width) for block in likelihood.blocks])
    for _ in shown_steps("Starting values", 40):
        roots, pace = [], 0.0
        for block, root, slope in zip(likelihood.blocks, point.roots, point.gradients, strict=True):
            change = np.eye(block.width) - root.T @ slope @ root / likelihood.n_groups(block)
            values, vectors = np.linalg.eigh(change)
            roots.append(root @ vectors * np.sqrt(np.abs(values)))
            pace = max(pace, np.abs(values - 1).max())
        if (following := _lower(likelihood, roots, point.deviance)) is None:
            break
        point = following
        if pace < 0.2:
            break
    return point


def _lower(likelihood: ProfiledDeviance, roots: Sequence[Floats], bound: float) -> Point | None:
    """The point, if its deviance is within the bound and rounding has not overwhelmed it."""
    try:
        point = likelihood.at(roots)
    except np.linalg.LinAlgError:
        return None
    is_sound = all(np.isfinite(total).all() and np.trace(total) > 0 for total in point.precisions)
    return point if is_sound and -np.inf < point.deviance <= bound else None


def _search(
    likelihood: ProfiledDeviance, point: Point, most_steps: int, known: Point | None = None
) -> Optimum:
    """Newton's method. It gives up once it is seen to do no better than a known minimum."""
    previous, enough = np.inf, _SETTLED if known is None else _ROUGH
    for count, _ in enumerate(shown_steps("Mixed model", most_steps), 1):
        if _NO_RESIDUAL <= point.residual_df < 0.3:
            point = _without_residual(likelihood, point) or point
        try:
            following, decrement = _descend(LocalCoordinates(likelihood, point), enough)
        except np.linalg.LinAlgError:
            return Optimum(point, False, count)
        if following is None:
            return Optimum(point, decrement < _NEAR, count)
        point = following
        # Secant steps cannot see a zero variance turn into a saddle, but a new Hessian can.
        is_settled = decrement < _SETTLED and (
            previous < _NEAR or not LocalCoordinates(likelihood, point).could_grow
        )
        if is_settled or previous / 1.5 < decrement < _NEAR:
            return Optimum(point, True, count)
        if known is not None and point.deviance < known.deviance - 1e-7:
            known, enough = None, _SETTLED
        elif known is not None and decrement < _ROUGH:
            return Optimum(known, True, count)
        previous = decrement
    return Optimum(point, False, most_steps)


def _without_residual(likelihood: ProfiledDeviance, point: Point) -> Point | None:
    """A point with almost no residual variance, if the deviance is lower there and still falls."""
    growth = np.sqrt(4 * point.residual_df / _NO_RESIDUAL)
    if (far := _lower(likelihood, [growth * root for root in point.roots], point.deviance)) is None:
        return None
    pairs = zip(far.roots, far.gradients, strict=True)
    return far if sum(np.vdot(root, slope @ root) for root, slope in pairs) < 0 else None


def _descend(local: LocalCoordinates, enough: float) -> tuple[Point | None, float]:
    """A Newton step, then secant steps while they gain fast; with the last one's decrement."""
    likelihood, place = local.likelihood, np.zeros(local.size)
    gradient = local.gradient(local.point, place)
    hessian = local.hessian(gradient)
    step, decrement = local.newton_step(hessian, gradient)
    for _ in range(20):
        if point := _lower(likelihood, local.roots(step), _bound(local.point, decrement)):
            break
        step = step / 2
    while point is not None and enough <= decrement < np.inf:
        place = place + step
        change = (following := local.gradient(point, place)) - gradient
        gradient, expected = following, hessian @ step
        if not min(change @ step, expected @ step) > 0:
            break
        hessian += np.outer(change, change) / (change @ step)
        hessian -= np.outer(expected, expected) / (expected @ step)
        step, smaller = local.newton_step(hessian, gradient)
        if not smaller < decrement / 5:
            break
        if (lower := _lower(likelihood, local.roots(place + step), _bound(point, smaller))) is None:
            break
        point, decrement = lower, smaller
    return point, decrement


def _bound(point: Point, decrement: float) -> float:
    # A very small fall is lost in the deviance's rounding, though the gradient still shows it.
    return point.deviance + (1e-3 if decrement < _NEAR else min(1e-3, 1e3 * rounding(point)))
