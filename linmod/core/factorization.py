"""The triangular factor of a design and its aliased columns, which know nothing of a response."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import linalg

from linmod.design.layout import Layout
from linmod.design.origin import Origin
from linmod.linalg.rank import FACTOR_NOISE, RankSplit
from linmod.linalg.subspaces import leading_independent_rows
from linmod.linalg.triangle import condition, norms
from linmod.types import Floats, Ints, Mask

# Tolerances are set by a column's typical rounding, and single rows can have more.
_ROW_MARGIN = 10.0


@dataclass(frozen=True, eq=False)
class Aliasing:
    """Null vectors of a design, one for each aliased column, and the choice among solutions."""

    #: Working null vectors as computed, a column apiece.
    computed_null: Floats
    #: How far from zero rounding could take the design times each of them, and how far it did.
    tolerances: Floats
    errors: Floats
    #: The basis before any restriction, which turns such errors into errors of coefficients.
    basis: Floats
    origin: Origin
    minimum_norm: bool
    #: The aliased columns, where they are those that the factor set aside.
    known_columns: Ints | None

    @classmethod
    def of(cls, split: RankSplit, origin: Origin, minimum_norm: bool) -> "Aliasing":
        null = split.padded(-split.dependencies)
        null[split.aliased, np.arange(null.shape[1])] = 1.0
        lengths = norms(split.triangle) @ np.abs(split.dependencies) if null.size else 0.0
        errors = np.minimum(3 * split.distances + 2 * FACTOR_NOISE * lengths, split.tolerances)
        columns = split.aliased if not null.size or origin.keeps_order else None
        basis = split.padded(split.inverse)
        return cls(null, split.tolerances, errors, basis, origin, minimum_norm, columns)

    def __bool__(self) -> bool:
        return bool(self.tolerances.size)

    @cached_property
    def _uncertainty(self) -> Floats:
        # An error of some length moves an entry by at most that times its loadings' length.
        return np.outer(norms(self.basis, axis=1), self.errors)

    @cached_property
    def working_null(self) -> Floats:
        """Working null vectors with exact zeros for the columns that take no part."""
        return _without_noise(self.computed_null, self._uncertainty)

    @cached_property
    def _mapped(self) -> tuple[Floats, Floats]:
        """`working_null` for the user's columns, and the uncertainty of each entry."""
        null = self.working_null
        uncertainty = np.where(null != 0, self._uncertainty + 1e-14 * np.abs(null), 0.0)
        return self.origin.to_user(null), self.origin.error_bound(uncertainty)

    @cached_property
    def columns(self) -> Ints:
        """The aliased columns: of those in a dependency, always the last."""
        if self.known_columns is not None:
            return self.known_columns
        null = _without_noise(*self._mapped)
        return np.sort(len(null) - 1 - leading_independent_rows(null[::-1]))

    @cached_property
    def _echelon(self) -> tuple[Floats, Floats]:
        """`_mapped`, combined so that each vector is 1 at its own aliased column, 0 at others."""
        null, uncertainty = self._mapped
        mixture = np.linalg.inv(_without_noise(null, uncertainty)[self.columns])
        combined = null @ mixture
        combined[self.columns] = np.eye(len(self.columns))
        uncertainty = (uncertainty + 1e-14 * np.abs(null)) @ np.abs(mixture)
        uncertainty[self.columns] = 0.0
        return combined, uncertainty

    @cached_property
    def user_null(self) -> Floats:
        """Null vectors of the user's columns, with exact zeros for those that take no part."""
        return _without_noise(*self._echelon)

    def dependencies(self) -> dict[int, Ints]:
        """For each aliased column, the others that it is a combination of."""
        return {
            int(column): np.setdiff1d(np.flatnonzero(self.user_null[:, place]), column)
            for place, column in enumerate(self.columns)
        }

    def identify(self, coefficients: Floats) -> Floats:
        """Move coefficients to the reported solution: aliased ones zero, or the shortest."""
        if not self:
            return coefficients
        if self.minimum_norm:
            null = linalg.svd(self.user_null, full_matrices=False)[0]
            return np.asarray(coefficients - null @ (null.T @ coefficients))
        return coefficients - self._echelon[0] @ coefficients[self.columns]

    @cached_property
    def is_arbitrary(self) -> Mask:
        """Which coefficients have a value that depends on the choice among solutions."""
        if not self:
            return np.zeros(len(self.basis), dtype=bool)
        arbitrary = np.array(self.user_null.any(axis=1))
        arbitrary[self.columns] = self.minimum_norm
        return arbitrary

    @cached_property
    def is_testable(self) -> Mask:
        """Which reported coefficients have a standard error."""
        testable = np.ones(len(self.basis), dtype=bool)
        testable[self.columns] = False
        return testable & ~self.is_arbitrary if self.minimum_norm else testable

    @property
    def probes(self) -> Floats:
        """What working rows are multiplied by to tell whether they are estimable."""
        return np.hstack([self.computed_null, self.basis])

    def are_estimable(self, products: Floats) -> Mask:
        """Whether rows of data keep every dependency, given the working rows times `probes`."""
        gaps, loadings = np.split(products, [len(self.tolerances)], axis=1)
        allowed = _ROW_MARGIN * np.outer(norms(loadings, axis=1), self.tolerances)
        return np.asarray(~(np.abs(gaps) > allowed).any(axis=1))

    def broken_by(self, rows: Floats) -> Mask:
        """Which dependencies each combination of the user's coefficients breaks."""
        if not self:
            return np.zeros((len(rows), 0), dtype=bool)
        null, uncertainty = self._echelon
        allowed = np.abs(rows) @ (uncertainty + 1e-12 * np.abs(null))
        return np.asarray(np.abs(rows @ null) > allowed)


