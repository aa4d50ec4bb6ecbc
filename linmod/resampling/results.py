"""The draws of a bootstrap, and the standard errors and intervals that follow from them."""

from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import special

from linmod.display import numbers
from linmod.display.columns import as_words
from linmod.display.document import Cells, Document, Facts
from linmod.display.printable import Printable
from linmod.errors import InferenceWarning, OptionError, did_you_mean, listing, show, warn
from linmod.inference.estimates import estimates_table
from linmod.options import checked, choose, probability
from linmod.resampling.replicates import Replicates
from linmod.types import Floats, Mask

if TYPE_CHECKING:
    from linmod.canvas import Figure

# A level that lies in one row or cluster is lost in at least a quarter of the draws. The other
# draws only repeat it, so their spread would say nothing of its variance.
_MOST_FAILED = 0.2


class BootstrapResults(Printable):
    """The outcome of `linmod.bootstrap`. It prints as a table with percentile intervals.

    A value that a draw cannot give is NaN in `.draws`, and is left out of all else. A quantity that
    is missing in more than a fifth of the draws has no standard error or interval.
    """

    def __init__(
        self,
        replicates: Replicates,
        draws: int,
        seed: int,
        facts: list[tuple[str, str]],
        caution: str | None,
        notes: list[str],
    ) -> None:
        self._replicates, self._seed, self._caution = replicates, seed, caution
        self._estimates: Floats = np.array(replicates.estimates, dtype=np.float64)
        self._labels = replicates.estimates.index
        self._values = replicates.of_random_draws(draws, seed)
        self._is_failed: Mask = np.isnan(self._values) & ~np.isnan(self._estimates)
        self._is_usable = np.isnan(self._values).mean(axis=0) <= _MOST_FAILED
        self._facts, self._notes = [*facts, ("Draws", f"{draws:,}, seed {seed}")], list(notes)
        if self.n_failed:
            self._notes.append(note := self._failure_note())
            warn(note, InferenceWarning)

    def _failure_note(self) -> str:
        is_affected = np.asarray(self._is_failed.any(axis=0))
        note = (
            f"{self.n_failed:,} of {len(self._values):,} draws failed for "
            f"{listing(self._labels[is_affected])}, and are left out there. In the first: "
            f"{self._replicates.reason}"
        )
        if (is_lost := is_affected & ~self._is_usable).any():
            note += (
                f" Too many failed for {listing(self._labels[is_lost])} to have a standard error "
                "or an interval."
            )
        return note

    def _labelled(self, values: Floats) -> "pd.Series[float]":
        return pd.Series(values, self._labels.copy(), copy=True)

    @property
    def params(self) -> "pd.Series[float]":
        """The coefficients, or the statistic, of the fit itself."""
        return self._labelled(self._estimates)

    @property
    def draws(self) -> pd.DataFrame:
        """A row for each draw, and a column for each coefficient or value of the statistic."""
        return pd.DataFrame(self._values, columns=self._labels.copy(), copy=True)

    @property
    def n_failed(self) -> int:
        """The number of draws that lack a value. `.draws.isna().sum()` counts them by column."""
        return int(self._is_failed.any(axis=1).sum())

    @property
    def bse(self) -> "pd.Series[float]":
        """The standard errors: the standard deviation of each column of `.draws`."""
        return self._labelled(np.where(self._is_usable, self.draws.std(), np.nan))

    @cached_property
    def _accelerations(self) -> Floats:
        return self._replicates.accelerations(self._seed)

    def _limits(self, alpha: float, method: str) -> Floats:
        tails = np.array([alpha / 2, 1 - alpha / 2])
        limits = np.full((len(self._labels), 2), np.nan)
        for place in np.flatnonzero(self._is_usable):
            values, levels = self._values[:, place], tails
            values = values[~np.isnan(values)]
            if method == "bca":
                levels = _adjusted(
                    tails, values, self._estimates[place], self._accelerations[place]
                )
            if not np.isnan(levels).any():
                limits[place] = np.quantile(values, levels, method="weibull")
        return limits

    def _checked_limits(self, alpha: float, method: str) -> Floats:
        if isinstance(alpha, str):
            raise OptionError(f"The first option is alpha. Write method={alpha!r}.")
        alpha, method = probability("alpha", alpha), choose("method", method, ("percentile", "bca"))
        limits = self._limits(alpha, method)
        if self._caution is not None:
            warn(self._caution, InferenceWarning)
        if (len(self._values) + 1) * alpha < 2 - 1e-9:
            warn(
                f"{len(self._values):,} draws are too few for alpha={alpha:g}: the limits are just "
                f"the extreme draws. Use at least draws={round(20 / alpha)}.",
                InferenceWarning,
            )
        if (is_undefined := np.isnan(limits[:, 0]) & self._is_usable).any():
            warn(
                f"The draws of {listing(self._labels[is_undefined])} lie almost all on one side of "
                "the estimate, so BCa has no limits there. Look at .plot().",
                InferenceWarning,
            )
        return limits

    @checked
    def conf_int(self, alpha: float = 0.05, *, method: str = "percentile") -> pd.DataFrame:
        """Confidence limits, in columns 0 and 1.

        Parameters
        ----------
        alpha : float
            0.05 gives 95% intervals.
        method : {"percentile", "bca"}
            The quantiles `alpha / 2` and `1 - alpha / 2` of the draws; or Efron's bias-corrected
            and accelerated quantiles, which allow for a skewed or biased estimate. After a
            bootstrap of pairs, BCa takes up to 500 more fits.

        Returns
        -------
        DataFrame
            A row for each coefficient, or for each value of the statistic.
        """
        return pd.DataFrame(self._checked_limits(alpha, method), self._labels.copy())

    @checked
    def tidy(self, alpha: float = 0.05, *, method: str = "percentile") -> pd.DataFrame:
        """The estimates with their standard errors and intervals, as a frame.

        Parameters
        ----------
        alpha, method
            As for `conf_int`.

        Returns
        -------
        DataFrame
            A row for each quantity, with estimate, std_error, lower and upper.
        """
        columns = self._columns(self._checked_limits(alpha, method))
        return pd.DataFrame(columns, self._labels.copy(), copy=True)

    def _columns(self, limits: Floats) -> dict[str, Floats]:
        columns = {"estimate": self._estimates, "std_error": np.asarray(self.bse, dtype=np.float64)}
        return columns | {"lower": limits[:, 0], "upper": limits[:, 1]}

    def _document(self) -> Document:
        columns = self._columns(self._limits(0.05, "percentile"))
        table = estimates_table(
            list(map(as_words, self._labels)), columns | {"df": np.array([])}, 0.05
        )
        notes = [*filter(None, [self._caution]), *self._notes]
        facts = Facts([*self._facts, ("Intervals", "percentile")])
        return Document("Bootstrap", [facts, Cells(table.header, table.rows, columns)], notes)

    @checked
    def plot(self, name: Any = None, *, alpha: float = 0.05, ax: Any = None) -> "Figure":
        """Histograms of the draws, with the estimate and the percentile interval.

        Parameters
        ----------
        name : str, optional
            One column of `.draws`. By default each has a panel.
        alpha : float
            0.05 marks the 95% interval.
        ax : matplotlib Axes, optional
            Where to draw one panel.

        Returns
        -------
        matplotlib Figure
        """
        from linmod import canvas

        limits = self._limits(probability("alpha", alpha), "percentile")
        is_shown = np.asarray(~np.isnan(self._values).all(axis=0))
        is_shown &= [name is None or label == name for label in self._labels]
        if not is_shown.any():
            hint = did_you_mean(str(name), map(str, self._labels))
            raise OptionError(
                f"There are no draws of {show(name)}.{hint} "
                f"Choose from {listing(self.draws.dropna(axis=1, how='all'), 12)}."
            )

        def draw(place: int, ax: Any) -> None:
            values = self._values[:, place]
            values = values[~np.isnan(values)]
            is_flat = np.ptp(values) <= 1e-13 * np.abs(values).max()
            bins = 1 if is_flat else min(int(np.sqrt(len(values))) + 1, 40)
            ax.hist(values, bins, color=canvas.SKY, edgecolor="white", linewidth=0.4)
            ax.axvline(self._estimates[place], color=canvas.VERMILION, linewidth=1.6)
            note = f"Solid line: the estimate, {numbers.significant(self._estimates[place])}."
            if self._is_usable[place]:
                note += f" Dashed: the {canvas.level(alpha)} percentile interval."
                for limit in limits[place]:
                    ax.axvline(limit, color="#444444", linestyle="--", linewidth=1)
            canvas.finish(ax, as_words(self._labels[place]), "Value in a draw", "Draws", [note])

        return canvas.facets(np.flatnonzero(is_shown).tolist(), ax, draw)


def _adjusted(tails: Floats, values: Floats, estimate: float, acceleration: float) -> Floats:
    """The levels of BCa's quantiles; NaN if there are none."""
    # Draws often equal the estimate, up to rounding, as those of a quantile or the lasso do.
    gaps = values - estimate
    is_tied = np.abs(gaps) <= 1e-9 * np.abs(gaps).mean() + 1e-14 * abs(estimate)
    bias = special.ndtri(np.mean(np.where(is_tied, 0.5, gaps < 0)))
    shifted = bias + special.ndtri(tails)
    if not np.isfinite(bias) or (acceleration * shifted >= 1).any():
        return np.full(2, np.nan)
    return np.asarray(special.ndtr(bias + shifted / (1 - acceleration * shifted)))
