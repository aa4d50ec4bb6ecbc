"""Tests of the jackknife residuals."""

import numpy as np
import pandas as pd

from linmod.diagnostics.deletion import Deletion
from linmod.errors import InferenceError
from linmod.inference.distributions import t_two_sided
from linmod.inference.multiplicity import SINGLE_STEP, STEPWISE, adjusted_p_values
from linmod.options import choose, flag, positive


def outlier_table(
    deletion: Deletion, method: str, order: bool, cutoff: float | None
) -> pd.DataFrame:
    fit, frequencies = deletion.fit, deletion.fit.whitener.frequencies
    method = choose("method", method, (*SINGLE_STEP, *STEPWISE))
    if method in STEPWISE and frequencies is not None:
        raise InferenceError('With frequency weights, use method="bonf" or "sidak".')
    p_values = t_two_sided(deletion.external, fit.df_resid - 1 or np.nan)
    count = int(np.sum(~np.isnan(p_values) * (1 if frequencies is None else frequencies)))
    columns = {
        "student_resid": deletion.external,
        "unadj_p": p_values,
        f"{method}(p)": adjusted_p_values(p_values, method, count),
    }
    table = pd.DataFrame(columns, fit.sample.rows.labels.copy())
    if flag("order", order):
        table = table.take(np.argsort(-np.abs(deletion.external), kind="stable"))
    return table if cutoff is None else table[table.iloc[:, 2] < positive("cutoff", cutoff)]
