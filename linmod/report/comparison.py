"""Several models side by side, as papers set them: the rows, their cells, and the notes."""

import math
import re
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd

from linmod.design.layout import TermColumns
from linmod.design.sample import Sample
from linmod.display import numbers
from linmod.display.document import Cells
from linmod.errors import OptionError, did_you_mean, listing, show


@dataclass(frozen=True)
class Coefficient:
    name: str
    #: The label of its term, and the term's variables, of which the intercept has none.
    term: str
    variables: frozenset[str]
    #: Its row of `tidy()`.
    values: dict[str, float]


@dataclass(frozen=True, eq=False)
class Entry:
    name: str
    estimator: str
    coefficients: list[Coefficient]
    #: Its row of `glance()`.
    statistics: dict[str, Any]
    sample: Sample
    response: str
    #: None for an estimator that gives no standard errors.
    covariance: str | None
    weighting: str
    #: Whatever else a reader of its column should know.
    remarks: list[str]


def coefficients_of(tidy: pd.DataFrame, sample: Sample) -> list[Coefficient]:
    layout, names = sample.design.layout, [str(label) for label in tidy.index]
    # Some estimators have a row for each term, and not for each column.
    terms = {term.label: term for term in layout.terms}
    terms |= {layout.names[column]: term for term in layout.terms for column in term.columns}
    coefficients = []
    for name, record in zip(names, tidy.select_dtypes("number").to_dict("records"), strict=True):
        term = terms.get(name) or TermColumns(name, frozenset(), ())
        values = {str(column): float(value) for column, value in record.items()}
        coefficients.append(Coefficient(name, term.label, term.variables, values))
    return coefficients


Identity = tuple[frozenset[str], tuple[str, ...]]


@dataclass
class Line:
    """One coefficient, in each of the models that have it."""

    label: str
    by_model: dict[str, Coefficient] = field(default_factory=dict)

    @property
    def names(self) -> set[str]:
        return {each.name for each in self.by_model.values()}

    @property
    def names_and_terms(self) -> set[str]:
        return self.names | {each.term for each in self.by_model.values()}


def identity(coefficient: Coefficient) -> Identity:
    """What is the same for `a:b` in one model and `b:a` in another."""
    if len(coefficient.variables) < 2:
        return frozenset(), (coefficient.name,)
    variables = sorted(coefficient.variables, key=len, reverse=True)
    boundary = rf":(?=(?:{'|'.join(map(re.escape, variables))})(?:$|[\[:]))"
    return coefficient.variables, tuple(sorted(re.split(boundary, coefficient.name)))


def all_lines(entries: Sequence[Entry]) -> list[Line]:
    """The intercept, then main effects, then interactions; each term's columns together."""
    terms: dict[frozenset[str], int] = {}
    lines: dict[Identity, Line] = {}
    places: dict[Identity, tuple[int, int]] = {}
    for entry in entries:
        for each in entry.coefficients:
            key = identity(each)
            line = lines.setdefault(key, Line(each.name))
            _add(line, entry.name, each)
            term = terms.setdefault(each.variables, len(terms))
            places.setdefault(key, (len(each.variables), term))
    return [lines[key] for key in sorted(lines, key=places.__getitem__)]


def _add(line: Line, model: str, coefficient: Coefficient) -> None:
    if model in line.by_model:
        raise OptionError(
            f"{show(line.by_model[model].name)} and {show(coefficient.name)} of the model "
            f"{show(model)} would share the row {show(line.label)}. Give them different names."
        )
    line.by_model[model] = coefficient


def chosen(lines: list[Line], keep: Any, drop: Any, order: Any) -> list[Line]:
    kept = range(len(lines)) if keep is None else _matching("keep", keep, lines)
    first, dropped = _matching("order", order, lines), set(_matching("drop", drop, lines))
    shown = set(kept) - dropped
    return [lines[place] for place in dict.fromkeys([*first, *kept]) if place in shown]


