"""The structures of correlation, on the rows of a model."""

import math
from abc import abstractmethod

import numpy as np
import pandas as pd

from linmod.design.rows import Rows
from linmod.display.numbers import significant
from linmod.errors import DataError, OptionError, counted
from linmod.estimators.gls.family import Family, Part, Range, widening_grid
from linmod.estimators.gls.processes import (
    Autoregression,
    CompoundSymmetry,
    GapFilter,
    Process,
    Stretches,
    filters_of,
    first_order_filters,
    partials_of,
    predictors_of,
)
from linmod.estimators.gls.structures import AR, AR1, Exchangeable, Structure
from linmod.estimators.gls.times import timeline
from linmod.types import Floats, Ints

# A correlation is taken to be on the boundary within a few billionths of it.
_FARTHEST = 10.0
# Outside these typical gaps, float64 cannot hold the correlation of one step.
_TYPICAL_GAPS = (1 / 60, 1e7)


class CorrelationFamily(Family):
    bounds = (-_FARTHEST, _FARTHEST)
    #: The rows in the order that the process takes them; None if they are in it.
    order: Ints | None
    #: In that order, the steps since the row before; infinite where a group starts.
    gaps: Floats
    #: The order of an autoregression, or 0.
    n_lags = 0

    @abstractmethod
    def process(self, theta: Floats) -> Process: ...

    def grid(self, is_fine: bool) -> Floats:
        if not is_fine:
            return np.array([-3.0, -1.2, -0.4, 0.3, 0.9, 1.8, 3.5])
        return widening_grid(*self.bounds, 27)

    def _require_pairs(self) -> None:
        if self.names and np.isinf(self.gaps).all():
            raise DataError(
                f"No two rows share a group, so {self.part.structure!r} has no correlation to "
                "estimate. Check groups=."
            )

    def _groups_in_words(self) -> str:
        if (groups := self.part.groups) is None:
            return ""
        return f" within {groups.title} ({counted(int(np.isinf(self.gaps).sum()), 'group')})"


def correlation_family(part: Part, rows: Rows) -> CorrelationFamily | None:
    structure = part.structure
    if isinstance(structure, Exchangeable):
        return _Exchangeable(part, rows, structure.rho)
    if isinstance(structure, AR1):
        return _FirstOrder(part, rows, structure)
    if isinstance(structure, AR):
        return (_FirstOrder if structure.p == 1 else _HigherOrder)(part, rows, structure)
    return None


class _Serial(CorrelationFamily):
    #: The given parameters in words, if they are given.
    held: str

    def __init__(self, part: Part, rows: Rows, structure: AR1 | AR) -> None:
        super().__init__(part)
        time, groups = part.variable, part.groups
        codes = None if groups is None else groups.codes
        if time is None:
            # Rows are numbered before any is left out, so that those leave gaps.
            places = pd.Series(np.arange(len(rows.all_labels)))
            places = places if codes is None else places.groupby(codes).cumcount()
            self.title, times = "the order of the rows", pd.Series(rows.pick(places.to_numpy()))
        else:
            self.title, times = time.title, time.within(rows).column
        codes = None if codes is None else rows.pick_groups(codes)
        self.order, self.gaps, self.step = timeline(times, codes, structure.step, self.title, rows)
        self.inner_gaps = self.gaps[np.isfinite(self.gaps)]
        self.is_whole = bool(np.all(self.inner_gaps == np.rint(self.inner_gaps)))

    def describe(self, theta: Floats) -> str:
        step = f"{self.step:g}" if isinstance(self.step, float) else self.step
        text = f"AR({self.n_lags}) in {self.title}{self._groups_in_words()}"
        text += "" if step is None else f", in steps of {step}"
        if not self.is_whole:
            text += ", in continuous time"
        elif n_gaps := int((self.inner_gaps > 1).sum()):
            text += f", with {counted(n_gaps, 'gap')}"
        return text if self.names else f"{text}; {self.held} is held fixed"


