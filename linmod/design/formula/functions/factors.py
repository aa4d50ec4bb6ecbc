"""Factors, and their contrasts under R's, patsy's and formulaic's names.

formulaic supplies the matrices.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache
from itertools import pairwise, product
from typing import Any, Protocol, runtime_checkable

import numpy as np
import pandas as pd
from formulaic.transforms import contrasts as formulaic_contrasts
from scipy import sparse

from linmod.design.data.columns import Column, Kind, categorical, recode, without_unused
from linmod.design.data.matching import match_levels
from linmod.design.formula.functions.registry import Memory, builtin
from linmod.design.formula.learning import distribution_of, levels_of
from linmod.design.formula.values import Coded, has_kind, kind, plain, real, require_one_clock
from linmod.design.layout import Coding
from linmod.design.limits import MAX_CELLS, MAX_COLUMNS, too_many_levels
from linmod.errors import DataError, FormulaError, listing, show
from linmod.options import flag, whole_number
from linmod.types import Floats, Ints

#: Levels, or names for them, as a formula gives them; None for those of the data.
_Labels = Sequence[Any] | None


@runtime_checkable
class _PatsyContrast(Protocol):
    """One of patsy's contrasts, or a class written for it. linmod does not import patsy."""

    def code_without_intercept(self, levels: list[Any]) -> Any: ...


@runtime_checkable
class _PatsyMatrix(Protocol):
    matrix: Any
    column_suffixes: Sequence[str]


@dataclass(frozen=True)
class Contrast:
    """A family of contrasts, to be worked out once the levels are known."""

    family: str
    #: The reference level or the one left out, or its position counted from `first_position`.
    level: Any = None
    first_position: int = 0
    #: The number of levels, which R's functions take first.
    n_levels: int | None = None
    options: tuple[tuple[str, Any], ...] = ()


@builtin("Treatment")
def treatment(reference: Any = None) -> Contrast:
    return Contrast("treatment", reference)


@builtin("contr.treatment")
def r_treatment(n: Any = None, base: Any = None) -> Contrast:
    """A lone first argument is the reference level in formulaic, and the level count in R."""
    if n is not None and base is not None:
        return Contrast("treatment by position", base, 1, n)
    return Contrast("treatment", base, 1) if n is None else Contrast("treatment or count", n)


@builtin("contr.SAS")
def last_as_reference(n: Any = None, *, base: Any = None) -> Contrast:
    """As for `contr.treatment`, a lone first argument is a level or the level count."""
    return Contrast("last or count", n) if base is None else Contrast("last", base, 1, n)


@builtin("Sum")
def sum_to_zero(omit: Any = None) -> Contrast:
    return Contrast("sum", omit)


@builtin("contr.sum")
def r_sum_to_zero(n: int | None = None) -> Contrast:
    return Contrast("sum", n_levels=n)


@builtin("Helmert", "contr.helmert")
def helmert(n: int | None = None, *, reverse: bool = True, scale: bool = False) -> Contrast:
    return Contrast("helmert", n_levels=n, options=(("reverse", reverse), ("scale", scale)))


@builtin("Diff", "contr.diff", "contr.sdif")
def differences(n: int | None = None, *, backward: bool = True) -> Contrast:
    return Contrast("diff", n_levels=n, options=(("backward", backward),))


@builtin("Poly", "contr.poly")
def polynomial(n: Any = None, scores: Sequence[float] | None = None) -> Contrast:
    if np.ndim(n):
        n, scores = None, n
    options = () if scores is None else (("scores", tuple(map(float, scores))),)
    return Contrast("poly", n_levels=n, options=options)


#: Names that stand for contrasts without being called, as in `C(a, Sum)`.
CONTRAST_NAMES = {
    **dict.fromkeys(["Treatment", "contr.treatment"], Contrast("treatment")),
    **dict.fromkeys(["Sum", "contr.sum"], Contrast("sum")),
    **dict.fromkeys(["Helmert", "contr.helmert"], Contrast("helmert")),
    **dict.fromkeys(["Diff", "contr.diff", "contr.sdif"], Contrast("diff")),
    **dict.fromkeys(["Poly", "contr.poly"], Contrast("poly")),
    "contr.SAS": Contrast("last"),
}


#: R's C() also knows these, which elsewhere mean other things.
SHORT_CONTRAST_NAMES = {
    name: CONTRAST_NAMES[f"contr.{name}"] for name in ("treatment", "sum", "helmert", "poly", "SAS")
}


def level_position(wanted: Any, levels: Sequence[Any], first_position: int) -> int:
    """Where a level stands. A whole number that is no level counts positions."""
    code = int(match_levels(pd.Series([wanted]), levels, "the reference")[0][0])
    if 0 <= code < len(levels):
        return code
    if type(wanted) is int:
        position = wanted - first_position
        if -len(levels) * (first_position == 0) <= position < len(levels):
            return position % len(levels)
    raise FormulaError(
        f"the reference {show(wanted)} is not among the levels in use, {listing(levels, 10)}"
    )


def reduced_coding(contrast: Any, levels: list[Any]) -> Coding:
    """The coding of a factor whose constant the model already spans."""
    contrast = Contrast("treatment") if contrast is None else contrast
    if not isinstance(contrast, Contrast):
        return _foreign_coding(contrast, levels)
    if contrast.n_levels not in (None, len(levels)):
        raise FormulaError(
            f"the contrasts are for {contrast.n_levels} levels, but the factor has {len(levels)}: "
            f"{listing(levels, 10)}"
        )
    if contrast.family in ("helmert", "diff", "poly"):
        family = getattr(formulaic_contrasts.ContrastsRegistry, contrast.family)
        coding = _from_formulaic(family(**dict(contrast.options)), levels)
        if contrast.family == "poly":
            _check_orthonormal(coding)
        return coding
    special = _special_level(contrast, levels)
    is_sum = contrast.family == "sum"
    others = levels[:special] + levels[special + 1 :]
    suffixes = tuple(f"[{'S' if is_sum else 'T'}.{level}]" for level in others)
    return Coding(_against_one_level(len(levels), special, is_sum), suffixes)


