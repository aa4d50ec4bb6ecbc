"""Text that differs only in ways that a reader overlooks, and code that makes it the same."""

import re
import unicodedata
from collections import defaultdict
from collections.abc import Iterable, Sequence
from typing import Any

from linmod.design.data.numerals import DASHES

_SAME_AS = {
    **dict.fromkeys(DASHES[1:], "-"),
    **dict.fromkeys("`‘’‚‛′ʻʼ", "'"),
    **dict.fromkeys("“”„‟", '"'),
    # Cyrillic letters that have the shape of Latin ones, in at least one of their cases.
    **dict(zip("авекмнорстухіјѕ", "abekmhopctyxijs", strict=True)),
}
# An acute accent typed for an apostrophe, and a byte-order mark read as Latin-1. Normalizing would
# take both apart.
_MISTYPED = {"´": "'", "ï»¿": ""}
_SELECTORS = re.compile("[\u034f\ufe00-\ufe0f]")
_MOST_LISTED = 8


def folded(text: str) -> str:
    """The same for all texts that look alike."""
    for wrong, right in _MISTYPED.items():
        text = text.replace(wrong, right)
    plain = unicodedata.normalize("NFKC", text).casefold()
    if not (plain.isascii() and plain.isprintable()) or "`" in plain:
        plain = "".join(map(_seen_as, plain))
    plain = " ".join(plain.split())
    return plain.removesuffix(".") or plain


def _seen_as(character: str) -> str:
    is_hidden = unicodedata.category(character) in ("Cf", "Cc") and not character.isspace()
    return "" if is_hidden or _SELECTORS.match(character) else _SAME_AS.get(character, character)


def spellings_of(levels: Iterable[Any]) -> dict[str, list[str]]:
    """The levels that are text, grouped by how they look."""
    spellings = defaultdict(list)
    for level in levels:
        if isinstance(level, str):
            spellings[folded(level)].append(level)
    return spellings


def merging_code(groups: Sequence[Sequence[str]]) -> str:
    """Calls on a pandas column that leave one spelling for each group."""
    if sum(len(group) - 1 for group in groups) <= _MOST_LISTED:
        ranked = [sorted(group, key=_oddness) for group in groups]
        return replacing_code({odd: plain for plain, *others in ranked for odd in others})
    text = "".join(level for group in groups for level in group)
    code = "".join(f".str.replace({a!a}, {b!a})" for a, b in _MISTYPED.items() if a in text)
    characters = sorted(set(unicodedata.normalize("NFKC", text).casefold()))
    table = {ord(c): _seen_as(c) for c in characters if _seen_as(c) != c}
    code += ".str.normalize('NFKC').str.casefold()" + (f".str.translate({table})" if table else "")
    return code + ".str.split().str.join(' ').str.removesuffix('.')"


def replacing_code(replacements: dict[str, str]) -> str:
    # pandas will not replace a category by a new one, and escapes show what the eye cannot.
    return f".astype(object).replace({replacements!a})"


def _oddness(level: str) -> tuple[int, int]:
    return sum(not character.isascii() for character in level), len(level)
