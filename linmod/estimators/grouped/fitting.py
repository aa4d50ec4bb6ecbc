"""Fitting every group, in a batch or else alone, and predicting from those fits."""

import operator
from dataclasses import dataclass, replace

import numpy as np

from linmod.base.specification import Specification
from linmod.core.factorization import Factorization
from linmod.core.fit import LeastSquaresFit
from linmod.core.solver import solve
from linmod.design.exact import exact_product
from linmod.design.matrix import Design, row_blocks
from linmod.display.progress import shown
from linmod.errors import LinmodError, counted, holding_warnings, listing
from linmod.estimators.grouped.batch import VARIANTS, Batch, solve_batch
from linmod.estimators.grouped.sources import GroupedData
from linmod.estimators.grouped.stacks import Census, GroupedRows, Members, Origins
from linmod.estimators.grouped.table import FitTable
from linmod.inference.anova import model_test
from linmod.inference.covariance_types import FitOptions, with_covariance
from linmod.inference.estimates import coefficient_estimates
from linmod.linalg.doubledouble import DoubleDouble
from linmod.report.summary import warn_about
from linmod.types import Floats, Ints, Mask

# The triangles of one batch hold at most so many numbers.
_BATCH_ENTRIES = 4_000_000
NO_ROWS = "No rows are left: each has a missing value or a weight of zero."


@dataclass(frozen=True, eq=False)
class _Alone:
    """What predictions need of a group that the ordinary solver fitted."""

    factorization: Factorization
    working: DoubleDouble
    centre: float


@dataclass(frozen=True, eq=False)
class Predictor:
    n_groups: int
    batches: list[Batch]
    alone: dict[int, _Alone]

    def means(self, design: Design, codes: Ints) -> Floats:
        """Each row's mean in its group, less any offset. NaN if the group's rows do not give it."""
        means = np.full(design.n_rows, np.nan)
        for batch in self.batches:
            own = codes - batch.groups.start
            places = np.flatnonzero((own >= 0) & (codes < batch.groups.stop))
            places = places[batch.is_solved[own[places]]]
            for block in row_blocks(len(places), design.n_columns):
                rows = places[block]
                means[rows] = _batch_means(batch, design.take(rows), own[rows])
        members = Members.of(codes, self.n_groups)
        for group, fit in self.alone.items():
            if (rows := members[group]).size:
                means[rows] = _single_means(fit, design.take(rows))
        return means

    def fitted(self, rows: GroupedRows) -> Floats:
        means, offset = self.means(rows.sample.design, rows.codes), rows.sample.offset
        return means if offset is None else means + offset


def _batch_means(batch: Batch, design: Design, groups: Ints) -> Floats:
    columns = np.empty((design.n_columns, design.n_rows))
    batch.origins.write(design, groups, columns)
    means = np.einsum("ji,ij->i", columns, batch.working[groups]) + batch.origins.centres[groups]
    return np.where(((columns.T != 0) & batch.is_empty[groups]).any(axis=1), np.nan, means)


def _single_means(fit: _Alone, design: Design) -> Floats:
    design, aliasing = replace(design, origin=fit.factorization.origin), fit.factorization.aliasing
    # These groups are often ill conditioned, so that the terms of a mean nearly cancel.
    with np.errstate(over="ignore", invalid="ignore"):
        means = exact_product(design, fit.working, fit.centre).high
    if not np.isfinite(means).all():
        means = design.times(fit.working.high) + fit.centre
    if aliasing:
        means[~aliasing.are_estimable(design.times(aliasing.probes))] = np.nan
    return means


