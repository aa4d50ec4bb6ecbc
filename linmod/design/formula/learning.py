"""What transforms and factors learn from: the rows at hand, or a summary of all partitions.

A variable's evaluation asks its questions in a fixed order. In a partition they are answered from
the summaries of earlier passes, and the evaluation stops at the first that has no answer yet.
"""

from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from itertools import islice
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from scipy import linalg

from linmod.design.data.columns import Column, Kind, factorize, kind_of, recode
from linmod.design.limits import MAX_CELLS
from linmod.errors import DataError, FormulaError, LinmodError, listing
from linmod.linalg.triangle import norm
from linmod.types import Floats, Ints


@dataclass(frozen=True, eq=False)
class Distribution:
    """The points `origin + offsets`, each counted some number of times."""

    offsets: Floats
    #: None for the rows themselves, each counted once.
    counts: Floats | None = None
    origin: float = 0.0
    #: The least and greatest values, where the points are not values of the column.
    ends: tuple[float, float] | None = None

    @property
    def count(self) -> float:
        return len(self.offsets) if self.counts is None else float(np.round(self.counts.sum()))

    @property
    def limits(self) -> tuple[float, float]:
        return self.ends or (float(self.offsets.min()), float(self.offsets.max()))

    @property
    def mean(self) -> float:
        first = self.offsets[0]
        return float(self.origin + (first + np.average(self.offsets - first, weights=self.counts)))

    def distance_from(self, point: float) -> float:
        """The root of the sum of squared differences."""
        differences = self.offsets - (point - self.origin)
        return norm(differences if self.counts is None else differences * np.sqrt(self.counts))

    def has_more_distinct_values_than(self, count: int) -> bool:
        values = self.offsets
        return len(pd.unique(values[:1000])) > count or len(pd.unique(values)) > count

    def recurrence(self, centre: float, degree: int) -> Floats:
        """Arnoldi's recurrence for the orthonormal polynomials in `value - centre`."""
        centred, recurrence = self.offsets - (centre - self.origin), np.zeros((degree + 1, degree))
        basis = np.empty((degree + 1, len(centred)))
        basis[0] = np.sqrt((1 if self.counts is None else self.counts) / self.count)
        for power in range(degree):
            raised = centred * basis[power]
            for _ in range(2):
                overlap = basis[: power + 1] @ raised
                raised -= overlap @ basis[: power + 1]
                recurrence[: power + 1, power] += overlap
            recurrence[power + 1, power] = norm(raised)
            basis[power + 1] = raised / (recurrence[power + 1, power] or 1.0)
        return recurrence

    def condensed(self, size: int) -> "Distribution":
        """At most `size` points with the same moments up to `2 size - 1`: Gauss's quadrature."""
        if not self.has_more_distinct_values_than(size):
            codes, values = pd.factorize(self.offsets)
            counts = np.bincount(codes, self.counts).astype(np.float64)
            return Distribution(np.asarray(values), counts, self.origin, self.ends)
        centre = self.mean
        recurrence = self.recurrence(centre, size)
        nodes, vectors = linalg.eigh_tridiagonal(np.diag(recurrence), np.diag(recurrence, -1)[:-1])
        return Distribution(
            np.asarray(nodes, np.float64), self.count * vectors[0] ** 2, centre, self.limits
        )

    def __add__(self, other: "Distribution") -> "Distribution":
        if not (len(self.offsets) and len(other.offsets)):
            return self if len(self.offsets) else other
        assert self.counts is not None and other.counts is not None
        origin, limits = (self if self.ends else other).origin, (*self.limits, *other.limits)
        return Distribution(
            np.concatenate([part.offsets + (part.origin - origin) for part in (self, other)]),
            np.append(self.counts, other.counts),
            origin,
            (min(limits), max(limits)) if self.ends or other.ends else None,
        )


@dataclass(frozen=True)
class Moments:
    distribution: Distribution
    #: How many points are kept.
    size: int

    def __add__(self, other: "Moments") -> "Moments":
        return Moments((self.distribution + other.distribution).condensed(self.size), self.size)


