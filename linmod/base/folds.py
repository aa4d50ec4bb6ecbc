"""Reading the folds of a cross-validation."""

from typing import Any

from linmod.base.specification import Specification
from linmod.core.folds import (
    Reduced,
    deal_groups,
    deal_rows,
    reduce_folds,
)
from linmod.core.problem import Problem
from linmod.design.groups import Groups, frame_for_option, read_groups
from linmod.design.store import InPartitions, Part, Stream
from linmod.errors import DataError, OptionError
from linmod.inference.clustering import Clustering, groups_of_partitions
from linmod.options import is_number, whole_number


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
    if isinstance(problem.store, InPartitions):
        found = _folds_of_partitions(problem, problem.store.stream, folds, seed, groups)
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
