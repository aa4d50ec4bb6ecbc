"""Anderson and Rubin's confidence set, which is valid however weak the instruments are."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from scipy import linalg

from linmod.display import numbers
from linmod.display.document import Document, Facts
from linmod.display.printable import Printable
from linmod.estimators.instrumental.instruments import Tester
from linmod.estimators.instrumental.span import remainder
from linmod.inference.distributions import f_critical
from linmod.linalg.triangle import norm
from linmod.types import Floats


@dataclass(frozen=True, eq=False, repr=False)
class AndersonRubin(Printable):
    """The values of a coefficient that Anderson and Rubin's test does not reject.

    Attributes
    ----------
    name : str
        The endogenous column.
    alpha : float
        The level of the test.
    intervals : list of (float, float)
        The lower and upper limit of each part of the set, in order. A limit can be infinite, and
        the list can be empty.
    """

    name: str
    alpha: float
    intervals: list[tuple[float, float]]

    def __contains__(self, value: float) -> bool:
        return any(lower <= value <= upper for lower, upper in self.intervals)

    def _document(self) -> Document:
        facts = Facts([(f"{100 * (1 - self.alpha):.10g}% set", in_words(self.intervals))])
        notes = list(filter(None, [reading_of(self.intervals)]))
        return Document(f"Anderson-Rubin confidence set for {self.name}", [facts], notes)


def in_words(intervals: list[tuple[float, float]]) -> str:
    def part(lower: float, upper: float) -> str:
        low, high = numbers.significant(lower), numbers.significant(upper)
        if np.isinf(lower):
            return "every value" if np.isinf(upper) else f"up to {high}"
        return f"from {low} upwards" if np.isinf(upper) else f"{low} to {high}"

    return ", or ".join(part(*interval) for interval in intervals) or "empty"


def reading_of(intervals: list[tuple[float, float]]) -> str | None:
    if not intervals:
        return (
            "The Anderson-Rubin set is empty: no one value suits all the instruments, so some may "
            "affect the response directly."
        )
    if np.isinf(intervals).any():
        return "The Anderson-Rubin set is unbounded: the instruments cannot limit the coefficient."
    return None


@dataclass(frozen=True, kw_only=True)
class TestCurve:
    """The test of each value `estimate + unit * t` of the coefficient.

    The instruments' effects on the residuals under that value are `g(t)`, with covariance `V(t)`.
    The test accepts where `g' V⁻¹ g ≤ c`, and so where `c V - g g'` has no negative eigenvalue.
    """

    estimate: float
    unit: float
    #: The coefficients of 1 and t in g.
    effects: Floats
    #: The coefficients of 1, t and t² in V. They are 1 × 1 if V is a multiple of the identity.
    variances: Floats
    df_denom: float
    #: Wald's statistic over the F statistic.
    multiplier: float

    @classmethod
    def of(cls, tester: Tester) -> "TestCurve | None":
        """None if the covariance is singular, so that there is no test."""
        stages = tester.stages
        controls, residuals = stages.exogenous[:, : stages.n_controls], stages.residuals
        column = remainder(stages.endogenous.values[:, 0], controls)
        if not (size := norm(residuals)):
            return None
        unit, noise = size / norm(column), 10 * stages.endogenous.noise[0]
        # V is quadratic in t, so three values give it: at 0, at 1, and in the limit.
        found = [tester.on_instruments(residuals - t * unit * column) for t in (0, 1)]
        found.append(tester.on_instruments(unit * column, unit * noise))
        if any(np.isnan(test.statistic) for test, _ in found):
            return None
        (test, at_zero), (_, at_one), (_, leading) = found
        variances = np.array([at_zero, at_one - at_zero - leading, leading]) / size**2
        covariance = stages.estimate.covariance
        is_hotelling = covariance.name == "CR2" and covariance.uses_t
        return cls(
            estimate=float(stages.estimate.coefficients[-1]),
            unit=unit,
            effects=np.array([residuals, -unit * column]) @ stages.instruments / size,
            variances=variances[:, :1, :1] if covariance.trusts_model else variances,
            df_denom=test.df_denom,
            multiplier=test.df * (1 + (test.df - 1) / test.df_denom if is_hotelling else 1),
        )

    def intervals(self, alpha: float) -> list[tuple[float, float]] | None:
        """None if V is singular somewhere, as two-way clustering can make it."""
        # Rounding alone can make V singular far out, if the first stage is exact.
        if (np.abs(_singular_points(self.variances)) < 1e6).any():
            return None
        (start, slope), size = self.effects, self.variances.shape[1]
        cross = np.outer(start, slope)
        squares = np.array([np.outer(start, start), cross + cross.T, np.outer(slope, slope)])
        if size == 1:
            squares = np.trace(squares, axis1=1, axis2=2)[:, None, None]
        critical = self.multiplier * f_critical(alpha, len(start), self.df_denom)
        margins = critical * self.variances - squares
        edges, found = [-np.inf, *_singular_points(margins), np.inf], list[list[float]]()
        for lower, upper in pairwise(edges):
            # Angles give a point between any two edges, even infinite ones.
            angle = (np.arctan(lower) + np.arctan(upper)) / 2
            powers = np.tan(angle) ** np.arange(3)
            if np.linalg.eigvalsh(np.tensordot(powers, margins, 1))[0] >= 0:
                is_joined = bool(found) and found[-1][1] == lower
                found.append([found.pop()[0] if is_joined else lower, upper])
        limits = self.estimate + self.unit * np.array(found)
        return [(lower, upper) for lower, upper in limits.tolist()]


def _singular_points(coefficients: Floats) -> Floats:
    """The real t, in order, at which a quadratic with these coefficient matrices is singular."""
    constant, linear, quadratic = coefficients / np.abs(coefficients).max()
    zero, one = np.zeros_like(constant), np.eye(len(constant))
    roots = linalg.eigvals(
        np.block([[zero, one], [-constant, -linear]]), np.block([[one, zero], [zero, quadratic]])
    )
    return np.unique(roots.real[np.isfinite(roots) & (roots.imag == 0)])
