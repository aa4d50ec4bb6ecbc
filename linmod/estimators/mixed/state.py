"""The covariances and random effects that a mixed fit holds, and what a saved model keeps."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import linalg

from linmod.design.matrix import row_blocks
from linmod.design.whitening import Whitener
from linmod.estimators.gls.estimation import ErrorEstimate
from linmod.estimators.mixed.reduction import Cells, FactorDesign
from linmod.estimators.mixed.structure import RandomFactor
from linmod.estimators.mixed.system import Products, System, elimination_order, side_by_side
from linmod.inference.covariance import SatterthwaiteCovariance
from linmod.linalg import triangle
from linmod.linalg.subspaces import Subspace
from linmod.records.typed import are_within, recorded, require
from linmod.types import Floats

# The whole covariance grows as the square of the number of effects, and a saved file with it.
# Past the first limit it is kept only to spare the rows.
_FEW, _MOST_DENSE = 100, 1000


@recorded("mixed")
@dataclass(frozen=True, eq=False)
class MixedCovariance(SatterthwaiteCovariance):
    """The fixed effects' covariance, with Satterthwaite's df. For `Q'y` it is `root @ root.T`."""

    root: Floats

    @property
    def df_method(self) -> str:
        """The `df=` that asks for it."""
        return "satterthwaite"

    def _whitened(self, loadings: Floats) -> Floats:
        return loadings @ self.root

    def matrix(self, loadings: Floats) -> Floats:
        whitened = self._whitened(loadings)
        return whitened @ whitened.T

    def standard_errors(self, loadings: Floats) -> Floats:
        return triangle.norms(self._whitened(loadings), axis=1)

    def _wald(self, tested: Subspace) -> float:
        factor = np.linalg.qr(self._whitened(tested.basis.T).T)[1]
        whitened = triangle.solve(factor, tested.departures, transposed=True)
        return float(whitened @ whitened) / tested.df

    def _standardized(self, loadings: Floats) -> Floats:
        return loadings @ self.root

    def f_statistic(self, subspace: Subspace) -> tuple[float, float]:
        tested = subspace.tested
        statistic, directions = self._wald(tested), np.linalg.qr(self.root.T @ tested.basis)[0]
        if np.isinf(self.df):
            return statistic, self.df
        # Fai and Cornelius split F into independent t statistics, along principal components.
        rows = tested.basis.T if subspace.stated is None else subspace.stated
        components = np.linalg.svd(rows @ self.root @ directions)[2]
        each = self._df_along(components @ directions.T)
        if each.min() <= 2:
            # F then has no mean to match.
            return statistic, float(each.mean() if np.ptp(each) < 1e-5 else min(each.max(), 2.0))
        return statistic, float(2 + 1 / np.mean(1 / (each - 2)))

    def suits(self, rank: int) -> bool:
        return super().suits(rank) and self.root.shape == (rank, rank)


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
    #: The effects' covariance given the data and the fixed effects, a matrix for each group.
    conditional: Floats
    #: How far the predicted effects fall as each of the fit's effects `Q'y` rises by 1.
    trade_offs: Floats
    #: The fewest and the most observations in a group.
    sizes: tuple[int, int]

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


@dataclass(frozen=True, eq=False)
class MixedState:
    reml: bool
    llf: float
    #: What the random effects and the errors' structure add to the log-likelihood.
    gain: float
    converged: bool
    n_iterations: int
    #: Whether the likelihood is greatest as the residual variance goes to zero.
    has_no_residual: bool
    #: Whether some change in the variances leaves the likelihood all but the same.
    is_flat: bool
    factors: tuple[FactorState, ...]
    #: The structure of the errors, if there is one.
    errors: ErrorEstimate | None = None


Pairs = Sequence[tuple[RandomFactor, FactorState]]


@dataclass(frozen=True, eq=False)
class JointEffects:
    """In units of the scale. It is held whole if it is small, and otherwise as `Z'Z`."""

    #: For each factor, a root of its effects' covariance over the scale.
    roots: tuple[Floats, ...]
    #: A root of the whole covariance.
    whole: Floats | None
    #: Or else, for each factor, rows with the cross-product of the whitened Z.
    cells: tuple[FactorDesign, ...]
    #: Whether those are the rows themselves, since few share all their groups.
    holds_rows: bool

    @classmethod
    def of(cls, whitener: Whitener, scale: float, pairs: Pairs) -> "JointEffects":
        roots = tuple(state.root / np.sqrt(scale) for _, state in pairs)
        parts = [factor.design(state.basis) for factor, state in pairs]
        rows = Cells(parts)
        cells = rows.rotate(whitener.whiten(rows.values))[0]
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

    def variances(self, rows: Sequence[FactorDesign]) -> Floats:
        """The variance of the sum of the effects, for each new row of Z."""
        if self.whole is not None:
            matrix = side_by_side(rows)
            variances = np.empty(matrix.shape[0])
            for part in row_blocks(len(variances), len(self.whole)):
                variances[part] = np.square(matrix[part] @ self.whole).sum(axis=1)
            return variances
        nested, crossed = elimination_order(self.cells)
        order = [*nested, *crossed]
        products = Products([self.cells[k] for k in order], len(nested))
        system = System(products, [self.roots[k] @ self.roots[k].T for k in order])
        matrix = side_by_side([rows[k] for k in order])
        return system.conditional_products(matrix, matrix)

    def with_rows_as(self, cells: Any) -> "JointEffects":
        """With a stand-in for the cells, if they are rows of the data, which no file may hold."""
        return replace(self, cells=cells) if self.holds_rows else self

    def check(self, shapes: list[tuple[int, int]]) -> None:
        if self.whole is not None:
            size = sum(count * width for count, width in shapes)
            require(self.whole.shape == (size, size), "the factors and their covariance")
        elif not self.holds_rows:
            # SciPy's sparse products do not check their indices.
            for cells, (count, width) in zip(self.cells, shapes, strict=True):
                require(
                    cells.n_groups == count
                    and are_within(cells.codes, count)
                    and cells.values.shape == (len(cells.codes), width)
                    and len(cells.codes) == len(self.cells[0].codes),
                    "the cells and their groups",
                )


@dataclass(frozen=True)
class MixedDetails:
    estimates: MixedState
    joint: JointEffects | None = None

    def check(self, factors: Sequence[RandomFactor], rank: int) -> None:
        shapes = []
        for factor, state in zip(factors, self.estimates.factors, strict=True):
            count, width = len(factor.grouping.members[0]), len(state.root)
            shapes.append((count, width))
            require(
                state.effects.shape == (count, width)
                and state.conditional.shape == (count, width, width)
                and state.trade_offs.shape == (count, width, rank)
                and state.root.shape == (width, width)
                and state.basis.shape[1:] == state.loadings.shape[1:] == (width,)
                and len(state.loadings) == sum(len(term.names) for term in factor.terms),
                "the random effects and their groups",
            )
        require((self.joint is None) == (len(factors) == 1), "the factors and their covariance")
        if self.joint is not None:
            self.joint.check(shapes)
