"""A formula applied to a frame: the design, the response and the rows they come from."""

import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, cast

import numpy as np

from linmod.design.absorbed import (
    Outcomes,
    absorbing,
    layout_for,
    regrouped,
    rows_beside_singletons,
)
from linmod.design.cell_counts import CellCounts, read_predictor
from linmod.design.data.checksums import address
from linmod.design.data.columns import Column
from linmod.design.data.frames import Frame
from linmod.design.draws import Draw
from linmod.design.encoder import Encoder, FittedVariable
from linmod.design.formula.outcomes import Evaluated, Evaluator, Factor, Numeric, by_position
from linmod.design.formula.spelling import quote
from linmod.design.formula.terms import Formula, read_formula
from linmod.design.formula.variables import Variable
from linmod.design.layout import ColumnBlock
from linmod.design.limits import MAX_COLUMNS
from linmod.design.matrix import Design
from linmod.design.rows import Rows, RowValues, choose_rows
from linmod.design.screening import Screen, check_levels, warn_of_identifiers, warn_of_totals_row
from linmod.design.store import InMemory, RowStore
from linmod.design.structure import InterceptColumn, check_declared_size, flatten
from linmod.design.vectors import Vectors
from linmod.errors import DataError, DataWarning, FormulaWarning, InferenceError, warn
from linmod.types import Floats, Ints, Mask

# What readers call a column of row labels that was written without a name.
_LOST_INDEX = re.compile(r"__index_level_\d+__|__null_dask_index__|Unnamed: \d+(\.\d+)?|\.\.\.1|")
# These are also names of real variables, so their values must look like row numbers too.
_ROW_NUMBERS = re.compile(r"index|level_0|row[._]?names|row_nr", re.IGNORECASE)


@dataclass(frozen=True, eq=False)
class Sample:
    formula: Formula
    design: Design
    response: Floats
    offset: Floats | None
    rows: Rows
    encoder: Encoder
    #: The unit of each variable that was a date or a duration.
    units: Mapping[str, str]
    occupied_cells: Mapping[ColumnBlock, Mask]
    store: RowStore = field(repr=False)
    #: What marginal means need to know of the rows, where those are absent.
    cell_counts: CellCounts | None = None
    #: The values of the formula's other responses, where the rows are at hand.
    other_responses: tuple[Floats, ...] = ()

    @property
    def has_rows(self) -> bool:
        return isinstance(self.store, InMemory)

    @property
    def response_name(self) -> str:
        return self.formula.response.label

    def target(self) -> Floats:
        return self.response if self.offset is None else self.response - self.offset

    def check_unchanged(self) -> None:
        self.store.check()

    def column(self, name: str) -> Column:
        """A column that the model read, in the rows used."""
        self.encoder.columns.check([name])
        is_replaced = self.rows.drawn_from and self.rows.drawn_from[1].response is not None
        if is_replaced and name in self.encoder.response.columns:
            raise InferenceError(
                f"This draw has a new response, so the column {name!r} does not belong to it. Use "
                ".model.endog."
            )
        return by_position(self.encoder.columns.column(name), name, self.rows.positions)

    def drawn(self, draw: Draw) -> "Sample":
        """Its columns stay as they were made, so each coefficient keeps its meaning."""
        design, encoder = self.design, self.encoder
        if draw.places is not None:
            design = design.take(draw.places)
        if draw.places is not None and design.layout.absorbed:
            design, levels = regrouped(self.design, design, draw)
            encoder = with_levels(encoder, levels)
        response = draw.pick(self.response) if draw.response is None else draw.response
        return replace(
            self,
            design=design,
            response=cast(Floats, response),
            other_responses=tuple(cast(Floats, draw.pick(each)) for each in self.other_responses),
            offset=draw.pick(self.offset),
            rows=self.rows.drawn(draw),
            encoder=encoder,
            store=InMemory(),
        )

    def count_cells(self, frequencies: Floats | None) -> CellCounts:
        if self.cell_counts is not None:
            return self.cell_counts
        encoder, codes = self.encoder, self.design.codes
        predictors = {
            name: read_predictor(encoder, name, self.column(name), codes, frequencies)
            for name in encoder.predictor_columns
        }
        counts = np.ones(len(self.rows)) if frequencies is None else frequencies
        return CellCounts(predictors, counts)


