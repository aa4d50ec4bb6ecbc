"""A DataFrame that prints as a finished table, with each column written as its name suggests."""

from collections.abc import Callable, Iterable, Mapping
from copy import deepcopy
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from linmod.display import document
from linmod.display.columns import as_words, heading, holds_numbers, written
from linmod.display.delimited import as_csv
from linmod.display.html import as_html
from linmod.display.printable import Printable
from linmod.display.text import as_text
from linmod.errors import OptionError, did_you_mean, show
from linmod.options import checked, whole_number


class Table(Printable, pd.DataFrame):
    """A DataFrame that prints with a title and notes, as text, HTML, Markdown, LaTeX or CSV.

    Only the display is rounded. Whatever pandas derives from a table is a plain DataFrame, which
    keeps these options in its `attrs`: pass it to `Table` to print it in the same way.

    Parameters
    ----------
    data, index, columns, dtype, copy
        A frame, or whatever else `pandas.DataFrame` takes.
    title : str, optional
        Text above the table.
    notes : str or list of str, optional
        Text beneath the table. It replaces any notes that `data` has.
    digits : int, optional
        The number of decimals. By default each column is written as its name suggests.
    rename : dict, optional
        Other text to show for the labels of rows and columns. Without it, linmod's own column
        names print as headings, so `std_error` is "Std. error".

    Examples
    --------
    >>> import linmod
    >>> fit = linmod.OLS("wage ~ education", linmod.datasets.load("wages")).fit()
    >>> linmod.Table(fit.tidy()[["estimate", "p_value"]], digits=3, rename={"p_value": "p"})
    term       Estimate       p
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
        """The table as a plain DataFrame.

        Returns
        -------
        DataFrame
            A copy, at full precision.
        """
        return self.copy()

    @checked
    def as_latex(self, *, caption: str | None = None, label: str | None = None) -> str:
        """The table as LaTeX.

        Parameters
        ----------
        caption, label : str, optional
            With either, the table floats and is numbered. The caption takes the title's place.

        Returns
        -------
        str
            Code for a document that loads the packages booktabs and graphicx.
        """
        shown = self if caption is None else Table(self, title="")
        return Printable.as_latex(shown, caption=caption, label=label)

    def as_csv(self) -> str:
        """The table as comma-separated values.

        Returns
        -------
        str
            The numbers are rounded as they are printed. The columns keep the frame's own names,
            such as `std_error`. For full precision, use pandas' `to_csv`.
        """
        return as_csv(_describe(self, str))

    def __repr__(self) -> str:
        return as_text(abridged(self))

    def _repr_html_(self) -> str:
        return as_html(abridged(self))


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
                f"{did_you_mean(name, sorted(known))} Use the labels of the frame."
            )
    return names


def _levels(axis: "pd.Index[Any]") -> "list[pd.Index[Any]]":
    return [axis.get_level_values(level) for level in range(axis.nlevels)]


def _describe(frame: pd.DataFrame, title_of: Callable[[str], str] = heading) -> document.Document:
    options = frame.attrs
    renaming = options.get("rename", {})

    def shown(label: Any) -> str:
        return str(renaming.get(as_words(label), as_words(label)))

    levels, columns = _levels(frame.index), [column for _, column in frame.items()]
    header = [shown(level.name) for level in levels]
    header[-1] = " / ".join(filter(None, [header[-1], *map(shown, frame.columns.names)]))
    titles = zip(*_levels(frame.columns), strict=True)
    header += [
        " ".join(renaming.get(name, title_of(name)) for name in map(as_words, parts)).strip()
        for parts in titles
    ]
    found = [c for c in columns if str(c.name) == "std_error" and holds_numbers(c)]
    errors = found[0].to_numpy(float, na_value=np.nan) if found else None
    cells = [list(map(shown, level)) for level in levels]
    # These keep their significant digits whatever their names, as Wilks' lambda must.
    columns = [c.rename(None) if c.name in options.get("significant", ()) else c for c in columns]
    cells += [written(column, errors, options.get("digits")) for column in columns]
    is_text = [True] * len(levels) + [not holds_numbers(column) for column in columns]
    rows = [list(row) for row in zip(*cells, strict=True)]
    table = document.Cells(header, rows, text_columns=np.flatnonzero(is_text).tolist())
    notes = read_notes(options.get("notes", []))
    return document.Document(str(options.get("title", "")), [table], notes)


def abridged(frame: pd.DataFrame) -> document.Document:
    """The table as a document, cut to the number of rows that pandas is set to show."""
    most = pd.get_option("display.max_rows")
    if not most or len(frame) <= most:
        return _describe(frame)
    half = max(most // 2, 1)
    ends = _describe(frame.take([*range(half), *range(-half, 0)]))
    table = ends.parts[0]
    assert isinstance(table, document.Cells)
    table.rows.insert(half, ["..."] + [""] * (len(table.header) - 1))
    note = f"{2 * half:,} of {len(frame):,} rows are shown; as_text() and as_html() give all."
    return replace(ends, notes=[*ends.notes, note])
