"""Whether the data can tell the variances apart, and whether one structure contains another.

The covariance of the response is linear in the variances and covariances, each of which multiplies
an n × n matrix. Questions about the span of those matrices are settled on random sketches of them.
"""

import math
from collections.abc import Sequence
from itertools import islice
from typing import TypeAlias

import numpy as np

from linmod.errors import DataError, listing
from linmod.estimators.mixed.likelihood import Block
from linmod.estimators.mixed.reduction import FactorDesign, Reduced
from linmod.estimators.mixed.structure import RandomFactor
from linmod.linalg.triangle import norm, norms
from linmod.types import Floats

_DEPENDENT = 1e-10

Structure: TypeAlias = tuple[Sequence[FactorDesign], Sequence[Block]]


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
