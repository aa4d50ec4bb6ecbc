"""The cubic smoothing spline."""

import math
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from linmod.errors import OptionError
from linmod.linalg.triangle import solve
from linmod.options import checked, whole_number
from linmod.smoothers.base import Family, Observations, Smooth, Smoother, check_df
from linmod.smoothers.basis import Basis
from linmod.smoothers.points import Points
from linmod.smoothers.search import least, level_for, log_gcv
from linmod.types import Floats

_KNOTS, _KNOTS_IN_A_MODEL, _MOST_KNOTS = 200, 10, 1000
# At the bounds of the level, every direction is within e^-23 of being kept whole or removed.
_MARGIN = 23.0


@dataclass(frozen=True, init=False)
class Spline(Smoother):
    """The cubic smoothing spline: a curve that balances closeness to the data and smoothness.

    The curve f minimizes `Σ w (y - f(x))² + λ ∫ f''(x)² dx`. Here w is a row's weight, and a larger
    penalty λ gives a straighter curve.

    Parameters
    ----------
    df : float, optional
        The effective degrees of freedom, from 2 for a straight line. They determine λ. By default
        generalized cross-validation chooses.
    k : int, optional
        The greatest number of knots: by default 200, or twice `df` if that is more. If x has no
        more distinct values than this, each is a knot and the spline is exact. Otherwise most knots
        are at quantiles of those values, and the rest divide the widest gaps.

    See Also
    --------
    LocalLinear, NearestNeighbours, linmod.Additive

    Examples
    --------
    >>> import linmod
    >>> wages = linmod.datasets.load("wages")
    >>> linmod.smoothers.Spline().fit(wages.age, wages.wage)
    <Smooth of 534 rows, with 3.77 df>
    """

    name: ClassVar[str] = "spline"
    df: float | None
    k: int | None

    @checked
    def __init__(self, *, df: float | None = None, k: Any = None) -> None:
        check_df(df, 2)
        k = None if k is None else whole_number("k", k, 3, _MOST_KNOTS)
        if df is not None and df > (k or _MOST_KNOTS):
            remedy = "Lower df, or raise k" if k else "Lower df"
            raise OptionError(f"{k or _MOST_KNOTS} knots are too few for that df. {remedy}.")
        vars(self).update(df=df, k=k)

    def _knots(self, usual: int) -> int:
        return self.k or min(max(usual, math.ceil(2 * (self.df or 0))), _MOST_KNOTS)

    def _family(self, points: Points) -> "SplineFamily":
        return SplineFamily.of(points, points.quantile_knots(self._knots(_KNOTS_IN_A_MODEL)))

    def _fit(self, data: Observations) -> Smooth:
        points = data.points
        family = SplineFamily.of(points, points.spread_knots(self._knots(_KNOTS)))
        weighted = points.weights * data.standard
        effects = family.rows.totals(weighted) @ family.directions
        about_line = max(float(weighted @ data.standard) - effects[0] ** 2, 0.0)
        total = about_line + 1e-14 * effects[0] ** 2 or 1.0

        def criterion(level: float) -> float:
            kept = family.kept(level)
            explained = (kept * (2 - kept)) @ effects[1:] ** 2 / total
            return log_gcv(float(explained), kept.sum(), points.nobs - 2)

        def df_at(level: float) -> float:
            return 2 + float(family.kept(level).sum())

        if self.df is None:
            level = least(criterion, family.bounds)
        else:
            level = level_for(self.df, df_at, family.bounds, family.start)
        return _SplineSmooth(data, family, np.append(1.0, family.kept(level)), effects)


