"""Results whose coefficients come with a covariance."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from linmod.base.model import Model
from linmod.base.prediction import LazyPredictions, PredictionResults, new_variances
from linmod.base.records import SavedModel
from linmod.base.results import Results
from linmod.core.fit import Fit
from linmod.design.data.frames import Frame
from linmod.design.encoder import NewRows
from linmod.design.matrix import Design
from linmod.errors import OptionError, counted
from linmod.inference import leverage, prediction
from linmod.inference.constraints import Constraints, read_constraints
from linmod.inference.covariance import Covariance
from linmod.inference.estimates import Estimates, coefficient_estimates
from linmod.options import checked, choose
from linmod.partitions.partitions import is_partitioned
from linmod.report.notes import estimability_notes
from linmod.types import Floats


class CoefficientResults(Results):
    """Estimates, standard errors and predictions, from a `Fit` and a covariance of its effects.

    An estimator other than least squares passes `Fit.with_coefficients`.
    """

    _PREDICTIONS: ClassVar[type[PredictionResults]] = PredictionResults

    def __init__(self, model: Model, fit: Fit, covariance: Covariance) -> None:
        super().__init__(model)
        self._fit, self._covariance = fit, covariance

    def _record(self) -> SavedModel:
        return super()._record().with_fit(self._fit, self._covariance, self._specification)

    @property
    def _fitted(self) -> Floats:
        return self._fit.fitted

    @property
    def _residuals(self) -> Floats:
        return self._fit.residuals

    def _encode(self, frame: Frame, unseen: str) -> NewRows:
        return self._fit.sample.encoder.encode(frame, self._fit.problem.design, unseen)

    def _predicted(self, frame: Frame, unseen: str) -> Floats:
        return self._means(self._encode(frame, unseen)).values

    def _means(self, new: NewRows) -> prediction.Means:
        return prediction.predicted_means(self._fit, new)

    def _mean_estimates(self, design: Design, means: Floats) -> Estimates:
        return prediction.mean_estimates(self._fit, self._covariance, design, means)

    def _labels(
        self, yname: str | None, xname: Sequence[str] | None, title: str | None
    ) -> tuple[str, list[str], list[tuple[str, str]]]:
        """A summary's title, its names for the coefficients, and any facts to put first."""
        layout, own = self._fit.layout, self.model._title()
        names = [str(name) for name in (layout.names if xname is None else xname)]
        if len(names) != layout.n_columns:
            raise OptionError(
                f"{counted(len(names), 'name')} cannot label "
                f"{counted(layout.n_columns, 'coefficient')}. "
                "Give one for each."
            )
        facts = [] if title is None else [("Model", own)]
        facts += [] if yname is None else [("Response", str(yname))]
        return own if title is None else str(title), names, facts

    def _new_variances(self, frame: Frame, weights: Any) -> Floats | float | None:
        """The error variances of new rows in units of the scale; None if they are not known."""
        return new_variances(self._specification, frame, weights)

    @cached_property
    def _estimates(self) -> Estimates:
        return coefficient_estimates(self._fit, self._covariance)

    @cached_property
    def _leverages_and_errors(self) -> tuple[Floats, Floats]:
        return leverage.leverages_and_errors(self._fit)

    @property
    def params(self) -> Any:
        """The coefficients. An aliased one is NaN."""
        return self._specification.labelled(self._estimates.values, self._names)

    @property
    def bse(self) -> Any:
        """The standard errors of the coefficients."""
        return self._specification.labelled(self._estimates.standard_errors, self._names)

    @property
    def tvalues(self) -> Any:
        """Each coefficient over its standard error."""
        return self._specification.labelled(self._estimates.statistics, self._names)

    @property
    def pvalues(self) -> Any:
        """The two-sided p-values of the coefficients."""
        return self._specification.labelled(self._estimates.p_values, self._names)

    @property
    def wresid(self) -> Any:
        """The whitened residuals, which are independent and alike if the model is right."""
        return self._by_row(self._fit.whitener.whiten_each(self._fit.residuals))

    @property
    def aliased(self) -> dict[str, list[str]]:
        """Each aliased column, with the earlier columns that it is a combination of."""
        names = self._fit.layout.names
        dependencies = self._fit.aliasing.dependencies()
        return {
            names[column]: [names[i] for i in others] for column, others in dependencies.items()
        }

    @property
    def cov_type(self) -> str:
        """The kind of covariance behind the standard errors and tests."""
        return self._covariance.name

    @property
    def use_t(self) -> bool:
        """Whether tests use t and F, and not z and χ²."""
        return not np.isinf(self._covariance.df)

    @property
    def rank(self) -> int:
        """The number of columns that are not aliased."""
        return self._fit.rank

    @property
    def k_constant(self) -> int:
        """1 if some combination of the columns is constant, else 0."""
        return int(self._fit.has_constant)

    @property
    def df_model(self) -> int:
        """The rank, less one for a constant."""
        return self._fit.df_model

    @property
    def df_resid(self) -> int:
        """The observations less the rank."""
        return self._fit.df_resid

    @checked
    def tidy(self, alpha: float = 0.05) -> pd.DataFrame:
        """A row for each coefficient: estimate, std_error, statistic, df, p_value, lower, upper.

        If some are not estimable, `attrs["notes"]` names them, and `linmod.Table` prints that.
        """
        frame = pd.DataFrame(self._estimates.columns(alpha), index=self._names.rename("term"))
        if notes := estimability_notes(self._fit, self._fit.layout.names):
            frame.attrs["notes"] = notes
        return frame

    @checked
    def get_prediction(
        self, exog: Any = None, *, weights: Any = None, unseen: str = "raise"
    ) -> Any:
        """Predictions with confidence and prediction intervals; see `.summary_frame()`.

        Parameters
        ----------
        exog, unseen
            As for `predict`.
        weights : number, str, array or Series, optional
            Inverse variances of the new observations, on the scale of the fitted ones. By
            default they come from the model's weights column, if the new data has it.
        """
        fit, unseen = self._fit, choose("unseen", unseen, ("raise", "nan"))
        if is_partitioned(exog):
            options: dict[str, Any] = {"weights": weights, "unseen": unseen}
            return LazyPredictions(
                lambda function, columns: self._lazily(
                    exog, lambda data: function(self.get_prediction(data, **options)), columns
                ),
                self._PREDICTIONS._COLUMNS,
            )
        if exog is None:
            design, labels = fit.design, fit.sample.rows.labels
            means = prediction.Means(fit.fitted, np.ones(len(labels), dtype=bool))
            variances: Any = fit.whitener.variances
            if weights is not None:
                frame = Frame(pd.DataFrame(index=labels), "fitted data")
                variances = self._new_variances(frame, weights)
        else:
            new = self._encode(self._specification.new_frame(exog), unseen)
            design, labels = new.design, new.frame.labels
            means = self._means(new)
            variances = self._new_variances(new.frame, weights)
        estimates = self._mean_estimates(design, means.values)
        return self._PREDICTIONS(
            estimates, means.is_estimable, self._covariance.scale, variances, labels
        )

    def _constraints(self, hypothesis: Any) -> Constraints:
        return read_constraints(hypothesis, self._fit.layout.names)
