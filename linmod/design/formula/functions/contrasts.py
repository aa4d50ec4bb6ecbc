"""Contrasts under R's, patsy's and formulaic's names. formulaic supplies the matrices."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, Protocol, runtime_checkable

import numpy as np
import pandas as pd
from formulaic.transforms import contrasts as formulaic_contrasts
from scipy import sparse

from linmod.design.data.matching import match_levels
from linmod.design.formula.functions.registry import builtin
from linmod.design.layout import Coding
from linmod.errors import FormulaError, listing, show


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
    families = formulaic_contrasts.Contrasts, _PatsyContrast
    if isinstance(contrast, type) and issubclass(contrast, families):
        contrast = contrast()
    if isinstance(contrast, formulaic_contrasts.Contrasts):
        return _from_formulaic(contrast, levels)
    if isinstance(contrast, _PatsyContrast):
        contrast = contrast.code_without_intercept(levels)
    if isinstance(contrast, _PatsyMatrix):
        return Coding(
            _from_matrix(contrast.matrix, levels).matrix, tuple(contrast.column_suffixes), False
        )
    if not isinstance(contrast, Contrast):
        return _from_matrix(contrast, levels)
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
    return Coding(_against_one_level(len(levels), special, is_sum), suffixes, is_full=False)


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
    return Coding(sparse.csr_array(matrix), suffixes, is_full=False)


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
    try:
        is_named = isinstance(given, Mapping)
        matrix = (
            np.array(list(given.values()), dtype=float).T
            if is_named
            else np.array(given, dtype=float)
        )
    except (TypeError, ValueError):
        matrix = np.empty(())
    matrix = matrix[:, None] if matrix.ndim == 1 else matrix
    if (
        matrix.ndim != 2
        or len(matrix) != len(levels)
        or not (matrix.size and np.isfinite(matrix).all())
    ):
        raise FormulaError(
            "contrasts must be Treatment, Sum, Helmert, Poly, Diff or a matrix with a row for each "
            f"of the {len(levels)} levels in use ({listing(levels, 10)}), not {show(given)}"
        )
    fields = list(given) if is_named else range(1, matrix.shape[1] + 1)
    return Coding(sparse.csr_array(matrix), tuple(f"[{field}]" for field in fields), is_full=False)
