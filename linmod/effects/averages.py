"""Predictions, their slopes and their changes, averaged over rows of data or over a grid."""

import math
import operator
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from linmod.core.estimate import Estimate
from linmod.design.cell_counts import Predictor, read_predictor
from linmod.design.data.columns import Column, Kind, kind_of, numbers
from linmod.design.data.frames import Frame
from linmod.design.formula.outcomes import Factor
from linmod.design.formula.values import LABELS, TIMES
from linmod.design.formula.variables import Variable
from linmod.design.sample import Sample, Source
from linmod.design.store import InPartitions
from linmod.display.progress import shown
from linmod.effects.predictor import LinearPredictor, Summer, predictor_of
from linmod.effects.quantities import Quantities, label, unused_name
from linmod.effects.response import Response, changes_turned_back, means_turned_back
from linmod.effects.rows import Scenario, places_of
from linmod.effects.totals import Adder, Totals
from linmod.errors import InferenceError, OptionError, counted, listing, show, warn
from linmod.inference.grid import (
    GridColumn,
    average_over_grid,
    column_for,
    column_to_set,
    grid_column,
    read_at,
)
from linmod.options import choose, probability
from linmod.types import Floats

_MOST_SETTINGS = 10_000
# Thousands of rows are added one after another, so an average has more error than a single row.
_NOISE = 1e-12


@dataclass(frozen=True, eq=False, kw_only=True)
class Request:
    """A fit, and what the user asked to average it over."""

    predictor: LinearPredictor
    response: Response
    #: The model's own. That of an estimate may have a working response or offset.
    sample: Sample
    source: Source
    by: Any
    at: Any
    data: Frame | None
    back_transform: bool
    alpha: float

    @property
    def fit(self) -> Estimate:
        return self.predictor.fit

    @property
    def subject(self) -> str:
        return self.response.undoing().name if self.back_transform else self.response.subject

    @property
    def gives_ratios(self) -> bool:
        return self.back_transform and bool(self.response.undoing().rate)


@dataclass(frozen=True, eq=False)
class _Averages:
    #: The values of `by` and `at`, with a row for each combination.
    cells: pd.DataFrame
    #: By array, cell and column.
    rows: Floats
    #: What was averaged over, as the end of a sentence; and further notes.
    over: str
    notes: list[str]
    #: A column of `at` with enough numbers to draw a curve against.
    along: str | None


def marginal_means(
    fit: Estimate, factor: Any, by: Any, at: Any, weights: str, alpha: float, subject: str
) -> Quantities:
    """Predictions averaged over a balanced grid, and not over rows of data."""
    factors, groups = ([column_for(fit.sample, name) for name in _listed(x)] for x in (factor, by))
    if len(set(chosen := [*factors, *groups])) < len(chosen):
        raise OptionError(f"{listing(chosen)} names a predictor twice. Name each once.")
    weighting = choose("weights", weights, ("equal", "proportional"))
    grid = average_over_grid(fit, chosen, read_at(fit.sample, at), weighting)
    return Quantities(
        predictor=predictor_of(fit),
        rows=np.column_stack([grid.rows, grid.offsets, np.ones(len(grid.rows))]),
        cells=grid.cells,
        by=groups,
        alpha=probability("alpha", alpha),
        title=f"marginal means of {subject}",
        axis=subject,
        notes=grid.notes,
    )


def average_predictions(request: Request) -> Quantities:
    subject = request.subject
    found = _average(request, partial(_predictions, request.predictor), 1)
    means = Quantities(
        predictor=request.predictor,
        rows=found.rows[0],
        cells=found.cells,
        alpha=request.alpha,
        title=f"average predictions of {subject}",
        axis=subject,
        notes=[f"The prediction of {subject}, {found.over}.", *found.notes],
        noise=_NOISE,
        along=found.along,
    )
    _require_some(means, "The average prediction")
    return means_turned_back(means, request.response) if request.back_transform else means


