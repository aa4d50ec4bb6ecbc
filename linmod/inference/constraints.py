"""Linear constraints `A β = d`, from text or from a matrix."""

import ast
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from linmod.errors import InferenceError, counted, did_you_mean, listing, shorten, show
from linmod.options import is_number
from linmod.types import Floats, Ints, Mask

_NUMBER = re.compile(r"(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?")
_CALL = re.compile(r"(?:np\.)?([A-Za-z_][\w.]*)\s*(?=\()")
_UNKNOWN_NAME = re.compile(r"(?:[^-+*/=,()\[\]\s]|\([^()]*\)|\[[^\]]*\])+|\S")


@dataclass(frozen=True, eq=False)
class Constraints:
    matrix: Floats
    values: Floats
    names: Sequence[str]

    def __len__(self) -> int:
        return len(self.values)

    def take(self, rows: Ints | Mask) -> "Constraints":
        return Constraints(self.matrix[rows], self.values[rows], self.names)

    def joined(self, other: "Constraints") -> "Constraints":
        matrix = np.vstack([self.matrix, other.matrix])
        return Constraints(matrix, np.append(self.values, other.values), self.names)

    @property
    def left_sides(self) -> list[str]:
        return [_spelt(row, self.names) for row in self.matrix]

    def statements(self, relation: str = "=") -> list[str]:
        pairs = zip(self.left_sides, self.values, strict=True)
        return [f"{left} {relation} {value + 0.0:.15g}" for left, value in pairs]


def _spelt(row: Floats, names: Sequence[str]) -> str:
    text = ""
    for column in np.flatnonzero(row).tolist():
        sign = ("-" if row[column] < 0 else "+") if text else "-" * int(row[column] < 0)
        multiple = "" if abs(row[column]) == 1 else f"{abs(row[column]):.12g}*"
        text += f" {sign} {multiple}{names[column]}" if text else f"{sign}{multiple}{names[column]}"
    return text or "0"


def read_constraints(given: Any, names: Sequence[str]) -> Constraints:
    """From text, a list of texts, a matrix A, labelled rows of A, or a pair (A, d)."""
    texts = [given] if isinstance(given, str) else given
    is_list = isinstance(texts, list | tuple | pd.Index | np.ndarray) and np.iterable(texts)
    if is_list and len(texts) and all(isinstance(text, str) for text in texts):
        rows = np.array([row for text in texts for row in Reader(str(text), names).rows()])
        matrix, values = rows[:, :-1], -rows[:, -1]
    else:
        # A tuple of two rows is a matrix, and anything else of length two is (A, d).
        is_pair = isinstance(given, tuple) and len(given) == 2 and not np.isscalar(given[0])
        if is_pair and len(names) > 1 and _is_row(given[0], names) and _is_row(given[1], names):
            is_pair = False
        matrix = _as_matrix(given[0] if is_pair else given, names)
        values = _as_numbers(given[1] if is_pair and given[1] is not None else 0.0).ravel()
        if len(values) not in (1, len(matrix)):
            raise InferenceError(
                f"The hypothesis has {counted(len(matrix), 'row')} but "
                f"{counted(len(values), 'value')}. Give one value for each row."
            )
        values = np.resize(values, len(matrix))
    if not (np.isfinite(matrix).all() and np.isfinite(values).all()):
        raise InferenceError("The hypothesis has missing or infinite numbers. Give finite ones.")
    return Constraints(matrix, values, names)


def _is_row(given: Any, names: Sequence[str]) -> bool:
    return (
        isinstance(given, list | tuple | np.ndarray)
        and np.iterable(given)
        and len(given) == len(names)
        and all(map(is_number, given))
    )


def _as_numbers(given: Any) -> Floats:
    try:
        return np.array(given, dtype=np.float64)
    except (TypeError, ValueError):
        raise InferenceError(
            "A hypothesis is text such as 'x1 = 2*x2', a matrix A, or a pair (A, d) for "
            f"A @ params = d; not {show(given)}."
        ) from None


def _as_matrix(given: Any, names: Sequence[str]) -> Floats:
    if isinstance(given, Mapping | pd.Series):
        given = pd.DataFrame([dict(given)])
    if isinstance(given, pd.DataFrame):
        labels = [str(label) for label in given.columns]
        if labels != [str(place) for place in range(len(names))] or set(labels) <= set(names):
            if unknown := [label for label in labels if label not in names]:
                raise _unknown_name(unknown[0], names)
            spread = np.equal.outer(np.array(labels, dtype=object), np.array(names, dtype=object))
            given = _as_numbers(given) @ spread.astype(float)
    matrix = np.atleast_2d(_as_numbers(given))
    if matrix.ndim != 2 or matrix.shape[1] != len(names) or not matrix.size:
        raise InferenceError(
            f"The hypothesis has shape {matrix.shape}, but needs a column for each of the "
            f"{len(names)} coefficients, aliased ones too: {listing(names, 10)}."
        )
    return matrix


def _unknown_name(name: str, names: Sequence[str]) -> InferenceError:
    parts = [known for known in names if known.startswith((f"{name}[", f"C({name})["))]
    hint = f" Its coefficients are {listing(parts)}." if parts else did_you_mean(name, names)
    return InferenceError(
        f"There is no coefficient {show(name)}.{hint or f' They are {listing(names, 12)}.'}"
    )


def _loosely(text: str) -> str:
    return "".join(text.split()).replace('"', "'").replace("^", "**")


