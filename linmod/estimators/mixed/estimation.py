"""Fitting a mixed model: from its specification to the fixed effects and the variances."""

import contextlib
from collections.abc import Sequence
from itertools import accumulate, pairwise

import numpy as np
from scipy.linalg import block_diag

from linmod.base.specification import Specification
from linmod.core.estimate import Estimate
from linmod.core.fit import LeastSquaresFit
from linmod.core.problem import Problem
from linmod.core.solver import column_noise, solve, triangle_of
from linmod.design.whitening import Whitener
from linmod.errors import DataError
from linmod.estimators.mixed.identification import check_identified
from linmod.estimators.mixed.likelihood import Block, ProfiledDeviance
from linmod.estimators.mixed.optimum import Optimum, SamplingErrors, minimize, sampling_errors
from linmod.estimators.mixed.reduction import FactorDesign, reduce_rows
from linmod.estimators.mixed.satterthwaite import MixedCovariance
from linmod.estimators.mixed.state import FactorState, MixedState
from linmod.estimators.mixed.structure import Effects, RandomFactor
from linmod.estimators.mixed.system import elimination_order
from linmod.inference.likelihood import Likelihood
from linmod.linalg import triangle
from linmod.linalg.rank import split_rank
from linmod.report.notes import degeneracy_note
from linmod.types import Floats


def blocks_of(factors: Sequence[RandomFactor]) -> list[Block]:
    return [
        Block(place, start, stop)
        for place, factor in enumerate(factors)
        for start, stop in pairwise(accumulate(factor.widths, initial=0))
    ]


def _coordinates(factor: RandomFactor, whitener: Whitener) -> tuple[Floats, Floats]:
    """`FactorState.basis` and `loadings`. The average group's columns get a length of 1."""
    pairs = [_term_coordinates(term, factor.label, whitener) for term in factor.terms]
    size = np.sqrt(factor.grouping.n_groups)
    basis, loadings = (size * block_diag(*parts) for parts in zip(*pairs, strict=True))
    return basis, loadings


def _term_coordinates(term: Effects, label: str, whitener: Whitener) -> tuple[Floats, Floats]:
    sample = term.specification.sample
    if len(term.widths) < len(term.names):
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


def estimate(
    specification: Specification, factors: Sequence[RandomFactor], reml: bool, most_steps: int
) -> tuple[Estimate, MixedState]:
    specification.sample.check_unchanged()
    ordinary = solve(specification.sample, specification.whitener, "auto")
    if (note := degeneracy_note(ordinary)) is not None:
        raise DataError(f"The fixed terms leave no variance to divide. {note}")
    coordinates = [_coordinates(factor, ordinary.whitener) for factor in factors]
    parts = [f.design(basis) for f, (basis, _) in zip(factors, coordinates, strict=True)]
    nested, crossed = elimination_order(parts)
    order = [*nested, *crossed]
    rows = reduce_rows(ordinary, [parts[place] for place in order], ordinary.ssr)
    ordered = [factors[place] for place in order]
    blocks = blocks_of(ordered)
    likelihood = ProfiledDeviance(rows, len(nested), blocks, reml)
    check_identified(rows, blocks, ordered)

    optimum, deviations = _solve(likelihood, most_steps, ordinary)
    point = optimum.point
    change = ordinary.basis @ (np.sqrt(ordinary.ssr) * point.coefficients)
    scale = point.scale * ordinary.ssr
    root = np.sqrt(scale) * triangle.solve(point.triangle[:-1, :-1], np.eye(ordinary.rank))
    description, df = f"from the {'REML' if reml else 'ML'} variances", ordinary.df_resid
    covariance = MixedCovariance("mixed", description, scale, df, deviations.fixed, root)
    layouts = [(coordinates[place], parts[place]) for place in order]
    states = _factor_states(likelihood, optimum, deviations, ordinary, layouts)
    state = MixedState(
        reml=reml,
        llf=Likelihood.of(ordinary, is_reml=reml).value - point.deviance / 2,
        gain=-point.deviance / 2,
        converged=optimum.converged,
        n_iterations=optimum.n_iterations,
        has_no_residual=optimum.has_no_residual,
        is_flat=deviations.is_flat,
        factors=tuple(states[order.index(place)] for place in range(len(order))),
    )
    return ordinary.moved_to(ordinary.working.high + change, covariance), state


def _solve(
    likelihood: ProfiledDeviance, most_steps: int, ordinary: LeastSquaresFit
) -> tuple[Optimum, SamplingErrors]:
    # The arithmetic breaks down only where the variance ratios have outgrown float64.
    with np.errstate(all="ignore"), contextlib.suppress(np.linalg.LinAlgError):
        optimum = minimize(likelihood, most_steps)
        is_unbounded = optimum.has_no_residual and not optimum.converged
        if np.isfinite(optimum.point.deviance) and not is_unbounded:
            return optimum, sampling_errors(likelihood, optimum.point)
    raise DataError(
        f"The fixed and random terms fit {ordinary.sample.response_name} perfectly, or so nearly "
        "that the residual variance is lost in rounding. Use fewer random effects. If the "
        "response is constant within groups, fit one row for each group by OLS."
    )


def _factor_states(
    likelihood: ProfiledDeviance,
    optimum: Optimum,
    deviations: SamplingErrors,
    ordinary: LeastSquaresFit,
    factors: Sequence[tuple[tuple[Floats, Floats], FactorDesign]],
) -> list[FactorState]:
    point, unit = optimum.point, np.sqrt(ordinary.ssr)
    sigma, roots = np.sqrt(point.scale) * unit, likelihood.factor_roots(point.roots)
    conditionals = likelihood.system(point.roots).conditional_covariances()
    states = []
    for place, ((basis, loadings), part) in enumerate(factors):
        rank, errors = 0, np.full(loadings.shape, np.nan)
        for block, own_rank, own in zip(
            likelihood.blocks, optimum.ranks, deviations.random, strict=True
        ):
            rank += own_rank * (block.factor == place)
            # On the boundary or on a ridge the delta method says nothing.
            if block.factor == place and own_rank == block.width and not deviations.is_flat:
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
