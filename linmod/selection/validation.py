"""Cross-validation of one model."""

from typing import Any

import numpy as np
import pandas as pd

from linmod.base.specification import Specification
from linmod.core.folds import (
    Reduced,
    deal_groups,
    deal_rows,
    held_out_ssr,
    merged,
    reduce_folds,
    training_sets,
)
from linmod.core.problem import Problem
from linmod.core.solver import column_noise
from linmod.core.streaming import Part, Stream, StreamedSample
from linmod.design.groups import Groups, frame_for_option, read_groups
from linmod.display.progress import Progress
from linmod.errors import DataError, InferenceWarning, OptionError, RankWarning, listing, warn
from linmod.inference.clustering import Clustering, groups_of_partitions
from linmod.linalg.triangle import norms
from linmod.options import checked, is_number, whole_number
from linmod.selection.search import largest_model


def read_folds(
    specification: Specification, problem: Problem, folds: Any, seed: int, groups: Any
) -> list[Reduced]:
    """Each fold in turn, reduced to a few rows."""
    rows, seed = specification.sample.rows, whole_number("seed", seed, 0)
    if groups is not None and not is_number(folds):
        raise OptionError(
            "With a fold given for each row, groups= has nothing to do. Leave it out."
        )
    if len(rows) < 2:
        raise OptionError("Cross-validation needs at least two rows.")
    if problem.streamed is not None:
        found = _folds_of_partitions(problem, problem.streamed.stream, folds, seed, groups)
    elif not is_number(folds):
        found = _named_folds(problem, _read("folds", folds, specification))
    elif groups is None:
        count = whole_number("folds", folds, 2, len(rows))
        found = reduce_folds(problem, deal_rows(range(len(rows)), count, seed))
    else:
        clustering = Clustering.of(_read("groups", groups, specification))
        count = whole_number("folds", folds, 2, clustering.count)
        found = reduce_folds(problem, deal_groups(clustering.codes, count, seed))
    if len(found) < 2:
        raise DataError("folds must name at least two folds.")
    return [found[fold] for fold in sorted(found)]


def _read(option: str, given: Any, specification: Specification) -> Groups:
    rows = specification.sample.rows
    groups = read_groups(given, frame_for_option(given, specification.source), {}, rows, option)
    groups.require_complete(rows)
    return groups


def _named_folds(problem: Problem, names: Groups) -> dict[Any, Reduced]:
    codes, levels = names.in_order()
    return {levels[code]: fold for code, fold in reduce_folds(problem, codes).items()}


def _folds_of_partitions(
    problem: Problem, stream: Stream, folds: Any, seed: int, groups: Any
) -> dict[Any, Reduced]:
    if groups is not None:
        raise OptionError(
            "With data in partitions, groups cannot be dealt into folds. Add a column that gives "
            "each row's fold, such as group % 10, and name it in folds=."
        )

    def joined(first: dict[Any, Reduced], second: dict[Any, Reduced]) -> dict[Any, Reduced]:
        return first | {k: first[k] + fold if k in first else fold for k, fold in second.items()}

    if not is_number(folds):
        needed, read = groups_of_partitions(stream, folds, "folds")
        return stream.total(
            lambda part: _named_folds(problem.on_part(part), Groups.of_all(read(part.sample))),
            joined,
            needed,
        )
    count = whole_number("folds", folds, 2, problem.design.n_rows)

    def dealt(part: Part) -> dict[Any, Reduced]:
        rows = range(part.start, part.start + len(part.sample.rows))
        return reduce_folds(problem.on_part(part), deal_rows(rows, count, seed))

    return stream.total(dealt, joined)


def warn_of_lone_levels(subject: str) -> None:
    warn(
        f"{subject} is NaN: a fold holds a level or cell that no other fold has, so its rows "
        "cannot be predicted. Merge rare levels, or choose other folds.",
        RankWarning,
    )


@checked
def cross_validate(
    model: Any, folds: Any = 10, seed: int = 0, *, groups: Any = None
) -> pd.DataFrame:
    """The error in predicting each fold from the others: a row of nobs, sse and mse for each.

    Errors are whitened: `sse` is weighted, and `mse` is it over the sum of the weights.

    Parameters
    ----------
    model : OLS, WLS, GLS or their results
    folds : int, or the fold of each row
        A number of random folds; or a column's name, an array or a Series.
    seed : int
        The same seed deals the same rows into the same folds.
    groups : str, array or Series, optional
        Rows that must stay in one fold together. "a:b" or a list of columns makes a group of
        each combination.

    Examples
    --------
    >>> import linmod
    >>> model = linmod.OLS("stack_loss ~ air_flow", linmod.datasets.load("stackloss"))
    >>> linmod.cross_validate(model, folds=3)["nobs"].tolist()
    [7, 7, 7]
    """
    specification = largest_model(model)._specification
    sample = specification.sample
    if not isinstance(sample, StreamedSample):
        sample.check_unchanged()
    if specification.whitener.estimated is not None:
        warn(
            "The structure of the errors is held at its estimate from all the rows, and the errors "
            "are whitened by it. To compare models, give each the same: sigma=fit.sigma.",
            InferenceWarning,
        )
    problem = Problem.of(sample, specification.whitener)
    parts = read_folds(specification, problem, folds, seed, groups)
    noise = column_noise(sample.design, norms(merged(parts).matrix[:, :-1]))
    errors = []
    with Progress("Cross-validation", len(parts), "folds") as progress:
        for held, rest in zip(parts, training_sets(parts), strict=True):
            errors.append(held_out_ssr(rest.matrix, held.matrix, noise))
            progress.show(len(errors))
    if (lost := np.flatnonzero(np.isnan(errors))).size:
        warn_of_lone_levels(f"The error of fold {listing(lost)}")
    columns = {"nobs": [part.nobs for part in parts], "sse": errors}
    return pd.DataFrame(
        {**columns, "mse": np.array(errors) / [part.mass for part in parts]}
    ).rename_axis("fold")
