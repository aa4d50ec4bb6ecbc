"""Groups whose rows are in partitions. A group may be spread over any number of them."""

import operator
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, TypeVar, cast

import numpy as np
import pandas as pd

from linmod.base.specification import RowOptions, Specification, specify_partitioned
from linmod.design.data.columns import Column, Kind, as_text, kind_of
from linmod.design.data.frames import Frame
from linmod.design.groups import Groups, read_groups, split_items, terms_in
from linmod.design.rows import Rows, choose_rows
from linmod.design.sample import Sample, Source, formula_for
from linmod.design.store import InPartitions, Part
from linmod.design.whitening import Whitener
from linmod.errors import DataError
from linmod.estimators.grouped.keys import Keys
from linmod.estimators.grouped.sources import sample_of
from linmod.estimators.grouped.stacks import GroupedRows, Members
from linmod.inference.sandwich import groups_of_partitions
from linmod.partitions.partitions import Partition, PartitionFrame, empty_result
from linmod.partitions.plan import Plan
from linmod.partitions.sources import open_partitions
from linmod.partitions.stream import PartitionStream
from linmod.types import Floats, Ints

T = TypeVar("T")

# Groups for the ordinary solver are brought into memory about so many numbers at a time.
_MOST_GATHERED = 20_000_000


@dataclass(frozen=True, eq=False)
class GroupsInPartitions:
    specification: Specification
    keys: Keys
    #: The columns that give the groups, and those that the covariance needs.
    by: list[str]
    others: list[str]

    @classmethod
    def of(
        cls,
        text: str,
        data: Any,
        by: Any,
        options: RowOptions,
        scope: Mapping[str, Any],
        by_row: Mapping[str, Any],
    ) -> "GroupsInPartitions":
        """`by_row` has the options of the covariance that name columns."""
        partitions = open_partitions(data)
        header = Frame(partitions.header())
        texts = [
            item if isinstance(item, str) else getattr(item, "name", None)
            for item in split_items(by, 1_000)
        ]
        terms = [term for item in texts if isinstance(item, str) for term in terms_in(item, header)]
        formula = formula_for(text, header, [str(v.column_name) for term in terms for v in term])
        specification = specify_partitioned(formula, text, partitions, options, scope)
        stream = _stream_of(specification)
        names = groups_of_partitions(stream, by, "by")[0]
        others = [
            name
            for option, given in by_row.items()
            for name in groups_of_partitions(stream, given, option)[0]
        ]
        for name in (*names, *others):
            if name not in header:
                raise header.missing_column(name)
        plan = stream.coding.plan
        found = stream.partitions.total(
            partial(_distinct_keys, plan, names), _joined_keys, plan.columns_to_read(names)
        )
        assert found is not None
        if plan.missing == "raise" and (gaps := found.isna().any()).any():
            raise DataError(
                f"{gaps.idxmax()} is missing in some rows. Fill in or remove those rows, or pass "
                'missing="drop".'
            )
        frame = Frame(found.dropna())
        groups = Groups.of_all([read_groups(name, frame, {}, option="by") for name in names])
        groups.warn_of_look_alikes()
        return cls(specification, Keys.of(groups)[0], names, others)

    def total(self, function: Callable[[GroupedRows], T], merge: Callable[[T, T], T]) -> T:
        read = partial(_grouped, self.keys, self.by)
        return _stream_of(self.specification).total(lambda p: function(read(p)), merge, self.by)

    def by_row(self, function: Callable[[GroupedRows], Floats]) -> Any:
        stream, keys, by = _stream_of(self.specification), self.keys, self.by

        def labelled(part: Part) -> "pd.Series[float]":
            rows = _grouped(keys, by, part)
            return pd.Series(function(rows), part.sample.rows.labels).loc[rows.codes >= 0]

        return stream.lazily(labelled, empty_result(None), by)

    def alone(self, groups: Ints, counts: Ints) -> Iterator[Specification]:
        stream = _stream_of(self.specification)
        names = list(dict.fromkeys([*stream.coding.plan.all_columns, *self.by, *self.others]))
        width = self.specification.sample.design.n_columns + len(names)
        loads = (np.cumsum(counts) - counts) * width // _MOST_GATHERED
        for load in np.unique(loads):
            wanted = groups[loads == load]
            gather = partial(_gathered, self.keys, self.by, names, wanted)
            rows, frame = self._joined(stream.total(gather, operator.add, names))
            for group in wanted:
                yield self._of_group(rows, frame, rows.members[group])

    def _joined(
        self, pieces: list[tuple[GroupedRows, pd.DataFrame]]
    ) -> tuple[GroupedRows, pd.DataFrame]:
        parts, samples = [rows for rows, _ in pieces], [rows.sample for rows, _ in pieces]
        first, codes = samples[0], np.concatenate([rows.codes for rows in parts])
        design = replace(
            first.design,
            vectors=tuple(
                map(np.concatenate, zip(*(s.design.vectors for s in samples), strict=True))
            ),
            codes=tuple(map(np.concatenate, zip(*(s.design.codes for s in samples), strict=True))),
            n_rows=len(codes),
        )
        response = np.concatenate([sample.response for sample in samples])
        offset = _joined_if_given([sample.offset for sample in samples])
        sample = replace(first, design=design, response=response, offset=offset)
        weights = _joined_if_given([rows.weights for rows in parts])
        rows = GroupedRows(sample, weights, codes, Members.of(codes, len(self.keys)))
        return rows, _joined_frames([frame for _, frame in pieces])

    def _of_group(self, rows: GroupedRows, data: pd.DataFrame, places: Ints) -> Specification:
        whole, frame = self.specification, Frame(data.iloc[places])
        for name in frame.names:
            frame.column(name)
        known = whole.sample.encoder
        # Every variable has already been shown to work one partition at a time.
        encoder = replace(
            known,
            predictors=tuple(replace(each, fitted_values=True) for each in known.predictors),
            offsets=tuple(replace(each, fitted_values=True) for each in known.offsets),
            columns=frame.snapshot(),
            positions=None,
            known_types={name: known.column_type(name) for name in known.predictor_columns},
        )
        weights = None if rows.weights is None else rows.weights[places]
        return replace(
            whole,
            sample=replace(sample_of(rows.sample, places, Rows(frame.labels)), encoder=encoder),
            whitener=Whitener(weights),
            row_values={
                o: replace(v, values=cast(Floats, weights)) for o, v in whole.row_values.items()
            },
            source=Source(frame),
        )


