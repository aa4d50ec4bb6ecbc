"""Where a sample's rows are: in memory, in partitions, or not kept.

Code that needs the rows asks their store. It then gets them, or an error that says why not.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Protocol, TypeVar

from linmod.design.absent import NEEDS_ROWS, NOT_SAVED
from linmod.design.data.checksums import address
from linmod.design.data.frames import Frame
from linmod.design.origin import Origin
from linmod.design.whitening import Whitener
from linmod.errors import InferenceError
from linmod.types import Floats

if TYPE_CHECKING:
    from linmod.design.sample import Sample

T = TypeVar("T")


@dataclass(frozen=True, eq=False)
class Part:
    """The rows of one partition, coded as the whole model is."""

    sample: "Sample"
    whitener: Whitener
    #: How many rows in use come before it.
    start: int


class RowStore(ABC):
    """The owner of a sample's rows."""

    @abstractmethod
    def check(self, only: Floats | None = None) -> None:
        """Raise unless the rows, or `only` one vector of them, are at hand and unchanged."""

    def total(
        self,
        function: Callable[[Part | None], T],
        merge: Callable[[T, T], T],
        columns: Sequence[str] = (),
    ) -> T:
        """One pass: `function` of each part, merged in order. None stands for all the rows."""
        return function(None)


class InMemory(RowStore):
    """Long columns are not copied. Copy-on-write guards them, and this catches what it misses."""

    def __init__(self, frame: Frame | None = None, vectors: Iterable[Floats] = ()) -> None:
        """It watches those of the vectors that are columns of the frame."""
        self._frame = frame
        arrays = {} if frame is None else frame.long_arrays()
        used = set(map(address, vectors)) if arrays else set()
        self._addresses = {name: address(a) for name, a in arrays.items() if address(a) in used}

    def check(self, only: Floats | None = None) -> None:
        if self._frame is not None and self._addresses:
            self._frame.check(
                name for name, at in self._addresses.items() if only is None or at == address(only)
            )

    def __reduce__(self) -> tuple[type, tuple[()]]:
        self.check()
        return InMemory, ()


class NotKept(RowStore):
    """The store of a saved model."""

    def check(self, only: Floats | None = None) -> None:
        raise InferenceError(NOT_SAVED)


class Stream(Protocol):
    def total(
        self, function: Callable[[Part], T], merge: Callable[[T, T], T], columns: Sequence[str] = ()
    ) -> T:
        """One pass: `function` of each partition, merged in order. It also reads `columns`."""

    def lazily(self, function: Callable[[Part], Any], empty: Any) -> Any:
        """A lazy collection of what `function` gives: Series or frames shaped as `empty`."""

    def column_named_by(self, option: str, given: Any) -> str:
        """The column that an option stands for, such as the groups of a covariance."""


@dataclass(frozen=True, eq=False, kw_only=True)
class InPartitions(RowStore):
    """Rows that are read again for each pass, and what the first pass reduced them to."""

    stream: Stream
    #: What was taken off the columns and off the target, and the whitened length of the offset.
    origin: Origin
    centre: float
    offset_size: float
    #: The factor of the whitened `[W y]` and the route to it. If the layout does not show the
    #: constant, a column of ones stands before y.
    triangle: Floats
    route: str

    def check(self, only: Floats | None = None) -> None:
        raise InferenceError(NEEDS_ROWS)

    def total(
        self,
        function: Callable[[Part | None], T],
        merge: Callable[[T, T], T],
        columns: Sequence[str] = (),
    ) -> T:
        return self.stream.total(function, merge, columns)
