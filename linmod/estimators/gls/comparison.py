"""Comparing fits whose errors have structures, after checking that those are nested."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from linmod.base.specification import Specification
from linmod.core.fit import LeastSquaresFit
from linmod.core.solver import solve
from linmod.design.whitening import Whitener
from linmod.display.frame import Table
from linmod.errors import InferenceError
from linmod.estimators.gls.correlations import CorrelationFamily
from linmod.estimators.gls.estimation import ErrorEstimate
from linmod.estimators.gls.likelihood import ErrorModel
from linmod.estimators.gls.specification import StructuredSpecification
from linmod.estimators.gls.variances import follows_mean
from linmod.inference.comparison import (
    Step,
    check_nested,
    check_same_data,
    compare_in_turn,
    likelihood_columns,
    weigh_alike,
)
from linmod.inference.distributions import chi2_upper_tail
from linmod.inference.hypotheses import imposed_on
from linmod.inference.likelihood import Likelihood, restricted_log_likelihood
from linmod.inference.restriction import restrict
from linmod.inference.result import HypothesisTest
from linmod.types import Floats


@dataclass(frozen=True, eq=False)
class Contender:
    """Any least-squares results, as a comparison sees them."""

    specification: Specification
    fit: LeastSquaresFit
    estimate: ErrorEstimate | None

    @property
    def n_estimated(self) -> int:
        return 0 if self.estimate is None else len(self.estimate.parameters)

    @property
    def n_parameters(self) -> int:
        return self.fit.rank + self.n_estimated

    def likelihood(self, is_reml: bool) -> Likelihood:
        """With nothing estimated, one fit has both kinds of likelihood."""
        return Likelihood.of(self.fit, is_reml=is_reml, n_more=self.n_estimated)

    def errors_at(self, means: Floats) -> ErrorModel:
        if isinstance(self.specification, StructuredSpecification):
            return self.specification.errors_at(means)
        return ErrorModel(self.fit.whitener, None, [], len(means))


def refit(fit: LeastSquaresFit, whitener: Whitener) -> LeastSquaresFit:
    """The same model, with any constraints, under another whitener."""
    solved = solve(fit.sample, whitener, "auto")
    return solved if fit is fit.unrestricted else restrict(solved, imposed_on(fit))


def under_same_errors(small: Contender, large: Contender, title: str) -> LeastSquaresFit:
    """The smaller model with the larger's whitener, if both its mean and its errors are nested."""
    check_same_data(small.fit, large.fit, title)
    inner, outer = (each.errors_at(large.fit.fitted) for each in (small, large))
    if not (_correlation_is_nested(inner, outer) and _variances_are_nested(inner, outer)):
        raise InferenceError(
            f"{title} are not nested: the errors of the smaller are not a special case of the "
            "larger's. Compare such models by .aic or .bic, or each with a model that holds both."
        )
    held = refit(small.fit, large.fit.whitener)
    check_nested(held, large.fit, title)
    return held


def _correlation_is_nested(inner: ErrorModel, outer: ErrorModel) -> bool:
    small, large = inner.correlation, outer.correlation
    if large is None or not large.names:
        return not inner.n_correlations and _correlate_alike(inner, outer)
    if small is not None and _arrange_alike(small, large):
        return small.n_lags <= large.n_lags
    independent = ErrorModel(Whitener(), None, [], inner.n_rows)
    return not inner.n_correlations and _correlate_alike(inner, independent)


def _correlate_alike(first: ErrorModel, second: ErrorModel) -> bool:
    """For correlations that have nothing to estimate."""
    whiteners = [
        ErrorModel(Whitener(correlation=e.known.correlation), e.correlation, [], e.n_rows).whitener(
            np.empty(0)
        )
        for e in (first, second)
    ]
    return weigh_alike(whiteners[0], whiteners[1], first.n_rows)


def _arrange_alike(first: CorrelationFamily, second: CorrelationFamily) -> bool:
    orders = [np.arange(len(f.gaps)) if f.order is None else f.order for f in (first, second)]
    return np.array_equal(orders[0], orders[1]) and np.array_equal(first.gaps, second.gaps)


