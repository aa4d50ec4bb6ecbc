"""Undoing the transformation on the left of a formula."""

import ast
from collections.abc import Callable, Collection
from dataclasses import dataclass, replace

import numpy as np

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
}
_SIGNS = {ast.Add: "+", ast.Sub: "-", ast.Mult: "*", ast.Div: "/"}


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
            if (outermost := _outermost(tree)) is None:
                raise FormulaError(
                    f"Predictions of {shorten(response.label)} cannot be turned back into y. The "
                    "left side may use logs, sqrt, and + - * / with numbers. For anything else, "
                    "put a name alone there, and use scikit-learn's TransformedTargetRegressor."
                )
            step, tree = outermost
            steps.append(step)
        return cls(formula, found, tuple(steps))

    def undo(self, values: Floats) -> Floats:
        with np.errstate(over="ignore", divide="ignore"):
            for shape, constant in self.steps:
                values = _INVERSES[shape](values, constant)
        return values


def _outermost(tree: ast.expr) -> tuple[tuple[str, float], ast.expr] | None:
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
            constant, mark = float(ast.unparse(operand)), "1"
        except ValueError:
            inner, mark = operand, "y"
        pattern = pattern.replace("@", mark, 1)
    return ((pattern, constant), inner) if pattern in _INVERSES else None
