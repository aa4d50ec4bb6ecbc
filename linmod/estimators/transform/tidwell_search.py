"""Least squares over the powers of some predictors: a scan, then Newton's method."""

import copy
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import combinations

import numpy as np

from linmod.core.fit import LeastSquaresFit
from linmod.core.problem import Problem
from linmod.core.solver import triangle_of
from linmod.design.layout import ColumnBlock, TermColumns
from linmod.design.matrix import Design
from linmod.design.whitening import Whitener
from linmod.display.progress import shown_steps
from linmod.estimators.transform.functions import log_ratio, power_derivatives
from linmod.estimators.transform.inputs import geometric_mean
from linmod.linalg.triangle import norm, norms
from linmod.types import EPSILON, Floats, Ints, Mask

_HALVINGS = 30
# Past a ratio of e^60 from its centre, a column is an indicator of its most extreme row.
_MOST_EXPONENT = 60.0
_SCANNED_POWERS = 33
_DESCENTS_PER_SCAN = 6
# A sample of the rows can misjudge which of two minima is the lower by about this share.
_SAMPLING_ERROR = 0.02
# Up to this many variables, every combination of their powers is tried. Beyond it, every pair's.
_MOST_CROSSED = 3
_MOST_ROWS, _SAMPLED_ROWS, _TAIL_ROWS = 20_000, 4000, 200
# Keeps two columns that are alike to rounding from seeming to fit anything.
_RIDGE = 1e-13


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

    def __init__(self, fit: LeastSquaresFit, blocks: list[ColumnBlock]) -> None:
        self._fit, self._blocks = fit, blocks
        self._problem = replace(fit.problem, design=fit.design)
        vectors = [fit.design.vectors[block.vectors[0]] for block in blocks]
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
        for block, own in zip(self._blocks, columns, strict=True):
            vectors[block.vectors[0]] = own[0]
        for added in [*(own[k] for k in range(1, order + 1) for own in columns), *extra]:
            name = f"derivative {len(vectors)}"
            block = ColumnBlock((len(vectors),), (), (), np.array([layout.n_columns]))
            term = TermColumns(name, frozenset([name]), (block,))
            layout = replace(layout, names=(*layout.names, name), terms=(*layout.terms, term))
            vectors.append(added)
        return Design.centred(layout, vectors, design.codes, design.n_rows)

    def _reduced(self, design: Design) -> tuple[Floats, float]:
        """The powers, added columns and response in a few rows, less their fit on the other terms.

        Also the length of the response.
        """
        problem = Problem.centred(design, self._problem.target, self._problem.whitener)
        triangle = triangle_of(problem, "auto")[0]
        own = [int(block.columns[0]) for block in self._blocks]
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
        # Go on with all the rows, from each distinct end that could be the best.
        rough = [descent.trial for descent in sample._explore(maxiter)]
        found: list[Descent] = []
        starts: list[Floats] = []
        for trial in rough:
            is_new = all((np.abs(trial.powers - s) * self.spans).max() > 0.1 for s in starts)
            if is_new and trial.length <= (1 + _SAMPLING_ERROR) * rough[0].length:
                starts.append(trial.powers)
                _rank(found, self._descend(trial.powers, maxiter))
        return found

    def _explore(self, maxiter: int) -> list[Descent]:
        found = [self._descend(np.ones(len(self._blocks)), maxiter)]
        while True:
            best = found[0]
            for start in self._scan(best.powers)[:_DESCENTS_PER_SCAN]:
                _rank(found, self._descend(start, maxiter))
            # The scan holds some powers at the best so far, so a new best can show it more.
            if found[0] is best or not found[0].converged:
                return found

    def _on_fewer_rows(self) -> "PowerSearch | None":
        problem, keys = self._problem, [*self._logs, self._fit.residuals]
        chosen = representative_rows(keys) if problem.whitener.correlation is None else None
        if chosen is None:
            return None
        rows, multiples = chosen
        sample, part = copy.copy(self), problem.take(rows)
        weights = multiples * (1.0 if part.whitener.weights is None else part.whitener.weights)
        sample._problem = replace(part, whitener=Whitener(weights))
        sample._logs = [logs[rows] for logs in self._logs]
        return sample

    def _scan(self, powers: Floats) -> list[Floats]:
        # Steps are even where a power bends its column a little, and then grow geometrically.
        ends = np.arcsinh(0.999 * self._reach * self.spans)
        grids = np.sinh(np.linspace(-ends, ends, _SCANNED_POWERS)).T / self.spans[:, None]
        grids = np.sort(np.column_stack([grids, powers]))
        pairs = zip(self._logs, grids, strict=True)
        extra = [self._columns(logs, power, 0)[0] for logs, grid in pairs for power in grid]
        return _low_points(self._reduced(self.design(powers, 1, extra))[0], grids, powers)

    def are_extreme(self, powers: Floats) -> Mask:
        """Which powers leave little of their columns but the most extreme rows."""
        return np.asarray(np.abs(powers) > self._reach / 2)

    def _descend(self, start: Floats, maxiter: int) -> Descent:
        trial = self._trial(start)
        for count in shown_steps("Box-Tidwell", maxiter + 1):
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


