"""Comparing fits whose errors have structures: nested models, and one term more or fewer."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy import sparse

from linmod.base.refit import Change, with_terms
from linmod.base.specification import Specification
from linmod.core.estimate import Covariance
from linmod.core.fit import LeastSquaresFit
from linmod.core.solver import solve
from linmod.design.whitening import Whitener
from linmod.display.frame import Table
from linmod.display.progress import shown
from linmod.errors import ConvergenceWarning, DataError, InferenceError, InferenceWarning, warn
from linmod.estimators.gls import report
from linmod.estimators.gls.correlations import CorrelationFamily
from linmod.estimators.gls.estimation import (
    ErrorEstimate,
    Estimation,
    StructureCovariance,
    estimate,
)
from linmod.estimators.gls.likelihood import ErrorModel
from linmod.estimators.gls.specification import StructuredSpecification
from linmod.estimators.gls.variances import follows_mean
from linmod.estimators.linear.single_terms import add_table
from linmod.inference.anova import term_subspaces
from linmod.inference.candidates import Candidates
from linmod.inference.comparison import (
    Step,
    check_nested,
    check_same_data,
    compare_in_turn,
    likelihood_columns,
    weigh_alike,
)
from linmod.inference.distributions import chi2_upper_tail, f_upper_tail
from linmod.inference.hypotheses import imposed_on, restrict
from linmod.inference.likelihood import Likelihood, restricted_log_likelihood
from linmod.inference.result import HypothesisTest
from linmod.types import Floats, Mask


@dataclass(frozen=True, eq=False)
class ComparedFit:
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


def under_same_errors(small: ComparedFit, large: ComparedFit, title: str) -> LeastSquaresFit:
    """The smaller model with the larger's whitener, if both its mean and its errors are nested."""
    check_same_data(small.fit, large.fit, title)
    check_errors_nested(small.specification, large.specification, large.fit.fitted, title)
    held = solve(small.fit.sample, large.fit.whitener, "auto")
    if small.fit is not small.fit.unrestricted:
        held = restrict(held, imposed_on(small.fit))
    check_nested(held, large.fit, title)
    return held


def check_errors_nested(
    small: Specification, large: Specification, means: Floats, title: str
) -> None:
    inner, outer = (
        each.errors_at(means)
        if isinstance(each, StructuredSpecification)
        else ErrorModel(each.whitener, None, [], len(means))
        for each in (small, large)
    )
    if not (_correlation_is_nested(inner, outer) and _variances_are_nested(inner, outer)):
        raise InferenceError(
            f"{title} are not nested: the errors of the smaller are not a special case of the "
            "larger's. Compare such models by .aic or .bic, or each with a model that holds both."
        )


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
    one, other = (
        replace(errors, known=Whitener(correlation=errors.known.correlation), variances=[])
        for errors in (first, second)
    )
    return weigh_alike(one.whitener(np.empty(0)), other.whitener(np.empty(0)), first.n_rows)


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


def _uses_reml(fits: Sequence[ComparedFit]) -> bool:
    for each in fits:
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
    estimates = [each.estimate for each in fits if each.estimate is not None]
    methods = {each.is_reml for each in estimates if each.parameters}
    if len(methods) > 1:
        raise InferenceError(
            "One fit is by REML and another by ML, so their likelihoods cannot be compared. Fit "
            "them with the same reml=."
        )
    return any(methods or (each.is_reml for each in estimates))


