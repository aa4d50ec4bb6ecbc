"""A fit's predictions and their bands, over a grid of some predictors."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from linmod import canvas
from linmod.base.inference import InferenceResults
from linmod.base.model import specification_of
from linmod.base.prediction import error_variances
from linmod.base.results import Results, not_results, plot_facts_of
from linmod.base.specification import Specification
from linmod.design.data.columns import Column, Kind, kind_of, numbers
from linmod.design.data.frames import Frame
from linmod.design.data.matching import match_levels
from linmod.design.whitening import DenseCovariance
from linmod.errors import OptionError, holding_warnings, listing, show
from linmod.inference.grid import column_for
from linmod.types import Floats, Ints

_MOST_LISTED = 4


class Predictors:
    """The columns of the data that a fit predicts from."""

    def __init__(self, results: Results) -> None:
        if not isinstance(results, Results):
            raise not_results(results, "a fitted linmod model")
        specification = specification_of(results.model)
        self.sample = specification.sample
        self.cells = self.sample.count_cells(specification.whitener.frequencies)

    def named(self, name: Any) -> str:
        """The column that a name, or a label such as "log(x)", stands for."""
        return column_for(self.sample, name)

    def settings(self, at: Mapping[str, Any] | None) -> dict[str, list[Any]]:
        """The user's `at`, with a list of values for each column."""
        if not isinstance(at, Mapping | None):
            raise OptionError(f"at must be a dict, such as {{'x': [1, 2]}}, not {show(at)}.")
        settings = {}
        for name, given in (at or {}).items():
            values = pd.Series(list(given) if pd.api.types.is_list_like(given) else [given])
            if not len(values) or values.isna().any() or values.duplicated().any():
                raise OptionError(
                    f"at= needs distinct values for {name!r}, not {listing(values) or 'none'}."
                )
            settings[self.named(name)] = values.tolist()
        return settings

    @cached_property
    def varying(self) -> list[str]:
        """The columns of the terms, without any that is constant."""
        used = {name for v in self.sample.encoder.predictors for name in v.recipe.columns}
        return [
            name
            for name, predictor in self.cells.predictors.items()
            if name in used and (predictor.codes is None or len(predictor.values) > 1)
        ]

    @cached_property
    def interactions(self) -> list[set[str]]:
        """The sets of columns that act together, without any that a larger set holds."""
        columns = {v.recipe.variable.key: v.recipe.columns for v in self.sample.encoder.predictors}
        terms = [term.variables for term in self.sample.design.layout.terms]
        sets = [*columns.values(), *({n for key in term for n in columns[key]} for term in terms)]
        found = list(dict.fromkeys(frozenset(each) for each in sets if len(each) > 1))
        return [set(each) for each in found if not any(each < other for other in found)]

    def levels(self, name: str) -> list[Any] | None:
        """The levels of a factor or of a column with two values; None for a quantity."""
        predictor = self.cells.predictors[name]
        is_quantity = predictor.codes is None or predictor.levels is not None
        values = predictor.values.tolist()
        if self.varying == [name] and not predictor.is_factor and set(values) != {0, 1}:
            # This is a simple regression, whose line needs a numeric axis.
            return None
        return None if is_quantity else values

    def span(self, name: str, count: int) -> list[Any]:
        """The levels, or evenly spaced values over the range of the fitted rows."""
        if levels := self.levels(name):
            return levels
        column = self.sample.column(name)
        low, high = column.min(), column.max()
        if kind_of(column) is Kind.NUMBER:
            return list(np.unique(np.linspace(float(low), float(high), count)))
        inner = [low + (high - low) * (k / (count - 1)) for k in range(count - 1)]
        return list(dict.fromkeys([*inner, high]))

    def few(self, name: str) -> list[Any]:
        """The levels, or a low, a middle and a high value that occur in the data."""
        if levels := self.levels(name):
            return levels
        column = self.sample.column(name)
        values = column.quantile([0.1, 0.5, 0.9], interpolation="nearest")
        return list(dict.fromkeys(values if values.nunique() > 1 else [column.min(), column.max()]))

    def typical(self, name: str) -> Any:
        """The mean of a quantity, or the most frequent level."""
        predictor = self.cells.predictors[name]
        if predictor.codes is None:
            return predictor.values.iloc[0]
        counts = np.bincount(predictor.codes + 1, self.cells.counts)[1:]
        return predictor.values.iloc[int(counts.argmax())]

    def places(self, name: str, values: list[Any]) -> Ints:
        """The place of each row's level among some values, or -1. A number takes the nearest."""
        column = self.sample.column(name)
        if self.levels(name) is None:
            gaps = numbers(column)[:, None] - numbers(pd.Series(values))
            return np.asarray(np.abs(gaps).argmin(axis=1))
        codes = match_levels(column, values, name)[0]
        return np.where(codes < len(values), codes, -1)


