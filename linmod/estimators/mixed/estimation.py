"""Fitting a mixed model."""

import contextlib
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np
from scipy.linalg import block_diag

from linmod.base.specification import Specification
from linmod.core.estimate import Estimate
from linmod.core.fit import LeastSquaresFit
from linmod.core.problem import Problem
from linmod.core.solver import column_noise, solve, triangle_of
from linmod.design.whitening import Whitener
from linmod.errors import DataError, OptionError, listing
from linmod.estimators.gls.estimation import Estimation, maximize
from linmod.estimators.gls.likelihood import ErrorModel
from linmod.estimators.gls.specification import StructuredSpecification
from linmod.estimators.mixed.identification import check_identified, check_structure_identified
from linmod.estimators.mixed.kenward_roger import KenwardRogerCovariance
from linmod.estimators.mixed.likelihood import (
    Move,
    Optimum,
    ProfiledDeviance,
    SamplingErrors,
    minimize,
    sampling_errors,
)
from linmod.estimators.mixed.profile import MixedProblem, StructureProfile
from linmod.estimators.mixed.reduction import Cells, FactorDesign, reduce_rows
from linmod.estimators.mixed.state import FactorState, MixedCovariance, MixedState
from linmod.estimators.mixed.structure import Effects, RandomFactor, blocks_of
from linmod.estimators.mixed.system import elimination_order
from linmod.inference.likelihood import Likelihood
from linmod.linalg import triangle
from linmod.linalg.rank import split_rank
from linmod.linalg.triangle import norm
from linmod.report.summary import degeneracy_note
from linmod.types import EPSILON, Floats

# How often the structure is searched for, if each search turns up better variances.
_MOST_RESTARTS = 3


def _coordinates(factor: RandomFactor, whitener: Whitener) -> tuple[Floats, Floats]:
    """`FactorState.basis` and `loadings`. The average group's columns get a length of 1."""
    pairs = [_term_coordinates(term, factor.label, whitener) for term in factor.terms]
    size = np.sqrt(factor.grouping.n_groups)
    basis, loadings = (size * block_diag(*parts) for parts in zip(*pairs, strict=True))
    return basis, loadings


def _term_coordinates(term: Effects, label: str, whitener: Whitener) -> tuple[Floats, Floats]:
    sample = term.specification.sample
    if term.is_correlated and len(term.names) > 1:
        design = sample.design
        factor = triangle_of(Problem.of(sample, whitener), "auto")[0]
        noise = column_noise(design, triangle.norms(factor[:, :-1]))
        split = split_rank(factor, noise, design.n_rows)
        if split.aliased.size:
            raise DataError(
                f"The random effect {term.names[split.aliased[0]]} of {label} is zero or a "
                "combination of the others. Remove it from the random term."
            )
        return split.inverse, design.origin.to_user(split.inverse)
    # Which effects are uncorrelated depends on the origin, so only the units may change.
    lengths = triangle.norms(whitener.whiten(sample.design.unshifted().dense()))
    if not lengths.all():
        raise DataError(
            f"The random effect {term.names[int(lengths.argmin())]} of {label} is zero in every "
            "row. Remove it from the random term."
        )
    return sample.design.origin.to_user(np.diag(1 / lengths), sign=-1.0), np.diag(1 / lengths)


@dataclass(frozen=True, eq=False)
class _Solution:
    likelihood: ProfiledDeviance
    optimum: Optimum
    sampling: SamplingErrors
    structure: Estimation | None = None
    #: The log standard deviation of a typical row's error, in units of σ.
    level: float = 0.0


