"""The summary of a fit, and the lines, notes and warnings that many estimators share."""

import math
import re
from collections.abc import Sequence
from dataclasses import replace

import pandas as pd

from linmod.core.estimate import Estimate
from linmod.core.fit import LeastSquaresFit
from linmod.design.rows import Rows
from linmod.design.sample import Sample
from linmod.design.whitening import Whitener
from linmod.display import numbers
from linmod.display.document import Cells, Document, Facts
from linmod.display.printable import Printable
from linmod.errors import InferenceWarning, RankWarning, counted, warn
from linmod.inference.likelihood import Likelihood
from linmod.inference.result import HypothesisTest

SELECTION_NOTE = (
    "These terms were selected on the same data, so the p-values and intervals are optimistic."
)
_MOST_NAMED = 8


def degeneracy_note(fit: Estimate) -> str | None:
    if not fit.df_resid:
        return (
            f"No residual degrees of freedom are left: {counted(fit.nobs, 'observation')} for "
            f"{counted(fit.layout.n_columns + fit.absorbed_rank, 'coefficient')}. Standard "
            "errors and tests are undefined; use fewer terms or more rows."
        )
    if not isinstance(fit, LeastSquaresFit):
        return None
    if fit.is_flat:
        return (
            f"The response {fit.sample.response_name} is constant, so there is nothing to "
            "explain: R-squared and tests are undefined."
        )
    if fit.is_perfect:
        return (
            "The fit is perfect: the residuals are zero to within rounding, so tests are "
            "undefined. Check whether a term was computed from the response."
        )
    return None


def alias_notes(fit: Estimate, names: Sequence[str], most: int = 20) -> list[str]:
    dependencies, columns = fit.dependencies(names), fit.aliasing.dependencies()
    notes = []
    for column, others in list(dependencies.items())[:most]:
        named = ", ".join(others[:_MOST_NAMED])
        if len(others) > _MOST_NAMED:
            named += f" and {len(others) - _MOST_NAMED:,} more"
        cause = f"a combination of {named}" if named else "zero in every row"
        if fit.absorbed is not None and not columns[column].size:
            notes.append(f"{names[column]} is absorbed by the effects of {named}.")
        else:
            notes.append(f"{names[column]} is aliased: it is {cause}.")
    if len(dependencies) > most:
        notes.append(f"{len(dependencies) - most:,} more columns are aliased; see .aliased.")
    if dependencies and fit.aliasing.minimum_norm:
        notes.append("This is the shortest solution; only estimable coefficients are tested.")
    elif dependencies:
        notes.append("The other coefficients are those of the model without the aliased columns.")
    return [*notes, *estimability_notes(fit, names, max(3 * most, _MOST_NAMED))]


def estimability_notes(fit: Estimate, names: Sequence[str], most: int = 60) -> list[str]:
    """Name the coefficients that have a value only through the choice among solutions."""
    is_arbitrary, layout = fit.aliasing.is_arbitrary, fit.layout
    if not is_arbitrary.any():
        return []
    # A wide term is counted, so that its hundreds of levels do not hide the terms of interest.
    is_listed, wide = is_arbitrary.copy(), []
    for term in layout.terms:
        if (count := int(is_arbitrary[term.columns].sum())) > _MOST_NAMED:
            is_listed[term.columns] = False
            wide.append(f"{count:,} coefficients of {term.label}")
    *named, last = [*(name for name, keep in zip(names, is_listed, strict=True) if keep), *wide]
    if len(named) > most:
        named, last = named[:most], "others in .aliased"
    subject = f"{', '.join(named)} and {last}" if named else last
    verb, values = (
        ("is", "its value depends") if is_arbitrary.sum() == 1 else ("are", "their values depend")
    )
    cause = "which solution is chosen" if fit.aliasing.minimum_norm else "which column was left out"
    return [f"{subject} {verb} not estimable: {values} on {cause}."]


def unit_notes(sample: Sample) -> list[str]:
    return [f"{label} is measured in {unit}." for label, unit in sample.units.items()]


