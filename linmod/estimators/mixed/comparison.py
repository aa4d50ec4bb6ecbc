"""Likelihood-ratio tests between nested models, mixed or ordinary."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import TYPE_CHECKING, Any, cast

import numpy as np

from linmod.core.estimate import Estimate
from linmod.core.fit import LeastSquaresFit
from linmod.display.frame import Table
from linmod.errors import InferenceError, InferenceWarning, warn
from linmod.estimators.mixed.estimation import blocks_of
from linmod.estimators.mixed.identification import Structure, embedding
from linmod.estimators.mixed.state import MixedState
from linmod.estimators.mixed.structure import RandomFactor
from linmod.inference.comparison import Step, check_nested, compare_in_turn, likelihood_columns
from linmod.inference.distributions import chi2_upper_tail
from linmod.inference.likelihood import Likelihood
from linmod.inference.result import HypothesisTest

if TYPE_CHECKING:
    from linmod.estimators.mixed.model import MixedLM

_REFIT_NOTE = (
    "Restricted likelihoods compare only REML fits with the same fixed terms, so the models were "
    "refitted by ML. Fit them with reml=False to avoid this."
)
_BOUNDARY_NOTE = (
    "The smaller model sets a variance to zero, which is on the boundary, so the p-value is too "
    "large: about twice too large for a single variance."
)


@dataclass(frozen=True, eq=False)
class ComparedFit:
    """A fit to compare. An ordinary one has no model and no state."""

    title: str
    fit: Estimate
    model: "MixedLM | None" = None
    state: MixedState | None = None

    @property
    def factors(self) -> Sequence[RandomFactor]:
        return () if self.model is None else self.model._factors

    def by_ml(self) -> "ComparedFit":
        if self.model is None or self.state is None or not self.state.reml:
            return self
        return self.model.fit(reml=False)._compared_fit

    @property
    def n_params(self) -> int:
        return self.fit.rank + 1 + sum(factor.n_parameters for factor in self.factors)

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
        states = () if self.state is None else self.state.factors
        parts = [f.design(s.basis) for f, s in zip(self.factors, states, strict=True)]
        return parts, blocks_of(self.factors)


def _check_all_nested(fits: Sequence[ComparedFit]) -> list[bool]:
    """For each model and the next, whether the smaller lies on the boundary of the larger."""
    on_boundary = []
    for each in fits:
        each.fit.sample.check_unchanged()
    for place, pair in enumerate(pairwise(fits), start=1):
        small, large = sorted(pair, key=lambda each: each.n_params)
        title = f"Models {place} and {place + 1}"
        check_nested(small.fit, large.fit, title)
        depth: float | None = 0.0
        if small.factors:
            depth = embedding(large.structure(), small.structure()) if large.factors else None
        if depth is None:
            raise InferenceError(
                f"{title} are not nested: the smaller has random effects that the larger lacks. "
                "Compare such models by .aic or .bic, or each with a model that holds both."
            )
        on_boundary.append(bool(large.factors) and depth < 1e-11)
    return on_boundary


def compare(fits: Sequence[ComparedFit]) -> Table:
    """Each model against the one before it."""
    columns, reml, notes = _ratios(fits)
    models = [f"Row {place} is {each.title}." for place, each in enumerate(fits)]
    counting = "n_params, aic and bic count the residual variance in every model."
    title = f"Likelihood-ratio tests, by {'REML' if reml else 'ML'}"
    return Table(columns, title=title, notes=[*models, counting, *notes])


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
    by_reml = [each.state.reml for each in fits if each.state is not None]
    reml = all(by_reml) and len({each.fit.rank for each in fits}) == 1
    notes = [_BOUNDARY_NOTE] if any(on_boundary) else []
    if any(by_reml) and not reml:
        fits = [each.by_ml() for each in fits]
        notes.insert(0, _REFIT_NOTE)
        warn(_REFIT_NOTE, InferenceWarning)
    if not all(each.state is None or each.state.converged for each in fits):
        raise InferenceError(
            "A fit has not converged, so its likelihood is not the greatest. Raise maxiter, or "
            "simplify its random terms."
        )
    return _columns(fits, reml) | {"on_boundary": [False, *on_boundary]}, reml, notes


def _columns(fits: Sequence[ComparedFit], reml: bool) -> dict[str, Any]:
    likelihoods = [each.likelihood(reml) for each in fits]
    if reml:
        # The restricted likelihood depends on how the fixed effects are coded; use one coding.
        gains = [0.0 if each.state is None else each.state.gain for each in fits]
        likelihoods = [
            replace(each, value=likelihoods[0].value + (gain - gains[0]))
            for each, gain in zip(likelihoods, gains, strict=True)
        ]

    def step(small: Likelihood, large: Likelihood, title: str) -> Step:
        df = float(large.n_parameters - small.n_parameters)
        statistic = max(2 * (large.value - small.value), 0.0) if df else np.nan
        return Step(df, statistic, float(chi2_upper_tail(statistic, df)))

    steps = compare_in_turn(likelihoods, lambda each: each.n_parameters, step)
    return likelihood_columns(likelihoods, steps)
