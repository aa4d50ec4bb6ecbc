"""Models from arrays, expressed as a formula on a frame so that they share one path."""

from collections.abc import Collection
from dataclasses import dataclass, replace
from typing import Any

import narwhals.stable.v1 as nw
import numpy as np
import pandas as pd
from scipy import sparse

from linmod.design.data.columns import Column, Kind, clean, kind_of, numbers
from linmod.design.data.frames import Frame, as_series
from linmod.design.data.text import not_numbers
from linmod.design.formula.terms import Formula
from linmod.design.formula.variables import Variable
from linmod.design.model_specs import MatrixTerms
from linmod.design.structure import InterceptColumn
from linmod.errors import DataError, counted, listing
from linmod.options import checked, choose, flag
from linmod.types import Matrix


@dataclass(frozen=True)
class ArrayColumns:
    """The columns of X, for reading new rows like it."""

    names: tuple[str, ...]
    #: The column of ones, if there is one.
    constant: str | None
    has_names: bool
    #: As in statsmodels, results are plain arrays when neither y nor X is labelled.
    is_labelled: bool
    #: A DataFrame's own column labels, which need not be text.
    labels: "pd.Index[Any] | None"
    #: What formulaic knows of X, if it built it.
    terms: MatrixTerms | None = None

    def narrowed(self, formula: Formula) -> tuple["ArrayColumns", InterceptColumn]:
        """For a model of some of the columns. New rows still have all of them."""
        used = {self.constant, *(variable.label for variable in formula.predictors)}
        if self.terms is not None:
            used = {self.constant, *(name for v in formula.predictors for name in v.names())}
        kept = [name for name in self.names if name in used]
        labels, intercept = self.labels, InterceptColumn()
        if labels is not None:
            labels = labels[[str(label) in used for label in labels]]
        if self.constant:
            intercept = InterceptColumn(self.constant, kept.index(self.constant))
        return replace(self, labels=labels), intercept

    def new_frame(self, exog: Any) -> Frame:
        """New rows of X: by name if both have names, else by position."""
        if self.terms is not None and _has_names(exog):
            exog = self._built_by_formulaic(self.terms, exog)
        if isinstance(exog, pd.Series) and len(self.names) > 1:
            is_column = [exog.name] == [name for name in self.names if name != self.constant]
            exog = exog.to_frame() if is_column else exog.to_frame().T
        if self.has_names and _has_names(exog):
            given = Frame(exog, "new data")
            keys = {name: name for name in self.names if name in given}
        else:
            is_one_row = not _has_names(exog) and np.ndim(exog) == 1 and len(self.names) > 1
            given = _as_frame(np.atleast_2d(exog) if is_one_row else exog, "new data")
            if len(given.names) != len(self.names):
                raise DataError(
                    f"The new data has {counted(len(given.names), 'column')}, but X had "
                    f"{len(self.names)}: {listing(self.names, 10)}. Give the same columns, with "
                    "the constant if X had one."
                )
            keys = dict(zip(self.names, given.names, strict=True))
        columns = {name: _numeric(given.column(key), name) for name, key in keys.items()}
        if self.constant in columns and not (columns[self.constant].dropna() == 1).all():
            raise DataError(
                f"Column {self.constant!r} was the constant, so it must be 1 in the new data. "
                "Check the order of the columns."
            )
        return given.holding(columns)

    def _built_by_formulaic(self, terms: MatrixTerms, exog: Any) -> Any:
        """Rows of X, from those or from the data that they are made of."""
        data = new_data(exog, terms.spec.required_variables)
        if self.has_names:
            is_built = all(name in data for name in self.names if name != self.constant)
        else:
            is_built = not terms.can_build_from(data)
        return exog if is_built else terms.new_rows(data)


def new_data(data: Any, needed: Collection[str]) -> Frame:
    """A Series is one row, unless it has the name of a column that is needed."""
    is_series = isinstance(data, pd.Series | pd.Index) or nw.dependencies.is_polars_series(data)
    if is_series and data.name in needed:
        is_row = isinstance(data, pd.Series) and data.index.isin(list(needed)).any()
        data = data if is_row else data.to_frame()
    return Frame(data, "new data")


