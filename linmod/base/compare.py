"""Setting several fitted models side by side."""

import math
from collections.abc import Iterable, Mapping
from typing import Any

from linmod.base.inference import InferenceResults, estimate_of
from linmod.base.model import Model, specification_of
from linmod.base.results import Choice, Results, column_facts_of
from linmod.display.columns import as_words
from linmod.display.document import Document
from linmod.display.frame import read_notes, read_renaming
from linmod.display.printable import Printable
from linmod.errors import ArgumentError, OptionError, counted, show
from linmod.options import checked, choose, probability, whole_number
from linmod.report.comparison import (
    BENEATH,
    TITLES,
    Entry,
    Style,
    all_lines,
    chosen,
    coefficients_of,
    comparison_frame,
    comparison_table,
    notes_on,
    renamed,
)
from linmod.report.summary import estimability_notes

_USUAL_STATISTICS = (
    "q alpha n_components lmbda nobs rsquared rsquared_adj rsquared_within prsquared aic bic"
)
_USUAL_STARS = (0.05, 0.01, 0.001)


class ModelComparison(Printable):
    """Several models side by side; see `compare`.

    `as_frame()` has a column for each model, and a row for each term and quantity, such as
    `("x", "std_error")`. The statistics come last, as in `("(model)", "nobs")`.
    """

    def __init__(self, document: Document) -> None:
        self._content = document

    def _document(self) -> Document:
        return self._content


@checked
def compare(
    fits: Mapping[Any, Results] | Iterable[Results] | Results,
    *,
    beneath: str | None = "std_error",
    stars: bool | Iterable[float] = False,
    keep: Any = None,
    drop: Any = None,
    order: Any = None,
    rename: Mapping[Any, str] | None = None,
    digits: int | None = None,
    statistics: str | Iterable[str] | None = None,
    extra: Mapping[str, Iterable[Any]] | None = None,
    alpha: float = 0.05,
    title: str = "",
    notes: str | Iterable[str] = (),
) -> ModelComparison:
    """A table of several models' coefficients, with a column for each model.

    It tests nothing; to test nested models against each other, use `anova_lm`.

    Parameters
    ----------
    fits : dict or list of results
        Of any estimators. The keys head the columns; a list is numbered.
    beneath : {"std_error", "conf_int", "p_value", "statistic", None}
        What stands beneath each estimate.
    stars : bool or list of float
        The p-values below which each further star is given. True means 0.05, 0.01 and 0.001.
    keep, drop, order : str, compiled pattern, or list of them, optional
        Coefficients or whole terms: the only ones to show, in this order; those to leave out; and
        those to put first. A pattern is searched for in the coefficients' names.
    rename : dict, optional
        Other labels for coefficients and statistics. Coefficients of different models that are
        given one label share a row.
    digits : int, optional
        The number of decimals. By default there are three, or enough for two digits of the
        standard error. A number that would round to zero always gets more.
    statistics : list of str, optional
        Columns of `glance()`, or "residual_sd". By default N, R², AIC and BIC, and any quantile,
        penalty or power.
    extra : dict, optional
        Rows of your own, each with a value for every model: `{"Controls": ["no", "yes"]}`.
    alpha : float
        The intervals have confidence `1 - alpha`.
    title, notes : str, and list of str
        Text above the table, and after its own notes.

    Returns
    -------
    ModelComparison
        Print it, or export it with a method such as `as_latex()`. Its `as_frame()` holds the
        numbers.

    See Also
    --------
    anova_lm, plots.coefficients

    Examples
    --------
    >>> import linmod
    >>> short = linmod.OLS("log(wage) ~ education", linmod.datasets.load("wages")).fit()
    >>> fits = {"Short": short, "Long": short.update(". ~ . + experience")}
    >>> linmod.compare(fits, drop="Intercept", statistics=["nobs", "rsquared"])
                  Short      Long
    --------------------------------
    education     0.0768     0.0964
                 (0.0081)   (0.0083)
    experience               0.0118
                            (0.0018)
    --------------------------------
    N           534        534
    R-squared     0.145      0.211
    --------------------------------
    <BLANKLINE>
    Standard errors are in parentheses.
    Covariance: classical.
    Response: log(wage).
    """
    style = Style(
        choose("beneath", beneath, BENEATH),
        _read_stars(stars),
        None if digits is None else whole_number("digits", digits, 0, 15),
        probability("alpha", alpha),
    )
    entries = [_entry(name, results, style.alpha) for name, results in _named(fits).items()]
    every_line, shown = all_lines(entries), _read_statistics(statistics, entries)
    known = {*shown, *(name for line in every_line for name in line.names)}
    names = read_renaming({} if rename is None else rename, known)
    titles = {name: names.get(name, TITLES.get(name, name)) for name in shown}
    lines = renamed(chosen(every_line, keep, drop, order), names)
    table = comparison_table(
        entries, lines, titles, _absorbed_rows(entries) | _read_extra(extra, entries), style
    )
    has_errors = any(entry.covariance for entry in entries)
    own = [style.legend() if has_errors else "", *notes_on(entries, lines, shown)]
    frame = comparison_frame(entries, lines, titles, style)
    every_note = [*filter(None, own), *read_notes(notes)]
    return ModelComparison(Document(str(title or ""), [table], every_note, frame, bullet=""))


