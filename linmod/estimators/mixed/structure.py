"""A model's grouping factors and their random terms: on its rows, and in a saved model."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import accumulate, chain, pairwise
from typing import Any

import numpy as np

from linmod.base.records import DesignRecord
from linmod.base.specification import RowOptions, Specification, specify_parsed
from linmod.design.data.columns import Kind, factorize, kind_of, numbers
from linmod.design.data.frames import Frame
from linmod.design.data.matching import match_levels
from linmod.design.data.text import warn_of_uneven_levels
from linmod.design.draws import Draw
from linmod.design.encoder import Encoder, FittedVariable
from linmod.design.formula.outcomes import Evaluated, Evaluator, Factor
from linmod.design.formula.terms import term_label
from linmod.design.formula.values import plain
from linmod.design.groups import find_cells, sorted_cells, values_of
from linmod.design.records.expressions import Functions
from linmod.design.records.privacy import public_encoder
from linmod.design.records.sample import EncodingRecord
from linmod.design.sample import columns_in, with_levels
from linmod.design.store import NOT_SAVED, absent
from linmod.errors import DataError, FormulaError, listing
from linmod.estimators.gls.specification import StructureOptions
from linmod.estimators.mixed.notation import Declared
from linmod.estimators.mixed.reduction import Block, FactorDesign
from linmod.records.typed import are_within, require
from linmod.types import Floats, Ints, Mask

#: The codes of a row that lacks its group, and of one in a group that the fit did not see.
MISSING, UNSEEN = -1, -2
_MOST_PARAMETERS = 300


def as_labels(evaluated: Evaluated) -> Factor:
    """A variable of any type as a factor."""
    label = evaluated.recipe.variable.label
    if (column := values_of(evaluated)) is None:
        raise FormulaError(f"{label} has several columns, so it cannot name groups.")
    if kind_of(column) is Kind.NUMBER and np.isinf(numbers(column)).any():
        raise DataError(f"{label} names groups, but is infinite in some rows. Correct those rows.")
    return Factor(*factorize(column))


@dataclass(frozen=True, eq=False)
class Grouping:
    """Each combination of some variables' levels that occurs is a group."""

    label: str
    #: Its predictors are the variables.
    encoder: Encoder
    #: For each variable, its level in each group.
    members: tuple[Ints, ...]
    #: The group of each row used.
    codes: Ints

    @classmethod
    def of(
        cls,
        label: str,
        variables: Sequence[tuple[Evaluated, Factor]],
        frame: Frame,
        positions: Ints | None,
    ) -> "Grouping":
        factors = [factor for _, factor in variables]
        codes, members = sorted_cells([factor.codes for factor in factors])
        fitted = tuple(FittedVariable.of(*pair) for pair in variables)
        for variable, factor in zip(fitted, factors, strict=True):
            if len(factor.levels) <= 10_000:
                warn_of_uneven_levels(variable.label, factor.levels)
        encoder = Encoder(fitted, (), fitted[0].recipe, frame.snapshot(), positions)
        return cls(label, encoder, tuple(members), codes)

    @property
    def n_groups(self) -> int:
        return len(self.members[0])

    @cached_property
    def levels(self) -> list[Any]:
        """The label of each group: a tuple where there are several variables."""
        parts = [
            [(variable.levels or [])[code] for code in codes.tolist()]
            for variable, codes in zip(self.encoder.predictors, self.members, strict=True)
        ]
        return parts[0] if len(parts) == 1 else list(zip(*parts, strict=True))

    def find(self, frame: Frame) -> Ints:
        """The group of each new row, or MISSING or UNSEEN."""
        found = []
        for variable in self.encoder.predictors:
            if not self.encoder.is_repeatable(variable):
                raise FormulaError(
                    f"The groups {variable.label} cannot be found for new rows, since they depend "
                    "on the other rows. Make them a column of both the data and the new data."
                )
            column = plain(self.encoder.repeat(variable.recipe, frame))
            found.append(match_levels(column, variable.levels or [], variable.label)[0])
        codes = find_cells(self.members, found)
        return np.where(np.min(found, axis=0) < 0, MISSING, np.where(codes < 0, UNSEEN, codes))


@dataclass(frozen=True, eq=False)
class Effects:
    """The columns on the left of one bar."""

    specification: Specification
    names: tuple[str, ...]
    is_correlated: bool


