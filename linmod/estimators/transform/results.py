"""A least-squares fit to a transformed response, which predicts on the original scale."""

import ast
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import wraps
from typing import TYPE_CHECKING, Any

import numpy as np

from linmod.base.inference import InferenceResults, predictions_of
from linmod.base.model import Model, restate, specification_of, title_of
from linmod.base.refit import Change
from linmod.base.results import (
    ColumnFacts,
    Nesting,
    PlotFacts,
    Results,
    column_facts_of,
    nesting_of,
    refit,
    sampling_of,
    summary_parts_of,
)
from linmod.base.sampling import Sampling
from linmod.base.summary import SummaryParts
from linmod.core.estimate import Estimate
from linmod.core.fit import LeastSquaresFit
from linmod.design.data.frames import Frame
from linmod.design.draws import Draw
from linmod.design.formula.variables import Variable
from linmod.effects.response import Response
from linmod.errors import DataError, InferenceError, listing
from linmod.estimators.gls.estimation import ErrorEstimate
from linmod.estimators.gls.results import GLSDetails, GLSResults, errors_of, without_rows
from linmod.estimators.gls.specification import StructuredSpecification
from linmod.estimators.linear.results import RegressionResults, least_squares_fit, options_of
from linmod.estimators.transform.functions import Transformation, inverse_of
from linmod.estimators.transform.inputs import rewritten
from linmod.estimators.transform.prediction import (
    Smearing,
    TransformedPrediction,
    in_memory,
    taken_back,
    wants_median,
)
from linmod.inference.covariance_types import FitOptions
from linmod.inference.result import HypothesisTest
from linmod.options import checked, choose
from linmod.records.typed import require
from linmod.report.summary import Summary
from linmod.types import Floats, Vector

if TYPE_CHECKING:
    from linmod.diagnostics import Diagnosis
    from linmod.estimators.linear.models import LinearModel


@dataclass(frozen=True, eq=False)
class TransformedState:
    transformation: Transformation
    smearing: Smearing
    #: What the transformation is called in the formula of the transformed fit.
    name: str
    notes: tuple[str, ...]
    #: The structure of the errors on the transformed scale, if the model has one.
    errors: ErrorEstimate | None


