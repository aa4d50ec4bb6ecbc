"""Solving a least-squares problem by the cheapest route that loses nothing."""

from dataclasses import replace
from functools import partial
from typing import NamedTuple, TypeAlias

import numpy as np

from linmod.core.factorization import Factorization
from linmod.core.fit import NO_COVARIANCE, LeastSquaresFit
from linmod.core.problem import Problem
from linmod.core.reduction import (
    cross_product,
    householder_triangle,
    preconditioned_cross_product,
    residual_products,
)
from linmod.design.exact import ExactProducts, exact_product
from linmod.design.limits import FEWER_COLUMNS
from linmod.design.matrix import Design
from linmod.design.origin import central_values
from linmod.design.sample import Sample
from linmod.design.store import InMemory, InPartitions
from linmod.design.whitening import Whitener
from linmod.errors import DataError
from linmod.linalg import triangle as triangles
from linmod.linalg.doubledouble import DoubleDouble
from linmod.linalg.rank import FACTOR_NOISE, Reduction, split_rank
from linmod.memory import require_memory
from linmod.types import EPSILON, Floats

# Up to this many entries, QR and exact refinement cost too little to be worth avoiding.
_SMALL = 250_000
# The largest condition at which Cholesky is used: standard errors lose twice its digits.
_CHOLESKY_LIMITS = {"small": 10.0, "large": 170.0, "asked": 1000.0}
# Multiplying by an inverse costs the digits of the condition once. Up to here that leaves 12.
_PRECONDITIONED_LIMIT = 1e4
# Preconditioned columns have VIFs near 1. Above this mean, the rough factor has failed.
_MOST_MEAN_VIF = 10.0
# A sample of more than one row in this many costs too much to take on the chance that it helps.
_LEAST_STEP = 50
# Past this condition, or this ratio of signal to residual, float64 residuals are not enough.
_EXACT_ABOVE = 1e4
# A column's rounding error relative to its values as given, allowing for a few hundred roundings.
_INPUT_NOISE = 4 * EPSILON
_MOST_STEPS = 10
# At its peak, factorizing holds this many square matrices.
_TRIANGLES_HELD = 5


#: A factor, the inverse of its leading part if that is at hand, and the route that made it.
Factored: TypeAlias = tuple[Floats, Floats | None, str]


def solve(sample: Sample, whitener: Whitener, method: str) -> LeastSquaresFit:
    """Fit by "auto", "cholesky", "qr" or "svd". The fit's `method` tells which route was taken."""
    problem = Problem.of(sample, whitener)
    with np.errstate(over="ignore", invalid="ignore"):
        split, constant, route = _factorize(problem, method)
        if (centred := _centred_on_found_constant(problem, split, constant)) is not None:
            problem = centred
            split, constant, route = _factorize(problem, method)
        coefficients, ssr, is_exact = coefficients_of(problem, split, route)
    check_range(sample, split)
    factorization = Factorization(
        layout=problem.design.layout,
        origin=problem.design.origin,
        split=split.without_response(),
        constant=None if isinstance(constant, float) else constant,
        minimum_norm=method == "svd",
    )
    nobs = whitener.count(problem.design.n_rows)
    return LeastSquaresFit(
        sample=sample,
        problem=problem,
        factorization=factorization,
        working=coefficients,
        covariance=NO_COVARIANCE,
        nobs=nobs,
        df_resid=nobs - factorization.rank,
        is_exact=is_exact,
        method="svd" if method == "svd" else route,
        computed_ssr=ssr,
        tss_about_mean=constant if isinstance(constant, float) else None,
    ).classical()


