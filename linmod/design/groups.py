"""The one reader of `groups=`, for clusters, structures of the errors, mixed models and folds.

Groups are the combinations of one or more variables. Their codes are labels, so "a*b" means every
combination of a and b, as it does in a formula, and never the product of two numbers.
"""

import ast
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from narwhals.stable.v1.dependencies import is_dask_dataframe

from linmod.design.data.columns import Column, Kind, clean, factorize, kind_of, without_unused
from linmod.design.data.frames import Frame, as_series, is_table
from linmod.design.data.text import warn_of_uneven_levels
from linmod.design.draws import Draw
from linmod.design.formula.outcomes import Evaluated, Evaluator
from linmod.design.formula.scope import Scope
from linmod.design.formula.spelling import lexemes
from linmod.design.formula.syntax import parse_variable, variable_in
from linmod.design.formula.values import plain
from linmod.design.formula.variables import Variable, called_name, column_named_by
from linmod.design.rows import Rows
from linmod.design.sample import Source, columns_in
from linmod.errors import DataError, FormulaError, OptionError, show
from linmod.types import Ints

_MOST_LEVELS_CHECKED = 10_000
# A longer list is taken for the labels of rows, whose number is then what is wrong with it.
_MOST_LISTED = 8


@dataclass(frozen=True, eq=False)
class RowVariable:
    """What an option gives for each row."""

    title: str
    column: Column
    #: What was evaluated, or the column that the values are; None for other values.
    variable: Variable | None = None
    #: The text that gives its values in any other rows, if one does.
    code: str | None = None

    def within(self, rows: Rows) -> "RowVariable":
        if rows.positions is None:
            return self
        return replace(self, column=self.column.take(rows.positions))

    def drawn(self, draw: Draw) -> "RowVariable":
        return self if draw.places is None else replace(self, column=self.column.take(draw.places))


@dataclass(frozen=True, eq=False)
class Groups:
    """Each combination of the variables' values is a group."""

    variables: tuple[RowVariable, ...]

    @classmethod
    def of_all(cls, ways: Sequence["Groups"]) -> "Groups":
        return cls(tuple(variable for way in ways for variable in way.variables))

    @property
    def title(self) -> str:
        return ":".join(variable.title for variable in self.variables)

    @property
    def code(self) -> str | None:
        """The text that gives these groups in any other rows, if one does."""
        found = [each.variable for each in self.variables if each.variable and each.code]
        if len(found) < len(self.variables):
            return None
        if len(found) == 1:
            return self.variables[0].code
        if all(variable.column_name is not None for variable in found):
            return ":".join(variable.code for variable in found)
        return " * ".join(f"({ast.unparse(variable.tree)})" for variable in found)

    def within(self, rows: Rows) -> "Groups":
        return Groups(tuple(variable.within(rows) for variable in self.variables))

    def drawn(self, draw: Draw) -> "Groups":
        if self.codes.min() >= 0 and draw.renews(self.codes):
            return Groups((RowVariable(self.title, pd.Series(draw.groups(self.codes)[0])),))
        return Groups(tuple(variable.drawn(draw) for variable in self.variables))

    @cached_property
    def codes(self) -> Ints:
        """Numbered in order of appearance; -1 where a variable is missing."""
        return crossed(*(pd.factorize(v.column, size_hint=1024)[0] for v in self.variables))

    def in_order(self) -> tuple[Ints, list[Any]]:
        """Codes and sorted levels, which are tuples for several variables. None may be missing."""
        factors = [without_unused(*factorize(variable.column)) for variable in self.variables]
        if len(factors) == 1:
            return factors[0]
        codes, members = sorted_cells([codes for codes, _ in factors])
        parts = (
            [levels[k] for k in own] for (_, levels), own in zip(factors, members, strict=True)
        )
        return codes, list(zip(*parts, strict=True))

    def require_complete(self, rows: Rows) -> None:
        if self.codes.min() >= 0:
            return
        for variable in self.variables:
            if (is_missing := variable.column.isna().to_numpy()).any():
                raise DataError(
                    f"{variable.title} is missing in {rows.describe(is_missing)}, which then "
                    "belong to no group. Fill it in, or leave those rows out with subset=."
                )

    def warn_of_look_alikes(self) -> None:
        for variable in self.variables:
            if kind_of(variable.column) in (Kind.TEXT, Kind.CATEGORY):
                levels = pd.Series(variable.column.unique()).dropna()
                if len(levels) <= _MOST_LEVELS_CHECKED:
                    warn_of_uneven_levels(variable.title, levels.tolist())


