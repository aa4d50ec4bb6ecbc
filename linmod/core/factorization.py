"""The triangular factor of a design, which knows nothing of any response."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from linmod.core.aliasing import Aliasing
from linmod.design.layout import Layout
from linmod.design.origin import Origin
from linmod.linalg.rank import RankSplit
from linmod.linalg.triangle import condition, norms
from linmod.types import Floats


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
