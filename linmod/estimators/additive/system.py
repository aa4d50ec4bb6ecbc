"""The backfitting equations of all the smooth terms, solved directly.

The coefficients a belong to curves that are orthonormal within each term. With the parametric
columns projected out, G is those curves' cross-product and g their product with the response.
Smoothing a term's partial residuals gives `a = L (g - G a + a)`, for L the smoothers' matrices
down a diagonal, so `(I - L + L G) a = L g`. For splines this is penalized least squares.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache, cached_property, lru_cache

import numpy as np

from linmod.smoothers import search
from linmod.smoothers.base import Family
from linmod.smoothers.points import blocks
from linmod.types import Floats, Ints

# A trace of penalty keeps the equations solvable where two terms share a curve exactly.
_NEARLY_ALL = 1 - 1e-8
#: With unsymmetric smoothers the equations can be near singular, which shows as df below this.
UNSTABLE_DF = -0.25
_STACKED_ENTRIES = 50_000


@dataclass(frozen=True, eq=False)
class System:
    gram: Floats
    effects: Floats
    #: The residual sum of squares and df that the effects are to reduce.
    ssr: float
    free: float
    #: The coefficients of each term that are shrunk. The others belong to straight lines.
    bends: Sequence[Ints]

    def smoothers(self, matrices: Sequence[Floats]) -> Floats:
        """L, from each term's matrix."""
        matrix = np.eye(len(self.gram))
        for own, block in zip(self.bends, matrices, strict=True):
            matrix[np.ix_(own, own)] = block
        return matrix


def left_side(smoothers: Floats, gram: Floats) -> Floats:
    return np.eye(len(gram)) - smoothers + smoothers @ gram


def solution_map(smoothers: Floats, gram: Floats) -> Floats:
    """The matrix that takes g to a."""
    return np.asarray(np.linalg.solve(left_side(smoothers, gram), smoothers), dtype=np.float64)


class Profile:
    """One term's equations, once the other terms are solved for at their present smoothness."""

    def __init__(self, system: System, smoothers: Floats, own: Ints) -> None:
        gram, effects = system.gram, system.effects
        rest = np.delete(np.arange(len(gram)), own)
        self.system, self._rest = system, rest
        self._among, self._between = gram[np.ix_(rest, rest)], gram[np.ix_(own, rest)]
        others = solution_map(smoothers[np.ix_(rest, rest)], self._among)
        self._without, self._displaced = others @ effects[rest], others @ self._between.T
        self._absorbed = self._between @ others
        self._leak: Floats = self._absorbed @ self._among - self._between
        self._rest_df = _trace(others, self._among) - (len(gram) - sum(map(len, system.bends)))
        self.gram: Floats = gram[np.ix_(own, own)] - self._between @ self._displaced
        #: The products of the term's bends with the residuals of the model without them.
        self.effects = effects[own] - self._between @ self._without

    @cached_property
    def _df_rates(self) -> Floats:
        """Takes a solution map's entries to the term's df, and to the change in the others'."""
        return np.column_stack([self.gram.T.ravel(), (self._leak @ self._displaced).T.ravel()])

    @cached_property
    def _explained(self) -> tuple[float, Floats, Floats]:
        """The fall in ssr is `c + a (b - C a)` for the term's coefficients a. These are c, b, C."""
        effects, without = self.system.effects, self._without
        left = effects[self._rest] - self._among @ without
        leftover = self._between - self._displaced.T @ self._among
        return (
            float(without @ (effects[self._rest] + left)),
            2 * (self.effects - left @ self._displaced),
            self.gram - leftover @ self._displaced,
        )

    @property
    def effects_covariance(self) -> Floats:
        """In units of the error variance."""
        return np.asarray(self.gram + self._leak @ self._absorbed.T)

    def df(self, block: Floats) -> float:
        """The effective df of the term's bends."""
        return _trace(solution_map(block, self.gram), self.gram)

    def log_gcv(self, matrices: Floats) -> list[float]:
        """For each of a stack of the term's matrices."""
        system, mappings = self.system, solution_map(matrices, self.gram)
        own, (without, slope, curvature) = mappings @ self.effects, self._explained
        shares = (without + (own * (slope - own @ curvature)).sum(axis=1)) / (system.ssr or np.inf)
        dfs = mappings.reshape(len(matrices), -1) @ self._df_rates
        return [
            search.log_gcv(share, df + self._rest_df + change, system.free)
            + (0.0 if min(df, self._rest_df + change) > UNSTABLE_DF else 1000.0)
            for share, (df, change) in zip(shares.tolist(), dfs.tolist(), strict=True)
        ]


def _trace(first: Floats, second: Floats) -> float:
    return float(np.vdot(first, second.T))


@dataclass(frozen=True, eq=False)
class Aim:
    """What sets a term's smoothness: a level, the df of its bends or, lacking both, GCV."""

    family: Family
    level: float | None
    df: float | None

    @property
    def is_by_gcv(self) -> bool:
        return self.level is None and self.df is None

    def block(self, level: float) -> Floats:
        return _NEARLY_ALL * self.family.shrinkage(level)

    @cached_property
    def tried_block(self) -> Callable[[float], Floats]:
        """`block`, for a search that comes back to the same levels in each round."""
        return lru_cache(maxsize=64)(self.block)


def choose_smoothers(system: System, aims: Sequence[Aim], maxiter: int) -> tuple[Floats, bool]:
    """L, with each term's level set in turn until none moves; and whether that came about."""
    levels = [aim.family.start if aim.level is None else aim.level for aim in aims]
    matrices = [
        aim.block(level) if len(own) else np.empty((0, 0))
        for aim, level, own in zip(aims, levels, system.bends, strict=True)
    ]
    free = [j for j, aim in enumerate(aims) if aim.level is None and len(system.bends[j])]
    settled = 0
    for place in free * maxiter:
        aim, own = aims[place], system.bends[place]
        level = _better_level(Profile(system, system.smoothers(matrices), own), aim, levels[place])
        settled = 1 if level != levels[place] else settled + 1
        levels[place], matrices[place] = level, aim.block(level)
        if settled == len(free):
            break
    return system.smoothers(matrices), settled == len(free)


def _better_level(profile: Profile, aim: Aim, level: float) -> float:
    family = aim.family

    @cache
    def df_at(level: float) -> float:
        return profile.df(aim.block(level))

    known: dict[float, float] = {}

    def scan(levels: list[float]) -> list[float]:
        """Small systems cost little more to solve in a stack than one at a time."""
        levels = [family.rounded(each) for each in levels]
        new = [each for each in dict.fromkeys(levels) if each not in known]
        for part in blocks(len(new), _STACKED_ENTRIES // profile.gram.size + 1):
            stack = np.array([aim.tried_block(each) for each in new[part]])
            known.update(zip(new[part], profile.log_gcv(stack), strict=True))
        return [known[each] for each in levels]

    if aim.df is not None:
        found = search.level_for(aim.df, df_at, family.bounds, level)
        return found if abs(df_at(found) - df_at(level)) > 1e-8 else level
    found = family.rounded(search.least(lambda at: scan([at])[0], family.bounds, scan))
    present, best = scan([level, found])
    # A gain must be more than rounding, and worth a billionth of a degree of freedom.
    margin = 1e-9 / max(profile.system.free, 1.0) + 1e-14 * math.exp(-min(present, 0.0))
    return found if best < present - margin else level
