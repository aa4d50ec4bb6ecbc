"""What a reader must know before comparing the columns."""

from collections.abc import Collection, Iterator, Sequence
from itertools import combinations

import numpy as np

from linmod.design.sample import Sample
from linmod.report.comparison.entry import Entry
from linmod.report.comparison.lines import Identity, Line, identity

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
    return ", ".join(entry.name for entry in entries)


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
