"""A DataFrame that prints as a finished table, with each column written as its name suggests."""

import math
from collections.abc import Callable, Iterable, Mapping
from copy import deepcopy
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from linmod.display import document, numbers
from linmod.display.html import as_html
from linmod.display.printable import Printable
from linmod.display.text import as_text
from linmod.errors import OptionError, did_you_mean, show
from linmod.options import checked, whole_number
from linmod.types import Floats


class Table(Printable, pd.DataFrame):
    """A DataFrame that prints with a title and notes, as text, HTML, Markdown, LaTeX or CSV.

    Only the display is rounded. Whatever pandas derives from a table is a plain DataFrame, which
    keeps these options in its `attrs`: pass it to `Table` to print it in the same way.

    Parameters
    ----------
    data, index, columns, dtype, copy
        A frame, or whatever else `pandas.DataFrame` takes.
    title : str, optional
    notes : str or list of str, optional
        They replace any that `data` has.
    digits : int, optional
        The number of decimals. By default each column is written as its name suggests.
    rename : dict, optional
        Other text to show for the labels of rows and columns.

    Examples
    --------
    >>> import linmod
    >>> fit = linmod.OLS("wage ~ education", linmod.datasets.load("wages")).fit()
    >>> linmod.Table(fit.tidy()[["estimate", "p_value"]], digits=3, rename={"p_value": "p"})
    term       estimate       p
    ---------------------------
    Intercept    -0.746   0.476
    education     0.750  <0.001
    ---------------------------
    """

    @checked
    def __init__(
        self,
        data: Any = None,
        index: Any = None,
        columns: Any = None,
        dtype: Any = None,
        copy: bool | None = True,
        *,
        title: str | None = None,
        notes: str | Iterable[str] | None = None,
        digits: int | None = None,
        rename: Mapping[Any, str] | None = None,
    ) -> None:
        super().__init__(data, index, columns, dtype, copy)  # type: ignore[call-arg]
        self.attrs = deepcopy(data.attrs) if isinstance(data, pd.DataFrame) else {}
        if title is not None:
            self.attrs["title"] = str(title)
        if notes is not None:
            self.attrs["notes"] = read_notes(notes)
        if digits is not None:
            self.attrs["digits"] = whole_number("digits", digits, 0, 15)
        if rename is not None:
            axes = [*_levels(self.index), *_levels(self.columns)]
            known = {as_words(label) for axis in axes for label in (axis.name, *axis.unique())}
            self.attrs["rename"] = read_renaming(rename, known)

    def _document(self) -> document.Document:
        return _describe(self)

    def __copy__(self, deep: bool = False) -> "Table":
        return Table(self)

    def __deepcopy__(self, memo: Any = None) -> "Table":
        return Table(self)

    def as_frame(self) -> pd.DataFrame:
        """A copy that is a plain DataFrame."""
        return self.copy()

    @checked
    def as_latex(self, *, caption: str | None = None, label: str | None = None) -> str:
        """The table as LaTeX, for a document that loads booktabs and graphicx.

        Parameters
        ----------
        caption, label : str, optional
            With either, the table floats and is numbered. The caption takes the title's place.
        """
        shown = self if caption is None else Table(self, title="")
        return Printable.as_latex(shown, caption=caption, label=label)

    def _abridged(self) -> document.Document:
        """No more rows than pandas is set to show."""
        most = pd.get_option("display.max_rows")
        if not most or len(self) <= most:
            return self._document()
        half = max(most // 2, 1)
        ends = _describe(self.take([*range(half), *range(-half, 0)]))
        table = ends.parts[0]
        assert isinstance(table, document.Cells)
        table.rows.insert(half, ["..."] + [""] * (len(table.header) - 1))
        note = f"{2 * half:,} of {len(self):,} rows are shown; as_text() and as_html() give all."
        return replace(ends, notes=[*ends.notes, note])

    def __repr__(self) -> str:
        return as_text(self._abridged())

    def _repr_html_(self) -> str:
        return as_html(self._abridged())


def read_notes(notes: Any) -> list[str]:
    is_one = isinstance(notes, str) or not isinstance(notes, Iterable)
    return [str(note) for note in ([notes] if is_one else notes)]


def read_renaming(rename: Any, known: set[str]) -> dict[str, str]:
    if not isinstance(rename, Mapping):
        raise OptionError(f"rename must be a dict, such as {{'x': 'Dose'}}, not {show(rename)}.")
    names = {as_words(old): str(new) for old, new in rename.items()}
    for name in names:
        if name not in known:
            raise OptionError(
                f"rename names {show(name)}, which is not in the table."
                f"{did_you_mean(name, sorted(known))} Use the labels as they print without it."
            )
    return names


def _levels(axis: "pd.Index[Any]") -> "list[pd.Index[Any]]":
    return [axis.get_level_values(level) for level in range(axis.nlevels)]


def _describe(frame: pd.DataFrame) -> document.Document:
    options = frame.attrs
    renaming = options.get("rename", {})

    def shown(label: Any) -> str:
        return str(renaming.get(as_words(label), as_words(label)))

    levels, columns = _levels(frame.index), [column for _, column in frame.items()]
    header = [shown(level.name) for level in levels]
    header[-1] = " / ".join(filter(None, [header[-1], *map(shown, frame.columns.names)]))
    titles = zip(*_levels(frame.columns), strict=True)
    header += [" ".join(map(shown, parts)).strip() for parts in titles]
    found = [c for c in columns if str(c.name) == "std_error" and holds_numbers(c)]
    errors = found[0].to_numpy(float, na_value=np.nan) if found else None
    cells = [list(map(shown, level)) for level in levels]
    cells += [written(column, errors, options.get("digits")) for column in columns]
    is_text = [True] * len(levels) + [not holds_numbers(column) for column in columns]
    rows = [list(row) for row in zip(*cells, strict=True)]
    table = document.Cells(header, rows, text_columns=np.flatnonzero(is_text).tolist())
    notes = read_notes(options.get("notes", []))
    return document.Document(str(options.get("title", "")), [table], notes)


_P_VALUES = (
    "p_value pvalue p-value f_pvalue nonlinear_p_value pr(>f) pr(>chisq) p>|t| p>|z| unadj_p "
    "bonf(p)"
)
_STATISTICS = "f fvalue lr llf aic aicc bic cp vif edf"
_DEGREES = "df df_resid df_model df_denom df_diff nonlinear_df"
_PROPORTIONS = "rsquared rsquared_adj prsquared adj_r2 eta_sq partial_eta_sq omega_sq"
_SQUARES = "ssr sum_sq ss_diff mean_sq press"
# These are read against the standard error beside them, and a gap among them is not by design.
_ESTIMATES = ("estimate", "lower", "upper")
_FEW_DECIMALS = 4


def _p_value(value: float) -> str:
    # A zero may have been rounded, so it says nothing of how small the p-value is.
    return numbers.p_value(value) if value > 0 else numbers.significant(value)


def _statistic(value: float) -> str:
    return numbers.decimal(value, 2)


_WRITERS: dict[str, Callable[[float], str]] = {
    **dict.fromkeys(_P_VALUES.split(), _p_value),
    **dict.fromkeys(_STATISTICS.split(), _statistic),
    **dict.fromkeys(_DEGREES.split(), numbers.degrees),
    **dict.fromkeys(_PROPORTIONS.split(), numbers.proportion),
    **dict.fromkeys(_SQUARES.split(), lambda value: numbers.significant(value, 6)),
}


def holds_numbers(column: "pd.Series[Any]") -> bool:
    return column.dtype.kind in "fiu"


def as_words(value: Any) -> str:
    """A label, or a cell that is not in a column of numbers."""
    if isinstance(value, list | tuple):
        return ", ".join(map(as_words, value))
    if pd.isna(value) is True:
        return ""
    return f"{value:.15g}" if isinstance(value, float) else str(value)


def written(column: "pd.Series[Any]", errors: Floats | None, digits: int | None) -> list[str]:
    """The cells of a column. `errors` are the standard errors of the rows, if they have any."""
    if column.dtype.kind != "f":
        return [as_words(value) for value in column]
    name, values = str(column.name).casefold(), column.to_numpy(float, na_value=np.nan)
    write = _WRITERS.get(name, numbers.significant)
    if digits is not None and write is not numbers.degrees:
        cells = [
            numbers.bounded_p(value, digits)
            if write is _p_value and value > 0
            else numbers.decimal(value, digits)
            for value in values
        ]
    elif (decimals := _exact_decimals(values)) is not None:
        cells = [numbers.fixed(value, decimals) for value in values]
    elif name in _ESTIMATES and errors is not None:
        needed = map(numbers.digits_to_resolve, values, np.abs(errors))
        cells = list(map(numbers.significant, values, needed))
    else:
        cells = list(map(write, values))
    gap = numbers.UNDEFINED if name in _ESTIMATES else ""
    return [gap if math.isnan(value) else cell for value, cell in zip(values, cells, strict=True)]


def _exact_decimals(values: Floats) -> int | None:
    """The few decimals that show every value whole, as for counts or what was rounded before."""
    finite = values[np.isfinite(values)]
    if (np.abs(finite) >= 1e9).any():
        return None
    return next((d for d in range(_FEW_DECIMALS + 1) if (finite.round(d) == finite).all()), None)
