"""The working columns of many groups at once, each about an origin of its own."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from linmod.design.layout import Layout
from linmod.design.matrix import Design, Panel
from linmod.design.origin import Origin, centres_of_samples, choose_origin
from linmod.design.sample import Sample
from linmod.linalg.doubledouble import group_sums
from linmod.types import Floats, Ints

_SAMPLE_SIZE = 9
# A stack of this many numbers stays in the processor's cache.
_STACK_ENTRIES = 100_000
# Groups in one stack are padded to one size, and differ in size by less than this ratio.
_SIZE_RATIO = 1.25


@dataclass(frozen=True, eq=False)
class Members:
    """The rows of each group, in their order in the data."""

    order: Ints
    starts: Ints
    counts: Ints

    @classmethod
    def of(cls, codes: Ints, n_groups: int) -> "Members":
        """A code of -1 is in no group."""
        counts = np.bincount(codes + 1, minlength=n_groups + 1)
        # Short integers sort in linear time.
        order = np.argsort(codes.astype(np.min_scalar_type(-n_groups - 1)), kind="stable")
        return cls(order, np.cumsum(counts)[:-1], counts[1:])

    def __getitem__(self, group: int) -> Ints:
        return self.order[self.starts[group] : self.starts[group] + self.counts[group]]

    def of_groups(self, groups: slice) -> "Members":
        return Members(self.order, self.starts[groups], self.counts[groups])


@dataclass(frozen=True, eq=False)
class Origins:
    """An `Origin` for each group. They differ only in their shifts."""

    layout: Layout
    #: A row for each group: the shift of each vector, and then the centre of the target.
    shifts: Floats

    @cached_property
    def pattern(self) -> Origin:
        """Which blocks are shifted. Each shift is its vector's number from 1, to name the moves."""
        is_shifted = np.asarray(self.shifts[:, :-1].any(axis=0))
        return choose_origin(self.layout, np.arange(1.0, len(is_shifted) + 1) * is_shifted)

    @cached_property
    def centres(self) -> Floats:
        """What is taken off the target, which needs the constant."""
        return self.shifts[:, -1] * (self.pattern.constant is not None)

    def to_user(self) -> Floats:
        """For each group, the matrix that takes working coefficients to the user's."""
        identity = np.eye(self.layout.n_columns)
        maps = np.tile(identity, (len(self.shifts), 1, 1))
        for move in self.pattern.moves:
            maps -= self.shifts[:, int(move.shift) - 1, None, None] * (move.lower(identity) @ maps)
        return maps

    def write(self, design: Design, groups: Ints, out: Floats) -> None:
        """Fill the first rows of `out` with the working columns of rows in these groups.

        The design has equally many rows for each entry of `groups`, one run after another.
        """
        plain = design.unshifted()
        vectors = tuple(
            (vector.reshape(len(groups), -1) - self.shifts[groups, place, None]).ravel()
            if self.pattern.shifts[place]
            else vector
            for place, vector in enumerate(design.vectors)
        )
        moved = replace(plain, vectors=vectors)
        for block in self.layout.blocks:
            values = np.empty((len(block.columns), design.n_rows))
            is_shifted = int(block.columns[0]) in self.pattern.shifted
            Panel(moved if is_shifted else plain, [block]).write(slice(None), values)
            out[block.columns] = values


@dataclass(frozen=True, eq=False)
class Census:
    """What a first look at the rows finds for each group."""

    counts: Ints
    shifts: Floats
    #: The sum of the weights, that of their logs, and the weighted sum of squared offsets.
    sums: Floats

    def __add__(self, other: "Census") -> "Census":
        shifts = np.where((self.counts >= other.counts)[:, None], self.shifts, other.shifts)
        return Census(self.counts + other.counts, shifts, self.sums + other.sums)


@dataclass(frozen=True, eq=False)
class GroupedRows:
    """Rows in memory: all of them, or one partition."""

    sample: Sample
    weights: Floats | None
    #: The group of each row, or -1.
    codes: Ints
    members: Members

    def census(self) -> Census:
        members, vectors = self.members, [*self.sample.design.vectors, self.sample.target()]
        counts, present = members.counts, np.flatnonzero(members.counts)
        steps = (np.arange(_SAMPLE_SIZE) + 0.5) / _SAMPLE_SIZE
        places = members.starts[present, None] + (counts[present, None] * steps).astype(np.intp)
        shifts = np.zeros((len(counts), len(vectors)))
        for place, vector in enumerate(vectors):
            shifts[present, place] = centres_of_samples(vector[members.order[places]])

        def totals(values: Floats) -> Floats:
            return group_sums(self.codes + 1, values, len(counts) + 1)[1:]

        sums, weights, offset = np.zeros((3, len(counts))), self.weights, self.sample.offset
        sums[0] = counts if weights is None else totals(weights)
        if weights is not None:
            sums[1] = totals(np.log(weights))
        if offset is not None:
            sums[2] = totals(offset**2 * (1.0 if weights is None else weights))
        return Census(counts, shifts, sums)

    def stacks(self, chosen: slice, origins: Origins) -> Iterator[tuple[Ints, Floats]]:
        """Some of the chosen groups, and their whitened `[W y]` by group, column and row.

        Zeros pad the shorter groups, and a long one comes in several stacks. If the layout does not
        show the constant, a column of ones stands before y.
        """
        members, target = self.members.of_groups(chosen), self.sample.target()
        n_columns = origins.layout.n_columns
        width = n_columns + 1 + (origins.pattern.constant is None)
        for groups, steps in _batches(members.counts, width):
            counts = members.counts[groups, None]
            rows = members.order[members.starts[groups, None] + np.minimum(steps, counts - 1)]
            stack = np.empty((width, rows.size))
            origins.write(self.sample.design.take(rows.ravel()), groups, stack)
            stack[n_columns:-1] = 1.0
            stack[-1] = (target[rows] - origins.centres[groups, None]).ravel()
            if self.weights is not None:
                stack *= np.sqrt(self.weights[rows.ravel()])
            if counts.min() <= steps[-1]:
                stack[:, (steps >= counts).ravel()] = 0.0
            yield groups, stack.reshape(width, *rows.shape).swapaxes(0, 1)


def _batches(counts: Ints, width: int) -> Iterator[tuple[Ints, Ints]]:
    """Groups of similar size, and which of their rows to take."""
    most_rows = max(_STACK_ENTRIES // width, 4 * width)
    present = np.flatnonzero(counts)
    classes = np.floor(np.log(counts[present]) / np.log(_SIZE_RATIO))
    for size_class in np.unique(classes):
        similar = present[classes == size_class]
        step = max(most_rows // int(counts[similar].max()), 1)
        for start in range(0, len(similar), step):
            groups = similar[start : start + step]
            longest = int(counts[groups].max())
            for first in range(0, longest, most_rows):
                yield groups, np.arange(first, min(first + most_rows, longest))