def warn_about(fit: Estimate) -> None:
    """At most one warning for a fit."""
    degeneracy = degeneracy_note(fit) if isinstance(fit, LeastSquaresFit) else None
    if fit.aliasing:
        notes = [*filter(None, [degeneracy]), *alias_notes(fit, fit.layout.names, most=3)]
        warn(" ".join(notes), RankWarning)
    elif degeneracy:
        warn(degeneracy, InferenceWarning)


class SummaryTable(Printable):
    """One part of a summary; see `Summary.tables`."""

    def __init__(self, part: Cells | Facts) -> None:
        self._part = part

    def _document(self) -> Document:
        return Document("", [self._part])

    @property
    def data(self) -> list[list[str]]:
        """The text of each cell by rows, beginning with any headings."""
        from linmod.display.delimited import rows_of

        return rows_of(self._part)

    def as_latex_tabular(self) -> str:
        """This part of the summary as LaTeX.

        Returns
        -------
        str
            A bare `tabular` environment, for a document that loads booktabs.
        """
        from linmod.display.latex import as_tabular

        return as_tabular(self._part) + "\n"

    def __len__(self) -> int:
        return len(self.data)

    def __getitem__(self, row: int) -> list[str]:
        return self.data[row]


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
        """The summary's tables, as a list. As in statsmodels, the second holds the coefficients."""
        return _tables(self._content)


def glimpse(summary: Summary) -> Document:
    """What a notebook shows of a fit: the summary's first table, with its notes."""
    whole = summary._document()
    tables = [part for part in whole.parts if isinstance(part, Cells)][:1]
    most = pd.get_option("display.max_rows") or None
    n_rows = sum(len(table.rows) for table in tables)
    rest = (
        f"the other {n_rows - most:,} rows and the rest" if most and n_rows > most else "the rest"
    )
    shown = [replace(table, rows=table.rows[:most]) for table in tables]
    return Document(whole.title, [*shown], [*whole.notes, f"See .summary() for {rest}."])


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
        named = f" ({named})" if named else ""
        reasons.append(f"{counted(rows.n_missing, 'row')} dropped for missing values{named}")
    if rows.n_singletons:
        reasons.append(f"{counted(rows.n_singletons, 'singleton')} dropped")
    if rows.n_zero_weight:
        reasons.append(f"{counted(rows.n_zero_weight, 'row')} dropped for zero weight")
    if rows.n_outside_subset:
        reasons.append(f"{counted(rows.n_outside_subset, 'row')} outside the subset")
    return reasons


def overall_test(fit: Estimate, test: tuple[float, float, float]) -> tuple[str, str]:
    """The summary's line for what `model_test` gives."""
    statistic, df_denom, p_value = test
    df = fit.df_model if fit.absorbed is None else fit.rank
    result = HypothesisTest("", "", statistic, p_value, "F", (df, df_denom))
    if math.isinf(df_denom):
        result = HypothesisTest("", "", statistic * df, p_value, "chi2", df)
    return "Overall test", result.evidence()


def likelihood_line(likelihood: Likelihood) -> tuple[str, str]:
    criteria = f"AIC {numbers.fixed(likelihood.aic)}, BIC {numbers.fixed(likelihood.bic)}"
    kind = "Restricted log-likelihood" if likelihood.is_reml else "Log-likelihood"
    return kind, f"{numbers.fixed(likelihood.value)} ({criteria})"


def _tables(document: Document) -> list[SummaryTable]:
    return [
        SummaryTable(_as_statsmodels(part) if place == 1 and isinstance(part, Cells) else part)
        for place, part in enumerate(document.parts)
    ]


def _as_statsmodels(table: Cells) -> Cells:
    """With the headings that scripts look up, and p-values that `float` can read."""
    letter = "z" if "z" in table.header else "t"
    names = {"Estimate": "coef", "Std. error": "std err", "p-value": f"P>|{letter}|"}
    for title in table.header:
        if limit := re.fullmatch(r"(Lower|Upper) ([\d.]+)%", title):
            tail = (100 - float(limit[2])) / 200
            names[title] = f"[{tail:.7g}" if limit[1] == "Lower" else f"{1 - tail:.10g}]"
    underflow = numbers.p_value(0.0)
    rows = [[label, *("0" if c == underflow else c for c in cells)] for label, *cells in table.rows]
    return replace(table, header=[names.get(title, title) for title in table.header], rows=rows)