class Reader:
    """Masks the coefficients' names, which may hold any signs, and lets Python parse the rest."""

    def __init__(self, text: str, names: Sequence[str], functions: Sequence[str] = ()) -> None:
        """With `functions`, which it may call, the text is a function and not a hypothesis."""
        self._text, self._names, self._functions = text, names, functions
        self._exact = {name: column for column, name in enumerate(names)}
        self._loose = {_loosely(name): column for column, name in enumerate(names)}
        self._reach = 2 * max(map(len, names), default=0) + 10

    def rows(self) -> list[Floats]:
        """For each constraint, its multiples of the coefficients and then its constant."""
        try:
            tree = ast.parse(self._masked(), mode="eval").body
            with np.errstate(all="ignore"):
                rows = self._constraints(tree)
        except (SyntaxError, RecursionError, MemoryError, OverflowError):
            rows = []
        if not rows:
            raise self.unreadable("Write constraints such as 'x1 = 2*x2, x3 = 0'.")
        return rows

    def tree(self) -> ast.expr:
        try:
            tree = ast.parse(self._masked(), mode="eval").body
            self.spelt(tree)
        except (SyntaxError, RecursionError, MemoryError):
            raise self.unreadable("Write an expression such as 'x1 / x2' or 'exp(x1)'.") from None
        return tree

    def columns_in(self, node: ast.expr) -> list[int]:
        """The coefficients that part of the tree uses."""
        names = {each.id for each in ast.walk(node) if isinstance(each, ast.Name)}
        return sorted(int(name[1:]) for name in names.difference(self._functions))

    def spelt(self, node: ast.expr) -> str:
        """Part of the tree, with the names put back."""
        text = re.sub(r"(?<=\d)\.0\b", "", ast.unparse(node))
        return re.sub(r"\bb(\d+)\b", lambda found: self._names[int(found[1])], text)

    def unreadable(self, reason: str) -> InferenceError:
        kind = "function" if self._functions else "hypothesis"
        return InferenceError(f"Cannot read the {kind} {shorten(self._text)!r}. {reason}")

    def _masked(self) -> str:
        text, start, pieces = self._text, 0, [""]
        while start < len(text):
            if text[start].isspace():
                start += 1
                continue
            number = _NUMBER.match(text, start)
            column, end = self._name_at(start)
            if column is not None and (number is None or end > number.end()):
                # As in R's car, "2 x" means 2*x.
                pieces.append(("*" if _NUMBER.fullmatch(pieces[-1]) else "") + f"b{column}")
            elif number is not None:
                pieces.append(repr(float(number[0])).replace("inf", "1e999"))
                end = number.end()
            elif sign := re.compile(r"==?|\*\*|[-+*/(),^]").match(text, start):
                pieces.append({"=": "==", "^": "**"}.get(sign[0], sign[0]))
                end = sign.end()
            elif self._functions and (call := _CALL.match(text, start)):
                pieces.append(self._function(call[1], start))
                end = call.end()
            elif text[start] in "<>!" and not self._functions:
                raise self.unreadable(
                    "State the null as an equation; for one side, pass alternative='greater' or "
                    "'less' to t_test()."
                )
            else:
                unknown = _UNKNOWN_NAME.match(text, start)
                raise _unknown_name(unknown[0].strip("`") if unknown else "", self._names)
            start = end
        return " ".join(pieces).strip()

    def _function(self, name: str, start: int) -> str:
        if name not in self._functions:
            unknown = _UNKNOWN_NAME.match(self._text, start)
            problem = _unknown_name(unknown[0] if unknown else name, self._names)
            raise InferenceError(f"{problem} The functions are {', '.join(self._functions)}.")
        return name

    def _name_at(self, start: int) -> tuple[int | None, int]:
        """The longest name that starts here and ends at an operator."""
        text = self._text
        for end in range(min(len(text), start + self._reach), start, -1):
            if end < len(text) and not re.match(r"[-+*/=,)<>!^\s]", text[end]):
                continue
            part = text[start:end]
            for known, key in (
                (self._exact, part),
                (self._exact, part[1:-1] if part[0] == part[-1] == "`" else None),
                (self._loose, None if part[-1].isspace() else _loosely(part)),
            ):
                if key in known:
                    return known[key], end
        return None, start

    def _constraints(self, node: ast.expr) -> list[Floats]:
        if isinstance(node, ast.Tuple):
            return [row for item in node.elts for row in self._constraints(item)]
        if not isinstance(node, ast.Compare):
            return [self._linear(node)]
        *sides, last = map(self._linear, [node.left, *node.comparators])
        return [side - last for side in sides]

    def _linear(self, node: ast.expr) -> Floats:
        row = np.zeros(len(self._names) + 1)
        match node:
            case ast.Constant(float(value)):
                row[-1] = value
                return row
            case ast.Name(name):
                row[int(name[1:])] = 1.0
                return row
            case ast.UnaryOp(sign, operand):
                return (
                    -self._linear(operand) if isinstance(sign, ast.USub) else self._linear(operand)
                )
            case ast.BinOp(left, operation, right):
                first, second = self._linear(left), self._linear(right)
                is_fixed = [not side[:-1].any() for side in (first, second)]
                match operation:
                    case ast.Add():
                        return first + second
                    case ast.Sub():
                        return first - second
                    case ast.Mult() if any(is_fixed):
                        return np.asarray(first * second[-1] if is_fixed[1] else second * first[-1])
                    case ast.Div() if is_fixed[1]:
                        return np.asarray(first / second[-1])
                    case ast.Pow() if all(is_fixed):
                        row[-1] = first[-1] ** second[-1]
                        return row
        raise self.unreadable(
            "It must be linear in the coefficients; an interaction is spelt x:z, not x*z."
        )


def are_finite_numbers(values: Any) -> bool:
    """Of an array that a user gave, whatever its type."""
    return values.dtype.kind in "fiu" and bool(np.isfinite(values).all())
