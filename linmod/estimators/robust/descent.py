"""Solving for an M-estimate and its scale together, and the covariance of the solution."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from linmod.core.estimate import Covariance
from linmod.core.fit import LeastSquaresFit
from linmod.display.progress import shown_steps
from linmod.estimators.quantile.columns import Columns, quantile, typical_size
from linmod.estimators.quantile.covariance import inverse_and_null, with_meat
from linmod.estimators.quantile.linear_program import LinearProgram
from linmod.estimators.quantile.simplex import solve_quantile
from linmod.estimators.robust.norms import Norm
from linmod.types import EPSILON, Floats

#: The median of |u| for a standard normal u, to the four digits that are customary.
NORMAL_MAD = 0.6745
# For this many steps the scale follows each step. After that it waits for the coefficients.
_EAGER_STEPS = 25
_LEAST_DAMPING = 1e-6
# A scale within this many roundings of zero is zero, and a residual within that many.
_ZERO_SCALE, ZERO_RESIDUAL = 4.0, 1000.0


@dataclass(frozen=True, eq=False)
class ScaleRule:
    """The MAD about zero or, given its constant, Huber's proposal 2."""

    constant: float | None
    counts: Floats | None
    df_resid: int

    def __call__(self, residuals: Floats) -> float:
        if self.constant is None:
            return quantile(np.abs(residuals), 0.5, self.counts) / NORMAL_MAD
        return self._proposal_2(np.square(residuals), self.constant)

    def _proposal_2(self, squares: Floats, d: float) -> float:
        """The root of `Σ min(r², d²s²) = df · E[min(u², d²)] · s²`.

        The equation is concave and piecewise linear in s², so Newton's method from above is exact
        once the rows that are cut off stop changing.
        """
        tails = math.erfc(d / math.sqrt(2))
        expected = 1 + (d * d - 1) * tails - d * math.sqrt(2 / math.pi) * math.exp(-d * d / 2)
        counts = np.ones(len(squares)) if self.counts is None else self.counts
        total, kept, variance = counts.sum(), counts, math.inf
        while (room := self.df_resid * expected - d * d * (total - kept.sum())) > 0:
            if not (lower := float(kept @ squares) / room) < variance:
                break
            variance, kept = lower, counts * (squares <= d * d * lower)
        return math.sqrt(variance)


@dataclass(frozen=True, eq=False)
class MEstimate:
    coefficients: Floats
    #: Whitened.
    residuals: Floats
    scale: float
    converged: bool
    iterations: int


