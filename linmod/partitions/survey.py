"""The passes that learn the columns' types, the factors' levels and the transforms' state."""

import operator
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from linmod.design.data.columns import Kind, kind_of
from linmod.design.data.frames import Frame
from linmod.design.formula.learning import ColumnSummary
from linmod.design.rows import Rows
from linmod.design.screening import warn_of_identifiers
from linmod.errors import LinmodError, holding_warnings
from linmod.partitions.dtypes import PartitionFrame, SeenType
from linmod.partitions.fingerprints import CheckedPartitions
from linmod.partitions.partitions import Partition
from linmod.partitions.plan import NotByPartition, Plan, Reading, Role

K = TypeVar("K")

_ROWS_OF_A_PIECE, _MOST_PIECES = 32, 16


@dataclass(frozen=True, eq=False)
class _Findings:
    types: Mapping[str, SeenType]
    wanted: Mapping[Role, ColumnSummary]
    #: The first error of each variable, and under None that of the options. A column that was read
    #: as the wrong type may have caused it, so it waits until the types are known.
    errors: Mapping[Role | None, LinmodError]
    rows: Rows
    #: A few of the rows that the model may use.
    pieces: list[pd.DataFrame]

    def __add__(self, other: "_Findings") -> "_Findings":
        pieces = self.pieces + other.pieces
        return _Findings(
            _added(self.types, other.types),
            _added(self.wanted, other.wanted),
            {**other.errors, **self.errors},
            self.rows + other.rows,
            pieces[:: 1 + (len(pieces) > _MOST_PIECES)],
        )


def _added(first: Mapping[K, Any], second: Mapping[K, Any]) -> dict[K, Any]:
    # Summaries of two kinds come of mixed types, and are thrown away once those are settled.
    both = {k: first[k] + v for k, v in second.items() if type(first.get(k)) is type(v)}
    return {**second, **first, **both}


def _examine(plan: Plan, partition: Partition) -> _Findings:
    frame = PartitionFrame(partition, plan.types)
    columns = {name: frame.column(name) for name in plan.all_columns}
    wanted: dict[Role, ColumnSummary] = {}
    errors: dict[Role | None, LinmodError] = {}
    rows = Rows(frame.labels)
    with holding_warnings():
        roles: list[Role | None] = [None, *plan.roles]
        for role in roles:
            try:
                if role is None:
                    reading = Reading(plan, frame)
                    rows = reading.candidates
                elif len(rows) and not isinstance(found := reading.outcome(role), tuple):
                    wanted[role] = found
            except LinmodError as error:
                if isinstance(error, NotByPartition) or not plan.is_resolved:
                    raise
                errors[role] = error.with_traceback(None)
                if role is None:
                    break
    spaced = np.linspace(0, len(rows) - 1, min(len(rows), _ROWS_OF_A_PIECE)).astype(np.intp)
    places = spaced if rows.positions is None else rows.positions[spaced]
    piece = {name: column.take(places).reset_index(drop=True) for name, column in columns.items()}
    # Only this dtype stays text when the values that were picked are all missing.
    piece |= {name: c.astype("string") for name, c in piece.items() if kind_of(c) is Kind.TEXT}
    return _Findings(
        {name: SeenType.of(column) for name, column in columns.items()},
        wanted,
        errors,
        rows.counts_only(""),
        [pd.DataFrame(piece)] if len(rows) else [],
    )


def survey(partitions: CheckedPartitions, plan: Plan) -> tuple[Plan, Reading]:
    """The plan with all that it must know, and its reading of a few of the rows."""
    while True:
        examine = partial(_examine, plan)
        found = partitions.total(examine, operator.add, plan.columns_to_read())
        if found is None:
            Rows(pd.RangeIndex(0)).require_some()
        assert found is not None
        settled = {name: seen.settled(name) for name, seen in found.types.items()}
        mixed = {name: each for name, each in settled.items() if each and name not in plan.types}
        plan = replace(plan, types={**plan.types, **mixed})
        if _is_spoilt(plan, found, set(mixed)):
            continue
        if found.errors:
            raise next(found.errors[role] for role in (None, *plan.roles) if role in found.errors)
        found.rows.require_some()
        learnt = {role: (*plan.summaries.get(role, ()), new) for role, new in found.wanted.items()}
        plan = replace(plan, summaries={**plan.summaries, **learnt})
        with holding_warnings():
            reading = Reading(plan, _joined(found.pieces, plan))
            outcomes = [reading.outcome(role) for role in plan.roles]
        known = [outcome for outcome in outcomes if isinstance(outcome, tuple)]
        if len(known) == len(outcomes):
            if "freq_weights" not in plan.options:
                warn_of_identifiers(((e.recipe.variable, o) for e, o in known), len(found.rows))
            return plan, reading


def _is_spoilt(plan: Plan, found: _Findings, mixed: set[str]) -> bool:
    """Whether something was learnt, or went wrong, with a column whose type has since changed."""
    involved = {role[0] for role in (*found.wanted, *found.errors) if role is not None}
    involved |= plan.columns.keys() - {variable for variable, _ in plan.roles}
    is_any_suspect = None in found.errors and bool(mixed)
    return is_any_suspect or any(plan.columns[variable] & mixed for variable in involved)


def _joined(pieces: list[pd.DataFrame], plan: Plan) -> Frame:
    frames = [PartitionFrame(Partition(piece, 0), plan.types) for piece in pieces]
    columns = {
        name: pd.concat([frame.column(name) for frame in frames], ignore_index=True)
        for name in plan.all_columns
    }
    return Frame(pd.DataFrame(columns))
