"""New data given as rows of the design matrix, to which no formula is applied."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from linmod.base.specification import Specification
from linmod.core.estimate import Estimate
from linmod.design.arrays import ArrayColumns
from linmod.design.data.columns import numbers
from linmod.design.data.frames import Frame
from linmod.design.rows import Rows
from linmod.errors import DataError, OptionError, RankWarning, warn
from linmod.inference.estimates import WaldEstimates, combination_estimates
from linmod.types import Floats, Mask


@dataclass(frozen=True, eq=False)
class DesignRows:
    matrix: Floats
    frame: Frame

    def means(self, fit: Estimate) -> tuple[WaldEstimates, Mask]:
        """The predicted means, and which are estimable."""
        is_complete = np.asarray(~np.isnan(self.matrix).any(axis=1))
        matrix = np.where(is_complete[:, None], self.matrix, 0.0)
        working, constant = fit.origin.to_working(matrix), fit.origin.constant
        centres = (
            np.zeros(len(matrix)) if constant is None else fit.problem.centre * (matrix @ constant)
        )
        is_estimable = np.ones(len(matrix), dtype=bool)
        if fit.aliasing:
            is_estimable = fit.aliasing.are_estimable(working @ fit.aliasing.probes)
        if not is_estimable.all():
            warn(
                "The prediction is not estimable in "
                f"{Rows(self.frame.labels).describe(~is_estimable)}, and is NaN there. See "
                ".aliased for the dependencies that these rows break.",
                RankWarning,
            )
        means = combination_estimates(fit, working, centres, fit.rank)
        means.values[~(is_complete & is_estimable)] = np.nan
        means.standard_errors[np.isnan(means.values)] = np.nan
        return means, is_estimable


def read_design_rows(specification: Specification, exog: Any) -> DesignRows:
    """Columns that have names are matched by them, since patsy puts them in another order."""
    sample = specification.sample
    if sample.encoder.offsets:
        raise OptionError("Rows of the design matrix lack the model's offset. Give the new data.")
    if not isinstance(exog, pd.DataFrame) and hasattr(exog, "design_info"):
        exog = dict(zip(exog.design_info.column_names, np.asarray(exog).T, strict=True))
    names = sample.design.layout.names
    is_named = specification.arrays is None or specification.arrays.has_names
    frame = ArrayColumns(names, None, is_named, True, None).new_frame(exog)
    matrix = np.column_stack([numbers(frame.column(name)) for name in names])
    if np.isinf(matrix).any():
        raise DataError("The new data has infinite values. Correct or remove those rows.")
    return DesignRows(matrix, frame)
