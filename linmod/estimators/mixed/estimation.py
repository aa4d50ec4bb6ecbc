"""Fitting a mixed model, after checking that the data can tell its variances apart.

The covariance of the response is linear in the variances and covariances, each of which multiplies
an n × n matrix. Whether those matrices are independent, and whether one model's span another's, is
settled on random sketches of them.
"""

import contextlib
import math
from collections.abc import Sequence
from itertools import islice
from typing import TypeAlias

import numpy as np
from scipy.linalg import block_diag

from linmod.base.specification import Specification
from linmod.core.estimate import Estimate
from linmod.core.fit import LeastSquaresFit
from linmod.core.problem import Problem
from linmod.core.solver import column_noise, solve, triangle_of
from linmod.design.whitening import Whitener
from linmod.errors import DataError, listing
from linmod.estimators.mixed.likelihood import (
    Optimum,
    ProfiledDeviance,
    SamplingErrors,
    minimize,
    sampling_errors,
)
from linmod.estimators.mixed.reduction import Block, FactorDesign, Reduced, reduce_rows
from linmod.estimators.mixed.state import FactorState, MixedCovariance, MixedState
from linmod.estimators.mixed.structure import Effects, RandomFactor, blocks_of
from linmod.estimators.mixed.system import elimination_order
from linmod.inference.likelihood import Likelihood
from linmod.linalg import triangle
from linmod.linalg.rank import split_rank
from linmod.linalg.triangle import norm, norms
from linmod.report.summary import degeneracy_note
from linmod.types import Floats

# A singular value of the sketches below this is rounding.
_DEPENDENT = 1e-10

Structure: TypeAlias = tuple[Sequence[FactorDesign], Sequence[Block]]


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
    _check_identified(rows, blocks, ordered)

    optimum, sampling = _solve(likelihood, most_steps, ordinary.sample.response_name)
    point = optimum.point
    change = ordinary.basis @ (np.sqrt(ordinary.ssr) * point.coefficients)
    scale = point.scale * ordinary.ssr
    root = np.sqrt(scale) * triangle.solve(point.triangle[:-1, :-1], np.eye(ordinary.rank))
    description, df = f"from the {'REML' if reml else 'ML'} variances", ordinary.df_resid
    covariance = MixedCovariance("mixed", description, scale, df, sampling.fixed, root)
    layouts = [(coordinates[place], parts[place]) for place in order]
    states = _factor_states(likelihood, optimum, sampling, ordinary, layouts)
    state = MixedState(
        reml=reml,
        llf=Likelihood.of(ordinary, is_reml=reml).value - point.deviance / 2,
        gain=-point.deviance / 2,
        converged=optimum.converged,
        n_iterations=optimum.n_iterations,
        has_no_residual=optimum.has_no_residual,
        is_flat=sampling.is_flat,
        factors=tuple(states[order.index(place)] for place in range(len(order))),
    )
    return ordinary.moved_to(ordinary.working.high + change, covariance), state


def _solve(
    likelihood: ProfiledDeviance, most_steps: int, response: str
) -> tuple[Optimum, SamplingErrors]:
    # The arithmetic breaks down only where the variance ratios have outgrown float64.
    with np.errstate(all="ignore"), contextlib.suppress(np.linalg.LinAlgError):
        optimum = minimize(likelihood, most_steps)
        is_unbounded = optimum.has_no_residual and not optimum.converged
        if np.isfinite(optimum.point.deviance) and not is_unbounded:
            return optimum, sampling_errors(likelihood, optimum.point)
    raise DataError(
        f"The fixed and random terms fit {response} perfectly, or so nearly that the residual "
        "variance is lost in rounding. Use fewer random effects. If the response is constant "
        "within groups, fit one row for each group by OLS."
    )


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


def _probes(n_rows: int, blocks: Sequence[Block]) -> Floats:
    """Enough random vectors for a sketch to have more entries than there are parameters."""
    count = math.isqrt(2 * sum(block.n_parameters for block in blocks)) + 5
    return np.random.default_rng(0).uniform(-1, 1, (n_rows, count))


