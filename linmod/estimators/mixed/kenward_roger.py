"""Kenward and Roger's covariance of the fixed effects, and their F test.

V is linear in its parameters, and the method does not depend on which ones are used. Here one
multiplies V itself. Each of the others multiplies `Z (I ⊗ v v') Z'`, for a direction v among the
effects of one block. All that is needed then comes from `Z'V⁻¹Z` and `Z'V⁻¹X`.
"""

from dataclasses import dataclass

import numpy as np

from linmod.errors import InferenceError
from linmod.estimators.mixed.likelihood import LocalCoordinates, Point, ProfiledDeviance
from linmod.estimators.mixed.state import MixedCovariance
from linmod.estimators.mixed.system import times
from linmod.linalg import triangle
from linmod.linalg.subspaces import Subspace
from linmod.records.typed import recorded
from linmod.types import Floats

#: The place of a block, and a direction among its effects.
_Direction = tuple[int, Floats]


@recorded("kenward-roger")
@dataclass(frozen=True, eq=False)
class KenwardRogerCovariance(MixedCovariance):
    """Kenward and Roger's covariance, `adjusted @ adjusted.T`.

    The df come from `root`, which treats the variances as known.
    """

    adjusted: Floats

    @classmethod
    def of(
        cls, plain: MixedCovariance, likelihood: ProfiledDeviance, point: Point
    ) -> "KenwardRogerCovariance":
        deviations, inflation = _adjustment(likelihood, point)
        adjusted = plain.root @ np.linalg.cholesky(inflation)
        description = f"{plain.description}, with Kenward and Roger's adjustment"
        return cls(plain.name, description, plain.scale, plain.df, deviations, plain.root, adjusted)

    @property
    def df_method(self) -> str:
        return "kenward-roger"

    def _whitened(self, loadings: Floats) -> Floats:
        return loadings @ self.adjusted

    def f_statistic(self, subspace: Subspace) -> tuple[float, float]:
        """Wald's F is scaled, so that its mean and its variance match those of an F."""
        tested = subspace.tested
        statistic, count = self._wald(tested), tested.df
        if np.isinf(self.df):
            return statistic, self.df
        directions = np.linalg.qr(self.root.T @ tested.basis)[0]
        errors = directions.T @ self.deviations @ directions
        a1, a2 = np.square(np.einsum("saa->s", errors)).sum(), np.square(errors).sum()
        if a1 > (1 - 1e-9) * count * a2:
            # One variance scales the whole hypothesis. The formulas below reduce to this, but
            # divide zero by zero at 2 df.
            return statistic, float(2 * count / a2)
        g = ((count + 1) * a1 - (count + 4) * a2) / ((count + 2) * a2)
        b = (a1 + 6 * a2) / (2 * count) / (3 * count + 2 * (1 - g))
        inverse_mean = 1 - a2 / count
        spread = (inverse_mean / (1 - (count - g) * b)) ** 2 * (1 + g * b)
        spread /= 1 - (count + 2 - g) * b
        df = 4 + (count + 2) / (spread - 1)
        multiple = df * inverse_mean / (df - 2)
        if not (df > 0 and multiple > 0):
            raise InferenceError(
                f"There are too few groups for Kenward and Roger's F test of these {count} "
                "constraints: its approximation gives negative df or a negative F. Test them one "
                'at a time with t_test(), or fit with df="satterthwaite".'
            )
        return float(multiple * statistic), float(df)

    def suits(self, rank: int) -> bool:
        return super().suits(rank) and self.adjusted.shape == (rank, rank)


def _adjustment(likelihood: ProfiledDeviance, point: Point) -> tuple[Floats, Floats]:
    """The `deviations`, and the adjusted covariance where the plain one is the identity."""
    local = LocalCoordinates(likelihood, point)
    directions = [
        (place, axes[:, a] + (a != b) * axes[:, b])
        for place, axes in enumerate(local.axes)
        for a, b in zip(*np.tril_indices(len(axes)), strict=True)
    ]
    values, vectors = np.linalg.eigh(_information(local, directions))
    if not values[0] > 1e-12 * values[-1]:
        raise InferenceError(
            "The data barely tell the variances apart, so Kenward and Roger's adjustment is lost "
            'in rounding. Simplify the random terms, or fit with df="satterthwaite".'
        )
    system, products, rank = (
        likelihood.system(point.roots),
        likelihood.products,
        len(point.triangle) - 1,
    )
    inverse = triangle.solve(point.triangle[:-1, :-1], np.eye(rank))
    scores = [own[..., :-1] @ inverse for own in likelihood.scores(system)]

    def stacked(parts: list[Floats]) -> Floats:
        return np.vstack([own.reshape(len(own) * own.shape[1], rank) for own in parts])

    deviations, inflation = [], np.eye(rank)
    for *source, of_scale in (vectors / np.sqrt(values)).T:
        changes = [np.zeros_like(root) for root in point.roots]
        for size, (place, direction) in zip(source, directions, strict=True):
            changes[place] += size * np.outer(direction, direction)
        pairs = zip(likelihood.factor_roots(changes), scores, strict=True)
        moved = stacked([times(change, own) for change, own in pairs])
        slope = stacked(scores).T @ moved
        if rank:
            second = moved.T @ system.solve(products.matrix.T @ (products.matrix @ moved))
            inflation += second + second.T - 2 * slope @ slope
        deviations.append(slope + of_scale * np.eye(rank))
    return np.array(deviations), inflation


def _information(local: LocalCoordinates, directions: list[_Direction]) -> Floats:
    """The expected information `tr(P A P B) / 2`, for the directions and then the multiple of V.

    The likelihood has `tr(P A)` exactly, and that falls by `tr(P A P B)` as V grows by B. The
    differences are one-sided, since a variance may be zero.
    """
    length = float(np.clip(np.cbrt(local.noise), 1e-5, 1e-2))

    def traces(point: Point) -> Floats:
        return np.array([v @ point.precisions[place] @ v for place, v in directions])

    def grown(place: int, direction: Floats, size: float) -> Floats:
        roots = list(local.point.roots)
        roots[place] = np.linalg.qr(np.vstack([roots[place].T, np.sqrt(size) * direction]))[1].T
        return traces(local.likelihood.at(roots))

    here = traces(local.point)
    falls = [3 * here - 4 * grown(*each, length) + grown(*each, 2 * length) for each in directions]
    inner = np.array(falls) / (2 * length)
    whole: Floats = np.block([[(inner + inner.T) / 2, here[:, None]], [here, local.likelihood.df]])
    return whole / 2
