"""Tables of dropping or adding one term at a time."""

import numpy as np

from linmod.base.model import Model, restate, specification_of
from linmod.base.refit import Change
from linmod.base.specification import Specification
from linmod.core.estimate import Covariance
from linmod.core.fit import LeastSquaresFit
from linmod.design.formula.scope import caller_scope
from linmod.design.formula.terms import update_formula
from linmod.display.frame import Table
from linmod.errors import ArgumentError, DataWarning, InferenceError, counted, warn
from linmod.inference.anova import sums_of_squares_table
from linmod.inference.candidates import Candidates
from linmod.inference.covariance import Sandwich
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
    df_resid = candidates.fit.nobs - candidates.fit.absorbed_rank - ranks
    is_known = covariance.has_known_scale
    statistics = ratio(ratio(squares, df), covariance.scale if is_known else ratio(ssr, df_resid))
    tests = (statistics, f_upper_tail(statistics, df, df_resid if covariance.uses_t else np.inf))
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


def with_added_terms(
    model: Model, fit: LeastSquaresFit, terms: str | list[str]
) -> tuple[Specification, Mask]:
    """The larger model on the same rows, and which of its terms the fit has already."""
    texts = [terms] if isinstance(terms, str) else terms
    if (
        model.formula is None
        or not isinstance(texts, list | tuple)
        or not all(isinstance(t, str) for t in texts)
    ):
        raise ArgumentError("add1() needs a model made from a formula, and terms as text.")
    if isinstance(fit.covariance, Sandwich) or fit is not fit.unrestricted:
        raise InferenceError(
            "add1() gives classical tests of unrestricted models. Use update(), and then "
            "compare_f_test()."
        )
    added = (f"({text.rpartition('~')[2]})" for text in texts)
    before = fit.sample.formula
    formula = update_formula(before, " + ".join([". ~ .", *added]))
    if (formula.has_intercept, formula.offsets) != (before.has_intercept, before.offsets):
        raise ArgumentError(
            f"add1() adds terms, but {terms!r} changes the intercept or the offset. "
            "Use update() for that."
        )
    larger = specification_of(
        restate(model, Change(formula=formula, keeps_rows=True, scope=caller_scope()))
    )
    if lost := len(fit.sample.rows) - len(larger.sample.rows):
        warn(
            f"The new terms are missing in {counted(lost, 'row')}, so every model in the "
            "table, this one too, is fitted without them.",
            DataWarning,
        )
    own = set(map(frozenset, before.terms))
    present = np.array([frozenset(term) in own for term in formula.terms], dtype=bool)
    return larger, present
