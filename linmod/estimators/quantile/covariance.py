"""The covariance of a quantile fit, and the estimates of the errors' density on which it rests.

`undefined` is a covariance with its name and df, and a scale of NaN. It is the answer where the
data give no density.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import special

from linmod.core.estimate import Covariance
from linmod.core.fit import LeastSquaresFit
from linmod.estimators.quantile.columns import Columns, count_of, quantile, rows_at
from linmod.estimators.quantile.linear_program import LinearProgram, Vertex
from linmod.estimators.quantile.simplex import Walk, solve_quantile
from linmod.inference.covariance import Sandwich
from linmod.linalg.triangle import norms
from linmod.types import Floats

_MOST_ORDER_STATISTICS = 200_000
#: A curvature this small beside the largest is rounding.
_SINGULAR = 1e-10
_Z_95 = float(special.ndtri(0.975))


def _normal_density(u: Floats) -> Floats:
    return np.asarray(np.exp(-np.square(u) / 2) / math.sqrt(2 * math.pi))


def _parzen(u: Floats) -> Floats:
    return np.where(u <= 0.5, 4 / 3 - 8 * u**2 * (1 - u), 8 / 3 * (1 - u) ** 3)


#: Each kernel's name, its half-width, and its density at distances within that.
KERNELS: dict[str, tuple[str, float, Callable[[Floats], Floats]]] = {
    "gau": ("Gaussian", 38.0, _normal_density),
    "epa": ("Epanechnikov", 1.0, lambda u: 0.75 * (1 - u**2)),
    "biw": ("biweight", 1.0, lambda u: 15 / 16 * (1 - u**2) ** 2),
    "cos": ("cosine", 0.5, lambda u: 1 + np.cos(2 * np.pi * u)),
    "par": ("Parzen", 1.0, _parzen),
}
BANDWIDTHS = {"hsheather": "Hall-Sheather", "bofinger": "Bofinger", "chamberlain": "Chamberlain"}


def bandwidth_by(rule: str, q: float, nobs: int) -> float:
    """Half the range of probability over which the density is estimated."""
    z = float(special.ndtri(q))
    density, curvature = float(_normal_density(np.asarray(z))), 2 * z * z + 1
    if rule == "hsheather":
        return math.cbrt(1.5 * (_Z_95 * density) ** 2 / curvature / nobs)
    if rule == "bofinger":
        return math.pow(4.5 * density**4 / curvature**2 / nobs, 1 / 5)
    return _Z_95 * math.sqrt(q * (1 - q) / nobs)


@dataclass(frozen=True, eq=False)
class Densities:
    """Estimates of the whitened errors' density at the fitted quantile; zero where unknown."""

    fit: LeastSquaresFit
    program: LinearProgram
    q: float
    vertex: Vertex
    bandwidth: float

    @cached_property
    def _residuals(self) -> Floats:
        return self.fit.whitener.whiten_each(self.vertex.residuals)

    @property
    def _within_range(self) -> float:
        """The bandwidth, halved until it reaches past neither 0 nor 1."""
        width = self.bandwidth
        while width >= min(self.q, 1 - self.q):
            width /= 2
        return width

    def by_neighbours(self) -> tuple[Floats, bool]:
        """Hendricks and Koenker's, for each row, from the gap between two nearby quantile fits.

        Also whether both of those fits were found.
        """
        width, columns = self._within_range, self.program.columns
        start = self.vertex.coefficients
        solutions = [solve_quantile(self.program, self.q + gap, start) for gap in (-width, width)]
        low, high = (solution.vertex for solution in solutions)
        gaps = columns.times(high.coefficients - low.coefficients)
        rounding = 16 * columns.rounding(np.abs(low.coefficients) + np.abs(high.coefficients))
        is_open = (gaps > rounding) & ((low.residuals != 0) | (high.residuals != 0))
        gaps = self.fit.whitener.whiten_each(np.where(is_open, gaps, np.inf))
        return 2 * width / gaps, all(solution.is_optimal for solution in solutions)

    def by_kernel(self, kernel: str, spread_of: Floats | None = None) -> Floats:
        """Powell's, for each row. The width follows the residuals' spread, or a smaller one."""
        residuals, counts = self._residuals, self.fit.whitener.frequencies
        quartiles = [quantile(residuals, share, counts) for share in (0.25, 0.75)]
        sd = self._deviation(residuals, 1) if spread_of is None else self._deviation(spread_of, 0)
        spread = min((quartiles[1] - quartiles[0]) / 1.34, sd)
        if not spread > 0:
            return np.zeros(len(residuals))
        low, high = special.ndtri(self.q + np.array([-1, 1]) * self._within_range)
        width, (_, reach, density) = (high - low) * spread, KERNELS[kernel]
        distances = np.abs(residuals) / width
        return np.where(distances < reach, density(np.minimum(distances, reach)) / width, 0.0)

    def _deviation(self, values: Floats, ddof: int) -> float:
        counts, nobs = self.fit.whitener.frequencies, self.fit.nobs
        squares = np.square(values - np.average(values, weights=counts))
        return math.sqrt(np.average(squares, weights=counts) * nobs / (nobs - ddof))

    def by_order_statistics(self) -> float:
        """Koenker and Bassett's, for all rows: from the slope of the sorted residuals near zero."""
        fit, residuals, counts = self.fit, self._residuals, self.fit.whitener.frequencies
        n_zero = count_of(residuals == 0, counts)
        count = min(max(fit.rank + 1, math.ceil(fit.nobs * self.bandwidth)) + 1, fit.nobs - n_zero)
        if count < 2:
            return 0.0
        places = np.linspace(0, count - 1, min(count, _MOST_ORDER_STATISTICS)).round()
        # Of two residuals that differ only in sign, rounding must not decide which comes first.
        sizes = np.abs(residuals) + 1e-7 * residuals
        nearest = np.sort(residuals[rows_at(sizes, n_zero + places, counts)])
        shares = (n_zero + 1 + places) / fit.df_resid
        slope = _median_slope(shares, nearest)
        return 1 / slope if slope * (shares[-1] - shares[0]) > 1e-7 * np.abs(nearest).max() else 0.0

    def _gram(self, by_row: Floats) -> Floats:
        """`Q' diag(by_row) Q`."""
        weights = self.fit.whitener.weights
        return self.program.columns.gram(by_row if weights is None else by_row * weights)

    def sandwich(self, by_row: Floats, undefined: Covariance) -> Covariance:
        """`q (1 - q) H⁻¹ Q'Q H⁻¹`, where H weighs each row by its density."""
        inverse, unknown_directions = inverse_and_null(self._gram(by_row))
        return with_meat(undefined, self.q * (1 - self.q) * inverse @ inverse, unknown_directions)

    def from_residuals(self, kernel: str | None, undefined: Covariance) -> Covariance:
        """The covariance for "ker", "iid" or "robust", which need no further fit."""
        whitener, q = self.fit.whitener, self.q
        if kernel is None:
            density = self.by_order_statistics()
        elif undefined.name == "ker":
            return self.sandwich(self.by_kernel(kernel), undefined)
        else:
            target = self.program.columns.target
            centred = target - np.average(target, weights=whitener.weights)
            by_row = self.by_kernel(kernel, whitener.whiten_each(centred))
            density = float(np.average(by_row, weights=whitener.frequencies))
        if not (density**2):
            return undefined
        if undefined.name == "iid":
            return replace(undefined, scale=q * (1 - q) / density**2)
        meat = self._gram(np.where(self.vertex.residuals > 0, q, 1 - q) ** 2) / density**2
        return with_meat(undefined, meat, np.empty((0, self.fit.rank)))


