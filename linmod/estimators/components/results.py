"""Fits on components."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, cast

import numpy as np
import pandas as pd

from linmod import canvas
from linmod.base.model import Model, restate
from linmod.base.refit import Change
from linmod.base.results import Results
from linmod.base.sampling import Errors, Sampling, grouped_by
from linmod.base.summary import SummaryParts
from linmod.design.data.frames import Frame
from linmod.design.origin import Origin
from linmod.display import numbers
from linmod.display.frame import Table
from linmod.errors import InferenceError, listing
from linmod.estimators.penalized.predictor import LinearPredictor, coefficient_cells
from linmod.estimators.penalized.tuning import Tuning, draw_criterion
from linmod.options import checked
from linmod.records.typed import require
from linmod.types import Floats, Mask, Matrix, Vector

if TYPE_CHECKING:
    from linmod.canvas import Figure
    from linmod.estimators.components.models import ComponentModel


@dataclass(frozen=True, eq=False, kw_only=True)
class ComponentDetails:
    coefficients: Floats
    working: Floats
    #: The standard deviation of each column; zero for the intercept and for a constant.
    deviations: Floats
    #: Both have a column for each component. The working columns times `projection` are the scores.
    loadings: Floats
    projection: Floats
    #: The share of the variance that each component explains.
    predictor_shares: Floats
    response_shares: Floats
    #: The rank of the predictors.
    most_components: int
    ssr: float
    rsquared: float
    is_tied: bool
    tuning: Tuning | None
    #: What was taken off the response, and the origin if it is not that of the design.
    centre: float
    origin: Origin | None


def tie_note(count: int) -> str:
    return (
        f"Components {count} and {count + 1} have the same variance, as in a balanced design. So "
        "the choice between them is arbitrary, and so is this fit. Use PLS or Ridge."
    )


class ComponentResults(Results):
    """A fit of `PCR` or `PLS`. Its coefficients are biased on purpose, so it gives no p-values.

    Attributes
    ----------
    model : PCR or PLS
        The model that was fitted.
    n_components : int
        The number of components, whether it was given or chosen.
    ssr : float
        The residual sum of squares, with any weights.
    rsquared : float
        R²: the share of the response's variation that the fit explains.
    """

    model: "ComponentModel"
    _GLANCE = ("nobs", "n_components", "ssr", "rsquared")
    _DETAILS = ComponentDetails
    _details: ComponentDetails

    def __init__(self, model: Model, details: ComponentDetails, **options: Any) -> None:
        super().__init__(model, details)
        # The arguments of `fit` may have values for each row, and so are not saved.
        self._options, self.n_components = options, len(details.response_shares)
        self.ssr, self.rsquared = details.ssr, details.rsquared
        shape = self._specification.sample.design.n_columns, self.n_components
        require(
            details.coefficients.shape == details.working.shape == details.deviations.shape
            and details.loadings.shape == details.projection.shape == shape
            and details.working.shape + details.predictor_shares.shape == shape,
            "the components and the columns",
        )
        self._predictor = LinearPredictor.of(
            self._specification, details.working, details.centre, details.origin
        )

    def _sampling(self) -> Sampling:
        errors = Errors(self._fitted, self._residuals, self._specification.whitener)
        return Sampling(errors=errors, options=grouped_by(self._options.get("groups")))

    def _refit(self, change: Change) -> "ComponentResults":
        model, options = restate(self.model, change), self._options
        for option in ("folds", "groups"):
            change.check_carried(option, options.get(option), self._specification)
        return model.fit(**options)

    @property
    def params(self) -> Vector:
        """The coefficients in the predictors' own units, even if they were standardized."""
        return self._specification.labelled(self._details.coefficients, self._names)

    @checked
    def tidy(self) -> pd.DataFrame:
        """The coefficients as a frame.

        Returns
        -------
        DataFrame
            A row for each coefficient, with the single column `estimate`.
        """
        columns = {"estimate": self._details.coefficients}
        return pd.DataFrame(columns, self._names.rename("term"), copy=True)

    @property
    def _fitted(self) -> Floats:
        return self._predictor.fitted

    def _predicted(self, frame: Frame, unseen: str) -> Floats:
        return self._predictor.predicted(frame, unseen)

    @property
    def fittedvalues(self) -> Vector:
        """The prediction for each row used. It is lazy for data in partitions."""
        return self._predictor.fitted_by_row()

    @property
    def resid(self) -> Vector:
        """The response minus the fitted value. It is lazy for data in partitions."""
        return self._predictor.residuals_by_row()

    @property
    def _numbers(self) -> pd.RangeIndex:
        return pd.RangeIndex(1, self.n_components + 1, name="component")

    @property
    def _is_predictor(self) -> Mask:
        intercept = self._predictor.design.layout.intercept
        return ~np.isin(np.arange(len(self._names)), [] if intercept is None else intercept.columns)

    @property
    def loadings(self) -> pd.DataFrame:
        """The slope of each predictor on each component, after any centring and scaling."""
        loadings = pd.DataFrame(self._details.loadings, self._names, self._numbers, copy=True)
        return loadings.loc[self._is_predictor]

    @property
    def scores(self) -> Matrix:
        """The value of each component in each row used; lazy for data in partitions."""
        projection = self._details.projection
        scores = self._predictor.by_row(lambda _, design: design.times(projection), self._numbers)
        return cast(Matrix, scores)

    @property
    def explained(self) -> Table:
        """The shares of variance that the first 1, 2, ... components explain together.

        The columns are `predictors` and `response`. The latter is the R² of each of those fits.
        """
        shares = {
            "predictors": np.cumsum(self._details.predictor_shares),
            "response": np.cumsum(self._details.response_shares),
        }
        index = self._numbers.rename("n_components")
        return Table(shares, index, title="Share of variance explained")

    @property
    def tuning(self) -> pd.DataFrame:
        """For each number of components: `cv`, the mean squared error, and its `std_error`."""
        if self._details.tuning is None:
            raise InferenceError('n_components was given, not tuned. Fit with n_components="cv".')
        return self._details.tuning.table.copy()

    @checked
    def plot_tuning(self, ax: Any = None) -> "Figure":
        """Draw the cross-validated error against the number of components.

        A band shows one standard error on each side.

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
        >>> longley = linmod.datasets.load("longley")
        >>> figure = linmod.PCR("employed ~ .", longley).fit().plot_tuning()
        """
        table, ax = self.tuning, canvas.new_axes(ax)
        label = draw_criterion(ax, table, "cv", self.n_components)
        ax.locator_params(axis="x", integer=True)
        # A few of the errors are often so large that they would flatten the others.
        if table["cv"].max() > 20 * table["cv"].min() > 0:
            ax.set_yscale("log")
        title = f"Choice of components: {self.n_components}"
        return canvas.finish(ax, title, "Number of components", label)

    def _summary_parts(self, names: Sequence[str], alpha: float) -> SummaryParts:
        found, count = self._details, self.n_components
        how = "as given" if found.tuning is None else f"chosen by {found.tuning.description}"
        method = [
            ("Components", f"{count:,} of {found.most_components:,}, {how}"),
            ("Variance kept", f"{found.predictor_shares.sum():.2%} of that of the predictors"),
            ("R-squared", numbers.proportion(self.rsquared)),
        ]
        doubts = [tie_note(count)] if found.is_tied else []
        if len(constant := self._names[self._is_predictor & (found.deviations == 0)]):
            doubts.append(f"Constant, and so given a coefficient of zero: {listing(constant)}.")
        if found.most_components < min(int(np.count_nonzero(found.deviations)), self.nobs - 1):
            doubts.append("Some columns are combinations of others, and share their coefficients.")
        scale = "standardized" if self.model._options.standardize else "unstandardized"
        effect = (
            "With all of them, the fitted values are those of least squares."
            if count == found.most_components
            else "Leaving some out biases the estimates, so no tests are given."
        )
        return SummaryParts(
            method=method,
            tables=[coefficient_cells(self._names, found.coefficients, found.deviations)],
            doubts=doubts,
            notes=[f"The components are those of {scale} columns. {effect}"],
        )
