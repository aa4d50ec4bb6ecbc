"""The reference grid: the combinations of predictors that marginal means average over.

The grid is a product of independent axes and is never written out. Each term is averaged over
the axes that it depends on, so the cost does not grow with the number of other factors.
"""

import math
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from linmod.core.estimate import Estimate
from linmod.design.cell_counts import CellCounts, Predictor, nested_families
from linmod.design.data.columns import Column, clean, factorize
from linmod.design.data.frames import Frame
from linmod.design.data.matching import match_levels, unseen_levels
from linmod.design.layout import ColumnBlock
from linmod.design.matrix import Panel
from linmod.design.sample import Sample
from linmod.display.numbers import significant
from linmod.errors import InferenceError, OptionError, did_you_mean, listing, show
from linmod.inference.absorbed import dummy_rows
from linmod.types import Floats, Ints

_MOST_ENTRIES = 50_000_000


@dataclass(frozen=True, eq=False)
class GridColumn:
    """A column of the data, and the values that it takes in the grid."""

    values: Column
    #: For a factor, the place in `values` of each cell of the counts, or -1 for a level left out.
    codes: Ints | None
    #: The level of each cell, whether or not `at` leaves it out.
    all_codes: Ints | None = None
    #: What to call each value, if not by itself.
    labels: list[Any] | None = None


@dataclass(frozen=True, eq=False)
class _Axis:
    """Combinations of some predictors, as places in their values, with their weights."""

    places: pd.DataFrame
    weights: Floats


@dataclass(frozen=True, eq=False)
class GridAverages:
    """For each combination of the chosen predictors, its average working row.

    With absorbed effects, each row goes on with a column for each of their dummies.
    """

    cells: pd.DataFrame
    rows: Floats
    offsets: Floats
    notes: list[str]


def predictor_columns(fit: Estimate) -> list[str]:
    return fit.sample.encoder.predictor_columns


def fitted_column(fit: Estimate, name: str) -> Column:
    return fit.sample.column(name)


def column_for(sample: Sample, name: Any) -> str:
    """The column that a name, or the label of a variable such as "C(a)", stands for."""
    known = sample.encoder.predictor_columns
    if not isinstance(name, str | int):
        raise OptionError(f"Name a predictor with text, not with {type(name).__name__}.")
    for variable in sample.encoder.predictors:
        if variable.label == name and len(variable.recipe.columns) == 1 and name not in known:
            return min(variable.recipe.columns)
    if str(name) not in known:
        hint = did_you_mean(str(name), known) or f" It uses {listing(known, 12) or 'none'}."
        raise OptionError(f"The model has no predictor {name!r}.{hint}")
    return str(name)


def read_at(sample: Sample, at: Any) -> dict[str, Any]:
    """The values that `at=` gives for each column."""
    if not isinstance(at, Mapping | None):
        raise OptionError(f"at must be a dict, such as {{'x': [1, 2]}}, not {show(at)}.")
    return {column_to_set(sample, name): values for name, values in (at or {}).items()}


def column_to_set(sample: Sample, name: Any) -> str:
    """As `column_for`. A value of `log(x)` is not one of x, so such a term is refused."""
    column = column_for(sample, name)
    named = [v for v in sample.encoder.predictors if v.label == name != column]
    if any(v.levels is None and v.recipe.variable.column_name is None for v in named):
        raise OptionError(
            f"{name} is a term, and only a column of the data can be changed. Name {column!r}, "
            "in its own units."
        )
    return column


def grid_column(
    fit: Estimate, name: str, predictor: Predictor, at: Any, option: str = "at"
) -> GridColumn:
    """The values of a column: those that an option gives, or else its levels or its mean."""
    values, codes = predictor.values, predictor.codes
    if at is None:
        variables = *fit.sample.encoder.predictors, *fit.sample.encoder.offsets
        user = next(v for v in variables if name in v.recipe.columns)
        return GridColumn(values, codes, codes, None if predictor.levels is None else user.levels)
    given = clean(pd.Series(list(at) if pd.api.types.is_list_like(at) else [at]), name)
    if not len(given) or given.isna().any() or given.duplicated().any():
        raise OptionError(
            f"{option}= needs distinct values for {name!r}, not {listing(given) or 'none'}."
        )
    if not predictor.is_factor:
        return GridColumn(given, None)
    own, levels = factorize(values)
    known = [levels[code] for code in own]
    chosen, extended = match_levels(given, known, name)
    if len(extended) > len(known):
        raise unseen_levels(name, extended[len(known) :], known, can_skip=False)
    places = np.full(len(known) + 1, -1)
    places[chosen] = np.arange(len(chosen))
    return GridColumn(values.take(chosen).reset_index(drop=True), places[codes], codes)


