"""The maximum of a profile likelihood in λ, and the interval and tests that it gives."""

import itertools
import math
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import optimize

from linmod.core.fit import LeastSquaresFit
from linmod.design.whitening import Whitener
from linmod.display import numbers
from linmod.display.progress import Progress
from linmod.errors import ConvergenceWarning, OptionError, warn
from linmod.estimators.transform import inputs
from linmod.estimators.transform.functions import log_ratio
from linmod.inference.distributions import chi2_upper_tail, t_critical
from linmod.inference.likelihood import profiled
from linmod.inference.result import HypothesisTest
from linmod.linalg.triangle import norm
from linmod.options import probability
from linmod.types import EPSILON, Floats

if TYPE_CHECKING:
    from linmod.canvas import Figure

# Up to this exponent, the square of a power of the response fits in float64.
_MOST_EXPONENT = 300.0
_MOST_CREDIBLE_SPAN = 25.0


@dataclass(frozen=True, eq=False)
class Solution:
    """The best fit at one λ."""

    residuals: Floats
    #: The derivative of the residuals in λ, with all else held.
    change: Floats
    #: The transformed response.
    target: Floats
    whitener: Whitener
    converged: bool = True


@dataclass(frozen=True)
class Point:
    """The profile at one λ."""

    llf: float
    slope: float
    #: Whether the residuals are no more than rounding.
    is_perfect: bool = False
    converged: bool = False

    @property
    def settled_llf(self) -> float:
        return self.llf if self.converged else np.nan


@dataclass(frozen=True)
class Peak:
    lmbda: float
    llf: float
    #: From the curvature of the profile. NaN if there is no proper maximum.
    std_error: float
    converged: bool
    is_perfect: bool

    def notes(self) -> list[str]:
        if self.is_perfect:
            return [
                f"The fit is perfect at lambda = {self.lmbda:.6g}, so intervals and tests are "
                "undefined. Check whether a term was computed from the response."
            ]
        if self.converged:
            return []
        return [
            f"NOT CONVERGED: the search stopped at lambda = {self.lmbda:.6g}, which is not a "
            "maximum of the likelihood. The data say too little about lambda; choose a value."
        ]

    def test(self, lmbda: float, llf: float) -> HypothesisTest:
        """The likelihood-ratio test of a λ whose log-likelihood is `llf`."""
        statistic = np.nan if np.isnan(self.std_error) else np.maximum(2 * (self.llf - llf), 0.0)
        p_value = float(chi2_upper_tail(statistic, 1))
        null = f"lambda = {lmbda:g}"
        return HypothesisTest("Likelihood-ratio test", null, float(statistic), p_value, "chi2", 1)

    def facts(
        self, limits: tuple[float, float], llf_at_0: float, llf_at_1: float
    ) -> list[tuple[str, str]]:
        digits = numbers.digits_to_resolve(self.lmbda, self.std_error)
        lmbda, lower, upper = (numbers.significant(v, digits) for v in (self.lmbda, *limits))
        return [
            ("Lambda", f"{lmbda} (std. error {numbers.significant(self.std_error)})"),
            ("95% profile interval", f"{lower} to {upper}"),
            ("Test of 0 (log)", self.test(0, llf_at_0).evidence()),
            ("Test of 1 (none)", self.test(1, llf_at_1).evidence()),
        ]


def rounding(target: Floats, lmbda: float, whitener: Whitener) -> float:
    """The whitened length of the rounding in a transformed response, which grows with y^λ."""
    return 8 * EPSILON * norm(whitener.whiten(lmbda * target + 1 + np.abs(target)))


