"""Plots of a table of estimates and their limits."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from linmod.display.frame import Table
from linmod.types import Floats

if TYPE_CHECKING:
    from linmod.canvas import Figure

_COLUMNS = ["estimate", "lower", "upper"]


def _notes(table: pd.DataFrame) -> list[str]:
    notes = list(table.attrs.get("notes", ()))
    if unknown := int(table["estimate"].isna().sum()):
        notes.append(f"Not estimable, and not shown: {unknown}.")
    if unbounded := int(np.isinf(table[_COLUMNS]).any(axis=1).sum()):
        notes.append(f"Unbounded intervals, which are not shown: {unbounded}.")
    return notes


def draw_intervals(
    table: pd.DataFrame, n_by: int, xlabel: str, ax: Any, null: float | None
) -> "Figure":
    """In a series for each value of the first `n_by` levels, with any `null` value marked."""
    from linmod import canvas

    labels = [label if table.index.nlevels > 1 else (label,) for label in table.index]
    names = list(dict.fromkeys(label[n_by:] or ("overall",) for label in labels))
    series: dict[str, Floats] = {}
    for label, row in zip(labels, table[_COLUMNS].to_numpy(), strict=True):
        rows = series.setdefault(canvas.row_name(label[:n_by]), np.full((len(names), 3), np.nan))
        rows[names.index(label[n_by:] or ("overall",))] = np.where(np.isinf(row), np.nan, row)
    by, own = (
        ", ".join(map(str, filter(None, part)))
        for part in (table.index.names[:n_by], table.index.names[n_by:])
    )
    ax = canvas.intervals(ax, list(map(canvas.row_name, names)), series, title=by, zero=null == 0)
    if null:
        ax.axvline(null, color=canvas.GREY, linewidth=0.8)
    ylabel = "" if own.rstrip("_") in ("contrast", "comparison", "variable", "function") else own
    return canvas.finish(ax, table.attrs.get("title", ""), xlabel, ylabel, _notes(table))


def draw_curves(
    table: pd.DataFrame, along: str, ylabel: str, ax: Any, null: float | None
) -> "Figure":
    """Against the numbers of one level of the index, with a band for each value of the others."""
    from linmod import canvas

    ax, keys = canvas.new_axes(ax, (6.4, 4.6)), {}
    others = [name for name in table.index.names if name != along]
    frame = pd.DataFrame(table[_COLUMNS])
    keys_of_rows = [frame.index.get_level_values(str(name)) for name in others]
    parts = list(frame.groupby(keys_of_rows, sort=False)) if others else [((), frame)]
    if null is not None:
        canvas.reference(ax, null)
    for place, (key, part) in enumerate(parts):
        colour, line, _ = canvas.style(place)
        x = part.index.get_level_values(along).to_numpy()
        estimate, lower, upper = part.to_numpy()[order := np.argsort(x)].T
        ax.fill_between(x[order], lower, upper, color=colour, alpha=0.18, linewidth=0)
        (keys[canvas.row_name(key)],) = ax.plot(x[order], estimate, line, color=colour)
    if len(parts) > 1:
        canvas.legend(ax, keys, title=", ".join(map(str, others)))
    return canvas.finish(ax, table.attrs.get("title", ""), along, ylabel, _notes(table))


class _ContrastPlots(pd.plotting.PlotAccessor):
    """Draw each contrast with its interval. With any option but `ax`, this is pandas' `plot`."""

    def __init__(self, table: pd.DataFrame) -> None:
        super().__init__(table)
        self._table = table

    def __call__(self, *given: Any, **options: Any) -> Any:
        if given or options.keys() - {"ax"}:
            return super().__call__(*given, **options)
        table, null = self._table, self._table.attrs.get("null", 0.0)
        xlabel = f"{'Ratio' if null else 'Estimate'} and interval"
        return draw_intervals(table, table.index.nlevels - 1, xlabel, options.get("ax"), null)


class Contrasts(Table):
    """A table of contrasts, whose `plot()` draws their intervals."""

    plot = property(_ContrastPlots)
