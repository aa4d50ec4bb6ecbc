"""The error of predictions on new data."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from linmod.base.specification import Specification
from linmod.design.data.frames import Frame
from linmod.design.formula.outcomes import numeric_outcome
from linmod.design.rows import Rows, check_weights, read_numbers
from linmod.errors import ArgumentError, DataError
from linmod.types import Floats, ratio


@dataclass(frozen=True)
class Score:
    """Weighted totals over some new rows. Those of two partitions add up."""

    n_missing: int = 0
    nobs: int = 0
    mass: float = 0.0
    sse: float = 0.0
    absolute_errors: float = 0.0
    #: The mean response, and the sum of squares about it.
    mean: float = 0.0
    spread: float = 0.0

    def __add__(self, other: "Score") -> "Score":
        mass, gap = self.mass + other.mass, other.mean - self.mean
        share = other.mass / mass if mass else 0.0
        return Score(
            self.n_missing + other.n_missing,
            self.nobs + other.nobs,
            mass,
            self.sse + other.sse,
            self.absolute_errors + other.absolute_errors,
            self.mean + gap * share,
            self.spread + other.spread + self.mass * share * gap * gap,
        )

    def table(self) -> pd.DataFrame:
        if not self.nobs:
            raise DataError(
                "No new row has both a response and a prediction. Check for missing values."
            )
        columns = {
            "nobs": self.nobs,
            "n_missing": self.n_missing,
            "sse": self.sse,
            "mse": self.sse / self.mass,
            "rmse": np.sqrt(self.sse / self.mass),
            "mae": self.absolute_errors / self.mass,
            "rsquared": 1 - float(ratio(self.sse, self.spread)),
        }
        return pd.DataFrame(columns, index=[0])


def score_of(
    specification: Specification, frame: Frame, predictions: Floats, y: object, weights: object
) -> Score:
    sample, rows = specification.sample, Rows(frame.labels)
    if y is not None:
        observed = read_numbers("y", y, frame, {}).values
    elif specification.arrays is not None:
        raise ArgumentError("A model made from arrays needs the new responses too, as y=.")
    else:
        value = sample.encoder.repeat(sample.encoder.response, frame)
        observed = numeric_outcome(value, sample.response_name).vectors[0]
    if (infinite := np.isinf(observed)).any():
        raise DataError(
            f"{sample.response_name} is infinite in {rows.describe(infinite)} of the new data. "
            "Remove them."
        )
    masses = (
        np.ones(len(rows))
        if weights is None
        else read_numbers("weights", weights, frame, {}).values
    )
    check_weights("weights", masses, rows)
    is_complete = ~np.isnan(observed - predictions + masses)
    is_used = is_complete & (masses > 0)
    n_missing = int((~is_complete).sum())
    if not is_used.any():
        return Score(n_missing)
    observed, masses = observed[is_used], masses[is_used]
    errors, mean = observed - predictions[is_used], float(np.average(observed, weights=masses))
    return Score(
        n_missing,
        len(errors),
        float(masses.sum()),
        float(masses @ errors**2),
        float(masses @ np.abs(errors)),
        mean,
        float(masses @ (observed - mean) ** 2),
    )