@dataclass(frozen=True)
class LevelCounts:
    """How many rows have each level. Past the limit on levels, it keeps only enough to say so."""

    counts: dict[Any, int]
    #: Whether the levels keep their order, as categories that are the same everywhere do.
    is_declared: bool

    def __add__(self, other: "LevelCounts") -> "LevelCounts":
        counts = Counter(self.counts)
        counts.update(other.counts)
        is_declared = self.is_declared and list(self.counts) == list(other.counts)
        return LevelCounts(dict(islice(counts.items(), MAX_CELLS + 1)), is_declared)

    @property
    def levels(self) -> list[Any]:
        return list(self.counts) if self.is_declared else sorted(self.counts, key=_sorting_key)


def _sorting_key(level: Any) -> tuple[bool, Any]:
    return isinstance(level, str), level


ColumnSummary: TypeAlias = Moments | LevelCounts


@dataclass
class _Answers:
    """The column summaries for one evaluation of one variable in one partition."""

    known: Iterator[ColumnSummary]
    frequencies: Floats | None
    #: This partition's part of the first answer that was lacking.
    wanted: ColumnSummary | None = None

    def stop_for(self, wanted: ColumnSummary) -> FormulaError:
        self.wanted = wanted
        return FormulaError("it depends on all the rows together")


_SUMMARIES: ContextVar[_Answers | None] = ContextVar("summaries", default=None)


@contextmanager
def answering(known: Sequence[ColumnSummary], frequencies: Floats | None) -> Iterator[_Answers]:
    """For evaluating in a partition. The block ends early if an answer is `wanted`."""
    token = _SUMMARIES.set(answers := _Answers(iter(known), frequencies))
    try:
        yield answers
    except LinmodError:
        if answers.wanted is None:
            raise
    finally:
        _SUMMARIES.reset(token)


def is_in_partition() -> bool:
    return _SUMMARIES.get() is not None


def distribution_of(values: Floats, degree: int) -> Distribution:
    """The finite values' distribution, exact in range and in moments up to `2 degree + 1`."""
    is_finite, summaries = np.isfinite(values), _SUMMARIES.get()
    if summaries is None:
        return Distribution(values[is_finite])
    if (summary := next(summaries.known, None)) is None:
        counts = None if summaries.frequencies is None else summaries.frequencies[is_finite]
        own = Distribution(values[is_finite], counts).condensed(degree + 1)
        raise summaries.stop_for(Moments(own, degree + 1))
    assert isinstance(summary, Moments)
    return summary.distribution


def levels_of(column: Column) -> tuple[Ints, list[Any], Ints | None]:
    """As `factorize`, with the count of each level where the codes alone do not give it."""
    codes, levels = factorize(column)
    if (summaries := _SUMMARIES.get()) is None:
        return codes, levels, None
    if (summary := next(summaries.known, None)) is None:
        counts = np.bincount(codes[codes >= 0], minlength=len(levels))[: MAX_CELLS + 1].tolist()
        own = dict(zip(levels, counts, strict=False))
        raise summaries.stop_for(LevelCounts(own, kind_of(column) is Kind.CATEGORY))
    assert isinstance(summary, LevelCounts)
    known = summary.levels
    counts = [summary.counts[level] for level in known]
    if len(known) > MAX_CELLS:
        return np.zeros_like(codes), known, np.array(counts)
    return codes_among(codes, levels, known, str(column.name)), known, np.array(counts)


def codes_among(codes: Ints, levels: list[Any], known: list[Any], name: str) -> Ints:
    """A partition's codes, for the levels that an earlier pass found in all the data."""
    if levels == known:
        return codes
    places = pd.Index(known, dtype=object).get_indexer(pd.Index(levels, dtype=object))
    found = recode(codes, places)
    if (is_new := (found < 0) & (codes >= 0)).any():
        raise DataError(
            f"{name} has the level {listing(levels[code] for code in np.unique(codes[is_new]))}, "
            "which an earlier pass over the data did not find. The source must give the same rows "
            "each time that it is read, and a row's level must not depend on the other rows."
        )
    return found
