"""Penalized fits and paths."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import compress, cycle
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from linmod import canvas
from linmod.base.model import Model, model_of, restate, specification_of, title_of
from linmod.base.refit import Change, restated, with_terms
from linmod.base.results import Results
from linmod.base.sampling import Errors, Sampling, grouped_by
from linmod.base.summary import SummaryParts
from linmod.design.data.frames import Frame
from linmod.design.origin import Origin
from linmod.display import numbers
from linmod.errors import InferenceError, counted
from linmod.estimators.gls.model import GLS
from linmod.estimators.linear.models import OLS, WLS
from linmod.estimators.linear.results import RegressionResults
from linmod.estimators.penalized.lars import interpolated
from linmod.estimators.penalized.penalties import Solutions
from linmod.estimators.penalized.predictor import LinearPredictor, coefficient_cells
from linmod.estimators.penalized.standardized import Standardized
from linmod.estimators.penalized.tuning import Tuning, draw_criterion
from linmod.options import checked
from linmod.records.typed import require
from linmod.report.summary import SELECTION_NOTE
from linmod.types import Floats, Vector

if TYPE_CHECKING:
    from linmod.canvas import Figure
    from linmod.estimators.penalized.models import PenalizedModel

_MOST_NAMED, _MOST_DRAWN = 10, 500


@dataclass(frozen=True, eq=False, kw_only=True)
class Solution:
    coefficients: Floats
    working: Floats
    #: The standard deviation of each penalized column, and zero for the others.
    deviations: Floats
    alpha: float
    df: float
    ssr: float
    rsquared: float
    converged: bool
    tuning: Tuning | None = None
    #: The bound on the coefficients, if that set alpha.
    bound: float | None = None


@dataclass(frozen=True)
class PenalizedDetails:
    solution: Solution
    #: What was taken off the response, and the origin if it is not that of the design.
    centre: float = 0.0
    origin: Origin | None = None


class PenalizedPath:
    """The coefficients at each of many values of the penalty. Returned by a model's `path`."""

    def __init__(self, model: Model, data: Standardized, solutions: Solutions, df: Floats) -> None:
        self._model, self._names = model, specification_of(model).column_labels
        self._data, self._solutions, self._df = data, solutions, df

    @property
    def alphas(self) -> Floats:
        """The values of the penalty, from largest to smallest."""
        return self._solutions.alphas.copy()

    @property
    def df(self) -> Floats:
        """The effective degrees of freedom at each alpha, counting the intercept."""
        return self._df.copy()

    @property
    def params(self) -> pd.DataFrame:
        """The coefficients in the predictors' own units, with a row for each alpha."""
        values = self._data.user_coefficients(self._solutions.coefficients)
        index = pd.Index(self.alphas, name="alpha")
        return pd.DataFrame(values, index, self._names.copy(), copy=False)

    @checked
    def plot(self, ax: Any = None, *, alpha: float | None = None) -> "Figure":
        """Draw each coefficient against the penalty.

        Parameters
        ----------
        ax : matplotlib Axes, optional
            Where to draw. By default a new figure is made.
        alpha : float, optional
            A penalty to mark with a vertical line.

        Returns
        -------
        matplotlib Figure
            The figure that holds the plot.

        Examples
        --------
        >>> import linmod
        >>> plant = linmod.datasets.load("stackloss")
        >>> figure = linmod.Lasso("stack_loss ~ .", plant).path().plot()
        """
        data, knots, values = self._data, self._solutions.alphas, self._solutions.coefficients
        if not (positive := knots[knots > 0]).size or len(knots) < 2:
            raise InferenceError("The path has a single point, so there is nothing to draw.")
        # A straight piece of the path is curved on a log scale.
        lowest = positive[-1] / (1 if knots[-1] else 10)
        alphas = np.union1d(positive, np.geomspace(positive[0], lowest, 200))
        paths = interpolated(knots, values, alphas) * (data.deviations / data.scales)
        ax, sizes = canvas.new_axes(ax, (7, 4.4)), np.abs(paths).max(axis=0)
        order = np.argsort(-sizes)[: np.count_nonzero(sizes)]
        canvas.reference(ax, 0)
        ax.plot(alphas, paths[:, order[_MOST_NAMED:_MOST_DRAWN]], color="#BBBBBB", linewidth=0.6)
        styles = cycle([(colour, line) for line in ("-", "--") for colour in canvas.PALETTE])
        for column, (colour, line) in zip(order[:_MOST_NAMED], styles, strict=False):
            # The space keeps matplotlib from hiding a name that starts with an underscore.
            label = f" {self._names[data.columns[column]]}"
            ax.plot(alphas, paths[:, column], line, color=colour, linewidth=1.5, label=label)
        _alpha_axis(ax, alpha)
        canvas.legend(ax)
        title = f"{type(self._model).__name__} path"
        return canvas.finish(ax, title, "alpha", "Coefficient per SD of its column")

    def __repr__(self) -> str:
        title = title_of(self._model)
        return f"<Path of {title} at {len(self._df):,} alphas; see .params and .plot()>"


