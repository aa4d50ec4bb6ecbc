"""A reduced set of rows, centred and scaled so that the loss is `|response - matrix @ b|² / 2`."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.linalg import lapack

from linmod.base.folds import Reduced
from linmod.base.specification import Specification
from linmod.core.problem import Problem
from linmod.core.solver import column_noise
from linmod.errors import InferenceError
from linmod.linalg.rank import FACTOR_NOISE
from linmod.linalg.triangle import norms
from linmod.types import Floats, Ints


def problem_to_standardize(specification: Specification) -> Problem:
    """Without an intercept, nothing that is left unshrunk could absorb a shift of the columns."""
    problem = Problem.of(specification.sample, specification.whitener)
    design = problem.design
    if design.layout.intercept is not None or not (design.origin.moves or problem.centre):
        return problem
    return replace(problem, design=design.unshifted(), centre=0.0)


@dataclass(frozen=True, eq=False)
class Standardized:
    """The penalty applies to the user's columns, whatever the working ones are."""

    problem: Problem
    matrix: Floats
    response: Floats
    #: The penalized columns; the rest are the intercept, are constant or were screened out.
    columns: Ints
    #: What each was divided by, and its standard deviation.
    scales: Floats
    deviations: Floats
    #: The length of the rounding error that each column of `matrix` may carry.
    noise: Floats
    #: The means of the working columns and then of the centred target; zeros without an intercept.
    means: Floats
    rows: Reduced

    @classmethod
    def of(
        cls, problem: Problem, rows: Reduced, standardize: bool, screen: int | None
    ) -> "Standardized":
        design, intercept = problem.design, problem.design.layout.intercept
        working = np.divide(rows.matrix, np.sqrt(rows.mass), order="F")
        means = np.zeros(design.n_columns + 1)
        noise = column_noise(design, norms(working[:, :-1]))
        if intercept is not None:
            ones = working[:, intercept.columns[0]].copy()
            means = ones @ working / (ones @ ones)
            working -= np.outer(means, ones).T
            working[:, intercept.columns] = 0.0
        user = working[:, :-1]
        if design.origin.moves:
            user = design.origin.to_working(user, sign=-1.0)
        deviations = norms(user)
        columns = np.flatnonzero(deviations > noise)
        if screen is not None and screen < len(columns):
            strengths = np.abs(working[:, -1] @ user[:, columns]) / deviations[columns]
            columns = np.sort(columns[np.argsort(-strengths, kind="stable")[:screen]])
        scales = deviations[columns] if standardize else np.ones(len(columns))
        matrix = np.asfortranarray(user[:, columns])
        matrix /= scales
        return cls(
            problem=problem,
            matrix=matrix,
            response=working[:, -1].copy(),
            columns=columns,
            scales=scales,
            deviations=deviations[columns],
            noise=np.maximum(noise, FACTOR_NOISE * deviations)[columns] / scales,
            means=means,
            rows=rows,
        )

    @property
    def most_rank(self) -> int:
        """Centring takes one dimension from the rows."""
        return len(self.matrix) - (self.problem.design.layout.intercept is not None)

    @cached_property
    def spectrum(self) -> tuple[Floats, Floats, Floats]:
        """The singular value decomposition, without the values that are only rounding."""
        left, singular, right = _singular_decomposition(self.matrix)
        is_real = singular > np.abs(right) @ self.noise
        return left[:, is_real], singular[is_real], right[is_real]

    def working_combinations(self, multiples: Floats) -> Floats:
        """Combinations of these columns, a row apiece, as ones of the working columns."""
        design, intercept = self.problem.design, self.problem.design.layout.intercept
        working = design.origin.to_user(self.by_column((multiples / self.scales).T), sign=-1.0)
        if intercept is not None:
            working[intercept.columns] = 0.0
            working[intercept.columns] = -self.means[:-1] @ working
        return working

    def working_coefficients(self, solutions: Floats) -> Floats:
        """From solutions on this scale, a row apiece, to working coefficients, a column apiece."""
        working = self.working_combinations(solutions)
        if (intercept := self.problem.design.layout.intercept) is not None:
            working[intercept.columns] += self.means[-1]
        return working

    def user_coefficients(self, solutions: Floats) -> Floats:
        """On the data's own scale, a row for each solution."""
        design, intercept = self.problem.design, self.problem.design.layout.intercept
        user = np.zeros((len(solutions), design.n_columns))
        is_used = solutions.any(axis=0)
        used, slopes = self.columns[is_used], solutions[:, is_used] / self.scales[is_used]
        user[:, used] = slopes
        if intercept is not None:
            means = design.origin.to_working(self.means[None, :-1], sign=-1.0)[0]
            mean_response = self.problem.centre + self.means[-1]
            user[:, intercept.columns[0]] = mean_response - slopes @ means[used]
        return user

    def by_column(self, values: Floats) -> Floats:
        """Values for the penalized columns, with zeros for the design's other columns."""
        padded = np.zeros((self.problem.design.n_columns, *values.shape[1:]))
        padded[self.columns] = values
        return padded

    def ssr(self, solutions: Floats) -> Floats:
        used = solutions.any(axis=0)
        residuals = self.response - solutions[:, used] @ self.matrix[:, used].T
        return np.asarray(self.rows.mass * np.square(residuals).sum(axis=1))


def _singular_decomposition(matrix: Floats) -> tuple[Floats, Floats, Floats]:
    """Columns of very unequal lengths need Jacobi's method, or the short ones lose their digits."""
    lengths = norms(matrix)
    if matrix.size and lengths.max() > 1e3 * lengths.min():
        is_tall = len(matrix) >= matrix.shape[1]
        tall = matrix if is_tall else matrix.T
        singular, left, right, scaling, _, failed = lapack.dgejsv(tall, joba=2, jobr=0, jobt=0)
        if failed:
            raise InferenceError("The columns' scales differ too much. Use standardize=True.")
        left, right = (left, right) if is_tall else (right, left)
        return left, singular * scaling[0] / scaling[1], right.T
    return np.linalg.svd(matrix, full_matrices=False)
