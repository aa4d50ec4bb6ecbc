"""The backfitting equations of the smooth terms, formed once from the rows and solved directly.

The coefficients a belong to curves that are orthonormal within each term. With the parametric
columns projected out, G is those curves' cross-product and g their product with the response.
Smoothing a term's partial residuals gives `a = L (g - G a + a)`, for L the smoothers' matrices
down a diagonal, so `(I - L + L G) a = L g`. For splines this is penalized least squares.

A term's first curve is a straight line. The others, which alone are shrunk, are called its bends.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property, lru_cache
from itertools import accumulate, combinations, pairwise

import numpy as np

from linmod.core.fit import LeastSquaresFit
from linmod.design.formula.variables import Variable
from linmod.errors import DataError, OptionError, counted
from linmod.smoothers import Smoother, search
from linmod.smoothers.base import Family
from linmod.smoothers.points import Points, blocks
from linmod.types import EPSILON, Floats, Ints

# A curve of length 1 is aliased if its squared distance from the terms before it is below this.
_ALIASED = 1e-11
# A trace of penalty keeps the equations solvable where two terms share a curve exactly.
_NEARLY_ALL = 1 - 1e-8
#: With unsymmetric smoothers the equations can be near singular, which shows as df below this.
UNSTABLE_DF = -0.25
_STACKED_ENTRIES = 50_000


@dataclass(frozen=True)
class SmoothTerm:
    #: Named and spelt as the whole call, but evaluated as its first argument.
    variable: Variable
    smoother: Smoother

    @property
    def label(self) -> str:
        return self.variable.label

    @property
    def argument(self) -> Variable:
        return Variable.of(self.variable.tree)


@dataclass(frozen=True, eq=False)
class Curves:
    """The curves that one smooth term is made of."""

    term: SmoothTerm
    family: Family
    #: The level of smoothness, if `span=` or `k=` fixes it.
    level: float | None
    n_distinct: int
    #: The family's directions that the term keeps, shifted to a mean of zero.
    directions: Floats
    line: Floats
    has_line: bool = True

    @classmethod
    def of(cls, term: SmoothTerm, points: Points) -> "Curves":
        smoother, name, n_distinct = term.smoother, term.argument.label, len(points.distinct)
        if n_distinct < 2:
            raise DataError(f"{name} is constant in the rows used. Remove {term.label}.")
        try:
            if smoother.df is not None and smoother.df > n_distinct:
                raise OptionError(
                    f"{name} has {counted(n_distinct, 'distinct value')}, which allow at most "
                    f"df={n_distinct - 1}. Lower it."
                )
            family, level = smoother._family(points), smoother._fixed_level(points)
        except OptionError as error:
            raise OptionError(f"In {term.label}: {error}") from None
        directions = family.directions[:, :1] if smoother.df == 2 else family.directions
        means = family.rows.totals(points.counts) @ directions / points.nobs
        centred = directions - np.outer(family.rows.basis.lines[:, 0], means)
        return cls(term, family, level, n_distinct, centred, centred[:, 0])

    @property
    def df(self) -> float | None:
        """The df that were asked of its bends. With neither these nor a level, GCV chooses."""
        return None if self.term.smoother.df is None else self.term.smoother.df - 2

    @property
    def is_by_gcv(self) -> bool:
        return self.level is None and self.df is None

    def block(self, level: float) -> Floats:
        return _NEARLY_ALL * self.family.shrinkage(level)

    @cached_property
    def tried_block(self) -> Callable[[float], Floats]:
        """`block`, for a search that comes back to the same levels in each round."""
        return lru_cache(maxsize=64)(self.block)


@dataclass(frozen=True, eq=False)
class Reduction:
    curves: tuple[Curves, ...]
    #: See `AdditiveState.overlap` and `.ties`.
    overlap: Floats
    ties: Floats
    #: The curves' cross-product, with the parametric columns projected out.
    gram: Floats

    @cached_property
    def columns(self) -> list[Ints]:
        """The places of each term's coefficients."""
        ends = accumulate((each.directions.shape[1] for each in self.curves), initial=0)
        return [np.arange(start, stop) for start, stop in pairwise(ends)]

    @property
    def bends(self) -> list[Ints]:
        return [own[each.has_line :] for each, own in zip(self.curves, self.columns, strict=True)]

    @property
    def lines(self) -> Ints:
        pairs = zip(self.curves, self.columns, strict=True)
        return np.array([own[0] for each, own in pairs if each.has_line], dtype=np.intp)

    def effects(self, fit: LeastSquaresFit) -> Floats:
        """The curves' products with a fit's residuals."""
        weighted = fit.whitener.weigh(fit.residuals)
        parts = [each.family.rows.totals(weighted) @ each.directions for each in self.curves]
        return np.concatenate([np.empty(0), *parts])

    def total(self, coefficients: Floats) -> Floats | float:
        """The sum of the smooths in each fitted row."""
        return sum(
            each.family.rows.times(each.directions @ coefficients[own])
            for each, own in zip(self.curves, self.columns, strict=True)
        )


