"""Fitted values and predictions from coefficients that have no factorization behind them."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, cast

import numpy as np
import pandas as pd

from linmod.base.specification import Specification
from linmod.design.data.frames import Frame
from linmod.design.matrix import Design
from linmod.design.origin import Origin
from linmod.design.records.sample import checked_origin
from linmod.design.sample import Sample
from linmod.design.store import InPartitions, Part
from linmod.display import numbers
from linmod.display.columns import written
from linmod.display.document import Cells
from linmod.types import Floats, Vector


@dataclass(frozen=True, eq=False)
class LinearPredictor:
    specification: Specification
    #: The design that the working coefficients are those of.
    design: Design
    working: Floats
    #: What was taken off the response.
    centre: float

    @classmethod
    def of(
        cls, specification: Specification, working: Floats, centre: float, origin: Origin | None
    ) -> "LinearPredictor":
        """`origin` is None if it is that of the specification's design."""
        design = specification.sample.design
        if origin is not None:
            design = replace(design, origin=checked_origin(origin, design.layout))
        return cls(specification, design, working, centre)

    def _means(self, design: Design, offset: Floats | None) -> Floats:
        values = design.times(self.working) + self.centre
        return values if offset is None else values + offset

    @cached_property
    def fitted(self) -> Floats:
        sample = self.specification.sample
        sample.check_unchanged()
        return self._means(self.design, sample.offset)

    def predicted(self, frame: Frame, unseen: str) -> Floats:
        new = self.specification.sample.encoder.encode(frame, self.design, unseen)
        return np.where(new.is_complete, self._means(new.design, new.offset), np.nan)

    def fitted_by_row(self) -> Vector:
        return cast(Vector, self.by_row(lambda sample, design: self._means(design, sample.offset)))

    def residuals_by_row(self) -> Vector:
        residuals = self.by_row(
            lambda sample, design: sample.response - self._means(design, sample.offset)
        )
        return cast(Vector, residuals)

    def by_row(
        self, values: Callable[[Sample, Design], Floats], columns: "pd.Index[Any] | None" = None
    ) -> Any:
        """The values of the rows used, with their labels; lazy for data in partitions."""
        labelled, sample = self.specification.labelled, self.specification.sample
        if not isinstance(sample.store, InPartitions):
            sample.check_unchanged()
            return labelled(values(sample, self.design), sample.rows.labels, columns)
        from linmod.partitions.partitions import empty_result

        def of_part(part: Part) -> Any:
            own = self.design
            design = replace(part.sample.design, layout=own.layout, origin=own.origin)
            return labelled(values(part.sample, design), part.sample.rows.labels, columns)

        return sample.store.stream.lazily(of_part, empty_result(columns))


def coefficient_cells(names: "pd.Index[Any]", estimates: Floats, deviations: Floats) -> Cells:
    """Each coefficient, and its effect for one standard deviation of its column."""
    per_sd = np.where(deviations > 0, estimates * deviations, np.nan)
    cells = numbers.column(estimates), written(pd.Series(per_sd))
    rows = [list(row) for row in zip(map(str, names), *cells, strict=True)]
    return Cells(["", "Estimate", "Per SD"], rows, {"estimate": estimates, "per_sd": per_sd})
