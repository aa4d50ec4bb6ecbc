"""The deviance with β and the error variance profiled out, and its exact gradient."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from linmod.estimators.mixed.reduction import Reduced
from linmod.estimators.mixed.system import Products, System, times
from linmod.linalg import triangle
from linmod.types import Floats


@dataclass(frozen=True)
class Block:
    """Effects of one factor that may be correlated. They are independent of all others."""

    factor: int
    start: int
    stop: int

    @property
    def span(self) -> slice:
        return slice(self.start, self.stop)

    @property
    def width(self) -> int:
        return self.stop - self.start

    @property
    def n_parameters(self) -> int:
        return self.width * (self.width + 1) // 2


@dataclass(frozen=True, eq=False)
class Point:
    """The likelihood where each block's covariance is `scale * root @ root.T`."""

    roots: Sequence[Floats]
    #: The deviance less that of the model without random effects.
    deviance: float
    scale: float
    #: The triangular factor of `[Q e]' V⁻¹ [Q e]`.
    triangle: Floats
    #: For each block, the derivative of the log determinants by its covariance ratio.
    precisions: list[Floats]
    #: For each block, the derivative of the deviance by the same ratio.
    gradients: list[Floats]
    #: For each factor, the effects predicted from each column of `[Q e]`.
    effects: list[Floats]
    #: The df of the likelihood, less the effective number of random effects.
    residual_df: float

    @property
    def coefficients(self) -> Floats:
        """Those of e on Q, by generalized least squares."""
        return triangle.solve(self.triangle[:-1, :-1], self.triangle[:-1, -1])


class ProfiledDeviance:
    """`log|V| + df log(e'Pe)`, and for REML `log|Q'V⁻¹Q|` too."""

    def __init__(self, rows: Reduced, n_nested: int, blocks: Sequence[Block], reml: bool) -> None:
        self.rows, self.blocks, self.reml = rows, blocks, reml
        self.df = rows.nobs - reml * (rows.data.shape[1] - 1)
        self.products = Products(rows.factors, n_nested)
        self._totals = self.products.matrix.T @ rows.data

    def n_groups(self, block: Block) -> int:
        return self.rows.factors[block.factor].n_groups

    def factor_roots(self, roots: Sequence[Floats]) -> list[Floats]:
        """The blocks' roots, joined into one for each factor."""
        joined = [np.zeros((factor.width, factor.width)) for factor in self.rows.factors]
        for block, root in zip(self.blocks, roots, strict=True):
            joined[block.factor][block.span, block.span] = root
        return joined

    def system(self, roots: Sequence[Floats]) -> System:
        return System(self.products, [root @ root.T for root in self.factor_roots(roots)])

    def at(self, roots: Sequence[Floats]) -> Point:
        system = self.system(roots)
        scores = self.products.by_group(system.solve(self._totals))
        factor, effects = self._penalized_fit(self.factor_roots(roots), scores)
        pivots = np.diag(factor)
        deviance = system.log_determinant + 2 * self.df * np.log(pivots[-1])
        if self.reml:
            deviance += 2 * np.log(pivots[:-1]).sum()
        # These columns give an orthonormal basis of the whitened Q, and then the unit residual.
        orthonormal = triangle.invert(factor)
        if orthonormal is None:
            raise np.linalg.LinAlgError
        precisions, gradients = [], []
        for total, own in zip(system.precision_totals(), scores, strict=True):
            own = times(own, orthonormal)
            if self.reml:
                total = total - np.einsum("gak,gbk->ab", own[..., :-1], own[..., :-1])
            precisions.append((total + total.T) / 2)
            gradients.append(precisions[-1] - self.df * own[..., -1].T @ own[..., -1])
        precisions, gradients = self._by_block(precisions), self._by_block(gradients)
        used = sum(
            np.vdot(root, total @ root) for root, total in zip(roots, precisions, strict=True)
        )
        scale, left = float(pivots[-1] ** 2 / self.df), float(self.df - used)
        return Point(roots, float(deviance), scale, factor, precisions, gradients, effects, left)

    def _by_block(self, by_factor: Sequence[Floats]) -> list[Floats]:
        return [by_factor[block.factor][block.span, block.span] for block in self.blocks]

    def _penalized_fit(
        self, roots: Sequence[Floats], scores: Sequence[Floats]
    ) -> tuple[Floats, list[Floats]]:
        """The triangle comes from residuals and penalties, since a difference would lose digits."""
        width = self.rows.data.shape[1]
        spherical = [times(root.T, own) for root, own in zip(roots, scores, strict=True)]
        effects = [times(root, own) for root, own in zip(roots, spherical, strict=True)]
        fitted = self.products.matrix @ np.vstack([own.reshape(-1, width) for own in effects])
        parts = [self.rows.within, self.rows.data - fitted, *spherical]
        stacked = np.asfortranarray(np.vstack([part.reshape(-1, width) for part in parts]))
        return triangle.from_blocks([stacked], width), effects
