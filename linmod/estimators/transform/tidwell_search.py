"""Least squares over the powers of some predictors: a scan, then Newton's method."""

import copy
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from linmod.core.fit import LeastSquaresFit
from linmod.core.problem import Problem
from linmod.core.solver import triangle_of
from linmod.design.layout import ColumnBlock, TermColumns
from linmod.design.matrix import Design
from linmod.design.whitening import Whitener
from linmod.estimators.transform.functions import log_ratio, power_derivatives
from linmod.estimators.transform.inputs import geometric_mean
from linmod.estimators.transform.tidwell_scan import low_points, representative_rows
from linmod.linalg.triangle import norm, norms
from linmod.types import EPSILON, Floats, Mask

_HALVINGS = 30
# Past a ratio of e^60 from its centre, a column is an indicator of its most extreme row.
_MOST_EXPONENT = 60.0
_SCANNED_POWERS = 33
_DESCENTS_PER_SCAN = 6
# A sample of the rows can misjudge which of two minima is the lower by about this share.
_SAMPLING_ERROR = 0.02


@dataclass(frozen=True, eq=False)
class _Trial:
    powers: Floats
    #: The length of the residuals, and of their rounding.
    length: float
    noise: float
    step: Floats
    #: The length of what Gauss-Newton's step would take from the residuals.
    gain: float


@dataclass(frozen=True, eq=False)
class Descent:
    """Where Newton's method ended."""

    trial: _Trial
    steps: int
    converged: bool

    @property
    def powers(self) -> Floats:
        return self.trial.powers

    def is_below(self, other: "Descent") -> bool:
        """Of two that fit alike, one that converged is the better."""
        margin = 1e-9 * other.trial.length + other.trial.noise
        if abs(self.trial.length - other.trial.length) <= margin:
            return self.converged and not other.converged
        return self.trial.length < other.trial.length