class Profile(ABC):
    """The log-likelihood of a positive response, maximized over all but λ.

    Arithmetic is on the response over `centre`, so its magnitude does not matter.
    """

    def __init__(self, fit: LeastSquaresFit, shift: float, may_rescale: bool) -> None:
        values = inputs.shifted_response(fit.sample, shift)
        inputs.check_power_is_determined(fit, fit.sample.response_name, values)
        self.centre = inputs.geometric_mean(fit, values) if may_rescale else 1.0
        self.fit, self.shift, self.logs = fit, shift, log_ratio(values, self.centre)
        counts = fit.whitener.frequencies
        self._total_log = float(self.logs.sum() if counts is None else counts @ self.logs)
        #: The greatest size of λ that can be computed with.
        self.reach = _MOST_EXPONENT / float(np.abs(self.logs).max())
        #: A change in λ that bends the response appreciably.
        self.unit = min(1 / float(np.ptp(self.logs)), self.reach / 2)
        self._points: dict[float, Point] = {}
        self._progress: Progress | None = None

    @abstractmethod
    def _solution(self, lmbda: float) -> Solution: ...

    @contextmanager
    def _counting_fits(self) -> Iterator[None]:
        try:
            with Progress("Profile likelihood", None, "fits") as self._progress:
                yield
        finally:
            self._progress = None

    def at(self, lmbda: float) -> Point:
        if abs(lmbda) > self.reach:
            return Point(np.nan, np.nan)
        if lmbda not in self._points:
            n, found = self.fit.nobs, self._solution(lmbda)
            whitener = found.whitener
            residuals, change = whitener.whiten(found.residuals), whitener.whiten(found.change)
            floor = rounding(found.target, lmbda, whitener) ** 2
            ssr = max(float(residuals @ residuals), floor)
            jacobian = (lmbda - 1) * self._total_log - n * math.log(self.centre)
            slope = self._total_log - n * float(residuals @ change) / ssr
            llf = jacobian + float(profiled(ssr, n, whitener.log_determinant))
            self._points[lmbda] = Point(llf, slope, ssr <= 100 * floor, found.converged)
            if self._progress is not None:
                self._progress.show(len(self._points))
        return self._points[lmbda]

    def usable(self, lmbda: Any) -> float:
        """A λ that the user gave."""
        if abs(inputs.finite_number("lmbda", lmbda)) > self.reach:
            raise OptionError(
                f"lmbda={lmbda:g} takes the response out of the range of float64. Choose one "
                f"between {-self.reach:.3g} and {self.reach:.3g}."
            )
        return float(lmbda)

    def llf(self, lmbda: Any) -> float:
        """The log-likelihood at a λ that the user gave; NaN if the fit there does not converge."""
        if not (point := self.at(self.usable(lmbda))).converged:
            warn(
                f"The fit at lambda = {lmbda:g} did not converge, so gives NaN.", ConvergenceWarning
            )
        return point.settled_llf

    def peak(self, starts: Sequence[float]) -> Peak:
        """The highest of the maxima that a scan finds, at the starts and outward from 0."""
        with self._counting_fits():
            grid = sorted(self._scan([start for start in starts if abs(start) <= self.reach]))
            heights = [-np.inf, *(self.at(lmbda).llf for lmbda in grid), -np.inf]
            origins = {grid[int(np.argmax(heights)) - 1]}
            for k, lmbda in enumerate(grid, 1):
                # If the neighbour that the slope points to is no higher, a maximum lies between.
                if heights[k] >= heights[k + 1 if self.at(lmbda).slope > 0 else k - 1]:
                    origins.add(lmbda)
            return max(map(self._climb, origins), key=lambda peak: self.at(peak.lmbda).llf)

    def _scan(self, starts: list[float]) -> list[float]:
        grid, n = list(starts), self.fit.nobs
        # Only on few rows does a second peak hide between the starts.
        is_fine = len(self.logs) < inputs.FEW_ROWS
        highest = max(self.at(start).llf for start in starts)
        for stride in (0.5, -0.5) if is_fine else (1.0, -1.0):
            for count in itertools.count(1):
                lmbda = self._bounded(self.unit * math.sinh(count * stride))
                if is_fine or not min(starts) <= lmbda <= max(starts):
                    grid.append(lmbda)
                    highest = max(highest, self.at(lmbda).llf)
                    # By then the ssr is over seven times its least, and no peak is sought beyond.
                    is_far_down = self.at(lmbda).llf < highest - n - 50
                    if is_far_down and self.at(lmbda).slope * stride < 0:
                        break
                if abs(lmbda) >= self.reach:
                    break
        return grid

    def _climb(self, inner: float) -> Peak:
        """The maximum that is uphill from a λ."""
        outer, slope = inner, self.at(inner).slope
        # The curvature is about n times the variance of the logs, so this step just passes a peak.
        guess = abs(slope) / (self.fit.nobs * float(self.logs.var()))
        sign, step = math.copysign(1, slope), min(max(1e-3 * self.unit, guess), self.unit, 0.25)
        while sign * self.at(outer).slope > 0 and not self.at(outer).is_perfect:
            if sign * outer >= self.reach:
                return self._failure(outer)
            inner, outer, step = outer, self._bounded(outer + sign * step), 2 * step
        if inner != outer and not self.at(outer).is_perfect:
            tolerance = 1e-15 * self.unit
            outer = optimize.brentq(self._settled_slope, inner, outer, xtol=tolerance, disp=False)
        point = self.at(outer := float(outer))
        if point.is_perfect:
            # An extreme power leaves one row so large that its rounding hides the other residuals.
            if abs(outer) > 2 and abs(outer) * np.ptp(self.logs) > _MOST_CREDIBLE_SPAN:
                return self._failure(outer)
            return Peak(outer, np.inf, np.nan, converged=True, is_perfect=True)
        curvature = self._curvature(outer)
        if not (point.converged and curvature > 0 and abs(point.slope) < 1e-3 * curvature**0.5):
            return self._failure(outer)
        return Peak(outer, point.llf, curvature**-0.5, converged=True, is_perfect=False)

    def _failure(self, lmbda: float) -> Peak:
        """The end of a search that found no maximum."""
        return Peak(lmbda, self.at(lmbda).llf, np.nan, converged=False, is_perfect=False)

    def _settled_slope(self, lmbda: float) -> float:
        """The slope, or zero once it is too small to be worth another pass."""
        slope = self.at(lmbda).slope
        return 0.0 if abs(slope) < 1e-12 * self.fit.nobs / self.unit else slope

    def _curvature(self, lmbda: float) -> float:
        step = 1e-4 * self.unit
        while True:
            fall = self.at(lmbda - step).slope - self.at(lmbda + step).slope
            # A nearly perfect fit has a peak narrower than the step.
            if not fall * step > 1e-6 * self.fit.nobs or step < 1e-14 * self.unit:
                return fall / (2 * step)
            step /= 30

    def _bounded(self, lmbda: float) -> float:
        return min(max(lmbda, -self.reach), self.reach)

    def limits(self, peak: Peak, alpha: float) -> tuple[float, float]:
        """The values of λ that the likelihood-ratio test just rejects; infinite if none is."""
        critical = float(t_critical(probability("alpha", alpha) / 2, np.inf))
        if np.isnan(peak.std_error):
            return np.nan, np.nan
        with self._counting_fits():
            return self._limit(peak, critical, -1), self._limit(peak, critical, 1)

    def _limit(self, peak: Peak, critical: float, sign: int) -> float:
        def excess(lmbda: float) -> float:
            # The root of the deviance is nearly linear in λ, so few steps are needed.
            gap = math.sqrt(max(2 * (peak.llf - self.at(lmbda).llf), 0.0)) - critical
            return 0.0 if abs(gap) < 1e-9 else gap

        inner, step = peak.lmbda, 1.05 * critical * peak.std_error
        while excess(outer := self._bounded(inner + sign * step)) < 0:
            if abs(outer) >= self.reach:
                return sign * np.inf
            inner, step = outer, 2 * step
        limit = float(optimize.brentq(excess, inner, outer, xtol=1e-8 * peak.std_error, disp=False))
        return limit if self.at(limit).converged else np.nan

    def plot(self, peak: Peak, alpha: float, title: str, ax: Any) -> "Figure":
        from linmod import canvas

        limits = self.limits(peak, alpha)
        known = [peak.lmbda, *filter(math.isfinite, limits)]
        margin = (max(known) - min(known)) * 0.6 or self.unit
        ends = [self._bounded(end) for end in (min(known) - margin, max(known) + margin)]
        grid = np.linspace(ends[0], ends[1], 41)
        with self._counting_fits():
            values = [self.at(lmbda).settled_llf for lmbda in grid.tolist()]
        ax = canvas.new_axes(ax, (6.6, 4.2))
        ax.plot(grid, values, color=canvas.BLUE, linewidth=1.8)
        ax.axvline(peak.lmbda, color=canvas.VERMILION, linewidth=1.2, label=f"λ = {peak.lmbda:.3g}")
        if not np.isnan(limits).any():
            lower, upper = np.clip(limits, grid[0], grid[-1])
            label = f"{100 * (1 - alpha):.10g}% interval\n{limits[0]:.3g} to {limits[1]:.3g}"
            ax.axvspan(lower, upper, color=canvas.BLUE, alpha=0.12, linewidth=0, label=label)
            cutoff = peak.llf - float(t_critical(alpha / 2, np.inf)) ** 2 / 2
            canvas.reference(ax, cutoff, dashed=True)
        ax.ticklabel_format(axis="y", useOffset=False)
        canvas.legend(ax)
        return canvas.finish(ax, title, "λ", "Log-likelihood")