def _centred_on_found_constant(
    problem: Problem, split: Reduction, constant: Floats | float
) -> Problem | None:
    """The problem with shifts, if some of its columns turn out to add up to exactly 1."""
    design = problem.design
    if design.origin.constant is not None or isinstance(constant, float):
        return None
    # Fit the ones again on the columns that plainly take part, and round away the noise.
    ones = split.triangle @ constant
    lengths = triangles.norms(split.triangle)
    reach = FACTOR_NOISE * (lengths @ np.abs(constant)) * triangles.norms(split.inverse, axis=1)
    support = np.flatnonzero(np.abs(constant) > reach)
    solution = np.linalg.lstsq(split.triangle[:, support] / lengths[support], ones, rcond=None)[0]
    working = np.zeros(design.n_columns)
    working[split.kept[support]] = [float(f"{value:.9g}") for value in solution / lengths[support]]
    coefficients = design.origin.to_user(working)

    def centre_if_ones(rows: Problem) -> float:
        are_ones = np.all(rows.design.unshifted().times(coefficients) == 1)
        return float(central_values([rows.target])[0]) if are_ones else np.nan

    if np.isnan(centre := problem.total(centre_if_ones, lambda first, second: first + 0 * second)):
        return None
    return replace(problem, design=design.centred_on(coefficients), centre=centre)


def _is_small(problem: Problem) -> bool:
    design = problem.design
    width = design.n_columns - sum(len(block.columns) - 1 for block in design.wide)
    return design.n_rows * width + design.n_columns**2 * 10 <= _SMALL


def column_noise(design: Design, lengths: Floats) -> Floats:
    """The length of the rounding error that each working column may carry."""
    return rounding_noise(design.origin.magnitudes(lengths), lengths)


def rounding_noise(magnitudes: Floats, lengths: Floats) -> Floats:
    """`column_noise`, from the columns' sizes as given and their working lengths."""
    return _INPUT_NOISE * magnitudes + FACTOR_NOISE * lengths


def _factorize(problem: Problem, method: str) -> tuple[Reduction, Floats | float, str]:
    """The split factor, the constant and the route taken.

    The constant is the coefficients that give a column of ones. Where there are none, it is the
    target's sum of squares about its mean, which the factor then cannot supply.
    """
    design = problem.design
    known = design.origin.constant
    if known is None:
        # A trial column of ones shows whether the data, if not the layout, span the constant.
        design = replace(design, layout=design.layout.with_last_constant())
    triangle, inverse, route = triangle_of(replace(problem, design=design), method)
    noise = column_noise(design, triangles.norms(triangle[:, :-1]))
    split = split_rank(triangle, noise, design.n_rows, inverse)
    if known is not None:
        return split, known[split.kept] + split.dependencies @ known[split.aliased], route
    if design.n_columns - 1 in split.aliased:
        return split.without_last_column(), split.dependencies[:, -1], route
    ones_and_target = triangles.from_blocks([np.array(triangle[:, -2:], order="F")], 2)
    return split.without_last_column(), _squares_about_mean(problem, ones_and_target), route


def _squares_about_mean(problem: Problem, triangle: Floats) -> float:
    """The target's sum of squares about its mean, from the factor of `[1 y]`."""
    (ones, along), (_, across) = triangle
    # A mean that is far larger than the spread has cost the factor its digits.
    if not abs(along) > 30 * abs(across):
        return float(across * across)

    def totals(rows: Problem) -> Floats:
        deviations = rows.target - along / ones
        weighted = rows.whitener.weigh(deviations)
        return np.array([weighted @ deviations, weighted.sum()])

    squares, total = problem.total(totals, lambda first, second: first + second)
    return max(float(squares - (total / ones) ** 2), 0.0)


def triangle_of(problem: Problem, method: str) -> Factored:
    """The factor of `[W y]`, the inverse of W's part if it is at hand, and the route taken."""
    width = problem.design.n_columns
    require_memory(_TRIANGLES_HELD * width**2, f"A fit with {width:,} columns", FEWER_COLUMNS)
    if isinstance(problem.store, InPartitions):
        return _stored_triangle(problem, problem.store, method) or problem.total(
            lambda rows: triangle_of(rows, method), merged_triangles
        )
    may_square = (
        method in ("auto", "cholesky") and problem.design.n_rows >= problem.design.n_columns
    )
    if may_square and (factored := _by_cross_product(problem, method)) is not None:
        return factored
    triangle = householder_triangle(problem)
    if not np.isfinite(triangle).all():
        names = (*problem.design.layout.names, "the response")
        culprit = names[int(np.isfinite(triangle).all(axis=0).argmin())]
        raise DataError(f"The values of {culprit} overflow float64. Rescale them.")
    return triangle, None, "qr"


class _Cholesky(NamedTuple):
    """The factor of `[W y]`, with the inverse and the condition of W's part."""

    triangle: Floats
    inverse: Floats
    condition: float


