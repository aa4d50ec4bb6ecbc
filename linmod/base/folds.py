"""Folds for cross-validation, each reduced once to a few rows with the same cross-product."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from linmod.base.specification import Specification
from linmod.base.splitters import Splitter, is_splitter, read_splits
from linmod.core.problem import Problem
from linmod.core.solver import triangle_of
from linmod.design.groups import Groups, frame_for_option, members_of, read_groups
from linmod.design.rows import Rows
from linmod.design.store import InPartitions, Part, Stream
from linmod.display.progress import shown
from linmod.errors import DataError, OptionError, counted
from linmod.inference.sandwich import Clustering, groups_of_partitions
from linmod.linalg import triangle as triangles
from linmod.linalg.rank import split_rank
from linmod.options import is_number, whole_number
from linmod.types import Floats, Ints


@dataclass(frozen=True, eq=False)
class Reduced:
    """Rows with the cross-product of the whitened working `[W y]` of some observations."""

    matrix: Floats
    nobs: int
    #: The squared length of their whitened column of ones: for WLS, the sum of the weights.
    mass: float

    def __add__(self, other: "Reduced") -> "Reduced":
        return _merged([self, other])


def _merged(parts: Sequence[Reduced]) -> Reduced:
    if len(parts) == 1:
        return parts[0]
    matrix = np.vstack([part.matrix for part in parts])
    if len(matrix) > matrix.shape[1]:
        matrix = np.asarray(np.linalg.qr(matrix, mode="r"))
    return Reduced(matrix, sum(part.nobs for part in parts), sum(part.mass for part in parts))


@dataclass(frozen=True, eq=False)
class Folds:
    """Iteration gives the held-out rows of each fold, and the rows that are to predict them."""

    held: list[Reduced]
    #: All the rows, each once.
    whole: Reduced
    #: None if each fold is predicted from all the others.
    training: list[Reduced] | None = None

    @classmethod
    def of(cls, parts: Mapping[Any, Reduced]) -> "Folds":
        """From parts that hold each row once."""
        if len(parts) < 2:
            raise DataError("folds must name at least two folds.")
        held = [parts[fold] for fold in sorted(parts)]
        return cls(held, _merged(held))

    def __len__(self) -> int:
        return len(self.held)

    def __iter__(self) -> Iterator[tuple[Reduced, Reduced]]:
        return zip(self.held, self.training or _complements(self.held), strict=True)

    @property
    def masses(self) -> Floats:
        return np.array([fold.mass for fold in self.held])

    def describe(self) -> str:
        if self.training is None:
            return f"{len(self)}-fold cross-validation"
        return f"validation on {counted(len(self), 'split')}"


def deal_rows(rows: range, folds: int, seed: int) -> Ints:
    """A fold for each of these rows. Every run of `folds` rows is dealt out in a random order.

    So folds are equal in size, and a row's fold does not depend on how the data are partitioned.
    """
    first = rows.start - rows.start % folds
    keys = np.arange(first, rows.stop + -rows.stop % folds, dtype=np.uint64)
    # The SplitMix64 generator, whose k-th number needs none of the others.
    keys *= np.uint64(0x9E3779B97F4A7C15)
    keys += np.random.SeedSequence(seed).generate_state(1, np.uint64)
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        keys = (keys ^ (keys >> np.uint64(shift))) * np.uint64(factor)
    return np.argsort(keys.reshape(-1, folds)).ravel()[rows.start - first : rows.stop - first]


def deal_groups(groups: Ints, folds: int, seed: int) -> Ints:
    """Deal whole groups at random into folds of nearly equal size."""
    sizes = np.bincount(groups)
    order = np.random.default_rng(seed).permutation(len(sizes))
    assigned = np.empty(len(sizes), dtype=np.intp)
    assigned[order[np.argsort(-sizes[order], kind="stable")]] = np.arange(len(sizes)) % folds
    return assigned[groups]


def reduce_whole(problem: Problem) -> Reduced:
    if not isinstance(problem.store, InPartitions):
        return reduce_folds(problem, None)[0]
    n_rows, whitener = problem.design.n_rows, problem.whitener
    matrix = triangle_of(problem, "auto")[0]
    if n_rows < len(matrix):
        # Rows that only hold rounding must not count towards the rank.
        lengths = triangles.norms(matrix)
        lengths[lengths == 0] = 1.0
        _, singular, axes = np.linalg.svd(matrix / lengths)
        matrix = singular[:n_rows, None] * axes[:n_rows] * lengths
    return Reduced(matrix, whitener.count(n_rows), whitener.mass(n_rows))


def reduce_folds(problem: Problem, folds: Ints | None) -> dict[int, Reduced]:
    """Each fold that has rows, or all as fold 0."""
    reduce = _reducer(problem)
    if folds is None:
        return {0: reduce(slice(None))}
    parts = members_of(folds)
    return {
        fold: reduce(rows)
        for fold, rows in enumerate(shown("Reading", parts, "folds"))
        if len(rows)
    }


def _reducer(problem: Problem) -> Callable[[Ints | slice], Reduced]:
    """A function that reduces any of the rows. Correlated rows are whitened, and then chosen."""
    design, whitener = problem.design, problem.whitener
    masses = whitener.whiten(np.ones(design.n_rows)) ** 2
    counts = np.ones(design.n_rows) if whitener.frequencies is None else whitener.frequencies
    is_whole = whitener.correlation is not None or design.n_rows <= design.n_columns
    whole = problem.whitened_matrix() if is_whole else None

    def reduce(rows: Ints | slice) -> Reduced:
        if whole is not None:
            matrix = whole[rows]
        elif (part := problem.take(rows)).design.n_rows <= design.n_columns:
            matrix = part.whitened_matrix()
        else:
            matrix = triangle_of(part, "auto")[0]
        return Reduced(matrix, int(counts[rows].sum()), float(masses[rows].sum()))

    return reduce


def held_out_ssr(training: Floats, held: Floats, noise: Floats) -> float:
    """The error in predicting the last column of `held` from a regression on `training`.

    It is NaN if the held rows break a dependency among the training columns, whose rounding
    errors have the lengths `noise`.
    """
    triangle = triangles.from_blocks([np.array(training, order="F")], len(noise) + 1)
    split = split_rank(triangle, noise, len(training))
    kept = held[:, split.kept]
    gaps = triangles.norms(held[:, split.aliased] - kept @ split.dependencies)
    if np.any(gaps > 10 * split.tolerances * (1 + triangles.norm((kept @ split.inverse).ravel()))):
        return np.nan
    return triangles.norm(held[:, -1] - kept @ triangles.solve(split.triangle, split.effects)) ** 2


def _complements(parts: Sequence[Reduced], rest: Reduced | None = None) -> Iterator[Reduced]:
    """For each fold in turn, all the others merged. Halving shares most of the merges."""
    if len(parts) == 1:
        assert rest is not None
        yield rest
        return
    halves = parts[: len(parts) // 2], parts[len(parts) // 2 :]
    for own, other in (halves, halves[::-1]):
        yield from _complements(own, _merged(other if rest is None else [*other, rest]))


def read_folds(
    specification: Specification, problem: Problem, folds: Any, seed: int, groups: Any
) -> Folds:
    """The folds that the options `folds`, `seed` and `groups` ask for."""
    rows, seed = specification.sample.rows, whole_number("seed", seed, 0)
    if len(rows) < 2:
        raise OptionError("Cross-validation needs at least two rows.")
    if is_splitter(folds):
        return _folds_of_splitter(specification, problem, folds, seed, groups)
    if groups is not None and not is_number(folds):
        raise OptionError(
            "With a fold given for each row, groups= has nothing to do. Leave it out."
        )
    if isinstance(problem.store, InPartitions):
        return Folds.of(_folds_of_partitions(problem, problem.store.stream, folds, seed, groups))
    return Folds.of(reduce_folds(problem, _dealt(specification, rows, folds, seed, groups)))


def _dealt(specification: Specification, rows: Rows, folds: Any, seed: int, groups: Any) -> Ints:
    """The fold of each of these rows."""
    if rows.drawn_from is not None:
        # A row keeps its fold in a bootstrap draw, or its copies would predict each other.
        source, draw = rows.drawn_from
        dealt = _dealt(specification, source, folds, seed, groups)
        return dealt if draw.places is None else dealt[draw.places]
    if not is_number(folds):
        codes, levels = _read("folds", folds, specification, rows).in_order()
        return np.argsort(sorted(range(len(levels)), key=levels.__getitem__))[codes]
    if groups is None:
        return deal_rows(range(len(rows)), whole_number("folds", folds, 2, len(rows)), seed)
    clustering = Clustering.of(_read("groups", groups, specification, rows))
    return deal_groups(clustering.codes, whole_number("folds", folds, 2, clustering.count), seed)


def _folds_of_splitter(
    specification: Specification, problem: Problem, splitter: Splitter, seed: int, groups: Any
) -> Folds:
    if isinstance(problem.store, InPartitions):
        raise OptionError(
            "A splitter needs all the rows at once, and the data are in partitions. Give folds= "
            "a number, or the name of a column that holds each row's fold."
        )
    if seed:
        raise OptionError("seed does not reach a splitter. Set its own random_state instead.")
    rows = specification.sample.rows
    if rows.drawn_from is not None and rows.drawn_from[1].places is not None:
        raise OptionError(
            "A splitter would let the copies of a row in a bootstrap draw predict each other. "
            "Give folds= a number, or each row's fold."
        )
    codes = None if groups is None else _read("groups", groups, specification, rows).in_order()[0]
    splits, reduce = read_splits(splitter, specification.sample, codes), _reducer(problem)
    held, every = [reduce(split.test) for split in splits], np.arange(problem.design.n_rows)
    if all(split.training is None for split in splits) and np.array_equal(
        np.sort(np.concatenate([split.test for split in splits])), every
    ):
        return Folds.of(dict(enumerate(held)))
    training = [
        reduce(np.delete(every, split.test) if split.training is None else split.training)
        for split in splits
    ]
    return Folds(held, reduce(slice(None)), training)


def _read(option: str, given: Any, specification: Specification, rows: Rows) -> Groups:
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
