"""The table of linmod's own formula functions."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeAlias, TypeVar

F = TypeVar("F", bound=Callable[..., Any])

#: What one call of a function learnt from the fitted rows. It is empty while fitting.
Memory: TypeAlias = dict[str, Any]


@dataclass(frozen=True)
class Builtin:
    function: Callable[..., Any]
    #: It takes a `memory` keyword, and repeats on new rows what it did to the fitted ones.
    learns: bool = False
    #: It makes levels, so integers reach it as they are and not as float64.
    takes_labels: bool = False
    #: A row's result depends on that row alone, or the result is one summary of all rows.
    is_rowwise: bool = True
    #: NaN from arguments that are present means that the function is undefined there.
    is_arithmetic: bool = False


FUNCTIONS: dict[str, Builtin] = {}


def builtin(*names: str, **traits: bool) -> Callable[[F], F]:
    def register(function: F) -> F:
        FUNCTIONS.update(dict.fromkeys(names, Builtin(function, **traits)))
        return function

    return register
