"""Quantile regression as a linear program: its data, its vertices and their rounding."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from linmod.core.fit import LeastSquaresFit
from linmod.estimators.quantile.columns import Columns, smallest
from linmod.inference.leverage import hat_diagonal
from linmod.linalg.doubledouble import DoubleDouble
from linmod.types import EPSILON, Floats, Ints, Mask


@dataclass(frozen=True, eq=False)
class Vertex:
    """The plane through as many independent rows as there are columns."""

    rows: Ints
    coefficients: Floats
    #: Exactly zero in each row that lies on the plane to within rounding.
    residuals: Floats


@dataclass(frozen=True, eq=False)
class LinearProgram:
    """Minimize `Σ costs · ρ(target - W @ coefficients)`, where `ρ(r) = r · (q - [r < 0])`."""

    columns: Columns
    costs: Floats
    #: The length of each row in the orthonormal basis.
    row_norms: Floats

    @classmethod
    def of(cls, fit: LeastSquaresFit, columns: Columns) -> "LinearProgram":
        """The program whose residuals are whitened as the fit's are."""
        ones = np.ones(len(columns.target))
        roots, counts = fit.whitener.whiten_each(ones), fit.whitener.frequencies
        row_norms = np.sqrt(np.maximum(hat_diagonal(fit), 0.0)) / roots
        return cls(columns, roots if counts is None else roots * counts, row_norms)

    @cached_property
    def jitters(self) -> Floats:
        """An infinitesimal multiple of these is added to the target, so that no rows are tied."""
        return np.random.default_rng(0).random(len(self.costs)) - 0.5

    @cached_property
    def masses(self) -> Floats:
        """`|W|' costs`, which sets the rounding error of the loss's gradient."""
        return np.asarray(abs(self.columns.values).T @ self.costs)

    def loss(self, residuals: Floats, q: float) -> float:
        return float(self.costs @ (residuals * (q - (residuals < 0))))

    def vertex(self, rows: Ints) -> Vertex:
        matrix, target = self.columns.rows(rows), self.columns.target[rows]
        inverse = np.asarray(np.linalg.inv(matrix))
        coefficients = np.asarray(np.linalg.solve(matrix, target), dtype=np.float64)
        for _ in range(2):
            misses = DoubleDouble.of(target) - (DoubleDouble.of(matrix) * coefficients).total()
            coefficients = coefficients + inverse @ misses.high
        # What refinement leaves of an exact zero.
        is_zero = np.abs(coefficients) * self.columns.sizes <= 1e-26 * np.abs(target).sum()
        coefficients[is_zero] = 0.0
        residuals = self.columns.residuals(coefficients)
        residuals[self._on_plane(rows, inverse, coefficients, residuals)] = 0.0
        return Vertex(rows, coefficients, residuals)

    def _on_plane(
        self, rows: Ints, inverse: Floats, coefficients: Floats, residuals: Floats
    ) -> Ints:
        """Rows whose residual their own rounding, and that of the plane's rows, can explain."""
        columns = self.columns

        def errors(chosen: Ints) -> Floats:
            sizes = abs(columns.values[chosen]) @ np.abs(coefficients)
            return np.asarray(4 * EPSILON * sizes + columns.input_rounding(coefficients))

        near = np.flatnonzero(np.abs(residuals) <= 1e4 * columns.rounding(coefficients))
        sizes, allowed = np.abs(residuals[near]), errors(near)
        is_doubtful: Mask = sizes > allowed
        allowed[is_doubtful] += np.abs(columns.values[near[is_doubtful]] @ inverse) @ errors(rows)
        return np.append(near[sizes <= allowed], rows)

    def nearest_rows(self, residuals: Floats) -> Ints:
        """As many independent rows as there are columns, those of small residual first."""
        columns, generator = self.columns, np.random.default_rng(0)
        projector, chosen = np.eye(columns.rank), list[int]()
        while lacking := columns.rank - len(chosen):
            # One pass finds the rows that have a part in the directions still free.
            probe = projector @ generator.standard_normal(columns.rank)
            shares = np.abs(columns.times(columns.basis @ probe / np.linalg.norm(probe)))
            shares /= np.maximum(self.row_norms, 1e-300)
            least = 1e-6 * shares.max()
            eligible = np.flatnonzero(shares > 2 * least)
            rows = eligible[smallest(np.abs(residuals[eligible]), 2 * lacking)]
            for row, values in zip(rows, columns.rows(rows) @ columns.basis, strict=True):
                part = projector @ (projector @ values)
                length = np.linalg.norm(part)
                if length > least * self.row_norms[row] and len(chosen) < columns.rank:
                    projector -= np.outer(part / length, part / length)
                    chosen.append(int(row))
        return np.array(chosen, dtype=np.intp)
