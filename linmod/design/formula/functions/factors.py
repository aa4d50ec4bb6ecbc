"""Functions that make factors."""

import math
from collections.abc import Sequence
from itertools import pairwise, product
from typing import Any

import numpy as np
import pandas as pd

from linmod.design.data.columns import Column, Kind, categorical, recode, without_unused
from linmod.design.data.matching import match_levels
from linmod.design.formula.functions.contrasts import CONTRAST_NAMES, Contrast, level_position
from linmod.design.formula.functions.registry import Memory, builtin
from linmod.design.formula.learning import distribution_of, levels_of
from linmod.design.formula.values import Coded, has_kind, kind, plain, real, require_one_clock
from linmod.design.limits import MAX_CELLS, MAX_COLUMNS, too_many_levels
from linmod.errors import DataError, FormulaError, listing, show
from linmod.options import flag, whole_number
from linmod.types import Floats, Ints


def _levels(x: Any, memory: Memory, wanted: Sequence[Any] | None = None) -> tuple[Ints, list[Any]]:
    """Codes and levels. On new rows the fitted levels come first, and then any unseen values."""
    column = plain(x)
    if not isinstance(column, pd.Series):
        raise FormulaError(f"a factor is made from one column, not from {show(column)}")
    name = str(column.name or "the factor")
    if "levels" in memory:
        return match_levels(column, memory["levels"], name)
    if wanted is None:
        codes, levels, counts = levels_of(column)
        if has_kind(column, (Kind.CATEGORY,)):
            codes, levels = without_unused(codes, levels, counts)
        if len(levels) > MAX_CELLS:
            raise too_many_levels(name, len(levels))
    else:
        if isinstance(wanted, str) or len(set(wanted)) < len(wanted):
            raise FormulaError(f"levels must be a list without repeats, not {show(wanted)}")
        codes, levels = match_levels(column, list(wanted), name)
        if len(levels) > len(wanted):
            raise DataError(
                f"{name!r} holds {listing(levels[len(wanted) :])}, which the given levels "
                f"({listing(wanted, 10)}) leave out. Add them, or exclude those rows with subset=."
            )
    memory["levels"] = levels
    return codes, list(levels)


@builtin("C", learns=True, makes_levels=True)
def with_contrasts(
    data: Any,
    contrasts: Any = None,
    levels: Sequence[Any] | None = None,
    *,
    base: Any = None,
    memory: Memory,
) -> Coded:
    if base is not None:
        if not (contrasts is None or contrasts is CONTRAST_NAMES["Treatment"]):
            raise FormulaError("base= goes with treatment contrasts only")
        contrasts = Contrast("treatment by position", base, 1)
    if contrasts is None and isinstance(data, Coded):
        contrasts = data.contrasts
    return Coded(categorical(*_levels(data, memory, levels)), contrasts)


@builtin("factor", "as.factor", learns=True, makes_levels=True)
def factor(
    x: Any,
    levels: Sequence[Any] | None = None,
    labels: Sequence[Any] | None = None,
    *,
    ordered: bool = False,
    memory: Memory,
) -> Coded:
    codes, found = _levels(x, memory, levels)
    if labels is not None:
        n_fitted = len(memory["levels"])
        if isinstance(labels, str) or len(labels) != n_fitted:
            raise FormulaError(f"give one label for each of the levels {listing(found, 10)}")
        # An unseen value must not pass for a label that it happens to equal.
        names = [*labels, *(f"{value} (not a level)" for value in found[n_fitted:])]
        found = list(dict.fromkeys(names))
        codes = recode(
            codes, pd.Index(found, dtype=object).get_indexer(pd.Index(names, dtype=object))
        )
    column = categorical(codes, found, ordered=flag("ordered", ordered))
    return Coded(column, Contrast("poly") if ordered else None)


@builtin("ordered", "as.ordered", learns=True, makes_levels=True)
def ordered_factor(
    x: Any,
    levels: Sequence[Any] | None = None,
    labels: Sequence[Any] | None = None,
    *,
    memory: Memory,
) -> Coded:
    return factor(x, levels, labels, ordered=True, memory=memory)