def _named(fits: Any) -> dict[str, Results]:
    if not isinstance(fits, Mapping):
        listed = fits if isinstance(fits, Iterable) and not isinstance(fits, str) else [fits]
        fits = {f"({number})": each for number, each in enumerate(listed, start=1)}
    if not fits:
        raise ArgumentError("compare() needs at least one fit, as in compare({'name': fit}).")
    for name, each in fits.items():
        if not isinstance(each, Results):
            remedy = "Call .fit() on it." if isinstance(each, Model) else "Pass what .fit() gives."
            remedy = "Pass its .best." if isinstance(each, Choice) else remedy
            raise ArgumentError(
                f"compare() takes linmod's fitted results, but {show(name)} is of type "
                f"{type(each).__name__}. {remedy}"
            )
    named = {as_words(name): each for name, each in fits.items()}
    if len(named) < len(fits):
        raise OptionError("Two of the models' names read the same. Give each its own.")
    return named


def _entry(name: str, results: Results, alpha: float) -> Entry:
    specification, facts = specification_of(results.model), column_facts_of(results)
    statistics = {str(key): column.iloc[0] for key, column in results.glance().items()}
    remarks = [specification.remark, *facts.remarks]
    if isinstance(results, InferenceResults):
        estimate = estimate_of(results)
        tidy, covariance = results.tidy(alpha), estimate.covariance.describe()
        remarks += estimability_notes(estimate, estimate.layout.names)
    else:
        tidy, covariance = results.tidy(), None
    if "llf" in statistics and "scale" in statistics:
        # Only where there is a normal likelihood is the scale a variance.
        statistics["residual_sd"] = math.sqrt(statistics["scale"])
    coefficients = coefficients_of(tidy, facts.sample)
    listed = {each.term for each in coefficients}
    if others := [term for term in results.terms if term not in listed]:
        remarks.append(f"Also in the model, and not shown: {', '.join(others)}.")
    return Entry(
        name=name,
        estimator=type(results.model).__name__,
        coefficients=coefficients,
        statistics=statistics,
        sample=facts.sample,
        response=facts.response,
        covariance=covariance,
        weighting=", ".join(f"{k.lower()} {v}" for k, v in specification.describe_weighting()),
        remarks=list(filter(None, [*remarks, facts.reading])),
    )


def _absorbed_rows(entries: list[Entry]) -> dict[str, list[str]]:
    """A row for each absorbed factor and slope, however a combination was ordered."""
    labels: dict[Any, str] = {}
    keys = []
    for entry in entries:
        own = {
            (frozenset(term.factor_labels), slope): ":".join(term.factor_labels) + slope
            for term in entry.sample.design.layout.absorbed
            for slope in ("", *(f"[{label}]" for label in term.slope_labels))
        }
        labels |= own | labels
        keys.append(own)
    return {
        f"Absorbed: {label}": ["yes" if key in own else "no" for own in keys]
        for key, label in labels.items()
    }


def _read_stars(stars: Any) -> tuple[float, ...]:
    if isinstance(stars, bool) or stars is None:
        return _USUAL_STARS if stars else ()
    levels = stars if isinstance(stars, Iterable) and not isinstance(stars, str) else [stars]
    return tuple(sorted({probability("stars", level) for level in levels}, reverse=True))


def _read_statistics(given: Any, entries: list[Entry]) -> list[str]:
    known = dict.fromkeys(name for entry in entries for name in entry.statistics)
    if given is None:
        return [name for name in _USUAL_STATISTICS.split() if name in known]
    return [choose("statistics", name, known) for name in read_notes(given)]


def _read_extra(extra: Any, entries: list[Entry]) -> dict[str, list[str]]:
    if not isinstance(extra, Mapping | None):
        raise OptionError(
            f"extra must be a dict, such as {{'Controls': ['no', 'yes']}}, not {show(extra)}."
        )
    rows = {}
    for label, values in (extra or {}).items():
        is_listed = isinstance(values, Iterable) and not isinstance(values, str | Mapping | set)
        rows[str(label)] = [as_words(value) for value in values] if is_listed else []
        if len(rows[str(label)]) != len(entries):
            raise OptionError(
                f"The extra row {show(label)} needs a list of {counted(len(entries), 'value')}, "
                f"one for each model, not {show(values)}."
            )
    return rows
