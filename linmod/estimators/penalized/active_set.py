"""Weighted lasso and elastic net at one penalty, solved to rounding by an active-set method."""

import numpy as np

from linmod.linalg.triangle import norms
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
        # A trace of damping turns a dependency into a long step, which a zero then cuts short.
        diagonal = l2 + 1e-13 * self._lengths[columns] ** 2
        if l2 and len(columns) > 2 * len(self.matrix):
            chosen = self.matrix[:, columns]
            inner = (chosen / diagonal) @ chosen.T + np.eye(len(chosen))
            return np.asarray(
                (gradient - np.linalg.solve(inner, chosen @ (gradient / diagonal)) @ chosen)
                / diagonal
            )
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
            reach = np.where(
                is_shrinking, -solution[columns] / np.where(step == 0, 1.0, step), np.inf
            )
            share = min(1.0, reach.min(initial=np.inf))
            solution[columns] += share * step
            solution[columns[reach <= share]] = 0.0
        return solution, False
