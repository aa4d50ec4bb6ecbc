"""Which rows a model uses: subsets, weights, and rows with missing values."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from linmod.design.data.columns import Column, Kind, clean, kind_of, numbers
from linmod.design.data.frames import Frame, as_series
from linmod.design.draws import Draw
from linmod.design.formula.evaluation import Recipe
from linmod.design.formula.outcomes import Evaluator, numeric_outcome
from linmod.design.formula.syntax import variable_in
from linmod.design.formula.variables import Variable
from linmod.design.store import absent
from linmod.errors import DataError, FormulaError, OptionError, counted, listing, show
from linmod.options import is_number
from linmod.types import Floats, Ints, Mask

A = TypeVar("A", Floats, Ints, Mask)


@dataclass(frozen=True, eq=False)
class Rows:
    """The rows in use, and why the others are not."""

    all_labels: "pd.Index[Any]"
    #: None when every row is in use.
    positions: Ints | None = None
    n_outside_subset: int = 0
    n_zero_weight: int = 0
    n_missing: int = 0
    missing_by_variable: Mapping[str, int] = field(default_factory=dict)
    #: The number in use, where their labels and positions are absent.
    count: int | None = None
    #: How many rows were dropped for being alone in a level of an absorbed factor.
    n_singletons: int = 0
    #: For a bootstrap draw, whose positions may repeat: the rows that it came from, and how.
    drawn_from: "tuple[Rows, Draw] | None" = None

    def __len__(self) -> int:
        if self.count is not None:
            return self.count
        return len(self.all_labels if self.positions is None else self.positions)

    @cached_property
    def labels(self) -> "pd.Index[Any]":
        return self.all_labels if self.positions is None else self.all_labels[self.positions]

    def pick(self, values: A) -> A:
        """The entries for the rows in use, from one for each row of the data."""
        return values if self.positions is None else values[self.positions]

    def drawn(self, draw: Draw) -> "Rows":
        positions = self.positions
        if draw.places is not None:
            positions = draw.places if positions is None else positions[draw.places]
        return Rows(self.all_labels, positions, drawn_from=(self, draw))

    def pick_groups(self, codes: Ints) -> Ints:
        """As `pick`, but a group that a draw repeats becomes a new group."""
        if self.drawn_from is None:
            return self.pick(codes)
        source, draw = self.drawn_from
        return draw.groups(source.pick_groups(codes))[0]

    def narrowed(self, keep: Mask, **reasons: Any) -> "Rows":
        if keep.all():
            return self
        positions = np.flatnonzero(keep) if self.positions is None else self.positions[keep]
        return replace(self, positions=positions, **reasons)

    def require_some(self) -> None:
        if len(self):
            return
        if self.n_singletons:
            raise DataError(
                f"No rows are left: all {self.n_singletons:,} are alone in a level of an absorbed "
                "factor, or come to be as others are dropped. After the bar every name is a "
                "factor, so leave out one that identifies rows, and put quantities before the bar."
            )
        causes = self.missing_by_variable.items()
        if self.n_missing:
            named = ", ".join(f"{label} in {counted(n, 'row')}" for label, n in causes)
            raise DataError(
                f"No rows are left: each has a missing value ({named}). Fill them in, or leave "
                "out the variable that is missing most."
            )
        if self.n_zero_weight:
            raise DataError("No rows are left: every weight is zero. Give some a positive weight.")
        if self.n_outside_subset:
            raise DataError("No rows are left: subset= selects none. Check its condition.")
        raise DataError("The data has no rows. Check the filters that were applied to it.")

    def describe(self, chosen: Mask | Ints) -> str:
        """Some of the rows in use, for a message."""
        return describe_rows(self.labels[chosen])

    def counts_only(self, reason: str) -> "Rows":
        """Without the labels and positions. Asking for those raises an error with the reason."""
        return replace(self, all_labels=absent(reason), positions=absent(reason), count=len(self))

    def __add__(self, other: "Rows") -> "Rows":
        """The counts of two partitions together."""
        mine, theirs = self.missing_by_variable, other.missing_by_variable
        return replace(
            self,
            n_outside_subset=self.n_outside_subset + other.n_outside_subset,
            n_zero_weight=self.n_zero_weight + other.n_zero_weight,
            n_missing=self.n_missing + other.n_missing,
            missing_by_variable={k: mine.get(k, 0) + theirs.get(k, 0) for k in {**mine, **theirs}},
            count=len(self) + len(other),
        )


def describe_rows(labels: Collection[Any]) -> str:
    return f"{counted(len(labels), 'row')} (labelled {listing(labels)})"


@dataclass(frozen=True)
class RowValues:
    """A number for each row of the data, and how to find it in new data if that is known."""

    values: Floats
    recipe: Recipe | None
    label: str | None
    is_constant: bool = False


def not_a_column(option: str, given: Any) -> OptionError:
    return OptionError(
        f"With data in partitions, {option} must be the name of a column, since a "
        f"{type(given).__name__} cannot be matched to their rows. Add it to the data."
    )


def evaluate_option(
    option: str, given: Any, frame: Frame, scope: Mapping[str, Any]
) -> tuple[Column, Recipe | None]:
    """An option given as a column's name, an expression, an array or a Series."""
    if not isinstance(given, str):
        return clean(frame.align(given, option), option), None
    evaluated = Evaluator(frame, None, scope)(variable_in(given, frame))
    if not isinstance(evaluated.value, pd.Series):
        raise FormulaError(f"{option}={given!r} must give one plain value for each row.")
    return evaluated.value, evaluated.recipe