def _cholesky(cross: Floats) -> _Cholesky | None:
    triangle = triangles.from_cross_product(cross)
    if triangle is None or (inverse := triangles.invert(triangle[:-1, :-1])) is None:
        return None
    return _Cholesky(triangle, inverse, triangles.condition(triangle[:-1, :-1], inverse))


def _by_cross_product(problem: Problem, method: str) -> Factored | None:
    """Cholesky, preconditioned if need be; None if that would lose digits."""
    case = "asked" if method == "cholesky" else "small" if _is_small(problem) else "large"
    limit, may_precondition = _CHOLESKY_LIMITS[case], case == "large" and problem.is_dense
    rough = _of_sampled_rows(problem) if may_precondition else None
    # A sample overstates the condition a little. Past that, the plain pass would be wasted.
    if rough is None or not 1.5 * limit < rough.condition <= _PRECONDITIONED_LIMIT:
        rough = _cholesky(cross_product(problem))
        if rough is not None and rough.condition <= limit:
            return rough.triangle, rough.inverse, "cholesky"
    if may_precondition and rough is not None and rough.condition <= _PRECONDITIONED_LIMIT:
        return _preconditioned(problem, rough)
    return None


def _of_sampled_rows(problem: Problem) -> _Cholesky | None:
    """The factor of a few rows for each column, if those are a small share of all."""
    step = problem.design.n_rows // (4 * problem.design.n_columns + 200)
    if step < _LEAST_STEP:
        return None
    return _cholesky(cross_product(problem.take(slice(None, None, step))))


def _preconditioned(problem: Problem, rough: _Cholesky) -> Factored | None:
    """Cholesky QR: dividing by a rough factor leaves columns so near orthogonal that their
    cross-product loses nothing. The response is left as its residuals from the rough fit."""
    divisor, inverse = rough.triangle.copy(), np.pad(rough.inverse, (0, 1))
    inverse[:-1, -1] = -triangles.solve(divisor[:-1, :-1], divisor[:-1, -1])
    divisor[-1, -1] = inverse[-1, -1] = 1.0
    rest = _cholesky(preconditioned_cross_product(problem, inverse))
    # A sample can miss the few rows that dominate a column.
    if rest is None or not rest.condition**2 <= _MOST_MEAN_VIF * problem.design.n_columns:
        return None
    return rest.triangle @ divisor, rough.inverse @ rest.inverse, "qr"


def merged_triangles(first: Factored, second: Factored) -> Factored:
    route = "qr" if first[2] == second[2] == "qr" else "cholesky"
    return triangles.merged(first[0], second[0]), None, route


def _stored_triangle(problem: Problem, store: InPartitions, method: str) -> Factored | None:
    """The factor that was made with the model, if it is the one wanted."""
    is_same = problem.design.origin is store.origin and problem.centre == store.centre
    is_same &= problem.absorbed is None
    if not is_same or (method in ("qr", "svd") and store.route != "qr"):
        return None
    size = problem.design.n_columns + 1
    if len(store.triangle) == size:
        return store.triangle, None, store.route
    without_ones = np.asfortranarray(np.delete(store.triangle, -2, axis=1))
    return triangles.from_blocks([without_ones], size), None, store.route


def coefficients_of(
    problem: Problem, split: Reduction, route: str
) -> tuple[DoubleDouble, float, bool]:
    """Working coefficients, the residual sum of squares, and whether refinement was exact."""
    start = np.zeros(problem.design.n_columns)
    start[split.kept] = triangles.solve(split.triangle, split.effects)
    condition = triangles.condition(split.triangle, split.inverse)
    signal = triangles.norms(split.triangle) @ np.abs(start[split.kept])
    # A further pass over partitions is never free, so it is taken only for digits that show.
    is_at_hand = isinstance(problem.store, InMemory)
    exactly = bool(
        (is_at_hand and _is_small(problem))
        or condition > _EXACT_ABOVE
        or signal >= _EXACT_ABOVE * split.residual_norm
    )
    if exactly or (is_at_hand and route == "qr") or not _is_accurate(problem, split, start):
        return *_refine(problem, split, start, condition, exactly=exactly), exactly
    return DoubleDouble.of(start), split.residual_norm**2, False


