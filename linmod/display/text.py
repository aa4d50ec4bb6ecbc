"""Laying out a document as plain text."""

import textwrap

from linmod.display.document import (
    Cells,
    Document,
    Facts,
    longest_parts,
    padded,
    split_at_point,
    visible,
    width_of,
)

_LEAST_WIDTH = 78
_UNDER_HEADING = 12
# A longer label gets a line of its own, so that it neither is cut nor pushes the numbers away.
_LONGEST_LABEL = 40


def as_text(document: Document) -> str:
    tables = {id(p): _table_lines(p) for p in document.parts if isinstance(p, Cells)}
    width = max([_LEAST_WIDTH, *(len(lines[-1]) for lines in tables.values())])
    sections = [_wrapped(document.title, width, "", "    ")]
    for part in document.parts:
        sections.append(_fact_lines(part, width) if isinstance(part, Facts) else tables[id(part)])
    if document.notes:
        sections.append(
            [
                line
                for note in document.notes
                for line in _wrapped(note, width, document.bullet, "  ")
            ]
        )
    return "\n\n".join("\n".join(line.rstrip() for line in lines) for lines in sections if lines)


def _wrapped(text: str, width: int, first: str, later: str) -> list[str]:
    return textwrap.wrap(
        visible(text),
        width,
        initial_indent=first,
        subsequent_indent=later,
        break_long_words=False,
        break_on_hyphens=False,
    )


def _fact_lines(facts: Facts, width: int) -> list[str]:
    margin = "  " if facts.heading else ""
    indent = max((width_of(name) for name, _ in facts.pairs), default=0) + 2 + len(margin)
    indent = max(indent, _UNDER_HEADING) if facts.heading else indent
    lines = []
    for name, value in facts.pairs:
        opening = (margin + name).ljust(indent)
        is_code = name in facts.code
        lines += (
            [opening + visible(value)] if is_code else _wrapped(value, width, opening, " " * indent)
        )
    return [facts.heading, *lines] if facts.heading else lines


def _aligned_on_points(cells: list[str]) -> list[str]:
    """Numbers padded to one width, so that their decimal points line up."""
    before, after = map(len, longest_parts(cells))
    return [
        parts[0].rjust(before) + parts[1].ljust(after) if (parts := split_at_point(cell)) else cell
        for cell in cells
    ]


def _column(table: Cells, place: int) -> list[str]:
    cells, side = table.column(place), table.side(place)
    if side != "l":
        cells = _aligned_on_points(cells)
    cells = [visible(cell) for cell in (table.header[place], *cells)]
    width = max(map(width_of, cells))
    return [padded(cell, width, side) for cell in cells]


def _table_lines(table: Cells) -> list[str]:
    labels = [visible(label) for label in (table.header[0], *table.column(0))]
    width = max((w for w in map(width_of, labels) if w <= _LONGEST_LABEL), default=0)
    columns = [_column(table, place) for place in range(1, len(table.header))]
    rows = []
    for label, *cells in zip(labels, *columns, strict=True):
        above, beside = ([label], "") if width_of(label) > width else ([], label)
        rows.append([*above, "  ".join([padded(beside, width, "l"), *cells])])
    rule = "-" * width_of(rows[0][-1])
    lines = [*rows[0], rule]
    for place, row in enumerate(rows[1:]):
        lines += [rule, *row] if place in table.rules else row
    return [*lines, rule]
