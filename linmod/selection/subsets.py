"""Best subsets."""

from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from linmod import canvas
from linmod.base.folds import held_out_ssr, read_folds
from linmod.base.model import specification_of
from linmod.base.results import Choice
from linmod.display.columns import heading, written
from linmod.display.document import Cells, Document, Facts
from linmod.display.frame import Table
from linmod.display.progress import Progress
from linmod.errors import ConvergenceWarning, InferenceError, OptionError, listing, warn
from linmod.estimators.linear.results import RegressionResults
from linmod.inference.candidates import CRITERIA
from linmod.linalg.submodels import Columns, Submodel
from linmod.linalg.triangle import norms
from linmod.options import checked, choose, positive, whole_number
from linmod.selection.branching import Brancher, Found
from linmod.selection.search import Search
from linmod.selection.validation import warn_of_lone_levels
from linmod.types import Floats, Ints

if TYPE_CHECKING:
    from linmod.canvas import Figure

_OUT_OF_TIME = "The search ran out of time: its models are not proven best."
# So many models get their PRESS even if the search has spent the whole budget.
_FIRST_BY_PRESS = 50
_TITLES = {"adj_r2": "Adjusted R-squared", "cp": "Mallows' Cp", "aicc": "AICc"}


class BestSubsets(Choice):
    """The outcome of `best_subsets`.

    Attributes
    ----------
    best : RegressionResults
        The best model by the criterion, fitted to the same rows as the largest model.
    is_exact : bool
        False if the search ran out of time, so that its models are not proven best.
    """

    def __init__(
        self, search: Search, criterion: str, most_terms: int, n_best: int, seconds: float
    ) -> None:
        self._search, self._criterion = search, criterion
        self._most_terms, self._seconds = most_terms, seconds
        candidates = search.candidates
        with Progress("Best subsets", None, "models") as progress:
            from_ssr = None if criterion == "press" else criterion
            found, self.is_exact = self._find(candidates.columns, n_best, from_ssr, progress)
            self._models = [each.model for each in found]
            self._sizes = np.array([each.n_terms for each in found], dtype=np.int64)
            ssr, ranks = np.array([(each.ssr, each.rank) for each in found]).T
            costs = candidates.cost(from_ssr or "gcv", ssr, ranks)
            if criterion == "press":
                # GCV approximates PRESS, so it tells which models to try first.
                costs = self._press_in_time(np.argsort(costs), progress)
        self._doubts = [] if self.is_exact else [_OUT_OF_TIME]
        if not np.isfinite(costs).any():
            raise InferenceError(f"No model has a {criterion}. Keep fewer terms, or use more rows.")
        # Of models that tie to within rounding, the smallest wins.
        self._winner = int(np.argmax(costs <= costs.min() + 1e-12 * abs(costs.min())))
        self.best: RegressionResults = self.results(self._winner)

    def _find(
        self, columns: Columns, n_best: int, criterion: str | None, progress: Progress
    ) -> tuple[list[Found], bool]:
        candidates, forced = self._search.candidates, self._search.forced
        brancher = Brancher(candidates, columns, forced, self._most_terms, n_best, criterion)
        is_exact = brancher.run(progress, progress.seconds + self._seconds)
        if not is_exact:
            self._warn_of_budget()
        return brancher.leaders.listed(), is_exact

    def _warn_of_budget(self) -> None:
        warn(
            f"The search stopped at its budget of {self._seconds:g} s, so its models are the "
            "best found and not proven best. Raise max_seconds, or lower max_terms.",
            ConvergenceWarning,
        )

    def _press_in_time(self, order: Ints, progress: Progress) -> Floats:
        """The PRESS of as many models as the budget allows. It is infinite for the others."""
        candidates, press = self._search.candidates, np.full(len(order), np.nan)
        count = _FIRST_BY_PRESS
        while len(part := order[:count]):
            start, order = progress.seconds, order[count:]
            press[part] = candidates.press([candidates.submodel(self._models[k]) for k in part])
            pace = max(progress.seconds - start, 1e-6) / len(part)
            count = int(np.clip((self._seconds - progress.seconds) / pace, 0, len(order)))
        if not len(order):
            self._press = press
        elif self.is_exact:
            self.is_exact = False
            self._warn_of_budget()
        return np.where(np.isnan(press), np.inf, press)

    @cached_property
    def _fitted(self) -> list[Submodel]:
        """Fitting every listed model can take longer than the search, so it waits until asked."""
        fitted = []
        with Progress("Fitting the listed models", len(self._models), "models") as progress:
            for model in self._models:
                fitted.append(self._search.candidates.submodel(model))
                progress.show(len(fitted))
        return fitted

    @property
    def _ssr(self) -> Floats:
        return np.array([model.ssr for model in self._fitted])

    @property
    def _ranks(self) -> Ints:
        return np.array([model.rank for model in self._fitted])

    @property
    def _whole_ranks(self) -> Ints:
        return np.asarray(self._ranks + self._search.candidates.fit.absorbed_rank)

    def _values(self, criterion: str) -> Floats:
        if criterion == "press":
            return self._press
        if criterion == "ssr":
            return self._ssr
        return self._search.candidates.criterion(criterion, self._ssr, self._ranks)

    @cached_property
    def _press(self) -> Floats:
        return self._search.candidates.press(self._fitted)

    @property
    def table(self) -> Table:
        """The best models of each size, with a row for each.

        The columns are `n_terms`, `terms`, `rank`, `ssr` (the residual sum of squares) and each
        criterion. Every `adj_r2` is measured against the total sum of squares of the largest model.
        For data in partitions, `press` is left out unless it is the criterion.
        """
        terms = [self._search.labels_of(model) for model in self._models]
        columns = {
            "n_terms": self._sizes,
            "terms": terms,
            "rank": self._whole_ranks,
            "ssr": self._ssr,
        }
        has_press = self._criterion == "press" or self._search.candidates.fit.sample.has_rows
        names = [name for name in CRITERIA if name != "press" or has_press]
        values = {name: self._values(name) for name in names}
        return Table({**columns, **values}, title="Best subsets", notes=self._doubts or None)

    @checked
    def results(self, row: int) -> RegressionResults:
        """Fit one of the listed models.

        Parameters
        ----------
        row : int
            Its row in `table`, counted from 0.

        Returns
        -------
        RegressionResults
            The fit of that model.

        Examples
        --------
        >>> import linmod
        >>> model = linmod.OLS("stack_loss ~ .", linmod.datasets.load("stackloss"))
        >>> linmod.best_subsets(model).results(1).formula
        'stack_loss ~ air_flow'
        """
        model = self._models[whole_number("row", row, 0, len(self._models) - 1)]
        return self._search.results(model, self._doubts)

    @checked
    def validate(
        self, new: Any = None, *, folds: Any = 10, seed: int = 0, groups: Any = None
    ) -> pd.DataFrame:
        """How well the best model of each size predicts rows that it was not fitted to.

        Parameters
        ----------
        new : frame, optional
            Data to validate on. Without it, the whole search is repeated in each fold of a
            cross-validation, so that the errors are not flattered by the selection.
        folds, seed, groups
            As for `cross_validate`.

        Returns
        -------
        DataFrame
            A row for each number of terms. `training` is the mean squared error in the fitted rows,
            and `validation` is the mean squared error in the new or held-out rows.

        Examples
        --------
        >>> import linmod
        >>> model = linmod.OLS("stack_loss ~ .", linmod.datasets.load("stackloss"))
        >>> linmod.best_subsets(model).validate(folds=3).round(1)
                 training  validation
        n_terms
        0            98.5        99.9
        1            15.2        16.7
        2             9.0        13.4
        3             8.5        14.6
        """
        sizes, firsts = np.unique(self._sizes, return_index=True)
        fit = self._search.candidates.fit
        mass = fit.whitener.mass(len(fit.sample.rows))
        if new is not None:
            errors = np.array([self.results(int(row)).score(new)["mse"].iloc[0] for row in firsts])
        else:
            specification, errors = specification_of(self._search.model), np.zeros(len(sizes))
            parts = read_folds(specification, fit.problem, folds, seed, groups)
            with Progress("Validating", None, "models") as progress:
                for held, rest in parts:
                    errors += self._held_out_ssr(rest.matrix, held.matrix, sizes, progress)
            errors /= parts.masses.sum()
            if (lost := sizes[np.isnan(errors)]).size:
                warn_of_lone_levels(f"The validation error with {listing(lost)} terms")
        columns = {"training": self._ssr[firsts] / mass, "validation": errors}
        return pd.DataFrame(columns, pd.Index(sizes, name="n_terms"))

    def _held_out_ssr(self, rest: Floats, held: Floats, sizes: Ints, progress: Progress) -> Floats:
        """The held-out ssr of the best model of each size, chosen from the other rows."""
        candidates = self._search.candidates
        columns = candidates.columns_of(rest, may_be_dependent=True)
        rest, held = (np.column_stack(candidates.unscaled(rows)) for rows in (rest, held))
        noise, errors = columns.tolerance * norms(rest), {}
        for found in self._find(columns, 1, None, progress)[0]:
            size, chosen = found.n_terms, np.append(candidates.chosen_columns(found.model), -1)
            errors[size] = held_out_ssr(rest[:, chosen], held[:, chosen], noise[chosen[:-1]])
        return np.array([errors.get(size, np.nan) for size in sizes])

    @checked
    def plot(self, criterion: str | None = None, ax: Any = None) -> "Figure":
        """Draw a criterion against the size of the model.

        Parameters
        ----------
        criterion : str, optional
            One of the criteria in `table`, or "ssr". By default four criteria get a panel each.
        ax : matplotlib Axes, optional
            Where to draw a single criterion. By default a new figure is made.

        Returns
        -------
        matplotlib Figure
            The figure that holds the plot.
        """
        names = [self._criterion, "cp", "bic", "adj_r2", "aic"]
        if criterion is not None:
            names = [choose("criterion", criterion, (*CRITERIA, "ssr"))]
        defined = [name for name in dict.fromkeys(names) if np.isfinite(self._values(name)).any()]
        return canvas.facets(defined[:4], ax, self._draw)

    def _draw(self, name: str, ax: Any) -> None:
        values, x = self._values(name), self._whole_ranks if name == "cp" else self._sizes
        costs = pd.Series(-values if name == "adj_r2" else values).dropna()
        leaders = costs.groupby(x[costs.index]).idxmin().to_numpy()
        best = costs.index[int(costs.argmin())]
        canvas.points(ax, x.astype(np.float64), values)
        ax.plot(x[leaders], values[leaders], color=canvas.BLUE, linewidth=1.2)
        ring = {"markersize": 11, "markerfacecolor": "none", "markeredgewidth": 1.6}
        ax.plot(x[best], values[best], "o", color=canvas.VERMILION, **ring)
        if name == "cp":
            # A model without bias has Cp near its number of coefficients.
            line = np.arange(x.min(), x.max() + 1)
            ax.plot(line, line, color=canvas.GREY, linestyle="--", linewidth=0.8)
            if costs.min() > 0 and costs.max() > 10 * x.max():
                ax.set_yscale("log")
        ax.locator_params(axis="x", integer=True)
        title = _TITLES.get(name, name.upper())
        canvas.finish(ax, title, "Coefficients" if name == "cp" else "Terms", title)

    @checked
    def plot_validation(
        self, new: Any = None, ax: Any = None, *, folds: Any = 10, seed: int = 0, groups: Any = None
    ) -> "Figure":
        """Draw the training and validation errors against the size of the model.

        Parameters
        ----------
        new, folds, seed, groups
            As for `validate`.
        ax : matplotlib Axes, optional
            Where to draw. By default a new figure is made.

        Returns
        -------
        matplotlib Figure
            The figure that holds the plot.
        """
        table = self.validate(new, folds=folds, seed=seed, groups=groups)
        ax, styles = canvas.new_axes(ax, (6.4, 4.2)), {"training": "o--", "validation": "s-"}
        for (name, style), colour in zip(styles.items(), canvas.PALETTE, strict=False):
            ax.plot(table.index, table[name], style, color=colour, markersize=4, label=name.title())
        ax.locator_params(axis="x", integer=True)
        canvas.legend(ax)
        return canvas.finish(ax, "Error by model size", "Terms", "Mean squared error")

    def as_frame(self) -> pd.DataFrame:
        """The best models of each size, as a plain frame.

        Returns
        -------
        DataFrame
            The rows and columns of `table`.
        """
        return self.table.as_frame()

    def _document(self) -> Document:
        terms = [self._search.labels_of(model) for model in self._models]
        figures = pd.DataFrame({"ssr": self._ssr, self._criterion: self._values(self._criterion)})
        cells = [written(column) for _, column in figures.items()]
        rows = [
            [" + ".join(labels) or "(none)", str(len(labels)), *row]
            for labels, *row in zip(terms, *cells, strict=True)
        ]
        table = Cells(["Terms", "Size", *map(heading, figures.columns)], rows)
        chosen = Facts([("Chosen", rows[self._winner][0])])
        return Document(f"Best subsets by {self._criterion}", [table, chosen], self._doubts)


