"""Best subsets."""

from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from linmod.base.folds import read_folds
from linmod.base.model import specification_of
from linmod.base.results import Choice
from linmod.core.folds import held_out_ssr, training_sets
from linmod.display import numbers
from linmod.display.document import Cells, Document, Facts
from linmod.display.frame import Table
from linmod.display.progress import Progress
from linmod.errors import (
    ConvergenceWarning,
    InferenceError,
    OptionError,
    listing,
    warn,
)
from linmod.estimators.linear.results import RegressionResults
from linmod.inference.candidates import CRITERIA
from linmod.linalg.submodels import Columns
from linmod.linalg.triangle import norms
from linmod.options import checked, choose, positive, whole_number
from linmod.plots import selection as plots
from linmod.selection.branching import Brancher
from linmod.selection.search import Search
from linmod.selection.validation import warn_of_lone_levels
from linmod.types import Floats, Mask


class BestSubsets(Choice):
    """The outcome of `best_subsets`.

    Attributes
    ----------
    best : RegressionResults
        The best model by the criterion, fitted to the rows of the largest.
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
            found, self.is_exact = self._find(
                candidates.columns, n_best, None if criterion == "press" else criterion, progress
            )
        fitted = [candidates.submodel(model) for model in found]
        order = sorted(range(len(found)), key=lambda k: (found[k].sum(), fitted[k].ssr))
        self._models, self._fitted = [found[k] for k in order], [fitted[k] for k in order]
        self._ssr = np.array([model.ssr for model in self._fitted])
        self._ranks = np.array([model.rank for model in self._fitted])
        costs = (
            np.nan_to_num(self._values("press"), nan=np.inf)
            if criterion == "press"
            else candidates.cost(criterion, self._ssr, self._ranks)
        )
        if not np.isfinite(costs).any():
            raise InferenceError(f"No model has a {criterion}. Keep fewer terms, or use more rows.")
        # Of models that tie to within rounding, the smallest wins.
        self._winner = int(np.argmax(costs <= costs.min() + 1e-12 * abs(costs.min())))
        self.best: RegressionResults = self.results(self._winner)

    def _find(
        self, columns: Columns, n_best: int, criterion: str | None, progress: Progress
    ) -> tuple[list[Mask], bool]:
        search = self._search
        brancher = Brancher(
            search.candidates, columns, search.forced, self._most_terms, n_best, criterion
        )
        is_exact = brancher.run(progress, progress.seconds + self._seconds)
        if not is_exact:
            warn(
                f"The search stopped at its budget of {self._seconds:g} s, so its models are the "
                "best found and not proven best. Raise max_seconds, or lower max_terms.",
                ConvergenceWarning,
            )
        return brancher.leaders.models(), is_exact

    def _values(self, criterion: str) -> Floats:
        if criterion == "press":
            return self._press
        return self._search.candidates.criterion(criterion, self._ssr, self._ranks)

    @cached_property
    def _press(self) -> Floats:
        return self._search.candidates.press(self._fitted)

    @property
    def table(self) -> Table:
        """The models by size and then by ssr: n_terms, terms, rank, ssr and each criterion.

        Every adj_r2 is measured against the total sum of squares of the largest model. For data
        in partitions there is no press, which takes a pass, unless it is the criterion.
        """
        terms = [self._search.labels_of(model) for model in self._models]
        columns = {
            "n_terms": list(map(len, terms)),
            "terms": terms,
            "rank": self._ranks,
            "ssr": self._ssr,
        }
        has_press = self._criterion == "press" or self._search.candidates.fit.sample.has_rows
        names = [name for name in CRITERIA if name != "press" or has_press]
        values = {name: self._values(name) for name in names}
        return Table({**columns, **values}, title="Best subsets", notes=self._doubts or None)

    @checked
    def results(self, row: int) -> RegressionResults:
        """The fit of the model in this row of `table`."""
        model = self._models[whole_number("row", row, 0, len(self._models) - 1)]
        return self._search.results(model, self._doubts)

    @property
    def _doubts(self) -> list[str]:
        return (
            [] if self.is_exact else ["The search ran out of time: its models are not proven best."]
        )

    @checked
    def validate(
        self, new: Any = None, *, folds: Any = 10, seed: int = 0, groups: Any = None
    ) -> pd.DataFrame:
        """The mean squared training and validation errors of the best model of each size.

        Parameters
        ----------
        new : frame, optional
            Data to validate on. Without it, the whole search is repeated in each fold of a
            cross-validation, so that the errors are not flattered by the selection.
        folds, seed, groups
            As for `cross_validate`.
        """
        candidates = self._search.candidates
        sizes, firsts = np.unique([model.sum() for model in self._models], return_index=True)
        fit = candidates.fit
        mass = fit.whitener.mass(len(fit.sample.rows))
        if new is not None:
            errors = np.array([self.results(int(row)).score(new)["mse"].iloc[0] for row in firsts])
        else:
            parts = read_folds(
                specification_of(self._search.model), fit.problem, folds, seed, groups
            )
            errors = np.zeros(len(sizes))
            with Progress("Validating", None, "models") as progress:
                for held, rest in zip(parts, training_sets(parts), strict=True):
                    errors += (
                        self._held_out_errors(rest.matrix, held.matrix, sizes, progress) / mass
                    )
            if np.isnan(errors).any():
                warn_of_lone_levels(
                    f"The validation error with {listing(sizes[np.isnan(errors)])} terms"
                )
        return pd.DataFrame(
            {"training": self._ssr[firsts] / mass, "validation": errors},
            pd.Index(sizes, name="n_terms"),
        )

    def _held_out_errors(
        self, training: Floats, held: Floats, sizes: Any, progress: Progress
    ) -> Floats:
        candidates = self._search.candidates
        columns = candidates.columns_of(training, may_be_dependent=True)
        training, held = (np.column_stack(candidates.unscaled(rows)) for rows in (training, held))
        noise, errors = columns.tolerance * norms(training), {}
        for model in self._find(columns, 1, None, progress)[0]:
            chosen = np.append(candidates.chosen_columns(model), -1)
            errors[model.sum()] = held_out_ssr(
                training[:, chosen], held[:, chosen], noise[chosen[:-1]]
            )
        return np.array([errors.get(size, np.nan) for size in sizes])

    @checked
    def plot(self, criterion: str | None = None, ax: Any = None) -> Any:
        """A criterion against model size; by default, four of them. Returns the figure."""
        names = (
            [self._criterion, "cp", "bic", "adj_r2", "aic"]
            if criterion is None
            else [choose("criterion", criterion, (*CRITERIA, "ssr"))]
        )
        values = {name: self._ssr if name == "ssr" else self._values(name) for name in names}
        defined = {name: each for name, each in values.items() if np.isfinite(each).any()}
        sizes = np.array([model.sum() for model in self._models])
        return plots.criteria_by_size(sizes, self._ranks, dict(list(defined.items())[:4]), ax)

    @checked
    def plot_validation(
        self, new: Any = None, ax: Any = None, *, folds: Any = 10, seed: int = 0, groups: Any = None
    ) -> Any:
        """Training and validation error against model size; see `validate`."""
        return plots.errors_by_size(self.validate(new, folds=folds, seed=seed, groups=groups), ax)

    def as_frame(self) -> pd.DataFrame:
        """`table`, as a plain frame."""
        return self.table.as_frame()

    def _document(self) -> Document:
        values = self._values(self._criterion)
        rows = [
            [
                " + ".join(labels := self._search.labels_of(model)) or "(none)",
                str(len(labels)),
                numbers.significant(ssr, 6),
                numbers.significant(value, 6),
            ]
            for model, ssr, value in zip(self._models, self._ssr, values, strict=True)
        ]
        parts: list[Cells | Facts] = [
            Cells(["Terms", "Size", "SSR", self._criterion], rows),
            Facts([("Chosen", rows[self._winner][0])]),
        ]
        return Document(f"Best subsets by {self._criterion}", parts, self._doubts)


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
    """The models of least residual sum of squares at each size, and the best of all by a criterion.

    A term is in only together with the terms that it contains.

    Parameters
    ----------
    model, keep, singly
        As for `stepwise`.
    criterion : {"aic", "aicc", "bic", "cp", "press", "gcv", "adj_r2"}
        PRESS chooses among the listed models; the others choose among all.
    max_terms : int, optional
        The most terms in a model, counting those in `keep`.
    n_best : int
        How many models to list at each size.
    max_seconds : float
        The search stops with a warning after this long.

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