def _matching(option: str, given: Any, lines: list[Line]) -> list[int]:
    if given is None:
        return []
    places = []
    for wanted in [given] if isinstance(given, str) or not isinstance(given, Iterable) else given:
        if isinstance(wanted, re.Pattern):
            found = [p for p, line in enumerate(lines) if any(map(wanted.search, line.names))]
        else:
            found = [p for p, line in enumerate(lines) if str(wanted) in line.names_and_terms]
        if not found:
            known = list(dict.fromkeys(n for line in lines for n in sorted(line.names_and_terms)))
            raise OptionError(
                f"{option} names {show(wanted)}, which matches no coefficient or term of these "
                f"models.{did_you_mean(str(wanted), known)} They have {listing(known, 12)}."
            )
        places += found
    return places


def renamed(lines: list[Line], names: Mapping[str, str]) -> list[Line]:
    """Coefficients of different models that are given one name share a row."""
    merged: dict[str, Line] = {}
    for line in lines:
        label = next((names[name] for name in sorted(line.names) if name in names), line.label)
        for model, coefficient in line.by_model.items():
            _add(merged.setdefault(label, Line(label)), model, coefficient)
    return list(merged.values())


#: What can stand beneath an estimate: its columns in `tidy()`, and what the legend calls it.
BENEATH: dict[str | None, tuple[tuple[str, ...], str]] = {
    "std_error": (("std_error",), "Standard errors"),
    "conf_int": (("lower", "upper"), "confidence intervals"),
    "p_value": (("p_value",), "p-values"),
    "statistic": (("statistic",), "Test statistics"),
    None: ((), ""),
}
TITLES = {
    "nobs": "N",
    "q": "Quantile",
    "alpha": "Penalty",
    "n_components": "Components",
    "lmbda": "Power",
    "rsquared": "R-squared",
    "rsquared_adj": "Adjusted R-squared",
    "rsquared_within": "Within R-squared",
    "prsquared": "Pseudo R-squared",
    "aic": "AIC",
    "aicc": "AICc",
    "bic": "BIC",
    "llf": "Log-likelihood",
    "fvalue": "F",
    "f_pvalue": "p-value of F",
    "df_model": "Model df",
    "df_resid": "Residual df",
    "df": "Effective df",
    "edf_total": "Total effective df",
    "n_params": "Parameters",
    "residual_sd": "Residual SD",
    "ssr": "SSR",
    "gcv": "GCV",
    "reml": "REML",
}
_USUAL_DECIMALS, _MOST_DECIMALS = 3, 6