def _foreign_coding(contrast: Any, levels: list[Any]) -> Coding:
    """From formulaic's contrasts, patsy's, or a matrix."""
    families = formulaic_contrasts.Contrasts, _PatsyContrast
    if isinstance(contrast, type) and issubclass(contrast, families):
        contrast = contrast()
    if isinstance(contrast, formulaic_contrasts.Contrasts):
        return _from_formulaic(contrast, levels)
    if isinstance(contrast, _PatsyContrast):
        contrast = contrast.code_without_intercept(levels)
    if isinstance(contrast, _PatsyMatrix):
        return Coding(_from_matrix(contrast.matrix, levels).matrix, tuple(contrast.column_suffixes))
    return _from_matrix(contrast, levels)


def _special_level(contrast: Contrast, levels: list[Any]) -> int:
    """The position of the level that has no column."""
    wanted = contrast.level
    usual = len(levels) - 1 if contrast.family.startswith(("sum", "last")) else 0
    if wanted is None:
        return usual
    if contrast.family == "treatment by position" and type(wanted) is int:
        return level_position(wanted, [f"level {i + 1}" for i in range(len(levels))], 1)
    if contrast.family.endswith("or count") and type(wanted) is int:
        if wanted == len(levels) and (wanted not in levels or wanted == levels[usual]):
            return usual
        if wanted == len(levels) or wanted not in levels:
            raise FormulaError(
                f"{wanted} must be either the number of levels or one of them, and not both; they "
                f"are {listing(levels, 10)}. To choose the reference, write Treatment(level)"
            )
    return level_position(wanted, levels, contrast.first_position)


@lru_cache(maxsize=64)
def _against_one_level(n_levels: int, special: int, sums_to_zero: bool) -> sparse.csr_array:
    family = formulaic_contrasts.SumContrasts if sums_to_zero else formulaic_contrasts.SASContrasts
    matrix: Any = family().get_coding_matrix(list(range(n_levels)), sparse=True)
    # Both families single out the last level; move its row to the level wanted.
    return sparse.csr_array(
        matrix.tocsr()[np.insert(np.arange(n_levels - 1), special, n_levels - 1)]
    )


def _from_formulaic(contrasts: formulaic_contrasts.Contrasts, levels: list[Any]) -> Coding:
    matrix = np.asarray(contrasts.get_coding_matrix(levels), dtype=np.float64)
    pattern = contrasts.get_factor_format(levels)
    fields = contrasts.get_coding_column_names(levels)
    suffixes = tuple(pattern.format(name="", field=field) for field in fields)
    return Coding(sparse.csr_array(matrix), suffixes)


def _check_orthonormal(coding: Coding) -> None:
    matrix = coding.matrix.toarray()
    if not np.abs(matrix.T @ matrix - np.eye(matrix.shape[1])).max() < 1e-9:
        raise FormulaError(
            f"polynomial contrasts for these {len(matrix)} levels cannot be computed accurately. "
            "Use poly(x, degree) on the scores, or other contrasts"
        )


def _from_matrix(given: Any, levels: list[Any]) -> Coding:
    """Contrasts given as a matrix with a row per level, or as named columns."""
    if isinstance(given, pd.DataFrame):
        by_label = given.loc[levels] if set(levels) <= set(given.index) else given
        given = {name: by_label[name] for name in by_label}
    is_named = isinstance(given, Mapping)
    try:
        matrix = np.array(list(given.values()) if is_named else given, dtype=float)
    except (TypeError, ValueError):
        matrix = np.empty(())
    matrix = matrix.T if is_named else matrix
    matrix = matrix[:, None] if matrix.ndim == 1 else matrix
    has_shape = matrix.ndim == 2 and len(matrix) == len(levels) and matrix.size
    if not (has_shape and np.isfinite(matrix).all()):
        raise FormulaError(
            "contrasts must be Treatment, Sum, Helmert, Poly, Diff or a matrix with a row for each "
            f"of the {len(levels)} levels in use ({listing(levels, 10)}), not {show(given)}"
        )
    fields = list(given) if is_named else range(1, matrix.shape[1] + 1)
    return Coding(sparse.csr_array(matrix), tuple(f"[{field}]" for field in fields))


def _levels(x: Any, memory: Memory, wanted: _Labels = None) -> tuple[Ints, list[Any]]:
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
    data: Any, contrasts: Any = None, levels: _Labels = None, *, base: Any = None, memory: Memory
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
    x: Any, levels: _Labels = None, labels: _Labels = None, *, ordered: bool = False, memory: Memory
) -> Coded:
    codes, found = _levels(x, memory, levels)
    if labels is not None:
        n_fitted = len(memory["levels"])
        if isinstance(labels, str) or len(labels) != n_fitted:
            raise FormulaError(f"give one label for each of the levels {listing(found, 10)}")
        # An unseen value must not pass for a label that it happens to equal.
        names = [*labels, *(f"{value} (not a level)" for value in found[n_fitted:])]
        places = {name: place for place, name in enumerate(dict.fromkeys(names))}
        codes, found = recode(codes, [places[name] for name in names]), list(places)
    column = categorical(codes, found, ordered=flag("ordered", ordered))
    return Coded(column, Contrast("poly") if ordered else None)


@builtin("ordered", "as.ordered", learns=True, makes_levels=True)
def ordered_factor(
    x: Any, levels: _Labels = None, labels: _Labels = None, *, memory: Memory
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