def _is_accurate(problem: Problem, split: Reduction, start: Floats) -> bool:
    """Whether Cholesky's rounding should leave 11 digits of the ssr and of every coefficient."""
    triangle, inverse = np.abs(split.triangle), np.abs(split.inverse)
    sizes, lengths = np.abs(start[split.kept]), triangles.norms(triangle)
    reach = triangle @ sizes + np.abs(split.effects)
    total = triangles.norm(reach) + split.residual_norm
    # A sum errs in proportion to its own size, plus the random walk of its partial sums.
    wander = lengths * total * 4 / np.sqrt(problem.design.n_rows)
    errors = np.zeros_like(start)
    errors[split.kept] = 4 * EPSILON * (inverse @ ((reach @ triangle + wander) @ inverse))
    origin = problem.design.origin
    errors = origin.error_bound(errors)
    reported = origin.to_user(start)
    if origin.constant is not None:
        reported += problem.centre * origin.constant
    return bool(
        4 * EPSILON * total**2 <= 1e-11 * split.residual_norm**2
        and np.all(errors <= 1e-11 * np.abs(reported))
    )


def check_range(sample: Sample, split: Reduction) -> None:
    length = float(np.hypot(triangles.norm(split.effects), split.residual_norm))
    if length and not 1e-135 < length < 1e150:
        raise DataError(
            f"The response {sample.response_name!r} varies on a scale of {length:.0e}, whose "
            "square float64 cannot hold. Rescale it."
        )


def _refine(
    problem: Problem, split: Reduction, start: Floats, condition: float, *, exactly: bool
) -> tuple[DoubleDouble, float]:
    """Refined working coefficients, and their residual sum of squares.

    Each step solves `R'R δ = W'Σ⁻¹r`. In float64 one step removes the error of the factor. With
    `exactly`, r and the product are in double-double, and the steps converge on the exact solution.
    """
    coefficients, ssr = DoubleDouble.of(start), split.residual_norm * split.residual_norm
    negligible = 1e-20 * np.hypot(triangles.norm(split.effects), split.residual_norm)
    previous = np.inf
    for _ in range(_MOST_STEPS if exactly else 1):
        gradient, squares = problem.total(
            partial(_exact_gradient if exactly else _gradient, coefficients=coefficients),
            lambda first, second: (first[0] + second[0], first[1] + second[1]),
        )
        movement = triangles.solve(split.triangle, gradient.high[split.kept], transposed=True)
        distance = triangles.norm(movement)
        # This also stops on NaN, which values near the limits of float64 can produce.
        if not distance < previous:
            break
        step = np.zeros_like(start)
        step[split.kept] = triangles.solve(split.triangle, movement)
        coefficients += DoubleDouble.of(step)
        ssr, previous = max(squares - distance * distance, 0.0), distance
        # A step leaves about `condition * EPSILON` of the error that it found.
        if condition**2 * EPSILON * distance <= negligible:
            break
    return coefficients, ssr


def _gradient(problem: Problem, coefficients: DoubleDouble) -> tuple[DoubleDouble, float]:
    products = residual_products(problem, coefficients.high)
    return DoubleDouble.of(products[:-1]), float(products[-1])


def _exact_gradient(problem: Problem, coefficients: DoubleDouble) -> tuple[DoubleDouble, float]:
    whitener = problem.whitener
    products = ExactProducts(problem.design.operands(), coefficients)
    if whitener.correlation is not None:
        fitted = exact_product(problem.design, coefficients, problem.centre)
        whole = (DoubleDouble.of(problem.target) - fitted).high
        weighed = DoubleDouble.of(whitener.weigh(whole))
        for rows, block in products.blocks():
            products.accumulate(block, weighed[rows])
        return products.totals(), triangles.norm(whitener.whiten(whole)) ** 2
    squares = []
    for rows, block in products.blocks():
        residuals = DoubleDouble.sum_of(problem.target[rows], -problem.centre)
        residuals -= products.times(block)
        weighted = residuals if whitener.weights is None else residuals * whitener.weights[rows]
        products.accumulate(block, weighted)
        squares.append((residuals.high * weighted.high).sum())
    return products.totals(), float(np.sum(squares))
