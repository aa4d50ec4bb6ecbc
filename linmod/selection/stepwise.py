"""Stepwise selection."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from linmod.base.results import Choice
from linmod.display.columns import heading, written
from linmod.display.document import Cells, Document, Facts
from linmod.display.frame import Table
from linmod.display.progress import Progress
from linmod.errors import InferenceError, InferenceWarning, OptionError, warn
from linmod.estimators.linear.results import RegressionResults
from linmod.inference.candidates import CRITERIA, Candidates
from linmod.inference.distributions import f_upper_tail
from linmod.linalg.submodels import Submodel
from linmod.options import checked, choose, probability
from linmod.selection.search import Search
from linmod.types import Floats, Ints, Mask, ratio


class StepwiseResults(Choice):
    """The outcome of `stepwise`.

    Attributes
    ----------
    best : RegressionResults
        The chosen model, fitted to the same rows as the largest model.
    steps : Table
        A row for the start and for each step. `action`, `term`, `df` and `p_value` describe the
        term that was added or dropped. `ssr` (the residual sum of squares), `df_resid` and the
        criterion describe the model after the step.
    """

    def __init__(self, best: RegressionResults, steps: pd.DataFrame, criterion: str) -> None:
        self.best, self._criterion = best, criterion
        self.steps = Table(steps, title=f"Stepwise selection by {criterion}")

    def as_frame(self) -> pd.DataFrame:
        """The steps of the search, as a plain frame.

        Returns
        -------
        DataFrame
            The rows and columns of `steps`.
        """
        return self.steps.as_frame()

    def _document(self) -> Document:
        name = "aic" if self._criterion == "pvalue" else self._criterion
        steps, names = self.steps, ["df_resid", "ssr", name, "p_value"]
        labels = [
            f"{action} {term}" for action, term in zip(steps["action"], steps["term"], strict=True)
        ]
        rows = [list(row) for row in zip(labels, *(written(steps[n]) for n in names), strict=True)]
        chosen = self.best.formula or ", ".join(self.best.terms)
        table = Cells(["Step", *map(heading, names)], rows)
        title = f"Stepwise selection by {self._criterion}"
        return Document(title, [table, Facts([("Chosen", chosen)])])


@dataclass(frozen=True)
class _Moves:
    """Each term that could be dropped or added, and what the model would then be."""

    terms: Ints
    is_added: Mask
    ssr: Floats
    ranks: Ints
    statistics: Floats
    p_values: Floats


def _moves(search: Search, model: Mask, current: Submodel, direction: str) -> _Moves:
    candidates, nothing = search.candidates, np.arange(0)
    drops = nothing if direction == "forward" else candidates.droppable(model)
    drops = drops[~search.forced[drops]]
    adds = nothing if direction == "backward" else candidates.addable(model)
    smaller = current.dropping([candidates.groups[term] for term in drops])
    larger = current.adding([candidates.groups[term] for term in adds])
    ssr, ranks = np.append(smaller[0], larger[0]), np.append(smaller[1], larger[1])
    df = np.abs(ranks - current.rank)
    df_resid = candidates.fit.nobs - candidates.fit.absorbed_rank - np.maximum(ranks, current.rank)
    scales = ratio(np.maximum(np.minimum(ssr, current.ssr), candidates.least_ssr), df_resid)
    statistics = ratio(ratio(np.abs(ssr - current.ssr), df), scales)
    terms, p_values = np.append(drops, adds), f_upper_tail(statistics, df, df_resid)
    return _Moves(terms, ~model[terms], ssr, ranks, statistics, p_values)


def _toggled(model: Mask, term: int) -> Mask:
    changed = model.copy()
    changed[term] = not changed[term]
    return changed


def _by_criterion(
    candidates: Candidates, criterion: str, model: Mask, current: Submodel, moves: _Moves
) -> Iterator[int]:
    if criterion == "press":
        others = [candidates.submodel(_toggled(model, term)) for term in moves.terms]
        costs = np.nan_to_num(candidates.press([current, *others]), nan=np.inf, posinf=np.inf)
    else:
        ssr, ranks = np.append(current.ssr, moves.ssr), np.append(current.rank, moves.ranks)
        costs = candidates.cost(criterion, ssr, ranks)
    # A step must gain more than rounding. PRESS and GCV are in the squared units of the response.
    unit = costs[0] if criterion in ("press", "gcv") and np.isfinite(costs[0]) else 1
    order = np.argsort(costs[1:], kind="stable")
    yield from order[costs[1 + order] < costs[0] - 1e-10 * unit].tolist()
    # Some criteria cannot tell exact fits apart, and then the smaller is the better.
    is_exact = (moves.ssr <= candidates.least_ssr) & np.isfinite(costs[1:])
    yield from np.flatnonzero(is_exact & ~moves.is_added)[::-1].tolist()


def _by_p_value(moves: _Moves, enter: float, stay: float) -> Iterator[int]:
    """First the weakest term that may not stay, and then the strongest that may enter."""
    order = np.lexsort([-moves.statistics, moves.p_values]).tolist()
    yield from (m for m in order[::-1] if not moves.is_added[m] and moves.p_values[m] > stay)
    yield from (m for m in order if moves.is_added[m] and moves.p_values[m] < enter)


@checked
def stepwise(
    model: Any,
    direction: str = "both",
    criterion: str = "aic",
    keep: Any = None,
    *,
    start: Any = None,
    enter: float | None = None,
    stay: float | None = None,
    singly: bool = False,
) -> StepwiseResults:
    """Choose a model by adding or dropping one term at a time, while a criterion improves.

    An interaction is in the model only together with the terms that it contains. Every candidate is
    fitted to the rows of the largest model, and no model is visited twice.

    Parameters
    ----------
    model : OLS, WLS, GLS or their results
        The largest model. For "forward" it may have more columns than rows.
    direction : {"both", "forward", "backward"}
        Whether a step may add or drop a term, only add one, or only drop one.
    criterion : {"aic", "aicc", "bic", "ebic", "cp", "press", "gcv", "adj_r2", "pvalue"}
        What to improve; the page of equations defines them. With many candidates for the number of
        rows, use "ebic", the extended BIC. It adds `2 log C(P, k)` to BIC, for a model with k of
        the P candidate columns.
    keep : str or list of str, optional
        Terms that are always in.
    start : str or list of str, optional
        The first model's terms, such as "1". By default "forward" starts from `keep`, and the
        others from the largest model.
    enter, stay : float, optional
        For "pvalue". A term enters if its p-value is below `enter`, by default 0.05. It leaves if
        its p-value is above `stay`, by default 0.10.
    singly : bool
        True adds and drops the columns of a factor one by one, and not together.

    Returns
    -------
    StepwiseResults
        Its `best` is the chosen fit, and its `steps` show how it was reached.

    See Also
    --------
    best_subsets : Considers every subset of the terms.
    Lasso

    Examples
    --------
    >>> import linmod
    >>> model = linmod.OLS("stack_loss ~ .", linmod.datasets.load("stackloss"))
    >>> linmod.stepwise(model).best.formula
    'stack_loss ~ air_flow + water_temp'
    """
    direction = choose("direction", direction, ("both", "forward", "backward"))
    criterion = choose("criterion", criterion, (*CRITERIA, "pvalue"))
    search = Search(model, keep, singly)
    levels, candidates = _levels(search, criterion, direction, enter, stay), search.candidates
    candidates.require(criterion)
    chosen = search.forced | search.model_of("start", start)
    if start is None and direction != "forward":
        chosen = np.ones_like(chosen)
    current = candidates.submodel(chosen)
    if current.rank + candidates.fit.absorbed_rank >= candidates.fit.nobs:
        raise InferenceError(
            "The starting model leaves no residual df, so no step can be judged. Use "
            'direction="forward", or start="1".'
        )
    path, visited = [("start", "", current, np.nan)], {chosen.tobytes()}
    with Progress("Stepwise", None, "steps") as progress:
        while True:
            moves = _moves(search, chosen, current, direction)
            # A term that adds nothing to the others goes first, as in R.
            idle = np.flatnonzero(~moves.is_added & (moves.ranks == current.rank))[::-1].tolist()
            if criterion == "pvalue":
                ranked = _by_p_value(moves, *levels)
            else:
                ranked = _by_criterion(candidates, criterion, chosen, current, moves)
            for move in (*idle, *ranked):
                if (following := _toggled(chosen, moves.terms[move])).tobytes() not in visited:
                    break
            else:
                break
            chosen, current = following, candidates.submodel(following)
            visited.add(chosen.tobytes())
            action, term = "add" if moves.is_added[move] else "drop", moves.terms[move]
            path.append((action, candidates.labels[term], current, moves.p_values[move]))
            progress.show(len(path) - 1)
    doubts = []
    if not candidates.fit.df_resid and current.rank > candidates.fit.nobs / 2:
        remedy = (
            'criterion="pvalue" with a small enter=' if criterion == "ebic" else 'criterion="ebic"'
        )
        doubts.append(
            f"With more candidates than rows, {criterion} kept adding terms: {current.rank} "
            f"coefficients for {candidates.fit.nobs} observations. That fits the noise. Use "
            f"{remedy}, or linmod.Lasso."
        )
        warn(doubts[0], InferenceWarning)
    best = search.results(chosen, doubts)
    return StepwiseResults(best, _steps(candidates, path, criterion), criterion)


def _levels(
    search: Search, criterion: str, direction: str, enter: float | None, stay: float | None
) -> tuple[float, float]:
    if criterion != "pvalue" and (enter is not None or stay is not None):
        raise OptionError('enter and stay apply to criterion="pvalue" only.')
    if criterion == "pvalue" and search.options.cov_type != "nonrobust":
        raise OptionError(
            "Selection by p-value uses classical F tests. Pass the model without a robust "
            "covariance, and give the chosen one get_robustcov_results()."
        )
    entry = probability("enter", min(0.05, stay or 1) if enter is None else enter)
    staying = probability("stay", max(0.1, entry) if stay is None else stay)
    if direction == "both" and entry > staying:
        raise OptionError(
            f"With enter={entry:g} above stay={staying:g}, a term could enter only to leave."
        )
    return entry, staying


def _steps(
    candidates: Candidates, path: list[tuple[str, str, Submodel, float]], criterion: str
) -> pd.DataFrame:
    actions, terms, models, p_values = map(list, zip(*path, strict=True))
    ssr, ranks = np.array([m.ssr for m in models]), np.array([m.rank for m in models])
    name = "aic" if criterion == "pvalue" else criterion
    values = candidates.press(models) if name == "press" else candidates.criterion(name, ssr, ranks)
    columns = {
        "action": actions,
        "term": terms,
        "df": np.abs(np.diff(ranks, prepend=ranks[0])),
        "ssr": ssr,
        "df_resid": candidates.fit.nobs - candidates.fit.absorbed_rank - ranks,
        name: values,
        "p_value": p_values,
    }
    return pd.DataFrame(columns).rename_axis("step")
