"""Results whose coefficients come with a covariance, and so with every Wald test."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd

from linmod.base.model import Model, specification_of, title_of
from linmod.base.prediction import LazyPredictions, PredictionResults, error_variances
from linmod.base.records import SavedModel
from linmod.base.region import Ellipsoid
from linmod.base.results import Nesting, Results
from linmod.base.summary import SummaryParts, lay_out
from linmod.core.estimate import Estimate
from linmod.design.data.frames import Frame
from linmod.design.encoder import NewRows
from linmod.design.matrix import Design
from linmod.design.records.expressions import Functions
from linmod.errors import InferenceError, OptionError, counted
from linmod.inference import comparison, hypotheses
from linmod.inference.anova import wald_tests
from linmod.inference.constraints import Constraints, read_constraints
from linmod.inference.covariance_types import for_test
from linmod.inference.estimates import (
    Means,
    NewErrors,
    Predictions,
    WaldEstimates,
    coefficient_covariance,
    coefficient_estimates,
    coefficient_table,
    mean_estimates,
    predicted_means,
)
from linmod.inference.marginal import MarginalMeans
from linmod.inference.result import HypothesisTest
from linmod.options import checked, choose, flag, whole_number
from linmod.partitions.sources import is_partitioned
from linmod.records.typed import read
from linmod.report.summary import Summary, alias_notes, estimability_notes
from linmod.types import Floats, ratio

#: Runs of columns that the `glance` of several estimators has.
SQUARES = ("rsquared", "rsquared_adj", "scale", "ssr")
LIKELIHOOD = ("llf", "aic", "bic")


class InferenceResults(Results):
    """Coefficients with their standard errors, tests, intervals and predictions."""

    _GLANCE: ClassVar[tuple[str, ...]] = ("nobs", "rank", "df_model", "df_resid")
    #: Whether the covariance's `scale` is the variance of an error of weight 1. Predictions then
    #: have intervals for new observations too.
    _HAS_ERROR_VARIANCE: ClassVar[bool] = False

    def __init__(self, model: Model, estimate: Estimate, details: Any) -> None:
        super().__init__(model, details)
        self._estimate = estimate

    def _record(self) -> SavedModel:
        return super()._record().with_estimate(self._estimate, self._specification)

    @classmethod
    def _from_record(cls, model: Model, saved: SavedModel, functions: Functions) -> Self:
        estimate = saved.restored_estimate(specification_of(model), functions)
        return cls(model, estimate, read(cls._DETAILS, saved.details))

    def _nesting(self) -> Nesting | None:
        return Nesting(results=self, compare=self._wald_table)

    def _wald_table(self, fits: Sequence[Any]) -> pd.DataFrame:
        for other in fits:
            if type(other) is not type(self):
                raise InferenceError(
                    f"{type(self).__name__} cannot be compared with {type(other).__name__}. Fit "
                    "each model with the same estimator, as update() does."
                )
            if other._loss != self._loss:
                raise InferenceError(
                    f"The fits differ in their {self._loss[0].lower()}: {self._loss[1]} and "
                    f"{other._loss[1]}. anova_lm() tests terms, so give each fit the same."
                )
        return comparison.wald_table([each._estimate for each in fits])

    @property
    def _loss(self) -> tuple[str, str]:
        """The name and value of any option that fits must share if they are to be compared."""
        return "", ""

    @property
    def _fitted(self) -> Floats:
        return self._estimate.fitted

    @property
    def _residuals(self) -> Floats:
        return self._estimate.residuals

    def _encode(self, frame: Frame, unseen: str) -> NewRows:
        return self._estimate.sample.encoder.encode(frame, self._estimate.problem.design, unseen)

    def _predicted(self, frame: Frame, unseen: str) -> Floats:
        return self._means(self._encode(frame, unseen)).values

    def _means(self, new: NewRows) -> Means:
        return predicted_means(self._estimate, new)

    def _mean_estimates(self, design: Design, means: Floats) -> WaldEstimates:
        return mean_estimates(self._estimate, design, means)

    def _new_errors(self, frame: Frame | None, weights: Any, means: Floats) -> NewErrors | None:
        """The errors of new observations: at some new rows, or at the fitted ones."""
        if self._HAS_ERROR_VARIANCE:
            variances = error_variances(self._specification, frame, weights)
            return NewErrors(self._estimate.covariance.scale, variances)
        if weights is not None:
            raise OptionError(
                "weights= serves intervals for new observations, which this model does not give. "
                "Leave it out."
            )
        return None

    def _linear_predictor(
        self, frame: Frame | None, unseen: str
    ) -> tuple[Design, Means, "pd.Index[Any]"]:
        """The design, the means and the labels: of some new rows, or of the fitted ones."""
        if frame is not None:
            new = self._encode(frame, unseen)
            return new.design, self._means(new), frame.labels
        fit = self._estimate
        design, labels = fit.design, fit.sample.rows.labels
        return design, Means(fit.fitted, np.ones(len(labels), dtype=bool)), labels

    def _predictions(self, frame: Frame | None, weights: Any, unseen: str) -> Predictions:
        design, means, labels = self._linear_predictor(frame, unseen)
        return Predictions(
            means=self._mean_estimates(design, means.values),
            is_estimable=means.is_estimable,
            errors=self._new_errors(frame, weights, means.values),
            labels=labels,
        )

    def _prediction_results(self, exog: Any, make: Callable[[Frame | None], Predictions]) -> Any:
        """`PredictionResults` for new data or the fitted rows; lazy for data in partitions."""
        if not is_partitioned(exog):
            return PredictionResults(
                make(None if exog is None else self._specification.new_frame(exog))
            )
        return LazyPredictions(
            lambda function, columns: self._lazily(
                exog, lambda data: function(self._prediction_results(data, make)), columns
            ),
            self._HAS_ERROR_VARIANCE,
        )

    def _usual_parts(
        self, names: Sequence[str], alpha: float, *method: tuple[str, str]
    ) -> SummaryParts:
        """The table of coefficients, beneath the lines that say how they were found."""
        return SummaryParts(
            method=[*method, ("Covariance", self._estimate.covariance.describe())],
            tables=[coefficient_table(names, self._coefficients, alpha)] if names else [],
        )

    def _summary(
        self,
        yname: str | None,
        xname: Sequence[str] | None,
        title: str | None,
        alpha: float,
        slim: bool = False,
    ) -> Summary:
        layout = self._estimate.layout
        names = [str(name) for name in (layout.names if xname is None else xname)]
        if len(names) != layout.n_columns:
            raise OptionError(
                f"{counted(len(names), 'name')} cannot label "
                f"{counted(layout.n_columns, 'coefficient')}. Give one for each."
            )
        parts, labels = self._summary_parts(names, alpha), []
        if title is not None:
            labels.append(("Model", parts.title or title_of(self.model)))
            parts = replace(parts, title=str(title))
        if yname is not None:
            labels.append(("Response", str(yname)))
        parts = replace(parts, likelihood=None) if slim else parts
        return lay_out(self.model, parts, labels, alias_notes(self._estimate, names))

    @cached_property
    def _coefficients(self) -> WaldEstimates:
        return coefficient_estimates(self._estimate)

    def _constraints(self, hypothesis: Any) -> Constraints:
        return read_constraints(hypothesis, self._estimate.layout.names)

    @property
    def params(self) -> Any:
        """The coefficients. An aliased one is NaN."""
        return self._specification.labelled(self._coefficients.values, self._names)

    @property
    def bse(self) -> Any:
        """The standard errors of the coefficients."""
        return self._specification.labelled(self._coefficients.standard_errors, self._names)

    @property
    def tvalues(self) -> Any:
        """Each coefficient over its standard error."""
        return self._specification.labelled(self._coefficients.statistics, self._names)

    @property
    def pvalues(self) -> Any:
        """The two-sided p-values of the coefficients."""
        return self._specification.labelled(self._coefficients.p_values, self._names)

    @property
    def wresid(self) -> Any:
        """The whitened residuals, which are independent and alike if the model is right."""
        return self._by_row(self._estimate.whitener.whiten_each(self._estimate.residuals))

    @property
    def aliased(self) -> dict[str, list[str]]:
        """Each aliased column, with the earlier columns that it is a combination of."""
        names = self._estimate.layout.names
        found = self._estimate.dependencies(names)
        return {names[column]: others for column, others in found.items()}

    @property
    def cov_type(self) -> str:
        """The kind of covariance behind the standard errors and tests."""
        return self._estimate.covariance.name

    @property
    def use_t(self) -> bool:
        """Whether tests use t and F, and not z and χ²."""
        return self._estimate.covariance.uses_t

    @property
    def rank(self) -> int:
        """The number of columns that are not aliased, with those of any absorbed effects."""
        return self._estimate.n_parameters

    @property
    def k_constant(self) -> int:
        """1 if some combination of the columns is constant, else 0."""
        return int(self._estimate.has_constant)

    @property
    def df_model(self) -> int:
        """The rank, less one for a constant."""
        return self._estimate.df_model

    @property
    def df_resid(self) -> int:
        """The observations less the rank."""
        return self._estimate.df_resid

    @checked
    def tidy(self, alpha: float = 0.05) -> pd.DataFrame:
        """A row for each coefficient: estimate, std_error, statistic, df, p_value, lower, upper.

        If some are not estimable, `attrs["notes"]` names them, and `linmod.Table` prints that.
        """
        frame = pd.DataFrame(self._coefficients.columns(alpha), index=self._names.rename("term"))
        if notes := estimability_notes(self._estimate, self._estimate.layout.names):
            frame.attrs["notes"] = notes
        return frame

    @checked
    def summary(
        self,
        yname: str | None = None,
        xname: Sequence[str] | None = None,
        title: str | None = None,
        alpha: float = 0.05,
    ) -> Summary:
        """The coefficients and the quality of the fit, for a terminal or a notebook.

        Parameters
        ----------
        yname, xname, title : optional
            Other names to show for the response, the coefficients and the summary.
        alpha : float
            The intervals have confidence `1 - alpha`.
        """
        return self._summary(yname, xname, title, alpha)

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
        unseen = choose("unseen", unseen, ("raise", "nan"))
        return self._prediction_results(
            exog, lambda frame: self._predictions(frame, weights, unseen)
        )

    @checked
    def anova(self, typ: int | str = 2) -> pd.DataFrame:
        """Wald tests of whole terms, in the columns df, F and PR(>F).

        Parameters
        ----------
        typ : {1, 2, 3, "overall"}
            As for `RegressionResults.anova`.
        """
        return wald_tests(self._estimate, typ)

    @checked
    def conf_int(self, alpha: float = 0.05, *, adjust: str | None = None) -> Any:
        """Confidence limits for each coefficient, in columns 0 and 1.

        Parameters
        ----------
        adjust : {None, "bonferroni", "scheffe"}
            Widen the limits so that they hold for all the coefficients at once.
        """
        return self._specification.labelled(
            np.column_stack(self._coefficients.limits(alpha, adjust)), self._names
        )

    @checked
    def cov_params(
        self, r_matrix: Any = None, column: Any = None, scale: float | None = None
    ) -> Any:
        """The covariance matrix of the coefficients.

        Parameters
        ----------
        r_matrix : optional
            Combinations of the coefficients, as for `f_test`. Their covariance is a plain array.
        column : int, str or list, optional
            The positions or labels of some coefficients. One alone gives its variance.
        scale : float, optional
            The error variance σ², if it is known.
        """
        fit = for_test(self._estimate, None, scale)
        if r_matrix is not None:
            if column is not None:
                raise OptionError("Give r_matrix or column, not both.")
            rows = self._constraints(r_matrix)
            hypotheses.require_estimable(fit, rows)
            return fit.covariance.matrix(
                fit.factorization.loadings_of(fit.origin.to_working(rows.matrix))
            )
        matrix, names = coefficient_covariance(fit), self._names
        if column is not None:
            places = [self._place_of(each) for each in np.ravel(np.array(column, dtype=object))]
            matrix, names = matrix[np.ix_(places, places)], names[places]
            if not np.ndim(column):
                return matrix[0, 0]
        return self._specification.labelled(matrix, names, names.copy())

    def _place_of(self, column: Any) -> int:
        names = self._estimate.layout.names
        if isinstance(column, str):
            return names.index(column if column in names else choose("column", column, names))
        return whole_number("column", column, -len(names), len(names) - 1)

    @checked
    def corr_params(self) -> Any:
        """The correlation matrix of the coefficients."""
        errors = self._coefficients.standard_errors
        unit_loadings = ratio(self._estimate.factorization.loadings, errors[:, None])
        matrix = np.where(
            np.outer(errors, errors) >= 0, self._estimate.covariance.matrix(unit_loadings), np.nan
        )
        return self._specification.labelled(matrix, self._names, self._names.copy())

    @checked
    def is_estimable(self, hypothesis: Any) -> bool:
        """Whether the data determine every combination in a hypothesis; see `f_test`."""
        return not self._estimate.aliasing.broken_by(self._constraints(hypothesis).matrix).any()

    @checked
    def t_test(
        self,
        r_matrix: Any,
        *,
        alternative: str = "two-sided",
        use_t: bool | None = None,
        scale: float | None = None,
    ) -> HypothesisTest:
        """Test each constraint of a hypothesis on its own.

        Parameters
        ----------
        r_matrix, scale
            As for `f_test`.
        alternative : {"two-sided", "greater", "less"}
            What the left side is, compared with the right, if the null is false.
        use_t : bool, optional
            False gives a z test.

        Examples
        --------
        >>> import linmod
        >>> fit = linmod.OLS("log(wage) ~ education + age", linmod.datasets.load("wages")).fit()
        >>> fit.t_test("education = 5*age", alternative="greater").evidence()
        't = 2.38 on 531 df, p = 0.0088'
        """
        fit = for_test(self._estimate, use_t, scale)
        return hypotheses.t_test(fit, self._constraints(r_matrix), alternative)

    @checked
    def f_test(self, r_matrix: Any, *, scale: float | None = None) -> HypothesisTest:
        """Test the constraints `A β = d` jointly.

        Parameters
        ----------
        r_matrix : str, list of str, array, dict or (array, array)
            Text such as "x1 = 2*x2, x3 = -1e-3" or "x = z = 0"; a matrix A, for d = 0; a dict or
            frame of A's entries by coefficient; or the pair (A, d). Redundant constraints do not
            count. Contradictory ones, and any that are not estimable, raise an error.
        scale : float, optional
            The error variance σ², if it is known.

        Examples
        --------
        >>> import linmod
        >>> fit = linmod.OLS("log(wage) ~ education + age", linmod.datasets.load("wages")).fit()
        >>> fit.f_test("education = age = 0").df
        (2, 531)
        """
        fit = for_test(self._estimate, None, scale)
        return hypotheses.wald_test(fit, self._constraints(r_matrix), as_f=True)

    @checked
    def wald_test(
        self,
        r_matrix: Any,
        *,
        use_f: bool | None = None,
        use_t: bool | None = None,
        scale: float | None = None,
        scalar: bool = True,
    ) -> HypothesisTest:
        """`f_test`, or its χ² form when σ² is known or t tests are turned off.

        Parameters
        ----------
        r_matrix, scale
            As for `f_test`.
        use_f, use_t : bool, optional
            Either, if False, gives χ².
        scalar : True
            Accepted for statsmodels scripts; the statistic is always a number.
        """
        if not flag("scalar", scalar) or (None not in (use_f, use_t) and use_f != use_t):
            raise OptionError("scalar must be True, and use_f and use_t must not disagree.")
        fit = for_test(self._estimate, use_t if use_f is None else use_f, scale)
        return hypotheses.wald_test(fit, self._constraints(r_matrix), as_f=fit.covariance.uses_t)

    @checked
    def confidence_region(self, names: Any = None, alpha: float = 0.05) -> Ellipsoid:
        """The joint confidence ellipsoid of some coefficients or combinations; by default, all.

        Examples
        --------
        >>> import linmod
        >>> fit = linmod.OLS("log(wage) ~ education + age", linmod.datasets.load("wages")).fit()
        >>> fit.confidence_region(["education", "age"]).contains([0.08, 0.01])
        True
        """
        combinations = self._constraints(np.eye(len(self._names)) if names is None else names)
        return Ellipsoid(self._estimate, combinations, alpha)

    @checked
    def marginal_means(
        self,
        factor: Any,
        by: Any = None,
        at: Mapping[str, Any] | None = None,
        *,
        weights: str = "equal",
        alpha: float = 0.05,
    ) -> MarginalMeans:
        """The predicted mean at each level, averaged over other factors, as R's emmeans gives.

        Parameters
        ----------
        factor : str or list of str
            The columns whose means are wanted.
        by : str or list of str, optional
            Columns that split the means, and comparisons among them, into groups.
        at : dict, optional
            Values for some columns. By default a factor takes every level, as does a column of
            only two distinct numbers, and other numbers stand at their mean.
        weights : {"equal", "proportional"}
            How the levels of other factors are averaged: equally, or as often as they occur.

        Examples
        --------
        >>> import linmod
        >>> fit = linmod.OLS("body_mass_g ~ species + sex", linmod.datasets.load("penguins")).fit()
        >>> fit.marginal_means("species").pairwise()[["estimate", "p_value"]].round(3)
                            estimate  p_value
        contrast
        Adelie - Chinstrap   -26.924    0.831
        Adelie - Gentoo    -1377.858    0.000
        Chinstrap - Gentoo -1350.934    0.000
        """
        return MarginalMeans(self._estimate, factor, by, at, weights, alpha)


def estimate_of(results: InferenceResults) -> Estimate:
    return results._estimate


def predictions_of(
    results: InferenceResults, frame: Frame | None, weights: Any, unseen: str
) -> Predictions:
    """The linear predictor with its errors: at some new rows, or at the fitted ones."""
    return results._predictions(frame, weights, unseen)
