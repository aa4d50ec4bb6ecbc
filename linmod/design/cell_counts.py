"""The values that the predictors' columns take together, which marginal means average over."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from linmod.design.data.columns import Column, Kind, factorize, kind_of, numbers
from linmod.design.encoder import Encoder
from linmod.types import Floats, Ints

_MOST_ENTRIES = 5_000_000


@dataclass(frozen=True, eq=False)
class Predictor:
    """A column of the data: its few distinct values, or else its mean alone."""

    values: Column
    #: The place in `values` of each cell's, or -1 if it has none. None for a mean.
    codes: Ints | None
    #: Whether the model takes it as a factor, and not as a quantity.
    is_factor: bool = False
    #: For a quantity that enters only through a factor, such as `cut(x, 3)`, each value's level.
    levels: Ints | None = None
    #: For a quantity, its mean and the number of observations that have a value.
    mean: Any = None
    count: float = 0.0

    def at_its_mean(self) -> "Predictor":
        return replace(self, values=pd.Series([self.mean]), codes=None)


def read_predictor(
    encoder: Encoder, name: str, column: Column, codes: Sequence[Ints], frequencies: Floats | None
) -> Predictor:
    """As in R's emmeans, numbers stand at their mean unless they take only two values."""
    as_labels, made = use_as_factor(encoder, name)
    if as_labels or kind_of(column) in (Kind.TEXT, Kind.CATEGORY, Kind.LOGICAL):
        return replace(_distinct(column, factorize(column)[0]), is_factor=True)
    if made is not None:
        factors = [variable.label for variable in encoder.predictors if variable.levels]
        return _distinct(column, codes[factors.index(made)], is_made=True)
    mean, count = _mean(column, frequencies)
    if len(pd.unique(np.asarray(column.array[:100]))) <= 3 and column.nunique() <= 2:
        return replace(_distinct(column, factorize(column)[0]), mean=mean, count=count)
    return Predictor(pd.Series([mean]), None, mean=mean, count=count)


def use_as_factor(encoder: Encoder, name: str) -> tuple[bool, str | None]:
    """Whether a column is turned into levels; and the factor that alone uses it, if one does."""
    users = [variable for variable in encoder.predictors if name in variable.recipe.columns]
    is_made = len(users) == 1 and users[0].levels and users[0].recipe.columns == {name}
    is_made = is_made and users[0].recipe.variable.column_name is None
    as_labels = any(name in variable.recipe.label_columns for variable in users)
    return as_labels, users[0].label if is_made and not as_labels else None


def _mean(column: Column, frequencies: Floats | None) -> tuple[Any, float]:
    if frequencies is None and column.dtype == np.float64:
        with np.errstate(over="ignore", invalid="ignore"):
            if np.isfinite(mean := column.to_numpy().mean()):
                return float(mean), len(column)
    is_present = column.notna().to_numpy()
    if not is_present.any():
        return np.nan, 0.0
    column = column[is_present]
    frequencies = None if frequencies is None else frequencies[is_present]
    count = len(column) if frequencies is None else float(frequencies.sum())
    if kind_of(column) is Kind.NUMBER:
        return float(np.average(numbers(column), weights=frequencies)), count
    days = np.average(numbers(column - column.iloc[0]), weights=frequencies)
    return column.iloc[0] + pd.Timedelta(days=days), count


def _distinct(column: Column, codes: Ints, *, is_made: bool = False) -> Predictor:
    """One value for each code that is in use."""
    firsts = np.full(int(codes.max(initial=-1)) + 2, -1)
    firsts[codes[::-1]] = np.arange(len(codes))[::-1]
    used = np.flatnonzero(firsts[:-1] >= 0)
    places = np.full(len(firsts), -1, dtype=np.int32)
    places[used] = np.arange(len(used))
    values = column.take(firsts[used]).reset_index(drop=True)
    return Predictor(values, places[codes], levels=used if is_made else None)


