"""Checks of the mean, the variance and the independence of the errors."""

import numpy as np

from linmod.core.fit import Fit
from linmod.design.arrays import design_of_vectors
from linmod.diagnostics import independence, linearity, variance
from linmod.diagnostics.checks.examination import (
    ALPHA,
    Examination,
    Finding,
    cited,
    quiet,
)
from linmod.diagnostics.common import (
    residualized,
    span_of,
)
from linmod.display.numbers import fixed, significant
from linmod.errors import InferenceError
from linmod.inference.distributions import f_upper_tail
from linmod.types import Floats

_LEAST_CURVATURE = 0.02
_LEAST_SPREAD_RATIO = 1.5
_LEAST_AUTOCORRELATION = 0.1
_MOST_SQUARED = 30


def check_linearity(exam: Examination) -> Finding:
    fit, errors = exam.fit, exam.errors
    roots = 1.0 if exam.counts is None else np.sqrt(exam.counts)
    squares = _squared_predictors(fit)
    columns = np.column_stack([linearity.fitted_powers(fit, [2, 3]), *squares.values()])
    added = exam.aside(residualized(fit, fit.whitener.whiten(columns)))
    df = fit.df_resid - len(exam.set_aside)
    spans = {"": span_of(added[:, :2])}
    spans |= {code: span_of(added[:, [2 + place]]) for place, code in enumerate(squares)}
    spans = {code: span for code, span in spans.items() if 0 < span.shape[1] < df}
    if not spans:
        raise InferenceError("The model has no numeric trend that could be curved.")
    tests = {code: linearity.added_columns_test(errors * roots, s, df) for code, s in spans.items()}
    code = min(tests, key=lambda code: (tests[code].pvalue, -tests[code].statistic))
    test, span = tests[code], spans[code]
    p_value = min(float(test.pvalue) * len(tests), 1.0)
    along = (errors * roots) @ span
    share = float(along @ along / np.square(errors * roots).sum())
    # Unequal variances can pass for curvature, so a robust test must agree.
    remaining = np.maximum(
        1 - exam.results._leverages - np.square(span / np.reshape(roots, (-1, 1))).sum(axis=1),
        1e-8,
    )
    scores = span * ((errors - span @ along / roots) / remaining)[:, None]
    robust = along @ np.linalg.pinv(scores.T @ scores) @ along / len(along)
    is_confirmed = f_upper_tail(robust, *test.df) < 0.05 or share > 0.999
    evidence = f"Adding {f'{code} squared' if code else 'powers of the fitted values (RESET)'}: "
    evidence += (
        f"{test.evidence()}, the strongest of {len(tests)}" if len(tests) > 1 else test.evidence()
    )
    evidence += f"; it explains {share:.1%} of the residual variance."
    if not (p_value < ALPHA and share >= _LEAST_CURVATURE and is_confirmed):
        reading = quiet(p_value if is_confirmed else max(p_value, ALPHA), "curvature")
        return Finding(False, evidence, reading, "", p_value, share)
    every = span_of(added) if added.shape[1] < fit.df_resid / 3 else span
    exam.errors = errors - every @ ((errors * roots) @ every) / roots
    code = code or min((c for c in tests if c), key=lambda c: tests[c].pvalue, default="")
    remedy = exam.update(f". ~ . - {code} + ns({code}, 3)") if code else ""
    remedy += (
        f"{' lets it bend; an' if code else 'An'} interaction or a transformed response may "
        "serve too."
    )
    reading = "The residuals follow a curve, so predictions are biased in parts of the range."
    return Finding(True, evidence, reading, remedy, p_value, share)


def _squared_predictors(fit: Fit) -> dict[str, Floats]:
    """The centred square of each numeric main effect, by its spelling in a formula."""
    codes = {variable.key: variable.code for variable in fit.sample.formula.predictors}
    squares: dict[str, Floats] = {}
    for term in fit.layout.terms:
        if (
            len(term.variables) == len(term.strips) == 1
            and term.strips[0].vectors
            and len(squares) < _MOST_SQUARED
        ):
            values = fit.design.vectors[term.strips[0].vectors[0]]
            centred = values - values.mean() if fit.has_constant else values
            squares[codes[min(term.variables)]] = np.square(
                centred / (np.abs(centred).max() or 1.0)
            )
    return squares


