"""Least squares with absorbed effects: sweep them out, and regress the residuals on each other."""

import operator
from dataclasses import replace

import numpy as np

from linmod.absorbing.dummies import Dummies
from linmod.absorbing.equations import CrossProduct, NormalEquations
from linmod.absorbing.projection import (
    Projection,
    confirm_rank,
    lengths_of,
    measured,
    refined,
    subtract,
)
from linmod.core.absorbed import Absorbed, columns_of, swept_design
from linmod.core.factorization import Factorization
from linmod.core.fit import NO_COVARIANCE, LeastSquaresFit
from linmod.core.problem import Problem
from linmod.core.solver import check_range, coefficients_of, column_noise, solve, triangle_of
from linmod.design.absorbed import groupings_of, origin_beside_constant
from linmod.design.matrix import Design
from linmod.design.sample import Sample
from linmod.design.store import NEEDS_ROWS, InPartitions, absent
from linmod.design.whitening import Whitener
from linmod.errors import DataError, FormulaError
from linmod.linalg.rank import FACTOR_NOISE, split_rank
from linmod.types import EPSILON, Floats

# The swept columns are dense, and this many take 8 GB.
_MOST_ENTRIES = 1_000_000_000


def solve_within(sample: Sample, whitener: Whitener, method: str) -> LeastSquaresFit:
    """As `solve`, for callers that allow for any absorbed effects."""
    if not sample.design.layout.absorbed:
        return solve(sample, whitener, method)
    with np.errstate(over="ignore", invalid="ignore"):
        problem = swept_problem(sample, whitener)
        assert problem.absorbed is not None
        absorbed, design = problem.absorbed, sample.design
        triangle, inverse, route = triangle_of(problem, method)
        split = split_rank(triangle, absorbed.noise[:-1], design.n_rows - absorbed.rank, inverse)
        working, ssr, _ = coefficients_of(problem, split, route)
    check_range(sample, split)
    nobs = whitener.count(design.n_rows)
    return LeastSquaresFit(
        sample=sample,
        problem=problem,
        factorization=Factorization(
            layout=design.layout,
            origin=design.origin,
            split=split.without_response(),
            constant=None,
            minimum_norm=method == "svd",
        ),
        working=working,
        covariance=NO_COVARIANCE,
        nobs=nobs,
        df_resid=nobs - len(split.kept) - absorbed.rank,
        method="svd" if method == "svd" else route,
        computed_ssr=ssr,
        tss_about_mean=None,
    ).classical()


def swept_problem(sample: Sample, whitener: Whitener) -> Problem:
    """The design and the target, less their fit on the absorbed terms."""
    problem = Problem.before_sweeping(sample, whitener)
    if isinstance(sample.store, InPartitions):
        return replace(problem, absorbed=_absorbed_in_passes(problem))
    sample.check_unchanged()
    design, weights = sample.design, whitener.weights
    _check_size(design)
    projection = Projection.of(groupings_of(design), weights)
    columns, mean = columns_of(design, problem.target), 0.0
    for _ in range(2):
        mean += (step := float(np.average(columns[-1], weights=weights)))
        columns[-1] -= step
    before = lengths_of(columns, weights)
    _check_finite(design, before)
    coefficients = projection.sweep_in_place(columns)
    coefficients[projection.dummies.terms[0].indicators, -1] += mean
    after = lengths_of(columns, weights)
    absorbed = _absorbed(problem, projection, coefficients, mean, before, after)
    for place in np.flatnonzero(after <= absorbed.noise):
        columns[place][:] = 0.0
    swept = swept_design(design, columns[:-1])
    return replace(problem, design=swept, target=columns[-1], absorbed=absorbed)


def _absorbed_in_passes(problem: Problem) -> Absorbed:
    """Only sums by level are held. Each pass sweeps its partitions afresh."""

    equations, root_mass = (
        _equations_of(problem, is_weighted=True),
        np.sqrt(problem.whitener.mass(problem.design.n_rows)),
    )
    if problem.whitener.precisions is not None:
        confirm_rank(equations, lambda: _equations_of(problem, is_weighted=False))
    total = problem.total(lambda rows: rows.whitener.weigh(rows.target).sum(), operator.add)
    terms, mean = equations.cross.terms, float(total / root_mass**2)
    coefficients = np.zeros((len(equations.cross.diagonal), problem.design.n_columns + 1))
    coefficients[terms[0].indicators, -1] = mean
    lengths = []

    def of_rows(rows: Problem) -> tuple[Floats, Floats]:
        dummies = Dummies.coded(terms, groupings_of(rows.design))
        columns = columns_of(rows.design, rows.target)
        subtract(dummies, coefficients, columns)
        return measured(dummies, rows.whitener.weights, columns)

    def measure() -> tuple[Floats, Floats]:
        sums, found = problem.total(of_rows, lambda a, b: (a[0] + b[0], np.hypot(a[1], b[1])))
        _check_finite(problem.design, found)
        lengths.append(found)
        # Residuals that start again from the data each time keep the data's own rounding.
        given = np.append(lengths[0][:-1], np.hypot(lengths[0][-1], mean * root_mass))
        return sums, np.maximum(found, 1e-2 * given)

    refined(equations, measure, coefficients.__iadd__)
    projection = Projection(absent(NEEDS_ROWS), None, equations)
    return _absorbed(problem, projection, coefficients, mean, lengths[0], lengths[-1])


def _equations_of(problem: Problem, *, is_weighted: bool) -> NormalEquations:
    def of_rows(rows: Problem) -> CrossProduct:
        dummies = Dummies.learnt(groupings_of(rows.design), None)
        weights = rows.whitener.weights if is_weighted else None
        return CrossProduct(dummies.terms, *dummies.cross_product(weights))

    return NormalEquations(problem.total(of_rows, operator.add))


def _check_size(design: Design) -> None:
    if design.n_rows * design.n_columns > _MOST_ENTRIES:
        widest = max(design.layout.terms, key=lambda term: len(term.columns))
        raise FormulaError(
            f"Absorbing holds the {design.n_columns:,} columns before the bar for all "
            f"{design.n_rows:,} rows, and the limit is {_MOST_ENTRIES:,} numbers. The term "
            f"{widest.label} makes {len(widest.columns):,}. Move a large factor after the bar, or "
            "pass the data as Chunks."
        )


def _check_finite(design: Design, lengths: Floats) -> None:
    if not np.isfinite(lengths).all():
        culprit = (*design.layout.names, "the response")[int(np.isfinite(lengths).argmin())]
        raise DataError(f"The values of {culprit} overflow float64. Rescale them.")


def _absorbed(
    problem: Problem,
    projection: Projection,
    coefficients: Floats,
    mean: float,
    before: Floats,
    after: Floats,
) -> Absorbed:
    """From the lengths of the columns and the centred target, before and after the sweep."""
    design = problem.design
    root_mass = np.sqrt(problem.whitener.mass(design.n_rows))
    # A column's rounding is set by its size before the sweep, however little is left of it.
    beside_constant = replace(design, origin=origin_beside_constant(design))
    noise = column_noise(beside_constant, np.append(before[:-1], root_mass))
    size = np.hypot(before[-1], mean * root_mass) + 2 * problem.offset_size
    noise[-1] = EPSILON * size + FACTOR_NOISE * before[-1]
    return Absorbed(
        equations=projection.equations,
        coefficients=coefficients,
        noise=noise,
        mean_squares=float((mean * root_mass) ** 2),
        between=max(float((before[-1] - after[-1]) * (before[-1] + after[-1])), 0.0),
        projection=projection,
    )
