"""The exact solution of a quantile regression, by the simplex method with long steps."""

from dataclasses import dataclass, replace

import numpy as np

from linmod.estimators.quantile.columns import smallest, typical_size
from linmod.estimators.quantile.interior import approach
from linmod.estimators.quantile.linear_program import LinearProgram, Vertex
from linmod.types import EPSILON, Floats, Ints

_MOST_ROUNDS = 6
_PIVOTS_PER_INVERSE = 40


@dataclass(frozen=True, eq=False)
class Solution:
    vertex: Vertex
    #: Whether the conditions for an optimum were found to hold.
    is_optimal: bool
    #: If it was sought and there is one, the optimum on the far side of them all.
    rival: Floats | None
    n_pivots: int


def solve_quantile(
    program: LinearProgram,
    q: float,
    start: Floats,
    most_pivots: int | None = None,
    *,
    seek_rival: bool = False,
) -> Solution:
    """The optimal vertex; of several, that with the lowest fitted values in total."""
    columns = program.columns
    if not columns.rank:
        return Solution(Vertex(np.arange(0), start, columns.target.copy()), True, None, 0)
    vertex = _first_vertex(program, q, start)
    if not vertex.residuals.any():
        return Solution(vertex, True, None, 0)
    usual = 10_000 + 500 * columns.rank
    budget = most_pivots or usual
    preference, left = _preference(program), budget
    for _ in range(_MOST_ROUNDS):
        walk = Walk(program, q, vertex, left)
        walk.descend()
        walk.slide(preference)
        vertex, left = program.vertex(walk.rows.copy()) if walk.left < left else vertex, walk.left
        if is_optimal := walk.proves_optimal(vertex):
            break
    if not (seek_rival and is_optimal):
        return Solution(vertex, is_optimal, None, budget - left)
    # The lowest and the highest optimum in a generic direction coincide only if there is just one.
    walk.left = max(budget, usual)
    walk.slide(-preference)
    rival = program.vertex(walk.rows).coefficients if vertex.residuals[walk.rows].any() else None
    return Solution(vertex, is_optimal, rival, budget - left)


def _first_vertex(program: LinearProgram, q: float, start: Floats) -> Vertex:
    columns = program.columns
    spread = typical_size(columns.residuals(start))
    if (about_centre := typical_size(columns.target)) < spread:
        # Outliers have made the start worse than none.
        start, spread = np.zeros(columns.rank), about_centre
    # Small real jitters show the interior-point method the ties as the walk will break them.
    jitter = max(1e-3 * spread / len(columns.target), 100 * columns.rounding(start))
    jittered = replace(columns, target=columns.target + jitter * program.jitters)
    near = approach(replace(program, columns=jittered), q, start)
    return program.vertex(program.nearest_rows(jittered.residuals(near)))


def _preference(program: LinearProgram) -> Floats:
    """The total of the fitted values, tilted so that no edge is level, whatever the units."""
    columns = program.columns
    total = columns.transposed_times(program.costs) @ columns.basis
    tilt = np.random.default_rng(0).standard_normal(columns.rank)
    size = np.linalg.norm(total) + 1e-3 * float(program.costs @ program.row_norms)
    return np.asarray((total + 1e-4 * size * tilt) @ columns.triangle)


