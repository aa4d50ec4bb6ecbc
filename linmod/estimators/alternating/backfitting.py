"""The alternation: backfit the predictors' transformations, then update the response's."""

import math
from collections.abc import Callable, Mapping
from dataclasses import replace

import numpy as np
from scipy.optimize import isotonic_regression

from linmod.core.fit import LeastSquaresFit
from linmod.design.layout import TermColumns
from linmod.display.progress import shown_steps
from linmod.errors import OptionError
from linmod.estimators.alternating.curves import Curve, term_values
from linmod.estimators.alternating.supersmoother import Grid, RunningLines, Supersmoother, Weights
from linmod.inference.comparison import effects_of
from linmod.linalg.triangle import solve
from linmod.smoothers import Smoother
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


class Smoothing:
    """Estimates of `E[values | x]`, as values at the knots of x."""

    def __init__(
        self, label: str, x: Floats, weights: Weights, smoother: Smoother | None, kind: str
    ) -> None:
        self.grid = Grid.of(x, weights)
        self._label, self._x, self._kind = label, x, kind
        self._smoother = Supersmoother(self.grid) if smoother is None else smoother

    def __call__(self, values: Floats, adapt: bool = True) -> Floats:
        grid, smoother = self.grid, self._smoother
        if self._kind == "linear" or len(grid.knots) == 2:
            return self._line(values)
        if isinstance(smoother, Supersmoother):
            smooth = smoother(values, adapt)
        else:
            masses, counts = grid.weights.masses, grid.weights.counts
            try:
                fitted = smoother.fit(self._x, values, weights=masses / counts, freq_weights=counts)
            except OptionError as error:
                raise OptionError(f"The smoother does not suit {self._label}: {error}") from None
            smooth = fitted.predict(grid.knots)
        if self._kind != "monotone":
            return smooth
        rising = isotonic_regression(smooth, weights=grid.masses).x
        falling = isotonic_regression(smooth, weights=grid.masses, increasing=False).x
        return min(rising, falling, key=lambda curve: float(grid.masses @ (curve - smooth) ** 2))

    def expectation(self, response: Floats, total: Floats, count: int) -> Floats:
        """Breiman and Friedman's `Update`: θ is the mean of the sum, given the response."""
        return self(total, adapt=count <= _ADAPTIVE_ROUNDS)

    def _line(self, values: Floats) -> Floats:
        grid, weights = self.grid, self.grid.weights
        places = (grid.knots - grid.knots[0]) / np.ptp(grid.knots)
        places -= weights.mean(grid.at_rows(places))
        x = grid.at_rows(places)
        slope = weights.mean(x * values) / weights.mean(x * x)
        return np.asarray(weights.mean(values) + places * slope)


class Backfit:
    """Factors and linear terms are fitted together by least squares, and the rest in turn."""

    def __init__(
        self,
        fit: LeastSquaresFit,
        weights: Weights,
        kinds: Mapping[str, str],
        smoother: Smoother | None,
    ) -> None:
        self._fit, self._weights, split = fit, weights, fit.factorization.split
        #: By the column of each smoothed term: its smoother, and its values at the knots.
        self._smooths: dict[int, Smoothing] = {}
        self._values: dict[int, Floats] = {}
        for term in fit.layout.terms:
            if (kind := kinds[term.label]) in ("smooth", "monotone"):
                x = term_values(fit.design, term)
                self._smooths[term.columns[0]] = Smoothing(term.label, x, weights, smoother, kind)
        self._columns = np.setdiff1d(split.kept, list(self._smooths))
        basis, triangle = np.linalg.qr(split.triangle[:, self._columns])
        self._solver = solve(triangle, basis.T)
        self._coefficients = np.zeros(fit.layout.n_columns)
        #: The sum of the transformations in each row.
        self.total = np.zeros(len(weights.masses))

    def start(self, target: Floats) -> None:
        """Take the linear fit as the first estimate."""
        fit = self._fit
        self._coefficients = fit.basis @ effects_of(fit, target)
        self.total = fit.design.times(self._coefficients)
        for column, smooth in self._smooths.items():
            knots = smooth.grid.knots
            self._values[column] = (knots - knots[0]) * self._coefficients[column]

    def sweep(self, target: Floats, adapt: bool, share: float) -> list[float]:
        """Move each term a share of the way to the smooth of the others' residuals.

        Returns the size of each whole step.
        """
        fit, residuals, sizes = self._fit, target - self.total, []
        for column, smooth in self._smooths.items():
            residuals += smooth.grid.at_rows(self._values[column])
            step = smooth(residuals, adapt) - self._values[column]
            sizes.append(smooth.grid.deviation(step))
            self._values[column] += share * step
            residuals -= smooth.grid.at_rows(self._values[column])
        if len(self._columns) == 1:
            residuals -= self._weights.mean(residuals)
        else:
            change = np.zeros(fit.layout.n_columns)
            change[self._columns] = self._solver @ effects_of(fit, residuals)
            self._coefficients += change
            residuals -= fit.design.times(change)
        self.total = target - residuals
        return sizes

    def curve(self, term: TermColumns) -> tuple[Curve, Floats]:
        """A term's transformation, centred, and its value in each row.

        A factor's knots number its levels.
        """
        block, own = term.blocks[0], self._coefficients[term.columns]
        x, column = term_values(self._fit.design, term), term.columns[0]
        if block.factors:
            curve = Curve(np.arange(float(block.n_cells)), block.matrix @ own)
        elif column in self._smooths:
            curve = self._smooths[column].grid.curve(self._values[column])
        else:
            ends = np.array([x.min(), x.max()])
            curve = Curve(ends, (ends - ends[0]) * own, is_line=True)
        values = curve(x)
        mean = self._weights.mean(values)
        return replace(curve, values=curve.values - mean), values - mean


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
        levels = Grid.of(total, replace(weights, masses=weights.counts / weights.counts.sum()))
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


def alternate(
    grid: Grid, backfit: Backfit, update: Update, tol: float, maxiter: int
) -> tuple[Floats, int, bool]:
    """Update θ and the predictors' transformations in turn, until R² settles.

    Running lines can amplify a curve that two related variables share, and the curves then drift
    or swing without end. So each time that the steps stop shrinking, the later ones are halved.

    Returns θ at the knots of the response, the number of rounds, and whether R² settled.
    """
    response = _standardized(grid, (grid.knots - grid.knots[0]) / np.ptp(grid.knots))
    assert response is not None
    backfit.start(grid.at_rows(response))
    unexplained: list[float] = []
    share, last_size = 1.0, np.inf
    for count in shown_steps("Transformations", maxiter, first=1):
        aim = None if count == 1 else _standardized(grid, update(response, backfit.total, count))
        # Where the predictors explain nothing, no transformation is better than another.
        step = np.zeros_like(response) if aim is None else aim - response
        if (moved := _standardized(grid, response + share * step)) is not None:
            response = moved
        target = grid.at_rows(response)
        sizes = backfit.sweep(target, count <= _ADAPTIVE_ROUNDS, share)
        size = math.hypot(grid.deviation(step), *sizes)
        unexplained.append(grid.weights.variance(target - backfit.total))
        if count > _STRAIGHT_ROUNDS and np.ptp(unexplained[-4:]) <= tol:
            return response, count, True
        if count > _ADAPTIVE_ROUNDS + 1 and size > _SLOWEST_RATE * last_size:
            share /= 2
        last_size = size
    return response, maxiter, False
