"""The directions in which the data leave the coefficients free."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import linalg

from linmod.design.origin import Origin
from linmod.linalg.rank import RankSplit
from linmod.linalg.triangle import norms, solve
from linmod.types import Floats, Ints, Mask

# Tolerances are set by a column's typical rounding, and single rows can have more.
_ROW_MARGIN = 10.0


@dataclass(frozen=True, eq=False)
class Aliasing:
    """Null vectors of a design, one for each aliased column, and the choice among solutions."""

    split: RankSplit
    origin: Origin
    minimum_norm: bool

    def padded(self, kept_rows: Floats) -> Floats:
        """A row for every column: the given ones for those kept, and zeros for the aliased."""
        split = self.split
        if not split.aliased.size:
            return kept_rows
        result = np.zeros((len(split.kept) + len(split.aliased), *kept_rows.shape[1:]))
        result[split.kept] = kept_rows
        return result

    @cached_property
    def computed_null(self) -> Floats:
        """Working null vectors as computed, a column apiece."""
        null = self.padded(-self.split.dependencies)
        null[self.split.aliased, np.arange(null.shape[1])] = 1.0
        return null

    @cached_property
    def working_null(self) -> Floats:
        """Working null vectors with exact zeros for the columns that take no part."""
        return self._without_noise(self.computed_null, self.padded(self.split.inverse))

    @cached_property
    def user_null(self) -> Floats:
        """Null vectors of the user's columns; each is 1 at its own aliased column, 0 at others."""
        aliased = self.split.aliased
        null = self.origin.to_user(self.working_null)
        null = solve(null[aliased], null.T, transposed=True).T
        loadings = self.origin.to_user(self.padded(self.split.inverse))
        loadings -= null @ loadings[aliased]
        null = self._without_noise(null, loadings)
        null[aliased] = np.eye(len(aliased))
        return null

    def _without_noise(self, null: Floats, loadings: Floats) -> Floats:
        # An error as long as the tolerance moves an entry by that times its loadings' length.
        uncertainty = np.outer(norms(loadings, axis=1), self.split.tolerances)
        return np.where(np.abs(null) > uncertainty, null, 0.0)

    def dependencies(self) -> dict[int, Ints]:
        """For each aliased column, the kept columns that it is a combination of."""
        if not self.split.aliased.size:
            return {}
        involved = self.user_null[self.split.kept] != 0
        return {
            int(column): self.split.kept[involved[:, place]]
            for place, column in enumerate(self.split.aliased)
        }

    def identify(self, coefficients: Floats) -> Floats:
        """Move coefficients to the reported solution: aliased ones zero, or the shortest."""
        if not self.split.aliased.size:
            return coefficients
        if self.minimum_norm:
            null = linalg.svd(self.user_null, full_matrices=False)[0]
            return np.asarray(coefficients - null @ (null.T @ coefficients))
        return coefficients - self.user_null @ coefficients[self.split.aliased]

    @cached_property
    def is_testable(self) -> Mask:
        """Which reported coefficients have a standard error."""
        testable = self.padded(np.ones(len(self.split.kept))) > 0
        if self.minimum_norm and self.split.aliased.size:
            testable &= ~self.user_null.any(axis=1)
        return testable

    def is_estimable(self, gaps: Floats, spreads: Floats) -> Mask:
        """Which working rows lie in the design's row space.

        `gaps` are the rows times `computed_null`, and `spreads` the lengths of their loadings.
        """
        allowed = _ROW_MARGIN * np.outer(spreads, self.split.tolerances)
        return np.asarray(np.all(np.abs(gaps) <= allowed, axis=1))
