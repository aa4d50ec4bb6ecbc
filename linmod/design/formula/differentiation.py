"""The derivative of a variable's expression in one column of the data, by the chain rule.

Whatever was learnt from the fitted rows, such as a mean or knots, stays fixed. Every value here is
a matrix with a row for each row of data, or one that broadcasts to it. None stands for zero.
"""

import ast
import contextlib
import inspect
import warnings
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np
import pandas as pd

from linmod.design.data.columns import Column, Kind, numbers
from linmod.design.formula.evaluation import Evaluation, Recipe
from linmod.design.formula.functions import derivatives
from linmod.design.formula.functions.registry import FUNCTIONS
from linmod.design.formula.values import LABELS, TIMES, Coded, has_kind, plain, real, truth_of
from linmod.design.formula.variables import called_name, column_named_by
from linmod.errors import InferenceError, LinmodError, holding_warnings, shorten
from linmod.types import Floats

_OPERATORS: dict[str, type] = {"add": ast.Add, "subtract": ast.Sub, "multiply": ast.Mult}
_OPERATORS |= {"divide": ast.Div, "remainder": ast.Mod, "floor_divide": ast.FloorDiv}
_OPERATORS |= dict.fromkeys(("pow", "power", "float_power"), ast.Pow)
_EXTREMES = ("pmin", "pmax", "minimum", "maximum", "fmin", "fmax")
#: The largest relative error that a numerical derivative may have.
_TOLERANCE = 1e-6


@dataclass(frozen=True, eq=False)
class Derivative:
    #: A column for each of the variable's vectors. None if it moves only by steps.
    slopes: Floats | None
    has_steps: bool = False
    #: Whether some row lies where the slope changes abruptly. It gets the mean of the two slopes.
    has_corners: bool = False
    #: Whether some function had to be differentiated by differences.
    is_numerical: bool = False


def differentiate(recipe: Recipe, columns: Mapping[str, Column], name: str) -> Derivative:
    with np.errstate(all="ignore"):
        return _Chain(recipe, columns, name).derivative()


class _Trace(Evaluation):
    """An evaluation that keeps the value of each part of the expression."""

    def __init__(self, recipe: Recipe, columns: Mapping[str, Column]) -> None:
        super().__init__(recipe, columns.__getitem__, next(iter(columns.values())).index)
        self.values: dict[ast.AST, Any] = {}
        #: The columns that each part depends on.
        self.sources: dict[ast.AST, set[str]] = {}

    def _visit(self, node: ast.expr, *, is_setting: bool = False) -> Any:
        n_reads = len(self._reads)
        self.values[node] = super()._visit(node, is_setting=is_setting)
        self.sources[node] = {name for name, _ in self._reads[n_reads:]}
        return self.values[node]

    def value_of(self, node: ast.expr) -> Any:
        with holding_warnings():
            return self._visit(node)


def _matrix(value: Any) -> Floats:
    values = real(value)
    return values if values.ndim == 2 else values.reshape(-1, 1)


def _times(slope: Floats | None, factor: Any) -> Floats | None:
    """Where the inner function is flat, the outer one's slope does not matter, even if infinite."""
    if slope is None:
        return None
    return np.asarray(slope * factor if slope.all() else np.where(slope == 0, 0.0, slope * factor))


def _sum(slopes: Iterable[Floats | None]) -> Floats | None:
    present = [slope for slope in slopes if slope is not None]
    return reduce(np.add, present) if present else None


