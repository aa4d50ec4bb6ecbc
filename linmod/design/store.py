"""Where a sample's rows are: in memory, in partitions, or not kept.

Code that needs the rows asks their store. It then gets them, or an error that says why not.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NoReturn, Protocol, TypeVar

from linmod.design.data.checksums import address
from linmod.design.data.frames import Frame
from linmod.design.origin import Origin
from linmod.design.whitening import Whitener
from linmod.errors import InferenceError
from linmod.types import Floats

NOT_SAVED = "This needs the rows of data, which a saved model does not hold. Fit the model again."
NEEDS_ROWS = (
    "This needs all the rows at once, and the data are in partitions. Use the lazy .resid, "
    ".get_influence() or .predict(), or fit a sample that is small enough for memory."
)


class Absent:
    """Stands in for rows that a model does not hold. Any use raises an error with the reason."""

    def __init__(self, reason: str) -> None:
        self._reason = reason

    def _refuse(self, *arguments: Any, **options: Any) -> NoReturn:
        raise InferenceError(self._reason)

    def __getattr__(self, name: str) -> NoReturn:
        if name.startswith("_"):
            raise AttributeError(name)
        self._refuse()

    __array__ = __array_ufunc__ = __array_function__ = __len__ = __iter__ = __getitem__ = _refuse
    __add__ = __sub__ = __mul__ = __truediv__ = __matmul__ = __pow__ = __neg__ = _refuse
    __radd__ = __rsub__ = __rmul__ = __rtruediv__ = __rmatmul__ = __bool__ = _refuse


def absent(reason: str) -> Any:
    return Absent(reason)


if TYPE_CHECKING:
    from linmod.design.sample import Sample

T = TypeVar("T")
#: Joins the results of two runs of rows, the earlier one first.
Merge = Callable[[T, T], T]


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
        self, function: Callable[[Part | None], T], merge: Merge[T], columns: Sequence[str] = ()
    ) -> T:
        """One pass: `function` of each part, merged in order. None stands for all the rows."""
        return function(None)


class InMemory(RowStore):
    """Long columns are not copied. Copy-on-write guards them, and this catches what it misses."""

    def __init__(self, frame: Frame | None = None, vectors: Iterable[Floats] = ()) -> None:
        """Watch for edits to any of the vectors that are columns of the frame."""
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
        self, function: Callable[[Part], T], merge: Merge[T], columns: Sequence[str] = ()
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
        self, function: Callable[[Part | None], T], merge: Merge[T], columns: Sequence[str] = ()
    ) -> T:
        return self.stream.total(function, merge, columns)