@dataclass(frozen=True, eq=False)
class SplineFamily(Family):
    """Demmler and Reinsch's basis, in which the penalty is diagonal. The level is log λ."""

    #: The log of the prior variance, or 1 over the penalty, of each direction after the first.
    log_variances: Floats
    is_differentiable: ClassVar[bool] = True

    @classmethod
    def of(cls, points: Points, knots: Floats) -> "SplineFamily":
        rows = Basis(knots, is_cubic=True).at(points.x)
        gram = rows.gram(points.weights)
        root, lines, bends = _square_root(gram), rows.basis.lines, _unit_bends(rows.basis)
        lines = lines @ np.linalg.inv(np.linalg.qr(root @ lines, mode="r"))
        for _ in range(2):
            bends -= lines @ ((root @ lines).T @ (root @ bends))
        _, sizes, mixtures = np.linalg.svd(root @ bends, full_matrices=False)
        bends = bends @ mixtures.T
        # The rows cannot tell some bends from rounding, and any penalty removes those.
        is_seen = sizes > 1e-13 * sizes.max(initial=0.0)
        is_seen &= sizes**2 > 1e-13 * (np.diag(gram) @ bends**2)
        log_variances = 2 * np.log(sizes[is_seen])
        ends = (log_variances[-1], log_variances[0]) if log_variances.size else (0.0, 0.0)
        directions = np.column_stack([lines[:, 1], bends[:, is_seen] / sizes[is_seen]])
        bounds = ends[0] - _MARGIN, ends[1] + _MARGIN
        return cls(rows, gram, directions, bounds, start=ends[1] - 3, log_variances=log_variances)

    def kept(self, level: float) -> Floats:
        """The share of each direction after the first that the spline keeps."""
        return np.asarray(1 / (1 + np.exp(level - self.log_variances)))

    def shrinkage(self, level: float) -> Floats:
        return np.diag(self.kept(level))


def _square_root(gram: Floats) -> Floats:
    """A matrix whose cross-product is `gram`, which may be singular."""
    lengths = np.sqrt(np.diag(gram))
    used = np.flatnonzero(lengths)
    values, vectors = np.linalg.eigh(gram[np.ix_(used, used)] / lengths[used] / lengths[used, None])
    root = np.zeros((len(used), len(gram)))
    root[:, used] = np.sqrt(np.maximum(values, 0.0))[:, None] * vectors.T * lengths[used]
    return root


def _unit_bends(basis: Basis) -> Floats:
    """Natural splines whose second derivatives are orthonormal, as columns of coefficients."""
    gaps, count = basis.gaps, len(basis.knots)
    # Row i holds the integrals of the second derivative against the hat function at knot i.
    integrals = np.diag((np.append(gaps, 0) + np.append(0, gaps)) / 3)
    integrals += np.diag(gaps / 6, 1) + np.diag(gaps / 6, -1)
    factor = np.asarray(np.linalg.cholesky(integrals[1:-1, 1:-1]).T, dtype=np.float64)
    bends = np.zeros((basis.size, count - 2))
    bends[3:-2:2] = solve(factor, np.eye(count - 2))
    # Those integrals are the jumps in the chords' slopes. Summing outwards from the middle keeps
    # the values small where the rows are.
    jumps, middle = integrals @ bends[1::2], (count - 1) // 2
    right = np.cumsum(jumps[middle:-1], axis=0) * gaps[middle:, None]
    bends[::2][middle + 1 :] = np.cumsum(right, axis=0)
    if middle > 1:
        left = np.cumsum(jumps[middle - 1 : 0 : -1], axis=0) * gaps[middle - 2 :: -1, None]
        bends[::2][middle - 2 :: -1] = np.cumsum(left, axis=0)
    return bends


class _SplineSmooth(Smooth):
    def __init__(self, data: Observations, family: Family, kept: Floats, effects: Floats) -> None:
        super().__init__(data)
        self._basis, self._directions, self._kept = family.rows.basis, family.directions, kept
        self._coefficients = family.directions @ (kept * effects)

    @property
    def df(self) -> float:
        return 1 + float(self._kept.sum())

    def _standard_curve(self, x: Floats) -> Floats:
        return self._basis.curve(self._coefficients, x)

    def _weights(self, x: Floats) -> Floats:
        points, directions = self._data.points, self._directions
        kernels = directions @ (self._basis.at(x).matrix @ directions * self._kept).T
        weights = (self._basis.at(points.x).matrix @ kernels).T + 1 / points.weights.sum()
        return np.asarray(weights * points.weights)
