"""The numeric vectors of a design, read from the data as they are stored."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, overload

import numpy as np
from numpy.typing import NDArray

from linmod.types import Floats, Ints


@dataclass(frozen=True, eq=False)
class Vectors(Sequence[Floats]):
    """Float64 vectors on the rows in use.

    Rows are picked and types are converted on each reading, so that no copy of the whole is held.
    """

    #: Arrays of any real type, which may have rows that are not in use.
    stored: Sequence[NDArray[Any]]
    #: The places in them of the rows in use; None for all.
    positions: Ints | None = None

    @classmethod
    def of(cls, vectors: Sequence[Floats]) -> "Vectors":
        return vectors if isinstance(vectors, Vectors) else cls(vectors)

    def __len__(self) -> int:
        return len(self.stored)

    @property
    def n_rows(self) -> int:
        return len(self.stored[0] if self.positions is None else self.positions)

    @overload
    def __getitem__(self, place: int) -> Floats: ...

    @overload
    def __getitem__(self, place: slice) -> "Vectors": ...

    def __getitem__(self, place: int | slice) -> "Floats | Vectors":
        if isinstance(place, slice):
            return Vectors(self.stored[place], self.positions)
        whole = self.stored[place]
        return np.asarray(whole if self.positions is None else whole[self.positions], np.float64)

    def places(self, rows: Ints | slice) -> Ints | slice:
        """Where some of the rows in use are stored."""
        return rows if self.positions is None else self.positions[rows]

    def read(self, place: int, rows: Ints | slice) -> Floats:
        return np.asarray(self.stored[place][self.places(rows)], np.float64)

    def write(self, place: int, rows: slice, shift: float, out: Floats) -> None:
        """Fill `out` with some rows of a vector, less a shift."""
        stored, places = self.stored[place], self.places(rows)
        if isinstance(places, slice) or stored.dtype != out.dtype or not stored.flags.c_contiguous:
            out[:] = stored[places]
        else:
            # This is quicker than indexing, but would first copy the whole of a strided array.
            stored.take(places, out=out, mode="clip")
        if shift:
            out -= shift

    def take(self, rows: Ints | slice) -> "Vectors":
        """A slice copies nothing."""
        if isinstance(rows, slice) and self.positions is not None:
            return Vectors(self.stored, self.positions[rows])
        places = self.places(rows)
        return Vectors([vector[places] for vector in self.stored])
