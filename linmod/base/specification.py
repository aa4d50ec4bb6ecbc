"""What a model is made from, once its arguments have been read."""

import gc
import re
from collections import ChainMap
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, overload

import numpy as np
import pandas as pd

from linmod.design.absorbed import groupings_of
from linmod.design.arrays import ArrayColumns, array_model, new_data
from linmod.design.data.frames import Frame, as_series
from linmod.design.draws import Draw
from linmod.design.formula.scope import Kept
from linmod.design.formula.terms import Formula
from linmod.design.rows import Rows, RowValues, condition_mask, evaluate_option, read_numbers
from linmod.design.sample import Sample, Source, build_sample, formula_for
from linmod.design.store import NEEDS_ROWS, Part, absent
from linmod.design.structure import InterceptColumn
from linmod.design.whitening import DenseCovariance, Whitener
from linmod.errors import ArgumentError, DataError, OptionError, counted
from linmod.options import choose
from linmod.types import Floats, Ints, Mask, Matrix, Vector

if TYPE_CHECKING:
    from linmod.partitions.stream import PartitionStream

BY_ROW = ("subset", "weights", "freq_weights", "sigma")


@dataclass(frozen=True, eq=False)
class RowOptions:
    """The options that concern rows, as the user gave them."""

    subset: Any = None
    missing: str = "drop"
    weights: Any = None
    freq_weights: Any = None
    sigma: Any = None
    #: "drop" or "keep"; None for a model that absorbs no effects.
    singletons: str | None = None
    #: What else a row needs, such as its group: by name, whether each row of the data has it.
    present: Mapping[str, Mask] = field(default_factory=dict)
    #: By option, the caller's variables that its text used. A refit must see them as they were.
    names: Mapping[str, Mapping[str, Kept | None]] = field(default_factory=dict)

    @property
    def absorbs(self) -> bool:
        return self.singletons is not None

    def scope_of(self, option: str, scope: Mapping[str, Any]) -> Mapping[str, Any]:
        kept = self.names.get(option, {})
        return ChainMap({n: k.value for n, k in kept.items() if k and not k.is_lost}, scope)  # type: ignore[arg-type]


@dataclass(frozen=True, eq=False)
class Specification:
    sample: Sample
    whitener: Whitener
    #: The formula as written; None for a model from arrays.
    text: str | None
    arrays: ArrayColumns | None
    options: RowOptions
    #: Weights, frequencies and variances for every row of the data, by option.
    row_values: Mapping[str, RowValues]
    source: Source
    #: Something that every summary of the model must say.
    remark: str | None = None

    def describe(self) -> str:
        columns = counted(self.sample.design.n_columns, "column")
        return " ".join((self.text or f"{self.sample.response_name} on {columns}").split())

    @cached_property
    def column_labels(self) -> "pd.Index[Any]":
        if self.arrays is not None and self.arrays.labels is not None:
            return self.arrays.labels
        return pd.Index(list(self.sample.design.layout.names), dtype=str)

    @overload
    def labelled(self, values: Floats, index: "pd.Index[Any]") -> Vector: ...
    @overload
    def labelled(self, values: Floats, index: "pd.Index[Any]", columns: Any) -> Matrix: ...
    def labelled(self, values: Floats, index: "pd.Index[Any]", columns: Any = None) -> Any:
        """A copy as a Series or a frame; a plain array if the model was given plain arrays."""
        if self.arrays is not None and not self.arrays.is_labelled:
            return values.copy()
        if values.ndim == 1:
            return pd.Series(values, index.copy(), copy=True)
        return pd.DataFrame(values, index.copy(), columns, copy=True)

    def predictions(self, values: Floats, frame: Frame) -> Vector:
        is_labelled = self.arrays is None or frame.has_labels
        return pd.Series(values, frame.labels) if is_labelled else values

    def new_frame(self, data: Any) -> Frame:
        if isinstance(data, Frame):
            return data
        if self.arrays is not None:
            return self.arrays.new_frame(data)
        return new_data(data, self.sample.encoder.predictor_columns)

    def drawn(self, draw: Draw) -> "Specification":
        return replace(self, sample=self.sample.drawn(draw), whitener=self.whitener.drawn(draw))

    def options_for_other_data(self) -> RowOptions:
        """The row options, with those that were columns of the data named as such."""
        named: dict[str, Any] = {
            option: given.recipe.variable.code.strip("{}")
            for option, given in self.row_values.items()
            if given.recipe is not None
        }
        return replace(self.options, present={}, **named)

    @property
    def has_options_by_position(self) -> bool:
        options = self.options_for_other_data()
        return any(is_by_position(getattr(options, name)) for name in BY_ROW)

    def describe_weighting(self) -> list[tuple[str, str]]:
        titles = {"weights": "Weights", "freq_weights": "Frequencies", "sigma": "Variances"}
        facts = [
            (titles[name], given.label or "as given") for name, given in self.row_values.items()
        ]
        is_correlated = self.whitener.correlation is not None
        return [*facts, ("Errors", "correlated as in sigma")] if is_correlated else facts

    @property
    def knows_errors(self) -> bool:
        """False while a structure of the errors is still to be estimated."""
        return True