def fit_groups(data: GroupedData, options: FitOptions) -> tuple[FitTable, Predictor]:
    layout, n_groups = data.specification.sample.design.layout, len(data.keys)
    with np.errstate(all="ignore"):
        census: Census = data.total(GroupedRows.census, operator.add)
    table = FitTable.blank(census.counts, -census.sums[1], layout.n_columns)
    table.failures.update(dict.fromkeys(np.flatnonzero(census.counts == 0).tolist(), NO_ROWS))
    predictor, is_left = Predictor(n_groups, [], {}), census.counts > 0

    name = str(options.cov_type).casefold()
    if name in VARIANTS and options.cov_kwds in (None, {}) and layout.n_columns:
        step = max(_BATCH_ENTRIES // (layout.n_columns + 2) ** 2, 1)
        for start in shown("Fitting", range(0, n_groups, step), "batches"):
            groups = slice(start, start + step)
            origins = Origins(layout, census.shifts[groups])
            # A degenerate group turns to NaN here, and so is left for the ordinary solver.
            with np.errstate(all="ignore"):
                batch = solve_batch(data.total, census, groups, origins, VARIANTS[name], table)
            predictor.batches.append(batch)
            is_left[groups] &= ~batch.is_solved

    left = np.flatnonzero(is_left)
    errors: list[LinmodError] = []
    models = data.alone(left, census.counts[left])
    for group, model in zip(shown("Fitting", left.tolist(), "groups"), models, strict=True):
        try:
            fit = solve(model.sample, model.whitener, "auto")
            predictor.alone[group] = _Alone(fit.factorization, fit.working, fit.problem.centre)
            _enter(fit, model, options, table, group)
        except LinmodError as error:
            table.failures[group] = str(error)
            errors = errors or [error]
            is_left[group] = False
    # What stops every group, such as a misspelt option, is no fault of one of them.
    if errors and not is_left.any() and len(left) == np.count_nonzero(census.counts):
        raise errors[0]
    return table, predictor


def _enter(
    fit: LeastSquaresFit, model: Specification, options: FitOptions, table: FitTable, group: int
) -> None:
    """The coefficients are entered first, since they stand even if the covariance fails."""
    is_withheld, reason = _incomparable(fit)
    table.values[group] = np.where(is_withheld, np.nan, coefficient_estimates(fit).values)
    table.rank[group], table.df_model[group] = fit.rank, fit.df_model
    table.ssr[group], table.ess[group] = fit.ssr, fit.ess
    with holding_warnings() as held:
        fit = with_covariance(fit, options, model.source)[0]
        if reason is None:
            warn_about(fit)
    estimates = coefficient_estimates(fit)
    table.standard_errors[group] = np.where(is_withheld, np.nan, estimates.standard_errors)
    table.df[group] = estimates.df
    table.fvalue[group], table.f_df[group], _ = model_test(fit)
    if reasons := [*filter(None, [reason]), *(message for message, _ in held)]:
        table.failures[group] = " ".join(reasons)


def _incomparable(fit: LeastSquaresFit) -> tuple[Mask, str | None]:
    """The coefficients that would not mean what they do in other groups, and the reason.

    Without its reference level, a factor's coefficients would be differences from another level.
    """
    aliasing, layout = fit.aliasing, fit.layout
    is_withheld = np.zeros(layout.n_columns, dtype=bool)
    if not aliasing.is_arbitrary.any():
        return is_withheld, None
    if not fit.df_resid:
        rows, columns = counted(fit.nobs, "observation"), counted(layout.n_columns, "coefficient")
        return aliasing.is_arbitrary, f"Too few rows: {rows} for {columns}."
    factors = [each for each in fit.sample.encoder.predictors if each.levels is not None]
    causes = []
    for place, (factor, codes) in enumerate(zip(factors, fit.design.codes, strict=True)):
        levels = factor.levels or []
        lacking = np.flatnonzero(np.bincount(codes, minlength=len(levels)) == 0)
        if lacking.size and (involved := _confounded(fit, place)).any():
            is_withheld |= involved
            causes.append(f"{factor.label} lacks the level {listing(levels[k] for k in lacking)}")
    if not causes:
        return is_withheld, None
    is_withheld[aliasing.columns] = True
    names = listing(np.array(layout.names, dtype=object)[is_withheld])
    reason = f"{' and '.join(causes)}. Not estimable: {names}."
    if (aliasing.is_arbitrary & ~is_withheld).any():
        reason += " Other columns are collinear too; see .aliased in the group's own results."
    return is_withheld, reason


def _confounded(fit: LeastSquaresFit, factor: int) -> Mask:
    """The kept columns in dependencies that come of a factor's coding, and not of the numbers."""
    aliasing, blocks = fit.aliasing, fit.layout.blocks
    involved = np.zeros(fit.layout.n_columns, dtype=bool)
    for block in (block for block in blocks if factor in block.factors):
        is_alike = np.zeros_like(involved)
        for other in blocks:
            is_alike[other.columns] = set(other.vectors) == set(block.vectors)
        null = aliasing.user_null[:, np.isin(aliasing.columns, block.columns)]
        involved |= null[:, ~null[~is_alike].any(axis=0)].any(axis=1)
    return involved & aliasing.is_arbitrary