@dataclass(frozen=True, eq=False)
class CellCounts:
    """Cells, each a combination of values that some observations have. A row can be a cell."""

    predictors: Mapping[str, Predictor]
    #: The number of observations in each cell.
    counts: Floats
    #: False once there are only enough cells to show the levels, and which factors are nested.
    is_whole: bool = True

    @property
    def codes(self) -> dict[str, Ints]:
        return {name: p.codes for name, p in self.predictors.items() if p.codes is not None}

    def take(self, cells: Ints, counts: Floats) -> "CellCounts":
        predictors = {
            name: p if p.codes is None else replace(p, codes=p.codes[cells])
            for name, p in self.predictors.items()
        }
        return CellCounts(predictors, counts, self.is_whole)

    def condensed(self) -> "CellCounts":
        """Equal cells as one."""
        if not self.codes:
            return replace(self, counts=self.counts.sum(keepdims=True, dtype=np.float64))
        groups, size = np.zeros(len(self.counts), dtype=np.int64), 1
        for codes in self.codes.values():
            width = int(codes.max()) + 2
            if size * width > 2**62:
                groups, size = pd.factorize(groups)[0], len(groups)
            groups, size = groups * width + codes + 1, size * width
        groups = pd.factorize(groups)[0]
        members = np.empty(int(groups.max()) + 1, dtype=np.intp)
        members[groups] = np.arange(len(groups))
        merged = self.take(members, np.bincount(groups, self.counts).astype(np.float64))
        is_large = len(members) * len(self.codes) > _MOST_ENTRIES
        return merged._thinned() if is_large else merged

    def _thinned(self) -> "CellCounts":
        """A cell for each level and, for each pair of factors, one that disproves their nesting."""
        matrix = np.column_stack(list(self.codes.values()))
        kept = np.zeros(len(matrix), dtype=bool)
        for child in matrix.T:
            firsts = np.zeros(int(child.max()) + 2, dtype=np.intp)
            firsts[child[::-1]] = np.arange(len(child))[::-1]
            kept[firsts] = True
            early = firsts[child[:1000]]
            differs = matrix[:1000] != matrix[early]
            kept[differs.argmax(axis=0)] = True
            for parent in matrix.T[~differs.any(axis=0)]:
                kept[(parent != parent[firsts[child]]).argmax()] = True
        cells = np.flatnonzero(kept)
        return replace(self.take(cells, self.counts[cells]), is_whole=False)

    def by_family(self) -> "CellCounts":
        """Each family of nested factors in cells of its own, which tell nothing of the others."""
        families = nested_families(self.codes)[0]
        if len(families) < 2:
            return self
        parts = [
            CellCounts({name: self.predictors[name] for name in family}, self.counts).condensed()
            for family in families
        ]
        predictors = dict(self.predictors)
        for name in self.codes:
            codes = [part.codes.get(name, np.full(len(part.counts), -1)) for part in parts]
            predictors[name] = replace(predictors[name], codes=np.concatenate(codes))
        counts = np.concatenate([part.counts for part in parts])
        return CellCounts(predictors, counts, is_whole=False)

    def __add__(self, other: "CellCounts") -> "CellCounts":
        predictors = {
            name: _joined(own, other.predictors[name]) for name, own in self.predictors.items()
        }
        counts = np.append(self.counts, other.counts)
        return CellCounts(predictors, counts, self.is_whole and other.is_whole).condensed()


def _joined(first: Predictor, second: Predictor) -> Predictor:
    """A column in the cells of two tables of counts, one after the other."""
    count = first.count + second.count
    mean = first.mean if first.count else second.mean
    if first.count and second.count:
        mean = first.mean + (second.mean - first.mean) * (second.count / count)
    joined = replace(first, mean=mean, count=count)
    if first.codes is None or second.codes is None:
        return joined.at_its_mean()
    filled = [part.values for part in (first, second) if len(part.values)]
    values = pd.concat(filled or [first.values], ignore_index=True)
    if first.levels is not None and second.levels is not None:
        distinct = _distinct(values, np.append(first.levels, second.levels), is_made=True)
    else:
        distinct = _distinct(values, factorize(values)[0])
    if len(distinct.values) > 2 and not first.is_factor and first.levels is None:
        return joined.at_its_mean()
    assert distinct.codes is not None
    places = np.split(distinct.codes, [len(first.values)])
    codes = [np.append(p, -1)[c] for p, c in zip(places, (first.codes, second.codes), strict=True)]
    return replace(
        joined, values=distinct.values, codes=np.concatenate(codes), levels=distinct.levels
    )


def nested_families(factors: Mapping[str, Ints]) -> tuple[list[list[str]], dict[str, set[str]]]:
    """Groups of factors linked by nesting, and the factors that each is nested in."""
    parents: dict[str, set[str]] = {name: set() for name in factors}
    families = [[name] for name in factors]
    for child, inner in factors.items():
        for parent, outer in factors.items():
            if child == parent or child in parents[parent]:
                continue
            both = (inner >= 0) & (outer >= 0)
            parent_of = np.zeros(int(inner.max()) + 1, dtype=np.intp)
            parent_of[inner[both]] = outer[both]
            is_telling = inner.max() > 0 and both.any()
            if is_telling and np.array_equal(parent_of[inner[both]], outer[both]):
                parents[child].add(parent)
                linked = [f for f in families if child in f or parent in f]
                families = [f for f in families if f not in linked]
                families.append([name for family in linked for name in family])
    return families, parents
