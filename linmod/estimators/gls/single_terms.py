"""Dropping or adding one term at a time, with the structure of the errors estimated afresh."""

from dataclasses import replace

import numpy as np
import pandas as pd

from linmod.base.refit import Change, with_terms
from linmod.core.covariance import Covariance
from linmod.core.fit import LeastSquaresFit
from linmod.core.solver import solve
from linmod.errors import ConvergenceWarning, DataError, InferenceError, InferenceWarning, warn
from linmod.estimators.gls import report
from linmod.estimators.gls.estimation import Estimation, estimate
from linmod.estimators.gls.satterthwaite import StructureCovariance
from linmod.estimators.gls.specification import StructuredSpecification
from linmod.inference.anova import term_subspaces
from linmod.inference.candidates import Candidates
from linmod.inference.distributions import f_upper_tail
from linmod.inference.likelihood import Likelihood
from linmod.inference.single_terms import add_table
from linmod.types import Mask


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
    drops[["aic", "bic"]] = [refits.criteria(row, refits.labels != row) for row in drops.index]
    return refits.with_doubts(drops)


def additions(
    whole: StructuredSpecification, present: Mask, covariance: Covariance
) -> pd.DataFrame:
    """Each term is tested under the structure that is estimated with it in the model.

    Sums of squares under different structures do not compare, so the table has no ssr.
    """
    table = add_table(
        Candidates(solve(whole.sample, whole.known, "auto"), present), present, covariance
    )
    refits, df_denom = _Refits(whole), np.full(len(table), np.nan)
    has_own_df = isinstance(covariance, StructureCovariance) and np.isfinite(covariance.df)
    table.iloc[:, 1:] = np.nan
    for place, label in enumerate(table.index):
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
