"""The results of GLS with a structure of the errors."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self, cast

import pandas as pd

from linmod.base.model import Model, specification_of, with_specification
from linmod.base.records import SavedModel
from linmod.base.results import Nesting
from linmod.base.sampling import Sampling
from linmod.base.specification import Specification
from linmod.base.summary import SummaryParts
from linmod.core.fit import LeastSquaresFit
from linmod.core.solver import solve
from linmod.design.data.frames import Frame
from linmod.design.records.expressions import Functions
from linmod.design.whitening import Whitener
from linmod.errors import InferenceError, OptionError
from linmod.estimators.gls import comparison, report
from linmod.estimators.gls.estimation import (
    ErrorEstimate,
    Estimation,
    StructureCovariance,
    estimate,
)
from linmod.estimators.gls.family import as_saved
from linmod.estimators.gls.prediction import structured_errors
from linmod.estimators.gls.specification import StructuredSpecification
from linmod.estimators.gls.structures import Structure
from linmod.estimators.linear.models import LinearModel
from linmod.estimators.linear.results import (
    RegressionResults,
    least_squares_fit,
    model_with_clusters,
    options_of,
)
from linmod.inference.comparison import f_table
from linmod.inference.covariance_types import FitOptions, with_covariance
from linmod.inference.estimates import NewErrors
from linmod.inference.hypotheses import imposed_on, restrict
from linmod.inference.likelihood import Likelihood
from linmod.inference.result import HypothesisTest
from linmod.options import checked
from linmod.records.typed import require
from linmod.types import Floats, Mask


@dataclass(frozen=True)
class GLSDetails:
    fit_options: FitOptions
    errors: ErrorEstimate


def without_rows(errors: ErrorEstimate) -> ErrorEstimate:
    return replace(errors, structures=tuple(map(as_saved, errors.structures)))


class GLSResults(RegressionResults):
    """A GLS fit with a structure of the errors. It has all that `RegressionResults` has.

    Standard errors and diagnostics treat the estimated structure as known. So do the degrees of
    freedom, unless they are Satterthwaite's; see `GLS.fit`. `update` and `restrict` estimate the
    structure afresh.

    `llf` is the restricted likelihood for REML. `aic` and `bic` count the estimated parameters of
    the structure, and by REML `bic` takes `df_resid` for n. With Satterthwaite's df, each F of
    `anova` has its own `df_denom`. Errors clustered on the structure's groups hold even if the
    structure is wrong.

    Examples
    --------
    >>> import linmod
    >>> economy = linmod.datasets.load("longley")
    >>> fit = linmod.GLS("employed ~ gnp", economy, sigma=linmod.AR1(time="year")).fit()
    >>> fit.compare_lr_test(linmod.OLS("employed ~ gnp", economy).fit())[2]
    1.0
    """

    _specification: StructuredSpecification
    _details: GLSDetails
    #: The classical covariance with Satterthwaite's df, if those apply. A file does not keep it.
    _classical: StructureCovariance | None = None
    _GLANCE = (*RegressionResults._GLANCE, "reml", "converged")
    _DETAILS = GLSDetails

    @classmethod
    def _from_record(cls, model: Model, saved: SavedModel, functions: Functions) -> Self:
        require(
            isinstance(specification_of(model), StructuredSpecification), "the model and results"
        )
        return super()._from_record(model, saved, functions)

    def _details_to_save(self) -> GLSDetails:
        return GLSDetails(self._options.with_groups(None), without_rows(self._errors))

    @property
    def _options(self) -> FitOptions:
        return self._details.fit_options

    @property
    def _errors(self) -> ErrorEstimate:
        return self._details.errors

    @cached_property
    def _likelihood(self) -> Likelihood:
        found = self._errors
        return Likelihood.of(self._estimate, is_reml=found.is_reml, n_more=len(found.parameters))

    def _summary_parts(self, names: Sequence[str], alpha: float) -> SummaryParts:
        plain = super()._summary_parts(names, alpha)
        return report.with_structure(plain, self._errors, self._likelihood, alpha)

    def _nesting(self) -> Nesting:
        if not self._errors.parameters:
            return super()._nesting()

        def compare(fits: Sequence[RegressionResults]) -> pd.DataFrame:
            return comparison.likelihood_table([_compared_fit(each) for each in fits])

        return Nesting(results=self, compare=compare, tests=(), precedence=1)

    def _sampling(self) -> Sampling:
        groups = self._specification.correlated_groups()
        is_estimated = bool(self._errors.parameters) or self._estimate.whitener.follows_mean
        return replace(super()._sampling(), groups=groups, estimates_whitener=is_estimated)

    def _covaried(self, fit: LeastSquaresFit, options: FitOptions) -> "GLSResults":
        classical, own = self._classical, self._estimate.covariance
        if classical is None and isinstance(own, StructureCovariance):
            classical = replace(own, df=self.df_resid, t_df=None)
        fit, source = with_covariance(fit, options, self._source)
        is_lost = classical is None and not fit.sample.has_rows and not own.is_classical
        if is_lost and fit.covariance.is_classical and _has_ratios(self._errors):
            raise InferenceError(
                f"A saved fit with cov_type={self.cov_type!r} does not hold what Satterthwaite's "
                "df need. Fit the model again."
            )
        plain = RegressionResults(self.model, fit, options, source)
        return _with_structure(plain, self._errors, classical)

    def _new_errors(self, frame: Frame | None, weights: Any, means: Floats) -> NewErrors:
        covariance, structures = self._estimate.covariance, self._errors.structures
        return structured_errors(self._specification, covariance, structures, frame, weights, means)

    @property
    def sigma(self) -> Structure | None:
        """The structure of the errors with its estimates, as in `fit.sigma.rho`, or else None.

        Give it to another model as `sigma=` to hold the estimates fixed there.
        """
        return self._errors.sigma

    @property
    def reml(self) -> bool:
        """True if the fit used restricted maximum likelihood (REML), and False for ordinary ML."""
        return self._errors.is_reml

    @property
    def converged(self) -> bool:
        """Whether the search for the parameters of the structure finished."""
        return self._errors.is_converged

    @property
    def on_boundary(self) -> bool:
        """Whether a parameter of the structure is at an end of its range."""
        return any(parameter.is_on_boundary for parameter in self._errors.parameters)

    @checked
    def sigma_conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Confidence intervals for the estimated parameters of the errors.

        Parameters
        ----------
        alpha : float
            The intervals have confidence `1 - alpha`, so 0.05 gives 95%.

        Returns
        -------
        Table
            A row for each parameter, and one for the residual standard deviation σ. The columns are
            `estimate`, `std_error`, `lower` and `upper`. The limits stay within each parameter's
            range, and are NaN if the estimate is at an end of that range.

        Examples
        --------
        >>> import linmod
        >>> economy = linmod.datasets.load("longley")
        >>> fit = linmod.GLS("employed ~ gnp", economy, sigma=linmod.AR1()).fit()
        >>> fit.sigma_conf_int().index.tolist()
        ['rho', 'residual_sd']
        """
        return report.intervals(self._errors, alpha)

    @checked
    def scale_conf_int(self, alpha: float = 0.05) -> tuple[float, float]:
        """A confidence interval for the error variance σ², allowing for the estimated structure.

        Parameters
        ----------
        alpha : float
            The intervals have confidence `1 - alpha`, so 0.05 gives 95%.

        Returns
        -------
        tuple of float
            The lower and upper limits.

        See Also
        --------
        sigma_conf_int
        """
        if not self._errors.parameters or not self._estimate.covariance.is_classical:
            return super().scale_conf_int(alpha)
        low, high = self.sigma_conf_int(alpha)[["lower", "upper"]].iloc[-1] ** 2
        return float(low), float(high)

    @checked
    def restrict(self, hypothesis: Any) -> "GLSResults":
        """Fit the model under constraints on its coefficients, and estimate the structure again.

        Parameters
        ----------
        hypothesis : str, list of str, array, dict or (array, array)
            The constraints, written as for `f_test`.

        Returns
        -------
        GLSResults
            The constrained fit.
        """
        constraints = imposed_on(restrict(self._estimate, self._constraints(hypothesis)))
        method = self._options.method.replace("pinv", "svd")

        def constrained(whitener: Whitener) -> LeastSquaresFit:
            return restrict(solve(self._estimate.sample, whitener, method), constraints)

        model, found = _estimated(self.model, constrained)
        fit, source = with_covariance(constrained(found.whitener), self._options, self._source)
        return _finished(RegressionResults(model, fit, self._options, source), found)

    @checked
    def compare_f_test(self, restricted: RegressionResults) -> tuple[float, float, float]:
        """Test this fit against one with fewer terms, by an F test.

        The test is that of `RegressionResults.compare_f_test`, with both models under this fit's
        estimated structure.

        Parameters
        ----------
        restricted : GLSResults
            The smaller model, fitted to the same rows with the same kind of structure.

        Returns
        -------
        tuple of float
            The F statistic, its p-value, and the number of coefficients tested.

        See Also
        --------
        lr_test : Also compares structures.
        """
        self._check_is_larger(restricted)
        small, large = _compared_fit(restricted), _compared_fit(self)
        if small.n_estimated != large.n_estimated:
            raise InferenceError(
                "An F test compares fixed effects under one structure of the errors, but these "
                "models have different ones. Use compare_lr_test()."
            )
        held = comparison.under_same_errors(small, large, "The two models")
        row = f_table([held.with_covariance(small.fit.covariance), self._estimate]).iloc[1]
        return float(row["F"]), float(row["Pr(>F)"]), float(row["df_diff"])

    @checked
    def lr_test(self, hypothesis: Any) -> HypothesisTest:
        """Test a hypothesis, or a smaller fit, by the likelihood ratio.

        The statistic is twice the difference between the two log-likelihoods. It is compared with
        χ², whose df count the parameters that are removed.

        Parameters
        ----------
        hypothesis : str, list of str, array, dict or results
            Constraints, written as for `f_test`, or a smaller fit. That fit may have a simpler
            structure or none. To test constraints, or a fit with fewer terms, fit with
            `reml=False`.

        Returns
        -------
        HypothesisTest
            It has the `statistic`, its `df`, and the `pvalue`.

        See Also
        --------
        compare_f_test, anova_lm

        Examples
        --------
        >>> import linmod
        >>> longley = linmod.datasets.load("longley")
        >>> fit = linmod.GLS("employed ~ gnp", longley, sigma=linmod.AR1(time="year")).fit()
        >>> fit.lr_test(linmod.OLS("employed ~ gnp", longley).fit()).evidence()
        'chi-squared = 1.24 on 1 df, p = 0.2659'
        """
        if not self._errors.parameters and self._estimate.covariance.has_known_scale:
            return super().lr_test(hypothesis)
        if isinstance(hypothesis, RegressionResults):
            smaller, null, title = hypothesis, "The smaller model holds", "The two models"
        else:
            smaller, title = self.restrict(hypothesis), "The model and the hypothesis"
            null = ", ".join(self._constraints(hypothesis).statements())
        small, large = _compared_fit(smaller), _compared_fit(self)
        if small.n_parameters > large.n_parameters:
            raise InferenceError(
                "The restricted model has more parameters than this one. Call the test on the "
                "larger model, and pass the smaller."
            )
        return comparison.likelihood_ratio_test(small, large, title, null)

    @checked
    def drop1(self) -> pd.DataFrame:
        """What dropping each term would do to the fit.

        Returns
        -------
        Table
            The rows and columns of `RegressionResults.drop1`. The F tests hold this fit's structure
            fixed. For `aic` and `bic`, each model's structure is estimated again, by maximum
            likelihood.
        """
        if self._estimate is not self._estimate.unrestricted:
            raise InferenceError(
                "drop1() refits models that the constraints may not suit. Use anova(2)."
            )
        return comparison.with_refitted_criteria(self._specification, super().drop1())

    def _additions(self, larger: Specification, present: Mask) -> pd.DataFrame:
        assert isinstance(larger, StructuredSpecification)
        return comparison.additions(larger, present, self._estimate.covariance)


