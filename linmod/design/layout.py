"""The columns of a design, described without any rows."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, reduce

import numpy as np
from scipy import sparse

from linmod.types import Floats, Ints

# Up to this many columns, writing out a factor's columns is quicker than using its codes.
_NARROW = 12


@dataclass(frozen=True, eq=False)
class Coding:
    """How the levels of a factor become columns."""

    #: A row for each level.
    matrix: sparse.csr_array
    #: What each column adds to the factor's label, such as "[T.b]".
    suffixes: tuple[str, ...]
    #: Whether there is an indicator for every level, and so the constant is spanned.
    is_full: bool = False

    @classmethod
    def full(cls, levels: Sequence[object]) -> "Coding":
        identity = sparse.csr_array(sparse.identity(len(levels), format="csr"))
        return cls(identity, tuple(f"[{level}]" for level in levels), is_full=True)


# Blocks and terms never change either, but are made in thousands, and freezing triples the cost.
@dataclass(eq=False)
class ColumnBlock:
    """Columns that are one product of numeric vectors times the coding of some factors.

    A cell is a combination of the factors' levels. In cells and in columns the first factor
    varies fastest.
    """

    vectors: tuple[int, ...]
    factors: tuple[int, ...]
    codings: tuple[Coding, ...]
    columns: Ints

    @cached_property
    def matrix(self) -> sparse.csr_array:
        """The value of each column in each cell."""
        if not self.codings:
            return sparse.csr_array(np.ones((1, 1)))
        return reduce(
            lambda fast, slow: sparse.csr_array(sparse.kron(slow, fast, format="csr")),
            [coding.matrix for coding in self.codings],
        )

    @cached_property
    def table(self) -> Floats:
        """`matrix`, dense and transposed; for narrow blocks."""
        return np.ascontiguousarray(self.matrix.toarray().T)

    @property
    def shape(self) -> tuple[int, ...]:
        """The number of levels of each factor."""
        return tuple(coding.matrix.shape[0] for coding in self.codings)

    @property
    def n_cells(self) -> int:
        return math.prod(self.shape)

    @property
    def is_wide(self) -> bool:
        return len(self.columns) > _NARROW

    def on_grid(self, factors: Sequence[int]) -> Floats:
        """`matrix` with an axis for each of `factors`, and a last one for the columns.

        An axis has length 1 where the block does not depend on that factor.
        """
        values = self.matrix.toarray().reshape((*self.shape, len(self.columns)), order="F")
        return spread_axes(values, self.factors, factors)


def spread_axes(values: Floats, own: Sequence[int], factors: Sequence[int]) -> Floats:
    """Rearrange leading axes, one for each factor in `own`, to broadcast over `factors`."""
    order = [own.index(factor) for factor in factors if factor in own]
    absent = tuple(axis for axis, factor in enumerate(factors) if factor not in own)
    return np.expand_dims(values.transpose(*order, *range(len(own), values.ndim)), absent)


@dataclass(eq=False)
class TermColumns:
    """A term of the model and the columns that stand for it."""

    label: str
    variables: frozenset[str]
    blocks: tuple[ColumnBlock, ...]

    @cached_property
    def columns(self) -> Ints:
        return np.sort(np.concatenate([np.arange(0), *(block.columns for block in self.blocks)]))


@dataclass(frozen=True, eq=False)
class AbsorbedColumns:
    """A term after the bar. The design holds its factors and vectors, but has no column for it."""

    factor_labels: tuple[str, ...]
    factors: tuple[int, ...]
    #: The number of levels of each factor.
    shape: tuple[int, ...]
    #: For several factors, the flat places of the combinations that have rows, in order.
    cells: Ints | None = None
    #: The variables that have a slope in each level.
    slope_labels: tuple[str, ...] = ()
    vectors: tuple[int, ...] = ()

    @property
    def n_levels(self) -> int:
        return self.shape[0] if self.cells is None else len(self.cells)

    @property
    def label(self) -> str:
        slopes = f"[{', '.join(self.slope_labels)}]" if self.vectors else ""
        return ":".join(self.factor_labels) + slopes


@dataclass(frozen=True, eq=False)
class Layout:
    """Names, terms and column blocks of a design."""

    names: tuple[str, ...]
    #: The terms in order, without the intercept.
    terms: tuple[TermColumns, ...]
    intercept: ColumnBlock | None
    #: Where the columns came ready made from formulaic: the same columns, by their factors.
    coded: "Layout | None" = None
    absorbed: tuple[AbsorbedColumns, ...] = ()

    @cached_property
    def blocks(self) -> tuple[ColumnBlock, ...]:
        leading = () if self.intercept is None else (self.intercept,)
        return (*leading, *(block for term in self.terms for block in term.blocks))

    @cached_property
    def wide(self) -> list[ColumnBlock]:
        return [block for block in self.blocks if block.is_wide]

    @property
    def n_columns(self) -> int:
        return len(self.names)

    def with_last_constant(self) -> "Layout":
        """This layout, which has no intercept, with a column of ones after its last."""
        return Layout((*self.names, "constant"), self.terms, constant_block(self.n_columns))


def constant_block(column: int) -> ColumnBlock:
    return ColumnBlock((), (), (), np.array([column]))