def is_by_position(value: Any) -> bool:
    """Values that were matched to one frame's rows by position say nothing of another's."""
    parts = value if isinstance(value, list | tuple) and len(value) <= 2 else [value]
    return any(np.iterable(p) and not isinstance(p, str | pd.Series | pd.DataFrame) for p in parts)


@contextmanager
def _collector_paused() -> Iterator[None]:
    """Thousands of terms make many small objects and no cycles; scanning them doubles the time."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


def specify(
    formula: Any, data: Any, options: RowOptions, scope: Mapping[str, Any]
) -> Specification:
    """From a formula and a frame, or from y and X."""
    if formula is None or data is None:
        raise ArgumentError(
            "A model needs a formula and its data, as in OLS('y ~ x', data=df), or two arrays, "
            "as in OLS(y, X)."
        )
    if isinstance(formula, str):
        frame = Frame(data)
        with _collector_paused():
            parsed = formula_for(formula, frame, absorbs=options.absorbs)
            return specify_parsed(parsed, formula, frame, options, scope)
    if isinstance(data, str):
        raise ArgumentError("The formula comes first and the data second: OLS('y ~ x', df).")
    parsed, frame, intercept, arrays = array_model(formula, data)
    return specify_parsed(parsed, None, frame, options, scope, intercept, arrays)


def specify_parsed(
    formula: Formula,
    text: str | None,
    frame: Frame,
    options: RowOptions,
    scope: Mapping[str, Any],
    intercept: InterceptColumn | None = None,
    arrays: ArrayColumns | None = None,
) -> Specification:
    missing = _read_missing(options.missing)
    has_matrix = _is_matrix(options.sigma)
    if options.weights is not None and options.sigma is not None:
        raise OptionError(
            "weights and a known sigma both give the variances. Put them together in one."
        )
    if has_matrix and options.freq_weights is not None:
        raise OptionError(
            "freq_weights cannot go with a matrix sigma, which does not say how copies of a row "
            "are correlated. Repeat the rows, and give sigma for all of them."
        )
    given = {"weights": options.weights, "freq_weights": options.freq_weights}
    given["sigma"] = None if has_matrix else options.sigma
    row_values = {
        option: read_numbers(option, value, frame, options.scope_of(option, scope))
        for option, value in given.items()
        if value is not None
    }
    subset, recipes = options.subset, {option: v.recipe for option, v in row_values.items()}
    if isinstance(subset, str) and len(frame):
        found, recipes["subset"] = evaluate_option(
            "subset", subset, frame, options.scope_of("subset", scope)
        )
        subset = condition_mask(found, subset)
    options = replace(options, names={name: each.kept for name, each in recipes.items() if each})
    sample = build_sample(
        formula,
        frame,
        scope,
        subset=subset,
        missing=missing,
        weights=row_values,
        present=options.present,
        intercept=intercept or InterceptColumn(),
        drops_singletons=options.singletons == "drop",
    )
    if arrays is not None and arrays.terms is not None:
        design = replace(sample.design, layout=arrays.terms.described(sample.design.layout))
        sample = replace(sample, design=design)
    used = {option: sample.rows.pick(found.values) for option, found in row_values.items()}
    precisions = 1 / used["sigma"] if "sigma" in used else used.get("weights")
    correlation = _covariance_of(sample.rows, options.sigma, frame) if has_matrix else None
    whitener = Whitener(precisions, used.get("freq_weights"), correlation)
    return Specification(
        sample, whitener, text, arrays, _copied(options), row_values, Source(frame)
    )


def specify_partitioned(
    formula: Formula | None,
    text: Any,
    data: Any,
    options: RowOptions,
    scope: Mapping[str, Any],
    also_needed: tuple[Any, ...] = (),
) -> Specification:
    """From data in partitions. The formula is read from the text if it is None."""
    from linmod.partitions.stream import open_stream

    if not isinstance(text, str):
        raise ArgumentError("Data in partitions need a formula, as in OLS('y ~ .', data).")
    if options.sigma is not None:
        raise OptionError(
            "sigma cannot go with data in partitions. For unequal variances give weights, their "
            "inverses; for correlated rows, use OLS with a clustered or HAC covariance."
        )
    formula = formula or formula_for(text, Frame(data.header()), absorbs=options.absorbs)
    for term in formula.absorbed:
        if term.slopes or len(term.factors) > 1:
            raise OptionError(
                f"With data in partitions, {term.code} cannot be absorbed: slopes and "
                "combinations are worked out from all the rows at once. For a combination, add a "
                "column that numbers it, and absorb that."
            )
    given = {name: value for name in BY_ROW if (value := getattr(options, name)) is not None}
    for option in given:
        scope = options.scope_of(option, scope)
    missing = _read_missing(options.missing)
    stream = open_stream(data, formula, given, missing, scope, also_needed)
    return specify_stream(stream, text, options.singletons)


def specify_stream(stream: "PartitionStream", text: str, singletons: str | None) -> Specification:
    plan = stream.coding.plan
    names = {
        option: {
            n: Kept(n, plan.scope[n]) for n in re.findall(r"\w+", str(given)) if n in plan.scope
        }
        for option, given in plan.options.items()
    }
    options = RowOptions(missing=plan.missing, names=names, singletons=singletons, **plan.options)
    sample, whitener, row_values = stream.sample(), stream.whitener(), stream.row_values()
    if singletons == "drop" and plan.formula.absorbed:
        _refuse_singletons(stream, sample)
    return Specification(sample, whitener, text, None, options, row_values, absent(NEEDS_ROWS))


def _refuse_singletons(stream: "PartitionStream", sample: Sample) -> None:
    def counts(part: Part) -> list[Any]:
        frequencies = part.whitener.frequencies
        return [
            np.bincount(g.codes, frequencies, g.n_levels) for g in groupings_of(part.sample.design)
        ]

    totals = stream.total(counts, lambda first, second: list(map(np.add, first, second)))
    for term, own in zip(sample.design.layout.absorbed, totals, strict=True):
        if n_alone := int((own == 1).sum()):
            raise OptionError(
                f"{term.label} has {counted(n_alone, 'level')} with a single observation, and "
                'singletons cannot be dropped from data in partitions. Pass singletons="keep", '
                "which gives the same coefficients, or filter those rows out first."
            )


def _read_missing(given: Any) -> str:
    # statsmodels' "none" skips the check and returns NaN for everything.
    is_none = isinstance(given, str) and given == "none"
    return choose("missing", "raise" if is_none else given, ("drop", "raise"))


def _is_matrix(sigma: Any) -> bool:
    if isinstance(sigma, list | tuple):
        return any(np.size(row) > 1 for row in sigma)
    return np.ndim(sigma) == 2 and np.shape(sigma)[1] > 1


def _covariance_of(rows: Rows, sigma: Any, frame: Frame) -> DenseCovariance:
    """The part of a matrix sigma that belongs to the rows in use."""
    try:
        matrix = np.asarray(sigma, dtype=np.float64)
    except (TypeError, ValueError):
        raise DataError("sigma must be a dense matrix of numbers. Convert it to one.") from None
    size = len(frame)
    is_aligned = isinstance(sigma, pd.DataFrame) and frame.has_labels
    if matrix.shape[0] != matrix.shape[1] or (len(matrix) != size and not is_aligned):
        raise DataError(
            f"sigma has shape {matrix.shape}, but the data has {size:,} rows. Give a row and a "
            "column for each, including any rows that will be dropped."
        )
    orders: list[Ints | None] = [None, None]
    if is_aligned:
        has_column_labels = sigma.index.isin(sigma.columns).all()
        axes = (sigma.index, sigma.columns if has_column_labels else sigma.index)
        orders = [frame.positions_in(axis, "sigma") for axis in axes]
    down, across = (rows.pick(np.arange(size) if order is None else order) for order in orders)
    return DenseCovariance.of(matrix.take(down, axis=0).take(across, axis=1))


def _copied(options: RowOptions) -> RowOptions:
    """The options, safe from later edits to the arrays in them."""
    mutable = (np.ndarray, pd.Series, pd.DataFrame, pd.api.extensions.ExtensionArray, list)
    copies: dict[str, Any] = {
        name: value.copy() for name, value in vars(options).items() if isinstance(value, mutable)
    }
    # polars and Arrow may wrap an array of the user's.
    copies |= {
        name: as_series(value, name).array.copy()
        for name, value in vars(options).items()
        if type(value).__module__.startswith(("polars.series", "pyarrow"))
    }
    return replace(options, **copies)
