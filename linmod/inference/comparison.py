"""Comparing nested models, after checking that they are nested."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any, TypeVar, cast

import numpy as np
import pandas as pd

from linmod.core.estimate import Covariance, Estimate
from linmod.core.fit import LeastSquaresFit, RestrictedFit
from linmod.core.within import solve_within
from linmod.design.matrix import row_blocks
from linmod.design.whitening import Whitener
from linmod.display.frame import Table
from linmod.errors import InferenceError, listing
from linmod.inference.absorbed import needs_dummies
from linmod.inference.distributions import f_upper_tail
from linmod.inference.hypotheses import beyond, imposed_on, testable_part, warn_if_undefined
from linmod.inference.likelihood import Likelihood
from linmod.inference.sandwich import basis_rows
from linmod.linalg.subspaces import Subspace, independent_rows
from linmod.linalg.triangle import norm
from linmod.types import EPSILON, Floats, ratio

T = TypeVar("T")


@dataclass(frozen=True)
class Step:
    """The test of a model against a smaller one that is nested in it."""

    df: float
    statistic: float = np.nan
    p_value: float = np.nan
    #: How much of the residual sum of squares the larger model explains, where that is known.
    sum_of_squares: float = np.nan


def compare_in_turn(
    models: Sequence[T], size: Callable[[T], float], test: Callable[[T, T, str], Step]
) -> list[Step]:
    """Each model against the one before it, whichever is the larger. The first has no test.

    `test` gets the smaller, the larger, and words for the pair. It raises if they are not nested.
    """
    steps = [Step(0.0)]
    for place, (before, after) in enumerate(pairwise(models), start=1):
        sign = float(np.sign(size(after) - size(before)))
        small, large = (before, after) if sign >= 0 else (after, before)
        step = test(small, large, f"Models {place} and {place + 1}")
        steps.append(replace(step, df=sign * step.df, sum_of_squares=sign * step.sum_of_squares))
    return steps


def likelihood_columns(likelihoods: Sequence[Likelihood], steps: Sequence[Step]) -> dict[str, Any]:
    """The columns of a table of likelihood-ratio tests."""
    return {
        "n_params": [each.n_counted for each in likelihoods],
        "llf": [each.value for each in likelihoods],
        "aic": [each.aic for each in likelihoods],
        "bic": [each.bic for each in likelihoods],
        "df_diff": [step.df for step in steps],
        "LR": [step.statistic for step in steps],
        "Pr(>Chisq)": [step.p_value for step in steps],
    }


def f_table(fits: Sequence[LeastSquaresFit]) -> Table:
    """F tests of each model against the one before it, with the covariance of the largest."""
    largest = max(reversed(fits), key=lambda fit: fit.n_parameters)
    covariance = largest.covariance
    if not all(f.covariance.is_classical or f.covariance.name == covariance.name for f in fits):
        raise InferenceError(
            f"The tests use the covariance of the largest model, which is {covariance.name}, but "
            "a smaller model has another. Give the largest the covariance that you want."
        )

    def test(small: LeastSquaresFit, large: LeastSquaresFit, title: str) -> Step:
        check_nested(small, large, title)
        if large is not largest:
            check_nested(large, largest, f"Model {fits.index(large) + 1} and the largest")
        squares = extra_sum_of_squares(small, large)
        if type(covariance) is not Covariance and large.n_parameters > small.n_parameters:
            return replace(wald_step(small, large, largest), sum_of_squares=squares)
        df = large.n_parameters - small.n_parameters
        statistic = float(ratio(squares, df * covariance.scale))
        return Step(df, statistic, float(f_upper_tail(statistic, df, covariance.df)), squares)

    steps = compare_in_turn(fits, lambda fit: fit.n_parameters, test)
    columns = {
        "df_resid": [float(fit.df_resid) for fit in fits],
        "ssr": [fit.ssr for fit in fits],
        "df_diff": [step.df for step in steps],
        "ss_diff": [step.sum_of_squares for step in steps],
        "F": [step.statistic for step in steps],
        "Pr(>F)": [step.p_value for step in steps],
    }
    notes = [] if covariance.is_classical else [f"The covariance is {covariance.describe()}."]
    return Table(columns, notes=notes)


def _nested_wald(small: Estimate, large: Estimate, title: str) -> Step:
    check_nested(small, large, title)
    return wald_step(small, large, large) if large.n_parameters > small.n_parameters else Step(0.0)


def projected_wald(small: Estimate, large: Estimate, title: str) -> Step:
    """Wald's test for fits whose Q does not span their own columns, as with instruments.

    Least-squares fits of the same columns show the nesting, and state the hypothesis.
    """
    for fit in (small, large):
        fit.sample.check_unchanged()
    inner, outer = (solve_within(fit.sample, fit.whitener, "auto") for fit in (small, large))
    check_nested(inner, outer, title)
    if not (df := large.n_parameters - small.n_parameters):
        return Step(0.0)
    added = _difference(inner, outer, outer)
    values = added.departures - effects_of(outer, large.residuals) @ added.basis
    loadings = np.array([effects_of(outer, large.design.times(each)) for each in large.basis.T])
    basis, triangle = np.linalg.qr(loadings @ added.basis)
    tested = Subspace(basis, np.linalg.solve(triangle.T, values))
    statistic, df_denom = large.covariance.f_statistic(tested)
    warn_if_undefined(large.covariance, np.isnan(statistic))
    return Step(df, statistic, float(f_upper_tail(statistic, df, df_denom)))


def wald_table(
    fits: Sequence[Estimate], test: Callable[[Estimate, Estimate, str], Step] = _nested_wald
) -> pd.DataFrame:
    """Each model against the one before it, by Wald's test in the larger of the two."""
    steps = compare_in_turn(fits, lambda fit: fit.n_parameters, test)
    table = pd.DataFrame(
        [(s.df, s.statistic, s.p_value) for s in steps], columns=["df_diff", "F", "Pr(>F)"]
    )
    table.insert(0, "df_resid", [float(fit.df_resid) for fit in fits])
    table.attrs["notes"] = ["F is Wald's statistic over its df, in the larger model of each pair."]
    return table