class _FirstOrder(_Serial):
    """θ is `atanh(rho)` or, where rho cannot be negative, minus the log of its rate of decay."""

    n_lags = 1

    def __init__(self, part: Part, rows: Rows, structure: AR1 | AR) -> None:
        super().__init__(part, rows, structure)
        self.name = "rho" if isinstance(structure, AR1) else "phi1"
        self.given = structure.rho if isinstance(structure, AR1) else (structure.phi or [None])[0]
        self.names = [self.name] if self.given is None else []
        self._require_pairs()
        self.kinds, self.distinct_gaps = pd.factorize(self.gaps)
        self.counts = np.bincount(self.kinds)
        self.is_signed = self.is_whole and 1 in self.distinct_gaps
        self.range = Range(-1.0, 1.0) if self.is_signed else Range(0.0, 1.0, is_decay=True)
        if self.given is None:
            self._set_scale()
            return
        self.held = f"{self.name} = {self.given:g}"
        if self.given < 0 and not self.is_whole:
            raise OptionError(
                f"{self.name} is negative, so it has no fractional powers, but some gaps in "
                f"{self.title} are not whole steps. Give step=, or a correlation from 0."
            )

    def _set_scale(self) -> None:
        self.typical = float(np.median(self.inner_gaps))
        if not _TYPICAL_GAPS[0] <= self.typical <= _TYPICAL_GAPS[1]:
            raise DataError(
                f"Neighbours in {self.title} are typically {self.typical:g} steps apart, so the "
                "correlation of one step would be too near 0 or 1 to report. Give step= as about "
                "the typical gap."
            )
        if self.is_signed:
            self.centre = float(np.arctanh(0.5 ** (1 / self.typical)))
        else:
            self.bounds = (float(np.log(self.inner_gaps.min() / self.typical / 40)), 2 * _FARTHEST)

    def grid(self, is_fine: bool) -> Floats:
        if not self.is_signed and not is_fine:
            return np.append(np.linspace(self.bounds[0] + 2.5, -1, 5), [0, 1, 2.5, 6])
        if not self.is_signed or self.typical == 1:
            return super().grid(is_fine)
        at_typical_gap = np.arctanh(np.array([0.1, 0.8]) ** (1 / self.typical))
        return np.append(super().grid(is_fine), at_typical_gap)

    def _log_size_and_sign(self, theta: Floats) -> tuple[float, float]:
        if self.given is None and not self.is_signed:
            is_zero = theta[0] <= self.bounds[0]
            return -np.inf if is_zero else -float(np.exp(-theta[0])) / self.typical, 1.0
        if self.given is not None:
            log_size = math.log(abs(self.given)) if self.given else -np.inf
            return log_size, -1.0 if self.given < 0 else 1.0
        # This is `1 - |rho|`, which keeps its digits as rho nears 1.
        short = 2 / (math.exp(2 * abs(theta[0])) + 1)
        return math.log1p(-short) if short < 1 else -np.inf, math.copysign(1, theta[0])

    def process(self, theta: Floats) -> Process:
        filters = first_order_filters(*self._log_size_and_sign(theta), self.distinct_gaps)
        return Autoregression(filters, self.kinds, self.counts)

    def values(self, theta: Floats) -> Floats:
        log_size, sign = self._log_size_and_sign(theta)
        return np.array([sign * min(np.exp(log_size), np.nextafter(1, 0))])

    def structure(self, theta: Floats) -> Structure:
        rho = float(self.values(theta)[0]) if self.given is None else self.given
        value = {"rho": rho} if self.name == "rho" else {"phi": (rho,)}
        return self.part.with_values(step=self.step, **value)

    def notes(self, theta: Floats) -> list[str]:
        if self.is_signed or not self.names:
            return []
        at_gap = significant(float(np.exp(self._log_size_and_sign(theta)[0] * self.typical)))
        cause = "No two rows are one step apart" if self.is_whole else "Some gaps are fractional"
        return [
            f"{cause}, so {self.name}, the correlation of one step, is taken to be 0 or more. At "
            f"the typical gap of {self.typical:g} steps it makes {at_gap}. step= sets the unit."
        ]

    def doubts(self, theta: Floats) -> list[str]:
        if self.is_signed or not self.names or theta[0] > self.bounds[0]:
            return []
        return [
            f"{self.name} cannot be negative unless the gaps in {self.title} are whole steps, some "
            "of them one step. If the rows are evenly spaced, give their spacing as step=, or "
            "number them in time=."
        ]


