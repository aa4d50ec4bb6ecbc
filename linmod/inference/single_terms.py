"""Tables of dropping or adding one term at a time."""

import numpy as np

from linmod.core.covariance import Covariance
from linmod.core.fit import LeastSquaresFit
from linmod.display.frame import Table
from linmod.inference.anova import sums_of_squares_table
from linmod.inference.candidates import Candidates
from linmod.inference.distributions import f_upper_tail
from linmod.types import Floats, Ints, Mask, ratio

NO_CHANGE = "<none>"


def drop_table(fit: LeastSquaresFit) -> Table:
    """A term that no other contains is dropped as its type II test drops it."""
    tested = sums_of_squares_table(fit, 2, effect_size=False)
    candidates = Candidates(fit.unrestricted)
    table = tested.iloc[candidates.droppable(np.ones(len(candidates.labels), dtype=bool))]
    df, squares = table["df"].to_numpy(), table["sum_sq"].to_numpy()
    tests = table["F"].to_numpy(), table["PR(>F)"].to_numpy()
    ssr, ranks = fit.ssr + np.append(0, squares), fit.rank - np.append(0, df)
    columns = _columns(candidates, df, squares, ssr, ranks, tests)
    if "df_denom" in table:
        columns = {"df": columns["df"], "df_denom": np.append(np.nan, table["df_denom"])} | columns
    return Table(
        columns,
        [NO_CHANGE, *table.index],
        title=f"Dropping one term from the model of {fit.sample.response_name}",
        notes=tested.attrs["notes"],
    )


def add_table(candidates: Candidates, present: Mask, covariance: Covariance) -> Table:
    model, added = candidates.submodel(present), candidates.addable(present)
    ssr, ranks = model.adding([candidates.groups[term] for term in added])
    df, squares = (ranks - model.rank).astype(np.float64), np.maximum(model.ssr - ssr, 0.0)
    df_resid = candidates.fit.nobs - ranks
    is_known = covariance.has_known_scale
    statistics = ratio(ratio(squares, df), covariance.scale if is_known else ratio(ssr, df_resid))
    tests = (
        statistics,
        f_upper_tail(statistics, df, df_resid if covariance.uses_t else np.inf),
    )
    all_ssr, all_ranks = np.append(model.ssr, ssr), np.append(model.rank, ranks)
    return Table(
        _columns(candidates, df, squares, all_ssr, all_ranks, tests),
        [NO_CHANGE, *(candidates.labels[term] for term in added)],
        title=f"Adding one term to the model of {candidates.fit.sample.response_name}",
    )


def _columns(
    candidates: Candidates,
    df: Floats,
    squares: Floats,
    ssr: Floats,
    ranks: Floats | Ints,
    tests: tuple[Floats, Floats],
) -> dict[str, Floats]:
    return {
        "df": np.append(np.nan, df),
        "sum_sq": np.append(np.nan, squares),
        "ssr": ssr,
        **{name: candidates.criterion(name, ssr, ranks) for name in ("aic", "bic")},
        "F": np.append(np.nan, tests[0]),
        "PR(>F)": np.append(np.nan, tests[1]),
    }
