"""Penalized fits and paths."""

import copy
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd

from linmod.base.model import Model, model_of, restate, specification_of, title_of
from linmod.base.refit import Change, restated, with_terms
from linmod.base.results import Results
from linmod.base.summary import SummaryParts
from linmod.design.data.frames import Frame
from linmod.design.matrix import Design
from linmod.design.store import InPartitions, Part
from linmod.display import numbers
from linmod.display.document import Cells
from linmod.errors import InferenceError, counted
from linmod.estimators.gls.model import GLS
from linmod.estimators.linear.models import OLS, WLS
from linmod.estimators.linear.results import RegressionResults
from linmod.estimators.penalized.lars import interpolated
from linmod.estimators.penalized.penalties import Solutions
from linmod.estimators.penalized.record import PenalizedDetails, Solution, Tuning
from linmod.estimators.penalized.standardized import Standardized
from linmod.options import checked
from linmod.plots import selection as plots
from linmod.report.notes import SELECTION_NOTE
from linmod.types import Floats, ratio

if TYPE_CHECKING:
    from linmod.estimators.penalized.models import PenalizedModel


class PenalizedPath:
    """Penalized coefficients as alpha falls."""

    def __init__(self, model: Model, data: Standardized, solutions: Solutions, df: Floats) -> None:
        self._model, self._names = model, specification_of(model).column_labels
        self._data, self._solutions, self._df = data, solutions, df

    @property
    def alphas(self) -> Floats:
        """In falling order."""
        return self._solutions.alphas.copy()

    @property
    def df(self) -> Floats:
        """The effective degrees of freedom at each alpha, counting the intercept."""
        return self._df.copy()

    @property
    def params(self) -> pd.DataFrame:
        """The coefficients on the original scale, a row for each alpha."""
        values = self._data.user_coefficients(self._solutions.coefficients)
        return pd.DataFrame(
            values, pd.Index(self.alphas, name="alpha"), self._names.copy(), copy=False
        )

    @checked
    def plot(self, ax: Any = None, *, alpha: float | None = None) -> Any:
        """Each coefficient against alpha, with a line at a given one. Returns the figure."""
        data, knots, values = self._data, self._solutions.alphas, self._solutions.coefficients
        if not (positive := knots[knots > 0]).size or len(knots) < 2:
            raise InferenceError("The path has a single point, so there is nothing to draw.")
        # A straight piece of the path is curved on a log scale.
        alphas = np.union1d(
            positive, np.geomspace(positive[0], positive[-1] / (1 if knots[-1] else 10), 200)
        )
        scaled = interpolated(knots, values, alphas) * (data.deviations / data.scales)
        title = f"{type(self._model).__name__} path"
        return plots.coefficient_path(
            pd.DataFrame(scaled, alphas, self._names[data.columns]), title, alpha, ax
        )

    def __repr__(self) -> str:
        title = title_of(self._model)
        return f"<Path of {title} at {len(self._df):,} alphas; see .params and .plot()>"


