"""Estimated marginal means, and contrasts among them."""

from collections.abc import Mapping, Sequence
from itertools import combinations
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from linmod.core.estimate import Estimate
from linmod.display.document import Document
from linmod.display.frame import Table
from linmod.display.printable import Printable
from linmod.errors import OptionError, RankWarning, counted, listing, show, warn
from linmod.inference.constraints import are_finite_numbers
from linmod.inference.estimates import (
    WaldEstimates,
    averaged_estimates,
    estimates_table,
)
from linmod.inference.grid import average_over_grid, column_for
from linmod.inference.multiplicity import ADJUSTMENTS, adjusted_columns
from linmod.linalg.subspaces import independent_rows
from linmod.options import checked, choose, probability
from linmod.types import Floats, Ints

if TYPE_CHECKING:
    from linmod.canvas import Figure

_MOST_PAIRS = 20_000
_METHODS = {
    "tukey": "Tukey's method",
    "scheffe": "Scheffe's method",
    "bonferroni": "Bonferroni's method",
    "holm": "Holm's method (the limits by Bonferroni's)",
    "sidak": "Sidak's method",
}


def draw_intervals(table: pd.DataFrame, n_by: int, xlabel: str, ax: Any, *, zero: bool) -> "Figure":
    """A table's estimates and limits, in a series for each value of its first `n_by` levels."""
    from linmod import canvas

    labels = [label if table.index.nlevels > 1 else (label,) for label in table.index]
    names = list(dict.fromkeys(label[n_by:] or ("overall",) for label in labels))
    series: dict[str, Floats] = {}
    for label, row in zip(labels, table[["estimate", "lower", "upper"]].to_numpy(), strict=True):
        rows = series.setdefault(canvas.row_name(label[:n_by]), np.full((len(names), 3), np.nan))
        rows[names.index(label[n_by:] or ("overall",))] = row
    by, own = (
        ", ".join(map(str, filter(None, part)))
        for part in (table.index.names[:n_by], table.index.names[n_by:])
    )
    ax = canvas.intervals(ax, list(map(canvas.row_name, names)), series, title=by, zero=zero)
    notes = list(table.attrs.get("notes", ()))
    if unknown := int(table["estimate"].isna().sum()):
        notes.append(f"Not estimable, and not shown: {unknown}.")
    return canvas.finish(ax, table.attrs.get("title", ""), xlabel, "" if zero else own, notes)


class _ContrastPlots(pd.plotting.PlotAccessor):
    """Draw each contrast with its interval. With any option but `ax`, this is pandas' `plot`."""

    def __init__(self, table: pd.DataFrame) -> None:
        super().__init__(table)
        self._table = table

    def __call__(self, *given: Any, **options: Any) -> Any:
        if given or options.keys() - {"ax"}:
            return super().__call__(*given, **options)
        n_by = self._table.index.nlevels - 1
        return draw_intervals(
            self._table, n_by, "Estimate and interval", options.get("ax"), zero=True
        )


class Contrasts(Table):
    """A table of contrasts, whose `plot()` draws their intervals."""

    plot = property(_ContrastPlots)


