"""A report as plain parts, and what every format needs to know of a cell's text."""

import re
import unicodedata
from collections.abc import Collection
from dataclasses import dataclass, field
from typing import Any

import pandas as pd

_NUMBER = re.compile(r"(\(?[<>]?-?\d[\d,]*)((?:\.\d+)?(?:e[-+]\d+)?\)?\**)")


@dataclass(frozen=True)
class Cells:
    """A table of text. The first column holds labels and the others numbers."""

    header: list[str]
    rows: list[list[str]]
    #: The numbers behind the cells: named columns, each with a value for every row.
    values: dict[str, Any] = field(default_factory=dict, compare=False)
    #: The places of the columns that hold words, and are set flush left.
    text_columns: Collection[int] = (0,)
    #: The places of the rows that have a rule above them.
    rules: Collection[int] = ()
    #: Whether numbers are centred beneath their headings, and not set flush right.
    is_centred: bool = False

    def column(self, place: int) -> list[str]:
        return [row[place] for row in self.rows]

    def side(self, place: int) -> str:
        """Where a column is set: to the left ("l"), centre ("c") or right ("r")."""
        return "l" if place in self.text_columns else "c" if self.is_centred else "r"

    def frame(self) -> pd.DataFrame:
        labels = pd.Index(self.column(0), name=self.header[0] or None)
        return pd.DataFrame(self.values, copy=True).set_axis(labels)


@dataclass(frozen=True)
class Facts:
    """Named values, one to a line."""

    pairs: list[tuple[str, str]]
    heading: str = ""
    #: The names of the values that are code, which is set as such and never wrapped.
    code: Collection[str] = ()
    #: A verdict, where it can be shown by colour: "good", "doubtful", "bad", "advice" or "idle".
    tone: str = ""


@dataclass(frozen=True)
class Document:
    title: str
    parts: list[Cells | Facts]
    notes: list[str] = field(default_factory=list)
    #: The numbers of the report, if they are not those of its first table.
    frame: pd.DataFrame | None = field(default=None, compare=False)
    #: What begins each note in plain text.
    bullet: str = "* "


def visible(text: str) -> str:
    """Control characters spelt out, so that a label cannot break the layout."""
    if text.isprintable():
        return text
    return "".join(
        repr(c)[1:-1] if unicodedata.category(c) in ("Cc", "Cs", "Zl", "Zp") else c for c in text
    )


def width_of(text: str) -> int:
    """How many columns of a terminal the text takes."""
    if text.isascii():
        return len(text)
    return sum(
        0 if unicodedata.combining(c) else 2 if unicodedata.east_asian_width(c) in "WF" else 1
        for c in text
    )


def padded(text: str, width: int, side: str) -> str:
    """Text set to the left ("l"), centre ("c") or right ("r") of a width."""
    spare = width - width_of(text)
    before = {"l": 0, "c": spare // 2, "r": spare}[side]
    return " " * before + text + " " * (spare - before)


def split_at_point(cell: str) -> tuple[str, str] | None:
    """A number's whole part and the rest, with any brackets and stars; None for other text."""
    match = _NUMBER.fullmatch(cell)
    return (match[1], match[2]) if match else None


def longest_parts(cells: list[str]) -> tuple[str, str]:
    """The longest whole part and the longest rest, which set the room for a column's numbers."""
    parts = [("", ""), *filter(None, map(split_at_point, cells))]
    return max((whole for whole, _ in parts), key=len), max((rest for _, rest in parts), key=len)
