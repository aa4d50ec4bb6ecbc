"""Writing any text so that LaTeX sets it as it reads, with no package and in any font encoding."""

import re
import unicodedata
from functools import cache
from itertools import groupby

from linmod.display.document import visible

_COMMANDS = {
    "\\": "textbackslash", "^": "textasciicircum", "`": "textasciigrave",
    "<": "textless", ">": "textgreater", "|": "textbar", "–": "textendash", "—": "textemdash",
    "‘": "textquoteleft", "’": "textquoteright", "“": "textquotedblleft", "”": "textquotedblright",
    "…": "dots", "°": "textdegree", "€": "texteuro", "£": "pounds", "¥": "textyen", "§": "S",
    "‰": "textperthousand", "†": "dag", "ß": "ss", "æ": "ae", "Æ": "AE", "œ": "oe", "Œ": "OE",
    "ø": "o", "Ø": "O", "ł": "l", "Ł": "L", "ı": "i", "¿": "textquestiondown",
}  # fmt: skip
_SIGNS = {
    "−": "-", "×": r"\times", "·": r"\cdot", "±": r"\pm", "÷": r"\div", "≤": r"\leq", "≥": r"\geq",
    "≠": r"\neq", "≈": r"\approx", "∞": r"\infty", "√": r"\surd", "→": r"\rightarrow",
    "←": r"\leftarrow", "′": "'", "⁄": "/", "ς": r"\varsigma", "∆": r"\Delta", "~": r"\sim",
}  # fmt: skip
_GREEK = (
    r"\alpha \beta \gamma \delta \varepsilon \zeta \eta \theta \iota \kappa \lambda \mu \nu \xi o "
    r"\pi \rho \sigma \tau \upsilon \varphi \chi \psi \omega "
    r"\Gamma \Delta \Theta \Lambda \Xi \Pi \Sigma \Upsilon \Phi \Psi \Omega"
)
_SIGNS |= zip("αβγδεζηθικλμνξοπρστυφχψωΓΔΘΛΞΠΣΥΦΨΩ", _GREEK.split(), strict=True)
_ACCENTS = {
    "\u0300": "`", "\u0301": "'", "\u0302": "^", "\u0303": "~", "\u0304": "=", "\u0306": "u",
    "\u0307": ".", "\u0308": '"', "\u030a": "r", "\u030b": "H", "\u030c": "v", "\u0323": "d",
    "\u0327": "c",
}  # fmt: skip
_WRITTEN = (
    {c: f"\\{c}" for c in "&%$#_{}"}
    | {c: f"\\{name}{{}}" for c, name in _COMMANDS.items()}
    | {c: f"${sign}$" for c, sign in _SIGNS.items()}
    | dict(zip("ΑΒΕΖΗΙΚΜΝΟΡΤΧ", "ABEZHIKMNOPTX", strict=True))
    # The default encoding has a straight double quote only in its typewriter font.
    | {'"': r"\texttt{\char34}"}
)
_LIGATURE = re.compile(r"([-',])(?=\1)")
# A word longer than this may be broken, after a sign if it has one.
_LONG_WORD = re.compile(r"\S{20,}")
_PIECE = re.compile(r".{1,14}[_:.,(\[*+/-]|.{1,10}")


def escaped(text: str) -> str:
    return _written(unicodedata.normalize("NFC", visible(text)))


def breakable(text: str) -> str:
    """Escaped text for a paragraph, whose long names can be broken between lines."""
    text = unicodedata.normalize("NFC", visible(text))
    marked = _LONG_WORD.sub(lambda word: "\n".join(_PIECE.findall(word[0])), text)
    return r"\allowbreak{}".join(map(_written, marked.split("\n")))


def _written(text: str) -> str:
    pieces = []
    for is_known, run in groupby(text, lambda c: _character(c) is not None):
        if is_known:
            pieces.append(_LIGATURE.sub(r"\1{}", "".join(_character(c) or "" for c in run)))
        else:
            # pdfLaTeX stops at a letter that it has no font for; the Unicode engines do not.
            letters = "".join(run)
            codes = "".join(f"[U+{ord(c):04X}]" for c in letters)
            pieces.append(rf"\ifdefined\Umathcode{{}}{letters}\else{{}}{codes}\fi{{}}")
    written = "".join(pieces)
    # At the start of a row these would be taken as arguments of the line break before.
    return "{}" + written if written.lstrip().startswith(("[", "*")) else written


@cache
def _character(c: str) -> str | None:
    if c in _WRITTEN or c.isascii():
        return _WRITTEN.get(c, c)
    first, *others = list(unicodedata.normalize("NFKD", c))
    if first == c or (written := _character(first)) is None:
        return None
    for other in others:
        if other in _ACCENTS:
            written = f"\\{_ACCENTS[other]}{{{written}}}"
        elif (following := _character(other)) is not None:
            written += following
        else:
            return None
    kind = unicodedata.decomposition(c).partition(" ")[0]
    return f"\\text{kind[1:-1]}script{{{written}}}" if kind in ("<super>", "<sub>") else written
