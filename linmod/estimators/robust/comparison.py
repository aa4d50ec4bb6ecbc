"""Comparing nested robust fits, by Wald's test in the larger of each pair."""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np
import pandas as pd

from linmod.core.fit import Fit
from linmod.inference.comparison import compare_models
from linmod.inference.covariance import Covariance, Sandwich


def wald_table(models: Sequence[tuple[Fit, Covariance]]) -> pd.DataFrame:
    """Each model against the one before it: df_resid, df_diff, F and Pr(>F)."""
    for fit, _ in models:
        # Without the rows, nesting is shown by identities that hold only for least squares.
        fit.sample.check_unchanged()
    columns, records = ["df_diff", "F", "Pr(>F)"], [[0.0, np.nan, np.nan]]
    for pair in pairwise(models):
        fit, covariance = max(pair, key=lambda model: model[0].rank)
        test = compare_models([pair[0][0], pair[1][0]], [_as_sandwich(covariance, fit.rank)] * 2)
        records.append(test[columns].iloc[1].tolist())
    table = pd.DataFrame(records, columns=columns)
    table.insert(0, "df_resid", [float(fit.df_resid) for fit, _ in models])
    table.attrs["notes"] = ["F is Wald's statistic over its df, in the larger model of each pair."]
    return table


def _as_sandwich(covariance: Covariance, rank: int) -> Covariance:
    """Any other covariance would be taken to allow a test from the residual sums of squares."""
    if isinstance(covariance, Sandwich) or np.isnan(covariance.scale):
        return covariance
    middle, blind = covariance.scale * np.eye(rank), np.empty((0, rank))
    return Sandwich(**vars(covariance), middle=middle, blind=blind)
