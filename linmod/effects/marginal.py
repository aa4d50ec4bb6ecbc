"""The result of marginal means, slopes, comparisons and the like, and contrasts among them."""

from collections.abc import Callable
from itertools import combinations
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from linmod.display.document import Document
from linmod.display.frame import Table
from linmod.display.printable import Printable
from linmod.display.progress import shown
from linmod.effects import families
from linmod.effects.drawing import Contrasts, draw_curves, draw_intervals
from linmod.effects.families import Family
from linmod.effects.quantities import Quantities, unused_name
from linmod.effects.response import RATIO_NOTE, as_ratios
from linmod.errors import InferenceError, OptionError, RankWarning, counted, listing, warn
from linmod.inference.estimates import estimates_table
from linmod.inference.multiplicity import ADJUSTMENTS, adjusted_columns
from linmod.options import checked, choose, probability
from linmod.types import Floats, Ints, Mask

if TYPE_CHECKING:
    from linmod.canvas import Figure

_METHODS = {
    "tukey": "Tukey's method",
    "dunnett": "Dunnett's method",
    "single-step": "the single-step method",
    "scheffe": "Scheffe's method",
    "bonferroni": "Bonferroni's method",
    "holm": "Holm's method (the limits by Bonferroni's)",
    "sidak": "Sidak's method",
}


