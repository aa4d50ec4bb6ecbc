"""Correcting the coefficients with residuals taken from the rows."""

from functools import partial

import numpy as np

from linmod.core.problem import Problem
from linmod.design.exact import ExactProducts, exact_product
from linmod.linalg.doubledouble import DoubleDouble
from linmod.linalg.rank import Reduction
from linmod.linalg.triangle import norm, solve
from linmod.types import EPSILON, Floats

_MOST_STEPS = 10


def refine(
    problem: Problem, split: Reduction, start: Floats, condition: float, *, exactly: bool
) -> tuple[DoubleDouble, float]:
    """Refined working coefficients, and their residual sum of squares.

    Each step solves `R'R δ = W'Σ⁻¹r`. In float64 one step removes the error of the factor. With
    `exactly`, r and the product are in double-double, and the steps converge on the exact solution.
    """
    coefficients, ssr = DoubleDouble.of(start), split.residual_norm * split.residual_norm
    negligible = 1e-20 * np.hypot(norm(split.effects), split.residual_norm)
    previous = np.inf
    for _ in range(_MOST_STEPS if exactly else 1):
        gradient, squares = problem.total(
            partial(_exact_gradient if exactly else _gradient, coefficients=coefficients),
            lambda first, second: (first[0] + second[0], first[1] + second[1]),
        )
        movement = solve(split.triangle, gradient.high[split.kept], transposed=True)
        distance = norm(movement)
        # This also stops on NaN, which values near the limits of float64 can produce.
        if not distance < previous:
            break
        step = np.zeros_like(start)
        step[split.kept] = solve(split.triangle, movement)
        coefficients += DoubleDouble.of(step)
        ssr, previous = max(squares - distance * distance, 0.0), distance
        # A step leaves about `condition * EPSILON` of the error that it found.
        if condition**2 * EPSILON * distance <= negligible:
            break
    return coefficients, ssr


def _gradient(problem: Problem, coefficients: DoubleDouble) -> tuple[DoubleDouble, float]:
    residuals = problem.design.times(-coefficients.high)
    residuals += problem.target - problem.centre
    weighted = problem.whitener.weigh(residuals)
    gradient = DoubleDouble.of(problem.design.transposed_times(weighted))
    return gradient, float((residuals * weighted).sum())


def _exact_gradient(problem: Problem, coefficients: DoubleDouble) -> tuple[DoubleDouble, float]:
    whitener = problem.whitener
    products = ExactProducts(problem.design, coefficients)
    if whitener.correlation is not None:
        whole = (
            DoubleDouble.of(problem.target)
            - exact_product(problem.design, coefficients, problem.centre)
        ).high
        weighed = DoubleDouble.of(whitener.weigh(whole))
        for rows, block in products.blocks():
            products.accumulate(block, weighed[rows])
        return products.totals(), norm(whitener.whiten(whole)) ** 2
    squares = []
    for rows, block in products.blocks():
        residuals = DoubleDouble.sum_of(problem.target[rows], -problem.centre)
        residuals -= products.times(block)
        weighted = residuals if whitener.weights is None else residuals * whitener.weights[rows]
        products.accumulate(block, weighted)
        squares.append((residuals.high * weighted.high).sum())
    return products.totals(), float(np.sum(squares))