def check_equal_variance(exam: Examination) -> Finding:
    fit = exam.fit
    # One wild row must not pass for a trend in the spread.
    limit = 4 * float(np.quantile(np.abs(exam.errors), 0.9)) / 1.645
    errors = np.clip(exam.errors, -limit, limit) if limit else exam.errors
    if not fit.df_model:
        raise InferenceError("The model has no predictor for the variance to depend on.")
    centred = fit.fitted - fit.fitted.mean()
    centred /= np.abs(centred).max() or 1.0
    designs = {
        "the predictors": fit.design,
        "the fitted values": design_of_vectors([centred, centred**2]),
    }
    fits = {name: variance.squares_fit(fit, errors, design) for name, design in designs.items()}
    tests = {
        name: variance.score_test("Breusch-Pagan", f, True)
        for name, f in fits.items()
        if f.df_model
    }
    name = min(tests, key=lambda name: (tests[name].pvalue, -tests[name].statistic))
    p_value, index = min(float(tests[name].pvalue) * len(tests), 1.0), fits[name].fitted
    low, high = np.quantile(index, [0.2, 0.8])
    ends = (
        [index <= low, index >= high]
        if low < high
        else [index <= index.mean(), index > index.mean()]
    )
    sizes = [float(np.abs(errors[end]).mean()) if end.any() else np.nan for end in ends]
    spread = sizes[1] / sizes[0] if sizes[0] else np.inf
    evidence = (
        f"On {name}: {cited(tests[name])}; residuals are {significant(spread, 2)} times as "
        "large in the noisiest fifth of the rows as in the quietest."
    )
    if not (p_value < ALPHA and spread >= _LEAST_SPREAD_RATIO):
        return Finding(False, evidence, quiet(p_value, "unequal variance"), "", p_value, spread)
    exam.errors = exam.errors / _local_size(errors, index)
    kind = exam.results._covariance.name
    if kind not in ("nonrobust", "fixed scale"):
        reading = (
            f"The variance is unequal. The {kind} standard errors allow for that, but "
            "prediction intervals do not."
        )
        return Finding(False, evidence, reading, "", p_value, spread)
    remedy = (
        "fit.get_robustcov_results('HC3') mends the standard errors; linmod.WLS with weights= "
        "also gains precision."
    )
    reading = "The variance is unequal, so standard errors and intervals are wrong."
    return Finding(True, evidence, reading, remedy, p_value, spread)


def _local_size(errors: Floats, index: Floats) -> Floats:
    """The typical size of the errors among rows with a similar index."""
    n_bins = int(np.clip(len(errors) ** (1 / 3), 3, 50))
    ranks = np.searchsorted(np.sort(index), index)
    bins = ranks * n_bins // len(errors)
    counts = np.bincount(bins)
    centres, sizes = (
        np.bincount(bins, values)[counts > 0] / counts[counts > 0]
        for values in (ranks, np.abs(errors))
    )
    return np.asarray(np.maximum(np.interp(ranks, centres, sizes), 1e-3 * sizes.max()))


def check_independence(exam: Examination) -> Finding:
    errors = exam.errors
    fit, order = independence.in_order(exam.results, None)
    test, mean = independence.breusch_godfrey_of(fit, errors, order, 1), 2.0
    statistic = float(np.square(np.diff(errors)).sum() / (errors @ errors))
    if len(order) * fit.rank**2 < 5e9:
        test, mean = independence.durbin_watson_of(
            fit, errors, order, "two-sided", len(order) < 100
        )
    size, p_value = (mean - statistic) / 2, float(test.pvalue)
    evidence = f"In the order of the rows: {cited(test)}; neighbours correlate about {fixed(size)}."
    if not (p_value < ALPHA and abs(size) >= _LEAST_AUTOCORRELATION):
        return Finding(False, evidence, quiet(p_value, "autocorrelation"), "", p_value, size)
    exam.errors = np.append(
        errors[0] * np.sqrt(max(1 - size**2, 0)), errors[1:] - size * errors[:-1]
    )
    if (kind := exam.results._covariance.name) in ("HAC", "cluster", "CR2"):
        reading = (
            f"Neighbouring rows are correlated, which the {kind} standard errors are meant to "
            "allow for."
        )
        return Finding(False, evidence, reading, "", p_value, size)
    reading = (
        "Neighbouring rows are correlated, so standard errors are wrong. If the rows were "
        "sorted by the response, this is an artefact."
    )
    remedy = (
        "fit.get_robustcov_results('HAC') for a time series, or "
        "fit.get_robustcov_results('cluster', groups=...) for grouped rows."
    )
    return Finding(True, evidence, reading, remedy, p_value, size)