class MarginalMeans(Printable):
    """Estimates of what a model says, which can be plotted and compared with each other.

    Returned by `marginal_means`, `slopes`, `comparisons`, `average_predictions` and `delta_method`.
    Print it to see the estimates, and compare them with `pairwise()`, `contrast()` or `letters()`.
    """

    def __init__(self, quantities: Quantities) -> None:
        self._quantities, self._columns = quantities, quantities.columns()
        self._names = [*quantities.by, *quantities.factors]
        labels = quantities.labels(list(quantities.cells.columns))
        _warn_if_not_estimable(quantities.is_known, labels, quantities.noun)

    @property
    def table(self) -> Table:
        """The estimates, indexed by level: `estimate`, `std_error`, `df`, `lower` and `upper`.

        Slopes, comparisons and functions of coefficients also have `statistic` and `p_value`.
        """
        cells = self._quantities.cells
        index = _index({name: cells[name].tolist() for name in self._names})
        notes = self._notes(self._quantities.alpha)
        return Table(self._columns, index, title=self._title, notes=notes)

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
        quantities = self._quantities
        null = float(quantities.rate is not None) if quantities.are_changes else None
        if quantities.along is not None:
            return draw_curves(self.table, quantities.along, quantities.axis, ax, null)
        return draw_intervals(self.table, len(quantities.by), quantities.axis, ax, null)

    @property
    def _title(self) -> str:
        return self._quantities.title[0].upper() + self._quantities.title[1:]

    def _notes(self, alpha: float | None = None) -> list[str]:
        covariance = self._quantities.predictor.fit.covariance
        notes = [*self._quantities.notes, f"The covariance is {covariance.describe()}."]
        if alpha is not None:
            notes.append(f"The limits have {100 * (1 - alpha):.10g}% confidence.")
        return notes

    @checked
    def pairwise(self, adjust: str | None = "tukey", alpha: float | None = None) -> Table:
        """Test the difference between every two means, within each group of `by`.

        Each statistic is `t = difference / standard error`.

        Parameters
        ----------
        adjust : {"tukey", "single-step", "scheffe", "bonferroni", "holm", "sidak", "none"}
            How p-values and limits allow for the number of comparisons in a group. "single-step"
            uses the estimates' own correlations, and equals Tukey's method in a balanced design.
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
        if (adjust := choose("adjust", adjust, ADJUSTMENTS)) == "dunnett":
            raise OptionError(
                '"dunnett" is for contrast("control"). For all pairs use "tukey" or "single-step".'
            )
        labels, sign = self._quantities.labels(self._quantities.factors), self._quantities.sign
        return self._compare(
            lambda members: families.all_pairs([labels[k] for k in members], sign), adjust, alpha
        )

    @checked
    def contrast(
        self,
        contrasts: Any,
        adjust: str | None = None,
        alpha: float | None = None,
        *,
        reference: Any = None,
    ) -> Table:
        """Test linear combinations of the means, within each group of `by`.

        Parameters
        ----------
        contrasts : {"control", "consecutive", "polynomial", "interaction"}, dict, list or array
            "control" is each level less the first, and "consecutive" each less the one before.
            "polynomial" gives trends over levels that it takes to be equally spaced. "interaction"
            gives the differences of differences among the means of two or more factors.

            A dict gives each contrast's name and its coefficients. The coefficients are a list in
            the order of `table`, or a dict by level. A list or a matrix alone gives contrasts named
            c1, c2 and so on.
        adjust : {None, "dunnett", "single-step", "scheffe", "bonferroni", "holm", "sidak"}
            How p-values and limits allow for the number of contrasts in a group. By default they
            do not. "single-step" refers each t to the largest of all the contrasts' t statistics,
            given their correlations. For contrasts with a control, that is Dunnett's method.
        alpha : float, optional
            The limits have confidence `1 - alpha`; by default, that of the means.
        reference : optional
            For "control", the level that the others are compared with, if it is not the first.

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
        >>> means.contrast("control", adjust="dunnett")["estimate"].round().to_dict()
        {'Chinstrap - Adelie': 27.0, 'Gentoo - Adelie': 1378.0}
        >>> means.contrast({"Gentoo - others": [-0.5, -0.5, 1]})["estimate"].round().to_dict()
        {'Gentoo - others': 1364.0}
        """
        if (adjust := choose("adjust", adjust, ADJUSTMENTS)) == "tukey":
            raise OptionError('"tukey" is for pairwise(). Use "single-step", "scheffe" or "holm".')
        if reference is not None and not (isinstance(contrasts, str) and contrasts == "control"):
            raise OptionError('reference= is for contrast("control"). Leave it out.')
        quantities = self._quantities
        labels, cells = quantities.labels(quantities.factors), quantities.cells[quantities.factors]

        def family(members: Ints) -> Family:
            if isinstance(contrasts, str):
                return families.named(contrasts, cells.iloc[members], quantities.sign, reference)
            return families.given(contrasts, [labels[k] for k in members])

        return self._compare(family, adjust, alpha)

    @checked
    def letters(self, adjust: str | None = "tukey", alpha: float | None = None) -> Table:
        """The means with letters, such that two which share no letter differ significantly.

        This compact letter display sums up `pairwise()`. A shared letter does not show that two
        means are equal, only that these data do not tell them apart.

        Parameters
        ----------
        adjust, alpha
            As for `pairwise`. Two means differ if their adjusted p-value is below `alpha`.

        Returns
        -------
        Table
            `table`, with a further column `letters`. In each group of `by`, the least mean has "a".

        See Also
        --------
        pairwise

        Examples
        --------
        >>> import linmod
        >>> fit = linmod.OLS("body_mass_g ~ species + sex", linmod.datasets.load("penguins")).fit()
        >>> fit.marginal_means("species").letters()["letters"].to_dict()
        {'Adelie': 'a', 'Chinstrap': 'a', 'Gentoo': 'b'}
        """
        alpha = self._quantities.alpha if alpha is None else probability("alpha", alpha)
        p_values, values = iter(self.pairwise(adjust, alpha)["p_value"]), self._columns["estimate"]
        found = np.empty(len(values), dtype=object)
        for members in self._quantities.groups():
            pairs = list(combinations(range(len(members)), 2))
            tests = dict(zip(pairs, p_values, strict=False))
            if any(
                np.isnan(p) and np.isfinite(values[members[[*k]]]).all() for k, p in tests.items()
            ):
                raise InferenceError(
                    "Some pairs have no test, so letters would claim too much. See pairwise()."
                )
            found[members] = families.letters(
                values[members], [k for k in pairs if tests[k] < alpha]
            )
        notes = [
            *self._notes(self._quantities.alpha),
            f"Estimates that share no letter differ at the {100 * alpha:.10g}% level. A shared "
            "letter does not show that they are equal.",
            self._adjustment_note(adjust),
        ]
        return Table(self.table.assign(letters=found), title=self._title, notes=notes)

    def _compare(
        self, family_of: Callable[[Ints], Family], adjust: str | None, alpha: float | None
    ) -> Table:
        quantities = self._quantities
        alpha = quantities.alpha if alpha is None else probability("alpha", alpha)
        frames, heading = [], unused_name("contrast", quantities.by)
        remarks: list[str] = []
        for members in shown("Contrasts", quantities.groups(), "groups"):
            family = family_of(members)
            group = {
                name: [quantities.cells[name].iloc[members[0]]] * len(family.names)
                for name in quantities.by
            }
            columns = _tested(quantities, members, family, adjust, alpha)
            frames.append(pd.DataFrame(columns, _index({**group, heading: family.names})))
            remarks += family.notes
        if quantities.rate is not None and not quantities.are_changes:
            remarks.append(RATIO_NOTE)
        notes = [*self._notes(alpha), *dict.fromkeys(remarks), self._adjustment_note(adjust)]
        kind = "Contrasts" if quantities.rate is None else "Ratios"
        table = Contrasts(pd.concat(frames), title=f"{kind} of the {quantities.title}", notes=notes)
        if quantities.rate is not None:
            table.attrs["null"] = 1.0
        return table

    def _adjustment_note(self, adjust: str | None) -> str:
        if adjust not in _METHODS:
            return "Nothing is adjusted for the number of contrasts."
        by = self._quantities.by
        within = f", within each level of {' and '.join(by)}" if by else ""
        return f"Adjusted for the number of contrasts by {_METHODS[adjust]}{within}."

    def _document(self) -> Document:
        # The name of a comparison has spaces of its own.
        between = ", " if self._quantities.are_changes else " "
        labels = self._quantities.labels(self._names, between)
        table = estimates_table(labels, self._columns, self._quantities.alpha)
        table.header[0] = between.join(self._names)
        return Document(self._title, [table], self._notes())


def _index(levels: dict[str, list[Any]]) -> "pd.Index[Any]":
    if len(levels) > 1:
        return pd.MultiIndex.from_arrays(list(levels.values()), names=list(levels))
    name, values = next(iter(levels.items()), (None, ["overall"]))
    return pd.Index(values, name=name)


def _tested(
    quantities: Quantities, members: Ints, family: Family, adjust: str | None, alpha: float
) -> dict[str, Floats]:
    """The columns of a table of contrasts, among the quantities at these places."""
    multiples = family.multiples
    is_contrast = np.abs(multiples.sum(axis=1)) <= 1e-8 * np.abs(multiples).sum(axis=1)
    if quantities.rate is not None and not quantities.are_changes and not is_contrast.all():
        raise OptionError(
            f"The coefficients of {family.names[int(np.argmin(is_contrast))]!r} do not add up to "
            "zero, so it is not a ratio. Leave out back_transform=True to estimate it."
        )
    estimates = quantities.combined(members, multiples)
    if not np.isnan(quantities.own.values).any():
        _warn_if_not_estimable(~np.isnan(estimates.values), family.names, "contrast")
    columns = adjusted_columns(
        estimates,
        adjust,
        alpha,
        len(members),
        lambda rows: quantities.covariance(members, multiples[rows]),
    )
    return columns if quantities.rate is None else as_ratios(columns, quantities.rate)


def _warn_if_not_estimable(is_known: Mask, labels: list[str], noun: str) -> None:
    if unknown := [labels[row] for row in np.flatnonzero(~is_known)]:
        warn(
            f"Not estimable, and so NaN: {counted(len(unknown), noun)} ({listing(unknown)}). "
            "They average over an empty cell, or break a dependency in .aliased. Choose "
            "other levels with at=, or fit a model with fewer interactions.",
            RankWarning,
        )
