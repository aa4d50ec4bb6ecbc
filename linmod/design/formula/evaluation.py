"""Evaluating a variable's expression on the fitted rows, and repeating it on new ones.

While fitting, every part of an expression that is not a value per row is frozen: `x.mean()`, a
list of knots, a constant of the caller's. New rows see those values, and never the caller.
"""

import ast
import copy
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import partial, reduce
from typing import Any

import numpy as np
import pandas as pd

from linmod.design.data.columns import Column, Kind, clean
from linmod.design.data.frames import Frame
from linmod.design.formula.foreign import ForeignCall, package_of
from linmod.design.formula.functions import FUNCTIONS, Builtin
from linmod.design.formula.functions.factors import SHORT_CONTRAST_NAMES
from linmod.design.formula.functions.registry import Memory
from linmod.design.formula.neighbours import Columns, seeing_neighbours
from linmod.design.formula.operators import binary, check_comparison, compare, is_scaling, unary
from linmod.design.formula.scope import FIXED_NAMES, Kept, look_up
from linmod.design.formula.spelling import unquote
from linmod.design.formula.values import (
    LONGEST_EXACT,
    VECTORS,
    Coded,
    as_duration,
    in_floats,
    is_long,
    kind,
    plain,
)
from linmod.design.formula.variables import Variable, called_name, column_named_by, quoted_name
from linmod.errors import DataError, FormulaError, LinmodError, LinmodWarning, did_you_mean, shorten
from linmod.types import Ints, Mask

_ARRAYS = (*VECTORS, pd.DataFrame, list, tuple, range)
_DATA = (*VECTORS, list, tuple, set, dict, int, float, str, np.generic, pd.Timestamp, pd.Timedelta)
#: Calls that leave some rows missing on purpose.
_LEAVE_GAPS = {"lag", "shift", "diff", "pct_change", "rolling", "where", "mask", "ifelse"}
_NO_NAMES: set[str] = set()
_NOTHING: dict[Any, Any] = {}


@dataclass(slots=True)
class Recipe:
    """A variable, and all that evaluating it on the fitted rows has settled."""

    variable: Variable
    #: The columns that new rows must supply.
    columns: set[str] = field(default_factory=set)
    #: Among `columns`, the ones that are only ever turned into levels.
    label_columns: set[str] = field(default_factory=set)
    #: The caller's names that were used.
    kept: dict[str, Kept | None] = field(default_factory=dict)
    frozen: dict[ast.AST, Kept] = field(default_factory=dict)
    memories: dict[ast.AST, Memory] = field(default_factory=dict)
    #: Whether each row's value is known to depend on that row alone.
    is_rowwise: bool = True
    leaves_gaps: bool = False
    #: Whether it took something from all the rows together, such as a mean or knots.
    has_learnt: bool = False
    #: The parts of the expression that summarize the rows, such as `x.mean()`.
    summaries: tuple[str, ...] = ()

    @classmethod
    def of_column(cls, variable: Variable, name: str) -> "Recipe":
        """A bare column learns nothing, so thousands of them can share their empty parts."""
        return cls(variable, {name}, _NO_NAMES, _NOTHING, _NOTHING, _NOTHING)