def wald_step(small: Estimate, large: Estimate, frame: Estimate) -> Step:
    """Wald's test of what the larger model adds, by the covariance of a model that holds both."""
    df = large.n_parameters - small.n_parameters
    statistic, df_denom = frame.covariance.f_statistic(_difference(small, large, frame))
    warn_if_undefined(frame.covariance, np.isnan(statistic))
    return Step(df, statistic, float(f_upper_tail(statistic, df, df_denom)))


def _difference(small: Estimate, large: Estimate, frame: Estimate) -> Subspace:
    """What the large model adds to the small one, among the effects of a model with both."""
    if not _have_rows(small, large, frame):
        return _difference_without_rows(small, large, frame)
    _require_same_absorbed(small, large, frame)
    spans = [_span_in(frame, fit) for fit in (small, large)]
    added = spans[1] @ np.linalg.qr(spans[1].T @ spans[0], mode="complete")[0][:, small.rank :]
    return Subspace(added, effects_of(frame, small.residuals - large.residuals) @ added)


def _require_same_absorbed(*fits: Estimate) -> None:
    """Of fits that are nested, so that equal ranks mean equal spans."""
    if len({fit.absorbed_rank for fit in fits}) > 1:
        subject = "Without classical errors and the rows in memory, a test of absorbed effects"
        raise needs_dummies(max(fits, key=lambda fit: fit.absorbed_rank), subject)


def _span_in(frame: Estimate, fit: Estimate) -> Floats:
    """The cross-product of two fits' Q."""
    if fit is frame:
        return np.eye(fit.rank)
    n_rows = len(fit.sample.rows)
    is_whole = fit.whitener.correlation is not None
    product = np.zeros((frame.rank, fit.rank))
    for block in [slice(0, n_rows)] if is_whole else row_blocks(n_rows, frame.rank):
        rows = np.arange(block.start, block.stop)
        product += basis_rows(frame, rows).T @ basis_rows(fit, rows)
    return product


