"""Smooth functions of the coefficients: the delta method, and Fieller's interval for a ratio."""

import ast
import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from linmod.core.estimate import Estimate
from linmod.design.formula.functions.derivatives import ELEMENTARY
from linmod.design.formula.functions.registry import FUNCTIONS
from linmod.display.numbers import significant
from linmod.effects.predictor import LinearPredictor
from linmod.effects.quantities import Quantities
from linmod.errors import (
    InferenceError,
    InferenceWarning,
    OptionError,
    listing,
    shorten,
    show,
    warn,
)
from linmod.inference.constraints import Reader
from linmod.inference.distributions import t_critical, t_two_sided
from linmod.options import choose
from linmod.types import Floats, ratio

_FUNCTIONS = (
    *("exp", "expm1", "log", "log2", "log10", "log1p", "sqrt", "abs", "plogis", "qlogis"),
    *(
        "sin",
        "cos",
        "tan",
        "asin",
        "acos",
        "atan",
        "sinh",
        "cosh",
        "tanh",
        "asinh",
        "acosh",
        "atanh",
    ),
)


@dataclass(frozen=True, eq=False)
class _Function:
    """An expression of the coefficients, and the value that it is tested against."""

    name: str
    reader: Reader
    tree: ast.expr
    null: float


def delta_method(fit: Estimate, expressions: Any, interval: str, alpha: float) -> Quantities:
    interval = choose("interval", interval, ("delta", "fieller"))
    functions = _read(expressions, fit)
    values, gradients = map(np.array, zip(*(_evaluated(f, fit) for f in functions), strict=True))
    note = (
        "The standard errors are by the delta method. The tests and limits are Fieller's."
        if interval == "fieller"
        else "The standard errors, tests and limits are by the delta method."
    )
    found = Quantities(
        predictor=LinearPredictor(fit),
        rows=np.pad(fit.origin.to_working(gradients), ((0, 0), (0, 2))),
        values=values,
        cells=pd.DataFrame({"function": [each.name for each in functions]}),
        alpha=alpha,
        title="functions of the coefficients",
        axis="Estimate and interval",
        notes=[note],
        are_changes=True,
    )
    df, notes = found.own.df, list(found.notes)
    statistics = ratio(values - [each.null for each in functions], found.own.standard_errors)
    shown: dict[str, Floats] = {}
    if interval == "fieller":
        limits = np.empty((2, len(functions)))
        for place, function in enumerate(functions):
            critical = float(t_critical(alpha / 2, df[place]))
            statistics[place], limits[:, place], note = _fieller(function, fit, critical)
            notes += [note] if note else []
        shown = {"lower": limits[0], "upper": limits[1]}
    shown |= {"statistic": statistics, "p_value": t_two_sided(statistics, df)}
    notes += [f"{each.name} is tested against {each.null:.15g}." for each in functions if each.null]
    return replace(found, shown=shown, notes=notes)


def _read(expressions: Any, fit: Estimate) -> list[_Function]:
    is_named = isinstance(expressions, Mapping)
    texts = expressions.values() if is_named else expressions
    texts = list(texts) if is_named or isinstance(texts, list | tuple) else [texts]
    if not texts or not all(isinstance(text, str) for text in texts):
        raise OptionError(
            "Give the function as text, such as 'a / b', or give a list or a dict of such texts; "
            f"not {show(expressions)}."
        )
    functions = []
    for name, text in zip(expressions if is_named else texts, texts, strict=True):
        reader = Reader(text, fit.layout.names, _FUNCTIONS)
        trees = tree.elts if isinstance(tree := reader.tree(), ast.Tuple) else [tree]
        if (is_named and len(trees) > 1) or not trees:
            raise reader.unreadable("Give one function for each name.")
        for tree in trees:
            null = 0.0
            if isinstance(tree, ast.Compare):
                tree, null = _sides(tree, reader)
            title = str(name) if is_named or (tree is trees[0] and len(trees) == 1) else None
            functions.append(_Function(title or reader.spelt(tree), reader, tree, null))
    return functions


def _sides(equation: ast.Compare, reader: Reader) -> tuple[ast.expr, float]:
    """What an equation estimates, and the value that it claims."""
    if len(equation.comparators) > 1:
        raise reader.unreadable("Give each function at most one equals sign.")
    left, right = equation.left, equation.comparators[0]
    if reader.columns_in(right):
        return ast.BinOp(left, ast.Sub(), right), 0.0
    with np.errstate(all="ignore"):
        return left, float(_with_gradient(right, reader, np.zeros(0))[0])


def _evaluated(function: _Function, fit: Estimate) -> tuple[float, Floats]:
    try:
        with np.errstate(all="ignore"):
            value, gradient = _with_gradient(function.tree, function.reader, fit.coefficients)
    except RecursionError:
        raise function.reader.unreadable("It is nested too deeply.") from None
    names, used = fit.layout.names, function.reader.columns_in(function.tree)
    is_finite = np.isfinite([value, function.null, *gradient]).all()
    # A coefficient that is aliased may be all that makes the value infinite.
    rows = gradient[None] if is_finite else np.eye(len(names))[used]
    _require_estimable(function, fit, rows)
    if not is_finite:
        where = ", ".join(f"{names[k]} = {significant(fit.coefficients[k])}" for k in used)
        raise InferenceError(
            f"{shorten(function.name)} has no finite value or slope"
            f"{f' where {where}' if where else ''}. Give a function that is smooth there."
        )
    return value, gradient