class MarginalMeans(Printable):
    """The predicted mean at each level of a factor. Returned by `marginal_means`.

    Print it to see the means, and compare them with `pairwise()` or `contrast()`.
    """

    def __init__(
        self,
        fit: Estimate,
        factor: Any,
        by: Any,
        at: Mapping[str, Any] | None,
        weights: str,
        alpha: float,
    ) -> None:
        self._fit, self._alpha = fit, probability("alpha", alpha)
        self._factors, self._by = _columns(fit, factor), _columns(fit, by)
        chosen = [*self._factors, *self._by]
        if len(set(chosen)) < len(chosen):
            raise OptionError(f"{listing(chosen)} names a predictor twice. Name each once.")
        if not isinstance(at, Mapping | None):
            raise OptionError(f"at must be a dict, such as {{'x': [1, 2]}}, not {show(at)}.")
        values = {column_for(fit.sample, name): value for name, value in (at or {}).items()}
        weighting = choose("weights", weights, ("equal", "proportional"))
        self._grid = average_over_grid(fit, chosen, values, weighting)
        self._means = self._estimates(np.eye(len(self._grid.rows)))
        self._warn_if_not_estimable(self._means, self._labels(chosen), "mean")

    def _labels(self, names: Sequence[str]) -> list[str]:
        return [" ".join(map(_label, cell)) for cell in self._grid.cells[names].to_numpy(object)]

    def _estimates(self, multiples: Floats) -> WaldEstimates:
        grid, fit = self._grid, self._fit
        is_unknown = np.isnan(grid.rows).any(axis=1) | np.isnan(grid.offsets)
        rows = np.nan_to_num(grid.rows)
        working = multiples @ rows
        # Shared parts of the means must cancel exactly, or a contrast could seem not estimable.
        working[np.abs(working) <= 1e-14 * (np.abs(multiples) @ np.abs(rows))] = 0.0
        totals = multiples.sum(axis=1)
        totals[np.abs(totals) <= 1e-14 * np.abs(multiples).sum(axis=1)] = 0.0
        constants = multiples @ np.nan_to_num(grid.offsets) + fit.problem.centre * totals
        found, is_estimable = averaged_estimates(fit, working, constants)
        is_known = ~multiples[:, is_unknown].any(axis=1) & is_estimable
        dimension = len(independent_rows(working))
        values, errors = (
            np.where(is_known, v, np.nan) for v in (found.values, found.standard_errors)
        )
        return WaldEstimates(values, errors, found.df, dimension)

    def _warn_if_not_estimable(
        self, estimates: WaldEstimates, labels: list[str], noun: str
    ) -> None:
        if unknown := [labels[row] for row in np.flatnonzero(np.isnan(estimates.values))]:
            warn(
                f"Not estimable, and so NaN: {counted(len(unknown), noun)} ({listing(unknown)}). "
                "They average over an empty cell, or break a dependency in .aliased. Choose "
                "other levels with at=, or fit a model with fewer interactions.",
                RankWarning,
            )

    def _mean_columns(self) -> dict[str, Floats]:
        columns = self._means.columns(self._alpha)
        return {k: v for k, v in columns.items() if k not in ("statistic", "p_value")}

    @property
    def table(self) -> Table:
        """A row for each mean, with `estimate`, `std_error`, `df`, `lower` and `upper`."""
        cells = self._grid.cells
        index = _index({name: cells[name].tolist() for name in [*self._by, *self._factors]})
        notes = self._notes(self._alpha)
        return Table(self._mean_columns(), index, title=self._title, notes=notes)

    def as_frame(self) -> pd.DataFrame:
        """The means as a plain frame.

        Returns
        -------
        DataFrame
            The rows and columns of `table`.
        """
        return self.table.as_frame()

    @checked
    def plot(self, ax: Any = None) -> "Figure":
        """The means with their confidence intervals, in a colour for each group of `by`.

        To compare the means, draw the intervals of their differences with `pairwise().plot()`.

        Parameters
        ----------
        ax : matplotlib Axes, optional
            Where to draw. By default a new figure is made.

        Returns
        -------
        matplotlib Figure
            The figure that holds the plot.

        Examples
        --------
        >>> import linmod
        >>> fit = linmod.OLS("body_mass_g ~ species * sex", linmod.datasets.load("penguins")).fit()
        >>> means = fit.marginal_means("species", by="sex")
        >>> figure = means.plot()
        >>> figure = means.pairwise().plot()
        """
        response = self._fit.sample.response_name
        return draw_intervals(self.table, len(self._by), response, ax, zero=False)

    @property
    def _title(self) -> str:
        return f"Marginal means of {self._fit.sample.response_name}"

    def _notes(self, alpha: float | None = None) -> list[str]:
        notes = [*self._grid.notes, f"The covariance is {self._fit.covariance.describe()}."]
        if alpha is not None:
            notes.append(f"The limits have {100 * (1 - alpha):.10g}% confidence.")
        return notes

    @checked
    def pairwise(self, adjust: str | None = "tukey", alpha: float | None = None) -> Table:
        """Test the difference between every two means, within each group of `by`.

        Each statistic is `t = difference / standard error`.

        Parameters
        ----------
        adjust : {"tukey", "scheffe", "bonferroni", "holm", "sidak", "none"}
            How p-values and limits allow for the number of comparisons in a group.
        alpha : float, optional
            The limits have confidence `1 - alpha`; by default, that of the means.

        Returns
        -------
        Table
            A row for each pair, such as "a - b", with the columns `estimate`, `std_error`,
            `statistic`, `df`, `p_value`, `lower` and `upper`. The p-values and limits are adjusted.
            The table's `plot()` draws the intervals.

        See Also
        --------
        contrast

        Examples
        --------
        >>> import linmod
        >>> fit = linmod.OLS("body_mass_g ~ species + sex", linmod.datasets.load("penguins")).fit()
        >>> fit.marginal_means("species").pairwise()["p_value"].round(3).to_dict()
        {'Adelie - Chinstrap': 0.831, 'Adelie - Gentoo': 0.0, 'Chinstrap - Gentoo': 0.0}
        """
        adjust, labels = choose("adjust", adjust, ADJUSTMENTS), self._labels(self._factors)
        families = []
        for members in self._groups():
            if not 1 <= len(members) * (len(members) - 1) // 2 <= _MOST_PAIRS:
                raise OptionError(
                    f"pairwise() takes from 2 to 200 means in a group, not {len(members)}. Choose "
                    "the values to compare with at=."
                )
            first, second = np.array(list(combinations(range(len(members)), 2))).T
            identity = np.eye(len(members))
            names = [f"{labels[i]} - {labels[j]}" for i, j in combinations(members, 2)]
            families.append((members, names, identity[first] - identity[second]))
        return self._compare(families, adjust, alpha)

    @checked
    def contrast(
        self, contrasts: Any, adjust: str | None = None, alpha: float | None = None
    ) -> Table:
        """Test linear combinations of the means, within each group of `by`.

        Parameters
        ----------
        contrasts : dict, list or array
            A dict gives each contrast's name and its coefficients. The coefficients are a list in
            the order of `table`, or a dict by level. A list or a matrix alone gives contrasts named
            c1, c2 and so on.
        adjust, alpha
            As for `pairwise`, except that "tukey" does not apply. By default nothing is adjusted.

        Returns
        -------
        Table
            A row for each contrast, with the same columns as `pairwise`.

        See Also
        --------
        pairwise

        Examples
        --------
        >>> import linmod
        >>> fit = linmod.OLS("body_mass_g ~ species + sex", linmod.datasets.load("penguins")).fit()
        >>> means = fit.marginal_means("species")
        >>> means.contrast({"Gentoo - others": [-0.5, -0.5, 1]})["estimate"].round().to_dict()
        {'Gentoo - others': 1364.0}
        """
        if (adjust := choose("adjust", adjust, ADJUSTMENTS)) == "tukey":
            raise OptionError('"tukey" is for pairwise(). Use "scheffe", "holm" or "bonferroni".')
        if not isinstance(contrasts, Mapping):
            is_one = not np.iterable(contrasts) or not any(map(np.iterable, contrasts))
            contrasts = {
                f"c{k}": row for k, row in enumerate([contrasts] if is_one else contrasts, 1)
            }
        if not contrasts:
            raise OptionError("Give at least one contrast, as in {'p against q': [1, -1, 0]}.")
        labels, families = self._labels(self._factors), []
        for members in self._groups():
            levels = [labels[member] for member in members]
            matrix = np.array([_multiples(name, row, levels) for name, row in contrasts.items()])
            families.append((members, [str(name) for name in contrasts], matrix))
        return self._compare(families, adjust, alpha)

    def _groups(self) -> list[Ints]:
        cells = self._grid.cells
        codes = cells.groupby(self._by, sort=False).ngroup() if self._by else np.zeros(len(cells))
        return [np.flatnonzero(codes == code) for code in np.unique(codes)]

    def _compare(
        self,
        families: list[tuple[Ints, list[str], Floats]],
        adjust: str | None,
        alpha: float | None,
    ) -> Table:
        alpha = self._alpha if alpha is None else probability("alpha", alpha)
        frames, heading = [], "contrast"
        while heading in self._by:
            heading += "_"
        for members, names, matrix in families:
            multiples = np.zeros((len(matrix), len(self._grid.rows)))
            multiples[:, members] = matrix
            estimates = self._estimates(multiples)
            if not np.isnan(self._means.values).any():
                self._warn_if_not_estimable(estimates, names, "contrast")
            group = {
                name: [self._grid.cells[name].iloc[members[0]]] * len(names) for name in self._by
            }
            index = _index({**group, heading: names})
            frames.append(
                pd.DataFrame(adjusted_columns(estimates, adjust, alpha, len(members)), index)
            )
        notes = self._notes(alpha)
        if adjust in _METHODS:
            within = f", within each level of {' and '.join(self._by)}" if self._by else ""
            notes.append(f"Adjusted for the number of contrasts by {_METHODS[adjust]}{within}.")
        else:
            notes.append("Nothing is adjusted for the number of contrasts.")
        title = f"Contrasts of the marginal means of {self._fit.sample.response_name}"
        return Contrasts(pd.concat(frames), title=title, notes=notes)

    def _document(self) -> Document:
        names = [*self._by, *self._factors]
        table = estimates_table(self._labels(names), self._mean_columns(), self._alpha)
        table.header[0] = " ".join(names)
        return Document(self._title, [table], self._notes())


