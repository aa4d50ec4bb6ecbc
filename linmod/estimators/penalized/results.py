"""Penalized fits and paths."""

from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, Self, cast

import numpy as np
import pandas as pd

from linmod.base.model import Model
from linmod.base.records import SavedModel
from linmod.base.results import Results
from linmod.core.problem import Problem
from linmod.core.streaming import Part
from linmod.design.data.frames import Frame
from linmod.design.records.expressions import Functions
from linmod.design.sample import Sample
from linmod.display import numbers
from linmod.display.document import Cells, Document, Facts
from linmod.errors import InferenceError, counted
from linmod.estimators.gls.model import GLS
from linmod.estimators.linear.models import OLS, WLS
from linmod.estimators.linear.results import RegressionResults
from linmod.estimators.penalized.lars import interpolated
from linmod.estimators.penalized.penalties import Solutions
from linmod.estimators.penalized.record import PenalizedDetails, Solution, Tuning
from linmod.estimators.penalized.standardized import Standardized
from linmod.inference.distributions import ratio
from linmod.options import checked
from linmod.plots import selection as plots
from linmod.records.typed import read, write
from linmod.report.notes import unit_notes
from linmod.report.summary import Summary, describe_observations
from linmod.selection.search import SELECTION_NOTE
from linmod.types import Floats

if TYPE_CHECKING:
    from linmod.estimators.penalized.models import PenalizedModel


class PenalizedPath:
    """Penalized coefficients as alpha falls."""

    def __init__(
        self,
        title: str,
        names: "pd.Index[Any]",
        data: Standardized,
        solutions: Solutions,
        df: Floats,
    ) -> None:
        self._title, self._names, self._data, self._solutions, self._df = (
            title,
            names,
            data,
            solutions,
            df,
        )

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
        title = f"{self._title.partition(':')[0]} path"
        return plots.coefficient_path(
            pd.DataFrame(scaled, alphas, self._names[data.columns]), title, alpha, ax
        )

    def __repr__(self) -> str:
        return f"<Path of {self._title} at {len(self._df):,} alphas; see .params and .plot()>"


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
    _GLANCE = "nobs alpha df ssr rsquared converged"

    def __init__(self, model: "PenalizedModel", problem: Problem, solution: Solution) -> None:
        super().__init__(model)
        self._problem, self._solution, self._tuning = problem, solution, solution.tuning
        self._coefficients, self._working = solution.coefficients, solution.working
        self._deviations = solution.deviations
        self.alpha, self.df, self.converged = solution.alpha, solution.df, solution.converged
        self.ssr, self.rsquared = solution.ssr, solution.rsquared

    @classmethod
    def _on_path(
        cls, model: "PenalizedModel", path: PenalizedPath, row: int, tuning: Tuning | None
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
        return cls(model, data.problem, solution)

    def _record(self) -> SavedModel:
        origin = self._problem.design.origin
        own = None if origin is self._specification.sample.design.origin else origin
        details = PenalizedDetails(self._solution, self._problem.centre, own)
        return replace(super()._record(), details=write(details))

    @classmethod
    def _from_record(cls, model: Model, saved: SavedModel, functions: Functions) -> Self:
        details = read(PenalizedDetails, saved.details)
        problem = details.problem(model._specification)
        return cls(cast("PenalizedModel", model), problem, details.solution)

    def __repr__(self) -> str:
        return f"<Results of {self.model._title()} at alpha={self.alpha:.4g}; see .summary()>"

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
        return self._fitted_in(self._specification.sample, self._problem)

    def _fitted_in(self, sample: Sample, problem: Problem) -> Floats:
        sample.check_unchanged()
        values = problem.design.times(self._working) + problem.centre
        return values if sample.offset is None else values + sample.offset

    def _by_partition(self, as_residuals: bool) -> Any:
        from linmod.partitions.new_data import empty_result

        def values(part: Part) -> "pd.Series[float]":
            fitted = self._fitted_in(part.sample, problem.on_part(part))
            return pd.Series(
                part.sample.response - fitted if as_residuals else fitted, part.sample.rows.labels
            )

        problem = self._problem
        assert problem.streamed is not None
        return problem.streamed.stream.lazily(values, empty_result(None))

    @property
    def fittedvalues(self) -> Any:
        """The fitted value of each row used; lazy for data in partitions."""
        return self._by_partition(False) if self._problem.streamed else super().fittedvalues

    @property
    def resid(self) -> Any:
        """The response less the fitted value; lazy for data in partitions."""
        return self._by_partition(True) if self._problem.streamed else super().resid

    @property
    def tuning(self) -> pd.DataFrame:
        """For each alpha tried: df and the criterion, with its std_error for cross-validation."""
        if self._tuning is None:
            raise InferenceError('alpha was given, not tuned. Fit with alpha="cv", "gcv" or "bic".')
        return self._tuning.table.copy()

    def _predicted(self, frame: Frame, unseen: str) -> Floats:
        problem = self._problem
        new = self._specification.sample.encoder.encode(frame, problem.design, unseen)
        values = (
            new.design.times(self._working)
            + problem.centre
            + (0.0 if new.offset is None else new.offset)
        )
        return np.where(new.is_complete, values, np.nan)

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
        terms = tuple(term for term in formula.terms if any(map(set(term).issubset, chosen)))
        kind = GLS if options.sigma is not None else OLS if options.weights is None else WLS
        smaller = replace(formula, terms=terms, removed=(), removed_idly=())
        doubt = (
            ""
            if self.converged
            else " NOT CONVERGED: the penalized fit that chose them was not exact."
        )
        return kind._from_specification(
            specification.on_same_rows(smaller, SELECTION_NOTE + doubt)
        ).fit()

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

    @checked
    def summary(self) -> Summary:
        """The coefficients that are not zero, and how alpha was chosen."""
        specification = self._specification
        how = "as given" if self._tuning is None else f"chosen by {self._tuning.description}"
        facts = [
            (
                "Observations",
                describe_observations(specification.sample.rows, specification.whitener),
            ),
            *specification.describe_weighting(),
            ("Alpha", f"{numbers.significant(self.alpha)}, {how}"),
            *(
                (name, f"{getattr(self.model, name):g}")
                for name in ("l1_ratio", "a")
                if hasattr(self.model, name)
            ),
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
                specification.column_labels, self._coefficients, self._deviations, strict=True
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
        notes += unit_notes(specification.sample)
        scale = "standardized" if self.model._standardize else "unstandardized"
        notes.append(
            f"The penalty is on {scale} columns. It biases the estimates, so no tests are given."
        )
        kept = self._coefficients != 0
        per_sd = np.where(self._deviations > 0, self._coefficients * self._deviations, np.nan)
        exact = {"estimate": self._coefficients[kept], "per_sd": per_sd[kept]}
        table = Cells(["", "Estimate", "Per SD"], rows, exact)
        return Summary(Document(self.model._title(), [Facts(facts), table], notes))