def extra_sum_of_squares(small: LeastSquaresFit, large: LeastSquaresFit) -> float:
    """The difference of the two ssr, without the digits that subtracting them would lose."""
    if not _have_rows(small, large):
        return _difference_without_rows(small, large, large).sum_of_squares
    return norm(large.whitener.whiten(small.residuals - large.residuals)) ** 2


def _have_rows(*fits: Estimate) -> bool:
    return all(fit.sample.has_rows for fit in fits)


def check_same_data(small: Estimate, large: Estimate, title: str) -> None:
    first, second = small.sample, large.sample
    if len(first.rows) != len(second.rows) or not first.rows.labels.equals(second.rows.labels):
        counts = f"{len(first.rows):,} and {len(second.rows):,}"
        if first.rows.n_singletons != second.rows.n_singletons:
            raise InferenceError(
                f"{title} were fitted to different rows ({counts}), and dropped different "
                'singletons. Make both models with singletons="keep".'
            )
        raise InferenceError(
            f"{title} were fitted to different rows ({counts}), or to rows in another order. Fit "
            "both to the same frame, without missing values: use data.dropna(subset=...)."
        )
    if not np.array_equal(first.response, second.response):
        raise InferenceError(
            f"{title} have different responses ({first.response_name} and "
            f"{second.response_name}), so their sums of squares cannot be compared. Fit both to "
            "the same response."
        )


def weigh_alike(first: Whitener, second: Whitener, n_rows: int) -> bool:
    probe = np.random.default_rng(1).normal(size=n_rows)
    return first.count(n_rows) == second.count(n_rows) and bool(
        np.allclose(first.weigh(probe), second.weigh(probe), rtol=1e-10, atol=0)
    )


def check_nested(small: Estimate, large: Estimate, title: str) -> None:
    if not _have_rows(small, large):
        _difference_without_rows(small, large, large, title)
        return
    check_same_data(small, large, title)
    if not weigh_alike(small.whitener, large.whitener, len(small.sample.rows)):
        remedy = "Fit both with the same."
        if small.whitener.estimated or large.whitener.estimated:
            remedy = "Use compare_lr_test() or compare_f_test() of the fit that estimates more."
        raise InferenceError(
            f"{title} have different weights or sigma, so their sums of squares cannot be "
            f"compared. {remedy}"
        )
    generator = np.random.default_rng(0)
    # A random member of the small model lies in the large one only if every member does.
    coefficients = small.basis @ generator.normal(size=small.rank)
    members = [(small.design.times(coefficients), small.factorization.magnitude(coefficients))]
    if small.absorbed is not None:
        values, dummies = np.zeros(len(small.sample.rows)), small.absorbed.projection.dummies
        dummies.subtract(generator.normal(size=dummies.n_columns), values)
        members.append((values, 0.0))
    if any(fit.sample.offset is not None or not fit.contains_null_model for fit in (small, large)):
        # Neither need pass through zero, so a point of each must differ by a member too.
        size = sum(fit.factorization.magnitude(fit.working.high) for fit in (small, large))
        size += norm(large.whitener.whiten(small.sample.response))
        members.append((small.residuals - large.residuals, size))
    if not all(_is_in_span(large, values, size) for values, size in members):
        raise InferenceError(
            f"{title} are not nested: the smaller is not a special case of the larger. Compare "
            "such models by .aic or .bic, or each with a model that holds both."
        )


def effects_of(fit: Estimate, values: Floats) -> Floats:
    """The projection of a vector on the model, in the basis of the effects."""
    return fit.design.transposed_times(fit.whitener.weigh(values)) @ fit.basis