@dataclass(frozen=True)
class Style:
    beneath: str | None
    #: The p-value below which each further star is given.
    stars: tuple[float, ...]
    digits: int | None
    alpha: float

    @property
    def quantities(self) -> list[str]:
        """The columns of `tidy()` that are shown."""
        tests = ["p_value"] if self.stars else []
        return list(dict.fromkeys(["estimate", *BENEATH[self.beneath][0], *tests]))

    @property
    def _decimals(self) -> int:
        return _USUAL_DECIMALS if self.digits is None else self.digits

    def estimate(self, values: dict[str, float]) -> str:
        if math.isnan(values["estimate"]):
            return "aliased"
        stars = sum(values.get("p_value", math.nan) < level for level in self.stars)
        return self._like_estimate(values, "estimate") + "*" * stars

    def uncertainty(self, values: dict[str, float]) -> str:
        if math.isnan(values["estimate"]) or "std_error" not in values:
            return ""
        if self.beneath == "conf_int":
            lower, upper = (self._like_estimate(values, name) for name in ("lower", "upper"))
            return f"[{lower}, {upper}]"
        if self.beneath == "p_value":
            return f"({numbers.bounded_p(values['p_value'], self._decimals)})"
        if self.beneath == "statistic":
            return f"({numbers.decimal(values['statistic'], min(self._decimals, 2))})"
        return f"({self._like_estimate(values, 'std_error')})"

    def _like_estimate(self, values: dict[str, float], name: str) -> str:
        """By default with the decimals that give two digits of the standard error."""
        value, error = values[name], values.get("std_error", math.nan)
        if value == 0:
            return "0"
        decimals = self._decimals
        unit = error if 0 < error < math.inf else abs(values["estimate"])
        if self.digits is None and 0 < unit < math.inf:
            decimals = max(decimals, 1 - math.floor(math.log10(unit)))
        if abs(value) >= 1e9 or (self.digits is None and decimals > _MOST_DECIMALS):
            return numbers.significant(value, numbers.digits_to_resolve(value, error, least=2))
        return numbers.decimal(value, decimals)

    def statistic(self, name: str, value: Any) -> str:
        if isinstance(value, bool | np.bool_):
            return "yes" if value else "no"
        if isinstance(value, int | np.integer) or name in ("df_resid", "df_model"):
            return numbers.degrees(float(value))
        if name == "q":
            return f"{value:.15g}"
        if name == "f_pvalue":
            return numbers.bounded_p(value, self._decimals)
        if name in ("aic", "aicc", "bic", "llf", "fvalue", "df", "edf_total"):
            return numbers.decimal(value, 2)
        if "rsquared" not in name:
            return numbers.significant(value)
        is_near_one = value != 1 and round(value, self._decimals) == 1
        return numbers.proportion(value) if is_near_one else numbers.decimal(value, self._decimals)

    def legend(self) -> str:
        sentences = []
        if self.beneath == "conf_int":
            level = f"{100 * (1 - self.alpha):.10g}%"
            sentences.append(f"{level} {BENEATH[self.beneath][1]} are in brackets.")
        elif self.beneath is not None:
            sentences.append(f"{BENEATH[self.beneath][1]} are in parentheses.")
        if self.stars:
            marks = (f"{'*' * n} p < {level:g}" for n, level in enumerate(self.stars, start=1))
            sentences.append(f"{', '.join(marks)}.")
        return " ".join(sentences)


def comparison_table(
    entries: Sequence[Entry],
    lines: Sequence[Line],
    statistics: Mapping[str, str],
    extra: Mapping[str, list[str]],
    style: Style,
) -> Cells:
    rows = []
    for line in lines:
        found = [line.by_model.get(entry.name) for entry in entries]
        rows.append([line.label, *(style.estimate(c.values) if c else "" for c in found)])
        beneath = [style.uncertainty(c.values) if c and style.beneath else "" for c in found]
        if any(beneath):
            rows.append(["", *beneath])
    closing = [[label, *cells] for label, cells in extra.items()]
    for name, title in statistics.items():
        values = [entry.statistics.get(name) for entry in entries]
        closing.append([title, *("" if v is None else style.statistic(name, v) for v in values)])
    header = ["", *(entry.name for entry in entries)]
    return Cells(header, rows + closing, rules=[len(rows)] if rows else [], is_centred=True)


def comparison_frame(
    entries: Sequence[Entry], lines: Sequence[Line], statistics: Mapping[str, str], style: Style
) -> pd.DataFrame:
    records = {}
    for line in lines:
        found = [line.by_model.get(entry.name) for entry in entries]
        for name in style.quantities:
            records[line.label, name] = [c.values.get(name, np.nan) if c else np.nan for c in found]
    for name in statistics:
        records["(model)", name] = [entry.statistics.get(name, np.nan) for entry in entries]
    return pd.DataFrame(
        np.array(list(records.values()), dtype=float).reshape(-1, len(entries)),
        pd.MultiIndex.from_tuples(list(records), names=["term", "quantity"]),
        pd.Index([entry.name for entry in entries], name="model"),
    )


_LIKELIHOODS = {"llf", "aic", "aicc", "bic"}


