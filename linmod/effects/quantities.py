"""Labelled quantities that are linear in a fit's coefficients, and the words that describe them."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from linmod.design.groups import members_of
from linmod.effects.predictor import LinearPredictor
from linmod.inference.estimates import WaldEstimates
from linmod.linalg.subspaces import independent_rows
from linmod.types import Floats, Ints, Mask


@dataclass(frozen=True, eq=False, kw_only=True)
class Quantities:
    predictor: LinearPredictor
    #: The predictor's row for each quantity, then its offset, then its multiple of the constant 1.
    rows: Floats
    #: The labels of each quantity. Those in `by` set apart the groups that are compared within.
    cells: pd.DataFrame
    by: Sequence[str] = ()
    alpha: float
    #: In lower case, such as "marginal means of y".
    title: str
    #: What a message calls one of them.
    noun: str = "mean"
    #: What a plot calls the values, and any column of `cells` that it draws them against.
    axis: str
    along: str | None = None
    notes: Sequence[str] = ()
    #: Whether each is a change, and so is tested against none. A mean has no such test.
    are_changes: bool = False
    #: The relative rounding error of the rows.
    noise: float = 1e-14
    #: Given for quantities that are not linear. The rows are then their gradients.
    values: Floats | None = None
    #: Given with `values`, if some of those are NaN for another reason.
    estimable: Mask | None = None
    #: If not None, a difference d is shown as the ratio `exp(rate * d)`.
    rate: float | None = None
    #: Columns of the table that take the place of the usual ones.
    shown: dict[str, Floats] = field(default_factory=dict)

    @property
    def factors(self) -> list[str]:
        return [name for name in self.cells.columns if name not in self.by]

    @property
    def sign(self) -> str:
        """What stands between two labels in the name of their contrast."""
        return "-" if self.rate is None else "/"

    @property
    def is_known(self) -> Mask:
        """Whether each is estimable. One that is may still have no value on the original scale."""
        return ~np.isnan(self.own.values) if self.estimable is None else self.estimable

    def labels(self, names: Sequence[str], between: str = " ") -> list[str]:
        return [between.join(map(label, cell)) for cell in self.cells[list(names)].to_numpy(object)]

    def groups(self) -> list[Ints]:
        """The places of the quantities in each group of `by`."""
        cells, by = self.cells, list(self.by)
        if not by:
            return [np.arange(len(cells))]
        return members_of(cells.groupby(by, sort=False).ngroup().to_numpy())

    @cached_property
    def own(self) -> WaldEstimates:
        return self._estimates(self.rows, self.values)

    def combined(self, members: Ints, multiples: Floats) -> WaldEstimates:
        """Linear combinations of the quantities at these places, each a row of multiples."""
        values = None if self.values is None else multiples @ np.nan_to_num(self.values[members])
        found = self._estimates(rows := self._rows_of(members, multiples), values)
        dimension = len(independent_rows(np.nan_to_num(rows[:, :-2])))
        return WaldEstimates(found.values, found.standard_errors, found.df, dimension)

    def covariance(self, members: Ints, multiples: Floats) -> Floats:
        return self.predictor.covariance(self._rows_of(members, multiples)[:, :-2])

    def _rows_of(self, members: Ints, multiples: Floats) -> Floats:
        known = np.nan_to_num(own := self.rows[members])
        rows = multiples @ known
        # What the quantities share must cancel exactly, or it would seem to break a dependency.
        rows[np.abs(rows) <= self.noise * (np.abs(multiples) @ np.abs(known))] = 0.0
        rows[multiples[:, np.isnan(own).any(axis=1)].any(axis=1), -1] = np.nan
        return rows

    def _estimates(self, rows: Floats, values: Floats | None) -> WaldEstimates:
        found, is_estimable = self.predictor.estimates(np.nan_to_num(rows[:, :-2]))
        if values is None:
            values = found.values + (rows[:, -2] + self.predictor.fit.problem.centre * rows[:, -1])
        is_known = is_estimable & ~np.isnan(rows).any(axis=1) & ~np.isnan(values)
        values, errors = (np.where(is_known, v, np.nan) for v in (values, found.standard_errors))
        return WaldEstimates(values, errors, found.df, 0)

    def columns(self) -> dict[str, Floats]:
        """Those of the table."""
        columns = self.own.columns(self.alpha) | self.shown
        untested = () if self.are_changes else ("statistic", "p_value")
        return {name: values for name, values in columns.items() if name not in untested}


def label(value: Any) -> str:
    return f"{value:.15g}" if isinstance(value, float) else str(value)


def unused_name(name: str, taken: Sequence[str]) -> str:
    while name in taken:
        name += "_"
    return name
