"""The MM-estimate: an S-estimate for the start and the scale, and then an efficient M-estimate."""

from dataclasses import dataclass, replace

import numpy as np

from linmod.core.estimate import Covariance
from linmod.core.fit import LeastSquaresFit
from linmod.core.solver import solve
from linmod.design.matrix import row_blocks
from linmod.estimators.quantile.columns import Columns, typical_size
from linmod.estimators.quantile.covariance import inverse_and_null, with_meat
from linmod.estimators.robust.descent import Descent, MEstimate
from linmod.estimators.robust.norms import S_TUNING, Bisquare
from linmod.estimators.robust.subsamples import MScale, Rows, best_planes
from linmod.linalg.triangle import norms
from linmod.types import Floats

_S_NORM = Bisquare((S_TUNING,))
# With more rows than this, the search uses about so many, and this many more for each column.
_SEARCHED_ROWS, _ROWS_A_COLUMN = 800, 20
# The most planes that are followed to their minimum on all the rows.
_FINALISTS = 3
# A row this many times as long as a typical one would swamp the others in a cross-product.
_WILD = 100.0
# A minimum is a rival if its scale is within this ratio of the least, and it moves a fitted value
# by this many scales.
_RIVAL_RATIO, _RIVAL_GAP = 1.05, 2.0


@dataclass(frozen=True)
class Search:
    seed: int
    subsamples: int


def s_estimates(
    fit: LeastSquaresFit, search: Search, maxiter: int, tol: float
) -> list[tuple[Descent, MEstimate]]:
    """Minima of the scale, the least first. Each has the descent whose basis suits it."""
    columns, counts = Columns.of(fit), fit.whitener.frequencies
    rule = MScale(np.ones(len(columns.target)) if counts is None else counts, fit.df_resid)
    descent = Descent(fit, _S_NORM, rule, columns)
    if not (fit.rank and fit.df_resid):
        return [(descent, descent.run(*descent.start(np.zeros(fit.rank)), True, maxiter, tol))]
    rng, taming = np.random.default_rng(search.seed), _taming(columns)
    rows, basis = _searched_rows(_rebased(fit, taming), columns, taming, rule, rng)
    finalists = []
    for start in _distinct(rows, best_planes(rows, search.subsamples, rng)) @ basis.T:
        residuals = descent.residuals(start)
        scale = rule(residuals)
        # A wild row that the plane rejects must not set the basis, or the others lose digits.
        own = _rebased(fit, np.where(np.abs(residuals) > 10 * scale, taming, 1.0))
        local = descent.with_norm(_S_NORM) if own is fit else Descent(own, _S_NORM, rule)
        finalists.append((local, local.run(start, scale, True, maxiter, tol)))
    return sorted(finalists, key=lambda finalist: finalist[1].scale)


def second_stage(descent: Descent, first: MEstimate, maxiter: int, tol: float) -> MEstimate:
    """The M-estimate that starts from the S-estimate, and keeps its scale."""
    if not first.scale:
        return first
    second = descent.run(first.coefficients, first.scale, False, maxiter, tol)
    steps = first.iterations + second.iterations
    return replace(second, converged=first.converged and second.converged, iterations=steps)


def is_rival(descent: Descent, start: MEstimate, final: MEstimate, maxiter: int) -> bool:
    """Whether another minimum of the scale is nearly as low, and leads to a different fit."""
    if not start.scale < _RIVAL_RATIO * final.scale:
        return False
    ours, theirs = final.residuals, second_stage(descent, start, maxiter, 1e-3).residuals
    # The least change of slope moves a wild row far, so rows that both fits reject do not count.
    is_kept = descent.norm.weights(np.minimum(np.abs(ours), np.abs(theirs)) / final.scale) > 0
    return bool(np.any(np.abs(ours - theirs)[is_kept] > _RIVAL_GAP * final.scale))


def weighted_h1(descent: Descent, final: MEstimate) -> tuple[Covariance, int]:
    """Huber's H1, with X'X weighted so that a rejected row of high leverage adds no precision."""
    plain, n_free = descent.covariance(final, "H1")
    if np.isnan(plain.scale) or not descent.fit.rank:
        return plain, n_free
    weights = descent.norm.weights(final.residuals / final.scale)
    weights /= np.average(weights, weights=descent.fit.whitener.frequencies)
    inverse, free = inverse_and_null(descent.gram(weights))
    plain = replace(plain, description="Huber's H1, with the final weights")
    return with_meat(plain, plain.scale * inverse, free), n_free


