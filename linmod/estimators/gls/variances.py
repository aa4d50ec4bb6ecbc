"""The structures of variance. In each, the log standard deviation is linear in θ."""

from abc import abstractmethod
from typing import Any

import numpy as np
from scipy import sparse

from linmod.design.data.columns import Column
from linmod.design.data.frames import Frame
from linmod.design.data.matching import match_levels
from linmod.design.formula.outcomes import numeric_outcome
from linmod.design.groups import Groups, find_cells
from linmod.design.rows import Rows
from linmod.errors import (
    DataError,
    InferenceWarning,
    OptionError,
    counted,
    holding_warnings,
    listing,
    warn,
)
from linmod.estimators.gls.family import Family, NotKept, Part, Range, widening_grid
from linmod.estimators.gls.structures import Structure, VarByGroup, VarPower
from linmod.types import Floats, Ints

# Standard deviations that differ by more than e to this power are as good as 0 and infinity.
_WIDEST_RATIO, _WIDEST_SPAN = 16.0, 25.0
_MOST_LOG_DEVIATION = 100.0
_MOST_RATIOS, _MOST_CLIMBED = 1000, 30
MEAN = "the fitted mean"


class VarianceFamily(Family):
    """Up to a constant, the log standard deviations are `offset + terms @ θ`."""

    offset: Floats
    terms: sparse.csr_array
    #: Where there are few distinct rows of `terms`, a code for each.
    codes: Ints | None = None

    def level(self, theta: Floats) -> tuple[float, Floats]:
        """The constant in the log standard deviations, and its gradient."""
        return 0.0, np.zeros(len(theta))

    @abstractmethod
    def log_variance_errors(self, errors: Floats) -> Floats:
        """From rows of errors in θ, those in the columns that `variance_terms` refers to."""

    def log_deviations(self, theta: Floats) -> Floats:
        return np.asarray(self.offset + self.terms @ theta + self.level(theta)[0])


def follows_mean(structure: Structure) -> bool:
    return isinstance(structure, VarPower) and structure.covariate is None


def variance_families(parts: tuple[Part, ...], rows: Rows, means: Floats) -> list[VarianceFamily]:
    families: list[VarianceFamily] = []
    for part in parts:
        if isinstance(part.structure, VarPower):
            families.append(_Power(part, rows, part.structure, means))
        elif isinstance(part.structure, VarByGroup):
            families.append(_ByGroup(part, rows, part.structure))
    return families


class _Power(VarianceFamily):
    """θ is the power times the standard deviation of `log |v|`."""

    def __init__(self, part: Part, rows: Rows, given: VarPower, means: Floats) -> None:
        super().__init__(part)
        variable = part.variable
        self.given, self.title = given, MEAN if variable is None else variable.title
        values = means if variable is None else _numbers(variable.within(rows).column, self.title)
        if (is_wrong := (values == 0) | np.isinf(values)).any():
            raise DataError(
                f"VarPower cannot make a variance from {self.title}, which is "
                f"{listing(np.unique(values[is_wrong]))} in {rows.describe(is_wrong)}. Give "
                "covariate= as something positive, such as 'x + 1'."
            )
        self.changes_sign = bool(values.min() < 0 < values.max())
        logs = np.log(np.abs(values))
        self.mean_log, self.spread = float(logs.mean()), float(logs.std())
        logs -= self.mean_log
        self.offset = logs * (given.power or 0.0)
        self.terms, self.bounds = sparse.csr_array((len(rows), 0)), (0.0, 0.0)
        if given.power is None:
            if self.spread < 1e-12:
                raise DataError(
                    f"VarPower cannot estimate a power of {self.title}, whose size is the same in "
                    "every row. Give covariate= as something that varies."
                )
            self.names, self.terms = ["power"], sparse.csr_array(logs[:, None] / self.spread)
            farthest = _WIDEST_SPAN * self.spread / float(np.ptp(logs))
            self.bounds = (-farthest, farthest)
        elif np.abs(self.offset).max() > _MOST_LOG_DEVIATION:
            raise OptionError(
                f"A power of {given.power:g} of {self.title} overflows. Use one nearer 0."
            )

    def values(self, theta: Floats) -> Floats:
        return theta / self.spread if self.names else np.array([self.given.power])

    def grid(self, is_fine: bool) -> Floats:
        if not is_fine:
            return np.array([-1.2, -0.5, 0.5, 1.2])
        return widening_grid(*self.bounds, 21, width=1 / 3)

    def log_variance_errors(self, errors: Floats) -> Floats:
        return 2 * errors / self.spread if self.names else np.zeros((len(errors), 1))

    def _reference(self, theta: Floats) -> float | None:
        if self.given.reference or abs(self.values(theta)[0] * self.mean_log) < _MOST_LOG_DEVIATION:
            return self.given.reference
        return float(np.exp(self.mean_log))

    def level(self, theta: Floats) -> tuple[float, Floats]:
        distance = self.mean_log - np.log(self._reference(theta) or 1.0)
        slopes = np.array([distance / self.spread] if self.names else [])
        return float(self.values(theta)[0] * distance), slopes

    def structure(self, theta: Floats) -> Structure:
        return self.part.with_values(power=self.values(theta)[0], reference=self._reference(theta))

    def describe(self, theta: Floats) -> str:
        reference = self._reference(theta)
        text = f"SD as a power of {self.title}" + (f" over {reference:g}" if reference else "")
        return text if self.names else f"{text}; power = {self.given.power:g} is held fixed"

    def doubts(self, theta: Floats) -> list[str]:
        note = (
            f"VarPower takes the size of {self.title}, which has both signs, so the rows nearest "
            "zero get extreme weights. Give covariate= as something positive."
        )
        return [note] if self.changes_sign else []


