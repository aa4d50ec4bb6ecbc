"""Curves held by their values at knots: joined by straight lines, or by a natural cubic spline."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from linmod.smoothers.points import blocks
from linmod.types import Floats, Ints


@dataclass(frozen=True, eq=False)
class Basis:
    """The coefficients are each knot's value and, for a spline, its second derivative.

    Derivatives are on a scale where the knots span 1. Curves go on straight beyond the ends.
    """

    knots: Floats
    is_cubic: bool

    @property
    def per_knot(self) -> int:
        return 1 + self.is_cubic

    @property
    def size(self) -> int:
        return self.per_knot * len(self.knots)

    @property
    def gaps(self) -> Floats:
        return np.asarray(np.diff(self.knots) / (self.knots[-1] - self.knots[0]))

    @property
    def lines(self) -> Floats:
        """The coefficients of a constant and of a straight line, a column apiece."""
        knots, lines = self.knots, np.zeros((self.size, 2))
        lines[:: self.per_knot, 0] = 1.0
        lines[:: self.per_knot, 1] = (knots - knots[len(knots) // 2]) / (knots[-1] - knots[0])
        return lines

    def at(self, x: Floats) -> "BasisRows":
        knots = self.knots
        pieces = np.empty(len(x), dtype=np.intp)
        # Searches among many knots are far quicker in order.
        order = np.argsort(x) if len(knots) > 2000 else slice(None)
        pieces[order] = np.searchsorted(knots[1:-1], x[order], side="right")
        entries = np.empty((2 * self.per_knot, len(x)))
        left, right = entries[0], entries[self.per_knot]
        np.divide(x - knots[pieces], np.diff(knots)[pieces], out=right)
        np.subtract(1.0, right, out=left)
        if self.is_cubic:
            # Beyond an end only the inner knot has curvature, and its cubic gives way to a tangent.
            factor = (self.gaps**2 / 6)[pieces]
            for share, out in ((left, entries[1]), (right, entries[3])):
                inside = np.clip(share, 0.0, 1.0)
                np.multiply(inside * inside * inside - share, factor, out=out)
        return BasisRows(self, pieces, entries)

    def slopes_at(self, x: Floats) -> sparse.csr_array:
        """The derivative of B in x. Where straight lines meet, it is the mean of their slopes."""
        knots, halves = self.knots, []
        for side in ("left", "right"):
            pieces = np.searchsorted(knots[1:-1], x, side=side)
            widths = np.diff(knots)[pieces]
            right, entries = (x - knots[pieces]) / widths, []
            for share, sign in ((1 - right, -1), (right, 1)):
                entries.append(sign / widths)
                if self.is_cubic:
                    bend = 3 * np.clip(share, 0.0, 1.0) ** 2 - 1
                    entries.append(sign / widths * bend * (self.gaps**2 / 6)[pieces])
            halves.append(BasisRows(self, pieces, np.array(entries) / 2).matrix)
        return sparse.csr_array(halves[0] + halves[1])

    def curve(self, coefficients: Floats, x: Floats) -> Floats:
        values = np.empty(len(x))
        for rows in blocks(len(x)):
            values[rows] = self.at(x[rows]).times(coefficients)
        return values


@dataclass(frozen=True, eq=False)
class BasisRows:
    """The matrix B that takes coefficients to values at some points."""

    basis: Basis
    #: The interval between knots that each point lies in.
    pieces: Ints
    #: The entries of B for the coefficients of that interval's two knots, a row apiece.
    entries: Floats

    @property
    def n_pieces(self) -> int:
        return len(self.basis.knots) - 1

    def take(self, rows: slice) -> "BasisRows":
        return BasisRows(self.basis, self.pieces[rows], self.entries[:, rows])

    def columns(self, place: int) -> slice:
        """The coefficient that one row of `entries` belongs to, for each interval."""
        step = self.basis.per_knot
        return slice(place, place + step * self.n_pieces, step)

    @property
    def matrix(self) -> sparse.csr_array:
        width, length = self.entries.shape
        columns = self.pieces[:, None] * self.basis.per_knot + np.arange(width)
        pointers = np.arange(length + 1) * width
        shape = length, self.basis.size
        return sparse.csr_array((self.entries.T.ravel(), columns.ravel(), pointers), shape)

    def times(self, coefficients: Floats) -> Floats:
        """`B @ coefficients`, for a vector."""
        values = np.zeros(len(self.pieces))
        for place, entry in enumerate(self.entries):
            values += entry * coefficients[self.columns(place)][self.pieces]
        return values

    def totals(self, values: Floats | None) -> Floats:
        """`B.T @ values`; None stands for ones."""
        totals = np.zeros(self.basis.size)
        for rows in blocks(len(self.pieces), max(65_000, self.n_pieces)):
            for place, entry in enumerate(self.entries[:, rows]):
                terms = entry if values is None else entry * values[rows]
                totals[self.columns(place)] += np.bincount(self.pieces[rows], terms, self.n_pieces)
        return totals

    def gram(self, weights: Floats) -> Floats:
        """`B.T @ diag(weights) @ B`."""
        upper = np.zeros((self.basis.size,) * 2)
        starts = self.basis.per_knot * np.arange(self.n_pieces)
        for rows in blocks(len(weights)):
            part = self.take(rows)
            for first, weighted in enumerate(part.entries * weights[rows]):
                for second in range(first, len(part.entries)):
                    sums = np.bincount(part.pieces, weighted * part.entries[second], self.n_pieces)
                    upper[starts + first, starts + second] += sums
        return upper + np.triu(upper, 1).T

    def cross(self, other: "BasisRows", weights: Floats) -> Floats:
        """`B.T @ diag(weights)` times another basis at the same rows."""
        product = np.zeros((self.basis.size, other.basis.size))
        shape = self.n_pieces, other.n_pieces
        for rows in blocks(len(weights)):
            cells = self.pieces[rows] * other.n_pieces + other.pieces[rows]
            for first, weighted in enumerate(self.entries[:, rows] * weights[rows]):
                for second, entry in enumerate(other.entries[:, rows]):
                    sums = np.bincount(cells, weighted * entry, shape[0] * shape[1])
                    product[self.columns(first), other.columns(second)] += sums.reshape(shape)
        return product
