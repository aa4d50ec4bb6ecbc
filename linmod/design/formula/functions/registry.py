"""The table of linmod's own formula functions."""

import inspect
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
    #: It makes a level of each value, so new rows are matched to the levels by label.
    makes_levels: bool = False
    #: A row's result depends on that row alone, or the result is one summary of all rows.
    is_rowwise: bool = True
    #: NaN from arguments that are present means that the function is undefined there.
    is_arithmetic: bool = False

    def option_named(self, name: str) -> str:
        """As in R, an option may be abbreviated where that leaves no doubt."""
        known = [
            option for option in inspect.signature(self.function).parameters if option != "memory"
        ]
        longer = [option for option in known if option.startswith(name)]
        return longer[0] if name not in known and len(longer) == 1 else name


FUNCTIONS: dict[str, Builtin] = {}


def builtin(*names: str, **traits: bool) -> Callable[[F], F]:
    def register(function: F) -> F:
        # Python's own messages about arguments should use the name that formulas do.
        function.__qualname__ = names[0]
        FUNCTIONS.update(dict.fromkeys(names, Builtin(function, **traits)))
        return function

    return register
