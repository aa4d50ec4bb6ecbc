"""The two ways to update the response's transformation, and the loop that alternates them."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from linmod.estimators.alternating.backfitting import Backfit, Smoothing
from linmod.estimators.alternating.grid import Grid
from linmod.estimators.alternating.supersmoother import RunningLines
from linmod.types import Floats

# A choice among spans can flip back and forth for ever, so it is made in only this many rounds.
_ADAPTIVE_ROUNDS = 10
# At first the spread bends for want of additivity, and a bend put into θ would stay there.
_STRAIGHT_ROUNDS = 4
_NARROWER_SPANS = (0.6, 0.3)
# Steps that shrink more slowly than this would still be moving after hundreds of rounds.
_SLOWEST_RATE = 0.98

#: From θ at the knots, the sum of the predictors' transformations, and the round.
Update = Callable[[Floats, Floats, int], Floats]


@dataclass(frozen=True, eq=False)
class Outcome:
    #: θ at the knots of the response.
    response: Floats
    iterations: int
    converged: bool


def expected(smoothing: Smoothing, response: Floats, total: Floats, count: int) -> Floats:
    """Breiman and Friedman's step: θ is the mean of the sum, given the response."""
    return smoothing(total, count <= _ADAPTIVE_ROUNDS)


class Stabilizer:
    """Tibshirani's step: compose θ with the integral of one over the residuals' spread.

    The steps compound, so chasing a change in spread that no θ can remove would bend θ until it
    explained nothing. After a step that worsens the fit and hardly evens the spread, the later
    ones are half as long.
    """

    def __init__(self, grid: Grid) -> None:
        self._grid, self._share = grid, 1.0
        self._unexplained, self._unevenness, self._was_bent = np.inf, np.inf, False

    def __call__(self, response: Floats, total: Floats, count: int) -> Floats:
        grid, weights = self._grid, self._grid.weights
        squares = (grid.at_rows(response) - total) ** 2 * (weights.masses / weights.counts)
        if (unexplained := float(weights.counts @ squares)) < 1e-20 or np.ptp(total) < 1e-10:
            return response
        # The floor keeps a residual that happens to be near zero from pulling the curve down.
        logs = np.log(squares * (weights.counts.sum() / unexplained) + 1e-4) / 2
        # These residuals are whitened, so they count alike.
        levels = Grid.of(total, weights.unweighted())
        may_bend = _STRAIGHT_ROUNDS < count <= _ADAPTIVE_ROUNDS
        spread, is_bent = _log_spread(levels, logs, may_bend=may_bend)
        self._judge_last_step(unexplained, levels.deviation(spread), is_bent)
        knots = np.union1d(levels.knots, response)
        slopes = np.exp(-self._share * np.interp(knots, levels.knots, spread))
        integral = np.append(0.0, np.cumsum(np.diff(knots) * (slopes[1:] + slopes[:-1]) / 2))
        return np.asarray(np.interp(response, knots, integral))

    def _judge_last_step(self, unexplained: float, unevenness: float, is_bent: bool) -> None:
        # A step should remove its share of the unevenness, and a quarter of that is enough. A
        # curve sees more unevenness than a line does, so only like is compared with like.
        enough = (1 - self._share / 4) * self._unevenness
        if is_bent == self._was_bent and unevenness > enough and unexplained > self._unexplained:
            self._share /= 2
        self._unexplained, self._unevenness, self._was_bent = unexplained, unevenness, is_bent


def _log_spread(levels: Grid, logs: Floats, *, may_bend: bool) -> tuple[Floats, bool]:
    """One line through the log sizes, unless running lines cross-validate clearly better.

    Every round compounds the bends of this curve, so those of mere noise would ruin θ.
    """
    weights, means = levels.weights, levels.means(logs)
    line = RunningLines(levels, 1.0)
    best = straight = line(means)
    if may_bend:
        least = line.errors(logs, best) ** 2
        for lines in (RunningLines(levels, span) for span in _NARROWER_SPANS):
            errors = lines.errors(logs, smooth := lines(means)) ** 2
            chance = 2 * (weights.variance(least - errors) / weights.counts.sum()) ** 0.5
            if weights.mean(least - errors) > max(chance, 0.01 * weights.mean(least)):
                best, least = smooth, errors
    return best, best is not straight


def _standardized(grid: Grid, values: Floats) -> Floats | None:
    rows = grid.at_rows(values)
    deviation = grid.weights.variance(rows) ** 0.5
    return (values - grid.weights.mean(rows)) / deviation if deviation > 1e-12 else None


def alternate(grid: Grid, backfit: Backfit, update: Update, tol: float, maxiter: int) -> Outcome:
    """Update θ and the predictors' transformations in turn, until R² settles.

    Running lines can amplify a curve that two related variables share, and the curves then drift
    or swing without end. So each time that the steps stop shrinking, the later ones are halved.
    """
    response = _standardized(grid, (grid.knots - grid.knots[0]) / np.ptp(grid.knots))
    assert response is not None
    backfit.start(grid.at_rows(response))
    unexplained: list[float] = []
    share, last_size = 1.0, np.inf
    for count in range(1, maxiter + 1):
        aim = None if count == 1 else _standardized(grid, update(response, backfit.total, count))
        # Where the predictors explain nothing, no transformation is better than another.
        step = np.zeros_like(response) if aim is None else aim - response
        if (moved := _standardized(grid, response + share * step)) is not None:
            response = moved
        target = grid.at_rows(response)
        size = math.hypot(
            grid.deviation(step), *backfit.sweep(target, count <= _ADAPTIVE_ROUNDS, share)
        )
        unexplained.append(grid.weights.variance(target - backfit.total))
        if count > _STRAIGHT_ROUNDS and np.ptp(unexplained[-4:]) <= tol:
            return Outcome(response, count, True)
        if count > _ADAPTIVE_ROUNDS + 1 and size > _SLOWEST_RATE * last_size:
            share /= 2
        last_size = size
    return Outcome(response, maxiter, False)
