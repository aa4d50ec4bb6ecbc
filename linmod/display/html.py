"""Laying out a document as HTML for notebooks. Colours are inherited, so any theme works."""

from html import escape

from linmod.display.document import Cells, Document, Facts, longest_parts, split_at_point, visible

_STYLE = """<style>
.linmod {font-variant-numeric: tabular-nums; line-height: 1.4; overflow-x: auto}
.linmod.linmod table {border: none; border-collapse: collapse; margin: .7em 0; table-layout: auto;
  width: auto; font-size: inherit; color: inherit}
.linmod.linmod table tr {background: none}
.linmod.linmod table th, .linmod.linmod table td {border: none; padding: .15em 0; text-align: left;
  vertical-align: top}
.linmod.linmod table th {font-weight: normal; padding-right: 1.2em; white-space: pre-wrap;
  max-width: 28em; overflow-wrap: break-word}
.linmod.linmod table.facts th {opacity: .7; white-space: nowrap}
.linmod.linmod table.numbers {border-top: 1.5px solid; border-bottom: 1.5px solid}
.linmod.linmod table.numbers thead th {border-bottom: 1px solid; font-weight: 600;
  padding: .25em 0; vertical-align: bottom}
.linmod.linmod table.numbers tr > :not(:first-child) {padding-left: 1.2em}
.linmod.linmod table.numbers tr.ruled > * {border-top: 1px solid}
.linmod.linmod table .r {text-align: right; white-space: nowrap}
.linmod.linmod table .c {text-align: center; white-space: nowrap}
.linmod.linmod table span.whole {display: inline-block; text-align: right}
.linmod.linmod table span.rest {display: inline-block; text-align: left}
.linmod.linmod p {margin: .3em 0; max-width: 56em; text-align: left; overflow-wrap: anywhere}
.linmod.linmod p.title {font-weight: 600}
.linmod.linmod p.heading {font-weight: 600; margin: .9em 0 -.6em}
.linmod.linmod p.heading + table th {min-width: 4.6em}
.linmod.linmod table.facts {max-width: 56em}
.linmod.linmod p.note {font-size: .92em}
</style>"""
# Tints are translucent, and a verdict is always given in words too.
_VERDICT_STYLE = """<style>
.linmod.linmod .verdict {border-left: 4px solid rgb(var(--tone)); background: rgba(var(--tone), .1);
  margin: .5em 0; padding: .4em .8em; max-width: 56em; box-sizing: border-box}
.linmod .bad {--tone: 220, 60, 50} .linmod .doubtful {--tone: 230, 160, 0}
.linmod .good {--tone: 30, 160, 100} .linmod .advice {--tone: 50, 130, 220}
.linmod .idle {--tone: 140, 140, 140}
.linmod.linmod .verdict p.heading, .linmod.linmod .verdict table {margin: 0}
.linmod.linmod .verdict code {font: .92em ui-monospace, Menlo, Consolas, monospace; color: inherit;
  background: rgba(128, 128, 128, .18); padding: .1em .3em; border-radius: 3px;
  white-space: pre-wrap; overflow-wrap: anywhere; user-select: all}
</style>"""


def as_html(document: Document) -> str:
    parts = [_facts(p) if isinstance(p, Facts) else _table(p) for p in document.parts]
    notes = [f'<p class="note">{_text(note)}</p>' for note in document.notes]
    title = [f'<p class="title">{_text(document.title)}</p>'] if document.title else []
    # These classes stop notebooks from reading a "$" in a label as mathematics.
    opening = '<div class="linmod tex2jax_ignore mathjax_ignore">'
    has_verdicts = any(isinstance(part, Facts) and part.tone for part in document.parts)
    styles = [_STYLE, _VERDICT_STYLE] if has_verdicts else [_STYLE]
    return "\n".join([opening, *styles, *title, *parts, *notes, "</div>"])


def _facts(facts: Facts) -> str:
    rows = []
    for name, value in facts.pairs:
        shown = f"<code>{_text(value)}</code>" if name in facts.code else _text(value)
        rows.append(f'<tr><th scope="row">{_text(name)}</th><td>{shown}</td></tr>')
    heading = [f'<p class="heading">{_text(facts.heading)}</p>'] if facts.heading else []
    lines = [*heading, '<table class="facts">', *rows, "</table>"]
    if facts.tone:
        lines = [f'<div class="verdict {facts.tone}">', *lines, "</div>"]
    return "\n".join(lines)


def _table(table: Cells) -> str:
    places = range(len(table.header))
    titles = "".join(
        f'<th scope="col" class="{table.side(place)}">{_text(table.header[place])}</th>'
        for place in places
    )
    lines = ['<table class="numbers">', f"<thead><tr>{titles}</tr></thead><tbody>"]
    for row, cells in enumerate(zip(*(_cells(table, place) for place in places), strict=True)):
        opening = '<tr class="ruled">' if row in table.rules else "<tr>"
        lines.append(f"{opening}{''.join(cells)}</tr>")
    return "\n".join([*lines, "</tbody></table>"])


def _cells(table: Cells, place: int) -> list[str]:
    cells, side = table.column(place), table.side(place)
    if place == 0:
        return [f'<th scope="row">{_text(cell)}</th>' for cell in cells]
    if side == "l":
        return [f'<td class="l">{_text(cell)}</td>' for cell in cells]
    before, after = map(len, longest_parts(cells))

    def aligned(cell: str) -> str:
        # Boxes of one width line up the points. A number stays in one cell, to be copied or parsed.
        if (parts := split_at_point(cell)) is None:
            return _text(cell)
        whole, rest = map(_text, parts)
        if side == "c":
            whole = f'<span class="whole" style="min-width:{before}ch">{whole}</span>'
        return f'{whole}<span class="rest" style="min-width:{after}ch">{rest}</span>'

    return [f'<td class="{side}">{aligned(cell)}</td>' for cell in cells]


def _text(text: str) -> str:
    return escape(visible(text))