def slopes(request: Request, variable: Any) -> Quantities:
    name, subject = column_to_set(request.fit.sample, variable), request.subject
    kind = request.fit.sample.encoder.column_type(name).kind
    if kind in (*LABELS, Kind.LOGICAL):
        raise InferenceError(
            f"{name} holds {kind.value}, and so has no slope. Use comparisons({name!r}) for the "
            "change from one level to another."
        )
    found = _average(request, partial(_slopes, request.predictor, name, request.back_transform), 2)
    unit = f"each {'day' if kind in TIMES else 'unit'} of {name}"
    what = f"factor by which {subject} changes" if request.gives_ratios else f"change in {subject}"
    changes = Quantities(
        predictor=request.predictor,
        rows=found.rows[0],
        cells=found.cells if found.cells.size else pd.DataFrame({"variable": [name]}),
        alpha=request.alpha,
        noun="slope",
        title=f"average slopes of {subject} in {name}",
        axis=f"{'Ratio of' if request.gives_ratios else 'Change in'} {subject} for {unit}",
        notes=[f"The {what} for {unit}, {found.over}.", *found.notes],
        are_changes=True,
        noise=_NOISE,
        along=found.along,
    )
    _require_some(changes, f"The slope in {name}")
    if request.back_transform:
        return changes_turned_back(changes, found.rows[1], request.response, are_slopes=True)
    return changes


def comparisons(request: Request, variable: Any, values: Any) -> Quantities:
    fit, subject = request.fit, request.subject
    name = column_to_set(fit.sample, variable)
    compared = _compared_values(fit, name, values)
    if compared is None:
        unit = "day" if fit.sample.encoder.column_type(name).kind in TIMES else "unit"
        settings, names, how = [], [f"{name} + 1"], f"{name} rises by one {unit}"
    else:
        if name in read_at(fit.sample, request.at):
            raise OptionError(
                f"at= sets {name!r}, whose values are being compared. Choose those with values=."
            )
        settings, texts = _each(compared), list(map(label, _labels(compared)))
        sign = "/" if request.gives_ratios else "-"
        names = [f"{text} {sign} {texts[0]}" for text in texts[1:]]
        end = texts[1] if len(texts) == 2 else "each other value"
        how = f"{name} goes from {texts[0]} to {end}"
    add = partial(_changes, request.predictor, name, settings, request.back_transform)
    found = _average(request, add, len(names) + 1, {name: settings[0]} if settings else {})

    heading = unused_name("comparison", list(found.cells.columns))
    cells = pd.DataFrame({heading: names}).merge(found.cells, how="cross")
    what = f"factor by which {subject} changes" if request.gives_ratios else f"change in {subject}"
    notes = [f"The {what} when {how}, {found.over}.", *found.notes]
    changes = Quantities(
        predictor=request.predictor,
        rows=np.vstack(list(found.rows[: len(names)])),
        cells=cells,
        by=[heading] if found.cells.size else [],
        alpha=request.alpha,
        noun="comparison",
        title=f"average comparisons of {subject} for {name}",
        axis=f"{'Ratio of' if request.gives_ratios else 'Change in'} {subject}",
        notes=notes + _offset_notes(fit, name),
        are_changes=True,
        noise=_NOISE,
        along=found.along,
    )
    _require_some(changes, f"The effect of changing {name}")
    if request.back_transform:
        bases = np.tile(found.rows[-1], (len(names), 1))
        return changes_turned_back(changes, bases, request.response, are_slopes=False)
    return changes


def _require_some(quantities: Quantities, subject: str) -> None:
    if not quantities.is_known.any():
        raise InferenceError(
            f"{subject} is not estimable: it needs combinations of the predictors that the fitted "
            "rows do not determine, such as an empty cell, or a change in just one of some "
            "collinear columns. See .aliased. Choose other rows with at= or data=, or simplify "
            "the model."
        )


# What is added up. These are sent to the workers that hold partitions.


def _predictions(
    predictor: LinearPredictor, rows: Scenario, summer: Summer
) -> tuple[list[Floats], list[str]]:
    ones = summer.of_vector(np.ones(rows.design.n_rows))
    offsets = 0 * ones if rows.offset is None else summer.of_vector(rows.offset)
    return [np.column_stack([predictor.totals(rows.design, summer), offsets, ones])], []


def _slopes(
    predictor: LinearPredictor, name: str, with_base: bool, rows: Scenario, summer: Summer
) -> tuple[list[Floats], list[str]]:
    parts, offsets, remarks, steps = [], np.zeros((summer.n_groups, 2)), [], []
    for variable, place in (*places_of(rows.encoder), *((v, -1) for v in rows.encoder.offsets)):
        if name not in variable.recipe.columns:
            continue
        found = rows.derivative(variable, name)
        steps += [variable.label] * found.has_steps
        if found.slopes is None:
            continue
        if place < 0:
            offsets[:, 0] += summer.of_vector(found.slopes[:, 0])
        vectors = {} if place < 0 else dict(enumerate(found.slopes.T, place))
        parts.append(predictor.slope_totals(rows.design, vectors, summer))
        if found.has_corners:
            remarks.append(
                f"A row at a corner of {variable.label} gets the mean of the two slopes there."
            )
        if found.is_numerical:
            remarks.append(f"{variable.label} is differentiated numerically, to 6 digits or more.")
    if not parts:
        raise InferenceError(
            f"{name} enters the model only through the steps of {listing(steps)}, so it has no "
            f"slope. Use comparisons({name!r}) for the change from one value to another."
        )
    if steps:
        remarks.append(
            f"This is the slope between the steps of {', '.join(steps)}, and leaves out any jumps. "
            "comparisons() includes them."
        )
    bases = _predictions(predictor, rows, summer)[0] if with_base else []
    remarks += _offset_notes(predictor.fit, name)
    return [np.hstack([np.sum(parts, axis=0), offsets]), *bases], remarks