class Evaluation:
    """One evaluation of a recipe: learning it if a `frame` is given, else repeating it.

    `positions` says which of the frame's rows `read` gives, if not all.
    """

    def __init__(
        self,
        recipe: Recipe,
        read: Callable[[str], Column],
        labels: "pd.Index[Any]",
        frame: Frame | None = None,
        scope: Mapping[str, Any] | None = None,
        positions: Ints | None = None,
    ) -> None:
        self._recipe, self._read, self._labels, self._n_rows = recipe, read, labels, len(labels)
        self._frame, self._scope, self._positions = frame, scope or {}, positions
        #: The columns read so far, each with whether it was only turned into levels.
        self._reads: list[tuple[str, bool]] = []
        #: The caller's variables that stand where a column should.
        self._outside_rows: list[str] = []
        #: The parts that are multiples of a duration, and whose values are in days.
        self._scaled: set[ast.AST] = set()
        #: Rows where arithmetic had no answer, such as the log of a negative number.
        self.undefined: Mask | bool = False

    def run(self) -> Column | pd.DataFrame | Coded:
        variable = self._recipe.variable
        try:
            with np.errstate(all="ignore"):
                value = self._visit(variable.tree)
        except Exception as error:
            self._refuse_outside_rows()
            if isinstance(error, DataError | LinmodWarning):
                raise
            is_own = isinstance(error, LinmodError)
            cause = str(error).rstrip(".") if is_own else f"{type(error).__name__}: {error}"
            stop = "" if cause.endswith(("?", ".")) else "."
            message = f"Cannot evaluate {shorten(variable.label)}: {cause}{stop}"
            raise FormulaError(message) from (None if is_own else error)
        if not self._reads and self._frame is not None:
            names = variable.names() - set(FIXED_NAMES)
            self._outside_rows += sorted(name for name in names if name not in self._frame)
        self._refuse_outside_rows()
        if not self._is_per_row(value) or not self._reads:
            raise FormulaError(
                f"{shorten(variable.label)} does not give one value for each row. A variable "
                "must be a column, or be computed from columns."
            )
        if self._frame is not None:
            as_values = {name for name, as_levels in self._reads if not as_levels}
            self._recipe.columns = self._columns_read
            self._recipe.label_columns = self._columns_read - as_values
        assert isinstance(value, pd.Series | pd.DataFrame | Coded)
        return value

    def _refuse_outside_rows(self) -> None:
        if self._outside_rows and self._frame is not None:
            name = self._outside_rows[0]
            note = " A variable of that name exists, but rows must come from the data."
            is_variable = name.split(".")[0] in self._scope
            raise self._frame.missing_column(name, note if is_variable else "") from None

    def _is_per_row(self, value: Any) -> bool:
        return isinstance(value, Coded) or (
            isinstance(value, pd.Series | pd.DataFrame) and len(value) == self._n_rows
        )

    def _visit(self, node: ast.expr, *, is_setting: bool = False) -> Any:
        """A setting, such as a list of knots, may be of any length."""
        recipe = self._recipe
        if node in recipe.frozen:
            return recipe.frozen[node].value
        n_reads, n_outside = len(self._reads), len(self._outside_rows)
        was_rowwise = recipe.is_rowwise
        value = self._compute(node)
        uses_rows = len(self._reads) > n_reads
        if uses_rows:
            value = self._shaped(value, node)
            if self._is_per_row(value):
                return self._seeing_neighbours(value, node, n_reads)
        if self._frame is None or isinstance(node, ast.Constant):
            return value
        is_data = isinstance(value, _DATA) and not self._holds_rows(value)
        if is_data or not uses_rows:
            value = copy.deepcopy(value) if is_data else value
            for inner in ast.walk(node):
                recipe.frozen.pop(inner, None)
            recipe.frozen[node] = Kept(shorten(ast.unparse(node)), value)
            recipe.is_rowwise = was_rowwise
            recipe.has_learnt |= uses_rows
            recipe.summaries += (recipe.frozen[node].name,) * uses_rows
            del self._reads[n_reads:], self._outside_rows[n_outside:]
        if not is_setting and self._is_as_long_as_the_data(value):
            names = sorted(Variable.of(node).names())
            self._outside_rows += [name for name in names if name.split(".")[0] in recipe.kept]
        return value

    def _seeing_neighbours(self, value: Any, node: ast.expr, first_read: int) -> Any:
        own = FUNCTIONS.get(called_name(node) or "")
        is_rowwise = self._recipe.is_rowwise or (own is not None and own.is_rowwise)
        may_look_around = isinstance(node, ast.Call | ast.Subscript) and not is_rowwise
        frame, kept = self._frame, self._positions
        if frame is None or kept is None or not may_look_around:
            return value
        labels = frame.labels if frame.labels.is_unique else pd.RangeIndex(len(frame))
        names = {name for name, _ in self._reads[first_read:]}
        # What was learnt from the rows kept is frozen by now, and so serves for all the rows.
        recipe = replace(self._recipe, columns=names)

        def evaluate(columns: Columns) -> Any:
            return Evaluation(recipe, columns.__getitem__, columns[min(names)].index)._visit(node)

        columns = {name: frame.column(name).set_axis(labels).rename(name) for name in names}
        return self._shaped(seeing_neighbours(value, evaluate, columns, kept), node)

    def _is_as_long_as_the_data(self, value: Any) -> bool:
        is_array = isinstance(value, _ARRAYS) and getattr(value, "shape", None) != ()
        return is_array and len(value) in (self._n_rows, len(self._frame or ()))

    def _holds_rows(self, value: Any) -> bool:
        items = value.values() if isinstance(value, dict) else value
        return isinstance(value, list | tuple | dict) and any(map(self._is_per_row, items))

    def _shaped(self, value: Any, node: ast.expr) -> Any:
        """A computed value in standard form, if it has an entry for each row."""
        if column_named_by(node) in self._columns_read:
            return value
        if isinstance(value, Coded):
            return Coded(value.column.set_axis(self._labels), value.contrasts)
        if isinstance(value, pd.DataFrame) and len(value) == self._n_rows:
            return value.set_axis(self._labels)
        if isinstance(value, np.ndarray) and value.shape[:1] == (self._n_rows,) and value.ndim == 2:
            return pd.DataFrame(value, self._labels, copy=False)
        if isinstance(value, VECTORS) and value.shape == (self._n_rows,):
            column = pd.Series(value, copy=False).set_axis(self._labels)
            return clean(column, shorten(ast.unparse(node)))
        return value

    @property
    def _columns_read(self) -> set[str]:
        return {name for name, _ in self._reads}

    def _compute(self, node: ast.expr) -> Any:
        def inner(child: ast.expr | None) -> Any:
            return None if child is None else in_floats(plain(self._visit(child, is_setting=True)))

        match node:
            case ast.Constant(value):
                return value
            case ast.Name(name):
                return self._named(name)
            case ast.Call():
                quoted = quoted_name(node)
                return self._call(node) if quoted is None else self._column(quoted)
            case ast.BinOp():
                return self._arithmetic(node)
            case ast.UnaryOp(operation, operand):
                return unary(operation, self._visit(operand))
            case ast.Compare(left, comparisons, rights):
                sides = [self._tested(left)]
                sides += [
                    self._tested(right, is_setting=isinstance(op, ast.In | ast.NotIn))
                    for op, right in zip(comparisons, rights, strict=True)
                ]
                results = map(self._operate, comparisons, sides, sides[1:])
                return reduce(partial(binary, ast.BitAnd()), results)
            case ast.IfExp(test, body, orelse):
                self._recipe.leaves_gaps = True
                return FUNCTIONS["ifelse"].function(*map(self._visit, (test, body, orelse)))
            case ast.Attribute(owner, name):
                return self._attribute(self._visit(owner), [name])
            case ast.Subscript(owner, index):
                self._recipe.is_rowwise = False
                indexed, key = inner(owner), plain(self._visit(index, is_setting=True))
                is_matrix = isinstance(indexed, pd.DataFrame) and isinstance(key, tuple)
                return (indexed.to_numpy() if is_matrix else indexed)[key]
            case ast.Slice(lower, upper, step):
                return slice(inner(lower), inner(upper), inner(step))
            case ast.List(items) | ast.Set(items):
                return [inner(item) for item in items]
            case ast.Tuple(items):
                return tuple(inner(item) for item in items)
            case ast.Dict(keys, items):
                return {inner(key): inner(item) for key, item in zip(keys, items, strict=True)}
        raise FormulaError(f"{ast.unparse(node)} is not allowed in a formula")

    def _arithmetic(self, node: ast.BinOp) -> Any:
        left, right = self._operand(node.left), self._operand(node.right)
        is_shift = isinstance(node.op, ast.Add | ast.Sub) and {node.left, node.right} & self._scaled
        if is_shift and Kind.DATE in (kind(left), kind(right)):
            left, right = self._as_time(node.left, left), self._as_time(node.right, right)
        result = self._operate(node.op, left, right)
        if isinstance(node.op, ast.Mult | ast.Div) and np.ndim(result) == 1:
            sides = (node.left, left), (node.right, right)
            kinds = (Kind.DURATION if side in self._scaled else kind(v) for side, v in sides)
            if is_scaling(node.op, *kinds):
                self._scaled.add(node)
        return result

    def _as_time(self, node: ast.expr, value: Any) -> Any:
        return as_duration(value) if node in self._scaled and self._is_per_row(value) else value

    def _tested(self, node: ast.expr, *, is_setting: bool = False) -> Any:
        """A value to set against a limit. `abs(dose)` of a float32 0.1 is on the limit 0.1."""
        n_reads = len(self._reads)
        value = self._visit(node, is_setting=is_setting)
        if column_named_by(node) in self._columns_read or not isinstance(value, pd.Series):
            return value
        sources = (self._read(name) for name, _ in self._reads[n_reads:])
        if value.dtype == np.float64 and any(source.dtype == np.float32 for source in sources):
            short = value.astype(np.float32)
            return short if ((short == value) | value.isna()).all() else value
        return value

    def _operate(self, operation: ast.operator | ast.cmpop, left: Any, right: Any) -> Any:
        if isinstance(operation, ast.operator):
            # A product of matrices may run down the rows.
            is_rowwise = not (isinstance(operation, ast.MatMult) and self._is_per_row(right))
            self._recipe.is_rowwise &= is_rowwise
            return self._noting_undefined(binary(operation, left, right), [left, right])
        if isinstance(operation, ast.In | ast.NotIn) and self._is_per_row(right):
            self._recipe.is_rowwise = False
        result = compare(operation, left, right)
        if self._frame is not None:
            check_comparison(operation, left, right)
        return result

    def _operand(self, node: ast.expr) -> Any:
        """T and F are R's truth values, but in arithmetic they are far likelier to be columns."""
        name = column_named_by(node)
        if name in ("T", "F") and self._frame is not None and name not in self._scope:
            self._frame.column(name)
        return self._visit(node)

    def _is_column(self, name: str) -> bool:
        return name in (self._recipe.columns if self._frame is None else self._frame)

    def _column(self, name: str) -> Column:
        column = self._read(name)
        self._reads.append((name, False))
        return column

    def _named(self, identifier: str, *, is_called: bool = False) -> Any:
        """A name is a column or a known name, perhaps followed by attributes."""
        parts = [unquote(identifier)] if identifier.startswith("`") else identifier.split(".")
        for length in range(len(parts), 0, -1):
            name, attributes = ".".join(parts[:length]), parts[length:]
            if self._is_column(name) and (attributes or not is_called):
                column = self._column(name)
                if not attributes or attributes[0] in dir(pd.Series):
                    return self._attribute(column, attributes)
            # On new rows every other name is frozen, and a loaded model must reach none.
            elif self._frame is not None and (found := look_up(name, self._scope))[0]:
                if name in self._scope and name not in FIXED_NAMES:
                    # A whole frame would be too much to hold on to.
                    is_frame = isinstance(found[1], pd.DataFrame)
                    self._recipe.kept[name] = None if is_frame else Kept(name, found[1])
                    if attributes and self._is_as_long_as_the_data(found[1]):
                        self._outside_rows.append(name)
                self._recipe.leaves_gaps |= parts[-1] in ("NA", "nan")
                return self._attribute(found[1], attributes)
        if is_called and not (len(parts) > 1 and parts[-1] in dir(pd.Series)):
            if identifier == "s":
                raise FormulaError("a smooth term s() needs linmod.Additive. Use that, or ns()")
            known = [*FUNCTIONS, *(name for name, v in self._scope.items() if callable(v))]
            raise FormulaError(
                f"there is no function {identifier!r}."
                + (did_you_mean(identifier, known) or " Define or import it before the model")
            )
        if self._frame is None:
            raise FormulaError(f"the new data does not give {identifier}")
        raise self._frame.missing_column(".".join(parts[: -1 if is_called else None]))

    def _attribute(self, owner: Any, attributes: list[str]) -> Any:
        if any(name.startswith("_") for name in attributes):
            raise FormulaError("a formula cannot use private attributes")
        if attributes and self._is_per_row(owner):
            owner, self._recipe.is_rowwise = plain(owner), False
            if attributes[0] == "dt" and owner.dtype == np.float64 and owner.name is None:
                # Arithmetic has made days of a duration, as in (wait / 7).dt.days.
                owner = as_duration(owner)
            # A call sees to the type of a column whose own method it is, but to no deeper one.
            owner = in_floats(owner) if len(attributes) > 1 else owner
        return reduce(getattr, attributes, owner)

    def _call(self, node: ast.Call) -> Any:
        name = called_name(node)
        short_name = (name or getattr(node.func, "attr", "")).rpartition(".")[2]
        self._recipe.leaves_gaps |= short_name in _LEAVE_GAPS
        if name in FUNCTIONS:
            return self._call_own(FUNCTIONS[name], node)
        function = self._visit(node.func) if name is None else self._function(node.func, name)
        is_elementwise = isinstance(function, np.ufunc)
        n_leading = 0 if isinstance(getattr(function, "__self__", None), pd.Series) else 1
        arguments = [
            plain(self._visit(argument, is_setting=place >= n_leading and not is_elementwise))
            for place, argument in enumerate(node.args)
        ]
        if package_of(function) is None:
            arguments = list(map(self._as_time, node.args, arguments))
        options = {name: plain(value) for name, value in self._options(node).items()}
        self._recipe.is_rowwise &= is_elementwise
        memory = self._recipe.memories.setdefault(node, {})
        call = ForeignCall(function, arguments, options, memory, self._labels)
        if (operation := call.operation) is not None:
            return self._operate(operation, *call.operands)
        result = call.result()
        return self._noting_undefined(result, arguments) if is_elementwise else result

    def _function(self, node: ast.expr, name: str) -> Any:
        if node in self._recipe.frozen:
            return self._recipe.frozen[node].value
        n_reads = len(self._reads)
        function = self._named(name, is_called=True)
        if len(self._reads) == n_reads:
            self._recipe.frozen[node] = Kept(name, function)
        return function

    def _options(self, node: ast.Call) -> dict[str, Any]:
        return {
            str(option.arg).replace(".", "_"): self._visit(option.value, is_setting=True)
            for option in node.keywords
        }

    def _call_own(self, own: Builtin, node: ast.Call) -> Any:
        arguments = []
        for place, argument in enumerate(node.args):
            n_reads, is_setting = len(self._reads), own.learns and place > 0
            short = column_named_by(argument)
            if own is FUNCTIONS["C"] and place == 1 and short in SHORT_CONTRAST_NAMES:
                arguments.append(SHORT_CONTRAST_NAMES[short])
                continue
            visit = self._tested if own is FUNCTIONS["cut"] else self._visit
            value = visit(argument, is_setting=is_setting)
            if own.makes_levels and len(self._reads) > n_reads:
                if column_named_by(argument) == self._reads[-1][0]:
                    self._reads[-1] = (self._reads[-1][0], True)
                else:
                    value = self._whole_if_made_of_integers(value, n_reads)
            arguments.append(value)
        options = {own.option_named(name): value for name, value in self._options(node).items()}
        self._recipe.has_learnt |= own.learns and not own.makes_levels
        if own.learns:
            options["memory"] = self._recipe.memories.setdefault(node, {})
        self._recipe.is_rowwise &= own.is_rowwise
        result = own.function(*arguments, **options)
        return self._noting_undefined(result, arguments) if own.is_arithmetic else result

    def _whole_if_made_of_integers(self, value: Any, first_read: int) -> Any:
        """Arithmetic is in float64, but the levels of `C(i // 10)` should read 1, not 1.0."""
        sources = [self._read(name) for name, _ in self._reads[first_read:]]
        if isinstance(value, pd.Series) and value.dtype == np.float64:
            is_exact = not (value.abs() >= LONGEST_EXACT).any()
            if not is_exact and any(map(is_long, sources)):
                raise FormulaError(
                    "its whole numbers are too long for this arithmetic, which would merge some "
                    "levels. Make it a column of the data"
                )
            is_whole = is_exact and (value.isna() | (value % 1 == 0)).all()
            if is_whole and all(source.dtype.kind != "f" for source in sources):
                return value.astype("Int64")
        return value

    def _noting_undefined(self, result: Any, operands: list[Any]) -> Any:
        if np.shape(result) == (self._n_rows,) and (missing := np.asarray(pd.isna(result))).any():
            for operand in map(plain, operands):
                if np.shape(operand) in ((), (self._n_rows,)):
                    missing = missing & ~np.asarray(pd.isna(operand))
            self.undefined = self.undefined | missing
        return result
