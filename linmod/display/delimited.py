"""Laying out a document as comma-separated values."""

import re

from linmod.display.document import Cells, Document, Facts, split_at_point

# Spreadsheets skip leading blanks, and some read the full-width forms of these signs too.
_FORMULA = re.compile(r"[\t\r]|\s*[-=+@\uff0d\uff1d\uff0b\uff20]")
_NEGATIVE_NUMBER = re.compile(r"-(?:[0-9][0-9,]*(?:\.[0-9]+)?(?:e[-+][0-9]+)?|inf)")


def as_csv(document: Document) -> str:
    """The title, each part and the notes, with an empty line between them."""
    blocks = [[[document.title]] if document.title else [], *map(rows_of, document.parts)]
    blocks.append([[note] for note in document.notes])
    return "\n".join("".join(map(_line, rows)) for rows in blocks if rows)


def _line(cells: list[str]) -> str:
    return (",".join(map(_field, cells)) or '""') + "\n"


def _field(cell: str) -> str:
    """An apostrophe marks as text what a spreadsheet would otherwise run as a formula."""
    if _FORMULA.match(cell) and not _NEGATIVE_NUMBER.fullmatch(cell):
        cell = f"'{cell}"
    # Semicolons and tabs are quoted too, since some spreadsheets split at them.
    return '"' + cell.replace('"', '""') + '"' if re.search(r'[",;\t\r\n]', cell) else cell


def rows_of(part: Cells | Facts) -> list[list[str]]:
    """The cells of a part. Numbers have no separators of thousands, so that programs read them."""
    if isinstance(part, Facts):
        return [*([[part.heading, ""]] if part.heading else []), *map(list, part.pairs)]
    rows = [
        [
            cell.replace(",", "") if part.side(place) != "l" and split_at_point(cell) else cell
            for place, cell in enumerate(row)
        ]
        for row in part.rows
    ]
    return [list(part.header), *rows]
