"""Standardizing, polynomials and splines: transforms that learn from the fitted rows."""

import math
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
from formulaic.transforms import TRANSFORMS

from linmod.design.formula.functions.registry import Memory, builtin
from linmod.design.formula.learning import Distribution, distribution_of, is_in_partition
from linmod.design.formula.operators import raised
from linmod.design.formula.values import real
from linmod.design.limits import MAX_BASIS
from linmod.errors import DataWarning, FormulaError, counted, listing, warn
from linmod.options import choose, flag, whole_number
from linmod.types import Floats


def _column(x: Any, function: str) -> Floats:
    values = real(x)
    if values.ndim != 1:
        raise FormulaError(f"{function}() takes one column")
    if np.isinf(values).any():
        raise FormulaError(f"{function}() was given an infinite value. Remove or recode those rows")
    return values


def _present(values: Floats, degree: int) -> Distribution:
    present = distribution_of(values, degree)
    if not present.count:
        raise FormulaError("every value is missing")
    return present


def _numbered(basis: Floats, first: int = 1) -> pd.DataFrame:
    return pd.DataFrame(basis, columns=range(first, first + basis.shape[1]), copy=False)


def _standardized(x: Any, center: Any, scale: Any, ddof: float, memory: Memory) -> Floats:
    if real(x).ndim == 2:
        parts = [
            _standardized(column, center, scale, ddof, memory.setdefault(str(place), {}))
            for place, column in enumerate(real(x).T)
        ]
        return np.column_stack(parts)
    values = _column(x, "scale")
    if not memory:
        present = _present(values, 1)
        if isinstance(center, bool):
            center = present.mean if center else 0.0
        if isinstance(scale, bool):
            divisor = np.sqrt(max(present.count - ddof, 1))
            scale = present.distance_from(float(real(center))) / divisor if scale else 1.0
        if not scale:
            raise FormulaError("a constant column cannot be scaled. Remove it from the formula")
        memory.update(center=float(real(center)), scale=float(real(scale)))
    return np.asarray((values - memory["center"]) / memory["scale"])


@builtin("scale", learns=True)
def scale_(
    x: Any, center: Any = True, scale: Any = True, ddof: float = 1, *, memory: Memory
) -> Floats:
    return _standardized(x, center, scale, ddof, memory)


@builtin("center", learns=True)
def center_(x: Any, *, memory: Memory) -> Floats:
    return _standardized(x, True, False, 0, memory)


@builtin("standardize", learns=True)
def standardize(
    x: Any, center: bool = True, rescale: bool = True, ddof: float = 0, *, memory: Memory
) -> Floats:
    return _standardized(x, center, rescale, ddof, memory)


@builtin("poly", "polym", learns=True)
def poly(x: Any, *more: Any, degree: Any = None, raw: bool = False, memory: Memory) -> pd.DataFrame:
    """Polynomials in one column, or all their products up to a total degree in several."""
    columns = [x, *(value for value in more if isinstance(value, pd.Series))]
    settings = [value for value in more if not isinstance(value, pd.Series)]
    if len(settings) > 2 or (settings and degree is not None):
        raise FormulaError("give the columns and then one degree, as in poly(x, z, degree=2)")
    degree = settings[0] if settings else 1 if degree is None else degree
    degree = whole_number("degree", degree, 1, MAX_BASIS)
    raw = settings[1] if len(settings) == 2 else raw
    if len(columns) == 1:
        return _polynomials(_column(x, "poly"), degree, raw, memory)
    if math.comb(degree + len(columns), degree) > MAX_BASIS or (degree + 1) ** len(columns) > 10**6:
        raise FormulaError(f"that makes more than {MAX_BASIS} columns. Lower the degree")
    bases = []
    for place, column in enumerate(columns):
        own = memory.setdefault(str(place), {})
        bases.append(_polynomials(_column(column, "poly"), degree, raw, own).to_numpy())
    products = {}
    for backwards in product(range(degree + 1), repeat=len(columns)):
        if 0 < sum(powers := backwards[::-1]) <= degree:
            parts = [basis[:, k - 1] for basis, k in zip(bases, powers, strict=True) if k]
            products[".".join(map(str, powers))] = np.prod(parts, axis=0)
    return pd.DataFrame(products)


def _polynomials(values: Floats, degree: int, raw: bool, memory: Memory) -> pd.DataFrame:
    """Orthonormal by Arnoldi's recurrence, which stays accurate at high degree; or plain powers."""
    if flag("raw", raw):
        return _numbered(np.array([raised(values, k) for k in range(1, degree + 1)]).T, first=0)
    if not memory:
        _learn_polynomials(_present(values, degree), degree, memory)
    centred, recurrence = values - memory["center"], memory["recurrence"]
    basis = np.empty((degree + 1, len(values)))
    basis[0] = memory["first"]
    for power in range(degree):
        lower = recurrence[: power + 1, power] @ basis[: power + 1]
        basis[power + 1] = (centred * basis[power] - lower) / recurrence[power + 1, power]
    return _numbered(basis[1:].T)


def _learn_polynomials(present: Distribution, degree: int, memory: Memory) -> None:
    if not present.has_more_distinct_values_than(degree):
        distinct = counted(len(pd.unique(present.offsets)), "distinct value")
        raise FormulaError(f"degree {degree} needs more than {distinct}. Lower it")
    center, first = present.mean, 1 / math.sqrt(present.count)
    memory.update(center=center, first=first, recurrence=present.recurrence(center, degree))


