"""Estimated transformations, as functions."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from linmod.design.data.frames import as_series
from linmod.design.data.matching import match_levels, unseen_levels
from linmod.design.layout import TermColumns
from linmod.design.matrix import Design
from linmod.errors import InferenceError
from linmod.records.typed import recorded
from linmod.types import Floats


@recorded("curve")
@dataclass(frozen=True, eq=False)
class Curve:
    """An estimated transformation of a numeric variable. Call it on values of that variable.

    It joins a set of points by straight lines.

    Attributes
    ----------
    knots, values : ndarray
        The x and the y of each point.
    is_line : bool
        Whether the curve is one straight line, which continues beyond the knots. Any other curve
        stays at the value of its nearer end there.
    """

    knots: Floats
    values: Floats
    is_line: bool = False

    def __call__(self, x: ArrayLike) -> Floats:
        """The function at each x."""
        x = np.asarray(x, dtype=np.float64)
        if not self.is_line:
            return np.asarray(np.interp(x, self.knots, self.values))[()]
        shares = (x - self.knots[0]) / (self.knots[-1] - self.knots[0])
        return np.asarray(self.values[0] + shares * (self.values[-1] - self.values[0]))[()]

    def inverse(self, values: ArrayLike) -> Floats:
        """The x at which a monotone curve takes each value.

        Parameters
        ----------
        values : number or array
            Values of the curve. Unless it is a line, a value beyond its range is taken as the
            nearer end of that range.

        Returns
        -------
        ndarray
            An x for each value. Where the curve is flat, the middle of the flat stretch.
        """
        sign = np.sign(self.values[-1] - self.values[0])
        rising = np.maximum.accumulate(sign * self.values)
        if not sign or (rising - sign * self.values).max() > 1e-12 * np.ptp(rising):
            raise InferenceError(
                "This transformation is not monotone, so it has no inverse. Name its variable "
                "in monotone=."
            )
        heights = sign * np.asarray(values, dtype=np.float64)
        if self.is_line:
            return Curve(rising, self.knots, is_line=True)(heights)
        heights = np.clip(heights, rising[0], rising[-1])
        last = np.interp(heights, rising, self.knots)
        first = np.interp(-heights, -rising[::-1], self.knots[::-1])
        return np.asarray((first + last) / 2)[()]

    def __repr__(self) -> str:
        return f"<Curve from {self.knots[0]:g} to {self.knots[-1]:g}; call it on values>"


class LevelScores:
    """An estimated transformation of a factor. Call it on levels to get their scores."""

    def __init__(self, label: str, levels: Sequence[Any], scores: Floats) -> None:
        self._label, self._levels, self._scores = label, list(levels), scores

    @property
    def scores(self) -> "pd.Series[float]":
        """The score of each level."""
        return pd.Series(self._scores, pd.Index(self._levels, name=self._label), copy=True)

    def __call__(self, levels: Any) -> Floats:
        """The score of each level given; NaN for a missing one."""
        given = as_series(levels if np.ndim(levels) else [levels], self._label)
        codes, found = match_levels(given, self._levels, self._label)
        if unseen := found[len(self._levels) :]:
            raise unseen_levels(self._label, unseen, self._levels)
        return np.where(codes < 0, np.nan, self._scores[codes]).reshape(np.shape(levels))[()]

    def __repr__(self) -> str:
        return f"<Scores for the levels of {self._label}; call it, or see .scores>"


def term_values(design: Design, term: TermColumns) -> Floats:
    """What a term's curve is a function of: its column, or the codes of a factor's levels."""
    block = term.blocks[0]
    if block.factors:
        return design.codes[block.factors[0]].astype(np.float64)
    return design.vectors[block.vectors[0]]
