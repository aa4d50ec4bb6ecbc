"""What the summary of a least-squares fit says."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from linmod.base.summary import SummaryParts
from linmod.core.fit import LeastSquaresFit, RestrictedFit
from linmod.display import numbers
from linmod.display.document import Facts
from linmod.estimators.linear import effects
from linmod.inference.anova import model_subspace, model_test
from linmod.inference.covariance import Sandwich
from linmod.inference.distributions import f_upper_tail
from linmod.inference.estimates import WaldEstimates, coefficient_table, mark_rows
from linmod.inference.hypotheses import imposed_on, singular_sandwich_note
from linmod.inference.likelihood import Likelihood
from linmod.report.summary import Summary, degeneracy_note, likelihood_line, overall_test


def summary_parts(
    fit: LeastSquaresFit, estimates: WaldEstimates, names: Sequence[str], alpha: float
) -> SummaryParts:
    covariance, constraints = fit.covariance, []
    table = coefficient_table(names, estimates, alpha)
    if isinstance(fit, RestrictedFit):
        constraints = [("Constraints", ", ".join(imposed_on(fit).statements()))]
        mark_rows(table, fit.factorization.is_fixed, "fixed")
    deviation = numbers.significant(math.sqrt(fit.scale))
    plain, adjusted = fit.r_squared, fit.adjusted_r_squared
    quality = [
        ("Residual SD", f"{deviation} on {fit.df_resid:,} df"),
        ("R-squared", f"{numbers.proportion(plain)} (adjusted {numbers.proportion(adjusted)})"),
    ]
    is_undefined = bool(np.isnan(estimates.standard_errors[fit.aliasing.is_testable]).any())
    if fit.absorbed is not None:
        quality.append(("Within R-squared", numbers.proportion(effects.within_r_squared(fit))))
        if fit.rank and fit.contains_null_model:
            statistic, df = fit.covariance.f_statistic(model_subspace(fit))
            test = statistic, df, float(f_upper_tail(statistic, fit.rank, df))
            quality.append(("Test of the terms", overall_test(fit, test)[1]))
            is_undefined |= math.isnan(statistic)
    elif fit.df_model > 0 and fit.contains_null_model:
        test = model_test(fit)
        quality.append(overall_test(fit, test))
        is_undefined |= math.isnan(test[0])
    notes = [effects.bound_note(fit)]
    if isinstance(covariance, Sandwich) and is_undefined:
        notes.append(singular_sandwich_note(covariance))
    if fit.rank and not fit.has_constant:
        notes.append(
            "The model has no constant, so R-squared and F compare it with zero, not the mean."
        )
    if fit.sample.offset is not None:
        notes.append("R-squared and F describe the response less the offset.")
    return SummaryParts(
        first=constraints,
        method=[("Covariance", covariance.describe())],
        tables=[table] if names else [],
        quality=quality,
        likelihood=likelihood_line(Likelihood.of(fit)),
        doubts=[degeneracy_note(fit)],
        notes=notes,
    )


def column_remarks(fit: LeastSquaresFit) -> list[str | None]:
    """What a column of `compare` leaves unsaid."""
    remarks = [degeneracy_note(fit), effects.bound_note(fit)]
    if isinstance(fit, RestrictedFit):
        remarks.append(f"Constrained by {', '.join(imposed_on(fit).statements())}.")
    if not fit.has_constant:
        remarks.append(
            "There is no constant, so R-squared compares the model with zero, not the mean."
        )
    if fit.sample.offset is not None:
        remarks.append("There is an offset, and R-squared describes the response less it.")
    return remarks


class FrameSummary(Summary):
    """What `summary2` returns: the summary, with `tables` that are frames."""

    def __init__(self, summary: Summary, tidy: pd.DataFrame, alpha: float) -> None:
        super().__init__(summary._document())
        letter = "z" if np.isinf(tidy["df"]).all() else "t"
        limits = [f"[{alpha / 2:.10g}", f"{1 - alpha / 2:.10g}]"]
        names = ["Coef.", "Std.Err.", letter, f"P>|{letter}|", *limits]
        self._coefficients = tidy.drop(columns="df").set_axis(names, axis=1)

    @property
    def tables(self) -> list[Any]:
        """The setting as text, the coefficients at full precision, and the fit as text."""
        first, *others = (
            pd.Series(dict(part.pairs)).to_frame("value")
            for part in self._content.parts
            if isinstance(part, Facts)
        )
        return [first, self._coefficients.copy(), *others]
