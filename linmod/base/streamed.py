"""Specifying a model on data in partitions."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

from linmod.base.specification import RowOptions, Specification, read_missing
from linmod.design.absent import absent
from linmod.design.data.frames import Frame
from linmod.design.formula.terms import Formula
from linmod.design.sample import formula_for
from linmod.errors import ArgumentError, OptionError
from linmod.partitions.fingerprints import CheckedPartitions
from linmod.partitions.partitions import Partitions, open_partitions
from linmod.partitions.reduction import NEEDS_ROWS
from linmod.partitions.stream import PartitionStream, open_stream


@dataclass(frozen=True, eq=False, kw_only=True)
class StreamedSpecification(Specification):
    stream: PartitionStream

    @classmethod
    def of(cls, stream: PartitionStream, text: str | None) -> "StreamedSpecification":
        plan = stream.coding.plan
        options = RowOptions(missing=plan.missing, **plan.options)
        sample, whitener, rows = stream.sample(), stream.whitener(), stream.row_values()
        return cls(sample, whitener, text, None, options, rows, absent(NEEDS_ROWS), stream=stream)

    def on_same_rows(
        self, formula: Formula, remark: str | None, scope: Mapping[str, Any] | None = None
    ) -> Specification:
        stream = self.stream.on_same_rows(formula, scope or {})
        return replace(self.of(stream, formula.text), remark=remark)

    def on_same_data(self, formula: Formula, text: str, scope: Mapping[str, Any]) -> Specification:
        return specify_streamed(formula, text, self.stream.partitions, self.options, scope)


def specify_partitioned(
    formula: Any, data: Any, options: RowOptions, scope: Mapping[str, Any]
) -> Specification:
    if not isinstance(formula, str):
        raise ArgumentError("Data in partitions need a formula, as in OLS('y ~ .', data).")
    partitions = open_partitions(data)
    parsed = formula_for(formula, Frame(partitions.header()))
    return specify_streamed(parsed, formula, partitions, options, scope)


def specify_streamed(
    formula: Formula,
    text: str,
    partitions: Partitions | CheckedPartitions,
    options: RowOptions,
    scope: Mapping[str, Any],
) -> Specification:
    if options.sigma is not None:
        raise OptionError(
            "sigma cannot go with data in partitions. For unequal variances give weights, their "
            "inverses; for correlated rows, use OLS with a clustered or HAC covariance."
        )
    given = {name: getattr(options, name) for name in ("subset", "weights", "freq_weights")}
    given = {name: value for name, value in given.items() if value is not None}
    stream = open_stream(partitions, formula, given, read_missing(options.missing), scope)
    return StreamedSpecification.of(stream, text)