def positions(axis: Any, column: Column) -> Floats:
    """Numbers, dates or durations as places on an axis, which is set to show any dates."""
    if kind_of(column) is not Kind.DATE:
        return numbers(column)
    dates = canvas.matplotlib().dates
    axis.set_major_locator(locator := dates.AutoDateLocator(column.dt.tz, 3, 7))
    axis.set_major_formatter(dates.ConciseDateFormatter(locator, column.dt.tz))
    return np.asarray(numbers(column) + dates.date2num(np.datetime64("1970-01-01")))


def axis_label(name: str, column: Column) -> str:
    return f"{name} (days)" if kind_of(column) is Kind.DURATION else name


def value_label(value: Any) -> str:
    return canvas.row_name(float(f"{value:.4g}") if isinstance(value, float) else value)


@dataclass(frozen=True, eq=False)
class Bands:
    """Each array has a dimension for each axis of the grid. Limits have a last one, of length 2."""

    estimate: Floats
    #: By kind: "confidence" and "prediction", where the fit has them.
    limits: dict[str, Floats]
    #: What is predicted, such as "Median wage".
    response: str
    #: What became of the other predictors.
    notes: list[str]


def bands_over(
    results: Results,
    predictors: Predictors,
    axes: Mapping[str, Sequence[Any]],
    at: Mapping[str, list[Any]],
    alpha: float | None,
) -> Bands:
    """The predictions at each combination of the values in `axes`; with `alpha`, their limits."""
    sample, facts = predictors.sample, plot_facts_of(results)
    others = {
        name: at.get(name, predictor.values.tolist())
        for name, predictor in predictors.cells.predictors.items()
        if name not in axes
    }
    averaged = [name for name, values in others.items() if len(values) > 1]
    if not _has_marginal_means(results, predictors):
        if several := [name for name in averaged if name in at]:
            raise OptionError(
                f"{type(results).__name__} cannot average over {several[0]!r}. Give it one value "
                "in at=, or name it in by=."
            )
        others, averaged = others | {name: [predictors.typical(name)] for name in averaged}, []
    held = {name: values[0] for name, values in others.items() if name not in averaged}
    grid = pd.MultiIndex.from_product(list(axes.values()), names=list(axes)).to_frame(index=False)
    notes = _notes(predictors, averaged, held, at)
    if facts.has_groups:
        notes.append("Averaged over the random effects.")

    limits: dict[str, Floats] = {}
    if (averaged or facts.has_groups) and isinstance(results, InferenceResults):
        means = results.marginal_means(list(axes), at={**at, **axes}, alpha=alpha or 0.05)
        # Nested factors have no mean for a combination that does not occur.
        table, rows = means.table, np.full((len(grid), 3), np.nan)
        cells = [
            match_levels(table.index.get_level_values(name).to_series(), list(values), name)[0]
            if predictors.levels(name)
            else pd.Index(values).get_indexer(table.index.get_level_values(name))
            for name, values in axes.items()
        ]
        places = np.ravel_multi_index(cells, [len(values) for values in axes.values()])
        rows[places] = table[["estimate", "lower", "upper"]]
        rows = rows if facts.inverse is None else facts.inverse(rows)
        estimate, limits = rows[:, 0], {} if alpha is None else {"confidence": rows[:, 1:]}
    else:
        # A warning then names a point of the grid by its values.
        labels = [", ".join(map(value_label, row)) for row in grid.itertuples(index=False)]
        frame = Frame(pd.DataFrame({**grid, **held}).set_axis(labels), "grid")
        estimate = np.asarray(results.predict(frame))
        if alpha is not None and isinstance(results, InferenceResults):
            limits, weight = _limits(results, frame, alpha)
            notes += [] if weight is None else ["Prediction is for a row of median weight."]

    shape, q = tuple(len(values) for values in axes.values()), facts.quantile
    centre = "" if q is None else "Median " if q == 0.5 else f"{q:.12g} quantile of "
    return Bands(
        estimate.reshape(shape),
        {kind: values.reshape(*shape, 2) for kind, values in limits.items()},
        centre + sample.response_name,
        notes,
    )


