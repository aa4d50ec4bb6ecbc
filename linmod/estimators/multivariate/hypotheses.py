"""Hypotheses about several responses: how far each departs from them, and the four tests."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace

import numpy as np

from linmod.core.fit import LeastSquaresFit
from linmod.errors import InferenceError, counted
from linmod.estimators.multivariate.solver import MultivariateFit
from linmod.inference.anova import term_subspaces
from linmod.inference.constraints import Constraints
from linmod.inference.distributions import f_upper_tail
from linmod.inference.hypotheses import hypothesis_subspace
from linmod.linalg.doubledouble import DoubleDouble
from linmod.linalg.rank import FACTOR_NOISE, split_rank
from linmod.linalg.subspaces import Subspace
from linmod.linalg.triangle import norm, norms
from linmod.types import EPSILON, Floats

TESTS = {
    "pillai": "Pillai's trace",
    "wilks": "Wilks' lambda",
    "hotelling": "Hotelling-Lawley trace",
    "roy": "Roy's largest root",
}
COLUMNS = ("df", "statistic", "F", "num_df", "den_df", "PR(>F)")
ROY_NOTE = "Roy's F is an upper bound, so its p-value may be too small."


def _constant_response(fit: MultivariateFit, centre: float) -> LeastSquaresFit:
    """The fit of a response that has this value in every row."""
    first = fit.first
    zeros = DoubleDouble.of(np.zeros(first.layout.n_columns))
    return replace(first, working=zeros, problem=replace(first.problem, centre=centre))


def departures(
    fit: MultivariateFit, subspaces: Callable[[LeastSquaresFit], Iterable[Subspace]]
) -> list[Floats]:
    """For each hypothesis that something is zero, a row for each df and a column for each response.

    The cross-product of such a matrix is the hypothesis' matrix of sums of squares and products.
    """
    # A departure is linear in the response, so that of a column of ones serves every centre.
    tested = [subspace.tested for subspace in subspaces(_constant_response(fit, 1.0))]
    centres = fit.solutions.centres
    return [each.basis.T @ fit.effects + np.outer(each.departures, centres) for each in tested]


def term_departures(fit: MultivariateFit, kind: str) -> list[Floats]:
    return departures(fit, lambda ones: term_subspaces(ones, kind))


def hypothesis_departures(
    fit: MultivariateFit, constraints: Constraints, combinations: Floats | None
) -> Floats:
    """From `L B M = d`, where each combination of the responses has the same right sides d."""
    shift = hypothesis_subspace(_constant_response(fit, 0.0), constraints).departures
    at_zero = replace(constraints, values=np.zeros(len(constraints)))
    found = departures(fit, lambda ones: [hypothesis_subspace(ones, at_zero)])[0]
    return (found if combinations is None else found @ combinations) + shift[:, None]


def rounding_of(fit: MultivariateFit) -> Floats:
    """The length of the rounding error that each response's residuals may carry."""
    lengths = np.hypot(norms(fit.effects), np.sqrt(fit.solutions.ssr))
    ones = norm(fit.first.factorization.constant_effects)
    return np.asarray(FACTOR_NOISE * lengths + 4 * EPSILON * ones * np.abs(fit.solutions.centres))


def error_inverse(
    fit: MultivariateFit, combinations: Floats | None, names: Sequence[str]
) -> Floats:
    """The inverse of a root of the error matrix, for the responses or for combinations of them."""
    count, df = len(names), fit.first.df_resid
    if count > df:
        raise InferenceError(
            f"A multivariate test of {counted(count, 'response')} needs at least as many residual "
            f"df, and the fit has {df:,}. Use fewer responses, or test each one with "
            'anova(adjust="holm").'
        )
    errors, noise = fit.residual_triangle, rounding_of(fit)
    if combinations is not None:
        errors, noise = errors @ combinations, noise @ np.abs(combinations)
    triangle = np.linalg.qr(errors, mode="r")
    padding = [(0, count + 1 - len(triangle)), (0, 1)]
    split = split_rank(np.pad(triangle, padding), noise, df)
    if split.aliased.size:
        raise InferenceError(
            f"The residuals of {names[split.aliased[0]]} are zero, or a combination of those "
            "before it, so there is no multivariate test. Leave it out. If the responses add up "
            "to a constant, it does not matter which one is left out."
        )
    return split.inverse


def multivariate_test(standardized: Floats, df_resid: int, test: str) -> tuple[float, ...]:
    """The `COLUMNS`, from the departures times `error_inverse`."""
    q, p = standardized.shape
    if not q:
        return 0.0, *[np.nan] * 5
    # The eigenvalues of the hypothesis' matrix relative to the error's.
    roots = np.linalg.svd(standardized, compute_uv=False) ** 2
    s, larger = min(p, q), max(p, q)
    num_df: float = p * q
    if test == "pillai":
        statistic = (roots / (1 + roots)).sum()
        odds, den_df = statistic / (1 / (1 + roots)).sum(), s * (df_resid - p + s)
    elif test == "wilks":
        log = np.log1p(roots).sum()
        power = np.sqrt((p**2 * q**2 - 4) / (p**2 + q**2 - 5)) if p**2 + q**2 > 5 else 1.0
        statistic, odds = np.exp(-log), np.expm1(log / power)
        den_df = (df_resid - (p - q + 1) / 2) * power - (p * q - 2) / 2
    elif test == "hotelling":
        statistic = roots.sum()
        odds, den_df = statistic / s, s * (df_resid - p - 1) + 2
    else:
        statistic = odds = roots[0]
        num_df, den_df = larger, df_resid - larger + q
    if den_df <= 0:
        return q, statistic, np.nan, num_df, np.nan, np.nan
    f = odds * den_df / num_df
    return q, statistic, f, num_df, den_df, float(f_upper_tail(f, num_df, den_df))
