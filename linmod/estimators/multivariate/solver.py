"""Solving for every response with the factorization of the first."""

import operator
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial, reduce
from typing import TYPE_CHECKING, TypeVar, cast

import numpy as np

from linmod.base.specification import Specification
from linmod.core.fit import LeastSquaresFit
from linmod.core.problem import Problem
from linmod.core.solver import check_range, coefficients_of, solve
from linmod.design.matrix import Design, row_blocks
from linmod.design.origin import central_values
from linmod.design.store import InPartitions, NotKept, Part
from linmod.estimators.multivariate.responses import for_one_response
from linmod.inference.anova import model_subspace
from linmod.linalg.doubledouble import DoubleDouble
from linmod.linalg.rank import Reduction
from linmod.linalg.triangle import norms
from linmod.types import EPSILON, Floats, Mask

if TYPE_CHECKING:
    from linmod.partitions.stream import PartitionStream

T = TypeVar("T")
# Past this condition, or this ratio of signal to residual, float64 residuals are not enough.
_EXACT_ABOVE = 1e4
# A pass is repeated on the residuals if rounding may have left a relative error above this.
_ACCURACY = 1e-11
# Blocks of about this many values stay in the processor's cache.
_BLOCK_ENTRIES = 500_000


@dataclass(frozen=True, kw_only=True)
class Solutions:
    """What differs among the responses, with a column or an entry for each."""

    #: What was taken off each response, and the working coefficients of what was left.
    centres: Floats
    working: Floats
    #: What rounding them to float64 lost, for the responses that were refined exactly.
    remainders: Floats
    is_refined: Mask
    #: Zero for a perfect fit.
    ssr: Floats
    #: The sums of squares about the means, if the model does not span the constant.
    about_mean: Floats | None = None
    #: A triangle whose cross-product is that of the whitened residuals. Only a file holds it.
    residual_triangle: Floats | None = None


@dataclass(frozen=True, eq=False)
class Block:
    """Some rows. `targets` has a row for each response, less its centre and any offset."""

    design: Design
    targets: Floats
    weights: Floats | None

    def residuals(self, working: Floats) -> Floats:
        """They take the place of the targets."""
        if working.any():
            np.subtract(self.targets, self.design.times(working).T, out=self.targets)
        return self.targets


def _blocks(first: LeastSquaresFit, centres: Floats, part: Part | None) -> Iterator[Block]:
    sample, problem = first.sample if part is None else part.sample, first.problem.on_part(part)
    sample.check_unchanged()
    responses, weights = (sample.response, *sample.other_responses), problem.whitener.weights
    for rows in row_blocks(problem.design.n_rows, len(responses), _BLOCK_ENTRIES):
        targets = np.array([response[rows] for response in responses])
        if sample.offset is not None:
            targets -= sample.offset[rows]
        targets -= centres[:, None]
        yield Block(problem.design.take(rows), targets, None if weights is None else weights[rows])


def _total(
    first: LeastSquaresFit,
    centres: Floats,
    function: Callable[[Block], T],
    merge: Callable[[T, T], T] = operator.add,
) -> T:
    """One pass: `function` of each block of rows, with the results merged."""
    return first.sample.store.total(
        lambda part: reduce(merge, map(function, _blocks(first, centres, part))), merge
    )


def _gradients_and_squares(block: Block, working: Floats) -> Floats:
    """The working columns times the weighted residuals, and in a last row their squares."""
    residuals, design = block.residuals(working), block.design
    weighted = residuals if block.weights is None else residuals * block.weights
    totals, panel = np.zeros((design.n_columns + 1, len(residuals))), design.whole()
    for rows, dense in panel.blocks():
        totals[panel.columns] += dense @ weighted[:, rows].T
    totals[-1] = np.einsum("ij,ij->i", residuals, weighted)
    return totals


def _moments(block: Block) -> tuple[float, Floats, Floats]:
    """The total weight, and the responses' means and sums of squares about them."""
    weights = np.ones(block.design.n_rows) if block.weights is None else block.weights
    means = block.targets @ weights / weights.sum()
    return float(weights.sum()), means, np.square(block.targets - means[:, None]) @ weights


def _pooled(
    first: tuple[float, Floats, Floats], second: tuple[float, Floats, Floats]
) -> tuple[float, Floats, Floats]:
    mass, gap = first[0] + second[0], second[1] - first[1]
    between = np.square(gap) * (first[0] * second[0] / mass)
    return mass, first[1] + gap * (second[0] / mass), first[2] + second[2] + between


def _triangle(*rows: Floats) -> Floats:
    return np.asarray(np.linalg.qr(np.vstack(rows), mode="r"))


def _residual_triangle(block: Block, working: Floats) -> Floats:
    residuals = block.residuals(working)
    return _triangle((residuals if block.weights is None else residuals * block.weights**0.5).T)


