"""Writing calls as the user would type them."""

import sys
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import pandas as pd

from linmod.base.model import specification_of
from linmod.base.results import Results
from linmod.design.data.frames import Frame
from linmod.design.formula.scope import caller_scope
from linmod.errors import LinmodError


@dataclass(frozen=True)
class Names:
    """What the user calls the results, the data and this package."""

    fit: str = "fit"
    data: str | None = None
    package: str = "linmod"
    #: Whether the results and the package were both found under those names.
    are_known: bool = False

    @classmethod
    def in_use(cls, results: Results) -> "Names":
        # A notebook keeps its old outputs under names such as _3.
        scope = {name: v for name, v in caller_scope().items() if not name.startswith("_")}

        def found(usual: str, is_it: Any) -> str | None:
            return next((n for n in (usual, *scope) if n in scope and is_it(scope[n])), None)

        fit = found("fit", lambda value: value is results)
        package = found("linmod", lambda value: value is sys.modules["linmod"])
        data = found("data", lambda value: _is_data_of(results, value))
        return cls(fit or "fit", data, package or "linmod", bool(fit and package))


def _is_data_of(results: Results, value: Any) -> bool:
    specification = specification_of(results.model)
    read = specification.source.read
    if not isinstance(value, pd.DataFrame) or specification.options.subset is not None:
        return False
    if not value.index.equals(read.labels):
        return False
    frame = Frame(value)
    try:
        pairs = ((frame.column(name), column) for name, column in read.read_columns())
        return all(a.reset_index(drop=True).equals(b.reset_index(drop=True)) for a, b in pairs)
    except LinmodError:
        return False


@dataclass(frozen=True)
class Call:
    """A call of one of linmod's public names, which can be both printed and made."""

    name: str
    options: Mapping[str, Any] = field(default_factory=dict)

    def code(self, package: str, *arguments: str) -> str:
        options = [
            f"{name}={value.code(package) if isinstance(value, Call) else literal(value)}"
            for name, value in self.options.items()
        ]
        return f"{package}.{self.name}({', '.join([*arguments, *options])})"

    def make(self, package: Any, *arguments: Any, **more: Any) -> Any:
        options = {
            name: value.make(package) if isinstance(value, Call) else value
            for name, value in self.options.items()
        }
        return getattr(package, self.name)(*arguments, **options, **more)


def call(name: str, **options: Any) -> Call:
    """Options that are None are left out."""
    return Call(name, {option: value for option, value in options.items() if value is not None})


def literal(value: Any) -> str:
    """Text goes in double quotes where it can, as in the manual."""
    text = repr(value)
    return f'"{text[1:-1]}"' if isinstance(value, str) and '"' not in value else text
