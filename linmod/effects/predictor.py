"""A fit's predictions as a linear function of all its coefficients.

A *row* holds the multiples of those coefficients: first the working ones, and then any others that
the model has, such as absorbed effects.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from linmod.core.estimate import Estimate
from linmod.design.absorbed import groupings_of
from linmod.design.groups import crossed
from linmod.design.layout import ColumnBlock, Layout, TermColumns
from linmod.design.matrix import Design
from linmod.inference.absorbed import AbsorbedRows, dummy_rows
from linmod.inference.estimates import WaldEstimates, combination_estimates
from linmod.types import Floats, Ints, Mask


@dataclass(frozen=True, eq=False)
class Summer:
    """Adds up rows of data within groups."""

    weights: Floats
    #: None if all the rows are one group.
    groups: Ints | None
    n_groups: int

    def pooled(self, factors: list[Ints]) -> tuple[Ints, "Summer"]:
        """The first row of each group with each set of levels, and a summer of just those rows."""
        groups = np.zeros(len(self.weights), dtype=np.intp) if self.groups is None else self.groups
        _, firsts, cells = np.unique(
            crossed(groups, *factors), return_index=True, return_inverse=True
        )
        weights = np.asarray(np.bincount(cells, self.weights), float)
        return firsts, Summer(weights, groups[firsts], self.n_groups)

    def of_vector(self, values: Floats) -> Floats:
        if self.groups is None:
            return np.array([self.weights @ values])
        return np.asarray(np.bincount(self.groups, self.weights * values, self.n_groups), float)

    def of_sparse(self, values: sparse.csr_array) -> Floats:
        count = len(self.weights)
        groups = np.zeros(count, dtype=np.intp) if self.groups is None else self.groups
        matrix = sparse.csc_array(
            (self.weights, groups, np.arange(count + 1)), (self.n_groups, count)
        )
        return np.asarray((matrix @ values).toarray())

    def of_design(self, design: Design) -> Floats:
        return design.group_totals(self.weights, self.groups, self.n_groups)


@dataclass(frozen=True, eq=False)
class LinearPredictor:
    """That of a model whose only coefficients are those of its columns."""

    fit: Estimate

    def totals(self, design: Design, summer: Summer) -> Floats:
        """The sum of each group's rows."""
        return np.hstack([summer.of_design(design), self._other_totals(design, summer)])

    def slope_totals(self, design: Design, slopes: Mapping[int, Floats], summer: Summer) -> Floats:
        """The sum of the rows' derivatives, given those of one variable's vectors."""
        working = summer.of_design(_linear_in(design, slopes))
        return np.hstack([working, self._other_slope_totals(design, slopes, summer)])

    def change_totals(self, before: Design, after: Design, summer: Summer) -> Floats:
        """The sum of the rows' differences.

        The vectors move one at a time, so that a step of 1 in a huge column keeps its digits.
        """
        moved = replace(before, codes=after.codes)
        factors = {k for k, codes in enumerate(after.codes) if codes is not before.codes[k]}
        blocks = [block for block in before.layout.blocks if factors.intersection(block.factors)]
        working = summer.of_design(_only(moved, blocks)) - summer.of_design(_only(before, blocks))
        for place, (old, new) in enumerate(zip(before.vectors, after.vectors, strict=True)):
            if new is not old:
                working += summer.of_design(_linear_in(moved, {place: new - old}))
                moved = with_vectors(moved, {place: new})
        others = self._other_totals(after, summer) - self._other_totals(before, summer)
        return np.hstack([working, others])

    def _other_totals(self, design: Design, summer: Summer) -> Floats:
        return np.empty((summer.n_groups, 0))

    def _other_slope_totals(
        self, design: Design, slopes: Mapping[int, Floats], summer: Summer
    ) -> Floats:
        return np.empty((summer.n_groups, 0))

    def estimates(self, rows: Floats) -> tuple[WaldEstimates, Mask]:
        """Of each row times the coefficients, with a mask of those that are estimable."""
        aliasing = self.fit.aliasing
        found = combination_estimates(self.fit, rows, np.zeros(len(rows)), 0)
        return found, aliasing.are_estimable(rows @ aliasing.probes)

    def covariance(self, rows: Floats) -> Floats:
        return self.fit.covariance.matrix(self.fit.factorization.loadings_of(rows))


class AbsorbedPredictor(LinearPredictor):
    """Its rows go on with a column for each dummy of the absorbed effects."""

    def _other_totals(self, design: Design, summer: Summer) -> Floats:
        dummies, is_seen = dummy_rows(self.fit, design)
        totals = summer.of_sparse(dummies)
        totals[summer.of_vector(np.where(is_seen.all(axis=0), 0.0, 1.0)) > 0] = np.nan
        return totals

    def _other_slope_totals(
        self, design: Design, slopes: Mapping[int, Floats], summer: Summer
    ) -> Floats:
        assert self.fit.absorbed is not None
        terms = self.fit.absorbed.equations.cross.terms
        totals = np.zeros((summer.n_groups, len(self.fit.absorbed.coefficients)))
        for term, columns, grouping in zip(
            terms, design.layout.absorbed, groupings_of(design), strict=True
        ):
            if slopes.keys().isdisjoint(columns.vectors):
                continue
            # A slope's column is linear in its variable and the columns before it, of which the
            # first is the indicator. So the same steps turn derivatives into derivatives.
            codes, earlier = np.maximum(grouping.codes, 0), [np.zeros(design.n_rows)]
            for place, (slope, vector) in enumerate(zip(term.slopes, columns.vectors, strict=True)):
                earlier.append(slope.applied(slopes.get(vector, earlier[0]), codes, earlier))
                places = term.start + (place + 1) * term.n_levels + codes
                pointers, shape = np.arange(len(codes) + 1), (len(codes), totals.shape[1])
                totals += summer.of_sparse(sparse.csr_array((earlier[-1], places, pointers), shape))
            totals[summer.of_vector(np.where(grouping.codes < 0, 1.0, 0.0)) > 0] = np.nan
        return totals

    def _absorbed(self, rows: Floats) -> AbsorbedRows:
        working, dummies = np.split(rows, [self.fit.layout.n_columns], axis=1)
        return AbsorbedRows.of(self.fit, working, sparse.csr_array(dummies))

    def estimates(self, rows: Floats) -> tuple[WaldEstimates, Mask]:
        found = self._absorbed(rows)
        is_estimable = found.are_estimable()
        return WaldEstimates(found.values(), *found.errors_and_df(is_estimable), 0), is_estimable

    def covariance(self, rows: Floats) -> Floats:
        return self._absorbed(rows).covariance()


def predictor_of(fit: Estimate) -> LinearPredictor:
    return LinearPredictor(fit) if fit.absorbed is None else AbsorbedPredictor(fit)


def with_vectors(design: Design, vectors: Mapping[int, Floats]) -> Design:
    changed = tuple(vectors.get(place, old) for place, old in enumerate(design.vectors))
    return replace(design, vectors=changed)


def _only(design: Design, blocks: list[ColumnBlock]) -> Design:
    """The design with zeros outside these blocks."""
    term = TermColumns("", frozenset(), tuple(blocks))
    return replace(design, layout=Layout(design.layout.names, (term,), None))


def _linear_in(design: Design, changes: Mapping[int, Floats]) -> Design:
    """How the columns change with some vectors, of which no column has more than one."""
    shifts = design.origin.shifts.copy()
    shifts[list(changes)] = 0.0
    changed = replace(with_vectors(design, changes), origin=replace(design.origin, shifts=shifts))
    return _only(changed, [b for b in design.layout.blocks if changes.keys() & set(b.vectors)])
