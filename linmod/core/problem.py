"""A least-squares problem, and its rows in blocks."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from typing import TypeVar

import numpy as np

from linmod.core.absorbed import Absorbed
from linmod.design.matrix import Design, Panel
from linmod.design.origin import central_values
from linmod.design.sample import Sample
from linmod.design.store import InMemory, InPartitions, Part, RowStore
from linmod.design.whitening import Whitener
from linmod.errors import InferenceError
from linmod.linalg.triangle import norm
from linmod.memory import require_matrices
from linmod.types import Floats, Ints

T = TypeVar("T")


@dataclass(frozen=True, eq=False)
class Problem:
    """Minimize the whitened length of `(target - centre) - W @ coefficients`."""

    design: Design
    #: The response less any offset.
    target: Floats
    #: Taken off the target, which is possible where the model spans the constant.
    centre: float
    whitener: Whitener
    #: The whitened length of the offset, which adds to the rounding of the target.
    offset_size: float = 0.0
    store: RowStore = field(default_factory=InMemory)
    #: The effects that were swept out of the design and the target.
    absorbed: Absorbed | None = None

    @classmethod
    def of(cls, sample: Sample, whitener: Whitener) -> "Problem":
        """Whatever does not allow for absorbed effects comes here, and is turned away."""
        if sample.design.layout.absorbed:
            raise InferenceError(
                "This does not work with absorbed effects. Fit them as terms before the bar, as "
                "in 'y ~ x + C(g)'."
            )
        return cls.before_sweeping(sample, whitener)

    @classmethod
    def before_sweeping(cls, sample: Sample, whitener: Whitener) -> "Problem":
        if isinstance(store := sample.store, InPartitions):
            return cls(
                sample.design, sample.response, store.centre, whitener, store.offset_size, store
            )
        problem = cls.centred(sample.design, sample.target(), whitener)
        if sample.offset is None:
            return problem
        return replace(problem, offset_size=norm(whitener.whiten(sample.offset)))

    def on_part(self, part: Part | None) -> "Problem":
        """The problem on the rows of one partition."""
        if part is None:
            return self
        design = replace(part.sample.design, layout=self.design.layout, origin=self.design.origin)
        target, absorbed = part.sample.target(), self.absorbed
        if absorbed is not None:
            absorbed, design, target = absorbed.on_part(design, target)
        return Problem(
            design, target, self.centre, part.whitener, self.offset_size, absorbed=absorbed
        )

    def total(self, function: Callable[["Problem"], T], merge: Callable[[T, T], T]) -> T:
        """One pass: `function` of the rows, or of each partition with the results merged."""
        # Workers are sent the function, and have no use for what the store holds.
        bare = replace(self, store=InMemory())
        return self.store.total(lambda part: function(bare.on_part(part)), merge)

    @classmethod
    def centred(cls, design: Design, target: Floats, whitener: Whitener) -> "Problem":
        centre = 0.0 if design.origin.constant is None else float(central_values([target])[0])
        return cls(design, target, centre, whitener)

    @property
    def is_dense(self) -> bool:
        """Whether blocks of rows hold all of it: rows are independent, and no factor is wide."""
        return self.whitener.correlation is None and not self.design.wide

    def take(self, rows: slice | Ints) -> "Problem":
        """The problem on some of its rows, which must be independent."""
        weights = self.whitener.weights
        whitener = Whitener(None if weights is None else weights[rows])
        return Problem(self.design.take(rows), self.target[rows], self.centre, whitener)

    def blocks(self, panel: Panel) -> Iterator[tuple[slice, Floats]]:
        """Transposed blocks of the panel's columns and then the centred target, not whitened."""
        for rows, block in panel.blocks(spare_rows=1):
            np.subtract(self.target[rows], self.centre, out=block[-1])
            yield rows, block

    def root_weights(self, rows: slice) -> Floats | None:
        weights = self.whitener.weights
        return None if weights is None else np.sqrt(weights[rows])

    def whitened_blocks(self, panel: Panel) -> Iterator[tuple[slice, Floats]]:
        """Whitened `blocks`, for independent rows."""
        for rows, block in self.blocks(panel):
            if (roots := self.root_weights(rows)) is not None:
                block *= roots
            yield rows, block

    def whitened_matrix(self) -> Floats:
        """`[W y]` whitened whole, for correlated rows, which cannot be taken in blocks."""
        shape = self.design.n_rows, self.design.n_columns
        require_matrices(2.5, *shape, "Holding the whole design", "Use fewer rows or terms.")
        return self.whitener.whiten(
            np.column_stack([self.design.dense(), self.target - self.centre])
        )