def crossed(first: Ints, *others: Ints) -> Ints:
    """A code for each combination of codes, in order of appearance; -1 where any is -1."""
    for other in others:
        is_known = (first >= 0) & (other >= 0)
        pairs = first.astype(np.int64) * (int(other.max(initial=0)) + 1) + other
        first = np.full(len(pairs), -1)
        first[is_known] = pd.factorize(pairs[is_known])[0]
    return first


def members_of(codes: Ints) -> list[Ints]:
    """The places that have each code, in order. A code that is not used has none."""
    return np.split(np.argsort(codes, kind="stable"), np.cumsum(np.bincount(codes))[:-1])


def sorted_cells(factors: Sequence[Ints]) -> tuple[Ints, list[Ints]]:
    """The combination of codes in each row and, for each factor, its code in each combination."""
    codes = factors[0].astype(np.int64)
    members: list[Ints] = [np.arange(int(codes.max()) + 1)]
    for factor in factors[1:]:
        count = int(factor.max()) + 1
        codes, pairs = pd.factorize(codes * count + factor, sort=True)
        earlier, own = np.divmod(pairs, count)
        members = [*(levels[earlier] for levels in members), own]
    return codes, members


def find_cells(members: Sequence[Ints], factors: Sequence[Ints]) -> Ints:
    """The place of each row's combination of codes among `members`, or -1."""
    return pd.MultiIndex.from_arrays(members).get_indexer(pd.MultiIndex.from_arrays(factors))


def read_groups(
    given: Any, frame: Frame, scope: Scope, rows: Rows | None = None, option: str = "groups"
) -> Groups:
    """One set of groups: the combinations of all that `read_ways` finds."""
    return Groups.of_all(read_ways(given, frame, scope, rows, option))


def read_ways(
    given: Any, frame: Frame, scope: Scope, rows: Rows | None = None, option: str = "groups"
) -> list[Groups]:
    """A set of groups for each item of a list, column of a table, or term of "a + b".

    With `rows` they are those of the rows in use, and values may be given for just those rows.
    """
    if rows is not None and rows.drawn_from is not None:
        source, draw = rows.drawn_from
        return [way.drawn(draw) for way in read_ways(given, frame, scope, source, option)]
    items = split_items(given, len(frame if rows is None else rows))
    if not items:
        raise OptionError(f"{option} is empty. Give the name of a column, or a value for each row.")
    ways = []
    for item in items:
        if not isinstance(item, str):
            ways.append(Groups(_from_values(option, item, frame, rows)))
            continue
        for term in terms_in(item, frame, names_only=item is not given):
            way = Groups(tuple(_from_text(option, each, frame, scope) for each in term))
            if len(term) == 1 and item is given and term[0].column_name is None:
                # One expression goes by the text as it was typed.
                only = way.variables[0]
                way = Groups((replace(only, title=item, code=only.code and item),))
            ways.append(way if rows is None else way.within(rows))
    return ways


def frame_for_option(given: Any, source: Source) -> Frame:
    """The data of a fitted model, with any columns that an option names after the fit."""
    items = given[:_MOST_LISTED] if isinstance(given, list | tuple) else [given]
    names = [Variable.of_column(item) for item in items if isinstance(item, str)]
    return source.frame_for(names) if names else source.read