class _ByGroup(VarianceFamily):
    """θ holds the log ratios."""

    range, bounds = Range(0.0), (-_WIDEST_RATIO, _WIDEST_RATIO)

    def __init__(self, part: Part, rows: Rows, given: VarByGroup) -> None:
        super().__init__(part)
        assert part.groups is not None
        self.title, groups = part.groups.title, part.groups.within(rows)
        codes, levels = groups.in_order()
        self.levels = [_plain(level) for level in levels]
        self.labels = [":".join(map(str, v)) if isinstance(v, tuple) else v for v in self.levels]
        self.ratios = np.full(len(levels), np.nan)
        if given.ratios:
            self.ratios[codes] = _ratios_at(_places(groups, given), given)
            if np.isnan(self.ratios).any() and np.isfinite(self.ratios).sum() < len(given.ratios):
                raise OptionError(
                    f"ratios names {listing(given.ratios)}, but the levels of {self.title} in the "
                    f"rows used are {listing(levels, 12)}. Name only those."
                )
        self.has_given = bool(given.ratios)
        self.ratios[0] = np.nan_to_num(self.ratios[0], nan=1.0)
        self.free = np.flatnonzero(np.isnan(self.ratios))
        if len(self.free) > _MOST_RATIOS:
            raise DataError(
                f"VarByGroup would estimate {len(self.free):,} variances for {self.title}, and the "
                f"limit is {_MOST_RATIOS:,}. Use coarser groups, or VarPower for a number."
            )
        self.codes = codes
        self.names = [f"ratio[{self.labels[code]}]" for code in self.free]
        self.offset = np.log(np.nan_to_num(self.ratios, nan=1.0))[codes]
        entries = np.ones(len(codes)), codes.astype(np.intp), np.arange(len(codes) + 1)
        self.terms = sparse.csr_array(entries, (len(codes), len(levels)))[:, self.free]

    def values(self, theta: Floats) -> Floats:
        return np.exp(theta)

    def grid(self, is_fine: bool) -> Floats:
        """Several ratios need to move together, which `extremes` sees to."""
        if not is_fine or len(self.names) > 1:
            return np.empty(0)
        return widening_grid(-8.0, 8.0, 21)

    def log_variance_errors(self, errors: Floats) -> Floats:
        by_level = np.zeros((len(errors), len(self.levels)))
        by_level[:, self.free] = 2 * errors
        return by_level

    def extremes(self) -> Floats:
        """The coefficients can follow any one group, which makes its variance the least."""
        count = len(self.names)
        if not 0 < count <= _MOST_CLIMBED:
            return super().extremes()
        return 3.0 * np.vstack([np.ones(count), -np.eye(count)])

    def structure(self, theta: Floats) -> Structure:
        ratios = self.ratios.copy()
        ratios[self.free] = self.values(theta)
        return self.part.with_values(ratios=dict(zip(self.levels, ratios, strict=True)))

    def describe(self, theta: Floats) -> str:
        text = f"SD by {self.title} ({counted(len(self.levels), 'group')})"
        if not self.has_given:
            return f"{text}, as ratios to {self.labels[0]}"
        held = [f"{v}: {r:g}" for v, r in zip(self.labels, self.ratios, strict=True) if r > 0]
        return f"{text}; held fixed at {', '.join(held[:8])}{', ...' * (len(held) > 8)}"


