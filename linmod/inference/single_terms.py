"""Tables of dropping or adding one term at a time."""

import numpy as np
import pandas as pd

from linmod.core.fit import Fit
from linmod.inference.anova import anova
from linmod.inference.candidates import Candidates
from linmod.inference.covariance import Covariance
from linmod.inference.distributions import f_upper_tail, ratio
from linmod.types import Floats, Mask

NO_CHANGE = "<none>"


def drop_table(fit: Fit, covariance: Covariance) -> pd.DataFrame:
    """A term that no other contains is dropped as its type II test drops it."""
    table = anova(fit, covariance, 2, effect_size=False)
    candidates = Candidates(fit.unrestricted)
    table = table.iloc[candidates.droppable(np.ones(len(candidates.labels), dtype=bool))]
    df, squares = table["df"].to_numpy(), table["sum_sq"].to_numpy()
    tests = table["F"].to_numpy(), table["PR(>F)"].to_numpy()
    ssr, ranks = fit.ssr + np.append(0, squares), fit.rank - np.append(0, df)
    return _table(candidates, table.index.tolist(), df, squares, ssr, ranks, tests)


def add_table(candidates: Candidates, present: Mask, covariance: Covariance) -> pd.DataFrame:
    model, added = candidates.submodel(present), candidates.addable(present)
    ssr, ranks = model.adding([candidates.groups[term] for term in added])
    df, squares = (ranks - model.rank).astype(np.float64), np.maximum(model.ssr - ssr, 0.0)
    df_resid = candidates.fit.nobs - ranks
    is_known = covariance.name == "fixed scale"
    statistics = ratio(ratio(squares, df), covariance.scale if is_known else ratio(ssr, df_resid))
    tests = (
        statistics,
        f_upper_tail(statistics, df, np.inf if np.isinf(covariance.df) else df_resid),
    )
    labels = [candidates.labels[term] for term in added]
    return _table(
        candidates,
        labels,
        df,
        squares,
        np.append(model.ssr, ssr),
        np.append(model.rank, ranks),
        tests,
    )


def _table(
    candidates: Candidates,
    labels: list[str],
    df: Floats,
    squares: Floats,
    ssr: Floats,
    ranks: Floats,
    tests: tuple[Floats, Floats],
) -> pd.DataFrame:
    columns = {
        "df": np.append(np.nan, df),
        "sum_sq": np.append(np.nan, squares),
        "ssr": ssr,
        **{name: candidates.criterion(name, ssr, ranks) for name in ("aic", "bic")},
        "F": np.append(np.nan, tests[0]),
        "PR(>F)": np.append(np.nan, tests[1]),
    }
    return pd.DataFrame(columns, [NO_CHANGE, *labels])
