"""Laying out a document as LaTeX, for a preamble that loads booktabs and graphicx."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, replace

from linmod.display.document import Cells, Document, Facts, longest_parts, split_at_point, width_of
from linmod.display.latex_text import breakable, escaped
from linmod.errors import OptionError, show

# Sizes in characters and lines, for the page of the standard article class.
_LINE, _PAGE = 70, 40
_TALLEST_TABULAR = 32
# A column of longer words is set as paragraphs.
_LONGEST_LABEL = 32
# A wider table would be too small to read once it is shrunk, so its columns are dealt into panels.
_WIDEST_TABULAR = 115
_EM_PER_LETTER = 0.45
_SHRINK = r"\resizebox{\ifdim\width>\linewidth\linewidth\else\width\fi}{!}{%"
_INTERVAL_OR_INFINITY = re.compile(r"\[(-?\d[-+\d.e]*), (-?\d[-+\d.e]*)\]|-?inf")


@dataclass(frozen=True)
class _Block:
    """What stays together on a page, and about how many lines it takes."""

    source: str
    height: int


def as_latex(document: Document, caption: str | None, label: str | None) -> str:
    """With a caption or a label, floats of at most a page each; otherwise, set in place."""
    if label is not None and not (isinstance(label, str) and re.fullmatch(r"[\w:./+ -]+", label)):
        raise OptionError(f"label must be a key such as 'tab:wages', not {show(label)}.")
    if caption is None and label is None:
        return _environment("center", [block.source for block in _blocks(document)]) + "\n"
    if caption is None:
        caption, document = document.title, replace(document, title="")
    heading = [rf"\caption{{{breakable(str(caption))}}}"]
    heading += [] if label is None else [rf"\label{{{label}}}"]
    pages, height = [[r"\centering", *heading, r"\smallskip"]], 0
    for block in _blocks(document):
        if height and height + block.height > _PAGE:
            pages.append([r"\centering", r"\tablename~\thetable{} (continued)\par\smallskip"])
            height = 0
        pages[-1].append(block.source)
        height += block.height
    return "\n".join(_environment("table", page, "[htbp]") for page in pages) + "\n"


def as_tabular(part: Cells | Facts) -> str:
    """A part as one bare tabular environment."""
    return _facts(part) if isinstance(part, Facts) else _tabular(part)


def _environment(name: str, lines: list[str], arguments: str = "") -> str:
    return "\n".join([rf"\begin{{{name}}}{arguments}", *lines, rf"\end{{{name}}}"])


def _lines(text: str, width: int) -> int:
    return 1 + width_of(text) // width


def _blocks(document: Document) -> Iterator[_Block]:
    if title := document.title:
        yield _Block(rf"\textbf{{{breakable(title)}}}\par\nopagebreak\medskip", _lines(title, 60))
    for part in document.parts:
        if isinstance(part, Facts):
            height = 1 + sum(_lines(value, 50) for _, value in part.pairs)
            yield _Block(_facts(part) + r"\par\medskip", height)
            continue
        for piece in (piece for panel in _panels(part) for piece in _stretches(panel)):
            source = f"{_SHRINK}\n{_tabular(piece)}}}" + r"\par\medskip"
            yield _Block(source, 3 + sum(_heights(piece)))
    for note in document.notes:
        source = (
            rf"\parbox{{\linewidth}}{{\footnotesize\raggedright\strut {breakable(note)}\strut}}\par"
        )
        yield _Block(source, _lines(note, _LINE + 20))


def _width(table: Cells, place: int) -> int:
    return max(map(width_of, [table.header[place], *table.column(place)]))


def _is_wrapped(table: Cells, place: int) -> bool:
    return table.side(place) == "l" and _width(table, place) > _LONGEST_LABEL


def _heights(table: Cells) -> list[int]:
    wrapped = [place for place in table.text_columns if _is_wrapped(table, place)]
    return [
        max((_lines(row[place], _LONGEST_LABEL - 4) for place in wrapped), default=1)
        for row in table.rows
    ]


def _panels(table: Cells) -> Iterator[Cells]:
    """The table in groups of columns, each with the labels of the rows."""
    places = range(len(table.header))
    widths = [2 + (_LONGEST_LABEL if _is_wrapped(table, p) else _width(table, p)) for p in places]
    n_labels = next((place for place in places if table.side(place) != "l"), 1)
    groups = [list(places[: n_labels + 1])]
    for place in places[n_labels + 1 :]:
        if sum(widths[p] for p in groups[-1]) + widths[place] > _WIDEST_TABULAR:
            groups.append(list(places[:n_labels]))
        groups[-1].append(place)
    for group in groups:
        yield replace(
            table,
            header=[table.header[place] for place in group],
            rows=[[row[place] for place in group] for row in table.rows],
            text_columns=[new for new, old in enumerate(group) if old in table.text_columns],
        )


def _stretches(table: Cells) -> Iterator[Cells]:
    """The table in runs of rows that fit a page. A row without a label stays with the last."""
    starts, total = [0], 0
    for place, height in enumerate(_heights(table)):
        is_full = total + height > _TALLEST_TABULAR
        if total and is_full and (table.rows[place][0] or total > _TALLEST_TABULAR):
            starts.append(place)
            total = 0
        total += height
    for start, stop in zip(starts, [*starts[1:], len(table.rows)], strict=True):
        rules = [place - start for place in table.rules if start < place < stop]
        yield replace(table, rows=table.rows[start:stop], rules=rules)


def _paragraph(text: str) -> str:
    # The group keeps \raggedright from redefining the end of the row.
    return rf"{{\raggedright {breakable(text)}\strut\par}}\vspace{{-\baselineskip}}"


def _facts(facts: Facts) -> str:
    rows = [rf"{_paragraph(name)} & {_paragraph(value)} \\" for name, value in facts.pairs]
    if facts.heading:
        rows.insert(0, rf"\multicolumn{{2}}{{@{{}}l}}{{\textbf{{{escaped(facts.heading)}}}}} \\")
    columns = r"{@{}p{.25\linewidth}@{\hspace{.02\linewidth}}p{.72\linewidth}@{}}"
    return _environment("tabular", rows, columns)


def _tabular(table: Cells) -> str:
    kinds, columns = [], []
    for place, title in enumerate(table.header):
        side, cells = table.side(place), table.column(place)
        if _is_wrapped(table, place):
            kinds.append("p{15em}")
            columns.append([_paragraph(cell) for cell in (title, *cells)])
        elif side == "l":
            kinds.append("l")
            columns.append([escaped(cell) for cell in (title, *cells)])
        else:
            kinds.append("r@{}l")
            columns.append(_aligned(title, cells))
    header, *rows = (" & ".join(row) + r" \\" for row in zip(*columns, strict=True))
    lines = [r"\toprule", header, r"\midrule"]
    for place, row in enumerate(rows):
        lines += [r"\midrule", row] if place in table.rules else [row]
    return _environment("tabular", [*lines, r"\bottomrule"], "{" + " ".join(kinds) + "}")


def _aligned(title: str, cells: list[str]) -> list[str]:
    """A heading and its numbers, in two columns that meet at the decimal point."""
    before, after = longest_parts(cells)
    # TeX would leave all the room that a wide heading makes to the right of the numbers.
    spare = max(map(width_of, [title, *cells])) - len(before + after)
    indent = spare * _EM_PER_LETTER / 2
    written = [rf"\multicolumn{{2}}{{c}}{{{escaped(title)}}}"]
    for cell in cells:
        if (parts := split_at_point(cell)) is None:
            written.append(rf"\multicolumn{{2}}{{c}}{{{_whole(cell)}}}" if cell else "&")
            continue
        whole, rest = (f"${_math(part)}$" if part else "" for part in parts)
        if indent > 0 and parts[0] == before:
            whole, indent = rf"\hspace*{{{indent:.1f}em}}{whole}", 0
        written.append(f"{whole}&{rest}")
    return written


def _whole(cell: str) -> str:
    return f"${_math(cell)}$" if _INTERVAL_OR_INFINITY.fullmatch(cell) else escaped(cell)


def _math(number: str) -> str:
    """Numbers in mathematics mode, with true minus signs, powers of ten and raised stars."""
    number = re.sub(r"[<>]|,(?=\d)", r"{\g<0>}", number.replace("inf", r"\infty"))
    number = re.sub(r"e([-+]\d+)", lambda m: rf"{{\times}}10^{{{int(m[1])}}}{{}}", number)
    return re.sub(r"\*+", r"^{\g<0>}", number)
