"""The summary of a fit."""

import math
from collections.abc import Sequence

from linmod.core.fit import Fit
from linmod.design.rows import Rows
from linmod.errors import counted
from linmod.inference import goodness
from linmod.inference.anova import model_test
from linmod.inference.covariance import Covariance
from linmod.inference.estimates import Estimates
from linmod.report import numbers
from linmod.report.document import Document, Facts, Table
from linmod.report.notes import alias_notes, degeneracy_note
from linmod.report.printable import Printable


class Summary(Printable):
    """The summary of a fit: print it, or leave it as the last line of a notebook cell.

    `as_text()` and `as_html()` return it as a string. For the numbers themselves, use the
    results' `tidy()` and `glance()`.
    """

    def __init__(self, document: Document) -> None:
        self._content = document

    def _document(self) -> Document:
        return self._content


def summarize(
    fit: Fit,
    covariance: Covariance,
    estimates: Estimates,
    *,
    title: str,
    names: Sequence[str],
    weighting: list[tuple[str, str]],
    alpha: float,
) -> Summary:
    setting = [
        ("Observations", _observations(fit)),
        *weighting,
        ("Covariance", covariance.description),
    ]
    table = estimates_table(names, estimates, alpha)
    for column in fit.split.aliased:
        if math.isnan(estimates.values[column]):
            table.rows[column][2:] = ["aliased"] + [""] * (len(table.header) - 3)
    notes = [*filter(None, [degeneracy_note(fit)]), *alias_notes(fit, names)]
    notes += [f"{label} is measured in {unit}." for label, unit in fit.sample.units.items()]
    if fit.rank and not fit.has_constant:
        notes.append("The model has no constant, so R² and F compare it with zero, not the mean.")
    if fit.sample.offset is not None:
        notes.append("R² and F describe the response less the offset.")
    parts: list[Table | Facts] = [Facts(setting), table, Facts(_fit_statistics(fit, covariance))]
    return Summary(Document(title, parts if names else parts[::2], notes))


def estimates_table(names: Sequence[str], estimates: Estimates, alpha: float) -> Table:
    lower, upper = estimates.limits(alpha)
    level = f"{100 * (1 - alpha):.10g}%"
    letter = "z" if all(map(math.isinf, estimates.df)) else "t"
    header = ["", "Estimate", "Std. error", letter, "p-value", f"Lower {level}", f"Upper {level}"]
    rows, statistics = [], estimates.statistics
    for place, name in enumerate(names):
        error = estimates.standard_errors[place]
        value, low, high = (
            numbers.significant(number, numbers.digits_to_resolve(number, error))
            for number in (estimates.values[place], lower[place], upper[place])
        )
        test = [numbers.fixed(statistics[place]), numbers.p_value(estimates.p_values[place])]
        rows.append([name, value, numbers.significant(error), *test, low, high])
    return Table(header, rows)


def _observations(fit: Fit) -> str:
    rows = fit.sample.rows
    text = f"{fit.nobs:,}"
    if fit.whitener.frequencies is not None:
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


def _fit_statistics(fit: Fit, covariance: Covariance) -> list[tuple[str, str]]:
    deviation = numbers.significant(math.sqrt(fit.scale))
    plain, adjusted = goodness.r_squared(fit), goodness.adjusted_r_squared(fit)
    pairs = [
        ("Residual SD", f"{deviation} on {fit.df_resid:,} df"),
        ("R-squared", f"{numbers.proportion(plain)} (adjusted {numbers.proportion(adjusted)})"),
    ]
    if fit.df_model:
        statistic, df_denom, p_value = model_test(fit, covariance)
        shown = numbers.p_value(p_value)
        evidence = f"p < {shown[1:]}" if shown.startswith("<") else f"p = {shown}"
        if math.isinf(df_denom):
            test = f"chi-squared = {numbers.fixed(statistic * fit.df_model)} on {fit.df_model:,}"
        else:
            test = f"F = {numbers.fixed(statistic)} on {fit.df_model:,} and "
            test += numbers.degrees(df_denom)
        pairs.append(("Overall test", f"{test} df, {evidence}"))
    criteria = f"AIC {numbers.fixed(goodness.aic(fit))}, BIC {numbers.fixed(goodness.bic(fit))}"
    return [
        *pairs,
        ("Log-likelihood", f"{numbers.fixed(goodness.log_likelihood(fit))} ({criteria})"),
    ]