def _sketches(
    factors: Sequence[FactorDesign], blocks: Sequence[Block], probes: Floats
) -> list[Floats]:
    """For each block, a row for each parameter: its matrix, between the probes."""
    totals = [(f.matrix.T @ probes).reshape(f.n_groups, f.width, -1) for f in factors]
    sketches = []
    for block in blocks:
        own = totals[block.factor][:, block.span]
        pairs = zip(*np.tril_indices(block.width), strict=True)
        products = np.array([own[:, a].T @ own[:, b] for a, b in pairs])
        sketches.append((products + products.swapaxes(1, 2)).reshape(len(products), -1))
    return sketches


def _check_identified(
    rows: Reduced, blocks: Sequence[Block], factors: Sequence[RandomFactor]
) -> None:
    """Each parameter must move the distribution of the residuals in a way of its own."""
    n_rows, rank = len(rows.data), rows.data.shape[1] - 1
    # The rows outside Z stand for this many dimensions, and Q reaches at most `rank` of them.
    spare = np.zeros((min(rows.nobs - n_rows, rank + 1), rank))
    _, lengths, directions = np.linalg.svd(rows.within[:, :-1], full_matrices=False)
    spare[: len(lengths)] = (directions * lengths[:, None])[: len(spare)]
    fixed = np.linalg.qr(np.vstack([rows.data[:, :-1], spare]))[0]
    probes = _probes(len(fixed), blocks)
    sizes = [norm(part.ravel()) for part in _sketches(rows.factors, blocks, probes[:n_rows])]
    probes -= fixed @ (fixed.T @ probes)
    residual = (probes.T @ probes).ravel()
    parts = [residual[None] / norm(residual)]
    sketches = _sketches(rows.factors, blocks, probes[:n_rows])
    parts += [sketch / size for sketch, size in zip(sketches, sizes, strict=True)]
    combinations, singular, _ = np.linalg.svd(np.vstack(parts), full_matrices=False)
    if singular[-1] > _DEPENDENT:
        return
    shares = norms(combinations[:, singular <= _DEPENDENT], axis=1)
    owners = np.repeat(np.arange(len(parts)) - 1, [len(part) for part in parts])[shares > 1e-6]
    titles = [
        f"{listing(factors[b.factor].names[b.span])} by {factors[b.factor].label}" for b in blocks
    ]
    named = " and of ".join(titles[place] for place in np.unique(owners[owners >= 0]))
    if owners[0] < 0:
        cause = (
            "they cannot be told from the residual variance, as when each group has as many "
            "effects as observations. Use fewer random effects, or more rows in each group"
        )
    elif owners[0] != owners[-1]:
        cause = "they can stand in for each other, as when two groupings are alike. Remove one"
    else:
        cause = (
            "the fixed terms already fit these effects, or a slope's variable does not vary "
            "within the groups. Make each effect either fixed or random, and drop such slopes"
        )
    raise DataError(f"The data do not identify the variances of {named}: {cause}.")


def embedding(large: Structure, small: Structure) -> float | None:
    """How far a typical member of the small structure lies inside the large one's boundary.

    This is the least eigenvalue of its covariances there, over the greatest; None if it is outside.
    """
    probes = _probes(len(large[0][0].codes), large[1])
    outer, inner = (np.vstack(_sketches(*structure, probes)).T for structure in (large, small))
    mixtures = np.linalg.lstsq(outer, inner, rcond=None)[0]
    if np.any(norms(inner - outer @ mixtures) > 1e-8 * norms(inner)):
        return None
    identities = [np.eye(block.width)[np.tril_indices(block.width)] for block in small[1]]
    entries = iter(mixtures @ np.concatenate(identities))
    values: list[float] = []
    for block in large[1]:
        lower = np.zeros((block.width, block.width))
        lower[np.tril_indices(block.width)] = list(islice(entries, block.n_parameters))
        values.extend(np.linalg.eigvalsh(lower + lower.T))
    least = float(min(values) / max(values))
    return None if least < -1e-6 else least