def split_items(given: Any, n_rows: int) -> list[Any]:
    """The columns of a table or the items of a short list. Anything else is one item."""
    if isinstance(given, pd.DataFrame):
        return [column for _, column in given.items()]
    if is_dask_dataframe(given):
        return [given[name] for name in given.columns]
    if is_table(given):
        table = Frame(given, "groups")
        return [pd.Index(table.column(name), name=name) for name in table.names]
    if isinstance(given, np.ndarray) and given.ndim == 2:
        return list(given.T)
    is_short = isinstance(given, list | tuple) and len(given) < min(n_rows, _MOST_LISTED + 1)
    if is_short and all(isinstance(item, str) or pd.api.types.is_list_like(item) for item in given):
        return list(given)
    return [given]


def terms_in(text: str, frame: Frame, *, names_only: bool = False) -> list[list[Variable]]:
    """The variables of each set of groups that a text names.

    A saved file's text is checked as one expression. So "a:b", which is none, and the items of a
    list may only name columns, and nothing in them is ever run.
    """
    if text in frame:
        return [[Variable.of_column(text)]]
    starred = list(text)
    for colon in (colons := [token.start() for token in lexemes(text) if token[0] == ":"]):
        starred[colon] = "*"
    try:
        terms = _terms_of(parse_variable("".join(starred)).tree, frame, bool(colons))
    except FormulaError:
        terms = []
    names = [variable.column_name for term in terms for variable in term]
    if names and None not in names:
        for name in names if names_only or colons else ():
            frame.column(str(name))
        return terms
    try:
        if not names_only:
            return _terms_of(parse_variable(text).tree, frame, False)
    except FormulaError:
        pass
    raise frame.missing_column(
        text, " Join names as in 'a:b'. Join expressions in one text, as in '(x > 0) * b'."
    )


def _terms_of(tree: ast.expr, frame: Frame, is_formula: bool) -> list[list[Variable]]:
    def factors(node: ast.expr) -> list[Variable]:
        node = _unwrapped(node) if column_named_by(_unwrapped(node)) else node
        match node:
            case ast.BinOp(left, ast.Mult() | ast.Div(), right) if is_formula or all(
                columns_in(Variable.of(side), frame) for side in (left, right)
            ):
                return list(dict.fromkeys([*factors(left), *factors(right)]))
            case ast.Compare(left, [ast.In()], [right]) if (column_named_by(right) or "") in frame:
                return [*factors(right), *factors(left)]
        return [Variable.of(node)]

    def terms(node: ast.expr) -> list[list[Variable]]:
        if isinstance(node, ast.BinOp) and isinstance(node.op, ast.Add):
            return [*terms(node.left), *terms(node.right)]
        return [factors(node)]

    # A sum of anything but columns, such as "100*firm + year", is one computed code.
    found = terms(tree)
    is_of_columns = all((v.column_name or "") in frame for term in found for v in term)
    return found if is_formula or is_of_columns else [factors(tree)]


def _unwrapped(node: ast.expr) -> ast.expr:
    """Groups are labels already, so C(a) is a."""
    is_wrapper = called_name(node) in ("C", "factor", "as.factor")
    if isinstance(node, ast.Call) and is_wrapper and len(node.args) == 1 and not node.keywords:
        return node.args[0]
    return node


def _from_text(option: str, variable: Variable, frame: Frame, scope: Scope) -> RowVariable:
    evaluate = Evaluator(frame, None, scope)
    found = _evaluated(option, evaluate(variable))
    tree = _unwrapped(variable.tree)
    if isinstance(tree, ast.BinOp) and kind_of(found.column) is not Kind.LOGICAL:
        operands = [Variable.of(node) for node in _operands(tree)]
        if len(operands) > 1:
            _refuse_merged(option, found, [plain(evaluate(each).value) for each in operands])
    return found


def _operands(node: ast.expr) -> Iterator[ast.expr]:
    """The largest parts of some arithmetic that each use one name, or are not arithmetic."""
    count = len(Variable.of(node).names())
    if count > 1 and isinstance(node, ast.BinOp):
        yield from _operands(node.left)
        yield from _operands(node.right)
    elif count:
        yield node