@dataclass(frozen=True, eq=False)
class RandomFactor:
    """A grouping with all the terms that vary by it."""

    grouping: Grouping
    terms: tuple[Effects, ...]
    is_component: bool

    @property
    def label(self) -> str:
        return self.grouping.label

    @property
    def names(self) -> list[str]:
        layouts = [term.specification.sample.design.layout for term in self.terms]
        return [name for layout in layouts for name in layout.names]

    @property
    def statsmodels_names(self) -> list[str]:
        """With `groups=`, the intercept is named after the groups."""
        return [name for term in self.terms for name in term.names]

    @property
    def widths(self) -> list[int]:
        """The number of effects in each of this factor's sets of correlated effects."""
        sets = [[len(t.names)] if t.is_correlated else [1] * len(t.names) for t in self.terms]
        return list(chain.from_iterable(sets))

    @property
    def n_parameters(self) -> int:
        return sum(width * (width + 1) // 2 for width in self.widths)

    def drawn(self, draw: Draw) -> "RandomFactor":
        """A group that is drawn twice becomes two groups, each with effects of its own."""
        codes, old, copies = draw.groups(self.grouping.codes)
        first, *others = (levels[old] for levels in self.grouping.members)
        # The first variable gets a level for each copy, so that every group has its own label.
        first, (number, levels) = sorted_cells([copies, first])
        encoder = with_levels(self.grouping.encoder, {0: (levels, number)})
        terms = (replace(t, specification=t.specification.drawn(draw)) for t in self.terms)
        grouping = Grouping(self.label, encoder, (first, *others), codes)
        return replace(self, grouping=grouping, terms=tuple(terms))

    def design(self, basis: Floats) -> FactorDesign:
        """This factor's part of Z in the fitted rows, in the coordinates that `basis` gives."""
        samples = [term.specification.sample for term in self.terms]
        for sample in samples:
            sample.check_unchanged()
        values = np.hstack([sample.design.dense() for sample in samples]) @ basis
        return FactorDesign(self.grouping.codes, self.grouping.n_groups, values)


class RandomPart:
    """Evaluates the variables of random terms on the rows that the fixed part could use."""

    def __init__(
        self,
        declared: Sequence[Declared],
        fixed: Specification,
        frames: tuple[Frame, Frame],
        scope: Mapping[str, Any],
    ) -> None:
        """The frames hold the data, and the columns that name groups."""
        self._declared, self._scope = declared, scope
        self._frame, self._group_frame = frames
        self._positions = fixed.sample.encoder.positions
        counts = fixed.row_values.get("freq_weights")
        self._frequencies = None if counts is None else counts.values
        evaluate = self._evaluator(self._group_frame)
        variables = dict.fromkeys(v for each in declared for v in each.term.grouping)
        self._labels = {v: (found := evaluate(v), as_labels(found)) for v in variables}
        self._fixed = fixed.sample.formula.predictors

    def _evaluator(self, frame: Frame) -> Evaluator:
        counts = self._frequencies
        if counts is not None and self._positions is not None:
            counts = counts[self._positions]
        return Evaluator(frame, self._positions, self._scope, counts)

    def _mask(self, positions: Ints | None, values: Mask | bool = True) -> Mask:
        mask = np.zeros(len(self._frame), dtype=bool)
        mask[slice(None) if positions is None else positions] = values
        return mask

    def gaps(self) -> dict[str, Mask]:
        """The rows with a value, for each incomplete variable that the fixed part lacks."""
        missing = {
            variable.label: factor.codes < 0
            for variable, (_, factor) in self._labels.items()
            if variable not in self._fixed
        }
        for each in self._declared:
            evaluate = self._evaluator(each.arrays[0] if each.arrays else self._frame)
            for variable in each.term.effects.predictors:
                if each.arrays or variable not in self._fixed:
                    missing[variable.label] = _missing(evaluate(variable))
        return {k: self._mask(self._positions, ~gaps) for k, gaps in missing.items() if gaps.any()}

    def factors(self, fixed: Specification) -> tuple[RandomFactor, ...]:
        """On the rows of the fixed part, once that has dropped the gaps."""
        used = self._mask(fixed.sample.rows.positions)
        kept = np.flatnonzero(used if self._positions is None else used[self._positions])
        options = RowOptions(
            subset=None if self._positions is None else self._mask(self._positions),
            freq_weights=self._frequencies,
            present={"the model": used} if fixed.sample.rows.n_missing else {},
        )
        families: dict[object, list[Declared]] = {}
        for each in self._declared:
            families.setdefault((each.label, frozenset(each.term.grouping)), []).append(each)
        factors = []
        for family in families.values():
            variables = family[0].term.grouping
            pairs = [(self._labels[v][0], self._labels[v][1].take(kept)) for v in variables]
            label = family[0].label or term_label(variables)
            grouping = Grouping.of(label, pairs, self._group_frame, self._positions)
            _check_groups(grouping, fixed.whitener.count(len(kept)))
            terms = tuple(self._effects(each, options) for each in family)
            factors.append(RandomFactor(grouping, terms, family[0].is_component))
        _check_terms(factors)
        return tuple(factors)

    def _effects(self, declared: Declared, options: RowOptions) -> Effects:
        formula = declared.term.effects
        frame, intercept, arrays = declared.arrays or (self._frame, None, None)
        made = specify_parsed(formula, None, frame, options, self._scope, intercept, arrays)
        names = list(made.sample.design.layout.names)
        if declared.intercept_name and formula.has_intercept:
            names[0] = declared.intercept_name
        return Effects(made, tuple(names), declared.term.is_correlated)


def _missing(evaluated: Evaluated) -> Mask:
    outcome = evaluated.as_predictor()
    if isinstance(outcome, Factor):
        return outcome.codes < 0
    # An undefined value, such as the log of a negative number, is an error and not a gap.
    return np.asarray(np.isnan(outcome.vectors).any(axis=0) & np.logical_not(evaluated.undefined))


def _check_groups(grouping: Grouping, nobs: int) -> None:
    if grouping.n_groups < 2:
        raise DataError(
            f"{grouping.label} has only one group, {listing(grouping.levels)}, in the rows used, "
            "so the variance between groups cannot be estimated. Remove its term, or use more rows."
        )
    if grouping.n_groups >= nobs:
        raise DataError(
            f"Each of the {nobs:,} groups of {grouping.label} has only one observation, so their "
            "variance cannot be told from the residual variance. Remove its term, or group by "
            "something that repeats."
        )


def _check_terms(factors: Sequence[RandomFactor]) -> None:
    for factor in factors:
        if repeated := [name for name, count in Counter(factor.names).items() if count > 1]:
            raise FormulaError(
                f"The random effect {listing(repeated)} of {factor.label} is given twice. A term "
                "has an intercept unless it starts with 0, as in (1 | g) + (0 + x | g)."
            )
    if (count := sum(factor.n_parameters for factor in factors)) > _MOST_PARAMETERS:
        largest = max(factors, key=lambda factor: factor.n_parameters)
        raise FormulaError(
            f"The random terms have {count:,} variances and covariances, and the limit is "
            f"{_MOST_PARAMETERS}. {largest.label} has {len(largest.names):,} effects. For a "
            "factor f with many levels, write (1 | g/f) in place of (f | g)."
        )


def read_columns(declared: Sequence[Declared], frame: Frame) -> dict[str, Any]:
    """The columns that the terms name. Once read, they stay with the model."""
    variables = [variable for each in declared for variable in each.term.variables]
    return {name: frame.column(name) for v in variables for name in sorted(columns_in(v, frame))}


@dataclass(frozen=True)
class _Grouping:
    label: str
    encoding: EncodingRecord
    members: tuple[Ints, ...]


@dataclass(frozen=True)
class _Effects:
    design: DesignRecord
    names: tuple[str, ...]
    is_correlated: bool


@dataclass(frozen=True)
class FactorRecord:
    grouping: _Grouping
    terms: tuple[_Effects, ...]
    is_component: bool = False

    @classmethod
    def of(cls, factor: RandomFactor) -> "FactorRecord":
        groups = factor.grouping
        encoding = EncodingRecord.of(public_encoder(groups.encoder))
        terms = (
            _Effects(DesignRecord.of(term.specification), term.names, term.is_correlated)
            for term in factor.terms
        )
        grouping = _Grouping(groups.label, encoding, groups.members)
        return cls(grouping, tuple(terms), factor.is_component)

    def factor(self, functions: Functions) -> RandomFactor:
        encoding, members = self.grouping.encoding, self.grouping.members
        pairs = zip(members, encoding.predictors, strict=True)
        require(
            len({codes.shape for codes in members}) == 1
            and all(are_within(codes, len(variable.levels or ())) for codes, variable in pairs),
            "the groups and their levels",
        )
        encoder = encoding.encoder(functions)
        grouping = Grouping(self.grouping.label, encoder, members, absent(NOT_SAVED))
        terms = (
            Effects(term.design.specification(functions), term.names, term.is_correlated)
            for term in self.terms
        )
        return RandomFactor(grouping, tuple(terms), self.is_component)


@dataclass(frozen=True)
class MixedOptions:
    factors: tuple[FactorRecord, ...]
    group_column: str | tuple[str, ...] | None = None
    sigma: StructureOptions | None = None


def blocks_of(factors: Sequence[RandomFactor]) -> list[Block]:
    return [
        Block(place, start, stop)
        for place, factor in enumerate(factors)
        for start, stop in pairwise(accumulate(factor.widths, initial=0))
    ]
