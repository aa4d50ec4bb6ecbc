"""What a mixed fit holds beside its fixed effects. Nothing here grows with the rows."""

from dataclasses import dataclass

import numpy as np

from linmod.types import Floats


@dataclass(frozen=True, eq=False)
class FactorState:
    """The estimates for one grouping factor.

    They are in standard coordinates, in which the columns of a correlated term are orthogonal and
    of equal length. Units and origins do not affect them.
    """

    #: Coefficients of the terms' working columns that give the standard columns.
    basis: Floats
    #: Turns standard effects into the user's.
    loadings: Floats
    #: The covariance of a group's effects is `root @ root.T`.
    root: Floats
    #: The rank of that covariance.
    rank: int
    #: The standard error of each entry of the user's covariance.
    covariance_errors: Floats
    #: The predicted effects, a row for each group.
    effects: Floats
    #: Their covariance given the data and the fixed effects, a matrix for each group.
    conditional: Floats
    #: How far the predicted effects fall as each of the fit's effects `Q'y` rises by 1.
    trade_offs: Floats
    #: The fewest and the most observations in a group.
    sizes: tuple[int, int]

    @property
    def is_singular(self) -> bool:
        return self.rank < len(self.root)

    @property
    def covariance(self) -> Floats:
        root = self.loadings @ self.root
        return root @ root.T

    @property
    def user_effects(self) -> Floats:
        return self.effects @ self.loadings.T + 0.0

    @property
    def user_conditional(self) -> Floats:
        return self.loadings @ self.conditional @ self.loadings.T

    @property
    def user_deviations(self) -> Floats:
        """The conditional standard deviation of each of the user's effects."""
        variances: Floats = np.einsum("gaa->ga", self.user_conditional)
        return np.sqrt(np.maximum(variances, 0.0))


@dataclass(frozen=True, eq=False)
class MixedState:
    reml: bool
    llf: float
    #: What the random effects add to the log-likelihood of the fixed terms alone.
    gain: float
    converged: bool
    n_iterations: int
    #: Whether the likelihood is greatest as the residual variance goes to zero.
    has_no_residual: bool
    #: Whether some change in the variances leaves the likelihood all but the same.
    is_flat: bool
    factors: tuple[FactorState, ...]