@builtin("relevel", learns=True, makes_levels=True)
def relevel(x: Any, ref: Any, *, memory: Memory) -> Coded:
    codes, levels = _levels(x, memory)
    n_fitted = len(memory["levels"])
    # In R a number is always a position; one that is out of range can only mean a level.
    is_position = type(ref) is int and 1 <= ref <= n_fitted
    first = ref - 1 if is_position else level_position(ref, levels[:n_fitted], first_position=1)
    places = np.arange(len(levels))
    new_codes = np.where(places == first, 0, places + (places < first))
    return Coded(categorical(recode(codes, new_codes), [levels.pop(first), *levels]))


@builtin("interaction", learns=True, makes_levels=True)
def interaction(*factors: Any, sep: str = ".", drop: bool = True, memory: Memory) -> Coded:
    """Unused combinations are always dropped, whatever `drop` says."""
    parts = [_levels(x, memory.setdefault(str(place), {})) for place, x in enumerate(factors)]
    shape = [len(levels) for _, levels in parts]
    if not parts or math.prod(shape) > MAX_CELLS:
        raise FormulaError(f"interaction() needs factors with at most {MAX_CELLS:,} combinations")
    labels = [
        sep.join(map(str, reversed(cell)))
        for cell in product(*(levels for _, levels in reversed(parts)))
    ]
    if len(set(labels)) < len(labels):
        raise FormulaError(f"joining levels with {sep!r} makes some alike. Choose another sep=")
    cells, stride = np.zeros(len(parts[0][0]), dtype=np.intp), 1
    for (codes, _), size in zip(parts, shape, strict=True):
        cells, stride = cells + stride * codes.astype(np.intp), stride * size
    missing = np.any([codes < 0 for codes, _ in parts], axis=0)
    return Coded(categorical(np.where(missing, -1, cells), labels))


@builtin("cut", learns=True)
def cut(
    x: Any,
    breaks: Any,
    labels: Any = None,
    *,
    include_lowest: bool = False,
    right: bool = True,
    dig_lab: int = 3,
    memory: Memory,
) -> Column | Floats:
    values = real(x)
    if "breaks" not in memory:
        require_one_clock(x, *(breaks if np.ndim(breaks) else [breaks]))
        if np.size(breaks) == 1 and kind(breaks) is not Kind.NUMBER:
            raise FormulaError(f"give the number of bins or their limits, not {show(breaks)}")
        memory["breaks"] = _breaks(values, real(breaks))
    edges = memory["breaks"]
    n_bins = len(edges) - 1
    # As in a comparison, a float32 column's 0.1 is on the limit 0.1.
    limits = edges.astype(np.float32) if getattr(x, "dtype", None) == np.float32 else edges
    codes = np.searchsorted(limits, values, side="left" if flag("right", right) else "right") - 1
    if flag("include.lowest", include_lowest):
        codes[values == limits[0 if right else -1]] = 0 if right else n_bins - 1
    codes[codes >= n_bins] = -1
    if labels is False:
        return np.where(codes < 0, np.nan, codes + 1.0)
    if labels is None:
        labels = _interval_labels(
            edges, whole_number("dig.lab", dig_lab, 1, 17), right, include_lowest
        )
    if isinstance(labels, str) or len(set(labels)) != n_bins or len(labels) != n_bins:
        raise FormulaError(f"give one distinct label for each of the {n_bins} intervals")
    return categorical(codes, list(labels))


def _breaks(values: Floats, breaks: Floats) -> Floats:
    if breaks.size > 1:
        edges = np.sort(breaks)
        if not np.all(np.diff(edges) > 0):
            raise FormulaError(f"the breaks {listing(edges, 10)} must be distinct numbers")
        return edges
    n_bins = whole_number("breaks", float(breaks.item()), 2, MAX_COLUMNS)
    finite = distribution_of(values, 1)
    if not finite.has_more_distinct_values_than(1):
        raise FormulaError("cut() needs at least two distinct values")
    edges = np.linspace(*finite.limits, n_bins + 1)
    # As in R, the outer limits move out by a thousandth of the range to take in the extremes.
    edges[[0, -1]] += np.array([-1, 1]) * (edges[-1] - edges[0]) / 1000
    return edges


def _interval_labels(edges: Floats, digits: int, right: bool, closed_end: bool) -> list[str]:
    for precision in range(digits, 18):
        texts = [f"{edge + 0.0:.{precision}g}".replace("inf", "Inf") for edge in edges]
        if len(set(texts)) == len(texts):
            break
    labels = [f"({a},{b}]" if right else f"[{a},{b})" for a, b in pairwise(texts)]
    if closed_end:
        end = 0 if right else -1
        labels[end] = f"[{labels[end][1:-1]}]"
    return labels