class PowerSearch:
    """Each predictor is taken over its geometric mean, so its magnitude does not matter."""

    def __init__(self, fit: LeastSquaresFit, strips: list[ColumnBlock]) -> None:
        self._fit, self._strips = fit, strips
        self._problem = replace(fit.problem, design=fit.design)
        vectors = [fit.design.vectors[strip.vectors[0]] for strip in strips]
        self.centres = [geometric_mean(fit, vector) for vector in vectors]
        self._logs = [log_ratio(*pair) for pair in zip(vectors, self.centres, strict=True)]
        self.spans = np.array([np.ptp(logs) for logs in self._logs])
        extremes = np.array([np.abs(logs).max() for logs in self._logs])
        self._reach = np.maximum(_MOST_EXPONENT / extremes, 2.0)
        # With a constant, (x^p - 1) / p spans what x^p does, and passes smoothly through log x.
        self.passes_through_log = fit.sample.design.origin.constant is not None

    def _columns(self, logs: Floats, power: float, order: int) -> list[Floats]:
        if self.passes_through_log:
            return power_derivatives(logs, power, order)
        values = np.exp(power * logs)
        return [values * logs**k for k in range(order + 1)]

    def design(self, powers: Floats, order: int, extra: Sequence[Floats] = ()) -> Design:
        """The design at these powers, their derivatives up to `order`, and any extra columns."""
        design = self._problem.design
        columns = [self._columns(*pair, order) for pair in zip(self._logs, powers, strict=True)]
        vectors, layout = list(design.vectors), design.layout
        for strip, own in zip(self._strips, columns, strict=True):
            vectors[strip.vectors[0]] = own[0]
        for added in [*(own[k] for k in range(1, order + 1) for own in columns), *extra]:
            name = f"derivative {len(vectors)}"
            strip = ColumnBlock((len(vectors),), (), (), np.array([layout.n_columns]))
            term = TermColumns(name, frozenset([name]), (strip,))
            layout = replace(layout, names=(*layout.names, name), terms=(*layout.terms, term))
            vectors.append(added)
        return Design.centred(layout, vectors, design.codes, design.n_rows)

    def _reduced(self, design: Design) -> tuple[Floats, float]:
        """The powers, added columns and response in a few rows, less their fit on the other terms.

        Also the length of the response.
        """
        problem = Problem.centred(design, self._problem.target, self._problem.whitener)
        triangle = triangle_of(problem, "auto")[0]
        own = [int(strip.columns[0]) for strip in self._strips]
        others = np.linalg.qr(triangle[:, np.setdiff1d(self._fit.factorization.split.kept, own)])[0]
        rest = np.hstack([triangle[:, own], triangle[:, self._fit.layout.n_columns :]])
        return rest - others @ (others.T @ rest), norm(triangle[:, -1])

    def _trial(self, powers: Floats) -> _Trial:
        (rest, size), count = self._reduced(self.design(powers, 2)), len(powers)
        values, first, second, target = np.split(rest, [count, 2 * count, 3 * count], axis=1)
        slopes = _least_squares(values, target[:, 0])
        residuals = target[:, 0] - values @ slopes
        # Columns for the derivatives less their regression on the values, as the profile needs.
        shares = _least_squares(values, first)
        moves = (first - values @ shares) * slopes
        step = _least_squares(moves, residuals)
        gain = norm(moves @ step)
        pulls = residuals @ first
        spread = _least_squares(values, np.eye(len(values))).T * pulls
        crossed = pulls[:, None] * shares * slopes
        hessian = moves.T @ moves + crossed + crossed.T - spread.T @ spread
        hessian -= np.diag(slopes * (residuals @ second))
        if np.linalg.eigvalsh(hessian * np.outer(1 / self.spans, 1 / self.spans))[0] > 0:
            step = np.asarray(np.linalg.solve(hessian, slopes * pulls))
        noise = 100 * EPSILON * (size + self._fit.response_size)
        return _Trial(powers, norm(residuals), noise, step, gain)

    def run(self, maxiter: int) -> list[Descent]:
        """Descents from 1 and from the low points of a scan, with the best first."""
        if (sample := self._on_fewer_rows()) is None:
            return self._explore(maxiter)
        return self._finished(sample._explore(maxiter), maxiter)

    def _explore(self, maxiter: int) -> list[Descent]:
        found = [self._descend(np.ones(len(self._strips)), maxiter)]
        while True:
            best = found[0]
            for start in self._scan(best.powers)[:_DESCENTS_PER_SCAN]:
                _rank(found, self._descend(start, maxiter))
            # The scan holds some powers at the best so far, so a new best can show it more.
            if found[0] is best or not found[0].converged:
                return found

    def _on_fewer_rows(self) -> "PowerSearch | None":
        problem, keys = self._problem, [*self._logs, self._fit.residuals]
        if (
            problem.whitener.correlation is not None
            or (chosen := representative_rows(keys)) is None
        ):
            return None
        rows, multiples = chosen
        sample, part = copy.copy(self), problem.take(rows)
        weights = multiples * (1.0 if part.whitener.weights is None else part.whitener.weights)
        sample._problem = replace(part, whitener=Whitener(weights))
        sample._logs = [logs[rows] for logs in self._logs]
        return sample

    def _finished(self, rough: list[Descent], maxiter: int) -> list[Descent]:
        """Descents on all the rows, from each distinct end that could be the best."""
        found: list[Descent] = []
        starts: list[Floats] = []
        for trial in (descent.trial for descent in rough):
            is_new = all((np.abs(trial.powers - s) * self.spans).max() > 0.1 for s in starts)
            if is_new and trial.length <= (1 + _SAMPLING_ERROR) * rough[0].trial.length:
                starts.append(trial.powers)
                _rank(found, self._descend(trial.powers, maxiter))
        return found

    def _scan(self, powers: Floats) -> list[Floats]:
        # Steps are even where a power bends its column a little, and then grow geometrically.
        ends = np.arcsinh(0.999 * self._reach * self.spans)
        grids = np.sinh(np.linspace(-ends, ends, _SCANNED_POWERS)).T / self.spans[:, None]
        grids = np.sort(np.column_stack([grids, powers]))
        pairs = zip(self._logs, grids, strict=True)
        extra = [self._columns(logs, power, 0)[0] for logs, grid in pairs for power in grid]
        return low_points(self._reduced(self.design(powers, 1, extra))[0], grids, powers)

    def are_extreme(self, powers: Floats) -> Mask:
        """Which powers leave little of their columns but the most extreme rows."""
        return np.asarray(np.abs(powers) > self._reach / 2)

    def _descend(self, start: Floats, maxiter: int) -> Descent:
        trial = self._trial(start)
        for count in range(maxiter + 1):
            if trial.gain <= 1e-10 * trial.length + trial.noise:
                return Descent(trial, count, True)
            if count == maxiter or (following := self._advance(trial)) is None:
                break
            trial = following
        return Descent(trial, count, False)

    def _advance(self, trial: _Trial) -> _Trial | None:
        # No step bends a column by more than a few times its whole range.
        most = np.maximum(np.maximum(3 / self.spans, 1.0), np.abs(trial.powers) / 2)
        step = trial.step / max(1.0, float(np.abs(trial.step / most).max()))
        if (np.sign(step) * trial.powers >= self._reach).any():
            return None
        for _ in range(_HALVINGS):
            following = self._trial(np.clip(trial.powers + step, -self._reach, self._reach))
            if following.length <= trial.length * (1 + 1e-11) + trial.noise:
                return following
            step = step / 2
        return None


def _rank(found: list[Descent], new: Descent) -> None:
    found.insert(next((k for k, old in enumerate(found) if new.is_below(old)), len(found)), new)


def _least_squares(matrix: Floats, target: Floats) -> Floats:
    lengths = norms(matrix)
    lengths[lengths == 0] = 1.0
    return np.asarray((np.linalg.lstsq(matrix / lengths, target, rcond=None)[0].T / lengths).T)
