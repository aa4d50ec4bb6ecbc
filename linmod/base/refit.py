"""Stating a model again with another formula, other rows or other weights.

Every refit goes through here: `update`, selection, transformations and the rest.
"""

from collections import ChainMap
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any, cast

import numpy as np
import pandas as pd

from linmod.base.specification import (
    BY_ROW,
    RowOptions,
    Specification,
    is_by_position,
    specify_parsed,
    specify_partitioned,
    specify_stream,
)
from linmod.design.data.frames import Frame
from linmod.design.draws import Draw
from linmod.design.encoder import Encoder
from linmod.design.formula.terms import Formula, update_formula
from linmod.design.formula.variables import Variable
from linmod.design.groups import split_items
from linmod.design.store import InPartitions
from linmod.errors import ArgumentError, DataWarning, InferenceError, OptionError, show, warn
from linmod.partitions.sources import is_partitioned, open_partitions

if TYPE_CHECKING:
    from linmod.partitions.stream import PartitionStream

#: Among `RowOptions.present`, the rows that `keeps_rows` holds a model to.
KEPT_ROWS = "other candidates"


@dataclass(frozen=True, kw_only=True)
class Change:
    """What differs in the new model. What is None stays as it was."""

    #: Text, in which a dot stands for that side of the old formula, or a formula ready to use.
    formula: str | Formula | None = None
    data: Any = None
    subset: Any = None
    weights: Any = None
    #: Whether to leave out each row that the old model left out, so that the two can be compared.
    keeps_rows: bool = False
    #: What the new model's summaries must say.
    remark: str | None = None
    #: Where the formula finds names that the old one did not use.
    scope: Mapping[str, Any] = field(default_factory=dict)
    #: A bootstrap draw of the old rows. It goes with no other change.
    draw: Draw | None = None

    def formula_for(self, old: Specification) -> tuple[Formula, str | None]:
        """The new formula, and its text."""
        if isinstance(self.formula, Formula):
            return self.formula, None if old.text is None else self.formula.text
        if old.text is None and (self.formula is not None or self.data is not None):
            raise ArgumentError("update() needs a model made from a formula, not from arrays.")
        if old.text is None:
            return old.sample.formula, None
        change = self.formula or ". ~ ."
        formula = update_formula(old.sample.formula, change, absorbs=old.options.absorbs)
        return formula, old.text if self.formula is None else formula.text

    def scope_for(self, *old: Encoder) -> Mapping[str, Any]:
        """A name keeps the meaning that it had in the old model."""
        return ChainMap(*(each.kept_names() for each in old), dict(self.scope))

    def options_for(self, old: Specification) -> RowOptions:
        if old.sample.rows.drawn_from is not None and self.data is None:
            raise InferenceError(
                "This reads the data again, so it cannot be done with a bootstrap draw. Let "
                "statistic= use the fit that it is given, or its update() with another formula."
            )
        given = {"subset": self.subset, "weights": self.weights}
        given = {option: value for option, value in given.items() if value is not None}
        options, rows = old.options, old.sample.rows
        if self.data is not None:
            options = old.options_for_other_data()
            for option in BY_ROW:
                if option not in given:
                    self.check_carried(option, getattr(options, option), old)
        elif self.keeps_rows and (rows.n_missing or rows.n_singletons):
            is_kept = np.zeros(len(rows.all_labels), dtype=bool)
            is_kept[rows.positions] = True
            options = replace(options, present={**options.present, KEPT_ROWS: is_kept})
        names = {option: kept for option, kept in options.names.items() if option not in given}
        return replace(options, names=names, **given)

    def frame_for(
        self, old: Specification, formula: Formula, more: Iterable[Variable] = ()
    ) -> Frame:
        """The new data, or else the old, once they are known to be as they were."""
        if self.data is not None:
            return Frame(self.data)
        variables = [*formula.responses, *formula.predictors, *formula.offsets, *more]
        return old.source.frame_for(variables)

    def check_carried(self, option: str, value: Any, old: Specification) -> None:
        """An option with a value for each row must still suit the rows of the new model."""
        rows, unmatched = old.sample.rows, [] if self.data is None else [value]
        is_reselected = self.subset is not None or self.weights is not None
        if self.data is None and is_reselected and rows.count is None:
            size = len(rows.all_labels)
            unmatched = [item for item in split_items(value, size) if np.size(item) != size]
        if any(map(is_by_position, unmatched)):
            raise OptionError(
                f"{option} was given by position, so it cannot be matched to other rows. Give it "
                "as the name of a column, or make a new model."
            )
        items = value if isinstance(value, list | tuple) else [value]
        if self.data is not None and any(isinstance(i, pd.Series | pd.DataFrame) for i in items):
            _warn_if_relabelled(option, old, self.data)

    def completed(self, old: Specification, made: Specification) -> Specification:
        """The new specification with its remark and, if it keeps the old rows, their account."""
        rows = old.sample.rows
        if self.keeps_rows and old.sample.has_rows and len(made.sample.rows) == len(rows):
            made = replace(made, sample=replace(made.sample, rows=rows))
        return replace(made, remark=self.remark or (old.remark if self.data is None else None))