class _Chain:
    def __init__(self, recipe: Recipe, columns: Mapping[str, Column], name: str) -> None:
        self._recipe, self._columns, self._name = recipe, columns, name
        self._trace = _Trace(recipe, columns)
        self._has_steps, self._has_corners, self._is_numerical = False, False, False

    def derivative(self) -> Derivative:
        self._trace.value_of(tree := self._recipe.variable.tree)
        slopes = self._slope(tree)
        if slopes is not None:
            slopes = np.broadcast_to(
                slopes, np.shape(self._trace.values[tree])[:1] + self._width(tree)
            )
        return Derivative(slopes, self._has_steps, self._has_corners, self._is_numerical)

    def _width(self, node: ast.expr) -> tuple[int, ...]:
        return np.shape(self._trace.values[node])[1:] or (1,)

    def _value(self, node: ast.expr) -> Floats:
        return _matrix(self._trace.values[node])

    def _step(self) -> Floats | None:
        self._has_steps = True
        return None

    def _slope(self, node: ast.expr) -> Floats | None:
        if self._name not in self._trace.sources.get(node, ()):
            return None
        if column_named_by(node) == self._name:
            return np.ones((1, 1))
        value = self._trace.values[node]
        is_label = isinstance(value, Coded) or has_kind(value, (*LABELS, Kind.LOGICAL))
        match node:
            case _ if is_label or isinstance(node, ast.Compare):
                return self._step()
            case ast.BinOp(left, operation, right):
                return self._arithmetic(node, type(operation), left, right)
            case ast.UnaryOp(operation, operand):
                return _times(
                    self._slope(operand), -1.0 if isinstance(operation, ast.USub) else 1.0
                )
            case ast.IfExp(test, yes, no):
                return self._choice(test, yes, no)
            case ast.Call():
                return self._call(node)
        return self._unknown(node)

    def _arithmetic(
        self, node: ast.expr, operation: type, left: ast.expr, right: ast.expr
    ) -> Floats | None:
        if operation is ast.FloorDiv:
            return self._step()
        first, second = self._slope(left), self._slope(right)
        if operation in (ast.Add, ast.Sub):
            return _sum([first, second if operation is ast.Add else _times(second, -1.0)])
        u, v, result = self._value(left), self._value(right), self._value(node)
        if operation is ast.Mult:
            return _sum([_times(first, v), _times(second, u)])
        if operation is ast.Div:
            return _times(_sum([first, _times(_times(second, result), -1.0)]), 1 / v)
        if operation is ast.Mod:
            return _sum([self._step(), first, _times(second, -np.floor(u / v))])
        if operation is ast.Pow:
            by_base = None if first is None else _times(_times(first, v), u ** (v - 1))
            return _sum([by_base, None if second is None else _times(second * result, np.log(u))])
        return self._unknown(node)

    def _choice(self, test: ast.expr, yes: ast.expr, no: ast.expr) -> Floats | None:
        self._slope(test)
        first, second = self._slope(yes), self._slope(no)
        if first is None and second is None:
            return None
        is_true = truth_of(self._trace.values[test])[0].reshape(-1, 1)
        return np.where(is_true, 0.0 if first is None else first, 0.0 if second is None else second)

    def _call(self, node: ast.Call) -> Floats | None:
        name, arguments, options = called_name(node) or "", node.args, {}
        if name in FUNCTIONS:
            own = FUNCTIONS[name]
            options = {
                own.option_named(str(k.arg).replace(".", "_")): k.value for k in node.keywords
            }
            bound = inspect.signature(own.function).bind_partial(*arguments, **options)
            arguments, options = list(bound.args), bound.arguments
        elif isinstance(function := self._function(node), np.ufunc) and not node.keywords:
            name = function.__name__
        else:
            return self._unknown(node)

        memory = self._recipe.memories.get(node, {})
        if name in derivatives.STEPS:
            return self._step()
        if name in derivatives.ELEMENTARY and len(arguments) == 1:
            if (slope := self._slope(arguments[0])) is None:
                return None
            inner = self._value(arguments[0])
            self._has_corners |= "abs" in name and not inner.all()
            return _times(slope, derivatives.ELEMENTARY[name](inner))
        if name == "log" and self._slope(arguments[1]) is None:
            divisor = self._value(arguments[0]) * np.log(self._value(arguments[1]))
            return _times(self._slope(arguments[0]), 1 / divisor)
        if name in _OPERATORS:
            return self._arithmetic(node, _OPERATORS[name], *arguments)
        if name in ("ifelse", "np.where", "numpy.where"):
            return self._choice(*arguments)
        if name in _EXTREMES:
            return self._extreme(node, arguments)
        if name in ("scale", "center", "standardize"):
            parts = [memory] if "scale" in memory else memory.values()
            return _times(self._slope(arguments[0]), 1 / np.array([[p["scale"] for p in parts]]))
        if name in ("poly", "polym"):
            return self._polynomial(node, arguments)
        if name in ("bs", "ns", "cr", "cs", "cc"):
            return self._spline(node, name, options)
        return self._unknown(node)

    def _function(self, node: ast.Call) -> Any:
        kept = self._recipe.frozen.get(node.func)
        return None if kept is None else kept.value

    def _extreme(self, node: ast.Call, arguments: list[ast.expr]) -> Floats | None:
        are_chosen = [self._value(each) == self._value(node) for each in arguments]
        ties = np.sum(are_chosen, axis=0)
        self._has_corners |= bool((ties > 1).any())
        pairs = zip(map(self._slope, arguments), are_chosen, strict=True)
        return _sum(None if s is None else np.where(chosen, s / ties, 0.0) for s, chosen in pairs)

    def _polynomial(self, node: ast.Call, arguments: list[ast.expr]) -> Floats | None:
        values, memory = self._trace.values, self._recipe.memories.get(node, {})
        inputs = [arguments[0], *(a for a in arguments[1:] if isinstance(values[a], pd.Series))]
        if len(inputs) == 1:
            x, degree = self._value(inputs[0])[:, 0], self._width(node)[0]
            slopes = derivatives.polynomials_and_slopes(x, degree, memory)[1]
            return _times(self._slope(inputs[0]), slopes[:, 1:])
        # A product of several is named by its degree in each, as in "1.0.2".
        degrees = np.array([label.split(".") for label in values[node]], dtype=int).T
        bases = [
            derivatives.polynomials_and_slopes(
                self._value(each)[:, 0], int(degrees.max()), memory.get(str(place), {})
            )
            for place, each in enumerate(inputs)
        ]
        return _sum(
            _times(
                self._slope(each),
                reduce(np.multiply, [b[k == place][:, degrees[k]] for k, b in enumerate(bases)]),
            )
            for place, each in enumerate(inputs)
        )

    def _spline(self, node: ast.Call, name: str, options: Mapping[str, Any]) -> Floats | None:
        values, memory, own = self._trace.values, self._recipe.memories[node], FUNCTIONS[name]
        degree = int(values[options["degree"]]) if "degree" in options else 3
        if not degree:
            return self._step()
        if (inner := self._slope(options["x"])) is None:
            return None
        settings = {
            own.option_named(str(k.arg).replace(".", "_")): values[k.value] for k in node.keywords
        }
        settings.pop("x", None)

        def spline(points: Floats) -> Floats:
            given = [values[each] for each in node.args[1:]]
            return real(own.function(points, *given, **settings, memory=memory))

        x = self._value(options["x"])[:, 0]
        knots = np.unique(
            memory["knots"]
            if "knots" in memory
            else [memory["low"], *memory["inner"], memory["high"]]
        )
        if name == "cc":
            x = knots[0] + (x - knots[0]) % (knots[-1] - knots[0])
        slopes, at_corner = derivatives.spline_slopes(spline, knots, degree, x)
        self._has_corners |= bool(at_corner.any())
        return _times(inner, slopes)

    def _unknown(self, node: ast.expr) -> Floats | None:
        """Of a part with no rule, such as the caller's own function."""
        column, value = self._columns[self._name], self._value(node)
        text = shorten(ast.unparse(node))
        if has_kind(column, TIMES):
            if (value[np.isfinite(value)] % 1 == 0).all():
                return self._step()
            raise InferenceError(
                f"{text} has no known derivative in the time {self._name}. Subtract a date from it "
                f"in the formula, or use comparisons({self._name!r})."
            )

        def moved(x: Floats) -> Floats:
            columns = {**self._columns, self._name: pd.Series(x, column.index, name=self._name)}
            try:
                return _matrix(_Trace(self._recipe, columns).value_of(node))
            except (LinmodError, ValueError, ArithmeticError):
                # A step may leave the function's domain, and a shorter one will then serve.
                return np.full(value.shape, np.nan)

        slopes, errors = derivatives.numerical_slopes(moved, numbers(column))
        is_present = np.isfinite(value) & column.notna().to_numpy()[:, None]
        slopes, errors = np.where(is_present, slopes, 0.0), np.where(is_present, errors, 0.0)
        if not slopes.any():
            return self._step()
        sizes = np.abs(slopes) + np.abs(slopes).mean(axis=0)
        exact = self._by_complex_step(node)
        if exact is not None and (np.abs(exact - slopes) <= 10 * errors + 1e-9 * sizes).all():
            return exact
        if not (errors <= _TOLERANCE * sizes).all():
            raise InferenceError(
                f"{text} is not smooth in {self._name} at some rows, so it has no slope there. "
                f"Use comparisons({self._name!r}), which needs no derivative."
            )
        self._is_numerical = True
        return slopes

    def _by_complex_step(self, node: ast.expr) -> Floats | None:
        """`Im f(x + ih) / h` is exact to rounding, if f is analytic and takes complex numbers."""
        if not isinstance(node, ast.Call) or (function := self._function(node)) is None:
            return None
        step = 2.0**-200

        def stepped(argument: ast.expr) -> Any:
            value, slope = plain(self._trace.values[argument]), self._slope(argument)
            if slope is None:
                return value
            return value + 1j * step * (slope if np.ndim(value) == 2 else slope[:, 0])

        # The function is the caller's, and may refuse complex numbers in any way at all.
        with contextlib.suppress(Exception), warnings.catch_warnings():
            warnings.simplefilter("ignore")
            options = {str(option.arg): stepped(option.value) for option in node.keywords}
            result = np.asarray(function(*map(stepped, node.args), **options))
            return np.asarray(result.imag.reshape(self._value(node).shape) / step)
        return None