def _without_noise(values: Floats, uncertainty: Floats) -> Floats:
    return np.where(np.abs(values) > uncertainty, values, 0.0)


@dataclass(frozen=True, eq=False, kw_only=True)
class Factorization:
    """The whitened working columns that are not aliased are `Q R`. Q is never formed.

    The effects are the coordinates of a vector in the basis Q. Any estimate is `loadings @ effects`
    plus a constant, so its variance follows from its loadings and the covariance of the effects.
    """

    layout: Layout
    origin: Origin
    split: RankSplit
    #: Coefficients of the kept columns that give a column of ones, if there are any.
    constant: Floats | None
    #: Whether aliased columns share a coefficient, and are not left out.
    minimum_norm: bool = False

    @property
    def rank(self) -> int:
        return len(self.split.kept)

    @property
    def has_constant(self) -> bool:
        return self.constant is not None

    @cached_property
    def aliasing(self) -> Aliasing:
        return Aliasing.of(self.split, self.origin, self.minimum_norm)

    @property
    def basis(self) -> Floats:
        """Working coefficients that give the columns of Q, before whitening."""
        return self.aliasing.basis

    @cached_property
    def loadings(self) -> Floats:
        """The loadings of the user's coefficients, a row apiece."""
        return self.aliasing.identify(self.origin.to_user(self.basis))

    def loadings_of(self, working: Floats) -> Floats:
        """The loadings of combinations of the working coefficients."""
        return working @ self.basis

    @cached_property
    def condition(self) -> float:
        return condition(self.split.triangle, self.split.inverse)

    @cached_property
    def constant_effects(self) -> Floats:
        """The column of ones in the basis Q, or zeros if the model does not span it."""
        return np.zeros(self.rank) if self.constant is None else self.split.triangle @ self.constant

    def magnitude(self, working: Floats) -> float:
        """The size that sets the rounding error of the whitened design times these coefficients."""
        lengths = self.split.padded(norms(self.split.triangle))
        return float(self.origin.magnitudes(lengths) @ np.abs(working))
