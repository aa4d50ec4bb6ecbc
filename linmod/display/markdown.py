"""Laying out a document as GitHub-flavoured Markdown."""

import re

from linmod.display.document import Cells, Document, Facts, padded, visible, width_of

# An underscore within a word is plain already. The colons of "a:x:b" would make an emoji.
_MARKUP = re.compile(r"[\\`*\[\]<&|$~^#@{]|(?<![^\W_])_|_(?![^\W_])|:(?=[\w+-]+:)")
_BLOCK_OPENING = re.compile(r"^(\d+(?=[.)])|(?=[-+>]))")


def as_markdown(document: Document) -> str:
    blocks = [_bold(document.title)]
    blocks += [_facts(p) if isinstance(p, Facts) else _table(p) for p in document.parts]
    blocks += [_BLOCK_OPENING.sub(r"\1\\", _text(note)) for note in document.notes]
    return "\n\n".join(filter(None, blocks)) + "\n"


def _text(text: str) -> str:
    return _MARKUP.sub(r"\\\g<0>", visible(text).strip())


def _bold(text: str) -> str:
    return f"**{_text(text)}**" if text.strip() else ""


def _facts(facts: Facts) -> str:
    lines = "\n".join(f"- {_bold(name + ':')} {_text(value)}" for name, value in facts.pairs)
    return f"{_bold(facts.heading)}\n\n{lines}".lstrip()


def _table(table: Cells) -> str:
    columns = []
    for place, title in enumerate(table.header):
        side, cells = table.side(place), [_text(cell) for cell in (title, *table.column(place))]
        width = max(3, *map(width_of, cells))
        rule = ("-" if side == "r" else ":") + "-" * (width - 2) + ("-" if side == "l" else ":")
        columns.append([padded(cell, width, side) for cell in (cells[0], rule, *cells[1:])])
    return "\n".join(f"| {' | '.join(row)} |" for row in zip(*columns, strict=True))
