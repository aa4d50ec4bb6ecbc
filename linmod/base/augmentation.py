"""Rows of data with a fit's values beside them."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from linmod.base.specification import Specification
from linmod.design.data.frames import Frame
from linmod.design.formula.outcomes import numeric_outcome
from linmod.design.sample import Sample
from linmod.errors import ArgumentError
from linmod.partitions.sources import is_partitioned
from linmod.types import Floats, Ints


def augmented(
    specification: Specification,
    data: Any,
    measures: Callable[[], dict[str, Floats]],
    predict: Callable[..., Any],
) -> pd.DataFrame:
    """See `Results.augment`. `measures` gives the added columns, for the rows that were fitted."""
    sample = specification.sample
    if data is None:
        added, read = measures(), sample.encoder.columns.read_columns()
        columns = {name: sample.column(name) for name, _ in read}
        return _beside(pd.DataFrame(columns, copy=True).set_axis(sample.rows.labels.copy()), added)
    if is_partitioned(data):
        raise ArgumentError(
            "augment() takes rows in memory. For data in partitions, use predict()."
        )
    frame = specification.new_frame(data)
    places = _places_in_fit(sample, frame) if sample.has_rows else np.full(len(frame), -1)
    is_used, added = places >= 0, {}
    if not is_used.all():
        # A row outside the fit's subset may well have a level that the fit did not see.
        predicted = predict(data, unseen="nan" if is_used.any() else "raise")
        added["fitted"] = np.array(predicted, dtype=np.float64)
        response = sample.encoder.response
        if specification.arrays is None and all(name in frame for name in response.columns):
            values = numeric_outcome(sample.encoder.repeat(response, frame), sample.response_name)
            added["resid"] = values.vectors[0] - added["fitted"]
    for name, own in measures().items() if is_used.any() else ():
        added[name] = np.where(is_used, own[places], added.get(name, np.nan))
    if not isinstance(data, pd.DataFrame):
        data = pd.DataFrame({name: frame.column(name).array for name in frame.names}, frame.labels)
    return _beside(data.copy(), added)


def _places_in_fit(sample: Sample, frame: Frame) -> Ints:
    """For each row, the fitted row that has its label and its values; -1 if there is none."""
    rows = sample.rows
    places = np.full(len(frame), -1)
    if frame.labels.equals(rows.all_labels):
        places[rows.pick(np.arange(len(places)))] = np.arange(len(rows))
    elif rows.labels.is_unique and frame.labels.nlevels == rows.labels.nlevels:
        places = rows.labels.get_indexer(frame.labels)
    for name, _ in sample.encoder.columns.read_columns():
        if name not in frame:
            return np.full(len(frame), -1)
        old, new = (
            np.where(c.isna(), np.array(None), c.astype(object))
            for c in (sample.column(name), frame.column(name))
        )
        places = np.where(old[places] == new, places, -1)
    return places


def _beside(table: pd.DataFrame, added: dict[str, Floats]) -> pd.DataFrame:
    columns: dict[str, Floats] = {}
    for name, values in added.items():
        while name in table:
            name += "_"
        columns[name] = values.copy()
    return pd.concat([table, pd.DataFrame(columns, table.index)], axis=1)
