"""What every structure of the errors is, and how several are combined."""

from dataclasses import dataclass
from typing import Any, NoReturn

import numpy as np

from linmod.errors import ArgumentError, OptionError, show
from linmod.options import is_number

#: The options of structures that give a value for each row.
ROW_OPTIONS = ("time", "groups", "covariate")


@dataclass(frozen=True, eq=False, repr=False)
class Structure:
    """A structure of the errors. The product of two is the structure that has both."""

    def __mul__(self, other: "Structure") -> "Combined":
        if not isinstance(other, Structure):
            raise ArgumentError(
                "Only two structures can be multiplied. Give known variances in a list with them, "
                "or their inverses as weights=."
            )
        return Combined((*parts_of(self), *parts_of(other)))

    def __array__(self, *_: object, **__: object) -> NoReturn:
        # Other estimators read sigma as numbers, and this is where they find out.
        raise OptionError(
            f"{self!r} is a structure of the errors, which only the sigma= of linmod.GLS takes. "
            "Here give known variances, or a known covariance matrix."
        )

    def __repr__(self) -> str:
        shown = []
        for name, value in vars(self).items():
            if name in ROW_OPTIONS and not isinstance(value, str | None):
                shown.append(f"{name}=...")
            elif value is not None:
                shown.append(f"{name}={value!r}")
        return f"{type(self).__name__}({', '.join(shown)})"

    def _set(self, name: str, value: object) -> None:
        object.__setattr__(self, name, value)

    def _set_number(self, name: str, limit: float, instead: str) -> None:
        value = getattr(self, name)
        if value is None:
            return
        if not (is_number(value) and -limit < value < limit):
            kind = "a finite number" if np.isinf(limit) else "a number between -1 and 1"
            hint = "" if is_number(value) else f" To name a column, write {instead}=."
            raise OptionError(
                f"{name} must be {kind}, or None to estimate it, not {show(value)}.{hint}"
            )
        self._set(name, float(value))


@dataclass(frozen=True, eq=False, repr=False)
class Combined(Structure):
    """Several structures at once. It has their parameters as attributes, and them as `parts`."""

    parts: tuple[Structure, ...]

    def __getattr__(self, name: str) -> Any:
        owners = [part for part in vars(self).get("parts", ()) if name in vars(part)]
        if len(owners) != 1:
            many = "Several structures have" if owners else "No structure has"
            raise AttributeError(f"{many} the attribute {name!r}; see .parts.")
        return getattr(owners[0], name)

    def __repr__(self) -> str:
        return " * ".join(map(repr, self.parts))


def parts_of(structure: Structure) -> tuple[Structure, ...]:
    return structure.parts if isinstance(structure, Combined) else (structure,)


def separate(sigma: Any) -> tuple[tuple[Structure, ...], Any]:
    """The structures in a `sigma=`, and what is known beside them."""
    items = sigma if isinstance(sigma, list | tuple) else [sigma]
    for item in items[:9]:
        if isinstance(item, type) and issubclass(item, Structure):
            raise ArgumentError(
                f"sigma holds the class {item.__name__}. Call it: {item.__name__}()."
            )
    if not any(isinstance(item, Structure) for item in items):
        return (), sigma
    known = [item for item in items if not isinstance(item, Structure | None)]
    if len(known) > 1:
        raise OptionError("Beside its structures, sigma can hold one set of known variances.")
    parts = (part for item in items if isinstance(item, Structure) for part in parts_of(item))
    return tuple(parts), known[0] if known else None