def fit_structured(model: LinearModel, **options: Any) -> GLSResults:
    sample = specification_of(model).sample
    model, found = _estimated(model, lambda whitener: solve(sample, whitener, "auto"))
    return _finished(LinearModel.fit(model, **options), found)


def errors_of(results: object) -> ErrorEstimate | None:
    """The structure of the errors, with its estimates, of any results that have one."""
    return results._errors if isinstance(results, GLSResults) else None


def _estimated(
    model: LinearModel, solver: Callable[[Whitener], LeastSquaresFit]
) -> tuple[LinearModel, Estimation]:
    specification = cast(StructuredSpecification, specification_of(model))
    found = estimate(specification, solver)
    return with_specification(model, replace(specification, whitener=found.whitener)), found


def _finished(plain: RegressionResults, found: Estimation) -> GLSResults:
    fit = least_squares_fit(plain)
    errors = found.record(fit)
    report.warn_about(errors)
    df = cast(StructuredSpecification, specification_of(plain.model)).df
    is_satterthwaite = _has_ratios(errors) if df is None else df == "satterthwaite"
    classical = StructureCovariance.of(fit, found) if is_satterthwaite else None
    return _with_structure(plain, errors, classical)


def _with_structure(
    plain: RegressionResults, errors: ErrorEstimate, classical: StructureCovariance | None
) -> GLSResults:
    """`plain` is the fit that takes the estimated structure as known."""
    fit, source = least_squares_fit(plain), specification_of(model_with_clusters(plain)).source
    if fit.covariance.name == "HAC" and fit.whitener.order is not None:
        raise OptionError(
            "HAC takes the rows as they lie, but they are not in the structure's order. Sort "
            "the data by group and time, or cluster on the groups."
        )
    if classical is not None and fit.covariance.is_classical:
        fit = fit.with_covariance(classical if fit.covariance.uses_t else classical.for_z_tests())
    results = GLSResults(plain.model, fit, GLSDetails(options_of(plain), errors), source)
    results._classical = classical
    return results


def _has_ratios(errors: ErrorEstimate) -> bool:
    """Whether groups have variances of their own, each of which may rest on few rows."""
    return any(parameter.name.startswith("ratio[") for parameter in errors.parameters)


def _compared_fit(results: RegressionResults) -> comparison.ComparedFit:
    fit = least_squares_fit(results)
    return comparison.ComparedFit(specification_of(results.model), fit, errors_of(results))
