"""Screening evaluated variables for missing, infinite and suspicious values."""

import math
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from linmod.design.data.checksums import address, checksums
from linmod.design.data.columns import Column, Kind, kind_of, numbers
from linmod.design.data.frames import SHARE_FROM_ROWS
from linmod.design.data.text import warn_of_uneven_levels
from linmod.design.formula.outcomes import Evaluated, Evaluator, Factor, Numeric
from linmod.design.formula.variables import Variable
from linmod.design.limits import MAX_COLUMNS
from linmod.design.rows import Rows
from linmod.design.structure import flatten
from linmod.errors import DataError, DataWarning, listing, warn
from linmod.linalg.threads import totals
from linmod.types import Floats, Mask

Outcome = Numeric | Factor

# Smaller designs are saturated on purpose, and their fit is quick and says that it is perfect.
_LEVELS_OF_AN_IDENTIFIER = 50
# Matched pairs have a level for every two rows, and a few of them may have lost a row.
_SHARE_OF_AN_IDENTIFIER = 0.8


class Screen:
    """Collects what is wrong with each variable, then settles the rows."""

    def __init__(
        self,
        rows: Rows,
        evaluator: Evaluator,
        evaluated: Iterable[tuple[Evaluated, Outcome]],
        options: Mapping[str, Floats],
    ) -> None:
        """Each of the `options`, such as weights, has a value for every row of the data."""
        self._rows, self._evaluator = rows, evaluator
        variables: list[tuple[str, Outcome, Evaluated | None]] = [
            *((source.recipe.variable.label, outcome, source) for source, outcome in evaluated),
            *((name, Numeric((rows.pick(values),)), None) for name, values in options.items()),
        ]
        self._missing: dict[str, Mask] = {}
        self._impossible: list[tuple[str, str, Mask]] = []
        vectors = flatten([outcome for _, outcome, _ in variables])[0]
        #: The checksums of long vectors, by address.
        self.checksums: dict[tuple[Any, ...], int] = {}
        # A sum shows that a vector is finite without making a mask.
        if len(rows) >= SHARE_FROM_ROWS:
            found = checksums(vectors)
            self.checksums = dict(zip(map(address, vectors), found, strict=True))
            is_finite = [checksum >= 0 for checksum in found]
        else:
            is_finite = list(map(math.isfinite, totals(vectors)))
        self._suspects = {id(v) for v, finite in zip(vectors, is_finite, strict=True) if not finite}
        for variable in variables:
            self._add(*variable)

    def _add(self, label: str, outcome: Outcome, source: Evaluated | None) -> None:
        if isinstance(outcome, Factor):
            if outcome.codes.min() >= 0:
                return
            missing = outcome.codes < 0
        else:
            if self._suspects.isdisjoint(map(id, outcome.vectors)):
                return
            missing = np.any([np.isnan(vector) for vector in outcome.vectors], axis=0)
            infinite = np.any([np.isinf(vector) for vector in outcome.vectors], axis=0)
            self._impossible.append((label, "infinite (inf)", infinite))
        if source is not None and source.recipe.variable.column_name is None:
            undefined = missing & source.undefined
            self._impossible.append((label, "undefined (NaN)", undefined))
            missing = missing & ~undefined
            self._warn_of_new_gaps(label, missing, source)
        if missing.any():
            self._missing[label] = missing

    def _warn_of_new_gaps(self, label: str, missing: Mask, source: Evaluated) -> None:
        for name in source.recipe.columns:
            missing = missing & self._evaluator.column(name).notna().to_numpy()
        if missing.any() and not source.recipe.leaves_gaps:
            warn(
                f"{label} is missing in {self._rows.describe(missing)} where its columns are "
                "not. They count as rows with missing values.",
                DataWarning,
            )

    def complete_rows(self, missing: str) -> tuple[Rows, Mask | None]:
        """The rows left, and which of the screened rows they are; None for all."""
        incomplete = np.any(list(self._missing.values()), axis=0) if self._missing else None
        counts = {label: int(mask.sum()) for label, mask in self._missing.items()}
        if incomplete is not None and missing == "raise":
            label = next(iter(counts))
            raise DataError(
                f"{label} is missing in {self._rows.describe(self._missing[label])}. Fill in or "
                'remove those rows, or pass missing="drop".'
            )
        for label, fault, mask in self._impossible:
            if (mask := mask if incomplete is None else mask & ~incomplete).any():
                raise DataError(
                    f"{label} is {fault} in {self._rows.describe(mask)}. Correct those rows, "
                    "exclude them with subset=, or use a transform that is defined there."
                )
        if incomplete is None:
            return self._rows, None
        reasons = {"n_missing": int(incomplete.sum()), "missing_by_variable": counts}
        return self._rows.narrowed(~incomplete, **reasons), ~incomplete


def check_levels(variable: Variable, levels: list[Any]) -> None:
    label = variable.label
    if len(levels) < 2 and not variable.is_absorbed:
        raise DataError(
            f"{label} has only one level, {listing(levels)}, in the rows used, so it has no "
            "effect to estimate. Remove it from the formula, or use rows with other levels."
        )
    if len(levels) <= MAX_COLUMNS or not variable.is_absorbed:
        warn_of_uneven_levels(label, levels)


def warn_of_identifiers(outcomes: Iterable[tuple[Variable, Outcome]], nobs: float) -> None:
    """A factor with a level for nearly every row takes long to fit, and explains nothing."""
    least = max(_LEVELS_OF_AN_IDENTIFIER, _SHARE_OF_AN_IDENTIFIER * nobs)
    for variable, outcome in outcomes:
        if variable.is_absorbed:
            continue
        if isinstance(outcome, Factor) and least <= len(outcome.levels) <= MAX_COLUMNS:
            warn(
                f"{variable.label} has {len(outcome.levels):,} levels in {nobs:,.0f} rows, so it "
                "looks like an identifier. A row with a level of its own is fitted exactly, and "
                "says nothing of the other terms. Leave it out of every term. If a dot takes it "
                f"in, write (. - {variable.code}) in place of the dot.",
                DataWarning,
            )


def warn_of_totals_row(columns: Iterable[tuple[str, Column]], rows: Rows) -> None:
    """A spreadsheet's last row of totals is a huge outlier that looks like a good fit."""
    n_rows = len(rows.all_labels)
    if n_rows < 6 or (rows.positions is not None and rows.positions[-1] != n_rows - 1):
        return
    names = []
    for name, column in columns:
        if kind_of(column) is Kind.NUMBER:
            values = numbers(column)
            with np.errstate(over="ignore", invalid="ignore"):
                total = values[:-1].sum()
                total = np.nansum(values[:-1]) if np.isnan(total) else total
            if not abs(total - values[-1]) < 1e-6 * abs(values[-1]) or np.count_nonzero(values) < 5:
                break
            names.append(name)
    if len(names) > 1:
        warn(
            f"In {listing(names)} the last row is the total of all the others. If it is a row of "
            "totals, remove it, for instance with .iloc[:-1].",
            DataWarning,
        )