def estimate(
    specification: Specification,
    factors: Sequence[RandomFactor],
    reml: bool,
    most_steps: int,
    df: str,
) -> tuple[Estimate, MixedState, Whitener]:
    """The last is the whitener of the errors. The estimate's own has only the known weights."""
    specification.sample.check_unchanged()
    structured = specification if isinstance(specification, StructuredSpecification) else None
    known = structured.known if structured else specification.whitener
    ordinary = solve(specification.sample, known, "auto")
    if (note := degeneracy_note(ordinary)) is not None:
        raise DataError(f"The fixed terms leave no variance to divide. {note}")
    coordinates = [_coordinates(factor, known) for factor in factors]
    parts = [f.design(basis) for f, (basis, _) in zip(factors, coordinates, strict=True)]
    nested, crossed = elimination_order(parts)
    order = [*nested, *crossed]
    cells, ordered = Cells([parts[place] for place in order]), [factors[place] for place in order]
    problem = MixedProblem(ordinary, cells, len(nested), blocks_of(ordered), reml, most_steps)
    rows = reduce_rows(ordinary, cells)
    check_identified(rows, problem.blocks, ordered)
    with _arithmetic(problem):
        if structured is None:
            found = _solve(problem, ProfiledDeviance(rows, len(nested), problem.blocks, reml))
        else:
            found = _solve_structured(problem, structured, ordered, df)

    optimum, point, structure = found.optimum, found.optimum.point, found.structure
    change = ordinary.basis @ (np.sqrt(ordinary.ssr) * point.coefficients)
    covariance = _covariance(problem, found, df)
    llf = Likelihood.of(ordinary, is_reml=reml).value - point.deviance / 2
    log_error = np.nan if optimum.has_no_residual else norm(found.sampling.log_scale) / 2
    layouts = [(coordinates[place], parts[place]) for place in order]
    states = _factor_states(found.likelihood, optimum, found.sampling, ordinary, layouts)
    state = MixedState(
        reml=reml,
        llf=llf,
        gain=-point.deviance / 2,
        converged=optimum.converged and (structure is None or structure.optimum.is_converged),
        n_iterations=optimum.n_iterations,
        has_no_residual=optimum.has_no_residual,
        is_flat=found.sampling.is_flat,
        factors=tuple(states[order.index(place)] for place in range(len(order))),
        errors=structure.record_with(llf, covariance.scale**0.5, log_error) if structure else None,
    )
    fit = ordinary.moved_to(ordinary.working.high + change, covariance)
    return fit, state, structure.whitener if structure else known


def _covariance(problem: MixedProblem, found: _Solution, df: str) -> MixedCovariance:
    point, ordinary = found.optimum.point, problem.ordinary
    typical = point.scale * ordinary.ssr
    root = np.sqrt(typical) * triangle.solve(point.triangle[:-1, :-1], np.eye(ordinary.rank))
    description = f"from the {'REML' if problem.reml else 'ML'} variances"
    scale, errors = typical * float(np.exp(-2 * found.level)), found.sampling.fixed
    plain = MixedCovariance("mixed", description, scale, ordinary.df_resid, errors, root)
    if df == "satterthwaite":
        return plain
    return KenwardRogerCovariance.of(plain, found.likelihood, point)


@contextlib.contextmanager
def _arithmetic(problem: MixedProblem) -> Iterator[None]:
    """Guard the arithmetic, which fails only if the variance ratios outgrow float64."""
    try:
        with np.errstate(all="ignore"):
            yield
    except np.linalg.LinAlgError:
        raise DataError(
            f"The fixed and random terms fit {problem.ordinary.sample.response_name} perfectly, or "
            "so nearly that the residual variance is lost in rounding. Use fewer random effects. "
            "If the response is constant within groups, fit one row for each group by OLS."
        ) from None


def _minimum(
    problem: MixedProblem, likelihood: ProfiledDeviance, roots: Sequence[Floats] | None
) -> Optimum:
    optimum = minimize(likelihood, problem.most_steps, roots)
    is_unbounded = optimum.has_no_residual and not optimum.converged
    if is_unbounded or not np.isfinite(optimum.point.deviance):
        raise np.linalg.LinAlgError
    return optimum


def _solve(
    problem: MixedProblem,
    likelihood: ProfiledDeviance,
    roots: Sequence[Floats] | None = None,
    moves: Iterable[Move] = (),
) -> _Solution:
    optimum = _minimum(problem, likelihood, roots)
    return _Solution(likelihood, optimum, sampling_errors(likelihood, optimum.point, moves))


