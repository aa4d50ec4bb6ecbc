"""Reading the splits of an object like scikit-learn's `KFold`, without importing that package."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any, Protocol, TypeGuard, runtime_checkable

import numpy as np

from linmod.design.sample import Sample
from linmod.errors import OptionError
from linmod.types import Ints


@runtime_checkable
class Splitter(Protocol):
    def split(self, X: Any, y: Any, groups: Any) -> Iterable[tuple[Any, Any]]: ...

    def get_n_splits(self) -> int: ...


@dataclass(frozen=True, eq=False)
class Split:
    """Positions among the rows in use."""

    test: Ints
    #: None for all the other rows, which would take n² numbers to list for leave-one-out.
    training: Ints | None


def is_splitter(folds: object) -> TypeGuard[Splitter]:
    """Whether `folds` is a splitter. A near miss raises, or it would be read as labels."""
    if isinstance(folds, type) and issubclass(folds, Splitter):
        raise OptionError(f"folds is a class. Call it, as in folds={folds.__name__}().")
    is_listed = isinstance(folds, list | tuple) and folds and isinstance(folds[0], tuple)
    if (is_listed and any(map(np.ndim, folds[0]))) or isinstance(folds, Iterator):  # type: ignore[index]
        raise OptionError(
            "folds takes a splitter itself, as in folds=KFold(5), and not what its split() gives. "
            "For folds of your own, give the fold of each row as an array."
        )
    return isinstance(folds, Splitter)


def read_splits(splitter: Splitter, sample: Sample, groups: Ints | None) -> list[Split]:
    """The splitter sees the rows in use, in the order of the data."""
    n_rows, name = len(sample.rows), type(splitter).__name__
    try:
        pairs = splitter.split(np.zeros((n_rows, 1)), sample.response.copy(), groups)
        splits = [_checked(training, test, n_rows) for training, test in pairs]
    except ValueError as error:
        raise OptionError(f"{name} cannot split the {n_rows:,} rows in use. {error}") from None
    if not splits:
        raise OptionError(f"{name} gives no splits. Check its arguments.")
    return splits


def _checked(training: Any, test: Any, n_rows: int) -> Split:
    training, test = np.asarray(training), np.asarray(test)
    for rows in (training, test):
        if rows.ndim != 1 or not rows.size or rows.dtype.kind not in "iu":
            raise ValueError("Each split needs the positions of some training and some test rows.")
        if rows.min() < 0 or rows.max() >= n_rows:
            raise ValueError(
                f"It gives positions from {rows.min():,} to {rows.max():,}. If it was made for "
                "data from which the model drops rows, drop those rows before you make it."
            )
    uses = np.bincount(training, minlength=n_rows)
    if uses[test].any():
        raise ValueError("A split tests rows that it also trains on. Keep the two apart.")
    uses[test] = 1
    return Split(test, None if (uses == 1).all() else training)
