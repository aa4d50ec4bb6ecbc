"""A nearly optimal quantile fit, by an interior-point method on the rows that matter.

It only saves the simplex method work: nothing here decides the answer.
"""

from collections.abc import Callable

import numpy as np

from linmod.display.progress import shown_steps
from linmod.estimators.quantile.columns import Columns, typical_size
from linmod.estimators.quantile.linear_program import LinearProgram
from linmod.types import Floats, Ints, Mask

_MOST_STEPS = 60
_MOST_BANDS = 8
_NEWTON_STEPS = 2
_LEAST_BAND = 1000
# How much of the way to the boundary a step goes.
_DAMPING = 0.9995


def approach(program: LinearProgram, q: float, start: Floats) -> Floats:
    """Portnoy and Koenker's preprocessing: pool the rows that a rough fit puts on one side."""
    columns, costs = program.columns, program.costs
    n_rows, rank = len(costs), columns.rank
    size = _LEAST_BAND + int((n_rows / 2) ** (2 / 3) * rank ** (1 / 3)) + 10 * rank
    if 3 * size > n_rows:
        return _interior_point(columns, costs, q, start, precisely=True)
    coefficients, residuals = _rough_fit(program, q, start, size)
    is_near = np.zeros(n_rows, dtype=bool)
    is_near[_nearest(program, residuals, size)[0]] = True
    for _ in range(_MOST_BANDS):
        pooled, pooled_costs = _pooled(columns, costs, is_near, residuals > 0)
        found = _interior_point(pooled, pooled_costs, q, coefficients, precisely=True)
        is_misplaced = ~is_near & ((columns.residuals(found) > 0) != (residuals > 0))
        if not is_misplaced.any():
            break
        # A band that is too narrow can send the fit far astray, where it says nothing useful.
        if np.count_nonzero(is_misplaced) < size / 2:
            is_near |= is_misplaced
        else:
            size *= 3
            is_near[_nearest(program, residuals, size)[0]] = True
    return found


def _nearest(program: LinearProgram, residuals: Floats, count: int) -> tuple[Ints, float]:
    """The rows nearest the plane, for how unsure their fit is, and the distance of the last."""
    distances = np.abs(residuals) / np.maximum(program.row_norms, 1e-150)
    count = min(count, len(distances))
    rows = np.argpartition(distances, count - 1)[:count]
    return rows, float(distances[rows[-1]])


def _rough_fit(program: LinearProgram, q: float, start: Floats, size: int) -> tuple[Floats, Floats]:
    """The coefficients of a subsample after Newton steps on all the rows, and their residuals."""
    columns, costs = program.columns, program.costs
    # Rows are drawn by their pull, so that rare levels and heavy weights are not missed.
    pulls = costs * program.row_norms
    chances = np.minimum(pulls * (size / pulls.sum()), 1.0)
    drawn = np.flatnonzero(np.random.default_rng(1).random(len(costs)) < chances)
    drawn_costs = costs[drawn] / chances[drawn]
    coefficients = _interior_point(columns.take(drawn), drawn_costs, q, start, precisely=False)
    residuals = columns.residuals(coefficients)
    for _ in range(_NEWTON_STEPS):
        # The loss's curvature is the density of the rows near the plane.
        near, width = _nearest(program, residuals, 2 * size)
        densities = costs[near] / np.maximum(program.row_norms[near], 1e-150)
        signs = costs * (q - (residuals < 0))
        change = 2 * width * _solver(columns.take(near), densities)(columns.transposed_times(signs))
        moved = columns.residuals(coefficients + change)
        # The loss falls by the linear part, less what the rows that cross the plane add.
        crossed = np.flatnonzero((moved < 0) != (residuals < 0))
        if not signs @ (residuals - moved) > costs[crossed] @ np.abs(moved[crossed]):
            break
        coefficients, residuals = coefficients + change, moved
    return coefficients, residuals


