"""A fit under linear constraints, which every analysis can treat as any other."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from linmod.core.aliasing import Aliasing
from linmod.core.factorization import Factorization
from linmod.core.fit import LeastSquaresFit
from linmod.linalg.subspaces import vanishing_combinations
from linmod.linalg.triangle import norm, norms
from linmod.types import Floats, Mask


@dataclass(frozen=True, eq=False, kw_only=True)
class RestrictedFactorization(Factorization):
    """Its Q is the parent's times `freedom`. `split` and `constant` remain the parent's."""

    parent: Factorization
    #: The left sides of the constraints `rows @ β = values`, which are independent.
    rows: Floats
    #: Orthonormal columns: the directions of the parent's effects that stay free.
    freedom: Floats
    free_basis: Floats
    #: The size of what each of its rows was computed from.
    row_sizes: Floats
    remaining_aliasing: Aliasing

    @property
    def rank(self) -> int:
        return int(self.freedom.shape[1])

    @property
    def basis(self) -> Floats:
        return self.free_basis

    @cached_property
    def aliasing(self) -> Aliasing:
        return self.remaining_aliasing

    @cached_property
    def constant_effects(self) -> Floats:
        return self.parent.constant_effects @ self.freedom

    @property
    def has_constant(self) -> bool:
        ones = self.parent.constant_effects
        lost = norm(ones - self.freedom @ self.constant_effects)
        return self.parent.has_constant and lost <= 1e-13 * self.parent.condition * norm(ones)

    @cached_property
    def is_fixed(self) -> Mask:
        """Which coefficients the constraints alone determine."""
        return np.asarray(~vanishing_combinations(self.rows.T).any(axis=0))

    @cached_property
    def loadings(self) -> Floats:
        loadings = self.aliasing.identify(self.origin.to_user(self.basis))
        return np.where(self.is_fixed[:, None], 0.0, loadings)

    def loadings_of(self, working: Floats) -> Floats:
        loadings = working @ self.basis
        # Combinations that the constraints fix would otherwise get a standard error of 1e-17.
        sizes = np.abs(working) @ self.row_sizes
        return np.where((norms(loadings, axis=1) <= 1e-14 * sizes)[:, None], 0.0, loadings)


@dataclass(frozen=True, eq=False, kw_only=True)
class RestrictedFit(LeastSquaresFit):
    factorization: RestrictedFactorization
    parent: LeastSquaresFit
    #: The right sides of the constraints.
    values: Floats
    #: Whether zero coefficients, up to aliasing, obey the constraints.
    allows_zero: bool

    @property
    def only_identifies(self) -> bool:
        """Whether the constraints merely choose among the parent's equally good solutions."""
        return self.rank == self.parent.rank

    @cached_property
    def effects(self) -> Floats:
        return self.parent.effects @ self.factorization.freedom

    @cached_property
    def anchor(self) -> Floats:
        return self.working.high - self.basis @ self.effects

    @property
    def unrestricted(self) -> LeastSquaresFit:  # type: ignore[override]
        return self.parent

    @property
    def contains_null_model(self) -> bool:
        return self.allows_zero

    @cached_property
    def is_flat(self) -> bool:
        return self.parent.is_flat and self.is_perfect

    @cached_property
    def is_perfect(self) -> bool:
        added = self.computed_ssr - self.parent.ssr
        return self.parent.is_perfect and np.sqrt(added) <= 1e-14 * norm(self.parent.raw_effects)

    @property
    def centered_tss(self) -> float:
        return self.parent.centered_tss

    @property
    def uncentered_tss(self) -> float:
        return self.parent.uncentered_tss

    @property
    def ess(self) -> float:
        """What is left of the total; negative if the constraints fit worse than the mean."""
        if self.allows_zero:
            return super().ess
        return (self.centered_tss if self.has_constant else self.uncentered_tss) - self.ssr

    @cached_property
    def coefficients(self) -> Floats:
        coefficients, matrix = self.reported(self.working), self.factorization.rows
        # What was set by hand should read as it was typed.
        simple = np.count_nonzero(matrix, axis=1) == 1
        rows, columns = np.nonzero(matrix[simple])
        coefficients[columns] = self.values[simple][rows] / matrix[simple][rows, columns] + 0.0
        return coefficients