def likelihood_ratio_test(
    small: ComparedFit, large: ComparedFit, title: str, null: str, is_reml: bool | None = None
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
    gain = large.likelihood(is_reml).value - small.likelihood(is_reml).value
    statistic = np.float64(max(2 * gain, 0.0))
    p_value = chi2_upper_tail(statistic, df or np.nan)[()]
    facts = (("Likelihood", "REML" if is_reml else "ML"),)
    return HypothesisTest(
        "Likelihood-ratio test", null, statistic, p_value, "chi2", df, None, facts
    )


def likelihood_table(fits: Sequence[ComparedFit]) -> Table:
    """Each model against the one before it."""
    is_reml = _uses_reml(fits)

    def step(small: ComparedFit, large: ComparedFit, title: str) -> Step:
        test = likelihood_ratio_test(small, large, title, "", is_reml)
        return Step(float(test.df), float(test.statistic), float(test.pvalue))

    steps = compare_in_turn(fits, lambda each: each.n_parameters, step)
    columns = likelihood_columns([each.likelihood(is_reml) for each in fits], steps)
    title = f"Each model against the one before it, by {'REML' if is_reml else 'ML'} likelihood"
    return Table(columns, dtype=float, title=title)


class _Refits:
    """Fits the rows of one table, and keeps what is doubtful about each."""

    def __init__(self, whole: StructuredSpecification) -> None:
        self._whole = whole
        self.labels = np.array([t.label for t in whole.sample.design.layout.terms], dtype=object)
        self._rows_by_doubt: dict[str, dict[str, None]] = {}
        self._have_converged = True

    def fit(
        self, row: str, chosen: Mask, is_reml: bool | None
    ) -> tuple[LeastSquaresFit, Estimation] | None:
        """The model of the chosen terms; None if its structure has no estimate."""
        formula, model = self._whole.sample.formula, self._whole
        if not chosen.all():
            model = model.restated(Change(formula=with_terms(formula, chosen), keeps_rows=True))
        sample = model.sample
        try:
            found = estimate(replace(model, is_reml=is_reml), lambda w: solve(sample, w, "auto"))
        except (DataError, InferenceError) as error:
            self._rows_by_doubt.setdefault(f"Its figures are NaN. {error}", {})[row] = None
            return None
        fit = solve(sample, found.whitener, "auto")
        if doubts := report.doubts(found.record(fit)):
            self._rows_by_doubt.setdefault(doubts, {})[row] = None
        self._have_converged &= found.optimum.is_converged
        return (fit, found) if found.optimum.is_converged else None

    def criteria(self, row: str, chosen: Mask) -> tuple[float, float]:
        """AIC and BIC by ML, since REML cannot compare fixed effects."""
        if (refit := self.fit(row, chosen, False)) is None:
            return np.nan, np.nan
        likelihood = Likelihood.of(refit[0], n_more=len(refit[1].errors.names))
        return likelihood.aic, likelihood.bic

    def with_doubts(self, table: pd.DataFrame) -> pd.DataFrame:
        notes = [
            f"In the refit for {', '.join(rows)}: {doubt}"
            for doubt, rows in self._rows_by_doubt.items()
        ]
        if notes:
            warn(" ".join(notes), InferenceWarning if self._have_converged else ConvergenceWarning)
            table.attrs["notes"] = [*table.attrs.get("notes", ()), *notes]
        return table


def with_refitted_criteria(whole: StructuredSpecification, drops: pd.DataFrame) -> pd.DataFrame:
    refits = _Refits(whole)
    labels = shown("Refitting", drops.index, "models")
    drops[["aic", "bic"]] = [refits.criteria(label, refits.labels != label) for label in labels]
    return refits.with_doubts(drops)


def additions(
    whole: StructuredSpecification, present: Mask, covariance: Covariance
) -> pd.DataFrame:
    """Each term is tested under the structure that is estimated with it in the model.

    Sums of squares under different structures do not compare, so the table has no ssr.
    """
    unstructured = solve(whole.sample, whole.known, "auto")
    table = add_table(Candidates(unstructured, present), present, covariance)
    refits, df_denom = _Refits(whole), np.full(len(table), np.nan)
    has_own_df = isinstance(covariance, StructureCovariance) and np.isfinite(covariance.df)
    table.iloc[:, 1:] = np.nan
    for place, label in enumerate(shown("Refitting", table.index, "models")):
        chosen = present | (refits.labels == label)
        if place and (refit := refits.fit(label, chosen, whole.is_reml)) is not None:
            fit, own = refit[0], present[chosen]
            table.iloc[place] = add_table(Candidates(fit, own), own, covariance).iloc[-1]
            if has_own_df:
                theirs = StructureCovariance.of(*refit) or fit.covariance
                added = list(term_subspaces(fit, "hierarchical"))[own.argmin()]
                df_denom[place] = theirs.f_statistic(added)[1] if added.df else np.nan
        table.loc[label, ["aic", "bic"]] = refits.criteria(label, chosen)
    if has_own_df:
        table.insert(1, "df_denom", df_denom)
        table["PR(>F)"] = f_upper_tail(table["F"].to_numpy(), table["df"].to_numpy(), df_denom)
    del table["ssr"]
    return refits.with_doubts(table)