class Descent:
    """The M-estimate of one fit's whitened rows."""

    def __init__(
        self,
        fit: LeastSquaresFit,
        norm: Norm,
        rule: Callable[[Floats], float],
        columns: Columns | None = None,
    ) -> None:
        self.columns, self.fit, self.norm, self._rule = columns or Columns.of(fit), fit, norm, rule
        precisions = fit.whitener.precisions
        self._roots = None if precisions is None else np.sqrt(precisions)
        self._typical_root = 1.0 if self._roots is None else typical_size(self._roots)
        self._typical_target, n_rows = typical_size(self.columns.target), len(self.columns.target)
        self._sample = np.abs(self.columns.rows(np.arange(0, n_rows, n_rows // 200 + 1)))
        # At 1 a step is one of reweighted least squares, and near 0 it is Newton's.
        self._damping = 0.01 if norm.is_convex else 1.0
        self._curvature: Floats | None = None

    def with_norm(self, norm: Norm) -> "Descent":
        return Descent(self.fit, norm, self._rule, self.columns)

    def residuals(self, coefficients: Floats) -> Floats:
        return _times(self.columns.residuals(coefficients), self._roots)

    def gram(self, weights: Floats) -> Floats:
        """`Q' diag(weights) Q`."""
        return self.columns.gram(_times(weights, self.fit.whitener.weights))

    def total(self, values: Floats) -> Floats:
        """`Q' values`."""
        pulls = _times(_times(values, self._roots), self.fit.whitener.frequencies)
        return self.columns.transposed_times(pulls) @ self.columns.basis

    def rounding(self, coefficients: Floats) -> float:
        """The rounding error of a typical whitened residual, ignoring a few huge fitted values."""
        size = quantile(self._sample @ np.abs(coefficients), 0.75, None) + self._typical_target
        return self._typical_root * (4 * EPSILON * size + self.columns.input_rounding(coefficients))

    def _noise(self, coefficients: Floats, scale: float) -> float:
        """The error of arithmetic in a residual, as a share of the scale."""
        overall = 4 * EPSILON * float(self.columns.sizes @ np.abs(coefficients))
        most = max(self.rounding(coefficients) / scale, 1e-4)
        return min(overall * self._typical_root / scale, most)

    def start(self, given: Floats | None) -> tuple[Floats, float]:
        """Coefficients and a scale: of least squares for Huber's norm, and else of the median."""
        fit = self.fit
        coefficients = fit.working.high[fit.factorization.split.kept] if given is None else given
        if given is not None or self.norm.is_convex or not fit.df_resid:
            return coefficients, self._rule(self.residuals(coefficients)) if fit.df_resid else 0.0
        vertex = solve_quantile(LinearProgram.of(fit, self.columns), 0.5, coefficients).vertex
        sizes, counts = np.abs(_times(vertex.residuals, self._roots)), fit.whitener.frequencies
        if not self._rule(sizes) and fit.nobs >= 4 * fit.rank:
            return vertex.coefficients, 0.0
        # The plane passes through as many rows as it has coefficients, which say nothing of scale.
        share = 0.5 + fit.rank / 2 / max(fit.nobs - 1, 1)
        return vertex.coefficients, quantile(sizes, share, counts) / NORMAL_MAD

    def run(
        self, coefficients: Floats, scale: float, update_scale: bool, maxiter: int, tol: float
    ) -> MEstimate:
        """Step until the score is within `tol` standard errors of zero, and the scale agrees."""
        fit, residuals = self.fit, self.residuals(coefficients)
        search, previous = _ScaleSearch(), math.inf
        for iteration in shown_steps("Robust fit", maxiter + 1):
            if scale <= _ZERO_SCALE * (rounding := self.rounding(coefficients)):
                return self._exact_fit(coefficients, ZERO_RESIDUAL * rounding, iteration)
            u = residuals / scale
            score, noise = self.total(self.norm.psi(u)), self._noise(coefficients, scale)
            size = float(np.linalg.norm(score))
            floor = math.sqrt(fit.nobs) * (noise + 4 * EPSILON * fit.factorization.condition)
            if is_settled := size <= tol + floor:
                gap = self._rule(residuals) - scale if update_scale else 0.0
                if abs(gap) <= (tol + noise) * scale:
                    found = MEstimate(coefficients, residuals, scale, True, iteration)
                    return self._unless_vanishing(found) if update_scale else found
            if iteration == maxiter:
                break
            if is_settled:
                scale, previous = search.next_scale(scale, gap), math.inf
                continue
            if size > previous / 20:
                self._curvature = None
            coefficients, residuals = self._step(coefficients, u, scale, score)
            previous = size
            if update_scale and iteration < _EAGER_STEPS:
                scale = self._rule(residuals)
        return MEstimate(coefficients, residuals, scale, False, maxiter)

    def covariance(self, found: MEstimate, name: str) -> tuple[Covariance, int]:
        """Huber's H1, H2 or H3, and the number of directions in which the loss has no curvature."""
        fit, scale, counts = self.fit, found.scale, self.fit.whitener.frequencies
        undefined = Covariance(name, f"Huber's {name}", np.nan, fit.df_resid)
        if not (scale and fit.df_resid):
            return undefined, 0
        u, n = found.residuals / scale, fit.nobs
        slopes = self.norm.slopes(u)
        inverse, free = inverse_and_null(self.gram(slopes))
        if not (mean := float(np.average(slopes, weights=counts))) > 0:
            return undefined, fit.rank
        spread = float(np.average(np.square(slopes - mean), weights=counts)) * n / max(n - 1, 1)
        correction = 1 + fit.rank / n * spread / mean**2
        mean_square = float(np.average(self.norm.psi(u) ** 2, weights=counts))
        variance = scale**2 * mean_square * n / fit.df_resid
        if variance <= (4 * self.rounding(found.coefficients)) ** 2:
            return undefined, len(free)
        if name == "H1":
            return replace(undefined, scale=variance * (correction / mean) ** 2), len(free)
        meat = inverse * correction / mean if name == "H2" else inverse @ inverse / correction
        return with_meat(undefined, variance * meat, free), len(free)

    def _step(
        self, coefficients: Floats, u: Floats, scale: float, score: Floats
    ) -> tuple[Floats, Floats]:
        """New coefficients that lower the loss at this scale, and their residuals."""
        while True:
            is_safe = self._curvature is None and self._damping == 1
            if self._curvature is None:
                self._curvature = self._inverse_curvature(u)
            moved = coefficients + self.columns.basis @ (self._curvature @ score) * scale
            residuals = self.residuals(moved)
            changes = residuals / scale - u
            largest = max(changes.max(), -changes.min())
            if is_safe or largest < 1e-6 or self._loss_falls(u, changes, largest):
                # A redescending loss has several minima, and long bold steps could change which.
                is_bold = self.norm.is_convex or largest < 0.05
                self._damping = max(self._damping / 10, _LEAST_DAMPING) if is_bold else 1.0
                return moved, residuals
            self._damping, self._curvature = min(30 * self._damping, 1.0), None

    def _inverse_curvature(self, u: Floats) -> Floats:
        weights, slopes = self.norm.weights(u), self.norm.slopes(u)
        while True:
            curvatures = slopes + self._damping * (weights - slopes)
            values, vectors = np.linalg.eigh(self.gram(curvatures))
            is_known = np.abs(values) > 16 * EPSILON * values.max(initial=0.0)
            if self._damping == 1 or np.all(values[is_known] > 0):
                return np.asarray(vectors[:, is_known] / values[is_known] @ vectors[:, is_known].T)
            self._damping = min(30 * self._damping, 1.0)

    def _loss_falls(self, u: Floats, changes: Floats, largest: float) -> bool:
        # The loss is linear out there, and a wild row's own size would swamp its change.
        limit = self.norm.tuning[-1] + largest
        near = np.clip(u, -limit, limit)
        differences = self.norm.rho(near + changes) - self.norm.rho(near)
        return bool(_times(differences, self.fit.whitener.frequencies).sum() <= 0)

    def _unless_vanishing(self, found: MEstimate) -> MEstimate:
        """A scale that creeps towards zero can seem settled once its steps are mere rounding."""
        if found.scale > 1e7 * self.rounding(found.coefficients):
            return found
        exact = self._exact_fit(found.coefficients, 10 * found.scale, found.iterations)
        left = self._rule(exact.residuals)
        return exact if left <= _ZERO_SCALE * self.rounding(exact.coefficients) else found

    def _exact_fit(self, coefficients: Floats, within: float, iterations: int) -> MEstimate:
        """The plane through the rows that fit exactly. Median regression sets any free part."""
        program = LinearProgram.of(self.fit, self.columns)
        is_exact = np.abs(self.residuals(coefficients)) <= within
        program = replace(program, costs=program.costs * np.where(is_exact, 1.0, 1e-6))
        solution = solve_quantile(program, 0.5, coefficients)
        exact = solution.vertex.coefficients
        return MEstimate(exact, self.residuals(exact), 0.0, solution.is_optimal, iterations)


class _ScaleSearch:
    """Finds the scale that its own fit's residuals give back, where iterating is slow or cycles."""

    def __init__(self) -> None:
        self._last: tuple[float, float] | None = None
        self._low, self._high = 0.0, math.inf

    def next_scale(self, scale: float, gap: float) -> float:
        """The next to try, given that the residuals at `scale` gave `scale + gap`."""
        self._low, self._high = (scale, self._high) if gap > 0 else (self._low, scale)
        last, self._last = self._last, (scale, gap)
        if last is None or scale == last[0]:
            return max(scale + gap, scale / 100)
        slope = (gap - last[1]) / (scale - last[0])
        # Where the gap grows along the way, the root is not near, and each stride doubles.
        guess = scale - gap / slope if slope < 0 else scale + 2 * (scale - last[0])
        if self._low and self._high < math.inf:
            is_good = self._low < guess < self._high and abs(gap) < abs(last[1]) / 2
            return guess if is_good else math.sqrt(self._low) * math.sqrt(self._high)
        return min(max(guess, scale / 10), 2 * scale + gap)


def _times(values: Floats, factors: Floats | None) -> Floats:
    return values if factors is None else values * factors