def _stream_of(specification: Specification) -> PartitionStream:
    return cast(PartitionStream, cast(InPartitions, specification.sample.store).stream)


def _grouped(keys: Keys, by: Sequence[str], part: Part) -> GroupedRows:
    codes = keys.codes_of([part.sample.column(name) for name in by])
    return GroupedRows(part.sample, part.whitener.weights, codes, Members.of(codes, len(keys)))


def _distinct_keys(plan: Plan, names: Sequence[str], partition: Partition) -> pd.DataFrame | None:
    frame = PartitionFrame(partition, plan.types)
    rows = choose_rows(frame, plan.options.get("subset"), {}, plan.scope)
    keys = pd.DataFrame({name: frame.column(name).array for name in names})
    return keys.iloc[rows.pick(np.arange(len(keys)))].drop_duplicates() if len(rows) else None


def _joined_keys(first: pd.DataFrame, second: pd.DataFrame) -> pd.DataFrame:
    return _joined_frames([first, second]).drop_duplicates()


def _joined_frames(frames: Sequence[pd.DataFrame]) -> pd.DataFrame:
    """A column that one partition read as numbers and another as text is text."""

    def joined(parts: list[Column]) -> Any:
        if any(kind_of(part) is Kind.TEXT for part in parts):
            parts = [as_text(part) for part in parts]
        return pd.concat(parts, ignore_index=True).array

    columns = {name: joined([frame[name] for frame in frames]) for name in frames[0]}
    return pd.DataFrame(columns, frames[0].index.append([frame.index for frame in frames[1:]]))


def _joined_if_given(parts: list[Floats | None]) -> Floats | None:
    return None if parts[0] is None else np.concatenate(cast(list[Floats], parts))


def _gathered(
    keys: Keys, by: Sequence[str], names: Sequence[str], wanted: Ints, part: Part
) -> list[tuple[GroupedRows, pd.DataFrame]]:
    """The partition's rows in the wanted groups, as a design and as they were read."""
    rows = _grouped(keys, by, part)
    if not (places := np.flatnonzero(np.isin(rows.codes, wanted))).size:
        return []
    labels = part.sample.rows.labels[places]
    frame = pd.DataFrame({name: part.sample.column(name).array[places] for name in names}, labels)
    # The encoder holds the whole partition, and is not needed.
    sample: Sample = replace(sample_of(part.sample, places, Rows(labels)), encoder=cast(Any, None))
    weights, codes = None if rows.weights is None else rows.weights[places], rows.codes[places]
    return [(GroupedRows(sample, weights, codes, Members.of(codes, len(keys))), frame)]
