"""Reducing the rows, once, to the cross-products of the smooth terms' curves."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import combinations

import numpy as np

from linmod.core.fit import LeastSquaresFit
from linmod.errors import DataError, OptionError, counted
from linmod.estimators.additive.terms import SmoothTerm
from linmod.smoothers.base import Family
from linmod.smoothers.points import Points
from linmod.types import EPSILON, Floats, Ints

# A curve of length 1 is aliased if its squared distance from the terms before it is below this.
_ALIASED = 1e-11


@dataclass(frozen=True, eq=False)
class Curves:
    """The curves that one smooth term is made of."""

    term: SmoothTerm
    family: Family
    #: The level that a span or a k fixes.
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
    def width(self) -> int:
        return len(self.directions.T)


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
        ends = np.cumsum([each.width for each in self.curves], dtype=np.intp)
        return [
            np.arange(end - each.width, end) for each, end in zip(self.curves, ends, strict=True)
        ]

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
        whole.gram[np.ix_(own, own)] += each.directions.T @ each.family.gram @ each.directions
    for (first, down), (second, across) in combinations(zip(curves, whole.columns, strict=True), 2):
        cross = first.family.rows.cross(second.family.rows, weights)
        block = first.directions.T @ cross @ second.directions
        whole.gram[np.ix_(down, across)] += block
        whole.gram[np.ix_(across, down)] += block.T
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
        tie[earlier] = -np.linalg.solve(gram[np.ix_(earlier, earlier)], gram[earlier, own[0]])
        tie[own[0]] = 1.0
        if tie @ gram @ tie <= tolerance * (tie @ tie):
            is_kept[own[0]] = False
            ties.append(np.append(-whole.overlap @ tie, tie[every_line]))
        is_kept[own[1:]] = (np.diag(gram)[own[1:]] > 100 * tolerance).any()
        curves.append(
            replace(
                each, directions=each.directions[:, is_kept[own]], has_line=bool(is_kept[own[0]])
            )
        )
    return Reduction(
        tuple(curves), whole.overlap[:, is_kept], np.array(ties).T, gram[np.ix_(is_kept, is_kept)]
    )
