"""The summary of many groups' fits, and the warning about those that failed."""

from dataclasses import replace

import numpy as np
import pandas as pd

from linmod.design.whitening import Whitener
from linmod.display import numbers
from linmod.display.document import Cells, Document, Facts
from linmod.errors import counted, show
from linmod.estimators.grouped.keys import Keys
from linmod.estimators.grouped.sources import GroupedData
from linmod.estimators.grouped.table import FitTable
from linmod.inference.covariance_types import FitOptions
from linmod.report.summary import Summary, describe_observations, unit_notes

_QUANTILES = {"Min": 0.0, "25%": 0.25, "Median": 0.5, "75%": 0.75, "Max": 1.0}


def failure_note(keys: Keys, table: FitTable) -> str | None:
    if not table.failures:
        return None
    first = min(table.failures)
    key = keys.index[first : first + 1].tolist()[0]
    return (
        f"Some results are NaN in {len(table.failures):,} of {counted(len(keys), 'group')}; "
        f".failures gives the reasons. For {show(key)}: {table.failures[first]}"
    )


def summary_of(data: GroupedData, options: FitOptions, table: FitTable) -> Summary:
    specification, keys, nobs = data.specification, data.keys, int(table.nobs.sum())
    rows = specification.sample.rows
    if n_unplaced := len(rows) - nobs:
        # In partitions, the rows without a group are found only after the others are counted.
        causes = {**rows.missing_by_variable, keys.title: n_unplaced}
        n_missing = rows.n_missing + n_unplaced
        rows = replace(rows, count=nobs, n_missing=n_missing, missing_by_variable=causes)
    least, most = table.nobs.min(), table.nobs.max()
    sizes = f"{least:,}" if least == most else f"{least:,} to {most:,}"
    setting = [
        ("Observations", describe_observations(rows, Whitener())),
        ("Groups", f"{len(keys):,}, with {sizes} observations each"),
        *specification.describe_weighting(),
        ("Covariance", "classical" if options.cov_type == "nonrobust" else options.cov_type),
    ]
    spread = pd.DataFrame(table.values).quantile(list(_QUANTILES.values())).to_numpy()
    counts = np.isfinite(table.values).sum(axis=0)
    cells = [
        [name, f"{count:,}", *numbers.column(values)]
        for name, count, values in zip(specification.column_labels, counts, spread.T, strict=True)
    ]
    values = {"groups": counts, **dict(zip(_QUANTILES, spread, strict=True))}
    notes = [
        "The table shows how each coefficient varies between the groups. See .tidy() for tests.",
        failure_note(keys, table),
        *unit_notes(specification.sample),
    ]
    parts: list[Cells | Facts] = [Facts(setting), Cells(["", "Groups", *_QUANTILES], cells, values)]
    title = f"Least squares by {keys.title}: {specification.describe()}"
    return Summary(Document(title, parts, list(filter(None, notes))))