def _require_estimable(function: _Function, fit: Estimate, rows: Floats) -> None:
    if (broken := fit.aliasing.broken_by(rows).any(axis=0)).any():
        aliased = [fit.layout.names[column] for column in fit.aliasing.columns[broken]]
        raise InferenceError(
            f"{shorten(function.name)} is not estimable: its value depends on leaving out the "
            f"aliased {listing(aliased)}. See .aliased, and remove such columns from the formula."
        )


def _with_gradient(node: ast.expr, reader: Reader, at: Floats) -> tuple[Any, Floats]:
    """An expression's value and its derivatives in the coefficients, by the chain rule."""
    match node:
        case ast.Constant(float(value)):
            return np.float64(value), np.zeros(len(at))
        case ast.Name() if columns := reader.columns_in(node):
            return at[columns[0]], np.eye(1, len(at), columns[0])[0]
        case ast.UnaryOp(sign, operand):
            u, du = _with_gradient(operand, reader, at)
            return (-u, -du) if isinstance(sign, ast.USub) else (u, du)
        case ast.Call(ast.Name(name), [argument], []) if name in _FUNCTIONS:
            u, du = _with_gradient(argument, reader, at)
            return FUNCTIONS[name].function(u), du * ELEMENTARY[name](u) if du.any() else du
        case ast.BinOp(left, operation, right):
            (u, du), (v, dv) = (_with_gradient(side, reader, at) for side in (left, right))
            match operation:
                case ast.Add():
                    return u + v, du + dv
                case ast.Sub():
                    return u - v, du - dv
                case ast.Mult():
                    return u * v, du * v + u * dv
                case ast.Div():
                    return u / v, (du - u / v * dv) / v
                case ast.Pow():
                    by_base = v * u ** (v - 1) * du if du.any() else du
                    return u**v, by_base + (u**v * np.log(u) * dv if dv.any() else dv)
    raise reader.unreadable(
        "Use + - * / ^, and functions of one argument such as exp(), log() and sqrt()."
    )


def _fraction(node: ast.expr, reader: Reader, size: int) -> Floats | None:
    """The top and the bottom of a ratio: each the multiples of the coefficients, and a constant."""
    one = np.eye(1, size + 1, size)[0]
    if not reader.columns_in(node):
        return np.array([_with_gradient(node, reader, np.zeros(0))[0] * one, one])
    match node:
        case ast.Name():
            return np.array([np.eye(1, size + 1, reader.columns_in(node)[0])[0], one])
        case ast.UnaryOp(sign, operand):
            return _fraction(
                ast.BinOp(ast.Constant(0.0), _SIGNS[type(sign)], operand), reader, size
            )
        case ast.BinOp(left, operation, right):
            first, second = _fraction(left, reader, size), _fraction(right, reader, size)
            if first is None or second is None:
                return None
            (a, b), (c, d) = first, second[::-1] if isinstance(operation, ast.Div) else second
            if isinstance(operation, ast.Mult | ast.Div):
                parts = [_product(a, c), _product(b, d)]
            elif isinstance(operation, ast.Add | ast.Sub):
                c = c if isinstance(operation, ast.Add) else -c
                is_common = np.array_equal(b, d)
                parts = (
                    [a + c, b] if is_common else [_product(a, d) + _product(c, b), _product(b, d)]
                )
            else:
                return None
            return None if np.isnan(parts).any() else np.array(parts)
    return None


_SIGNS: dict[type, ast.operator] = {ast.USub: ast.Sub(), ast.UAdd: ast.Add()}


def _product(first: Floats, second: Floats) -> Floats:
    """Of two linear forms. It is NaN unless one is a constant, since it is then not linear."""
    if not first[:-1].any():
        return np.asarray(first[-1] * second)
    return np.asarray(first * (np.nan if second[:-1].any() else second[-1]))


def _fieller(
    function: _Function, fit: Estimate, critical: float
) -> tuple[float, tuple[float, float], str]:
    """The t statistic, the limits and any note. r is inside if `top - r bottom` may be zero."""
    forms = _fraction(function.tree, function.reader, fit.layout.n_columns)
    if forms is None:
        raise OptionError(
            "Fieller's interval is for a ratio of two linear combinations, such as '-a / (2*b)', "
            f"and {shorten(function.name)} is not one. Use interval='delta'."
        )
    _require_estimable(function, fit, forms[:, :-1])
    top, bottom = forms[:, :-1] @ fit.coefficients + forms[:, -1]
    # Measuring from the estimate keeps the digits of a narrow interval that is far from zero.
    centre = top / bottom
    rows = np.array([[1, -centre], [0, 1], [1, -function.null]]) @ forms[:, :-1]
    covariance = LinearPredictor(fit).covariance(fit.origin.to_working(rows))
    statistic = float(ratio((centre - function.null) * abs(bottom), np.sqrt(covariance[2, 2])))

    # With r = centre + d, the set is where `a d² + 2 b d - c` is at most zero.
    (c, b), (_, spread) = critical**2 * covariance[:2, :2]
    a = bottom**2 - spread
    if np.isnan(discriminant := b**2 + a * c) or c == 0:
        return statistic, (centre + 0 * discriminant, centre + 0 * discriminant), ""
    note = f"The data rule out no value of {function.name}"
    if discriminant > 0:
        pivot = -b - math.copysign(math.sqrt(discriminant), b)
        low, high = np.sort(centre + np.array([ratio(pivot, a), -c / pivot]))
        if a > 0:
            return statistic, (low, high), ""
        note = (
            f"The data rule out only the values of {function.name} from {significant(low)} to "
            f"{significant(high)}"
        )
    note += ", since its denominator may be zero."
    warn(f"Fieller's interval is unbounded. {note}", InferenceWarning)
    return statistic, (-np.inf, np.inf), note