def read_numbers(option: str, given: Any, frame: Frame, scope: Mapping[str, Any]) -> RowValues:
    if is_number(given):
        return RowValues(np.full(len(frame), float(given)), None, f"{given:g}", is_constant=True)
    if frame.is_partition and not isinstance(given, str):
        raise not_a_column(option, given)
    column, recipe = evaluate_option(option, given, frame, scope)
    values = numeric_outcome(column, option).vectors[0].copy()
    name = getattr(given, "name", None)
    if recipe is None and isinstance(name, str) and name in frame:
        # df.w is the column w, but 1 / df.w has that name too.
        named = frame.column(name)
        if kind_of(named) is Kind.NUMBER and np.array_equal(numbers(named), values, equal_nan=True):
            recipe = Evaluator(frame, None, scope)(Variable.of_column(name)).recipe
    return RowValues(values, recipe, None if recipe is None else recipe.variable.label)


def choose_rows(
    frame: Frame, subset: Any, weights: Mapping[str, RowValues], scope: Mapping[str, Any]
) -> Rows:
    """The rows in the subset whose weights are not zero. Transforms learn from these."""
    rows = Rows(frame.labels)
    if subset is not None and len(rows):
        keep = _subset_mask(subset, frame, scope)
        rows = rows.narrowed(keep, n_outside_subset=int((~keep).sum()))
    if not weights:
        return rows
    is_zero = np.zeros(len(rows), dtype=bool)
    for option, given in weights.items():
        values = rows.pick(given.values)
        check_weights(option, values, rows)
        is_zero |= values == 0
    return rows.narrowed(~is_zero, n_zero_weight=int(is_zero.sum()))


def check_weights(option: str, values: Floats, rows: Rows) -> None:
    if option == "sigma":
        wrong, rule = values <= 0, "sigma holds variances, which must be positive and finite"
    elif option == "freq_weights":
        wrong = (values < 0) | (values > np.floor(values)) | (values > 2**53)
        rule = (
            "Frequency weights count rows, so are whole numbers from 0. Inverse variances go in "
            "the weights= of WLS"
        )
    else:
        wrong, rule = values < 0, "Weights are inverse variances, so are finite and not negative"
    if (wrong := wrong | np.isinf(values)).any():
        kind = "negative " if (values[wrong] < 0).all() else ""
        raise DataError(
            f"{option} has the {kind}value {listing(values[wrong], 3)} in {rows.describe(wrong)}. "
            f"{rule}. Correct or exclude those rows."
        )


def condition_mask(condition: Column, subset: Any) -> Mask:
    if kind_of(condition) is not Kind.LOGICAL:
        raise OptionError(
            f"subset={show(subset)} must be True or False in each row. Write a condition, such as "
            "'x > 0'."
        )
    return np.asarray(numbers(condition) == 1)


def _subset_mask(subset: Any, frame: Frame, scope: Mapping[str, Any]) -> Mask:
    if isinstance(subset, slice):
        subset = frame.labels.to_series().loc[subset].index
    is_text = isinstance(subset, str)
    if is_text or kind_of(clean(as_series(subset, "subset"), "subset")) is Kind.LOGICAL:
        return condition_mask(evaluate_option("subset", subset, frame, scope)[0], subset)
    labels = subset if isinstance(subset, pd.Index) else pd.Index(as_series(subset, "subset"))
    remedy = "Give True or False for each row, or distinct labels of the data's index."
    if labels.has_duplicates:
        raise OptionError(
            f"subset repeats {listing(labels[labels.duplicated()].unique())}. {remedy}"
        )
    if (unknown := labels[~labels.isin(frame.labels)]).size:
        raise OptionError(
            f"subset holds {listing(unknown)}, which no row has as its label. {remedy}"
        )
    return np.asarray(frame.labels.isin(labels))