def _solve_structured(
    problem: MixedProblem,
    specification: StructuredSpecification,
    factors: Sequence[RandomFactor],
    df: str,
) -> _Solution:
    first = specification.errors_at(problem.ordinary.fitted)
    if df == "kenward-roger" and first.names:
        raise OptionError(
            "Kenward and Roger's method here covers only the variances of random effects, but "
            f"sigma has {listing(first.names)} to estimate. Leave df= out: Satterthwaite's df "
            "allow for the estimated structure."
        )
    check_structure_identified(problem, first, factors)
    moderate = problem.likelihood(first, first.for_each_parameter("centre"))
    roots = _minimum(problem, moderate, None).point.roots

    @lru_cache(1)
    def profile_of(errors: ErrorModel) -> StructureProfile:
        return StructureProfile(problem, errors, roots)

    def means_at(errors: ErrorModel, theta: Floats) -> Floats:
        nonlocal roots
        roots = profile_of(errors).best(theta)[1].roots
        return profile_of(errors).means(theta)

    specification = replace(specification, is_reml=problem.reml, maxiter=2 * problem.most_steps)
    for _ in range(_MOST_RESTARTS):
        profile_of.cache_clear()
        structure = maximize(specification, problem.ordinary, first, profile_of, means_at)
        theta, profile = structure.optimum.theta, profile_of(structure.errors)
        likelihood, point = profile.best(theta)
        variances, axes = np.linalg.eigh(np.nan_to_num(structure.optimum.covariance))
        is_source = variances > EPSILON * variances.max(initial=0.0)
        sources = axes.T[is_source] * np.sqrt(variances[is_source, None])
        found = _solve(problem, likelihood, point.roots, profile.moves(theta, sources))
        # The search for the structure follows one maximum in the variances. There can be a better.
        if found.optimum.point.deviance > point.deviance - 1e-6:
            break
        roots = found.optimum.point.roots
    else:
        structure = replace(structure, optimum=replace(structure.optimum, is_converged=False))
    level, slopes = structure.errors.level(theta)
    found.sampling.log_scale[: len(sources)] -= 2 * sources @ slopes
    return replace(found, structure=structure, level=level)


def _factor_states(
    likelihood: ProfiledDeviance,
    optimum: Optimum,
    sampling: SamplingErrors,
    ordinary: LeastSquaresFit,
    factors: Sequence[tuple[tuple[Floats, Floats], FactorDesign]],
) -> list[FactorState]:
    point, unit = optimum.point, np.sqrt(ordinary.ssr)
    sigma, roots = np.sqrt(point.scale) * unit, likelihood.factor_roots(point.roots)
    conditionals = likelihood.system(point.roots).conditional_covariances()
    by_block = list(zip(likelihood.blocks, optimum.ranks, sampling.random, strict=True))
    states = []
    for place, ((basis, loadings), part) in enumerate(factors):
        rank, errors = 0, np.full(loadings.shape, np.nan)
        for block, own_rank, own in by_block:
            rank += own_rank * (block.factor == place)
            # On the boundary or on a ridge the delta method says nothing.
            if block.factor == place and own_rank == block.width and not sampling.is_flat:
                to_user = unit * loadings[block.span, block.span]
                errors[block.span, block.span] = triangle.norms(to_user @ own @ to_user.T)
        trade_offs, from_residuals = point.effects[place][..., :-1], point.effects[place][..., -1]
        effects = unit * (from_residuals - trade_offs @ point.coefficients)
        conditional = sigma**2 / 2 * (conditionals[place] + conditionals[place].swapaxes(1, 2))
        is_active = roots[place].any(axis=1)
        conditional *= np.outer(is_active, is_active)
        counts = np.bincount(part.codes, ordinary.whitener.frequencies)
        estimates = sigma * roots[place], rank, errors, effects, conditional, trade_offs.copy()
        sizes = int(counts.min()), int(counts.max())
        states.append(FactorState(basis, loadings, *estimates, sizes))
    return states
