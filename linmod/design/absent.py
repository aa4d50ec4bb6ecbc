"""Stand-ins for the rows of a model that does not hold them, so that any use of them says so."""

from dataclasses import dataclass
from typing import Any, NoReturn

from linmod.design.rows import Rows
from linmod.errors import InferenceError

NOT_SAVED = "This needs the rows of data, which a saved model does not hold. Fit the model again."


class Absent:
    """Any use of this raises an error with the reason."""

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


@dataclass(frozen=True, eq=False)
class CountedRows(Rows):
    """How many rows were used and left out. Their labels and positions are absent."""

    count: int = 0

    def __len__(self) -> int:
        return self.count

    @classmethod
    def of(cls, rows: Rows, reason: str) -> "CountedRows":
        left_out = rows.n_outside_subset, rows.n_zero_weight, rows.n_missing
        return cls(absent(reason), absent(reason), *left_out, rows.missing_by_variable, len(rows))

    def __add__(self, other: "CountedRows") -> "CountedRows":
        mine, theirs = self.missing_by_variable, other.missing_by_variable
        return CountedRows(
            self.all_labels,
            self.positions,
            self.n_outside_subset + other.n_outside_subset,
            self.n_zero_weight + other.n_zero_weight,
            self.n_missing + other.n_missing,
            {label: mine.get(label, 0) + theirs.get(label, 0) for label in {**mine, **theirs}},
            self.count + other.count,
        )