def _has_marginal_means(results: Results, predictors: Predictors) -> bool:
    """Whether predictions are linear in coefficients with a covariance. A smooth is in no term."""
    sample = predictors.sample
    in_terms = {key for term in sample.design.layout.terms for key in term.variables}
    in_terms |= {v.key for term in sample.formula.absorbed for v in term.factors + term.slopes}
    return isinstance(results, InferenceResults) and all(
        variable.recipe.variable.key in in_terms for variable in sample.encoder.predictors
    )


def _limits(
    results: InferenceResults, frame: Frame, alpha: float
) -> tuple[dict[str, Floats], float | None]:
    """The limits of each kind, and any weight that had to be assumed for a new row."""
    # `predict` has given the warnings that concern the curve. A band may have gaps.
    with holding_warnings():
        found, weight = results.get_prediction(frame), None
        limits = {"confidence": found.conf_int(alpha=alpha)}
        if "obs_ci_lower" in found.summary_frame():
            weight = _typical_weight(specification_of(results.model), frame)
            outer = results.get_prediction(frame, weights=weight).conf_int(True, alpha)
            limits |= {} if np.isnan(outer).all() else {"prediction": outer}
    return limits, weight if "prediction" in limits else None


def _typical_weight(specification: Specification, frame: Frame) -> float | None:
    """The median weight, if the model has weights and the grid does not determine them."""
    given, whitener = specification.row_values, specification.whitener
    is_weighted = given.keys() & {"weights", "sigma"} or isinstance(
        whitener.correlation, DenseCovariance
    )
    if not is_weighted or error_variances(specification, frame, None) is not None:
        return None
    if "weights" in given:
        return float(np.median(specification.sample.rows.pick(given["weights"].values)))
    return 1 / float(np.median(whitener.variances))


def _notes(
    predictors: Predictors, averaged: list[str], held: dict[str, Any], at: Mapping[str, Any]
) -> list[str]:
    notes = []
    if averaged:
        names = ", ".join(averaged) if len(averaged) <= _MOST_LISTED else f"{len(averaged)} factors"
        notes.append(f"Averaged over {names}.")
    shown = [
        name
        for name in held
        if name in at or name in predictors.varying or predictors.levels(name) is None
    ]
    listed = shown if len(shown) <= _MOST_LISTED else [name for name in shown if name in at]
    if listed:
        notes.append(f"At {', '.join(f'{name} = {value_label(held[name])}' for name in listed)}.")
    if rest := [name for name in shown if name not in listed]:
        has_levels = any(predictors.cells.predictors[name].codes is not None for name in rest)
        notes.append(f"The rest are at their means{' or most frequent levels' * has_levels}.")
    return notes