class PenalizedResults(Results):
    """A penalized fit. Its coefficients are biased on purpose, so it gives no p-values.

    Attributes
    ----------
    model : Ridge, Lasso, ElasticNet or SCAD
        The model that was fitted.
    alpha : float
        The strength of the penalty, whether it was given, chosen, or implied by `bound`.
    df : float
        The effective degrees of freedom, counting the intercept.
    ssr : float
        The residual sum of squares, with any weights.
    rsquared : float
        R²: the share of the response's variation that the fit explains.
    converged : bool
        Whether the solver reached a solution.
    """

    model: "PenalizedModel"
    _GLANCE = ("nobs", "alpha", "df", "ssr", "rsquared", "converged")
    _DETAILS = PenalizedDetails
    _details: PenalizedDetails

    def __init__(self, model: Model, details: PenalizedDetails, **options: Any) -> None:
        super().__init__(model, details)
        # The arguments of `fit` may have values for each row, and so are not saved.
        self._options, self._solution = options, details.solution
        design, found = self._specification.sample.design, details.solution
        shapes = {each.shape for each in (found.coefficients, found.working, found.deviations)}
        require(shapes == {(design.n_columns,)}, "the solution and the columns")
        self._predictor = LinearPredictor.of(
            self._specification, found.working, details.centre, details.origin
        )
        self.alpha, self.df, self.converged = found.alpha, found.df, found.converged
        self.ssr, self.rsquared = found.ssr, found.rsquared

    def _sampling(self) -> Sampling:
        errors = Errors(self._fitted, self._residuals, self._specification.whitener)
        return Sampling(errors=errors, options=grouped_by(self._options.get("groups")))

    def _refit(self, change: Change) -> "PenalizedResults":
        model, options = restate(self.model, change), self._options
        for option in ("folds", "groups"):
            change.check_carried(option, options.get(option), self._specification)
        return model.fit(**options)

    def __repr__(self) -> str:
        return f"<Results of {title_of(self.model)} at alpha={self.alpha:.4g}; see .summary()>"

    @property
    def params(self) -> Vector:
        """The coefficients in the predictors' own units, even if they were standardized."""
        return self._specification.labelled(self._solution.coefficients, self._names)

    @property
    def _is_selected(self) -> list[bool]:
        coefficients = self._solution.coefficients
        terms = self._predictor.design.layout.terms
        return [bool(coefficients[term.columns].any()) for term in terms]

    @property
    def selected(self) -> list[str]:
        """The names of the terms that have a coefficient other than zero."""
        return list(compress(self.terms, self._is_selected))

    @property
    def _fitted(self) -> Floats:
        return self._predictor.fitted

    @property
    def fittedvalues(self) -> Vector:
        """The prediction for each row used. It is lazy for data in partitions."""
        return self._predictor.fitted_by_row()

    @property
    def resid(self) -> Vector:
        """The response minus the fitted value. It is lazy for data in partitions."""
        return self._predictor.residuals_by_row()

    @property
    def tuning(self) -> pd.DataFrame:
        """How alpha was chosen, as a frame with a row for each value that was tried.

        The columns are `df`, and the criterion under its own name, such as `cv` or `bic`. `cv` is
        the mean squared error of cross-validation, and has a `std_error` too.
        """
        if self._solution.tuning is None:
            raise InferenceError('alpha was given, not tuned. Fit with alpha="cv", "gcv" or "bic".')
        return self._solution.tuning.table.copy()

    def _predicted(self, frame: Frame, unseen: str) -> Floats:
        return self._predictor.predicted(frame, unseen)

    @checked
    def tidy(self) -> pd.DataFrame:
        """The coefficients as a frame.

        Returns
        -------
        DataFrame
            A row for each coefficient, with the single column `estimate`.
        """
        columns = {"estimate": self._solution.coefficients}
        return pd.DataFrame(columns, self._names.rename("term"), copy=True)

    @checked
    def refit(self) -> RegressionResults:
        """Fit the selected terms again, by least squares without a penalty.

        A selected interaction keeps the terms that it contains. The rows and weights are the same.

        Returns
        -------
        RegressionResults
            An ordinary fit. Its p-values are too small, because the same data chose its terms.

        Examples
        --------
        >>> import linmod
        >>> plant = linmod.datasets.load("stackloss")
        >>> linmod.Lasso("stack_loss ~ .", plant).fit(alpha=1).refit().formula
        'stack_loss ~ air_flow + water_temp'
        """
        formula, options = self._specification.sample.formula, self._specification.options
        chosen = [set(term) for term in compress(formula.terms, self._is_selected)]
        is_kept = [any(map(set(term).issubset, chosen)) for term in formula.terms]
        kind = GLS if options.sigma is not None else OLS if options.weights is None else WLS
        doubt = " NOT CONVERGED: the penalized fit that chose them was not exact."
        remark = SELECTION_NOTE + ("" if self.converged else doubt)
        change = Change(formula=with_terms(formula, is_kept), keeps_rows=True, remark=remark)
        return model_of(kind, restated(self._specification, change)).fit()

    @checked
    def plot(self, ax: Any = None) -> "Figure":
        """Draw each coefficient against the penalty, and mark this fit's alpha.

        Parameters
        ----------
        ax : matplotlib Axes, optional
            Where to draw. By default a new figure is made.

        Returns
        -------
        matplotlib Figure
            The figure that holds the plot.
        """
        return self.model.path().plot(ax, alpha=self.alpha)

    @checked
    def plot_tuning(self, ax: Any = None) -> "Figure":
        """Draw the criterion that chose the penalty against alpha.

        For cross-validation, a band shows one standard error on each side.

        Parameters
        ----------
        ax : matplotlib Axes, optional
            Where to draw. By default a new figure is made.

        Returns
        -------
        matplotlib Figure
            The figure that holds the plot.
        """
        table = self.tuning.loc[lambda tried: tried.index > 0]
        assert self._solution.tuning is not None
        ax = canvas.new_axes(ax)
        label = draw_criterion(ax, table, self._solution.tuning.criterion, self.alpha)
        _alpha_axis(ax, self.alpha)
        return canvas.finish(ax, f"Choice of alpha: {self.alpha:.3g}", "alpha", label)

    def _summary_parts(self, names: Sequence[str], alpha: float) -> SummaryParts:
        found, tuning = self._solution, self._solution.tuning
        how = "as given" if tuning is None else f"chosen by {tuning.description}"
        how = how if found.bound is None else f"from the bound {found.bound:g}"
        method = [
            ("Alpha", f"{numbers.significant(self.alpha)}, {how}"),
            *((name, f"{value:g}") for name, value in self.model._options.constants.items()),
            ("Effective df", numbers.fixed(self.df)),
            ("R-squared", numbers.proportion(self.rsquared)),
        ]
        kept = np.flatnonzero(found.coefficients)
        table = coefficient_cells(
            self._names[kept], found.coefficients[kept], found.deviations[kept]
        )
        notes = [] if self.converged else ["NOT CONVERGED: these results are not exact."]
        if n_zero := len(found.coefficients) - len(kept):
            notes.append(f"Not shown: {counted(n_zero, 'coefficient')} of exactly zero.")
        if self.model._options.screen is not None:
            notes.append(f"Screening kept {counted(int((found.deviations > 0).sum()), 'column')}.")
        if tuning is not None and self.alpha == tuning.table.index[-1]:
            notes.append("The smallest alpha tried was the best, so a penalty may not help here.")
        if found.bound is not None and not self.alpha:
            notes.append("Least squares is within the bound, so nothing is shrunk.")
        scale = "standardized" if self.model._options.standardize else "unstandardized"
        last = f"The penalty is on {scale} columns. It biases the estimates, so no tests are given."
        return SummaryParts(method=method, tables=[table], doubts=notes, notes=[last])


def _alpha_axis(ax: Any, chosen: float | None) -> None:
    ax.set_xscale("log")
    ax.invert_xaxis()
    if chosen:
        ax.axvline(chosen, color=canvas.GREY, linestyle="--", linewidth=1)