def _low_points(reduced: Floats, grids: Floats, held: Floats) -> list[Floats]:
    """The powers on a lattice that fit better than their neighbours, with the best first.

    `reduced` has a column for each variable at its `held` power, then one for each derivative
    there, one for each power in `grids`, which has a row for each variable, and the response.
    """
    from scipy.ndimage import minimum_filter

    count, found = len(held), []
    for group in map(list, combinations(range(count), count if count <= _MOST_CROSSED else 2)):
        # With their derivatives in the fit, the held powers follow the group's to first order.
        others = np.setdiff1d(np.arange(count), group)
        basis = np.linalg.qr(reduced[:, np.append(others, count + others)])[0]
        columns = 2 * count + np.arange(grids.size).reshape(grids.shape)[group]
        rest = reduced[:, np.append(columns, -1)]
        ssr = _lattice_ssr(rest - basis @ (basis.T @ rest), len(group))
        for places in np.argwhere(ssr == minimum_filter(ssr, 3, mode="nearest")):
            powers = held.copy()
            powers[group] = grids[group, places]
            if (powers != held).any():
                found.append((float(ssr[tuple(places)]), powers))
    return [powers for _, powers in sorted(found, key=lambda pair: pair[0])]


def _lattice_ssr(matrix: Floats, count: int) -> Floats:
    """The ssr of the last column on one column from each of `count` equal runs of the others."""
    size, lengths = (matrix.shape[1] - 1) // count, norms(matrix[:, :-1])
    units = matrix[:, :-1] / np.where(lengths > 0, lengths, 1.0)
    cross, pulls = units.T @ units + _RIDGE * np.eye(len(lengths)), matrix[:, -1] @ units
    chosen = np.indices([size] * count).reshape(count, -1).T + size * np.arange(count)
    slopes = np.linalg.solve(cross[chosen[:, :, None], chosen[:, None]], pulls[chosen, None])
    explained = (slopes[:, :, 0] * pulls[chosen]).sum(axis=1)
    return np.reshape(matrix[:, -1] @ matrix[:, -1] - explained, [size] * count)


def representative_rows(keys: Sequence[Floats]) -> tuple[Ints, Floats] | None:
    """Some of many rows, and how many each stands for. None if the rows are few.

    A large power fits the most extreme rows alone, so both tails of each key are kept whole.
    """
    if (n_rows := len(keys[0])) <= _MOST_ROWS:
        return None
    is_tail = np.zeros(n_rows, dtype=bool)
    for key in keys:
        order = np.argpartition(key, [_TAIL_ROWS, -_TAIL_ROWS])
        is_tail[order[:_TAIL_ROWS]] = is_tail[order[-_TAIL_ROWS:]] = True
    tails, others = np.flatnonzero(is_tail), np.flatnonzero(~is_tail)
    drawn = np.random.default_rng(0).choice(others, min(_SAMPLED_ROWS, len(others)), replace=False)
    multiples = np.repeat([1.0, len(others) / len(drawn)], [len(tails), len(drawn)])
    return np.append(tails, drawn), multiples