class TransformedResults(InferenceResults):
    """A fit to a transformed response h(y), which predicts on the original scale.

    Returned by the `refit` of `boxcox` and of `stabilize_variance`.

    `fittedvalues`, `resid`, `predict`, `get_prediction` and `score` are on the original scale, and
    are based on medians. So are `fitted` and `resid` in `augment`. Everything else describes the
    fit to h(y).

    Attributes
    ----------
    model : OLS, WLS or GLS
        The model of the original response.

    Examples
    --------
    >>> import linmod
    >>> fit = linmod.OLS("wage ~ education", linmod.datasets.load("wages")).fit()
    >>> refit = linmod.boxcox(fit).refit(0)
    >>> refit.get_prediction({"education": [12]}).conf_int(obs=True).round(2)
    array([[ 2.77, 18.95]])
    """

    model: "LinearModel"
    _estimate: LeastSquaresFit
    _details: TransformedState
    _GLANCE = RegressionResults._GLANCE
    _DETAILS = TransformedState

    def __init__(
        self,
        model: Model,
        estimate: Estimate,
        details: TransformedState,
        linear: RegressionResults | None = None,
    ) -> None:
        # `linear` is the fit to h(y). For a loaded model, it is rebuilt from the parts.
        super().__init__(model, estimate, details)
        if linear is None and details.errors is not None:
            is_structured = isinstance(self._specification, StructuredSpecification)
            require(is_structured, "the model and results")
            linear = GLSResults(model, estimate, GLSDetails(FitOptions(), details.errors))
        self._linear = linear or RegressionResults(model, estimate, FitOptions())

    def _details_to_save(self) -> TransformedState:
        errors = self._details.errors
        return replace(self._details, errors=errors and without_rows(errors))

    def _nesting(self) -> Nesting | None:
        return nesting_of(self.transformed)

    def _column_facts(self) -> ColumnFacts:
        response = self.transformation.describe(self.model.endog_names)
        return ColumnFacts(self._estimate.sample, response, column_facts_of(self._linear).remarks)

    def _plot_facts(self) -> PlotFacts:
        return PlotFacts(quantile=0.5, inverse=self.transformation.inverse)

    def _sampling(self) -> Sampling:
        """Errors are drawn on the transformed scale."""
        return sampling_of(self._linear)

    def _response(self) -> Response:
        name = self.model.endog_names
        return Response(
            name=self.transformation.describe(name), inverse=inverse_of(self.transformation, name)
        )

    def _refit(self, change: Change) -> "TransformedResults":
        if change.draw is not None:
            return self._of_draw(change.draw)
        model, state = restate(self.model, change), self._details
        old, new = self._specification.sample, specification_of(model).sample
        if new.formula.response != old.formula.response:
            raise InferenceError(
                f"The transformation was chosen for {self.model.endog_names}. For another "
                "response, update the original fit and transform that."
            )
        options = options_of(self.transformed)
        for option, value in options.by_row.items():
            change.check_carried(option, value, self._specification)
        return fit_transformed(model, options, state.transformation, state.name, state.notes)

    def _of_draw(self, draw: Draw) -> "TransformedResults":
        linear = refit(self._linear, Change(draw=draw))
        if draw.response is not None:
            draw = replace(draw, response=self.transformation.inverse(draw.response))
        fit, model = least_squares_fit(linear), restate(self.model, Change(draw=draw))
        smearing = Smearing.of(fit.residuals, fit.whitener)
        state = replace(self._details, smearing=smearing, errors=errors_of(linear))
        return TransformedResults(model, fit, state, linear)

    def _summary_parts(self, names: Sequence[str], alpha: float) -> SummaryParts:
        state, response = self._details, self.model.endog_names
        notes = [
            *state.notes,
            *filter(None, [self._specification.remark]),
            "All of these figures are on the transformed scale. Predictions are medians of "
            f'{response} itself; predict(which="mean") gives means.',
        ]
        return replace(
            summary_parts_of(self._linear, names, alpha),
            title=f"{title_of(self.model)}, with a transformed response",
            rows=[("Transformation", state.transformation.describe(response))],
            remark=" ".join(notes),
        )

    # Residuals are reported in the units of y, but the estimate holds those of h(y).
    _residuals = Results._residuals

    @property
    def transformation(self) -> Transformation:
        """The transformation h of the response, as a function with an `inverse`."""
        return self._details.transformation

    @property
    def transformed(self) -> RegressionResults:
        """The ordinary results for h(y). Use them to predict or compare on that scale."""
        if not self._estimate.sample.has_rows:
            raise InferenceError("A saved model has no rows to fit again. Refit it from its data.")
        return self._linear

    @property
    def _fitted(self) -> Floats:
        fitted, labels = self._estimate.fitted, self._estimate.sample.rows.labels
        return taken_back(self.transformation, fitted, labels, "the fitted value")

    def _predicted(self, frame: Frame, unseen: str) -> Floats:
        centres = super()._predicted(frame, unseen)
        return taken_back(self.transformation, centres, frame.labels, "the prediction")

    def get_robustcov_results(
        self, cov_type: str = "HC1", use_t: bool | None = None, **cov_kwds: Any
    ) -> "TransformedResults":
        """The same fit, with standard errors from another covariance.

        Parameters
        ----------
        cov_type, use_t, **cov_kwds
            As for `RegressionResults.get_robustcov_results`.

        Returns
        -------
        TransformedResults
            New results with the same coefficients.
        """
        robust = self.transformed.get_robustcov_results(cov_type, use_t, **cov_kwds)
        return TransformedResults(self.model, least_squares_fit(robust), self._details, robust)

    @checked
    def summary(self, alpha: float = 0.05) -> Summary:  # type: ignore[override]
        """A report of the coefficients and the quality of the fit, on the transformed scale.

        Parameters
        ----------
        alpha : float
            The intervals have confidence `1 - alpha`, so 0.05 gives 95%.

        Returns
        -------
        Summary
            Print it, or export it with a method such as `as_latex()`.
        """
        return self._summary(None, None, None, alpha)

    def _row_measures(self) -> dict[str, Floats]:
        from linmod.diagnostics.common import fit_of
        from linmod.diagnostics.deletion import Deletion

        return super()._row_measures() | Deletion.of(fit_of(self)).measures()

    @checked
    def wild_test(
        self, hypothesis: Any, *, draws: int = 9999, weights: str = "rademacher", seed: int = 0
    ) -> HypothesisTest:
        """A wild bootstrap test, on the transformed scale.

        Parameters
        ----------
        hypothesis, draws, weights, seed
            As for `RegressionResults.wild_test`.

        Returns
        -------
        HypothesisTest
        """
        return self._linear.wild_test(hypothesis, draws=draws, weights=weights, seed=seed)

    @checked
    def permutation_test(self, term: str, *, draws: int = 9999, seed: int = 0) -> HypothesisTest:
        """A permutation test of a term, on the transformed scale.

        Parameters
        ----------
        term, draws, seed
            As for `RegressionResults.permutation_test`.

        Returns
        -------
        HypothesisTest
        """
        return self._linear.permutation_test(term, draws=draws, seed=seed)

    @checked
    def diagnose(self, *, order_by: Any = None) -> "Diagnosis":
        """Check the assumptions of the fit, on the transformed scale.

        Parameters
        ----------
        order_by : optional
            As for `RegressionResults.diagnose`.

        Returns
        -------
        Diagnosis
            The same report as from `RegressionResults.diagnose`.
        """
        from linmod.diagnostics import Diagnosis
        from linmod.diagnostics.checks import subjects

        return Diagnosis(subjects.least_squares(self, order_by, is_transformed=True))

    @checked
    def get_prediction(  # type: ignore[override]
        self, exog: Any = None, *, weights: Any = None, unseen: str = "raise"
    ) -> TransformedPrediction:
        """Predicted medians with their intervals, on the original scale.

        Parameters
        ----------
        exog, unseen
            As for `predict`.
        weights : number, str, array or Series, optional
            The weights of the new observations, on the scale of the fitted weights. By default they
            come from the model's weights column, if the new data have it.

        Returns
        -------
        TransformedPrediction
            Its `summary_frame()` has a row for each prediction.
        """
        frame = in_memory(self._specification, exog)
        unseen = choose("unseen", unseen, ("raise", "nan"))
        linear = predictions_of(self._linear, frame, weights, unseen)
        return TransformedPrediction(linear, self.transformation, self._details.smearing)

    @checked
    def predict(
        self, exog: Any = None, *, which: str = "median", weights: Any = None, unseen: str = "raise"
    ) -> Vector:
        """The predicted median or mean of the response, on its original scale.

        Parameters
        ----------
        exog : frame or dict, optional
            New rows, with the columns that the formula's right side uses. By default, the fitted
            rows.
        which : {"median", "mean"}
            The median is the prediction of h(y), transformed back. The mean is Duan's smearing
            estimate: each residual is added to that prediction, and the results are transformed
            back and averaged.
        weights : number, str, array or Series, optional
            As for `get_prediction`. They apply only to the mean, which depends on the variance.
        unseen : {"raise", "nan"}
            Whether a level of a factor that the fit did not see raises an error or gives NaN.

        Returns
        -------
        Series
            A prediction for each row, or an array for a model made from arrays.

        Examples
        --------
        >>> import linmod
        >>> fit = linmod.OLS("food ~ income", linmod.datasets.load("engel")).fit()
        >>> refit, new = linmod.boxcox(fit).refit(0.5), {"income": [1000]}
        >>> round(refit.predict(new).item()), round(refit.predict(new, which="mean").item())
        (606, 611)
        """
        if wants_median(which, weights):
            return super().predict(exog, unseen=unseen)
        return self._for_rows(
            exog,
            lambda frame: self.get_prediction(frame, weights=weights, unseen=unseen).predicted_mean,
        )


