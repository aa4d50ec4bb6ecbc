"""Moving numeric vectors to an origin near their data, without changing the model.

linmod computes with working columns W, in which a vector v is replaced by `v - shift` wherever
the model also holds the columns that this subtracts: the constant for a main effect, `a` for
`v:a`. So W spans what X spans, but a date or a year does not cost it any digits. `W = X U`,
which makes the user's coefficients `U` times the working ones.
"""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import linalg

from linmod.design.layout import ColumnBlock, Layout
from linmod.design.vectors import Vectors
from linmod.linalg.doubledouble import DoubleDouble
from linmod.types import Floats, Ints

_SAMPLE_SIZE = 255

#: Columns of a margin, columns that hold the vector, and the weights that link them.
Links = tuple[Ints, Ints, Floats]


# Moves never change either, but are made in thousands, and freezing triples the cost.
@dataclass(slots=True)
class Move:
    """The factor `I - shift * D` of U, where D takes one vector out of every column with it."""

    shift: float
    margins: Ints
    sources: Ints
    weights: Floats

    def lower(self, coefficients: Floats) -> Floats:
        """`D @ coefficients`."""
        lowered = np.zeros_like(coefficients)
        np.add.at(lowered, self.margins, (coefficients[self.sources].T * self.weights).T)
        return lowered

    def lift(self, rows: Floats) -> Floats:
        """`rows @ D`, with exact zeros where entries cancel."""
        terms = (rows[:, self.margins] * self.weights).T
        lifted, sizes = np.zeros(rows.shape[::-1]), np.zeros(rows.shape[::-1])
        np.add.at(lifted, self.sources, terms)
        np.add.at(sizes, self.sources, np.abs(terms))
        return np.where(np.abs(lifted) > 1e-12 * sizes, lifted, 0.0).T


@dataclass(frozen=True)
class Origin:
    """The map between working columns and the user's."""

    shifts: Floats
    #: The first column of each block that is shifted.
    shifted: frozenset[int]
    moves: tuple[Move, ...]
    #: Coefficients that give a column of ones, where the layout alone shows that some do.
    constant: Floats | None

    @cached_property
    def _stages(self) -> list[Move]:
        """The moves, with each run of them that do not affect each other joined into one.

        The shift of each stage is 1, since its weights include the moves' shifts.
        """
        runs: list[list[Move]] = []
        margins: set[int] = set()
        sources: set[int] = set()
        for move in self.moves:
            own_margins, own_sources = move.margins.tolist(), move.sources.tolist()
            if not (runs and sources.isdisjoint(own_margins) and margins.isdisjoint(own_sources)):
                runs.append([])
                margins, sources = set(), set()
            runs[-1].append(move)
            margins.update(own_margins)
            sources.update(own_sources)
        return list(map(_as_one, runs))

    @property
    def keeps_order(self) -> bool:
        """Whether each working column involves only the user's columns up to its own."""
        return all(np.all(move.margins < move.sources) for move in self._stages)

    def moves_of(self, rows: Floats) -> list[Move]:
        """The moves that can change these combinations of the coefficients, in order."""
        margins, owners = self._margins
        is_reached = np.asarray(rows.any(axis=0))[margins]
        return [self.moves[k] for k in dict.fromkeys(owners[is_reached].tolist())]

    @cached_property
    def _margins(self) -> tuple[Ints, Ints]:
        """The margins of all the moves, and the move of each."""
        margins = [move.margins for move in self.moves]
        owners = np.repeat(np.arange(len(margins)), np.array(list(map(len, margins)), dtype=int))
        return np.concatenate([np.arange(0), *margins]), owners

    def shifts_of(self, block: ColumnBlock) -> list[float]:
        if block.columns.item(0) in self.shifted:
            return [self.shifts.item(vector) for vector in block.vectors]
        return [0.0] * len(block.vectors)

    def to_user(self, coefficients: Floats, sign: float = 1.0) -> Floats:
        """`U @ coefficients`. A `sign` of -1 gives the inverse."""
        result = coefficients.copy()
        for move in self._stages:
            change = result[move.sources].T * (sign * move.weights)
            np.subtract.at(result, move.margins, change.T)
        return result

    def error_bound(self, errors: Floats) -> Floats:
        """How far errors of these sizes in working coefficients can move the user's."""
        for move in self._stages:
            unsigned = replace(move, weights=np.abs(move.weights))
            errors = errors + unsigned.lower(errors)
        return errors

    def to_user_exactly(self, coefficients: DoubleDouble) -> DoubleDouble:
        for move in self._stages:
            change = coefficients[move.sources] * move.weights
            coefficients -= change.group_totals(move.margins, len(coefficients.high))
        return coefficients

    def to_working(self, rows: Floats, sign: float = 1.0) -> Floats:
        """`rows @ U`: combinations of the user's coefficients, in terms of the working ones.

        A `sign` of -1 gives the inverse.
        """
        result = np.array(rows.T)
        for move in self._stages:
            change = result[move.margins].T * (sign * move.weights)
            if (move.sources[1:] > move.sources[:-1]).all():
                # Where no column repeats, plain indexing does the same several times as fast.
                result[move.sources] -= change.T
            else:
                np.subtract.at(result, move.sources, change.T)
        return result.T

    def magnitudes(self, lengths: Floats) -> Floats:
        """The size that sets each working column's rounding error, given their lengths.

        Shifting a vector does not remove the error that it had at its own magnitude.
        """
        sizes = lengths.copy()
        for move in self._stages:
            carried = np.abs(move.weights) * lengths[move.margins]
            np.add.at(sizes, move.sources, carried)
        return sizes


