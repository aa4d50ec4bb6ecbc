"""The summary of a fit, and the lines that many summaries share."""

import math
import re
from dataclasses import replace

from linmod.core.estimate import Estimate
from linmod.design.rows import Rows
from linmod.design.whitening import Whitener
from linmod.display import numbers
from linmod.display.document import Cells, Document, Facts
from linmod.display.printable import Printable
from linmod.errors import counted
from linmod.inference.likelihood import Likelihood
from linmod.inference.result import HypothesisTest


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
        """A bare `tabular` environment, for a document that loads booktabs."""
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
        """Each part alone. As in statsmodels, the second holds the coefficients."""
        return _tables(self._content)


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


def overall_test(fit: Estimate, test: tuple[float, float, float]) -> tuple[str, str]:
    """The summary's line for what `model_test` gives."""
    statistic, df_denom, p_value = test
    result = HypothesisTest("", "", statistic, p_value, "F", (fit.df_model, df_denom))
    if math.isinf(df_denom):
        result = HypothesisTest("", "", statistic * fit.df_model, p_value, "chi2", fit.df_model)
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
