"""The covariance of the effects of several factors together, given the data."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import linalg

from linmod.core.estimate import Estimate
from linmod.design.matrix import row_blocks
from linmod.estimators.mixed.reduction import Grouped, reduce_rows
from linmod.estimators.mixed.state import FactorState
from linmod.estimators.mixed.system import Products, System, elimination_order, side_by_side
from linmod.linalg import triangle
from linmod.types import Floats

# The whole covariance grows as the square of the number of effects, and a saved file with it.
# Past the first limit it is kept only to spare the rows.
_FEW, _MOST_DENSE = 100, 1000


@dataclass(frozen=True, eq=False)
class JointEffects:
    """In units of the scale. It is held whole if it is small, and otherwise as `Z'Z`."""

    #: For each factor, a root of its effects' covariance over the scale.
    roots: tuple[Floats, ...]
    #: A root of the whole covariance.
    whole: Floats | None
    #: Or else, for each factor, rows with the cross-product of the whitened Z.
    cells: tuple[Grouped, ...]
    #: Whether those are the rows themselves, since few share all their groups.
    holds_rows: bool

    @classmethod
    def of(
        cls, fit: Estimate, scale: float, parts: Sequence[Grouped], states: Sequence[FactorState]
    ) -> "JointEffects":
        roots = tuple(state.root / np.sqrt(scale) for state in states)
        cells = reduce_rows(fit, parts).factors
        holds_rows = len(cells[0].codes) == len(parts[0].codes)
        size = sum(part.size for part in cells)
        if size > _MOST_DENSE or (size > _FEW and not holds_rows):
            return cls(roots, None, cells, holds_rows)
        matrix = side_by_side(cells)
        prior = linalg.block_diag(
            *(np.kron(np.eye(part.n_groups), root) for part, root in zip(cells, roots, strict=True))
        )
        precision = prior.T @ (matrix.T @ matrix @ prior)
        precision[np.diag_indices_from(precision)] += 1.0
        whole = triangle.solve(linalg.cholesky(precision), prior.T, transposed=True).T
        return cls(roots, np.ascontiguousarray(whole), (), False)

    def variances(self, rows: Sequence[Grouped]) -> Floats:
        """Those of the sum of the effects, for each new row of Z."""
        if self.whole is not None:
            matrix = side_by_side(rows)
            blocks = row_blocks(matrix.shape[0], len(self.whole))
            return np.concatenate(
                [
                    np.empty(0),
                    *(np.square(matrix[part] @ self.whole).sum(axis=1) for part in blocks),
                ]
            )
        nested, crossed = elimination_order(self.cells)
        order = [*nested, *crossed]
        products = Products([self.cells[k] for k in order], len(nested))
        system = System(products, [self.roots[k] @ self.roots[k].T for k in order])
        return system.conditional_variances(side_by_side([rows[k] for k in order]))
