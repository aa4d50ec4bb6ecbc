"""Laying out a document as plain text."""

import re
import textwrap
import unicodedata

from linmod.display.document import Document, Facts, Table

_LEAST_WIDTH = 78
_UNDER_HEADING = 12
# A longer label gets a line of its own, so that it neither is cut nor pushes the numbers away.
_LONGEST_LABEL = 40


def as_text(document: Document) -> str:
    tables = {id(p): _table_lines(p) for p in document.parts if isinstance(p, Table)}
    width = max([_LEAST_WIDTH, *(_width(lines[0]) for lines in tables.values())])
    sections = [_wrapped(document.title, width, "", "    ")]
    for part in document.parts:
        sections.append(_fact_lines(part, width) if isinstance(part, Facts) else tables[id(part)])
    if document.notes:
        sections.append(
            [line for note in document.notes for line in _wrapped(note, width, "* ", "  ")]
        )
    return "\n\n".join("\n".join(line.rstrip() for line in lines) for lines in sections)


def _printable(text: str) -> str:
    """Control characters spelt out, so that a label cannot break the layout."""
    return "".join(repr(c)[1:-1] if unicodedata.category(c) == "Cc" else c for c in text)


def _width(text: str) -> int:
    return sum(
        0 if unicodedata.combining(c) else 2 if unicodedata.east_asian_width(c) in "WF" else 1
        for c in text
    )


def _wrapped(text: str, width: int, first: str, later: str) -> list[str]:
    return textwrap.wrap(
        _printable(text),
        width,
        initial_indent=first,
        subsequent_indent=later,
        break_long_words=False,
        break_on_hyphens=False,
    )


def _fact_lines(facts: Facts, width: int) -> list[str]:
    margin = "  " if facts.heading else ""
    indent = max(_width(name) for name, _ in facts.pairs) + 2 + len(margin)
    indent = max(indent, _UNDER_HEADING) if facts.heading else indent
    lines = [
        line
        for name, value in facts.pairs
        for line in _wrapped(value, width, (margin + name).ljust(indent), " " * indent)
    ]
    return [facts.heading, *lines] if facts.heading else lines


def split_at_point(cell: str) -> tuple[str, str]:
    """A number's whole part, and the rest."""
    match = re.match(r"[<>]?-?[\d,]+", cell)
    return (match[0], cell[match.end() :]) if match else (cell, "")


def aligned_on_points(cells: list[str], pad: str = " ") -> list[str]:
    """Cells padded on the right so that, set flush right, their decimal points line up."""
    tails = [len(split_at_point(cell)[1]) for cell in cells]
    longest = max(tails, default=0)
    return [cell + pad * (longest - tail) for cell, tail in zip(cells, tails, strict=True)]


def _table_lines(table: Table) -> list[str]:
    labels = [_printable(row[0]) for row in (table.header, *table.rows)]
    label_width = max(_width(label) for label in labels if _width(label) <= _LONGEST_LABEL)
    columns = []
    for place, title in enumerate(table.header[1:], start=1):
        cells = [_printable(title), *aligned_on_points([_printable(r[place]) for r in table.rows])]
        width = max(map(_width, cells))
        columns.append([" " * (width - _width(cell)) + cell for cell in cells])
    lines = []
    for label, *cells in zip(labels, *columns, strict=True):
        if _width(label) > label_width:
            lines.append(label)
            label = ""
        lines.append("  ".join([label + " " * (label_width - _width(label)), *cells]))
    rule = "-" * _width(lines[0])
    return [lines[0], rule, *lines[1:], rule]
