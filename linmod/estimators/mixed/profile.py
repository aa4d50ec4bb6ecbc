"""The deviance of a structure of the errors, with the random effects' variances at their best.

Each series of correlated errors lies within one cell, so the whitened Z has zeros where Z has them.
For a given θ the rows are whitened and reduced, and what is left is an ordinary mixed model.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache

import numpy as np

from linmod.core.fit import LeastSquaresFit
from linmod.estimators.gls.likelihood import FINE_STEP, ErrorModel
from linmod.estimators.mixed.likelihood import Move, Point, ProfiledDeviance, minimum_near
from linmod.estimators.mixed.reduction import Block, Cells
from linmod.estimators.mixed.system import side_by_side
from linmod.linalg import triangle
from linmod.types import Floats


@dataclass(frozen=True, eq=False)
class MixedProblem:
    """All that the likelihood depends on, apart from a structure of the errors."""

    #: The least-squares fit under the known weights, which gives Q and e.
    ordinary: LeastSquaresFit
    #: Its factors are in the order of elimination.
    cells: Cells
    n_nested: int
    blocks: Sequence[Block]
    reml: bool
    most_steps: int

    @cached_property
    def columns(self) -> Floats:
        """The values of Z, and then `[Q e]`. They are not whitened."""
        fit = self.ordinary
        parts = self.cells.values, fit.design.times(fit.basis), fit.residuals / np.sqrt(fit.ssr)
        return np.asfortranarray(np.column_stack(parts))

    def split(self, columns: Floats) -> tuple[Floats, Floats]:
        width = self.cells.values.shape[1]
        return columns[:, :width], columns[:, width:]

    def residuals(self, point: Point, combinations: Floats) -> Floats:
        """Some combinations of the columns of `[Q e]`, minus their predicted random effects."""
        effects = np.vstack([own.reshape(-1, len(combinations)) for own in point.effects])
        random = side_by_side(self.cells.factors) @ (effects @ combinations)
        return np.asarray(self.split(self.columns)[1] @ combinations - random)

    def likelihood(self, errors: ErrorModel, theta: Floats) -> ProfiledDeviance:
        """The deviance at the errors' parameters θ.

        Variance ratios are relative to a typical row's error variance, so θ changes them little.
        """
        whitener, level, nobs = errors.whitener(theta), errors.level(theta)[0], self.ordinary.nobs
        columns, data = self.split(whitener.whiten(self.columns) * np.exp(level))
        rows = self.cells.reduce(columns, lambda: [(slice(None), data)], nobs)
        more = whitener.log_determinant - errors.known.log_determinant - 2 * nobs * level
        rows = replace(rows, log_determinant=more)
        return ProfiledDeviance(rows, self.n_nested, self.blocks, self.reml)


class StructureProfile:
    """A `Deviance` for the search of GLS."""

    def __init__(self, problem: MixedProblem, errors: ErrorModel, roots: Sequence[Floats]) -> None:
        """`roots` are where to start the first search for the variances."""
        self._problem, self._errors, self._first_roots = problem, errors, roots
        self.nobs, self.step = problem.ordinary.nobs, FINE_STEP
        self.df = self.nobs - problem.reml * problem.ordinary.rank
        self._solved: dict[tuple[float, ...], tuple[float, Sequence[Floats]]] = {}
        self._best = lru_cache(1)(self._minimum)

    def likelihood(self, theta: Floats) -> ProfiledDeviance:
        return self._problem.likelihood(self._errors, theta)

    def best(self, theta: Floats) -> tuple[ProfiledDeviance, Point]:
        return self._best(tuple(theta.tolist()))

    def _minimum(self, key: tuple[float, ...]) -> tuple[ProfiledDeviance, Point]:
        """The search starts from the variances at the nearest θ so far."""
        theta, roots = np.array(key), self._first_roots
        if keys := list(self._solved):
            roots = self._solved[keys[np.square(keys - theta).sum(axis=1).argmin()]][1]
        likelihood = self.likelihood(theta)
        if key in self._solved:
            return likelihood, likelihood.at(roots)
        point = minimum_near(likelihood, self._problem.most_steps, roots).point
        if np.isfinite(point.deviance):
            self._solved[key] = point.deviance, point.roots
        return likelihood, point

    def deviance(self, theta: Floats) -> float:
        if known := self._solved.get(tuple(theta.tolist())):
            return known[0]
        try:
            value = self.best(theta)[1].deviance
        except np.linalg.LinAlgError:
            return np.inf
        return value if np.isfinite(value) else np.inf

    def gradient(self, theta: Floats) -> Floats:
        """The variances are at their best, so holding them there does not change the slope."""
        try:
            likelihood, point = self.best(theta)
            rises = [
                self.likelihood(theta + step).at(point.roots).deviance
                - self.likelihood(theta - step).at(point.roots).deviance
                for step in self.step * np.eye(self._errors.n_correlations, len(theta))
            ]
            slopes: Floats = np.array(rises) / (2 * self.step)
            if len(slopes) == len(theta):
                return slopes
            return np.append(slopes, self._variance_gradient(theta, likelihood, point))
        except np.linalg.LinAlgError:
            return np.full(len(theta), np.nan)

    def _variance_gradient(
        self, theta: Floats, likelihood: ProfiledDeviance, point: Point
    ) -> Floats:
        """From each row's share of the residual sum of squares, and of the hat matrix's trace."""
        problem, errors = self._problem, self._errors
        whitener, level = errors.whitener(theta), errors.level(theta)[0]
        orthonormal = triangle.solve(point.triangle, np.eye(len(point.triangle)))
        orthonormal[:, -1] *= np.sqrt(self.df)
        residuals = problem.residuals(point, orthonormal if problem.reml else orthonormal[:, -1:])
        shares = np.einsum("ij,ij->i", residuals, whitener.weigh(residuals))
        cells, system = problem.cells, likelihood.system(point.roots)
        weighted = whitener.weigh(cells.values)
        if len(cells.factors) == 1:
            conditional = system.conditional_covariances()[0].transpose(1, 2, 0)
            by_row = conditional.take(cells.factors[0].codes, axis=2)
            shares += (cells.values.T * (by_row * weighted.T).sum(axis=1)).sum(axis=0)
        else:
            others = side_by_side(cells.designs(weighted))
            shares += system.conditional_products(side_by_side(cells.factors), others)
        counts = 1.0 if whitener.frequencies is None else whitener.frequencies
        return np.asarray(2 * (counts - shares * np.exp(2 * level)) @ errors.variance_terms())

    def hessian(self, theta: Floats) -> None:
        return None

    def share_refitted(self, theta: Floats) -> float:
        if np.isinf(self.deviance(theta)):
            return 0.0
        last = self.best(theta)[1].triangle[:, -1]
        return float(1 - last[-1] ** 2 / (last @ last))

    def means(self, theta: Floats) -> Floats:
        """The fitted values, with the random effects."""
        fit, point = self._problem.ordinary, self.best(theta)[1]
        left = self._problem.residuals(point, np.append(-point.coefficients, 1.0)[:, None])[:, 0]
        return np.asarray(fit.sample.response - np.sqrt(fit.ssr) * left)

    def moves(self, theta: Floats, sources: Floats) -> Iterator[Move]:
        """Along each row of `sources`, which is an error of one standard deviation in θ."""
        for source in sources:
            share = FINE_STEP / np.abs(source).max()
            up, down = (self.likelihood(theta + sign * share * source) for sign in (1, -1))
            yield Move(up, down, 2 * share)
