"""The error of predictions on new data."""

import numpy as np
import pandas as pd

from linmod.design.data.frames import Frame
from linmod.design.formula.outcomes import numeric_outcome
from linmod.design.rows import Rows, check_weights, read_numbers
from linmod.errors import ArgumentError, DataError
from linmod.inference.distributions import ratio
from linmod.models.specification import Specification
from linmod.types import Floats


def score_table(
    specification: Specification, frame: Frame, predictions: Floats, y: object, weights: object
) -> pd.DataFrame:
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
    if not is_used.any():
        raise DataError(
            "No new row has both a response and a prediction. Check for missing values."
        )
    observed, masses = observed[is_used], masses[is_used]
    errors = observed - predictions[is_used]
    sse = float(masses @ errors**2)
    total = masses @ (observed - np.average(observed, weights=masses)) ** 2
    columns = {
        "nobs": len(errors),
        "n_missing": int((~is_complete).sum()),
        "sse": sse,
        "mse": sse / masses.sum(),
        "rmse": np.sqrt(sse / masses.sum()),
        "mae": np.average(np.abs(errors), weights=masses),
        "rsquared": 1 - float(ratio(sse, total)),
    }
    return pd.DataFrame(columns, index=[0])
