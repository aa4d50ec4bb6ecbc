"""What is known of each group's fit, whichever solver found it."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from linmod.inference.distributions import f_upper_tail
from linmod.inference.likelihood import criterion, profiled
from linmod.types import Floats, Ints, ratio


@dataclass(frozen=True, eq=False)
class FitTable:
    """Arrays with a row for each group, which the solvers fill in. They start as NaN."""

    nobs: Ints
    log_determinants: Floats
    values: Floats
    standard_errors: Floats
    #: Those of each coefficient's t test.
    df: Floats
    rank: Floats
    df_model: Floats
    ssr: Floats
    ess: Floats
    fvalue: Floats
    f_df: Floats
    #: By group, why it lacks a coefficient or a standard error.
    failures: dict[int, str]

    @classmethod
    def blank(cls, nobs: Ints, log_determinants: Floats, n_columns: int) -> "FitTable":
        values, errors, df = np.full((3, len(nobs), n_columns), np.nan)
        rank, df_model, ssr, ess, fvalue, f_df = np.full((6, len(nobs)), np.nan)
        return cls(
            nobs, log_determinants, values, errors, df, rank, df_model, ssr, ess, fvalue, f_df, {}
        )

    def glance(self) -> pd.DataFrame:
        """The columns of a single fit's `glance`."""
        df_resid, total = self.nobs - self.rank, self.ess + self.ssr
        scale = ratio(self.ssr, df_resid)
        likelihood = {name: np.full(len(total), np.nan) for name in ("llf", "aic", "aicc", "bic")}
        for size in np.unique(self.nobs[self.nobs > 0]).tolist():
            same = self.nobs == size
            llf = profiled(self.ssr[same], size, 0.0) - self.log_determinants[same] / 2
            for name, column in likelihood.items():
                column[same] = llf if name == "llf" else criterion(name, llf, self.rank[same], size)
        counts = {"rank": self.rank, "df_model": self.df_model, "df_resid": df_resid}
        return pd.DataFrame(
            {
                "nobs": self.nobs,
                **{name: np.nan_to_num(count).astype(np.int64) for name, count in counts.items()},
                "rsquared": ratio(self.ess, total),
                "rsquared_adj": 1 - ratio(scale, ratio(total, self.df_model + df_resid)),
                "scale": scale,
                "ssr": self.ssr,
                "fvalue": self.fvalue,
                "f_pvalue": f_upper_tail(self.fvalue, self.df_model, self.f_df),
                **likelihood,
            }
        )
