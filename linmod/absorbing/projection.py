"""Sweeping the absorbed effects out of columns: their residuals from a regression on D."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from linmod.absorbing.dummies import Dummies, Grouping
from linmod.absorbing.equations import CrossProduct, NormalEquations
from linmod.absorbing.solvers import not_converged
from linmod.linalg.triangle import norm
from linmod.types import Floats

# A column is done when the next step would move it by less than this share of its length.
_SETTLED = 1e-12
# Or when this share of it is left, which is all rounding.
_VANISHED = 1e-14
# What rounding may leave of a column's sums within levels, beside its length.
_ACCEPTED = 1e-9
_MOST_ROUNDS = 8
# With weights more unequal than this, a light link between levels could pass for none.
_MODERATE_WEIGHTS = 1e4


def refined(
    equations: NormalEquations,
    measure: Callable[[], tuple[Floats, Floats]],
    move: Callable[[Floats], object],
) -> Floats:
    """The coefficients on D of some columns, judged by residuals that are computed afresh.

    `measure` gives `D'W` times the residuals and their whitened lengths. `move` takes D times some
    coefficients off them. Each has a column for every column that is swept.
    """
    sums, lengths = measure()
    total, floors, diagonal = np.zeros_like(sums), _VANISHED * lengths, equations.cross.diagonal
    for _ in range(_MOST_ROUNDS):
        # Lengths of 1 keep the solvers' squares within the range of float64.
        units = np.where(lengths > floors, lengths, np.inf)
        sums /= units
        step = equations.solve(sums, np.full(len(units), _SETTLED / 10))
        is_open = ~(np.abs(np.einsum("ij,ij->j", step, sums)) <= _SETTLED**2)
        if not is_open.any():
            break
        step *= np.where(is_open, lengths, 0.0)
        total += step
        move(step)
        sums, lengths = measure()
    else:
        sums /= np.where(lengths > floors, lengths, np.inf)
        if not (np.abs(np.einsum("ij,ij->j", equations.solve(sums), sums)) <= 1e-20).all():
            raise not_converged()
    if not (np.abs(sums) <= _ACCEPTED * np.sqrt(diagonal)[:, None]).all():
        raise not_converged()
    return total


def confirm_rank(equations: NormalEquations, unweighted: Callable[[], NormalEquations]) -> None:
    """Weights cannot change the rank, but rounding may lose a link of almost no weight."""
    if not equations.is_counted and unweighted().rank != equations.rank:
        raise not_converged()


@dataclass(frozen=True, eq=False)
class Projection:
    """The weighted regression on the dummies of some rows."""

    dummies: Dummies
    weights: Floats | None
    equations: NormalEquations

    @classmethod
    def of(cls, groupings: Sequence[Grouping], weights: Floats | None) -> "Projection":
        dummies = Dummies.learnt(groupings, weights)
        equations = NormalEquations(CrossProduct(dummies.terms, *dummies.cross_product(weights)))
        if weights is not None and weights.max() > _MODERATE_WEIGHTS * weights.min():
            confirm_rank(equations, lambda: cls.of(groupings, None).equations)
        return cls(dummies, weights, equations)

    @property
    def rank(self) -> int:
        """The degrees of freedom that the effects take."""
        return self.equations.rank

    def sweep_in_place(self, columns: Sequence[Floats]) -> Floats:
        """Turn each vector into its residuals. The result has its coefficients as a column."""
        return refined(
            self.equations,
            lambda: measured(self.dummies, self.weights, columns),
            lambda step: subtract(self.dummies, step, columns),
        )

    def sweep(self, values: Floats) -> Floats:
        """The residuals of a vector, or of each column of a matrix. Neither is whitened."""
        swept = np.array(values.T, dtype=np.float64, order="C", ndmin=2)
        if len(swept):
            self.sweep_in_place(list(swept))
        return swept.T.reshape(values.shape)

    @cached_property
    def variances(self) -> Floats:
        """The variance of each row's fitted value from the dummies D alone, over the scale."""
        return self.equations.quadratic_forms(self.dummies.matrix())


def lengths_of(columns: Sequence[Floats], weights: Floats | None) -> Floats:
    roots = None if weights is None else np.sqrt(weights)
    return np.array([norm(column if roots is None else column * roots) for column in columns])


def measured(
    dummies: Dummies, weights: Floats | None, columns: Sequence[Floats]
) -> tuple[Floats, Floats]:
    """`D'W` times each vector, as the columns of a matrix, and the vectors' whitened lengths."""
    sums = np.empty((dummies.n_columns, len(columns)))
    for place, column in enumerate(columns):
        sums[:, place] = dummies.transposed_times(column if weights is None else column * weights)
    return sums, lengths_of(columns, weights)


def subtract(dummies: Dummies, coefficients: Floats, columns: Sequence[Floats]) -> None:
    for own, column in zip(coefficients.T, columns, strict=True):
        if own.any():
            dummies.subtract(own, column)
