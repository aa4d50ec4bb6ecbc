"""The checks of the form of the mean: would some more columns explain the residuals?"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cache, partial
from itertools import combinations

import numpy as np

from linmod.design.data.columns import Kind, kind_of, numbers
from linmod.design.formula.variables import Variable
from linmod.diagnostics.checks.code import literal
from linmod.diagnostics.checks.finding import (
    CAUTION,
    CONCERN,
    OK,
    SOME,
    STRONG,
    Cause,
    Finding,
    among,
    doubt,
    grade,
    multiplier,
    passed,
)
from linmod.diagnostics.checks.subject import SAMPLE_ROWS, Predictor, Subject, unit_range
from linmod.diagnostics.common import span_of
from linmod.diagnostics.linearity import added_columns_test, fitted_powers
from linmod.errors import InferenceError
from linmod.inference.distributions import f_upper_tail
from linmod.inference.result import HypothesisTest
from linmod.types import Floats

#: The shares of the residual variance that make a concern.
_LARGE_CURVE, _LARGE_INTERACTION = 0.02, 0.04
#: Interactions are many, and few models are meant to hold them all.
_SOME_INTERACTION = 0.02
_MOST_CURVES, _MOST_PAIRS, _MOST_PRODUCTS = 30, 120, 30
_RESET = "powers of the fitted values (RESET)"


@dataclass(frozen=True)
class _Addition:
    """Columns that the model may lack."""

    name: str
    columns: Callable[[], Floats]
    #: The terms of a formula that would supply them.
    terms: str = ""
    predictors: tuple[Predictor, ...] = ()


@dataclass(frozen=True)
class _Tested:
    addition: _Addition
    test: HypothesisTest
    #: What multiplies the p-value, to allow for the other tests.
    multiplier: float
    #: The share of the residual variance that the columns explain.
    share: float

    @property
    def p_value(self) -> float:
        return min(float(self.test.pvalue) * self.multiplier, 1.0)


Additions = Callable[[Subject], Iterator[_Addition]]


def check_linearity(subject: Subject) -> Finding:
    tried, count = _search(subject, _curves)
    if not tried:
        raise InferenceError("The model has no numeric trend that could curve.")
    return _finding(
        subject,
        tried,
        count,
        ("curvature", _LARGE_CURVE, SOME),
        "The residuals follow a curve. Predictions are biased in parts of the range.",
        f"See its shape with {subject.names.package}.plots.partial_residual({subject.names.fit})."
        if subject.is_own
        else "Plot the residuals against each predictor.",
    )


def check_interactions(subject: Subject) -> Finding:
    tried, count = _search(subject, _products)
    if not tried:
        raise InferenceError("No pair of predictors is left to test.")
    labels = [each.label for each in tried[0].addition.predictors] or ["one factor", "another"]
    return _finding(
        subject,
        tried,
        count,
        ("interaction", _LARGE_INTERACTION, _SOME_INTERACTION),
        f"The effect of {labels[0]} changes with {labels[1]}. The model does not allow for that.",
        "Keep an interaction only if it makes sense for your subject.",
    )


def _finding(
    subject: Subject,
    tried: list[_Tested],
    count: int,
    rule: tuple[str, float, float],
    reading: str,
    advice: str,
) -> Finding:
    (fault, large, some), best, sign = rule, tried[0], reading.partition(". ")[0]
    status = grade(best.p_value, best.share, large, some)
    if status == CONCERN and not any(_is_firm(subject, t) for t in tried[:3] if t.p_value < STRONG):
        status = CAUTION
        reading = f"{sign}. But a few rows, or unequal variance, could give the same sign."
    elif status == CAUTION:
        reading = f"{sign}. {doubt(best.p_value)}"
    elif status == OK:
        reading = passed(fault, best.p_value, min(float(t.test.pvalue) for t in tried), some)
    evidence = (
        f"Adding {best.addition.name}: {best.test.evidence()}{among(count)}. That would explain "
        f"{best.share:.1%} of the residual variance."
    )
    named = [each for each in tried if each.addition.predictors and each.test.pvalue < SOME]
    cause = Cause(f"once the {fault} is allowed for", partial(_allowed_for, subject, tried))
    return Finding(
        status,
        reading,
        evidence,
        _call(subject, best.addition),
        advice,
        best.p_value,
        best.share,
        tuple(each.addition.predictors for each in named),
        cause,
    )


def _call(subject: Subject, addition: _Addition) -> str:
    if addition.name == _RESET:
        return subject.test_call("reset")
    # A refit would estimate any structure of the errors anew, and so give another figure.
    if not (subject.is_own and subject.can_update) or subject.estimates_errors:
        return ""
    fit = subject.names.fit
    fit += "" if subject.fit.covariance.is_classical else '.get_robustcov_results("nonrobust")'
    larger = f"{fit}.update({literal(f'. ~ . + {addition.terms}')})"
    return f"{subject.names.package}.anova_lm({fit}, {larger})"


def _search(subject: Subject, additions: Additions) -> tuple[list[_Tested], int]:
    """The tests, the strongest first, and how many were tried."""
    every = list(additions(subject))
    ranked = subject.shortlist(lambda s: [t.addition.name for t in _search(s, additions)[0]])
    chosen = every if ranked is None else [a for a in every if a.name in (*ranked[:2], _RESET)]
    errors, df = subject.errors * _roots(subject), subject.fit.df_resid
    found = []
    for addition in chosen:
        if 0 < (span := _span(subject, addition)).shape[1] < df - 1:
            share = float(np.square(errors @ span).sum() / (errors @ errors))
            found.append((addition, added_columns_test(errors, span, df), share))
    names = {*(ranked or ()), *(addition.name for addition, _, _ in found)}
    rest = _RESET in names, len(names - {_RESET})
    tried = [_Tested(a, t, multiplier(a.name == _RESET, *rest), share) for a, t, share in found]
    return sorted(tried, key=lambda t: (t.test.pvalue * t.multiplier, -t.share)), len(names)


def _roots(subject: Subject) -> Floats | float:
    """What turns one observation's whitened values into its row's."""
    counts = subject.fit.whitener.frequencies
    return 1.0 if counts is None else np.sqrt(counts)


def _span(subject: Subject, addition: _Addition) -> Floats:
    return span_of(subject.residualized(addition.columns()))


def _is_firm(subject: Subject, tested: _Tested) -> bool:
    """Whether a test agrees that allows for unequal variances, and discounts lone rows (HC3)."""
    span, roots = _span(subject, tested.addition), _roots(subject)
    along = subject.errors * roots @ span
    remaining = 1 - subject.deletion.leverage - np.square(span).sum(axis=1) / roots**2
    left = subject.errors - span @ along / roots
    scores = span * (left / np.maximum(remaining, 1e-8) ** 0.75)[:, None]
    statistic = along @ np.linalg.pinv(scores.T @ scores) @ along / len(along)
    p_value = f_upper_tail(statistic, *tested.test.df)
    return bool(p_value * tested.multiplier < 2 * SOME or tested.share > 0.999)


def _allowed_for(subject: Subject, tried: list[_Tested]) -> Subject:
    columns = np.hstack([each.addition.columns() for each in tried[:3] if each.test.pvalue < SOME])
    if columns.shape[1] > subject.fit.df_resid / 3:
        columns = tried[0].addition.columns()
    added = subject.residualized(columns)
    residuals = subject.fit.whitener.whiten(subject.fit.residuals)
    return subject.less(columns @ np.linalg.lstsq(added, residuals, rcond=1e-8)[0])


def _curves(subject: Subject) -> Iterator[_Addition]:
    fit = subject.fit
    if not fit.has_constant and fit.contains_null_model:
        yield _Addition("an intercept", lambda: np.ones((len(fit.residuals), 1)), "1")
    if _has_trend(subject):
        yield _Addition(_RESET, lambda: fitted_powers(fit, [2, 3]))

    def powers(values: Floats) -> Floats:
        scaled = unit_range(values, fit.has_constant)
        return np.array([scaled, scaled * scaled, scaled * scaled * scaled]).T

    seen = {each.column for each in subject.predictors if each.is_smooth}
    numeric = [each for each in subject.predictors if each.vectors and each.n_terms]
    for each in numeric[:_MOST_CURVES]:
        if each.column is None or each.column in seen:
            continue
        seen.add(each.column)
        if len(each.vectors) == 1 and each.is_number:
            name, values, code = each.label, each.vectors[0], each.variable.operand
            terms = f"{each.variable.code} + I({code}**2) + I({code}**3)"
            terms = terms.partition(" + ")[2] if _is_main(subject, each) else terms
        elif kind_of(column := fit.sample.column(each.column)) in (Kind.NUMBER, Kind.DATE):
            name, values = each.column, numbers(column)
            terms = f"poly({Variable.of_column(name).code}, 3)"
        else:
            continue
        if np.isfinite(values).all():
            yield _Addition(f"a cubic in {name}", partial(powers, values), terms, (each,))


def _has_trend(subject: Subject) -> bool:
    return any(each.n_terms and each.vectors for each in subject.predictors)


def _is_main(subject: Subject, predictor: Predictor) -> bool:
    return (predictor.variable,) in subject.fit.sample.formula.terms


def _products(subject: Subject) -> Iterator[_Addition]:
    fit = subject.fit

    def width(each: Predictor) -> int:
        return len(each.vectors) or each.n_levels - 1

    @cache
    def columns(each: Predictor) -> Floats:
        if each.codes is not None:
            return np.equal.outer(np.arange(each.n_levels), each.codes).astype(np.float64)
        return np.array([unit_range(vector, fit.has_constant) for vector in each.vectors])

    def product(first: Predictor, second: Predictor) -> Floats:
        return (columns(first)[:, None] * columns(second)).reshape(-1, len(fit.residuals)).T

    present = {frozenset(term) for term in fit.sample.formula.terms}
    mains = [e for e in subject.predictors if frozenset([e.variable]) in present or e.is_smooth]
    # Pairs of the first few predictors come first, and a large model has time for fewer.
    n_rows = len(fit.residuals)
    n_rows = min(n_rows, SAMPLE_ROWS) if subject.can_drop_rows else n_rows
    most = int(np.clip(1e8 / (n_rows * max(fit.rank, 1)), 6, _MOST_PAIRS))
    pairs = [
        (first, second)
        for first, second in combinations(_strongest_first(subject, mains)[:16], 2)
        if frozenset([first.variable, second.variable]) not in present
        and not first.fitted.recipe.columns & second.fitted.recipe.columns
        and width(first) * width(second) <= min(_MOST_PRODUCTS, 2 * fit.df_resid / 3)
    ]
    if not pairs and len(mains) > 1 and not _has_trend(subject):
        # With one row to a cell, this is what can be tested, much as Tukey proposed.
        yield _Addition(_RESET, lambda: fitted_powers(fit, [2, 3]))
    for pair in pairs[:most]:
        first, second = sorted(pair, key=mains.index)
        terms = f"{first.variable.code}:{second.variable.code}"
        name = f"{first.label}:{second.label}"
        yield _Addition(name, partial(product, first, second), terms, (first, second))


def _strongest_first(subject: Subject, mains: list[Predictor]) -> list[Predictor]:
    """By the largest t statistic of each, since strong effects are the likeliest to interact."""
    fit = subject.fit
    lengths = np.linalg.norm(fit.factorization.loadings, axis=1)
    sizes = np.abs(fit.coefficients) / np.where(lengths > 0, lengths, np.inf)
    by_term = {term.variables: sizes[term.columns].max(initial=0) for term in fit.layout.terms}
    return sorted(mains, key=lambda each: -by_term.get(frozenset([each.variable.key]), np.inf))
