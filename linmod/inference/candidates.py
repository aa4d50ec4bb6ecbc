"""The terms of a largest model as candidates for smaller ones, all from its stored factor."""

import operator
from collections.abc import Iterator
from functools import cached_property

import numpy as np
from scipy import linalg

from linmod.core.fit import LeastSquaresFit
from linmod.errors import InferenceError
from linmod.inference.anova import Effect, PureEffects, implied, introduced
from linmod.inference.leverage import basis_blocks
from linmod.inference.likelihood import criterion, extended_bic, profiled
from linmod.linalg.submodels import Columns, Submodel
from linmod.linalg.triangle import norm, norms
from linmod.types import EPSILON, Floats, Ints, Mask, ratio

CRITERIA = ("adj_r2", "cp", "aic", "aicc", "bic", "press", "gcv", "ebic")


class Candidates:
    """A model is a mask over the terms. It is valid if it has the margins of each of them.

    The terms of `base` are a valid model in any case: they need no margins outside it.
    """

    def __init__(self, fit: LeastSquaresFit, base: Mask | None = None) -> None:
        self.fit, layout = fit, fit.layout
        self.labels = [term.label for term in layout.terms]
        self.fixed_columns = np.arange(0) if layout.intercept is None else layout.intercept.columns
        self.groups: list[Ints] = [term.columns for term in layout.terms]
        #: For each term, the terms that it contains.
        self.margins: list[list[int]] = [
            [k for k, other in enumerate(layout.terms) if other.variables < term.variables]
            if len(term.variables) > 1
            else []
            for term in layout.terms
        ]
        if base is not None:
            for place in np.flatnonzero(base):
                self.margins[place] = [k for k in self.margins[place] if base[k]]
        self._extra = self._borrowed_columns()
        split = fit.factorization.split
        working = np.zeros((fit.rank + 1, layout.n_columns + 1))
        working[:-1, split.kept] = split.triangle
        if fit.aliasing:
            working[:-1, split.aliased] = -split.triangle @ fit.aliasing.working_null[split.kept]
        working[:, -1] = [*fit.effects, np.sqrt(fit.ssr)]
        self._working = working
        self.columns = self.columns_of(
            working, may_be_dependent=bool(fit.aliasing or self._extra.size)
        )

    def _borrowed_columns(self) -> Floats:
        """Coefficients for what a term would span by itself, but another term's columns hold.

        In `0 + a + b`, for one, b lacks the constant only because a has it.
        """
        layout = self.fit.layout
        constant: set[Effect] = set()
        if layout.intercept is not None or layout.absorbed:
            constant.add((frozenset(), frozenset()))
        extra = [np.empty((layout.n_columns, 0))]
        with_factors = [k for k, t in enumerate(layout.terms) if any(s.factors for s in t.blocks)]
        for place in with_factors:
            members = (layout.terms[k] for k in (place, *self.margins[place]))
            lacking = implied(layout.terms[place]).difference(*map(introduced, members))
            lacking -= constant
            if lacking:
                every = constant.union(*map(implied, layout.terms))
                basis = linalg.null_space(PureEffects(self.fit).rows(every - lacking))
                start = layout.n_columns + sum(part.shape[1] for part in extra)
                self.groups[place] = np.append(
                    self.groups[place], start + np.arange(basis.shape[1])
                )
                extra.append(np.where(np.abs(basis) > 1e-13, basis, 0.0))
        return np.hstack(extra)

    @cached_property
    def _keeps_shifts(self) -> bool:
        """Whether every valid model holds the columns that its working columns lean on."""
        owner = np.full(self.fit.layout.n_columns, -1)
        for place, term in enumerate(self.fit.layout.terms):
            owner[term.columns] = place
        return all(
            margin == -1 or margin in self.margins[source]
            for move in self.fit.origin.moves
            for margin, source in set(zip(owner[move.margins], owner[move.sources], strict=True))
        )

    def unscaled(self, working: Floats) -> tuple[Floats, Floats]:
        """The candidate columns and the response, from rows of the working `[W y]`."""
        origin, response = self.fit.origin, working[:, -1]
        user = origin.to_working(working[:, :-1], sign=-1.0)
        if not len(self.fixed_columns) and origin.constant is not None:
            response = response + self.fit.problem.centre * (working[:, :-1] @ origin.constant)
        own = working[:, :-1] if self._keeps_shifts else user
        return np.hstack([own, user @ self._extra]), response

    def columns_of(self, working: Floats, *, may_be_dependent: bool) -> Columns:
        matrix, response = self.unscaled(working)
        lengths = norms(matrix)
        tolerance = self._tolerance if may_be_dependent else 1e-15
        return Columns(matrix / np.where(lengths > 0, lengths, 1.0), response, tolerance)

    @cached_property
    def _tolerance(self) -> float:
        tolerance = float(np.clip(100 * EPSILON * self.fit.factorization.condition, 1e-11, 1e-7))
        if tolerance == 1e-11 or not self.fit.rank:
            return tolerance
        # Columns far from the origin are nearly parallel, and must still keep the fit's rank.
        matrix = self.unscaled(self._working)[0]
        least = linalg.svdvals(matrix / np.maximum(norms(matrix), 1e-300))[self.fit.rank - 1]
        return float(np.clip(1e-3 * least, 1e-15, tolerance))

    def chosen_columns(self, model: Mask) -> Ints:
        return np.concatenate(
            [self.fixed_columns, *(self.groups[k] for k in np.flatnonzero(model))]
        )

    def submodel(self, model: Mask, columns: Columns | None = None) -> Submodel:
        return Submodel(columns or self.columns, self.chosen_columns(model))

    def with_margins(self, model: Mask) -> Mask:
        closed = model.copy()
        closed[[margin for k in np.flatnonzero(model) for margin in self.margins[k]]] = True
        return closed

    def droppable(self, model: Mask) -> Ints:
        is_free = model.copy()
        is_free[[margin for k in np.flatnonzero(model) for margin in self.margins[k]]] = False
        return np.flatnonzero(is_free)

    def addable(self, model: Mask) -> Ints:
        absent = np.flatnonzero(~model)
        is_ready = [not self.margins[k] or model[self.margins[k]].all() for k in absent]
        return absent.compress(np.array(is_ready, dtype=bool))

    def criterion(self, name: str, ssr: Floats, rank: Ints | Floats) -> Floats:
        """Any criterion but PRESS. It is NaN without residual df.

        Every adjusted R² has the largest model's total sum of squares, so that they compare.
        """
        fit, n, rank = self.fit, self.fit.nobs, rank + self.fit.absorbed_rank
        df = np.where(rank < n, n - rank, np.nan)
        if name == "adj_r2":
            return 1 - ratio(ssr / df, (fit.ess + fit.ssr) / (n - fit.has_constant))
        if name == "gcv":
            return np.asarray(n * ssr / df**2)
        if name == "cp":
            return np.asarray(ratio(ssr, fit.scale) + n - 2 * df)
        # Below the rounding of the data, one perfect fit is as good as another.
        llf = profiled(np.maximum(ssr, self.least_ssr), n, fit.whitener.log_determinant)
        if name == "ebic":
            n_fixed = len(self.fixed_columns)
            n_chosen = rank - n_fixed - fit.absorbed_rank
            values = extended_bic(llf, rank, n, n_chosen, fit.layout.n_columns - n_fixed)
        else:
            values = criterion(name, llf, rank, n)
        return np.where(np.isnan(df), np.nan, values)

    @cached_property
    def least_ssr(self) -> float:
        rounding = max(1e-13 * norm(self.columns.response), EPSILON * self.fit.response_size)
        return max(rounding**2, float(np.finfo(float).tiny))

    def cost(self, name: str, ssr: Floats, rank: Ints | Floats) -> Floats:
        """A criterion turned so that less is better, and undefined is worst."""
        values = self.criterion(name, np.maximum(ssr, self.least_ssr), rank)
        return np.where(np.isnan(values), np.inf, -values if name == "adj_r2" else values)

    def require(self, criterion: str) -> None:
        if criterion == "cp" and not self.fit.scale > 0:
            raise InferenceError(
                "Mallows' Cp needs the error variance of the largest model, which leaves no "
                'residuals. Use criterion="aicc" or "bic".'
            )

    def press(self, models: list[Submodel]) -> Floats:
        """This alone takes a pass over the rows, one for all the models."""
        parts = [(model.basis[:-1], model.residuals[:-1]) for model in models]
        totals: Floats = self.fit.total(lambda fit: _press(fit, parts), operator.add)
        is_exact = np.array([model.ssr <= self.least_ssr for model in models], dtype=bool)
        return np.where(is_exact, 0 * totals, totals)


def _press(fit: LeastSquaresFit, models: list[tuple[Floats, Floats]]) -> Floats:
    """Each model is given by its basis and its residuals, both among the fit's effects."""
    totals, frequencies = np.zeros(len(models)), fit.whitener.frequencies
    free = np.ones(fit.problem.design.n_rows)
    if fit.absorbed is not None:
        free -= fit.absorbed.projection.variances / fit.whitener.variances
    for rows, pulls, errors in _deletion_blocks(fit):
        for place, (basis, residuals) in enumerate(models):
            remaining = free[rows] - np.square(basis.T @ pulls).sum(axis=0)
            deleted = (errors + residuals @ pulls) / np.where(remaining > 1e-11, remaining, np.nan)
            totals[place] += deleted @ (
                deleted if frequencies is None else deleted * frequencies[rows]
            )
    return totals


def _deletion_blocks(fit: LeastSquaresFit) -> Iterator[tuple[slice, Floats, Floats]]:
    whitener = fit.whitener
    errors = whitener.condition(fit.residuals)
    if whitener.correlation is not None:
        yield slice(None), whitener.condition(fit.design.times(fit.basis)).T, errors
    else:
        yield from ((rows, block, errors[rows]) for rows, block in basis_blocks(fit, fit.design))