def _as_one(moves: Sequence[Move]) -> Move:
    shifts = np.array([move.shift for move in moves]).repeat([len(move.weights) for move in moves])
    return Move(
        1.0,
        np.concatenate([move.margins for move in moves]),
        np.concatenate([move.sources for move in moves]),
        np.concatenate([move.weights for move in moves]) * shifts,
    )


def central_values(vectors: Sequence[Floats]) -> Floats:
    """For each vector a value from its middle, or zero where zero is about as central."""
    if not vectors:
        return np.empty(0)
    reader = Vectors.of(vectors)
    places = reader.places(slice(None, None, max(1, reader.n_rows // _SAMPLE_SIZE)))
    return centres_of_samples(np.array([each[places] for each in reader.stored], dtype=np.float64))


def centres_of_samples(samples: Floats) -> Floats:
    """`central_values` from a row of sampled values for each vector. They are overwritten."""
    middle = samples.shape[1] // 2
    samples.partition(middle, axis=1)
    medians = samples[:, middle].copy()
    with np.errstate(over="ignore"):
        samples -= medians[:, None]
        spreads = np.abs(samples, out=samples).sum(axis=1) / samples.shape[1]
    return np.where(np.abs(medians) > spreads, medians, 0.0)


def choose_shifts(layout: Layout, vectors: Sequence[Floats]) -> Floats:
    shifts = central_values(vectors)
    shifts[erased_by_shifts(layout, vectors, shifts)] = 0.0
    return shifts


def erased_by_shifts(layout: Layout, vectors: Sequence[Floats], shifts: Floats) -> list[int]:
    """A cell with its own slope may hold only values so small that a shift would erase them."""
    return [
        vector
        for vector in {v for block in layout.blocks if block.factors for v in block.vectors}
        if shifts[vector]
        and np.any(((sizes := np.abs(vectors[vector])) > 0) & (sizes < 1e-3 * abs(shifts[vector])))
    ]


def choose_origin(layout: Layout, shifts: Floats, constant: Floats | None = None) -> Origin:
    """Shift every block whose margins are in the model, and are themselves shifted."""
    usable: dict[frozenset[int], list[ColumnBlock]] = defaultdict(list)
    links: dict[int, list[Links]] = defaultdict(list)
    if (ones := _indicator_block([s for s in layout.blocks if not s.vectors])) is not None:
        constant = np.zeros(layout.n_columns)
        constant[ones.columns] = 1.0
    if not shifts.any():
        return Origin(shifts, frozenset(), (), constant)
    in_constant = np.arange(0) if constant is None else constant.nonzero()[0]
    weights = np.empty(0) if constant is None else constant[in_constant]
    for block in sorted(layout.blocks, key=lambda block: len(block.vectors)):
        vectors = frozenset(block.vectors)
        if len(vectors) == 1 and not block.factors and constant is not None:
            if shifts.item(vector := block.vectors[0]):
                sources = block.columns if len(weights) == 1 else block.columns.repeat(len(weights))
                links[vector].append((in_constant, sources, weights))
            usable[vectors].append(block)
            continue
        found = {v: _margin(block, usable[vectors - {v}]) for v in block.vectors if shifts[v]}
        complete = {vector: link for vector, link in found.items() if link is not None}
        if len(complete) == len(found):
            usable[vectors].append(block)
            for vector, link in complete.items():
                links[vector].append(link)
    moves = tuple(Move(shifts.item(vector), *_joined(parts)) for vector, parts in links.items())
    shifted = frozenset(block.columns.item(0) for group in usable.values() for block in group)
    return Origin(shifts, shifted, moves, constant)


def _indicator_block(blocks: list[ColumnBlock]) -> ColumnBlock | None:
    """A block whose columns add up to its bare product of vectors."""
    return next((s for s in blocks if all(coding.is_full for coding in s.codings)), None)


def _joined(parts: Sequence[Links]) -> Links:
    if len(parts) == 1:
        return parts[0]
    margins, sources, weights = map(np.concatenate, zip(*parts, strict=True))
    return margins, sources, weights


def _margin(block: ColumnBlock, candidates: list[ColumnBlock]) -> Links | None:
    """The coding of `block` as a combination of the candidates' codings, if it is one."""
    if not block.factors:
        if (ones := _indicator_block(candidates)) is None:
            return None
        size = len(ones.columns)
        return ones.columns, np.repeat(block.columns, size), np.ones(size)
    for other in candidates:
        if (other.factors, other.codings) == (block.factors, block.codings):
            return other.columns, block.columns, np.ones(len(block.columns))
    within = [other for other in candidates if set(other.factors) <= set(block.factors)]
    if not within:
        return None
    basis = np.hstack([_in_cells_of(block, other) for other in within])
    wanted = _in_cells_of(block, block)
    solution = np.asarray(linalg.lstsq(basis, wanted, lapack_driver="gelsy")[0])
    if np.abs(basis @ solution - wanted).max() > 1e-10 * np.abs(wanted).max():
        return None
    whole = np.round(solution)
    solution = np.where(np.abs(solution - whole) < 1e-11, whole, solution)
    margins, sources = np.nonzero(solution)
    columns = np.concatenate([other.columns for other in within])
    return columns[margins], block.columns[sources], solution[margins, sources]


def _in_cells_of(block: ColumnBlock, other: ColumnBlock) -> Floats:
    values = np.broadcast_to(other.on_grid(block.factors), (*block.shape, len(other.columns)))
    return values.reshape(block.n_cells, -1)