def _median_slope(x: Floats, y: Floats) -> float:
    """The slope of a line of least absolute deviations, for distinct positive x.

    With x evenly spaced there are often several. Starting as Barrodale and Roberts do, from zero
    and one column at a time, leads to the one that is customary.
    """
    matrix, ones = np.column_stack([np.ones(len(x)), x]), np.ones(len(x))
    rates = matrix[:, np.abs(np.sign(y) @ matrix).argmax()]
    first = _best_crossing(y, rates)
    second = _best_crossing(y - y[first] / rates[first] * rates, x - x[first])
    orthonormal, triangle = np.linalg.qr(matrix)
    sizes = np.abs(matrix).mean(axis=0)
    columns = Columns(matrix, y, triangle, np.linalg.inv(triangle), True, sizes, np.zeros(2), 0.0)
    line = LinearProgram(columns, ones, norms(orthonormal, axis=1))
    walk = Walk(line, 0.5, line.vertex(np.array([first, second])), 1000)
    walk.descend()
    return float(line.vertex(walk.rows).coefficients[1])


def _best_crossing(residuals: Floats, rates: Floats) -> int:
    """The row that is zero at the shortest step that minimizes `Σ |residuals - step · rates|`."""
    rows = np.flatnonzero(rates)
    rows = rows[np.argsort(residuals[rows] / rates[rows])]
    totals = np.cumsum(np.abs(rates[rows]))
    ends = rows[np.searchsorted(totals, totals[-1] / 2 * np.array([1 - 1e-10, 1 + 1e-10]))]
    return int(ends[np.abs(residuals[ends] / rates[ends]).argmin()])


def inverse_and_null(curvature: Floats) -> tuple[Floats, Floats]:
    """The inverse over the directions of positive curvature, and the other directions as rows."""
    values, vectors = np.linalg.eigh(curvature)
    is_known = values > _SINGULAR * values.max(initial=0.0)
    return vectors[:, is_known] / values[is_known] @ vectors[:, is_known].T, vectors.T[~is_known]


def with_meat(undefined: Covariance, meat: Floats, unknown_directions: Floats) -> Covariance:
    if len(unknown_directions) == len(meat):
        return undefined
    covariance = Sandwich(**vars(undefined), meat=meat, unknown_directions=unknown_directions)
    return replace(covariance, scale=float(np.diag(meat).mean()))
