"""Robust estimates of the residuals' scale, each near σ for normal errors."""

import math
from dataclasses import dataclass

import numpy as np

from linmod.estimators.quantile.order import quantile
from linmod.types import Floats

#: The median of |u| for a standard normal u, to the four digits that are customary.
NORMAL_MAD = 0.6745


@dataclass(frozen=True, eq=False)
class ScaleRule:
    """The MAD about zero or, given its constant, Huber's proposal 2."""

    constant: float | None
    counts: Floats | None
    df_resid: int

    def __call__(self, residuals: Floats) -> float:
        if self.constant is None:
            return quantile(np.abs(residuals), 0.5, self.counts) / NORMAL_MAD
        return self._proposal_2(np.square(residuals), self.constant)

    def _proposal_2(self, squares: Floats, d: float) -> float:
        """The root of `Σ min(r², d²s²) = df · E[min(u², d²)] · s²`.

        The equation is concave and piecewise linear in s², so Newton's method from above is exact
        once the rows that are cut off stop changing.
        """
        tails = math.erfc(d / math.sqrt(2))
        expected = 1 + (d * d - 1) * tails - d * math.sqrt(2 / math.pi) * math.exp(-d * d / 2)
        counts = np.ones(len(squares)) if self.counts is None else self.counts
        total, kept, variance = counts.sum(), counts, math.inf
        while (room := self.df_resid * expected - d * d * (total - kept.sum())) > 0:
            if not (lower := float(kept @ squares) / room) < variance:
                break
            variance, kept = lower, counts * (squares <= d * d * lower)
        return math.sqrt(variance)