def _changes(
    predictor: LinearPredictor,
    name: str,
    values: list[Column],
    with_base: bool,
    rows: Scenario,
    summer: Summer,
) -> tuple[list[Floats], list[str]]:
    """From the first value to each other one or, if there are none, to one unit more."""
    if values:
        before, later = rows.setting({name: values[0]}), values[1:]
    else:
        column = rows.column(name)
        is_time = kind_of(column) in TIMES
        more = column + pd.Timedelta(days=1) if is_time else pd.Series(numbers(column) + 1)
        before, later = rows, [more]
    bases = _predictions(predictor, before, summer)[0] if with_base else []
    if len(later) > 1 and (factors := before.factors_beside(name)) is not None:
        # Rows that agree on these factors change alike, so one of them can stand for all.
        firsts, summer = summer.pooled(factors)
        before = before.take(firsts)
    arrays = []
    for value in shown("Comparisons", later, "values"):
        after, offsets = before.setting({name: value}), np.zeros((summer.n_groups, 2))
        if after.offset is not None and before.offset is not None:
            offsets[:, 0] = summer.of_vector(after.offset - before.offset)
        totals = predictor.change_totals(before.design, after.design, summer)
        arrays.append(np.hstack([totals, offsets]))
    return arrays + bases, []


def _at_each(
    add: Adder, settings: list[dict[str, Column]], rows: Scenario, summer: Summer
) -> tuple[list[Floats], list[str]]:
    found = [add(rows.setting(each), summer) for each in shown("Averages", settings, "settings")]
    remarks = dict.fromkeys(remark for _, own in found for remark in own)
    return [array for arrays, _ in found for array in arrays], list(remarks)


def _average(
    request: Request, add: Adder, n_arrays: int, compared: Mapping[str, Column] = {}
) -> _Averages:
    fit, sample = request.fit, request.sample
    at = {
        name: grid_column(fit, name, _predictor(fit, name), values)
        for name, values in read_at(sample, request.at).items()
    }
    if (count := math.prod(len(column.values) for column in at.values())) > _MOST_SETTINGS:
        raise OptionError(
            f"at= makes {count:,} combinations of values. Ask for at most {_MOST_SETTINGS:,}."
        )
    settings = [dict(zip(at, each, strict=True)) for each in product(*map(_each, at.values()))]
    by = [name for name in _names(request.by) if name not in at]
    width = fit.layout.n_columns + fit.absorbed_rank
    set_columns = {**compared, **settings[0]}
    totals_of = partial(
        Totals.of,
        by=by,
        set_columns=list(set_columns),
        add=partial(_at_each, add, settings),
        size=count * n_arrays * width,
    )
    factors = {variable.label for variable in sample.encoder.predictors if variable.levels}
    columns = [name for name in by if name not in factors]
    if request.data is not None:
        totals = totals_of(Scenario.of_data(fit, request.data, set_columns))
    elif sample.has_rows:
        unread = [name for name in columns if name not in sample.encoder.columns]
        frame = request.source.frame_for(map(Variable.of_column, unread)) if unread else None
        if frame is not None:
            frame.adopt(sample.encoder.columns)
        totals = totals_of(Scenario.of_fit(fit, sample, frame))
    elif isinstance(sample.store, InPartitions):
        totals = fit.total(
            lambda part: totals_of(Scenario.of_fit(part, part.sample)), operator.add, columns
        )
    else:
        raise InferenceError(
            "This is an average over rows of data, which a saved model does not hold. Pass the "
            "rows to average over as data=."
        )
    for message, category in dict.fromkeys(totals.warnings):
        warn(message, category)

    keys, averages = totals.averages(by)
    labels = [(*key, *values) for key in keys for values in product(*map(_labels, at.values()))]
    rows = averages.reshape(len(labels), -1, averages.shape[2]).swapaxes(0, 1)
    cells = pd.DataFrame(labels, range(len(labels)), [*by, *at])
    ranges = (n for n, column in at.items() if column.codes is None and len(column.values) > 4)
    return _Averages(cells, rows, *_described(request, totals, by, at), next(ranges, None))