def sandwich(descent: Descent, first: MEstimate, final: MEstimate) -> tuple[Covariance, int]:
    """The covariance from both stages' equations, and how many directions have no curvature."""
    fit, norm, scale = descent.fit, descent.norm, final.scale
    undefined = Covariance("sandwich", "sandwich for MM", np.nan, fit.df_resid)
    if not (scale and fit.df_resid):
        return undefined, 0
    if not fit.rank:
        return replace(undefined, scale=scale**2), 0
    u, v = final.residuals / scale, first.residuals / scale
    psi, slopes = norm.psi(u), norm.slopes(u)
    bread, free = inverse_and_null(descent.gram(slopes))
    spread = descent.gram(psi**2)
    # A row that alone sets a coefficient has no residual, and so shows none of its variance.
    values, vectors = np.linalg.eigh(spread)
    is_unknown = values <= 1e-12 * values.max(initial=1.0)

    # To first order the effects err by `scale * bread @ Σ (ψ q - shift (χ - 1/2))`.
    counts = np.ones(len(u)) if fit.whitener.frequencies is None else fit.whitener.frequencies
    chi = _S_NORM.rho(v) / (S_TUNING**2 / 6)
    steepness = counts @ (_S_NORM.psi(v) * v) / (S_TUNING**2 / 6)
    shift, joint = descent.total(slopes * u) / steepness, descent.total(psi * chi)
    known = spread - np.outer(shift, joint) - np.outer(joint, shift)
    meat = known + counts @ (chi**2 - 0.25) * np.outer(shift, shift)
    if np.linalg.eigvalsh(meat).min(initial=0.0) < -1e-12 * values.max(initial=1.0):
        # That is lmrob's variance of χ, which takes its mean to be 1/2 although it is less.
        meat = known + counts @ (chi - 0.5) ** 2 * np.outer(shift, shift)
    unknown = np.vstack([free, vectors.T[is_unknown]])
    if len(unknown) >= fit.rank:
        return undefined, len(free)
    return with_meat(undefined, scale**2 * bread @ meat @ bread, unknown), len(free)


def _taming(columns: Columns) -> Floats:
    """Weights that shorten the rows with a wild value of some predictor; 1 for the others."""
    n_rows = len(columns.target)
    typical = np.abs(columns.rows(np.arange(0, n_rows, n_rows // 1000 + 1)))
    units = np.array([typical_size(column) or np.inf for column in typical.T])
    longest = (abs(columns.values) / units).max(axis=1)
    longest = longest if isinstance(longest, np.ndarray) else longest.toarray().ravel()
    return np.asarray(np.square(_WILD / np.maximum(longest, _WILD)))


def _rebased(fit: LeastSquaresFit, weights: Floats) -> LeastSquaresFit:
    """The same problem, in the basis that is orthonormal under further weights."""
    if np.all(weights == 1):
        return fit
    given = fit.whitener.precisions
    whitener = replace(fit.whitener, precisions=weights if given is None else weights * given)
    other = solve(fit.sample, whitener, "auto")
    if not np.array_equal(other.factorization.split.kept, fit.factorization.split.kept):
        return fit
    return replace(fit, factorization=other.factorization, working=other.working)


def _searched_rows(
    fit: LeastSquaresFit, columns: Columns, taming: Floats, rule: MScale, rng: np.random.Generator
) -> tuple[Rows, Floats]:
    """All the rows or a sample of them, and their basis."""
    basis, counts = fit.factorization.split.inverse, rule.counts
    precisions = (
        np.ones(len(counts)) if fit.whitener.precisions is None else fit.whitener.precisions
    )
    chosen = np.arange(len(counts))
    if len(counts) > _SEARCHED_ROWS + _ROWS_A_COLUMN * fit.rank:
        # Leverages add up to at least 1 in each level of a factor, so rare levels are drawn too.
        # A row that is drawn more readily stands for fewer others.
        blocks = row_blocks(len(counts), fit.rank)
        lengths = np.concatenate([norms(columns.values[rows] @ basis, axis=1) for rows in blocks])
        leverages = lengths**2 * precisions * taming
        chances = np.minimum(counts * (_SEARCHED_ROWS / fit.nobs + _ROWS_A_COLUMN * leverages), 1)
        chosen = np.flatnonzero(rng.random(len(counts)) < chances)
        counts = counts[chosen] / chances[chosen]
        rule = MScale(counts, counts.sum() * fit.df_resid / fit.nobs)
    roots = np.sqrt(precisions[chosen])
    matrix = np.ascontiguousarray((columns.rows(chosen) @ basis).T * roots)
    return Rows(matrix, columns.target[chosen] * roots, rule), basis


def _distinct(rows: Rows, planes: Floats) -> Floats:
    """The first few planes that are not on their way to the minimum of an earlier one."""
    residuals = rows.residuals(planes)
    near, kept = 0.25 * rows.scale(residuals[0]), [0]
    for place in range(1, len(planes)):
        gaps = np.abs(residuals[kept] - residuals[place]).max(axis=1)
        if len(kept) < _FINALISTS and np.all(gaps > near):
            kept.append(place)
    return planes[kept]