def _learn_knots(values: Floats, df: Any, knots: Any, bounds: Any, free: int) -> dict[str, Any]:
    """Boundary and inner knots. `free` is the df that the basis has with no inner knot."""
    n_inner = 0
    if knots is None and df is not None:
        n_inner = whole_number("df", df, max(free, 1), MAX_BASIS) - free
    if n_inner and is_in_partition():
        raise FormulaError(
            "its knots lie at quantiles, which data in partitions do not give exactly. Give "
            "knots= in place of df, for instance from a sample"
        )
    low, high = (
        default if bound is None else float(real(bound))
        for bound, default in zip(bounds, _present(values, 1).limits, strict=True)
    )
    if not low < high:
        raise FormulaError("a spline needs at least two distinct values, and bounds in order")
    if knots is None:
        inside, shares = values[(values >= low) & (values <= high)], np.linspace(0, 1, n_inner + 2)
        inner = np.quantile(inside, shares[1:-1]) if n_inner else np.empty(0)
    else:
        inner = np.sort(np.atleast_1d(real(knots)))
        if df is not None and df != len(inner) + free:
            raise FormulaError(f"those knots give df={len(inner) + free}. Give df or knots alone")
    if len(inner) > MAX_BASIS or not np.all((inner >= low) & (inner <= high)):
        raise FormulaError(
            f"give at most {MAX_BASIS} knots between {low:g} and {high:g}, not {listing(inner)}"
        )
    return {"low": low, "high": high, "inner": inner}


def _b_splines(memory: Memory, degree: int) -> Any:
    from scipy.interpolate import BSpline

    low, high, inner = memory["low"], memory["high"], memory["inner"]
    # A knot on a boundary only adds a basis function that is zero, and SciPy needs it left out.
    inside = inner[(inner > low) & (inner < high)]
    knots = np.concatenate([[low] * (degree + 1), inside, [high] * (degree + 1)])
    size = len(inside) + degree + 1
    return BSpline(knots, np.eye(size, len(inner) + degree + 1, int(np.sum(inner == low))), degree)


@builtin("bs", learns=True)
def b_spline(
    x: Any,
    df: int | None = None,
    knots: Any = None,
    degree: int = 3,
    include_intercept: bool = False,
    lower_bound: float | None = None,
    upper_bound: float | None = None,
    extrapolation: str | None = None,
    *,
    intercept: bool = False,
    Boundary_knots: Any = None,
    memory: Memory,
) -> pd.DataFrame:
    values, degree = _column(x, "bs"), whole_number("degree", degree, 0, 20)
    keeps_first = flag("intercept", intercept) or flag("include_intercept", include_intercept)
    if not memory:
        bounds = (lower_bound, upper_bound) if Boundary_knots is None else Boundary_knots
        memory.update(_learn_knots(values, df, knots, bounds, degree + keeps_first))
    low, high = memory["low"], memory["high"]
    outside = (values < low) | (values > high)
    rule = choose("extrapolation", extrapolation, (None, "extend", "clip", "na", "zero", "raise"))
    if outside.any() and rule in (None, "raise"):
        problem = f"bs() was given {listing(values[outside], 3)}, outside {low:g} to {high:g}"
        if rule == "raise":
            raise FormulaError(problem)
        warn(
            f"{problem}. Its end polynomials are continued there, and may be far off; ns() "
            "continues with straight lines.",
            DataWarning,
        )
    basis = _b_splines(memory, degree)(np.clip(values, low, high) if rule == "clip" else values)
    if rule in ("na", "zero"):
        basis[outside] = np.nan if rule == "na" else 0.0
    first = 0 if keeps_first else 1
    return _numbered(np.asfortranarray(basis[:, first:]), first)


@builtin("ns", learns=True)
def natural_spline(
    x: Any,
    df: int | None = None,
    knots: Any = None,
    intercept: bool = False,
    Boundary_knots: Any = (None, None),
    *,
    memory: Memory,
) -> pd.DataFrame:
    """Cubic B-splines combined to have no curvature at the boundary, and straight beyond it."""
    values, keeps_first = _column(x, "ns"), flag("intercept", intercept)
    if not memory:
        memory.update(_learn_knots(values, df, knots, Boundary_knots, 1 + keeps_first))
    ends = np.array([memory["low"], memory["high"]])
    if np.isin(memory["inner"], ends).any():
        raise FormulaError("ties put a knot on the boundary. Lower df, or give knots=")
    splines, first = _b_splines(memory, 3), 0 if keeps_first else 1
    nearest = np.clip(values, *ends)
    basis, beyond = splines(nearest), values - nearest
    if (outside := np.abs(beyond) > 0).any():
        basis[outside] += beyond[outside, None] * splines(nearest[outside], nu=1)
    straight = np.linalg.qr(splines(ends, nu=2)[:, first:].T, mode="complete")[0][:, 2:]
    return _numbered((straight.T @ basis[:, first:].T).T)


def _register_formulaic_spline(name: str) -> None:
    def apply(x: Any, df: int | None = None, *args: Any, memory: Memory, **options: Any) -> Any:
        values = _column(x, name)
        if not memory and is_in_partition():
            raise FormulaError(
                "it needs all the rows at once, for its bounds and its knots at quantiles. With "
                "data in partitions, use ns() or bs() with knots="
            )
        present = ~np.isnan(values)
        df = None if df is None else whole_number("df", df, 1, MAX_BASIS)
        # formulaic's splines need a value to work on, and cannot take missing ones.
        known = values[present] if present.any() or not memory else np.array(memory["knots"][:1])
        columns = TRANSFORMS[name](known, df, *args, _state=memory, **options)
        basis = np.full((len(values), len(columns)), np.nan, order="F")
        basis[present] = np.column_stack(list(columns.values()))[: present.sum()]
        return _numbered(basis)

    builtin(name, learns=True)(apply)


for _name in ("cr", "cs", "cc"):
    _register_formulaic_spline(_name)