def _warn_if_relabelled(option: str, old: Specification, data: Any) -> None:
    """A Series is matched by label, which is right only while a label means the same row."""
    if not (isinstance(data, pd.DataFrame) and old.sample.has_rows and data.index.is_unique):
        return
    read = old.source.read
    places = data.index.get_indexer(read.labels)
    for name, column in read.read_columns():
        if name in data.columns and data.columns.is_unique:
            before, after = column[places >= 0], data[name].iloc[places[places >= 0]]
            known = before.notna().to_numpy() & after.notna().to_numpy()
            if (before.to_numpy()[known] != after.to_numpy()[known]).any():
                warn(
                    f"{option} was given as a Series, so it is matched to the new data by their "
                    f"index. But rows with the same label now differ in {show(name)}. If the rows "
                    f"were renumbered, the match is wrong: give {option} as a column's name.",
                    DataWarning,
                )
                return


def restated(old: Specification, change: Change, takes_partitions: bool = False) -> Specification:
    (formula, text), scope = change.formula_for(old), change.scope_for(old.sample.encoder)
    store = old.sample.store
    if takes_partitions and is_partitioned(change.data):
        made = specify_partitioned(
            formula, text, open_partitions(change.data), change.options_for(old), scope
        )
    elif isinstance(store, InPartitions) and change.data is None:
        stream = cast("PartitionStream", store.stream)
        if change.keeps_rows:
            made = specify_stream(
                stream.on_same_rows(formula, change.scope), formula.text, old.options.singletons
            )
        else:
            options, needed = change.options_for(old), stream.coding.plan.also_needed
            made = specify_partitioned(formula, text, stream.partitions, options, scope, needed)
    else:
        made = _in_memory(old, change, formula, formula.text if change.keeps_rows else text, scope)
    return change.completed(old, made)


def _in_memory(
    old: Specification, change: Change, formula: Formula, text: str | None, scope: Mapping[str, Any]
) -> Specification:
    # A smaller model on the same rows needs only what was read, whatever became of the data.
    is_smaller = change.keeps_rows and set(formula.predictors) <= set(old.sample.formula.predictors)
    if is_smaller:
        frame = old.source.read.snapshot()
    elif change.keeps_rows:
        frame = old.source.frame_for(formula.predictors)
    else:
        frame = change.frame_for(old, formula)
    arrays, intercept = (None, None) if old.arrays is None else old.arrays.narrowed(formula)
    options, text = change.options_for(old), None if arrays else text
    made = specify_parsed(formula, text, frame, options, scope, intercept, arrays)
    return replace(made, source=old.source) if is_smaller else made


def with_terms(formula: Formula, chosen: Iterable[bool]) -> Formula:
    """The formula with only some of its terms."""
    terms = tuple(term for term, is_in in zip(formula.terms, chosen, strict=True) if is_in)
    return replace(formula, terms=terms, removed=(), removed_idly=())