class Walk:
    """A walk from vertex to vertex. An edge lets one row of the vertex go above or below the plane.

    A residual is the pair (residual, jittered), compared in that order. No two rows then tie, so
    each pivot makes progress, and the walk cannot cycle.
    """

    def __init__(self, program: LinearProgram, q: float, start: Vertex, most_pivots: int) -> None:
        self._program, self._columns, self._q = program, program.columns, q
        self.rows, self.left = start.rows.copy(), most_pivots
        self._matrix = self._columns.rows(self.rows)
        self._inverse: Floats = np.asarray(np.linalg.inv(self._matrix), dtype=np.float64)
        self._residuals = start.residuals.copy()
        jitters = program.jitters
        self._jittered = jitters - self._columns.times(self._inverse @ jitters[self.rows])
        self._price_edges()

    def _price_edges(self) -> None:
        """Find each row's side, the loss's slope along each edge, and what counts as level."""
        program, q, rows = self._program, self._q, self.rows
        self._residuals[rows] = self._jittered[rows] = 0.0
        self._is_below = (self._residuals < 0) | ((self._residuals == 0) & (self._jittered < 0))
        pulls, own = program.costs * (q - self._is_below), program.costs[rows]
        pulls[rows] = 0.0
        gradient = self._columns.transposed_times(pulls)
        duals = gradient @ self._inverse
        duals += (gradient - duals @ self._matrix) @ self._inverse
        self._slopes = np.array([(1 - q) * own - duals, q * own + duals])
        masses = np.abs(program.masses - own @ np.abs(self._matrix))
        errors = 16 * EPSILON * (q * masses + np.abs(duals) @ np.abs(self._matrix))
        errors += self._columns.data_rounding * np.sqrt(pulls @ pulls + duals @ duals)
        self._tolerances = errors @ np.abs(self._inverse) + 16 * EPSILON * q * own

    def descend(self) -> None:
        """Follow falling edges until there are none."""
        while self.left and (is_falling := self._slopes < -self._tolerances).any():
            lengths = np.linalg.norm(self._columns.triangle @ self._inverse, axis=0)
            if not self._pivot(np.where(is_falling, self._slopes / lengths, 0.0)):
                return

    def slide(self, preference: Floats) -> None:
        """Follow level edges for as long as they lower `preference @ coefficients`."""
        while self.left:
            changes = np.outer([1, -1], preference @ self._inverse)
            changes[self._slopes > self._tolerances] = 0.0
            if changes.min() >= 0 or not self._pivot(changes):
                return

    def proves_optimal(self, vertex: Vertex) -> bool:
        """Whether no edge falls, with the rows on the sides that fresh residuals put them."""
        is_misplaced = (self._is_below != (vertex.residuals < 0)) & (vertex.residuals != 0)
        return bool(np.all(self._slopes >= -2 * self._tolerances) and not is_misplaced.any())

    def _pivot(self, scores: Floats) -> bool:
        """Go along the edge of least score to where the loss turns up; False if it never does."""
        side, place = divmod(int(scores.argmin()), len(self.rows))
        direction = self._inverse[:, place].copy()
        misses = self._matrix @ direction
        misses[place] -= 1.0
        direction -= self._inverse @ misses
        rates = self._columns.times(-direction if side else direction)
        # Rows that the edge's fixed rows determine must not move at all.
        noise = 16 * EPSILON * float(self._columns.sizes @ np.abs(direction))
        rates[np.abs(rates) <= noise + self._columns.data_rounding @ np.abs(direction)] = 0.0
        rates[self.rows] = 0.0
        tolerance = self._tolerances[place]
        entering = self._advance(rates, max(-self._slopes[side, place] - tolerance, tolerance))
        if entering is None:
            return False
        step, jittered_step, row = entering
        self._jittered -= jittered_step * rates
        sign, leaving = (1.0 if side else -1.0), self.rows[place]
        self._residuals[leaving], self._jittered[leaving] = sign * step, sign * jittered_step
        self._exchange(place, row)
        self._price_edges()
        return True

    def _advance(self, rates: Floats, fall: float) -> tuple[float, float, int] | None:
        """Move the residuals until the rows crossed have raised the slope by `fall`.

        Returns the two parts of the step, and the row at which it ends.
        """
        ahead = np.flatnonzero((rates != 0) & (self._is_below == (rates < 0)))
        if not ahead.size:
            return None
        speeds = rates[ahead]
        rises, steps = self._program.costs[ahead] * np.abs(speeds), self._residuals[ahead] / speeds
        step = float(steps[_first_to_reach(steps, rises, fall)])
        is_tied = np.abs(steps - step) <= 1e-13 * step
        tied = ahead[is_tied]
        if step:
            fall -= rises[(steps < step) & ~is_tied].sum()
            self._residuals -= step * rates
            self._residuals[tied] = 0.0
        jittered_steps = self._jittered[tied] / rates[tied]
        last = _first_to_reach(jittered_steps, rises[is_tied], fall)
        return step, float(jittered_steps[last]), int(tied[last])

    def _exchange(self, place: int, row: int) -> None:
        self.rows[place], self.left = row, self.left - 1
        self._matrix[place] = self._columns.rows(self.rows[place : place + 1])[0]
        if not self.left % _PIVOTS_PER_INVERSE:
            self._inverse[:] = np.linalg.inv(self._matrix)
            return
        shares = self._matrix[place] @ self._inverse
        column = self._inverse[:, place] / shares[place]
        self._inverse -= np.outer(column, shares)
        self._inverse[:, place] = column


def _first_to_reach(steps: Floats, rises: Floats, total: float) -> int:
    """In order of step, the first entry by which the rises add up to `total`; else the last."""
    count = 64
    while True:
        order: Ints = smallest(steps, count)
        place = int(np.searchsorted(np.cumsum(rises[order]), total))
        if place < len(order) or count >= len(steps):
            return int(order[min(place, len(order) - 1)])
        count *= 16