def _described(
    request: Request, totals: Totals, by: list[str], at: Mapping[str, GridColumn]
) -> tuple[str, list[str]]:
    whitener, count = request.fit.whitener, round(sum(totals.counts.values()))
    is_fitted = request.data is None
    rows = counted(
        count, "observation" if is_fitted and whitener.frequencies is not None else "row"
    )
    over = f"averaged over the {rows} {'used in the fit' if is_fitted else 'given'}"
    over += f", within each level of {' and '.join(by)}" if by else ""
    over += f", with {' and '.join(at)} set as shown" if at else ""
    notes = list(totals.remarks)
    if totals.n_incomplete:
        notes.append(f"Left out for missing values: {counted(totals.n_incomplete, 'row')}.")
    if totals.n_ungrouped:
        notes.append(
            f"Left out for a missing {' or '.join(by)}: {counted(totals.n_ungrouped, 'row')}."
        )
    if whitener.precisions is not None:
        notes.append("The rows count equally in the average, whatever their weights in the fit.")
    if request.response.has_random_effects:
        notes.append("The random effects are at their mean of zero.")
    return over, notes


def _offset_notes(fit: Estimate, name: str) -> list[str]:
    offsets = [v.label for v in fit.sample.encoder.offsets if name in v.recipe.columns]
    return [f"This includes {offset}, which adds nothing to the error." for offset in offsets]


def _listed(given: Any) -> list[Any]:
    return [] if given is None else list(given) if isinstance(given, list | tuple) else [given]


def _names(by: Any) -> list[str]:
    names = _listed(by)
    if not all(isinstance(name, str | int) for name in names):
        raise OptionError(f"by must name columns of the data, as in by='g', not {show(by)}.")
    if len(set(names)) < len(names):
        raise OptionError(f"by names a column twice: {listing(names)}. Name each once.")
    return list(map(str, names))


def _predictor(fit: Estimate, name: str) -> Predictor:
    sample = fit.sample
    if sample.cell_counts is not None:
        return sample.cell_counts.predictors[name]
    return read_predictor(sample.encoder, name, sample.column(name), sample.design.codes, None)


def _each(column: GridColumn) -> list[Column]:
    return [column.values.iloc[[k]].reset_index(drop=True) for k in range(len(column.values))]


def _labels(column: GridColumn) -> list[Any]:
    return column.labels or column.values.tolist()


def _compared_values(fit: Estimate, name: str, values: Any) -> GridColumn | None:
    """The reference, and then the values to compare with it. None stands for one unit more."""
    predictor = _predictor(fit, name)
    if values is not None:
        is_ordered = pd.api.types.is_list_like(values, allow_sets=False)
        if not is_ordered or isinstance(values, Mapping) or len(values := list(values)) < 2:
            raise OptionError(
                f"values must list the value of {name} to start from, and then at least one to go "
                f"to, as in values=[10, 20]; not {show(values)}."
            )
        return grid_column(fit, name, predictor, values, "values")
    if not predictor.is_factor and predictor.levels is None:
        is_indicator = predictor.codes is not None and predictor.values.tolist() == [0, 1]
        return GridColumn(predictor.values, None) if is_indicator else None
    column = grid_column(fit, name, predictor, None)
    first = _reference(fit, name, column.values)
    order = [first, *(k for k in range(len(column.values)) if k != first)]
    values = column.values.take(order).reset_index(drop=True)
    return replace(column, values=values, labels=[_labels(column)[k] for k in order])


def _reference(fit: Estimate, name: str, values: Column) -> int:
    """The place of the level that the coefficients of a factor are differences from."""
    encoder = fit.sample.encoder
    for variable, place in places_of(encoder):
        if variable.levels is None or variable.recipe.columns != {name}:
            continue
        level = 0
        for block in fit.layout.blocks:
            if place in block.factors:
                sizes = abs(block.codings[block.factors.index(place)].matrix).sum(axis=1)
                level = level if sizes.all() else int(np.argmin(sizes))
        outcome = encoder.outcome(variable, Frame({name: values}), "nan")
        assert isinstance(outcome, Factor)
        return int(np.argmax(outcome.codes == level))
    return 0
