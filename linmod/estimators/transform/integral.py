"""The transformation `∫ dμ / sqrt(V(μ))` for any variance function V, held as a table."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.interpolate import CubicHermiteSpline

from linmod.design.sample import Sample
from linmod.errors import DataError, OptionError, listing
from linmod.estimators.transform.functions import Transformation
from linmod.records.typed import recorded
from linmod.types import Floats

VarianceFunction = Callable[[Floats], Any]

_TOLERANCE = 1e-9
_MOST_KNOTS = 8000
# The table runs this many doublings of the data's range outward, and halvings towards an end.
_DOUBLINGS, _HALVINGS = 20, 100
# It stops sooner once h has gone this many times its range over the data.
_FURTHEST = 1e4
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(8)


@recorded("tabulated")
@dataclass(frozen=True, eq=False, repr=False)
class Tabulated(Transformation):
    """The cubic curve through these values with these slopes."""

    knots: Floats
    values: Floats
    slopes: Floats
    #: Where V stops being positive, on each side; infinite if it does not.
    domain: tuple[float, float]
    #: Where h is known: to an end of the domain if h is finite there, else to the last knot.
    known: tuple[float, float]

    def __repr__(self) -> str:
        return (
            f"Tabulated({len(self.knots):,} knots from {self.knots[0]:.6g} to {self.knots[-1]:.6g})"
        )

    @property
    def range(self) -> tuple[float, float]:
        return float(self.values[0]), float(self.values[-1])

    def _forward(self, values: Floats) -> Floats:
        low, high = self.known
        inside = np.clip(values, self.knots[0], self.knots[-1])
        found = _hermite(self.knots, self.values, self.slopes, inside)
        return np.where((values < low) | (values > high), np.nan, found)

    def _backward(self, values: Floats) -> Floats:
        found = _hermite(self.values, self.knots, 1 / self.slopes, values)
        return np.select([values == end for end in self.range], self.domain, found)

    def _inverse_slope(self, values: Floats) -> Floats:
        return 1 / _hermite(self.knots, self.values, self.slopes, values, order=1)

    def describe(self, name: str = "y") -> str:
        return f"the integral of 1 / sqrt(V) up to {name}"


def _hermite(x: Floats, y: Floats, slopes: Floats, at: Floats, order: int = 0) -> Floats:
    # Units of about 1 keep the cubes of the steps within float64. Dividing by a power of two
    # is exact, so it cannot merge knots.
    across, up = 2.0 ** np.frexp([np.abs(x).max(), np.abs(y).max()])[1]
    spline = CubicHermiteSpline(x / across, y / up, slopes * (across / up))
    return np.asarray(spline(at / across, order) * (up / across**order))


def deviations(variance: VarianceFunction, means: Floats) -> Floats:
    """`sqrt(V)` at each mean; NaN where V is negative or undefined."""
    try:
        with np.errstate(all="ignore"):
            found = np.sqrt(np.asarray(variance(means.ravel().copy()), dtype=np.float64))
        return np.broadcast_to(found, means.size).reshape(means.shape)
    except (TypeError, ValueError) as error:
        raise OptionError(
            "variance must take an array of means and return their variances, as "
            f"lambda mu: mu + mu**2 does, but it failed: {error}"
        ) from error


def _is_inside(variance: VarianceFunction, means: Any) -> Any:
    found = deviations(variance, np.asarray(means, dtype=np.float64))
    return np.isfinite(found) & (found > 0)


def _outer_knots(
    variance: VarianceFunction, start: float, reach: float, sign: int
) -> tuple[Floats, float]:
    """Knots that lead away from the data on one side, and the end of the domain there."""
    knots = start + sign * reach * (2.0 ** np.arange(_DOUBLINGS + 1) - 1)
    if sign * start < 0 and not _is_inside(variance, 0.0):
        # A variance such as μ² is positive again past its zero, which the knots would miss.
        knots = np.append(knots[sign * knots < 0], 0.0)
    if (is_inside := _is_inside(variance, knots)).all():
        return knots, sign * np.inf
    knots = knots[: is_inside.argmin() + 1]
    inside, end = knots[-2:]
    for _ in range(2 * _HALVINGS):
        middle = (inside + end) / 2
        inside, end = (middle, end) if _is_inside(variance, middle) else (inside, middle)
    end = 0.0 if abs(end) < 2.0**-_HALVINGS * reach else float(end)
    closing = end + (knots[-2] - end) * 0.5 ** np.arange(1, _HALVINGS + 1)
    return np.append(knots[:-1], closing[_is_inside(variance, closing)]), end


def _integrals(variance: VarianceFunction, lower: Floats, upper: Floats) -> Floats:
    halves = (upper - lower)[:, None] / 2
    found = deviations(variance, lower[:, None] + halves * (1 + _NODES))
    with np.errstate(all="ignore"):
        return np.asarray((halves / found) @ _WEIGHTS)


def _accumulated(pieces: Floats, origin: int) -> Floats:
    """Sums outward from the origin, so that far pieces cost the near ones no digits."""
    below, above = pieces[:origin][::-1], pieces[origin:]
    return np.concatenate([-np.cumsum(below)[::-1], [0.0], np.cumsum(above)])


def _refined(variance: VarianceFunction, knots: Floats, inner: Floats) -> tuple[Floats, Floats]:
    """Knots close enough for cubics between them, and the integral at each."""
    while True:
        middles = (knots[:-1] + knots[1:]) / 2
        left = _integrals(variance, knots[:-1], middles)
        right = _integrals(variance, middles, knots[1:])
        if not (is_finite := np.isfinite(left + right)).all():
            raise OptionError(
                f"variance is not positive near {middles[~is_finite][0]:g}, though it is on both "
                "sides. It must be positive over one interval that holds the response."
            )
        values = _accumulated(left + right, int(np.searchsorted(knots, inner[len(inner) // 2])))
        slopes = 1 / deviations(variance, knots)
        errors = np.abs((left - right) / 2 + np.diff(knots) * np.diff(slopes) / 8)
        spread, sizes = np.ptp(np.interp(inner, knots, values)), np.abs(values)
        sizes = np.minimum(sizes[:-1], sizes[1:])
        is_near = sizes < _FURTHEST * spread
        is_coarse = (errors > _TOLERANCE * (spread + sizes)) & is_near
        is_coarse &= (middles > knots[:-1]) & (middles < knots[1:])
        is_kept = np.append(is_near, False) | np.append(False, is_near)
        if not is_coarse.any():
            return knots[is_kept], values[is_kept]
        if len(knots) + is_coarse.sum() > _MOST_KNOTS:
            raise OptionError("variance is too rough to integrate. Give a smoother function.")
        knots = np.union1d(knots[is_kept], middles[is_coarse])


def tabulate(variance: VarianceFunction, sample: Sample) -> Tabulated:
    """The integral from the middle of the response's range, over all where V is positive."""
    response, name = sample.response, sample.response_name
    low, high = float(response.min()), float(response.max())
    found = deviations(variance, response)
    if (wrong := ~np.isfinite(found) | ((found == 0) & (response > low) & (response < high))).any():
        raise DataError(
            f"variance is not positive at {name} = {listing(response[wrong], 3)}, in "
            f"{sample.rows.describe(wrong)}. Change the function, or exclude those rows."
        )
    inner = np.linspace(low, high, 33)
    inner = np.unique(inner[_is_inside(variance, inner)])
    if len(inner) < 2:
        raise DataError(f"{name} has no range of values with a positive variance. Check both.")
    below, least = _outer_knots(variance, inner[0], high - low, -1)
    above, greatest = _outer_knots(variance, inner[-1], high - low, 1)
    knots, values = _refined(variance, np.unique(np.concatenate([below, inner, above])), inner)
    # An integral that converges has all but stopped growing by its last knot.
    has_end = [np.ptp(last) <= 1e-6 * np.abs(last).max() for last in (values[:2], values[-2:])]
    first, last = np.where(has_end, (least, greatest), knots[[0, -1]]).tolist()
    if (wrong := (response < first) | (response > last)).any():
        raise DataError(
            f"The transformation for this variance is infinite, or too steep to compute, at "
            f"{name} = {listing(response[wrong], 3)}, in {sample.rows.describe(wrong)}. Shift "
            "the function, as in lambda mu: (mu + 1)**2, or exclude those rows."
        )
    # Where it has stopped, to rounding, further knots would leave it without an inverse.
    is_rising = np.diff(values) > 1e-14 * np.abs(values[1:])
    is_kept = np.where(values < 0, np.append(is_rising, True), np.append(True, is_rising))
    knots, values = knots[is_kept], values[is_kept]
    slopes = 1 / deviations(variance, knots)
    return Tabulated(knots, values, slopes, domain=(least, greatest), known=(first, last))