# These members are passed on to the ordinary results for `h(y)`.
_OF_TRANSFORMED_FIT = (
    *("method", "ssr", "ess", "centered_tss", "uncentered_tss", "scale", "scale_ml", "mse_model"),
    *("mse_resid", "mse_total", "rsquared", "rsquared_adj", "fvalue", "f_pvalue", "llf", "aic"),
    *("aicc", "bic", "gcv", "press", "condition_number", "standardized_params", "scale_conf_int"),
    *("power", "sample_size", "orthogonalize", "anova", "drop1", "get_influence", "residuals"),
    *("resid_pearson", "partial_residuals", "outlier_test", "vif", "collinearity", "plot"),
)


def _delegated(name: str) -> Any:
    """A member that forwards to `_linear`, with the signature and docstring of the original."""
    member = getattr(RegressionResults, name)
    if not callable(member):
        return property(lambda self: getattr(self._linear, name), doc=member.__doc__)
    return wraps(member)(lambda self, *given, **named: getattr(self._linear, name)(*given, **named))


for _name in _OF_TRANSFORMED_FIT:
    setattr(TransformedResults, _name, _delegated(_name))


def fit_transformed(
    model: "LinearModel",
    options: FitOptions,
    transformation: Transformation,
    name: str,
    notes: Sequence[str],
) -> TransformedResults:
    """Fit the model with `name(y)` as its response."""
    sample = specification_of(model).sample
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
    linear = rewritten(model, formula, remark, {name: transformation}).fit(**vars(options))
    fit = least_squares_fit(linear)
    smearing = Smearing.of(fit.residuals, fit.whitener)
    state = TransformedState(transformation, smearing, name, tuple(notes), errors_of(linear))
    return TransformedResults(model, fit, state, linear)
