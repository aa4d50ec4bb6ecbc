"""Whether the data can tell a model's variances apart, and whether one model's hold another's.

The covariance of the response is linear in the variances and covariances, each of which multiplies
an n × n matrix. Whether those matrices are independent, and whether one model's span another's, is
settled on random sketches of them.
"""

import math
from collections.abc import Sequence
from itertools import islice
from typing import TypeAlias

import numpy as np

from linmod.errors import DataError, listing
from linmod.estimators.gls.likelihood import ErrorModel
from linmod.estimators.mixed.profile import MixedProblem
from linmod.estimators.mixed.reduction import Block, FactorDesign, Reduced
from linmod.estimators.mixed.structure import RandomFactor
from linmod.linalg.triangle import norm, norms
from linmod.types import Floats

# A singular value of the sketches below this is rounding.
_DEPENDENT = 1e-10
# The same for sketches that are found by differences.
_DIFFERENCED = 1e-7

Structure: TypeAlias = tuple[Sequence[FactorDesign], Sequence[Block]]


def _probes(n_rows: int, blocks: Sequence[Block], n_more: int = 0) -> Floats:
    """Enough random vectors for a sketch to have more entries than there are parameters."""
    count = math.isqrt(2 * (n_more + sum(block.n_parameters for block in blocks))) + 5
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


def check_identified(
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
    named = _titles([blocks[place] for place in np.unique(owners[owners >= 0])], factors)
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


def _titles(blocks: Sequence[Block], factors: Sequence[RandomFactor]) -> str:
    return " and of ".join(
        f"{listing(factors[b.factor].names[b.span])} by {factors[b.factor].label}" for b in blocks
    )


def check_structure_identified(
    problem: MixedProblem, errors: ErrorModel, factors: Sequence[RandomFactor]
) -> None:
    """No change in the structure of the errors may be undone by one in the random effects.

    The probes are `R⁻¹ w`, between which a change in R shows as one in `w'R⁻¹w`.
    """
    # The copies of a row tell more of its variance than a sketch of the rows can show.
    if not errors.names or errors.known.frequencies is not None:
        return
    theta, blocks = errors.for_each_parameter("centre"), problem.blocks
    whitener, fixed = errors.whitener(theta), problem.split(problem.columns)[1][:, :-1]
    probes = _probes(errors.n_rows, blocks, len(theta)) * np.sqrt(
        np.reshape(whitener.variances, (-1, 1))
    )
    probes -= (
        fixed @ np.linalg.lstsq(whitener.whiten(fixed), whitener.whiten(probes), rcond=None)[0]
    )

    def sketch(theta: Floats) -> Floats:
        whitened = errors.whitener(theta).whiten(probes) * np.exp(errors.level(theta)[0])
        return np.ravel(whitened.T @ whitened)

    slopes = [sketch(theta + step) - sketch(theta - step) for step in 1e-4 * np.eye(len(theta))]
    random = _sketches(problem.cells.factors, blocks, whitener.weigh(probes))
    sketches = np.vstack([*slopes, *random, sketch(theta)])
    sketches /= np.maximum(norms(sketches, axis=1), 1e-300)[:, None]
    combinations, singular, _ = np.linalg.svd(sketches, full_matrices=False)
    is_involved = norms(combinations[:, singular <= _DIFFERENCED], axis=1) > 1e-3
    owners = np.repeat(np.arange(len(blocks)), [len(part) for part in random])
    rivals = [blocks[place] for place in np.unique(owners[is_involved[len(theta) : -1]])]
    names = [name for name, is_in in zip(errors.names, is_involved, strict=False) if is_in]
    if names and rivals:
        raise DataError(
            f"The data cannot tell {listing(names)} in sigma from the variances of "
            f"{_titles(rivals, factors)}: each can stand in for the other. A random intercept "
            "already gives the rows of a group one common correlation, and very small groups can "
            "show no more. Remove that structure, or else that random effect. A model with no "
            "random effects is fitted by GLS."
        )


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