def average_over_grid(
    fit: Estimate, chosen: Sequence[str], at: Mapping[str, Any], weighting: str
) -> GridAverages:
    cell_counts = fit.sample.count_cells(fit.whitener.frequencies)
    predictors = {
        name: grid_column(fit, name, predictor, at.get(name))
        for name, predictor in cell_counts.predictors.items()
    }
    axes = _axes(cell_counts, predictors, chosen, weighting)
    keys = [axis.places[[name for name in chosen if name in axis.places]] for axis in axes]
    cell_of = [
        np.unique(k.to_numpy(), axis=0, return_inverse=True)[1].ravel()
        if k.size
        else np.zeros(len(k), dtype=int)
        for k in keys
    ]
    counts = [int(cells.max()) + 1 for cells in cell_of]
    width = fit.layout.n_columns + (len(fit.absorbed.coefficients) if fit.absorbed else 0)
    _check_size(math.prod(counts) * width)
    positions = _product(counts)

    cells: dict[Any, Ints] = {}
    for key, members, position in zip(keys, cell_of, positions, strict=True):
        firsts = np.unique(members, return_index=True)[1]
        cells |= {name: key[name].to_numpy()[firsts[position]] for name in key}
    offsets = np.zeros(positions.shape[1])
    rows = np.zeros((len(offsets), width))
    for involved, blocks in _blocks_by_axes(fit, axes).items():
        sizes = [len(axes[axis].weights) for axis in involved]
        _check_size(math.prod(sizes) * len(predictors))
        picks = _product(sizes)
        places: dict[Any, Ints] = {
            name: np.full(picks.shape[1], axis.places[name].iloc[0])
            for axis in axes
            for name in axis.places
        }
        shares = np.ones(picks.shape[1])
        group, wanted = np.zeros(len(shares), int), np.zeros(len(rows), int)
        for axis, pick in zip(involved, picks, strict=True):
            places |= {name: column.to_numpy()[pick] for name, column in axes[axis].places.items()}
            totals = np.bincount(cell_of[axis], axes[axis].weights)
            shares *= (axes[axis].weights / totals[cell_of[axis]])[pick]
            group = group * counts[axis] + cell_of[axis][pick]
            wanted = wanted * counts[axis] + positions[axis]
        averager = sparse.csc_array((shares, (group, np.arange(len(group)))))
        columns, averages, offset = _averaged(fit, predictors, places, blocks, averager)
        rows[:, columns] = averages[wanted]
        offsets += offset[wanted]

    order = np.lexsort([cells[name] for name in chosen]) if chosen else np.arange(1)
    names = {name: predictors[name].labels or predictors[name].values.tolist() for name in chosen}
    table = {name: [names[name][place] for place in cells[name][order]] for name in chosen}
    notes = _notes(predictors, chosen, weighting)
    return GridAverages(
        pd.DataFrame(table, index=range(len(order))), rows[order], offsets[order], notes
    )


