"""Stand-ins for the rows of a model that does not hold them, so that any use of them says so."""

from typing import Any, NoReturn

from linmod.errors import InferenceError

NOT_SAVED = "This needs the rows of data, which a saved model does not hold. Fit the model again."
NEEDS_ROWS = (
    "This needs all the rows at once, and the data are in partitions. Use the lazy .resid, "
    ".get_influence() or .predict(), or fit a sample that is small enough for memory."
)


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