def array_model(endog: Any, exog: Any) -> tuple[Formula, Frame, InterceptColumn, ArrayColumns]:
    if _has_names(endog) and not isinstance(endog, pd.Series):
        responses = Frame(endog, "y")
        if len(responses.names) != 1:
            raise DataError(f"y has {len(responses.names)} columns. Fit one model for each.")
        endog = endog.iloc[:, 0] if responses.has_labels else responses.column(responses.names[0])
    has_names = _has_names(exog)
    given = _as_frame(exog, "X")
    if isinstance(exog, pd.DataFrame) and len(given.names) < exog.shape[1]:
        raise DataError(
            f"X has several columns named {listing(exog.columns[exog.columns.duplicated()])}. "
            "Give each column a name of its own."
        )
    columns = {name: _numeric(given.column(name), name) for name in given.names}
    ones = next((name for name in columns if _is_ones_where_complete(name, columns)), None)
    if not has_names:
        numbered = iter(range(1, len(columns) + 1))
        columns = {"const" if k == ones else f"x{next(numbered)}": c for k, c in columns.items()}
        ones = ones and "const"
    names = tuple(columns)

    response = str(endog.name) if getattr(endog, "name", None) not in (None, "") else "y"
    while response in columns:
        response += "_"
    if isinstance(endog, pd.Series) and len(endog) == len(given):
        # Labels come from y, and the rows of X are matched to them.
        labelled = Frame(endog.to_frame(), "y")
        order = labelled.positions_in(given.labels, "X") if given.has_labels else None
        columns = {k: c if order is None else c.take(order) for k, c in columns.items()}
        given = labelled
    values = as_series(endog, "y")
    if len(values) != len(given):
        raise DataError(
            f"y has {counted(len(values), 'value')}, but X has {counted(len(given), 'row')}. "
            "Give one value for each row."
        )
    columns[response] = clean(values, response).copy()

    if (known := MatrixTerms.of(exog, names, ones)) is not None:
        terms = known.terms
    else:
        terms = tuple((Variable.of_column(name, label=name),) for name in names if name != ones)
    formula = Formula(Variable.of_column(response, label=response), terms, ones is not None, ())
    intercept = InterceptColumn(ones, names.index(ones)) if ones else InterceptColumn()
    labels = exog.columns.to_flat_index().rename(None) if isinstance(exog, pd.DataFrame) else None
    layout = ArrayColumns(names, ones, has_names, has_names or given.has_labels, labels, known)
    return formula, given.holding(columns), intercept, layout


def _has_names(values: Any) -> bool:
    if isinstance(values, pd.DataFrame | pd.Series | dict):
        return True
    return isinstance(nw.from_native(values, eager_only=True, pass_through=True), nw.DataFrame)


def _as_frame(values: Any, role: str) -> Frame:
    if isinstance(values, pd.Series):
        return Frame(values.to_frame("x1" if values.name is None else values.name), role)
    if _has_names(values):
        return Frame(values, role)
    try:
        matrix = np.array(values, order="F", ndmin=1)
    except ValueError:
        matrix = np.empty((0, 0, 0))
    is_one_object = matrix.dtype == object and not np.ndim(values)
    if matrix.ndim > 2 or sparse.issparse(values) or is_one_object:
        raise DataError(
            f"{role} must be a frame or a dense array with a row for each observation, not "
            f"{values.__class__.__name__} of that shape."
        )
    if np.ma.is_masked(values):
        matrix = np.where(np.ma.getmaskarray(values), np.nan, matrix)
    frame = Frame(pd.DataFrame(matrix, copy=False), role)
    frame.has_labels = False
    return frame


def _numeric(column: Column, name: str) -> Column:
    kind = kind_of(column)
    if kind in (Kind.TEXT, Kind.CATEGORY):
        raise not_numbers(name, column, "X must be numbers; for factors, use a formula")
    return pd.Series(numbers(column)) if kind is Kind.LOGICAL else column


def _is_ones_where_complete(name: str, columns: dict[str, Column]) -> bool:
    column = columns[name]
    if kind_of(column) is not Kind.NUMBER or not (column.head(10).dropna() == 1).all():
        return False
    if not (missing := column.isna().to_numpy()).any():
        return _is_ones(column)
    elsewhere = [other.isna().to_numpy() for key, other in columns.items() if key != name]
    return _is_ones(column[~missing]) and bool(np.any([~missing, *elsewhere], axis=0).all())


def _is_ones(column: Column) -> bool:
    is_number = kind_of(column) is Kind.NUMBER and len(column) > 0
    return is_number and numbers(column.iloc[:1])[0] == 1 and bool((numbers(column) == 1).all())


@checked
def add_constant(data: Any, prepend: bool = True, has_constant: str = "skip") -> Matrix:
    """Add a column of ones, named "const", to an array or a frame.

    Parameters
    ----------
    data : array, Series or DataFrame
        It is not changed.
    prepend : bool
        Put the column first, or else last.
    has_constant : {"skip", "add", "raise"}
        What to do when a column is already constant and not zero. With a single row, only a
        value of 1 counts as constant.

    Returns
    -------
    DataFrame or ndarray
        A copy with the new column. It is an array if `data` has no column names.

    Examples
    --------
    >>> import linmod
    >>> linmod.add_constant([2.0, 5.0])
    array([[1., 2.],
           [1., 5.]])
    """
    prepend = flag("prepend", prepend)
    rule = choose("has_constant", has_constant, ("skip", "add", "raise"))
    frame = _as_frame(data, "data")
    constants = [name for name in frame.names if _is_constant(frame.column(name))]
    if constants and rule == "raise":
        raise DataError(f"Column {listing(constants)} is already constant. Use it as it is.")
    is_skipped = bool(constants) and rule == "skip"
    if not _has_names(data):
        matrix = np.column_stack([_numeric(frame.column(name), name) for name in frame.names])
        parts = [np.ones(len(frame)), matrix]
        return matrix if is_skipped else np.column_stack(parts if prepend else parts[::-1])
    if isinstance(data, pd.DataFrame | pd.Series):
        result = pd.DataFrame(data).copy()
    else:
        result = pd.DataFrame({n: frame.column(n).set_axis(frame.labels) for n in frame.names})
    if not is_skipped:
        result.insert(0 if prepend else result.shape[1], "const", 1.0, allow_duplicates=True)
    return result


def _is_constant(column: Column) -> bool:
    if kind_of(column) is not Kind.NUMBER or len(column) < 2:
        return _is_ones(column)
    values = numbers(column)
    return bool(values[0] != 0 and (values == values[0]).all())
