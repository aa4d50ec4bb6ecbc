"""The summary of a fit."""

import math
from collections.abc import Sequence

import numpy as np

from linmod.core.fit import Fit
from linmod.core.restricted import RestrictedFit
from linmod.core.whitening import Whitener
from linmod.design.rows import Rows
from linmod.display import numbers
from linmod.display.document import Cells, Document, Facts
from linmod.display.printable import Printable
from linmod.errors import counted
from linmod.inference import goodness
from linmod.inference.anova import model_test
from linmod.inference.covariance import Covariance, Sandwich
from linmod.inference.estimates import Estimates, coefficient_table, mark_rows
from linmod.inference.hypotheses import imposed_on, singular_sandwich_note
from linmod.inference.result import HypothesisTest
from linmod.report.notes import alias_notes, degeneracy_note, unit_notes
from linmod.report.parts import SummaryTable, summary_tables


class Summary(Printable):
    """The summary of a fit: print it, or leave it as the last line of a notebook cell.

    `as_text()`, `as_html()`, `as_markdown()`, `as_latex()` and `as_csv()` return it as a string.
    `as_frame()` holds the numbers of its coefficients; see also the results' `glance()`.

    Examples
    --------
    >>> import linmod
    >>> summary = linmod.OLS("wage ~ education", linmod.datasets.load("wages")).fit().summary()
    >>> summary.tables[1].data[0]
    ['', 'coef', 'std err', 't', 'P>|t|', '[0.025', '0.975]']
    """

    def __init__(self, document: Document) -> None:
        self._content = document

    def _document(self) -> Document:
        return self._content

    @property
    def tables(self) -> list[SummaryTable]:
        """Each part alone. As in statsmodels, the second holds the coefficients."""
        return summary_tables(self._content)


def summarize(
    fit: Fit,
    covariance: Covariance,
    estimates: Estimates,
    *,
    title: str,
    names: Sequence[str],
    weighting: list[tuple[str, str]],
    remark: str | None,
    alpha: float,
) -> Summary:
    setting = [
        ("Observations", describe_observations(fit.sample.rows, fit.whitener)),
        *weighting,
        ("Covariance", covariance.description),
    ]
    table = coefficient_table(names, estimates, alpha)
    if isinstance(fit, RestrictedFit):
        setting.insert(0, ("Constraints", ", ".join(imposed_on(fit).statements())))
        mark_rows(table, fit.is_fixed, "fixed")
    notes = [*filter(None, [remark, degeneracy_note(fit)]), *alias_notes(fit, names)]
    has_test = fit.df_model > 0 and fit.contains_null_model
    test = model_test(fit, covariance) if has_test else None
    is_undefined = np.isnan(estimates.standard_errors[fit.aliasing.is_testable]).any()
    if isinstance(covariance, Sandwich) and (is_undefined or (test and math.isnan(test[0]))):
        notes.append(singular_sandwich_note(covariance))
    notes += unit_notes(fit.sample)
    if fit.rank and not fit.has_constant:
        notes.append(
            "The model has no constant, so R-squared and F compare it with zero, not the mean."
        )
    if fit.sample.offset is not None:
        notes.append("R-squared and F describe the response less the offset.")
    parts: list[Cells | Facts] = [Facts(setting), table, Facts(_fit_statistics(fit, test))]
    return Summary(Document(title, parts if names else parts[::2], notes))


def describe_observations(rows: Rows, whitener: Whitener) -> str:
    text = f"{whitener.count(len(rows)):,}"
    if whitener.frequencies is not None:
        text += f" in {counted(len(rows), 'row')}"
    return "; ".join([text, *_rows_left_out(rows)])


def _rows_left_out(rows: Rows) -> list[str]:
    reasons = []
    if rows.n_missing:
        causes = sorted(rows.missing_by_variable.items(), key=lambda pair: -pair[1])
        named = ", ".join(f"{label}: {count:,}" for label, count in causes[:6])
        named += ", ..." if len(causes) > 6 else ""
        reasons.append(f"{counted(rows.n_missing, 'row')} dropped for missing values ({named})")
    if rows.n_zero_weight:
        reasons.append(f"{counted(rows.n_zero_weight, 'row')} dropped for zero weight")
    if rows.n_outside_subset:
        reasons.append(f"{counted(rows.n_outside_subset, 'row')} outside the subset")
    return reasons


def overall_test(fit: Fit, test: tuple[float, float, float]) -> tuple[str, str]:
    """The summary's line for what `model_test` gives."""
    statistic, df_denom, p_value = test
    result = HypothesisTest("", "", statistic, p_value, "F", (fit.df_model, df_denom))
    if math.isinf(df_denom):
        result = HypothesisTest("", "", statistic * fit.df_model, p_value, "chi2", fit.df_model)
    return "Overall test", result.evidence()


def _fit_statistics(fit: Fit, test: tuple[float, float, float] | None) -> list[tuple[str, str]]:
    deviation = numbers.significant(math.sqrt(fit.scale))
    plain, adjusted = goodness.r_squared(fit), goodness.adjusted_r_squared(fit)
    pairs = [
        ("Residual SD", f"{deviation} on {fit.df_resid:,} df"),
        ("R-squared", f"{numbers.proportion(plain)} (adjusted {numbers.proportion(adjusted)})"),
    ]
    if test is not None:
        pairs.append(overall_test(fit, test))
    criteria = f"AIC {numbers.fixed(goodness.aic(fit))}, BIC {numbers.fixed(goodness.bic(fit))}"
    return [
        *pairs,
        ("Log-likelihood", f"{numbers.fixed(goodness.log_likelihood(fit))} ({criteria})"),
    ]
