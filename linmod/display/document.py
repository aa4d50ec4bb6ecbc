"""A report as plain parts, which each format then lays out."""

from dataclasses import dataclass, field


@dataclass(frozen=True)
class Table:
    """Cells of text. The first column holds labels and the others numbers."""

    header: list[str]
    rows: list[list[str]]


@dataclass(frozen=True)
class Facts:
    """Named values, one to a line."""

    pairs: list[tuple[str, str]]
    heading: str = ""


@dataclass(frozen=True)
class Document:
    title: str
    parts: list[Table | Facts]
    notes: list[str] = field(default_factory=list)
