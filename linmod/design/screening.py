"""Screening evaluated variables for missing, infinite and suspicious values."""

import math
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from functools import reduce
from typing import Any

import numpy as np

from linmod.design.data.checksums import address, checksum, of_each
from linmod.design.data.frames import SHARE_FROM_ROWS
from linmod.design.data.text import warn_of_uneven_levels
from linmod.design.formula.outcomes import Evaluated, Evaluator, Factor, Numeric
from linmod.design.formula.variables import Variable
from linmod.design.limits import MAX_COLUMNS
from linmod.design.matrix import row_blocks
from linmod.design.rows import Rows
from linmod.design.structure import flatten
from linmod.errors import DataError, DataWarning, listing, warn
from linmod.types import Floats, Ints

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
        # Faults are held as the places of their rows, which are usually few.
        self._missing: dict[str, Ints] = {}
        self._impossible: list[tuple[str, str, Ints]] = []
        vectors = flatten([outcome for _, outcome, _ in variables])[0]
        #: The checksums of long vectors, by address.
        self.checksums: dict[tuple[Any, ...], int] = {}
        if len(rows) >= SHARE_FROM_ROWS:
            scans = of_each(_checksum_and_gaps, vectors)
            self.checksums = {address(v): scan[0] for v, scan in zip(vectors, scans, strict=True)}
            gaps = [scan[1] for scan in scans]
        else:
            gaps = list(_gaps_of_short(vectors, len(rows)))
        self._not_finite = {
            id(vector): places
            for vector, places in zip(vectors, gaps, strict=True)
            if places is not None
        }
        for variable in variables:
            self._add(*variable)

    def _add(self, label: str, outcome: Outcome, source: Evaluated | None) -> None:
        missing: Ints
        if isinstance(outcome, Factor):
            if outcome.codes.min() >= 0:
                return
            missing = np.flatnonzero(outcome.codes < 0)
        else:
            if self._not_finite.keys().isdisjoint(map(id, outcome.vectors)):
                return
            found = [
                (v, self._not_finite[id(v)]) for v in outcome.vectors if id(v) in self._not_finite
            ]
            missing = reduce(np.union1d, [places[np.isnan(v[places])] for v, places in found])
            infinite = reduce(np.union1d, [places[np.isinf(v[places])] for v, places in found])
            self._impossible.append((label, "infinite (inf)", infinite))
        if source is not None and source.recipe.variable.column_name is None:
            is_undefined = np.broadcast_to(source.undefined, len(self._rows))[missing]
            self._impossible.append((label, "undefined (NaN)", missing[is_undefined]))
            missing = missing[~is_undefined]
            self._warn_of_new_gaps(label, missing, source)
        if missing.size:
            self._missing[label] = missing

    def _warn_of_new_gaps(self, label: str, missing: Ints, source: Evaluated) -> None:
        for name in source.recipe.columns:
            missing = missing[self._evaluator.column(name).notna().to_numpy()[missing]]
        if missing.size and not source.recipe.leaves_gaps:
            warn(
                f"{label} is missing in {self._rows.describe(missing)} where its columns are "
                "not. They count as rows with missing values.",
                DataWarning,
            )

    def complete_rows(self, missing: str) -> tuple[Rows, Ints | None]:
        """The rows left, and their places among the screened rows; None for all."""
        if not (self._missing or self._impossible):
            return self._rows, None
        is_complete = np.ones(len(self._rows), dtype=bool)
        for places in self._missing.values():
            is_complete[places] = False
        counts = {label: len(places) for label, places in self._missing.items()}
        if counts and missing == "raise":
            label = next(iter(counts))
            raise DataError(
                f"{label} is missing in {self._rows.describe(self._missing[label])}. Fill in or "
                'remove those rows, or pass missing="drop".'
            )
        for label, fault, places in self._impossible:
            if (places := places[is_complete[places]]).size:
                raise DataError(
                    f"{label} is {fault} in {self._rows.describe(places)}. Correct those rows, "
                    "exclude them with subset=, or use a transform that is defined there."
                )
        if not counts:
            return self._rows, None
        kept = np.flatnonzero(is_complete)
        positions = kept if self._rows.positions is None else self._rows.positions[kept]
        n_missing = len(self._rows) - len(kept)
        rows = replace(
            self._rows, positions=positions, n_missing=n_missing, missing_by_variable=counts
        )
        return rows, kept


def _checksum_and_gaps(vector: Floats) -> tuple[int, Ints | None]:
    """Both at once, while the vector is in the cache."""
    found = checksum(vector)
    return found, _not_finite(vector) if found < 0 and vector.dtype.kind == "f" else None


def _gaps_of_short(vectors: list[Floats], n_rows: int) -> Iterator[Ints | None]:
    """There may be thousands, so they are looked at in batches."""
    step = 2 * SHARE_FROM_ROWS // max(n_rows, 1)
    for start in range(0, len(vectors), step):
        batch = vectors[start : start + step]
        are_finite = np.isfinite(np.concatenate(batch)).reshape(len(batch), n_rows).all(axis=1)
        for vector, is_finite in zip(batch, np.asarray(are_finite).tolist(), strict=True):
            yield None if is_finite else _not_finite(vector)


def _not_finite(vector: Floats) -> Ints:
    return np.flatnonzero(~np.isfinite(vector))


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


def warn_of_totals_row(columns: Iterable[tuple[str, Floats]], rows: Rows) -> None:
    """A spreadsheet's last row of totals is a huge outlier that looks like a good fit."""
    n_rows = len(rows.all_labels)
    if n_rows < 6 or (rows.positions is not None and rows.positions[-1] != n_rows - 1):
        return
    names = []
    for name, values in columns:
        with np.errstate(over="ignore", invalid="ignore"):
            total = values[:-1].sum()
            if math.isnan(total):
                # nansum copies what it is given.
                total = sum(np.nansum(values[block]) for block in row_blocks(n_rows - 1, 1))
        if not abs(total - values[-1]) < 1e-6 * abs(values[-1]) or np.count_nonzero(values) < 5:
            break
        names.append(name)
    if len(names) > 1:
        warn(
            f"In {listing(names)} the last row is the total of all the others. If it is a row of "
            "totals, remove it, for instance with .iloc[:-1].",
            DataWarning,
        )
