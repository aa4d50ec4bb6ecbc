"""Tests for mixed models: likelihood ratios between nested models, and F tests of fixed terms."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any, cast

import numpy as np

from linmod.base.specification import Specification
from linmod.core.estimate import Estimate
from linmod.core.fit import LeastSquaresFit
from linmod.core.solver import solve
from linmod.design.layout import TermColumns
from linmod.design.whitening import Whitener
from linmod.display.frame import Table
from linmod.errors import InferenceError, InferenceWarning, OptionError, RankWarning, warn
from linmod.estimators.gls.comparison import check_errors_nested
from linmod.estimators.gls.estimation import ErrorEstimate
from linmod.estimators.mixed.identification import Structure, embedding
from linmod.estimators.mixed.report import DF_METHODS
from linmod.estimators.mixed.state import MixedState, Pairs
from linmod.estimators.mixed.structure import blocks_of
from linmod.inference.anova import kind_of_table, partly_estimable_notes, term_subspaces
from linmod.inference.comparison import (
    Step,
    check_nested,
    check_same_data,
    compare_in_turn,
    likelihood_columns,
    weigh_alike,
)
from linmod.inference.distributions import chi2_upper_tail, f_upper_tail
from linmod.inference.geometry import column_effects
from linmod.inference.likelihood import Likelihood
from linmod.inference.result import HypothesisTest
from linmod.linalg import triangle
from linmod.linalg.subspaces import Subspace

_REFIT_NOTE = (
    "Restricted likelihoods compare only REML fits with the same fixed terms, so the models were "
    "refitted by ML. Fit them with reml=False to avoid this."
)
_BOUNDARY_NOTE = (
    "The smaller model sets a variance to zero, which is on the boundary, so the p-value is too "
    "large: about twice too large for a single variance."
)
_TITLES = {"sequential": "Type I", "hierarchical": "Type II", "partial": "Type III"}


@dataclass(frozen=True, eq=False)
class ComparedFit:
    """A mixed fit, or else a least-squares one, which has no pairs and no state."""

    title: str
    specification: Specification
    fit: Estimate
    pairs: Pairs
    state: MixedState | None
    errors: ErrorEstimate | None
    #: Gives the same model's fit by ML.
    by_ml: "Callable[[], ComparedFit]"

    @property
    def n_variances(self) -> int:
        """The parameters of the covariance of the response, apart from its scale."""
        of_errors = len(self.errors.parameters) if self.errors else 0
        return of_errors + sum(factor.n_parameters for factor, _ in self.pairs)

    @property
    def n_params(self) -> int:
        return self.fit.rank + 1 + self.n_variances

    @property
    def is_reml(self) -> bool | None:
        """None if the fit is the same by REML and by ML."""
        if self.state is not None:
            return self.state.reml
        return self.errors.is_reml if self.errors and self.errors.parameters else None

    @property
    def is_converged(self) -> bool:
        return self.state.converged if self.state else not self.errors or self.errors.is_converged

    def gain_over(self, whitener: Whitener) -> float:
        """The fit's restricted log-likelihood, minus least squares' under this whitener."""
        if self.state and weigh_alike(self.fit.whitener, whitener, len(self.fit.sample.rows)):
            return self.state.gain
        ordinary = solve(self.fit.sample, whitener, "auto")
        return self.likelihood(True).value - Likelihood.of(ordinary, is_reml=True).value

    def likelihood(self, reml: bool) -> Likelihood:
        """As in lme4, the criteria count the residual variance, and by REML every observation."""
        if self.state is None:
            value = Likelihood.of(cast(LeastSquaresFit, self.fit), is_reml=reml).value
        else:
            value = self.state.llf
        count = self.n_params - 1
        return Likelihood(
            value=value, n_parameters=count, nobs=self.fit.nobs, is_reml=reml, counts_variance=True
        )

    def structure(self) -> Structure:
        parts = [factor.design(state.basis) for factor, state in self.pairs]
        return parts, blocks_of([factor for factor, _ in self.pairs])


def _check_all_nested(fits: Sequence[ComparedFit]) -> list[bool]:
    """For each model and the next, whether the smaller lies on the boundary of the larger."""
    on_boundary = []
    for each in fits:
        each.fit.sample.check_unchanged()
    for place, pair in enumerate(pairwise(fits), start=1):
        small, large = sorted(pair, key=lambda each: each.n_params)
        title = f"Models {place} and {place + 1}"
        if small.errors or large.errors:
            _check_structures_nested(small, large, title)
        else:
            check_nested(small.fit, large.fit, title)
        depth: float | None = 0.0
        if small.pairs:
            depth = embedding(large.structure(), small.structure()) if large.pairs else None
        if depth is None:
            raise InferenceError(
                f"{title} are not nested: the smaller has random effects that the larger lacks. "
                "Compare such models by .aic or .bic, or each with a model that holds both."
            )
        on_boundary.append(bool(large.pairs) and depth < 1e-11)
    return on_boundary


def _check_structures_nested(small: ComparedFit, large: ComparedFit, title: str) -> None:
    check_same_data(small.fit, large.fit, title)
    check_errors_nested(small.specification, large.specification, large.fit.fitted, title)
    check_nested(solve(small.fit.sample, large.fit.whitener, "auto"), large.fit, title)
    means = [(each.fit.rank, sum(f.n_parameters for f, _ in each.pairs)) for each in (small, large)]
    if small.specification.whitener.follows_mean and means[0] != means[1]:
        raise InferenceError(
            "With a variance that follows the fitted mean, the fixed and the random effects do not "
            "maximize the likelihood, so its ratio cannot test them. Use f_test() for fixed "
            "effects, or give VarPower a covariate=."
        )


def compare(fits: Sequence[ComparedFit]) -> Table:
    """Each model against the one before it."""
    columns, reml, notes = _ratios(fits)
    counting = "The parameters, AIC and BIC count the residual variance in every model."
    title = f"Likelihood-ratio tests, by {'REML' if reml else 'ML'}"
    return Table(columns, title=title, notes=[counting, *notes])


def ratio_test(small: ComparedFit, large: ComparedFit) -> HypothesisTest:
    if small.n_params > large.n_params:
        raise InferenceError(
            "The restricted model has more parameters than this one. Call the test on the "
            "larger model, and pass the smaller."
        )
    columns, reml, notes = _ratios([small, large])
    statistic, p_value, df = np.array([columns[k][1] for k in ("LR", "Pr(>Chisq)", "df_diff")])
    facts = (("Likelihood", "REML" if reml else "ML"), *(("Note", note) for note in notes))
    name, null = "Likelihood-ratio test", "The smaller model holds"
    return HypothesisTest(name, null, statistic, p_value, "chi2", int(df), None, facts)


def _ratios(fits: Sequence[ComparedFit]) -> tuple[dict[str, Any], bool, list[str]]:
    """The table's columns, whether the likelihoods are restricted, and the cautions."""
    on_boundary = _check_all_nested(fits)
    by_reml = [each.is_reml for each in fits if each.is_reml is not None]
    reml = all(by_reml) and len({each.fit.rank for each in fits}) == 1
    notes = [_BOUNDARY_NOTE] if any(on_boundary) else []
    if any(by_reml) and not reml:
        fits = [each.by_ml() if each.is_reml else each for each in fits]
        notes.insert(0, _REFIT_NOTE)
        warn(_REFIT_NOTE, InferenceWarning)
    if not all(each.is_converged for each in fits):
        raise InferenceError(
            "A fit has not converged, so its likelihood is not the greatest. Raise maxiter, or "
            "simplify its random terms."
        )
    likelihoods = [each.likelihood(reml) for each in fits]
    if reml:
        # The restricted likelihood depends on how the fixed effects are coded; use one coding.
        gains = [each.gain_over(fits[0].fit.whitener) for each in fits]
        likelihoods = [
            replace(each, value=likelihoods[0].value + (gain - gains[0]))
            for each, gain in zip(likelihoods, gains, strict=True)
        ]
    steps = compare_in_turn(likelihoods, lambda each: each.n_parameters, _step)
    columns = likelihood_columns(likelihoods, steps) | {"on_boundary": [False, *on_boundary]}
    return columns, reml, notes