def _variances_are_nested(inner: ErrorModel, outer: ErrorModel) -> bool:
    """Whether the larger can match the log standard deviations of a random smaller model."""

    def given(errors: ErrorModel) -> Floats:
        precisions = errors.known.precisions
        known = np.zeros(errors.n_rows) if precisions is None else -np.log(precisions) / 2
        return sum((family.offset for family in errors.variances), known)

    counts = [
        np.ones(e.n_rows) if (f := e.known.frequencies) is None else f for e in (inner, outer)
    ]
    own = inner.variance_terms()
    left = given(inner) - given(outer) + own @ np.random.default_rng(0).normal(size=own.shape[1])
    terms = sparse.hstack([sparse.csr_array(np.ones((len(left), 1))), outer.variance_terms()])
    cross = (terms.T @ terms).toarray()
    for _ in range(2):
        left = left - terms @ np.linalg.lstsq(cross, terms.T @ left, rcond=None)[0]
    return np.array_equal(counts[0], counts[1]) and bool(np.abs(left).max() < 1e-8)


def _uses_reml(contenders: Sequence[Contender]) -> bool:
    for each in contenders:
        if not each.fit.covariance.is_classical:
            raise InferenceError(
                "The likelihood-ratio test assumes that the structure of the errors is right, but "
                f"a fit has cov_type={each.fit.covariance.name!r}. Use f_test() or "
                "compare_f_test(), which follow the covariance."
            )
        if each.estimate is not None and not each.estimate.is_converged:
            raise InferenceError(
                "A fit has not converged, so its likelihood is not the greatest. Raise maxiter, or "
                "simplify its structure."
            )
    estimates = [each.estimate for each in contenders if each.estimate is not None]
    methods = {each.is_reml for each in estimates if each.parameters}
    if len(methods) > 1:
        raise InferenceError(
            "One fit is by REML and another by ML, so their likelihoods cannot be compared. Fit "
            "them with the same reml=."
        )
    return any(methods or (each.is_reml for each in estimates))


def likelihood_ratio_test(
    small: Contender, large: Contender, title: str, null: str, is_reml: bool | None = None
) -> HypothesisTest:
    is_reml = _uses_reml([small, large]) if is_reml is None else is_reml
    if is_reml and small.fit.rank != large.fit.rank:
        raise InferenceError(
            f"{title} have different fixed effects, so their REML likelihoods are those of "
            "different data. Fit with reml=False, or use f_test() or compare_f_test()."
        )
    held = under_same_errors(small, large, title)
    if is_reml and abs(restricted_log_likelihood(held) - large.likelihood(True).value) > 1e-5:
        raise InferenceError(
            f"{title} code their fixed effects differently, which shifts the REML likelihood. Fit "
            "both with the same formula."
        )
    structures = () if small.estimate is None else small.estimate.structures
    if held.rank < large.fit.rank and any(map(follows_mean, structures)):
        raise InferenceError(
            "With a variance that follows the fitted mean, the coefficients do not maximize the "
            "likelihood, so its ratio cannot test them. Use f_test() or compare_f_test()."
        )
    df = large.n_parameters - small.n_parameters
    statistic = np.float64(
        max(2 * (large.likelihood(is_reml).value - small.likelihood(is_reml).value), 0.0)
    )
    p_value = chi2_upper_tail(statistic, df or np.nan)[()]
    facts = (("Likelihood", "REML" if is_reml else "ML"),)
    return HypothesisTest(
        "Likelihood-ratio test", null, statistic, p_value, "chi2", df, None, facts
    )


def likelihood_table(contenders: Sequence[Contender]) -> Table:
    """Each model against the one before it."""
    is_reml = _uses_reml(contenders)

    def step(small: Contender, large: Contender, title: str) -> Step:
        test = likelihood_ratio_test(small, large, title, "", is_reml)
        return Step(float(test.df), float(test.statistic), float(test.pvalue))

    steps = compare_in_turn(contenders, lambda each: each.n_parameters, step)
    columns = likelihood_columns([each.likelihood(is_reml) for each in contenders], steps)
    title = f"Each model against the one before it, by {'REML' if is_reml else 'ML'} likelihood"
    return Table(columns, dtype=float, title=title)