def with_levels(encoder: Encoder, levels: Mapping[int, tuple[Ints, Ints]]) -> Encoder:
    """By the number of a factor, `levels` has the old code and the copy of each new level."""
    predictors = list(encoder.predictors)
    places = [place for place, each in enumerate(predictors) if each.levels is not None]
    for factor, (codes, copies) in levels.items():
        old = predictors[places[factor]]
        labels = [(old.levels or [])[code] for code in codes.tolist()]
        for place in np.flatnonzero(copies).tolist():
            labels[place] = f"{labels[place]} (copy {copies[place]})"
        predictors[places[factor]] = replace(old, levels=labels)
    return replace(encoder, predictors=tuple(predictors))


def formula_for(
    text: str, frame: Frame, leaving: Iterable[str] = (), *, absorbs: bool = False
) -> Formula:
    """The dot stands for the columns that are neither in the response nor among `leaving`."""
    in_dot: list[str] = []

    def other_columns(response: Variable) -> list[str]:
        used = {*columns_in(response, frame), *leaving}
        in_dot[:] = [name for name in frame.names if name not in used]
        return in_dot

    formula = read_formula(text, other_columns, absorbs=absorbs)
    for name in in_dot:
        if _is_lost_index(name, frame) and Variable.of_column(name) in formula.predictors:
            warn(
                f"The dot takes in the column {name!r}, which looks like the row labels of a saved "
                f"frame. To leave it out, write (. - {quote(name)}) in place of the dot.",
                DataWarning,
            )
    return formula


def _is_lost_index(name: str, frame: Frame) -> bool:
    if not _ROW_NUMBERS.fullmatch(name):
        return bool(_LOST_INDEX.fullmatch(name))
    # The header of data in partitions has no rows to look at.
    column = frame.reopened().column(name)
    return not len(column) or (column.dtype.kind in "iu" and column.is_unique)


def columns_in(variable: Variable, frame: Frame) -> set[str]:
    """The columns that a variable names; of `a.b.c`, the longest prefix that is one."""
    if (name := variable.column_name) is not None and name in frame:
        return {name}
    found = set()
    for name in variable.names():
        while name and name not in frame:
            name = name.rpartition(".")[0]
        found.add(name)
    return found - {""}


def units_of(outcomes: Iterable[tuple[Variable, Numeric | Factor]]) -> dict[str, str]:
    return {v.label: o.unit for v, o in outcomes if isinstance(o, Numeric) and o.unit}


def check_removals(formula: Formula, frame: Frame) -> None:
    for variable in formula.removed:
        if not columns_in(variable, frame):
            raise frame.missing_column(min(variable.names(), default=variable.label))
    for variable in formula.removed_idly:
        warn(
            f"'- {variable.code}' removes nothing, since it is not among the terms. For a "
            "difference of columns write I(a - b).",
            FormulaWarning,
        )


