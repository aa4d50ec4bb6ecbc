"""Finding the least deviance within bounds, and telling a peak from an edge or a plateau."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from linmod.display.progress import Progress
from linmod.errors import InferenceError, listing
from linmod.estimators.gls.family import widening_grid
from linmod.estimators.gls.likelihood import ErrorModel
from linmod.types import Floats, Mask

# Where the curvature is below this for each row, fine differences of it are mostly rounding.
_SLIGHT_CURVATURE, _COARSE_STEP = 1e-4, 5e-3
# The deviance that Newton's method may still expect to gain, at convergence.
_GAIN_LEFT = 1e-7
# Below this curvature, a seeming peak may be the long slope to a boundary, or a plateau.
_LEVEL, _SHALLOWEST_PEAK = 1.0, 1e-3
_MOST_ROUNDS = 20
# With no more observations than this for each parameter, the likelihood may have several peaks.
_FEW_ROWS_EACH, _MOST_COUNTED = 20, 4
_N_SCATTERED, _MOST_RIVALS = 40, 3
# Past this many rows, a scan is coarse and made once, so that large fits stay quick.
_MOST_FINELY_SCANNED = 10_000
# A far start leads to no other peak unless the coefficients move enough to remove this share.
_LEAST_REFITTED = 0.15
# A climb that comes this near to a known peak, in every θ, is taken to end there.
_SAME_PEAK = 0.15
# A standard error of θ below this over the root of the rows marks a peak too narrow for the grid.
_NARROW_PEAK = 0.25
# Of peaks whose deviances differ by less, the first found is kept.
_AS_HIGH = 1e-4
# One row whose variance goes to zero gives the deviance a slope of 2, which never levels off.
_RUNAWAY_SLOPE = 0.5


class Deviance(Protocol):
    """-2 times the log-likelihood of θ, with all other parameters at their best for it."""

    nobs: int
    df: int
    #: The step of any finite differences in the gradient. The search lengthens it where flat.
    step: float

    def deviance(self, theta: Floats) -> float:
        """Infinite where the arithmetic breaks down."""

    def gradient(self, theta: Floats) -> Floats:
        """NaN where the arithmetic breaks down."""

    def hessian(self, theta: Floats) -> Floats | None:
        """None unless it has a closed form, which is far quicker for many parameters."""

    def share_refitted(self, theta: Floats) -> float:
        """The share of the first fit's sum of squares, whitened at θ, that refitting removes."""


@dataclass(frozen=True, eq=False)
class Optimum:
    theta: Floats
    is_on_boundary: Mask
    #: The covariance of θ, with parameters on the boundary held there. NaN without a peak.
    covariance: Floats
    is_converged: bool


@dataclass(frozen=True, eq=False)
class _Climb:
    theta: Floats
    deviance: float
    #: Whether it ended with the likelihood still rising, which makes no estimate.
    is_runaway: bool
    iterations_left: int


def _are_local_minima(heights: Floats, noise: float) -> Mask:
    """The local minima of a sequence. A plateau counts once, at its start."""
    before, after = np.append(np.inf, heights[:-1]), np.append(heights[1:], np.inf)
    return np.asarray((heights < before - noise) & (heights < after + noise))