def _columns(fit: Estimate, given: Any) -> list[str]:
    names = [] if given is None else given if isinstance(given, list | tuple) else [given]
    return [column_for(fit.sample, name) for name in names]


def _label(value: Any) -> str:
    return f"{value:.15g}" if isinstance(value, float) else str(value)


def _index(levels: dict[str, list[Any]]) -> "pd.Index[Any]":
    if len(levels) > 1:
        return pd.MultiIndex.from_arrays(list(levels.values()), names=list(levels))
    name, values = next(iter(levels.items()), (None, ["overall"]))
    return pd.Index(values, name=name)


def _multiples(name: Any, given: Any, levels: list[str]) -> Floats:
    if isinstance(given, Mapping | pd.Series):
        by_label = {
            " ".join(map(_label, level if isinstance(level, tuple) else (level,))): multiple
            for level, multiple in given.items()
        }
        if unknown := [label for label in by_label if label not in levels]:
            raise OptionError(
                f"The contrast {name!r} names {listing(unknown)}, but the levels are "
                f"{listing(levels, 12)}."
            )
        given = [by_label.get(level, 0.0) for level in levels]
    values = np.asarray(given)
    if values.shape != (len(levels),) or not are_finite_numbers(values):
        raise OptionError(
            f"The contrast {name!r} needs a number for each of {listing(levels, 12)}, not "
            f"{show(given)}."
        )
    return values.astype(np.float64)