def reduce_rows(fit: LeastSquaresFit, terms: Sequence[SmoothTerm]) -> Reduction:
    """`fit` is that of the parametric terms alone."""
    design, whitener = fit.design, fit.whitener
    weights = np.ones(design.n_rows) if whitener.weights is None else whitener.weights
    arguments = design.vectors[len(design.vectors) - len(terms) :]
    curves = tuple(
        Curves.of(term, Points(x, weights, whitener.frequencies))
        for term, x in zip(terms, arguments, strict=True)
    )
    overlap = np.hstack([np.empty((fit.rank, 0)), *(_overlap(fit, c, weights) for c in curves)])
    whole = Reduction(curves, overlap, np.empty((0, 0)), -overlap.T @ overlap)
    for each, own in zip(curves, whole.columns, strict=True):
        whole.gram[own[:, None], own] += each.directions.T @ each.family.gram @ each.directions
    for (first, down), (second, across) in combinations(zip(curves, whole.columns, strict=True), 2):
        cross = first.family.rows.cross(second.family.rows, weights)
        block = first.directions.T @ cross @ second.directions
        whole.gram[down[:, None], across] += block
        whole.gram[across[:, None], down] += block.T
    return _without_aliased(whole, _ALIASED + 100 * EPSILON * fit.factorization.condition)


def _overlap(fit: LeastSquaresFit, curves: Curves, weights: Floats) -> Floats:
    design, rows = fit.problem.design, curves.family.rows
    totals = np.zeros((rows.basis.size, design.n_columns))
    for place, entry in enumerate(rows.entries):
        totals[rows.columns(place)] += design.group_totals(
            entry * weights, rows.pieces, rows.n_pieces
        )
    return np.asarray(fit.basis.T @ (totals.T @ curves.directions))


def _without_aliased(whole: Reduction, tolerance: float) -> Reduction:
    """Drop each line that the earlier terms span, and bends if the parametric terms span them all.

    Bends that are aliased only in part are told apart by their penalties.
    """
    gram, every_line = whole.gram, whole.lines
    is_kept, curves, ties = np.ones(len(gram), dtype=bool), [], []
    for place, (each, own) in enumerate(zip(whole.curves, whole.columns, strict=True)):
        earlier = every_line[:place][is_kept[every_line[:place]]]
        tie = np.zeros(len(gram))
        tie[earlier] = -np.linalg.solve(gram[earlier[:, None], earlier], gram[earlier, own[0]])
        tie[own[0]] = 1.0
        if tie @ gram @ tie <= tolerance * (tie @ tie):
            is_kept[own[0]] = False
            ties.append(np.append(-whole.overlap @ tie, tie[every_line]))
        is_kept[own[1:]] = (np.diag(gram)[own[1:]] > 100 * tolerance).any()
        kept = is_kept[own]
        curves.append(replace(each, directions=each.directions[:, kept], has_line=bool(kept[0])))
    return Reduction(
        tuple(curves), whole.overlap[:, is_kept], np.array(ties).T, gram[np.ix_(is_kept, is_kept)]
    )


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
            matrix[own[:, None], own] = block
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
        is_other = np.ones(len(gram), dtype=bool)
        is_other[own] = False
        rest = is_other.nonzero()[0]
        self.system, self._rest = system, rest
        self._among, self._between = gram[rest[:, None], rest], gram[own[:, None], rest]
        others = solution_map(smoothers[rest[:, None], rest], self._among)
        self._without, self._displaced = others @ effects[rest], others @ self._between.T
        self._absorbed = self._between @ others
        self._leak: Floats = self._absorbed @ self._among - self._between
        self._rest_df = _trace(others, self._among) - (len(gram) - sum(map(len, system.bends)))
        self.gram: Floats = gram[own[:, None], own] - self._between @ self._displaced
        #: The products of the term's bends with the residuals of the model without them.
        self.effects = effects[own] - self._between @ self._without

    @cached_property
    def _df_rates(self) -> Floats:
        """Two columns that turn a flat solution map into this term's df and the others' change."""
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


def choose_smoothers(system: System, terms: Sequence[Curves], maxiter: int) -> tuple[Floats, bool]:
    """L, with each term's level set in turn until none moves; and whether that came about."""
    levels = [term.family.start if term.level is None else term.level for term in terms]
    matrices = [
        term.block(level) if len(own) else np.empty((0, 0))
        for term, level, own in zip(terms, levels, system.bends, strict=True)
    ]
    free = [j for j, term in enumerate(terms) if term.level is None and len(system.bends[j])]
    settled = 0
    for place in free * maxiter:
        term, own = terms[place], system.bends[place]
        profile = Profile(system, system.smoothers(matrices), own)
        level = _better_level(profile, term, levels[place])
        settled = 1 if level != levels[place] else settled + 1
        levels[place], matrices[place] = level, term.tried_block(level)
        if settled == len(free):
            break
    return system.smoothers(matrices), settled == len(free)


def _better_level(profile: Profile, term: Curves, level: float) -> float:
    family = term.family

    @cache
    def df_at(level: float) -> float:
        return profile.df(term.block(level))

    known: dict[float, float] = {}

    def scan(levels: list[float]) -> list[float]:
        """Small systems cost little more to solve in a stack than one at a time."""
        levels = [family.rounded(each) for each in levels]
        new = [each for each in dict.fromkeys(levels) if each not in known]
        for part in blocks(len(new), _STACKED_ENTRIES // profile.gram.size + 1):
            stack = np.array([term.tried_block(each) for each in new[part]])
            known.update(zip(new[part], profile.log_gcv(stack), strict=True))
        return [known[each] for each in levels]

    if term.df is not None:
        found = search.level_for(term.df, df_at, family.bounds, level)
        return found if abs(df_at(found) - df_at(level)) > 1e-8 else level
    guess = level if family.is_differentiable else None
    found = family.rounded(search.least(lambda at: scan([at])[0], family.bounds, scan, guess))
    present, best = scan([level, found])
    # A gain must be more than rounding, and worth a billionth of a degree of freedom.
    margin = 1e-9 / max(profile.system.free, 1.0) + 1e-14 * math.exp(-min(present, 0.0))
    return found if best < present - margin else level
