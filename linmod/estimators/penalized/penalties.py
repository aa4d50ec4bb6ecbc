"""The penalties. Each solves a standardized problem along a falling sequence of alphas."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from linmod.estimators.penalized.active_set import ActiveSetSolver
from linmod.estimators.penalized.lars import interpolated, lasso_knots
from linmod.estimators.penalized.standardized import Standardized
from linmod.types import Floats

N_ALPHAS = 100
MOST_REWEIGHTINGS = 2000


@dataclass(frozen=True, eq=False)
class Solutions:
    alphas: Floats
    #: A row for each alpha, on the standardized scale.
    coefficients: Floats
    converged: bool = True


class Penalty(Protocol):
    def grid(self, data: Standardized) -> Floats:
        """Alphas from the one that leaves (almost) nothing to one that leaves almost all."""

    def solve(self, data: Standardized, alphas: Floats) -> Solutions: ...

    def df(self, data: Standardized, solutions: Solutions) -> Floats:
        """Effective degrees of freedom, without the intercept."""


def _sparse_grid(data: Standardized, l1_ratio: float = 1.0) -> Floats:
    highest = float(np.abs(data.correlations).max(initial=0.0)) or 1.0
    depth = 1e-4 if data.rows.nobs > len(data.columns) else 1e-2
    # A hair above the first knot, so that rounding lets no column in.
    return np.asarray(np.geomspace(highest * (1 + 1e-12), highest * depth, N_ALPHAS) / l1_ratio)


def _count_nonzero(solutions: Solutions) -> Floats:
    return np.asarray(np.count_nonzero(solutions.coefficients, axis=1), dtype=np.float64)


class RidgePenalty:
    """The whole path comes from one singular value decomposition."""

    def grid(self, data: Standardized) -> Floats:
        squares = data.spectrum[1] ** 2 if len(data.spectrum[1]) else np.ones(1)
        return np.geomspace(1e3 * squares[0], max(1e-3 * squares[-1], 1e-12 * squares[0]), N_ALPHAS)

    def solve(self, data: Standardized, alphas: Floats) -> Solutions:
        left, singular, right = data.spectrum
        return Solutions(
            alphas, (data.response @ left * singular / (singular**2 + alphas[:, None])) @ right
        )

    def df(self, data: Standardized, solutions: Solutions) -> Floats:
        squares = data.spectrum[1] ** 2
        return np.asarray((squares / (squares + solutions.alphas[:, None])).sum(axis=1))


class LassoPenalty:
    def grid(self, data: Standardized) -> Floats:
        return _sparse_grid(data)

    def knots(self, data: Standardized) -> Solutions:
        return Solutions(*lasso_knots(data.matrix, data.response, data.most_rank))

    def solve(self, data: Standardized, alphas: Floats) -> Solutions:
        knots, solutions, converged = lasso_knots(
            data.matrix, data.response, data.most_rank, float(alphas.min())
        )
        return Solutions(alphas, interpolated(knots, solutions, alphas), converged)

    def df(self, data: Standardized, solutions: Solutions) -> Floats:
        return _count_nonzero(solutions)


@dataclass(frozen=True)
class ElasticPenalty:
    l1_ratio: float

    def grid(self, data: Standardized) -> Floats:
        return _sparse_grid(data, self.l1_ratio)

    def solve(self, data: Standardized, alphas: Floats) -> Solutions:
        solver, ones = ActiveSetSolver(data.matrix, data.response), np.ones(len(data.columns))
        steps = [(0 * ones, True)]
        for alpha in alphas:
            steps.append(
                solver.solve(
                    alpha * self.l1_ratio * ones, alpha * (1 - self.l1_ratio), steps[-1][0]
                )
            )
        return Solutions(alphas, np.array([s for s, _ in steps[1:]]), all(met for _, met in steps))

    def df(self, data: Standardized, solutions: Solutions) -> Floats:
        """The trace of the ridge smoother on the active columns (Zou and Hastie)."""
        values, previous, squares = [], None, np.empty(0)
        for alpha, is_active in zip(solutions.alphas, solutions.coefficients != 0, strict=True):
            if previous is None or not np.array_equal(is_active, previous):
                squares, previous = (
                    np.linalg.svd(data.matrix[:, is_active], compute_uv=False) ** 2,
                    is_active,
                )
            values.append((squares / (squares + alpha * (1 - self.l1_ratio))).sum())
        return np.array(values)


@dataclass(frozen=True)
class ScadPenalty:
    """Fan and Li's penalty is not convex. Its local minimum is followed down from large alphas."""

    a: float

    def grid(self, data: Standardized) -> Floats:
        return _sparse_grid(data)

    def df(self, data: Standardized, solutions: Solutions) -> Floats:
        return _count_nonzero(solutions)

    def solve(self, data: Standardized, alphas: Floats) -> Solutions:
        solver, grid = ActiveSetSolver(data.matrix, data.response), self.grid(data)
        lead_in = grid[grid > alphas[0]]
        steps = [(np.zeros(len(data.columns)), True)]
        for alpha in (*lead_in, *alphas):
            steps.append(self._descend(solver, alpha, steps[-1][0]))
        steps = steps[1 + len(lead_in) :]
        return Solutions(alphas, np.array([s for s, _ in steps]), all(met for _, met in steps))

    def _slopes(self, alpha: float, solution: Floats) -> Floats:
        return np.asarray(np.clip((self.a * alpha - np.abs(solution)) / (self.a - 1), 0.0, alpha))

    def _descend(
        self, solver: ActiveSetSolver, alpha: float, solution: Floats
    ) -> tuple[Floats, bool]:
        """Each weighted lasso lies above the objective and touches it here, so lowers it."""
        for _ in range(MOST_REWEIGHTINGS):
            slopes = self._slopes(alpha, solution)
            solution, is_solved = solver.solve(slopes, 0.0, solution)
            if np.all(np.abs(self._slopes(alpha, solution) - slopes) <= solver.negligible):
                return solution, is_solved
            solution = self._newton(solver, alpha, solution)
        return solution, False

    def _newton(self, solver: ActiveSetSolver, alpha: float, solution: Floats) -> Floats:
        """The objective is quadratic between bends; go downhill to its minimum or the next bend."""
        columns = np.flatnonzero(solution)
        sizes, signs = np.abs(solution[columns]), np.sign(solution[columns])
        bends = np.array([0, alpha, self.a * alpha, np.inf])
        piece = np.searchsorted(bends, sizes) - 1
        hessian = solver.cross(columns) - np.diag((piece == 1) / (self.a - 1))
        pull = solver.pull(solution)[columns] - signs * self._slopes(alpha, sizes)
        try:
            np.linalg.cholesky(hessian)
            step = np.linalg.solve(hessian, pull) * signs
        except np.linalg.LinAlgError:
            return solution
        with np.errstate(divide="ignore", invalid="ignore"):
            reach = (np.where(step > 0, bends[piece + 1], bends[piece]) - sizes) / step
        moved = solution.copy()
        moved[columns] = signs * np.maximum(
            sizes + min(1.0, reach[step != 0].min(initial=np.inf)) * step, 0.0
        )
        return moved