def _numbers(column: Column, title: str) -> Floats:
    return numeric_outcome(column, title).vectors[0]


def _plain(level: Any) -> Any:
    """A level as a file can hold it."""
    if isinstance(level, tuple):
        return tuple(map(_plain, level))
    return level if isinstance(level, str | int | float) else str(level)


def _places(groups: Groups, structure: VarByGroup) -> Ints:
    """The place of each row's level among the ratios; -1 for a level that has none."""
    count = len(groups.variables)
    keys = [key if isinstance(key, tuple) and count > 1 else (key,) for key in structure.ratios]
    if any(len(key) != count for key in keys):
        raise OptionError(
            f"ratios names {listing(structure.ratios)}, but the levels of {groups.title} are "
            f"like {listing(groups.in_order()[1], 3)}. Name them in that way."
        )
    members, codes = [], []
    for variable, own in zip(groups.variables, zip(*keys, strict=True), strict=True):
        levels = {level: code for code, level in enumerate(dict.fromkeys(own))}
        members.append(np.array([levels[level] for level in own]))
        codes.append(match_levels(variable.column, list(levels), variable.title)[0])
    return find_cells(members, codes)


def _ratios_at(places: Ints, structure: VarByGroup) -> Floats:
    return np.append(structure.ratios.numbers, np.nan)[places]


def read_in(structure: Structure, frame: Frame) -> Part | None:
    """An estimated structure of variance on new rows; None if they lack what it needs."""
    if any(isinstance(value, NotKept) for value in vars(structure).values()):
        return None
    try:
        with holding_warnings():
            return Part.read(structure, frame, {})
    except DataError:
        return None


def variance_terms(
    structure: VarPower | VarByGroup, part: Part | None, means: Floats
) -> tuple[Ints, Floats]:
    """A row's log variance is a multiple of one of twice the log ratios, or of twice the power.

    These are the place of that one and the multiple, which is NaN where it is not known.
    """
    places: Ints = np.zeros(len(means), dtype=np.intp)
    if part is None:
        return places, np.full(len(means), np.nan)
    if isinstance(structure, VarByGroup):
        assert part.groups is not None
        places = _places(part.groups, structure)
        return places, np.where(places < 0, np.nan, 1.0)
    values = means if part.variable is None else _numbers(part.variable.column, part.variable.title)
    with np.errstate(divide="ignore"):
        return places, np.log(np.abs(values / (structure.reference or 1.0)))


def new_variances(
    structure: VarPower | VarByGroup, places: Ints, multiples: Floats, means: Floats
) -> Floats:
    """New rows' variances from their `variance_terms`; NaN where they lack what is needed."""
    if isinstance(structure, VarByGroup):
        variances = multiples * _ratios_at(places, structure) ** 2
    else:
        with np.errstate(divide="ignore", over="ignore"):
            powers = np.exp(multiples) ** (2 * (structure.power or 0.0))
        variances = np.where(np.isnan(multiples), np.nan, powers)
    if (np.isnan(variances) & ~np.isnan(means)).any():
        warn(
            f"Some new rows lack a value, or a fitted level, of what {structure!r} needs, so "
            "intervals for new observations are NaN there. It must be a column of both the "
            "data and the new data.",
            InferenceWarning,
        )
    return variances