@checked
def best_subsets(
    model: Any,
    criterion: str = "aic",
    max_terms: int | None = None,
    n_best: int = 1,
    keep: Any = None,
    *,
    singly: bool = False,
    max_seconds: float = 60.0,
) -> BestSubsets:
    """Find the best model of each size, and the best of all by a criterion.

    At each size, the best model is the one with the least residual sum of squares. An interaction
    is in a model only together with the terms that it contains.

    Parameters
    ----------
    model, keep, singly
        As for `stepwise`.
    criterion : {"aic", "aicc", "bic", "ebic", "cp", "press", "gcv", "adj_r2"}
        What chooses `best`. "press" chooses among the listed models, and the others among all.
    max_terms : int, optional
        The most terms in a model, counting those in `keep`.
    n_best : int
        How many models to list at each size.
    max_seconds : float
        The search stops with a warning after this long. The fits of the largest model and of
        `best` are not counted.

    Returns
    -------
    BestSubsets
        Its `best` is the chosen fit, and its `table` lists the best models of each size.

    See Also
    --------
    stepwise : Quicker with many terms, but it can miss the best model.

    Examples
    --------
    >>> import linmod
    >>> model = linmod.OLS("employed ~ .", linmod.datasets.load("longley"))
    >>> linmod.best_subsets(model, "bic").best.terms
    ['gnp', 'unemployed', 'armed_forces', 'year']
    """
    criterion, search = choose("criterion", criterion, CRITERIA), Search(model, keep, singly)
    search.candidates.require(criterion)
    count, least = len(search.forced), int(search.forced.sum())
    if max_terms is None and not search.candidates.fit.df_resid:
        raise OptionError(
            "The largest model fits the data exactly, so there are too many subsets to bound. "
            "Give a small max_terms, or use stepwise or Lasso."
        )
    most = count if max_terms is None else min(whole_number("max_terms", max_terms, least), count)
    n_best = whole_number("n_best", n_best, 1, 10_000)
    return BestSubsets(search, criterion, most, n_best, positive("max_seconds", max_seconds))
