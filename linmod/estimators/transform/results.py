"""A least-squares fit to a transformed response, which predicts on the original scale."""

import ast
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, Self, cast

import numpy as np
import pandas as pd

from linmod.base.model import Model
from linmod.base.prediction import PredictionResults
from linmod.base.records import SavedModel
from linmod.base.specification import refuse_by_position
from linmod.core.fit import Fit
from linmod.design.data.frames import Frame
from linmod.design.formula.variables import Variable
from linmod.design.records.expressions import Functions
from linmod.errors import DataError, InferenceError, listing
from linmod.estimators.gls.estimation import ErrorEstimate
from linmod.estimators.gls.record import without_rows
from linmod.estimators.gls.report import with_structure
from linmod.estimators.gls.results import GLSResults
from linmod.estimators.linear.diagnostics import DiagnosticMethods
from linmod.estimators.linear.results import RegressionResults
from linmod.estimators.linear.statistics import LeastSquaresStatistics
from linmod.estimators.transform.functions import Transformation
from linmod.estimators.transform.inputs import rewritten
from linmod.estimators.transform.medians import MedianResults
from linmod.estimators.transform.prediction import TransformedPrediction, taken_back
from linmod.estimators.transform.smearing import Smearing
from linmod.inference.anova import anova
from linmod.inference.covariance import Covariance
from linmod.inference.single_terms import drop_table
from linmod.options import checked
from linmod.records.typed import read, write
from linmod.report.summary import Summary, summarize
from linmod.types import Floats

if TYPE_CHECKING:
    from linmod.estimators.linear.least_squares import LinearModel


@dataclass(frozen=True, eq=False)
class TransformedState:
    transformation: Transformation
    smearing: Smearing
    #: What the transformation is called in the formula of the transformed fit.
    name: str
    notes: tuple[str, ...]
    #: The structure of the errors on the transformed scale, if the model has one.
    errors: ErrorEstimate | None