def _refuse_merged(option: str, result: RowVariable, operands: list[Any]) -> None:
    """Arithmetic on one variable coarsens it on purpose. On several it is meant to cross them."""
    codes = pd.factorize(result.column)[0]
    cells = crossed(codes, *(pd.factorize(c)[0] for c in operands if isinstance(c, pd.Series)))
    if cells.max(initial=-1) > codes.max(initial=-1):
        raise OptionError(
            f"{option}={show(result.title)} is arithmetic that merges {cells.max() + 1:,} "
            f"combinations of its variables into {codes.max() + 1:,} groups. For a group for each "
            "combination, join the names as in 'a:b'. To keep the arithmetic, put it inside I(...)."
        )


def values_of(evaluated: Evaluated) -> Column | None:
    """The one column that a variable gives, if it gives one."""
    return column if isinstance(column := plain(evaluated.value), pd.Series) else None


def _evaluated(option: str, evaluated: Evaluated) -> RowVariable:
    recipe, variable = evaluated.recipe, evaluated.recipe.variable
    if (column := values_of(evaluated)) is None:
        raise FormulaError(f"{option}={show(variable.label)} must give one value for each row.")
    is_repeatable = recipe.is_rowwise and not (recipe.has_learnt or any(recipe.kept.values()))
    title = variable.column_name or variable.label
    return RowVariable(title, column, variable, title if is_repeatable else None)


def read_variable(
    option: str, given: Any, frame: Frame, scope: Scope, rows: Rows | None = None
) -> RowVariable:
    """A column's name, an expression or values, for an option that is not groups."""
    if rows is not None and rows.drawn_from is not None:
        source, draw = rows.drawn_from
        return read_variable(option, given, frame, scope, source).drawn(draw)
    if not isinstance(given, str):
        return _named(option, given, _aligned(option, given, frame, rows), frame)
    variable = variable_in(given, frame)
    found = _evaluated(option, Evaluator(frame, None, scope)(variable))
    found = replace(found, title=given, code=found.code and given)
    return found if rows is None else found.within(rows)


def _from_values(
    option: str, given: Any, frame: Frame, rows: Rows | None
) -> tuple[RowVariable, ...]:
    if isinstance(given, pd.MultiIndex):
        levels = [given.get_level_values(place) for place in range(given.nlevels)]
        return tuple(v for level in levels for v in _from_values(option, level, frame, rows))
    column = _aligned(option, given, frame, rows)
    if column.dtype == object and len(known := column.dropna()) and type(known.iloc[0]) is tuple:
        cells = [cell if isinstance(cell, tuple) else (cell,) for cell in column]
        return tuple(_named(option, None, part, frame) for _, part in pd.DataFrame(cells).items())
    found = _named(option, given, column, frame)
    is_rounded = column.dtype == object and found.column.dtype.kind == "f"
    if is_rounded and found.column.nunique() < column.nunique():
        # Identifiers can have more digits than a float holds.
        found = RowVariable(found.title, column.astype(str).where(column.notna()))
    return (found,)


def _aligned(option: str, given: Any, frame: Frame, rows: Rows | None) -> Column:
    """Values for every row of the data or, with `rows`, for just those in use."""
    if rows is None:
        return frame.align(given, option).copy()
    if isinstance(given, pd.Series) and frame.has_labels:
        if given.index.equals(rows.labels):
            return given
    elif len(column := as_series(given, option)) == len(rows):
        return column
    column = frame.align(given, option)
    return column if rows.positions is None else column.take(rows.positions)


def _named(option: str, given: Any, column: Column, frame: Frame) -> RowVariable:
    """df.g is the column g, but df.g // 10 has that name too."""
    column, name = clean(column, option).reset_index(drop=True), getattr(given, "name", None)
    if not isinstance(name, str):
        return RowVariable(option, column)
    if name not in frame or len(column) < len(frame):
        return RowVariable(name, column)
    if frame.column(name).reset_index(drop=True).equals(column):
        return RowVariable(name, column, Variable.of_column(name), name)
    return RowVariable(option, column)
