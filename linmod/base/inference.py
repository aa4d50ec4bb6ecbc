"""Results whose coefficients come with a covariance, and so with every Wald test."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, ClassVar, Self, cast

import numpy as np
import pandas as pd

from linmod.base.model import Model, specification_of, title_of
from linmod.base.prediction import LazyPredictions, PredictionResults, error_variances
from linmod.base.region import Ellipsoid
from linmod.base.results import Nesting, Results
from linmod.base.summary import SummaryParts, lay_out
from linmod.core.estimate import Estimate
from linmod.design.data.frames import Frame
from linmod.design.encoder import NewRows
from linmod.design.formula.inversion import Inverse
from linmod.design.matrix import Design
from linmod.effects import averages
from linmod.effects.averages import Request
from linmod.effects.delta import delta_method
from linmod.effects.marginal import MarginalMeans
from linmod.effects.predictor import LinearPredictor, predictor_of
from linmod.effects.response import Response, means_turned_back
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
from linmod.inference.result import HypothesisTest
from linmod.options import checked, choose, flag, probability, whole_number
from linmod.partitions.sources import is_partitioned
from linmod.records.typed import read
from linmod.report.summary import Summary, alias_notes, estimability_notes
from linmod.types import Floats, Matrix, Vector, ratio

if TYPE_CHECKING:
    from linmod.base.records import SavedModel
    from linmod.design.records.expressions import Functions

#: Groups of columns that several estimators list in `glance`.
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

    def _record(self) -> "SavedModel":
        return super()._record().with_estimate(self._estimate, self._specification)

    @classmethod
    def _from_record(cls, model: Model, saved: "SavedModel", functions: "Functions") -> Self:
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

    def _linear_form(self) -> LinearPredictor:
        return predictor_of(self._estimate)

    def _response(self) -> Response:
        sample, facts = self._estimate.sample, self._plot_facts()
        return Response(
            name=sample.response_name,
            inverse=Inverse.of(sample.encoder.response),
            quantile=facts.quantile,
            has_random_effects=facts.has_groups,
        )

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

    def _prediction_results(
        self, exog: Any, make: Callable[[Frame | None], Predictions]
    ) -> PredictionResults:
        """Predictions for new data or the fitted rows. For partitions, a lazy stand-in."""
        if not is_partitioned(exog):
            return PredictionResults(
                make(None if exog is None else self._specification.new_frame(exog))
            )
        lazy = LazyPredictions(
            lambda function, columns: self._lazily(
                exog, lambda data: function(self._prediction_results(data, make)), columns
            ),
            self._HAS_ERROR_VARIANCE,
        )
        return cast(PredictionResults, lazy)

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
    def params(self) -> Vector:
        """The estimated coefficients. An aliased coefficient is NaN; see `aliased`."""
        return self._specification.labelled(self._coefficients.values, self._names)

    @property
    def bse(self) -> Vector:
        """The standard error of each coefficient, under the covariance that `cov_type` names."""
        return self._specification.labelled(self._coefficients.standard_errors, self._names)

    @property
    def tvalues(self) -> Vector:
        """The t (or z) statistic of each coefficient: `params / bse`."""
        return self._specification.labelled(self._coefficients.statistics, self._names)

    @property
    def pvalues(self) -> Vector:
        """The two-sided p-value of each coefficient, for the hypothesis that it is zero."""
        return self._specification.labelled(self._coefficients.p_values, self._names)

    @property
    def wresid(self) -> Vector:
        """The whitened residuals: rescaled to be uncorrelated and alike, if the model is right.

        For WLS, each is the residual times the square root of its weight. For OLS they equal
        `resid`.
        """
        return self._by_row(self._estimate.whitener.whiten_each(self._estimate.residuals))

    @property
    def aliased(self) -> dict[str, list[str]]:
        """Each aliased column, with the earlier columns that it is a combination of.

        A column is aliased if the earlier columns reproduce it exactly. The data then cannot
        determine its coefficient.
        """
        names = self._estimate.layout.names
        found = self._estimate.dependencies(names)
        return {names[column]: others for column, others in found.items()}

    @property
    def cov_type(self) -> str:
        """The name of the covariance behind the standard errors, such as "nonrobust" or "HC3"."""
        return self._estimate.covariance.name

    @property
    def use_t(self) -> bool:
        """True if tests use the t and F distributions, and False if they use the normal and χ²."""
        return self._estimate.covariance.uses_t

    @property
    def rank(self) -> int:
        """The rank of the design matrix: the number of its columns that are not aliased.

        Absorbed effects count too, and each constraint of a restricted fit subtracts one.
        """
        return self._estimate.n_parameters

    @property
    def k_constant(self) -> int:
        """1 if the model has an intercept, or columns that combine to give one. Otherwise 0."""
        return int(self._estimate.has_constant)

    @property
    def df_model(self) -> int:
        """The model's degrees of freedom: `rank - k_constant`."""
        return self._estimate.df_model

    @property
    def df_resid(self) -> int:
        """The residual degrees of freedom: the observations minus the parameters of the mean.

        For least squares this is `nobs - rank`.
        """
        return self._estimate.df_resid

    @checked
    def tidy(self, alpha: float = 0.05) -> pd.DataFrame:
        """The coefficients with their tests and confidence intervals, as a frame.

        Parameters
        ----------
        alpha : float
            The intervals have confidence `1 - alpha`, so 0.05 gives 95%.

        Returns
        -------
        DataFrame
            A row for each coefficient, with these columns:

            - `estimate`, `std_error`: the coefficient and its standard error.
            - `statistic`, `df`, `p_value`: the two-sided t test that it is zero. For a z test, `df`
              is infinite.
            - `lower`, `upper`: its confidence limits.

            If some coefficients are not estimable, `attrs["notes"]` names them, and `linmod.Table`
            prints that note.

        Examples
        --------
        >>> import linmod
        >>> fit = linmod.OLS("stack_loss ~ air_flow", linmod.datasets.load("stackloss")).fit()
        >>> fit.tidy().round(2)
                   estimate  std_error  statistic    df  p_value  lower  upper
        term
        Intercept    -44.13       6.11      -7.23  19.0      0.0 -56.91 -31.35
        air_flow       1.02       0.10      10.21  19.0      0.0   0.81   1.23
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
        """A report of the coefficients and the quality of the fit.

        Parameters
        ----------
        yname : str, optional
            Another name to show for the response.
        xname : list of str, optional
            Other names to show for the coefficients, one for each.
        title : str, optional
            Another title.
        alpha : float
            The intervals have confidence `1 - alpha`, so 0.05 gives 95%.

        Returns
        -------
        Summary
            Print it, or export it with a method such as `as_latex()`.

        See Also
        --------
        tidy, glance : The same numbers as frames.
        """
        return self._summary(yname, xname, title, alpha)

    @checked
    def get_prediction(
        self, exog: Any = None, *, weights: Any = None, unseen: str = "raise"
    ) -> PredictionResults:
        """Predictions with their standard errors and intervals.

        Parameters
        ----------
        exog, unseen
            As for `predict`.
        weights : number, str, array or Series, optional
            The weights of the new observations, on the scale of the fitted weights. They affect
            only the intervals for new observations. By default they come from the model's weights
            column, if the new data have it.

        Returns
        -------
        PredictionResults
            Its `summary_frame()` has a row for each prediction. There are intervals for new
            observations only if the estimator has an error variance.

        Examples
        --------
        >>> import linmod
        >>> fit = linmod.QuantReg("food ~ income", linmod.datasets.load("engel")).fit()
        >>> fit.get_prediction({"income": [1000]}).conf_int().round(1)
        array([[619.7, 663.6]])
        """
        unseen = choose("unseen", unseen, ("raise", "nan"))
        return self._prediction_results(
            exog, lambda frame: self._predictions(frame, weights, unseen)
        )

    @checked
    def anova(self, typ: int | str = 2) -> pd.DataFrame:
        """Test each term as a whole, by Wald's F test.

        Parameters
        ----------
        typ : {1, 2, 3, "overall"}
            Type 1 tests each term after those before it. Type 2 tests it after all terms that do
            not contain it, and type 3 after all other terms. "overall" tests all terms together.

        Returns
        -------
        Table
            A row for each term, with the columns `df`, `F` and `PR(>F)`, which is the p-value. A
            last row, "Residual", has the residual df.

        See Also
        --------
        f_test : Gives the equation of F.
        anova_lm : Compares nested fits.

        Examples
        --------
        >>> import linmod
        >>> fit = linmod.RLM("wage ~ education + occupation", linmod.datasets.load("wages")).fit()
        >>> fit.anova()["F"].round(1).to_dict()
        {'education': 29.8, 'occupation': 10.5, 'Residual': nan}
        """
        return wald_tests(self._estimate, typ)

    @checked
    def conf_int(self, alpha: float = 0.05, *, adjust: str | None = None) -> Matrix:
        """A confidence interval for each coefficient.

        Parameters
        ----------
        alpha : float
            The intervals have confidence `1 - alpha`, so 0.05 gives 95%.
        adjust : {None, "bonferroni", "scheffe"}
            Widen the intervals so that they hold for all the coefficients at once.

        Returns
        -------
        DataFrame
            A row for each coefficient, with the lower limit in column 0 and the upper in column 1.
            It is an array for a model made from arrays.

        Examples
        --------
        >>> import linmod
        >>> fit = linmod.OLS("stack_loss ~ air_flow", linmod.datasets.load("stackloss")).fit()
        >>> fit.conf_int().round(2)
                       0      1
        Intercept -56.91 -31.35
        air_flow    0.81   1.23
        """
        limits = np.column_stack(self._coefficients.limits(alpha, adjust))
        return self._specification.labelled(limits, self._names, pd.RangeIndex(2))

    @checked
    def cov_params(
        self, r_matrix: Any = None, column: Any = None, scale: float | None = None
    ) -> "Matrix | float":
        """The estimated covariance matrix of the coefficients.

        Parameters
        ----------
        r_matrix : str, list of str, array or dict, optional
            Combinations of the coefficients, written as for `f_test`, whose covariance is wanted.
        column : int, str or list, optional
            The positions or names of some coefficients, if not all are wanted.
        scale : float, optional
            The error variance σ², if it is known.

        Returns
        -------
        DataFrame
            A square matrix, with the squares of `bse` on its diagonal. It is an array with
            `r_matrix`, or for a model made from arrays. For a single `column` it is a number.

        Examples
        --------
        >>> import linmod
        >>> fit = linmod.OLS("stack_loss ~ air_flow", linmod.datasets.load("stackloss")).fit()
        >>> fit.cov_params().round(3)
                   Intercept  air_flow
        Intercept     37.281    -0.604
        air_flow      -0.604     0.010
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
                return cast(float, matrix[0, 0])
        return self._specification.labelled(matrix, names, names.copy())

    def _place_of(self, column: Any) -> int:
        names = self._estimate.layout.names
        if isinstance(column, str):
            return names.index(column if column in names else choose("column", column, names))
        return whole_number("column", column, -len(names), len(names) - 1)

    @checked
    def corr_params(self) -> Matrix:
        """The correlation matrix of the estimated coefficients.

        Returns
        -------
        DataFrame
            A row and a column for each coefficient. It is an array for a model made from arrays.

        Examples
        --------
        >>> import linmod
        >>> fit = linmod.OLS("stack_loss ~ air_flow", linmod.datasets.load("stackloss")).fit()
        >>> fit.corr_params().round(2)
                   Intercept  air_flow
        Intercept       1.00     -0.99
        air_flow       -0.99      1.00
        """
        errors = self._coefficients.standard_errors
        unit_loadings = ratio(self._estimate.factorization.loadings, errors[:, None])
        matrix = np.where(
            np.outer(errors, errors) >= 0, self._estimate.covariance.matrix(unit_loadings), np.nan
        )
        return self._specification.labelled(matrix, self._names, self._names.copy())

    @checked
    def is_estimable(self, hypothesis: Any) -> bool:
        """Whether the data determine every combination of coefficients in a hypothesis.

        Parameters
        ----------
        hypothesis : str, list of str, array or dict
            Written as for `f_test`.

        Returns
        -------
        bool
            True if the hypothesis can be tested. It can be False only if some columns are aliased.

        Examples
        --------
        >>> import linmod
        >>> fit = linmod.OLS("stack_loss ~ air_flow", linmod.datasets.load("stackloss")).fit()
        >>> fit.is_estimable("air_flow = 1")
        True
        """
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

        For the constraint `a'β = d`, the statistic is `t = (a'b - d) / se`. Here b holds the
        estimates of the coefficients β, and se is the standard error of `a'b`.

        Parameters
        ----------
        r_matrix, scale
            As for `f_test`.
        alternative : {"two-sided", "greater", "less"}
            "greater" looks for evidence that the left side exceeds the right, and "less" for the
            opposite.
        use_t : bool, optional
            False gives a z test.

        Returns
        -------
        HypothesisTest
            Its `tidy()` has a row for each constraint, with the estimate and its interval.

        See Also
        --------
        f_test : Tests the constraints together.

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
        """Test several constraints on the coefficients together.

        The hypothesis is `Aβ = d`, where the matrix A has q independent rows. With b the estimates
        of the coefficients β, and V their covariance,

            F = (Ab - d)' (A V A')⁻¹ (Ab - d) / q

        Parameters
        ----------
        r_matrix : str, list of str, array, dict or (array, array)
            The hypothesis, in one of these forms:

            - Text, such as `"x1 = 2*x2, x3 = -1e-3"` or `"x = z = 0"`.
            - The matrix A, for d = 0, or the pair `(A, d)`.
            - A dict or frame of A's entries, by the name of the coefficient.

            Redundant constraints do not count. Contradictory constraints, and any that are not
            estimable, raise an error.
        scale : float, optional
            The error variance σ², if it is known.

        Returns
        -------
        HypothesisTest
            It has the `statistic` F, its pair of `df`, and the `pvalue`.

        See Also
        --------
        t_test, wald_test, anova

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
        """Test several constraints together, by F or by χ².

        This is `f_test`, unless σ² is known or the fit has `use_t=False`. Then the statistic is
        `q F`, which is compared with χ² on q df. Here q counts the independent constraints.

        Parameters
        ----------
        r_matrix, scale
            As for `f_test`.
        use_f, use_t : bool, optional
            Two names for one choice: True gives F, and False gives χ².
        scalar : True
            Accepted for statsmodels scripts; the statistic is always a number.

        Returns
        -------
        HypothesisTest
            It has the `statistic`, its `df`, and the `pvalue`.

        See Also
        --------
        f_test, t_test

        Examples
        --------
        >>> import linmod
        >>> fit = linmod.OLS("log(wage) ~ education + age", linmod.datasets.load("wages")).fit()
        >>> fit.wald_test("education = age = 0", use_f=False).evidence()
        'chi-squared = 142.33 on 2 df, p = 1.2e-31'
        """
        if not flag("scalar", scalar) or (None not in (use_f, use_t) and use_f != use_t):
            raise OptionError("scalar must be True, and use_f and use_t must not disagree.")
        fit = for_test(self._estimate, use_t if use_f is None else use_f, scale)
        return hypotheses.wald_test(fit, self._constraints(r_matrix), as_f=fit.covariance.uses_t)

    @checked
    def confidence_region(self, names: Any = None, alpha: float = 0.05) -> Ellipsoid:
        """A joint confidence region for several coefficients.

        Parameters
        ----------
        names : list of str, or array, optional
            Coefficients, or combinations such as "x1 - x2". By default, all the coefficients.
        alpha : float
            The region has confidence `1 - alpha`.

        Returns
        -------
        Ellipsoid
            It can test whether it `contains` a point, and can `plot` itself in two dimensions.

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
        back_transform: bool = False,
        alpha: float = 0.05,
    ) -> MarginalMeans:
        """The predicted mean at each level of a factor, averaged over the other factors.

        These are also called least-squares means or adjusted means. R's emmeans gives the same.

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
        back_transform : bool
            For a transformed response, such as `log(y)`, give the means on the scale of y. They
            are then medians. After a logarithm, their contrasts are ratios.
        alpha : float
            The intervals have confidence `1 - alpha`, so 0.05 gives 95%.

        Returns
        -------
        MarginalMeans
            Its `table` holds the means. Its `pairwise()` and `contrast()` compare them.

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
        response, turns_back = self._response(), flag("back_transform", back_transform)
        name = response.undoing().name if turns_back else self._estimate.sample.response_name
        means = averages.marginal_means(self._estimate, factor, by, at, weights, alpha, name)
        return MarginalMeans(means_turned_back(means, response) if turns_back else means)

    def _request(self, by: Any, at: Any, data: Any, back_transform: bool, alpha: float) -> Request:
        if is_partitioned(data):
            raise OptionError(
                "data= must be in memory. Leave it out to average over the fitted rows, which may "
                "be in partitions."
            )
        return Request(
            predictor=self._linear_form(),
            response=self._response(),
            sample=self._specification.sample,
            source=self._specification.source,
            by=by,
            at=at,
            data=None if data is None else self._specification.new_frame(data),
            back_transform=flag("back_transform", back_transform),
            alpha=probability("alpha", alpha),
        )

    @checked
    def average_predictions(
        self,
        by: Any = None,
        at: Mapping[str, Any] | None = None,
        data: Any = None,
        *,
        back_transform: bool = False,
        alpha: float = 0.05,
    ) -> MarginalMeans:
        """The average fitted value: overall, within groups, or with some columns set.

        With `at={"g": ["a", "b"]}`, it is the average if every row had level a, and if every row
        had level b. These are also called predictive margins.

        Parameters
        ----------
        by : str or list of str, optional
            Columns of the data. Each group is averaged over its own rows.
        at : dict, optional
            A value, or a list of values, for some columns. Every row is given each combination of
            them in turn, and keeps its own values of the other columns.
        data : DataFrame, optional
            The rows to average over. By default they are those used in the fit.
        back_transform : bool
            For a transformed response, such as `log(y)`, turn the averages back to the scale of y.
            They are then medians. After a logarithm, slopes, comparisons and contrasts are ratios.
        alpha : float
            The intervals have confidence `1 - alpha`, so 0.05 gives 95%.

        Returns
        -------
        MarginalMeans
            Its `table` has the columns `estimate`, `std_error`, `df`, `lower` and `upper`.

        See Also
        --------
        marginal_means, slopes, comparisons

        Examples
        --------
        >>> import linmod
        >>> fit = linmod.OLS("body_mass_g ~ species * sex", linmod.datasets.load("penguins")).fit()
        >>> fit.average_predictions(by="sex").table["estimate"].round().to_dict()
        {'female': 3862.0, 'male': 4546.0}
        """
        request = self._request(by, at, data, back_transform, alpha)
        return MarginalMeans(averages.average_predictions(request))

    @checked
    def slopes(
        self,
        variable: str,
        by: Any = None,
        at: Mapping[str, Any] | None = None,
        data: Any = None,
        *,
        back_transform: bool = False,
        alpha: float = 0.05,
    ) -> MarginalMeans:
        """How much the response changes for each unit of a column, on average over the rows.

        This is the average marginal effect: the derivative of the prediction, through every term
        that uses the column. For `y ~ x + I(x**2)` it is `b1 + 2 b2 mean(x)`.

        Parameters
        ----------
        variable : str
            A column of numbers or times. For a factor, use `comparisons`.
        by, at, data, back_transform, alpha
            As for `average_predictions`.

        Returns
        -------
        MarginalMeans
            Its `table` has the columns `estimate`, `std_error`, `statistic`, `df`, `p_value`,
            `lower` and `upper`. Its `pairwise()` compares the slopes.

        See Also
        --------
        comparisons, average_predictions

        Examples
        --------
        >>> import linmod
        >>> penguins = linmod.datasets.load("penguins")
        >>> fit = linmod.OLS("body_mass_g ~ flipper_length_mm * species", penguins).fit()
        >>> fit.slopes("flipper_length_mm", by="species").table["estimate"].round(1).to_dict()
        {'Adelie': 32.8, 'Chinstrap': 34.6, 'Gentoo': 54.6}
        """
        request = self._request(by, at, data, back_transform, alpha)
        return MarginalMeans(averages.slopes(request, variable))

    @checked
    def comparisons(
        self,
        variable: str,
        values: Any = None,
        by: Any = None,
        at: Mapping[str, Any] | None = None,
        data: Any = None,
        *,
        back_transform: bool = False,
        alpha: float = 0.05,
    ) -> MarginalMeans:
        """How much the response changes when a column goes from one value to another, on average.

        Each row is predicted with the column at the one value and at the other, and the
        differences are averaged.

        Parameters
        ----------
        variable : str
            A column of the data.
        values : list, optional
            The value to start from, and then one or more to go to. By default a factor goes from
            its reference level to each other level, a column of 0 and 1 goes from 0 to 1, and any
            other number rises by one unit from its value in each row.
        by, at, data, back_transform, alpha
            As for `average_predictions`.

        Returns
        -------
        MarginalMeans
            Its `table` has the columns `estimate`, `std_error`, `statistic`, `df`, `p_value`,
            `lower` and `upper`. Its `pairwise()` compares each change between the groups.

        See Also
        --------
        slopes, average_predictions

        Examples
        --------
        >>> import linmod
        >>> fit = linmod.OLS("body_mass_g ~ species * sex", linmod.datasets.load("penguins")).fit()
        >>> fit.comparisons("sex").table["estimate"].round().to_dict()
        {'male - female': 668.0}
        """
        request = self._request(by, at, data, back_transform, alpha)
        return MarginalMeans(averages.comparisons(request, variable, values))

    @checked
    def delta_method(
        self, expression: Any, interval: str = "delta", *, alpha: float = 0.05
    ) -> MarginalMeans:
        """A smooth function of the coefficients, such as a ratio, with its error and interval.

        The variance of `g(b)` is taken to be `G V G'`, where G holds the derivatives of g at the
        estimates, and V is their covariance.

        Parameters
        ----------
        expression : str, or list or dict of str
            Names of coefficients, joined by `+ - * / ^` and functions such as `exp`, `log` and
            `sqrt`. It is tested against 0, or against a value given as in "a / b = 1".
        interval : {"delta", "fieller"}
            Fieller's interval is for a ratio of linear combinations. It stays right when the
            denominator is imprecise, and is unbounded if the denominator may be zero.
        alpha : float
            The intervals have confidence `1 - alpha`, so 0.05 gives 95%.

        Returns
        -------
        MarginalMeans
            Its `table` has a row for each function, with the columns `estimate`, `std_error`,
            `statistic`, `df`, `p_value`, `lower` and `upper`.

        See Also
        --------
        t_test

        Examples
        --------
        >>> import linmod
        >>> fit = linmod.OLS("body_mass_g ~ species + sex", linmod.datasets.load("penguins")).fit()
        >>> ratio = fit.delta_method("species[T.Gentoo] / sex[T.male]", interval="fieller")
        >>> ratio.table[["estimate", "lower", "upper"]].round(2).to_numpy().tolist()
        [[2.06, 1.84, 2.33]]
        """
        alpha = probability("alpha", alpha)
        return MarginalMeans(delta_method(self._estimate, expression, interval, alpha))


def estimate_of(results: InferenceResults) -> Estimate:
    return results._estimate


def predictions_of(
    results: InferenceResults, frame: Frame | None, weights: Any, unseen: str
) -> Predictions:
    """The linear predictor with its errors: at some new rows, or at the fitted ones."""
    return results._predictions(frame, weights, unseen)
