"""What the checks share: getting at a fit, and regressions beside it."""

from dataclasses import replace
from typing import Any

import numpy as np

from linmod.base.inference import InferenceResults, estimate_of
from linmod.base.results import Results, not_results
from linmod.core.fit import LeastSquaresFit
from linmod.core.within import solve_within
from linmod.design.matrix import Design
from linmod.design.whitening import Whitener
from linmod.errors import InferenceError
from linmod.inference.distributions import chi2_upper_tail, f_upper_tail
from linmod.inference.result import HypothesisTest
from linmod.linalg.triangle import norms
from linmod.types import Floats

_MOST_OBSERVATIONS = 100_000_000


def fit_of(results: Any) -> LeastSquaresFit:
    """The results' least-squares fit. Others raise, since the diagnostics would mislead."""
    fit = estimate_of(results) if isinstance(results, InferenceResults) else None
    if isinstance(fit, LeastSquaresFit):
        return fit
    if not isinstance(results, Results):
        raise not_results(results, "a fitted linmod model with standard errors")
    raise InferenceError(
        f"This holds for least squares only, and would mislead for {type(results).__name__}. "
        "Use the results' own .resid, .fittedvalues and .plot(), or examine an OLS fit."
    )


def fit_with_residuals(results: Any, least: int = 3) -> LeastSquaresFit:
    return require_residuals(fit_of(results), least)


def require_residuals(fit: LeastSquaresFit, least: int) -> LeastSquaresFit:
    if fit.is_perfect:
        raise InferenceError("The fit is perfect, so there are no residuals to examine.")
    if fit.nobs < least or fit.df_resid < 2:
        raise InferenceError(
            f"This needs at least {least} observations and 2 residual df, but the fit has "
            f"{fit.nobs} and {fit.df_resid}. Use more rows."
        )
    return fit


def for_each_observation(fit: LeastSquaresFit, values: Floats) -> Floats:
    """Values by row, repeated by the frequency weights."""
    frequencies = fit.whitener.frequencies
    if frequencies is None:
        return values
    if fit.nobs > _MOST_OBSERVATIONS:
        raise InferenceError(
            f"The frequency weights stand for more than {_MOST_OBSERVATIONS:,} observations, too "
            "many to list one by one. Use a sample of the rows."
        )
    return np.repeat(values, frequencies.astype(np.intp))


def whitened_residuals(fit: LeastSquaresFit) -> Floats:
    """Scaled to a mean square near 1, which no test depends on and which keeps powers in range."""
    return fit.whitener.whiten_each(fit.residuals) / float(np.sqrt(fit.scale))


def residualized(fit: LeastSquaresFit, columns: Floats, basis: Floats | None = None) -> Floats:
    """Whitened columns less their projection on the model; zeros where nothing is left.

    It is quicker with the fit's Q, as `basis`, if that is at hand.
    """
    whitener, design, remainder = fit.whitener, fit.design, columns
    if fit.absorbed is not None:
        roots = whitener.whiten(np.ones(len(columns)))[:, None]
        remainder = roots * fit.absorbed.projection.sweep(columns / roots)
    for _ in range(1 if fit.factorization.condition < 1000 else 2):
        if basis is not None:
            remainder = remainder - basis @ (basis.T @ remainder)
            continue
        products = [design.transposed_times(whitener.whiten_transposed(c)) for c in remainder.T]
        projection = design.times(fit.basis @ (np.array(products) @ fit.basis).T)
        remainder = remainder - whitener.whiten(projection)
    remainder[:, norms(remainder) <= 1e-9 * norms(columns)] = 0.0
    return remainder


def span_of(columns: Floats) -> Floats:
    """An orthonormal basis of a few columns that may be dependent."""
    lengths = norms(columns)
    if len(lengths) == 1 and lengths[0]:
        return np.asarray(columns / lengths)
    left, singular, _ = np.linalg.svd(
        columns[:, lengths > 0] / lengths[lengths > 0], full_matrices=False
    )
    return np.asarray(left[:, singular > 1e-7])


def unweighted_fit(fit: LeastSquaresFit, values: Floats, design: Design) -> LeastSquaresFit:
    """The regression of values on a design and a constant, each observation counted once."""
    design = design.unswept()
    if design.origin.constant is None and not design.layout.absorbed:
        layout = design.layout.with_last_constant()
        design = Design.centred(layout, design.vectors, design.codes, design.n_rows)
    sample = replace(fit.sample, design=design, response=values, offset=None)
    return solve_within(sample, Whitener(frequencies=fit.whitener.frequencies), "auto")


def chi2_result(name: str, null: str, statistic: float, df: int) -> HypothesisTest:
    p_value = chi2_upper_tail(statistic, df)[()]
    return HypothesisTest(name, null, np.float64(statistic), p_value, "chi2", df)


def f_result(
    name: str, null: str, extra: float, df: int, rest: float, df_rest: int
) -> HypothesisTest:
    """The F test of an extra sum of squares against the rest."""
    statistic = np.float64(extra / df / (rest / df_rest) if rest > 0 else np.inf)
    p_value = f_upper_tail(statistic, df, df_rest)[()]
    return HypothesisTest(name, null, statistic, p_value, "F", (df, df_rest))
