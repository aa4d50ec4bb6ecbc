"""Undoing the transformation on the left of a formula."""

import ast
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from linmod.design.formula.evaluation import Recipe
from linmod.design.formula.scope import Kept
from linmod.design.formula.spelling import mask
from linmod.design.formula.syntax import sides_of
from linmod.design.formula.variables import column_named_by
from linmod.errors import FormulaError, shorten
from linmod.types import Floats

#: The inverse of each step, given its values and its constant. A 1 stands for the constant.
_INVERSES: dict[str, Callable[[Floats, float], Floats]] = {
    "I(y)": lambda values, _: values,
    "-y": lambda values, _: -values,
    "log(y)": lambda values, _: np.exp(values),
    "log(y, 1)": lambda values, base: base**values,
    "log2(y)": lambda values, _: np.exp2(values),
    "log10(y)": lambda values, _: 10.0**values,
    "log1p(y)": lambda values, _: np.expm1(values),
    # Squaring a negative root would give a higher prediction for a lower one.
    "sqrt(y)": lambda values, _: np.square(np.maximum(values, 0.0)),
    **dict.fromkeys(("y + 1", "1 + y"), lambda values, constant: values - constant),
    **dict.fromkeys(("y * 1", "1 * y"), lambda values, constant: values / constant),
    "y - 1": lambda values, constant: values + constant,
    "1 - y": lambda values, constant: constant - values,
    "y / 1": lambda values, constant: values * constant,
    "1 / y": lambda values, constant: constant / values,
    "y ** 1": lambda values, power: np.maximum(values, 0.0) ** (1 / power),
    "qlogis(y)": lambda values, _: 1 / (1 + np.exp(-values)),
}
_LOGS = ("log(y)", "log(y, 1)", "log2(y)", "log10(y)")
_MULTIPLES = ("I(y)", "y * 1", "1 * y", "y / 1")
_LINEAR = (*_MULTIPLES, "-y", "y + 1", "1 + y", "y - 1", "1 - y")
Steps = Sequence[tuple[str, float]]
_SIGNS = {ast.Add: "+", ast.Sub: "-", ast.Mult: "*", ast.Div: "/", ast.Pow: "**"}


@dataclass(frozen=True)
class ResponseScale:
    """The one column on the left of a formula, and what is done to it."""

    #: The whole formula, with a left side.
    formula: str
    name: str
    #: From the outermost inwards: a key of `_INVERSES`, and its constant.
    steps: tuple[tuple[str, float], ...] = ()

    @classmethod
    def of(cls, formula: str, columns: Collection[str]) -> "ResponseScale":
        """A formula without a left side gets one, whose name is none of the columns'."""
        formula = formula if "~" in mask(formula).text else f"~ {formula}"
        masked = mask(formula)
        # Instruments bring a second tilde, so the terms are left for the estimator to read.
        left = replace(masked, text=masked.text.partition("~")[0] + "~")
        if (response := sides_of(left)[0]) is None:
            name = "y"
            while name in columns:
                name += "_"
            return cls(f"{name} {formula.strip()}", name)
        tree, steps = response.tree, []
        while (found := column_named_by(tree)) is None:
            if (outermost := _outermost(tree, {})) is None:
                raise FormulaError(
                    f"Predictions of {shorten(response.label)} cannot be turned back into y. The "
                    "left side may use logs, roots, and + - * / with numbers. For anything else, "
                    "put a name alone there, and use scikit-learn's TransformedTargetRegressor."
                )
            step, tree = outermost
            steps.append(step)
        return cls(formula, found, tuple(steps))

    def undo(self, values: Floats) -> Floats:
        return np.asarray(_undo(self.steps, values))


@dataclass(frozen=True)
class Inverse:
    """What takes a transformed response back to the scale of `name`."""

    name: str
    function: Callable[[Floats], Floats]
    slope: Callable[[Floats], Floats]
    #: For a logarithm, a difference d on its scale is the ratio `exp(rate * d)` on the original.
    rate: float | None = None
    is_linear: bool = False

    @classmethod
    def of(cls, response: Recipe) -> "Inverse | None":
        """It undoes all that it can, so `log(a / b)` goes back to `a / b`. None if nothing."""
        tree, steps = response.variable.tree, []
        while True:
            memory = response.memories.get(tree, {})
            if isinstance(tree, ast.Call) and tree.args and {"center", "scale"} <= memory.keys():
                steps += [("y / 1", memory["scale"]), ("y - 1", memory["center"])]
                tree = tree.args[0]
            elif (outermost := _outermost(tree, response.frozen)) is not None:
                steps.append(outermost[0])
                tree = outermost[1]
            else:
                break
        if not (shapes := [shape for shape, _ in steps if shape != "I(y)"]):
            return None
        function, slope = partial(_undo, steps), partial(_slope_of_undoing, steps)
        curved = [place for place, shape in enumerate(shapes) if shape not in _LINEAR]
        is_log = len(curved) == 1 and shapes[curved[0]] in _LOGS
        rate = None
        if is_log and set(shapes[curved[0] + 1 :]) <= set(_MULTIPLES):
            rate = float(slope(np.zeros(1))[0] / function(np.zeros(1))[0])
        return cls(column_named_by(tree) or ast.unparse(tree), function, slope, rate, not curved)


def _undo(steps: Steps, values: Any) -> Any:
    with np.errstate(all="ignore"):
        for shape, constant in steps:
            values = _INVERSES[shape](values, constant)
    return values


def _slope_of_undoing(steps: Steps, values: Floats) -> Floats:
    """For an analytic function, `Im f(x + ih) / h` is the derivative, exact to rounding."""
    step = 2.0**-200
    return np.asarray(_undo(steps, values + 1j * step).imag / step)


def _outermost(
    tree: ast.expr, constants: Mapping[ast.AST, Kept]
) -> tuple[tuple[str, float], ast.expr] | None:
    """The last step of an expression and what it applies to; None if it has no known inverse."""
    match tree:
        case ast.Call(function, operands, keywords=[]):
            name = ast.unparse(function).removeprefix("np.").removeprefix("numpy.")
            pattern = f"{name}({', '.join(['@'] * len(operands))})"
        case ast.BinOp(left, operator, right) if type(operator) in _SIGNS:
            pattern, operands = f"@ {_SIGNS[type(operator)]} @", [left, right]
        case ast.UnaryOp(ast.USub(), operand):
            pattern, operands = "-@", [operand]
        case _:
            return None
    inner: ast.expr = tree
    constant = 0.0
    for operand in operands:
        try:
            number = constants[operand].value if operand in constants else ast.unparse(operand)
            constant, mark = float(number), "1"
        except (TypeError, ValueError):
            inner, mark = operand, "y"
        pattern = pattern.replace("@", mark, 1)
    if pattern == "y ** 1" and constant % 1 == 0 and constant != -1:
        # A whole power takes negative values too, and its root would lose their sign.
        return None
    pattern, constant = (
        ("1 / y", 1.0) if (pattern, constant) == ("y ** 1", -1) else (pattern, constant)
    )
    return ((pattern, constant), inner) if pattern in _INVERSES else None
