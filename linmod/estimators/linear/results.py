"""The results of a least-squares fit. Each method calls an analysis of the `LeastSquaresFit`."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from importlib import import_module
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple, cast

import numpy as np
import pandas as pd

from linmod.base.inference import SQUARES, InferenceResults
from linmod.base.model import Model, restate, with_specification
from linmod.base.prediction import PredictionResults
from linmod.base.refit import Change
from linmod.base.results import ColumnFacts, Nesting, not_results
from linmod.base.sampling import Errors, Sampling
from linmod.base.specification import Specification
from linmod.base.summary import SummaryParts
from linmod.core.estimate import Estimate
from linmod.core.fit import LeastSquaresFit
from linmod.core.within import solve_within
from linmod.design.sample import Source
from linmod.design.store import NOT_SAVED, NotKept, absent
from linmod.errors import InferenceError, OptionError
from linmod.estimators.linear import compatibility, effects, report
from linmod.estimators.linear.compatibility import PairwiseTests, TermTests, read_design_rows
from linmod.estimators.linear.single_terms import add_table, drop_table, with_added_terms
from linmod.inference import anova, comparison, geometry, leverage
from linmod.inference.absorbed import refuse_absorbed
from linmod.inference.anova import model_test
from linmod.inference.candidates import Candidates
from linmod.inference.covariance_types import (
    FitOptions,
    hc_covariance,
    known_scale,
    with_covariance,
)
from linmod.inference.distributions import chi2_limits, chi2_upper_tail
from linmod.inference.estimates import Predictions, coefficient_covariance, coefficient_estimates
from linmod.inference.hypotheses import (
    hypothesis_subspace,
    imposed_on,
    likelihood_ratio_test,
    power_curve,
    restrict,
)
from linmod.inference.likelihood import Likelihood
from linmod.inference.multiplicity import SINGLE_STEP, STEPWISE
from linmod.inference.result import HypothesisTest
from linmod.options import checked, choose, flag, probability, whole_number
from linmod.partitions.sources import is_partitioned
from linmod.records.typed import require
from linmod.report.summary import Summary
from linmod.types import Floats, Mask, Matrix, Vector, ratio

if TYPE_CHECKING:
    from linmod.canvas import Figure
    from linmod.diagnostics import Collinearity, Diagnosis, Influence
    from linmod.estimators.linear.models import LinearModel


_RESIDUALS = {
    "studentized": "resid_studentized_internal",
    "deleted": "resid_press",
    "jackknife": "resid_studentized_external",
    "internal": "resid_studentized_internal",
    "external": "resid_studentized_external",
}

RESIDUAL_KINDS = ("raw", "whitened", "standardized", *_RESIDUALS)


class Orthogonalization(NamedTuple):
    """The design matrix X as a product, `X = Z @ gamma`. Returned by `orthogonalize`.

    Attributes
    ----------
    Z : DataFrame
        Orthogonal columns: each column of X, minus its regression on the earlier columns.
    gamma : DataFrame
        The coefficients of those regressions. It is upper triangular, with ones on its diagonal.
    """

    Z: pd.DataFrame
    gamma: pd.DataFrame


def _hc_errors(variant: int) -> Any:
    def errors(results: "RegressionResults") -> Vector:
        found = coefficient_estimates(results._with_hc(variant)).standard_errors
        return results._specification.labelled(found, results._names)

    doc = f'The robust standard errors that `get_robustcov_results("HC{variant}")` gives.'
    return property(errors, doc=doc)


def _hc_matrix(variant: int) -> Any:
    doc = f'The robust covariance matrix of `get_robustcov_results("HC{variant}")`, as an array.'
    return property(lambda results: coefficient_covariance(results._with_hc(variant)), doc=doc)


class RegressionResults(InferenceResults):
    """A fitted OLS, WLS or GLS model.

    Start with `summary()`. The coefficients are in `params`, tests come from `anova()` and
    `f_test()`, predictions from `get_prediction()`, and checks from `diagnose()` and `plot()`. The
    results never change, whatever happens to the data.

    Attributes
    ----------
    model : OLS, WLS or GLS
        The model that was fitted.
    """

    model: "LinearModel"
    _estimate: LeastSquaresFit
    _GLANCE: ClassVar[tuple[str, ...]] = (
        *InferenceResults._GLANCE,
        *SQUARES,
        *("fvalue", "f_pvalue", "llf", "aic", "aicc", "bic"),
    )
    _DETAILS: ClassVar[type[Any]] = FitOptions
    _HAS_ERROR_VARIANCE = True
    _REMEDIES = compatibility.RESULTS_REMEDIES

    def __init__(
        self, model: Model, estimate: Estimate, details: Any, source: Source | None = None
    ) -> None:
        """`source` also holds any columns of clusters, as they were at the time of the fit."""
        require(isinstance(estimate, LeastSquaresFit), "the results and the estimate")
        super().__init__(model, estimate, details)
        self._source = self._specification.source if source is None else source

    @property
    def _options(self) -> FitOptions:
        return cast(FitOptions, self._details)

    def _details_to_save(self) -> Any:
        return self._options.with_groups(None)

    def _summary_parts(self, names: Sequence[str], alpha: float) -> SummaryParts:
        return report.summary_parts(self._estimate, self._coefficients, names, alpha)

    def _column_facts(self) -> ColumnFacts:
        return replace(super()._column_facts(), remarks=report.column_remarks(self._estimate))

    @property
    def _glanced(self) -> tuple[str, ...]:
        if self._estimate.absorbed is None:
            return self._GLANCE
        names = [name for name in self._GLANCE if name not in ("fvalue", "f_pvalue")]
        names.insert(names.index("rsquared_adj") + 1, "rsquared_within")
        return tuple(names)

    def _nesting(self) -> Nesting:
        return Nesting(results=self, compare=compare_results, precedence=0)

    def _sampling(self) -> Sampling:
        fit = self._estimate
        errors = Errors(fit.fitted, fit.residuals, fit.whitener, fit.df_resid)
        return Sampling(
            errors=errors, options=self._options, source=self._source, least_squares=fit
        )

    def _refit(self, change: Change) -> "RegressionResults":
        is_restricted = self._estimate is not self._estimate.unrestricted
        if is_restricted and change.draw is None:
            raise InferenceError(
                "Constraints may not suit another model. Update first, then restrict."
            )
        model = restate(model_with_clusters(self), change)
        for option, value in self._options.by_row.items():
            change.check_carried(option, value, self._specification)
        results = model.fit(**vars(self._options))
        if not is_restricted:
            return results
        imposed = imposed_on(self._estimate)
        return results.restrict((imposed.matrix, imposed.values))

    def _covaried(self, fit: LeastSquaresFit, options: FitOptions) -> "RegressionResults":
        """The results of another fit to these rows, or of this one with another covariance."""
        fit, source = with_covariance(fit, options, self._source)
        return type(self)(self.model, fit, options, source)

    # The size and quality of the fit.

    @cached_property
    def _likelihood(self) -> Likelihood:
        return Likelihood.of(self._estimate)

    @cached_property
    def _model_test(self) -> tuple[float, float, float]:
        fit = self._estimate
        if fit.absorbed is not None and fit.contains_null_model:
            return anova.absorbed_test(fit, fit.df_model, fit.ess)
        return model_test(fit)

    @property
    def method(self) -> str:
        """How the equations were solved: "cholesky", "qr" or "svd"."""
        return self._estimate.method

    @property
    def ssr(self) -> float:
        """The residual sum of squares, which many books call SSE or RSS.

        It is the sum of the squares of `wresid`, so it includes any weights.
        """
        return self._estimate.ssr

    @property
    def ess(self) -> float:
        """The explained (regression) sum of squares: `centered_tss - ssr`.

        For a model without a constant it is `uncentered_tss - ssr`.
        """
        return self._estimate.ess

    @property
    def centered_tss(self) -> float:
        """The total sum of squares of the response about its mean, with any weights or sigma."""
        return self._estimate.centered_tss

    @property
    def uncentered_tss(self) -> float:
        """The sum of squares of the response about zero, with any weights or sigma."""
        return self._estimate.uncentered_tss

    @property
    def scale(self) -> float:
        """The estimate of the error variance σ²: `ssr / df_resid`.

        Its square root is the residual standard deviation, which R calls the residual standard
        error.
        """
        return self._estimate.scale

    @property
    def scale_ml(self) -> float:
        """The maximum-likelihood estimate of the error variance, `ssr / nobs`."""
        return self.ssr / self.nobs

    @property
    def mse_model(self) -> float:
        """The mean square of the model: `ess / df_model`."""
        return float(ratio(self.ess, self.df_model))

    @property
    def mse_resid(self) -> float:
        """The mean square of the residuals, `ssr / df_resid`. It is the same as `scale`."""
        return self._estimate.scale

    @property
    def mse_total(self) -> float:
        """The total mean square: `(ess + ssr) / (df_model + df_resid)`."""
        return float(ratio(self._estimate.tss, self.df_model + self.df_resid))

    @property
    def rsquared(self) -> float:
        """R², the share of the response's variation that the model explains: `ess / (ess + ssr)`.

        Without a constant, the variation is measured about zero, which usually makes R² much
        higher.
        """
        return self._estimate.r_squared

    @property
    def rsquared_adj(self) -> float:
        """R², adjusted for the number of coefficients: `1 - mse_resid / mse_total`."""
        return self._estimate.adjusted_r_squared

    @property
    def rsquared_within(self) -> float:
        """R² within the absorbed effects: `1 - ssr / ssr0`.

        Here ssr0 is the residual sum of squares of a fit of the absorbed effects alone.

        Examples
        --------
        >>> import linmod
        >>> fit = linmod.OLS("wage ~ education | union", linmod.datasets.load("wages")).fit()
        >>> round(fit.rsquared_within, 3), round(fit.rsquared, 3)
        (0.153, 0.175)
        """
        return effects.within_r_squared(self._estimate)

    @property
    def absorbed_effects(self) -> "dict[str, pd.Series[float]]":
        """The estimated effects of the terms after the bar.

        Returns
        -------
        dict of Series
            One for each term, indexed by its levels. `id[t]` gives the intercepts as "id" and the
            slopes as "id[t]". The first term holds the constant, and each later one is zero at
            its first level in each connected set of levels. Only sums and differences that
            `predict` can give are determined by the data.

        Examples
        --------
        >>> import linmod
        >>> fit = linmod.OLS("wage ~ education | union", linmod.datasets.load("wages")).fit()
        >>> fit.absorbed_effects["union"].round(2).to_dict()
        {'no': -1.26, 'yes': 1.02}
        """
        return effects.absorbed_effects(self._estimate)

    @property
    def fvalue(self) -> float:
        """The F statistic for the hypothesis that every coefficient but the intercept is zero.

        It follows the fit's covariance. It tests any absorbed effects too, and then needs classical
        errors.
        """
        return self._model_test[0]

    @property
    def f_pvalue(self) -> float:
        """The p-value of `fvalue`."""
        return self._model_test[2]

    @property
    def llf(self) -> float:
        """The log-likelihood of the fit, assuming normal errors."""
        return self._likelihood.value

    @property
    def aic(self) -> float:
        """Akaike's information criterion, `-2 llf + 2 rank`. Lower is better.

        A GLS fit adds its structure's estimated parameters to the rank. R's AIC is larger by 2,
        because it counts the error variance as a parameter.
        """
        return self._likelihood.aic

    @property
    def aicc(self) -> float:
        """AIC corrected for small samples: `aic + 2k(k + 1) / (nobs - k - 1)`.

        Here k is `rank + 1`, which counts the error variance as a parameter.
        """
        return self._likelihood.aicc

    @property
    def bic(self) -> float:
        """The Bayesian information criterion, `-2 llf + rank log(nobs)`. Lower is better."""
        return self._likelihood.bic

    @property
    def gcv(self) -> float:
        """The generalized cross-validation score, `nobs ssr / df_resid²`. Lower is better."""
        return float(ratio(self.nobs * self.ssr, self.df_resid**2))

    @property
    def press(self) -> float:
        """PRESS: the sum of the squared errors in predicting each row from all the others.

        It includes any weights, and is NaN if a row has leverage 1.
        """
        return leverage.press(self._estimate, leverage.leverages_and_errors(self._estimate)[0])

    @cached_property
    def condition_number(self) -> float:
        """The condition number of `model.wexog`: its largest singular value over its smallest.

        It depends on the units of the columns. To judge collinearity, use `vif()` or
        `collinearity()`.
        """
        return geometry.condition_number(self._estimate)

    @property
    def standardized_params(self) -> Vector:
        """The coefficients in standard deviations of the response, per standard deviation of x."""
        values = geometry.standardized_coefficients(self._estimate, self._coefficients.values)
        return self._specification.labelled(values, self._names)

    @checked
    def summary(
        self,
        yname: str | None = None,
        xname: Sequence[str] | None = None,
        title: str | None = None,
        alpha: float = 0.05,
        slim: bool = False,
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
        slim : bool
            Leave out the likelihood, AIC and BIC.

        Returns
        -------
        Summary
            Print it, or export it with a method such as `as_latex()`.

        See Also
        --------
        tidy, glance : The same numbers as frames.

        Examples
        --------
        >>> import linmod
        >>> fit = linmod.OLS("stack_loss ~ air_flow", linmod.datasets.load("stackloss")).fit()
        >>> fit.summary().tables[1]
                      coef  std err      t    P>|t|    [0.025   0.975]
        --------------------------------------------------------------
        Intercept  -44.132  6.10586  -7.23  7.3e-07  -56.9117  -31.352
        air_flow     1.020  0.09995  10.21  3.8e-09    0.8111    1.230
        --------------------------------------------------------------
        """
        return self._summary(yname, xname, title, alpha, flag("slim", slim))

    # Tests and intervals.

    def get_robustcov_results(
        self, cov_type: str = "HC1", use_t: bool | None = None, **cov_kwds: Any
    ) -> "RegressionResults":
        """The same fit, with standard errors from another covariance.

        Every test and interval of the new results follows that covariance. Most have the form
        `(X'X)⁻¹ M (X'X)⁻¹`, and the page of equations gives M for each.

        Parameters
        ----------
        cov_type : str
            The kind of covariance.

            - "nonrobust": the classical one.
            - "HC0" to "HC4": for unequal variances.
            - "cluster": for errors that are correlated within groups. "CR2" is better with few
              groups.
            - "HAC": Newey and West's, for a time series. "hac-panel" applies it within each group,
              and "hac-groupsum" is Driscoll and Kraay's.
            - "fixed scale": for a known error variance.
        use_t : bool, optional
            False gives z and χ² tests. By default they are t and F, on G - 1 df for G clusters.
        **cov_kwds
            The options below, which apply to some kinds of covariance.
        groups : str, array or Series, or a pair of them
            For "cluster", "CR2" and "hac-panel". "a:b" or a MultiIndex makes a cluster of each
            combination. A pair clusters in two ways, which only "cluster" can.
        time : str, array or Series
            For "hac-panel" and "hac-groupsum": numbers or dates. Each distinct value is a period.
        use_correction : bool or {"hac", "cluster"}
            Correct for the sample's size. On by default for "cluster", and off for "HAC". The
            default is "hac" for "hac-panel" and "cluster" for "hac-groupsum"; False is none.
        df_correction : bool
            For "cluster" and the panel covariances. False tests on the residual df.
        count_absorbed : {"unnested", "all"}
            For "cluster": the absorbed effects that the correction counts. By default it leaves
            out a factor that is nested in the clusters. "all" gives what dummies would.
        maxlags : int, optional
            For T periods, by default `4 (T / 100) ** (2 / 9)`, rounded down.
        kernel : {"bartlett", "uniform"}
            How the lags are weighted.
        scale : float
            For "fixed scale": the error variance, by default 1.

        Returns
        -------
        RegressionResults
            New results with the same coefficients.

        Examples
        --------
        >>> import linmod
        >>> fit = linmod.OLS("log(wage) ~ education", linmod.datasets.load("wages")).fit()
        >>> fit.get_robustcov_results("cluster", groups="occupation").tidy().df.tolist()
        [5.0, 5.0]
        """
        options = FitOptions.of(self._options.method, cov_type, cov_kwds, use_t)
        return self._covaried(self._estimate, options)

    @checked
    def restrict(self, hypothesis: Any) -> "RegressionResults":
        """Fit the model under linear constraints on its coefficients.

        Constraints that are not estimable do not change the fitted values. They choose one among
        the equally good sets of coefficients, in a model that has aliased columns.

        Parameters
        ----------
        hypothesis : str, list of str, array, dict or (array, array)
            The constraints, written as for `f_test`.

        Returns
        -------
        RegressionResults
            The constrained fit. Each independent, estimable constraint adds one to `df_resid`.

        Examples
        --------
        >>> import linmod
        >>> plant = linmod.datasets.load("stackloss")
        >>> fit = linmod.OLS("stack_loss ~ air_flow + water_temp", plant).fit()
        >>> fit.restrict("air_flow + water_temp = 2").params.iloc[1:].sum().round(12).item()
        2.0
        """
        options = self._options
        if isinstance(self._estimate.sample.store, NotKept):
            options = options.with_groups(absent(NOT_SAVED))
        return self._covaried(restrict(self._estimate, self._constraints(hypothesis)), options)

    @checked
    def anova(self, typ: int | str = 1, *, effect_size: bool = False) -> pd.DataFrame:
        """The analysis of variance table, which tests each term as a whole.

        With classical errors, each statistic is `F = (sum_sq / df) / scale`. With a robust
        covariance it is Wald's F, as in `f_test`.

        Parameters
        ----------
        typ : {1, "sequential", 2, 3, "partial", "overall"}
            Which sums of squares to use.

            - 1, or "sequential": each term after the terms before it.
            - 2: each term after all the terms that do not contain it.
            - 3, or "partial": each term after all the others. The result is that of sum-to-zero
              contrasts, whatever the coding.
            - "overall": all the terms together, in the rows Model, Residual and Total.
        effect_size : bool
            True adds the effect sizes η², partial η² and ω², as the columns `eta_sq`,
            `partial_eta_sq` and `omega_sq`.

        Returns
        -------
        Table
            A row for each term and one for the residuals. The columns are `df`, `sum_sq`,
            `mean_sq`, `F` and `PR(>F)`, which is the p-value.

        See Also
        --------
        anova_lm : Compares nested fits.
        drop1, marginal_means

        Examples
        --------
        >>> import linmod
        >>> fit = linmod.OLS("log(wage) ~ education + union", linmod.datasets.load("wages")).fit()
        >>> fit.anova("sequential")[["df", "sum_sq", "F"]].round(2)
                      df  sum_sq      F
        education    1.0   21.48  95.08
        union        1.0    7.00  30.99
        Residual   531.0  119.97    NaN
        """
        return anova.anova(self._estimate, typ, effect_size)

    @checked
    def compare_f_test(self, restricted: "RegressionResults") -> tuple[float, float, float]:
        """Test this fit against a smaller model, by an F test.

        With classical errors, `F = ((ssr0 - ssr) / q) / scale`. Here ssr0 is the smaller model's
        `ssr`, and q is the number of coefficients that it lacks.

        Parameters
        ----------
        restricted : RegressionResults
            A model that is nested in this one, fitted to the same rows.

        Returns
        -------
        tuple of float
            The F statistic, its p-value, and q.

        See Also
        --------
        anova_lm : The same test as a table.
        compare_lr_test, compare_lm_test

        Examples
        --------
        >>> import linmod
        >>> fit = linmod.OLS("stack_loss ~ .", linmod.datasets.load("stackloss")).fit()
        >>> [round(value, 3) for value in fit.compare_f_test(fit.update(". ~ air_flow"))]
        [6.668, 0.007, 2.0]
        """
        self._check_is_larger(restricted)
        row = compare_results([restricted, self]).iloc[1]
        return float(row["F"]), float(row["Pr(>F)"]), float(row["df_diff"])

    @checked
    def compare_lr_test(self, restricted: "RegressionResults") -> tuple[float, float, float]:
        """The numbers of `lr_test` for a smaller model, in the form that statsmodels uses.

        Parameters
        ----------
        restricted : RegressionResults
            A model that is nested in this one, fitted to the same rows.

        Returns
        -------
        tuple of float
            The χ² statistic, its p-value, and its degrees of freedom.

        See Also
        --------
        lr_test, compare_f_test
        """
        self._check_is_larger(restricted)
        test = self.lr_test(restricted)
        return float(test.statistic), float(test.pvalue), float(test.df)

    @checked
    def compare_lm_test(self, restricted: "RegressionResults") -> tuple[float, float, float]:
        """Test this fit against a smaller model, by the score (Lagrange multiplier) test.

        The statistic is `nobs (ssr0 - ssr) / ssr0`, where ssr0 is the smaller model's `ssr`. It
        needs classical errors.

        Parameters
        ----------
        restricted : RegressionResults
            A model that is nested in this one, fitted to the same rows.

        Returns
        -------
        tuple of float
            The χ² statistic, its p-value, and its degrees of freedom.

        See Also
        --------
        compare_f_test : Exact for normal errors, where this test is approximate.

        Examples
        --------
        >>> import linmod
        >>> fit = linmod.OLS("stack_loss ~ .", linmod.datasets.load("stackloss")).fit()
        >>> [round(value, 3) for value in fit.compare_lm_test(fit.update(". ~ air_flow"))]
        [9.232, 0.01, 2.0]
        """
        if not self._estimate.covariance.is_classical or self._estimate.whitener.estimated:
            raise InferenceError(
                "This score test assumes classical errors, with any weights or sigma known. Use "
                "compare_f_test(), which follows the covariance."
            )
        self._check_is_larger(restricted)
        row = compare_results([restricted, self]).iloc[1]
        statistic, df = float(self.nobs * ratio(row["ss_diff"], restricted.ssr)), row["df_diff"]
        return statistic, float(chi2_upper_tail(statistic, df or np.nan)), float(df)

    @checked
    def lr_test(self, hypothesis: Any) -> HypothesisTest:
        """Test a hypothesis, or a smaller fit, by the likelihood ratio.

        The statistic is `nobs log(ssr0 / ssr)`, where ssr0 is the `ssr` of the fit under the
        hypothesis. It is compared with χ², with a df for each independent constraint.

        Parameters
        ----------
        hypothesis : str, list of str, array, dict or RegressionResults
            Constraints, written as for `f_test`, or a fit that is nested in this one.

        Returns
        -------
        HypothesisTest
            It has the `statistic`, its `df`, and the `pvalue`.

        See Also
        --------
        f_test : Exact for normal errors, where this test is approximate.

        Examples
        --------
        >>> import linmod
        >>> fit = linmod.OLS("stack_loss ~ .", linmod.datasets.load("stackloss")).fit()
        >>> fit.lr_test("acid_conc = 0").evidence()
        'chi-squared = 1.14 on 1 df, p = 0.2859'
        """
        if isinstance(hypothesis, RegressionResults):
            self._check_is_larger(hypothesis)
            small = hypothesis._estimate
            comparison.check_nested(small, self._estimate, "The two models")
            null, df = "The smaller model holds", self.rank - small.n_parameters
            squares = comparison.extra_sum_of_squares(small, self._estimate)
        else:
            constraints = self._constraints(hypothesis)
            subspace = hypothesis_subspace(self._estimate, constraints)
            null, df = ", ".join(constraints.statements()), subspace.df
            squares = subspace.sum_of_squares
        return likelihood_ratio_test(self._estimate, null, squares, df)

    def _check_is_larger(self, restricted: "RegressionResults") -> None:
        if require_results(restricted).rank > self.rank:
            raise InferenceError(
                "The restricted model has more coefficients than this one. Call the test on the "
                "larger model, and pass the smaller."
            )

    @checked
    def wild_test(
        self, hypothesis: Any, *, draws: int = 9999, weights: str = "rademacher", seed: int = 0
    ) -> HypothesisTest:
        """A wild bootstrap test, which keeps its size with few clusters or unequal variances.

        The model is fitted under the hypothesis. Each draw multiplies the residuals u of cluster g
        by a random number v, so that `y* = fitted + v[g] · u`, and finds the clustered t again. The
        p-value is the share of draws with `|t*| ≥ |t|`. Without clusters, each row is its own.

        Parameters
        ----------
        hypothesis : str, list of str or array
            As for `f_test`. Several constraints are tested jointly, by Wald's F.
        draws : int
            If there are no more patterns of v than this, each is used once. Otherwise patterns are
            random, and the p-value is `(1 + count) / (1 + draws)`.
        weights : {"rademacher", "webb"}
            v is ±1, or one of ±√½, ±1 and ±√1½. Webb's give finer p-values with few clusters.
        seed : int
            The same seed gives the same result.

        Returns
        -------
        HypothesisTest
            For one constraint, `.conf_int()` spans the values that the test does not reject.

        See Also
        --------
        permutation_test, linmod.bootstrap

        Examples
        --------
        >>> import linmod
        >>> firms = linmod.datasets.load("grunfeld")
        >>> model = linmod.OLS("invest ~ value + capital", firms)
        >>> fit = model.fit(cov_type="cluster", cov_kwds={"groups": "firm"})
        >>> fit.wild_test("capital = 0").conf_int().shape
        (1, 2)
        """
        from linmod.resampling.wild import wild_test

        return wild_test(self, self._constraints(hypothesis), draws, weights, seed)

    @checked
    def permutation_test(self, term: str, *, draws: int = 9999, seed: int = 0) -> HypothesisTest:
        """Freedman and Lane's permutation test of a term, which does not assume normal errors.

        The model is fitted without the term. Each draw shuffles the whitened residuals u, so that
        `y* = fitted + shuffled u`, and finds the term's F again. The p-value is
        `(1 + count) / (1 + draws)`, where count is the number of draws with `F* ≥ F`. The errors
        must be independent and alike.

        Parameters
        ----------
        term : str
            One of `.terms`. Its F is that of `anova(2)`.
        draws : int
            The number of shuffles.
        seed : int
            The same seed gives the same result.

        Returns
        -------
        HypothesisTest
            With F as `.statistic`, and the permutation `.pvalue`.

        See Also
        --------
        wild_test : For clusters or unequal variances.

        Examples
        --------
        >>> import linmod
        >>> penguins = linmod.datasets.load("penguins")
        >>> fit = linmod.OLS("body_mass_g ~ species + sex", penguins).fit()
        >>> float(fit.permutation_test("sex", draws=999).pvalue)
        0.001
        """
        from linmod.resampling.permutation import permutation_test

        return permutation_test(self, term, draws, seed)

    @checked
    def scale_conf_int(self, alpha: float = 0.05) -> tuple[float, float]:
        """A confidence interval for the error variance σ².

        The limits are `ssr` divided by two quantiles of χ² on `df_resid` df. They depend heavily on
        the errors being normal.

        Parameters
        ----------
        alpha : float
            The intervals have confidence `1 - alpha`, so 0.05 gives 95%.

        Returns
        -------
        tuple of float
            The lower and upper limits.

        Examples
        --------
        >>> import linmod
        >>> fit = linmod.OLS("stack_loss ~ air_flow", linmod.datasets.load("stackloss")).fit()
        >>> [round(limit, 1) for limit in fit.scale_conf_int()]
        [9.7, 35.8]
        """
        if not self._estimate.covariance.is_classical:
            raise InferenceError(
                f"With cov_type={self.cov_type!r} there is no one unknown error variance. Use the "
                'fit with cov_type="nonrobust".'
            )
        low, high = chi2_limits(probability("alpha", alpha), self.df_resid or np.nan)
        return self.ssr / high, self.ssr / low

    @checked
    def power(
        self,
        hypothesis: Any,
        effect: Any = None,
        *,
        nobs: int | None = None,
        scale: float | None = None,
        alpha: float = 0.05,
    ) -> float:
        """The power of `f_test`: the chance that it rejects a hypothesis which is false.

        Parameters
        ----------
        hypothesis : str, list of str, array or dict
            The constraints `Aβ = d`, written as for `f_test`.
        effect : number or array, optional
            How far the truth is from the hypothesis: `Aβ - d`. By default, its estimate. With that
            default and no `nobs`, the power only restates the p-value.
        nobs : int, optional
            The size of a planned study, whose predictors are distributed as in this one. By
            default, this study's size.
        scale : float, optional
            The true error variance; by default, its estimate.
        alpha : float
            The significance level of the test.

        Returns
        -------
        float
            A probability, from the noncentral F distribution.

        See Also
        --------
        sample_size

        Examples
        --------
        >>> import linmod
        >>> fit = linmod.OLS("stack_loss ~ air_flow", linmod.datasets.load("stackloss")).fit()
        >>> round(fit.power("air_flow", effect=0.2, nobs=40), 2)
        0.77
        """
        constraints = self._constraints(hypothesis)
        curve = power_curve(self._estimate, constraints, effect, scale, alpha)
        return curve.at(whole_number("nobs", self.nobs if nobs is None else nobs, curve.least_nobs))

    @checked
    def sample_size(
        self,
        hypothesis: Any,
        effect: Any = None,
        *,
        power: float = 0.8,
        scale: float | None = None,
        alpha: float = 0.05,
    ) -> int:
        """The number of observations that `f_test` needs to reach a given power.

        Parameters
        ----------
        hypothesis, effect, scale, alpha
            As for the method `power`.
        power : float
            The chance of rejecting the hypothesis that is wanted.

        Returns
        -------
        int
            The smallest sufficient number of observations, in all groups together.

        See Also
        --------
        power

        Examples
        --------
        >>> import linmod
        >>> groups = {"g": ["a", "a", "b", "b"], "y": [1.0, 2.0, 2.0, 4.0]}
        >>> linmod.OLS("y ~ g", groups).fit().sample_size("g[T.b]", effect=0.5, scale=1)
        128
        """
        constraints = self._constraints(hypothesis)
        return power_curve(self._estimate, constraints, effect, scale, alpha).nobs_for(power)

    # Predictions.

    @checked
    def predict(self, exog: Any = None, transform: bool = True, *, unseen: str = "raise") -> Vector:
        """The predicted mean of the response, for each row of new data.

        A row with a missing value gets NaN. So does a row whose mean the fitted data do not
        determine, with a warning.

        Parameters
        ----------
        exog : frame, dict or array, optional
            New rows, with the columns that the formula's right side uses. For a model made from
            arrays, rows like those of X. By default, the fitted rows.
        transform : bool
            If False, `exog` holds rows of the design matrix, as `model.exog` does.
        unseen : {"raise", "nan"}
            Whether a level of a factor that the fit did not see raises an error or gives NaN.

        Returns
        -------
        Series
            A prediction for each row. It is an array for a model made from arrays, and is lazy for
            Dask data or `Chunks`. For the formula `log(y) ~ x`, it predicts log(y).

        See Also
        --------
        get_prediction : Also gives standard errors and intervals.

        Examples
        --------
        >>> import linmod
        >>> fit = linmod.OLS("stack_loss ~ air_flow", linmod.datasets.load("stackloss")).fit()
        >>> fit.predict({"air_flow": [60, 70]}).round(2).tolist()
        [17.09, 27.29]
        """
        if not self._is_design(exog, transform, unseen):
            return super().predict(exog, unseen=unseen)
        rows = read_design_rows(self._specification, exog)
        values = rows.means(self._estimate)[0].values
        return pd.Series(values, rows.frame.labels) if rows.frame.has_labels else values

    @checked
    def get_prediction(
        self,
        exog: Any = None,
        transform: bool = True,
        weights: Any = None,
        row_labels: Any = None,
        *,
        unseen: str = "raise",
    ) -> PredictionResults:
        """Predictions with their standard errors, confidence intervals and prediction intervals.

        Parameters
        ----------
        exog, transform, unseen
            As for `predict`.
        weights : number, str, array or Series, optional
            The weights of the new observations, on the scale of the fitted weights. They affect
            only the intervals for new observations. By default they come from the model's weights
            column, if the new data have it.
        row_labels : sequence, optional
            A label for each row, in place of its own.

        Returns
        -------
        PredictionResults
            Its `summary_frame()` has a row for each prediction.

        Examples
        --------
        >>> import linmod
        >>> fit = linmod.OLS("stack_loss ~ air_flow", linmod.datasets.load("stackloss")).fit()
        >>> fit.get_prediction({"air_flow": [60]}).summary_frame().round(2)
            mean  mean_se  mean_ci_lower  mean_ci_upper  obs_ci_lower  obs_ci_upper
        0  17.09      0.9          15.21          18.96          8.31         25.87
        """
        if self._is_design(exog, transform, unseen):
            rows = read_design_rows(self._specification, exog)
            means, is_estimable = rows.means(self._estimate)
            # Columns of the design are not those of the data, so they cannot give weights.
            errors = self._new_errors(rows.frame.holding({}), weights, means.values)
            found = Predictions(
                means=means, is_estimable=is_estimable, errors=errors, labels=rows.frame.labels
            )
            return PredictionResults(found.relabelled(row_labels))
        if row_labels is not None and is_partitioned(exog):
            raise OptionError("Data in partitions keep their own labels. Leave out row_labels.")
        unseen = choose("unseen", unseen, ("raise", "nan"))
        return self._prediction_results(
            exog, lambda frame: self._predictions(frame, weights, unseen).relabelled(row_labels)
        )

    def _is_design(self, exog: Any, transform: bool, unseen: str) -> bool:
        """Whether new data bypass a formula. A model from arrays has none to bypass."""
        choose("unseen", unseen, ("raise", "nan"))
        return not flag("transform", transform) and exog is not None and self.formula is not None

    @checked
    def smoother_weights(self, exog: Any) -> Matrix:
        """How much each observed response contributes to the prediction at some new rows.

        Parameters
        ----------
        exog : frame, dict or array
            The new rows, as for `predict`.

        Returns
        -------
        DataFrame
            A matrix W, with a row for each new row and a column for each fitted row. The
            predictions are `W @ y`. With an offset, subtract it from y first, and then add the new
            rows' offset. W is an array for a model made from arrays.

        Examples
        --------
        >>> import linmod
        >>> fit = linmod.OLS("y ~ x", {"x": [1, 2, 3], "y": [2, 3, 5]}).fit()
        >>> fit.smoother_weights({"x": [3]}).round(2)
              0     1     2
        0 -0.17  0.33  0.83
        """
        new = self._encode(self._specification.new_frame(exog), "raise")
        weights = geometry.smoother_weights(self._estimate, new)
        labels = self._estimate.sample.rows.labels
        return self._specification.labelled(weights, new.frame.labels, labels.copy())

    # Other models.

    @checked
    def drop1(self) -> pd.DataFrame:
        """What dropping each term would do to the fit.

        A term that is part of an interaction in the model is not listed.

        Returns
        -------
        Table
            A first row, `<none>`, for the model itself, and then a row for each term.

            - `df`, `sum_sq`: the term's degrees of freedom, and the rise in `ssr` without it.
            - `ssr`, `aic`, `bic`: the values for the model without the term.
            - `F`, `PR(>F)`: the test of the term, and its p-value.

        See Also
        --------
        add1, anova, stepwise

        Examples
        --------
        >>> import linmod
        >>> fit = linmod.OLS("stack_loss ~ .", linmod.datasets.load("stackloss")).fit()
        >>> fit.drop1()[["sum_sq", "aic", "F"]].round(1)
                    sum_sq    aic     F
        <none>         NaN  112.6   NaN
        air_flow     296.2  131.1  28.2
        water_temp   130.3  122.1  12.4
        acid_conc     10.0  111.7   0.9
        """
        return drop_table(self._estimate)

    @checked
    def add1(self, terms: str | list[str]) -> pd.DataFrame:
        """What adding each of some terms would do to the fit.

        An interaction is listed only if the terms that it contains are in the model.

        Parameters
        ----------
        terms : str or list of str
            Such as "z + a", or ".^2" for the interactions of the present terms.

        Returns
        -------
        Table
            A first row, `<none>`, for the model itself, and then a row for each term. The columns
            are those of `drop1`, but they describe the model with the term added.

        See Also
        --------
        drop1, stepwise

        Examples
        --------
        >>> import linmod
        >>> fit = linmod.OLS("stack_loss ~ air_flow", linmod.datasets.load("stackloss")).fit()
        >>> fit.add1("water_temp + acid_conc")["F"].round(2).tolist()
        [nan, 12.42, 0.58]
        """
        return self._additions(*with_added_terms(self.model, self._estimate, terms))

    def _additions(self, larger: Specification, present: Mask) -> pd.DataFrame:
        candidates = Candidates(solve_within(larger.sample, larger.whitener, "auto"), present)
        return add_table(candidates, present, self._estimate.covariance)

    # Diagnostics. Their modules are imported on first use.

    @checked
    def get_influence(self) -> "Influence":
        """Leverage, and how deleting each observation would change the fit.

        Returns
        -------
        Influence
            It has Cook's distance, DFFITS, DFBETAS and more. Its `flagged()` lists the rows that
            stand out.

        See Also
        --------
        outlier_test, augment

        Examples
        --------
        >>> import linmod
        >>> fit = linmod.OLS("stack_loss ~ .", linmod.datasets.load("stackloss")).fit()
        >>> fit.get_influence().flagged()["reason"].to_dict()
        {16: 'outlying in x', 20: 'outlying in y'}
        """
        from linmod.diagnostics.deletion import Deletion
        from linmod.diagnostics.influence import Influence

        return Influence(Deletion.of(self._estimate))

    @checked
    def residuals(self, kind: str = "raw") -> Vector:
        """The residuals, on one of several scales.

        Below, e is the response minus the fitted value, and r is `wresid`, which is e if there are
        no weights. s is the residual standard deviation, and h is the row's leverage. The equations
        are for independent errors.

        Parameters
        ----------
        kind : {"raw", "whitened", "standardized", "internal", "external", "deleted"}
            Which residual to give.

            - "raw": e.
            - "whitened": r.
            - "standardized": `r / s`.
            - "internal", or "studentized": `r / (s sqrt(1 - h))`. R calls it `rstandard`.
            - "external", or "jackknife": the same, with s from the fit without that row. R calls it
              `rstudent`. Use it to look for outliers.
            - "deleted": `e / (1 - h)`, the error in predicting the row from all the others.

        Returns
        -------
        Series
            A residual for each row used, or an array for a model made from arrays.

        Examples
        --------
        >>> import linmod
        >>> fit = linmod.OLS("stack_loss ~ air_flow", linmod.datasets.load("stackloss")).fit()
        >>> fit.residuals("external").head(3).round(2).tolist()
        [1.32, -0.14, 1.26]
        """
        kind = choose("kind", kind, RESIDUAL_KINDS)
        if kind in _RESIDUALS:
            return self._by_row(getattr(self.get_influence(), _RESIDUALS[kind]))
        if kind == "standardized":
            return self._by_row(ratio(self.wresid, np.sqrt(self._estimate.scale)))
        return self.resid if kind == "raw" else self.wresid

    @property
    def resid_pearson(self) -> Vector:
        """statsmodels' name for the standardized residuals: `wresid / sqrt(scale)`."""
        return self.residuals("standardized")

    @checked
    def partial_residuals(self) -> pd.DataFrame:
        """The partial residuals: each term's contribution to the fit, plus the residual.

        Plotted against a predictor, they show the shape of its effect.

        Returns
        -------
        DataFrame
            A row for each row used, and a column for each term. If the model has an intercept, each
            contribution is centred at zero.

        See Also
        --------
        plots.partial_residual

        Examples
        --------
        >>> import linmod
        >>> fit = linmod.OLS("stack_loss ~ .", linmod.datasets.load("stackloss")).fit()
        >>> fit.partial_residuals().head(2).round(1)
           air_flow  water_temp  acid_conc
        0      17.2        10.9        2.8
        1      12.1         5.7       -2.2
        """
        from linmod.diagnostics.partial import term_contribution

        fit = self._estimate
        columns = {t.label: term_contribution(fit, t) + fit.residuals for t in fit.layout.terms}
        return pd.DataFrame(columns, fit.sample.rows.labels.copy())

    @checked
    def outlier_test(
        self,
        method: str = "bonf",
        alpha: float = 0.05,
        *,
        order: bool = False,
        cutoff: float | None = None,
    ) -> Matrix:
        """Test whether each row is an outlier, allowing for the number of rows tested.

        Each row's externally studentized residual is compared with t on `df_resid - 1` df.

        Parameters
        ----------
        method : {"bonf", "sidak", "holm", "holm-sidak", "fdr_bh"}
            How to adjust the p-values. "bonf" is Bonferroni's method. "fdr_bh" is Benjamini and
            Hochberg's, which controls the false discovery rate.
        alpha : float
            As in statsmodels, it does not change these adjusted p-values; see `cutoff`.
        order : bool
            Put the most extreme rows first.
        cutoff : float, optional
            Keep only rows whose adjusted p-value is below this.

        Returns
        -------
        DataFrame
            A row for each row used, with `student_resid`, its p-value `unadj_p`, and the adjusted
            p-value in a column such as `bonf(p)`. For a model made from arrays it is an array,
            unless `order` or `cutoff` is given.

        See Also
        --------
        residuals, get_influence

        Examples
        --------
        >>> import linmod
        >>> fit = linmod.OLS("stack_loss ~ .", linmod.datasets.load("stackloss")).fit()
        >>> fit.outlier_test(order=True).head(1).round(3)
            student_resid  unadj_p  bonf(p)
        20          -3.33    0.004    0.089
        """
        from linmod.diagnostics.deletion import Deletion
        from linmod.diagnostics.outliers import outlier_table

        probability("alpha", alpha)
        table = outlier_table(Deletion.of(self._estimate), method, order, cutoff)
        if order or cutoff is not None:
            return table
        return self._specification.labelled(table.to_numpy(), table.index, table.columns)

    def _row_measures(self) -> dict[str, Floats]:
        from linmod.diagnostics.deletion import Deletion

        return super()._row_measures() | Deletion.of(self._estimate).measures()

    @checked
    def vif(self) -> pd.DataFrame:
        """The variance inflation factor (VIF) of each term, a measure of collinearity.

        A column's VIF is `1 / (1 - R²)`, where R² comes from regressing it on the other columns. It
        says how many times larger the coefficient's variance is than it would be with uncorrelated
        columns.

        Returns
        -------
        Table
            A row for each term, with these columns:

            - `vif`: the VIF, or the generalized VIF for a term of several columns. It is infinite
              for a term in an exact dependency.
            - `df`: the number of the term's columns.
            - `adjusted`: `vif ** (1 / (2 df))`, the inflation of the standard errors. It can be
              compared between terms of any size.

        See Also
        --------
        collinearity

        Examples
        --------
        >>> import linmod
        >>> fit = linmod.OLS("stack_loss ~ .", linmod.datasets.load("stackloss")).fit()
        >>> fit.vif()["vif"].round(1).to_dict()
        {'air_flow': 2.9, 'water_temp': 2.6, 'acid_conc': 1.3}
        """
        from linmod.diagnostics.collinearity import vif_table

        return vif_table(self._estimate)

    @checked
    def collinearity(self, center: bool = False) -> "Collinearity":
        """Find which columns of the design are nearly combinations of each other.

        Parameters
        ----------
        center : bool
            True centres the columns before finding the condition indices. By default they are not
            centred, as Belsley advises.

        Returns
        -------
        Collinearity
            It has the condition indices, variance proportions, principal components and
            correlations.

        See Also
        --------
        vif

        Examples
        --------
        >>> import linmod
        >>> fit = linmod.OLS("stack_loss ~ .", linmod.datasets.load("stackloss")).fit()
        >>> fit.collinearity().condition_indices.round(1).tolist()
        [1.0, 15.7, 29.1, 50.1]
        """
        from linmod.diagnostics.collinearity import Collinearity

        return Collinearity(self._estimate, flag("center", center))

    @checked
    def diagnose(self, *, order_by: Any = None) -> "Diagnosis":
        """Check the model's assumptions, and try the remedies for any faults.

        Parameters
        ----------
        order_by : str, array or Series, optional
            The time of each row, for the check of independence; by default, the rows' own order.

        Returns
        -------
        Diagnosis
            A report to print. Its `concerns` and `cautions` name the checks that found something.
            Its `table` has a row for each check, and its `remedies` a row for each remedy that was
            tried.

        Examples
        --------
        >>> import linmod
        >>> linmod.OLS("employed ~ .", linmod.datasets.load("longley")).fit().diagnose().concerns
        ['collinearity']
        """
        from linmod.diagnostics import Diagnosis
        from linmod.diagnostics.checks import subjects

        # A remedy is tried through the same public names that it is printed with.
        return Diagnosis(subjects.least_squares(self, order_by, import_module("linmod")))

    @checked
    def plot(self) -> "Figure":
        """Draw the standard diagnostic plots, as `linmod.plots.panel` does.

        Returns
        -------
        matplotlib Figure
            Four panels: residuals against fitted values, a normal Q-Q plot, scale against location,
            and residuals against leverage.
        """
        from linmod.plots import panel

        return panel(self)

    @checked
    def orthogonalize(self) -> Orthogonalization:
        """Make the columns of the design orthogonal, one after another (Gram-Schmidt).

        Each column is replaced by its residual from a regression on the earlier columns, with the
        model's weights.

        Returns
        -------
        Orthogonalization
            The new columns `Z`, and the matrix `gamma` for which `X = Z @ gamma`. Z leaves out any
            aliased column.

        Examples
        --------
        >>> import linmod
        >>> fit = linmod.OLS("y ~ x", {"x": [1, 2, 6], "y": [2, 3, 5]}).fit()
        >>> fit.orthogonalize().Z.round(2)
           Intercept    x
        0        1.0 -2.0
        1        1.0 -1.0
        2        1.0  3.0
        """
        z, gamma = geometry.orthogonalization(self._estimate)
        kept = self._names.delete(self._estimate.unrestricted.aliasing.columns)
        return Orthogonalization(
            pd.DataFrame(z, self._estimate.sample.rows.labels.copy(), kept),
            pd.DataFrame(gamma, kept.copy(), self._names.copy()),
        )

    # What statsmodels' scripts ask for, where linmod also has a way of its own.

    @property
    def _results(self) -> compatibility.Unlabelled:
        """statsmodels' plots and `OLSInfluence` look for this, and then index by position."""
        fit = self._estimate
        refuse_absorbed(fit, "A function of statsmodels")
        if fit is not fit.unrestricted or fit.whitener.frequencies is not None:
            raise InferenceError(
                "statsmodels' functions know nothing of constraints or frequency weights. Use "
                "get_influence(), get_robustcov_results() or linmod.plots."
            )
        return compatibility.Unlabelled(self)

    def _with_hc(self, variant: int) -> LeastSquaresFit:
        fit, is_own = self._estimate, self.cov_type == f"HC{variant}"
        return fit if is_own else fit.with_covariance(hc_covariance(fit, variant))

    HC0_se, HC1_se, HC2_se, HC3_se = map(_hc_errors, range(4))
    cov_HC0, cov_HC1, cov_HC2, cov_HC3 = map(_hc_matrix, range(4))

    @property
    def normalized_cov_params(self) -> Matrix:
        """`(X'X)⁻¹`, where X is `model.wexog`. Times `scale`, it is the classical covariance."""
        matrix = coefficient_covariance(self._estimate.with_covariance(known_scale(1.0)))
        return self._specification.labelled(matrix, self._names, self._names.copy())

    @property
    def eigenvals(self) -> Floats:
        """The eigenvalues of `X'X`, where X is `model.wexog`, from largest to smallest.

        There is a zero for each aliased column.
        """
        return geometry.eigenvalues(self._estimate)

    @checked
    def wald_test_terms(
        self,
        skip_single: bool = False,
        *,
        combine_terms: str | Sequence[str] | None = None,
        scalar: bool = True,
    ) -> TermTests:
        """Test that all the coefficients of each term are zero, as statsmodels does.

        For a term that is part of an interaction, this hypothesis depends on how the other factors
        are coded. The hypothesis of `anova(3)` does not.

        Parameters
        ----------
        skip_single : bool
            Leave out the terms that have one column.
        combine_terms : str or list of str, optional
            For each text, also test all the coefficients whose labels contain it.
        scalar
            As for `wald_test`.

        Returns
        -------
        TermTests
            Its `table` has a row for each term, with `statistic`, `pvalue`, `df_constraint` and,
            for F tests, `df_denom`.

        See Also
        --------
        anova, wald_test

        Examples
        --------
        >>> import linmod
        >>> fit = linmod.OLS("wage ~ occupation + age", linmod.datasets.load("wages")).fit()
        >>> fit.wald_test_terms().table["df_constraint"].to_dict()
        {'Intercept': 1, 'occupation': 5, 'age': 1}
        """
        texts = [] if combine_terms is None else [str(text) for text in np.ravel(combine_terms)]
        terms = compatibility.term_columns(self._estimate, texts, flag("skip_single", skip_single))
        identity = np.eye(len(self._names))
        tests = {
            label: self.wald_test(identity[columns], scalar=scalar)
            for label, columns in terms.items()
        }
        return compatibility.term_tests(tests, "F" if self.use_t else "chi2")

    @checked
    def t_test_pairwise(
        self, term_name: str, method: str | Sequence[str] = "hs", alpha: float = 0.05
    ) -> PairwiseTests:
        """Test the difference between every two levels of a factor, as statsmodels does.

        If the factor is part of an interaction, this compares its levels where the interaction's
        other columns are zero. `marginal_means(factor).pairwise()` averages over them instead.

        Parameters
        ----------
        term_name : str
            The factor, as in `.terms`.
        method : {"hs", "holm", "bonferroni", "sidak", "fdr_bh"}, or a list of them
            How to adjust the p-values. "hs" is Holm's method with Šidák's bound.
        alpha : float
            The significance level for the `reject` columns. The intervals have confidence
            `1 - alpha`, and are not adjusted.

        Returns
        -------
        PairwiseTests
            Its `result_frame` has a row for each pair. The columns are those of a t test's
            `summary_frame()`, and two for each method, such as `pvalue-hs` and `reject-hs`.

        See Also
        --------
        marginal_means

        Examples
        --------
        >>> import linmod
        >>> fit = linmod.OLS("body_mass_g ~ species", linmod.datasets.load("penguins")).fit()
        >>> fit.t_test_pairwise("species").result_frame["reject-hs"].to_dict()
        {'Chinstrap-Adelie': False, 'Gentoo-Adelie': True, 'Gentoo-Chinstrap': True}
        """
        given = method if isinstance(method, list | tuple) else [method]
        methods = [choose("method", each, (*SINGLE_STEP, *STEPWISE)) for each in given]
        labels, contrasts = compatibility.level_differences(self._estimate, term_name)
        frame = compatibility.pairwise_frame(self.t_test(contrasts), labels, methods, alpha)
        return PairwiseTests(frame, contrasts)

    @checked
    def summary2(
        self,
        yname: str | None = None,
        xname: Sequence[str] | None = None,
        title: str | None = None,
        alpha: float = 0.05,
    ) -> report.FrameSummary:
        """The same report as `summary`, for scripts that use statsmodels' `summary2`.

        Parameters
        ----------
        yname, xname, title, alpha
            As for `summary`.

        Returns
        -------
        Summary
            Its `tables[1]` is a DataFrame of the coefficients.
        """
        summary = self.summary(yname, xname, title, alpha)
        names = list(self._estimate.layout.names if xname is None else xname)
        return report.FrameSummary(summary, self.tidy(alpha).set_axis(names), alpha)


def require_results(value: object) -> RegressionResults:
    if not isinstance(value, RegressionResults):
        raise not_results(value, "the results of OLS, WLS or GLS")
    return value


def least_squares_fit(results: object) -> LeastSquaresFit:
    return require_results(results)._estimate


def compare_results(results: Sequence[RegressionResults]) -> pd.DataFrame:
    return comparison.f_table([least_squares_fit(each) for each in results])


def options_of(results: RegressionResults) -> FitOptions:
    return results._options


def model_with_clusters(results: RegressionResults) -> "LinearModel":
    """The model for refits to start from, so that they see the clusters that this fit saw."""
    return with_specification(
        results.model, replace(results._specification, source=results._source)
    )