class PenalizedResults(Results):
    """A penalized fit. Its coefficients are biased on purpose, so it gives no p-values.

    Attributes
    ----------
    model : Ridge, Lasso, ElasticNet or SCAD
    alpha : float
        As given, or as chosen.
    df : float
        The effective degrees of freedom, counting the intercept.
    ssr, rsquared : float
        The sum of squared whitened residuals, and the share of the total that is explained.
    converged : bool
    """

    model: "PenalizedModel"
    _GLANCE = ("nobs", "alpha", "df", "ssr", "rsquared", "converged")
    _DETAILS = PenalizedDetails
    _details: PenalizedDetails
    #: The arguments of `fit`, which may have values for each row and so are not saved.
    _options: dict[str, Any] | None = None

    def __init__(self, model: Model, details: PenalizedDetails) -> None:
        super().__init__(model, details)
        solution = details.solution
        self._design, self._tuning = details.design(self._specification), solution.tuning
        self._coefficients, self._working = solution.coefficients, solution.working
        self._deviations = solution.deviations
        self.alpha, self.df, self.converged = solution.alpha, solution.df, solution.converged
        self.ssr, self.rsquared = solution.ssr, solution.rsquared

    @classmethod
    def _on_path(
        cls,
        model: "PenalizedModel",
        path: PenalizedPath,
        row: int,
        tuning: Tuning | None,
        **options: Any,
    ) -> Self:
        data, found = path._data, path._solutions.coefficients[[row]]
        deviations, ssr = np.zeros(data.problem.design.n_columns), float(data.ssr(found)[0])
        deviations[data.columns] = data.deviations
        solution = Solution(
            coefficients=data.user_coefficients(found)[0],
            working=data.working_coefficients(found)[:, 0],
            deviations=deviations,
            alpha=float(path.alphas[row]),
            df=float(path.df[row]),
            ssr=ssr,
            rsquared=1 - float(ratio(ssr, data.ssr(0 * found)[0])),
            converged=path._solutions.converged and (tuning is None or tuning.converged),
            tuning=tuning,
        )
        origin = data.problem.design.origin
        own = None if origin is specification_of(model).sample.design.origin else origin
        results = cls(model, PenalizedDetails(solution, data.problem.centre, own))
        results._options = copy.deepcopy(options)
        return results

    def _refit(self, change: Change) -> "PenalizedResults":
        model, options = restate(self.model, change), self._options or {}
        for option in ("folds", "groups"):
            change.check_carried(option, options.get(option), self._specification)
        return model.fit(**options)

    def __repr__(self) -> str:
        return f"<Results of {title_of(self.model)} at alpha={self.alpha:.4g}; see .summary()>"

    @property
    def params(self) -> Any:
        """The coefficients, on the original scale."""
        return self._specification.labelled(self._coefficients, self._specification.column_labels)

    @property
    def selected(self) -> list[str]:
        """The terms with a coefficient that is not zero."""
        terms = self._specification.sample.design.layout.terms
        return [term.label for term in terms if self._coefficients[term.columns].any()]

    @cached_property
    def _fitted(self) -> Floats:
        sample = self._specification.sample
        sample.check_unchanged()
        return self._means(self._design, sample.offset)

    def _means(self, design: Design, offset: Floats | None) -> Floats:
        values = design.times(self._working) + self._details.centre
        return values if offset is None else values + offset

    def _by_partition(self, store: InPartitions, as_residuals: bool) -> Any:
        from linmod.partitions.partitions import empty_result

        def values(part: Part) -> "pd.Series[float]":
            sample, own = part.sample, self._design
            design = replace(sample.design, layout=own.layout, origin=own.origin)
            fitted = self._means(design, sample.offset)
            return pd.Series(
                sample.response - fitted if as_residuals else fitted, sample.rows.labels
            )

        return store.stream.lazily(values, empty_result(None))

    @property
    def fittedvalues(self) -> Any:
        """The fitted value of each row used; lazy for data in partitions."""
        store = self._specification.sample.store
        return (
            self._by_partition(store, False)
            if isinstance(store, InPartitions)
            else super().fittedvalues
        )

    @property
    def resid(self) -> Any:
        """The response less the fitted value; lazy for data in partitions."""
        store = self._specification.sample.store
        return self._by_partition(store, True) if isinstance(store, InPartitions) else super().resid

    @property
    def tuning(self) -> pd.DataFrame:
        """For each alpha tried: df and the criterion, with its std_error for cross-validation."""
        if self._tuning is None:
            raise InferenceError('alpha was given, not tuned. Fit with alpha="cv", "gcv" or "bic".')
        return self._tuning.table.copy()

    def _predicted(self, frame: Frame, unseen: str) -> Floats:
        new = self._specification.sample.encoder.encode(frame, self._design, unseen)
        return np.where(new.is_complete, self._means(new.design, new.offset), np.nan)

    @checked
    def tidy(self) -> pd.DataFrame:
        """A row for each coefficient, with its estimate."""
        return pd.DataFrame(
            {"estimate": self._coefficients},
            self._specification.column_labels.rename("term"),
            copy=True,
        )

    @checked
    def refit(self) -> RegressionResults:
        """Least squares on the selected terms and their margins, with the same rows and weights."""
        specification = self._specification
        formula, options = specification.sample.formula, specification.options
        columns = specification.sample.design.layout.terms
        chosen = [
            set(t)
            for t, c in zip(formula.terms, columns, strict=True)
            if self._coefficients[c.columns].any()
        ]
        smaller = with_terms(
            formula, [any(map(set(term).issubset, chosen)) for term in formula.terms]
        )
        kind = GLS if options.sigma is not None else OLS if options.weights is None else WLS
        doubt = " NOT CONVERGED: the penalized fit that chose them was not exact."
        remark = SELECTION_NOTE + ("" if self.converged else doubt)
        change = Change(formula=smaller, keeps_rows=True, remark=remark)
        return model_of(kind, restated(specification, change)).fit()

    @checked
    def plot(self, ax: Any = None) -> Any:
        """The path of the coefficients, with this fit's alpha marked. Returns the figure."""
        return self.model.path().plot(ax, alpha=self.alpha)

    @checked
    def plot_tuning(self, ax: Any = None) -> Any:
        """The criterion against alpha, with a band of one standard error for cross-validation."""
        table = self.tuning
        assert self._tuning is not None
        return plots.tuning_curve(table[table.index > 0], self._tuning.criterion, self.alpha, ax)

    def _summary_parts(self, names: Sequence[str], alpha: float) -> SummaryParts:
        how = "as given" if self._tuning is None else f"chosen by {self._tuning.description}"
        method = [
            ("Alpha", f"{numbers.significant(self.alpha)}, {how}"),
            *((name, f"{value:g}") for name, value in self.model._constants.items()),
            ("Effective df", numbers.fixed(self.df)),
            ("R-squared", numbers.proportion(self.rsquared)),
        ]
        rows = [
            [
                str(name),
                numbers.significant(value),
                numbers.significant(value * spread) if spread else "",
            ]
            for name, value, spread in zip(
                self._names, self._coefficients, self._deviations, strict=True
            )
            if value
        ]
        notes = [] if self.converged else ["NOT CONVERGED: these results are not exact."]
        if n_zero := len(self._coefficients) - len(rows):
            notes.append(f"Not shown: {counted(n_zero, 'coefficient')} of exactly zero.")
        if self.model._screen is not None:
            notes.append(f"Screening kept {counted(int((self._deviations > 0).sum()), 'column')}.")
        if self._tuning is not None and self.alpha == self._tuning.table.index[-1]:
            notes.append("The smallest alpha tried was the best, so a penalty may not help here.")
        scale = "standardized" if self.model._standardize else "unstandardized"
        last = f"The penalty is on {scale} columns. It biases the estimates, so no tests are given."
        kept = self._coefficients != 0
        per_sd = np.where(self._deviations > 0, self._coefficients * self._deviations, np.nan)
        exact = {"estimate": self._coefficients[kept], "per_sd": per_sd[kept]}
        table = Cells(["", "Estimate", "Per SD"], rows, exact)
        return SummaryParts(method=method, tables=[table], doubts=notes, notes=[last])