def _product(sizes: Sequence[int]) -> Ints:
    """Every combination of positions, with a row for each axis.

    `np.indices` would take a dimension for each axis, and an array has at most 64.
    """
    lengths, total = np.array(sizes, dtype=np.intp)[:, None], math.prod(sizes)
    return np.asarray(np.arange(total) // (total // np.cumprod(lengths, axis=0)) % lengths)


def _check_size(entries: int) -> None:
    if entries > _MOST_ENTRIES:
        raise InferenceError(
            "The reference grid is too large. Ask for fewer factors, or fewer levels with at=."
        )


def _blocks_by_axes(fit: Estimate, axes: list[_Axis]) -> dict[tuple[int, ...], list[Any]]:
    """The blocks that depend on each set of axes. None stands for the offset, and a number for
    that absorbed term."""
    encoder, layout = fit.sample.encoder, fit.layout
    columns = {v.recipe.variable.key: v.recipe.columns for v in encoder.predictors}

    def axes_of(names: set[str]) -> tuple[int, ...]:
        return tuple(
            place
            for place, axis in enumerate(axes)
            if len(axis.weights) > 1 and not names.isdisjoint(axis.places.columns)
        )

    groups: dict[tuple[int, ...], list[Any]] = defaultdict(list)
    if layout.intercept is not None:
        groups[()].append(layout.intercept)
    for term in layout.terms:
        groups[axes_of({name for key in term.variables for name in columns[key]})] += term.blocks
    for place, absorbed in enumerate(fit.sample.formula.absorbed):
        variables = absorbed.factors + absorbed.slopes
        groups[axes_of({name for v in variables for name in columns[v.key]})].append(place)
    if encoder.offsets:
        groups[axes_of({name for v in encoder.offsets for name in v.recipe.columns})].append(None)
    return groups


def _averaged(
    fit: Estimate,
    predictors: Mapping[str, GridColumn],
    places: Mapping[str, Ints],
    blocks: list[Any],
    averager: sparse.csc_array,
) -> tuple[Ints, Floats, Floats]:
    """The columns of some blocks, their averages over part of the grid, and the offset's."""
    data = {
        name: predictors[name].values.take(rows).reset_index(drop=True)
        for name, rows in places.items()
    }
    frame = Frame(pd.DataFrame(data, index=range(averager.shape[1])), "reference grid")
    new = fit.sample.encoder.encode(frame, fit.problem.design, "nan")
    panel = Panel(new.design, [block for block in blocks if isinstance(block, ColumnBlock)])
    averages = np.zeros((averager.shape[0], panel.width))
    for rows, values in panel.blocks():
        averages += averager[:, rows] @ np.where(new.gaps_in(panel, rows), np.nan, values).T
    offset = np.zeros(len(averages))
    if any(block is None for block in blocks) and new.offset is not None:
        offset = averager @ new.offset
    columns = panel.columns
    for place in (block for block in blocks if isinstance(block, int)):
        assert fit.absorbed is not None
        term, (dummies, is_seen) = (
            fit.absorbed.equations.cross.terms[place],
            dummy_rows(fit, new.design),
        )
        own = (averager @ dummies[:, term.start : term.stop]).toarray()
        own[averager @ ~is_seen[place] > 0] = np.nan
        columns = np.append(columns, fit.layout.n_columns + np.arange(term.start, term.stop))
        averages = np.hstack([averages, own])
    return columns, averages, offset


def _axes(
    cell_counts: CellCounts,
    predictors: Mapping[str, GridColumn],
    chosen: Sequence[str],
    weighting: str,
) -> list[_Axis]:
    """One axis for each predictor, except that nested factors share one."""
    factors = {name: p.codes for name, p in predictors.items() if p.codes is not None}
    families, parents = nested_families(_all_codes(predictors))
    if weighting == "proportional":
        averaged = [family for family in families if not set(family) <= set(chosen)]
        if any(set(family) & set(chosen) for family in averaged):
            raise OptionError('With nested factors, the means need weights="equal".')
        families = [f for f in families if f not in averaged] + [sum(averaged, [])] * bool(averaged)  # noqa: RUF017
    axes = [
        _Axis(pd.DataFrame({name: range(len(p.values))}), np.ones(len(p.values)))
        for name, p in predictors.items()
        if p.codes is None
    ]
    for family in families:
        has_finest = any(len(parents[name]) == len(family) - 1 for name in family)
        if not cell_counts.is_whole and (weighting == "proportional" or not has_finest):
            raise InferenceError(
                f"These means need to know how often the levels of {listing(family)} occur "
                "together, which this model does not hold. Fit it to data in memory"
                + (', or use weights="equal".' if weighting == "proportional" else ".")
            )
        observed = pd.DataFrame({name: factors[name] for name in family})
        is_inside = (observed >= 0).all(axis=1).to_numpy()
        if not is_inside.any():
            raise OptionError(f"No fitted row has the values that at= gives for {listing(family)}.")
        mass = pd.Series(cell_counts.counts, observed.index)[is_inside]
        totals = mass.groupby([observed[name][is_inside] for name in family]).sum()
        places, weights = totals.index.to_frame(index=False), np.asarray(totals, dtype=np.float64)
        if weighting == "equal":
            # A level shares its parent's weight equally with its siblings.
            weights = np.ones(len(places))
            for name in family:
                if above := [other for other in family if other in parents[name]]:
                    weights = weights / places.groupby(above)[name].transform("nunique").to_numpy()
        axes.append(_Axis(places, weights))
    return axes


def _all_codes(predictors: Mapping[str, GridColumn]) -> dict[str, Ints]:
    return {name: p.all_codes for name, p in predictors.items() if p.all_codes is not None}


def _notes(
    predictors: Mapping[str, GridColumn], chosen: Sequence[str], weighting: str
) -> list[str]:
    others = {name: p.values for name, p in predictors.items() if name not in chosen}
    averaged = [name for name, values in others.items() if len(values) > 1]
    held = [
        f"{name} = {significant(value) if isinstance(value := values.iloc[0], float) else value}"
        for name, values in others.items()
        if len(values) == 1
    ]
    notes = [f"Averaged over {', '.join(averaged)}, with {weighting} weights."] if averaged else []
    for child, above in nested_families(_all_codes(predictors))[1].items():
        notes += [f"{child} is nested in {', '.join(sorted(above))}."] if above else []
    return [*notes, f"Held at {', '.join(held)}."] if held else notes
