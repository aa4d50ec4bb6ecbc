"""The penalties. Each solves a standardized problem along a falling sequence of alphas."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from linmod.errors import OptionError
from linmod.estimators.penalized.lars import interpolated, lasso_knots
from linmod.estimators.penalized.standardized import Standardized
from linmod.linalg.triangle import norm, norms
from linmod.types import Floats, Ints

MOST_ITERATIONS = 10_000
TOLERANCE = 1e-12


class ActiveSetSolver:
    """Minimizes `|y - X b|² / 2 + Σ l1ⱼ |bⱼ| + l2 |b|² / 2`."""

    def __init__(self, matrix: Floats, response: Floats) -> None:
        self.matrix, self.response = matrix, response
        self._lengths = norms(matrix)
        self._cross = matrix.T @ matrix if matrix.shape[1] <= len(matrix) else None
        #: A gradient this small is rounding.
        self.negligible = TOLERANCE * self._lengths * np.sqrt(response @ response)

    def pull(self, solution: Floats) -> Floats:
        """Minus the gradient of the squared error."""
        used = np.flatnonzero(solution)
        return np.asarray((self.response - self.matrix[:, used] @ solution[used]) @ self.matrix)

    def cross(self, columns: Ints) -> Floats:
        if self._cross is not None:
            return np.asarray(self._cross[np.ix_(columns, columns)])
        return self.matrix[:, columns].T @ self.matrix[:, columns]

    def _newton_step(self, columns: Ints, gradient: Floats, l2: float) -> Floats:
        # With slight damping, dependent columns give a long step that ends at the first zero.
        diagonal = l2 + 1e-13 * self._lengths[columns] ** 2
        if l2 and len(columns) > 2 * len(self.matrix):
            chosen = self.matrix[:, columns]
            inner = (chosen / diagonal) @ chosen.T + np.eye(len(chosen))
            correction = np.linalg.solve(inner, chosen @ (gradient / diagonal)) @ chosen
            return np.asarray((gradient - correction) / diagonal)
        return np.asarray(np.linalg.solve(self.cross(columns) + np.diag(diagonal), gradient))

    def solve(self, l1: Floats, l2: float, start: Floats) -> tuple[Floats, bool]:
        """The solution, and whether it meets the conditions for a minimum."""
        solution, is_stuck = start.copy(), False
        for _ in range(MOST_ITERATIONS):
            pull, signs = self.pull(solution) - l2 * solution, np.sign(solution)
            slack = self.negligible + 1e-15 * self._lengths * (self._lengths @ np.abs(solution))
            slack[slack == 0] = 1.0
            excess = np.where(signs == 0, np.abs(pull) - l1, np.abs(pull - l1 * signs)) / slack
            if excess.max(initial=0.0) <= 1:
                return solution, True
            if excess[signs != 0].max(initial=0.0) <= 1:
                count = 1 if is_stuck else max(10, np.count_nonzero(signs) // 2)
                entering = np.argsort(-excess)[:count]
                entering = entering[excess[entering] > 1]
                signs[entering] = np.sign(pull[entering])
            columns = np.flatnonzero(signs)
            while True:
                step = self._newton_step(columns, (pull - l1 * signs)[columns], l2)
                is_wrong = (solution[columns] == 0) & (step * signs[columns] <= 0)
                if not is_wrong.any():
                    break
                columns = columns[~is_wrong]
            is_stuck = bool(solution[columns].all())
            is_shrinking = (step * signs[columns] < 0) & (l1[columns] > 0)
            reach = np.full(len(step), np.inf)
            np.divide(-solution[columns], step, out=reach, where=is_shrinking)
            share = min(1.0, reach.min(initial=np.inf))
            solution[columns] += share * step
            solution[columns[reach <= share]] = 0.0
        return solution, False


N_ALPHAS = 100
MOST_REWEIGHTINGS = 2000


@dataclass(frozen=True, eq=False)
class Solutions:
    alphas: Floats
    #: A row for each alpha, on the standardized scale.
    coefficients: Floats
    converged: bool = True


class Penalty(ABC):
    """The grid and the df are those of a penalty that sets coefficients to zero."""

    #: The share of alpha that multiplies `|b|₁`.
    l1_ratio: float = 1.0

    @abstractmethod
    def solve(self, data: Standardized, alphas: Floats) -> Solutions: ...

    def alpha_for(self, data: Standardized, bound: float) -> float:
        """The alpha whose solution has this size; 0 if least squares is within the bound."""
        raise OptionError("Only Lasso and Ridge take bound=. Give alpha instead.")

    def grid(self, data: Standardized) -> Floats:
        """Alphas from the one that leaves (almost) nothing to one that leaves almost all."""
        highest = float(np.abs(data.response @ data.matrix).max(initial=0.0)) or 1.0
        depth = 1e-4 if data.rows.nobs > len(data.columns) else 1e-2
        # A hair above the first knot, so that rounding lets no column in.
        return np.geomspace(highest * (1 + 1e-12), highest * depth, N_ALPHAS) / self.l1_ratio

    def df(self, data: Standardized, solutions: Solutions) -> Floats:
        """Effective degrees of freedom, without the intercept."""
        return np.asarray(np.count_nonzero(solutions.coefficients, axis=1), dtype=np.float64)


class RidgePenalty(Penalty):
    """The whole path comes from one singular value decomposition."""

    l1_ratio = 0.0

    def grid(self, data: Standardized) -> Floats:
        squares = data.spectrum[1] ** 2 if len(data.spectrum[1]) else np.ones(1)
        return np.geomspace(1e3 * squares[0], max(1e-3 * squares[-1], 1e-12 * squares[0]), N_ALPHAS)

    def solve(self, data: Standardized, alphas: Floats) -> Solutions:
        left, singular, right = data.spectrum
        shrunk = data.response @ left * singular / (singular**2 + alphas[:, None])
        return Solutions(alphas, shrunk @ right)

    def df(self, data: Standardized, solutions: Solutions) -> Floats:
        squares = data.spectrum[1] ** 2
        return np.asarray((squares / (squares + solutions.alphas[:, None])).sum(axis=1))

    def alpha_for(self, data: Standardized, bound: float) -> float:
        from scipy.optimize import brentq

        left, singular, _ = data.spectrum
        pulls, radius = data.response @ left * singular, math.sqrt(bound)
        if norm(pulls / singular**2) <= radius:
            return 0.0
        if not radius:
            return math.inf

        def excess(alpha: float) -> float:
            # The reciprocal of the length is nearly linear in alpha.
            return radius / norm(pulls / (singular**2 + alpha)) - 1

        return float(brentq(excess, 0.0, 2 * norm(pulls) / radius, xtol=1e-300, maxiter=2000))


class LassoPenalty(Penalty):
    def solve(self, data: Standardized, alphas: Floats) -> Solutions:
        lowest = float(alphas.min())
        knots, path, converged = lasso_knots(data.matrix, data.response, data.most_rank, lowest)
        return Solutions(alphas, interpolated(knots, path, alphas), converged)

    def alpha_for(self, data: Standardized, bound: float) -> float:
        # No sign changes between knots, so the sum of the sizes is straight there too.
        knots, path, _ = lasso_knots(data.matrix, data.response, data.most_rank)
        return float(np.interp(bound, np.maximum.accumulate(np.abs(path).sum(axis=1)), knots))


@dataclass(frozen=True)
class ElasticPenalty(Penalty):
    l1_ratio: float

    def solve(self, data: Standardized, alphas: Floats) -> Solutions:
        solver, ones = ActiveSetSolver(data.matrix, data.response), np.ones(len(data.columns))
        steps = [(0 * ones, True)]
        for alpha in alphas:
            l1, l2 = alpha * self.l1_ratio * ones, alpha * (1 - self.l1_ratio)
            steps.append(solver.solve(l1, l2, steps[-1][0]))
        return Solutions(alphas, np.array([s for s, _ in steps[1:]]), all(met for _, met in steps))

    def df(self, data: Standardized, solutions: Solutions) -> Floats:
        """The trace of the ridge smoother on the active columns (Zou and Hastie)."""
        values, previous, squares = [], None, np.empty(0)
        for alpha, is_active in zip(solutions.alphas, solutions.coefficients != 0, strict=True):
            if previous is None or not np.array_equal(is_active, previous):
                squares = np.linalg.svd(data.matrix[:, is_active], compute_uv=False) ** 2
                previous = is_active
            values.append((squares / (squares + alpha * (1 - self.l1_ratio))).sum())
        return np.array(values)


@dataclass(frozen=True)
class ScadPenalty(Penalty):
    """Fan and Li's penalty is not convex. Its local minimum is followed down from large alphas."""

    a: float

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
        moved, share = solution.copy(), min(1.0, reach[step != 0].min(initial=np.inf))
        moved[columns] = signs * np.maximum(sizes + share * step, 0.0)
        return moved