def _step(small: Likelihood, large: Likelihood, title: str) -> Step:
    df = float(large.n_parameters - small.n_parameters)
    statistic = max(2 * (large.value - small.value), 0.0) if df else np.nan
    return Step(df, statistic, float(chi2_upper_tail(statistic, df)))


def term_table(fit: Estimate, typ: int | str, df_method: str) -> Table:
    """An F test of each term. The hypotheses are those of least squares."""
    kind = kind_of_table(typ)
    if kind not in _TITLES:
        raise OptionError("A mixed model has no sums of squares to total. Choose typ 1, 2 or 3.")
    df, statistics, df_denom = tests = np.full((3, len(fit.layout.terms)), np.nan)
    for place, subspace in enumerate(term_subspaces(fit, kind)):
        df[place] = subspace.df
        if subspace.df:
            stated = _stated(fit, fit.layout.terms[place], kind, subspace)
            tests[1:, place] = fit.covariance.f_statistic(stated)
    columns = {"df": df, "df_denom": df_denom, "F": statistics}
    columns["PR(>F)"] = f_upper_tail(statistics, df, df_denom)
    notes = partly_estimable_notes(fit, kind, df.tolist())
    for note in notes if kind == "partial" else []:
        warn(note, RankWarning)
    title = f"{_TITLES[kind]} tests of the fixed terms for {fit.sample.response_name}"
    labels = [term.label for term in fit.layout.terms]
    source = f"The error df (df_denom) are {DF_METHODS[df_method]}."
    return Table(columns, labels, title=title, notes=[*notes, source])


def _stated(fit: Estimate, term: TermColumns, kind: str, subspace: Subspace) -> Subspace:
    """The hypothesis in the rows that lmerTest shows for it, on which the df depend a little.

    In the term's own coefficients those rows are the identity, or else a unit triangle.
    """
    terms = fit.layout.terms
    is_outermost = not any(term.variables < other.variables for other in terms)
    is_last = len(terms) > 1 and (kind == "partial" or (kind == "hierarchical" and is_outermost))
    if is_last and subspace.stated is not None:
        return subspace
    basis = subspace.tested.basis
    columns = column_effects(fit)[:, np.setdiff1d(term.columns, fit.aliasing.columns)]
    rotation, factor = np.linalg.qr(basis.T @ columns)
    if factor.shape != (subspace.df, subspace.df) or not np.diag(factor).all():
        return subspace
    divisor = factor if is_last else np.diag(np.diag(factor))
    return replace(subspace, stated=triangle.solve(divisor, (basis @ rotation).T))