class Search:
    def __init__(
        self, errors: ErrorModel, profile: Deviance, maxiter: int, progress: Progress
    ) -> None:
        self._progress = progress
        self._errors, self._profile, self._iterations_left = errors, profile, maxiter
        self._lower, self._upper = errors.for_each_parameter("bounds").T
        self._centre = errors.for_each_parameter("centre")
        # Below this, a difference of deviances is rounding.
        self._noise = 1e-7 + 1e-13 * profile.nobs
        self._is_fine = errors.n_rows <= _MOST_FINELY_SCANNED
        self._climbs: list[_Climb] = []
        self._gradients: dict[tuple[bytes, float], Floats] = {}
        #: Whether a peak was chosen over higher ground that has none.
        self.passed_runaway = False

    def find(self) -> Optimum:
        """The highest peak that a scan, and climbs from it, can find."""
        best = self.run(self._start())
        if best.is_converged:
            return self._best_beside(best)
        if not self._iterations_left:
            return best
        # Where variances go to zero the likelihood can be too level or too rough to settle on.
        peaks = [climb for climb in self._climbs if not climb.is_runaway]
        for climb in sorted(peaks, key=lambda climb: climb.deviance)[1:]:
            self._iterations_left = climb.iterations_left
            if (other := self.run(climb.theta)).is_converged:
                loss = self._profile.deviance(other.theta) - self._profile.deviance(best.theta)
                self.passed_runaway |= loss > _AS_HIGH
                return other
        return best

    def _best_beside(self, peak: Optimum) -> Optimum:
        """A narrow peak can have a twin between the points of the grid, as when rho is near 1."""
        deviance, best, left = self._profile.deviance, peak, self._iterations_left
        errors = np.sqrt(np.diag(peak.covariance))
        is_narrow = (errors > 0) & (errors * np.sqrt(self._profile.nobs) < _NARROW_PEAK)
        offsets = widening_grid(-60.0, 60.0, 25, width=4.0)[:, None]
        for step in np.diag(errors)[is_narrow & self._is_fine]:
            line = np.clip(peak.theta + offsets * step, self._lower, self._upper)
            is_minimum = _are_local_minima(
                np.array([deviance(point) for point in line]), self._noise
            )
            is_minimum[[0, len(line) // 2, -1]] = False
            for start in line[is_minimum]:
                self._iterations_left = left
                other = self.run(start)
                is_peak = other.is_converged and not other.is_on_boundary.any()
                if is_peak and deviance(other.theta) < deviance(best.theta) - _AS_HIGH:
                    best = other
        return best

    def _start(self) -> Floats:
        first, *others = self._scan(self._centre, is_first=True)
        others += self._far_starts()
        if not others and (len(first) == 1 or not self._is_fine):
            return first
        best = self._best_after([first, *others])
        # The peaks along one parameter depend on the values of the others.
        for _ in range(_MOST_RIVALS if len(first) > 1 and self._is_fine else 0):
            before, best = best, self._best_after(self._scan(best.theta))
            if best is before:
                break
        self._iterations_left = best.iterations_left
        self.passed_runaway = any(
            climb.is_runaway and not best.is_runaway and climb.deviance < best.deviance
            for climb in self._climbs
        )
        return best.theta

    def _scan(self, theta: Floats, is_first: bool = False) -> list[Floats]:
        """Each local minimum of the deviance along each parameter in turn.

        The first scan moves to the best of each line, and ends with the point that it lists first.
        """
        found = []
        # With several parameters, the fine scan waits until the others are near their peak.
        is_fine = self._is_fine and (len(theta) == 1 or not is_first)
        grids = [f.grid(is_fine) for f in self._errors.families for _ in f.names]
        for place, grid in enumerate(grids):
            values = np.clip(np.append(grid, theta[place]), self._lower[place], self._upper[place])
            line = np.where(np.arange(len(theta)) == place, np.unique(values)[:, None], theta)
            if len(line) == 1:
                continue
            heights = np.array([self._profile.deviance(point) for point in line])
            is_minimum = _are_local_minima(heights, self._noise)
            if is_first and is_minimum.any():
                inside = np.flatnonzero(is_minimum[1:-1]) + 1
                choices = inside if len(inside) else np.flatnonzero(is_minimum)
                chosen, here = choices[heights[choices].argmin()], line[:, place] == theta[place]
                is_minimum[chosen] = False
                if not abs(heights[chosen] - heights[here][0]) < _AS_HIGH:
                    theta = line[chosen]
            found += list(line[is_minimum])
        return [theta, *found] if is_first else found

    def _far_starts(self) -> Iterator[Floats]:
        start = 0
        for family in self._errors.families:
            for extreme in family.extremes():
                theta = self._centre.copy()
                theta[start : start + len(extreme)] = extreme
                if self._profile.share_refitted(theta) > _LEAST_REFITTED:
                    yield theta
            start += len(family.names)
        if start > 1 and self._profile.df <= _FEW_ROWS_EACH * min(start, _MOST_COUNTED):
            offsets = np.random.default_rng(0).uniform(-2.5, 2.5, (_N_SCATTERED, start))
            trials = np.clip(self._centre + offsets, self._lower, self._upper)
            yield from sorted(trials, key=self._profile.deviance)[: min(start, _MOST_RIVALS) + 1]

    def _best_after(self, starts: list[Floats]) -> _Climb:
        """Climb from each start. A peak beats a runaway, however high that has got."""
        allowed = self._iterations_left
        for start in starts:
            if not self._is_known(start):
                theta = self._descend(start, self._stop_if_known)
                left, self._iterations_left = self._iterations_left, allowed
                if not self._is_known(theta):
                    is_rising = not np.abs(self._gradient(theta)).max() < _RUNAWAY_SLOPE
                    deviance = self._profile.deviance(theta)
                    self._climbs.append(_Climb(theta, deviance, is_rising and left > 0, left))
        peaks = [climb for climb in self._climbs if not climb.is_runaway] or self._climbs
        least = min(climb.deviance for climb in peaks)
        return next(climb for climb in peaks if climb.deviance <= least + _AS_HIGH)

    def _gradient(self, theta: Floats) -> Floats:
        """Each stage of the search starts where the last one ended, so points recur."""
        if (key := (theta.tobytes(), self._profile.step)) not in self._gradients:
            self._gradients[key] = self._profile.gradient(theta)
            self._progress.show(len(self._gradients))
        return self._gradients[key]

    def _is_known(self, theta: Floats) -> bool:
        return any(np.abs(theta - climb.theta).max() < _SAME_PEAK for climb in self._climbs)

    def _stop_if_known(self, theta: Floats) -> None:
        if self._is_known(theta):
            raise StopIteration

    def run(self, theta: Floats) -> Optimum:
        self._require_distinct_variances()
        for _ in range(_MOST_ROUNDS):
            theta = self._descend(theta)
            is_free = (self._lower < theta) & (theta < self._upper)
            curvatures, axes = self._curvature(theta, is_free)
            least = curvatures.min(initial=np.inf)
            if least < _SLIGHT_CURVATURE * self._profile.nobs and self._profile.step < _COARSE_STEP:
                self._profile.step = _COARSE_STEP
                curvatures, axes = self._curvature(theta, is_free)
                least = curvatures.min()
            found, gain = theta, np.inf
            if least > 0:
                found, gain = self._polish(theta, axes / curvatures @ axes.T)
            moved = self._off_boundary(found, is_free)
            # A plateau may lead to the unbounded likelihood that `_start` chose not to follow.
            if moved is None and least < (_SHALLOWEST_PEAK if self.passed_runaway else _LEVEL):
                moved = self._along_plateau(found, axes[:, 0])
            if moved is None and gain < _GAIN_LEFT:
                if np.abs(found - theta).max() > 1e-5:
                    curvatures, axes = self._curvature(found, is_free)
                covariance = 2 * axes / np.where(curvatures > 0, curvatures, np.nan) @ axes.T
                return Optimum(found, ~is_free, covariance, True)
            theta = found if moved is None else moved
            if not self._iterations_left:
                break
        return Optimum(theta, np.zeros_like(is_free), np.full((len(theta),) * 2, np.nan), False)

    def _require_distinct_variances(self) -> None:
        if len(self._errors.variances) < 2:
            return
        terms = self._errors.variance_terms()
        means = np.ravel(terms.mean(axis=0))
        spreads, axes = np.linalg.eigh(
            (terms.T @ terms).toarray() / terms.shape[0] - np.outer(means, means)
        )
        if len(spreads) and spreads[0] < 1e-12:
            raise self._undetermined(np.append(np.zeros(self._errors.n_correlations), axes[:, 0]))

    def _undetermined(self, direction: Floats) -> InferenceError:
        names = np.array(self._errors.names)[np.abs(direction) > 0.1 * np.abs(direction).max()]
        return InferenceError(
            f"The data say nothing of {listing(names)}: the likelihood is the same at any value. "
            "That happens when the formula fits each group a mean of its own, when a group or "
            "series is too short, or when two structures say the same thing. Give the parameter a "
            "value, or simplify the formula or the structure."
        )

    def _descend(self, theta: Floats, callback: Any = None) -> Floats:
        from scipy import optimize

        if not self._iterations_left:
            return theta
        nobs, first = self._profile.nobs, self._profile.deviance(theta)

        def objective(point: Floats) -> tuple[float, Floats]:
            value, gradient = (
                (self._profile.deviance(point) - first) / nobs,
                self._gradient(point),
            )
            if np.isfinite(value) and np.isfinite(gradient).all():
                return value, gradient / nobs
            return 100.0, np.zeros(len(point))

        found = optimize.minimize(
            objective,
            theta,
            jac=True,
            callback=callback,
            method="L-BFGS-B",
            bounds=optimize.Bounds(self._lower, self._upper),
            options={
                "maxiter": self._iterations_left,
                "ftol": 1e-15,
                "gtol": min(1e-6, 0.02 / nobs),
            },
        )
        self._iterations_left = max(self._iterations_left - found.nit, 0)
        return np.asarray(found.x)

    def _curvature(self, theta: Floats, is_free: Mask) -> tuple[Floats, Floats]:
        """The eigenvalues of the Hessian in the free parameters, and its axes among all."""
        units, reach = np.eye(len(theta))[is_free], 10 * self._profile.step
        if (hessian := self._profile.hessian(theta)) is not None:
            hessian = np.nan_to_num(hessian[np.ix_(is_free, is_free)])
        else:
            rises = [self._gradient(theta + s) - self._gradient(theta - s) for s in reach * units]
            hessian = np.nan_to_num(np.reshape(rises, units.shape) @ units.T) / (2 * reach)
        curvatures, axes = np.linalg.eigh((hessian + hessian.T) / 2)
        return curvatures, units.T @ axes

    def _polish(self, theta: Floats, inverse: Floats) -> tuple[Floats, float]:
        """Newton's steps need only the gradient, so they see further than a line search."""
        gradient = self._gradient(theta)
        gain = float(gradient @ inverse @ gradient)
        for _ in range(min(self._iterations_left, 10)):
            step = inverse @ gradient
            if not np.abs(step).max() > 1e-10:
                break
            trial = np.clip(theta - step, self._lower, self._upper)
            gradient = self._gradient(trial)
            if not (left := float(gradient @ inverse @ gradient)) < gain:
                break
            theta, gain = trial, left
        return theta, gain

    def _off_boundary(self, theta: Floats, is_free: Mask) -> Floats | None:
        """A better point further in. At a bound the gradient is too faint to show one."""
        deviance = self._profile.deviance
        inward = [
            theta + share * (self._centre - theta) * unit
            for unit in np.eye(len(theta))[~is_free]
            for share in np.linspace(0.1, 1, 10)
        ]
        best = min(inward, key=deviance, default=None)
        is_better = best is not None and deviance(best) < deviance(theta) - 200 * self._noise
        return best if is_better else None

    def _along_plateau(self, theta: Floats, direction: Floats) -> Floats | None:
        """A point as good on the boundary, or a better one nearby, if there is either."""
        deviance = self._profile.deviance
        around = [deviance(self._centre + reach * direction) for reach in (-0.5, 0.1, 0.5)]
        if np.ptp(around) < self._noise:
            raise self._undetermined(direction)
        here = deviance(theta)
        # A ridge to the bounds can be narrower than the error of the direction, as when rho nears 1
        # and every row must keep the same variance. So the leading parameter is also moved alone.
        alone = np.eye(len(theta))[np.abs(direction).argmax()]
        rays = (-direction, direction, -alone, alone)
        edge = min((self._edge(theta, ray) for ray in rays), key=deviance)
        if deviance(edge) <= here + 100 * self._noise:
            return edge
        steps = (theta + reach * direction for reach in (-2.0, -0.3, 0.3, 2.0))
        nearby = min((np.clip(step, self._lower, self._upper) for step in steps), key=deviance)
        return nearby if deviance(nearby) < here - self._noise else None

    def _edge(self, theta: Floats, direction: Floats) -> Floats:
        """Where a ray first meets the bounds."""
        ends = np.where(direction > 0, self._upper, self._lower)
        moves = np.flatnonzero(np.abs(direction) > 1e-6)
        reaches = (ends - theta)[moves] / direction[moves]
        edge = np.clip(theta + reaches.min() * direction, self._lower, self._upper)
        first = moves[reaches.argmin()]
        edge[first] = ends[first]
        return np.asarray(edge)
