"""Minimizing the deviance over the covariances of the random effects.

Each covariance is `root @ root.T`, so no bounds are needed: a zero variance is an ordinary minimum
in the root if the boundary is best, and otherwise a saddle that negative curvature leads away from.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from linmod.estimators.mixed.curvature import NO_RESIDUAL, Chart, rounding
from linmod.estimators.mixed.likelihood import Point, ProfiledDeviance
from linmod.types import Floats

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
class Optimum:
    point: Point
    converged: bool
    n_iterations: int
    #: Whether the residual variance has vanished. The deviance may or may not have a limit there.
    has_no_residual: bool
    #: The rank of each block's covariance.
    ranks: tuple[int, ...]


class _Outcome(NamedTuple):
    point: Point
    converged: bool
    n_steps: int


def minimize(likelihood: ProfiledDeviance, most_steps: int) -> Optimum:
    """The best of the searches, with variances that are zero made exactly so."""
    factors = likelihood.rows.factors
    best = _search(likelihood, _start(likelihood, 1.0), most_steps)
    has_few_groups = min(factor.n_groups / factor.width for factor in factors) <= _FEW_GROUPS
    if has_few_groups and sum(factor.size for factor in factors) <= _FEW_EFFECTS:
        for size in (0.03, 30.0):
            known = best.point if best.converged else None
            other = _search(likelihood, _start(likelihood, size), most_steps, known)
            # A tie goes to a search that converged, and then to the earlier one.
            margin = -1e-7 if other.converged > best.converged else 1e-7
            best = other if other.point.deviance < best.point.deviance - margin else best
    point, converged, n_steps = best
    chart = Chart(likelihood, point)
    is_sound = chart.noise < _MOST_NOISE
    converged &= is_sound
    kept = [np.where(shares > _ZERO, shares, 0.0) for shares in chart.shares]
    if not all(shares.all() for shares in kept):
        point = likelihood.at(
            [axes * shares for axes, shares in zip(chart.axes, kept, strict=True)]
        )
    ranks = tuple(int(np.count_nonzero(shares)) for shares in kept)
    is_swamped = not is_sound or (not converged and rounding(point) > 1e-7)
    has_no_residual = is_swamped or point.residual_df < NO_RESIDUAL
    return Optimum(point, converged, n_steps, has_no_residual, ranks)


def _start(likelihood: ProfiledDeviance, size: float) -> Point:
    """EM steps, for as long as they move fast. They find each variance's order of magnitude."""
    point = likelihood.at([size * np.eye(block.width) for block in likelihood.blocks])
    for _ in range(40):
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
) -> _Outcome:
    """Newton's method. It gives up once it is seen to do no better than a known minimum."""
    previous, enough = np.inf, _SETTLED if known is None else _ROUGH
    for count in range(1, most_steps + 1):
        if NO_RESIDUAL <= point.residual_df < 0.3:
            point = _without_residual(likelihood, point) or point
        try:
            following, decrement = _descend(Chart(likelihood, point), enough)
        except np.linalg.LinAlgError:
            return _Outcome(point, False, count)
        if following is None:
            return _Outcome(point, decrement < _NEAR, count)
        point = following
        # Secant steps cannot see a zero variance turn into a saddle, but a new Hessian can.
        is_settled = decrement < _SETTLED and (
            previous < _NEAR or not Chart(likelihood, point).could_grow
        )
        if is_settled or previous / 1.5 < decrement < _NEAR:
            return _Outcome(point, True, count)
        if known is not None and point.deviance < known.deviance - 1e-7:
            known, enough = None, _SETTLED
        elif known is not None and decrement < _ROUGH:
            return _Outcome(known, True, count)
        previous = decrement
    return _Outcome(point, False, most_steps)


def _without_residual(likelihood: ProfiledDeviance, point: Point) -> Point | None:
    """Far along the way on which the deviance levels out, if it is lower there and still falls."""
    growth = np.sqrt(4 * point.residual_df / NO_RESIDUAL)
    if (far := _lower(likelihood, [growth * root for root in point.roots], point.deviance)) is None:
        return None
    pairs = zip(far.roots, far.gradients, strict=True)
    return far if sum(np.vdot(root, slope @ root) for root, slope in pairs) < 0 else None


def _descend(chart: Chart, enough: float) -> tuple[Point | None, float]:
    """A Newton step, then secant steps while they gain fast; with the last one's decrement."""
    likelihood, place = chart.likelihood, np.zeros(chart.size)
    gradient = chart.gradient(chart.point, place)
    hessian = chart.hessian(gradient)
    step, decrement = chart.newton_step(hessian, gradient)
    for _ in range(20):
        if point := _lower(likelihood, chart.roots(step), _bound(chart.point, decrement)):
            break
        step = step / 2
    while point is not None and enough <= decrement < np.inf:
        place = place + step
        change = (following := chart.gradient(point, place)) - gradient
        gradient, expected = following, hessian @ step
        if not min(change @ step, expected @ step) > 0:
            break
        hessian += np.outer(change, change) / (change @ step)
        hessian -= np.outer(expected, expected) / (expected @ step)
        step, smaller = chart.newton_step(hessian, gradient)
        if not smaller < decrement / 5:
            break
        if (lower := _lower(likelihood, chart.roots(place + step), _bound(point, smaller))) is None:
            break
        point, decrement = lower, smaller
    return point, decrement


def _bound(point: Point, decrement: float) -> float:
    # A very small fall is lost in the deviance's rounding, though the gradient still shows it.
    return point.deviance + (1e-3 if decrement < _NEAR else min(1e-3, 1e3 * rounding(point)))