def _is_in_span(fit: Estimate, values: Floats, size: float) -> bool:
    whiten = fit.whitener.whiten
    allowed = 1e-9 * norm(whiten(values))
    if fit.absorbed is not None:
        values = fit.absorbed.projection.sweep(values)
    coefficients, remainder = np.zeros(fit.layout.n_columns), values
    for _ in range(2):
        coefficients += fit.basis @ effects_of(fit, remainder)
        remainder = values - fit.design.times(coefficients)
    rounding = 10 * EPSILON * (size + fit.factorization.magnitude(coefficients))
    return norm(whiten(remainder)) <= allowed + rounding


def _as_hypothesis(fit: LeastSquaresFit, frame: LeastSquaresFit, title: str) -> Subspace:
    """What must be assumed of an unrestricted `frame` to get `fit`, which is checked to follow."""
    places = {name: place for place, name in enumerate(frame.layout.names)}
    if strangers := [name for name in fit.layout.names if name not in places]:
        raise InferenceError(
            f"{title} cannot be shown to be nested without the rows: the larger has no column "
            f"{listing(strangers)}. Test the larger with f_test(), or compare .aic or .bic."
        )
    identity, own = np.eye(len(places)), [places[name] for name in fit.layout.names]
    imposed, absent = imposed_on(fit), np.delete(identity, own, axis=0)
    rows = np.vstack([absent, imposed.matrix @ identity[own]])
    values = np.append(np.zeros(len(absent)), imposed.values)
    kept = independent_rows(rows)
    subspace = testable_part(frame, rows[kept], values[kept] if values.any() else None)
    # Fits to other rows, responses, offsets or weights would not agree in all of these.
    size = frame.response_size + frame.factorization.magnitude(frame.working.high)
    noise = (100 * EPSILON * size) ** 2
    pairs = [
        (frame.ssr + subspace.sum_of_squares, fit.ssr),
        (frame.uncentered_tss, fit.uncentered_tss),
    ]
    if (
        (fit.nobs, fit.rank) != (frame.nobs, frame.rank - subspace.df)
        or not np.isclose(fit.whitener.log_determinant, frame.whitener.log_determinant, rtol=1e-9)
        or any(abs(a - b) > 1e-9 * a + 2 * np.sqrt(a * noise) + noise for a, b in pairs)
    ):
        raise InferenceError(
            f"{title} were fitted to different rows ({fit.nobs:,} and {frame.nobs:,}), responses "
            "or weights, so their sums of squares cannot be compared. Fit both to the same."
        )
    return subspace


def _difference_without_rows(
    small: Estimate, large: Estimate, frame: Estimate, title: str = "The models"
) -> Subspace:
    """`_difference` from the triangles alone, by identities that hold only for least squares."""
    for fit in (small, large, frame):
        if not isinstance(fit, LeastSquaresFit):
            fit.sample.check_unchanged()
    small, large, frame = (cast(LeastSquaresFit, fit) for fit in (small, large, frame))
    _require_same_absorbed(small, large, frame)
    labels = {frozenset(term.label for term in f.layout.absorbed) for f in (small, large, frame)}
    if len(labels) > 1:
        raise InferenceError(f"{title} absorb different effects, and cannot be shown to be nested.")
    whole = frame.unrestricted
    outer, inner = (_as_hypothesis(fit, whole, title) for fit in (small, large))
    if not np.allclose(np.square(outer.basis.T @ inner.basis).sum(), inner.df, rtol=1e-9):
        raise InferenceError(
            f"{title} are not nested: the smaller is not a special case of the larger."
        )
    shared = outer.basis.T @ inner.basis
    if not np.allclose(outer.departures @ shared, inner.departures, atol=1e-7 * np.sqrt(small.ssr)):
        raise InferenceError(f"{title} are not nested: their constraints have different values.")
    added = beyond(outer, inner).tested
    if not isinstance(frame, RestrictedFit):
        return added
    return Subspace(frame.factorization.freedom.T @ added.basis, added.departures)