class TransformedResults(MedianResults, LeastSquaresStatistics, DiagnosticMethods):
    """A fit to `h(y)`. Returned by the `refit` of `boxcox` and of `stabilize_variance`.

    `fittedvalues`, `resid`, `predict`, `get_prediction` and `score` are on the original scale, and
    give medians, as do `fitted` and `resid` in `augment`. All else describes the fit to `h(y)`.

    Examples
    --------
    >>> import linmod
    >>> fit = linmod.OLS("wage ~ education", linmod.datasets.load("wages")).fit()
    >>> refit = linmod.boxcox(fit).refit(0)
    >>> refit.get_prediction({"education": [12]}).conf_int(obs=True).round(2)
    array([[ 2.77, 18.95]])
    """

    model: "LinearModel"
    _GLANCE = RegressionResults._GLANCE
    _transformed: RegressionResults | None = None

    def __init__(
        self, model: "LinearModel", fit: Fit, covariance: Covariance, state: TransformedState
    ) -> None:
        super().__init__(model, fit, covariance)
        self._state = state

    def _record(self) -> SavedModel:
        errors = self._state.errors and without_rows(self._state.errors)
        return replace(super()._record(), details=write(replace(self._state, errors=errors)))

    @classmethod
    def _from_record(cls, model: Model, saved: SavedModel, functions: Functions) -> Self:
        state = read(TransformedState, saved.details)
        return cls(cast("LinearModel", model), *saved.fit(model._specification, functions), state)

    @property
    def transformation(self) -> Transformation:
        """h, as a function with an `inverse`."""
        return self._state.transformation

    @property
    def transformed(self) -> RegressionResults:
        """The ordinary results for `h(y)`, to predict on that scale, restrict or compare."""
        if self._transformed is None:
            raise InferenceError("A saved model has no rows to fit again. Refit it from its data.")
        return self._transformed

    @property
    def _structured(self) -> GLSResults | None:
        errors = self._state.errors
        return (
            None if errors is None else GLSResults(self.model, self._fit, self._covariance, errors)
        )

    def _with_df_of_variances(self, linear: Any, exog: Any) -> Any:
        own = self._structured
        return linear if own is None else own._with_df_of_variances(linear, exog)

    def _new_variances(self, frame: Frame, weights: Any) -> Floats | float | None:
        own = self._structured
        return (
            super()._new_variances(frame, weights)
            if own is None
            else own._new_variances(frame, weights)
        )

    @property
    def llf(self) -> float:
        """The log-likelihood of `h(y)`. `BoxCox.loglike` gives that of y."""
        own = self._structured
        return super().llf if own is None else own.llf

    @property
    def aic(self) -> float:
        """The AIC of the fit to `h(y)`, which compares only with others on that scale."""
        own = self._structured
        return super().aic if own is None else own.aic

    @property
    def aicc(self) -> float:
        """The corrected AIC of the fit to `h(y)`."""
        own = self._structured
        return super().aicc if own is None else own.aicc

    @property
    def bic(self) -> float:
        """The BIC of the fit to `h(y)`."""
        own = self._structured
        return super().bic if own is None else own.bic

    @checked
    def scale_conf_int(self, alpha: float = 0.05) -> tuple[float, float]:
        """Limits for the error variance of `h(y)`."""
        own = self._structured
        return super().scale_conf_int(alpha) if own is None else own.scale_conf_int(alpha)

    @property
    def _fitted(self) -> Floats:
        fitted, labels = self._fit.fitted, self._fit.sample.rows.labels
        return taken_back(self.transformation, fitted, labels, "the fitted value")

    def _predicted(self, frame: Frame, unseen: str) -> Floats:
        centres = super()._predicted(frame, unseen)
        return taken_back(self.transformation, centres, frame.labels, "the prediction")

    def _prediction(
        self, linear: PredictionResults, has_fitted_weights: bool
    ) -> TransformedPrediction:
        return TransformedPrediction(linear, self.transformation, self._state.smearing)

    @checked
    def residuals(self, kind: str = "raw") -> Any:
        """Residuals of `h(y)`, of any kind that `RegressionResults.residuals` gives."""
        if isinstance(kind, str) and kind.casefold() == "raw":
            return self._by_row(self._fit.residuals)
        return super().residuals(kind)

    @checked
    def anova(self, typ: int | str = 1, *, effect_size: bool = False) -> pd.DataFrame:
        """The analysis of variance of `h(y)`; see `RegressionResults.anova`."""
        return anova(self._fit, self._covariance, typ, effect_size)

    @checked
    def drop1(self) -> pd.DataFrame:
        """What dropping each term would do to the fit of `h(y)`."""
        if self._structured is not None:
            return self.transformed.drop1()
        return drop_table(self._fit, self._covariance)

    def get_robustcov_results(
        self, cov_type: str = "HC1", use_t: bool | None = None, **cov_kwds: Any
    ) -> "TransformedResults":
        """The same fit with another covariance; see `RegressionResults.get_robustcov_results`."""
        robust = self.transformed.get_robustcov_results(cov_type, use_t, **cov_kwds)
        return _around(self.model, robust, self._state)

    @checked
    def update(self, formula: str | None = None, data: Any = None) -> "TransformedResults":
        """Fit other terms or other data, with the same transformation and options."""
        model, state = self.model._updated(formula, data), self._state
        if (
            model._specification.sample.formula.response
            != self._specification.sample.formula.response
        ):
            raise InferenceError(
                f"The transformation was chosen for {self.model.endog_names}. For another "
                "response, update the original fit and transform that."
            )
        options = self.transformed._fit_options
        if data is not None:
            refuse_by_position("groups", (options[2] or {}).get("groups"))
        return _fit(model, options, state.transformation, state.name, state.notes)

    @checked
    def summary(self, alpha: float = 0.05) -> Summary:
        """The coefficients and the quality of the fit, on the transformed scale."""
        state, response = self._state, self.model.endog_names
        notes = [
            *state.notes,
            *filter(None, [self._specification.remark]),
            "All of these figures are on the transformed scale. Predictions are medians of "
            f'{response} itself; predict(which="mean") gives means.',
        ]
        plain = summarize(
            self._fit,
            self._covariance,
            self._estimates,
            title=f"{self.model._title()}, with a transformed response",
            names=self._fit.layout.names,
            weighting=[
                ("Transformation", state.transformation.describe(response)),
                *self._specification.describe_weighting(),
            ],
            remark=" ".join(notes),
            alpha=alpha,
        )
        if state.errors is None:
            return plain
        return Summary(with_structure(plain._document(), state.errors, self.aic, self.bic, alpha))


def refit_transformed(
    results: RegressionResults, transformation: Transformation, name: str, notes: Sequence[str]
) -> TransformedResults:
    """The same model and options, with `name(y)` as the response."""
    return _fit(results.model, results._fit_options, transformation, name, tuple(notes))


def _fit(
    model: "LinearModel",
    options: tuple[Any, ...],
    transformation: Transformation,
    name: str,
    notes: tuple[str, ...],
) -> TransformedResults:
    sample = model._specification.sample
    description = transformation.describe(sample.response_name)
    if (wrong := ~np.isfinite(transformation(sample.response))).any():
        raise DataError(
            f"{description} is undefined or infinite in {sample.rows.describe(wrong)}, where "
            f"{sample.response_name} is {listing(sample.response[wrong], 3)}. Choose another "
            "transformation or shift, or exclude those rows."
        )
    while name in sample.encoder.kept_names():
        name += "_"
    response = Variable.of(ast.Call(ast.Name(name), [sample.formula.response.tree], []))
    remark = " ".join([f"{response.label} is {description}.", *notes])
    formula = replace(sample.formula, response=response)
    transformed = rewritten(model, formula, remark, {name: transformation}).fit(*options)
    smearing = Smearing.of(transformed._fit.residuals, transformed._fit.whitener)
    errors = transformed._state if isinstance(transformed, GLSResults) else None
    return _around(
        model, transformed, TransformedState(transformation, smearing, name, notes, errors)
    )


def _around(
    model: "LinearModel", transformed: RegressionResults, state: TransformedState
) -> TransformedResults:
    results = TransformedResults(model, transformed._fit, transformed._covariance, state)
    results._transformed = transformed
    return results