def _solver(columns: Columns, weights: Floats) -> Callable[[Floats], Floats]:
    """What solves `W' diag(weights) W x = b`."""
    gram, basis = columns.gram(weights), columns.basis
    # Some of the rows may leave a direction free, and the system must stay solvable.
    gram[np.diag_indices_from(gram)] += 1e-14 * np.trace(gram)
    return lambda right: np.asarray(basis @ np.linalg.solve(gram, right @ basis))


def _pooled(
    columns: Columns, costs: Floats, is_near: Mask, is_above: Mask
) -> tuple[Columns, Floats]:
    """The near rows, and then one row for the mean of the others on each side."""
    sides = [costs * side for side in (is_above & ~is_near, ~is_above & ~is_near) if side.any()]
    totals = np.array([side.sum() for side in sides])
    sums = np.array([columns.transposed_times(side) for side in sides]).reshape(-1, columns.rank)
    targets = np.array([side @ columns.target for side in sides])
    near = np.flatnonzero(is_near)
    pooled = columns.take(near).extended(sums / totals[:, None], targets / totals)
    return pooled, np.append(costs[near], totals)


def _interior_point(
    columns: Columns, costs: Floats, q: float, start: Floats, *, precisely: bool
) -> Floats:
    """Mehrotra's predictor-corrector steps, until the vertex shows, or else until near it.

    Each residual is split as `parts[0] - parts[1]`, and each cost as `slacks[0] + slacks[1]`. At
    the optimum a part or its slack is zero, and `W' slacks[0]` is `q W' costs`.
    """
    residuals, coefficients = columns.residuals(start), start
    typical_cost = typical_size(costs)
    n_resolved = min(2 * columns.rank if precisely else len(costs) // 20, len(costs) - 1)
    if not residuals.any():
        return start
    margins = typical_size(residuals) * typical_cost / costs
    slacks = np.outer([q, 1 - q], costs)
    parts = np.maximum([residuals, -residuals], 0.0) + margins
    for _ in shown_steps("Quantile fit", _MOST_STEPS):
        gap = float(np.vdot(slacks, parts))
        resolution = np.partition(np.abs(parts[0] - parts[1]), n_resolved)[n_resolved]
        enough = max(resolution * (1e-3 if precisely else 1), columns.rounding(coefficients))
        if gap <= typical_cost * enough:
            break
        with np.errstate(all="ignore"):
            change, slacks, parts = _step(columns, slacks, parts, gap)
        if not np.isfinite(change).all():
            break
        coefficients = coefficients + change
    return coefficients


def _step(
    columns: Columns, slacks: Floats, parts: Floats, gap: float
) -> tuple[Floats, Floats, Floats]:
    """The change in the coefficients, and the new slacks and parts."""
    inverses = 1 / slacks
    ratios = parts * inverses
    weights = 1 / (ratios[0] + ratios[1])
    solve = _solver(columns, weights)

    def direction(aims: Floats) -> tuple[Floats, Floats, Floats, float, float]:
        """Newton's step towards products `parts * slacks` of `(parts + aims) * slacks`."""
        pull = aims[1] - aims[0]
        change = solve(columns.transposed_times(weights * pull))
        slack_changes = np.empty_like(slacks)
        np.multiply(weights, pull - columns.times(change), out=slack_changes[1])
        np.negative(slack_changes[1], out=slack_changes[0])
        part_changes = aims - ratios * slack_changes
        slack_step = _DAMPING / max(-(slack_changes * inverses).min(), _DAMPING)
        part_step = _DAMPING / max(-(part_changes / parts).min(), _DAMPING)
        return change, slack_changes, part_changes, slack_step, part_step

    _, slack_changes, part_changes, slack_step, part_step = direction(-parts)
    reached = np.vdot(slacks + slack_step * slack_changes, parts + part_step * part_changes)
    centre = (reached / gap) ** 3 * gap / parts.size
    aims = (centre - slack_changes * part_changes) * inverses - parts
    change, slack_changes, part_changes, slack_step, part_step = direction(aims)
    return part_step * change, slacks + slack_step * slack_changes, parts + part_step * part_changes
