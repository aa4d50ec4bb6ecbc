"""Laying out a document as HTML for notebooks. Colours are inherited, so any theme works."""

from html import escape

from linmod.display.document import Document, Facts, Table
from linmod.display.text import split_at_point

_STYLE = """<style>
.linmod {font-variant-numeric: tabular-nums; line-height: 1.4; overflow-x: auto}
.linmod.linmod table {border: none; border-collapse: collapse; margin: .7em 0; table-layout: auto;
  width: auto; font-size: inherit; color: inherit}
.linmod.linmod table tr {background: none}
.linmod.linmod table th, .linmod.linmod table td {border: none; padding: .15em 0; text-align: left;
  vertical-align: top}
.linmod.linmod table th {font-weight: normal; padding-right: 1.2em; white-space: pre-wrap}
.linmod.linmod table.facts th {opacity: .7; white-space: nowrap}
.linmod.linmod table.numbers {border-top: 1.5px solid; border-bottom: 1.5px solid}
.linmod.linmod table.numbers thead th {border-bottom: 1px solid; font-weight: 600;
  padding: .25em 0 .25em 1.4em; text-align: right; white-space: nowrap}
.linmod.linmod table.numbers thead th:first-child {padding-left: 0; text-align: left}
.linmod.linmod table td.whole {padding-left: 1.4em; text-align: right; white-space: nowrap}
.linmod.linmod table td.rest {white-space: nowrap; width: 1px}
.linmod.linmod p {margin: .3em 0; max-width: 56em; text-align: left}
.linmod.linmod p.title {font-weight: 600}
.linmod.linmod p.heading {font-weight: 600; margin: .9em 0 -.6em}
.linmod.linmod p.heading + table th {min-width: 4.6em}
.linmod.linmod table.facts {max-width: 56em}
.linmod.linmod p.note {font-size: .92em}
</style>"""


def as_html(document: Document) -> str:
    parts = [_facts(p) if isinstance(p, Facts) else _table(p) for p in document.parts]
    notes = [f'<p class="note">{escape(note)}</p>' for note in document.notes]
    title = f'<p class="title">{escape(document.title)}</p>'
    # These classes stop notebooks from reading a "$" in a label as mathematics.
    opening = '<div class="linmod tex2jax_ignore mathjax_ignore">'
    return "\n".join([opening, _STYLE, title, *parts, *notes, "</div>"])


def _facts(facts: Facts) -> str:
    rows = [
        f'<tr><th scope="row">{escape(name)}</th><td>{escape(value)}</td></tr>'
        for name, value in facts.pairs
    ]
    heading = [f'<p class="heading">{escape(facts.heading)}</p>'] if facts.heading else []
    return "\n".join([*heading, '<table class="facts">', *rows, "</table>"])


def _table(table: Table) -> str:
    # Each number takes two cells, which meet at its decimal point.
    titles = "".join(f'<th scope="col" colspan="2">{escape(t)}</th>' for t in table.header[1:])
    lines = [
        '<table class="numbers">',
        f'<thead><tr><th scope="col">{escape(table.header[0])}</th>{titles}</tr></thead><tbody>',
    ]
    for label, *cells in table.rows:
        numbers = "".join(
            f'<td class="whole">{escape(whole)}</td><td class="rest">{escape(rest)}</td>'
            for whole, rest in map(split_at_point, cells)
        )
        lines.append(f'<tr><th scope="row">{escape(label)}</th>{numbers}</tr>')
    return "\n".join([*lines, "</tbody></table>"])