def build_sample(
    formula: Formula,
    frame: Frame,
    scope: Mapping[str, Any],
    *,
    subset: Any,
    missing: str,
    weights: Mapping[str, RowValues],
    present: Mapping[str, Mask],
    intercept: InterceptColumn,
    drops_singletons: bool = False,
) -> Sample:
    check_removals(formula, frame)
    check_declared_size(formula)
    for name in columns_in(formula.response, frame):
        frame.stored(name)
    predictors = formula.predictors
    frame.read_in_bulk([v.label for v in (*predictors, *formula.other_responses)])
    frame.warn_if_shifted()
    candidates = choose_rows(frame, subset, weights, scope)
    candidates.require_some()
    counts = weights.get("freq_weights")
    frequencies = None if counts is None else candidates.pick(counts.values)
    evaluate = Evaluator(frame, candidates.positions, scope, frequencies)

    roles = dict.fromkeys(formula.responses, "the response")
    roles |= dict.fromkeys(formula.offsets, "an offset")
    # Every name is looked up before any value is judged, so a misspelling is reported first.
    evaluated = {variable: evaluate.as_stored(variable) for variable in roles}
    sources = [evaluated.get(variable) or evaluate.as_stored(variable) for variable in predictors]
    amounts = {variable: evaluated[variable].as_numbers(role) for variable, role in roles.items()}
    outcomes = dict(zip(predictors, map(Evaluated.as_stored, sources), strict=True))
    options = {name: given.values for name, given in weights.items()}
    options |= {name: np.where(has_value, 1.0, np.nan) for name, has_value in present.items()}
    variables = zip(
        [*evaluated.values(), *sources], [*amounts.values(), *outcomes.values()], strict=True
    )
    screen = Screen(candidates, evaluate, variables, options)
    frame.seal(screen.checksums)
    rows, kept = screen.complete_rows(missing)

    rows.require_some()
    with_singletons = slice(None) if kept is None else kept
    if drops_singletons and formula.absorbed:
        rows, kept = _without_singletons(formula, outcomes, rows, kept, counts)
    if kept is not None:
        amounts = {variable: amount.take(kept) for variable, amount in amounts.items()}
    for variable, outcome in outcomes.items():
        if isinstance(outcome, Factor):
            outcomes[variable] = used = outcome.take(slice(None) if kept is None else kept)
            # A misspelt level is often a singleton, and must not be dropped without a warning.
            if variable.is_absorbed and rows.n_singletons and len(used.levels) <= MAX_COLUMNS:
                used = outcome.take(with_singletons)
            check_levels(variable, used.levels)
    nobs = len(rows) if counts is None else rows.pick(counts.values).sum()
    warn_of_identifiers(outcomes.items(), nobs)
    layout = layout_for(formula, outcomes, intercept)
    stored, codes = flatten(list(outcomes.values()))
    design = Design.centred(layout, Vectors(stored, kept), codes, len(rows))
    design = absorbing(design, formula, outcomes)
    warn_of_totals_row(frame.read_numbers(), rows)

    offsets = [amounts[variable].vectors[0] for variable in formula.offsets]
    encoder = Encoder(
        tuple(map(FittedVariable.of, sources, outcomes.values())),
        tuple(FittedVariable.of(evaluated[v], amounts[v]) for v in formula.offsets),
        evaluated[formula.response].recipe,
        frame.snapshot(),
        candidates.positions,
        other_responses=tuple(evaluated[v].recipe for v in formula.other_responses),
    )
    response, *others = (amounts[variable].vectors[0] for variable in formula.responses)
    return Sample(
        formula,
        design,
        response,
        np.sum(offsets, axis=0) if offsets else None,
        rows,
        encoder,
        units_of([*amounts.items(), *outcomes.items()]),
        design.occupied_cells(),
        InMemory(encoder.columns, [response, *others, *stored]),
        other_responses=tuple(others),
    )


def _without_singletons(
    formula: Formula, outcomes: Outcomes, rows: Rows, kept: Ints | None, counts: RowValues | None
) -> tuple[Rows, Ints | None]:
    """`kept` has the places of the rows in use among those of the outcomes; None for all."""
    frequencies = None if counts is None else rows.pick(counts.values)
    if (left := rows_beside_singletons(formula, outcomes, kept, frequencies)) is None:
        return rows, kept
    is_left = np.zeros(len(rows), dtype=bool)
    is_left[left] = True
    rows = rows.narrowed(is_left, n_singletons=len(rows) - len(left))
    rows.require_some()
    return rows, left if kept is None else kept[left]


class Source:
    """The columns read, as they were, and a reference to the user's frame for any others."""

    def __init__(self, frame: Frame) -> None:
        self.read = frame.snapshot()
        self._original: Frame | None = frame

    def __getstate__(self) -> dict[str, object]:
        # Unused columns do not belong in a pickle: they may be large, or private.
        return {"read": self.read, "_original": None}

    def frame_for(self, variables: Iterable[Variable]) -> Frame:
        """A frame that has what the variables need, and agrees with the columns already read."""
        as_read, variables = self.read.snapshot(), list(variables)
        as_read.check({name for variable in variables for name in columns_in(variable, as_read)})
        if self._original is None:
            as_read.note = " A pickled model keeps only the columns that it used; pass data=."
            return as_read
        current = self._original.reopened()
        if self._agrees_with(current):
            current.adopt(as_read)
            return current
        as_read.note = (
            " The data have been edited since the fit; pass data= to use them as they are."
        )
        for variable in variables:
            if unread := [name for name in columns_in(variable, current) if name not in as_read]:
                raise DataError(f"Column {min(unread)!r} may not match the rows.{as_read.note}")
        return as_read

    def _agrees_with(self, current: Frame) -> bool:
        return all(
            name in current and _are_equal(current.column(name), column)
            for name, column in self.read.read_columns()
        ) and current.labels.equals(self.read.labels)


def _are_equal(first: Column, second: Column) -> bool:
    is_plain = isinstance(first.dtype, np.dtype) and first.dtype == second.dtype
    if is_plain and address(first.to_numpy()) == address(second.to_numpy()):
        return True
    return first.reset_index(drop=True).equals(second.reset_index(drop=True))
