"""The matrix D of the absorbed terms' columns, held as a code and a value for each row."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import accumulate, combinations

import numpy as np
from scipy import sparse

from linmod.types import EPSILON, Floats, Ints


@dataclass(frozen=True, eq=False)
class Grouping:
    """An absorbed term on some rows: each row's level, and the variables with a slope in each."""

    codes: Ints
    n_levels: int
    slopes: tuple[Floats, ...] = ()


@dataclass(frozen=True, eq=False)
class Slope:
    """How a variable is made orthogonal, within each level, to its term's earlier columns."""

    #: What it is divided by first.
    unit: float
    #: By round, earlier column and level: the multiple of that column which is taken off.
    multiples: Floats

    def applied(self, variable: Floats, codes: Ints, earlier: Sequence[Floats | None]) -> Floats:
        values = variable / self.unit
        for each_round in self.multiples:
            for multiples, column in zip(each_round, earlier, strict=True):
                values -= _scaled(multiples[codes], column)
        return values


@dataclass(frozen=True, eq=False)
class TermCoding:
    """A term's columns in D: an indicator for each level, and then a run for each slope."""

    start: int
    n_levels: int
    slopes: tuple[Slope, ...] = ()

    @property
    def stop(self) -> int:
        return self.start + self.n_levels * (1 + len(self.slopes))

    @property
    def indicators(self) -> slice:
        return slice(self.start, self.start + self.n_levels)

    def user_coefficients(self, coefficients: Floats) -> Floats:
        """From those of all D: the intercepts, and a further row for each variable's slopes."""
        own = coefficients[self.start : self.stop].reshape(-1, self.n_levels).copy()
        for place, slope in reversed(list(enumerate(self.slopes, start=1))):
            own[:place] -= own[place] * slope.multiples.sum(axis=0)
            own[place] /= slope.unit
        return own


@dataclass(frozen=True, eq=False)
class Run:
    """Adjacent columns of D, in exactly one of which each row has its entry."""

    columns: slice
    codes: Ints
    #: None stands for ones.
    values: Floats | None

    @property
    def width(self) -> int:
        return int(self.columns.stop - self.columns.start)


@dataclass(frozen=True, eq=False)
class Dummies:
    """The columns of one term are orthogonal in the fitted rows. The widest term's come first."""

    #: In the order of the formula.
    terms: tuple[TermCoding, ...]
    runs: tuple[Run, ...]

    @classmethod
    def learnt(cls, groupings: Sequence[Grouping], weights: Floats | None) -> "Dummies":
        widths = [each.n_levels * (1 + len(each.slopes)) for each in groupings]
        order = sorted(range(len(widths)), key=lambda place: -widths[place])
        starts = dict(zip(order, accumulate((widths[k] for k in order), initial=0), strict=False))
        terms, runs = [], []
        for place, grouping in enumerate(groupings):
            slopes, columns = _orthogonal_slopes(grouping, weights)
            terms.append(TermCoding(starts[place], grouping.n_levels, slopes))
            runs += _runs(terms[-1], grouping.codes, columns)
        return cls(tuple(terms), tuple(sorted(runs, key=lambda run: run.columns.start)))

    @classmethod
    def coded(cls, terms: tuple[TermCoding, ...], groupings: Sequence[Grouping]) -> "Dummies":
        """Other rows, in the columns that were learnt from the fitted ones."""
        runs = []
        for term, grouping in zip(terms, groupings, strict=True):
            columns: list[Floats | None] = [None]
            for slope, variable in zip(term.slopes, grouping.slopes, strict=True):
                columns.append(slope.applied(variable, grouping.codes, columns))
            runs += _runs(term, grouping.codes, columns)
        return cls(terms, tuple(sorted(runs, key=lambda run: run.columns.start)))

    @property
    def n_rows(self) -> int:
        return len(self.runs[0].codes)

    @property
    def n_columns(self) -> int:
        return int(self.runs[-1].columns.stop)

    def subtract(self, coefficients: Floats, values: Floats) -> None:
        """Take `D @ coefficients` off a vector, in place."""
        for run in self.runs:
            own = np.ascontiguousarray(coefficients[run.columns])
            values -= _scaled(own.take(run.codes, mode="clip"), run.values)

    def transposed_times(self, values: Floats) -> Floats:
        """`D.T @ values`, for a vector."""
        sums = [np.bincount(r.codes, _scaled(values, r.values), r.width) for r in self.runs]
        return np.concatenate(sums, dtype=np.float64)

    def matrix(self) -> sparse.csr_array:
        ones = np.ones(self.n_rows)
        values = np.column_stack([_scaled(ones, run.values) for run in self.runs])
        columns = np.column_stack([run.codes + run.columns.start for run in self.runs])
        entries = values.ravel(), columns.ravel(), np.arange(self.n_rows + 1) * len(self.runs)
        return sparse.csr_array(entries, (self.n_rows, self.n_columns))

    def cross_product(self, weights: Floats | None) -> tuple[Floats, sparse.csr_array]:
        """The diagonal of `D'WD`, and the part above it."""
        masses = np.ones(self.n_rows) if weights is None else weights
        squares = [
            np.bincount(r.codes, _scaled(_scaled(masses, r.values), r.values), r.width)
            for r in self.runs
        ]
        size = self.n_columns
        upper = sparse.csr_array((size, size))
        for first, second in combinations(self.runs, 2):
            if first.codes is not second.codes:
                places = [np.add(r.codes, r.columns.start, dtype=np.int32) for r in (first, second)]
                values = _scaled(_scaled(masses, first.values), second.values)
                pair = sparse.csr_array((values, (places[0], places[1])), (size, size))
                upper = upper + pair if upper.nnz else pair
        return np.concatenate(squares, dtype=np.float64), upper