class _HigherOrder(_Serial):
    """θ is the atanh of the partial autocorrelations, so every θ is stationary."""

    def __init__(self, part: Part, rows: Rows, structure: AR) -> None:
        super().__init__(part, rows, structure)
        self.n_lags, self.given = structure.p, structure.phi
        self.names = [] if self.given else [f"phi{lag + 1}" for lag in range(structure.p)]
        self.held = f"phi = ({', '.join(f'{value:g}' for value in self.given or ())})"
        self._require_pairs()
        if not self.is_whole or (self.names and self.inner_gaps.min() > 1):
            raise DataError(
                f"AR({structure.p}) needs gaps of whole steps, some of them one step, but the gaps "
                f"in {self.title} run from {self.inner_gaps.min():g} to {self.inner_gaps.max():g} "
                "steps. Give the time of one step as step=, or use AR1, which takes any gaps."
            )
        places = np.arange(len(self.gaps))
        unbroken = places - np.maximum.accumulate(np.where(self.gaps == 1, 0, places))
        is_after_gap = (unbroken < structure.p) & np.isfinite(self.gaps[places - unbroken])
        self.kinds = np.where(is_after_gap, structure.p + 1, np.minimum(unbroken, structure.p))
        self.counts = np.bincount(self.kinds, minlength=structure.p + 2)
        self.stretches = None
        if is_after_gap.any():
            self.stretches = Stretches.of(self.gaps, is_after_gap, structure.p)

    def process(self, theta: Floats) -> Process:
        partials = np.tanh(theta) if self.names else partials_of(np.array(self.given))
        filters = np.column_stack([filters_of(partials), np.zeros(self.n_lags + 1)])
        after_gaps = None if self.stretches is None else GapFilter(self.stretches, partials)
        return Autoregression(filters, self.kinds, self.counts, after_gaps)

    def values(self, theta: Floats) -> Floats:
        return np.asarray(predictors_of(np.tanh(theta))[-1])

    def structure(self, theta: Floats) -> Structure:
        phi = self.given or self.values(theta)
        # On the boundary, rounding can tip the coefficients over it.
        while not np.all(np.abs(partials_of(np.array(phi))) < 1):
            phi = phi * (1 - 1e-7) ** np.arange(1, self.n_lags + 1)
        return self.part.with_values(step=self.step, phi=phi)


class _Exchangeable(CorrelationFamily):
    """θ is half the log of the ratio of the two eigenvalues of the largest group."""

    def __init__(self, part: Part, rows: Rows, given: float | None) -> None:
        super().__init__(part)
        assert part.groups is not None
        codes = pd.factorize(rows.pick_groups(part.groups.codes))[0]
        self.order = np.argsort(codes, kind="stable") if np.any(np.diff(codes) < 0) else None
        self.sizes = np.bincount(codes)
        self.gaps = np.zeros(len(codes))
        self.gaps[np.cumsum(self.sizes) - self.sizes] = np.inf
        self.given, self.names = given, ["rho"] if given is None else []
        self._require_pairs()
        self.largest = int(self.sizes.max())
        self.range = Range(-1 / max(self.largest - 1, 1), 1.0)
        self.bounds = (-_FARTHEST, _FARTHEST + float(np.log(self.largest / 2)) / 2)
        if given is not None and given <= self.range.low:
            raise OptionError(
                f"No {self.largest:,} rows can all have a correlation of {given:g}, yet a group "
                f"has that many. rho must exceed {self.range.low:.4g}."
            )

    def process(self, theta: Floats) -> Process:
        if self.given is not None:
            return CompoundSymmetry(self.sizes, 1 - self.given, 1 + (self.sizes - 1) * self.given)
        ratio, shares = np.exp(2 * theta[0]), (self.sizes - 1) / (self.largest - 1)
        within = self.largest / (ratio + self.largest - 1)
        return CompoundSymmetry(self.sizes, within, 1 - shares + shares * ratio * within)

    def values(self, theta: Floats) -> Floats:
        return np.asarray(np.expm1(2 * theta) / (np.exp(2 * theta) + self.largest - 1))

    def structure(self, theta: Floats) -> Structure:
        return self.part.with_values(rho=self.values(theta)[0] if self.names else self.given)

    def describe(self, theta: Floats) -> str:
        text = f"exchangeable{self._groups_in_words()}"
        return text if self.names else f"{text}; rho = {self.given:g} is held fixed"