def notes_on(
    entries: Sequence[Entry], lines: Sequence[Line], statistics: Collection[str]
) -> Iterator[str]:
    if failed := [entry for entry in entries if not entry.statistics.get("converged", True)]:
        yield f"NOT CONVERGED: {_names(failed)}."
    if len({e.estimator for e in entries}) > 1 and any(e.estimator != e.name for e in entries):
        yield _by_value("Estimator", entries, [entry.estimator for entry in entries])
    yield _by_value("Covariance", entries, [entry.covariance or "none" for entry in entries])
    if any(entry.weighting for entry in entries):
        yield _by_value("Weighting", entries, [entry.weighting or "none" for entry in entries])
    yield from _on_data(entries)
    restricted = [entry for entry in entries if entry.statistics.get("reml")]
    if restricted and _LIKELIHOODS.intersection(statistics):
        yield (
            f"Fitted by REML: {_names(restricted)}. Such a likelihood, and its AIC and BIC, "
            "compare only with those of REML fits that have the same fixed terms."
        )
    mixed = [entry for entry in entries if entry.estimator == "MixedLM"]
    if 0 < len(mixed) < len(entries) and {"aic", "bic"}.intersection(statistics):
        yield (
            f"The AIC and BIC of {_names(mixed)} count the residual variance as a parameter, and "
            "the others do not. Counting it adds 2 to an AIC, and log(n) to a BIC."
        )
    yield from _on_codings(entries, lines)
    shown = [each for line in lines for each in line.by_model.values()]
    if any(np.isnan(each.values["estimate"]) for each in shown):
        yield "An aliased column is a combination of others, and has no estimate of its own."
    for remark in dict.fromkeys(remark for entry in entries for remark in entry.remarks):
        yield f"{_names([entry for entry in entries if remark in entry.remarks])}: {remark}"


def _names(entries: Sequence[Entry]) -> str:
    """A name that holds the punctuation of a note goes in quotes."""
    return ", ".join(f'"{e.name}"' if re.search("[,;:]", e.name) else e.name for e in entries)


def _by_value(title: str, entries: Sequence[Entry], values: Sequence[str]) -> str:
    groups: dict[str, list[Entry]] = {}
    for entry, value in zip(entries, values, strict=True):
        groups.setdefault(value, []).append(entry)
    if len(groups) == 1:
        return f"{title}: {values[0]}."
    return f"{title} " + "; ".join(f"in {_names(own)}: {v}" for v, own in groups.items()) + "."


def _on_data(entries: Sequence[Entry]) -> Iterator[str]:
    responses = [entry.response for entry in entries]
    yield _by_value("Response", entries, responses)
    held = [entry.sample for entry in entries if entry.sample.has_rows]
    sizes = {(len(entry.sample.rows), entry.statistics["nobs"]) for entry in entries}
    causes = []
    if len(sizes) > 1 or not all(_has_same_rows(held[0], other) for other in held[1:]):
        causes.append("rows")
    if len(set(responses)) > 1 or (
        not causes and not all(_has_same_response(held[0], other) for other in held[1:])
    ):
        causes.append("responses")
    if causes:
        yield (
            f"The models have different {' and '.join(causes)}, so their measures of fit, such as "
            "R-squared and AIC, cannot be compared."
        )


def _has_same_rows(first: Sample, second: Sample) -> bool:
    labels, others = first.rows.labels, second.rows.labels
    return labels.equals(others) or set(labels) == set(others)


def _has_same_response(first: Sample, second: Sample) -> bool:
    # The rows may be in another order.
    return np.array_equal(first.response, second.response) or np.array_equal(
        np.sort(first.response), np.sort(second.response)
    )


def _on_codings(entries: Sequence[Entry], lines: Sequence[Line]) -> Iterator[str]:
    """A level's coefficient keeps its name when the reference changes, but not its meaning."""
    shown = {each.variables: each.term for line in lines for each in line.by_model.values()}
    columns: dict[frozenset[str], dict[str, set[Identity]]] = {key: {} for key in shown if key}
    for entry in entries:
        for each in entry.coefficients:
            if each.variables in columns:
                columns[each.variables].setdefault(entry.name, set()).add(identity(each))
    for variables, by_model in columns.items():
        if any(a != b and a & b for a, b in combinations(by_model.values(), 2)):
            yield (
                f"The columns of {shown[variables]} differ between the models. Check that its "
                "reference level is the same before reading across a row."
            )