def _scaled(values: Floats, by: Floats | None) -> Floats:
    return values if by is None else values * by


def _runs(term: TermCoding, codes: Ints, columns: Sequence[Floats | None]) -> list[Run]:
    starts = range(term.start, term.stop, term.n_levels)
    # The runs of one term share their codes, and no other term's do.
    codes = np.asarray(codes, dtype=np.intp).view()
    return [
        Run(slice(start, start + term.n_levels), codes, values)
        for start, values in zip(starts, columns, strict=True)
    ]


def _orthogonal_slopes(
    grouping: Grouping, weights: Floats | None
) -> tuple[tuple[Slope, ...], list[Floats | None]]:
    """With the values of each run. A variable that adds nothing to a level is zero there."""
    codes, n_levels = grouping.codes, grouping.n_levels

    def sums(values: Floats) -> Floats:
        return np.asarray(np.bincount(codes, _scaled(values, weights), n_levels), dtype=np.float64)

    slopes: list[Slope] = []
    columns: list[Floats | None] = [None]
    for variable in grouping.slopes:
        # Dividing by a power of two loses no digits.
        unit = float(2.0 ** np.frexp(np.ptp(variable) or np.abs(variable).max())[1])
        values, multiples = variable / unit, np.zeros((2, len(columns), n_levels))
        noise = 16 * EPSILON * np.sqrt(sums(values**2))
        squares = [sums(_scaled(_scaled(np.ones(len(codes)), c), c)) for c in columns]
        # The second round takes off what rounding left of the first.
        for each_round in multiples:
            for place, (found, column) in enumerate(zip(each_round, columns, strict=True)):
                own = squares[place]
                np.divide(sums(_scaled(values, column)), own, found, where=own > 0)
                values -= _scaled(found[codes], column)
                noise += 1e-12 * np.abs(found) * np.sqrt(own) * bool(place)
        values *= (np.sqrt(sums(values**2)) > noise)[codes]
        slopes.append(Slope(unit, multiples))
        columns.append(values)
    return tuple(slopes), columns


def without_singletons(factors: Sequence[Ints], frequencies: Floats | None) -> Ints | None:
    """The rows left once no level has a single observation; None if that is all of them."""
    kept = None
    while True:
        alone = [(codes, np.bincount(codes, frequencies) == 1) for codes in factors]
        masks = [is_alone[codes] for codes, is_alone in alone if is_alone.any()]
        if not masks:
            return kept
        rows = np.flatnonzero(~np.any(masks, axis=0))
        kept, factors = rows if kept is None else kept[rows], [codes[rows] for codes in factors]
        frequencies = None if frequencies is None else frequencies[rows]