@dataclass(frozen=True, eq=False)
class MultivariateFit:
    specification: Specification
    #: The fit of the first response, whose factorization serves them all.
    first: LeastSquaresFit
    solutions: Solutions

    @cached_property
    def names(self) -> list[str]:
        return [response.label for response in self.first.sample.formula.responses]

    @cached_property
    def effects(self) -> Floats:
        """The fitted values of the centred responses in the basis Q, a column apiece."""
        split = self.first.factorization.split
        return split.triangle @ self.solutions.working[split.kept]

    @cached_property
    def coefficients(self) -> Floats:
        """The user's coefficients; an aliased one is zero."""
        origin, found = self.first.origin, self.solutions
        coefficients = origin.to_user(found.working)
        if origin.constant is not None:
            coefficients += np.outer(origin.constant, found.centres)
        coefficients = self.first.aliasing.identify(coefficients)
        for place in np.flatnonzero(found.is_refined).tolist():
            coefficients[:, place] = self.with_numbers_of(place).coefficients
        return coefficients

    @cached_property
    def ess(self) -> Floats:
        """The explained sums of squares: about the means if the model spans the constant."""
        squares = np.square(model_subspace(self.first).basis.T @ self.effects).sum(axis=0)
        for place in np.flatnonzero(self.solutions.is_refined).tolist():
            squares[place] = self.with_numbers_of(place).ess
        return np.asarray(squares)

    @cached_property
    def residual_triangle(self) -> Floats:
        """Its cross-product is the residuals' matrix of sums of squares and products."""
        found = self.solutions
        if found.residual_triangle is not None:
            return found.residual_triangle
        of_block = partial(_residual_triangle, working=found.working)
        return _total(self.first, found.centres, of_block, _triangle) * (found.ssr > 0)

    def residuals(self, part: Part | None) -> Floats:
        """Those of a partition or of all the rows, with a column for each response."""
        blocks = _blocks(self.first, self.solutions.centres, part)
        return np.hstack([block.residuals(self.solutions.working) for block in blocks]).T

    def with_numbers_of(self, place: int) -> LeastSquaresFit:
        """One response's coefficients and sums of squares. The rows remain those of the first."""
        found = self.solutions
        return replace(
            self.first,
            problem=replace(self.first.problem, centre=float(found.centres[place])),
            working=DoubleDouble(found.working[:, place].copy(), found.remainders[:, place].copy()),
            is_exact=bool(found.is_refined[place]),
            computed_ssr=float(found.ssr[place]),
            tss_about_mean=None if found.about_mean is None else float(found.about_mean[place]),
        )

    def of_response(self, place: int) -> tuple[Specification, LeastSquaresFit]:
        """The model of one response, and its ordinary fit."""
        own, fit = for_one_response(self.specification, place), self.with_numbers_of(place)
        problem = replace(fit.problem, store=own.sample.store)
        if not isinstance(own.sample.store, NotKept):
            problem = replace(problem, target=Problem.of(own.sample, own.whitener).target)
        return own, replace(fit, sample=own.sample, problem=problem).classical()


def solve_together(specification: Specification) -> MultivariateFit:
    """The seminormal equations, with a step of refinement wherever it is cheap or would show."""
    first = solve(specification.sample, specification.whitener, "auto")
    centres, basis, condition = _centres(first), first.basis, first.factorization.condition
    working = np.zeros((first.layout.n_columns, len(centres)))
    is_small = first.sample.has_rows and len(first.sample.rows) * len(centres) <= _BLOCK_ENTRIES
    with np.errstate(over="ignore", invalid="ignore"):
        for _ in range(2):
            totals = _total(first, centres, partial(_gradients_and_squares, working=working))
            movement, squares = basis.T @ totals[:-1], totals[-1]
            working = working + basis @ movement
            ssr = np.maximum(squares - np.square(movement).sum(axis=0), 0.0)
            is_accurate = np.all(EPSILON * condition**2 * squares <= _ACCURACY * ssr)
            if is_accurate and not is_small:
                break
        about_mean = None if first.has_constant else _total(first, centres, _moments, _pooled)[2]
    split = first.factorization.split
    signals = norms(split.triangle) @ np.abs(working[split.kept])
    is_plain = (signals < _EXACT_ABOVE * np.sqrt(ssr)) & (ssr > 1e-260) & (ssr < 1e290)
    is_plain &= (condition <= _EXACT_ABOVE) & (np.abs(centres) < 1e12 * np.sqrt(ssr / first.nobs))
    # A constant response leaves nothing to refine.
    is_plain |= (signals == 0) & (ssr == 0)
    solutions = Solutions(
        centres=centres,
        working=working,
        remainders=np.zeros_like(working),
        is_refined=np.zeros(len(ssr), dtype=bool),
        ssr=ssr * (first.df_resid > 0),
        about_mean=about_mean,
    )
    for place in np.flatnonzero(~is_plain):
        with np.errstate(over="ignore", invalid="ignore"):
            own = _refined(MultivariateFit(specification, first, solutions), int(place))
        working[:, place], solutions.remainders[:, place] = own.working.high, own.working.low
        solutions.ssr[place], solutions.is_refined[place] = own.ssr, own.is_exact
    return MultivariateFit(specification, first, solutions)


def _centres(first: LeastSquaresFit) -> Floats:
    sample = first.sample
    if first.origin.constant is None:
        return np.zeros(len(sample.formula.responses))
    if isinstance(sample.store, InPartitions):
        from linmod.partitions.reduction import centres_of

        return centres_of(sample.formula, cast("PartitionStream", sample.store.stream).few_rows)
    rows = slice(None, None, max(1, len(sample.rows) // 255))
    offset = 0.0 if sample.offset is None else sample.offset[rows]
    return central_values([y[rows] - offset for y in (sample.response, *sample.other_responses)])


def _refined(whole: MultivariateFit, place: int) -> LeastSquaresFit:
    """A response that is ill determined or nearly perfect gets the care of a fit of its own."""
    fit = whole.of_response(place)[1]
    # Squares that overflowed leave NaN, and the check of the range must not pass over that.
    effects, length = np.nan_to_num(fit.effects, nan=np.inf), np.nan_to_num(fit.computed_ssr**0.5)
    split = Reduction(**vars(fit.factorization.split), effects=effects, residual_norm=length)
    check_range(fit.sample, split)
    working, ssr, is_exact = coefficients_of(fit.problem, split, fit.method)
    return replace(fit, working=working, computed_ssr=ssr, is_exact=is_exact)
