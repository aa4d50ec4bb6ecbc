"""Structures of the errors, for `sigma=`. A parameter left as None is estimated."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any, NoReturn, TypeVar, dataclass_transform

import numpy as np
import pandas as pd

from linmod.errors import ArgumentError, OptionError, show
from linmod.estimators.gls.processes import partials_of
from linmod.estimators.gls.times import read_step
from linmod.options import checked, is_number, positive, whole_number
from linmod.records.typed import recorded

#: The options of structures that give a value for each row.
ROW_OPTIONS = ("time", "groups", "covariate")
S = TypeVar("S", bound="Structure")
_MOST_LAGS = 60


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
            f"{self!r} is a structure of the errors, which only the sigma= of linmod.GLS and "
            "MixedLM takes. Here give known variances, or a known covariance matrix."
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


@dataclass_transform(eq_default=False, frozen_default=True)
def _public(cls: type[S]) -> type[S]:
    """A frozen dataclass whose arguments are checked, and which files know by its name."""
    dataclass(frozen=True, eq=False, repr=False)(cls)
    cls.__init__ = checked(cls.__init__)  # type: ignore[method-assign]
    return recorded(cls.__name__)(cls)


@_public
class AR1(Structure):
    """First-order autoregressive errors: rows d steps apart in time have correlation `rho ** d`.

    Parameters
    ----------
    rho : float, optional
        The correlation one step apart. If it is given, it is held fixed.
    time : str, array or Series, optional
        Numbers, dates, periods, durations or ordered categories, in any order and with any gaps.
        By default the rows of each group are in order, and a row that is left out leaves a gap.
        Unless the gaps are whole steps, and some are one step, rho is not negative.
    groups : str, array or Series, optional
        Each group is a series of its own, independent of the others.
    step : float or str, optional
        The time of one step. For numbers it is 1 by default. For dates it is a text such as
        "1 month", "half month", "business day" or "15 minutes". By default it is the calendar
        that the dates follow, which the summary names.

    See Also
    --------
    AR, Exchangeable, GLS

    Examples
    --------
    >>> import linmod
    >>> economy = linmod.datasets.load("longley")
    >>> model = linmod.GLS("employed ~ gnp + population", economy, sigma=linmod.AR1(time="year"))
    >>> round(model.fit().sigma.rho, 4)
    0.6442
    """

    rho: float | None = None
    time: Any = None
    groups: Any = None
    step: Any = None

    def __post_init__(self) -> None:
        self._set_number("rho", 1.0, "time")
        self._set("step", read_step(self.step, self.time))


@_public
class AR(Structure):
    """Stationary autoregressive errors: `e[t] = phi[0] e[t-1] + ... + phi[p-1] e[t-p] + noise`.

    Here e[t] is the error at time t, and the noise is independent from one time to the next.

    Parameters
    ----------
    p : int
        The order: how many earlier errors each error depends on.
    phi : sequence of p floats, optional
        The coefficients. If they are given, they are held fixed.
    time, groups, step
        As for `AR1`, but past the first order the gaps must be whole steps.

    See Also
    --------
    AR1, GLS

    Examples
    --------
    >>> import linmod
    >>> economy = linmod.datasets.load("longley")
    >>> fit = linmod.GLS("employed ~ gnp", economy, sigma=linmod.AR(2, time="year")).fit()
    >>> [round(value, 2) for value in fit.sigma.phi]
    [0.3, -0.27]
    """

    p: int
    phi: Any = None
    time: Any = None
    groups: Any = None
    step: Any = None

    def __post_init__(self) -> None:
        self._set("p", whole_number("The order p", self.p, 1, _MOST_LAGS))
        self._set("step", read_step(self.step, self.time))
        if self.phi is None:
            return
        phi = list(self.phi) if np.iterable(self.phi) else [self.phi]
        if len(phi) != self.p or not all(map(is_number, phi)):
            raise OptionError(
                f"phi must hold a number for each of the {self.p} lags, or be None to estimate "
                f"them all, not {show(self.phi)}."
            )
        self._set("phi", tuple(map(float, phi)))
        if not np.all(np.abs(partials_of(np.array(self.phi))) < 1):
            raise OptionError(
                f"phi={self.phi} is not stationary, so the errors would have no finite variance. "
                "Check the signs, or model the differences of the response."
            )


@_public
class Exchangeable(Structure):
    """Errors in which any two rows of a group have correlation `rho` (compound symmetry).

    Parameters
    ----------
    rho : float, optional
        The correlation. If it is given, it is held fixed. It must exceed `-1 / (m - 1)`, where m is
        the size of the largest group.
    groups : str, array or Series
        Rows of different groups are independent.

    See Also
    --------
    AR1, GLS, MixedLM

    Examples
    --------
    >>> import linmod
    >>> sigma = linmod.Exchangeable(groups="occupation")
    >>> fit = linmod.GLS("log(wage) ~ education", linmod.datasets.load("wages"), sigma=sigma).fit()
    >>> round(fit.sigma.rho, 2)
    0.13
    """

    rho: float | None = None
    groups: Any = None

    def __post_init__(self) -> None:
        self._set_number("rho", 1.0, "groups")
        _require_groups(self)


@_public
class VarPower(Structure):
    """Errors whose standard deviation is a power of some variable v: `σ |v|^power`.

    Their variance is then proportional to `|v|^(2 power)`.

    Parameters
    ----------
    power : float, optional
        The power. If it is given, it is held fixed.
    covariate : str, array or Series, optional
        v: a column's name, an expression or its values. By default v is the fitted mean.
    reference : float, optional
        The v at which the standard deviation is σ. It is 1, unless σ would then overflow.

    See Also
    --------
    VarByGroup, GLS, stabilize_variance

    Examples
    --------
    >>> import linmod
    >>> wages = linmod.datasets.load("wages")
    >>> model = linmod.GLS("wage ~ occupation + gender + age", wages, sigma=linmod.VarPower())
    >>> round(model.fit().sigma.power, 2)
    1.11
    """

    power: float | None = None
    covariate: Any = None
    reference: float | None = None

    def __post_init__(self) -> None:
        self._set_number("power", np.inf, "covariate")
        if self.reference is not None:
            self._set("reference", positive("reference", self.reference))


@dataclass(frozen=True, eq=False, repr=False)
class Ratios(Mapping[Any, float]):
    """The standard deviation of each group, in units of σ."""

    levels: tuple[Any, ...]
    numbers: tuple[float, ...]

    def __getitem__(self, level: Any) -> float:
        return dict(zip(self.levels, self.numbers, strict=True))[level]

    def __iter__(self) -> Iterator[Any]:
        return iter(self.levels)

    def __len__(self) -> int:
        return len(self.levels)

    def __repr__(self) -> str:
        return repr(dict(self))


@_public
class VarByGroup(Structure):
    """Errors with a standard deviation of `σ · ratios[level]` for each level of `groups`.

    Parameters
    ----------
    ratios : dict, optional
        The ratio of each level that is to be held fixed. The first level's is 1 unless it is given.
        The others are estimated.
    groups : str, array or Series
        "a:b", "a*b", a list of columns or a MultiIndex makes a group of each combination, whose
        level is a tuple.

    See Also
    --------
    VarPower, GLS

    Examples
    --------
    >>> import linmod
    >>> birds = linmod.datasets.load("penguins")
    >>> sigma = linmod.VarByGroup(groups="species")
    >>> fit = linmod.GLS("body_mass_g ~ species", birds, sigma=sigma).fit()
    >>> {level: round(ratio, 3) for level, ratio in fit.sigma.ratios.items()}
    {'Adelie': 1.0, 'Chinstrap': 0.838, 'Gentoo': 1.099}
    """

    ratios: Any = None
    groups: Any = None

    def __post_init__(self) -> None:
        if self.ratios is not None:
            if not isinstance(self.ratios, Mapping | pd.Series):
                raise OptionError(
                    "ratios must be a dict by level, or None to estimate them, not "
                    f"{show(self.ratios)}. To name a column, write groups=."
                )
            given = {k: positive(f"The ratio of {show(k)}", v) for k, v in self.ratios.items()}
            self._set("ratios", Ratios(tuple(given), tuple(given.values())))
        _require_groups(self)


def _require_groups(structure: Exchangeable | VarByGroup) -> None:
    if structure.groups is None:
        name = type(structure).__name__
        raise ArgumentError(f"{name} needs its groups, as in {name}(groups='subject').")
