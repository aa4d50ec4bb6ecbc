"""The cell counts that a file holds, with stand-ins for values that are not levels of a factor.

Marginal means evaluate the formula at these values, so a stand-in must give what its value gave.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from linmod.design.cell_counts import CellCounts
from linmod.design.data.columns import Column, Kind, categorical, kind_of
from linmod.design.data.frames import Frame
from linmod.design.encoder import Encoder
from linmod.design.formula.values import plain
from linmod.design.records.privacy import factor_columns, public_values
from linmod.errors import LinmodError, holding_warnings

_MOST_TEXTS_TRIED = 20
# A column with more values may have one for each row, and its cells would be the rows.
_MOST_WITHHELD = 50


def cell_counts_to_save(cells: CellCounts, fitted: Encoder, saved: Encoder) -> CellCounts | None:
    """None if marginal means would need values that a file may not hold."""
    variables = (*saved.predictors, *saved.offsets)
    own = {name for variable in variables for name in factor_columns(variable)}
    public = public_values(variables, (variable.recipe for variable in variables))
    predictors = dict(cells.predictors)
    for name, predictor in predictors.items():
        values, kind = predictor.values, kind_of(predictor.values)
        is_named = predictor.is_factor and kind is not Kind.LOGICAL and name not in own
        if is_named and not public.issuperset(values):
            if (names := _other_names(name, values, public, fitted, saved)) is None:
                return None
            values = categorical(np.arange(len(names)), names)
        elif kind is Kind.CATEGORY:
            values = values.cat.remove_unused_categories()
        elif predictor.levels is not None:
            values = _rounder(name, values, fitted)
        predictors[name] = replace(predictor, values=values)
    cells = replace(cells, predictors=predictors).condensed()
    # Cells of a few rows each would be little short of the rows themselves.
    is_coarse = len(cells.counts) <= min(cells.counts.sum() / 2, 1000)
    return cells if is_coarse else cells.by_family()


def _outcomes(name: str, values: Column, encoder: Encoder) -> list[str] | None:
    """What the formula makes of each value; None if that cannot be told from this column alone."""
    users = [v for v in (*encoder.predictors, *encoder.offsets) if name in v.recipe.columns]
    try:
        with holding_warnings():
            frame = Frame(values.reset_index(drop=True).to_frame(name))
            made = [pd.DataFrame(plain(encoder.repeat(v.recipe, frame))) for v in users]
    except LinmodError:
        return None
    return list(map(repr, zip(*(part.to_numpy(object).tolist() for part in made), strict=True)))


def _other_names(
    name: str, values: Column, public: set[Any], fitted: Encoder, saved: Encoder
) -> list[Any] | None:
    """A name such as "(withheld 1)" for each value, with any text that the formula looks for."""
    if len(values) > _MOST_WITHHELD or (wanted := _outcomes(name, values, fitted)) is None:
        return None
    names = {k: value for k, value in enumerate(values) if value in public}
    texts = sorted(value for value in public if isinstance(value, str))[:_MOST_TEXTS_TRIED]
    blanks = [f"(withheld {k + 1})" for k in range(len(values))]
    trials = [blanks, *([blank + text for blank in blanks] for text in texts)]
    trials += [[text + blank for blank in blanks] for text in texts]
    trials += [[text] * len(values) for text in texts]
    for trial in trials:
        if len(names) == len(values):
            break
        taken = set(names.values())
        for k, outcome in enumerate(_outcomes(name, pd.Series(trial), saved) or ()):
            if k not in names and outcome == wanted[k] and trial[k] not in taken:
                names[k] = trial[k]
                taken.add(trial[k])
    return [names[k] for k in sorted(names)] if len(names) == len(values) else None


def _rounder(name: str, values: Column, encoder: Encoder) -> Column:
    """A row's value stands for each level of `cut(x, 3)`. Any other in that level does as well."""
    trials = pd.concat([*(near.dropna() for near in _roundings(values)), values])
    outcomes, wanted = (_outcomes(name, each, encoder) or [] for each in (trials, values))
    firsts = {outcome: place for place, outcome in reversed(list(enumerate(outcomes)))}
    if not (wanted and firsts.keys() >= set(wanted)):
        return values
    return pd.Series(trials.take([firsts[outcome] for outcome in wanted]).array)


def _roundings(values: Column) -> Iterator[Column]:
    """Values of the same type near these, the roundest first."""
    if kind_of(values) is Kind.DATE:
        # The first days of a leap year give every weekday, and its days every day of the year.
        start = pd.Timestamp("2000-01-01", tz=values.dt.tz)
        days = values.dt.tz_localize(None).dropna()
        starts = (days.dt.to_period(unit).dt.start_time for unit in "YM")
        for step, count in (("MS", 12), ("D", 366), ("h", 24)):
            yield pd.Series(pd.date_range(start, periods=count, freq=step))
        for each in starts:
            yield each.dt.tz_localize(values.dt.tz, ambiguous="NaT", nonexistent="NaT")
    elif values.dtype.kind in "fiu" and (largest := float(values.abs().max())) > 0:
        top = int(np.log10(min(largest, 1e300)))
        for power in range(top, top - 6 if values.dtype.kind == "f" else -1, -1):
            for rounded in (np.floor, np.ceil):
                near: Any = (rounded(values.astype(float) / 10.0**power) * 10.0**power).round(
                    -power
                )
                yield near if values.dtype.kind == "f" else near[near.abs() < 2**53].astype("int64")
