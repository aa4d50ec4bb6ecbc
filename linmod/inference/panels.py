"""Covariances for panels: Newey and West's within each group, and Driscoll and Kraay's.

Both add up the scores in each period of a series, and then the products of totals that are near in
time. For Driscoll and Kraay's, all the rows are one series.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from linmod.core.fit import LeastSquaresFit
from linmod.design.data.columns import Kind, kind_of
from linmod.design.data.frames import Frame
from linmod.design.groups import Groups, read_groups, sorted_cells
from linmod.design.store import Stream
from linmod.errors import DataError, OptionError
from linmod.inference.sandwich import ClusteredCells, Clustering, cluster_totals
from linmod.types import Floats, Ints


@dataclass(frozen=True, eq=False)
class Panel:
    """Where each unit lies in a panel. A unit is a row or, for data in partitions, a cell."""

    fit: LeastSquaresFit
    #: None if all the rows are one series.
    groups: Clustering | None
    #: Its codes are in order of time.
    periods: Clustering
    #: The total score of each cell, where the rows are not at hand.
    totals: Floats | None = None

    @classmethod
    def of_rows(
        cls, fit: LeastSquaresFit, frame: Frame, groups: Any, time: Any, is_grouped: bool
    ) -> "Panel":
        def read(option: str, given: Any) -> Groups:
            found = read_groups(given, frame, {}, fit.sample.rows, option)
            found.require_complete(fit.sample.rows)
            return found

        if fit.whitener.order is not None:
            raise OptionError(
                "The rows are not in the order of the errors' structure, so their scores belong to "
                "no one period. Sort the data by group and time, or cluster on the groups."
            )
        if time is None:
            series = Clustering.of(read("groups", groups))
            return cls(fit, series, _in_order_of_rows(fit, series))
        periods = _periods(read("time", time))
        if groups is not None:
            return cls(fit, Clustering.of(read("groups", groups)), periods)
        return cls(fit, _runs(periods) if is_grouped else None, periods)

    @classmethod
    def of_partitions(
        cls, fit: LeastSquaresFit, stream: Stream, groups: Any, time: Any, is_grouped: bool
    ) -> "Panel":
        if is_grouped and (groups is None or time is None):
            raise OptionError(
                "With data in partitions, hac-panel needs both groups and time, as in "
                "cov_kwds={'groups': 'firm', 'time': 'year'}."
            )
        column = stream.column_named_by("time", time)
        ways = [groups, column] if is_grouped else [column]
        cells = ClusteredCells.of(fit, stream, ways, with_spectra=False)
        series = Clustering.of(cells.groups[0]) if is_grouped else None
        return cls(fit, series, _periods(cells.groups[-1]), cells.sums)

    def meat(self, lag_weights: Floats) -> Floats:
        """`lag_weights` starts at lag 1."""
        times = self.periods.codes
        series = np.zeros_like(times) if self.groups is None else self.groups.codes
        cells, (series, times) = sorted_cells([series, times])
        # On this one axis, two series are further apart than any lag.
        places = series * (self.periods.count + len(lag_weights)) + times
        if self.totals is None:
            return _lagged_products(cluster_totals(self.fit, cells), places, lag_weights)
        return _lagged_products([self.totals[np.argsort(cells)]], places, lag_weights)


def _periods(time: Groups) -> Clustering:
    """A period for each distinct value."""
    if len(time.variables) > 1:
        raise OptionError(f"time must be one column, not {time.title}. Make one date of them.")
    column = time.variables[0].column
    if kind_of(column) is Kind.CATEGORY and not column.cat.ordered:
        column = column.astype(column.cat.categories.dtype)
    if kind_of(column) is Kind.TEXT:
        raise DataError(
            f"{time.title} holds text, which does not say what order the periods come in. Convert "
            "it to numbers or dates, as pd.to_numeric() and pd.to_datetime() do."
        )
    codes, values = pd.factorize(column, sort=True)
    if len(values) < 2:
        raise DataError(f"{time.title} has only one period in the rows used. Use more periods.")
    return Clustering(time.title, codes, len(values))


def _in_order_of_rows(fit: LeastSquaresFit, groups: Clustering) -> Clustering:
    if fit.whitener.frequencies is not None:
        raise OptionError(
            "With frequency weights the rows are not in order of time. Give time too, as in "
            "cov_kwds={'groups': 'firm', 'time': 'year'}."
        )
    codes = pd.Series(groups.codes).groupby(groups.codes).cumcount().to_numpy()
    return Clustering("the order of the rows", codes, int(codes.max()) + 1)


def _runs(periods: Clustering) -> Clustering:
    """As in statsmodels, a new group starts wherever time goes back."""
    steps = np.diff(periods.codes)
    if not steps.all() or steps.min() > 0:
        raise OptionError(
            f"{periods.label} alone does not show where each group starts. Give groups too, as in "
            "cov_kwds={'groups': 'firm', 'time': 'year'}."
        )
    codes = np.append(0, np.cumsum(steps < 0))
    return Clustering(f"runs of {periods.label}", codes, int(codes[-1]) + 1)


def _lagged_products(batches: Iterable[Floats], places: Ints, lag_weights: Floats) -> Floats:
    """The weighted products of totals, which come in batches in the order of their `places`."""
    lags, kernel = len(lag_weights), np.concatenate([[0.5], lag_weights, [0.0]])
    half, start, earlier = np.zeros(()), 0, list[Floats]()
    for batch in batches:
        batch = batch[: len(places) - start]
        totals, start = np.vstack([*earlier, batch]), start + len(batch)
        near, first = places[start - len(totals) : start], len(totals) - len(batch)
        lagged = np.zeros_like(totals)
        for step in range(min(lags + 1, len(totals))):
            end = len(totals) - step
            weights = kernel[np.minimum(near[step:] - near[:end], lags + 1)]
            lagged[step:] += weights[:, None] * totals[:end]
        half = half + batch.T @ lagged[first:]
        earlier = [totals[max(len(totals) - lags, 0) :]]
    return half + half.T
